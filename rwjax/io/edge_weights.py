"""The column of weights in a table of edges."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.errors import InputError
from .names import Column, Header, Names
from .numbers import BadNumber, Decimal, decimal_marks, numbers
from .tables import Table

_USUAL_NAMES = Names(("weight", "weights", "edge weight"))
_MOST_TITLES = 5


def weight_column(table: Table, given: Column | bool, nodes: Sequence[int]) -> int | None:
    """The column that was asked for or, with True, the one with a usual name if there is one."""
    if given is False:
        return None
    if not table.header and isinstance(given, bool | str):
        # Where the nodes' columns have no usual names, the row of names is known only as a title.
        names = _USUAL_NAMES.sure if given is True else [given]
        titles = (Header([cell.strip() for cell in row]) for row in table.head[:_MOST_TITLES])
        found = (column for title in titles for name in names for column in title.named(str(name)))
        if (named := next((column for column in found if column not in nodes), None)) is not None:
            return named
    if given is True:
        return table.find("weight", None, _USUAL_NAMES, nodes)
    if (column := table.need("weight", given)) in nodes:
        raise InputError(f"{table.name}: {table.called(column)} holds nodes. Give weight a column of its own.")
    return column


def weights_in(table: Table, column: int, rows: Mapping[int, bool]) -> np.ndarray:
    """The weights in some rows, given by their numbers and by whether each is an edge. A lone node has NaN."""
    found = {number: row for number, row in enumerate(table.sheet.rows(), 1) if number in rows}
    for number, row in found.items():
        if table.header and any(cell.strip() for cell in row[table.width :]):
            raise InputError(
                f"{table.name}, row {number}: it has {len(row)} cells, and the table {table.width}. Look for a stray "
                "separator or an unquoted decimal comma."
            )
    cells = [row[column] if rows[number] and column < len(row) else "" for number, row in found.items()]
    marks = {table.decimal} if table.decimal else decimal_marks(set(cells))
    custom = "," if table.sheet.separator == ";" else "."
    try:
        weights = numbers(cells, Decimal(marks.pop(), True) if len(marks) == 1 else Decimal(custom, False))
    except BadNumber as error:
        cause = str(error).replace(", or leave the cell empty", "")
        raise InputError(f"{table.place(list(rows)[error.index], column)}: {cause}") from None
    if (bad := np.flatnonzero(~(weights >= 0) & list(rows.values()))).size:
        place = table.place(list(rows)[bad[0]], column)
        raise InputError(f"{place}: a weight must be a number of at least 0, not {cells[bad[0]][:40]!r}. Correct it.")
    return weights
