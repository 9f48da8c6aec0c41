"""The flux of each species through the faces across one axis.

The flux of species s is f_s − Σ_r D_sr ∂u_r/∂x, with the drift f and the matrix D. A `ceiling` is the largest total
density that the equation admits. Diffusion uses D averaged along the straight path between two cells' densities, so a D
that touches zero cannot pin a jump. Drift uses limited linear reconstruction with a local Lax-Friedrichs flux. Both are
second order. Last, a flux that would drain an empty cell or overfill a full one is scaled back: densities keep their
bounds, and nothing is lost, because the two cells of a face share one flux.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import largest
from ..core.types import Numeric, Term
from .grid import Grid

Fields = Sequence[Array]

# Two-point Gauss quadrature averages a cubic D(u) exactly.
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
# A flux is scaled back only if the cell that takes has over so many times the density of the one that gives. No
# smooth solution is so steep uphill, so those keep their second order.
_STEEP = 3


def absent(term: object) -> bool:
    """Whether a term is the Python number 0, and so is zero whatever the parameters are."""
    return type(term) in (int, float) and term == 0


def jacobian_norm(function: Callable[[Fields], Sequence[Term]], u: Fields) -> Array:
    """At each point, the largest absolute row sum of a pointwise function's Jacobian, which bounds its eigenvalues."""
    rows: list[Numeric] = [0.0] * len(u)
    for r in range(len(u)):

        def vary(value: Array, r: int = r) -> list[Array]:
            return [jnp.zeros_like(value) + term for term in function([*u[:r], value, *u[r + 1 :]])]

        column = jax.jvp(vary, (u[r],), (jnp.ones_like(u[r]),))[1]
        # The slope of a root such as √u is infinite at 0, where there is nothing to move.
        rows = [row + jnp.where(jnp.isfinite(c), jnp.abs(c), 0) for row, c in zip(rows, column, strict=True)]
    return jnp.asarray(largest(rows))


def half_slope(behind: Array, ahead: Array) -> Array:
    """The rise from a cell's centre to its upper face, by the monotonised central limiter of its two differences."""
    low, high = jnp.minimum(jnp.maximum(behind, ahead), 0), jnp.maximum(jnp.minimum(behind, ahead), 0)
    return jnp.clip(0.25 * (behind + ahead), low, high)


class FluxLaw(Protocol):
    """The part of a `BalanceLaw` that decides the fluxes."""

    @property
    def ceiling(self) -> float | None: ...
    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]: ...
    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]: ...
    def wall_offset(self, axis: int) -> Numeric: ...


