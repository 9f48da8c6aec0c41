"""Upper bounds of numbers. An index with a low enough bound needs no check, and nor does an angle."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np


class Operation(Protocol):
    """What this file reads of a `Value`: the result of the operation `op` on some `args`.

    `number` is None unless it is a constant. If it has a `most`, it is a whole number from 0 to `most`.
    """

    @property
    def op(self) -> str: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def args(self) -> Sequence["Operation"]: ...
    @property
    def number(self) -> int | float | None: ...
    @property
    def most(self) -> int | None: ...


def within_type(most: int | None, dtype: np.dtype) -> int | None:
    """A result that may pass the end of its type wraps around, and keeps only the bound of that type."""
    if getattr(dtype, "kind", "f") not in "biu":
        return None
    last = 1 if dtype.kind == "b" else int(np.iinfo(dtype).max)
    if most is not None and most <= last:
        return most
    return None if dtype.kind == "i" else last


def bound_of(value: Operation) -> int | None:
    """The largest that a whole number can be if nothing wraps around, or None if that is unknown.

    It follows from the bounds of the arguments. None is also the answer for a number that may be negative.
    """
    op, known = value.op, [arg.most for arg in value.args if arg.most is not None]
    if op == "and":
        return min(known, default=None)
    if len(known) < len(value.args):
        return None
    # "independently" only marks a loop's counter, and returns it unchanged.
    if op in ("convert", "independently"):
        return known[0]
    if op == "select":
        condition, yes, no = value.args
        # `select(a < b, a, b)` is how a minimum is written.
        is_least = condition.op == "lt" and condition.args[0] is yes and condition.args[1] is no
        return min(known[1:]) if is_least else max(known[1:])
    if op in ("add", "mul"):
        return known[0] + known[1] if op == "add" else known[0] * known[1]
    if op in ("or", "xor"):
        return 2 ** max(known).bit_length() - 1
    # The rest need a second argument that is a constant above 0.
    if op in ("div", "rem") and value.args[1].number:
        return known[0] // known[1] if op == "div" else known[1] - 1
    if op in ("shift_left", "shift_right_logical") and value.args[1].number and known[1] < 64:
        return known[0] << known[1] if op == "shift_left" else known[0] >> known[1]
    return None


def magnitude(value: Operation, depth: int = 10) -> float:
    """About the largest that the absolute value can be, as far as the last few operations tell. It may be ∞ or NaN."""
    if value.number is not None:
        return abs(value.number)
    if value.dtype.kind != "f":
        return 2.0 ** (8 * value.dtype.itemsize) if value.most is None else value.most
    if value.op == "bitcast" and (most := value.args[0].most) is not None:
        # Floats whose sign bit is not set are in the order of their bits.
        bound = np.array(most, f"u{value.dtype.itemsize}").view(value.dtype)
        return math.inf if np.signbit(bound) else float(bound)
    if depth and value.op in ("convert", "neg", "abs", "add", "sub", "mul", "select"):
        each = [magnitude(arg, depth - 1) for arg in value.args]
        return math.prod(each) if value.op == "mul" else sum(each)
    return math.inf
