"""A network model bound to a start and to saved times, as `simulate` runs it.

Nodes are in *groups* of like degree or strength, whose largest is the group's *width*. A node's *status* is its group
and its state. Each status whose nodes act has a list of them, and an attempt picks among a *bound* of its slots.

Time passes in *epochs*. An epoch fixes those bounds, and so the total rate of attempts, and lasts for some number of
mean waits or until a bound is passed. Waits are memoryless, so the next one may begin afresh.
"""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.layout import Layout
from ..core.types import StartT, Values
from ..ensemble.attempts import Cursor, Memory
from ..ensemble.binomial import binomial
from ..ensemble.clocks import Clock, Epochs, flow
from ..ensemble.executors import Executor, executor_named
from ..ensemble.observables import Density, Snapshots
from ..ensemble.odds import ONE
from ..ensemble.options import Options
from ..ensemble.process import Model, Observable, Process, Quantity
from ..ensemble.streams import U32, Stream
from .contacts import Contacts, arranged
from .events import DITHER, NUMBER, SEED, Events, Pick, Seeded, Seeding
from .rules import Statement, Table
from .starts import NetworkStart, seeds_of

# The attempts that an epoch is expected to hold: enough to spread its cost, and few beside 2³⁰ units of time.
_SHORTEST, _LONGEST = 64, 2**14
# Widths that are sums of weights become whole numbers up to this, which is above 1 for all but the weakest.
_WHOLE_WIDTH = 2**20


@dataclasses.dataclass(frozen=True)
class Nodes:
    """Labels take no part in a comparison, so graphs of one size share a compilation."""

    count: int
    labels: Sequence[Hashable] = dataclasses.field(compare=False)

    def coordinate(self) -> np.ndarray:
        """The labels as a coordinate: integers if all are, and otherwise text."""
        plain = all(isinstance(label, int | np.integer) and abs(int(label)) < 2**63 for label in self.labels)
        return np.array(self.labels if plain else list(map(str, self.labels)))


class Epoch(NamedTuple):
    """An epoch's number, the time at which it `began`, and the bound of each status's list."""

    number: Array
    began: Array
    bounds: Array


class State(NamedTuple):
    memory: Memory
    clock: Clock[Epoch]
    key: Array


