"""Attempts under exclusion: pick an agent and a lane, read the sites along it, and look up the outcome.

A pick is uniform among a fixed `bound` of slots, so that it can be drawn before the state is known. One that
falls beyond the living agents is void: it costs no pick on the discrete clock, and is thinning on the continuous.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..ensemble.attempts import Attempts, Memory, where, window_for, with_entry
from ..ensemble.binomial import binomial
from ..ensemble.executors import Executor
from ..ensemble.odds import ONE, Odds, passed
from ..ensemble.streams import U32, pick
from .choices import BACKWARDS, DROPS_HERE, DROPS_THERE, EXITS, FATE_SHIFT, RELOCATES, THERE_SHIFT, Chances, Choices
from .phases import Draw, Phase, Streams, headroom
from .rules import Fate
from .state import Bounds, Epoch, displaced, nobody, with_exit

# Up to this many cells, a lattice stays in a CPU's cache.
_CACHED = 2**19
# Whether an attempt's outcome has any of some flags. It is a plain False if no outcome of the phase has.
Has = Callable[[int], Array | bool]


class ExclusionPhase(Phase):
    choices: Choices = eqx.field(static=True)
    chances: Chances

    @property
    def grows(self) -> bool:
        return bool(self.choices.flags & Fate.BEARS)

    @property
    def picks(self) -> type["Picks"]:
        return Picks

    def step(self, memory: Memory, streams: Streams, step: Array, executor: Executor) -> "Picks":
        count = memory["count"]
        picks = binomial(executor, streams.number, step, count, self.chances.total)
        bound = jnp.minimum(count + picks, self.choices.storage.lattice.sites) if self.grows else count
        return self.picks(self, streams, step, picks, bound, len(memory["at"]), continuous=False)

    def bounds(self, memory: Memory) -> Bounds:
        count = memory["count"]
        return Bounds(jnp.minimum(headroom(count), self.choices.storage.lattice.sites) if self.grows else count, U32(1))

    def until(self, memory: Memory, streams: Streams, epoch: Epoch, budget: Array) -> "Picks":
        return self.picks(self, streams, epoch.step, budget, epoch.bounds.agents, len(memory["at"]), continuous=True)


def lookup(table: np.ndarray, indices: Sequence[Array | int]) -> Array:
    """`table[indices]`, without the indices that make no difference."""
    for axis in range(table.ndim):
        first = table.take([0], axis)
        table = first if (table == first).all() else table
    # With an entry for every byte, a cell's state needs no check as an index.
    flat = np.pad(table.ravel(), (0, max(256 - table.size, 0)), mode="edge") if table.size > 1 else table.ravel()
    return jnp.asarray(flat)[_flat_index(table.shape, indices)]


def _flat_index(shape: Sequence[int], indices: Sequence[Array | int]) -> Array:
    flat = U32(0)
    for length, index in zip(shape, indices, strict=True):
        flat = flat * length + index if length > 1 else flat
    return flat


class Chosen(NamedTuple):
    """What a pick comes to: its lane, the cells ahead and behind, the state ahead, and the outcome."""

    lane: Array
    target: Array
    opposite: Array
    ahead: Array
    outcome: Array


@dataclass
class Picks(Attempts[Memory, Draw]):
    phase: ExclusionPhase
    streams: Streams
    step: Array
    budget: Array
    bound: Array
    slots: int
    continuous: bool

    def __post_init__(self) -> None:
        flags = self.phase.choices.flags
        self.resizes = bool(flags & (Fate.BEARS | DROPS_HERE | DROPS_THERE))
        self.uniform = not self.continuous and not self.resizes
        self.block, self.window = (
            256 if self.uniform else 128 if self.continuous or flags & RELOCATES else 16,
            window_for(self.slots // 2),
        )
        self.dither = self.streams.dither(self.step)

    def _alternative(self, word: Array, odds: Odds, row: Array | int) -> Array:
        """The one that a random word falls in, among those of a row of a table."""
        coarse, fine = (jnp.asarray(part).reshape(-1, part.shape[-1])[row] for part in odds)
        return passed(word, Odds(coarse, fine).rounded(self.dither))

    def draw(self, index: Array) -> Draw:
        chances = self.phase.chances
        # The compiler needs no check of an index that it can see to be in range.
        bound = self.bound if self.resizes else jnp.minimum(self.bound, self.slots)
        slot, word = pick(*self.streams.pick.words(index, self.step), bound)
        draw = {"slot": slot}
        if len(chances.lanes.coarse) == 1:
            draw["lane"] = self._alternative(word, chances.lanes, 0)
        else:
            draw["word"] = word
        if not self.phase.choices.certain:
            draw["chance"] = self.streams.chance.words(index, self.step)[0]
        if self.continuous:
            draw["wait"] = self.streams.waits(index, self.step, self.bound.astype(jnp.float32) * chances.total)
        return draw

    def cost(self, state: Memory, draw: Draw) -> Array:
        if self.continuous:
            return draw["wait"]
        return U32(1) if self.uniform else (draw["slot"] < state["count"]).astype(U32)

    def foresee(self, state: Memory, draw: Draw) -> Iterator[tuple[Array, Array]]:
        if len(state["cells"]) > _CACHED:
            here = state["at"][draw["slot"]]
            yield state["cells"], here
            if "lane" in draw:
                yield state["cells"], self.phase.choices.storage.neighbour(here, draw["lane"])

    def choose(self, cells: Array, here: Array, agent: Array, draw: Draw) -> Chosen:
        choices, chances, storage = self.phase.choices, self.phase.chances, self.phase.choices.storage
        lane = draw["lane"] if "lane" in draw else self._alternative(draw["word"], chances.lanes, agent - 1)
        target = storage.neighbour(here, lane)
        opposite = storage.neighbour(here, lane ^ 1) if choices.reads_behind else here
        ahead = cells[target].astype(U32)
        case: list[Array | int] = [agent - 1, lane, ahead, cells[opposite].astype(U32) if choices.reads_behind else 0]
        if chances.options is None:
            return Chosen(lane, target, opposite, ahead, lookup(choices.outcomes[..., 0], case))
        option = self._alternative(draw["chance"], chances.options, _flat_index(choices.outcomes.shape[:-1], case))
        return Chosen(lane, target, opposite, ahead, lookup(choices.outcomes, [*case, option]))

    def event(self, state: Memory, draw: Draw, spent: Array) -> tuple[Memory, Array | bool]:
        choices, storage, cells = self.phase.choices, self.phase.choices.storage, state["cells"]
        real = draw["slot"] < state["count"] if self.resizes else True
        slot = where(real, draw["slot"], U32(0))
        here = state["at"][slot]
        agent = U32(1) if storage.species == 1 else cells[here].astype(U32)
        lane, target, opposite, ahead, outcome = self.choose(cells, here, agent, draw)
        outcome = where(real, outcome, agent | ahead << THERE_SHIFT)

        def has(flags: int) -> Array | bool:
            return bool(choices.flags & flags) and outcome & (int(flags) << FATE_SHIFT) != 0

        target, lane = where(has(BACKWARDS), (opposite, lane ^ 1), (target, lane))
        state = with_entry(state, "cells", target, outcome >> THERE_SHIFT)
        state = with_entry(state, "cells", here, outcome)
        state = _relisted(state, slot, here, target, has)
        if "founder" in state:
            state = self._tracked(state, agent, here, target, lane, has, spent if self.continuous else U32(ONE))
        halts = self.resizes and state["count"] == 0
        if self.continuous and self.phase.grows:
            halts |= (state["count"] >= self.bound) & (self.bound < storage.lattice.sites)
        return state, halts

    def _tracked(
        self, memory: Memory, agent: Array, here: Array, target: Array, lane: Array, has: Has, within: Array
    ) -> Memory:
        storage, none, founder = self.phase.choices.storage, nobody(memory), memory["founder"]
        own, other = founder[here], founder[target]
        there = where(has(EXITS), none, where(has(Fate.MOVES), own, where(has(Fate.KILLS), none, other)))
        stays = where(has(Fate.SWAPS), other, where(has(Fate.MOVES | Fate.DIES), none, own))
        memory = memory | {"founder": founder.at[target].set(there).at[here].set(stays)}
        memory = displaced(memory, storage, other, lane ^ 1, has(Fate.SWAPS))
        memory = displaced(memory, storage, own, lane, has(Fate.MOVES))
        if "exits" not in memory:
            return memory
        return where(has(EXITS), with_exit(memory, (agent - 1) * storage.size + target, own, self.step, within), memory)


def _listing(memory: Memory, slot: Array, cell: Array, more: int) -> Memory:
    memory = with_entry(memory, "at", slot, cell)
    memory = with_entry(memory, "owner", cell, slot) if "owner" in memory else memory
    return memory | {"count": memory["count"] + 1 if more > 0 else memory["count"] - abs(more)}


def _relisted(memory: Memory, slot: Array, here: Array, target: Array, has: Has) -> Memory:
    """Keep `at` a list of the occupied cells, filling a gap with the last entry."""

    def without(memory: Memory, slot: Array) -> Memory:
        return _listing(memory, slot, memory["at"][jnp.maximum(memory["count"], 1) - 1], -1)

    if (relocates := has(RELOCATES)) is not False:
        memory = _listing(memory, slot, jnp.where(relocates, target, here), 0)
    memory = where(has(Fate.BEARS), _listing(memory, memory["count"], target, 1), memory)
    if "owner" not in memory:
        return where(has(DROPS_HERE), without(memory, slot), memory)
    # Of two slots the higher goes first, so that filling it cannot move the other.
    other, both = where(has(DROPS_THERE), memory["owner"][target], slot), has(DROPS_HERE) & has(DROPS_THERE)
    memory = where(has(DROPS_HERE | DROPS_THERE), without(memory, where(both, jnp.maximum(slot, other), other)), memory)
    return where(both, without(memory, jnp.minimum(slot, other)), memory)
