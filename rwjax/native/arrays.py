"""JAX's arrays, as a scalar program sees them.

An array in memory is a buffer and a log of pending writes. A read is a load, corrected by the log, and a choice
between two versions merges their logs. So an author needs no rule about the order of reads and writes. Any other
array is a formula for its entries, which costs only those that are read.

A `Value` is one number of the program, whose `number` is None unless it is a constant. A *place* is an index into a
flattened array. A pending write is a `Store`, which counts only if its conditions `wanted` and `taken` both hold.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .building import Builder, builder_of
from .program import Buffer, Store, Unsupported, Value, is_visible

Shape = tuple[int, ...]
Index = tuple[Value, ...]

# Up to this size, a formula's entries are all worked out at once and held in registers.
SMALL = 16
# Up to this size, loops and branches carry an array in registers even if it was in memory.
TINY = 4
# With more writes than this, each of which is compared with all others, care is taken to keep XLA's work down.
FEW_WRITES = 12


class Overwritten(Exception):
    """An array was read after a loop had changed its buffer. `args[0]` is the version that was wanted."""


class Array(abc.ABC):
    def __init__(self, builder: Builder, shape: Sequence[int], dtype: np.dtype) -> None:
        self.builder, self.shape, self.dtype, self.size = builder, tuple(shape), dtype, math.prod(shape)
        if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype in (np.float32, np.float64)):
            raise Unsupported(f"the type {dtype}")
        if self.size >= 2**31:
            raise Unsupported("an array of 2³¹ entries or more")

    @abc.abstractmethod
    def at(self, index: Index) -> Value:
        """The entry at an index that is in range."""

    def flat(self, place: Value) -> Value:
        return self.at(unravel(place, self.shape))

    def entries(self) -> list[Value]:
        return [self.flat(self.builder.constant(k)) for k in range(self.size)]

    @property
    def only(self) -> Value | None:
        """The value of every entry, if they are known to be the same."""
        return self.entries()[0] if self.size == 1 else None


class Filled(Array):
    """One value everywhere. A scalar is one of these."""

    def __init__(self, value: Value, shape: Sequence[int] = ()) -> None:
        super().__init__(builder_of(value), shape, value.dtype)
        self.value = value

    def at(self, index: Index) -> Value:
        return self.value

    @property
    def only(self) -> Value:
        return self.value


class Listed(Array):
    """A small array, with a value for each entry in the order of its flat places."""

    def __init__(self, builder: Builder, shape: Sequence[int], dtype: np.dtype, values: Sequence[Value]) -> None:
        super().__init__(builder, shape, dtype)
        self.values = values

    def at(self, index: Index) -> Value:
        return self.flat(ravel(self.builder, index, self.shape))

    def flat(self, place: Value) -> Value:
        return one_of(place, self.values) if self.values else self.builder.constant(0, self.dtype)


class Formula(Array):
    """An array whose entries are worked out where they are read. Each is kept while its block is open."""

    def __init__(
        self, builder: Builder, shape: Sequence[int], dtype: np.dtype, entry: Callable[[Index], Value]
    ) -> None:
        super().__init__(builder, shape, dtype)
        self.entry = entry
        self.known: dict[Index, Value] = {}

    def at(self, index: Index) -> Value:
        if index not in self.known or not is_visible(self.known[index]):
            self.known[index] = self.entry(index)
        return self.known[index]


class Stored(Array):
    """What a buffer held at one `version`, after the writes of the `log`."""

    def __init__(
        self, builder: Builder, shape: Sequence[int], buffer: Buffer, log: Sequence[Store] = (), version: object = None
    ) -> None:
        super().__init__(builder, shape, buffer.dtype)
        self.buffer, self.log, self.version = buffer, tuple(log), version or buffer.version

    def at(self, index: Index) -> Value:
        return self.flat(ravel(self.builder, index, self.shape))

    def flat(self, place: Value) -> Value:
        self.check()
        return corrected(self.buffer.entry(self.builder, place), place, self.log)

    def check(self) -> None:
        if self.version is not self.buffer.version:
            raise Overwritten(self.version)

    def logging(self, log: Sequence[Store]) -> "Stored":
        return Stored(self.builder, self.shape, self.buffer, log, self.version)

    def shares_with(self, other: Array) -> bool:
        return isinstance(other, Stored) and other.version is self.version


def computed(builder: Builder, shape: Sequence[int], dtype: np.dtype, entry: Callable[[Index], Value]) -> Array:
    """The array with these entries."""
    if math.prod(shape) == 1:
        return Filled(entry((builder.constant(0),) * len(shape)), shape)
    formula = Formula(builder, shape, dtype, entry)
    return formula if formula.size > SMALL else Listed(builder, shape, dtype, formula.entries())


def mapped(function: Callable[..., Value], shape: Sequence[int], dtype: np.dtype, arrays: Sequence[Array]) -> Array:
    """A function of the entries of some arrays, which are broadcast."""
    builder, same = arrays[0].builder, [array.only for array in arrays]
    if None not in same:
        return Filled(function(*same), shape)

    def entry(array: Array, index: Index) -> Value:
        return array.at(tuple(builder.constant(0) if n == 1 else k for n, k in zip(array.shape, index, strict=False)))

    return computed(builder, shape, dtype, lambda index: function(*(entry(array, index) for array in arrays)))


def reshaped(array: Array, shape: Sequence[int]) -> Array:
    """The same entries in another shape. If only axes of length 1 come or go, no index is divided."""
    builder = array.builder
    if isinstance(array, Stored):
        return Stored(builder, shape, array.buffer, array.log, array.version)
    if isinstance(array, Filled):
        return Filled(array.value, shape)
    if [n for n in shape if n != 1] != [n for n in array.shape if n != 1]:
        return computed(builder, shape, array.dtype, lambda index: array.flat(ravel(builder, index, shape)))

    def entry(index: Index) -> Value:
        along = (k for k, n in zip(index, shape, strict=True) if n != 1)
        return array.at(tuple(builder.constant(0) if n == 1 else next(along) for n in array.shape))

    return computed(builder, shape, array.dtype, entry)


def listed_like(like: Array, values: Sequence[Value]) -> Array:
    """The array of another's shape and type that has these entries."""
    if len(values) == 1:
        return reshaped(Filled(values[0]), like.shape)
    return Listed(like.builder, like.shape, like.dtype, values)


