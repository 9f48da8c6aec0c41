"""Running a scalar program as JAX operations, to be mapped over many attempts and realisations.

Both arms of a branch are worked out, a loop runs while any row is going, and a store that is not wanted is dropped.
So under `vmap` no loop has a batched predicate, and nothing selects between whole arrays.

A *row* is one element of that `vmap`, and its mask `active` says whether a statement counts for it. A program has
operations (`Value`), stores, branches and loops. It reads and writes flat arrays (`Buffer`) at indices called *places*.
A *log* is a list of writes not yet made, and the operation "latest" reads an entry as a log would leave it.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import FEW_WRITES
from .entries import load, store
from .jax_internals import Traced
from .logs import Log
from .loops import times, while_any
from .platforms import platform
from .program import BOOL, Block, Branch, Buffer, Loop, Statement, Store, Value, fixed_turns, walk
from .subnormals import flush_everywhere
from .translate import Program, translate

Result = TypeVar("Result")

# Whether a read of a buffer, at a place, met something that it should not have.
Watch = Callable[[Buffer, Array], Array | bool]


def _zero(word: Array) -> Array:
    """0, though XLA cannot tell. The two counts add up to the word's length, so they do not both have that bit."""
    return lax.population_count(word) & lax.population_count(~word) & word.dtype.type(8 * word.dtype.itemsize)


@jax.jit  # To be traced and batched once.
def _fma(a: Array, b: Array, c: Array) -> Array:
    """a × b + c for float32, rounded once: in float64 the product is exact, and the sum is rounded to odd."""
    product, c = a.astype(jnp.float64) * b.astype(jnp.float64), c.astype(jnp.float64)
    total = product + c
    part = total - product
    error, bits = (product - (total - part)) + (c - part), total.view(jnp.int64)
    odd = jnp.where((error > 0) == (total > 0), bits, bits - 1) | 1
    return jnp.where((error > 0) | (error < 0), odd, bits).view(jnp.float64).astype(jnp.float32)


_OPERATIONS: dict[str, Callable[..., Array]] = {
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "rint": lambda x: lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN),
    "fma": _fma,
}


class Read(NamedTuple):
    place: Array
    made: Array


class Write(NamedTuple):
    buffer: Buffer
    place: Array
    value: Array
    wanted: Array


