"""The continuum limit of `nutrient`, derived by hand and solved with SciPy.

Vigour never changes, so a few Gauss points stand for all its values.
"""

import numpy as np
from scipy.integrate import solve_ivp

SITES, FILLED = 151, 11
CELL_DIFFUSIVITY, FOOD_DIFFUSIVITY, GROWTH, HALF, UPTAKE = 0.25, 1.0, 0.1, 0.3, 0.02


def profile(times: np.ndarray, points: int, method: str, rtol: float) -> np.ndarray:
    """The share of each column that is occupied, by time."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    growth = GROWTH * (1 + nodes[:, None] / 2)
    start = np.ones((points + 1, SITES))
    start[:-1] = weights[:, None] / 2 * (np.arange(SITES) < FILLED)
    flux = np.zeros((points + 1, SITES + 1))

    def rate(t: float, flat: np.ndarray) -> np.ndarray:
        state = flat.reshape(start.shape)
        agents, food = state[:-1], state[-1]
        everyone = agents.sum(axis=0)
        vacancy = 1 - everyone
        flux[:-1, 1:-1] = CELL_DIFFUSIVITY * (agents[:, :-1] * vacancy[1:] - agents[:, 1:] * vacancy[:-1])
        flux[-1, 1:-1] = FOOD_DIFFUSIVITY * (food[:-1] - food[1:])
        change = flux[:, :-1] - flux[:, 1:]
        change[:-1] += growth * agents * (vacancy * food / (HALF + food))
        change[-1] -= UPTAKE * food * everyone
        return change.ravel()

    solution = solve_ivp(rate, (0, times[-1]), start.ravel(), method, times, rtol=rtol, atol=1e-4 * rtol)
    return solution.y.T.reshape(len(times), *start.shape)[:, :-1].sum(axis=1)
