"""The pairs of sites whose correlation is followed: each site x of a frame, with the site at x + r."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .frame import Frame, Offset

# A rule's sites lie within this many steps of each other.
SPAN = 2


@dataclass(frozen=True)
class Separations:
    """Offsets r of up to `radius` sites along each axis. A *pair field* has axes (..., *offsets, *frame)."""

    frame: Frame
    radius: int

    @property
    def ndim(self) -> int:
        return self.frame.lattice.ndim

    def is_ring(self, axis: int) -> bool:
        """Whether the offsets go all the way round a periodic axis."""
        return self.frame.wraps(axis) and self.frame.lattice.shape[axis] <= 2 * (self.radius + SPAN) + 1

    @cached_property
    def ranges(self) -> tuple[range, ...]:
        return tuple(
            range(-((n - 1) // 2), n // 2 + 1)
            if self.is_ring(k)
            else range(-min(self.radius, n - 1), min(self.radius, n - 1) + 1)
            for k, n in enumerate(self.frame.lattice.shape)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.ranges), *self.frame.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def offsets(self) -> list[np.ndarray]:
        """A pair field for each component of r."""
        return [
            index + span.start for index, span in zip(np.indices(self.shape, sparse=True), self.ranges, strict=False)
        ]

    @property
    def steps(self) -> np.ndarray:
        """A pair field: the largest component of r."""
        return np.abs(np.broadcast_arrays(*self.offsets)).max(axis=0)

    @property
    def whole(self) -> bool:
        """Whether every pair of the lattice's sites is among them."""
        return all(self.is_ring(k) or self.radius >= n - 1 for k, n in enumerate(self.frame.lattice.shape))

    def index(self, offset: Offset) -> tuple[int, ...] | None:
        """Where an offset is kept, if it is."""
        found = tuple(
            (step - span.start) % len(span) if self.is_ring(k) else step - span.start
            for k, (step, span) in enumerate(zip(offset, self.ranges, strict=True))
        )
        return found if all(0 <= i < len(span) for i, span in zip(found, self.ranges, strict=True)) else None

    def at(self, offset: Offset) -> np.ndarray:
        """A pair field: whether r is this offset."""
        found = np.zeros(self.shape[: self.ndim] + (1,) * self.ndim, bool)
        if (index := self.index(offset)) is not None:
            found[index] = True
        return found

    def partners(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pair fields: whether x + r exists, its flat index in a field, and that of (x + r, −r) in a pair field."""
        sites = np.indices(self.shape, sparse=True)[self.ndim :]
        exists, there = np.ones((1,) * 2 * self.ndim, bool), []
        for k, (x, r) in enumerate(zip(sites, self.offsets, strict=True)):
            there.append(x + r if k in self.frame.axes else x)
            if not self.frame.wraps(k):
                exists = exists & (there[k] >= 0) & (there[k] < self.frame.shape[k])
        back = [-r - span.start for r, span in zip(self.offsets, self.ranges, strict=True)]
        return (
            exists,
            np.ravel_multi_index(tuple(there), self.frame.shape, "wrap").astype(np.int32),
            np.ravel_multi_index((*back, *there), self.shape, "wrap").astype(np.int32),
        )

    def seen_from(self, pairs: Any, offset: Offset) -> Any:
        """The pair field at (x + offset, r − offset): the same partner, from another site. 0 where not kept."""
        for k, step in enumerate(offset):
            pairs = _moved(pairs, k - 2 * self.ndim, step, self.is_ring(k))
            if k in self.frame.axes:
                pairs = _moved(pairs, k - self.ndim, -step, self.frame.wraps(k))
        return pairs

    @property
    def multiplicity(self) -> np.ndarray:
        """A pair field: how many of the lattice's pairs each entry stands for."""
        counts = [
            n if self.frame.wraps(k) else n - np.abs(r)
            for k, (n, r) in enumerate(zip(self.frame.lattice.shape, self.offsets, strict=True))
            if k not in self.frame.axes
        ]
        return math.prod(counts, start=np.ones((1,) * 2 * self.ndim))

    def rings(self, max_distance: float) -> tuple[np.ndarray, np.ndarray]:
        """The distinct distances above 0 up to a maximum, and which offsets (flattened) lie at each."""
        distance = self.frame.lattice.spacing * np.sqrt(sum(r**2 for r in self.offsets)).ravel()
        distinct = np.unique(distance[(distance > 0) & (distance <= max_distance * (1 + 1e-9))])
        return distinct, distance == distinct[:, None]


def _moved(array: Any, axis: int, step: int, wraps: bool) -> Any:
    if step == 0:
        return array
    if wraps:
        return jnp.roll(array, step, axis)
    padding = [(0, 0, 0)] * array.ndim
    padding[axis] = (step, -step, 0)
    return lax.pad(array, jnp.zeros((), array.dtype), padding)