class Evaluation:
    """One run of a program's block, if `active`. Its last writes are not made, but listed in `writes`.

    `unknown` is any uint32 that XLA cannot foresee. `reads` lists the reads outside loops, and `alarmed` tells
    whether `watch` was true of any read. `values` and `memory` hold the JAX array of each value and buffer so far.
    """

    def __init__(
        self, program: Program, arguments: Sequence[Array], active: Array, unknown: Array, watch: Watch | None = None
    ) -> None:
        """Run the program on its `arguments`, which are an array for each of its scalars and buffers, in order."""
        self.zero = _zero(unknown)
        self.watch, self.alarmed = watch, jnp.asarray(False)
        # A barrier follows each read of these arguments, or XLA might put it off until after a write.
        self.overwritten = set(stored_buffers(program.block.statements)) & set(program.arguments)
        # These values are worked out only once. That is worth the trouble only in a program with many writes.
        self.popular = _popular(program) if len(program.writes) > FEW_WRITES else set()
        self.active, self.longest_log = active, _longest_log(program)
        # By its first write, each log that was searched last, with the arguments that it was made from.
        self.logs: dict[tuple[Value, ...], tuple[tuple[Value, ...], Log]] = {}
        self.values: dict[Value, Array] = {}
        self.memory: dict[Buffer, Array] = {}
        self.reads: dict[Buffer, list[Read]] = collections.defaultdict(list)
        for item, argument in zip(program.arguments, arguments, strict=True):
            if isinstance(item, Buffer):
                self.memory[item] = jnp.ravel(argument)
            else:
                self.values[item] = self._rounded(jnp.asarray(argument, item.dtype))
        self._run(program.block, active)
        self.writes = [self._write(statement, active) for statement in program.writes]

    def value(self, value: Value) -> Array:
        if value.number is None:
            return self.values[value]
        return self._rounded(cast(Array, np.array(value.number, value.dtype)))  # NumPy keeps it out of the trace.

    def contents(self, buffer: Buffer) -> Array:
        if buffer in self.memory:
            return self.memory[buffer]
        return jnp.zeros(buffer.size, buffer.dtype) if buffer.table is None else jnp.asarray(buffer.table)

    def read(self, buffer: Buffer, place: Array, active: Array) -> Array:
        self.note(buffer, place, active)
        return self.entries(buffer, place)

    def note(self, buffer: Buffer, place: Array, active: Array) -> None:
        """Count a place as read, or a vector of places."""
        if self.watch and np.ndim(place):
            self.alarmed |= (active & jax.vmap(functools.partial(self.watch, buffer))(place)).any()
        elif self.watch:
            self.alarmed |= active & self.watch(buffer, place)
        self.reads[buffer].append(Read(jnp.asarray(place), active))

    def entries(self, buffer: Buffer, place: Array) -> Array:
        value = load(self.contents(buffer), place)
        return lax.optimization_barrier(value) if buffer in self.overwritten else value

    def writes_to(self, buffer: Buffer) -> list[Write]:
        return [write for write in self.writes if write.buffer is buffer]

    def lasting_together(self, buffer: Buffer) -> Write:
        """The same as `lasting`, as vectors."""
        writes = self.writes_to(buffer)
        places, values, wanted = map(jnp.stack, zip(*(write[1:] for write in writes), strict=True))
        is_later = np.tri(len(writes), k=-1, dtype=bool).T
        replaced = (is_later & wanted[None] & (places[:, None] == places[None])).any(axis=1)
        return Write(buffer, places, values, wanted & ~replaced)

    def lasting(self, buffer: Buffer) -> list[Write]:
        """The last writes to a buffer, of which none is wanted if a later one replaces it."""
        writes, lasting = self.writes_to(buffer), []
        for k, write in enumerate(writes):
            lasts = write.wanted
            for later in writes[k + 1 :]:
                lasts &= ~(later.wanted & (later.place == write.place))
            lasting.append(write._replace(wanted=lasts))
        return lasting

    def _rounded(self, x: Array) -> Array:
        """Hide a float's origin from XLA, which would fuse products with sums, and regroup sums."""
        if x.dtype.kind != "f":
            return x
        whole = np.dtype(f"u{x.dtype.itemsize}")
        return lax.bitcast_convert_type(lax.bitcast_convert_type(x, whole) ^ self.zero.astype(whole), x.dtype)

    def _worked_out_once(self, x: Array) -> Array:
        """XLA repeats a cheap calculation for each of its uses, but not one that ends by dividing, as here by 1."""
        whole = np.dtype(f"u{x.dtype.itemsize}")
        bits = lax.div(jnp.asarray(x).view(whole), self.zero.astype(whole) + whole.type(1))
        return bits.view(x.dtype)

    def _write(self, statement: Store, active: Array) -> Write:
        place, value, wanted, taken = map(self.value, statement[1:])
        return Write(statement.buffer, place, value, active & wanted & taken)

    def _run(self, block: Block, active: Array) -> list[Array]:
        """Evaluate a block for the rows that are `active`, and return its yields."""
        # Logs that are made within the block are forgotten at its end.
        outer_logs, self.logs = self.logs, dict(self.logs)
        for statement in block.statements:
            if isinstance(statement, Value):
                found = self._operation(statement, active)
                self.values[statement] = self._worked_out_once(found) if statement in self.popular else found
            elif isinstance(statement, Store):
                self.memory[statement.buffer] = stored(self.contents(statement.buffer), self._write(statement, active))
            elif isinstance(statement, Branch):
                taken = self.value(statement.condition)
                no, yes = self._run(statement.arms[0], active & ~taken), self._run(statement.arms[1], active & taken)
                self.values.update(
                    zip(statement.results, (lax.select(taken, *p) for p in zip(yes, no, strict=True)), strict=True)
                )
            else:
                self._loop(statement, active)
        self.logs = outer_logs
        return [*map(self.value, block.yields)]

    def _latest(self, old: Value, place: Value, *writes: Value) -> Array:
        """The value at a place after some `writes`, or else the `old` one. A write is its place, value and condition.

        A log usually begins as the log that was searched last, and only the rest is added to it.
        """
        known, log = self.logs.get(writes[:3], ((), None))
        if log is None or writes[: len(known)] != known:
            known, log = (), Log.empty(self.longest_log, old.dtype)
        if rest := [*map(self.value, writes[len(known) :])]:
            log = log.extended(rest[0::3], rest[1::3], rest[2::3])
        self.logs[writes[:3]] = writes, log
        return self._rounded(log.latest(self.value(place), self.value(old)))

    def _operation(self, value: Value, active: Array) -> Array:
        """One value as a JAX operation. A float is hidden from XLA afterwards, so that its rounding stays."""
        if value.op == "latest":
            return self._latest(*value.args)
        args = [*map(self.value, value.args)]
        # It is a load or a prefetch. A prefetch does nothing here.
        if value.buffer is not None:
            return self._rounded(self.read(value.buffer, args[0], active)) if value.op == "load" else args[0]
        if value.op == "select":
            return lax.select(*args)
        if value.op in ("convert", "bitcast"):
            convert = lax.convert_element_type if value.op == "convert" else lax.bitcast_convert_type
            return self._rounded(convert(args[0], value.dtype))
        if value.op in ("div", "sqrt") and value.dtype.kind == "f":
            return self._rounded(self._exactly(value.op, args).astype(value.dtype))
        if value.op in ("lt", "le") and value.args[0].dtype == BOOL:
            args = [lax.convert_element_type(arg, np.uint8) for arg in args]
        return self._rounded((_OPERATIONS.get(value.op) or getattr(lax, value.op))(*args))

    def _exactly(self, op: str, args: Sequence[Array]) -> Array:
        """A quotient or a square root in float64. For float32 a GPU would only approximate it.

        A float64 has over twice the digits, so rounding it to float32 gives the nearest number.
        """
        first, *others = (self._rounded(lax.convert_element_type(arg, np.float64)) for arg in args)
        if op == "sqrt":
            return self._rounded(lax.sqrt(first))
        # XLA would invert a divisor that all rows share.
        divisor = others[0].view(jnp.uint64) ^ _zero(first.view(jnp.uint64))
        return self._rounded(first / divisor.view(jnp.float64))

    def _loop(self, loop: Loop, active: Array) -> None:
        """Run a loop until no row is going. A row that has ended keeps its values, and stores nothing.

        JAX's loop must carry all that changes: the values, the buffers that are stored in, and the alarm. Reads within
        it are left out of `reads`.
        """
        changed, outside, self.reads = stored_buffers([loop]), self.reads, collections.defaultdict(list)

        def enter(carried: Sequence[Array], contents: Sequence[Array], alarmed: Array) -> None:
            self.values.update(zip(loop.carried, map(self._rounded, carried), strict=True))
            self.memory.update(zip(changed, contents, strict=True))
            self.alarmed = alarmed

        def tested(carried: Sequence[Array], going: Array) -> _Turn:
            self.values.update(zip(loop.carried, carried, strict=True))
            going &= self._run(loop.test, going)[0]
            return _Turn(list(carried), [*map(self.contents, changed)], self.alarmed, going)

        def one_turn(turn: _Turn) -> _Turn:
            enter(*turn[:-1])
            pairs = zip(self._run(loop.body, turn.going), turn.carried, strict=True)
            return tested([lax.select(turn.going, new, old) for new, old in pairs], turn.going)

        first = tested([*map(self.value, loop.initial)], active)
        # It is None unless the loop only counts up to a constant, in which case no row need be asked whether to go on.
        turns = fixed_turns(loop)
        last = while_any(one_turn, lambda turn: turn.going, first) if turns is None else times(turns, one_turn, first)
        enter(*last[:-1])
        self.reads = outside


