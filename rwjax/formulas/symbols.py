"""A tree as a SymPy expression. It is built node by node, so SymPy never sees a user's text.

A `Node` of the tree is an operation `op` on some `args`. Its `label` is a number's value or a name's spelling.
"""

import operator
from collections.abc import Callable, Mapping

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean

from ..core.types import Term
from .arithmetic import PLAIN, whole_exponent
from .nodes import Node

_COMPARISONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq, "!=": sympy.Ne}
_LOGIC = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}
# On numbers alone, these keep fractions exact. Any other is worked out in floats, as SymPy could take for ever.
_EXACT = ("+", "-", "*", "/", "neg")


def _number(value: Term) -> sympy.Expr:
    number = float(value)
    return sympy.Integer(int(number)) if whole_exponent(number) is not None else sympy.Float(number)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """An exponent that is a long fraction would have SymPy seek exact roots of the numbers in the base."""
    return base ** (_number(exponent) if exponent.is_Number else exponent)


_SYMBOLIC: dict[str, Callable[..., sympy.Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": _power,
    "neg": operator.neg,
    **{op: getattr(sympy, op) for op in ("exp", "log", "sqrt", "tanh", "sin", "cos", "floor", "atan2")},
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
    "mod": lambda a, b: sympy.Mod(a, b, evaluate=False),
    "clip": lambda u, low, high: sympy.Min(sympy.Max(u, low), high),
    "hill": lambda u, half, n: _applied("**", u, n) / (_applied("**", half, n) + _applied("**", u, n)),
}


def _applied(op: str, *args: sympy.Expr) -> sympy.Expr:
    if op in _EXACT or not all(arg.is_Number for arg in args):
        return _SYMBOLIC[op](*args)
    with np.errstate(all="ignore"):
        return _number(PLAIN[op](*map(np.float64, args)))


def as_expression(tree: Node, values: Mapping[str, Term]) -> sympy.Expr:
    """The SymPy expression of a tree of arithmetic on names, whose `values` are numbers or expressions.

    A formula takes a comparison as 0 or 1, and any number but 0 as true. SymPy keeps numbers and truth values apart, so
    `expression` gives a node as a number, and `condition` as a truth value.
    """

    def expression(node: Node) -> sympy.Expr:
        if node.op == "number":
            return _number(float(str(node.label)))
        if node.op == "name":
            value = sympy.pi if node.label == "pi" else values[str(node.label)]
            return value if isinstance(value, sympy.Expr) else _number(value)
        if node.op in _COMPARISONS or node.op in _LOGIC:
            return sympy.Piecewise((1, condition(node)), (0, True))
        if node.op == "where":
            test, yes, no = node.args
            return sympy.Piecewise((expression(yes), condition(test)), (expression(no), True))
        return _applied(node.op, *map(expression, node.args))

    def condition(node: Node) -> Boolean:
        if node.op in _COMPARISONS:
            return _COMPARISONS[node.op](*map(expression, node.args))
        if node.op in _LOGIC:
            return _LOGIC[node.op](*map(condition, node.args))
        return sympy.Ne(expression(node), 0)

    return expression(tree)
