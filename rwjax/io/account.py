"""The account of how a file was read, which a table carries in `attrs["reading"]`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..core.errors import InputError
from ..core.units import extent, power, units_of
from .names import PER_VALUE

# pandas copies a table's attributes at every operation, so their lists are kept short.
_MOST_LISTED = 200
_MOST_PRINTED = 8
# Why a column is left out when the user has seen it, and has said so.
IGNORED, FILTERED = "by `ignore`", "once `where` has chosen the rows"


class Reading(dict[str, Any]):
    """Plain values under files, format, columns, units, left_out, notes, warnings, rows and extents. It prints as text.

    A table of coordinates that was read with traits has their names under traits too.

    It is a plain dict, so that pandas can store it, and its values differ in type by their key.

    `pandas.concat` drops all attributes, such as the number of realisations, unless they are equal. So two readings
    count as equal if their units do not conflict.
    """

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Reading):
            return super().__eq__(other)
        return all(other["units"].get(name, unit) == unit for name, unit in self["units"].items())

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __str__(self) -> str:
        lines = [f"{listing(self['files'], 3)}: {self['format']}; {self['rows']:,} rows"]
        for role, origin in self["columns"].items():
            unit = self["units"].get(role)
            lines.append(f"  {role:<10} from {origin}, in {unit}" if unit else f"  {role:<10} from {origin}")
        for reason in dict.fromkeys(self["left_out"].values()):
            lines.append(f"Left out, {reason}: {listing([k for k, why in self['left_out'].items() if why == reason])}")
        return "\n".join([*lines, *self["notes"], *(f"Warning: {warning}" for warning in self["warnings"])])


def unread_columns(data: object) -> list[str]:
    """The headings of the columns that the reader of a table left out unasked."""
    reading = getattr(data, "attrs", {}).get("reading")
    left_out = reading["left_out"] if isinstance(reading, Reading) else {}
    return [name.strip("'\"") for name, why in left_out.items() if why not in (IGNORED, FILTERED)]


def listing(names: Sequence[str], most: int = _MOST_PRINTED) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


class Account:
    """What a reader has decided so far. Of several files, the first to say something on a topic is kept."""

    def __init__(self) -> None:
        self.files: list[str] = []
        self.format = ""
        self.columns: dict[str, str] = {}
        self.left_out: dict[str, str] = {}
        self._notes: dict[str, str] = {}
        self._warnings: dict[str, str] = {}

    def note(self, text: str, topic: str = "") -> None:
        """A fact about the reading that needs no warning. Only the first on each `topic` is kept."""
        self._notes.setdefault(topic or text, text)

    def warn(self, text: str, topic: str = "") -> None:
        """A guess that could be wrong. The text names the argument that settles it."""
        self._warnings.setdefault(topic or text, text)

    def leave_out(self, file: str, called: str, argument: str, reason: str, doubt: str = "") -> None:
        """Record an unused column, such as "column 'Dose'", which the user would give as `argument`.

        A `doubt` says what the column may be and how to use it, with {} for that argument. It makes a warning.
        """
        name = called.partition(" ")[2]
        if not doubt:
            self.left_out.setdefault(name, reason)
            return
        self.left_out[name] = "in doubt"
        advice = f"{doubt.replace('{}', argument)}, or leave it out with ignore = [{argument}]."
        self.warn(f"{file}: {called} was left out, but {advice}", name)

    def attach(self, table: pd.DataFrame, units: Mapping[str, str | None]) -> pd.DataFrame:
        """Put the account into the finished table as `attrs["reading"]`, and issue its warnings.

        `units` has the unit of each column. Long lists are cut short, with a last entry that says so.
        """
        left_out, warned = list(self.left_out.items()), list(self._warnings.values())
        if len(left_out) > _MOST_LISTED:
            left_out[_MOST_LISTED:] = [(f"{len(left_out) - _MOST_LISTED:,} further columns", "without a listing")]
        if len(warned) > _MOST_PRINTED:
            warned[_MOST_PRINTED:] = [f"{self.files[0]}: {len(warned) - _MOST_PRINTED:,} further warnings await these."]
        files = self.files[:_MOST_LISTED]
        if len(self.files) > _MOST_LISTED:
            files.append(f"{len(self.files):,} in all")
        table.attrs["reading"] = Reading(
            files=files,
            format=self.format,
            columns={role: self.columns[role] for role in table.columns if role in self.columns},
            **_measured(table, units),
            left_out=dict(left_out),
            notes=list(self._notes.values())[:_MOST_LISTED],
            warnings=warned,
        )
        for warning in warned:
            warnings.warn(warning, stacklevel=3)
        return table


def _measured(table: pd.DataFrame, units: Mapping[str, str | None]) -> dict[str, object]:
    """The entries of a `Reading` by which `core/units.py` later tells whether a column is still in its unit."""
    known = {name: unit for name, unit in units.items() if unit and name in table}
    return {"units": known, "rows": len(table), "extents": {name: extent(table[name]) for name in known}}


def with_profile_units(profile: pd.DataFrame, coordinates: pd.DataFrame, dimensions: int) -> pd.DataFrame:
    """A profile of agents per volume of so many dimensions, or of counts for 0, in the units of its coordinates."""
    units = units_of(coordinates)
    volume = power(units.get("length"), dimensions) if dimensions else None
    return _derived(profile, coordinates, time=units.get("time"), x=units.get("x"), value=volume and f"1/{volume}")


def with_msd_units(msd: pd.DataFrame, coordinates: pd.DataFrame) -> pd.DataFrame:
    units = units_of(coordinates)
    area = power(units.get("length"), 2)
    return _derived(msd, coordinates, time=units.get("time"), value=area, se=area)


def _derived(table: pd.DataFrame, source: pd.DataFrame, **units: str | None) -> pd.DataFrame:
    """A table that was computed from `source`, with the source's account and its own units."""
    if isinstance(reading := source.attrs.get("reading"), Reading):
        columns = {name: "the coordinates" for name in units if name in table}
        table.attrs["reading"] = Reading(reading, columns=columns, **_measured(table, units))
    return table


