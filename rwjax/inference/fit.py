"""`fit`: maximum likelihood for any equation, with profile likelihoods, or the fit of a model by ensembles."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import jax
import pandas as pd
import xarray as xr

from ..continuum.equation import Equation
from ..core.errors import InputError
from ..core.types import Keywords
from ..ensemble.process import Model
from .abc.replicas import are_models
from .checking import checkable
from .ensembles.fit import EnsembleOptions, fit_ensembles
from .fitted import Fitted, Recipe
from .individual_fit import agents_of, fit_individuals, split_individuals, with_checks, with_individuals
from .intervals import intervals_of
from .lags import SHARED_TRACKS, has_errors_of_tracks
from .likelihood import Problem, problem_of, require_enough
from .maximum import best_of, first_points, maximise
from .posterior import with_warnings
from .repeating import EquationSource
from .report import report
from .start_noise import is_start_noisy
from .statement import ByExperiment, Data, SearchOptions, Statement, each_of
from .uncertainty import confidence
from .units import in_units
from .varying import Wells

if TYPE_CHECKING:
    import optax


class _Unsaid(str):
    """The default of `noise`, which must be told from "gaussian" as a caller gives it: a model has no noise unasked.

    None would be plainer, and means the same. But the released signature has this word, and may not change.
    """


_GAUSSIAN = _Unsaid("gaussian")


def fit(
    equation: ByExperiment[Equation | Model],
    data: Data,
    free: str | Sequence[str],
    *,
    start: object = None,
    noise: str | None = _GAUSSIAN,
    sd: float | None = None,
    trials: int | None = None,
    scale: float | None = None,
    width: float | None = None,
    quantity: str | Sequence[str] | None = None,
    separate: str | Sequence[str] = (),
    varying: str | Sequence[str] = (),
    correlated: str | Sequence[str] | None = None,
    noisy_start: bool = False,
    location_sd: float | None = None,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    transforms: Mapping[str, str] | None = None,
    searches: int = 1,
    seed: int = 0,
    optimiser: "str | optax.GradientTransformation" = "scoring",
    iterations: int = 200,
    profiles: bool = True,
    level: float = 0.95,
    **options: object,
) -> xr.Dataset:
    """Fit the `free` parameters of an equation or of a stochastic model to data.

    An equation is fitted by maximum likelihood, in float64. For a model, the estimate θ solves

        Jᵀ Σ⁻¹ (data − mean(θ)) = 0,

    where ensembles give the mean, its Jacobian J and the covariance Σ of the data.

    Args:
        equation: An equation that [`solve`][rwjax.solve] takes or a model that [`simulate`][rwjax.simulate]
            takes, or a dict of them by experiment. Its values are the first guess, in the data's units.
        data: A DataFrame with the columns time and value and, as needed, x, y, z, species, replicate and
            experiment, as from [`read_measurements`][rwjax.read_measurements]; or a Dataset, as from `simulate`.
            Missing values are skipped. A column named after a parameter sets it for its rows. For a model, also a
            dict of tables by quantity, such as `{"profile": counts, "msd": msds}`. `{"tracks": table}` takes a table
            from [`read_coordinates`][rwjax.read_coordinates], and `{"exit_times": table}` one from
            [`read_exit_times`][rwjax.read_exit_times]. An equation may have one other table beside those.
        free: One name or a list, as in [`parameters`][rwjax.parameters]. "start", "start.density" and the like
            belong to the start.
        start: The state at time 0, or a dict of them by experiment. Without it, the earliest time of each
            experiment gives the start, and is not fitted.
        noise: "gaussian", "lognormal", "poisson", "binomial", "negative-binomial" or, for an equation,
            "multinomial". By default it is Gaussian for an equation. A model has its own randomness, to which this
            adds errors of measurement; it has none unless you give `noise` or `sd`.
        sd: The noise's standard deviation, in the values' units or, for log-normal noise, of their logarithm.
            Negative-binomial counts of mean m have the variance m + (sd × m)². By default one is estimated for each
            species.
        trials: For binomial noise, the most that a count can be.
        scale: The data's scale, and not a kernel's length: the expected value is `scale` × the equation's result. By
            default it is 1, but a model's density is turned into the unit that the data state. It, `sd` and `trials`
            may also be columns of the data.
        width: Each value is the mean over a bin this wide about its x. By default the data's column bin_x gives it,
            and without one the value is read at x.
        quantity: The result that the values measure. By default "density", "profile" or "population", as the data
            have y, only x, or neither; "msd" for a table of them; for a Dataset, its profile if it has one. A model
            takes a list too, and by default fits every population, profile, pair correlation, MSD and `Custom`
            observable in the data.
        separate: Free parameters that have their own value in each experiment, which is labelled as in
            `growth_rate[A]`. The rest are shared.
        varying: For an equation: free parameters that differ between replicates, with a normal distribution after
            their `transforms`. The estimate is that of the median well, and its interval allows for how few they are.
            Without it, wells that plainly disagree give a warning, and intervals from the scatter between them.
        correlated: For an equation with Gaussian or log-normal noise: "time", "x" or "both". The errors of a
            replicate then have the correlation exp(−distance / length) along those axes, and the lengths are estimated.
        noisy_start: For an equation whose start the earliest data give: whether the intervals allow for their noise.
            It costs a solve for each of their places, and leaves the estimates as they are.
        location_sd: For an equation's tracks: the standard deviation of the error of a point, along one axis. It may be
            0. By default one is estimated for each experiment.
        bounds: (low, high) by name, within each parameter's own range. None leaves an end as it is.
        transforms: The scale on which a parameter is sought, by name: "linear", "log" or "logit". By default "log"
            for what cannot be negative and is guessed above 0, and else "linear".
        searches: How many searches to run: one from the guess, and the rest from scattered points.
        seed: The seed of the scattered points and of a model's ensembles. The number of cores does not matter.
        optimiser: For an equation: "scoring", which is Fisher scoring (Gauss-Newton steps, for Gaussian noise); or
            "adam", "lbfgs" or any optax optimiser, after which Fisher scoring finishes the search.
        iterations: The most steps of each optimiser. A fit of a model takes at most 40.
        profiles: Whether the result has profile likelihoods, from which an equation's confidence intervals then come.
            If not, they come from the standard errors.
        level: The probability of the confidence intervals and bands, between 0 and 1.
        **options: For an equation, those of `solve`, such as `cells`, `rtol` and `breaks`. For a model:

            - `observe` and `realisations`, as for [`fit_abc`][rwjax.fit_abc].
            - `guide`: an approximate equation that leads the search, to spare ensembles, or False for none. By default
              it is one of the model's own.
            - `precision`: the ensembles' sampling error as a share of se, at most 0.5 and by default 0.2.
            - `simulations`: ensembles stop growing at this many repeats of the whole experiment, by default 20,000.
            - `generator`, `executor`, `threads` and `progress`, as for `simulate`.

    Returns:
        A Dataset. Any warnings are also kept in `attrs["warnings"]`. It has

            - by `parameter`: estimate, se, lower, upper, identifiable and on_bound; correlation; and, by `point`,
              profile_value and profile_log_likelihood (padded with NaN), which crosses `attrs["profile_threshold"]`
              at lower and upper. An open interval ends at the parameter's bound, which may be infinite.
            - by `observation`: observed, fitted, fitted_slope (by parameter too), noise_size and residual (in units
              of the noise), with the coordinates observation_time, observation_x, observation_species and so on.
            - by experiment, time, species and x, where these vary: curve, its confidence band curve_lower and
              curve_upper, and the band for a new measurement, prediction_lower and prediction_upper.
            - log_likelihood, aic, bic, converged, noise_sd (if estimated) and, for an equation,
              search_log_likelihood by `search`, and noise_length_time and noise_length_x if `correlated`.
            - with `varying`: well_mean and spread, the wells' mean and sd, by `parameter`; well_estimate and well_se by
              `well` and `varying`; and no profile likelihoods. Each well is an `experiment` of the curves.
            - for an equation's tracks: location_sd, and move_residual by `move`. Tracks alone have no observations or
              curves.
            - for an equation's exit times: survival_observed and survival_fitted by `agent`, at its agent_time.
            - for a model: p_value, of a test that it produced the data; sampling_se; and fitted_se. Its intervals and
              profile likelihoods are those of the linearised model, and its curves are at the measured places.

    Raises:
        RunError: If the equation cannot be solved, or the model run, at any first guess.

    Examples:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [2, 4, 6, 8, 10, 12], "value": [22, 39, 75, 111, 150, 172]})
        >>> growth = rw.equations.Logistic(growth_rate=0.3, capacity=200)
        >>> result = rw.fit(growth, data, ["growth_rate", "capacity"], start=10)
        >>> print(f"{result.estimate.sel(parameter='growth_rate'):.2f}", result.converged.item())
        0.40 True
    """
    search = SearchOptions(bounds, transforms, searches, seed, iterations, level).checked()
    noise = None if isinstance(noise, _Unsaid) else noise
    statement = Statement(
        data,
        free,
        start=start,
        noise=noise,
        sd=sd,
        trials=trials,
        scale=scale,
        quantity=quantity,
        separate=separate,
        width=width,
        correlated=correlated,
        noisy_start=noisy_start,
        varying=varying,
        location_sd=location_sd,
    )
    result, notes = _fit(equation, statement, search, optimiser, profiles, options)
    quiet = options | {"progress": False} if are_models(equation) else options

    # The result keeps this function, with which `calibrate` fits simulated repeats of the experiment.
    def again(repeat: Statement, seed: int) -> xr.Dataset:
        return _fit(equation, repeat, search._replace(seed=seed), optimiser, profiles, quiet)[0]

    # `in_units` labels the result with the units that the data were read with.
    result = Recipe(result, statement, again).keep_in(in_units(result, equation, data, scale))
    return with_warnings(result, notes)


def _fit(
    equation: ByExperiment[Equation | Model],
    statement: Statement,
    search: SearchOptions,
    optimiser: "str | optax.GradientTransformation",
    profiles: bool,
    options: Keywords,
) -> tuple[xr.Dataset, list[str]]:
    """The result and the warnings about it, by the method that suits the model or equation and the data.

    `statement` and `search` hold the arguments of `fit`, and `options` its further keywords.
    """
    if are_models(equation):
        if optimiser != "scoring":
            raise InputError("optimiser applies to an equation, not to a stochastic model. Remove it.")
        result, notes = fit_ensembles(equation, statement, search, EnsembleOptions.of(options))
        return result if profiles else result.drop_dims("point"), notes
    if any(map(are_models, each_of(equation))):
        raise InputError("The experiments mix stochastic models with equations. Give one kind for all.")
    # `tables` has any tracks and exit times. `counts` is the statement of the table of measured values, or None.
    tables, counts = split_individuals(statement)
    # Whatever else is no equation is refused as it is bound to the data.
    equations = cast("ByExperiment[Equation]", equation)
    with jax.enable_x64(True):
        if counts is not None:
            counts = counts._replace(noise="gaussian" if counts.noise is None else counts.noise)
            # It binds the equation to the table, for derivatives in forward mode.
            problem = problem_of(equations, counts, options, "forward")
            result, notes = _fit_table(problem, tables, search, optimiser, profiles)
            # `check_fit` will fit the same data again, and takes several tables as one dict by quantity.
            data = {problem.likelihood.quantity: counts.data, **tables} if tables else counts.data
            statement = counts._replace(data=data)
        elif optimiser != "scoring":
            raise InputError("optimiser has no use in a fit to tracks or exit times alone. Remove it.")
        else:
            result, notes = fit_individuals(agents_of(equations, tables, statement, options), search, profiles)
    # If the equation was derived from a model, the result keeps that model for `check_fit`.
    return checkable(result, equation, statement, search), notes


def _fit_table(
    problem: Problem,
    tables: Mapping[str, pd.DataFrame],
    search: SearchOptions,
    optimiser: "str | optax.GradientTransformation",
    profiles: bool,
) -> tuple[xr.Dataset, list[str]]:
    """The fit of an equation to a table and to the `tables` of any tracks and exit times, and the warnings about it."""
    statement = problem.statement
    if tables:
        # The likelihood gains the terms of these tables. `assumed` and `faults` are warnings about them.
        problem, assumed = with_individuals(problem, tables)
        result, notes = _maximum(problem, search, optimiser, profiles)
        result, faults = with_checks(result, problem.individuals)
        return result, [*notes, *faults, *assumed]
    if statement.varying:
        # Each well is first fitted with values of its own, and those estimates are then pooled.
        wells = Wells(problem, search)
        each, notes = _maximum(problem, search, optimiser, profiles=False)
        result, further = wells.pooled(each)
        return result, [*notes, *further]
    return _maximum(problem, search, optimiser, profiles)


def _maximum(
    problem: Problem, options: SearchOptions, optimiser: "str | optax.GradientTransformation", profiles: bool
) -> tuple[xr.Dataset, list[str]]:
    """The maximum-likelihood fit of a `problem`, which is an equation bound to its data, and the warnings about it."""
    # The data must have enough values for the free parameters, and for the sds and correlation lengths of the noise.
    require_enough(len(problem.unknowns) + problem.of_noise, len(problem.rows))
    noisy_start, iterations = is_start_noisy(problem), options.iterations
    # `space` has the scales and bounds of the search, and each row of `points` begins one search.
    space, points = first_points(problem.unknowns, options)
    if optimiser != "scoring":
        from .descent import descend, optax_optimiser

        points = descend(problem.likelihood, space, points, optax_optimiser(optimiser, iterations), iterations)
    # The factor on variances, since maximum likelihood finds the sd of the noise too small.
    inflation = confidence(problem, options.level).inflation
    # `outcomes` has the best point of each search, and `of_grid` the warnings about the solver's grid.
    objective, outcomes, of_grid = maximise(problem, space, points, iterations, inflation)
    problem = objective.problem  # Its grid may be finer now.
    found = intervals_of(objective, outcomes, options.level, noisy_start, profiles, iterations)
    result, notes = report(problem, space, outcomes, found)

    # Its `persistence` is the correlation of neighbouring errors. `found.region` is the confidence region, and
    # `found.sure` says how standard errors became intervals.
    best = best_of(outcomes).point
    # For `predict` and `calibrate`, the result keeps what makes new data, and the effects of a noisy start (`nudges`).
    source = EquationSource(problem, best.sd, problem.lengths_at(best.persistence), problem.individuals)
    nudges = found.of_start.nudges if found.of_start else []
    Fitted(problem.setups, source, found.region, found.sure, nudges=nudges).keep_in(result)
    # With the table's own errors, the intervals have allowed for lags that share their tracks.
    is_allowed_for = has_errors_of_tracks(problem.likelihood.quantity, problem.rows)
    assumed = [note for note in problem.notes if not (is_allowed_for and note == SHARED_TRACKS)]
    return result, [*notes, *assumed, *of_grid]
