"""`predict`: any function of a fitted model or equation, with its confidence or credible interval.

A result keeps a `Fitted`, which has a `Setup` (model and start) for each experiment, and either the confidence `region`
of a fit or the `draws` of a posterior. An experiment's free parameters lie at its `positions` among the *unknowns* of
all. A *nudge* is a measured start with one independent error of its values, and the shifts of the estimates that this
causes (`by_start`) and that the errors of later values add to it (`by_later`).
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from ..continuum.equation import Equation
from ..core.domain import AXES
from ..core.errors import InputError, RunError
from ..core.times import saved_times
from ..core.units import with_units
from .experiments import Setup
from .extremes import Extremes, extremes
from .fitted import Fitted
from .kept import kept_in
from .posterior import with_warnings
from .start_noise import added_variance

_ABOUT = {"estimate": "predicted value", "lower": "lower end of the interval", "upper": "upper end of the interval"}
# The most draws of a posterior that the function is called for.
_DRAWS = 1000
_NEEDS = "predict needs a function of the model, or of the model and the start"


def predict(
    result: xr.Dataset,
    function: Callable[..., ArrayLike] | None = None,
    *,
    times: Sequence[float] | np.ndarray | None = None,
) -> xr.Dataset:
    """Any function of a fitted model or equation, with intervals at the fit's `level`.

    For a result of `fit` the ends are the least and the greatest value that the function takes within the
    confidence region of the parameters, which is its profile-likelihood interval. For a posterior they are quantiles
    over up to 1,000 draws, and the estimate is the median.

    Args:
        result: What [`fit`][rwjax.fit], [`fit_mcmc`][rwjax.fit_mcmc] or [`fit_abc`][rwjax.fit_abc] returned, and not a
            copy from a file.
        function: It takes the model or the equation with some values of the free parameters and, if it has a second
            argument, the start. It returns a number, an array or a DataArray. If the data gave the start, time counts
            from their earliest.
        times: In place of a function, for an equation: the fitted quantity at these times, measured as the data
            were: on their clock, in their unit and, if they have bins, as the mean over each. The times may lie beyond
            the last measurement. For an MSD by lag they are lags.

    Returns:
        A Dataset with estimate, lower and upper. They have the dimensions of the function's result and, if the data
            have experiments, `experiment`. The intervals of a curve hold at each point singly.

    Examples:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [2, 4, 6, 8, 10, 12], "value": [22, 39, 75, 111, 150, 172]})
        >>> growth = rw.equations.Logistic(growth_rate=0.3, capacity=200)
        >>> result = rw.fit(growth, data, ["growth_rate", "capacity"], start=10)
        >>> doubling = rw.predict(result, lambda equation: np.log(2) / equation.growth_rate)
        >>> print(f"{doubling.estimate:.2f} ({doubling.lower:.2f} to {doubling.upper:.2f})")
        1.73 (1.67 to 1.80)
        >>> print(rw.predict(result, times=[14, 20]).to_dataframe().round())
              estimate  lower  upper
        time
        14.0     187.0  180.0  194.0
        20.0     199.0  189.0  209.0
    """
    if (fitted := kept_in(result, Fitted)) is None:
        raise InputError(
            "predict takes what fit, fit_mcmc or fit_abc returned. A file does not hold the model, so fit again."
        )
    # A region that comes from a covariance may be missing if a parameter is undetermined. One that comes from the
    # likelihood itself is only cut off, which brings the warning below.
    if fitted.region is None and fitted.draws is None:
        raise InputError(
            "A parameter of this fit is not identifiable, so it gives no prediction. Fix it, and fit again."
        )
    if (function is None) == (times is None):
        raise InputError("predict takes a function of the fitted model, or times. Give one of the two.")
    notes = [] if result.get("converged", True) else ["The fit did not converge, so its predictions may be far off."]
    if not np.all(result.get("identifiable", True)):
        notes.append(
            "A parameter is not identifiable. The intervals span only a thousandfold change of it, so any that depend "
            "on it are too narrow."
        )
    if times is not None and result.attrs.get("noise") == "multinomial":
        notes.append("Multinomial noise fits only shares, so the prediction is not scaled to the totals of the data.")
    parts, notes = [], [*notes, *fitted.notes]
    for setup in fitted.setups:
        call = _Call(function if times is None else _curve_at(saved_times(times), setup), setup)
        found = _limits(fitted, call, result.attrs["level"])
        parts.append(xr.Dataset({name: call.labelled(getattr(found, name)) for name in _ABOUT}))
        if times is not None and setup.curve is not None:
            notes += setup.curve.notes
        if not found.settled:
            notes.append(
                "The search for the intervals was cut short, so some may be narrow. Predict fewer values at once."
            )
        if missing := int(np.isnan(found.lower).sum()):
            notes.append(
                f"The function gives NaN for some values of the parameters that fit the data, so {missing:,} of "
                f"{found.lower.size:,} predictions have no intervals. For something that never happens, return np.inf."
            )
    predicted, labels = parts[0], [setup.label for setup in fitted.setups]
    if labels != [None]:
        predicted = xr.concat(parts, xr.DataArray(np.array(labels), dims="experiment", name="experiment"), join="outer")
    for name, about in _ABOUT.items():
        predicted[name].attrs["long_name"] = about
    if times is not None:
        predicted = with_units(predicted, _units_in(result))
    return with_warnings(predicted.assign_attrs(method="prediction", level=result.attrs["level"]), notes)


def _units_in(result: xr.Dataset) -> dict[str, str | None]:
    """For each entry of a prediction of the fitted quantity, the unit that the data were read with."""
    sources = {name: f"observation_{name}" for name in ("time", *AXES)} | dict.fromkeys(_ABOUT, "observed")
    return {name: result[own].attrs.get("units") for name, own in sources.items() if own in result.variables}


def _curve_at(times: np.ndarray, setup: Setup) -> Callable[[Equation, object], xr.DataArray]:
    """A function of an equation and its start that gives the fitted quantity at these times, in the data's unit."""
    # `curve` says how the data follow from a solution, whose time 0 is at `origin`.
    if (curve := setup.curve) is None:
        raise InputError(
            "times are for the fit of an equation to counts. Otherwise give a function, such as "
            "lambda model, start: rw.simulate(model, start, [60, 72]).population."
        )
    if times[0] < curve.origin:
        raise InputError(
            f"The start is at time {curve.origin:g}, so there is no prediction at {times[0]:g}. Remove it."
        )
    return functools.partial(curve.at, times)


