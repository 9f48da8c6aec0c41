"""What all attempts under exclusion share: how many picks there are, and which agent each one takes.

The agents fill the first `count` *slots* of the list `at`, which holds the cell of each. On the discrete clock, N
agents make N picks, and each goes on to try a rule with the probability `total`. Only those that go on are made, so
their number is Binomial(N, total). On the continuous clock they come at the rate `total` for each slot.

A pick is uniform among a fixed `bound` of slots, so that it can be drawn before the state is known. One that falls
beyond the living agents is *void*: it costs no pick on the discrete clock, and is thinning on the continuous.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.types import Values
from ..ensemble.attempts import Attempts, Memory, where, window_for
from ..ensemble.binomial import binomial
from ..ensemble.executors import Executor
from ..ensemble.streams import U32, pick
from ..space.sites.storage import Storage
from .phases import Draw, Phase, Streams, headroom
from .state import Bounds, Epoch

# Up to this many cells, a lattice stays in a CPU's cache.
CACHED = 2**19
# How many attempts a CPU draws at a time. Unless their number is known, the draws beyond the last one are wasted. So a
# phase of births or deaths, which has few attempts, draws few.
_KNOWN_BLOCK, _BUSY_BLOCK, _SPARSE_BLOCK = 256, 128, 16
# A cell's state is one byte.
_BYTE_VALUES = 256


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
    def picks(self) -> type["Picking"]:
        """The class of its attempts."""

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


def lookup(table: np.ndarray, indices: Sequence[Array | int]) -> Array:
    """`table[indices]` for traced indices. An axis along which the table is constant costs nothing."""
    for axis in range(table.ndim):
        first = table.take([0], axis)
        if (table == first).all():
            table = first
    flat = table.ravel()
    if table.size > 1:
        # With an entry for every byte, a cell's state needs no check as an index.
        flat = np.pad(flat, (0, max(_BYTE_VALUES - table.size, 0)), mode="edge")
    return jnp.asarray(flat)[flat_index(table.shape, indices)]


def flat_index(shape: Sequence[int], indices: Sequence[Array | int]) -> Array:
    """The place of an entry in a flattened table. The index along an axis of length 1 is ignored."""
    flat = U32(0)
    for length, index in zip(shape, indices, strict=True):
        flat = flat * length + index if length > 1 else flat
    return flat


class Picked(NamedTuple):
    """The agent that an attempt picks."""

    real: Array | bool  # false for a void pick
    slot: Array
    cell: Array
    state: Array


@dataclass
class Picking(Attempts[Memory, Draw]):
    """The picks of one step among the first `bound` slots of a list that has `slots` in all.

    The `budget` is a number of picks, or on the `continuous` clock a time in 2⁻³⁰ steps. A subclass says in `choices`
    and `event` what a picked agent does.
    """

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
        is_busy = self.continuous or self.phase.relocates
        self.block = _KNOWN_BLOCK if self.uniform else (_BUSY_BLOCK if is_busy else _SPARSE_BLOCK)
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
        """The agent that a draw picks. A void pick reads the first slot, and must then change nothing."""
        real = draw["slot"] < state["count"] if self.resizes else True
        slot = where(real, draw["slot"], U32(0))
        here = state["at"][slot]
        agent = U32(1) if self.phase.storage.species == 1 else state["cells"][here].astype(U32)
        return Picked(real, slot, here, agent)

    def halts(self, state: Memory) -> Array | bool:
        """Whether the agents have died out or, on the continuous clock, have reached a bound that can be raised."""
        halts = self.resizes and state["count"] == 0
        if self.continuous and self.phase.grows:
            halts |= (state["count"] >= self.bound) & (self.bound < self.phase.storage.lattice.sites)
        return halts
