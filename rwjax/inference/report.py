"""A finished fit as a Dataset, with its warnings.

A `Problem` is an equation bound to its data, with a `Bound` for each experiment and a *row* for each measured value.
The search moves in z, between `space.low` and `space.high`, and `space.bounded(z)` gives the parameters, whose own
bounds are `space.lower` and `space.upper`. `best` is the point of the maximum. Its `solution` has the results of all
experiments in one vector, and its `sensitivity` their derivatives by (parameter, entry). `sure` has the confidence
level with its quantile.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from ..core.layout import tidy
from .curves import scales_of
from .experiments import Bound
from .individuals import counts_of
from .intervals import Intervals
from .likelihood import MOST_PERSISTENCE, Problem, Unknown, shape_of
from .maximum import best_of
from .noise import Multinomial, Poisson
from .objective import Point
from .profiles import Side
from .reading import coordinates_of
from .residuals import faults_of
from .scoring import Outcome
from .space import Space
from .uncertainty import Confidence, bands

# The entries of a Dataset by name, each as its dimensions and its values.
Entries: TypeAlias = dict[str, tuple[str | tuple[str, ...], np.ndarray]]

_ABOUT = {
    "estimate": "maximum-likelihood estimate",
    "se": "standard error",
    "lower": "lower end of the confidence interval",
    "upper": "upper end of the confidence interval",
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
NOISY_START = "The earliest values gave the start, and the intervals allow for their noise."
EXACT_START = "The earliest values gave the start, and were taken as exact. noisy_start allows for their noise."
_WELLS_DISAGREE = "The wells disagree, so the confidence intervals come from the scatter between them."


def report(
    problem: Problem, space: Space, outcomes: Sequence[Outcome], found: Intervals
) -> tuple[xr.Dataset, list[str]]:
    """The fit of an equation to a table as a Dataset, and its warnings. `outcomes` has an entry for each search.

    `found` has the covariance, the profile likelihoods and the `ends` of any wider intervals. Its
    `whole_covariance` includes what the noise of a measured start adds. A confidence interval ends where a profile
    log-likelihood has fallen by `sure.threshold`.
    """
    best, sure, is_widened = best_of(outcomes).point, found.sure, found.wells_disagree
    by_parameter, notes = estimates(
        problem.unknowns,
        space,
        best.z,
        found.sides,
        sure,
        found.whole_covariance,
        found.undetermined,
        found.ends,
    )
    # AIC and BIC count the values of any tracks and exit times too, and each number of the noise that was estimated.
    values_of_agents, sds_of_tracks = counts_of(problem.individuals)
    estimated = len(problem.unknowns) + problem.of_noise + sds_of_tracks
    curves = _curves(problem, best, found)
    variables: dict[str, object] = {
        **by_parameter,
        **_by_row(problem, best),
        **searched(outcomes, estimated, len(problem.rows) + values_of_agents),
        **_of_noise(problem, best, curves),
    }
    labels = [item.label for item in problem.unknowns]
    coords = {"parameter": labels, "other_parameter": labels, **_row_coordinates(problem)}
    result = xr.Dataset({**variables, **curves.data_vars.variables}, {**coords, **curves.coords.variables})
    describe(result)
    result.attrs = {
        "noise": problem.likelihood.noise.name,
        "quantity": problem.likelihood.quantity,
        "level": sure.level,
        "profile_threshold": -sure.threshold,
        **about_start(problem),
    }
    if is_widened:
        result.attrs["wells"] = _WELLS_DISAGREE
    if (best.persistence >= MOST_PERSISTENCE).any():
        notes.append(
            "The errors are so smooth that their correlation has no end within the data. The equation may be "
            "wrong, or the wells may differ, so the confidence intervals are only rough."
        )
    # `faults_of` warns of residuals that scatter too widely, come in runs, or differ between wells.
    return result, [*stopped(outcomes), *notes, *faults_of(problem, best, found.ends is not None)]


def about_start(problem: Problem) -> dict[str, str]:
    """The attribute that says how a start from the earliest data was treated, if there is such a start."""
    if not any(bound.earliest for bound in problem.experiments):
        return {}
    return {"start": NOISY_START if problem.statement.noisy_start else EXACT_START}


def _by_row(problem: Problem, best: Point) -> dict[str, object]:
    """The entries that have a value for each fitted row."""
    noise, reading = problem.likelihood.noise, problem.likelihood.reading
    mean = reading(best.solution)
    return {
        "observed": ("observation", noise.value),
        "fitted": ("observation", noise.expected(mean)),
        "fitted_slope": (("parameter", "observation"), noise.expected_changes(reading(best.sensitivity), mean)),
        "noise_size": ("observation", noise.sizes(best.sd)),
        "residual": ("observation", best.residual),
    }


def _row_coordinates(problem: Problem) -> dict[str, object]:
    """The columns that tell the fitted rows apart, as coordinates along `observation`."""
    coords: dict[str, object] = {}
    for name in ("experiment", "replicate", "time", *problem.experiments[0].layout.dims):
        if name in problem.rows:
            column = problem.rows[name].to_numpy()
            coords[f"observation_{name}"] = ("observation", column if column.dtype.kind in "fi" else column.astype(str))
    return coords


def _of_noise(problem: Problem, best: Point, curves: xr.Dataset) -> dict[str, object]:
    """The entries for the numbers of the noise that were estimated: lengths of correlation, and sds."""
    lengths = problem.lengths_at(best.persistence)
    entries: dict[str, object] = {f"noise_length_{axis}": length for axis, length in lengths.items()}
    if problem.likelihood.noise.groups and "species" in curves.dims:
        entries["noise_sd"] = ("species", [_sd_of(problem, best, name) for name in curves["species"].values])
    elif problem.likelihood.noise.groups:
        entries["noise_sd"] = best.sd[0]
    return entries


def searched(outcomes: Sequence[Outcome], estimated: int, values: int) -> dict[str, object]:
    """The entries that say how high the searches got, with the `information_criteria` of the best."""
    best = best_of(outcomes)
    return {
        **information_criteria(-best.point.cost, estimated, values),
        "converged": best.status == "converged",
        "search_log_likelihood": ("search", [-each.point.cost for each in outcomes]),
    }


def stopped(outcomes: Sequence[Outcome]) -> list[str]:
    """A warning if the best search did not converge."""
    return [STOPPED[status]] if (status := best_of(outcomes).status) in STOPPED else []


def information_criteria(log_likelihood: float, estimated: int, values: int) -> dict[str, float]:
    """The log-likelihood, AIC and BIC of any fit, for so many values and so many numbers estimated from them."""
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
    ends: np.ndarray | None = None,
) -> tuple[Entries, list[str]]:
    """The entries of a result that are by parameter, and the warnings about them.

    The estimates are at the coordinates z, and `spread` is their covariance. The confidence intervals come from the
    `sides` of their profiles. Without those they are the given `ends`, by (parameter, 2), or else symmetric. A side is
    "closed" if it crosses the threshold, at the coordinate `limit`. A parameter is `undetermined` if the Fisher
    information says nothing of it.
    """
    estimate, bounds = space.bounded(z), np.stack([space.lower, space.upper], 1)
    se = np.where(undetermined, np.inf, np.sqrt(spread.diagonal()))
    # The edge of the search is a parameter's bound or, if it has none that can be reached, far from the guess.
    at_edge = np.stack([z <= space.low, z >= space.high], 1)
    on_bound = (at_edge & np.stack(space.attainable, 1)).any(axis=1)
    ran_off = at_edge.any(axis=1) & ~on_bound
    if ends is None:
        ends = estimate[:, None] + sure.quantile * np.outer(se, [-1, 1])
    ends = np.clip(ends, bounds[:, :1], bounds[:, 1:])
    is_closed = ends != bounds
    for k, halves in enumerate(sides):
        for end, side in enumerate(halves):
            is_closed[k, end] = side.status == "closed"
            ends[k, end] = _value(space, z, k, side.limit) if is_closed[k, end] else bounds[k, end]
    identifiable = ~undetermined & ~ran_off & is_closed.any(axis=1) & np.isfinite(ends).all(axis=1)

    notes = []
    for k, item in enumerate(unknowns):
        lost = _lost_profiles(item.label, space, k, sides[k]) if sides else []
        span = f"{ends[k, 0]:.4g} to {ends[k, 1]:.4g}"
        notes += lost
        if not identifiable[k] and (undetermined[k] or not lost):
            notes.append(
                f"{item.label} is not identifiable: the likelihood is flat, and its interval ({span}) is open. "
                "Fix it or a parameter that it trades against, or add data that depend on it."
            )
        elif on_bound[k]:
            notes.append(
                f"{item.label} sits on a bound, {estimate[k]:.4g}, so its interval ({span}) is one-sided and its "
                "standard error is only rough."
            )
        elif not is_closed[k].all() and not lost:
            notes.append(f"The interval of {item.label} ({span}) reaches a bound: the data limit it on one side only.")

    columns = {"estimate": estimate, "se": se, "lower": ends[:, 0], "upper": ends[:, 1]}
    columns |= {"identifiable": identifiable, "on_bound": on_bound}
    variables: Entries = {name: ("parameter", column) for name, column in columns.items()}
    variables["correlation"] = (("parameter", "other_parameter"), correlations(spread, se))
    return variables | (_profile_entries(space, sides) if sides else {}), notes


def correlations(covariance: np.ndarray, se: np.ndarray) -> np.ndarray:
    """The correlations of some estimates, and NaN for any whose standard error is infinite."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(np.isfinite(np.outer(se, se)), covariance / np.outer(se, se), np.nan)


