"""Functions of two points, in a population that varies along x alone.

Such a function is an array (node, x₁, x₂). The nodes are the separations y₁ − y₂ from 0 to half a period, and the
function is even or odd in that separation. In one dimension there is one node. An integral over a third point is
then a product of matrices for each wave number across the strip. Unlike an FFT along x, a product keeps the digits of
the tiny densities ahead of a front, which closures divide by.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.grid import Grid
from ...core.domain import Domain
from ...core.types import Numeric, Values
from ...space.boxes.convolution import Convolution

# Points round half a circle, and the cells along each axis from which a value between them is read.
_ANGLES, _STENCIL = 64, 12


class Coupling(NamedTuple):
    """A kernel of the first point less the second, integrated over a cell, and its transform across the strip."""

    values: Values
    spectrum: Values


def product(a: Values, b: Values) -> Array:
    """Σ a(x₁, x₃) b(x₃, x₂) over x₃. `b` may have more axes in front."""
    # With the same axes in front of both, XLA transposes neither.
    return jnp.matmul(jnp.broadcast_to(a, (*b.shape[:-2], *a.shape[-2:])), b, precision="highest")


@dataclass(frozen=True)
class Strip:
    """`cells` along the domain's x axis, and `nodes` steps across it up to half the period, which is `extent`."""

    domain: Domain
    cells: int
    nodes: int
    extent: float

    @property
    def grid(self) -> Grid:
        if self.domain.ndim == 1:
            return Grid(self.domain, (self.cells,))
        box = Domain(self.domain.extent[0], (0, 2 * self.extent), boundary=self.domain.boundary)
        return Grid(box, (self.cells, 2 * self.nodes))

    @property
    def convolution(self) -> Convolution:
        return Convolution(self.grid, tuple(range(self.domain.ndim)))

    @property
    def cell_volume(self) -> float:
        return math.prod(self.grid.spacing)

    @property
    def _copies(self) -> np.ndarray:
        """How many cells across the strip each node stands for."""
        return np.where(np.isin(np.arange(self.nodes + 1), (0, self.nodes)), 1.0, 2.0)

    def forward(self, f: Values, odd: bool = False, scale: float = 1.0) -> Array:
        """The cosine transform across the strip or, of an `odd` function, the sine transform."""
        if not self.nodes:
            return jnp.asarray(f)
        phase = np.outer(*[np.arange(self.nodes + 1)] * 2) * math.pi / self.nodes
        waves = jnp.asarray(scale * self._copies * (np.sin if odd else np.cos)(phase), f.dtype)
        return product(waves, f.reshape(*f.shape[:-2], -1)).reshape(f.shape)

    def inverse(self, spectrum: Values, odd: bool = False) -> Array:
        return self.forward(spectrum, odd, 1 / max(2 * self.nodes, 1))

    def total(self, f: Values) -> Array:
        """The sum of an even function over the second point."""
        return jnp.einsum("j,...ja->...a", jnp.asarray(self._copies, f.dtype), f.sum(axis=-1), precision="highest")

    def coupling(self, weights: Values, *, odd: bool = False, bounces: bool = False) -> Coupling:
        """A kernel as matrices, from its weights at the convolution's offsets.

        If it `bounces`, what goes beyond a wall comes back mirrored.
        """
        rows = weights.reshape(len(weights), -1).T[: self.nodes + 1]
        first, second = jnp.arange(self.cells)[:, None], jnp.arange(self.cells)[None]

        def matrix(rows: Values) -> Values:
            direct = rows[:, (first - second) % len(weights)]
            if not bounces or self.domain.periodic[0]:
                return direct
            # The mirror image of the cell `first` is −1 − first. A walled axis is doubled, so that serves both walls.
            return direct + rows[:, -1 - first - second]

        return Coupling(matrix(rows), matrix(self.forward(rows[..., None], odd)[..., 0]))

    def rings(self, distances: tuple[float, ...]) -> np.ndarray:
        """The weights (node, shift along x, distance) that average an even function round a circle of each distance.

        The shifts x₂ − x₁ are whole cells, as many to the left as to the right. Half the circle is enough, and on a
        line it is two points.
        """
        r, spacing = np.array(distances)[:, None], self.grid.spacing
        angle = (np.arange(_ANGLES) + 0.5) * math.pi / _ANGLES if self.nodes else np.array([0, math.pi])
        reach = math.ceil(r.max() / spacing[0]) + _STENCIL // 2
        # Beyond the extent, which may be less than half the domain, nothing changes with the separation.
        across = np.minimum(r * np.sin(angle), self.extent) / spacing[-1]
        weights, which = np.zeros((self.nodes + 1, 2 * reach + 1, len(r))), np.arange(len(r))[:, None]
        # Each point of the circle is read from the cells around it, by Lagrange's interpolation along both axes.
        sideways = _stencil(across) if self.nodes else [(np.array(0), 1.0)]
        for shift, along_share in _stencil(r * np.cos(angle) / spacing[0]):
            for node, across_share in sideways:
                # The function is even and periodic across the strip, so any node has its like from 0 to `nodes`.
                folded = self.nodes - np.abs(self.nodes - node % max(2 * self.nodes, 1))
                np.add.at(weights, (folded, shift + reach, which), along_share * across_share / len(angle))
        return weights

    def shifted(self, f: Values, shifts: int) -> Array:
        """A function of (x₁, x₂) as one of x₁ and the shift to x₂. It is 0 beyond a wall."""
        first = np.arange(self.cells)[:, None]
        second = first + np.arange(shifts)[None] - shifts // 2
        inside = self.domain.periodic[0] | ((second >= 0) & (second < self.cells))
        return jnp.where(np.broadcast_to(inside, (*f.shape[:-1], shifts)), f[..., first, second % self.cells], 0)


def _stencil(at: np.ndarray) -> list[tuple[np.ndarray, Numeric]]:
    """The whole numbers round each value, with Lagrange's weights."""
    below, steps = np.floor(at).astype(int), range(1 - _STENCIL // 2, 1 + _STENCIL // 2)
    return [(below + k, math.prod((at - below - j) / (k - j) for j in steps if j != k)) for k in steps]
