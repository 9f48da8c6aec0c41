"""The exact executors of `Attempts`, which give the same bits.

Code that uses an executor is plain JAX for one realisation, and is called through the executor's `whole`.
"""

import abc
import functools
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..native.calls import has_llvm, natively
from ..native.hints import first_few, prefetch
from ..native.masks import in_any_row
from ..native.wide import widely
from .attempts import Attempts, Cursor, Draw, State
from .windows import Compiled, Windows

Result = TypeVar("Result")


class Executor(abc.ABC):
    @abc.abstractmethod
    def whole(self, function: Callable[[State], State], state: State) -> State:
        """`function(state)`, with 64-bit types. Raises `Unsupported` if it cannot be compiled."""

    @abc.abstractmethod
    def run(self, attempts: Attempts[State, Draw], state: State, cursor: Cursor, going: Array) -> tuple[State, Cursor]:
        """Make attempts from the cursor on. Unless `going`, or with a limit of 0, there are none."""

    @abc.abstractmethod
    def loop(self, body: Callable[[State, Array], tuple[State, Array]], state: State, going: Array) -> State:
        """Repeat `state, going = body(state, going)` while `going`. If that is false, the body must change nothing."""

    @abc.abstractmethod
    def map(self, function: Callable[[Array], Result], values: Array) -> Result:
        """A function of each of some values, with the results stacked."""

    @abc.abstractmethod
    def exactly(self, function: Callable[[], Result], unknown: Array) -> Result:
        """A small calculation with floats, rounded alike by every executor. `unknown` is any random word."""


class _Turn(NamedTuple, Generic[State]):
    state: State
    going: Array


class _Within(NamedTuple, Generic[State]):
    """The progress through a block of draws."""

    state: State
    k: Array
    spent: Array
    halted: Array


@dataclass(frozen=True)
class Sequential(Executor):
    """One attempt after another, in native code. Draws are made in blocks, since that vectorises."""

    def whole(self, function: Callable[[State], State], state: State) -> State:
        return natively(function, state)

    def loop(self, body: Callable[[State, Array], tuple[State, Array]], state: State, going: Array) -> State:
        def one(turn: _Turn[State]) -> _Turn[State]:
            return _Turn(*body(turn.state, jnp.asarray(True)))

        return lax.while_loop(lambda turn: turn.going, one, _Turn(state, going)).state

    def map(self, function: Callable[[Array], Result], values: Array) -> Result:
        return lax.map(function, values)

    def exactly(self, function: Callable[[], Result], unknown: Array) -> Result:
        return function()

    def run(self, attempts: Attempts[State, Draw], state: State, cursor: Cursor, going: Array) -> tuple[State, Cursor]:
        one_block = functools.partial(_uniform_block if attempts.uniform else _priced_block, attempts)
        start = (state, cursor._replace(halted=jnp.asarray(False)))
        return self.loop(lambda carry, _: one_block(*carry), start, going & (attempts.limit(state) > 0))


def _drawn(attempts: Attempts[State, Draw], state: State, cursor: Cursor, end: Array) -> Callable[[Array], Draw]:
    """The draws of the next `end` attempts, by their place in the block."""
    done = jnp.minimum(cursor.done, jnp.uint32(2**31)) if attempts.uniform else cursor.done  # A bound for the compiler.
    draws = lax.map(lambda k: attempts.draw(done + k), first_few(end, attempts.block))

    def drawn(k: Array) -> Draw:
        return jax.tree.map(lambda values: values[k], draws)

    def stages(k: Array) -> list[list[tuple[Array, Array]]]:
        groups = itertools.groupby(attempts.foresee(state, drawn(k)), lambda read: read is None)
        return [list(filter(None, reads)) for parts, reads in groups if not parts]

    def fetch(stage: int, k: Array, _: None) -> None:
        for array, place in stages(k)[stage]:
            prefetch(array, place)

    for stage in range(len(stages(end - 1))):
        lax.fori_loop(jnp.uint32(0), end, functools.partial(fetch, stage), None)
    return drawn


def _uniform_block(attempts: Attempts[State, Draw], state: State, cursor: Cursor) -> tuple[tuple[State, Cursor], Array]:
    end = jnp.minimum(attempts.budget - cursor.spent, attempts.block)
    drawn = _drawn(attempts, state, cursor, end)
    state = lax.fori_loop(jnp.uint32(0), end, lambda k, s: attempts.event(s, drawn(k), cursor.spent + k + 1)[0], state)
    cursor = cursor._replace(done=cursor.done + end, spent=cursor.spent + end)
    return (state, cursor), cursor.spent < attempts.budget


def _priced_block(attempts: Attempts[State, Draw], state: State, cursor: Cursor) -> tuple[tuple[State, Cursor], Array]:
    drawn = _drawn(attempts, state, cursor, jnp.uint32(attempts.block))

    def spending(now: _Within[State]) -> Array:
        return now.spent + attempts.cost(now.state, drawn(now.k & (attempts.block - 1)))

    def goes_on(now: _Within[State]) -> Array:
        return (now.k < attempts.block) & ~now.halted & (spending(now) <= attempts.limit(now.state))

    def one_attempt(now: _Within[State]) -> _Within[State]:
        state, halts = attempts.event(now.state, drawn(now.k), spent := spending(now))
        return _Within(state, now.k + 1, spent, jnp.asarray(halts))

    now = lax.while_loop(goes_on, one_attempt, _Within(state, jnp.uint32(0), cursor.spent, cursor.halted))
    cursor = cursor._replace(done=cursor.done + now.k, spent=now.spent, halted=now.halted)
    return (now.state, cursor), (now.k == attempts.block) & ~now.halted


@dataclass(frozen=True)
class Masked(Executor):
    """Windows of attempts at once, in plain XLA; see `Windows`. It is meant to run under `vmap`.

    A loop there runs while any realisation is going, since a predicate for each would select between whole states.
    `window` overrides the one that the attempts ask for.
    """

    window: int | None = None

    def whole(self, function: Callable[[State], State], state: State) -> State:
        return widely(function, state)

    def loop(self, body: Callable[[State, Array], tuple[State, Array]], state: State, going: Array) -> State:
        def one(turn: _Turn[State]) -> _Turn[State]:
            state, going = body(*turn)
            return _Turn(state, turn.going & going)

        return lax.while_loop(lambda turn: in_any_row(turn.going), one, _Turn(state, going)).state

    def map(self, function: Callable[[Array], Result], values: Array) -> Result:
        return jax.vmap(function)(values)

    def exactly(self, function: Callable[[], Result], unknown: Array) -> Result:
        return Compiled(function).result((), unknown)

    def run(self, attempts: Attempts[State, Draw], state: State, cursor: Cursor, going: Array) -> tuple[State, Cursor]:
        windows = Windows(attempts, state, cursor, self.window or attempts.window)
        start = (state, cursor._replace(halted=jnp.asarray(False)))
        return self.loop(windows.one_round, start, going & (attempts.limit(state) > 0))


def executor_named(name: str) -> Executor:
    """Where there is no native code, "sequential" realisations use masks too."""
    if name != "sequential" or jax.default_backend() != "cpu":
        return Masked()
    if not has_llvm():
        warnings.warn("llvmlite is not installed, so events run through XLA, many times slower.", stacklevel=1)
        return Masked()
    return Sequential()
