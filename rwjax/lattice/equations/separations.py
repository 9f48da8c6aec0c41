"""The pairs of sites whose correlation is followed: each site x of a frame, with the site at x + r."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.types import Values
from ...space.sites.distances import separations
from ...space.sites.frame import Frame, Offset


class Lookup(NamedTuple):
    """Flat indices into an array, and whether each entry exists."""

    place: Values
    exists: Values


class Partners(NamedTuple):
    """Pair fields that describe the site at x + r."""

    exists: Values
    followed: Values  # whether its correlation with x is
    site: Values  # its flat index in a field
    mirror: Values  # the flat index of (x + r, −r) in a pair field


@dataclass(frozen=True)
class Separations:
    """Offsets r of up to `radius` sites along each axis.

    A *field* is an array over the sites x of the `frame`. A *pair field* has the axes (..., *offsets, *frame).
    """

    frame: Frame
    radius: int
    span: int = 2  # a rule's sites lie within this many steps of each other

    @property
    def ndim(self) -> int:
        return self.frame.lattice.ndim

    def is_ring(self, axis: int) -> bool:
        """Whether the offsets go all the way round a periodic axis."""
        return self.frame.wraps(axis) and self.frame.lattice.shape[axis] <= 2 * (self.radius + self.span) + 1

    @cached_property
    def ranges(self) -> tuple[range, ...]:
        """The components of r along each axis. On a ring, each site is reached by the shorter way."""
        ranges = []
        for axis, n in enumerate(self.frame.lattice.shape):
            furthest = min(self.radius, n - 1)
            ranges.append(range(-((n - 1) // 2), n // 2 + 1) if self.is_ring(axis) else range(-furthest, furthest + 1))
        return tuple(ranges)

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
        return np.abs(np.stack(np.broadcast_arrays(*self.offsets))).max(axis=0)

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

    def partners(self, cutoff: float) -> Partners:
        """Where the site x + r is. Its correlation with x is followed if no component of r exceeds the `cutoff`."""
        sites = np.indices(self.shape, sparse=True)[self.ndim :]
        exists, there = np.ones((1,) * 2 * self.ndim, bool), []
        for k, (x, r) in enumerate(zip(sites, self.offsets, strict=True)):
            there.append(x + r if k in self.frame.axes else x)  # Along any other axis, one site stands for all.
            if not self.frame.wraps(k):
                exists = exists & (there[k] >= 0) & (there[k] < self.frame.shape[k])
        index_of_minus_r = [-r - span.start for r, span in zip(self.offsets, self.ranges, strict=True)]
        return Partners(
            exists,
            exists & (self.steps > 0) & (self.steps <= cutoff),
            np.ravel_multi_index(tuple(there), self.frame.shape, "wrap").astype(np.int32),
            np.ravel_multi_index((*index_of_minus_r, *there), self.shape, "wrap").astype(np.int32),
        )

    def sites_at(self, offsets: Sequence[Offset]) -> Lookup:
        """For each offset o, where a field has its entry for x + o."""
        return self._lookup([self._place(offset) for offset in offsets])

    def pairs_at(self, pairs: Sequence[tuple[Offset, Offset]]) -> Lookup:
        """For each two offsets from x, where a pair field has its entry for those two sites."""
        places = []
        for first, second in pairs:
            site, apart = self._place(first), self.at(tuple(np.subtract(second, first).tolist()))
            is_kept = (site >= 0) & apart.any()
            places.append(np.where(is_kept, apart.argmax() * site.size + site, -1))
        return self._lookup(places)

    def _place(self, offset: Offset) -> np.ndarray:
        """A field: the flat index of x + offset, or −1 beyond a wall."""
        counted_from_one = np.arange(1, math.prod(self.frame.shape) + 1).reshape(self.frame.shape)
        return self.frame.shifted(counted_from_one, offset) - 1

    def _lookup(self, places: Sequence[np.ndarray]) -> Lookup:
        index = np.array(places, np.int32).reshape(len(places), *self.frame.shape)
        return Lookup(np.maximum(index, 0), index >= 0)

    def seen_from(self, pairs: Values, offsets: Sequence[Offset]) -> Callable[[Values], Array]:
        """A function that takes one of the `offsets` o, which may be traced, and gives `pairs` at (x + o, r − o).

        That is the same partner x + r, seen from the site x + o. `pairs` is a pair field after two axes of species, and
        entries that it does not keep are 0.
        """
        # The field is padded once, along the axes of r and of x. Each shift of it is then a window.
        margins = np.abs([(0,) * self.ndim, *offsets]).max(axis=0).tolist()
        # Along an axis that is not among `frame.axes`, one site stands for all, so x needs no shift.
        widths = [*margins, *(m * (k in self.frame.axes) for k, m in enumerate(margins))]
        wraps = [*map(self.is_ring, range(self.ndim)), *map(self.frame.wraps, range(self.ndim))]
        for mode, wanted in (("wrap", True), ("constant", False)):
            padding = [(w, w) if wrap == wanted else (0, 0) for w, wrap in zip(widths, wraps, strict=True)]
            pairs = jnp.pad(pairs, [(0, 0), (0, 0), *padding], mode)
        # The barrier changes no value. It keeps XLA from padding anew within each window.
        padded = lax.optimization_barrier(jnp.asarray(pairs))

        def window(offset: Values) -> Array:
            firsts = [w + step if w else 0 for w, step in zip(widths, (*-offset, *offset), strict=True)]
            sizes = (*padded.shape[:2], *self.shape)
            return lax.dynamic_slice(padded, [0, 0, *firsts], sizes, allow_negative_indices=False)

        return window

    @property
    def multiplicity(self) -> np.ndarray:
        """A pair field: how many of the lattice's pairs each entry stands for."""
        counts = np.ones((1,) * 2 * self.ndim)
        for k, (n, r) in enumerate(zip(self.frame.lattice.shape, self.offsets, strict=True)):
            if k not in self.frame.axes:
                counts = counts * (n if self.frame.wraps(k) else n - np.abs(r))
        return counts

    def rings(self, max_distance: float) -> tuple[np.ndarray, np.ndarray]:
        """The distinct distances above 0 up to a maximum, and a row of 1s for the (flattened) offsets at each."""
        offsets, distances, ring = separations(self.frame.lattice, max_distance)
        members = np.zeros((len(distances), *self.shape[: self.ndim]))
        for k, offset in zip(ring, offsets.tolist(), strict=True):
            members[k][self.index(offset)] = 1
        return distances, members.reshape(len(distances), -1)
