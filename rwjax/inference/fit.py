"""`fit`: maximum likelihood for any equation, with profile-likelihood limits."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..continuum.equation import System
from ..continuum.solve import checked_solution
from ..continuum.stepping import observe
from ..core.errors import InputError, RunError, whole_number
from .likelihood import Problem, pose
from .objective import Objective, Point
from .profiles import Side, follow
from .report import report
from .resolution import is_adjustable
from .scoring import Outcome, climb
from .space import Space, space_of
from .uncertainty import confidence, covariance

# A grid is fine enough if it moves each estimate by under this share of its standard error, or of its size.
_OF_ERROR, _OF_SIZE = 0.1, 2e-3
_FINEST = 4


def fit(
    equation: Any,
    data: Any,
    free: str | Sequence[str],
    *,
    start: Any = None,
    noise: str = "gaussian",
    sd: float | None = None,
    trials: int | None = None,
    scale: float | None = None,
    quantity: str | None = None,
    separate: str | Sequence[str] = (),
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    transforms: Mapping[str, str] | None = None,
    starts: int = 1,
    seed: int = 0,
    optimiser: Any = "scoring",
    iterations: int = 200,
    profiles: bool = True,
    level: float = 0.95,
    **options: Any,
) -> xr.Dataset:
    """Fit the `free` parameters of an equation to data by maximum likelihood, in float64.

    Args:
        equation: Any equation that `solve` takes, or a dict of them by experiment. Its values are the first guess.
        data: A DataFrame with the columns time and value and, as needed, x, y, z, species, replicate and
            experiment, as from `read_measurements`; or a Dataset, as from `simulate`. Missing values are skipped.
        free: Names as in `parameters(equation)`. "start", "start.density" and the like belong to the start.
        start: The state at time 0, or a dict of them by experiment. Without it, the earliest time of each
            experiment gives the start, and is not fitted.
        noise: "gaussian", "lognormal", "poisson" or "binomial".
        sd: The noise's standard deviation, if it is known. Otherwise one is estimated for each species.
        trials: For binomial noise, the most that a count can be.
        scale: The expected value is `scale` × the equation's result. It, `sd` and `trials` may also be columns.
        quantity: The result that the values measure. By default "density", "profile" or "population", as the data
            have y, only x, or neither; for a Dataset, its profile if it has one.
        separate: Free parameters that have their own value in each experiment. The rest are shared.
        bounds: (low, high) by name, within each parameter's own range. None leaves an end as it is.
        transforms: "linear", "log" or "logit" by name. By default, "log" for what cannot be negative.
        starts: The number of searches: one from the guess, and the rest from points scattered by `seed`.
        optimiser: "scoring" (Gauss-Newton steps), or "adam", "lbfgs" or any optax optimiser, which scoring finishes.
        iterations: The most steps of each optimiser.
        profiles: Whether limits come from profile likelihoods. If not, they come from the standard errors.
        level: The confidence of the limits and bands.
        options: Those of `solve`, such as `cells` and `rtol`.

    Returns:
        A Dataset with
        - by `parameter`: estimate, se, lower, upper, identifiable and on_bound; correlation; and, by `point`,
          profile_value and profile_log_likelihood (padded with NaN), which crosses `attrs["profile_threshold"]`
          at the limits. An open interval ends at the parameter's bound, which may be infinite.
        - by `observation`: observed, fitted and residual (in units of the noise), with the coordinates
          observation_time, observation_x, observation_species and so on.
        - by experiment, time, species and x, where these vary: curve, its confidence band curve_lower and
          curve_upper, and the band for a new measurement, prediction_lower and prediction_upper.
        - log_likelihood, aic, bic, converged, noise_sd (if estimated), and start_log_likelihood by `start`.
        Doubts about the fit are issued as warnings, and kept in `attrs["warnings"]`.
    """
    starts, iterations = whole_number("starts", starts, 1, 10_000), whole_number("iterations", iterations, 1)
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    binding = {"start": start, "noise": noise, "sd": sd, "trials": trials, "scale": scale, "quantity": quantity}
    posed: Any = functools.partial(pose, equation, data, free, separate=separate, differentiate="forward")
    posed = functools.partial(posed, **binding, **options)
    with jax.enable_x64(True):
        problem = posed()
        _require_enough(problem)
        space, sure = space_of(problem.unknowns, bounds, transforms), confidence(problem, level)
        guess = space.coordinates(np.array([item.guess for item in problem.unknowns]))
        points = space.scattered(guess, starts, whole_number("seed", seed))
        if not isinstance(optimiser, str) or optimiser != "scoring":
            from .descent import descend, optax_optimiser

            points = descend(problem.likelihood, space, points, optax_optimiser(optimiser, iterations), iterations)
        objective = Objective(problem, space)
        outcomes = _search(objective, points, iterations)

        adjustable = any(is_adjustable(bound.experiment.equation, options) for bound in problem.experiments)
        fineness = 1
        while True:
            finer = posed(fineness=2 * fineness) if adjustable else objective.problem
            excess, doubts = _verify(objective, finer, _best(outcomes).point, sure.inflation)
            if not adjustable or excess <= 1 or fineness == _FINEST:
                break
            fineness = _FINEST if excess > 4 else 2 * fineness
            objective = Objective(posed(fineness=fineness), space)
            outcomes = _search(objective, [outcome.point.z for outcome in outcomes], iterations)
        if adjustable and excess > 5:
            doubts.append("The estimates still depend on the solver's grid. Pass more cells, or a larger refine.")

        sides = _profile(objective, outcomes, sure.threshold, iterations) if profiles else []
        result = report(objective.problem, space, outcomes, sides, sure, doubts)
    if "warnings" in result.attrs:
        warnings.warn(result.attrs["warnings"], stacklevel=2)
    return result


def _require_enough(problem: Problem) -> None:
    needed = len(problem.unknowns) + len(problem.likelihood.noise.groups)
    if len(problem.rows) < needed:
        raise InputError(
            f"The fit has {needed} unknowns, counting any sd of the noise, but only {len(problem.rows)} values to fit. "
            "Free fewer parameters, or add data."
        )


def _best(outcomes: Sequence[Outcome]) -> Outcome:
    return min(outcomes, key=lambda outcome: outcome.point.cost)


def _search(objective: Objective, points: Any, iterations: int) -> list[Outcome]:
    outcomes = objective.run([climb(objective.space, z, iterations) for z in points])
    if not math.isfinite(_best(outcomes).point.cost):
        remedy = "The fit cannot begin from the equation's values. Change them, or raise starts."
        try:
            _solve(objective.problem, objective.space.bounded(points[0]))
        except RunError as error:
            raise RunError(f"{remedy} {error}") from error
        raise RunError(
            f"{remedy} There the derivatives are not finite, or a solve takes thousands of steps. "
            'To allow that many, pass method="explicit" or "stabilised".'
        )
    return outcomes


def _solve(problem: Problem, values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The solution with all the checks of `solve`, and the doubts about it."""
    parts, doubts, likelihood = [], [], problem.likelihood
    for bound, system in zip(problem.experiments, problem.systems(values), strict=True):
        states, notes, _ = checked_solution(system, np.array(bound.experiment.times), likelihood.stepping)
        parts.append(np.ravel(observe(system, states)[likelihood.quantity]))
        doubts += notes
    return np.concatenate(parts), doubts


