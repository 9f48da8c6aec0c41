"""Many sets of parameter values in one run: realisation i uses set (i − first) // each.

A `Process` is a model bound to a start and to saved times. A batch's `member` is the process for the set in a `row`.
`leaves` has each array of the processes with a row for each set, or None for an array that all share.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.alternatives import stacked_leaves, with_row
from ..core.compiling import bounded_jit
from ..core.frozen import Frozen
from ..core.parameters import with_parameters
from ..core.schedule import stages_of
from ..core.types import Values
from .chunks import Batch
from .options import Options
from .process import Model, Process


def _padded(rows: Values, size: int) -> Values:
    return rows[np.minimum(np.arange(size), len(rows) - 1)]


def _admissible(model: Model) -> Array:
    return jnp.asarray([stage.plain.admissible() for stage in stages_of(model)]).all()


class Traced(Batch):
    """For a `traceable` model: the device turns each row of `values` into the process's tables."""

    values: Values
    model: Frozen = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    options: Options = eqx.field(static=True)

    def holding(self, values: np.ndarray, first: int) -> "Traced":
        """The batch with these rows, and the same shapes."""
        return dataclasses.replace(self, values=_padded(values, len(self.values)), first=np.uint32(first))

    def _model(self, values: Array) -> Model:
        return with_parameters(self.model.tree, dict(zip(self.names, values, strict=True)))

    def member(self, process: Process, row: Array | int) -> Process:
        retuned = process.retuned(self._model(self.values[row]), self.options)
        assert retuned is not None
        return retuned

    def admissible(self) -> Array:
        """Whether the model accepts each row."""
        return bounded_jit(type(self)._admissible_rows)(self)

    def _admissible_rows(self) -> Array:
        return jax.vmap(lambda values: _admissible(self._model(values)))(self.values)


class Stacked(Batch):
    """Processes of one `form` that were planned on the host. None stands for a leaf that all share."""

    leaves: tuple[Values | None, ...]

    @classmethod
    def of(cls, processes: Sequence[Process], size: int, first: int, each: int) -> "Stacked":
        leaves = (None if rows is None else _padded(rows, size) for rows in stacked_leaves(processes))
        return cls(np.uint32(first), np.uint32(each), tuple(leaves))

    def member(self, process: Process, row: Array | int) -> Process:
        return with_row(process, self.leaves, row)


class Swept(Batch):
    """The points of a sweep. Each has the same realisations, from `first` on, and all that they share stays single."""

    leaves: tuple[Values | None, ...]

    @classmethod
    def of(cls, processes: Sequence[Process], first: int | np.uint32 = 0, each: int | np.uint32 = 1) -> "Swept":
        return cls(np.uint32(first), np.uint32(each), stacked_leaves(processes, small=0))

    def member(self, process: Process, row: Array | int) -> Process:
        return with_row(process, self.leaves, row)

    def located(self, number: Array) -> tuple[Array, Array]:
        return number // self.each, self.first + number % self.each

    def grown(self, process: Process) -> "Swept":
        rows = range(max((len(leaf) for leaf in self.leaves if leaf is not None), default=1))
        return Swept.of([self.member(process, row).grown() for row in rows], self.first, self.each)
