"""The rules for indexing. As in JAX, a read out of range is clamped, and a write out of range is dropped.

A *rule* translates one equation `eqn` of a jaxpr, from its operands `arrays` to its result. An `Array` gives the scalar
`Value` of an entry by `at(index)`, and `written` returns it with one entry replaced if a condition holds. A *window* is
the block of entries that one index selects, and a *place* is an index into a flattened array.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from .arrays import Array, Index, one_of, ravel, unravel, written
from .building import Builder, builder_of
from .jax_internals import JaxprEqn
from .operations import ENTRYWISE, interleaved, result, rule
from .program import INDEX, Unsupported, Value

# The most entries that one update may write.
_MOST_WRITES = 64
# More additions and the like than this are made in a loop, unless a CPU runs them as native code.
_FEW_UPDATES = 16


class Start(NamedTuple):
    """Where a window begins once it is clamped, and whether it was in range."""

    place: Value
    inside: Value


def _unwrapped(index: Value) -> Value:
    """A value that equals the index whenever it lies in range itself: the index before JAX added a length to it."""
    if index.op == "convert" and index.dtype.itemsize >= 4 and index.args[0].dtype.kind in "iu":
        return _unwrapped(index.args[0])
    if index.op == "select":
        condition, yes, no = index.args
        if condition.op == "lt" and condition.args[0] is no and condition.args[1].number == 0:
            return _unwrapped(no)
        if condition.op == "lt" and condition.args[0] is yes and condition.args[1].number == 2**31 - 1:
            return _unwrapped(yes)
    return index


def start_of(index: Value, last: int) -> Start:
    """An index clamped to the range from 0 to `last`, and whether it lay there.

    As an unsigned number a negative index is huge, so one comparison tests both ends. If the builder `guesses`, the
    index as it was written is marked as "likely" to be in range, which a loop can then take for granted.
    """

    def within(value: Value) -> Value:
        wide = value.to(value.dtype if value.dtype.itemsize >= 4 else np.int32)
        return wide.to(f"u{wide.dtype.itemsize}") <= last

    plain, inside = _unwrapped(index), within(index)
    place = inside.select(index.to(INDEX), (index < 0).select(0, last))
    if not builder_of(index).guesses:
        return Start(place, inside)
    usual = within(plain).then("likely")
    return Start(usual.select(plain.to(INDEX), place), usual | inside)


def _starts(
    builder: Builder, given: dict[int, Value], shape: Sequence[int], sizes: Sequence[int]
) -> tuple[Index, Value]:
    """The corner of a window from its starts along some axes, and whether all of it was in range."""
    found = {axis: start_of(index, shape[axis] - sizes[axis]) for axis, index in given.items()}
    corner = tuple(found[axis].place if axis in found else builder.constant(0) for axis in range(len(shape)))
    return corner, functools.reduce(Value.__and__, (start.inside for start in found.values()), builder.true)


def _offset(corner: Index, within: Index) -> Index:
    return tuple(map(Value.__add__, corner, within))


def _all_indices(builder: Builder, shape: Sequence[int]) -> list[Index]:
    if math.prod(shape) > _MOST_WRITES:
        raise Unsupported(f"an update of more than {_MOST_WRITES} entries at once")
    return [unravel(builder.constant(k), shape) for k in range(math.prod(shape))]


@rule("dynamic_slice")
def _dynamic_slice(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    array, *starts = arrays
    corner, _ = _starts(builder, {k: s.at(()) for k, s in enumerate(starts)}, array.shape, eqn.params["slice_sizes"])
    return result(builder, eqn, lambda index: array.at(_offset(corner, index)))


@rule("dynamic_update_slice")
def _dynamic_update_slice(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    array, update, *starts = arrays
    corner, _ = _starts(builder, {k: s.at(()) for k, s in enumerate(starts)}, array.shape, update.shape)
    for index in _all_indices(builder, update.shape):
        array = written(array, ravel(builder, _offset(corner, index), array.shape), update.at(index), builder.true)
    return array


class _Windows(NamedTuple):
    """The dimension numbers of a gather or a scatter, which JAX lists in the same order."""

    window_axes: Sequence[int]
    collapsed: Sequence[int]
    indexed: Sequence[int]
    batched: Sequence[int]
    batched_indices: Sequence[int]

    def locate(self, index: Index, array: Array, indices: Array, sizes: Sequence[int]) -> tuple[Index, Value]:
        """The entry of the array that goes with an index of the windows, and whether its window is in range."""
        builder, rank = array.builder, len(array.shape)
        which = [k for axis, k in enumerate(index) if axis not in self.window_axes]
        given = {axis: indices.at((*which, builder.constant(k))) for k, axis in enumerate(self.indexed)}
        corner, inside = _starts(builder, given, array.shape, sizes)
        fixed = [builder.constant(0)] * len(self.collapsed) + [which[axis] for axis in self.batched_indices]
        within = interleaved(rank, (*self.collapsed, *self.batched), fixed, [index[a] for a in self.window_axes])
        return _offset(corner, within), inside


@rule("gather")
def _gather(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    (array, indices), windows = arrays, _Windows(*eqn.params["dimension_numbers"])

    def entry(index: Index) -> Value:
        place, inside = windows.locate(index, array, indices, eqn.params["slice_sizes"])
        if eqn.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return array.at(place)
        return inside.select(array.at(place), np.array(eqn.params["fill_value"]).astype(array.dtype).item())

    return result(builder, eqn, entry)


_UPDATES = {f"scatter{mark}{name}": ENTRYWISE[name] for name in ("add", "sub", "mul", "min", "max") for mark in "-_"}


@rule("scatter", *_UPDATES)
def _scatter(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    """`array.at[indices].set(updates)`, or `add` and the like, as a pending write for each update in turn.

    An update out of range is dropped, unless the mode clips it. `combine` is None for `set`.
    """
    (array, indices, updates), windows = arrays, _Windows(*eqn.params["dimension_numbers"])
    combine, clips = _UPDATES.get(eqn.primitive.name), eqn.params["mode"] == lax.GatherScatterMode.CLIP
    # Any other way of combining is a function of the user's own, which JAX keeps as `update_jaxpr`.
    if combine is None and eqn.params["update_jaxpr"] is not None:
        raise Unsupported(".at[].apply")
    # The size of a window along each axis of the array.
    spans = (updates.shape[axis] for axis in windows.window_axes)
    sizes = [1 if axis in (*windows.collapsed, *windows.batched) else next(spans) for axis in range(len(array.shape))]

    def update(index: Index) -> _Update:
        place, inside = windows.locate(index, array, indices, sizes)
        return _Update(place, ravel(builder, place, array.shape), updates.at(index), builder.true if clips else inside)

    each = map(update, _all_indices(builder, updates.shape))
    # A builder `guesses` only when it makes native code for a CPU.
    if combine and updates.size > _FEW_UPDATES and not builder.guesses:
        return _updated_in_a_loop(array, list(each), combine)
    after = array
    for index, place, value, wanted in each:
        after = written(after, place, combine(after.at(index), value) if combine else value, wanted)
    return after


class _Update(NamedTuple):
    at: Index
    place: Value
    value: Value
    wanted: Value


def _updated_in_a_loop(array: Array, updates: Sequence[_Update], combine: Callable[..., Value]) -> Array:
    """Each update must see all that share its place. XLA would take minutes to compile those pairs one by one."""
    _, *parts = zip(*updates, strict=True)

    def apply_one(k: Value, totals: list[Value]) -> list[Value]:
        place, value, wanted = (one_of(k, part) for part in parts)
        pairs = zip(updates, totals, strict=True)
        return [(wanted & place.equals(own.place)).select(combine(total, value), total) for own, total in pairs]

    totals = array.builder.repeat(len(updates), apply_one, [array.at(own.at) for own in updates])
    for own, total in zip(updates, totals, strict=True):
        array = written(array, own.place, total, own.wanted)
    return array
