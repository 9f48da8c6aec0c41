"""Agents as dots or as discs: those off a lattice, and those of a lattice in three dimensions."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Path3DCollection

from ..core.domain import AXES
from . import style
from .colouring import TRAIT, ColourBar, Colouring
from .fields import Scale
from .realisations import dimensions
from .style import Look

# More dots than this are drawn as pixels, even in a PDF, which would otherwise be large and slow to open.
_MOST_VECTOR_DOTS = 5000
# In points. A dot's size is the third number over the square root of their count, within the first two.
_SMALLEST_DOT, _LARGEST_DOT, _DOT_SCALE = 0.6, 3.5, 80


class Dots(NamedTuple):
    """The agents of one species: a row of coordinates for each, and the trait that colours it, if one does."""

    positions: np.ndarray
    trait: np.ndarray | None


def dots_of(one: xr.Dataset, species: int, trait: ColourBar | None) -> list[Dots]:
    """Each species at the last time or, in one dimension, at every time, with the coordinates (x, time)."""
    one = one if dimensions(one) == 1 else one.isel(time=-1, missing_dims="ignore")
    if "snapshot" in one:
        members = one["snapshot"].values.reshape(species, *(one.sizes[axis] for axis in AXES)) > 0
        positions = np.stack(np.meshgrid(*(one[axis].values for axis in AXES), indexing="ij"), -1)
    else:
        members = np.array([one["snapshot_species"].values == k for k in range(species)])
        positions = one["snapshot_position"].values
    if dimensions(one) == 1:
        positions = np.stack(np.broadcast_arrays(positions[..., 0], one["time"].values[:, None]), -1)
    return [Dots(positions[own], one[TRAIT + trait.name].values[own] if trait else None) for own in members]


def draw_dots(
    species: list[Dots], axes: Axes, names: list[str], colours: list[str], colouring: Colouring
) -> list[Artist]:
    """Draw each species with its own marker, and return their handles for a legend.

    The more dots there are, the smaller they are. Where colours have to be read against a bar, they are larger.
    `names` and `colours` have an entry for each species. If `colouring.trait` is set, each dot is coloured instead by
    that trait, which is a number that each agent carries, such as its size.
    """
    count, handles = sum(len(dots.positions) for dots in species), list[Artist]()
    # `colouring.bars` are the colour bars: of the trait, and of any field beneath the dots.
    size = float(np.clip(_DOT_SCALE / np.sqrt(count + 1), _SMALLEST_DOT, _LARGEST_DOT)) * (1.5 if colouring.bars else 1)
    look, rasterized = Look(markersize=size, markeredgewidth=0, linestyle=""), count > _MOST_VECTOR_DOTS
    for k, (dots, name, colour) in enumerate(zip(species, names, colours, strict=True)):
        marker, points = style.cycled(style.MARKERS, k), dots.positions.T
        if colouring.trait:
            shaded = _draw_shaded(dots, colouring.trait.scale, axes, size, marker)
            # Matplotlib cannot rasterize a scatter in three dimensions, and warns if it is asked to.
            shaded.set_rasterized(rasterized and not isinstance(shaded, Path3DCollection))
            handles.append(Line2D([], [], **look | Look(color="0.3", marker=marker, label=name)))
        else:
            handles += axes.plot(*points, color=colour, marker=marker, label=name, rasterized=rasterized, **look)
    return handles


def _draw_shaded(dots: Dots, scale: Scale, axes: Axes, size: float, marker: str) -> Artist:
    """Dots in the colours of their trait."""
    shaded = axes.scatter(dots.positions[:, 0], dots.positions[:, 1], s=size**2, c=dots.trait, marker=marker)
    shaded.set(cmap=scale.colours, clim=(scale.low, scale.high), linewidth=0)
    if isinstance(shaded, Path3DCollection):
        shaded.set_3d_properties(dots.positions[:, 2], "z")
        shaded.set_depthshade(False)  # Fading with distance would change the colours.
    return shaded


def draw_discs(centres: np.ndarray, radius: float, colour: str, axes: Axes) -> None:
    """Discs to scale. Their edges keep the smallest in sight."""
    discs = EllipseCollection(2 * radius, 2 * radius, 0, units="xy", offsets=centres, offset_transform=axes.transData)
    discs.set(facecolor=colour, edgecolor="0.25", linewidth=0.5)
    axes.add_collection(discs, autolim=False)
    axes.update_datalim(np.concatenate([centres - radius, centres + radius]))
    axes.autoscale_view()
