"""The continuum limit of a rule table.

Take a rule along the step h, with the weight w. Let a_i be the chance that its place i matches, and c_i the agents of
some species that it adds there. For an agent at x, mean field has it fire at the rate

    r(x) = w(x) Π a_i(x + i h),

so the species gains Σ c_i r(x − i h). If the rule changes its number, the reaction is r Σ c_i. If it only moves
agents, then with M₁ = Σ i c_i and M₂ = Σ i² c_i their flux along h is

    M₁ r − M₂ h·∇r / 2 = M₁ w Π a − w Σ_i (M₂/2 − i M₁) h·∇a_i Π_{j≠i} a_j − M₂ h·∇w Π a / 2 + ...

These terms are drift, diffusion, and the drift from a weight that varies in space. The mean of a response is one more
factor of r, which depends on each of its sites in the same way.

In the code a *piece* is a rule, and its `moments` along an axis are Σ w e and Σ w e² over its directions e, in
spacings. A *response* is a factor on the rate that depends on a count of neighbours, the *census*.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np

from ...continuum.pde import PDE
from ...core.domain import Domain
from ...core.parameters import OptionalScalar, parameter
from ...core.types import Numeric, Term, Values
from ...space.sites.starts import mean_occupancy
from ...starts import StartLike
from ..table import Statement
from .backtracking import correlation_factor, moves_an_agent
from .censuses import Smooth
from .events import Condition, conditions, drifting_axes, generic_table, varying_axes
from .thin import ThinAxes
from .weights import Piece, Tabulated, Weights, spread_of

if TYPE_CHECKING:
    from ...continuum.symbolic import Terms


class _Carried(NamedTuple):
    """How a rule moves one species, in the terms of this file's docstring."""

    twice_m1: int
    m2_less_m1: int  # 0 for a rule across one bond


