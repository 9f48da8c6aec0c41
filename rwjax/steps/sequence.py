"""`sequentially`: attempts of a user's event, one after another."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.errors import InputError, whole_number
from ..core.forks import require_own_process
from ..core.parameters import is_traced
from ..ensemble.attempts import Cursor, window_for
from ..ensemble.executors import executor_named
from ..ensemble.options import executor_in_place
from ..ensemble.slowing import warn_afresh
from ..ensemble.streams import U32, Stream, choose_generator, key_words, substream
from ..native.jax_internals import Traced
from ..native.program import Unsupported
from .checks import UNCHECKED, Checks, as_arrays, failing, is_count, same_form
from .costs import warn_of_whole_arrays
from .events import Event, Repeats
from .variates import MOST, Random

State = TypeVar("State")

# Keeps the stream apart from those that `jax.random` makes of the same key.
_LABEL = 0x72776A78


class Settings(NamedTuple):
    executor: str | None = None
    generator: str = "threefry"
    check: bool = False


# Those of the model whose step is being traced. JAX traces a user's jitted function again when they change.
settings = jax.make_user_context(Settings())


class _Run(NamedTuple):
    leaves: list[Array]
    key: Array
    attempts: Array


def sequentially(
    event: Callable[[State, Random], State],
    state: State,
    *,
    attempts: ArrayLike,
    key: Array,
    executor: str | None = None,
    generator: str | None = None,
    check: bool | None = None,
) -> State:
    """Make attempts of an event one after another, so that each sees the result of the last.

    This is random sequential update, exactly. It works in the step of a [`StepModel`][rwjax.StepModel], or alone under
    your own `jit`, `vmap` and `scan`, and has no gradient. On a CPU the event becomes a native loop that stores only
    the entries that change. An event that cannot be compiled runs many times slower, with a warning.

    The event gets its random numbers from [its second argument][rwjax.steps.variates.Random]: `integer`, `uniform`,
    `normal`, `exponential`, `gamma`, `poisson` and `choice`. Each call gives a new one, also in a loop or a `vmap`.

    Args:
        event: `event(state, random)` returns the state after one attempt, with the same shapes and types. It is plain
            JAX, and may close over arrays and traced values.
        state: An array, or any pytree of arrays.
        attempts: How many, from 0 to 2³¹ − 1. It may be traced.
        key: A JAX key, which decides all the random numbers. Give each call its own.
        executor: "sequential", "warp", "kernel" or "masked", which give the same bits. By default that of
            [`simulate`][rwjax.simulate], or else the one that suits the device.
        generator: "threefry" or "wyrand". By default that of `simulate`, or else the first.
        check: Whether an index out of range, or a bad traced argument of `random`, is an error. By default that of the
            model, or else false.

    Returns:
        The state after the last attempt, in the form in which it came.

    Examples:
        In the voter model on a ring, one of ten opinions wins:

        >>> import jax
        >>> def copy(opinions, random):
        ...     voter = random.integer(len(opinions))
        ...     neighbour = (voter + 2 * random.integer(2) - 1) % len(opinions)
        ...     return opinions.at[voter].set(opinions[neighbour])
        >>> opinions = rw.sequentially(copy, np.arange(10), attempts=10_000, key=jax.random.key(0))
        >>> len(np.unique(opinions))
        1
    """
    if not callable(event):
        raise InputError(f"sequentially takes a function event(state, random) first, not a {type(event).__name__}.")
    usual: Settings = settings.value
    # It refuses a process that was forked after JAX had run, which would hang.
    require_own_process()
    if usual.executor is None:  # Outside a model, each call may give the warnings of slow code again.
        warn_afresh()
    slowed = functools.partial(_warn_of_plain_loop, event)
    # The job that runs a model has put it on the device of its executor.
    name = usual.executor if usual.executor and executor in (None, usual.executor) else executor_in_place(executor)
    runner = executor_named(name, slowed)
    generator = choose_generator(generator or usual.generator)
    check = usual.check if check is None else check
    state, words = as_arrays("The second argument of sequentially", state), key_words(key)
    # The masked executor decides a window of attempts at once. The larger the state, the less they conflict.
    size = max(leaf.size for leaf in jax.tree.leaves(state))
    window = window_for(size if is_traced(attempts) else min(size, _count(attempts)))
    count = _counted(attempts, check)

    def once(state: State) -> State:
        after = event(state, Random())
        same_form("event", state, after)
        return after

    # One attempt is traced to a list of operations. `Checks` may add tests to them, and `Event` splits off what can be
    # worked out beforehand. The executor, or `runner`, then repeats the rest on the state's arrays, its `leaves`.
    traced = Traced.of(once, state)
    checks, leaves = Checks(event, traced.closed, state, check), jax.tree.leaves(state)
    with jax.named_scope(UNCHECKED):
        with jax.enable_x64(True):
            closed = traced.closed
            checked = any(map(checks.concerns, closed.jaxpr.eqns))
            if checked:  # The state gains a last leaf: 0, or the number of the first check that has failed.
                leaves.append(jnp.int32(0))
                closed = jax.make_jaxpr(lambda *given: checks.applied(traced, given[:-1], given[-1]))(*leaves)
            parts = Event(closed)
        warn_of_whole_arrays(getattr(event, "__name__", ""), parts)

        def repeated(now: _Run) -> _Run:
            repeats = Repeats(parts, Stream(substream(now.key, _LABEL), generator), now.attempts, window)
            # A cursor counts the attempts that have been made.
            after, _cursor = runner.run(repeats, now.leaves, Cursor.first(), going=jnp.asarray(True))
            return now._replace(leaves=after)

        # `whole` calls `repeated` with 64-bit types, as native code if the executor compiles any.
        leaves = runner.whole(repeated, _Run(leaves, words, count)).leaves
        return failing(traced.result(leaves[:-1]), leaves[-1], checks.messages) if checked else traced.result(leaves)


def _warn_of_plain_loop(event: object, error: Unsupported) -> None:
    warnings.warn(
        f"The event {getattr(event, '__name__', '')} cannot be compiled, because of {error}"
        f"{error.place and ' at '}{error.place}. It runs through XLA, many times slower. To avoid that, state "
        "it with scalars and small vectors, or move that operation out of the event.",
        stacklevel=4,
    )


def _count(attempts: ArrayLike) -> int:
    """A number of attempts that is not traced, checked."""
    return whole_number("attempts", np.asarray(attempts).tolist(), 0, MOST)


def _counted(attempts: ArrayLike, check: bool) -> Array:
    """The attempts as a uint32. A traced number is checked as the run goes, on request or if it is a float."""
    if not is_traced(attempts):
        return U32(_count(attempts))
    number = jnp.asarray(attempts)
    if number.ndim:
        raise InputError(f"attempts must be one number, not an array of shape {number.shape}. Give its sum or len.")
    if check or jnp.issubdtype(number.dtype, jnp.floating):
        message = f"attempts was no whole number from 0 to {MOST:,}. Round it, or draw a whole number of that mean."
        number = failing(number, (~is_count(number, 0)).astype(jnp.int32), [message])
    return jnp.where(number < 2.0**31, jnp.maximum(number, 0).astype(U32), MOST)
