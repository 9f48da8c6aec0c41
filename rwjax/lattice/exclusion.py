"""Attempts under exclusion: pick an agent and a direction, read the sites that way, and look up the outcome.

A pick is uniform among a fixed `bound` of slots, so that it can be drawn before the state is known. One that
falls beyond the living agents is void: it costs no pick on the discrete clock, and is thinning on the continuous.
"""

import abc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.types import Values
from ..ensemble.attempts import Attempts, Memory, where, window_for, with_entry
from ..ensemble.binomial import binomial
from ..ensemble.executors import Executor
from ..ensemble.odds import ONE, Odds, passed
from ..ensemble.streams import U32, pick
from ..space.sites.storage import Storage, listing, relocated, unlisting
from .choices import BACKWARDS, DROPS_HERE, DROPS_THERE, EXITS, FATE_SHIFT, RELOCATES, THERE_SHIFT, Chances, Choices
from .patterns import Fate
from .phases import Draw, Phase, Streams, headroom
from .state import Bounds, Epoch, displaced, nobody, with_exit

# Up to this many cells, a lattice stays in a CPU's cache.
CACHED = 2**19


class PickingPhase(Phase):
    """How many picks there are, and among how many slots, whatever an agent then does."""

    storage: Storage = eqx.field(static=True)
    total: Values  # the probability or rate with which a pick goes on

    @property
    @abc.abstractmethod
    def most_born(self) -> int:
        """The most agents that one pick can add."""

    @property
    @abc.abstractmethod
    def resizes(self) -> bool:
        """Whether a pick can change the number of agents."""

    @property
    @abc.abstractmethod
    def relocates(self) -> bool:
        """Whether agents move, which usually takes many picks."""

    @property
    @abc.abstractmethod
    def picks(self) -> type["Picking"]: ...

    @property
    def grows(self) -> bool:
        return self.most_born > 0

    def step(self, memory: Memory, streams: Streams, step: Array, executor: Executor) -> "Picking":
        count = memory["count"]
        picks = binomial(executor, streams.number, step, count, jnp.asarray(self.total))
        bound = jnp.minimum(count + self.most_born * picks, self.storage.lattice.sites) if self.grows else count
        return self.picks(self, streams, step, picks, bound, len(memory["at"]), continuous=False)

    def bounds(self, memory: Memory) -> Bounds:
        count = memory["count"]
        return Bounds(jnp.minimum(headroom(count), self.storage.lattice.sites) if self.grows else count, U32(1))

    def rate(self, bounds: Bounds) -> Array:
        return bounds.agents.astype(jnp.float32) * self.total

    def until(self, memory: Memory, streams: Streams, epoch: Epoch, budget: Array) -> "Picking":
        return self.picks(self, streams, epoch.step, budget, epoch.bounds.agents, len(memory["at"]), continuous=True)


class NearPhase(PickingPhase):
    """Rules that change the agent's site and one beside it at most, so that a table holds all their outcomes."""

    choices: Choices = eqx.field(static=True)

    @property
    def most_born(self) -> int:
        return int(bool(self.choices.flags & Fate.BEARS))

    @property
    def resizes(self) -> bool:
        return bool(self.choices.flags & (Fate.BEARS | DROPS_HERE | DROPS_THERE))

    @property
    def relocates(self) -> bool:
        return bool(self.choices.flags & RELOCATES)

    @property
    def arrays(self) -> frozenset[str]:
        return frozenset({"owner"} if self.choices.flags & DROPS_THERE else ())


class ExclusionPhase(NearPhase):
    """Such rules with `chances` that are the same at all sites."""

    chances: Chances

    @property
    def picks(self) -> type["Picking"]:
        return _EvenPicks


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


class Outcome(NamedTuple):
    """The word that says what an attempt does, and the flags that any attempt of its phase can have."""

    word: Array
    possible: int

    def can(self, flags: int) -> bool:
        return bool(self.possible & flags)

    def has(self, flags: int) -> Array | bool:
        """Whether it has any of some flags. `where` leaves out the code for those that it cannot have."""
        return self.can(flags) and self.word & (int(flags) << FATE_SHIFT) != 0


