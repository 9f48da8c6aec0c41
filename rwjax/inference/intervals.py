"""From the maximum of a table's likelihood to the confidence intervals of its parameters.

They come from the profile likelihood, or from the standard errors. Three things can make them wider than the likelihood
alone does: the noise of a start that the data give, wells that were pooled although they disagree, and the lags of an
MSD, which share their tracks. z has the parameters on the scales of the search, such as logarithms. A `Space` turns it
into their values (`bounded`), and gives their derivatives by it (`slopes`).
"""

from typing import NamedTuple

import numpy as np

from .lags import has_errors_of_tracks
from .maximum import best_of, profiled
from .objective import Objective
from .pooled_wells import between_tracks, between_wells
from .profiles import Side
from .regions import Region, of_likelihood, of_normal
from .residuals import disagreement
from .scoring import Outcome
from .space import Space
from .start_noise import StartNoise, start_noise
from .uncertainty import Confidence, confidence, covariance


class Intervals(NamedTuple):
    """How sure the estimates are.

    Attributes:
        sure: The level, with its `quantile`, the `threshold` of a profile, and the `inflation` of variances.
        covariance: The covariance of the estimates, without what the noise `of_start` adds.
        undetermined: Whether the information says nothing of each parameter.
        sides: The two halves of each parameter's profile likelihood, if those were wanted.
        region: The joint confidence region, for predictions.
        ends: The (parameter, 2) ends of the intervals, if the scatter between wells or between tracks gives them.
        wells_disagree: Whether it is that between wells.
    """

    sure: Confidence
    covariance: np.ndarray
    undetermined: np.ndarray
    of_start: StartNoise | None
    sides: list[tuple[Side, Side]]
    region: Region | None
    ends: np.ndarray | None = None
    wells_disagree: bool = False

    @property
    def whole_covariance(self) -> np.ndarray:
        return self.covariance if self.of_start is None else self.covariance + self.of_start.covariance


def intervals_of(
    objective: Objective, outcomes: list[Outcome], level: float, noisy_start: bool, profiles: bool, iterations: int
) -> Intervals:
    """The intervals about the best of the searches' `outcomes`, which is replaced if a profile meets a better fit.

    `objective` gives the likelihood of the problem. The other arguments are those of `fit`.
    """
    space, best = objective.space, best_of(outcomes).point
    # `inflation` scales up variances, as the fitted sd is too small. A profile ends once it falls by `threshold`.
    sure = confidence(objective.problem, level, best)
    of_start = start_noise(objective, best, sure.inflation) if noisy_start else None
    # For each parameter, the factor by which the noise of the start raises its variance.
    widening = np.ones(len(best.z))
    if of_start is not None:
        without_start, _ = covariance(space, best, sure.inflation)
        widening += _ratio(of_start.covariance.diagonal(), without_start.diagonal())
    sides = profiled(objective, outcomes, sure.threshold, widening, iterations) if profiles else []

    best = best_of(outcomes).point
    spread, undetermined = covariance(space, best, sure.inflation)
    found = Intervals(sure, spread, undetermined, of_start, sides, of_likelihood(objective, best, sure))
    # The covariance that the scatter between tracks or wells adds, and a quantile of Student's t for each parameter.
    added, quantiles = np.zeros_like(spread), np.zeros(len(spread))
    if of_tracks := has_errors_of_tracks(objective.problem.likelihood.quantity, objective.problem.rows):
        added, quantiles = between_tracks(objective, best, sure, found.whole_covariance)
    # An F test of whether the wells, which are an experiment's replicates, differ by more than the noise allows.
    if wells_disagree := disagreement(objective.problem, best) is not None:
        of_wells = between_wells(objective, best, sure, found.whole_covariance + added)
        added, quantiles = added + of_wells.adds, np.maximum(quantiles, of_wells.quantiles)
    if not (of_tracks or wells_disagree):
        return found
    return _widened(found, space, best.z, added, quantiles)._replace(wells_disagree=wells_disagree)


def _widened(found: Intervals, space: Space, z: np.ndarray, added: np.ndarray, quantiles: np.ndarray) -> Intervals:
    """The intervals about the coordinates z, with more covariance and with these quantiles of Student's t.

    They may now span a factor of ten, so they are widened on the scale of the search, which keeps a rate above 0.
    """
    slopes = space.slopes(z)
    half_width_before = found.sure.quantile * np.sqrt(found.whole_covariance.diagonal())
    half_width = quantiles * np.sqrt((found.whole_covariance + added).diagonal())
    factors = np.maximum(_ratio(half_width, half_width_before), 1)
    sides = [
        (down.stretched(space, k, factors[k]), up.stretched(space, k, factors[k]))
        for k, (down, up) in enumerate(found.sides)
    ]
    # The half-width in z. An interval that passes the end of the search ends at the parameter's bound.
    reach = np.where(found.undetermined, np.inf, half_width / slopes)
    # `low` and `high` are the ends of the search in z, and `lower` and `upper` the bounds of the parameters.
    lower = np.where(z - reach > space.low, space.bounded(np.maximum(z - reach, space.low)), space.lower)
    upper = np.where(z + reach < space.high, space.bounded(np.minimum(z + reach, space.high)), space.upper)

    # A curve or a prediction depends on all the parameters, so it takes the widest quantile.
    sure, spread = found.sure._replace(quantile=float(quantiles.max())), found.covariance + added
    region = None
    if not found.undetermined.any():
        region = of_normal(z, spread / np.outer(slopes, slopes), (space.low, space.high), sure.quantile, space)
    return Intervals(sure, spread, found.undetermined, found.of_start, sides, region, np.stack([lower, upper], 1))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The quotient, and 0 where `below` is 0, as for a parameter without any effect."""
    return np.divide(above, below, out=np.zeros_like(below), where=below > 0)
