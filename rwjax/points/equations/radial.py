"""The Fourier transform of functions of distance alone, in one to three dimensions.

Every kernel is isotropic, so a convolution needs one row of values rather than a whole grid. The nodes are the
scaled zeros of a Bessel function, on which the transform is its own inverse (Lado 1971). In one and three
dimensions it is the discrete cosine and sine transform.
"""

import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ...core.types import Numeric, Values
from ...space.boxes.kernels import BALL, Kernel

Kept = TypeVar("Kept", bound=Values)

# A continued fraction starts this many orders beyond the highest that is wanted, which lets its first guess die out.
_SPARE_ORDERS = 6


def wave(order: int, x: np.ndarray, ndim: int) -> np.ndarray:
    """The radial part of a plane wave's harmonic of this order."""
    if ndim == 1:
        return np.sin(x) if order else np.cos(x)
    if ndim == 3:
        return special.spherical_jn(order, x)
    return (special.j0, special.j1)[order](x) if order < 2 else special.jv(order, x)


class Radial(eqx.Module):
    """Nodes at the distances `r`, out to some extent. A function has one more value: its limit far away.

    Attributes:
        spacing: The distance between the nodes, at each.
        volume: The volume of the shell that each node stands for. `dual` is the same for the wave numbers, over (2π)ᵈ.
        waves: The harmonics of each order at (node, wave number), which are symmetric matrices.
    """

    ndim: int = eqx.field(static=True)
    r: Values
    spacing: Values
    volume: Values
    wave_numbers: Values
    dual: Values
    waves: Values

    @classmethod
    def of(cls, ndim: int, extent: float, nodes: int, orders: int = 1) -> "Radial":
        unit = _unit_radial(ndim, nodes, min(orders, 2) if ndim == 1 else orders)
        return cls(
            ndim,
            r=unit.r * extent,
            spacing=unit.spacing * extent,
            volume=unit.volume * extent**ndim,
            wave_numbers=unit.wave_numbers / extent,
            dual=unit.dual / extent**ndim,
            waves=unit.waves,
        )

    def sample(self, kernel: Kernel) -> Values:
        """A kernel, with an integral of exactly 1 on these nodes."""
        shape = kernel.smoothed(self.r, self.spacing)
        return _and_far(shape / (shape @ self.volume))

    def sample_slope(self, kernel: Kernel) -> Values:
        """The derivative of a kernel with distance."""
        return _and_far(kernel.height(self.ndim) / kernel.scale * kernel.slope(self.r / kernel.scale))

    def integral(self, f: Values) -> Values:
        return f[..., :-1] @ self.volume

    def forward(self, f: Values, order: int = 0) -> Array:
        """The transform of a function less its far value. Order 1 is for the length of a vector field along r."""
        return jnp.matmul(times(f[..., :-1] - f[..., -1:], self.volume), self.waves[order], precision="highest")

    def inverse(self, spectrum: Values, order: int = 0) -> Array:
        return _and_far(jnp.matmul(times(spectrum, self.dual), self.waves[order], precision="highest"))

    def steered(self, f: Values, strength: Values, steps: Sequence[Array]) -> Numeric:
        """What a bias adds to the transform of `f` convolved with a kernel of steps, (order, wave number).

        The direction e of a step from ξ has a density proportional to exp(−strength(ξ) e · ξ / |ξ|).
        """
        orders = len(self.waves)
        total: Numeric = 0.0
        for order, moment in enumerate(_direction_moments(strength, self.ndim, orders), 1):
            harmonics = {1: 1, 2: 2, 3: 2 * order + 1}[self.ndim]  # How many there are of this order.
            total = total + harmonics * times(self.forward(f * moment, order), steps[order])
        return total

    def reading(self, at: Sequence[float]) -> np.ndarray:
        """The matrix (value, distance) that reads a function at some distances, by a spline that is even in r."""
        from scipy.interpolate import CubicSpline

        r, distances, unit = np.asarray(self.r), np.array(at), np.eye(len(self.r) + 1)
        spline = CubicSpline(np.concatenate([-r[::-1], r]), np.concatenate([unit[-2::-1], unit[:-1]]))
        return np.where((distances <= r[-1])[:, None], spline(np.minimum(distances, r[-1])), unit[-1]).T


@functools.lru_cache(maxsize=4)
def _unit_radial(ndim: int, nodes: int, orders: int) -> Radial:
    """The nodes for an extent of 1."""
    # The zeros of the Bessel function J_(d/2 − 1). All but the last are the wave numbers, and over it, the nodes.
    zeros = special.jn_zeros(0, nodes + 1) if ndim == 2 else math.pi * (np.arange(nodes + 1) + (1 + ndim) / 4)
    k, top = zeros[:-1], zeros[-1]
    step, surface = 2 / (k * special.jv(ndim / 2, k) ** 2), ndim * BALL[ndim]
    r = k / top
    return Radial(
        ndim,
        r=r,
        spacing=step / top,
        volume=surface * r ** (ndim - 1) * step / top,
        wave_numbers=k,
        dual=surface * k ** (ndim - 1) * step / (2 * math.pi) ** ndim,
        waves=np.stack([wave(order, np.outer(r, k), ndim) for order in range(orders)]),
    )


def times(rows: Values, vector: Values) -> Values:
    """Each row times a vector."""
    return rows * jnp.broadcast_to(vector, rows.shape)


def _and_far(values: Kept) -> Kept:
    """Values at the nodes, followed by a far value of 0."""
    xp = np if isinstance(values, np.ndarray) else jnp
    return xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])


def _direction_moments(strength: Values, ndim: int, orders: int) -> list[Array]:
    """The mean of the harmonics 1 to `orders` − 1 of a biased direction: I_(m + d/2 − 1) / I_(d/2 − 1)."""
    if ndim == 1:
        return [jnp.tanh(strength)]
    # Ratios of consecutive Bessel functions by their continued fraction, from an estimate far enough out.
    far = orders + _SPARE_ORDERS + ndim / 2
    ratio, ratios = strength / (far - 0.5 + jnp.sqrt((far + 0.5) ** 2 + strength**2)), []
    for order in range(orders + _SPARE_ORDERS, 0, -1):
        ratio = strength / (2 * order + ndim - 2 + strength * ratio)
        ratios.append(ratio)
    lowest_first = ratios[::-1][: orders - 1]
    return list(jnp.cumprod(jnp.stack(lowest_first), axis=0))
