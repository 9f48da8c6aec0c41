"""The moments at which a function of time changes its behaviour, read from its traced arithmetic.

A dose is written `(t > 300) & (t < 302)`, `abs(t - 301) < 1`, `t % 24 < 2` or `exp(-(t - 301) ** 2)`. However short
it is, some value on the way to it changes sign, or passes a whole number, and stays so for long. Each such value is a
switch, and a solver that stops wherever a switch changes cannot step over the dose.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

# Primitives that only call the jaxpr among their parameters.
_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
# Those whose results may have a sign, or a whole value, that none of their arguments has.
# Newer JAX makes `searchsorted` a "call_hi_primitive".
_OTHERS = {"log", "scan", "while", "argmax", "argmin", "call_hi_primitive"}


class Switch(NamedTuple):
    """`position` is constant between changes. `level` is smooth, and has a fixed value at each change."""

    position: Array
    level: Array


def switches(function: Callable[[Array], object], t: Array) -> Switch:
    """All the switches of `function` at time t, as vectors, in the order in which it computes them."""
    traced = jax.make_jaxpr(lambda t: jax.tree.leaves(function(t)))(jax.ShapeDtypeStruct((), t.dtype))
    found = [Switch(jnp.zeros(1), jnp.zeros(1))]
    _evaluate(traced, [_Value(t, timed=True)], found)
    return Switch(*(jnp.concatenate([jnp.ravel(v).astype(t.dtype) for v in part]) for part in zip(*found, strict=True)))


class _Value(NamedTuple):
    array: Array
    timed: bool


def _evaluate(code: Jaxpr | ClosedJaxpr, arguments: Sequence[_Value], found: list[Switch]) -> list[_Value]:
    """Run a jaxpr, and add to `found` the switches of each step that depends on the time."""
    jaxpr = getattr(code, "jaxpr", code)
    constants = map(_constant, jaxpr.constvars, getattr(code, "consts", ()))
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

    def read(atom: Var | Literal) -> _Value:
        return _constant(atom, atom.val) if isinstance(atom, Literal) else known[atom]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, _step(step, [read(atom) for atom in step.invars], found), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _constant(atom: Var | Literal, value: ArrayLike) -> _Value:
    return _Value(jnp.asarray(value, _shaped(atom).dtype), False)


def _shaped(atom: Var | Literal) -> jax.core.ShapedArray:
    assert isinstance(atom.aval, jax.core.ShapedArray)
    return atom.aval


def _step(step: JaxprEqn, inputs: list[_Value], found: list[Switch]) -> list[_Value]:
    name, timed = step.primitive.name, any(value.timed for value in inputs)
    if name in _CALLS:
        return _evaluate(step.params.get("jaxpr") or step.params["call_jaxpr"], inputs, found)
    if "callback" in name or name == "debug_print":
        return [_Value(jnp.zeros(own.shape, own.dtype), False) for own in map(_shaped, step.outvars)]
    if name == "cond" and timed:
        for branch in step.params["branches"]:
            _evaluate(branch, inputs[1:], found)
    arrays = [value.array for value in inputs]
    results = step.primitive.bind(*arrays, **step.params)
    results = results if step.primitive.multiple_results else [results]
    if any(value.timed and _is_real(value.array) for value in inputs):
        found += _switches_of(name, arrays, results)
    return [_Value(result, timed) for result in results]


def _is_real(array: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


def _switches_of(name: str, inputs: Sequence[Array], results: Sequence[Array]) -> Iterator[Switch]:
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
        rounding = 256 * jnp.finfo(results[0].dtype).eps * jnp.abs(inputs[0])
        yield Switch(results[0] > rounding, results[0])
    elif name in _OTHERS:
        for result in results:
            yield Switch(result > 0, result) if _is_real(result) else Switch(result, jnp.zeros_like(result))
