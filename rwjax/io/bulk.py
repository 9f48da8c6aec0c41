"""The quick way through a long text table: pandas' parser, wherever it must give what reading each cell would.

A `Table` has its first `HEAD` rows already split into cells, as its `head`, and the whole file as UTF-8 in
`sheet.data`. Its `width` is its number of columns.
"""

import io
import itertools
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from .sheets import HEAD, WHITESPACE, split
from .tables import Table

_MISSING = ["", "NA", "NaN", "nan", "N/A", "#N/A"]
# Before 3.1, pandas rounds the last digit wrongly unless it is asked not to.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
# So many bytes are scanned at a time, which stay in the processor's cache.
_BLOCK = 2**20
# A short name is read as 8 bytes, which can be compared as one integer. A column is tried so if its first cells are
# shorter than 6, which leaves room for later ones to grow.
_PACKED, _SHORT = "S8", 6


class Rest:
    """The lines below a table's first `HEAD` rows. Each is one row, and is no wider than the table."""

    def __init__(self, table: Table, data: bytes, separator: str) -> None:
        self._table, self.data, self._separator = table, data, separator

    def read(self, types: Mapping[int, str], decimal: str = ".") -> pd.DataFrame | None:
        """The columns at some positions as "float64", "int64" or "category", indexed by the number of the row.

        It is None if a cell is not plain, and the caller must then read cell by cell.
        """
        # pandas does not refuse a point where the decimal mark is a comma.
        if decimal == "," and (self._separator == "," or b"." in self.data):
            return None
        # pandas may turn categories into numbers, and so 007 into 7. Short names are quickest as bytes.
        texts = [column for column, kind in types.items() if kind == "category"]
        short = [
            column for column in texts if all(len(cell) < _SHORT for cell in self._table.first_cells(column, HEAD))
        ]
        frame = self._parsed({**types, **dict.fromkeys(texts, "object"), **dict.fromkeys(short, _PACKED)}, decimal)
        if frame is not None and any(_may_be_cut(frame[column]) for column in short):
            frame, short = self._parsed({**types, **dict.fromkeys(texts, "object")}, decimal), []
        if frame is None:
            return None
        for column in texts:
            if column in short:
                codes, packed = pd.factorize(np.asarray(frame[column], _PACKED).view(np.uint64), size_hint=1024)
                names = [name.decode() for name in packed.view(_PACKED).tolist()]
            else:
                codes, names = pd.factorize(frame[column].to_numpy())
            frame[column] = pd.Categorical.from_codes(codes, pd.Index(names, dtype=object), validate=False)
        return frame.set_axis(pd.RangeIndex(HEAD + 1, HEAD + 1 + len(frame)))

    def _parsed(self, types: Mapping[int, str], decimal: str) -> pd.DataFrame | None:
        """pandas' reading of the columns that have these types, or None if it fails or finds an infinity."""
        floats = [column for column, kind in types.items() if kind == "float64"]
        try:
            with warnings.catch_warnings(action="ignore"):
                frame = pd.read_csv(
                    io.BytesIO(self.data),
                    sep=r"\s+" if self._separator == WHITESPACE else self._separator,
                    header=None,
                    names=range(self._table.width),
                    index_col=False,
                    usecols=list(types),
                    dtype=dict(types),
                    decimal=decimal,
                    na_values=dict.fromkeys(floats, _MISSING),
                    keep_default_na=False,
                    skip_blank_lines=False,
                    # Skipping spaces slows the parser by half, so it is asked for only if there are any.
                    skipinitialspace=b" " in self.data,
                    engine="c",
                    **_EXACT,
                )
        except (ValueError, TypeError, OverflowError):
            return None
        # pandas accepts "inf". Reading cell by cell refuses it, and says where it is.
        return None if any(np.isinf(frame[column].to_numpy()).any() for column in floats) else frame

    def rows_at(self, numbers: Sequence[int]) -> list[list[str]]:
        """The cells of some rows, by their numbers in the file."""
        ends = np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord("\n"))
        spans = ((ends[k - 1] + 1 if k else 0, ends[k] + 1) for k in (number - HEAD - 1 for number in numbers))
        return self._split(self.data[start:end] for start, end in spans)

    def last_rows(self, count: int) -> list[list[str]]:
        ends = [len(self.data)]
        while ends[0] and len(ends) <= count:
            ends.insert(0, self.data.rfind(b"\n", 0, ends[0] - 1) + 1)
        return self._split(self.data[start:end] for start, end in itertools.pairwise(ends))

    def _split(self, lines: Iterable[bytes]) -> list[list[str]]:
        return list(split(map(bytes.decode, lines), self._separator, self._table.name))


def _may_be_cut(names: pd.Series) -> bool:
    """Whether any of some packed names fills its last byte, so that it may have been longer."""
    return bool(np.asarray(names, _PACKED).view(np.uint8)[7::8].any())


def rest_of(table: Table) -> Rest | None:
    """The rows below the head, unless there are none, or some are comments, too long, or broken across lines."""
    data, separator, start = table.sheet.data, table.sheet.separator, 0
    if not data or not separator or not separator.isascii() or len(table.head) < HEAD:
        return None
    if any("\n" in "".join(row) for row in table.head):
        return None
    # Skip the head, and end with exactly one line break.
    for _ in range(HEAD):
        start = data.find(b"\n", start) + 1 or len(data)
    data = data[start:]
    if data[-2:] == b"\n\n" or data[-1:] != b"\n":
        data = data.rstrip(b"\n") + b"\n"
    has_comments = (b"#" in data or b"%" in data) and re.search(rb'(?m)^[ \t"]*[#%]', data)
    if data == b"\n" or has_comments:
        return None
    even = _has_even_words(data, table.width) if separator == WHITESPACE else _fits(data, separator, table.width)
    return Rest(table, data, separator) if even else None


def _fits(data: bytes, separator: str, width: int) -> bool:
    """Whether no line has more than `width` cells. pandas would drop the others in silence."""
    sign = separator.encode()
    # Keep only separators, quotes and line breaks. A line that is too long then has `width` separators in a row.
    signs = data.translate(None, bytes(set(range(256)) - set(sign + b'"\n')))
    if b'"' in signs:
        # Separators within quotes do not count, provided that each quote opens at the start of a cell.
        codes = np.frombuffer(data, np.uint8)
        opening = np.flatnonzero(codes == ord('"'))[::2]
        if not np.isin(codes[opening - 1], list(sign + b'"\n')).all():
            return False
        signs = re.sub(rb'"[^"\n]*"', b"", signs.replace(b'""', b""))
    return b'"' not in signs and sign * width not in signs


def _has_even_words(data: bytes, width: int) -> bool:
    """Whether every line that is not empty has `width` words. pandas would shift the columns of any other."""
    if not data.isascii() or b'"' in data:
        return False
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + _BLOCK) + 1 or len(data)
        codes = np.frombuffer(data, np.uint8, end - start, start)
        # Spaces, tabs and line breaks all have codes up to that of the space.
        space = codes <= ord(" ")
        ends = np.flatnonzero(codes == ord("\n"))
        word_ends = np.flatnonzero(space[1:] & ~space[:-1]) + 1
        # The words that have ended by the end of each line, less those by the end of the line before.
        counts = np.diff(np.searchsorted(word_ends, ends, side="right"), prepend=0)
        if not ((counts == width) | (counts == 0)).all():
            return False
        start = end
    return True
