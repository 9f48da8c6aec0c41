"""From a jaxpr to a scalar program, one equation after another.

An operation has a rule in `RULES`. Here `cond`, `while` and `scan` are unpacked for `branching.py` and `carrying.py`.

A *jaxpr* is JAX's list of the equations of a traced function. Each of its variables becomes an `Array`, which gives the
scalar `Value` of an entry by `at(index)`. A `Filled` array has one value everywhere, and a `Stored` one lies in a flat
`Buffer`, with writes that may still be pending. `space` knows which buffers may be changed in place.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import SMALL, Array, Filled, Overwritten, Stored, computed
from .branching import either
from .building import Builder
from .carrying import carried_through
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
from .program import BOOL, INDEX, Block, Buffer, Statement, Store, Unsupported, Value, faults_as_unsupported, used_in
from .pruning import prune
from .workspace import Carry, Workspace

# A loop of so few turns is written out rather than given an overlay. Its writes are then pending ones.
_FEW_TURNS = 16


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

    Loops and branches change buffers in place. If the old contents then prove to be needed, the translation starts
    again, and the loop or branch that changed them is added to `spared`, so that it leaves them alone.
    """
    spared: set[Carry] = set()
    while True:
        space = Workspace(Builder(guesses, searches), spared)
        try:
            return _Translator(space).program(closed, states)
        except Overwritten as error:
            if (culprit := space.overwrote.get(error.args[0])) is None:
                raise Unsupported("reading an array after a loop has changed it") from None
            spared.add(culprit)
        except RecursionError:
            raise Unsupported("a very long calculation on a large array") from None


