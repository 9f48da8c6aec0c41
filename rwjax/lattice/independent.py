"""Attempts without exclusion, where agents meet only by competing on a site.

On the discrete clock each agent acts once in a phase. The agents that do anything are found by geometric
gaps, from the last slot down, so that filling a dead agent's slot from the end skips nobody. A phase of plain
movement visits every slot in turn. On the continuous clock, picks are thinned as under exclusion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import numpy_for
from ..ensemble.executors import Attempts, Edit, Executor, Masked, Memory, Writes
from ..ensemble.native import get, padded
from ..ensemble.odds import ONE, Odds, fine_uniform, gaps, passed
from ..ensemble.streams import U32, pick, threefry
from .choices import share
from .phases import Keys, Phase, headroom, waits
from .rules import EMPTY, Entry, Fate, Pattern
from .state import State, displace, nobody, record_exit
from .storage import Storage

_WIDEST_WINDOW = 2**12
# Distinguishes cells from slots among the places that an attempt reads.
_CELL = np.uint32(2**31)


def alternatives_of(entries: Sequence[Entry], storage: Storage) -> list[list[tuple[Pattern, int, Any]]]:
    """For each species: the pattern, the lane and the weight of everything that it can do."""
    idle = len(storage.lattice.directions)
    return [
        [
            (entry.pattern, idle if entry.pattern.ahead is None else lane, weight)
            for entry in entries
            if entry.pattern.agent == agent
            for lane, weight in enumerate(entry.weights)
        ]
        for agent in range(1, storage.species + 1)
    ]


class IndependentPhase(Phase):
    storage: Storage = eqx.field(static=True)
    # For each species and alternative, and last for doing nothing: the new species, the lane and the fate.
    outcomes: tuple[tuple[tuple[int, int, int], ...], ...] = eqx.field(static=True)
    sweeps: bool = eqx.field(static=True)
    totals: Any
    alternatives: Odds
    crowding: Any

    @classmethod
    def of(cls, entries: Sequence[Entry], storage: Storage, plain: bool) -> "IndependentPhase":
        """`plain` allows a phase that only moves agents to visit every slot."""
        idle = len(storage.lattice.directions)
        rows, xp = alternatives_of(entries, storage), numpy_for([entry[1::2] for entry in entries])
        width = max(map(len, rows))
        outcomes = tuple(
            tuple((max(p.ahead_becomes or p.becomes, 1) - 1, lane, int(p.fate)) for p, lane, _ in row)
            + ((kind, idle, 0),) * (width + 1 - len(row))
            for kind, row in enumerate(rows)
        )

        def floats(values: Sequence[Any]) -> Any:
            return xp.stack([xp.asarray(value, xp.float32) for value in values])

        weights = xp.stack([floats([w for *_, w in row] + [0] * (width - len(row))) for row in rows])
        totals, competing = weights.sum(axis=1), [entry for entry in entries if entry.crowding is not None]
        crowding = [sum(e.crowding for e in competing if e.pattern.agent == k + 1) for k in range(storage.species)]
        sweeps = plain and not storage.absorbs and all(entry.pattern.fate == Fate.MOVES for entry in entries)
        scaled = weights if sweeps else share(weights, totals[:, None] if competing else totals.max(), xp)
        return cls(storage, outcomes, sweeps, totals, Odds.cumulative(scaled), floats(crowding) if competing else None)

    def does(self, fate: Fate) -> bool:
        return any(outcome[2] & fate for row in self.outcomes for outcome in row)

    @property
    def grows(self) -> bool:
        return self.does(Fate.BEARS)

    def total(self, crowd: Array) -> Array:
        """The largest probability or rate of any agent, where at most `crowd` share a site."""
        return jnp.max(
            self.totals if self.crowding is None else self.totals + self.crowding * crowd.astype(jnp.float32)
        )

    def acts(self, *arguments: Any) -> Attempts:
        return Acts(self, *arguments)

    def step(self, state: State, keys: Keys, executor: Executor) -> tuple[Attempts, Executor]:
        # Agents act at once, so each competes with all who were there when the phase began.
        crowd = None if self.crowding is None else state.memory["crowd"]
        total = jnp.minimum(self.total(U32(0) if crowd is None else crowd.max()), 1)
        if self.sweeps and isinstance(executor, Masked):
            executor = Masked(min(len(state.memory["at"]), _WIDEST_WINDOW))
        return self.acts(keys, state.step, state.count, total, None, crowd), executor

    def bounds(self, memory: Memory, count: Array) -> Array:
        crowd = U32(1) if self.crowding is None else memory["crowd"].max()
        return jnp.stack([headroom(count) if self.grows else count, crowd + (crowd >> 2) + 2])

    def until(self, state: State, keys: Keys, budget: Array) -> Attempts:
        return self.acts(keys, state.step, budget, self.total(state.tick.bounds[1]), state.tick.bounds, None)


@dataclass
class Acts(Attempts):
    phase: IndependentPhase
    keys: Keys
    step: Array
    budget: Array
    total: Array
    bounds: Array | None  # None on the discrete clock
    frozen_crowd: Array | None

    def __post_init__(self) -> None:
        self.uniform = self.phase.sweeps
        self.block = 128 if self.phase.does(Fate.MOVES) else 32
        self.thresholds = self.phase.alternatives.rounded(self.keys.dither(self.step))

    def draw(self, index: Array) -> Memory:
        a, b = threefry(self.keys.pick, index, self.step)
        if self.bounds is not None:
            slot, a = pick(a, b, self.bounds[0])
            rate = self.bounds[0].astype(jnp.float32) * self.total
            draws = {"slot": slot, "cost": waits(self.keys, index, self.step, rate)}
        elif self.uniform:
            draws = {"slot": index}
        else:
            draws = {"cost": gaps(*threefry(self.keys.wait, index, self.step), self.total, self.budget + 1)}
        draws["option"] = passed(a, self.thresholds[0]) if len(self.thresholds) == 1 else a
        if self.phase.crowding is not None:
            draws["level"] = fine_uniform(*threefry(self.keys.chance, index, self.step)) * self.total
        return draws

    def cost(self, draw: Memory, count: Array) -> Array:
        return U32(1) if self.uniform else draw["cost"]

    def option(self, draw: Memory, kind: Array, here: Array) -> Array:
        """The index of the alternative that an agent takes if it acts."""
        if len(self.thresholds) == 1:
            return draw["option"]
        return passed(draw["option"], [get(padded(column), kind) for column in self.thresholds.T])

    def own_total(self, kind: Array, here: Array) -> Array:
        """An agent's total weight, without crowding."""
        return get(padded(self.phase.totals), kind)

    def _outcome(self, memory: Memory, draw: Memory, kind: Array, here: Array, live: Any) -> tuple[Any, Any, Any]:
        phase, option = self.phase, self.option(draw, kind, here)
        acts, crowded = live, False
        if phase.crowding is not None:
            crowd = get(memory["crowd"] if self.frozen_crowd is None else self.frozen_crowd, here).astype(jnp.float32)
            excess = draw["level"] - self.own_total(kind, here)
            acts = live & (excess < 0)
            crowded = live & (excess >= 0) & (excess < crowd * get(padded(phase.crowding), kind))
        table = np.array(phase.outcomes, np.uint32)
        width = table.shape[1]
        word = get(
            padded(table @ np.array([1, 2**8, 2**16], np.uint32)), kind * width + jnp.where(acts, option, width - 1)
        )
        return word & 255, word >> 8 & 255, jnp.where(crowded, int(Fate.DIES), word >> 16)

    def decide(self, memory: Memory, count: Array, draw: Memory, live: Any, spent: Array) -> Edit:
        phase, storage, spare = self.phase, self.phase.storage, len(memory["at"]) - 1
        slot = draw["slot"] if "slot" in draw else self.budget - spent
        live = live & (slot < count)
        slot = jnp.where(live, slot, spare)
        here = get(memory["at"], slot)
        kind = get(memory["kind"], slot).astype(U32) if storage.species > 1 else U32(0)
        becomes, lane, fate = self._outcome(memory, draw, kind, here, live)

        target, moves, exits = here, False, False
        if phase.does(Fate.MOVES):
            beyond = storage.neighbour(here, lane)
            ahead, tries = get(memory["cells"], beyond), fate == int(Fate.MOVES)
            exits = tries & (ahead == storage.sink) if storage.absorbs else False
            moves = (tries & (ahead == EMPTY)) | exits
            target = jnp.where(moves, beyond, here)
        bears = fate == int(Fate.BEARS) if phase.grows else False
        leaves = (fate == int(Fate.DIES) if phase.does(Fate.DIES) else False) | exits

        writes: Writes = {}
        values = {"at": (target, here)} | ({"kind": (becomes, kind)} if storage.species > 1 else {})
        if "founder" in memory:
            founder = jnp.where(live, get(memory["founder"], slot), nobody(memory))
            values["founder"] = (founder, nobody(memory))
            if moves is not False:
                displace(writes, memory, storage, founder, lane, moves)
            if exits is not False:
                within = U32(ONE) if self.bounds is None else spent
                record_exit(writes, memory, exits, kind * storage.size + target, founder, self.step, within)
        for name, (own, daughter) in values.items():
            writes[name] = [(slot, own if leaves is False else jnp.where(leaves, get(memory[name], count - 1), own))]
            if bears is not False:
                writes[name].append((jnp.where(bears, count, spare), daughter))

        after = count + bears - leaves
        halt = (after == 0) | ((after >= spare) if phase.grows else False)
        if self.bounds is not None and phase.grows:
            halt |= after >= self.bounds[0]
        places = [] if self.uniform else [slot]
        if "crowd" in memory:
            cell, end = jnp.where(live, here, 0), jnp.where(live & moves & ~jnp.asarray(exits), target, 0)
            remaining, arrived = get(memory["crowd"], cell) + bears - (leaves | moves), get(memory["crowd"], end)
            arrived += end > 0
            writes["crowd"] = [(end, arrived), (cell, remaining)]
            places += [here | _CELL, target | _CELL]
            if self.bounds is not None:
                halt |= jnp.maximum(remaining, arrived) >= self.bounds[1]
        reads = places if leaves is False else [*places, jnp.where(leaves, count - 1, slot)]
        return Edit(
            writes, after, halt, live & (moves | bears | leaves | (becomes != kind)), tuple(reads), tuple(places)
        )
