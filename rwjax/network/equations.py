"""Mean field and the pair approximation, derived from a network's rule table.

X_k counts the nodes of class k in the state X, and [XY] the ordered pairs of neighbours. A rule of two nodes changes
each at its rate × k × θ, where k is the node's degree, and θ the chance that a neighbour is in the other's state, times
the weight of their edge. The two approximations differ in θ.

Each row of the rule table has the `Change` of a `source` node, from a state `before` to one `after`. A rule of two
nodes also has the change of the neighbour, its `target`. A node's *strength* is the sum of its edges' weights.
"""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..continuum.equation import Equation, System
from ..core.errors import InputError
from ..core.layout import Layout
from ..core.parameters import numpy_for
from ..core.types import Values
from .graph import Graph
from .printing import text_of
from .rules import Change, Statement, Table
from .starts import NetworkStart, seeds_of
from .weights import classes

# Fewer contacts than this count as none.
_FEW = 1e-12

_State: TypeAlias = dict[str, Values]


class _Initial(NamedTuple):
    """The state that the start names for each node, and the chance of each state for a node that is so named."""

    named: np.ndarray
    chances: Values

    def nodes(self, kind: np.ndarray) -> Values:
        """The mean number in each state and class, given the class of each node."""
        states = len(self.chances)
        named = np.bincount(states * kind + self.named, minlength=states * (kind.max() + 1))
        return (named.reshape(-1, states) @ self.chances).T

    def pairs(self, graph: Graph, kind: np.ndarray, kinds: int) -> Values:
        """The mean number of ordered pairs in each class and two states, given the class of each edge."""
        states = len(self.chances)
        ends = (states * kind + np.repeat(self.named, graph.degrees)) * states + self.named[graph.neighbours]
        named = np.bincount(ends, minlength=kinds * states**2).reshape(kinds, states, states)
        return self.chances.T[None] @ named @ self.chances[None]


