"""Taking one realisation of a lattice model from its start to a later time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..core.memory import padded_length
from ..ensemble.attempts import Attempts, Cursor, Memory, where
from ..ensemble.clocks import Clock, Epochs, flow, take_steps
from ..ensemble.executors import Executor, executor_named
from ..ensemble.odds import ONE
from ..ensemble.process import Options
from ..ensemble.streams import U32, Stream
from .choices import DROPS_THERE, Chances, Choices
from .exclusion import ExclusionPhase
from .independent import IndependentPhase
from .phases import Draw, Phase, Streams
from .placement import Placement
from .rules import Entry, by_phase
from .signals import steered
from .state import Bounds, Epoch, Origin, State
from .storage import Storage
from .varying import VaryingExclusion, VaryingIndependent, varies

if TYPE_CHECKING:
    from .model import LatticeModel


def largest_total(model: "LatticeModel", entries: Sequence[Entry]) -> Any:
    """The largest sum of some entries' probabilities for an agent, in any configuration and without crowding."""
    storage, entries = Dynamics.storage_of(model), steered(entries, None)
    if varies(entries):
        phase: Any = phase_of(entries, storage, model.exclusion, False, False)
        return phase.chances.total if model.exclusion else phase.totals.max()
    if model.exclusion:
        return Choices.of(entries, storage, model.clock == "discrete").probabilities(entries)[0].max()
    return IndependentPhase.of(entries, storage, False).totals.max()


def groups_of(model: "LatticeModel", options: Options) -> list[list[Entry]]:
    """The entries of each phase."""
    entries = model.entries(options.specialise)
    return list(by_phase(entries).values()) if model.clock == "discrete" or not entries else [entries]


def phase_of(group: Sequence[Entry], storage: Storage, exclusion: bool, discrete: bool, uncrowded: bool) -> Phase:
    if not exclusion:
        return (VaryingIndependent if varies(group) else IndependentPhase).of(group, storage, discrete and uncrowded)
    if varies(group):
        return VaryingExclusion.of(group, storage)
    choices = Choices.of(group, storage, discrete)
    return ExclusionPhase(choices, Chances.of(choices, group))


