"""Units of time and length, as headers spell them."""

import re
import unicodedata
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from ..core.errors import InputError

# Each unit in seconds or in metres. None marks one that has no fixed size.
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


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip(" ()[].")


_UNITS = {
    _plain(word) + plural: unit
    for unit, others in _SPELLINGS.items()
    for word in (unit, *others.split())
    for plural in ("", "s" * (len(word) > 2 or word in ("hr", "yr", "wk")))
}


def known_unit(text: str, sizes: Sizes) -> str:
    """The usual symbol for one of `sizes`, such as "µm" for "(microns)", or "" if the text is none of them."""
    unit = _UNITS.get(_plain(text), "")
    return unit if unit in sizes else ""


def value_unit(text: str) -> str:
    """The text if it reads as the unit of a measured value, such as "%" or "cells/mm²", and not as a remark."""
    words = re.findall(r"[^\W\d_]+|%", _plain(text))
    usual = ("%", "cells", "individuals", "counts", "ml", "ha", "cfu")
    return text.strip(" ()[]") if len(text) < 30 and any(w in usual or known_unit(w, LENGTHS) for w in words) else ""


def asked_unit(argument: str, text: object, sizes: Sizes) -> str:
    """The symbol of a unit that the user gave, or "" for None."""
    unit = known_unit(text, sizes) if isinstance(text, str) else ""
    if text is not None and not unit:
        raise InputError(f"Unknown {argument} {text!r}. Choose from: {', '.join(sizes)}.")
    return unit


def ratio(unit: str, target: str) -> Fraction | None:
    """How many of `target` make one `unit`, if that is known."""
    if unit == target:
        return Fraction(1)
    sizes = TIMES if unit in TIMES else LENGTHS
    own, other = sizes.get(unit), sizes.get(target)
    return own / other if own and other else None


def rescaled(values: np.ndarray, factor: Fraction | int) -> np.ndarray:
    """Values times a ratio, in a way that keeps 90 min at exactly 1.5 h."""
    return values if factor == 1 else values * factor.numerator / factor.denominator
