"""The average of a function over each cell of a grid, also where it has peaks much narrower than a cell.

The cells are cut into small boxes. A box on which two rules of the same order disagree is halved along each axis, for
as long as that matters to the total or leads uphill, since the faintest tail of a peak shows the way to it.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..core.domain import Domain

# By the number of axes along which the function varies: the boxes along each at first.
_FIRST_BOXES = {1: 16384, 2: 200, 3: 32}
# To bound the work, only so many boxes are halved in a round, and there are only so many rounds.
_MOST_HALVED, _MOST_HALVINGS = 2048, 30
# The two rules agree on a box if they differ by under this share of its largest value.
_AGREEMENT = 1e-3
# Their difference matters if it is over this share of the whole mass,
_MATTERS = 1e-6
# and a box leads uphill if its largest value is this many times that of its grandparent.
_UPHILL = 1.5
# A box whose values differ by over the first factor holds a peak. The rules are then taken to differ by at least its
# largest value over the second.
_PEAKED, _DOUBT_ON_A_PEAK = 4, 50
# A mass that is uncertain by more than this share has a warning.
_MOST_UNCERTAINTY = 0.01
# Gauss's rule and Simpson's, as places in a box and weights. Simpson's keeps just clear of a jump at the box's edge.
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5), (1 / 2, 1 / 2)
_SIMPSON = (1e-7, 0.5, 1 - 1e-7), (1 / 6, 4 / 6, 1 / 6)

Function = Callable[..., ArrayLike]


def averages(function: Function, domain: Domain, shape: Sequence[int], varying: Sequence[int]) -> np.ndarray | None:
    """The average of a function of the coordinates over each cell of an even grid of this `shape`.

    The caller knows that the function varies along the axes `varying`, and the other axes are tested. The result has
    length 1 along an axis where the function is constant. It is None if the function is constant everywhere, or if its
    value at a point depends on the other points that it is given, as when it divides by its own sum.
    """
    with np.errstate(all="ignore"):
        if not _is_pointwise(function, domain):
            return None
        axes = [k for k in range(domain.ndim) if k in varying or _varies(function, domain, k)]
        if not axes:
            return None
        boxes = _Boxes(function, domain, axes)
        cells = [shape[k] for k in axes]
        masses, uncertainty = boxes.masses(cells)
    if uncertainty > _MOST_UNCERTAINTY * masses.sum():
        warnings.warn(
            f"The start's function is too rough to be averaged over the cells: its mass is uncertain by "
            f"{uncertainty / masses.sum():.0%}. Smooth it, or give the start as an array.",
            stacklevel=1,
        )
    return masses.reshape([n if k in axes else 1 for k, n in enumerate(shape)]) * math.prod(cells)


def _values(function: Function, domain: Domain, shares: Sequence[np.ndarray]) -> np.ndarray:
    """The function at places given as shares of each axis. A pole counts for nothing; its neighbours show it."""
    values = function(*(low + size * share for low, size, share in zip(domain.lower, domain.size, shares, strict=True)))
    values = np.broadcast_to(np.asarray(values, float), np.broadcast_shapes(*(share.shape for share in shares)))
    return np.where(np.isfinite(values), np.maximum(values, 0), 0)


def _column(values: np.ndarray, ndim: int) -> np.ndarray:
    return values.reshape(-1, *[1] * (ndim - 1))


def _is_pointwise(function: Function, domain: Domain) -> bool:
    """Whether the function's value at a point is the same on a whole grid as among a few other points."""
    line, subsets = np.linspace(0.01, 0.99, 15), (np.arange(2, 7).repeat(2), np.arange(7, 12).repeat(2))
    try:
        whole = _values(function, domain, np.ix_(*[line] * domain.ndim))
        parts = [_values(function, domain, [_column(line[some], domain.ndim)] * domain.ndim) for some in subsets]
    except (TypeError, ValueError, IndexError):
        return False
    return np.allclose(np.ravel(parts), whole[(np.ravel(subsets),) * domain.ndim], rtol=1e-5, atol=1e-6 * whole.max())


