"""The division or the deletion of a column of sites: when it happens, and what it does to a realisation.

A *cell* indexes the flattened lattice, which has a margin beyond each side. A *column* is all the cells at one x, and a
*row* is a line along x. The memory has the state of all `cells`, and a list `at` with the cell of the agent in each
*slot*. It may also have the slot that is each cell's `owner`, the `crowd` of agents in each cell, each slot's species
as `kind`, and each agent's number in the start as `founder`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...ensemble.odds import ONE
from ...ensemble.streams import U32, Stream, pick
from ...space.sites.storage import Storage
from ...starts import SLACK
from ..patterns import EMPTY
from ..state import State, crowds_of, has_exclusion, keeps_crowds, keeps_owners, nobody, tracks_founders
from .growth import Growth

# The random streams that choose a column, and each agent's daughter site. They are far from those of the phases.
_PLACE, _SIDE = 2**16, 2**16 + 1
# A time is a whole number of 2⁻³⁰ steps: 30 bits within a step, below 32 bits for the steps.
_BITS_WITHIN_A_STEP, _TIME_BITS = 30, 62


def division_times(growing: Growth, last: float) -> np.ndarray:
    """The times of the divisions or deletions up to a little after `last`, in units of 2⁻³⁰ steps.

    Each is the first moment, or the end of the first step, at which the law's length rounds to one site more or less.
    It is found by bisection over all times, so that it does not depend on `last`. `growing.stretch(t)` is L(t)/L₀, and
    `growing.columns(t)` is L(t) in spacings.
    """
    model, first = growing.model, growing.model.lattice.shape[0]
    is_discrete, sign = model.clock == "discrete", -1 if growing.shrinks else 1
    changes = np.arange(math.ceil(sign * (growing.columns(last) - first)) + 1)
    # L/L₀ at each change, which is where the length passes half a site.
    wanted = (first + sign * (changes + 0.5)) / first * (1 - SLACK)
    # The last moment before each change, found bit by bit from the highest.
    before = np.zeros(len(wanted), np.int64)
    with np.errstate(over="ignore"):
        for bit in reversed(range(_BITS_WITHIN_A_STEP if is_discrete else 0, _TIME_BITS)):
            trial = before + 2**bit
            is_shorter = growing.stretch(trial / ONE * model.time_step) < wanted
            before = np.where(is_shorter != growing.shrinks, trial, before)
    return before + (ONE if is_discrete else 1)


class Division(NamedTuple):
    """Which of a realisation's divisions it is, the column of cells that divides, and who goes up in each row."""

    number: Array
    column: Array
    row_goes_up: Array

    @classmethod
    def drawn(cls, stream: Stream, storage: Storage, number: Array, first_columns: int) -> "Division":
        column = chosen_column(stream, number, first_columns + number)
        # Rows are numbered as sites, since the layout of the cells depends on how long the lattice will become.
        across, rows = np.zeros(storage.widths[1:], np.uint32), storage.lattice.shape[1:]
        across[storage.interior[1:]] = np.arange(math.prod(rows)).reshape(rows)
        return cls(number, column, _goes_up(stream, number, jnp.asarray(across.ravel())))


def chosen_column(stream: Stream, number: Array, columns: Array) -> Array:
    """The column that the change with this `number` divides or deletes. The low side's cells are column 0."""
    return pick(*stream.beside(_PLACE).words(number, 0), columns)[0] + 1


def _goes_up(stream: Stream, number: Array, index: Array) -> Array:
    """A fair coin for each index: whether that row's or slot's agent takes the higher of the two daughter sites."""
    return (stream.beside(_SIDE).words(index, number)[0] >> 31) == 1


