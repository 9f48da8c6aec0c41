"""The cells of space on which an equation is solved, with differences and convolutions on them.

A *spectrum* is a kernel's Fourier transform on the cells, and a *crowd* is a density convolved with a kernel.
`convolution.offsets()` has, for each axis, the displacement that each entry of a sampled kernel stands for.
"""

from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...continuum.balance import BalanceLaw
from ...continuum.grid import Grid, rebinned
from ...core.domain import Domain
from ...core.types import Numeric, Values
from ...space.boxes.convolution import Convolution
from ...space.boxes.kernels import Kernel
from ...space.sites.geometry import Lattice
from ...space.sites.starts import mean_occupancy
from ...starts import StartLike
from ..covered import other_sites, periods_of, with_rim_inside

# An FFT leaves about this many roundings of the largest value everywhere. Growth would turn them into agents.
_FFT_ROUNDING = 100
# Samples of a Gaussian have its variance to 0.1% if its standard deviation is at least this share of their spacing.
_NARROW = 0.75


class Carrier(BalanceLaw):
    """A PDE without terms in a model's space. It lets `continuum.planning` choose the cells and read the start."""

    space: Lattice | Domain = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    varying: tuple[int, ...] = eqx.field(static=True)

    @property
    def exclusion(self) -> bool:
        return isinstance(self.space, Lattice)

    @property
    def lattice(self) -> Lattice:
        assert isinstance(self.space, Lattice)
        return self.space

    @property
    def domain(self) -> Domain:
        return self.space.domain if isinstance(self.space, Lattice) else self.space

    @property
    def sites(self) -> tuple[int, ...] | None:
        return self.lattice.shape if self.exclusion else None

    def site_densities(self, start: StartLike) -> Values | None:
        return mean_occupancy(self, start) if self.exclusion else None

    @property
    def agents_per_volume(self) -> float:
        return 1 / self.lattice.site_volume if self.exclusion else 1.0

    @property
    def ceiling(self) -> float | None:
        return 1.0 if self.exclusion else None

    @property
    def varying_axes(self) -> tuple[int, ...]:
        return self.varying

    def wall_offset(self, axis: int) -> float:
        # On a lattice the density is 0 at the first missing site.
        return self.lattice.pitch[axis] / 2 if self.exclusion else 0.0

    def discretise(self, start: StartLike, times: np.ndarray) -> NoReturn:
        raise NotImplementedError("A Carrier has no terms to solve.")


