"""Diffusion on a grid for one time step, with a net rate of gain or loss in each cell.

A gain is added, and a loss is taken in proportion to what is there, as Patankar does. So no value falls below 0, and
steady states are exact. Diffusion takes as many explicit steps as keep it stable. Where those would be many more than
the cells across the grid, it takes one implicit step by conjugate gradients, whose cost is limited by the grid alone.

`d_dt` is always the diffusivity times the length of a step. A substance's array has two *halves*: a step reads the
present one and writes the spare one, and `turn` then swaps them. The *images* are the cells just beyond a periodic
side, which copy those opposite. `medium.leaving` is the sum of a cell's conductances to its neighbours, and
`medium.stiffness` the fewest explicit steps that are stable for d_dt = 1. The `memory` is a realisation's dict of
arrays, `with_entry` sets one entry of one array, and a `cell` is an index into the flattened grid. `ordered_bits` gives
a float's size as an integer, with NaN above all, whose maximum is quick.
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
from .loops import Carry, for_each, from_ordered_bits, ordered_bits, real, when

# An implicit step costs about so many explicit ones for each cell across the grid.
_IMPLICIT_COST = 20
# Conjugate gradients end when the squared residual is this share of the squared right-hand side.
_TOLERANCE = 1e-22
# They also end at this squared residual, so that their products do not underflow.
_NEGLIGIBLE = 1e-200
# For the same reason, a cell that keeps a smaller share of its value than this is taken to keep nothing.
_LEAST_KEPT = 1e-30
# Without rounding they would end after one iteration for each cell. They give up after so many, and so many more.
_ITERATIONS_PER_CELL, _SPARE_ITERATIONS = 10, 100
# The number of explicit steps is raised by this factor before it is rounded up, so that rounding leaves none too long.
_SAFETY = 1 + 1e-9
# A cell whose neighbours give more than it loses counts as holding at least this share of the surplus. Otherwise an
# empty one would keep nothing, and stay empty for ever. In a steady state every cell holds more than that.
_FOOTHOLD = 2.0**-10
# And every cell as holding at least this, so that no share is 0 / 0.
_TRACE = 1e-300
# By this share at most can the rounding in one step raise the peak.
_ROUNDING = 2.0**-46

# The share of a cell's value that a step's loss leaves, and what its gain adds. Both are finite if the rates are.
Shares = tuple[Array, Array]
# It gives the `Shares` from the memory before the step, the cell, the step's length, and `d_dt`.
Sharing = Callable[[Memory, Array, Array, Array], Shares]


def half_of(memory: Memory, name: str, size: int, present: bool = True) -> Array:
    """Where a substance's present values, or else its spare ones, begin in its array."""
    return jnp.where(memory[f"turn {name}"] == present, U32(size), U32(0))


def _larger(a: Array, b: Array | float) -> Array:
    """The larger of two numbers. Unlike `jnp.maximum` it is one instruction, since it gives b if either is NaN."""
    return jnp.where(a > b, a, b)


class _Iterate(NamedTuple):
    """The state of conjugate gradients. Its vectors are in the memory."""

    memory: Memory
    rz: Array  # r · z, the residual times the preconditioned residual
    last_rz: Array  # that of the iteration before
    rr: Array  # r · r
    iterations: Array


