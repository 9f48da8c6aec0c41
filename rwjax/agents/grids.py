"""The cells on which a field has its values: a lattice's sites, equal cells of a domain, or one for all agents.

A lattice's `directions` are the steps to a site's neighbours. A `Storage` flattens a lattice: `widths` is the shape
before flattening, `cell` turns indices along the axes into the flat index, and `wraps` says which axes are periodic.
"""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import Domain
from ..core.memory import require_memory
from ..core.types import Numeric, Values
from ..ensemble.streams import U32
from ..space.boxes.positions import Space
from ..space.sites.geometry import Lattice
from ..space.sites.storage import Storage
from .habitats.base import Place
from .loops import real

# What a cell of the flat array is. An image lies beyond a periodic side, and holds the value of the cell opposite.
INNER, IMAGE, WALL, SIDE = range(4)
# Bytes for each cell while a grid is planned, and while its substance runs.
_CELL_BYTES = 150
# A step multiplies a chequered pattern by 1 − 2 D dt Σ conductances. With so many times the steps that keep values
# from turning negative, that is −1/3 at worst, so the pattern dies away.
_DAMPING = 1.5


class Grid(eqx.Module):
    """A field lies in one flat array, laid out by `storage`, with a layer of further cells beyond each side.

    Attributes:
        space: The model's. In a domain, the lattice of the `storage` only counts the cells.
        kinds: What each cell of the array is.
        images: The cells that are images, and the `originals` whose values they hold.
    """

    space: Lattice | Domain | None = eqx.field(static=True)
    storage: Storage = eqx.field(static=True)
    kinds: Values
    images: Values
    originals: Values

    @classmethod
    def of(cls, space: Lattice | Domain | None, shape: Sequence[int], tight: bool) -> "Grid":
        """The grid of a field in some space. `shape` counts the cells of a domain.

        A `tight` storage has no spare cells. On a lattice that choice must be the same as for the agents, so that a
        site has the same index in both.
        """
        # The 1 is the storage's number of species, which is of no account to a field.
        if isinstance(space, Lattice):
            storage = Storage(space, 1, tight=tight)
        else:
            boundary = "reflecting" if space is None else space.boundary
            storage = Storage(Lattice(shape or 1, boundary=boundary), 1, tight=True)
        lattice, cells = storage.lattice, f"A field of {' × '.join(f'{n:,}' for n in storage.lattice.shape)} cells"
        require_memory(_CELL_BYTES * float(storage.size), cells, "Give it fewer.")
        # A site is `open` unless an obstacle covers it.
        kinds = np.where(np.broadcast_to(lattice.open, lattice.shape), INNER, WALL).astype(np.uint8)
        # For each cell, the index of the one whose value it holds. That is its own, unless it is an image.
        source = np.asarray(storage.cell(np.indices(lattice.shape)))
        for k, wraps in enumerate(storage.wraps):
            margins = [(int(axis == k),) * 2 for axis in range(lattice.ndim)]
            kinds = np.pad(kinds, margins, "wrap") if wraps else np.pad(kinds, margins, constant_values=SIDE)
            source = np.pad(source, margins, "wrap")
        # The storage may have spare cells at the end of each axis.
        unused = [(0, width - n) for width, n in zip(storage.widths, kinds.shape, strict=True)]
        kinds, source = np.pad(kinds, unused, constant_values=WALL).ravel(), np.pad(source, unused).ravel()
        images = np.flatnonzero((kinds == INNER) & (source != np.arange(len(source))))
        kinds[images] = IMAGE
        return cls(space, storage, kinds, images.astype(np.uint32), source[images].astype(np.uint32))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.storage.lattice.shape

    @property
    def step_lengths(self) -> np.ndarray:
        """The length of a step of 1 along each axis of the `directions`."""
        if isinstance(self.space, Domain):
            return self.space.size / self.shape
        return self.storage.lattice.step_lengths

    @property
    def volume(self) -> float:
        """The volume of one cell."""
        return math.prod(self.step_lengths) if isinstance(self.space, Domain) else self.storage.lattice.site_volume

    @property
    def centres(self) -> tuple[np.ndarray, ...]:
        """The cells' coordinates along each axis."""
        if not isinstance(self.space, Domain):
            return () if self.space is None else self.space.centres
        along = zip(self.space.lower, self.shape, self.step_lengths, strict=True)
        return tuple(low + (np.arange(n) + 0.5) * width for low, n, width in along)

    @property
    def span(self) -> range:
        """The part of the flat array from the first inner cell to the last."""
        first = int(self.storage.cell(np.zeros(len(self.shape), int)))
        last = int(self.storage.cell(np.subtract(self.shape, 1)))
        return range(first, last + 1)

    def embedded(self, values: np.ndarray) -> np.ndarray:
        """Values in the grid's shape as a flat array, which is 0 in walls and beyond sides."""
        flat = np.zeros(self.storage.widths)
        flat[self.storage.interior] = values * self.storage.lattice.open
        flat = flat.ravel()
        flat[np.asarray(self.images)] = flat[np.asarray(self.originals)]
        return flat

    def cell(self, place: Place) -> Array:
        """The index of the cell that holds an agent's place."""
        if not isinstance(self.space, Domain):
            # It is never more, but the compiler must know that, to read a field for several agents at once.
            return jnp.minimum(place[0], self.span[-1]) if place else U32(self.span.start)
        # A position is a whole number x of so many bits, so it lies in the cell ⌊x n / 2^bits⌋ of n.
        along = zip(place, self.shape, Space(self.space).bits, strict=True)
        cell = self.storage.cell(((x.astype(jnp.uint64) * n) >> bits).astype(U32) for x, n, bits in along)
        return jnp.minimum(cell, self.span[-1])

    def place(self, cell: Array) -> Place:
        """The place of a cell's centre, in the form that an agent's has."""
        if not isinstance(self.space, Domain):
            return () if self.space is None else (cell,)
        along = zip(self.storage.coordinates(cell), self.shape, Space(self.space).bits, strict=True)
        return tuple(((real(index) + 0.5) * (2.0**bits / n)).astype(jnp.int64).astype(U32) for index, n, bits in along)

    @property
    def vectors(self) -> np.ndarray:
        """The displacement to each neighbour of a cell."""
        return self.storage.lattice.directions * self.step_lengths

    def _offsets(self, column: int) -> np.ndarray:
        """The change of the flat index for a step in each direction. On hexagons it depends on the column's parity."""
        lattice = self.storage.lattice
        return np.array([lattice.in_sites(step, column) for step in lattice.directions]) @ self.storage.strides

    def around(self, values: Values, cell: Array, half: Array | int = 0) -> list[Array]:
        """The entries in each neighbour of an inner cell, of a flat array that begins at `half` of `values`."""
        # The first row of cells lies beyond the side, so it counts as odd.
        odd, first = ((cell // self.storage.strides[0]) & 1) == 0, self.span.start
        # Only sums of positive numbers, of which the compiler knows the range.
        beyond_first = cell - U32(first)

        def at(offset: int) -> Array:
            return jnp.asarray(values)[half + (beyond_first + U32(first + offset))]

        pairs = zip(self._offsets(0).tolist(), self._offsets(1).tolist(), strict=True)
        return [at(even) if even == other else jnp.where(odd, at(other), at(even)) for even, other in pairs]

    def slope(self, values: Values, cell: Array, axis: int, half: Array | int = 0) -> Array:
        """The derivative along an axis: a central difference, or a one-sided one beside a wall or a side.

        It is the slope of least squares through the cell's own value, over the neighbours that are inner cells or
        images.
        """
        rise, run, own = real(0), real(0), jnp.asarray(values)[half + cell]
        neighbours = zip(
            self.vectors[:, axis], self.around(values, cell, half), self.around(self.kinds, cell), strict=True
        )
        for length, value, kind in (neighbour for neighbour in neighbours if neighbour[0]):
            rise += jnp.where(kind <= IMAGE, length * (value - own), 0.0)
            run += jnp.where(kind <= IMAGE, length**2, 0.0)
        return jnp.where(run > 0, rise / run, 0.0)

    def steepness(self, spread: Numeric, axis: int) -> Numeric:
        """The most that a slope can be, if no two values are further apart than `spread`."""
        lengths = np.abs(self.vectors[:, axis])
        return spread / lengths[lengths > 0].min()

    @property
    def conductances(self) -> np.ndarray:
        """For each direction, the c in the discrete Laplacian Σ c × (the neighbour's value − the cell's own)."""
        squares = (self.vectors**2).sum(axis=1)
        return 2 * len(self.shape) / len(squares) / squares

    def exchanges(self, held: Mapping[tuple[int, int], str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each cell's conductances: the sum of all by which it loses, and those to each side that is held at a value.

        `held` names those sides by their axis and end. A cell loses to its open neighbours, and to sides that are held
        or absorb. Walls and obstacles conduct nothing. Both results are flat arrays in 1 / length², and the second has
        one for each name in `held`.
        """
        kinds, lattice = np.asarray(self.kinds), self.storage.lattice
        inner = np.flatnonzero(kinds == INNER)
        # A domain's side lies half a cell away, and a lattice's a whole site.
        at_side = 2.0 if isinstance(self.space, Domain) else 1.0
        leaving, fed = np.zeros(len(kinds)), {name: np.zeros(len(kinds)) for name in held.values()}
        # For each direction, `beside` is the neighbour of each inner cell. `kinds <= IMAGE` means inner or an image.
        for even, odd, conductance in zip(self._offsets(0), self._offsets(1), self.conductances, strict=True):
            beside = inner + np.where(inner // self.storage.strides[0] % 2 == 0, odd, even)
            leaving[inner] += conductance * (kinds[beside] <= IMAGE)
            # A step between hexagons can cross two sides at once. It counts for the first that is not closed.
            index, undecided = np.unravel_index(beside, self.storage.widths), kinds[beside] == SIDE
            # End 0 is the low side. The layers beyond the two sides have the indices 0 and n + 1.
            for k, end in np.ndindex(lattice.ndim, 2):
                beyond = undecided & (index[k] == end * (lattice.shape[k] + 1)) & (not self.storage.wraps[k])
                if (k, end) in held or lattice.boundary[k][end] == "absorbing":
                    leaving[inner] += at_side * conductance * beyond
                    undecided &= ~beyond
                if (k, end) in held:
                    fed[held[k, end]][inner] += at_side * conductance * beyond
        return leaving, fed


class Raster(eqx.Module):
    """A fixed field before its scale: its `values` in a grid's flat array, and the `least` and the `most` of them."""

    grid: Grid
    values: Values
    least: Values
    most: Values

    @classmethod
    def of(cls, grid: Grid, values: np.ndarray) -> "Raster":
        return cls(grid, grid.embedded(values), np.asarray(values.min()), np.asarray(values.max()))


class Medium(eqx.Module):
    """Where a substance diffuses.

    Attributes:
        start: The flat array at time 0 before its scale, unless a formula gives it.
        leaving: The sum of each cell's conductances, or −1 if it is no inner cell.
        fed: The part of that sum which leads to each entry of `sides`.
        stiffness: The fewest steps that diffusion needs in unit time, for a diffusivity of 1.
    """

    grid: Grid
    start: Values | None
    leaving: Values
    fed: dict[str, Values]
    stiffness: Values

    @classmethod
    def of(cls, grid: Grid, start: np.ndarray | None, held: Mapping[tuple[int, int], str]) -> "Medium":
        leaving, fed = grid.exchanges(held)
        # No cell may lose more than it holds, and a chequered pattern must shrink to a third at least.
        stiffness = max(leaving.max(), _DAMPING * grid.conductances.sum() * (leaving.max() > 0))
        leaving = np.where(np.asarray(grid.kinds) == INNER, leaving, -1.0)
        return cls(grid, None if start is None else grid.embedded(start), leaving, {**fed}, np.asarray(stiffness))
