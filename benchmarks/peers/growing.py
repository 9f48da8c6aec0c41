"""Exclusion on a strip whose columns divide, as a tuned Numba loop."""

import numba
import numpy as np

from .draws import below, splitmix


@numba.njit(nogil=True)
def tuned(lengths: np.ndarray, rows: int, filled: int, first: int, count: int) -> np.ndarray:
    """The agents in each column at the end. `lengths` has the columns at the start, and after each step."""
    result = np.zeros((count, lengths[-1]), np.int32)
    sites = np.arange((lengths[-1] + 2) * rows)
    column, row = sites // rows, sites % rows
    table = np.empty((len(sites), 4), np.uint32)
    table[:, 0], table[:, 1] = np.maximum(sites - rows, 0), sites + rows
    table[:, 2], table[:, 3] = column * rows + (row - 1) % rows, column * rows + (row + 1) % rows
    up = np.zeros(len(sites), np.uint32)
    for k in range(count):
        _, state = splitmix(np.uint64(first + k))
        # The first column, and all beyond the length, are walls.
        taken = np.ones(len(sites), np.uint8)
        taken[(filled + 1) * rows : (lengths[0] + 1) * rows] = 0
        at = np.arange(rows, (filled + 1) * rows).astype(np.uint32)
        for step in range(len(lengths) - 1):
            for _ in range(len(at)):
                state, word = splitmix(state)
                agent = below(word, len(at))
                here = at[agent]
                there = table[here, word & np.uint64(3)]
                blocked = taken[there]
                taken[here], taken[there] = blocked, 1
                at[agent] = here if blocked else there
            for length in range(lengths[step], lengths[step + 1]):
                state, word = splitmix(state)
                low = (int(below(word, length)) + 1) * rows
                for site in range((length + 2) * rows - 1, low + rows - 1, -1):
                    taken[site] = taken[site - rows]
                for site in range(low, low + rows):
                    state, word = splitmix(state)
                    up[site] = word >> np.uint64(63)
                    taken[site if up[site] else site + rows] = 0
                for agent in range(len(at)):
                    if at[agent] >= low + rows or (at[agent] >= low and up[at[agent]]):
                        at[agent] += rows
        for site in at:
            result[k, site // rows - 1] += 1
    return result
