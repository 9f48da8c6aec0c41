"""What the names of a formula are worth: exactly, or as ranges that hold for a while or for any destination.

`evaluate(tree, read)` works out a formula, and asks `read` for each name, gradient, draw and the like. A `Value` is a
number or an `Interval`, and `applied` does arithmetic on either. A *reading* is a node that `read` is asked for, and
`crowd_of` gives the name in it. A *crowd* is a sum over an agent's neighbours, of a kernel times a weight.
`scene.reaches[crowd]` finds those neighbours, and its `ceiling` is the most that the kernel can add up to. The *memory*
is the realisation's dict of arrays, and a *slot* is an agent's index in them.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import AXES
from ..core.types import Numeric
from ..ensemble.attempts import Memory, where
from ..formulas.evaluation import applied, evaluate, exactly
from ..formulas.intervals import POSITIVE, Interval, Value, as_interval
from ..formulas.nodes import DRAWS, GRADIENTS, Node, name
from ..space.boxes.positions import dot
from ..space.sites.storage import Storage
from .channels import crowd_of, is_census, readings_of, weighs_each_neighbour
from .diffusion import half_of
from .draws import Draws
from .grids import Raster
from .habitats.base import Neighbour, Place, trait_column
from .habitats.mixed import Everyone
from .loops import real, when
from .world import Scene, entries_of


@dataclasses.dataclass(frozen=True)
class Reader:
    """It works out formulas for the agent in a `slot`, at a `place`, or without either for the whole realisation.

    Attributes:
        time: The time, or a function that gives it, so that it is worked out only in the branches that read it.
        names: Values that stand in for those of the memory, or that the memory does not have, such as `dx`.
        sums: The readings of crowds that have been summed at this place already.
        other: The reader of `other(...)`, and `origin` that of `here(...)`.
        cell: The layout of a grid and the cell in it, if the place is that cell's centre.
    """

    scene: Scene
    memory: Memory
    time: Value | Callable[[], Value]
    slot: Array | None = None
    place: Place = ()
    names: Mapping[str, Value] = dataclasses.field(default_factory=dict)
    sums: Mapping[Node, Value] = dataclasses.field(default_factory=dict)
    other: "Reader | None" = None
    origin: "Reader | None" = None
    draws: Draws | None = None
    cell: tuple[Storage, Array] | None = None

    def __call__(self, tree: Node) -> Array:
        """The value of a formula that reads no range."""
        return real(exactly(self.value(tree)))

    def value(self, tree: Node) -> Value:
        """The value of a formula, which is a range if anything that it reads is."""
        return evaluate(tree, self.with_crowds_summed(tree).read)

    def of_agent(self, slot: Array) -> Self:
        """A reader of the same state, for an agent where it is."""
        return type(self)(self.scene, self.memory, self.time, slot, self.scene.habitat.place(self.memory, slot))

    def at(self, place: Place, names: Mapping[str, Value]) -> Self:
        """A reader for the same agent at another place."""
        return dataclasses.replace(self, place=place, names=names, sums={}, origin=self)

    def drawing(self, draws: Draws, names: Mapping[str, Value] | None = None) -> Self:
        """A reader for formulas that may draw, with some further `names`."""
        return dataclasses.replace(self, draws=draws, names={**self.names, **(names or {})})

    def beside(self, slot: Array, distance: Value) -> Self:
        """A reader for the pair of this agent and another."""
        names = {"r": distance} if self.scene.kinds["r"] == "distance" else {}
        return dataclasses.replace(self, other=self.of_agent(slot), names={**self.names, **names})

    def with_neighbour(self, neighbour: Neighbour) -> Self:
        return self.beside(neighbour.slot, jnp.sqrt(dot(neighbour.gap, neighbour.gap)) if neighbour.gap else 0.0)

    @property
    def now(self) -> Value:
        return self.time() if callable(self.time) else self.time

    @property
    def agent(self) -> Array:
        assert self.slot is not None
        return self.slot

    def read(self, node: Node) -> Value:
        """The value of one node that arithmetic cannot give: a name, a gradient, a count, a draw, `other` or `here`.

        A crowd that needs a sum must be in `sums` already, as `with_crowds_summed` leaves it.
        """
        # `other(f)` is f for the neighbour, and `here(f)` is f at the place from which the agent jumps.
        if node.op in ("other", "here"):
            reader = self.other if node.op == "other" else self.origin
            assert reader is not None
            return dataclasses.replace(reader, draws=self.draws).value(node.args[0])
        if node.op in DRAWS:
            assert self.draws is not None
            return self.draws.of_law(node.op, *map(self, node.args))
        if node.op == "count":
            return self.census(f"count {node.label}")
        spelling = crowd_of(node)
        if node.op == "name" and spelling in self.names:
            return self.names[spelling]
        match self.scene.kinds[spelling]:
            case "parameter" | "variable" as kind:
                return self.memory[f"{kind} {spelling}"]
            case "trait":
                return self.trait(spelling)
            case "axis":
                return self.scene.habitat.coordinates(self.place)[AXES.index(spelling)]
            case "field":
                return self.field(spelling, GRADIENTS.index(node.op) if node.op in GRADIENTS else None)
            case "crowd":
                return self.counted(spelling) if is_census(self.scene.model, spelling) else self.crowd(node)
            case "age":
                born = self.memory["born"][self.agent] if "born" in self.memory else 0.0
                return applied("max", applied("-", self.now, born), 0.0)
            case "population":
                return self.census("population")
        return self.now if spelling == "t" else np.float64(np.pi)

    def trait(self, trait: str) -> Value:
        return self.memory[trait_column(trait)][self.agent]

    def census(self, entry: str) -> Value:
        """The "population", the "count" of a species, or the number in the "fullest" cell."""
        return real(self.scene.count(self.memory, entry))

    def largest(self, entry: str) -> Numeric:
        """The most that an entry of the census can be."""
        return as_interval(self.census(entry)).high

    def field(self, field: str, axis: int | None) -> Value:
        """A field's value in the cell that holds the place, or its derivative along an axis."""
        held, grid = self.scene.world.fields[field], self.scene.grid(field)
        cell = self.cell[1] if self.cell and self.cell[0] == grid.storage else grid.cell(self.place)
        if isinstance(held, Raster):
            value = held.values[cell] if axis is None else grid.slope(held.values, cell, axis)
            return self.memory[f"scale {field}"] * value
        values, half = self.memory[f"field {field}"], half_of(self.memory, field, grid.storage.size)
        return values[half + cell] if axis is None else grid.slope(values, cell, axis, half)

    def counted(self, crowd: str) -> Value:
        """A crowd of all the others of some species, which needs no sum."""
        stated = self.scene.crowds[crowd]
        # An agent is never in its own crowd.
        others: Value = -real(self.scene.acts(self.memory, self.agent, stated.species))
        for entry in entries_of(stated.species):
            others = applied("+", others, self.census(entry))
        return applied("*", self.value(stated.weight.tree), applied("max", others, 0.0))

    def crowd(self, reading: Node) -> Value:
        return self.sums[reading]

    def with_crowds_summed(self, *trees: Node) -> Self:
        """This reader, with the sums of the crowds that some formulas read at its place.

        A crowd's gradient is summed with it, if the model reads that anywhere. The compiler drops what is not used.
        """
        scene, reader = self.scene, self
        summed = [crowd for crowd in scene.crowds if not is_census(scene.model, crowd)]
        unknown = [node for tree in trees for node in readings_of(tree, summed) if node not in self.sums]
        for crowd in dict.fromkeys(map(crowd_of, unknown)):
            wanted = [node for node in unknown if crowd_of(node) == crowd]
            sums = self._summed(crowd, list(dict.fromkeys([*wanted, *scene.readings_of(crowd)])))
            reader = dataclasses.replace(reader, sums={**reader.sums, **sums})
        return reader

    def _summed(self, crowd: str, readings: list[Node]) -> dict[Node, Value]:
        """The value and some gradients of a crowd at the reader's place, each summed over the neighbours.

        The result has a sum for each of the `readings`. `slopes` says whether any of them is a gradient.
        """
        scene, slopes = self.scene, any(node.op in GRADIENTS for node in readings)
        reach, stated = scene.reaches[crowd], scene.crowds[crowd]

        def terms(neighbour: Neighbour) -> list[Array]:
            counts = scene.among(neighbour.species, scene.crowds[crowd].species)
            return [where(counts, real(exactly(term)), real(0)) for term in self.terms(crowd, readings, neighbour)]

        if stated.kernel is None and not slopes and not weighs_each_neighbour(scene.model, crowd):
            # The weight reads nothing of the neighbour, so all add the same. They are counted in whole numbers, since
            # a CPU adds or omits a float by a branch.
            def count(others: Array, neighbour: Neighbour) -> Array:
                return others + jnp.asarray(scene.among(neighbour.species, stated.species))

            others = reach.fold(scene.habitat, self.memory, self.agent, self.place, count, jnp.uint32(0))
            return {name(crowd): applied("*", self.value(stated.weight.tree), real(others))}
        # `reach.sums` adds up each of the `terms` over the neighbours.
        totals = reach.sums(scene.habitat, self.memory, self.agent, self.place, terms, len(readings), slopes)
        return dict(zip(readings, totals, strict=True))

    def terms(self, crowd: str, readings: list[Node], neighbour: Neighbour) -> list[Value]:
        """What a neighbour adds to some readings of a crowd: its weight, times the kernel or the kernel's slope."""
        weight = self.with_neighbour(neighbour).value(self.scene.crowds[crowd].weight.tree)
        factors = (
            neighbour.slopes[GRADIENTS.index(n.op)] if n.op in GRADIENTS else neighbour.strength for n in readings
        )
        return [applied("*", weight, factor) for factor in factors]


