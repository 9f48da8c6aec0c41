"""Reading the edges of a graph."""

import collections
import itertools
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError
from .account import Account, listing
from .bulk import rest_of
from .clocks import is_moment
from .edge_weights import weight_column, weights_in
from .joining import require_flags
from .names import LIKELY_TIMES, Column, Header, Names, names_for, unescaped
from .numbers import is_number, rough_numbers
from .series import tables_of
from .sheets import Layout
from .tables import Table
from .text import PathLike
from .units import TIMES

USUAL_NAMES = {
    "source": Names(("source", "from", "node1", "node a", "id1", "src", "ego")),
    "target": Names(("target", "to", "node2", "node b", "id2", "dst", "alter")),
}
_TIMES = Names(LIKELY_TIMES, (), tuple(TIMES))
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d{0,17}))(?:[.,]0{1,2})?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?: \d{3})+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,'’])\d{3}(?:\1\d{3}){0,4}")
_ROUNDED = re.compile(r"([1-9])(?:[.,](\d+))?E\+(\d\d)")
_FAILED = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")
_MOST_TITLES = 4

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
) -> pd.DataFrame:
    """Read a table with a row for each edge, for [`NetworkModel`][rwjax.NetworkModel].

    It takes the formats that [`read_measurements`][rwjax.read_measurements] takes. A row with one node adds that
    node without an edge. Rows that begin with # or % are comments. In a list of contacts, `t i j`, each is an edge
    whatever its time.

    Args:
        path: One file.
        source: The column of the first node, by name or by position from 1. By default the one with a usual name,
            such as source or from, and else the first, or the first after a time.
        target: That of the second node, in the same way.
        header: Whether the first row names the columns. It is needed only where the file cannot tell.
        sheet: The name or position of a workbook's sheet.
        encoding: The code page of a text file that is not Unicode.
        separator: The sign between cells, or "tab" or "space".
        weight: The column of the edges' weights. True takes the one with a usual name, such as weight, if there is
            one. By default none is read.
        decimal: "." or ",", for weights that are ambiguous.

    Returns:
        A table with the columns source, target (missing for a lone node) and, if read, weight. Nodes are whole
            numbers if all of them are, and otherwise text, in which letter case matters. `attrs["reading"]` says how
            the file was read.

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
    layout, sheets = Layout(separator, decimal, encoding, transpose=False), [] if sheet is None else [sheet]
    (table,) = tables_of(path, sheets, layout, wanted, account, series=False)
    columns = _columns(table, given, header, account)
    if columns[0] == columns[1]:
        raise InputError(f"One column of {table.name} is given as both source and target. Give each its own column.")
    weighing = weight_column(table, weight, columns)
    rest = _plain_rest(table, columns) if weighing is None else None
    rows = _rows(table, table.sheet.rows() if rest is None else table.head, *columns)
    if not table.header and header is not False:
        titles = 1 if header else _titles(table, rows, rest)
        if titles:
            account.note(f"The rows down to {rows[titles - 1].number} name no edge, and were skipped.")
        rows = rows[titles:]
    if rest is None and not any(row.target for row in rows):
        raise InputError(f"{table.name} has no row with two nodes. Part them by a comma, a tab or a space.")
    account.columns = {role: table.called(column) for role, column in zip(given, columns, strict=True)}
    others = [k for k in table.unused(columns) if k != weighing and set(table.first_cells(k)) - {"{}"}]
    account.left_out = {table.called(k).partition(" ")[2]: "as it names no nodes or weights" for k in others}
    known = (any(map(_is_time, table.header)) if table.header else columns == [1, 2]) + (weighing is not None)
    if source is None and (extra := next((row.number for row in rows if row.further > known), None)):
        read = "and no weights. Give weight to read those" if weighing is None else f"with weights in {weighing + 1}"
        account.warn(
            f"{table.name}, row {extra}: only columns {columns[0] + 1} and {columns[1] + 1} are read, {read}. "
            "Give source and target to choose the columns"
            + (": source = 2 and target = 3 if the first is a time." if columns == [0, 1] else "."),
            "columns",
        )
    frame = _frame(table, rows, rest, account)
    if weighing is not None:
        account.columns["weight"] = table.called(weighing)
        frame["weight"] = weights_in(table, weighing, {row.number: bool(row.target) for row in rows})
    return account.attach(frame, {})


def _is_time(name: str) -> bool:
    return bool(Header([name.strip().lstrip("#% ")]).likely(_TIMES))


def _columns(table: Table, given: Mapping[str, Column | None], header: bool | None, account: Account) -> list[int]:
    """The columns of the two nodes. The table keeps a header only if that shows which they are."""
    if header is not False and (table.matches == 2 or any(isinstance(column, str) for column in given.values())):
        return [table.need(role, column, USUAL_NAMES[role]) for role, column in given.items()]
    table.head_by(0, max(2, *map(len, table.head)))
    usual, unnamed = [1, 2], all(column is None for column in given.values())
    rows = [(k, row) for k, row in enumerate(table.head, 1) if sum(bool(cell.strip()) for cell in row) > 2]
    if unnamed and header is not False and (named := _heading_of_times(rows)):
        heading, of_times = named
        table.head_by(heading)
        nodes = (k for k in range(3) if k != of_times)
        usual = [k + 1 for k in sorted(nodes, key=lambda k: table.header[k:][:1] == ["j"])]
    elif unnamed and _times_come_first([row for _, row in rows if not row[0].lstrip().startswith(("#", "%"))]):
        account.warn(
            f"{table.name}: column 1 was taken for a time, and columns 2 and 3 for the nodes in contact. "
            "Settle it with source = 2 and target = 3, or source = 1 and target = 2.",
            "columns",
        )
        usual = [2, 3]
    return [table.need(role, k if given[role] is None else given[role]) for k, role in zip(usual, given, strict=True)]


def _heading_of_times(rows: list[tuple[int, list[str]]]) -> tuple[int, int] | None:
    """The row and column of a heading such as "t" over times, before or after the nodes. In `s t w` it is a node."""
    for number, row in rows[:_MOST_TITLES]:
        if not any(map(is_number, row)):
            for column in (0, 2):
                last = rows[-1][1][column]
                if _is_time(row[column]) and (is_number(last) or is_moment(last)):
                    return number, column
    return None


def _times_come_first(rows: list[list[str]]) -> bool:
    """Whether rows are `t i j` and not `i j weight`: their first cells are in order, and are not among the nodes."""
    rows = rows[1:] if rows and not is_number(rows[0][0]) and not is_moment(rows[0][0]) else rows
    if len(rows) < 2:
        return False
    first, second, third = ([row[k].strip() for row in rows] for k in range(3))
    if all(map(is_moment, first)):
        return True
    times = rough_numbers(first)
    if not (np.diff(times) >= 0).all() or _overlap(first, second) > 0.1 or len(set(first)) < 2:
        return False
    if all(map(_WHOLE.fullmatch, second)) != all(map(_WHOLE.fullmatch, third)):
        return False
    whole = bool((times % 1 == 0).all())
    on_a_grid = whole and len(set(first)) > 4 and math.gcd(*map(int, np.diff(times))) > 1
    return not whole or on_a_grid or _overlap(second, third) > 0.2


def _overlap(one: Iterable[str], other: Iterable[str]) -> float:
    return len(set(one) & set(other)) / len({*one, *other})


def _plain_rest(table: Table, columns: list[int]) -> pd.DataFrame | None:
    """The two columns below the head, if every cell there is a whole number that is written in only one way."""
    rest, sign = rest_of(table), (table.sheet.separator or "").encode()
    if rest is None or rest.data.translate(None, b"0123456789\n" + sign + b"\t" * table.sheet.spaced):
        return None
    codes = np.frombuffer(b"\n" + rest.data, np.uint8)
    digit = codes - ord("0") < 10
    if (~digit[:-2] & (codes[1:-1] == ord("0")) & digit[2:]).any():
        return None
    ends = rest.read(dict.fromkeys(columns, "int64"))
    return None if ends is None or ends.max(axis=None) >= 10**18 else ends[columns].set_axis(list(USUAL_NAMES), axis=1)


def _label(cell: str) -> str:
    if cell.isascii() and cell.isalnum():
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("\ufeff", "")
    label = " ".join(unescaped(cell).split())
    return label.replace(" ", "") if _GROUPED.fullmatch(label) else label


def _rows(table: Table, lines: Iterable[list[str]], source: int, target: int) -> list[Row]:
    rows, header = [], table.head[table.header_row - 1] if table.header_row else None
    for number, row in itertools.islice(enumerate(lines, 1), table.header_row, None):
        if row == header or not row or (row[0].lstrip().startswith(("#", "%")) and not _FAILED.fullmatch(row[0])):
            continue
        first, second = (_label(row[column]) if column < len(row) else "" for column in (source, target))
        if failed := _FAILED.fullmatch(first) or _FAILED.fullmatch(second):
            raise InputError(f"{table.name}, row {number}: {failed[0]} is no node. Correct it, or delete the row.")
        if " {" in first:
            raise InputError(f"{table.name}, row {number}: edges have attributes. Write them again with data=False.")
        # Dashes alone are a rule under the header, or the units of columns that have none.
        if (first + second).strip("-–—"):
            # NetworkX writes {} after an edge that has no attributes.
            further = sum(cell.strip() not in ("", "{}") for cell in row) - bool(first) - bool(second)
            rows.append(Row(number, first or second, second if first else "", further))
    return rows


def _titles(table: Table, rows: list[Row], rest: pd.DataFrame | None) -> int:
    """How many rows stand above the edges, in a file whose columns have no usual names."""
    if rest is not None:
        # The rows below the head are all numbers, and matter only if the first row names one of their nodes.
        named = [cell for row in rows[:1] for cell in row.nodes if cell.isdecimal() and len(cell) < 19]
        rows = [*rows, Row(0, "0"), *(Row(0, cell) for cell in named if (rest == int(cell)).any(axis=None))]
    numeric = [all(_WHOLE.fullmatch(cell) for cell in row.nodes if cell) for row in rows]
    words = numeric.index(True) if True in numeric else len(rows)
    if not words:
        return 0
    if words <= _MOST_TITLES and words < len(rows) and all(numeric[words:]):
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
    """Numbers that a spreadsheet wrote as 1,200 or 1.200E+03, if all names are numbers. Strays are reported."""
    others = sorted(name for name, match in names.items() if not match)
    numbers = more_numbers or len(others) < len(names)
    found = {name: _WHOLE.fullmatch(_digits(name, numbers)) for name in others}
    if found and all(found.values()):
        account.note(f"Nodes such as {others[0]} were read as whole numbers.")
        return found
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
