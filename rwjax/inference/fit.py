"""`fit`: maximum likelihood for any equation, with profile-likelihood limits."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..core.errors import InputError, whole_number
from .likelihood import Problem, pose
from .maximum import best_of, maximise, search
from .objective import Objective
from .profiles import Side, follow
from .report import report
from .scoring import Outcome
from .space import Space, space_of
from .uncertainty import check_level, confidence
from .units import in_units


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
    searches: int = 1,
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
        searches: Their number: one from the guess, and the rest from points scattered by `seed`.
        optimiser: "scoring" (Gauss-Newton steps), or "adam", "lbfgs" or any optax optimiser, which scoring finishes.
        iterations: The most steps of each optimiser.
        profiles: Whether limits come from profile likelihoods. If not, they come from the standard errors.
        level: The confidence of the limits and bands.
        options: Those of `solve`, such as `cells`, `rtol` and `breaks`.

    Returns:
        A Dataset with
        - by `parameter`: estimate, se, lower, upper, identifiable and on_bound; correlation; and, by `point`,
          profile_value and profile_log_likelihood (padded with NaN), which crosses `attrs["profile_threshold"]`
          at the limits. An open interval ends at the parameter's bound, which may be infinite.
        - by `observation`: observed, fitted, fitted_slope (by parameter too), noise_size and residual (in units of
          the noise), with the coordinates observation_time, observation_x, observation_species and so on.
        - by experiment, time, species and x, where these vary: curve, its confidence band curve_lower and
          curve_upper, and the band for a new measurement, prediction_lower and prediction_upper.
        - log_likelihood, aic, bic, converged, noise_sd (if estimated), and search_log_likelihood by `search`.
        Doubts about the fit are issued as warnings, and kept in `attrs["warnings"]`.
    """
    searches, iterations = whole_number("searches", searches, 1, 10_000), whole_number("iterations", iterations, 1)
    check_level(level)
    binding = {"start": start, "noise": noise, "sd": sd, "trials": trials, "scale": scale, "quantity": quantity}
    posed: Any = functools.partial(pose, equation, data, free, separate=separate, differentiate="forward")
    posed = functools.partial(posed, **binding, **options)
    with jax.enable_x64(True):
        problem = posed()
        _require_enough(problem)
        space, sure = space_of(problem.unknowns, bounds, transforms), confidence(problem, level)
        guess = space.coordinates(np.array([item.guess for item in problem.unknowns]))
        points = space.scattered(guess, searches, whole_number("seed", seed))
        if not isinstance(optimiser, str) or optimiser != "scoring":
            from .descent import descend, optax_optimiser

            points = descend(problem.likelihood, space, points, optax_optimiser(optimiser, iterations), iterations)
        objective, outcomes, doubts = maximise(posed, problem, space, points, iterations, options, sure.inflation)
        sides = _profile(objective, outcomes, sure.threshold, iterations) if profiles else []
        result = report(objective.problem, space, outcomes, sides, sure, [*problem.notes, *doubts])
    if "warnings" in result.attrs:
        warnings.warn(result.attrs["warnings"], stacklevel=2)
    return in_units(result, equation, data, scale)


def _require_enough(problem: Problem) -> None:
    needed = len(problem.unknowns) + len(problem.likelihood.noise.groups)
    if len(problem.rows) < needed:
        raise InputError(
            f"The fit has {needed} unknowns, counting any sd of the noise, but only {len(problem.rows)} values to fit. "
            "Free fewer parameters, or add data."
        )


def _profile(objective: Objective, outcomes: list[Outcome], threshold: float, iterations: int) -> list[Any]:
    """Both sides of each parameter's profile. A better fit met on the way replaces the best of `outcomes`."""
    space: Space = objective.space
    for again in (True, True, True, False):
        best = best_of(outcomes)
        if best.status == "iterations":
            return []
        climbs = [follow(space, best.point, k, way, threshold) for k in range(len(best.step)) for way in (-1, 1)]
        sides: list[Side] = objective.run(climbs)
        better = [side.nodes[-1].z for side in sides if side.status == "better"]
        if not better or not again:
            break
        position = next(k for k, outcome in enumerate(outcomes) if outcome is best)
        outcomes[position] = best_of(search(objective, better, iterations))
    return list(zip(sides[::2], sides[1::2], strict=True))
