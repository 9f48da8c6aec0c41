"""How many slots a start needs, and into which cells a box is best divided."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from ...core.domain import Domain
from ...core.errors import InputError
from ...core.memory import require_memory
from .cells import LARGEST_ARRAY
from .starts import Scatter

# How much dearer a trial is with cells than without, and the most cells that a kernel may reach.
_CELL_COST, _WIDEST_STENCIL = 1.7, 40_000
# The work for each agent in unit time, given the cells along each axis, and the mean and the most agents in one.
Work = Callable[[tuple[int, ...], float, float], float]


def slots_for(parts: Sequence[Scatter]) -> int:
    """The most agents that a start can have, if they fit."""
    slots, start = sum(part.slots for part in parts), f"A start of {sum(part.expected for part in parts):,.0f} agents"
    require_memory(150.0 * slots, start, "Lower its density or its count.")
    if 8 * slots > LARGEST_ARRAY:
        raise InputError(f"{start} is too large. Use under {LARGEST_ARRAY // 8:,}.")
    return slots


def cheapest_cells(
    domain: Domain, agents: float, parts: Sequence[Scatter], reach: float, work: Work, spare_cells: int = 4096
) -> tuple[tuple[int, ...], float]:
    """The grid that should need the least work among so many agents, and about the most agents in one of its cells.

    It has at most four cells for each agent, or else `spare_cells`.
    """
    costs: dict[tuple[int, ...], float] = {}
    fullests: dict[tuple[int, ...], float] = {}
    width = float(domain.size.max())
    while True:
        shape = tuple(max(1, int(size / width + 1e-9)) for size in domain.size)
        cells, width = math.prod(shape), width / 1.25
        spanned = math.prod(min(n, 2 * reach * n / size + 2) for n, size in zip(shape, domain.size, strict=True))
        if costs and (not reach or cells > min(max(4 * agents, spare_cells), 2**23) or spanned > _WIDEST_STENCIL):
            break
        if shape in costs:
            continue
        volume = domain.volume / cells
        mean = max(agents / cells, sum(float(p.expected * volume / max(p.volume, volume)) for p in parts))
        fullest = mean if cells == 1 else max(1.0, float(np.nan_to_num(special.pdtrik(1 - 1 / cells, mean))) + 0.5)
        if costs and cells * fullest > LARGEST_ARRAY / 16:
            break
        costs[shape], fullests[shape] = work(shape, mean, fullest) * (_CELL_COST if cells > 1 else 1), fullest
    best = min(costs, key=lambda shape: costs[shape])
    return best, fullests[best]
