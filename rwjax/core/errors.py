"""The errors that rwjax raises, and checks that many modules share."""

import difflib
import math
import numbers
import re
import sys
from collections.abc import Iterable
from decimal import Decimal
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from .types import Values

# An absurd size in a message is written as a power of ten: one of over 21 digits, with or without commas.
_LONG_NUMBER = re.compile(r"(?<= )(\d{1,3}(,\d{3}){7,}|[1-9]\d{21,})(\.\d+)?(?![\w/\\])")


class InputError(ValueError):
    """A model, start, option or file that cannot be used. The message names the cause and the remedy.

    It is a `ValueError`.

    Examples:
        >>> try:
        ...     rw.Domain(x=(0, 10), boundary="periodical")
        ... except rw.InputError as error:
        ...     print(error)
        Unknown boundary 'periodical'. Did you mean 'periodic'? Choose from: reflecting, periodic, absorbing.
    """

    def __str__(self) -> str:
        return _LONG_NUMBER.sub(lambda found: f"{Decimal(found[0].replace(',', '')):.2g}", super().__str__())


class RunError(RuntimeError):
    """A simulation, solve or fit that could not be finished. The message names the cause and the remedy.

    It is a `RuntimeError`.

    Examples:
        The solution of du/dt = u² from 1 is infinite at time 1.

        >>> try:
        ...     rw.solve(rw.equations.CustomODE(lambda u: u**2), 1.0, times=[2])
        ... except rw.RunError as error:
        ...     print(error)
        The solve stopped at time 1 of 2, where the solution (...) diverges or its rate is not a number. ...
    """


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match."""
    options = list(known)
    near = difflib.get_close_matches(str(name).lower(), options, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return InputError(f"Unknown {what} {name!r}. {hint}Choose from: {', '.join(options) or '(none)'}.")


def choice(what: str, name: object, known: Iterable[str]) -> str:
    """Return `name` if it is among `known`."""
    options = list(known)
    if not isinstance(name, str) or name not in options:
        raise unknown(what, name, options)
    return name


def whole_number(what: str, value: object, lowest: int = 0, highest: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number in range."""
    whole = (
        int(value) if isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer()) else None
    )
    if isinstance(value, bool) or whole is None or whole < lowest or (highest is not None and whole > highest):
        allowed = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest:,}"
        raise InputError(f"{what} must be a whole number {allowed}, not {value!r}.")
    if whole > sys.float_info.max:
        raise InputError(f"{what} is {whole}, which is too large to compute with. Lower it.")
    return whole


def finite_number(what: str, value: object) -> "Values":
    """Return `value`, which has been through `as_leaf`, if it is an array of one finite number or a traced one."""
    is_one_number = getattr(value, "ndim", None) == 0 and getattr(value, "dtype", None) in ("float32", "float64")
    number = cast("Values", value)
    try:
        is_valid = is_one_number and math.isfinite(number)
    except TypeError:  # JAX raises one for a traced number, whose value is not known yet.
        is_valid = True
    if not is_valid:
        shown = repr(value) if isinstance(value, str) else str(value)
        raise InputError(f"{what} must be one finite number, not {shown:.80}.")
    return number


def positive_number(what: str, value: object) -> float:
    """Return `value` as a float, if it is a finite number above 0."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{what} must be a number above 0, not {value!r}.")
    return float(value)


def confidence_level(level: object) -> float:
    """Return the `level` of a confidence or credible interval as a float, if it lies between 0 and 1."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
