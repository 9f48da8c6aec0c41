"""The sites that a field over a lattice keeps apart. Along any other axis one site stands for all."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from ...core.domain import AXES
from ...core.layout import Layout
from ...core.parameters import numpy_for
from ...core.types import Values
from .geometry import Lattice

Offset = tuple[int, ...]
ValuesT = TypeVar("ValuesT", bound=Values)


@dataclass(frozen=True)
class Frame:
    """A *field* is an array whose last axes have the frame's `shape`, or length 1 where it is constant."""

    lattice: Lattice
    axes: tuple[int, ...]

    @classmethod
    def along(cls, lattice: Lattice, axes: Iterable[int]) -> "Frame":
        """The frame that keeps the sites along some axes apart, and along any others that need it.

        Those are an axis along which obstacles vary, and one of a single site, because nothing has a neighbour along
        it. If a hexagonal lattice keeps any axis it keeps x, since its rows zigzag.
        """
        kept = {*axes, *(k for k, n in enumerate(lattice.shape) if n == 1 or lattice.open.shape[k] > 1)}
        return cls(lattice, tuple(sorted(kept | ({0} if lattice.hexagonal and kept else set()))))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n if k in self.axes else 1 for k, n in enumerate(self.lattice.shape))

    def wraps(self, axis: int) -> bool:
        return self.lattice.boundary[axis][0] == "periodic" and self.lattice.shape[axis] > 1

    def site_at(self, offset: Offset) -> Offset:
        """A name for the site at an offset. Two offsets that lead to one site, on a short periodic axis, share it."""
        periods = np.multiply(self.lattice.shape, (1, 2) if self.lattice.hexagonal else 1).tolist()  # In half rows.
        return tuple(step % periods[k] if self.wraps(k) else step for k, step in enumerate(offset))

    def _by_column(self, function: Callable[[Offset], ValuesT], offset: Offset) -> ValuesT:
        """A field that depends on an offset in sites, which on a hexagonal lattice depends on the column."""
        even, odd = (self.lattice.in_sites(offset, column) for column in range(2))
        if even == odd or 1 not in self.axes:
            return function(even)
        fields = function(even), function(odd)
        return numpy_for(fields).where(np.arange(self.shape[0])[:, None] % 2 == 0, *fields)

    def reaches(self, offset: Offset, exits: bool = False) -> np.ndarray:
        """A field: whether an open site is at `offset` or, with `exits`, a way out through an absorbing side."""
        found = self._by_column(lambda offset: self._within(offset, exits), offset)
        if self.lattice.obstacles is None:
            return found
        mask = self.lattice.obstacles.mask
        return found & ~self._by_column(lambda offset: self._rolled(mask, offset) & self._within(offset, False), offset)

    def _within(self, offset: Offset, exits: bool) -> np.ndarray:
        """A field: whether the site at an offset is inside the lattice or, with `exits`, beyond an absorbing side."""
        found = np.ones((1,) * len(offset), bool)
        for k in self.axes:
            is_a_way_out = exits and self.lattice.boundary[k][offset[k] > 0] == "absorbing"
            if offset[k] and not self.wraps(k) and not is_a_way_out:
                target = np.indices([n if j == k else 1 for j, n in enumerate(self.shape)])[k] + offset[k]
                found = found & (target >= 0) & (target < self.shape[k])
        return found

    def shifted(self, field: ValuesT, offset: Offset) -> ValuesT:
        """At each site, the field's value at `offset` from it. Beyond a wall and on an obstacle that is 0."""
        field, inside = self._by_column(lambda offset: self._rolled(field, offset), offset), self.reaches(offset)
        return field if inside.all() else numpy_for(field).where(inside, field, 0)

    def _rolled(self, field: ValuesT, offset: Offset) -> ValuesT:
        """At each site, the field's value at an offset from it, as if all sides were periodic."""
        xp = numpy_for(field)
        for k in self.axes:
            if offset[k] and field.shape[k - len(offset)] > 1:
                field = xp.roll(field, -offset[k], k - len(offset))
        return field

    def densities(self, u: Values) -> dict[str, Values]:
        """The results for a field of each species' mean occupancy."""
        profile = u.mean(tuple(range(2, u.ndim)))
        return {
            "population": profile.mean(1) * self.lattice.sites,
            "profile": jnp.broadcast_to(profile, (len(u), self.lattice.shape[0])),
            "density": jnp.broadcast_to(u, (len(u), *self.lattice.shape)),
        }

    def layouts(self, species: Sequence[str]) -> dict[str, Layout]:
        names, space = {"species": list(species)}, dict(zip(AXES, self.lattice.centres, strict=False))
        return {
            "population": Layout(names, "number of agents"),
            "profile": Layout({**names, "x": space["x"]}, "occupancy averaged over the other axes"),
            "density": Layout({**names, **space}, "mean occupancy"),
        }


def opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)
