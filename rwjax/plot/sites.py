"""The sites of a lattice, filled by species, by number or by value, and its obstacles."""

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.patches import Patch

from .colouring import Colouring
from .fields import Scale, cover, extent, hatched, show_map
from .realisations import at_last_time


def draw_sites(counts: xr.DataArray, axes: Axes, colours: list[str], colouring: Colouring) -> None:
    """Colour each site by its commonest species or, for one species that shares sites, by its number.

    `counts` has the agents at each site, by time and by any species. A plane is drawn at the last time, and a line at
    every time. `colours` has one for each species. `colouring.most` is the count that is darkest, if pictures share
    that scale. Over a `colouring.field`, such as a nutrient that is drawn beneath, empty sites stay clear.
    """
    counts = at_last_time(counts) if "y" in counts.dims else counts
    most = float(counts.max()) if colouring.most is None else colouring.most
    crowded = len(colours) == 1 and most > 1 and not colouring.field
    if crowded:
        darker = LinearSegmentedColormap.from_list("", [(0, "white"), (0.4, colours[0]), (1, "black")])
        field, scale = counts, Scale(darker, 0, most)
    else:
        layers = counts if "species" in counts.dims else counts.expand_dims("species")
        # 0 for an empty site, and otherwise the number of its commonest species, from 1.
        field = (layers.reduce(np.argmax, "species") + 1) * (layers.sum("species") > 0)
        scale = Scale(ListedColormap(["white", *colours]), -0.5, len(colours) + 0.5)
    image = show_sites(axes, field.where(field > 0) if colouring.field else field, scale)
    if crowded:
        bar = axes.inset_axes((1.015, 0, 0.02, 1))
        axes.figure.colorbar(image, cax=bar, label="agents", ticks=ticker.MaxNLocator(3, integer=True))


def show_sites(axes: Axes, values: xr.DataArray, scale: Scale) -> ScalarMappable:
    """Fill each site of a plane at the last time, or of a line at every time. Sites with NaN stay clear."""
    if "y" in values.dims:
        image: ScalarMappable = show_map(axes, _staggered(at_last_time(values)), scale)
    else:
        image = show_history(axes, values, scale)
    axes.autoscale_view()
    axes.autoscale(False)
    return image


def show_history(axes: Axes, field: xr.DataArray, scale: Scale) -> ScalarMappable:
    """Fill a diagram with x across and time upwards."""
    if field.sizes["time"] == 1:  # A lone row would have no height, so it is drawn twice, one unit high in all.
        field = field.isel(time=[0, 0]).assign_coords(time=field["time"].values + np.array([-0.25, 0.25]))
    x, time = field["x"], field["time"]
    return axes.pcolormesh(x, time, field, cmap=scale.colours, vmin=scale.low, vmax=scale.high, rasterized=True)


def _staggered(field: xr.DataArray) -> xr.DataArray:
    """On a hexagonal lattice, known by the distance between its columns, raise every second one by half a site."""
    x, y = field["x"].values, field["y"].values
    if min(len(x), len(y)) < 2 or not np.isclose((x[1] - x[0]) / (y[1] - y[0]), np.sqrt(3) / 2):
        return field
    # Each site is two half rows high. The half row that a column lacks at one end repeats its neighbour.
    half, column = (xr.DataArray(np.arange(size), dims=dim) for dim, size in (("y", 2 * len(y) + 1), ("x", len(x))))
    rows = ((half - column % 2) // 2).clip(0, len(y) - 1)
    heights = y[0] + (half.values - 1) * (y[1] - y[0]) / 2
    halves = field.drop_vars(["x", "y"]).isel(x=column, y=rows)
    return halves.assign_coords(x=field["x"].variable, y=("y", heights, field["y"].attrs))


def draw_obstacles(one: xr.Dataset, axes: Axes) -> list[Artist]:
    """Draw obstacles as bands in one dimension and as crosses in three, and return their handle for a legend.

    In two dimensions `show_map` has drawn them.
    """
    blocked = one["obstacle"]
    if blocked.ndim == 3:
        sites = [one[axis].values[index] for axis, index in zip(blocked.dims, np.nonzero(blocked.values), strict=True)]
        return [*axes.plot(*sites, "x", color="black", markersize=3, label="obstacles")]
    if blocked.ndim == 1:
        low, high = extent(one, ("x",))
        cover(axes, blocked.values[:, None], np.linspace(low, high, len(blocked) + 1), np.array(axes.get_ylim()))
    return [hatched(Patch(label="obstacles"))]
