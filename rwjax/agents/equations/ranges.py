"""The choice of each trait's range, by trial solves. A new range with as many cells compiles nothing.

A trial solve records in "beyond" the share of the agents that has met either end of each trait's range. A trait's
*nodes* are its values on the grid, one to a cell. `structure.whole` names the traits that are whole numbers.
`systems(planned)` gives the ODEs on some ranges, one system for each set of parameters.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ...continuum.methods import STEP_BUDGET
from ...continuum.solve import checked_solution
from ...continuum.stepping import Stepping, advance, observe
from ...core.domain import interval
from ...core.errors import InputError, choice, whole_number
from ...formulas.formula import Formula
from ...formulas.nodes import Node
from ...formulas.writing import as_text
from ..observables import Histogram, OfFormula
from ..statement import Statement
from .reading import State
from .structure import AGE, Structure, changes
from .system import MOST_BEYOND, AgentSystem
from .traits import SUMMED, TraitAxis

# The cells of each trait: by the number of traits, and beside space.
_CELLS, _CELLS_IN_SPACE = {1: 256, 2: 64}, 32
# A trait of whole numbers has a node at each, up to so many.
_MOST_WHOLE = 4096
# Each trial can double a range, so these find one that is 10¹² times as wide as the first.
_MOST_TRIALS = 40
# Finer cells show a narrower range, but each narrowing costs a solve.
_MOST_NARROWINGS = 3
# A node counts as unused if it never holds this share of the agents. It lies well below `MOST_BEYOND`.
_STRAGGLERS = 1e-8
# A range is narrowed only to less than this share of its width, since a smaller gain is not worth a solve.
_WASTEFUL = 0.75


class Range(NamedTuple):
    """The range of one trait, with its number of `cells`."""

    low: float
    high: float
    cells: int


class Planned(NamedTuple):
    """The range of each trait, and by what share some result changes if they have half the cells."""

    ranges: dict[str, Range]
    doubt: float = 0.0


def axes_of(structure: Structure, ranges: Mapping[str, Range]) -> list[TraitAxis]:
    return [
        TraitAxis(
            name, ranges[name].cells, name in structure.flowing, *(np.asarray(end, float) for end in ranges[name][:2])
        )
        for name in structure.traits
    ]


def cells_of(structure: Structure, given: object) -> int:
    """The option `trait_cells`, checked."""
    usual = _CELLS_IN_SPACE if structure.spatial else _CELLS.get(len(structure.traits), 2)
    return whole_number("trait_cells", usual if given is None else given, 2)


def given_ranges(structure: Structure, given: object, cells: int) -> dict[str, Range]:
    """The option `ranges`, checked."""
    if not isinstance(given, Mapping | None):
        raise InputError(f'ranges must be a dict by trait, such as {{"size": (0, 5)}}, not {given!r}.')
    found = {}
    for name, ends in (given or {}).items():
        choice("trait that the equation resolves, in ranges:", name, structure.traits)
        low, high = interval(f"ranges[{name!r}]", ends)
        if not 0 < high - low < math.inf:
            raise InputError(f"ranges[{name!r}] must span a finite length above 0, not [{low:g}, {high:g}].")
        found[name] = _range(structure, name, low, high, cells)
    return found


def _range(structure: Structure, name: str, low: float, high: float, cells: int) -> Range:
    """A range with so many cells. A trait of whole numbers has a node at each of them instead."""
    if name not in structure.whole:
        return Range(low, high, cells)
    low, high = math.floor(low), math.ceil(high)
    if high - low >= _MOST_WHOLE:
        raise InputError(
            f"The trait {name} takes more than {_MOST_WHOLE:,} whole values, which is too many for an equation. Stop "
            "at an earlier time, or use ensembles of the model."
        )
    return Range(low, high, high - low + 1)


def covering(structure: Structure, name: str, ranges: Sequence[Range]) -> Range:
    """The least range of a trait that holds all of some others."""
    return _range(structure, name, min(own.low for own in ranges), max(own.high for own in ranges), ranges[0].cells)


def first_range(
    model: Statement, structure: Structure, name: str, ends: Sequence[float], end: float, cells: int
) -> Range:
    """A trait's range for the first trial, from its least and largest value at time 0, for a solve until `end`.

    It is only a guess, which later trials widen or narrow. An age begins with an eighth of the time, and a trait that
    has one value v with the range from 0 to 2v, or to 1 if v is 0.
    """
    low, high = ends
    if not math.isfinite(high - low):
        raise InputError(
            f"traits.{name} is {dict(model.traits)[name]!r}, which is not finite for some agents. Mend it."
        )
    if name in structure.whole:
        high = max(high, low + (cells - 1 if changes(model, name) else 1))
    elif name == AGE:
        high = end / 8 or 1.0
    elif low == high:
        low, high = min(0.0, 2 * low), max(0.0, 2 * high) if high else 1.0
    return _range(structure, name, low, high, cells)


def chosen(
    structure: Structure,
    ranges: dict[str, Range],
    free: Sequence[str],
    systems: Callable[[Planned], list[AgentSystem]],
    times: np.ndarray,
) -> Planned:
    """Ranges that hold the agents of all the `systems` and waste few cells. Only the `free` ones are changed.

    A range that agents leave is widened. Once none is left, those that are mostly empty are narrowed and tried again.
    """
    narrowings = 0
    held: dict[str, Range] = {}  # the last ranges that no agents left
    for attempt in itertools.count():
        tried = systems(Planned(ranges))
        trials = _trials(tried, times)
        # By trait, whether too many agents have met its lower end and its upper end.
        leaks = np.max([states.records["beyond"][-1] for states in trials], axis=0) > MOST_BEYOND
        changed = {
            name: _widened(structure, name, ranges[name], held.get(name), *ends)
            for name, ends in zip(structure.traits, leaks, strict=True)
            if name in free and ends.any()
        }
        if not changed and narrowings < _MOST_NARROWINGS:
            held, narrowings = ranges, narrowings + 1
            starts = [jax.tree.map(lambda leaf: np.asarray(leaf)[None], system.initial()) for system in tried]
            changed = _narrowed(structure, ranges, free, [*starts, *trials])
        if not changed or attempt == _MOST_TRIALS:
            break
        ranges = ranges | changed
    return Planned(ranges, _doubt(structure, ranges, systems, times, trials))


def _trials(systems: Sequence[AgentSystem], times: np.ndarray) -> list[State]:
    """Each system's states at the times. One that has left its range is not finished, since it may be slow."""
    found = []
    for system in systems:
        path = jax.device_get(advance(system, times, Stepping("explicit"), STEP_BUDGET))
        reached = path.rows(np.flatnonzero(np.isfinite(path.times)))
        if not path.finished and not reached.records["beyond"][-1].max() > MOST_BEYOND:
            reached = checked_solution(system, times, Stepping()).states
        found.append(path.saved if path.finished else reached)
    return found


