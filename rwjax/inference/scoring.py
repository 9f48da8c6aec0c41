"""Fisher scoring (Gauss-Newton, for Gaussian noise) in a trust region, within bounds."""

import math
from typing import NamedTuple

import numpy as np

from .objective import Point, Search
from .space import Space

# A search ends once it expects to gain less log-likelihood than this: 0.001 standard errors from the optimum.
TOLERANCE = 5e-7
# Where the solver's own error stops progress, this much may be left.
_ROUGH = 5e-3
# The longest step in a transformed parameter.
_LONGEST = 2.0


class Outcome(NamedTuple):
    """The best point, the step still to go and what it should gain, and why the search stopped.

    `status` is "converged", "iterations" (too many), "stuck" (no step improves), or "failed" (at the first point).
    """

    point: Point
    step: np.ndarray
    gain: float
    status: str


def box_step(point: Point, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
    """The step within [low, high] that minimises the quadratic model, by an active set, and its gain."""
    gradient, matrix = point.gradient, ridged(point.information)
    step, held = np.zeros_like(gradient), low >= high
    for _ in range(4 * len(step) + 4):
        move, loose = np.zeros_like(step), ~held
        move[loose] = -np.linalg.solve(matrix[loose][:, loose], (gradient + matrix @ step)[loose])
        wall = np.where(move > 0, high, low)
        room = np.divide(wall - step, move, out=np.full_like(step, np.inf), where=move != 0)
        if room[k := room.argmin()] < 1:
            step = step + room[k] * move
            step[k], held[k] = wall[k], True
            continue
        step = step + move
        if not (held & (low < high)).any():
            break
        slope = (gradient + matrix @ step) / np.sqrt(matrix.diagonal())
        pull = np.where(held & (low < high), np.where(step >= high, slope, -slope), 0)
        if pull.max() <= 1e-12:
            break
        held[pull.argmax()] = False
    return step, float(-step @ (gradient + 0.5 * matrix @ step))


def ridged(information: np.ndarray) -> np.ndarray:
    """The information, made invertible without moving along directions that the data say nothing of."""
    return information + np.diag(1e-10 * information.diagonal() + 1e-16)


def climb(
    space: Space, z: np.ndarray, iterations: int, fixed: int | None = None, tolerance: float = TOLERANCE
) -> Search[Outcome]:
    """Maximise the likelihood from z, over all parameters but the one at position `fixed`."""
    low, high = space.low.copy(), space.high.copy()
    if fixed is not None:
        low[fixed] = high[fixed] = z[fixed]
    longest = np.where(space.linear, np.inf, _LONGEST)
    point, radius = (yield np.clip(z, low, high)), 1.0
    if not math.isfinite(point.cost):
        return Outcome(point, np.zeros_like(z), 0.0, "failed")
    while True:
        below, above = low - point.z, high - point.z
        rest, gain = box_step(point, below, above)
        if gain <= tolerance:
            return Outcome(point, rest, gain, "converged")
        if radius < 1e-9 or (gain < _ROUGH and radius < 1e-3 * np.abs(rest).max()):
            return Outcome(point, rest, gain, "converged" if gain < _ROUGH else "stuck")
        if iterations == 0:
            return Outcome(point, rest, gain, "converged" if gain < _ROUGH else "iterations")
        iterations -= 1
        reach = np.minimum(radius, longest)
        step, expected = rest, gain
        if (np.abs(rest) > reach).any():
            step, expected = box_step(point, np.maximum(below, -reach), np.minimum(above, reach))
        trial = yield np.where(step <= below, low, np.where(step >= above, high, point.z + step))
        gained, length = point.cost - trial.cost, np.abs(step).max()
        if gained < 0.25 * expected:
            radius = length / (4 if gained <= 0 else 2)
        elif gained > 0.75 * expected:
            radius = max(radius, 2 * length)
        if gained > 0:
            point = trial
