"""Reading and writing entries of a flat array. Under `vmap` the rows' arrays are taken as one longer array.

JAX's own rule would index by pairs of a row and a place, and XLA then splits a calculation at every read.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .jax_internals import Primitive, ShapedArray, compile_as, map_by

_load, _store = Primitive("load_entries"), Primitive("store_entries")


def load(contents: Array, places: Array) -> Array:
    """The entries at some places, which must be in range."""
    return _load.bind(contents, places)


def store(contents: Array, places: Array, values: Array) -> Array:
    """The array with values at some places, all different. Those out of range are dropped."""
    return _store.bind(contents, places, values)


def _loaded(contents: Array, places: Array) -> Array:
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(contents, places[..., None], numbers, (1,), mode="promise_in_bounds")


def _stored(contents: Array, places: Array, values: Array) -> Array:
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter(contents, places[..., None], values, numbers, mode="drop")


def _rows(operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    pairs = list(zip(operands, axes, strict=True))
    rows = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    return [lax.broadcast(x, (rows,)) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]


def _in_all(contents: Array, places: Array) -> Array:
    """Each row's places, counted from the first entry of the first row."""
    dtype = np.dtype(np.uint32 if contents.size < 2**31 else np.uint64)
    return places.astype(dtype) + lax.broadcasted_iota(dtype, places.shape, 0) * dtype.type(contents.shape[1])


def _load_rows(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int | None]:
    if axes[0] is None:
        return load(*operands), axes[1]
    contents, places = _rows(operands, axes)
    return load(contents.ravel(), _in_all(contents, places)), 0


def _store_rows(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    contents, places, values = _rows(operands, axes)
    everywhere = _in_all(contents, places)
    everywhere = jnp.where(places < contents.shape[1], everywhere, everywhere.dtype.type(contents.size))
    return store(contents.ravel(), everywhere, values).reshape(contents.shape), 0


def _define(primitive: Primitive, function: Callable[..., Array]) -> None:
    primitive.def_impl(functools.partial(jax.jit(function)))
    compile_as(primitive, function)


_define(_load, _loaded)
_define(_store, _stored)
_load.def_abstract_eval(lambda contents, places: ShapedArray(places.shape, contents.dtype))
_store.def_abstract_eval(lambda contents, places, values: contents)
map_by(_load, _load_rows)
map_by(_store, _store_rows)
