"""`fit_mcmc`: the posterior of an equation's parameters, by BlackJAX's No-U-Turn sampler."""

import functools
import importlib.util
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from ..continuum.equation import Equation
from ..core.errors import InputError, confidence_level, whole_number
from ..core.memory import require_memory
from ..core.types import Keywords
from .experiments import Setup
from .fitted import Fitted, Recipe
from .individual_fit import agents_of, attributes_of, split_individuals, with_checks, with_individuals
from .individuals import Individuals
from .joint import LOCATION_SD, NOISE_SD, Joint, Nuisance, nuisances
from .likelihood import Problem, Unknown, problem_of
from .maximum import best_of, maximise, search
from .objective import AgentsObjective, Point
from .posterior import PREDICTIONS, Predicted, posterior, prior_warnings, with_warnings
from .priors import Prior, Priors, priors_of, values_at
from .repeating import EquationSource, measured
from .space import Space, space_of
from .statement import ByExperiment, Data, Statement, refuse_fits_own
from .units import in_units

# The search for a place to begin stays within this many standard deviations of each prior's median.
_SEARCH, _ITERATIONS = 5.0, 100
# For each parameter in each step of a chain: its key, its position and the copies of that in the result.
_STEP_BYTES = 48


def fit_mcmc(
    equation: ByExperiment[Equation],
    data: Data,
    free: str | Sequence[str],
    *,
    start: object = None,
    priors: Priors | None = None,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 200,
    noise: str = "gaussian",
    sd: float | None = None,
    trials: int | None = None,
    scale: float | None = None,
    width: float | None = None,
    quantity: str | None = None,
    separate: str | Sequence[str] = (),
    correlated: str | Sequence[str] | None = None,
    location_sd: float | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
    **options: object,
) -> xr.Dataset:
    """The posterior of the `free` parameters of an equation, by the No-U-Turn sampler. It needs the `bayes` extra.

    The chains begin about the best fit. A warning tells you if they have not mixed, or if any draw diverged.

    Args:
        equation: An equation, or a dict of them by experiment. Its values are the first guess.
        data: A table of measurements, tracks or exit times, or a dict of those, as for [`fit`][rwjax.fit].
        free: The names of the parameters to sample.
        start: The state at time 0, or a dict of them by experiment. By default the earliest data give it.
        priors: By parameter, as for [`fit_abc`][rwjax.fit_abc]. That of a sampled sd is named "noise_sd", and is by
            default log-uniform from 10⁻⁶ to 10 times the largest value or, for a relative sd, from 10⁻⁶ to 10.
            "noise_length_time" and "noise_length_x" are log-uniform from a tenth of the usual gap between values to
            10 times their span. "location_sd" is uniform from 0 to the root mean square of the moves.
        chains: Independent chains. They run on every core of a CPU, and as one `vmap` on an accelerator.
        draws: The draws that each chain keeps, at least 10.
        warmup: The draws before them, at least 20, in which the sampler is tuned.
        noise: How a value scatters about its prediction, as for `fit`.
        sd: The noise's standard deviation, as for `fit`.
            By default it is sampled too, for each species.
        trials: For binomial noise, the most that a count can be.
        scale: The expected value is `scale` × the equation's result. By default it is 1.
        width: Each value is the mean over a bin this wide about its x. By default the data's column bin_x gives it,
            and without one the value is read at x.
        quantity: The result that the values measure. By default the data's columns decide, as for `fit`.
        separate: Free parameters that have their own value in each experiment.
        correlated: "time", "x" or "both", as for `fit`. The lengths are sampled too.
        location_sd: For tracks: the standard deviation of the error of a point. By default it is sampled too.
        level: The probability within the credible limits, between 0 and 1.
        seed: That of the chains.
        progress: Whether to show a progress bar. By default only in a terminal or a notebook.
        **options: Those of [`solve`][rwjax.solve], such as `cells` and `rtol`.

    Returns:
        A Dataset like that of `fit_abc`, with r_hat by `parameter`; diverging and energy by `chain` and `draw`; and,
            for a table alone with independent errors, each draw's pointwise_log_likelihood by `observation`. Each
            number of the noise that was sampled has its median, such as noise_sd, and its draws, such as
            noise_sd_sample. Tracks and exit times add what they do for `fit`, at the posterior's median.

    Examples:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [2, 4, 6, 8, 10, 12], "value": [22, 39, 75, 111, 150, 172]})
        >>> growth = rw.equations.Logistic(growth_rate=0.3, capacity=200)
        >>> result = rw.fit_mcmc(growth, data, "growth_rate", start=10, sd=3, chains=1, method="explicit")
        >>> print(f"{result.estimate.item():.2f}", result["sample"].shape)
        0.40 (1, 500, 1)
    """
    if importlib.util.find_spec("blackjax") is None:
        raise InputError('MCMC needs BlackJAX. Install the extra that has it: pip install "rwjax[bayes]".')
    level = confidence_level(level)
    lengths = whole_number("chains", chains, 1), whole_number("warmup", warmup, 20), whole_number("draws", draws, 10)
    refuse_fits_own("fit_mcmc", options)
    # Gaussian noise is the default, and no statement about tracks or exit times.
    stated = None if noise == "gaussian" else noise
    statement = Statement(
        data, free, start, stated, sd, trials, scale, quantity, separate, width, correlated, location_sd=location_sd
    )
    sampled = functools.partial(_sampled, equation, priors, lengths, level, options)
    result, notes = sampled(statement, whole_number("seed", seed), progress)
    Recipe(result, statement, lambda repeat, seed: sampled(repeat, seed, False)[0]).keep_in(result)
    return with_warnings(in_units(result, equation, data, scale), notes)