def divide(state: State, storage: Storage, stream: Stream, division: Division, happens: Array) -> State:
    """The state after a division, if it `happens`. All beyond the column moves up, and so may each agent on it."""
    memory, stride = dict(state.memory), storage.strides[0]  # A column of cells is `stride` long.
    # A division that does not happen is that of a column beyond all cells.
    chosen = jnp.where(happens, division.column, storage.widths[0])
    # With exclusion `founder` is an array over the cells, and otherwise over the slots.
    at, exclusion = memory["at"], has_exclusion(memory)
    if exclusion:  # The cells must move as the list does, so the coins belong to the rows.
        row_goes_up = division.row_goes_up
        goes_up = row_goes_up.at[lax.rem(at, U32(stride))].get(mode="promise_in_bounds")
    else:
        row_goes_up = jnp.zeros(stride, bool)
        goes_up = _goes_up(stream, division.number, jnp.arange(len(at), dtype=U32))
    # An agent on the chosen column shifts only if it goes up. Agents on all later columns shift.
    first_to_shift = chosen + ~goes_up
    memory["at"] = jnp.where(state.alive & (at >= first_to_shift * stride), at + stride, at)

    def spread(name: str, blank: Array) -> Array:
        """An array over the cells, with `blank` put into each row at the daughter site that stays empty."""
        cells = memory[name].reshape(-1, stride)
        column, gap = jnp.arange(len(cells), dtype=U32)[:, None], (chosen + ~row_goes_up)[None]
        shifted = jnp.concatenate([cells[:1], cells[:-1]])
        return jnp.where(column < gap, cells, jnp.where(column > gap, shifted, blank)).astype(cells.dtype).ravel()

    # A new column has the sides of the other axes, as the first one does.
    # States above `storage.species`, the number of species, mark walls and absorbing sides.
    first_column = memory["cells"][stride : 2 * stride]
    memory["cells"] = spread("cells", jnp.where(first_column > storage.species, first_column, EMPTY)[None])
    if keeps_owners(memory):
        memory["owner"] = spread("owner", U32(0))
    if tracks_founders(memory) and exclusion:
        memory["founder"] = spread("founder", nobody(memory))
    if keeps_crowds(memory):
        memory["crowd"] = crowds_of(state._replace(memory=memory), storage)
    return state._replace(memory=memory)


def delete(state: State, storage: Storage, column: Array, happens: Array) -> State:
    """The state without a column of cells and the agents on it, if that `happens`. All beyond it moves down."""
    memory, stride = dict(state.memory), storage.strides[0]  # A column of cells is `stride` long.
    # A deletion that does not happen is that of a column beyond all cells.
    chosen = jnp.where(happens, column, storage.widths[0])
    # Which arrays have an entry for each slot, and which for each cell.
    if has_exclusion(memory):
        by_slot, by_cell = {"at"}, {"cells", "founder"}
    else:
        by_slot, by_cell = {"at", "kind", "founder"}, {"cells", "crowd"}

    # The agents that stay close ranks in the list. The others get a slot past its end, and are dropped.
    own_column, slots = lax.div(memory["at"], U32(stride)), jnp.arange(len(memory["at"]), dtype=U32)
    memory["at"] = jnp.where(own_column > chosen, memory["at"] - stride, memory["at"])
    stays = state.alive & (own_column != chosen)
    new_slot = jnp.where(stays, jnp.cumsum(stays, dtype=U32) - 1, len(slots))
    memory["count"] = stays.sum(dtype=U32)
    for name in memory.keys() & by_slot:
        memory[name] = memory[name].at[new_slot].set(memory[name], mode="drop")

    for name in memory.keys() & by_cell:
        cells = memory[name].reshape(-1, stride)
        is_below = jnp.arange(len(cells), dtype=U32)[:, None] < chosen
        memory[name] = jnp.where(is_below, cells, jnp.concatenate([cells[1:], cells[-1:]])).ravel()
    if keeps_owners(memory):
        cell = jnp.where(slots < memory["count"], memory["at"], storage.size)
        memory["owner"] = memory["owner"].at[cell].set(slots, mode="drop")
    return state._replace(memory=memory)
