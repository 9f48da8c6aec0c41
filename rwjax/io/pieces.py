"""One file or sheet on its way to a table: its columns by purpose, its times and its units.

A piece's `table` has the file's header and its first rows as text, and its `body` parses the rows. Columns count from
0, but a user's count from 1. Its `part` has any time from outside the table, which is `given` if it is a key in the
user's dict. The `account` collects the notes and warnings. A unit is a symbol such as "h", or "" if it is unknown.
Dates and clock times are held in microseconds, and have DATES or CLOCK for their unit.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.domain import AXES
from ..core.errors import InputError
from .account import Account, listing
from .cells import Body
from .clocks import CLOCK, DATES, EPOCHS, is_compact_date, is_moment, likely_epoch, moments
from .labels import clean, cleaned
from .names import Column, Names, in_brackets, last_word, stem, unit_in, words
from .numbers import BadNumber, is_missing, shared_prefix, shared_unit
from .series import Part, each
from .tables import is_blank
from .units import LENGTHS, TIMES, Sizes, any_unit, known_unit, ratio, rescaled, size_of, value_unit

Where = Mapping[Column, str | int | Sequence[str | int]]

# The units of the columns that together make a date.
_CALENDAR = ("year", "month", "d")
# So many seemingly empty rows are read again as text, to see what else they hold.
_MOST_LOOKED_AT = 1000
# The headings of a column that gives a unit. A plain "Unit", as Imaris writes it, is that of any values.
_TIME_UNITS, _LENGTH_UNITS = ("time unit", "time units"), ("length unit", "spatial unit", "x unit")
_UNITS = ("unit", "units")


class ReadOptions(NamedTuple):
    """The arguments that `read_measurements` and `read_coordinates` share. The units are symbols, or ""."""

    time_unit: str
    length_unit: str
    time_format: str | None
    # The `time_format` of times that are written as numbers: a key of EPOCHS, "number", or "" if it is open.
    epoch: str
    ignore: Column | Sequence[Column] | None
    where: Where | None
    drop_missing: bool | None
    match_case: bool | None
    stacked: bool | None
    scale: float
    time_scale: float


class Piece:
    """One file or sheet while it is read. A reader calls `choose`, and then `read`.

    A *role* is what a column is read as, such as "time", "x" or "track". `roles` has the column of each, and `times`
    all the columns that add up to the time. `used` are other columns that are accounted for. `frame` is the result so
    far: a column for each role, indexed by the numbers of the rows in the file.
    """

    def __init__(self, part: Part, options: ReadOptions, account: Account) -> None:
        self.part, self.table, self.options, self.account = part, part.table, options, account
        self.roles: dict[str, int] = {}
        self.times: list[int] = []
        self.units: dict[str, str] = {}
        self.used: set[int] = set()
        self.frame = pd.DataFrame()
        # The role that the headings of the value columns give, if any.
        self.headed_by = ""
        # The numbers of the rows of data, before any were selected or left out.
        self.rows = pd.Index([], int)
        # Whether the time is one in seconds or the like, as far as a column of frames beside it shows.
        self.calibrated: bool | None = None

    def choose(self, given: Mapping[str, object], usual: Mapping[str, Names], taken: Collection[int] = ()) -> None:
        """Find the column of each role. The table's header must be settled.

        `given` has the user's column for each role, or None, and `usual` the names by which it is otherwise found. The
        columns `taken` serve something else.
        """
        table, self.given = self.table, {role for role, column in given.items() if column is not None}
        self.body, self._usual = Body(table), usual
        table.ignored = {table.need("ignore", column) for column in each(self.options.ignore)}
        self.filters = {table.need("where", k): each(kept) for k, kept in (self.options.where or {}).items()}
        times = [table.need("time", column) for column in each(given["time"])]
        self.roles = table.roles({**given, "time": times[0] + 1 if times else None}, usual, {*taken, *times[1:]})
        if not times and (found := self.roles.get("time")) is not None:
            times = self._with_date(found, usual["time"])
            # A column whose name only suggests a time must hold times, and gives way to times that the user gave.
            if not table.is_surely(found, usual["time"]) and (self.part.given or not self._holds_times(found)):
                times = []
        self.set_times(times)

    def set_times(self, columns: list[int]) -> None:
        self.times = columns
        self.roles = {role: k for role, k in self.roles.items() if role != "time"}
        if columns:
            self.roles["time"] = columns[0]

    def _holds_times(self, column: int) -> bool:
        """Whether a column has numbers, dates, or texts such as "day 3" or "3 h"."""
        cells = self.table.first_cells(column)
        worded = shared_prefix(cells) or known_unit(shared_unit(cells), TIMES)
        return bool(worded) or not self.table.below or self.table.holds_numbers(column) or self.is_dated(column)

    def _with_date(self, column: int, usual: Names) -> list[int]:
        """A column of clock times, after that of their dates if there is one."""
        others = [k for k in self.table.index.likely(usual) if k != column and k not in self.table.ignored]
        days = [k for k in others if self.is_dated(k) and ":" not in self.table.first_cells(k, 1)[0]]
        is_clock = self.is_dated(column) and ":" in self.table.first_cells(column, 1)[0][:3]
        return [*days[:1], column] if is_clock else [column]

    def is_dated(self, column: int) -> bool:
        """Whether a column holds dates or clock times."""
        cells = self.table.first_cells(column, 6)
        compact = bool(cells) and all(map(is_compact_date, cells)) and "date" in words(self.table.heading(column))
        return compact or any(map(is_moment, cells))

    @property
    def unused(self) -> list[int]:
        return self.table.unused({*self.roles.values(), *self.times, *self.used, *self.filters})

    def read(self, numeric: Sequence[str], values: Sequence[int] = (), watched: Sequence[int] = ()) -> pd.DataFrame:
        """Set `frame` to a column for each role, and return the columns `values` and `watched` for the same rows.

        The roles in `numeric` and the `values` are read as numbers. The other roles, but for the time, are names.
        `watched` columns are read as text, for the caller to judge. Empty rows, and those that `where` rejects, are
        left out.
        """
        table, self.used, self._has_values = self.table, {*self.used, *values}, bool(values)
        formatted = self.times if self.options.time_format and len(self.times) == 1 else []
        # The `keys` hold times and positions, by whose lack the body knows a row of totals.
        keys = [*self.times, *(self.roles[role] for role in numeric if role in self.roles)]
        dated = [column for column in self.times if column in formatted or self.is_dated(column)]
        numbers = {role: self.roles[role] for role in numeric if role in self.roles}
        names = {role: column for role, column in self.roles.items() if role not in (*numeric, "time")}
        floats = list(dict.fromkeys([*numbers.values(), *(k for k in self.times if k not in dated), *values]))
        if set(floats) & set(self.filters):
            raise InputError("`where` takes columns that are not read as numbers. Select those rows from the result.")
        texts = list(dict.fromkeys([*names.values(), *dated, *self.filters, *watched]))
        # A word before each time, as in "Day 3", is taken off as the cells are parsed.
        prefixes = {k: shared_prefix(table.first_cells(k)) for k in self.times if k not in dated}
        self.body.prefixes = {column: word for column, word in prefixes.items() if word}
        cells = self.body.read(floats, texts, dated, keys)
        if not cells.empty:
            cells = self._filled(cells, floats, [*names.values(), *dated], agents=not values)
            self.rows, cells = cells.index, self._selected(cells)
        if cells.empty:
            raise InputError(f"{table.name} has no rows of numbers below its header. Check that it was saved whole.")
        self.frame = pd.DataFrame({role: cells[k] for role, k in (numbers | names).items()}, cells.index, copy=False)
        self.units |= {role: self._unit(role, column) for role, column in numbers.items() if role in AXES}
        if self.times:
            self.frame["time"], self.units["time"] = self._time(cells, dated)
        self._record(names)
        return cells[[*values, *watched]]

    def _filled(self, cells: pd.DataFrame, floats: Sequence[int], texts: Sequence[int], agents: bool) -> pd.DataFrame:
        """Clean the names, and leave out the rows in which all the `floats` and `texts` are empty.

        `cells` has the file's columns by position, indexed by row number. `floats` and `texts` are those that were read
        as numbers and as text. `agents` says that the rows are agents, and not measurements.
        """
        # In these columns, "null" and "ND" can be names, as of a genotype or a diet. Elsewhere they are missing values.
        kinds = [self.roles.get(role) for role in ("species", "experiment")]
        for column in dict.fromkeys(texts):
            cells[column] = cells[column] if column in self.times else cleaned(cells[column], column in kinds)
        if not floats or cells[floats[0]].isna().any():
            empty = cells[list(floats)].isna().all(axis=1).to_numpy(copy=True)
            for column in texts:
                empty[empty] = [pd.isna(cell) or not clean(cell) for cell in cells[column][empty]]
            # All the cells of the seemingly empty rows, as text. A row `is_blank` if it is empty or a comment.
            rows = self.body.rows_at(cells.index[empty][:_MOST_LOOKED_AT])
            # An agent that was never located is no empty row. It stays, to be reported with those that lack an axis.
            # It is known by having at least two other cells filled.
            lost = {k for k, row in rows.items() if sum(map(bool, row)) > 1 and not is_blank(row)}
            if agents and lost:
                rows = {k: row for k, row in rows.items() if k not in lost}
                empty &= cells.index.isin(set(rows))
            if others := [str(k) for k, row in sorted(rows.items()) if not is_blank(row)]:
                # The account keeps only the first note on each topic, here "empty".
                self.account.note(f"Rows with nothing in these columns were left out: {listing(others)}.", "empty")
            cells = cells[~empty]
        return cells

    def _selected(self, cells: pd.DataFrame) -> pd.DataFrame:
        """The rows that the option `where` keeps."""
        for column, wanted in self.filters.items():
            names, kept = cleaned(cells[column], of_kinds=True), {str(name).strip() for name in wanted}
            # A scenario's true is Python's True, whatever the letter case in the file.
            kept |= {name for name in names.cat.categories for own in wanted if str(own) == name.capitalize()}
            if not (chosen := names.isin(kept)).any():
                present = listing([repr(name) for name in names.cat.categories])
                raise InputError(f"{self.table.name}: no row has {wanted} in {self.table.called(column)}: {present}.")
            said = f"{(~chosen).sum():,} rows were left out by `where`, for their {self.table.called(column)}."
            self.account.note(said, f"where {column}")
            cells = cells[chosen]
        return cells

    def _written_units(self, column: int) -> list[str]:
        """The texts that stand where a column's unit would: beside its numbers, below its name, or in brackets."""
        rows = [row[column] for row in self.body.unit_rows.values() if column < len(row)]
        # Among several rows below the header, as TrackMate writes them, some only repeat the names.
        rows = [cell for cell in rows if len(rows) == 1 or in_brackets(cell) or known_unit(cell, {**TIMES, **LENGTHS})]
        texts = [(self.body.suffixes or {}).get(column, ""), *reversed(rows), in_brackets(self.table.heading(column))]
        return [text.strip(" ()[]") for text in texts if not is_missing(text.strip(" ()[]"))]

    def unit_of_values(self, column: int) -> str:
        """The unit of a column that is neither a time nor a position. It is only a label, and is never converted."""
        return next(filter(None, map(value_unit, self._written_units(column))), "")

    def unit_of(self, column: int, sizes: Sizes) -> str:
        """The unit of time or of length that is written with a column, or that its name shows, or ""."""
        written = (any_unit(text, sizes) for text in self._written_units(column))
        prefix = known_unit(self.body.prefixes.get(column, "").strip(" _="), sizes)
        return next(filter(None, written), "") or prefix or unit_in(self.table.heading(column), sizes)

    def _unit(self, role: str, column: int) -> str:
        """The unit of the time or of an axis, or "". One that is unknown is reported.

        It is sought with the column itself, then in a column of units, and then in the last word of the heading.
        """
        table, sizes = self.table, TIMES if role == "time" else LENGTHS
        written, unit = self._written_units(column), self.unit_of(column, sizes)
        # Where there are measured values, a plain "Unit" is theirs.
        length_headings = _LENGTH_UNITS if self._has_values else (*_LENGTH_UNITS, *_UNITS)
        headings = _TIME_UNITS if role == "time" else length_headings
        beside = [cell for name in headings for k in table.index.named(name) for cell in table.first_cells(k, 1)]
        if not unit and not written:
            written = beside
            # If the heading is a usual name for the role, its last word is part of that name.
            ending = "" if column in table.index.likely(self._usual[role]) else last_word(table.heading(column))
            # A last letter alone names an axis or a replicate.
            ending = ending if len(ending) > 1 else ""
            unit = next(filter(None, (any_unit(text, sizes) for text in [*beside, ending])), "")
        if role == "x" and self._has_values and role not in self.given and (of_time := self.unit_of(column, TIMES)):
            said = f"{table.name}: {table.called(column)} was read as the x, but is in {of_time}."
            self.account.warn(f"{said} If the positions head the columns, give transpose = true. Else name it as x.")
        elif written and (not unit or any(letter.isdigit() for letter in written[0])):
            # Even if a unit was found, a digit may be a factor on it, as in "10 min".
            self.unknown_unit(role, table.called(column), written[0])
        return unit

    def unknown_unit(self, role: str, origin: str, text: str) -> None:
        """Report a unit that cannot be converted. It is harmless if the user has scaled the column, or has named it."""
        options, is_time = self.options, role == "time"
        asked, scale = (options.time_unit, options.time_scale) if is_time else (options.length_unit, options.scale)
        said = f"{self.table.name}: {origin} has the unit {text[:40]!r}, which is not a known one of "
        said += f"{'time' if is_time else 'length'}. Its numbers were taken as they stand."
        if scale != 1 or (is_time and options.epoch) or (role in self.given and not asked):
            self.account.note(said, f"unit {text}")
        elif asked:
            self.account.warn(f"{said} If they are not in {asked}, scale them, or correct the unit.", f"unit {text}")
        else:
            self.account.warn(f"{said} To agree, name the column as {role}.", f"unit {text}")

    def moments_of(self, column: int, cells: pd.Series, time_format: str | None) -> tuple[np.ndarray, str]:
        """A column of dates or clock times in microseconds, and which they are: DATES or CLOCK."""
        cells = cells.cat.remove_unused_categories() if self.filters else cells
        texts, codes = cells.cat.categories.tolist(), cells.cat.codes.to_numpy()
        compact = any(map(is_compact_date, self.table.first_cells(column, 1)))
        try:
            found = moments(texts, time_format or ("%Y%m%d" if compact else None))
        except BadNumber as error:
            row = cells.index[np.argmax(codes == error.index)]
            raise InputError(f"{self.table.place(row, column)}: {error}") from None
        if found.warning and len(self.times) == 1:
            self.account.warn(f"{self.table.name}: {found.warning}", "clock")
        return np.append(found.values, np.nan)[codes], found.kind

    def _time(self, cells: pd.DataFrame, dated: Sequence[int]) -> tuple[np.ndarray, str]:
        """The sum of the time's columns, and its unit. With a date or a clock time, that is DATES or CLOCK.

        Several columns, such as "Day" and "Hour", are added in the finest of their units. `cells` has the file's
        columns by position, and `dated` are the time's columns that hold dates or clock times.
        """
        terms = [self.moments_of(k, cells[k], self.options.time_format if k == dated[0] else None) for k in dated]
        terms += [(cells[k].to_numpy(), self._unit("time", k)) for k in self.times if k not in dated]
        if len(terms) == 1 and not dated and (counted := self._counted_dates(*terms[0])) is not None:
            return counted, DATES
        if len(terms) == 1:
            # An Incucyte writes the hours under "Elapsed", without their unit, beside "Date Time".
            is_incucyte = stem(self.table.heading(self.times[0])) == "elapsed" and self.table.index.named("date time")
            return terms[0][0], terms[0][1] or ("h" if is_incucyte else "")
        by_unit = {unit: values for values, unit in terms}
        if len(by_unit) < len(terms) or not all(unit in (DATES, CLOCK) or size_of(unit, TIMES) for unit in by_unit):
            raise InputError(
                f"{self.table.name}: the columns of the time are added, so each needs a unit of its own. "
                'Head them as in "Day" and "Time (h)".'
            )
        if "year" in by_unit and "month" in by_unit:
            by_unit[DATES] = self._calendar(cells.index, *(by_unit.pop(unit, 1.0) for unit in _CALENDAR))
        kind = next((kind for kind in (DATES, CLOCK) if kind in by_unit), "")
        finest = "µs" if kind else min(by_unit, key=lambda unit: size_of(unit, TIMES) or 0)
        # DATES and CLOCK have no `ratio`, and are in microseconds already.
        total = sum(rescaled(values, ratio(unit, finest) or 1) for unit, values in by_unit.items())
        return np.asarray(total), kind or finest

    def _counted_dates(self, values: np.ndarray, unit: str) -> np.ndarray | None:
        """Numbers as dates, if they were said to count from an epoch, or have no unit and seem to."""
        column, name = self.times[0], self.options.epoch
        if not name:
            named = bool({"date", "datetime", "timestamp"} & {*words(self.table.heading(column))})
            if unit or not size_of(self.options.time_unit, TIMES) or not (name := likely_epoch(values, named)):
                return None
            self.account.warn(
                f"{self.table.name}: the numbers in {self.table.called(column)} were read as {EPOCHS[name].meaning}. "
                f'Settle it with time_format = "{name}", or "number" if they are in {self.options.time_unit} already.',
                "epoch",
            )
        return EPOCHS[name].microseconds(values) if name in EPOCHS else None

    def _calendar(self, rows: pd.Index, *fields: np.ndarray | float) -> np.ndarray:
        """Columns of the year, the month and the day as dates in microseconds."""
        parts = pd.DataFrame(dict(zip(("year", "month", "day"), fields, strict=True)), rows)
        dates = pd.to_datetime(parts, errors="coerce").to_numpy("datetime64[us]")
        if (bad := np.isnat(dates)).any():
            raise InputError(f"{self.table.name}, row {rows[bad.argmax()]}: the year, month and day make no date.")
        return dates.astype(np.int64).astype(float)

    def _record(self, names: Mapping[str, int]) -> None:
        """Put into the account which column gave each role, a decimal comma, and any names of doubtful encoding."""
        table, account = self.table, self.account
        for role, column in self.roles.items():
            account.columns.setdefault(role, " + ".join(map(table.called, self.times if role == "time" else [column])))
        if self.body.decimal.mark == "," and (self.body.decimal.certain or "," in "".join(table.below[0])):
            account.note("The decimal mark is a comma.")
        for role, column in names.items():
            if table.sheet.guessed and not "".join(self.frame[role].cat.categories).isascii():
                account.warn(f"Check the names in {table.place(table.header_row, column)}.{table.advice}", "encoding")

    def forget(self, role: str, why: str) -> None:
        """Take back a column that was found by its name, and says nothing."""
        self.used.add(column := self.roles.pop(role))
        self.account.left_out[self.table.listed(column)] = why
        del self.frame[role]

    def drop_unplaced(self, axes: Sequence[str]) -> None:
        """Leave out the rows that lack a position."""
        axes = [axis for axis in axes if axis in self.frame]
        gone = self.frame[axes].isna().any(axis=1).to_numpy()
        if gone.any():
            if self.options.drop_missing is False or gone.all():
                self.require(axes)
            self.drop(gone, "lack a position")

    def drop(self, gone: np.ndarray, why: str, advice: str = "") -> None:
        """Leave out rows that hold no observation, or refuse them, as `drop_missing` says. `why` follows "3 rows"."""
        said = f"{self.table.name}: {gone.sum():,} of {len(gone):,} rows {why}"
        first = f"the first is row {self.frame.index[gone.argmax()]}."
        if self.options.drop_missing is False:
            raise InputError(f"{said}; {first} Delete them, or give drop_missing = true. {advice}".strip())
        said = f"{said} and were left out; {first}"
        if self.options.drop_missing:
            self.account.note(said)
        else:
            self.account.warn(f"{said} Say so with drop_missing = true. {advice}".strip())
        self.frame = self.frame[~gone]

    def kept(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Of some cells that `read` returned, those of the rows that are still in the frame."""
        return cells if len(cells) == len(self.frame) else cells.loc[self.frame.index]

    def require(self, roles: Sequence[str]) -> None:
        """Refuse an empty cell in these columns."""
        for role in roles:
            if (empty := self.frame[role].isna()).any():
                place = self.table.place(empty.idxmax(), self.roles[role])
                raise InputError(f"{place}: the {role} is missing. Fill it in, or delete the row.")
