"""`design`: the standard errors that an experiment will give, and the times that make them least.

A `Plan` holds the arguments of `design`. A `Forecast` has the planned measurements (`rows`) and the covariance of the
estimates that they would give, for the parameters' `values`. Its `sizes` are what counts as a large change of each
parameter, `information(mask)` is the Fisher information of some rows in those units, and the columns of `unseen` are
the changes that the rows would not show.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy import linalg

from ...continuum.equation import Equation
from ...core.errors import InputError, choice, positive_number, whole_number
from ...core.parameters import as_leaf
from ...core.times import saved_times
from ...core.types import Keywords
from ...ensemble.process import Model
from ..ensembles.fit import EnsembleOptions
from ..posterior import with_warnings
from ..report import correlations
from ..statement import Statement, names_in, without_unsuited
from .forecasts import Forecast, Plan, of_equation, of_model

# Every subset of the times is tried if there are no more than this many.
_SUBSETS = 2000
# A subset of the times is credited with this share of the information in all of them.
_SLIGHT = 1e-6
# A change that the measurements would not show is described as one of this share of a parameter's size.
_SHOWN_CHANGE = 0.1
_REGION = "width of the joint confidence region, over that of the best start"
_ABOUT = {
    "se": "standard error to expect",
    "relative_se": "standard error over the size of the value",
    "signal": "size of the value over its standard error, from one time and quantity with the other parameters known",
    "undetected": "changes of the parameters that together leave the measurements as they are",
}


def design(
    model: Model | Equation,
    start: object,
    times: Sequence[float] | np.ndarray,
    free: str | Sequence[str],
    *,
    replicates: int = 1,
    quantity: str | Sequence[str] = (),
    x: Sequence[float] | np.ndarray | None = None,
    noise: str | None = None,
    sd: float | None = None,
    trials: int | None = None,
    scale: float | None = None,
    width: float | None = None,
    correlated: Mapping[str, float] | None = None,
    varying: Mapping[str, float] | None = None,
    noisy_start: bool = False,
    choose: int | None = None,
    starts: Mapping[str, object] | None = None,
    seed: int = 0,
    **options: object,
) -> xr.Dataset:
    """The standard errors that [`fit`][rwjax.fit] will give for a planned experiment, if the model's values are true.

    Their squares are the diagonal of (Jᵀ Σ⁻¹ J)⁻¹, where J has the slopes of the measurements by the parameters and Σ
    is their covariance. For a stochastic model both come from ensembles, as in `fit`.

    Args:
        model: A stochastic model or an equation, with the values that you expect.
        start: The state at time 0, or None with `starts`.
        times: When each replicate is measured, in the model's units.
        free: The parameters to be fitted, as for `fit`.
        replicates: The number of wells or plots. Each is followed through all the times.
        quantity: What is measured. By default the quantities of `observe`, or else the profile if the model gives one,
            or else the population. A stochastic model takes a list, such as `["profile", "msd"]`.
        x: Where a profile is measured, in the model's lengths. By default at each of a model's sites or bins. A PDE
            that is no model's needs it.
        noise: Errors of measurement: "gaussian", "lognormal", "poisson" or "binomial". By default they are Gaussian
            for an equation, and a stochastic model has none unless `sd` is given.
        sd: The standard deviation of Gaussian noise, or of the logarithm for log-normal noise. Both need it.
        trials: For binomial noise, the most that a count can be.
        scale: The data's scale: the expected value is `scale` × the model's result. By default it is 1.
        width: Each value is the mean over a bin this wide about its x. By default it is read at x.
        correlated: For an equation with Gaussian or log-normal noise: the length over which errors stay alike, by
            axis, such as `{"time": 12, "x": 100}`. Those of a pilot are its fit's noise_length_time and noise_length_x.
        varying: The standard deviation between wells of each free parameter that differs, in its own unit, such as
            `{"growth_rate": 0.05}`. That of a pilot is its fit's spread. The errors are then those of the median well.
        noisy_start: For an equation: whether the fit will take its start from the values at the first of the times,
            and allow for their noise. `start` is then only the truth. It does not go with `choose`.
        choose: Keep only this many of the times: those that make the joint confidence region smallest (D-optimality).
            By default all are kept.
        starts: Several starts by name, such as seeding densities, to compare. Each has its own best times.
        seed: The seed of a model's ensembles.
        **options: The further options of `fit`, but without `realisations`.

    Returns:
        A Dataset with value, se, relative_se and identifiable by `parameter`; correlation; chosen by `time`; signal,
            which is a value over its standard error from one `time` and `quantity` alone; and, by `combination`, the
            undetected changes of the parameters, each of which is also issued as a warning. With `starts`, all
            these are by `start` too, `attrs["best_start"]` names the one with the smallest joint confidence region, and
            region is the width of each one's over that of the best.

    Examples:
        >>> growth = rw.equations.Logistic(growth_rate=0.4, capacity=200)
        >>> plan = rw.design(growth, 10, range(1, 21), ["growth_rate", "capacity"], sd=5, replicates=3, choose=2)
        >>> print(plan.time[plan.chosen].values, plan.relative_se.values.round(3))
        [ 9. 20.] [0.02  0.015]
    """
    times, free = saved_times(times), names_in("free", free)
    choose = len(times) if choose is None else whole_number("choose", choose, 1, len(times))
    places = None if x is None else as_leaf(x)
    if x is not None and not (isinstance(places, np.ndarray) and places.ndim == 1 and places.size):
        raise InputError(f"x must be a list of positions, such as [25, 75, 125], not {x!r}.")
    if starts is not None and (start is not None or not isinstance(starts, Mapping) or not starts):
        raise InputError(
            'starts must be a dict by name, such as {"sparse": ..., "dense": ...}, and start must be None.'
        )
    if any(own is None for own in ([start] if starts is None else starts.values())):
        raise InputError("Without data, design needs the start. Pass one, such as Uniform(density=0.1).")
    replicates = whole_number("replicates", replicates, 1)
    # The options of `fit` that a design cannot allow for are refused, or dropped if they are off.
    options = dict(without_unsuited("design", options))
    if noisy_start and choose < len(times):
        raise InputError("design cannot choose times for a noisy_start. Choose without it, and then pass those times.")
    # `fit` takes "both" for time and x, and estimates their lengths. Here each axis must be given its own.
    if not isinstance(correlated, Mapping | None) or "both" in (correlated or ()):
        raise InputError('Without data, correlated must give the length along each axis, as in {"time": 12}.')
    lengths = {axis: positive_number(f"correlated[{axis!r}]", length) for axis, length in (correlated or {}).items()}
    statement = Statement(
        {}, free, start, noise, sd, trials, scale, width=width, correlated=tuple(lengths), noisy_start=noisy_start
    )
    positions = None if x is None else np.asarray(places)
    plan = Plan(statement, names_in("quantity", quantity), replicates, positions, lengths, _spreads(varying, free))
    if starts is None:
        return with_warnings(*_designed(model, plan, times, choose, seed, options))
    results, notes = {}, []
    for name, own in starts.items():
        own_plan = plan._replace(statement=statement._replace(start=own))
        results[str(name)], said = _designed(model, own_plan, times, choose, seed, options)
        notes += [f"From the start {name!r}: {note}" for note in said]
    return with_warnings(_compared(results), notes)


def _spreads(varying: Mapping[str, float] | None, free: Sequence[str]) -> np.ndarray:
    """The standard deviation between wells of each free parameter, which is 0 for one that they share."""
    if varying and not isinstance(varying, Mapping):
        raise InputError('Without data, varying must give the sd between wells, as in {"growth_rate": 0.05}.')
    spreads = np.zeros(len(free))
    for name, spread in (varying or {}).items():
        position = free.index(choice("free parameter in varying", name, free))
        spreads[position] = positive_number(f"varying[{name!r}]", spread)
    return spreads


def _compared(results: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The designs of some starts together. A confidence region's width is the geometric mean of its axes."""
    most = max(own.sizes["combination"] for own in results.values())
    padded = [own.pad(combination=(0, most - own.sizes["combination"]), keep_attrs=True) for own in results.values()]
    result = xr.concat(padded, xr.DataArray(list(results), dims="start", name="start"), join="outer")
    logs = np.full(len(results), np.inf)
    for k, own in enumerate(results.values()):
        if own["identifiable"].all():
            logs[k] = np.log(own["se"].values).mean() + np.linalg.slogdet(own["correlation"])[1] / (2 * own["se"].size)
    if np.isinf(logs).all():
        return result.assign(region=("start", logs, {"long_name": _REGION}))
    result["region"] = "start", np.exp(logs - logs.min()), {"long_name": _REGION}
    return result.assign_attrs(best_start=list(results)[logs.argmin()])


