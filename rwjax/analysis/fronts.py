"""`front`: where a profile falls through a level, and how fast that place moves."""

import math
import numbers
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..core.domain import AXES
from ..core.errors import InputError, choice, unknown
from ..inference.posterior import with_warnings
from ..io.combined import Approximations, approximations_of, combine, quantities, swept
from .results import clear_of, described, where

_FACING = {"right": 1, "left": -1}
# Resampled ensembles. This many give a standard error to about 2% of itself.
_RESAMPLES = 1000
# With fewer realisations to resample, the standard errors are themselves too uncertain to go without a warning.
_FEW_KEPT = 20
# If more of the resampled ensembles than this share have no front, the rest do not tell its error.
_MOST_LOST = 0.05
# A front is still changing its speed if the two halves of the fitted times differ by this share, and by this many
# standard errors. A patch that only diffuses shows about 20%, and Fisher's front at rt = 20 about 2%.
_UNSETTLED, _SIGNIFICANT = 0.05, 4
# A front feels the end of the domain once the density there has risen by this share of the way to the level.
_NEAR_THE_END = 0.1
# A front stands still if it moves by less than this share of its position in the whole run.
_STANDING = 1e-6
_ABOUT = {
    "position": "place at which the profile falls through the level",
    "position_se": "standard error of the position",
    "speed": "late speed of the front, in the direction that it faces",
    "speed_se": "standard error of the speed",
    "fitted": "straight line that gives the speed",
}


