"""Densities that travel at constant velocities, by upwind finite volumes with monotonised central slopes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...continuum.fluxes import half_slope
from ...continuum.grid import Grid


def streamed(waves: Array, velocities: np.ndarray, mirrors: np.ndarray, grid: Grid, axis: int) -> Array:
    """The rate of change of `waves` (wave, *cells) as they travel along one axis.

    A wall turns each wave into the one that `mirrors` names, whose velocity is the opposite.
    """
    along, periodic = axis + 1, grid.domain.periodic[axis]

    def cut(values: Array, first: int, last: int | None) -> Array:
        return lax.slice_in_dim(values, first, last, axis=along)

    widths = [(2, 2) if k == along else (0, 0) for k in range(waves.ndim)]
    padded = jnp.pad(waves, widths, mode="wrap" if periodic else "symmetric")
    if not periodic:
        padded = jnp.concatenate([cut(padded, 0, 2)[mirrors], waves, cut(padded, -2, None)[mirrors]], along)
    middle = cut(padded, 1, -1)
    rise = half_slope(middle - cut(padded, 0, -2), cut(padded, 2, None) - middle)
    # Cells in unit time.
    crossings = jnp.asarray(velocities / grid.spacing[axis], waves.dtype).reshape(-1, *[1] * len(grid.shape))
    flux = crossings * jnp.where(crossings > 0, cut(middle + rise, 0, -1), cut(middle - rise, 1, None))
    return -jnp.diff(flux, axis=along)