def _designed(
    model: Model | Equation, plan: Plan, times: np.ndarray, choose: int, seed: int, options: Keywords
) -> tuple[xr.Dataset, list[str]]:
    """The result for one start, and the warnings about it."""
    free = names_in("free", plan.statement.free)

    # `with_wells_of` adds the variance between wells to the covariance. For `choosing`, the ensembles are larger.
    def forecast(times: np.ndarray, choosing: bool = False) -> Forecast:
        if isinstance(model, Equation):
            return of_equation(model, times, plan, options).with_wells_of(plan)
        if not isinstance(model, Model):
            raise InputError(f"design takes a model or an equation, not a {type(model).__name__}.")
        # The option `realisations` is refused, since the plan's `replicates` take its place.
        of_ensembles = EnsembleOptions.of(options, without="realisations")
        return of_model(model, times, plan, seed, choosing, of_ensembles).with_wells_of(plan)

    every = forecast(times, choose < len(times))
    if plan.x is not None and not every.rows.get("x", np.zeros(0)).size:
        raise InputError("x gives the positions of a profile, but none is measured. Remove it, or change quantity.")
    chosen = np.isin(times, _best_times(every, times, choose))
    # New ensembles judge the chosen times, since those that chose them would flatter them.
    found = every if chosen.all() else forecast(times[chosen])
    result = _report(found, every, free, times).assign(chosen=("time", chosen)).assign_attrs(replicates=plan.replicates)
    return result, [*(_undetected(change, found, free) for change in result["undetected"].values), *found.notes]


