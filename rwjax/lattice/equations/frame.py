"""The sites that an equation keeps apart. Along any other axis one site stands for all."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...core.domain import AXES
from ...core.layout import Layout
from ...core.parameters import is_traced
from ..geometry import Lattice

Offset = tuple[int, ...]


@dataclass(frozen=True)
class Frame:
    """A *field* is an array whose last axes have the frame's `shape`, or length 1 where it is constant."""

    lattice: Lattice
    axes: tuple[int, ...]

    @classmethod
    def along(cls, lattice: Lattice, axes: Iterable[int]) -> "Frame":
        """An axis of one site is always kept, because nothing has a neighbour along it."""
        return cls(lattice, tuple(sorted({*axes, *(k for k, n in enumerate(lattice.shape) if n == 1)})))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n if k in self.axes else 1 for k, n in enumerate(self.lattice.shape))

    def wraps(self, axis: int) -> bool:
        return self.lattice.boundary[axis][0] == "periodic" and self.lattice.shape[axis] > 1

    def same_site(self, first: Offset, second: Offset) -> bool:
        gaps = enumerate(np.subtract(first, second))
        return not any(gap % self.lattice.shape[k] if self.wraps(k) else gap for k, gap in gaps)

    def reaches(self, offset: Offset, exits: bool = False) -> np.ndarray:
        """A field: whether there is a site at `offset` or, with `exits`, a way out through an absorbing side."""
        found = np.ones((1,) * len(offset), bool)
        for k in self.axes:
            if (
                offset[k]
                and not self.wraps(k)
                and not (exits and self.lattice.boundary[k][offset[k] > 0] == "absorbing")
            ):
                target = np.indices([n if j == k else 1 for j, n in enumerate(self.shape)])[k] + offset[k]
                found = found & (target >= 0) & (target < self.shape[k])
        return found

    def shifted(self, field: Any, offset: Offset) -> Any:
        """At each site, the field's value at `offset` from it. Beyond a wall that is 0."""
        xp = jnp if is_traced(field) else np
        for k in self.axes:
            if offset[k] and field.shape[k - len(offset)] > 1:
                field = xp.roll(field, -offset[k], k - len(offset))
        inside = self.reaches(offset)
        return field if inside.all() else xp.where(inside, field, 0)

    def densities(self, u: Any) -> dict[str, Any]:
        """The results for a field of each species' mean occupancy."""
        profile = u.mean(range(2, u.ndim))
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


def compact(u: Any) -> Any:
    """An array (species, *sites) with length 1 along each axis on which it is known to be constant."""
    for axis in () if is_traced(u) else range(1, u.ndim):
        if np.all(u == (first := np.take(u, [0], axis))):
            u = first
    return u


def opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)
