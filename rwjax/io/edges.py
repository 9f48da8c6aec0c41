"""Reading the edges of a graph."""

import collections
import itertools
import re
import unicodedata
import warnings

import pandas as pd

from ..core.errors import InputError
from .tables import Column, Table, names_for, open_table
from .text import PathLike

USUAL_NAMES = {
    "source": ("source", "from", "node1", "node a", "id1", "src", "ego"),
    "target": ("target", "to", "node2", "node b", "id2", "dst", "alter"),
}
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d{0,17}))(?:[.,]0{1,2})?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?: \d{3})+")
_MOST_TITLES = 4

# The number of a row in the file, its two nodes, and how many further cells it fills.
Row = tuple[int, str, str, int]


def read_edges(
    path: PathLike,
    *,
    source: Column | None = None,
    target: Column | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each edge, for `NetworkModel`. The result has the columns source and target.

    Nodes are whole numbers if all of them are, and otherwise text, in which letter case matters. A row with one
    node has no target, and adds that node without an edge. Rows that begin with # or % are comments.

    Args:
        source, target: The columns of the two nodes, by name or by position from 1. By default those with usual
            names, such as source and target or from and to, and else the first two.
        header: Whether the first row names the columns. It is needed only where the file cannot tell.
        sheet, encoding: As for `read_measurements`.
    """
    if header is not None and not isinstance(header, bool):
        raise InputError(f"header must be true or false, not {header!r}.")
    given = {"source": source, "target": target}
    wanted = [names_for(column, USUAL_NAMES[role]) for role, column in given.items()]
    table = open_table(path, wanted, sheet=sheet, decimal=None, encoding=encoding)
    by_name = any(isinstance(column, str) for column in given.values())
    if named := header is not False and (by_name or table.matches == 2):
        columns = [table.need(role, column, USUAL_NAMES[role]) for role, column in given.items()]
    else:
        table.begin_after(0, max(2, *map(len, table.head)))
        columns = [table.need(role, k if given[role] is None else given[role], ()) for k, role in enumerate(given, 1)]
    if columns[0] == columns[1]:
        raise InputError(f"One column of {table.name} is given as both source and target. Give each its own column.")
    rows = _rows(table, *columns)
    rows = rows if named or header is False else rows[1 if header else _titles(table, rows) :]
    if not any(second for _, _, second, _ in rows):
        raise InputError(f"{table.name} has no row with two nodes. Part them by a comma, a tab or a space.")
    if source is None and (extra := next((number for number, _, _, further in rows if further), None)):
        warnings.warn(
            f"{table.name}, row {extra}: only columns {columns[0] + 1} and {columns[1] + 1} are read, and edges have "
            "no weights. Give source and target to choose the columns.",
            stacklevel=2,
        )
    return _frame(table, rows)


def _label(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("\ufeff", "")
    label = " ".join(cell.split())
    return label.replace(" ", "") if _GROUPED.fullmatch(label) else label


def _rows(table: Table, source: int, target: int) -> list[Row]:
    rows, header = [], table.head[table.header_row - 1] if table.header_row else None
    for number, row in itertools.islice(enumerate(table.sheet.rows(), 1), table.header_row, None):
        if row == header or not row or row[0].lstrip().startswith(("#", "%")):
            continue
        first, second = (_label(row[column]) if column < len(row) else "" for column in (source, target))
        if " {" in first:
            raise InputError(f"{table.name}, row {number}: edges have attributes. Write them again with data=False.")
        # Dashes alone are a rule under the header, or the units of columns that have none.
        if (first + second).strip("-–—"):
            # NetworkX writes {} after an edge that has no attributes.
            further = sum(cell.strip() not in ("", "{}") for cell in row) - bool(first) - bool(second)
            rows.append((number, first or second, second if first else "", further))
    return rows


def _titles(table: Table, rows: list[Row]) -> int:
    """How many rows stand above the edges, in a file whose columns have no usual names."""
    numeric = [all(_WHOLE.fullmatch(cell) for cell in row[1:3] if cell) for row in rows]
    words = numeric.index(True) if True in numeric else len(rows)
    if not words:
        return 0
    if words <= _MOST_TITLES and words < len(rows) and all(numeric[words:]):
        if not any(_WHOLE.fullmatch(cell) for row in rows[:words] for cell in row[1:3]):
            return words
    else:
        seen = collections.Counter(cell for row in rows[1:] for cell in row[1:3] if cell)
        if seen[rows[0][1]] or seen[rows[0][2]]:
            return 0
    number, first, second, _ = rows[0]
    raise InputError(
        f"{table.name}, row {number}: {first[:40]!r} and {second[:40]!r} may be nodes or the names of the columns. "
        "Set header to true or false, or name the columns source and target."
    )


def _frame(table: Table, rows: list[Row]) -> pd.DataFrame:
    matches = {label: _WHOLE.fullmatch(label) for label in {cell for row in rows for cell in row[1:3] if cell}}
    whole = all(matches.values())
    if table.sheet.guessed and not "".join(matches).isascii():
        message = (
            f"{table.name} was read as {table.sheet.guessed}. Check its names; `encoding` names another code page."
        )
        warnings.warn(message, stacklevel=3)
    labels = {label: int(match[1]) if match and whole else label for label, match in matches.items()}
    columns = {role: [labels.get(str(row[k])) for row in rows] for k, role in enumerate(USUAL_NAMES, 1)}
    return pd.DataFrame({role: pd.Series(cells, dtype="Int64" if whole else object) for role, cells in columns.items()})
