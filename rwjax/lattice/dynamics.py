"""Taking one realisation of a lattice model from its start to a later time.

A *phase* is a group of rules, and makes the *attempts* of a step, which an `Executor` runs one after another. The
`memory` is a dict of arrays. Its list `at` has the cell of the agent in each of the first `count` *slots*, where a
*cell* indexes the flattened lattice. A `Cursor` is the progress through a list of attempts. On the continuous clock,
attempts come at a rate that is set by `Bounds` on the number of agents, in all and on one site.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..core.memory import padded_length
from ..ensemble.attempts import Attempts, Cursor, Memory, where
from ..ensemble.clocks import Clock, Epochs, flow, take_steps
from ..ensemble.executors import Executor, executor_named
from ..ensemble.odds import ONE
from ..ensemble.options import Options
from ..ensemble.streams import U32, Stream
from ..space.sites.placement import Placing
from ..space.sites.storage import Storage
from .inflow import Inflow
from .phases import Draw, Phase, Streams
from .selection import phase_of
from .state import Bounds, Epoch, Origin, State, crowds_of, has_exclusion
from .table import RuleTable


class Dynamics(eqx.Module):
    """A model's rules, compiled into phases."""

    phases: tuple[Phase, ...]
    storage: Storage = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)
    options: Options = eqx.field(static=True)

    @classmethod
    def of(cls, table: RuleTable, options: Options) -> "Dynamics":
        general = [phase_of(group, table) for group in table.groups]
        phases = tuple(phase.specialised() if options.specialise else phase for phase in general)
        return cls(phases, Storage(table.lattice, len(table.species)), not table.discrete, options.planned())

    @property
    def grows(self) -> bool:
        return any(phase.grows for phase in self.phases)

    def begin(self, placement: Placing, key: Array) -> State:
        """The state at time 0, with the arrays of `state.py` that the rules and the tracking need."""
        memory = placement.place(key, self.options.executor)
        unset = Bounds(U32(0), U32(0))
        state = State(memory, Clock(Epoch(U32(0), unset), Cursor.first()), key, None)
        if any("owner" in phase.arrays for phase in self.phases):
            memory["owner"] = self._by_cell(state, jnp.arange(len(memory["at"]), dtype=U32), 0)
        if any("crowd" in phase.arrays for phase in self.phases):
            memory["crowd"] = crowds_of(state, self.storage)
        return self._with_tracking(state, placement.founders) if self.options.tracked else state

    def _by_cell(self, state: State, by_slot: Array, otherwise: int) -> Array:
        """Each agent's value in its cell, and `otherwise` in the cells that hold none."""
        size = self.storage.size
        cell = jnp.where(state.alive, state.memory["at"], size)  # An empty slot points past the end.
        return jnp.full(size, otherwise, U32).at[cell].set(by_slot, mode="drop")

    def _with_tracking(self, state: State, founders: int) -> State:
        """The state at time 0 with a blank record for each of at most so many `founders`, numbered by their slots.

        A *founder* is an agent of the start. Its record is its displacement along each axis, and the time of any exit
        through an absorbing side. `exits` and `jumps_out` count exits by cell and by side.
        """
        memory, storage = dict(state.memory), self.storage
        # The last entry of the records is a spare one, which all agents share that are born later.
        length = padded_length(founders + 1)
        nobody = length - 1
        by_slot = jnp.where(state.alive, jnp.arange(len(memory["at"]), dtype=U32), nobody)
        memory["founder"] = self._by_cell(state, by_slot, nobody) if has_exclusion(memory) else by_slot
        memory |= {f"moved{k}": jnp.zeros(length, jnp.int32) for k in range(storage.lattice.ndim)}
        if storage.absorbs:
            memory["exits"] = jnp.zeros(storage.species * storage.size, jnp.int32)
            memory["jumps_out"] = jnp.zeros(storage.species * 2 * storage.lattice.ndim, jnp.int32)
            memory |= {name: jnp.zeros(length, U32) for name in ("left_step", "left_at")}
        origin = Origin(memory["at"][:founders], state.species[:founders], memory["count"])
        return state._replace(memory=memory, origin=origin)

    def is_full(self, memory: Memory) -> Array:
        """Whether the agents have filled their list. The realisation then stands still, to be run again."""
        can_fill = self.grows and not has_exclusion(memory)  # With exclusion, the list has a slot for every site.
        return jnp.asarray(can_fill and memory["count"] >= len(memory["at"]) - 1)

    def can_go_on(self, memory: Memory) -> Array:
        """False once the list is full, or the agents have died out and no source can bring more."""
        has_sources = any(isinstance(phase, Inflow) for phase in self.phases)
        return (has_sources or memory["count"] > 0) & ~self.is_full(memory)

    def advance(self, state: State, step: Array, within: Array, executor: Executor | None = None) -> State:
        """The state after `step` whole steps and, on the continuous clock, `within` × 2⁻³⁰ of another."""
        executor = executor or executor_named(self.options.executor)

        # The executor compiles this whole function. Each phase has its own streams of random numbers.
        def run(moment: tuple[Memory, Clock[Epoch]]) -> tuple[Memory, Clock[Epoch]]:
            memory, clock = moment
            stream = Stream(state.key, self.options.generator)
            streams = [Streams.of(stream, k) for k in range(len(self.phases))]
            if not self.continuous:
                return self._take_steps(executor, memory, clock, streams, step)
            # The continuous clock has one phase. An epoch that an earlier stop cut short keeps its bounds.
            are_unset = clock.epoch.bounds.agents == 0
            bounds = where(are_unset, self.phases[0].bounds(memory), clock.epoch.bounds)
            clock = Clock(Epoch(clock.epoch.step, bounds), clock.cursor)
            # `flow` runs one epoch after another up to the stop. Here an *epoch* is a time step.
            return flow(executor, _Epochs(self, streams[0], step, within), memory, clock)

        memory, clock = executor.whole(run, (state.memory, state.clock)) if self.phases else (state.memory, state.clock)
        # A realisation that could not go on has left its loop early, and is at the time `step` all the same.
        epoch = Epoch(jnp.asarray(step, U32), clock.epoch.bounds)
        return state._replace(memory=memory, clock=Clock(epoch, clock.cursor))

    def _take_steps(
        self, executor: Executor, memory: Memory, clock: Clock[Epoch], streams: Sequence[Streams], last: Array
    ) -> tuple[Memory, Clock[Epoch]]:
        """The discrete clock: each phase in turn, in every step from the clock's up to `last`."""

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
    """The continuous clock up to the stop, which is `within` × 2⁻³⁰ steps after the start of the step `last`.

    An epoch is a time step. If the agents reach its bounds, it halts, and goes on through the same draws with higher
    ones.
    """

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
