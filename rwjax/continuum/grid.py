"""The cells that a PDE is solved on, and starts averaged over them.

A start is a sum of *parts*, such as blocks and discs. A part has a `count` of agents, or else a density `level`.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Literal, overload

import jax
import numpy as np
from jax import Array

from ..core.domain import Domain
from ..core.errors import InputError
from ..core.parameters import is_traced, numpy_for
from ..core.types import Numeric, Values
from ..starts import SLACK, Block, Density, DensityFunction, Disc, Positions, Region, Start, StartReader
from .quadrature import averages

# Points along each axis of a cell at which a disc is sampled, by the number of dimensions.
_DISC_SAMPLES = {1: 1, 2: 8, 3: 4}
# The shares of a function's mass that the plain rule may put in the wrong cell, and may lose or gain.
_MISPLACED, _LOST = 0.02, 0.002


@dataclass(frozen=True)
class Grid:
    """Even cells on a box. An axis of length 1 in an array on the grid means "constant along it"."""

    domain: Domain
    shape: tuple[int, ...]

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(float(size) / n for size, n in zip(self.domain.size, self.shape, strict=True))

    def edges(self, axis: int) -> np.ndarray:
        return np.linspace(*self.domain.extent[axis], self.shape[axis] + 1)

    def centres(self, axis: int) -> np.ndarray:
        # Rounding removes the last digits' noise, so that `result.sel(x=0.3)` finds its cell.
        centres = self.domain.lower[axis] + (np.arange(self.shape[axis]) + 0.5) * self.spacing[axis]
        return np.round(centres, 12 - math.ceil(math.log10(self.domain.size[axis]))) + 0.0

    @overload
    def along(self, axis: int, values: np.ndarray) -> np.ndarray: ...
    @overload
    def along(self, axis: int, values: Array) -> Array: ...
    def along(self, axis: int, values: Values) -> Values:
        """A vector turned to lie along `axis`."""
        return values.reshape([-1 if k == axis else 1 for k in range(len(self.shape))])

    def points(self, faces: int | None = None) -> list[np.ndarray]:
        """Coordinates that broadcast: the cells' centres, or those of their faces across one axis."""
        return [self.along(k, self.edges(k) if k == faces else self.centres(k)) for k in range(len(self.shape))]


def cell_averages(part: Start, grid: Grid) -> Values:
    """The density of one part of a start, averaged over each cell."""
    return _CellAverages(grid).read(part)


@dataclass(frozen=True)
class _CellAverages(StartReader[Values]):
    grid: Grid

    def block(self, part: Block) -> Values:
        grid = self.grid
        shares = [grid.along(k, _overlap(grid.edges(k), *ends)) for k, ends in part.limits.items()]
        return self._filled(part, math.prod(shares, start=np.ones((1,) * len(grid.shape))))

    def disc(self, part: Disc) -> Values:
        return self._filled(part, _disc(part, self.grid))

    def region(self, part: Region) -> Values:
        return self._filled(part, np.asarray(part.covers(self.grid.points()), float))

    def density(self, part: Density) -> Values:
        return _sampled(part, part.values, self.grid) if callable(part.values) else rebinned(part.values, self.grid)

    def positions(self, part: Positions) -> Values:
        return _deposited(part.points, self.grid)

    def _filled(self, part: Region, share: Values) -> Values:
        """The density of a region that covers this share of each cell."""
        if not is_traced(share) and not np.any(share) and (part.count or part.count is None):
            raise InputError("The start covers no volume, so an equation has nothing to start from. Widen it.")
        return share * (part.level if part.count is None else part.count / (share.mean() * self.grid.domain.volume))


def _overlap(edges: np.ndarray, low: float | np.ndarray, high: float | np.ndarray) -> np.ndarray:
    """The share of each cell that lies between `low` and `high`."""
    share = np.diff(np.clip(edges, low, high), axis=-1) / np.diff(edges)
    return np.round(share, 13)


