"""Elementary functions from additions and multiplications, so that their bits are the same on every machine.

They work in double precision, to a few units in the last place. Only the logarithms of float32 values have formulas of
their own, whose every rounding decides the realisations of released seeds.

A `Value` is one number of the program that is being compiled. `x.then(op)` applies a named operation, `to` converts,
`view` reinterprets the bits, and `c.select(a, b)` is `np.where`. `a.then("fma", b, c)` is a b + c, rounded once.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .angles import reduced
from .program import Value

_F32, _F64, _I64 = np.dtype(np.float32), np.dtype(np.float64), np.dtype(np.int64)
# In two parts, the first of which is short enough that its product with a whole number is exact.
_LN2 = (float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33"))
_LN2_SINGLE = (0.693359375, -2.12194440e-4)
# A float64 holds its exponent plus this bias, above this many bits of its fraction.
_BIAS, _FRACTION_BITS = 1023, 52
# Beyond this argument, an exponential is 0 or infinite in double precision.
_LARGEST_EXPONENT = 750
# Up to here, just over ½ log 2, the series of exp(x) − 1 is right to the last place.
_SERIES_REACH = 0.35
# A whole exponent of so many binary digits is applied by repeated squaring.
_EXPONENT_DIGITS = 6

# The approximations of Moshier's Cephes library to log(1 + x), highest power first.
_LOG_TERMS = (
    (7.0376836292e-2, -1.1514610310e-1, 1.1676998740e-1),
    (-1.2420140846e-1, 1.4249322787e-1, -1.6668057665e-1),
    (2.0000714765e-1, -2.4999993993e-1, 3.3333331174e-1),
)
_LOG1P_ABOVE = (4.5270000863e-5, 4.9854102823e-1, 6.5787325942, 29.911919329, 60.949667981, 57.112963591, 20.039553499)
_LOG1P_BELOW = (1.0, 15.062909083, 83.047565968, 221.76239824, 309.09872225, 216.42788614, 60.118660498)


def _in_double(function: Callable[..., Value]) -> Callable[..., Value]:
    """The function worked out in float64, whatever the type of its arguments."""
    return functools.wraps(function)(lambda *args: function(*(x.to(_F64) for x in args)).to(args[0].dtype))


def _series(x: Value, coefficients: Sequence[float]) -> Value:
    """A polynomial, lowest power first, as two chains that the processor can overlap."""
    square = x * x

    def by_horner(own: Sequence[float]) -> Value:
        highest, *rest = (x.builder.constant(c, x.dtype) for c in reversed(own))
        return functools.reduce(lambda total, c: total * square + c, rest, highest)

    return by_horner(coefficients[0::2]) + x * by_horner(coefficients[1::2])


def _fused(x: Value, coefficients: Sequence[Value | float]) -> Value:
    """A polynomial, highest power first, with one rounding for each term."""
    return functools.reduce(lambda total, c: total.then("fma", x, c), x.builder.alike(x, *coefficients)[1:])


def _near_one(x: Value) -> tuple[Value, Value]:
    """(f, e) with x = (1 + f) 2ᵉ, where 1 + f lies within a factor √2 of 1."""
    digits, whole = np.finfo(x.dtype).nmant, np.dtype(f"i{x.dtype.itemsize}")
    least = int(np.array(math.sqrt(0.5), x.dtype).view(whole))
    bits = x.view(whole)
    e = (bits - least).then("shift_right_arithmetic", digits)
    return (bits - (e << digits)).view(x.dtype) - 1, e.to(np.int32).to(x.dtype)


def log(x: Value) -> Value:
    """As e log 2 + log(1 + f), with the parts from `_near_one`."""
    f, e = _near_one(x)
    if x.dtype == _F32:
        square = f * f
        cube = square * f
        # log(1 + f) = f − f²/2 + f³ P(f), where the nine terms of P are taken in three groups of three.
        tail = cube.then("fma", _fused(cube, [_fused(f, terms) for terms in _LOG_TERMS]), e * _LN2_SINGLE[1])
        result = e.then("fma", _LN2_SINGLE[0], square.then("fma", -0.5, f) + tail)
    else:
        # log(1 + f) = 2 atanh(s), arranged so that its largest terms are exact.
        s, half = f / (2 + f), 0.5 * f * f
        rest = s * s * _series(s * s, [2 / (2 * k + 3) for k in range(10)])
        result = e * _LN2[0] + (f - (half - (s * (half + rest) + e * _LN2[1])))
    # XLA takes numbers below the smallest normal one as 0.
    tiny = float(np.finfo(x.dtype).tiny)
    special = (abs(x) < tiny).select(x.builder.constant(-math.inf, x.dtype), (x < 0).select(math.nan, x))
    return ((x >= tiny) & (x < math.inf)).select(result, special)


def log1p(x: Value) -> Value:
    """In double precision, log(1 + x) with a correction for the rounding of that sum."""
    total = 1 + x
    if x.dtype == _F64:
        return ((total > 0) & (total < math.inf)).select(log(total) + (x - (total - 1)) / total, log(total))
    square = x * x
    small = x + square.then("fma", -0.5, x * square * (_fused(x, _LOG1P_ABOVE) / _fused(x, _LOG1P_BELOW)))
    return (abs(x) < math.sqrt(2) - 1).select(small, log(total))


def _small_expm1(r: Value) -> Value:
    """exp(r) − 1 by its Taylor series."""
    return r + r * r * _series(r, [1 / math.factorial(k) for k in range(2, 14)])


@_in_double
def exp(x: Value) -> Value:
    """As 2ᵏ exp(r), where x = k log 2 + r and |r| is at most ½ log 2."""
    bounded = (x < -_LARGEST_EXPONENT).select(-_LARGEST_EXPONENT, (x > _LARGEST_EXPONENT).select(_LARGEST_EXPONENT, x))
    k = (bounded * (1 / math.log(2))).then("rint")
    result, power = 1 + _small_expm1(bounded - k * _LN2[0] - k * _LN2[1]), k.to(np.int32).to(_I64)
    # In two halves, each of which is a normal number.
    half = power.then("shift_right_arithmetic", 1)
    return result * _two_to_the(half) * _two_to_the(power - half)


def _two_to_the(power: Value) -> Value:
    return ((power + _BIAS) << _FRACTION_BITS).view(_F64)


@_in_double
def expm1(x: Value) -> Value:
    return (abs(x) < _SERIES_REACH).select(_small_expm1(x), exp(x) - 1)


@_in_double
def tanh(x: Value) -> Value:
    less = expm1(-2 * abs(x))
    return (x < 0).select(less, -less) / (2 + less)


@_in_double
def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def _sine(x: Value, quarters: int) -> Value:
    """sin(x + quarters × π/2)."""
    right_angles, r = reduced(x)
    quadrant = right_angles + quarters
    sine = r + r * r * r * _series(r * r, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)])
    cosine = 1 + r * r * _series(r * r, [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)])
    size = (quadrant & 1).equals(0).select(sine, cosine)
    return (quadrant & 2).equals(0).select(size, -size)


@_in_double
def sin(x: Value) -> Value:
    return _sine(x, 0)


@_in_double
def cos(x: Value) -> Value:
    return _sine(x, 1)


@_in_double
def tan(x: Value) -> Value:
    return _sine(x, 0) / _sine(x, 1)


@_in_double
def atan2(y: Value, x: Value) -> Value:
    """By the series of the arctangent in the first octant, which reflections then take to the right one."""
    steep = abs(y) > abs(x)
    low, high = steep.select(abs(x), abs(y)), steep.select(abs(y), abs(x))
    t = low.equals(high).select(high.differs(0).to(_F64), low / high)
    # Halving the angle twice leaves a tangent under 0.2.
    for _ in range(2):
        t = t / (1 + (1 + t * t).then("sqrt"))
    angle = 4 * t * _series(t * t, [(-1) ** n / (2 * n + 1) for n in range(12)])
    angle = steep.select(math.pi / 2 - angle, angle)
    angle = (x.view(_I64) < 0).select(math.pi - angle, angle)
    return (y.view(_I64) < 0).select(-angle, angle)


@_in_double
def power(x: Value, y: Value) -> Value:
    """Square roots and small whole powers are exact where they can be. Others may be off by |y log x| last places."""
    whole, times = y.equals(y.then("floor")), abs(y).to(np.int32)
    product, factor = x.builder.constant(1, _F64), x
    for bit in range(_EXPONENT_DIGITS):
        product, factor = (times & 2**bit).equals(0).select(product, product * factor), factor * factor
    size = abs(x).equals(1).select(1, exp(y * log(abs(x))))
    # For x below 0: an even power is positive, an odd one negative, and any other NaN unless x is infinite.
    signed = whole.select(
        (y * 0.5).equals((y * 0.5).then("floor")).select(size, -size), (x > -math.inf).select(math.nan, size)
    )
    general = (y.equals(0.5) & (x > 0)).select(x.then("sqrt"), (x < 0).select(signed, size))
    return (whole & (times < 2**_EXPONENT_DIGITS)).select((y < 0).select(1 / product, product), general)
