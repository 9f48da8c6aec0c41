"""Interval arithmetic: what each operation can give, if its arguments are only known to lie between two ends.

The result holds every value that the operation can take, to within rounding, and may be wider. Values that are no
number, such as the root of a negative one, are left out of it. `PLAIN[op]` is the same operation on numbers.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..core.types import Numeric
from .arithmetic import PLAIN, divide, floor, greatest, least, module_for, power, whole_exponent


class Interval(NamedTuple):
    """All numbers from `low` to `high`. Either may be infinite."""

    low: Numeric
    high: Numeric


Value = Numeric | Interval
EVERYTHING, POSITIVE = Interval(-math.inf, math.inf), Interval(0.0, math.inf)


def as_interval(value: Value) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _is_point(a: Interval) -> bool:
    """Whether both ends are the very same object, which is known even while they are traced."""
    return a.low is a.high


def _choose(test: Numeric, yes: Numeric, no: Numeric) -> Numeric:
    return module_for(test, yes, no).where(test, yes, no)


def _either(test: Numeric, yes: Interval, no: Interval) -> Interval:
    return Interval(_choose(test, yes.low, no.low), _choose(test, yes.high, no.high))


def _ends(a: Interval) -> tuple[Numeric, ...]:
    return (a.low,) if _is_point(a) else (a.low, a.high)


def _spanning(values: list[Numeric]) -> Interval:
    """The least interval that holds some numbers."""
    low = high = values[0]
    for value in values[1:]:
        low, high = least(low, value), greatest(high, value)
    return Interval(low, high)


def _rising(op: str) -> Callable[..., Interval]:
    """The rule of an operation that never falls as any argument rises."""
    return lambda *args: Interval(PLAIN[op](*(a.low for a in args)), PLAIN[op](*(a.high for a in args)))


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _add(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high)


def _multiply(a: Interval, b: Interval) -> Interval:
    # An infinite end stands for large finite numbers, so its product with 0 is 0.
    return _spanning([_choose((p == 0) | (q == 0), 0.0, p * q) for p in _ends(a) for q in _ends(b)])


def _inverse(a: Interval) -> Interval:
    """The range of 1 / a. It is unbounded on each side from which a can reach 0."""
    low = _choose((a.low < 0) & (a.high >= 0), -math.inf, divide(1.0, a.high))
    high = _choose(((a.low <= 0) & (a.high > 0)) | (a.low == 0), math.inf, divide(1.0, a.low))
    return Interval(low, high)


def _divide(a: Interval, b: Interval) -> Interval:
    # Quotients are rounded as the plain ones are, since a comparison may lie just at one. The inverse serves where a
    # divisor reaches 0, or where both ends are infinite.
    quotients = _spanning([divide(p, q) for p in _ends(a) for q in _ends(b)])
    if _is_point(b):
        return quotients
    plain = ((b.low > 0) | (b.high < 0)) & (quotients.low <= quotients.high)
    return _either(plain, quotients, _multiply(a, _inverse(b)))


def _size(a: Interval) -> Interval:
    """The range of |a|."""
    return Interval(greatest(greatest(a.low, -a.high), 0.0), greatest(-a.low, a.high))


def _not_negative(a: Interval) -> Interval:
    return Interval(greatest(a.low, 0.0), a.high)


def _power(base: Interval, exponent: Interval) -> Interval:
    """The range of base ** exponent. A known whole exponent gives a power that follows the base, or its size."""
    whole = whole_exponent(exponent.low) if _is_point(exponent) else None
    if whole is not None:
        raised = _rising("**")(base if whole % 2 else _size(base), as_interval(float(abs(whole))))
        return raised if whole >= 0 else _inverse(raised)
    # For a base that is not negative, the extremes lie at the corners. A negative one may give either sign.
    sizes = _spanning([power(p, q) for p in _ends(_size(base)) for q in _ends(exponent)])
    # A negative base has a power only at a whole exponent.
    signed = (base.low < 0) & (floor(exponent.high) >= exponent.low)
    is_even = (exponent.low == exponent.high) & (floor(exponent.low / 2) == exponent.low / 2)
    is_negative = signed & (exponent.low == exponent.high) & (base.high < 0)
    either = Interval(_choose(signed, -sizes.high, sizes.low), _choose(is_negative, -sizes.low, sizes.high))
    return _either(is_even, sizes, either)


def _hill(u: Interval, half: Interval, n: Interval) -> Interval:
    """The range of uⁿ / (halfⁿ + uⁿ), as 1 / (1 + (half / u)ⁿ). With two mentions of u it would be too wide."""
    one = as_interval(1.0)
    ratio = _power(_multiply(half, _inverse(u)), n)
    return _inverse(_add(one, ratio))


def _wave(op: str, peak: float) -> Callable[[Interval], Interval]:
    """The rule of the sine or the cosine, which is 1 at `peak`."""

    def rule(a: Interval) -> Interval:
        def passes(place: float) -> Numeric:
            return floor((a.high - place) / math.tau) >= (a.low - place) / math.tau

        ends = _spanning([PLAIN[op](end) for end in a])
        return Interval(_choose(passes(peak + math.pi), -1.0, ends.low), _choose(passes(peak), 1.0, ends.high))

    return rule


def _angle(y: Interval, x: Interval) -> Interval:
    corners = _spanning([PLAIN["atan2"](p, q) for p in _ends(y) for q in _ends(x)])
    # The angle jumps across the negative x axis.
    return _either((y.low <= 0) & (y.high >= 0) & (x.low <= 0), Interval(-math.pi, math.pi), corners)


def _remainder(a: Interval, b: Interval) -> Interval:
    """The range of mod(a, b). If a may pass a multiple of b, it is anything between 0 and b."""
    turns = _rising("floor")(_divide(a, b))
    within = _add(a, _negative(_multiply(b, turns)))
    return _either(turns.low == turns.high, within, Interval(least(b.low, 0.0), greatest(b.high, 0.0)))


def _less(op: str) -> Callable[[Interval, Interval], Interval]:
    return lambda a, b: Interval(PLAIN[op](a.high, b.low), PLAIN[op](a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return _multiply(_less("<=")(a, b), _less("<=")(b, a))


def _untrue(a: Interval) -> Interval:
    return _equal(a, as_interval(0.0))


def _opposite(a: Interval) -> Interval:
    return Interval(1.0 - a.high, 1.0 - a.low)


def truth(a: Interval) -> Interval:
    """The range of a's truth value: `low` is 1 if a is surely not 0, and `high` is 1 if a may be other than 0."""
    return _opposite(_untrue(a))


