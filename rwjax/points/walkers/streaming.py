"""Densities that travel at constant velocities, by upwind finite volumes with monotonised central slopes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...continuum.fluxes import half_slope
from ...continuum.grid import Grid

# The waves are stored plus this many times the start's peak. The solver's relative tolerance then judges errors against
# the peak, and not against the foot of a sharp front.
LEVEL = 10
# The fastest oscillation of these volumes, for a wave that crosses one cell in unit time.
FASTEST_MODE = 4
# A density counts as negative once it falls below 0 by this share of its peak.
UNDERSHOOT = 1e-3


def streamed(waves: Array, velocities: np.ndarray, mirrors: np.ndarray, grid: Grid, axis: int) -> Array:
    """The rate of change of `waves` (wave, *cells) as they travel along one axis.

    A wave is a density, and `velocities` has the velocity of each along that axis of the grid. A wall turns wave k
    into wave `mirrors[k]`, whose velocity is the opposite.
    """
    along, periodic = axis + 1, grid.domain.periodic[axis]

    def cut(values: Array, first: int, last: int | None) -> Array:
        return lax.slice_in_dim(values, first, last, axis=along)

    # Two ghost cells lie beyond each side. At a wall they hold the mirror images of the opposite waves.
    widths = [(2, 2) if k == along else (0, 0) for k in range(waves.ndim)]
    padded = jnp.pad(waves, widths, mode="wrap" if periodic else "symmetric")
    if not periodic:
        padded = jnp.concatenate([cut(padded, 0, 2)[mirrors], waves, cut(padded, -2, None)[mirrors]], along)
    # For each cell and one ghost on either side: its mean, and the limited rise from its centre to its upper face.
    middle = cut(padded, 1, -1)
    rise = half_slope(middle - cut(padded, 0, -2), cut(padded, 2, None) - middle)
    # The cells that each wave crosses in unit time. The flux through a face is that of the cell upwind of it.
    crossings = jnp.asarray(velocities / grid.spacing[axis], waves.dtype).reshape(-1, *[1] * len(grid.shape))
    flux = crossings * jnp.where(crossings > 0, cut(middle + rise, 0, -1), cut(middle - rise, 1, None))
    return -jnp.diff(flux, axis=along)
