"""Draws from a posterior as a Dataset, and as ArviZ reads them.

A parameter's *score* is the standard normal number at the quantile that it has in its prior. A `Prior` gives the value
at a score, and the `slope` of the value by the score. A *row* is one measured value.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..core.errors import InputError
from ..core.layout import netcdf_names
from .normal import with_normal_draws
from .priors import Prior, values_at

# The draws from which predictions are made.
PREDICTIONS = 200
# A prior's density is given at this many points, for figures.
_PRIOR_POINTS = 101
# A posterior presses against an end of its prior if over the second share of it lies in that outermost share.
_EDGE_OF_PRIOR, _PRESSING = 0.01, 0.1
# In normal scores a prior has mean 0 and sd 1. A posterior is much like it with an sd above, and a mean within, these.
_LIKE_PRIOR_SD, _LIKE_PRIOR_MEAN = 0.85, 0.5
_COLUMNS = ("quantity", "experiment", "replicate", "time", "species", "other_species", "x", "y", "z", "r", "axis")
_ABOUT = {
    "estimate": "posterior median",
    "se": "posterior standard deviation",
    "lower": "lower end of the credible interval",
    "upper": "upper end of the credible interval",
    "sample": "draws from the posterior",
    "fitted": "mean of the posterior predictions",
    "residual": "residual in units of the predictions' spread",
    "prediction": "new measurements, drawn from the posterior",
}


class Predicted(NamedTuple):
    """The fitted rows, and for some draws from the posterior their values without and with the noise."""

    rows: pd.DataFrame
    means: np.ndarray
    measured: np.ndarray


def of_parameters(priors: Sequence[Prior], scores: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """A result's entries about the parameters, for several posteriors at once, which lie along each first axis.

    `scores` are the draws by (posterior, draw, parameter). Each `sample` is one chain.
    """
    sample = values_at(priors, scores)
    lower, upper = np.quantile(sample, [(1 - level) / 2, (1 + level) / 2], axis=1)
    # For figures, each prior's density over the range of the draws: the normal density of the score over the slope.
    grid = np.linspace(scores.min(axis=1), scores.max(axis=1), _PRIOR_POINTS, axis=1)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # Draws that are all alike have no correlation.
        correlation = np.stack([np.atleast_2d(np.corrcoef(own.T)) for own in sample])
        slopes = np.stack([prior.slope(grid[..., k]) for k, prior in enumerate(priors)], axis=-1)
        density = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi) / slopes
    entries = {"estimate": np.median(sample, axis=1), "se": sample.std(axis=1), "lower": lower, "upper": upper}
    entries |= {"sample": sample[:, None], "correlation": correlation}
    return entries | {"prior_value": values_at(priors, grid).swapaxes(1, 2), "prior_density": density.swapaxes(1, 2)}


def posterior(priors: Sequence[Prior], scores: np.ndarray, predicted: Predicted | None, level: float) -> xr.Dataset:
    """Draws as a result, with their medians and credible intervals, the priors, and the fit to each row.

    `scores` are the draws as normal scores of the priors, by (chain, draw, parameter). Nothing is `predicted` if the
    data have no table.
    """
    pooled = scores.reshape(1, -1, len(priors))
    found = {name: values[0] for name, values in of_parameters(priors, pooled, level).items()}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # Rows that no simulation could give stay missing.
        by_row = {} if predicted is None else _by_row(predicted, [(1 - level) / 2, (1 + level) / 2])
    labels = [prior.label for prior in priors]
    result = xr.Dataset(
        {name: ("parameter", found[name]) for name in ("estimate", "se", "lower", "upper")}
        | {name: ("observation", values) for name, values in by_row.items()}
        | {
            "sample": (("chain", "draw", "parameter"), found["sample"].reshape(scores.shape)),
            "correlation": (("parameter", "other_parameter"), found["correlation"]),
            "prior": ("parameter", [prior.text for prior in priors]),
            "prior_value": (("parameter", "point"), found["prior_value"]),
            "prior_density": (("parameter", "point"), found["prior_density"]),
        },
        {"parameter": labels, "other_parameter": labels},
        {"level": level},
    )
    if predicted is not None:
        result["prediction"] = ("repeat", "observation"), predicted.measured
        result = result.assign_coords(row_coordinates(predicted.rows))
    for name in _ABOUT.keys() & set(result):
        result[name].attrs["long_name"] = _ABOUT[name]
    return result


def _by_row(predicted: Predicted, ends: Sequence[float]) -> dict[str, np.ndarray]:
    observed, fitted = predicted.rows["value"].to_numpy(), np.nanmean(predicted.means, axis=0)
    gap, (lower, upper) = observed - fitted, np.nanquantile(predicted.measured, ends, axis=0)
    residual = np.where(np.abs(gap) <= 1e-9 * np.abs(fitted), 0, gap / np.nanstd(predicted.measured, axis=0))
    columns = {"observed": observed, "fitted": fitted, "residual": residual}
    return columns | {"prediction_lower": lower, "prediction_upper": upper}


def row_coordinates(rows: pd.DataFrame) -> dict[str, tuple[str, np.ndarray]]:
    """What tells the rows apart, as coordinates along `observation`."""
    return {f"observation_{name}": ("observation", _plain(rows[name])) for name in _COLUMNS if name in rows}


def _plain(column: pd.Series) -> np.ndarray:
    return column.to_numpy() if column.dtype.kind in "fi" else column.astype(object).fillna("").to_numpy().astype(str)


def prior_warnings(priors: Sequence[Prior], scores: np.ndarray) -> list[str]:
    """A sentence for each parameter whose posterior owes more to its prior than a user may think."""
    notes = []
    for prior, own in zip(priors, scores.reshape(-1, len(priors)).T, strict=True):
        edge = special.ndtri(1 - _EDGE_OF_PRIOR)
        for cut, side, share in zip(prior.cut, ("lower", "upper"), (own < -edge, own > edge), strict=True):
            if cut and share.mean() > _PRESSING:
                notes.append(f"{prior.label} presses against the {side} end of its prior, {prior.text}. Widen it.")
        if own.std() > _LIKE_PRIOR_SD and abs(own.mean()) < _LIKE_PRIOR_MEAN:
            notes.append(f"The data say little about {prior.label}: its posterior is much like its prior.")
    return notes


def with_warnings(result: xr.Dataset, notes: Sequence[str]) -> xr.Dataset:
    """Issue the notes as a warning to the user's own line, and keep them in the result."""
    if notes:
        result.attrs["warnings"] = "\n".join(dict.fromkeys(notes))
        warnings.warn(result.attrs["warnings"], stacklevel=3)
    return result


