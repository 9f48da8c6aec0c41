"""What each kind of event does. All its formulas read the state before it.

The *memory* is a realisation's dict of arrays, and a *slot* is an agent's index in them. A `Reader` gives the values of
formulas for one agent. A *row* holds new entries of one agent by column, such as its traits and its species. The
`Editor` writes rows, and adds and removes agents. An event that changes the counts of agents calls its `before_a_count`
first, and every event ends with its `settled`.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from ..ensemble.attempts import Memory, where
from ..ensemble.streams import U32
from ..space.boxes.positions import dot
from ..space.lists import Row
from .draws import Draws
from .edits import Editor, travelled
from .faults import Problem, is_finite, require
from .habitats.base import trait_column
from .jumps import Destination, Jumping
from .loops import when
from .mechanisms import Birth, Change, Event, Jump, Meet, Move
from .reading import Reader
from .vocabulary import Assignments


@dataclasses.dataclass(frozen=True)
class Occurrence:
    """One event of the mechanism with some `key`, which happens to the reader's agent.

    `draws` gives the variates of its formulas, and `word` has 32 random bits for a direction on a lattice.
    """

    editor: Editor
    key: str
    reader: Reader
    draws: Draws
    word: Array

    def of(self, event: Event, memory: Memory, partner: Array | None) -> Memory:
        """The memory after an event of any kind. Only a Meet needs the slot of a `partner`."""
        if isinstance(event, Move):
            return self._move(event, memory)
        if isinstance(event, Birth):
            return self._birth(event, memory)
        if isinstance(event, Change):
            return self._change(event, memory)
        if isinstance(event, Meet):
            assert partner is not None
            return self.meet(event, memory, partner)
        return self._death(memory)

    def _row(
        self, memory: Memory, reader: Reader, argument: str, traits: Assignments, to: str | None = None
    ) -> tuple[Memory, Row]:
        """The memory with any fault, and the row of an agent that takes new `traits` and the species `to`.

        `traits` pairs names with formulas. `argument` is the mechanism's name for those traits, by which a value that
        is not finite is reported.
        """
        reader, row = reader.with_crowds_summed(*(formula.tree for _, formula in traits)), {}
        for trait, formula in traits:
            value = row[trait_column(trait)] = reader(formula.tree)
            memory = require(
                is_finite(value), memory, reader, f"{self.key}.{argument}.{trait}", Problem.INFINITE, value
            )
        species = reader.scene.model.species
        if to is not None and len(species) > 1:
            row["species"] = U32(species.index(to))
        return memory, row

    def _jumped(self, jump: Jump, memory: Memory) -> tuple[Memory, Destination, Reader]:
        """The memory with any fault, the destination, and the reader of new traits."""
        jumping = Jumping(jump, self.key, self.reader, self.draws, self.word, memory)
        end = jumping.destination()
        return jumping.memory, end, jumping.reader.drawing(self.draws, end.names)

    def _move(self, move: Move, memory: Memory) -> Memory:
        """The memory after a move. The agent lands, or stays as it was, or leaves by an absorbing side."""
        editor, slot = self.editor, self.reader.agent
        memory, end, reader = self._jumped(move, memory)

        # `end` says whether the agent `lands` at its `place` or `leaves`. If it does neither, the jump is aborted.
        def made(end: Destination) -> Memory:
            after, row = self._row(memory, reader, "traits", move.traits)
            # `travelled` adds the jump to the agent's total displacement, if agents are tracked.
            after = editor.altered(after, slot, {**row, **travelled(after, slot, end.displacement)}, end.place)
            return editor.settled(after, counts=False, moves=True)

        def unless_aborted() -> Memory:
            # The shortcut below needs a lattice, and a move that changes no trait and no sum which neighbours keep.
            if move.traits or reader.scene.needs.watched or not reader.scene.model.exclusion:
                return when(end.lands, lambda: made(end), memory)
            # Whether a site is free cannot be predicted. A jump to the agent's own site costs less than that branch.
            displacement = tuple(jnp.where(end.lands, part, 0.0) for part in end.displacement)
            return made(end._replace(place=where(end.lands, end.place, reader.place), displacement=displacement))

        if end.leaves is False:  # No side absorbs.
            return unless_aborted()
        return lax.cond(end.leaves, lambda: self._death(memory), unless_aborted)

    def _birth(self, birth: Birth, memory: Memory) -> Memory:
        """The memory after a birth. If the daughter finds no place, the mother does not change either."""
        editor, mother = self.editor, self.reader.agent
        memory, end, reader = self._jumped(birth, memory)

        def made() -> Memory:
            after, daughter = self._row(memory, reader, "daughter", birth.daughter, birth.to)
            after, parent = self._row(after, reader, "parent", birth.parent, birth.parent_to)
            daughter = {**editor.inherited(after, mother), **daughter}
            after = editor.altered(editor.before_a_count(after), mother, parent)
            after = editor.added(after, end.place, daughter)
            return editor.settled(after, counts=True)

        return when(end.lands, made, memory)

    def _death(self, memory: Memory) -> Memory:
        editor = self.editor
        memory = editor.removed(editor.before_a_count(memory), self.reader.agent)
        return editor.settled(memory, counts=True)

    def _change(self, change: Change, memory: Memory) -> Memory:
        memory, row = self._row(memory, self.reader.drawing(self.draws), "traits", change.traits, change.to)
        if counts := "species" in row:
            memory = self.editor.before_a_count(memory)
        return self.editor.settled(self.editor.altered(memory, self.reader.agent, row), counts=counts)

    def meet(self, meet: Meet, memory: Memory, partner: Array) -> Memory:
        """The memory after the reader's agent has met the one in the slot `partner`."""
        editor, habitat = self.editor, self.reader.scene.habitat
        gap = habitat.gap(self.reader.place, habitat.place(memory, partner))
        distance = jnp.sqrt(dot(gap, gap)) if gap else 0.0
        reader = self.reader.beside(partner, distance).drawing(self.draws)
        memory, own = self._row(memory, reader, "traits", meet.traits, meet.to)
        memory, others = self._row(memory, reader, "partner_traits", meet.partner_traits, meet.partner_to)
        counts = meet.kills or "species" in own or "species" in others
        if counts:
            memory = editor.before_a_count(memory)
        memory = editor.altered(memory, self.reader.agent, own)
        memory = editor.removed(memory, partner) if meet.kills else editor.altered(memory, partner, others)
        return editor.settled(memory, counts=counts)