def _disc(disc: Disc, grid: Grid) -> Values:
    """The share of each cell that a disc or a ball covers, in a form that is differentiable in the radius.

    A chord along x covers an exact share of each cell. That share is averaged over sample points on the other axes. The
    points lie in the part of each cell that the disc can reach, so that none misses a small one.
    """
    # `xp` is NumPy or, if JAX is tracing the radius for a derivative or a compilation, `jax.numpy`.
    xp, ndim = numpy_for(disc.radius), len(grid.shape)
    # Along each axis but x: the cells' edges, measured from the centre and cut off at the radius.
    spans = [xp.clip(grid.edges(k) - disc.centre[k], -disc.radius, disc.radius) for k in range(1, ndim)]
    widths = [grid.along(k, xp.diff(span)) for k, span in enumerate(spans, 1)]
    middles = [grid.along(k, (span[1:] + span[:-1]) / 2) for k, span in enumerate(spans, 1)]
    offsets = (np.arange(n := _DISC_SAMPLES[ndim]) + 0.5) / n - 0.5
    edges = grid.along(0, grid.edges(0)) - disc.centre[0]
    total = xp.zeros((1,) * ndim)
    for shift in itertools.product(offsets, repeat=ndim - 1):
        # The squared distance of the chord from the centre, and then half of its length.
        across = sum((middle + s * width) ** 2 for middle, s, width in zip(middles, shift, widths, strict=True))
        inside = disc.radius**2 > across
        # The inner `where` keeps the root from 0 and below, where its derivative would turn the gradient into NaN.
        half = xp.where(inside, xp.sqrt(xp.where(inside, disc.radius**2 - across, 1.0)), 0.0)
        total = total + xp.diff(xp.clip(edges, -half, half), axis=0) / np.diff(edges, axis=0)
    share = total * math.prod(width / (n * h) for width, h in zip(widths, grid.spacing[1:], strict=True))
    # The partly covered cells on the rim make up the exact volume, unless the radius reaches beyond the nearest side.
    exact = math.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1) * disc.radius**ndim / math.prod(grid.spacing)
    room = min(min(c - low, high - c) for c, (low, high) in zip(disc.centre, grid.domain.extent, strict=True))
    rim = share * (1 - share)
    corrected = (ndim > 1) & (disc.radius <= room * (1 + SLACK)) & (rim.sum() > 0)
    return share + rim * xp.where(corrected, (exact - share.sum()) / xp.where(corrected, rim.sum(), 1.0), 0.0)


# With this, what depends on no traced value is worked out at once, even under `jit`, so that NumPy can read it.
@jax.ensure_compile_time_eval()
def _sampled(density: Density, function: DensityFunction, grid: Grid) -> Values:
    """The average over each cell of a start that is a `function` of position. `density.at` evaluates it with checks.

    The `plain` rule is two-point Gauss quadrature along each axis. Unless JAX is tracing, the slower adaptive rule of
    `averages` is tried too, and its `close` result is used if the plain rule misplaces or loses too much mass.
    """
    ndim = len(grid.shape)
    total: Numeric = 0.0
    for shift in itertools.product((-(12**-0.5), 12**-0.5), repeat=ndim):
        points = [x + s * h for x, s, h in zip(grid.points(), shift, grid.spacing, strict=True)]
        total = total + density.at(points, grid.domain)
    shape = np.shape(total) or (1,) * ndim
    if len(shape) != ndim or any(n not in (1, cells) for n, cells in zip(shape, grid.shape, strict=True)):
        raise InputError("The start's function must return one density for each point that it is given.")
    plain = numpy_for(total).reshape(total, shape) / 2**ndim
    if is_traced(plain):
        return plain
    # The last argument has the axes along which the function is seen to vary. The result is None if the function is
    # constant, or if its value at one point depends on the others that it is given.
    close = averages(function, grid.domain, grid.shape, [k for k in range(ndim) if np.ptp(plain, k).any()])
    if close is None:
        return plain
    misplaced, lost = np.abs(close - plain).mean(), abs(close.mean() - plain.mean())
    return plain if misplaced <= _MISPLACED * close.mean() and lost <= _LOST * close.mean() else close


def rebinned(values: Values, grid: Grid) -> Values:
    """Exact averages of an array that divides the domain evenly."""
    xp = numpy_for(values)
    values = values.reshape(values.shape + (1,) * (len(grid.shape) - values.ndim))
    for axis, (given, cells) in enumerate(zip(values.shape, grid.shape, strict=True)):
        if given > 1 and cells % given == 0:
            values = xp.repeat(values, cells // given, axis)
        elif given > 1:
            bounds = np.linspace(0, 1, given + 1)[:, None]
            weights = _overlap(np.linspace(0, 1, cells + 1), bounds[:-1], bounds[1:])
            values = xp.moveaxis(xp.tensordot(values, weights, (axis, 0)), -1, axis)
    return values


def _deposited(points: Values, grid: Grid) -> np.ndarray:
    """The density of agents at some rows of coordinates. Linear weights share each among the nearest cells."""
    if is_traced(points):
        raise InputError("An equation cannot start from traced Positions. Use a Density.")
    counts = np.zeros(grid.shape)
    index = (np.reshape(points, (-1, counts.ndim)) - grid.domain.lower) / grid.spacing - 0.5
    below = np.floor(index).astype(int)
    modes: tuple[Literal["wrap", "clip"], ...] = tuple(
        "wrap" if periodic else "clip" for periodic in grid.domain.periodic
    )
    for corner in itertools.product((0, 1), repeat=counts.ndim):
        weight = np.prod(1 - np.abs(index - below - corner), axis=1)
        np.add.at(counts.reshape(-1), np.ravel_multi_index(tuple((below + corner).T), grid.shape, modes), weight)
    return counts / math.prod(grid.spacing)
