"""The `random` of a user's event.

Its methods leave a `draw` in the event's jaxpr, which gets its counter when that is evaluated. So each turn of a loop
and each row of a `vmap` has numbers of its own, and they are worked out in 64 bits whatever the caller's types are.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching
from jax.typing import ArrayLike

from ..core.errors import InputError, whole_number
from ..core.parameters import is_traced
from ..ensemble.streams import U32, Stream, joined, pick
from .rewriting import within

MOST = 2**31 - 1
# Among more weights than this, a choice is made by bisection.
FEW_WEIGHTS = 16

DRAW = Primitive("draw")
# So that a fault in a draw is placed in the line that asked for it.
source_info_util.register_exclusion(__file__)


@jax.tree_util.register_static
class Random:
    """The random numbers of one attempt. Every call gives a new one, independent of all others."""

    def integer(self, n: ArrayLike) -> Array:
        """One of 0, 1, … n − 1, each as likely.

        Args:
            n: How many values there are, from 1 to 2³¹ − 1. It may be traced.

        Returns:
            An int32.

        Examples:
            >>> import jax
            >>> def event(state, random):
            ...     return state.at[random.integer(6)].add(1)
            >>> state = rw.sequentially(event, np.zeros(6, int), attempts=1000, key=jax.random.key(0))
            >>> bool(state.min() > 100)
            True
        """
        if np.ndim(n):
            raise InputError(f"random.integer takes one number, not an array of shape {np.shape(n)}. Give its len.")
        n = n if is_traced(n) else np.int32(whole_number("The n of random.integer", np.asarray(n).item(), 1, MOST))
        return _drawn("integer", np.int32, jnp.asarray(n))

    def uniform(self) -> Array:
        """A uniform variate. `random.uniform() < p` is right for p down to 10⁻¹².

        Returns:
            A float strictly between 0 and 1.

        Examples:
            >>> import jax
            >>> def event(state, random):
            ...     return state + (random.uniform() < 0.3)
            >>> state = rw.sequentially(event, 0, attempts=1000, key=jax.random.key(0))
            >>> bool(240 < state < 360)
            True
        """
        return _drawn("uniform", float)

    def normal(self) -> Array:
        """A normal variate.

        Returns:
            A float of mean 0 and variance 1.

        Examples:
            >>> import jax
            >>> def event(state, random):
            ...     return state + random.normal() ** 2
            >>> state = rw.sequentially(event, 0.0, attempts=1000, key=jax.random.key(0))
            >>> bool(800 < state < 1200)
            True
        """
        return _drawn("normal", float)

    def exponential(self) -> Array:
        """An exponential variate. Divide it by a rate for the wait until an event.

        Returns:
            A positive float of mean 1.

        Examples:
            >>> import jax
            >>> def event(state, random):
            ...     return state + random.exponential() / 2
            >>> state = rw.sequentially(event, 0.0, attempts=1000, key=jax.random.key(0))
            >>> bool(430 < state < 570)
            True
        """
        return _drawn("exponential", float)

    def choice(self, weights: ArrayLike | Sequence[ArrayLike]) -> Array:
        """An index into `weights`, with a probability in proportion to its weight.

        Args:
            weights: Finite numbers, at least 0 and not all 0. They need not add up to 1. They may be traced,
                and then only `check=True` finds invalid ones, which otherwise give a wrong draw in silence.

        Returns:
            An int32.

        Examples:
            >>> import jax
            >>> def event(state, random):
            ...     return state.at[random.choice([1, 0, 3])].add(1)
            >>> state = rw.sequentially(event, np.zeros(3, int), attempts=1000, key=jax.random.key(0))
            >>> bool(state[1] == 0 < state[0] < state[2])
            True
        """
        if not is_traced(weights) and not are_weights(np.asarray(weights, float)):
            raise InputError("The weights of random.choice must be finite, at least 0 and not all 0. Mend them.")
        weights = jnp.asarray(weights)
        if weights.ndim != 1 or not weights.size:
            raise InputError(f"random.choice takes a list of weights, not an array of shape {weights.shape}. Ravel it.")
        return _drawn("choice", np.int32, weights)


def are_weights(values: Array | np.ndarray) -> Array | np.bool_:
    return ((values >= 0) & (values < math.inf)).all() & (values > 0).any()


def _drawn(law: str, dtype: type, *arguments: Array) -> Array:
    return DRAW.bind(*arguments, law=law, dtype=jax.dtypes.canonicalize_dtype(dtype), shape=())


class _Axis(Protocol):
    size: int


def _batched(
    axis: _Axis,
    arguments: Sequence[Array],
    axes: Sequence[int | None],
    law: str,
    dtype: np.dtype,
    shape: tuple[int, ...],
) -> tuple[Array, int]:
    pairs = zip(arguments, axes, strict=True)
    rows = [lax.broadcast(given, (axis.size,)) if k is None else jnp.moveaxis(given, k, 0) for given, k in pairs]
    return DRAW.bind(*rows, law=law, dtype=dtype, shape=(axis.size, *shape)), 0


# A float is weakly typed, as Python's are, so that it takes the type of the array that it meets.
DRAW.def_abstract_eval(lambda *_, law, dtype, shape: jax.core.ShapedArray(shape, dtype, weak_type=dtype.kind == "f"))
batching.fancy_primitive_batchers[DRAW] = _batched


def draws(eqn: JaxprEqn) -> bool:
    """Whether an equation is a draw, or holds one."""
    return eqn.primitive is DRAW or any(map(draws, within(eqn)))


def _uniform(a: Array, b: Array) -> Array:
    """The middle of one of 2⁵² equal parts of (0, 1)."""
    return ((joined(a, b) >> 12) | np.float64(1).view(np.uint64)).view(jnp.float64) - (1 - 2.0**-53)


def _normal(a: Array, b: Array) -> Array:
    """By Box and Muller, with 40 bits for the radius, which reaches 7.5, and 24 for the angle."""
    radius, turn = jnp.sqrt(-2 * jnp.log(_uniform(a, (b >> 24 << 24) | 2**23))), (b << 8 >> 8).astype(jnp.int32)
    return radius * jnp.cos((turn.astype(jnp.float64) + 0.5) * (math.pi / 2**24))


def running_totals(weights: Array) -> Array:
    return jnp.cumsum(weights.astype(jnp.float64), axis=-1)


def _choice(a: Array, b: Array, totals: Array) -> Array:
    """How many of the running totals lie at or below a uniform share of the last."""
    level = _uniform(a, b) * totals[-1]
    if len(totals) <= FEW_WEIGHTS:
        return (totals[:-1] <= level).sum(dtype=U32) if len(totals) > 1 else U32(0)
    count, left = U32(0), len(totals)
    while (half := left // 2) > 0:
        count, left = count + jnp.where(totals[count + (half - 1)] <= level, U32(half), U32(0)), left - half
    return count


_LAWS: dict[str, Callable[..., Array]] = {
    "integer": lambda a, b, n: pick(a, b, jnp.clip(n.astype(jnp.int64), 0, MOST))[0],
    "uniform": _uniform,
    "normal": _normal,
    "exponential": lambda a, b: -jnp.log(_uniform(a, b)),
    "choice": _choice,
}


def variate(eqn: JaxprEqn, arguments: Sequence[Array], stream: Stream, attempt: Array, first: Array | int) -> Array:
    """The result of a draw, from the counters (attempt, first), (attempt, first + 1) and so on.

    A choice takes the `running_totals` of its weights.
    """
    law, dtype, shape = eqn.params["law"], eqn.params["dtype"], eqn.params["shape"]

    def one(number: Array, *arguments: Array) -> Array:
        value = _LAWS[law](*stream.words(attempt, number), *arguments).astype(dtype)
        return jnp.minimum(value, np.float32(1 - 2**-24)) if law == "uniform" and dtype == np.float32 else value

    for _ in shape:
        one = jax.vmap(one)
    return one(jnp.asarray(first + np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)), *arguments)
