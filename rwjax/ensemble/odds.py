"""Turning probabilities into integer decisions that are equal on every device and unbiased when tiny."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.parameters import numpy_for
from ..core.types import Numeric, Values
from .streams import U32

# A probability of 1 in fixed point, and how many further bits a threshold has beyond those 30.
ONE = 2**30
_FINE = 24
# What float32 round-off may leave of a total probability of 1.
ROUND_OFF = 1e-6


class Odds(NamedTuple):
    """Probabilities in 54-bit fixed point: 30 coarse bits and 24 fine ones.

    Comparing 30 random bits with `rounded(word)` is a 54-bit comparison whose fine random bits come from
    `word`. Many decisions may share that word; it correlates them by less than 2⁻⁶⁰.
    """

    coarse: Values
    fine: Values

    @classmethod
    def of(cls, probability: Numeric) -> "Odds":
        xp = numpy_for(probability)
        scaled = xp.asarray(probability, xp.float32) * np.float32(ONE)
        coarse = xp.floor(scaled)
        return cls(coarse.astype(xp.int32), ((scaled - coarse) * np.float32(2**_FINE)).astype(xp.int32))

    @classmethod
    def cumulative(cls, widths: Values) -> "Odds":
        """The running totals of `widths`, the probabilities of some alternatives along the last axis, as thresholds.

        A random number takes the first alternative whose threshold it is below. If the widths add up to less than 1, it
        may pass them all and take none.
        """
        xp = numpy_for(widths)
        rest = 1 - widths.sum(axis=-1, keepdims=True)
        widths = xp.concatenate([widths, xp.where(rest > ROUND_OFF, rest, 0)], axis=-1)
        # The widest takes up the round-off, so that the total is exactly 1 and a tiny width keeps its size.
        position = xp.arange(widths.shape[-1]).reshape((1,) * (widths.ndim - 1) + (-1,))
        is_widest = position == widths.argmax(-1)[..., None]

        def thresholds(part: Values, total: int) -> Values:
            round_off = total - part.sum(-1, xp.int32, keepdims=True)
            return xp.cumsum(part + is_widest * round_off, -1, xp.int32)[..., :-1]

        # A total of exactly 1 is `ONE` in the coarse parts and 0 in the fine ones.
        each = cls.of(widths)
        coarse, fine = thresholds(each.coarse, ONE), thresholds(each.fine, 0)
        # Carry what the fine sums hold beyond their 24 bits.
        return cls(coarse + (fine >> _FINE), fine & (2**_FINE - 1))

    def rounded(self, word: Array) -> Array:
        """Thresholds for 30 random bits, rounded up or down at random by a random word."""
        return jnp.add(self.coarse, (word >> (32 - _FINE)).astype(jnp.int32) < self.fine).astype(U32)


def passed(word: Array, thresholds: Iterable[Values] | Values) -> Array:
    """How many of some increasing thresholds a random word has reached: the index of its alternative."""
    level = (word >> 2).astype(jnp.int32)  # Vectors compare signed numbers more cheaply.
    return sum(((level >= threshold.astype(jnp.int32)).astype(U32) for threshold in thresholds), jnp.zeros_like(word))


def fine_uniform(a: Array, b: Array) -> Array:
    """A float32 in (0, 1) from 64 random bits. Near 0 it keeps its relative precision, which rare events need."""
    high, low = ((word >> 1).astype(jnp.int32).astype(jnp.float32) for word in (a, b))
    uniform = high * np.float32(2**-31) + (low + np.float32(0.5)) * np.float32(2**-62)
    return jnp.minimum(uniform, np.float32(1 - 2**-24))


def gaps(a: Array, b: Array, probability: Array, longest: ArrayLike) -> Array:
    """The trials up to and including the next success, from 64 random bits. At most `longest`, below 2³⁰."""
    failures = jnp.log1p(-fine_uniform(a, b)) / jnp.log1p(-probability)
    failures = jnp.where(probability > 0, jnp.minimum(failures, np.float32(ONE)), np.float32(ONE))
    return jnp.minimum(failures.astype(jnp.int32).astype(U32) + 1, longest)
