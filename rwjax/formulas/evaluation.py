"""Working out a formula, for numbers, arrays or intervals alike.

A formula is a tree of `Node`s, each an operation `op` on some `args`. The `READINGS` are the operations that arithmetic
cannot work out: names, random draws and the like. `PLAIN` has each other operation for numbers, and `RANGED` for
intervals.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..core.types import Numeric
from .arithmetic import PLAIN
from .intervals import RANGED, Interval, Value, as_interval
from .nodes import READINGS, Node

# It gives the value of each of the `READINGS`.
Read = Callable[[Node], Value]


class _Saturating(NamedTuple):
    """The parts of Michaelis and Menten's law: `factors` × level / (half + level)."""

    level: Node
    half: Node
    factors: list[Node]


def _factors(node: Node) -> list[Node]:
    return [factor for arg in node.args for factor in _factors(arg)] if node.op == "*" else [node]


def _saturating(node: Node) -> _Saturating | None:
    """The parts of a node that has the form of Michaelis and Menten's law, or None if it has not."""
    if node.op == "/" and node.args[1].op == "+":
        factors = _factors(node.args[0])
        for level, half in itertools.permutations(node.args[1].args):
            if level in factors and level.op != "number":
                factors.remove(level)
                return _Saturating(level, half, factors)
    return None


def evaluate(tree: Node, read: Read) -> Value:
    """The value of a tree. It is an interval if `read` gives an interval for any node.

    `read` gives each name, draw and the like. Equal nodes are worked out once.
    """
    known: dict[Node, Value] = {}

    def value(node: Node) -> Value:
        if node not in known:
            known[node] = worked_out(node)
        return known[node]

    def worked_out(node: Node) -> Value:
        if node.op == "number":
            return np.float64(node.label)
        if node.op in READINGS:
            return read(node)
        args = [value(arg) for arg in node.args]
        if (parts := _saturating(node)) and isinstance(value(parts.level), Interval):
            # Interval arithmetic takes the two mentions of `level` as independent, which gives too wide a range.
            # hill(level, half, 1) is the same fraction, level / (half + level), with one mention.
            level = applied("hill", value(parts.level), value(parts.half), 1.0)
            return functools.reduce(lambda product, factor: applied("*", product, value(factor)), parts.factors, level)
        return applied(node.op, *args)

    return value(tree)


def applied(op: str, *args: Value) -> Value:
    """One operation, on numbers or on intervals."""
    with np.errstate(all="ignore"):  # Whoever uses a value checks it.
        if any(isinstance(arg, Interval) for arg in args):
            return RANGED[op](*map(as_interval, args))
        return PLAIN[op](*args)


def exactly(value: Value) -> Numeric:
    """A value that is known not to be an interval."""
    assert not isinstance(value, Interval)
    return value


def value_of(tree: Node, values: Mapping[str, Numeric]) -> Numeric:
    """The value of a tree whose only readings are names. `pi` need not be among the `values`."""
    known = {"pi": np.float64(np.pi), **values}
    return exactly(evaluate(tree, lambda node: known[str(node.label)]))
