"""Agents with coordinates in a box, filed by cell.

The *memory* is a realisation's dict of arrays, and a *slot* is an agent's index in them. A `Place` has a whole number
for each axis, in steps of `space.unit`. A kernel is its `height` times a *shape* of distance / `scale`, which is at
most 1.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.domain import Domain
from ...core.errors import RunError
from ...core.types import Numeric, Values
from ...ensemble.aliases import alias_table
from ...ensemble.attempts import Memory
from ...ensemble.streams import U32
from ...native.hints import first_few
from ...space.boxes.cells import LARGEST_ARRAY, Store, power_of_two, stencil
from ...space.boxes.kernels import Kernel
from ...space.boxes.nearby import within
from ...space.boxes.positions import Space, Vector, dot
from ...space.boxes.starts import Scatter, place
from ...space.lists import AgentList, Row
from ..loops import for_each, real
from .base import Census, Habitat, Neighbour, Place, Reach, Terms, Total
from .mixed import has_room, with_more_slots

# When a cell fills, all are given this many times the room. Each size must be compiled, so it grows fast.
_DEEPER = 4
# Along an axis that is not periodic, a position is a whole number from 0 to this.
_LAST_POSITION = 2**31 - 1


class Box(Habitat):
    """Agents in a domain, in a cell list.

    Attributes:
        cells: The cells that there is room for, or 0 if no list is needed. `shape` has their number along each axis.
        depth: The most agents that one cell can hold.
        parts: The parts of the start.
        given: The traits that the start gives its first agents, by column.
    """

    domain: Domain = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    # Whether `fullest` falls again when agents leave the fullest cell. If all are filed anew at each step, it need not.
    counts_fullest: bool = eqx.field(static=True)
    shape: Values
    parts: tuple[Scatter, ...]
    given: dict[str, Values]

    @property
    def space(self) -> Space:
        return Space(self.domain)

    @property
    def store(self) -> Store:
        return Store(self.space, tuple(dict(self.columns)), self.capacity, self.cells, self.depth, self.shape)

    @property
    def listed(self) -> AgentList:
        return AgentList("agents", tuple(dict(self.columns)))

    def begin(self, key: Array, executor: str) -> Memory:
        points, species, count = place(self.parts, key, self.domain)
        columns = self._blank(len(points), {"species": species, **{k: jnp.asarray(v) for k, v in self.given.items()}})
        memory = self.store.fill(self.space.encode(points), columns, count)
        if not self.counts_fullest:
            memory.pop("at_least", None)
        return memory

    def place(self, memory: Memory, slot: Array) -> Place:
        return self.store.position(memory, slot)

    def coordinates(self, place: Place) -> Vector:
        return self.space.coordinates(place)

    def gap(self, start: Place, end: Place) -> Vector:
        return self.space.gap(start, end)

    def stepped(
        self, place: Place, step: Sequence[Numeric], dither: Numeric = 0.5
    ) -> tuple[Place, Vector, Array | bool]:
        """Where a step ends, the displacement with any reflection, and whether it has left by an absorbing side.

        `step` has a length for each axis. `dither` lies between 0 and 1, and decides which way the end is rounded to a
        whole position.
        """
        end, leaves = self.space.moved(place, step, dither), []
        along = zip(
            self.coordinates(place), step, self.domain.extent, self.domain.boundary, self.space.unit, strict=True
        )
        for x, length, (low, high), sides, unit in along:
            last = low + _LAST_POSITION * unit  # No position lies beyond this one, so the least step from it leaves.
            # A step that one side reflects may still reach the other.
            lowest = low if sides[0] == "absorbing" else 2 * low - high
            highest = last if sides[1] == "absorbing" else 2 * high - low
            if "absorbing" in sides:
                leaves.append((x + length < lowest) | (x + length > highest))
        moved = self.space.displacement(place, end, step)
        return end, moved, jnp.stack(leaves).any() if leaves else False

    def added(self, memory: Memory, place: Place, row: Row) -> Memory:
        return self.store.added(memory, place, row)

    def removed(self, memory: Memory, slot: Array) -> Memory:
        store = self.store
        return store.closed(store.vacated(memory, slot), slot)

    def moved(self, memory: Memory, slot: Array, place: Place) -> Memory:
        return self.store.moved(memory, slot, place)

    def is_full(self, memory: Memory) -> Array:
        return memory["full"]

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.store.nbytes

    def grown(self, slots: bool) -> Self:
        if slots:
            return with_more_slots(self)
        deeper = dataclasses.replace(self, depth=min(_DEEPER * self.depth, self.capacity))
        if self.cells * deeper.depth > LARGEST_ARRAY or not has_room(deeper):
            raise RunError(
                f"The population exploded or collapsed into a heap: over {self.depth:,} agents lie in one spot. Stop "
                "at an earlier time, or limit its density with a rate or a force that depends on neighbours."
            )
        return deeper


class CellReach(Reach[Box]):
    """The agents within a `radius`. Without a kernel each has the strength 1.

    Attributes:
        offsets: The cells that the radius can reach, as offsets from an agent's own cell.
        ceilings: The logarithm of the kernel's largest shape in each cell.
        sum_of_ceilings: The sum of the kernel's largest values, over those cells.
        keep: With `alias`, Walker's alias table, which takes a cell in proportion to that value.
        height: The kernel's value where its shape is 1.
        steepest: The largest size of its slope.
    """

    kernel: Kernel | None
    height: Values
    radius: Values
    offsets: Values
    ceilings: Values
    sum_of_ceilings: Values
    keep: Values
    alias: Values
    steepest: Values

    @classmethod
    def of(cls, extent: Kernel | float, domain: Domain, shape: Sequence[int]) -> "CellReach":
        """The tables for a kernel or a radius, in a domain with `shape` cells along its axes.

        `stencil` gives the cells within reach, and the least distance to each. The tables are padded to a power of two
        with rows that are never taken, so that kernels of like size share their code.
        """
        kernel, radius = (extent, float(extent.reach)) if isinstance(extent, Kernel) else (None, extent)
        offsets, distances = stencil(domain, shape, radius)
        rows, spare = len(offsets), power_of_two(len(offsets)) - len(offsets)
        height = np.asarray(1.0 if kernel is None else kernel.height(domain.ndim))
        ceilings = np.zeros(rows) if kernel is None else np.asarray(kernel.log_ceiling(distances / kernel.scale))
        largest = np.pad(height * np.exp(ceilings), (0, spare))
        keep, alias = alias_table(largest)
        steepest = np.asarray(0.0 if kernel is None else height * kernel.steepest / kernel.scale)
        return cls(
            kernel=kernel,
            height=height,
            radius=np.asarray(radius),
            offsets=np.pad(offsets, ((0, spare), (0, 0))),
            ceilings=np.pad(ceilings, (0, spare)),
            sum_of_ceilings=np.asarray(largest.sum()),
            keep=keep,
            alias=alias.astype(np.uint32),
            steepest=steepest,
        )

    def fold(
        self,
        habitat: Box,
        memory: Memory,
        slot: Array,
        place: Place,
        add: Callable[[Total, Neighbour], Total],
        total: Total,
        slopes: bool = False,
    ) -> Total:
        """`total = add(total, neighbour)` for each agent within the radius of a place, but that in `slot`.

        With `slopes`, each neighbour also has the gradient of the kernel.
        """
        # The neighbours' slots are the first `length` entries of `listed`.
        listed, length = within(habitat.store, memory, slot, place, self.radius)

        def one(k: Array, total: Total) -> Total:
            return add(total, self._neighbour(habitat, memory, place, listed[k], slopes))

        return for_each(jnp.minimum(length, habitat.capacity), one, total)

    def sums(
        self, habitat: Box, memory: Memory, slot: Array, place: Place, terms: Terms, count: int, slopes: bool
    ) -> list[Array]:
        """The sums of `count` terms over the neighbours. All terms are worked out first, since that vectorises."""
        listed, length = within(habitat.store, memory, slot, place, self.radius)

        def of_one(k: Array) -> list[Array]:
            return terms(self._neighbour(habitat, memory, place, listed[k], slopes))

        def add(k: Array, totals: list[Array]) -> list[Array]:
            return [total + own[k] for total, own in zip(totals, found, strict=True)]

        found = lax.map(of_one, first_few(length, habitat.capacity))
        return for_each(jnp.minimum(length, habitat.capacity), add, [real(0)] * count)

    def _neighbour(self, habitat: Box, memory: Memory, place: Place, entry: Array, slopes: bool) -> Neighbour:
        other = entry & (habitat.capacity - 1)  # Beyond its length, a list may hold any number.
        gap = habitat.gap(place, habitat.place(memory, other))
        return Neighbour(other, habitat.species(memory, other), gap, *self._weighed(gap, slopes))

    def _weighed(self, gap: Vector, slopes: bool) -> tuple[Numeric, Sequence[Numeric]]:
        """The kernel at a neighbour's displacement and, if `slopes` are asked for, its gradient there."""
        if self.kernel is None:
            return 1.0, ()
        per_area = 1 / self.kernel.scale**2
        squared = dot(gap, gap) * per_area
        strength = self.height * jnp.exp(self.kernel.log_shape(squared))
        if not slopes:
            return strength, ()
        # The distance shrinks as the place moves towards the neighbour.
        pull = -(self.height * per_area) * self.kernel.slope_per_distance(squared)
        return strength, [pull * along for along in gap]

    def ceiling(self, census: Census) -> Numeric:
        return self.sum_of_ceilings * census("fullest")

    def candidate(self, habitat: Box, memory: Memory, slot: Array, level: Array, keep: Array) -> tuple[Array, Array]:
        """Propose a neighbour without visiting the others, and say whether it is kept.

        A nearby cell is taken in proportion to the kernel's largest value in it, and a *rank* in that cell's list, up
        to the number in the fullest cell. If an agent has that rank, it is kept by the kernel at its true distance. The
        result is that agent's slot, and whether it is kept. `level` is uniform below the `ceiling`, and makes both
        choices.
        """
        assert self.kernel is not None
        # The whole part of `spot` holds a rank and a row, and the rest chooses between the row and its alias.
        length, store = len(self.keep), habitat.store
        spot = level * (length / self.sum_of_ceilings)
        whole = spot.astype(jnp.int64)
        rank, row = (whole >> int(math.log2(length))).astype(U32), whole.astype(U32) % length
        if length > 1:
            row = jnp.where(spot - whole < self.keep[row], row, self.alias[row])
        here = store.position(memory, slot)
        other, exists = store.ranked(memory, here, list(self.offsets[row]), rank, jnp.asarray(True))
        gap = habitat.gap(here, store.position(memory, other))
        shape = self.kernel.log_shape(dot(gap, gap) * (1 / self.kernel.scale**2))
        # `keep` is exponential, so this holds with the chance kernel / (its largest value in that cell).
        return other, exists & (other != slot) & (shape > self.ceilings[row] - keep)

    def steepness(self) -> Numeric:
        return self.steepest
