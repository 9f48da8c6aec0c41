"""Running a scalar program as JAX operations, to be mapped over many attempts and realisations.

Both arms of a branch are worked out, a loop runs while any row is going, and a store that is not wanted is dropped.
So under `vmap` no loop has a batched predicate, and nothing selects between whole arrays.
"""

import collections
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .program import BOOL, Block, Branch, Buffer, Loop, Statement, Store, Value, walk
from .translate import Program

_ONE_ENTRY = lax.GatherDimensionNumbers((), (0,), (0,))
# Whether a read of a buffer, at a place, met something that it should not have.
Watch = Callable[[Buffer, Array], Array | bool]


@jax.custom_batching.custom_vmap
def in_any_row(flag: Array) -> Array:
    """`flag`, or under `vmap` whether any row has it."""
    return flag


in_any_row.def_vmap(lambda size, batched, flag: (in_any_row(flag.any()), False))


def _zero(word: Array) -> Array:
    """0, though XLA cannot tell. The two counts add up to the word's length, so they do not both have that bit."""
    return lax.population_count(word) & lax.population_count(~word) & word.dtype.type(8 * word.dtype.itemsize)


@jax.jit  # To be traced and batched once.
def _fma(a: Array, b: Array, c: Array) -> Array:
    """a × b + c for float32, rounded once: in float64 the product is exact, and the sum is rounded to odd."""
    product, c = a.astype(jnp.float64) * b.astype(jnp.float64), c.astype(jnp.float64)
    total = product + c
    part = total - product
    error, bits = (product - (total - part)) + (c - part), total.view(jnp.int64)
    odd = jnp.where((error > 0) == (total > 0), bits, bits - 1) | 1
    return jnp.where((error > 0) | (error < 0), odd, bits).view(jnp.float64).astype(jnp.float32)


_OPERATIONS: dict[str, Callable[..., Array]] = {
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "rint": lambda x: lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN),
    "fma": _fma,
}


class Read(NamedTuple):
    place: Array
    made: Array


class Write(NamedTuple):
    buffer: Buffer
    place: Array
    value: Array
    wanted: Array


