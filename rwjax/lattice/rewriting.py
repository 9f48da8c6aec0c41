"""Carrying out one of some patterns under exclusion: the cells, the list of agents, and the record of single agents.

A pattern rewrites a line of sites, whose *places* count from the agent that acts, at 0. Which pattern fires is known
only as the run goes. So each write is made once, with a value that is selected among the patterns.

A pattern has the state of each place `before` and `after`, with 0 for an empty site, and its `journeys` map each
agent's place to its new place. The memory has the state of all `cells`, a list whose *slots* hold the occupied cells,
and perhaps the slot that is each cell's `owner`. A *founder* is an agent of the start, whose number is kept by cell.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..ensemble.attempts import Memory, where, with_entry
from ..ensemble.streams import U32
from ..space.sites.storage import Storage, listing, relocated, unlisting
from .patterns import Pattern
from .state import nobody, records_exits, with_jump_out


def vacated(pattern: Pattern) -> list[int]:
    """The places that lose their agent."""
    return [place for place, old in enumerate(pattern.before) if old and not pattern.after[place]]


def filled(pattern: Pattern) -> list[int]:
    """The places that gain an agent."""
    return [place for place, new in enumerate(pattern.after) if new and not pattern.before[place]]


def _destination(place: int, pattern: Pattern) -> int | None:
    """The place to which the agent at a place goes. None if there is no agent, or it is removed."""
    return pattern.journeys.get(place)


def _new_state(place: int, pattern: Pattern) -> int | None:
    """The state that a pattern gives a place, or None if it leaves that as it is."""
    changes = place < len(pattern.after) and pattern.after[place] != pattern.before[place]
    return pattern.after[place] if changes else None


@dataclass
class Rewriting:
    """An attempt that `fires` one of the patterns at most, on the cells of `line`, which hold `states`."""

    storage: Storage
    patterns: Sequence[Pattern]
    fires: Sequence[Array]
    line: Sequence[Array]
    states: Sequence[Array]

    def _by_pattern(self, value: Callable[[Pattern], Array | int | None], otherwise: Array) -> Array:
        """The value for the pattern that fires, if there is one and it has one."""
        for pattern, fires in zip(self.patterns, self.fires, strict=True):
            if (own := value(pattern)) is not None:
                otherwise = jnp.where(fires, own, otherwise)
        return otherwise

    def _any(self, holds: Callable[[Pattern], bool]) -> Array | bool:
        """Whether a pattern of some kind fires. `where` leaves out the code for a kind that has none."""
        among = [fires for pattern, fires in zip(self.patterns, self.fires, strict=True) if holds(pattern)]
        return functools.reduce(operator.or_, among) if among else False

    def _is_out(self, place: int) -> Array | bool:
        """Whether a place lies beyond an absorbing side. It then stays a sink, and an agent put there has left."""
        return self.storage.absorbs and place > 0 and self.states[place] == self.storage.sink

    def applied(self, memory: Memory, slot: Array) -> Memory:
        """The memory with new cells and their list. `slot` lists the agent's own cell."""
        # Places that a pattern does not read may be the agent's own cell, which is therefore written last.
        for place in reversed(range(len(self.line))):
            new_state, old = functools.partial(_new_state, place), self.states[place]
            if any(new_state(pattern) is not None for pattern in self.patterns):
                state = where(self._is_out(place), old, self._by_pattern(new_state, old))
                memory = with_entry(memory, "cells", self.line[place], state)
        most_changes = max(max(len(vacated(pattern)), len(filled(pattern))) for pattern in self.patterns)
        for k in range(most_changes):
            memory = self._relisted(memory, slot, k)
        return memory

    def _relisted(self, memory: Memory, slot: Array, k: int) -> Memory:
        """The list of agents after the k-th cell that the pattern vacates has given its slot to the k-th that it fills.

        If the pattern vacates a k-th cell but fills none, or its agent is absorbed, the slot is dropped. If it only
        fills a k-th cell, a slot is added. `slot` is that of the agent that acts.
        """

        def kth_cell(places: Callable[[Pattern], list[int]]) -> Array:
            return self._by_pattern(lambda p: self.line[places(p)[k]] if k < len(places(p)) else None, self.line[0])

        def has_both(pattern: Pattern) -> bool:
            return k < min(len(vacated(pattern)), len(filled(pattern)))

        def goes_out(pattern: Pattern) -> Array | bool | None:
            return self._is_out(filled(pattern)[k]) if has_both(pattern) else None

        # The slot of any agent but the one that acts has to be found from its cell.
        if any(k < len(places) and places[k] != 0 for places in map(vacated, self.patterns)):
            slot = memory["owner"][kth_cell(vacated)]
        target, relocates = kth_cell(filled), self._any(has_both)
        drops = self._any(lambda p: len(filled(p)) <= k < len(vacated(p)))
        if self.storage.absorbs and any(map(has_both, self.patterns)):
            is_absorbed = self._by_pattern(goes_out, jnp.asarray(False))
            relocates, drops = relocates & ~is_absorbed, drops | is_absorbed
        # `relocated` puts another cell into a slot, `unlisting` drops a slot, and `listing` appends one.
        memory = where(relocates, relocated(memory, slot, target), memory)
        memory = where(drops, unlisting(memory, slot), memory)
        adds = self._any(lambda p: len(vacated(p)) <= k < len(filled(p)))
        return where(adds, listing(memory, target), memory)

    def tracked(self, memory: Memory, direction: Array, step: Array, within: Array) -> Memory:
        """The memory with each founder's new cell, its displacement `moved` along each axis, and any exit.

        `direction` is that of the line. The time of an exit is `within` × 2⁻³⁰ steps after the start of `step`.
        """
        # `none` is the founder of an agent that was born later.
        storage, none = self.storage, nobody(memory)
        founders = [memory["founder"][cell] for cell in self.line]
        memory = self._with_founders_moved(memory, founders)
        for place, founder in enumerate(founders):
            if all(_destination(place, pattern) in (None, place) for pattern in self.patterns):
                continue
            end = self._by_pattern(functools.partial(_destination, place), jnp.int32(place))
            for k in range(storage.lattice.ndim):
                moved = memory[f"moved{k}"].at[founder].add((end - place) * storage.offset(direction, k))
                memory = where((end != place) & (founder != none), memory | {f"moved{k}": moved}, memory)
            # An exit is counted by species, by side and by the cell that was left.
            if records_exits(memory):
                target = jnp.stack(list(self.line))[end]
                exits = (end != place) & (jnp.stack(list(self.states))[end] == storage.sink)
                kind = self.states[place] - U32(1)
                left = with_jump_out(memory, storage, kind, self.line[place], target, founder, step, within)
                memory = where(exits, left, memory)
        return memory

    def _with_founders_moved(self, memory: Memory, founders: Sequence[Array]) -> Memory:
        """The memory with the founder in each cell of the line afterwards, given the `founders` there before."""
        none, by_cell = nobody(memory), memory["founder"]

        def arriving(place: int, pattern: Pattern) -> Array | None:
            if place >= len(pattern.before):
                return None
            starts = [start for start, end in pattern.journeys.items() if end == place]
            return founders[starts[0]] if starts else none

        for place in reversed(range(len(self.line))):
            founder = self._by_pattern(functools.partial(arriving, place), founders[place])
            by_cell = by_cell.at[self.line[place]].set(where(self._is_out(place), none, founder))
        return memory | {"founder": by_cell}
