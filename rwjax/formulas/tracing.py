"""From a JAX function to a tree. The function is traced once, and each primitive becomes a node.

The trace is a *jaxpr*: JAX's list of operations, or *equations*, each of which applies one *primitive* such as `add`.
`operation(op, *args)` makes a `Node` of the tree.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.errors import InputError
from ..native.jax_internals import (
    ClosedJaxpr,
    Interpreter,
    JaxprEqn,
    Primitive,
    ShapedArray,
    called_jaxpr,
    is_tracer,
    type_of,
)
from .nodes import DRAWS, ELSEWHERE, Node, number, operation
from .parsing import called

# A primitive that does nothing but mark, in the trace, where the function reads a name or makes one of our calls.
_reading = Primitive("reading")
_reading.def_abstract_eval(lambda *arguments, op, label: ShapedArray((), np.float64))

_ONE = number(1)
# JAX's primitives: those that are one of a formula's operations, those that are made of several, and those that leave
# a single number as it is.
_SAME = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**", "lt": "<", "le": "<=", "gt": ">"}
_SAME |= {"ge": ">=", "eq": "==", "ne": "!="}
_SAME |= {op: op for op in ("neg", "and", "or", "not", "exp", "log", "sqrt", "abs", "tanh", "sin", "cos", "floor")}
_SAME |= {op: op for op in ("atan2", "min", "max")}
_REWRITTEN: dict[str, Callable[..., Node]] = {
    "square": lambda u: operation("**", u, number(2)),
    "rsqrt": lambda u: operation("/", _ONE, operation("sqrt", u)),
    "log1p": lambda u: operation("log", operation("+", _ONE, u)),
    "expm1": lambda u: operation("-", operation("exp", u), _ONE),
    "logistic": lambda u: operation("/", _ONE, operation("+", _ONE, operation("exp", operation("neg", u)))),
    "tan": lambda u: operation("/", operation("sin", u), operation("cos", u)),
    "atan": lambda u: operation("atan2", u, _ONE),
    "ceil": lambda u: operation("neg", operation("floor", operation("neg", u))),
    "sign": lambda u: operation("-", operation(">", u, number(0)), operation("<", u, number(0))),
    "clamp": lambda low, u, high: operation("clip", u, low, high),
    "select_n": lambda which, no, yes: operation("where", which, yes, no),
}
_UNCHANGED = ("copy", "stop_gradient", "reshape", "squeeze", "broadcast_in_dim")


class Names:
    """The argument of a function that is a formula. Its attributes are the names and the calls of a text."""

    def __init__(self) -> None:
        self._draws = itertools.count()

    def __getattr__(self, spelling: str) -> "_Name":
        if spelling.startswith("__"):
            raise AttributeError(spelling)
        return self[spelling]

    def __getitem__(self, spelling: str) -> "_Name":
        """For a name that Python keeps to itself, as in `s["lambda"]`."""
        if spelling == "count":
            return lambda species: _reading.bind(op="count", label=species)
        if spelling in (*DRAWS, *ELSEWHERE, "hill", "mod") and spelling not in self._values:
            return lambda *arguments: self._call(spelling, arguments)
        return _reading.bind(op="name", label=spelling)

    # The spellings of calls that stand for values here, as `gamma` does for a parameter.
    _values: frozenset[str] = frozenset()

    def _call(self, function: str, arguments: Sequence[ArrayLike]) -> Array:
        label = next(self._draws) if function in DRAWS else None
        return _reading.bind(*(jnp.asarray(argument, float) for argument in arguments), op=function, label=label)


_Name = Array | Callable[..., Array]


def traced(function: Callable[[Names], ArrayLike]) -> Node:
    """The tree of a function. The message of an `InputError` speaks of the function as "it"."""
    # `gamma` is a draw if it is called, and otherwise a name. Only a trial can tell.
    try:
        closed = _jaxpr(function, frozenset())
    except InputError as first:
        try:
            closed = _jaxpr(function, frozenset({"gamma"}))
        except InputError:
            raise first from first.__cause__
    if len(closed.out_avals) != 1 or closed.out_avals[0].shape:
        raise InputError("It must return one number.")
    return _Nodes().call(closed, [])[0]


def _jaxpr(function: Callable[[Names], ArrayLike], values: frozenset[str]) -> ClosedJaxpr:
    """The trace of a function, for which the spellings in `values` are names and not calls."""
    names = Names()
    names._values = values
    try:
        with jax.enable_x64(True):
            return jax.make_jaxpr(lambda: function(names))()
    except (TypeError, ValueError) as error:
        raise InputError(
            "It must take one argument, as in lambda s: s.b * s.size, and use jax.numpy, with jnp.where in place of "
            f"if. It failed: {str(error).splitlines()[0]}"
        ) from error


class _Nodes(Interpreter[Node]):
    def constant(self, value: object, dtype: np.dtype) -> Node:
        if is_tracer(value) or np.size(np.asarray(value)) != 1:
            raise InputError("It uses an array, but a formula works on single numbers. Give a raster as a Field.")
        return number(np.asarray(value).item())

    def equation(self, eqn: JaxprEqn, arguments: list[Node], position: int) -> Sequence[Node]:
        inner = called_jaxpr(eqn)
        return [_node(eqn, arguments)] if inner is None else self.call(inner, arguments)


def _node(eqn: JaxprEqn, args: list[Node]) -> Node:
    """The node for one equation of the trace, given the nodes of its arguments, or else an `InputError`."""
    primitive, result = eqn.primitive.name, type_of(eqn.outvars[0])
    if result.size != 1:
        raise InputError("It makes an array, but a formula works on single numbers. Write out each term.")
    if primitive == "reading":
        op, label = eqn.params["op"], eqn.params["label"]
        # Any other reading is a call, such as a draw or `other(...)`, and `called` makes its node.
        return Node(op, label=label) if op in ("name", "count") else called(op, args, label)
    if primitive == "convert_element_type":
        if result.dtype.kind == "b":
            return operation("!=", args[0], number(0))
        if result.dtype.kind == "f" or type_of(eqn.invars[0]).dtype.kind != "f":
            return args[0]
        raise InputError("It turns a number into an integer, but a formula works on floats. Use jnp.floor.")
    if primitive in _UNCHANGED:
        return args[0]
    if primitive == "integer_pow":
        return operation("**", args[0], number(eqn.params["y"]))
    # A formula has no division of integers, which rounds, and no choice among more than two values.
    if primitive in _SAME and not (primitive == "div" and result.dtype.kind != "f"):
        return operation(_SAME[primitive], *args)
    if primitive in _REWRITTEN and (primitive != "select_n" or len(args) == 3):
        return _REWRITTEN[primitive](*args)
    advice = " For a remainder, use s.mod(a, b)." if primitive == "rem" else ""
    raise InputError(f"It uses JAX's {primitive!r}, which a formula does not have. Use those that a text may.{advice}")