class Faces:
    """The faces across one axis, with the densities of the cells to their left and right.

    `u` has an array of cell averages for each species, whose last axes are the grid's. Along `axis`, n cells have n + 1
    faces. The density is 0 beyond an absorbing side, and the last cell is repeated beyond a reflecting side.
    """

    def __init__(self, pde: FluxLaw, grid: Grid, axis: int, t: Array, u: Fields) -> None:
        self.pde, self.grid, self.axis, self.t, self.u = pde, grid, axis, t, u
        self.leading = u[0].ndim - len(grid.shape)
        self.sides = grid.domain.boundary[axis]
        self.x = [jnp.asarray(x, u[0].dtype) for x in grid.points(faces=axis)]
        self.left = [self._join(self._beyond(v, 0), v) for v in u]
        self.right = [self._join(v, self._beyond(v, 1)) for v in u]

    def flux(self, *, is_hopping: bool = False) -> list[Array]:
        """The flux of each species through each face.

        Drift and cross-diffusion can take a density out of its bounds, so they are scaled back. Diffusion that
        `is_hopping` from filled sites to empty ones keeps the bounds by itself.
        """
        matrix = self._conductance()
        jumps = [right - left for left, right in zip(self.left, self.right, strict=True)]
        flux = [
            -sum((jump * d for d, jump in zip(row, jumps, strict=True) if not absent(d)), jnp.zeros_like(jumps[0]))
            for row in matrix
        ]
        if drifts := not all(map(absent, self._drift(self.left))):
            flux = [a + b for a, b in zip(flux, self._drift_flux(matrix), strict=True)]
        if drifts or (len(flux) > 1 and not is_hopping):
            flux = self._bounded(flux)
        if "reflecting" in self.sides:
            flux = [jnp.where(self._walls("reflecting"), 0, f) for f in flux]
        return flux

    def _conductance(self) -> list[list[Numeric]]:
        """The matrix of the mean of D between the two cells' densities, over the distance between the cells."""
        distance: Numeric = self.grid.spacing[self.axis]
        if "absorbing" in self.sides:
            distance = jnp.where(self._walls("absorbing"), distance / 2 + self.pde.wall_offset(self.axis), distance)
        first, second = (
            self.pde.diffusion(
                [a + w * (b - a) for a, b in zip(self.left, self.right, strict=True)], self.x, self.t, self.axis
            )
            for w in _GAUSS
        )
        return [
            [0 if absent(a) else (a + b) * (0.5 / distance) for a, b in zip(*rows, strict=True)]
            for rows in zip(first, second, strict=True)
        ]

    def _drift(self, u: Fields) -> Sequence[Term]:
        return self.pde.drift(u, self.x, self.t, self.axis)

    def _drift_flux(self, conductance: list[list[Numeric]]) -> list[Array]:
        """The local Lax-Friedrichs flux of each species: the mean of its drift on both sides, less speed × jump / 2.

        The speed is the fastest at which the drift carries any disturbance.
        """
        left, right = self._reconstructed()
        speed, flux = jnp.maximum(jacobian_norm(self._drift, left), jacobian_norm(self._drift, right)), []
        for s, (f_left, f_right) in enumerate(zip(self._drift(left), self._drift(right), strict=True)):
            damping = speed
            if "absorbing" in self.sides:
                # The jump to zero at a wall is not small, so damp only as much as diffusion does not.
                damping = jnp.where(self._walls("absorbing"), jnp.maximum(speed - 2 * conductance[s][s], 0), speed)
            flux.append(0.5 * (jnp.add(f_left, f_right) - damping * (right[s] - left[s])))
        return flux

    def _reconstructed(self) -> tuple[Fields, Fields]:
        """The densities just left and right of each face, from monotonised central slopes.

        If several species share a ceiling, their slopes are reduced so that their total stays below it at each face. At
        an absorbing wall the cells' own averages are used.
        """
        # For each species, the rise from each cell's centre to its upper face.
        halves = []
        for left, right in zip(self.left, self.right, strict=True):
            halves.append(half_slope(self._cut(right - left, 0, -1), self._cut(right - left, 1, None)))
        if self.pde.ceiling is not None and len(halves) > 1:
            room = jnp.maximum(self.pde.ceiling - sum(self.u), 0)
            halves = _reduced(halves, jnp.maximum(jnp.abs(sum(halves)) - room, 0))
        upper = [v + half for v, half in zip(self.u, halves, strict=True)]
        lower = [v - half for v, half in zip(self.u, halves, strict=True)]
        states = [self._join(self._beyond(v, 0), v) for v in upper], [self._join(v, self._beyond(v, 1)) for v in lower]
        if "absorbing" not in self.sides:
            return states
        walls = self._walls("absorbing")
        return (
            [jnp.where(walls, a, b) for a, b in zip(self.left, states[0], strict=True)],
            [jnp.where(walls, a, b) for a, b in zip(self.right, states[1], strict=True)],
        )

    def _bounded(self, flux: list[Array]) -> list[Array]:
        """Treat free space as one more species, and let no species run steeply uphill out of an emptying cell."""
        flux = [f * _allowed(f, left, right) for f, left, right in zip(flux, self.left, self.right, strict=True)]
        if self.pde.ceiling is None:
            return flux
        net = sum(flux[1:], flux[0])
        allowed = _allowed(-net, self.pde.ceiling - sum(self.left), self.pde.ceiling - sum(self.right))
        if len(flux) == 1:
            return [net * allowed]
        # Only the net flux needs room: species may still swap places in a full domain.
        return _reduced(flux, (1 - allowed) * jnp.abs(net))

    def _walls(self, kind: str) -> np.ndarray:
        """Whether each face is a side of the domain of this kind."""
        mask = np.zeros(self.grid.shape[self.axis] + 1, bool)
        mask[[0, -1]] = [side == kind for side in self.sides]
        return self.grid.along(self.axis, mask)[(None,) * self.leading]

    def _beyond(self, v: Array, side: int) -> Array:
        """The layer of cells outside the low (0) or high (1) side."""
        ends = self._cut(v, 0, 1), self._cut(v, -1, None)
        if self.sides[side] == "absorbing":
            return jnp.zeros_like(ends[side])
        return ends[1 - side] if self.sides[side] == "periodic" else ends[side]

    def _cut(self, v: Array, first: int, last: int | None) -> Array:
        return v[(slice(None),) * (self.leading + self.axis) + (slice(first, last),)]

    def _join(self, low: Array, high: Array) -> Array:
        return jnp.concatenate([low, high], self.leading + self.axis)


def _at_most_one(numerator: Array, denominator: Array) -> Array:
    """min(1, numerator / denominator), with finite derivatives where either is 0."""
    # The square of a denominator, which a derivative divides by, must not underflow.
    tiny = 100 * float(jnp.finfo(denominator.dtype).tiny) ** 0.5
    numerator = jnp.maximum(numerator, 0)
    below = denominator > numerator + tiny
    return jnp.where(below, numerator / jnp.where(below, denominator, 1), 1)


def _reduced(parts: list[Array], excess: Array) -> list[Array]:
    """The parts, with the size of their sum lowered by `excess`, which is taken from those of the sum's sign.

    Scaling them all would make large, opposite parts depend on a ratio of two tiny numbers, and stall the solver.
    """
    leading = [jnp.where(part * sum(parts) > 0, part, 0) for part in parts]
    cut = _at_most_one(excess, jnp.abs(sum(leading)))
    return [part - cut * lead for part, lead in zip(parts, leading, strict=True)]


def _allowed(flux: Array, left: Numeric, right: Numeric) -> Array:
    """1 unless the cell that gives has under a third of what the other has, and 0 if it has nothing."""
    donor, acceptor = jnp.where(flux > 0, left, right), jnp.where(flux > 0, right, left)
    return _at_most_one(_STEEP * donor, acceptor)
