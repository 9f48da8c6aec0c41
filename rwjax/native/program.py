"""Scalar programs: operations on single numbers, loads and stores, branches and loops.

Every operation is defined for all arguments, as in XLA, and floats are rounded after each. So all ways of running a
program give the same bits. An index always lies within its buffer.

A *buffer* is a flat array, and a *place* is an index into it. Python's operators on a `Value` do not calculate: they
ask its builder to append an operation to the program.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

BOOL, INDEX = np.dtype(bool), np.dtype(np.uint32)
Operand: TypeAlias = "Value | int | float"
COMPARISONS = ("eq", "ne", "lt", "le")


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

    def entry(self, builder: "Emitter", place: "Value") -> "Value":
        return builder.load(self, place)

    def write(self, builder: "Emitter", write: "Store") -> None:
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

    builder: "Emitter"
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


class Emitter(Protocol):
    """What values and buffers ask of the `Builder` that makes them. `building.py` describes each method."""

    block: Block

    def constant(self, number: int | float, dtype: np.dtype = INDEX) -> Value: ...
    def variable(self, dtype: np.dtype) -> Value: ...
    def alike(self, *operands: Operand) -> tuple[Value, ...]: ...
    def emit(self, op: str, dtype: np.dtype, args: tuple[Value, ...]) -> Value: ...
    def apply(self, op: str, *operands: Operand) -> Value: ...
    def load(self, buffer: Buffer, place: Value) -> Value: ...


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


def is_visible(value: Value) -> bool:
    return value.block is None or value.block.visible
