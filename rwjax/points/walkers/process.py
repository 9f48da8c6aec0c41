"""One realisation of independent walkers. They cannot conflict, so many move at once: all, or a block on a CPU.

Time is counted in mean waits. A position along an axis is a 64-bit whole number. Its lower half is as in `Space`: a
periodic axis spans all 2³² values, and a walled one spans half of them, with the rest as its mirror image. The upper
half counts the turns round a periodic axis. A `Position` or a `Vector` has an array over the walkers for each axis,
and `space.unit` is the length between consecutive positions. A *stop* is a saved time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.domain import Domain
from ...core.errors import InputError
from ...core.layout import AGENT
from ...core.memory import require_memory
from ...core.types import StateT, Values
from ...ensemble.options import Options
from ...ensemble.process import DEFAULT_BINS, Agents, Founders, Observable, Process, StopT
from ...ensemble.streams import U32, Stream, joined, substream, unit
from ...ensemble.waits import exponential_wait
from ...native.loops import while_any
from ...space.boxes.directions import any_direction
from ...space.boxes.observables import adapted
from ...space.boxes.positions import Position, Space, Vector
from ...space.boxes.starts import Scatter, place, scatters
from ...starts import StartLike
from .steps import Jump, Turn

# Each jump owns so many counters of a 32-bit stream. The mean number of jumps leaves half of them to spare.
_COUNTERS = 4
MOST_JUMPS = 2**31 // _COUNTERS
# The random streams of a realisation.
_START, _HEADINGS, _JUMPS = range(3)
# The memory for each walker, with its draws and a loop's copies of it.
_BYTES_EACH = 300
# XLA splits a longer loop among threads, and then does not vectorise it.
_BLOCK = 128


def check_duration(jumps: float) -> None:
    if jumps > MOST_JUMPS:
        raise InputError(
            f"Each agent would make {jumps:.3g} jumps, and the most is {MOST_JUMPS:.3g}. Lower the rate or the times."
        )


def _moved(space: Space, at: Position, step: Sequence[Values]) -> tuple[Position, tuple[Array | bool, ...]]:
    """The position after a step, and along each axis whether it ended mirrored."""
    after, mirrored = [], []
    for x, length, finest, periodic in zip(at, step, space.unit, space.domain.periodic, strict=True):
        x = x + jnp.floor(length * (1 / finest) + 0.5).astype(jnp.int64)
        low = x.astype(U32)  # Its mirror image is ~low, and the lesser of the two lies between the walls.
        after.append(x if periodic else jnp.minimum(low, ~low).astype(jnp.int64))
        mirrored.append(False if periodic else ~low < low)
    return tuple(after), tuple(mirrored)


def _run(space: Space, at: Position, heading: Vector, step: Sequence[Values]) -> tuple[Position, Vector]:
    """The position and the heading after a straight run, which bounces off walls."""
    at, mirrored = _moved(space, at, step)
    return at, tuple(jnp.where(flip, -part, part) for flip, part in zip(mirrored, heading, strict=True))


class Walkers(NamedTuple):
    """Each walker's position and heading just before its next event, the time of that, and its events so far."""

    at: Position
    heading: Vector
    due: Array
    events: Array


class Hops(eqx.Module):
    """Position jumps, after exponential or `regular` waits."""

    law: Jump
    regular: bool = eqx.field(static=True)

    def headings(self, key: Array, index: Array) -> Vector:
        return ()

    def event(self, space: Space, walkers: Walkers, draws: Sequence[Array], acts: Array) -> Walkers:
        """The walkers after their next jump. `acts` is 1 for each that makes it now, and 0 for the others."""
        # The event at time 0 only draws the first wait.
        step = [part * (acts * jnp.minimum(walkers.events, 1)) for part in self.law.draw(draws[1:])]
        wait = 1.0 if self.regular else exponential_wait(draws[0])
        at, _ = _moved(space, walkers.at, step)
        return Walkers(at, (), walkers.due + wait * acts, walkers.events + acts)


class Runs(eqx.Module):
    """Straight runs of a mean `length`, with a turn before each."""

    law: Turn
    length: Values

    def headings(self, key: Array, index: Array) -> Vector:
        return any_direction(Stream(key).uniforms(index, 0), self.law.ndim)

    def event(self, space: Space, walkers: Walkers, draws: Sequence[Array], acts: Array) -> Walkers:
        """The walkers at the end of their next run. `acts` is 1 for each that turns now, and 0 for the others."""
        heading, wait = self.law.draw(walkers.heading, draws[1:]), exponential_wait(draws[0])
        heading = tuple(new * acts + old * (1 - acts) for new, old in zip(heading, walkers.heading, strict=True))
        at, heading = _run(space, walkers.at, heading, [self.length * wait * acts * part for part in heading])
        return Walkers(at, heading, walkers.due + wait * acts, walkers.events + acts)


class State(NamedTuple):
    """The walkers at the time `now`, with where each began, and whether its slot is `present` in the start."""

    walkers: Walkers
    now: Values
    key: Array
    origin: Position
    present: Array
    length: Array | None  # that of the mean run, at which the walkers' next positions were found

    def taken(self, space: Space, length: Array | float) -> Walkers:
        """The walkers where the rest of their runs would take them if the mean run had this length.

        A walker is stored at the end of its run. So a length of 0 gives where it is now.
        """
        walkers = self.walkers
        if self.length is None:
            return walkers
        further = jnp.where(walkers.events > 0, (length - self.length) * (walkers.due - self.now), 0)
        at, heading = _run(space, walkers.at, walkers.heading, [further * part for part in walkers.heading])
        return walkers._replace(at=at, heading=heading)


