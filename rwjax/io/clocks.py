"""Dates, timestamps and clock times, as microseconds."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError
from .numbers import BadNumber, is_missing

# What stands for the unit of such times until they are counted from the first.
DATES, CLOCK = "calendar dates", "clock times"

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    rf"\d{{1,4}}(?:/\d\d?/|-\d\d?-|\. ?\d\d?\. ?)\d{{1,4}}|\d{{4}}年\d\d?月\d\d?日|\d{{4}}-\d\d(?![\d-])|"
    rf"(?:\d\d?(?:st|nd|rd|th|\.)?[ /-]?{_MONTH}|{_MONTH}[ /-]\d\d?(?:st|nd|rd|th)?),?[ /-]?\d\d(?:\d\d)?"
)
_MOMENT = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:(?P<day>{_DAY})|(?P<days>\d+)(?: ?d| days?|(?=\.\d\d:\d\d:)))?"
    r"(?:^|[ t,_]+|$|(?<=\d)\.(?=\d\d:\d\d:))"
    r"(?:(?P<h>\d{1,6}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d))?(?P<part>[.,]\d+)? ?(?P<half>[ap])?(?(half)\.?m\.?))?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)?"
)
# Dates with points never have the month first.
_POINTED = ("%d %m %Y", "%d %m %y", "%Y %m %d")
_ORDERS = (*_POINTED, "%m %d %Y", "%m %d %y", "%Y %m", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y")
_SECOND = 10**6
# The seconds in each field of a format of elapsed times.
_FIELDS = {"H": 3600, "M": 60, "S": 1}


class Moments(NamedTuple):
    """Microseconds, which floats hold exactly, since 1970 for DATES and since midnight for CLOCK. NaN is missing."""

    values: np.ndarray
    kind: str
    warning: str = ""


class Epoch(NamedTuple):
    """Dates as a count of steps, each of `step` seconds, which stood at `in_1970` when that year began.

    `likely` is the range of counts that would be dates within some decades of today.
    """

    meaning: str
    step: float
    in_1970: float
    likely: tuple[float, float]

    def microseconds(self, counts: np.ndarray) -> np.ndarray:
        # A spreadsheet keeps too few digits of a day for anything finer than its seconds.
        seconds = (counts - self.in_1970) * self.step
        return _SECOND * np.rint(seconds) if self.step > 1 else np.rint(_SECOND * seconds)


EPOCHS = {
    "excel": Epoch("a spreadsheet's dates, which count days", 86_400, 25_569, (20_000, 70_000)),
    "unix": Epoch("seconds since 1970", 1, 0, (3e8, 4e9)),
    "unix_ms": Epoch("milliseconds since 1970", 1e-3, 0, (3e11, 4e12)),
}


def likely_epoch(counts: np.ndarray, named_as_dates: bool) -> str:
    """The key of EPOCHS under which all counts are dates of our times, or "". Those of days need their name too."""
    known = counts[~np.isnan(counts)]
    for name, epoch in EPOCHS.items():
        earliest, latest = epoch.likely
        if known.size and earliest < known.min() and known.max() < latest and (named_as_dates or name != "excel"):
            return name
    return ""


def _plain(cell: str) -> str:
    return " ".join(cell.replace("\u200b", "").casefold().split()).removeprefix("'")


def is_moment(cell: str) -> bool:
    """Whether a cell is a date, a clock time or both."""
    found = _MOMENT.fullmatch(_plain(cell)) if len(cell) < 80 else None
    return bool(found and (found["day"] or found["h"]))


def is_compact_date(cell: str) -> bool:
    """Whether a number reads as a date, as 20210301 does."""
    return bool(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", cell.strip()))


def shown(moment: float, kind: str) -> str:
    if kind == DATES:
        return str(pd.Timestamp(np.datetime64(int(moment), "us")))
    return str(pd.Timedelta(microseconds=moment)).removeprefix("0 days ")


def moments(cells: Sequence[str], time_format: str | None) -> Moments:
    """Read cells that are all dates or all clock times, by `time_format` or else by their usual forms.

    Times with a zone become UTC. A cell that cannot be read raises `BadNumber`, with its index.
    """
    texts = pd.Series(cells, dtype=object)
    # These two formats only settle what a time such as 12:30 means, and `_clock` heeds them.
    if time_format is not None and time_format not in ("%H:%M", "%M:%S"):
        return _by_format(texts, time_format)
    # The commonest form, a date and time in ISO's order with no zone, is read without a look at each cell.
    if len(cells) > 1000 and len(set(map(len, cells))) == 1 and re.fullmatch(r"\d{4}-\d\d-\d\d[ T\d:.]*", cells[0]):
        values = _microseconds(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True))
        if not np.isnan(values).any():
            return Moments(values, DATES)
    missing = texts.map(is_missing).to_numpy(bool)
    found, nothing = [_MOMENT.fullmatch(_plain(cell)) for cell in cells], (None,) * _MOMENT.groups
    parts = pd.DataFrame([m.groups() if m else nothing for m in found], columns=list(_MOMENT.groupindex), dtype=object)
    dated, zoned = parts["day"].notna().to_numpy(), parts["zone"].notna().to_numpy()
    _refuse(texts, ~missing & ~dated & parts["h"].isna().to_numpy(), "is no date or time. Correct it.")
    _refuse(texts, ~missing & ~dated & dated.any(), "has no date, and others have. Add it.")
    _refuse(texts, ~missing & ~zoned & zoned.any(), "has no time zone, and others have. Add it.")
    values, warning = _clock(parts, time_format, dated.any())
    if dated.any():
        _refuse(texts, dated & (parts["h"].astype(float) > 24).to_numpy(), "is no time of day. Correct it.")
        values[dated] += _days(parts["day"][dated], texts)
    return Moments(np.where(missing, np.nan, values), DATES if dated.any() else CLOCK, warning)


def _refuse(texts: pd.Series, bad: np.ndarray, why: str) -> None:
    """Raise an error for the first text that is `bad`, with its index."""
    if bad.any():
        error = BadNumber(f"{texts.iloc[bad.argmax()].strip()[:60]!r} {why}")
        error.index = int(texts.index[bad.argmax()])
        raise error


def _microseconds(stamps: pd.Series) -> np.ndarray:
    values = stamps.dt.tz_localize(None).to_numpy("datetime64[us]")
    return np.where(np.isnat(values), np.nan, values.astype(np.int64))


def _elapsed(texts: pd.Series, time_format: str) -> np.ndarray:
    """Times in a format of %H, %M, %S and %f. Unlike strptime, it lets the largest field pass a day or an hour."""
    largest = next(code for code in _FIELDS if f"%{code}" in time_format)
    pattern = re.escape(time_format).replace("%f", r"(?P<f>\d{1,9})")
    for code in _FIELDS:
        digits = r"\d{1,9}" if code == largest else r"[0-5]?\d"
        pattern = pattern.replace(f"%{code}", f"(?P<{code}>{digits})")
    fields = texts.str.extract(f"^{pattern}$", flags=re.IGNORECASE)
    seconds = sum(size * fields[code].to_numpy(float) for code, size in _FIELDS.items() if code in fields)
    fraction = ("0." + fields["f"].dropna()).astype(float).reindex(fields.index).to_numpy() if "f" in fields else 0
    return np.asarray(_SECOND * seconds) + np.rint(_SECOND * fraction)


def _by_format(texts: pd.Series, time_format: str) -> Moments:
    """Read texts by the user's format, in the codes of strptime. Without a day, month or year they are clock times."""
    codes = set(re.findall("%(.)", time_format))
    is_elapsed = codes <= {*_FIELDS, "f"} and not codes.isdisjoint(_FIELDS)
    try:
        if is_elapsed:
            values = _elapsed(texts.str.strip(), time_format)
        else:
            values = _microseconds(pd.to_datetime(texts.str.strip(), format=time_format, errors="coerce", utc=True))
    except (ValueError, TypeError, re.error) as error:
        raise InputError(f'time_format cannot be used ({error}). Give one such as "%d/%m/%Y %H:%M".') from None
    unread = texts[np.isnan(values)]
    _refuse(unread, ~unread.map(is_missing).to_numpy(bool), f"is not written as {time_format}. Correct either.")
    if is_elapsed:
        return Moments(values, CLOCK)
    if re.search("%[djYybBm]", time_format):
        return Moments(values, DATES)
    # Without a date, pandas takes the first day of 1900.
    return Moments(values - np.datetime64("1900-01-01", "us").astype(np.int64), CLOCK)


