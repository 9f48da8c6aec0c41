"""A long log of pending writes as two vectors, which the masked executor searches.

Were each read compared with each write by operations of their own, XLA's work would grow as the square of their number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .entries import load

# The place of a write that is not wanted. No array reaches it.
_NOWHERE = np.uint32(2**32 - 1)


class Log(NamedTuple):
    """The latest write comes last. The vectors keep one length, so that XLA has the same few kernels for each read."""

    places: Array
    values: Array

    @classmethod
    def empty(cls, length: int, dtype: np.dtype) -> "Log":
        return cls(jnp.full(length, _NOWHERE), jnp.zeros(length, dtype))

    def extended(self, places: Sequence[Array], values: Sequence[Array], wanted: Sequence[Array]) -> "Log":
        """With more writes, for which as many empty entries make room."""
        new = jnp.where(jnp.stack(wanted), jnp.stack(places), _NOWHERE), jnp.stack(values)
        joined = (jnp.concatenate([old[len(more) :], more]) for old, more in zip(self, new, strict=True))
        return lax.optimization_barrier(Log(*joined))

    def latest(self, place: Array, otherwise: Array) -> Array:
        """The last value that was written at a place, if there is one."""
        count = jnp.where(self.places == place, lax.iota(np.uint32, len(self.places)) + 1, 0).max()
        return lax.select(count > 0, load(self.values, jnp.maximum(count, 1) - 1), otherwise)
