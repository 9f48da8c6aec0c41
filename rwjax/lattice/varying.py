"""Phases whose weights vary from site to site, with exclusion and without.

The interval from 0 to 1 is divided among an agent's *alternatives*, each a rule and a direction. An attempt reads the
*widths* of those at its site, in units of 2⁻³⁰, and one random word picks among them. Under exclusion, where several
rules share a direction, it first reads every neighbour and leaves out the rules that do not match. So a phase can run
whenever no agent's total exceeds 1 in any configuration.

A rule is an *entry*, whose `weights` are its probabilities in one step by direction, as numbers or arrays over the
sites. A *cell* indexes the flattened lattice with its margins. An *outcome* is a word with the new states of two cells.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import is_traced, numpy_for
from ..core.types import Numeric, Values
from ..ensemble.odds import ONE, ROUND_OFF
from ..ensemble.streams import U32
from ..space.sites.frame import ValuesT
from ..space.sites.storage import Storage
from .choices import Choices, share, unchanged
from .exclusion import Picking, lookup
from .independent import Acts, IndependentPhase, alternatives_of
from .patterns import Entry
from .phases import Draw
from .tabulated import Chosen, NearPhase, NearPicks
from .totals import total_in_any_configuration

# The significant bits of a float32. From 2²⁴ on it is a whole number.
_FLOAT_BITS = 24


def by_cell(values: Numeric, storage: Storage) -> Values:
    """A weight in float32: a number if it is the same at all sites, and otherwise a flat array over the cells."""
    xp = numpy_for(values)
    array, shape = xp.asarray(values, xp.float32), storage.lattice.shape
    if not array.ndim:
        return array
    margins = [(1, width - n - 1) for n, width in zip(shape, storage.widths, strict=True)]
    return xp.pad(xp.broadcast_to(array, shape), margins).ravel()


def _whole_if_exact(widths: Values) -> Values:
    """The widths as integers if all are whole numbers for certain, which spares an attempt their rounding."""
    return widths.astype(np.uint32) if np.all((widths == 0) | (widths >= 2**_FLOAT_BITS)) else widths


def _at(values: Values, cell: Array) -> Values:
    """The value of a table from `by_cell` in one cell."""
    return jnp.asarray(values)[cell] if values.ndim else values


def rounding_of(dither: Array) -> Array:
    """A float32 from 0 up to 1, by which widths are rounded without bias."""
    highest_bits = dither >> (32 - _FLOAT_BITS)
    return highest_bits.astype(jnp.int32).astype(jnp.float32) * np.float32(2**-_FLOAT_BITS)


def _alternative(word: Array, dither: Array, widths: Sequence[tuple[Values, Array | bool]], cell: Array) -> Array:
    """The index of the alternative that a random word falls in, or their number if in none.

    Each is a width in units of 2⁻³⁰, and whether it is on offer. `dither` rounds the widths without bias.
    """
    rounding, reached, index = rounding_of(dither), U32(0), U32(0)
    for width, offered in widths:
        own = _at(width, cell)
        whole = own if own.dtype == U32 else (own + rounding).astype(jnp.int32).astype(U32)
        reached += whole if offered is True else jnp.where(offered, whole, 0)
        index += ((word >> 2) >= reached).astype(U32)
    return index


@functools.lru_cache(maxsize=64)
def _outcomes(choices: Choices) -> np.ndarray:
    """The outcome of each entry, and last of none, for the states ahead and behind. It is 0 if they do not match."""
    states = choices.storage.sink + 1
    table = np.zeros((len(choices.patterns) + 1, states, states), np.uint32)
    for agent, ahead, behind in itertools.product(choices.actors, range(states), range(states)):
        for option in choices.matches(agent, ahead, behind) + choices.matches(agent, None, behind):
            table[option.entry, ahead, behind] = option.outcome
    return table


def _outcomes_of_one_species(choices: Choices) -> np.ndarray:
    """`_outcomes`, with the outcome that changes nothing in place of 0. With one species that is known beforehand."""
    agent, outcomes = 1, _outcomes(choices)
    ahead = np.arange(outcomes.shape[1], dtype=np.uint32)[:, None]
    outcomes = np.where(outcomes > 0, outcomes, unchanged(agent, ahead))
    # An idle attempt has the agent itself ahead. A lone entry that then changes nothing can serve for it too.
    has_one_entry = len(outcomes) == 2
    return outcomes[:1] if has_one_entry and (outcomes[0, agent] == outcomes[1, agent]).all() else outcomes


def _written_out(row: Sequence[Values | None]) -> list[Values]:
    """A row of widths, with the one before it in place of each None."""
    tables: list[Values] = []
    for table in row:
        tables.append(tables[-1] if table is None else table)
    return tables


class VaryingExclusion(NearPhase):
    """Rules of one or two sites under exclusion, with weights that vary in space."""

    # For each entry and each of its weights: the width, given that a pick goes on.
    # None stands for the one before it.
    widths: tuple[tuple[Values | None, ...], ...]

    def specialised(self) -> "VaryingExclusion":
        """The phase with equal tables shared. Without a bias all directions have one, which is then read once."""
        if is_traced(self.widths):
            return self
        rows = [[_whole_if_exact(table) for table in _written_out(row)] for row in self.widths]
        shared = [(row[0], *(None if np.array_equal(a, b) else b for a, b in itertools.pairwise(row))) for row in rows]
        return dataclasses.replace(self, widths=tuple(shared))

    @classmethod
    def of(cls, entries: Sequence[Entry], storage: Storage) -> "VaryingExclusion":
        choices = Choices.of(entries, storage, discrete=False)
        total = total_in_any_configuration(entries, storage.lattice, storage.species)
        xp = numpy_for(total)
        total = xp.where(xp.abs(total - 1) < ROUND_OFF, 1, total).astype(xp.float32)
        widths = tuple(tuple(by_cell(share(w, total, xp) * ONE, storage) for w in entry.weights) for entry in entries)
        return cls(storage, total, choices, widths)

    @property
    def picks(self) -> type[Picking]:
        return _VaryingPicks


@dataclass
class _VaryingPicks(NearPicks):
    phase: VaryingExclusion

    def choices(self, word: Array, index: Array) -> Draw:
        # What the word means depends on the agent's site, which is not yet known.
        return {"word": word}

    def _tried(self, cells: Array, here: Array, agent: Array, word: Array) -> tuple[Array, Array]:
        """The entry and the direction that a random word chooses. If none, they are one past the last and idle.

        `cells` has the state of every cell, and the agent in the cell `here` has the state `agent`. Direction k ^ 1 is
        opposite to k.
        """
        choices = self.phase.choices
        storage, outcomes, directions = choices.storage, _outcomes(choices), range(choices.directions)
        # With one rule to a direction, a rule that does not match can keep its width, and then does nothing.
        # `certain` says that this is so. A rule that reads the site behind its agent always needs the look.
        looks_first = not choices.certain or choices.reads_behind
        around = [storage.neighbour(here, U32(direction)) for direction in directions] if looks_first else []
        states = [cells[cell].astype(U32) for cell in around]
        widths, meanings = [], []
        for entry, (pattern, row) in enumerate(zip(choices.patterns, self.phase.widths, strict=True)):
            # A rule with nothing `ahead` reads no neighbour, and has only the direction of the agent's own site.
            own_directions = [storage.in_place] if pattern.ahead is None else directions
            for direction, width in zip(own_directions, _written_out(row), strict=True):
                offered = True if storage.species == 1 else agent == pattern.agent
                if looks_first and pattern.ahead is not None:
                    ahead, behind = states[direction], states[direction ^ 1]
                    offered &= lookup(outcomes[entry], [ahead, behind]) > 0
                widths.append((width, offered))
                meanings.append((entry, direction))
        index = _alternative(word, self.dither, widths, here)
        entries, ways = np.array([*meanings, (len(choices.patterns), choices.idle)], np.uint32).T
        return jnp.asarray(entries)[index], jnp.asarray(ways)[index]

    def choose(self, cells: Array, here: Array, agent: Array, draw: Draw) -> Chosen:
        choices = self.phase.choices
        entry, direction = self._tried(cells, here, agent, draw["word"])
        target, opposite = self.neighbours(here, direction)
        ahead = cells[target].astype(U32)
        case = [entry, ahead, cells[opposite].astype(U32)]
        if choices.storage.species == 1:
            outcome = lookup(_outcomes_of_one_species(choices), case)
        else:
            outcome = lookup(_outcomes(choices), case)
            outcome = jnp.where(outcome > 0, outcome, unchanged(agent, ahead))
        return Chosen(direction, target, opposite, ahead, outcome)


class VaryingIndependent(IndependentPhase):
    """Agents without exclusion, with weights that may vary in space."""

    # For each species: the width of each alternative, given that the agent acts, and its total weight.
    widths: tuple[tuple[Values, ...], ...]
    site_totals: tuple[Values, ...]

    @classmethod
    def of(cls, entries: Sequence[Entry], storage: Storage, may_sweep: bool) -> "VaryingIndependent":
        """The phase of some entries. With `may_sweep`, a phase that only moves agents visits each agent in turn.

        Otherwise an agent gets to choose an alternative with some probability: the largest total weight of any agent
        or, with crowding, its own total. The widths are the weights over that probability.
        """
        # All that does not depend on the weights is as in a phase where they are 0.
        weightless = [entry._replace(weights=(0.0,) * len(entry.weights)) for entry in entries]
        base = IndependentPhase.of(weightless, storage, may_sweep)
        rows = [[alternative.weight for alternative in row] for row in alternatives_of(entries, storage)]
        xp, sums = numpy_for(rows), [sum(row, 0.0) for row in rows]
        totals = xp.stack([xp.max(total) for total in sums]).astype(xp.float32)
        # For each species, the probability with which an agent gets as far as choosing an alternative.
        if base.crowding is not None:
            acting, site_totals = sums, tuple(by_cell(total, storage) for total in sums)
        else:
            acting, site_totals = [np.ones((), np.float32) if base.sweeps else totals.max()] * len(rows), ()
        # `share` is a quotient that takes 0 / 0 as 0, and `ONE` is 2³⁰.
        widths = tuple(
            tuple(by_cell(share(weight, whole, xp) * ONE, storage) for weight in row)
            for row, whole in zip(rows, acting, strict=True)
        )
        # None stands for the thresholds that all sites would share. The `widths` take their place.
        return cls(base.storage, base.outcomes, base.sweeps, totals, None, base.crowding, widths, site_totals)

    @property
    def acts(self) -> type[Acts]:
        return _VaryingActs


@dataclass
class _VaryingActs(Acts):
    phase: VaryingIndependent

    def option(self, draw: Draw, kind: Array, here: Array) -> Array:
        by_species = [
            _alternative(draw["option"], self.dither, [(width, True) for width in row], here)
            for row in self.phase.widths
        ]
        return _of_kind(by_species, kind)

    def own_total(self, kind: Array, here: Array) -> Values:
        return _of_kind([_at(total, here) for total in self.phase.site_totals], kind)


def _of_kind(values: Sequence[ValuesT], kind: Array) -> ValuesT | Array:
    """`values[kind]`, for the traced index of a species."""
    chosen: ValuesT | Array = values[0]
    for k, value in enumerate(values[1:], 1):
        chosen = jnp.where(kind == k, value, chosen)
    return chosen
