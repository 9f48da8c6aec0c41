"""A well-mixed population, and crowds of all the other agents wherever they are."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from ...core.domain import Domain
from ...core.errors import RunError
from ...core.memory import host_memory
from ...core.types import Numeric
from ...ensemble.attempts import Memory
from ...ensemble.streams import U32
from ...space.boxes.positions import Vector
from ...space.boxes.starts import Scatter, place
from ...space.lists import AgentList, Row
from ..loops import for_each
from .base import Census, Habitat, HabitatT, Neighbour, Place, Reach, Total

# A start is drawn as if in this box, whose volume is that of a well-mixed population.
UNIT_BOX = Domain(x=(0, 1))
# Storage grows by this factor, since each size must be compiled.
GROWTH = 8
# A population beyond this is taken to explode.
MOST_AGENTS = 2**25
# A loop and its measurements may hold so many copies of the agents' arrays.
_COPIES = 8


def has_room(habitat: Habitat) -> bool:
    """Whether a run could hold a habitat's arrays in the host's memory."""
    return habitat.capacity <= MOST_AGENTS and _COPIES * habitat.nbytes <= host_memory()


def with_more_slots(habitat: HabitatT) -> HabitatT:
    capacity = min(GROWTH * habitat.capacity, max(MOST_AGENTS, 2 * habitat.capacity))
    if not has_room(larger := dataclasses.replace(habitat, capacity=capacity)):
        raise RunError(
            f"The population exploded: it passed {habitat.capacity - 1:,} agents, and cannot grow further in this "
            "memory. Stop at an earlier time, or limit its growth with a rate that depends on a crowd."
        )
    return larger


class Mixed(Habitat):
    """Agents that have no places."""

    parts: tuple[Scatter, ...]

    @property
    def listed(self) -> AgentList:
        return AgentList("agents", tuple(dict(self.columns)))

    def begin(self, key: Array, executor: str) -> Memory:
        start = place(self.parts, key, UNIT_BOX)
        return self._blank(self.capacity, {"species": start.species}) | {"agents": start.used}

    def place(self, memory: Memory, slot: Array) -> Place:
        return ()

    def coordinates(self, place: Place) -> Vector:
        return ()

    def gap(self, start: Place, end: Place) -> Vector:
        return ()

    def added(self, memory: Memory, place: Place, row: Row) -> Memory:
        return self.listed.appended(memory, row)

    def removed(self, memory: Memory, slot: Array) -> Memory:
        return self.listed.without(memory, slot)

    def moved(self, memory: Memory, slot: Array, place: Place) -> Memory:
        return memory

    def is_full(self, memory: Memory) -> Array:
        return memory["agents"] >= self.capacity

    def grown(self, slots: bool) -> Self:
        return with_more_slots(self)


class Everyone(Reach[Habitat]):
    """Each other agent, with the strength 1."""

    def fold(
        self,
        habitat: Habitat,
        memory: Memory,
        slot: Array,
        place: Place,
        add: Callable[[Total, Neighbour], Total],
        total: Total,
        slopes: bool = False,
    ) -> Total:
        """`total = add(total, neighbour)` for every agent but that in `slot`."""

        def one(k: Array, total: Total) -> Total:
            other = k + (k >= slot).astype(U32)  # It skips the agent itself.
            gap = habitat.gap(place, habitat.place(memory, other))
            # The strength is 1 at any gap, so no slopes are given.
            return add(total, Neighbour(other, habitat.species(memory, other), gap, 1.0, ()))

        # N agents fill the slots 0 to N − 1, so the last slot's number is also the number of others.
        return for_each(habitat.listed.last(memory), one, total)

    def ceiling(self, census: Census) -> Numeric:
        return census("population")

    def candidate(
        self, habitat: Habitat, memory: Memory, slot: Array, level: Array, keep: Array
    ) -> tuple[Array, Array]:
        other = jnp.minimum(level.astype(U32), habitat.listed.last(memory))
        return other, other != slot
