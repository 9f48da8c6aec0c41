"""From a guess to the neighbourhood of the estimate, by least squares with small ensembles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # It loads `scipy.optimize` on first use.

from ..space import Space
from .assay import Assay, Sample
from .covariance import ridge
from .guides import Guide
from .stars import Arms, Star, arms_at, ends_of, reached, sizes

_SMALL, _GUIDED_STEPS = 16, 6
# The first arms reach this share of each parameter's size.
_REACH = 0.25
# As relative changes: the longest step by a guide and by differences, and one so short that the search has arrived.
_GUIDED, _LINEAR, _SHORT = 2.0, 1.0, 0.1


class Spot(NamedTuple):
    values: np.ndarray
    sample: Sample


def gap_of(assay: Assay, mean: np.ndarray) -> np.ndarray:
    """The summaries of the data less those of a mean by place."""
    return assay.averaging @ assay.errors.value - assay.to_summaries @ mean


def weights_of(assay: Assay, sample: Sample) -> np.ndarray:
    """One over each summary's sd. Far from the data, the model's own is a poor measure, so the misfit adds to it."""
    variances, squares = assay.covariance(sample.deviations).diagonal(), gap_of(assay, sample.mean) ** 2
    misfit = (np.bincount(assay.quantity, squares) / np.bincount(assay.quantity))[assay.quantity]
    return (variances + ridge(assay, variances, assay.to_summaries @ sample.mean) + misfit / 4) ** -0.5


def spot_at(assay: Assay, values: np.ndarray) -> Spot | None:
    samples = assay.sample(values[None], _SMALL) if assay.accepts(values) else None
    return None if samples is None else Spot(values, samples[0])


def first_arms(assay: Assay, space: Space, values: np.ndarray) -> Arms | None:
    """Arms along the parameters themselves, which are shortened if they fail."""
    for reach in (_REACH, _REACH / 4):
        if arms := arms_at(assay, ends_of(assay, space, values, np.diag(reach * sizes(space, values))), _SMALL):
            return arms
    return None


def approach(assay: Assay, space: Space, guide: Guide, spot: Spot, rounds: int) -> Star | None:
    """Follow the guide, corrected by an ensemble at each step, and then differences of ensembles."""
    for _ in range(min(rounds, _GUIDED_STEPS) if guide.parts else 0):
        if (ahead := _guided_step(assay, space, guide, spot)) is None:
            break
        spot = ahead
    star = None
    for left in reversed(range(rounds)):
        if (arms := first_arms(assay, space, spot.values)) is None:
            break
        star = Star(*spot, arms)
        if not left or (ahead := _linear_step(assay, space, star)) is None:
            break
        spot = ahead
    return star


def _guided_step(assay: Assay, space: Space, guide: Guide, spot: Spot) -> Spot | None:
    if not np.isfinite(offset := spot.sample.mean - guide(spot.values)).all():
        return None
    weights = weights_of(assay, spot.sample) * (assay.to_summaries @ (~guide.covered).astype(float) == 0)
    return _step(assay, space, spot, weights, lambda values: guide(values) + offset, guide.slopes, _GUIDED)


def _linear_step(assay: Assay, space: Space, star: Star) -> Spot | None:
    weights, mean, slopes = weights_of(assay, star.centre), star.centre.mean, star.slopes
    gap, columns = weights * gap_of(assay, mean), weights[:, None] * (assay.to_summaries @ slopes)
    left = gap - columns @ np.linalg.lstsq(columns, gap)[0]
    # What is left once the slopes explain little of the misfit is for weights that know the correlations.
    if left @ left > 0.7 * (gap @ gap):
        return None
    spot = Spot(star.values, star.centre)
    return _step(assay, space, spot, weights, lambda v: mean + slopes @ (v - star.values), lambda _: slopes, _LINEAR)


def _step(
    assay: Assay,
    space: Space,
    spot: Spot,
    weights: np.ndarray,
    predict: Callable[[np.ndarray], np.ndarray],
    slopes: Callable[[np.ndarray], np.ndarray],
    radius: float,
) -> Spot | None:
    """The best fit of a prediction within a radius, or part of the way there, if an ensemble agrees it is better."""
    here, size = space.coordinates(spot.values), sizes(space, spot.values)
    unit = np.where(space.linear, size / space.width, 1)
    before = float(np.linalg.norm(weights * gap_of(assay, spot.sample.mean)))
    # A slight pull to the present values keeps still whatever the prediction hardly depends on.
    pull = 0.05 * before + 1e-9

    # SciPy's first trust region is as large as its starting point, so u is 1 at the present values.
    def z_at(u: np.ndarray) -> np.ndarray:
        return here + unit * (u - 1)

    def residuals(u: np.ndarray) -> np.ndarray:
        values = space.bounded(z_at(u))
        gap = gap_of(assay, predict(values)) if assay.accepts(values) else np.nan
        return np.r_[np.nan_to_num(weights * gap, nan=10 * before), pull * (u - 1)]

    def jacobian(u: np.ndarray) -> np.ndarray:
        columns = assay.to_summaries @ slopes(space.bounded(z_at(u))) * space.slopes(z_at(u)) * unit
        return np.vstack([-weights[:, None] * columns, pull * np.eye(len(u))])

    box = 1 + np.clip((np.stack([space.low, space.high]) - here) / unit, -radius, radius)
    found = scipy.optimize.least_squares(
        residuals, np.ones(len(here)), jacobian, box, xtol=5e-3, ftol=1e-3, max_nfev=20
    )
    for move in np.outer([1, 0.5, 0.25], found.x - 1):
        if np.abs(move).max() < _SHORT:
            break
        ahead = spot_at(assay, reached(assay, space, spot.values, space.bounded(z_at(1 + move)) - spot.values))
        if ahead and np.linalg.norm(weights * gap_of(assay, ahead.sample.mean)) < before:
            return ahead
    return None