def _where(test: Interval, yes: Interval, no: Interval) -> Interval:
    surely, maybe = truth(test)
    # If either arm may be taken, the range covers both. An arm that is no number throughout is left out.
    xp = module_for(*yes, *no)
    low = _choose((yes.low < no.low) | xp.isnan(no.low), yes.low, no.low)
    high = _choose((yes.high > no.high) | xp.isnan(no.high), yes.high, no.high)
    return _either(surely == 1, yes, _either(maybe == 0, no, Interval(low, high)))


# The rule of each operation. A comparison's range is from 1 if it surely holds, up to 1 if it may.
RANGED: dict[str, Callable[..., Interval]] = {
    "+": _add,
    "-": lambda a, b: _add(a, _negative(b)),
    "*": _multiply,
    "/": _divide,
    "**": _power,
    "neg": _negative,
    "<": _less("<"),
    "<=": _less("<="),
    ">": lambda a, b: _less("<")(b, a),
    ">=": lambda a, b: _less("<=")(b, a),
    "==": _equal,
    "!=": lambda a, b: _opposite(_equal(a, b)),
    "and": lambda a, b: _rising("min")(truth(a), truth(b)),
    "or": lambda a, b: _rising("max")(truth(a), truth(b)),
    "not": _untrue,
    **{op: _rising(op) for op in ("exp", "tanh", "floor", "min", "max", "clip")},
    "log": lambda a: _rising("log")(_not_negative(a)),
    "sqrt": lambda a: _rising("sqrt")(_not_negative(a)),
    "abs": _size,
    "sin": _wave("sin", math.pi / 2),
    "cos": _wave("cos", 0.0),
    "atan2": _angle,
    "mod": _remainder,
    "where": _where,
    "hill": _hill,
}