class NetworkProcess(Process[State, Values]):
    contacts: Contacts
    named: dict[str, np.ndarray]  # the memory before anything is random
    counts_wanted: np.ndarray | None  # in each state but the first, taken at random; None if no node is
    chances: np.ndarray | None  # that a further node takes each, if it took none before; None without densities
    rates: np.ndarray
    stops: np.ndarray
    species: tuple[str, ...] = eqx.field(static=True)
    table: Table = eqx.field(static=True)
    nodes: Nodes = eqx.field(static=True)
    options: Options = eqx.field(static=True)

    @classmethod
    def of(cls, model: Statement, start: NetworkStart, times: np.ndarray, options: Options) -> "NetworkProcess":
        """The process of a model, with the named nodes of its start in place, and the rest left to each realisation."""
        graph, table = model.graph, model.table
        # `seeds` has the `named` state of each node, and random `counts` and `densities` for each state but the first.
        seeds = seeds_of(start, graph, table.species)
        densities = np.array(seeds.densities, float)
        # States are drawn one after another, so each takes its share of the nodes that the earlier ones left.
        left = 1 - np.append(0, densities.cumsum()[:-1])
        chances = np.divide(densities, left, out=0 * left, where=left > 0).astype(np.float32).clip(0, 1)
        # The graph as arrays, and the memory with every node in its named state.
        contacts, named = arranged(graph, table, seeds.named)
        return cls(
            contacts=contacts,
            named=named,
            counts_wanted=np.array(seeds.counts, np.uint32) if any(seeds.counts) or chances.any() else None,
            chances=chances if chances.any() else None,
            rates=np.array(list(model.rates.values())),
            stops=times,
            species=table.species,
            table=table,
            nodes=Nodes(graph.nodes, graph.labels),
            options=options.planned(),  # Without what mattered only to planning, so that compilations are shared.
        )

    def retuned(self, model: Model[StartT], options: Options) -> "NetworkProcess":
        assert isinstance(model, Statement)
        return dataclasses.replace(self, rates=np.array(list(model.rates.values())))

    def init(self, key: Array) -> State:
        memory = jax.tree.map(jnp.asarray, self.named)
        if self.counts_wanted is not None:
            executor = executor_named(self.options.executor)
            memory = executor.whole(lambda memory: self._seeded(executor, memory, Stream(key)), memory)
        epoch = Epoch(U32(0), jnp.zeros((), jnp.float64), self.bounds(memory))
        return State(memory, Clock(epoch, Cursor.first()), key)

    def _seeded(self, executor: Executor, memory: Memory, stream: Stream) -> Memory:
        """The memory with the random part of the start: the counts, and a binomial number for each density."""
        wanted, contacts = list(jnp.asarray(self.counts_wanted)), jax.tree.map(jnp.asarray, self.contacts)
        free = self.sizes(memory, 0).sum(dtype=U32)
        for k, chance in enumerate(() if self.chances is None else jnp.asarray(self.chances)):
            wanted[k] += binomial(executor, stream.beside(NUMBER), U32(k), free - sum(wanted), chance)
        totals = list(itertools.accumulate(wanted))
        seeding = Seeding(contacts, self.table, self.nodes.count, stream.beside(SEED), totals)
        seeded, _ = executor.run(seeding, Seeded(memory, totals[-1]), Cursor.first(), totals[-1] > 0)
        return seeded.memory

    def advance(self, state: State, stop: Values) -> State:
        executor, process = executor_named(self.options.executor), jax.tree.map(jnp.asarray, self)
        epochs = _Epochs(process, executor, Stream(state.key, self.options.generator), jnp.asarray(stop))
        return State(*executor.whole(lambda now: flow(executor, epochs, *now), (state.memory, state.clock)), state.key)

    def resumed(self, state: State, stop: Values) -> State:
        epoch, cursor = state.clock
        following = Epoch(epoch.number + 1, jnp.asarray(stop), self.bounds(state.memory))
        return state._replace(clock=Clock(following, cursor.rewound()))

    def memory(self) -> int:
        return 2 * sum(array.nbytes for array in self.named.values())

    def adapt(self, observable: Observable) -> Observable:
        form = {Density: _Density, Snapshots: _Snapshots}.get(type(observable))
        return form(realisations=observable.realisations) if form else observable

    def view(self, state: State) -> Array:
        return self.table.state_of(state.memory["status"][: self.nodes.count]).astype(jnp.int8)

    def population(self, state: State) -> Array:
        return jnp.stack([self.sizes(state.memory, k).sum(dtype=jnp.int32) for k in range(len(self.species))])

    def sizes(self, memory: Memory, state: int) -> Array:
        """The number of nodes in a state, in each group."""
        return self.by_group(memory["sizes"], state)

    def by_group(self, by_status: Array, state: int) -> Array:
        """Of an array with an entry for each status, those of one state."""
        return by_status[: len(self.contacts.members) << self.table.bits].reshape(-1, 1 << self.table.bits)[:, state]

    def bounds(self, memory: Memory) -> Array:
        """For each status, the size of its list with room to grow. That adds at most 3/8 to the rate of attempts.

        A state is `acting` if some rule picks its nodes, and `spreading` if such a rule then picks a neighbour.
        """
        # `members` is the number of nodes in each group, which no list can exceed.
        members, widths = jnp.asarray(self.contacts.members), jnp.asarray(self.contacts.widths)
        if self.contacts.weighting is not None:  # The edges have weights.
            widths = widths / widths.max() * _WHOLE_WIDTH

        def of_state(state: int) -> Array:
            if state not in self.table.acting:
                return jnp.zeros_like(members)
            # A list gains an eighth of itself. So that a short one can grow too, the groups share a quarter of all.
            sizes = self.sizes(memory, state)
            share = jnp.broadcast_to(sizes.sum(dtype=U32), sizes.shape)
            if state in self.table.spreading:
                # A slot of a wide group costs more attempts, so it gets as many as cost the same.
                cost = widths.astype(U32).astype(jnp.uint64) + 1
                share = jnp.minimum(share, (sizes.astype(jnp.uint64) * cost).sum() // cost).astype(U32)
            return jnp.minimum(sizes + (sizes >> 3) + share // (4 * len(members)), members)

        # A status has its state in its lowest `bits`, so each group has 2 ** bits entries, of which some may be spare.
        return jnp.stack([of_state(state) for state in range(1 << self.table.bits)], axis=1).ravel()


class _Settings(NamedTuple):
    """The 2⁻³⁰ parts of an epoch before the stop, its `expected` attempts, and the thresholds of their kinds."""

    budget: Array
    expected: Array
    thresholds: Array


@dataclasses.dataclass
class _Epochs(Epochs[Memory, Epoch, Pick]):
    process: NetworkProcess
    executor: Executor
    stream: Stream
    stop: Array

    def _rates(self, epoch: Epoch) -> tuple[Array, Array]:
        """The running total of the rates of the kinds of attempt, and how many attempts a whole epoch should hold.

        A kind is a group and a rule. An epoch holds half as many attempts as there are slots, within limits.
        """
        process, rates = self.process, []
        for row, rate in zip(process.table.rows, process.rates, strict=True):
            slots = process.by_group(epoch.bounds, row.source.before).astype(jnp.float64)
            rates.append((slots * process.contacts.widths if row.target else slots) * rate)
        expected = jnp.clip(epoch.bounds.sum(dtype=U32) >> 1, _SHORTEST, _LONGEST)
        return jnp.cumsum(jnp.stack(rates, axis=1).ravel()), expected

    def attempts(self, state: Memory, clock: Clock[Epoch]) -> tuple[Events, Array]:
        epoch, process = clock.epoch, self.process

        def settings() -> _Settings:
            ends, expected = self._rates(epoch)
            # Rounding up or down at random keeps a tiny probability unbiased.
            dither = self.stream.beside(DITHER).words(0, epoch.number)[0] * 2.0**-32
            thresholds = (ends[:-1] / jnp.where(ends[-1] > 0, ends[-1], 1) * ONE + dither).astype(U32)
            ahead = (self.stop - epoch.began) * ends[-1] / expected  # The epochs until the stop.
            return _Settings((jnp.clip(ahead, 0, 1) * ONE).astype(U32), expected, thresholds)

        budget, expected, thresholds = self.executor.exactly(settings, self.stream.key[0])
        given = (process.contacts, process.table, self.stream, epoch.number)
        return Events(*given, budget, expected, epoch.bounds, thresholds), budget < ONE

    def following(self, state: Memory, clock: Clock[Epoch]) -> Clock[Epoch]:
        epoch, cursor = clock

        def end() -> Array:
            ends, expected = self._rates(epoch)
            spent = jnp.where(cursor.halted, cursor.spent, ONE).astype(jnp.float64)
            return epoch.began + spent / ONE * expected / jnp.where(ends[-1] > 0, ends[-1], 1)

        began = self.executor.exactly(end, self.stream.key[0])
        return Clock(Epoch(epoch.number + 1, began, self.process.bounds(state)), cursor.rewound())

    def can_go_on(self, state: Memory) -> Array:
        """Whether any rule has nodes in all of its states."""
        there = [self.process.sizes(state, k).sum(dtype=U32) > 0 for k in range(len(self.process.species))]
        possible = [there[row.source.before] & there[row.main.before] for row in self.process.table.rows]
        return functools.reduce(jnp.logical_or, possible)


def _network(process: Process) -> NetworkProcess:
    # It may be a scheduled one, which forwards to its first stage.
    return cast(NetworkProcess, process)


class _Density(Density):
    def measure(self, process: Process, state: State) -> dict[str, Array]:
        states = np.arange(len(process.species), dtype=np.int8)
        return {"density": (_network(process).view(state)[None] == states[:, None]).astype(jnp.int8)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        nodes, meaning = _network(process).nodes.coordinate(), "probability of each state at each node"
        return {"density": Quantity(Layout({"species": process.species, "node": nodes}, meaning))}


class _Snapshots(Snapshots):
    def measure(self, process: Process, state: State) -> dict[str, Array]:
        return {"snapshot_species": _network(process).view(state)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        meaning = ", ".join(f"{k} for {name}" for k, name in enumerate(process.species))
        return {"snapshot_species": Quantity(Layout({"node": _network(process).nodes.coordinate()}, meaning))}
