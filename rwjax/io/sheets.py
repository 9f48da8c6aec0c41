"""A user's file as rows of text cells, whether it is delimited text, an Excel workbook or a tracker's XML."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from ..core.errors import InputError, unknown
from . import trackers, workbooks
from .account import listing
from .names import Header, Names
from .numbers import is_number
from .text import PathLike, decode, read_bytes, unzipped

# The largest file, and the most that a workbook or a gzip file may unpack to.
SIZE_LIMIT = 500_000_000
COLUMN_LIMIT = 20_000
# The header and the separator are sought in this many rows.
HEAD = 200

WHITESPACE = " "
_SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": WHITESPACE}
_WORDS = re.compile(r'"([^"]*)"|(\S+)')
_SEVERAL_NUMBERS = re.compile(r"[-\d.,eE+]+([;\t ]+[-\d.,eE+]+)+\s*")
# The separator is judged by so many characters of the file, and so many cells of a row, at the most.
_SAMPLED_CHARACTERS = 1_000_000
_SAMPLED_CELLS = 50
# A separator scores 1 for each line that it cuts. Whitespace loses a little, so that it wins no tie. A line whose cells
# still hold several numbers loses nearly all.
_WHITESPACE_PENALTY, _MIXED_PENALTY = 0.75, 0.9
# A tab or a semicolon is preferred if it has this share of the best score.
_MOST_LINES = 0.6


class Sheet(NamedTuple):
    """`rows()` yields every row from the first, empty ones too, so that row numbers are the file's own.

    `data` is the whole of a delimited file as UTF-8. `title` is that of a workbook's sheet.
    """

    name: str
    rows: Callable[[], Iterator[list[str]]]
    format: str
    separator: str | None = None
    guessed: str | None = None
    data: bytes = b""
    title: str = ""
    notes: tuple[str, ...] = ()
    transposed: bool = False
    # Whether the rows were made from another format, and so hold no titles or comments.
    exported: bool = False

    @property
    def spaced(self) -> bool:
        """Whether only whitespace parts the cells, so that an empty cell leaves no trace."""
        return self.separator == WHITESPACE


class Layout(NamedTuple):
    """What the user has said about how a file is written. None leaves it to the file.

    `exports` is the reader's own: it gives the rows of a text that is no table, from the text and the file's name.
    """

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    transpose: bool | None = None
    exports: Callable[[str, str], trackers.Export | None] | None = None


def open_sheets(path: PathLike, sheets: Sequence[str | int], layout: Layout, wanted: Sequence[Names]) -> list[Sheet]:
    """The `sheets` that are named, or else all that could hold the table. The content decides the format.

    A text file gives one sheet. `wanted` has the possible names of each column that the reader seeks, which help to
    guess the code page and the separator.
    """
    name = str(path)
    data = unzipped(read_bytes(path, SIZE_LIMIT), name, SIZE_LIMIT)
    # These are the first bytes of the two kinds of Excel workbook.
    if data.startswith((workbooks.XLSX, workbooks.XLS)):
        every = workbooks.pages(data, name, SIZE_LIMIT)
        pages = _chosen(every, sheets, name)
        unread = listing([repr(page.title) for page in every if page not in pages])
        why = "not asked for" if sheets else "hidden"
        notes: tuple[str, ...] = (f"Sheets that are {why} were passed over: {unread}.",) if unread else ()
        return [
            Sheet(f"{name}, sheet {page.title!r}", page.rows, "workbook", title=page.title, notes=notes)
            for page in pages
        ]
    if sheets:
        raise InputError(f"{path} is a text file, which has no sheets. Remove `sheet`.")
    # `guessed` names the code page, if that had to be guessed.
    text, guessed = decode(data, name, encoding=layout.encoding, expected=[n for names in wanted for n in names.sure])
    export = layout.exports(text, name) if layout.exports else None
    if export or trackers.is_xml(text):
        tool, rows, notes = export or trackers.from_xml(text, name)
        return [Sheet(name, lambda: iter(rows), tool, guessed=guessed, notes=notes, exported=True)]
    # Unless decoding changed nothing, the rows are read from the text as UTF-8.
    if not (text.isascii() and len(text) == len(data) and b"\r" not in data):
        data = text.encode(errors="replace")
    separator = _given(layout.separator) or _separator(_sample(data, name), wanted)
    word = next((f"{word}s" for word, sign in _SEPARATORS.items() if sign == separator), repr(separator))
    form = f"text parted by {word}" + (f", read as {guessed}" if guessed else "")
    return [Sheet(name, lambda: split(_lines(data), separator, name), form, separator, guessed, data)]


def _chosen(pages: Sequence[workbooks.Page], sheets: Sequence[str | int], name: str) -> list[workbooks.Page]:
    """The sheets that are named by title or by position, or else all that are visible."""
    by_name = {str(number): page for number, page in enumerate(pages, 1)}
    by_name |= {page.title.strip().casefold(): page for page in pages}
    for sheet in sheets:
        if str(sheet).strip().casefold() not in by_name:
            raise unknown(f"sheet of {name}", sheet, [page.title for page in pages])
    return [by_name[str(sheet).strip().casefold()] for sheet in sheets] or [page for page in pages if page.visible]


def too_wide(name: str) -> InputError:
    return InputError(
        f"{name} has more than the limit of {COLUMN_LIMIT:,} columns. Save it with a row for each measurement, "
        "or keep only the columns that you need."
    )


def _lines(data: bytes) -> Iterator[str]:
    return map(bytes.decode, io.BytesIO(data))


def _narrow(lines: Iterable[str], separator: str, name: str) -> Iterator[str]:
    """Refuse a line of too many cells before it is split."""
    for line in lines:
        if len(line) > COLUMN_LIMIT:
            parts = line.split(None if separator == WHITESPACE else separator, COLUMN_LIMIT)
            if len(parts) > COLUMN_LIMIT:
                raise too_wide(name)
        yield line


def split(lines: Iterable[str], separator: str, name: str) -> Iterator[list[str]]:
    """The cells of each line. `name` is the file's, for errors."""
    lines = _narrow(lines, separator, name)
    if separator == WHITESPACE:
        yield from (
            [quoted or bare for quoted, bare in _WORDS.findall(line)] if '"' in line else line.split() for line in lines
        )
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


