"""Between a table's rows and a model's arrays: where each value is read, and the start that the earliest give.

A row is one measured value, whose expectation is its `scale` times the model's result. A `Layout` has the axes of that
result at one time, such as species and x, with the coordinates along each.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jax import Array

from ..core.domain import AXES
from ..core.errors import InputError, unknown
from ..core.layout import Layout
from .data import numbers, require

# A row lies on a coordinate, or within a bin, if it misses by under this share of the spacing, which is rounding.
_ON = 1e-9
# In usual spacings, the longest stretch without a measurement that is no gap: between two places, and before the first
# or after the last. It is shorter if other times have a place within it.
_BETWEEN, _BETWEEN_IF_SKIPPED, _AT_END, _AT_END_IF_SKIPPED = 4.0, 1.5, 1.5, 0.75

ArrayT = TypeVar("ArrayT", np.ndarray, Array)


class Reading(NamedTuple):
    """Each row's value as a weighted sum of entries of a flattened array (time, *layout.dims).

    `entries` has the flat indices and `weight` their weights, both by (row, term of the sum).
    """

    entries: np.ndarray
    weight: np.ndarray

    def __call__(self, flat: ArrayT) -> ArrayT:
        return (flat[..., self.entries] * self.weight).sum(axis=-1)


def coordinates_of(layout: Layout) -> dict[str, np.ndarray]:
    """The coordinates along each axis of a quantity that is fitted."""
    return {dim: np.asarray(at) for dim, at in layout.coords.items()}


def reading(rows: pd.DataFrame, times: np.ndarray, layout: Layout) -> Reading:
    """Match labels, and interpolate linearly between coordinates. Each row's time must be among `times`.

    A row with a `bin_x` is the mean over a bin that wide about its x.
    """
    for dim in (*AXES, "species"):
        if dim in rows and dim not in layout.coords and rows[dim].nunique() > 1:
            raise InputError(f"The data vary in {dim}, but the model's result does not. Sum or select over {dim}.")
    index, weight = np.searchsorted(times, rows["time"].to_numpy())[:, None], np.ones((len(rows), 1))
    for dim, coordinate in coordinates_of(layout).items():
        near, share = _along(rows, dim, coordinate)
        if dim == "x" and "bin_x" in rows and len(coordinate) > 1:
            near, share = _across(rows["x"].to_numpy(), coordinate, rows["bin_x"].to_numpy())
        # Each entry so far is combined with each along this axis, whose position is the next digit of the flat index.
        index = (index[:, :, None] * len(coordinate) + near[:, None, :]).reshape(len(rows), -1)
        weight = (weight[:, :, None] * share[:, None, :]).reshape(len(rows), -1)
    return Reading(index, weight * rows["scale"].to_numpy()[:, None])


def _along(rows: pd.DataFrame, dim: str, coordinate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By (row, neighbour), the positions along one axis that each row is read from, and their shares of it."""
    whole = np.ones((len(rows), 1))
    if len(coordinate) == 1 and (dim not in rows or rows[dim].nunique() == 1):
        return np.zeros((len(rows), 1), int), whole
    if dim not in rows:
        raise InputError(f"The model's result varies in {dim}, so the data need a column named {dim!r}.")
    if coordinate.dtype.kind not in "fi" or len(coordinate) == 1:
        return label_positions(rows, dim, coordinate)[:, None], whole
    at = numbers(rows, dim).to_numpy()
    # The coordinates are centres of cells, so the model reaches half a cell beyond the first and the last.
    low, high = 1.5 * coordinate[0] - 0.5 * coordinate[1], 1.5 * coordinate[-1] - 0.5 * coordinate[-2]
    shown = np.round([low, high], 6 - int(np.log10(high - low))) + 0.0
    remedy = f"The model spans {dim} = [{shown[0]:g}, {shown[1]:g}]. Enlarge its domain, or check the units."
    require(rows, abs(at - (low + high) / 2) <= (high - low) * (0.5 + 1e-9), dim, remedy)
    left = np.clip(np.searchsorted(coordinate, at) - 1, 0, len(coordinate) - 2)
    share = (at - coordinate[left]) / (coordinate[left + 1] - coordinate[left])
    # A row that lies on a coordinate reads no neighbour, which may be missing.
    near = np.stack([left + (share > 1 - _ON), left + (share >= _ON)], 1)
    on = (np.abs(share) < _ON) | (np.abs(share - 1) < _ON)
    return np.where(on[:, None], near, np.stack([left, left + 1], 1)), np.stack([1 - share, share], 1)


