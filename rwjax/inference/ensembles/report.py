"""A fit by ensembles as a Dataset like that of an equation's, with its warnings."""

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
from .assay import Assay
from .covariance import ridge
from .local import Local
from .settling import Settled, covariance_size
from .stars import within

_ABOUT = {
    "estimate": "estimate at which the ensemble's mean best matches the data",
    "sampling_se": "part of the standard error that is due to the finite ensemble",
    "fitted_se": "standard error of the fitted value",
    "noise_size": "sd of a value, from the model's own randomness and any noise of measurement",
    "profile_log_likelihood": "profile log-likelihood of the linearised model, less its maximum",
    "log_likelihood": "Gaussian log-likelihood of the rows",
    "p_value": "chance that the fitted model gives residuals as bad as these",
}
_STOPPED = {
    "iterations": STOPPED["iterations"],
    "budget": "The fit did not converge in the simulations allowed. Raise simulations, or begin from a better guess.",
    "stuck": "The fit did not converge: it is at the edge of where the model can be run. {} Set bounds.",
}


def report(
    settled: Settled, flat: np.ndarray, level: float, precision: float, random: np.random.Generator
) -> tuple[xr.Dataset, list[str]]:
    """The result, and the warnings about it. `flat` has the `plateaus` about the estimate."""
    local, estimate, status = settled
    assay, space, star, errors = local.assay, local.space, local.star, local.assay.errors
    quantile = float(special.stdtrit(local.freedom, (1 + level) / 2))
    sure, spread = Confidence(level, quantile, quantile**2 / 2, 1.0), local.covariance
    by_parameter, notes = estimates(
        assay.unknowns, space, space.coordinates(estimate), [], sure, spread + flat @ flat.T, local.undetermined
    )
    (_, se), (_, on_bound) = by_parameter["se"], by_parameter["on_bound"]

    variance, lift = local.measurement.variance, errors.lift(local.measurement.variance)
    slopes, size = assay.to_rows @ star.slopes, np.sqrt(local.measurement.by_row) * lift
    fitted = assay.to_rows @ star.centre.mean + slopes @ (estimate - star.values)
    sampling = assay.to_rows.power(2) @ (star.centre.deviations**2).mean(axis=0) / star.centre.size
    gap = errors.value - lift * fitted
    with np.errstate(divide="ignore", invalid="ignore"):
        residual = np.where(np.abs(gap) <= 1e-9 * np.abs(fitted), 0, gap / size)
    by_row = {"observed": errors.value, "fitted": fitted, "residual": residual, "noise_size": size}
    by_row["fitted_se"] = np.sqrt(np.maximum((slopes @ spread * slopes).sum(axis=1), 0) + sampling)
    by_row |= _band("fitted", assay, fitted, quantile * by_row["fitted_se"])

    left = assay.averaging @ (gap / lift)
    test, count = adequacy(local, gap / lift, ~on_bound, random), len(estimate) + len(errors.groups)
    costs = [(f.metric.whitened(left) ** 2).sum() / 2 + np.log(f.metric.factor.diagonal()).sum() for f in local.folds]
    cost = float(np.mean(costs)) + len(left) * math.log(2 * math.pi) / 2
    cost += _cost_within_summaries(assay, gap / lift, local.measurement.by_row, fitted) + float(np.log(lift).sum())
    variables: dict[str, object] = {
        **by_parameter,
        **{name: ("observation", values) for name, values in by_row.items()},
        "sampling_se": ("parameter", np.where(np.isfinite(se), local.sampling_se, np.nan)),
        "fitted_slope": (("parameter", "observation"), slopes.T),
        **information_criteria(-cost, count, len(gap)),
        "converged": status == "converged",
        "p_value": test.p_value,
    }
    labels = [item.label for item in assay.unknowns]
    own = {f"observation_{dim}": ("observation", assay.rows[dim].to_numpy()) for dim in _dims(assay)}
    result = xr.Dataset(
        variables, {"parameter": labels, "other_parameter": labels, **own, **row_coordinates(assay.rows)}
    )
    result = result.assign(_profiles(local, estimate, se, quantile)).assign(_curves(assay, by_row, quantile))
    if errors.groups:
        sd = xr.DataArray(errors.sd(variance), {"group": list(errors.groups)})
        result["noise_sd"] = sd.squeeze(drop=True)
    describe(result, **_ABOUT)
    result.attrs = {
        "method": "ensemble",
        "noise": errors.noise.name if errors.noise else "none",
        "quantity": ", ".join(assay.rows["quantity"].unique()),
        "level": level,
        "profile_threshold": -sure.threshold,
        "realisations": assay.realisations,
        "summaries": len(left),
    }
    setups = [replica.setup(own) for replica, own in zip(assay.replicas, assay.positions, strict=True)]
    bounds = within(space, space.lower), space.upper
    region = None if local.undetermined.any() else of_normal(estimate, spread + flat @ flat.T, bounds, quantile)
    source = ModelSource(
        assay.replicas, list(assay.positions), type(errors.noise) if errors.noise else None, errors.sd(variance)
    )
    Fitted(setups, source, region).keep_in(result)
    stopped = [_STOPPED[status].format(assay.failure)] if status in _STOPPED else []
    rough = [] if stopped else roughness(local, precision)
    return result, [*stopped, *notes, *_misfit(assay, test), *widening(assay, flat), *rough]


