"""The changes that an event makes to the agents, with all that must follow: census, sums, bounds and clock.

The *memory* is a realisation's dict of arrays, a *slot* is an agent's index in them, and a *row* has some of one
agent's entries by name. Events come by thinning: trials are made at a rate that *bounds* an agent's true one. The clock
counts *ticks*, each a small part of the mean wait between trials. The memory has the `time` and the `tick` at which the
`total` rate of trials was last set. The *census* has the counts of agents that bounds read. A *crowd* is a weighted sum
over an agent's neighbours. If it is *watched*, each agent keeps that *sum* up to date, for its bound to read.
`scene.needs` says what the bounds depend on.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.types import Numeric
from ..ensemble.attempts import Memory, where, with_entry
from ..ensemble.streams import U32
from ..ensemble.waits import Timing
from ..space.lists import Row
from . import bounds, excess, watching
from .conditions import FirstTimes, Switches
from .faults import with_trials_halted
from .habitats.base import Place, is_trait, trait_column
from .loops import rarely, real, when
from .vocabulary import Reads
from .world import Scene

# The `founder` of an agent that is not one of the start.
NEWCOMER = np.uint32(2**32 - 1)


def timing_of(memory: Memory) -> Timing:
    return Timing(memory["time"], memory["tick"], memory["total"])


def time_at(memory: Memory, tick: Array) -> Array:
    """The time of a tick. It may be the one at which the total rate has just been set, even to 0."""
    return jnp.where(tick == memory["tick"], memory["time"], timing_of(memory).time_at(tick))


def with_timing(memory: Memory, timing: Timing) -> Memory:
    """The memory with a total rate from some moment on, and the `limit` of the ticks until its horizon or its stop."""
    return memory | timing._asdict() | {"limit": timing.tick_at(jnp.minimum(memory["horizon"], memory["stop"]))}


def counted(memory: Memory, species: Array, change: int) -> Memory:
    """The memory with one agent more or less in the census."""
    if "census" not in memory:
        return memory
    count = memory["census"][species]
    return with_entry(memory, "census", species, count + 1 if change > 0 else count - 1)


def travelled(memory: Memory, slot: Array, displacement: Sequence[Numeric]) -> Row:
    """The entries of an agent that has moved, if agents are tracked."""
    columns = (f"travel {k}" for k in range(len(displacement)))
    return {name: memory[name][slot] + part for name, part in zip(columns, displacement, strict=True) if name in memory}


@dataclasses.dataclass(frozen=True)
class Editor:
    """It makes the changes of one event, at a `tick`. After the last of them, the event calls `settled`.

    `switches` are the model's Whens, and `firsts` its FirstTime observables. Both must hear of each change.
    """

    scene: Scene
    switches: Switches
    firsts: FirstTimes
    tick: Array

    def now(self, memory: Memory) -> Array:
        return time_at(memory, self.tick)

    def before_a_count(self, memory: Memory) -> Memory:
        """The memory once any first time within the wait for this event is noted, while the old counts still stand."""
        return self.firsts.passed(memory, self.now(memory))

    def altered(self, memory: Memory, slot: Array, row: Row, place: Place | None = None) -> Memory:
        """The memory with new entries of an agent, which may have a new place too.

        If the change alters what the agent adds to watched crowds, it is taken out of its neighbours' sums before, and
        put back after. Its own bound is found anew if that reads anything which has changed.
        """
        scene, habitat, needs = self.scene, self.scene.habitat, self.scene.needs
        moves = place is not None
        if not row and not moves:
            return memory
        # The `habitat` stores the agents. `needs.weights` are the formulas for what each adds to a watched crowd.
        read_by_weights = {"species", *(trait_column(name) for tree in needs.weights for name in tree.names)}
        read_by_bounds = {"species", *map(trait_column, needs.traits)}
        alters_sums = bool(needs.watched) and (moves or bool(row.keys() & read_by_weights))
        if alters_sums:
            memory = watching.with_neighbours_sums(scene, memory, slot, -1, self._with_new_bound)
        if "species" in row:
            memory = counted(memory, habitat.species(memory, slot), -1)
            memory = counted(memory, row["species"], 1)
        if place is not None:
            memory = habitat.moved(memory, slot, place)
        memory = habitat.written(memory, slot, row)
        if alters_sums:
            memory = self._counted_in_sums(memory, slot)
        if alters_sums or row.keys() & read_by_bounds:
            memory = self._with_new_bound(memory, slot)
        elif moves and Reads.PLACE in needs.reads:
            memory = self._with_new_bound(memory, slot, only_moved=True)
        return self.firsts.after_a_change(memory, self.now(memory), slot)

    def inherited(self, memory: Memory, mother: Array) -> Row:
        """The row of a daughter who has her mother's traits and species. She is born now, and all else is 0."""
        own = {"born": self.now(memory), "founder": jnp.asarray(NEWCOMER)}
        return {
            name: memory[name][mother] if is_trait(name) or name == "species" else own.get(name, jnp.zeros((), dtype))
            for name, dtype in self.scene.habitat.columns
        }

    def added(self, memory: Memory, place: Place, row: Row) -> Memory:
        """The memory with a new agent, in the first free slot."""
        slot = self.scene.habitat.population(memory)
        memory = counted(self.scene.habitat.added(memory, place, row), row.get("species", U32(0)), 1)
        memory = self._with_new_bound(self._counted_in_sums(memory, slot), slot)
        return self.firsts.after_a_change(memory, self.now(memory), slot)

    def removed(self, memory: Memory, slot: Array) -> Memory:
        """The memory without an agent. Another takes its slot, so this is an event's last change."""
        habitat = self.scene.habitat
        memory = watching.with_neighbours_sums(self.scene, memory, slot, -1, self._with_new_bound)
        if "hot" in memory:  # If it has a leaf in the tree of excesses, that must give no more trials.
            before = memory
            memory = rarely(memory["hot"][slot] != 0, lambda: excess.with_excess(before, slot, real(0)), memory)
        memory = habitat.removed(counted(memory, habitat.species(memory, slot), -1), slot)
        return excess.relisted(memory, slot) if "hot" in memory else memory

    def _counted_in_sums(self, memory: Memory, slot: Array) -> Memory:
        """The memory with an agent's own sums found anew, and with the agent added to those of its neighbours."""
        memory = watching.with_own_sums(self.scene, memory, slot)
        return watching.with_neighbours_sums(self.scene, memory, slot, 1, self._with_new_bound)

    def _with_new_bound(self, memory: Memory, slot: Array, only_moved: bool = False) -> Memory:
        """The memory with the trials that an agent needs now, and with the total rate that follows.

        While agents are `roaming`, the base rate covers each of them at any place, so one that has `only_moved` needs
        nothing. Any other change may end that. Otherwise an agent gets further trials if its bound exceeds the base.
        """
        scene = self.scene
        if scene.needs.has_one_bound:
            return memory
        # The `base` is the rate of trials that every agent has. `when(test, f, other)` is `f()` if the test holds, and
        # else `other`. So is `rarely`, for a test that seldom holds.
        if scene.needs.may_roam and not only_moved:
            is_covered = bounds.bound_of(scene, memory, slot, roaming=True) <= memory["base"]
            memory = memory | {"roaming": memory["roaming"] & is_covered}

        def where_it_is() -> Memory:
            bound = bounds.bound_of(scene, memory, slot)
            # It holds if the bound exceeds the base, or if the agent already has further trials to bring up to date.
            is_uncovered = bounds.is_uncovered(memory, slot, bound)
            return rarely(
                is_uncovered, lambda: self._with_new_total_rate(bounds.with_bound(memory, slot, bound)), memory
            )

        return when(not scene.needs.may_roam or ~memory["roaming"], where_it_is, memory)

    def _with_new_total_rate(self, memory: Memory) -> Memory:
        return with_timing(memory, Timing(self.now(memory), self.tick, bounds.total_rate(self.scene, memory)))

    def settled(self, memory: Memory, *, counts: bool, moves: bool = False) -> Memory:
        """The memory at the end of an event, which may have changed the `counts` of the census, or made `moves`.

        If all agents have one bound, it is found anew. Otherwise the trials halt once a count leaves the range that the
        bounds allow for. They also halt if a When must act, or if the storage is full.
        """
        scene = self.scene
        # The entries of the census that the bounds read, and that the event may have changed. A move can change only
        # "fullest", the number of agents in the fullest cell of a box.
        changed = [entry for entry in scene.needs.counts if counts or (moves and entry == "fullest")]
        if counts:
            memory = self.switches.after_a_count(memory, self.now(memory))
        if scene.needs.has_one_bound and changed:
            memory = bounds.with_common_bound(scene, memory)
        elif changed:
            memory = where(is_within(scene, memory, changed), memory, with_trials_halted(memory))
        if counts or moves:
            memory = where(scene.habitat.is_full(memory), with_trials_halted(memory), memory)
        has_new_rate = counts or (changed and scene.needs.has_one_bound)
        return self._with_new_total_rate(memory) if has_new_rate else memory


def is_within(scene: Scene, memory: Memory, entries: Sequence[str]) -> Array:
    """Whether some entries of the census lie within the ranges that the bounds allow for."""
    counts = {entry: scene.count(memory, entry) for entry in entries}
    tests = ((memory[f"least {entry}"] <= n) & (n <= memory[f"most {entry}"]) for entry, n in counts.items())
    return functools.reduce(jnp.logical_and, tests, jnp.asarray(True))
