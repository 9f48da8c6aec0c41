"""From a table of coordinates: density profiles, mean squared displacements, and starts for simulations."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.domain import AXES, Domain
from ..core.errors import InputError, unknown, whole_number
from ..core.starts import SLACK, Positions


def _axes(coordinates: Any, *needed: str) -> list[str]:
    if not isinstance(coordinates, pd.DataFrame) or coordinates.empty:
        raise InputError("Give a table of coordinates with at least one row, as read_coordinates returns it.")
    for name in ("x", *needed):
        if name not in coordinates:
            raise InputError(f"The coordinates have no {name}. Name its column in read_coordinates(..., {name}=...).")
    axes = [axis for axis in AXES if axis in coordinates]
    if not np.isfinite(coordinates[[*axes, *(["time"] if "time" in coordinates else [])]].to_numpy(float)).all():
        raise InputError("Some coordinates or times are missing or infinite. Drop those rows first.")
    return axes


def density_profile(coordinates: pd.DataFrame, domain: Domain, bins: int = 20, *, counts: bool = False) -> pd.DataFrame:
    """Agents per unit volume of `domain` (or, with `counts`, their number) in equal bins along x.

    The result is a table of measurements for `fit`: time, x, value, and species and replicate (the image) where
    the coordinates have them. Agents outside the domain are refused, so that none is dropped unnoticed.
    """
    axes, bins = _axes(coordinates), whole_number("bins", bins, 1)
    if not isinstance(domain, Domain) or domain.ndim > len(axes):
        raise InputError(
            f"Give the field of view as a Domain with the axes {', '.join(axes)}: Domain(x=(0, 900), ...)."
        )
    for axis, (low, high) in zip(axes, domain.extent, strict=False):
        slack = SLACK * (high - low)
        if outside := int((~coordinates[axis].between(low - slack, high + slack)).sum()):
            raise InputError(
                f"{outside:,} agents lie outside {axis} = [{low:g}, {high:g}]; they span [{coordinates[axis].min():g}, "
                f"{coordinates[axis].max():g}]. Enlarge the domain, or select the rows inside it."
            )
    width = domain.size[0] / bins
    frame = coordinates.rename(columns={"image": "replicate"})
    frame = frame.assign(time=frame.get("time", 0.0), bin=((frame["x"] - domain.lower[0]) // width).clip(0, bins - 1))
    pictures = [key for key in ("replicate", "time") if key in frame]
    # Every picture that was taken has every species in every bin, if only with a count of zero.
    full = frame[pictures].drop_duplicates().merge(pd.DataFrame({"bin": np.arange(bins, dtype=float)}), how="cross")
    if "species" in frame:
        full = full.merge(frame[["species"]].drop_duplicates(), how="cross")
    keys = [key for key in ("species", *pictures, "bin") if key in full]
    found = frame.astype({"bin": float}).groupby(keys).size().rename("value").reset_index()
    full = full.merge(found, how="left", on=keys).sort_values(keys, ignore_index=True)
    full["value"] = full["value"].fillna(0) / (1 if counts else domain.volume / bins)
    full["x"] = domain.lower[0] + (full["bin"] + 0.5) * width
    return full[[key for key in ("time", "x", "value", "species", "replicate") if key in full]]


def mean_squared_displacement(coordinates: pd.DataFrame, *, max_lag: float | None = None) -> pd.DataFrame:
    """The MSD of tracks at each lag, over all pairs of points that far apart in time.

    The columns are time (the lag), value, se, pairs, tracks, and species if there is one. Tracks may have gaps.
    Pairs within a track overlap, so `se` treats only the tracks as independent.
    """
    axes = _axes(coordinates, "time", "track")
    if max_lag is not None and not max_lag > 0:
        raise InputError(f"max_lag must be above 0, not {max_lag!r}.")
    if "species" in coordinates:
        groups = coordinates.groupby("species")
        parts = [_msd(own, axes, max_lag).assign(species=name) for name, own in groups]
        return pd.concat(parts, ignore_index=True)
    return _msd(coordinates, axes, max_lag)


def _msd(coordinates: pd.DataFrame, axes: Sequence[str], max_lag: float | None) -> pd.DataFrame:
    keys = [key for key in ("image", "track") if key in coordinates]
    frame = _unbranched(coordinates.dropna(subset=["track"]), [*keys, "time"]).sort_values([*keys, "time"])
    track, time, position = (
        frame.groupby(keys).ngroup().to_numpy(),
        frame["time"].to_numpy(float),
        frame[axes].to_numpy(),
    )
    steps = np.diff(time)[np.diff(track) == 0]
    if not steps.size:
        raise InputError("No track has two points. Check the track column.")
    # Recorded times jitter, so lags are rounded to the typical interval between frames.
    interval = float(np.median(steps[steps < 1.5 * np.quantile(steps, 0.05)]))
    longest = np.inf if max_lag is None else np.floor(max_lag / interval + 1e-6)
    sums, first, shift = [], np.arange(len(track)), 0
    while first.size:
        shift += 1
        first = first[first + shift < len(track)]
        lag = np.rint((time[first + shift] - time[first]) / interval)
        kept = (track[first + shift] == track[first]) & (lag <= longest)
        first, lag = first[kept], lag[kept]
        squares = ((position[first + shift] - position[first]) ** 2).sum(axis=1)
        pairs = pd.DataFrame({"lag": lag, "track": track[first], "total": squares, "pairs": 1})
        sums.append(pairs.groupby(["lag", "track"]).sum())
    return _by_lag(pd.concat(sums).groupby(["lag", "track"]).sum(), interval)


def _unbranched(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Leave out the times at which a track has several points, since the table does not say which continues which."""
    branched = frame.duplicated(keys, keep=False)
    if branched.any():
        warnings.warn(
            f"{frame['track'][branched].nunique():,} tracks split or merge, so {branched.sum():,} of {len(frame):,} "
            "points share a track and a time, and are left out. If the file holds several images, name their "
            "column as image.",
            stacklevel=4,
        )
    return frame[~branched]


