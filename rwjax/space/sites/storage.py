"""How a lattice lies in memory: one flat array of *cells*, with a layer of extra ones beyond every side.

So a step to a neighbour is one addition, and needs no test for a wall. Beside the cells is a list of the agents, whose
*slots* hold the cell of each. The *units of the lattice's directions* are sites, but half rows along y of a hexagonal
lattice, whose odd columns are half a row higher. `lattice.in_sites` turns such a step into a change of indices.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from types import ModuleType
from typing import Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.memory import padded_length
from ...core.types import Values
from ...ensemble.attempts import Memory, with_entry
from ...ensemble.streams import U32
from ...native.hints import seldom
from ..lists import AgentList
from .frame import ValuesT
from .geometry import Lattice
from .neighbourhoods import Neighbourhood

# A cell is indexed by a 32-bit integer.
MOST_CELLS = 2**31 - 1
# Along an axis of this many sites, a branch for crossing its side is well predicted.
_SELDOM_CROSSED = 16
# Up to this many cells, a table of each one's neighbours stays near a CPU's core.
_TABULATED = 2**13

Found = TypeVar("Found")
# The cell at an offset from a given one. The offset is a row of a table, in the units of the lattice's directions.
Toward = Callable[[np.ndarray, Array | int], Array]

# The agents of a lattice: how many there are, and the cell of each.
LISTED = AgentList("count", ("at",))


class Pattern(Protocol):
    """A rule that reads its agent's site alone, or also one that lies `ahead`: a nearest one, or any within `reach`."""

    @property
    def ahead(self) -> object: ...
    @property
    def reach(self) -> Neighbourhood | None: ...


