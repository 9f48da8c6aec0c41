"""Reading the positions of cells, plants or animals, with their times and tracks."""

from typing import Any

import pandas as pd

from ..core.domain import AXES
from ..core.errors import InputError, positive_number
from .numbers import is_number
from .tables import Column, Table, names_for, open_table
from .text import PathLike

_AXIS_NAMES = (
    *("{}", "position {}", "location center {}", "areashape center {}", "centroid {}"),
    *("center {}", "centre {}", "pos {}", "{} position", "{} coordinate", "{}m"),
)
# The first that a file has is used. They cover TrackMate, Mosaic, CellProfiler, ImageJ and trackpy.
USUAL_NAMES = {
    **{axis: tuple(name.format(axis) for name in _AXIS_NAMES) for axis in AXES},
    "time": ("position t", "time", "t", "frame", "slice n°"),
    "track": ("track", "track id", "trajectory", "particle", "track n°", "trackobjects label"),
    "species": ("species", "cell type"),
    "image": ("image", "image number", "slice"),
}
_NUMERIC = (*AXES, "time")


def read_coordinates(
    path: PathLike,
    *,
    x: Column | None = None,
    y: Column | None = None,
    z: Column | None = None,
    time: Column | None = None,
    track: Column | None = None,
    species: Column | None = None,
    image: Column | None = None,
    scale: float = 1.0,
    time_scale: float = 1.0,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each agent at each time, such as an export of TrackMate or CellProfiler.

    The result has the columns x, y, z, time, track, species and image, as far as the file has them, in sorted
    rows. A z that never varies is left out unless it is named. A point pattern of R's `spatial` package has its
    window in `attrs["window"]`. Columns and the last three arguments are as for `read_measurements`.

    Args:
        image: The column that tells separate fields of view or plots apart.
        scale: The length of one unit of the file's coordinates, such as micrometres per pixel.
        time_scale: The duration of one unit of the file's times, such as hours per frame.
    """
    for name, factor in (("scale", scale), ("time_scale", time_scale)):
        positive_number(name, factor)
    given = {"x": x, "y": y, "z": z, "time": time, "track": track, "species": species, "image": image}
    wanted = [names_for(column, USUAL_NAMES[role]) for role, column in given.items()]
    table = open_table(path, wanted, sheet=sheet, decimal=decimal, encoding=encoding)
    pattern = _spatial_header(table)
    if not table.header and table.width <= 2 and all(column is None for column in given.values()):
        given |= {axis: k for k, axis in enumerate(AXES[: table.width], 1)}
    roles = table.roles(given, USUAL_NAMES)
    if "x" not in roles or ("z" in roles and "y" not in roles):
        table.need("y" if "x" in roles else "x", None, ())
    numeric = {role: roles[role] for role in _NUMERIC if role in roles}
    frame = table.read(numeric, {role: column for role, column in roles.items() if role not in numeric})
    frame = frame.drop(columns=[role for role in roles if given[role] is None and _says_nothing(frame, role)])
    table.require(frame, {role: column for role, column in roles.items() if role in frame and role != "track"})
    if pattern and pattern[0] != len(frame):
        raise InputError(f"{table.name} announces {pattern[0]} points and has {len(frame)}. Mend its first line.")
    frame = _tidy(frame, scale, time_scale)
    if pattern:
        frame.attrs["window"] = tuple((low * scale, high * scale) for low, high in pattern[1])
    return frame


def _says_nothing(frame: pd.DataFrame, role: str) -> bool:
    return frame[role].nunique() <= 1 if role == "z" else role not in AXES and not frame[role].notna().any()


def _spatial_header(table: Table) -> tuple[int, list[tuple[float, float]]] | None:
    """The count and window from three lines (count; name; window and scale), which the table then skips."""
    rows = [(k, row) for k, row in enumerate(table.head, 1) if any(cell.strip() for cell in row)][:3]
    if len(rows) < 3 or table.matches or not table.sheet.spaced:
        return None
    (_, count), (_, name), (last, window) = rows
    if len(count) != 1 or not count[0].isdecimal() or all(map(is_number, name)):
        return None
    if len(window) != 5 or not all(map(is_number, window)):
        return None
    table.begin_after(last, width=2)
    ends = [table.header_number(k, cell) for k, cell in enumerate(window[:4])]
    return int(count[0]), [(ends[0], ends[1]), (ends[2], ends[3])]


def _tidy(frame: pd.DataFrame, scale: float, time_scale: float) -> pd.DataFrame:
    changes: dict[str, Any] = {axis: frame[axis] * scale for axis in AXES if axis in frame}
    if "time" in frame:
        changes["time"] = frame["time"] * time_scale
    if "species" in frame:
        changes["species"] = frame["species"].astype(str)
    if "track" in frame and frame["track"].dtype != "Int64":
        # Older TrackMate writes "None" for a spot that belongs to no track.
        changes["track"] = frame["track"].where(~frame["track"].isin(["None", "-"]))
    order = [key for key in ("image", "track", "time", "species", *AXES) if key in frame]
    return frame.assign(**changes).sort_values(order, ignore_index=True)[[k for k in USUAL_NAMES if k in frame]]
