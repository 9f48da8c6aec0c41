"""The paths of tagged agents, drawn over a snapshot."""

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..core.domain import AXES
from . import style
from .fields import extent
from .realisations import dimensions
from .style import Look

# A white edge keeps a path in sight on any background.
_HALO = [patheffects.withStroke(linewidth=2.6, foreground="white")]
_PATH_COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7")


def draw_paths(one: xr.Dataset, axes: Axes) -> list[Artist]:
    """Draw each path with a hollow marker where it began and a full one where it ended. Returns a legend's handles.

    `one` is one realisation, whose `track` has each tagged agent's position at each time, or NaN. It has a `snapshot`
    only on a lattice. In one dimension the second coordinate is the time.
    """
    handles: list[Artist] = []
    for k, path in enumerate(one["track"].transpose("agent", "time", "axis").values):
        if path.shape[1] == 1:
            path = np.column_stack([path, one["time"].values])
        path = _wrapped(path, one) if "snapshot" in one else path
        seen = path[np.isfinite(path).all(axis=1)]
        colour, marker = style.cycled(_PATH_COLOURS, k), style.cycled(style.MARKERS, k)
        marks = Look(marker=marker, markersize=6, markeredgewidth=1.1, linestyle="", zorder=4)
        axes.plot(*path.T, color=colour, linewidth=1.2, path_effects=_HALO)
        axes.plot(*seen[:1].T, color="white", markeredgecolor=colour, **marks)
        handles += axes.plot(*seen[-1:].T, color=colour, markeredgecolor="white", label=f"tagged agent {k}", **marks)
    start = axes.plot(*np.empty((path.shape[1], 0)), "o", color="white", markeredgecolor="0.2", label="where it began")
    return [*handles[: len(style.MARKERS)], *start]


def _wrapped(path: np.ndarray, one: xr.Dataset) -> np.ndarray:
    """A path folded into the lattice, and broken by a row of NaN wherever it crosses a periodic side."""
    edges = np.reshape(extent(one, AXES[: dimensions(one)]), (-1, 2))
    low, size = edges[:, 0], edges[:, 1] - edges[:, 0]
    laps = np.floor((path[:, : len(low)] - low) / size)
    folded = path.copy()
    folded[:, : len(low)] -= laps * size
    return np.insert(folded, np.flatnonzero(np.diff(laps, axis=0).any(axis=1)) + 1, np.nan, axis=0)
