"""Blocks of rows that repeated headers, comments or empty rows part, and whether they are tables of their own.

A `piece` is one file or sheet, and its `frame` has a column for each role, such as time or x. Throughout, `block` has
the number of the block of each row of that frame. The piece's `table` is the file's text, its `body` has recorded the
rows that held no data, and its `account` keeps the first note or warning for the user on each topic, such as "blocks".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .account import listing
from .labels import clean, named_apart
from .names import pattern_of, words
from .numbers import is_number
from .pieces import Piece
from .series import is_time, times_in
from .tables import is_blank, text_of

HEADERS, COMMENTS, GAPS = "a repeated header", "a comment", "a row without data"
# The roles whose values name groups of rows.
_LABELS = ("experiment", "image", "species", "replicate")
# What the titles of tables may say that they are, if the reader has that role.
_TITLE_WORDS = {"track": {"track", "trajectory", "particle"}, "replicate": {"replicate", "rep", "repeat", "well"}}
_LONGEST_TITLE = 200


class Blocks(NamedTuple):
    """What `parts` the blocks, the row at which each begins, and their titles if each has one of its own."""

    parts: str
    starts: np.ndarray
    titles: list[str]


def has_timed_title(piece: Piece) -> bool:
    """Whether a title such as "Day 3" stands above the table, so that titles may give the times."""
    return any(map(is_time, _lines_above(piece)))


def separate_blocks(piece: Piece, apart: str, are_replicates: bool = False) -> None:
    """Give stacked tables a label or their times, and report blocks that are read as one table.

    The option `stacked` says whether blocks are separate tables, and None leaves that to be guessed. Separate ones are
    labelled in the column `apart`: "image" for coordinates and "experiment" for measurements. `are_replicates` says
    that the user expects repeated rows, so that they alone show no second table.
    """
    if (blocks := _blocks(piece)) is None:
        return
    frame, stacked = piece.frame, piece.options.stacked
    block = np.searchsorted(blocks.starts, frame.index, side="right") - 1
    said = f"The rows stand in {len(blocks.starts):,} blocks, with {blocks.parts} before row {blocks.starts[1]}"
    said += " and so on" if len(blocks.starts) > 2 else ""
    said += f" ({listing([repr(title) for title in blocks.titles], 3)})." if blocks.titles else "."
    if stacked is not False and "time" not in frame and _take_times(piece, blocks, block):
        return
    needs_no_labels = not stacked and (_are_stray(blocks, block, apart) or _are_told_apart(frame, blocks, block))
    if stacked is False or needs_no_labels:
        piece.account.note(f"{said} They were read as one table.", "blocks")
        return
    is_sure = stacked or (_are_titled_alike(blocks) and not _follow_in_time(frame, block))
    repeat = blocks.parts == HEADERS and not are_replicates and _repeat_each_other(frame, block, apart)
    if is_sure or repeat:
        role = _label(piece, blocks, block, apart)
        outcome = f"{said} Each was read as one {role}."
    else:
        outcome = f"{said} They were read as one table."
    # Whole tracks keep their meaning across an empty row, and loose points may be those of another picture.
    is_marked = blocks.parts == HEADERS or blocks.titles
    if not is_sure and (is_marked or "track" not in frame or _repeat_each_other(frame, block, apart)):
        settle = "Say with stacked = true that they are separate tables, or with false that they are one."
        piece.account.warn(f"{piece.table.name}: {outcome} {settle}", "blocks")
    else:
        piece.account.note(outcome, "blocks")


def _lines_above(piece: Piece) -> list[str]:
    """The text of each row above the header that is not empty."""
    return [line for row in piece.table.above if (line := text_of(row))]


def _blocks(piece: Piece) -> Blocks | None:
    """The blocks that the plainest kind of break makes, or None if the rows follow each other without one."""
    rows, body = piece.rows.to_numpy(), piece.body
    if rows[-1] - rows[0] < len(rows):  # No number of a row is skipped.
        return None
    # A break is known by the place of the first row of data after it.
    lines: dict[int, list[str]] = {0: _lines_above(piece)}
    remarks = sorted(body.remarks)
    for place, row in zip(np.searchsorted(rows, remarks).tolist(), remarks, strict=True):
        lines.setdefault(place, []).append(body.remarks[row])
    for parts, breaks in ((HEADERS, np.searchsorted(rows, body.headers).tolist()), (COMMENTS, list(lines))):
        places = sorted({0, *breaks} - {len(rows)})
        if len(places) > 1:
            return Blocks(parts, rows[places], _titles([lines.get(place, []) for place in places]))
    return Blocks(GAPS, rows[np.append(True, np.diff(rows) > 1)], [])


def _titles(lines: Sequence[list[str]]) -> list[str]:
    """From the lines above each block, those that tell it from the others. There are none if any would lack one."""
    # The first block also has the title of the whole file above it. Its own is worded like the second's, or is last.
    patterns = set(map(pattern_of, lines[1]))
    first = [line for line in lines[0] if pattern_of(line) in patterns]
    if not 0 < len(first) == len(lines[1]):
        most_lines = max(map(len, lines[1:]))
        first = lines[0][-most_lines:]
    lines = [first, *lines[1:]]
    common = set(lines[0]).intersection(*lines[1:])
    titles = [", ".join(line for line in own if line not in common) for own in lines]
    titles = [clean(title[:_LONGEST_TITLE]) or "" for title in titles]
    return titles if all(titles) and len(set(titles)) == len(titles) else []


def _are_titled_alike(blocks: Blocks) -> bool:
    """Whether the titles are surely those of tables: each stands above a header, or they differ only in a number."""
    if blocks.titles and "page" in words(blocks.titles[0]):
        return False
    return bool(blocks.titles) and (blocks.parts == HEADERS or len(set(map(pattern_of, blocks.titles))) == 1)


def _take_times(piece: Piece, blocks: Blocks, block: np.ndarray) -> bool:
    """Give each block the time in its title, if the titles are times and nothing else.

    Returns whether it did so. It does not if the file has a time of its own, from its name or the user's key.
    """
    # `found` has each title's time as a value and a unit, what else the titles differ in, and whether that is sure.
    found = times_in(blocks.titles) if blocks.titles and all(map(is_time, blocks.titles)) else None
    if found is None or any(found.rests) or piece.part.when is not None:
        return False
    units = {when.unit for when in found.times}
    # The column needs plain numbers in one unit. A value that is text is a date or a clock time.
    if len(units) > 1 or any(isinstance(when.value, str) for when in found.times):
        return False
    piece.frame["time"], piece.units["time"] = np.array([when.value for when in found.times])[block], units.pop()
    piece.account.columns["time"] = "the titles of the tables"
    if not found.sure and piece.options.stacked is None:
        piece.account.warn(
            f"{piece.table.name}: the titles of its tables, such as {blocks.titles[0]!r}, were read as their times. "
            "Agree with stacked = true, or word them otherwise.",
            "blocks",
        )
    return True


def _shared(frame: pd.DataFrame, keys: Sequence[str], block: np.ndarray) -> int:
    """How many combinations of these columns' values come again in another block."""
    return int(frame[list(keys)].assign(block=block).drop_duplicates().duplicated(list(keys)).sum())


