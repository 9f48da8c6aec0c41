"""How a lattice lies in memory: one flat array, with a layer of extra cells beyond every side."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.memory import padded_length
from ..ensemble.streams import U32
from ..native.hints import seldom
from .geometry import Lattice

MOST_CELLS = 2**31 - 1
# Along an axis of this many sites, a branch for crossing its side is well predicted.
_SELDOM_CROSSED = 16


@dataclass(frozen=True)
class Storage:
    """Cells hold a site's state, or `wall` or `sink` beyond a reflecting or an absorbing side.

    An obstacle is a wall too.
    """

    lattice: Lattice
    species: int

    @property
    def wall(self) -> int:
        return self.species + 1

    @property
    def sink(self) -> int:
        return self.species + 2

    @property
    def absorbs(self) -> bool:
        return any("absorbing" in pair for pair in self.lattice.boundary)

    @cached_property
    def widths(self) -> tuple[int, ...]:
        """Cells along each axis: powers of two where that is cheap, so that coordinates are bit fields."""
        tight = tuple(n + 2 for n in self.lattice.shape)
        rounded = tuple(1 << (n - 1).bit_length() for n in tight)
        return rounded if padded_length(math.prod(rounded) - 1) == math.prod(rounded) else tight

    @property
    def size(self) -> int:
        return math.prod(self.widths)

    @property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.widths[k + 1 :]) for k in range(self.lattice.ndim))

    @property
    def interior(self) -> tuple[slice, ...]:
        return tuple(slice(1, n + 1) for n in self.lattice.shape)

    def embed(self, states: Any, xp: Any = jnp) -> Any:
        """The flat array of cells around the states of the sites."""
        if self.lattice.obstacles is not None:
            states = xp.where(self.lattice.open, states, np.uint8(self.wall))
        for k, (n, width, pair) in enumerate(zip(self.lattice.shape, self.widths, self.lattice.boundary, strict=True)):
            low, high = (self.sink if kind == "absorbing" else self.wall for kind in pair)
            padding = [(1, width - n - 1) if axis == k else (0, 0) for axis in range(states.ndim)]
            states = xp.pad(states, padding, constant_values=((low, high),) * states.ndim)
        if self.lattice.hexagonal:
            # A step can cross two sides at once. If either reflects, so does the corner.
            (left, right), column = self.lattice.boundary[0], np.arange(self.widths[0])[:, None]
            walled = ((column == 0) & (left == "reflecting")) | (
                (column > self.lattice.shape[0]) & (right == "reflecting")
            )
            states = xp.where(walled, np.uint8(self.wall), states)
        return states.ravel()

    def sites(self, cells: Array) -> Array:
        """The entries of a flat array that belong to sites, in the lattice's shape."""
        return cells.reshape(self.widths)[self.interior]

    def cell(self, coordinates: Any) -> Any:
        """The cell of the site with these indices along each axis."""
        return sum((index + 1) * stride for index, stride in zip(coordinates, self.strides, strict=True))

    def _along(self, cell: Array, k: int) -> Array:
        return lax.rem(lax.div(cell, U32(self.strides[k])), U32(self.widths[k]))

    def coordinates(self, cell: Array) -> Array:
        """The places of cells' sites in the units of the lattice's directions, along a new last axis."""
        index = [self._along(cell, k).astype(jnp.int32) - 1 for k in range(self.lattice.ndim)]
        return jnp.stack([index[0], 2 * index[1] + index[0] % 2] if self.lattice.hexagonal else index, axis=-1)

    def offset(self, lane: Array, axis: int) -> Array:
        """The step along an axis in the direction `lane`; none for lanes past the last direction."""
        return jnp.asarray(_by_lane(self.lattice.directions[:, axis]), jnp.int32)[lane]

    def neighbour(self, cell: Array, lane: Array) -> Array:
        """The cell in the direction `lane`; the cell itself for lanes past the last direction."""
        even, odd = (
            _by_lane(np.array([self.lattice.in_sites(step, column) for step in self.lattice.directions]) @ self.strides)
            for column in range(2)
        )
        if self.lattice.hexagonal:
            # The first row of cells lies beyond the side, so it counts as odd.
            parity = lax.div(cell, U32(self.strides[0])) & 1
            target = cell + jnp.asarray(np.concatenate([odd, even]).astype(np.uint32))[parity * len(odd) + lane]
        else:
            target = cell + jnp.asarray(even.astype(np.uint32))[lane]
        # An agent is not its own neighbour, so a periodic axis of one site has walls.
        sides = enumerate(zip(self.lattice.shape, self.lattice.boundary, strict=True))
        for k, n in ((k, n) for k, (n, (kind, _)) in sides if kind == "periodic" and n > 1):
            target = self._wrapped(target, k, n)
        return target

    def _wrapped(self, cell: Array, k: int, n: int) -> Array:
        """A cell beyond a periodic side is the site opposite."""
        span, index = n * self.strides[k], self._along(cell + (self.widths[k] - 1) * self.strides[k], k)
        beyond = seldom(index >= n) if n >= _SELDOM_CROSSED else index >= n
        return lax.cond(beyond, lambda: jnp.where(self._along(cell, k) == 0, cell + span, cell - span), lambda: cell)


def _by_lane(values: np.ndarray) -> np.ndarray:
    return np.append(values, [0, 0])
