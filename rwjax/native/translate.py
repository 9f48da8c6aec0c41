"""From a jaxpr to a scalar program: its equations, its branches and loops, and the buffers that those change.

A loop changes the arrays that it carries in place, and so does a branch of which one arm replaces a whole array. If the
contents from before turn out to be read later, the jaxpr is translated again, and that loop or branch spares them.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import SMALL, Array, Filled, Listed, Overwritten, Stored, chosen, common_length, computed, reshaped
from .hints import WIDTH, FirstFew
from .jax_internals import (
    ClosedJaxpr,
    Interpreter,
    Jaxpr,
    JaxprEqn,
    called_jaxpr,
    is_of_jax,
    is_tracer,
    line_of,
    scan_counts,
    type_of,
)
from .operations import RULES
from .overlays import Overlay
from .program import (
    BOOL,
    INDEX,
    Block,
    Branch,
    Buffer,
    Builder,
    Loop,
    Statement,
    Store,
    Unsupported,
    Value,
    faults_as_unsupported,
    joined,
    prune,
)

# Arms with fewer statements are both worked out, because a mispredicted branch would cost more.
_SHORT_ARMS = 80
# A loop carries arrays up to this size in registers, even if they were in memory.
_TINY = 4
_ROW = 32
# A write to an overlay costs about as much as copying so many entries.
_OVERLAID = 8
# A loop of so few turns is written out rather than given an overlay. Its writes are then pending ones.
_FEW_TURNS = 16
# The positions of an equation, and of the equations and the arms that it lies within.
_Path = tuple[int, ...]


class _Carry(NamedTuple):
    """The array at a `position` in the loop or the branch with some `path`, as itself or in an `overlay`."""

    path: _Path
    position: int
    overlay: bool = False


# It stands for all arrays whose pending writes are made early, because they are so many.
_ANY_LOG, _LONGEST_LOG = _Carry((), 0), 32


@dataclass
class Program:
    """Each argument and result is a scalar or a buffer. The `writes` follow the block, and finish the results."""

    arguments: list[Value | Buffer]
    block: Block
    writes: list[Store]
    results: list[Value | Buffer]

    @property
    def statements(self) -> list[Statement]:
        return [*self.block.statements, *self.writes]


@faults_as_unsupported()
def translate(closed: ClosedJaxpr, states: int, guesses: bool = True, searches: bool = False) -> Program:
    """The program of a jaxpr whose first `states` arguments it may change, into its first results.

    The traced values that the jaxpr closed over are further arguments. Without `guesses`, no condition is "likely".
    With `searches`, a read after many writes is one operation, which only `masks.py` can run.
    """
    copies: set[_Carry] = set()
    while True:
        translator = _Translator(copies, Builder(guesses, searches))
        try:
            return translator.program(closed, states)
        except Overwritten as error:
            if (culprit := translator.overwrote.get(error.args[0])) is None:
                raise Unsupported("reading an array after a loop has changed it") from None
            copies.add(culprit)
        except RecursionError:
            raise Unsupported("a very long calculation on a large array") from None


class _Translator(Interpreter[Array]):
    def __init__(self, copies: set[_Carry], builder: Builder) -> None:
        self.builder, self.copies, self.depth = builder, copies, 0
        self.path: _Path = ()
        # The buffers that may be changed here: those that the innermost loop carries, or that were made inside it.
        self.owned: set[Buffer] = set()
        # The loop or the branch that ended each version of a buffer.
        self.overwrote: dict[object, _Carry] = {}
        self.tables: dict[int, tuple[object, Buffer]] = {}

    def program(self, closed: ClosedJaxpr, states: int) -> Program:
        builder, jaxpr = self.builder, closed.jaxpr
        arrays = [self._fresh(type_of(var).shape, type_of(var).dtype) for var in jaxpr.invars]
        self.owned = {array.buffer for array in arrays[:states] if isinstance(array, Stored)}
        consts = [
            self._fresh(own.shape, own.dtype) if is_tracer(own) else self.constant(own, type_of(var).dtype)
            for var, own in zip(jaxpr.constvars, closed.consts, strict=True)
        ]
        found = self.call(closed, arrays, consts)
        homes = arrays[:states] + [self._fresh(array.shape, array.dtype) for array in found[states:]]
        pairs = list(zip(homes, found, strict=True))
        results = [home.buffer if isinstance(home, Stored) else array.at(()) for home, array in pairs]
        writes = self._assign([(home.buffer, array) for home, array in pairs if isinstance(home, Stored)])
        builder.block.yields = [r for r in results if isinstance(r, Value)] + [v for w in writes for v in w[1:]]
        prune(builder.block)
        arrays += [array for array, given in zip(consts, closed.consts, strict=True) if is_tracer(given)]
        arguments = [array.buffer if isinstance(array, Stored) else array.at(()) for array in arrays]
        return Program(arguments, builder.block, writes, results)

    def _fresh(self, shape: Sequence[int], dtype: np.dtype) -> Array:
        if not shape:
            return Filled(self.builder.variable(dtype))
        return Stored(self.builder, shape, Buffer(dtype, int(np.prod(shape))))

    def constant(self, value: object, dtype: np.dtype) -> Array:
        if not isinstance(dtype, np.dtype):
            raise Unsupported("a JAX key")
        values = np.asarray(value).astype(dtype, copy=False)
        if values.size == 1 and values.dtype.kind in "biuf":
            return Filled(self.builder.constant(values.item(), values.dtype), values.shape)
        _, buffer = self.tables.setdefault(id(value), (value, Buffer(values.dtype, values.size, values.ravel())))
        return Stored(self.builder, values.shape, buffer)

    def equation(self, eqn: JaxprEqn, arguments: list[Array], position: int) -> Sequence[Array]:
        try:
            with self._within(position):
                found = self._equation(eqn, arguments)
        except Unsupported as error:
            if not error.place or is_of_jax(eqn):
                error.place = line_of(eqn)
            raise
        return [found] if isinstance(found, Array) else found

    @contextlib.contextmanager
    def _within(self, step: int) -> Iterator[None]:
        outside, self.path = self.path, (*self.path, step)
        yield
        self.path = outside

    def _equation(self, eqn: JaxprEqn, arrays: list[Array]) -> Array | Sequence[Array]:
        name = eqn.primitive.name
        if name == "select_n" and arrays[0].dtype == BOOL and arrays[1].size > SMALL and arrays[0].only is not None:
            return self._either(arrays[0].only, lambda: arrays[1:2], lambda: arrays[-1:])
        if name in RULES:
            found = RULES[name](self.builder, eqn, arrays)
            return self._with_short_log(found) if isinstance(found, Stored) else found
        if name == "scratch":
            return Stored(self.builder, (eqn.params["length"],), self._scratch(INDEX, eqn.params["length"]))
        if name == "written":
            return self._written(arrays[0])
        if name == "cond":
            return self._switch(arrays[0].at(()), list(eqn.params["branches"]), 0, arrays[1:])
        if name in ("while", "scan"):
            return self._while(eqn, arrays) if name == "while" else self._scan(eqn, arrays)
        if (called := called_jaxpr(eqn)) is not None:
            return self.call(called, arrays)
        raise Unsupported(name)

    # Buffers.

    def _scratch(self, dtype: np.dtype, size: int) -> Buffer:
        self.owned.add(buffer := Buffer(dtype, size))
        return buffer

    def _copy(self, array: Array, buffer: Buffer | None = None) -> Stored:
        target = buffer or self._scratch(array.dtype, array.size)

        # A short inner loop keeps the rows of a reshaped array apart, so that it can be vectorised.
        width = math.gcd(array.size, _ROW)

        def row(first: Value, _: list[Value]) -> list[Value]:
            def one(k: Value, _: list[Value]) -> list[Value]:
                self.builder.store(target, place := first * width + k, array.flat(place))
                return []

            return self.builder.repeat(width, one)

        self.builder.repeat(array.size // width, row)
        target.renew()
        return Stored(self.builder, array.shape, target)

    def _assign(self, pairs: Sequence[tuple[Buffer, Array]]) -> list[Store]:
        """Make some buffers hold some arrays, which may read any of them. The writes that are returned finish it."""
        builder, writes, copies, overlays = self.builder, list[Store](), [], []
        for buffer, array in pairs:
            if isinstance(array, Stored) and array.buffer is buffer:
                array.check()
                writes += array.log
            elif isinstance(array, Stored) and (overlay := _overlay_on(buffer, array)):
                array.check()
                overlays.append(overlay)
                writes += [write._replace(buffer=buffer) for write in array.log]
            elif array.size <= SMALL:
                entries = enumerate(array.entries())
                writes += [Store(buffer, builder.constant(k), v, builder.true, builder.true) for k, v in entries]
            else:
                copies.append((self._copy(array), buffer))
        for overlay in overlays:
            overlay.commit()
        for copy, buffer in copies:
            self._copy(copy, buffer)
        return writes

    def _store(self, pairs: Sequence[tuple[Buffer, Array]]) -> None:
        writes = self._assign(pairs)
        for write in writes:
            write.buffer.write(self.builder, write)
        for buffer in {write.buffer for write in writes}:
            buffer.renew()

    def _written(self, array: Array) -> Array:
        if not (isinstance(array, Stored) and array.log and array.buffer in self.owned):
            return array
        self._store([(array.buffer, array)])
        return Stored(self.builder, array.shape, array.buffer)

    def _with_short_log(self, array: Stored) -> Array:
        """Each read is corrected by each pending write. So a long log would take long to compile, and to run."""
        if len(array.log) < _LONGEST_LOG or not self.builder.guesses or _ANY_LOG in self.copies:
            return array
        self.overwrote[array.version] = _ANY_LOG
        return self._written(array)

    # Branches.

    def _switch(self, which: Value, branches: list[ClosedJaxpr], first: int, arrays: list[Array]) -> list[Array]:
        if len(branches) == 1:
            return self.call(branches[0], arrays)
        with self._within(first):
            return self._either(
                which.args[0] if which.op == "convert" and which.args[0].dtype == BOOL and not first else which > first,
                lambda: self.call(branches[0], arrays),
                lambda: self._switch(which, branches[1:], first + 1, arrays),
            )

    def _either(self, condition: Value, *arms: Callable[[], list[Array]]) -> list[Array]:
        builder = self.builder
        if condition.number is not None:
            return arms[int(condition.number)]()
        before = {buffer: buffer.version for buffer in self.owned}
        blocks, found, after = [], [], []
        for side, arm in enumerate(arms):
            with builder.within() as block, self._within(side):
                found.append(arm())
            blocks.append(block)
            after.append({buffer: buffer.version for buffer in before})
            for buffer, version in before.items():
                buffer.version = version
        statements = [statement for block in blocks for statement in block.statements]
        is_plain = all(isinstance(statement, Value) for statement in statements)
        homes = self._replaced(found, before)
        if len(statements) < _SHORT_ARMS and condition.op != "seldom" and is_plain and not homes:
            for block in blocks:
                builder.merge(block)
            return [chosen(condition, yes, no) for no, yes in zip(*found, strict=True)]
        changed = {buffer for versions in after for buffer in before if versions[buffer] is not before[buffer]}
        return self._branch(Branch(condition, (blocks[0], blocks[1]), []), found, after, changed, homes)

    def _replaced(self, found: list[list[Array]], owned: dict[Buffer, object]) -> dict[int, Buffer]:
        """By their positions, the buffers that one arm keeps and the other replaces. Only that one need write them."""
        homes: dict[int, Buffer] = {}
        for k, pair in enumerate(zip(*found, strict=True)):
            buffers = [array.buffer for array in pair if isinstance(array, Stored)]
            if pair[0].size <= SMALL or len(set(buffers)) < len(buffers) or _Carry(self.path, k) in self.copies:
                continue
            free = [own for own in buffers if own in owned and own not in homes.values()]
            if free := sorted(free, key=lambda own: isinstance(own, Overlay)):
                homes[k] = free[0]
                self.overwrote[owned[free[0]]] = _Carry(self.path, k)
        return homes

    def _branch(
        self,
        branch: Branch,
        found: list[list[Array]],
        after: list[dict[Buffer, object]],
        changed: set[Buffer],
        homes: dict[int, Buffer],
    ) -> list[Array]:
        """Join what two arms found. Logs are passed on, unless an arm has changed their buffer."""
        builder, merged = self.builder, list[Array]()

        @contextlib.contextmanager
        def inside(side: int) -> Iterator[None]:
            outside = {buffer: buffer.version for buffer in after[side]}
            for buffer, version in after[side].items():
                buffer.version = version
            with builder.within(branch.arms[side]):
                yield
            for buffer, version in outside.items():
                buffer.version = version

        def passed_on(write: Store, side: int) -> Store:
            def out(value: Value) -> Value:
                if value.number is not None or (value, side) in passed:
                    return passed.get((value, side), value)
                pair = (builder.constant(0, value.dtype), value)
                return passed.setdefault((value, side), joined(branch, *(pair if side else pair[::-1])))

            taken = sides[side] if write.taken is builder.true else out(write.taken)
            return Store(write.buffer, out(write.place), out(write.value), out(write.wanted), taken)

        sides, passed = (~branch.condition, branch.condition), dict[tuple[Value, int], Value]()
        for k, (no, yes) in enumerate(zip(*found, strict=True)):
            same = isinstance(no, Stored) and isinstance(yes, Stored) and no.buffer is yes.buffer
            if k in homes or (no is yes and not (isinstance(no, Stored) and no.buffer in changed)):
                merged.append(no)
            elif isinstance(no, Stored) and isinstance(yes, Stored) and same and no.buffer not in changed:
                no.check()
                yes.check()
                common = common_length(no, yes)
                own = [passed_on(write, side) for side, array in enumerate((no, yes)) for write in array.log[common:]]
                merged.append(no.logging((*no.log[:common], *own)))
            elif no.size <= (_TINY if same else SMALL):
                entries = []
                for side in range(2):
                    with inside(side):
                        entries.append(found[side][k].entries())
                merged.append(_listed(no, [joined(branch, *pair) for pair in zip(*entries, strict=True)]))
            else:
                reused = isinstance(no, Stored) and same and no.buffer not in homes.values()
                homes[k] = no.buffer if isinstance(no, Stored) and reused else self._scratch(no.dtype, no.size)
                merged.append(no)
        for side in range(2):
            with inside(side):
                self._store([(buffer, found[side][k]) for k, buffer in homes.items()])
        builder.block.statements.append(branch)
        for buffer in changed | set(homes.values()):
            buffer.renew()
        return [Stored(builder, array.shape, homes[k]) if k in homes else array for k, array in enumerate(merged)]

    # Loops.

    def _loop(
        self,
        initial: Sequence[Array],
        test: Callable[[list[Array]], Value],
        body: Callable[[list[Array]], Sequence[Array]],
        fixed: Sequence[bool],
        width: int = 0,
        turns: int = 1,
    ) -> list[Array]:
        """Carry arrays through a loop: small ones as scalars, large ones in place, and `fixed` ones not at all.

        It is known to make so many `turns` at least.
        """
        builder, homes = self.builder, dict[int, Buffer]()
        scalars, in_place = {}, []
        for k, array in enumerate(initial):
            if fixed[k]:
                continue
            if array.size <= (_TINY if isinstance(array, Stored) else SMALL):
                scalars[k] = array.entries()
            elif (
                isinstance(array, Stored)
                and array.buffer in self.owned - set(homes.values())
                and _Carry(self.path, k) not in self.copies
            ):
                homes[k] = array.buffer
                self.overwrote[array.buffer.version] = _Carry(self.path, k)
                in_place.append((array.buffer, array))
            elif (
                isinstance(array, Stored)
                and self.depth
                and array.size > max(SMALL, _OVERLAID * turns)
                and _Carry(self.path, k, overlay=True) not in self.copies
            ):
                homes[k] = Overlay(array)
                self.owned.add(homes[k])
                self.overwrote.setdefault(array.version, _Carry(self.path, k, overlay=True))
            else:
                homes[k] = self._copy(array).buffer
        self._store(in_place)
        variables = {k: [builder.variable(value.dtype) for value in values] for k, values in scalars.items()}

        def carried() -> list[Array]:
            for buffer in homes.values():
                buffer.renew()
            held = {k: Stored(builder, initial[k].shape, buffer) for k, buffer in homes.items()}
            return [_listed(a, variables[k]) if k in variables else held.get(k, a) for k, a in enumerate(initial)]

        outside, self.owned, self.depth = self.owned, set(), self.depth + 1
        with builder.within() as testing:
            testing.yields = [test(carried())]
        self.owned = set(homes.values())
        with builder.within() as block, _holding(testing.yields[0], [v for own in variables.values() for v in own]):
            following = body(carried())
            block.yields = [value for k in variables for value in following[k].entries()]
            self._store([(buffer, following[k]) for k, buffer in homes.items()])
        self.owned, self.depth = outside, self.depth - 1
        flat = ([value for values in part.values() for value in values] for part in (scalars, variables))
        builder.block.statements.append(Loop(next(flat), next(flat), testing, block, width))
        return carried()

    def _while(self, eqn: JaxprEqn, arrays: list[Array]) -> list[Array]:
        test, body, first = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"], eqn.params["cond_nconsts"]
        last = first + eqn.params["body_nconsts"]
        if test.out_avals[0].shape:
            raise Unsupported("a while_loop under vmap")
        return self._loop(
            arrays[last:],
            lambda carry: self.call(test, arrays[:first] + carry)[0].at(()),
            lambda carry: self.call(body, arrays[first:last] + carry),
            _unchanged(body.jaxpr, last - first, len(arrays) - last),
        )

    def _scan(self, eqn: JaxprEqn, arrays: list[Array]) -> list[Array]:
        builder, step, length = self.builder, eqn.params["jaxpr"], eqn.params["length"]
        first, carries = scan_counts(eqn)
        avals = [type_of(var) for var in eqn.outvars[carries:]]
        if length <= _FEW_TURNS and not avals and any(carry.path == self.path for carry in self.copies):
            carried, sliced = arrays[first : first + carries], arrays[first + carries :]
            for k in range(length)[:: -1 if eqn.params["reverse"] else 1]:
                carried = self.call(step, arrays[:first] + carried + [_row(own, builder.constant(k)) for own in sliced])
            return carried
        rows, bounds = [Buffer(aval.dtype, aval.size) for aval in avals], dict[Buffer, list[int | None]]()
        wanted = [array.wanted for array in arrays[first + carries :] if isinstance(array, FirstFew)]
        end = wanted[0] if wanted else builder.constant(length)

        def body(carry: list[Array]) -> list[Array]:
            count = carry[0].at(())
            k = length - 1 - count if eqn.params["reverse"] else count
            slices = [_row(array, k) for array in arrays[first + carries :]]
            found = self.call(step, arrays[:first] + carry[1:] + slices)
            for buffer, row in zip(rows, found[carries:], strict=True):
                if row.size > SMALL:
                    raise Unsupported(f"a scan that gives more than {SMALL} numbers at a time")
                for j, value in enumerate(row.entries()):
                    builder.store(buffer, k * row.size + j, value)
                bounds[buffer] = [value.most for value in row.entries()]
            return [Filled(count + 1), *found[:carries]]

        initial = [Filled(builder.constant(0)), *arrays[first : first + carries]]
        fixed = [False, *_unchanged(step.jaxpr, first, carries)]
        # A loop that may hand over cannot be vectorised.
        guesses, builder.guesses = builder.guesses, builder.guesses and not wanted
        last = self._loop(initial, lambda carry: carry[0].at(()) < end, body, fixed, WIDTH * len(wanted), length)[1:]
        builder.guesses = guesses
        # No loop may change these buffers in place, so their bounds hold.
        for buffer, each in bounds.items():
            buffer.most = None if None in each else max(filter(None, each), default=0)
        return last + [Stored(builder, aval.shape, buffer) for aval, buffer in zip(avals, rows, strict=True)]


@contextlib.contextmanager
def _holding(test: Value, variables: Sequence[Value]) -> Iterator[None]:
    """Meanwhile, bound the variables that a loop's test holds below some number."""
    before, terms = [variable.most for variable in variables], [test]
    for term in terms:
        if term.op == "and":
            terms += term.args
        elif term.op == "lt" and term.args[0] in variables and term.args[0].most and (end := term.args[1].most):
            term.args[0].most = min(term.args[0].most, end - 1)
    yield
    for variable, most in zip(variables, before, strict=True):
        variable.most = most


def _overlay_on(buffer: Buffer, array: Stored) -> Overlay | None:
    return array.buffer if isinstance(array.buffer, Overlay) and array.buffer.base.buffer is buffer else None


def _row(array: Array, k: Value) -> Array:
    return computed(array.builder, array.shape[1:], array.dtype, lambda index: array.at((k, *index)))


def _listed(like: Array, values: Sequence[Value]) -> Array:
    if len(values) == 1:
        return reshaped(Filled(values[0]), like.shape)
    return Listed(like.builder, like.shape, like.dtype, values)


def _unchanged(body: Jaxpr, first: int, carries: int) -> list[bool]:
    return [body.outvars[k] is body.invars[first + k] for k in range(carries)]
