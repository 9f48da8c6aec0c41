"""The agents within a radius: of one place, or of each other.

A `Store` lists its agents in up to `capacity` *slots*, and files them in the cells of a grid, with `count` in each
cell. An agent's `place` is its rank in its cell × the number of cells + the cell, and that number is a power of two. A
store with 0 `cells` has only its list.

Only the cells that the radius reaches are visited, and no branch depends on a neighbour's distance. The order differs
from that of `Store.fold_neighbours`, which decides the rounding in released point models. Indices are masked by
their arrays' lengths, which changes none, and costs less than the compiler's check.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ...core.types import Values
from ...ensemble.attempts import Memory
from ...ensemble.streams import U32
from ...native.hints import scratch
from .cells import Store
from .positions import Position, dot

Carry = TypeVar("Carry")


class Found(NamedTuple):
    """A list whose first entries, up to a `length`, are in use. Its room is a power of two."""

    listed: Array
    length: Array

    def offered(self, entry: Array, is_wanted: Array) -> "Found":
        """The list with an entry added if it is wanted. It is written in any case, which needs no branch."""
        return Found(self.listed.at[self.length & (len(self.listed) - 1)].set(entry), self.length + is_wanted)


def _is_near(store: Store, here: Position, there: Position, radius: Values) -> Array:
    gap = store.space.gap(here, there)
    return dot(gap, gap) <= radius**2


def _span(store: Store, k: int, x: Array, radius: Values) -> tuple[Array, Array]:
    """The first and the last cell in reach along an axis. If it is periodic, the last may be a period further."""
    bits, n = store.space.bits[k], store.shape[k].astype(jnp.int64)
    # Positions are whole numbers, of which the axis spans 2^bits. The radius is rounded up to those.
    reach = jnp.minimum(radius * (1 / store.space.unit[k]) + 1, 2.0**bits).astype(jnp.int64)
    first, last = (((x.astype(jnp.int64) + way * reach) * n) >> bits for way in (-1, 1))
    if not store.space.domain.periodic[k]:
        return jnp.maximum(first, 0).astype(U32), jnp.minimum(last, n - 1).astype(U32)
    begin = jnp.where(first < 0, first + n, first)
    return begin.astype(U32), (begin + jnp.minimum(last - first, n - 1)).astype(U32)


def _for_cells(store: Store, spans: list[tuple[Array, Array]], visit: Callable[[Array, Found], Found]) -> Found:
    """What `visit` finds in each cell of some spans, which may be those of the first axes alone.

    A span is the first and the last cell along one axis. `visit` gets the flat index over the axes that have spans.
    """

    def along(k: int, cell: Array, found: Found) -> Found:
        if k == len(spans):
            return visit(cell, found)
        (first, last), n = spans[k], store.shape[k]

        def one_layer(index: Array, found: Found) -> Found:
            # Unsigned, index − n is huge unless the index has gone round.
            wrapped = jnp.minimum(index, index - n) if store.space.domain.periodic[k] else index
            return along(k + 1, cell * n + wrapped, found)

        return lax.fori_loop(first, last + 1, one_layer, found)

    return along(0, U32(0), Found(scratch(store.capacity), U32(0)))


def within(store: Store, memory: Memory, agent: Array, here: Position, radius: Values) -> Found:
    """The agents within a radius of a position, all but `agent`."""

    def in_cell(cell: Array, found: Found) -> Found:
        cell &= max(store.cells, 1) - 1

        def one_agent(rank: Array, found: Found) -> Found:
            other = store.member(memory, cell, rank) & (store.capacity - 1)
            return found.offered(other, _is_near(store, here, store.position(memory, other), radius) & (other != agent))

        agents = jnp.minimum(memory["count"][cell], store.depth) if store.cells else memory["agents"]
        return lax.fori_loop(U32(0), agents, one_agent, found)

    return _for_cells(store, [_span(store, k, x, radius) for k, x in enumerate(here)] if store.cells else [], in_cell)


class Lined:
    """The agents lined up in the order of their cells, so that those of a row of cells stand together."""

    def __init__(self, store: Store, memory: Memory) -> None:
        """Line up the agents of a store. `_slots` and `_positions` then have each one's slot and coordinates."""
        self.store, self.agents = store, jnp.minimum(memory["agents"], store.capacity)
        if store.cells:
            self._count(memory)

        def stand(slot: Array, line: tuple[Array, ...]) -> tuple[Array, ...]:
            """Put an agent's slot and coordinates into the line, at the beginning of its cell plus its rank."""
            k = slot
            if store.cells:
                place = memory["place"][slot]
                k = self._begins[place & (store.cells - 1)] + place // store.cells
            entries = zip(line, (slot, *store.position(memory, slot)), strict=True)
            return tuple(column.at[k & (store.capacity - 1)].set(entry) for column, entry in entries)

        # `scratch` makes an array whose entries are unset until they are written.
        empty = tuple(scratch(store.capacity) for _ in range(1 + store.space.domain.ndim))
        self._slots, *self._positions = lax.fori_loop(U32(0), self.agents, stand, empty)

    def _count(self, memory: Memory) -> None:
        """Find where each cell begins in the line. Those before the `_first` and from the `_end` on are empty."""
        cells = self.store.cells

        def widened(slot: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            cell = memory["place"][slot] & (cells - 1)
            return jnp.minimum(ends[0], cell), jnp.maximum(ends[1], cell + 1)

        def begun(cell: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            begins, so_far = now
            return begins.at[cell & (cells - 1)].set(so_far), so_far + memory["count"][cell & (cells - 1)]

        first, self._end = lax.fori_loop(U32(0), self.agents, widened, (U32(cells), U32(0)))
        self._first = jnp.minimum(first, self._end)
        self._begins, _ = lax.fori_loop(self._first, self._end + 1, begun, (scratch(cells), U32(0)))

    def _begin(self, cell: Array) -> Array:
        """Where the agents of a cell begin in the line."""
        return self._begins[jnp.clip(cell, self._first, self._end) & (self.store.cells - 1)]

    def _position(self, k: Array) -> Position:
        return tuple(along[k & (self.store.capacity - 1)] for along in self._positions)

    def _later(self, k: Array, radius: Values) -> Found:
        """The indices in the line, above k, of the agents within a radius of the k-th agent."""
        store, here = self.store, self._position(k)

        def among(begin: Array, end: Array, found: Found) -> Found:
            def one_agent(other: Array, found: Found) -> Found:
                return found.offered(other, _is_near(store, here, self._position(other), radius))

            return lax.fori_loop(jnp.maximum(begin, k + 1), end, one_agent, found)

        if not store.cells:
            # With no spans, the visit is made once, to a new list.
            return _for_cells(store, [], lambda _, found: among(U32(0), self.agents, found))
        *spans, (first, last) = (_span(store, axis, x, radius) for axis, x in enumerate(here))
        n = store.shape[-1]

        def in_row(row: Array, found: Found) -> Found:
            """The cells of a row along the last axis are one stretch of the line, or two if they go round."""
            found = among(self._begin(row * n + first), self._begin(row * n + jnp.minimum(last + 1, n)), found)
            if not store.space.domain.periodic[-1]:
                return found
            return among(self._begin(row * n), self._begin(row * n + jnp.maximum(last + 1, n) - n), found)

        return _for_cells(store, spans, in_row)

    def for_pairs(self, radius: Values, visit: Callable[[Array, Array, Carry], Carry], carry: Carry) -> Carry:
        """`carry = visit(slot, other slot, carry)` once for each pair of agents within a radius of each other."""
        last = self.store.capacity - 1

        def of_agent(k: Array, carry: Carry) -> Carry:
            listed, length = self._later(k, radius)

            def one_pair(j: Array, carry: Carry) -> Carry:
                return visit(self._slots[k & last] & last, self._slots[listed[j & last] & last] & last, carry)

            return lax.fori_loop(U32(0), length, one_pair, carry)

        return lax.fori_loop(U32(0), self.agents, of_agent, carry)
