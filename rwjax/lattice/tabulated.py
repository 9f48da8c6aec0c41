"""Attempts under exclusion whose rules read one or two sites, so that a table holds all their outcomes.

An attempt picks an agent and a direction, reads the sites that way, and looks up the outcome in the tables of
`choices.py`. `NearPicks` carries it out, and serves `varying.py` too. `selection.py` says why this kind is kept.

A *cell* indexes the flattened lattice, and `cells` has the state of each: 0 if empty, or 1 + the index of a species. A
*slot* is a place in the list of occupied cells. A *founder* is an agent of the start, whose number is kept by cell.
"""

import abc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..ensemble.attempts import Memory, where, with_entry
from ..ensemble.odds import ONE, Odds, passed
from ..ensemble.streams import U32
from ..space.sites.storage import Storage, listing, relocated, unlisting
from .choices import (
    BACKWARDS,
    DROPS_HERE,
    DROPS_THERE,
    EXITS,
    FATE_SHIFT,
    RELOCATES,
    THERE_SHIFT,
    Chances,
    Choices,
    unchanged,
)
from .exclusion import CACHED, Picking, PickingPhase, flat_index, lookup
from .patterns import Entry, Fate
from .phases import Draw
from .state import displaced, keeps_owners, nobody, records_exits, tracks_founders, with_exit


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


class TabulatedExclusion(NearPhase):
    """Rules of one or two sites, whose `chances` are the same at all sites."""

    chances: Chances

    @classmethod
    def of(cls, entries: Sequence[Entry], storage: Storage, discrete: bool) -> "TabulatedExclusion":
        choices = Choices.of(entries, storage, discrete)
        total, chances = Chances.of(choices, entries)
        return cls(storage, total, choices, chances)

    @property
    def picks(self) -> type[Picking]:
        return _TabulatedPicks


class Outcome(NamedTuple):
    """The `word` that says what an attempt does, and the flags that are `possible` in any attempt of its phase.

    From its lowest bits up, the word has the new state of the agent's cell, the flags, and that of the target cell.
    """

    word: Array
    possible: int

    def can(self, flags: int) -> bool:
        """Whether any attempt of the phase can have one of some flags. It is known while tracing."""
        return bool(self.possible & flags)

    def has(self, flags: int) -> Array | bool:
        """Whether it has any of some flags. `where` leaves out the code for those that it cannot have."""
        return self.can(flags) and (self.word & (int(flags) << FATE_SHIFT)) != 0


class Chosen(NamedTuple):
    """What a pick comes to: its direction, the cells ahead and behind, the state ahead, and the outcome."""

    direction: Array
    target: Array
    opposite: Array
    ahead: Array
    outcome: Array


@dataclass
class NearPicks(Picking):
    """The attempts of a `NearPhase`."""

    phase: NearPhase

    @abc.abstractmethod
    def choose(self, cells: Array, here: Array, agent: Array, draw: Draw) -> Chosen:
        """What the `agent` in the cell `here` does, given the state of all `cells`."""

    def foresee(self, state: Memory, draw: Draw) -> Iterator[tuple[Array, Array]]:
        if len(state["cells"]) > CACHED:
            yield state["cells"], state["at"][draw["slot"]]

    def neighbours(self, here: Array, direction: Array) -> tuple[Array, Array]:
        """The cell ahead, and the one behind if any rule reads it. Opposite directions differ in their last bit."""
        storage = self.phase.storage
        target = storage.neighbour(here, direction)
        return target, storage.neighbour(here, direction ^ 1) if self.phase.choices.reads_behind else here

    def event(self, state: Memory, draw: Draw, spent: Array) -> tuple[Memory, Array | bool]:
        """The memory after one attempt, and whether attempts must halt. `spent` is the continuous clock's time."""
        # A pick is not real if its slot lies beyond the living agents. It then changes nothing.
        is_real, slot, here, agent = self.picked(state, draw)
        direction, target, opposite, ahead, word = self.choose(state["cells"], here, agent, draw)
        outcome = Outcome(where(is_real, word, unchanged(agent, ahead)), self.phase.choices.flags)
        # A rule that has borrowed this direction's probability acts the other way.
        target, direction = where(outcome.has(BACKWARDS), (opposite, direction ^ 1), (target, direction))
        # A cell keeps only the lowest byte of a word. The target may be the agent's own cell, so it goes first.
        state = with_entry(state, "cells", target, outcome.word >> THERE_SHIFT)
        state = with_entry(state, "cells", here, outcome.word)
        state = _relisted(state, slot, here, target, outcome)
        if tracks_founders(state):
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
        """The memory with the founders of the cells `here` and `target`, their displacements, and any exit.

        An exit through an absorbing side is at `within` × 2⁻³⁰ of the step. `none` marks a cell without a founder.
        """
        storage, none, founder, has = self.phase.storage, nobody(memory), memory["founder"], outcome.has
        own, other = founder[here], founder[target]
        # Who is in each cell afterwards. Each line overrides the one before it.
        at_target = where(has(Fate.KILLS), none, other)
        at_target = where(has(Fate.MOVES), own, at_target)
        at_target = where(has(EXITS), none, at_target)
        at_home = where(has(Fate.MOVES | Fate.DIES), none, own)
        at_home = where(has(Fate.SWAPS), other, at_home)
        memory = memory | {"founder": founder.at[target].set(at_target).at[here].set(at_home)}
        if outcome.can(Fate.SWAPS):
            memory = displaced(memory, storage, other, direction ^ 1, has(Fate.SWAPS))
        if outcome.can(Fate.MOVES):
            memory = displaced(memory, storage, own, direction, has(Fate.MOVES))
        if not records_exits(memory):
            return memory
        # Exits are counted by species and cell, in one flat array. `agent` is the state of the cell `here`.
        place = (agent - 1) * storage.size + target
        return where(has(EXITS), with_exit(memory, place, own, self.step, within), memory)


