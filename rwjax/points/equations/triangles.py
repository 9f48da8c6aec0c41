"""Functions of three points that depend only on the triangle which they form, in one to three dimensions.

Agent 0 is at the origin, and agents 1 and 2 are at the distances r₁ and r₂ from it. A function is an array (angle
between them, r₁, r₂). Its Fourier transform depends on a triangle of wave vectors in the same way: take harmonics
of the angle, and transform each in both distances. A convolution at any corner is then a product with the kernel's
transform at that corner's wave number.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ...core.types import Values
from ...space.boxes.kernels import Kernel
from .radial import Radial, times, wave
from .strip import product

# Functions of one distance are tabulated this many times as finely as the nodes, and then read along straight lines.
_FINE = 16
# A kernel is transformed on this many times the nodes, since the third wave number reaches twice the others'.
_KERNEL_NODES = 4


@functools.lru_cache(maxsize=4)
def _harmonics(ndim: int, angles: int) -> tuple[np.ndarray, np.ndarray]:
    """The cosines of the angles, which are Gauss's nodes, and each harmonic there: (angle, order)."""
    if ndim == 1:
        return np.array([1.0, -1.0]), np.array([[1.0, 1.0], [1.0, -1.0]])
    roots, polynomial = (special.roots_chebyt, special.eval_chebyt)
    if ndim == 3:
        roots, polynomial = special.roots_legendre, special.eval_legendre
    cosines = roots(angles)[0]
    return cosines, polynomial(np.arange(angles)[None], cosines[:, None])


def _third_side(lengths: Values, cosines: np.ndarray) -> np.ndarray:
    """By the law of cosines, the third side of each triangle (angle, first length, second length)."""
    a, b = lengths[None, :, None], lengths[None, None]
    return np.sqrt(np.maximum(a**2 + b**2 - 2 * a * b * cosines[:, None, None], 0))


class Table(eqx.Module):
    """A linear map onto even steps of a length, and the place among those steps of each triangle's third side."""

    matrix: Values
    below: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, matrix: Values, steps: np.ndarray) -> "Table":
        below = np.minimum(steps, matrix.shape[1] - 2).astype(np.int32)
        return cls(matrix, below, np.minimum(steps - below, 1))

    def __call__(self, values: Values) -> Array:
        table = jnp.matmul(values, self.matrix, precision="highest")
        low, rise = (f.at[self.below].get(mode="promise_in_bounds") for f in (table, jnp.diff(table)))
        return low + self.share * rise


class Convolver(NamedTuple):
    """A kernel's transform at each triangle's third wave number, and its convolution in r₁ for each harmonic."""

    spectrum: Array
    matrices: Array


class Triangles(eqx.Module):
    """The nodes of `radial` for both distances, and some angles. Functions vanish when any side is long.

    Attributes:
        fine: Finer nodes, on which a kernel is transformed.
        synthesis: The matrix from harmonics of the angle to values at the angles. `analysis` is its inverse.
        sides: From the transform of a function of distance, to its value on each triangle's third side.
        wave_numbers: From a kernel on the fine nodes, to its transform at each triangle's third wave number.
    """

    radial: Radial
    fine: Radial
    synthesis: np.ndarray
    analysis: np.ndarray
    sides: Table
    wave_numbers: Table

    @classmethod
    def of(cls, ndim: int, extent: float, nodes: int, angles: int) -> "Triangles":
        cosines, synthesis = _harmonics(ndim, angles)
        radial, fine = Radial.of(ndim, extent, nodes, len(cosines)), Radial.of(ndim, extent, _KERNEL_NODES * nodes)
        k, even = radial.wave_numbers, np.linspace(0, 1, _FINE * nodes + 1)
        between = radial.dual[:, None] * wave(0, np.outer(k, even * extent), ndim)
        sides = Table.of(between, _third_side(radial.r, cosines) / extent * (len(even) - 1))
        transform = fine.volume[:, None] * wave(0, np.outer(fine.r, even * 2 * k[-1]), ndim)
        wave_numbers = Table.of(transform, _third_side(k, cosines) / (2 * k[-1]) * (len(even) - 1))
        return cls(radial, fine, synthesis, np.linalg.inv(synthesis), sides, wave_numbers)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sides.below.shape

    def on_sides(self, f: Values) -> tuple[Values, ...]:
        """A function of distance, with its far value last, on the side opposite each corner."""
        return self.sides(self.radial.forward(f)) + f[-1], f[None, None, :-1], f[None, :-1, None]

    def integral(self, weight: Values, f: Values) -> Array:
        """∫ weight(r₂) f over the place of agent 2, as a function of r₁ with its far value."""
        mean = jnp.tensordot(self.analysis[0], f, 1, precision="highest")
        return jnp.pad(jnp.matmul(mean, weight[:-1] * self.radial.volume, precision="highest"), (0, 1))

    def convolver(self, kernel: Kernel) -> Convolver:
        radial = self.radial
        spectrum = radial.forward(radial.sample(kernel)) * radial.dual
        matrices = product(times(radial.waves, spectrum), times(radial.waves, radial.volume))
        return Convolver(self.wave_numbers(self.fine.sample(kernel)[:-1]), matrices)

    def convolved(self, kernel: Convolver, f: Values, corner: int) -> Array:
        """The convolution over the place of agent 0 or 1."""
        if corner:
            return _mixed(self.synthesis, product(kernel.matrices, _mixed(self.analysis, f)))
        return self._transform(kernel.spectrum * self._transform(f, self.radial.volume), self.radial.dual)

    def _transform(self, f: Values, volume: Values) -> Array:
        """The Fourier transform in both distances, given the nodes' `volume`. Given their dual, it is the inverse."""
        waves, weighted = self.radial.waves, f * (volume[:, None] * volume[None])[None]
        return _mixed(self.synthesis, product(product(waves, _mixed(self.analysis, weighted)), waves))


def _mixed(matrix: Values, f: Values) -> Array:
    """A matrix applied along the first axis, which is that of the angles or of their harmonics."""
    return product(matrix, f.reshape(len(f), -1)).reshape(f.shape)
