"""A finished fit as a Dataset, with its warnings."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from ..core.layout import tidy
from .experiments import Bound
from .individuals import counts_of
from .likelihood import MOST_PERSISTENCE, Problem, Unknown, shape_of
from .maximum import best_of
from .noise import Multinomial, Poisson
from .objective import Point
from .profiles import Side
from .reading import coordinates_of
from .residuals import faults_of
from .scoring import Outcome
from .space import Space
from .start_noise import StartNoise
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
    "noise_length_time": "time over which the correlation of the errors falls by a factor of e",
    "noise_length_x": "distance over which the correlation of the errors falls by a factor of e",
    "search_log_likelihood": "log-likelihood reached by each search",
}
STOPPED = {
    "iterations": "The fit did not converge in the iterations allowed. Raise iterations, or begin from a better guess.",
    "stuck": (
        "The fit did not converge: no step improves it, although the gradient is not zero. It may be at the edge of "
        "where the equation can be solved. Set bounds, try more searches, or lower rtol."
    ),
}
NOISY_START = "The earliest values gave the start, and the limits allow for their noise."
EXACT_START = "The earliest values gave the start, and were taken as exact. noisy_start allows for their noise."


def report(
    problem: Problem,
    space: Space,
    outcomes: Sequence[Outcome],
    sides: Sequence[tuple[Side, Side]],
    sure: Confidence,
    earlier: Sequence[str],
    of_start: StartNoise | None,
) -> tuple[xr.Dataset, list[str]]:
    """The result and all warnings. `outcomes` has an entry for each search, and `sides` for each profile."""
    best, noise = best_of(outcomes).point, problem.likelihood.noise
    spread, undetermined = covariance(space, best, sure.inflation)
    whole = spread if of_start is None else spread + of_start.covariance
    by_parameter, notes = estimates(problem.unknowns, space, best.z, sides, sure, whole, undetermined)
    of_agents, of_tracks = counts_of(problem.individuals)
    count = len(problem.unknowns) + problem.of_noise + of_tracks
    mean, slopes = problem.likelihood.reading(best.solution), problem.likelihood.reading(best.sensitivity)
    variables: dict[str, object] = {
        **by_parameter,
        "observed": ("observation", noise.value),
        "fitted": ("observation", noise.expected(mean)),
        "fitted_slope": (("parameter", "observation"), noise.expected_changes(slopes, mean)),
        "noise_size": ("observation", noise.sizes(best.sd)),
        "residual": ("observation", best.residual),
        **searched(outcomes, count, len(problem.rows) + of_agents),
    }
    labels = [item.label for item in problem.unknowns]
    coords: dict[str, object] = {"parameter": labels, "other_parameter": labels}
    for name in ("experiment", "replicate", "time", *problem.experiments[0].layout.dims):
        if name in problem.rows:
            column = problem.rows[name].to_numpy()
            coords[f"observation_{name}"] = ("observation", column if column.dtype.kind in "fi" else column.astype(str))
    if correlation := problem.likelihood.correlation:
        variables |= {f"noise_length_{axis}": length for axis, length in correlation.lengths(best.persistence).items()}
        if best.persistence.max() >= MOST_PERSISTENCE:
            notes.append(
                "The errors are so smooth that their correlation has no end within the data. The equation may be "
                "wrong, or the wells may differ, so the limits are only a guide."
            )
    curves = _curves(problem, best, spread, sure, 0.0 if of_start is None else of_start.variance)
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
    if of_start is not None:
        result.attrs["start"] = NOISY_START
    elif any(bound.earliest for bound in problem.experiments):
        result.attrs["start"] = EXACT_START
    return result, [*stopped(outcomes), *notes, *faults_of(problem, best), *earlier]


def searched(outcomes: Sequence[Outcome], estimated: int, values: int) -> dict[str, object]:
    """The entries that say how high the searches got, with the `scores` of the best."""
    best = best_of(outcomes)
    return {
        **scores(-best.point.cost, estimated, values),
        "converged": best.status == "converged",
        "search_log_likelihood": ("search", [-each.point.cost for each in outcomes]),
    }


def stopped(outcomes: Sequence[Outcome]) -> list[str]:
    """A warning if the best search did not converge."""
    return [STOPPED[status]] if (status := best_of(outcomes).status) in STOPPED else []


def scores(log_likelihood: float, estimated: int, values: int) -> dict[str, float]:
    """The entries by which fits are compared, for so many values and so many numbers estimated from them."""
    deviance = -2 * log_likelihood
    return {
        "log_likelihood": log_likelihood,
        "aic": 2 * estimated + deviance,
        "bic": estimated * math.log(values) + deviance,
    }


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


def _curves(
    problem: Problem, best: Point, spread: np.ndarray, sure: Confidence, of_start: float | np.ndarray
) -> xr.Dataset:
    """`of_start` is the variance that the noise of the starts adds to each entry of the solution."""
    noise, added = problem.likelihood.noise, np.broadcast_to(of_start, best.solution.shape)
    parts, first = [], 0
    for bound in problem.experiments:
        shape = shape_of(bound)
        own = slice(first, first := first + math.prod(shape))
        mean, slopes = best.solution[own], best.sensitivity[:, own]
        if isinstance(noise, Multinomial):
            mean, slopes = _scaled_to_totals(bound, mean, slopes)
        se = np.sqrt(np.maximum((slopes * (spread @ slopes)).sum(axis=0) + added[own], 0))
        mean, se = (float(bound.rows["scale"].median()) * values.reshape(shape) for values in (mean, se))
        # A new value has a total of its own.
        of_new = Poisson.of_size(mean, mean) if isinstance(noise, Multinomial) else noise
        found = bands(of_new, mean, se, _size(problem, bound, best, sure), sure)
        coords = {"time": bound.times, **coordinates_of(bound.layout)}
        parts.append(tidy(xr.Dataset({name: (tuple(coords), v) for name, v in found.items()}, coords)))
    if problem.experiments[0].label is None:
        return parts[0]
    labels = xr.DataArray(np.array([bound.label for bound in problem.experiments]), dims="experiment")
    return xr.concat(parts, labels.rename("experiment"), join="outer")


def _scaled_to_totals(bound: Bound, solution: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An experiment's solution and its slopes, scaled at each time to the counts of the nearest measured time."""
    measured = np.unique(bound.rows["time"])
    nearest = measured[np.abs(bound.times[:, None] - measured).argmin(axis=1)]
    member = (bound.rows["time"].to_numpy()[:, None] == nearest).astype(float)
    counted, predicted, rises = (
        np.repeat(by_row @ member, len(solution) // len(nearest), axis=-1)
        for by_row in (bound.rows["value"].to_numpy(), bound.reading(solution), bound.reading(slopes))
    )
    return solution * counted / predicted, (slopes - rises * solution / predicted) * counted / predicted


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
