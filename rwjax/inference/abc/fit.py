"""`fit_abc`: the posterior of a stochastic model's parameters."""

from collections.abc import Sequence

import xarray as xr

from ...continuum.equation import Equation
from ...ensemble.observable import Observable
from ...ensemble.process import Model
from ..posterior import with_warnings
from ..priors import Priors
from ..statement import Data
from ..units import in_units
from .study import Study
from .summaries import SummaryFunction


def fit_abc(
    model: Model | Equation,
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
    adjust: bool = True,
    level: float = 0.95,
    seed: int = 0,
    executor: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    breaks: Sequence[float] | None = None,
) -> xr.Dataset:
    """The posterior of the `free` parameters of a stochastic model, by ABC with sequential Monte Carlo.

    `data`, `free`, `start`, `scale`, `sd`, `trials` and `level` are as for `fit`, and `seed`, `executor`, `threads`
    and `progress` as for `simulate`. The result depends on the seed, and not on the machine's cores.

    Args:
        model: Model | Equation model that `simulate` takes. An equation serves too, and then has Gaussian noise by default.
        data: Also a dict of tables by quantity, such as `{"profile": counts, "pair_correlation": pairs}`.
        priors: By parameter: `(low, high)`, a name with its numbers such as `("log-uniform", 0.01, 1)`, or a
            distribution of `scipy.stats`. By default a positive value gets a log-uniform prior from 1/30 to 30
            times itself, and any other a uniform prior over its range.
        simulations: The budget. One simulation repeats the whole experiment, with all its replicates.
        generations: The rounds that share the budget: 10, or fewer if it is small. 1 is plain rejection.
        particles: The simulations nearest to the data that make the posterior. By default 1 in 20.
        quantity: What is compared. By default the population, profile, pair correlation, MSD and `Custom`
            observables that the data hold.
        observe: Observables for quantities of your own, or with other bins than the data suggest.
        summaries: A function from a table like the data to the numbers to compare, in place of its values.
        realisations: How many realisations each value is the mean of, unless the data record it.
        width: Each value is the mean over a column this wide about its x. By default it is read at x.
        noise: Errors of measurement to add to the model's own randomness, as for `fit`. By default there are none.
        breaks: For an equation, times at which a step of the solver must end, as for `solve`.
        adjust: Whether to correct each particle by regression for its distance from the data.

    Returns:
        A Dataset with estimate (the median), se, lower, upper and prior by `parameter`; sample by chain, draw and
        parameter; and observed, fitted, residual, prediction, prediction_lower and prediction_upper by `observation`.
        Doubts are issued as warnings, and kept in `attrs["warnings"]`.
    """
    settings = {name: value for name, value in locals().items() if name not in ("model", "data", "free")}
    study = Study([(model, free)], data, **settings)
    result, notes = study.posterior(study.pools[0])
    return with_warnings(in_units(result, model, data, scale), notes)