def _by_lag(sums: pd.DataFrame, interval: float) -> pd.DataFrame:
    """The ratio of sums over tracks, with the standard error of a ratio estimator."""
    totals, tracks = sums.groupby("lag").sum(), sums.groupby("lag").size()
    value = totals["total"] / totals["pairs"]
    scatter = ((sums["total"] - sums["pairs"].mul(value, level="lag")) ** 2).groupby("lag").sum()
    se = np.sqrt(scatter * tracks / (tracks - 1).where(tracks > 1)) / totals["pairs"]
    columns = {"time": totals.index * interval, "value": value, "se": se, "pairs": totals["pairs"], "tracks": tracks}
    return pd.DataFrame(columns).reset_index(drop=True)


def start_from(coordinates: pd.DataFrame, *, time: float | None = None, model: Any = None) -> Any:
    """The agents at one time (the earliest by default) as `Positions`, or a dict of them by species.

    Given a lattice `model`, each agent goes to its nearest site or, with exclusion, the nearest that is still free.
    """
    axes, frame = _axes(coordinates), coordinates
    if "time" in frame:
        times = frame["time"].to_numpy()
        frame = frame[np.isclose(times, times.min() if time is None else time, rtol=SLACK, atol=0)]
        if frame.empty:
            raise unknown("time in the coordinates", time, [f"{t:g}" for t in np.unique(times)[:20]])
    if "image" in frame and frame["image"].nunique() > 1:
        raise InputError(
            f"The coordinates come from {frame['image'].nunique()} images. Keep the rows of one or, if they are "
            "a time series, read the image column as the time."
        )
    points = frame[axes].to_numpy(float)
    if hasattr(model, "lattice"):
        points = _on_sites(points, model.lattice, model.exclusion)
    if "species" not in frame or (model is not None and len(model.species) == 1 and frame["species"].nunique() == 1):
        return Positions(points)
    return {name: Positions(points[(frame["species"] == name).to_numpy()]) for name in frame["species"].unique()}


def _on_sites(points: np.ndarray, lattice: Any, exclusion: bool) -> np.ndarray:
    Positions(points).check_inside(lattice.domain)
    if lattice.hexagonal or lattice.obstacles is not None:
        sites = np.stack(np.broadcast_arrays(*lattice.positions), -1)[np.broadcast_to(lattice.open, lattice.shape)]
        return _among(points, sites, exclusion)
    shape, lower = np.array(lattice.shape), lattice.domain.lower
    spacing = lattice.domain.size / shape
    exact = (points - lower) / spacing - 0.5
    sites = np.clip(np.rint(exact), 0, shape - 1).astype(int)
    if exclusion:
        if len(points) > shape.prod():
            raise InputError(f"{len(points):,} agents do not fit on {shape.prod():,} sites. Use a smaller spacing.")
        free = np.ones(shape, bool)
        free[tuple(sites.T)] = False
        nearest_first = np.argsort(((exact - sites) ** 2).sum(axis=1), kind="stable")
        _, winners = np.unique(sites[nearest_first], axis=0, return_index=True)
        for agent in np.delete(nearest_first, winners):
            sites[agent] = _nearest_free(free, exact[agent], sites[agent])
            free[tuple(sites[agent])] = False
    return lower + (sites + 0.5) * spacing


def _among(points: np.ndarray, sites: np.ndarray, exclusion: bool) -> np.ndarray:
    """The nearest of any set of sites. With exclusion, those that lie closest to theirs choose first."""
    from scipy.spatial import KDTree

    if exclusion and len(points) > len(sites):
        raise InputError(f"{len(points):,} agents do not fit on {len(sites):,} sites. Use a smaller spacing.")
    tree, free = KDTree(sites), np.ones(len(sites), bool)
    distances, chosen = tree.query(points)
    for agent in np.argsort(distances, kind="stable") if exclusion else ():
        tried = 1
        while not free[chosen[agent]]:
            tried = min(4 * tried, len(sites))
            near = tree.query(points[agent], tried)[1]
            chosen[agent] = near[free[near].argmax()]
        free[chosen[agent]] = False
    return sites[chosen]


def _nearest_free(free: np.ndarray, exact: np.ndarray, site: np.ndarray) -> np.ndarray:
    reach = 1
    while True:
        low = np.maximum(site - reach, 0)
        options = low + np.argwhere(free[tuple(map(slice, low, site + reach + 1))])
        distances = np.linalg.norm(options - exact, axis=1)
        # A site beyond the box can be nearer than one in its corner.
        if len(options) and (distances.min() <= reach + 0.5 or reach >= max(free.shape)):
            return options[distances.argmin()]
        reach *= 2
