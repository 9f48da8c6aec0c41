"""A round of the masked executor.

It decides a window of attempts against one state, and commits those before the first that read something which an
earlier one changed. Reads and writes come from the event's program. Every attempt reads every scalar of the state.

An attempt has a random *draw*, and an *event* that changes the state. `Compiled` turns a function into a program on
scalars and on *buffers*, which are flat arrays indexed by *places*. Its `result` and `run` take, after the arguments,
any number that XLA cannot foresee, by which they keep XLA from regrouping floats.

Each attempt has a *cost*, which is 1 on the discrete clock and its wait on the continuous one. Attempts go on until one
*halts*, or until what they have *spent* would pass their limit. They are *uniform* if each costs 1 and none halts.

A round is written so that XLA, JAX's compiler, makes few *kernels* of it, which are the separate programs that a GPU
launches. After a change, run `python -m benchmarks cuda`.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..native.arrays import FEW_WRITES
from ..native.entries import load
from ..native.loops import times
from ..native.masks import Compiled, Evaluation, Read, Watch, Write, stored, stored_buffers
from ..native.program import Buffer, Loop, Value, walk
from .attempts import Attempts, Cursor, Draw, State

# The places of a write that changes nothing and of a read that is not made. No array reaches them.
_UNCHANGED, _UNREAD = np.uint32(2**32 - 2), np.uint32(2**32 - 1)
# Up to this many pairs of a read and a write are compared one by one, which needs no kernel of its own.
_FEW_PAIRS = 32


class Progress(NamedTuple, Generic[State]):
    """Unless `going`, a round changes nothing."""

    state: State
    cursor: Cursor
    going: Array


class _Round(NamedTuple, Generic[State]):
    """What passes from one round to the next. Attempts are counted from the first of some rounds.

    Uniform attempts leave `spent` as it was before those rounds, which saves a kernel.
    """

    state: State
    done: Array
    spent: Array
    halted: Array


class _Window(NamedTuple, Generic[Draw]):
    """The attempts of a round: their numbers from `origin` on, their draws and costs, and what is spent after each."""

    origin: Array
    number: Array
    draws: Draw
    costs: Array
    spent: Array
    active: Array

    @property
    def attempts(self) -> "_Attempt[Draw]":
        return _Attempt(self.number, self.draws, self.spent)


class _Attempt(NamedTuple, Generic[Draw]):
    number: Array
    draw: Draw
    spent: Array


class _Outcome(NamedTuple, Generic[State]):
    """The state after a round, the number that it reached, and for each attempt whether it halts and the total cost."""

    state: State
    reached: Array
    halts: Array
    totals: Array


class _Changes(NamedTuple):
    """An attempt's writes to one array, of which no two share a place, and the places that it read there.

    A few are listed, and many lie along the first axis of an array.
    """

    places: list[Array] | Array
    values: list[Array] | Array
    reads: list[Array] | Array


class _Decision(NamedTuple):
    """What an attempt would do: the scalars that it may change, by their place among the state's leaves, and so on."""

    scalars: dict[int, Array]
    changes: list[_Changes]
    halts: Array
    alarmed: Array  # whether a `Watch` met a read


def _differs(a: Array, b: Array) -> Array:
    """By their bits, so that a NaN equals itself and the two zeros differ."""
    whole = np.dtype(f"u{a.dtype.itemsize}")
    return a.view(whole) != b.view(whole) if a.dtype.kind == "f" else a != b


def _changes(run: Evaluation, buffer: Buffer) -> _Changes:
    """What a run of the event changes in a buffer, and what it read there."""
    if len(run.writes_to(buffer)) > FEW_WRITES:
        return _many_changes(run, buffer)
    places, values = [], []
    for write in run.lasting(buffer):
        # This counts as a read, so a write conflicts with an earlier attempt's at the same place.
        old = run.read(buffer, write.place, write.wanted)
        real = write.wanted & _differs(write.value, old)
        places.append(jnp.where(real, write.place, _UNCHANGED))
        values.append(jnp.where(real, write.value, old))  # A vector of constants would need a kernel of its own.
    reads = [jnp.where(made, place, _UNREAD) for place, made in _distinct(run.reads[buffer])]
    return _Changes(places, values, reads)


