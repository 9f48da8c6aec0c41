"""The exact simulation of a network model, by thinning.

An *attempt* proposes one event. It takes a rule, a node in the state that the rule acts from (the *source*) and, for a
rule of two nodes, one of the source's neighbours. Nodes are kept in one list for each *status*, which is a state
together with a group of nodes of similar degree; see `contacts.py`.

The source is drawn from a fixed number of slots of its list, and the neighbour from a fixed number of places, which is
the largest degree in the group. The attempt does nothing if the slot or the place is empty, or if the neighbour is
in the wrong state. So an attempt costs the same whatever the degrees are, and can be drawn before the state is known.

All conditions are worked out without branches: `where(condition, changed, unchanged)` chooses between two memories.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..ensemble.attempts import Attempts, Memory, where, with_entry
from ..ensemble.odds import fine_uniform, passed
from ..ensemble.streams import U32, Stream, high_product, pick
from ..ensemble.waits import exponential_waits
from .contacts import Contacts
from .rules import Change, Table

# The labels of a realisation's independent streams of random numbers.
KIND, SLOT, WAIT, DITHER, SEED, NUMBER = range(1, 7)
# Up to this many neighbours in all, a graph stays in a CPU's cache.
_CACHED = 2**18
# The attempts that the masked executor looks at together. Its round ends at the first change, which about one attempt
# in four makes.
_WINDOW = 8
_WORD_BITS = 32

# A plain bool is known when the event is traced, and costs nothing.
Flag = Array | bool


def _flag_at(flags: Sequence[bool], index: Array) -> Flag:
    """`flags[index]` for a traced index. It is a plain bool if all the flags agree."""
    if all(flags) or not any(flags):
        return flags[0]
    return _number_at(flags, index) == 1


def _number_at(numbers: Sequence[int], index: Array) -> Array:
    """`numbers[index]` for a traced index. A short list is packed into one word, which spares a read of memory."""
    if len(set(numbers)) == 1:
        return U32(numbers[0])
    bits_each = int(max(numbers)).bit_length()
    if bits_each * len(numbers) > _WORD_BITS:
        return jnp.asarray(np.array(numbers, np.uint32))[index]
    packed = sum(int(number) << (bits_each * k) for k, number in enumerate(numbers))
    return (U32(packed) >> (bits_each * index)) & (2**bits_each - 1)


class Transition(NamedTuple):
    """A `node` goes from the status `old` to the status `new`.

    Only the nodes of states that act are listed. The node `leaves` its `slot` of the old list if its old state acts,
    and `enters` the new list if its new state does.
    """

    node: Array
    old: Array
    new: Array
    slot: Array
    leaves: Flag
    enters: Flag

    def applied(self, memory: Memory, contacts: Contacts) -> Memory:
        """The memory after the transition."""

        # All lists lie in the array `listed`, each from its entry of `offsets`, and `sizes` has their lengths. `slot`,
        # if it is kept, has each node's position in its list.
        def with_listed(memory: Memory, status: Array, slot: Array, node: Array) -> Memory:
            memory = with_entry(memory, "listed", contacts.offsets[status] + slot, node)
            return with_entry(memory, "slot", node, slot) if "slot" in memory else memory

        # An attempt that does nothing is worked out too, and its old list may be empty.
        staying = jnp.maximum(memory["sizes"][self.old], 1) - 1
        end_of_new_list = memory["sizes"][self.new]
        # The last node of the old list fills the slot that is left, so that the list has no gaps.
        last_node = memory["listed"][contacts.offsets[self.old] + where(self.leaves, staying, U32(0))]
        memory = where(self.leaves, with_listed(memory, self.old, self.slot, last_node), memory)
        memory = where(self.enters, with_listed(memory, self.new, end_of_new_list, self.node), memory)
        memory = with_entry(memory, "sizes", self.old, staying)
        memory = with_entry(memory, "sizes", self.new, end_of_new_list + 1)
        return with_entry(memory, "status", self.node, self.new)


class Seeded(NamedTuple):
    """The `memory` while a random start is made, and how many nodes are still `wanted` for it."""

    memory: Memory
    wanted: Array


@dataclass
class Seeding(Attempts[Seeded, Array]):
    """A random start. Each attempt draws any of the `nodes`, and gives it another state if it is still in state 0.

    `totals` are the running totals of the nodes that are wanted in the states 1, 2 and so on. The count of those still
    wanted runs down, so the last state is filled first.
    """

    contacts: Contacts
    table: Table
    nodes: int
    stream: Stream
    totals: Sequence[Array]

    def __post_init__(self) -> None:
        # Attempts cost nothing, so the budget is never reached, and they go on until one halts.
        self.budget, self.block, self.window = U32(1), 32, _WINDOW

    def draw(self, index: Array) -> Array:
        node, _ = pick(*self.stream.words(index, 0), self.nodes)
        return node

    def cost(self, state: Seeded, draw: Array) -> Array:
        return U32(0)

    def may_act(self, state: Seeded, draw: Array) -> Array:
        return self.table.state_of(state.memory["status"][draw]) == 0

    def event(self, state: Seeded, draw: Array, spent: Array) -> tuple[Seeded, Array]:
        node, (memory, wanted) = draw, state
        acts = [k in self.table.acting for k in range(len(self.table.species))]
        status = memory["status"][node].astype(U32)
        new_state = sum(((wanted > total).astype(U32) for total in self.totals[:-1]), U32(1))
        slot = memory["slot"][node] if acts[0] else U32(0)
        # The status of a node in state 0 is its group alone.
        transition = Transition(node, status, status | new_state, slot, acts[0], _flag_at(acts, new_state))
        seeded = Seeded(transition.applied(memory, self.contacts), wanted - 1)
        state = where(self.may_act(state, node), seeded, state)
        return state, state.wanted == 0


class Pick(NamedTuple):
    """All that is random about an attempt.

    Attributes:
        rule: The index of a row of the rule table.
        status: That of the source, which says whose list it is taken from.
        slot: The source's position in that list.
        place: The neighbour's position among those of the source. With weights, it is a random word that gives the
            position once the degree is known.
        level: With weights, a uniform variate that decides whether the edge there, its alias or none is followed.
        wait: The time since the last attempt.
    """

    rule: Array
    status: Array
    slot: Array
    place: Array
    level: Array | None
    wait: Array


class _Proposal(NamedTuple):
    """What a pick comes to in some state, and whether it `happens`.

    The `node` with its `status` is the one that is then sure to change: the neighbour, or else the `source` itself.
    """

    source: Array
    node: Array
    status: Array
    happens: Array


@dataclass
class Events(Attempts[Memory, Pick]):
    """The attempts of one *epoch*: a span of time in which the number of slots of each list is fixed.

    It halts early when a list outgrows its slots.

    Attributes:
        epoch: Its number, which with an attempt's index decides the random numbers.
        budget: The time until it ends, as a share of a whole epoch, in units of 2⁻³⁰.
        expected: The mean number of attempts in a whole epoch.
        bounds: The slots of each status's list.
        thresholds: Those by which a random word gives the kind of an attempt. The kinds are all rules for the first
            group of nodes, then all for the second, and so on.
    """

    contacts: Contacts
    table: Table
    stream: Stream
    epoch: Array
    budget: Array
    expected: Array
    bounds: Array
    thresholds: Array

    def __post_init__(self) -> None:
        self.window = _WINDOW
        self.streams = [self.stream.beside(label) for label in (KIND, SLOT, WAIT)]

    def draw(self, index: Array) -> Pick:
        rows = self.table.rows
        kind_words, slot_words, wait_words = (stream.words(index, self.epoch) for stream in self.streams)
        kind = passed(kind_words[0], self.thresholds)
        group = kind // len(rows)
        rule = kind - group * len(rows)
        status = self.table.status(group, _number_at([row.source.before for row in rows], rule))
        slot, spare_word = pick(*slot_words, self.bounds[status])
        wait = exponential_waits(*wait_words, self.expected.astype(jnp.float32))
        if self.contacts.weighting is None:
            place = high_product(spare_word, self.contacts.widths[group])
            return Pick(rule, status, slot, place, None, wait)
        return Pick(rule, status, slot, spare_word, fine_uniform(kind_words[1], slot_words[1]), wait)

    def cost(self, state: Memory, draw: Pick) -> Array:
        return draw.wait

    def _neighbour(self, source: Array, draw: Pick, is_wanted: Flag) -> tuple[Array, Array]:
        """The source's neighbour at the place that was picked, and whether there is one.

        Unless there is one and it `is_wanted`, the graph's first edge is read instead, which is surely in the cache.
        """
        contacts, weighting = self.contacts, self.contacts.weighting
        first_edge, end = jnp.asarray(contacts.first)[source], jnp.asarray(contacts.first)[source + 1]
        if weighting is None or draw.level is None:
            exists = first_edge + draw.place < end
            edge = jnp.where(exists & is_wanted, first_edge + draw.place, 0)
            return jnp.asarray(contacts.neighbours)[edge], exists
        # Walker's alias method: any edge, and then either that one or its alias.
        exists = draw.level < weighting.filled[source]
        edge = jnp.where(exists & is_wanted, first_edge + high_product(draw.place, end - first_edge), 0)
        return jnp.where(draw.level < weighting.keep[edge], contacts.neighbours[edge], weighting.alias[edge]), exists

    def _proposal(self, state: Memory, draw: Pick) -> _Proposal:
        rows = self.table.rows
        has_source = draw.slot < state["sizes"][draw.status]
        source = state["listed"][self.contacts.offsets[draw.status] + draw.slot]
        is_of_two_nodes = _flag_at([row.target is not None for row in rows], draw.rule)
        neighbour, has_neighbour = self._neighbour(source, draw, is_of_two_nodes)
        node, exists = where(is_of_two_nodes, (neighbour, has_neighbour & has_source), (source, has_source))
        status = state["status"][node].astype(U32)
        matches = self.table.state_of(status) == _number_at([row.main.before for row in rows], draw.rule)
        return _Proposal(source, node, status, exists & matches)

    def foresee(self, state: Memory, draw: Pick) -> Iterator[tuple[Array, Array]]:
        if len(self.contacts.neighbours) > _CACHED:
            yield state["status"], self._proposal(state, draw).node

    def may_act(self, state: Memory, draw: Pick) -> Array:
        return self._proposal(state, draw).happens

    def _changed(
        self, memory: Memory, node: Array, status: Array, changes: Sequence[Change], draw: Pick
    ) -> tuple[Memory, Flag]:
        """The memory after a node's change, and whether its new list outgrows its slots. `changes` are by rule."""
        table = self.table
        new = table.status(table.group_of(status), _number_at([change.after for change in changes], draw.rule))
        leaves = _flag_at([change.before in table.acting for change in changes], draw.rule)
        enters = _flag_at([change.after in table.acting for change in changes], draw.rule)
        # Slots are recorded only if a node other than the source can leave a list.
        slot = memory["slot"][node] if "slot" in memory else draw.slot
        outgrows = enters & (memory["sizes"][new] >= self.bounds[new])
        return Transition(node, status, new, slot, leaves, enters).applied(memory, self.contacts), outgrows

    def event(self, state: Memory, draw: Pick, spent: Array) -> tuple[Memory, Flag]:
        proposal, rows = self._proposal(state, draw), self.table.rows
        after, halts = self._changed(state, proposal.node, proposal.status, [row.main for row in rows], draw)
        # A rule such as "A + B -> C + D" changes the source as well as the neighbour.
        changes_both = [row.target is not None and row.source.happens for row in rows]
        if any(changes_both):
            both = _flag_at(changes_both, draw.rule)
            later, outgrows = self._changed(after, proposal.source, draw.status, [row.source for row in rows], draw)
            after, halts = where(both, later, after), halts | (both & outgrows)
        return where(proposal.happens, after, state), proposal.happens & halts
