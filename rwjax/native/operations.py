"""The rules for JAX's primitives that act entry by entry, rearrange an array, or reduce it.

A *rule* translates one equation `eqn` of a jaxpr, from its operands `arrays` to its result. An `Array` gives the scalar
`Value` of an entry by `at(index)`, so most rules only say how to work out the entry at an index. Arithmetic on values
appends operations to the program, and `c.select(a, b)` is `np.where`. Indices are unsigned, so one below 0 is huge.
`builder.repeat(n, step, values)` emits a loop of `values = step(k, values)` for each k below n.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from . import elementary, subnormals
from .arrays import SMALL, Array, Filled, Index, Stored, chosen, computed, mapped, one_of, reshaped, unravel
from .building import Builder
from .jax_internals import JaxprEqn, type_of
from .program import BOOL, Buffer, Statement, Unsupported, Value

Rule = Callable[[Builder, JaxprEqn, Sequence[Array]], Array | Sequence[Array]]
RULES: dict[str, Rule] = {}
# A longer reduction is a loop.
_UNROLLED = 64
# A term of more statements than this, as with an exponential, is worked out in a loop of its own.
_COSTLY = 24
# That loop makes so many at once. Each is a long chain of operations, so one vector would leave the processor idle.
_TERMS_AT_ONCE = 32
# A longer sum of float32 values is kept in float64. Up to here its terms, added in turn, are off by 10⁻⁵ at most or so.
_SHORT_SUM = 1024


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Make a function the translation of the primitives with these names."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def result(builder: Builder, eqn: JaxprEqn, entry: Callable[[Index], Value], k: int = 0) -> Array:
    """An equation's k-th result, from its entries."""
    return computed(builder, type_of(eqn.outvars[k]).shape, type_of(eqn.outvars[k]).dtype, entry)


def _least(a: Value, b: Value) -> Value:
    """The smaller of two values, or NaN if either is. Only NaN differs from itself."""
    return ((a < b) | a.differs(a)).select(a, b)


def _greatest(a: Value, b: Value) -> Value:
    return ((a > b) | a.differs(a)).select(a, b)


def _sign(x: Value) -> Value:
    return (x > 0).select(1, (x < 0).select(-1, x))


