"""One realisation of a lattice model, and the record of single agents that it can keep.

`memory` holds flat arrays:

- `cells`: see `Storage`. Without exclusion it holds only the sides.
- `at`: the cell of each agent, in the first `count` slots. The last slot is spare: writes that are not wanted go
  there, which is cheaper than a branch.
- `owner`: the slot of the agent in each cell, if a rule removes a neighbour.
- `kind`: without exclusion, the species in each slot. `crowd`: the agents in each cell, if they compete.
- If agents are tracked, `founder` gives the index of the start's agent in each cell (with exclusion) or slot,
  and `moved0`, `moved1`, … its displacement. `exits`, `left_step` and `left_at` record absorption.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..ensemble.executors import Memory, Writes
from ..ensemble.native import get
from ..ensemble.streams import U32
from .storage import Storage


class Tick(NamedTuple):
    """How far the continuous clock has got within a time step."""

    done: Array  # attempts
    spent: Array  # time, in units of 2⁻³⁰ steps
    bounds: Array  # on the number of agents, and on those in one cell; 0 until they are set


class Origin(NamedTuple):
    """The agents of the start."""

    cell: Array
    species: Array
    count: Array  # type: ignore[assignment]


class State(NamedTuple):
    memory: Memory
    count: Array  # type: ignore[assignment]
    step: Array
    key: Array
    tick: Tick
    origin: Origin | None
    overflowed: Array
    work: Array  # attempts made, and rounds of the masked executor, modulo 2³²

    @property
    def alive(self) -> Array:
        return jnp.arange(len(self.memory["at"]), dtype=U32) < self.count

    @property
    def species(self) -> Array:
        """The index of the species in each slot."""
        memory = self.memory
        return (
            memory["kind"].astype(jnp.int32)
            if "kind" in memory
            else memory["cells"][memory["at"]].astype(jnp.int32) - 1
        )

    def counts(self, storage: Storage) -> Array:
        """The agents of each species at each site."""
        if "kind" not in self.memory:
            sites = storage.sites(self.memory["cells"])
            return jnp.stack([sites == state for state in range(1, storage.species + 1)]).astype(jnp.int32)
        cells = jnp.zeros((storage.species, storage.size), jnp.int32)
        cells = cells.at[self.species, self.memory["at"]].add(self.alive.astype(jnp.int32), mode="drop")
        return jnp.stack([storage.sites(row) for row in cells])


def as_seen(counts: Array) -> Array:
    """Counts by species and site as users get them: without the first axis if there is one species."""
    return counts if len(counts) > 1 else counts[0]


def nobody(memory: Memory) -> Array:
    """The `founder` of an agent that was born later: the spare entry of the founders' arrays."""
    return U32(len(memory["moved0"]) - 1)


def displace(writes: Writes, memory: Memory, storage: Storage, founder: Array, lane: Array, moves: Any) -> None:
    """Add a step in the direction `lane` to a founder's displacement, if it `moves`."""
    for k in range(storage.lattice.ndim):
        moved = get(memory[f"moved{k}"], founder) + jnp.where(moves, storage.offset(lane, k), 0)
        writes.setdefault(f"moved{k}", []).append((founder, moved))


def record_exit(
    writes: Writes, memory: Memory, exits: Any, place: Array, founder: Array, step: Array, within: Array
) -> None:
    """If an agent `exits`, count it at `place` (its species × cells + the cell beyond the side) and note when."""
    # A tally of its own for attempts that do not exit would let the last of a window overwrite a real one.
    place, founder = jnp.where(exits, place, len(memory["exits"]) - 1), jnp.where(exits, founder, nobody(memory))
    writes["exits"] = [(place, get(memory["exits"], place) + 1)]
    writes["left_step"] = [(founder, step + 1)]
    writes["left_at"] = [(founder, within)]
