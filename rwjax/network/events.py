"""The attempts of an epidemic: pick an infected node, which recovers or tries to infect one neighbour.

Nodes are in *groups* whose degrees differ by less than a factor of two, and each group lists its infected. A pick
takes a group, one of `bounds[group]` slots of its list, and one of `widths[group]` places among the neighbours.
It is void if the slot or the place is empty. So an attempt costs the same whatever the degrees are, and can be
drawn before the state is known.

`memory` holds `status`, each node's group × 4 + state; `listed`, the infected of each group from its offset on;
`sizes`, their number in each group; and `susceptible`, one number and a spare entry.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..ensemble.executors import Attempts, Edit, Memory, Writes
from ..ensemble.native import fetch, get, padded, padded_length, put
from ..ensemble.odds import exponential_waits, passed
from ..ensemble.streams import U32, beside, high_product, pick, threefry
from .graph import Graph
from .starts import INFECTED, RECOVERED, SUSCEPTIBLE

STATE_BITS = 2
STATE_MASK = 2**STATE_BITS - 1
# The streams of a realisation.
KIND, SLOT, WAIT, DITHER, SEED, NUMBER = range(1, 7)
# Up to this many neighbours in all, a graph stays in a CPU's cache.
_CACHED = 2**18


class Contacts(NamedTuple):
    """A graph as the attempts read it."""

    first: Any
    neighbours: Any
    widths: Any  # the largest degree in each group
    members: Any  # the nodes in each group
    offsets: Any  # where its list begins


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
        "susceptible": np.array([np.count_nonzero(states == SUSCEPTIBLE), 0], np.uint32),
    }
    neighbours = graph.neighbours if len(graph.neighbours) else np.zeros(1, np.uint32)
    tables = (widths.astype(np.uint32), members.astype(np.uint32), padded(offsets.astype(np.uint32)))
    return Contacts(padded(graph.first), padded(neighbours), *tables), memory


@dataclass
class Seeding(Attempts):
    """Take susceptible nodes at random until the count is down to 0. The last `infected` of them are infected."""

    contacts: Contacts
    nodes: int
    key: Array
    infected: Array

    def __post_init__(self) -> None:
        self.budget, self.block = U32(1), 32

    def draw(self, index: Array) -> Memory:
        return {"node": pick(*threefry(beside(self.key, SEED), index, 0), self.nodes)[0]}

    def cost(self, draw: Memory, count: Array) -> Array:
        return U32(0)

    def decide(self, memory: Memory, count: Array, draw: Memory, live: Any, spent: Array) -> Edit:
        node = draw["node"]
        status = get(memory["status"], node).astype(U32)
        takes = live & (status & STATE_MASK == SUSCEPTIBLE)
        infects = takes & (count <= self.infected)
        state = jnp.where(infects, U32(INFECTED), U32(RECOVERED))
        group = status >> STATE_BITS
        size = get(memory["sizes"], group)
        end = get(self.contacts.offsets, group) + size
        writes: Writes = {
            "status": [(node, jnp.where(takes, status | state, status))],
            "listed": [(end, jnp.where(infects, node, get(memory["listed"], end)))],
            "sizes": [(group, size + infects)],
            "susceptible": [(U32(0), get(memory["susceptible"], U32(0)) - takes)],
        }
        return Edit(writes, count - takes, count - takes == 0, takes)


@dataclass
class Events(Attempts):
    """The attempts of one epoch, which halts when a group outgrows its bound. The count is that of the infected.

    Every change alters the count, which ends a masked round, so attempts need not say what they read.
    """

    contacts: Contacts
    immunity: bool
    key: Array
    epoch: Array
    budget: Array
    expected: Array  # attempts in a whole epoch
    bounds: Array
    thresholds: Array  # between the kinds of attempt: recovery and then infection, for each group

    def __post_init__(self) -> None:
        self.bounds, self.widths = padded(self.bounds), padded(self.contacts.widths)

    def draw(self, index: Array) -> Memory:
        kind, slot, wait = (threefry(beside(self.key, label), index, self.epoch) for label in (KIND, SLOT, WAIT))
        return {
            "kind": passed(kind[0], self.thresholds),
            "high": slot[0],
            "low": slot[1],
            "wait": exponential_waits(*wait, self.expected.astype(jnp.float32)),
        }

    def cost(self, draw: Memory, count: Array) -> Array:
        return draw["wait"]

    def warmed(self, memory: Memory, count: Array, draws: Memory) -> Memory:
        contacts = self.contacts
        if len(contacts.neighbours) <= _CACHED:
            return memory
        own = draws["kind"] >> 1
        slot, word = pick(draws["high"], draws["low"], fetch(self.bounds, own))
        source = fetch(memory["listed"], fetch(contacts.offsets, own) + slot)
        edge = fetch(contacts.first, source) + high_product(word, fetch(self.widths, own))
        status = fetch(memory["status"], jnp.where(draws["kind"] & 1 == 1, fetch(contacts.neighbours, edge), source))
        # XLA would drop reads whose values go nowhere.
        return memory | {"susceptible": put(memory["susceptible"], U32(1), status[0])}

    def decide(self, memory: Memory, count: Array, draw: Memory, live: Any, spent: Array) -> Edit:
        contacts, listed = self.contacts, memory["listed"]
        own, spreads = draw["kind"] >> 1, draw["kind"] & 1 == 1
        slot, word = pick(draw["high"], draw["low"], get(self.bounds, own))
        offset, filled = get(contacts.offsets, own), get(memory["sizes"], own)
        live = live & (slot < filled)
        source = get(listed, offset + slot)
        edge = get(contacts.first, source) + high_product(word, get(self.widths, own))
        node = jnp.where(spreads, get(contacts.neighbours, edge), source)
        status = get(memory["status"], node).astype(U32)
        infects = live & spreads & (edge < get(contacts.first, source + 1)) & (status & STATE_MASK == SUSCEPTIBLE)
        recovers = live & ~spreads

        state = jnp.where(recovers, U32(RECOVERED if self.immunity else SUSCEPTIBLE), U32(INFECTED))
        group = status >> STATE_BITS
        size = get(memory["sizes"], group)
        # The last of a list fills the slot of one that recovers.
        entry = jnp.where(infects, node, jnp.where(recovers, get(listed, offset + filled - 1), source))
        susceptible = get(memory["susceptible"], U32(0)) - infects
        writes: Writes = {
            "status": [(node, jnp.where(infects | recovers, group << STATE_BITS | state, status))],
            "listed": [(jnp.where(infects, get(contacts.offsets, group) + size, offset + slot), entry)],
            "sizes": [(group, size + infects - recovers)],
            "susceptible": [(U32(0), susceptible if self.immunity else susceptible + recovers)],
        }
        after = count + infects - recovers
        return Edit(writes, after, (after == 0) | (infects & (size >= get(self.bounds, group))), infects | recovers)
