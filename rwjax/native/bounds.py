"""Upper bounds of whole numbers that cannot be negative. An index with a low enough bound needs no check."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np


class Operation(Protocol):
    @property
    def op(self) -> str: ...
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
    """That of an operation's result, if nothing wraps around."""
    op, known = value.op, [arg.most for arg in value.args if arg.most is not None]
    if op == "and":
        return min(known, default=None)
    if len(known) < len(value.args):
        return None
    if op == "convert":
        return known[0]
    if op == "select":
        condition, yes, no = value.args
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
