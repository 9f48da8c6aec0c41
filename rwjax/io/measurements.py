"""Reading counts or densities over time and space into the tidy table that `fit` takes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError, choice
from .tables import Column, Table, names_for, open_table
from .text import PathLike

USUAL_NAMES = {
    "time": ("time", "t", "times", "time point", "hours", "hour", "days", "day", "minutes", "year"),
    "x": ("x", "position", "distance", "position x", "x position"),
    "value": ("value", "count", "counts", "density", "population", "cells", "cell count", "number", "mean"),
    "species": ("species", "cell type"),
    "replicate": ("replicate", "rep", "repeat"),
    "experiment": ("experiment", "condition", "treatment"),
}
_LABELS = ("species", "replicate", "experiment")
_ORDER = ("experiment", "species", "replicate", "time", "x")

_NUMBERED = re.compile(r"(?P<before>\D*?)(?P<number>-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(?P<after>\D*)")
_TIME_WORDS = re.compile(r"(t|time|d|days?|h|hrs?|hours?|mins?|minutes?|s|secs?|seconds?|weeks?|years?)*")


def read_measurements(
    path: PathLike,
    *,
    time: Column | None = None,
    x: Column | None = None,
    value: Column | Sequence[Column] | Mapping[str, Column | Sequence[Column]] | None = None,
    species: Column | None = None,
    replicate: Column | None = None,
    experiment: Column | None = None,
    replicates: str | None = None,
    wide: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace table or Excel workbook, long or wide.

    The result has the columns time, x (absent for populations), value (NaN where missing), and species, replicate
    and experiment where the file has them, in sorted rows. A column is given by its name or its position from 1;
    one with a usual name need not be given.

    Args:
        value: A column, a list of columns that are replicates, or a dict of either by species.
        replicates: "keep" or "mean". Either also accepts repeated rows that no column tells apart.
        wide: "time" or "x", if each value column is headed by its time or position. Times are recognised unasked.
        sheet: The name or position of a workbook's sheet, if several have such a table.
        decimal: "." or ",", for a file whose numbers leave it in doubt.
        encoding: The code page of a text file that is not Unicode, such as "cp1251".
    """
    replicates = replicates and choice("replicates", replicates, ("keep", "mean"))
    wide = wide and choice("wide", wide, ("time", "x"))
    given = {"time": time, "x": x, "species": species, "replicate": replicate, "experiment": experiment}
    asked = _value_columns(value)
    wanted = [names_for(column, USUAL_NAMES[role]) for role, column in given.items()]
    wanted += [names_for(column, ()) for column, _ in asked] or [list(USUAL_NAMES["value"])]
    table = open_table(path, wanted, sheet=sheet, decimal=decimal, encoding=encoding)

    values = [(table.need("value", column, ()), fixed) for column, fixed in asked]
    roles = table.roles(given, USUAL_NAMES, taken={column for column, _ in values})
    if wide or ("time" not in roles and _headed_by_times(table, _unused(table, roles))):
        values = _wide_columns(table, roles, wide or "time", [column for column, _ in values])
    elif "time" not in roles:
        table.need("time", None, ())
    elif not values:
        values = [(_value_column(table, roles), {})]
    if clash := next((role for role in ("species", "time", "x") if role in roles and role in values[0][1]), None):
        raise InputError(f"The {clash} is given both by a column of {table.name} and by the value columns. Use one.")
    frame = _stacked(table, roles, values)
    unused = set(_unused(table, roles)) - {column for column, _ in values}
    return _tidy(_with_replicates(frame, table, accept=bool(replicates) or not unused), replicates == "mean")


def _value_columns(value: Any) -> list[tuple[Any, dict[str, Any]]]:
    """Each column that the user named, with what its values have in common."""
    if isinstance(value, Mapping):
        return [(c, {"species": name, **fixed}) for name, own in value.items() for c, fixed in _value_columns(own)]
    if isinstance(value, list | tuple):
        return [(column, {"repeat": k} if len(value) > 1 else {}) for k, column in enumerate(value, 1)]
    return [] if value is None else [(value, {})]


def _unused(table: Table, roles: Mapping[str, int]) -> list[int]:
    return [k for k in range(table.width) if k not in roles.values() and (not table.header or table.header[k])]


def _value_column(table: Table, roles: Mapping[str, int]) -> int:
    unused = _unused(table, roles)
    found = table.find("value", None, USUAL_NAMES["value"])
    return found if found in unused else unused[0] if len(unused) == 1 else table.need("value", None, ())


def _heading(table: Table, column: int) -> re.Match[str] | None:
    return _NUMBERED.fullmatch(table.header[column]) if table.header else None


