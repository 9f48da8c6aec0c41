"""Numbers as people and spreadsheets write them."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

MISSING = frozenset(["", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", "n.d.", "-", "--", "–", "—", "."])
_OFTEN_MISSING = frozenset(["", "NA"])

# 1,234 and 1.234 are each a thousand-odd in one country and one-odd in another.
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ANY_AMBIGUOUS = re.compile(rf"(?m)^\s*{AMBIGUOUS.pattern}\s*$")
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d_]{1,12}|%)")
_AFTER_WORD = re.compile(r"(?i)((?:t|tp|time ?point|time|d|day|week|hour|year|frame)[ _=]*)-?\d[\d.,]*")
# For each decimal mark, the numbers that are written with it. The other sign, a space or ' may group thousands.
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{group} '’])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


class Decimal(NamedTuple):
    """How to read 1.234 and 1,234. The other sign groups thousands if `certain`, and is refused if not."""

    mark: str
    certain: bool


class BadNumber(ValueError):
    """A cell that cannot be read. `index` is its place among the cells that were given."""

    index = 0


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip().strip("\u200b\ufeff").removeprefix("'")


def is_number(cell: str) -> bool:
    cell = _plain(cell)
    return any(pattern.fullmatch(cell) for pattern in _WRITTEN_WITH.values())


def is_missing(cell: str) -> bool:
    return _plain(cell).lower() in MISSING


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in only one way."""
    found: set[str] = set()
    for cell in (_plain(cell) for cell in cells if "." in cell or "," in cell):
        marks = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(cell)]
        found.update(marks if len(marks) == 1 else ())
    return found


def shared_unit(cells: Iterable[str]) -> str:
    """The unit that follows every number, as the h of "0 h" and "12 h", or "" if they have none or several."""
    unit = ""
    for match in (_WITH_UNIT.fullmatch(cell.strip()) for cell in cells if re.match(r"\s*[-+]?\d", cell)):
        if not match or not is_number(match[1]) or unit not in ("", match[2]):
            return ""
        unit = match[2]
    return unit


def shared_prefix(cells: Iterable[str]) -> str:
    """The word of time that stands before every number, as in "T0" and "T1" or "Day 3" and "Day 7", or ""."""
    found = {match[1] if (match := _AFTER_WORD.fullmatch(cell)) else "" for cell in cells}
    return found.pop() if len(found) == 1 else ""


def has_ambiguous(cells: Sequence[str]) -> bool:
    return bool(_ANY_AMBIGUOUS.search("\n".join(cells)))


def number(cell: str, decimal: Decimal) -> float:
    """The number in a cell, or NaN if it is missing.

    A cell such as 1,5 or 1,234.5 shows its own decimal mark. `decimal` is needed only for one such as 1,234.
    """
    text = _plain(cell)
    if text.lower() in MISSING:
        return math.nan
    fitting = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(text)]
    if not fitting:
        clock = " Write it as the rest of its column is written." if re.search(r"\d[:/-]\d", text) else ""
        raise BadNumber(f"{cell.strip()[:40]!r} is not a number.{clock or ' Correct it, or leave the cell empty.'}")
    mark = fitting[0]
    if AMBIGUOUS.fullmatch(text):
        mark = decimal.mark
        written = text[-4]  # The sign before the last three digits.
        if written != mark and not decimal.certain:
            raise BadNumber(
                f"{text!r} may be {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. "
                'Say which sign is the decimal mark, with decimal = "." or decimal = ",".'
            )
    value = float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))
    if math.isinf(value):
        raise BadNumber(f"{text[:40]!r} is too large a number. Correct it, or leave the cell empty.")
    return value


def rough_numbers(cells: Iterable[str]) -> np.ndarray:
    """Cells of a column that is only looked at: a comma is a decimal mark, and what is no number is NaN."""

    def rough(cell: str) -> float:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            return math.nan

    values = np.array([rough(cell) for cell in cells], float)
    return np.where(np.isfinite(values), values, np.nan)


def column_of_numbers(cells: Sequence[str], mark: str | None, separator: str | None) -> np.ndarray:
    """`numbers` with the decimal `mark` that was given, or that these cells show, or else the separator's custom."""
    marks = {mark} if mark else decimal_marks(set(cells))
    if len(marks) == 1:
        return numbers(cells, Decimal(marks.pop(), certain=True))
    return numbers(cells, Decimal("," if separator == ";" else ".", certain=False))


def numbers(cells: Sequence[str], decimal: Decimal) -> np.ndarray:
    """`number` for a column of cells, at the speed of `float` where they are plain."""
    joined, other = "\n".join(cells), "," if decimal.mark == "." else "."
    # `float` would take 1_000, and would read a separator of thousands as a decimal mark.
    if "_" not in joined and joined.count("\n") == len(cells) - 1 and not (other in joined and has_ambiguous(cells)):
        with contextlib.suppress(ValueError):
            pointed = joined.replace(",", ".").split("\n") if "," in joined else cells
            values = np.array([math.nan if cell in _OFTEN_MISSING else float(cell) for cell in pointed])
            if not np.isinf(values).any():
                return values
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            values[index] = number(cell, decimal)
        except BadNumber as error:
            error.index = index
            raise
    return values
