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
from jax import Array, lax

from ..core.layout import Layout
from ..ensemble.executors import Cursor, Executor, Masked, Memory, Sequential
from ..ensemble.observable import Observable, Quantity
from ..ensemble.observables import Density, Snapshots
from ..ensemble.odds import ONE
from ..ensemble.process import Options, Process
from ..ensemble.streams import U32, beside, threefry
from .events import DITHER, NUMBER, STATE_MASK, Contacts, Events, Seeding, arranged
from .starts import seeds_of

if TYPE_CHECKING:
    from .model import NetworkModel

# A masked round ends at its first change, which about one attempt in four makes.
_WINDOW = 8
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
    done: Array  # attempts
    spent: Array  # time, in units of 2⁻³⁰ of a whole epoch


class State(NamedTuple):
    memory: Memory
    infected: Array
    epoch: Epoch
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
    executor: Executor = eqx.field(static=True)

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
            executor=Sequential() if options.executor == "sequential" else Masked(_WINDOW),
        )

    def init(self, key: Array) -> State:
        memory = jax.tree.map(jnp.asarray, self.named)
        if self.counts_wanted is not None:
            memory = self.executor.whole(NetworkProcess._seeded, self, memory, key)
        infected = memory["sizes"].sum(dtype=U32)
        epoch = Epoch(U32(0), jnp.zeros((), jnp.float64), self._bounds(memory, infected), U32(0), U32(0))
        return State(memory, infected, epoch, key)

    def _seeded(self, memory: Memory, key: Array) -> Memory:
        wanted = jnp.asarray(self.counts_wanted)

        def add(wanted: Array, state: Array) -> tuple[Array, None]:
            left = memory["susceptible"][0] - wanted.sum(dtype=U32)
            more = self.executor.binomial(beside(key, NUMBER), state, left, jnp.asarray(self.chances)[state])
            return wanted + jnp.where(states == state, more, 0), None

        if self.chances is not None:
            states = jnp.arange(2, dtype=U32)
            wanted, _ = lax.scan(add, wanted, states)
        seeding = Seeding(self.contacts, self.nodes.count, key, wanted[0])
        return self.executor.run(seeding, memory, Cursor.at(wanted.sum(dtype=U32)))[0]

    def _bounds(self, memory: Memory, infected: Array) -> Array:
        """Room for each group to grow, which adds at most three eighths to the rate of attempts."""
        members, reach = self.contacts.members, self.contacts.widths.astype(jnp.uint64) + 1
        sizes = memory["sizes"][: len(members)]
        share = jnp.minimum(infected, (sizes.astype(jnp.uint64) * reach).sum() // reach).astype(U32)
        return jnp.minimum(sizes + (sizes >> 3) + share // (4 * len(members)), members)

    def advance(self, state: State, stop: Array) -> State:
        return self.executor.whole(NetworkProcess._flow, self, state, stop)

    def _flow(self, state: State, stop: Array) -> State:
        def one_epoch(carry: tuple[State, Array]) -> tuple[State, Array]:
            (memory, infected, epoch, key), _ = carry
            slots = epoch.bounds.astype(jnp.float64)
            rates = jnp.stack([slots * self.rates[0], slots * self.contacts.widths * self.rates[1]], axis=1).ravel()
            ends = jnp.where(np.tri(len(rates), dtype=bool), rates[None], 0).sum(axis=1)
            total = jnp.where(ends[-1] > 0, ends[-1], 1)
            # Rounding up or down at random keeps a tiny probability unbiased.
            dither = threefry(beside(key, DITHER), 0, epoch.number)[0] * 2.0**-32
            thresholds = (ends[:-1] / total * ONE + dither).astype(U32)
            expected = jnp.clip(epoch.bounds.sum(dtype=U32) >> 1, _SHORTEST, _LONGEST)
            ahead = (stop - epoch.began) * ends[-1] / expected
            budget = (jnp.clip(ahead, 0, 1) * ONE).astype(U32)

            immunity = len(self.species) > 2
            events = Events(self.contacts, immunity, key, epoch.number, budget, expected, epoch.bounds, thresholds)
            memory, cursor = self.executor.run(events, memory, Cursor.at(infected, epoch.done, epoch.spent))

            halted = ~cursor.exhausted & (budget > 0) & (infected > 0)
            over = halted | (ahead >= 1)
            lasted = jnp.where(halted, cursor.spent, ONE).astype(jnp.float64) / ONE * expected / total
            fresh = Epoch(epoch.number + 1, epoch.began + lasted, self._bounds(memory, cursor.count), U32(0), U32(0))
            paused = epoch._replace(done=cursor.done, spent=cursor.spent)
            epoch = jax.tree.map(lambda new, old: jnp.where(over, new, old), fresh, paused)
            return State(memory, cursor.count, epoch, key), over

        return lax.while_loop(lambda carry: carry[1], one_epoch, (state, jnp.asarray(True)))[0]

    def memory(self) -> int:
        return 2 * sum(array.nbytes for array in self.named.values())

    def adapt(self, observable: Observable) -> Observable:
        form = {Density: _Density, Snapshots: _Snapshots}.get(type(observable))
        return form(realisations=observable.realisations) if form else observable

    def view(self, state: State) -> Array:
        return (state.memory["status"][: self.nodes.count] & STATE_MASK).astype(jnp.int8)

    def population(self, state: State) -> Array:
        susceptible = state.memory["susceptible"][0]
        numbers = [susceptible, state.infected, self.nodes.count - susceptible - state.infected]
        return jnp.stack(numbers[: len(self.species)]).astype(jnp.int32)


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
