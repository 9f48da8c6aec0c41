"""The exact executors of `Attempts`, which give the same bits.

An attempt has a random `draw`, which needs no state, an `event`, which changes the state and may *halt* the run, and a
`cost`. Attempts are made in order until one halts or their total cost would pass their `limit`. They are *uniform* if
each costs 1 and none halts, and their limit is then their `budget`. A `Cursor` has the attempts `done` and the cost
`spent`. Unless `going`, nothing is done. `attempts.py` says what each method of an executor must do.
"""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.errors import InputError, RunError
from ..native.calls import natively
from ..native.hints import first_few, prefetch
from ..native.lanes import ahead
from ..native.loops import times, while_any
from ..native.machines import has_llvm
from ..native.masks import Compiled
from ..native.platforms import platform
from ..native.program import Unsupported, first_line
from ..native.threads import in_threads
from ..native.warps import in_warps
from ..native.wide import widely
from .attempts import Attempts, Body, Cursor, Draw, Executor, Result, State
from .probe import native_call_is_right, probe
from .slowing import REMEDY, Slowed, warn_of_plain_loop, warn_once
from .windows import Progress, Windows


class _Turn(NamedTuple, Generic[State]):
    state: State
    going: Array


class _Within(NamedTuple, Generic[State]):
    """The progress through a block of draws."""

    state: State
    k: Array  # the place of the next attempt in the block
    spent: Array
    halted: Array


@dataclass(frozen=True)
class Sequential(Executor):
    """One attempt after another, in native code. Draws are made in blocks, since that vectorises.

    What cannot be compiled runs as the same loops in plain JAX, and `slowed` is told why.
    """

    slowed: Slowed = warn_of_plain_loop

    def whole(self, function: Callable[[State], State], state: State) -> State:
        try:
            return self._compiled(function, state)
        except Unsupported as error:
            self.slowed(error)
        return widely(function, state)

    def _compiled(self, function: Callable[[State], State], state: State) -> State:
        return natively(function, state)

    def serially(self, function: Callable[[Executor, State], State], state: State, unknown: Array) -> State:
        return self.whole(functools.partial(function, self), state)

    def loop(self, body: Body[State], state: State, going: Array, brief: bool = False) -> State:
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
    """Draw for the next `end` attempts, at most a block. Returns a function from a place in the block to its draw.

    The entries that those attempts `foresee` reading are also fetched into the cache. A None among them separates
    stages, and each stage is fetched for the whole block before the next, whose places may depend on it.
    """
    done = jnp.minimum(cursor.done, jnp.uint32(2**31)) if attempts.uniform else cursor.done  # A bound for the compiler.
    # `first_few` is 0, 1, ... for a whole block, with a hint that only the first `end` draws need be made.
    draws = lax.map(lambda k: attempts.draw(done + k), first_few(end, attempts.block))

    def drawn(k: Array) -> Draw:
        return jax.tree.map(lambda values: values[k], draws)

    def stages(k: Array) -> list[list[tuple[Array, Array]]]:
        groups = itertools.groupby(attempts.foresee(state, drawn(k)), lambda read: read is None)
        return [list(filter(None, reads)) for is_separator, reads in groups if not is_separator]

    def fetch(stage: int, k: Array, _: None) -> None:
        for array, place in stages(k)[stage]:
            prefetch(array, place)

    for stage in range(len(stages(end - 1))):
        lax.fori_loop(jnp.uint32(0), end, functools.partial(fetch, stage), None)
    return drawn


def _uniform_block(attempts: Attempts[State, Draw], state: State, cursor: Cursor) -> tuple[tuple[State, Cursor], Array]:
    """Make a block of attempts that each cost 1. Returns also whether a next block is due."""
    end = jnp.minimum(attempts.budget - cursor.spent, attempts.block)
    drawn = _drawn(attempts, state, cursor, end)
    state = lax.fori_loop(jnp.uint32(0), end, lambda k, s: attempts.event(s, drawn(k), cursor.spent + k + 1)[0], state)
    cursor = cursor._replace(done=cursor.done + end, spent=cursor.spent + end)
    return (state, cursor), cursor.spent < attempts.budget


