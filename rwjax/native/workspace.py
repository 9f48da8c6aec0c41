"""The buffers of a program while it is translated: which may be changed, and how one comes to hold an array.

JAX's arrays never change, but a program changes buffers in place. That is safe unless the old contents are read later,
which shows only when the translation gets there. So it is hopeful. It notes who overwrote each version of a buffer, and
if that version is then read, it starts again, and that loop or branch spares the buffer.

A *buffer* is a flat array in memory, and `renew` gives it a new `version`. A `Stored` array is a buffer with a `log` of
writes that are not yet made. An `Overlay` is a buffer that holds only its differences from a `base`.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import SMALL, Array, Stored
from .building import Builder
from .overlays import Overlay
from .program import Buffer, Store, Value

# The most entries that the inner loop of a copy takes. A short one keeps the rows of a reshaped array apart, so that it
# can be vectorised.
_ROW = 32
# Each read is corrected by each pending write. So a longer log would take long to compile, and to run.
_LONGEST_LOG = 32

# The positions of an equation, and of the equations and the arms that it lies within.
Path = tuple[int, ...]


class Carry(NamedTuple):
    """The array at a `position` in the loop or the branch with some `path`, as itself or in an `overlay`."""

    path: Path
    position: int
    overlay: bool = False


# It stands for all arrays whose pending writes are made early, because they are so many.
_ANY_LOG = Carry((), 0)


class Workspace:
    """The state of one attempt at a translation.

    Attributes:
        spared: The carries that must leave their buffers as they are, as earlier attempts have shown.
        path: The `Path` of the equation in hand.
        depth: How many loops the equation lies within.
        owned: The buffers that may be changed here: those that the innermost loop carries, or that were made inside it.
        overwrote: The loop or the branch that ended each version of a buffer.
    """

    def __init__(self, builder: Builder, spared: set[Carry]) -> None:
        self.builder, self.spared, self.depth = builder, spared, 0
        self.path: Path = ()
        self.owned: set[Buffer] = set()
        self.overwrote: dict[object, Carry] = {}

    @contextlib.contextmanager
    def within(self, step: int) -> Iterator[None]:
        """Meanwhile the path is one step longer."""
        outside, self.path = self.path, (*self.path, step)
        yield
        self.path = outside

    def scratch(self, dtype: np.dtype, size: int) -> Buffer:
        """A new buffer, which may be changed."""
        buffer = Buffer(dtype, size)
        self.owned.add(buffer)
        return buffer

    def copy(self, array: Array, buffer: Buffer | None = None) -> Stored:
        """Emit loops that store every entry of an array, in a buffer or else in new scratch space."""
        target, width = buffer or self.scratch(array.dtype, array.size), math.gcd(array.size, _ROW)

        def copy_row(row: Value, _: list[Value]) -> list[Value]:
            def copy_entry(column: Value, _: list[Value]) -> list[Value]:
                place = row * width + column
                self.builder.store(target, place, array.flat(place))
                return []

            return self.builder.repeat(width, copy_entry)

        self.builder.repeat(array.size // width, copy_row)
        target.renew()
        return Stored(self.builder, array.shape, target)

    def assign(self, pairs: Sequence[tuple[Buffer, Array]]) -> list[Store]:
        """Make each buffer hold the array beside it. The writes that are returned, and not yet made, finish that.

        An array may read any of the buffers, so all are read before any is written.
        """
        builder, writes, copies, overlays = self.builder, list[Store](), [], []
        # `check` raises if the array's buffer has been overwritten since, which makes the translation start again.
        for buffer, array in pairs:
            if isinstance(array, Stored) and array.buffer is buffer:  # Only its pending writes are missing.
                array.check()
                writes += array.log
            elif isinstance(array, Stored) and (overlay := _overlay_on(buffer, array)):
                array.check()
                overlays.append(overlay)
                writes += [write._replace(buffer=buffer) for write in array.log]
            elif array.size <= SMALL:
                entries = enumerate(array.entries())
                # A store has a place, a value, and two conditions, which here always hold.
                writes += [Store(buffer, builder.constant(k), v, builder.true, builder.true) for k, v in entries]
            else:
                # Through scratch space, since the array may be a formula that reads a buffer which is to be written.
                copies.append((self.copy(array), buffer))
        for overlay in overlays:
            overlay.commit()  # This writes its differences into the base.
        for copy, buffer in copies:
            self.copy(copy, buffer)
        return writes

    def store(self, pairs: Sequence[tuple[Buffer, Array]]) -> None:
        """As `assign`, with the last writes made too."""
        writes = self.assign(pairs)
        for write in writes:
            write.buffer.write(self.builder, write)
        for buffer in {write.buffer for write in writes}:
            buffer.renew()

    def written(self, array: Array) -> Array:
        """The same array with its pending writes made, if its buffer may be changed."""
        if not (isinstance(array, Stored) and array.log and array.buffer in self.owned):
            return array
        self.store([(array.buffer, array)])
        return Stored(self.builder, array.shape, array.buffer)

    def with_short_log(self, array: Stored) -> Array:
        """The same array, with its pending writes made if they are many and it is to run on a CPU."""
        if len(array.log) < _LONGEST_LOG or not self.builder.guesses or _ANY_LOG in self.spared:
            return array
        self.overwrote[array.version] = _ANY_LOG
        return self.written(array)


def _overlay_on(buffer: Buffer, array: Stored) -> Overlay | None:
    """The overlay that holds an array, if it lies over that buffer."""
    return array.buffer if isinstance(array.buffer, Overlay) and array.buffer.base.buffer is buffer else None
