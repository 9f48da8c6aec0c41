"""`LatticeModel`: the one statement of a model on a lattice."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import Domain
from ..core.errors import InputError, choice, positive_number, unknown
from ..core.layout import AGENT
from ..core.parameters import Range, as_dict, as_tuple, is_traced
from ..core.rules import can_name_a_species
from ..core.starts import StartLike
from ..ensemble.observable import Observable
from ..ensemble.observables import Moments, Population, Profile
from ..ensemble.odds import ROUND_OFF
from ..ensemble.process import Model, Options, choose_executor
from ..ensemble.streams import key_words, substream
from .dynamics import largest_total
from .equations.chemotaxis import SignalLimit
from .equations.limit import ContinuumLimit
from .equations.mean_field import MeanField
from .equations.pair import PairClosure
from .equations.tagged import TaggedAgents
from .fields import Field, check_fields, check_range
from .geometry import Lattice
from .mechanisms import Birth, Death, Mechanism, Move, Setting, Source
from .observables import Concentration
from .patterns import EMPTY_NAME, PHASES, Entry, by_phase
from .placement import Placement
from .process import LatticeProcess
from .rules import Rule
from .secretion import dynamics_of
from .signals import Signal, steered
from .state import State, as_seen
from .storage import Storage
from .table import RuleTable

CLOCKS = ("discrete", "continuous")
MOST_SPECIES = 16
_MECHANISMS = {"move": Move, "birth": Birth, "death": Death, "source": Source}


def _mechanisms() -> Any:
    return eqx.field(default=None, kw_only=True, converter=as_dict)


class LatticeModel(Model):
    """Agents on a lattice, such as `LatticeModel(lattice, move=Move(p=1.0), birth=Birth(p=0.01))`.

    Args:
        move, birth, death, source: One mechanism for every species, or a dict with one for each species that has it.
        rules: Further local rules; see `Rule`.
        signal: What `Move(chemotaxis=...)` follows: a fixed `Field`, or a `Signal` that diffuses.
        species: The names of the species.
        exclusion: Whether a site holds one agent at most.
        clock: "discrete" takes steps of `time_step`. "continuous" turns each probability p into the rate
            p / `time_step`, and p may then exceed 1.
    """

    lattice: Lattice = eqx.field(static=True)
    move: Move | dict[str, Move] | None = _mechanisms()
    birth: Birth | dict[str, Birth] | None = _mechanisms()
    death: Death | dict[str, Death] | None = _mechanisms()
    rules: Sequence[Rule] = eqx.field(default=(), kw_only=True, converter=as_tuple)
    signal: Field | Signal | None = eqx.field(default=None, kw_only=True)
    species: tuple[str, ...] = eqx.field(static=True, default=(AGENT,), kw_only=True, converter=as_tuple)
    exclusion: bool = eqx.field(static=True, default=True, kw_only=True)
    clock: str = eqx.field(static=True, default="discrete", kw_only=True)
    time_step: float = eqx.field(static=True, default=1.0, kw_only=True)
    source: Source | dict[str, Source] | None = _mechanisms()

    def __check_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise InputError(f"LatticeModel takes a Lattice, such as Lattice((100, 100)), not {self.lattice!r}.")
        if not isinstance(self.exclusion, bool | np.bool_):
            raise InputError(f"exclusion must be true or false, not {self.exclusion!r}.")
        positive_number("time_step", self.time_step)
        choice("clock", self.clock, CLOCKS)
        self._check_species()
        self._check_rules()
        self._check_space()
        self._check_neighbours()
        table = self.table(specialise=True)
        if is_traced(self):
            return
        slanting = [e for e in table.entries if self.lattice.hexagonal or e.pattern.reach is not None]
        if any(np.min(weight) < 0 for entry in slanting for weight in entry.weights):
            raise InputError(
                "bias makes a step's probability negative. On a hexagonal lattice or with a radius, keep its length "
                "below 1."
            )
        if table.discrete:
            self._check_totals(table)

    def _check_species(self) -> None:
        names = self.species
        if not 0 < len(names) <= MOST_SPECIES or len(set(map(str, names))) < len(names):
            raise InputError(f"species must list from 1 to {MOST_SPECIES} different names, not {list(names)}.")
        for name in names:
            if not can_name_a_species(name) or name == EMPTY_NAME:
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

    def _check_space(self) -> None:
        signal, parts = self.signal, self._parts()
        for label, _, part in parts:
            check_fields(part, self.lattice, label)
        if not isinstance(signal, Field | Signal | None):
            raise InputError(f"signal takes a Field, or a Signal if it diffuses, not {signal!r}.")
        if signal is None and any(getattr(part, "chemotaxis", None) is not None for *_, part in parts):
            raise InputError("chemotaxis needs a signal to follow. Give the model one: a Field, or a Signal.")
        if isinstance(signal, Field):
            check_range(signal.on(self.lattice, "signal"), Range(), "signal")
        if isinstance(signal, Signal):
            check_fields(signal, self.lattice, "signal")
            for name in signal.species or ():
                choice("species under signal:", name, self.species)
            if "signal" in self.species:
                raise InputError("A model with a Signal cannot have a species named 'signal'. Rename the species.")

    def _check_neighbours(self) -> None:
        for label, _, part in self._parts():
            if (neighbours := getattr(part, "neighbours", None)) is None:
                continue
            if not self.exclusion:
                raise InputError(
                    f"{label}.neighbours counts occupied sites, which needs exclusion. Set exclusion to true, or "
                    "let agents compete by Death(crowding=...)."
                )
            neighbours.check(self.lattice, self.species, label)

    def _check_totals(self, table: RuleTable) -> None:
        for phase, group in by_phase(table.entries).items():
            if (total := largest_total(table, group)) <= 1 + ROUND_OFF:
                continue
            name = "source" if phase is None else phase
            keys = [f"{name}.p"] * (phase in (*PHASES, None) and getattr(self, name) is not None)
            keys += [f"the p of {rule.text!r}" for rule in self.rules if rule.phase == phase]
            keys += ["the repulsion"] * any(entry.pattern.behind for entry in group)
            keys += ["neighbours.response"] * any(entry.response for entry in group)
            also = " (chemotaxis can double it)" if phase == "move" and self.signal is not None else ""
            what = (
                "a site's probability of gaining an agent"
                if phase is None
                else f"an agent's probability of acting in the {phase!r} phase"
            )
            raise InputError(
                f"In one step {what} can reach {total:.6g}, but a probability cannot exceed 1. "
                f"Lower {' or '.join(keys)}{also}. To keep the rates, shorten time_step and every p alike, or set "
                "clock to 'continuous', where p may exceed 1."
            )

    @property
    def domain(self) -> Domain:
        return self.lattice.domain

    @property
    def clock_step(self) -> float | None:
        return self.time_step if self.clock == "discrete" else None

    @property
    def traceable(self) -> bool:
        fields = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Field))
        return self.signal is None and not self.lattice.hexagonal and not any(isinstance(f, Field) for f in fields)

    def admissible(self) -> Any:
        table = self.table(specialise=True)
        groups = table.groups if table.discrete else ()
        return jnp.asarray([largest_total(table, group) <= 1 + ROUND_OFF for group in groups]).all()

    def _parts(self) -> list[tuple[str, int, Mechanism | Rule]]:
        """Each species' mechanisms and then the rules, with what their parameters' names begin with."""
        parts: list[tuple[str, int, Mechanism | Rule]] = []
        for field in _MECHANISMS:
            given = getattr(self, field)
            for agent, name in enumerate(self.species, 1):
                label, mechanism = (f"{field}.{name}", given.get(name)) if isinstance(given, dict) else (field, given)
                parts += [(label, agent, mechanism)] if mechanism else []
        return parts + [(f"rules.{rule.name or k}", 0, rule) for k, rule in enumerate(self.rules)]

    def entries(self, specialise: bool = False) -> list[Entry]:
        """The rows of the rule table. With `specialise`, a parameter that is 0 may leave out the entries it governs."""
        setting = Setting(self.lattice, self.species, self.exclusion, specialise)
        entries = []
        for label, agent, part in self._parts():
            if isinstance(part, Rule):
                entries += part.entries(self.species, self.lattice, label)
            else:
                entries += part.entries(agent, setting._replace(label=label))
        if isinstance(self.signal, Field):
            return steered(entries, self.lattice, partial(self.signal.rises, self.lattice, "signal"))
        return entries

    def table(self, specialise: bool = False) -> RuleTable:
        """All that the simulator and the equations know of the model."""
        fixed = (self.lattice, self.species, self.exclusion, self.clock, self.time_step)
        return RuleTable(tuple(self.entries(specialise)), self.signal, *fixed)

    def continuum(self) -> ContinuumLimit:
        """The partial differential equations that the rules approach as the spacing shrinks."""
        limit: Any = SignalLimit if isinstance(self.signal, Signal) else ContinuumLimit
        return limit(self)

    def mean_field(self) -> MeanField:
        """The equations for the occupancy of each site, if sites were independent."""
        return MeanField(self)

    def pair(self, *, cutoff: float | None = None, max_distance: float | None = None) -> PairClosure:
        """The equations for sites and pairs of sites, closed at triples by Kirkwood's approximation.

        Args:
            cutoff: Sites further apart than this along an axis count as independent; 0 gives mean field. The
                default is as wide as is quick to solve. `solve` tests it, and warns if it matters.
            max_distance: The largest r of the resulting `pair_correlation`. The default is 5 spacings.
        """
        return PairClosure(self, cutoff=cutoff, max_distance=max_distance)

    def tagged(self, at: Any = None) -> TaggedAgents:
        """Mean field with the agents' `displacement` and `msd`, and the mean paths of those that start `at` points."""
        return TaggedAgents(self, at)

    def plan(self, start: StartLike, times: np.ndarray, options: Options) -> LatticeProcess:
        return LatticeProcess.of(self.table(options.specialise), start, times, options)

    def default_observables(self) -> Sequence[Observable]:
        usual: list[Observable] = [Population(), Profile(), Moments()]
        return [*usual, Concentration()] if isinstance(self.signal, Signal) else usual

    def init(self, start: StartLike, key: Array, *, max_agents: int | None = None) -> State:
        """One realisation at time 0, for `step`. Without exclusion, it can hold `max_agents`."""
        dynamics = dynamics_of(self.table(), Options("masked", specialise=False))
        return dynamics.begin(Placement.of(self, start, dynamics.grows, max_agents), substream(key_words(key), 0))

    def step(self, state: State, *, executor: str | None = None) -> State:
        """The realisation one `time_step` later."""
        dynamics = dynamics_of(self.table(specialise=True), Options(choose_executor(executor)))
        state = dynamics.advance(state, state.step + 1, jnp.uint32(0))
        if self.exclusion or not dynamics.grows:
            return state
        full = dynamics.is_full(state.memory)
        return eqx.error_if(state, full, "The agents outgrew their storage. Give init a larger max_agents.")

    def counts(self, state: State) -> Array:
        """The number of agents at each site, with a leading species axis if there are several."""
        return as_seen(state.counts(Storage(self.lattice, len(self.species))))
