"""A fit by ensembles as a Dataset like that of an equation's, with its warnings.

A *row* is one measured value, and a *summary* is a mean of rows. The matrix `to_rows` turns what a realisation gives
into rows, and `averaging` turns rows into summaries. `local` is the model, linearised by a finite-difference *stencil*
of ensembles about the `centre`. Their realisations are dealt into *folds*, each with a covariance of the summaries
(`metric`). `errors` and `measurement` are the noise of measurement and its estimated size.
"""

import math

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..abc.repeating import ModelSource
from ..fitted import Fitted
from ..posterior import row_coordinates
from ..regions import of_normal
from ..report import STOPPED, Entries, describe, estimates, information_criteria
from ..uncertainty import Confidence
from .adequacy import Adequacy, adequacy
from .covariance import ridge
from .local import LocalModel
from .sampling import Experiments
from .settling import Settled, covariance_size
from .stencils import within

_ABOUT = {
    "estimate": "estimate at which the ensemble's mean best matches the data",
    "sampling_se": "part of the standard error that is due to the finite ensemble",
    "fitted_se": "standard error of the fitted value",
    "noise_size": "sd of a value, from the model's own randomness and any noise of measurement",
    "profile_log_likelihood": "profile log-likelihood of the linearised model, less its maximum",
    "log_likelihood": "Gaussian log-likelihood of the rows",
    "p_value": "chance that the fitted model gives residuals as bad as these",
}
# The standard errors are said to be rough if the Monte Carlo error is this many times what was asked for.
_ROUGH = 1.5
# A profile is drawn at this many points, which reach this many times as far as the confidence interval.
_POINTS, _BEYOND_INTERVAL = 9, 1.3
# A gap of under this share of the fitted value is rounding, as where the model has no randomness.
_ROUNDING = 1e-9
# Curves are given if their grid has at most this many entries, or is at least a tenth full.
_LARGEST_GRID, _ENTRIES_PER_ROW = 10**6, 10
_STOPPED = {
    "iterations": STOPPED["iterations"],
    "budget": "The fit did not converge in the simulations allowed. Raise simulations, or begin from a better guess.",
    "stuck": "The fit did not converge: it is at the edge of where the model can be run. {} Set bounds.",
}


def report(
    settled: Settled, flat: np.ndarray, level: float, precision: float, random: np.random.Generator
) -> tuple[xr.Dataset, list[str]]:
    """The result, and the warnings about it. `precision` is the Monte Carlo error that was asked for, as a share of se.

    The columns of `flat` are unnoticed changes of the parameters, as when a model rounds one. They widen the errors.
    """
    local, estimate, status = settled
    experiments, space, errors = local.experiments, local.space, local.experiments.errors
    # Student's t, since the errors are themselves estimated, with `freedom` degrees of freedom.
    quantile = float(special.stdtrit(local.freedom, (1 + level) / 2))
    # At the ends of an interval the log-likelihood has fallen by quantile² / 2, and no factor inflates the variances.
    # With no profile likelihoods (the empty list), the intervals are symmetric.
    sure, covariance = Confidence(level, quantile, quantile**2 / 2, 1.0), local.covariance + flat @ flat.T
    by_parameter, notes = estimates(
        experiments.unknowns, space, space.coordinates(estimate), [], sure, covariance, local.undetermined
    )
    (_, se), (_, on_bound) = by_parameter["se"], by_parameter["on_bound"]

    by_row, gap = _by_row(local, estimate, quantile)
    test = adequacy(local, gap, ~on_bound, random)
    variables: dict[str, object] = {
        **by_parameter,
        **{name: ("observation", values) for name, values in by_row.items()},
        "sampling_se": ("parameter", np.where(np.isfinite(se), local.sampling_se, np.nan)),
        "fitted_slope": (("parameter", "observation"), (experiments.to_rows @ local.stencil.jacobian).T),
        **information_criteria(-_cost(local, gap, by_row["fitted"]), len(estimate) + len(errors.groups), len(gap)),
        "converged": status == "converged",
        "p_value": test.p_value,
    }
    labels, rows = [item.label for item in experiments.unknowns], experiments.rows
    places = {f"observation_{dim}": ("observation", rows[dim].to_numpy()) for dim in _dims(experiments)}
    result = xr.Dataset(variables, {"parameter": labels, "other_parameter": labels, **places, **row_coordinates(rows)})
    result = result.assign(_profiles(local, estimate, se, quantile)).assign(_curves(experiments, by_row, quantile))
    noise_sd = errors.sd(local.measurement.variance)
    if errors.groups:
        result["noise_sd"] = xr.DataArray(noise_sd, {"group": list(errors.groups)}).squeeze(drop=True)
    describe(result, **_ABOUT)
    result.attrs = {
        "method": "ensemble",
        "noise": errors.noise.name if errors.noise else "none",
        "quantity": ", ".join(rows["quantity"].unique()),
        "level": level,
        "profile_threshold": -sure.threshold,
        "realisations": experiments.realisations,
        "summaries": len(experiments.heads),
    }

    # For `predict` and `calibrate`, the result keeps each experiment, the confidence region and a source of new data.
    replicas, positions = experiments.replicas, list(experiments.positions)
    setups = [replica.setup(own) for replica, own in zip(replicas, positions, strict=True)]
    # A lower bound may be out of reach, as 0 is on a log scale. The least value of the search then stands for it.
    bounds = within(space, space.lower), space.upper
    region = None if local.undetermined.any() else of_normal(estimate, covariance, bounds, quantile)
    source = ModelSource(replicas, positions, type(errors.noise) if errors.noise else None, noise_sd)
    Fitted(setups, source, region).keep_in(result)
    stopped = [_STOPPED[status].format(experiments.failure)] if status in _STOPPED else []
    rough = [] if stopped else roughness(local, precision)
    return result, [*stopped, *notes, *_misfit(experiments, test), *widening(experiments, flat), *rough]