class Diffusion:
    """The diffusion of the substance with some name. No value exceeds its `peak`, unless that is not finite.

    The attributes `field`, `turn`, `peak`, `net`, `kept` and `image` are the names of its entries in the memory. The
    last three are scratch arrays: each cell's net gain, the share of its value that it keeps, and a matrix product.
    """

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
        return for_each(len(span), lambda k, carry: body(independently(k) + U32(span.start), carry), carry)

    def is_inner(self, cell: Array) -> Array:
        return jnp.asarray(self.medium.leaving)[cell] >= 0

    def _half(self, memory: Memory, present: bool = True) -> Array:
        return half_of(memory, self.name, self.grid.storage.size, present)

    def _with_images(self, memory: Memory, half: Array) -> Memory:
        images, originals = self.grid.images, self.grid.originals

        def copy(k: Array, memory: Memory) -> Memory:
            k = independently(k)
            return with_entry(memory, self.field, half + images[k], memory[self.field][half + originals[k]])

        return for_each(len(images), copy, memory) if len(images) else memory

    def _filled(self, memory: Memory, half: Array, value_of: Callable[[Memory, Array], Array]) -> Memory:
        """The memory with new values in one half of the field, and with their images."""
        memory = self.for_cells(lambda cell, now: with_entry(now, self.field, half + cell, value_of(now, cell)), memory)
        return self._with_images(memory, half)

    def with_peak(self, memory: Memory) -> Memory:
        """The memory with the largest value of the substance found anew. It is NaN if any value is."""

        def higher(cell: Array, peak: Array) -> Array:
            return jnp.maximum(peak, ordered_bits(self._value(memory, cell)))

        return memory | {self.peak: from_ordered_bits(self.for_cells(higher, ordered_bits(real(0))))}

    def completed(self, memory: Memory) -> Memory:
        """The memory of a substance whose inner cells have been set. Any rounding below 0 is removed."""
        return self._filled(memory, self._half(memory), lambda now, cell: jnp.maximum(self._value(now, cell), 0.0))

    def advanced(self, memory: Memory, duration: float, diffusivity: Array, sharing: Sharing, falls: Array) -> Memory:
        """The memory a `duration` later. If a rate is not finite, the values stay, and the peak is NaN.

        If one explicit step is stable, `sharing` is worked out within it. Otherwise its results are stored first, for
        the `needed` explicit steps or for one implicit step. If the peak surely `falls`, the old one is kept as a
        bound.
        """
        needed = jnp.ceil(duration * diffusivity * self.medium.stiffness * _SAFETY)
        is_stiff = needed > _IMPLICIT_COST * max(self.grid.shape)
        step = duration / jnp.where(is_stiff | (needed < 1), 1.0, needed)
        d_dt, turn = diffusivity * step, memory[self.turn]

        def in_one_step() -> tuple[Memory, Array]:
            return self._spread(memory, d_dt, lambda now, cell: sharing(now, cell, step, d_dt)), jnp.asarray(True)

        def share_out(cell: Array, now: tuple[Memory, Array]) -> tuple[Memory, Array]:
            memory, most = now
            kept, added = sharing(memory, cell, step, d_dt)
            memory = with_entry(memory, self.kept, cell, kept)
            memory = with_entry(memory, self.net, cell, added)
            return memory, jnp.maximum(most, ordered_bits(kept + added))

        def spread(_: Array, now: Memory) -> Memory:
            return self._spread(now, d_dt, lambda own, cell: (own[self.kept][cell], own[self.net][cell]))

        def in_more_steps() -> tuple[Memory, Array]:
            shared, most = self.for_cells(share_out, (memory, ordered_bits(real(0))))
            is_sound = from_ordered_bits(most) < np.inf
            steps = jnp.where(is_sound, needed, 0.0).astype(U32)
            solved = functools.partial(self._solved, shared, d_dt)
            return lax.cond(is_sound & is_stiff, solved, lambda: (for_each(steps, spread, shared), is_sound))

        after, is_sound = lax.cond(needed > 1, in_more_steps, in_one_step)
        bounded = after | {self.peak: after[self.peak] * (1 + (needed + 1) * _ROUNDING)}
        # `when` finds the peak anew only if it must. `where`, below, chooses between two whole memories.
        after = when(~falls | is_stiff, lambda: self.with_peak(after), bounded)
        is_sound &= after[self.peak] < np.inf
        return where(is_sound, after, after | {self.turn: turn, self.peak: real(np.nan)})

    def _value(self, memory: Memory, cell: Array) -> Array:
        return memory[self.field][self._half(memory) + cell]

    def shares(self, memory: Memory, cell: Array, change: Array, d_dt: Array) -> Shares:
        """The share of a cell's value that a step keeps, and the amount that it adds, for a net `change`.

        A gain is added. A loss keeps the share value / (value + loss), so it never takes more than is there.
        """
        surplus = self._inflow(memory, self._half(memory), cell, d_dt) + change
        least = surplus * (_FOOTHOLD / (1 + d_dt * self.medium.stiffness))
        value = _larger(_larger(least, self._value(memory, cell)), _TRACE)
        loss = _larger(-change, 0.0)
        return jnp.where(self.is_inner(cell), value / (value + loss), 0.0), change + loss

    def _inflow(self, memory: Memory, half: Array, cell: Array, d_dt: Array) -> Array:
        """What a cell's neighbours in one half of the array give it in a step."""
        conductances, around = self.grid.conductances, self.grid.around(memory[self.field], cell, half)
        terms = []
        for conductance in np.unique(conductances):  # Neighbours with the same one share a multiplication.
            alike = [value for value, own in zip(around, conductances, strict=True) if own == conductance]
            terms.append(d_dt * conductance * sum(alike[1:], alike[0]))
        return sum(terms[1:], terms[0])

    def _spread(self, memory: Memory, d_dt: Array, shares: Callable[[Memory, Array], Shares]) -> Memory:
        """The memory after one explicit step: f ← (what stays + what flows in) × kept + added."""
        present = self._half(memory)

        def value_of(now: Memory, cell: Array) -> Array:
            staying = now[self.field][present + cell] * (1 - d_dt * jnp.asarray(self.medium.leaving)[cell])
            kept, added = shares(now, cell)
            return (staying + self._inflow(now, present, cell, d_dt)) * kept + added

        return self._filled(memory, self._half(memory, False), value_of) | {self.turn: ~memory[self.turn]}

    def _solved(self, memory: Memory, d_dt: Array) -> tuple[Memory, Array]:
        """One implicit step, by conjugate gradients with Jacobi's preconditioner, and whether they converged.

        It solves A f = b, where (A f)ᵢ = fᵢ (1 / keptᵢ + D dt leavingᵢ) − the inflow from the cell's neighbours, and
        bᵢ is the old value plus the amount added. A cell that keeps nothing stays at 0.

        The solution f is the field's present half, and the search direction p its spare one. `net` becomes the
        residual r, and `image` holds A p.
        """
        solution, direction = self._half(memory), self._half(memory, False)

        def inverse_diagonal(now: Memory, cell: Array) -> Array:
            kept = now[self.kept][cell]
            return jnp.where(kept > _LEAST_KEPT, kept / (1 + kept * d_dt * jnp.asarray(self.medium.leaving)[cell]), 0.0)

        def times_matrix(now: Memory, half: Array, cell: Array) -> Array:
            own = now[self.field][half + cell] / inverse_diagonal(now, cell) - self._inflow(now, half, cell, d_dt)
            return jnp.where(inverse_diagonal(now, cell) > 0, own, 0.0)

        def old_value(now: Memory, cell: Array) -> Array:
            return jnp.where(inverse_diagonal(now, cell) > 0, now[self.field][solution + cell], 0.0)

        def with_residual(now: _Iterate, cell: Array, residual: Array) -> _Iterate:
            rz, rr = now.rz + residual**2 * inverse_diagonal(now.memory, cell), now.rr + residual**2
            return now._replace(memory=with_entry(now.memory, self.net, cell, residual), rz=rz, rr=rr)

        def begin(cell: Array, sums: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
            """r = b − A f, and the sum b · b."""
            now, bb = sums
            b = old_value(now.memory, cell) + now.memory[self.net][cell]
            return with_residual(now, cell, b - times_matrix(now.memory, solution, cell)), bb + b**2

        def iterate(last: _Iterate) -> _Iterate:
            beta = jnp.where(last.iterations > 0, last.rz / last.last_rz, 0.0)

            def new_direction(now: Memory, cell: Array) -> Array:
                """p ← z + β p."""
                return inverse_diagonal(now, cell) * now[self.net][cell] + beta * now[self.field][direction + cell]

            def multiply(cell: Array, sums: tuple[Memory, Array]) -> tuple[Memory, Array]:
                """A p, and the sum p · A p."""
                now, curvature = sums
                image = times_matrix(now, direction, cell)
                return with_entry(now, self.image, cell, image), curvature + image * now[self.field][direction + cell]

            turned = self._filled(last.memory, direction, new_direction)
            multiplied, curvature = self.for_cells(multiply, (turned, real(0)))

            def descend(cell: Array, now: _Iterate) -> _Iterate:
                """f ← f + α p, and r ← r − α A p."""
                values, alpha = now.memory[self.field], last.rz / curvature
                entry = solution + cell
                moved = with_entry(
                    now.memory, self.field, entry, values[solution + cell] + alpha * values[direction + cell]
                )
                residual = moved[self.net][cell] - alpha * moved[self.image][cell]
                return with_residual(now._replace(memory=moved), cell, residual)

            return self.for_cells(descend, _Iterate(multiplied, real(0), last.rz, real(0), last.iterations + 1))

        first = _Iterate(self._filled(memory, solution, old_value), real(0), real(0), real(0), U32(0))
        first, bb = self.for_cells(begin, (first, real(0)))
        most_iterations = _ITERATIONS_PER_CELL * len(self.grid.span) + _SPARE_ITERATIONS

        def is_far(now: _Iterate) -> Array:
            return ~(now.rr <= _TOLERANCE * bb + _NEGLIGIBLE)

        def goes_on(now: _Iterate) -> Array:
            return is_far(now) & (now.rr < np.inf) & (now.iterations < most_iterations)

        last = lax.while_loop(goes_on, iterate, first)
        return self.completed(last.memory), ~is_far(last)
