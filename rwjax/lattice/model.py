"""`LatticeModel`: the one statement of a model on a lattice."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array

from ..core.errors import InputError, choice, unknown
from ..core.layout import AGENT
from ..core.parameters import is_traced
from ..core.starts import StartLike
from ..ensemble.native import LIMITED_LOOPS
from ..ensemble.observable import Observable
from ..ensemble.observables import Moments, Population, Profile
from ..ensemble.odds import ROUND_OFF
from ..ensemble.process import Model, Options, choose_executor
from ..ensemble.streams import key_words, substream
from .dynamics import Dynamics, largest_total
from .geometry import Lattice
from .mechanisms import Birth, Death, Mechanism, Move, Setting
from .placement import Placement
from .process import LatticeProcess
from .rules import EMPTY_NAME, Entry, Rule, by_phase
from .state import State

if TYPE_CHECKING:
    from .equations.limit import ContinuumLimit
    from .equations.mean_field import MeanField
    from .equations.pair import PairClosure

CLOCKS = ("discrete", "continuous")
MOST_SPECIES = 16
_MECHANISMS = {"move": Move, "birth": Birth, "death": Death}


def _listed(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, tuple | list) else (value,)


def _mechanisms() -> Any:
    return eqx.field(default=None, kw_only=True, converter=lambda v: dict(v) if isinstance(v, Mapping) else v)


class LatticeModel(Model):
    """Agents on a lattice, such as `LatticeModel(lattice, move=Move(p=1.0), birth=Birth(p=0.01))`.

    Args:
        move, birth, death: One mechanism for every species, or a dict with one for each species that has it.
        rules: Further local rules; see `Rule`.
        species: The names of the species.
        exclusion: Whether a site holds one agent at most.
        clock: "discrete" takes steps of `time_step`. "continuous" turns each probability p into the rate
            p / `time_step`, and p may then exceed 1.
    """

    lattice: Lattice = eqx.field(static=True)
    move: Move | dict[str, Move] | None = _mechanisms()
    birth: Birth | dict[str, Birth] | None = _mechanisms()
    death: Death | dict[str, Death] | None = _mechanisms()
    rules: Sequence[Rule] = eqx.field(default=(), kw_only=True, converter=_listed)
    species: tuple[str, ...] = eqx.field(static=True, default=(AGENT,), kw_only=True, converter=_listed)
    exclusion: bool = eqx.field(static=True, default=True, kw_only=True)
    clock: str = eqx.field(static=True, default="discrete", kw_only=True)
    time_step: float = eqx.field(static=True, default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise InputError(f"LatticeModel takes a Lattice, such as Lattice((100, 100)), not {self.lattice!r}.")
        if not isinstance(self.exclusion, bool | np.bool_):
            raise InputError(f"exclusion must be true or false, not {self.exclusion!r}.")
        if not isinstance(self.time_step, int | float | np.number) or not 0 < self.time_step < math.inf:
            raise InputError(f"time_step must be a finite number above 0, not {self.time_step!r}.")
        choice("clock", self.clock, CLOCKS)
        self._check_species()
        self._check_rules()
        entries = self.entries(specialise=True)
        if self.clock == "discrete" and not is_traced(self):
            self._check_totals(entries)

    def _check_species(self) -> None:
        names = self.species
        if not 0 < len(names) <= MOST_SPECIES or len(set(map(str, names))) < len(names):
            raise InputError(f"species must list from 1 to {MOST_SPECIES} different names, not {list(names)}.")
        for name in names:
            plain = isinstance(name, str) and name == name.strip() and not any(s in name for s in ("+", "->", "→", "."))
            if not plain or name in ("", EMPTY_NAME):
                raise InputError(
                    f"{name!r} cannot name a species, because rules and parameters could not refer to it. "
                    f"Choose a name other than {EMPTY_NAME!r}, without '+', '->' or '.'."
                )
        for field, kind in _MECHANISMS.items():
            given = getattr(self, field)
            for name, mechanism in given.items() if isinstance(given, dict) else [(names[0], given)]:
                if name not in names:
                    raise unknown(f"species under {field}:", name, names)
                if not isinstance(mechanism, kind | None):
                    raise InputError(f"{field} takes {kind.__name__}(p=...), or a dict of them, not {mechanism!r}.")

    def _check_rules(self) -> None:
        for rule in self.rules:
            if not isinstance(rule, Rule):
                raise InputError(f"rules takes a list of Rule, such as [Rule('a -> b', p=0.1)], not {rule!r}.")
            if not self.exclusion and rule.entries(self.species, self.lattice)[0].pattern.ahead is not None:
                raise InputError(
                    f"The rule {rule.text!r} reads a neighbouring site, which needs exclusion. Set exclusion to "
                    "true, or use Move, Birth, Death and rules of one site."
                )
        names = [rule.name or str(k) for k, rule in enumerate(self.rules)]
        if len(set(names)) < len(names):
            raise InputError("Two rules have the same name. Give each its own.")

    def _check_totals(self, entries: Sequence[Entry]) -> None:
        for phase, group in by_phase(entries).items():
            if (total := largest_total(self, group)) > 1 + ROUND_OFF:
                keys = [f"{phase}.p"] * (getattr(self, phase, None) is not None and phase in _MECHANISMS)
                keys += [f"the p of {rule.text!r}" for rule in self.rules if rule.phase == phase]
                also = " or the repulsion" if any(entry.pattern.behind for entry in group) else ""
                raise InputError(
                    f"In one step an agent's probability of acting in the {phase!r} phase can reach {total:.6g}, "
                    f"but a probability cannot exceed 1. Lower {' or '.join(keys)}{also}, or set clock to "
                    "'continuous', where p is a rate."
                )

    def entries(self, specialise: bool = False) -> list[Entry]:
        """The rule table. With `specialise`, a parameter that is 0 may leave out the entries it governs."""
        setting = Setting(self.lattice, len(self.species), self.exclusion, specialise)
        entries = []
        for given in (self.move, self.birth, self.death):
            for agent, name in enumerate(self.species, 1):
                mechanism: Mechanism | None = given.get(name) if isinstance(given, dict) else given
                entries += mechanism.entries(agent, setting) if mechanism else []
        return entries + [entry for rule in self.rules for entry in rule.entries(self.species, self.lattice)]

    def continuum(self) -> "ContinuumLimit":
        """The partial differential equations that the rules approach as the spacing shrinks."""
        from .equations.limit import ContinuumLimit

        return ContinuumLimit(self)

    def mean_field(self) -> "MeanField":
        """The equations for the occupancy of each site, if sites were independent."""
        from .equations.mean_field import MeanField

        return MeanField(self)

    def pair(self, **options: Any) -> "PairClosure":
        """The equations for sites and pairs of sites, closed at triples by Kirkwood's approximation."""
        from .equations.pair import PairClosure

        return PairClosure(self, **options)

    def plan(self, start: StartLike, times: np.ndarray, options: Options) -> LatticeProcess:
        return LatticeProcess.of(self, start, times, options)

    def default_observables(self) -> Sequence[Observable]:
        return [Population(), Profile(), Moments()]

    def init(self, start: StartLike, key: Array, *, capacity: int | None = None) -> State:
        """One realisation at time 0, for `step`. Without exclusion, `capacity` is the most agents it can hold."""
        dynamics = Dynamics.of(self, Options("masked", specialise=False))
        return dynamics.begin(Placement.of(self, start, dynamics.grows, capacity), substream(key_words(key), 0))

    def step(self, state: State, *, executor: str | None = None) -> State:
        """The realisation one `time_step` later. Under `jax.vmap`, the executor "masked" is the faster."""
        # Before JAX 0.12 the sequential loop needs annotations that the caller's `vmap` would break.
        chosen = "masked" if executor is None and LIMITED_LOOPS else choose_executor(executor)
        dynamics = Dynamics.of(self, Options(chosen))
        state = dynamics.advance(state, state.step + 1, np.uint32(0))
        if self.exclusion or not dynamics.grows:
            return state
        return eqx.error_if(state, state.overflowed, "The agents outgrew their storage. Give init a larger capacity.")

    def counts(self, state: State) -> Array:
        """The number of agents at each site, with a leading species axis if there are several."""
        counts = state.counts(Dynamics.storage_of(self))
        return counts if len(self.species) > 1 else counts[0]