class _Call:
    """The user's function for one experiment, from the values of all unknowns to a vector."""

    def __init__(self, function: Callable[..., ArrayLike] | None, setup: Setup) -> None:
        if not callable(function):
            raise InputError(f"{_NEEDS}, not {function!r}.")
        self.function, self.setup, self.arguments = function, setup, _arguments_of(function)
        # The first result, whose shape and labels the others must have.
        self.like: xr.DataArray | None = None

    def __call__(self, values: np.ndarray, start: object = None) -> np.ndarray:
        """The function's result, flattened. A `start` replaces the experiment's own."""
        setup = self.setup if start is None else self.setup._replace(start=start)
        try:
            # `at` gives the model and the start with these values, and the function takes the first or both.
            found = self.function(*setup.at(values)[: self.arguments])
        except (InputError, RunError) as error:
            raise type(error)(f"The function fails at {self._described(values)}. {error}") from error
        if isinstance(found, xr.Dataset) or np.asarray(found).dtype.kind not in "fiub":
            raise InputError(
                f"The function must return numbers, not a {type(found).__name__}. Return one variable, as in "
                "rw.solve(equation, start, times).profile."
            )
        found = found if isinstance(found, xr.DataArray) else xr.DataArray(np.asarray(found))
        self.like = found if self.like is None else self.like
        if not found.size or found.shape != self.like.shape or not _same_labels(found, self.like):
            raise InputError(
                "The function must return the same entries, and at least one, for all values of the parameters, but "
                f"does not at {self._described(values)}. Interpolate its result to fixed times and places."
            )
        return np.asarray(found, float).ravel()

    def labelled(self, entries: np.ndarray) -> xr.DataArray:
        assert self.like is not None
        # A coordinate without a dimension may itself depend on the parameters.
        return self.like.reset_coords(drop=True).copy(data=entries.reshape(self.like.shape))

    def _described(self, values: np.ndarray) -> str:
        own = zip(self.setup.free, values[self.setup.positions], strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in own)


