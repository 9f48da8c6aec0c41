"""A row of the rule table: which sites a rule reads, what it makes of them, and how likely that is."""

import enum
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.types import Term
from ..space.sites.geometry import Lattice
from ..space.sites.neighbourhoods import Neighbourhood
from ..space.sites.obstacles import Mask

# A site's state is EMPTY, or 1 + the index of its agent's species.
EMPTY = 0
EMPTY_NAME = "empty"
# The phases of a step on the discrete clock. Any others follow, in the order in which they first appear.
PHASES = ("move", "birth", "death")


class Fate(enum.IntFlag):
    """What becomes of the agents on a rule's first two sites, besides any change of species."""

    MOVES = 1  # the agent goes to the site ahead
    BEARS = 2  # a new agent appears there
    DIES = 4
    KILLS = 8  # the agent ahead is removed
    SWAPS = 16  # the agent ahead comes to this site


@dataclass(frozen=True)
class Pattern:
    """An agent and its neighbours along one direction, and what they become. Their *places* count from the agent.

    `ahead` is None for a rule that looks at no neighbour. `behind` is the set of states that the site opposite
    may have, or None for any. A wall counts as EMPTY behind an agent, and matches nothing ahead of it. What lies
    beyond an absorbing side is EMPTY to a rule that `only_moves`, and an agent that is put there leaves.
    """

    agent: int
    becomes: int
    ahead: int | None = None
    ahead_becomes: int | None = None
    behind: frozenset[int] | None = None
    # Without exclusion: the agent has a daughter at its own site.
    splits: bool = False
    # The states before and after of the places from 2 on.
    further: tuple[tuple[int, int], ...] = ()
    # Where the site ahead may lie, if not among the nearest neighbours.
    reach: Neighbourhood | None = None
    # The sites of a source, whose `agent` is EMPTY.
    region: Mask | None = None

    @property
    def before(self) -> tuple[int, ...]:
        """The state at each place."""
        return (self.agent,) if self.ahead is None else (self.agent, self.ahead, *(old for old, _ in self.further))

    @property
    def after(self) -> tuple[int, ...]:
        """The state at each place once the rule has fired."""
        if self.ahead_becomes is None:
            return (self.becomes,)
        return (self.becomes, self.ahead_becomes, *(new for _, new in self.further))

    @property
    def is_near(self) -> bool:
        """Whether it looks along one of the lattice's directions."""
        return self.ahead is not None and self.reach is None

    @property
    def other_places(self) -> list[int]:
        """The places that it reads beside the agent's own. The one behind is −1."""
        ahead = list(range(1, len(self.before)))
        return ahead if self.behind is None else [*ahead, -1]

    @property
    def fate(self) -> Fate:
        """What becomes of the agents on the first two places, as far as the states before and after tell."""
        vacates = self.becomes == EMPTY
        own = Fate.DIES if vacates else Fate(0)
        if self.ahead is None:
            return Fate.BEARS if self.splits else own
        if self.ahead == EMPTY:
            if self.ahead_becomes == EMPTY:
                return own
            return Fate.MOVES if vacates else Fate.BEARS
        if (self.becomes, self.ahead_becomes) == (self.ahead, self.agent):
            return Fate.MOVES | Fate.SWAPS
        if vacates and self.ahead_becomes == self.agent and self.ahead != self.agent:
            return Fate.MOVES | Fate.KILLS
        return (own | Fate.KILLS) if self.ahead_becomes == EMPTY else own

    @functools.cached_property
    def journeys(self) -> dict[int, int | None]:
        """For the place of each agent, its place afterwards, or None if it is removed."""
        if any(old != new for old, new in self.further):
            return _in_order(self.before, self.after)
        fate = self.fate
        ends: dict[int, int | None] = {}
        if fate & (Fate.MOVES | Fate.DIES):
            ends[0] = 1 if fate & Fate.MOVES else None
        if fate & (Fate.SWAPS | Fate.KILLS):
            ends[1] = 0 if fate & Fate.SWAPS else None
        return {place: ends.get(place, place) for place, state in enumerate(self.before) if state}

    @property
    def only_moves(self) -> bool:
        """Whether some agent changes its place, and none is added or removed."""
        ends = set(self.journeys.values())
        kept = None not in ends and ends == {place for place, state in enumerate(self.after) if state}
        return kept and any(place != end for place, end in self.journeys.items())

    def change(self, state: int) -> tuple[int, ...]:
        """The change in the number of agents in `state` at each place."""
        gains = ((new == state) * (1 + self.splits) for new in self.after)
        return tuple(gain - (old == state) for old, gain in zip(self.before, gains, strict=True))

    def steps(self, lattice: Lattice) -> np.ndarray:
        """For each of an entry's weights, the offset of the site ahead."""
        if self.ahead is None:
            return np.zeros((1, lattice.ndim), int)
        return lattice.directions if self.reach is None else self.reach.steps(lattice)


def _in_order(before: Sequence[int], after: Sequence[int]) -> dict[int, int | None]:
    """Journeys on which the agents of a species keep their order, and go as short a way as they can.

    `before` and `after` have the state at each place. The result is as for `Pattern.journeys`.
    """
    ends: dict[int, int] = {}

    def join(starts: Sequence[int], places: Sequence[int]) -> None:
        """Pair as many starts with places as can be, in order, over the least total distance."""
        size = min(len(starts), len(places))
        pairings = itertools.product(itertools.combinations(starts, size), itertools.combinations(places, size))
        origins, destinations = min(pairings, key=lambda pairing: np.abs(np.subtract(*pairing)).sum())
        ends.update(zip(origins, destinations, strict=True))

    for species in set(before) - {EMPTY}:
        join(
            [place for place, state in enumerate(before) if state == species],
            [place for place, state in enumerate(after) if state == species],
        )
    # Those who are left over change their species.
    join(
        [place for place, state in enumerate(before) if state and place not in ends],
        [place for place, state in enumerate(after) if state and place not in ends.values()],
    )
    return {place: ends.get(place) for place, state in enumerate(before) if state}


@dataclass(frozen=True)
class Census:
    """A count of the sites of a neighbourhood that are in one of some `states`."""

    neighbourhood: Neighbourhood
    states: frozenset[int]


class Response(NamedTuple):
    """A factor on an entry's weights for each result of a census, from 0 to all of its sites."""

    census: Census
    factors: tuple[Term, ...]


class Entry(NamedTuple):
    """A row of the rule table.

    `weights` has the probability in one time step for each of the pattern's `steps`. `crowding` adds that much
    probability for each agent on the site. All are computed in plain arithmetic, so they may be numbers, tracers or
    symbols. A weight that varies in space is an array over the agent's site. `taxis` is the sensitivity to a signal
    that the weights do not yet include.
    """

    pattern: Pattern
    weights: tuple[Term, ...]
    phase: str | None  # None for a source, which comes after every phase that has a name
    crowding: "Term | None" = None
    taxis: "Term | None" = None
    response: Response | None = None


def by_phase(entries: Sequence[Entry]) -> dict[str | None, list[Entry]]:
    """The entries of each phase that has any, in the order of a step."""
    names: list[str | None] = list(dict.fromkeys([*PHASES, *(entry.phase for entry in entries)]))
    names.sort(key=lambda name: name is None)  # Sources come last.
    groups = {name: [entry for entry in entries if entry.phase == name] for name in names}
    return {name: group for name, group in groups.items() if group}
