"""The general attempt under exclusion: its rules may read a line of sites, count neighbours, or reach past the nearest.

An attempt picks an agent, and one uniform variate then decides what it tries. The interval from 0 to 1 is divided into
*bands*, one for each rule and direction, whose *widths* are the largest probabilities that those can have. The rule of
the band that is hit fires if the sites match it. If its probability is less than the largest, as when it depends on a
count of neighbours, the variate must also lie no deeper within the band than that probability. So an attempt reads few
sites, and soon knows which it may change.

Rules that can never match at once, such as a move with and without an agent behind, form a *group* and share bands.

On the discrete clock the widths may add up to more than 1, although no agent's probabilities do. An attempt then first
*surveys* all directions, and makes each band only as wide as the rules that match there need.

A rule is an *entry*. Its `weights` are its probabilities by direction, and its `pattern` has the states that it reads
and writes. The pattern `is_near` if it looks towards a nearest neighbour, and has a `reach` if it takes long steps. A
*census* counts neighbours, and a `response` has a factor on the weights for each count.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.memory import require_memory
from ..core.parameters import is_traced, largest, numpy_for
from ..core.types import Numeric, Values
from ..ensemble.attempts import Memory, where
from ..ensemble.odds import ONE, ROUND_OFF, Odds
from ..ensemble.streams import U32
from ..native.hints import seldom
from ..space.sites.storage import Storage
from .choices import share
from .exclusion import CACHED, Picking, PickingPhase, lookup
from .looking import Line, count_around
from .patterns import Census, Entry, Pattern
from .phases import Draw
from .rewriting import Rewriting, filled, vacated
from .state import tracks_founders
from .totals import total_in_any_configuration
from .varying import by_cell, rounding_of

# A census of more sites than this is worth a branch that skips it when no rule needs it.
_FEW_SITES = 8
# The memory that it takes to make the thresholds of one step from one site.
_BYTES_FOR_A_STEP = 40.0


def _exclude_each_other(a: Pattern, b: Pattern) -> bool:
    """Whether two patterns of one species never both match in one direction."""
    differ_behind = a.behind is not None and b.behind is not None and not a.behind & b.behind
    differ_ahead = any(one != other for one, other in zip(a.before, b.before, strict=False))
    return a.agent == b.agent and a.is_near and b.is_near and (differ_behind or differ_ahead)


def _groups(patterns: Sequence[Pattern]) -> tuple[tuple[int, ...], ...]:
    """The indices of the patterns in each group. Each joins the first group with which it can share bands."""
    groups: list[list[int]] = []
    for rule, pattern in enumerate(patterns):
        for group in groups:
            if all(_exclude_each_other(pattern, patterns[other]) for other in group):
                group.append(rule)
                break
        else:
            groups.append([rule])
    return tuple(map(tuple, groups))


def _table_of(values: Sequence[Numeric], storage: Storage) -> Values:
    """Some values as the columns of a float32 table. It has a row for each cell if any of them varies in space."""
    xp = numpy_for(values)
    return xp.stack(xp.broadcast_arrays(*(by_cell(value, storage) for value in values)), axis=-1)


def _read(table: Values, cell: Array | None, column: Array | int) -> Array:
    """An entry of a table from `_table_of`. The cell is needed only if that varies in space."""
    table = jnp.asarray(table)
    return table[column] if table.ndim == 1 else table[cell, column]


def _landing(entry: Entry, storage: Storage) -> Odds:
    """For a rule with long steps, the thresholds by which a random word chooses one of them."""
    weights, total = entry.weights, sum(entry.weights)
    if np.ndim(total):
        what = f"A Field or a signal with {len(weights)} steps from each site"
        needed = _BYTES_FOR_A_STEP * storage.size * len(weights)
        require_memory(needed, what, "Lower radius, or use a smaller lattice.")
    return Odds.cumulative(_table_of([share(weight, total, numpy_for(total)) for weight in weights], storage))


class WideExclusion(PickingPhase):
    """The tables of one phase. Each tuple but `groups` has an item for each rule.

    Attributes:
        censuses: What the rule counts around the agent, if anything.
        groups: The indices of the rules that share bands.
        surveys: Whether attempts survey, if the code is made for one answer. Otherwise it is None.
        must_survey: Whether they have to with these parameters.
        widths: The rule's largest probability in each direction, over the phase's `total`, in units of 2⁻³⁰. A rule
            that has no direction, or has long steps, has one width in all.
        responses: The share of that width which holds for each result of the census.
        landings: Where a long step lands.
    """

    patterns: tuple[Pattern, ...] = eqx.field(static=True)
    censuses: tuple[Census | None, ...] = eqx.field(static=True)
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    surveys: bool | None = eqx.field(static=True)
    must_survey: Values
    widths: tuple[Values, ...]
    responses: tuple[Values | None, ...]
    landings: tuple[Odds | None, ...]

    @classmethod
    def of(cls, entries: Sequence[Entry], storage: Storage, discrete: bool) -> "WideExclusion":
        """The phase that runs some entries. `total` is the probability or rate with which a pick tries a rule."""
        # `xp` is NumPy, or JAX's NumPy if the weights are *traced*, so that Python cannot see their values.
        patterns, xp = tuple(entry.pattern for entry in entries), numpy_for(entries)
        groups = _groups(patterns)
        peaks = [largest(entry.response.factors) if entry.response else 1.0 for entry in entries]
        # By rule and direction: the probability at the largest response.
        most = [
            [weight * peak for weight in (entry.weights if entry.pattern.is_near else [sum(entry.weights)])]
            for entry, peak in zip(entries, peaks, strict=True)
        ]
        # All the bands of each species together. A pick goes on with the largest such total, anywhere.
        by_species: dict[int, Numeric] = {pattern.agent: 0.0 for pattern in patterns}
        for group in groups:
            by_direction = zip(*(most[rule] for rule in group), strict=True)
            by_species[patterns[group[0]].agent] += sum(map(largest, by_direction))
        total = largest([xp.max(own) for own in by_species.values()])
        # Only the `discrete` clock limits the total to 1. With a survey it is the most that any one agent's rules need.
        must_survey = xp.asarray(discrete and total > 1 + ROUND_OFF)
        if is_traced(must_survey) or must_survey:
            total = xp.where(must_survey, total_in_any_configuration(entries, storage.lattice, storage.species), total)
        total = xp.where(xp.abs(total - 1) < ROUND_OFF, 1, total).astype(xp.float32)
        return cls(
            # With the offsets of any long steps.
            storage=storage.reaching(patterns),
            total=total,
            patterns=patterns,
            censuses=tuple(entry.response.census if entry.response else None for entry in entries),
            groups=groups,
            # None leaves it to `must_survey` at run time, unless `specialised` settles it first.
            surveys=None if discrete else False,
            must_survey=must_survey,
            widths=tuple(_table_of([share(own, total, xp) * ONE for own in row], storage) for row in most),
            responses=tuple(
                share(xp.asarray(entry.response.factors), peak, xp).astype(xp.float32) if entry.response else None
                for entry, peak in zip(entries, peaks, strict=True)
            ),
            landings=tuple(_landing(entry, storage) if entry.pattern.reach else None for entry in entries),
        )

    def specialised(self) -> "WideExclusion":
        return self if is_traced(self.must_survey) else dataclasses.replace(self, surveys=bool(self.must_survey))

    @property
    def most_born(self) -> int:
        return max(0, *(len(filled(pattern)) - len(vacated(pattern)) for pattern in self.patterns))

    @property
    def resizes(self) -> bool:
        leaves = self.storage.absorbs and any(pattern.only_moves for pattern in self.patterns)
        return leaves or any(len(filled(pattern)) != len(vacated(pattern)) for pattern in self.patterns)

    @property
    def relocates(self) -> bool:
        return any(pattern.only_moves for pattern in self.patterns)

    @property
    def arrays(self) -> frozenset[str]:
        # To take any agent but the picked one off its site, its slot in the list must be found from that site.
        displaces_others = any(vacated(pattern) not in ([], [0]) for pattern in self.patterns)
        return frozenset({"owner"} if displaces_others else ())

    @property
    def picks(self) -> type[Picking]:
        return _WidePicks


class _Band(NamedTuple):
    """The band of a `group` for one `column` of its rules' widths, which for a near rule is the direction."""

    group: int
    column: int


