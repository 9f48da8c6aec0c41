"""An epidemic bound to a start and to saved times, as `simulate` runs it.

Time passes in *epochs*. An epoch fixes the bounds of the picks, and so their total rate, and lasts for some
number of mean waits or until a bound is passed. Waits are memoryless, so the next one may begin afresh.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.layout import Layout
from ..ensemble.attempts import Cursor, Memory
from ..ensemble.binomial import binomial
from ..ensemble.clocks import Clock, Epochs, flow
from ..ensemble.executors import Executor, executor_named
from ..ensemble.observable import Observable, Quantity
from ..ensemble.observables import Density, Snapshots
from ..ensemble.odds import ONE
from ..ensemble.process import Options, Process
from ..ensemble.streams import U32, Stream
from .events import DITHER, NUMBER, SEED, STATE_MASK, Contacts, Events, Pick, Seeding, arranged
from .starts import seeds_of

if TYPE_CHECKING:
    from .model import NetworkModel

# The attempts that an epoch is expected to hold: enough to spread its cost, and few beside 2³⁰ units of time.
_SHORTEST, _LONGEST = 64, 2**14


@dataclasses.dataclass(frozen=True)
class Nodes:
    """Labels take no part in a comparison, so graphs of one size share a compilation."""

    count: int
    labels: Sequence[Any] = dataclasses.field(compare=False)

    def coordinate(self) -> np.ndarray:
        plain = all(isinstance(label, int | np.integer) and abs(int(label)) < 2**63 for label in self.labels)
        return np.array(self.labels if plain else list(map(str, self.labels)))


class Epoch(NamedTuple):
    number: Array
    began: Array
    bounds: Array


class State(NamedTuple):
    memory: Memory
    clock: Clock[Epoch]
    key: Array


class NetworkProcess(Process):
    contacts: Contacts
    named: dict[str, Any]  # the memory before anything is random
    counts_wanted: Any  # of infected and recovered nodes, taken at random; None if no node is
    chances: Any  # that a further node is infected, and else that it is recovered; None without densities
    rates: Any  # of recovery and of infection
    stops: Any
    species: tuple[str, ...] = eqx.field(static=True)
    nodes: Nodes = eqx.field(static=True)
    options: Options = eqx.field(static=True)

    @classmethod
    def of(cls, model: "NetworkModel", start: Any, times: np.ndarray, options: Options) -> "NetworkProcess":
        graph, seeds = model.graph, seeds_of(start, model.graph, model.species)
        infected, recovered = map(float, seeds.densities)
        chances = np.array([infected, recovered / (1 - infected) if infected < 1 else 0], np.float32).clip(0, 1)
        contacts, named = arranged(graph, seeds.named)
        return cls(
            contacts=contacts,
            named=named,
            counts_wanted=np.array(seeds.counts, np.uint32) if any(seeds.counts) or chances.any() else None,
            chances=chances if chances.any() else None,
            rates=np.array([model.recovery, model.infection]),
            stops=times,
            species=model.species,
            nodes=Nodes(graph.nodes, graph.labels),
            options=options,
        )

    def init(self, key: Array) -> State:
        memory, contacts = jax.tree.map(jnp.asarray, (self.named, self.contacts))
        if self.counts_wanted is not None:
            executor = executor_named(self.options.executor)
            memory = executor.whole(lambda memory: self._seeded(executor, memory, Stream(key)), memory)
        epoch = Epoch(U32(0), jnp.zeros((), jnp.float64), _bounds(contacts, memory))
        return State(memory, Clock(epoch, Cursor.first()), key)

    def _seeded(self, executor: Executor, memory: Memory, stream: Stream) -> Memory:
        wanted, contacts = list(jnp.asarray(self.counts_wanted)), jax.tree.map(jnp.asarray, self.contacts)
        for k, chance in enumerate(() if self.chances is None else jnp.asarray(self.chances)):
            left = memory["susceptible"] - wanted[0] - wanted[1]
            wanted[k] += binomial(executor, stream.beside(NUMBER), U32(k), left, chance)
        staying = memory["susceptible"] - wanted[0] - wanted[1]
        seeding = Seeding(contacts, self.nodes.count, stream.beside(SEED), staying, wanted[0])
        return executor.run(seeding, memory, Cursor.first(), staying < memory["susceptible"])[0]

    def advance(self, state: State, stop: Array) -> State:
        executor, process = executor_named(self.options.executor), jax.tree.map(jnp.asarray, self)
        epochs = _Epochs(process, executor, Stream(state.key, self.options.generator), stop)
        return State(*executor.whole(lambda now: flow(executor, epochs, *now), (state.memory, state.clock)), state.key)

    def memory(self) -> int:
        return 2 * sum(array.nbytes for array in self.named.values())

    def adapt(self, observable: Observable) -> Observable:
        form = {Density: _Density, Snapshots: _Snapshots}.get(type(observable))
        return form(realisations=observable.realisations) if form else observable

    def view(self, state: State) -> Array:
        return (state.memory["status"][: self.nodes.count] & STATE_MASK).astype(jnp.int8)

    def population(self, state: State) -> Array:
        susceptible, infected = state.memory["susceptible"], state.memory["infected"]
        numbers = [susceptible, infected, self.nodes.count - susceptible - infected]
        return jnp.stack(numbers[: len(self.species)]).astype(jnp.int32)


def _bounds(contacts: Contacts, memory: Memory) -> Array:
    """Room for each group to grow, which adds at most three eighths to the rate of attempts."""
    members, reach = contacts.members, contacts.widths.astype(jnp.uint64) + 1
    sizes = memory["sizes"][: len(members)]
    share = jnp.minimum(memory["infected"], (sizes.astype(jnp.uint64) * reach).sum() // reach).astype(U32)
    return jnp.minimum(sizes + (sizes >> 3) + share // (4 * len(members)), members)


@dataclasses.dataclass
class _Epochs(Epochs[Memory, Epoch, Pick]):
    process: NetworkProcess
    executor: Executor
    stream: Stream
    stop: Array

    def _rates(self, epoch: Epoch) -> tuple[Array, Array]:
        """The running total of the rates of each kind of attempt, and how many attempts a whole epoch should hold."""
        slots, (recovery, infection) = epoch.bounds.astype(jnp.float64), self.process.rates
        rates = jnp.stack([slots * recovery, slots * self.process.contacts.widths * infection], axis=1).ravel()
        return jnp.cumsum(rates), jnp.clip(epoch.bounds.sum(dtype=U32) >> 1, _SHORTEST, _LONGEST)

    def attempts(self, state: Memory, clock: Clock[Epoch]) -> tuple[Events, Array]:
        epoch, process = clock.epoch, self.process

        def settings() -> tuple[Array, Array, Array]:
            ends, expected = self._rates(epoch)
            # Rounding up or down at random keeps a tiny probability unbiased.
            dither = self.stream.beside(DITHER).words(0, epoch.number)[0] * 2.0**-32
            thresholds = (ends[:-1] / jnp.where(ends[-1] > 0, ends[-1], 1) * ONE + dither).astype(U32)
            ahead = (self.stop - epoch.began) * ends[-1] / expected
            return (jnp.clip(ahead, 0, 1) * ONE).astype(U32), expected, thresholds

        budget, expected, thresholds = self.executor.exactly(settings, self.stream.key[0])
        given = (process.contacts, len(process.species) > 2, self.stream, epoch.number)
        return Events(*given, budget, expected, epoch.bounds, thresholds), budget < ONE

    def following(self, state: Memory, clock: Clock[Epoch]) -> Clock[Epoch]:
        epoch, cursor = clock

        def end() -> Array:
            ends, expected = self._rates(epoch)
            ticks = jnp.where(cursor.halted, cursor.spent, ONE).astype(jnp.float64)
            return epoch.began + ticks / ONE * expected / jnp.where(ends[-1] > 0, ends[-1], 1)

        began = self.executor.exactly(end, self.stream.key[0])
        return Clock(Epoch(epoch.number + 1, began, _bounds(self.process.contacts, state)), cursor.rewound())

    def can_go_on(self, state: Memory) -> Array:
        return state["infected"] > 0


class _Density(Density):
    def measure(self, process: Any, state: State) -> dict[str, Any]:
        states = np.arange(len(process.species), dtype=np.int8)
        return {"density": (process.view(state)[None] == states[:, None]).astype(jnp.int8)}

    def quantities(self, process: Any) -> dict[str, Quantity]:
        coords = {"species": process.species, "node": process.nodes.coordinate()}
        return {"density": Quantity(Layout(coords, "probability of each state at each node"))}


class _Snapshots(Snapshots):
    def measure(self, process: Any, state: State) -> dict[str, Any]:
        return {"snapshot_species": process.view(state)}

    def quantities(self, process: Any) -> dict[str, Quantity]:
        return {
            "snapshot_species": Quantity(Layout({"node": process.nodes.coordinate()}, "0 for S, 1 for I and 2 for R"))
        }
