"""Exclusion on any lattice, from a table of neighbours and a table of each site's chances of stepping to them."""

import numba
import numpy as np

from .draws import below, splitmix


def tables(blocked: np.ndarray, p: np.ndarray, hexagonal: bool) -> tuple[np.ndarray, np.ndarray]:
    """For a periodic lattice. Beside an obstacle a site is its own neighbour, which is never free."""
    x, y = np.indices(blocked.shape)
    steps = [(-1, x % 2 - 1), (-1, x % 2), (1, x % 2 - 1), (1, x % 2)] if hexagonal else [(-1, 0), (1, 0)]
    steps += [(0, -1), (0, 1)]
    sites = np.stack([np.ravel_multi_index((x + a, y + b), blocked.shape, "wrap").ravel() for a, b in steps], axis=1)
    sites = np.where(blocked.ravel()[sites], np.arange(blocked.size)[:, None], sites)
    sites = np.column_stack([sites, np.arange(blocked.size)])
    ends = p.ravel()[:, None] * np.arange(1, len(steps) + 1) / len(steps)
    return sites.astype(np.uint32), (ends * (2**32 - 1)).astype(np.uint32)


@numba.njit(nogil=True)
def tuned(start: np.ndarray, sites: np.ndarray, ends: np.ndarray, steps: int, first: int, count: int) -> np.ndarray:
    """The sites that are occupied at the end. An agent list, an inline generator, and no branch in a move."""
    result = np.zeros((count, len(start)), np.uint8)
    for k in range(count):
        _, state = splitmix(np.uint64(first + k))
        full, at = start.copy(), np.flatnonzero(start).astype(np.uint32)
        for _ in range(steps * len(at)):
            state, word = splitmix(state)
            i, low = below(word, len(at)), np.uint32(word & np.uint64(2**32 - 1))
            here, way = np.uint64(at[i]), np.uint64(0)
            for j in range(ends.shape[1]):
                way += np.uint64(low >= ends[here, j])
            target = np.uint64(sites[here, way])
            blocked = np.uint64(full[target])
            full[here] = blocked
            full[target] = 1
            at[i] = target ^ ((target ^ here) & (np.uint64(0) - blocked))
        result[k] = full
    return result
