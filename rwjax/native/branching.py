"""The translation of a choice between two arms, each of which gives a list of arrays.

Short arms are both worked out, and their results are chosen between. Others become a real branch. Out of that, a small
array passes as scalars, and a large one as its buffer and the arms' pending writes. If that is not possible, each arm
stores the array in one buffer, its *home*.

A *buffer* is a flat array in memory, whose `version` changes whenever its contents do. A `Stored` array is a buffer
with a `log` of writes that are not yet made. `space` is the state of the translation: its `builder` appends statements
to the program, and `owned` holds the buffers that may be changed here.
"""

import contextlib
from collections.abc import Callable, Iterator

from .arrays import SMALL, TINY, Array, Stored, chosen, common_length, listed_like
from .overlays import Overlay
from .program import Branch, Buffer, Store, Value, joined
from .workspace import Carry, Workspace

# Arms with fewer statements are both worked out, because a mispredicted branch would cost more.
_SHORT_ARMS = 80

Versions = dict[Buffer, object]


def either(space: Workspace, condition: Value, *arms: Callable[[], list[Array]]) -> list[Array]:
    """The arrays of the first arm if the condition is false, and otherwise those of the second."""
    builder = space.builder
    if condition.number is not None:  # It is a constant, so only one arm is needed.
        return arms[int(condition.number)]()
    before = {buffer: buffer.version for buffer in space.owned}
    blocks, found, after = [], [], []
    for side, arm in enumerate(arms):
        # Each arm is translated into a block of its own. Its side, 0 or 1, goes into the `path` that names its results.
        with builder.within() as block, space.within(side):
            found.append(arm())
        blocks.append(block)
        after.append({buffer: buffer.version for buffer in before})
        _restore(before)  # The other arm finds the buffers as they were.
    statements = [statement for block in blocks for statement in block.statements]
    # Both arms may run only if they merely calculate: neither stores, branches or loops.
    only_calculate = all(isinstance(statement, Value) for statement in statements)
    homes = _replaced(space, found, before)
    # A condition that is marked as "seldom" true is easy to predict, so it keeps its branch.
    if len(statements) < _SHORT_ARMS and condition.op != "seldom" and only_calculate and not homes:
        for block in blocks:
            builder.merge(block)
        return [chosen(condition, yes, no) for no, yes in zip(*found, strict=True)]
    changed = {buffer for versions in after for buffer in before if versions[buffer] is not before[buffer]}
    return _Join(space, Branch(condition, (blocks[0], blocks[1]), []), after, changed).arrays(found, homes)


def _restore(versions: Versions) -> None:
    for buffer, version in versions.items():
        buffer.version = version


def _replaced(space: Workspace, found: list[list[Array]], owned: Versions) -> dict[int, Buffer]:
    """By their positions among the results, the buffers that one arm keeps and the other replaces with a large array.

    Such a buffer becomes the home of that result, so that only the replacing arm need write. `space.overwrote` notes
    it. If the old contents are read later, the translation starts again with this result in `space.spared`.
    """
    homes: dict[int, Buffer] = {}
    for k, pair in enumerate(zip(*found, strict=True)):
        buffers = [array.buffer for array in pair if isinstance(array, Stored)]
        both_keep_it = len(set(buffers)) < len(buffers)
        if pair[0].size <= SMALL or both_keep_it or Carry(space.path, k) in space.spared:
            continue
        if free := [own for own in buffers if own in owned and own not in homes.values()]:
            homes[k] = min(free, key=lambda own: isinstance(own, Overlay))  # A plain buffer, if there is one.
            space.overwrote[owned[homes[k]]] = Carry(space.path, k)
    return homes


class _Join:
    """The end of a real branch, whose arms have `changed` some buffers. `after` has the versions that each leaves."""

    def __init__(self, space: Workspace, branch: Branch, after: list[Versions], changed: set[Buffer]) -> None:
        self.space, self.builder, self.branch, self.after, self.changed = space, space.builder, branch, after, changed
        self.is_taken = (~branch.condition, branch.condition)
        self.passed: dict[tuple[Value, int], Value] = {}

    def arrays(self, found: list[list[Array]], homes: dict[int, Buffer]) -> list[Array]:
        """Emit the branch, and return one array for each pair that the arms `found`.

        `homes` has the buffer of each position that has a home already, and gains the others that need one. Each arm
        ends by storing its arrays in their homes. Arrays of up to `SMALL` entries, or `TINY` if they share a buffer,
        pass as scalars.
        """
        merged = list[Array]()
        # For a position with a home, `merged` has only a stand-in, which gives the shape.
        for k, (no, yes) in enumerate(zip(*found, strict=True)):
            common = (
                no.buffer if isinstance(no, Stored) and isinstance(yes, Stored) and no.buffer is yes.buffer else None
            )
            is_untouched = no is yes and not (isinstance(no, Stored) and no.buffer in self.changed)
            if k in homes or is_untouched:
                merged.append(no)
            elif isinstance(no, Stored) and isinstance(yes, Stored) and common and common not in self.changed:
                merged.append(self._with_both_logs(no, yes))
            elif no.size <= (TINY if common else SMALL):
                merged.append(self._as_scalars(no, yes))
            else:
                homes[k] = common if common and common not in homes.values() else self.space.scratch(no.dtype, no.size)
                merged.append(no)
        for side in range(2):
            with self._inside(side):
                self.space.store([(buffer, found[side][k]) for k, buffer in homes.items()])
        self.builder.block.statements.append(self.branch)
        # Each gets a new version, since its contents now depend on which arm ran.
        for buffer in self.changed | set(homes.values()):
            buffer.renew()
        return [Stored(self.builder, own.shape, homes[k]) if k in homes else own for k, own in enumerate(merged)]

    @contextlib.contextmanager
    def _inside(self, side: int) -> Iterator[None]:
        """Meanwhile, statements go to the end of an arm, and buffers are as that left them."""
        outside = {buffer: buffer.version for buffer in self.after[side]}
        _restore(self.after[side])
        with self.builder.within(self.branch.arms[side]):
            yield
        _restore(outside)

    def _as_scalars(self, no: Array, yes: Array) -> Array:
        entries = []
        for side, array in enumerate((no, yes)):
            with self._inside(side):
                entries.append(array.entries())
        return listed_like(no, [joined(self.branch, *pair) for pair in zip(*entries, strict=True)])

    def _with_both_logs(self, no: Stored, yes: Stored) -> Stored:
        """Their buffer with the pending writes of both arms, of which each is taken only if its arm was."""
        no.check()
        yes.check()
        common = common_length(no, yes)
        own = [self._write_of(side, write) for side, array in enumerate((no, yes)) for write in array.log[common:]]
        return no.logging((*no.log[:common], *own))

    def _write_of(self, side: int, write: Store) -> Store:
        taken = self.is_taken[side] if write.taken is self.builder.true else self._value_of(side, write.taken)
        place, value, wanted = (self._value_of(side, part) for part in (write.place, write.value, write.wanted))
        return Store(write.buffer, place, value, wanted, taken)

    def _value_of(self, side: int, value: Value) -> Value:
        """A value of one arm, as a result of the branch. It is 0 if the other arm ran, unless it is a constant."""
        if value.number is not None:
            return value
        if (value, side) not in self.passed:
            zero = self.builder.constant(0, value.dtype)
            self.passed[value, side] = joined(self.branch, zero, value) if side else joined(self.branch, value, zero)
        return self.passed[value, side]
