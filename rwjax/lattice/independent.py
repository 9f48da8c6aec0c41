"""Attempts without exclusion, where agents meet only by competing on a site.

On the discrete clock each agent acts once in a phase. The agents that do anything are found by geometric gaps, from the
last slot down, so that filling a dead agent's slot from the end skips nobody. A phase of plain movement *sweeps*: it
visits every slot in turn. On the continuous clock, picks come at a fixed rate among a bound of slots, and are thinned.

The memory is a dict of arrays. The agents fill the first `count` *slots* of a list, with the cell `at` which each is
and the index of its species, or `kind`. `cells` marks walls, and the `sink` beyond an absorbing side. `crowd` counts
the agents in each cell, and a *founder* is an agent of the start that is tracked. An *entry* is a rule: its `weights`
are its probabilities in one step, by direction. A `Fate` says whether the agent moves, bears a daughter or dies.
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
from .state import (
    Bounds,
    Epoch,
    displaced,
    keeps_crowds,
    nobody,
    records_exits,
    tracks_founders,
    with_exit,
    with_jump_out,
)

# The acts of a sweep cannot conflict, so the masked executor makes many at once. This limits its memory.
_WIDEST_WINDOW = 2**12
# How many acts a CPU draws at a time. Those beyond the last are wasted, and a phase without moves has few.
_BUSY_BLOCK, _SPARSE_BLOCK = 128, 32
# An outcome is looked up as one word: a byte for the species, two for the direction, and one for the fate.
_DIRECTION_SHIFT, _FATE_SHIFT = 8, 24
_SPECIES_MASK, _DIRECTION_MASK = 2**8 - 1, 2**16 - 1


Whole = TypeVar("Whole", int, Array)


class Alternative(NamedTuple):
    """One thing that an agent can do: a rule in one direction."""

    pattern: Pattern
    direction: int
    weight: Numeric


class Outcome(NamedTuple, Generic[Whole]):
    """What an agent's act comes to."""

    species: Whole  # the index of its own, afterwards
    direction: Whole
    fate: Whole


