"""The types that many packages share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeGuard, TypeVar

import equinox as eqx
import numpy as np
from jax import Array

if TYPE_CHECKING:
    import sympy

# An array on the host, on a device or traced.
Values: TypeAlias = np.ndarray | Array
Numeric: TypeAlias = float | Values
# A law is written once, in plain arithmetic. It gets numbers when it is solved, and symbols when it is printed.
Term: TypeAlias = "Numeric | sympy.Expr"
# Keyword arguments on their way to the `discretise` that knows them.
Keywords: TypeAlias = Mapping[str, object]

# What a model or an equation takes as its start, and the state of a process or of a system of ODEs.
StartT = TypeVar("StartT")
StateT = TypeVar("StateT")
Stored = TypeVar("Stored")
Given = TypeVar("Given")


def is_array(value: object) -> TypeGuard[Values]:
    """Equinox's test, in a form that tells type checkers its answer."""
    return eqx.is_array(value)


class Converted(Generic[Stored, Given]):
    """The type of a field with a converter: the constructor takes a `Given`, and the attribute is a `Stored`."""

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: object = None) -> Stored: ...

        def __set__(self, instance: object, value: Given) -> None: ...
