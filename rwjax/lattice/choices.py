"""The rules of one phase under exclusion, compiled into the tables that an attempt looks up.

An attempt falls in a *lane*: a direction, the agent's own site, or none. It then reads the sites along the
lane, and a second draw picks among the *options* that match them. Lanes are as narrow as the rules allow, and
the probability that they leave over is never drawn at all: N picks that each go on with probability `total`
are Binomial(N, total) picks that do.

A rule that reads the site behind can need more than its lane in some configurations (repulsion, when the
agent behind blocks the opposite move). It then borrows what the opposite lane leaves unused.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..core.parameters import numpy_for
from ..ensemble.odds import Odds
from .patterns import EMPTY, Entry, Fate, Pattern
from .storage import Storage

# An outcome is one word: the new state here, a `Fate` with these flags, and the new state at the target.
FATE_SHIFT, THERE_SHIFT = 8, 24
EXITS, BACKWARDS = 32, 64
# What happens to the list of occupied cells: the agent's or the target's entry is dropped, or it goes to the target.
DROPS_HERE, DROPS_THERE, RELOCATES = 128, 256, 512


class Option(NamedTuple):
    entry: int
    backwards: bool
    outcome: int


@dataclass(frozen=True)
class Choices:
    """What is fixed about a phase, whatever its probabilities are. Axes: agent, lane, ahead, behind, option."""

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
        """The lane that does nothing. The one before it is the agent's own site."""
        return self.directions + 1

    @property
    def reads_behind(self) -> bool:
        return any(pattern.behind is not None for pattern in self.patterns)

    @property
    def actors(self) -> list[int]:
        return sorted({pattern.agent for pattern in self.patterns})

    @property
    def certain(self) -> bool:
        """Whether each lane has one rule at most, which fires whenever it matches."""
        lanes = [(pattern.agent, pattern.ahead is None) for pattern in self.patterns]
        return not self.borrows and len(set(lanes)) == len(lanes)

    @cached_property
    def flags(self) -> int:
        """Every flag that some outcome has."""
        return int(np.bitwise_or.reduce(self.outcomes.ravel())) % 2**THERE_SHIFT >> FATE_SHIFT

    def matches(self, agent: int, ahead: int | None, behind: int, backwards: bool = False) -> list[Option]:
        options = []
        for k, pattern in enumerate(self.patterns):
            seen = behind if behind <= self.storage.species else EMPTY
            if pattern.agent != agent or (pattern.behind is not None and seen not in pattern.behind):
                continue
            if pattern.ahead == ahead:
                there, fate = pattern.becomes if ahead is None else pattern.ahead_becomes, int(pattern.fate)
            elif ahead == self.storage.sink and self.storage.absorbs and pattern.fate == Fate.MOVES:
                there, fate = ahead, int(Fate.MOVES | Fate.DIES) | EXITS
            else:
                continue
            if pattern.becomes == EMPTY:
                fate |= RELOCATES if ahead == EMPTY != there else DROPS_HERE
            if there == EMPTY and ahead not in (None, EMPTY):
                fate |= DROPS_THERE
            outcome = pattern.becomes | there << THERE_SHIFT | (fate | BACKWARDS * backwards) << FATE_SHIFT  # type: ignore[operator]
            options.append(Option(k, backwards, outcome))
        return options

    @cached_property
    def _options(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each option its entry (one past the last if none), whether it acts backwards, and its outcome."""
        states = self.storage.sink + 1
        shape = (self.storage.species, self.idle + 1, states, states if self.reads_behind else 1)
        found = {}
        for index, ahead, behind in np.ndindex(shape[0], *shape[2:]):
            along = self.matches(index + 1, ahead, behind)
            along += self.matches(index + 1, behind, ahead, True) if self.borrows else []
            for lane in range(self.idle + 1):
                # The last two lanes have the agent itself as their target. Copying what cannot occur from the
                # directions lets `lookup` drop the lane from its index.
                possible = lane >= self.directions and ahead == index + 1
                own = self.matches(index + 1, None, behind) if lane == self.directions else []
                found[index, lane, ahead, behind] = own if possible else along
        width = max(map(len, found.values()))
        entry = np.full((*shape, width + 1), len(self.patterns))
        backwards, outcome = np.zeros(entry.shape, bool), np.zeros(entry.shape, np.uint32)
        for at, options in found.items():
            outcome[at] = (at[0] + 1) | at[2] << THERE_SHIFT
            for j, option in enumerate(options):
                entry[(*at, j)], backwards[(*at, j)], outcome[(*at, j)] = option
        return entry[..., :-1], backwards[..., :-1], outcome

    @property
    def outcomes(self) -> np.ndarray:
        """The outcome of each option, and after them that of doing nothing."""
        return self._options[2]

    def probabilities(self, entries: Sequence[Entry]) -> tuple[Any, Any, Any]:
        """In float32: each species' total, the widths of its lanes, and the chance of each option in its lane."""
        xp, n = numpy_for([entry.weights for entry in entries]), self.directions
        rows = [[*e.weights, 0, 0] if e.pattern.ahead is not None else [*[0] * n, *e.weights, 0] for e in entries]
        weights = xp.stack([xp.stack([xp.asarray(w, xp.float32) for w in row]) for row in [*rows, [0] * (n + 2)]])
        entry, backwards, _ = self._options
        lane = np.arange(n + 2).reshape(1, -1, 1, 1, 1)
        opposite = np.where(lane < n, lane ^ 1, lane)
        wanted = weights[entry, np.where(backwards, opposite, lane)]
        forward, backward = (xp.where(backwards == side, wanted, 0).sum(-1, keepdims=True) for side in (False, True))
        widths = forward.max(axis=(2, 3), keepdims=True)
        if self.borrows:
            both = widths + widths[:, opposite.ravel()]
            needed = (forward + backward).max(axis=(2, 3), keepdims=True)
            widths = widths * xp.where(lane < n, share(needed, both, xp), 1)
            lent = 1 - xp.minimum(1, share(widths[:, opposite.ravel()], backward, xp))
            wanted = wanted * xp.where(backwards, lent, xp.minimum(1, share(widths, forward, xp)))
        lanes = widths[:, :-1, 0, 0, 0]
        return lanes.sum(axis=1), lanes, xp.minimum(1, share(wanted, widths, xp))


# Sweeps and inference make the same tables again and again.
_choices = lru_cache(maxsize=64)(Choices)


def share(part: Any, whole: Any, xp: Any) -> Any:
    return part / xp.where(whole > 0, whole, np.float32(1))


class Chances(NamedTuple):
    """The numbers of a phase, which change with its parameters."""

    lanes: Odds  # (species, lane), given that a pick goes on; a single row if only one species acts
    options: Odds | None  # like `Choices.outcomes`, without its last option; None if the phase is certain

    @classmethod
    def of(cls, choices: Choices, entries: Sequence[Entry]) -> tuple[Any, "Chances"]:
        """The largest total probability of any species, and the chances of a pick that goes on with it."""
        totals, lanes, options = choices.probabilities(entries)
        xp = numpy_for(totals)
        lanes = lanes[choices.actors[0] - 1][None] if len(choices.actors) == 1 else lanes
        total = xp.asarray(totals.max())
        # Round-off must not turn a certainty into a draw.
        total = xp.where(xp.abs(total - 1) < 2e-7, np.float32(1), total)
        return total, cls(
            Odds.cumulative(share(lanes, total, xp)), None if choices.certain else Odds.cumulative(options)
        )
