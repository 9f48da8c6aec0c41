"""A box in one to three dimensions, and what happens at its sides."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .errors import InputError, choice

AXES = ("x", "y", "z")
BOUNDARIES = ("reflecting", "periodic", "absorbing")

Boundary = str | Sequence[str | Sequence[str]]
Sides = tuple[tuple[str, str], ...]


def sides(boundary: Boundary, ndim: int) -> Sides:
    """The (low, high) kinds of each axis, from one kind for all, or a kind or a pair for each axis."""
    if not isinstance(boundary, Sequence):
        raise InputError(f"boundary must be one of {', '.join(BOUNDARIES)}, or a list of them, not {boundary!r}.")
    per_axis: Sequence[object] = [boundary] * ndim if isinstance(boundary, str) else boundary
    # On a line, two kinds are the (low, high) pair of its only axis.
    if ndim == 1 and len(per_axis) == 2 and all(isinstance(kind, str) for kind in per_axis):
        per_axis = [per_axis]
    if len(per_axis) != ndim:
        raise InputError(f"boundary has {len(per_axis)} entries for {ndim} axes. Give one for each axis.")
    result = []
    for axis, entry in zip(AXES, per_axis, strict=False):
        pair = entry if isinstance(entry, tuple | list) else (entry, entry)
        if len(pair) != 2:
            raise InputError(f"The boundary along {axis} must be one kind or a (low, high) pair, not {entry!r}.")
        low, high = (choice("boundary", kind, BOUNDARIES) for kind in pair)
        if (low == "periodic") != (high == "periodic"):
            raise InputError(f"The boundary along {axis} is periodic on one side only. Make both sides periodic.")
        result.append((low, high))
    return tuple(result)


def interval(what: str, value: Iterable[float]) -> tuple[float, float]:
    """Return `value` as (low, high), if it is two numbers in order."""
    try:
        low, high = (float(end) for end in value)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be two numbers, [low, high], not {value!r}.") from None
    if not low <= high:
        raise InputError(f"{what} must be [low, high] with low ≤ high, not {value!r}.")
    return low, high


@dataclass(frozen=True, init=False)
class Domain:
    """A box in one to three dimensions, and what happens at its sides.

    Equations and lattice-free models take one. A [`Lattice`][rwjax.Lattice] makes its own.

    | Side | Agents | Densities |
    |---|---|---|
    | "reflecting" | Stay inside | Have no flux through it |
    | "periodic" | Come back at the opposite side, which must be periodic too | Join up with those there |
    | "absorbing" | Are removed when they cross it | Are 0 on it |

    Args:
        x: The (low, high) ends of the first axis. They set the model's unit of length.
        y: Those of the second axis. Without it the domain is a line.
        z: Those of the third, which needs `y` too.
        boundary: One kind for all sides, or a list with a kind or a (low, high) pair of kinds for each axis.
            On a line, the pair may stand alone.

    Examples:
        >>> strip = rw.Domain(x=(0, 200), y=(-5, 5), boundary=[("reflecting", "absorbing"), "periodic"])
        >>> strip.size, strip.volume
        (array([200.,  10.]), 2000.0)
    """

    extent: tuple[tuple[float, float], ...]
    """The (low, high) ends of each axis."""
    boundary: Sides

    def __init__(
        self,
        x: Sequence[float],
        y: Sequence[float] | None = None,
        z: Sequence[float] | None = None,
        *,
        boundary: Boundary = "reflecting",
    ) -> None:
        if y is None and z is not None:
            raise InputError("A domain with z needs y too.")
        extent = tuple(interval(axis, ends) for axis, ends in zip(AXES, (x, y, z), strict=True) if ends is not None)
        for axis, (low, high) in zip(AXES, extent, strict=False):
            if not 0 < high - low < math.inf:
                raise InputError(f"{axis} must span a finite length above 0, not [{low:g}, {high:g}].")
        object.__setattr__(self, "extent", extent)
        object.__setattr__(self, "boundary", sides(boundary, len(extent)))

    @property
    def ndim(self) -> int:
        return len(self.extent)

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: self.ndim]

    @property
    def lower(self) -> np.ndarray:
        return np.array([low for low, _ in self.extent])

    @property
    def size(self) -> np.ndarray:
        """The length of each axis."""
        return np.array([high - low for low, high in self.extent])

    @property
    def volume(self) -> float:
        """The length, area or volume of the box."""
        return float(self.size.prod())

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(low == "periodic" for low, _ in self.boundary)

    @property
    def absorbs(self) -> bool:
        """Whether any side is absorbing."""
        return any("absorbing" in pair for pair in self.boundary)
