"""Variates of some common laws, from uniform ones. They are plain arithmetic, so events can draw them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.types import Numeric

# `more(n)` gives fresh uniform variates for the n-th attempt of a method of rejection.
More = Callable[[Array], Sequence[Array]]

# A Poisson variate of this mean still fits in an int32.
LARGEST_MEAN = 2e9
# Hörmann's method holds from this mean on. Below it, inversion takes few steps.
_REJECTION_FROM = 10.0
# Inversion stops at a probability this small, which only rounding could take it to.
_NEGLIGIBLE = 2.0**-64
# log k! − (k log k − k), for those k at which Stirling's series is too coarse.
_SMALL_REMAINDERS = np.array([0.0, *(math.lgamma(k + 1) - k * math.log(k) + k for k in range(1, 32))])


def circle(u: Array) -> tuple[Array, Array]:
    """The cosine and sine of the angle 2π(u − ½), from a quarter of it by series, which beats two library calls."""
    x = (u - 0.5) * (math.pi / 2)
    square = x * x
    cosine: Numeric = 0.0
    sine: Numeric = 0.0
    for k in range(7, -1, -1):
        cosine = cosine * square + (-1) ** k / math.factorial(2 * k)
        sine = sine * square + (-1) ** k / math.factorial(2 * k + 1)
    c, s = jnp.asarray(cosine), jnp.asarray(sine) * x
    for _ in range(2):  # Double the angle twice.
        c, s = (c - s) * (c + s), 2 * c * s
    return c, s


def normal_pair(exponential: Array, turn: Array) -> tuple[Array, Array]:
    """Two independent normal variates from an exponential and a uniform one, by Box and Muller's method."""
    radius, (cosine, sine) = jnp.sqrt(2 * exponential), circle(turn)
    return radius * cosine, radius * sine


class _Trial(NamedTuple):
    """The state of a method of rejection."""

    attempts: Array
    value: Array
    rejected: Array


def gamma(shape: Array, more: More) -> Array:
    """A gamma variate of scale 1, by Marsaglia and Tsang's method. It is NaN unless the shape is finite and above 0.

    With d = shape − 1/3 and a normal z, it proposes d v for v = (1 + z/√(9d))³. Each attempt takes four uniform
    variates: two for z, one to accept it, and one for a shape below 1. At least 95% succeed.
    """
    # A shape below 1 is reached from the one above it, by a power of a uniform variate.
    small, valid = shape < 1, (shape > 0) & (shape < math.inf)
    d = jnp.where(valid, shape + small, 1.0) - 1 / 3

    def attempt(last: _Trial) -> _Trial:
        size, turn, keep, shrink = more(last.attempts)
        z = normal_pair(-jnp.log(size), turn)[0]
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        kept = (v > 0) & (jnp.log(keep) < z * z / 2 + d - d * v + d * jnp.log(v))
        return _Trial(last.attempts + 1, d * v * jnp.where(small, jnp.exp(jnp.log(shrink) / shape), 1.0), ~kept)

    first = _Trial(jnp.uint32(0), jnp.zeros_like(d), jnp.asarray(True))
    return jnp.where(valid, lax.while_loop(lambda last: last.rejected, attempt, first).value, jnp.nan)


def poisson(mean: Array, more: More) -> Array:
    """An exact Poisson variate, as a float. It is NaN unless the mean is from 0 to `LARGEST_MEAN`.

    Each attempt takes two uniform variates. The time is bounded, whatever the mean.
    """
    valid = (mean >= 0) & (mean <= LARGEST_MEAN)
    mean = jnp.where(valid, mean, 0.0)
    # Under `vmap` both arms are worked out, so each is given a mean for which it ends.
    count = lax.cond(
        mean < _REJECTION_FROM,
        lambda: _by_inversion(jnp.minimum(mean, _REJECTION_FROM), more(jnp.uint32(0))[0]),
        lambda: _by_rejection(jnp.maximum(mean, _REJECTION_FROM), more),
    )
    return jnp.where(valid, count, jnp.nan)


class _Search(NamedTuple):
    """A count, its `probability`, and what is `left` of a uniform variate after those of all smaller counts."""

    reached: Array
    probability: Array
    left: Array


def _by_inversion(mean: Array, uniform: Array) -> Array:
    def goes_on(now: _Search) -> Array:
        return (now.left > now.probability) & (now.probability > _NEGLIGIBLE)

    def next_count(now: _Search) -> _Search:
        return _Search(now.reached + 1, now.probability * mean / (now.reached + 1), now.left - now.probability)

    return lax.while_loop(goes_on, next_count, _Search(jnp.zeros_like(mean), jnp.exp(-mean), uniform)).reached


def _by_rejection(mean: Array, more: More) -> Array:
    """A Poisson variate by the transformed rejection PTRS of Hörmann (1993), with his constants.

    A uniform u is mapped to a count, whose density lies above the Poisson law once multiplied by `hat_area`. The count
    is kept if a uniform height under that hat is below its Poisson probability, as it is in most attempts.
    """
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    hat_area = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(last: _Trial) -> _Trial:
        place, height, *_ = more(last.attempts)
        u = place - 0.5
        margin = 0.5 - jnp.abs(u)
        count = jnp.floor((2 * a / margin + b) * u + mean + 0.43)
        below = jnp.log(height * hat_area / (a / margin**2 + b)) <= _log_probability(jnp.maximum(count, 0), mean)
        return _Trial(last.attempts + 1, count, ~((count >= 0) & below))

    first = _Trial(jnp.uint32(0), jnp.zeros_like(mean), jnp.asarray(True))
    return lax.while_loop(lambda last: last.rejected, attempt, first).value


def _log_probability(count: Array, mean: Array) -> Array:
    """log(meanᵏ exp(−mean) / k!) for the count k, in a form whose large terms do not cancel."""
    k, listed = jnp.maximum(count, 1), len(_SMALL_REMAINDERS)
    stirling = 0.5 * jnp.log(2 * math.pi * k) + (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    small = jnp.asarray(_SMALL_REMAINDERS)[jnp.minimum(count, listed - 1).astype(jnp.int32)]
    return (count - mean) - count * jnp.log1p((k - mean) / mean) - jnp.where(count < listed, small, stirling)