def _means(kind: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean of some values in each class, given the class of each."""
    return np.bincount(kind, values, 1) / np.maximum(np.bincount(kind, minlength=1), 1)


class _Approximation(Equation[NetworkStart]):
    model: Statement = eqx.field(metadata={"inline": True})
    by_degree: bool = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.by_degree, bool | np.bool_):
            raise InputError(f"by_degree must be true or false, not {self.by_degree!r}.")

    def _initial(self, start: NetworkStart) -> _Initial:
        seeds = seeds_of(start, self.model.graph, self.model.table.species)
        xp = numpy_for(seeds.densities)
        # A node that is not named has chances of each state. One that is named has its own for certain.
        unnamed, named = xp.stack(seeds.chances())[None], np.eye(len(seeds.counts) + 1)[1:]
        return _Initial(seeds.named, xp.concatenate([unnamed, named]))

    def _classes(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The class of each node: one for each pair of whole numbers, or one for all."""
        codes = first * (second.max() + 1) + second
        return np.unique(codes * self.by_degree, return_inverse=True)[1]


class MeanField(_Approximation):
    """Neighbours are independent: θ is the share of all edges that have a node of that state at their other end.

    With weights, k is a node's strength. With one class, these are the classical compartment models.
    """

    def discretise(self, start: NetworkStart, times: np.ndarray) -> System[_State]:
        model, graph = self.model, self.model.graph
        # Each node's strength inwards and outwards. Nodes that are alike in both make a class.
        both = np.bincount(graph.neighbours, graph.weights, graph.nodes), graph.strengths
        kind = self._classes(*(own.astype(np.int64) if graph.weights is None else classes(own) for own in both))
        inward, outward = (_means(kind, own) for own in both)
        state = {"nodes": self._initial(start).nodes(kind)}
        return _Independent(model.table, tuple(model.rates.values()), state, inward, outward, graph.strengths.sum())

    def __str__(self) -> str:
        return text_of(self.model.table, self.model.rates, self.model.graph, paired=False, by_degree=self.by_degree)


class PairClosure(_Approximation):
    """θ_XY = [XY] / Σ k X_k, and the neighbours of a node are independent of each other, given its state.

    By degree this is the compact pairwise model, and with one degree the homogeneous one. Pairs are followed for each
    class of weight, and an edge's weight is taken to say nothing of its nodes' degrees.
    """

    def __check_init__(self) -> None:
        if self.model.graph.directed:
            raise InputError("The pair approximation needs an undirected graph. Use mean_field() for this one.")

    def discretise(self, start: NetworkStart, times: np.ndarray) -> System[_State]:
        model, graph, initial = self.model, self.model.graph, self._initial(start)
        kind, edge_kind = self._classes(graph.degrees, graph.degrees), np.zeros(len(graph.neighbours), np.int64)
        weights = np.ones(1)
        if graph.weights is not None:
            edge_kind = classes(graph.weights)
            weights = _means(edge_kind, graph.weights)
        state = {"nodes": initial.nodes(kind), "pairs": initial.pairs(graph, edge_kind, len(weights))}
        return _Paired(model.table, tuple(model.rates.values()), state, _means(kind, graph.degrees), weights)

    def __str__(self) -> str:
        return text_of(self.model.table, self.model.rates, self.model.graph, paired=True, by_degree=self.by_degree)


class _Compartments(System[_State]):
    """The state has `nodes` (state, class)."""

    table: Table = eqx.field(static=True)
    rates: tuple[Values, ...]
    start: _State

    def initial(self) -> _State:
        return self.start

    def _flow(self, change: Change, amounts: Values) -> Array:
        """The gain of each state, along a new first axis, when these amounts make a change."""
        states = np.eye(len(self.table.species), dtype=amounts.dtype)
        return jnp.tensordot(states[change.after] - states[change.before], amounts, 0)

    def observe(self, y: _State) -> _State:
        return {"population": y["nodes"].sum(axis=1)}

    def layouts(self) -> dict[str, Layout]:
        return {"population": Layout({"species": list(self.table.species)}, "number of nodes")}


class _Independent(_Compartments):
    """`inward` and `outward` are the mean strengths of each class, and `total` is the sum of all weights."""

    inward: Values
    outward: Values
    total: Array | np.float64

    def rate(self, t: Array, y: _State) -> _State:
        nodes, total = y["nodes"], jnp.where(self.total > 0, self.total, 1)
        gain = jnp.zeros_like(nodes)
        for (source, target), rate in zip(self.table.rows, self.rates, strict=True):
            if target is None:
                gain += self._flow(source, rate * nodes[source.before])
                continue
            acting, exposed = self.outward * nodes[source.before], self.inward * nodes[target.before]
            gain += self._flow(target, rate * acting.sum() / total * exposed)
            gain += self._flow(source, rate * exposed.sum() / total * acting)
        return {"nodes": gain}


class _Paired(_Compartments):
    """The state also has `pairs` (class of weight, state, state). Each class has its mean degree or weight."""

    degrees: Values
    weights: Values

    def rate(self, t: Array, y: _State) -> _State:
        """The rates of change of the nodes in each state and class, and of the ordered pairs of neighbours."""
        nodes, pairs, k = y["nodes"], y["pairs"], self.degrees
        # For each state: the ends of edges at its nodes, and the mean number of other edges at such an end.
        # Once a state is almost empty that and θ are ratios of round-off, so they are held within limits. Those of θ
        # leave a margin around its true range, from 0 to the largest weight.
        ends = jnp.maximum(nodes @ k, _FEW)
        others = jnp.clip(nodes @ (k * (k - 1)) / ends, 0, k.max())
        # `half` has the changes at the first end of each pair, and half of those along its own edge.
        gain, half = jnp.zeros_like(nodes), jnp.zeros_like(pairs)

        def changing(change: Change, for_nodes: Values, for_pairs: Values) -> tuple[Array, Array]:
            """`gain` and `half`, if nodes make a change at one rate, and the first ends of pairs at another."""
            at_first_end = self._flow(change, for_pairs * pairs[:, change.before]).swapaxes(0, 1)
            return gain + self._flow(change, for_nodes * nodes[change.before]), half + at_first_end

        for (source, target), rate in zip(self.table.rows, self.rates, strict=True):
            if target is None:
                gain, half = changing(source, rate, rate)
                continue
            # The rule changes the edge along which it acts, and the other edges of each node that changes.
            along = self.weights * pairs[:, source.before, target.before]
            half = half.at[:, source.before, target.before].add(-along * rate)
            half = half.at[:, source.after, target.after].add(rate * along)
            # A source's change `happens` unless its state stays the same, as that of an infecting node does.
            for change in (source, target) if source.happens else (target,):
                theta = jnp.clip(along.sum() / ends[change.before], -self.weights.max(), 2 * self.weights.max())
                gain, half = changing(change, rate * theta * k, rate * theta * others[change.before])
        return {"nodes": gain, "pairs": half + half.swapaxes(1, 2)}
