"""What a space does for the simulator: a `Habitat` keeps the agents, and a `Reach` finds their neighbours.

The *memory* is a realisation's dict of arrays, a *slot* is an agent's index in them, and a *row* has some of one
agent's entries by name. A *crowd* is a sum of a kernel over neighbours.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.errors import InputError, RunError
from ...core.types import Numeric
from ...ensemble.attempts import Memory
from ...space.boxes.positions import Vector
from ...space.lists import AgentList, Row
from ..loops import Carry, for_each, real

# A lattice's cell, or a position along each axis of a box. A well-mixed population has the empty place.
Place = tuple[Array, ...]
# The name and the type of each array with an entry for each agent.
Columns = tuple[tuple[str, str], ...]
HabitatT = TypeVar("HabitatT", bound="Habitat")
Total = TypeVar("Total")
# The most agents at once, or in the fullest cell: an exact number, or a bound for a while.
Census = Callable[[str], Numeric]


class Neighbour(NamedTuple):
    """Another agent, as seen from some place."""

    slot: Array
    species: Array
    gap: Vector  # the displacement to it
    strength: Numeric  # the kernel at its distance
    slopes: Sequence[Numeric]  # how that changes as the place moves along each axis, if they were asked for


# What a neighbour adds to each of some sums.
Terms = Callable[[Neighbour], list[Array]]


class Habitat(eqx.Module):
    """The storage of the agents and their places. Each agent has a slot, and an entry in each of the `columns`."""

    columns: Columns = eqx.field(static=True)
    capacity: int = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def listed(self) -> AgentList: ...

    @abc.abstractmethod
    def begin(self, key: Array, executor: str) -> Memory:
        """The agents of the start. A trait is NaN unless the start gives it, and the other columns are 0."""

    @abc.abstractmethod
    def place(self, memory: Memory, slot: Array) -> Place: ...

    @abc.abstractmethod
    def coordinates(self, place: Place) -> Vector:
        """In the model's unit of length."""

    @abc.abstractmethod
    def gap(self, start: Place, end: Place) -> Vector:
        """The shortest displacement from one place to another."""

    @abc.abstractmethod
    def added(self, memory: Memory, place: Place, row: Row) -> Memory:
        """With a new agent in the first free slot."""

    @abc.abstractmethod
    def removed(self, memory: Memory, slot: Array) -> Memory:
        """Without an agent. The last agent takes its slot."""

    @abc.abstractmethod
    def moved(self, memory: Memory, slot: Array, place: Place) -> Memory: ...

    def written(self, memory: Memory, slot: Array, row: Row) -> Memory:
        """With other entries in some of an agent's columns."""
        return self.listed.written(memory, slot, row)

    def population(self, memory: Memory) -> Array:
        return memory[self.listed.length]

    def species(self, memory: Memory, slot: Array) -> Array:
        return memory["species"][slot] if "species" in self.listed.columns else jnp.uint32(0)

    def for_agents(self, memory: Memory, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        """`carry = body(slot, carry)` for each agent."""
        return for_each(jnp.minimum(self.population(memory), self.capacity), body, carry)

    def is_full(self, memory: Memory) -> Array | bool:
        return False

    @property
    def nbytes(self) -> int:
        return self.capacity * sum(np.dtype(dtype).itemsize for _, dtype in self.columns)

    def grown(self, slots: bool) -> Self:
        """With more `slots`, or else with more room in each cell."""
        raise RunError("The agents have filled their storage, which cannot grow.")

    def holding(self, columns: Columns) -> Self:
        return dataclasses.replace(self, columns=columns)

    def _blank(self, slots: int, known: Row) -> Memory:
        """The columns at time 0: NaN for traits, and otherwise 0. `known` gives the first entries of some."""
        blank = {name: jnp.full(slots, np.nan if is_trait(name) else 0, dtype) for name, dtype in self.columns}
        return {k: v.at[: len(known[k])].set(known[k].astype(v.dtype)) if k in known else v for k, v in blank.items()}


class Reach(eqx.Module, Generic[HabitatT]):
    """How the neighbours of one crowd, or of one force, are found."""

    @abc.abstractmethod
    def fold(
        self,
        habitat: HabitatT,
        memory: Memory,
        slot: Array,
        place: Place,
        add: Callable[[Total, Neighbour], Total],
        total: Total,
        slopes: bool = False,
    ) -> Total:
        """`total = add(total, neighbour)` for each agent within reach of a place, but for the one in `slot`."""

    def sums(
        self, habitat: HabitatT, memory: Memory, slot: Array, place: Place, terms: Terms, count: int, slopes: bool
    ) -> list[Array]:
        """The sums of `count` terms over the neighbours of `fold`."""

        def add(totals: list[Array], neighbour: Neighbour) -> list[Array]:
            return [total + term for total, term in zip(totals, terms(neighbour), strict=True)]

        return self.fold(habitat, memory, slot, place, add, [real(0)] * count, slopes)

    @abc.abstractmethod
    def ceiling(self, census: Census) -> Numeric:
        """The most that the strengths of all neighbours can add up to."""

    @abc.abstractmethod
    def candidate(
        self, habitat: HabitatT, memory: Memory, slot: Array, level: Array, keep: Array
    ) -> tuple[Array, Array]:
        """A slot, and whether it is a neighbour's, which each is with the chance strength / `ceiling`.

        `level` is uniform below the ceiling, and `keep` is an exponential variate.
        """

    def steepness(self) -> Numeric:
        """The most that a neighbour's slope along an axis can be."""
        return 0.0


def trait_column(trait: str) -> str:
    return f"trait {trait}"


def is_trait(column: str) -> bool:
    return column.startswith("trait ")


def unknown_trait(name: str, traits: Sequence[str]) -> InputError:
    known = ", ".join(traits) or "none"
    return InputError(f"The start gives the trait {name!r}, which the model does not have. Its traits are: {known}.")
