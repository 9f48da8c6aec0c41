"""Users' functions under `jit`, which would otherwise keep the values that they captured when first traced."""

import types
from collections.abc import Callable
from typing import Generic, TypeVar, overload

import jax

from .fingerprint import fingerprint
from .trees import replaced

Tree = TypeVar("Tree")
Result = TypeVar("Result")


@jax.tree_util.register_static
class UserFunction(Generic[Result]):
    """A function together with a digest of its code and of all that it captures, taken when this is made.

    Two are equal only if they hold the same function and the digests agree. If the function captures something that
    cannot be looked into, it equals nothing but itself. It has no leaves, so it may sit in any field of a module,
    static or not. The user may change a global between two calls, so each call begins with `as_of_now`.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self.__wrapped__: Callable[..., Result] = (
            function.__wrapped__ if isinstance(function, UserFunction) else function
        )
        self._fingerprint = fingerprint(self.__wrapped__)

    def __call__(self, *arguments: object, **named: object) -> Result:
        return self.__wrapped__(*arguments, **named)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, UserFunction) or self._fingerprint != other._fingerprint or self._fingerprint.omission:
            return self is other
        one, another = self.__wrapped__, other.__wrapped__
        # Python makes a new bound method at each mention.
        return one is another or (isinstance(one, types.MethodType) and one == another)

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __reduce__(self) -> tuple[type, tuple[Callable[..., Result]]]:
        return UserFunction, (self.__wrapped__,)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)


@overload
def as_user_function(value: Callable[..., Result]) -> UserFunction[Result]: ...
@overload
def as_user_function(value: Tree) -> Tree: ...
def as_user_function(value: object) -> object:
    """A field's converter: a function as a `UserFunction`. Anything else passes through, to be used or refused."""
    return UserFunction(value) if callable(value) else value


def as_of_now(tree: Tree) -> Tree:
    """Modules, tuples, lists and dicts with each `UserFunction` in them made anew, also those in static fields."""
    return replaced(tree, UserFunction, UserFunction)
