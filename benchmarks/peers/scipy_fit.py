"""Fisher-KPP fitted with SciPy: banded LSODA inside `least_squares`, and profile limits by Brent's method."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats


class Fitted(NamedTuple):
    """Rows are the diffusivity and the growth rate; columns the estimate and its lower and upper limits."""

    table: np.ndarray
    solves: int


def fit(
    data: pd.DataFrame, length: float, capacity: float, guess: np.ndarray, cells: int, rtol: float = 1e-6
) -> Fitted:
    """Fit the values after the earliest time, from those at it, with no flux at 0 and `length`."""
    table = data.pivot(index="time", columns="x", values="value")
    times, places, values = table.index.to_numpy(float), table.columns.to_numpy(float), table.to_numpy()
    width = length / cells
    centres = (np.arange(cells) + 0.5) * width
    start = np.interp(centres, places, values[0])
    read = np.array([np.interp(places, centres, unit) for unit in np.eye(cells)])
    flux, solves = np.zeros(cells + 1), 0

    def rate(u: np.ndarray, t: float, hop: float, growth: float) -> np.ndarray:
        np.subtract(u[1:], u[:-1], out=flux[1:-1])
        return hop * (flux[1:] - flux[:-1]) + u * (growth - growth / capacity * u)

    def bands(u: np.ndarray, t: float, hop: float, growth: float) -> np.ndarray:
        matrix = np.full((3, cells), hop)
        matrix[1] = growth * (1 - 2 * u / capacity) - 2 * hop
        matrix[1, [0, -1]] += hop
        return matrix

    def residuals(logs: np.ndarray) -> np.ndarray:
        nonlocal solves
        solves += 1
        arguments = np.exp(logs[0]) / width**2, np.exp(logs[1])
        accuracy = {"rtol": rtol, "atol": 1e-4 * rtol * capacity, "mxstep": 100_000}
        u = integrate.odeint(rate, start, times, arguments, bands, ml=1, mu=1, **accuracy)
        return (u[1:] @ read - values[1:]).ravel()

    # The difference step suits the solver's accuracy, and the searches stop at about rwjax's tolerances.
    settings = {"diff_step": 1e-4, "xtol": 1e-5, "gtol": None}
    best = optimize.least_squares(residuals, np.log(guess), ftol=1e-8, **settings)
    spare = len(best.fun) - 2
    goal = stats.t.ppf(0.975, spare)
    covariance = np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / spare

    def beyond(held: float, k: int) -> float:
        """The profile's t statistic less its goal. The other parameter begins where the covariance predicts."""
        if held == best.x[k]:
            return -goal
        other = best.x[1 - k] + covariance[0, 1] / covariance[k, k] * (held - best.x[k])
        inner = optimize.least_squares(lambda v: residuals(np.insert(v, k, held)), [other], ftol=1e-5, **settings)
        return float(np.sqrt(max(inner.cost / best.cost - 1, 0) * spare) - goal)

    def limit(k: int, way: int) -> float:
        se = np.sqrt(covariance[k, k])
        return optimize.brentq(beyond, best.x[k], best.x[k] + way * 3 * se, args=(k,), xtol=2e-3 * se)

    logs = [[best.x[k], limit(k, -1), limit(k, 1)] for k in range(2)]
    return Fitted(np.exp(logs), solves)