def _outcome_of(alternative: Alternative) -> Outcome[int]:
    pattern = alternative.pattern
    # The agent's new state is ahead of it after a move. If it dies it has none, and any species will do.
    state = max(pattern.ahead_becomes or pattern.becomes, 1)
    return Outcome(state - 1, alternative.direction, int(pattern.fate))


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
    """Agents without exclusion, whose weights are the same at all sites.

    Attributes:
        outcomes: For each species, that of each alternative, and last that of doing nothing.
        sweeps: Whether every slot is visited in turn.
        totals: The total weight of each species, without crowding.
        alternatives: For each species, the thresholds among its alternatives. None if they vary from site to site.
        crowding: For each species, what each agent on its site adds to its probability of dying, if any compete.
    """

    storage: Storage = eqx.field(static=True)
    outcomes: tuple[tuple[Outcome[int], ...], ...] = eqx.field(static=True)
    sweeps: bool = eqx.field(static=True)
    totals: Values
    alternatives: Odds | None
    crowding: Values | None

    @classmethod
    def of(cls, entries: Sequence[Entry], storage: Storage, may_sweep: bool) -> "IndependentPhase":
        """The phase that runs some entries. With `may_sweep`, a phase that only moves agents visits every slot.

        `Odds.cumulative` turns a row of probabilities into the thresholds by which a random word chooses among them.
        """
        # `reaching` adds the directions of rules that go beyond the nearest sites. `xp` is NumPy or `jax.numpy`.
        storage = storage.reaching(entry.pattern for entry in entries)
        rows, xp = alternatives_of(entries, storage), numpy_for([(entry.weights, entry.crowding) for entry in entries])

        def floats(values: Sequence[Numeric]) -> Values:
            return xp.stack([xp.asarray(value, xp.float32) for value in values])

        # All rows are filled to one length with alternatives that have no weight and do nothing.
        longest = max(map(len, rows))
        outcomes, padded = [], []
        for kind, row in enumerate(rows):
            spare, nothing = longest - len(row), Outcome(kind, storage.in_place, 0)
            outcomes.append((*map(_outcome_of, row), *[nothing] * (spare + 1)))
            padded.append(floats([alternative.weight for alternative in row] + [0] * spare))
        weights = xp.stack(padded)
        totals = weights.sum(axis=1)

        # A pattern's `agent` is 1 + the index of its species.
        competing = [(entry.pattern.agent, entry.crowding) for entry in entries if entry.crowding is not None]
        crowding = [sum(own for agent, own in competing if agent == k + 1) for k in range(storage.species)]
        # A sweep needs a list that keeps its length, which an exit across an absorbing side would shorten.
        sweeps = may_sweep and not storage.absorbs and all(entry.pattern.fate == Fate.MOVES for entry in entries)
        if not sweeps:
            # An agent is visited with the largest total as its chance, so the weights are divided by that. With
            # crowding, a further draw decides whether it acts, so each species' weights are divided by its own total.
            weights = share(weights, totals[:, None] if competing else totals.max(), xp)
        alternatives = Odds.cumulative(weights)
        return cls(storage, tuple(outcomes), sweeps, totals, alternatives, floats(crowding) if competing else None)

    def does(self, fate: Fate) -> bool:
        """Whether any alternative has this fate. It is known while tracing."""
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
        """The class of its attempts."""
        return Acts

    def step(self, memory: Memory, streams: Streams, step: Array, executor: Executor) -> "Acts":
        # Agents act at once, so each competes with all who were there when the phase began.
        crowd = None if self.crowding is None else memory["crowd"]
        total = jnp.minimum(self.total(U32(0) if crowd is None else crowd.max()), 1)
        return self.acts(self, streams, step, memory["count"], len(memory["at"]), total, None, crowd)

    def bounds(self, memory: Memory) -> Bounds:
        count, crowd = memory["count"], U32(1) if self.crowding is None else memory["crowd"].max()
        # The fullest site may gain a quarter, and two agents besides, before the rate of picks must be raised.
        return Bounds(headroom(count) if self.grows else count, crowd + (crowd >> 2) + 2)

    def rate(self, bounds: Bounds) -> Array:
        return bounds.agents.astype(jnp.float32) * self.total(bounds.crowd)

    def until(self, memory: Memory, streams: Streams, epoch: Epoch, budget: Array) -> "Acts":
        total = self.total(epoch.bounds.crowd)
        return self.acts(self, streams, epoch.step, budget, len(memory["at"]), total, epoch.bounds, None)


class _Change(NamedTuple):
    """What an agent in the cell `here` does. A condition is plain False if the phase never meets it."""

    here: Array
    target: Array  # its cell afterwards
    birthplace: Array
    moves: Array | bool
    exits: Array | bool  # whether it moves across an absorbing side
    bears: Array | bool
    leaves: Array | bool  # whether it dies or exits