def _priced_block(attempts: Attempts[State, Draw], state: State, cursor: Cursor) -> tuple[tuple[State, Cursor], Array]:
    """Make a block's attempts until one halts or would pass the limit. Returns also whether a next block is due."""
    drawn = _drawn(attempts, state, cursor, jnp.uint32(attempts.block))

    def spending(now: _Within[State]) -> Array:
        # The total with the next attempt's cost. The mask keeps the place in range in the test that ends the block,
        # whose length is a power of two.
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
class Kernel(Sequential):
    """One attempt after another, in a thread of a GPU for each row of a `vmap`. A draw stays in its registers."""

    def _compiled(self, function: Callable[[State], State], state: State) -> State:
        return in_threads(function, state)

    def _reached(self, counter: Array, step: Array) -> Array:
        """A counter of the cursor, as an attempt finds it that will add a step."""
        return counter

    def _counted(self, cursor: Cursor) -> Cursor:
        """The cursor with one more round, if there are rounds."""
        return cursor

    def run(self, attempts: Attempts[State, Draw], state: State, cursor: Cursor, going: Array) -> tuple[State, Cursor]:
        """Make attempts from the cursor on, in one loop, and return the state and the cursor after them.

        `_reached` and `_counted` do nothing here. `Warp`, whose 32 threads or *lanes* each make an attempt at once,
        uses them to add the steps of the earlier lanes to each counter.
        """

        def one_attempt(carry: tuple[State, Cursor], _: Array) -> tuple[tuple[State, Cursor], Array]:
            state, cursor = carry
            cursor = cursor._replace(done=self._reached(cursor.done, jnp.uint32(1)))
            draw = attempts.draw(cursor.done)
            cost = attempts.cost(state, draw)
            cursor = self._counted(cursor._replace(spent=self._reached(cursor.spent, cost)))
            spent = cursor.spent + cost

            def made() -> tuple[tuple[State, Cursor], Array]:
                after, halts = attempts.event(state, draw, spent)
                goes_on = spent < attempts.budget if attempts.uniform else ~jnp.asarray(halts)
                return (after, cursor._replace(done=cursor.done + 1, spent=spent, halted=jnp.asarray(halts))), goes_on

            if attempts.uniform:
                return made()
            return lax.cond(spent <= attempts.limit(state), made, lambda: ((state, cursor), jnp.asarray(False)))

        # A uniform attempt is made without a test of the limit, so the loop may begin only if one is left.
        least = cursor.spent if attempts.uniform else 0
        start = (state, cursor._replace(halted=jnp.asarray(False)))
        return self.loop(one_attempt, start, going & (attempts.limit(state) > least))


@dataclass(frozen=True)
class Warp(Kernel):
    """The same loop in a warp of a GPU for each row, whose lanes make 32 attempts at once; see `native/rounds.py`."""

    def _compiled(self, function: Callable[[State], State], state: State) -> State:
        return in_warps(function, state)

    def _reached(self, counter: Array, step: Array) -> Array:
        return ahead(counter, step)

    def _counted(self, cursor: Cursor) -> Cursor:
        return cursor._replace(rounds=ahead(cursor.rounds, jnp.uint32(0)) + 1)


# The executors that launch a kernel of their own, the one that is usually quicker first.
_KERNELS: dict[str, type[Kernel]] = {"warp": Warp, "kernel": Kernel}