def _many_changes(run: Evaluation, buffer: Buffer) -> _Changes:
    """As `_changes`, but in vectors, so that no write needs kernels of its own."""
    _, places, values, wanted = run.lasting_together(buffer)
    # A write counts as a read of its place, unless the event reads that place in any case.
    always_read = {id(place) for place, made in run.reads[buffer] if made is run.active}
    if unread := [k for k, write in enumerate(run.writes_to(buffer)) if id(write.place) not in always_read]:
        run.note(buffer, places[np.array(unread)], wanted[np.array(unread)])
    real = wanted & _differs(values, run.entries(buffer, places))
    read, made = map(jnp.hstack, zip(*_distinct(run.reads[buffer]), strict=True))
    return _Changes(jnp.where(real, places, _UNCHANGED), values, jnp.where(made, read, _UNREAD))


def _distinct(reads: Sequence[Read]) -> list[Read]:
    merged: dict[int, Read] = {}
    for place, made in reads:
        merged[id(place)] = Read(place, made | merged[id(place)].made if id(place) in merged else made)
    return list(merged.values())


def _meetings(changes: _Changes) -> Array:
    """Entry (k, j) tells whether attempt k read a place that attempt j changed."""
    if len(changes.reads) * len(changes.places) > _FEW_PAIRS:
        return (jnp.stack(changes.reads)[:, None, :, None] == jnp.stack(changes.places)[None, :, None, :]).any((0, 1))
    return functools.reduce(operator.or_, (r[:, None] == p[None] for r in changes.reads for p in changes.places))


