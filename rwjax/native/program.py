"""Scalar programs: operations on single numbers, loads and stores, branches and loops.

Every operation is defined for all arguments, as in XLA, and floats are rounded after each. So all ways of running a
program give the same bits. An index always lies within its buffer.
"""

import contextlib
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .bounds import bound_of, within_type

BOOL, INDEX = np.dtype(bool), np.dtype(np.uint32)
Operand: TypeAlias = "Value | int | float"

# The most entries of a table that replaces a calculation.
_TABULATED = 256
COMPARISONS = ("eq", "ne", "lt", "le")
_FOLDS: dict[str, Callable[..., int]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "xor", *COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
}


class Unsupported(Exception):
    """What cannot be compiled. `place` is the line of source that asked for it."""

    place: str = ""


@contextlib.contextmanager
def faults_as_unsupported() -> Iterator[None]:
    """Take any error of the compiler, as when a new JAX renames a parameter, for something that it cannot compile."""
    try:
        yield
    except (Unsupported, MemoryError):
        raise
    except Exception as error:
        raise Unsupported(f"a fault in the compiler ({first_line(error)})") from error


def first_line(error: Exception) -> str:
    """An error's type and the beginning of its message, to be quoted within a sentence."""
    line, _, _ = str(error).strip().partition("\n")
    return f"{type(error).__name__}: {line[:200].rstrip('.')}"


@dataclass(eq=False)
class Buffer:
    """A flat array: an argument, a constant `table`, or else scratch space. `version` names its present contents."""

    dtype: np.dtype
    size: int
    table: np.ndarray | None = None
    version: object = field(default_factory=object)
    most: int | None = None  # as for a `Value`, of every entry

    def __post_init__(self) -> None:
        if self.table is not None and self.table.dtype.kind in "iu" and self.size and self.table.min() >= 0:
            self.most = int(self.table.max())

    def renew(self) -> None:
        self.version = object()

    def entry(self, builder: "Builder", place: "Value") -> "Value":
        return builder.load(self, place)

    def write(self, builder: "Builder", write: "Store") -> None:
        builder.block.statements.append(write)


@dataclass(eq=False)
class Block:
    """Statements in order, and the values that they yield."""

    statements: list["Statement"] = field(default_factory=list)
    yields: list["Value"] = field(default_factory=list)
    is_open: bool = True
    merged_into: "Block | None" = None

    @property
    def visible(self) -> bool:
        return self.merged_into.visible if self.merged_into else self.is_open


def _binary(op: str, reflected: bool = False) -> Callable[["Value", Operand], "Value"]:
    def method(self: "Value", other: Operand) -> "Value":
        return self.builder.apply(op, other, self) if reflected else self.builder.apply(op, self, other)

    return method


