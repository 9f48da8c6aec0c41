"""Turning probabilities into integer decisions that are equal on every device and unbiased when tiny."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.parameters import numpy_for
from .native import get
from .streams import U32, threefry

ONE = 2**30
_FINE = 24
# What float32 round-off may leave of a total probability of 1.
ROUND_OFF = 1e-6
# From this probability on, tossing coins counts successes faster than adding up gaps.
_COMMON = 1 / 16


class Odds(NamedTuple):
    """Probabilities in 54-bit fixed point: 30 coarse bits and 24 fine ones.

    Comparing 30 random bits with `rounded(word)` is a 54-bit comparison whose fine random bits come from
    `word`. Many decisions may share that word; it correlates them by less than 2⁻⁶⁰.
    """

    coarse: Any
    fine: Any

    @classmethod
    def of(cls, probability: Any) -> "Odds":
        xp = numpy_for(probability)
        scaled = xp.asarray(probability, xp.float32) * np.float32(ONE)
        coarse = xp.floor(scaled)
        return cls(coarse.astype(xp.int32), ((scaled - coarse) * np.float32(2**_FINE)).astype(xp.int32))

    @classmethod
    def cumulative(cls, widths: Any) -> "Odds":
        """The thresholds that end each of some alternatives, along the last axis. The rest is left to none."""
        xp = numpy_for(widths)
        rest = 1 - widths.sum(axis=-1, keepdims=True)
        widths = xp.concatenate([widths, xp.where(rest > ROUND_OFF, rest, 0)], axis=-1)
        # The widest takes up the round-off, so that the total is exactly 1 and a tiny width keeps its size.
        widest = xp.arange(widths.shape[-1]).reshape((1,) * (widths.ndim - 1) + (-1,)) == widths.argmax(-1)[..., None]
        coarse, fine = (
            xp.cumsum(part + widest * (whole - part.sum(-1, xp.int32, keepdims=True)), -1, xp.int32)[..., :-1]
            for part, whole in zip(cls.of(widths), (ONE, 0), strict=True)
        )
        return cls(coarse + (fine >> _FINE), fine & (2**_FINE - 1))

    def rounded(self, word: Array) -> Array:
        """Thresholds for 30 random bits, rounded up or down at random by a random word."""
        return (self.coarse + ((word >> (32 - _FINE)).astype(jnp.int32) < self.fine)).astype(U32)


def passed(word: Array, thresholds: Any) -> Array:
    """How many of some increasing thresholds a random word has reached: the index of its alternative."""
    return sum((((word >> 2) >= threshold).astype(U32) for threshold in thresholds), jnp.zeros_like(word))


def fine_uniform(a: Array, b: Array) -> Array:
    """A float32 in (0, 1) from 64 random bits. Near 0 it keeps its relative precision, which rare events need."""
    high, low = ((word >> 1).astype(jnp.int32).astype(jnp.float32) for word in (a, b))
    uniform = high * np.float32(2**-31) + (low + np.float32(0.5)) * np.float32(2**-62)
    return jnp.minimum(uniform, np.float32(1 - 2**-24))


def exponential_waits(a: Array, b: Array, rate: Any) -> Array:
    """Waits at `rate` from 64 random bits, in units of 2⁻³⁰, rounded without bias. At most 2³⁰ + 1."""
    mean = np.float32(ONE) / jnp.maximum(rate, np.float32(1e-20))
    rounding = (b & 255).astype(jnp.int32).astype(jnp.float32) * np.float32(1 / 256) + np.float32(1 / 512)
    wait = -jnp.log1p(-fine_uniform(a, b)) * mean + rounding
    return jnp.where((wait < ONE) & (rate > 0), wait.astype(jnp.int32).astype(U32), ONE + 1)


def gaps(a: Array, b: Array, probability: Array, longest: Any) -> Array:
    """The trials up to and including the next success, from 64 random bits. At most `longest`, below 2³⁰."""
    failures = jnp.log1p(-fine_uniform(a, b)) / jnp.log1p(-probability)
    failures = jnp.where(probability > 0, jnp.minimum(failures, np.float32(ONE)), np.float32(ONE))
    return jnp.minimum(failures.astype(jnp.int32).astype(U32) + 1, longest)


def binomial(key: Any, label: Array, trials: Array, probability: Array, block: int, serial: bool) -> Array:
    """A binomial variate from the stream (key, ·, label), at a cost at most proportional to the rarer outcome.

    `block` numbers are drawn at a time, and added up in a scalar loop if `serial`. Neither changes the result.
    """
    rarer = jnp.minimum(probability, 1 - probability)  # Below 0 where round-off took the probability past 1.
    common = rarer >= _COMMON
    hits = _by_gaps(key, label, trials, jnp.where(common, 0, rarer), block, serial)
    hits += _by_coins(key, label, trials, jnp.where(common, rarer, 0), 8 if serial else block, serial)
    return jnp.where(probability > 0.5, trials - hits, hits)


def _by_coins(key: Any, label: Array, trials: Array, probability: Array, block: int, serial: bool) -> Array:
    """Compare each trial's uniform number with the probability, one binary digit after another.

    A digit decides half of the trials that are still tied, on average, so a trial costs two random bits.
    """
    order = jnp.arange(block, dtype=U32)

    def heads_in(word: Array, wanted: Array) -> Array:
        return lax.population_count(word >> (32 - jnp.clip(wanted, 0, 32)).astype(U32))

    def toss(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        hits, tied, digits, counter, left, heads = carry
        words = threefry(key, counter + order, label)[0]
        if serial:
            more = lax.while_loop(
                lambda sums: (sums[0] < block) & (32 * sums[0] < left),
                lambda sums: (sums[0] + 1, sums[1] + heads_in(get(words, sums[0]), left - 32 * sums[0])),
                (jnp.int32(0), U32(0)),
            )[1]
        else:
            more = heads_in(words, left - 32 * order.astype(jnp.int32)).sum(dtype=U32)
        counter += jnp.minimum((left + 31) >> 5, block).astype(U32)
        heads, left, one = heads + more, left - 32 * block, digits >> 31
        # Heads are the trials whose digit is the probability's. The rest are below it if that digit is 1.
        following = hits + one * (tied - heads), heads, digits << 1, counter, heads.astype(jnp.int32), U32(0)
        same = hits, tied, digits, counter, left, heads
        return tuple(jnp.where(left > 0, *pair) for pair in zip(same, following, strict=True))

    # A float32 of 1/16 or more has no digit past the 30th.
    digits = (probability * np.float32(ONE)).astype(jnp.int32).astype(U32) << 2
    first: tuple[Array, ...] = U32(0), trials, digits, U32(0), trials.astype(jnp.int32), U32(0)
    return lax.while_loop(lambda carry: (carry[1] > 0) & (carry[2] > 0), toss, first)[0]


def _by_gaps(key: Any, label: Array, trials: Array, probability: Array, block: int, serial: bool) -> Array:
    """Add up the gaps between successes until they pass the last trial."""
    order = jnp.arange(block, dtype=U32)

    def count_on(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        hits, used = carry
        gap = gaps(*threefry(key, hits + order, label), probability, trials + 1)
        if serial:
            taken, end = lax.while_loop(
                lambda sums: (sums[0] < block) & (sums[1] <= trials),
                lambda sums: (sums[0] + 1, sums[1] + get(gap, sums[0])),
                (U32(0), used),
            )
            return hits + taken - (end > trials), end
        ends = used + jnp.cumsum(gap, dtype=U32)
        # Sums may wrap around, but only after one has passed the last trial.
        within = jnp.where(ends > trials, order, block).min()
        return hits + within, jnp.where(within < block, trials, ends[-1])

    first = U32(0), jnp.where(probability > 0, U32(0), trials)
    return lax.while_loop(lambda carry: carry[1] < trials, count_on, first)[0]
