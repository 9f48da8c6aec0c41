"""The maximum of a likelihood, on a grid that is fine enough not to move it.

A `Problem` is an equation bound to its data, and an `Objective` gives its *cost*, minus the log-likelihood, at a point
z. That has the parameters on the scales of the search, and `space.bounded(z)` gives their values. An `Outcome` has the
point at which one search ended. `inflation` corrects variances for an sd of the noise that was estimated.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from ..continuum.equation import System
from ..continuum.solve import checked_solution, compile_solver
from ..core.errors import InputError, RunError
from .likelihood import Problem, Unknown
from .objective import Objective, Point, Searcher
from .profiles import Side, follow
from .resolution import is_adjustable
from .scoring import Outcome, climb
from .space import Space, space_of
from .statement import SearchOptions
from .uncertainty import covariance, shifts_from

# A grid is fine enough if it moves each estimate by under this share of its standard error, or of its size.
_OF_ERROR, _OF_SIZE = 0.1, 2e-3
# The finest grid is this many times the first. The error falls fourfold as the cells halve, so an excess of over the
# second number goes there at once.
_FINEST, _GAIN_OF_HALVING = 4, 4
# If even that leaves so many times the allowance, which is half a standard error, a warning says so.
_MOST_EXCESS = 5
# The scheme is second order, so a grid's whole error is this many times the change on halving its cells.
RICHARDSON = 4 / 3
# The profiles begin again at most so often, each time from a better fit that one of them has met.
_MOST_RESTARTS = 3


class Maximum(NamedTuple):
    """The objective on the grid that was settled on, the outcome of each search, and the warnings."""

    objective: Objective
    outcomes: list[Outcome]
    notes: list[str]


def maximise(problem: Problem, space: Space, points: np.ndarray, iterations: int, inflation: float) -> Maximum:
    """Search from each row of `points`, and again on a finer grid if that would move the estimates.

    A grid is `adjustable` if it is a PDE's and the user has not set it. `inflation` is the factor on the variances.
    """
    objective = Objective(problem, space)
    adjustable = any(is_adjustable(bound.experiment.equation, problem.options) for bound in problem.experiments)
    # A fixed grid will be checked by one more solve. A second thread compiles that during the search.
    with ThreadPoolExecutor(1) as pool:
        if not adjustable:
            pool.submit(_compile_check, problem, space.bounded(points[0]))
        outcomes = search(objective, points, iterations)

    fineness = 1
    while True:
        finer = problem.refined(2 * fineness) if adjustable else objective.problem
        # An `excess` above 1 means that the grid's error moves an estimate by more than is allowed.
        excess, notes = _verify(objective, finer, best_of(outcomes).point, inflation)
        if not adjustable or excess <= 1 or fineness == _FINEST:
            break
        fineness = _FINEST if excess > _GAIN_OF_HALVING else 2 * fineness
        objective = Objective(problem.refined(fineness), space)
        outcomes = search(objective, [outcome.point.z for outcome in outcomes], iterations)
    if adjustable and excess > _MOST_EXCESS:
        notes.append("The estimates still depend on the solver's grid. Pass more cells, or a larger refine.")
    return Maximum(objective, outcomes, notes)


def best_of(outcomes: Sequence[Outcome]) -> Outcome:
    return min(outcomes, key=lambda outcome: outcome.point.cost)


def first_points(unknowns: Sequence[Unknown], options: SearchOptions) -> tuple[Space, np.ndarray]:
    """The space of the search and, as rows, where each search begins."""
    space = space_of(unknowns, options.bounds, options.transforms)
    guess = space.coordinates(np.array([item.guess for item in unknowns]))
    return space, space.scattered(guess, options.searches, options.seed)


def search(objective: Searcher, points: np.ndarray | Sequence[np.ndarray], iterations: int) -> list[Outcome]:
    """Climb from each point. Every likelihood is maximised by this: of a table, of tracks and of exit times."""
    outcomes = objective.run([climb(objective.space, z, iterations) for z in points])
    if not math.isfinite(best_of(outcomes).point.cost):
        raise RunError(_why_it_failed(objective, points[0]))
    return outcomes


def _why_it_failed(objective: Searcher, z: np.ndarray) -> str:
    """The message for searches that could not begin, with what `solve` has to say at the coordinates z."""
    if not isinstance(objective, Objective):
        return (
            "The data have no likelihood at the equation's values. Begin with a diffusivity above 0, at which solve "
            "succeeds."
        )
    remedy = "The fit cannot begin from the equation's values. Change them, or raise searches."
    try:
        _solve(objective.problem, objective.space.bounded(z))
    except RunError as error:
        return f"{remedy} {error}"
    return (
        f"{remedy} There the derivatives are not finite, or a solve takes thousands of steps. "
        'To allow that many, pass method="explicit" or "stabilised".'
    )


def _solve(problem: Problem, values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The solution with all the checks of `solve`, and its warnings."""
    parts, notes, likelihood = [], [], problem.likelihood
    for bound, system in zip(problem.experiments, problem.systems(values), strict=True):
        states, warned, _ = checked_solution(system, np.array(bound.experiment.times), likelihood.stepping)
        parts.append(np.ravel(bound.experiment.measured(system, states, likelihood.quantity)))
        notes += warned
    return np.concatenate(parts), notes


