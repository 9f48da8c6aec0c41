"""A raster as its file lays it out, and the reading of one from a table of numbers."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError, choice
from .account import listing
from .names import stem
from .numbers import BadNumber, column_of_numbers, is_missing, is_number, rough_numbers
from .sheets import Layout, Sheet, open_sheets
from .tables import is_blank, text_of
from .text import PathLike

# The most cells of a raster, which then takes 400 MB. The cells of a table take more while they are still text.
CELL_LIMIT, TABLE_LIMIT = 50_000_000, 10_000_000
# Fewer numbers than this may count upwards by chance.
_FEWEST_LABELS = 3
# How the lines above an Esri ASCII grid begin, and the one that declares its mark for gaps.
_ESRI_KEYS = ("ncols", "nrows", "xll", "yll", "cellsize", "nodata_value")
_DECLARED_MARK = re.compile(r"nodata_value\s+(\S+)", re.IGNORECASE)

# The cells of each row, by the row's number in the file.
Rows = dict[int, list[str]]


class Grid(NamedTuple):
    """A raster's values as stored, by page if there are several, then by row from the top, then by column.

    `gaps` are where the file has none, `no_data` is the value with which it marks more, and each doubt is a warning.
    """

    values: np.ndarray
    gaps: np.ndarray | bool = False
    no_data: float | None = None
    doubts: Sequence[str] = ()


def check_size(name: str, cells: int, limit: int = CELL_LIMIT) -> None:
    if cells > limit:
        other = " Or save it as .npy or TIFF." if limit < CELL_LIMIT else ""
        raise InputError(f"{name} has more than the limit of {limit:,} cells. Crop it, or make it coarser.{other}")


def grid_of_table(
    path: PathLike, sheet_name: str | int | None, layout: Layout, header: bool | None, index: bool | None, fills: bool
) -> Grid:
    """The numbers of a text file or a workbook, without the titles above them and the labels beside them.

    Empty rows and columns at the edge are gaps if the user `fills` gaps, and are otherwise stray separators.
    `header` and `index` say whether the first row and the first column hold labels, and None leaves that to be guessed.
    `layout` has the user's separator, decimal mark and encoding. A sheet without a separator is a workbook's.
    """
    sheet = _only_sheet(path, sheet_name, layout)
    # `doubts` are warnings. The sheet's notes name any sheets passed over, which is no news if the user chose one.
    rows, doubts = _rows_of(sheet), list(sheet.notes if sheet_name is None else ())
    titles = _take_titles(rows, header)
    inner = _trimmed(rows)
    if not inner:
        raise InputError(f"{sheet.name} has no rows of numbers. Check that it is a grid of them, and was saved whole.")
    if titles:
        _refuse_list_of_places(sheet.name, titles[-1])
        if not header:
            shown = listing([repr(text_of(row)[:30]) for row in titles], 3)
            doubts.append(f"the rows above the numbers were left out: {shown}. To agree, give header = true.")
    if inner != rows and sheet.separator is not None:
        what = "were filled as gaps" if fills else "were left out"
        doubts.append(f"empty rows or columns at its edge {what}. Delete them, or write NA in them if they are gaps.")
    rows = rows if fills and sheet.separator is not None else inner
    if index is None and all(_is_word(row[0]) for row in inner.values()):
        index = True
        doubts.append("the first column was left out, as it holds words. To agree, give index = true.")
    _refuse_likely_labels(sheet.name, list(inner.values()), titles, header, index)
    top = next(iter(inner.values()))
    if titles and _filled_width(titles[-1]) < len(top) - 1 and _counts(top):
        doubts.append("the row below its title counts upwards, and was read as values. If it is a header, delete it.")
    values = _numbers(sheet, rows, int(bool(index)), layout.decimal)
    # The header of an ESRI grid may declare the number that marks a gap, as in "NODATA_value -9999".
    marks = [found[1] for row in titles if (found := _DECLARED_MARK.fullmatch(text_of(row)))]
    return Grid(values, no_data=float(rough_numbers(marks)[0]) if marks else None, doubts=doubts)


def _only_sheet(path: PathLike, sheet_name: str | int | None, layout: Layout) -> Sheet:
    sheets = open_sheets(path, [] if sheet_name is None else [sheet_name], layout, [])
    filled = [sheet for sheet in sheets if not all(map(is_blank, sheet.rows()))]
    if not filled:
        raise InputError(f"{path} is empty. Check that it was saved whole.")
    if len(filled) > 1:
        titles = listing([repr(sheet.title) for sheet in filled])
        raise InputError(f"{path} has several sheets that could be meant: {titles}. Name one with `sheet`.")
    return filled[0]


def _rows_of(sheet: Sheet) -> Rows:
    """The rows, without comments and empty lines. One of empty cells stays, since it may be a row of gaps."""
    rows: Rows = {}
    cells = 0
    for number, row in enumerate(sheet.rows(), 1):
        if not is_blank(row) or (_is_empty(row) and (len(row) > 1 or sheet.separator is None)):
            rows[number], cells = row or [""], cells + len(row)
            check_size(sheet.name, cells, TABLE_LIMIT)
    return rows


def _is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def _is_empty(row: Sequence[str]) -> bool:
    return not any(cell.strip() for cell in row)


def _filled_width(row: Sequence[str]) -> int:
    """The number of cells in a row, up to the last that is not empty."""
    return next((len(row) - k for k, cell in enumerate(reversed(row)) if cell.strip()), 0)


def _trimmed(rows: Rows) -> Rows:
    """The rows without the empty ones above and below, and without the empty columns on the right."""
    filled = [number for number, row in rows.items() if not _is_empty(row)]
    width = max(map(_filled_width, rows.values()), default=0)
    return {number: row[:width] for number, row in rows.items() if filled and filled[0] <= number <= filled[-1]}


def _take_titles(rows: Rows, header: bool | None) -> list[list[str]]:
    """Remove the titles and the header from the top of the rows, and return them.

    `header` is what the user said: False for none, True for at least one row, and None to go by the words.
    """
    width = max(map(_filled_width, rows.values()))

    def is_title(row: list[str]) -> bool:
        is_short = _is_word(row[0]) and 2 * _filled_width(row) <= width
        # A name may stand before a row of gaps, so one word does not make a header.
        is_worded = any(map(_is_word, row[1:] or row)) and not any(map(is_number, row))
        return is_short or is_worded or row[0].lower().startswith(_ESRI_KEYS)

    if header is False:
        return []
    filled = [number for number, row in rows.items() if not _is_empty(row)]
    numbers = list(itertools.takewhile(lambda number: is_title(rows[number]), filled))
    if header and not numbers:
        numbers = filled[:1]
    titles = [rows[number] for number in numbers]
    for number in [number for number in rows if numbers and number <= numbers[-1]]:
        del rows[number]
    return titles


def _refuse_list_of_places(name: str, header: Sequence[str]) -> None:
    names = set(map(stem, header))
    if {"x", "y"} <= names or {"row", "column"} <= names or {"row", "col"} <= names:
        raise InputError(
            f"{name} lists places, with one in each row. A raster has a cell for each place: turn the table into a "
            "grid, as pandas' pivot does. For the positions of agents, use read_coordinates."
        )


def _counts(line: Sequence[str]) -> bool:
    """Whether some cells count upwards from 0 or from 1."""
    values = rough_numbers(line)
    return len(line) >= _FEWEST_LABELS and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_ordered(line: Sequence[str]) -> bool:
    steps = np.diff(rough_numbers(line))
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def _refuse_likely_labels(
    name: str, rows: list[list[str]], titles: list[list[str]], header: bool | None, index: bool | None
) -> None:
    """Refuse a table whose first row or column may be labels as well as values, unless the user has said which.

    `rows` are the cells below the `titles`. `header` and `index` are the user's word on the first row and the first
    column, or None. Labels are suspected if they count from 0 or 1, or run in order from a corner that has no number.
    """
    top, left = rows[0], [row[0] for row in rows]
    beside = [row[1] for row in rows if len(row) > 1]
    are_coordinates = not is_number(top[0]) and _is_ordered(top[1:]) and _is_ordered(left[1:])
    # pandas and R give the column of the rows' names no name of its own.
    is_unnamed = bool(titles) and (not titles[-1][0].strip() or 1 < _filled_width(titles[-1]) == len(top) - 1)
    # A line that counts upwards is not suspected if the next is the same: that is a gradient along one axis.
    top_counts = _counts(top) and len(rows) > 1 and rows[1] != top
    left_counts = _counts(left) and bool(beside) and beside != left
    if header is None and not titles and (are_coordinates or top_counts):
        what, cells, argument = "row", top, "header"
    elif index is None and (are_coordinates or is_unnamed or left_counts or (header and _is_ordered(left))):
        what, cells, argument = "column", left, "index"
    else:
        return
    raise InputError(
        f"{name}: its first {what} ({listing([cell.strip() for cell in cells], 4)}) may hold labels and not values. "
        f"Give {argument} = true to leave it out, or {argument} = false to keep it."
    )


def _numbers(sheet: Sheet, rows: Rows, skipped: int, decimal: str | None) -> np.ndarray:
    """The rows as floats of shape (rows, columns), without the first `skipped` cells of each. Gaps are NaN."""
    width = max(map(len, rows.values()))
    if width <= skipped:
        raise InputError(f"{sheet.name} has no numbers beside its first column. Check its separator.")
    for number, row in rows.items():
        if len(row) < width and sheet.separator is not None:
            raise InputError(
                f"{sheet.name}, row {number}: it has {len(row)} cells, and another has {width}. Give every row the "
                "same number, with NA for a gap, and delete any text below the numbers."
            )
    cells = [cell for row in rows.values() for cell in (row + [""] * (width - len(row)))[skipped:width]]
    try:
        values = column_of_numbers(cells, decimal and choice("decimal mark", decimal, ".,"), sheet.separator)
    except BadNumber as error:
        down, across = divmod(error.index, width - skipped)
        raise InputError(f"{sheet.name}, row {list(rows)[down]}, column {across + skipped + 1}: {error}") from None
    return values.reshape(len(rows), width - skipped)