def _given(separator: object) -> str | None:
    sign = (_SEPARATORS | {r"\t": "\t"}).get(separator.lower(), separator) if isinstance(separator, str) else separator
    if sign is None or (isinstance(sign, str) and len(sign) == 1 and sign not in '"\r\n' and not sign.isalnum()):
        return sign
    raise InputError(f"separator must be one sign, or one of {', '.join(_SEPARATORS)}, not {separator!r}.")


def _sample(data: bytes, name: str) -> list[str]:
    """The first lines that are not empty, and fewer of them if they are long."""
    lines: list[str] = []
    size = 0
    for line in itertools.islice(_lines(data), HEAD):
        if len(line) > COLUMN_LIMIT and max(map(line.count, "\t;|")) >= COLUMN_LIMIT:
            raise too_wide(name)
        if size > _SAMPLED_CHARACTERS and len(lines) > 2:
            break
        if line.strip():
            lines.append(line[:_SAMPLED_CHARACTERS])
            size += len(line)
    return lines


def _separator(lines: list[str], wanted: Sequence[Names]) -> str:
    """The separator that cuts the most lines, header included, into the same number of cells."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    cut = {separator: _cut(lines, separator) for separator in _SEPARATORS.values()}
    scores = {separator: _score(rows, separator) for separator, rows in cut.items()}
    # Decimal commas cut a line too, so a tab or a semicolon on most lines settles it, unless it is within text.
    for separator in "\t;":
        if scores[separator] > _MOST_LINES * max(scores.values()) > 0:
            return "," if scores[","] > 0 and _cuts_better(cut[","], cut[separator], wanted) else separator
    best = max(scores, key=lambda separator: scores[separator])
    return best if scores[best] > 0 else ","


def _cut(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return list(split(lines, separator, ""))
    except InputError:
        return [line.split(separator) for line in lines]


def _score(rows: list[list[str]], separator: str) -> float:
    """How well a separator has cut some lines into these rows: about the number of lines that it cuts cleanly."""
    widths = collections.Counter(len(row) for row in rows if len(row) > 1 and any(row[1:]))
    if not widths or (separator != WHITESPACE and sum(widths.values()) < min(2, len(rows))):
        return 0
    # Cells that still hold several numbers show that this is not what parts them.
    mixed = sum(any(map(_SEVERAL_NUMBERS.fullmatch, row[:_SAMPLED_CELLS])) for row in rows)
    if separator == WHITESPACE:
        mixed += sum(any(cell.strip(",;") != cell for cell in row[:_SAMPLED_CELLS]) for row in rows)
        # Any sentence has spaces, so only the lines of the commonest width count.
        return max(widths.values()) - _WHITESPACE_PENALTY - _MIXED_PENALTY * mixed
    return sum(widths.values()) - _MIXED_PENALTY * mixed


def _cuts_better(rows: list[list[str]], other: list[list[str]], wanted: Sequence[Names]) -> bool:
    """Whether one cut shows more of the wanted names than another or, with as many, more numbers in even rows."""

    def names(cut: list[list[str]]) -> int:
        return max(Header([cell.strip() for cell in row[:_SAMPLED_CELLS]]).matches(wanted)[0] for row in cut[:20])

    def numbers(cut: list[list[str]]) -> float:
        cells = [cell for row in cut[-20:] for cell in row[:_SAMPLED_CELLS]]
        return sum(map(is_number, cells)) / len(cells)

    if (own := names(rows)) != (others := names(other)):
        return own > others and len(rows[-1]) > 1
    even = len({len(row) for row in rows[-20:]}) == 1
    return even and numbers(other) == 0 < numbers(rows) and "," in other[-1][0]
