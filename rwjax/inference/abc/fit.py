"""`fit_abc`: the posterior of a stochastic model's parameters."""

from collections.abc import Sequence

import xarray as xr

from ...continuum.equation import Equation
from ...ensemble.process import Model, Observable
from ..fitted import Recipe
from ..posterior import with_warnings
from ..priors import Priors
from ..statement import ByExperiment, Data, Statement
from ..units import in_units
from .study import Study
from .summaries import SummaryFunction


def fit_abc(
    model: ByExperiment[Model | Equation],
    data: Data,
    free: str | Sequence[str],
    *,
    start: object = None,
    priors: Priors | None = None,
    simulations: int = 10_000,
    generations: int | None = None,
    particles: int | None = None,
    quantity: str | Sequence[str] | None = None,
    observe: Observable | Sequence[Observable] | None = None,
    summaries: SummaryFunction | None = None,
    realisations: int | None = None,
    scale: float | None = None,
    width: float | None = None,
    noise: str | None = None,
    sd: float | None = None,
    trials: int | None = None,
    separate: str | Sequence[str] = (),
    varying: str | Sequence[str] = (),
    correlated: str | Sequence[str] | None = None,
    noisy_start: bool = False,
    location_sd: float | None = None,
    adjust: bool = True,
    level: float = 0.95,
    seed: int = 0,
    generator: str | None = None,
    executor: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    breaks: Sequence[float] | None = None,
    **options: object,
) -> xr.Dataset:
    """The posterior of the `free` parameters of a stochastic model, by ABC with sequential Monte Carlo.

    The simulations that come nearest to the data make the posterior. With too few, its intervals are wide and it moves
    with the seed. A warning tells you if the wells disagree, or if the residuals come in runs.

    Args:
        model: A model that [`simulate`][rwjax.simulate] takes, or a dict of them by experiment. An equation serves
            too, and then has Gaussian noise by default.
        data: A table of measurements, or a dict of them by quantity, as for [`fit`][rwjax.fit].
        free: The names of the parameters to infer, as for `fit`.
        start: The state at time 0, or a dict of them by experiment. By default the earliest data give it.
        priors: By parameter: `(low, high)`, a continuous distribution of `scipy.stats`, or one of
            `("uniform", low, high)`, `("log-uniform", low, high)`, `("normal", mean, sd)`,
            `("log-normal", median, sd)`, `("exponential", mean)`, `("gamma", shape, scale)` and `("beta", a, b)`.
            Each is cut to the parameter's range. By default a value v > 0 that cannot be negative is log-uniform from
            v/30 to 30v. Any other is uniform over its range or, if that is unbounded, normal about 0 with an sd of 10v.
        simulations: The budget, at least 100. One simulation repeats the whole experiment, with all its replicates.
        generations: The rounds that share the budget. By default 10, or fewer if it is small. 1 is plain rejection.
        particles: How many simulations make the posterior. By default 1 in 20, and at least 50.
        quantity: What is compared, as a name or a list. By default the population, profile, pair correlation, MSD and
            `Custom` observables that the data hold.
        observe: Observables for quantities of your own, or with other bins than the data suggest.
        summaries: A function from a table like the data to its summary statistics, the numbers that are compared. By
            default these are the values, averaged over replicates.
        realisations: How many realisations each value is the mean of. By default what the data record, or else 1.
        scale: The data's scale: the expected value is `scale` × the model's result. By default it is 1.
        width: Each value is the mean over a column this wide about its x, in the model's lengths. By default it is
            read at x.
        noise: Errors of measurement to add to the model's own randomness: "gaussian", "lognormal", "poisson" or
            "binomial". By default there are none, unless `sd` is given.
        sd: The standard deviation of those errors. By default it is estimated from the scatter beyond the model's own.
        trials: For binomial noise, the most that a count can be.
        separate: Free parameters that have their own value in each experiment, as for `fit`.
        varying: Free parameters that differ between replicates, as for [`fit_mcmc`][rwjax.fit_mcmc], with their sd
            "well_sd". Each simulation draws new wells, and the sd between their values is compared too.
        correlated: For an equation: "time", "x" or "both", as for `fit`. The lengths are those of the best fit.
        noisy_start: For an equation whose start the earliest data give: whether to spread the draws for their noise.
        location_sd: It must be None or 0, since ABC takes the points of tracks as exact.
        adjust: Whether to correct each particle by regression for its distance from the data.
        level: The probability within the credible interval, between 0 and 1.
        seed: The seed of all draws and simulations. The machine's cores do not change the result.
        generator: The random numbers of a stochastic model, as for `simulate`.
        executor: How a stochastic model is run, as for `simulate`.
        threads: The most cores to use. By default all.
        progress: Whether to show a progress bar. By default only in a terminal or a notebook.
        breaks: For an equation, times at which a step of the solver must end, as for [`solve`][rwjax.solve].
        **options: For an equation, the other options of `solve`, such as `cells` and `rtol`.

    Returns:
        A Dataset. Any warnings are also kept in `attrs["warnings"]`. It has

            - by `parameter`: estimate (the median), se, lower, upper, effective_size and prior (as text); correlation;
              and prior_value and prior_density by `point`.
            - sample, the draws of equal weight, by `chain`, `draw` and `parameter`.
            - by `observation`: observed, fitted, residual, prediction_lower and prediction_upper, and prediction,
              which has new experiments by `repeat`.
            - noise_sd, if it was estimated, and noise_length_time and noise_length_x if `correlated`.
            - with `varying`: well_mean and spread by `parameter`, as for `fit`, and well_sd with its draws
              well_sd_sample. Single wells get no values; `separate` gives those if each is an experiment.

    Examples:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [5, 10, 20], "value": [61, 35, 13]})
        >>> model = rw.LatticeModel(rw.Lattice((10, 10)), death=rw.Death(0.05))
        >>> full, priors = rw.Uniform(density=1.0), {"death.p": (0, 0.3)}
        >>> result = rw.fit_abc(model, data, "death.p", start=full, priors=priors, simulations=2000)
        >>> print(f"{result.estimate.item():.2f} ± {result.se.item():.2f}")
        0.10 ± 0.01
    """
    # All the keyword arguments, for the `Study`. It simulates each of a list of models, and keeps each one's
    # simulations as an item of `pools`. Here the list has one model.
    settings = {name: value for name, value in locals().items() if name not in ("model", "data", "free", "options")}
    statement = Statement(data, free)

    def sampled(statement: Statement, seed: int, progress: bool | None) -> tuple[xr.Dataset, list[str]]:
        study = Study([(model, statement)], options, **{**settings, "seed": seed, "progress": progress})
        return study.posterior(study.pools[0])

    result, notes = sampled(statement, seed, progress)
    # The result keeps this, with which `calibrate` fits simulated repeats of the experiment.
    Recipe(result, statement, lambda repeat, seed: sampled(repeat, seed, False)[0]).keep_in(result)
    # `in_units` labels the result with the units in which the data were read.
    return with_warnings(in_units(result, model, data, scale), notes)
