"""Reads and writes that keep a scalar loop native on a CPU.

XLA compiles a loop into one native function only if its body has no scatter, sort or callback, and it
updates an array in place only if each iteration writes before it reads. Plain indexing adds bounds and
sign handling, and `.at[].set` is a scatter.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def get(array: Any, index: Any) -> Array:
    """`array[index]` for a scalar index that is in range."""
    return lax.dynamic_index_in_dim(jnp.asarray(array), index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Any, value: Any) -> Array:
    """`array.at[index].set(value)` for a scalar index that is in range."""
    value = jnp.asarray(value).astype(array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
