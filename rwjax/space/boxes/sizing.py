"""How many slots a start needs, and into which cells a box is best divided."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from ...core.domain import Domain
from ...core.errors import InputError
from ...core.memory import require_memory
from ...starts import SLACK
from .cells import LARGEST_ARRAY
from .starts import Scatter

# How much dearer a trial is with cells than without, and the most cells that a kernel may reach.
_CELL_COST, _WIDEST_STENCIL = 1.7, 40_000
# The memory that placing a start takes for each of its slots, and how much longer a store's arrays may be than those.
_BYTES_FOR_A_SLOT, _ENTRIES_FOR_A_SLOT = 150.0, 8
# Each grid that is tried has cells this many times narrower than the last.
_NARROWING = 1.25
# Empty cells only fill the cache, so there are at most so many for each agent, and in all.
_CELLS_FOR_AN_AGENT, _MOST_CELLS = 4, 2**23
# Cells are made deeper than their fullest, and may have to grow. This factor leaves room for both.
_SPARE_DEPTH = 16
# The work for each agent in unit time, given the cells along each axis, and the mean and the most agents in one.
Work = Callable[[tuple[int, ...], float, float], float]


def slots_for(parts: Sequence[Scatter]) -> int:
    """The most agents that a start can have, if they fit."""
    slots, start = sum(part.slots for part in parts), f"A start of {sum(part.expected for part in parts):,.0f} agents"
    require_memory(_BYTES_FOR_A_SLOT * slots, start, "Lower its density or its count.")
    if _ENTRIES_FOR_A_SLOT * slots > LARGEST_ARRAY:
        raise InputError(f"{start} is too large. Use under {LARGEST_ARRAY // _ENTRIES_FOR_A_SLOT:,}.")
    return slots


def _largest_of_poisson(mean: float, cells: int) -> float:
    """About the most agents in any of some cells: the count that a Poisson number exceeds in one cell of them all."""
    if cells == 1:
        return mean
    return max(1.0, float(np.nan_to_num(special.pdtrik(1 - 1 / cells, mean))) + 0.5)


def cheapest_cells(
    domain: Domain, agents: float, parts: Sequence[Scatter], reach: float, work: Work, spare_cells: int = 4096
) -> tuple[tuple[int, ...], float]:
    """The cells along each axis that should need the least `work`, and about the most agents in one cell.

    The cells file so many `agents` by place, to find their neighbours within `reach`. Each of the start's `parts` puts
    an `expected` number of agents into a `volume`. Grids are tried from one cell on, until they are too fine. However
    few the agents, `spare_cells` are allowed.
    """
    costs: dict[tuple[int, ...], float] = {}
    fullests: dict[tuple[int, ...], float] = {}
    most_cells = min(max(_CELLS_FOR_AN_AGENT * agents, spare_cells), _MOST_CELLS)
    width = float(domain.size.max())
    while True:
        # `SLACK` keeps rounding from losing a cell where the width divides a side exactly.
        shape = tuple(max(1, int(size / width + SLACK)) for size in domain.size)
        cells, width = math.prod(shape), width / _NARROWING
        in_reach = math.prod(min(n, 2 * reach * n / size + 2) for n, size in zip(shape, domain.size, strict=True))
        if costs and (not reach or cells > most_cells or in_reach > _WIDEST_STENCIL):
            break
        if shape in costs:
            continue
        # The mean in a cell, at the usual density or where all parts of the start overlap, whichever is more.
        volume = domain.volume / cells
        at_the_start = sum(float(part.expected * volume / max(part.volume, volume)) for part in parts)
        mean = max(agents / cells, at_the_start)
        fullest = _largest_of_poisson(mean, cells)
        # Every cell is as deep as the fullest, and all lie in one array, whose length is limited.
        if costs and cells * fullest > LARGEST_ARRAY / _SPARE_DEPTH:
            break
        costs[shape], fullests[shape] = work(shape, mean, fullest) * (_CELL_COST if cells > 1 else 1), fullest
    best = min(costs, key=lambda shape: costs[shape])
    return best, fullests[best]
