"""Many sets of parameter values in one run: realisation i uses set (i − first) // each."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.frozen import Frozen
from ..core.parameters import with_parameters
from .chunks import Batch
from .process import Options, Process

# Arrays larger than this are not copied for each set if all sets have the same.
_SMALL = 1024


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    return rows[np.minimum(np.arange(size), len(rows) - 1)]


class Traced(Batch):
    """For a `traceable` model: the device turns each row of `values` into the process's tables."""

    values: Any
    model: Frozen = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    options: Options = eqx.field(static=True)

    def holding(self, values: np.ndarray, first: int) -> "Traced":
        """The batch with these rows, and the same shapes."""
        return dataclasses.replace(self, values=_padded(values, len(self.values)), first=np.uint32(first))

    def _model(self, values: Array) -> Any:
        return with_parameters(self.model.tree, dict(zip(self.names, values, strict=True)))

    def member(self, process: Process, row: Array | int) -> Process:
        retuned = process.retuned(self._model(self.values[row]), self.options)
        assert retuned is not None
        return retuned

    @eqx.filter_jit
    def admissible(self) -> Array:
        """Whether the model accepts each row."""
        return jax.vmap(lambda values: jnp.asarray(self._model(values).admissible()))(self.values)


class Stacked(Batch):
    """Processes of one `form` that were planned on the host. None stands for a leaf that all share."""

    leaves: tuple[Any, ...]

    @classmethod
    def of(cls, processes: Sequence[Process], size: int, first: int, each: int) -> "Stacked":
        def stacked(*leaves: Any) -> Any:
            if not eqx.is_array(leaves[0]):
                return None
            if leaves[0].size > _SMALL and all(leaf is leaves[0] or np.array_equal(leaf, leaves[0]) for leaf in leaves):
                return None
            return _padded(np.stack(leaves), size)

        return cls(np.uint32(first), np.uint32(each), tuple(map(stacked, *map(jax.tree.leaves, processes))))

    def member(self, process: Process, row: Array | int) -> Process:
        shared, structure = jax.tree.flatten(process)
        pairs = zip(shared, self.leaves, strict=True)
        return jax.tree.unflatten(structure, [leaf if rows is None else rows[row] for leaf, rows in pairs])


class Swept(Stacked):
    """The points of a sweep. Each has the same realisations, from `first` on, and all that they share stays single."""

    @classmethod
    def of(cls, processes: Sequence[Process], size: int = 0, first: int = 0, each: int = 1) -> "Swept":
        def stacked(*leaves: Any) -> np.ndarray | None:
            if not eqx.is_array(leaves[0]) or all(x is leaves[0] or np.array_equal(x, leaves[0]) for x in leaves):
                return None
            return np.stack(leaves)

        return cls(np.uint32(first), np.uint32(each), tuple(map(stacked, *map(jax.tree.leaves, processes))))

    def located(self, number: Array) -> tuple[Array, Array]:
        return number // self.each, self.first + number % self.each

    def grown(self, process: Process) -> "Swept":
        rows = range(max((len(leaf) for leaf in self.leaves if leaf is not None), default=1))
        return Swept.of([self.member(process, row).grown() for row in rows], 0, self.first, self.each)


def form(tree: Any) -> Any:
    """What trees must share to be stacked, and to be served by one compilation."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
