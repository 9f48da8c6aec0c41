"""The text of a program with rounds, as an LLVM function: for the lanes of a GPU, and for a loop over them on a CPU.

A *warp* is a GPU's group of 32 threads, its *lanes*. In a *round* each lane takes one turn of a loop, and marks what it
would write in a table of *claims*. `ballot` gathers one bit from every lane, and `from_lane` reads another lane's
value. The `plan` has each loop's round, and the `offsets` of the arrays (`Buffer`) that go into shared memory.

A `Writer` appends LLVM's instructions to `lines`. `let` appends one and returns its result's name, `names` has the name
of each value and buffer, and `run` writes statements.
"""

import abc
import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .building import Builder
from .lanes import LANES
from .llvm import Signature, Writer, llvm_type, stored_type
from .program import BOOL, INDEX, Block, Buffer, Loop, Statement, Store, Value, defined_in, results_of, used_in, walk
from .shared_memory import WarpPlan

_ALL_LANES = "i32 -1"
# A lane copies this many entries at a time, so that their loads overlap.
_COPIED = 8


class _RoundWriter(Writer, abc.ABC):
    """What both forms share."""

    def __init__(self, plan: WarpPlan) -> None:
        super().__init__(strides={})
        self.plan, self.lane = plan, ""
        self.allocations: list[str] = []

    def module(self, signature: Signature) -> str:
        """The text of `run`. Its pointers are not `noalias`, which would let LLVM move loads past a barrier."""
        inputs, outputs, local = signature
        pointers: dict[Value | Buffer, str] = {item: f"%p{k}" for k, item in enumerate([*inputs, *outputs])}
        self.names |= {item: pointer for item, pointer in pointers.items() if isinstance(item, Buffer)}
        self.names |= {item: self.load(pointers[item], item.dtype) for item in inputs if isinstance(item, Value)}
        builder = Builder(guesses=False)
        for item in outputs:
            if isinstance(item, Value):
                self.names[home := Buffer(item.dtype, 1)] = pointers[item]
                builder.store(home, builder.constant(0), item)
        self.program([*self.plan.program.statements, *builder.block.statements], local)
        head = f"define internal void @run({', '.join(f'ptr {p}' for p in pointers.values())}) convergent nounwind {{"
        return "\n".join([*self.globals, head, "entry:", *self.allocations, *self.lines, "ret void\n}"])

    def operation(self, value: Value) -> str:
        return self.name(value.args[0]) if value.op == "independently" else super().operation(value)

    @abc.abstractmethod
    def program(self, statements: Sequence[Statement], local: Sequence[Buffer]) -> None:
        """Give the `local` buffers and the claims their memory, and write the statements."""