class ContinuumLimit(PDE):
    """The PDE that a lattice model tends to as its spacing δ and time step τ shrink. u is agents per site.

    Probabilities of moving stay fixed in the limit, while biases shrink like δ and all other probabilities
    like τ. So only moves and swaps spread agents, and the other rules are reactions.

    The parameters are the model's, and `spacing`. Changing that one changes δ in the terms and in the number
    of agents per volume, but neither the domain nor the cells on which results are given. A model
    that varies in space has no such parameter. Nothing flows into the cells of its obstacles. Along an axis of
    one or two sites, it counts only the neighbours that the lattice has.
    """

    model: Statement = eqx.field(metadata={"inline": True})
    spacing: OptionalScalar = parameter(positive=True, default=None)
    # The axes along which some values of the parameters give a drift.
    _drifting: tuple[int, ...] = eqx.field(static=True, repr=False, default=())
    # The axes along which a weight, a source or the obstacles vary.
    _varying: tuple[int, ...] = eqx.field(static=True, repr=False, default=())
    # The sums of the weights on a solver's grid, once they have been worked out.
    _table: Tabulated | None = eqx.field(repr=False, default=None)
    _growing: bool = eqx.field(static=True, repr=False, default=False)

    def __init__(self, model: Statement, *, growing: bool = False) -> None:
        generic, lattice = generic_table(model, everywhere=True), model.lattice
        sloping = varying_axes(generic, np.ones((1,) * (lattice.ndim + 1)), sources=False)
        self._drifting = tuple(sorted({*drifting_axes(generic), *sloping}))
        self._varying = tuple(sorted(varying_axes(generic, lattice.open[None])))
        self.model, self.spacing = model, None if self._varying else lattice.spacing
        self._table, self._growing = None, growing

    @property
    def _thin(self) -> ThinAxes:
        return ThinAxes.of(self.model.lattice, self._growing)

    @property
    def _spacing(self) -> Numeric:
        return self.model.lattice.spacing if self.spacing is None else self.spacing

    @property
    def varying_axes(self) -> tuple[int, ...]:
        return self._varying

    @property
    def domain(self) -> Domain:
        return self.model.lattice.domain

    @property
    def species(self) -> tuple[str, ...]:
        return tuple(self.model.species)

    @property
    def sites(self) -> tuple[int, ...]:
        return self.model.lattice.shape

    def site_densities(self, start: StartLike) -> Values:
        return mean_occupancy(self.model, start)

    @property
    def agents_per_volume(self) -> Numeric:
        return self._refinement / self.model.lattice.site_volume

    @property
    def _refinement(self) -> Numeric:
        """How many sites of this spacing fit in one of the lattice's."""
        return (self.model.lattice.spacing / self._spacing) ** self.model.lattice.ndim

    @property
    def ceiling(self) -> float | None:
        return 1.0 if self.model.exclusion else None

    def sampled(self, x: Sequence[np.ndarray], axis: int | None) -> PDE:
        table = Tabulated.of(Weights(self.model, self._spacing, x, self._thin), axis)
        return eqx.tree_at(lambda pde: pde._table, self, table, is_leaf=lambda node: node is None)

    def wall_offset(self, axis: int) -> Numeric:
        # The density is zero at the first missing site.
        return self._spacing / 2 * (self.model.lattice.pitch[axis] / self.model.lattice.spacing)

    @property
    def ill_posed_remedy(self) -> str:
        return (
            "Strong adhesion does this. Solve model.mean_field() instead (in a scenario, compare with "
            '"mean_field"): the site-by-site equations remain well-posed.'
        )

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        """D_sr, the flux of species s down a unit gradient of species r: Σ w h² (M₂/2 − i M₁) ∂a_i/∂u_r Π_{j≠i} a_j."""
        matrix: list[list[Term]] = [[0] * len(u) for _ in u]
        for piece, moment in self._weights(x).moments(axis, 2):
            scale, sites = moment * self._spacing**2 / 4, self._conditions(piece)
            for s, (twice_m1, m2_less_m1) in self._carried(piece).items():
                twice_m2 = twice_m1 + 2 * m2_less_m1
                for site in sites:
                    # 2M₂ − 4iM₁, summed over the sites that the condition reads.
                    factor = twice_m2 * site.number - 2 * twice_m1 * site.places
                    if not factor:
                        continue
                    others = [other for other in sites if other is not site]
                    for r in np.flatnonzero(site.slopes).tolist():
                        matrix[s][r] = matrix[s][r] + factor * scale * (site.slope(u, r) * all_match(others, u))
        return [[self._per_time(term) for term in row] for row in matrix]

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        """The flux of each species that needs no gradient of a density: Σ h (M₁ w − M₂ h·∇w / 2) Π a."""
        flux: list[Term] = [0] * len(u)
        if axis not in self._drifting:
            return flux
        weights = self._weights(x)
        for piece, moment in weights.moments(axis, 1):
            flow = moment * self._spacing / 2 * all_match(self._conditions(piece), u)
            for s, carried in self._carried(piece).items():
                flux[s] = flux[s] + carried.twice_m1 * flow
        # That moment is read half a step back, which gives M₁ h·∇w / 2. Only a rule across several bonds needs more.
        for piece, gain in weights.gradients(axis):
            for s, carried in self._carried(piece).items():
                flux[s] = flux[s] + carried.m2_less_m1 * gain * self._spacing * all_match(self._conditions(piece), u)
        return [self._per_time(term) for term in flux]

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        """The rate at which each species grows: Σ w Π a Σ c_i, where crowding adds to w."""
        growth: list[Term] = [0] * len(u)
        for piece, weight in self._weights(x).totals():
            entry = piece.entry
            if entry.crowding is not None:
                weight = weight + entry.crowding * self._refinement * sum(u)
            for s in range(len(u)):
                if gain := sum(entry.pattern.change(s + 1)):
                    growth[s] = growth[s] + gain * weight * all_match(self._conditions(piece), u)
        return [self._per_time(term) for term in growth]

    def self_diffusivity(self, u: Term, x: Sequence[Term], axis: int) -> Term:
        """The diffusivity of one agent, at long times, among a single species of density u > 0.

        Mean field gives half the rate at which its squared steps add up. Any known `correlation_factor` lowers that.
        """
        total: Term = 0.0
        for piece, moment in self._weights(x).moments(axis, 2):
            squares = sum((end - place) ** 2 for place, end in piece.entry.pattern.journeys.items() if end is not None)
            total = total + squares * moment * self._spacing**2 / 2 * all_match(self._conditions(piece), [u])
        factor = correlation_factor(self.model, u)
        return self._per_time(total / u) * (1.0 if factor is None else factor)

    def death_rate(self, u: Term, x: Sequence[Term]) -> Term:
        """The death rate of one agent among a single species of density u > 0."""
        total: Term = 0.0
        for piece, weight in self._weights(x).totals():
            if piece.entry.crowding is not None:
                weight = weight + piece.entry.crowding * self._refinement * u
            removed = sum(end is None for end in piece.entry.pattern.journeys.values())
            total = total + removed * weight * all_match(self._conditions(piece), [u])
        return self._per_time(total / u)

    def warnings(self, u: np.ndarray) -> list[str]:
        """The warnings about thin axes, and one for each uneven species that has births but cannot move."""
        entries = [entry for entry in self.model.table(specialise=True).entries if any(map(np.any, entry.weights))]
        patterns = [entry.pattern for entry in entries if entry.pattern.ahead is not None]
        # An agent is born at a place where no other's journey ends.
        born = {new for p in patterns for place, new in enumerate(p.after) if place not in p.journeys.values()}
        moved = {state for p in patterns if moves_an_agent(p) for state in (*p.before, *p.after)}
        notes = self._thin.warnings(entries, u)
        for s, name in enumerate(self.model.species):
            if s + 1 in born - moved and np.ptp(u[s].reshape(len(u[s]), -1), axis=1).any():
                notes.append(
                    f"In the continuum limit, {name!r} does not spread: it has births but no moves, and births only "
                    "add agents where there are some. On the lattice its daughters advance. Use mean_field() for that."
                )
        return notes

    def text(self, *, symbols: bool = False) -> str:
        text = super().text(symbols=symbols)
        return text if self.model.lattice.obstacles is None else f"{text}\n  with no flux into obstacles"

    def terms(self, *, symbols: bool = False) -> "Terms":
        # Multiplied out, a D in which the densities cancel is seen to be constant.
        found = super().terms(symbols=symbols)
        return found._replace(
            diffusivity=[[[d.expand() for d in row] for row in matrix] for matrix in found.diffusivity]
        )

    def _weights(self, x: Sequence[Term]) -> Weights | Tabulated:
        return self._table or Weights(self.model, self._spacing, x, self._thin)

    def _carried(self, piece: Piece) -> dict[int, _Carried]:
        """By the index of each species that a rule moves, the moments of its changes."""
        pattern, found = piece.entry.pattern, {}
        for s in range(len(self.model.species)):
            # Places count from the midpoint of the first bond. That matters only if the agents change their species.
            twice_m1 = sum(c * (2 * place - 1) for place, c in enumerate(pattern.change(s + 1)))
            carried = _Carried(twice_m1, spread_of(pattern, s + 1))
            if any(carried):
                found[s] = carried
        return found

    def _conditions(self, piece: Piece) -> list[Condition | Smooth]:
        """The factors a_i of a rule's rate: one for each site that it reads, and one for the mean of any response."""
        species, response = len(self.model.species), piece.entry.response
        sites = conditions(piece.entry.pattern, species, self.model.exclusion)
        if response is None:
            return [*sites]
        # The rule has fixed the states of its places `inside` the census. The other sites are free.
        states = response.census.states
        free = len(self._thin.counted(response.census.neighbourhood)) - len(piece.inside)
        surely_counted = sum(site.allows(states) for site in sites if site.place in piece.inside)
        counts = tuple(int(s + 1 in states) for s in range(species))
        places = -sum(piece.inside)  # The offsets of a whole neighbourhood add up to 0.
        return [*sites, Smooth(counts, free, places, response.factors[surely_counted : surely_counted + free + 1])]

    def _per_time(self, term: Term) -> Term:
        """A term for one time step, as a rate. The integer 0 marks an absent term, and stays as it is."""
        return term if type(term) is int else term / self.model.time_step


def all_match(sites: Sequence[Condition | Smooth], u: Sequence[Term]) -> Term:
    """The chance that independent sites at the densities `u` all match."""
    return math.prod(site.chance(u) for site in sites)