class _Peak(NamedTuple):
    """An equation bound to its data, with the best fit. There is no `problem` without a table."""

    problem: Problem | None
    individuals: Sequence[Individuals]
    unknowns: list[Unknown]
    setups: list[Setup]
    space: Space
    best: Point
    notes: list[str]


def _peak(equation: ByExperiment[Equation], statement: Statement, priors: Priors | None, options: Keywords) -> _Peak:
    tables, counts = split_individuals(statement)
    if counts is None:
        unknowns, setups, parts, assumed = agents_of(equation, tables, statement, options)
        space, guess = _space(unknowns, priors)
        best = best_of(search(AgentsObjective(parts, space), guess[None], _ITERATIONS)).point
        return _Peak(None, parts, unknowns, setups, space, best, assumed)
    problem, assumed = with_individuals(problem_of(equation, counts, options, "forward"), tables)
    space, guess = _space(problem.unknowns, priors)
    objective, outcomes, notes = maximise(problem, space, guess[None], _ITERATIONS, inflation=1.0)
    problem, likelihood = objective.problem, objective.problem.likelihood
    solved = problem._replace(likelihood=likelihood.using(likelihood.stepping.using(objective.last_method)))
    notes += problem.notes + assumed
    return _Peak(solved, problem.individuals, problem.unknowns, problem.setups, space, best_of(outcomes).point, notes)


def _space(unknowns: list[Unknown], given: Priors | None) -> tuple[Space, np.ndarray]:
    """The space in which the best fit is sought, and the guess in it."""
    if isinstance(given, Mapping):
        names = {name for item in unknowns for name in (item.name, item.label)}
        given = {name: prior for name, prior in given.items() if name in names}
    bounds = {prior.label: prior.value(np.array([-_SEARCH, _SEARCH])).tolist() for prior in priors_of(unknowns, given)}
    space = space_of(unknowns, bounds, None)
    return space, space.coordinates(np.array([item.guess for item in unknowns]))


def _sampled(
    equation: ByExperiment[Equation],
    priors: Priors | None,
    lengths: tuple[int, int, int],
    level: float,
    options: Keywords,
    statement: Statement,
    seed: int,
    progress: bool | None,
) -> tuple[xr.Dataset, list[str]]:
    """The posterior and the warnings about it. `lengths` are the numbers of chains, warmup draws and draws."""
    from .chains import Target, diagnose, run_chains

    random = np.random.default_rng(seed)
    with jax.enable_x64(True):
        problem, individuals, unknowns, setups, space, best, notes = _peak(equation, statement, priors, options)
        of_noise = nuisances(problem, individuals, best, space.bounded(best.z))
        count, every, steps = len(unknowns), _priors(unknowns, of_noise, priors), lengths[0] * sum(lengths[1:])
        require_memory(_STEP_BYTES * len(every) * steps, f"Keeping {steps:,} draws", "Lower chains, warmup or draws.")
        joint = Joint.of(None if problem is None else problem.likelihood, individuals, count, len(every))
        target = Target(joint, np.stack([prior.values for prior in every]), *_laplace(every, space, best, of_noise))
        found = run_chains(target, *lengths, random, progress)
        r_hat, effective = diagnose(found.scores)

    numbers, scores = values_at(every, found.scores), found.scores[..., :count]
    predicted = None if problem is None else _predicted(problem, joint, found.means, numbers, random)
    result = posterior(every[:count], scores, predicted, level)
    result = result.assign(r_hat=("parameter", r_hat[:count]), effective_size=("parameter", effective[:count]))
    result = result.assign(diverging=(("chain", "draw"), found.diverging), energy=(("chain", "draw"), found.energy))
    result.attrs |= {"method": "mcmc", "seed": seed}
    if problem is None:
        result.attrs |= attributes_of(individuals)
        source = EquationSource(None, individuals=individuals)
    else:
        noise, (sds, ranges) = problem.likelihood.noise, joint.noise_in(numbers)
        result.attrs["noise"] = noise.name
        if problem.likelihood.correlation is None and not individuals:
            result["pointwise_log_likelihood"] = (("chain", "draw", "observation"), noise.pointwise(found.means, sds))
        usual = _by_axis(problem, np.median(ranges, axis=(0, 1)))
        source = EquationSource(problem, np.median(sds, axis=(0, 1)), usual, individuals)
    result, faults = with_checks(result, individuals)
    result = _with_noise(result, problem, of_noise, numbers[..., count:])
    notes += prior_warnings(every[:count], scores) + _mixing(r_hat, effective, found.diverging) + faults
    return Fitted(setups, source, draws=result["sample"].values.reshape(-1, count)).keep_in(result), notes


