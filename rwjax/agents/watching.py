"""The sums of watched crowds, which each agent keeps so that its bound can be tight.

A sum is a range, widened at each change by more than its rounding, and it is exactly 0 when it has no terms. Only
bounds read it. A rate is always worked out from the neighbours themselves, so no error can build up in one.

A *crowd* is a weighted sum over an agent's neighbours, and a *slot* is an agent's index in the arrays of the `memory`.
A *reading* is a crowd's value or one of its gradients, and each has its own sum. `reach.fold(..., add, first)` calls
`add(total, neighbour)` for each neighbour of a place. A `Neighbour` has the `gap` to it, and the kernel's `strength`
and `slopes` there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.types import Numeric
from ..ensemble.attempts import Memory, where
from ..formulas.intervals import Value, as_interval
from ..formulas.nodes import GRADIENTS, Node, number
from .channels import crowd_of
from .habitats.base import Neighbour
from .loops import real, when
from .reading import BoundReader
from .world import Scene

# A few times the relative rounding of one addition.
_ROUNDING = 2.0**-50


class _Sum(NamedTuple):
    """A range from `low` to `high` that holds a sum of so many `terms`."""

    low: Array
    high: Array
    terms: Array

    def changed(self, term: Value, sign: int, is_whole: bool) -> "_Sum":
        """The sum with a term added (`sign` = 1) or taken away (−1). Sums of whole numbers have no rounding."""
        (low, high), terms = as_interval(term), self.terms + sign

        def moved(end: Array, by: Numeric, outwards: int) -> Array:
            slack = 0.0 if is_whole else _ROUNDING * (jnp.abs(end) + jnp.abs(by))
            return jnp.where(terms == 0, 0.0, end + sign * by + outwards * slack)

        return _Sum(moved(self.low, low, -1), moved(self.high, high, 1), terms)


class _Watched(NamedTuple):
    """A crowd, and those of its readings that are watched."""

    scene: Scene
    crowd: str
    readings: list[Node]

    @property
    def slopes(self) -> bool:
        """Whether the kernel's gradient is needed."""
        return any(reading.op in GRADIENTS for reading in self.readings)

    def counts(self, species: Array) -> Array | bool:
        """Whether agents of a species are part of the crowd."""
        return self.scene.among(species, self.scene.crowds[self.crowd].species)

    def _columns(self, reading: Node) -> list[str]:
        return [f"sum {self.scene.channels.watched.index(reading)} {part}" for part in _Sum._fields]

    def read(self, memory: Memory, slot: Array) -> list[_Sum]:
        return [_Sum(*(memory[column][slot] for column in self._columns(reading))) for reading in self.readings]

    def written(self, memory: Memory, slot: Array, sums: list[_Sum]) -> Memory:
        pairs = zip(self.readings, sums, strict=True)
        row = {column: part for node, own in pairs for column, part in zip(self._columns(node), own, strict=True)}
        return self.scene.habitat.written(memory, slot, row)

    def changed(self, sums: list[_Sum], reader: BoundReader, neighbour: Neighbour, sign: int) -> list[_Sum]:
        """The sums of the reader's agent, with a neighbour added (`sign` = 1) or taken away (−1)."""
        stated = self.scene.crowds[self.crowd]
        is_count = stated.kernel is None and stated.weight.tree == number(1)
        parts = zip(sums, reader.terms(self.crowd, self.readings, neighbour), self.readings, strict=True)
        return [own.changed(term, sign, is_count and reading.op == "name") for own, term, reading in parts]


def _all_watched(scene: Scene) -> list[_Watched]:
    readings = scene.channels.watched
    crowds = dict.fromkeys(map(crowd_of, readings))
    return [_Watched(scene, crowd, [node for node in readings if crowd_of(node) == crowd]) for crowd in crowds]


def with_own_sums(scene: Scene, memory: Memory, slot: Array) -> Memory:
    """The memory with an agent's sums found from its neighbours."""
    for watched in _all_watched(scene):
        reader = BoundReader.of(scene, memory).of_agent(slot)

        def add(
            sums: list[_Sum], other: Neighbour, own: _Watched = watched, reader: BoundReader = reader
        ) -> list[_Sum]:
            return where(own.counts(other.species), own.changed(sums, reader, other, 1), sums)

        nothing = [_Sum(real(0), real(0), jnp.int32(0))] * len(watched.readings)
        reach = scene.reaches[watched.crowd]
        memory = watched.written(
            memory, slot, reach.fold(scene.habitat, memory, slot, reader.place, add, nothing, watched.slopes)
        )
    return memory


def with_neighbours_sums(
    scene: Scene, memory: Memory, slot: Array, sign: int, then: Callable[[Memory, Array], Memory]
) -> Memory:
    """The memory with an agent added to its neighbours' sums (`sign` = 1), or taken from them (−1).

    `memory = then(memory, neighbour's slot)` follows for each neighbour, to renew its bound.
    """
    for watched in _all_watched(scene):
        memory = _updated_for_one_crowd(watched, memory, slot, sign, then)
    return memory


def _updated_for_one_crowd(
    watched: _Watched, memory: Memory, slot: Array, sign: int, then: Callable[[Memory, Array], Memory]
) -> Memory:
    """The memory with the agent in `slot` added to (`sign` = 1) or taken from (−1) its neighbours' sums of one crowd.

    `then` renews each neighbour's bound. An agent of a species that the crowd does not count changes nothing.
    """
    scene, habitat = watched.scene, watched.scene.habitat
    species, place = habitat.species(memory, slot), habitat.place(memory, slot)

    def tell(memory: Memory, other: Neighbour) -> Memory:
        # The neighbour sees the agent in the opposite direction.
        gap, slopes = tuple(-along for along in other.gap), [-slope for slope in other.slopes]
        seen, reader = Neighbour(slot, species, gap, other.strength, slopes), BoundReader.of(scene, memory)
        sums = watched.changed(watched.read(memory, other.slot), reader.of_agent(other.slot), seen, sign)
        return then(watched.written(memory, other.slot, sums), other.slot)

    def tell_all() -> Memory:
        return scene.reaches[watched.crowd].fold(habitat, memory, slot, place, tell, memory, watched.slopes)

    # `when` calls `tell_all` if the traced condition holds, and otherwise gives the memory as it is.
    return when(watched.counts(species), tell_all, memory)
