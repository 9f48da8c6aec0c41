"""One realisation: where its agents are, and the paths of the tagged ones."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects, ticker
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..core.domain import AXES
from ..core.errors import InputError, whole_number
from . import style
from .fields import OBSTACLE, cover, extent, map_height, show_map

_HALO = [patheffects.withStroke(linewidth=2.6, foreground="white")]
_PATH_COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7")
_AGENT = "#a6a6a6"
_VARIABLES = ("snapshot", "snapshot_position", "snapshot_species", "snapshot_radius", "track")


def snapshot(ensemble: xr.Dataset, *, time: float | None = None, realisation: int = 0, figure: Any = None) -> Figure:
    """Draw one realisation at a saved time (the last by default), with the paths of tagged agents up to then.

    The ensemble needs `observe.Snapshots()`, `observe.Tracks(...)` or both. A one-dimensional lattice is drawn
    against time.
    """
    one = one_realisation(ensemble, time, realisation)
    figure = style.canvas(figure, *snapshot_size(one))
    draw_panel(one, realisation, figure)
    return figure


def draw_panel(one: xr.Dataset, realisation: int, figure: Any, most: float | None = None) -> Any:
    """Add axes with `draw_snapshot`, a legend and a title, and return them."""
    axes = figure.add_subplot(projection="3d" if _ndim(one) == 3 else None)
    if handles := draw_snapshot(one, axes, most):
        style.side_legend(axes, handles, 1.15 if _ndim(one) == 3 or axes.child_axes else 1.01)
    axes.set_title(
        f"realisation {realisation}, {style.place_label(one, {'time': float(one['time'][-1])})}", fontsize="medium"
    )
    return axes


def snapshot_size(result: xr.Dataset) -> tuple[float, float]:
    if "snapshot" not in result or _ndim(result) != 2:
        return 7.0, 5.0
    width = 7.0 if result.sizes["x"] > 2 * result.sizes["y"] else 4.2
    return width + 2.5, map_height(result, width)


def _ndim(result: xr.Dataset) -> int:
    return sum(axis in result["snapshot"].dims for axis in AXES) if "snapshot" in result else result.sizes["axis"]


def one_realisation(result: xr.Dataset, time: float | None, realisation: int) -> xr.Dataset:
    """What can be drawn of a realisation, up to a time."""
    if not isinstance(result, xr.Dataset):
        raise InputError(f"Give a result of simulate, not a {type(result).__name__}.")
    if "node" in result.dims:
        raise InputError("The nodes of a network have no positions. Draw its snapshot_species with NetworkX.")
    names = [name for name in _VARIABLES if name in result]
    if not names:
        raise InputError("The result has no snapshot. Run it with observe=[rw.observe.Snapshots()].")
    if sweeps := style.swept(result[names[0]]):
        raise InputError(f"The result is a sweep. Select one value first, as in runs.isel({{{sweeps[0]!r}: 0}}).")
    one = result[names].assign_coords({"species": result["species"]} if "species" in result.dims else {})
    if "realisation" in one.dims:
        one = one.isel(realisation=whole_number("realisation", realisation, 0, one.sizes["realisation"] - 1))
    if "time" not in one.dims:
        return one.expand_dims("time")
    return one if time is None else one.sel(time=slice(None, float(style.at_times(one, time)["time"])))


def draw_snapshot(one: xr.Dataset, axes: Any, most: float | None = None) -> list[Any]:
    """Draw a realisation at its last time into `axes`, and return the handles for a legend.

    Sites that agents share are darkest at `most` agents, by default the most that are shown.
    """
    ndim, handles = _ndim(one), []
    names = [style.literal(name) for name in one["species"].values] if "species" in one.dims else ["agents"]
    colours = [_AGENT] if len(names) == 1 else [style.cycled(style.COLOURS, k) for k in range(len(names))]
    if "snapshot" in one and ndim < 3:
        handles = _draw_sites(one["snapshot"].fillna(0), axes, names, colours, most)
    elif "snapshot_radius" in one and ndim == 2:
        radii = np.atleast_1d(one["snapshot_radius"].isel(time=-1))
        for centres, radius, colour in zip(_positions(one, len(names)), radii, colours, strict=True):
            _draw_discs(centres, float(radius), colour, axes)
        if len(names) > 1:
            handles = [Patch(color=colour, label=name) for name, colour in zip(names, colours, strict=True)]
    elif "snapshot" in one or "snapshot_position" in one:
        for k, positions in enumerate(_positions(one, len(names))):
            marks = {"marker": style.cycled(style.MARKERS, k), "markersize": 3, "markeredgewidth": 0, "linestyle": ""}
            colour = colours[k] if len(names) > 1 else "0.45"
            handles += axes.plot(*positions.T, color=colour, label=names[k], **marks)
    if "snapshot_position" in one:
        _include_domain(one["snapshot_position"], axes)
    if "obstacle" in one.coords:
        handles += _draw_obstacles(one, axes)
    if "track" in one:
        handles += _draw_paths(one, axes)
    shown = ("x", "time") if ndim == 1 else AXES[:ndim]
    axes.set(**{f"{axis}label": style.axis_label(one, dim) for axis, dim in zip(AXES, shown, strict=False)})
    if ndim == 2 and "snapshot" not in one:
        axes.set_aspect("equal")
    return handles


def _positions(one: xr.Dataset, species: int) -> list[np.ndarray]:
    """The coordinates of each species at the last time or, in one dimension, (x, time) at every time."""
    if "snapshot" in one:
        counts = one["snapshot"].isel(time=-1).values.reshape(species, *(one.sizes[axis] for axis in AXES))
        indices = (np.nonzero(layer > 0) for layer in counts)
        return [np.stack([one[a].values[i] for a, i in zip(AXES, index, strict=True)], 1) for index in indices]
    position, kind = one["snapshot_position"].values, one["snapshot_species"].values
    if position.shape[-1] > 1:
        return [position[-1][kind[-1] == k] for k in range(species)]
    history = np.stack(np.broadcast_arrays(position[..., 0], one["time"].values[:, None]), -1)
    return [history[kind == k] for k in range(species)]


def _include_domain(position: xr.DataArray, axes: Any) -> None:
    """Widen the view to the whole domain, so that its empty parts show. An unseen line joins two far corners."""
    if "extent" in position.attrs:
        ends = np.reshape(position.attrs["extent"], (-1, 2))
        axes.plot(*ends, *([position["time"].values[[0, -1]]] if len(ends) == 1 else []), linestyle="", color="none")
        axes.margins(0.02)


def _draw_discs(centres: np.ndarray, radius: float, colour: str, axes: Any) -> None:
    """Discs to scale. Their edges keep the smallest in sight."""
    look: dict[str, Any] = {"facecolor": colour, "edgecolor": "0.25", "linewidth": 0.5}
    place: dict[str, Any] = {"units": "xy", "offsets": centres, "offset_transform": axes.transData}
    axes.add_collection(EllipseCollection(2 * radius, 2 * radius, 0, **place, **look), autolim=False)
    axes.update_datalim(np.concatenate([centres - radius, centres + radius]))
    axes.autoscale_view()


def _draw_sites(counts: xr.DataArray, axes: Any, names: list[str], colours: list[str], most: float | None) -> list[Any]:
    """Colour each site by its commonest species or, for one species that shares sites, by its number."""
    counts = counts.isel(time=-1) if "y" in counts.dims else counts
    most = float(counts.max()) if most is None else most
    crowded = len(names) == 1 and most > 1
    if crowded:
        field = counts
        greys = LinearSegmentedColormap.from_list("", ["white", _AGENT, "0.35", "black"])
        options: dict[str, Any] = {"cmap": greys, "vmin": 0, "vmax": most}
    else:
        layers = counts if "species" in counts.dims else counts.expand_dims("species")
        field = (layers.argmax("species") + 1) * (layers.sum("species") > 0)  # type: ignore[operator]
        options = {"cmap": ListedColormap(["white", *colours]), "vmin": -0.5, "vmax": len(names) + 0.5}
    if "y" in field.dims:
        image = show_map(axes, field, interpolation_stage="rgba", **options)
    else:
        image = axes.pcolormesh(field["x"], field["time"], field.values, shading="nearest", rasterized=True, **options)
    axes.autoscale_view()
    axes.autoscale(False)
    if crowded:
        bar = axes.inset_axes((1.015, 0, 0.02, 1))
        axes.figure.colorbar(image, cax=bar, label="agents on a site", ticks=ticker.MaxNLocator(4, integer=True))
        return []
    return [Patch(color=colour, label=name) for name, colour in zip(names, colours, strict=True)]


def _draw_obstacles(one: xr.Dataset, axes: Any) -> list[Any]:
    """They are bands in one dimension and crosses in three. A map has drawn its own."""
    blocked = one["obstacle"]
    if blocked.ndim == 3:
        sites = [one[axis].values[index] for axis, index in zip(blocked.dims, np.nonzero(blocked.values), strict=True)]
        return axes.plot(*sites, "x", color="black", markersize=3, label="obstacles")
    if blocked.ndim == 1:
        low, high = extent(one, ("x",))
        cover(axes, blocked.values[:, None], np.linspace(low, high, len(blocked) + 1), np.array(axes.get_ylim()))
    return [Patch(label="obstacles", **OBSTACLE)]


def _draw_paths(one: xr.Dataset, axes: Any) -> list[Any]:
    handles = []
    for k, path in enumerate(one["track"].transpose("agent", "time", "axis").values):
        if path.shape[1] == 1:
            path = np.column_stack([path, one["time"].values])
        path = _wrapped(path, one) if "snapshot" in one else path
        seen = path[np.isfinite(path).all(axis=1)]
        colour, marker = style.cycled(_PATH_COLOURS, k), style.cycled(style.MARKERS, k)
        marks = {"marker": marker, "markersize": 6, "markeredgewidth": 1.1, "linestyle": "", "zorder": 4}
        axes.plot(*path.T, color=colour, linewidth=1.2, path_effects=_HALO)
        axes.plot(*seen[:1].T, color="white", markeredgecolor=colour, **marks)
        handles += axes.plot(*seen[-1:].T, color=colour, markeredgecolor="white", label=f"tagged agent {k}", **marks)
    start = axes.plot(*np.empty((path.shape[1], 0)), "o", color="white", markeredgecolor="0.2", label="where it began")
    return handles[: len(style.MARKERS)] + start


def _wrapped(path: np.ndarray, one: xr.Dataset) -> np.ndarray:
    """A path folded into the lattice, and broken where it crosses a periodic side."""
    edges = np.reshape(extent(one, AXES[: _ndim(one)]), (-1, 2))
    low, size = edges[:, 0], edges[:, 1] - edges[:, 0]
    laps = np.floor((path[:, : len(low)] - low) / size)
    folded = path.copy()
    folded[:, : len(low)] -= laps * size
    return np.insert(folded, np.flatnonzero(np.diff(laps, axis=0).any(axis=1)) + 1, np.nan, axis=0)
