"""`fit`: maximum likelihood for any equation, with profile-likelihood limits, or a fit of a model by ensembles."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..core.errors import InputError, whole_number
from ..ensemble.process import Model
from .checking import checkable
from .ensembles.fit import check_options, fit_ensembles
from .likelihood import Problem, pose, require_enough
from .maximum import best_of, maximise, search
from .objective import Objective
from .posterior import doubted
from .profiles import Side, follow
from .report import report
from .scoring import Outcome
from .space import Space, space_of
from .uncertainty import check_level, confidence
from .units import in_units


class _Unsaid(str):
    """A default that can be told from the same word when a caller gives it."""


_GAUSSIAN = _Unsaid("gaussian")


def fit(
    equation: Any,
    data: Any,
    free: str | Sequence[str],
    *,
    start: Any = None,
    noise: str | None = _GAUSSIAN,
    sd: float | None = None,
    trials: int | None = None,
    scale: float | None = None,
    quantity: str | Sequence[str] | None = None,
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
    """Fit the `free` parameters of an equation or of a stochastic model to data.

    An equation is fitted by maximum likelihood, in float64. For a model, the estimate θ solves
    Jᵀ Σ⁻¹ (data − mean(θ)) = 0, where ensembles give the mean, its slopes J and the covariance Σ of the data.

    Args:
        equation: Any equation that `solve` takes or model that `simulate` takes, or a dict of them by experiment. Its
            values are the first guess.
        data: A DataFrame with the columns time and value and, as needed, x, y, z, species, replicate and
            experiment, as from `read_measurements`; or a Dataset, as from `simulate`. Missing values are skipped.
            For a model, also a dict of tables by quantity, such as `{"profile": counts, "msd": tracks}`.
        free: Names as in `parameters(equation)`. "start", "start.density" and the like belong to the start.
        start: The state at time 0, or a dict of them by experiment. Without it, the earliest time of each
            experiment gives the start, and is not fitted.
        noise: "gaussian", "lognormal", "poisson" or "binomial". By default it is Gaussian for an equation. A model
            has its own randomness, to which this adds errors of measurement; by default there are none.
        sd: The noise's standard deviation, if it is known. Otherwise one is estimated for each species.
        trials: For binomial noise, the most that a count can be.
        scale: The expected value is `scale` × the equation's result. It, `sd` and `trials` may also be columns.
        quantity: The result that the values measure. By default "density", "profile" or "population", as the data
            have y, only x, or neither; for a Dataset, its profile if it has one. A model takes a list too, and by
            default fits every population, profile, pair correlation, MSD and `Custom` observable in the data.
        separate: Free parameters that have their own value in each experiment. The rest are shared.
        bounds: (low, high) by name, within each parameter's own range. None leaves an end as it is.
        transforms: "linear", "log" or "logit" by name. By default, "log" for what cannot be negative.
        searches: Their number: one from the guess, and the rest from points scattered by `seed`.
        seed: Also that of a model's ensembles. The result depends on it, and not on the machine's cores.
        optimiser: "scoring" (Gauss-Newton steps), or "adam", "lbfgs" or any optax optimiser, which scoring finishes.
        iterations: The most steps of each optimiser.
        profiles: Whether limits come from profile likelihoods. If not, they come from the standard errors.
        level: The confidence of the limits and bands.
        options: For an equation, those of `solve`, such as `cells`, `rtol` and `breaks`. For a model:
            - `observe`, `realisations` and `width`, as for `fit_abc`.
            - `guide`: an equation that leads the search, or False for none. By default one of the model's own.
            - `precision`: the ensembles' sampling error as a share of se, by default 0.2.
            - `simulations`: ensembles stop growing at this many repeats of the whole experiment, by default 20,000.
            - `generator`, `executor`, `threads` and `progress`, as for `simulate`.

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
        - for a model: p_value, of a test that it produced the data; sampling_se; and fitted_se. Its limits and
          profiles are those of the model linearised about the estimate, and its curves are at the measured places.
        Doubts about the fit are issued as warnings, and kept in `attrs["warnings"]`.

    Example:
        >>> model = rw.LatticeModel(rw.Lattice((20, 20)), move=rw.Move(0.5), birth=rw.Birth(0.1))
        >>> start, counts = rw.Uniform(density=0.05), rw.observe.Population()
        >>> data = rw.simulate(model, start, [10, 20, 40], realisations=3, observe=counts)
        >>> found = rw.fit(model, data, "birth.p", start=start)
    """
    searches, iterations = whole_number("searches", searches, 1, 10_000), whole_number("iterations", iterations, 1)
    check_level(level)
    noise = None if isinstance(noise, _Unsaid) else noise
    binding: dict[str, Any] = {"start": start, "noise": noise, "sd": sd, "trials": trials, "scale": scale}
    binding |= {"quantity": quantity, "separate": separate}
    search: dict[str, Any] = {"bounds": bounds, "transforms": transforms, "searches": searches, "level": level}
    search |= {"seed": whole_number("seed", seed), "iterations": iterations}
    subjects = list(equation.values()) if isinstance(equation, Mapping) else [equation]
    if not any(isinstance(own, Model) for own in subjects):
        if not (quantity is None or isinstance(quantity, str)) or isinstance(data, dict):
            raise InputError(
                "An equation is fitted to one table of one quantity. For several, fit the stochastic model."
            )
        binding["noise"] = "gaussian" if noise is None else noise
        posed = functools.partial(pose, equation, data, free, differentiate="forward", **binding, **options)
        result, notes = _maximum(posed, optimiser, profiles, options, **search)
        return checkable(
            doubted(in_units(result, equation, data, scale), notes), equation, data, free, binding | search
        )
    if not all(isinstance(own, Model) for own in subjects):
        raise InputError("The experiments mix stochastic models with equations. Give one kind for all.")
    if not isinstance(optimiser, str) or optimiser != "scoring":
        raise InputError("optimiser applies to an equation, not to a stochastic model. Remove it.")
    check_options(options)
    result, notes = fit_ensembles(equation, data, free, **binding, **search, **options)
    if not profiles:
        result = result.drop_dims("point")
    return doubted(in_units(result, equation, data, scale), notes)


def _maximum(
    posed: Callable[..., Problem],
    optimiser: Any,
    profiles: bool,
    options: Mapping[str, Any],
    *,
    bounds: Mapping[str, Sequence[float | None]] | None,
    transforms: Mapping[str, str] | None,
    searches: int,
    seed: int,
    iterations: int,
    level: float,
) -> tuple[xr.Dataset, list[str]]:
    """The fit of an equation, and the doubts about it."""
    with jax.enable_x64(True):
        problem = posed()
        require_enough(len(problem.unknowns) + len(problem.likelihood.noise.groups), len(problem.rows))
        space, sure = space_of(problem.unknowns, bounds, transforms), confidence(problem, level)
        guess = space.coordinates(np.array([item.guess for item in problem.unknowns]))
        points = space.scattered(guess, searches, seed)
        if not isinstance(optimiser, str) or optimiser != "scoring":
            from .descent import descend, optax_optimiser

            points = descend(problem.likelihood, space, points, optax_optimiser(optimiser, iterations), iterations)
        objective, outcomes, doubts = maximise(posed, problem, space, points, iterations, options, sure.inflation)
        sides = _profile(objective, outcomes, sure.threshold, iterations) if profiles else []
        return report(objective.problem, space, outcomes, sides, sure, [*problem.notes, *doubts])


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
