"""From a guess to the neighbourhood of the estimate, by weighted least squares with small ensembles.

Each step fits a cheap stand-in for the model's mean, by SciPy's bounded least squares, and is kept if an ensemble
agrees that it is better. The stand-in is at first an equation, the guide, and then a line from finite differences. The
data are compared as *summaries*, which are means of measured values. A model's mean is by *place*, each of which is one
distinct thing that is measured, and the matrix `to_summaries` goes from places to summaries. A *stencil* has an
ensemble at some values (its `centre`) and finite differences about them. A parameter's *size* is what counts as a large
change of it. A `Space` has the coordinates z of the search, such as logarithms, and their bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # It loads `scipy.optimize` on first use.

from ..space import Space
from .covariance import ridge
from .guides import Guide
from .sampling import Experiments, Sample
from .stencils import Differences, Stencil, differences_at, ends_of, reached, sizes

# Far from the data, ensembles of this size tell better from worse.
_SMALL = 16
# The guide takes at most so many steps. It is corrected at each, so two or three usually do.
_GUIDED_STEPS = 6
# The first differences reach this share of each parameter's size or, if the model fails there, a quarter of that.
_REACH = 0.25
# As relative changes: the longest step by a guide and by differences, and one so short that the search has arrived.
_LONGEST_GUIDED, _LONGEST_LINEAR, _SHORTEST = 2.0, 1.0, 0.1
# A step that an ensemble does not confirm is tried at these shares of its length.
_SHARES_OF_STEP = (1, 0.5, 0.25)
# This share of a quantity's mean square misfit adds to each variance, so that none of its summaries decides alone.
_OF_MISFIT = 0.25
# Once the Jacobian leaves over this share of the squared misfit, the rest is for weights that know the correlations.
_MOST_UNEXPLAINED = 0.7
# A relative change of 1 costs as much as this share of the misfit, which keeps still whatever hardly matters.
_PULL = 0.05
# Values that the model refuses count as this many times the present misfit in every summary.
_REFUSED = 10
# The stand-in is only nearly right, so its least squares need not be exact.
_ROUGHLY = {"xtol": 5e-3, "ftol": 1e-3, "max_nfev": 20}


class Visit(NamedTuple):
    """Some values of the parameters, and a small ensemble there."""

    values: np.ndarray
    sample: Sample


class _StandIn(NamedTuple):
    """Functions of the parameters for the mean at each place and for its Jacobian, and how far they can be trusted."""

    mean: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]
    radius: float


def gap_of(experiments: Experiments, mean: np.ndarray) -> np.ndarray:
    """The summaries of the data less those of a mean by place."""
    return experiments.averaging @ experiments.errors.value - experiments.to_summaries @ mean


def weights_of(experiments: Experiments, sample: Sample) -> np.ndarray:
    """One over each summary's sd. Far from the data, the model's own is a poor measure, so the misfit adds to it."""
    variances, quantity = experiments.covariance(sample.deviations).diagonal(), experiments.quantity
    misfit = (np.bincount(quantity, gap_of(experiments, sample.mean) ** 2) / np.bincount(quantity))[quantity]
    floor = ridge(experiments, variances, experiments.to_summaries @ sample.mean)
    return (variances + floor + _OF_MISFIT * misfit) ** -0.5


def visit_at(experiments: Experiments, values: np.ndarray) -> Visit | None:
    """A small ensemble at some values, or None if the model refuses them or fails."""
    samples = experiments.sample(values[None], _SMALL) if experiments.accepts(values) else None
    return None if samples is None else Visit(values, samples[0])


def first_differences(experiments: Experiments, space: Space, values: np.ndarray) -> Differences | None:
    """Differences of small ensembles along the parameters themselves, which are shortened if they fail."""
    for reach in (_REACH, _REACH / 4):
        ends = ends_of(experiments, space, values, np.diag(reach * sizes(space, values)))
        if differences := differences_at(experiments, ends, _SMALL):
            return differences
    return None


def approach(experiments: Experiments, space: Space, guide: Guide, visit: Visit, rounds: int) -> Stencil | None:
    """The stencil at which the steps end, after at most `rounds` of each kind. None if none can be made."""
    for _ in range(min(rounds, _GUIDED_STEPS) if guide.parts else 0):
        if (ahead := _guided_step(experiments, space, guide, visit)) is None:
            break
        visit = ahead
    stencil = None
    for rounds_left in reversed(range(rounds)):
        if (differences := first_differences(experiments, space, visit.values)) is None:
            break
        stencil = Stencil(visit.values, visit.sample, differences)
        if not rounds_left or (ahead := _linear_step(experiments, space, stencil)) is None:
            break
        visit = ahead
    return stencil


def _guided_step(experiments: Experiments, space: Space, guide: Guide, visit: Visit) -> Visit | None:
    """A step by the guide, less its error at the present values, on the summaries that it predicts."""
    offset = visit.sample.mean - guide(visit.values)
    if not np.isfinite(offset).all():
        return None
    is_covered = experiments.to_summaries @ (~guide.covered).astype(float) == 0
    stand_in = _StandIn(lambda values: guide(values) + offset, guide.jacobian, _LONGEST_GUIDED)
    return _step(experiments, space, visit, weights_of(experiments, visit.sample) * is_covered, stand_in)


def _linear_step(experiments: Experiments, space: Space, stencil: Stencil) -> Visit | None:
    """A Gauss-Newton step by a stencil's Jacobian, unless that explains little of the misfit."""
    weights, mean, jacobian = weights_of(experiments, stencil.centre), stencil.centre.mean, stencil.jacobian
    gap, columns = weights * gap_of(experiments, mean), weights[:, None] * (experiments.to_summaries @ jacobian)
    unexplained = gap - columns @ np.linalg.lstsq(columns, gap)[0]
    if unexplained @ unexplained > _MOST_UNEXPLAINED * (gap @ gap):
        return None
    line = _StandIn(lambda values: mean + jacobian @ (values - stencil.values), lambda _: jacobian, _LONGEST_LINEAR)
    return _step(experiments, space, Visit(stencil.values, stencil.centre), weights, line)