def _cost_within_summaries(assay: Assay, gap: np.ndarray, variance: np.ndarray, fitted: np.ndarray) -> float:
    """Minus the log-density of the rows, given the summaries that are their means, if they scatter independently.

    With it the likelihood is that of the rows, as an equation's is, however they were averaged.
    """
    averaging = assay.averaging
    floor = ridge(assay, averaging @ variance, averaging @ fitted)
    variance = variance + (averaging > 0).T @ floor

    def cost(gap: np.ndarray, variance: np.ndarray) -> float:
        return float((gap**2 / variance + np.log(2 * math.pi * variance)).sum() / 2)

    return cost(gap, variance) - cost(averaging @ gap, averaging.power(2) @ variance)


def widening(assay: Assay, flat: np.ndarray) -> list[str]:
    """A sentence for each parameter that has a plateau."""
    return [
        f"A change of {abs(change):.2g} in {item.label} has hardly any effect, as when a model rounds a parameter to "
        "whole sites or agents. The standard errors are widened to allow for it. For closer limits, use fit_abc."
        for item, change in zip(assay.unknowns, flat.diagonal(), strict=True)
        if change
    ]


def roughness(local: Local, precision: float) -> list[str]:
    """A sentence for each reason that the standard errors are only rough."""
    notes = []
    if local.share > 1.5 * precision or local.star.centre.size < covariance_size(precision) / 2:
        notes.append(
            f"The ensemble has only {local.star.centre.size:,} realisations, and its sampling error is "
            f"{local.share:.0%} of the standard errors, which include it but are rough. Raise simulations."
        )
    if local.bend > 1:
        notes.append(
            "The model is far from linear within the limits, so they are only a guide. For limits that follow its "
            "shape, use fit_abc."
        )
    return notes


def _misfit(assay: Assay, test: Adequacy) -> list[str]:
    if test.fault is None:
        return []
    noise = "" if assay.errors.groups else ', or allow for errors of measurement with noise="gaussian"'
    return [
        f"The model is unlikely to have produced these data (p ≤ {test.p_value:.2g}): {test.fault} simulated "
        f"experiments. So the limits cannot be trusted. Check the model, the start and scale{noise}."
    ]


def _profiles(local: Local, estimate: np.ndarray, se: np.ndarray, quantile: float) -> Entries:
    """The parabolas of the linearised model. That of an undetermined parameter is flat."""
    reach = np.where(np.isfinite(se), 1.3 * quantile * se, local.sizes / 2)
    values = estimate[:, None] + np.outer(reach, np.linspace(-1, 1, 9))
    values = np.clip(values, local.space.lower[:, None], local.space.upper[:, None])
    heights = -(((values - estimate[:, None]) / se[:, None]) ** 2) / 2
    return {
        "profile_value": (("parameter", "point"), values),
        "profile_log_likelihood": (("parameter", "point"), heights),
    }


def _dims(assay: Assay, quantity: str | None = None) -> list[str]:
    each = (dims for own in assay.replicas for name, dims in own.dims.items() if quantity in (None, name))
    return list(dict.fromkeys(dim for dims in each for dim in dims))


def _band(name: str, assay: Assay, fitted: np.ndarray, half: np.ndarray) -> dict[str, np.ndarray]:
    """Limits about the fitted rows, which stop at 0 for a quantity that is never measured below it."""
    floor = np.where(assay.rows.groupby("quantity")["value"].transform("min") >= 0, 0, -np.inf)
    return {f"{name}_lower": np.minimum(np.maximum(fitted - half, floor), fitted), f"{name}_upper": fitted + half}


def _curves(assay: Assay, by_row: dict[str, np.ndarray], quantile: float) -> xr.Dataset:
    """The fit and its bands at the measured times and places. With several quantities, each leads its own names."""
    fitted, se = by_row["fitted"], by_row["fitted_se"]
    table = pd.DataFrame({"curve": fitted} | _band("curve", assay, fitted, quantile * se))
    table = table.assign(**_band("prediction", assay, fitted, quantile * np.hypot(se, by_row["noise_size"])))
    found: dict[str, xr.DataArray] = {}
    groups = assay.rows.groupby("quantity")
    for quantity, rows in groups:
        dims = [dim for dim in ("experiment", "time", *_dims(assay, str(quantity))) if dim in rows]
        dims = [dim for dim in dims if "species" not in dim or rows[dim].nunique() > 1]
        # Places that are scattered in two or three dimensions make no grid.
        if math.prod(rows[dims].nunique()) <= max(10**6, 10 * len(rows)):
            keys = [rows[dim] if rows[dim].dtype.kind in "fi" else rows[dim].astype(str).astype(object) for dim in dims]
            curves = table.loc[rows.index].groupby(keys).mean().to_xarray()
            found |= {f"{quantity}_{name}" if groups.ngroups > 1 else str(name): curves[name] for name in curves}
    return xr.merge([curve.rename(name) for name, curve in found.items()], join="outer", compat="override")
