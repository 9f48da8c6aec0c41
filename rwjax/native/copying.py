"""Copying the statements of a scalar program, so that a subclass can change what its loads and stores do.

A statement is a `Value` (an operation), a `Store`, a `Branch` or a `Loop`. A branch's `results` are what the arm that
ran `yields`. A loop's `carried` values begin as `initial`, and become the yields of its `body` while its `test` holds.
"""

from collections.abc import Mapping, Sequence

from .building import Builder
from .program import BOOL, Block, Branch, Buffer, Loop, Statement, Store, Value, joined


class Copier:
    """Appends copies to a builder's block. `values` holds the copy of each value so far.

    The `flag` is a boolean of the new program, at first false, which is handed on through branches and loops. A
    subclass may raise it, as when a read meets a conflict. If it does so inside a loop, it says so in `may_raise`.
    """

    def __init__(self, builder: Builder, values: Mapping[Value, Value] | None = None) -> None:
        self.builder, self.values, self.flag = builder, dict(values or {}), builder.false

    def value(self, old: Value) -> Value:
        """The copy of a value. One from outside the copied statements stands for itself."""
        if old in self.values:
            return self.values[old]
        if old.number is not None:
            return self.builder.constant(old.number, old.dtype)
        return old if old.builder is self.builder else self.builder.emit("bitcast", old.dtype, (old,))

    def block(self, block: Block) -> list[Value]:
        """Copy its statements, and return its yields."""
        for statement in block.statements:
            self.statement(statement)
        return [*map(self.value, block.yields)]

    def statement(self, statement: Statement) -> None:
        if isinstance(statement, Store):
            self.store(Store(statement.buffer, *map(self.value, statement[1:])))
        elif isinstance(statement, Branch):
            self.branch(statement)
        elif isinstance(statement, Loop):
            self.loop(statement)
        elif statement not in self.values:
            args = tuple(map(self.value, statement.args))
            if statement.buffer is None:
                self.values[statement] = self.operation(statement, args)
            elif statement.op == "load":
                self.values[statement] = self.load(statement.buffer, args[0])

    def operation(self, old: Value, args: tuple[Value, ...]) -> Value:
        # A loop within a round takes its turns one by one.
        return args[0] if old.op == "ahead" else self.builder.emit(old.op, old.dtype, args)

    def load(self, buffer: Buffer, place: Value) -> Value:
        buffer.renew()  # Or the builder would take an earlier load for this one.
        return self.builder.emit("load", buffer.dtype, (place,), buffer)

    def store(self, store: Store) -> None:
        self.builder.block.statements.append(store)

    def branch(self, old: Branch) -> None:
        """Copy a branch. If an arm raises the flag, that is one more of its results."""
        condition, before, arms, flags = self.value(old.condition), self.flag, [], []
        for arm in old.arms:
            self.flag = before
            with self.builder.within() as block:
                block.yields = self.arm(arm)
            arms.append(block)
            flags.append(self.flag)
        branch = Branch(condition, (arms[0], arms[1]), [self.builder.variable(x.dtype) for x in old.results])
        self.values.update(zip(old.results, branch.results, strict=True))
        self.flag = before if flags[0] is flags[1] is before else joined(branch, *flags)
        self.builder.block.statements.append(branch)

    def arm(self, arm: Block) -> list[Value]:
        return self.block(arm)

    def may_raise(self, loop: Loop) -> bool:
        return False

    def goes_on(self, test: Value) -> Value:
        """Whether a loop makes another turn, given its own test."""
        return test

    def loop(self, old: Loop) -> None:
        """Copy a loop. If it may raise the flag, that is one more value that it carries."""
        builder, raises = self.builder, self.may_raise(old)
        initial, carried = [*map(self.value, old.initial)], [builder.variable(x.dtype) for x in old.carried]
        self.values.update(zip(old.carried, carried, strict=True))
        if raises:
            initial.append(self.flag)
            self.flag = builder.variable(BOOL)
            carried.append(self.flag)
        # `within` sends the statements that follow to a new block, or to the one that it is given.
        with builder.within() as test:
            test.yields = [self.goes_on(self.block(old.test)[0])]
        after = self.flag  # The last thing that a loop does is its test.
        loop = Loop(initial, carried, test, Block())
        with builder.within(loop.body):
            self.turn(old, loop)
        self.flag = after
        builder.block.statements.append(loop)

    def turn(self, old: Loop, new: Loop) -> None:
        """Fill the body of a loop's copy."""
        new.body.yields = self.block(old.body) + [self.flag] * self.may_raise(old)


def effect(builder: Builder, op: str, args: Sequence[Value] = (), buffer: Buffer | None = None) -> None:
    """Append an operation that has no result, and so is never taken for an earlier one."""
    builder.block.statements.append(Value(builder, op, BOOL, tuple(args), buffer=buffer, block=builder.block))
