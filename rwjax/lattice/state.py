"""One realisation of a lattice model, and the record of single agents that it can keep.

A *cell* is a place in the flat array of `Storage`: a site, or a place just beyond a side. A *slot* is a place in the
list of agents. A *founder* is an agent of the start. `memory` always holds:

- `count`: the number of agents, which fill the first slots.
- `at`: the cell of the agent in each slot.
- `cells`: the state of each cell. Without exclusion it marks only the sides and the obstacles.

It holds other arrays only if a run needs them, since each costs time in every event. The functions that follow `State`
say which:

- `kind`: without exclusion, the species in each slot.
- `owner`: the slot of the agent in each cell, if a rule can remove a neighbour.
- `crowd`: the number of agents in each cell, if they compete.
- `founder`: the index of the founder in each cell (with exclusion) or slot, if agents are tracked. `moved0`, `moved1`
  and so on are then each founder's displacement along the axes.
- `exits`, `jumps_out`, `left_step` and `left_at`: where and when tracked agents have crossed an absorbing side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..ensemble.attempts import Memory, where, with_entry
from ..ensemble.clocks import Clock
from ..ensemble.streams import U32
from ..space.sites.storage import LISTED, Storage


class Bounds(NamedTuple):
    """On the continuous clock: limits on the agents in all and in one cell. An epoch ends when one is reached."""

    agents: Array  # 0 until they are set
    crowd: Array


class Epoch(NamedTuple):
    """On the continuous clock: the time step that is under way, and the bounds that set the rate of its attempts."""

    step: Array
    bounds: Bounds


def afresh(clock: Clock[Epoch], within: Array) -> Clock[Epoch]:
    """The continuous clock after a change of rates or of agents, made `within` 2⁻³⁰ steps of its step's start.

    The next attempt is known to come later, so its wait is no longer a fair one and is dropped. Bounds are found anew.
    """
    epoch, cursor = clock
    unknown = Bounds(jnp.uint32(0), jnp.uint32(0))
    return Clock(Epoch(epoch.step, unknown), cursor._replace(done=cursor.done + 1, spent=within))


class Origin(NamedTuple):
    """The agents of the start."""

    cell: Array
    species: Array
    number: Array


class State(NamedTuple):
    """One realisation. `origin` is None unless agents are tracked."""

    memory: Memory
    clock: Clock[Epoch]
    key: Array
    origin: Origin | None

    @property
    def step(self) -> Array:
        return self.clock.epoch.step

    @property
    def alive(self) -> Array:
        return LISTED.alive(self.memory, len(self.memory["at"]))

    @property
    def species(self) -> Array:
        """The index of the species in each slot."""
        memory = self.memory
        if has_exclusion(memory):
            return memory["cells"][memory["at"]].astype(jnp.int32) - 1
        return memory["kind"].astype(jnp.int32)

    @property
    def founder(self) -> Array:
        """If agents are tracked, the founder in each slot."""
        memory = self.memory
        return memory["founder"][memory["at"]] if has_exclusion(memory) else memory["founder"]

    def counts(self, storage: Storage) -> Array:
        """The agents of each species at each site."""
        if has_exclusion(self.memory):
            sites = storage.sites(self.memory["cells"])
            return jnp.stack([sites == state for state in range(1, storage.species + 1)]).astype(jnp.int32)
        cells = jnp.zeros((storage.species, storage.size), jnp.int32)
        cells = cells.at[self.species, self.memory["at"]].add(self.alive.astype(jnp.int32), mode="drop")
        return jnp.stack([storage.sites(row) for row in cells])


def has_exclusion(memory: Memory) -> bool:
    """Whether the cells hold the agents' species. Otherwise the list does."""
    return "kind" not in memory


def keeps_owners(memory: Memory) -> bool:
    """Whether an agent's slot can be found from its cell."""
    return "owner" in memory


def keeps_crowds(memory: Memory) -> bool:
    """Whether the agents in each cell are counted."""
    return "crowd" in memory


def tracks_founders(memory: Memory) -> bool:
    """Whether each agent of the start is followed."""
    return "founder" in memory


def records_exits(memory: Memory) -> bool:
    """Whether absorbed agents are counted by place, and the time of each founder's exit is kept."""
    return "exits" in memory


def crowds_of(state: State, storage: Storage) -> Array:
    """The number of agents in each cell, counted afresh from the list."""
    cell = jnp.where(state.alive, state.memory["at"], storage.size)  # An empty slot points past the end.
    return jnp.zeros(storage.size, U32).at[cell].add(U32(1), mode="drop")


def nobody(memory: Memory) -> Array:
    """The `founder` of an agent that was born later: the spare entry of the founders' arrays."""
    return U32(len(memory["moved0"]) - 1)


def displaced(memory: Memory, storage: Storage, founder: Array, direction: Array, moves: Array | bool) -> Memory:
    """Add a step in a direction to a founder's displacement, if it `moves`."""
    axes = range(storage.lattice.ndim)
    moved = {f"moved{k}": memory[f"moved{k}"].at[founder].add(storage.offset(direction, k)) for k in axes}
    return where(moves & (founder != nobody(memory)), memory | moved, memory)


def with_jump_out(
    memory: Memory,
    storage: Storage,
    kind: Array,
    cell: Array,
    beyond: Array,
    founder: Array,
    step: Array,
    within: Array,
) -> Memory:
    """Count an agent of the species `kind` that goes from a `cell` to one `beyond` an absorbing side.

    After a long step the two need not be neighbours. So the side is counted in `jumps_out`, and the cell in `exits`.
    """
    side = kind * (2 * storage.lattice.ndim) + storage.side(beyond)
    memory = memory | {"jumps_out": memory["jumps_out"].at[side].add(1)}
    return with_exit(memory, kind * storage.size + cell, founder, step, within)


def with_exit(memory: Memory, place: Array, founder: Array, step: Array, within: Array) -> Memory:
    """Count an agent that leaves at `place`, which is its species × the number of cells + a cell, and note when.

    The time is `within` × 2⁻³⁰ steps after the start of `step`. `left_step` is 0 for a founder that has not left.
    """
    memory = memory | {"exits": memory["exits"].at[place].add(1)}
    return with_entry(with_entry(memory, "left_step", founder, step + 1), "left_at", founder, within)
