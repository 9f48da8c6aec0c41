"""Which columns of a table of measurements hold its values, and what their headings say.

A *long* table has one column of values. A *wide* one has several, each headed by its time, its position, or the name of
a replicate, species or experiment. A `piece` is one file or sheet, and its `account` takes the warnings. Its `table`
has the headings, and columns are positions in that table from 0. A column is *free* if it has no role yet, such as time
or x. `stem` is a heading in lower case without spaces or a unit in brackets, and `pattern_of` drops its numbers.
"""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..core.errors import InputError
from .account import listing
from .clocks import is_moment, moments
from .names import ERRORS, LIKELY_TIMES, PER_VALUE, Names, pattern_of, stem, unit_in, words
from .numbers import BadNumber
from .pieces import Piece
from .tables import Table, is_blank
from .units import LENGTHS, TIMES, any_unit, known_unit

USUAL_VALUES = Names(("value", "count", "counts", "density", "population", "cells", "cell count", "number", "mean"))

# A longer cell is a sentence and no heading, and patterns would be slow on it.
_LONGEST_HEADING = 200
# A heading with one number in it, such as "12" or "t = 12 h".
_NUMBERED = re.compile(r"(?P<before>\D*?)(?P<number>-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(?P<after>\D*)")
# What may stand around that number if it is a time, with spaces and signs removed.
_TIME_WORDS = re.compile(r"(t|time|d|days?|h|hrs?|hours?|mins?|minutes?|s|secs?|seconds?|weeks?|years?){0,4}")
# The heading of a column of row numbers, which may be empty.
_INDEX = re.compile(r"|id|index|idx|no|nr|n°|num|number|row|sample|image|obs")
# What a plate reader records beside its wells, and what a spreadsheet works out from them.
_INSTRUMENT = re.compile(
    r"(?i)t ?°.*|cycle( n[ro°]\.?| number)?|kinetic read"
    r"|((plate|chamber|actual) )?(temp|temperatur[ea]?|c?o2|humidity)[ ._]*([(\[].*[)\]]|°?[cf]|%)?"
)
_SUMMARIES = {"mean", "average", "avg", "median", "total", "sum"}


class Value(NamedTuple):
    """A column of values, with the species, time, x, replicate, experiment or repeat that they have in common."""

    column: int
    fixed: Mapping[str, object]


def asked_values(value: object) -> list[tuple[object, dict[str, object]]]:
    """Each column that the user named, with what its values have in common."""
    if isinstance(value, Mapping):
        return [(c, {"species": name, **fixed}) for name, own in value.items() for c, fixed in asked_values(own)]
    if isinstance(value, list | tuple):
        return [(column, {"repeat": k} if len(value) > 1 else {}) for k, column in enumerate(value, 1)]
    return [] if value is None else [(value, {})]


def free_columns(piece: Piece) -> list[int]:
    """The unused columns, but for those that a header leaves without a name."""
    return [column for column in piece.unused if not piece.table.header or piece.table.is_named(column)]


def counts_rows(table: Table, column: int) -> bool:
    """Whether a column begins 0, 1, 2, ... or 1, 2, 3, ...."""
    cells = table.first_cells(column, 50)
    return len(cells) > 1 and any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _is_index(table: Table, column: int) -> bool:
    """Whether a column counts the rows, and stands or is named as a row number would be."""
    named = _INDEX.fullmatch(stem(table.heading(column)))
    return (column == 0 or bool(named)) and counts_rows(table, column)


def _is_of_instrument(name: str) -> bool:
    return bool(_INSTRUMENT.fullmatch(name[:_LONGEST_HEADING]))


def _measured(piece: Piece) -> list[int]:
    """The free columns of numbers that could be values: no times, errors or scales, nor an instrument's own records."""
    table = piece.table
    times = set(table.index.likely(Names((), LIKELY_TIMES, tuple(TIMES))))
    numeric = (column for column in free_columns(piece) if column not in times and table.holds_numbers(column))
    measured = [k for k in numeric if ERRORS.isdisjoint(words(table.heading(k)))]
    measured = [k for k in measured if stem(table.heading(k)) not in PER_VALUE]
    return [k for k in measured if not _is_of_instrument(table.heading(k))] or measured


