"""The `Builder`, which writes a scalar program one statement at a time.

A `Value` is the result of the operation `op` on its `args`. Its `number` is None unless it is a constant, and its
`most`, if known, says that it is a whole number from 0 to `most`. A `Buffer` is a flat array, and a *place* is an index
into one. A buffer's `table` holds its contents if they are constant, and its `version` changes whenever they do.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .bounds import bound_of, within_type
from .program import BOOL, COMPARISONS, INDEX, Block, Branch, Buffer, Loop, Operand, Store, Value, is_visible

# The most entries of a table that replaces a calculation.
_TABULATED = 256
_FOLDS: dict[str, Callable[..., int]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "xor", *COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
}


class Builder:
    """Appends statements to the current block. It folds integer constants, and computes nothing twice.

    Attributes:
        guesses: Whether conditions may be marked as "likely" or "seldom". It is set for a CPU's native code.
        searches: Whether a read after many pending writes may be one operation, which only `masks.py` can run.
    """

    def __init__(self, guesses: bool, searches: bool = False) -> None:
        self.block, self.guesses, self.searches = Block(), guesses, searches
        self._known: dict[tuple[object, ...], Value] = {}
        self.true, self.false = self.constant(1, BOOL), self.constant(0, BOOL)

    def constant(self, number: int | float, dtype: np.dtype = INDEX) -> Value:
        """A number in some type. A whole one wraps around into that type's range."""
        if dtype.kind == "f":
            number = float(dtype.type(number))
        else:
            span = 2 if dtype == BOOL else 256**dtype.itemsize
            least = -span // 2 if dtype.kind == "i" else 0
            number = (int(number) - least) % span + least
        key = (repr(number), dtype)
        if key not in self._known:
            self._known[key] = Value(
                self, "constant", dtype, number=number, most=number if isinstance(number, int) and number >= 0 else None
            )
        return self._known[key]

    def variable(self, dtype: np.dtype) -> Value:
        """A value that a branch, a loop or the caller sets."""
        return Value(self, "variable", dtype, block=self.block, most=within_type(None, dtype))

    def alike(self, *operands: Operand) -> tuple[Value, ...]:
        """Values, among which Python's numbers take the type of the others."""
        dtype = next((operand.dtype for operand in operands if isinstance(operand, Value)), INDEX)
        return tuple(x if isinstance(x, Value) else self.constant(x, dtype) for x in operands)

    def emit(self, op: str, dtype: np.dtype, args: tuple[Value, ...], buffer: Buffer | None = None) -> Value:
        """Append an operation, unless the same one is already at hand."""
        key = (op, dtype, buffer and buffer.version, *args)
        value = self._known.get(key)
        if value is None or not is_visible(value):
            value = self._known[key] = Value(self, op, dtype, args, buffer=buffer, block=self.block)
            value.most = within_type(buffer.most if buffer else bound_of(value), dtype)
            self.block.statements.append(value)
        return value

    def apply(self, op: str, *operands: Operand) -> Value:
        """As `emit`, for an operation whose result has its operands' type or is a comparison. It may be folded."""
        args = self.alike(*operands)
        dtype = BOOL if op in COMPARISONS else args[0].dtype
        if op in ("likely", "seldom") and args[0].number is not None:
            return args[0]
        if args[0].dtype.kind == "f" or len(args) != 2:
            return self.emit(op, dtype, args)
        return self._folded(op, dtype, *args) or self.emit(op, dtype, args)

    def _folded(self, op: str, dtype: np.dtype, a: Value, b: Value) -> Value | None:
        """The result of an operation on two whole numbers if constants or bounds give it more cheaply, or else None."""
        if a.number is not None and b.number is not None:
            if op in _FOLDS:
                return self.constant(_FOLDS[op](a.number, b.number), dtype)
            if op in ("div", "rem") and a.number >= 0 < b.number:
                return self.constant(divmod(a.number, b.number)[op == "rem"], dtype)
        if op == "mul" and (product := self._product_by_table(a, b)):
            return product
        if op == "sub" and b.number == 0:
            return a
        if op == "sub" and a.op == "add" and a.args[1] is b:
            return a.args[0]
        if a is b and op in COMPARISONS:
            return self.constant(op in ("eq", "le"), BOOL)
        # a lies from 0 to its `most`, which may decide a comparison with a constant.
        if op in ("lt", "le") and a.most is not None and b.number is not None:
            last = b.number - (op == "lt")
            if a.most <= last or last < 0:
                return self.constant(last >= 0, BOOL)
        # x + 0, x × 0, x × 1 and the like, in either order.
        for fixed, other in ((a, b), (b, a)) if op in ("add", "mul", "and", "or", "xor") else ():
            if fixed.number == 0:
                return fixed if op in ("mul", "and") else other
            if fixed.number == 1 and (op == "mul" or (dtype == BOOL and op != "xor")):
                return fixed if op == "or" else other
        return None

    def _product_by_table(self, a: Value, factor: Value) -> Value | None:
        """(first + count) × a 64-bit constant. Vectors multiply those slowly, so the count's part is looked up."""
        if not (a.op == "convert" and a.args[0].op == "add" and (factor.number or 0) > 2**32):
            return None
        first, count = a.args[0].args
        most = count.most or 0
        if count.dtype != INDEX or not 0 < most < _TABULATED or (first.most or 0) + most >= 2**32:
            return None
        multiples = np.arange(most + 1, dtype=a.dtype) * a.dtype.type(factor.number)
        return first.to(a.dtype) * factor + self.looked_up(multiples, count)

    def load(self, buffer: Buffer, place: Value) -> Value:
        """An entry of a buffer. A constant table is read now if it can be, and a table of a table becomes one."""
        if buffer.table is not None and place.number is not None:
            return self.constant(buffer.table[int(place.number)].item(), buffer.dtype)
        inner = place.buffer.table if place.op == "load" and place.buffer else None
        if buffer.table is not None and inner is not None and inner.size <= _TABULATED and inner.max() < buffer.size:
            return self.looked_up(buffer.table[inner], place.args[0])
        return self.emit("load", buffer.dtype, (place,), buffer)

    def looked_up(self, table: np.ndarray, place: Value) -> Value:
        return self.load(Buffer(table.dtype, table.size, table), place)

    def store(self, buffer: Buffer, place: Value, value: Value) -> None:
        buffer.write(self, Store(buffer, place, value, self.true, self.true))

    @contextlib.contextmanager
    def within(self, block: Block | None = None) -> Iterator[Block]:
        """Append to a new block, or again to an earlier one. What it computes is visible only meanwhile."""
        outer, self.block = self.block, block or Block()
        self.block.is_open = True
        yield self.block
        self.block.is_open, self.block = False, outer

    def merge(self, block: Block) -> None:
        """Make a block part of the current one."""
        self.block.statements += block.statements
        block.merged_into = self.block

    def seldom(self, condition: Value, rare: Callable[[], list[Value]], usual: list[Value]) -> list[Value]:
        """The values `rare()` if the condition holds, and otherwise the `usual` ones, by a real branch."""
        with self.within() as block:
            block.yields = rare()
        results = [self.variable(value.dtype) for value in usual]
        hinted = condition.then("seldom") if self.guesses else condition
        self.block.statements.append(Branch(hinted, (Block(yields=list(usual), is_open=False), block), results))
        return list(results)

    def repeat(
        self,
        count: Value | int,
        body: Callable[[Value, list[Value]], Sequence[Value]],
        initial: Sequence[Value] = (),
        width: int = 0,
    ) -> list[Value]:
        """Emit a loop of `values = body(k, values)` for each k below `count`, and return the last values.

        They begin as `initial`. If the turns are independent, a `width` above 0 asks for that many at once.
        """
        k, *carried = (self.variable(dtype) for dtype in (INDEX, *(value.dtype for value in initial)))
        # Each block is written once, with variables. The loop runs while `test` yields true, and the yields of `block`
        # are the next k and values.
        with self.within() as test:
            test.yields = [k < count]
        with self.within() as block:
            if isinstance(count, int):
                k.most = max(count - 1, 0)  # It is used nowhere after the loop.
            block.yields = [k + 1, *body(k, carried)]
        self.block.statements.append(Loop([self.constant(0), *initial], [k, *carried], test, block, width))
        return carried


def builder_of(value: Value) -> Builder:
    """The builder that made a value, with all its methods. `Value.builder` is declared to have only a few."""
    assert isinstance(value.builder, Builder)
    return value.builder
