"""Positions in a periodic or reflecting box, as 32-bit whole numbers.

A periodic axis spans all 2³² values, so that sums wrap and differences are to the nearest image. A reflecting axis
spans the lower half, and the upper half is its mirror image. Rounding can never put an agent outside the box.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from ...core.domain import Domain
from ...core.types import Numeric
from ...ensemble.streams import U32

# One uint32 array, or one float array, for each axis.
Position = tuple[Array, ...]
Vector = tuple[Array, ...]


@dataclass(frozen=True)
class Space:
    """The arithmetic of positions in a domain. It needs 64-bit types."""

    domain: Domain

    @property
    def bits(self) -> tuple[int, ...]:
        return tuple(32 if periodic else 31 for periodic in self.domain.periodic)

    @property
    def unit(self) -> tuple[float, ...]:
        """The distance between consecutive positions along each axis."""
        return tuple(float(size) / 2**bits for size, bits in zip(self.domain.size, self.bits, strict=True))

    def encode(self, points: Array) -> Position:
        """Rows of coordinates as positions. Those outside are wrapped or reflected."""
        corner = tuple(jnp.zeros(len(points), U32) for _ in self.bits)
        return self.moved(corner, [points[:, k] - low for k, low in enumerate(self.domain.lower)])

    def coordinates(self, position: Position) -> Vector:
        along = zip(position, self.domain.lower, self.unit, strict=True)
        return tuple(low + x.astype(jnp.float64) * unit for x, low, unit in along)

    def decode(self, position: Position) -> Array:
        """Positions as rows of coordinates."""
        return jnp.stack(self.coordinates(position), axis=-1)

    def moved(self, position: Position, step: Sequence[Numeric], dither: Numeric = 0.5) -> Position:
        """The position after a step of any length, which is rounded down once `dither` units have been added."""
        after = []
        for x, length, unit, periodic in zip(position, step, self.unit, self.domain.periodic, strict=True):
            x = x + jnp.floor(length * (1 / unit) + dither).astype(jnp.int64).astype(U32)
            after.append(x if periodic else jnp.minimum(x, ~x))  # The mirror image of x is 2³² − 1 − x, or ~x.
        return tuple(after)

    def gap(self, start: Position, end: Position) -> Vector:
        """The shortest displacement from one position to another. Read as signed, their difference is that."""
        along = zip(start, end, self.unit, strict=True)
        return tuple(lax.bitcast_convert_type(b - a, jnp.int32).astype(jnp.float64) * unit for a, b, unit in along)

    def displacement(self, start: Position, end: Position, step: Sequence[Numeric]) -> Vector:
        """What a step from one position to another amounts to: unwrapped, but with its reflections."""
        along = zip(step, self.gap(start, end), self.domain.periodic, strict=True)
        return tuple(jnp.asarray(length) if wraps else gap for length, gap, wraps in along)


def dot(a: Sequence[Array], b: Sequence[Array]) -> Array:
    products = [p * q for p, q in zip(a, b, strict=True)]
    return sum(products[1:], products[0])
