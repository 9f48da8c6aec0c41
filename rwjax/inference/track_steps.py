"""A table of tracks as steps from one point to the next."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.domain import Domain
from ..core.errors import InputError
from ..core.types import Values
from ..io.measuring import axes_of, numbered_tracks, without_unassigned

# An error of location can put a point beyond a wall, by up to this share of the domain's size.
_BEYOND_WALL = 0.01


class Steps(NamedTuple):
    """In order along each track. Positions are by (step, axis), and `fresh` marks the first step of a track."""

    time: Values
    duration: Values
    position: Values
    moved: Values
    fresh: Values


def checked_tracks(table: object) -> pd.DataFrame:
    """The points of a user's table that belong to a track, with only the columns that a fit reads."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"tracks must be a table as read_coordinates returns it, not a {type(table).__name__}.")
    axes = axes_of(table, "time", "track")
    if "species" in table and table["species"].nunique(dropna=False) > 1:
        raise InputError(
            "An equation is fitted to the tracks of one species. Select its rows, or rename the column as experiment."
        )
    if "experiment" in table and table["experiment"].isna().any():
        raise InputError("Some points of the tracks have no experiment. Fill it in, or drop those rows.")
    points = without_unassigned(table)
    return points[[name for name in ("experiment", "replicate", "image", "track", "time", *axes) if name in points]]


def steps_of(points: pd.DataFrame, domain: Domain, origin: float) -> tuple[Steps, list[str]]:
    """The steps along the domain's axes, with times counted from `origin`, and any warning."""
    # Those of x, y and z that the table has. Missing coordinates and times are refused.
    axes = axes_of(points)
    if lacking := [axis for axis in domain.axes if axis not in axes]:
        raise InputError(f"The equation has the axis {lacking[0]}, but the tracks do not. Remove it from the domain.")
    # The points in order along each track, and the number of each point's track.
    points, track = numbered_tracks(points)
    time, position = points["time"].to_numpy(float) - origin, points[list(domain.axes)].to_numpy(float)
    if not (within := np.diff(track) == 0).any():
        raise InputError("No track has two points. Check the track column.")
    periodic, (low, high) = np.array(domain.periodic), np.array(domain.extent).T
    slack = _BEYOND_WALL * domain.size
    outside = ~periodic & ((position < low - slack) | (position > high + slack))
    if outside.any():
        row, k = np.argwhere(outside)[0]
        raise InputError(
            f"A track is at {domain.axes[k]} = {position[row, k]:g}, but the equation spans [{low[k]:g}, {high[k]:g}]. "
            "Enlarge its domain, or check the units."
        )
    # Along a periodic axis a step goes the shorter way round. `within` leaves out those from one track to the next.
    moved = np.diff(position, axis=0)
    moved -= periodic * domain.size * np.rint(moved / domain.size)
    position = np.where(periodic, low + (position - low) % domain.size, position)
    fresh = ~np.r_[False, within[:-1]]
    steps = Steps(*(column[within] for column in (time[:-1], np.diff(time), position[:-1], moved, fresh)))
    unused = " or ".join(axis for axis in axes if axis not in domain.axes)
    note = f"The equation has no {unused}, so the tracks' moves that way are not fitted. Drop that column to agree."
    return steps, [note] if unused else []
