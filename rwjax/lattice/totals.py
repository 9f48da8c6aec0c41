"""The largest total probability of an agent under exclusion, whatever its neighbours are.

Opposite directions come in pairs, and each pair is a *line* through the agent. Which rules match along a line depends
on the states of its sites, so each line is taken at its worst. A response to a *census*, which is a count of
neighbours, ties the lines together: a neighbour that raises the response may also block a step.

The total is exact if an agent's rules in a phase share one census, and neither jump nor look past the nearest
neighbours into its neighbourhood. Otherwise it is an upper bound.

An *entry* is a rule. Its `weights` are its probabilities by direction, where the directions 2k and 2k + 1 are opposite.
Its `pattern` has the states that it needs `before` it fires, from the agent's site on, and `is_near` if it looks along
one of those directions. A site's state is EMPTY, or from 1 to the number of `species`.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from ..core.parameters import largest, numpy_for
from ..core.types import Numeric
from ..space.sites.geometry import Lattice
from .patterns import EMPTY, Entry


class _Line(NamedTuple):
    """One state of a line through an agent."""

    counted: int  # how many of its two nearest sites the census counts
    matching: tuple[tuple[int, int], ...]  # the index of each entry that matches, and 0 or 1 for the way that it looks


def total_in_any_configuration(entries: Sequence[Entry], lattice: Lattice, species: int) -> Numeric:
    """The largest sum of the weights that apply to an agent, at any site."""
    actors = sorted({entry.pattern.agent for entry in entries})
    totals = [_total([e for e in entries if e.pattern.agent == agent], lattice, species) for agent in actors]
    return largest([numpy_for(total).max(total) for total in totals])


def _total(entries: Sequence[Entry], lattice: Lattice, species: int) -> Numeric:
    """The largest total of one species' entries at each site, over every number of counted nearest neighbours."""
    directions = len(lattice.directions)
    # The states that the first census counts. A weight may be an array over sites, so `largest` is elementwise.
    counted = next((entry.response.census.states for entry in entries if entry.response), frozenset[int]())
    near = [entry for entry in entries if entry.pattern.is_near]
    others = [entry for entry in entries if not entry.pattern.is_near]
    lines = sorted(_lines(near, species, counted))

    def with_nearest(count: int) -> Numeric:
        """The largest total with `count` counted neighbours, by dynamic programming over the lines."""
        factors = [_largest_factor(entry, counted, count, directions) for entry in near]
        on_no_line = (sum(entry.weights) * _largest_factor(entry, counted, count, directions) for entry in others)
        # The largest total so far, for each number of counted neighbours on the lines so far.
        best = {0: sum(on_no_line, 0.0)}
        for first in range(0, directions, 2):
            candidates: dict[int, list[Numeric]] = {}
            for line in lines:
                gain = sum(near[k].weights[first + way] * factors[k] for k, way in line.matching)
                for so_far, total in best.items():
                    candidates.setdefault(so_far + line.counted, []).append(total + gain)
            best = {so_far: largest(totals) for so_far, totals in candidates.items() if so_far <= count}
        return best[count]

    return largest([with_nearest(count) for count in range(directions + 1 if counted else 1)])


def _largest_factor(entry: Entry, counted: frozenset[int], count: int, nearest: int) -> Numeric:
    """The largest response of an entry, if `count` of the `nearest` neighbours are in the `counted` states."""
    if entry.response is None:
        return 1
    census, factors = entry.response
    if census.states != counted:
        return largest(factors)
    # There is a factor for each count from 0 to all sites, and any of the further sites may add to the count.
    further_sites = len(factors) - 1 - nearest
    return largest(factors[count : count + further_sites + 1])


def _lines(entries: Sequence[Entry], species: int, counted: frozenset[int]) -> set[_Line]:
    """The states of a line that differ in which entries match, or in how many nearest sites have a `counted` state."""

    def matching(ahead: int, behind: int) -> list[list[int]]:
        """Each set of entries that can match at once in one direction, given its two nearest states."""
        # A pattern needs one state on the site `ahead`, and any of a set on the site `behind`. None allows all.
        reads = {
            k: entry.pattern.before
            for k, entry in enumerate(entries)
            if entry.pattern.ahead == ahead and (entry.pattern.behind is None or behind in entry.pattern.behind)
        }
        # Wherever an entry matches, so do all that read only the beginning of its line.
        together = [[k for k, own in reads.items() if whole[: len(own)] == own] for whole in reads.values()]
        return together or [[]]

    lines = set()
    for one, other in itertools.product(range(EMPTY, species + 1), repeat=2):
        for forwards, backwards in itertools.product(matching(one, other), matching(other, one)):
            both_ways = (*((k, 0) for k in forwards), *((k, 1) for k in backwards))
            lines.add(_Line((one in counted) + (other in counted), both_ways))
    return lines
