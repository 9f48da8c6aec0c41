"""A PDE as conservative finite volumes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..core.layout import Layout
from . import diagnosis
from .equation import Stiffness, System
from .fluxes import Faces, absent, jacobian_norm, largest
from .grid import Grid
from .pde import PDE


class FiniteVolumes(System):
    """The state is each species' average over each cell of `grid`, which has one cell along an axis not in `axes`."""

    pde: PDE
    start: Any
    grid: Grid = eqx.field(static=True)
    output: Grid = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)

    def initial(self) -> Any:
        return tuple(self.start)

    def rate(self, t: Any, y: Any) -> Any:
        rates = [jnp.zeros_like(u) + r for u, r in zip(y, self.pde.reaction(y, self._centres(), t), strict=True)]
        for axis in self.axes:
            flux = Faces(self.pde, self.grid, axis, t, y).flux()
            scale = 1 / self.grid.spacing[axis]
            rates = [r - jnp.diff(f, axis=axis) * scale for r, f in zip(rates, flux, strict=True)]
        return tuple(rates)

    def stiffness(self, t: Any, y: Any) -> Stiffness:
        x = self._centres()
        decay, transport = 2 * jnp.max(jacobian_norm(lambda u: self.pde.reaction(u, x, t), y)), 0.0
        for axis in self.axes:
            faces, h = Faces(self.pde, self.grid, axis, t, y), self.grid.spacing[axis]
            between, within = _norm(faces.conductance()) / h, _norm(self.pde.diffusion(y, x, t, axis)) / h**2
            decay += 4 * jnp.maximum(between, within)
            if faces.drifts:
                transport += 4 * jnp.max(faces.speed(faces.left, faces.right)) / h
        return Stiffness(jnp.where(diagnosis.runs_backwards(self.pde, self.grid, t, y), jnp.nan, decay), transport)

    def observe(self, y: Any) -> dict[str, Any]:
        u = jnp.stack(y)
        split = [len(u)]
        for fine, coarse in zip(self.grid.shape, self.output.shape, strict=True):
            split += [min(fine, coarse), max(fine // coarse, 1)]
        density = u.reshape(split).mean(range(2, len(split), 2))
        profile = density.mean(range(2, density.ndim))
        return {
            "population": profile.mean(1) * self.grid.domain.volume * self.pde.agents_per_volume,
            "profile": jnp.broadcast_to(profile, (len(u), self.output.shape[0])),
            "density": jnp.broadcast_to(density, (len(u), *self.output.shape)),
        }

    def layouts(self) -> dict[str, Layout]:
        species = {"species": list(self.pde.species)}
        space = {name: self.output.centres(k) for k, name in enumerate(self.grid.domain.axes)}
        return {
            "population": Layout(species, "number of agents"),
            "profile": Layout({**species, "x": space["x"]}, "density averaged over the other axes"),
            "density": Layout({**species, **space}, "density averaged over each cell"),
        }

    def check(self, times: np.ndarray, states: Any) -> list[str]:
        u = np.stack(states)
        diagnosis.refuse_ill_posed(self.pde, self.grid, times, u)
        return diagnosis.doubts(self.pde, self.grid, self.axes, times, u)

    def _centres(self) -> list[Any]:
        return [jnp.asarray(x, float) for x in self.grid.points()]


def _norm(matrix: Any) -> Any:
    """The largest absolute row sum, over all points."""
    return largest([jnp.max(sum((jnp.abs(d) for d in row if not absent(d)), jnp.zeros(()))) for row in matrix])
