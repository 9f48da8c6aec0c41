"""`check_fit`: how far the stochastic model would move the estimates of one of its equations."""

from collections.abc import Mapping

import xarray as xr

from ..core.errors import InputError
from ..core.parameters import parameters, with_parameters
from ..ensemble.process import Model
from .abc.replicas import are_models
from .ensembles.fit import EnsembleOptions, fit_ensembles
from .fitted import Recipe, with_own_data
from .kept import Kept, kept_in
from .posterior import with_warnings
from .statement import (
    ByExperiment,
    SearchOptions,
    Statement,
    updated,
)
from .units import in_units

_OFFER = (
    "An approximation was fitted. rw.check_fit(result) shows how far the stochastic model would move the estimates."
)


class _Check(Kept):
    """The arguments of a fit, with models for its equations."""

    def __init__(self, model: ByExperiment[Model], statement: Statement, search: SearchOptions) -> None:
        self.model, self.statement, self.search = model, with_own_data(statement), search


def checkable(result: xr.Dataset, equation: object, statement: Statement, search: SearchOptions) -> xr.Dataset:
    """The result of `fit`, ready for `check_fit` if its equations were derived from stochastic models."""
    model: object = getattr(equation, "model", None)
    if isinstance(equation, Mapping):
        model = {label: getattr(own, "model", None) for label, own in equation.items()}
    if are_models(model) and not statement.varying:
        result.attrs["check"] = _OFFER
        _Check(model, statement, search).keep_in(result)
    return result


def _shifts(of_equation: xr.Dataset, of_model: xr.Dataset) -> list[str]:
    """A warning for each estimate of the stochastic model that lies beyond the equation's confidence interval."""
    notes = []
    for name in of_model["parameter"].values:
        old, new = of_equation.sel(parameter=name), of_model.sel(parameter=name)
        lower, upper, estimate = float(old["lower"]), float(old["upper"]), float(new["estimate"])
        # The ensemble's estimate has a Monte Carlo error that the equation's interval knows nothing of.
        if max(lower - estimate, estimate - upper) > 2 * new["sampling_se"]:
            notes.append(
                f"The stochastic model moves {name} from {float(old['estimate']):.4g} to {estimate:.4g}, beyond the "
                f"equation's confidence interval ({lower:.4g} to {upper:.4g}). Use this result."
            )
    return notes


def check_fit(result: xr.Dataset, **options: object) -> xr.Dataset:
    """Repeat the fit of a model's own equation with the stochastic model, to see what the approximation has cost.

    The search begins at the equation's estimates. The equation's noise stood for the model's randomness too. So noise
    of counts becomes Gaussian and, unless its sd was given, only the scatter beyond the model's own is now taken as
    noise of measurement. The model's own correlations take the place of `correlated`, and the start is taken as exact.

    Args:
        result: What [`fit`][rwjax.fit] returned for an equation such as `model.continuum()`, and not a copy from
            a file.
        **options: Those of `fit` for a stochastic model, such as `seed`, `noise` and `realisations`. By default they
            are as in the first fit, but with one search.

    Returns:
        The result of `fit` for the model, with equation_estimate and shift = estimate − equation_estimate by
            `parameter`. A warning names each estimate that moves beyond the equation's confidence interval.

    Examples:
        Agents that only die are independent, so their equation is exact and the estimate stays:

        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [5, 10, 20], "value": [61, 35, 13]})
        >>> model = rw.LatticeModel(rw.Lattice((10, 10)), death=rw.Death(0.05))
        >>> quick = rw.fit(model.continuum(), data, "death.p", start=rw.Uniform(density=1.0), sd=4)
        >>> checked = rw.check_fit(quick)
        >>> print(f"{checked.equation_estimate.item():.2f} {checked.estimate.item():.2f}")
        0.10 0.10
    """
    # `checkable` left the first fit's model and arguments with its result, where no file stores them.
    if (recipe := kept_in(result, _Check)) is None:
        raise InputError(
            "check_fit takes what fit returned for a model's own equation, such as model.continuum(). A stored result "
            "does not hold the model, so for that, call fit with the model itself. A fit with varying has no check."
        )
    # A dict of tables names its own quantities.
    quantity = None if isinstance(recipe.statement.data, dict) else result.attrs["quantity"]
    # A stochastic model refuses `correlated`, `noisy_start` and `location_sd`, the error of a track's points.
    statement = recipe.statement._replace(quantity=quantity, correlated=None, noisy_start=False, location_sd=None)
    if result.attrs["noise"] in ("poisson", "binomial", "negative-binomial") or "noise" in options:
        statement = statement._replace(noise="gaussian", sd=None, trials=None)
    # These options replace arguments of the first fit. The `further` ones say how the ensembles are run.
    # The data and the free parameters must stay, and `repeated` only carries the simulated data of `calibrate`.
    shared = {*Statement._fields, *SearchOptions._fields} - {"data", "free", "repeated"}
    further = EnsembleOptions.of({name: value for name, value in options.items() if name not in shared})
    statement, search = updated(statement, options), updated(recipe.search._replace(searches=1), options).checked()
    estimates = result["estimate"].to_series().to_dict()

    def fitted(model: Model) -> Model:
        return with_parameters(model, {name: estimates[name] for name in parameters(model) if name in estimates})

    model: ByExperiment[Model]
    if isinstance(recipe.model, Mapping):
        model = {str(label): fitted(own) for label, own in recipe.model.items()}
    else:
        model = fitted(recipe.model)
    found, notes = fit_ensembles(model, statement, search, further)
    before = result[["estimate", "lower", "upper"]].sel(parameter=found["parameter"])
    found["equation_estimate"] = before["estimate"].assign_attrs(long_name="estimate from the equation")
    found["shift"] = (found["estimate"] - before["estimate"]).assign_attrs(long_name="estimate, less the equation's")
    notes += _shifts(before, found)

    # The result keeps this function, with which `calibrate` fits simulated repeats of the experiment.
    def again(repeat: Statement, seed: int) -> xr.Dataset:
        return fit_ensembles(model, repeat, search._replace(seed=seed), further._replace(progress=False))[0]

    Recipe(found, statement, again).keep_in(found)
    return with_warnings(in_units(found, model, statement.data, statement.scale), notes)