def value_column(piece: Piece) -> int:
    """The one column of values of a long table: that with a usual name, or else the only one that could be meant.

    It warns if the choice may be wrong. A column "Number" that only counts the rows gives way to the one other column
    of numbers.
    """
    table, free, measured = piece.table, free_columns(piece), _measured(piece)
    # The first column with a usual name, or None. Where none can be chosen, `table.need` raises the error.
    found = table.find("value", None, USUAL_VALUES)
    others = [column for column in measured if column != found and not _is_index(table, column)]
    if found is None or found not in free:
        if len(free) != 1 and len(others) != 1:
            hint = ' For replicates, list them: value = ["A", "B"], or take all with wide = "replicate".'
            table.need("value", None, hint=hint + ' If they are headed by positions, give wide = "x".')
        found, others = free[0] if len(free) == 1 else others[0], []
        counting = counts_rows(table, found) and len(table.below) > 2
        if counting or stem(table.heading(found)) == "y":
            why = "it may be a row number" if counting else "it may be a coordinate"
            piece.account.warn(_about_value(table, found, found, why), "value")
    elif others and counts_rows(table, found):
        chosen = others[0] if len(others) == 1 and stem(table.heading(found)) == "number" else found
        why = f"{'it' if chosen == found else table.called(found)} looks like a row number"
        piece.account.warn(_about_value(table, chosen, others[0], why), "value")
        return chosen
    # "Number" is so weak a name that any other column of numbers could be meant.
    rivals = others if stem(table.heading(found)) == "number" else set(table.index.likely(USUAL_VALUES)) & set(others)
    if rivals:
        piece.account.warn(
            _about_value(table, found, min(rivals), f"{table.called(min(rivals))} could be too"), "value"
        )
    elif stem(table.heading(found)) == "mean" and (alike := _named_alike(table, others)):
        piece.account.warn(
            f"{table.name}: {table.called(found)} was read as the value, and a fit of a stochastic model takes it for "
            f"one realisation. If it is the mean of other columns, list them, as in value = "
            f"[{', '.join(map(table.argument, alike[:6]))}{', ...' * (len(alike) > 6)}]. "
            f"Else settle it as in value = {table.argument(found)}.",
            "value",
        )
    return found


def _named_alike(table: Table, columns: Sequence[int]) -> list[int]:
    """The most columns whose headings differ only in a number or a last letter, as those of replicates do."""
    groups: dict[str, list[int]] = {}
    for column in columns:
        groups.setdefault(pattern_of(table.heading(column)), []).append(column)
    return max((group for group in groups.values() if len(group) > 1), key=len, default=[])


def _about_value(table: Table, chosen: int, suggested: int, why: str) -> str:
    """The warning that the column `chosen` may not be the values."""
    return (
        f"{table.name}: {table.called(chosen)} was read as the value; {why}. "
        f"Settle it as in value = {table.argument(suggested)}."
    )


def _is_numbered(heading: str) -> bool:
    return bool(_NUMBERED.fullmatch(heading[:_LONGEST_HEADING])) or is_moment(heading)


def find_numbered_header(table: Table) -> None:
    """In a table that is said to be wide, take the first row of numbered headings if the header has none."""
    if any(map(_is_numbered, table.header)):
        return
    for k, row in enumerate(table.head[table.header_row :], table.header_row + 1):
        if not is_blank(row) and (numbered := sum(_is_numbered(cell.strip()) for cell in row[1:])):
            if numbered > sum(map(bool, table.header)) or not table.header:
                table.head_by(k)
            return


def _wording(heading: re.Match[str]) -> str:
    """The letters around the number of a heading: "th" for "t = 12 h"."""
    return re.sub(r"[\W_]", "", heading["before"] + heading["after"]).casefold()


def _headings(table: Table, columns: Sequence[int]) -> dict[int, re.Match[str]]:
    """Of some columns, those whose headings have a number, each with its match of `_NUMBERED`."""
    matches = {k: _NUMBERED.fullmatch(table.header[k][:_LONGEST_HEADING]) for k in columns if table.is_named(k)}
    return {column: found for column, found in matches.items() if found}


