"""A PDE as conservative finite volumes.

The PDE is ∂u/∂t = ∇·(D ∇u − f) + R. Its methods `diffusion`, `drift` and `reaction` give the matrix D and the vectors f
and R over the species. Results are averaged over the cells of the `output` grid, which may be coarser than the
solver's.
"""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.layout import Layout
from ..core.parameters import largest
from ..core.types import Numeric, Term, Values
from . import diagnosis
from .balance import BalanceLaw
from .equation import Stiffness, System, any_state
from .fluxes import Faces, jacobian_norm
from .grid import Grid
from .system import LocalTerms

# The places at which terms are searched for breaks in time. Error control follows a break that travels between them.
_PLACES = 17
# A single density's terms are bounded at so many values between its extremes.
_LEVELS = 32
# A solve stops once the trace of D is negative by this share of D's size, which rounding never causes.
_BACKWARDS = 1e-4

# Each species' average over each cell.
Densities: TypeAlias = Sequence[Array]


class FiniteVolumes(System[Densities]):
    """The state is each species' average over each cell of `grid`, which has one cell along an axis not in `axes`."""

    pde: BalanceLaw
    start: Values
    grid: Grid = eqx.field(static=True)
    output: Grid = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)
    # Unless it changes nothing: `BalanceLaw.sampled` on the faces across each of `axes`, and last at the centres.
    sampled: tuple[BalanceLaw, ...] = eqx.field(default=(), kw_only=True)

    def initial(self) -> Densities:
        return tuple(self.start)

    def rate(self, t: Array, y: Densities) -> Densities:
        *across, within = self._local()
        rates = [jnp.zeros_like(u) + r for u, r in zip(y, within.reaction(y, self._centres(), t), strict=True)]
        for axis, pde in zip(self.axes, across, strict=True):
            flux = Faces(pde, self.grid, axis, t, y).flux()
            scale = 1 / self.grid.spacing[axis]
            rates = [r - jnp.diff(f, axis=axis) * scale for r, f in zip(rates, flux, strict=True)]
        return tuple(rates)

    def stiffness(self, t: Array, y: Densities) -> Stiffness:
        """Bounds on the fastest rates in a state, which limit the length of a stable step.

        Decay is that of the reactions and of diffusion, whose shortest wave has the rate 4D / h² along each axis.
        Transport is in proportion to the drift's speed over the cells' width h. `jacobian_norm` is the largest absolute
        row sum of a term's Jacobian at each point, which bounds its eigenvalues.
        """
        pde, (u, x) = self._local()[-1], self._probes(y)
        # The factors are such that an Euler step of 2 / (decay + transport) keeps the densities within their bounds.
        decay, transport = 2 * jacobian_norm(lambda u: pde.reaction(u, x, t), u), jnp.zeros_like(u[0])
        # The lowest trace of D and the largest norm of D, over the axes, show whether diffusion runs backwards.
        lowest, size = jnp.zeros_like(u[0]), jnp.zeros_like(u[0])

        def drift(axis: int, u: Sequence[Array]) -> Sequence[Term]:
            return pde.drift(u, x, t, axis)

        for axis, (h, sides) in enumerate(zip(self.grid.spacing, self.grid.domain.boundary, strict=True)):
            matrix = pde.diffusion(u, x, t, axis)
            norm = largest([sum(jnp.abs(d) for d in row) for row in matrix])
            lowest, size = jnp.minimum(lowest, sum(row[s] for s, row in enumerate(matrix))), jnp.maximum(size, norm)
            if axis in self.axes:
                # An absorbing wall is only half a cell away.
                decay += (6 if "absorbing" in sides else 4) / h**2 * norm
                transport += 4 / h * jacobian_norm(functools.partial(drift, axis), u)
        decay, transport, backwards, size = _maxima(decay, transport, -lowest, size)
        # A negative trace of D stops the solve at once. `check` looks more closely, at its eigenvalues.
        return Stiffness(jnp.where(backwards > _BACKWARDS * size, jnp.nan, decay), transport)

    def sizes(self, y: Densities) -> list[Array]:
        return [jnp.abs(u).max() for u in y]

    @property
    def timed(self) -> bool:
        return self.pde.timed

    def timed_terms(self, t: Array) -> object:
        """The terms at time t, for some state and some places. They are searched for abrupt changes in time."""
        if not self.timed:
            return ()
        shape = (_PLACES,) + (1,) * (self.grid.domain.ndim - 1)
        x = [jnp.asarray(np.linspace(*ends, _PLACES).reshape(shape), t.dtype) for ends in self.grid.domain.extent]
        u, pde = [jnp.full(shape, value, t.dtype) for value in any_state(len(self.start))], self.pde
        return pde.reaction(u, x, t), [(pde.diffusion(u, x, t, k), pde.drift(u, x, t, k)) for k in self.axes]

    def local_terms(self, y: Densities, axis: int) -> LocalTerms | None:
        """The equation linearised about a uniform state: the Jacobians of its reaction and its drift, and its D.

        `y` has one cell for each species. Each result is a matrix over the species, for waves along `axis`.
        """
        if type(self).rate is not FiniteVolumes.rate:
            return None  # The subclass has terms that `pde` does not state.
        uniform, x, t = jnp.stack([u.reshape(()) for u in y]), self._centres(), jnp.zeros(())

        def fields(u: Array) -> list[Array]:
            return [value.reshape(y[0].shape) for value in u]

        def vector(terms: Sequence[Term]) -> Array:
            return jnp.stack([(jnp.zeros_like(y[0]) + term).reshape(()) for term in terms])

        # `jacfwd` gives a Jacobian by automatic differentiation, here with respect to the vector of densities.
        return LocalTerms(
            reaction=jax.jacfwd(lambda u: vector(self.pde.reaction(fields(u), x, t)))(uniform),
            drift=jax.jacfwd(lambda u: vector(self.pde.drift(fields(u), x, t, axis)))(uniform),
            diffusion=jnp.stack([vector(row) for row in self.pde.diffusion(y, x, t, axis)]),
        )

    def _local(self) -> tuple[BalanceLaw, ...]:
        """The PDE as it is read on the faces across each solved axis, and last at the cells' centres."""
        return self.sampled or (self.pde,) * (len(self.axes) + 1)

    def _probes(self, y: Densities) -> tuple[Sequence[Array], Sequence[Numeric]]:
        """The densities and places at which to bound the terms."""
        if len(y) > 1 or self.pde.varying_axes:
            return [jnp.maximum(u, 0) for u in y], self._centres()
        # A single density takes every value between its extremes, also where it jumps from cell to cell.
        top, bottom = _maxima(y[0], -y[0])
        low = 0 if self.grid.domain.absorbs else jnp.maximum(-bottom, 0)
        levels = low + (top - low) * jnp.asarray(np.linspace(0, 1, _LEVELS), top.dtype)
        return [levels], list(self.grid.domain.lower.tolist())

    def observe(self, y: Densities) -> dict[str, Array]:
        u = jnp.stack(y)
        # Each axis is split in two: the result's cells, and the solver's cells within one of them.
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

    def check(self, times: np.ndarray, states: Densities) -> list[str]:
        u = np.stack(states)
        diagnosis.refuse_ill_posed(self.pde, self.grid, times, u)
        return diagnosis.warnings_about(self.pde, self.grid, self.axes, times, u) + self.pde.warnings(u)

    def _centres(self) -> list[Array]:
        return [jnp.asarray(x, float) for x in self.grid.points()]


def _maxima(*arrays: Array) -> tuple[Array, ...]:
    """The largest value of each array, in one kernel: compiling a kernel for each is a large part of a short solve."""
    floor = (jnp.asarray(-np.inf, arrays[0].dtype),) * len(arrays)
    return jax.lax.reduce(arrays, floor, lambda a, b: tuple(map(jnp.maximum, a, b)), range(arrays[0].ndim))
