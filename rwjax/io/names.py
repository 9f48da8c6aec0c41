"""The names of columns, and how loosely they match."""

import collections
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from ..core.domain import AXES
from .units import LENGTHS, TIMES, Sizes, known_unit

# A name, or a position counting from 1.
Column = str | int

# Columns that describe a value's noise or units, and that a fit also takes as one number.
PER_VALUE = ("sd", "trials", "scale")
# Columns that say how a value was measured: the sides of its bin and the agents in it, or the frames of its tracks.
OF_BINS = (*(f"bin_{axis}" for axis in AXES), "bin_count")
OF_FRAMES = ("lag_frames", "first_frame", "mean_frame", "last_frame")
OF_MEASURING = (*OF_BINS, "se", "pairs", "tracks", *OF_FRAMES)
# While a table of coordinates is read, the role of a trait is its name after this, and so no other role.
TRAIT = "trait "
# Columns with a meaning of their own in a fit, which never set a parameter of the same name.
RESERVED = ("time", "value", *AXES, "species", "replicate", "experiment", "quantity", *PER_VALUE)

# Words in the name of a column of errors.
ERRORS = frozenset(
    {"sd", "se", "sem", "std", "stdev", "stddev", "stderr", "deviation", "sigma", "variance", "var", "cv", "ci"}
    | {"err", "error", "uncertainty", "precision", "accuracy", "dop", "hdop", "pdop"}
)

BRACKETS = re.compile(r"(\([^()]*\)|\[[^\[\]]*\])\s*$")
_LAST_WORD = re.compile(r"(.*?[^\W_])(?:[\s_]in)?[\s_.,/-]+([^\W\d_]+)\.?")
# Only so many characters of a name are looked at, which keeps patterns quick on a cell that holds a whole text.
_LONGEST = 200


class Names(NamedTuple):
    """What a column may be called. The first that a file has is used, and all `sure` ones come before `likely` ones.

    A name that ends in one of `units`, as x_um does, is likely too.
    """

    sure: tuple[str, ...]
    likely: tuple[str, ...] = ()
    units: tuple[str, ...] = ()


LIKELY_TIMES = (
    *("time", "t", "times", "time point", "elapsed", "elapsed time", "time elapsed", "relative time", "time index"),
    *("hours", "hour", "hrs", "days", "day", "minutes", "minute", "seconds", "weeks", "week", "year", "years"),
    *("months", "month", "frame", "frames", "frame number", "frame no", "frame nr", "frame n°", "frame index"),
    *("frame id", "time step", "time frame", "metadata time", "metadata timepoint", "metadata frame", "metadata t"),
    *("zeit", "temps", "tiempo", "tempo", "timestamp", "date time", "date"),
)


def fold(name: str) -> str:
    """A name without regard to case, spaces and punctuation."""
    return re.sub(r"[\s_.:#\"'\u200b\ufeff-]+", "", unicodedata.normalize("NFKC", name).casefold())


@functools.lru_cache(maxsize=64)
def _folded(names: Names) -> frozenset[str]:
    return frozenset(map(fold, (*names.sure, *names.likely)))


def stem(name: str) -> str:
    """A folded name without what stands in brackets at its end."""
    return fold(BRACKETS.sub("", unicodedata.normalize("NFKC", name[:_LONGEST])))


def words(name: str) -> list[str]:
    """The words of a name in lower case, whether spaces, signs or capitals part them."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:_LONGEST]).casefold())


def pattern_of(name: str) -> str:
    """A name without its numbers and lone letters, which replicates such as "Well A1" and "Well B2" have in common."""
    return re.sub(r"\d+|(?<![a-z])[a-z](?![a-z])", "", name[:_LONGEST].lower())


def parts_of(name: str) -> list[str]:
    """The words and the numbers of a name, in order."""
    return re.findall(r"[^\W\d_]+|\d+", name[:_LONGEST].casefold())


def differ_in_one_part(names: Sequence[str]) -> bool:
    """Whether names of several parts are the same but for one, as "centroid-0" and "centroid-1" are."""
    parts = [parts_of(BRACKETS.sub("", name)) for name in names]
    if len({len(own) for own in parts}) > 1 or len(parts[0]) < 2:
        return False
    varying = [set(place) for place in zip(*parts, strict=True) if len(set(place)) > 1]
    return len(varying) == 1 and len(varying[0]) == len(names)


def in_brackets(name: str) -> str:
    found = BRACKETS.search(name[:_LONGEST].replace("（", "(").replace("）", ")"))
    return found[1][1:-1] if found else ""


def last_word(name: str) -> str:
    """What may be a unit at the end of a name of several words, as the ft of "x_ft", or ""."""
    ending = _LAST_WORD.fullmatch(name[:_LONGEST])
    return ending[2] if ending else ""


def unit_in(name: str, sizes: Sizes) -> str:
    """The unit of "Time (h)", "x_um", "Hours" or "Frame Number"."""
    parts = words(BRACKETS.sub("", name[:_LONGEST]))
    # A word of time anywhere in the name gives its unit, but not in "Day of week" or "Cells per hour".
    spelled_out = [word for word in parts if len(word) > 2] if sizes is TIMES and not {"of", "per"} & {*parts} else []
    found = (known_unit(text, sizes) for text in (in_brackets(name), last_word(name), *spelled_out))
    return next(filter(None, found), "")


def unescaped(text: str) -> str:
    """Text without the apostrophes that keep a spreadsheet from running it as a formula."""
    return re.sub(r"""(?:^|(?<=[;\t\r\n]))'(?=[ "]*[-=+@\t\r])""", "", text) if "'" in text else text


class Header:
    """The names of a table's columns, which count from 0."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        # By the name as it is, folded, and folded without its brackets. The nearer match wins.
        self._levels: list[dict[str, list[int]]] = [collections.defaultdict(list) for _ in range(3)]
        # By its folded name without the last word: each column, and the unit that this word is, if any.
        self._with_unit: dict[str, list[tuple[int, str]]] = collections.defaultdict(list)
        for column, name in enumerate(self.names):
            if not name:
                continue
            for level, spelling in zip(self._levels, (name, fold(name), stem(name)), strict=True):
                level[spelling].append(column)
            if ending := _LAST_WORD.fullmatch(name[:_LONGEST]):
                self._with_unit[fold(ending[1])].append((column, known_unit(ending[2], {**TIMES, **LENGTHS})))
        self._folds = frozenset([*self._levels[1], *self._levels[2], *self._with_unit])

    def named(self, name: str) -> list[int]:
        """The columns that match a name most nearly."""
        spellings = (name.strip(), fold(name), fold(name))
        return next((level[key] for level, key in zip(self._levels, spellings, strict=True) if key in level), [])

    def likely(self, names: Names) -> list[int]:
        """Every column that may be meant, the likeliest first."""
        if _folded(names).isdisjoint(self._folds):
            return []
        found = [column for name in names.sure for column in self.named(name)]
        for name in (*names.sure, *names.likely):
            found += self.named(name)
            found += [column for column, unit in self._with_unit.get(fold(name), ()) if unit in names.units]
        return list(dict.fromkeys(found))

    def matches(self, wanted: Sequence[Names]) -> tuple[int, int]:
        """For how many of the wanted columns there is a name, and for how many a sure one."""
        found = [names for names in wanted if self.likely(names)]
        return len(found), sum(any(map(self.named, names.sure)) for names in found)


def names_for(given: object, usual: Names) -> Names:
    """The names by which a column may be recognised in the header."""
    listed = given if isinstance(given, list | tuple) else [given]
    return usual if given is None else Names(tuple(name for name in listed if isinstance(name, str)))
