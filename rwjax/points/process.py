"""One realisation of a `PointModel`, by two executors that use the same draws and give the same result."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.domain import Domain
from ..core.errors import RunError
from ..core.memory import host_memory
from ..ensemble.executors import Memory, Writes, commit
from ..ensemble.native import get, natively
from ..ensemble.observable import Observable
from ..ensemble.process import Agents, Founders, Options, Process
from ..ensemble.streams import U32, substream
from .cells import Census, Store
from .mechanisms import Event
from .observables import adapted
from .outcomes import Outcomes, draw_luck, idle, more_luck
from .starts import Scatter, place
from .thinning import TICK, Draws, Pace, Thinning, draw, ticks

# Trials drawn at a time on a CPU, and decided at once by the masked executor.
_BLOCK, _WINDOW = 256, 16
# Indices into a store's arrays have 32 bits.
LARGEST_ARRAY = 2**29
_START, _TRIALS, _OUTCOMES = range(3)


class Clock(NamedTuple):
    """The time of the last proposal that was kept, the ticks waited since, and the trials used in all."""

    time: Array
    waited: Array
    trials: Array


class State(NamedTuple):
    memory: Memory
    census: Census
    clock: Clock
    keys: tuple[Array, Array]
    # For observables that follow founders: their coordinates, their species, and how many there are.
    start: Any


class Found(NamedTuple):
    """How a run of trials ended: with an event, at the stop, or with neither."""

    used: Array
    waited: Array
    agent: Array
    event: Array
    stopped: Array


@jax.custom_batching.custom_vmap
def _in_any_row(flag: Array) -> Array:
    """`flag`, or under `vmap` whether any row has it. A loop on this need not select among whole buffers."""
    return flag


_in_any_row.def_vmap(lambda size, batched, flag: (_in_any_row(flag.any()), False))


class PointProcess(Process):
    """A `PointModel` with its start. `distances` is the default range and number of bins of pair statistics."""

    stops: Any
    species: tuple[str, ...] = eqx.field(static=True)
    executor: str = eqx.field(static=True)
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
        memory, census = self.store.fill(position, labels, count)
        start = None
        if "founder" in self.store.labels:
            memory["travel"], start = jnp.zeros(points.size), (self.store.space.decode(position), species, count)
        clock = Clock(jnp.zeros(()), jnp.zeros((), jnp.int64), jnp.zeros((), jnp.uint64))
        return State(memory, census, clock, (substream(key, _TRIALS), substream(key, _OUTCOMES)), start)

    def advance(self, state: State, stop: Array) -> State:
        if not self.events:
            return state
        process = jax.tree.map(jnp.asarray, self)
        if self.executor == "sequential":
            memory, census, clock = natively(process._in_turn, state._replace(start=None), stop)
        else:
            memory, census, clock = process._in_windows(state, stop)
        return state._replace(memory=memory, census=census, clock=clock)

    def _budget(self, pace: Pace, clock: Clock, stop: Array) -> Array:
        """The ticks from the last event to the stop. It is negative if nothing more can happen."""
        going = (pace.total > 0) & ~pace.census.overflowed
        return jnp.where(going, jnp.minimum((stop - clock.time) * pace.total * (1 / TICK), 2.0**62), -1).astype(
            jnp.int64
        )

    def _after(
        self, found: Found, memory: Memory, pace: Pace, clock: Clock, key: Array
    ) -> tuple[Writes, Census, Clock]:
        trials, happened = clock.trials + found.used.astype(jnp.uint64), found.event < len(self.events)
        luck = draw_luck(self.events, self.domain.ndim, key, trials), more_luck(key, trials)
        arguments = (self.events, self.store, memory, pace.census, found.agent, found.event, *luck)
        time = jnp.where(happened, clock.time + found.waited * TICK / pace.total, clock.time)
        return *self.outcomes.resolve(*arguments), Clock(time, jnp.where(happened, 0, found.waited), trials)

    def _in_turn(self, state: State, stop: Array) -> tuple[Memory, Census, Clock]:
        """Scalar loops. Each event first writes the last one's edit, then runs trials that only read."""
        nothing = len(self.events)

        def one_block(carry: Any) -> Any:
            draws = draw(state.keys[0], carry[3].trials + jnp.arange(_BLOCK, dtype=jnp.uint64))

            def one_event(carry: Any) -> Any:
                memory, writes, census, clock, _, first = carry
                memory, pace = commit(memory, writes), self.thinning.pace(census)
                budget = self._budget(pace, clock, stop)

                def one_trial(carry: Any) -> Any:
                    mine = Draws(*(get(values, carry[0]) for values in draws))
                    agent, event = self.thinning.trial(self.events, self.store, memory, pace, mine)
                    return carry[0] + 1, carry[1] + ticks(mine), agent, event

                k, waited, agent, event = lax.while_loop(
                    lambda carry: (carry[0] < _BLOCK) & (carry[1] <= budget) & (carry[3] == nothing),
                    one_trial,
                    (first, clock.waited, U32(0), U32(nothing)),
                )
                # A trial beyond the stop is handed back, to be made again after it.
                stopped = waited > budget
                back = stopped & (k > first)
                waited -= jnp.where(back, ticks(Draws(*(get(values, k - 1) for values in draws))), 0)
                found = Found(k - first - back.astype(U32), waited, agent, jnp.where(stopped, nothing, event), stopped)
                return memory, *self._after(found, memory, pace, clock, state.keys[1]), stopped, k

            return lax.while_loop(lambda carry: (carry[5] < _BLOCK) & ~carry[4], one_event, (*carry, U32(0)))[:5]

        # The first edit to be written changes nothing.
        start = (state.memory, idle(self.store, state.memory, state.census), state.census, state.clock, np.False_)
        memory, writes, census, clock, _ = lax.while_loop(lambda carry: ~carry[4], one_block, start)
        return commit(memory, writes), census, clock

    def _in_windows(self, state: State, stop: Array) -> tuple[Memory, Census, Clock]:
        """Decide a window of trials against one state, and use them up to the first that proposes an event."""
        nothing, order = len(self.events), jnp.arange(_WINDOW, dtype=U32)

        def one_window(carry: Any) -> Any:
            memory, census, clock, _ = carry
            pace, draws = self.thinning.pace(census), draw(state.keys[0], clock.trials + order.astype(jnp.uint64))
            agents, events = jax.vmap(lambda d: self.thinning.trial(self.events, self.store, memory, pace, d))(draws)
            waited = clock.waited + jnp.cumsum(ticks(draws))
            fitting = (waited <= self._budget(pace, clock, stop)).sum(dtype=U32)
            first = jnp.where(events < nothing, order, _WINDOW).min()
            used, happened = jnp.minimum(first + 1, fitting), first < fitting
            last = jnp.maximum(used, 1) - 1
            waited, event = jnp.where(used > 0, waited[last], clock.waited), jnp.where(happened, events[last], nothing)
            found = Found(used, waited, agents[last], event, ~happened & (fitting < _WINDOW))
            writes, census, clock = self._after(found, memory, pace, clock, state.keys[1])
            return commit(memory, writes), census, clock, found.stopped

        start = (state.memory, state.census, state.clock, jnp.asarray(False))
        return lax.while_loop(lambda carry: _in_any_row(~carry[3]), one_window, start)[:3]

    def memory(self) -> int:
        return 3 * self.store.nbytes + 96 * sum(part.slots for part in self.parts)

    def overflowed(self, state: State) -> Array:
        return state.census.overflowed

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
        events, kinds = jax.tree.map(np.asarray, model.events()), len(self.species)
        setting = (events, kinds, self.domain, tuple(self.store.shape.tolist()))
        thinning = Thinning.of(*setting, len(self.thinning.keep) // kinds)
        outcomes = Outcomes.of(*setting, len(self.outcomes.offsets))
        return dataclasses.replace(self, events=events, thinning=thinning, outcomes=outcomes)

    def adapt(self, observable: Observable) -> Observable:
        return adapted(observable, self.domain, *self.distances)

    def agents(self, state: State) -> Agents:
        slots = self.store.capacity
        species = state.memory["species"].astype(jnp.int32) if len(self.species) > 1 else jnp.zeros(slots, jnp.int32)
        alive = jnp.arange(slots, dtype=U32) < state.census.agents
        position = self.store.space.decode(self.store.positions(state.memory))
        # What is left in unused slots depends on the executor.
        return Agents(jnp.where(alive[:, None], position, self.domain.lower[None]), species * alive, alive)

    def population(self, state: State) -> Array:
        return super().population(state) if len(self.species) > 1 else state.census.agents[None].astype(np.int64)

    def founders(self, state: State) -> Founders:
        origin, species, count = state.start
        living = jnp.where(self.agents(state).alive, state.memory["founder"], len(origin))
        alive = jnp.zeros(len(origin), bool).at[jnp.minimum(living, len(origin))].set(True, mode="drop")
        travel = state.memory["travel"].reshape(origin.shape)
        return Founders(origin, travel, species.astype(jnp.int32), jnp.arange(len(origin)) < count, alive)
