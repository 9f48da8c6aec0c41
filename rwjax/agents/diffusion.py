"""Diffusion on a grid for one time step, with a net rate of gain or loss in each cell.

A gain is added, and a loss is taken in proportion to what is there, as Patankar does. So no value falls below 0, and
steady states are exact. Diffusion takes as many explicit steps as keep it stable. Where those would be many more than
the cells across the grid, it takes one implicit step by conjugate gradients, whose cost is limited by the grid alone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.types import Values
from ..ensemble.attempts import Memory, where, with_entry
from ..ensemble.streams import U32
from ..native.lanes import independently
from .grids import Medium
from .loops import Carry, as_size, each, real, size_bits, when

# An implicit step costs about so many explicit ones for each cell across the grid.
_IMPLICIT_COST = 20
# Conjugate gradients end when the squared residual is this share of the squared right-hand side.
_TOLERANCE = 1e-22
# Their products must not underflow. So they also end at this squared residual, and a cell that keeps a smaller share
# than this is taken to keep nothing.
_NEGLIGIBLE, _LEAST_KEPT = 1e-200, 1e-30
# A cell whose neighbours give more than it loses counts as holding at least this share of the surplus. Otherwise an
# empty one would keep nothing, and stay empty for ever. In a steady state every cell holds more than that.
_FOOTHOLD = 2.0**-10
# And every cell as holding at least this, so that no share is 0 / 0.
_TRACE = 1e-300
# By this share at most can the rounding in one step raise the peak.
_ROUNDING = 2.0**-46

# The share of a cell's value that a step's loss leaves, and what its gain adds. Both are finite if the rates are.
Shares = tuple[Array, Array]
# It gives those from the memory before the step, the cell, the step's length, and that length times the diffusivity.
Sharing = Callable[[Memory, Array, Array, Array], Shares]


def half_of(memory: Memory, name: str, size: int, present: bool = True) -> Array:
    """Where a substance's present values, or else its spare ones, begin in its array."""
    return jnp.where(memory[f"turn {name}"] == present, U32(size), U32(0))


def _larger(a: Array, b: Array | float) -> Array:
    """In one instruction, since it is b if either is NaN."""
    return jnp.where(a > b, a, b)


class _Iterate(NamedTuple):
    memory: Memory
    fit: Array  # the residual times the preconditioned one
    last_fit: Array
    misfit: Array  # the squared residual
    turns: Array