class LoopOverLanes(_RoundWriter):
    """A round is cut where its lanes must wait for each other, and each piece is a loop over the lanes.

    A value that a later piece uses is kept in an array with an entry for each lane.
    """

    def program(self, statements: Sequence[Statement], local: Sequence[Buffer]) -> None:
        self.kept: dict[Value, str] = {}
        self.local([*local, claims := self.plan.claims])
        builder = Builder(guesses=False)

        def clear(entry: Value, _: list[Value]) -> list[Value]:
            builder.store(claims, entry, builder.constant(0))
            return []

        builder.repeat(claims.size, clear)
        self.names |= {own.claims: self.names[claims] for own in self.plan.rounds.values()}
        self.run([*builder.block.statements, *statements])

    def loop(self, loop: Loop) -> None:
        if (own := self.plan.rounds.get(loop.body)) is not None:
            self.run(own.preamble)
        super().loop(own.loop if own else loop)

    def yielded(self, block: Block, then: str) -> list[str]:
        if not any(block is own.loop.body for own in self.plan.rounds.values()):
            return super().yielded(block, then)
        pieces = list(_pieces(block.statements))
        for k, piece in enumerate(pieces):
            self._in_each_lane(piece, {*block.yields, *used_in(s for later in pieces[k + 1 :] for s in later)})
        self._recall(block.yields, "0")
        return super().yielded(Block(yields=block.yields), then)

    def _entry(self, value: Value, lane: str) -> str:
        return self.let(f"getelementptr inbounds {stored_type(value.dtype)}, ptr {self.kept[value]}, i32 {lane}")

    def _recall(self, values: Iterable[Value], lane: str) -> None:
        self.names |= {x: self.load(self._entry(x, lane), x.dtype) for x in values if x in self.kept}

    def _in_each_lane(self, piece: Sequence[Statement], used_later: set[Value]) -> None:
        """Write a piece as a loop over the lanes, and keep each lane's copy of the values that are `used_later`.

        On a GPU the lanes have no order. Here the last goes first, so that code which relied on an order would show it.
        """
        head, end = self.labels(2)
        entered, self.lane = self.label, f"%{head}.lane"
        self.jump(head)
        self.begin(head)
        # LLVM's `phi` is the loop's counter: the last lane on entry, and then `following`, which is added to it below.
        phi = len(self.lines)
        self.lines.append(f"{self.lane} = phi i32 [{LANES - 1}, %{entered}]")
        self._recall(dict.fromkeys(used_in(piece)), self.lane)
        self.run(piece)
        for value in defined_in(piece):
            if value in used_later:
                self.kept[value] = f"%kept{len(self.kept)}"
                self.allocations.append(f"{self.kept[value]} = alloca [{LANES} x {stored_type(value.dtype)}], align 32")
                self.store(self._entry(value, self.lane), self.name(value), value.dtype)
        following = self.let(f"sub i32 {self.lane}, 1")
        self.lines[phi] += f", [{following}, %{self.label}]"
        self.fork(self.let(f"icmp eq i32 {self.lane}, 0"), end, head)

    def operation(self, value: Value) -> str:
        """A warp's operations, for the lane in hand. Other lanes' values are read from the arrays that keep them."""
        # A barrier needs no code, since a new piece begins there. Its result is never read.
        if value.op in ("lane", "barrier"):
            return self.lane
        if value.op == "from_lane" and value.args[0] in self.kept:
            return self.load(self._entry(value.args[0], self.name(value.args[1])), value.dtype)
        if value.op == "from_lane":  # It comes from outside the round, so every lane has the same.
            return self.name(value.args[0])
        if value.op == "ballot":
            flags = self.let(f"load <{LANES} x i8>, ptr {self.kept[value.args[0]]}")
            bits = self.let(f"trunc <{LANES} x i8> {flags} to <{LANES} x i1>")
            return self.let(f"bitcast <{LANES} x i1> {bits} to i32")
        if value.op in ("claim", "release") and value.buffer is not None:
            # A claim raises an entry to the lane's ticket, which is highest for the earliest lane. A release clears it.
            pointer, ticket = self.address(value.buffer, value.args[0]), "0"
            if value.op == "claim":
                ticket = self.intrinsic("umax", INDEX, [self.load(pointer, INDEX), self.name(value.args[1])])
            self.store(pointer, ticket, INDEX)
            return ""
        return super().operation(value)


def _pieces(statements: Sequence[Statement]) -> Iterator[list[Statement]]:
    """A new piece begins at a barrier, and where a lane needs what others work out in the present piece."""
    piece, fresh = list[Statement](), set[Value]()
    for s in statements:
        if isinstance(s, Value) and (s.op == "barrier" or (s.op in ("ballot", "from_lane") and s.args[0] in fresh)):
            yield piece
            piece, fresh = [], set()
        piece.append(s)
        fresh.update(defined_in([s]))
    yield piece