def _varies(function: Function, domain: Domain, axis: int) -> bool:
    """Whether it varies along `axis` on a grid as fine as the first boxes, or on a few lines that are much finer."""
    if domain.ndim == 1:
        return True
    even = [2 * _FIRST_BOXES[domain.ndim]] * domain.ndim
    long = [2 * _FIRST_BOXES[1] if k == axis else 2 for k in range(domain.ndim)]
    for counts in (even, long):
        lines = [np.linspace(0, 1, n + 1).clip(1e-9, 1 - 1e-9) for n in counts]
        if np.ptp(_values(function, domain, np.ix_(*lines)), axis=axis).any():
            return True
    return False


class _Boxes:
    """Adaptive quadrature along `axes`. A box is known by its indices, its `corners`, in a grid of `counts` boxes."""

    def __init__(self, function: Function, domain: Domain, axes: Sequence[int]) -> None:
        self.function, self.domain, self.axes = function, domain, list(axes)

    def masses(self, cells: Sequence[int]) -> tuple[np.ndarray, float]:
        """The integral over each cell of a domain of volume 1, and the error that may be left in their sum.

        `cells` has the number of cells along each of the `axes`, and the integrals are a flat array over the cells. In
        each round, `top` is the largest value that was read in a box, and `gap` is the difference of the two rules.
        """
        # Along each axis: the boxes in each cell, and their number in all.
        each = np.array([math.ceil(_FIRST_BOXES[len(cells)] / n) for n in cells])
        counts, halves = each * cells, np.array(list(itertools.product((0, 1), repeat=len(cells))))
        corners = np.indices(tuple(counts)).reshape(len(cells), -1).T
        # The tops of each box's grandparent and parent: one halving need not bring a place nearer to a peak.
        masses, uncertainty, heights = np.zeros(math.prod(cells)), 0.0, np.zeros((2, len(corners)))
        for left in reversed(range(_MOST_HALVINGS)):
            volume = 1 / counts.astype(float).prod()
            (gauss, inner), (simpson, outer) = (self._rule(corners, counts, *rule) for rule in (_GAUSS, _SIMPSON))
            top, gap = np.maximum(inner.max(axis=0), outer.max(axis=0)), np.abs(gauss - simpson)
            # On a peak the rules can agree by chance.
            gap = np.where(outer.min(axis=0) < top / _PEAKED, np.maximum(gap, top / _DOUBT_ON_A_PEAK), gap)
            matters = gap * volume > _MATTERS * (masses.sum() + gauss.sum() * volume)
            halved = (gap > _AGREEMENT * top) & (matters | (top > _UPHILL * heights[0])) & (left > 0)
            if halved.sum() > _MOST_HALVED:
                halved &= gap > np.sort(gap[halved])[-_MOST_HALVED - 1]
            # The other boxes are done, and add to their cells. This blend of the two rules is of sixth order.
            done = np.ravel_multi_index(tuple((corners[~halved] // each).T), tuple(cells))
            masses += np.bincount(done, (0.6 * gauss + 0.4 * simpson)[~halved], len(masses)) * volume
            uncertainty += float((gauss - simpson)[~halved].sum()) * volume
            if not halved.any():
                break
            corners = (2 * corners[halved, None] + halves[None]).reshape(-1, len(cells))
            counts, each = 2 * counts, 2 * each
            heights = np.stack([heights[1], top])[:, halved].repeat(len(halves), 1)
        return masses, abs(uncertainty)

    def _rule(
        self, corners: np.ndarray, counts: np.ndarray, places: Sequence[float], weights: Sequence[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean over each box by a product rule, and the values that it read there, in rows."""
        ndim, read, weighing = self.domain.ndim, [], []
        for nodes in itertools.product(zip(places, weights, strict=True), repeat=len(self.axes)):
            shares = [np.full((1,) * ndim, 0.5)] * ndim
            for k, (axis, (place, _)) in enumerate(zip(self.axes, nodes, strict=True)):
                shares[axis] = _column((corners[:, k] + place) / counts[k], ndim)
            read.append(_values(self.function, self.domain, shares).ravel())
            weighing.append(math.prod(weight for _, weight in nodes))
        values = np.stack(read)
        return np.array(weighing) @ values, values