class BoxProcess(Process[StateT, StopT]):
    """A process in a box, with the lattice-free pair statistics."""

    species: tuple[str, ...] = eqx.field(static=True, default=(AGENT,), kw_only=True)

    @property
    def pair_distance(self) -> float:
        """The default range of pair statistics."""
        return float(self.domain.size.min()) / 4

    def adapt(self, observable: Observable) -> Observable:
        return adapted(observable, self.domain, self.pair_distance, DEFAULT_BINS)

    def listed(self, space: Space, position: Position, alive: Array) -> Agents:
        rows = jnp.where(alive[:, None], space.decode(position), self.domain.lower[None])
        return Agents(rows, jnp.zeros(len(alive), jnp.int32), alive)


class _Round(NamedTuple):
    """The random `words` for the walkers' next events. Those that are due by `until` take place."""

    walkers: Walkers
    words: Array
    until: Values


class WalkerProcess(BoxProcess[State, Values]):
    """Walkers with their start, each of whose `parts` scatters up to `slots` of them, and `expected` on average."""

    stops: Values
    space: Space = eqx.field(static=True)
    motion: Hops | Runs
    parts: tuple[Scatter, ...]
    options: Options = eqx.field(static=True)

    @classmethod
    def of(
        cls, domain: Domain, motion: Hops | Runs, start: StartLike, stops: np.ndarray, options: Options
    ) -> "WalkerProcess":
        check_duration(stops[-1])
        process = cls(stops, Space(domain), motion, scatters(start, (AGENT,), domain), options)
        expected = sum(float(part.expected) for part in process.parts)
        require_memory(process.memory(), f"A start of {expected:,.0f} agents", "Lower its density or its count.")
        return process

    @property
    def domain(self) -> Domain:
        return self.space.domain

    @property
    def _length(self) -> Array | None:
        return jnp.asarray(self.motion.length) if isinstance(self.motion, Runs) else None

    def init(self, key: Array) -> State:
        points, _, count = place(self.parts, substream(key, _START), self.domain)
        # Whole blocks, filled up with walkers that are never due.
        points = jnp.pad(points, [(0, -len(points) % min(len(points), _BLOCK)), (0, 0)])
        index = jnp.arange(len(points), dtype=U32)
        at = tuple(x.astype(jnp.int64) for x in self.space.encode(points))
        heading = self.motion.headings(substream(key, _HEADINGS), index)
        due = jnp.where(index < count, jnp.zeros(len(index)), jnp.inf)
        walkers = Walkers(at, heading, due, jnp.zeros_like(index))
        return State(walkers, jnp.zeros(()), substream(key, _JUMPS), at, index < count, self._length)

    def advance(self, state: State, stop: Values) -> State:
        everyone = (state.walkers, jnp.arange(len(state.present), dtype=U32))
        block = min(len(state.present), _BLOCK) if self.options.executor == "sequential" else len(state.present)
        blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, block), everyone)

        def advanced(some: tuple[Walkers, Array]) -> Walkers:
            walkers, index = some
            return self._until(walkers, index, state.key, stop)

        walkers = lax.map(advanced, blocks)
        return state._replace(walkers=jax.tree.map(jnp.ravel, walkers), now=jnp.asarray(stop, jnp.float64))

    def _until(self, walkers: Walkers, index: Array, key: Array, stop: Values) -> Walkers:
        """The walkers with these indices, once none has an event that is due by the stop.

        A walker's random words depend only on the `key`, its index and its count of events, so stopping changes none.
        """
        # A law's `variates` are the uniform numbers that one jump or turn needs. Threefry is a generator of them.
        pairs = self.motion.law.variates // 2 + 1  # Of variates: those of the law, and one for the wait.

        # Each round draws for the next, since XLA would repeat Threefry for every array that depends on it.
        def one_event_each(last: _Round) -> _Round:
            walkers, words, until = last
            # Each 64-bit word gives two uniform variates.
            draws = [unit(half.astype(U32)) for row in words for half in (row >> 32, row)]
            # A factor of 0 or 1 vectorises, where a choice would become a branch.
            walkers = self.motion.event(self.space, walkers, draws, (walkers.due <= until).astype(U32))
            counters = _COUNTERS * walkers.events[None] + jnp.arange(pairs, dtype=U32)[:, None]
            return _Round(walkers, joined(*Stream(key, self.options.generator).words(index[None], counters)), stop)

        # In the first round nothing is due, so it only draws.
        first = _Round(walkers, jnp.zeros((pairs, len(index)), jnp.uint64), -jnp.ones_like(stop))
        # `while_any` is a compiled loop that goes on while its test holds in any realisation of a batch.
        return while_any(one_event_each, lambda last: (last.walkers.due <= stop).any(), first).walkers

    def resumed(self, state: State, stop: Values) -> State:
        """The state at a stop where a schedule changes the parameters, ready to go on with this process's."""
        # What is left of a wait is a fair one, in mean waits at any rate.
        walkers = state.taken(self.space, 0.0 if self._length is None else self._length)
        walkers = walkers._replace(due=walkers.due - state.now + stop)
        return state._replace(walkers=walkers, now=stop, length=self._length)

    def memory(self) -> int:
        return _BYTES_EACH * (1 + sum(part.slots for part in self.parts))

    def agents(self, state: State) -> Agents:
        at = state.taken(self.space, 0.0).at
        return self.listed(self.space, tuple(x.astype(U32) for x in at), state.present)

    def founders(self, state: State) -> Founders:
        along = zip(state.taken(self.space, 0.0).at, state.origin, strict=True)
        travel = jnp.stack([x - origin for x, origin in along], axis=1) * np.array([self.space.unit])
        species = jnp.zeros(len(travel), jnp.int32)
        return Founders(self.space.decode(state.origin), travel, species, state.present, state.present)