def _best_times(forecast: Forecast, times: np.ndarray, count: int) -> list[float]:
    """The `count` of the times whose information has the largest determinant.

    All subsets are tried or, if they are too many, times are added one by one and then exchanged in turn.
    """
    at = forecast.rows["time"].to_numpy()
    # This ranks subsets that leave something undetermined by what they do determine.
    slight = _SLIGHT * np.diag(forecast.information(np.ones(len(at), bool)).diagonal() + 1e-12)

    def worth(subset: Sequence[float]) -> float:
        return float(np.linalg.slogdet(forecast.information(np.isin(at, subset)) + slight)[1])

    if math.comb(len(times), count) <= _SUBSETS:
        return list(max(itertools.combinations(times, count), key=worth))

    def extended(subset: list[float]) -> list[float]:
        return max(([*subset, time] for time in times if time not in subset), key=worth)

    best: list[float] = []
    while len(best) < count:
        best = extended(best)
    while True:
        before = worth(best)
        # The oldest choice gives way to the best time for the rest, which may be the same one.
        for _ in range(count):
            best = extended(best[1:])
        if worth(best) <= before + 1e-9:
            return best


def _report(found: Forecast, every: Forecast, free: Sequence[str], times: np.ndarray) -> xr.Dataset:
    """The result, from the forecast that was `found` for the chosen times and the one for `every` time."""
    se, size = np.where(found.undetermined, np.inf, np.sqrt(found.covariance.diagonal())), np.abs(found.values)
    correlation = correlations(found.covariance, se)
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {"value": found.values, "se": se, "relative_se": se / size, "identifiable": ~found.undetermined}
    quantities, rows = every.rows["quantity"].unique().tolist(), every.rows
    masks = [[((rows["quantity"] == name) & (rows["time"] == t)).to_numpy() for t in times] for name in quantities]
    # The root of the information is a parameter's size over its standard error. Below, its value replaces the size.
    signal = np.sqrt([[every.information(mask).diagonal() for mask in own] for own in masks])
    result = xr.Dataset(
        {name: ("parameter", column) for name, column in columns.items()}
        | {
            "correlation": (("parameter", "other_parameter"), correlation),
            "signal": (("quantity", "time", "parameter"), signal * np.where(size > 0, size / every.sizes, 1)),
            "undetected": (("combination", "parameter"), _plainest(found) * found.sizes),
        },
        {"parameter": list(free), "other_parameter": list(free), "time": times, "quantity": quantities},
        {"method": "design"},
    )
    for name, about in _ABOUT.items():
        result[name].attrs["long_name"] = about
    return result


def _plainest(found: Forecast) -> np.ndarray:
    """The unseen changes as rows, in units of the sizes, mixed so that each has a parameter of its own at 0.1."""
    changes = (found.unseen * found.undetermined[:, None]).T / found.sizes
    changes = changes[np.abs(changes).any(axis=1)]
    if not len(changes):
        return changes
    own = linalg.qr(changes, pivoting=True)[2][: len(changes)]
    changes = _SHOWN_CHANGE * np.linalg.lstsq(changes[:, own], changes)[0]
    return np.where(np.abs(changes) > 1e-9, changes, 0)


def _undetected(change: np.ndarray, found: Forecast, free: Sequence[str]) -> str:
    """The warning about one change of the parameters that the measurements would not show."""
    moved = [(name, step, value) for name, step, value in zip(free, change, found.values, strict=True) if step]
    if len(moved) == 1:
        return f"{moved[0][0]} cannot be identified: the measurements hardly depend on it. Fix it, or measure more."
    steps = [f"{name} by {step / value:+.1%}" if value else f"{name} by {step:+.3g}" for name, step, value in moved]
    return (
        f"{' and '.join(name for name, *_ in moved)} cannot be told apart: changing {' and '.join(steps)} hardly "
        "changes the measurements. Fix one of them, or measure more."
    )