def _popular(program: Program) -> set[Value]:
    """The values that many operations use, such as the place and the value of a write that later reads must see."""
    operations = (s for s in walk(program.statements) if isinstance(s, Value) and s.op != "latest")
    uses = collections.Counter(arg for operation in operations for arg in operation.args)
    return {value for value, count in uses.items() if count > FEW_WRITES // 2}


def _longest_log(program: Program) -> int:
    searches = (s for s in walk(program.statements) if isinstance(s, Value) and s.op == "latest")
    return max((len(search.args[2:]) // 3 for search in searches), default=0)


class _Turn(NamedTuple):
    carried: list[Array]
    contents: list[Array]
    alarmed: Array
    going: Array


class Compiled(Generic[Result]):
    """A function as a scalar program. It may change the first `states` leaves of its arguments into its result's."""

    def __init__(self, function: Callable[..., Result], *arguments: object, states: int = 0) -> None:
        self.traced = Traced.of(function, *arguments)
        self.program = translate(self.traced.closed, states, guesses=False, searches=True)
        if platform() != "cpu":
            flush_everywhere(self.program.block)

    @property
    def shapes(self) -> Result:
        """The result, with a shape and a type in place of each array."""
        return self.traced.result([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in self.traced.closed.out_avals])

    def run(self, arguments: object, unknown: Array, active: Array, watch: Watch | None = None) -> Evaluation:
        leaves = jax.tree.leaves(arguments) + self.traced.captured
        return Evaluation(self.program, leaves, active, unknown.astype(jnp.uint32), watch)

    def finished(self, run: Evaluation) -> Result:
        """The result of a run, once its last writes are made.

        A write that a later one replaces is dropped first, so that each buffer takes all its writes in one scatter.
        """
        scalars = {x: jnp.asarray(run.value(x)) for x in self.program.results if isinstance(x, Value)}
        # Each write is compared with all later ones. Many are compared as vectors, which leaves XLA less to compile.
        writes = {
            buffer: [run.lasting_together(buffer)] if len(run.writes_to(buffer)) > FEW_WRITES else run.lasting(buffer)
            for buffer in dict.fromkeys(write.buffer for write in run.writes)
        }
        if writes:  # If XLA put a read off until after a write, it would copy the array.
            pending = [[write[1:] for write in own] for own in writes.values()]  # All but the buffer.
            found, pending = lax.optimization_barrier((list(scalars.values()), pending))
            scalars = dict(zip(scalars, found, strict=True))
            for buffer, own in zip(writes, pending, strict=True):
                write = Write(buffer, *(jnp.stack(part).ravel() for part in zip(*own, strict=True)))
                run.memory[buffer] = stored(run.contents(buffer), write)
        pairs = zip(self.program.results, self.traced.closed.out_avals, strict=True)
        return self.traced.result(
            [scalars[x] if isinstance(x, Value) else run.contents(x).reshape(aval.shape) for x, aval in pairs]
        )

    def result(self, arguments: object, unknown: Array) -> Result:
        return self.finished(self.run(arguments, unknown, jnp.asarray(True)))


def stored(contents: Array, write: Write) -> Array:
    """A flat array after a write, or after an array of writes to different places."""
    place = jnp.where(write.wanted, write.place, np.uint32(len(contents)))
    return store(contents, place, write.value)


def stored_buffers(statements: Sequence[Statement]) -> list[Buffer]:
    return list(dict.fromkeys(statement.buffer for statement in walk(statements) if isinstance(statement, Store)))
