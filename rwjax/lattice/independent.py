"""Attempts without exclusion, where agents meet only by competing on a site.

On the discrete clock each agent acts once in a phase. The agents that do anything are found by geometric
gaps, from the last slot down, so that filling a dead agent's slot from the end skips nobody. A phase of plain
movement visits every slot in turn. On the continuous clock, picks are thinned as under exclusion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import numpy_for
from ..core.types import Numeric, Values
from ..ensemble.attempts import Attempts, Memory, where, window_for, with_entry
from ..ensemble.executors import Executor
from ..ensemble.odds import ONE, Odds, fine_uniform, gaps, passed
from ..ensemble.streams import U32, pick
from ..space.sites.storage import Storage
from .choices import share
from .patterns import EMPTY, Entry, Fate, Pattern
from .phases import Draw, Phase, Streams, headroom
from .state import Bounds, Epoch, displaced, nobody, with_exit, with_jump_out

_WIDEST_WINDOW = 2**12


Whole = TypeVar("Whole", int, Array)


class Alternative(NamedTuple):
    pattern: Pattern
    direction: int
    weight: Numeric


class Outcome(NamedTuple, Generic[Whole]):
    """What an agent's act comes to."""

    species: Whole  # the index of its own, afterwards
    direction: Whole
    fate: Whole


def alternatives_of(entries: Sequence[Entry], storage: Storage) -> list[list[Alternative]]:
    """For each species, everything that it can do."""
    storage = storage.reaching(entry.pattern for entry in entries)
    return [
        [
            Alternative(entry.pattern, storage.first_direction(entry.pattern) + way, weight)
            for entry in entries
            if entry.pattern.agent == agent
            for way, weight in enumerate(entry.weights)
        ]
        for agent in range(1, storage.species + 1)
    ]


class IndependentPhase(Phase):
    storage: Storage = eqx.field(static=True)
    # For each species and alternative, and last for doing nothing.
    outcomes: tuple[tuple[Outcome[int], ...], ...] = eqx.field(static=True)
    sweeps: bool = eqx.field(static=True)
    totals: Values
    alternatives: Odds | None  # by species, or None if they vary from site to site
    crowding: Values | None

    @classmethod
    def of(cls, entries: Sequence[Entry], storage: Storage, plain: bool) -> "IndependentPhase":
        """`plain` allows a phase that only moves agents to visit every slot."""
        storage, idle = storage.reaching(entry.pattern for entry in entries), storage.in_place
        rows, xp = alternatives_of(entries, storage), numpy_for([(entry.weights, entry.crowding) for entry in entries])
        width = max(map(len, rows))
        outcomes = tuple(
            tuple(Outcome(max(p.ahead_becomes or p.becomes, 1) - 1, direction, int(p.fate)) for p, direction, _ in row)
            + (Outcome(kind, idle, 0),) * (width + 1 - len(row))
            for kind, row in enumerate(rows)
        )

        def floats(values: Sequence[Numeric]) -> Values:
            return xp.stack([xp.asarray(value, xp.float32) for value in values])

        weights = xp.stack(
            [floats([alternative.weight for alternative in row] + [0] * (width - len(row))) for row in rows]
        )
        totals = weights.sum(axis=1)
        competing = [(entry.pattern.agent, entry.crowding) for entry in entries if entry.crowding is not None]
        crowding = [sum(own for agent, own in competing if agent == k + 1) for k in range(storage.species)]
        sweeps = plain and not storage.absorbs and all(entry.pattern.fate == Fate.MOVES for entry in entries)
        scaled = weights if sweeps else share(weights, totals[:, None] if competing else totals.max(), xp)
        return cls(storage, outcomes, sweeps, totals, Odds.cumulative(scaled), floats(crowding) if competing else None)

    def does(self, fate: Fate) -> bool:
        return any(outcome.fate & fate for row in self.outcomes for outcome in row)

    @property
    def grows(self) -> bool:
        return self.does(Fate.BEARS)

    @property
    def disperses(self) -> bool:
        """Whether a daughter can land on another site than her parent's."""
        births = (outcome for row in self.outcomes for outcome in row if outcome.fate == Fate.BEARS)
        return any(birth.direction != self.storage.in_place for birth in births)

    @property
    def arrays(self) -> frozenset[str]:
        return frozenset(() if self.crowding is None else {"crowd"})

    def total(self, crowd: Array) -> Array:
        """The largest probability or rate of any agent, where at most `crowd` share a site."""
        if self.crowding is None:
            return jnp.max(self.totals)
        # The product is exact in float64, so the sum is rounded once.
        return jnp.max(self.totals + self.crowding * crowd.astype(jnp.float64)).astype(jnp.float32)

    @property
    def acts(self) -> type["Acts"]:
        return Acts

    def step(self, memory: Memory, streams: Streams, step: Array, executor: Executor) -> "Acts":
        # Agents act at once, so each competes with all who were there when the phase began.
        crowd = None if self.crowding is None else memory["crowd"]
        total = jnp.minimum(self.total(U32(0) if crowd is None else crowd.max()), 1)
        return self.acts(self, streams, step, memory["count"], len(memory["at"]), total, None, crowd)

    def bounds(self, memory: Memory) -> Bounds:
        count, crowd = memory["count"], U32(1) if self.crowding is None else memory["crowd"].max()
        return Bounds(headroom(count) if self.grows else count, crowd + (crowd >> 2) + 2)

    def rate(self, bounds: Bounds) -> Array:
        return bounds.agents.astype(jnp.float32) * self.total(bounds.crowd)

    def until(self, memory: Memory, streams: Streams, epoch: Epoch, budget: Array) -> "Acts":
        total = self.total(epoch.bounds.crowd)
        return self.acts(self, streams, epoch.step, budget, len(memory["at"]), total, epoch.bounds, None)


