"""Rows of a table of coordinates that are no observations: failed fixes, and points that a tracker made up.

A *fix* is one position from an instrument such as a GPS tag. A `piece` is one file or sheet. Its `frame` has x and y,
indexed by the rows' numbers in the file, and its `account` collects the warnings for the user.
"""

import numpy as np
import pandas as pd

from .account import listing
from .labels import clean
from .names import stem
from .pieces import Piece

# A tracker that bridges a gap in a track marks its own points in such a column.
_MADE_UP = {"dummy", "virtual", "interpolated", "imputed", "gapfilled"}
_TRUE = {"1", "1.0", "true", "t", "yes", "y"}
# What an instrument writes for both x and y when it has no position.
_PLACEHOLDERS = (0, -1, 999, -999, 9999, -9999)
# On a plane, a placeholder is known by lying this many widths away from all other points.
_FAR = 10
# On the globe, by lying this far from them. (0, 0) is in the ocean, and (−1, −1) is never taken for a placeholder.
_DEGREES_FROM_ORIGIN = 1


def made_up_columns(piece: Piece) -> list[int]:
    return [k for k in piece.unused if stem(piece.table.heading(k)).removeprefix("is") in _MADE_UP]


def drop_made_up(piece: Piece, marks: pd.DataFrame) -> None:
    """Leave out the rows that are true in any of `marks`, which has the cells of the `made_up_columns`."""
    table = piece.table
    for column in marks:
        true = [cell for cell in marks[column].unique() if (clean(cell) or "").lower() in _TRUE]
        made_up = marks[column].isin(true).loc[piece.frame.index].to_numpy()
        if made_up.any() and not made_up.all():
            piece.used.add(column)
            piece.account.left_out[table.listed(column)] = "once the rows that it marks had gone"
            keep = f"To keep them, give ignore = [{table.argument(column)}]."
            piece.drop(made_up, f"are marked as no observations in {table.called(column)}", keep)


def drop_failed_fixes(piece: Piece, on_globe: bool, on_map: bool) -> None:
    """Leave out placeholders among longitudes and latitudes or map coordinates. On any other plane, report them.

    `on_globe` says that x and y are headed as longitude and latitude, and `on_map` as eastings and northings. The
    user's `drop_missing` is True to drop such rows on any plane, and None if it was not given. False keeps them on any
    other plane, and refuses the file on the globe or a map.
    """
    if "y" not in piece.frame:
        return
    x, y = piece.frame["x"].to_numpy(), piece.frame["y"].to_numpy()
    failed = _placeholders(x, y, on_globe)
    beyond = (np.abs(y) > 90) | (np.abs(x) > 360) if on_globe else None
    # A few points off the globe are failed fixes. If most are, the numbers are more likely not in degrees.
    if beyond is not None and not beyond[~failed].all():
        failed |= beyond & ((x == y) | (beyond.mean() < 0.5))
    if not failed.any():
        return
    places = listing(list(dict.fromkeys(f"({a:g}, {b:g})" for a, b in zip(x[failed], y[failed], strict=True))), 3)
    if on_globe or on_map or piece.options.drop_missing:
        piece.drop(failed, f"have a failed fix, at {places},")
    elif piece.options.drop_missing is None:
        piece.account.warn(
            f"{piece.table.name}: {failed.sum():,} of {len(failed):,} rows lie at {places}, far from all others, and "
            f"may have no position; the first is row {piece.frame.index[failed.argmax()]}. Leave them out with "
            "drop_missing = true, or keep them with false."
        )


def _placeholders(x: np.ndarray, y: np.ndarray, on_globe: bool) -> np.ndarray:
    """Whether each point has one of the usual placeholders for both x and y, and lies far from the other points.

    Distances are the larger of those along x and y, and `width` is the longer side of the box around the other points.
    """
    found = x == y
    found[found] = np.isin(x[found], _PLACEHOLDERS)
    if not found.any() or found.all():
        return np.zeros(len(x), bool)
    others = np.stack([x[~found], y[~found]], axis=1)
    width = np.ptp(others, axis=0).max()
    for value in np.unique(x[found]):
        distance = np.abs(others - value).max(axis=1).min()
        if on_globe:
            is_far = value != -1 and distance > _DEGREES_FROM_ORIGIN
        else:
            # 999 is suspect as soon as it lies well outside the others, and 0 or −1 only when very far.
            is_far = (abs(value) > 1 and distance > width) or (len(others) > 1 and distance > _FAR * width > 0)
        found &= (x != value) | is_far
    return found
