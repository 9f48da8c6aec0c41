"""The continuum limit on a growing domain.

Growth carries everything at the velocity v = (x − x₀) L′/L, so each equation of the fixed lattice gains the term
−∂(vu)/∂x: advection, −v ∂u/∂x, and dilution, −(L′/L) u. The solver's cells stretch with the domain by the factor
s = L/L₀, which removes the advection. Its unknown is su, which removes the dilution and keeps mass to round-off.

A domain that shrinks loses the agents of its deleted sites, at the rate −L′/L. That cancels the dilution.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...continuum.equation import Equation, Stiffness, System
from ...continuum.fluxes import absent
from ...continuum.grid import Grid
from ...continuum.pde import PDE
from ...continuum.volumes import FiniteVolumes
from ...core.domain import Domain
from ...core.errors import InputError, whole_number
from ...core.layout import Layout
from ...core.parameters import is_traced
from ...core.schedule import Schedule
from ...core.starts import SLACK
from ..geometry import Lattice
from .growth import LAWS, MOST_COLUMNS, Growth


class GrowingLimit(Equation):
    """The PDE that a `GrowingModel` tends to as its spacing shrinks. u is agents per site.

    Results are averages over the sites of the longest lattice, and 0 beyond the present length. The options
    of `solve` are `refine`, the solver's cells for each site of time 0, and `columns`, the result's sites along x.
    """

    model: Growth = eqx.field(metadata={"inline": True})

    @property
    def species(self) -> tuple[str, ...]:
        return self.model.species

    def discretise(
        self,
        start: Any,
        times: np.ndarray,
        *,
        refine: int | None = None,
        axes: Sequence[str] | None = None,
        columns: int | None = None,
    ) -> System:
        columns = _columns([self], times) if columns is None else whole_number("columns", columns, 1, MOST_COLUMNS)
        volumes: Any = self.model.model.continuum().discretise(start, times, refine=refine, axes=axes)
        # Along x the solver's own cells are kept, to be shared out among the sites once they have been stretched.
        output = Grid(volumes.grid.domain, (volumes.grid.shape[0], *volumes.output.shape[1:]))
        return Stretching(self.model, dataclasses.replace(volumes, output=output), self.model.lattice_of(columns))

    def plan(self, start: Any, times: np.ndarray, variants: Sequence[Any], options: dict[str, Any]) -> dict[str, Any]:
        fixed = [variant.model.model.continuum() for variant in variants]
        planned = fixed[0].plan(start, times, fixed, {k: v for k, v in options.items() if k != "columns"})
        longest = _columns(variants, times)
        if options.get("refine") is None and "x" in planned["axes"]:
            # Two cells for each site of the last lattice.
            planned["refine"] = max(planned["refine"], math.ceil(2 * longest / self.model.model.lattice.shape[0]))
        columns = longest if options.get("columns") is None else options["columns"]
        return {"refine": planned["refine"], "axes": planned["axes"], "columns": columns}

    def reaching(self, x: float, options: dict[str, Any]) -> dict[str, Any]:
        needed = math.ceil((x - self.model.domain.lower[0]) / self.model.model.lattice.spacing)
        return options | {"columns": max(options["columns"], needed)}

    def __str__(self) -> str:
        model, low = self.model, self.model.model.lattice.domain.lower[0]
        final = "" if model.final_length is None else f", K = {model.final_length}"
        term = "Shrinking adds -w ∂u/∂x" if not is_traced(model) and model.shrinks else "Growth adds -∂/∂x(w u)"
        return (
            f"{model.model.continuum()}\n{term} for each density u, on x₀ < x < x₀ + L(t)\n"
            f"  w = (x - x₀) L'/L\n  L = {LAWS[model.law]}\n"
            f"  x₀ = {low:g}, L₀ = {model.length(0.0)}, r = {model.growth_rate}{final}"
        )


def _columns(variants: Sequence[GrowingLimit], times: np.ndarray) -> int:
    if is_traced([(variant.model.growth_rate, variant.model.final_length) for variant in variants]):
        raise InputError("With traced growth the last length is not known. Give columns, the result's sites along x.")
    return math.ceil(max(v.model.columns(time) for v in variants for time in (0, times[-1])) * (1 - SLACK))


class _Stretched(PDE):
    """The PDE of the fixed lattice, in coordinates in which each length along x stands for `stretch` times itself."""

    fixed: PDE
    stretch: Any

    @property  # type: ignore[misc]
    def domain(self) -> Domain:  # type: ignore[override]
        return self.fixed.domain

    @property  # type: ignore[misc]
    def species(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.fixed.species

    @property
    def ceiling(self) -> float | None:
        return self.fixed.ceiling

    def wall_offset(self, axis: int) -> Any:
        return self._shrunk(self.fixed.wall_offset(axis), axis, 1)

    def diffusion(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Sequence[Any]]:
        return [[self._shrunk(term, axis, 2) for term in row] for row in self.fixed.diffusion(u, x, t, axis)]

    def drift(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Any]:
        return [self._shrunk(term, axis, 1) for term in self.fixed.drift(u, x, t, axis)]

    def reaction(self, u: Sequence[Any], x: Sequence[Any], t: Any) -> Sequence[Any]:
        return self.fixed.reaction(u, x, t)

    def _shrunk(self, term: Any, axis: int, power: int) -> Any:
        return term if axis or absent(term) else term / self.stretch**power


class Stretching(System):
    """The state is su for each species on the cells of time 0, and the time, which the results need."""

    model: Growth
    volumes: FiniteVolumes
    last: Lattice = eqx.field(static=True)

    def initial(self) -> Any:
        return self.volumes.initial(), np.zeros(())

    def _at(self, t: Any, y: Any) -> tuple[FiniteVolumes, Any, Any]:
        """The finite volumes at a time, the densities u, and s."""
        stretch = self.model.stretch(t)
        fixed = (self.volumes.pde, *self.volumes.sampled)
        pde, *sampled = (_Stretched(fixed=own, stretch=stretch) for own in fixed)  # type: ignore[call-arg]
        volumes = dataclasses.replace(self.volumes, pde=pde, sampled=tuple(sampled))
        return volumes, tuple(amount / stretch for amount in y[0]), stretch

    def rate(self, t: Any, y: Any) -> Any:
        volumes, u, stretch = self._at(t, y)
        lost = jnp.minimum(jax.jvp(self.model.stretch, (jnp.asarray(t, y[1].dtype),), (jnp.ones_like(y[1]),))[1], 0)
        rates = zip(volumes.rate(t, u), u, strict=True)
        return tuple(stretch * rate + lost * density for rate, density in rates), jnp.ones_like(y[1])

    @property
    def timed(self) -> bool:
        return isinstance(self.model.growth_rate, Schedule)

    def timed_terms(self, t: Any) -> Any:
        return self.model.stretch(t)

    def stiffness(self, t: Any, y: Any) -> Stiffness:
        volumes, u, _ = self._at(t, y)
        return volumes.stiffness(t, u)

    def observe(self, y: Any) -> dict[str, Any]:
        found, cells = self.volumes.observe(y[0]), self.volumes.grid.shape[0]
        per_site = cells / self.model.model.lattice.shape[0]
        # The edges of the sites, counted in the solver's cells, and the mass below each.
        edges = jnp.minimum(np.arange(self.last.shape[0] + 1) * per_site / self.model.stretch(y[1]), cells)
        whole = jnp.minimum(edges.astype(jnp.int32), cells - 1)
        amounts = jnp.moveaxis(found["density"], 1, -1)
        part = jnp.broadcast_to(edges - whole - 1, (*amounts.shape[:-1], len(edges)))
        below = jnp.cumsum(amounts, axis=-1)[..., whole] + part * amounts[..., whole]
        density = jnp.moveaxis(jnp.maximum(jnp.diff(below, axis=-1), 0), -1, 1) / per_site
        return {"population": found["population"], "profile": density.mean(range(2, density.ndim)), "density": density}

    def layouts(self) -> dict[str, Layout]:
        return dataclasses.replace(self.volumes, output=Grid(self.last.domain, self.last.shape)).layouts()

    def check(self, times: np.ndarray, states: Any) -> list[str]:
        stretch = np.reshape(self.model.stretch(times), (-1, *[1] * self.last.ndim))
        return self.volumes.check(times, [amount / stretch for amount in states[0]])
