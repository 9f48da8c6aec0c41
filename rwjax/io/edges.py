"""Reading the edges of a graph.

Matrices and the files of graph programs are first turned into rows of a table. What is left to settle is which two
columns hold the nodes, whether the first rows are titles or edges, and whether the nodes are numbers or names.

A `Table` has the file's first rows as text in `head`, and the columns' names in `header`, which may be empty. `matches`
counts how many of source and target the header names, and `head_by` chooses another row as the header. A sheet is
`exported` if its rows were made from a matrix or a graph file. The `account` collects notes and warnings.
"""

import collections
import itertools
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError
from .account import Account, listing
from .bulk import rest_of
from .cells import TOTALS
from .clocks import is_moment
from .edge_columns import direction_column, directions_in, is_time, review_columns, weight_column, weights_in
from .graphs import from_graph_file
from .joining import require_flags
from .matrices import matrix_in
from .names import Column, Names, names_for, unescaped
from .numbers import is_number, rough_numbers
from .series import each, tables_of
from .sheets import Layout
from .tables import Table, text_of
from .text import PathLike
from .trackers import Export

USUAL_NAMES = {
    "source": Names(("source", "from", "node1", "node a", "id1", "src", "ego")),
    "target": Names(("target", "to", "node2", "node b", "id2", "dst", "alter")),
}
# The name of a node as a whole number that fits 64 bits, with or without the ".0" of a spreadsheet.
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d{0,17}))(?:[.,]0{1,2})?")
# Whole numbers as a spreadsheet may show them: "1 200", "1,200" and "1.2E+03".
_GROUPED = re.compile(r"[1-9]\d{0,2}(?: \d{3})+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,'’])\d{3}(?:\1\d{3}){0,4}")
_ROUNDED = re.compile(r"([1-9])(?:[.,](\d+))?E\+(\d\d)")
# What a spreadsheet writes where a formula fails.
_FAILED = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")
# The most rows of words that may stand above a list of edges.
_MOST_TITLES = 4
# Two columns of nodes share more than the first of these shares of their names. Times share at most the second.
_NODES_OVERLAP, _CHANCE_OVERLAP = 0.2, 0.1
# The comments by which SNAP, KONECT and Matrix Market mark a graph that may be directed.
_SAYS_DIRECTED = re.compile(r"(?i)\b(directed|asym|matrixmarket.*general)\b")

# For each name, its match as a whole number.
Matches = dict[str, re.Match[str] | None]


class Row(NamedTuple):
    """The `number` of a row in the file, its two nodes, and how many `further` cells it fills."""

    number: int
    source: str
    target: str = ""
    further: int = 0

    @property
    def nodes(self) -> tuple[str, str]:
        return self.source, self.target