class LanesOfAWarp(_RoundWriter):
    """Outside rounds and shared loops all lanes work out the same numbers, and the first alone runs whatever stores."""

    def program(self, statements: Sequence[Statement], local: Sequence[Buffer]) -> None:
        """Copy the chosen arrays into shared memory, run the statements, and copy back those that they changed."""
        self.in_step = False
        self.lane = self.nvvm("i32", "read.ptx.sreg.laneid")
        # A buffer with a `table` is a constant. `in_step` says that all lanes are working out the same numbers.
        self.local([buffer for buffer in local if buffer.table is not None])
        self.globals["@shared = external addrspace(3) global [0 x i8], align 16"] = None
        shared, homes = self.let("addrspacecast ptr addrspace(3) @shared to ptr"), {}
        # An array that has contents keeps its address in global memory as its home. Others start as zeros.
        for buffer, offset in self.plan.offsets.items():
            if buffer in self.names:
                homes[buffer] = Buffer(buffer.dtype, buffer.size)
                self.names[homes[buffer]] = self.names[buffer]
            self.names[buffer] = self.let(f"getelementptr inbounds i8, ptr {shared}, i64 {offset}")
        self.names |= {own.claims: self.names[self.plan.claims] for own in self.plan.rounds.values()}
        for buffer in self.plan.offsets:
            self.run(_copy(homes.get(buffer), buffer))
        self.barrier()
        with self._stepping(True):
            self.run(statements)
        stored = {s.buffer for s in walk(statements) if isinstance(s, Store)}
        for buffer, home in homes.items():
            self.run(_copy(buffer, home) if buffer in stored else ())

    @contextlib.contextmanager
    def _stepping(self, in_step: bool) -> Iterator[None]:
        before, self.in_step = self.in_step, in_step
        yield
        self.in_step = before

    def nvvm(self, result: str, name: str, *arguments: str) -> str:
        """Call an intrinsic, with arguments that include their types."""
        function = f"{result} @llvm.nvvm.{name}"
        self.globals[f"declare {function}({', '.join(x.split()[0] for x in arguments)})"] = None
        call = f"call {function}({', '.join(arguments)})"
        if result != "void":
            return self.let(call)
        self.lines.append(call)
        return ""

    def barrier(self) -> str:
        return self.nvvm("void", "bar.warp.sync", _ALL_LANES)

    def from_lane(self, name: str, dtype: np.dtype, lane: str) -> str:
        """Lanes exchange words of 32 bits."""
        kind, bits = llvm_type(dtype), 1 if dtype == BOOL else 8 * dtype.itemsize
        whole, found = self.let(f"zext i{bits} {self.let(f'bitcast {kind} {name} to i{bits}')} to i128"), "0"
        for shift in range(0, bits, 32):
            word = self.let(f"trunc i128 {self.let(f'lshr i128 {whole}, {shift}')} to i32")
            word = self.nvvm("i32", "shfl.sync.idx.i32", _ALL_LANES, f"i32 {word}", f"i32 {lane}", f"i32 {LANES - 1}")
            placed = self.let(f"shl i128 {self.let(f'zext i32 {word} to i128')}, {shift}")
            found = self.let(f"or i128 {found}, {placed}")
        return self.let(f"bitcast i{bits} {self.let(f'trunc i128 {found} to i{bits}')} to {kind}")

    def run(self, statements: Sequence[Statement]) -> None:
        if not self.in_step:
            super().run(statements)
            return
        for is_serial, group in itertools.groupby(statements, self._is_serial):
            (self._in_first_lane if is_serial else super().run)(list(group))

    def _is_serial(self, statement: Statement) -> bool:
        inside = list(walk([statement]))
        bodies = (s.body for s in inside if isinstance(s, Loop))
        needs_all_lanes = any(body in self.plan.rounds or body in self.plan.spread for body in bodies)
        return not needs_all_lanes and any(isinstance(s, Store) for s in inside)

    def _in_first_lane(self, statements: Sequence[Statement]) -> None:
        """The other lanes wait, and are then given the results of its branches and loops."""
        self.barrier()
        work, end = self.labels(2)
        others, results = self.label, [value for statement in statements for value in results_of(statement)]
        self.fork(self.let(f"icmp eq i32 {self.lane}, 0"), work, end)
        with self._stepping(False):
            found = self.yielded(Block(list(statements), results), end)
        self.begin(end)
        pairs = zip(results, found, strict=True)
        own = [self.let(f"phi {llvm_type(x.dtype)} {first}, [zeroinitializer, %{others}]") for x, first in pairs]
        self.barrier()
        self.names |= {x: self.from_lane(name, x.dtype, "0") for x, name in zip(results, own, strict=True)}

    def loop(self, loop: Loop) -> None:
        if (own := self.plan.rounds.get(loop.body)) is not None:
            with self._stepping(False):
                self.run(own.preamble)
                super().loop(own.loop)
        elif (spread := self.plan.spread.get(loop.body)) is not None:
            self.barrier()
            with self._stepping(False):
                self.run(spread.statements)
            self.barrier()
            self.names |= {old: self.name(new) for old, new in spread.results.items()}
        else:
            super().loop(loop)

    def operation(self, value: Value) -> str:
        """A warp's operations, as NVIDIA's intrinsics."""
        args = [*map(self.name, value.args)]
        if value.op == "lane":
            return self.lane
        if value.op == "barrier":
            return self.barrier()
        if value.op == "from_lane":
            return self.from_lane(args[0], value.dtype, args[1])
        if value.op == "ballot":
            return self.nvvm("i32", "vote.ballot.sync", _ALL_LANES, f"i1 {args[0]}")
        if value.op in ("claim", "release") and value.buffer is not None:
            change, ticket = ("umax", args[1]) if value.op == "claim" else ("xchg", "0")
            pointer = self.address(value.buffer, value.args[0])
            return self.let(f'atomicrmw {change} ptr {pointer}, i32 {ticket} syncscope("block") monotonic')
        return super().operation(value)


def _copy(source: Buffer | None, target: Buffer) -> list[Statement]:
    """Statements by which the lanes together copy an array, or without a source fill it with zeros."""
    builder = Builder(guesses=False)
    lane, at_once = builder.emit("lane", INDEX, ()), min(_COPIED, -(-target.size // LANES))

    def some(turn: Value, _: list[Value]) -> list[Value]:
        places = [(turn * at_once + k) * LANES + lane for k in range(at_once)]
        zero = builder.constant(0, target.dtype)
        values = [builder.load(source, (p < target.size).select(p, 0)) if source else zero for p in places]
        for place, value in zip(places, values, strict=True):
            builder.block.statements.append(Store(target, place, value, builder.true, place < target.size))
        return []

    if target.size:
        builder.repeat(-(-target.size // (at_once * LANES)), some)
    return builder.block.statements