@dataclass
class _TabulatedPicks(NearPicks):
    """One random word gives the direction. If several rules could then fire, a second chooses among them."""

    phase: TabulatedExclusion

    @property
    def draws_direction(self) -> bool:
        """Whether only one species acts, so that the direction is drawn before the agent is known."""
        return len(self.phase.chances.directions.coarse) == 1

    def _alternative(self, word: Array, thresholds: Odds, row: Array | int) -> Array:
        """The index of the alternative that a random word falls in, by one row of a table of thresholds."""
        coarse, fine = (jnp.asarray(part).reshape(-1, part.shape[-1])[row] for part in thresholds)
        return passed(word, Odds(coarse, fine).rounded(self.dither))

    def choices(self, word: Array, index: Array) -> Draw:
        if self.draws_direction:
            draw = {"neighbour": self._alternative(word, self.phase.chances.directions, 0)}
        else:
            draw = {"word": word}
        if not self.phase.choices.certain:
            draw["chance"] = self.streams.chance.words(index, self.step)[0]
        return draw

    def foresee(self, state: Memory, draw: Draw) -> Iterator[tuple[Array, Array]]:
        for cells, here in super().foresee(state, draw):
            yield cells, here
            if self.draws_direction:
                yield cells, self.phase.storage.neighbour(here, draw["neighbour"])

    def choose(self, cells: Array, here: Array, agent: Array, draw: Draw) -> Chosen:
        choices, chances = self.phase.choices, self.phase.chances
        if self.draws_direction:
            direction = draw["neighbour"]
        else:
            direction = self._alternative(draw["word"], chances.directions, agent - 1)
        target, opposite = self.neighbours(here, direction)
        ahead = cells[target].astype(U32)
        behind = cells[opposite].astype(U32) if choices.reads_behind else 0
        case: list[Array | int] = [agent - 1, direction, ahead, behind]
        if chances.options is None:  # One rule at most matches, and it fires if it does.
            return Chosen(direction, target, opposite, ahead, lookup(choices.outcomes[..., 0], case))
        option = self._alternative(draw["chance"], chances.options, flat_index(choices.outcomes.shape[:-1], case))
        return Chosen(direction, target, opposite, ahead, lookup(choices.outcomes, [*case, option]))


def _relisted(memory: Memory, slot: Array, here: Array, target: Array, outcome: Outcome) -> Memory:
    """The memory with `at` again a list of the occupied cells, after the agent of a `slot` has had an outcome."""
    has = outcome.has
    if outcome.can(RELOCATES):
        memory = relocated(memory, slot, jnp.where(has(RELOCATES), target, here))
    memory = where(has(Fate.BEARS), listing(memory, target), memory)
    if not keeps_owners(memory):  # No rule empties the target.
        return where(has(DROPS_HERE), unlisting(memory, slot), memory)
    dropped = where(has(DROPS_THERE), memory["owner"][target], slot)
    drops_both = has(DROPS_HERE) & has(DROPS_THERE)
    # The last agent of the list fills a gap. Of two slots the higher goes first, so that this cannot move the other.
    first = where(drops_both, jnp.maximum(slot, dropped), dropped)
    memory = where(has(DROPS_HERE | DROPS_THERE), unlisting(memory, first), memory)
    return where(drops_both, unlisting(memory, jnp.minimum(slot, dropped)), memory)
