"""The pair closure of a rule table, and the choice of the pairs that it follows."""

import functools
import math
import numbers
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ...continuum.equation import Equation, Stiffness, System
from ...core.domain import AXES
from ...core.errors import InputError
from ...core.layout import Layout
from ...core.memory import require_memory
from ...core.parameters import is_traced
from ...core.types import Values
from ...space.sites.arrays import compact
from ...space.sites.distances import DEFAULT_REACH
from ...space.sites.frame import Frame, Offset
from ...space.sites.starts import mean_occupancy
from ...starts import StartLike
from ..signals import Signal
from ..table import RuleTable, Statement
from .events import Event, drifting_axes, events, fastest_exit, generic_table, varying_axes
from .kirkwood import Correlated, Kirkwood
from .mean_field import WORKING_COPIES
from .monomials import gains, joint_changes, without_zeros
from .separations import Partners, Separations
from .terms import Terms

# The default cutoff, in sites, is the widest that needs at most `_UNKNOWNS` covariances, within these limits.
_UNKNOWNS = 60_000
_NARROWEST, _WIDEST = 5, {1: 200, 2: 32, 3: 12}
# The cutoff is wide enough if halving it changes no density by more than this share of the largest.
_CUTOFF_TOLERANCE = 5e-3
# Leaving out the walls of an axis of fewer sites than this is worth a warning.
_SHORT_AXIS = 40
# The most sites that a rule may read, and the most combinations of species on them.
_MOST_SITES, _MOST_PRODUCTS = 6, 4096


