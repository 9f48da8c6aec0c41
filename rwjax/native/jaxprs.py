"""Reading and making jaxprs, in ways that hold for every supported version of JAX."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar, cast

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef

Result = TypeVar("Result")

# The primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}


def called_jaxpr(eqn: JaxprEqn) -> ClosedJaxpr | Jaxpr | None:
    if eqn.primitive.name == "call_hi_primitive":  # Such as `searchsorted`, which newer JAX expands only when lowering.
        types = (jax.ShapeDtypeStruct(type_of(var).shape, type_of(var).dtype) for var in eqn.invars)
        return jax.make_jaxpr(functools.partial(eqn.primitive.to_lojax, **eqn.params))(*types)
    return eqn.params[_CALLS[eqn.primitive.name]] if eqn.primitive.name in _CALLS else None


def opened(closed: ClosedJaxpr | Jaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    """A jaxpr and its constants."""
    return (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, ())


def type_of(var: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, var.aval)


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """How many arguments of a scan are constants, and how many are carried."""
    if "num_carry" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    consts, carry, _ = eqn.params["ft_in"].unpack()
    return len(consts), len(carry)


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_of_jax(eqn: JaxprEqn) -> bool:
    """Whether an equation calls a function of JAX. Those are traced once, and keep the line of their first caller."""
    if eqn.primitive.name != "jit":
        return False
    return os.path.dirname(jax.__file__) in (eqn.params["jaxpr"].jaxpr.debug_info.func_src_info or "")


@dataclass
class Traced(Generic[Result]):
    """A function's jaxpr, and the structure of its result."""

    closed: ClosedJaxpr
    structure: PyTreeDef

    @classmethod
    def of(cls, function: Callable[..., Result], *arguments: object) -> "Traced[Result]":
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return cls(closed, jax.tree.structure(shapes))

    @property
    def captured(self) -> list[Array]:
        """The traced values that the function closed over."""
        return [const for const in self.closed.consts if is_tracer(const)]

    def evaluate(self, leaves: Sequence[Array], captured: Sequence[Array] | None = None) -> list[Array]:
        """The leaves of the result by XLA, from those of the arguments."""
        given = iter(self.captured if captured is None else captured)
        consts = [next(given) if is_tracer(const) else const for const in self.closed.consts]
        return jax.core.eval_jaxpr(self.closed.jaxpr, consts, *leaves)

    def result(self, leaves: Sequence[object]) -> Result:
        return jax.tree.unflatten(self.structure, leaves)