def _by_axis(problem: Problem, lengths: np.ndarray) -> dict[str, float]:
    correlation = problem.likelihood.correlation
    return dict(zip(correlation.axes if correlation else (), lengths.tolist(), strict=True))


def _predicted(
    problem: Problem, joint: Joint, means: np.ndarray, numbers: np.ndarray, random: np.random.Generator
) -> Predicted:
    """New values of the table for some of the draws. `means` and `numbers` are by (chain, draw, ...)."""
    noise, correlation = problem.likelihood.noise, problem.likelihood.correlation
    kept = np.unravel_index(random.permutation(means[..., 0].size)[:PREDICTIONS], means.shape[:2])
    means, (sds, lengths) = means[kept], joint.noise_in(numbers[kept])
    sizes = np.stack([noise.sizes(row) for row in sds])
    if correlation is None:
        new = noise.sample(random, means, sizes)
    else:
        each = zip(means, sizes, (_by_axis(problem, row) for row in lengths), strict=True)
        new = np.stack([measured(noise, correlation, *draw, random) for draw in each])
    return Predicted(problem.rows.assign(quantity=problem.likelihood.quantity), np.asarray(noise.expected(means)), new)


def _with_noise(
    result: xr.Dataset, problem: Problem | None, of_noise: Sequence[Nuisance], draws: np.ndarray
) -> xr.Dataset:
    """A result with the draws and the median of each number of the noise."""
    names = np.array([own.unknown.name for own in of_noise])
    for name in dict.fromkeys(names.tolist()):
        own = draws[..., names == name]
        if own.shape[-1] == 1:
            drawn = xr.DataArray(own[..., 0], dims=("chain", "draw"))
        elif name == NOISE_SD and problem is not None:
            drawn = xr.DataArray(own, {"species": list(problem.likelihood.noise.groups)}, ("chain", "draw", "species"))
        else:
            drawn = xr.DataArray(own, result[LOCATION_SD].coords, ("chain", "draw", *result[LOCATION_SD].dims))
        result = result.assign({f"{name}_sample": drawn, name: drawn.median(["chain", "draw"])})
    return result


def _mixing(r_hat: np.ndarray, effective: np.ndarray, diverging: np.ndarray) -> list[str]:
    notes = []
    if not r_hat.max() < 1.05 or effective.min() < 100:
        notes.append(
            f"The chains have not mixed: R-hat reaches {r_hat.max():.3g}, and the effective size falls to "
            f"{effective.min():.0f}. Raise draws and warmup, or fix a parameter that trades against another."
        )
    if diverged := int(diverging.sum()):
        notes.append(
            f"{diverged:,} of {diverging.size:,} draws diverged, so the posterior may miss a narrow part, or "
            "reach values at which the equation cannot be solved. Narrow the priors, or raise warmup."
        )
    return notes


def _priors(unknowns: list[Unknown], of_noise: Sequence[Nuisance], given: Priors | None) -> list[Prior]:
    """Those of the free parameters, and then of the noise."""
    for name in {own.unknown.name for own in of_noise} & {item.name for item in unknowns}:
        remedy = "Rename it, or give sd." if name == NOISE_SD else "Rename it."
        raise InputError(f"A free parameter is named {name!r}, as a number of the noise is. {remedy}")
    # A prior that is given by name comes before a default by label.
    usual = {own.unknown.label: own.prior for own in of_noise if own.unknown.among(given) is None}
    return priors_of([*unknowns, *(own.unknown for own in of_noise)], given, usual)


def _laplace(
    priors: Sequence[Prior], space: Space, best: Point, of_noise: Sequence[Nuisance]
) -> tuple[np.ndarray, np.ndarray]:
    """The centre and a root of the covariance of a Gaussian near the posterior, in scores."""
    values, count = np.r_[space.bounded(best.z), [own.unknown.guess for own in of_noise]], len(best.z)
    centre = np.clip([prior.score(value) for prior, value in zip(priors, values, strict=True)], -_SEARCH, _SEARCH)
    information = np.diag(np.r_[np.zeros(count), [own.information for own in of_noise]])
    information[:count, :count] = best.information / np.outer(space.slopes(best.z), space.slopes(best.z))
    slopes = np.array([prior.slope(score) for prior, score in zip(priors, centre, strict=True)])
    information *= np.outer(slopes, slopes)
    covariance = np.linalg.inv(information + np.eye(len(priors)))
    return covariance @ information @ centre, np.linalg.cholesky((covariance + covariance.T) / 2)
