"""Keeping a pytree out of the reach of `jit`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np


class Frozen:
    """A pytree that `jit` treats as a constant, and compares by value."""

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self.tree = tree
        self._key = structure, tuple((v.shape, np.asarray(v).tobytes()) if eqx.is_array(v) else v for v in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key[1])
