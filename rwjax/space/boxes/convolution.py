"""Convolutions with kernels on the cells of a periodic or reflecting box, by FFT.

A *kernel* is a probability density of a displacement: a *shape* of distance / `scale`, times a `height`.
A reflecting axis is doubled, with nobody in its second half. What jumps there is folded back inside.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...continuum.grid import Grid
from ...core.types import Numeric, Values
from .kernels import Kernel

# A jump is summed over this many periodic images on each side, by the number of dimensions.
_IMAGES = {1: 8, 2: 2, 3: 1}
# A displacement between two directions is shared by them, over an angle of about 1 / √this.
_SHARPNESS = 200.0
# The directions in half a circle and on half a sphere, which are about 11° and 20° apart.
_IN_A_PLANE, _IN_SPACE = 16, 48
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def sector_directions(ndim: int) -> np.ndarray:
    """Evenly spread unit vectors, with the opposite of each, among which a biased jump chooses."""
    if ndim == 3:  # A Fibonacci spiral.
        height = (np.arange(_IN_SPACE) + 0.5) / _IN_SPACE
        angle, across = _GOLDEN_ANGLE * np.arange(_IN_SPACE), np.sqrt(1 - height**2)
        half = np.stack([across * np.cos(angle), across * np.sin(angle), height], axis=1)
    else:
        angle = np.arange(_IN_A_PLANE if ndim == 2 else 1) * math.pi / _IN_A_PLANE
        half = np.stack([np.cos(angle), np.sin(angle)][:ndim], axis=1)
    return np.concatenate([half, -half])


@dataclass(frozen=True)
class Convolution:
    """Kernels are sampled on `grid`. Fields vary along the axes `solved`, and have length 1 along the others."""

    grid: Grid
    solved: tuple[int, ...]

    @property
    def walls(self) -> tuple[int, ...]:
        return tuple(k for k in self.solved if not self.grid.domain.periodic[k])

    @property
    def _lengths(self) -> list[int]:
        return [n * (2 if k in self.walls else 1) for k, n in enumerate(self.grid.shape)]

    def offsets(self, image: Iterable[Numeric] = (0, 0, 0)) -> list[Values]:
        """The displacement along each axis that each entry of a sampled kernel stands for, in a periodic `image`."""
        along = enumerate(zip(self._lengths, self.grid.spacing, image, strict=False))
        return [self.grid.along(k, (np.fft.fftfreq(n) + shift) * n * h) for k, (n, h, shift) in along]

    def _sampled(self, kernel: Kernel, offsets: Sequence[Values]) -> Values:
        return kernel.smoothed(jnp.sqrt(sum(jnp.asarray(x) ** 2 for x in offsets)), max(self.grid.spacing))

    def transformed(self, values: Values) -> Array:
        """The transform of values at the `offsets`."""
        constant = tuple(k for k in range(values.ndim) if k not in self.solved)
        return jnp.fft.rfftn(values.sum(axis=constant, keepdims=True), axes=self.solved)

    def _images(self, kernel: Kernel, share: Callable[[Sequence[Values]], Array] | None = None) -> Array:
        """The shape summed over periodic images, and split along a new first axis by `share` of the offsets."""
        ndim = len(self.grid.shape)

        def one(image: Array) -> Values:
            shape = self._sampled(kernel, offsets := self.offsets(image))
            return shape if share is None else shape[None] * share(offsets)

        images = jnp.array(list(itertools.product(range(-_IMAGES[ndim], _IMAGES[ndim] + 1), repeat=ndim)), float)
        summed, _ = lax.scan(lambda total, image: (total + one(image), None), one(images[0]), images[1:])
        return jnp.asarray(summed)

    def jump(self, kernel: Kernel) -> Array:
        """The chance of a jump by each offset."""
        weights = self._images(kernel)
        return weights / weights.sum()

    def _scale(self, kernel: Kernel) -> Array:
        """The factor from a sampled shape to the kernel's integral over a cell."""
        ndim, exact = len(self.grid.shape), math.prod(self.grid.spacing) * kernel.height(len(self.grid.shape))
        # Where the images cover the kernel, their sum mends what sampling gets wrong.
        covered = kernel.reach <= (_IMAGES[ndim] + 0.5) * self.grid.domain.size.min()
        return jnp.where(covered, 1 / self._images(kernel).sum(), exact)

    def interaction(self, kernel: Kernel) -> Values:
        """A kernel at the nearest image, integrated over the cell at each offset."""
        return self._sampled(kernel, self.offsets()) * self._scale(kernel)

    def gradient(self, kernel: Kernel, axis: int) -> Values:
        """A kernel's derivative along an axis at the nearest image, times the volume of the cell at each offset."""
        offsets, ndim = self.offsets(), len(self.grid.shape)
        r = np.sqrt(sum(x**2 for x in offsets))
        # Half a period away, the two images pull equally.
        along = np.where(np.abs(offsets[axis]) > offsets[axis].max(), 0, offsets[axis]) / np.where(r > 0, r, 1)
        slope = kernel.height(ndim) / kernel.scale * kernel.slope(jnp.asarray(r) / kernel.scale)
        return slope * along * math.prod(self.grid.spacing)

    def sectors(self, kernel: Kernel) -> Array:
        """The parts of a jump that lie nearest to each of the `sector_directions`."""
        directions = sector_directions(len(self.grid.shape))

        def share(offsets: Sequence[Values]) -> Array:
            r = jnp.sqrt(sum(x**2 for x in offsets))
            along = sum(e.reshape(-1, *[1] * r.ndim) * x[None] for e, x in zip(directions.T, offsets, strict=True))
            return jax.nn.softmax(_SHARPNESS * along / jnp.where(r > 0, r, 1)[None], axis=0)

        weights = self._images(kernel, share)
        return weights / weights.sum()

    def forward(self, field: Values) -> Array:
        """The transform of a field, whose last axes are those of the grid."""
        ndim = len(self.grid.shape)
        for k in self.walls:
            field = jnp.concatenate([field, jnp.zeros_like(field)], axis=k - ndim)
        return jnp.fft.rfftn(field, axes=[k - ndim for k in self.solved])

    def inverse(self, spectrum: Values, *, folded: bool = False) -> Array:
        """A field from its transform. What lies beyond a wall is dropped or, if `folded`, reflected."""
        ndim = len(self.grid.shape)
        field = jnp.fft.irfftn(spectrum, [self._lengths[k] for k in self.solved], [k - ndim for k in self.solved])
        for k in self.walls:
            inside, beyond = jnp.split(field, 2, axis=k - ndim)
            field = inside + jnp.flip(beyond, k - ndim) if folded else inside
        return field
