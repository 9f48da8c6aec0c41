"""All that rwjax uses of JAX's inner workings. If a new version of JAX breaks something, mend it here.

A *jaxpr* is JAX's record of a traced function: a list of *equations*, each of which applies one *primitive*, such as
`add` or `while`, to some variables. This file reads jaxprs, walks them with an `Interpreter`, and defines primitives.
"""

import abc
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import batching, mlir
from jax.tree_util import PyTreeDef

# Other files take these from here.
__all__ = ["ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Primitive", "ShapedArray", "Var", "jaxpr_as_fun"]

Result = TypeVar("Result")
# What an interpreter computes with, such as arrays or the nodes of a formula.
Meaning = TypeVar("Meaning")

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


# Reading a jaxpr.


def called_jaxpr(eqn: JaxprEqn) -> ClosedJaxpr | Jaxpr | None:
    """The jaxpr that an equation calls, if it does no more than that."""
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


def variables(eqn: JaxprEqn) -> list[Var]:
    """Those of an equation's arguments that are not written out as numbers."""
    return [var for var in eqn.invars if isinstance(var, Var)]


def within(eqn: JaxprEqn) -> list[JaxprEqn]:
    """The equations of the jaxprs that an equation holds."""
    return [inner for jaxpr in jaxprs_in_params(eqn.params) for inner in jaxpr.eqns]


# The line of a user's code that an equation comes from.


def line_of(eqn: JaxprEqn) -> str:
    """The file, the line and the function, for a message."""
    return source_info_util.summarize(eqn.source_info)


def on_line_of(eqn: JaxprEqn) -> AbstractContextManager[object]:
    """Within this context, new equations are said to come from the same line as this one."""
    return source_info_util.user_context(eqn.source_info.traceback)


def hide_lines_of(file: str) -> None:
    """Let equations that are made in a file come from the lines that call it."""
    source_info_util.register_exclusion(file)


# Running a jaxpr.


def applied(eqn: JaxprEqn, arguments: Sequence[Array]) -> Sequence[Array]:
    """An equation's results, as JAX works them out."""
    with on_line_of(eqn), eqn.ctx.manager:
        found = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params))
    return found if eqn.primitive.multiple_results else [found]


class Interpreter(abc.ABC, Generic[Meaning]):
    """The walk through a jaxpr. A subclass says what its constants and its equations mean."""

    @abc.abstractmethod
    def constant(self, value: object, dtype: np.dtype) -> Meaning:
        """The meaning of a number or an array that the function did not take as an argument."""

    @abc.abstractmethod
    def equation(self, eqn: JaxprEqn, arguments: list[Meaning], position: int) -> Sequence[Meaning]:
        """The meanings of an equation's results. It has this `position` among those of its jaxpr."""

    def read(self, known: dict[Var, Meaning], var: Var | Literal) -> Meaning:
        return self.constant(var.val, type_of(var).dtype) if isinstance(var, Literal) else known[var]

    def run(self, equations: Iterable[JaxprEqn], known: dict[Var, Meaning]) -> None:
        """Add the results of some equations to what is known."""
        for position, eqn in enumerate(equations):
            results = self.equation(eqn, [self.read(known, var) for var in eqn.invars], position)
            known.update(zip(eqn.outvars, results, strict=True))

    def call(
        self, closed: ClosedJaxpr | Jaxpr, arguments: Sequence[Meaning], constants: Sequence[Meaning] | None = None
    ) -> list[Meaning]:
        """The results of a whole jaxpr. The meanings of its `constants` may be given."""
        jaxpr, values = opened(closed)
        if constants is None:
            constants = [self.constant(v, type_of(var).dtype) for var, v in zip(jaxpr.constvars, values, strict=True)]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
        self.run(jaxpr.eqns, known)
        return [self.read(known, var) for var in jaxpr.outvars]


class Evaluator(Interpreter[Array]):
    """The interpreter for which everything means what it does to JAX."""

    def constant(self, value: object, dtype: np.dtype) -> Array:
        # A table stays the same object, by which the compiler knows it again.
        if isinstance(value, Array) or np.ndim(cast(np.ndarray, value)):
            return cast(Array, value)
        return jnp.asarray(np.asarray(value, dtype))

    def equation(self, eqn: JaxprEqn, arguments: list[Array], position: int) -> Sequence[Array]:
        return applied(eqn, arguments)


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


# Defining a primitive.


def compile_as(
    primitive: Primitive, function: Callable[..., object], platform: str | None = None, *, wide: bool = False
) -> None:
    """Have XLA compile a function in place of a primitive: on one platform or all, and if `wide` with 64-bit types."""
    lowering = mlir.lower_fun(function, multiple_results=primitive.multiple_results)

    def widely(*arguments: object, **parameters: object) -> Sequence[mlir.ir.Value]:
        with jax.enable_x64(True):
            return lowering(*arguments, **parameters)

    mlir.register_lowering(primitive, widely if wide else lowering, platform=platform)


def map_by(primitive: Primitive, rule: Callable[..., object], *, needs_size: bool = False) -> None:
    """Say what `vmap` makes of a primitive: `rule(operands, their mapped axes)` gives the results and their axes.

    If it `needs_size`, the rule is called even if no operand is mapped, and is first given the axis with its `size`.
    """
    batchers = batching.fancy_primitive_batchers if needs_size else batching.primitive_batchers
    batchers[primitive] = rule


# Several hosts.


def store_of_hosts() -> object:
    """The keys and values that the processes of a distributed job share. JAX has no public handle on them."""
    from jax._src.distributed import global_state

    assert global_state.client is not None
    return global_state.client