@dataclass(eq=False, repr=False, slots=True)
class Value:
    """The result of an operation. A "constant" has a `number`, and a "load" or a "prefetch" has a `buffer`.

    A "variable" is set by a branch, a loop or the caller. "likely" and "seldom" mark a condition as such.
    Only a builder that `searches` makes a "latest", whose arguments are an old value, a place, and for each of some
    writes its place, its value and whether it is wanted. A whole number that has a `most` is known to lie between 0
    and that.
    """

    builder: "Builder"
    op: str
    dtype: np.dtype
    args: tuple["Value", ...] = ()
    number: int | float | None = None
    buffer: Buffer | None = None
    block: Block | None = None
    most: int | None = None

    __add__, __sub__, __mul__, __truediv__, __mod__ = map(_binary, ("add", "sub", "mul", "div", "rem"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_binary(op, True) for op in ("add", "sub", "mul", "div"))
    __and__, __or__, __xor__ = map(_binary, ("and", "or", "xor"))
    __lshift__, __rshift__ = map(_binary, ("shift_left", "shift_right_logical"))
    __lt__, __le__, equals, differs = map(_binary, ("lt", "le", "eq", "ne"))
    __gt__, __ge__ = _binary("lt", True), _binary("le", True)

    def __invert__(self) -> "Value":
        return self ^ -1

    def __neg__(self) -> "Value":
        return self.then("neg")

    def __abs__(self) -> "Value":
        return self.then("abs")

    def then(self, op: str, *others: Operand) -> "Value":
        return self.builder.apply(op, self, *others)

    def to(self, dtype: DTypeLike) -> "Value":
        """The number in another type. Floats are truncated and saturate, and NaN becomes 0."""
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.differs(0)
        if self.number is not None and self.dtype.kind != "f":
            return self.builder.constant(self.number, dtype)
        return self.builder.emit("convert", dtype, (self,))

    def view(self, dtype: DTypeLike) -> "Value":
        """The same bits in another type of that size."""
        dtype = np.dtype(dtype)
        return self.builder.emit("bitcast", dtype, (self,)) if "f" in dtype.kind + self.dtype.kind else self.to(dtype)

    def select(self, yes: Operand, no: Operand) -> "Value":
        yes, no = self.builder.alike(yes, no)
        if self.number is not None or yes is no:
            return yes if self.number else no
        return self.builder.emit("select", yes.dtype, (self, yes, no))


class Store(NamedTuple):
    """A write that happens if both conditions hold. `taken` is worth a branch, and `wanted` may be unpredictable."""

    buffer: Buffer
    place: Value
    value: Value
    wanted: Value
    taken: Value


class Branch(NamedTuple):
    """The `results` are the yields of the first arm if the condition is false, and otherwise of the second."""

    condition: Value
    arms: tuple[Block, Block]
    results: list[Value]


def joined(branch: Branch, no: Value, yes: Value) -> Value:
    """A further result of a branch, from a value of each arm."""
    for arm, value in zip(branch.arms, (no, yes), strict=True):
        arm.yields.append(value)
    branch.results.append(result := branch.condition.builder.variable(no.dtype))
    return result


class Loop(NamedTuple):
    """The `carried` values begin as `initial`. While `test` yields true, they become the yields of `body`."""

    initial: list[Value]
    carried: list[Value]
    test: Block
    body: Block
    width: int = 0  # how many turns to make at once, if they are independent


Statement: TypeAlias = Value | Store | Branch | Loop


def blocks_of(statement: Statement) -> Sequence[Block]:
    if isinstance(statement, Branch):
        return statement.arms
    return (statement.test, statement.body) if isinstance(statement, Loop) else ()


def walk(statements: Iterable[Statement]) -> Iterator[Statement]:
    """Some statements, and all within them."""
    for statement in statements:
        yield statement
        for block in blocks_of(statement):
            yield from walk(block.statements)


def results_of(statement: Statement) -> list[Value]:
    """The values that a branch or a loop leaves."""
    if isinstance(statement, Branch):
        return statement.results
    return statement.carried if isinstance(statement, Loop) else []


def defined_in(statements: Iterable[Statement]) -> Iterator[Value]:
    for statement in walk(statements):
        yield from [statement] if isinstance(statement, Value) else results_of(statement)


def used_in(statements: Iterable[Statement]) -> Iterator[Value]:
    """A value for each of its uses."""
    for statement in walk(statements):
        if isinstance(statement, Value | Store):
            yield from statement.args if isinstance(statement, Value) else statement[1:]
        else:
            yield from [statement.condition] if isinstance(statement, Branch) else statement.initial
            yield from (value for block in blocks_of(statement) for value in block.yields)


def counters(loop: Loop) -> dict[Value, int]:
    """The carried values that go up by 1 in each turn from a constant, and those constants."""
    found = {}
    for value, first, following in zip(loop.carried, loop.initial, loop.body.yields, strict=True):
        steps = following.op == "add" and following.args[0] is value and following.args[1].number == 1
        if steps and isinstance(first.number, int):
            found[value] = first.number
    return found


def fixed_turns(loop: Loop) -> int | None:
    """How many turns a loop makes, if it only counts up to a constant."""
    test, firsts = loop.test.yields[0], counters(loop)
    if test.op == "lt" and test.args[0] in firsts and isinstance(end := test.args[1].number, int):
        return max(end - firsts[test.args[0]], 0) if end - firsts[test.args[0]] < 2**31 else None
    return None


def has_effect(statement: Statement) -> bool:
    return isinstance(statement, Store) or (isinstance(statement, Value) and statement.op == "prefetch")


class Builder:
    """Appends statements to the current block. It folds integer constants, and computes nothing twice."""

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
        """The result of an operation on two whole numbers, if constants or bounds give it more cheaply."""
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
        if op in ("lt", "le") and a.most is not None and b.number is not None:
            last = b.number - (op == "lt")
            if a.most <= last or last < 0:
                return self.constant(last >= 0, BOOL)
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
        """The values after `body(k, values)` for each k below `count`. `width` is that of a `Loop`."""
        k, *carried = (self.variable(dtype) for dtype in (INDEX, *(value.dtype for value in initial)))
        with self.within() as test:
            test.yields = [k < count]
        with self.within() as block:
            if isinstance(count, int):
                k.most = max(count - 1, 0)  # It is used nowhere after the loop.
            block.yields = [k + 1, *body(k, carried)]
        self.block.statements.append(Loop([self.constant(0), *initial], [k, *carried], test, block, width))
        return carried


def is_visible(value: Value) -> bool:
    return value.block is None or value.block.visible


def prune(top: Block) -> None:
    """Remove all that neither an effect nor a yield of the block depends on."""
    needs: dict[Value, list[Value]] = {}
    pending = list(top.yields)
    for statement in walk(top.statements):
        if isinstance(statement, Branch | Loop):
            if isinstance(statement, Branch):
                condition, variables = statement.condition, statement.results
                sources = [arm.yields for arm in statement.arms]
            else:
                condition, variables = statement.test.yields[0], statement.carried
                sources = [statement.initial, statement.body.yields]
            needs |= {variable: [condition, *own] for variable, *own in zip(variables, *sources, strict=True)}
            if any(map(has_effect, walk([statement]))):
                pending.append(condition)
        elif isinstance(statement, Store):
            pending += statement[1:]
        elif has_effect(statement):
            pending.append(statement)
    live: set[Value] = set()
    while pending:
        if (value := pending.pop()) not in live:
            live.add(value)
            pending += needs.get(value, value.args)
    _keep(top, live)


def _keep(block: Block, live: set[Value]) -> None:
    """Leave in a block only its stores, its `live` values, and the branches and loops that lead to either."""

    def is_kept(statement: Statement) -> bool:
        if isinstance(statement, Value | Store):
            return isinstance(statement, Store) or statement in live
        if isinstance(statement, Branch):
            lists = [statement.results, *(arm.yields for arm in statement.arms)]
        else:
            lists = [statement.carried, statement.initial, statement.body.yields]
        used = [variable in live for variable in lists[0]]
        for values in lists:
            values[:] = [value for value, is_used in zip(values, used, strict=True) if is_used]
        for inner in blocks_of(statement):
            _keep(inner, live)
        return any(used) or any(map(has_effect, walk([statement])))

    block.statements = [statement for statement in block.statements if is_kept(statement)]
