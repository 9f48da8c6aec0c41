"""The sites within some steps of an agent: those that it counts, and those that it or its daughter can reach."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ...core.domain import AXES
from ...core.errors import InputError, choice, whole_number
from .geometry import Lattice

SHAPES = ("von-neumann", "moore")


@dataclass(frozen=True)
class Neighbourhood:
    """The sites within `radius` steps of a site, without itself. With the shape "moore" a step may be diagonal."""

    radius: int = 1
    shape: str = SHAPES[0]

    @classmethod
    def of(cls, owner: str, radius: int, shape: str) -> "Neighbourhood":
        return cls(whole_number(f"{owner}.radius", radius, 1), choice("shape", shape, SHAPES))

    def steps(self, lattice: Lattice) -> np.ndarray:
        """The offset of each site, in the units of the lattice's directions."""
        return _steps(self, lattice.ndim, lattice.hexagonal)

    def check(self, lattice: Lattice, label: str, most: int) -> None:
        """Refuse a neighbourhood that has more than `most` sites, or no meaning on this lattice."""
        if lattice.hexagonal and self.shape == "moore":
            raise InputError(f"{label}.shape cannot be 'moore' on a hexagonal lattice, which has no diagonals.")
        # Its outer shell alone has radius^(d − 1) sites, so a large one need not be listed to be refused.
        if self.radius ** max(lattice.ndim - 1, 1) > most or len(self.steps(lattice)) > most:
            raise InputError(f"{label}.radius = {self.radius} covers more than the limit of {most} sites. Lower it.")
        require_room(lattice, self.radius, f"{label}.radius = {self.radius}")


def require_room(lattice: Lattice, steps: int, what: str) -> None:
    """Refuse what would reach round a periodic axis to the site that it starts from."""
    for axis, n, periodic in zip(AXES, lattice.shape, lattice.domain.periodic, strict=False):
        if periodic and 1 < n <= steps:
            raise InputError(
                f"{what} reaches round the periodic {axis} axis to the agent's own site. "
                f"Give that axis at least {steps + 1} sites."
            )


@functools.lru_cache(maxsize=64)
def _steps(neighbourhood: Neighbourhood, ndim: int, hexagonal: bool) -> np.ndarray:
    radius = neighbourhood.radius
    widest = 2 * radius if hexagonal else radius
    steps = np.array(list(itertools.product(range(-widest, widest + 1), repeat=ndim)))
    if hexagonal:
        # Offsets are in columns and half rows, and a step to the next column also goes half a row up or down.
        steps = steps[steps.sum(axis=1) % 2 == 0]
        across, along = np.abs(steps).T
        distance = np.maximum(across, (across + along) // 2)
    else:
        distance = np.abs(steps).max(axis=1) if neighbourhood.shape == "moore" else np.abs(steps).sum(axis=1)
    steps = steps[(distance > 0) & (distance <= radius)]
    steps.flags.writeable = False
    return steps
