"""A cell list: agents are listed, and filed by place, so that picking, adding, removing and finding neighbours take
O(1).

A grid divides the box into *cells*. An agent is known by its index in the list, and has a *rank* among those of its
cell. A realisation's memory holds:

- `position`: the coordinates of each agent, as 32-bit whole numbers, `stride` to an agent. Each label has an array too.
- `count`: the number of agents in each cell.
- `member`: the agent at each *place*, which is a rank × the number of cells + a cell.
- `place`: the place of each agent.
- `at_least`: entry n is the number of cells with at least n agents. A model may leave this array out.
- `agents`: their number.
- `fullest`: the most in any one cell. Without `at_least`, it is only the most since the agents were last filed.
- `full`: whether the list or a cell has overflowed. The realisation is then run again with more room.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.domain import Domain
from ...core.memory import host_memory
from ...core.types import Values
from ...ensemble.attempts import Memory, where, with_entry
from ...ensemble.streams import U32
from ..lists import AgentList, Row
from .positions import Position, Space, Vector

Total = TypeVar("Total")

# Indices into a store's arrays have 32 bits.
LARGEST_ARRAY = 2**29
# A run holds about this many copies of a store's arrays at once.
_COPIES = 4


def power_of_two(least: float) -> int:
    """The smallest power of two that is at least this number."""
    return 1 << max(math.ceil(least) - 1, 0).bit_length()


class Stencil(NamedTuple):
    """The offsets (rows) of some cells from an agent's own, and the least distance to each."""

    offsets: np.ndarray
    distances: np.ndarray


def _wrapped(index: Array, n: Values) -> Array:
    """An unsigned index from −n to below 2n, brought into 0 to n − 1. One below 0 is huge, so the least is right."""
    return jnp.minimum(jnp.minimum(index, index + n), index - n)


