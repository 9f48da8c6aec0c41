"""Columns of names, such as species and tracks, and the order of a table's rows.

A *role* is what a column is read as, such as "species" or "track". The `account` collects notes and warnings.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from .account import Account
from .names import unescaped
from .numbers import is_missing

# A whole number of more digits may not fit 64 bits.
_MOST_DIGITS = 18
_WHOLE = re.compile(r"(-?\d{1,18})([.,]0*)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*")
# What trackers write as the track of a detection that has none.
_NO_TRACK = {"none", "-", "-1", "unassigned", "untracked"}


def clean(cell: str) -> str | None:
    """A name without stray spaces, or None if it is missing."""
    if cell.isascii() and cell.isdigit():
        return cell
    text = " ".join(unicodedata.normalize("NFC", unescaped(cell)).strip("\u200b\ufeff").split())
    # "none" and "-" name real treatments, such as a control.
    return None if is_missing(text) and text.lower() not in ("none", "-") else text


def cleaned(column: pd.Series, of_kinds: bool = False) -> pd.Series:
    """`clean` for a column of categories. Beside other kinds, such as WT, null and ND name a genotype and a diet."""
    cells = column.cat.categories.tolist()
    names = [clean(cell) for cell in cells]
    if of_kinds and any(names):
        names = [c.strip() if c.strip() in ("null", "Null", "ND") else n for c, n in zip(cells, names, strict=True)]
    places, distinct = pd.factorize(np.array(names, object))
    codes = np.append(places, -1)[column.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object), validate=False), column.index)


def named_apart(names: pd.Categorical, own: pd.Series | None) -> pd.Categorical:
    """The name of each row's file or table, before any label of its `own`, as in "left: 2"."""
    if own is None:
        return names
    codes, pairs = pd.MultiIndex.from_arrays([names, own]).factorize()
    return pd.Categorical.from_codes(codes, pd.Index([f"{name}: {label}" for name, label in pairs], dtype=object))


def labels(column: pd.Series, role: str, match_case: bool | None, account: Account) -> pd.Series:
    """Cleaned categories as whole numbers if all of them are, and otherwise as text."""
    codes = column.cat.codes.to_numpy()
    counts = np.bincount(codes[codes >= 0], minlength=len(column.cat.categories))
    names = column.cat.categories.to_numpy(object)[counts > 0].tolist()
    # Renumber the categories that occur. A missing cell has the code −1, which picks the −1 that is appended.
    codes = np.append(np.cumsum(counts > 0) - 1, -1)[codes]
    if (whole := _whole_numbers(names, role)) is not None:
        values = pd.array(whole, dtype="Int64")
    else:
        values = pd.Series(_spelled(names, counts[counts > 0], role, match_case, account)).array
    return pd.Series(values.take(codes, allow_fill=True), column.index)


def _whole_numbers(names: Sequence[str], role: str) -> list[int] | None:
    """None unless each name is a whole number, and nothing that tells two of them apart would be lost."""
    digits = "".join(names)
    if digits.isascii() and digits.isdigit() and all(name[0] != "0" or name == "0" for name in names):
        return list(map(int, names)) if max(map(len, names)) <= _MOST_DIGITS else None
    # Beside a plain 999, the 1,000 and 1,001 of a spreadsheet are thousands. An experiment's 2.500 may be a dose.
    is_counted = role in ("track", "image", "replicate") or any(re.fullmatch(r"\d+[., '’]000", name) for name in names)
    if is_counted and any(name.isdigit() for name in names):
        names = [re.sub(r"\D", "", name) if _GROUPED.fullmatch(name) else name for name in names]
    found = [_WHOLE.fullmatch(name) for name in names]
    texts = [match[1] for match in found if match]
    whole = [int(text) for text in texts]
    if len(texts) < len(names) or len(set(whole)) < len(set(texts)):
        return None
    return None if role == "species" and any(re.match(r"0\d", text) for text in texts) else whole


def _spelled(names: list[str], counts: np.ndarray, role: str, match_case: bool | None, account: Account) -> list[str]:
    """Each name in its commonest spelling, among those that differ only in how they were typed.

    `counts` has the rows of each name. Letter case counts if `match_case` is true. If that is None, it counts only in
    the names of tracks and in very short names, and a warning says what was done.
    """
    if match_case:
        return names
    # NFKC gives one form to signs that Unicode has twice, such as the micro sign and the Greek μ.
    plain = [unicodedata.normalize("NFKC", name).removesuffix(".") for name in names]
    # Names of one or two letters are left apart: genotypes A and a are not the same.
    folded = [name.casefold() if len(name) > 2 or match_case is False else name for name in plain]
    if len(set(folded)) == len(names):
        return names
    loose = _commonest(names, counts, folded)
    merged = _commonest(names, counts, plain) if match_case is None and role == "track" else loose
    # Report a pair that was merged, and a pair that was kept apart though it might have been merged.
    for outcome, firsts, seconds in (("one", merged, names), ("two", loose, merged)):
        differing = [(one, other) for one, other in zip(firsts, seconds, strict=True) if one != other]
        if differing:
            one, other = differing[0]
            how = "case" if one.casefold() == other.casefold() else "how they were typed"
            said = f"The {role} names {one!r} and {other!r} differ only in {how}, and were read as {outcome}."
            if match_case is None:
                account.warn(f"{account.files[0]}: {said} Settle it with match_case = true or false.")
            else:
                account.note(said)
    return merged