class Dynamics(eqx.Module):
    """A model's rules, compiled into phases."""

    phases: tuple[Phase, ...]
    storage: Storage = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)
    options: Options = eqx.field(static=True)

    @staticmethod
    def storage_of(model: "LatticeModel") -> Storage:
        return Storage(model.lattice, len(model.species))

    @classmethod
    def of(cls, model: "LatticeModel", options: Options) -> "Dynamics":
        storage, groups, discrete = cls.storage_of(model), groups_of(model, options), model.clock == "discrete"
        uncrowded = all(entry.crowding is None for group in groups for entry in group)
        phases = tuple(phase_of(group, storage, model.exclusion, discrete, uncrowded) for group in groups)
        phases = tuple(phase.specialised() if options.specialise else phase for phase in phases)
        return cls(phases, storage, not discrete, options.planned())

    @property
    def grows(self) -> bool:
        return any(phase.grows for phase in self.phases)

    def begin(self, placement: Placement, key: Array) -> State:
        """The state at time 0, with the arrays that the rules and the tracking need."""
        memory = placement.place(key, self.options.executor)
        state = State(memory, Clock(Epoch(U32(0), Bounds(U32(0), U32(0))), Cursor.first()), key, None)
        size, slots = self.storage.size, jnp.arange(len(memory["at"]), dtype=U32)
        cell = jnp.where(state.alive, memory["at"], size)

        def by_cell(values: Array, otherwise: Any) -> Array:
            return jnp.full(size, otherwise, U32).at[cell].set(values, mode="drop")

        if any(isinstance(p, ExclusionPhase) and p.choices.flags & DROPS_THERE for p in self.phases):
            memory["owner"] = by_cell(slots, 0)
        if any(isinstance(p, IndependentPhase) and p.crowding is not None for p in self.phases):
            memory["crowd"] = jnp.zeros(size, U32).at[cell].add(U32(1), mode="drop")
        if not self.options.tracked:
            return state
        founders, length = placement.founders, padded_length(placement.founders + 1)
        own = jnp.where(state.alive, slots, length - 1)
        memory["founder"] = own if "kind" in memory else by_cell(own, length - 1)
        memory |= {f"moved{k}": jnp.zeros(length, jnp.int32) for k in range(self.storage.lattice.ndim)}
        if self.storage.absorbs:
            memory["exits"] = jnp.zeros(self.storage.species * size, jnp.int32)
            memory |= {name: jnp.zeros(length, U32) for name in ("left_step", "left_at")}
        return state._replace(origin=Origin(memory["at"][:founders], state.species[:founders], memory["count"]))

    def is_full(self, memory: Memory) -> Array:
        """Whether the agents have filled their list. The realisation then stands still, to be run again."""
        return jnp.asarray("kind" in memory and self.grows and memory["count"] >= len(memory["at"]) - 1)

    def can_go_on(self, memory: Memory) -> Array:
        return (memory["count"] > 0) & ~self.is_full(memory)

    def advance(self, state: State, step: Array, within: Array, executor: Executor | None = None) -> State:
        """The state after `step` whole steps and, on the continuous clock, `within` × 2⁻³⁰ of another."""
        executor = executor or executor_named(self.options.executor)

        def run(moment: tuple[Memory, Clock[Epoch]]) -> tuple[Memory, Clock[Epoch]]:
            memory, clock = moment
            stream = Stream(state.key, self.options.generator)
            streams = [Streams.of(stream, k) for k in range(len(self.phases))]
            if not self.continuous:
                return self._take_steps(executor, memory, clock, streams, step)
            bounds = where(clock.epoch.bounds.agents == 0, self.phases[0].bounds(memory), clock.epoch.bounds)
            clock = Clock(Epoch(clock.epoch.step, bounds), clock.cursor)
            return flow(executor, _Epochs(self, streams[0], step, within), memory, clock)

        memory, clock = executor.whole(run, (state.memory, state.clock)) if self.phases else (state.memory, state.clock)
        return state._replace(
            memory=memory, clock=Clock(Epoch(jnp.asarray(step, U32), clock.epoch.bounds), clock.cursor)
        )

    def _take_steps(
        self, executor: Executor, memory: Memory, clock: Clock[Epoch], streams: Sequence[Streams], last: Array
    ) -> tuple[Memory, Clock[Epoch]]:
        def one_step(carry: tuple[Memory, Cursor], step: Array, going: Array) -> tuple[tuple[Memory, Cursor], Array]:
            memory, cursor = carry
            for phase, own in zip(self.phases, streams, strict=True):
                attempts = phase.step(memory, own, step, executor)
                memory, cursor = executor.run(attempts, memory, cursor.rewound(), going & self.can_go_on(memory))
            return (memory, cursor.rewound()), self.can_go_on(memory)

        memory, cursor = take_steps(executor, one_step, (memory, clock.cursor), clock.epoch.step, last)
        return memory, Clock(clock.epoch, cursor)


@dataclass
class _Epochs(Epochs[Memory, Epoch, Draw]):
    """An epoch is a time step. One that reaches its bounds goes on through the same draws with higher ones."""

    dynamics: Dynamics
    streams: Streams
    last: Array
    within: Array

    def attempts(self, state: Memory, clock: Clock[Epoch]) -> tuple[Attempts[Memory, Draw], Array]:
        stops = clock.epoch.step >= self.last
        budget = jnp.where(stops, self.within, U32(ONE))
        return self.dynamics.phases[0].until(state, self.streams, clock.epoch, budget), stops

    def following(self, state: Memory, clock: Clock[Epoch]) -> Clock[Epoch]:
        halted = clock.cursor.halted
        epoch = Epoch(clock.epoch.step + ~halted, self.dynamics.phases[0].bounds(state))
        return Clock(epoch, where(halted, clock.cursor, clock.cursor.rewound()))

    def can_go_on(self, state: Memory) -> Array:
        return self.dynamics.can_go_on(state)
