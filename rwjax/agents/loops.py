"""Loops and branches over a realisation's memory, in forms of which the compiler makes quick code."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ..ensemble.attempts import Memory
from ..ensemble.streams import U32
from ..native.hints import seldom, written

Carry = TypeVar("Carry")


def for_each(count: Array | int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`carry = body(k, carry)` for each k below `count`.

    If the compiler knows how large the count can be, it checks no index, and may take several turns at once.
    """
    turns = lax.while_loop(lambda now: now[0] < count, lambda now: (now[0] + 1, body(*now)), (U32(0), carry))
    return turns[1]


def when(condition: Array | bool, change: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`change()` if a condition holds, and else `otherwise`. A Python bool is decided while the code is traced."""
    if isinstance(condition, bool):
        return change() if condition else otherwise
    return lax.cond(condition, change, lambda: otherwise)


def rarely(condition: Array | bool, change: Callable[[], Carry], otherwise: Carry) -> Carry:
    """As `when`, at next to no cost while the condition is false."""
    return lax.cond(seldom(jnp.asarray(condition)), change, lambda: otherwise)


def committed(before: Memory, after: Memory) -> Memory:
    """The memory `after` a branch, with a hint to the compiler to store at once the arrays that it has changed.

    The compiler otherwise keeps a list of pending writes, which all the other branches would have to pass on.
    """
    return {name: written(own) if own.ndim and own is not before[name] else own for name, own in after.items()}


def ordered_bits(value: Array) -> Array:
    """The bits of |value| as a whole number. These are in the order of the floats' sizes, with NaN last.

    So their maximum finds the largest size, or any NaN, in a loop that vectorises.
    """
    return lax.bitcast_convert_type(abs(value), jnp.int64)


def from_ordered_bits(bits: Array) -> Array:
    """The float64 that has these bits."""
    return lax.bitcast_convert_type(bits, jnp.float64)


def real(value: object) -> Array:
    """A number as a float64 whose type is fixed, so that loops need not be traced twice."""
    return lax.convert_element_type(jnp.asarray(value), jnp.dtype(jnp.float64))
