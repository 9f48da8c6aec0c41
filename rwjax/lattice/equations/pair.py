"""The pair closure of a rule table, and the choice of the pairs that it follows.

The unknowns are the mean occupancies, and the covariances of each site with its *partners* up to `cutoff` sites away. A
`Frame` has the sites that are kept apart: one site stands for all along an axis where nothing varies. `Separations`
lays out the offsets to the partners. An *event* is a rule in one direction.
"""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ...continuum.equation import Equation, Stiffness, System
from ...continuum.system import BYTES_FOR_AN_UNKNOWN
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
from .monomials import Polynomial, gains, joint_changes, without_zeros
from .separations import Partners, Separations
from .terms import Terms

# The default cutoff, in sites, is the widest that needs at most `_UNKNOWNS` covariances, within these limits.
_UNKNOWNS = 60_000
_NARROWEST, _WIDEST = 5, {1: 200, 2: 32, 3: 12}  # The widest is by the number of axes.
# The cutoff is wide enough if halving it changes no density by more than this share of the largest.
_CUTOFF_TOLERANCE = 5e-3
# Leaving out the walls of an axis of fewer sites than this is worth a warning.
_SHORT_AXIS = 40
# The most sites that a rule may read, and the most combinations of species on them.
_MOST_SITES, _MOST_PRODUCTS = 6, 4096
# A distance that round-off leaves this far below a whole number of spacings still reaches that site.
_ROUND_OFF = 1e-9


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
        # Which sites a rule reads does not depend on its numbers, so a table with arbitrary numbers serves.
        all_events = events(generic_table(self.model), Frame(self.model.lattice, ()))
        sites = max((len(_read(event)) for event in all_events), default=0)
        if sites > _MOST_SITES or len(self.model.species) ** sites > _MOST_PRODUCTS:
            raise InputError(
                f"A rule reads {sites} sites with its neighbours. The pair closure would have to close the product "
                f"of every set of them, and does so for {_MOST_SITES} sites at most, or fewer with many species. "
                "Use mean_field() or continuum()."
            )
        self._check_distance("cutoff", self.cutoff, may_be_zero=True)
        self._check_distance("max_distance", self.max_distance, may_be_zero=False)

    def _check_distance(self, name: str, value: float | None, *, may_be_zero: bool) -> None:
        if value is None:
            return
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        if not (is_number and (self._sites(value) >= 1 or (may_be_zero and value == 0))):
            raise InputError(
                f"{name} must be {'0 or ' if may_be_zero else ''}a distance of at least the spacing, "
                f"{self.model.lattice.spacing:g}, not {value!r}."
            )

    def _sites(self, distance: float) -> int:
        """The whole spacings in a distance."""
        return math.floor(distance / self.model.lattice.spacing + _ROUND_OFF)

    def discretise(self, start: StartLike, times: np.ndarray) -> "Kirkwood | _Checked":
        """The closure. If its cutoff leaves out some pairs, one with half that cutoff is solved too, as a test."""
        # The generic table has arbitrary numbers for traced parameters, and shows which terms are always 0.
        model, generic = self.model, generic_table(self.model)
        # The start's occupancies, with length 1 along each axis on which they are constant.
        u = compact(mean_occupancy(model, start))
        frame, notes = self._frame(varying_axes(generic, u) | _axes_with_gradients(generic))
        cutoff = self._default_cutoff(frame) if self.cutoff is None else self._sites(self.cutoff)
        # The pair correlation is reported up to this distance, so the offsets must reach it even beyond the cutoff.
        max_distance = self.max_distance or DEFAULT_REACH * model.lattice.spacing
        own_events, generic_events = events(model.table(), frame), events(generic, frame)

        # The most steps between two sites that one rule reads.
        span = max([2, *(np.ptp(_read(event), axis=0).max() for event in generic_events)])
        within = functools.partial(Separations, frame, span=span)
        separations = within(max(cutoff, self._sites(max_distance)))
        require_memory(
            BYTES_FOR_AN_UNKNOWN * self._unknowns(separations),
            f"A pair closure with {self._unknowns(separations):,} correlations",
            "Lower cutoff and max_distance, or use a start that varies only in x.",
        )
        # A bound on the rate at which a site changes, without crowding.
        fastest = fastest_exit(own_events)
        # Polynomials in the occupancies: the rate at which one site gains a species, and at which two change at once.
        gain, joint = _exact_rates(own_events, generic_events, frame)

        def closure(separations: Separations, partners: Partners, notes: tuple[str, ...] = ()) -> Kirkwood:
            terms = Terms.of(gain, joint, separations, len(model.species))
            return Kirkwood(separations, partners, u, terms, fastest, tuple(model.species), max_distance, notes)

        # The offsets are `whole` if they join every pair of the lattice's sites.
        has_all_pairs = cutoff > 0 and within(cutoff).whole
        system = closure(separations, separations.partners(math.inf if has_all_pairs else cutoff), notes=notes)
        # The test only gives a warning, and a solve that JAX is tracing has no numbers to judge.
        if has_all_pairs or cutoff == 0 or is_traced((model, start)):
            return system
        narrow = within(cutoff // 2)
        return _Checked(system, closure(narrow, narrow.partners(cutoff // 2)), cutoff * model.lattice.spacing)

    def _unknowns(self, separations: Separations) -> int:
        """The number of covariances in the state."""
        return len(self.model.species) ** 2 * separations.size

    def _frame(self, needed: set[int]) -> tuple[Frame, tuple[str, ...]]:
        """The sites to keep apart, which are those along the `needed` axes at least, and any warnings about that.

        The walls of another axis only change the rates beside them. They are kept if that is cheap, as on a small
        lattice.
        """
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


def _exact_rates(
    own: Sequence[Event], generic: Sequence[Event], frame: Frame
) -> tuple[Polynomial, dict[Offset, Polynomial]]:
    """The polynomials F and Γ of `monomials.py`, without the terms that are 0 for the `generic` events."""
    own, generic = ([part for event in some for part in event.multiplied_out()] for some in (own, generic))
    gain = without_zeros(gains(own, frame), gains(generic, frame))
    generic_joint = joint_changes(generic, frame)
    return gain, {r: without_zeros(joint, generic_joint[r]) for r, joint in joint_changes(own, frame).items()}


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
