"""Subnormal floats, those below about 10⁻³⁸ in 32 bits or 10⁻³⁰⁸ in 64, count as zeros on every device.

XLA sets a CPU to read them as zeros, and to give zeros in their place. A GPU keeps them, and has no such setting for
float64. So a program for a GPU is given operations that *flush* them. Copies, choices and changes of sign keep them
everywhere.

A `Value` of the program is the result of an `op` on some `args`, and its `number` is None unless it is a constant.
"""

import dataclasses
import math

import numpy as np

from .building import Builder, builder_of
from .program import COMPARISONS, Block, Value, blocks_of

_ARITHMETIC = ("add", "sub", "mul", "div", "fma", "convert", "sqrt", "floor", "ceil", "rint")
# Stands for the least size of what can only be 0, infinite or NaN. Both types of float have it.
_HUGE = 1e30


def flushed(x: Value, builder: Builder | None = None) -> Value:
    """A float, or a zero of its sign if it is subnormal."""
    builder, kind = builder or builder_of(x), np.finfo(x.dtype)
    if x.number is not None:
        return builder.constant(math.copysign(0, x.number), x.dtype) if 0 < abs(x.number) < kind.tiny else x
    bits = builder.emit("bitcast", np.dtype(f"u{x.dtype.itemsize}"), (x,))
    sign = 1 << (kind.bits - 1)
    exponent = sign - (1 << kind.nmant)
    return (bits & exponent).equals(0).select(bits & sign, bits).view(x.dtype)


def remainder(x: Value, y: Value) -> Value:
    """A CPU works out that of two floats with integers, so even there it must be flushed."""
    return flushed(flushed(x) % flushed(y)) if x.dtype.kind == "f" else x % y


def flush_everywhere(top: Block) -> None:
    """Change a block so that its arithmetic neither reads nor gives a subnormal float."""
    _Flushing().block(top)


class _Flushing:
    """It flushes only what may be subnormal. For that it knows the `least` size of some floats, unless they are 0."""

    def __init__(self) -> None:
        self.least: dict[Value, float] = {}

    def block(self, block: Block) -> None:
        builder = Builder(guesses=False)
        for statement in block.statements:
            for inner in blocks_of(statement):
                self.block(inner)
            if isinstance(statement, Value):
                self._operation(statement, builder)
            builder.block.statements.append(statement)
        block.statements = builder.block.statements

    def _operation(self, value: Value, builder: Builder) -> None:
        if value.op in (*_ARITHMETIC, *COMPARISONS):
            value.args = tuple(self._normal(arg, builder) for arg in value.args)
        if value.dtype.kind != "f":
            return
        self.least[value] = self._least_result(value)
        if value.op in _ARITHMETIC and self.least[value] < _tiny(value):
            # Later statements refer to this value, so it becomes the flushed result.
            builder.block.statements.append(raw := dataclasses.replace(value))
            value.op, value.args, self.least[value] = "bitcast", (flushed(raw, builder),), _tiny(value)

    def _normal(self, x: Value, builder: Builder) -> Value:
        if x.dtype.kind != "f" or self._least(x) >= _tiny(x):
            return x
        self.least[normal := flushed(x, builder)] = _tiny(x)
        return normal

    def _least(self, x: Value) -> float:
        if x.dtype.kind != "f":
            return 1.0
        if x.number is None:
            return self.least.get(x, 0.0)
        return abs(x.number) if 0 < abs(x.number) < math.inf else _HUGE

    def _least_result(self, value: Value) -> float:
        """A lower bound on the size of an operation's result unless that is 0, from such bounds on its arguments.

        Each bound is halved where the operation rounds. A bound of 0 says that nothing is known.
        """
        op, sizes = value.op, [*map(self._least, value.args)]
        # If two floats nearly cancel, this share of either is still left.
        left = float(np.finfo(value.dtype).eps) / 4
        constants = [abs(arg.number) for arg in value.args if arg.number and math.isfinite(arg.number)]
        if op in ("neg", "abs"):
            return sizes[0]
        if op == "select":
            return min(sizes[1:])
        if op in ("floor", "ceil", "rint"):
            return 1.0
        if op in ("convert", "sqrt"):
            return (sizes[0] if op == "convert" else math.sqrt(sizes[0])) / 2
        if op == "mul":
            return min(sizes[0] * sizes[1] / 2, _HUGE)
        # A sum is small only if its terms nearly cancel, so a constant term alone gives a bound.
        if op in ("add", "sub"):
            return max(constants) * left if constants else min(*sizes, max(sizes) * left)
        # This is x y + a constant. The product is exact, with twice the digits, so far less may be left.
        if op == "fma" and value.args[2].number:
            return sizes[2] * left**2
        return 0.0


def _tiny(x: Value) -> float:
    """The least normal float of its type."""
    return float(np.finfo(x.dtype).tiny)