def read_edges(
    path: PathLike,
    *,
    source: Column | None = None,
    target: Column | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    weight: Column | bool = False,
    decimal: str | None = None,
    ignore: Column | Sequence[Column] | None = None,
) -> pd.DataFrame:
    """Read the edges of a graph, for [`NetworkModel`][rwjax.NetworkModel].

    It takes Pajek, GML and GraphML, and a list of edges or an adjacency matrix in any format that
    [`read_measurements`][rwjax.read_measurements] takes. A row with one node adds that node without an edge. Rows that
    begin with # or % are comments. In a list of contacts, `t i j`, each is an edge whatever its time.

    Args:
        path: One file.
        source: The column of the first node, by name or by position from 1. By default the one with a usual name,
            such as source or from, and else the first, or the first after a time.
        target: That of the second node, in the same way.
        header: Whether the first row names the columns. It is needed only where the file cannot tell.
        sheet: The name or position of a workbook's sheet.
        encoding: The code page of a text file that is not Unicode.
        separator: The sign between cells, or "tab" or "space".
        weight: The column of the edges' weights. True takes the one with a usual name, such as weight, or a matrix's
            entries, if there are any. By default none is read, and a column that may hold them brings a warning.
        decimal: "." or ",", for weights that are ambiguous.
        ignore: Columns, or attributes of edges, to leave out without a warning.

    Returns:
        A table with the columns source, target (missing for a lone node) and, if read, weight. If the file
            says that any edge is directed, the column directed says which. Nodes are whole numbers if all of them are,
            and otherwise text, in which letter case matters. `attrs["reading"]` says how the file was read.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("herds.csv").write_text("from,to,weight\\nhill,moor,2\\nmoor,vale,0.5\\n")
        >>> rw.read_edges("herds.csv", weight=True)
          source target  weight
        0   hill   moor     2.0
        1   moor   vale     0.5
    """
    require_flags(header=header)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of one file of edges, not a {type(path).__name__}.")
    given, account = {"source": source, "target": target}, Account()
    wanted = [names_for(column, USUAL_NAMES[role]) for role, column in given.items()]
    # How the file is written. `exports` turns a Pajek, GML or GraphML file into rows. `each` makes a list of one item,
    # of several, or of None.
    layout = Layout(separator, decimal, encoding, transpose=False, exports=from_graph_file)
    # Without `series`, several sheets are never taken together as a series of times.
    (table,) = tables_of(path, each(sheet), layout, wanted, account, series=False)
    # Neither the user nor a header says where the nodes stand.
    is_open = source is None and target is None and table.matches < 2
    # A weight that is given by its column's position shows a list of edges. `isinstance` would count True as an int.
    if is_open and type(weight) is not int and (matrix := matrix_in(table, _label, account)):
        table = _as_table(matrix, table, wanted, account)
    if table.sheet.exported:  # The user's decimal mark and header describe the file, and not the rows made from it.
        table.decimal, header = ".", None
    columns = _columns(table, given, header, account)
    if columns[0] == columns[1]:
        raise InputError(f"One column of {table.name} is given as both source and target. Give each its own column.")
    table.ignored = {table.need("ignore", column) for column in each(ignore)}
    weighing = weight_column(table, weight, columns)
    further = {"weight": weighing, "directed": direction_column(table, [*columns, *each(weighing)])}
    used = dict(zip(given, columns, strict=True)) | {role: k for role, k in further.items() if k is not None}
    # A long list of plain numbers is read by pandas, as `rest`, and only its first rows one by one.
    rest = _plain_rest(table, columns) if len(used) == 2 else None
    rows = _rows(table, table.sheet.rows() if rest is None else table.head, columns[0], columns[1], account)
    titles: list[Row] = []
    if not table.header and header is not False:
        titles, rows = _without_titles(table, rows, 1 if header else _titles(table, rows, rest), account)
    if rest is None and not any(row.target for row in rows):
        raise InputError(f"{table.name} has no row with two nodes. Part them by a comma, a tab or a space.")
    account.columns = {role: table.called(column) for role, column in used.items()}
    if is_open and not table.sheet.exported:
        _mention_further_cells(table, rows, used, account)
    # It names the columns that are left out, and warns of any that may hold weights or kinds of edge.
    review_columns(table, list(used.values()), "weight" in used, sum(bool(row.target) for row in titles), account)
    frame = _frame(table, rows, rest, account)
    is_edge = {row.number: bool(row.target) for row in rows} if len(used) > 2 else {}
    if "weight" in used:
        frame["weight"] = weights_in(table, used["weight"], is_edge)
    if "directed" in used and (directed := directions_in(table, used["directed"], is_edge)).any():
        frame["directed"] = directed
    elif "directed" in used:
        account.note("No edge is directed.")
    return account.attach(frame, {})  # No column has a unit.


def _as_table(matrix: Export, table: Table, wanted: Sequence[Names], account: Account) -> Table:
    account.format = matrix.tool
    sheet = table.sheet._replace(rows=lambda: iter(matrix.rows), separator=None, data=b"", exported=True)
    return Table(sheet, wanted, ".")


def _without_titles(table: Table, rows: list[Row], count: int, account: Account) -> tuple[list[Row], list[Row]]:
    """The first `count` rows, which are titles, and the rows of edges after them.

    The last title names the columns, and is dropped wherever it comes again. With no titles, a first row of words that
    comes again, and whose nodes have no other edge, brings a warning.
    """
    if not rows:
        return [], []
    if not count:
        first = rows[0].nodes
        others = [row for row in rows[1:] if row.source in first or row.target in first]
        if 0 < len(others) < len(rows) - 1 and not any(map(is_number, first)) and all(r.nodes == first for r in others):
            account.warn(
                f"{table.name}: {first[0][:40]!r} and {first[1][:40]!r} were read as nodes, but may be a repeated "
                "header. Set header to true or false."
            )
        return [], rows
    titles, names = rows[:count], rows[count - 1].nodes
    account.note(f"The rows down to {titles[-1].number} name no edge, and were skipped.")
    _mention_repeats(table, [row.number for row in rows[count:] if row.nodes == names], account)
    return titles, [row for row in rows[count:] if row.nodes != names]