def stencil(domain: Domain, shape: Sequence[int], reach: float) -> Stencil:
    """All cells within `reach` of an agent, each once.

    A positive offset leads across the side of its own cell that the agent is nearer to. `shape` has the number of cells
    along each axis. The distance to a cell is the least from anywhere in the agent's half of its own cell.
    """
    offsets, gaps = [], []
    for size, n, periodic in zip(domain.size, shape, domain.periodic, strict=True):
        width = size / n
        most = int(min(reach / width + 2, n))
        backwards, forwards = ((n - 1) // 2, n // 2) if periodic else (n - 1, n - 1)
        along = np.arange(-min(most, backwards), min(most, forwards) + 1)
        images = along + np.array([[-n], [0], [n]]) * periodic
        # The agent may touch the nearer side of its cell, and is at least half a cell from the other.
        cells_between = np.where(images > 0, images - 1, np.maximum(-images - 0.5, 0))
        offsets.append(along)
        gaps.append(width * cells_between.min(axis=0))
    distance = np.sqrt(sum(gap**2 for gap in np.meshgrid(*gaps, indexing="ij"))).ravel()
    rows = np.stack([along.ravel() for along in np.meshgrid(*offsets, indexing="ij")], axis=1)
    return Stencil(rows[distance <= reach].astype(np.int32), distance[distance <= reach])


class Store(eqx.Module):
    """The layout of a realisation's arrays. Agents 0 to N − 1 are alive; each has a position and some labels.

    Attributes:
        labels: The names of the values that go with each agent, such as "species".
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
    shape: Values

    @property
    def listed(self) -> AgentList:
        return AgentList("agents", self.labels)

    @property
    def stride(self) -> int:
        """The entries of `position` for each agent: one for each axis, and in three dimensions a spare one."""
        return power_of_two(self.space.domain.ndim)

    @property
    def nbytes(self) -> int:
        return 4 * (self.capacity * (self.stride + len(self.labels) + 1) + self.cells * (self.depth + 1))

    def fits(self) -> bool:
        """Whether its indices fit in 32 bits, and its arrays in memory."""
        longest = max(4 * self.capacity, self.cells * self.depth)  # An agent has up to four entries in `position`.
        return longest <= LARGEST_ARRAY and _COPIES * self.nbytes <= host_memory()

    def fill(self, position: Position, labels: Memory, count: Array) -> Memory:
        """The memory for the first `count` of some agents, from an array for each axis and for each label."""

        def lengthened(values: Array) -> Array:
            blank = jnp.zeros((self.capacity, *values.shape[1:]), values.dtype)
            return blank.at[: len(values)].set(values[: self.capacity])

        # In three dimensions x is repeated, only to fill the fourth entry.
        spare = position[: self.stride - len(position)]
        rows = jnp.stack([*position, *spare], axis=1)
        memory = {"position": lengthened(rows).ravel()} | {name: lengthened(labels[name]) for name in self.labels}
        if not self.cells:
            return memory | {"agents": count, "fullest": count, "full": count >= self.capacity}

        # Sort the agents by cell. Unused rows go to the last cell, which is a spare one and counts as empty.
        index = jnp.arange(len(rows), dtype=U32)
        cell, agent = lax.sort((jnp.where(index < count, self.cell(position), self.cells - 1), index), num_keys=1)
        counts = jnp.zeros(self.cells, U32).at[cell].add(1).at[-1].set(0)
        first_of_cell = jnp.cumsum(counts, dtype=U32) - counts
        rank = jnp.where(agent < count, index - first_of_cell[cell], 0)
        place = rank * self.cells + cell
        # An index beyond an array is dropped. Where an agent is lost in that way, `full` says so.
        cells_with_exactly = jnp.zeros(2 * self.depth, U32).at[counts].add(1, mode="drop")
        return memory | {
            "count": counts,
            "member": jnp.zeros(self.depth * self.cells, U32).at[place].set(agent, mode="drop"),
            "place": jnp.zeros(self.capacity, U32).at[agent].set(place, mode="drop"),
            "at_least": lax.cumsum(cells_with_exactly, reverse=True),
            "agents": count,
            "fullest": counts.max(),
            "full": (count >= self.capacity) | (counts.max() > self.depth),
        }

    def empty(self) -> Memory:
        """What `fill` gives for no agents, at no cost to compile."""
        column = jax.ShapeDtypeStruct((1,), U32)
        arguments = ((column,) * self.space.domain.ndim, dict.fromkeys(self.labels, column), U32(0))
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda *given: self.fill(*given), *arguments))

    def positions(self, memory: Memory) -> Position:
        return tuple(memory["position"][k :: self.stride] for k in range(self.space.domain.ndim))

    def position(self, memory: Memory, agent: Array) -> Position:
        return tuple(memory["position"][agent * self.stride + k] for k in range(self.space.domain.ndim))

    def label(self, memory: Memory, name: str, agent: Array) -> Array:
        """An agent's label, or 0 if labels of that name are not kept."""
        return memory[name][agent] if name in self.labels else U32(0)

    def _halves(self, position: Position) -> list[Array]:
        """The index of the half cell along each axis: twice that of the cell, plus 1 in its upper half."""
        halves = []
        for k, (x, bits) in enumerate(zip(position, self.space.bits, strict=True)):
            # An axis spans 2^bits positions, so this is ⌊2 n x / length⌋.
            halves.append(((x.astype(jnp.uint64) * self.shape[k].astype(jnp.uint64)) >> (bits - 1)).astype(U32))
        return halves

    def _cell_of(self, place: Array) -> Array:
        return place & (self.cells - 1)

    def cell(self, position: Position) -> Array:
        """The flat index of the cell that holds a position."""
        cell = U32(0)
        for k, half in enumerate(self._halves(position)):
            cell = cell * self.shape[k] + (half >> 1)
        return cell

    def beside(self, memory: Memory, position: Position, offset: Sequence[Values]) -> tuple[Array, Array]:
        """The cell at an offset of the `stencil`, and how many agents it holds. Beyond a wall there are none.

        A positive offset leads across the nearer side of the position's own cell.
        """
        if not self.cells:
            return U32(0), memory["agents"]
        cell, inside = U32(0), jnp.asarray(True)
        for k, (half, periodic) in enumerate(zip(self._halves(position), self.space.domain.periodic, strict=True)):
            # In a lower half the offset counts downwards. `flip` is then all ones, and (x ^ flip) − flip is −x.
            n, flip = self.shape[k], (half & 1) - 1
            index = (half >> 1) + ((offset[k].astype(U32) ^ flip) - flip)
            if periodic:
                index = _wrapped(index, n)
            else:
                inside &= index < n  # An index below 0 is huge.
            cell = cell * n + index
        cell = jnp.where(inside, cell, 0)
        return cell, jnp.where(inside, memory["count"][cell], 0)

    def corner(self, position: Position) -> list[Array]:
        """The 2^d cells around the nearest corner, its own first. Beyond a wall its own cells are repeated."""
        cells = [U32(0)]
        for k, (half, periodic) in enumerate(zip(self._halves(position), self.space.domain.periodic, strict=True)):
            n, own = self.shape[k], half >> 1
            other = own + 2 * (half & 1) - 1  # The cell above from an upper half, and else the one below.
            other = _wrapped(other, n) if periodic else jnp.where(other < n, other, own)
            cells = [cell * n + index for cell in cells for index in (own, other)]
        return cells

    def member(self, memory: Memory, cell: Array, rank: Array) -> Array:
        """The agent with this rank in a cell."""
        return memory["member"][rank * self.cells + cell] if self.cells else rank

    def ranked(
        self, memory: Memory, position: Position, offset: Sequence[Values], rank: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """The agent with a rank in the cell at an offset of the `stencil`, and whether it exists and is `wanted`."""
        cell, count = self.beside(memory, position, offset)
        exists = wanted & (rank < count)
        # Without a neighbour, read entries that are in the cache.
        return self.member(memory, jnp.where(exists, cell, 0), jnp.where(exists, rank, 0)), exists

    def fold_neighbours(
        self,
        memory: Memory,
        agent: Array,
        offsets: Values,
        rows: Array,
        add: Callable[[Total, Array, Vector], Total],
        total: Total,
    ) -> Total:
        """Apply `add(total, neighbour, displacement to it)` for all others in the first `rows` cells of a stencil.

        `offsets` is the stencil, and the last `total` is returned. `agent` itself is left out.
        """
        here = self.position(memory, agent)

        def one_cell(row: Array, total: Total) -> Total:
            cell, count = self.beside(memory, here, list(offsets[row]))
            # The agent's own rank is passed over.
            place = memory["place"][agent] if self.cells else agent
            is_own_cell = (self._cell_of(place) == cell) & (count > 0) if self.cells else jnp.asarray(True)
            own_rank = jnp.where(is_own_cell, place // max(self.cells, 1), count)

            def one_agent(rank: Array, total: Total) -> Total:
                other = self.member(memory, cell, rank + (rank >= own_rank).astype(U32))
                return add(total, other, self.space.gap(here, self.position(memory, other)))

            return lax.fori_loop(U32(0), count - is_own_cell.astype(U32), one_agent, total)

        return lax.fori_loop(U32(0), rows.astype(U32), one_cell, total)

    def unfiled(self, memory: Memory, agent: Array) -> Memory:
        """The memory with an agent's cell emptied. Once all are, agents may be `relocated` and then `refiled`."""
        return with_entry(memory, "count", self._cell_of(memory["place"][agent]), 0) | {"fullest": U32(0)}

    def relocated(self, memory: Memory, agent: Array, position: Position) -> Memory:
        """The memory with an agent at another position, which is not yet filed."""
        return self._listed(memory, agent, position, {})

    def refiled(self, memory: Memory, agent: Array) -> Memory:
        """The memory with an agent filed in the cell of its position."""
        return self._filed(memory, agent, self.cell(self.position(memory, agent)))

    def added(self, memory: Memory, position: Position, labels: Row) -> Memory:
        """The memory with a new agent at the end of the list."""
        return self._counted(self.inserted(memory, memory["agents"], position, labels), memory["agents"] + 1)

    def inserted(self, memory: Memory, agent: Array, position: Position, labels: Row) -> Memory:
        """The memory with an agent at a free index of the list."""
        memory = self._listed(memory, agent, position, labels)
        return self._filed(memory, agent, self.cell(position)) if self.cells else memory

    def vacated(self, memory: Memory, agent: Array) -> Memory:
        """The memory without an agent, whose index is free. The top agent of its cell drops into the hole there."""
        if not self.cells:
            return memory
        hole = memory["place"][agent]
        cell = self._cell_of(hole)
        before = memory["count"][cell]
        top = self.member(memory, cell, before - 1)
        memory = with_entry(self._placed(memory, top, hole), "count", cell, before - 1)
        if "at_least" not in memory:
            return memory
        # If no cell is left with as many agents as this one had, the fullest has one less.
        fewer = memory["at_least"][before] - 1
        return with_entry(memory, "at_least", before, fewer) | {"fullest": memory["fullest"] - (fewer == 0)}

    def closed(self, memory: Memory, agent: Array) -> Memory:
        """The memory with the last agent of the list moved to an index that was `vacated`."""
        last = memory["agents"] - 1
        moved = self._listed(memory, agent, self.position(memory, last), self.listed.row(memory, last))
        if self.cells:
            moved = where(agent != last, self._placed(moved, agent, memory["place"][last]), moved)
        return self._counted(moved, last)

    def moved(self, memory: Memory, agent: Array, position: Position) -> Memory:
        """The memory with an agent elsewhere. Within its cell it keeps its rank."""
        memory, cell = self._listed(memory, agent, position, {}), self.cell(position)
        if not self.cells:
            return memory
        stays = self._cell_of(memory["place"][agent]) == cell
        return lax.cond(stays, lambda: memory, lambda: self._filed(self.vacated(memory, agent), agent, cell))

    def _listed(self, memory: Memory, agent: Array, position: Position, labels: Row) -> Memory:
        """The memory with an agent's position and labels written into the list."""
        for k, x in enumerate(position):
            memory = with_entry(memory, "position", agent * self.stride + k, x)
        return self.listed.written(memory, agent, labels)

    def _placed(self, memory: Memory, agent: Array, place: Array) -> Memory:
        return with_entry(with_entry(memory, "member", place, agent), "place", agent, place)

    def _filed(self, memory: Memory, agent: Array, cell: Array) -> Memory:
        """The memory with an agent on top of those in a cell."""
        rank = memory["count"][cell]
        memory = with_entry(self._placed(memory, agent, rank * self.cells + cell), "count", cell, rank + 1)
        memory |= {"full": memory["full"] | (rank >= self.depth)}
        if "at_least" in memory:
            memory |= {"at_least": memory["at_least"].at[rank + 1].add(1)}
        return memory | {"fullest": jnp.maximum(memory["fullest"], rank + 1)} if "fullest" in memory else memory

    def _counted(self, memory: Memory, agents: Array) -> Memory:
        """The memory with this number of agents."""
        memory = memory | {"agents": agents, "full": memory["full"] | (agents >= self.capacity)}
        return memory if self.cells else memory | {"fullest": agents}