@dataclass(frozen=True)
class Masked(Executor):
    """Windows of attempts at once, in plain XLA; see `Windows`. It is meant to run under `vmap`.

    `window` overrides the one that the attempts ask for. An accelerator makes some `rounds` between its tests of
    whether any realisation is still going. What cannot be compiled runs in a plain loop, and `slowed` is told why.
    """

    window: int | None = None
    rounds: int = field(default_factory=lambda: 1 if platform() == "cpu" else 16)
    slowed: Slowed = warn_of_plain_loop

    def whole(self, function: Callable[[State], State], state: State) -> State:
        return widely(function, state)

    def serially(self, function: Callable[[Executor, State], State], state: State, unknown: Array) -> State:
        """The program of one thread of `Kernel`, with every branch and loop under a mask.

        `unknown` is a random word that XLA cannot foresee, by which the program keeps XLA from regrouping its floats.
        """
        one_thread = functools.partial(function, Kernel())
        try:
            program = Compiled(one_thread, state, states=len(jax.tree.leaves(state)))
        except Unsupported as error:
            self.slowed(error)
            return widely(one_thread, state)
        return program.result(state, unknown)

    def loop(self, body: Body[State], state: State, going: Array, brief: bool = False) -> State:
        def one(turn: _Turn[State]) -> _Turn[State]:
            state, going = body(*turn)
            return _Turn(state, turn.going & going)

        several = functools.partial(times, self.rounds if brief else 1, one)
        return while_any(several, lambda turn: turn.going, _Turn(state, going)).state

    def map(self, function: Callable[[Array], Result], values: Array) -> Result:
        return jax.vmap(function)(values)

    def exactly(self, function: Callable[[], Result], unknown: Array) -> Result:
        try:
            compiled = Compiled(function)
        except Unsupported as error:
            self.slowed(error)
            return function()
        return compiled.result((), unknown)

    def run(self, attempts: Attempts[State, Draw], state: State, cursor: Cursor, going: Array) -> tuple[State, Cursor]:
        try:
            windows = Windows(attempts, state, cursor, self.window or attempts.window, self.rounds)
        except Unsupported as error:
            self.slowed(error)
            return Sequential().run(attempts, state, cursor, going)
        first = Progress(state, cursor._replace(halted=jnp.asarray(False)), going & (attempts.limit(state) > 0))
        with jax.named_scope("rounds"):
            last = while_any(windows.some_rounds, lambda now: now.going, first)
        return last.state, last.cursor


def executor_named(name: str, slowed: Slowed = warn_of_plain_loop) -> Executor:
    """Where there is no native code, "sequential" realisations use masks too, since those give the same bits."""
    if name in _KERNELS:
        _require_kernel(name)
        return _KERNELS[name](slowed)
    if name == "masked":
        return Masked(slowed=slowed)
    if obstacle := native_obstacle():
        warn_once(f"{obstacle}, so events run through XLA, many times slower. {REMEDY if has_llvm() else ''}".strip())
        return Masked(slowed=slowed)
    return Sequential(slowed)


def native_obstacle() -> str | None:
    """Why events cannot run as native code on this CPU, if they cannot."""
    return _native_fault() if has_llvm() else "llvmlite is not installed"


@functools.cache
def _native_fault() -> str | None:
    try:
        right = _outside_any_trace(native_call_is_right)
    except Exception as error:
        return f"Native code fails here ({first_line(error)})"
    return None if right else "Native code gives wrong numbers here"


def _outside_any_trace(function: Callable[[], Result]) -> Result:
    """The caller may be in the middle of a trace, of which another thread knows nothing."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def kernel_obstacle() -> str | None:
    """Why this machine has no kernel executor, if it has none."""
    device = jax.local_devices()[0]
    if device.platform != "cpu" and "cuda" not in device.client.platform_version.lower():
        return f"it needs an NVIDIA GPU or a CPU, and the device is {device.device_kind}"
    return None if has_llvm() else "it needs llvmlite, which is not installed"


def _require_kernel(name: str) -> None:
    if obstacle := kernel_obstacle():
        raise InputError(f'executor="{name}" cannot run here: {obstacle}. Use executor="masked".')
    if fault := _fault_of(name):
        raise RunError(f'executor="{name}" failed its check on this device: {fault}. Use executor="masked".')


def default_executor() -> str:
    """On an accelerator, the quickest executor that gives the right bits."""
    if platform() == "cpu":
        return "sequential"
    for name in () if kernel_obstacle() else _KERNELS:
        if not (fault := _fault_of(name)):
            return name
        warn_once(
            f'executor="{name}" failed its check on this device: {fault}. A slower one runs in its place. '
            "Run `rwjax info --check`, and name the executor that it advises."
        )
    return "masked"


@functools.cache
def _expected_of_probe() -> dict[str, bytes]:
    return _outside_any_trace(lambda: probe(Masked()))


@functools.cache
def _fault_of(name: str) -> str | None:
    """How the executor of this name differs from the masked executor on a small job, if it does."""
    expected = _expected_of_probe()
    try:
        found = _outside_any_trace(lambda: probe(_KERNELS[name]()))
    except RuntimeError as error:
        return f"a small job ended with {first_line(error)}"
    wrong = [array for array in expected if found[array] != expected[array]]
    return f"a small job gave other bits than the masked executor, in {len(wrong)} of its arrays" if wrong else None
