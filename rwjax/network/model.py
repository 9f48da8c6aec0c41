"""`NetworkModel`: the one statement of a process on a graph."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from ..core.errors import InputError, choice
from ..core.parameters import as_tuple, parameter
from ..core.rules import can_name_a_species
from ..ensemble.observable import Observable
from ..ensemble.observables import Population
from ..ensemble.process import Model, Options
from .forms import graph_of
from .graph import Graph
from .process import NetworkProcess
from .rules import NetworkRule, Table, row_of

if TYPE_CHECKING:
    from .equations import MeanField, PairClosure

MOST_SPECIES, MOST_RULES = 16, 64


class _Epidemic(NamedTuple):
    species: tuple[str, ...]
    rules: dict[str, str]  # by the name of the rate; their order decides which draws become which events


_EPIDEMICS = {
    "sir": _Epidemic(("S", "I", "R"), {"recovery": "I -> R", "infection": "S + I -> I + I"}),
    "sis": _Epidemic(("S", "I"), {"recovery": "I -> S", "infection": "S + I -> I + I"}),
}


class NetworkModel(Model):
    """Nodes of a fixed graph that change their state in continuous time, alone or through an edge.

    Give `species` and `rules` or, for SIR and SIS, `infection` and `recovery`. A self-loop does nothing, an edge that
    is given twice is one contact, and an isolated node counts in the population.

    Args:
        graph: A NetworkX graph, a square matrix (sparse or dense), or edges: pairs of nodes, triples that end with a
            weight, an array with two columns, or a table from `read_edges`.
        infection: The rate of "S + I -> I + I", for each edge and unit of time.
        recovery: The rate of "I -> R", or in SIS of "I -> S".
        epidemic: "SIR" or "SIS", with those two rates.
        nodes: With edges: the labels of all nodes, or their number if they are 0, 1, 2 and so on.
        directed: Whether an edge lets only its first node act on its second. By default, only in a directed
            NetworkX graph.
        species: The names of the states. A node that the start leaves out has the first.
        rules: A list of `NetworkRule`.
        weight: Whether the edges' weights multiply the rates of rules of two nodes, or the name of the attribute or
            column that holds them, if not "weight". By default `rules` use any weights, and `infection` does not.

    Example:
        >>> rates = {"S + I -> E + I": 0.4, "E -> I": 0.5, "I -> R": 1.0}
        >>> rules = [rw.NetworkRule(text, rate) for text, rate in rates.items()]
        >>> model = rw.NetworkModel([(0, 1, 2.5), (1, 2, 0.5)], species=["S", "E", "I", "R"], rules=rules)
        >>> runs = rw.simulate(model, {"I": [0]}, [0, 1, 2])
    """

    graph: Graph = eqx.field(static=True)
    epidemic: str | None = eqx.field(static=True)
    infection: ArrayLike | None = parameter(0, default=None)
    recovery: ArrayLike | None = parameter(0, default=None)
    states: tuple[str, ...] = eqx.field(static=True, default=())
    rules: tuple[NetworkRule, ...] = ()

    def __init__(
        self,
        graph: Any,
        *,
        infection: ArrayLike | None = None,
        recovery: ArrayLike | None = None,
        epidemic: str = "SIR",
        nodes: Any = None,
        directed: bool | None = None,
        species: Sequence[str] = (),
        rules: NetworkRule | Sequence[NetworkRule] = (),
        weight: bool | str | None = None,
    ) -> None:
        self.infection, self.recovery, self.states, self.rules = infection, recovery, as_tuple(species), as_tuple(rules)
        name = choice("epidemic", epidemic.lower() if isinstance(epidemic, str) else epidemic, _EPIDEMICS).upper()
        ruled, rates = bool(self.states or self.rules), [rate is not None for rate in (infection, recovery)]
        if (any(rates) or name != "SIR" or not (self.states and self.rules)) if ruled else not all(rates):
            raise InputError("Give species and rules, or else infection and recovery, with epidemic if that is SIS.")
        self.epidemic, self.graph = None if ruled else name, graph_of(graph, nodes, directed, weight, weighs=ruled)

    def __check_init__(self) -> None:
        names = self.species
        if not 2 <= len(names) <= MOST_SPECIES or not all(map(can_name_a_species, names)) or _repeats(names):
            raise InputError(
                f"species must list from 2 to {MOST_SPECIES} different names without '+', '->' or '.', such as "
                f'["S", "E", "I", "R"], not {repr(list(names))[:200]}.'
            )
        if len(self.rules) > MOST_RULES or not all(isinstance(rule, NetworkRule) for rule in self.rules):
            raise InputError(f"rules takes up to {MOST_RULES} of NetworkRule, such as [NetworkRule('I -> R', 1.0)].")
        if _repeats([rule.name or str(k) for k, rule in enumerate(self.rules)]):
            raise InputError("Two rules have the same name. Give each its own.")
        for rule in self.rules:
            row_of(rule.text, names)

    @property
    def species(self) -> tuple[str, ...]:
        """The states of a node."""
        return _EPIDEMICS[self.epidemic.lower()].species if self.epidemic else self.states

    @property
    def table(self) -> Table:
        texts = _EPIDEMICS[self.epidemic.lower()].rules.values() if self.epidemic else (r.text for r in self.rules)
        return Table(self.species, tuple(row_of(text, self.species) for text in texts))

    @property
    def rates(self) -> dict[str, ArrayLike]:
        """That of each row of the table, by the name of its parameter."""
        if self.epidemic:
            return {name: getattr(self, name) for name in _EPIDEMICS[self.epidemic.lower()].rules}
        return {f"rules.{rule.name or k}.rate": rule.rate for k, rule in enumerate(self.rules)}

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


def _repeats(names: Sequence[str]) -> bool:
    return len(set(names)) < len(names)
