"""The moments at which a function of time changes its behaviour, read from its traced arithmetic.

A dose is written `(t > 300) & (t < 302)`, `abs(t - 301) < 1`, `t % 24 < 2` or `exp(-(t - 301) ** 2)`. However short it
is, some value on the way to it changes sign, or passes a whole number, and stays so for long. Each such value is a
switch, and a solver that stops wherever a switch changes cannot step over the dose. The function is traced to a
*jaxpr*, which is JAX's list of its primitive operations, and each `equation` of that list is run in turn.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..native.jax_internals import Interpreter, JaxprEqn, applied, called_jaxpr, type_of

# The primitives, beside those that `_switches_of` names, whose results may have a sign or a whole value of their own.
_OTHERS = {"log", "scan", "while", "argmax", "argmin"}
# A sum counts as above 0 only beyond so many roundings of its terms.
_ROUNDINGS = 256


class Switch(NamedTuple):
    """`position` is constant between changes. `level` is smooth, and has a fixed value at each change."""

    position: Array
    level: Array


def switches(function: Callable[[Array], object], t: Array) -> Switch:
    """All the switches of `function` at time t, as vectors, in the order in which it computes them."""
    traced = jax.make_jaxpr(lambda t: jax.tree.leaves(function(t)))(jax.ShapeDtypeStruct((), t.dtype))
    finder = _Finder()
    finder.call(traced, [_Value(t, timed=True)])
    positions, levels = (
        jnp.concatenate([jnp.ravel(own).astype(t.dtype) for own in part]) for part in zip(*finder.found, strict=True)
    )
    return Switch(positions, levels)


class _Value(NamedTuple):
    """An array, and whether it depends on the time. If it comes from a sum, that may have left so much `rounding`."""

    array: Array
    timed: bool
    rounding: Array | None = None


class _Finder(Interpreter[_Value]):
    """It runs a function, and adds to `found` the switches of each step that depends on the time."""

    def __init__(self) -> None:
        self.found = [Switch(jnp.zeros(1), jnp.zeros(1))]

    def constant(self, value: object, dtype: np.dtype) -> _Value:
        return _Value(jnp.asarray(cast(ArrayLike, value), dtype), timed=False)

    def equation(self, eqn: JaxprEqn, arguments: list[_Value], position: int) -> Sequence[_Value]:
        """Apply one primitive, and note its switches. Both arms of a branch are searched, and no callback is run."""
        name, timed = eqn.primitive.name, any(value.timed for value in arguments)
        # A call of another jaxpr, such as that of a `jit`, is followed inside.
        if (called := called_jaxpr(eqn)) is not None:
            return self.call(called, arguments)
        if "callback" in name or name == "debug_print":
            return [_Value(jnp.zeros(own.shape, own.dtype), timed=False) for own in map(type_of, eqn.outvars)]
        # The first argument of a `cond` chooses the branch. The branches are run here only for their switches.
        if name == "cond" and timed:
            for branch in eqn.params["branches"]:
                self.call(branch, arguments[1:])
        arrays = [value.array for value in arguments]
        results = applied(eqn, arrays)
        # A whole number or a flag that depends on the time changes only at the switches of the step that made it.
        if not any(value.timed and _is_real(value.array) for value in arguments):
            return [_Value(result, timed) for result in results]
        rounding = _rounding_after(name, arguments, results[0]) if results else None
        self.found += _switches_of(name, arrays, results, rounding)
        return [_Value(result, timed, rounding) for result in results]


def _is_real(array: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


def _rounding_after(name: str, arguments: Sequence[_Value], result: Array) -> Array | None:
    """What terms that cancel may have left in a result. Its sign changes at random, also in later sums and products."""
    parts = []
    if name in ("add", "sub"):
        parts = [_ROUNDINGS * jnp.finfo(result.dtype).eps * jnp.abs(arguments[0].array)]
        parts += [own.rounding for own in arguments if own.rounding is not None]
    elif name == "mul":
        pairs = zip(arguments, reversed(arguments), strict=True)
        parts = [own.rounding * jnp.abs(other.array) for own, other in pairs if own.rounding is not None]
    elif name in ("neg", "div", "convert_element_type") and arguments[0].rounding is not None and _is_real(result):
        parts = [arguments[0].rounding / jnp.abs(arguments[1].array) if name == "div" else arguments[0].rounding]
    return sum(parts[1:], parts[0]) if parts else None


def _switches_of(
    name: str, inputs: Sequence[Array], results: Sequence[Array], rounding: Array | None
) -> Iterator[Switch]:
    """The switches of one JAX primitive with some name, whose inputs depend on the time.

    `inputs` and `results` are the primitive's arrays. A sum counts as positive only above its `rounding`.
    """
    # a ≥ b is the opposite of a < b, and so changes with it. Likewise a ≤ b changes with a > b.
    if name in ("lt", "ge", "eq", "ne", "min", "max"):
        yield Switch(inputs[0] < inputs[1], inputs[0] - inputs[1])
    elif name in ("gt", "le"):
        yield Switch(inputs[0] > inputs[1], inputs[0] - inputs[1])
    elif name == "clamp":
        # Its inputs are the lower end, the value and the upper end.
        yield from (Switch(inputs[1] > end, inputs[1] - end) for end in inputs[::2])
    elif name in ("floor", "ceil", "round", "sign") or (name == "convert_element_type" and not _is_real(results[0])):
        yield Switch(jnp.nan_to_num(results[0]), inputs[0])
    elif name == "rem":
        # A remainder jumps whenever the whole quotient changes.
        yield Switch(jnp.nan_to_num(jnp.round((inputs[0] - results[0]) / inputs[1])), inputs[0] / inputs[1])
    elif name in ("sin", "cos", "tan"):
        # Between quarter turns they are monotonic, so they cross any threshold once at most.
        yield Switch(jnp.nan_to_num(jnp.floor(inputs[0] * (2 / math.pi))), inputs[0])
    elif name in ("add", "sub") and rounding is not None:
        yield Switch(results[0] > rounding, results[0])
    elif name in _OTHERS:
        for result in results:
            yield Switch(result > 0, result) if _is_real(result) else Switch(result, jnp.zeros_like(result))
