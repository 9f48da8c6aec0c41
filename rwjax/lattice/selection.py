"""Which code runs a phase of a step, and why there is more than one kind.

    With exclusion        `WideExclusion`        the general attempt, which can run any rule
                          `VaryingExclusion`     rules of one or two sites, with weights that vary in space
                          `TabulatedExclusion`   the same, with weights that are equal at all sites
    Without exclusion     `VaryingIndependent`   the general attempt
                          `IndependentPhase`     weights that are equal at all sites
    Sources               `Inflow`               picks a site and not an agent, so no other kind can stand in for it

A special kind and the general one give the same distribution, but turn a seed's random words into events in different
ways. They order their alternatives differently, or round their thresholds differently, which changes a rare event.
Released seeds must keep their realisations, so a model cannot be moved from one kind to another.

That is why `TabulatedExclusion` and `IndependentPhase` are kept, although they save little time or none. Only
`VaryingExclusion` is much quicker; `python -m benchmarks lattice --part attempts` measures all three. Add any new kind
of rule to the general attempts alone.
"""

from collections.abc import Sequence

import numpy as np

from ..core.types import Values
from ..space.sites.storage import Storage
from .exclusion import PickingPhase
from .independent import IndependentPhase
from .inflow import Inflow
from .patterns import EMPTY, Entry
from .signals import at_strongest
from .table import RuleTable
from .tabulated import TabulatedExclusion
from .varying import VaryingExclusion, VaryingIndependent
from .wide import WideExclusion


def is_wide(entries: Sequence[Entry]) -> bool:
    """Whether some rule counts its neighbours, reads a line of sites, or takes a long step."""
    return any(entry.response or entry.pattern.further or entry.pattern.reach for entry in entries)


def varies(entries: Sequence[Entry]) -> bool:
    """Whether the weight of some rule differs from site to site."""
    return any(np.ndim(weight) for entry in entries for weight in entry.weights)


def phase_of(entries: Sequence[Entry], table: RuleTable) -> PickingPhase | IndependentPhase | Inflow:
    """The phase that runs some of a table's entries.

    An *entry* is one rule, with its `weights`, which are its probabilities by direction. A source's `agent` is EMPTY.
    """
    # A *phase* is one part of a time step, such as all moves. The `storage` lays the sites out in a flat array.
    storage = Storage(table.lattice, len(table.species))
    sources = [entry for entry in entries if entry.pattern.agent == EMPTY]
    if sources:
        # On the continuous clock, the agents' rules share the one phase with the sources.
        others = [entry for entry in entries if entry.pattern.agent != EMPTY]
        return Inflow.of(sources, storage, table.exclusion, phase_of(others, table) if others else None)
    if not table.exclusion:
        # To sweep is to visit every agent in turn, and not only those that act.
        # Its moves must be independent, but with crowding they would all change the counts of agents by site.
        may_sweep = table.discrete and all(entry.crowding is None for entry in table.entries)
        if varies(entries):
            return VaryingIndependent.of(entries, storage, may_sweep)
        return IndependentPhase.of(entries, storage, may_sweep)
    if is_wide(entries):
        return WideExclusion.of(entries, storage, table.discrete)
    if varies(entries):
        return VaryingExclusion.of(entries, storage)
    return TabulatedExclusion.of(entries, storage, table.discrete)


def largest_total(table: RuleTable, entries: Sequence[Entry]) -> Values:
    """The largest sum of some entries' probabilities for an agent, or else for a site with sources.

    It holds in any configuration and signal, and leaves out crowding.
    """
    phase = phase_of(at_strongest(entries), table)
    return phase.totals.max() if isinstance(phase, IndependentPhase) else phase.total
