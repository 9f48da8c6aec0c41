"""A user's file as rows of text cells, whether it is delimited text or an Excel workbook."""

import collections
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from ..core.errors import InputError, unknown
from .numbers import AMBIGUOUS
from .text import PathLike, decode, read_bytes

# The largest file, and the most that a workbook may unpack to.
SIZE_LIMIT = 500_000_000
# The header and the separator are sought in this many rows.
HEAD = 200

_WHITESPACE = " "
_WORDS = re.compile(r'"([^"]*)"|(\S+)')
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


class Sheet(NamedTuple):
    """`rows()` yields every row from the first, empty ones too, so that row numbers are the file's own."""

    name: str
    rows: Callable[[], Iterator[list[str]]]
    separator: str | None = None
    guessed: str | None = None

    @property
    def spaced(self) -> bool:
        """Whether only whitespace parts the cells, so that an empty cell leaves no trace."""
        return self.separator == _WHITESPACE


def open_sheets(path: PathLike, sheet: str | int | None, encoding: str | None, expected: Iterable[str]) -> list[Sheet]:
    """The sheets of a file that could hold the table. The content decides the format, not the extension."""
    data = read_bytes(path, SIZE_LIMIT)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old (.xls) or a password-protected workbook. Save it as plain .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, str(path), sheet)
    if sheet is not None:
        raise InputError(f"{path} is a text file, which has no sheets. Remove `sheet`.")
    text, guessed = decode(data, str(path), encoding=encoding, expected=expected)
    separator = _separator([line for line in itertools.islice(_lines(text), HEAD) if line.strip()])
    return [Sheet(str(path), lambda: _split(_lines(text), separator, str(path)), separator, guessed)]


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _split(lines: Iterable[str], separator: str, name: str) -> Iterator[list[str]]:
    if separator == _WHITESPACE:
        yield from ([a or b for a, b in _WORDS.findall(line)] if '"' in line else line.split() for line in lines)
        return
    number = 0
    try:
        for number, row in enumerate(csv.reader(lines, delimiter=separator, skipinitialspace=True), 1):
            # A quote that is never closed would swallow the rows after it.
            if row and row[-1].endswith("\n") and separator in row[-1]:
                raise InputError(f"{name}, row {number}: a quote is opened and never closed. Remove or close it.")
            yield row
    except csv.Error as error:
        raise InputError(f"{name}, row {number + 1}: {error}. Look for a quote that is never closed.") from None


def _separator(lines: list[str]) -> str:
    """The separator that cuts the most lines, header included, into the same number of cells."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    lines = [line for line in lines if not line.startswith("# ")] or lines

    def score(separator: str) -> float:
        try:
            rows = list(_split(lines, separator, ""))
        except InputError:
            rows = [line.split(separator) for line in lines]
        widths = collections.Counter(len(row) for row in rows if len(row) > 1 and any(row[1:]))
        if not widths or (separator != _WHITESPACE and sum(widths.values()) < min(2, len(rows))):
            return 0
        # Cells that still hold several numbers show that this is not what parts them.
        mixed = sum(any(re.fullmatch(r"[-\d.,eE+]+([;\t ]+[-\d.,eE+]+)+\s*", c) for c in row) for row in rows)
        return (sum(widths.values()) if separator != _WHITESPACE else max(widths.values()) - 0.75) - 0.9 * mixed

    scores = {separator: score(separator) for separator in ("\t", ";", ",", "|", _WHITESPACE)}
    # Decimal commas cut a line too, so a tab or a semicolon on most lines settles it.
    for separator in "\t;":
        if scores[separator] > 0.6 * max(scores.values()) > 0:
            return separator
    best = max(scores, key=lambda separator: scores[separator])
    return best if scores[best] > 0 else ","


def _workbook(data: bytes, name: str, sheet: str | int | None) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > SIZE_LIMIT:
            raise InputError(f"{name} unpacks to more than the limit of {SIZE_LIMIT / 1e6:.0f} MB. Save it as CSV.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except InputError:
        raise
    # A damaged workbook fails in the zip, XML or spreadsheet layer, each with errors of its own.
    except Exception as error:
        raise InputError(f"{name} is damaged or not an Excel workbook ({error}). Save it as .xlsx or CSV.") from None
    pages = {page.title: page for page in book.worksheets}
    if sheet is None:
        chosen = [page for page in pages.values() if page.sheet_state == "visible"]
    else:
        by_name = {title.strip().casefold(): page for title, page in pages.items()}
        by_name = {str(number): page for number, page in enumerate(pages.values(), 1)} | by_name
        if str(sheet).strip().casefold() not in by_name:
            raise unknown(f"sheet of {name}", sheet, pages)
        chosen = [by_name[str(sheet).strip().casefold()]]
    return [Sheet(f"{name}, sheet {page.title!r}", lambda page=page: _cells(page, name)) for page in chosen]  # type: ignore[misc]


def _cells(page: Any, name: str) -> Iterator[list[str]]:
    # Some programs state a wrong size for the sheet, which would cut rows off.
    page.reset_dimensions()
    try:
        for row in page.iter_rows(values_only=True):
            yield [_cell_text(value) for value in row]
    except Exception as error:
        raise InputError(f"{name} is damaged ({error}). Open it in a spreadsheet and save it again.") from None


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # A stored number must not be mistaken for text with a thousands separator.
        return f"{value!r}e0" if AMBIGUOUS.fullmatch(repr(value)) else repr(value).removesuffix(".0")
    return "" if value is None else str(value)