def _same_labels(one: xr.DataArray, other: xr.DataArray) -> bool:
    return one.dims == other.dims and all(np.array_equal(one[dim], other[dim]) for dim in one.dims)


def _arguments_of(function: Callable[..., ArrayLike]) -> int:
    """1 if the function takes only the model, and 2 if it needs the start too."""
    for count in (1, 2):
        with contextlib.suppress(TypeError):
            inspect.signature(function).bind(*range(count))
            return count
    raise InputError(f"{_NEEDS}, but this one takes {inspect.signature(function)}.")


def _limits(fitted: Fitted, call: _Call, level: float) -> Extremes:
    """The estimate and the ends of the interval of each entry of the function, for a fit or for a posterior."""
    own = call.setup.positions
    if (region := fitted.region) is not None:
        # The region's points z are on the scales of the search. `slopes` become those by the parameters themselves.
        found = extremes(region, lambda z: call(region.values(z)), own)
        values, slopes = region.values(region.centre), found.slopes / region.slopes[own]
    else:
        assert fitted.draws is not None
        draws = fitted.draws[:: math.ceil(len(fitted.draws) / _DRAWS)]
        drawn = np.array([call(values) for values in draws])
        shares: Sequence[float] = 0.5, (1 - level) / 2, (1 + level) / 2
        # Interpolating between draws would turn an infinite one into NaN.
        median, lower, upper = np.quantile(drawn, shares, axis=0, method="inverted_cdf")
        found = Extremes(median, lower, upper, settled=True, slopes=np.zeros(0))
        values, slopes = np.median(draws, axis=0), _regression(draws[:, own], drawn)
    return _with_start_noise(found, fitted, call, values, slopes, level) if fitted.nudges else found


def _regression(draws: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """By (entry, parameter), the slopes of a function's values on the draws, and 0 for an entry that is not finite."""
    centred = draws - draws.mean(axis=0)
    sds = np.maximum(centred.std(axis=0), 1e-300)
    return np.linalg.lstsq(centred / sds, np.where(np.isfinite(drawn).all(axis=0), drawn, 0))[0].T / sds


def _with_start_noise(
    found: Extremes, fitted: Fitted, call: _Call, values: np.ndarray, slopes: np.ndarray, level: float
) -> Extremes:
    """Intervals that are widened in quadrature by what the noise of the starts does to the estimates and the function.

    `slopes` are the function's by (entry, parameter), at the estimated `values`.
    """
    own, centre = call.setup.positions, call(values)
    by_start, by_later = [], []
    with np.errstate(invalid="ignore"):
        for nudge in fitted.nudges:
            # Another experiment's start acts only through the parameters that the two share.
            is_own = fitted.setups[nudge.experiment].label == call.setup.label
            direct = np.where(np.isinf(centre), 0, call(values, nudge.start) - centre) if is_own else 0
            by_start.append(direct + slopes @ nudge.by_start[own])
            by_later.append(slopes @ nudge.by_later[own])
        # The sum over the nudges of (by_start + by_later)² − by_later², since the fit's interval has the last already.
        added = np.maximum(added_variance(np.array(by_start), np.array(by_later)), 0)
        reach = special.ndtri((1 + level) / 2) * np.sqrt(added)
        lower = found.estimate - np.hypot(found.estimate - found.lower, reach)
        upper = found.estimate + np.hypot(found.upper - found.estimate, reach)
    finite = np.isfinite(found.estimate)
    return found._replace(lower=np.where(finite, lower, found.lower), upper=np.where(finite, upper, found.upper))