class _Translator(Interpreter[Array]):
    def __init__(self, space: Workspace) -> None:
        self.space, self.builder = space, space.builder
        # The buffer of each constant array, by its id. The array is kept too, so that no other gets that id.
        self.tables: dict[int, tuple[object, Buffer]] = {}

    def program(self, closed: ClosedJaxpr, states: int) -> Program:
        """As for `translate`. Each result has a *home*: the state that it replaces, or else a buffer of its own."""
        builder, jaxpr = self.builder, closed.jaxpr
        given = [self._fresh(type_of(var).shape, type_of(var).dtype) for var in jaxpr.invars]
        self.space.owned = {array.buffer for array in given[:states] if isinstance(array, Stored)}
        consts = [
            self._fresh(own.shape, own.dtype) if is_tracer(own) else self.constant(own, type_of(var).dtype)
            for var, own in zip(jaxpr.constvars, closed.consts, strict=True)
        ]
        captured = [array for array, own in zip(consts, closed.consts, strict=True) if is_tracer(own)]

        found = self.call(closed, given, consts)

        homes = given[:states] + [self._fresh(array.shape, array.dtype) for array in found[states:]]
        pairs = list(zip(homes, found, strict=True))
        results = [home.buffer if isinstance(home, Stored) else array.at(()) for home, array in pairs]
        # Each buffer is made to hold its result, but for these last writes.
        writes = self.space.assign([(home.buffer, array) for home, array in pairs if isinstance(home, Stored)])
        # All that the results do not need is pruned.
        builder.block.yields = [result for result in results if isinstance(result, Value)]
        builder.block.yields += used_in(writes)
        prune(builder.block)
        arguments = [array.buffer if isinstance(array, Stored) else array.at(()) for array in given + captured]
        return Program(arguments, builder.block, writes, results)

    def _fresh(self, shape: Sequence[int], dtype: np.dtype) -> Array:
        """An array whose contents only the caller knows."""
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
            with self.space.within(position):
                found = self._equation(eqn, arguments)
        except Unsupported as error:
            if not error.place or is_of_jax(eqn):
                error.place = line_of(eqn)
            raise
        return [found] if isinstance(found, Array) else found

    def _equation(self, eqn: JaxprEqn, arrays: list[Array]) -> Array | Sequence[Array]:
        """The results of an equation, by its rule, or by the translation of the jaxprs that it holds."""
        name, space = eqn.primitive.name, self.space
        # `only` is the value that all of an array's entries are known to share, or None.
        if name == "select_n" and arrays[0].dtype == BOOL and arrays[1].size > SMALL and arrays[0].only is not None:
            # One condition chooses between whole arrays, as a `cond` would.
            return either(space, arrays[0].only, lambda: arrays[1:2], lambda: arrays[-1:])
        if name in RULES:
            found = RULES[name](self.builder, eqn, arrays)
            # On a CPU, an array's pending writes are made once they are many.
            return space.with_short_log(found) if isinstance(found, Stored) else found
        # Two primitives of `hints.py`: an array whose entries are unset, and one whose pending writes are made here.
        if name == "scratch":
            return Stored(self.builder, (eqn.params["length"],), space.scratch(INDEX, eqn.params["length"]))
        if name == "written":
            return space.written(arrays[0])
        if name == "cond":
            return self._switch(arrays[0].at(()), list(eqn.params["branches"]), 0, arrays[1:])
        if name in ("while", "scan"):
            return self._while(eqn, arrays) if name == "while" else self._scan(eqn, arrays)
        if (called := called_jaxpr(eqn)) is not None:
            return self.call(called, arrays)
        raise Unsupported(name)

    def _switch(self, which: Value, branches: list[ClosedJaxpr], first: int, arrays: list[Array]) -> list[Array]:
        """The results of the branch with the number `which`, among those that are numbered from `first` on."""
        if len(branches) == 1:
            return self.call(branches[0], arrays)
        was_a_condition = first == 0 and which.op == "convert" and which.args[0].dtype == BOOL
        with self.space.within(first):
            return either(
                self.space,
                which.args[0] if was_a_condition else which > first,
                lambda: self.call(branches[0], arrays),
                lambda: self._switch(which, branches[1:], first + 1, arrays),
            )

    def _while(self, eqn: JaxprEqn, arrays: list[Array]) -> list[Array]:
        """Its operands are the constants of the test, those of the body, and what is carried."""
        test, body, first = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"], eqn.params["cond_nconsts"]
        last = first + eqn.params["body_nconsts"]
        if test.out_avals[0].shape:
            raise Unsupported("a while_loop under vmap")
        return carried_through(
            self.space,
            arrays[last:],
            lambda carry: self.call(test, arrays[:first] + carry)[0].at(()),
            lambda carry: self.call(body, arrays[first:last] + carry),
            _unchanged(body.jaxpr, last - first, len(arrays) - last),
        )

    def _scan(self, eqn: JaxprEqn, arrays: list[Array]) -> list[Array]:
        """Its operands are constants, what is carried, and arrays of which each turn gets a row.

        Its results are what is carried, and arrays of which each turn gives a row.
        """
        builder, step, length = self.builder, eqn.params["jaxpr"], eqn.params["length"]
        first, carries = scan_counts(eqn)
        constants, initial, scanned = arrays[:first], arrays[first : first + carries], arrays[first + carries :]
        stacked = [type_of(var) for var in eqn.outvars[carries:]]

        def one_turn(k: Value, carry: list[Array]) -> list[Array]:
            return self.call(step, constants + carry + [_row(array, k) for array in scanned])

        # If an earlier try found that this loop must not change a buffer, a short loop is written out instead.
        must_spare = any(carry.path == self.space.path for carry in self.space.spared)
        if length <= _FEW_TURNS and not stacked and must_spare:
            for k in reversed(range(length)) if eqn.params["reverse"] else range(length):
                initial = one_turn(builder.constant(k), initial)
            return initial

        # A buffer for each array of rows that the scan gives, and upper bounds on the entries of a row.
        buffers, bounds = [Buffer(own.dtype, own.size) for own in stacked], dict[Buffer, list[int | None]]()
        # A `FirstFew` is the indices 0, 1, 2, ..., of which only so many are `wanted`. A scan over one ends after
        # those, and its turns are independent. For any other scan this list is empty.
        wanted = [array.wanted for array in scanned if isinstance(array, FirstFew)]
        end = wanted[0] if wanted else builder.constant(length)

        def body(carry: list[Array]) -> list[Array]:
            count = carry[0].at(())
            k = length - 1 - count if eqn.params["reverse"] else count
            found = one_turn(k, carry[1:])
            for buffer, row in zip(buffers, found[carries:], strict=True):
                if row.size > SMALL:
                    raise Unsupported(f"a scan that gives more than {SMALL} numbers at a time")
                for j, value in enumerate(row.entries()):
                    builder.store(buffer, k * row.size + j, value)
                bounds[buffer] = [value.most for value in row.entries()]
            return [Filled(count + 1), *found[:carries]]

        # The loop carries its count first.
        counted, fixed = [Filled(builder.constant(0)), *initial], [False, *_unchanged(step.jaxpr, first, carries)]
        # `guesses` lets code assume what is likely of its indices. A loop that does so may have to hand over to a
        # careful copy, and so cannot be vectorised.
        guesses, builder.guesses = builder.guesses, builder.guesses and not wanted
        # This emits the loop. Independent turns are made `WIDTH` at a time, as a vector, and a width of 0 asks for
        # no vectors. The last argument is the number of turns to expect.
        _, *last = carried_through(
            self.space, counted, lambda carry: carry[0].at(()) < end, body, fixed, WIDTH * len(wanted), length
        )
        builder.guesses = guesses
        # No loop may change these buffers in place, so their bounds hold.
        for buffer, each in bounds.items():
            buffer.most = None if None in each else max(filter(None, each), default=0)
        return last + [Stored(builder, own.shape, buffer) for own, buffer in zip(stacked, buffers, strict=True)]


def _row(array: Array, k: Value) -> Array:
    return computed(array.builder, array.shape[1:], array.dtype, lambda index: array.at((k, *index)))


def _unchanged(body: Jaxpr, first: int, carries: int) -> list[bool]:
    """For each of a loop's carried arrays, which follow its `first` constants, whether a turn hands it on as it is."""
    return [body.outvars[k] is body.invars[first + k] for k in range(carries)]