class BoundReader(Reader):
    """It gives ranges that hold until the agent or a watched crowd changes, or the bounds are renewed."""

    @classmethod
    def of(cls, scene: Scene, memory: Memory) -> "BoundReader":
        return cls(scene, memory, Interval(memory["began"], memory["horizon"]))

    def with_crowds_summed(self, *trees: Node) -> Self:
        return self

    def trait(self, trait: str) -> Value:
        value = exactly(super().trait(trait))
        if trait not in self.scene.needs.drifting:
            return value
        return Interval(value - self.memory[f"leeway {trait}"], value + self.memory[f"leeway {trait}"])

    def census(self, entry: str) -> Value:
        if self.scene.needs.has_one_bound:  # The one bound is found anew after each event.
            return super().census(entry)
        return Interval(real(self.memory[f"least {entry}"]), real(self.memory[f"most {entry}"]))

    def crowd(self, reading: Node) -> Value:
        """The range that the agent keeps for a watched crowd. Any other crowd may be anything from empty to full."""
        if reading in (watched := self.scene.channels.watched):
            column = f"sum {watched.index(reading)}"
            return Interval(self.memory[f"{column} low"][self.agent], self.memory[f"{column} high"][self.agent])
        crowd = crowd_of(reading)
        fullest = Interval(0.0, self.scene.reaches[crowd].ceiling(self.largest))
        return applied("*", self.value(self.scene.crowds[crowd].weight.tree), fullest)


