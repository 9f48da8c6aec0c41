"""Densities in two and three dimensions, as maps of the ensemble, each approximation and the residual."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ..core.errors import InputError
from ..io.combined import approximations_of
from . import style

_MOST_ROWS = 12
OBSTACLE: dict[str, Any] = {"facecolor": "0.2", "edgecolor": "white", "linewidth": 0, "hatch": "/////"}


def extent(array: Any, dims: tuple[str, ...] = ("x", "y")) -> list[float]:
    """The outer edges of a field's cells along each of `dims`, as low, high, low, high."""
    edges = []
    for dim in dims:
        centres = array[dim].values
        half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
        edges += [float(centres[0] - half), float(centres[-1] + half)]
    return edges


def show_map(axes: Any, array: xr.DataArray, **options: Any) -> Any:
    """Draw a field over x and y, to scale unless it is a thin strip, and any obstacles over it."""
    left, right, bottom, top = edges = extent(array)
    aspect = "equal" if 1 / 6 < (top - bottom) / (right - left) < 6 else "auto"
    axes.set(xlabel=style.axis_label(array, "x"), ylabel=style.axis_label(array, "y"))
    image = axes.imshow(array.transpose("y", "x").values, origin="lower", extent=edges, aspect=aspect, **options)
    if "obstacle" in array.coords:
        blocked = array["obstacle"].transpose("x", "y").values
        cover(axes, blocked, np.linspace(left, right, len(blocked) + 1), np.linspace(bottom, top, blocked.shape[1] + 1))
    return image


def cover(axes: Any, blocked: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Hatch the blocked cells of a grid with the edges x and y, with a rectangle for each unbroken run along y."""
    column, row = np.nonzero(np.diff(blocked, axis=1, prepend=False, append=False))
    left, right, bottom, top = x[column[::2]], x[column[::2] + 1], y[row[::2]], y[row[1::2]]
    corners = np.transpose([(left, bottom), (right, bottom), (right, top), (left, top)], (2, 0, 1))
    axes.add_artist(PathPatch(Path.make_compound_path_from_polys(corners), **OBSTACLE))


def map_height(array: Any, width: float) -> float:
    """The height in inches of a map of this width, with its labels."""
    left, right, bottom, top = extent(array)
    return 1.0 + width * float(np.clip((top - bottom) / (right - left), 0.25, 1.2))


def _maps(result: xr.Dataset, quantity: str, times: Any) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    data = xr.Dataset({"ensemble": result[quantity], **approximations_of(result, quantity)})
    if "time" in data.dims:
        data = style.at_times(data, data["time"].values[-1:] if times is None else np.atleast_1d(times))
    data = data.mean("z") if "z" in data.dims else data
    return data, style.points(data, [str(dim) for dim in data["ensemble"].dims if dim not in ("x", "y")])


def fields_size(result: xr.Dataset, quantity: str, times: Any = None) -> tuple[float, float]:
    data, rows = _maps(result, quantity, times)
    return 4.2 * (2 * len(data.data_vars) - 1) + 0.6, len(rows) * map_height(data, 2.9)


def draw_fields(result: xr.Dataset, quantity: str, times: Any, figure: Any) -> Figure:
    """A row of maps for each time, species and swept value. Three dimensions are averaged over z."""
    data, rows = _maps(result, quantity, times)
    if len(rows) > _MOST_ROWS:
        raise InputError(f"{quantity} would need {len(rows)} rows of maps. Select part of the result with .sel().")
    figure = style.canvas(figure, *fields_size(result, quantity, times))
    label = style.quantity_label(quantity) + (", averaged over z" if "z" in result[quantity].dims else "")
    grid = figure.subplots(len(rows), 2 * len(data.data_vars) - 1, squeeze=False)
    for at, row in zip(rows, grid, strict=True):
        fields, cells = data.sel(at), iter(row)
        highest = float(fields.to_dataarray().max()) or 1.0
        for name, field in fields.items():
            title = f"{style.literal(name)}, {style.place_label(data, at)}".rstrip(", ")
            _panel(figure, next(cells), field, title, label, cmap="viridis", vmin=0, vmax=highest)
            if name != "ensemble":
                residual = fields["ensemble"] - field
                limit = float(abs(residual).fillna(0).max()) or 1.0
                title = f"ensemble − {style.literal(name)}"
                _panel(figure, next(cells), residual, title, "residual", cmap="RdBu_r", vmin=-limit, vmax=limit)
    return figure


def _panel(figure: Any, axes: Any, field: xr.DataArray, title: str, label: str, **options: Any) -> None:
    figure.colorbar(show_map(axes, field, **options), cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)
    axes.set_title(title, fontsize="medium")
