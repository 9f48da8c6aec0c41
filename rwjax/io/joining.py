"""The pieces of a reading, each a file or a sheet, as one table in one unit of time and one of length.

A piece's `frame` has a column for each *role*, such as time or x, and its `units` has the unit of each, or "". `roles`
are the columns of the file that they came from, and `given` the roles whose columns the user named. `part.when` is a
time from outside the table: from the file's name or, if `part.given`, from its key in the user's dict. All pieces share
the user's `options`, and one `account` of notes, warnings and where each column came from.

Dates and clock times are held in microseconds, and have DATES or CLOCK for their unit.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.domain import AXES
from ..core.errors import InputError
from .account import listing
from .cells import joined_text
from .clocks import CLOCK, DATES, EPOCHS, moments, shown
from .labels import labels, named_apart
from .names import PER_VALUE, TRAIT, Column
from .numbers import BadNumber
from .pieces import Piece, ReadOptions, Where
from .units import LENGTHS, TIMES, asked_unit, ratio, rescaled, size_of

# In microseconds, as all dates and clock times are.
_HALF_A_DAY = 12 * 3600e6


def read_options(
    time_unit: str | None,
    length_unit: str | None,
    time_format: str | None,
    ignore: Column | Sequence[Column] | None,
    where: Where | None,
    drop_missing: bool | None,
    match_case: bool | None,
    stacked: bool | None,
    scale: float = 1.0,
    time_scale: float = 1.0,
) -> ReadOptions:
    """The arguments that the readers share, checked, with each unit as its symbol or "".

    The arguments are those of `read_coordinates`. A `time_format` such as "excel" is no format, but names an *epoch*:
    the date from which plain numbers count. The epoch "number" says that they are no dates, as does a `time_scale`.
    """
    require_flags(drop_missing=drop_missing, match_case=match_case, stacked=stacked)
    epoch = "" if time_scale == 1 else "number"
    if isinstance(time_format, str) and time_format.lower() in (*EPOCHS, "number"):
        epoch, time_format = time_format.lower(), None
    if time_format is not None and (not isinstance(time_format, str) or "%" not in time_format):
        raise InputError(
            f'time_format must have the codes of strptime, as in "%d/%m/%Y %H:%M", or be one of {", ".join(EPOCHS)} '
            f"and number, not {time_format!r}."
        )
    if where is not None and not hasattr(where, "items"):
        raise InputError(f'where must give the values to keep by column, as in {{"status": "alive"}}, not {where!r}.')
    units = asked_unit("time_unit", time_unit, TIMES), asked_unit("length_unit", length_unit, LENGTHS)
    return ReadOptions(*units, time_format, epoch, ignore, where, drop_missing, match_case, stacked, scale, time_scale)


def require_flags(**flags: object) -> None:
    for name, flag in flags.items():
        if flag is not None and not isinstance(flag, bool):
            raise InputError(f"{name} must be true or false, not {flag!r}.")


def join(pieces: Sequence[Piece], apart: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """The rows of all pieces, with their number in `piece` if there are several, and the unit of each column.

    Pieces that time does not tell apart are named in the column `apart`.
    """
    first, account = pieces[0], pieces[0].account
    if first.part.when is not None:
        _outside_times(pieces)
    units = {role: _common_unit(pieces, role) for role in dict.fromkeys(k for piece in pieces for k in piece.units)}
    if len(pieces) > 1:
        _name_apart(pieces, apart)
    frame = _stacked(pieces) if len(pieces) > 1 else first.frame
    for role in frame.select_dtypes("category"):
        frame[role] = labels(frame[role], role, first.options.match_case, account)
    return frame, units


def _outside_times(pieces: Sequence[Piece]) -> None:
    """Give each piece the time of its key in the user's dict, or of its name.

    A table's own column of times wins over a name, unless several pieces all have one and the same time in it. A key
    wins over the column, but is refused if the times in one piece vary.
    """
    account, given = pieces[0].account, pieces[0].part.given
    own = [piece for piece in pieces if "time" in piece.frame]
    if given and (varying := next((piece for piece in own if piece.frame["time"].nunique() > 1), None)):
        raise InputError(f"{varying.table.name} has times of its own. Give a list, not a dict, or `ignore` them.")
    if not given and own and (len(pieces) == 1 or pd.concat([p.frame["time"] for p in own]).nunique() > 1):
        return
    for piece in pieces:
        assert piece.part.when is not None
        if "time" in piece.roles:
            piece.forget("time", "as the time comes from the name or key")
        value, unit = piece.part.when
        if isinstance(value, str):
            try:
                # A date or a clock time, as microseconds with the unit DATES or CLOCK.
                (value,), unit, _ = moments([value], piece.options.time_format)
            except BadNumber as error:
                raise InputError(f"The time of {piece.table.name}: {error}") from None
        piece.frame, piece.units["time"] = piece.frame.assign(time=value), unit
    account.columns["time"] = "the keys" if given else "the names"
    # There is one if the numbers in the names may not be times.
    if pieces[0].part.warning:
        account.warn(pieces[0].part.warning)


def _common_unit(pieces: Sequence[Piece], role: str) -> str:
    """Bring the column `role` of all pieces to the finest of their units, which is returned.

    A piece without a unit takes that of the others, if they have only one. Only times and positions are
    converted.
    """
    known = {piece.units[role]: piece for piece in pieces if piece.units.get(role) and role in piece.frame}
    # The seconds or metres in each known unit. A column of any other role has none, so its units must agree.
    sizes = {"time": TIMES, **dict.fromkeys(AXES, LENGTHS)}.get(role, {})
    unit = min(known, key=lambda unit: (size_of(unit, sizes) if sizes else None) or 0, default="")
    for piece in (piece for piece in pieces if role in piece.frame and known):
        own = piece.units.get(role) or ("no unit" if unit in (DATES, CLOCK) or len(known) > 1 else unit)
        # How many of `unit` make one `own`, or None if that is unknown, as for pixels and microns.
        factor = ratio(own, unit) if sizes or own == unit else None
        if factor is None:
            names = f"{unit} in {known[unit].table.name} and {own} in {piece.table.name}"
            raise InputError(f"The {role} has {names}. Give all the same unit.")
        if not piece.units.get(role):
            piece.account.note(
                f"The {role} has no unit in {piece.table.name}, and was taken as {unit}.", f"{role} unit"
            )
        if factor != 1:
            piece.frame[role] = rescaled(piece.frame[role].to_numpy(), factor)
            piece.account.note(f"The {role} was converted from {own} to {unit}.")
    return unit


def _name_apart(pieces: Sequence[Piece], apart: str) -> None:
    """Put each piece's name into the column `apart`, unless the pieces follow each other in time."""
    account = pieces[0].account
    timed = all("time" in piece.frame for piece in pieces)
    named = account.columns.get("time") in ("the keys", "the names")
    spans = sorted((piece.frame["time"].min(), piece.frame["time"].max()) for piece in pieces) if timed else []
    if timed and all(one[1] < other[0] for one, other in itertools.pairwise(spans)):
        return
    for piece in pieces:
        name = (named and piece.part.rest) or piece.part.label
        names = pd.Categorical.from_codes(np.zeros(len(piece.frame), np.int8), [name])
        piece.frame[apart] = named_apart(names, piece.frame.get(apart))
    account.columns[apart] = "the names" + (f" and {account.columns[apart]}" if apart in account.columns else "")


