"""Phases whose weights vary from site to site.

An attempt reads its site's weights, and one draw picks among them. Under exclusion, where several rules share a
direction, it first reads every neighbour and leaves out the rules that do not match. So a phase can run whenever
no agent's total exceeds 1 in any configuration.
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
from .choices import THERE_SHIFT, Choices, share
from .exclusion import Chosen, NearPhase, Picking, Picks, lookup
from .independent import Acts, IndependentPhase, alternatives_of
from .patterns import Entry
from .phases import Draw
from .totals import total_in_any_configuration


def varies(entries: Sequence[Entry]) -> bool:
    return any(np.ndim(weight) for entry in entries for weight in entry.weights)


def by_cell(values: Numeric, storage: Storage) -> Values:
    """In float32: a number, or a flat array with an entry for each cell."""
    xp = numpy_for(values)
    array, shape = xp.asarray(values, xp.float32), storage.lattice.shape
    if not array.ndim:
        return array
    margins = [(1, width - n - 1) for n, width in zip(shape, storage.widths, strict=True)]
    return xp.pad(xp.broadcast_to(array, shape), margins).ravel()


def _whole_if_exact(widths: Values) -> Values:
    """From 2²⁴ on, a float32 is a whole number that no rounding can move."""
    return widths.astype(np.uint32) if np.all((widths == 0) | (widths >= 2**24)) else widths


def _at(values: Values, cell: Array) -> Values:
    return jnp.asarray(values)[cell] if values.ndim else values


def rounding_of(dither: Array) -> Array:
    """A float32 from 0 up to 1, by which widths are rounded without bias."""
    return (dither >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2**-24)


def _alternative(word: Array, dither: Array, widths: Sequence[tuple[Values, Array | bool]], cell: Array) -> Array:
    """The index of the alternative that a random word falls in, or their number if in none.

    Each is a width in units of 2⁻³⁰, and whether it is on offer. `dither` rounds the widths without bias.
    """
    rounding, reached, index = rounding_of(dither), U32(0), U32(0)
    for width, offered in widths:
        own = _at(width, cell)
        whole = own if own.dtype == U32 else (own + rounding).astype(jnp.int32).astype(U32)
        reached += whole if offered is True else jnp.where(offered, whole, 0)
        index += (word >> 2 >= reached).astype(U32)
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


def _written_out(row: Sequence[Values | None]) -> list[Values]:
    """A row of widths, with the one before it in place of each None."""
    tables: list[Values] = []
    for table in row:
        tables.append(tables[-1] if table is None else table)
    return tables


class VaryingExclusion(NearPhase):
    # For each entry and each of its weights: the width, given that a pick goes on.
    # None stands for the one before it.
    widths: tuple[tuple[Values | None, ...], ...]

    def specialised(self) -> "VaryingExclusion":
        """Without a bias all directions have one table, and an attempt then reads it once."""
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
        return _SitePicks


@dataclass
class _SitePicks(Picks):
    phase: VaryingExclusion

    def choices(self, word: Array, index: Array) -> Draw:
        # What the word means depends on the agent's site, which is not yet known.
        return {"word": word}

    def choose(self, cells: Array, here: Array, agent: Array, draw: Draw) -> Chosen:
        choices = self.phase.choices
        storage, outcomes, directions = choices.storage, _outcomes(choices), range(choices.directions)
        looks = not choices.certain or choices.reads_behind
        around = [storage.neighbour(here, U32(direction)) for direction in directions] if looks else []
        states = [cells[cell].astype(U32) for cell in around]
        widths, codes = [], []
        for k, (pattern, row) in enumerate(zip(choices.patterns, self.phase.widths, strict=True)):
            tables = _written_out(row)
            for way, width in zip([choices.directions] if pattern.ahead is None else directions, tables, strict=True):
                offered = True if storage.species == 1 else agent == pattern.agent
                if looks and pattern.ahead is not None:
                    offered &= lookup(outcomes[k], [states[way], states[way ^ 1]]) > 0
                widths.append((width, offered))
                codes.append((k, way))
        index = _alternative(draw["word"], self.dither, widths, here)
        table = np.array([*codes, (len(choices.patterns), choices.idle)], np.uint32)
        entry, direction = (jnp.asarray(column)[index] for column in table.T)
        target, opposite = self.neighbours(here, direction)
        ahead = cells[target].astype(U32)
        case = [entry, ahead, cells[opposite].astype(U32)]
        if storage.species > 1:
            outcome = lookup(outcomes, case)
            return Chosen(
                direction, target, opposite, ahead, jnp.where(outcome > 0, outcome, agent | ahead << THERE_SHIFT)
            )
        outcomes = np.where(
            outcomes > 0, outcomes, 1 | np.arange(outcomes.shape[1], dtype=np.uint32)[:, None] << THERE_SHIFT
        )
        # With no entry, the agent's own site lies ahead. A lone entry that changes nothing then serves for both.
        outcome = lookup(
            outcomes[:1] if len(outcomes) == 2 and (outcomes[0, 1] == outcomes[1, 1]).all() else outcomes, case
        )
        return Chosen(direction, target, opposite, ahead, outcome)


class VaryingIndependent(IndependentPhase):
    # For each species: the width of each alternative, given that the agent acts, and its total weight.
    widths: tuple[tuple[Values, ...], ...]
    site_totals: tuple[Values, ...]

    @classmethod
    def of(cls, entries: Sequence[Entry], storage: Storage, plain: bool) -> "VaryingIndependent":
        even = IndependentPhase.of([e._replace(weights=(0.0,) * len(e.weights)) for e in entries], storage, plain)
        rows = [[alternative.weight for alternative in row] for row in alternatives_of(entries, storage)]
        xp, sums = numpy_for(rows), [sum(row, 0.0) for row in rows]
        totals = xp.stack([xp.max(total) for total in sums]).astype(xp.float32)
        shared = np.ones((), np.float32) if even.sweeps else totals.max()
        wholes = [shared] * len(rows) if even.crowding is None else sums
        widths = tuple(
            tuple(by_cell(share(w, whole, xp) * ONE, storage) for w in row)
            for row, whole in zip(rows, wholes, strict=True)
        )
        site_totals = () if even.crowding is None else tuple(by_cell(total, storage) for total in sums)
        return cls(even.storage, even.outcomes, even.sweeps, totals, None, even.crowding, widths, site_totals)

    @property
    def acts(self) -> type[Acts]:
        return _SiteActs


@dataclass
class _SiteActs(Acts):
    phase: VaryingIndependent

    def option(self, draw: Draw, kind: Array, here: Array) -> Array:
        return _of_kind(
            [_alternative(draw["option"], self.dither, [(w, True) for w in row], here) for row in self.phase.widths],
            kind,
        )

    def own_total(self, kind: Array, here: Array) -> Values:
        return _of_kind([_at(total, here) for total in self.phase.site_totals], kind)


def _of_kind(values: Sequence[ValuesT], kind: Array) -> ValuesT | Array:
    chosen: ValuesT | Array = values[0]
    for k, value in enumerate(values[1:], 1):
        chosen = jnp.where(kind == k, value, chosen)
    return chosen
