"""The tables of one or more files or sheets, and the times that their names or keys give.

A `Table` is a sheet with its header found. Its `matches` counts the wanted columns that the header names, and
`sure_matches` counts those that it names beyond doubt. `layout` is what the user said of the separator and the like,
and the `account` collects the names of the files and the notes for the user.
"""

import datetime
import glob
import math
import numbers
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError
from .account import Account, listing
from .clocks import is_moment
from .names import Names
from .sheets import Layout, open_sheets
from .tables import Table, table_of
from .text import PathLike
from .units import TIMES, known_unit

FILE_LIMIT = 10_000

Time = float | str | datetime.date
Paths = PathLike | Sequence[PathLike] | Mapping[Time, PathLike]
Sheets = str | int | Sequence[str | int] | Mapping[Time, str | int]

# A date and a number within the name of a file or a sheet.
_DATE = re.compile(r"(?<!\d)\d{4}-\d\d-\d\d(?!\d)|(?<![\d.])\d\d\.\d\d\.\d{4}(?!\d)")
_NUMBER = re.compile(r"(?<![\d.])((?:(?<![^ =])-)?\d+(?:[.,]\d+)?)")
_TIME_WORDS = ("t", "tp", "time", "timepoint")
# Before a number, these say that it is no time. Of single letters, only d and t may mean one.
_OTHER_WORDS = re.compile(
    r"[a-ce-su-z]|well|plate|rep|replicate|sample|exp|experiment|plot|pos|position|field|fov|site|sheet|track|animal"
)


class When(NamedTuple):
    """A number in its unit, if that is known, or else the text of a date or a clock time."""

    value: float | str
    unit: str = ""


class NamedTimes(NamedTuple):
    """The time in each of some names, what is left of the names if that differs, and whether the reading is certain."""

    times: list[When]
    rests: list[str]
    sure: bool


class Part(NamedTuple):
    """A table, what tells it from the others, and its time if that was given or stands in its name."""

    table: Table
    label: str = ""
    when: When | None = None
    given: bool = False
    warning: str = ""
    # The name without its time.
    rest: str = ""


def open_parts(
    path: Paths, sheet: Sheets | None, layout: Layout, wanted: Sequence[Names], account: Account
) -> list[Part]:
    """The tables of a file, a list, a glob pattern or a dict by time, or of several sheets of one workbook.

    Each has the time of its key in a dict, or else the time in its name if the names show one. `wanted` has the
    possible names of each column that is sought.
    """
    files = files_of(path)
    sheets = each(sheet)
    several_files = not isinstance(path, str | os.PathLike) or len(files) > 1
    if several_files and (len(sheets) > 1 or isinstance(sheet, Mapping)):
        raise InputError("Give several files or several sheets, not both.")
    groups = [tables_of(file, sheets, layout, wanted, account, series=not several_files) for file in files]
    tables = [table for group in groups for table in group]
    if len({table.name for table in tables}) < len(tables):
        raise InputError("One sheet is named twice, which would count its rows double. Remove one.")
    labels = _labels(files) if several_files else [table.sheet.title for table in tables]
    keyed = path if several_files else sheet
    if isinstance(keyed, Mapping):
        return [Part(tables[k], labels[k], _when(key), given=True) for k, key in enumerate(keyed)]
    found = times_in(labels) if several_files or len(tables) > 1 else None
    if found is None:
        return [Part(table, label) for table, label in zip(tables, labels, strict=True)]
    times, rests, sure = found
    pairs = listing([f"{label} at {_shown(when)}" for label, when in zip(labels, times, strict=True)], 3)
    argument = "a dict of the files by time" if several_files else 'sheet = {0: "NAME", 12: "NAME"}'
    warning = "" if sure else f"The times were taken from the names: {pairs}. To set them, give {argument}."
    return [Part(table, labels[k], times[k], warning=warning, rest=rests[k]) for k, table in enumerate(tables)]


def tables_of(
    path: PathLike, sheets: Sequence[str | int], layout: Layout, wanted: Sequence[Names], account: Account, series: bool
) -> list[Table]:
    """The tables of one file: those of the named `sheets`, or else that with the most wanted columns.

    If several sheets tie, the file is refused, unless a `series` is allowed and their titles are all times.
    """
    every = [table_of(sheet, wanted, layout) for sheet in open_sheets(path, sheets, layout, wanted)]
    tables = [table for table in every if not table.is_empty]
    if not tables or (sheets and len(tables) < len(every)):
        empty = next((table.name for table in every if table.is_empty and sheets), path)
        raise InputError(f"{empty} is empty. Check that it was saved whole.")
    most = max((table.sure_matches, table.matches) for table in tables)
    best = tables if sheets else [table for table in tables if (table.sure_matches, table.matches) == most]
    if len(best) > 1 and not sheets:
        titles = [table.sheet.title for table in best]
        if not series or times_in(titles) is None or not all(is_time(title) for title in titles):
            several = ', or several with their times, as in sheet = {0: "NAME", 12: "NAME"}' if series else ""
            names = listing([repr(title) for title in titles])
            raise InputError(f"{path} has several sheets that could be meant: {names}. Name one with `sheet`{several}.")
        # The sheets are a series, so any other whose title is a time belongs to it, even with fewer of the columns.
        best = [table for table in tables if table in best or is_time(table.sheet.title)]
    if others := [repr(table.sheet.title) for table in tables if table not in best]:
        account.note(f"Sheets with fewer of the columns were passed over: {listing(others)}.", "sheets")
    for table in best:
        account.files.append(table.name)
        account.format = account.format or table.sheet.format
        for note in table.sheet.notes:
            account.note(note)
    return best


