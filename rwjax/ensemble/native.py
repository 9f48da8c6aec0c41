"""Keeping a scalar loop native, and in place, on a CPU.

XLA compiles a loop into one native function only if its body has no scatter, sort or callback, and it
updates an array in place only if each iteration writes before it reads. Plain indexing adds bounds and
sign handling, and `.at[].set` is a scatter.

Before JAX 0.12 a loop is native only if its body touches under 1 KiB, and each iteration stores its whole
carry to memory. `natively` and `opaque` lift both limits there with XLA's own annotations; on later
versions they do nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

Result = TypeVar("Result")

LIMITED_LOOPS = jax.__version_info__ < (0, 12)
# Up to this length an array stays in cache, so padding it to a power of two costs nothing.
_SMALL = 2**18


def padded_length(length: int) -> int:
    """A good length for an array that `get` and `put` will index: a power of two, unless it is large."""
    return 1 << (length - 1).bit_length() if length <= _SMALL else length


def padded(table: Any) -> Any:
    """A table, flattened and lengthened to `padded_length`."""
    xp = np if isinstance(table, np.ndarray) else jnp
    return xp.pad(table.ravel(), (0, padded_length(table.size) - table.size))


def _bounded(array: Any, index: Any) -> Any:
    # XLA clamps every index, in three instructions. A mask takes one, and LLVM then drops the clamp.
    length = array.shape[0]
    return index & (length - 1) if length & (length - 1) == 0 else index


def get(array: Any, index: Any) -> Array:
    """`array[index]` for a scalar index. An index out of range reads some other entry."""
    array = jnp.asarray(array)
    return lax.dynamic_index_in_dim(array, _bounded(array, index), keepdims=False, allow_negative_indices=False)


def fetch(array: Any, indices: Array) -> Array:
    """Some entries, read in a loop of their own so that their cache misses overlap."""
    indices = lax.optimization_barrier(indices)
    return lax.optimization_barrier(jax.vmap(get, (None, 0))(array, indices))


def put(array: Array, index: Any, value: Any) -> Array:
    """`array.at[index].set(value)` for a scalar index that is in range."""
    value = jnp.asarray(value).astype(array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, _bounded(array, index), 0, allow_negative_indices=False)


def _annotated_call(function: Callable[..., Result], arguments: Any, **attributes: str) -> Result:
    result = jax.jit(lambda arguments: function(*arguments))(arguments)
    # An annotation on a result lands on the call that made it. Any result may turn out to be the one in use.
    return jax.tree.map(lambda leaf: set_xla_metadata(leaf, inlineable="false", **attributes), result)


def natively(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)` as one native function on a CPU. It must hold no scatter, sort or callback."""
    if not LIMITED_LOOPS or jax.default_backend() != "cpu":
        return function(*arguments)
    # XLA aborts if nothing in a native function uses one of its parameters. The inner call uses them all, and the
    # barrier keeps XLA from putting a constant in a parameter's place. JAX would pass all that the function closes
    # over around the barrier, so its traced values are made arguments here, and its tables stay inside.
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    traced = {k: value for k, value in enumerate(program.consts) if isinstance(value, jax.core.Tracer)}

    def evaluate(traced: dict[int, Array], leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(program.jaxpr, [traced.get(*pair) for pair in enumerate(program.consts)], *leaves)

    passed = lax.optimization_barrier((traced, jax.tree.leaves(arguments)))
    results = _annotated_call(lambda *passed: opaque(evaluate, *passed), passed, xla_cpu_small_call="true")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def opaque(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, finished before anything uses it, so that an unrolled loop stays in place."""
    return _annotated_call(function, arguments) if LIMITED_LOOPS else function(*arguments)


def loops_are_native() -> bool:
    """Whether this JAX, with these flags, compiles a loop over a large array into one native function."""

    def fill(array: Array) -> Array:
        return lax.fori_loop(0, len(array), lambda k, array: put(array, k, k), array)

    probe = jax.jit(lambda array: natively(fill, array)).lower(jax.ShapeDtypeStruct((2**16,), jnp.int32))
    return "xla_cpu_small_call" in (probe.compile().as_text() or "")