class PairClosure(Equation[StartLike]):
    """Equations for mean occupancies and for the correlations of pairs of sites, with Kirkwood's closure.

    They start from independent sites, and time is continuous on either clock.
    """

    model: Statement = eqx.field(metadata={"inline": True})
    cutoff: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_distance: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not self.model.exclusion:
            raise InputError(
                "The pair closure cannot close rules without exclusion, because it needs each site to hold one "
                "agent at most. Use mean_field(): on the continuous clock it is exact unless there is crowding."
            )
        unsupported = {
            "a hexagonal lattice": self.model.lattice.hexagonal,
            "obstacles": self.model.lattice.obstacles is not None,
            "a diffusing Signal": isinstance(self.model.signal, Signal),
        }
        if causes := " or ".join(cause for cause, found in unsupported.items() if found):
            raise InputError(f"The pair closure is not available with {causes}. Use mean_field() or continuum().")
        sites = max(
            (len(_read(e)) for e in events(generic_table(self.model), Frame(self.model.lattice, ()))), default=0
        )
        if sites > _MOST_SITES or len(self.model.species) ** sites > _MOST_PRODUCTS:
            raise InputError(
                f"A rule reads {sites} sites with its neighbours. The pair closure would have to close the product "
                f"of every set of them, and does so for {_MOST_SITES} sites at most, or fewer with many species. "
                "Use mean_field() or continuum()."
            )
        spacing = self.model.lattice.spacing
        for name, value, zero in (("cutoff", self.cutoff, "0 or "), ("max_distance", self.max_distance, "")):
            number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
            if value is not None and not (number and (self._sites(value) >= 1 or (zero and value == 0))):
                raise InputError(
                    f"{name} must be {zero}a distance of at least the spacing, {spacing:g}, not {value!r}."
                )

    def _sites(self, distance: float) -> int:
        return math.floor(distance / self.model.lattice.spacing + 1e-9)

    def discretise(self, start: StartLike, times: np.ndarray) -> "Kirkwood | _Checked":
        model, generic = self.model, generic_table(self.model)
        u = compact(mean_occupancy(model, start))
        frame, notes = self._frame(varying_axes(generic, u) | _axes_with_gradients(generic))
        cutoff = self._default_cutoff(frame) if self.cutoff is None else self._sites(self.cutoff)
        max_distance = self.max_distance or DEFAULT_REACH * model.lattice.spacing
        found, known = events(model.table(), frame), events(generic, frame)
        within = functools.partial(Separations, frame, span=max([2, *(np.ptp(_read(e), axis=0).max() for e in known)]))
        separations = within(max(cutoff, self._sites(max_distance)))
        require_memory(
            8.0 * WORKING_COPIES * self._unknowns(separations),
            f"A pair closure with {self._unknowns(separations):,} correlations",
            "Lower cutoff and max_distance, or use a start that varies only in x.",
        )
        fastest = fastest_exit(found)
        found, known = ([part for event in some for part in event.multiplied_out()] for some in (found, known))
        known_changes = joint_changes(known, frame)
        gain = without_zeros(gains(found, frame), gains(known, frame))
        joint = {r: without_zeros(p, known_changes[r]) for r, p in joint_changes(found, frame).items()}

        def closure(separations: Separations, partners: Partners, notes: tuple[str, ...] = ()) -> Kirkwood:
            terms = Terms.of(gain, joint, separations, len(model.species))
            return Kirkwood(separations, partners, u, terms, fastest, tuple(model.species), max_distance, notes)

        whole = cutoff > 0 and within(cutoff).whole
        system = closure(separations, separations.partners(math.inf if whole else cutoff), notes=notes)
        if whole or cutoff == 0 or is_traced((model, start)):
            return system
        narrow = within(cutoff // 2)
        return _Checked(system, closure(narrow, narrow.partners(cutoff // 2)), cutoff * model.lattice.spacing)

    def _unknowns(self, separations: Separations) -> int:
        return len(self.model.species) ** 2 * separations.size

    def _frame(self, needed: set[int]) -> tuple[Frame, tuple[str, ...]]:
        """Other walls only change the rates beside them. They are kept if that is cheap, as on a small lattice."""
        lattice = self.model.lattice
        walled = {k for k, sides in enumerate(lattice.boundary) if "periodic" not in sides}
        full, frame = Frame.along(lattice, needed | walled), Frame.along(lattice, needed)
        if self._unknowns(Separations(full, _NARROWEST + 2)) <= _UNKNOWNS:
            return full, ()
        return frame, tuple(
            f"The pair closure leaves out the walls along {AXES[k]}, which touch 2 in {lattice.shape[k]} sites."
            for k in full.axes
            if k not in frame.axes and lattice.shape[k] < _SHORT_AXIS
        )

    def _default_cutoff(self, frame: Frame) -> int:
        radii = range(_WIDEST[frame.lattice.ndim], _NARROWEST, -1)
        return next((r for r in radii if self._unknowns(Separations(frame, r)) <= _UNKNOWNS), _NARROWEST)

    def __str__(self) -> str:
        return f"Pair closure (Kirkwood): mean occupancies by {', '.join(self.model.species)}, and their correlations"


class _Both(NamedTuple):
    wide: Correlated
    narrow: Correlated


class _Checked(System[_Both]):
    """A closure beside one with half its cutoff, which shows how much the cutoff matters."""

    wide: Kirkwood
    narrow: Kirkwood
    cutoff: float = eqx.field(static=True)

    def initial(self) -> _Both:
        return _Both(self.wide.initial(), self.narrow.initial())

    def rate(self, t: Array, y: _Both) -> _Both:
        return _Both(self.wide.rate(t, y.wide), self.narrow.rate(t, y.narrow))

    def stiffness(self, t: Array, y: _Both) -> Stiffness:
        return self.wide.stiffness(t, y.wide)

    def observe(self, y: _Both) -> dict[str, Values]:
        return self.wide.observe(y.wide)

    def layouts(self) -> dict[str, Layout]:
        return self.wide.layouts()

    def check(self, times: np.ndarray, states: _Both) -> list[str]:
        notes, change = self.wide.check(times, states.wide), np.abs(states.wide.u - states.narrow.u).max()
        if change > _CUTOFF_TOLERANCE * states.wide.u.max():
            notes.append(
                f"Correlations reach far: halving the pair closure's cutoff of {self.cutoff:g} changes a density "
                f"by {change:.2g}. To see how much is still missed, try pair(cutoff={2 * self.cutoff:g})."
            )
        return notes


def _read(event: Event) -> list[Offset]:
    """The sites on which an event's rate depends."""
    return [*event.sites, *(event.around.sites if event.around else ())]


def _axes_with_gradients(table: RuleTable) -> set[int]:
    """The axes whose walls make a uniform start uneven: by absorbing agents, or by stopping a drift."""
    drifting = drifting_axes(table)
    return {
        k
        for k, sides in enumerate(table.lattice.boundary)
        if "absorbing" in sides or ("reflecting" in sides and k in drifting)
    }
