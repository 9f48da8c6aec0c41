"""Profile likelihoods: the best fit with one parameter held, followed outwards until the data reject it.

The *fall* at a point is how far its log-likelihood is below the maximum, and its *root* is √(2 × fall). For a normal
likelihood the root is the distance from the estimate in standard errors. It is nearly straight for others too, so steps
are chosen, and crossings interpolated, in terms of it. All coordinates z are those of the search's `Space`. They have
the parameters on scales such as the logarithm, between `space.low` and `space.high`. A `Search` is a generator that
yields each z that it needs, and is sent the `Point` there, with its `cost` (minus the log-likelihood) and the gradient
and Fisher information of that.
"""

import math
from typing import NamedTuple

import numpy as np

from .objective import Point, Search
from .scoring import Outcome, climb, ridged
from .space import Space

# Steps aim to add this much to the root, which gives four or five points to each side of a 95% interval.
_STRIDE = 0.55
# The profile goes on this far beyond the threshold, so that a figure shows it crossing.
_OVERSHOOT = 0.4 * _STRIDE
# A step that adds more than this to the root may have left the ridge, and is tried again shorter.
_LEAP = 3 * _STRIDE
# After the first number of such failures a leap is taken as real, and after the second the profile is given up.
_MOST_LEAPS, _MOST_FAILURES = 6, 8
_MOST_NODES = 60
# In z: the longest first step, and the longest later one in a logarithm or a logit. A step may grow threefold.
_LONGEST_FIRST_STEP, _LONGEST_STEP, _GROWTH = 0.5, 1.5, 3
# In z: the furthest that another parameter is extrapolated, and that a last step is taken without a solve.
_LONGEST_EXTRAPOLATION, _LONGEST_UNCHECKED = 4.0, 0.1
# The search at each node: its iterations, the log-likelihood that it may leave to gain, and the most if it stalls.
_ITERATIONS, _TOLERANCE, _TOLERANCE_IF_STALLED = 40, 1e-3, 0.05
# A node is a better fit than the estimate if it is so by this much, which is beyond the error of those searches.
_BETTER = 0.02
# The end of an interval is sought until its root is known to this, which is 0.5% of its distance, at most so often.
_ROOT_ERROR, _MOST_REFINEMENTS = 0.01, 8
# A profile that stays flat over this factor in the parameter, or in its distance from a bound, is open.
_FLAT_OVER = 1e3


class Node(NamedTuple):
    """A point of a profile, with the derivatives by the held coordinate of its `fall` (`slope`) and its z (`trend`)."""

    z: np.ndarray
    fall: float
    slope: float
    trend: np.ndarray

    @property
    def root(self) -> float:
        return math.sqrt(2 * max(self.fall, 0))


class Side(NamedTuple):
    """Half of a profile, from the estimate outwards.

    `status` is "closed" if it crosses the threshold at the z `limit`, "open" if it never does, "unsolved" if it
    could not be followed beyond its last node, or "better" if that node is a better fit than the estimate.
    """

    nodes: list[Node]
    limit: float
    status: str

    def flattened(self, factor: float) -> "Side":
        """The same with each fall divided by a factor, as for a variance that many times as large."""
        return self._replace(nodes=[node._replace(fall=node.fall / factor) for node in self.nodes])

    def stretched(self, space: Space, k: int, factor: float) -> "Side":
        """This profile of parameter k, so many times as far from the estimate. It ends where the search does."""
        centre = self.nodes[0].z
        factors = np.where(np.arange(len(centre)) == k, factor, 1.0)
        nodes = [node._replace(z=centre + factors * (node.z - centre)) for node in self.nodes]
        inside = [node for node in nodes if space.low[k] <= node.z[k] <= space.high[k]]
        limit = centre[k] + factor * (self.limit - centre[k])
        if self.status == "closed" and not space.low[k] < limit < space.high[k]:
            return Side(inside, math.nan, "open")
        return Side(inside, limit, self.status)


def follow(space: Space, best: Point, k: int, direction: int, threshold: float) -> Search[Side]:
    """Profile parameter k downwards (−1) or upwards (+1), until the log-likelihood has fallen by over `threshold`.

    `best` is the point of the estimate. Each step aims to add `_STRIDE` to the root, and one that fails or leaps is
    tried again shorter.
    """
    # The first node is the estimate, as the outcome of a search with no step left to take and nothing to gain.
    nodes = [_node(space, Outcome(best, 0 * best.z, 0.0, "converged"), best.cost, k)]
    end, goal = far_end(space, best.z, k, direction), math.sqrt(2 * threshold)

    def is_at_end() -> bool:
        return direction * (end - nodes[-1].z[k]) <= 0

    step, failures = _first_step(best, nodes[0], k, direction), 0
    while nodes[-1].root < goal + _OVERSHOOT and not is_at_end():
        if failures > _MOST_FAILURES or len(nodes) > _MOST_NODES:
            break
        last = nodes[-1]
        to = end if step >= abs(end - last.z[k]) else last.z[k] + direction * step
        node = yield from _visit(space, best, k, last, to)
        step = abs(to - last.z[k])
        if node is None or (node.root > last.root + _LEAP and failures < _MOST_LEAPS):
            step, failures = step / _GROWTH, failures + 1
            continue
        nodes.append(node)
        if node.fall < -_BETTER:
            return Side(nodes, math.nan, "better")
        slope_of_root = direction * node.slope / node.root if node.root > 0 else 0.0
        wanted = _STRIDE / slope_of_root if slope_of_root > 0 else math.inf
        step = min(wanted, _GROWTH * step, math.inf if space.linear[k] else _LONGEST_STEP)
    if nodes[-1].root < goal:
        return Side(nodes, math.nan, "open" if is_at_end() else "unsolved")
    limit, further = yield from _limit(space, best, k, nodes, goal)
    return Side(sorted([*nodes, *further], key=lambda node: direction * node.z[k]), limit, "closed")


