"""Fisher scoring: the search for the maximum of a likelihood. For Gaussian noise it is the Gauss-Newton method.

The *cost* is minus the log-likelihood. At each point it is approximated by a quadratic, whose curvature is the Fisher
information. A step goes to the least of that quadratic within the bounds and within a trust region, which grows while
the quadratic predicts well and shrinks while it does not.

SciPy solves the bounded step. Its `least_squares` cannot take over the outer loop: counts, tracks and exit times have
costs that are no sums of squares, and it calls its function itself, so many searches could not share one `vmap`.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # It loads `scipy.optimize` on first use.

from .objective import Point, Search
from .space import Space

# A search ends once it expects to gain less log-likelihood than this: 0.001 standard errors from the optimum.
TOLERANCE = 5e-7
# Where the solver's own error stops progress, this much may be left: 0.1 standard errors.
_ROUGH_TOLERANCE = 5e-3
# The longest step in a logarithm or a logit, beyond which an equation may become too stiff to solve.
_LONGEST_STEP = 2.0
# The usual rules of a trust region: it shrinks if a step gains under the first share of what the quadratic expects,
# and grows if it gains over the second.
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.75
# A trust region has collapsed below this radius. Near the optimum, it has done so below this share of the step to go.
_LEAST_RADIUS, _LEAST_SHARE_OF_STEP = 1e-9, 1e-3
# What makes the information invertible: a share of its own diagonal, and a floor for a parameter without any effect.
_RELATIVE_RIDGE, _ABSOLUTE_RIDGE = 1e-10, 1e-16


class Outcome(NamedTuple):
    """The best point, the step still to go and the log-likelihood that it should gain, and why the search stopped.

    `status` is "converged", "iterations" (too many), "stuck" (no step improves), or "failed" (at the first point).
    """

    point: Point
    step: np.ndarray
    gain: float
    status: str


def box_step(point: Point, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
    """The step within [low, high] that minimises the quadratic about a point, and the gain that the quadratic expects.

    A parameter whose two bounds are both 0 is held.
    """
    step, moves = np.zeros_like(point.gradient), low < high
    gradient, matrix = point.gradient[moves], ridged(point.information)[np.ix_(moves, moves)]
    low, high = low[moves], high[moves]
    # Most steps meet no bound. Sparing those the call of SciPy takes 7% off a fit of a scratch assay.
    best = -np.linalg.solve(matrix, gradient)
    if ((best < low) | (best > high)).any():
        # With matrix = LLᵀ, the quadratic is |Lᵀ step + L⁻¹ gradient|² / 2 and a constant. SciPy's tolerance is
        # absolute, so each parameter is counted in its own standard errors.
        per_error = np.sqrt(matrix.diagonal())
        root = np.linalg.cholesky(matrix / np.outer(per_error, per_error))
        target = -np.linalg.solve(root, gradient / per_error)
        found = scipy.optimize.lsq_linear(root.T, target, (low * per_error, high * per_error), "bvls")
        best = np.select([found.active_mask < 0, found.active_mask > 0], [low, high], found.x / per_error)
    step[moves] = best
    return step, float(-best @ (gradient + matrix @ best / 2))


def ridged(information: np.ndarray) -> np.ndarray:
    """The information, made invertible without moving along directions that the data say nothing of."""
    return information + np.diag(_RELATIVE_RIDGE * information.diagonal() + _ABSOLUTE_RIDGE)


def climb(
    space: Space, z: np.ndarray, iterations: int, fixed: int | None = None, tolerance: float = TOLERANCE
) -> Search[Outcome]:
    """Maximise the likelihood from the coordinates z, over all parameters but the one at position `fixed`.

    This is a generator: it yields each z that it wants evaluated, and is sent the `Point` there. z has the parameters
    on the scales of the search, such as logarithms, between `space.low` and `space.high`. The trust region is a box
    that reaches `radius` along each of them. The search ends once it expects to gain under `tolerance`.
    """
    low, high = space.low.copy(), space.high.copy()
    if fixed is not None:
        low[fixed] = high[fixed] = z[fixed]
    # A `linear` parameter is searched on its own scale, with no logarithm or logit.
    longest = np.where(space.linear, np.inf, _LONGEST_STEP)
    point = yield np.clip(z, low, high)
    if not math.isfinite(point.cost):
        return Outcome(point, np.zeros_like(z), 0.0, "failed")
    radius = 1.0
    while True:
        below, above = low - point.z, high - point.z
        full_step, full_gain = box_step(point, below, above)
        if status := _reason_to_stop(full_step, full_gain, radius, iterations, tolerance):
            return Outcome(point, full_step, full_gain, status)
        iterations -= 1
        reach = np.minimum(radius, longest)
        step, expected = full_step, full_gain
        if (np.abs(full_step) > reach).any():
            step, expected = box_step(point, np.maximum(below, -reach), np.minimum(above, reach))
        # A step to a bound must end exactly on it, whatever the rounding.
        trial = yield np.select([step <= below, step >= above], [low, high], point.z + step)
        gained, length = point.cost - trial.cost, np.abs(step).max()
        if gained < _POOR_GAIN * expected:
            radius = length / (4 if gained <= 0 else 2)
        elif gained > _GOOD_GAIN * expected:
            radius = max(radius, 2 * length)
        if gained > 0:
            point = trial


def _reason_to_stop(step: np.ndarray, gain: float, radius: float, iterations: int, tolerance: float) -> str | None:
    """The `status` of a search that has this step and gain still to go, or None if it should go on."""
    is_near = gain < _ROUGH_TOLERANCE
    if gain <= tolerance or (is_near and radius < _LEAST_SHARE_OF_STEP * np.abs(step).max()):
        return "converged"
    if radius < _LEAST_RADIUS:
        return "converged" if is_near else "stuck"
    if iterations == 0:
        return "converged" if is_near else "iterations"
    return None
