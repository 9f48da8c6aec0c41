"""The rules of one phase under exclusion, compiled into the tables that an attempt looks up.

An attempt first draws a direction: towards a neighbour, to the agent's own site, or none. It then reads the sites
that way, and a second draw picks among the *options* that match them. Each direction has as little probability, or
*width*, as the rules allow, and what they leave over is never drawn at all: N picks that each go on with probability
`total` are Binomial(N, total) picks that do.

A rule that reads the site behind can need more than its direction's width in some configurations (repulsion, when the
agent behind blocks the opposite move). It then borrows what the opposite direction leaves unused.

A rule is an *entry*: its `weights` are its probabilities in one step, by direction, and its `pattern` says that an
`agent` with some states `ahead` and `behind` `becomes` another state. A site's state is EMPTY, 1 + the index of a
species, or beyond a side the storage's `wall` (reflecting) or `sink` (absorbing). Direction k ^ 1 is opposite to k.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from ..core.parameters import numpy_for
from ..core.types import Numeric, Values
from ..ensemble.odds import Odds
from ..space.sites.storage import Storage
from .patterns import EMPTY, Entry, Fate, Pattern

# An outcome is one word. Its lowest byte is the new state of the agent's cell, and its highest that of the target.
# Between them lie the flags of a `Fate`, and those that follow here.
FATE_SHIFT, THERE_SHIFT = 8, 24
# The agent crosses an absorbing side, and the rule acts opposite to the direction that was drawn.
EXITS, BACKWARDS = 32, 64
# What happens to the list of occupied cells: the agent's or the target's entry is dropped, or it goes to the target.
DROPS_HERE, DROPS_THERE, RELOCATES = 128, 256, 512


# A total within two float32 steps of 1 is taken to be 1, so that round-off does not turn a certainty into a draw.
_NEARLY_ONE = 2e-7

States = TypeVar("States", int, Array, np.ndarray)


def unchanged(here: States | int, there: States) -> States:
    """The outcome that leaves two cells in these states."""
    return here | (there << THERE_SHIFT)


class Option(NamedTuple):
    """A rule that matches: the index of its `entry`, whether it acts `backwards`, and its `outcome`."""

    entry: int
    backwards: bool
    outcome: int


class _Options(NamedTuple):
    """Each field of `Option`, as a table. The entry is one past the last where there is no option."""

    entry: np.ndarray
    backwards: np.ndarray
    outcome: np.ndarray


class Probabilities(NamedTuple):
    """The probabilities of a phase, in float32."""

    totals: Values  # for each species
    directions: Values  # the width of each, for each species
    options: Values  # the chance of each, given its direction


@dataclass(frozen=True)
class Choices:
    """What is fixed about a phase, whatever its probabilities are.

    Its tables have five axes: the agent's species, the direction, the state ahead, the state behind, and the option.
    The directions are those of the lattice, then the agent's own site, then none. With `borrows`, a direction also has
    the options of the opposite one.
    """

    storage: Storage
    patterns: tuple[Pattern, ...]
    borrows: bool

    @classmethod
    def of(cls, entries: Sequence[Entry], storage: Storage, discrete: bool) -> "Choices":
        patterns = tuple(entry.pattern for entry in entries)
        return _choices(storage, patterns, discrete and any(pattern.behind is not None for pattern in patterns))

    @property
    def directions(self) -> int:
        return len(self.storage.lattice.directions)

    @property
    def idle(self) -> int:
        """The direction that does nothing. The one before it is the agent's own site."""
        return self.directions + 1

    @property
    def reads_behind(self) -> bool:
        return any(pattern.behind is not None for pattern in self.patterns)

    @property
    def actors(self) -> list[int]:
        """The states of the species that have a rule."""
        return sorted({pattern.agent for pattern in self.patterns})

    @property
    def certain(self) -> bool:
        """Whether each direction has one rule at most, which fires whenever it matches."""
        uses = [(pattern.agent, pattern.ahead is None) for pattern in self.patterns]
        return not self.borrows and len(set(uses)) == len(uses)

    @cached_property
    def flags(self) -> int:
        """Every flag that some outcome has."""
        any_outcome = int(np.bitwise_or.reduce(self.outcomes.ravel()))
        return (any_outcome % 2**THERE_SHIFT) >> FATE_SHIFT

    def matches(self, agent: int, ahead: int | None, behind: int, backwards: bool = False) -> list[Option]:
        """The rules that match these states. With None `ahead`, they are those of the agent's own site.

        An outcome packs the two new states and the flags into one word. A move into a sink is an exit. `backwards` only
        marks the options as acting opposite to the direction that was drawn.
        """
        storage, options = self.storage, []
        seen_behind = behind if behind <= storage.species else EMPTY  # What lies beyond a side counts as empty.
        for entry, pattern in enumerate(self.patterns):
            if pattern.agent != agent or (pattern.behind is not None and seen_behind not in pattern.behind):
                continue
            if pattern.ahead == ahead:
                # The target's new state. A rule of one site has the agent's own cell as its target.
                there = pattern.becomes if ahead is None else pattern.after[1]
                flags = int(pattern.fate)  # Whether the agent moves, bears, dies, kills or swaps.
            elif ahead == storage.sink and storage.absorbs and pattern.fate == Fate.MOVES:
                there, flags = ahead, int(Fate.MOVES | Fate.DIES) | EXITS
            else:
                continue
            if pattern.becomes == EMPTY:
                fills_target = ahead == EMPTY and there != EMPTY
                flags |= RELOCATES if fills_target else DROPS_HERE
            if there == EMPTY and ahead not in (None, EMPTY):
                flags |= DROPS_THERE
            if backwards:
                flags |= BACKWARDS
            options.append(Option(entry, backwards, pattern.becomes | (flags << FATE_SHIFT) | (there << THERE_SHIFT)))
        return options

    @cached_property
    def _options(self) -> _Options:
        """The options for each case: a species, a direction, a state ahead and a state behind."""
        states = self.storage.sink + 1  # The sink is the highest state.
        shape = (self.storage.species, self.idle + 1, states, states if self.reads_behind else 1)
        by_case = {}
        for species, ahead, behind in np.ndindex(shape[0], *shape[2:]):
            agent = species + 1
            along = self.matches(agent, ahead, behind)
            if self.borrows:
                along += self.matches(agent, behind, ahead, backwards=True)
            for direction in range(self.idle + 1):
                by_case[species, direction, ahead, behind] = along
            # The last two directions have the agent itself ahead, so no other state can occur there. Those cases stay
            # as in the other directions, which often lets `lookup` drop the direction from its index.
            if ahead == agent:
                by_case[species, self.directions, ahead, behind] = self.matches(agent, None, behind)
                by_case[species, self.idle, ahead, behind] = []

        # One more column than any case needs, for doing nothing.
        entry = np.full((*shape, max(map(len, by_case.values())) + 1), len(self.patterns))
        backwards, outcome = np.zeros(entry.shape, bool), np.zeros(entry.shape, np.uint32)
        for case, options in by_case.items():
            species, _, ahead, _ = case
            outcome[case] = unchanged(species + 1, ahead)
            for k, option in enumerate(options):
                entry[(*case, k)], backwards[(*case, k)], outcome[(*case, k)] = option
        return _Options(entry[..., :-1], backwards[..., :-1], outcome)

    @property
    def outcomes(self) -> np.ndarray:
        """The outcome of each option, and after them that of doing nothing."""
        return self._options.outcome

    def _weights(self, entries: Sequence[Entry]) -> Values:
        """A table of the weights by entry and direction, with a last row of zeros that stands for no entry."""
        xp, n = numpy_for([entry.weights for entry in entries]), self.directions
        rows: list[list[Numeric]] = []
        for entry in entries:
            is_on_own_site = entry.pattern.ahead is None
            rows.append([*[0] * n, *entry.weights, 0] if is_on_own_site else [*entry.weights, 0, 0])
        rows.append([0] * (n + 2))
        return xp.stack([xp.stack([xp.asarray(weight, xp.float32) for weight in row]) for row in rows])

    def probabilities(self, entries: Sequence[Entry]) -> Probabilities:
        """The width of each direction and the chance of each option in it, whose product is a rule's weight.

        A direction is as wide as the largest total weight of its rules, in any case of the states ahead and behind.
        """
        weights, backwards = self._weights(entries), self._options.backwards
        # `xp` is NumPy, or JAX's NumPy if JAX is tracing the weights.
        xp, n = numpy_for(weights), self.directions
        direction = np.arange(n + 2).reshape(1, -1, 1, 1, 1)
        opposite = np.where(direction < n, direction ^ 1, direction)
        # The weight of each option, on the five axes of the tables.
        wanted = weights[self._options.entry, np.where(backwards, opposite, direction)]
        # For each case: the total weight of the rules that act in the direction drawn, and of those against it.
        forward, backward = (xp.where(backwards == side, wanted, 0).sum(-1, keepdims=True) for side in (False, True))
        cases = (2, 3)  # The axes of the states ahead and behind.
        widths = forward.max(axis=cases, keepdims=True)
        if self.borrows:
            # Two opposite directions shrink alike, until together they are as wide as the neediest case.
            both = widths + widths[:, opposite.ravel()]
            needed = (forward + backward).max(axis=cases, keepdims=True)
            widths = widths * xp.where(direction < n, share(needed, both, xp), 1)
            # The share of a rule's weight that fits its own direction. It gets the rest when the opposite is drawn.
            fitting = xp.minimum(1, share(widths, forward, xp))
            borrowed = 1 - xp.minimum(1, share(widths[:, opposite.ravel()], backward, xp))
            wanted = wanted * xp.where(backwards, borrowed, fitting)
        directions = widths[:, :-1, 0, 0, 0]
        return Probabilities(directions.sum(axis=1), directions, xp.minimum(1, share(wanted, widths, xp)))


# Sweeps and inference make the same tables again and again.
_choices = lru_cache(maxsize=64)(Choices)


def share(part: Numeric, whole: Numeric, xp: ModuleType) -> Values:
    """`part / whole`, for a part that is 0 wherever the whole is. The share is then 0."""
    return part / xp.where(whole > 0, whole, np.float32(1))


class Chances(NamedTuple):
    """The numbers of a phase, which change with its parameters."""

    directions: Odds  # (species, direction), given that a pick goes on; a single row if only one species acts
    options: Odds | None  # like `Choices.outcomes`, without its last option; None if the phase is certain

    @classmethod
    def of(cls, choices: Choices, entries: Sequence[Entry]) -> tuple[Values, "Chances"]:
        """The largest total probability of any species, and the chances of a pick that goes on with it."""
        totals, directions, options = choices.probabilities(entries)
        xp = numpy_for(totals)
        if len(choices.actors) == 1:
            directions = directions[choices.actors[0] - 1][None]
        total = xp.asarray(totals.max())
        total = xp.where(xp.abs(total - 1) < _NEARLY_ONE, np.float32(1), total)
        among_directions = Odds.cumulative(share(directions, total, xp))
        return total, cls(among_directions, None if choices.certain else Odds.cumulative(options))
