"""The attempts of an epidemic: pick an infected node, which recovers or tries to infect one neighbour.

Nodes are in *groups* whose degrees differ by less than a factor of two, and each group lists its infected. A pick
takes a group, one of `bounds[group]` slots of its list, and one of `widths[group]` places among the neighbours.
It is void if the slot or the place is empty. So an attempt costs the same whatever the degrees are, and can be
drawn before the state is known.

`memory` holds `status`, each node's group × 4 + state; `listed`, the infected of each group from its offset on;
`sizes`, their number in each group; and the numbers `susceptible` and `infected`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.memory import padded, padded_length
from ..ensemble.attempts import Attempts, Memory, where, with_entry
from ..ensemble.odds import exponential_waits, passed
from ..ensemble.streams import U32, Stream, high_product, pick
from .graph import Graph
from .starts import INFECTED, RECOVERED, SUSCEPTIBLE

STATE_BITS = 2
STATE_MASK = 2**STATE_BITS - 1
# The streams of a realisation.
KIND, SLOT, WAIT, DITHER, SEED, NUMBER = range(1, 7)
# Up to this many neighbours in all, a graph stays in a CPU's cache.
_CACHED = 2**18
# A masked round ends at its first change, which about one attempt in four makes.
_WINDOW = 8


class Contacts(NamedTuple):
    """A graph as the attempts read it."""

    first: Array | np.ndarray
    neighbours: Array | np.ndarray
    widths: Array | np.ndarray  # the largest degree in each group
    members: Array | np.ndarray  # the nodes in each group
    offsets: Array | np.ndarray  # where its list begins


def arranged(graph: Graph, states: np.ndarray) -> tuple[Contacts, dict[str, np.ndarray]]:
    """The contacts of a graph, and the memory in which its nodes have these states."""
    degrees = graph.degrees
    octave = np.where(degrees > 0, np.frexp(np.maximum(degrees - 1, 0))[1] + 1, 0)
    group = (np.cumsum(np.bincount(octave) > 0) - 1)[octave]
    members = np.bincount(group)
    offsets, widths = members.cumsum() - members, np.zeros_like(members)
    np.maximum.at(widths, group, degrees)
    infected = np.flatnonzero(states == INFECTED)
    listed = np.zeros(padded_length(graph.nodes), np.uint32)
    sizes = np.bincount(group[infected], minlength=len(members))
    for k, offset in enumerate(offsets):
        listed[offset : offset + sizes[k]] = infected[group[infected] == k]
    memory = {
        "status": padded((group << STATE_BITS | states).astype(np.uint8)),
        "listed": listed,
        "sizes": padded(sizes.astype(np.uint32)),
        "susceptible": np.array(np.count_nonzero(states == SUSCEPTIBLE), np.uint32),
        "infected": np.array(len(infected), np.uint32),
    }
    neighbours = graph.neighbours if len(graph.neighbours) else np.zeros(1, np.uint32)
    tables = (widths.astype(np.uint32), members.astype(np.uint32), padded(offsets.astype(np.uint32)))
    return Contacts(padded(graph.first), padded(neighbours), *tables), memory


def _entered(memory: Memory, node: Array, status: Array, state: Array | int, is_susceptible: bool) -> Memory:
    """A node with this `status` takes on another state."""
    memory = with_entry(memory, "status", node, status >> STATE_BITS << STATE_BITS | state)
    return memory | {"susceptible": memory["susceptible"] - 1} if is_susceptible else memory


def _infected(memory: Memory, contacts: Contacts, node: Array, status: Array) -> Memory:
    group = status >> STATE_BITS
    size = memory["sizes"][group]
    memory = with_entry(_entered(memory, node, status, INFECTED, True), "listed", contacts.offsets[group] + size, node)
    return with_entry(memory, "sizes", group, size + 1) | {"infected": memory["infected"] + 1}


@dataclass
class Seeding(Attempts[Memory, Array]):
    """Take susceptible nodes at random until `staying` are left. The last `infected` of those taken are infected."""

    contacts: Contacts
    nodes: int
    stream: Stream
    staying: Array
    infected: Array

    def __post_init__(self) -> None:
        self.budget, self.block, self.window = U32(1), 32, _WINDOW

    def draw(self, index: Array) -> Array:
        return pick(*self.stream.words(index, 0), self.nodes)[0]

    def cost(self, state: Memory, draw: Array) -> Array:
        return U32(0)

    def may_act(self, state: Memory, draw: Array) -> Array:
        return state["status"][draw] & STATE_MASK == SUSCEPTIBLE

    def event(self, state: Memory, draw: Array, spent: Array) -> tuple[Memory, Array]:
        status, infects = state["status"][draw].astype(U32), state["susceptible"] - self.staying <= self.infected
        taken = where(
            infects, _infected(state, self.contacts, draw, status), _entered(state, draw, status, RECOVERED, True)
        )
        state = where(self.may_act(state, draw), taken, state)
        return state, state["susceptible"] == self.staying


class Pick(NamedTuple):
    group: Array
    spreads: Array  # or else recovers
    slot: Array
    place: Array  # among the neighbours
    wait: Array


@dataclass
class Events(Attempts[Memory, Pick]):
    """The attempts of one epoch, which halts when a group outgrows its bound or the infection dies out."""

    contacts: Contacts
    immunity: bool
    stream: Stream
    epoch: Array
    budget: Array
    expected: Array  # attempts in a whole epoch
    bounds: Array
    thresholds: Array  # between the kinds of attempt: recovery and then infection, for each group

    def __post_init__(self) -> None:
        self.window = _WINDOW
        self.streams = [self.stream.beside(label) for label in (KIND, SLOT, WAIT)]

    def draw(self, index: Array) -> Pick:
        (word, _), which, wait = (stream.words(index, self.epoch) for stream in self.streams)
        kind = passed(word, self.thresholds)
        slot, word = pick(*which, self.bounds[kind >> 1])
        place = high_product(word, self.contacts.widths[kind >> 1])
        return Pick(kind >> 1, kind & 1 == 1, slot, place, exponential_waits(*wait, self.expected.astype(jnp.float32)))

    def cost(self, state: Memory, draw: Pick) -> Array:
        return draw.wait

    def _node(self, state: Memory, draw: Pick) -> tuple[Array, Array]:
        """The node that an attempt would change, and whether there is one."""
        contacts, filled = self.contacts, draw.slot < state["sizes"][draw.group]
        source = state["listed"][contacts.offsets[draw.group] + draw.slot]
        edge = contacts.first[source] + draw.place
        exists = edge < contacts.first[source + 1]
        neighbour = contacts.neighbours[jnp.where(exists & draw.spreads, edge, 0)]
        return jnp.where(draw.spreads, neighbour, source), filled & (exists | ~draw.spreads)

    def foresee(self, state: Memory, draw: Pick) -> Iterator[tuple[Array, Array]]:
        if len(self.contacts.neighbours) > _CACHED:
            yield state["status"], self._node(state, draw)[0]

    def may_act(self, state: Memory, draw: Pick) -> Array:
        node, exists = self._node(state, draw)
        return exists & (~draw.spreads | (state["status"][node] & STATE_MASK == SUSCEPTIBLE))

    def event(self, state: Memory, draw: Pick, spent: Array) -> tuple[Memory, Array]:
        node, exists = self._node(state, draw)
        status, infects = state["status"][node].astype(U32), draw.spreads & self.may_act(state, draw)
        outgrows = infects & (state["sizes"][status >> STATE_BITS] >= self.bounds[status >> STATE_BITS])
        spared = where(exists & ~draw.spreads, self._recovered(state, draw, node, status), state)
        state = where(infects, _infected(state, self.contacts, node, status), spared)
        return state, outgrows | (state["infected"] == 0)

    def _recovered(self, memory: Memory, draw: Pick, node: Array, status: Array) -> Memory:
        """The last of the list fills the node's slot."""
        offset, size = self.contacts.offsets[draw.group], memory["sizes"][draw.group]
        last = memory["listed"][offset + jnp.maximum(size, 1) - 1]
        memory = _entered(memory, node, status, RECOVERED if self.immunity else SUSCEPTIBLE, False)
        memory = with_entry(with_entry(memory, "listed", offset + draw.slot, last), "sizes", draw.group, size - 1)
        return memory | {"infected": memory["infected"] - 1, "susceptible": memory["susceptible"] + (not self.immunity)}