def _whole_power(x: Value, y: int) -> Value:
    if y < 0:
        return 1 / _whole_power(x, -y)
    if y < 2:
        return x if y else x.builder.constant(1, x.dtype)
    root = _whole_power(x * x, y // 2)
    return x * root if y % 2 else root


def _ordered(x: Value) -> Value:
    """An integer that places a float in the total order that sorting uses."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return (bits < 0).select(bits ^ np.iinfo(bits.dtype).max, bits)


def _other_side(x: Value) -> Value:
    """√(1 − x²), which takes a sine to the cosine, and back."""
    return ((1 - x) * (1 + x)).then("sqrt")


def _operation(name: str) -> Callable[..., Value]:
    return lambda first, *others: first.then(name, *others)


_DIRECT = "sub div neg abs and or xor eq ne lt le sqrt floor ceil population_count clz"
_SHIFTS = "shift_left shift_right_logical shift_right_arithmetic"
_ELEMENTARY = "exp expm1 log log1p sin cos tan tanh logistic atan2"
ENTRYWISE: dict[str, Callable[..., Value]] = {
    **{name: _operation(name) for name in f"{_DIRECT} {_SHIFTS}".split()},
    **{name: getattr(elementary, name) for name in _ELEMENTARY.split()},
    "add": lambda a, b: a | b if a.dtype == BOOL else a + b,
    "rem": subnormals.remainder,
    "add_any": lambda a, b: a + b,
    "mul": lambda a, b: a & b if a.dtype == BOOL else a * b,
    "eq_to": lambda a, b: _ordered(a).equals(_ordered(b)),
    "lt_to": lambda a, b: _ordered(a) < _ordered(b),
    "le_to": lambda a, b: _ordered(a) <= _ordered(b),
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "not": lambda x: ~x,
    "min": _least,
    "max": _greatest,
    "clamp": lambda low, x, high: _least(_greatest(x, low), high),
    "sign": _sign,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.then("sqrt"),
    "is_finite": lambda x: abs(x) < math.inf,
    "pow": elementary.power,
    "exp2": lambda x: elementary.power(x.builder.constant(2, x.dtype), x),
    "log2": lambda x: elementary.log(x) / elementary.log(x.builder.constant(2, x.dtype)),
    "atan": lambda x: elementary.atan2(x, x.builder.constant(1, x.dtype)),
    "asin": lambda x: elementary.atan2(x, _other_side(x)),
    "acos": lambda x: elementary.atan2(_other_side(x), x),
}


def _each(function: Callable[..., Value], eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    return mapped(function, type_of(eqn.outvars[0]).shape, type_of(eqn.outvars[0]).dtype, arrays)


@rule(*ENTRYWISE)
def _entrywise(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    if eqn.params.get("out_dtype") is not None:
        raise Unsupported(f"{eqn.primitive.name} with an out_dtype")
    return _each(ENTRYWISE[eqn.primitive.name], eqn, arrays)


@rule("integer_pow")
def _integer_pow(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    return _each(lambda x: _whole_power(x, eqn.params["y"]), eqn, arrays)


@rule("round")
def _round(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    def away_from_zero(x: Value) -> Value:
        return abs(x - x.then("rint")).equals(0.5).select(x + 0.5 * _sign(x), x.then("rint"))

    even = eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return _each(_operation("rint") if even else away_from_zero, eqn, arrays)


@rule("convert_element_type", "bitcast_convert_type")
def _convert(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    dtype = type_of(eqn.outvars[0]).dtype
    if dtype == arrays[0].dtype:
        return arrays[0]
    if eqn.primitive.name == "convert_element_type":
        return _each(lambda x: x.to(dtype), eqn, arrays)
    if dtype.itemsize != arrays[0].dtype.itemsize:
        raise Unsupported("a view in a type of another size")
    return _each(lambda x: x.view(dtype), eqn, arrays)


@rule("select_n")
def _select(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    which, *cases = arrays
    if which.dtype != BOOL:
        return _each(
            lambda k, *values: one_of(_least(k.to(np.uint32), builder.constant(len(cases) - 1)), values), eqn, arrays
        )
    if (condition := which.only) is not None:
        return chosen(condition, cases[-1], cases[0])
    return _each(Value.select, eqn, [which, cases[-1], cases[0]])


@rule("copy", "stop_gradient", "reshard", "optimization_barrier", "device_put", "name", "pvary")
def _unchanged(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Sequence[Array]:
    return arrays


@rule("reshape", "squeeze")
def _reshape(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    if eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None:
        raise Unsupported("a reshape that reorders axes")
    return reshaped(arrays[0], type_of(eqn.outvars[0]).shape)


@rule("broadcast_in_dim")
def _broadcast(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    (array,), shape = arrays, type_of(eqn.outvars[0]).shape
    if array.size == math.prod(shape):
        return reshaped(array, shape)
    if (value := array.only) is not None:
        return Filled(value, shape)
    axes = list(zip(eqn.params["broadcast_dimensions"], array.shape, strict=True))
    return result(builder, eqn, lambda index: array.at(tuple(index[axis] * (n > 1) for axis, n in axes)))


@rule("tile")
def _tile(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    return result(builder, eqn, lambda index: arrays[0].at(tuple(map(Value.__mod__, index, arrays[0].shape))))


@rule("iota")
def _iota(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    return result(builder, eqn, lambda index: index[eqn.params["dimension"]].to(eqn.params["dtype"]))


@rule("transpose")
def _transpose(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    return result(
        builder, eqn, lambda index: arrays[0].at(tuple(index[k] for k in np.argsort(eqn.params["permutation"])))
    )


@rule("rev")
def _reverse(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    def entry(index: Index) -> Value:
        along = enumerate(zip(index, arrays[0].shape, strict=True))
        return arrays[0].at(tuple(n - 1 - k if axis in eqn.params["dimensions"] else k for axis, (k, n) in along))

    return result(builder, eqn, entry)


@rule("slice")
def _slice(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    starts = eqn.params["start_indices"]
    along = list(zip(starts, eqn.params["strides"] or [1] * len(starts), strict=True))
    return result(
        builder, eqn, lambda index: arrays[0].at(tuple(k * b + a for k, (a, b) in zip(index, along, strict=True)))
    )


@rule("split", "unstack")
def _split(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Sequence[Array]:
    axis, sizes = eqn.params["axis"], eqn.params.get("sizes")

    def entry(start: int, index: Index) -> Value:
        along = (index[axis] + start, *index[axis + 1 :]) if sizes else (builder.constant(start), *index[axis:])
        return arrays[0].at((*index[:axis], *along))

    starts = itertools.accumulate(sizes[:-1], initial=0) if sizes else range(len(eqn.outvars))
    return [result(builder, eqn, functools.partial(entry, int(start)), k) for k, start in enumerate(starts)]


@rule("concatenate", "stack")
def _concatenate(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    """An entry is read from every array, and taken from the one within which its index lies."""
    axis = eqn.params["axis" if eqn.primitive.name == "stack" else "dimension"]
    if eqn.primitive.name == "stack":
        arrays = [reshaped(array, (*array.shape[:axis], 1, *array.shape[axis:])) for array in arrays]

    def entry(index: Index) -> Value:
        value, start = builder.constant(0, arrays[0].dtype), 0
        for array in arrays:
            k, start = index[axis] - start, start + array.shape[axis]
            if (inside := k < array.shape[axis]) is not builder.false:
                value = inside.select(array.at((*index[:axis], inside.select(k, 0), *index[axis + 1 :])), value)
        return value

    return result(builder, eqn, entry)


@rule("pad")
def _pad(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    array, (padding,) = arrays[0], arrays[1].entries()
    if any(between for *_, between in eqn.params["padding_config"]):
        raise Unsupported("padding between entries")

    def entry(index: Index) -> Value:
        moved = [k - low for k, (low, *_) in zip(index, eqn.params["padding_config"], strict=True)]
        inside = functools.reduce(Value.__and__, map(Value.__lt__, moved, array.shape), builder.true)
        return inside.select(array.at(tuple(inside.select(k, 0) for k in moved)), padding)

    return result(builder, eqn, entry)


def _is_worth_a_pass(term: Sequence[Value], statements: Sequence[Statement]) -> bool:
    """Whether a term is one costly float, from statements that vectorise."""
    is_plain = all(isinstance(own, Value) and own.op != "likely" for own in statements)
    return len(term) == 1 and term[0].dtype.kind == "f" and is_plain and len(statements) > _COSTLY


def _tabulated(
    builder: Builder, shape: Sequence[int], term: Callable[[Index], list[Value]], dtype: np.dtype
) -> Callable[[Index], list[Value]]:
    """The terms, worked out beforehand. That loop vectorises, and one that also combines them in order does not."""
    table = Buffer(dtype, math.prod(shape))

    def fill(k: Value, _: list[Value]) -> list[Value]:
        builder.store(table, k, term(unravel(k, shape))[0])
        return []

    builder.repeat(table.size, fill, width=_TERMS_AT_ONCE)
    stored = Stored(builder, shape, table)
    return lambda index: [stored.at(index)]


def _fold(
    builder: Builder, shape: Sequence[int], term: Callable[[Index], list[Value]], combine: Callable[..., list[Value]]
) -> list[Value]:
    """The terms at all indices of a shape, combined in order: written out if they are few, and otherwise by a loop.

    `term(index)` is a list of values, such as an entry and its index, and `combine(*total, *term)` gives the next
    total. Costly terms are tabulated first if the builder `guesses`, as it does for a CPU's native code.
    """
    size = math.prod(shape)
    if not size:
        raise Unsupported("a reduction of no entries")

    def step(k: Value, total: list[Value]) -> list[Value]:
        return combine(*total, *term(unravel(k + 1, shape)))

    before = len(builder.block.statements)
    total = term(unravel(builder.constant(0), shape))
    if size > _UNROLLED and builder.guesses and _is_worth_a_pass(total, builder.block.statements[before:]):
        term = _tabulated(builder, shape, term, total[0].dtype)
    if size > _UNROLLED:
        return builder.repeat(size - 1, step, total)
    return functools.reduce(lambda total, k: step(builder.constant(k), total), range(size - 1), total)


def _summing_type(dtype: np.dtype, terms: int) -> np.dtype:
    return np.dtype(np.float64) if dtype == np.float32 and terms > _SHORT_SUM else dtype


def interleaved(rank: int, axes: Sequence[int], own: Sequence[Value], others: Sequence[Value]) -> Index:
    """An index with `own` on some axes, and `others` in order on the rest."""
    given, rest = dict(zip(axes, own, strict=True)), iter(others)
    return tuple(given[axis] if axis in given else next(rest) for axis in range(rank))


_COMBINED = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or", "xor": "xor"}


@rule(*(f"reduce_{name}" for name in _COMBINED))
def _reduce(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    (array,), axes = arrays, eqn.params["axes"]
    combine, lengths = ENTRYWISE[_COMBINED[eqn.primitive.name.removeprefix("reduce_")]], [array.shape[k] for k in axes]
    kept = _summing_type(array.dtype, math.prod(lengths)) if eqn.primitive.name == "reduce_sum" else array.dtype

    def entry(index: Index) -> Value:
        def term(own: Index) -> list[Value]:
            return [array.at(interleaved(len(array.shape), axes, own, index)).to(kept)]

        return _fold(builder, lengths, term, lambda a, b: [combine(a, b)])[0].to(array.dtype)

    return result(builder, eqn, entry)


@rule("argmax", "argmin")
def _place_of_extreme(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    """The index of the first greatest or least entry along an axis, or of the first NaN."""
    (array,), axes = arrays, eqn.params["axes"]

    def combine(best: Value, place: Value, value: Value, k: Value) -> list[Value]:
        better = value > best if eqn.primitive.name == "argmax" else value < best
        better |= value.differs(value) & best.equals(best)
        return [better.select(value, best), better.select(k, place)]

    def entry(index: Index) -> Value:
        def term(own: Index) -> list[Value]:
            return [array.at(interleaved(len(array.shape), axes, own, index)), *own]

        return _fold(builder, [array.shape[axes[0]]], term, combine)[1].to(eqn.params["index_dtype"])

    return result(builder, eqn, entry)


@rule("cumsum", "cumprod", "cummax", "cummin")
def _running(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    """Running totals along an axis. A long vector's are stored by a loop, and others are formulas."""
    (array,), axis, name = arrays, eqn.params["axis"], eqn.primitive.name
    length, way = array.shape[axis], -1 if eqn.params["reverse"] else 1
    combine = ENTRYWISE[_COMBINED[name.removeprefix("cum")]]
    if length > SMALL and len(array.shape) == 1:
        buffer = Buffer(array.dtype, length)
        kept = _summing_type(array.dtype, length) if name == "cumsum" else array.dtype

        def place(k: Value) -> Value:
            return k if way > 0 else length - 1 - k

        def stored(k: Value, total: Value) -> list[Value]:
            builder.store(buffer, place(k), total.to(array.dtype))
            return [total]

        def step(k: Value, total: list[Value]) -> list[Value]:
            return stored(k + 1, combine(*total, array.at((place(k + 1),)).to(kept)))

        first = builder.constant(0)
        builder.repeat(length - 1, step, stored(first, array.at((place(first),)).to(kept)))
        return Stored(builder, array.shape, buffer)
    if length > _UNROLLED:
        raise Unsupported(f"{name} along rows of more than {_UNROLLED} entries")

    def entry(index: Index) -> Value:
        line = [array.at((*index[:axis], builder.constant(k), *index[axis + 1 :])) for k in range(length)]
        totals = itertools.accumulate(line[::way], combine)
        # `one_of(k, values)` is `values[k]`, for an index that may be known only when the program runs.
        return one_of(index[axis], list(totals)[::way])

    return result(builder, eqn, entry)


@rule("dot_general")
def _dot(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    """A product of two arrays, which is summed over some axes of each, and taken apart along their batched axes.

    The result has the batched axes, then the other axes of the first array, and then those of the second.
    """
    (summed, batched), dtype = eqn.params["dimension_numbers"], type_of(eqn.outvars[0]).dtype
    # The first array's axes that are not summed end here in an index of the result.
    first_end = len(arrays[0].shape) - len(summed[0])
    lengths = [arrays[0].shape[k] for k in summed[0]]
    kept = _summing_type(dtype, math.prod(lengths))

    def entry(index: Index) -> Value:
        batch = index[: len(batched[0])]
        free = (index[len(batch) : first_end], index[first_end:])

        def factor(k: int, own: Index) -> Value:
            place = interleaved(len(arrays[k].shape), (*summed[k], *batched[k]), (*own, *batch), free[k])
            return arrays[k].at(place).to(dtype)

        def term(own: Index) -> list[Value]:
            return [ENTRYWISE["mul"](factor(0, own), factor(1, own)).to(kept)]

        return _fold(builder, lengths, term, lambda a, b: [ENTRYWISE["add"](a, b)])[0].to(dtype)

    return result(builder, eqn, entry)
