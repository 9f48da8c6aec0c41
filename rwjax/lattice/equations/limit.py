"""The continuum limit of a rule table.

Take a rule that acts across a bond h, and let a, b and c be the chances that the agent, the site ahead and the
site behind match it. About the bond's midpoint, mean field has it fire at the rate

    w a(−h/2) b(h/2) c(−3h/2) = w abc + w h·(−∇a bc + a ∇b c − 3 ab ∇c)/2 + ...

If the rule carries agents across the bond, the first term is their drift and the second their diffusion. If it
changes their numbers, the first term is a reaction. A weight that varies in space is w(−h/2), read at the agent's
site, so its gradient adds to the drift.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ...continuum.pde import PDE
from ...core.domain import Domain
from ...core.parameters import parameter
from ..rules import Entry, Fate
from ..starts import mean_occupancy
from .events import Condition, conditions, drifting_axes, varying_axes, with_generic_values
from .weights import Tabulated, Weights

if TYPE_CHECKING:
    from ...continuum.symbolic import Terms
    from ..model import LatticeModel


class ContinuumLimit(PDE):
    """The PDE that a lattice model tends to as its spacing δ and time step τ shrink. u is agents per site.

    Probabilities of moving stay fixed in the limit, while biases shrink like δ and all other probabilities
    like τ. So only moves and swaps spread agents, and the other rules are reactions.

    The parameters are the model's, and `spacing`. Changing that one changes δ in the terms and in the number
    of agents per volume, but neither the domain nor the cells on which results are given. A model
    that varies in space has no such parameter. Nothing flows into the cells of its obstacles.
    """

    model: "LatticeModel" = eqx.field(metadata={"inline": True})
    spacing: Any = parameter(positive=True, default=None)
    # The axes along which some values of the parameters give a drift.
    _drifting: tuple[int, ...] = eqx.field(static=True, repr=False, default=())  # type: ignore[misc]
    _varying: tuple[int, ...] = eqx.field(static=True, repr=False, default=())  # type: ignore[misc]
    _table: Tabulated | None = eqx.field(repr=False, default=None)  # type: ignore[misc]

    def __init__(self, model: "LatticeModel") -> None:
        generic, lattice = with_generic_values(model, everywhere=True), model.lattice
        sloping = varying_axes(generic, np.ones((1,) * (lattice.ndim + 1)))
        self._drifting = tuple(sorted({*drifting_axes(generic), *sloping}))
        self._varying = tuple(sorted(varying_axes(generic, lattice.open[None])))
        self.model, self.spacing = model, None if self._varying else lattice.spacing
        self._table = None

    @property
    def _spacing(self) -> Any:
        return self.model.lattice.spacing if self.spacing is None else self.spacing

    @property
    def varying_axes(self) -> tuple[int, ...]:
        return self._varying

    @property  # type: ignore[misc]
    def domain(self) -> Domain:  # type: ignore[override]
        return self.model.lattice.domain

    @property  # type: ignore[misc]
    def species(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.model.species)

    @property
    def sites(self) -> tuple[int, ...]:
        return self.model.lattice.shape

    def site_densities(self, start: Any) -> Any:
        return mean_occupancy(self.model, start)

    @property
    def agents_per_volume(self) -> Any:
        return self._refinement / self.model.lattice.site_volume

    @property
    def _refinement(self) -> Any:
        """How many sites of this spacing fit in one of the lattice's."""
        return (self.model.lattice.spacing / self._spacing) ** self.model.lattice.ndim

    @property
    def ceiling(self) -> float | None:
        return 1.0 if self.model.exclusion else None

    def sampled(self, x: Sequence[np.ndarray], axis: int | None) -> PDE:
        table = Tabulated.of(Weights(self.model, self._spacing, x), axis)
        return eqx.tree_at(lambda pde: pde._table, self, table, is_leaf=lambda node: node is None)

    def wall_offset(self, axis: int) -> Any:
        # The density is zero at the first missing site.
        return self._spacing / 2 * (self.model.lattice.pitch[axis] / self.model.lattice.spacing)

    @property
    def ill_posed_remedy(self) -> str:
        return (
            "Strong adhesion does this. Solve model.mean_field() instead (in a scenario, compare with "
            '"mean_field"): the site-by-site equations remain well-posed.'
        )

    def diffusion(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Sequence[Any]]:
        matrix: list[list[Any]] = [[0] * len(u) for _ in u]
        for entry, moment in self._weights(x).moments(axis, 2):
            scale, sites, carried = moment * self._spacing**2 / 4, self._conditions(entry), self._carried(entry)
            for r in range(len(u)):
                # Twice the distance from each site to the bond's midpoint weights its slope.
                slopes = [
                    (1 - 2 * site.place) * site.slopes[r] * all_match([s for s in sites if s is not site], u)
                    for site in sites
                    if site.slopes[r]
                ]
                for s, count in carried.items() if slopes else ():
                    matrix[s][r] = matrix[s][r] + count * scale * sum(slopes)
        return [[self._per_time(term) for term in row] for row in matrix]

    def drift(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Any]:
        flux: list[Any] = [0] * len(u)
        for entry, moment in self._weights(x).moments(axis, 1) if axis in self._drifting else ():
            flow = moment * self._spacing / 2 * all_match(self._conditions(entry), u)
            for s, count in self._carried(entry).items():
                flux[s] = flux[s] + count * flow
        return [self._per_time(term) for term in flux]

    def reaction(self, u: Sequence[Any], x: Sequence[Any], t: Any) -> Sequence[Any]:
        growth: list[Any] = [0] * len(u)
        for entry, weight in self._weights(x).totals():
            if entry.crowding is not None:
                weight = weight + entry.crowding * self._refinement * sum(u)
            for s in range(len(u)):
                if gain := sum(entry.pattern.change(s + 1)):
                    growth[s] = growth[s] + gain * weight * all_match(self._conditions(entry), u)
        return [self._per_time(term) for term in growth]

    def doubts(self, u: np.ndarray) -> list[str]:
        entries = [entry for entry in self.model.entries(specialise=True) if any(map(np.any, entry.weights))]
        patterns = [entry.pattern for entry in entries if entry.pattern.ahead is not None]
        born = {p.ahead_becomes for p in patterns if p.fate == Fate.BEARS}
        moved = {state for p in patterns if p.fate & Fate.MOVES for state in (p.agent, p.ahead, p.ahead_becomes)}
        return [
            f"In the continuum limit, {name!r} does not spread: it has births but no moves, and births only add "
            "agents where there are some. On the lattice its daughters advance. Use mean_field() for that."
            for s, name in enumerate(self.model.species)
            if s + 1 in born - moved and np.ptp(u[s].reshape(len(u[s]), -1), axis=1).any()
        ]

    def text(self, *, symbols: bool = False) -> str:
        return super().text(symbols=symbols) + "\n  with no flux into obstacles" * bool(self.model.lattice.obstacles)

    def terms(self, *, symbols: bool = False) -> "Terms":
        # Multiplied out, a D in which the densities cancel is seen to be constant.
        found = super().terms(symbols=symbols)
        return found._replace(
            diffusivity=[[[d.expand() for d in row] for row in matrix] for matrix in found.diffusivity]
        )

    def _weights(self, x: Sequence[Any]) -> Weights | Tabulated:
        return self._table or Weights(self.model, self._spacing, x)

    def _carried(self, entry: Entry) -> dict[int, int]:
        """Twice the number of each species that a move or a swap carries forward."""
        changes = [entry.pattern.change(s + 1) for s in range(len(self.model.species))]
        return {s: ahead - here for s, (here, ahead) in enumerate(changes) if ahead != here}

    def _conditions(self, entry: Entry) -> list[Condition]:
        return conditions(entry.pattern, len(self.model.species), self.model.exclusion)

    def _per_time(self, term: Any) -> Any:
        return term if type(term) is int else term / self.model.time_step


def all_match(sites: Sequence[Condition], u: Sequence[Any]) -> Any:
    """The chance that independent sites at the densities `u` all match."""
    return math.prod(site.chance(u) for site in sites)