class Picked(NamedTuple):
    """The agent that an attempt picks."""

    real: Array | bool  # false for a void pick
    slot: Array
    cell: Array
    state: Array


class Chosen(NamedTuple):
    """What a pick comes to: its direction, the cells ahead and behind, the state ahead, and the outcome."""

    direction: Array
    target: Array
    opposite: Array
    ahead: Array
    outcome: Array


@dataclass
class Picking(Attempts[Memory, Draw]):
    phase: PickingPhase
    streams: Streams
    step: Array
    budget: Array
    bound: Array
    slots: int
    continuous: bool

    def __post_init__(self) -> None:
        self.resizes = self.phase.resizes
        self.uniform = not self.continuous and not self.resizes
        self.block = 256 if self.uniform else 128 if self.continuous or self.phase.relocates else 16
        self.window = window_for(self.slots // 2)
        self.dither = self.streams.dither(self.step)

    @abc.abstractmethod
    def choices(self, word: Array, index: Array) -> Draw:
        """What is random about an attempt besides its slot and its wait. `word` is left over from the pick."""

    def draw(self, index: Array) -> Draw:
        # The compiler needs no check of an index that it can see to be in range.
        bound = self.bound if self.resizes else jnp.minimum(self.bound, self.slots)
        slot, word = pick(*self.streams.pick.words(index, self.step), bound)
        draw = {"slot": slot} | self.choices(word, index)
        if self.continuous:
            draw["wait"] = self.streams.waits(index, self.step, self.phase.rate(Bounds(self.bound, U32(1))))
        return draw

    def cost(self, state: Memory, draw: Draw) -> Array:
        if self.continuous:
            return draw["wait"]
        return U32(1) if self.uniform else (draw["slot"] < state["count"]).astype(U32)

    def picked(self, state: Memory, draw: Draw) -> Picked:
        real = draw["slot"] < state["count"] if self.resizes else True
        slot = where(real, draw["slot"], U32(0))
        here = state["at"][slot]
        return Picked(real, slot, here, U32(1) if self.phase.storage.species == 1 else state["cells"][here].astype(U32))

    def halts(self, state: Memory) -> Array | bool:
        halts = self.resizes and state["count"] == 0
        if self.continuous and self.phase.grows:
            halts |= (state["count"] >= self.bound) & (self.bound < self.phase.storage.lattice.sites)
        return halts


@dataclass
class Picks(Picking):
    """The attempts of a `NearPhase`."""

    phase: NearPhase

    @abc.abstractmethod
    def choose(self, cells: Array, here: Array, agent: Array, draw: Draw) -> Chosen:
        """What the `agent` in the cell `here` does, given the state of all `cells`."""

    def foresee(self, state: Memory, draw: Draw) -> Iterator[tuple[Array, Array]]:
        if len(state["cells"]) > CACHED:
            here = state["at"][draw["slot"]]
            yield state["cells"], here
            if "neighbour" in draw:
                yield state["cells"], self.phase.storage.neighbour(here, draw["neighbour"])

    def neighbours(self, here: Array, direction: Array) -> tuple[Array, Array]:
        """The cell ahead, and the one behind if any rule reads it."""
        storage = self.phase.storage
        target = storage.neighbour(here, direction)
        return target, storage.neighbour(here, direction ^ 1) if self.phase.choices.reads_behind else here

    def event(self, state: Memory, draw: Draw, spent: Array) -> tuple[Memory, Array | bool]:
        choices, cells = self.phase.choices, state["cells"]
        real, slot, here, agent = self.picked(state, draw)
        direction, target, opposite, ahead, word = self.choose(cells, here, agent, draw)
        outcome = Outcome(where(real, word, agent | ahead << THERE_SHIFT), choices.flags)
        target, direction = where(outcome.has(BACKWARDS), (opposite, direction ^ 1), (target, direction))
        state = with_entry(state, "cells", target, outcome.word >> THERE_SHIFT)
        state = with_entry(state, "cells", here, outcome.word)
        state = _relisted(state, slot, here, target, outcome)
        if "founder" in state:
            within = spent if self.continuous else U32(ONE)
            state = self._tracked(state, agent, here, target, direction, outcome, within)
        return state, self.halts(state)

    def _tracked(
        self,
        memory: Memory,
        agent: Array,
        here: Array,
        target: Array,
        direction: Array,
        outcome: Outcome,
        within: Array,
    ) -> Memory:
        storage, none, founder, has = self.phase.storage, nobody(memory), memory["founder"], outcome.has
        own, other = founder[here], founder[target]
        there = where(has(EXITS), none, where(has(Fate.MOVES), own, where(has(Fate.KILLS), none, other)))
        stays = where(has(Fate.SWAPS), other, where(has(Fate.MOVES | Fate.DIES), none, own))
        memory = memory | {"founder": founder.at[target].set(there).at[here].set(stays)}
        if outcome.can(Fate.SWAPS):
            memory = displaced(memory, storage, other, direction ^ 1, has(Fate.SWAPS))
        if outcome.can(Fate.MOVES):
            memory = displaced(memory, storage, own, direction, has(Fate.MOVES))
        if "exits" not in memory:
            return memory
        return where(has(EXITS), with_exit(memory, (agent - 1) * storage.size + target, own, self.step, within), memory)


@dataclass
class _EvenPicks(Picks):
    """One draw gives the direction and, unless that settles it, another the option; see `choices.py`."""

    phase: ExclusionPhase

    def _alternative(self, word: Array, odds: Odds, row: Array | int) -> Array:
        """The one that a random word falls in, among those of a row of a table."""
        coarse, fine = (jnp.asarray(part).reshape(-1, part.shape[-1])[row] for part in odds)
        return passed(word, Odds(coarse, fine).rounded(self.dither))

    def choices(self, word: Array, index: Array) -> Draw:
        directions = self.phase.chances.directions
        draw = {"neighbour": self._alternative(word, directions, 0)} if len(directions.coarse) == 1 else {"word": word}
        if not self.phase.choices.certain:
            draw["chance"] = self.streams.chance.words(index, self.step)[0]
        return draw

    def choose(self, cells: Array, here: Array, agent: Array, draw: Draw) -> Chosen:
        choices, chances = self.phase.choices, self.phase.chances
        direction = (
            draw["neighbour"] if "neighbour" in draw else self._alternative(draw["word"], chances.directions, agent - 1)
        )
        target, opposite = self.neighbours(here, direction)
        ahead = cells[target].astype(U32)
        behind = cells[opposite].astype(U32) if choices.reads_behind else 0
        case: list[Array | int] = [agent - 1, direction, ahead, behind]
        if chances.options is None:
            return Chosen(direction, target, opposite, ahead, lookup(choices.outcomes[..., 0], case))
        option = self._alternative(draw["chance"], chances.options, _flat_index(choices.outcomes.shape[:-1], case))
        return Chosen(direction, target, opposite, ahead, lookup(choices.outcomes, [*case, option]))


def _relisted(memory: Memory, slot: Array, here: Array, target: Array, outcome: Outcome) -> Memory:
    """Keep `at` a list of the occupied cells."""
    has = outcome.has
    if outcome.can(RELOCATES):
        memory = relocated(memory, slot, jnp.where(has(RELOCATES), target, here))
    memory = where(has(Fate.BEARS), listing(memory, target), memory)
    if "owner" not in memory:
        return where(has(DROPS_HERE), unlisting(memory, slot), memory)
    # Of two slots the higher goes first, so that filling it cannot move the other.
    other, both = where(has(DROPS_THERE), memory["owner"][target], slot), has(DROPS_HERE) & has(DROPS_THERE)
    memory = where(
        has(DROPS_HERE | DROPS_THERE), unlisting(memory, where(both, jnp.maximum(slot, other), other)), memory
    )
    return where(both, unlisting(memory, jnp.minimum(slot, other)), memory)
