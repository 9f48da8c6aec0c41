"""Samples of a table's unused columns, and the patterns in them that show what a column may be.

A `piece` is one file or sheet. Its `frame` has a column for each *role* that was read, such as time or track, and its
`unused` columns are known by their positions from 0.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..core.domain import AXES
from .labels import clean, ordering
from .numbers import rough_numbers
from .pieces import Piece
from .sheets import HEAD

# The most rows and cells in a sample, which keep the judging of a large table to a small part of its reading.
_SAMPLED_ROWS = 800
_SAMPLED_CELLS = 200_000
# A column with more distinct values than this share of its rows names or measures them, and makes no groups.
FEW = 0.7


@dataclasses.dataclass
class Sample:
    """Some rows of a piece in the file's order, and the text of their unused columns, with None where it is missing."""

    frame: pd.DataFrame
    cells: dict[int, list[str | None]]

    @functools.cached_property
    def _roles(self) -> dict[str, list[int]]:
        return {role: pd.factorize(self.frame[role])[0].tolist() for role in self.frame}

    def keys(self, roles: Iterable[str]) -> list[tuple[int, ...]]:
        """A code for what each row has in those of these roles that the piece has."""
        columns = [self._roles[role] for role in roles if role in self._roles]
        return list(zip(*columns, strict=True)) or [()] * len(self.frame)

    def varies_within(self, column: int, roles: Iterable[str]) -> bool:
        """Whether a column differs between rows that agree in these roles."""
        keys = self.keys(roles)
        return len(set(zip(self.cells[column], keys, strict=True))) > len(set(keys))

    def follows(self, column: int, role: str, within: Iterable[str] = ()) -> bool:
        """Whether rows come again with the same `role`, and then always have the same value in a column."""
        roles = [role, *within]
        comes_again = role in self.frame and len(set(self.keys(roles))) < len(self.frame)
        return comes_again and not self.varies_within(column, roles)

    def has_few_values(self, column: int) -> bool:
        return len(set(self.cells[column])) <= FEW * len(self.frame)

    def numbers(self, column: int) -> np.ndarray:
        return rough_numbers(cell or "" for cell in self.cells[column])


def _sample(piece: Piece, places: np.ndarray) -> Sample:
    """The sample of the rows at these places in the piece's frame."""
    frame = piece.frame.iloc[places]
    rows = piece.body.rows_at(frame.index)
    texts = {column: [rows[k][column] for k in frame.index.tolist()] for column in piece.unused}
    names = {cell: clean(cell) for cell in set(itertools.chain(*texts.values()))}
    return Sample(frame, {column: [names[cell] for cell in cells] for column, cells in texts.items()})


def _budget(piece: Piece) -> int:
    """How many rows a sample may have."""
    return int(np.clip(_SAMPLED_CELLS // len(piece.unused), 8, _SAMPLED_ROWS))


def spread_sample(piece: Piece) -> Sample:
    """The first rows, and pairs of rows from all through the table."""
    rows, most = len(piece.frame), _budget(piece)
    spread = np.linspace(0, max(0, rows - 2), most // 2).astype(int)
    places = np.unique(np.r_[np.arange(min(most, HEAD)), spread, spread + 1])
    return _sample(piece, places[places < rows])


def repeated_rows(piece: Piece, roles: Iterable[str]) -> Sample | None:
    """The first groups of rows that agree in these roles, numbered in `group`."""
    order, same = ordering(piece.frame, [role for role in roles if role in piece.frame])
    # `same` marks the rows that equal the one before them, and this adds the first row of each group.
    tied = same | np.roll(same, -1)
    if "track" in piece.frame:
        tied &= piece.frame["track"].notna().to_numpy()[order]
    if not tied.any():
        return None
    places = np.flatnonzero(tied)[: _budget(piece)]
    sample = _sample(piece, order[places])
    return Sample(sample.frame.assign(group=np.cumsum(~same[places])), sample.cells)


def is_crossed(repeats: Sample, column: int) -> bool:
    """Whether a column takes the same several values in the first groups of repeated rows, as a factor does."""
    groups = repeats.frame["group"].tolist()
    values = [{cell for cell, own in zip(repeats.cells[column], groups, strict=True) if own == k} for k in (1, 2)]
    is_text = not np.isfinite(repeats.numbers(column)).any()
    return len(values[0]) > 1 and (values[0] == values[1] or (is_text and not values[1]))


def separates(repeats: Sample, column: int) -> bool:
    """Whether a column differs between all the rows of each group."""
    return len(set(zip(repeats.keys(["group"]), repeats.cells[column], strict=True))) == len(repeats.frame)


def rises(repeats: Sample, column: int) -> bool:
    """Whether a column's numbers increase within each group of repeated rows."""
    within = np.diff(repeats.frame["group"].to_numpy()) == 0
    return bool((np.diff(repeats.numbers(column))[within] > 0).all())


def in_blocks(cells: Sequence[str | None]) -> bool:
    """Whether the rows of each value stand together, and most values have several."""
    sizes = [len(list(rows)) for _, rows in itertools.groupby(cells)]
    return len(sizes) == len(set(cells)) and 2 * sizes.count(1) < len(sizes)


def is_cyclic(values: np.ndarray) -> bool:
    """Whether numbers rise, and fall only to begin again."""
    steps = np.diff(values)
    return bool((steps < 0).any() and (steps != 0).all() and (values[1:][~(steps > 0)] == values[0]).all())


def is_even(values: np.ndarray) -> bool:
    """Whether each number is about as common as the others, as the levels of a factor are and measurements are not."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(np.isfinite(values).all() and counts.min() >= max(2, counts.max() / 4))


def separates_revisits(sample: Sample, column: int) -> bool:
    """Whether most positions come again, with another value in this column."""
    again = pd.Series(sample.keys(AXES)).duplicated(keep=False)
    return "time" not in sample.frame and again.mean() > 0.5 and sample.varies_within(column, AXES)