def _first_step(best: Point, centre: Node, k: int, direction: int) -> float:
    """The step in z that should add one stride to the root."""
    curvature = max(float(best.information[k] @ centre.trend), 1e-300)
    step = min(_STRIDE / math.sqrt(curvature), _LONGEST_FIRST_STEP)
    if direction * centre.slope > 0:
        # The estimate is on a bound, so the log-likelihood falls linearly from it.
        step = min(step, _STRIDE**2 / 2 / abs(centre.slope))
    return step


def _limit(space: Space, best: Point, k: int, nodes: list[Node], goal: float) -> Search[tuple[float, list[Node]]]:
    """The z at which the root of a profile first reaches `goal`, and the nodes that were added in finding it."""
    outer = next(position for position, node in enumerate(nodes) if node.root >= goal)
    inside, outside, added = nodes[outer - 1], nodes[outer], []
    for _ in range(_MOST_REFINEMENTS):
        limit, error = _crossing(inside, outside, k, goal)
        if error < _ROOT_ERROR:
            break
        node = yield from _visit(space, best, k, inside, limit)
        if node is None:
            break
        added.append(node)
        inside, outside = (node, outside) if node.root < goal else (inside, node)
    return limit, added


def _visit(space: Space, best: Point, k: int, last: Node, to: float) -> Search[Node | None]:
    """The node with coordinate k held at `to`, sought from the trend of the `last`. None if the search fails."""
    # Extrapolating along a parameter that is barely determined could leap anywhere.
    longest = np.where(space.linear, np.inf, _LONGEST_EXTRAPOLATION)
    z = last.z + np.clip(last.trend * (to - last.z[k]), -longest, longest)
    z[k] = to
    outcome = yield from climb(space, z, _ITERATIONS, k, _TOLERANCE)
    is_near = outcome.status != "failed" and outcome.gain < _TOLERANCE_IF_STALLED
    return _node(space, outcome, best.cost, k) if outcome.status == "converged" or is_near else None


def _node(space: Space, outcome: Outcome, lowest: float, k: int) -> Node:
    """The node at which a search with coordinate k held has ended. `lowest` is the cost at the estimate.

    The search's last, tiny step is taken on its quadratic, which saves a solve.
    """
    point, step = outcome.point, outcome.step
    z = point.z + np.clip(step, -_LONGEST_UNCHECKED, _LONGEST_UNCHECKED)
    # Parameters off their bounds follow the ridge. Their trend is −I⁻¹ times column k of the information I.
    follows = (z > space.low) & (z < space.high)
    follows[k] = False
    trend = np.zeros_like(z)
    trend[k] = 1
    trend[follows] = -np.linalg.solve(ridged(point.information)[follows][:, follows], point.information[follows, k])
    slope = float(point.gradient[k] + point.information[k] @ step)
    return Node(z, point.cost - outcome.gain - lowest, slope, trend)


def _crossing(inside: Node, outside: Node, k: int, goal: float) -> tuple[float, float]:
    """Where the root reaches `goal` between two nodes, and how far in root that may be from a straight line's answer.

    z is taken as the cubic in the root that has the nodes' own slopes (Hermite interpolation).
    """
    span, rise = outside.z[k] - inside.z[k], outside.root - inside.root
    share = (goal - inside.root) / rise

    def excess_slope(node: Node) -> float:
        """dz/droot at a node over that of the chord, less 1. From −1 to 2, it keeps the cubic monotonic."""
        if node.slope * span <= 0:
            return 2
        return float(np.clip(node.root * rise / (node.slope * span) - 1, -1, 2))

    first, second = excess_slope(inside), excess_slope(outside)
    correction = share * (1 - share) * (first * (1 - share) - second * share)
    error = share * (1 - share) * max(abs(first), abs(second)) * rise
    return float(inside.z[k] + span * (share + correction)), float(error)


def far_end(space: Space, z: np.ndarray, k: int, direction: int) -> float:
    """The z at which a profile of parameter k that has not crossed the threshold counts as open."""
    values = space.bounded(z)
    bound = (space.lower if direction < 0 else space.upper)[k]
    if not math.isfinite(bound):
        values[k] += direction * _FLAT_OVER * max(abs(values[k]), space.width[k])
    elif bound == 0:
        # At 0 itself a product of parameters vanishes whatever the others are, which would close any profile.
        values[k] = math.copysign(min(abs(values[k]), space.width[k]) / _FLAT_OVER, -direction)
    else:
        values[k] = bound
    return float(space.coordinates(values)[k])