@dataclass(frozen=True)
class Storage:
    """Cells hold a site's state, or `wall` or `sink` beyond a reflecting or an absorbing side.

    An obstacle is a wall too. An attempt's `direction` is a row of `offsets`: the step to each nearest neighbour, then
    no step twice, and then the steps of each of the `reaches`.
    """

    lattice: Lattice
    species: int
    reaches: tuple[Neighbourhood, ...] = ()
    tight: bool = False  # whether to leave no cells unused, as a loop over all of them wants

    @property
    def wall(self) -> int:
        return self.species + 1

    @property
    def sink(self) -> int:
        return self.species + 2

    @property
    def absorbs(self) -> bool:
        return self.lattice.domain.absorbs

    @cached_property
    def widths(self) -> tuple[int, ...]:
        """Cells along each axis: powers of two where that is cheap, so that coordinates are bit fields."""
        tight = tuple(n + 2 for n in self.lattice.shape)
        rounded = tuple(1 << (n - 1).bit_length() for n in tight)
        # Large arrays are not padded up to a power of two, and neither is a large lattice.
        is_cheap = padded_length(math.prod(rounded) - 1) == math.prod(rounded)
        return rounded if is_cheap and not self.tight else tight

    @property
    def size(self) -> int:
        return math.prod(self.widths)

    @property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.widths[k + 1 :]) for k in range(self.lattice.ndim))

    @property
    def interior(self) -> tuple[slice, ...]:
        return tuple(slice(1, n + 1) for n in self.lattice.shape)

    def embed(self, states: ValuesT, xp: ModuleType = jnp) -> ValuesT:
        """The flat array of cells around the states of the sites, or of those at the low end of the lattice."""
        if self.lattice.obstacles is not None:
            states = xp.where(self.lattice.open, states, np.uint8(self.wall))
        margins = [(1, width - n - 1) for n, width in zip(states.shape, self.widths, strict=True)]
        # A step can cross two sides at once. If either reflects, so does the corner.
        for absorbing, state in ((True, self.sink), (False, self.wall)):
            padding = [
                [margin * ((kind == "absorbing") == absorbing) for margin, kind in zip(*ends, strict=True)]
                for ends in zip(margins, self.lattice.boundary, strict=True)
            ]
            states = xp.pad(states, padding, constant_values=state)
        return xp.ravel(states)

    def occupied(self, cells: Values) -> Values:
        """Whether each cell holds an agent."""
        return (cells > 0) & (cells <= self.species)

    def sites(self, cells: Array) -> Array:
        """The entries of a flat array that belong to sites, in the lattice's shape."""
        return cells.reshape(self.widths)[self.interior]

    def cell(self, coordinates: Iterable[Values]) -> Values:
        """The cell of the site with these indices along each axis."""
        parts = ((index + 1) * stride for index, stride in zip(coordinates, self.strides, strict=True))
        return reduce(operator.add, parts)

    def _along(self, cell: Array, k: int) -> Array:
        """A cell's index along axis k. The sites have the indices from 1 to n, and 0 lies beyond the low side."""
        return lax.rem(lax.div(cell, U32(self.strides[k])), U32(self.widths[k]))

    def coordinates(self, cell: Array) -> Array:
        """The places of cells' sites in the units of the lattice's directions, along a new last axis."""
        index = [self._along(cell, k).astype(jnp.int32) - 1 for k in range(self.lattice.ndim)]
        return jnp.stack([index[0], 2 * index[1] + index[0] % 2] if self.lattice.hexagonal else index, axis=-1)

    def reaching(self, patterns: Iterable[Pattern]) -> "Storage":
        """The storage with the offsets of some patterns."""
        return replace(self, reaches=tuple(dict.fromkeys(pattern.reach for pattern in patterns if pattern.reach)))

    @cached_property
    def offsets(self) -> np.ndarray:
        """A row for each direction: its step, in the units of the lattice's directions."""
        steps = [reach.steps(self.lattice) for reach in self.reaches]
        return np.concatenate([self.lattice.directions, np.zeros((2, self.lattice.ndim), int), *steps])

    @property
    def in_place(self) -> int:
        """The direction that leads to the agent's own site."""
        return len(self.lattice.directions)

    def first_direction(self, pattern: Pattern) -> int:
        """The direction of the first of a pattern's steps."""
        if pattern.reach is None:
            return self.in_place if pattern.ahead is None else 0
        earlier = self.reaches[: self.reaches.index(pattern.reach)]
        return self.in_place + 2 + sum(len(reach.steps(self.lattice)) for reach in earlier)

    @property
    def radius(self) -> int:
        """The most steps that an offset takes."""
        return max((reach.radius for reach in self.reaches), default=1)

    def offset(self, direction: Array, axis: int) -> Array:
        """A direction's step along an axis."""
        return jnp.asarray(self.offsets[:, axis], jnp.int32)[direction]

    def side(self, cell: Array) -> Array:
        """For a cell beyond the sides, 2k if it lies below axis k and 2k + 1 if above. At a corner k is the first."""
        side = U32(0)
        for k, n in reversed(list(enumerate(self.lattice.shape))):
            index = self._along(cell, k)
            side = jnp.where(index == 0, 2 * k, jnp.where(index > n, 2 * k + 1, side))
        return side

    def around(self, cell: Array, radius: int, find: Callable[[Toward], Found]) -> Found:
        """`find(toward)`, where `toward` gives the cell at an offset of up to `radius` steps from this `cell`.

        Far from the sides that is one addition. The code that wraps or stops at a side runs only for a cell near one.
        """
        # How near a side a cell must be to cross it. One step beyond a side that does not wrap is a cell too.
        margins = [radius if wraps else radius - 1 for wraps in self.wraps]
        crossed = [k for k, margin in enumerate(margins) if margin]
        # Along a short axis a branch would often be mispredicted, so its sides are always allowed for.
        short = [k for k in crossed if self.lattice.shape[k] < _SELDOM_CROSSED * margins[k]]
        # An unsigned index wraps round below the low margin, so one comparison tests both sides.
        is_near_a_side = [
            self._along(cell, k) - (1 + margins[k]) >= self.lattice.shape[k] - 2 * margins[k]
            for k in crossed
            if k not in short
        ]
        careful, quick = (partial(find, partial(self._toward, cell, axes)) for axes in (crossed, short))
        if not is_near_a_side:
            return careful()
        # `cond` is a compiled `if`. `seldom` changes no value, and makes sure that only one of its arms is run.
        return lax.cond(seldom(reduce(jnp.logical_or, is_near_a_side)), careful, quick)

    @property
    def wraps(self) -> list[bool]:
        """Whether each axis wraps. An agent is not its own neighbour, so a periodic axis of one site has walls."""
        return [
            periodic and n > 1 for periodic, n in zip(self.lattice.domain.periodic, self.lattice.shape, strict=True)
        ]

    def _toward(self, cell: Array, crossed: Sequence[int], steps: np.ndarray, row: Array | int) -> Array:
        """The cell at one `row` of some `steps` from a cell.

        Along the axes `crossed` the step may pass a side. It then wraps, or ends in the first cell beyond.
        """
        # On hexagons a step depends on whether the site's column is odd or even. Elsewhere the two are the same.
        odd, even = (np.array([self.lattice.in_sites(step, column) for step in steps]) for column in (1, 0))

        def entry(values: np.ndarray) -> Array:
            return jnp.int32(values[row]) if isinstance(row, int) else jnp.asarray(values, jnp.int32)[row]

        def for_column(if_odd: np.ndarray, if_even: np.ndarray) -> Array:
            one, other = entry(if_odd), entry(if_even)
            if (if_odd == if_even).all():
                return one
            # The first column of cells lies beyond the side, so an even one holds an odd column of sites.
            return jnp.where((lax.div(cell, U32(self.strides[0])) & 1) == 0, one, other)

        # A negative step wraps round as an unsigned number, so adding it still subtracts.
        target = cell + for_column(odd @ self.strides, even @ self.strides).astype(U32)
        for k in crossed:
            if isinstance(row, int) and not (odd[row, k] or even[row, k]):
                continue
            n = self.lattice.shape[k]
            index = self._along(cell, k).astype(jnp.int32) + for_column(odd[:, k], even[:, k])
            if self.wraps[k]:
                mended = jnp.where(index < 1, index + n, jnp.where(index > n, index - n, index))
            else:
                mended = jnp.clip(index, 0, n + 1)
            target += (mended - index).astype(U32) * self.strides[k]
        return target

    def neighbour(self, cell: Array, direction: Array) -> Array:
        """The cell that a direction, a row of `offsets`, leads to. It wraps round a periodic side."""
        if self.reaches:
            return self.around(cell, self.radius, lambda toward: toward(self.offsets, direction))
        if self.lattice.hexagonal and self.size <= _TABULATED:
            # A step depends on the column, so it is looked up anyway. This table takes it across the sides too.
            return jnp.asarray(self._neighbours)[cell * len(self.offsets) + direction].astype(U32)
        # What each direction adds to a cell, in an even and in an odd column of sites. They differ only on hexagons.
        even, odd = (
            np.array([self.lattice.in_sites(step, column) for step in self.offsets]) @ self.strides
            for column in range(2)
        )
        if self.lattice.hexagonal:
            # The first column of cells lies beyond the side, so an even one holds an odd column of sites.
            parity = lax.div(cell, U32(self.strides[0])) & 1
            target = cell + jnp.asarray(np.concatenate([odd, even]).astype(np.uint32))[parity * len(odd) + direction]
        else:
            target = cell + jnp.asarray(even.astype(np.uint32))[direction]
        for k in np.flatnonzero(self.wraps).tolist():
            target = self._wrapped(target, k, self.lattice.shape[k])
        return target

    @cached_property
    def _neighbours(self) -> np.ndarray:
        """On a hexagonal lattice, the cell that each direction leads to from each cell."""
        sites = [index.reshape(-1, 1) - 1 for index in np.indices(self.widths)]
        steps = self.lattice.in_sites(list(self.offsets.T), sites[0])
        axes = zip(sites, steps, self.lattice.shape, self.wraps, strict=True)
        ends = [(site + step) % n if wraps else np.clip(site + step, -1, n) for site, step, n, wraps in axes]
        return np.ravel(self.cell(ends)).astype(np.uint16)

    def _wrapped(self, cell: Array, k: int, n: int) -> Array:
        """The cell itself or, if it lies beyond a side of the periodic axis k of n sites, the site opposite."""
        # The site's index along the axis. Adding a whole width less one takes the cell below the low side to the top.
        span, index = n * self.strides[k], self._along(cell + (self.widths[k] - 1) * self.strides[k], k)
        beyond = seldom(index >= n) if n >= _SELDOM_CROSSED else index >= n
        return lax.cond(beyond, lambda: jnp.where(self._along(cell, k) == 0, cell + span, cell - span), lambda: cell)


def _owning(memory: Memory, slot: Array, cell: Array) -> Memory:
    """If the memory keeps the `owner` of each cell, note that this cell's agent is in this slot."""
    return with_entry(memory, "owner", cell, slot) if "owner" in memory else memory


def relocated(memory: Memory, slot: Array, cell: Array) -> Memory:
    """The memory with another cell in a slot of the list."""
    return _owning(LISTED.written(memory, slot, {"at": cell}), slot, cell)


def listing(memory: Memory, cell: Array) -> Memory:
    """The memory with a cell at the end of the list."""
    return _owning(LISTED.appended(memory, {"at": cell}), memory["count"], cell)


def unlisting(memory: Memory, slot: Array, listed: AgentList = LISTED) -> Memory:
    """The memory without a slot of the list. The last one fills the gap."""
    return _owning(listed.without(memory, slot), slot, memory["at"][listed.last(memory)])
