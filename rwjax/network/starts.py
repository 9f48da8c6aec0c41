"""What a start means on a graph: which nodes are named, and how many more are taken at random."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..core.errors import InputError, unknown
from ..core.parameters import is_traced
from ..core.types import Numeric
from ..starts import SLACK, Start, StartReader, Uniform
from .graph import Graph

# The nodes of one state: some at random, some by their labels, or a list that mixes them.
_Nodes: TypeAlias = "Start | np.ndarray | Sequence[_Nodes | Hashable]"
NetworkStart: TypeAlias = "_Nodes | Mapping[str, _Nodes]"

_FORMS = "Uniform(count=5), Uniform(density=0.01) or a list of nodes"


class Seeds(NamedTuple):
    """A start in the order of placing. `counts` and `densities` are for each state but the first."""

    named: np.ndarray  # the state of each node, before anything is random
    counts: tuple[int, ...]  # among the nodes that were not named
    densities: tuple[Numeric, ...]  # among those that are then left; they may be traced

    @property
    def free(self) -> int:
        return int(np.count_nonzero(self.named == 0))

    def chances(self) -> list[Numeric]:
        """The probability of each state, for a node that was not named."""
        left = self.free - sum(self.counts)
        taken = [(n + left * p) / max(self.free, 1) for n, p in zip(self.counts, self.densities, strict=True)]
        return [1 - sum(taken), *taken]


class _RandomNodes(StartReader[tuple[int, Numeric]]):
    """The number of nodes that a part takes, and the probability with which it takes each of the others."""

    def uniform(self, part: Uniform) -> tuple[int, Numeric]:
        return (0, part.level) if part.count is None else (int(part.count), 0.0)

    def refusal(self, part: Start) -> InputError:
        return InputError(f"Nodes have no positions, so a start is {_FORMS}, not a {type(part).__name__}.")


def seeds_of(start: NetworkStart, graph: Graph, species: Sequence[str]) -> Seeds:
    """A start on a graph, checked. The nodes that it leaves out are in the first state.

    An entry of the start has labels of nodes, or a `Uniform` that takes a count or a density of nodes at random.
    """
    named, counts = np.zeros(graph.nodes, np.uint8), [0] * (len(species) - 1)
    densities: list[Numeric] = [0.0] * len(counts)
    by_state = start if isinstance(start, Mapping) else {_implied(species): start}
    for name, entry in by_state.items():
        if name == species[0]:
            raise InputError(f"The start gives {name}, but so is every node that it leaves out. Remove {name}.")
        if name not in species:
            raise unknown("state in the start", name, species[1:])
        state = species.index(name)
        for part in _parts(entry):
            if isinstance(part, Start):
                count, density = _RandomNodes().read(part)
                counts[state - 1] += count
                densities[state - 1] = densities[state - 1] + density
                continue
            node = graph.index(part)
            if (other := int(named[node])) not in (0, state):
                raise InputError(
                    f"The start names the node {part!r} under both {species[other]} and {name}. Remove it from one."
                )
            named[node] = state
    seeds = Seeds(named, tuple(counts), tuple(densities))
    if sum(counts) > seeds.free:
        raise InputError(f"The start asks for {sum(counts):,} nodes, but only {seeds.free:,} are free. Lower count.")
    # Densities that JAX traces have no values to check. SLACK allows for round-off.
    if not is_traced(densities) and sum(densities) > 1 + SLACK:
        raise InputError(f"The start's densities add up to {sum(densities):g}, but the most is 1. Lower them.")
    return seeds


def _implied(species: Sequence[str]) -> str:
    """The state of a start that names none."""
    if len(species) == 2:
        return species[1]
    if "I" not in species[1:]:
        raise InputError(
            f"The start must say which state its nodes have, such as {{{species[1]!r}: [0, 7]}}, or in a "
            f"scenario [start.{species[1]}]."
        )
    return "I"


def _parts(entry: object) -> Iterator[Start | Hashable]:
    """The starts and the labels in an entry. Lists may nest; a tuple inside one is a label."""
    if isinstance(entry, Start):
        yield entry
    elif isinstance(entry, np.ndarray) and entry.ndim == 1 and entry.dtype.kind in "iu":
        yield from entry.tolist()
    elif isinstance(entry, list | tuple | range):
        for item in entry:
            if isinstance(item, bool | np.bool_):
                raise InputError("The start lists true or false. List the nodes themselves.")
            yield from _parts(item) if isinstance(item, list | range | np.ndarray) else [item]
    else:
        raise InputError(f"A start on a graph is {_FORMS}, such as [0, 7], not {repr(entry)[:60]}.")