def _compile_check(problem: Problem, values: np.ndarray) -> None:
    """Compile the solve of `_verify` while the likelihood is compiled. Any error is left for that to meet."""
    with jax.enable_x64(True):
        system = problem.systems(values)[0]
    if type(system).check is not System.check:
        compile_solver(system, np.array(problem.experiments[0].experiment.times), problem.likelihood.stepping)


def _verify(objective: Objective, finer: Problem, best: Point, inflation: float) -> tuple[float, list[str]]:
    """How many times its allowance the grid's error moves an estimate, to first order, and the solver's warnings.

    `finer` is the problem on a grid twice as fine or, if the grid is fixed, the problem itself.
    """
    values, likelihood = objective.space.bounded(best.z), objective.problem.likelihood
    try:
        # On a fixed grid only an equation with checks of its own has anything to say.
        if finer is objective.problem and all(type(each).check is System.check for each in finer.systems(values)):
            return 0.0, []
        solution, notes = _solve(finer, values)
    except (InputError, RunError) as error:
        return 0.0, [f"The estimates cannot be trusted. {error}"]
    # The grid's error in the prediction of each measured value, and then how far that moves each estimate.
    gap = RICHARDSON * (finer.likelihood.reading(solution) - likelihood.reading(best.solution))
    # The estimates' covariance, and which parameters the data do not determine. Those are not judged.
    spread, undetermined = covariance(objective.space, best, inflation)
    (shift,) = shifts_from(gap[None], likelihood, objective.space, best)
    # A parameter that may change sign has the size of its range, not of a value that happens to be near 0.
    size = np.maximum(np.abs(values), objective.space.linear * objective.space.width)
    allowed = np.maximum(_OF_ERROR * np.sqrt(spread.diagonal()), _OF_SIZE * size)
    excess = np.divide(np.abs(shift), allowed, out=np.zeros_like(shift), where=~undetermined & (allowed > 0))
    return float(excess.max()), notes


def profiled(
    objective: Searcher, outcomes: list[Outcome], threshold: float, widening: np.ndarray, iterations: int
) -> list[tuple[Side, Side]]:
    """Both sides of each parameter's profile. A better fit met on the way replaces the best of `outcomes`.

    Each profile is flattened by its `widening`, the factor by which the variance exceeds that of the likelihood. It is
    followed until the log-likelihood has fallen by `threshold` times that factor. The result is empty if the best
    search ran out of `iterations`.
    """
    space = objective.space
    for restarts_left in reversed(range(_MOST_RESTARTS + 1)):
        best = best_of(outcomes)
        if best.status == "iterations":
            return []
        # Each parameter is followed down (−1) and up (+1). `follow` only makes a generator, and `run` solves at the
        # points that all of them ask for. A side ends as "better" if its last node beats the best fit.
        halves = [(k, way) for k in range(len(best.step)) for way in (-1, 1)]
        climbs = [follow(space, best.point, k, way, threshold * widening[k]) for k, way in halves]
        sides: list[Side] = objective.run(climbs)
        better = [side.nodes[-1].z for side in sides if side.status == "better"]
        if not better or not restarts_left:
            break
        position = next(k for k, outcome in enumerate(outcomes) if outcome is best)
        outcomes[position] = best_of(search(objective, better, iterations))
    sides = [side.flattened(widening[k // 2]) for k, side in enumerate(sides)]
    return list(zip(sides[::2], sides[1::2], strict=True))