class Windows(Generic[State, Draw]):
    """Rounds of `width` attempts, some `rounds` at a time."""

    def __init__(self, attempts: Attempts[State, Draw], state: State, cursor: Cursor, width: int, rounds: int) -> None:
        """Compile the draw, the cost and the event of an attempt, and see what the event reads and writes.

        `state` and `cursor` give only shapes and types. `acts` is None unless the attempts have a quick test,
        `may_act`, of whether an event can change anything.
        """

        def priced(state: State, draw: Draw) -> tuple[Array, Array | None]:
            return attempts.cost(state, draw).astype(cursor.spent.dtype), attempts.may_act(state, draw)

        # `states` counts the state's arrays and scalars, its *leaves*. They come first among the event's results.
        self.attempts, self.rounds, states = attempts, rounds, len(jax.tree.leaves(state))
        self.draw = Compiled(attempts.draw, cursor.done)
        self.priced = Compiled(priced, state, draw := self.draw.shapes)
        acts = self.priced.shapes[1]
        self.event = Compiled(attempts.event, state, draw, cursor.spent, states=states)
        program = self.event.program
        self.written = list(dict.fromkeys(write.buffer for write in program.writes))
        # The state's scalars that the event may change: the new value of each, by its place among the leaves.
        pairs = enumerate(zip(program.results[:states], program.arguments, strict=False))
        self.scalars = {k: new for k, (new, old) in pairs if isinstance(new, Value) and new is not old}
        self.halts = cast(Value, program.results[-1])  # An event returns the state, and then whether it halts.
        self.may_halt = self.halts.number != 0  # A value has a `number` only if it is a constant.
        # An inner loop that writes to the state has no fixed list of writes. Such attempts are made singly,
        # as those with a quick test always are.
        if acts is None and any(buffer in program.arguments for buffer in stored_buffers(program.block.statements)):
            width = 1
        self.width = width
        # An inner loop that reads what attempts write has no fixed list of reads. They are compared in a second run.
        loops = [statement for statement in walk(program.block.statements) if isinstance(statement, Loop)]
        self.runs_twice = any(isinstance(s, Value) and s.buffer in self.written for s in walk(loops))

    def some_rounds(self, before: Progress[State]) -> Progress[State]:
        """Make `rounds` rounds, and see whether a further attempt fits within the limit.

        A round cannot get further than its window, so the draws for all of them are made at once.
        """
        (state, cursor, going), most = before, self.rounds * self.width
        drawn = jax.vmap(lambda k: self.draw.result((cursor.done + k,), cursor.done))(lax.iota(np.uint32, most))
        first = _Round(state, jnp.uint32(0), cursor.spent, cursor.halted)
        state, done, spent, halted = times(self.rounds, functools.partial(self._round, drawn, going), first)
        if self.attempts.uniform:
            spent += done
            fits = spent < self.attempts.budget
        else:
            cost, _ = self.priced.result((state, _rows(drawn, jnp.minimum(done, most - 1))), spent)
            fits = (done == most) | (spent + cost <= self.attempts.limit(state))
        rounds = cursor.rounds + jnp.where(going, np.uint32(self.rounds), 0)
        return Progress(state, Cursor(cursor.done + done, spent, halted, rounds), going & ~halted & fits)

    def _round(self, drawn: Draw, going: Array, now: _Round[State]) -> _Round[State]:
        """One round, whose window begins at the first of the `drawn` attempts that is not yet done."""
        order, uniform = lax.iota(np.uint32, self.width), self.attempts.uniform
        draws = drawn if self.rounds == 1 else _rows(drawn, now.done + order)
        costs, acts = jax.vmap(lambda draw: self.priced.result((now.state, draw), now.spent))(draws)
        # The attempts are numbered from `origin`, and so is the one `reached`. If a round changes no scalar but `done`,
        # that is the origin. The number reached is then the new `done`, which saves a kernel for adding them.
        origin = now.done if uniform and not self.scalars else jnp.uint32(0)
        spent = now.spent + (now.done + order + 1 if uniform else _running_totals(costs))
        window = _Window(origin, origin + order, draws, costs, spent, going & ~now.halted)
        # Attempts have the quick test `acts` where any change affects all later ones, so only one can act in a round.
        if acts is None and self.width > 1:
            state, reached, halts, totals = self._together(now, window)
        else:
            state, reached, halts, totals = self._singly(now, window, acts)
        if uniform:
            return now._replace(state=state, done=now.done + reached if self.scalars else reached)
        halted = now.halted | _last(halts, reached, False) if self.may_halt else now.halted
        return _Round(state, now.done + reached, now.spent + _last(totals, reached, 0), halted)

    def _stops(self, now: _Round[State], window: _Window[Draw], ends: Array | bool) -> Array:
        """How far each attempt lets its round get: up to it if it does not fit, and just past it if it `ends` one.

        Sums may wrap around, but only after one has passed the limit.
        """
        fits = window.active & (window.spent <= self.attempts.limit(now.state))
        return window.number + jnp.where(fits, jnp.where(ends, 1, self.width - lax.iota(np.uint32, self.width)), 0)

    def _singly(self, now: _Round[State], window: _Window[Draw], acts: Array | None) -> _Outcome[State]:
        """Pass over the attempts that cannot act, and make the first that may."""
        acts = jnp.asarray(True) if acts is None else acts
        reached = self._stops(now, window, acts).min()
        kept = reached - window.origin
        own, made = _rows((window.draws, window.spent), jnp.maximum(kept, 1) - 1), _last(acts, kept, False)
        own, made = lax.optimization_barrier((own, made))
        after, halts = self.event.finished(self.event.run((now.state, own), now.spent, made))
        state = jax.tree.map(lambda new, old: new if old.ndim else jnp.where(made, new, old), after, now.state)
        return _Outcome(state, reached, made & halts, _running_totals(window.costs))

    def _decided(self, state: State, active: Array, own: _Attempt[Draw], watch: Watch | None = None) -> _Decision:
        """What one attempt would do to the state, with no write made. `watch` is asked about each of its reads."""
        run = self.event.run((state, own.draw, own.spent), own.number, active, watch)
        scalars = {k: jnp.asarray(run.value(value)) for k, value in self.scalars.items()}
        changes = [_changes(run, buffer) for buffer in self.written]
        return _Decision(scalars, changes, jnp.asarray(run.value(self.halts)), run.alarmed)

    def _conflicts(self, now: _Round[State], window: _Window[Draw], changes: Sequence[_Changes]) -> Array:
        """A row for each attempt, in which something is true if it read what an earlier one changed."""
        earlier = np.tri(self.width, k=-1, dtype=bool)
        # `independent` attempts promise that none depends on what another writes.
        if self.attempts.independent or not changes:
            return jnp.zeros((self.width, 1), bool)
        if not self.runs_twice:
            return jnp.asarray(earlier) & functools.reduce(operator.or_, map(_meetings, changes))
        # Run each event again, and hold every read against the places changed by the attempts `before` it.
        changed = {buffer: jnp.stack(own.places) for buffer, own in zip(self.written, changes, strict=True)}

        def again(before: Array, own: _Attempt[Draw]) -> Array:
            def watch(buffer: Buffer, place: Array) -> Array | bool:
                return buffer in changed and (before[None] & (changed[buffer] == place)).any()

            return self._decided(now.state, window.active, own, watch).alarmed

        return jax.vmap(again)(jnp.asarray(earlier), window.attempts)[:, None]

    def _together(self, now: _Round[State], window: _Window[Draw]) -> _Outcome[State]:
        """Decide all attempts of a window against one state, and commit those before the first conflict or stop."""
        leaves, structure = jax.tree.flatten(now.state)
        decide = functools.partial(self._decided, now.state, window.active)
        # Each result has the attempts along its last axis.
        scalars, changes, halts, _ = jax.vmap(decide, out_axes=-1)(window.attempts)
        # An attempt ends the round if it halts, or if it changes a scalar, which every later attempt has read.
        ends = functools.reduce(operator.or_, (_differs(new, leaves[k]) for k, new in scalars.items()), halts)
        # A barrier changes no value. Without it, each later kernel would work out its own share of the decisions again.
        if self.attempts.uniform:
            decided = (scalars, changes, window.number, self._stops(now, window, ends))
            (scalars, changes, number, stops), totals = lax.optimization_barrier(decided), window.costs
        else:
            if scalars or changes:
                scalars, changes, ends, halts = lax.optimization_barrier((scalars, changes, ends, halts))
            number, totals = window.number, _running_totals(window.costs)
            stops = self._stops(now, window._replace(spent=now.spent + totals), ends)
        # The number of the first attempt that is not committed.
        reached = jnp.where(self._conflicts(now, window, changes), number[:, None], stops[:, None]).min()

        # Scalars come from the last attempt that is committed, and arrays take the writes of all of them.
        changed = dict(zip(self.written, changes, strict=True))
        for k, item in enumerate(self.event.program.results[: len(leaves)]):
            if k in scalars:
                leaves[k] = _last(scalars[k], reached - window.origin, leaves[k])
            elif isinstance(item, Buffer) and item in changed:
                places, values = jnp.stack(changed[item].places), jnp.stack(changed[item].values)
                write = Write(item, places, values, (number < reached)[None])
                leaves[k] = stored(leaves[k].ravel(), write).reshape(leaves[k].shape)
        return _Outcome(jax.tree.unflatten(structure, leaves), reached, halts, totals)


def _running_totals(values: Array) -> Array:
    """As `cumsum`, in one kernel."""
    return jnp.where(np.tri(len(values), dtype=bool), values[None], 0).sum(axis=1, dtype=values.dtype)


def _rows(tree: Draw, places: Array) -> Draw:
    return jax.tree.map(lambda values: load(values, places), tree)


def _last(values: Array, count: Array, otherwise: Array | int) -> Array:
    """The last of the first `count` values, if there is one. A scalar stands for all of them."""
    return jnp.where(count > 0, load(values, jnp.maximum(count, 1) - 1) if values.ndim else values, otherwise)