def _mention_repeats(table: Table, repeats: Sequence[int], account: Account) -> None:
    if repeats:
        account.warn(
            f"{table.name}: the header is repeated in row {listing([str(k) for k in repeats[:100]], 3)}, and all its "
            "tables were read as one graph. Delete those rows to agree, or save each graph in a file of its own."
        )


def _mention_further_cells(table: Table, rows: list[Row], used: Mapping[str, int], account: Account) -> None:
    """Where the nodes were taken by their place, any other cell may show that they stand elsewhere."""
    source, target = used["source"], used["target"]
    has_time = any(map(is_time, table.header)) if table.header else source == 1
    # How many cells beside the two nodes are accounted for.
    known = int(has_time) + (len(used) - 2) + len(table.ignored)
    if extra := next((row.number for row in rows if row.further > known), None):
        weights = f"with weights in {used['weight'] + 1}" if "weight" in used else "and no weights"
        account.warn(
            f"{table.name}, row {extra}: only columns {source + 1} and {target + 1} are read as nodes, {weights}. "
            "Give source and target to choose the columns"
            + (": source = 2 and target = 3 if the first is a time." if source == 0 else "."),
            "columns",
        )


def _columns(table: Table, given: Mapping[str, Column | None], header: bool | None, account: Account) -> list[int]:
    """The columns of the two nodes, from 0. The table keeps a header only if that shows which they are.

    Without names they are the first two, unless the table is a list of contacts with a column of times. `given` has
    the user's column for source and target, or None, and `header` says whether the first row has names, if known.
    """
    # `need` finds a column by the given name or position, or by a usual name, and refuses if there is none.
    if header is not False and (table.matches == 2 or any(isinstance(column, str) for column in given.values())):
        return [table.need(role, column, USUAL_NAMES[role]) for role, column in given.items()]
    # From here on the table has no header, and is as wide as the longest row of its head.
    table.head_by(0, max(2, *map(len, table.head)))
    # `usual` counts from 1, as a user would.
    usual, unnamed = [1, 2], all(column is None for column in given.values())
    rows = [(k, row) for k, row in enumerate(table.head, 1) if sum(bool(cell.strip()) for cell in row) > 2]
    if unnamed and header is not False and (named := _heading_of_times(rows)):
        heading, of_times = named
        table.head_by(heading)
        nodes = (k for k in range(3) if k != of_times)
        # A column headed "j" is the target, even if it comes first.
        usual = [k + 1 for k in sorted(nodes, key=lambda k: table.header[k : k + 1] == ["j"])]
    elif unnamed and _times_come_first([row for _, row in rows if not row[0].lstrip().startswith(("#", "%"))]):
        account.warn(
            f"{table.name}: column 1 was taken for a time, and columns 2 and 3 for the nodes in contact. "
            "Settle it with source = 2 and target = 3, or source = 1 and target = 2.",
            "columns",  # The topic. Only the first warning on each is given.
        )
        usual = [2, 3]
    return [table.need(role, k if given[role] is None else given[role]) for k, role in zip(usual, given, strict=True)]


def _heading_of_times(rows: list[tuple[int, list[str]]]) -> tuple[int, int] | None:
    """The row and column of a heading such as "t" over times, before or after the nodes. In `s t w` it is a node."""
    for number, row in rows[:_MOST_TITLES]:
        if not any(map(is_number, row)):
            for column in (0, 2):
                last = rows[-1][1][column]
                if is_time(row[column]) and (is_number(last) or is_moment(last)):
                    return number, column
    return None


def _times_come_first(rows: list[list[str]]) -> bool:
    """Whether rows are `t i j` and not `i j weight`.

    The first cells must be dates, or numbers in order that are not among the nodes. If they are whole numbers, they
    must also come at fixed steps, or else the other two columns must share their names as nodes do.
    """
    rows = rows[1:] if rows and not is_number(rows[0][0]) and not is_moment(rows[0][0]) else rows
    if len(rows) < 2:
        return False
    first, second, third = ([row[k].strip() for row in rows] for k in range(3))
    if all(map(is_moment, first)):
        return True
    # A cell that is no number is NaN, and so fails the test of order.
    times = rough_numbers(first)
    if not (np.diff(times) >= 0).all() or _overlap(first, second) > _CHANCE_OVERLAP or len(set(first)) < 2:
        return False
    if all(map(_WHOLE.fullmatch, second)) != all(map(_WHOLE.fullmatch, third)):
        return False
    whole = bool((times % 1 == 0).all())
    # Sensors record contacts at fixed steps, such as 20 s. Four or fewer values could share a divisor by chance.
    on_a_grid = whole and len(set(first)) > 4 and math.gcd(*map(int, np.diff(times))) > 1
    return not whole or on_a_grid or _overlap(second, third) > _NODES_OVERLAP


