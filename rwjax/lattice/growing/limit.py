"""The continuum limit on a growing domain.

Growth carries everything at the velocity v = (x − x₀) L′/L, so each equation of the fixed lattice gains the term
−∂(vu)/∂x: advection, −v ∂u/∂x, and dilution, −(L′/L) u. The solver's cells stretch with the domain by the factor
s = L/L₀, which removes the advection. Its unknown is su, which removes the dilution and keeps mass to round-off.

A domain that shrinks loses the agents of its deleted sites, at the rate −L′/L. That cancels the dilution.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.balance import BalanceLaw
from ...continuum.equation import Equation, Stiffness, System
from ...continuum.fluxes import absent
from ...continuum.grid import Grid
from ...continuum.pde import PDE
from ...continuum.volumes import Densities, FiniteVolumes
from ...core.domain import Domain
from ...core.errors import InputError, whole_number
from ...core.layout import Layout
from ...core.parameters import as_tuple, is_traced, numpy_for
from ...core.types import Keywords, Numeric, Term, Values
from ...space.sites.geometry import Lattice
from ...starts import SLACK, StartLike
from ..equations.limit import ContinuumLimit
from .growth import LAWS, MOST_COLUMNS, Growth, Stretch


class GrowingLimit(Equation[StartLike]):
    """The PDE that a `GrowingModel` tends to as its spacing shrinks. u is agents per site.

    Results are averages over the sites of the longest lattice, and 0 beyond the present length. The options
    of `solve` are `refine`, the solver's cells for each site of time 0, and `columns`, the result's sites along x.
    """

    model: Growth = eqx.field(metadata={"inline": True})

    @property
    def species(self) -> tuple[str, ...]:
        return self.model.species

    @property
    def _fixed(self) -> ContinuumLimit:
        """The limit without growth."""
        return ContinuumLimit(self.model.model, growing=True)

    def discretise(
        self,
        start: StartLike,
        times: np.ndarray,
        *,
        refine: int | None = None,
        axes: Sequence[str] | None = None,
        columns: int | None = None,
    ) -> "Stretching":
        """The finite volumes of the fixed lattice, to be stretched along x. The options are those of the class."""
        columns = _columns([self], times) if columns is None else whole_number("columns", columns, 1, MOST_COLUMNS)
        volumes = self._fixed.discretise(start, times, refine=refine, axes=axes)
        assert isinstance(volumes, FiniteVolumes)
        # Along x the solver's own cells are kept, to be shared out among the sites once they have been stretched.
        output = Grid(volumes.grid.domain, (volumes.grid.shape[0], *volumes.output.shape[1:]))
        volumes, first = dataclasses.replace(volumes, output=output), self.model.model.lattice
        return Stretching(Stretch.of(self.model), volumes, first, self.model.lattice_of(columns))

    def plan(self, start: StartLike, times: np.ndarray, variants: Sequence[Self], options: Keywords) -> Keywords:
        """The options that serve all `variants`: those of the fixed lattice, refined for the longest that any grows."""
        fixed = [variant._fixed for variant in variants]
        planned = fixed[0].plan(start, times, fixed, {k: v for k, v in options.items() if k != "columns"})
        longest = _columns(variants, times)
        refine, axes = planned["refine"], planned["axes"]
        if options.get("refine") is None and "x" in as_tuple(axes):
            # Two cells for each site of the last lattice.
            refine = max(whole_number("refine", refine), math.ceil(2 * longest / self.model.model.lattice.shape[0]))
        columns = longest if options.get("columns") is None else options["columns"]
        return {"refine": refine, "axes": axes, "columns": columns}

    def reaching(self, x: float, options: Keywords) -> Keywords:
        """The options with enough `columns` for the results to reach the position x."""
        needed = math.ceil((x - self.model.domain.lower[0]) / self.model.model.lattice.spacing)
        return {**options, "columns": max(whole_number("columns", options["columns"], 1), needed)}

    def __str__(self) -> str:
        model, low = self.model, self.model.model.lattice.domain.lower[0]
        final = "" if model.final_length is None else f", K = {model.final_length}"
        term = "Shrinking adds -w ∂u/∂x" if not is_traced(model) and model.shrinks else "Growth adds -∂/∂x(w u)"
        return (
            f"{self._fixed}\n{term} for each density u, on x₀ < x < x₀ + L(t)\n"
            f"  w = (x - x₀) L'/L\n  L = {LAWS[model.law]}\n"
            f"  x₀ = {low:g}, L₀ = {model.length(0.0)}, r = {model.growth_rate}{final}"
        )


def _columns(variants: Sequence[GrowingLimit], times: np.ndarray) -> int:
    """The most sites along x that any of the variants has, at time 0 or at the last time."""
    if is_traced([(variant.model.growth_rate, variant.model.final_length) for variant in variants]):
        raise InputError("With traced growth the last length is not known. Give columns, the result's sites along x.")
    return math.ceil(max(v.model.columns(time) for v in variants for time in (0, times[-1])) * (1 - SLACK))


class _Stretched(PDE):
    """The PDE of the fixed lattice, in coordinates in which each length along x stands for `stretch` times itself."""

    fixed: BalanceLaw
    stretch: Values

    @property
    def domain(self) -> Domain:
        return self.fixed.domain

    @property
    def species(self) -> tuple[str, ...]:
        return self.fixed.species

    @property
    def ceiling(self) -> float | None:
        return self.fixed.ceiling

    def wall_offset(self, axis: int) -> Numeric:
        return self._shrunk(self.fixed.wall_offset(axis), axis, 1)

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        return [[self._shrunk(term, axis, 2) for term in row] for row in self.fixed.diffusion(u, x, t, axis)]

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        return [self._shrunk(term, axis, 1) for term in self.fixed.drift(u, x, t, axis)]

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        return self.fixed.reaction(u, x, t)

    def _shrunk(self, term: Term, axis: int, power: int) -> Term:
        """A term in the stretched coordinates, if it has this `power` of a length along an axis."""
        return term if axis or absent(term) else term / self.stretch**power


class Amounts(NamedTuple):
    """The state on a growing domain."""

    amounts: Densities  # su for each species, on the cells of time 0
    time: Values  # the results need it


class _Instant(NamedTuple):
    """A growing domain at one time."""

    volumes: FiniteVolumes
    u: Densities
    stretch: Values


class Stretching(System[Amounts]):
    """Results are given on the sites of the `last` lattice. Nothing that `solve` compiles depends on its length."""

    stretch: Stretch
    volumes: FiniteVolumes
    first: Lattice = eqx.field(static=True)
    last: Lattice = eqx.field(static=True)

    def for_stepping(self) -> "Stretching":
        return dataclasses.replace(self, last=self.first)

    def initial(self) -> Amounts:
        return Amounts(self.volumes.initial(), np.zeros(()))

    def _at(self, t: Array, y: Amounts) -> _Instant:
        stretch = self.stretch(t)
        fixed = (self.volumes.pde, *self.volumes.sampled)
        pde, *sampled = (_Stretched(fixed=own, stretch=stretch) for own in fixed)
        volumes = dataclasses.replace(self.volumes, pde=pde, sampled=tuple(sampled))
        return _Instant(volumes, tuple(amount / stretch for amount in y.amounts), stretch)

    def rate(self, t: Array, y: Amounts) -> Amounts:
        volumes, u, stretch = self._at(t, y)
        _, stretching = jax.jvp(self.stretch.__call__, (jnp.asarray(t, y.time.dtype),), (jnp.ones_like(y.time),))
        lost = jnp.minimum(stretching, 0)  # ds/dt, if the domain shrinks and so loses agents.
        rates = zip(volumes.rate(t, u), u, strict=True)
        return Amounts(tuple(rate * stretch + lost * density for rate, density in rates), jnp.ones_like(y.time))

    @property
    def timed(self) -> bool:
        return self.stretch.is_scheduled

    def timed_terms(self, t: Array) -> Values:
        return self.stretch(t)

    def stiffness(self, t: Array, y: Amounts) -> Stiffness:
        volumes, u, _ = self._at(t, y)
        return volumes.stiffness(t, u)

    def observe(self, y: Amounts) -> dict[str, Values]:
        one = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], y)
        return {name: values[0] for name, values in self.observe_each(one).items()}

    def observe_each(self, states: Amounts) -> dict[str, Values]:
        """The results by time on the sites of the last lattice. Each site gets the mass of the cells that it covers."""
        # The "density" that is found is su on the solver's cells along x, which is their mass but for a fixed factor.
        found, cells = self.volumes.observe_each(states.amounts), self.volumes.grid.shape[0]
        xp, cells_per_site = numpy_for((self, states, found)), cells / self.first.shape[0]
        # Axes: time, species, the other axes of space, and x.
        amounts = xp.moveaxis(xp.asarray(found["density"]), 2, -1)
        stretch = self.stretch(xp.asarray(states.time)).reshape(-1, *[1] * (amounts.ndim - 1))
        # The edges of the sites, counted in the solver's cells, and the cell in which each lies.
        sites = np.arange(self.last.shape[0] + 1).reshape(*[1] * (amounts.ndim - 1), -1)
        edges = xp.minimum(sites * cells_per_site / stretch, cells)
        cell = xp.minimum(edges.astype(np.int32), cells - 1)
        # The mass below an edge is that up to the end of its cell, less the part of the cell beyond it.
        below = xp.take_along_axis(xp.cumsum(amounts, axis=-1), cell, axis=-1)
        below = below + (edges - cell - 1) * xp.take_along_axis(amounts, cell, axis=-1)
        density = xp.moveaxis(xp.maximum(xp.diff(below, axis=-1), 0), -1, 2) / cells_per_site
        profile = density.mean(tuple(range(3, density.ndim)))
        return {"population": found["population"], "profile": profile, "density": density}

    def layouts(self) -> dict[str, Layout]:
        return dataclasses.replace(self.volumes, output=Grid(self.last.domain, self.last.shape)).layouts()

    def check(self, times: np.ndarray, states: Amounts) -> list[str]:
        stretch = np.reshape(self.stretch(times), (-1, *[1] * self.last.ndim))
        return self.volumes.check(times, tuple(amount / stretch for amount in states.amounts))
