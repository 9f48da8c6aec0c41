"""The spatial logistic model on the unit torus in Numba, by a method for wide competition and by one for short.

Each gives the population at each time, for `count` realisations. `rates` are b, μ₁ and μ₂; `widths` are σ_b and σ_d.
"""

import numba
import numpy as np

from .draws import below, direction, exponential, seeded, splitmix, uniform

# Competition is cut off at this many standard deviations.
REACH = 7.5
_AGENTS, _IN_A_CELL = 4096, 256


@numba.njit(inline="always")
def _squared_distance(dx: float, dy: float) -> float:
    return min(abs(dx), 1 - abs(dx)) ** 2 + min(abs(dy), 1 - abs(dy)) ** 2


@numba.njit(inline="always")
def _dispersed(state: np.uint64, x: float, y: float, width: float) -> tuple[np.uint64, float, float]:
    state, half_square = exponential(state)
    state, cosine, sine = direction(state)
    x, y = x + width * np.sqrt(2 * half_square) * cosine, y + width * np.sqrt(2 * half_square) * sine
    return state, x - np.floor(x), y - np.floor(y)


@numba.njit(nogil=True, fastmath=True)
def thinning(
    first: int, count: int, start: int, times: np.ndarray, rates: tuple[float, ...], widths: tuple[float, float]
) -> np.ndarray:
    """Every pair proposes a death at the kernel's greatest rate."""
    (birth, death, competition), (dispersal, width) = rates, widths
    height, result = competition / (2 * np.pi * width**2), np.zeros((count, len(times)))
    x, y = np.empty(_AGENTS), np.empty(_AGENTS)
    for row in range(count):
        state, n, t, saved = seeded(first + row), start, 0.0, 0
        x[:n], y[:n] = np.random.random(n), np.random.random(n)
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


@numba.njit(inline="always")
def _shift_rates(
    x: float, y: float, agents: np.ndarray, members: np.ndarray, totals: np.ndarray, height: float, width: float
) -> float:
    """Add the effect of an agent at (x, y) to the rates of those in nine cells, and return the sum of it."""
    side, added = len(members), 0.0
    for across in range(int(x * side) - 1, int(x * side) + 2):
        for up in range(int(y * side) - 1, int(y * side) + 2):
            a, b = 0 if across == side else across, 0 if up == side else up
            for other in agents[a, b, : members[a, b]]:
                square = _squared_distance(other[0] - x, other[1] - y) / width**2
                if square < REACH**2:
                    effect = height * np.exp(-0.5 * square)
                    other[2] += effect
                    totals[a, b] += effect
                    added += effect
    return added


# Without fastmath, which would compute the exponentials that the cut-off is there to skip.
@numba.njit(nogil=True)
def gillespie(
    first: int, count: int, start: int, times: np.ndarray, rates: tuple[float, ...], widths: tuple[float, float]
) -> np.ndarray:
    """A cell list, in which each agent's and each cell's rate is kept up to date. It needs three cells to a side."""
    (birth, death, competition), (dispersal, width) = rates, widths
    height, result = competition / (2 * np.pi * width**2), np.zeros((count, len(times)))
    side = int(1 / (REACH * width))
    agents = np.empty((side, side, _IN_A_CELL, 3))  # x, y and the rate of its events
    for row in range(count):
        members, totals = np.zeros((side, side), np.int64), np.zeros((side, side))
        state, n, made, total, t, saved = seeded(first + row), 0, 0, 0.0, 0.0, 0
        while n or made < start:
            if made < start:
                x, y = np.random.random(), np.random.random()
            else:
                state, wait = exponential(state)
                t += wait / total
                while saved < len(times) and times[saved] < t:
                    result[row, saved], saved = n, saved + 1
                if saved == len(times):
                    break
                state, u = uniform(state)
                level, cell, k, flat = u * total, 0, 0, totals.reshape(-1)
                while cell < side * side - 1 and level >= flat[cell]:
                    level, cell = level - flat[cell], cell + 1
                a, b = divmod(cell, side)
                while k < members[a, b] - 1 and level >= agents[a, b, k, 2]:
                    level, k = level - agents[a, b, k, 2], k + 1
                x, y, rate = agents[a, b, k, 0], agents[a, b, k, 1], agents[a, b, k, 2]
                if level >= birth:
                    members[a, b], n = members[a, b] - 1, n - 1
                    for part in range(3):
                        agents[a, b, k, part] = agents[a, b, members[a, b], part]
                    totals[a, b] -= rate
                    total += _shift_rates(x, y, agents, members, totals, -height, width) - rate
                    continue
                state, x, y = _dispersed(state, x, y, dispersal)
            a, b, felt = int(x * side), int(y * side), _shift_rates(x, y, agents, members, totals, height, width)
            if (k := members[a, b]) == _IN_A_CELL:
                raise ValueError("The population outgrew the peer's arrays.")
            agents[a, b, k, 0], agents[a, b, k, 1], agents[a, b, k, 2] = x, y, birth + death + felt
            members[a, b], n, made = k + 1, n + 1, made + 1
            totals[a, b] += birth + death + felt
            total += birth + death + 2 * felt
    return result
