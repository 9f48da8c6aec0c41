"""Exclusion on a strip that reflects in x and is periodic in y, as its peers are written.

Each returns the agents in every column at the end, with a row for each realisation.
"""

from typing import NamedTuple

import numba
import numpy as np

from .draws import below, seeded, splitmix


class Strip(NamedTuple):
    columns: int
    rows: int
    first: int  # the columns from `first` up to `last` start full
    last: int
    steps: int
    bias: float
    birth: float = 0.0
    death: float = 0.0
    move: float = 1.0


def neighbour_table(strip: Strip) -> np.ndarray:
    """The four neighbours of each site. Beyond a wall it is the site itself, which is never free."""
    x, y = np.indices((strip.columns, strip.rows))
    sides = [(np.maximum(x - 1, 0), y), (np.minimum(x + 1, strip.columns - 1), y), (x, y - 1), (x, y + 1)]
    return np.stack([a * strip.rows + b % strip.rows for a, b in sides], axis=-1).astype(np.uint32).ravel()


@numba.njit(inline="always")
def advance(
    strip: Strip, table: np.ndarray, full: np.ndarray, at: np.ndarray, n: int, state: np.uint64
) -> tuple[np.uint64, int]:
    """An agent list, a neighbour table, an inline generator, no branch in a move, and binomial rare events."""
    left, half, three = np.uint64((1 - strip.bias) * 2**30), np.uint64(2**31), np.uint64(3 * 2**30)
    for _ in range(strip.steps):
        for _ in range(np.random.binomial(n, strip.move) if strip.move < 1 else n):
            state, word = splitmix(state)
            i, low = below(word, n), word & np.uint64(2**32 - 1)
            here = np.uint64(at[i])
            way = np.uint64(low >= left) + np.uint64(low >= half) + np.uint64(low >= three)
            target = np.uint64(table[np.uint64(4) * here + way])
            blocked = np.uint64(full[target])
            full[here] = blocked
            full[target] = 1
            at[i] = target ^ ((target ^ here) & (np.uint64(0) - blocked))
        for _ in range(np.random.binomial(n, strip.birth) if strip.birth else 0):
            state, word = splitmix(state)
            target = np.uint64(table[np.uint64(4) * at[below(word, n)] + (word & np.uint64(3))])
            if not full[target]:
                full[target], at[n] = 1, target
                n += 1
        for _ in range(np.random.binomial(n, strip.death) if strip.death else 0):
            state, word = splitmix(state)
            i = below(word, n)
            full[at[i]] = 0
            n -= 1
            at[i] = at[n]
    return state, n


@numba.njit(nogil=True)
def tuned(strip: Strip, table: np.ndarray, first: int, count: int) -> np.ndarray:
    result = np.zeros((count, strip.columns), np.int32)
    at = np.empty(strip.columns * strip.rows, np.uint32)
    for k in range(count):
        state = seeded(first + k)
        full = np.zeros(strip.columns * strip.rows, np.uint8)
        n = (strip.last - strip.first) * strip.rows
        for i in range(n):
            at[i] = strip.first * strip.rows + i
            full[at[i]] = 1
        state, n = advance(strip, table, full, at, n, state)
        for i in range(n):
            result[k, at[i] // strip.rows] += 1
    return result


@numba.njit(nogil=True)
def plain(strip: Strip, first: int, count: int) -> np.ndarray:
    """Movement as it is usually written: `np.random`, coordinates and branches."""
    result = np.zeros((count, strip.columns), np.int32)
    for k in range(count):
        np.random.seed(first + k)
        full = np.zeros((strip.columns, strip.rows), np.bool_)
        full[strip.first : strip.last] = True
        xs, ys = np.nonzero(full)
        for _ in range(strip.steps * len(xs)):
            i, u = np.random.randint(len(xs)), np.random.random()
            x, y = xs[i], ys[i]
            if u < (1 - strip.bias) / 4:
                x -= 1
            elif u < 0.5:
                x += 1
            elif u < 0.75:
                y = (y - 1) % strip.rows
            else:
                y = (y + 1) % strip.rows
            if 0 <= x < strip.columns and not full[x, y]:
                full[xs[i], ys[i]], full[x, y] = False, True
                xs[i], ys[i] = x, y
        result[k] = full.sum(axis=1)
    return result