def _across(at: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The evenly spaced cells that each bin overlaps, and their shares of it."""
    gap, width = centres[1] - centres[0], widths[:, None]
    first = np.floor((at - widths / 2 - centres[0]) / gap + 0.5).astype(int).clip(0)
    near = first[:, None] + np.arange(min(int(widths.max() / gap) + 2, 2 * len(centres)))[None]
    middle = centres[0] + gap * near - at[:, None]
    overlap = np.minimum(middle + gap / 2, width / 2) - np.maximum(middle - gap / 2, -width / 2)
    overlap = np.maximum(overlap, 0) * ((near >= 0) & (near < len(centres)))
    return np.clip(near, 0, len(centres) - 1), overlap / overlap.sum(axis=1, keepdims=True)


def label_positions(rows: pd.DataFrame, dim: str, labels: Iterable[object]) -> np.ndarray:
    """The position among `labels` of each row's label."""
    known = [str(label) for label in labels]
    found = pd.Index(known).get_indexer(rows[dim].astype(str))
    if found.min() < 0:
        raise unknown(f"{dim} in the data", str(rows[dim].iloc[found.argmin()]), known)
    return found


def rows_by_species(rows: pd.DataFrame, species: Sequence[str]) -> dict[str, pd.DataFrame]:
    """The rows that give each species' start."""
    if len(species) == 1:
        return {species[0]: rows}
    if "species" not in rows:
        raise InputError(f"The equation has the species {', '.join(species)}, so the data need a column 'species'.")
    position = label_positions(rows, "species", species)
    for k, name in enumerate(species):
        if k not in position:
            raise InputError(
                f"The earliest time in the data, {rows['time'].iloc[0]:g}, gives the start, but has no value for "
                f"{name!r}. Add one, or pass start."
            )
    return {name: rows[position == k] for k, name in enumerate(species)}


def interpolated(rows: pd.DataFrame, points: Mapping[str, np.ndarray], periods: Mapping[str, float]) -> np.ndarray:
    """The mean of the rows at each place, interpolated linearly to a grid of points, in the model's unit.

    `points` has the coordinates along each axis, and `periods` the length of each periodic axis. Means over bins keep
    their agents within each bin. In the result, an axis along which nothing varies has length 1.
    """
    means = (rows["value"] / rows["scale"]).groupby([rows[axis] for axis in points]).mean().to_xarray()
    values = means.to_numpy()
    for k, (axis, wanted) in enumerate(points.items()):
        values = np.apply_along_axis(_resampled, k, values, means[axis].to_numpy(), wanted, periods.get(axis))
    if "bin_x" in rows and values.ndim == 1 and len(means) > 1:
        widths = rows["bin_x"].groupby(rows["x"]).max().to_numpy()
        values = _within_bins(means.to_numpy(), means["x"].to_numpy(), widths, points["x"], values)
    for k in range(values.ndim):
        if np.all(values == (first := np.take(values, [0], k))):
            values = first
    return values


def _within_bins(
    means: np.ndarray, centres: np.ndarray, widths: np.ndarray, wanted: np.ndarray, elsewhere: np.ndarray
) -> np.ndarray:
    """A straight line through each bin's mean, with van Leer's limit on its slope, which makes no new extremes.

    Joining the centres would move agents into the neighbouring bins, as diffusion does. The result is at the positions
    `wanted`, and is `elsewhere` for any that lie in no bin.
    """
    rises = np.pad(np.diff(means) / np.diff(centres), 1)
    product, total = rises[:-1] * rises[1:], rises[:-1] + rises[1:]
    slopes = np.divide(2 * product, total, out=np.zeros_like(means), where=product > 0)
    nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, wanted)
    offset = wanted - centres[nearest]
    inside = np.abs(offset) <= widths[nearest] * (0.5 + _ON)
    return np.where(inside, means[nearest] + slopes[nearest] * offset, elsewhere)


def unmeasured(first: pd.DataFrame, rows: pd.DataFrame, points: Mapping[str, np.ndarray]) -> str | None:
    """In words, where the rows of the earliest time, `first`, leave a gap on a grid of points, or None.

    A gap is judged by the usual spacing of the positions in all the `rows`. `points` has the grid by axis.
    """
    times = rows["time"].to_numpy()
    for axis, wanted in points.items():
        places = rows[axis].to_numpy()
        spacings = [np.median(np.diff(at)) for t in np.unique(times) if len(at := np.unique(places[times == t])) > 1]
        if not spacings or len(wanted) == 1:
            continue
        at, usual = np.unique(first[axis]), np.median(spacings)
        usual = min(usual, np.median(np.diff(at))) if len(at) > 1 else usual
        # A stretch between two `ends` has `skipped` a place if another time has one within it. If not, the places may
        # just be uneven, so a longer stretch is allowed.
        ends, known = np.r_[wanted[0], at, wanted[-1]], np.unique(places)
        skipped = np.searchsorted(known, ends[1:], "left") > np.searchsorted(known, ends[:-1], "right")
        lengths = np.diff(ends) / usual
        allowed = np.where(skipped, _BETWEEN_IF_SKIPPED, _BETWEEN)
        allowed[[0, -1]] = np.where(skipped[[0, -1]], _AT_END_IF_SKIPPED, _AT_END)
        if (lengths > allowed).any():
            k = (lengths * (lengths > allowed)).argmax()
            return f"between {axis} = {ends[k]:.6g} and {ends[k + 1]:.6g}"
    # With several axes, every combination of the measured coordinates needs a value too.
    if len(points) < 2:
        return None
    grid = first[list(points)].drop_duplicates()
    lacking = grid.nunique().prod() - len(grid)
    return f"at {lacking:,} places of their grid" if lacking else None


def _resampled(line: np.ndarray, at: np.ndarray, wanted: np.ndarray, period: float | None) -> np.ndarray:
    known = np.isfinite(line)
    return np.interp(wanted, at[known], line[known], period=period)
