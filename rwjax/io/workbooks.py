"""The sheets of Excel workbooks, new and old, as rows of text.

openpyxl and xlrd read them. calamine reads both kinds, but gives a cell that holds an error, such as #REF!, as empty.
"""

import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ..core.errors import InputError
from .numbers import AMBIGUOUS

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
    from xlrd.sheet import Cell, Sheet

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Excel's own limit.
_MOST_ROWS = 1_048_576
# A workbook stores a date as the days since its epoch, and an elapsed time as its days. Only their sizes differ.
_EPOCH_1900, _EPOCH_1904 = datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)
_EARLIEST_DATE = datetime.timedelta(days=367)
_MILLISECONDS_IN_DAY = 86_400_000
# Cells that are merged down one column: its letter, and the first and last rows. Labels stand at the left, and a
# small file could make every row very wide by merges further right.
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z])(\d{1,7}):\1(\d{1,7})["']""")


class Page(NamedTuple):
    title: str
    visible: bool
    rows: Callable[[], Iterator[list[str]]]


class _Merged(NamedTuple):
    value: object
    last_row: int


def pages(data: bytes, name: str, limit: int) -> list[Page]:
    """Every sheet of a workbook that unpacks to at most `limit` bytes. Formulas give their stored values."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _old_pages(data, name) if data.startswith(XLS) else _new_pages(data, name, limit)
    except InputError:
        raise
    # A damaged workbook fails in the zip, XML or spreadsheet layer, each with errors of its own.
    except Exception as error:
        what = "a password-protected or a damaged old (.xls)" if data.startswith(XLS) else "damaged or not an Excel"
        raise InputError(f"{name} is {what} workbook ({str(error)[:200]}). Save it as plain .xlsx or CSV.") from None


def _new_pages(data: bytes, name: str, limit: int) -> list[Page]:
    """The sheets of an .xlsx file, whose rows are read only when they are asked for."""
    from openpyxl.reader.excel import ExcelReader

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise InputError(f"{name} unpacks to more than the limit of {limit / 1e6:.0f} MB. Save it as CSV.")

    def values(page: "ReadOnlyWorksheet") -> Iterator[Iterable[object]]:
        # Some programs state a wrong size for the sheet, which would cut rows off.
        page.reset_dimensions()
        rows = _dated(page.iter_rows(values_only=True), epoch)
        yield from _filled_down(rows, reader.archive.read(members[page.title]))

    # openpyxl refuses XML entities if defusedxml is installed, which rwjax requires.
    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    reader.read()
    # With the epoch of 1900, openpyxl gives days 59 and 60 the same date.
    # So it is told to count from 1904, and `_dated` goes back to the true epoch.
    epoch, reader.wb.epoch = reader.wb.epoch, _EPOCH_1904
    members = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    return [
        Page(page.title, page.sheet_state == "visible", functools.partial(_rows, functools.partial(values, page), name))
        for page in reader.wb.worksheets
    ]


def _dated(rows: Iterable[Sequence[object]], epoch: datetime.datetime) -> Iterator[Sequence[object]]:
    """Rows whose stored days were counted from 1904, with each as a date from the true `epoch` or as an elapsed time.

    A column holds elapsed times if its first lies in the calendar's first year, whatever format shows them.
    """
    is_elapsed: dict[int, bool] = {}

    def meant(column: int, value: datetime.datetime) -> datetime.datetime | datetime.timedelta:
        days = value - _EPOCH_1904
        return days if is_elapsed.setdefault(column, days < _EARLIEST_DATE) else epoch + days

    for row in rows:
        if datetime.datetime in map(type, row):
            row = [meant(k, value) if isinstance(value, datetime.datetime) else value for k, value in enumerate(row)]
        yield row


def _filled_down(rows: Iterable[Sequence[object]], sheet: bytes) -> Iterator[Sequence[object]]:
    """Give a merged cell's value to each of its rows. openpyxl shows merges only if it holds a whole sheet in memory.

    A merge that begins in a row without numbers is a heading's, and is left as it is.
    """
    merges: dict[int, dict[int, int]] = {}
    for found in _MERGED.finditer(sheet):
        merges.setdefault(int(found[2]), {})[ord(found[1]) - ord("A")] = int(found[3])
    del sheet
    held: dict[int, _Merged] = {}
    for number, row in enumerate(rows, 1):
        held = {column: merged for column, merged in held.items() if number <= merged.last_row}
        # An empty row stays empty.
        if held and any(value is not None for value in row):
            padded = [*row, *[None] * (max(held) + 1 - len(row))]
            row = [held[k].value if k in held else value for k, value in enumerate(padded)]
        if number in merges and any(isinstance(value, int | float) for value in row):
            held |= {k: _Merged(row[k], last) for k, last in merges[number].items() if k < len(row)}
        yield row


def _old_pages(data: bytes, name: str) -> list[Page]:
    """The sheets of an .xls file. Its dates are first counted from 1904, as `_dated` expects."""
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: "Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            days = datetime.timedelta(milliseconds=round(cell.value * _MILLISECONDS_IN_DAY))
            return days if days < datetime.timedelta(days=1) else _EPOCH_1904 + days
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def values(page: "Sheet") -> Iterator[Iterable[object]]:
        rows = ([value(cell) for cell in row] for row in page.get_rows())
        return _dated(rows, _EPOCH_1904 if book.datemode else _EPOCH_1900)

    return [
        Page(page.name, not page.visibility, functools.partial(_rows, functools.partial(values, page), name))
        for page in book.sheets()
    ]


def _rows(values: Callable[[], Iterator[Iterable[object]]], name: str) -> Iterator[list[str]]:
    try:
        for number, row in enumerate(values()):
            if number == _MOST_ROWS:
                raise ValueError("it has more rows than Excel allows")
            yield [_cell_text(value) for value in row]
    except Exception as error:
        raise InputError(f"{name} is damaged ({error}). Open it in a spreadsheet and save it again.") from None


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        # A stored number must not be mistaken for text with a thousands separator.
        return f"{value!r}e0" if AMBIGUOUS.fullmatch(repr(value)) else repr(value).removesuffix(".0")
    return "" if value is None else str(value)
