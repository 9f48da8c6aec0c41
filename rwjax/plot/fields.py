"""Densities in two and three dimensions, as maps of the ensemble, each approximation and the residual."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from ..core.errors import InputError
from ..io.combined import approximations_of
from . import style
from .style import Part, Times

# More rows of maps would make a figure too tall to read.
_MOST_ROWS = 12
# Values that differ by less than this share of their size are one value.
_ROUND_OFF = 1e-9


class Scale(NamedTuple):
    """The colours of the values from `low` to `high`."""

    colours: str | Colormap
    low: float
    high: float


class Map(NamedTuple):
    """A field over x and y. `label` is that of its colour bar."""

    field: xr.DataArray
    scale: Scale
    title: str
    label: str

    def draw(self, axes: Axes) -> None:
        image = show_map(axes, self.field, self.scale)
        axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=self.label)


def is_field(array: xr.DataArray) -> bool:
    """Whether a quantity lies over x and y, and so is drawn as maps."""
    return {"x", "y"} <= set(style.spatial(style.on_axes(array, str(array.name))))


def scale_of(arrays: Sequence[xr.DataArray], colours: str | Colormap) -> Scale:
    """A scale from the least to the greatest value outside any obstacles. One value alone lies at its middle."""
    shown = [array.where(~array["obstacle"]) if "obstacle" in array.coords else array for array in arrays]
    values = np.concatenate([array.values[np.isfinite(array.values)] for array in shown])
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    if high - low <= _ROUND_OFF * abs(high):
        return Scale(colours, low - (abs(low) or 1.0), high + (abs(high) or 1.0))
    return Scale(colours, low, high)


def extent(array: xr.DataArray | xr.Dataset, dims: tuple[str, ...] = ("x", "y")) -> list[float]:
    """The outer edges of a field's cells along each of `dims`, as low, high, low, high."""
    edges = []
    for dim in dims:
        centres = array[dim].values
        half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
        edges += [float(centres[0] - half), float(centres[-1] + half)]
    return edges


def aspect(array: xr.DataArray | xr.Dataset) -> float:
    """The height of a field over its width."""
    left, right, bottom, top = extent(array)
    return (top - bottom) / (right - left)


def to_scale(ratio: float) -> bool:
    """Whether a picture of this aspect is drawn to scale. A thin strip is stretched."""
    return 1 / 6 < ratio < 6


def show_map(axes: Axes, array: xr.DataArray, scale: Scale) -> AxesImage:
    """Draw a field over x and y, and any obstacles over it.

    The coordinates x and y of `array` are the centres of its cells, and its coordinate `obstacle`, if it has one, is
    true in the blocked cells. Returns the image, for a colour bar.
    """
    left, right, bottom, top = extent(array)
    axes.set(xlabel=style.axis_label(array, "x"), ylabel=style.axis_label(array, "y"))
    image = axes.imshow(
        array.transpose("y", "x").values,
        scale.colours,
        vmin=scale.low,
        vmax=scale.high,
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="equal" if to_scale(aspect(array)) else "auto",
        interpolation_stage="rgba",
    )
    if "obstacle" in array.coords:
        blocked = array["obstacle"].transpose("x", "y").values
        cover(axes, blocked, np.linspace(left, right, len(blocked) + 1), np.linspace(bottom, top, blocked.shape[1] + 1))
    return image


def cover(axes: Axes, blocked: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Hatch the blocked cells of a grid with the edges x and y, with a rectangle for each unbroken run along y."""
    # Where a column changes between open and blocked. These come in pairs: a run's start, and its end.
    column, row = np.nonzero(np.diff(blocked, axis=1, prepend=False, append=False))
    left, right, bottom, top = x[column[::2]], x[column[::2] + 1], y[row[::2]], y[row[1::2]]
    corners = np.transpose([(left, bottom), (right, bottom), (right, top), (left, top)], (2, 0, 1))
    axes.add_artist(hatched(PathPatch(Path.make_compound_path_from_polys(corners))))


def hatched(patch: Patch) -> Patch:
    """A patch with the look of an obstacle."""
    patch.set(facecolor="0.2", edgecolor="white", linewidth=0, hatch="/////")
    return patch


def map_height(ratio: float, width: float) -> float:
    """The height in inches of a map of this aspect and width, with its labels."""
    return 1.0 + width * float(np.clip(ratio, 0.25, 1.2))


def maps_of(result: xr.Dataset, quantity: str, times: Times | None = None) -> list[list[Map]]:
    """A row of maps for each time, species and swept value.

    In three dimensions a density is averaged over z. A model's field is cut at the middle of z, since the cells about a
    spheroid would hide its core. Such a field, of a nutrient for instance, has the attribute `field`. `result` holds an
    ensemble with its approximations, and `times` are by default the last alone.
    """
    data = style.on_axes(xr.Dataset({"ensemble": result[quantity], **approximations_of(result, quantity)}), quantity)
    if "time" in data.dims:
        data = style.at_times(data, data["time"].values[-1:] if times is None else np.atleast_1d(times))
    label = style.quantity_label(quantity)
    if "z" in data.dims and "field" in result[quantity].attrs:
        data = data.isel(z=[(data.sizes["z"] - 1) // 2])
    elif "z" in data.dims:
        data, label = data.mean("z"), f"{label}, averaged over z"
    places = style.points(data, [str(dim) for dim in data["ensemble"].dims if dim not in ("x", "y")])
    # A model's field may be negative, or far from 0. Its rows share one scale, so that they can be compared.
    shared = scale_of(list(data.values()), "viridis") if "field" in result[quantity].attrs else None
    return [_row(data.sel(at), style.place_label(data, at), label, shared) for at in places]


def _row(fields: xr.Dataset, place: str, label: str, scale: Scale | None) -> list[Map]:
    """The map of the ensemble, and then that of each approximation and of its residual."""
    scale, row = scale or Scale("viridis", 0, float(fields.to_dataarray().max()) or 1.0), []
    source = fields["ensemble"].attrs.get("source", "ensemble")
    for name, field in fields.items():
        title = source if name == "ensemble" else style.words(name)
        row.append(Map(field, scale, f"{title}, {place}".rstrip(", "), label))
        if name != "ensemble":
            residual = fields["ensemble"] - field
            limit = float(abs(residual).fillna(0).max()) or 1.0
            row.append(Map(residual, Scale("RdBu_r", -limit, limit), f"{source} − {title}", ""))
    return row


def draw_fields(result: xr.Dataset, quantity: str, times: Times | None, figure: Figure | Part | None) -> Figure | Part:
    """Draw the rows of `maps_of`, each map with its own colour bar."""
    rows = maps_of(result, quantity, times)
    if len(rows) > _MOST_ROWS:
        raise InputError(f"{quantity} would need {len(rows)} rows of maps. Select part of the result with .sel().")
    figure = style.canvas(figure, 4.2 * len(rows[0]) + 0.6, len(rows) * map_height(aspect(rows[0][0].field), 2.9))
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for picture, axes in zip((picture for row in rows for picture in row), grid.flat, strict=True):
        picture.draw(axes)
        axes.set_title(picture.title, fontsize="medium")
    return figure
