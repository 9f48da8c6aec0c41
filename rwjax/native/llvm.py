"""A scalar program as the text of an LLVM function, which takes a pointer to each array and scalar.

Checking indices would slow the innermost loop. So it is written twice. The first takes every "likely" condition for
granted, and hands over to the second if one fails, which it can do because it has not yet stored anything.

The program's statements are operations (`Value`), stores, branches and loops. A value's `number` is None unless it is a
constant, and only a load or a prefetch has a `buffer`, which is a flat array. A store happens if both `taken` and
`wanted` hold. A loop's `carried` values begin as `initial`, and become what its `body` yields while its `test` holds.
"""

import itertools
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .program import BOOL, Block, Branch, Buffer, Loop, Statement, Store, Value, blocks_of, walk
from .translate import Program

# Larger scratch space is not put on the stack, nor a larger table in the module.
_LOCAL_BYTES = 2**13

_INSTRUCTIONS = ("add", "sub", "mul", "div", "rem", "and", "or", "xor")
_INTRINSICS = {
    "sqrt": "sqrt",
    "floor": "floor",
    "ceil": "ceil",
    "rint": "rint",
    "fma": "fma",
    "population_count": "ctpop",
}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_FLOAT_COMPARISONS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole"}
_UNPREDICTABLE = "!unpredictable !{}"
_LIKELY, _SELDOM = '!prof !{!"branch_weights", i32 1000000, i32 1}', '!prof !{!"branch_weights", i32 1, i32 200}'


# The remainder of two floats by long division, in which every step is exact. LLVM's own is not, on a GPU.
_REMAINDER = """define internal {0} @remainder.{0}({0} %x, {0} %y) nounwind {{
entry:
%size = call {0} @llvm.fabs.{1}({0} %x)
%least = call {0} @llvm.fabs.{1}({0} %y)
%finite = fcmp olt {0} %size, 0x7FF0000000000000
%divides = fcmp ogt {0} %least, 0.0
%defined = and i1 %finite, %divides
br i1 %defined, label %up, label %undefined
undefined:
ret {0} 0x7FF8000000000000
up:
%top = phi {0} [%least, %entry], [%twice, %up]
%twice = fadd {0} %top, %top
%within = fcmp ole {0} %twice, %size
br i1 %within, label %up, label %down
down:
%part = phi {0} [%top, %up], [%half, %down]
%left = phi {0} [%size, %up], [%rest, %down]
%less = fsub {0} %left, %part
%goes = fcmp ole {0} %part, %left
%rest = select i1 %goes, {0} %less, {0} %left
%half = fmul {0} %part, 0.5
%more = fcmp ogt {0} %part, %least
br i1 %more, label %down, label %end
end:
%signed = call {0} @llvm.copysign.{1}({0} %rest, {0} %x)
ret {0} %signed
}}
declare {0} @llvm.copysign.{1}({0}, {0})"""


class Signature(NamedTuple):
    """The pointers of the function `run`: to the `inputs`, which it only reads, and then to the `outputs`.

    An output that is also an argument of the program begins with that argument's contents. `local` buffers are its own.
    """

    inputs: list[Value | Buffer]
    outputs: list[Value | Buffer]
    local: list[Buffer]


def llvm_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def stored_type(dtype: np.dtype) -> str:
    return "i8" if dtype == BOOL else llvm_type(dtype)


def _literal(number: int | float, dtype: np.dtype) -> str:
    return f"0x{struct.pack('>d', number).hex()}" if dtype.kind == "f" else str(int(number))


def _is_local(buffer: Buffer) -> bool:
    return buffer.size * buffer.dtype.itemsize <= _LOCAL_BYTES


