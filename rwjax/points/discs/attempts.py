"""Attempts to place, move or bear a hard disc, for the shared executors.

Cells are at least two diameters wide, so a disc can only meet those in the 2^d cells around its nearest corner.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.domain import AXES
from ...ensemble.executors import Attempts, Edit, Memory
from ...ensemble.native import fetch, get, put
from ...ensemble.odds import ONE
from ...ensemble.streams import U32, pick
from ..cells import Store
from ..directions import any_direction, random_words, uniforms, variates
from ..outcomes import NEWCOMER, travelled
from ..space import Position, dot
from ..starts import Scatter
from ..walkers.process import exponential_wait
from ..walkers.steps import Jump

# Up to this capacity a store stays in a CPU's cache.
_CACHED = 2**14


class Packing(eqx.Module):
    """Discs of a `diameter` in a store.

    The memory's entry "full"[0] is set when the store can take no more. "full"[1] takes writes that mean nothing.
    """

    store: Store
    diameter: Any

    def fill(self, points: Array) -> Memory:
        """The arrays for discs at some rows of coordinates."""
        store = self.store
        memory, census = store.fill(store.space.encode(points), {}, U32(len(points))) if len(points) else store.empty()
        del memory["at_least"]
        return memory | {"full": jnp.stack([census.overflowed.astype(U32), U32(0)])}

    def _blocked(self, memory: Memory, there: Position, ignored: Array) -> tuple[Array, list[Array]]:
        """Whether a disc there would overlap any but the one `ignored`, and the cells that decide it."""
        store = self.store
        cells = lax.optimization_barrier(store.corner(there))
        counts = [get(memory["count"], cell) for cell in cells]
        ends = list(itertools.accumulate(counts))

        # One loop over the members of all the cells has one hard branch, where a loop for each would have 2^d.
        def one_neighbour(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, cell, rank = carry[0], cells[0], carry[0]
            for j in range(1, len(cells)):
                beyond = -(k >= ends[j - 1]).astype(U32)
                cell, rank = cell + ((cells[j] - cells[j - 1]) & beyond), rank - (counts[j - 1] & beyond)
            other = store.member(memory, cell, rank)
            gap = store.space.gap(there, store.position(memory, other))
            return k + 1, (dot(gap, gap) < self.diameter**2) & (other != ignored)

        _, hit = lax.while_loop(lambda c: (c[0] < ends[-1]) & ~c[1], one_neighbour, (U32(0), jnp.asarray(False)))
        return hit, cells

    def attempt(self, memory: Memory, count: Array, agent: Array, there: Position, live: Any) -> tuple[Edit, Array]:
        """Put `agent` there unless that is blocked, and say whether it was done. The agent `count` is a new one."""
        store = self.store
        agent, there = lax.optimization_barrier((agent, there))
        hit, cells = self._blocked(memory, there, agent)
        done, new = live & ~hit, agent == count
        writes, old, crammed = store.put(memory, agent, new, there, done)
        count += done & new
        full = crammed | (done & (count >= store.capacity))
        writes["full"] = [((~full).astype(U32), U32(1))]
        return Edit(writes, count, full, done, (old, *cells), (old, cells[0])), done

    def warmed(self, memory: Memory, there: Position, more: Array) -> Memory:
        """Read what moves to some positions are likely to. The reads of each stage do not wait for each other."""
        store = self.store
        cells = lax.optimization_barrier(jnp.concatenate(store.corner(there)))
        counts = fetch(memory["count"], cells)
        first = fetch(memory["member"], cells) * (counts > 0)
        second = fetch(memory["member"], (cells + store.cells) * (counts > 1)) * (counts > 1)
        others = fetch(memory["position"], jnp.concatenate([first, second]) * store.stride)
        return memory | {"full": put(memory["full"], U32(1), others[0] + more)}


@dataclass
class Placings(Attempts):
    """Random sequential addition: positions are drawn from a part of the start until there are `target` discs.

    The executors stop at a count of 0, so the count is one more than the number of discs.
    """

    packing: Packing
    part: Scatter
    key: Array
    target: Array
    budget: Array

    def draw(self, index: Array) -> Memory:
        space = self.packing.store.space
        points = self.part.points(uniforms(self.key, jnp.atleast_1d(index), 0, 2), space.domain)
        return {axis: x.reshape(jnp.shape(index)) for axis, x in zip(AXES, space.encode(points), strict=False)}

    def cost(self, draw: Memory, count: Array) -> Array:
        return U32(1)

    def decide(self, memory: Memory, count: Array, draw: Memory, live: Any, spent: Array) -> Edit:
        there = tuple(draw[axis] for axis in self.packing.store.space.domain.axes)
        edit, _ = self.packing.attempt(memory, count - 1, count - 1, there, live)
        return edit._replace(count=edit.count + 1, halt=edit.halt | (edit.count >= self.target))


class Motion(eqx.Module):
    """What discs try: a `jump` or, in a share `births` of their attempts, a birth.

    Time is cut into epochs of 2³⁰ ticks, and `wait` is the mean number of ticks between the attempts of one disc.
    """

    jump: Jump
    births: Any
    wait: Any


@dataclass
class Moves(Attempts):
    """The attempts of one epoch. Waits are memoryless, so each epoch may begin a new list of them."""

    packing: Packing
    motion: Motion
    key: Array
    epoch: Array
    budget: Array

    def draw(self, index: Array) -> Memory:
        motion, space, grows = self.motion, self.packing.store.space, self.motion.births is not None
        # An attempt takes at most five pairs.
        words = random_words(self.key, index, 5 * self.epoch, (motion.jump.variates + grows) // 2 + 2)
        wait, *draws = variates(words[1:])
        drawn = {"pick": words[0], "wait": exponential_wait(wait) * motion.wait}
        step = motion.jump.draw(draws)
        if grows:
            drawn["birth"] = draws[-1] < motion.births
            # A daughter lies just far enough away that rounding cannot make her overlap her parent.
            reach, side = self.packing.diameter + 2 * max(space.unit), any_direction(draws, len(step))
            step = tuple(jnp.where(drawn["birth"], reach * e, part) for e, part in zip(side, step, strict=True))
        return drawn | dict(zip(AXES, step, strict=False))

    def cost(self, draw: Memory, count: Array) -> Array:
        ticks = draw["wait"] / count.astype(jnp.float64) + 0.5
        return jnp.minimum(ticks, np.float64(ONE + 1)).astype(jnp.int32).astype(U32)

    def decide(self, memory: Memory, count: Array, draw: Memory, live: Any, spent: Array) -> Edit:
        store, agent = self.packing.store, _picked(draw, count)
        here, step = store.position(memory, agent), [draw[axis] for axis in store.space.domain.axes]
        there, birth = store.space.moved(here, step), draw.get("birth", jnp.asarray(False))
        edit, done = self.packing.attempt(memory, count, jnp.where(birth, count, agent), there, live)
        if "travel" in memory:
            founder = jnp.where(done & ~birth, agent, NEWCOMER)
            edit.writes["travel"] = travelled(store, memory, founder, step, store.space.gap(here, there))
        return edit

    def warmed(self, memory: Memory, count: Array, draws: Memory) -> Memory:
        """An attempt waits for one cache miss after another. The misses of a whole block can overlap."""
        if self.packing.store.capacity <= _CACHED:
            return memory

        store = self.packing.store
        agents, axes = _picked(draws, count), store.space.domain.axes
        here = tuple(fetch(memory["position"], agents * store.stride + k) for k in range(len(axes)))
        more = fetch(memory["place"], agents)[0]
        if "travel" in memory:
            more += fetch(memory["travel"], agents * len(axes))[0] > 0
        return self.packing.warmed(memory, store.space.moved(here, [draws[axis] for axis in axes]), more)


def _picked(draw: Memory, count: Array) -> Array:
    return pick((draw["pick"] >> 32).astype(U32), draw["pick"].astype(U32), count)[0]
