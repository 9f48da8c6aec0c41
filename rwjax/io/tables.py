"""Finding a table in a sheet: its header, which way it lies, and the column for each purpose."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from ..core.errors import InputError, choice, unknown
from . import trackers
from .clocks import is_moment
from .names import BRACKETS, Header, Names, unescaped
from .numbers import is_missing, is_number
from .sheets import COLUMN_LIMIT, HEAD, Layout, Sheet, too_wide

# Rows times columns. As floats they would take 1.6 GB.
CELL_LIMIT = 200_000_000
# The header is sought among so many filled cells at the most, which keeps a very wide table quick.
_SEARCHED_CELLS = 50_000
# How many headings an error lists.
_MOST_SHOWN = 20
# A remark counts for less than half a header, so that one with two usual names loses to a header with one.
_REMARK_WEIGHT = 0.4


def is_blank(row: Sequence[str]) -> bool:
    """Whether a row is empty or a comment."""
    filled = any(cell.strip() for cell in row)
    return not filled or bool(re.match(r"#(\s|$|#)", row[0])) or (len(row) == 1 and row[0].startswith("#"))


def _filled(row: Sequence[str]) -> list[str]:
    return [cell for cell in row if cell.strip()]


def text_of(row: Sequence[str]) -> str:
    """A title or a comment as one line, without the sign that marks it."""
    return " ".join(" ".join(row).split()).strip("#%=-* ")


def _is_datum(cell: str) -> bool:
    """Whether a cell is a number, a date or a clock time."""
    return is_number(cell) or is_moment(cell)


class Table:
    """A sheet with its header found. Rows are numbered from 1 as in the file, and columns from 0.

    `head` has the sheet's first rows as text, and `below` those of them that follow the header and are not blank.
    `header` has the names of the columns, and `index` finds columns by them. `ignored` are the columns that the user
    has set aside.
    """

    def __init__(self, sheet: Sheet, wanted: Sequence[Names], decimal: str | None) -> None:
        """`wanted` has the possible names of each column that is sought. The header is the row with the most."""
        self.sheet, self.name = sheet, sheet.name
        self.decimal = decimal and choice("decimal mark", decimal, ".,")
        self.head = list(itertools.islice(sheet.rows(), HEAD))
        self.ignored: set[int] = set()
        matched = self._matched_header(wanted)
        self.head_by(matched or self._unmatched_header())
        # How many of the wanted columns the header has, and how many of those beyond doubt.
        self.matches, self.sure_matches = self.index.matches(wanted) if matched else (0, 0)
        self.is_empty = not self.below and not self.header

    def _matched_header(self, wanted: Sequence[Names]) -> int:
        """The number of the first row with the best `_score`, or 0 if no row has a wanted name."""
        sizes = itertools.accumulate((len(_filled(row)) for row in self.head), initial=0)
        searched = [row for row, before in zip(self.head, sizes, strict=False) if before < _SEARCHED_CELLS]
        numbered = any(name.lstrip("-")[:1].isdigit() for options in wanted for name in options.sure)
        scores = [self._score(self._names(row), wanted, numbered) for row in searched]
        best = max(scores, default=(0, 0, 0))
        return scores.index(best) + 1 if best[0] else 0

    @property
    def above(self) -> list[list[str]]:
        """The rows above the header or, without one, above the data."""
        return self.head[: self.header_row - 1 if self.header else self.header_row]

    def head_by(self, row: int, width: int = 0) -> None:
        """Take a row for the header or, given a `width`, treat what follows the row as a table without one."""
        self.header_row = row
        header = self._names(self.head[row - 1]) if row and not width else []
        self.below = below = [cells for cells in self.head[row:] if not is_blank(cells)]
        # R's write.table numbers the rows, and leaves that column out of the header.
        if below and all(len(cells) == len(header) + 1 and cells[0] == str(k) for k, cells in enumerate(below, 1)):
            header = ["", *header] if header and self.sheet.separator != "," else header
        self.header, self.index = header, Header(header)
        # In a table that whitespace separates, the unit that follows a name as a cell of its own.
        pairs = itertools.pairwise(self.head[row - 1] if header and self.sheet.spaced else [])
        self._parted = {name: unit for name, unit in pairs if BRACKETS.fullmatch(unit)}
        self.width = width or len(header) or max(map(len, below), default=0)
        # The lines are counted only in a file that is long enough to pass the limit.
        self.check_size(self.sheet.data.count(b"\n") if len(self.sheet.data) * self.width > CELL_LIMIT else 0)

    def check_size(self, rows: int) -> None:
        if rows * self.width > CELL_LIMIT:
            raise InputError(f"{self.name} has more than the limit of {CELL_LIMIT:,} cells. Split it.")

    def _names(self, row: Sequence[str]) -> list[str]:
        """The names that a row would give the columns, if it were the header."""
        names = [unescaped(cell.strip()) for cell in row]
        if self.sheet.spaced:
            # In a whitespace table, "#" before the names and a unit after one are no columns.
            names = [name for k, name in enumerate(names) if k or name != "#"]
            units = [bool(k and BRACKETS.fullmatch(name)) for k, name in enumerate(names)]
            names = [name for name, is_unit in zip(names, units, strict=True) if not is_unit]
        return names

    def heading(self, column: int) -> str:
        """A column's name, with any unit that whitespace parted from it."""
        name = self.header[column] if column < len(self.header) else ""
        return f"{name} {self._parted[name]}" if name in self._parted else name

    @staticmethod
    def _score(names: Sequence[str], wanted: Sequence[Names], numbered: bool) -> tuple[float, int, int]:
        """How well a row of names would do as the header.

        Rows are ranked by their wanted names, then by those that are beyond doubt, and then by their filled cells.
        `numbered` says that some wanted name begins with a digit.
        """
        filled = _filled(names)
        # Rows of numbers are many, and hold no usual name.
        text = [name for name in filled if numbered or not name.lstrip("-")[:1].isdigit()]
        matches, sure = Header(text).matches(wanted) if text else (0, 0)
        # "Cell Type:" or "Date, 2021-03-01" above a table is a remark.
        is_key_and_value = matches > 0 and filled[0].endswith(":") and not filled[-1].endswith(":")
        is_dated = matches > sure and any(map(is_moment, filled[:10]))
        is_remark = len(filled) == 1 or is_key_and_value or is_dated
        return matches * (_REMARK_WEIGHT if is_remark else 1), sure, len(filled)

    def _unmatched_header(self) -> int:
        """With no known name to go by: the last row of words before the first that has a number, or 0."""
        header = 0
        for k, row in enumerate(self.head, 1):
            if not is_blank(row):
                filled = _filled(row)
                if 2 * sum(map(_is_datum, filled)) > len(filled):
                    break
                if not header or len(filled) > sum(map(bool, self.head[header - 1])):
                    header = k
        return header

    def lies_on_its_side(self, wanted: Sequence[Names]) -> bool:
        """Whether the first column has the names, among them that of `wanted[0]` before a row of numbers."""
        rows = [(k, row) for k, row in enumerate(self.head, 1) if not is_blank(row) and len(_filled(row)) > 1]
        if len(rows) < 2 or any(_is_datum(row[0]) for _, row in rows):
            return False
        names = Header([row[0].strip() for _, row in rows])
        found = [rows[k] for k in names.likely(wanted[0])]
        leading = [k for k, row in found if all(_is_datum(cell) or is_missing(cell) for cell in row[2:50] or row[1:])]
        return bool(leading) and (names.matches(wanted)[0] > self.matches or self.header_row in leading)

    def find(self, role: str, given: object, usual: Names, taken: Collection[int] = ()) -> int | None:
        """The column that the user gave for `role`, or else the first with a usual name, if that is still free."""
        if given is None:
            sure = (self._named(name, self.ignored) for name in usual.sure)
            likely = (column for column in self.index.likely(usual) if column not in self.ignored)
            found = next((column for column in itertools.chain(sure, likely) if column is not None), None)
            return None if found in taken else found
        if isinstance(given, int) and not isinstance(given, bool) and 1 <= given <= self.width:
            return given - 1
        if not isinstance(given, str):
            raise InputError(f"{role} must be a column's name, or its position from 1 to {self.width}, not {given!r}.")
        if (found := self._named(given)) is None:
            near = unknown(f"{role} column", given, [name[:60] for name in self.header[:2000] if name])
            raise InputError(f"{self.name}: {str(near).partition('Choose from')[0]}Choose from: {self._listing}")
        return found

    def need(self, role: str, given: object, usual: Names = Names(()), hint: str = "") -> int:  # noqa: B008
        """As `find`, but a missing column is refused. A `hint` adds to the error."""
        if (found := self.find(role, given, usual)) is None:
            raise InputError(
                f'{self.name} has no column that is plainly the {role}. Name it, as in {role} = "NAME", or give its '
                f"position, as in {role} = 2.{hint} The columns: {self._listing}"
            )
        return found

    def roles(self, given: Mapping[str, object], usual: Mapping[str, Names], taken: Collection[int]) -> dict[str, int]:
        """The column of each role: those that were given, and then those with usual names that are still free."""
        roles = {role: self.need(role, column) for role, column in given.items() if column is not None}
        if len({*roles.values(), *taken}) < len(roles) + len(taken):
            raise InputError(f"One column of {self.name} is given for two purposes. Give each its own column.")
        for role in [role for role in given if role not in roles]:
            if (found := self.find(role, None, usual[role], {*roles.values(), *taken})) is not None:
                roles[role] = found
        return roles

    def unused(self, used: Collection[int]) -> list[int]:
        taken = {*used, *self.ignored}
        return [column for column in range(self.width) if column not in taken]

    def is_named(self, column: int) -> bool:
        return column < len(self.header) and bool(self.header[column])

    def is_surely(self, column: int, names: Names) -> bool:
        """Whether a column has one of the names that leave no doubt."""
        return any(column in self.index.named(name) for name in names.sure)

    def first_cells(self, column: int, most: int = 20) -> list[str]:
        """The first cells of a column that are not missing."""
        cells = (row[column].strip() for row in self.below if column < len(row))
        return list(itertools.islice((cell for cell in cells if not is_missing(cell)), most))

    def holds_numbers(self, column: int) -> bool:
        return any(map(is_number, self.first_cells(column, 6)))

    @property
    def _listing(self) -> str:
        names = [name[:40] for name in self.header if name]
        more = f" and {len(names) - _MOST_SHOWN:,} more" if len(names) > _MOST_SHOWN else ""
        return f"{', '.join(names[:_MOST_SHOWN]) or 'unnamed'}{more}.{self.advice}"

    @property
    def advice(self) -> str:
        """What to add to an error about names, if the file's encoding was guessed."""
        guessed = self.sheet.guessed
        return f" The file was read as {guessed}; `encoding` names another code page." if guessed else ""

    def _named(self, name: str, ignored: Collection[int] = ()) -> int | None:
        found = [column for column in self.index.named(name) if column not in ignored]
        if len(found) > 1:
            raise InputError(
                f"{self.name}, row {self.header_row}: columns {found[0] + 1} and {found[1] + 1} both match "
                f"{name!r}. Rename one, or give the position of the one you mean in place of its name."
            )
        return found[0] if found else None

    def called(self, column: int) -> str:
        """A column in words, for messages."""
        line = "row" if self.sheet.transposed else "column"
        return f"{line} {self.header[column][:60]!r}" if self.is_named(column) else f"{line} {column + 1}"

    def listed(self, column: int) -> str:
        """A column as the account lists it: its quoted name, or its position."""
        return self.called(column).partition(" ")[2]

    def argument(self, column: int) -> str:
        """A column as the user would give it."""
        return f'"{self.header[column][:60]}"' if self.is_named(column) else str(column + 1)

    def place(self, row: int, column: int) -> str:
        """A cell's place, for messages."""
        return f"{self.name}, {'column' if self.sheet.transposed else 'row'} {row}, {self.called(column)}"


