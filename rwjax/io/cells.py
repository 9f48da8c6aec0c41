"""The cells below a table's header, as columns of numbers or of text.

A `Table` has the file's first `HEAD` rows as its `head`, and the row of its header, counted from 1, as `header_row`.
Columns are known by their positions from 0.
"""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from ..core.errors import InputError
from .bulk import Rest, rest_of
from .clocks import is_moment
from .names import fold
from .numbers import (
    BadNumber,
    Decimal,
    decimal_marks,
    has_ambiguous,
    is_missing,
    is_number,
    number,
    numbers,
    shared_unit,
)
from .sheets import HEAD
from .tables import Table, is_blank, text_of

# Cells are turned into numbers so many at a time, so that a long table is never all in memory as text.
_CELLS_IN_CHUNK = 50_000
# The most rows of words that may stand below a header. TrackMate writes three, of other names and of units.
_MOST_UNIT_ROWS = 4
# The most rows of titles that may stand above a repeated header.
_MOST_TITLE_ROWS = 30
# The first cell of a row that sums up the others.
TOTALS = {"total", "totals", "grand total", "sum", "mean", "average", "median", "sd", "sem"}
# A cell such as "12:30" or "5 h", which is meant as data though it is no plain number.
_DATUM = re.compile(r"\d[:/-]\d|^\s*-?\d[\d.,]*\s*\w*\s*$")

# The number of a row in the file, and its cells.
Row = tuple[int, tuple[str, ...]]


