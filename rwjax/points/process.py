"""One realisation of a `PointModel`: its start, its trials and its clock."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.domain import Domain
from ..core.errors import RunError
from ..core.memory import host_memory
from ..ensemble.attempts import Attempts, Cursor, Memory
from ..ensemble.clocks import Clock, Epochs, flow
from ..ensemble.executors import executor_named
from ..ensemble.observable import Observable
from ..ensemble.process import Agents, Founders, Options, Process
from ..ensemble.streams import U32, Stream, substream
from .cells import Store
from .kernels import for_events
from .mechanisms import Event
from .observables import adapted
from .outcomes import Outcomes
from .starts import Scatter, place
from .thinning import TICK, Thinning, Trial

# The ticks after which the next event begins a new epoch, so that their count cannot wrap around.
_EPOCH = 2**62
# Indices into a store's arrays have 32 bits.
LARGEST_ARRAY = 2**29
_START, _TRIALS, _OUTCOMES = range(3)


class Timing(NamedTuple):
    """The time and the tick of the last proposal, and what follows from them: the tick of the stop, and the rate of
    trials for each agent."""

    time: Array
    tick: Array
    limit: Array
    rate: Array


class State(NamedTuple):
    memory: Memory
    timing: Timing
    cursor: Cursor
    keys: tuple[Array, Array]
    # For observables that follow founders: their coordinates, their species, and how many there are.
    start: tuple[Array, Array, Array] | None


_Timed = tuple[Memory, Timing]


class PointProcess(Process):
    """A `PointModel` with its start. `distances` is the default range and number of bins of pair statistics."""

    stops: Any
    species: tuple[str, ...] = eqx.field(static=True)
    options: Options = eqx.field(static=True)
    distances: tuple[float, int] = eqx.field(static=True)
    events: tuple[Event, ...]
    parts: tuple[Scatter, ...]
    store: Store
    thinning: Thinning
    outcomes: Outcomes

    @property
    def domain(self) -> Domain:
        return self.store.space.domain

    def init(self, key: Array) -> State:
        points, species, count = place(self.parts, substream(key, _START), self.domain)
        position = self.store.space.encode(points)
        labels = {"species": species, "founder": jnp.arange(len(points), dtype=U32)}
        memory, start = self.store.fill(position, labels, count), None
        if "founder" in self.store.labels:
            memory["travel"], start = jnp.zeros(points.shape), (self.store.space.decode(position), species, count)
        timing = Timing(jnp.zeros(()), jnp.uint64(0), jnp.uint64(0), jnp.zeros(()))
        keys = (substream(key, _TRIALS), substream(key, _OUTCOMES))
        return State(memory, timing, Cursor.first(jnp.uint64), keys, start)

    def advance(self, state: State, stop: Array) -> State:
        if not self.events:
            return state
        executor, generator = executor_named(self.options.executor), self.options.generator
        first, second = (Stream(key, generator) for key in state.keys)
        trials = _Trials(for_events(self, self.domain.ndim), first, second, stop)

        def run(now: tuple[Memory, Timing, Cursor]) -> tuple[Memory, Timing, Cursor]:
            memory, timing, cursor = now
            timing = executor.exactly(lambda: trials.timed(memory, timing.time, timing.tick), state.keys[0][0])
            (memory, timing), clock = flow(executor, trials, (memory, timing), Clock(None, cursor))
            return memory, timing, clock.cursor

        return State(*executor.whole(run, (state.memory, state.timing, state.cursor)), state.keys, state.start)

    def memory(self) -> int:
        return 3 * self.store.nbytes + 96 * sum(part.slots for part in self.parts)

    def overflowed(self, state: State) -> Array:
        return state.memory["full"]

    def grown(self) -> "PointProcess":
        old = self.store
        store = dataclasses.replace(old, capacity=4 * old.capacity, depth=min(4 * old.depth, 4 * old.capacity))
        if max(4 * store.capacity, store.cells * store.depth) > LARGEST_ARRAY or 4 * store.nbytes > host_memory():
            crowded = f", or {old.depth:,} in one spot," if old.cells else ""
            raise RunError(
                f"The population passed {old.capacity - 1:,} agents{crowded} and cannot grow further in this memory. "
                "Stop at an earlier time, or limit its growth with competition."
            )
        return dataclasses.replace(self, store=store)

    def retuned(self, model: Any, options: Options) -> "PointProcess":
        return self._with_events(jax.tree.map(np.asarray, model.events()))

    def resumed(self, state: State, stop: Array) -> State:
        # The next trial is known to come after the stop, so its wait is no longer a fair one.
        cursor = state.cursor._replace(done=state.cursor.done + 1)
        return state._replace(timing=state.timing._replace(time=stop, tick=cursor.spent), cursor=cursor)

    @classmethod
    def sharing(cls, stages: Sequence["PointProcess"]) -> list["PointProcess"]:
        """All take the finest cells, the largest buffers and the longest tables."""
        finest = max(stages, key=lambda stage: stage.store.shape.prod())
        store = dataclasses.replace(finest.store, capacity=max(stage.store.capacity for stage in stages))
        shared = dataclasses.replace(finest, store=store)
        for stage in stages:
            shared = shared._with_events(stage.events)
        return [shared._with_events(stage.events) for stage in stages]

    def _with_events(self, events: tuple[Event, ...]) -> "PointProcess":
        kinds = len(self.species)
        setting = (events, kinds, self.domain, tuple(self.store.shape.tolist()))
        thinning = Thinning.of(*setting, len(self.thinning.keep) // kinds)
        outcomes = Outcomes.of(*setting, len(self.outcomes.offsets))
        return dataclasses.replace(self, events=events, thinning=thinning, outcomes=outcomes)

    def adapt(self, observable: Observable) -> Observable:
        return adapted(observable, self.domain, *self.distances)

    def agents(self, state: State) -> Agents:
        slots = self.store.capacity
        species = state.memory["species"].astype(jnp.int32) if len(self.species) > 1 else jnp.zeros(slots, jnp.int32)
        alive = jnp.arange(slots, dtype=U32) < state.memory["agents"]
        position = self.store.space.decode(self.store.positions(state.memory))
        return Agents(jnp.where(alive[:, None], position, self.domain.lower[None]), species * alive, alive)

    def population(self, state: State) -> Array:
        return super().population(state) if len(self.species) > 1 else state.memory["agents"][None].astype(np.int64)

    def founders(self, state: State) -> Founders:
        assert state.start is not None
        origin, species, count = state.start
        living = jnp.where(self.agents(state).alive, state.memory["founder"], len(origin))
        alive = jnp.zeros(len(origin), bool).at[jnp.minimum(living, len(origin))].set(True, mode="drop")
        return Founders(
            origin, state.memory["travel"], species.astype(jnp.int32), jnp.arange(len(origin)) < count, alive
        )


@dataclasses.dataclass
class _Trials(Attempts[_Timed, Trial], Epochs[_Timed, None, Trial]):
    """One list of trials serves a whole realisation. A tick's length changes with their rate, at each proposal."""

    process: PointProcess
    trials: Stream
    outcomes: Stream
    stop: Array

    def __post_init__(self) -> None:
        self.block, self.window = 256, 16

    def timed(self, memory: Memory, time: Array, tick: Array) -> Timing:
        rate = self.process.thinning.rate(memory)
        total = rate * memory["agents"].astype(jnp.float64)
        left = jnp.minimum((self.stop - time) * total * (1 / TICK), float(_EPOCH)).astype(jnp.int64)
        going = (total > 0) & ~memory["full"] & (left >= 0)
        return Timing(time, tick, jnp.where(going, tick + left.astype(jnp.uint64), 0), rate)

    def draw(self, index: Array) -> Trial:
        return Trial.drawn(self.trials, index)

    def cost(self, state: _Timed, draw: Trial) -> Array:
        return draw.ticks.astype(jnp.uint64)

    def limit(self, state: _Timed) -> Array:
        return state[1].limit

    def _proposal(self, state: _Timed, draw: Trial) -> tuple[Array, Array]:
        return self.process.thinning.proposal(self.process.events, self.process.store, state[0], state[1].rate, draw)

    def may_act(self, state: _Timed, draw: Trial) -> Array:
        return self._proposal(state, draw)[1] < len(self.process.events)

    def event(self, state: _Timed, draw: Trial, spent: Array) -> tuple[_Timed, Array]:
        (memory, timing), events, store = state, self.process.events, self.process.store
        agent, chosen = self._proposal(state, draw)

        def proposed() -> tuple[_Timed, Array]:
            total, ends = timing.rate * memory["agents"].astype(jnp.float64), spent >= _EPOCH
            time = timing.time + (spent - timing.tick).astype(jnp.int64) * TICK / total
            after = self.process.outcomes.resolve(events, store, memory, agent, chosen, self.outcomes, draw.number + 1)
            return (after, self.timed(after, time, jnp.where(ends, 0, spent))), ends

        return lax.cond(chosen < len(events), proposed, lambda: (state, jnp.asarray(False)))

    def attempts(self, state: _Timed, clock: Clock[None]) -> tuple["_Trials", Array]:
        return self, jnp.asarray(True)

    def following(self, state: _Timed, clock: Clock[None]) -> Clock[None]:
        return Clock(None, clock.cursor.rewound()._replace(done=clock.cursor.done))

    def can_go_on(self, state: _Timed) -> Array:
        return state[1].limit > 0
