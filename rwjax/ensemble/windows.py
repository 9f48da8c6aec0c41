"""A round of the masked executor.

It decides a window of attempts against one state, and commits those before the first that read something which an
earlier one changed. Reads and writes come from the event's program. Every attempt reads every scalar of the state.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..native.jaxprs import Traced
from ..native.masks import Evaluation, Read, Watch, Write, stored, stored_buffers
from ..native.program import Buffer, Loop, Value, walk
from ..native.translate import translate
from .attempts import Attempts, Cursor, Draw, State

Result = TypeVar("Result")


class Compiled(Generic[Result]):
    """A function as a scalar program. It may change the first `states` leaves of its arguments into its result's."""

    def __init__(self, function: Callable[..., Result], *arguments: object, states: int = 0) -> None:
        self.traced = Traced.of(function, *arguments)
        self.program = translate(self.traced.closed, states, guesses=False)

    def run(self, arguments: object, unknown: Array, active: Array, watch: Watch | None = None) -> Evaluation:
        leaves = jax.tree.leaves(arguments) + self.traced.captured
        return Evaluation(self.program, leaves, active, unknown.astype(jnp.uint32), watch)

    def finished(self, run: Evaluation) -> Result:
        """The result of a run, once its last writes are made."""
        for write in run.writes:
            run.memory[write.buffer] = stored(run.contents(write.buffer), write)
        found = zip(self.program.results, self.traced.closed.out_avals, strict=True)
        return self.traced.result(
            [jnp.asarray(run.value(x)) if isinstance(x, Value) else run.contents(x).reshape(a.shape) for x, a in found]
        )

    def result(self, arguments: object, unknown: Array) -> Result:
        return self.finished(self.run(arguments, unknown, jnp.asarray(True)))


class _Changes(NamedTuple):
    """An attempt's writes to one array. Those that are `real` change it, and no two of them share a place."""

    places: Array
    values: Array
    real: Array


class _Decision(NamedTuple):
    """An attempt's scalar results, its changes to and reads of each array, and whether a `Watch` met a read."""

    scalars: list[Array | None]
    changes: list[_Changes]
    reads: list[list[Read]]
    alarmed: Array


def _differs(a: Array, b: Array) -> Array:
    """By their bits, so that a NaN equals itself and the two zeros differ."""
    whole = np.dtype(f"u{a.dtype.itemsize}")
    return a.view(whole) != b.view(whole) if a.dtype.kind == "f" else a != b


def _changes(run: Evaluation, writes: Sequence[Write]) -> _Changes:
    real = []
    for k, write in enumerate(writes):
        lasts = write.wanted
        for later in writes[k + 1 :]:
            lasts &= ~(later.wanted & (later.place == write.place))
        # This counts as a read, so a write conflicts with an earlier attempt's at the same place.
        real.append(lasts & _differs(write.value, run.read(write.buffer, write.place, write.wanted)))
    return _Changes(jnp.stack([w.place for w in writes]), jnp.stack([w.value for w in writes]), jnp.stack(real))


