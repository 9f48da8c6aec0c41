"""Ensembles at some values of the parameters and to either side of them, which give a mean and its slopes."""

from typing import NamedTuple

import numpy as np

from ..space import Space
from .assay import Assay, Sample


class Arms(NamedTuple):
    """Pairs of sets of values about a centre: `ends` is by (side, arm, parameter), and has one sample for each."""

    ends: np.ndarray
    samples: list[Sample]

    @property
    def spans(self) -> np.ndarray:
        return spans_of(self.ends)

    @property
    def size(self) -> int:
        return self.samples[0].size

    @property
    def means(self) -> np.ndarray:
        """By (side, fold, place, arm)."""
        means = np.stack([sample.fold_means for sample in self.samples])
        return np.moveaxis(means.reshape(2, -1, *means.shape[1:]), 1, -1)


def spans_of(ends: np.ndarray) -> np.ndarray:
    """The change of the parameters along each arm, as a column."""
    return (ends[0] - ends[1]).T


class Star(NamedTuple):
    values: np.ndarray
    centre: Sample
    arms: Arms

    @property
    def slopes(self) -> np.ndarray:
        """By (place, parameter)."""
        high, low = self.arms.means.mean(axis=1)
        return (high - low) @ np.linalg.inv(self.arms.spans)


def sizes(space: Space, values: np.ndarray) -> np.ndarray:
    """What counts as a large change of each parameter: its value, unless that may be 0."""
    slopes = space.slopes(space.coordinates(values))
    return np.maximum(slopes, np.where(space.linear, np.abs(values), space.attainable[0] * space.width / 8))


def within(space: Space, values: np.ndarray) -> np.ndarray:
    return np.clip(values, space.bounded(space.low), space.bounded(space.high))


def reached(assay: Assay, space: Space, values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The values after a step, which is cut at the bounds and shortened until the model accepts it."""
    for share in 0.7 ** np.arange(12):
        if assay.accepts(end := within(space, values + share * step)):
            return end
    return values


def ends_of(assay: Assay, space: Space, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The ends of arms that go by each column of `steps`, and back by it, as far as they can."""
    # A rate that matters only once it is near 0 must not lend that effect to its present value.
    fall = np.where(space.linear, np.inf, sizes(space, values) / 2)
    for tried in (steps, np.diag(np.abs(steps).max(axis=1))):
        both = np.maximum([tried.T, -tried.T], -fall)
        ends = np.array([[reached(assay, space, values, step) for step in side] for side in both])
        # Bounds can fold slanting arms onto each other.
        if np.linalg.svd(np.linalg.solve(tried, spans_of(ends)), compute_uv=False).min() > 0.1:
            break
    return ends


def arms_at(assay: Assay, ends: np.ndarray, size: int, earlier: Arms | None = None) -> Arms | None:
    """Ensembles of this size at the ends, which add to `earlier` ones there. None if any fails."""
    if np.linalg.slogdet(spans_of(ends))[0] == 0:
        return None
    samples = assay.sample(ends.reshape(-1, ends.shape[-1]), size - (earlier.size if earlier else 0), keep=False)
    if samples is None:
        return None
    return Arms(ends, list(map(Sample.joined, earlier.samples, samples)) if earlier else samples)
