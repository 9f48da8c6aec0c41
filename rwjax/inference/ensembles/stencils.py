"""A finite-difference stencil: ensembles at some values of the parameters and to either side of them.

The ensemble at the centre gives the model's mean and covariance. Each *difference* is a pair of ensembles, at the two
*ends* of a line through the centre. There are as many differences as parameters, and together they give the Jacobian. A
mean is by *place*, one distinct thing that is measured, and the realisations are dealt into *folds*. A `Space` has the
bounds of the parameters and the scale on which each is sought, which is `linear` or else a logarithm or a logit.
"""

from typing import NamedTuple

import numpy as np

from ..space import Space
from .sampling import Experiments, Sample

# A parameter that can reach 0 has at least this share of its guess as its size, so that it can leave 0 again.
_SIZE_NEAR_ZERO = 1 / 8
# A step that the model refuses is shortened by this factor, at most so often, which leaves 2% of it.
_SHORTENING, _MOST_TRIES = 0.7, 12
# Bounds may cut differences short. If under this share of them is left in some direction, it cannot be measured.
_LEAST_SPAN = 0.1


class Differences(NamedTuple):
    """The values at the `ends`, by (side, difference, parameter), and an ensemble at each, in the same order."""

    ends: np.ndarray
    samples: list[Sample]

    @property
    def spans(self) -> np.ndarray:
        return spans_of(self.ends)

    @property
    def size(self) -> int:
        """The realisations at each end."""
        return self.samples[0].size

    @property
    def means(self) -> np.ndarray:
        """The mean of each fold of each ensemble, by (side, fold, place, difference)."""
        means = np.stack([sample.fold_means for sample in self.samples])
        return np.moveaxis(means.reshape(2, -1, *means.shape[1:]), 1, -1)


def spans_of(ends: np.ndarray) -> np.ndarray:
    """The change of the parameters from one end of each difference to the other, as a column."""
    return (ends[0] - ends[1]).T


class Stencil(NamedTuple):
    """The parameters' `values`, the ensemble there, and the differences about it."""

    values: np.ndarray
    centre: Sample
    differences: Differences

    @property
    def jacobian(self) -> np.ndarray:
        """The derivative of the model's mean, by (place, parameter)."""
        high, low = self.differences.means.mean(axis=1)
        return (high - low) @ np.linalg.inv(self.differences.spans)


def sizes(space: Space, values: np.ndarray) -> np.ndarray:
    """What counts as a large change of each parameter: its value, unless that may be 0."""
    per_coordinate = space.slopes(space.coordinates(values))
    can_reach_lower = space.attainable[0]
    least = np.where(space.linear, np.abs(values), can_reach_lower * space.width * _SIZE_NEAR_ZERO)
    return np.maximum(per_coordinate, least)


def within(space: Space, values: np.ndarray) -> np.ndarray:
    """The values, moved into the box of the search."""
    return np.clip(values, space.bounded(space.low), space.bounded(space.high))


def reached(experiments: Experiments, space: Space, values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The values after a step, which is cut at the bounds and shortened until the model accepts it."""
    for share in _SHORTENING ** np.arange(_MOST_TRIES):
        end = within(space, values + share * step)
        if experiments.accepts(end):
            return end
    return values


def ends_of(experiments: Experiments, space: Space, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The ends of differences that go from the values by each column of `steps`, and back by it, as far as they can."""
    # A rate that matters only once it is near 0 must not lend that effect to its present value.
    furthest_fall = np.where(space.linear, np.inf, sizes(space, values) / 2)
    # Bounds can fold slanting differences onto each other. They are then taken along the parameters themselves.
    for tried in (steps, np.diag(np.abs(steps).max(axis=1))):
        sides = np.maximum([tried.T, -tried.T], -furthest_fall)
        ends = np.array([[reached(experiments, space, values, step) for step in side] for side in sides])
        if np.linalg.svd(np.linalg.solve(tried, spans_of(ends)), compute_uv=False).min() > _LEAST_SPAN:
            break
    return ends


def differences_at(
    experiments: Experiments, ends: np.ndarray, size: int, earlier: Differences | None = None
) -> Differences | None:
    """Ensembles of this size at the ends, counting any `earlier` ones there. None if one fails or a span is lacking."""
    if np.linalg.slogdet(spans_of(ends))[0] == 0:
        return None
    samples = experiments.sample(ends.reshape(-1, ends.shape[-1]), size - (earlier.size if earlier else 0), keep=False)
    if samples is None:
        return None
    return Differences(ends, list(map(Sample.joined, earlier.samples, samples)) if earlier else samples)
