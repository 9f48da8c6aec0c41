"""`NetworkModel`: the one statement of an epidemic on a graph."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..core.errors import choice
from ..core.parameters import parameter
from ..ensemble.observable import Observable
from ..ensemble.observables import Population
from ..ensemble.process import Model, Options
from .graph import Graph, graph_of
from .process import NetworkProcess

if TYPE_CHECKING:
    from .equations import MeanField, PairClosure

_STATES = {"sir": ("S", "I", "R"), "sis": ("S", "I")}


class NetworkModel(Model):
    """An epidemic on a graph in continuous time, such as `NetworkModel(graph, infection=0.3, recovery=1.0)`.

    A self-loop does nothing, an edge that is given twice is one contact, and an isolated node counts in the
    population but is infected only by the start. Edges have no weights, and any that they are given bring a warning.

    Args:
        graph: A NetworkX graph, a square matrix (sparse or dense), or edges: pairs of nodes, an array with two
            columns, or a table from `read_edges`.
        infection: The rate at which an infected node infects each susceptible neighbour.
        recovery: The rate at which an infected node recovers.
        epidemic: "SIR", where recovery is for good, or "SIS", where it makes a node susceptible again.
        nodes: With edges: the labels of all nodes, or their number if they are 0, 1, 2 and so on.
        directed: Whether an edge lets only its first node infect its second. By default, only in a directed
            NetworkX graph.
    """

    graph: Graph = eqx.field(static=True)
    epidemic: str = eqx.field(static=True)
    infection: Any = parameter(0)
    recovery: Any = parameter(0)

    def __init__(
        self,
        graph: Any,
        *,
        infection: Any,
        recovery: Any,
        epidemic: str = "SIR",
        nodes: Any = None,
        directed: bool | None = None,
    ) -> None:
        self.epidemic = choice("epidemic", epidemic.lower() if isinstance(epidemic, str) else epidemic, _STATES).upper()
        self.graph, self.infection, self.recovery = graph_of(graph, nodes, directed), infection, recovery

    @property
    def species(self) -> tuple[str, ...]:
        """The states of a node."""
        return _STATES[self.epidemic.lower()]

    @property
    def labels(self) -> Sequence[Any]:
        """The nodes, in the order of the results."""
        return self.graph.labels

    def mean_field(self, *, by_degree: bool = True) -> "MeanField":
        """The equations in which neighbours are independent. Unless `by_degree`, all nodes have the mean degree."""
        from .equations import MeanField

        return MeanField(self, by_degree)

    def pair(self, *, by_degree: bool = True) -> "PairClosure":
        """The equations for nodes and edges, closed at triples. Unless `by_degree`, all nodes have the mean degree."""
        from .equations import PairClosure

        return PairClosure(self, by_degree)

    def plan(self, start: Any, times: np.ndarray, options: Options) -> NetworkProcess:
        return NetworkProcess.of(self, start, times, options)

    def default_observables(self) -> Sequence[Observable]:
        return [Population()]
