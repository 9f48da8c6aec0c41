"""Attempts to place, move or bear a hard disc, for the shared executors.

Cells are at least two diameters wide, so a disc can only meet those in the 2^d cells around its nearest corner.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...ensemble.attempts import Attempts, Memory, window_for
from ...ensemble.odds import ONE
from ...ensemble.streams import U32, Stream, pick
from ..cells import Store
from ..directions import any_direction
from ..outcomes import travelled
from ..space import Position, Vector, dot
from ..starts import Scatter
from ..walkers.process import exponential_wait
from ..walkers.steps import Jump

# Up to this capacity a store stays in a CPU's cache.
_CACHED = 2**14


class Packing(eqx.Module):
    """Discs of a `diameter` in a store."""

    store: Store
    diameter: Array | np.ndarray

    @property
    def window(self) -> int:
        return window_for(self.store.capacity // 8)

    def fill(self, points: Array) -> Memory:
        """The memory for discs at some rows of coordinates."""
        store = self.store
        memory = store.fill(store.space.encode(points), {}, U32(len(points))) if len(points) else store.empty()
        return {name: values for name, values in memory.items() if name not in ("at_least", "fullest")}

    def blocked(self, memory: Memory, there: Position, ignored: Array) -> Array:
        """Whether a disc there would overlap any but the one `ignored`."""
        store, cells = self.store, self.store.corner(there)
        counts = [memory["count"][cell] for cell in cells]
        ends = list(itertools.accumulate(counts))

        # One loop over the members of all the cells has one hard branch, where a loop for each would have 2^d.
        def one_neighbour(k: Array, hit: Array) -> Array:
            cell, rank = cells[0], k
            for following, end in zip(cells[1:], ends, strict=False):
                cell, rank = jnp.where(k >= end, following, cell), jnp.where(k >= end, k - end, rank)
            other = store.member(memory, cell, rank)
            gap = store.space.gap(there, store.position(memory, other))
            return hit | (dot(gap, gap) < self.diameter**2) & (other != ignored)

        return lax.fori_loop(U32(0), ends[-1], one_neighbour, jnp.asarray(False))


@dataclass
class Placings(Attempts[Memory, Position]):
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
        return ~self.packing.blocked(state, draw, state["agents"])

    def event(self, state: Memory, draw: Position, spent: Array) -> tuple[Memory, Array]:
        after = lax.cond(self.may_act(state, draw), lambda: self.packing.store.added(state, draw, {}), lambda: state)
        return after, after["full"] | (after["agents"] >= self.target)


class Motion(eqx.Module):
    """What discs try: a `jump` or, in a share `births` of their attempts, a birth.

    Time is cut into epochs of 2³⁰ ticks, and `wait` is the mean number of ticks between the attempts of one disc.
    """

    jump: Jump
    births: Array | np.ndarray | None
    wait: Array | np.ndarray


class Try(NamedTuple):
    pick: tuple[Array, Array]
    wait: Array
    step: Vector
    birth: Array | None


@dataclass
class Moves(Attempts[Memory, Try]):
    """The attempts of one epoch."""

    packing: Packing
    motion: Motion
    stream: Stream
    epoch: Array
    budget: Array

    def __post_init__(self) -> None:
        self.window = self.packing.window

    def draw(self, index: Array) -> Try:
        motion, space = self.motion, self.packing.store.space
        # An attempt takes at most five pairs.
        pairs = (motion.jump.variates + (motion.births is not None)) // 2 + 1
        wait, *draws = self.stream.uniforms(index, 5 * self.epoch + 1, pairs)
        step, birth = motion.jump.draw(draws), None
        if motion.births is not None:
            # A daughter lies just far enough away that rounding cannot make her overlap her parent.
            reach, side = self.packing.diameter + 2 * max(space.unit), any_direction(draws, len(step))
            birth = draws[-1] < motion.births
            step = tuple(jnp.where(birth, reach * e, part) for e, part in zip(side, step, strict=True))
        return Try(self.stream.words(index, 5 * self.epoch), exponential_wait(wait) * motion.wait, step, birth)

    def cost(self, state: Memory, draw: Try) -> Array:
        ticks = draw.wait / state["agents"].astype(jnp.float64) + 0.5
        return jnp.minimum(ticks, np.float64(ONE + 1)).astype(jnp.int32).astype(U32)

    def _aim(self, state: Memory, draw: Try) -> tuple[Array, Position, Position]:
        """The disc that tries, where it is, and where it or its daughter would be."""
        store, agent = self.packing.store, pick(*draw.pick, state["agents"])[0]
        here = store.position(state, agent)
        return agent, here, store.space.moved(here, draw.step)

    def event(self, state: Memory, draw: Try, spent: Array) -> tuple[Memory, Array]:
        store, (agent, here, there) = self.packing.store, self._aim(state, draw)

        def move() -> Memory:
            return travelled(store, store.moved(state, agent, there), agent, draw.step, store.space.gap(here, there))

        def succeed() -> Memory:
            return move() if draw.birth is None else lax.cond(draw.birth, lambda: store.added(state, there, {}), move)

        ignored = agent if draw.birth is None else jnp.where(draw.birth, state["agents"], agent)
        after = lax.cond(self.packing.blocked(state, there, ignored), lambda: state, succeed)
        return after, after["full"]

    def foresee(self, state: Memory, draw: Try) -> Iterator[tuple[Array, Array] | None]:
        store = self.packing.store
        if store.capacity <= _CACHED:
            return
        agent, _, there = self._aim(state, draw)
        yield from ((state["position"], agent * store.stride), (state["place"], agent))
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