def _clock(parts: pd.DataFrame, time_format: str | None, dated: bool) -> tuple[np.ndarray, str]:
    """The microseconds since midnight in each cell, and a warning of any guess, or "".

    `parts` has a row for each cell and a column for each group of `_MOMENT`: elapsed days, h, m, s, the `part` after
    the decimal mark, the `half` of the day (a or p) and the zone, which is taken off. `dated` says that the cells have
    dates.
    """
    days, hours, minutes, seconds = (parts[key].astype(float).fillna(0).to_numpy() for key in ("days", "h", "m", "s"))
    half = parts["half"].notna().to_numpy()
    hours = np.where(half, hours % 12 + 12 * (parts["half"] == "p").to_numpy(), hours)
    # Times of two fields, such as 12:30, which may be hours and minutes or minutes and seconds.
    short = (parts["h"].notna() & parts["s"].isna()).to_numpy() & ~half & (not dated)
    # In 12:30.5 only seconds can have the fraction.
    in_minutes = time_format == "%M:%S" or (time_format is None and parts["part"][short].notna().any())
    total = np.where(short & in_minutes, 60 * hours + minutes, 86_400 * days + 3600 * hours + 60 * minutes + seconds)
    fraction = np.array([float(f"0.{part[1:]}") if isinstance(part, str) else 0.0 for part in parts["part"]])
    offsets = {zone: _offset(zone) for zone in parts["zone"].dropna().unique()}
    total = total - parts["zone"].map(offsets).astype(float).fillna(0).to_numpy()
    warning = 'Times such as 12:30 were read as hours and minutes. Settle it with time_format = "%H:%M" or "%M:%S".'
    guessed = short.any() and not in_minutes and not time_format
    return _SECOND * total + np.rint(_SECOND * fraction), warning if guessed else ""