def headed_by_times(table: Table, columns: Sequence[int]) -> bool:
    """Whether several of these columns are headed by dates, or all their numbered headings read as times."""
    if sum(table.is_named(k) and is_moment(table.header[k]) for k in columns) > 1:
        return True
    headings = _headings(table, columns).values()
    return len(headings) > 1 and all(_TIME_WORDS.fullmatch(_wording(heading)) for heading in headings)


def wide_values(piece: Piece, role: str, named: Sequence[int], asked: bool) -> list[Value]:
    """The columns of values of a wide table, each with the time, position or name that heads it.

    `role` is what the headings give. `named` are the columns that the user listed, if any, and `asked` says whether the
    user gave the role. Columns under the same time or position are numbered as repeats.
    """
    table, columns = piece.table, named or free_columns(piece)
    # The first is for the report of what was read, and the second for the warnings about unused columns.
    piece.account.columns[role], piece.headed_by = "the headings", role
    if role not in ("time", "x"):
        names = {k: table.header[k].lstrip(": ") if table.header else str(k + 1) for k in named or _series(piece, role)}
        if not names or len(set(names.values())) < len(names):
            raise InputError(
                f"{table.name} needs columns of numbers, each under a name of its own. List them as value."
            )
        return [Value(column, {role: name}) for column, name in names.items()]
    dated = [k for k in columns if role == "time" and table.is_named(k) and is_moment(table.header[k])]
    found = _dates(piece, dated) if dated else _numbers(piece, role, columns, asked)
    if not found or (named and len(found) < len(named)):
        raise InputError(f"{table.name} has value columns that are not headed by one number, such as 12 or t=12.")
    if len(set(found.values())) == len(found):
        return [Value(column, {role: at}) for column, at in found.items()]
    seen: collections.Counter[float] = collections.Counter()
    values = []
    for column, at in found.items():
        seen[at] += 1
        values.append(Value(column, {role: at, "repeat": seen[at]}))
    return values


def _series(piece: Piece, role: str) -> list[int]:
    """The columns of a wide table that each hold a replicate, a species or an experiment, as `role` says.

    Other columns of numbers are left out and reported: row numbers, means, errors, and an instrument's own records.
    """
    table, account, measured = piece.table, piece.account, _measured(piece)
    doubts = {k: "may be a row number" for k in measured if _is_index(table, k)}
    doubts |= {k: "may be worked out from the others" for k in measured if _is_summary(table.heading(k))}
    # A heading such as "SD" may also name a place or a growth medium, so its column is only in doubt.
    errors = (k for k in free_columns(piece) if ERRORS.intersection(words(table.heading(k))) and table.holds_numbers(k))
    doubts |= dict.fromkeys(errors, "may be an error")
    series = [k for k in measured if k not in doubts] or measured
    for column in (k for k in doubts if k not in series):
        piece.used.add(column)
        advice = f"{doubts[column]}, or one more {role}. List all those as value"
        # The last two arguments are a reason, which is only recorded, and a doubt, which brings a warning instead.
        account.leave_out(table.name, table.called(column), table.argument(column), "", advice)
    for column in (k for k in free_columns(piece) if k not in series and _is_of_instrument(table.heading(k))):
        piece.used.add(column)
        # Without a unit, it may name a treatment.
        is_sure = role == "replicate" or re.search(r"(?i)[(\[°%]|cycle", table.heading(column))
        doubt = "" if is_sure else f"may be one more {role}, and no record of the instrument. List all those as value"
        account.leave_out(
            table.name, table.called(column), table.argument(column), "as a record of the instrument", doubt
        )
    alike = _named_alike(table, series)
    patterns = collections.Counter(pattern_of(table.heading(k)) for k in series)
    if role == "replicate" and alike and (odd := [k for k in series if patterns[pattern_of(table.heading(k))] == 1]):
        account.warn(
            f"{table.name}: {listing([table.called(k) for k in odd], 3)} was read as a replicate, but is headed unlike "
            f"{table.called(alike[0])}. List the replicates as value, or leave it out with ignore."
        )
    return series


