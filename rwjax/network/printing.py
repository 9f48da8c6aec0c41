"""A network's equations as text."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from ..core.types import Values
from .graph import Graph
from .rules import Change, Table

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


class _Terms:
    """The right sides: for each unknown, how many times each term is added."""

    def __init__(self, table: Table, weighted: bool) -> None:
        self.species, self.weight = table.species, "w " if weighted else ""
        self.sums: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.joint = "" if all(len(name) == 1 for name in self.species) else ","

    def node(self, state: int) -> str:
        return f"{self.species[state]}_k"

    def pair(self, *states: int) -> str:
        return f"[{self.joint.join(self.species[state] for state in sorted(states))}]"

    def move_nodes(self, change: Change, rate: str) -> None:
        """Add the terms of nodes that make a change at a rate."""
        self.sums[self.node(change.before)][f"{rate} {self.node(change.before)}"] -= 1
        self.sums[self.node(change.after)][f"{rate} {self.node(change.before)}"] += 1

    def move_pairs(self, one: Change, other: Change, rate: str) -> None:
        """Add the terms of edges whose nodes make these changes. One between like nodes is two pairs of its kind."""
        before, after = (one.before, other.before), (one.after, other.after)
        term = f"{rate} {self.pair(*before)}"
        self.sums[self.pair(*before)][term] -= 2 if one.before == other.before else 1
        self.sums[self.pair(*after)][term] += 2 if one.after == other.after else 1

    def move_ends(self, change: Change, rate: str) -> None:
        """Add the terms of all pairs of which one end makes a change, while the other stays as it is."""
        for state in range(len(self.species)):
            self.move_pairs(change, Change(state, state), rate)

    def lines(self, unknowns: Iterable[str]) -> list[str]:
        def term(text: str, count: int) -> str:
            sign = "+" if count > 0 else "-"
            return f" {sign} {abs(count)} {text}" if abs(count) > 1 else f" {sign} {text}"

        sides = {name: "".join(term(text, n) for text, n in self.sums[name].items() if n) for name in unknowns}
        return [f"d{name}/dt ={side.removeprefix(' +') or ' 0'}" for name, side in sides.items()]


def text_of(table: Table, rates: Mapping[str, Values], graph: Graph, *, paired: bool, by_degree: bool) -> str:
    """The equations for nodes and, if `paired`, for pairs, and then the meaning of their symbols.

    Each row of the `table` has the change of a `source` node and, for a rule of two nodes, of its neighbour `target`.
    X_k counts the nodes of degree k in the state X, and [XY] the ordered pairs of neighbours. θ is the chance that a
    neighbour is in the state that a rule needs, and κ is the mean number of a node's other edges. `rates` has each
    row's rate by name. Unless the equations are `by_degree`, all nodes have the mean degree.
    """
    terms, names, states = _Terms(table, graph.weights is not None), table.species, range(len(table.species))
    symbols = [f"r{k}".translate(_SUBSCRIPTS) for k in range(1, len(rates) + 1)]
    for (source, target), symbol in zip(table.rows, symbols, strict=True):
        if target is None:
            terms.move_nodes(source, symbol)
            terms.move_ends(source, symbol)
            continue
        terms.move_pairs(source, target, f"{symbol} {terms.weight}".strip())
        for own, other, side in ((target, source, "in"), (source, target, "out")):
            if not own.happens:  # This node keeps its state.
                continue
            theta = f"θ_{names[own.before] + terms.joint if paired else ''}{names[other.before]}"
            terms.move_nodes(own, f"{symbol} k_{side} {theta}" if graph.directed else f"{symbol} k {theta}")
            terms.move_ends(own, f"{symbol} κ_{names[own.before]} {theta}")
    lines = terms.lines(map(terms.node, states))
    if paired:
        lines += terms.lines(itertools.starmap(terms.pair, itertools.combinations_with_replacement(states, 2)))
        lines += [f"  θ_XY = {'Σ w ' if terms.weight else ''}[XY] / Σ k X_k", "  κ_X = Σ k (k - 1) X_k / Σ k X_k"]
        if terms.weight:
            lines.append("  Pairs are counted for each weight w")
    else:
        directions = ", with k_out beside k_in and k_in beside k_out" if graph.directed else ""
        lines.append(f"  θ_X = Σ k X_k / Σ k N_k{directions}")
    lines += [f"  {symbol} = {name} = {rate}" for symbol, (name, rate) in zip(symbols, rates.items(), strict=True)]
    what = "strength" if terms.weight and not paired else "degree"
    return "\n".join([*lines, f"  k is each {what} in the graph" if by_degree else f"  k is the mean {what}"])
