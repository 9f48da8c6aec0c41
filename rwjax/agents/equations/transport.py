"""Diffusion and drift along one axis, by the finite volumes of `continuum.fluxes`.

A *law* tells `Faces` the `diffusion` and the `drift` of some densities u. `Counts` lists the ways to fill the lattice
sites around an agent, and gives their `chances`.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.fluxes import Faces
from ...continuum.grid import Grid
from ...core.types import Numeric, Term
from .counts import Counts
from .traits import COUNT


class Spreading(NamedTuple):
    """The flux −D ∂n + v n of one mechanism, on the faces, before any exclusion.

    If it has `counts`, its `diffusivity` and its `velocity` are given for each of them. The number 0 costs nothing.
    """

    diffusivity: Numeric
    velocity: Numeric
    counts: Counts | None = None


def _mean(values: Numeric, counts: Counts | None, occupancies: Sequence[Array]) -> Numeric:
    """The mean of some values over the counts of neighbours, given each species' occupancy."""
    if counts is None or not counts.numbers or isinstance(values, int):
        return values
    return jnp.sum(values * counts.chances(occupancies), COUNT, keepdims=True)


@dataclasses.dataclass(frozen=True)
class Free:
    """The law of a density n that nothing hinders. It is 0 at an `offset` beyond an absorbing side."""

    parts: Sequence[Spreading]
    offset: float = 0.0
    ceiling: float | None = None

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> list[list[Term]]:
        return [[sum(part.diffusivity for part in self.parts)]]

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> list[Term]:
        velocity = sum(part.velocity for part in self.parts)
        return [0 if isinstance(velocity, int) else velocity * u[0]]

    @property
    def has_counts(self) -> bool:
        """Whether some rate depends on the number of an agent's neighbours."""
        return any(part.counts and part.counts.numbers for part in self.parts)

    def wall_offset(self, axis: int) -> float:
        return self.offset


@dataclasses.dataclass(frozen=True)
class Excluding(Free):
    """The law of a density n on a lattice, where all agents together have the occupancy U. Its flux is

        J = (1 − U) (v n − D ∂n) − D n ∂U − (1 + 2/k) (1 − U) n Σ (∂D/∂u) ∂u.

    The last term is for a rate that counts the k sites around an agent beside the one that it jumps to. Their middle
    lies 1/k of a step behind the agent.

    The densities u are n, and then all other agents by species. Only the flux of n is worked out.

    Attributes:
        species: That of n, which is the only density if there are no others.
    """

    ceiling: float | None = 1.0
    species: int = 0

    def _occupancies(self, u: Sequence[Array]) -> list[Array]:
        """The occupancy of each species, from n and the others."""
        return [others + u[0] if k == self.species else others for k, others in enumerate(u[1:])] or [u[0]]

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> list[list[Term]]:
        """The matrix that multiplies the gradients of the densities in −J. Only its first row, that of n, is not 0.

        Its entry for the density u_k is D n, plus D (1 − U) if u_k is n itself, plus the last term of −J if the rate
        counts neighbours. D is the mean over those counts, and `jax.jvp` gives its `slope` ∂D/∂u_k.
        """
        arrays = [jnp.asarray(density) for density in u]
        own, vacancy, row = arrays[0], 1 - sum(arrays), list[Term]([0] * len(u))
        for part in self.parts:

            def mean(*densities: Array, part: Spreading = part) -> Numeric:
                return _mean(part.diffusivity, part.counts, self._occupancies(densities))

            diffusivity = mean(*arrays)
            for k in range(len(u)):
                row[k] = row[k] + diffusivity * (own + vacancy if k == 0 else own)
                if part.counts is not None and part.counts.numbers:
                    unit = [jnp.full_like(density, j == k) for j, density in enumerate(arrays)]
                    slope = jax.jvp(mean, arrays, unit)[1]
                    row[k] = row[k] + (1 + 2 / part.counts.sites) * vacancy * own * slope
        return [row, *(list[Term]([0] * len(u)) for _ in u[1:])]

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> list[Term]:
        arrays = [jnp.asarray(density) for density in u]
        velocity = sum(_mean(part.velocity, part.counts, self._occupancies(arrays)) for part in self.parts)
        return [0 if isinstance(velocity, int) else velocity * arrays[0] * (1 - sum(arrays)), *[0] * len(u[1:])]


def change(
    law: Free, grid: Grid, axis: int, t: Array, densities: Sequence[Array], passable: np.ndarray | None = None
) -> Array:
    """The rate of change of the first of some densities, by its flux through the `passable` faces across one axis."""
    flux = Faces(law, grid, axis, t, densities).flux(is_hopping=not law.has_counts)[0]
    if passable is not None:
        flux = jnp.where(passable[(None,) * (flux.ndim - passable.ndim)], flux, 0)
    return jnp.diff(flux, axis=axis - len(grid.shape)) * (-1 / grid.spacing[axis])