def front(
    result: xr.Dataset,
    approximations: Approximations = None,
    *,
    level: float,
    quantity: str = "profile",
    facing: str = "right",
    after: float | None = None,
) -> xr.Dataset:
    """The position of a front through time, and its late speed.

    The front is the foremost place at which the profile falls through `level`, read linearly between its cells. For
    an ensemble that is the front of the mean profile. Its speed is the slope of a straight line through the positions
    from the time `after` on.

    The errors of an ensemble are correlated between places and between times, so they are found by resampling whole
    realisations. Keep some, as with `rw.observe.Profile(realisations=100)`. Without any, the errors are only rough
    upper bounds, and a warning says so.

    Args:
        result: A result of [`simulate`][rwjax.simulate], [`solve`][rwjax.solve] or `rwjax run`. If it has several
            fronts that face one way, select one, as in `result.sel(x=slice(0, 500))`.
        approximations: For an ensemble, a result of `solve` or a dict of them by name, whose fronts are found too.
        level: The density that marks the front, such as half of that behind it.
        quantity: A variable that varies along one axis, such as "profile_y". For a round colony, take "density" along
            a line through its centre: `result.sel(y=0)`.
        facing: The side on which the profile is lower: "right", towards larger x, or "left".
        after: The first time from which the speed is fitted. By default it is halfway through the saved times.

    Returns:
        A Dataset with `position` and the straight line `fitted` by `time`, and `speed`, which is positive if the front
            advances the way it faces. Each keeps any dimensions of species and of a sweep, and is NaN where there is
            no front. An ensemble adds `position_se` and `speed_se`, and an approximation `position_NAME` and
            `speed_NAME`. A warning says if the speed is still changing, or the front is near the end of the domain.

    Examples:
        Fisher's front nears its speed 2√(Dr) = 2 from below.

        >>> fisher = rw.equations.FisherKPP(rw.Domain(x=(0, 150)), diffusivity=1.0, growth_rate=1.0)
        >>> found = rw.front(rw.solve(fisher, rw.Block(x=(0, 10)), range(0, 51, 5)), level=0.5)
        >>> round(found.speed.item(), 2)
        1.96
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(f"front takes a result of simulate or solve, not a {type(result).__name__}.")
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not math.isfinite(level):
        raise InputError(f"level must be a number, such as half the density behind the front, not {level!r}.")
    # `quantities` lists an ensemble's means, and is empty for a solution.
    if approximations is not None and not quantities(result):
        raise InputError("Approximations go beside an ensemble. For two solutions, call front on each.")
    result = combine(result, approximations)  # An approximation's profile becomes `profile_NAME`, and so on.
    axis = _axis_of(result, quantity)
    # A swept parameter that is named like one of the results, such as `speed`, becomes `swept_speed`.
    result = result.rename(clear_of([str(name) for name in result.coords], _ABOUT))
    sign = _FACING[choice("facing", facing, _FACING)]
    result = result.sortby("time").sortby(axis, ascending=sign > 0)
    times = result["time"].values
    reader = _Reader(axis, sign, float(level), _late(times, after))

    profile = result[quantity]
    position = reader.positions(profile)
    if position.isnull().all():
        raise InputError(
            f"The {quantity} never falls through {level:g} towards the {facing}: it lies between "
            f"{float(profile.min()):.4g} and {float(profile.max()):.4g}. Change level or facing."
        )
    found = xr.Dataset({"position": position, "speed": reader.speed(position), "fitted": reader.line(position)})
    notes, change_se = _missing(position, reader), xr.zeros_like(found["speed"])
    if f"{quantity}_se" in result:
        errors = _errors(result, quantity, position, reader)
        found["position_se"], found["speed_se"] = errors.position.where(position.notnull()), errors.speed
        notes, change_se = notes + errors.notes, errors.change
    for label, approximate in approximations_of(result, quantity).items():
        found[f"position_{label}"] = reader.positions(approximate)
        found[f"speed_{label}"] = reader.speed(found[f"position_{label}"])
    notes += _unsettled(position, change_se, reader) + _near_the_end(profile, position, reader)
    found = described(found.drop_attrs().assign_coords(time=result["time"]), _ABOUT)
    found.attrs = {"method": "front", "quantity": quantity, "level": float(level), "facing": facing}
    found.attrs |= {"after": float(times[reader.late][0]), "approximations": result.attrs["approximations"]}
    found["position"].attrs |= {key: unit for key, unit in result[axis].attrs.items() if key == "units"}
    return with_warnings(found, notes)


def _axis_of(result: xr.Dataset, quantity: str) -> str:
    """The one dimension of space along which a quantity varies."""
    names = quantities(result) or [str(name) for name in result.data_vars]
    if quantity not in names:
        remedy = " Observe it, with rw.observe.Profile()." if quantity == "profile" and quantities(result) else ""
        raise InputError(f"{unknown('quantity', quantity, names)}{remedy}")
    array = result[quantity]
    if "time" not in array.dims or array.sizes["time"] < 2:
        raise InputError("A speed needs the front at two times or more. Save more times.")
    # A field with cells of its own has axes such as food_x.
    space = (*AXES, *(f"{quantity}_{axis}" for axis in AXES))
    axes = [str(dim) for dim in array.dims if dim in space and dim not in swept(array)]
    if len(axes) != 1 or array.sizes[axes[0]] < 2:
        remedy = f"Select a line, as in result.sel({axes[-1]}=0)." if len(axes) > 1 else "Use a profile."
        raise InputError(f"A front is read along one axis, and the {quantity} varies along {len(axes)}. {remedy}")
    return axes[0]


def _late(times: np.ndarray, after: object) -> np.ndarray:
    """Whether each time is one from which the speed is fitted."""
    if after is None:
        after = min((times[0] + times[-1]) / 2, times[-2])
    if isinstance(after, bool) or not isinstance(after, numbers.Real) or not float(after) <= times[-2]:
        raise InputError(f"after must be a time that leaves two saved times: at most {times[-2]:g}, not {after!r}.")
    return times >= float(after) - 1e-9 * times[-1]


def _crossings(profiles: np.ndarray, places: np.ndarray, level: float) -> np.ndarray:
    """Along the last axis, the last place at which each profile falls through the level, or NaN if there is none."""
    falls = (profiles[..., :-1] >= level) & (profiles[..., 1:] < level)
    last = falls.shape[-1] - 1 - falls[..., ::-1].argmax(axis=-1)
    behind, ahead = (np.take_along_axis(profiles, last[..., None] + k, -1)[..., 0] for k in (0, 1))
    drop = np.where(falls.any(axis=-1), behind - ahead, np.nan)
    return places[last] + (places[last + 1] - places[last]) * (behind - level) / drop


class _Reader(NamedTuple):
    """How fronts are read from profiles that are in order from behind to ahead. `sign` is −1 if x then falls."""

    axis: str
    sign: int
    level: float
    late: np.ndarray

    def positions(self, profiles: xr.DataArray) -> xr.DataArray:
        options = {"places": profiles[self.axis].values.astype(float), "level": self.level}
        return xr.apply_ufunc(_crossings, profiles, input_core_dims=[[self.axis]], kwargs=options, keep_attrs=False)

    def fitted_times(self, position: xr.DataArray) -> xr.DataArray:
        """The times from which the speed is fitted, and NaN at the others."""
        return position["time"].astype(float).where(position.notnull() & xr.DataArray(self.late, dims="time"))

    def speed(self, position: xr.DataArray) -> xr.DataArray:
        return self.sign * _slope(position, self.fitted_times(position))

    def line(self, position: xr.DataArray) -> xr.DataArray:
        times = self.fitted_times(position)
        middle = position.where(times.notnull()).mean("time")
        return (middle + _slope(position, times) * (times - times.mean("time"))).transpose(*position.dims)

    def change(self, position: xr.DataArray) -> xr.DataArray:
        """The speed in the second half of the fitted times, minus that in the first."""
        times = self.fitted_times(position)
        middle = times.mean("time")
        first, second = (_slope(position, times.where(half)) for half in (times <= middle, times >= middle))
        return self.sign * (second - first)


def _weights(times: xr.DataArray) -> xr.DataArray:
    """The least-squares slope is the sum of the values at these times, each times its weight."""
    centred = times - times.mean("time")
    spread = (centred**2).sum("time")
    return centred / spread.where(spread > 0)


def _slope(values: xr.DataArray, times: xr.DataArray) -> xr.DataArray:
    return (values * _weights(times)).sum("time", min_count=2)


class _Errors(NamedTuple):
    """The standard errors of the position, of the speed and of its `change`."""

    position: xr.DataArray
    speed: xr.DataArray
    change: xr.DataArray
    notes: list[str]


def _errors(result: xr.Dataset, quantity: str, position: xr.DataArray, reader: _Reader) -> _Errors:
    """The errors of an ensemble's front: by the bootstrap if it has kept single realisations, and else rough bounds.

    `result` has the ensemble's mean of the quantity, its standard error `QUANTITY_se` and, if any realisations were
    kept, `QUANTITY_each`. `position` is the front of the mean.
    """
    kept = result[f"{quantity}_each"].dropna("realisation", how="all") if f"{quantity}_each" in result else None
    if kept is None or kept.sizes["realisation"] < 2:
        return _bounds(result[quantity], result[f"{quantity}_se"], position, reader)
    count = kept.sizes["realisation"]
    resampled = _resampled(result[quantity], kept, int(result.attrs.get("realisations", count)), reader)
    resampled = resampled.where(position.notnull())

    def spread(values: xr.DataArray) -> xr.DataArray:
        """The standard deviation over the resamples. The largest is taken off, so that equal values give exactly 0."""
        known = values.isnull().mean("resample") <= _MOST_LOST
        return (values - values.max("resample")).where(known, 0).std("resample").where(known)

    notes = []
    if count < _FEW_KEPT:
        notes.append(f"The standard errors rest on only {count} realisations. Keep {_FEW_KEPT} or more.")
    errors = _Errors(spread(resampled), spread(reader.speed(resampled)), spread(reader.change(resampled)), notes)
    if (vague := (errors.position.isnull() & reader.fitted_times(position).notnull()).any("time")).any():
        notes.append(
            "The level is so near the highest or lowest density that another ensemble might have no front"
            f"{where(vague)}. The standard errors are missing at those times. Choose a level nearer the middle."
        )
    return errors


def _resampled(mean: xr.DataArray, kept: xr.DataArray, realisations: int, reader: _Reader) -> xr.DataArray:
    """The fronts of ensembles that are drawn, with replacement, from the realisations that were kept.

    Their departures from the mean are scaled down to those of the whole ensemble, which may be larger.
    """
    count = kept.sizes["realisation"]
    # The seed is fixed so that one ensemble always gives the same errors.
    drawn = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    # With these weights, a sum of the kept profiles has the variance s² / realisations of the ensemble's mean.
    shares = (drawn - 1) / math.sqrt((count - 1) * realisations)
    others = [dim for dim in mean.dims if dim != reader.axis]
    means = mean.transpose(*others, reader.axis).values
    singles = kept.transpose(*others, "realisation", reader.axis).values
    places, positions = mean[reader.axis].values.astype(float), np.empty((_RESAMPLES, *means.shape[:-1]))
    for index in np.ndindex(means.shape[:-1]):
        # Shares add up to 0, so any one realisation may be taken off. Where all agree, not even round-off is left.
        departures = shares @ (singles[index] - singles[index][0])
        positions[:, *index] = _crossings(means[index] + departures, places, reader.level)
    return xr.DataArray(positions, {dim: mean[dim].values for dim in others}, ["resample", *others])


def _bounds(mean: xr.DataArray, se: xr.DataArray, position: xr.DataArray, reader: _Reader) -> _Errors:
    """Without single realisations: the errors if those at different places and times are correlated at their worst."""
    position_se = abs(reader.positions(mean + se) - reader.positions(mean - se)) / 2
    times = reader.fitted_times(position)
    speed_se = (abs(_weights(times)) * position_se).where(times.notnull(), 0).sum("time", skipna=False)
    note = (
        "The standard errors are only rough upper bounds, since the result does not show how errors at different "
        "times are correlated. Keep single realisations, as with rw.observe.Profile(realisations=100)."
    )
    # Each half of the times gives a slope with about twice the error of the whole.
    return _Errors(position_se, speed_se, 4 * speed_se, [note] if se.notnull().any() else [])


def _missing(position: xr.DataArray, reader: _Reader) -> list[str]:
    """Warnings about late times at which there is no front."""
    counts = reader.fitted_times(position).count("time")
    notes = []
    if (none := counts < 2).any():
        notes.append(f"There is no front at two late times{where(none)}, so the speed is NaN. Change level or after.")
    if (some := (counts >= 2) & (counts < reader.late.sum())).any():
        notes.append(f"There is no front at some late times{where(some)}. The speed is that at the others.")
    return notes


def _unsettled(position: xr.DataArray, change_se: xr.DataArray, reader: _Reader) -> list[str]:
    """A warning if the speed differs between the two halves of the fitted times, by much and beyond chance."""
    change, speed = abs(reader.change(position)), abs(reader.speed(position))
    # A front that stands still has a speed of round-off, whose changes mean nothing.
    moves = speed * np.ptp(position["time"].values) > _STANDING * abs(position).max("time")
    changing = moves & (change > _UNSETTLED * speed) & (change > _SIGNIFICANT * change_se)
    if not changing.any():
        return []
    most = float((change / speed).where(changing).max())
    return [
        f"The speed is still changing{where(changing)}: by {most:.0%} between the two halves of the fitted times. "
        "Run for longer, or raise after."
    ]


def _near_the_end(profile: xr.DataArray, position: xr.DataArray, reader: _Reader) -> list[str]:
    """A warning if even the lowest density ahead of the front has risen, as at a wall or before another front."""
    ahead = reader.sign * (profile[reader.axis] - position) > 0
    lowest = profile.where(ahead, np.inf).min(reader.axis).where(position.notnull())
    risen = (lowest - lowest.min("time")) / (reader.level - lowest.min("time"))
    near = ((risen > _NEAR_THE_END) & reader.fitted_times(position).notnull()).any("time")
    if not near.any():
        return []
    return [
        f"The density has risen everywhere ahead of the front{where(near)}, as it does near the end of the domain or "
        "near another front. That changes the speed. Enlarge the domain, or select earlier times."
    ]