@dataclass
class Acts(Attempts[Memory, Draw]):
    """The acts of one step, in a list that has `slots` in all.

    `total` bounds any agent's probability or rate. On the discrete clock the `budget` is the number of agents, an act
    costs the slots that it passes over, and `frozen_crowd` has the agents in each cell as the phase began. On the
    continuous clock the budget and the costs are times, in 2⁻³⁰ steps.
    """

    phase: IndependentPhase
    streams: Streams
    step: Array
    budget: Array
    slots: int
    total: Array
    bounds: Bounds | None  # None on the discrete clock
    frozen_crowd: Array | None

    def __post_init__(self) -> None:
        self.uniform = self.phase.sweeps
        self.block = _BUSY_BLOCK if self.phase.does(Fate.MOVES) else _SPARSE_BLOCK
        self.window = min(self.slots, _WIDEST_WINDOW) if self.uniform else window_for(self.slots // 2)
        self.independent = self.uniform
        self.rate = jnp.float32(0) if self.bounds is None else self.phase.rate(self.bounds)
        self.dither = self.streams.dither(self.step)
        alternatives = self.phase.alternatives
        self.thresholds = jnp.zeros((0, 0), U32) if alternatives is None else alternatives.rounded(self.dither)

    @property
    def draws_option(self) -> bool:
        """Whether all agents have the same thresholds. The alternative is then found with the draws, many at once."""
        return len(self.thresholds) == 1

    def draw(self, index: Array) -> Draw:
        """What is random about the act with this index: its slot or gap, its alternative, and a level for crowding."""
        word, second_word = self.streams.pick.words(index, self.step)
        if self.bounds is not None:
            slot, word = pick(word, second_word, self.bounds.agents)
            draw = {"slot": slot, "cost": self.streams.waits(index, self.step, self.rate)}
        elif self.phase.sweeps:
            draw = {"slot": index}
        else:
            draw = {"cost": gaps(*self.streams.wait.words(index, self.step), self.total, self.budget + 1)}
        draw["option"] = passed(word, self.thresholds[0]) if self.draws_option else word
        if self.phase.crowding is not None:
            draw["level"] = fine_uniform(*self.streams.chance.words(index, self.step)) * self.total
        return draw

    def cost(self, state: Memory, draw: Draw) -> Array:
        return U32(1) if self.uniform else draw["cost"]

    def option(self, draw: Draw, kind: Array, here: Array) -> Array:
        """The index of the alternative that an agent takes if it acts."""
        return draw["option"] if self.draws_option else passed(draw["option"], self.thresholds[kind])

    def own_total(self, kind: Array, here: Array) -> Values:
        """An agent's total weight, without crowding."""
        return jnp.asarray(self.phase.totals)[kind]

    def _outcome(self, memory: Memory, draw: Draw, kind: Array, here: Array, is_real: Array | bool) -> Outcome[Array]:
        """What the agent in the cell `here` does. A pick that is not real, since its slot is empty, does nothing."""
        phase, acts, dies_of_crowding = self.phase, is_real, is_real & False
        if phase.crowding is not None:
            # The uniform level lies within the agent's own total, within what crowding adds to that, or beyond both.
            crowd = (memory["crowd"] if self.frozen_crowd is None else self.frozen_crowd)[here].astype(jnp.float32)
            excess = draw["level"] - self.own_total(kind, here)
            acts = is_real & (excess < 0)
            dies_of_crowding = is_real & (excess >= 0) & (excess < crowd * jnp.asarray(phase.crowding)[kind])
        # Each outcome is packed into one word, so that one read of the table finds all three of its parts.
        place_values = np.array([1, 2**_DIRECTION_SHIFT, 2**_FATE_SHIFT], np.uint32)
        table = np.array(phase.outcomes, np.uint32) @ place_values
        nothing = U32(table.shape[1] - 1)
        word = jnp.asarray(table)[kind, where(acts, self.option(draw, kind, here), nothing)]
        species, direction = word & _SPECIES_MASK, (word >> _DIRECTION_SHIFT) & _DIRECTION_MASK
        return Outcome(species, direction, where(dies_of_crowding, U32(Fate.DIES), word >> _FATE_SHIFT))

    def _change(self, memory: Memory, here: Array, outcome: Outcome[Array]) -> _Change:
        """What an outcome comes to, given that walls and obstacles stop moves and daughters."""
        phase, storage, cells = self.phase, self.phase.storage, memory["cells"]

        def has(fate: Fate) -> Array | bool:
            is_possible = phase.does(fate) or (fate == Fate.DIES and phase.crowding is not None)
            return is_possible and outcome.fate == int(fate)

        # `cells` does not show agents here, so EMPTY means only that a cell is no wall, obstacle or sink.
        beyond = storage.neighbour(here, outcome.direction)
        exits = storage.absorbs and has(Fate.MOVES) & (cells[beyond] == storage.sink)
        moves = (has(Fate.MOVES) & (cells[beyond] == EMPTY)) | exits
        target, bears, leaves = where(moves, beyond, here), has(Fate.BEARS), has(Fate.DIES) | exits
        birthplace = here
        if phase.disperses:
            bears &= cells[beyond] == EMPTY
            birthplace = where(bears, beyond, here)
        return _Change(here, target, birthplace, moves, exits, bears, leaves)

    def _tracked(
        self, memory: Memory, founder: Array, kind: Array, direction: Array, change: _Change, spent: Array
    ) -> Memory:
        """The memory with a founder's displacement, and with the place and the time of any exit."""
        storage = self.phase.storage
        memory = displaced(memory, storage, founder, direction, change.moves)
        if not records_exits(memory):
            return memory
        within = U32(ONE) if self.bounds is None else spent
        if storage.reaches:
            left = with_jump_out(memory, storage, kind, change.here, change.target, founder, self.step, within)
        else:
            left = with_exit(memory, kind * storage.size + change.target, founder, self.step, within)
        return where(change.exits, left, memory)

    def _recounted(self, crowd: Array, change: _Change) -> tuple[Array, Array]:
        """The agents in each cell after a change, and the cell that may have gained one from elsewhere."""
        born_here, born_away = (False, change.bears) if self.phase.disperses else (change.bears, False)
        gaining = where(born_away, change.birthplace, change.target)
        crowd = crowd.at[change.here].set(crowd[change.here] + born_here - (change.leaves | change.moves))
        moves_inside = change.moves ^ change.exits  # Every exit is a move.
        return where(moves_inside | born_away, crowd.at[gaining].add(U32(1)), crowd), gaining

    def _halts(self, count: Array) -> Array | bool:
        """Whether this many agents have died out, have filled their list, or have reached the epoch's bound."""
        halts = not self.phase.sweeps and count == 0
        if self.phase.grows:
            most = self.slots - 1 if self.bounds is None else jnp.minimum(self.bounds.agents, self.slots - 1)
            halts |= count >= most
        return halts

    def event(self, state: Memory, draw: Draw, spent: Array) -> tuple[Memory, Array | bool]:
        """One agent's act: its outcome, the edit of the list, and the count of agents in the cells that it touches.

        `spent` is the total cost so far, with this act's. The result is the new memory, and whether the acts must halt.
        """
        storage, count = self.phase.storage, state["count"]
        goes_by_gaps = self.bounds is None and not self.phase.sweeps
        slot = self.budget - spent if goes_by_gaps else draw["slot"]
        is_real = self.phase.sweeps or slot < count
        slot = where(is_real, slot, U32(0))
        here = state["at"][slot]
        kind = state["kind"][slot].astype(U32) if storage.species > 1 else U32(0)
        outcome = self._outcome(state, draw, kind, here, is_real)
        change = self._change(state, here, outcome)

        # For each column of the list: what the agent's slot holds afterwards, and what a daughter's would.
        columns = {"at": (change.target, change.birthplace)}
        if storage.species > 1:
            columns["kind"] = (outcome.species, kind)
        if tracks_founders(state):
            founder = state["founder"][slot]
            columns["founder"] = (founder, nobody(state))
            state = self._tracked(state, founder, kind, outcome.direction, change, spent)
        for name, (own, daughter) in columns.items():
            # The last agent of the list takes the slot of one that leaves, and a daughter comes after the last.
            state = with_entry(state, name, slot, where(change.leaves, state[name][count - 1], own))
            state = where(change.bears, with_entry(state, name, count, daughter), state)
        count = count + change.bears - change.leaves

        halts = self._halts(count)
        if keeps_crowds(state):
            crowd, gaining = self._recounted(state["crowd"], change)
            state = state | {"crowd": crowd}
            if self.bounds is not None:
                halts |= is_real & (jnp.maximum(crowd[here], crowd[gaining]) >= self.bounds.crowd)
        return state | {"count": count}, halts
