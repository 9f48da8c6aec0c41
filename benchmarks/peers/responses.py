"""Exclusion in which moves or births respond to the number of occupied sites nearby, from tables of those sites.

Each has an agent list, an inline generator, no branch in a move, and a binomial number of births. Each returns the
sites that are occupied at the end, with a row for each realisation.
"""

from typing import TYPE_CHECKING

import numba
import numpy as np

from .draws import below, seeded, splitmix

if TYPE_CHECKING:
    from rwjax import Lattice

# What the spare site beyond a wall holds. It blocks a step, and adds nothing to the low bits of a count.
_WALL = 64


def sites_at(lattice: "Lattice", steps: np.ndarray) -> np.ndarray:
    """The site at each step from each site of a lattice that is periodic in y. Hexagons step in half rows."""
    (columns, rows), (x, y) = lattice.shape, (index.reshape(-1, 1) for index in np.indices(lattice.shape))
    across, along = x + steps[:, 0], y + ((steps[:, 1] + x % 2) // 2 if lattice.hexagonal else steps[:, 1])
    inside = lattice.domain.periodic[0] | ((across >= 0) & (across < columns))
    return np.where(inside, across % columns * rows + along % rows, x.size).astype(np.uint32).ravel()


@numba.njit(inline="always")
def _begin(start: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray, np.int64, np.uint64]:
    full, at, n = np.full(len(start) + 1, _WALL, np.uint8), np.empty(len(start) + 1, np.uint32), start.sum()
    full[:-1], at[:n] = start, np.flatnonzero(start)
    return full, at, np.int64(n), seeded(number)


@numba.njit(inline="always")
def _pick(state: np.uint64, at: np.ndarray, n: np.int64) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    state, word = splitmix(state)
    i = below(word, n)
    return state, word, i, np.uint64(at[i])


@numba.njit(inline="always")
def _step(
    full: np.ndarray, at: np.ndarray, i: np.uint64, here: np.uint64, target: np.uint64, wanted: np.uint64
) -> None:
    held = full[target]
    moves = np.uint64(held == 0) & np.uint64(wanted)
    full[here] = np.uint64(1) - moves
    full[target] = held | moves
    at[i] = here ^ ((target ^ here) & (np.uint64(0) - moves))


@numba.njit(nogil=True)
def sticky(
    start: np.ndarray, sites: np.ndarray, response: np.ndarray, birth: float, steps: int, first: int, count: int
) -> np.ndarray:
    """On a square lattice, a move has the probability `response[k]`."""
    result, limits = np.zeros((count, len(start)), np.uint8), (response * 2**30).astype(np.uint64)
    for r in range(count):
        full, at, n, state = _begin(start, first + r)
        for _ in range(steps):
            for _ in range(n):
                state, word, i, here = _pick(state, at, n)
                row, k = np.uint64(4) * here, np.uint64(0)
                for j in range(4):
                    k += np.uint64(full[sites[row + np.uint64(j)]])
                wanted = (word >> np.uint64(2)) & np.uint64(2**30 - 1) < limits[k & np.uint64(_WALL - 1)]
                _step(full, at, i, here, np.uint64(sites[row + (word & np.uint64(3))]), wanted)
            for _ in range(np.random.binomial(n, birth)):
                state, word = splitmix(state)
                target = sites[np.uint64(4) * at[below(word, n)] + (word & np.uint64(3))]
                if not full[target]:
                    full[target], at[n] = 1, target
                    n += 1
        result[r] = full[:-1]
    return result


@numba.njit(nogil=True)
def crowded(
    start: np.ndarray, sites: np.ndarray, around: np.ndarray, births: np.ndarray, steps: int, first: int, count: int
) -> np.ndarray:
    """On a hexagonal lattice, a birth among the sites `around` has the probability `births[k]`."""
    result, size = np.zeros((count, len(start)), np.uint8), np.uint64(len(births) - 1)
    limits = (births / births.max() * 2**32).astype(np.uint64)
    for r in range(count):
        full, at, n, state = _begin(start, first + r)
        for _ in range(steps):
            for _ in range(n):
                state, word, i, here = _pick(state, at, n)
                _step(full, at, i, here, np.uint64(sites[np.uint64(6) * here + below(word << np.uint64(32), 6)]), True)
            for _ in range(np.random.binomial(n, births.max())):
                state, word = splitmix(state)
                row, k = size * at[below(word, n)], np.uint64(0)
                target = around[row + below(word << np.uint64(32), size)]
                if full[target]:
                    continue
                for j in range(size):
                    k += np.uint64(full[around[row + np.uint64(j)]])
                state, word = splitmix(state)
                if word >> np.uint64(32) < limits[k & np.uint64(_WALL - 1)]:
                    full[target], at[n] = 1, target
                    n += 1
        result[r] = full[:-1]
    return result
