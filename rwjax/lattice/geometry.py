"""The lattice: its sites, their positions and their neighbours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.domain import AXES, Boundary, Domain, Sides, sides
from ..core.errors import InputError, whole_number


@dataclass(frozen=True, init=False)
class Lattice:
    """A square lattice in one to three dimensions, such as `Lattice((201, 51), origin=(-100, 0))`.

    Args:
        shape: The number of sites along each axis.
        origin: The position of the first site; one number serves every axis.
        spacing: The distance δ between neighbouring sites.
        boundary: "reflecting", "periodic" or "absorbing": one for all sides, or a kind or a (low, high) pair
            for each axis.
    """

    shape: tuple[int, ...]
    origin: tuple[float, ...]
    spacing: float
    boundary: Sides

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        origin: float | Sequence[float] = 0.0,
        spacing: float = 1.0,
        boundary: Boundary = "reflecting",
    ) -> None:
        lengths: Any = shape if isinstance(shape, tuple | list | np.ndarray) else (shape,)
        if not 1 <= len(lengths) <= len(AXES):
            raise InputError(f"shape must give the number of sites along 1, 2 or 3 axes, not {shape!r}.")
        object.__setattr__(self, "shape", tuple(whole_number("Each entry of shape", n, 1) for n in lengths))
        object.__setattr__(self, "origin", _finite("origin", origin, self.ndim))
        object.__setattr__(self, "spacing", _finite("spacing", spacing, 1)[0])
        object.__setattr__(self, "boundary", sides(boundary, self.ndim))
        if self.spacing <= 0:
            raise InputError(f"spacing must be above 0, not {spacing!r}.")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    @property
    def site_volume(self) -> float:
        return self.spacing**self.ndim

    @property
    def domain(self) -> Domain:
        """The box that the sites' cells fill: half a spacing beyond the outermost sites."""
        extent = [
            (first - self.spacing / 2, first + (n - 0.5) * self.spacing)
            for first, n in zip(self.origin, self.shape, strict=True)
        ]
        return Domain(*extent, boundary=self.boundary)

    @property
    def centres(self) -> tuple[np.ndarray, ...]:
        """The positions of the sites along each axis."""
        return tuple(first + self.spacing * np.arange(n) for first, n in zip(self.origin, self.shape, strict=True))

    @property
    def directions(self) -> np.ndarray:
        """The step to each neighbour, in sites: −x, +x, −y, +y and so on. Direction k ^ 1 is opposite to k."""
        return np.kron(np.eye(self.ndim, dtype=int), [[-1], [1]])


def _finite(what: str, value: Any, length: int) -> tuple[float, ...]:
    try:
        values = np.broadcast_to(np.asarray(value, float), (length,))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        wanted = "a finite number" + (f", or one for each of the {length} axes" if length > 1 else "")
        raise InputError(f"{what} must be {wanted}, not {value!r}.")
    return tuple(values.tolist())