def table_of(sheet: Sheet, wanted: Sequence[Names], layout: Layout) -> Table:
    """The table of a sheet, turned if it lies on its side, with a row for each variable.

    `wanted` has the possible names of each column that is sought. `layout.transpose` is the user's word on turning it,
    or None. An export of the tracker Icy, with a block of rows for each track, is first given a column of tracks.
    """
    # A sheet's `data` are the file's own bytes. They are emptied below, where its rows are no longer those.
    table = Table(sheet, wanted, layout.decimal)
    if trackers.has_track_blocks(table.head):
        flat = sheet._replace(rows=lambda: trackers.from_track_blocks(sheet.rows()), data=b"", format="Icy tracks")
        return Table(flat, wanted, layout.decimal)
    if layout.transpose is False or not (layout.transpose or table.lies_on_its_side(wanted)):
        return table
    rows = list(itertools.islice((row for row in sheet.rows() if not is_blank(row)), COLUMN_LIMIT + 1))
    if len(rows) > COLUMN_LIMIT:
        raise too_wide(f"{sheet.name}, once transposed,")
    # Leading rows with a single cell are titles, and would become columns.
    rows = list(itertools.dropwhile(lambda row: len(_filled(row)) < 2, rows))

    def columns() -> Iterator[list[str]]:
        return map(list, itertools.zip_longest(*rows, fillvalue=""))

    turned = sheet._replace(rows=columns, data=b"", format=f"{sheet.format}, transposed", transposed=True)
    return Table(turned, wanted, layout.decimal)
