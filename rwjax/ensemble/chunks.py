"""Running a chunk of realisations, which is as many as one compiled call computes, on the devices of this host.

A `Process` is a model bound to a start and to its `stops`, the saved times. A realisation is known by its number.
"""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..core.compiling import bounded_jit, shapes_from
from ..core.errors import InputError
from ..core.types import StateT, Values
from .process import Observable, Process, StopT
from .streams import substream

Row = TypeVar("Row")


class Realised(NamedTuple):
    """Each observable's measurements at every saved time, whether a buffer filled, and the process's remarks."""

    measured: list[Mapping[str, Array]]
    overflowed: Array
    remarks: Mapping[str, Array]


class Shapes(NamedTuple, Generic[StateT]):
    state: StateT
    measured: list[Mapping[str, Array]]


class Batch(eqx.Module):
    """Variants of one process, each for `each` realisations in turn, counted from the realisation `first`."""

    first: np.uint32
    each: np.uint32

    @abc.abstractmethod
    def member(self, process: Process, row: Array | int) -> Process:
        """The variant at a position, which may be traced."""

    def located(self, number: Array) -> tuple[Array, Array]:
        """The position of the variant that a row of the run is for, and the realisation that it is."""
        return (number - self.first) // self.each, number

    def grown(self, process: Process) -> "Batch":
        """The batch that suits `process.grown()`."""
        return self


def _measured(observable: Observable, process: Process[StateT, StopT], state: StateT) -> Mapping[str, Array]:
    """An observable's measurements of one state, by name, in types that NumPy knows and can sum."""

    def usual(name: str, values: Array) -> Array:
        if observable.averaged and jnp.iscomplexobj(values):
            raise InputError(
                f"{name} is complex, and means and standard errors are taken of real numbers. Observe its real and "
                'imaginary parts, as with rw.observe.Custom("x", jnp.real), or keep it whole with Snapshots.'
            )
        if jnp.issubdtype(values.dtype, jnp.floating) and not np.issubdtype(values.dtype, np.floating):
            return values.astype(jnp.float32)  # such as bfloat16
        if jnp.issubdtype(values.dtype, jnp.integer) and not np.issubdtype(values.dtype, np.integer):
            return values.astype(jnp.int8)  # such as int4
        return values

    return {name: usual(name, values) for name, values in observable.measure(process, state).items()}


def realise(process: Process[StateT, StopT], observables: Sequence[Observable], key: Array) -> Realised:
    """Run the realisation that has this random key, and measure it at every stop."""

    def until(state: StateT, stop: StopT) -> tuple[StateT, list[Mapping[str, Array]]]:
        state = process.advance(state, stop)
        return state, [_measured(observable, process, state) for observable in observables]

    state, measured = lax.scan(until, process.init(key), process.stops)
    return Realised(measured, process.overflowed(state), process.remarks(state))


def _first_look(process: Process[StateT, StopT], observables: Sequence[Observable], key: Array) -> Shapes[StateT]:
    state = process.init(key)
    return Shapes(state, [_measured(observable, process, state) for observable in observables])


def shapes_of(process: Process[StateT, StopT], observables: Sequence[Observable] = ()) -> Shapes[StateT]:
    """The shapes and types of a state, and of its measurements."""
    return shapes_from(_first_look, process, tuple(observables), np.zeros(2, np.uint32))


def measured_bytes(process: Process, observables: Sequence[Observable]) -> int:
    """The size of one realisation's measurements."""
    shapes = shapes_of(process, observables).measured
    saved = len(jax.tree.leaves(process.stops)[0])
    return saved * sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _in_turn(one: Callable[[Array], Row], first: Array, count: Array, size: int) -> Row:
    """Fill the first `count` of `size` rows, one realisation after another. `count` is traced."""
    one = jax.jit(one)  # Traced once, for its shapes and for the loop.
    rows = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), jax.eval_shape(one, first))

    def fill(k: Array, rows: Row) -> Row:
        return jax.tree.map(lambda all, row: lax.dynamic_update_index_in_dim(all, row, k, 0), rows, one(first + k))

    return lax.fori_loop(jnp.uint32(0), count, fill, rows)


@bounded_jit
def run_chunk(
    process: Process,
    observables: Sequence[Observable],
    seed: Values,
    first: Values,
    count: Values,
    size: int,
    executor: str,
    mesh: Mesh | None,
    batch: Batch | None = None,
) -> Realised:
    """Run `count[d]` realisations, numbered from `first[d]`, on each device d of the `mesh`, or on one if it is None.

    Every array of the result has `size` rows for each device, of which those beyond the count are spare. `size` is
    fixed so that one compilation serves any count. `seed` is the ensemble's key, of two words. The "sequential"
    executor runs realisations in turn, and the others side by side. A `batch` gives each row its own parameters.
    """
    # Only arrays can pass through `shard_map`, so the rest is put back on the other side.
    arrays, static = eqx.partition((process, observables, batch), eqx.is_array)

    def on_device(arrays: object, seed: Values, first: Values, count: Values) -> Realised:
        def one(index: Array) -> Realised:
            process, observables, batch = eqx.combine(arrays, static)
            if batch is not None:
                # A batch has several variants of the process. Find this row's, and the number of its realisation.
                variant, index = batch.located(index)
                process = batch.member(process, variant)
            # The key depends only on the seed and the number, and so not on the chunk or the device.
            return realise(process, observables, substream(seed, index))

        if executor == "sequential":
            return _in_turn(one, first[0], count[0], size)
        # Spare rows repeat a wanted realisation, so that they take no longer and fill no buffer.
        return jax.vmap(one)(first[0] + jnp.minimum(jnp.arange(size, dtype=jnp.uint32), jnp.maximum(count[0], 1) - 1))

    if mesh is None:
        return on_device(arrays, seed, first, count)
    # `shard_map` runs `on_device` on every device. Each gets all that is `whole`, and its part of what is `split`.
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names[0])
    # `check_vma=False` turns off JAX's tracking of which values vary between the devices.
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, whole, split, split), out_specs=split, check_vma=False
    )
    return sharded(arrays, seed, first, count)


def shares(first: int, count: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Split a range of realisations as evenly as it goes: the first index and the length of each part."""
    edges = first + np.arange(parts + 1) * count // parts
    return edges[:-1].astype(np.uint32), np.diff(edges).astype(np.uint32)