class Cells(eqx.Module):
    """The `grid` has one cell along each axis that is not `solved`. Arrays have space as their last axes.

    Kernels are sampled on the grid `fine`, which has cells along every axis.
    """

    carrier: Carrier
    grid: Grid = eqx.field(static=True)
    fine: Grid = eqx.field(static=True)
    solved: tuple[int, ...] = eqx.field(static=True)

    @property
    def agents_in_a_cell(self) -> float:
        """At the density 1."""
        return float(np.prod(self.grid.spacing)) * self.carrier.agents_per_volume

    @property
    def convolution(self) -> Convolution:
        return Convolution(self.fine, self.solved)

    @property
    def open(self) -> np.ndarray | None:
        """Whether each cell is free of obstacles, if there are any."""
        if not self.carrier.exclusion or self.carrier.lattice.obstacles is None:
            return None
        return np.broadcast_to(rebinned(self.carrier.lattice.open * 1.0, self.grid), self.grid.shape) > 0

    def passable(self, axis: int) -> np.ndarray | None:
        """Whether the cells on both sides of each face across an axis are `open`."""
        if (is_open := self.open) is None:
            return None
        index = self._within(np.arange(-1, self.grid.shape[axis] + 1), axis)
        return is_open.take(index[:-1], axis) & is_open.take(index[1:], axis)

    def _within(self, index: np.ndarray, axis: int) -> np.ndarray:
        """Indices of cells along an axis: wrapped if it is periodic, and otherwise the nearest."""
        cells = self.grid.shape[axis]
        return index % cells if self.grid.domain.periodic[axis] else index.clip(0, cells - 1)

    def _has_next(self, axis: int, way: int) -> np.ndarray:
        """Whether each cell has a free one beside it, up an axis (`way` = 1) or down it (−1)."""
        index = np.arange(self.grid.shape[axis]) + way
        within = self._within(index, axis)
        is_inside = self.grid.along(axis, (within == index) | self.grid.domain.periodic[axis])
        return np.asarray(is_inside if (is_open := self.open) is None else is_inside & is_open.take(within, axis))

    def shifted(self, values: Numeric, axis: int, way: int) -> Numeric:
        """For each cell, the value in the next one along an axis. Beside a wall or an obstacle it is its own."""
        position = axis - len(self.grid.shape)
        if not jnp.ndim(values) or jnp.shape(values)[position] == 1:
            return values
        has_next = self._has_next(axis, way)[(None,) * (jnp.ndim(values) - len(self.grid.shape))]
        return jnp.where(has_next, jnp.roll(values, -way, position), values)

    def beside_faces(self, values: Numeric, axis: int) -> tuple[Numeric, Numeric]:
        """For each face across an axis, the values in the cells below it and above it."""
        position, cells = axis - len(self.grid.shape), self.grid.shape[axis]
        if not jnp.ndim(values) or jnp.shape(values)[position] < cells:
            return values, values
        index = self._within(np.arange(-1, cells + 1), axis)
        return jnp.take(values, index[:-1], position), jnp.take(values, index[1:], position)

    def slope(self, values: Array, axis: int) -> Array:
        """The derivative along an axis: a central difference, or a one-sided one beside a wall or an obstacle."""
        run = np.maximum(1.0 * self._has_next(axis, 1) + self._has_next(axis, -1), 1)
        run = run[(None,) * (values.ndim - len(self.grid.shape))]
        rise = jnp.subtract(self.shifted(values, axis, 1), self.shifted(values, axis, -1))
        return rise / (run * self.grid.spacing[axis])

    def spectrum(self, kernel: Kernel) -> Array:
        """What `convolved` needs to turn a density into a crowd. It is real, since a kernel is even."""
        weights = self.convolution.interaction(kernel)
        if self.carrier.exclusion:
            weights = weights * _sum_over_sites(kernel, self.carrier.lattice) / weights.sum()
        return self.convolution.transformed(weights).real if self.solved else jnp.sum(weights, keepdims=True)

    def jump_spectrum(self, kernel: Kernel) -> Array:
        """What `convolved` needs to turn the places from which agents jump into those at which they land.

        Samples of a kernel that is narrower than the cells would hardly spread them. It is replaced by hops between
        neighbouring cells, with the same variance.

        Those hops are diffusion on the cells for a while, so their transform is exp(variance / 2 × that of the
        Laplacian).
        """
        convolution, ndim = self.convolution, len(self.grid.shape)
        variance = kernel.scale**2 * kernel.moment(2, ndim) / ndim  # That of one coordinate of the jump.
        at_home = (sum(np.abs(offset) for offset in convolution.offsets()) == 0) * 1.0
        laplacian = sum(
            (np.roll(at_home, 1, axis) - 2 * at_home + np.roll(at_home, -1, axis)) / self.grid.spacing[axis] ** 2
            for axis in self.solved
        )
        hopping = jnp.exp(variance / 2 * convolution.transformed(np.asarray(laplacian)).real)
        is_narrow = variance < (_NARROW * max(self.fine.spacing)) ** 2
        return jnp.where(is_narrow, hopping, convolution.transformed(convolution.jump(kernel)).real)

    def convolved(self, spectrum: Array, values: Array, *, folded: bool = False) -> Array:
        """Values convolved with the kernel of a spectrum. What passes a wall is dropped or, if `folded`, reflected."""
        if not self.solved:
            return values * spectrum.reshape(())
        spectrum = spectrum[(None,) * (values.ndim - spectrum.ndim)]
        found = self.convolution.inverse(self.convolution.forward(values) * spectrum, folded=folded)
        # Where there is nobody at all, nothing is cut off, so that a few newcomers have their derivatives.
        return jnp.where(abs(found) < _FFT_ROUNDING * jnp.finfo(found.dtype).eps * abs(found).max(), 0, found)


def _sum_over_sites(kernel: Kernel, lattice: Lattice) -> Array:
    """A kernel's sum over all sites but an agent's own, which is what a full lattice gives."""
    spans = [
        range(-((n - 1) // 2), n // 2 + 1) if wraps else range(1 - n, n)
        for n, wraps in zip(periods_of(lattice), lattice.domain.periodic, strict=True)
    ]
    _, distances = other_sites(lattice, spans)
    # A site on the rim stays where it is as the kernel widens.
    read_at = with_rim_inside(jnp.asarray(distances), lax.stop_gradient(kernel.reach))
    return jnp.sum(kernel.density(read_at, lattice.ndim))
