"""Convolutions with kernels on the cells of a periodic or reflecting box, by FFT.

A reflecting axis is doubled, with nobody in its second half. What jumps there is folded back inside.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...continuum.grid import Grid
from ..kernels import Kernel

# A jump is summed over this many periodic images on each side, by the number of dimensions.
_IMAGES = {1: 8, 2: 2, 3: 1}
# A displacement between two directions is shared by them, over an angle of about 1 / √this.
_SHARPNESS = 200.0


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

    def offsets(self, image: Any = (0, 0, 0)) -> list[Any]:
        """The displacement along each axis that each entry of a sampled kernel stands for."""
        along = enumerate(zip(self._lengths, self.grid.spacing, image, strict=False))
        return [self.grid.along(k, (np.fft.fftfreq(n) + shift) * n * h) for k, (n, h, shift) in along]

    def _sampled(self, kernel: Kernel, offsets: Sequence[np.ndarray]) -> Any:
        return kernel.smoothed(jnp.sqrt(sum(jnp.asarray(x) ** 2 for x in offsets)), max(self.grid.spacing))

    def _transformed(self, values: Any) -> Any:
        constant = tuple(k for k in range(values.ndim) if k not in self.solved)
        return jnp.fft.rfftn(values.sum(axis=constant, keepdims=True), axes=self.solved)

    def _images(self, kernel: Kernel, share: Callable[[Sequence[Any]], Any] | None = None) -> Any:
        """The shape summed over periodic images, and split along a new first axis by `share` of the offsets."""
        ndim = len(self.grid.shape)

        def one(image: Any) -> Any:
            shape = self._sampled(kernel, offsets := self.offsets(image))
            return shape if share is None else shape[None] * share(offsets)

        images = jnp.array(list(itertools.product(range(-_IMAGES[ndim], _IMAGES[ndim] + 1), repeat=ndim)), float)
        return lax.scan(lambda total, image: (total + one(image), None), one(images[0]), images[1:])[0]

    def jump(self, kernel: Kernel) -> Any:
        """The transform of a jump, which keeps every agent."""
        weights = self._images(kernel)
        return self._transformed(weights / weights.sum())

    def _scale(self, kernel: Kernel) -> Any:
        """The factor from a sampled shape to the kernel's integral over a cell."""
        ndim, exact = len(self.grid.shape), math.prod(self.grid.spacing) * kernel.height(len(self.grid.shape))
        # Where the images cover the kernel, their sum mends what sampling gets wrong.
        covered = kernel.reach <= (_IMAGES[ndim] + 0.5) * self.grid.domain.size.min()
        return jnp.where(covered, 1 / self._images(kernel).sum(), exact)

    def interaction(self, kernel: Kernel) -> Any:
        """The transform of a kernel at the nearest image."""
        return self._transformed(self._sampled(kernel, self.offsets()) * self._scale(kernel))

    def gradient(self, kernel: Kernel, axis: int) -> Any:
        """The transform of a kernel's derivative along an axis."""
        offsets, ndim = self.offsets(), len(self.grid.shape)
        r = np.sqrt(sum(x**2 for x in offsets))
        # Half a period away, the two images pull equally.
        along = np.where(np.abs(offsets[axis]) > offsets[axis].max(), 0, offsets[axis]) / np.where(r > 0, r, 1)
        slope = kernel.height(ndim) / kernel.scale * kernel.slope(jnp.asarray(r) / kernel.scale)
        return self._transformed(slope * along * math.prod(self.grid.spacing))

    def sectors(self, kernel: Kernel, directions: np.ndarray) -> Any:
        """The transforms of the parts of a jump that lie nearest to each of some directions (rows)."""

        def share(offsets: Sequence[Any]) -> Any:
            r = jnp.sqrt(sum(x**2 for x in offsets))
            along = sum(e.reshape(-1, *[1] * r.ndim) * x[None] for e, x in zip(directions.T, offsets, strict=True))
            return jax.nn.softmax(_SHARPNESS * along / jnp.where(r > 0, r, 1)[None], axis=0)

        weights = self._images(kernel, share)
        return jax.vmap(self._transformed)(weights / weights.sum())

    def forward(self, field: Any) -> Any:
        """The transform of a field, whose last axes are those of the grid."""
        ndim = len(self.grid.shape)
        for k in self.walls:
            field = jnp.concatenate([field, jnp.zeros_like(field)], axis=k - ndim)
        return jnp.fft.rfftn(field, axes=[k - ndim for k in self.solved])

    def inverse(self, spectrum: Any, *, folded: bool = False) -> Any:
        """A field from its transform. What lies beyond a wall is dropped or, if `folded`, reflected."""
        ndim = len(self.grid.shape)
        field = jnp.fft.irfftn(spectrum, [self._lengths[k] for k in self.solved], [k - ndim for k in self.solved])
        for k in self.walls:
            inside, beyond = jnp.split(field, 2, axis=k - ndim)
            field = inside + jnp.flip(beyond, k - ndim) if folded else inside
        return field