class _Hit(NamedTuple):
    """The index of the `band` that a variate falls in, and its `depth` there in units of 2⁻³⁰.

    The index is one past the last if it falls in none.
    """

    band: Array
    depth: Array


@dataclass
class _WidePicks(Picking):
    """The attempts of such a phase. In the methods, `cells` has the state of each cell, and the `agent` is `here`."""

    phase: WideExclusion

    @functools.cached_property
    def bands(self) -> list[_Band]:
        columns = [self.phase.widths[rules[0]].shape[-1] for rules in self.phase.groups]
        return [_Band(group, column) for group, count in enumerate(columns) for column in range(count)]

    @property
    def has_one_species(self) -> bool:
        """Whether only one species acts in this phase."""
        return len({pattern.agent for pattern in self.phase.patterns}) == 1

    @property
    def draws_band(self) -> bool:
        """Whether all agents have the same bands. The one that is hit is then found with the draws, many at once."""
        are_alike = self.has_one_species and all(table.ndim == 1 for table in self.phase.widths)
        return are_alike and self.phase.surveys is not True

    # The band that an attempt falls in.

    def _hit(self, word: Array, widths: Sequence[Array]) -> _Hit:
        """Where 30 bits of a random word fall among bands of some widths.

        A width is no whole number. It is rounded up or down at random, by the step's dither, so that a tiny one keeps
        its mean. The same random amount spreads the depth evenly between whole numbers.
        """
        rounding, level = rounding_of(self.dither), (word >> 2).astype(jnp.int32)
        band, start, end = U32(0), jnp.int32(0), jnp.int32(0)
        for width in widths:
            end += (width + rounding).astype(jnp.int32)
            is_passed = level >= end
            band, start = band + is_passed.astype(U32), jnp.where(is_passed, end, start)
        return _Hit(band, (level - start).astype(jnp.float32) + (1 - rounding))

    def _largest_widths(self, here: Array | None, agent: Array | None) -> list[Array]:
        """The width of each band without a survey. Those of another species than the agent's have none."""
        phase, widths = self.phase, []
        for group, column in self.bands:
            rules = phase.groups[group]
            width = functools.reduce(jnp.maximum, [_read(phase.widths[rule], here, column) for rule in rules])
            is_own = self.has_one_species or agent == phase.patterns[rules[0]].agent
            widths.append(where(is_own, width, jnp.float32(0)))
        return widths

    def _surveyed_widths(self, cells: Array, here: Array, agent: Array) -> list[Array]:
        """The width of each band after a survey: the probability of the rule that matches there, or else 0."""
        phase, storage = self.phase, self.phase.storage
        directions = range(len(storage.lattice.directions))
        lines = [Line.seen(storage, phase.patterns, cells, here, direction) for direction in directions]
        counts = self._counts(cells, here, matching=None)

        def width(rule: int, column: int) -> Array:
            pattern = phase.patterns[rule]
            matches = lines[column].matches(pattern, storage) if pattern.is_near else True
            return jnp.where((agent == pattern.agent) & matches, self._probability(rule, here, column, counts), 0)

        return [
            sum((width(rule, column) for rule in phase.groups[group]), jnp.float32(0)) for group, column in self.bands
        ]

    def choices(self, word: Array, index: Array) -> Draw:
        phase, draw = self.phase, {"word": word}
        if self.draws_band:
            hit = self._hit(word, self._largest_widths(None, None))._asdict()
            draw = hit if phase.surveys is False else draw | hit
        if phase.storage.reaches:
            draw["chance"] = self.streams.chance.words(index, self.step)[0]
        return draw

    def _band_hit(self, cells: Array, here: Array, agent: Array, draw: Draw) -> _Hit:
        def without_survey() -> _Hit:
            if self.draws_band:
                return _Hit(draw["band"], draw["depth"])
            return self._hit(draw["word"], self._largest_widths(here, agent))

        def with_survey() -> _Hit:
            return self._hit(draw["word"], self._surveyed_widths(cells, here, agent))

        if self.phase.surveys is None:
            return lax.cond(seldom(jnp.asarray(self.phase.must_survey)), with_survey, without_survey)
        return with_survey() if self.phase.surveys else without_survey()

    # What follows from the band.

    def _meaning(self, band: Array, here: Array, draw: Draw) -> tuple[Array, Array, Array]:
        """The group, the column and the direction of a band. Beyond the last band there is no group and no step."""
        phase, storage, bands = self.phase, self.phase.storage, self.bands
        if len(phase.groups) == 1 and phase.patterns[0].is_near:
            # The bands are the directions themselves, and the one after them leads to the agent's own site.
            return (band == len(bands)).astype(U32), jnp.minimum(band, len(bands) - 1), band
        first_directions = [storage.first_direction(phase.patterns[rules[0]]) for rules in phase.groups]
        rows = [(group, column, first_directions[group] + column) for group, column in bands]
        table = np.array([*rows, (len(phase.groups), 0, storage.in_place)], np.uint32)
        group, column, direction = (lookup(entries, [band]) for entries in table.T)
        for number, rules in enumerate(phase.groups):
            if (landing := phase.landings[rules[0]]) is not None:
                direction += jnp.where(group == number, self._long_step(landing, here, draw["chance"]), 0)
        return group, column, direction

    def _long_step(self, landing: Odds, here: Array, word: Array) -> Array:
        """The index of the long step that a random word chooses. Bisection finds it bit by bit, from the highest."""
        last, step = landing.coarse.shape[-1] - 1, U32(0)
        for bit in reversed(range(last.bit_length())):
            trial = jnp.minimum(step + (1 << bit), last)
            begins_at = Odds(*(_read(part, here, trial - 1) for part in landing)).rounded(self.dither)
            step = jnp.where((word >> 2) >= begins_at, trial, step)
        return step

    def _counts(self, cells: Array, here: Array, matching: dict[int, Array] | None) -> dict[Census, Array]:
        """The result of each census. Given which rules are `matching`, a large one that none of those needs is 0."""
        phase, counts = self.phase, {}
        for census in filter(None, dict.fromkeys(phase.censuses)):
            count = functools.partial(count_around, phase.storage, census, cells, here)
            if matching is None or len(census.neighbourhood.steps(phase.storage.lattice)) <= _FEW_SITES:
                counts[census] = count()
            else:
                users = [matches for rule, matches in matching.items() if phase.censuses[rule] == census]
                counts[census] = lax.cond(seldom(functools.reduce(jnp.logical_or, users)), count, lambda: U32(0))
        return counts

    def _probability(self, rule: int, here: Array, column: Array | int, counts: dict[Census, Array]) -> Array:
        """A rule's probability if it matches, given the counts of neighbours, in the units of a width."""
        width, census = _read(self.phase.widths[rule], here, column), self.phase.censuses[rule]
        return width if census is None else width * jnp.asarray(self.phase.responses[rule])[counts[census]]

    def foresee(self, state: Memory, draw: Draw) -> Iterator[tuple[Array, Array]]:
        if len(state["cells"]) > CACHED:
            # Neighbours along the last axis lie beside the agent in memory, and come with it.
            here, strides = state["at"][draw["slot"]], self.phase.storage.strides[:-1]
            yield state["cells"], here
            yield from ((state["cells"], cell) for stride in strides for cell in (here - stride, here + stride))

    def event(self, state: Memory, draw: Draw, spent: Array) -> tuple[Memory, Array | bool]:
        """The memory after one attempt, and whether attempts must halt. `spent` is the continuous clock's time."""
        phase, storage, cells = self.phase, self.phase.storage, state["cells"]
        # A pick is void, and not real, if its slot of the list lies beyond the living agents.
        is_real, slot, here, agent = self.picked(state, draw)
        band, depth = self._band_hit(cells, here, agent, draw)
        group, column, direction = self._meaning(band, here, draw)
        line = Line.seen(storage, phase.patterns, cells, here, direction)

        # A rule fires if the band is its group's, the sites match it, and the variate is not too deep in the band.
        fires: dict[int, Array] = {}
        for number, rules in enumerate(phase.groups):
            for rule in rules:
                pattern = phase.patterns[rule]
                fires[rule] = is_real & (group == number) & (agent == pattern.agent) & line.matches(pattern, storage)
        counts = self._counts(cells, here, matching=fires)
        for rules in phase.groups:
            for rule in rules:
                if len(rules) > 1 or phase.censuses[rule]:  # Any other rule fills its whole band.
                    own_column = column if phase.patterns[rule].is_near else 0
                    fires[rule] &= depth <= self._probability(rule, here, own_column, counts)

        # The line's places count from the agent: 1 is the site ahead, and −1 the one behind, which is never written.
        ahead = [place for place in line.cells if place > 0]
        # Picks can be void only if the phase `resizes`, which is to say changes the number of agents. Such a pick may
        # find no agent, and must leave its cell as it is.
        state_here = cells[here].astype(U32) if self.resizes else agent
        rewriting = Rewriting(
            storage,
            patterns=[phase.patterns[rule] for rule in fires],
            fires=list(fires.values()),
            line=[here, *(line.cells[place] for place in ahead)],
            states=[state_here, *(line.states[place] for place in ahead)],
        )
        state = rewriting.applied(state, slot)
        # The displacements and exits of the start's agents are recorded, if an observable needs them. On the discrete
        # clock an exit is timed at the end of its step, which is `ONE` in units of 2⁻³⁰.
        if tracks_founders(state):
            state = rewriting.tracked(state, direction, self.step, spent if self.continuous else U32(ONE))
        return state, self.halts(state)