def _are_told_apart(frame: pd.DataFrame, blocks: Blocks, block: np.ndarray) -> bool:
    """Whether the table's own columns, of labels, times or tracks, say all that the breaks do."""
    labels = [key for key in _LABELS if key in frame]
    if labels and not _shared(frame, labels, block):
        return True
    is_mere_spacing = blocks.parts != HEADERS and not blocks.titles
    are_times = bool(blocks.titles) and all(map(is_time, blocks.titles))
    if "time" in frame and (is_mere_spacing or are_times) and not _shared(frame, [*labels, "time"], block):
        return True
    if "track" in frame and (is_mere_spacing or frame["track"].nunique() == len(blocks.starts)):
        is_named_otherwise = blocks.titles and _TITLE_WORDS["track"].isdisjoint(words(blocks.titles[0]))
        return not is_named_otherwise and not _shared(frame, ["track"], block)
    return False


def _follow_in_time(frame: pd.DataFrame, block: np.ndarray) -> bool:
    """Whether each block covers a span of time that no other overlaps, as the pages of one table would."""
    if "time" not in frame:
        return False
    spans = frame["time"].groupby(block).agg(["min", "max"]).sort_values("min").to_numpy()
    return bool((spans[:-1, 1] < spans[1:, 0]).all())


def _repeat_each_other(frame: pd.DataFrame, block: np.ndarray, apart: str) -> bool:
    """Whether blocks have the same times and places, or the same times and tracks, which one table would not."""
    own = ("time", "track") if apart == "image" else ("time", "x")
    if not any(key in frame for key in own):
        return False
    # Points without tracks share their times anyway, and a page may end within one.
    allowed = len(np.unique(block)) - 1 if apart == "image" and "track" not in frame else 0
    return _shared(frame, [key for key in (*_LABELS, *own) if key in frame], block) > allowed


def _are_stray(blocks: Blocks, block: np.ndarray, apart: str) -> bool:
    """Whether the breaks are bare comments or empty rows that mean nothing.

    That is so among measurements, whose repeats are reported anyway, and among points if half the blocks have only one.
    """
    is_bare = blocks.parts != HEADERS and not blocks.titles
    return is_bare and (apart != "image" or 2 * int((np.bincount(block) < 2).sum()) >= len(blocks.starts))


def _label(piece: Piece, blocks: Blocks, block: np.ndarray, apart: str) -> str:
    """Name each block in the column of the role that its title shows, or else in `apart`. Returns that role."""
    titles = blocks.titles or [str(k) for k in range(1, len(blocks.starts) + 1)]
    other = "track" if apart == "image" else "replicate"
    role = other if other not in piece.frame and _TITLE_WORDS[other].intersection(words(titles[0])) else apart
    piece.frame[role] = named_apart(pd.Categorical.from_codes(block, titles), piece.frame.get(role))
    origin = f"the {'titles' if blocks.titles else 'order'} of the tables"
    piece.account.columns[role] = f"{origin} and {piece.account.columns[role]}" if role in piece.roles else origin
    return role


def mention_skipped_rows(piece: Piece) -> None:
    """Name the rows that hold something and no data. Those that look like another table's bring a warning."""
    table, body, account = piece.table, piece.body, piece.account
    above = {k: row for k, row in enumerate(table.above, 1) if text_of(row)}
    skipped = {
        "Rows above the table were skipped": list(above),
        "Rows below the header that hold no numbers were skipped": [k for k, row in body.unit_rows.items() if any(row)],
        "Comments and titles among the rows were skipped": sorted(body.remarks),
        "Rows of totals were left out": body.totals,
    }
    for what, rows in skipped.items():
        if rows:
            account.note(f"{what}: {listing([str(k) for k in rows])}.", what)
    # `is_blank` is true of comments too, so numbers in a comment are not taken for data.
    data = [k for k, row in above.items() if not is_blank(row) and sum(map(is_number, row)) > 1]
    if len(data) > 1 and table.header:
        account.warn(
            f"{table.name}: rows {listing([str(k) for k in data], 3)} hold numbers, but were skipped, as they stand "
            f"above the header in row {table.header_row}. If they are another table, head both alike, or delete it.",
            "above",
        )