def _stacked(pieces: Sequence[Piece]) -> pd.DataFrame:
    """The rows of all pieces, with the number of each one's piece. All must have the same columns."""
    for role in dict.fromkeys(role for piece in pieces for role in piece.frame):
        having = [piece for piece in pieces if role in piece.frame]
        for piece in (piece for piece in pieces if role not in piece.frame):
            if role != "repeat":
                raise InputError(
                    f"{having[0].table.name} has a column for the {role}, and {piece.table.name} has none. "
                    "Head them alike, or `ignore` it."
                )
            piece.frame[role] = 1
    texts = list(pieces[0].frame.select_dtypes("category"))
    frame = pd.concat([piece.frame.drop(columns=texts).assign(piece=k) for k, piece in enumerate(pieces)])
    return frame.assign(**{role: joined_text([piece.frame[role] for piece in pieces]) for role in texts})


def timed(frame: pd.DataFrame, unit: str, piece: Piece) -> str:
    """Bring the frame's time from `unit` to the one that was asked for, which is returned.

    Dates and clock times are counted from the earliest. `piece` is any piece, and gives the options and the account.
    """
    asked, account, origin = piece.options.time_unit, piece.account, piece.account.columns["time"]
    scale = piece.options.time_scale
    if unit not in (DATES, CLOCK):
        # If the file also has frames, `piece.calibrated` says whether its times are more than their numbers.
        calibrated = bool(size_of(unit, TIMES)) if piece.calibrated is None else piece.calibrated
        return converted(frame, "time", unit, piece, calibrated)
    # `piece.times` are the file's columns that add up to the time, such as a date and a clock time.
    if not size_of(asked, TIMES) or scale != 1:
        place = piece.table.place(frame.index[0], piece.times[0]) if piece.times else piece.table.name
        raise InputError(
            f'{place}: the times are {unit}, not plain numbers. Give time_unit = "h", "d" or the like'
            f"{', and no time_scale,' if scale != 1 else ''} to count them from the first."
        )
    values = frame["time"].to_numpy()
    if unit == CLOCK and len(piece.times) == 1 and values.max() < 2 * _HALF_A_DAY and _wraps(frame):
        account.warn(
            f"{piece.table.name}: {origin} falls back, and all its times were read as of one day. If they pass "
            f'midnight or 24 hours, add the days: time = ["Date", {piece.table.argument(piece.times[0])}].'
        )
    account.note(
        f"Time 0 is {shown(values.min(), unit)}. A time with a zone is taken in UTC, and others as they stand."
    )
    frame["time"] = rescaled(values - values.min(), ratio("µs", asked) or 1)
    return asked