class Evaluation:
    """One run of a program's block, if `active`. Its last writes are not made, but listed in `writes`.

    `unknown` is any uint32 that XLA cannot foresee. `reads` lists those outside loops, and `alarmed` tells whether
    `watch` was true of any read.
    """

    def __init__(
        self, program: Program, arguments: Sequence[Array], active: Array, unknown: Array, watch: Watch | None = None
    ) -> None:
        self.zero = _zero(unknown)
        self.watch, self.alarmed = watch, jnp.asarray(False)
        self.values: dict[Value, Array] = {}
        self.memory: dict[Buffer, Array] = {}
        self.reads: dict[Buffer, list[Read]] = collections.defaultdict(list)
        for item, argument in zip(program.arguments, arguments, strict=True):
            if isinstance(item, Buffer):
                self.memory[item] = jnp.ravel(argument)
            else:
                self.values[item] = self._rounded(jnp.asarray(argument, item.dtype))
        self._run(program.block, active)
        self.writes = [self._write(store, active) for store in program.writes]

    def value(self, value: Value) -> Array:
        if value.number is None:
            return self.values[value]
        return self._rounded(np.array(value.number, value.dtype))

    def contents(self, buffer: Buffer) -> Array:
        if buffer in self.memory:
            return self.memory[buffer]
        return jnp.zeros(buffer.size, buffer.dtype) if buffer.table is None else jnp.asarray(buffer.table)

    def read(self, buffer: Buffer, place: Array, active: Array) -> Array:
        if self.watch:
            self.alarmed |= active & self.watch(buffer, place)
        self.reads[buffer].append(Read(jnp.asarray(place), active))
        return lax.gather(self.contents(buffer), lax.reshape(place, (1,)), _ONE_ENTRY, (1,), mode="promise_in_bounds")

    def _rounded(self, x: Array | np.ndarray) -> Array:
        """Hide a float's origin from XLA, which would fuse products with sums, and regroup sums."""
        if x.dtype.kind != "f":
            return x  # type: ignore[return-value]
        whole = np.dtype(f"u{x.dtype.itemsize}")
        return lax.bitcast_convert_type(lax.bitcast_convert_type(x, whole) ^ self.zero.astype(whole), x.dtype)

    def _write(self, store: Store, active: Array) -> Write:
        place, value, wanted, taken = map(self.value, store[1:])
        return Write(store.buffer, place, value, active & wanted & taken)

    def _run(self, block: Block, active: Array) -> list[Array]:
        for statement in block.statements:
            if isinstance(statement, Value):
                self.values[statement] = self._operation(statement, active)
            elif isinstance(statement, Store):
                self.memory[statement.buffer] = stored(self.contents(statement.buffer), self._write(statement, active))
            elif isinstance(statement, Branch):
                taken = self.value(statement.condition)
                no, yes = self._run(statement.arms[0], active & ~taken), self._run(statement.arms[1], active & taken)
                self.values.update(
                    zip(statement.results, (lax.select(taken, *p) for p in zip(yes, no, strict=True)), strict=True)
                )
            else:
                self._loop(statement, active)
        return [*map(self.value, block.yields)]

    def _operation(self, value: Value, active: Array) -> Array:
        args = [*map(self.value, value.args)]
        if value.buffer is not None:
            return self._rounded(self.read(value.buffer, args[0], active)) if value.op == "load" else args[0]
        if value.op == "select":
            return lax.select(*args)
        if value.op in ("convert", "bitcast"):
            convert = lax.convert_element_type if value.op == "convert" else lax.bitcast_convert_type
            return self._rounded(convert(args[0], value.dtype))
        if value.op == "div" and value.dtype.kind == "f":  # XLA would invert a divisor that all rows share.
            bits = [lax.bitcast_convert_type(arg, f"u{value.dtype.itemsize}") for arg in args]
            args[1] = lax.bitcast_convert_type(bits[1] ^ _zero(bits[0]), value.dtype)
        if value.op in ("lt", "le") and value.args[0].dtype == BOOL:
            args = [lax.convert_element_type(arg, np.uint8) for arg in args]
        return self._rounded((_OPERATIONS.get(value.op) or getattr(lax, value.op))(*args))

    def _loop(self, loop: Loop, active: Array) -> None:
        changed, outside, self.reads = stored_buffers([loop]), self.reads, collections.defaultdict(list)

        def enter(carried: Sequence[Array], contents: Sequence[Array], alarmed: Array) -> None:
            self.values.update(zip(loop.carried, map(self._rounded, carried), strict=True))
            self.memory.update(zip(changed, contents, strict=True))
            self.alarmed = alarmed

        def tested(carried: Sequence[Array], going: Array) -> _Turn:
            self.values.update(zip(loop.carried, carried, strict=True))
            going &= self._run(loop.test, going)[0]
            return _Turn(list(carried), [*map(self.contents, changed)], self.alarmed, going)

        def one_turn(turn: _Turn) -> _Turn:
            enter(*turn[:-1])
            pairs = zip(self._run(loop.body, turn.going), turn.carried, strict=True)
            return tested([lax.select(turn.going, new, old) for new, old in pairs], turn.going)

        first = tested([*map(self.value, loop.initial)], active)
        enter(*lax.while_loop(lambda turn: in_any_row(turn.going), one_turn, first)[:-1])
        self.reads = outside


class _Turn(NamedTuple):
    carried: list[Array]
    contents: list[Array]
    alarmed: Array
    going: Array


def stored(contents: Array, write: Write) -> Array:
    """A flat array after a write, or after an array of writes to different places."""
    place = jnp.where(write.wanted, write.place, np.uint32(len(contents)))
    return contents.at[place].set(write.value, mode="drop", wrap_negative_indices=False)


def stored_buffers(statements: Sequence[Statement]) -> list[Buffer]:
    return list(dict.fromkeys(statement.buffer for statement in walk(statements) if isinstance(statement, Store)))
