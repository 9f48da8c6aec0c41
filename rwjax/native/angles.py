"""An angle of any size as a number of right angles and a remainder, which is what a sine is worked out from.

A `Value` is one number of the program that is being compiled, and arithmetic on it adds operations to that program.
`x.then(op)` applies a named operation, `to` converts, `view` reinterprets the bits, and `c.select(a, b)` is `np.where`.
"""

import functools
import math

import numpy as np

from .bounds import magnitude
from .building import builder_of
from .program import Value

_F64, _U64 = np.dtype(np.float64), np.dtype(np.uint64)
# π/2 in parts. The first two have 33 bits, so their products with a whole number below 2²⁰ are exact.
_HALF_PI = tuple(map(float.fromhex, ("0x1.921fb544p0", "0x1.0b4611a6p-34", "0x1.3198a2e037073p-69")))
_LARGE = 2.0**20

# A large angle is multiplied by this many words of 32 bits, taken from the binary digits of 2/π.
_WORDS, _WORD = 5, 2**32 - 1
# The table of those digits begins with so many zeros, and has enough words for the largest float64.
_LEADING_ZEROS, _TABLE_WORDS = 64, 40
# A float64 is its 53 digits, as a whole number, times 2 to the power of its exponent less this.
_EXPONENT_BIAS = 1075


def reduced(x: Value) -> tuple[Value, Value]:
    """(n, r) with x = nπ/2 + r, give or take whole turns, where n is an int32 and |r| is at most about π/4."""
    k = (x * (2 / math.pi)).then("rint")
    # Cody and Waite's reduction: n is k modulo 4, and kπ/2 is taken off in parts, so that r keeps its digits.
    usual = [(k - 4 * (k * 0.25).then("floor")).to(np.int32), x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]]
    if not magnitude(x) <= _LARGE:
        is_large = (abs(x) > _LARGE) & (abs(x) < math.inf)
        usual = builder_of(x).seldom(is_large, lambda: _large(is_large.select(x, _LARGE)), usual)
    return usual[0], usual[1]


def _large(x: Value) -> list[Value]:
    """`reduced` for a finite float64 of at least `_LARGE` in size, by Payne and Hanek's method.

    x × 2/π modulo 4 needs only the digits of 2/π that lie near the last digit of x. That product is formed in words of
    32 bits, from the `low` and `high` words of the 53 digits of x. Its nearest whole number is n, and the rest is
    r/(π/2).
    """
    bits = abs(x).view(_U64)
    low, high = bits & _WORD, ((bits >> 32) & (2**20 - 1)) | 2**20
    # Earlier digits would only add multiples of 4.
    first = (bits >> 52) - (_EXPONENT_BIAS + 2 - _LEADING_ZEROS)
    # `first` counts bits, so it gives an entry of the table (first // 32) and a shift within it (first % 32).
    pairs = [builder_of(x).looked_up(_two_over_pi(), (first >> 5).to(np.uint32) + k) for k in range(_WORDS)]
    words = [(pair << (first & 31)) >> 32 for pair in pairs]

    # Long multiplication, from the last word to the first, which begins with the two bits of n.
    product, carry = list[Value](), x.builder.constant(0, _U64)
    for k in reversed(range(_WORDS)):
        own = low * words[k]
        total = (own & _WORD) + carry + (high * words[k + 1] if k + 1 < _WORDS else 0)
        product.insert(0, total & _WORD)
        carry = (total >> 32) + (own >> 32)

    # The first word has 30 bits after the binary point. Adding a half there rounds n to the nearest.
    rounded = product[0] + 2**29
    fraction = (rounded & (2**30 - 1)).to(np.int32).to(_F64) - 2**29
    for k in range(1, _WORDS - 1):
        fraction += product[k].to(np.int64).to(_F64) * 2.0 ** (-32 * k)
    n, r = (rounded >> 30).to(np.int32), fraction * (math.pi / 2**31)
    return [(x < 0).select(-n, n), (x < 0).select(-r, r)]


@functools.cache
def _two_over_pi() -> np.ndarray:
    """Entry k holds words k and k + 1 of the digits, so that any 32 bits in a row lie within one entry."""
    digits = 32 * (_TABLE_WORDS + 1) - _LEADING_ZEROS
    one = 1 << (digits + 64)

    def arctangent_of_inverse(n: int) -> int:
        return sum((-1) ** k * (one // ((2 * k + 1) * n ** (2 * k + 1))) for k in range(digits // 4))

    pi = 16 * arctangent_of_inverse(5) - 4 * arctangent_of_inverse(239)  # Machin's formula
    whole = (2 * one << digits) // pi
    return np.array([(whole >> (32 * (_TABLE_WORDS - 1 - k))) % 2**64 for k in range(_TABLE_WORDS)], _U64)