def written(array: Array, place: Value, value: Value, wanted: Value) -> Array:
    """The array with one entry replaced, if that is `wanted`."""
    builder = array.builder
    if isinstance(array, Stored):
        return array.logging((*array.log, Store(array.buffer, place, value, wanted, builder.true)))

    def entry(index: Index) -> Value:
        return (wanted & ravel(builder, index, array.shape).equals(place)).select(value, array.at(index))

    return computed(builder, array.shape, array.dtype, entry)


def corrected(value: Value, place: Value, log: Sequence[Store]) -> Value:
    """The entry at a place after the writes of a log, given its `value` before them."""
    # Two places that are both constants are compared now.
    if builder_of(place).searches and sum(None in (place.number, write.place.number) for write in log) > FEW_WRITES:
        entries = (part for write in log for part in (write.place, write.value, write.taken & write.wanted))
        return place.builder.emit("latest", value.dtype, (value, place, *entries))
    for write in log:
        value = (write.taken & write.wanted & write.place.equals(place)).select(write.value, value)
    return value


def common_length(first: Stored, second: Stored) -> int:
    """How many writes two logs begin with alike."""
    pairs = enumerate(zip(first.log, second.log, strict=False))
    return next((k for k, (a, b) in pairs if a != b), min(len(first.log), len(second.log)))


def chosen(condition: Value, yes: Array, no: Array) -> Array:
    """One of two arrays, without a branch."""
    if condition.number is not None or yes is no:
        return yes if condition.number else no
    if not (isinstance(yes, Stored) and isinstance(no, Stored) and yes.shares_with(no)):
        return mapped(condition.select, yes.shape, yes.dtype, [yes, no])
    common, sides = common_length(yes, no), ((yes, condition), (no, ~condition))
    own = [write._replace(wanted=write.wanted & side) for array, side in sides for write in array.log[common:]]
    return yes.logging((*yes.log[:common], *own))


def one_of(place: Value, values: Sequence[Value]) -> Value:
    """`values[place]`."""
    if place.number is not None:
        return values[int(place.number)]
    if len(set(values)) > 2 and all(value.number is not None for value in values):
        return builder_of(place).looked_up(np.array([value.number for value in values], values[0].dtype), place)
    return functools.reduce(lambda rest, k: place.equals(k).select(values[k], rest), range(1, len(values)), values[0])


def ravel(builder: Builder, index: Sequence[Value], shape: Sequence[int]) -> Value:
    """The flat place of an index, as `numpy.ravel_multi_index` gives it."""
    place = builder.constant(0)
    for k, n in zip(index, shape, strict=True):
        place = place * n + k if n != 1 else place
    return place


def unravel(place: Value, shape: Sequence[int]) -> Index:
    """The index of a flat place. The first axis that is longer than 1 needs no remainder."""
    index = []
    for axis in reversed(range(len(shape))):
        n = shape[axis]
        if n <= 1 or math.prod(shape[:axis]) == 1:
            index.append(place if n > 1 else place.builder.constant(0))
        else:
            index.append(place % n)
            place = place / n
    return tuple(reversed(index))