def _lost_profiles(label: str, space: Space, k: int, halves: tuple[Side, Side]) -> list[str]:
    """A warning for each half of the profile of parameter k that could not be followed to the threshold."""
    return [
        f"The profile likelihood of {label} could not be followed {way} {space.bounded(side.nodes[-1].z)[k]:.4g}, so "
        "its interval is left open there."
        for way, side in zip(("below", "above"), halves, strict=True)
        if side.status in ("unsolved", "better")
    ]


def _profile_entries(space: Space, sides: Sequence[tuple[Side, Side]]) -> Entries:
    """Each parameter's profile likelihood from its lowest point to its highest, padded with NaN."""
    # Both halves begin at the estimate, which is kept once.
    paths = [[*reversed(down.nodes[1:]), *up.nodes] for down, up in sides]
    values, heights = np.full((2, len(paths), max(map(len, paths))), np.nan)
    for k, path in enumerate(paths):
        values[k, : len(path)] = [space.bounded(node.z)[k] for node in path]
        heights[k, : len(path)] = [-node.fall for node in path]
    dims = ("parameter", "point")
    return {"profile_value": (dims, values), "profile_log_likelihood": (dims, heights)}


def _value(space: Space, best: np.ndarray, k: int, z: float) -> float:
    """The value of parameter k at the coordinate z."""
    return float(space.bounded(np.where(np.arange(len(best)) == k, z, best))[k])