def _overlap(one: Iterable[str], other: Iterable[str]) -> float:
    """The share of all the names in two columns that are in both."""
    return len(set(one) & set(other)) / len({*one, *other})


def _plain_rest(table: Table, columns: list[int]) -> pd.DataFrame | None:
    """The two columns below the head, if every cell there is a whole number that is written in only one way."""
    rest, sign = rest_of(table), (table.sheet.separator or "").encode()
    allowed = b"0123456789\n" + sign + (b"\t" if table.sheet.spaced else b"")
    if rest is None or rest.data.translate(None, allowed):
        return None
    codes = np.frombuffer(b"\n" + rest.data, np.uint8)
    digit = (codes >= ord("0")) & (codes <= ord("9"))
    has_leading_zero = (~digit[:-2] & (codes[1:-1] == ord("0")) & digit[2:]).any()
    if has_leading_zero:  # 007 and 7 may be two nodes.
        return None
    ends = rest.read(dict.fromkeys(columns, "int64"))
    return None if ends is None or ends.max(axis=None) >= 10**18 else ends[columns].set_axis(list(USUAL_NAMES), axis=1)


def _label(cell: str) -> str:
    """A cell as the name of a node, without stray spaces and invisible signs."""
    if cell.isascii() and cell.isalnum():
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("\ufeff", "")
    label = " ".join(unescaped(cell).split())
    return label.replace(" ", "") if _GROUPED.fullmatch(label) else label


def _rows(table: Table, lines: Iterable[list[str]], source: int, target: int, account: Account) -> list[Row]:
    """The rows that name nodes, in the columns `source` and `target`.

    Comments, repeated headers and totals are skipped and reported. So is a comment that says that the graph is
    directed, and a row that may have lost a node.
    """
    # `halves` are the rows that seem to have lost one of their two nodes.
    rows, repeats, totals, halves = [], [], [], []
    header = [_label(table.heading(column)).lower() for column in (source, target)] if table.header else []
    skipped = {k: text_of(row) for k, row in enumerate(table.head[: max(0, table.header_row - 1)], 1) if any(row)}
    for number, row in itertools.islice(enumerate(lines, 1), table.header_row, None):
        if not row:
            continue
        if row[0].lstrip().startswith(("#", "%")) and not _FAILED.fullmatch(row[0]) and not table.sheet.exported:
            skipped[number] = text_of(row)
            continue
        first, second = (_label(row[column]) if column < len(row) else "" for column in (source, target))
        if failed := _FAILED.fullmatch(first) or _FAILED.fullmatch(second):
            raise InputError(f"{table.name}, row {number}: {failed[0]} is no node. Correct it, or delete the row.")
        if " {" in first:
            raise InputError(f"{table.name}, row {number}: edges have attributes. Write them again with data=False.")
        if header and first.lower() == header[0] and second.lower() == header[1] and not table.sheet.exported:
            repeats.append(number)
        # Dashes alone are a rule under the header, or the units of columns that have none.
        elif (first + second).strip("-–—"):
            # NetworkX writes {} after an edge that has no attributes.
            cells = list(map(str.strip, row))
            further = len(cells) - cells.count("") - cells.count("{}") - bool(first) - bool(second)
            if further and not second and first.rstrip(":").lower() in TOTALS:
                totals.append(str(number))
                continue
            if not first or (further and not second):
                halves.append(str(number))
            rows.append(Row(number, first or second, second if first else "", further))
    _mention_repeats(table, repeats, account)
    if totals:
        account.note(f"Rows of totals were left out: {listing(totals)}.")
    if halves:
        account.warn(
            f"{table.name}: row {listing(halves, 3)} may be an edge that lacks a node, and was read as a node alone. "
            "Fill in the other node, or leave only a source in the row."
        )
    if skipped:
        account.note(f"Titles and comments were skipped: rows {listing([str(k) for k in skipped])}.")
    if said := next((k for k, text in skipped.items() if _SAYS_DIRECTED.search(text[:200])), None):
        account.warn(
            f"{table.name}, row {said}: the graph may be directed ({skipped[said][:60]!r}), but its edges lead both "
            "ways unless the model is given directed = true."
        )
    return rows