def _step(
    experiments: Experiments, space: Space, visit: Visit, weights: np.ndarray, stand_in: _StandIn
) -> Visit | None:
    """The best fit of a stand-in within its radius, or part of the way there, if an ensemble agrees it is better.

    `weights` multiply the gaps of the summaries. The result is None if the step is very short, or is no better.
    """
    here = space.coordinates(visit.values)
    # The change of z that is a relative change of 1 in each parameter.
    # A `linear` parameter is a shift plus `width` × z. `bounded` turns z into values, and `slopes` is its derivative.
    unit = np.where(space.linear, sizes(space, visit.values) / space.width, 1)
    misfit = float(np.linalg.norm(weights * gap_of(experiments, visit.sample.mean)))
    pull = _PULL * misfit + 1e-9

    # SciPy searches in u, where u − 1 is a relative change. Its first trust region is as large as its starting point.
    def z_at(u: np.ndarray) -> np.ndarray:
        return here + unit * (u - 1)

    def residuals(u: np.ndarray) -> np.ndarray:
        values = space.bounded(z_at(u))
        gap = gap_of(experiments, stand_in.mean(values)) if experiments.accepts(values) else np.nan
        return np.r_[np.nan_to_num(weights * gap, nan=_REFUSED * misfit), pull * (u - 1)]

    def jacobian(u: np.ndarray) -> np.ndarray:
        columns = experiments.to_summaries @ stand_in.jacobian(space.bounded(z_at(u))) * space.slopes(z_at(u)) * unit
        return np.vstack([-weights[:, None] * columns, pull * np.eye(len(u))])

    box = 1 + np.clip((np.stack([space.low, space.high]) - here) / unit, -stand_in.radius, stand_in.radius)
    found = scipy.optimize.least_squares(residuals, np.ones(len(here)), jacobian, box, **_ROUGHLY)
    for change in np.outer(_SHARES_OF_STEP, found.x - 1):
        if np.abs(change).max() < _SHORTEST:
            break
        step = space.bounded(z_at(1 + change)) - visit.values
        # `reached` cuts the step at the bounds, and shortens it until the model accepts it.
        ahead = visit_at(experiments, reached(experiments, space, visit.values, step))
        if ahead and np.linalg.norm(weights * gap_of(experiments, ahead.sample.mean)) < misfit:
            return ahead
    return None
