"""Working through a range of realisations in chunks, on every core or device of this process.

A *chunk* is one compiled call, with a *row* for each realisation. A `Process` is a model bound to its start and saved
times, and its *buffers* are arrays of fixed size, such as the list of agents. A `Batch` has its variants, which differ
in their parameters. The executor "sequential" runs a chunk's rows one after another, and the others side by side.
"""

import dataclasses
import math
import operator
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from ..core import quotas
from ..core.errors import InputError, RunError
from ..core.memory import host_memory, require_memory
from ..native.targets import finish_compiling
from .chunks import Batch, measured_bytes, run_chunk, shares
from .process import Observable, Process
from .sizing import ON_A_CPU, ON_AN_ACCELERATOR, Sizing
from .slowing import warn_if_idle

# A chunk should last about this long: enough to hide the call, and little enough to stop soon when asked.
_CHUNK_SECONDS = 0.1
# About twice what Python takes to call a chunk and to sum it.
_TURN_SECONDS = 0.004
# Measurements of this size stay in a core's cache while they are summed.
_PART_BYTES = 2**21
# On a CPU a chunk of realisations side by side, with their states, gains nothing from being larger than this.
_CPU_BYTES_SIDE_BY_SIDE = 2**24
# The most realisations in a chunk, if they run one after another, and if they run side by side.
_MOST_IN_TURN, _MOST_SIDE_BY_SIDE = 2**11, 2**17
# The sums and the statistics of a measurement take this many times its own size.
_SUMMING = 12
_EXPLODED = (
    "The population exploded: the agents of one realisation no longer fit in memory. Stop at an earlier time, lower "
    "the rate of births, or limit growth with deaths from crowding."
)


Result = TypeVar("Result")
# Those of `run_chunk`.
_Arguments = tuple[
    Process, Sequence[Observable], np.ndarray, np.ndarray, np.ndarray, int, str, Mesh | None, Batch | None
]


class Beside(Protocol):
    """Other work, for which a core is left free until it is done."""

    def done(self) -> bool: ...


