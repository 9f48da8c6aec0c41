"""A user's formula, as the rest of rwjax holds it.

A formula is a tree of `Node`s, which `parse` makes from a text and `traced` from a JAX function of one argument. The
`READINGS` are the operations whose values must come from outside the formula: names, random draws and the like. `what`
is always the argument that was given the formula, such as "Move.rate", with which an error begins.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from ..core.errors import InputError, unknown
from ..core.schedule import Schedule
from .nodes import READINGS, Node, number
from .parsing import parse
from .tracing import Names, traced
from .writing import as_text

# A message quotes no more of a formula than this many characters.
_QUOTED = 120


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Formula:
    """A formula's `text` and its `tree`. Comparisons, and checkpoints, know the tree by its `digest`."""

    text: str
    digest: str

    def __init__(self, text: str, tree: Node) -> None:
        object.__setattr__(self, "text", text)
        object.__setattr__(self, "digest", hashlib.sha256(repr(tree).encode(errors="replace")).hexdigest()[:16])
        object.__setattr__(self, "_tree", tree)  # It is no field of the dataclass, so `==` and `hash` pass over it.

    @property
    def tree(self) -> Node:
        return vars(self)["_tree"]

    def __repr__(self) -> str:
        return _quoted(self.text)

    def refusal(self, what: str, reason: object) -> InputError:
        """The error for this formula, in the place that `what` names."""
        return _refusal(what, repr(self), reason)

    def check_plain(self, what: str, known: Iterable[str]) -> None:
        """Refuse anything but arithmetic on `pi` and some `known` names."""
        names = [*known, "pi"]
        for node in self.tree.walk():
            if node.op == "name" and node.label not in names:
                raise self.refusal(what, unknown("name", node.label, names))
            if node.op in READINGS - {"name"}:
                raise self.refusal(what, f"{node.op}(...) has no meaning here. Remove it.")


FormulaLike: TypeAlias = float | str | Callable[[Names], ArrayLike] | Formula


def _quoted(text: str) -> str:
    return repr(text if len(text) <= _QUOTED else f"{text[:_QUOTED]}…")


def _refusal(what: str, shown: str, reason: object) -> InputError:
    return InputError(f"{what} is {shown}, which cannot be used. {reason}")


def as_formula(what: str, given: object) -> Formula:
    """A number, a text or a function as a `Formula`. Anything else, or an invalid formula, is an `InputError`.

    A text is kept as it was typed, but for its spacing. The text of a number or a function is written from its tree.
    """
    if isinstance(given, Formula):
        return given
    if isinstance(given, str) or callable(given):
        try:
            tree = parse(given) if isinstance(given, str) else traced(given)
        except InputError as error:
            raise _refusal(what, _quoted(given) if isinstance(given, str) else "a function", error) from error.__cause__
        return Formula(" ".join(given.split()) if isinstance(given, str) else as_text(tree), tree)
    value = given.item() if isinstance(given, np.ndarray | np.generic) and not given.ndim else given
    if isinstance(value, int | float) and abs(value) < 1e308:
        return Formula(as_text(tree := number(float(value))), tree)
    advice = " Give the schedule to a parameter, and name that here." if isinstance(given, Schedule) else ""
    raise InputError(f"{what} must be a finite number, a text or a function, not {repr(given)[:_QUOTED]}.{advice}")
