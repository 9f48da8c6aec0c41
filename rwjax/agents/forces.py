"""The velocities that the Forces give: to all agents pair by pair, or to one agent alone.

The *memory* is a realisation's dict of arrays, and a *slot* is an agent's index in them. `pushed` has an array of
velocities for each axis. A `Reader` gives the values of formulas for one agent, and a force's `key` is its name in the
model, such as "mechanisms.2".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.domain import AXES
from ..ensemble.attempts import Memory, where, with_entry
from ..ensemble.streams import Key, unit, wyrand
from ..space.boxes.directions import any_direction
from ..space.boxes.nearby import Lined
from ..space.boxes.positions import Vector, dot
from .continuous import Force
from .habitats.base import Neighbour
from .habitats.box import Box, CellReach
from .loops import rarely, real
from .reading import Reader
from .statement import key_of
from .world import Scene


class _Line(NamedTuple):
    """The line of centres from one agent to another: its length, and its unit vector."""

    length: Array
    direction: Vector


class Forces:
    """All the Forces of a model. `key` decides the random directions in which agents at one place part."""

    def __init__(self, scene: Scene, key: Key) -> None:
        self.scene, self.key = scene, key
        self.each = {key_of(k): force for k, force in scene.model.numbered(Force).items()}
        self.columns = [f"velocity {axis}" for axis in AXES[: scene.model.ndim]] if self.each else []

    def on_all(self, memory: Memory, time: Array) -> Memory:
        """The memory with each agent's velocity from the forces alone."""
        if not self.each:
            return memory
        habitat = self.scene.habitat
        assert isinstance(habitat, Box)

        def rest(slot: Array, pushed: Memory) -> Memory:
            return {name: own.at[slot].set(0.0) for name, own in pushed.items()}

        pushed = habitat.for_agents(memory, rest, {name: memory[name] for name in self.columns})
        lined, whole = Lined(habitat.store, memory), Reader(self.scene, memory, time)
        for key in self.each:
            pushed = self._pair_by_pair(key, lined, whole, pushed)
        return memory | pushed

    def _pair_by_pair(self, key: str, lined: Lined, whole: Reader, pushed: Memory) -> Memory:
        """The velocities `pushed`, with those of one force added. `lined` has the agents in the order of their cells.

        Each pair within reach is visited once. Its two agents may be pushed unequally, so the formula is read for each.
        `whole` is the reader of the whole realisation, from which each agent's is made.
        """

        def visit(slot: Array, other: Array, pushed: Memory) -> Memory:
            first, second = whole.of_agent(slot), whole.of_agent(other)
            # The `gap` is the shortest displacement from the first agent to the second, also across a periodic side.
            line = self._line(first, other, self.scene.habitat.gap(first.place, second.place))
            # A positive force repels, so it drives the first agent backwards along the line.
            on_first = -self._size(key, first, other, line.length)
            on_second = self._size(key, second, slot, line.length)
            for name, along in zip(self.columns, line.direction, strict=True):
                of_first, of_second = pushed[name][slot] + on_first * along, pushed[name][other] + on_second * along
                pushed = with_entry(pushed, name, slot, of_first)
                pushed = with_entry(pushed, name, other, of_second)
            return pushed

        reach = self.scene.reaches[key]
        assert isinstance(reach, CellReach)
        return lined.for_pairs(reach.radius, visit, pushed)

    def on_one(self, reader: Reader) -> Vector:
        """The velocity of the reader's agent, at the reader's place."""
        total = (real(0),) * len(self.columns)
        for key in self.each:

            def add(total: Vector, neighbour: Neighbour, key: str = key) -> Vector:
                line = self._line(reader, neighbour.slot, neighbour.gap)
                size = self._size(key, reader, neighbour.slot, line.length)
                return tuple(part - size * along for part, along in zip(total, line.direction, strict=True))

            reach = self.scene.reaches[key]
            total = reach.fold(self.scene.habitat, reader.memory, reader.agent, reader.place, add, total)
        return total

    def _size(self, key: str, reader: Reader, other: Array, distance: Array) -> Array:
        """How fast one force pushes the reader's agent away from another."""
        force, scene, memory = self.each[key], self.scene, reader.memory
        acts = scene.acts(memory, reader.agent, force.species) & scene.acts(memory, other, force.partner)
        return where(acts, reader.beside(other, distance)(force.formula.tree), real(0))

    def _line(self, reader: Reader, other: Array, gap: Vector) -> _Line:
        length = jnp.sqrt(dot(gap, gap))
        direction = tuple(along * (1 / length) for along in gap)
        return _Line(length, rarely(length == 0, lambda: self._parting(reader.memory, reader.agent, other), direction))

    def _parting(self, memory: Memory, slot: Array, other: Array) -> Vector:
        """A random direction from one agent to another at the same place, and its opposite from the other."""
        key = (self.key[0] ^ memory["steps"], self.key[1])
        turns = [unit(word) for word in wyrand(key, jnp.minimum(slot, other), jnp.maximum(slot, other))]
        return tuple(jnp.where(slot < other, part, -part) for part in any_direction(turns, self.scene.model.ndim))
