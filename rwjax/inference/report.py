"""A finished fit as a Dataset, with its warnings."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr
from scipy import special

from ..core.layout import tidy
from .experiments import Bound
from .likelihood import Problem, Unknown, shape_of
from .objective import Point
from .profiles import Side
from .reading import coordinates_of
from .scoring import Outcome
from .space import Space
from .uncertainty import Confidence, bands, covariance

# The entries of a Dataset by name, each as its dimensions and its values.
Entries: TypeAlias = dict[str, tuple[str | tuple[str, ...], np.ndarray]]

_ABOUT = {
    "estimate": "maximum-likelihood estimate",
    "se": "standard error",
    "lower": "lower confidence limit",
    "upper": "upper confidence limit",
    "profile_value": "value of the parameter",
    "profile_log_likelihood": "profile log-likelihood, less its maximum",
    "residual": "residual in units of the noise",
    "fitted_slope": "derivative of the fitted value by each parameter",
    "noise_size": "sd of the noise, or its trials",
    "curve": "fitted model",
    "noise_sd": "estimated standard deviation of the noise",
    "search_log_likelihood": "log-likelihood reached by each search",
}
STOPPED = {
    "iterations": "The fit did not converge in the iterations allowed. Raise iterations, or begin from a better guess.",
    "stuck": (
        "The fit did not converge: no step improves it, although the gradient is not zero. It may be at the edge of "
        "where the equation can be solved. Set bounds, try more searches, or lower rtol."
    ),
}


def report(
    problem: Problem,
    space: Space,
    outcomes: Sequence[Outcome],
    sides: Sequence[tuple[Side, Side]],
    sure: Confidence,
    earlier: Sequence[str],
) -> tuple[xr.Dataset, list[str]]:
    """The result and all warnings. `outcomes` has an entry for each search, and `sides` for each profile."""
    outcome = min(outcomes, key=lambda outcome: outcome.point.cost)
    best, noise = outcome.point, problem.likelihood.noise
    spread, undetermined = covariance(space, best, sure.inflation)
    by_parameter, notes = estimates(problem.unknowns, space, best.z, sides, sure, spread, undetermined)
    count = len(problem.unknowns) + len(noise.groups)
    variables: dict[str, object] = {
        **by_parameter,
        "observed": ("observation", noise.value),
        "fitted": ("observation", problem.likelihood.reading(best.solution)),
        "fitted_slope": (("parameter", "observation"), problem.likelihood.reading(best.sensitivity)),
        "noise_size": ("observation", noise.sizes(best.sd)),
        "residual": ("observation", best.residual),
        "log_likelihood": -best.cost,
        "aic": 2 * count + 2 * best.cost,
        "bic": count * math.log(len(problem.rows)) + 2 * best.cost,
        "converged": outcome.status == "converged",
        "search_log_likelihood": ("search", [-each.point.cost for each in outcomes]),
    }
    labels = [item.label for item in problem.unknowns]
    coords: dict[str, object] = {"parameter": labels, "other_parameter": labels}
    for name in ("experiment", "replicate", "time", *problem.experiments[0].layout.dims):
        if name in problem.rows:
            column = problem.rows[name].to_numpy()
            coords[f"observation_{name}"] = ("observation", column if column.dtype.kind in "fi" else column.astype(str))
    curves = _curves(problem, best, spread, sure)
    if noise.groups and "species" in curves.dims:
        variables["noise_sd"] = ("species", [_sd_of(problem, best, name) for name in curves["species"].values])
    elif noise.groups:
        variables["noise_sd"] = best.sd[0]
    result = xr.Dataset({**variables, **curves.data_vars.variables}, {**coords, **curves.coords.variables})
    describe(result)
    result.attrs = {
        "noise": noise.name,
        "quantity": problem.likelihood.quantity,
        "level": sure.level,
        "profile_threshold": -sure.threshold,
    }
    stopped = [STOPPED[outcome.status]] if outcome.status in STOPPED else []
    return result, [*stopped, *notes, *_scatter(problem, best), *earlier]


def describe(result: xr.Dataset, **meanings: str) -> None:
    """Give the entries of a fit their long names, which are the usual ones unless `meanings` has others."""
    for name, about in (_ABOUT | meanings).items():
        if name in result.variables:
            result.variables[name].attrs["long_name"] = about


def estimates(
    unknowns: Sequence[Unknown],
    space: Space,
    z: np.ndarray,
    sides: Sequence[tuple[Side, Side]],
    sure: Confidence,
    spread: np.ndarray,
    undetermined: np.ndarray,
) -> tuple[Entries, list[str]]:
    """The entries of a result that are by parameter, and the warnings about them. `spread` is their covariance."""
    estimate, bounds = space.bounded(z), np.stack([space.lower, space.upper], 1)
    se = np.where(undetermined, np.inf, np.sqrt(spread.diagonal()))
    at_edge = np.stack([z <= space.low, z >= space.high], 1)
    on_bound = (at_edge & np.stack(space.attainable, 1)).any(axis=1)
    limits = np.clip(estimate[:, None] + sure.quantile * np.outer(se, [-1, 1]), bounds[:, :1], bounds[:, 1:])
    closed, notes = limits != bounds, []
    identifiable = ~undetermined & (on_bound | ~at_edge.any(axis=1))
    for k, item in enumerate(unknowns):
        unsolved = []
        for end, side in enumerate(sides[k] if sides else ()):
            closed[k, end] = side.status == "closed"
            limits[k, end] = _value(space, z, k, side.limit) if closed[k, end] else bounds[k, end]
            if side.status in ("unsolved", "better"):
                unsolved.append(end)
                notes.append(
                    f"The profile of {item.label} could not be followed {('below', 'above')[end]} "
                    f"{_value(space, z, k, side.nodes[-1].z[k]):.4g}, so its interval is left open there."
                )
        identifiable[k] &= closed[k].any() and np.isfinite(limits[k]).all()
        span = f"{limits[k, 0]:.4g} to {limits[k, 1]:.4g}"
        if not identifiable[k] and (undetermined[k] or not unsolved):
            notes.append(
                f"{item.label} is not identifiable: the likelihood is flat, and its interval ({span}) is open. "
                "Fix it or a parameter that it trades against, or add data that depend on it."
            )
        elif on_bound[k]:
            notes.append(
                f"{item.label} sits on a bound, {estimate[k]:.4g}, so its interval ({span}) is one-sided and its "
                "standard error is only a guide."
            )
        elif not closed[k].all() and not unsolved:
            notes.append(f"The interval of {item.label} ({span}) reaches a bound: the data limit it on one side only.")
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.where(np.isfinite(np.outer(se, se)), spread / np.outer(se, se), np.nan)
    columns = {"estimate": estimate, "se": se, "lower": limits[:, 0], "upper": limits[:, 1]}
    columns |= {"identifiable": identifiable, "on_bound": on_bound}
    variables: Entries = {name: ("parameter", column) for name, column in columns.items()}
    variables["correlation"] = (("parameter", "other_parameter"), correlation)
    if sides:
        paths = [[*down.nodes[:0:-1], *up.nodes] for down, up in sides]
        table = np.full((2, len(paths), max(map(len, paths))), np.nan)
        for k, path in enumerate(paths):
            table[0, k, : len(path)] = [space.bounded(node.z)[k] for node in path]
            table[1, k, : len(path)] = [-node.fall for node in path]
        variables["profile_value"] = (("parameter", "point"), table[0])
        variables["profile_log_likelihood"] = (("parameter", "point"), table[1])
    return variables, notes


def _value(space: Space, best: np.ndarray, k: int, z: float) -> float:
    """The value of parameter k at the coordinate z."""
    return float(space.bounded(np.where(np.arange(len(best)) == k, z, best))[k])


def _sd_of(problem: Problem, best: Point, species: object) -> float:
    groups = problem.likelihood.noise.groups
    return float(best.sd[groups.index(str(species))]) if str(species) in groups else math.nan


def _curves(problem: Problem, best: Point, spread: np.ndarray, sure: Confidence) -> xr.Dataset:
    se = np.sqrt(np.maximum((best.sensitivity * (spread @ best.sensitivity)).sum(axis=0), 0))
    parts, first = [], 0
    for bound in problem.experiments:
        shape = shape_of(bound)
        own = slice(first, first := first + math.prod(shape))
        scale = float(bound.rows["scale"].median())
        mean, error = (scale * v[own].reshape(shape) for v in (best.solution, se))
        found = bands(problem.likelihood.noise, mean, error, _size(problem, bound, best, sure), sure)
        coords = {"time": bound.times, **coordinates_of(bound.layout)}
        parts.append(tidy(xr.Dataset({name: (tuple(coords), v) for name, v in found.items()}, coords)))
    if problem.experiments[0].label is None:
        return parts[0]
    labels = xr.DataArray(np.array([bound.label for bound in problem.experiments]), dims="experiment")
    return xr.concat(parts, labels.rename("experiment"), join="outer")


def _size(problem: Problem, bound: Bound, best: Point, sure: Confidence) -> float | np.ndarray:
    """The size of the noise in a new measurement: its species' estimated sd, or else what is usual in the data."""
    noise, species = problem.likelihood.noise, coordinates_of(bound.layout).get("species", ())
    if not noise.groups:
        return bound.rows[noise.column].quantile(0.5, interpolation="lower") if noise.column else 1.0
    sd: float | np.ndarray = best.sd[0]
    if len(species) > 1:
        shape = [len(species) if dim == "species" else 1 for dim in ("time", *bound.layout.dims)]
        sd = np.reshape([_sd_of(problem, best, name) for name in species], shape)
    return sd * math.sqrt(sure.inflation)


def _scatter(problem: Problem, best: Point) -> list[str]:
    """Noise of a known size promises residuals of about 1."""
    spare = len(problem.rows) - len(problem.unknowns)
    total = float(best.residual @ best.residual)
    if problem.likelihood.noise.groups or spare < 1 or total < 1.5 * spare or special.chdtrc(spare, total) > 1e-4:
        return []
    return [
        f"The data scatter {math.sqrt(total / spare):.3g} times as widely as this {problem.likelihood.noise.name} "
        "noise allows, so the limits are too narrow. Check the equation and scale, or let Gaussian noise find its sd."
    ]