def _verify(objective: Objective, finer: Problem, best: Point, inflation: float) -> tuple[float, list[str]]:
    """How many times its allowance the grid's error moves an estimate, to first order, and the solver's doubts."""
    values, likelihood = objective.space.bounded(best.z), objective.problem.likelihood
    try:
        if finer is objective.problem and all(type(each).check is System.check for each in finer.systems(values)):
            return 0.0, []
        solution, doubts = _solve(finer, values)
    except (InputError, RunError) as error:
        return 0.0, [f"The estimates cannot be trusted. {error}"]
    mean, noise = likelihood.reading(best.solution), likelihood.noise
    # The scheme is second order, so the whole error is 4/3 of the change on halving the cells.
    gap = 4 / 3 * (finer.likelihood.reading(solution) - mean)
    slopes = np.stack([likelihood.reading(row) for row in best.sensitivity])
    spread, undetermined = covariance(objective.space, best, inflation)
    shift = spread @ slopes @ (gap / noise.spread(mean, noise.sizes(best.sd)) ** 2) / inflation
    # A parameter that may change sign has the size of its range, not of a value that happens to be near 0.
    size = np.maximum(np.abs(values), objective.space.linear * objective.space.width)
    allowed = np.maximum(_OF_ERROR * np.sqrt(spread.diagonal()), _OF_SIZE * size)
    excess = np.divide(np.abs(shift), allowed, out=np.zeros_like(shift), where=~undetermined & (allowed > 0))
    return float(excess.max()), doubts


def _profile(objective: Objective, outcomes: list[Outcome], threshold: float, iterations: int) -> list[Any]:
    """Both sides of each parameter's profile. A better fit met on the way replaces the best of `outcomes`."""
    space: Space = objective.space
    for again in (True, True, True, False):
        best = _best(outcomes)
        if best.status == "iterations":
            return []
        searches = [follow(space, best.point, k, way, threshold) for k in range(len(best.step)) for way in (-1, 1)]
        sides: list[Side] = objective.run(searches)
        better = [side.nodes[-1].z for side in sides if side.status == "better"]
        if not better or not again:
            break
        position = next(k for k, outcome in enumerate(outcomes) if outcome is best)
        outcomes[position] = _best(_search(objective, better, iterations))
    return list(zip(sides[::2], sides[1::2], strict=True))