@dataclass
class Acts(Attempts[Memory, Draw]):
    phase: IndependentPhase
    streams: Streams
    step: Array
    budget: Array
    slots: int
    total: Array
    bounds: Bounds | None  # None on the discrete clock
    frozen_crowd: Array | None

    def __post_init__(self) -> None:
        self.uniform, self.block = self.phase.sweeps, 128 if self.phase.does(Fate.MOVES) else 32
        self.window = min(self.slots, _WIDEST_WINDOW) if self.uniform else window_for(self.slots // 2)
        self.independent = self.uniform
        self.rate = jnp.float32(0) if self.bounds is None else self.phase.rate(self.bounds)
        self.dither = self.streams.dither(self.step)
        alternatives = self.phase.alternatives
        self.thresholds = jnp.zeros((0, 0), U32) if alternatives is None else alternatives.rounded(self.dither)

    def draw(self, index: Array) -> Draw:
        a, b = self.streams.pick.words(index, self.step)
        if self.bounds is not None:
            slot, a = pick(a, b, self.bounds.agents)
            draw = {"slot": slot, "cost": self.streams.waits(index, self.step, self.rate)}
        elif self.uniform:
            draw = {"slot": index}
        else:
            draw = {"cost": gaps(*self.streams.wait.words(index, self.step), self.total, self.budget + 1)}
        # If all agents have the same thresholds, the alternative is found here, where many are drawn at once.
        draw["option"] = passed(a, self.thresholds[0]) if len(self.thresholds) == 1 else a
        if self.phase.crowding is not None:
            draw["level"] = fine_uniform(*self.streams.chance.words(index, self.step)) * self.total
        return draw

    def cost(self, state: Memory, draw: Draw) -> Array:
        return U32(1) if self.uniform else draw["cost"]

    def option(self, draw: Draw, kind: Array, here: Array) -> Array:
        """The index of the alternative that an agent takes if it acts."""
        return draw["option"] if len(self.thresholds) == 1 else passed(draw["option"], self.thresholds[kind])

    def own_total(self, kind: Array, here: Array) -> Values:
        """An agent's total weight, without crowding."""
        return jnp.asarray(self.phase.totals)[kind]

    def _outcome(self, memory: Memory, draw: Draw, kind: Array, here: Array, real: Array | bool) -> Outcome[Array]:
        phase, acts, crowded = self.phase, real, real & False
        if phase.crowding is not None:
            crowd = (memory["crowd"] if self.frozen_crowd is None else self.frozen_crowd)[here].astype(jnp.float32)
            excess = draw["level"] - self.own_total(kind, here)
            acts = real & (excess < 0)
            crowded = real & (excess >= 0) & (excess < crowd * jnp.asarray(phase.crowding)[kind])
        table = np.array(phase.outcomes, np.uint32) @ np.array([1, 2**8, 2**24], np.uint32)
        word = jnp.asarray(table)[kind, where(acts, self.option(draw, kind, here), U32(table.shape[1] - 1))]
        return Outcome(word & 255, word >> 8 & 65535, where(crowded, U32(Fate.DIES), word >> 24))

    def event(self, state: Memory, draw: Draw, spent: Array) -> tuple[Memory, Array | bool]:
        phase, storage, count = self.phase, self.phase.storage, state["count"]
        slot = draw["slot"] if "slot" in draw else self.budget - spent
        real = self.uniform or slot < count
        slot = where(real, slot, U32(0))
        here = state["at"][slot]
        kind = state["kind"][slot].astype(U32) if storage.species > 1 else U32(0)
        becomes, direction, fate = self._outcome(state, draw, kind, here, real)

        def does(what: Fate) -> Array | bool:
            return (phase.does(what) or (what == Fate.DIES and phase.crowding is not None)) and fate == int(what)

        beyond = storage.neighbour(here, direction)
        exits = storage.absorbs and does(Fate.MOVES) & (state["cells"][beyond] == storage.sink)
        moves = (does(Fate.MOVES) & (state["cells"][beyond] == EMPTY)) | exits
        target, bears, leaves = where(moves, beyond, here), does(Fate.BEARS), does(Fate.DIES) | exits
        birthplace = here
        if phase.disperses:
            bears &= state["cells"][beyond] == EMPTY
            birthplace = where(bears, beyond, here)

        # For each list: what the agent's slot holds afterwards, and what a daughter's would.
        values = {"at": (target, birthplace)} | ({"kind": (becomes, kind)} if storage.species > 1 else {})
        if "founder" in state:
            founder = state["founder"][slot]
            values["founder"] = (founder, nobody(state))
            state = displaced(state, storage, founder, direction, moves)
            if "exits" in state:
                within = U32(ONE) if self.bounds is None else spent
                if storage.reaches:
                    left = with_jump_out(state, storage, kind, here, target, founder, self.step, within)
                else:
                    left = with_exit(state, kind * storage.size + target, founder, self.step, within)
                state = where(exits, left, state)
        for name, (own, daughter) in values.items():
            state = with_entry(state, name, slot, where(leaves, state[name][count - 1], own))
            state = where(bears, with_entry(state, name, count, daughter), state)
        count = count + bears - leaves

        halts = not self.uniform and count == 0
        if phase.grows:
            halts |= count >= (
                self.slots - 1 if self.bounds is None else jnp.minimum(self.bounds.agents, self.slots - 1)
            )
        if "crowd" in state:
            born_here, born_away = (False, bears) if phase.disperses else (bears, False)
            target = where(born_away, birthplace, target)
            crowd = state["crowd"].at[here].set(state["crowd"][here] + born_here - (leaves | moves))
            state = state | {"crowd": where((moves ^ exits) | born_away, crowd.at[target].add(U32(1)), crowd)}
            if self.bounds is not None:
                halts |= real & (jnp.maximum(state["crowd"][here], state["crowd"][target]) >= self.bounds.crowd)
        return state | {"count": count}, halts
