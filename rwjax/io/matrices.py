"""Telling an adjacency matrix from a list of edges, and reading it.

A `Table` has a file's rows as text, of which `head` are the first. An `Export` has a row of text for each edge, under a
header of source, target, directed and any weight. The `account` collects notes and warnings for the user.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from .account import Account
from .graphs import export_of, from_matrix
from .numbers import BadNumber, column_of_numbers, is_missing, is_number, rough_numbers
from .tables import Table, is_blank
from .trackers import Export

# Two columns are always a list of edges.
_SMALLEST = 3
# A table with this many more rows than columns is no matrix, whatever titles it has.
_MOST_TITLES = 10


class _Grid(NamedTuple):
    """The names over the columns and before the rows, which may be absent, and each row's entries by its number."""

    columns: list[str]
    rows: list[str]
    entries: dict[int, list[str]]


def matrix_in(table: Table, label: Callable[[str], str], account: Account) -> Export | None:
    """The edges of a table that is an adjacency matrix, or None if it is not. `label` cleans the name of a node."""
    grid = _grid(table, label)
    if grid is None:
        return None
    size, cells = len(grid.entries), list(itertools.chain(*grid.entries.values()))
    try:
        matrix = column_of_numbers(cells, table.decimal, table.sheet.separator).reshape(size, size)
    except BadNumber as error:
        row, column = divmod(error.index, size)
        raise InputError(
            f"{table.name}, row {list(grid.entries)[row]}, entry {column + 1} of the matrix: {error}"
        ) from None
    names = grid.rows or grid.columns or [str(k) for k in range(size)]
    if grid.rows and grid.columns:
        place = {name: k for k, name in enumerate(grid.columns)}
        matrix = matrix[:, [place[name] for name in grid.rows]]
    if empty := int(np.isnan(matrix).sum()):
        account.note(f"Entries of the matrix that are empty were read as no edge: {empty:,}.")
    matrix = np.nan_to_num(matrix)
    if (matrix < 0).any():
        raise InputError(f"{table.name} is a matrix with negative entries. Write 0 for no edge, and else its weight.")
    if not (grid.rows and grid.columns):
        nodes = "" if grid.rows or grid.columns else f" of the nodes 0 to {size - 1}"
        said = f"{table.name} was read as an adjacency matrix{nodes}. To agree, name both its rows and its columns."
        account.warn(f"{said} If it lists edges, give source and target.")
    is_symmetric = np.array_equal(matrix, matrix.T)
    is_half = not (np.triu(matrix, 1).any() and np.tril(matrix, -1).any())
    if not is_symmetric:
        how = (
            "only one half is filled, so its edges lead both ways" if is_half else "each edge leads from row to column"
        )
        account.warn(f"{table.name}: the matrix is not symmetric, and {how}. The model's `directed` can say otherwise.")
    # Entries become weights, unless all are 0 or 1.
    export = export_of([from_matrix(matrix, names, directed=not is_symmetric)], f"a matrix, as {table.sheet.format}")
    # The edges of half a matrix still run from row to column, in case the model asks for a direction.
    for edge in export.rows[1:] if is_half else ():
        edge[export.rows[0].index("directed")] = "False"
    return export


def _grid(table: Table, label: Callable[[str], str]) -> _Grid | None:
    """A table as a square matrix, or None if it is more likely a list of edges.

    It is a matrix if its rows and its columns have the same names. If either lacks names, its entries must look like a
    matrix's.
    """
    widths = [max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0) for row in table.head]
    if (width := max(widths)) < _SMALLEST:
        return None
    filled = ((k, row) for k, row in enumerate(table.sheet.rows(), 1) if not is_blank(row))
    rows = list(itertools.islice(filled, width + _MOST_TITLES))
    if len(rows) == width + _MOST_TITLES:
        return None
    # A title is a lone word.
    rows = list(itertools.dropwhile(lambda row: sum(map(bool, row[1])) < 2 and not is_number(row[1][0]), rows))
    cells = {k: [cell.strip() for cell in row[:width]] + [""] * (width - len(row)) for k, row in rows}
    if len(cells) < 2:
        return None
    (_, top), *below = cells.items()
    firsts, top = [label(row[0]) for _, row in below], [label(cell) for cell in top]
    # R leaves the corner out of the header.
    columns = top[1:] if top[-1] else top[:-1]
    inner = {k: row[1:] for k, row in below}
    # A few numbers may agree by chance, unless the corner shows them to be names.
    may_be_chance = all(map(is_number, top)) and len(columns) <= _SMALLEST
    if len(set(columns)) == len(columns) and sorted(columns) == sorted(firsts) and not may_be_chance:
        return _Grid(columns, firsts, inner)
    if not top[0] and not any(map(is_number, firsts)) and _is_numeric(inner) and width > _SMALLEST:
        raise InputError(
            f"{table.name} looks like a matrix, but its rows and its columns have different names. Give both the "
            "same nodes or, if it lists edges, give source and target."
        )
    # Without names, with names only above the columns, and with names only before the rows.
    candidates = [_Grid([], [], cells), _Grid(top, [], dict(below))]
    candidates.append(_Grid([], [top[0], *firsts], {k: row[1:] for k, row in cells.items()}))
    return next(filter(_is_matrix, candidates), None)


def _is_numeric(entries: dict[int, list[str]]) -> bool:
    return all(is_number(cell) or is_missing(cell) for cell in set(itertools.chain(*entries.values())))


def _is_matrix(grid: _Grid) -> bool:
    """Whether a square of numbers without names on both sides is symmetric, has an empty diagonal, or holds 0 and 1."""
    size, names = len(grid.entries), grid.columns or grid.rows
    if size < _SMALLEST or len(set(names)) < len(names) or any(len(row) != size for row in grid.entries.values()):
        return False
    if not _is_numeric(grid.entries):
        return False
    matrix = np.nan_to_num([rough_numbers(row) for row in grid.entries.values()])
    is_symmetric = np.array_equal(matrix, matrix.T) and size > _SMALLEST
    return bool(is_symmetric or not matrix.diagonal().any() or np.isin(matrix, (0, 1)).all())