def _sd_of(problem: Problem, best: Point, species: object) -> float:
    groups = problem.likelihood.noise.groups
    return float(best.sd[groups.index(str(species))]) if str(species) in groups else math.nan


def _curves(problem: Problem, best: Point, found: Intervals) -> xr.Dataset:
    """The fitted solution of each experiment with its bands, whose errors follow linearly from the estimates'."""
    noise, spread, sure = problem.likelihood.noise, found.covariance, found.sure
    # The variance that the noise of a measured start adds to each entry of the solution.
    added = np.zeros_like(best.solution) if found.of_start is None else found.of_start.variance
    parts, first = [], 0
    for bound in problem.experiments:
        # The experiments lie one after another in the flat solution.
        shape = shape_of(bound)
        own = slice(first, first + math.prod(shape))
        first = own.stop
        mean, slopes = best.solution[own], best.sensitivity[:, own]
        if isinstance(noise, Multinomial):
            # Multinomial counts only share out a measured total, so the curve is scaled to that.
            mean, slopes = _scaled_to_totals(bound, mean, slopes)
        se = np.sqrt(np.maximum((slopes * (spread @ slopes)).sum(axis=0) + added[own], 0))
        scale = scales_of(bound.rows, coordinates_of(bound.layout).get("species", [""]))
        scale = scale.reshape([-1 if dim == "species" else 1 for dim in ("time", *bound.layout.dims)])
        mean, se = (scale * values.reshape(shape) for values in (mean, se))
        # A new multinomial count has a total of its own, which makes it a Poisson count.
        of_new = Poisson.of_size(mean, mean) if isinstance(noise, Multinomial) else noise
        # The curve, its confidence band, and the wider band in which a new measurement should fall.
        curves = bands(of_new, mean, se, _size(problem, bound, best, sure), sure)
        coords = {"time": bound.times, **coordinates_of(bound.layout)}
        parts.append(tidy(xr.Dataset({name: (tuple(coords), v) for name, v in curves.items()}, coords)))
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
