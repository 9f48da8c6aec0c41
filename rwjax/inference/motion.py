"""How one agent moves, alone or through a crowd: its drift and diffusivity, and the normal step that they give.

The *crowd* is the whole population, whose density u obeys ∂u/∂t = −∇·J + R with J = f − D ∇u. In a PDE, `drift` gives f
and `diffusion` gives D. One *tagged* agent in it spreads with the self-diffusivity Dₛ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from ..continuum.grid import Grid
from ..continuum.pde import PDE
from ..core.types import Values
from .tagged import SPARSEST, Crowd, self_diffusivity

# The drift and the diffusivity are worked out this many times within a step.
_PARTS = 8
# A crowd is solved at this many times, which are spaced as squares, since it changes fastest at first.
_TIMES = 65

# A function of an agent's position and the time.
Field = Callable[[Array, Array], Array]


class Transitions(NamedTuple):
    """By (step, axis): the mean and variance of the move, and how far an error of its start carries to its end."""

    mean: Array
    variance: Array
    gain: Array


class Motion(NamedTuple):
    """The drift and the diffusivity of one agent along each axis, and the density of the crowd about it."""

    drift: Field
    diffusivity: Field
    density: Field

    def transition(self, time: Array, duration: Array, position: Array, parts: int = _PARTS) -> Transitions:
        """The normal step from a position at a time. In each of its `parts` the drift is taken as linear in x."""
        part = duration / parts

        def advance(so_far: Transitions, number: Array) -> tuple[Transitions, None]:
            x, t = position + so_far.mean, time + (number + 0.5) * part
            growth = jax.jacfwd(self.drift)(x, t).diagonal() * part
            mean = so_far.mean + self.drift(x, t) * part * _mean_exp(growth)
            variance = so_far.variance * jnp.exp(2 * growth) + 2 * self.diffusivity(x, t) * part * _mean_exp(2 * growth)
            return Transitions(mean, variance, so_far.gain * jnp.exp(growth)), None

        zero = jnp.zeros_like(position)
        return jax.lax.scan(advance, Transitions(zero, zero, zero + 1), jnp.arange(float(parts)))[0]


def _mean_exp(x: Array) -> Array:
    """The mean of exp(s) for s from 0 to x."""
    small = jnp.abs(x) < 1e-6
    return jnp.where(small, 1 + x / 2, jnp.expm1(x) / jnp.where(small, 1, x))


def alone(pde: PDE) -> Motion:
    """For agents that do not feel each other, which move by dX = (v + ∇D) dt + √(2D) dW."""
    axes, one = range(pde.domain.ndim), [jnp.ones(())]

    def diffusivity(x: Array, t: Array) -> Array:
        return jnp.stack([jnp.asarray(pde.diffusion(one, list(x), t, k)[0][0], float) for k in axes])

    def drift(x: Array, t: Array) -> Array:
        velocity = jnp.stack([jnp.asarray(pde.drift(one, list(x), t, k)[0], float) for k in axes])
        return velocity + jax.jacfwd(diffusivity)(x, t).diagonal()

    return Motion(drift, diffusivity, lambda x, t: jnp.zeros(1))


def in_crowd(crowd: Crowd, values: Array, last: Values) -> Motion:
    """For a tagged agent until the time `last`. The terms are worked out on the solver's grid, and interpolated.

    The agent drifts at (f − (D − Dₛ) ∇u) / u + ∇Dₛ. `values` are those of the free parameters.
    """
    times = last * np.linspace(0, 1, _TIMES) ** 2
    # The discretised PDE, with its grid, and its solution by (time, *cells).
    volumes, densities = crowd.densities(values, times)
    # `sampled` may have copies of the PDE with its coefficients worked out in advance. The last is for the centres.
    grid, pde = volumes.grid, (volumes.sampled or (volumes.pde,))[-1]

    def terms(t: Array, u: Array) -> tuple[Array, Array, Array]:
        # The drift divides by u, which is therefore held above 0. A PDE's terms are by species, and here there is one.
        u, x, drifts, spreads = jnp.maximum(u, SPARSEST), grid.points(), [], []
        for axis in range(u.ndim):
            spread = self_diffusivity(pde, u, x, t, axis)
            beyond = pde.diffusion([u], x, t, axis)[0][0] - spread
            flux = pde.drift([u], x, t, axis)[0] - beyond * _slope(u, grid, axis)
            drifts.append(flux / u + _slope(spread, grid, axis))
            spreads.append(spread)
        return jnp.stack(drifts), jnp.stack(spreads), u[None]

    def interpolated(tables: Array) -> Field:
        """From values by (time, component, *cells)."""
        for axis in range(grid.domain.ndim):
            tables = _padded(tables, 2 + axis, grid.domain.periodic[axis])

        def field(x: Array, t: Array) -> Array:
            domain, x = grid.domain, x - grid.domain.lower
            # Fractional indices into the tables. With one cell of padding, the first cell's centre has the index 1.
            cell = jnp.where(np.array(domain.periodic), x % domain.size, x) / np.array(grid.spacing) + 0.5
            place = [(_TIMES - 1) * jnp.sqrt(t / last), *cell]
            return jnp.stack([map_coordinates(own, place, order=1, mode="nearest") for own in tables.swapaxes(0, 1)])

        return field

    return Motion(*map(interpolated, jax.vmap(terms)(jnp.asarray(times), densities)))


def _padded(values: Array, axis: int, periodic: bool) -> Array:
    """With one more cell at each end of an axis."""
    return jnp.pad(values, [(int(k == axis),) * 2 for k in range(values.ndim)], "wrap" if periodic else "edge")


def _slope(values: Array, grid: Grid, axis: int) -> Array:
    padded = jnp.moveaxis(_padded(values, axis, grid.domain.periodic[axis]), axis, 0)
    return jnp.moveaxis(padded[2:] - padded[:-2], 0, axis) / (2 * grid.spacing[axis])