def _commonest(names: Sequence[str], counts: np.ndarray, keys: Sequence[str]) -> list[str]:
    """For each name, the commonest of those that have the same key."""
    spelling: dict[str, str] = {}
    for _, name, key in sorted(zip(-counts, names, keys, strict=True)):
        spelling.setdefault(key, name)
    return [spelling[key] for key in keys]


def unassigned(frame: pd.DataFrame) -> list[int | str]:
    """The labels in the column `track` by which trackers mark detections that belong to no track.

    They are words such as "None", the only negative number, and a 0 that alone has several points at one time.
    """
    track = frame["track"]
    if track.dtype.kind not in "iuf":
        return [name for name in track.dropna().unique() if str(name).lower() in _NO_TRACK]
    if track.isna().all() or (lowest := track.min()) > 0:
        return []
    is_lowest = (track == lowest).to_numpy(bool, na_value=False)
    if lowest < 0:
        return [int(lowest)] if lowest % 1 == 0 and not (track[~is_lowest] < 0).any() else []
    keys = [key for key in ("experiment", "replicate", "image", "time") if key in frame]
    if "time" not in keys or (is_lowest | track.isna()).all():
        return []
    # A real track 0 that splits also has several points at one time, but it begins as one. So 0 is a mark only if it
    # has several at its first time already.
    again = frame.loc[is_lowest, keys].sort_values(keys).duplicated(keep=False)
    if not again.iloc[0]:
        return []
    others_repeat_too = frame[~is_lowest].dropna(subset="track").duplicated([*keys, "track"]).any()
    return [] if others_repeat_too else [0]


def ordering(frame: pd.DataFrame, keys: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of the rows by these columns, missing values last, and which rows then equal the one before."""
    if (same := _ties_if_sorted(frame, keys)) is not None:
        return np.arange(len(frame)), same
    return _packed_order((_ranks(frame[key]) for key in keys), len(frame))


def _ranks(column: pd.Series) -> np.ndarray:
    """Small integers in the order of the cells, missing ones last. Frames and numbers of tracks are their own."""
    if column.dtype.kind in "if" and not column.hasnans:
        values = column.to_numpy()
        low, high = float(values.min()), float(values.max())
        if -len(values) <= low <= high <= len(values) and ((whole := values.astype(np.int64)) == values).all():
            return whole - int(low) if low else whole
    ranks, distinct = pd.factorize(column, sort=True)
    return np.where(ranks < 0, len(distinct), ranks)


def _ties_if_sorted(frame: pd.DataFrame, keys: Sequence[str]) -> np.ndarray | None:
    """Which rows equal the one before in these columns, or None unless the rows are plainly sorted by them already."""
    # Whether each row equals the next in all keys so far. Only such rows must be in order by the next key.
    same = np.ones(len(frame) - 1, bool)
    for key in keys:
        if not same.any():
            break
        column = frame[key]
        if isinstance(column.dtype, pd.CategoricalDtype):
            values = column.cat.codes.to_numpy()
        elif column.dtype.kind in "if":
            values = column.to_numpy()
        else:
            return None
        if column.hasnans or (same & (values[1:] < values[:-1])).any():
            return None
        same &= values[1:] == values[:-1]
    return np.append(False, same)


def _packed_order(ranks: Iterable[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of some `rows`, and whether each row in that order equals the one before.

    `ranks` has an array for each column to sort by, the most important first, with an integer from 0 for each row. A
    row's ranks and its place become the digits of one integer, since NumPy sorts those far faster than it orders rows.
    """
    bits = max(1, rows - 1).bit_length()
    packed, size = np.zeros(rows, np.int64), 1
    for rank in ranks:
        count = int(rank.max()) + 1
        packed *= count
        packed += rank
        size *= count
        if size >= 2 ** (62 - bits):  # Renumber the values that occur, to leave room in 64 bits for what follows.
            distinct, packed = np.unique(packed, return_inverse=True)
            size = len(distinct)
    # The low bits hold the row's place, which keeps the sort stable and tells afterwards where each row was.
    packed <<= bits
    packed |= np.arange(rows)
    packed.sort()
    order = packed & ((1 << bits) - 1)
    packed >>= bits
    return order, np.append(False, packed[1:] == packed[:-1])


def in_order(frame: pd.DataFrame, keys: Sequence[str], further: Sequence[str]) -> pd.DataFrame:
    """The rows sorted by `keys` and then by `further` columns of floats, which are ranked only where rows tie."""
    order, same = ordering(frame, keys)
    for key in further:
        tied = same | np.roll(same, -1)  # The rows that equal the one before or the one after.
        if not tied.any():
            break
        ranks = np.unique(frame[key].to_numpy()[order[tied]], return_inverse=True)[1]
        within, same[tied] = _packed_order([np.cumsum(~same[tied]), ranks], len(ranks))
        order[tied] = order[tied][within]
    return frame.take(order).reset_index(drop=True)