def _offset(zone: str) -> int:
    """The seconds by which a time zone is ahead of UTC."""
    found = re.search(r"([-+])(\d\d):?(\d\d)?", zone)
    if not found:
        return 0
    seconds = 3600 * int(found[2]) + 60 * int(found[3] or 0)
    return -seconds if found[1] == "-" else seconds


def _days(days: pd.Series, texts: pd.Series) -> np.ndarray:
    """Midnight of each day. Every order of day, month and year that fits all of them must give the same dates."""
    codes, distinct = pd.factorize(days)
    plain = pd.Series([" ".join(re.findall(r"\d+|(?<![a-z])[a-z]{3}", day)) for day in distinct], dtype=object)
    orders = list(_POINTED if all(re.match(r"\d+\. ?\d", day) for day in distinct) else _ORDERS)
    if all(re.fullmatch(r"\d\d-\d\d-\d\d", day) for day in distinct):
        orders.append("%y %m %d")
    readings = [_microseconds(pd.to_datetime(plain, format=order, errors="coerce", utc=True)) for order in orders]
    best = min(readings, key=lambda values: np.isnan(values).sum())
    _refuse(texts[days.index], np.isnan(best)[codes], "is no date, or is written unlike the others. Correct it.")
    for other in (values for values in readings if not np.isnan(values).any()):
        hint = 'may have the day or the month first. Give its form, such as time_format = "%d/%m/%Y %H:%M".'
        _refuse(texts[days.index], (other != best)[codes], hint)
    return best[codes]