class Body:
    """Reads the rows of a table. It keeps what they show of the decimal mark and of units."""

    def __init__(self, table: Table) -> None:
        self.table = table
        # The decimal marks in the first rows, also in the columns that are not read.
        self._nearby = decimal_marks(cell for row in table.below for cell in row[:100])
        self._keys: Sequence[int] = ()
        # The word before each number of a column, which the reader of the table sets.
        self.prefixes: dict[int, str] = {}
        self._forget()

    def _forget(self) -> None:
        """Begin afresh, as if no row had been read."""
        self._marks: set[str] = set()
        # The rows of words below the header, by number, and the unit after each number of a column.
        self.unit_rows: dict[int, list[str]] = {}
        self.suffixes: dict[int, str] | None = None
        self.totals: list[int] = []
        # The rows that repeat the header, and the text of comments and of the titles above such rows.
        self.headers: list[int] = []
        self.remarks: dict[int, str] = {}
        self.decimal = self._decimal([])

    @functools.cached_property
    def _rest(self) -> Rest | None:
        return rest_of(self.table)

    def read(
        self, numeric: Sequence[int], texts: Sequence[int], dated: Sequence[int], keys: Sequence[int]
    ) -> pd.DataFrame:
        """Columns by position, indexed by row number: floats, and categories of text as it stands.

        `dated` are those of `texts` that hold times. `keys` hold times and positions, which a row of totals lacks.
        """
        self._keys = keys
        frame = self._quickly(numeric, texts, dated)
        if frame is None:
            self._forget()
            chunks = self._chunks(self.table.sheet.rows(), [*numeric, *dated])
            frame = _stacked([self._parsed(chunk, numeric, texts) for chunk in chunks], texts)
        return frame

    def _quickly(self, numeric: Sequence[int], texts: Sequence[int], dated: Sequence[int]) -> pd.DataFrame | None:
        """The frame of `read`, with the rows after the head read by pandas. None if a cell needs a closer look."""
        if self._rest is None or not numeric or any(map(self._is_total, self._rest.last_rows(_MOST_UNIT_ROWS))):
            return None
        try:
            first = list(itertools.chain(*self._chunks(self.table.head, [*numeric, *dated])))
            head = self._parsed(first, numeric, texts) if len(first) > _MOST_UNIT_ROWS else None
        except InputError:
            return None
        # pandas reads a column of true and false as numbers, and a repeated header of numbers as a row.
        if head is None or self.suffixes or head[list(numeric)].isna().all().any():
            return None
        if self.table.header and all(is_number(self.table.header[column] or "0") for column in numeric):
            return None
        rest = self._rest.read(dict.fromkeys(numeric, "float64") | dict.fromkeys(texts, "category"), self.decimal.mark)
        return None if rest is None else _stacked([head, rest], texts)

    def _parsed(self, chunk: Sequence[Row], numeric: Sequence[int], texts: Sequence[int]) -> pd.DataFrame:
        """A chunk of rows as a frame: the `numeric` columns as floats, and the `texts` as categories.

        A word before the numbers of a column, as in "day 3", and a unit after them, as in "3 h", are taken off first.
        """
        index = np.array([k for k, _ in chunk])
        every = list(zip(*(row for _, row in chunk), strict=True))  # The cells of each column.
        cells: dict[int, Sequence[str]] = {column: every[column] for column in numeric}
        cells |= {k: [cell.strip().removeprefix(word) for cell in cells[k]] for k, word in self.prefixes.items()}
        if self.suffixes is None:
            self.suffixes = {column: unit for column in numeric if (unit := shared_unit(cells[column][:HEAD]))}
        cells |= {k: [cell.strip().removesuffix(unit) for cell in cells[k]] for k, unit in self.suffixes.items()}
        self.decimal, values = self._decimal(list(cells.values())), np.empty((len(numeric), len(chunk)))
        for k, column in enumerate(numeric):
            try:
                # A missing cell becomes NaN.
                values[k] = numbers(cells[column], self.decimal)
            except BadNumber as error:
                raise self._refusal(chunk[error.index], column, error) from None
        frame = pd.DataFrame(values.T, index, list(numeric))
        for column in texts:
            frame[column] = pd.Categorical(every[column])
        return frame

    def _refusal(self, row: Row, column: int, error: BadNumber) -> InputError:
        """The error for a cell that is no number, with its place."""
        said, cells = f"{self.table.place(row[0], column)}: {error}", row[1]
        if not any(map(is_number, cells)) and (not any(cells[1:]) or self.table.index.named(cells[column])):
            said += " If another table begins there, give it the very same header, or save it in a file of its own."
        return InputError(said)

    def _chunks(self, source: Iterable[list[str]], numeric: Sequence[int]) -> Iterator[list[Row]]:
        """The rows of data in `source`, with their numbers and at the table's width, a list at a time.

        Repeated headers, their titles, rows of units, comments and totals are recorded and left out. They are known by
        having no number in the `numeric` columns.
        """
        table = self.table
        header = table.head[table.header_row - 1] if table.header else []
        width = table.width
        # How many more rows may be rows of units. The first row of data ends that.
        units = _MOST_UNIT_ROWS if header else 0
        size = max(HEAD, _CELLS_IN_CHUNK // max(1, width))
        names, beginnings = _folded(header), _beginnings(header)
        rows: list[Row] = []
        for k, row in itertools.islice(enumerate(source, 1), table.header_row, None):
            if not row:
                continue
            # Most rows begin with a digit, and are neither titles nor totals.
            if units or row[0] in beginnings or not row[0][:1].isdigit():
                if row[0] in beginnings and _folded(row) == names:
                    self._begin_block(k, rows, numeric)
                    continue
                if self._is_no_data(k, row, after_data=not units):
                    continue
                if units and not any(is_number(row[column]) for column in numeric if column < len(row)):
                    units -= 1
                    if not any(_DATUM.search(row[c]) or is_moment(row[c]) for c in numeric if c < len(row)):
                        self.unit_rows[k] = row
                        continue
                units = 0
            # The garbage collector soon stops visiting tuples of text, and never stops visiting lists.
            rows.append((k, tuple(row)))
            # The last rows wait until it is known that they are not the titles of a table that follows.
            if len(rows) == size + _MOST_TITLE_ROWS:
                # It refuses a table of too many cells.
                table.check_size(k)
                yield [row if len(row[1]) == width else self._fitted(*row) for row in rows[:size]]
                del rows[:size]
        if rows:
            yield [row if len(row[1]) == width else self._fitted(*row) for row in rows]

    def _begin_block(self, header_row: int, rows: list[Row], numeric: Sequence[int]) -> None:
        """Record a repeated header, and take its titles off the end of `rows`."""
        self.headers.append(header_row)
        while rows and _is_title(rows[-1][1], numeric):
            k, title = rows.pop()
            self.remarks[k] = text_of(title)

    def _is_no_data(self, k: int, row: list[str], after_data: bool) -> bool:
        """Whether a row is empty, a comment, a total, or the units below a repeated header."""
        if (len(row) != self.table.width or row[0][:1] in "# ") and is_blank(row):
            if text := text_of(row):
                self.remarks[k] = text
            return True
        if after_data and self._is_total(row):
            self.totals.append(k)
            return True
        return bool(self.headers) and row in self.unit_rows.values()

    def _is_total(self, row: Sequence[str]) -> bool:
        """Whether a row begins with a word such as Total, and lacks a time or a position."""
        if not row or row[0].strip(" :").casefold() not in TOTALS:
            return False
        return not all(k < len(row) and (is_number(row[k]) or is_moment(row[k])) for k in self._keys)

    def _fitted(self, k: int, row: tuple[str, ...]) -> Row:
        """Row `k` padded or cut to the table's width. It is refused if that would lose or misplace a cell."""
        sheet, width = self.table.sheet, self.table.width
        if sheet.separator and (sheet.spaced or any(cell.strip() for cell in row[width:])):
            remedy = "Write NA for a missing value, and quote names that have spaces."
            if not sheet.spaced:
                remedy = "Look for a stray separator or an unquoted decimal comma, or give separator."
            raise InputError(f"{sheet.name}, row {k}: it has {len(row)} cells, and the table {width}. {remedy}")
        return k, row[:width] + ("",) * (width - len(row))

    def _decimal(self, columns: Sequence[Sequence[str]]) -> Decimal:
        """The decimal mark that was given, or that other numbers show, or else the separator's custom."""
        if self.table.decimal:
            return Decimal(self.table.decimal, True)
        custom = "," if self.table.sheet.separator == ";" else "."
        self._marks = self._marks or decimal_marks({cell for column in columns[:100] for cell in column[:HEAD]})
        if not self._marks and any(map(has_ambiguous, columns)):
            self._marks = decimal_marks(set(itertools.chain(*columns)))
        # Columns that are not read may come from another program, so they can confirm the custom but not overrule it.
        marks = self._marks or (self._nearby if self._nearby == {custom} else set())
        return Decimal(next(iter(marks)), True) if len(marks) == 1 else Decimal(custom, False)

    def header_number(self, column: int, text: str) -> float:
        """The number that is part of a column's heading, such as the time in a wide table."""
        try:
            return number(text, self._decimal([[text]]))
        except BadNumber as error:
            raise InputError(f"{self.table.place(self.table.header_row, column)}: {error}") from None

    def rows_at(self, wanted: Iterable[int]) -> dict[int, list[str]]:
        """Some rows as text, by number, padded to the table's width."""
        table, numbers = self.table, set(map(int, wanted))
        found = {k: table.head[k - 1] for k in numbers if k <= len(table.head)}
        if later := sorted(numbers - found.keys()):
            if self._rest is not None:
                found |= dict(zip(later, self._rest.rows_at(later), strict=True))
            else:
                rows = enumerate(itertools.islice(table.sheet.rows(), later[-1]), 1)
                found |= {k: row for k, row in rows if k in numbers}
        return {k: [cell.strip() for cell in row] + [""] * (table.width - len(row)) for k, row in found.items()}


def _folded(row: Sequence[str]) -> list[str]:
    """The cells of a row without regard to case and spaces, or to empty ones at its end."""
    cells = [cell if is_number(cell) else fold(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _beginnings(header: Sequence[str]) -> set[str]:
    """The first cells that mark a row which is worth comparing with the header."""
    if not header:
        return set()
    first = header[0].strip()
    return {header[0], first, first.lower(), first.upper(), first.capitalize(), f"\ufeff{first}"}


def _is_title(row: Sequence[str], numeric: Sequence[int]) -> bool:
    """Whether a row just above a header is one such as "Dish 2" or "Plate:, 2", and not the last row of data."""
    filled = [cell.strip() for cell in row if not is_missing(cell)]
    if not filled or (len(filled) == 1 and is_number(filled[0])):
        return False
    is_worded = 0 in numeric and row[0].strip()[:1].isalpha() and not is_missing(row[0]) and not is_moment(row[0])
    has_no_data = not any(is_number(row[column]) for column in numeric if column < len(row))
    return len(filled) == 1 or filled[0].endswith(":") or (is_worded and (has_no_data or len(filled) < len(numeric)))


def _stacked(frames: Sequence[pd.DataFrame], texts: Sequence[int]) -> pd.DataFrame:
    """The frames of some chunks as one."""
    if len(frames) < 2:
        return frames[0] if frames else pd.DataFrame()
    frame = pd.concat([part.drop(columns=list(texts)) for part in frames])
    for column in texts:
        frame[column] = joined_text([part[column] for part in frames])
    return frame


def joined_text(parts: Sequence[pd.Series]) -> pd.Categorical:
    """Columns of categories as one, without a look at each cell."""
    names = [part.cat.categories.to_numpy(object) for part in parts]
    places, distinct = pd.factorize(np.concatenate(names))
    pieces = np.split(places, np.cumsum([len(own) for own in names])[:-1])
    # A missing cell has the code −1, which picks the −1 that is appended.
    codes = [np.append(own, -1)[part.cat.codes.to_numpy()] for own, part in zip(pieces, parts, strict=True)]
    return pd.Categorical.from_codes(np.concatenate(codes), pd.Index(distinct, dtype=object), validate=False)
