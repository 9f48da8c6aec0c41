"""`fit_mcmc`: the posterior of an equation's parameters, by BlackJAX's No-U-Turn sampler.

The sampler's *numbers* are the free parameters and then the *nuisances*, such as the sd of the noise. It moves in their
*scores*: a score is the standard normal number that has the same quantile as the value has in its prior. The *peak* is
the best fit, with its `problem` (the equation bound to a table of measured values, or *rows*) and its `individuals`
(tracks and exit times). A `Statement` holds the arguments that say what is fitted.
"""

import functools
import importlib.util
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from scipy import linalg

from ..continuum.equation import Equation
from ..core.errors import InputError, confidence_level, whole_number
from ..core.memory import require_memory
from ..core.types import Keywords
from .fitted import Fitted, Recipe, Source
from .hierarchy import WELL_SD, Hierarchy, WellSampler
from .individual_fit import attributes_of, with_checks
from .joint import DEVIATE, LOCATION_SD, NOISE_SD, Beginning, Joint, Nuisance, beginning_with_wells, nuisances
from .likelihood import Problem, Unknown
from .peak import FURTHEST_SCORE, Peak, peak_of, with_start_noise
from .posterior import PREDICTIONS, Predicted, posterior, prior_warnings, with_warnings
from .priors import Prior, Priors, priors_of, values_at
from .repeating import EquationSource, measured
from .report import about_start
from .residuals import faults_of
from .start_noise import Nudge
from .statement import ByExperiment, Data, Statement
from .units import in_units
from .varying import nested, start_caveats

