"""The spatial logistic model on the unit torus by Gillespie's method in Numba, with death rates kept up to date."""

import numba
import numpy as np


# Without fastmath, which would compute the exponentials that the test below is there to skip.
@numba.njit(nogil=True)
def _shift_rates(x: np.ndarray, y: np.ndarray, rates: np.ndarray, n: int, i: int, height: float, width: float) -> float:
    """Add agent i's effect to the rates of the first n agents, and return the sum of what was added."""
    total, xi, yi, factor = 0.0, x[i], y[i], -0.5 / width**2
    for j in range(n):
        dx, dy = abs(x[j] - xi), abs(y[j] - yi)
        exponent = factor * (min(dx, 1 - dx) ** 2 + min(dy, 1 - dy) ** 2)
        # Beyond 7.5 standard deviations the exponential is not worth its cost.
        if exponent > -28.125:
            effect = height * np.exp(exponent)
            rates[j] += effect
            total += effect
    return total


@numba.njit(nogil=True)
def gillespie(
    first: int,
    count: int,
    start: int,
    times: np.ndarray,
    rates: tuple[float, float, float],
    widths: tuple[float, float],
) -> np.ndarray:
    """The population at each time, for `count` realisations. `rates` are b, μ₁ and μ₂; `widths` are σ_b and σ_d."""
    (birth, death, competition), (dispersal, width) = rates, widths
    height, result = competition / (2 * np.pi * width**2), np.zeros((count, len(times)))
    x, y, crowding = np.empty(4096), np.empty(4096), np.empty(4096)
    for row in range(count):
        np.random.seed(first + row)
        total, t, saved = 0.0, 0.0, 0
        for n in range(start):
            x[n], y[n] = np.random.random(), np.random.random()
            crowding[n] = _shift_rates(x, y, crowding, n, n, height, width)
            total += 2 * crowding[n]
        n = start
        while n:
            rate = n * (birth + death) + total
            t += np.random.exponential() / rate
            while saved < len(times) and times[saved] < t:
                result[row, saved], saved = n, saved + 1
            if saved == len(times):
                break
            level = np.random.random() * rate
            if level < n * birth:
                if n == len(x):
                    raise ValueError("The population outgrew the peer's arrays.")
                parent = int(level / birth)
                x[n] = (x[parent] + dispersal * np.random.standard_normal()) % 1
                y[n] = (y[parent] + dispersal * np.random.standard_normal()) % 1
                crowding[n] = _shift_rates(x, y, crowding, n, n, height, width)
                total, n = total + 2 * crowding[n], n + 1
                continue
            level, i = level - n * birth, 0
            if level < n * death:
                i = int(level / death)
            else:
                level -= n * death + crowding[0]
                while level > 0 and i < n - 1:
                    i += 1
                    level -= crowding[i]
            n -= 1
            x[i], y[i], crowding[i], x[n], y[n] = x[n], y[n], crowding[n], x[i], y[i]
            total += 2 * _shift_rates(x, y, crowding, n, n, -height, width)
    return result
