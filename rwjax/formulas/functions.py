"""A formula in a place that takes a user's function: the terms of an equation, a field, a start or a response."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias, TypeVar, cast

import jax
import numpy as np

from ..core.domain import AXES
from ..core.types import Numeric, Term, is_array
from .evaluation import value_of
from .formula import Formula, as_formula

Other = TypeVar("Other")
# One formula, or tuples of them, such as a term for each species or the rows of a matrix.
Formulas: TypeAlias = "Formula | tuple[Formulas, ...]"
Terms: TypeAlias = "Term | tuple[Terms, ...]"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FormulaFunction:
    """A function that works out a formula, or a tuple of them, on numbers, arrays or SymPy expressions.

    Its positional arguments have the names in `arguments`, and any other name is passed as a keyword. It holds no code,
    so it can be pickled, and comparisons and checkpoints know it by its formulas.
    """

    formulas: Formulas
    arguments: tuple[str, ...] = ()

    def __call__(self, /, *given: Term, **named: Term) -> Terms:
        values = dict(zip(self.arguments, given, strict=False)) | named
        self.check("The formula", list(values))
        return _worked_out(self.formulas, values)

    @property
    def names(self) -> frozenset[str]:
        """The names that its formulas read."""
        return frozenset[str]().union(*(formula.tree.names for formula in _each(self.formulas))) - {"pi"}

    def check(self, what: str, known: Sequence[str]) -> None:
        """Refuse anything but arithmetic on the `known` names, in the place that `what` names."""
        for formula in _each(self.formulas):
            check_names(what, formula, known)


def check_names(what: str, formula: Formula, known: Sequence[str]) -> None:
    """Refuse a formula that is more than arithmetic on the `known` names, or for which one of them has two meanings."""
    names = [*known, "pi"]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise formula.refusal(what, f"The name {repeated[0]!r} has two meanings there. Rename one.")
    formula.check_plain(what, known)


def text_as_function(
    what: str, given: str | Other, arguments: Sequence[str], parameters: Sequence[str] = ()
) -> Callable[..., Term] | Other:
    """A text as a function of some `arguments`, and of `parameters` by name. Anything else passes through."""
    if not isinstance(given, str):
        return given
    function = FormulaFunction(as_formula(what, given), tuple(arguments))
    function.check(what, [*arguments, *parameters])
    return cast(Callable[..., Term], function)  # One formula gives one term.


def check_axes(what: str, function: object, ndim: int) -> None:
    """Refuse a formula of position that reads an axis which the space lacks. Anything else passes."""
    if isinstance(function, FormulaFunction):
        function.check(what, AXES[:ndim])


def _each(formulas: Formulas) -> Iterator[Formula]:
    if isinstance(formulas, Formula):
        yield formulas
    else:
        for inner in formulas:
            yield from _each(inner)


def _worked_out(formulas: Formulas, values: Mapping[str, Term]) -> Terms:
    """The value of a formula, or of each in a tuple. It is a SymPy expression if any name that it reads is.

    `values` has a number, an array or a SymPy expression for each name.
    """
    if not isinstance(formulas, Formula):
        return tuple(_worked_out(inner, values) for inner in formulas)
    numbers: dict[str, Numeric] = {}
    for name in formulas.tree.names - {"pi"}:
        value = values[name]
        if isinstance(value, int | float):
            numbers[name] = np.float64(value)  # Python's own numbers would raise where NumPy's give inf or NaN.
        elif is_array(value):
            numbers[name] = value
        else:
            from .symbols import as_expression

            return as_expression(formulas.tree, values)
    result = value_of(formulas.tree, numbers)
    # A constant is one of Python's numbers, as a function would return, so that a term of 0 costs nothing.
    return result if numbers else float(result)
