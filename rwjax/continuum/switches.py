"""The moments at which a function of time changes its behaviour, read from its traced arithmetic.

A dose is written `(t > 300) & (t < 302)`, `abs(t - 301) < 1`, `t % 24 < 2` or `exp(-(t - 301) ** 2)`. However short
it is, some value on the way to it changes sign, or passes a whole number, and stays so for long. Each such value is a
switch, and a solver that stops wherever a switch changes cannot step over the dose.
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
    """An array, and whether it depends on the time."""

    array: Array
    timed: bool


class _Finder(Interpreter[_Value]):
    """It runs a function, and adds to `found` the switches of each step that depends on the time."""

    def __init__(self) -> None:
        self.found = [Switch(jnp.zeros(1), jnp.zeros(1))]

    def constant(self, value: object, dtype: np.dtype) -> _Value:
        return _Value(jnp.asarray(cast(ArrayLike, value), dtype), timed=False)

    def equation(self, eqn: JaxprEqn, arguments: list[_Value], position: int) -> Sequence[_Value]:
        """Apply one primitive, and note its switches. Both arms of a branch are searched, and no callback is run."""
        name, timed = eqn.primitive.name, any(value.timed for value in arguments)
        if (called := called_jaxpr(eqn)) is not None:
            return self.call(called, arguments)
        if "callback" in name or name == "debug_print":
            return [_Value(jnp.zeros(own.shape, own.dtype), timed=False) for own in map(type_of, eqn.outvars)]
        if name == "cond" and timed:
            for branch in eqn.params["branches"]:
                self.call(branch, arguments[1:])
        arrays = [value.array for value in arguments]
        results = applied(eqn, arrays)
        if any(value.timed and _is_real(value.array) for value in arguments):
            self.found += _switches_of(name, arrays, results)
        return [_Value(result, timed) for result in results]


def _is_real(array: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


def _switches_of(name: str, inputs: Sequence[Array], results: Sequence[Array]) -> Iterator[Switch]:
    """The switches of one JAX primitive with some name, whose inputs depend on the time."""
    if name in ("lt", "ge", "eq", "ne", "min", "max"):
        yield Switch(inputs[0] < inputs[1], inputs[0] - inputs[1])
    elif name in ("gt", "le"):
        yield Switch(inputs[0] > inputs[1], inputs[0] - inputs[1])
    elif name == "clamp":
        yield from (Switch(inputs[1] > end, inputs[1] - end) for end in inputs[::2])
    elif name in ("floor", "ceil", "round", "sign") or (name == "convert_element_type" and not _is_real(results[0])):
        yield Switch(jnp.nan_to_num(results[0]), inputs[0])
    elif name == "rem":
        yield Switch(jnp.nan_to_num(jnp.round((inputs[0] - results[0]) / inputs[1])), inputs[0] / inputs[1])
    elif name in ("sin", "cos", "tan"):
        # Between quarter turns they are monotonic, so they cross any threshold once at most.
        yield Switch(jnp.nan_to_num(jnp.floor(inputs[0] * (2 / math.pi))), inputs[0])
    elif name in ("add", "sub"):
        # Terms that cancel leave rounding, whose sign changes at random.
        rounding = _ROUNDINGS * jnp.finfo(results[0].dtype).eps * jnp.abs(inputs[0])
        yield Switch(results[0] > rounding, results[0])
    elif name in _OTHERS:
        for result in results:
            yield Switch(result > 0, result) if _is_real(result) else Switch(result, jnp.zeros_like(result))