class Rows(NamedTuple):
    """What a process measured in `size` realisations from `first`, and in which of them a buffer filled."""

    process: Process
    first: int
    size: int
    measured: list[dict[str, np.ndarray]]
    overflowed: np.ndarray
    batch: Batch | None = None

    def parts(self) -> Iterator["Rows"]:
        """The same rows, a few at a time."""
        row_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(self.measured)) // self.size
        step = max(1, _PART_BYTES // max(row_bytes, 1))
        for begin in range(0, self.size, step):
            own = operator.itemgetter(slice(begin, begin + step))
            measured, overflowed = jax.tree.map(own, (self.measured, self.overflowed))
            yield self._replace(
                first=self.first + begin, size=len(overflowed), measured=measured, overflowed=overflowed
            )


class _Loaded(NamedTuple):
    """What is run, on the host and on the device."""

    process: Process
    batch: Batch | None
    process_there: Process
    batch_there: Batch | None


def usable_cores() -> int:
    """The cores that this process may run on, as far as its quota of processor time keeps them busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, quotas.cores()))


def awaited(future: Future[Result]) -> Result:
    """Its result. On Windows, Ctrl-C does not end a wait that has no time limit."""
    while not wait([future], _CHUNK_SECONDS).done:
        pass
    return future.result()


def device_memory(device: jax.Device) -> int:
    """The bytes that are free on a device."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else host_memory()


def devices_for(executor: str) -> list[jax.Device]:
    """The sequential executor is a CPU's, even on a machine with an accelerator."""
    if executor != "sequential":
        return jax.local_devices()
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        raise InputError(
            'executor="sequential" runs on the CPU, which JAX_PLATFORMS leaves out. Add ",cpu" to it, or unset it.'
        ) from None


class Runner:
    """Runs one process, or a `batch` of its variants.

    It shrinks chunks that do not fit in memory, and grows buffers that fill, at most `growths` times.
    """

    def __init__(
        self,
        process: Process,
        observables: Sequence[Observable],
        seed: np.ndarray,
        executor: str,
        realisations: int,
        chunk: int | None = None,
        threads: int | None = None,
        batch: Batch | None = None,
        growths: float = math.inf,
    ) -> None:
        self.growths, self.side_by_side = growths, executor != "sequential"
        self.observables, self.seed, self.executor = tuple(observables), seed, executor
        self.devices = devices_for(executor)
        # A mesh tells JAX to divide the realisations among several devices.
        self.mesh = Mesh(np.array(self.devices), ("realisation",)) if len(self.devices) > 1 else None
        self.on_cpu = self.devices[0].platform == "cpu"
        # One compiled call uses one core, and releases the GIL.
        self.threads = threads or (usable_cores() if self.on_cpu and self.mesh is None else 1)
        # `chunk` is the size of a chunk, if the user has set one.
        self.realisations, self.chunk = realisations, chunk
        self.has_grown = False
        # A thread's realisations a second in the latest chunk, and in the quickest, which waited least for Python.
        self.per_second, self.most_per_second = 0.0, 0.0
        self.beside: Beside | None = None
        self.lock = threading.Lock()
        self._adopt(process, batch)

    def _adopt(self, process: Process, batch: Batch | None) -> None:
        """Take a new or grown process, and size the chunks and the threads to the memory that it needs."""
        with jax.enable_x64(True):
            # The bytes of one realisation's measurements, and those that it needs while it runs.
            measured, running = measured_bytes(process, self.observables), process.memory() + _row_bytes(batch)
            devices, summed = len(self.devices), _SUMMING * measured
            on_host = host_memory()  # Asking takes a millisecond or two, so a CPU is asked only once.
            free = on_host // devices if self.on_cpu else device_memory(self.devices[0])
            remedy = "Use a smaller model, fewer saved times or fewer observables."
            require_memory(running + (summed if self.on_cpu else measured), "One realisation", remedy, free)
            require_memory(summed, "Summing one realisation", remedy)
            # Threads take up to half of the free memory, and chunks a quarter.
            threads = max(1, min(self.threads, free // (2 * (running + summed))))
            each = max(1, measured + running * self.side_by_side)
            fitting = min(free // (4 * threads * each), on_host // (2 * threads * devices * max(summed, 1)))
            most = min(fitting, self._largest_useful(each))
            share = -(-self.realisations // (threads * devices * jax.process_count()))
            # A thread holds one of the `slots` while its chunk runs.
            self.slots, self.sizing = threading.Semaphore(threads), None
            # `Sizing` then adjusts the size to how long chunks take. `share` is the rows that fall to a thread.
            if self.side_by_side and not self.chunk:
                self.sizing = Sizing(ON_A_CPU if self.on_cpu else ON_AN_ACCELERATOR, most, share)
            # A chunk that was asked for may use the room that is otherwise left spare.
            self.size = max(1, min(self.chunk, self.realisations, 2 * fitting) if self.chunk else most)
            self.size = self.sizing.size if self.sizing else self.size
            # Only the arrays are copied to the device. `combine` puts them back among the other fields.
            arrays, static = eqx.partition((process, batch), eqx.is_array)
            # A call runs where its arrays are, unless a mesh says otherwise.
            arrays = jax.device_put(arrays, self.devices[0] if self.mesh is None else None)
            self.loaded = _Loaded(process, batch, *eqx.combine(arrays, static))
        self.compiling: dict[int, float] = {}  # The seconds that each size of chunk took to compile.

    def _largest_useful(self, each: int) -> int:
        """The most realisations that are worth having in a chunk, if one takes `each` bytes and memory is plentiful."""
        if not self.side_by_side:
            return min(_MOST_IN_TURN, _PART_BYTES // each)
        return min(_MOST_SIDE_BY_SIDE, _CPU_BYTES_SIDE_BY_SIDE // each) if self.on_cpu else _MOST_SIDE_BY_SIDE

    @property
    def width(self) -> int:
        """How many rows a chunk computes, whether or not they are wanted."""
        return self.size * len(self.devices) if self.side_by_side else 1

    @property
    def batch(self) -> Batch | None:
        return self.loaded.batch

    def lay_out(self, first: int, each: int) -> None:
        """Give the batch another `first` and `each`."""
        layout = {"first": np.uint32(first), "each": np.uint32(each)}
        with self.lock:
            batches = (self.loaded.batch, self.loaded.batch_there)
            here, there = (batch and dataclasses.replace(batch, **layout) for batch in batches)
            self.loaded = self.loaded._replace(batch=here, batch_there=there)

    def prepare(self, *, only_trace: bool = False) -> None:
        """Trace and compile the program of a chunk. JAX keeps what was done for the first chunk that is run."""
        with jax.enable_x64(True):
            lowered = run_chunk.lower(*self._arguments(self.loaded, 0, 1, self.size))
            if not only_trace:
                lowered.compile()

    def reduced(self, first: int, last: int, reduce: Callable[[Rows], Result]) -> Iterator[Result]:
        """`reduce` of the realisations from `first` up to `last`, some rows at a time and in order."""
        pending: deque[Future[list[Iterable[Result]]]] = deque()
        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="rwjax")
        summing = ThreadPoolExecutor(usable_cores(), thread_name_prefix="rwjax-summing")

        def hand_on(rows: Rows) -> Iterable[Result]:
            # A GPU makes rows faster than one core can reduce them, so all cores do while it goes on to the next chunk.
            return summing.map(reduce, rows.parts()) if self.side_by_side else [reduce(rows)]

        try:
            while first < last or pending:
                while first < last and len(pending) < self._most_pending():
                    count = self._next_count(last - first)
                    pending.append(pool.submit(self._run, first, count, hand_on))
                    first += count
                for results in awaited(pending.popleft()):
                    yield from results
        finally:
            summing.shutdown(wait=False, cancel_futures=True)
            pool.shutdown(wait=False, cancel_futures=True)

    def _most_pending(self) -> int:
        if self.beside is not None and not self.beside.done():
            return max(1, self.threads - 1)
        # Until the speed is known a chunk may be far too small, so none waits in line.
        return self.threads if not (self.per_second or self.side_by_side) else 2 * self.threads

    def _next_count(self, left: int) -> int:
        """How many realisations to hand to a thread next, of those that are `left`."""
        most = self.size * len(self.devices)
        if self.chunk or self.side_by_side:
            return min(most, left)
        timed = int(self.per_second * _CHUNK_SECONDS)
        # Chunks shrink towards the end, so that the threads finish together. But each also needs Python, which runs one
        # thread at a time, so it must last while all the others have their turns.
        least = int(self.most_per_second * self.threads * _TURN_SECONDS)
        wanted = max(min(timed, left // (2 * self.threads - 1)), min(least, self.realisations // self.threads))
        return min(max(len(self.devices), min(wanted, most)), left)

    def _run(self, first: int, count: int, reduce: Callable[[Rows], Result]) -> list[Result]:
        """Run realisations, again if need be after growing a buffer or halving the chunk."""
        results, last = [], first + count
        while first < last:
            with self.lock:
                loaded, size, growths = self.loaded, self.size, self.growths
            count, process, batch = min(last - first, size * len(self.devices)), loaded.process, loaded.batch
            try:
                measured, overflowed, remarks = self._measure(loaded, first, count, size)
            except (RuntimeError, MemoryError, ValueError) as error:
                # A check of the model's own that fails within compiled code comes out as one of these errors.
                if fault := process.fault_in(error):
                    raise InputError(fault) from None
                self._shrink(size, error)
                continue
            # Remarks are what realisations say of themselves, such as why one broke off. `heed` raises or warns of
            # them, and `short_of` learns from them which buffers filled.
            process.heed(remarks)
            if growths and overflowed.any():
                with self.lock:
                    if self.loaded.process is process:
                        self._grow(process.short_of(remarks), batch)
                continue
            results.append(reduce(Rows(process, first, count, measured, overflowed, batch)))
            first += count
        return results

    def _grow(self, process: Process, batch: Batch | None) -> None:
        try:
            self._adopt(process.grown(), batch and batch.grown(process))
        except InputError:  # All that is refused here is a size.
            raise RunError(_EXPLODED) from None
        self.growths, self.has_grown = self.growths - 1, True

    def _arguments(self, loaded: _Loaded, first: int, count: int, size: int) -> _Arguments:
        firsts, counts = shares(first, count, len(self.devices))
        given = (loaded.process_there, self.observables, self.seed, firsts, counts)
        return (*given, size, self.executor, self.mesh, loaded.batch_there)

    def _measure(
        self, loaded: _Loaded, first: int, count: int, size: int
    ) -> tuple[list[dict[str, np.ndarray]], np.ndarray, dict[str, np.ndarray]]:
        """Run `count` realisations from `first` in a chunk of some `size` on each device, and time it.

        Returns the measurements, whether a buffer filled, and the remarks, on the host and without the spare rows.
        """
        arguments = self._arguments(loaded, first, count, size)
        with self.slots, jax.enable_x64(True):
            with self.lock:  # Compile once, while the other threads wait.
                if size not in self.compiling:
                    began = time.perf_counter()
                    run_chunk.lower(*arguments).compile()
                    # Native code is compiled on another thread, whose time must count here too.
                    finish_compiling()
                    self.compiling[size] = time.perf_counter() - began
            began = time.perf_counter()
            rows = jax.device_get(run_chunk(*arguments))
            seconds = time.perf_counter() - began
        self.per_second, self.most_per_second = count / seconds, max(count / seconds, self.most_per_second)
        if not self.on_cpu:
            # It warns if a slow chunk had too few rows to keep the accelerator busy.
            warn_if_idle(count // len(self.devices), seconds)
        with self.lock:
            if self.sizing and size in self.compiling:
                self.sizing.record(size, seconds, self.compiling[size], self.threads)
                self.size = self.sizing.size
        # Each device computed `size` rows, of which the first `counts` were asked for.
        _, counts = shares(first, count, len(self.devices))
        wanted = slice(count) if self.mesh is None else (np.arange(size)[None] < counts[:, None]).ravel()
        return jax.tree.map(lambda leaf: leaf[wanted], rows)

    def _shrink(self, size: int, error: Exception) -> None:
        """Halve the chunk after an error for lack of memory. Any other error is raised again."""
        text = str(error)
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text or "out of memory" in text.lower()):
            raise error
        if size == 1:
            too_large = "One realisation does not fit in memory. Use a smaller model or fewer saved times."
            raise RunError(_EXPLODED if self.has_grown else too_large) from error
        with self.lock:
            self.size = min(self.size, size // 2)
            if self.sizing:
                self.sizing.size = self.sizing.most = self.size
                self.sizing.least = min(self.sizing.least, self.size)


def _row_bytes(batch: Batch | None) -> int:
    """What a realisation holds of its own variant."""
    return sum(leaf.nbytes // len(leaf) for leaf in jax.tree.leaves(batch) if eqx.is_array(leaf) and leaf.ndim)