def groups_of(result: object) -> xr.DataTree:
    """A posterior in the groups of ArviZ's schema."""
    # A result of `fit` has one of these, and no draws of its own. It gets some from the normal approximation.
    marks = {"fitted_slope", "move_residual", "survival_fitted"}
    if isinstance(result, xr.Dataset) and marks & set(result) and result.attrs.get("method") != "mcmc":
        result = with_normal_draws(result)
    if not isinstance(result, xr.Dataset) or "sample" not in result:
        raise InputError("Only a result of fit_abc or fit_mcmc has a posterior. Run one of them, or fit afresh.")
    if "well" in result["sample"].dims:
        raise InputError("ArviZ takes one well of a plate. Select it, as in result.isel(well=0).")
    index = {dim: np.arange(result.sizes[dim]) for dim in ("chain", "draw")}
    drawn = {str(name): result["sample"].sel(parameter=name, drop=True) for name in result["parameter"].values}
    # Other things that were drawn, such as the sd of the noise, have entries like "noise_sd_sample".
    drawn |= {name.removesuffix("_sample"): result[name] for name in map(str, result) if name.endswith("_sample")}
    # New names for those that have a slash, or are "chain" or "draw".
    names = netcdf_names(drawn, taken=index)
    groups = {
        "posterior": xr.Dataset({names.get(name, name): draws for name, draws in drawn.items()}, index),
    }
    if "observed" in result:
        groups["observed_data"] = xr.Dataset({"value": result["observed"]})
    if "prediction" in result:
        new = result["prediction"].rename(repeat="draw").expand_dims(chain=[0])
        groups["posterior_predictive"] = xr.Dataset({"value": new}, {"draw": np.arange(new.sizes["draw"])})
    if "pointwise_log_likelihood" in result:
        groups["log_likelihood"] = xr.Dataset({"value": result["pointwise_log_likelihood"]}, index)
    if "diverging" in result:  # MCMC's diagnostics of each draw.
        groups["sample_stats"] = result[["diverging", "energy"]].assign_coords(index)
    return xr.DataTree.from_dict({name: group.drop_attrs() for name, group in groups.items()})


def to_arviz(result: xr.Dataset) -> xr.DataTree:
    """A posterior as ArviZ takes it, for `arviz.summary`, `arviz.loo` and the like.

    Args:
        result: A result of [`fit_mcmc`][rwjax.fit_mcmc] or [`fit_abc`][rwjax.fit_abc]. One of [`fit`][rwjax.fit]
            gives 4 × 500 draws from the normal approximation about its estimate, with a warning. It must have
            converged, with every parameter identifiable and off its bounds.

    Returns:
        A DataTree or, with an ArviZ before 1.0, an InferenceData. It has the groups posterior, with a variable for
            each parameter, and observed_data. ABC and MCMC add posterior_predictive, and MCMC sample_stats. For a table
            with independent errors, MCMC and the fit of an equation add the log_likelihood that `arviz.loo` needs.

    Examples:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [5, 10, 20], "value": [61, 35, 13]})
        >>> model = rw.LatticeModel(rw.Lattice((10, 10)), death=rw.Death(0.05))
        >>> result = rw.fit_abc(model, data, "death.p", start=rw.Uniform(density=1.0), simulations=2000)
        >>> print(f"{rw.to_arviz(result).posterior['death.p'].mean():.2f}")
        0.10
    """
    tree = groups_of(result)
    try:
        import arviz
    except ImportError:
        return tree
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
