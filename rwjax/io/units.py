"""Units of time and length, as headers spell them.

Pint takes longer to start than a million rows take to read, so it is asked only about units that are not listed here.
"""

import functools
import re
import unicodedata
from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError

if TYPE_CHECKING:
    import pint

# Each usual unit in seconds or in metres. None marks one that has no fixed size.
Sizes = Mapping[str, Fraction | None]
TIMES: Sizes = {
    "µs": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(3600),
    "d": Fraction(86_400),
    "week": Fraction(604_800),
    "month": Fraction(2_629_800),
    "year": Fraction(31_557_600),
    "frame": None,
}
LENGTHS: Sizes = {
    "nm": Fraction(1, 10**9),
    "µm": Fraction(1, 10**6),
    "mm": Fraction(1, 1000),
    "cm": Fraction(1, 100),
    "m": Fraction(1),
    "km": Fraction(1000),
    "pixel": None,
    "degree": None,
}
_SPELLINGS = {
    "µs": "us microsecond",
    "ms": "msec millisecond",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
    "week": "wk",
    "month": "",
    "year": "yr",
    "frame": "",
    "nm": "nanometre nanometer",
    "µm": "um micron micrometre micrometer",
    "mm": "millimetre millimeter",
    "cm": "centimetre centimeter",
    "m": "metre meter",
    "km": "kilometre kilometer",
    "pixel": "px pix",
    "degree": "deg °",
}
# Pint finds a unit in many short words: "au" is the distance to the sun, and "points" are a printer's. So it is
# believed only about these, and about metres and seconds with a prefix.
_BELIEVED = {
    *("angstrom", "inch", "foot", "survey_foot", "yard", "fathom", "chain", "furlong", "mile", "nautical_mile"),
    *("minute", "hour", "day", "week", "fortnight", "month", "year", "century", "millennium"),
}
# What stands beside a unit and does not change it, as in "decimal degrees" and "hours after seeding".
_REMARKS = re.compile(r"(?i)^decimal | (post|after|since|from)\b.*|(?<=°) ?[NE]$")
_PREFIXED = ("meter", "second", "year")
_PREFIXES = ("", "femto", "pico", "nano", "micro", "milli", "centi", "deci", "hecto", "kilo", "mega")


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip(" ()[].")


def _forms(word: str) -> tuple[str, ...]:
    """A spelling and its plural. A symbol has none: "ms" are not metres."""
    has_plural = len(word) > 2 or word in ("hr", "yr", "wk")
    return (_plain(word), _plain(word) + "s") if has_plural else (_plain(word),)


# The symbol for each way of writing a usual unit.
_UNITS = {
    form: unit for unit, others in _SPELLINGS.items() for word in (unit, *others.split()) for form in _forms(word)
}


def known_unit(text: str, sizes: Sizes) -> str:
    """The usual symbol for one of `sizes`, such as "µm" for "(microns)", or "" if the text is none of them."""
    unit = _UNITS.get(_plain(text), "")
    return unit if unit in sizes else ""


@functools.cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry(non_int_type=Fraction)


@functools.lru_cache(maxsize=256)
def _from_pint(word: str, base: str) -> tuple[str, Fraction] | None:
    """The symbol of a unit and its size in `base`, which is "second" or "meter". None if the word is no such unit."""
    registry = _registry()
    readings = registry.parse_unit_name(word)
    if not readings:
        return None
    prefix, name, _ = readings[0]
    if not ((name in _PREFIXED and prefix in _PREFIXES) or (name in _BELIEVED and not prefix)):
        return None
    factor, root = registry.get_root_units(prefix + name)
    return (registry.get_symbol(prefix + name), Fraction(str(factor))) if root == registry.Unit(base) else None


def _base(sizes: Sizes) -> str:
    return "second" if sizes is TIMES else "meter"


def any_unit(text: str, sizes: Sizes) -> str:
    """The symbol of a unit of the kind of `sizes`, usual or not, such as "ft" for "(feet)". It is "" for other text."""
    word = _REMARKS.sub("", unicodedata.normalize("NFKC", text[:100]).strip(" ()[]."))
    if _plain(word) in _UNITS:
        return known_unit(word, sizes)
    # The word is only looked up. Pint's parser of expressions never sees a user's text.
    word = "_".join(word.split())
    if not re.fullmatch(r"[^\W\d]{1,20}", word):
        return ""
    found = _from_pint(word, _base(sizes)) or _from_pint(word.lower(), _base(sizes))
    if found is None:
        return ""
    return next((usual for usual, size in sizes.items() if size == found[1]), found[0])


def size_of(unit: str, sizes: Sizes) -> Fraction | None:
    """The seconds or metres in the unit with this symbol. None if it is of another kind, or has no fixed size."""
    if unit in TIMES or unit in LENGTHS or not unit.isalpha():
        return sizes.get(unit)
    found = _from_pint(unit, _base(sizes))
    return found[1] if found else None


def value_unit(text: str) -> str:
    """The text if it reads as the unit of a measured value, such as "%" or "cells/mm²", and not as a remark."""
    words = re.findall(r"[^\W\d_]+|%", _plain(text))
    usual = ("%", "cells", "individuals", "counts", "ml", "ha", "cfu")
    return text.strip(" ()[]") if len(text) < 30 and any(w in usual or known_unit(w, LENGTHS) for w in words) else ""


def asked_unit(argument: str, text: object, sizes: Sizes) -> str:
    """The symbol of a unit that the user gave, or "" for None."""
    unit = any_unit(text, sizes) if isinstance(text, str) else ""
    if text is not None and not unit:
        raise InputError(f"Unknown {argument} {text!r}. Give one such as {', '.join(sizes)}.")
    return unit


def ratio(unit: str, target: str) -> Fraction | None:
    """How many of `target` make one `unit`, if that is known."""
    if unit == target:
        return Fraction(1)
    for sizes in (TIMES, LENGTHS):
        if (own := size_of(unit, sizes)) and (other := size_of(target, sizes)):
            return own / other
    return None


def rescaled(values: np.ndarray, factor: Fraction | int) -> np.ndarray:
    """Values times a ratio, in a way that keeps 90 min at exactly 1.5 h."""
    return values if factor == 1 else values * factor.numerator / factor.denominator
