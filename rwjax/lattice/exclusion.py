"""Attempts under exclusion: pick an agent and a lane, read the sites along it, and look up the outcome.

A pick is uniform among a fixed `bound` of slots, so that it can be drawn before the state is known. One that
falls beyond the living agents is void: it costs no pick on the discrete clock, and is thinning on the continuous.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..ensemble.executors import Attempts, Edit, Executor, Memory, Writes
from ..ensemble.native import get, padded
from ..ensemble.odds import ONE, passed
from ..ensemble.streams import U32, pick, threefry
from .choices import BACKWARDS, DROPS_HERE, DROPS_THERE, EXITS, FATE_SHIFT, RELOCATES, THERE_SHIFT, Chances, Choices
from .phases import Keys, Phase, headroom, waits
from .rules import Fate
from .state import State, displace, nobody, record_exit

_LANE_BITS = 3


class ExclusionPhase(Phase):
    choices: Choices = eqx.field(static=True)
    chances: Chances

    @property
    def grows(self) -> bool:
        return bool(self.choices.flags & Fate.BEARS)

    def picks(self, *arguments: Any, continuous: bool) -> Attempts:
        return Picks(self, *arguments, continuous=continuous)  # type: ignore[misc]

    def step(self, state: State, keys: Keys, executor: Executor) -> tuple[Attempts, Executor]:
        picks = executor.binomial(keys.count, state.step, state.count, self.chances.total)
        bound = jnp.minimum(state.count + picks, self.choices.storage.lattice.sites) if self.grows else state.count
        return self.picks(keys, state.step, picks, bound, continuous=False), executor

    def bounds(self, memory: Memory, count: Array) -> Array:
        bound = jnp.minimum(headroom(count), self.choices.storage.lattice.sites) if self.grows else count
        return jnp.stack([bound, U32(1)])

    def until(self, state: State, keys: Keys, budget: Array) -> Attempts:
        return self.picks(keys, state.step, budget, state.tick.bounds[0], continuous=True)


def _flat_index(shape: Sequence[int], indices: Sequence[Any]) -> Any:
    flat = U32(0)
    for length, index in zip(shape, indices, strict=True):
        flat = flat * length + index if length > 1 else flat
    return flat


def lookup(table: np.ndarray, indices: Sequence[Any]) -> Array:
    """`table[indices]`, without the indices that make no difference."""
    for axis in range(table.ndim):
        first = table.take([0], axis)
        table = first if (table == first).all() else table
    return get(padded(table), _flat_index(table.shape, indices))


class Chosen(NamedTuple):
    """What a pick comes to: its lane, the cells ahead and behind, the state ahead, and every cell that it read."""

    lane: Array
    target: Array
    opposite: Array
    ahead: Array
    outcome: Array
    reads: list[Array]


@dataclass
class Picks(Attempts):
    phase: ExclusionPhase
    keys: Keys
    step: Array
    budget: Array
    bound: Array
    continuous: bool

    def __post_init__(self) -> None:
        choices, chances = self.phase.choices, self.phase.chances
        self.uniform = not self.continuous and not choices.flags & (Fate.BEARS | DROPS_HERE | DROPS_THERE)
        self.block = 128 if self.continuous or choices.flags & RELOCATES else 32
        dither = self.keys.dither(self.step)
        self.lanes = chances.lanes.rounded(dither)
        if chances.options is not None:
            options = chances.options.rounded(dither)
            self.options = [padded(options[..., j]) for j in range(options.shape[-1])]

    def draw(self, index: Array) -> Memory:
        choices = self.phase.choices
        slot, word = pick(*threefry(self.keys.pick, index, self.step), self.bound)
        if len(self.lanes) == 1:
            lane = passed(word, self.lanes[0])
            draws = {
                "pick": slot << _LANE_BITS
                | (jnp.where(index < self.budget, lane, choices.idle) if self.uniform else lane)
            }
        else:
            draws = {"pick": slot << _LANE_BITS | (index >= self.budget if self.uniform else 0), "lane": word}
        if not choices.certain:
            draws["chance"] = threefry(self.keys.chance, index, self.step)[0]
        if self.continuous:
            draws["wait"] = waits(
                self.keys, index, self.step, self.bound.astype(jnp.float32) * self.phase.chances.total
            )
        return draws

    def cost(self, draw: Memory, count: Array) -> Array:
        if self.continuous:
            return draw["wait"]
        return U32(1) if self.uniform else (draw["pick"] >> _LANE_BITS < count).astype(U32)

    def is_spare(self, draw: Memory) -> Array:
        """Whether a draw that has not yet chosen its lane lies beyond the budget."""
        return draw["pick"] & (2**_LANE_BITS - 1) > 0

    def _lane(self, draw: Memory, agent: Array) -> Array:
        if len(self.lanes) == 1:
            return draw["pick"] & (2**_LANE_BITS - 1)
        thresholds = [get(padded(self.lanes[:, j]), agent - 1) for j in range(self.lanes.shape[1])]
        return jnp.where(self.is_spare(draw), self.phase.choices.idle, passed(draw["lane"], thresholds))

    def choose(self, cells: Array, here: Array, agent: Array, draw: Memory) -> Chosen:
        choices, storage = self.phase.choices, self.phase.choices.storage
        lane = self._lane(draw, agent)
        target = storage.neighbour(here, lane)
        opposite = storage.neighbour(here, lane ^ 1) if choices.reads_behind else here
        ahead = get(cells, target).astype(U32)
        case = [agent - 1, lane, ahead, get(cells, opposite).astype(U32) if choices.reads_behind else 0]
        if choices.certain:
            outcome = lookup(choices.outcomes[..., 0], case)
        else:
            row = _flat_index(choices.outcomes.shape[:-1], case)
            option = passed(draw["chance"], [get(thresholds, row) for thresholds in self.options])
            outcome = lookup(choices.outcomes, [*case, option])
        reads = [here, target, opposite] if choices.reads_behind else [here, target]
        return Chosen(lane, target, opposite, ahead, outcome, reads)

    def decide(self, memory: Memory, count: Array, draw: Memory, live: Any, spent: Array) -> Edit:
        choices = self.phase.choices
        storage, cells, slot = choices.storage, memory["cells"], draw["pick"] >> _LANE_BITS
        live = live if self.uniform else live & (slot < count)
        here = get(memory["at"], slot)
        agent = U32(1) if live is True and storage.species == 1 else get(cells, here).astype(U32)
        lane, target, opposite, ahead, outcome, reads = self.choose(cells, here, agent, draw)
        nothing = agent | ahead << THERE_SHIFT
        outcome = outcome if live is True else jnp.where(live, outcome, nothing)

        def has(flag: int) -> Any:
            return outcome & (int(flag) << FATE_SHIFT) != 0 if choices.flags & flag else False

        if choices.flags & BACKWARDS:
            target, lane = jnp.where(has(BACKWARDS), opposite, target), lane ^ has(BACKWARDS)
        writes: Writes = {"cells": [(target, outcome >> THERE_SHIFT), (here, outcome)]}
        # A `where` could become a branch, which the processor cannot predict. RELOCATES is the highest flag.
        landing = here + (target - here) * (outcome >> (FATE_SHIFT + RELOCATES.bit_length() - 1))
        after = _relist(writes, reads, memory, count, slot, (here, target, landing), has)
        if "founder" in memory:
            self._track(writes, memory, agent, here, target, lane, has, spent)
        halt = after == 0
        if self.continuous and self.phase.grows:
            halt |= (after >= self.bound) & (self.bound < storage.lattice.sites)
        return Edit(writes, after, halt, outcome != nothing, tuple(reads), (here, target))

    def _track(
        self,
        writes: Writes,
        memory: Memory,
        agent: Array,
        here: Array,
        target: Array,
        lane: Array,
        has: Any,
        spent: Array,
    ) -> None:
        storage, none = self.phase.choices.storage, nobody(memory)
        own, other = get(memory["founder"], here), get(memory["founder"], target)
        there = jnp.where(has(EXITS), none, jnp.where(has(Fate.MOVES), own, jnp.where(has(Fate.KILLS), none, other)))
        stays = jnp.where(has(Fate.SWAPS), other, jnp.where(has(Fate.MOVES | Fate.DIES), none, own))
        writes["founder"] = [(target, there), (here, stays)]
        if has(Fate.SWAPS) is not False:
            displace(writes, memory, storage, other, lane ^ 1, has(Fate.SWAPS))
        if has(Fate.MOVES) is not False:
            displace(writes, memory, storage, own, lane, has(Fate.MOVES))
        if has(EXITS) is not False:
            within = spent if self.continuous else U32(ONE)
            record_exit(writes, memory, has(EXITS), (agent - 1) * storage.size + target, own, self.step, within)


def _relist(
    writes: Writes, reads: list[Array], memory: Memory, count: Array, slot: Array, cells: Sequence[Array], has: Any
) -> Array:
    """Keep `at` a list of the occupied cells, filling a gap with the last entry. Returns the new count."""
    at, spare, (here, target, landing) = memory["at"], len(memory["at"]) - 1, cells
    relocates, bears, own, other = map(has, (RELOCATES, Fate.BEARS, DROPS_HERE, DROPS_THERE))
    listed, owned, after = [], [], count

    def enter(wanted: Any, index: Array, cell: Array) -> None:
        listed.append((jnp.where(wanted, index, spare), cell))
        # Cell 0 lies beyond the sides, so its owner is never read.
        owned.append((jnp.where(wanted, cell, 0), index))

    if relocates is not False:
        # An address that does not depend on the outcome lets the processor run ahead.
        listed.append((slot, landing))
        owned.append((jnp.where(relocates, target, 0), slot))
    if bears is not False:
        enter(bears, count, target)
        after += bears
    if own is not False or other is not False:
        last = get(at, count - 1)
        gap = slot if other is False else jnp.where(other, get(memory["owner"], target), slot)
        both = own & other if own is not False and other is not False else False
        upper = gap if both is False else jnp.where(both, jnp.maximum(gap, slot), gap)
        enter(own | other, upper, last)
        reads.append(jnp.where(own | other, last, here))
        after -= own | other
        if both is not False:
            second = jnp.where(upper == count - 2, last, get(at, count - 2))
            enter(both, jnp.minimum(gap, slot), second)
            reads.append(jnp.where(both, second, here))
            after -= both
    writes["at"] = listed
    if "owner" in memory:
        writes["owner"] = owned
    return after