# The usual signs that chains have not mixed: an R-hat above the first, or fewer independent draws than the second.
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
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
    varying: str | Sequence[str] = (),
    correlated: str | Sequence[str] | None = None,
    noisy_start: bool = False,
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
        scale: The data's scale: the expected value is `scale` × the equation's result. By default it is 1.
        width: Each value is the mean over a bin this wide about its x. By default the data's column bin_x gives it,
            and without one the value is read at x.
        quantity: The result that the values measure. By default the data's columns decide, as for `fit`.
        separate: Free parameters that have their own value in each experiment.
        varying: Free parameters that differ between replicates, as for `fit`. Each well's value is sampled too, and so
            is their sd, "well_sd". For what cannot be negative that is the sd of the logarithm, and its default prior
            is exponential with a mean of 1. For the rest the mean is the size of the guess, or a quarter of the range.
        correlated: "time", "x" or "both", as for `fit`. The lengths are sampled too.
        noisy_start: If the earliest data give the start: whether to spread the draws for their noise, as `fit` does.
        location_sd: For tracks: the standard deviation of the error of a point. By default it is sampled too.
        level: The probability within the credible interval, between 0 and 1.
        seed: The seed of the chains.
        progress: Whether to show a progress bar. By default only in a terminal or a notebook.
        **options: Those of [`solve`][rwjax.solve], such as `cells` and `rtol`.

    Returns:
        A Dataset like that of `fit_abc`, with r_hat by `parameter`; diverging and energy by `chain` and `draw`; and,
            for a table alone with independent errors, each draw's pointwise_log_likelihood by `observation`. Each
            number of the noise that was sampled has its median, such as noise_sd, and its draws, such as
            noise_sd_sample. Tracks and exit times add what they do for `fit`, at the posterior's median. `varying`
            adds well_mean, spread, well_estimate and well_se, as it does for `fit`, and well_sd with well_sd_sample.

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
    length = _Length(
        whole_number("chains", chains, 1), whole_number("warmup", warmup, 20), whole_number("draws", draws, 10)
    )
    statement = Statement(
        data,
        free,
        start=start,
        # Gaussian noise is the default, and says nothing of tracks or exit times.
        noise=None if noise == "gaussian" else noise,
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
    sampled = functools.partial(_sampled, equation, priors, length, level, options)
    result, notes = sampled(statement, whole_number("seed", seed), progress)
    # The result keeps a way to repeat this fit on other data, for `calibrate`.
    Recipe(result, statement, lambda repeat, seed: sampled(repeat, seed, False)[0]).keep_in(result)
    return with_warnings(in_units(result, equation, data, scale), notes)


class _Length(NamedTuple):
    """How much to sample."""

    chains: int
    warmup: int
    draws: int


class _Posterior:
    """What is sampled: the `joint` likelihood, the `priors` of all its numbers, and where the chains begin.

    The first `count` numbers are the free parameters of the experiments in `setups`, and the rest are `nuisances`.
    """

    def __init__(self, peak: Peak, given: Priors | None) -> None:
        problem, unknowns, wells = peak.problem, peak.unknowns, None
        self.peak, self.setups, self.caveats = peak, peak.setups, list[str]()
        self.hierarchy: Hierarchy | None = None
        of_noise = nuisances(problem, peak.individuals, peak.best, peak.values)
        self.beginning = Beginning(peak.values, peak.information, of_noise)
        if problem is not None and problem.statement.varying:
            # The peak has a value for each well, but the free parameters are the medians of the wells `together`.
            # A well is a replicate. `wells` places each by a standard normal *deviate*, which is a nuisance too.
            # `nesting` says which median each well's value belongs to, and `caveats` are warnings for `predict`.
            together, nesting = nested(problem)
            unknowns, self.setups, self.caveats = together.unknowns, together.setups, start_caveats(together)
            self.hierarchy = Hierarchy(nesting, unknowns)
            wells = WellSampler.of(self.hierarchy, peak.values, peak.information.diagonal())
            self.beginning = beginning_with_wells(self.hierarchy, wells, self.beginning)
        self.count, self.priors = len(unknowns), _priors(unknowns, self.beginning.nuisances, given)
        table = None if problem is None else problem.likelihood
        self.joint = Joint.of(table, peak.individuals, wells, self.count, len(self.priors))

    def named(self, name: str) -> np.ndarray:
        """The positions among all the numbers of the nuisances that have this name."""
        return self.count + np.flatnonzero([own.unknown.name == name for own in self.beginning.nuisances])


def _sampled(
    equation: ByExperiment[Equation],
    priors: Priors | None,
    length: _Length,
    level: float,
    options: Keywords,
    statement: Statement,
    seed: int,
    progress: bool | None,
) -> tuple[xr.Dataset, list[str]]:
    """The posterior and the warnings about it. `options` are those of `solve`."""
    from .chains import Target, diagnose, run_chains

    random = np.random.default_rng(seed)
    with jax.enable_x64(True):
        peak = peak_of(equation, statement, priors, options)
        sampled = _Posterior(peak, priors)
        count, every, steps = sampled.count, sampled.priors, length.chains * (length.warmup + length.draws)
        require_memory(_STEP_BYTES * len(every) * steps, f"Keeping {steps:,} draws", "Lower chains, warmup or draws.")
        # Each prior's values on a fixed grid of scores, between which the sampler interpolates.
        tables = np.stack([prior.values for prior in every])
        # By (chain, draw): the `scores`, the `values` of the peak's unknowns, and the rows' predicted `means`.
        found = run_chains(
            Target(sampled.joint, tables, *_laplace(every, sampled.beginning)), *length, random, progress
        )
        r_hat, effective = diagnose(found.scores)
        scores, nudges = found.scores[..., :count], list[Nudge]()
        if statement.noisy_start:
            # The draws are spread out, and `nudges` keeps the effect of each error of the start, for `predict`.
            scores, nudges = with_start_noise(peak, every[:count], scores)
        # Warnings of anything in the best fit's residuals that makes the intervals too narrow.
        faults = [] if peak.problem is None else faults_of(peak.problem, peak.best)

    problem, numbers = peak.problem, values_at(every, found.scores)
    predicted = None if problem is None else _predicted(problem, sampled.joint, found.means, numbers, random)
    result = posterior(every[:count], scores, predicted, level)
    result = result.assign(r_hat=("parameter", r_hat[:count]), effective_size=("parameter", effective[:count]))
    result = result.assign(diverging=(("chain", "draw"), found.diverging), energy=(("chain", "draw"), found.energy))
    result.attrs |= {"method": "mcmc", "seed": seed}
    result, source = _with_table(result, sampled, numbers, found.means)
    # Add the residuals of any tracks and the survival of any exit times, with the warnings about them.
    result, of_individuals = with_checks(result, peak.individuals)
    result = _with_noise(result, sampled, numbers)
    # With `varying`, the result gains each well's own values and the sds between the wells.
    if (hierarchy := sampled.hierarchy) is not None:
        sds, wells = numbers[..., sampled.named(WELL_SD)], found.values.reshape(-1, len(peak.unknowns))
        by_well = hierarchy.nesting.by_well(peak.setups, well_estimate=np.median(wells, 0), well_se=wells.std(0))
        result = hierarchy.described(result, sds).assign(by_well)
        source = hierarchy.source(source, result)
    draws = numbers[..., :count].reshape(-1, count)
    # The result keeps the draws and a source of new data, for `predict` and `calibrate`.
    Fitted(sampled.setups, source, draws=draws, nudges=nudges, notes=sampled.caveats).keep_in(result)
    of_chains = prior_warnings(every[:count], scores) + _mixing(r_hat, effective, found.diverging)
    return result, [*peak.notes, *of_chains, *faults, *of_individuals]


def _with_table(
    result: xr.Dataset, sampled: _Posterior, numbers: np.ndarray, means: np.ndarray
) -> tuple[xr.Dataset, Source]:
    """A result with what it says of the noise of any table, and the source of new data with the median noise.

    `numbers` are all that were sampled and `means` the predictions of the rows, both by (chain, draw, ...).
    """
    problem, individuals = sampled.peak.problem, sampled.peak.individuals
    if problem is None:
        return result.assign_attrs(attributes_of(individuals)), EquationSource(None, individuals=individuals)
    noise, (sds, _) = problem.likelihood.noise, sampled.joint.noise_in(numbers)
    result = result.assign_attrs(noise=noise.name, **about_start(problem))
    if problem.likelihood.correlation is None and not individuals and not problem.statement.noisy_start:
        result["pointwise_log_likelihood"] = (("chain", "draw", "observation"), noise.pointwise(means, sds))
    usual_sds, usual_lengths = sampled.joint.noise_in(np.median(numbers, axis=(0, 1)))
    return result, EquationSource(problem, usual_sds, _by_axis(problem, usual_lengths), individuals)


def _by_axis(problem: Problem, lengths: np.ndarray) -> dict[str, float]:
    """Some lengths of correlation, by the name of their axis."""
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


def _with_noise(result: xr.Dataset, sampled: _Posterior, numbers: np.ndarray) -> xr.Dataset:
    """A result with the draws and the median of each number of the noise, among all `numbers` by (chain, draw, ...)."""
    problem = sampled.peak.problem
    for name in dict.fromkeys(own.unknown.name for own in sampled.beginning.nuisances):
        if name in (WELL_SD, DEVIATE):
            continue
        own = numbers[..., sampled.named(name)]
        if own.shape[-1] == 1:
            drawn = xr.DataArray(own[..., 0], dims=("chain", "draw"))
        elif name == NOISE_SD and problem is not None:
            drawn = xr.DataArray(own, {"species": list(problem.likelihood.noise.groups)}, ("chain", "draw", "species"))
        else:
            drawn = xr.DataArray(own, result[LOCATION_SD].coords, ("chain", "draw", *result[LOCATION_SD].dims))
        result = result.assign({f"{name}_sample": drawn, name: drawn.median(["chain", "draw"])})
    return result


def _mixing(r_hat: np.ndarray, effective: np.ndarray, diverging: np.ndarray) -> list[str]:
    """A warning for chains that disagree or are worth few independent draws, and one for any draws that diverged."""
    notes = []
    if not r_hat.max() < _MOST_R_HAT or effective.min() < _FEWEST_EFFECTIVE:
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
    """The priors of the free parameters, and then of the nuisances."""
    for name in {own.unknown.name for own in of_noise} & {item.name for item in unknowns}:
        remedy = "Rename it, or give sd." if name == NOISE_SD else "Rename it."
        raise InputError(f"A free parameter is named {name!r}, as a number of the noise is. {remedy}")
    usual = {own.unknown.label: own.prior for own in of_noise}
    return priors_of([*unknowns, *(own.unknown for own in of_noise)], given, usual)


def _laplace(priors: Sequence[Prior], beginning: Beginning) -> tuple[np.ndarray, np.ndarray]:
    """The centre and a root of the covariance of a Gaussian near the posterior, in the normal scores of the priors.

    There each prior is a unit Gaussian about 0, and the likelihood is taken as a Gaussian about its maximum.
    """
    values = np.r_[beginning.values, [own.unknown.guess for own in beginning.nuisances]]
    scores = [prior.score(value) for prior, value in zip(priors, values, strict=True)]
    centre = np.clip(scores, -FURTHEST_SCORE, FURTHEST_SCORE)
    slopes = np.array([prior.slope(score) for prior, score in zip(priors, centre, strict=True)])
    information = linalg.block_diag(beginning.information, *(own.information for own in beginning.nuisances))
    information *= np.outer(slopes, slopes)
    covariance = np.linalg.inv(information + np.eye(len(priors)))
    return covariance @ information @ centre, np.linalg.cholesky((covariance + covariance.T) / 2)