def _titles(table: Table, rows: list[Row], rest: pd.DataFrame | None) -> int:
    """How many rows stand above the edges, in a file whose columns have no usual names.

    A few rows of words above rows of numbers are titles. A first row whose nodes come again is an edge. Any other case
    is refused. `rest` has the later rows of a long file, if they were read apart.
    """
    if rest is not None:
        # The rows below the head are all numbers, and matter only if the first row names one of their nodes.
        # So they are stood in for by one row of a number, and a row for each such node.
        named = [cell for row in rows[:1] for cell in row.nodes if cell.isdecimal() and len(cell) < 19]
        rows = [*rows, Row(0, "0"), *(Row(0, cell) for cell in named if (rest == int(cell)).any(axis=None))]
    numeric = [all(_WHOLE.fullmatch(cell) for cell in row.nodes if cell) for row in rows]
    words = numeric.index(True) if True in numeric else len(rows)  # How many rows come before the first of numbers.
    if not words:
        return 0
    only_numbers = all(numeric[k] or rows[k].nodes == rows[words - 1].nodes for k in range(words, len(rows)))
    if words <= _MOST_TITLES and words < len(rows) and only_numbers:
        if not any(_WHOLE.fullmatch(cell) for row in rows[:words] for cell in row.nodes):
            return words
    else:
        seen = collections.Counter(cell for row in rows[1:] for cell in row.nodes if cell)
        if seen[rows[0].source] or seen[rows[0].target]:
            return 0
    number, (first, second) = rows[0].number, rows[0].nodes
    raise InputError(
        f"{table.name}, row {number}: {first[:40]!r} and {second[:40]!r} may be nodes or the names of the columns. "
        "Set header to true or false, or name the columns source and target."
    )


def _reformatted(table: Table, names: Matches, more_numbers: bool, account: Account) -> Matches:
    """For each name that a spreadsheet wrote as 1,200 or 1.200E+03, the match of its digits as a whole number.

    `names` has each node's match as it is written, or None. The result is empty unless all nodes then are numbers, and
    a few words among many numbers bring a warning. `more_numbers` says that the file has further rows, all of plain
    numbers.
    """
    others = sorted(name for name, match in names.items() if not match)
    numbers = more_numbers or len(others) < len(names)
    found = {name: _WHOLE.fullmatch(_digits(name, numbers)) for name in others}
    if found and all(found.values()):
        account.note(f"Nodes such as {others[0]} were read as whole numbers.")
        return found
    # A few words among many numbers are more likely slips than names.
    few = more_numbers or 4 * len(others) <= len(names)
    stray = [name for name in others if few or _ROUNDED.fullmatch(name)]
    if stray:
        account.warn(
            f"{table.name}: {listing([repr(name[:40]) for name in stray], 3)} were read as names of nodes, but may be "
            "missing or damaged ones, which would join their neighbours. If so, correct or delete those rows."
        )
    return {}


def _digits(name: str, beside_numbers: bool) -> str:
    """The digits of a whole number that has lost none, or "". Alone, names such as 1.200 need be no thousands."""
    if (grouped := _THOUSANDS.fullmatch(name)) and (beside_numbers or grouped[1] != "."):
        return name.replace(grouped[1], "")
    if found := _ROUNDED.fullmatch(name):
        fraction, places = found[2] or "", int(found[3])
        return found[1] + fraction[:places] if len(fraction.rstrip("0")) <= places <= len(fraction) else ""
    return ""


def _frame(table: Table, rows: list[Row], rest: pd.DataFrame | None, account: Account) -> pd.DataFrame:
    """The table of source and target, from the `rows` and any `rest`. They are whole numbers if all nodes are."""
    matches = {label: _WHOLE.fullmatch(label) for label in {cell for row in rows for cell in row.nodes if cell}}
    matches |= _reformatted(table, matches, rest is not None, account)
    whole = all(matches.values())
    if table.sheet.guessed and not "".join(matches).isascii():
        account.warn(f"Check the names in {table.name}.{table.advice}")
    labels = {label: int(match[1]) if match and whole else label for label, match in matches.items()}
    columns = {role: [labels.get(row.nodes[k]) for row in rows] for k, role in enumerate(USUAL_NAMES)}
    kind = "Int64" if whole else object
    frame = pd.DataFrame({role: pd.Series(cells, dtype=kind) for role, cells in columns.items()})
    if rest is None:
        return frame
    return pd.concat([frame, (rest if whole else rest.astype(str)).astype(kind)], ignore_index=True)
