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

from ..core.domain import AXES
from ..ensemble.executors import Attempts, Edit, Memory
from ..ensemble.native import get
from ..ensemble.odds import ONE
from ..ensemble.streams import U32, beside, pick, threefry
from .cells import Census, Store
from .directions import any_direction, joined, uniforms
from .outcomes import NEWCOMER, travelled
from .space import Position, dot
from .starts import Scatter
from .steps import Jump
from .walking import exponential_wait


class Packing(eqx.Module):
    """Discs of a `diameter` in a store. The memory's entry "full"[0] is set when the store can take no more."""

    store: Store
    diameter: Any

    def _blocked(self, memory: Memory, there: Position, ignored: Array) -> tuple[Array, list[Array]]:
        """Whether a disc there would overlap any but the one `ignored`, and the cells that decide it."""
        store, census = self.store, Census(U32(0), U32(0), jnp.asarray(False))
        corners = itertools.product((U32(0), U32(1)), repeat=len(there))
        cells, counts = zip(*(store.beside(memory, census, there, offset) for offset in corners), strict=True)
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
        return hit, list(cells)

    def attempt(
        self, memory: Memory, count: Array, agent: Array, moves: Any, there: Position, live: Any
    ) -> tuple[Edit, Array]:
        """Put `agent` there if it `moves`, or else a new disc, unless that is blocked. Also whether it was done."""
        store, moves = self.store, jnp.asarray(moves)
        hit, cells = self._blocked(memory, there, jnp.where(moves, agent, NEWCOMER))
        done = live & ~hit
        # The count of the fullest cell is not kept, since every attempt would then depend on every other.
        counted = memory | {"at_least": jnp.zeros(2, U32)}
        writes, census = store.edit(
            counted, Census(count, U32(0), jnp.asarray(False)), agent, done & moves, done, there, {}
        )
        del writes["at_least"]
        old, new = get(memory["place"], agent) & (store.cells - 1), store.cell(there)
        crammed = (get(memory["count"], new) >= store.depth) & ~(moves & (old == new))
        full = done & (crammed | (census.agents >= store.capacity))
        writes["full"] = [((~full).astype(U32), U32(1))]
        return Edit(writes, census.agents, full, done, (old, *cells), (old, new)), done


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
        edit, _ = self.packing.attempt(memory, count - 1, U32(0), False, there, live)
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
        wait, *draws = uniforms(self.key, index, 4 * self.epoch, (motion.jump.variates + grows) // 2 + 1)
        drawn = {
            "pick": joined(*threefry(beside(self.key, 1), index, self.epoch)),
            "wait": exponential_wait(wait) * motion.wait,
        }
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
        store = self.packing.store
        agent, _ = pick((draw["pick"] >> 32).astype(U32), draw["pick"].astype(U32), count)
        here, step = store.position(memory, agent), [draw[axis] for axis in store.space.domain.axes]
        there, moves = store.space.moved(here, step), ~draw["birth"] if "birth" in draw else True
        edit, done = self.packing.attempt(memory, count, agent, moves, there, live)
        if "travel" in memory:
            founder = jnp.where(done & moves, agent, NEWCOMER)
            edit.writes["travel"] = travelled(store, memory, founder, step, store.space.gap(here, there))
        return edit
