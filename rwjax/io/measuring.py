"""From a table of coordinates: density profiles and mean squared displacements."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.domain import AXES, Domain
from ..core.errors import InputError, whole_number
from ..core.memory import require_room_for_bins
from ..core.pooling import mention_pooled
from ..core.rounding import rounding
from ..starts import slack
from .account import with_msd_units, with_profile_units
from .labels import named_apart, unassigned
from .names import OF_FRAMES, pattern_of

# The columns of labels. A picture is one field of view. No track passes from one picture to another, and no mean is
# taken across experiments or species.
_APART, _PICTURES = ("experiment", "species"), ("replicate", "image")
# Rounding that adds more than this share to a mean squared displacement is reported. It is also the most of a bin or of
# a frame that is put down to rounding.
_MOST_ROUNDING = 0.01
# Lags that are not near a whole number of frames are pooled in steps of this ratio, so to within 5%.
_LAG_RATIO = 1.1
# How the columns of pairs of points are gathered: their squares, number and lags, and the times at which they begin.
_GATHERED = {"total": "sum", "pairs": "sum", "time": "sum", "begins": "sum", "first": "min", "last": "max"}


def axes_of(coordinates: pd.DataFrame, *needed: str) -> list[str]:
    """The axes of a table of coordinates, if it is complete and has the `needed` columns too."""
    if not isinstance(coordinates, pd.DataFrame) or coordinates.empty:
        raise InputError("Give a table of coordinates with at least one row, as read_coordinates returns it.")
    for name in ("x", *needed):
        if name not in coordinates:
            raise InputError(f"The coordinates have no {name}. Name its column in read_coordinates(..., {name}=...).")
    if "time" in coordinates and coordinates["time"].dtype.kind in "mM":
        raise InputError("The time holds dates or durations. Convert it to numbers, or read the file with a time_unit.")
    axes = [axis for axis in AXES if axis in coordinates]
    if not np.isfinite(coordinates[[*axes, *(["time"] if "time" in coordinates else [])]].to_numpy(float)).all():
        raise InputError("Some coordinates or times are missing or infinite. Drop those rows first.")
    return axes


def _mention_unlabelled(coordinates: pd.DataFrame, columns: Sequence[str], fate: str) -> None:
    for name in columns:
        if name in coordinates and (missing := int(coordinates[name].isna().sum())):
            warnings.warn(
                f"{missing:,} of {len(coordinates):,} rows have no {name}, and {fate}. Fill it in, or drop those rows.",
                stacklevel=3,
            )


def density_profile(coordinates: pd.DataFrame, domain: Domain, bins: int = 20, *, counts: bool = False) -> pd.DataFrame:
    """The density of some agents in equal bins along x, as a table of measurements for [`fit`][rwjax.fit].

    Args:
        coordinates: A table with the column x and, as needed, y, z, time, species, image and experiment, as from
            [`read_coordinates`][rwjax.read_coordinates].
        domain: The field of view, in the units of the coordinates. An agent outside it is an error.
        bins: How many bins span it along x.
        counts: Whether to give the number of agents in each bin, and not the number per unit volume of `domain`.

    Returns:
        A table with the columns time (0 if there is none), x (the centre of the bin) and value, and species,
            replicate (the image) and experiment where the coordinates have them. Empty bins have a value of 0.
            bin_x, bin_y and bin_z are the sides of the bin, and bin_count the agents in it. From these a fit measures
            the model in the same bins and in the same unit.

    Examples:
        >>> import pandas as pd
        >>> cells = pd.DataFrame({"x": [1, 2, 4, 8], "y": [1, 1, 0, 2]})
        >>> rw.density_profile(cells, rw.Domain(x=(0, 10), y=(0, 2)), bins=2)
           time    x  value  bin_x  bin_y  bin_count
        0   0.0  2.5    0.3    5.0    2.0          3
        1   0.0  7.5    0.1    5.0    2.0          1
    """
    axes, bins = axes_of(coordinates), whole_number("bins", bins, 1)
    require_room_for_bins(bins)
    if not isinstance(domain, Domain) or domain.ndim > len(axes):
        raise InputError(
            f"Give the field of view as a Domain with the axes {', '.join(axes)}: Domain(x=(0, 900), ...)."
        )
    # The step between floats at the largest coordinate on each axis, by which a position may be off.
    errors = {axis: rounding(coordinates[axis]) for axis in axes}
    coordinates = coordinates.astype(dict.fromkeys(axes, float))
    _mention_unlabelled(coordinates, (*_APART, *_PICTURES), "are counted as a group of their own")
    # It warns of any other column that parts the rows into groups, such as a dose, since those are pooled.
    mention_pooled(coordinates, (*_APART, *_PICTURES, "time"))
    for axis, (low, high) in zip(axes, domain.extent, strict=False):
        # A position may lie outside by the rounding of the domain's ends (`slack`), or by its own.
        margin = max(slack(low, high), errors[axis])
        if outside := int((~coordinates[axis].between(low - margin, high + margin)).sum()):
            raise InputError(
                f"{outside:,} agents lie outside {axis} = [{low:g}, {high:g}]; they span [{coordinates[axis].min():g}, "
                f"{coordinates[axis].max():g}]. Enlarge the domain, or select the rows inside it."
            )
    width = domain.size[0] / bins
    if "image" in coordinates and "replicate" in coordinates:
        # Images of different replicates may share a name, so the two labels are joined, as in "left: 2".
        coordinates["image"] = named_apart(pd.Categorical(coordinates.pop("replicate")), coordinates["image"])
    frame = coordinates.rename(columns={"image": "replicate"})
    # An agent on the edge between two bins is in the later one, however its position was rounded.
    offset = frame["x"] - domain.lower[0] + min(errors["x"] + 2 * rounding(domain.extent[0]), _MOST_ROUNDING * width)
    frame = frame.assign(time=frame.get("time", 0.0), bin=(offset // width).clip(0, bins - 1))
    pictures = [key for key in ("experiment", "replicate", "time") if key in frame]
    # None and NaN are one missing label.
    frame = frame.assign(**{key: frame[key].mask(frame[key].isna()) for key in ("species", *pictures) if key in frame})
    # Every picture that was taken has every species in every bin, if only with a count of zero.
    full = frame[pictures].drop_duplicates().merge(pd.DataFrame({"bin": np.arange(bins, dtype=float)}), how="cross")
    if "species" in frame:
        full = full.merge(frame[["species"]].drop_duplicates(), how="cross")
    keys = [key for key in ("species", *pictures, "bin") if key in full]
    found = frame.astype({"bin": float}).groupby(keys, dropna=False, observed=True).size().rename("value").reset_index()
    full = full.merge(found, how="left", on=keys).sort_values(keys, ignore_index=True)
    agents = full["value"].fillna(0).astype(int)
    full["value"] = agents / (1 if counts else domain.volume / bins)
    full["x"] = domain.lower[0] + (full["bin"] + 0.5) * width
    profile = full[[key for key in ("time", "x", "value", "species", "replicate", "experiment") if key in full]]
    sides = {f"bin_{axis}": float(side) for axis, side in zip(domain.axes, (width, *domain.size[1:]), strict=True)}
    profile = profile.assign(**sides, bin_count=agents)
    power_of_length = 0 if counts else domain.ndim
    return with_profile_units(profile, coordinates, power_of_length)


def mean_squared_displacement(coordinates: pd.DataFrame, *, max_lag: float | None = None) -> pd.DataFrame:
    """The mean squared displacement of tracks at each lag τ, over all pairs of points that far apart in time.

        MSD(τ) = ⟨|x(t + τ) − x(t)|²⟩

    Tracks may have gaps. Recorded times jitter, so lags that are within about 5% of each other, and within a frame,
    share a row. Points without a track, or where one has split, are left out with a warning. Each experiment and each
    species has rows of its own, which pool the tracks of all its images.

    Args:
        coordinates: A table with the columns x, time and track and, as needed, y, z, species, image, replicate and
            experiment, as from [`read_coordinates`][rwjax.read_coordinates].
        max_lag: The longest lag, in the units of the times. By default there is no limit.

    Returns:
        A table with the columns time (the mean lag), value (in length²), se, the numbers of pairs and of tracks, and
            species and experiment if there are any. Pairs within a track overlap, so se treats only the tracks as
            independent, and is NaN for one track. lag_frames is the lag in frames, and the pairs begin from first_frame
            to last_frame, on average at mean_frame, where time 0 is frame 0. From these a fit measures a stochastic
            model in the same way.

    Examples:
        >>> import pandas as pd
        >>> cells = pd.DataFrame({"track": [1, 1, 1, 2, 2, 2], "time": [0, 1, 2] * 2, "x": [0, 1, 2, 0, 3, 0]})
        >>> rw.mean_squared_displacement(cells)[["time", "value", "se", "pairs", "tracks"]]
           time  value   se  pairs  tracks
        0   1.0    5.0  4.0      4       2
        1   2.0    2.0  2.0      2       2
    """
    axes = axes_of(coordinates, "time", "track")
    if max_lag is not None and not max_lag > 0:
        raise InputError(f"max_lag must be above 0, not {max_lag!r}.")
    coordinates = without_unassigned(coordinates)
    _mention_unlabelled(coordinates, (*_APART, *_PICTURES), "are taken as a group of their own")
    mention_pooled(coordinates, _APART, known=_PICTURES)
    keys, parts = [key for key in _APART if key in coordinates], []
    _mention_unlike_images(coordinates)
    groups = coordinates.groupby(keys, dropna=False, observed=True) if keys else [((), coordinates)]
    for names, own in groups:
        parts.append(_msd(own, axes, max_lag).assign(**dict(zip(keys, names, strict=True))))
    return with_msd_units(pd.concat(parts, ignore_index=True), coordinates)


def without_unassigned(coordinates: pd.DataFrame) -> pd.DataFrame:
    """The table without detections whose track marks them as having none, and with a warning of any that lack one."""
    if marks := unassigned(coordinates):
        warnings.warn(
            f"The track {' or '.join(map(repr, marks))} was taken to mark detections that are unassigned. Drop those "
            "rows to agree, or give them another label.",
            stacklevel=3,
        )
        coordinates = coordinates[~coordinates["track"].isin(marks)]
    _mention_unlabelled(coordinates, ["track"], "are left out")
    return coordinates


def numbered_tracks(coordinates: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The points that surely belong to one track, in its order, and a number for each one's track."""
    keys = [key for key in (*_PICTURES, "track") if key in coordinates]
    frame = _unbranched(coordinates.dropna(subset=["track"]), [*keys, "time"]).sort_values([*keys, "time"])
    return frame, frame.groupby(keys, dropna=False, observed=True).ngroup().to_numpy()


