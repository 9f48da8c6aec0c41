"""`fit_mcmc`: the posterior of an equation's parameters, by BlackJAX's No-U-Turn sampler."""

import functools
import importlib.util
from collections.abc import Sequence

import jax
import numpy as np
import xarray as xr

from ..continuum.equation import Equation
from ..core.errors import InputError, whole_number
from ..core.memory import require_memory
from ..core.parameters import Range
from ..core.types import Keywords
from .fitted import Fitted, Recipe
from .likelihood import Problem, Unknown, problem_of
from .maximum import best_of, maximise
from .noise import Noise
from .objective import Point
from .posterior import PREDICTIONS, Predicted, posterior, prior_warnings, with_warnings
from .priors import Prior, Priors, priors_of, values_at
from .repeating import EquationSource
from .space import Space, space_of
from .statement import ByExperiment, Statement, Table, check_level
from .units import in_units

# The search for a place to begin stays within this many standard deviations of each prior's median.
_SEARCH = 5.0
# For each parameter in each step of a chain: its key, its position and the copies of that in the result.
_STEP_BYTES = 48


def fit_mcmc(
    equation: ByExperiment[Equation],
    data: Table,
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
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
    **options: object,
) -> xr.Dataset:
    """The posterior of the `free` parameters of an equation, by the No-U-Turn sampler. It needs the `bayes` extra.

    The chains begin about the best fit. A warning tells you if they have not mixed, or if any draw diverged.

    Args:
        equation: An equation, or a dict of them by experiment. Its values are the first guess.
        data: A table of measurements, as for [`fit`][rwjax.fit].
        free: The names of the parameters to sample.
        start: The state at time 0, or a dict of them by experiment. By default the earliest data give it.
        priors: By parameter, as for [`fit_abc`][rwjax.fit_abc]. That of a sampled sd is named "noise_sd", and is by
            default log-uniform from 10⁻⁶ to 10 times the largest value or, for a relative sd, from 10⁻⁶ to 10.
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
        level: The probability within the credible limits, between 0 and 1.
        seed: That of the chains.
        progress: Whether to show a progress bar. By default only in a terminal or a notebook.
        **options: Those of [`solve`][rwjax.solve], such as `cells` and `rtol`.

    Returns:
        A Dataset like that of `fit_abc`, with r_hat by `parameter`; diverging and energy by `chain` and `draw`; each
            draw's pointwise_log_likelihood by `observation`; and, if the sd was sampled, noise_sd_sample and its
            median, noise_sd.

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
    check_level(level)
    lengths = whole_number("chains", chains, 1), whole_number("warmup", warmup, 20), whole_number("draws", draws, 10)
    statement = Statement(data, free, start, noise, sd, trials, scale, quantity, separate, width)
    sampled = functools.partial(_sampled, equation, priors, lengths, level, options)
    result, notes = sampled(statement, whole_number("seed", seed), progress)
    Recipe(result, statement, lambda repeat, seed: sampled(repeat, seed, False)[0]).keep_in(result)
    return with_warnings(in_units(result, equation, data, scale), notes)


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

    random, (chains, _, draws) = np.random.default_rng(seed), lengths
    with jax.enable_x64(True):
        problem = problem_of(equation, statement, options, "forward")
        count, every = len(problem.unknowns), _priors(problem, priors)
        own, steps = every[:count], lengths[0] * (lengths[1] + lengths[2])
        require_memory(_STEP_BYTES * len(every) * steps, f"Keeping {steps:,} draws", "Lower chains, warmup or draws.")
        bounds = {prior.label: prior.value(np.array([-_SEARCH, _SEARCH])).tolist() for prior in own}
        space = space_of(problem.unknowns, bounds, None)
        guess = space.coordinates(np.array([item.guess for item in problem.unknowns]))
        objective, outcomes, notes = maximise(problem, space, guess[None], iterations=100, inflation=1.0)
        best, likelihood = best_of(outcomes).point, objective.problem.likelihood
        solved = likelihood.using(likelihood.stepping.using(objective.last_method))
        tables = np.stack([prior.values for prior in every])
        target = Target(solved, tables, *_laplace(every, space, best, likelihood.noise))
        found = run_chains(target, *lengths, random, progress)
        r_hat, effective = diagnose(found.scores)
        sds, noise_model = values_at(every, found.scores)[..., count:], likelihood.noise
        pointwise = noise_model.pointwise(found.means, sds)

    kept = random.permutation(chains * draws)[:PREDICTIONS]
    means = found.means.reshape(chains * draws, -1)[kept]
    sizes = [noise_model.sizes(row) for row in sds.reshape(chains * draws, -1)[kept]]
    rows = objective.problem.rows.assign(quantity=likelihood.quantity)
    predicted = Predicted(
        rows, np.asarray(noise_model.expected(means)), noise_model.sample(random, means, np.stack(sizes))
    )
    result = posterior(own, found.scores[..., :count], predicted, level)
    result = result.assign(r_hat=("parameter", r_hat[:count]), effective_size=("parameter", effective[:count]))
    result = result.assign(diverging=(("chain", "draw"), found.diverging), energy=(("chain", "draw"), found.energy))
    result["pointwise_log_likelihood"] = (("chain", "draw", "observation"), pointwise)
    if noise_model.groups:
        drawn = xr.DataArray(sds, {"species": list(noise_model.groups)}, ("chain", "draw", "species"))
        result["noise_sd_sample"] = drawn.squeeze("species", drop=True) if len(noise_model.groups) == 1 else drawn
        result["noise_sd"] = result["noise_sd_sample"].median(["chain", "draw"])
    result.attrs |= {"method": "mcmc", "seed": seed, "noise": noise_model.name}
    notes += problem.notes + prior_warnings(own, found.scores[..., :count])
    if not r_hat.max() < 1.05 or effective.min() < 100:
        notes.append(
            f"The chains have not mixed: R-hat reaches {r_hat.max():.3g}, and the effective size falls to "
            f"{effective.min():.0f}. Raise draws and warmup, or fix a parameter that trades against another."
        )
    if diverged := int(found.diverging.sum()):
        notes.append(
            f"{diverged:,} of {found.diverging.size:,} draws diverged, so the posterior may miss a narrow part, or "
            "reach values at which the equation cannot be solved. Narrow the priors, or raise warmup."
        )
    source = EquationSource(objective.problem, np.median(sds, axis=(0, 1)))
    return Fitted(objective.problem.setups, source, draws=result["sample"].values.reshape(-1, count)).keep_in(
        result
    ), notes


def _priors(problem: Problem, given: Priors | None) -> list[Prior]:
    """Those of the free parameters, and then of each sd."""
    noise = problem.likelihood.noise
    size = 1.0 if noise.relative else float(np.abs(noise.value).max()) or 1.0
    labels = [f"noise_sd[{group}]" if len(noise.groups) > 1 else "noise_sd" for group in noise.groups]
    sds = [Unknown(label, "noise_sd", size, Range(0.0, positive=True)) for label in labels]
    if sds and "noise_sd" in problem.likelihood.free:
        raise InputError("A free parameter is named 'noise_sd', as the sd of the noise is. Rename it, or give sd.")
    usual = {"noise_sd": ("log-uniform", 1e-6 * size, 10 * size)} if sds else {}
    return priors_of([*problem.unknowns, *sds], given, usual)


def _laplace(priors: Sequence[Prior], space: Space, best: Point, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """The centre and a root of the covariance of a Gaussian near the posterior, in scores."""
    values, count = np.concatenate([space.bounded(best.z), best.sd]), len(best.z)
    centre = np.clip([prior.score(value) for prior, value in zip(priors, values, strict=True)], -_SEARCH, _SEARCH)
    information = np.zeros((len(priors), len(priors)))
    information[:count, :count] = best.information / np.outer(space.slopes(best.z), space.slopes(best.z))
    if noise.groups:
        information[count:, count:] = np.diag(2 * np.bincount(noise.group) / best.sd**2)
    slopes = np.array([prior.slope(score) for prior, score in zip(priors, centre, strict=True)])
    information *= np.outer(slopes, slopes)
    covariance = np.linalg.inv(information + np.eye(len(priors)))
    return covariance @ information @ centre, np.linalg.cholesky((covariance + covariance.T) / 2)
