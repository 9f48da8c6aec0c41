"""A copy of an array that costs only the entries which are written.

A loop needs one if the array's old contents are still wanted afterwards, as when its result may be rejected. The
places that were written form a sparse set, after Briggs and Torczon (1993), which is emptied in one step and needs no
memory to be cleared.

A `Buffer` is a flat array in memory, and a *place* is an index into it. The `base` is a buffer with a `log` of writes
that are not yet made. A `Store` happens if its conditions `wanted` and `taken` both hold.
"""

from .arrays import Stored
from .program import INDEX, Buffer, Emitter, Store, Value


class Overlay(Buffer):
    """It holds the entries that differ from those of its `base`, each at its own place.

    The first `count` of `places` list them, and `ranks` has the position of each in that list.
    """

    def __init__(self, base: Stored) -> None:
        super().__init__(base.dtype, base.size)
        self.base, self.builder = base, base.builder
        self._places, self._ranks, self._count = Buffer(INDEX, self.size), Buffer(INDEX, self.size), Buffer(INDEX, 1)
        self.builder.store(self._count, self.builder.constant(0), self.builder.constant(0))

    def _read(self, buffer: Buffer, place: Value) -> Value:
        buffer.renew()  # These change at any write, so no load of them is reused.
        return self.builder.load(buffer, place)

    def _length(self) -> Value:
        return self._read(self._count, self.builder.constant(0))

    def _in_range(self, index: Value) -> Value:
        return (index < self.size - 1).select(index, self.size - 1)

    def _has(self, place: Value) -> Value:
        rank = self._read(self._ranks, place)
        return (rank < self._length()) & self._read(self._places, self._in_range(rank)).equals(place)

    def entry(self, builder: Emitter, place: Value) -> Value:
        return self._has(place).select(super().entry(builder, place), self.base.flat(place))

    def write(self, builder: Emitter, write: Store) -> None:
        length, is_new = self._length(), write.taken & write.wanted & ~self._has(write.place)
        # Beyond its length the list is free, unless it is full.
        builder.block.statements += [
            write,
            Store(self._places, self._in_range(length), write.place, length < self.size, self.builder.true),
            Store(self._ranks, write.place, length, is_new, self.builder.true),
        ]
        self.builder.store(self._count, builder.constant(0), length + is_new.to(INDEX))

    def commit(self) -> None:
        """Make the base's buffer hold what this does."""
        builder, target = self.builder, self.base.buffer
        self.base.check()
        for write in self.base.log:
            target.write(builder, write)

        def copy(k: Value, _: list[Value]) -> list[Value]:
            place = self._in_range(self._read(self._places, self._in_range(k)))
            builder.store(target, place, builder.load(self, place))
            return []

        builder.repeat(self._length(), copy)
        target.renew()
