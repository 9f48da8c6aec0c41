"""The spatial logistic model on the unit torus in Numba, by a method for wide competition and by one for short.

Each gives the population at each time, for `count` realisations. `rates` are b, μ₁ and μ₂; `widths` are σ_b and σ_d.
"""

from typing import NamedTuple

import numba
import numpy as np

from .draws import below, direction, exponential, seeded, splitmix, uniform

# Competition is cut off at this many standard deviations.
REACH = 7.5
_AGENTS, _IN_A_CELL = 4096, 256


@numba.njit(error_model="numpy")
def _squared_distance(dx: float, dy: float) -> float:
    return min(abs(dx), 1 - abs(dx)) ** 2 + min(abs(dy), 1 - abs(dy)) ** 2


@numba.njit(error_model="numpy")
def _dispersed(state: np.uint64, x: float, y: float, width: float) -> tuple[np.uint64, float, float]:
    state, half_square = exponential(state)
    state, cosine, sine = direction(state)
    x, y = x + width * np.sqrt(2 * half_square) * cosine, y + width * np.sqrt(2 * half_square) * sine
    return state, x - np.floor(x), y - np.floor(y)


@numba.njit(nogil=True, error_model="numpy", fastmath=True)
def thinning(
    first: int, count: int, start: int, times: np.ndarray, rates: tuple[float, ...], widths: tuple[float, float]
) -> np.ndarray:
    """Every pair proposes a death at the kernel's greatest rate."""
    (birth, death, competition), (dispersal, width) = rates, widths
    height, result = competition / (2 * np.pi * width**2), np.zeros((count, len(times)))
    x, y = np.empty(_AGENTS), np.empty(_AGENTS)
    for row in range(count):
        state, n, t, saved = seeded(first + row), start, 0.0, 0
        for i in range(n):
            x[i], y[i] = np.random.random(), np.random.random()
        while n:
            each = birth + death + (n - 1) * height
            state, wait = exponential(state)
            t += wait / (n * each)
            while saved < len(times) and times[saved] < t:
                result[row, saved], saved = n, saved + 1
            if saved == len(times):
                break
            state, word = splitmix(state)
            state, u = uniform(state)
            i, level = np.int64(below(word, n)), u * each
            if level < birth:
                if n == _AGENTS:
                    raise ValueError("The population outgrew the peer's arrays.")
                state, x[n], y[n] = _dispersed(state, x[i], y[i], dispersal)
                n += 1
                continue
            if level >= birth + death:
                j = np.int64(below(word << np.uint64(32), n - 1))
                j += j >= i
                effect = np.exp(-0.5 / width**2 * _squared_distance(x[i] - x[j], y[i] - y[j]))
                if level - birth - death >= (n - 1) * height * effect:
                    continue
            n -= 1
            x[i], y[i] = x[n], y[n]
    return result


class _Cells(NamedTuple):
    agents: np.ndarray  # (cells, places, 3): x, y and the rate of the agent's events
    members: np.ndarray
    totals: np.ndarray
    side: int


# Without fastmath, which would compute the exponentials that the cut-off is there to skip.
@numba.njit(error_model="numpy")
def _shift_rates(cells: _Cells, x: float, y: float, height: float, width: float) -> float:
    """Add the effect of an agent at (x, y) to the rates of those in nine cells, and return the sum of it."""
    (agents, members, totals, side), added, scale = cells, 0.0, 1 / width**2
    for across in range(int(x * side) - 1, int(x * side) + 2):
        for up in range(int(y * side) - 1, int(y * side) + 2):
            cell = (across + side * ((across < 0) - (across == side))) * side + up + side * ((up < 0) - (up == side))
            for k in range(members[cell]):
                square = _squared_distance(agents[cell, k, 0] - x, agents[cell, k, 1] - y) * scale
                if square < REACH**2:
                    effect = height * np.exp(-0.5 * square)
                    agents[cell, k, 2] += effect
                    totals[cell] += effect
                    added += effect
    return added


@numba.njit(error_model="numpy")
def _add(cells: _Cells, x: float, y: float, alone: float, height: float, width: float) -> float:
    """Add an agent, and return the rise in the total rate."""
    cell, felt = int(x * cells.side) * cells.side + int(y * cells.side), _shift_rates(cells, x, y, height, width)
    k = cells.members[cell]
    if k == _IN_A_CELL:
        raise ValueError("The population outgrew the peer's arrays.")
    cells.agents[cell, k, 0], cells.agents[cell, k, 1], cells.agents[cell, k, 2] = x, y, alone + felt
    cells.members[cell] += 1
    cells.totals[cell] += alone + felt
    return alone + 2 * felt


@numba.njit(nogil=True, error_model="numpy")
def gillespie(
    first: int, count: int, start: int, times: np.ndarray, rates: tuple[float, ...], widths: tuple[float, float]
) -> np.ndarray:
    """A cell list, in which each agent's and each cell's rate is kept up to date. It needs three cells to a side."""
    (birth, death, competition), (dispersal, width) = rates, widths
    height, result = competition / (2 * np.pi * width**2), np.zeros((count, len(times)))
    side = int(1 / (REACH * width))
    agents = np.empty((side * side, _IN_A_CELL, 3))
    for row in range(count):
        members, totals = np.zeros(side * side, np.int64), np.zeros(side * side)
        cells, state = _Cells(agents, members, totals, side), seeded(first + row)
        n, total, t, saved = start, 0.0, 0.0, 0
        for _ in range(start):
            total += _add(cells, np.random.random(), np.random.random(), birth + death, height, width)
        while n:
            state, wait = exponential(state)
            t += wait / total
            while saved < len(times) and times[saved] < t:
                result[row, saved], saved = n, saved + 1
            if saved == len(times):
                break
            state, u = uniform(state)
            level, cell, k = u * total, 0, 0
            while cell < side * side - 1 and level >= totals[cell]:
                level, cell = level - totals[cell], cell + 1
            while k < members[cell] - 1 and level >= agents[cell, k, 2]:
                level, k = level - agents[cell, k, 2], k + 1
            x, y, rate = agents[cell, k, 0], agents[cell, k, 1], agents[cell, k, 2]
            if level < birth:
                state, x, y = _dispersed(state, x, y, dispersal)
                total, n = total + _add(cells, x, y, birth + death, height, width), n + 1
            else:
                members[cell] -= 1
                totals[cell] -= rate
                for part in range(3):
                    agents[cell, k, part] = agents[cell, members[cell], part]
                total, n = total + _shift_rates(cells, x, y, -height, width) - rate, n - 1
    return result
