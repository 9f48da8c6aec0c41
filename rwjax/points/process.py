"""One realisation of a `PointModel`: its start, its trials and its clock.

Trials come at a rate that bounds that of all events, and most propose none. Time is counted in *ticks*: a trial waits a
random number of them, and their length follows the rate of trials. So the waits can be drawn before the state is known.

The `store` lays out a realisation's arrays, its `memory`. `thinning` finds the event that a trial proposes, and
`outcomes` carries it out. A `Cursor` counts the trials `done` and the ticks `spent`, and a `Timing` turns ticks into
time. A *founder* is an agent of the start.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.domain import Domain
from ..core.errors import RunError
from ..core.types import Values
from ..ensemble.attempts import Attempts, Cursor, Memory
from ..ensemble.clocks import Clock, Epochs, flow
from ..ensemble.executors import executor_named
from ..ensemble.options import Options
from ..ensemble.process import Agents, Founders, Model, Observable, Process
from ..ensemble.streams import U32, Stream, substream
from ..ensemble.waits import MOST_TICKS, Timing
from ..space.boxes.cells import Store
from ..space.boxes.kernels import for_events
from ..space.boxes.observables import PairBins, adapted
from ..space.boxes.starts import Placed, Scatter, place
from .mechanisms import Event
from .outcomes import Outcomes
from .rules import PointRules
from .thinning import Thinning, Trial

# The random streams of a realisation.
_START, _TRIALS, _OUTCOMES = range(3)
# A buffer that has overflowed grows by this factor.
_GROWTH = 4
# A run holds about so many copies of the store, and needs so many bytes to place each agent of the start.
STORE_COPIES, BYTES_TO_PLACE = 3, 96


class State(NamedTuple):
    memory: Memory
    timing: Timing
    cursor: Cursor
    trials_key: Array
    outcomes_key: Array
    start: Placed | None  # for observables that follow founders


class _Timed(NamedTuple):
    """What an event changes."""

    memory: Memory
    timing: Timing
    limit: Array  # the tick of the stop
    rate: Array  # of trials, for each agent


class PointProcess(Process[State, Values]):
    """A `PointModel` with its start."""

    stops: Values
    species: tuple[str, ...] = eqx.field(static=True)
    options: Options = eqx.field(static=True)
    distances: PairBins = eqx.field(static=True)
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
            memory["travel"], start = jnp.zeros(points.shape), Placed(self.store.space.decode(position), species, count)
        keys = (substream(key, _TRIALS), substream(key, _OUTCOMES))
        return State(memory, Timing.at_rest(), Cursor.first(jnp.uint64), *keys, start)

    def advance(self, state: State, stop: Values) -> State:
        if not self.events:
            return state
        executor, generator = executor_named(self.options.executor), self.options.generator
        first, second = (Stream(key, generator) for key in (state.trials_key, state.outcomes_key))
        trials = _Trials(for_events(self, self.domain.ndim), first, second, stop)

        def run(now: tuple[Memory, Timing, Cursor]) -> tuple[Memory, Timing, Cursor]:
            memory, last, cursor = now
            pace = executor.exactly(lambda: trials.paced(memory, last.time, last.tick), state.trials_key[0])
            timed, clock = flow(executor, trials, _Timed(memory, *pace), Clock(None, cursor))
            return timed.memory, timed.timing, clock.cursor

        memory, timing, cursor = executor.whole(run, (state.memory, state.timing, state.cursor))
        return state._replace(memory=memory, timing=timing, cursor=cursor)

    def memory(self) -> int:
        return STORE_COPIES * self.store.nbytes + BYTES_TO_PLACE * sum(part.slots for part in self.parts)

    def overflowed(self, state: State) -> Array:
        return state.memory["full"]

    def grown(self) -> "PointProcess":
        old = self.store
        store = dataclasses.replace(old, capacity=_GROWTH * old.capacity, depth=_GROWTH * min(old.depth, old.capacity))
        if not store.fits():
            crowded = f", or {old.depth:,} in one spot," if old.cells else ""
            raise RunError(
                f"The population exploded: it passed {old.capacity - 1:,} agents{crowded} and cannot grow further in "
                "this memory. Stop at an earlier time, or limit its growth with competition."
            )
        return dataclasses.replace(self, store=store)

    def retuned(self, model: Model, options: Options) -> "PointProcess":
        assert isinstance(model, PointRules)
        return self._with_events(jax.tree.map(np.asarray, model.events()))

    def resumed(self, state: State, stop: Values) -> State:
        # The next trial is known to come after the stop, so its wait is no longer a fair one.
        cursor = state.cursor._replace(done=state.cursor.done + 1)
        return state._replace(timing=state.timing._replace(time=stop, tick=cursor.spent), cursor=cursor)

    @classmethod
    def sharing(cls, stages: Sequence["PointProcess"]) -> list["PointProcess"]:
        """The stages of a schedule, which all take the finest cells, the largest buffers and the longest tables."""
        finest = max(stages, key=lambda stage: stage.store.shape.prod())
        store = dataclasses.replace(finest.store, capacity=max(stage.store.capacity for stage in stages))
        shared = dataclasses.replace(finest, store=store)
        for stage in stages:  # Tables never get shorter, so this leaves the longest.
            shared = shared._with_events(stage.events)
        return [shared._with_events(stage.events) for stage in stages]

    def _with_events(self, events: tuple[Event, ...]) -> "PointProcess":
        """The process with other events, on the same cells and with tables that are at least as long."""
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
        alive = self.store.listed.alive(state.memory, slots)
        position = self.store.space.decode(self.store.positions(state.memory))
        return Agents(jnp.where(alive[:, None], position, self.domain.lower[None]), species * alive, alive)

    def population(self, state: State) -> Array:
        return super().population(state) if len(self.species) > 1 else state.memory["agents"][None].astype(np.int64)

    def founders(self, state: State) -> Founders:
        assert state.start is not None
        origin, species, count = state.start
        # Empty slots and agents that were born later point past the last founder, and are dropped.
        living = jnp.where(self.agents(state).alive, state.memory["founder"], len(origin))
        alive = jnp.zeros(len(origin), bool).at[jnp.minimum(living, len(origin))].set(True, mode="drop")
        present = jnp.arange(len(origin)) < count
        return Founders(origin, state.memory["travel"], species.astype(jnp.int32), present, alive)


@dataclasses.dataclass
class _Trials(Attempts[_Timed, Trial], Epochs[_Timed, None, Trial]):
    """One list of trials serves a whole realisation. A tick's length changes with their rate, at each proposal."""

    process: PointProcess
    trials: Stream
    outcomes: Stream
    stop: Values

    def __post_init__(self) -> None:
        self.block, self.window = 256, 16

    def paced(self, memory: Memory, time: Values, tick: Array) -> tuple[Timing, Array, Array]:
        """The `timing`, the `limit` and the `rate` that hold from a time and its tick on."""
        rate = self.process.thinning.rate(memory)
        timing = Timing(time, tick, rate * memory["agents"].astype(jnp.float64))
        return timing, jnp.where(memory["full"], 0, timing.tick_at(self.stop)), rate

    def draw(self, index: Array) -> Trial:
        return Trial.drawn(self.trials, index)

    def cost(self, state: _Timed, draw: Trial) -> Array:
        return draw.ticks.astype(jnp.uint64)

    def limit(self, state: _Timed) -> Array:
        return state.limit

    def _proposal(self, state: _Timed, draw: Trial) -> tuple[Array, Array]:
        process = self.process
        return process.thinning.proposal(process.events, process.store, state.memory, state.rate, draw)

    def may_act(self, state: _Timed, draw: Trial) -> Array:
        _, chosen = self._proposal(state, draw)
        return chosen < len(self.process.events)

    def event(self, state: _Timed, draw: Trial, spent: Array) -> tuple[_Timed, Array]:
        memory, events, store = state.memory, self.process.events, self.process.store
        agent, chosen = self._proposal(state, draw)

        def proposed() -> tuple[_Timed, Array]:
            # An event this late begins a new epoch, whose ticks are counted from 0.
            time, ends = state.timing.time_at(spent), spent >= MOST_TICKS
            after = self.process.outcomes.resolve(events, store, memory, agent, chosen, self.outcomes, draw.number + 1)
            return _Timed(after, *self.paced(after, time, jnp.where(ends, 0, spent))), ends

        return lax.cond(chosen < len(events), proposed, lambda: (state, jnp.asarray(False)))

    def attempts(self, state: _Timed, clock: Clock[None]) -> tuple["_Trials", Array]:
        return self, jnp.asarray(True)

    def following(self, state: _Timed, clock: Clock[None]) -> Clock[None]:
        return Clock(None, clock.cursor.rewound()._replace(done=clock.cursor.done))

    def can_go_on(self, state: _Timed) -> Array:
        return state.limit > 0
