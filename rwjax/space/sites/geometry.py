"""The lattice: its sites, their positions and their neighbours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ...core.domain import AXES, Boundary, Domain, Sides, sides
from ...core.errors import InputError, choice, whole_number
from ...core.memory import require_memory
from ...core.parameters import numpy_for
from ...core.types import Values
from .obstacles import Obstacles, ObstaclesLike

GEOMETRIES = ("square", "hexagonal")
# On a hexagonal lattice: the distance between columns in spacings, and the steps in columns and half rows.
_COLUMN = math.sqrt(3) / 2
_HEXAGON = ((-1, -1), (1, 1), (-1, 1), (1, -1), (0, -2), (0, 2))
# Up to this many sites, it is not worth asking how much memory the machine has.
_SURELY_FITTING = 10**7

Whole = TypeVar("Whole", int, np.ndarray)


@dataclass(frozen=True, init=False)
class Lattice:
    """A regular grid of sites with one, two or three axes, named x, y and z.

    Lengths are in any one unit, such as µm. Starts, fields and results then use the same.

    Args:
        shape: The number of sites along each axis. One number makes a line.
        origin: The position of the first site. One number serves every axis.
        spacing: The distance δ between neighbouring sites, above 0. It is usually one agent's width.
        boundary: One kind for all sides, or a kind or a `(low, high)` pair for each axis. A move across a
            "reflecting" side is aborted, one across a "periodic" side enters opposite, and one across an
            "absorbing" side removes the agent. A birth across a side that is not periodic is aborted.
        geometry: "square" or, with two axes, "hexagonal", where a site has six neighbours. Its columns lie δ√3/2
            apart along x, and every second one is δ/2 higher.
        obstacles: Sites that no agent can enter: a [`Block`][rwjax.Block], a [`Disc`][rwjax.Disc], a list of
            them, or an array, a formula or a function of position that is true there. They act as reflecting sides.

    Examples:
        >>> well = rw.Lattice((50, 20), origin=10, spacing=20, boundary=("reflecting", "periodic"))
        >>> well.domain.extent
        ((0.0, 1000.0), (0.0, 400.0))
        >>> x, y = well.positions
        >>> x[:3, 0]
        array([10., 30., 50.])
    """

    shape: tuple[int, ...]
    """The number of sites along each axis."""
    origin: tuple[float, ...]
    spacing: float
    """The distance δ between neighbouring sites."""
    boundary: Sides
    geometry: str = "square"
    obstacles: Obstacles | None = None

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        origin: float | Sequence[float] = 0.0,
        spacing: float = 1.0,
        boundary: Boundary = "reflecting",
        geometry: str = "square",
        obstacles: "ObstaclesLike | None" = None,
    ) -> None:
        lengths = shape if isinstance(shape, tuple | list | np.ndarray) else (shape,)
        if not 1 <= len(lengths) <= len(AXES):
            raise InputError(f"shape must give the number of sites along 1, 2 or 3 axes, not {shape!r}.")
        # The class is frozen, so its fields are set through `object`. `boundary` becomes a (low, high) pair by axis.
        object.__setattr__(self, "shape", tuple(whole_number("Each entry of shape", n, 1) for n in lengths))
        object.__setattr__(self, "origin", _finite("origin", origin, self.ndim))
        object.__setattr__(self, "spacing", _finite("spacing", spacing, 1)[0])
        object.__setattr__(self, "boundary", sides(boundary, self.ndim))
        if self.spacing <= 0:
            raise InputError(f"spacing must be above 0, not {spacing!r}.")
        object.__setattr__(self, "geometry", choice("geometry", geometry, GEOMETRIES))
        if self.hexagonal and (self.ndim != 2 or min(self.shape) < 2):
            raise InputError(f"A hexagonal lattice needs two axes of at least 2 sites each, not the shape {shape!r}.")
        if self.hexagonal and self.boundary[0][0] == "periodic" and self.shape[0] % 2:
            raise InputError("A hexagonal lattice that is periodic in x needs an even number of columns. Add one.")
        found = None if obstacles is None else Obstacles.of(obstacles, self.shape, self.positions)
        object.__setattr__(self, "obstacles", found)

    @property
    def hexagonal(self) -> bool:
        return self.geometry == "hexagonal"

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    @property
    def site_volume(self) -> float:
        return self.spacing**self.ndim * (_COLUMN if self.hexagonal else 1)

    @property
    def open(self) -> np.ndarray:
        """Whether each site is free of obstacles, with length 1 along the axes where that is constant."""
        return np.ones((1,) * self.ndim, bool) if self.obstacles is None else ~self.obstacles.mask

    @property
    def pitch(self) -> tuple[float, ...]:
        """The distance between layers of sites along each axis."""
        return (self.spacing * _COLUMN, self.spacing) if self.hexagonal else (self.spacing,) * self.ndim

    @property
    def _first_centre(self) -> tuple[float, ...]:
        """The centre of the first site's cell. On hexagons that is the middle of a row's zigzag."""
        return (self.origin[0], self.origin[1] + self.spacing / 4) if self.hexagonal else self.origin

    @property
    def domain(self) -> Domain:
        """The box that the sites' cells fill: half a spacing beyond the outermost sites."""
        extent = [
            (first - pitch / 2, first + (n - 0.5) * pitch)
            for first, pitch, n in zip(self._first_centre, self.pitch, self.shape, strict=True)
        ]
        return Domain(*extent, boundary=self.boundary)

    @property
    def centres(self) -> tuple[np.ndarray, ...]:
        """The positions of the sites along each axis. A hexagonal row zigzags δ/4 either side of its own."""
        layers = zip(self._first_centre, self.pitch, self.shape, strict=True)
        return tuple(first + pitch * np.arange(n) for first, pitch, n in layers)

    @property
    def positions(self) -> tuple[np.ndarray, ...]:
        """The exact coordinates of every site, as arrays that broadcast to the lattice's shape."""
        self.require_room()
        if not self.hexagonal:
            return np.ix_(*self.centres)
        column, row = np.indices(self.shape, sparse=True)
        return self.centres[0][:, None], self.origin[1] + self.spacing * (row + (column % 2) / 2)

    @property
    def directions(self) -> np.ndarray:
        """The step to each neighbour, in sites: −x, +x, −y, +y and so on. Direction k ^ 1 is opposite to k.

        On a hexagonal lattice, steps along y are in half rows.
        """
        return np.array(_HEXAGON) if self.hexagonal else np.kron(np.eye(self.ndim, dtype=int), [[-1], [1]])

    @property
    def unit(self) -> tuple[float, ...]:
        """The length in spacings of a step of 1 along each axis of `directions`."""
        return (_COLUMN, 0.5) if self.hexagonal else (1,) * self.ndim

    @property
    def step_lengths(self) -> np.ndarray:
        """The length of a step of 1 along each axis of `directions`. On hexagons that along y is half the `pitch`."""
        return np.multiply(self.unit, self.spacing)

    def require_room(self) -> None:
        """Refuse a lattice on which not even one array of floats would fit in memory."""
        if self.sites > _SURELY_FITTING:
            size = f"A lattice of {' × '.join(f'{n:,}' for n in self.shape)} sites"
            require_memory(8 * self.sites, size, "Make its shape smaller.")

    def vectors(self, steps: np.ndarray) -> list[list[float]]:
        """Steps in the units of `directions`, as vectors in spacings."""
        return (steps * self.unit).tolist()

    def in_sites(self, step: Sequence[Whole], column: Whole) -> tuple[Whole, ...]:
        """What a step in the units of `directions` adds to the indices of a site in this column."""
        return (step[0], (step[1] + column % 2) // 2) if self.hexagonal else tuple(step)

    def folded(self, index: Values, axis: int) -> Values:
        """Whole numbers as indices of sites along an axis: wrapped if it is periodic, and otherwise the nearest."""
        n, xp = self.shape[axis], numpy_for(index)
        return (index % n if self.boundary[axis][0] == "periodic" else xp.clip(index, 0, n - 1)).astype(np.int32)


def _finite(what: str, value: object, length: int) -> tuple[float, ...]:
    """So many finite numbers, for which one may stand. `what` names the argument in an error."""
    try:
        values = np.broadcast_to(np.asarray(value, float), (length,))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        wanted = "a finite number" + (f", or one for each of the {length} axes" if length > 1 else "")
        raise InputError(f"{what} must be {wanted}, not {value!r}.")
    return tuple(values.tolist())
