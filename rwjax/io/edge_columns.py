"""The columns of a table of edges beside its nodes: weights, directions, and those that are left out.

A `Table` has the file's first rows as text in `head`, and the columns' names in `header`, which is empty if none were
found. Columns count from 0 and rows from 1. A *sure* name is a heading that leaves no doubt.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..core.errors import InputError
from .account import IGNORED, Account
from .clocks import is_moment
from .names import LIKELY_TIMES, Column, Header, Names, words
from .numbers import BadNumber, column_of_numbers, is_missing, is_number, rough_numbers
from .sheets import HEAD
from .tables import Table, is_blank
from .units import TIMES

_USUAL_NAMES = Names(("weight", "weights", "edge weight"))
_TIMES = Names(LIKELY_TIMES, (), tuple(TIMES))
# A row of names is sought among so many first rows.
_MOST_TITLES = 5
# Whether an edge is directed, by the words of Gephi and, under the heading "directed", by truth values.
_DIRECTIONS = {"directed": True, "undirected": False, "mutual": False}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
# The last word of a heading over what only names or draws an edge.
_HARMLESS = {"id", "key", "label", "name", "index", "unnamed", "color", "colour", "graphics"}


def is_time(name: str) -> bool:
    return bool(Header([name.strip().lstrip("#% ")]).likely(_TIMES))


def weight_column(table: Table, given: Column | bool, nodes: Sequence[int]) -> int | None:
    """The position of the column of weights, or None if there is none or none is wanted.

    `given` is the user's name or position for it, True to look for a usual name, or False. `nodes` are the two columns
    that hold the nodes.
    """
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
    """The weights in a column. `rows` says, by its number, whether each row is an edge. A lone node has NaN."""
    found = {number: row for number, row in enumerate(table.sheet.rows(), 1) if number in rows}
    for number, row in found.items():
        if table.header and any(cell.strip() for cell in row[table.width :]):
            raise InputError(
                f"{table.name}, row {number}: it has {len(row)} cells, and the table {table.width}. Look for a stray "
                "separator or an unquoted decimal comma."
            )
    cells = [row[column] if rows[number] and column < len(row) else "" for number, row in found.items()]
    try:
        weights = column_of_numbers(cells, table.decimal, table.sheet.separator)
    except BadNumber as error:
        cause = str(error).replace(", or leave the cell empty", "")
        raise InputError(f"{table.place(list(rows)[error.index], column)}: {cause}") from None
    if (bad := np.flatnonzero(~(weights >= 0) & list(rows.values()))).size:
        place = table.place(list(rows)[bad[0]], column)
        raise InputError(f"{place}: a weight must be a number of at least 0, not {cells[bad[0]][:40]!r}. Correct it.")
    return weights


def direction_column(table: Table, taken: Collection[int]) -> int | None:
    """The column that says which edges are directed, as Gephi's Type does."""
    for column in table.unused(taken):
        cells = {cell.lower() for cell in table.first_cells(column, HEAD)}
        if table.heading(column).lower() == "directed" or cells & {"directed", "undirected"}:
            return column
    return None


def directions_in(table: Table, column: int, rows: Mapping[int, bool]) -> np.ndarray:
    """Whether each of some rows is a directed edge. The rows are given as for `weights_in`."""
    meanings = _DIRECTIONS | _TRUTHS
    cells = {k: row[column] if column < len(row) else "" for k, row in enumerate(table.sheet.rows(), 1) if k in rows}
    said = {cell: meanings.get(cell.strip().lower()) for cell in set(cells.values())}
    # A column that nobody filled in makes no edge a directed one.
    if not any(meaning is not None for meaning in said.values()):
        said |= {cell: False for cell in said if not cell.strip()}
    if (bad := next((k for k, cell in cells.items() if rows[k] and said[cell] is None), None)) is not None:
        raise InputError(
            f"{table.place(bad, column)}: {cells[bad][:40]!r} does not say whether the edge is directed. Write "
            f"Directed or Undirected, or leave the column out with ignore = [{table.argument(column)}]."
        )
    return np.array([bool(said[cell]) for cell in cells.values()])


def review_columns(table: Table, used: Sequence[int], has_weights: bool, skipped: int, account: Account) -> None:
    """Name each column that is left out, with a warning if it may hold weights, or part the edges into kinds.

    `used` begins with the columns of the two nodes. The first `skipped` rows of several cells are titles.
    """
    account.left_out |= {table.listed(column): IGNORED for column in table.ignored}
    unused = table.unused(used)
    rows = _spread(table)[skipped:] if unused else []
    for column in unused:
        cells = [row[column].strip() if column < len(row) else "" for row in rows]
        # NetworkX writes {} after an edge that has no attributes.
        cells = ["" if is_missing(cell) or cell == "{}" else cell for cell in cells]
        if any(cells) or table.is_named(column):
            doubt = _doubt(table, column, cells, column < min(used[:2]), has_weights) if any(cells) else ""
            account.leave_out(table.name, table.called(column), table.argument(column), "as not needed", doubt)


def _spread(table: Table) -> list[list[str]]:
    """The first rows of edges and, in a text file, some from all through it."""
    data, separator = table.sheet.data, table.sheet.separator
    # About `HEAD` lines at even distances. Those with quotes would need a parser, and are passed over.
    starts = [data.find(b"\n", place) + 1 for place in range(0, len(data), len(data) // HEAD + 1)]
    lines = [data[start : data.find(b"\n", start) + 1] for start in dict.fromkeys(starts) if start]
    plain = [line.decode() for line in lines if b'"' not in line] if len(table.head) == HEAD else []
    later = [line.split(None if table.sheet.spaced else separator) for line in plain]
    rows = [row for row in itertools.chain(table.below, later) if sum(bool(cell.strip()) for cell in row) > 1]
    header = [name.strip() for name in table.header]
    rows = [row for row in rows if not is_blank(row) and not row[0].startswith(("#", "%"))]
    return [row for row in rows if [cell.strip() for cell in row] != header]


def _doubt(table: Table, column: int, cells: Sequence[str], stands_first: bool, has_weights: bool) -> str:
    """What an unused column may be and how to say so, with {} for the column, or "" if it changes nothing.

    `cells` are a sample of it, with "" for an empty cell. `stands_first` says that it comes before the nodes, and
    `has_weights` that another column was read as weights.
    """
    # `heading` is a list of the heading's words, in lower case.
    heading, distinct = words(table.heading(column)), set(cells)
    filled = [cell for cell in cells if cell]
    is_numeric = 2 * sum(map(is_number, filled)) > len(filled)
    as_weights = "" if has_weights else "may hold weights, and the edges have no weights. Give weight = {}"
    if "weight" in heading or "weights" in heading:
        return as_weights
    # "Hours" or "Minutes" may say how long a contact lasted, and not when it was.
    says_when = is_time(table.heading(column)) and not table.heading(column).lower().endswith("s")
    if len(distinct) < 2 or says_when or _HARMLESS.intersection(heading[-1:]):
        return ""
    if is_numeric:
        # What rises down the file before the nodes is a time or a row number.
        rises = stands_first and not table.is_named(column) and (np.diff(rough_numbers(filled[: HEAD // 2])) >= 0).all()
        return "" if rises else as_weights
    # Text that differs in every row names the edges, and dates say when. Any other text may be a kind of edge.
    if len(distinct) == len(cells) > 2 or any(map(is_moment, filled[:5])):
        return ""
    return "parts the edges into kinds, which were pooled. Save each kind in a file of its own"
