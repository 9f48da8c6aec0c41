"""What an event may tell the compiler, to be quicker. They mean nothing to XLA, and change no result."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from .arrays import Array, Filled, Formula, Stored
from .building import Builder, builder_of
from .indexing import start_of
from .jax_internals import JaxprEqn, Primitive, ShapedArray, compile_as, map_by
from .operations import rule
from .program import INDEX, Value

# Turns of a scan that are made at once. Several vectors are needed to hide each other's latency.
WIDTH = 16

_prefetch, _seldom, _first_few, _scratch = map(Primitive, ("prefetch", "seldom", "first_few", "scratch"))
_written = Primitive("written")
_prefetch.multiple_results = True
_prefetch.def_abstract_eval(lambda array, place: [])
_seldom.def_abstract_eval(lambda condition: condition)
_first_few.def_abstract_eval(lambda wanted, length: ShapedArray((length,), INDEX))
_scratch.def_abstract_eval(lambda length: ShapedArray((length,), INDEX))
_written.def_abstract_eval(lambda array: array)


def without_compiler(hint: Primitive, plain: Callable[..., object]) -> None:
    """Let XLA run a hint as a plain function, for when its event cannot be compiled."""

    def batched(operands: Sequence[jax.Array], axes: Sequence[int | None], **params: int) -> tuple[object, object]:
        found = jax.vmap(functools.partial(plain, **params), tuple(axes))(*operands)
        return found, jax.tree.map(lambda _: 0, found)

    hint.def_impl(plain)
    compile_as(hint, plain)
    map_by(hint, batched)


without_compiler(_prefetch, lambda array, place: [])
without_compiler(_seldom, lambda condition: condition)
without_compiler(_first_few, lambda wanted, length: jnp.arange(length, dtype=INDEX))
without_compiler(_scratch, lambda length: jnp.zeros(length, INDEX))
without_compiler(_written, lambda array: array)


def prefetch(array: jax.Array, place: jax.Array) -> None:
    """Have a CPU begin to fetch an entry of a flat array into its cache."""
    _prefetch.bind(array, place)


def seldom(condition: jax.Array) -> jax.Array:
    """The condition. A `cond` on it is a real branch, however short its arms are."""
    return _seldom.bind(condition)


def first_few(wanted: jax.Array, length: int) -> jax.Array:
    """0, 1, … length − 1. A scan over them is vectorised, and only its first `wanted` rows may be read."""
    return _first_few.bind(jnp.minimum((wanted + (WIDTH - 1)) // WIDTH * WIDTH, length).astype(INDEX), length=length)


def scratch(length: int) -> jax.Array:
    """An array of indices that costs nothing to make. An entry may be read only after it has been written."""
    return _scratch.bind(length=length)


def written(array: jax.Array) -> jax.Array:
    """The array, with its pending writes made here. Its earlier contents must not be read again.

    Otherwise they wait until the event ends, and every branch on the way hands them on.
    """
    return _written.bind(array)


class FirstFew(Formula):
    def __init__(self, wanted: Value, length: int) -> None:
        super().__init__(builder_of(wanted), (length,), INDEX, lambda index: index[0])
        self.wanted = wanted


@rule("prefetch")
def _fetch_ahead(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Sequence[Array]:
    array, place = arrays
    if isinstance(array, Stored):
        builder.emit("prefetch", INDEX, (start_of(place.at(()), array.size - 1).place,), array.buffer)
    return []


@rule("seldom")
def _marked(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    return Filled(arrays[0].at(()).then("seldom")) if builder.guesses else arrays[0]


@rule("first_few")
def _shortened(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    return FirstFew(arrays[0].at(()), eqn.params["length"])
