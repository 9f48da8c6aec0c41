"""`kind = "network"`: an epidemic, or any other rules, on a graph from a file or from a generator."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

from pydantic import BeforeValidator, model_validator

from ...core.errors import InputError, choice, whole_number
from ..schema import (
    Keyword,
    ListOf,
    Names,
    Number,
    Numbers,
    Section,
    Whole,
    build_numbered,
    hyphenated,
    located,
)
from ..start import PartSection, Place
from . import ModelSection

if TYPE_CHECKING:
    import networkx

    from ...core.parameters import Parametrised
    from ...ensemble.process import Observable
    from ...starts import Uniform

_GENERATORS = ("erdos-renyi", "regular", "barabasi-albert", "watts-strogatz")
_READING = ("source", "target", "header", "sheet", "encoding", "separator", "decimal", "ignore")
# The keys that go with each way of giving a graph.
_KEYS = {
    "file": (*_READING, "nodes", "directed", "weight"),
    "edges": ("nodes", "directed", "weight"),
    "generator": ("nodes", "degree", "rewiring", "seed", "weights"),
}
# What NetworkX takes for a node or an edge.
_BYTES_EACH = 400


class GraphSection(Section):
    file: str | None = None
    edges: list[object] | None = None
    generator: Keyword | None = None
    nodes: Whole | None = None
    directed: bool | None = None
    degree: Number | None = None
    rewiring: Number | None = None
    seed: Whole = 0
    source: object = None
    target: object = None
    header: bool | None = None
    sheet: object = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    ignore: object = None
    weight: object = None
    weights: Numbers | None = None

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        origins = [key for key in _KEYS if key in self.model_fields_set]
        if len(origins) != 1:
            raise InputError("Give exactly one of file, edges and generator.")
        if stray := self.given(*origins, *_KEYS[origins[0]]):
            raise InputError(f"{', '.join(stray)} does not go with {origins[0]}. Remove it.")
        if self.generator is not None and (self.nodes is None or self.degree is None):
            raise InputError("A generator needs nodes and degree. Add them.")
        return self

    def arguments(self, folder: Path, *, weighs: bool) -> dict[str, object]:
        """The arguments of `NetworkModel` that describe the graph. If the model `weighs`, a file's weights are read."""
        if self.generator is not None:
            made = self._generated(self.generator, self.nodes or 0, self.degree or 0)
            return {"graph": made} if self.weights is None else {"graph": self._weighted(made), "weight": True}
        graph: object = self.edges
        weight = self.weight
        if self.file is not None:
            from ...io.edges import read_edges

            reading = self.given("file", "nodes", "directed")
            reading.setdefault("weight", weighs)
            graph = read_edges(folder / self.file, **reading)
            weight = None if weight is None else weight is not False
        return {"graph": graph, "nodes": self.nodes, "directed": self.directed, "weight": weight}

    def _weighted(self, graph: "networkx.Graph") -> "networkx.Graph":
        """Each edge takes any one of the weights."""
        import random

        import networkx

        if not self.weights:
            raise InputError("weights must list at least one number, such as [0.5, 1, 2].")
        # Seeded by text, so that these draws are independent of the generator's.
        drawn = random.Random(f"weights {self.seed}").choices(self.weights, k=graph.number_of_edges())
        networkx.set_edge_attributes(graph, dict(zip(graph.edges, drawn, strict=True)), "weight")
        return graph

    def _generated(self, generator: str, nodes: int, degree: float) -> "networkx.Graph":
        """A random graph whose nodes have `degree` neighbours on average. `generator` is one of `_GENERATORS`."""
        import networkx

        from ...core.memory import require_memory

        name = choice("generator", hyphenated(generator), _GENERATORS)
        nodes, seed = whole_number("nodes", nodes, 2), whole_number("seed", self.seed)
        if not 0 < degree <= nodes - 1:
            raise InputError(f"degree must be above 0 and below nodes, not {degree:g}.")
        if (name == "watts-strogatz") != (self.rewiring is not None) or not 0 <= (self.rewiring or 0) <= 1:
            raise InputError('generator = "watts-strogatz" needs rewiring, from 0 to 1, and no other takes it.')
        # There are nodes × degree / 2 edges.
        require_memory(_BYTES_EACH * nodes * (1 + degree / 2), "This graph", "Lower nodes or degree.")
        if name == "erdos-renyi":
            return networkx.fast_gnp_random_graph(nodes, degree / (nodes - 1), seed)
        whole = whole_number("degree", degree)
        # The degrees of a graph add up to an even number. The last two generators add degree / 2 edges for each node.
        if whole % 2 and (name != "regular" or nodes % 2):
            raise InputError(f"A {name} graph of {nodes:,} nodes needs an even degree, not {whole}.")
        if name == "regular":
            return networkx.random_regular_graph(whole, nodes, seed)
        if name == "barabasi-albert":
            return networkx.barabasi_albert_graph(nodes, whole // 2, seed)
        return networkx.watts_strogatz_graph(nodes, whole, self.rewiring, seed)


class SeedSection(PartSection):
    """One part of a start: some nodes by name, a number of them, or a share."""

    nodes: ListOf[object] | None = None
    count: Whole | None = None
    density: Number | None = None

    @model_validator(mode="after")
    def _one_key(self) -> Self:
        if len(self.model_fields_set) != 1:
            raise InputError("Give exactly one of nodes, count and density.")
        return self

    def build(self, folder: Path, place: Place) -> "Uniform | list[object]":
        from ...starts import Uniform

        return Uniform(**self.given()) if self.nodes is None else self.nodes


class RuleSection(Section):
    rule: str
    rate: Number
    name: str | None = None


class Model(ModelSection):
    approximations: ClassVar[tuple[str, ...]] = ("mean_field", "pair")
    start_section: ClassVar[type[PartSection]] = SeedSection

    graph: Annotated[GraphSection, BeforeValidator(lambda value: {"file": value} if type(value) is str else value)]
    epidemic: Keyword | None = None
    infection: Number | None = None
    recovery: Number | None = None
    species: Names | None = None
    rules: ListOf[RuleSection] = []

    def build_in(self, folder: Path) -> "Parametrised":
        import rwjax as rw

        keys = self.given("kind", "graph", "rules")
        with located("model.graph"):
            keys.update(self.graph.arguments(folder, weighs=bool(self.rules)))
        rules = build_numbered("model.rules", self.rules, lambda own: rw.NetworkRule(own.rule, **own.given("rule")))
        return rw.NetworkModel(**keys, rules=rules)

    def observables(self) -> dict[str, Callable[..., "Observable"]]:
        known = super().observables()
        return {name: known[name] for name in ("population", "density", "snapshots")}