def _widened(structure: Structure, name: str, old: Range, held: Range | None, below: bool, above: bool) -> Range:
    """A range that agents have left `below` or `above`, with each such end moved out by the whole width.

    An end stops at that of a wider range which has `held` the agents. The lower end also stops at 0 before it passes
    it, since many traits cannot be negative.
    """
    low, high, width = old.low, old.high, old.high - old.low
    if below:
        stops = [0.0] if held is None else [0.0, held.low]
        low = max([old.low - width, *(stop for stop in stops if stop < old.low)])
    if above:
        high = old.high + width
        if held is not None and held.high > old.high:
            high = min(high, held.high)
    return _range(structure, name, low, high, old.cells)


def _narrowed(
    structure: Structure, ranges: dict[str, Range], free: Sequence[str], trials: list[State]
) -> dict[str, Range]:
    """Narrower ranges for those `free` traits whose agents use little of theirs in all the `trials`."""
    found = {}
    for k, axis in enumerate(axes_of(structure, ranges)):
        # By time and node. A solution's axes are the time, the `SUMMED` ones (of length 1), the traits and space.
        amounts = [
            np.moveaxis(np.abs(np.asarray(own)), 1 + len(SUMMED) + k, 1) for states in trials for own in states.agents
        ]
        amounts = [own.reshape(len(own), axis.cells, -1).sum(axis=2) for own in amounts]
        is_used = np.any([(own > _STRAGGLERS * own.sum(axis=1, keepdims=True)).any(axis=0) for own in amounts], axis=0)
        if axis.name in free and axis.name not in structure.whole and is_used.any():
            old, used = ranges[axis.name], np.asarray(axis.nodes)[is_used]
            # The margin is for tails that the coarser cells hid, and for states between the saved times.
            margin = float(2 * axis.spacing + np.ptp(used) / 16)
            low, high = max(old.low, float(used[0]) - margin), min(old.high, float(used[-1]) + margin)
            if high - low < _WASTEFUL * (old.high - old.low):
                found[axis.name] = Range(low, high, old.cells)
    return found


def _doubt(
    structure: Structure,
    ranges: dict[str, Range],
    systems: Callable[[Planned], list[AgentSystem]],
    times: np.ndarray,
    trials: list[State],
) -> float:
    """The largest relative change in a total or a mean of the first system, if the traits' cells are twice as wide.

    Each range is doubled, with as many cells, so that nothing is compiled again. `trials` has each system's states at
    the `times` on the present ranges. A change is relative to the result's largest size over time. The answer is 0 if a
    solve did not finish.
    """
    wider = {
        name: own._replace(high=2 * own.high - own.low) for name, own in ranges.items() if name not in structure.whole
    }
    if not wider or len(trials[0].agents[0]) != len(times):
        return 0.0
    fine, coarse = systems(Planned(ranges))[0], systems(Planned(ranges | wider))[0]
    (states,) = _trials([coarse], times)
    if len(states.agents[0]) != len(times):
        return 0.0
    sizes = tuple(_size_of(own) for own in fine.observables if not isinstance(own, Histogram))
    fine, coarse = (dataclasses.replace(system, observables=sizes) for system in (fine, coarse))
    first, second = jax.device_get((observe(fine, trials[0]), observe(coarse, states)))
    # The results that are one number for each species at each time, and so no maps of space.
    totals = [name for name, layout in fine.layouts().items() if set(layout.dims) <= {"species"}]
    with np.errstate(invalid="ignore", divide="ignore"):
        changed = [abs(first[name] - second[name]) / np.fmax.reduce(abs(first[name]), axis=0) for name in totals]
    return float(max(np.nan_to_num(own, posinf=0).max() for own in changed))


def _size_of(observable: OfFormula) -> OfFormula:
    """The same observable of its formula's absolute value. A mean that is 0 by symmetry has no relative change."""
    tree = Node("abs", (observable.formula.tree,))
    return dataclasses.replace(observable, formula=Formula(as_text(tree), tree))
