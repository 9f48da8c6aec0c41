"""The confidence region of a fit, and the point of it that lies furthest in any direction.

A point z has the parameters on the scales of the fit's search, such as logarithms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy  # It loads `scipy.optimize` on first use.

from .objective import Point, Searcher
from .profiles import far_end
from .space import Space
from .uncertainty import Confidence

# A point may lie this share of the threshold beyond it.
_SLACK = 0.01
# The fall that stands for a point at which the equation cannot be solved.
_UNSOLVED = 1e6
# A point beyond the edge is brought back by so many bisections, which find the edge to 0.02% of its distance.
_HALVINGS = 12
# In standard errors, how exactly the furthest point is sought, and the most iterations for that.
_SEARCH = {"ftol": 1e-4, "maxiter": 60}


class Region(NamedTuple):
    """The points z between `low` and `high` at which the log-likelihood lies within `threshold` of its maximum.

    Attributes:
        centre: The estimate.
        root: As columns, independent steps that are each about one standard error long.
        fall: How far the log-likelihood at a point is below the maximum, and the gradient of that.
        values: The parameters at a point.
        slopes: At the centre, the derivative of each parameter by its coordinate.
    """

    centre: np.ndarray
    root: np.ndarray
    low: np.ndarray
    high: np.ndarray
    threshold: float
    fall: Callable[[np.ndarray], tuple[float, np.ndarray]]
    values: Callable[[np.ndarray], np.ndarray]
    slopes: np.ndarray

    def at(self, steps: np.ndarray) -> np.ndarray:
        """The point that lies so many of each step from the centre."""
        return np.clip(self.centre + self.root @ steps, self.low, self.high)

    def furthest(self, direction: np.ndarray) -> np.ndarray:
        """The point that lies furthest along a unit vector of steps."""
        known: dict[bytes, tuple[float, np.ndarray]] = {}

        def room(steps: np.ndarray) -> tuple[float, np.ndarray]:
            """How much further the log-likelihood may fall, and the gradient of that. Each point costs a solve."""
            if (key := steps.tobytes()) not in known:
                fall, gradient = self.fall(self.at(steps))
                known[key] = self.threshold - min(fall, _UNSOLVED), -gradient @ self.root
            return known[key]

        # Each bound that is finite limits one combination of the steps.
        margins = np.concatenate([self.centre - self.low, self.high - self.centre])
        walls = np.concatenate([self.root, -self.root])[np.isfinite(margins)]
        margins = margins[np.isfinite(margins)] / np.linalg.norm(walls, axis=1)
        walls /= np.linalg.norm(walls, axis=1, keepdims=True)
        constraints = [{"type": "ineq", "fun": lambda steps: room(steps)[0], "jac": lambda steps: room(steps)[1]}]
        if len(walls):
            constraints.append({"type": "ineq", "fun": lambda steps: margins + walls @ steps, "jac": lambda _: walls})
        # The search begins where the answer would be if the likelihood were normal.
        first = np.linalg.lstsq(self.root, self.at(direction * math.sqrt(2 * self.threshold)) - self.centre)[0]
        steps = scipy.optimize.minimize(
            lambda steps: (-direction @ steps, -direction),
            first,
            jac=True,
            method="SLSQP",
            constraints=constraints,
            options=_SEARCH,
        ).x
        if room(steps)[0] < -_SLACK * self.threshold:
            # The search ended outside, so the edge is sought on the way back to the centre.
            inside, outside = 0.0, 1.0
            for _ in range(_HALVINGS):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if room(middle * steps)[0] >= 0 else (inside, middle)
            steps = inside * steps
        return self.at(steps)


def of_likelihood(objective: Searcher, best: Point, sure: Confidence) -> Region:
    """The region whose extent along each parameter is its profile-likelihood interval.

    `best` is the maximum, whose `cost` is minus the log-likelihood. `sure` has the threshold.
    """
    space = objective.space
    strengths, directions = np.linalg.eigh(best.information / sure.inflation)
    # Along a direction that the data say little of, a step changes the parameters by about their own size.
    root = directions / np.sqrt(np.maximum(strengths, 1))
    low, high = (np.array([far_end(space, best.z, k, way) for k in range(len(best.z))]) for way in (-1, 1))

    def fall(z: np.ndarray) -> tuple[float, np.ndarray]:
        with jax.enable_x64(True):
            point = objective.at(z)
        return point.cost - best.cost, point.gradient

    low, high = np.minimum(low, best.z), np.maximum(high, best.z)
    return Region(best.z, root, low, high, sure.threshold, fall, space.bounded, space.slopes(best.z))


def of_normal(
    centre: np.ndarray,
    covariance: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    quantile: float,
    space: Space | None = None,
) -> Region:
    """The ellipsoid of estimates that are normal, and whose intervals end `quantile` standard errors away.

    Its points are the parameters themselves, or their coordinates in a `space`.
    """
    se = np.sqrt(covariance.diagonal())
    # root @ root.T is the covariance. It is found from the correlations, so that the parameters' units do not matter.
    strengths, directions = np.linalg.eigh(covariance / np.outer(se, se))
    root = se[:, None] * directions * np.sqrt(np.maximum(strengths, 1e-12))

    def fall(z: np.ndarray) -> tuple[float, np.ndarray]:
        steps = np.linalg.solve(root, z - centre)
        return float(steps @ steps / 2), np.linalg.solve(root.T, steps)

    if space is None:
        return Region(centre, root, *bounds, quantile**2 / 2, fall, np.asarray, np.ones(len(centre)))
    return Region(centre, root, *bounds, quantile**2 / 2, fall, space.bounded, space.slopes(centre))
