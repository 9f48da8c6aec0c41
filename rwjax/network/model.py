"""`NetworkModel`: the one statement of a process on a graph."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..core.errors import InputError, choice
from ..core.parameters import OptionalScalar, as_tuple, parameter
from ..core.rules import can_name_a_species
from ..core.schedule import Schedule
from ..core.types import Numeric, Values
from ..ensemble.observables import Population
from ..ensemble.options import Options
from ..ensemble.process import Model, Observable
from .equations import MeanField, PairClosure
from .forms import GraphLike, graph_of
from .graph import Graph
from .process import NetworkProcess
from .rules import NetworkRule, Table, row_of
from .starts import NetworkStart

# Each state has its lists of nodes, and each rule its share of every attempt's code.
MOST_SPECIES, MOST_RULES = 16, 64


class _Epidemic(NamedTuple):
    species: tuple[str, ...]
    rules: dict[str, str]  # by the name of the rate; their order decides which draws become which events


_EPIDEMICS = {
    "sir": _Epidemic(("S", "I", "R"), {"recovery": "I -> R", "infection": "S + I -> I + I"}),
    "sis": _Epidemic(("S", "I"), {"recovery": "I -> S", "infection": "S + I -> I + I"}),
}


class NetworkModel(Model[NetworkStart]):
    """Nodes of a fixed graph that change their state in continuous time, alone or through an edge.

    Give `species` and `rules` or, for SIR and SIS, `infection` and `recovery`. The simulation is exact. A self-loop
    does nothing, an edge that is given twice is one contact, and an isolated node counts in the population.

    A start is a dict by state, such as `{"I": [0, 7]}`. Each entry lists labels of nodes, or is a
    [`Uniform`][rwjax.Uniform] with a count or a density. The other nodes have the first of the `species`.

    Args:
        graph: A NetworkX graph, a square matrix (sparse or dense), or edges: pairs of nodes, triples that end with a
            weight, an array with two columns, or a table from [`read_edges`][rwjax.read_edges].
        infection: The rate of "S + I -> I + I", for each edge and unit of time; at least 0, or a
            [`Schedule`][rwjax.Schedule].
        recovery: The rate of "I -> R", or in SIS of "I -> S", for each node and unit of time; likewise.
        epidemic: "SIR" or "SIS", with those two rates.
        nodes: With edges: the labels of all nodes, or their number if they are 0, 1, 2 and so on. By default those
            that appear in an edge, sorted.
        directed: Whether an edge lets only its first node act on its second. By default, only in a directed
            NetworkX graph, or as a table's column `directed` says. A matrix that is not symmetric needs it; its entry
            (i, j) lets i act on j.
        species: The names of 2 to 16 states.
        rules: Up to 64 of [`NetworkRule`][rwjax.NetworkRule].
        weight: Whether the edges' weights multiply the rates of rules of two nodes, or the name of the attribute or
            column that holds them, if not "weight". By default `rules` use any weights, and `infection` does not.

    Examples:
        A case infects its one contact before it recovers with the probability 3 / (3 + 1):

        >>> model = rw.NetworkModel([("a", "b")], infection=3.0, recovery=1.0)
        >>> model.species, model.labels
        (('S', 'I', 'R'), ['a', 'b'])
        >>> runs = rw.simulate(model, {"I": ["a"]}, [20], realisations=4000)
        >>> escaped = runs.population.sel(species="S").item()
        >>> abs(escaped - 1 / 4) < 4 * runs.population_se.sel(species="S").item()
        True
    """

    graph: Graph = eqx.field(static=True)
    epidemic: str | None = eqx.field(static=True)
    infection: OptionalScalar = parameter(0, default=None)
    recovery: OptionalScalar = parameter(0, default=None)
    states: tuple[str, ...] = eqx.field(static=True, default=())
    rules: tuple[NetworkRule, ...] = ()

    def __init__(
        self,
        graph: GraphLike,
        *,
        infection: Numeric | Schedule | None = None,
        recovery: Numeric | Schedule | None = None,
        epidemic: str = "SIR",
        nodes: int | Iterable[Hashable] | None = None,
        directed: bool | None = None,
        species: Sequence[str] = (),
        rules: NetworkRule | Sequence[NetworkRule] = (),
        weight: bool | str | None = None,
    ) -> None:
        self.infection, self.recovery, self.states, self.rules = infection, recovery, as_tuple(species), as_tuple(rules)
        name = choice("epidemic", epidemic.lower() if isinstance(epidemic, str) else epidemic, _EPIDEMICS).upper()
        # A model is stated either by its rules or as a named epidemic, and takes no argument of the other form.
        by_rules, has_rates = bool(self.states or self.rules), [rate is not None for rate in (infection, recovery)]
        is_whole_by_rules = bool(self.states and self.rules) and not any(has_rates) and name == "SIR"
        if not (is_whole_by_rules if by_rules else all(has_rates)):
            raise InputError("Give species and rules, or else infection and recovery, with epidemic if that is SIS.")
        self.epidemic = None if by_rules else name
        # Unless `weight` says otherwise, rules use the edges' weights, and a named epidemic does not.
        self.graph = graph_of(graph, nodes, directed, weight, weighs=by_rules)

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
        """The names of a node's states, in the order of the results."""
        return _EPIDEMICS[self.epidemic.lower()].species if self.epidemic else self.states

    @property
    def table(self) -> Table:
        texts = _EPIDEMICS[self.epidemic.lower()].rules.values() if self.epidemic else (r.text for r in self.rules)
        return Table(self.species, tuple(row_of(text, self.species) for text in texts))

    @property
    def rates(self) -> dict[str, Values]:
        if self.epidemic:
            return {name: getattr(self, name) for name in _EPIDEMICS[self.epidemic.lower()].rules}
        return {f"rules.{rule.name or k}.rate": rule.rate for k, rule in enumerate(self.rules)}

    @property
    def labels(self) -> Sequence[Hashable]:
        """The labels of the nodes, in the order of the results."""
        return self.graph.labels

    def mean_field(self, *, by_degree: bool = True) -> MeanField:
        """The equations in which the states of neighbours are independent, for [`solve`][rwjax.solve] and fits.

        X_k counts the nodes of degree k in the state X, and N_k is their total. For SIR, with the rates τ of infection
        and γ of recovery:

            dS_k/dt = −τ k θ S_k
            dI_k/dt =  τ k θ S_k − γ I_k,   θ = Σ k I_k / Σ k N_k

        With weights, k is the sum of a node's weights. It suits graphs with many random neighbours; on sparse ones
        it overstates the spread.

        Args:
            by_degree: Whether nodes are grouped by degree. If not, all have the mean degree, which gives the
                classical compartment model.

        Returns:
            An equation with the model's parameters, which `print` shows. Its solution has `population` (time, species).

        Examples:
            On a ring, SIS with τk = 2γ settles with half of the nodes infected:

            >>> ring = [(k, (k + 1) % 100) for k in range(100)]
            >>> model = rw.NetworkModel(ring, infection=1.0, recovery=1.0, epidemic="SIS")
            >>> print(rw.solve(model.mean_field(), {"I": [0]}, [30]).population.values.round(1))
            [[50. 50.]]
        """
        return MeanField(self, by_degree)

    def pair(self, *, by_degree: bool = True) -> PairClosure:
        """The equations for nodes and edges, closed at triples, for [`solve`][rwjax.solve] and fits.

        The neighbours of a node are taken to be independent of each other, given its state. With `[XY]` for the
        ordered pairs of neighbours in two states, and Y_k for the nodes of degree k in one:

            [XYZ] = κ_Y [XY] [YZ] / Σ k Y_k,   κ_Y = Σ k (k − 1) Y_k / Σ k Y_k

        It is close for SIR on a large random graph with many first cases. Expect a gap where the graph has many short
        cycles, where a few first cases may die out, and in SIS near its threshold.

        Args:
            by_degree: Whether nodes are grouped by degree, which gives the compact pairwise model. If not, all have
                the mean degree, which gives the homogeneous one.

        Returns:
            An equation with the model's parameters, which `print` shows. Its solution has `population` (time, species).

        Raises:
            InputError: If the graph is directed.

        Examples:
            On a ring, one case infects τ/γ nodes on each side, on average:

            >>> ring = [(k, (k + 1) % 1000) for k in range(1000)]
            >>> model = rw.NetworkModel(ring, infection=2.0, recovery=1.0)
            >>> round(rw.solve(model.pair(), {"I": [0]}, [50]).population.sel(species="R").item(), 1)
            5.0
        """
        return PairClosure(self, by_degree)

    def plan(self, start: NetworkStart, times: np.ndarray, options: Options) -> NetworkProcess:
        return NetworkProcess.of(self, start, times, options)

    def default_observables(self) -> Sequence[Observable]:
        return [Population()]


def _repeats(names: Sequence[str]) -> bool:
    return len(set(names)) < len(names)
