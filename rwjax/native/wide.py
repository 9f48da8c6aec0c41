"""Using 64-bit types inside a function whose caller may not have enabled them.

JAX narrows such types whenever it transforms or lowers a jaxpr. So the function becomes one primitive, which enables
them at those moments.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .jax_internals import ClosedJaxpr, Primitive, Traced, compile_as, jaxpr_as_fun, map_by

State = TypeVar("State")

_wide = Primitive("wide")
_wide.multiple_results = True


def widely(function: Callable[[State], State], state: State) -> State:
    """`function(state)`, traced with 64-bit types."""
    if jax.config.values["jax_enable_x64"]:
        return function(state)
    state = jax.tree.map(jnp.asarray, state)
    with jax.enable_x64(True):
        traced, leaves = Traced.of(function, state), jax.tree.leaves(state)
        closed = jax.make_jaxpr(traced.evaluate)(leaves, traced.captured)
    return traced.result(_wide.bind(*leaves, *traced.captured, closed=_Opaque(closed)))


class _Opaque:
    """Keeps JAX from looking into a jaxpr among a primitive's parameters."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.closed, self.run, self.avals = closed, jaxpr_as_fun(closed), closed.out_avals


def _batched(operands: Sequence[Array], axes: Sequence[int | None], closed: _Opaque) -> tuple[list[Array], list[int]]:
    with jax.enable_x64(True):
        mapped = jax.make_jaxpr(jax.vmap(closed.run, tuple(axes)))(*operands)
    return _wide.bind(*operands, closed=_Opaque(mapped)), [0] * len(closed.avals)


_wide.def_abstract_eval(lambda *operands, closed: closed.avals)
_wide.def_impl(lambda *operands, closed: jax.jit(lambda *given: _wide.bind(*given, closed=closed))(*operands))
compile_as(_wide, lambda *operands, closed: closed.run(*operands), wide=True)
map_by(_wide, _batched)