def signature_of(program: Program) -> Signature:
    """Which scalars and buffers a program is passed, which it gives back, and which are small enough to be local."""
    accesses = [s for s in walk(program.statements) if isinstance(s, Store | Value) and s.buffer is not None]
    used = dict.fromkeys(s.buffer for s in accesses if s.buffer is not None)
    stored = {s.buffer for s in accesses if isinstance(s, Store)}
    given = {*program.arguments, *program.results}
    passed = dict.fromkeys(buffer for buffer in used if buffer in given or not _is_local(buffer))
    inputs = [x for x in program.arguments if isinstance(x, Value)] + [b for b in passed if b not in stored]
    scalars = dict.fromkeys(x for x in program.results if isinstance(x, Value) and x not in program.arguments)
    outputs: list[Value | Buffer] = [*(buffer for buffer in passed if buffer in stored), *scalars]
    return Signature(inputs, outputs, [buffer for buffer in used if buffer not in passed])


def module_of(program: Program, strides: Mapping[Buffer, int] | None = None) -> str:
    """The text of `run`. With `strides`, which set the entries of some buffers apart, it suits a GPU too."""
    (inputs, outputs, local), writer = signature_of(program), Writer(strides)
    pointers: dict[Value | Buffer, str] = {item: f"%p{k}" for k, item in enumerate([*inputs, *outputs])}
    writer.names |= {item: pointer for item, pointer in pointers.items() if isinstance(item, Buffer)}
    writer.names |= {item: writer.load(pointers[item], item.dtype) for item in inputs if isinstance(item, Value)}
    writer.local(local)
    writer.run(program.statements)
    for item in outputs:
        if isinstance(item, Value):
            writer.store(pointers[item], writer.name(item), item.dtype)
    head = f"define internal void @run({', '.join(f'ptr noalias {p}' for p in pointers.values())}) nounwind {{\nentry:"
    return "\n".join([*writer.globals, head, *writer.lines, "ret void\n}"])