class Windows(Generic[State, Draw]):
    def __init__(self, attempts: Attempts[State, Draw], state: State, cursor: Cursor, width: int) -> None:
        def priced(state: State, index: Array) -> tuple[Draw, Array, Array | None]:
            draw = attempts.draw(index)
            return draw, attempts.cost(state, draw).astype(cursor.spent.dtype), attempts.may_act(state, draw)

        self.attempts, self.width, self.states = attempts, width, len(jax.tree.leaves(state))
        self.priced = Compiled(priced, state, cursor.done)
        draw, _, acts = self.priced.traced.result(
            [jax.ShapeDtypeStruct((), a.dtype) for a in self.priced.traced.closed.out_avals]
        )
        self.event = Compiled(attempts.event, state, draw, cursor.spent, states=self.states)
        program = self.event.program
        self.written = list(dict.fromkeys(write.buffer for write in program.writes))
        # An inner loop that writes to the state has no fixed list of writes. Such attempts are made singly.
        if acts is None and any(buffer in program.arguments for buffer in stored_buffers(program.block.statements)):
            self.width = 1
        # Nor has one that reads what attempts write a fixed list of reads. Those are compared in a second run.
        loops = [statement for statement in walk(program.block.statements) if isinstance(statement, Loop)]
        self.runs_twice = any(isinstance(s, Value) and s.buffer in self.written for s in walk(loops))

    def one_round(self, carry: tuple[State, Cursor], going: Array) -> tuple[tuple[State, Cursor], Array]:
        state, cursor = carry
        order = np.arange(self.width, dtype=np.uint32)
        draws, costs, acts = jax.vmap(lambda k: self.priced.result((state, cursor.done + k), cursor.done))(order)
        spent = cursor.spent + jnp.cumsum(costs, dtype=costs.dtype)
        # Sums may wrap around, but only after one has passed the limit.
        fitting = jnp.where(going, _first(spent > self.attempts.limit(state)), 0)
        if acts is not None or self.width == 1:
            first = jnp.uint32(0) if acts is None else _first(acts)
            valid = jnp.minimum(first + 1, self.width)
            own = jax.tree.map(lambda leaf: leaf[valid - 1], (draws, spent))
            after, halts = self.event.finished(self.event.run((state, own), cursor.done, made := first < fitting))
            state = jax.tree.map(lambda new, old: new if old.ndim else jnp.where(made, new, old), after, state)
            halts = halts & (order == first)
        else:
            state, halts, valid = self._together(state, cursor, draws, spent, fitting)
        kept = jnp.minimum(valid, fitting)
        halted, total = _last(halts, kept, cursor.halted), _last(spent, kept, cursor.spent)
        cursor = Cursor(cursor.done + kept, total, halted, cursor.rounds + going)
        return (state, cursor), total < self.attempts.budget if self.attempts.uniform else (fitting >= valid) & ~halted

    def _decided(self, arguments: object, cursor: Cursor, fits: Array, watch: Watch | None = None) -> _Decision:
        run = self.event.run(arguments, cursor.done, fits, watch)
        changes = [_changes(run, [write for write in run.writes if write.buffer is b]) for b in self.written]
        scalars = [jnp.asarray(run.value(x)) if isinstance(x, Value) else None for x in self.event.program.results]
        return _Decision(scalars, changes, [run.reads[buffer] for buffer in self.written], run.alarmed)

    def _together(
        self, state: State, cursor: Cursor, draws: Draw, spent: Array, fitting: Array
    ) -> tuple[State, Array, Array]:
        """The state after a window, which of its attempts would halt, and how many of them were decided rightly."""
        order, (leaves, structure) = np.arange(self.width, dtype=np.uint32), jax.tree.flatten(state)
        window = (jnp.asarray(order), draws, spent)
        (*scalars, halts), changes, reads, _ = jax.vmap(
            lambda k, *own: self._decided((state, own), cursor, k < fitting)
        )(*window)
        changed = dict(zip(self.written, changes, strict=True))
        assert halts is not None

        def is_stale(k: Array, reads: list[list[Read]], *own: Draw | Array) -> Array:
            def watch(buffer: Buffer, place: Array) -> Array | bool:
                if buffer not in changed:
                    return False
                return (changed[buffer].real & (order < k)[:, None] & (changed[buffer].places == place)).any()

            if self.runs_twice:
                return self._decided((state, own), cursor, k < fitting, watch).alarmed
            met = [
                read.made & watch(b, read.place) for b, made in zip(self.written, reads, strict=True) for read in made
            ]
            return functools.reduce(jnp.logical_or, met)

        ends = halts
        for new, old in zip(scalars, leaves, strict=True):
            ends |= new is not None and _differs(new, old)
        valid = jnp.minimum(_first(ends) + 1, self.width)
        if changes and not self.attempts.independent:
            valid = jnp.minimum(valid, _first(jax.vmap(is_stale)(window[0], reads, draws, spent)))
        kept = jnp.minimum(valid, fitting)

        def committed(item: Value | Buffer, new: Array | None, old: Array) -> Array:
            if new is not None:
                return _last(new, kept, old)
            if not isinstance(item, Buffer) or item not in changed:
                return old
            places, values, real = changed[item]
            return stored(old.ravel(), Write(item, places, values, real & (order < kept)[:, None])).reshape(old.shape)

        return jax.tree.unflatten(structure, map(committed, self.event.program.results, scalars, leaves)), halts, valid


def _first(mask: Array) -> Array:
    return jnp.where(mask, jnp.arange(len(mask), dtype=jnp.uint32), len(mask)).min()


def _last(values: Array, count: Array, otherwise: Array) -> Array:
    """The last of the first `count` values, if there is one."""
    return jnp.where(count > 0, values[jnp.maximum(count, 1) - 1], otherwise)