def lacks_column(file: str, name: str) -> str:
    return f"{file} has no {name}, so that of the other files was left out. Give each file one, or none."


def joined(table: pd.DataFrame, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Give one account to a `table` that stacks several `parts`, each of which was read from a file.

    Times and positions must have one unit, and values in different units bring a warning. A column that goes with each
    value, such as its sd, is dropped unless all parts have it.
    """
    # A part's `Reading` lists its files, notes and warnings. `units` has the known unit of each of its columns.
    readings, units = [part.attrs["reading"] for part in parts], [units_of(part) for part in parts]
    for name in (name for name in PER_VALUE if name in table):
        if lacking := [own["files"][0] for own, part in zip(readings, parts, strict=True) if name not in part]:
            warnings.warn(lacks_column(lacking[0], name), stacklevel=2)
            table = table.drop(columns=name)
    for name in table.columns:
        found = {own[name]: reading["files"][0] for own, reading in zip(units, readings, strict=True) if name in own}
        said = f"The {name} is in {' and in '.join(f'{unit} in {file}' for unit, file in found.items())}."
        if len(found) > 1 and name == "value":
            warnings.warn(f"{said} They were used as they stand. If they are one unit, head them alike.", stacklevel=2)
        elif len(found) > 1:
            raise InputError(f"{said} Set {'time_unit' if name == 'time' else 'length_unit'}.")
    lists = {key: [item for reading in readings for item in reading[key]] for key in ("files", "notes", "warnings")}
    shared = {name: unit for name, unit in units[0].items() if all(own.get(name) == unit for own in units)}
    table.attrs = parts[0].attrs | {"reading": Reading(readings[0], **lists, **_measured(table, shared))}
    return table