class Writer:
    """Writes statements as LLVM's text. `names` holds the name there of each value and buffer.

    With `strides` the text is `portable` to a GPU. It goes into `lines`, and what must stand outside the function into
    `globals`.
    """

    def __init__(self, strides: Mapping[Buffer, int] | None) -> None:
        self.portable, self.strides = strides is not None, strides or {}
        self.lines: list[str] = []
        self.globals: dict[str, None] = {}
        self.names: dict[Value | Buffer, str] = {}
        self.numbers, self.label = itertools.count(), "entry"
        # Where to go if a likely condition fails, while that is still possible.
        self.careful: str | None = None

    def name(self, value: Value) -> str:
        return self.names[value] if value.number is None else _literal(value.number, value.dtype)

    def typed(self, value: Value) -> str:
        return f"{llvm_type(value.dtype)} {self.name(value)}"

    def let(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def labels(self, count: int) -> list[str]:
        return [f"b{next(self.numbers)}" for _ in range(count)]

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def jump(self, label: str) -> None:
        self.lines.append(f"br label %{label}")

    def fork(self, condition: str, yes: str, no: str, *hints: str) -> None:
        """Branch, and go on in the arm `yes`."""
        self.lines.append(", ".join([f"br i1 {condition}, label %{yes}, label %{no}", *hints]))
        self.begin(yes)

    def select(self, condition: str, kind: str, yes: str, no: str, *hints: str) -> str:
        return self.let(", ".join([f"select i1 {condition}, {kind} {yes}, {kind} {no}", *hints]))

    def intrinsic(self, name: str, dtype: np.dtype, arguments: Sequence[str], flag: bool = False) -> str:
        kind = llvm_type(dtype)
        function = f"{kind} @llvm.{name}.{f'f{8 * dtype.itemsize}' if dtype.kind == 'f' else kind}"
        self.globals[f"declare {function}({', '.join([kind] * len(arguments) + ['i1'] * flag)})"] = None
        return self.let(f"call {function}({', '.join([f'{kind} {x}' for x in arguments] + ['i1 0'] * flag)})")

    # Memory.

    def local(self, buffers: Sequence[Buffer]) -> None:
        """Scratch space goes on the stack. Tables lie behind one pointer, or each would need a register of its own."""
        data, tables = b"", "@data" if self.portable else self.let("load volatile ptr, ptr @tables")
        for buffer in buffers:
            if buffer.table is None:
                self.names[buffer] = self.let(f"alloca [{buffer.size} x {stored_type(buffer.dtype)}], align 64")
            else:
                self.names[buffer] = self.let(f"getelementptr inbounds i8, ptr {tables}, i64 {len(data)}")
                data += buffer.table.tobytes() + bytes(-buffer.table.nbytes % 8)
        text = "".join(f"\\{byte:02x}" for byte in data)
        self.globals[f'@data = private constant [{len(data)} x i8] c"{text}", align 64'] = None
        self.globals["@tables = private global ptr @data"] = None

    def address(self, buffer: Buffer, place: Value) -> str:
        wide = self.let(f"zext {self.typed(place)} to i64")
        wide = self.let(f"mul i64 {wide}, {self.strides[buffer]}") if buffer in self.strides else wide
        return self.let(f"getelementptr inbounds {stored_type(buffer.dtype)}, ptr {self.names[buffer]}, i64 {wide}")

    def load(self, pointer: str, dtype: np.dtype) -> str:
        value = self.let(f"load {stored_type(dtype)}, ptr {pointer}")
        return self.let(f"icmp ne i8 {value}, 0") if dtype == BOOL else value

    def store(self, pointer: str, value: str, dtype: np.dtype) -> None:
        value = self.let(f"zext i1 {value} to i8") if dtype == BOOL else value
        self.lines.append(f"store {stored_type(dtype)} {value}, ptr {pointer}")

    def writes(self, taken: Value, stores: Iterable[Store]) -> None:
        """Write a branch on `taken`, within which the stores are made."""
        self.careful = None
        body, end = self.labels(2)
        self.fork(self.name(taken), body, end)
        for buffer, place, value, wanted, _ in stores:
            pointer, new = self.address(buffer, place), self.name(value)
            if wanted.number != 1:
                # An unwanted write stores the old value again, since a branch here could not be predicted.
                old = self.load(pointer, buffer.dtype)
                new = self.select(self.name(wanted), llvm_type(buffer.dtype), new, old, _UNPREDICTABLE)
            self.store(pointer, new, buffer.dtype)
        self.jump(end)
        self.begin(end)

    # Control.

    def run(self, statements: Sequence[Statement]) -> None:
        for taken, group in itertools.groupby(statements, lambda s: s.taken if isinstance(s, Store) else None):
            if taken is not None:
                self.writes(taken, (store for store in group if isinstance(store, Store)))
                continue
            for statement in group:
                if isinstance(statement, Value):
                    self.names[statement] = self.operation(statement)
                elif isinstance(statement, Branch):
                    self.branch(statement)
                elif isinstance(statement, Loop):
                    self.loop(statement)

    def yielded(self, block: Block, then: str) -> list[str]:
        """Write a block and a jump. The result is its yields, as the operands of a phi."""
        self.run(block.statements)
        self.jump(then)
        return [f"[{self.name(value)}, %{self.label}]" for value in block.yields]

    def branch(self, branch: Branch) -> None:
        yes, no, end = self.labels(3)
        self.fork(self.name(branch.condition), yes, no, *[_SELDOM] * (branch.condition.op == "seldom"))
        second = self.yielded(branch.arms[1], end)
        self.begin(no)
        first = self.yielded(branch.arms[0], end)
        self.begin(end)
        for result, *sources in zip(branch.results, first, second, strict=True):
            self.names[result] = self.let(f"phi {llvm_type(result.dtype)} {', '.join(sources)}")

    def loop(self, loop: Loop) -> None:
        """An innermost loop that checks indices is written twice. The careful copy goes on where the first gave up.

        `reached` holds the carried values at the start of the turn in which the first copy ended or gave up.
        """
        initial = [*map(self.name, loop.initial)]
        if _stores(loop):  # A store cannot be undone, so from here on there is no giving up for a careful copy.
            self.careful = None
        if not _is_innermost(loop):
            self.turns(loop, initial, None)
            return
        careful, end = self.labels(2)
        self.turns(loop, initial, careful)
        reached, self.careful = [self.names[value] for value in loop.carried], None
        sources = [[f"[{name}, %{self.label}]" for name in reached]]
        self.jump(end)
        self.begin(careful)
        self.turns(loop, reached, None)
        sources.append([f"[{self.names[value]}, %{self.label}]" for value in loop.carried])
        self.jump(end)
        self.begin(end)
        # A *phi* is LLVM's choice among values by the block that ran last: here, by the copy that ended the loop.
        for value, *own in zip(loop.carried, *sources, strict=True):
            self.names[value] = self.let(f"phi {llvm_type(value.dtype)} {', '.join(own)}")

    def turns(self, loop: Loop, initial: Sequence[str], careful: str | None) -> None:
        """Write a loop from its `initial` values. A failed likely condition jumps to the label `careful`, if given.

        Each carried value is a phi at the head of the loop. Its line is left open until the body has given the next
        turn's value.
        """
        head, body, end = self.labels(3)
        entered = [f"[{name}, %{self.label}]" for name in initial]
        self.jump(head)
        self.begin(head)
        phis = len(self.lines)
        self.names |= {value: self.let("") for value in loop.carried}
        self.run(loop.test.statements)
        self.fork(self.name(loop.test.yields[0]), body, end)
        self.careful = careful or self.careful
        for k, (value, *own) in enumerate(zip(loop.carried, entered, self.yielded(loop.body, head), strict=True)):
            self.lines[phis + k] += f"phi {llvm_type(value.dtype)} {', '.join(own)}"
        # LLVM prints a remark if it cannot give the width that is asked for, as with an inner loop.
        if loop.width and not any(map(blocks_of, loop.body.statements)):
            hint = next(self.numbers)
            self.lines[-1] += f", !llvm.loop !{hint}"
            self.globals[f'!{hint} = distinct !{{!{hint}, !{{!"llvm.loop.vectorize.width", i32 {loop.width}}}}}'] = None
        self.begin(end)

    # Operations.

    def operation(self, value: Value) -> str:
        """Write one operation, with XLA's meaning for every argument, and return the name of its result."""
        # The type is that of the last argument, since a select's first is its condition, and a comparison gives a bool.
        op, dtype, args = value.op, value.args[-1].dtype, [*map(self.name, value.args)]
        kind, is_float = llvm_type(dtype), dtype.kind == "f"
        if value.buffer is not None:
            pointer = self.address(value.buffer, value.args[0])
            if op == "load":
                return self.load(pointer, value.dtype)
            self.globals["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
            # The numbers say: for a read, to be kept in the nearest cache, and of data.
            self.lines.append(f"call void @llvm.prefetch.p0(ptr {pointer}, i32 0, i32 3, i32 1)")
            return ""
        # A likely condition counts as true from here on, since a failure leaves for the careful copy.
        if op in ("likely", "seldom"):
            if op == "seldom" or self.careful is None:
                return args[0]
            self.fork(args[0], *self.labels(1), self.careful, _LIKELY)
            return "1"
        if op == "select":
            return self.select(args[0], kind, args[1], args[2], _UNPREDICTABLE)
        if op in ("convert", "bitcast"):
            return self.converted(args[0], dtype, value.dtype, op)
        if op in _FLOAT_COMPARISONS:
            sign = "" if op in ("eq", "ne") else "s" if dtype.kind == "i" else "u"
            test = f"fcmp {_FLOAT_COMPARISONS[op]}" if is_float else f"icmp {sign}{op}"
            return self.let(f"{test} {kind} {', '.join(args)}")
        if op in _SHIFTS:
            return self.shifted(_SHIFTS[op], dtype, *args)
        if op in ("div", "rem") and not is_float:
            return self.divided(op, dtype, *args)
        if op == "rem" and self.portable:
            suffix = f"f{8 * dtype.itemsize}"
            self.globals[f"declare {kind} @llvm.fabs.{suffix}({kind})"] = None
            self.globals[_REMAINDER.format(kind, suffix)] = None
            return self.let(f"call {kind} @remainder.{kind}({kind} {args[0]}, {kind} {args[1]})")
        if op in _INSTRUCTIONS:
            return self.let(f"{'f' * is_float}{op} {kind} {', '.join(args)}")
        if op == "neg":
            return self.let(f"fneg {kind} {args[0]}" if is_float else f"sub {kind} 0, {args[0]}")
        # `flag` adds a last argument, false, so that LLVM defines `abs` of the least integer and `ctlz` of 0.
        if op == "abs":
            return self.intrinsic("fabs", dtype, args) if is_float else self.intrinsic("abs", dtype, args, flag=True)
        if op == "clz":
            return self.intrinsic("ctlz", dtype, args, flag=True)
        return self.intrinsic(_INTRINSICS[op], dtype, args)

    def shifted(self, instruction: str, dtype: np.dtype, x: str, by: str) -> str:
        """A shift by the whole width or more leaves 0, or only the sign. In LLVM it would be undefined."""
        kind, bits = llvm_type(dtype), 8 * dtype.itemsize
        beyond = self.let(f"ashr {kind} {x}, {bits - 1}") if instruction == "ashr" else "0"
        within = self.let(f"icmp ult {kind} {by}, {bits}")
        return self.select(within, kind, self.let(f"{instruction} {kind} {x}, {by}"), beyond)

    def divided(self, op: str, dtype: np.dtype, x: str, y: str) -> str:
        """Division by 0 gives all ones and leaves the whole remainder, and the least integer over −1 is itself."""
        kind = llvm_type(dtype)
        by_zero = traps = self.let(f"icmp eq {kind} {y}, 0")
        if dtype.kind == "i":
            least, minus = self.let(f"icmp eq {kind} {x}, {np.iinfo(dtype).min}"), self.let(f"icmp eq {kind} {y}, -1")
            traps = self.let(f"or i1 {by_zero}, {self.let(f'and i1 {least}, {minus}')}")
        result = self.let(f"{'s' if dtype.kind == 'i' else 'u'}{op} {kind} {x}, {self.select(traps, kind, '1', y)}")
        return self.select(by_zero, kind, "-1" if op == "div" else x, result)

    def converted(self, x: str, old: np.dtype, new: np.dtype, op: str) -> str:
        """x in a `new` type: the same bits if `op` is "bitcast", and otherwise the same number.

        A float beyond an integer type's range gives the nearer end of it, and NaN gives 0.
        """

        def cast(instruction: str) -> str:
            return self.let(f"{instruction} {llvm_type(old)} {x} to {llvm_type(new)}")

        if op == "bitcast" or llvm_type(old) == llvm_type(new):
            return cast("bitcast")
        if new.kind == "f":
            widens = "fpext" if new.itemsize > old.itemsize else "fptrunc"
            return cast(widens if old.kind == "f" else "sitofp" if old.kind == "i" else "uitofp")
        if old.kind != "f":
            return cast("trunc" if new.itemsize < old.itemsize else "sext" if old.kind == "i" else "zext")
        # LLVM's own saturating conversion does not vectorise.
        result, limits = cast("fptosi" if new.kind == "i" else "fptoui"), np.iinfo(new)
        # The tests are x ≤ edge, x ≥ edge, and "unordered", which holds for NaN.
        for test, edge, number in (("ole", limits.min, limits.min), ("oge", limits.max + 1, limits.max), ("uno", 0, 0)):
            beyond = self.let(f"fcmp {test} {llvm_type(old)} {x}, {_literal(float(edge), old)}")
            result = self.select(beyond, llvm_type(new), str(number), result)
        return result


def _stores(statement: Statement) -> bool:
    return any(isinstance(inner, Store) for inner in walk([statement]))


def _is_innermost(loop: Loop) -> bool:
    """Whether a loop stores, holds no other that does, and has a likely condition."""
    inside = list(walk(loop.body.statements))
    nested = any(isinstance(statement, Loop) and _stores(statement) for statement in inside)
    return not nested and _stores(loop) and any(isinstance(s, Value) and s.op == "likely" for s in inside)
