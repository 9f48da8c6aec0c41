"""Finding the header of a user's table, and reading chosen columns below it."""

import itertools
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError, choice, unknown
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
from .sheets import HEAD, Sheet, open_sheets
from .text import PathLike

# A name, or a position counting from 1.
Column = str | int

_CELLS_IN_CHUNK = 50_000
_MOST_UNIT_ROWS = 4
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")


def _fold(name: str) -> str:
    """A name without regard to case, spaces and punctuation."""
    return re.sub(r"[\s_.:#\"'\u200b\ufeff-]+", "", unicodedata.normalize("NFKC", name).casefold())


def _spellings(name: str) -> tuple[str, str, str]:
    """A column's name as it is, folded, and folded without its unit; the nearer match wins."""
    return name.strip(), _fold(name), _fold(_UNIT.sub("", unicodedata.normalize("NFKC", name)))


def _is_blank(row: Sequence[str]) -> bool:
    """Whether a row is empty or a comment."""
    filled = [cell for cell in row if cell.strip()]
    return not filled or bool(re.match(r"#(\s|$|#)", row[0])) or (len(row) == 1 and row[0].startswith("#"))


class Table:
    """A sheet with its header found. Rows are numbered from 1 as in the file, and columns from 0."""

    def __init__(self, sheet: Sheet, wanted: Sequence[Sequence[str]], decimal: str | None) -> None:
        """`wanted` has the possible names of each column that is sought. The header is the row with the most."""
        self.sheet, self.name = sheet, sheet.name
        self.head = list(itertools.islice(sheet.rows(), HEAD))
        folded = [{_fold(name) for name in names} for names in wanted]
        candidates = [(self._score(self._names(row), folded), -k) for k, row in enumerate(self.head, 1)]
        (self.matches, _), first = max(candidates, default=((0, 0), 0))
        self.header_row = -first if self.matches else self._unmatched_header()
        self.header = self._names(self.head[self.header_row - 1]) if self.header_row else []
        below = [row for row in self.head[self.header_row :] if not _is_blank(row)]
        # R's write.table numbers the rows, and leaves that column out of the header.
        if below and all(len(row) == len(self.header) + 1 and row[0] == str(k) for k, row in enumerate(below, 1)):
            self.header = ["", *self.header] if self.header and sheet.separator != "," else self.header
        self.width = len(self.header) or max((len(row) for row in below), default=0)
        self.is_empty = not below and not self.header
        self._given = decimal and Decimal(choice("decimal mark", decimal, ".,"), True)
        self._marks: set[str] = set()
        self._marks_nearby = decimal_marks(cell for row in below for cell in row[:100])

    def _names(self, row: Sequence[str]) -> list[str]:
        names = [cell.strip() for cell in row]
        if self.sheet.spaced:
            # In a whitespace table, "#" before the names and a unit after one are no columns.
            names = [name for k, name in enumerate(names) if (k or name != "#") and not (k and _UNIT.fullmatch(name))]
        return names

    @staticmethod
    def _score(names: Sequence[str], wanted: Sequence[set[str]]) -> tuple[int, int]:
        present = {spelling for name in names if name for spelling in _spellings(name[:200])[1:]}
        return sum(bool(present & options) for options in wanted), sum(map(bool, names))

    def _unmatched_header(self) -> int:
        """With no known name to go by: the last row of words before the first that has a number, or 0."""
        header = 0
        for k, row in enumerate(self.head, 1):
            if not _is_blank(row):
                filled = [cell for cell in row if cell.strip()]
                if 2 * sum(map(is_number, filled)) > len(filled):
                    break
                if not header or len(filled) > sum(map(bool, self.head[header - 1])):
                    header = k
        return header

    def find(self, role: str, given: Any, usual: Sequence[str] = ()) -> int | None:
        """The column that the user gave for `role`, or else the first with a usual name, if there is one."""
        if given is None:
            return next((found for name in usual if (found := self._named(name)) is not None), None)
        if isinstance(given, int) and not isinstance(given, bool) and 1 <= given <= self.width:
            return given - 1
        if not isinstance(given, str):
            raise InputError(f"{role} must be a column's name, or its position from 1 to {self.width}, not {given!r}.")
        if (found := self._named(given)) is None:
            raise InputError(f"{self.name}: {unknown(f'{role} column', given, self.shown_names)}{self._advice}")
        return found

    def need(self, role: str, given: Any, usual: Sequence[str]) -> int:
        if (found := self.find(role, given, usual)) is None:
            several = ' For replicates, list them: value = ["A", "B"].' if role == "value" else ""
            raise InputError(
                f'{self.name} has no column that is plainly the {role}. Name it, as in {role} = "NAME", or give its '
                f"position, as in {role} = 2.{several} "
                f"The columns: {', '.join(self.shown_names) or 'unnamed'}.{self._advice}"
            )
        return found

    def roles(
        self, given: Mapping[str, Any], usual: Mapping[str, Sequence[str]], taken: Collection[int] = ()
    ) -> dict[str, int]:
        """The column of each role: those that were given, and then those with usual names that are still free."""
        roles = {role: self.need(role, column, ()) for role, column in given.items() if column is not None}
        if len({*roles.values(), *taken}) < len(roles) + len(taken):
            raise InputError(f"One column of {self.name} is given for two purposes. Give each its own column.")
        for role in [role for role in given if role not in roles]:
            found = self.find(role, None, usual[role])
            if found is not None and found not in {*roles.values(), *taken}:
                roles[role] = found
        return roles

    def begin_after(self, row: int, width: int) -> None:
        """Treat what follows `row` as a table with no header."""
        self.header_row, self.header, self.width = row, [], width

    @property
    def shown_names(self) -> list[str]:
        return [name[:60] for name in self.header if name][:60]

    @property
    def _advice(self) -> str:
        guessed = self.sheet.guessed
        return f" The file was read as {guessed}; `encoding` names another code page." if guessed else ""

    def _named(self, name: str) -> int | None:
        for level, spelling in enumerate((name.strip(), _fold(name), _fold(name))):
            found = [k for k, cell in enumerate(self.header) if cell and _spellings(cell)[level] == spelling]
            if len(found) > 1:
                raise InputError(
                    f"{self.name}, row {self.header_row}: columns {found[0] + 1} and {found[1] + 1} both match "
                    f"{name!r}. Rename one, or give the position of the one you mean in place of its name."
                )
            if found:
                return found[0]
        return None

    def place(self, row: int, column: int) -> str:
        """A cell's place, for messages."""
        name = self.header[column] if column < len(self.header) else ""
        return f"{self.name}, row {row}, column {repr(name) if name else column + 1}"

    def header_number(self, column: int, text: str) -> float:
        try:
            return number(text, self._decimal([[text]]))
        except BadNumber as error:
            raise InputError(f"{self.place(self.header_row, column)}: {error}") from None

    def read(self, numeric: Mapping[Any, int], labels: Mapping[Any, int]) -> pd.DataFrame:
        """The chosen columns, indexed by row number, without the rows in which all of them are empty."""
        frames: list[pd.DataFrame] = []
        rows = self._body(list(numeric.values()))
        while chunk := list(itertools.islice(rows, max(1, _CELLS_IN_CHUNK // max(1, self.width)))):
            index = np.array([k for k, _ in chunk])
            cells = {key: [row[column] for _, row in chunk] for key, column in {**numeric, **labels}.items()}
            if not frames:
                units = {key: unit for key in numeric if (unit := shared_unit(cells[key][:HEAD]))}
            cells |= {key: [cell.strip().removesuffix(unit) for cell in cells[key]] for key, unit in units.items()}
            decimal, columns = self._decimal([cells[key] for key in numeric]), {}
            for key, column in numeric.items():
                try:
                    columns[key] = numbers(cells[key], decimal)
                except BadNumber as error:
                    raise InputError(f"{self.place(index[error.index], column)}: {error}") from None
            frames.append(pd.DataFrame(columns | {key: _labels(cells[key]) for key in labels}, index=index))
        frame = pd.concat(frames).dropna(how="all") if frames else pd.DataFrame()
        if frame.empty:
            raise InputError(f"{self.name} has no rows of numbers below its header. Check that it was saved whole.")
        for key in labels:
            frame[key] = self._checked_labels(frame[key], labels[key])
        return frame

    def _body(self, numeric: Sequence[int]) -> Iterator[tuple[int, tuple[str, ...]]]:
        """The numbered rows of data, padded to the header's width, after any rows of units."""
        rows = itertools.islice(enumerate(self.sheet.rows(), 1), self.header_row, None)
        header = self.head[self.header_row - 1] if self.header else None
        width, units = self.width, _MOST_UNIT_ROWS if header else 0
        for k, row in rows:
            if row == header or ((len(row) != width or row[0][:1] in "# ") and _is_blank(row)):
                continue
            if units and not any(is_number(row[column]) for column in numeric if column < len(row)):
                units -= 1
                if not any(re.search(r"\d[:/-]\d|^\s*-?\d[\d.,]*\s*\w*\s*$", row[c]) for c in numeric if c < len(row)):
                    continue
            units = 0
            # The garbage collector soon stops visiting tuples of text, and never stops visiting lists.
            yield k, tuple(row if len(row) == width else self._fitted(k, row))

    def _fitted(self, k: int, row: list[str]) -> list[str]:
        extra = any(cell.strip() for cell in row[self.width :])
        if self.sheet.separator and (extra or self.sheet.spaced):
            remedy = "Write NA for a missing value, and quote names that have spaces."
            if not self.sheet.spaced:
                remedy = "Look for a stray separator or an unquoted decimal comma."
            raise InputError(f"{self.name}, row {k}: it has {len(row)} cells, and the table {self.width}. {remedy}")
        return row + [""] * (self.width - len(row))

    def _decimal(self, columns: Sequence[Sequence[str]]) -> Decimal:
        """The decimal mark that was given, or that other numbers show, or else the separator's custom."""
        if self._given:
            return self._given
        custom = "," if self.sheet.separator == ";" else "."
        self._marks = self._marks or decimal_marks(cell for column in columns for cell in column[:HEAD])
        if not self._marks and any(map(has_ambiguous, columns)):
            self._marks = decimal_marks(itertools.chain(*columns))
        # Columns that are not read may come from another program, so they can confirm the custom but not overrule it.
        marks = self._marks or (self._marks_nearby if self._marks_nearby == {custom} else set())
        return Decimal(next(iter(marks)), True) if len(marks) == 1 else Decimal(custom, False)

    def _checked_labels(self, labels: pd.Series, column: int) -> pd.Series:
        """Labels that differ only in case as one label, and whole numbers as numbers."""
        distinct = sorted(labels.dropna().unique())
        if all(re.fullmatch(r"-?\d{1,18}([.,]0*)?", label) for label in distinct):
            return labels.map({label: int(re.split("[.,]", label)[0]) for label in distinct}).astype("Int64")
        if self.sheet.guessed and not "".join(distinct).isascii():
            warnings.warn(f"Check the names in {self.place(self.header_row, column)}.{self._advice}", stacklevel=2)
        spelling: dict[str, str] = {}
        counts = labels.value_counts()
        for label in sorted(distinct, key=lambda label: -counts[label]):
            # Single letters are left apart: genotypes A and a are not the same.
            spelling.setdefault(label.casefold() if len(label) > 2 else label, label)
        return labels.map({label: spelling[label.casefold() if len(label) > 2 else label] for label in distinct})

    def require(self, frame: pd.DataFrame, columns: Mapping[Any, int]) -> None:
        """Refuse an empty cell in these columns."""
        for key, column in columns.items():
            if (empty := frame[key].isna()).any():
                raise InputError(
                    f"{self.place(empty.idxmax(), column)}: the {key} is missing. Fill it in, or delete the row."
                )


def _labels(cells: Sequence[str]) -> np.ndarray:
    # "none" and "-" name real treatments, such as a control.
    def clean(cell: str) -> str | None:
        text = " ".join(unicodedata.normalize("NFC", cell).split())
        return None if is_missing(text) and text.lower() not in ("none", "-") else text

    cleaned = {cell: clean(cell) for cell in set(cells)}
    return np.array([cleaned[cell] for cell in cells], dtype=object)


def open_table(
    path: PathLike,
    wanted: Sequence[Sequence[str]],
    *,
    sheet: str | int | None,
    decimal: str | None,
    encoding: str | None,
) -> Table:
    """The table of a file or, in a workbook, of the one sheet that has the most of the wanted columns."""
    sheets = open_sheets(path, sheet, encoding, itertools.chain(*wanted))
    tables = [table for table in (Table(page, wanted, decimal) for page in sheets) if not table.is_empty]
    if not tables:
        raise InputError(f"{path} is empty. Check that it was saved whole.")
    best = [table for table in tables if table.matches == max(other.matches for other in tables)]
    if len(best) > 1:
        names = ", ".join(table.name.removeprefix(f"{path}, sheet ") for table in best)
        raise InputError(f"{path} has several sheets that could be meant: {names}. Name one with `sheet`.")
    return best[0]


def names_for(given: Any, usual: Sequence[str]) -> list[str]:
    """The names by which a column may be recognised in the header."""
    return list(usual) if given is None else [given] if isinstance(given, str) else []
