"""Loops for code that runs under `vmap`, in which no predicate is batched."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")


@jax.custom_batching.custom_vmap
def in_any_row(flag: Array) -> Array:
    """`flag`, or under `vmap` whether any row has it."""
    return flag


in_any_row.def_vmap(lambda size, batched, flag: (in_any_row(flag.any()), False))


def while_any(body: Callable[[Tree], Tree], going: Callable[[Tree], Array], state: Tree) -> Tree:
    """Apply `body` until no row is `going`. It must change nothing in a row that is not.

    A predicate for each row would select between whole states. A GPU waits for the host at each test.
    """
    return lax.while_loop(lambda state: in_any_row(going(state)), body, state)


def counting(first: Array, last: Array, body: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
    """As `lax.fori_loop`. Where rows have their own bounds, the body must change nothing from `last` on."""
    return while_any(lambda now: (now[0] + 1, body(*now)), lambda now: now[0] < last, (first, state))[1]


def times(turns: int, body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `body` some number of times, which needs no wait for the host."""
    return body(state) if turns == 1 else lax.fori_loop(np.int32(0), np.int32(turns), lambda _, now: body(now), state)
