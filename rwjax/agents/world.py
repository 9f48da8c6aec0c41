"""A model bound to a space and a start, and what follows from it for the code of a realisation.

A realisation's *memory* is a dict of arrays and numbers. Each agent has a *slot*, which is its index in the arrays that
are called *columns*. The *census* has the counts that formulas and bounds read: the "population", the "count" of each
species, and the number in the "fullest" cell of a box. A *crowd* is a weighted sum over an agent's neighbours, and a
*channel* is one kind of event with its rate. Beside the arrays of its *habitat*, which stores the agents, the memory
has these, each under a word and a name, as in "trait size":

| Word | Holds |
|---|---|
| `parameter`, `scale` | The values in force, of parameters and of fixed fields' scales |
| `variable` | The value of a variable |
| `trait` | A column of the agents, beside `species`, `born` and, if they are tracked, `founder` and `travel` |
| `field` | A substance's flat array, twice over. `turn` says which half is the present one |
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..core.types import Values
from ..ensemble.attempts import Cursor, Memory
from ..ensemble.options import Options
from ..ensemble.process import Agents
from ..formulas.nodes import GRADIENTS, Node
from ..space.boxes.kernels import for_events
from ..space.sites.fields import Field
from .channels import Channels, crowd_of, is_census
from .grids import Grid, Medium, Raster
from .habitats.base import Columns, Habitat, Reach, trait_column
from .mechanisms import Birth
from .statement import Statement
from .vocabulary import Reads, Stated, Vocabulary


class State(NamedTuple):
    """One realisation: its `memory`, the `cursor` that says how many trials are done, and its random `key`."""

    memory: Memory
    cursor: Cursor
    key: Array
    start: Agents | None  # for observables that follow founders


class Watch(Protocol):
    """An observable that looks for the first time at which a formula is true."""

    @property
    def quantity(self) -> str: ...
    @property
    def species(self) -> tuple[str, ...] | None: ...
    def stated(self, vocabulary: Vocabulary) -> Stated: ...


class World(eqx.Module):
    """A model with the storage of its agents and the grids of its fields.

    `reaches` find the neighbours of each crowd by its name, and of each Meet and Force by its key.
    """

    model: Statement
    channels: Channels = eqx.field(static=True)
    habitat: Habitat
    reaches: dict[str, Reach]
    fields: dict[str, Raster | Medium]
    options: Options = eqx.field(static=True)
    watches: tuple[Watch, ...] = eqx.field(static=True)

    @property
    def settings(self) -> dict[str, Values]:
        """What a schedule can change, and a measurement must still be able to read."""
        scales = {f"scale {name}": field.scale for name, field in self.model.fields.items() if isinstance(field, Field)}
        return {f"parameter {name}": value for name, value in self.model.parameters.items()} | scales

    def stated(self) -> dict[str, Stated]:
        """Every formula that a realisation works out, by its key."""
        watched = (watch.stated(self.model.vocabulary) for watch in self.watches)
        return {stated.key: stated for stated in (*self.model.stated(), *watched)}


class Needs:
    """What the upper bounds on a model's rates depend on, and so what a realisation must keep.

    Attributes:
        crowds: The names of the crowds that some rate reads.
        watched: The crowds whose sums each agent keeps up to date. `weights` has the formulas of their weights.
        summed: The crowds that a trial of an event sums over all neighbours.
        paired: The crowds of which a trial proposes one neighbour.
        trees: The formulas of the rates and of their crowds' weights.
        reads: The kinds of thing that the `trees` read.
        traits: The traits that the `trees` read.
    """

    def __init__(self, model: Statement, channels: Channels) -> None:
        self.model, self.channels, vocabulary, crowds = model, channels, model.vocabulary, model.all_crowds()
        trees = [tree for channel in channels.each for tree in channel.trees]
        self.crowds = {name for tree in trees for name in tree.names if name in crowds}
        self.watched = {crowd_of(reading) for reading in channels.watched}
        self.weights = [crowds[name].weight.tree for name in sorted(self.watched)]
        # A Meet's key stands for its crowd, and is no name of the model.
        self.trees = [tree for tree in trees if tree.names <= vocabulary.kinds.keys()]
        self.trees += [crowds[name].weight.tree for name in sorted(self.crowds)]
        self.reads = functools.reduce(Reads.__or__, map(vocabulary.read_by, self.trees), Reads.PARAMETERS)
        self.traits = {name for tree in self.trees for name in vocabulary.names_in(tree, "trait")}
        self.summed = {name for channel in channels.each if channel.own for name in channel.own.names & crowds.keys()}
        self.paired = {pair.crowd for channel in channels.each for pair in channel.pairs}

    @property
    def has_one_bound(self) -> bool:
        """Whether all agents have the same bound."""
        own = Reads.PLACE | Reads.TRAITS | Reads.AGE
        return len(self.model.species) == 1 and not self.watched and not self.reads & own

    @property
    def is_timed(self) -> bool:
        """Whether a rate changes between events, since it reads the time or an age."""
        return bool(self.reads & (Reads.TIME | Reads.AGE))

    @property
    def may_roam(self) -> bool:
        """Whether the bounds depend on the place, and one that holds for every place could last a while."""
        return Reads.PLACE in self.reads and not self.watched and not self.is_timed

    @property
    def drifting(self) -> list[str]:
        """The traits that the bounds read and that flow, unless a time step spoils the bounds anyway."""
        return [] if self.is_timed or self.watched else sorted(self.traits & self.model.flowing)

    @property
    def substances(self) -> list[str]:
        """The substances that the bounds read."""
        return [name for name in self.model.substances if any(name in tree.names for tree in self.trees)]

    @property
    def counts(self) -> list[str]:
        """The entries of the census that the bounds read."""
        found = {entry for tree in self.trees for entry in census_in(tree)}
        # On a lattice the fullest crowd is that of a full lattice, which depends on no count.
        bounded_by_counts = set() if self.model.exclusion else (self.crowds - self.watched) | self.paired
        for name in bounded_by_counts:
            crowd = self.model.all_crowds()[name]
            if name in self.crowds and is_census(self.model, name):
                found.update(entries_of(crowd.species))
            if name in self.paired or not is_census(self.model, name):
                found.add("population" if crowd.kernel is None else "fullest")
        return sorted(found)

    def columns(self, tracked: bool) -> Columns:
        """The name and the type of each array that has an entry for each agent.

        `born` is the time of birth, `hot` the agent's leaf in `excess.py`, and `sum` a watched crowd of `watching.py`.
        If agents are `tracked`, `founder` is their slot at time 0, and `travel` their displacement since.
        """
        columns = {trait_column(name): "f8" for name, _ in self.model.traits}
        columns |= {"species": "u4"} if len(self.model.species) > 1 else {}
        columns |= {"born": "f8"} if self.model.numbered(Birth) else {}
        columns |= {} if self.has_one_bound else {"hot": "u4"}
        for k in range(len(self.channels.watched)):
            columns |= {f"sum {k} low": "f8", f"sum {k} high": "f8", f"sum {k} terms": "i4"}
        if tracked:
            columns |= {"founder": "u4"} | {f"travel {k}": "f8" for k in range(self.model.ndim)}
        return tuple(columns.items())


def census_in(tree: Node) -> Iterable[str]:
    """The entries of the census that a formula names."""
    for node in tree.walk():
        if node.op == "count":
            yield f"count {node.label}"
        elif node.op == "name" and node.label == "population":
            yield "population"


def entries_of(species: tuple[str, ...] | None) -> list[str]:
    """The entries of the census that add up to the agents of some species, or with None of all."""
    return ["population"] if species is None else [f"count {name}" for name in dict.fromkeys(species)]


class Scene:
    """A world on the device, with all that the code of a realisation looks up about it."""

    def __init__(self, world: World) -> None:
        world = for_events(world, max(world.model.ndim, 1))
        self.world, self.model, self.habitat, self.reaches = world, world.model, world.habitat, world.reaches
        self.vocabulary, self.crowds = world.model.vocabulary, world.model.all_crowds()
        self.channels, self.needs, self.stated = world.channels, Needs(world.model, world.channels), world.stated()
        self.kinds = self.vocabulary.kinds | dict.fromkeys(self.crowds, "crowd")

    def readings_of(self, crowd: str) -> list[Node]:
        """The nodes of all the model's formulas that read a crowd's value or one of its gradients."""
        nodes = (node for stated in self.stated.values() for node in stated.tree.walk())
        return [node for node in nodes if node.op in ("name", *GRADIENTS) and crowd_of(node) == crowd]

    def among(self, species: Array, names: tuple[str, ...] | None) -> Array | bool:
        """Whether the species with some index is one of those named."""
        if names is None or set(names) == set(self.model.species):
            return True
        return functools.reduce(jnp.logical_or, (species == self.model.species.index(name) for name in names))

    def acts(self, memory: Memory, slot: Array, names: tuple[str, ...] | None) -> Array | bool:
        """Whether the agent in a slot is of one of the species named. None names all."""
        return self.among(self.habitat.species(memory, slot), names)

    def count(self, memory: Memory, entry: str) -> Array:
        """An entry of the census: "population", "fullest", or "count" and a species."""
        if entry == "fullest":
            return memory["fullest"]
        if entry == "population" or len(self.model.species) == 1:
            return self.habitat.population(memory)
        return memory["census"][self.model.species.index(entry.removeprefix("count "))]

    def grid(self, field: str) -> Grid:
        return self.world.fields[field].grid
