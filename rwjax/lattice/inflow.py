"""Attempts of sources, which pick a site and not an agent.

On the discrete clock they are a phase of their own. The sites that may gain an agent are found by geometric gaps, so
each has one chance in a step. On the continuous clock an attempt is either a source's or one of the agents' phase.

A *cell* indexes the flattened lattice. The memory is a dict of arrays: `cells` has each cell's state under exclusion,
and the list `at` has the cells of `count` agents. Without exclusion `kind` lists their species, and `crowd` may count
the agents in each cell. An attempt's `event` returns the new memory, and whether the attempts must halt.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import numpy_for
from ..core.types import Values
from ..ensemble.attempts import Attempts, Memory, where, with_entry
from ..ensemble.executors import Executor
from ..ensemble.odds import Odds, fine_uniform, gaps, passed
from ..ensemble.streams import U32, pick
from ..space.sites.storage import Storage, listing
from .choices import share
from .patterns import EMPTY, Entry
from .phases import Draw, Phase, Streams, headroom
from .state import Bounds, Epoch, keeps_crowds, nobody, tracks_founders

# How many attempts are drawn at a time, and decided at once under masks. Sources act seldom, so both are small.
_BLOCK, _WINDOW = 16, 4


class Inflow(Phase):
    """The sources of a model. Each site of their regions is picked with the probability or rate `total`."""

    storage: Storage = eqx.field(static=True)
    exclusion: bool = eqx.field(static=True)
    states: tuple[int, ...] = eqx.field(static=True)  # the state of the agent that each source adds
    cells: Values  # the cells of all regions
    total: Values  # the largest total probability of the sources in any cell
    # The thresholds among the sources, given that a cell's pick goes on; a single row if all cells have the same.
    sources: Odds
    others: Phase | None  # on the continuous clock, what the agents do

    @classmethod
    def of(cls, entries: Sequence[Entry], storage: Storage, exclusion: bool, others: Phase | None) -> "Inflow":
        lattice, xp = storage.lattice, numpy_for(entries)
        masks = [entry.pattern.region.mask for entry in entries if entry.pattern.region]
        covered = functools.reduce(np.logical_or, masks) & lattice.open
        sites = np.nonzero(np.broadcast_to(covered, lattice.shape))
        has_one_region = len({entry.pattern.region for entry in entries}) == 1
        are_alike = has_one_region and not any(np.ndim(entry.weights[0]) for entry in entries)
        # A table of the weights, with a column for each source. Where all sites are alike, the first stands for them.
        rows = tuple(index[:1] for index in sites) if are_alike else sites
        fields = (xp.broadcast_to(e.weights[0] * mask, lattice.shape) for e, mask in zip(entries, masks, strict=True))
        weights = xp.stack([field[rows] for field in fields], axis=-1).astype(xp.float32)
        total = xp.asarray(weights.sum(axis=-1).max())
        states, cells = tuple(entry.pattern.becomes for entry in entries), storage.cell(sites).astype(np.uint32)
        return cls(storage, exclusion, states, cells, total, Odds.cumulative(share(weights, total, xp)), others)

    @property
    def grows(self) -> bool:
        return True

    @property
    def arrays(self) -> frozenset[str]:
        return frozenset() if self.others is None else self.others.arrays

    def specialised(self) -> "Inflow":
        return dataclasses.replace(self, others=self.others and self.others.specialised())

    def step(self, memory: Memory, streams: Streams, step: Array, executor: Executor) -> "_Visits":
        return _Visits(self, streams, step, U32(len(self.cells)))

    def bounds(self, memory: Memory) -> Bounds:
        room = headroom(memory["count"])
        agents = jnp.minimum(room, self.storage.lattice.sites) if self.exclusion else room
        return Bounds(agents, U32(1) if self.others is None else self.others.bounds(memory).crowd)

    def until(self, memory: Memory, streams: Streams, epoch: Epoch, budget: Array) -> "_Mixed":
        others = None if self.others is None else self.others.until(memory, streams, epoch, budget)
        rate = jnp.float32(0) if self.others is None else self.others.rate(epoch.bounds)
        # The continuous clock draws no number of picks, which leaves that stream free.
        return _Mixed(self, Streams.of(streams.number, 0), epoch, budget, others, rate)

    def rate(self, bounds: Bounds) -> Array:
        return np.float32(len(self.cells)) * jnp.asarray(self.total)

    def fed(self, memory: Memory, site: Array, word: Array, dither: Array) -> Memory:
        """The memory once the site with this index in `cells` has had its chance, which a random word decides.

        `dither` is the step's random word for rounding thresholds. Only the start's agents have a `founder`.
        """
        # `Odds` hold each threshold as `coarse` and fine bits, and `rounded` rounds the fine ones off at random.
        row = site if len(self.sources.coarse) > 1 else 0
        thresholds = Odds(*(jnp.asarray(part)[row] for part in self.sources)).rounded(dither)
        # `passed` counts the thresholds that the word has reached. One beyond the last has no source, and adds nobody.
        state = jnp.asarray([*self.states, EMPTY], U32)[passed(word, thresholds)]
        cell, slot = jnp.asarray(self.cells)[site], memory["count"]
        # The memory with the cell appended to `at`. It is kept only if an agent arrives.
        more = listing(memory, cell)
        if self.exclusion:
            arrives = (state != EMPTY) & (memory["cells"][cell] == EMPTY)
            return where(arrives, with_entry(more, "cells", cell, state), memory)
        more = with_entry(more, "kind", slot, state - 1)  # A state is 1 + the index of a species.
        if tracks_founders(memory):
            more = with_entry(more, "founder", slot, nobody(memory))
        if keeps_crowds(memory):
            more = with_entry(more, "crowd", cell, memory["crowd"][cell] + 1)
        return where(state != EMPTY, more, memory)

    def fills(self, memory: Memory) -> Array | bool:
        """Whether the list of agents has to grow."""
        return not self.exclusion and memory["count"] >= len(memory["at"]) - 1


@dataclass
class _Visits(Attempts[Memory, Draw]):
    """A step of the discrete clock. The `budget` is the number of sites, and an attempt costs those that it passes."""

    phase: Inflow
    streams: Streams
    step: Array
    budget: Array

    def __post_init__(self) -> None:
        self.block, self.window, self.dither = _BLOCK, _WINDOW, self.streams.dither(self.step)

    def draw(self, index: Array) -> Draw:
        gap = gaps(*self.streams.wait.words(index, self.step), jnp.minimum(self.phase.total, 1), self.budget + 1)
        return {"gap": gap, "word": self.streams.pick.words(index, self.step)[0]}

    def cost(self, state: Memory, draw: Draw) -> Array:
        return draw["gap"]

    def event(self, state: Memory, draw: Draw, spent: Array) -> tuple[Memory, Array | bool]:
        state = self.phase.fed(state, spent - 1, draw["word"], self.dither)
        return state, self.phase.fills(state)


@dataclass
class _Mixed(Attempts[Memory, Draw]):
    """The continuous clock. An attempt *feeds* a site or is one of the `others`, in proportion to their rates."""

    phase: Inflow
    streams: Streams
    epoch: Epoch
    budget: Array
    others: Attempts[Memory, Draw] | None
    others_rate: Array

    def __post_init__(self) -> None:
        others = self.others
        self.block, self.window = (_BLOCK, _WINDOW) if others is None else (others.block, others.window)
        self.dither = self.streams.dither(self.epoch.step)

    def draw(self, index: Array) -> Draw:
        step, own, others = self.epoch.step, self.phase.rate(self.epoch.bounds), self.others_rate
        site, word = pick(*self.streams.pick.words(index, step), len(self.phase.cells))
        draw = {"site": site, "source": word, "either_wait": self.streams.waits(index, step, own + others)}
        if self.others is None:
            return draw
        # The rarer of the two is compared with the variate, which keeps its precision near 0.
        level = fine_uniform(*self.streams.chance.words(index, step)) * (own + others)
        is_the_rarer, sources_are_rarer = level < jnp.minimum(own, others), own < others
        return self.others.draw(index) | draw | {"feeds": is_the_rarer == sources_are_rarer}

    def cost(self, state: Memory, draw: Draw) -> Array:
        return draw["either_wait"]

    def event(self, state: Memory, draw: Draw, spent: Array) -> tuple[Memory, Array | bool]:
        phase, bounds = self.phase, self.epoch.bounds
        fed = phase.fed(state, draw["site"], draw["source"], self.dither)
        halts = phase.fills(fed)
        if self.others is None:
            return fed, halts
        # A newcomer may reach the bounds of the agents' phase. One on the agents need never exceed the sites.
        can_be_raised = not phase.exclusion or bounds.agents < phase.storage.lattice.sites
        halts |= (fed["count"] >= bounds.agents) & can_be_raised
        if keeps_crowds(state):
            halts |= fed["crowd"][jnp.asarray(phase.cells)[draw["site"]]] >= bounds.crowd
        # The agents' phase may take it for granted that every slot which it picks holds one.
        acted, stops = self.others.event(state, draw, spent)
        acts = draw["slot"] < state["count"]
        return where(draw["feeds"], (fed, halts), (where(acts, acted, state), acts & stops))
