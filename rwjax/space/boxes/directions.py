"""Random directions in one to three dimensions, even or biased."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...ensemble.streams import U32
from ...ensemble.variates import More, circle
from .positions import Vector, dot

# A weaker bias is taken as this one, which 32 random bits cannot tell from none.
_WEAKEST = 1e-12
# A stronger bias in a plane is taken as this one, whose cosines are 1 to within rounding. Beyond it, none is kept.
_STRONGEST = 2.0**50


def any_direction(draws: Sequence[Array], ndim: int) -> Vector:
    """A unit vector from two uniform variates."""
    if ndim == 1:
        return (jnp.where(draws[0] < 0.5, 1.0, -1.0),)
    if ndim == 2:
        return circle(draws[0])
    height = 2 * draws[1] - 1
    return (*(jnp.sqrt(1 - height**2) * part for part in circle(draws[0])), height)


def biased_direction(bias: Vector, draws: Sequence[Array], more: More) -> Vector:
    """A unit vector e with a density proportional to exp(bias · e). A vector has an array for each axis.

    `draws` are two uniform variates. In a plane, rejection sampling needs two more for its n-th try, from `more(n)`.
    """
    if len(bias) == 1:
        return (jnp.where(2 * draws[0] - 1 < jnp.tanh(bias[0]), 1.0, -1.0),)
    size = jnp.sqrt(dot(bias, bias))
    strength = jnp.maximum(size, _WEAKEST)
    # The mean direction. Without a bias any will do, and x is taken.
    mean = [jnp.where(size > _WEAKEST, part / strength, float(k == 0)) for k, part in enumerate(bias)]
    if len(bias) == 2:
        along = _von_mises_cosine(jnp.minimum(strength, _STRONGEST), more)
        across = jnp.sqrt(jnp.maximum(1 - along**2, 0)) * jnp.where(draws[0] < 0.5, 1.0, -1.0)
        return along * mean[0] - across * mean[1], along * mean[1] + across * mean[0]
    # In space the cosine c has a density ∝ exp(strength × c) from −1 to 1, which can be inverted.
    cosine = 1 + jnp.log1p(draws[1] * jnp.expm1(-2 * strength)) / strength
    return on_cone(mean, cosine, draws[0])


def on_cone(mean: Sequence[Array], along: Array, draw: Array) -> Vector:
    """A random unit vector in space whose angle to the unit vector `mean` has the cosine `along`."""
    # The mirror that exchanges the z axis and the mean direction, up to a sign that keeps it well defined.
    sign = jnp.where(mean[2] < 0, -1.0, 1.0)
    local = (*(jnp.sqrt(jnp.maximum(1 - along**2, 0)) * part for part in circle(draw)), -sign * along)
    normal = (mean[0], mean[1], mean[2] + sign)
    twice = 2 * dot(local, normal) / dot(normal, normal)
    return tuple(part - twice * n for part, n in zip(local, normal, strict=True))


class _Rejection(NamedTuple):
    attempts: Array
    cosine: Array
    rejected: Array


def _von_mises_cosine(strength: Array, more: More) -> Array:
    """The cosine of an angle with a density ∝ exp(strength × cosine).

    It is the rejection method of Best and Fisher (1979), with their letters, which keeps at least 65% of its draws.
    """
    r = (1 + jnp.sqrt(1 + 4 * strength**2)) / (2 * strength)

    def attempt(last: _Rejection) -> _Rejection:
        u, v = more(last.attempts)
        z = circle(u)[0]
        c = strength * (r**2 - 1) / (r + z)
        return _Rejection(last.attempts + 1, (1 + r * z) / (r + z), v > c * jnp.exp(1 - c))

    first = _Rejection(U32(0), jnp.zeros_like(r), jnp.asarray(True))
    return lax.while_loop(lambda last: last.rejected, attempt, first).cosine