def _by_row(local: LocalModel, estimate: np.ndarray, quantile: float) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The entries that have a value for each row, and each row's gap from the model's mean at the estimate.

    Log-normal noise raises a measurement's mean by a factor, its `lift`, which the gap has been divided by.
    """
    experiments, stencil, errors = local.experiments, local.stencil, local.experiments.errors
    jacobian, lift = experiments.to_rows @ stencil.jacobian, errors.lift(local.measurement.variance)
    fitted = experiments.to_rows @ stencil.centre.mean + jacobian @ (estimate - stencil.values)
    of_ensemble = experiments.to_rows.power(2) @ (stencil.centre.deviations**2).mean(axis=0) / stencil.centre.size
    se = np.sqrt(np.maximum((jacobian @ local.covariance * jacobian).sum(axis=1), 0) + of_ensemble)
    gap, size = errors.value - lift * fitted, np.sqrt(local.measurement.by_row) * lift
    with np.errstate(divide="ignore", invalid="ignore"):
        residual = np.where(np.abs(gap) <= _ROUNDING * np.abs(fitted), 0, gap / size)
    by_row = {"observed": errors.value, "fitted": fitted, "residual": residual, "noise_size": size, "fitted_se": se}
    return by_row | _band("fitted", experiments, fitted, quantile * se), gap / lift


def _cost(local: LocalModel, gap: np.ndarray, fitted: np.ndarray) -> float:
    """Minus the log-likelihood of the rows' gaps: that of their summaries, which are normal, and that of the rest."""
    experiments, measurement = local.experiments, local.measurement
    of_summaries = experiments.averaging @ gap
    by_fold = [
        (fold.metric.whitened(of_summaries) ** 2).sum() / 2 + np.log(fold.metric.factor.diagonal()).sum()
        for fold in local.folds
    ]
    cost = float(np.mean(by_fold)) + len(of_summaries) * math.log(2 * math.pi) / 2
    of_lift = float(np.log(experiments.errors.lift(measurement.variance)).sum())
    return cost + _cost_within_summaries(experiments, gap, measurement.by_row, fitted) + of_lift


def _cost_within_summaries(
    experiments: Experiments, gap: np.ndarray, variance: np.ndarray, fitted: np.ndarray
) -> float:
    """Minus the log-density of the rows, given the summaries that are their means, if they scatter independently.

    With it the likelihood is that of the rows, as an equation's is, however they were averaged.
    """
    averaging = experiments.averaging
    floor = ridge(experiments, averaging @ variance, averaging @ fitted)
    variance = variance + (averaging > 0).T @ floor

    def cost(gap: np.ndarray, variance: np.ndarray) -> float:
        return float((gap**2 / variance + np.log(2 * math.pi * variance)).sum() / 2)

    return cost(gap, variance) - cost(averaging @ gap, averaging.power(2) @ variance)