def _is_summary(name: str) -> bool:
    return not _SUMMARIES.isdisjoint(words(name)[:1] + words(name)[-1:])


def drop_other_rows(piece: Piece) -> None:
    """Where each row is named as a replicate, leave out those of the temperature, and of means and errors."""
    if "replicate" not in piece.roles:
        return
    column = piece.frame["replicate"]
    names = column.dropna().unique().tolist()
    others = [name for name in names if _is_of_instrument(name) or stem(name) in {*_SUMMARIES, "sd", "sem"}]
    if others and len({pattern_of(name) for name in others}) == len(others) < len(names):
        piece.frame = piece.frame[~column.isin(others)]
        shown = listing([repr(name) for name in others])
        said = f"{piece.table.name}: the rows of {shown} were left out, as they seem to be no replicates."
        piece.account.warn(f"{said} To agree, choose the replicates with `where`. To keep them, rename them.")


def _dates(piece: Piece, columns: Sequence[int]) -> dict[int, float]:
    """The time of each of some columns that are headed by dates or clock times."""
    table = piece.table
    try:
        times, piece.units["time"], warning = moments([table.header[k] for k in columns], piece.options.time_format)
    except BadNumber as error:
        raise InputError(f"{table.place(table.header_row, columns[error.index])}: {error}") from None
    if warning:
        piece.account.warn(f"{table.name}: {warning}", "clock")
    return dict(zip(columns, times.tolist(), strict=True))


def _numbers(piece: Piece, role: str, columns: Sequence[int], asked: bool) -> dict[int, float]:
    """The time or the position, as `role` says, of each column whose heading has a number. All must be worded alike.

    Unless the user has `asked` for that role, headings that merely count from 1 bring a warning.
    """
    table, found = piece.table, {}
    headings = _headings(table, columns)
    if not headings:
        return {}
    first = next(iter(headings.values()))
    for column, heading in headings.items():
        if _wording(heading).rstrip("s") != _wording(first).rstrip("s"):
            raise InputError(
                f"{table.place(table.header_row, column)}: it is worded unlike {first[0]!r}. "
                "Head all columns in one unit, or list the value columns."
            )
        # In "day-3" the hyphen is no minus sign.
        text = heading["number"].lstrip("-") if heading["before"][-1:].isalpha() else heading["number"]
        found[column] = piece.body.header_number(column, text)
    _find_unit(piece, role, first, next(iter(headings)))
    # Headings such as "1, 2, 3" or "S1, S2, S3" say nothing of a time.
    is_bare = not first["after"] and len(_wording(first)) < 2
    if not asked and is_bare and list(found.values()) == list(range(1, len(found) + 1)):
        # "wide" is the warning's topic. Only the first on a topic is kept, however many files there are.
        piece.account.warn(
            f"{table.name}: the headings from {first[0]!r} on were read as times, but may number wells or samples. "
            'Settle it with wide = "time" or wide = "replicate".',
            "wide",
        )
    return found


def _find_unit(piece: Piece, role: str, first: re.Match[str], column: int) -> None:
    """Set the unit of the times or positions that head a wide table, from the `first` such heading, in `column`."""
    table = piece.table
    # A letter or two before the number, as in "t=12" or "s3", name a variable or a sample. Only "d3" is a day.
    around = [*words(first["after"]), *(word for word in words(first["before"]) if len(word) > 2 or word == "d")]
    sizes = TIMES if role == "time" else LENGTHS
    piece.units[role] = next(filter(None, (known_unit(word, sizes) for word in around)), "")
    # The corner may name what the headings are, as in "Time [s], 0, 600".
    if not piece.units[role] and role == "time" and 0 in table.index.likely(Names((), LIKELY_TIMES, tuple(TIMES))):
        piece.units[role] = unit_in(table.heading(0), TIMES)
    if not piece.units[role] and words(first["after"]):
        piece.units[role] = any_unit(first["after"], sizes)
        if not piece.units[role] and (piece.options.time_unit if role == "time" else piece.options.length_unit):
            piece.unknown_unit(role, table.called(column), first["after"].strip())