class Diffusion:
    """That of the substance with some name. No value exceeds its `peak` in the memory, unless that is not finite."""

    def __init__(self, medium: Medium, name: str) -> None:
        self.medium, self.grid, self.name = medium, medium.grid, name
        words = ("field", "turn", "peak", "net", "kept", "image")
        self.field, self.turn, self.peak, self.net, self.kept, self.image = (f"{word} {name}" for word in words)

    def holding(self, values: Values | None) -> Memory:
        """The memory of a substance with these values, or with none yet."""
        size = self.grid.storage.size
        field = jnp.zeros(2 * size, jnp.float64)
        memory = {name: jnp.zeros(size, jnp.float64) for name in (self.net, self.kept, self.image)}
        memory |= {self.turn: jnp.asarray(False), self.peak: real(0)}
        return memory | {self.field: field if values is None else field.at[:size].set(values)}

    def for_cells(self, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        """`carry = body(cell, carry)` for each inner cell, and for those that lie between them in the flat array.

        No cell may read or write an entry that another writes, since a GPU takes several cells at once.
        """
        span = self.grid.span
        return each(len(span), lambda k, carry: body(independently(k) + U32(span.start), carry), carry)

    def is_inner(self, cell: Array) -> Array:
        return jnp.asarray(self.medium.leaving)[cell] >= 0

    def _half(self, memory: Memory, present: bool = True) -> Array:
        return half_of(memory, self.name, self.grid.storage.size, present)

    def _with_images(self, memory: Memory, half: Array) -> Memory:
        images, originals = self.grid.images, self.grid.originals

        def copy(k: Array, memory: Memory) -> Memory:
            k = independently(k)
            return with_entry(memory, self.field, half + images[k], memory[self.field][half + originals[k]])

        return each(len(images), copy, memory) if len(images) else memory

    def _filled(self, memory: Memory, half: Array, value_of: Callable[[Memory, Array], Array]) -> Memory:
        """The memory with new values in one half of the field, and with their images."""
        memory = self.for_cells(lambda cell, now: with_entry(now, self.field, half + cell, value_of(now, cell)), memory)
        return self._with_images(memory, half)

    def with_peak(self, memory: Memory) -> Memory:
        def higher(cell: Array, peak: Array) -> Array:
            return jnp.maximum(peak, size_bits(self._value(memory, cell)))

        return memory | {self.peak: as_size(self.for_cells(higher, size_bits(real(0))))}

    def completed(self, memory: Memory) -> Memory:
        """The memory of a substance whose inner cells have been set. Any rounding below 0 is removed."""
        return self._filled(memory, self._half(memory), lambda now, cell: jnp.maximum(self._value(now, cell), 0.0))

    def advanced(self, memory: Memory, duration: float, diffusivity: Array, sharing: Sharing, falls: Array) -> Memory:
        """The memory a while later. If a rate is not finite, nor is the peak, and the values stay as they were.

        If the peak surely `falls`, the old one is kept as a bound.
        """
        needed = jnp.ceil(duration * diffusivity * self.medium.stiffness * (1 + 1e-9))
        is_stiff = needed > _IMPLICIT_COST * max(self.grid.shape)
        step = duration / jnp.where(is_stiff | (needed < 1), 1.0, needed)
        reach, turn = diffusivity * step, memory[self.turn]

        def in_one_step() -> tuple[Memory, Array]:
            return self._spread(memory, reach, lambda now, cell: sharing(now, cell, step, reach)), jnp.asarray(True)

        def share_out(cell: Array, now: tuple[Memory, Array]) -> tuple[Memory, Array]:
            kept, added = sharing(now[0], cell, step, reach)
            memory = with_entry(with_entry(now[0], self.kept, cell, kept), self.net, cell, added)
            return memory, jnp.maximum(now[1], size_bits(kept + added))

        def spread(_: Array, now: Memory) -> Memory:
            return self._spread(now, reach, lambda own, cell: (own[self.kept][cell], own[self.net][cell]))

        def in_more_steps() -> tuple[Memory, Array]:
            shared, most = self.for_cells(share_out, (memory, size_bits(real(0))))
            is_sound = as_size(most) < np.inf
            steps = jnp.where(is_sound, needed, 0.0).astype(U32)
            solved = functools.partial(self._solved, shared, reach)
            return lax.cond(is_sound & is_stiff, solved, lambda: (each(steps, spread, shared), is_sound))

        after, is_sound = lax.cond(needed > 1, in_more_steps, in_one_step)
        bounded = after | {self.peak: after[self.peak] * (1 + (needed + 1) * _ROUNDING)}
        after = when(~falls | is_stiff, lambda: self.with_peak(after), bounded)
        is_sound &= after[self.peak] < np.inf
        return where(is_sound, after, after | {self.turn: turn, self.peak: real(np.nan)})

    def _value(self, memory: Memory, cell: Array) -> Array:
        return memory[self.field][self._half(memory) + cell]

    def shares(self, memory: Memory, cell: Array, change: Array, reach: Array) -> Shares:
        """Those of a step that is to `change` a cell's value."""
        surplus = self._inflow(memory, self._half(memory), cell, reach) + change
        least = surplus * (_FOOTHOLD / (1 + reach * self.medium.stiffness))
        value, loss = _larger(_larger(least, self._value(memory, cell)), _TRACE), _larger(-change, 0.0)
        return jnp.where(self.is_inner(cell), value / (value + loss), 0.0), change + loss

    def _inflow(self, memory: Memory, half: Array, cell: Array, reach: Array) -> Array:
        """What a cell's neighbours give it while diffusivity × time is `reach`."""
        conductances, around = self.grid.conductances, self.grid.around(memory[self.field], cell, half)
        groups = (
            (c, [own for own, of in zip(around, conductances, strict=True) if of == c]) for c in np.unique(conductances)
        )
        first, *rest = (reach * conductance * sum(alike[1:], alike[0]) for conductance, alike in groups)
        return sum(rest, first)

    def _spread(self, memory: Memory, reach: Array, shares: Callable[[Memory, Array], Shares]) -> Memory:
        """One explicit step."""
        present = self._half(memory)

        def value_of(now: Memory, cell: Array) -> Array:
            staying = now[self.field][present + cell] * (1 - reach * jnp.asarray(self.medium.leaving)[cell])
            kept, added = shares(now, cell)
            return (staying + self._inflow(now, present, cell, reach)) * kept + added

        return self._filled(memory, self._half(memory, False), value_of) | {self.turn: ~memory[self.turn]}

    def _solved(self, memory: Memory, reach: Array) -> tuple[Memory, Array]:
        """One implicit step, by conjugate gradients with Jacobi's preconditioner, and whether they converged.

        A cell that keeps nothing stays at 0. The solution is the field's present half, and the direction its spare
        one. `net` becomes the residual, and `image` holds the matrix times the direction.
        """
        solution, direction = self._half(memory), self._half(memory, False)

        def weight(now: Memory, cell: Array) -> Array:
            """The inverse of the matrix's diagonal."""
            kept = now[self.kept][cell]
            return jnp.where(
                kept > _LEAST_KEPT, kept / (1 + kept * reach * jnp.asarray(self.medium.leaving)[cell]), 0.0
            )

        def product(now: Memory, half: Array, cell: Array) -> Array:
            own = now[self.field][half + cell] / weight(now, cell) - self._inflow(now, half, cell, reach)
            return jnp.where(weight(now, cell) > 0, own, 0.0)

        def with_residual(now: _Iterate, cell: Array, residual: Array) -> _Iterate:
            fit, misfit = now.fit + residual**2 * weight(now.memory, cell), now.misfit + residual**2
            return now._replace(memory=with_entry(now.memory, self.net, cell, residual), fit=fit, misfit=misfit)

        def begin(cell: Array, now: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
            own = now[0].memory
            wanted = jnp.where(weight(own, cell) > 0, own[self.field][solution + cell], 0.0) + own[self.net][cell]
            return with_residual(now[0], cell, wanted - product(own, solution, cell)), now[1] + wanted**2

        def iterate(last: _Iterate) -> _Iterate:
            share = jnp.where(last.turns > 0, last.fit / last.last_fit, 0.0)

            def turned(now: Memory, cell: Array) -> Array:
                return weight(now, cell) * now[self.net][cell] + share * now[self.field][direction + cell]

            def multiply(cell: Array, now: tuple[Memory, Array]) -> tuple[Memory, Array]:
                image = product(now[0], direction, cell)
                return with_entry(now[0], self.image, cell, image), now[1] + image * now[0][self.field][
                    direction + cell
                ]

            own, curvature = self.for_cells(multiply, (self._filled(last.memory, direction, turned), real(0)))

            def descend(cell: Array, now: _Iterate) -> _Iterate:
                values, length = now.memory[self.field], last.fit / curvature
                moved = with_entry(
                    now.memory, self.field, solution + cell, values[solution + cell] + length * values[direction + cell]
                )
                return with_residual(
                    now._replace(memory=moved), cell, moved[self.net][cell] - length * moved[self.image][cell]
                )

            return self.for_cells(descend, _Iterate(own, real(0), last.fit, real(0), last.turns + 1))

        def first_guess(now: Memory, cell: Array) -> Array:
            return jnp.where(weight(now, cell) > 0, now[self.field][solution + cell], 0.0)

        first = _Iterate(self._filled(memory, solution, first_guess), real(0), real(0), real(0), U32(0))
        first, size = self.for_cells(begin, (first, real(0)))

        def is_far(now: _Iterate) -> Array:
            return ~(now.misfit <= _TOLERANCE * size + _NEGLIGIBLE)

        # Without rounding, the method would end after one turn for each cell at the most.
        last = lax.while_loop(
            lambda now: is_far(now) & (now.misfit < np.inf) & (now.turns < 10 * len(self.grid.span) + 100),
            iterate,
            first,
        )
        return self.completed(last.memory), ~is_far(last)
