"""Agents in a list, and filed by cell, so that picking, adding, removing and finding neighbours take O(1).

Nothing here writes. `Store.edit` returns writes for `commit`, so that a loop can write before it reads. The last
entry of each array takes the writes that are to have no effect.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.domain import Domain
from ..ensemble.executors import Memory, Writes
from ..ensemble.native import get
from ..ensemble.streams import U32
from .space import Position, Space, Vector

Total = TypeVar("Total")


def power_of_two(least: float) -> int:
    return 1 << max(math.ceil(least) - 1, 0).bit_length()


def stencil(domain: Domain, shape: Sequence[int], reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The offsets (rows) of all cells within `reach` of an agent, each once, and the least distance to each.

    A positive offset leads across the side of its own cell that the agent is nearer to.
    """
    offsets, gaps = [], []
    for size, n, periodic in zip(domain.size, shape, domain.periodic, strict=True):
        width = size / n
        most = int(min(reach / width + 2, n))
        low, high = ((n - 1) // 2, n // 2) if periodic else (n - 1, n - 1)
        along = np.arange(-min(most, low), min(most, high) + 1)
        images = along + np.array([[-n], [0], [n]]) * periodic
        offsets.append(along)
        gaps.append(width * np.where(images > 0, images - 1, np.maximum(-images - 0.5, 0)).min(axis=0))
    distance = np.sqrt(sum(gap**2 for gap in np.meshgrid(*gaps, indexing="ij"))).ravel()
    rows = np.stack([along.ravel() for along in np.meshgrid(*offsets, indexing="ij")], axis=1)
    return rows[distance <= reach].astype(np.int32), distance[distance <= reach]


class Census(NamedTuple):
    """The number of agents, the most in any one cell, and whether a buffer has filled."""

    agents: Array
    fullest: Array
    overflowed: Array


class Store(eqx.Module):
    """The layout of a realisation's arrays. Agents 0 to N − 1 are alive; each has a position and some labels.

    Attributes:
        labels: The names of the uint32 values that go with each agent, such as "species".
        capacity: The length of the list, a power of two. One entry is spare.
        cells: A power of two above the number of cells, or 0 if the list serves as the only cell.
        depth: The agents that a cell can hold, a power of two.
        shape: The number of cells along each axis.
    """

    space: Space = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    shape: Any

    @property
    def stride(self) -> int:
        return power_of_two(self.space.domain.ndim)

    @property
    def nbytes(self) -> int:
        return 4 * (self.capacity * (self.stride + len(self.labels) + 1) + self.cells * (self.depth + 1))

    def fill(self, position: Position, labels: Memory, count: Array) -> tuple[Memory, Census]:
        """The arrays for the first `count` of some agents."""

        def lengthened(values: Array) -> Array:
            return jnp.zeros((self.capacity, *values.shape[1:]), U32).at[: len(values)].set(values[: self.capacity])

        rows = jnp.stack([*position, *position[: self.stride - len(position)]], axis=1)
        memory = {"position": lengthened(rows).ravel()} | {name: lengthened(labels[name]) for name in self.labels}
        if not self.cells:
            return memory, Census(count, count, count >= self.capacity)
        index = jnp.arange(len(rows), dtype=U32)
        cell, agent = lax.sort((jnp.where(index < count, self.cell(position), self.cells - 1), index), num_keys=1)
        counts = jnp.zeros(self.cells, U32).at[cell].add(1).at[-1].set(0)
        rank = jnp.where(agent < count, index - (jnp.cumsum(counts, dtype=U32) - counts)[cell], 0)
        place = rank * self.cells + cell
        exactly = jnp.zeros(2 * self.depth, U32).at[counts].add(1, mode="drop")
        memory |= {
            "count": counts,
            "member": jnp.zeros(self.depth * self.cells, U32).at[place].set(agent, mode="drop"),
            "place": jnp.zeros(self.capacity, U32).at[agent].set(place, mode="drop"),
            # Entry n is the number of cells with at least n agents.
            "at_least": lax.cumsum(exactly, reverse=True),
        }
        return memory, Census(count, counts.max(), (count >= self.capacity) | (counts.max() > self.depth))

    def empty(self) -> tuple[Memory, Census]:
        """What `fill` gives for no agents, at no cost to compile."""
        nobody = jax.ShapeDtypeStruct((1,), U32)
        arguments = ((nobody,) * self.space.domain.ndim, dict.fromkeys(self.labels, nobody), U32(0))
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda *given: self.fill(*given), *arguments))

    def positions(self, memory: Memory) -> Position:
        return tuple(memory["position"][k :: self.stride] for k in range(self.space.domain.ndim))

    def position(self, memory: Memory, agent: Array) -> Position:
        return tuple(get(memory["position"], agent * self.stride + k) for k in range(self.space.domain.ndim))

    def label(self, memory: Memory, name: str, agent: Array) -> Array:
        """An agent's label, or 0 if labels of that name are not kept."""
        return get(memory[name], agent) if name in self.labels else U32(0)

    def _halves(self, position: Position) -> list[Array]:
        """The index of the half cell along each axis."""
        along = enumerate(zip(position, self.space.bits, strict=True))
        return [
            ((x.astype(jnp.uint64) * self.shape[k].astype(jnp.uint64)) >> (bits - 1)).astype(U32)
            for k, (x, bits) in along
        ]

    def cell(self, position: Position) -> Array:
        cell = U32(0)
        for k, half in enumerate(self._halves(position)):
            cell = cell * self.shape[k] + (half >> 1)
        return cell

    def beside(
        self, memory: Memory, census: Census, position: Position, offset: Sequence[Array]
    ) -> tuple[Array, Array]:
        """The cell at an offset of the `stencil`, and how many agents it holds. Beyond a wall there are none."""
        if not self.cells:
            return U32(0), census.agents
        cell, inside = U32(0), jnp.asarray(True)
        for k, (half, periodic) in enumerate(zip(self._halves(position), self.space.domain.periodic, strict=True)):
            # Unsigned arithmetic: `flip` is all ones in a lower half, and an index below 0 is huge.
            n, flip = self.shape[k], (half & 1) - 1
            index = (half >> 1) + ((offset[k].astype(U32) ^ flip) - flip)
            if periodic:
                index = jnp.minimum(jnp.minimum(index, index + n), index - n)
            else:
                inside &= index < n
            cell = cell * n + index
        return cell, get(memory["count"], cell) * inside.astype(U32)

    def corner(self, position: Position) -> list[Array]:
        """The 2^d cells around the nearest corner, its own first. Beyond a wall its own cells are repeated."""
        cells = [U32(0)]
        for k, (half, periodic) in enumerate(zip(self._halves(position), self.space.domain.periodic, strict=True)):
            n, own = self.shape[k], half >> 1
            other = own + 2 * (half & 1) - 1
            other = (
                jnp.minimum(jnp.minimum(other, other + n), other - n) if periodic else jnp.where(other < n, other, own)
            )
            cells = [cell * n + index for cell in cells for index in (own, other)]
        return cells

    def member(self, memory: Memory, cell: Array, rank: Array) -> Array:
        """The agent with this rank in a cell."""
        return get(memory["member"], rank * self.cells + cell) if self.cells else rank

    def fold_neighbours(
        self,
        memory: Memory,
        census: Census,
        agent: Array,
        offsets: Array,
        rows: Array,
        add: Callable[[Total, Array, Vector], Total],
        total: Total,
    ) -> Total:
        """Apply `add(total, neighbour, displacement to it)` for all others in the first `rows` cells of a stencil."""
        here, ndim, flat = self.position(memory, agent), self.space.domain.ndim, offsets.ravel()

        def one_cell(row: Array, total: Total) -> Total:
            cell, count = self.beside(memory, census, here, [get(flat, row * ndim + k) for k in range(ndim)])
            # The agent's own rank is passed over.
            place = get(memory["place"], agent) if self.cells else agent
            mine = (place & (self.cells - 1) == cell) & (count > 0) if self.cells else jnp.asarray(True)
            own = jnp.where(mine, place // max(self.cells, 1), count)

            def one_agent(rank: Array, total: Total) -> Total:
                other = self.member(memory, cell, rank + (rank >= own).astype(U32))
                return add(total, other, self.space.gap(here, self.position(memory, other)))

            return lax.fori_loop(U32(0), count - mine.astype(U32), one_agent, total)

        return lax.fori_loop(U32(0), rows.astype(U32), one_cell, total)

    def put(
        self, memory: Memory, agent: Array, new: Array, position: Position, done: Array
    ) -> tuple[Writes, Array, Array]:
        """The writes that move an agent or add a `new` one, if `done`. Also its old cell, and whether a cell overflows.

        It is lighter than `edit`, and keeps neither labels nor "at_least".
        """
        spare, nowhere, no_cell = U32(self.capacity - 1), U32(self.depth * self.cells - 1), U32(self.cells - 1)
        hole, cell = get(memory["place"], agent), self.cell(position)
        old = jnp.where(new, cell, hole & no_cell)
        leaves, enters = done & (old != cell), done & (new | (old != cell))
        left, rank = get(memory["count"], old) - 1, get(memory["count"], cell)
        top, place = self.member(memory, old, left * leaves), rank * self.cells + cell
        writes = {
            "position": [(jnp.where(done, agent, spare) * self.stride + k, x) for k, x in enumerate(position)],
            "member": [(jnp.where(leaves, hole, nowhere), top), (jnp.where(enters, place, nowhere), agent)],
            "place": [(jnp.where(leaves, top, spare), hole), (jnp.where(enters, agent, spare), place)],
            "count": [(jnp.where(leaves, old, no_cell), left), (jnp.where(enters, cell, no_cell), rank + 1)],
        }
        return writes, old, enters & (rank >= self.depth)

    def edit(
        self,
        memory: Memory,
        census: Census,
        agent: Array,
        remove: Array,
        add: Array,
        position: Position,
        labels: Memory,
    ) -> tuple[Writes, Census]:
        """The writes that `remove` an agent, `add` one at `position`, both or neither, and the census afterwards."""
        last, spare = census.agents - 1, U32(self.capacity - 1)
        # A newcomer takes the index that is freed, or a new one. Otherwise the last agent fills the hole.
        fills = remove & ~add & (agent != last)
        index = jnp.where(add | fills, jnp.where(remove, agent, census.agents), spare)
        moved = [jnp.where(add, new, old) for new, old in zip(position, self.position(memory, last), strict=True)]
        writes = {"position": [(index * self.stride + k, x) for k, x in enumerate(moved)]}
        writes |= {name: [(index, jnp.where(add, labels[name], get(memory[name], last)))] for name in self.labels}
        agents = census.agents + add.astype(U32) - remove.astype(U32)
        overflowed = census.overflowed | (agents >= self.capacity)
        if not self.cells:
            return writes, Census(agents, agents, overflowed)

        nowhere, no_cell = U32(self.depth * self.cells - 1), U32(self.cells - 1)
        hole = get(memory["place"], agent)
        old, new = hole & no_cell, self.cell(position)
        before = get(memory["count"], old)
        # The top agent of the old cell drops into the hole there.
        top = self.member(memory, old, before - 1)
        rank = get(memory["count"], new) - (remove & (new == old)).astype(U32)
        place = jnp.where(add, rank * self.cells + new, jnp.where(top == last, hole, get(memory["place"], last)))
        fewer = get(memory["at_least"], before) - 1
        more = jnp.where(remove & (rank + 1 == before), fewer, get(memory["at_least"], rank + 1)) + 1
        writes |= {
            "member": [(jnp.where(remove, hole, nowhere), top), (jnp.where(add | fills, place, nowhere), index)],
            "place": [(jnp.where(remove, top, spare), hole), (index, place)],
            "count": [(jnp.where(remove, old, no_cell), before - 1), (jnp.where(add, new, no_cell), rank + 1)],
            "at_least": [(jnp.where(remove, before, 0), fewer), (jnp.where(add, rank + 1, 0), more)],
        }
        fullest = census.fullest - (remove & (fewer == 0)).astype(U32)
        fullest = jnp.maximum(fullest, jnp.where(add, rank + 1, 0))
        return writes, Census(agents, fullest, overflowed | (fullest > self.depth))
