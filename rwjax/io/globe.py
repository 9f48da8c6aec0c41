"""Projecting longitudes and latitudes onto a plane, so that distances between points are lengths."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .account import Account
from .units import LENGTHS, size_of

# The mean radius of the Earth, in metres.
_EARTH = 6_371_008.8
# A projection that stretches distances by more than 1% brings a warning.
_MOST_STRETCH = 1.01


class _Map(NamedTuple):
    """Each point's metres `east` and `north` of the map's centre, whose `longitude` and `latitude` are in degrees.

    `stretch` is the largest factor by which the map lengthens a short distance at any of the points.
    """

    east: np.ndarray
    north: np.ndarray
    longitude: float
    latitude: float
    stretch: float


def from_globe(frame: pd.DataFrame, length_unit: str, name: str, account: Account) -> str:
    """Replace the frame's longitudes x and latitudes y by metres on a map, if the user's `length_unit` is a length.

    Returns the unit of x and y afterwards: "m", "degree", or "" if the numbers are too large to be degrees. The
    `account` collects the notes and warnings for the user, which call the file by its `name`.
    """
    if frame["y"].abs().max() > 90 or frame["x"].abs().max() > 360:
        account.warn(
            f"{name}: x and y are named as longitudes and latitudes, but pass 360 or 90, so they were not projected. "
            "If they are swapped or are not in degrees, correct that. If they are lengths, give their unit in brackets."
        )
        return ""
    if not size_of(length_unit, LENGTHS):
        if not length_unit:
            account.warn(
                f"{name}: x and y are longitudes and latitudes, so distances between them are not lengths. "
                'Project them with length_unit = "km" or "m", or keep them with length_unit = "degree".'
            )
        return "degree"
    flat = _azimuthal_equidistant(frame["x"].to_numpy(), frame["y"].to_numpy())
    frame["x"], frame["y"] = flat.east, flat.north
    said = (
        f"Degrees were projected about longitude {flat.longitude:.5f} and latitude {flat.latitude:.5f}, which "
        f"stretches distances by up to {flat.stretch - 1:.2%}."
    )
    if flat.stretch > _MOST_STRETCH:
        account.warn(f"{name}: {said} Choose a smaller region with `where`, or name projected columns as x and y.")
    else:
        account.note(said)
    return "m"


def _azimuthal_equidistant(longitudes: np.ndarray, latitudes: np.ndarray) -> _Map:
    """Project points of a spherical Earth, in degrees, onto the plane that touches it at their centre.

    Each point keeps its bearing and its great-circle distance from that centre. At the angle θ from the centre,
    distances across the bearing are stretched by θ / sin θ.
    """
    lon, lat = np.radians(longitudes), np.radians(latitudes)
    # Unit vectors from the Earth's centre. The map touches the sphere in the direction of their mean.
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    mean = points.mean(axis=0)
    lon0, lat0 = np.arctan2(mean[1], mean[0]), np.arctan2(mean[2], np.hypot(*mean[:2]))
    eastward = np.array([-np.sin(lon0), np.cos(lon0), 0])
    upward = np.array([np.cos(lat0) * np.cos(lon0), np.cos(lat0) * np.sin(lon0), np.sin(lat0)])
    east, north = points @ eastward, points @ np.cross(upward, eastward)
    # A point at the angle θ from there lies sin θ from the upward axis, and belongs at θ on the map.
    angle = np.arctan2(np.hypot(east, north), points @ upward)
    stretch = 1 / np.sinc(angle / np.pi)
    return _Map(_EARTH * stretch * east, _EARTH * stretch * north, np.degrees(lon0), np.degrees(lat0), stretch.max())
