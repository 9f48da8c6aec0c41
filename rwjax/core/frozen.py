"""Keeping a pytree out of the reach of `jit`."""

from typing import Generic, TypeVar

import equinox as eqx
import jax
import numpy as np

from .functions import as_of_now, as_user_function

Tree = TypeVar("Tree")


def _key(leaf: object) -> object:
    """A leaf in a form that can be hashed and compared."""
    if eqx.is_array(leaf):
        array = np.asarray(leaf)
        return array.shape, array.dtype, array.tobytes()
    return as_user_function(leaf)


class Frozen(Generic[Tree]):
    """A pytree that `jit` treats as a constant, and compares by value. Its functions compare as `UserFunction`s."""

    def __init__(self, tree: Tree) -> None:
        self.tree = as_of_now(tree)
        leaves, structure = jax.tree.flatten(self.tree)
        self._key = structure, tuple(map(_key, leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key[1])
