"""Attempts to place, move or bear a hard disc, for the shared executors.

Cells are at least two of the largest diameters wide, so a disc can only meet those in the 2^d cells around its nearest
corner.

An *attempt* has a `draw`, which is all that is random about it and needs no state, and an `event`, which returns the
new state and whether the run halts. Time is counted in *ticks*, `ONE` = 2³⁰ to an *epoch*, and an attempt's `cost` is
its wait. The state is a `Memory`: the arrays of a `Store`, which lists the discs and files them by the cells of a grid.
A `Position` has a 32-bit whole number for each axis, in steps of `space.unit`.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.types import Values
from ...ensemble.attempts import Attempts, Memory, window_for
from ...ensemble.odds import ONE
from ...ensemble.streams import U32, Stream, pick
from ...ensemble.waits import exponential_wait
from ...space.boxes.cells import Store
from ...space.boxes.directions import any_direction
from ...space.boxes.positions import Position, Vector, dot
from ...space.boxes.starts import Scatter
from ..outcomes import travelled
from ..walkers.steps import Jump

# Up to this capacity a store stays in a CPU's cache.
_CACHED = 2**14
# An attempt has so many counters of its stream: one for its pick, and the rest for pairs of uniform variates.
_COUNTERS = 5


def _own(values: Sequence[Values] | Values, species: Array) -> Values:
    """The value for a traced species, from one value for each, or one for all."""
    value = values[0]
    for k in range(1, len(values)):
        value = jnp.where(species == k, values[k], value)
    return value


class Packing(eqx.Module):
    """Discs in a store, with the `radii` of their species."""

    store: Store
    radii: Values

    @property
    def window(self) -> int:
        return window_for(self.store.capacity // 8)

    def fill(self, points: Array, species: Array) -> Memory:
        """The memory for discs at some rows of coordinates."""
        store, labels = self.store, {"species": species}
        memory = store.fill(store.space.encode(points), labels, U32(len(points))) if len(points) else store.empty()
        # Discs need no record of the fullest cell, which would cost time in every move.
        return {name: values for name, values in memory.items() if name not in ("at_least", "fullest")}

    def blocked(self, memory: Memory, there: Position, species: Array, ignored: Array) -> Array:
        """Whether a disc of this species, centred `there`, would overlap any disc but that with the index `ignored`."""
        # `corner` gives those 2^d cells, and `_own` picks a species' entry. A disc's `rank` is its number in its cell.
        store, cells, radius = self.store, self.store.corner(there), _own(self.radii, species)
        closest = [(radius + other) ** 2 for other in self.radii]
        counts = [memory["count"][cell] for cell in cells]
        ends = list(itertools.accumulate(counts))

        # One loop over the members of all the cells has one hard branch, where a loop for each would have 2^d.
        def one_neighbour(k: Array, hit: Array) -> Array:
            cell, rank = cells[0], k  # The k-th disc of them all lies in the last cell that begins at or before k.
            for following, end in zip(cells[1:], ends, strict=False):
                cell, rank = jnp.where(k >= end, following, cell), jnp.where(k >= end, k - end, rank)
            other = store.member(memory, cell, rank)
            gap = store.space.gap(there, store.position(memory, other))
            overlaps = dot(gap, gap) < _own(closest, store.label(memory, "species", other))
            return hit | (overlaps & (other != ignored))

        return lax.fori_loop(U32(0), ends[-1], one_neighbour, jnp.asarray(False))


@dataclass
class Insertions(Attempts[Memory, Position]):
    """Random sequential addition: positions are drawn from a part of the start until there are `target` discs."""

    packing: Packing
    part: Scatter
    stream: Stream
    target: Array
    budget: Array

    def __post_init__(self) -> None:
        self.window = 4

    def draw(self, index: Array) -> Position:
        space = self.packing.store.space
        points = self.part.points(self.stream.uniforms(index[None], 0, 2), space.domain)
        return tuple(x[0] for x in space.encode(points))

    def may_act(self, state: Memory, draw: Position) -> Array:
        # No disc has the index `agents`, so none is ignored.
        return ~self.packing.blocked(state, draw, U32(self.part.species), state["agents"])

    def event(self, state: Memory, draw: Position, spent: Array) -> tuple[Memory, Array]:
        store, labels = self.packing.store, {"species": U32(self.part.species)}
        after = lax.cond(self.may_act(state, draw), lambda: store.added(state, draw, labels), lambda: state)
        return after, after["full"] | (after["agents"] >= self.target)


class Motion(eqx.Module):
    """What discs try. All make attempts at the rate of the busiest species.

    Attributes:
        jumps: One for each species, or one for all.
        births: For each species, the share of its attempts that are births.
        active: For each species, the share that are births or jumps. None stands for all of them.
        wait: The mean number of ticks between the attempts of one disc. An epoch has 2³⁰ ticks.
    """

    jumps: tuple[Jump, ...]
    births: Values | None
    active: Values | None
    wait: Values


class Attempt(NamedTuple):
    """An attempt's draws: the words that `pick` a disc, and the `wait` in ticks if there were only one.

    The others say what a disc of each species would do, or one of any: its step, whether that is a birth, and whether
    it acts at all.
    """

    pick: tuple[Array, Array]
    wait: Array
    steps: tuple[Vector, ...]
    births: tuple[Array, ...] | None
    acts: tuple[Array, ...] | None


class Proposal(NamedTuple):
    """The disc that tries, and where it is. It or its daughter would be `there`, a `step` away."""

    agent: Array
    species: Array
    here: Position
    step: Vector
    there: Position


@dataclass
class Moves(Attempts[Memory, Attempt]):
    """The attempts of one epoch."""

    packing: Packing
    motion: Motion
    stream: Stream
    epoch: Array
    budget: Array

    def __post_init__(self) -> None:
        self.window = self.packing.window

    def draw(self, index: Array) -> Attempt:
        """The draws of an attempt, before it is known which disc, and so which species, makes it."""
        motion, space = self.motion, self.packing.store.space
        # The variates are the wait, those of a jump, and last one that chooses what to try, if there is a choice.
        chooses = motion.births is not None or motion.active is not None
        pairs = (max(jump.variates for jump in motion.jumps) + chooses) // 2 + 1
        # Each counter of the stream gives a pair of uniform variates. An epoch's first counter is left for the pick.
        wait, *draws = self.stream.uniforms(index, _COUNTERS * self.epoch + 1, pairs)
        steps = [jump.draw(draws) for jump in motion.jumps]
        births, acts = (
            None if shares is None else tuple(draws[-1] < share for share in shares)
            for shares in (motion.births, motion.active)
        )
        if births is not None:
            # A daughter lies just far enough away that rounding cannot make her overlap her parent.
            distances, direction = 2 * self.packing.radii + 2 * max(space.unit), any_direction(draws, space.domain.ndim)
            steps = [
                tuple(jnp.where(birth, distance * e, part) for e, part in zip(direction, step, strict=True))
                for birth, distance, step in zip(births, distances, itertools.cycle(steps), strict=False)
            ]
        words = self.stream.words(index, _COUNTERS * self.epoch)
        return Attempt(words, exponential_wait(wait) * motion.wait, tuple(steps), births, acts)

    def cost(self, state: Memory, draw: Attempt) -> Array:
        """The wait among all discs, rounded to whole ticks. Any that is longer than an epoch ends it alike."""
        ticks = draw.wait / state["agents"].astype(jnp.float64) + 0.5
        return jnp.minimum(ticks, np.float64(ONE + 1)).astype(jnp.int32).astype(U32)

    def _proposal(self, state: Memory, draw: Attempt) -> Proposal:
        store, agent = self.packing.store, pick(*draw.pick, state["agents"])[0]
        here, species = store.position(state, agent), store.label(state, "species", agent)
        step = tuple(jnp.asarray(_own(along, species)) for along in zip(*draw.steps, strict=True))
        return Proposal(agent, species, here, step, store.space.moved(here, step))

    def event(self, state: Memory, draw: Attempt, spent: Array) -> tuple[Memory, Array]:
        """A disc moves or has a daughter, unless its species is idle this time, or the place is taken."""
        store, (agent, species, here, step, there) = self.packing.store, self._proposal(state, draw)
        birth = None if draw.births is None else _own(draw.births, species)

        def move() -> Memory:
            # `travelled` adds the step to the disc's total displacement, if discs are tracked.
            return travelled(store.moved(state, agent, there), agent, store.space.displacement(here, there, step))

        def succeed() -> Memory:
            if birth is None:
                return move()
            return lax.cond(birth, lambda: store.added(state, there, {"species": species}), move)

        def attempt() -> Memory:
            # A disc is no obstacle to its own move, but is one to its daughter. No disc has the index `agents`.
            ignored = agent if birth is None else jnp.where(birth, state["agents"], agent)
            return lax.cond(self.packing.blocked(state, there, species, ignored), lambda: state, succeed)

        after = attempt() if draw.acts is None else lax.cond(_own(draw.acts, species), attempt, lambda: state)
        return after, after["full"]  # The run halts if the store has overflowed.

    def foresee(self, state: Memory, draw: Attempt) -> Iterator[tuple[Array, Array] | None]:
        """The (array, index) pairs that an attempt will read, so that a CPU can fetch them into its cache beforehand.

        They come in three stages, parted by None, of which each needs the last: the disc, the cells at its target, and
        the first members of those cells.
        """
        store = self.packing.store
        if store.capacity <= _CACHED:
            return
        proposal = self._proposal(state, draw)
        agent, there = proposal.agent, proposal.there
        # `position` has `stride` entries for each disc. `member` has the disc at each `place`, which is its rank in a
        # cell × `store.cells` + the cell.
        yield from ((state["position"], agent * store.stride), (state["place"], agent))
        yield from ((state[name], agent) for name in store.labels)
        if "travel" in state:
            yield state["travel"].ravel(), agent * len(there)
        yield None
        cells = store.corner(there)
        yield from ((state[name], cell) for cell in cells for name in ("count", "member"))
        yield None
        for cell in cells:
            count = state["count"][cell]
            yield state["position"], jnp.where(count > 0, store.member(state, cell, U32(0)), agent) * store.stride
            yield state["member"], jnp.where(count > 1, cell + store.cells, cell)
