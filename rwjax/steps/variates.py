"""The `random` of a user's event.

Its methods leave a `draw` in the event's jaxpr, which gets its counter when that is evaluated. So each turn of a loop
and each row of a `vmap` has numbers of its own, and they are worked out in 64 bits whatever the caller's types are. A
*jaxpr* is JAX's list of the event's operations, or *equations*. A `Stream` gives two random words of 32 bits for each
*counter*, which is a pair of numbers. `_drawn(law, dtype, shape, ...)` leaves the draw, and `variate` gives its value.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..core.errors import InputError, whole_number
from ..core.parameters import as_tuple, is_traced
from ..ensemble import variates
from ..ensemble.streams import U32, Stream, joined, pick
from ..native.jax_internals import JaxprEqn, Primitive, ShapedArray, hide_lines_of, map_by, within

# The largest whole number that a draw or a count can be, since those are int32.
MOST = 2**31 - 1
# Among more weights than this, a choice is made by bisection.
FEW_WEIGHTS = 16

# The laws that loop until they accept a value, and the largest argument of each.
LOOPING = {"gamma": 1e30, "poisson": variates.LARGEST_MEAN}

Shape: TypeAlias = int | Sequence[int]

DRAW = Primitive("draw")
# So that a fault in a draw is placed in the line that asked for it.
hide_lines_of(__file__)


@jax.tree_util.register_static
class Random:
    """The random numbers of one attempt. Every call gives new ones, independent of all others."""

    def integer(self, n: ArrayLike, high: ArrayLike | None = None, *, shape: Shape = ()) -> Array:
        """One of 0, 1, … n − 1, each as likely. With `high`, one of n, n + 1, … high − 1, as in NumPy.

        Args:
            n: How many values there are, from 1 to 2³¹ − 1, or else the lowest. It may be traced.
            high: One more than the highest value. It may be traced.
            shape: That of an array of independent draws. By default there is one.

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
        if high is None:
            return _drawn("integer", np.int32, shape, _whole("n", n, 1))
        low, high = _whole("n", n, -MOST), _whole("high", high, -MOST)
        if not is_traced((low, high)) and not 0 < int(high) - int(low) <= MOST:
            raise InputError(f"random.integer needs from 1 to {MOST:,} values, and has those from {n} to below {high}.")
        return jnp.ceil(low).astype(np.int32) + _drawn("integer", np.int32, shape, high - low)

    def uniform(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, *, shape: Shape = ()) -> Array:
        """A uniform variate. `random.uniform() < p` is right for p down to 10⁻¹².

        Args:
            low: The lower end. It may be traced, or an array, which gives a draw for each entry.
            high: The upper end, likewise.
            shape: That of an array of independent draws. By default there is one.

        Returns:
            A float between the ends. It is never 0 or 1 if those are the ends, but may be rounded to any other.

        Examples:
            >>> import jax
            >>> def event(state, random):
            ...     return state + (random.uniform() < 0.3)
            >>> state = rw.sequentially(event, 0, attempts=1000, key=jax.random.key(0))
            >>> bool(240 < state < 360)
            True
        """
        if not is_traced((low, high)) and not np.all(np.isfinite(width := np.subtract(high, low)) & (width >= 0)):
            raise InputError(f"random.uniform takes finite ends, the lower one first, not {low} and {high}.")
        share = _drawn("uniform", float, _shape_for("uniform", shape, low, high))
        if not (isinstance(low, int | float) and isinstance(high, int | float)):
            low, high = (jnp.broadcast_to(jnp.asarray(end, float), share.shape) for end in (low, high))
        elif (low, high) == (0, 1):
            return share
        return low + (high - low) * share

    def normal(self, *, shape: Shape = ()) -> Array:
        """A normal variate.

        Args:
            shape: That of an array of independent draws. By default there is one.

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
        return _drawn("normal", float, shape)

    def exponential(self, *, shape: Shape = ()) -> Array:
        """An exponential variate. Divide it by a rate for the wait until an event.

        Args:
            shape: That of an array of independent draws. By default there is one.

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
        return _drawn("exponential", float, shape)

    def gamma(self, a: ArrayLike, *, shape: Shape = ()) -> Array:
        """A gamma variate of scale 1. For a whole `a`, it is the sum of that many exponential ones.

        Args:
            a: The shape parameter, at least 0. It may be traced, or an array, which gives a draw for each entry.
            shape: That of an array of independent draws. By default there is one.

        Returns:
            A float whose mean and variance are both `a`.

        Examples:
            >>> import jax
            >>> def event(state, random):
            ...     return state + random.gamma(2.5)
            >>> state = rw.sequentially(event, 0.0, attempts=1000, key=jax.random.key(0))
            >>> bool(2300 < state < 2700)
            True
        """
        return _looped("gamma", float, shape, a)

    def poisson(self, mean: ArrayLike, *, shape: Shape = ()) -> Array:
        """A Poisson variate. It is exact, and takes no longer for a large mean.

        Args:
            mean: From 0 to 2 × 10⁹. It may be traced, or an array, which gives a draw for each entry.
            shape: That of an array of independent draws. By default there is one.

        Returns:
            An int32.

        Examples:
            >>> import jax
            >>> def event(state, random):
            ...     return state + random.poisson(np.array([0.5, 400]))
            >>> state = rw.sequentially(event, np.zeros(2, int), attempts=1000, key=jax.random.key(0))
            >>> bool(410 < state[0] < 590), bool(397_000 < state[1] < 403_000)
            (True, True)
        """
        return _looped("poisson", np.int32, shape, mean)

    def choice(self, weights: ArrayLike | Sequence[ArrayLike], *, shape: Shape = ()) -> Array:
        """An index into `weights`, with a probability in proportion to its weight.

        Args:
            weights: Finite numbers, at least 0 and not all 0. They need not add up to 1. They may be traced,
                and then only `check=True` finds invalid ones, which otherwise give a wrong draw in silence.
            shape: That of an array of independent draws. By default there is one.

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
        return _drawn("choice", np.int32, shape, weights)


def are_weights(values: Array | np.ndarray) -> Array | np.bool_:
    return ((values >= 0) & (values < math.inf)).all() & (values > 0).any()


def is_argument_of(law: str, values: Array | np.ndarray) -> Array | np.bool_:
    """Whether one of the `LOOPING` laws can take them all."""
    return ((values >= 0) & (values <= LOOPING[law])).all()


def _whole(name: str, given: ArrayLike, lowest: int) -> Array | np.int32:
    """An argument of `integer`, which is checked now unless it is traced."""
    if np.ndim(given):
        raise InputError(f"random.integer takes one number, not an array of shape {np.shape(given)}. Give its len.")
    if is_traced(given):
        # The width of a range could overflow a narrow type.
        number = jnp.asarray(given)
        is_narrow = number.dtype.itemsize < 4 and number.dtype.kind in "iub"
        return number.astype(np.int32) if lowest < 0 and is_narrow else number
    return np.int32(whole_number(f"The {name} of random.integer", np.asarray(given).item(), lowest, MOST))


def _shape_for(law: str, shape: Shape, *arguments: ArrayLike) -> tuple[int, ...]:
    """The shape of a draw: that which is asked for, or else that of its arguments."""
    asked = tuple(whole_number(f"Each length in the shape of random.{law}", n, 1) for n in as_tuple(shape))
    shapes = [np.shape(given) if not is_traced(given) else jnp.asarray(given).shape for given in arguments]
    with contextlib.suppress(ValueError):
        if (whole := np.broadcast_shapes(asked, *shapes)) == asked or not asked:
            return whole
    raise InputError(
        f"The arguments of random.{law} have the shapes {', '.join(map(str, shapes))}, which do not broadcast"
        f"{f' to {asked}' if asked else ''}. Give one number, or one for each draw."
    )


def _looped(law: str, dtype: type, shape: Shape, argument: ArrayLike) -> Array:
    """Draws of one of the `LOOPING` laws, each with its own entry of the argument."""
    if not is_traced(argument) and not is_argument_of(law, np.asarray(argument, float)):
        raise InputError(f"The argument of random.{law} must be from 0 to {LOOPING[law]:g}, not {argument}.")
    shape = _shape_for(law, shape, argument)
    values = jnp.broadcast_to(jnp.asarray(argument, float), shape)
    return DRAW.bind(values, law=law, dtype=jax.dtypes.canonicalize_dtype(dtype), shape=shape)


def _drawn(law: str, dtype: type, shape: Shape, *arguments: ArrayLike) -> Array:
    """Draws that all have the same arguments."""
    shape = _shape_for(law, shape)
    each = [lax.broadcast(given, shape) if shape else given for given in map(jnp.asarray, arguments)]
    return DRAW.bind(*each, law=law, dtype=jax.dtypes.canonicalize_dtype(dtype), shape=shape)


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
    """A draw under `vmap`: one with a new first axis, so that each row has numbers of its own."""
    pairs = zip(arguments, axes, strict=True)
    rows = [lax.broadcast(given, (axis.size,)) if k is None else jnp.moveaxis(given, k, 0) for given, k in pairs]
    return DRAW.bind(*rows, law=law, dtype=dtype, shape=(axis.size, *shape)), 0


# A float is weakly typed, as Python's are, so that it takes the type of the array that it meets.
DRAW.def_abstract_eval(lambda *_, law, dtype, shape: ShapedArray(shape, dtype, weak_type=dtype.kind == "f"))
map_by(DRAW, _batched, needs_size=True)


def draws(eqn: JaxprEqn) -> bool:
    """Whether an equation is a draw, or holds one."""
    return eqn.primitive is DRAW or any(map(draws, within(eqn)))


def _uniform(a: Array, b: Array) -> Array:
    """The middle of one of 2⁵² equal parts of (0, 1), from two random words."""
    # With the sign and the exponent of 1.0, 52 random bits make a float from 1 up to 2.
    fraction_bits = joined(a, b) >> 12
    from_one_to_two = (fraction_bits | np.float64(1).view(np.uint64)).view(jnp.float64)
    return from_one_to_two - (1 - 2.0**-53)


def _normal(a: Array, b: Array) -> Array:
    """By Box and Muller, with 40 bits for the radius, which reaches 7.5, and 24 for the angle."""
    highest_byte = b >> 24 << 24
    for_radius = highest_byte | 2**23  # The middle of what the bits that go to the angle could have been.
    for_angle = (b << 8 >> 8).astype(jnp.int32)
    radius = jnp.sqrt(-2 * jnp.log(_uniform(a, for_radius)))
    # Half a turn gives every cosine.
    return radius * jnp.cos((for_angle.astype(jnp.float64) + 0.5) * (math.pi / 2**24))


def running_totals(weights: Array) -> Array:
    return jnp.cumsum(weights.astype(jnp.float64), axis=-1)


def _choice(a: Array, b: Array, totals: Array) -> Array:
    """How many of the running totals lie at or below a uniform share of the last."""
    level = _uniform(a, b) * totals[-1]
    if len(totals) <= FEW_WEIGHTS:
        return (totals[:-1] <= level).sum(dtype=U32) if len(totals) > 1 else U32(0)
    # Bisection: the answer is one of `left` numbers from `count` on.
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


def _by_loop(law: str, stream: Stream, argument: Array) -> Array:
    """A variate of one of the `LOOPING` laws, from a stream that is all its own."""

    def more(attempt: Array) -> list[Array]:
        return [_uniform(*stream.words(attempt, k)) for k in range(4)]

    argument = argument.astype(jnp.float64)
    if law == "gamma":
        return jnp.where(argument == 0, 0.0, variates.gamma(argument, more))
    count = variates.poisson(argument, more)
    return jnp.where(count >= 0, count, -1)


def variate(eqn: JaxprEqn, arguments: Sequence[Array], stream: Stream, attempt: Array, first: Array | int) -> Array:
    """The result of a draw, from the counters (attempt, first), (attempt, first + 1) and so on.

    Each entry of the draw's shape takes one counter. `arguments` are the law's, with that shape as their leading axes.
    A choice takes the `running_totals` of its weights.
    """
    law, dtype, shape = eqn.params["law"], eqn.params["dtype"], eqn.params["shape"]

    def one(number: Array, *arguments: Array) -> Array:
        words = stream.words(attempt, number)
        if law in LOOPING:
            return _by_loop(law, Stream(words, stream.generator), *arguments).astype(dtype)
        value = _LAWS[law](*words, *arguments).astype(dtype)
        # In single precision a uniform variate could be rounded up to 1.
        return jnp.minimum(value, np.float32(1 - 2**-24)) if law == "uniform" and dtype == np.float32 else value

    for _ in shape:
        # Each entry of a law that loops takes its own number of turns.
        one = functools.partial(_in_turn, one) if law in LOOPING else jax.vmap(one)
    return one(jnp.asarray(first + np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)), *arguments)


def _in_turn(function: Callable[..., Array], *arguments: Array) -> Array:
    return lax.map(lambda row: function(*row), arguments)
