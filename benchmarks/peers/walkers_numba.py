"""Walkers and hard discs on a square torus, as tuned loops in Numba. Each returns the MSD of every realisation."""

import numba
import numpy as np

from .draws import below, direction, exponential, seeded, splitmix, uniform


@numba.njit(nogil=True, fastmath=True)
def position_jumps(first: int, count: int, agents: int, jumps: float) -> np.ndarray:
    """A Poisson number of jumps of length 1, in even directions."""
    result = np.zeros(count)
    for row in range(count):
        state = seeded(first + row)
        for _ in range(agents):
            x = y = 0.0
            for _ in range(np.random.poisson(jumps)):
                state, cosine, sine = direction(state)
                x, y = x + cosine, y + sine
            result[row] += (x * x + y * y) / agents
    return result


@numba.njit(nogil=True, fastmath=True)
def velocity_jumps(first: int, count: int, agents: int, time: float, persistence: float) -> np.ndarray:
    """Runs at speed 1, with wrapped Cauchy turns at rate 1."""
    result = np.zeros(count)
    for row in range(count):
        state = seeded(first + row)
        for _ in range(agents):
            state, c, s = direction(state)
            x, y, left = 0.0, 0.0, time
            while left > 0:
                state, run = exponential(state)
                run = min(run, left)
                x, y, left = x + run * c, y + run * s, left - run
                # A Möbius map turns an even direction into a wrapped Cauchy one.
                state, u, v = direction(state)
                scale = 1 / (1 + persistence**2 + 2 * persistence * u)
                cosine, sine = (2 * persistence + (1 + persistence**2) * u) * scale, (1 - persistence**2) * v * scale
                c, s = cosine * c - sine * s, cosine * s + sine * c
            result[row] += (x * x + y * y) / agents
    return result


@numba.njit(inline="always", fastmath=True)
def _blocked(x: float, y: float, own: int, at: np.ndarray, head: np.ndarray, link: np.ndarray, side: float) -> bool:
    """Whether a disc of diameter 1 at (x, y) meets another. Cells are 2 wide or more, so four of them decide it."""
    n = len(head)
    u, v = x * (n / side) + 0.5, y * (n / side) + 0.5
    for a in (int(u) - 1, int(u)):
        for b in (int(v) - 1, int(v)):
            other = head[0 if a == n else a, 0 if b == n else b]
            while other >= 0:
                dx, dy = abs(at[other, 0] - x), abs(at[other, 1] - y)
                if min(dx, side - dx) ** 2 + min(dy, side - dy) ** 2 < 1 and other != own:
                    return True
                other = link[other]
    return False


@numba.njit(nogil=True, fastmath=True)
def hard_discs(first: int, count: int, agents: int, side: float, step: float, time: float) -> np.ndarray:
    """Discs placed one by one at random, which then try jumps of one length at rate 1. Each cell is a linked list."""
    n, result = int(side / 2), np.zeros(count)
    scale = n / side * (1 - 1e-15)
    for row in range(count):
        state = seeded(first + row)
        at, moved = np.empty((agents, 2)), np.zeros((agents, 2))
        head, link = np.full((n, n), -1, np.int32), np.empty(agents, np.int32)
        placed = 0
        while placed < agents:
            state, x = uniform(state)
            state, y = uniform(state)
            x, y = side * x, side * y
            if not _blocked(x, y, -1, at, head, link, side):
                a, b = int(x * scale), int(y * scale)
                at[placed, 0], at[placed, 1], link[placed], head[a, b] = x, y, head[a, b], placed
                placed += 1
        for _ in range(np.random.poisson(agents * time)):
            state, word = splitmix(state)
            state, cosine, sine = direction(state)
            i, dx, dy = np.int64(below(word, agents)), step * cosine, step * sine
            x, y = at[i, 0] + dx, at[i, 1] + dy
            x, y = x + side * ((x < 0) - (x >= side)), y + side * ((y < 0) - (y >= side))
            if _blocked(x, y, i, at, head, link, side):
                continue
            a, b, c, d = int(at[i, 0] * scale), int(at[i, 1] * scale), int(x * scale), int(y * scale)
            if a != c or b != d:
                if head[a, b] == i:
                    head[a, b] = link[i]
                else:
                    before = head[a, b]
                    while link[before] != i:
                        before = link[before]
                    link[before] = link[i]
                link[i], head[c, d] = head[c, d], i
            at[i, 0], at[i, 1] = x, y
            moved[i, 0] += dx
            moved[i, 1] += dy
        result[row] = (moved**2).sum() / agents
    return result