def each(items: object) -> list:
    """The items of a list or a dict, one item alone, or none for None."""
    if items is None:
        return []
    if isinstance(items, Mapping):
        return list(items.values())
    return list(items) if isinstance(items, list | tuple) else [items]


def files_of(path: Paths) -> list[PathLike]:
    """The files that a path, a glob pattern, a list or a dict names, each once."""
    if isinstance(path, str | os.PathLike):
        if os.path.exists(path) or not re.search(r"[*?[]", str(path)):
            return [path]
        files: list = sorted(glob.glob(str(path)))
        if not files:
            raise InputError(f"There is no file {path}. Check its name and folder.")
    else:
        files = sorted(path) if isinstance(path, Iterator | set) else each(path)
    if not files or not all(isinstance(file, str | os.PathLike) for file in files):
        raise InputError("Give the path of a file, a pattern such as 'day*.csv', a list of paths, or a dict by time.")
    if len(files) > FILE_LIMIT:
        raise InputError(f"{len(files):,} files are more than the limit of {FILE_LIMIT:,}. Join them into fewer.")
    if len({os.path.realpath(file) for file in files}) < len(files):
        raise InputError("One file is named twice, which would count its rows double. Remove one.")
    return files


def _labels(files: Sequence[PathLike]) -> list[str]:
    """The files' names without their extensions and, if those are not all different, with their folders."""
    names = [re.sub(r"(\.[A-Za-z]{2,4}){1,2}$", "", Path(file).name) for file in files]
    if len(set(names)) == len(names):
        return names
    whole = [os.path.abspath(file) for file in files]
    return [Path(file).as_posix()[len(os.path.commonpath(whole)) + 1 :] for file in whole]


def _shown(when: When) -> str:
    return when.value if isinstance(when.value, str) else f"{when.value:g} {when.unit}".strip()


def _when(key: object) -> When:
    if isinstance(key, numbers.Real) and not isinstance(key, bool) and math.isfinite(key):
        return When(float(key))
    if is_moment(str(key)):
        return When(str(key))
    if isinstance(key, str) and is_time(key) and (found := times_in([key])):
        return found.times[0]
    raise InputError(f'A key must be a time, such as 12, "12 h" or "2021-03-01", not {key!r}.')


class _Field(NamedTuple):
    """A number in a name. `rest` is the name without it, and `word` the one that stands before it."""

    when: When
    rest: str
    word: str
    is_time: bool


def _fields(name: str) -> list[_Field]:
    """Each date and each number in a name, with its unit if a word beside it gives one."""
    fields = [_Field(When(m[0]), name[: m.start()] + name[m.end() :], "", True) for m in _DATE.finditer(name)]
    for found in _NUMBER.finditer(_DATE.sub(lambda date: "#" * len(date[0]), name)):
        head, tail = name[: found.start()], name[found.end() :]
        before = re.split(r"[\W\d_]", head.rstrip(" _=-"))[-1].casefold()
        after = re.split(r"[\W\d_]", tail.lstrip(" "))[0]
        # In "s1_d3" the d belongs to the 3, and the s may be a sample or a site.
        unit = known_unit(after, TIMES) or (known_unit(before, TIMES) if len(before) > 2 or before == "d" else "")
        rest = head + (tail.lstrip(" ").removeprefix(after) if known_unit(after, TIMES) else tail)
        when = When(float(found[0].replace(",", ".")), unit)
        fields.append(_Field(when, rest, before, bool(unit) or before in _TIME_WORDS))
    return fields


def is_time(name: str) -> bool:
    """Whether a name is a bare number, or holds a date or a number with a word of time."""
    return any(field.is_time or not field.rest.strip() for field in _fields(name))


def times_in(names: Sequence[str]) -> NamedTimes | None:
    """The times in the names of files, sheets or tables, or None unless just one number varies and could be a time.

    Numbers with a word of time beside them are tried first, and then all numbers.
    """
    fields = [_fields(name) for name in names]
    worded = [[field for field in own if field.is_time] for own in fields]
    for choices in (worded, fields):
        # A place is the first number of every name, or the second, and so on.
        places = zip(*choices, strict=True) if len(set(map(len, choices))) == 1 else ()
        varying = [place for place in places if len({field.when for field in place}) > 1 or len(names) == 1]
        if len(varying) == 1 and (varying[0][0].is_time or not _OTHER_WORDS.fullmatch(varying[0][0].word)):
            place = varying[0]
            if len(names) == 1 and not is_time(names[0]):
                return None
            rests = [field.rest.strip(" _-") for field in place]
            alike = len(set(rests)) == 1
            # "d3" may be a dish as well as a day.
            sure = choices is worded and alike and len(choices[0]) == 1 and place[0].word != "d"
            return NamedTimes([field.when for field in place], [""] * len(names) if alike else rests, sure)
    return None