class RoamingReader(BoundReader):
    """Its ranges also hold wherever the agent goes, and while no substance passes the `most` that is allowed for."""

    def of_agent(self, slot: Array) -> Self:
        box = self.scene.model.box
        everywhere = (
            {} if box is None else {axis: Interval(*ends) for axis, ends in zip(AXES, box.extent, strict=False)}
        )
        return dataclasses.replace(super().of_agent(slot), names=everywhere)

    def field(self, field: str, axis: int | None) -> Value:
        return _anywhere(self, field, axis, "most")


class DestinationReader(Reader):
    """It gives ranges that hold wherever a jump in a box may end. Its `names` have those of the coordinates."""

    def with_crowds_summed(self, *trees: Node) -> Self:
        return self

    def field(self, field: str, axis: int | None) -> Value:
        return _anywhere(self, field, axis, "peak")

    def crowd(self, reading: Node) -> Value:
        """The range of a crowd, or of its gradient, at any place.

        It is the range of the weights, times that of the kernel's sum from an empty crowd to the fullest. For a
        gradient, every agent is taken to lie where the kernel is steepest.
        """
        crowd, scene = crowd_of(reading), self.scene
        reach, weight = scene.reaches[crowd], scene.crowds[crowd].weight.tree

        def widened(weights: Interval, neighbour: Neighbour) -> Interval:
            def with_neighbour() -> Interval:
                own = as_interval(self.beside(neighbour.slot, POSITIVE).value(weight))
                return Interval(jnp.minimum(weights.low, own.low), jnp.maximum(weights.high, own.high))

            return when(scene.among(neighbour.species, scene.crowds[crowd].species), with_neighbour, weights)

        if weighs_each_neighbour(scene.model, crowd):
            # Any agent could be a neighbour there, at any distance, so the range is widened by the weight of each.
            none = Interval(real(0), real(0))
            weights: Value = Everyone().fold(scene.habitat, self.memory, self.agent, self.place, widened, none)
        else:
            weights = self.value(weight)
        if reading == name(crowd):
            return applied("*", weights, Interval(0.0, reach.ceiling(self.largest)))
        return applied("*", weights, _either_way(reach.steepness() * self.largest("population")))


def _anywhere(reader: Reader, field: str, axis: int | None, highest: str) -> Interval:
    """The range of a field over all places, or that of its derivative along an axis.

    A substance lies between 0 and its entry in the memory under the word `highest`, which is "peak" or "most".
    """
    held = reader.scene.world.fields[field]
    if isinstance(held, Raster):
        values = as_interval(applied("*", reader.memory[f"scale {field}"], Interval(held.least, held.most)))
    else:
        values = Interval(0.0, reader.memory[f"{highest} {field}"])
    return values if axis is None else _either_way(held.grid.steepness(values.high - values.low, axis))


def _either_way(size: Numeric) -> Interval:
    return Interval(-size, size)