def _wraps(frame: pd.DataFrame) -> bool:
    """Whether the clock times of some series fall by over half a day, or both rise and fall, in the file's order."""
    places = () if "value" in frame else AXES
    keys = [key for key in frame if key not in ("time", "value", *PER_VALUE, *places) and not key.startswith(TRAIT)]
    steps = frame.groupby(keys, observed=True)["time"].diff() if keys else frame["time"].diff()
    return bool((steps < -_HALF_A_DAY).any() or ((steps < 0).any() and (steps > 0).any()))


def converted(frame: pd.DataFrame, role: str, unit: str, piece: Piece, calibrated: bool) -> str:
    """Multiply the column `role` by the user's scale, or else convert it from `unit` to the unit that was asked for.

    Returns its unit, or "" if that is unknown. A column is `calibrated` if it is in seconds or microns already, and not
    in frames or pixels. To scale such a one brings a warning, unless the user named it or the scale is just the
    conversion.
    """
    account, is_time = piece.account, role == "time"
    asked = piece.options.time_unit if is_time else piece.options.length_unit
    scale = piece.options.time_scale if is_time else piece.options.scale
    option, unit_option = ("time_scale", "time_unit") if is_time else ("scale", "length_unit")
    origin, factor = account.columns.get(role, role), ratio(unit, asked) if unit and asked else None
    if scale != 1:
        frame[role] = frame[role] * scale
        account.note(f"The {'times' if is_time else 'positions'} were multiplied by {scale:g}.")
        if calibrated and role in piece.roles.keys() - piece.given and not math.isclose(factor or 0, scale):
            frames = [piece.table.argument(k) for k in piece.table.index.named("frame") if is_time]
            state = f"is already in {unit}" if unit else "does not count frames"
            account.warn(
                f"{piece.table.name}: {option} was applied to {origin}, which {state}. "
                f"Name the column to scale, as in {role} = {listing(frames) or piece.table.argument(piece.roles[role])}"
                f", or convert it with {unit_option} alone.",
                option,
            )
        return asked
    if unit and asked and factor is None:
        raise InputError(f"{piece.table.name}: {origin} is in {unit}. Give {option}, the size of one in {asked}.")
    if asked and not unit and role in ("time", "x"):
        account.note(f"The file gives the {'times' if is_time else 'positions'} no unit. They were taken as {asked}.")
    if factor not in (None, 1):
        frame[role] = rescaled(frame[role].to_numpy(), factor or 1)
        account.note(f"The {'times' if is_time else 'positions'} were converted from {unit} to {asked}.")
    return asked or unit