def _mention_unlike_images(coordinates: pd.DataFrame) -> None:
    """Files and stacked tables are read as images. Named as "control" and "drug" are, they may be experiments."""
    if "image" not in coordinates or "experiment" in coordinates:
        return
    names = {pattern_of(str(name)): name for name in coordinates["image"].dropna().unique()}
    if len(names) > 1:
        one, other, *_ = names.values()
        warnings.warn(
            f"The tracks of all images were pooled, though {one!r} and {other!r} may be different experiments. Rename "
            "the column image as experiment to keep them apart, or as replicate to agree.",
            stacklevel=3,
        )


def _msd(coordinates: pd.DataFrame, axes: Sequence[str], max_lag: float | None) -> pd.DataFrame:
    """The mean squared displacement at each lag, pooled over all the tracks of one species and experiment.

    `axes` are the columns of position, and `max_lag` is in the units of the times. The result has a row for each lag,
    with the columns that `mean_squared_displacement` lists. Within this function, lags are counted in frames.
    """
    frame, track = numbered_tracks(coordinates)
    time, position = frame["time"].to_numpy(float), frame[axes].to_numpy(float)
    steps = np.diff(time)[np.diff(track) == 0]
    if not steps.size:
        raise InputError("No track has two points. Check the track column.")
    # The typical interval between frames. Steps of 1.5 times the shortest or more span a gap.
    interval = float(np.median(steps[steps < 1.5 * np.quantile(steps, 0.05)]))
    # The interval is as uncertain as the rounding of the times.
    slack_of_lags = 1e-6 + min(rounding(frame["time"]) / interval, _MOST_ROUNDING)
    longest = np.inf if max_lag is None else max_lag / interval * (1 + slack_of_lags)
    # Each round pairs the points `first` with those `shift` rows later, while they share a track and are near in time.
    sums, first, shift = [], np.arange(len(track)), 0
    while first.size:
        shift += 1
        first = first[first + shift < len(track)]
        first = first[track[first + shift] == track[first]]
        elapsed = time[first + shift] - time[first]
        lag = _pooled(elapsed / interval)
        first, lag, elapsed = first[lag <= longest], lag[lag <= longest], elapsed[lag <= longest]
        squares = ((position[first + shift] - position[first]) ** 2).sum(axis=1)
        pairs = pd.DataFrame({"lag": lag, "track": track[first], "total": squares, "pairs": 1, "time": elapsed})
        pairs = pairs.assign(begins=time[first], first=time[first], last=time[first])
        sums.append(pairs.groupby(["lag", "track"]).agg(_GATHERED))
    msd = _by_lag(pd.concat(sums).groupby(["lag", "track"]).agg(_GATHERED), interval)
    # Each of two positions is off by a uniform error of one step between floats, whose variance is step² / 12.
    # `rounding` gives that step, at the largest of some values.
    added = sum(rounding(frame[axis]) ** 2 / 6 for axis in axes)
    if len(msd) and added > _MOST_ROUNDING * msd["value"].iloc[0] > 0:
        warnings.warn(
            f"The rounding of the positions may add {added:.2g} to each mean squared displacement. Give them in double "
            "precision, or measured from a nearer origin.",
            stacklevel=3,
        )
    return msd


