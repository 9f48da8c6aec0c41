"""A graph as the attempts read it, and the memory of a realisation.

Nodes are in *groups* whose strengths differ by less than a factor of two. A strength is the sum of a node's weights, or
its degree. A node's *status* is its group and its state in one number, whose lowest `table.bits` bits are the state. A
state *acts* if some rule picks a node in that state, which may then change a neighbour, the rule's `target`. `memory`
holds:

- `status`, for each node, and `sizes`, the number of nodes with each status.
- `listed`: for each status whose nodes act, a list of them from its offset on.
- `slot`: each node's place in its list, if a node can be taken from a list without having been picked from it.
"""

from typing import NamedTuple

import numpy as np

from ..core.memory import padded, padded_length, require_memory
from ..core.types import Values
from ..ensemble.aliases import aliases
from .graph import Graph
from .rules import Table

# Nodes that are weaker than the strongest by more than this many factors of two share a group.
_MOST_OCTAVES = 40
# The memory that it takes to list one node in one state.
_BYTES_FOR_A_SLOT = 16.0


class Weighting(NamedTuple):
    """An edge is followed if a uniform variate is below its `keep`, and else its `alias` if it is below `filled`."""

    filled: Values  # each node's strength, over the width of its group
    keep: Values
    alias: Values  # a node


class Contacts(NamedTuple):
    """The tables that attempts read. The neighbours of node n are `neighbours[first[n]:first[n + 1]]`."""

    first: Values
    neighbours: Values
    widths: Values  # the largest strength in each group
    members: Values  # the nodes in each group
    offsets: Values  # where the list of each status begins
    weighting: Weighting | None


def _groups(strengths: np.ndarray) -> np.ndarray:
    """The group of each node. Strengths above 2^(k − 1) and up to 2^k go together, and those of 0 come first."""
    fraction, octave = np.frexp(strengths)
    octave = octave - (fraction == 0.5)  # A power of two belongs with the strengths below it.
    lowest = octave[strengths.argmax()] - _MOST_OCTAVES
    octave = np.where(strengths > 0, np.maximum(octave - lowest, 1), 0)
    # Only the octaves that have a node are numbered.
    return (np.cumsum(np.bincount(octave) > 0) - 1)[octave]


def _weighting(graph: Graph, weights: np.ndarray, widths: np.ndarray) -> Weighting:
    """An alias table over each node's edges. `widths` has the largest strength in each node's group."""
    filled, (keep, alias) = graph.strengths / np.where(widths > 0, widths, 1), aliases(graph.first, weights)
    keep *= np.repeat(filled, graph.degrees)
    return Weighting(*map(padded, (filled.astype(np.float32), keep.astype(np.float32), graph.neighbours[alias])))


def arranged(graph: Graph, table: Table, states: np.ndarray) -> tuple[Contacts, dict[str, np.ndarray]]:
    """The contacts of a graph, and the memory in which node n has the state `states[n]`.

    `padded` lengthens an array to a usual size, so that graphs of like size share a compilation.
    """
    slots = len(table.acting) * graph.nodes
    require_memory(
        _BYTES_FOR_A_SLOT * slots, "Listing the nodes in each state", "Use a smaller graph or fewer species."
    )
    group = _groups(graph.strengths)
    members = np.bincount(group)
    widths: np.ndarray = np.zeros(len(members), np.uint32 if graph.weights is None else np.float64)
    np.maximum.at(widths, group, graph.strengths.astype(widths.dtype))

    # Each status whose state acts has a list, with room for its whole group.
    state_acts = np.isin(np.arange(1 << table.bits), list(table.acting))
    rooms = np.outer(members, state_acts).ravel()
    offsets = np.where(rooms > 0, rooms.cumsum() - rooms, 0)
    status = table.status(group, states)
    sizes = np.bincount(status, minlength=len(members) << table.bits)
    status = status.astype(np.uint8 if len(sizes) <= 2**8 else np.uint16)

    # A node's slot is its rank among those of its status.
    slot = np.empty(graph.nodes, np.uint32)
    slot[np.argsort(status, kind="stable")] = np.arange(graph.nodes) - np.repeat(sizes.cumsum() - sizes, sizes)
    listed, active = np.zeros(padded_length(slots), np.uint32), np.flatnonzero(state_acts[states])
    listed[offsets[status[active]] + slot[active]] = active
    memory = {"status": padded(status), "listed": listed, "sizes": padded(sizes.astype(np.uint32))}
    # A node leaves its list unpicked if it is the target of a rule, or if a random start takes it from the first state.
    left_unpicked = {0, *(row.target.before for row in table.rows if row.target)}
    if table.acting & left_unpicked:
        memory["slot"] = padded(slot)

    neighbours = graph.neighbours if len(graph.neighbours) else np.zeros(1, np.uint32)
    weighting = None if graph.weights is None else _weighting(graph, graph.weights, widths[group])
    tables = (widths, members.astype(np.uint32), padded(offsets.astype(np.uint32)))
    return Contacts(padded(graph.first), padded(neighbours), *tables, weighting), memory