def widening(experiments: Experiments, flat: np.ndarray) -> list[str]:
    """A sentence for each parameter that has a plateau."""
    return [
        f"A change of {abs(change):.2g} in {item.label} has hardly any effect, as when a model rounds a parameter to "
        "whole sites or agents. The standard errors are widened to allow for it. For closer ones, use fit_abc."
        for item, change in zip(experiments.unknowns, flat.diagonal(), strict=True)
        if change
    ]


def roughness(local: LocalModel, precision: float) -> list[str]:
    """A sentence for each reason that the standard errors are only rough."""
    notes = []
    if local.centre_error > _ROUGH * precision or local.stencil.centre.size < covariance_size(precision) / 2:
        notes.append(
            f"The ensemble has only {local.stencil.centre.size:,} realisations, and its sampling error is "
            f"{local.centre_error:.0%} of the standard errors, which include it but are rough. Raise simulations."
        )
    if local.curvature > 1:
        notes.append(
            "The model is far from linear within the confidence intervals, so they are only rough. For intervals that "
            "follow its shape, use fit_abc."
        )
    return notes


def _misfit(experiments: Experiments, test: Adequacy) -> list[str]:
    if test.fault is None:
        return []
    noise = "" if experiments.errors.groups else ', or allow for errors of measurement with noise="gaussian"'
    return [
        f"The model is unlikely to have produced these data (p ≤ {test.p_value:.2g}): {test.fault} simulated "
        f"experiments. So the intervals cannot be trusted. Check the model, the start and the data's scale{noise}."
    ]


def _profiles(local: LocalModel, estimate: np.ndarray, se: np.ndarray, quantile: float) -> Entries:
    """The parabolas of the linearised model. That of an undetermined parameter is flat."""
    reach = np.where(np.isfinite(se), _BEYOND_INTERVAL * quantile * se, local.sizes / 2)
    values = estimate[:, None] + np.outer(reach, np.linspace(-1, 1, _POINTS))
    values = np.clip(values, local.space.lower[:, None], local.space.upper[:, None])
    heights = -(((values - estimate[:, None]) / se[:, None]) ** 2) / 2
    return {
        "profile_value": (("parameter", "point"), values),
        "profile_log_likelihood": (("parameter", "point"), heights),
    }


def _dims(experiments: Experiments, quantity: str | None = None) -> list[str]:
    """The columns besides time that tell apart the values of one quantity, or of any."""
    each = (dims for own in experiments.replicas for name, dims in own.dims.items() if quantity in (None, name))
    return list(dict.fromkeys(dim for dims in each for dim in dims))


def _band(name: str, experiments: Experiments, fitted: np.ndarray, half: np.ndarray) -> dict[str, np.ndarray]:
    """Intervals about the fitted rows, which stop at 0 for a quantity that is never measured below it."""
    floor = np.where(experiments.rows.groupby("quantity")["value"].transform("min") >= 0, 0, -np.inf)
    return {f"{name}_lower": np.minimum(np.maximum(fitted - half, floor), fitted), f"{name}_upper": fitted + half}


def _curves(experiments: Experiments, by_row: dict[str, np.ndarray], quantile: float) -> xr.Dataset:
    """The fit and its bands at the measured times and places. With several quantities, each leads its own names."""
    fitted, se = by_row["fitted"], by_row["fitted_se"]
    table = pd.DataFrame({"curve": fitted} | _band("curve", experiments, fitted, quantile * se))
    table = table.assign(**_band("prediction", experiments, fitted, quantile * np.hypot(se, by_row["noise_size"])))
    found: dict[str, xr.DataArray] = {}
    groups = experiments.rows.groupby("quantity")
    for quantity, rows in groups:
        dims = [dim for dim in ("experiment", "time", *_dims(experiments, str(quantity))) if dim in rows]
        dims = [dim for dim in dims if "species" not in dim or rows[dim].nunique() > 1]
        # Places that are scattered in two or three dimensions make no grid.
        if math.prod(rows[dims].nunique()) <= max(_LARGEST_GRID, _ENTRIES_PER_ROW * len(rows)):
            keys = [rows[dim] if rows[dim].dtype.kind in "fi" else rows[dim].astype(str).astype(object) for dim in dims]
            curves = table.loc[rows.index].groupby(keys).mean().to_xarray()
            found |= {f"{quantity}_{name}" if groups.ngroups > 1 else str(name): curves[name] for name in curves}
    return xr.merge([curve.rename(name) for name, curve in found.items()], join="outer", compat="override")