def _pooled(lags: np.ndarray) -> np.ndarray:
    """Lags in frames, each as the nearest whole number if that is within 5%, and else in steps of 10% from it."""
    whole = np.maximum(np.rint(lags), 1)
    return whole * _LAG_RATIO ** np.rint(np.log(lags / whole) / np.log(_LAG_RATIO))


def _unbranched(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Leave out the times at which a track has several points, since the table does not say which continues which."""
    branched = frame.duplicated(keys, keep=False)
    if branched.any():
        warnings.warn(
            f"{frame['track'][branched].nunique():,} tracks split or merge, so {branched.sum():,} of {len(frame):,} "
            "points share a track and a time, and are left out. If the file holds several images, name their "
            "column as image.",
            stacklevel=5,
        )
    return frame[~branched]


def _by_lag(sums: pd.DataFrame, interval: float) -> pd.DataFrame:
    """The mean squared displacement at each lag, from the sums of squares and of pairs by lag and track.

    It is a ratio of sums over tracks. Pairs within a track overlap, so its standard error is that of a ratio estimator
    with tracks as the independent units. `interval` is the time between frames. With n tracks, of which track i has
    the `total` Sᵢ of squared displacements over Pᵢ `pairs`,

        MSD = Σ Sᵢ / Σ Pᵢ,    se² = n / (n − 1) × Σ (Sᵢ − MSD × Pᵢ)² / (Σ Pᵢ)².

    `sums` is indexed by the lag in frames and by the track, and has the columns of `_GATHERED`.
    """
    totals, tracks = sums.groupby("lag").agg(_GATHERED), sums.groupby("lag").size()
    value = totals["total"] / totals["pairs"]
    scatter = ((sums["total"] - sums["pairs"].mul(value, level="lag")) ** 2).groupby("lag").sum()
    se = np.sqrt(scatter * tracks / (tracks - 1).where(tracks > 1)) / totals["pairs"]
    # Where frames are even, a lag is free of the rounding in their sum.
    time, even = totals["time"] / totals["pairs"], totals.index * interval
    time = time.where((time - even).abs() > 1e-9 * time, even)
    columns = {"time": time, "value": value, "se": se, "pairs": totals["pairs"], "tracks": tracks}
    # In frames: the lag, and the first, the mean and the last time at which its pairs begin.
    spans = time, totals["first"], totals["begins"] / totals["pairs"], totals["last"]
    columns |= {name: span / interval for name, span in zip(OF_FRAMES, spans, strict=True)}
    return pd.DataFrame(columns).sort_values("time", ignore_index=True)