def _words(heading: re.Match[str]) -> str:
    return re.sub(r"[\W_]", "", heading["before"] + heading["after"]).casefold()


def _headed_by_times(table: Table, columns: Sequence[int]) -> bool:
    headings = [heading for column in columns if (heading := _heading(table, column))]
    return len(headings) > 1 and all(_TIME_WORDS.fullmatch(_words(heading)) for heading in headings)


def _wide_columns(table: Table, roles: Mapping[str, int], role: str, named: list[int]) -> list[tuple[int, Any]]:
    """The columns that are headed by a number, such as "12 h", each with that number."""
    headings = {k: heading for k in named or _unused(table, roles) if (heading := _heading(table, k))}
    if not headings or (named and len(headings) < len(named)):
        raise InputError(f"{table.name} has value columns that are not headed by one number, such as 12 or t=12.")
    if role == "x" and "time" not in roles:
        table.need("time", None, ())
    first = next(iter(headings))
    columns, seen = [], []
    for column, heading in headings.items():
        if _words(heading).rstrip("s") != _words(headings[first]).rstrip("s"):
            raise InputError(
                f"{table.place(table.header_row, column)}: it is worded unlike {table.header[first]!r}. "
                "Head all columns in one unit, or list the value columns."
            )
        # In "day-3" the hyphen is no minus sign.
        text = heading["number"].lstrip("-") if heading["before"][-1:].isalpha() else heading["number"]
        seen.append(table.header_number(column, text))
        columns.append((column, {role: seen[-1], "repeat": seen.count(seen[-1])}))
    return columns if len(set(seen)) < len(seen) else [(column, {role: fixed[role]}) for column, fixed in columns]


def _stacked(table: Table, roles: Mapping[str, int], values: Sequence[tuple[int, Mapping[str, Any]]]) -> pd.DataFrame:
    """One row for each cell of the value columns."""
    numeric: dict[Any, int] = {role: column for role, column in roles.items() if role not in _LABELS}
    labels = {role: column for role, column in roles.items() if role in _LABELS}
    cells = table.read(numeric | {str(column): column for column, _ in values}, labels)
    if not cells[[str(column) for column, _ in values]].notna().any(axis=None):
        raise InputError(f"{table.place(table.header_row, values[0][0])}: it has no numbers. Name another column.")
    # A label column that nobody filled in tells nothing apart.
    roles = {role: column for role, column in roles.items() if role not in labels or cells[role].notna().any()}
    table.require(cells, roles)
    frame = pd.concat([cells[list(roles)].assign(value=cells[str(column)], **fixed) for column, fixed in values])
    if "repeat" in frame:
        repeat = frame.pop("repeat").fillna(1).astype(int)
        frame["replicate"] = (
            frame["replicate"].astype(str) + "." + repeat.astype(str) if "replicate" in frame else repeat
        )
    return frame


def _with_replicates(frame: pd.DataFrame, table: Table, accept: bool) -> pd.DataFrame:
    """Number the rows that repeat a time and place, unless an unused column may be what tells them apart."""
    keys = [key for key in _ORDER if key in frame]
    repeated = frame.duplicated(keys).to_numpy()
    if not repeated.any():
        return frame
    if not accept or "replicate" in frame:
        second = int(np.argmax(repeated))
        first = int(np.argmax((frame[keys] == frame[keys].iloc[second]).all(axis=1)))
        other = "" if "replicate" in frame else ' If they are replicates, say so with replicates = "keep" or "mean".'
        raise InputError(
            f"{table.name}: rows {frame.index[first]} and {frame.index[second]} have the same {' and '.join(keys)}. "
            f"Delete one, or name the column that tells them apart as x, species, replicate or experiment.{other}"
        )
    return frame.assign(replicate=frame.groupby(keys).cumcount().to_numpy() + 1)


def _tidy(frame: pd.DataFrame, average: bool) -> pd.DataFrame:
    if "species" in frame:
        frame = frame.assign(species=frame["species"].astype(str))
    for key in ("replicate", "experiment"):
        if key in frame and frame[key].dtype == "Int64":
            frame = frame.astype({key: np.int64})
    keys = [key for key in _ORDER if key in frame]
    frame = frame.sort_values(keys, ignore_index=True)
    if average and "replicate" in frame:
        groups = frame.groupby([key for key in keys if key != "replicate"], as_index=False)["value"]
        frame = groups.mean()
        frame.attrs["realisations"] = max(1, int(groups.count()["value"].median()))
    return frame[[key for key in ("time", "x", "value", *_LABELS) if key in frame]]
