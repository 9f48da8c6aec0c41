"""Working through a range of realisations in chunks, on every core or device of this process."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from ..core.errors import InputError, RunError
from ..core.memory import host_memory, require_memory
from .chunks import Batch, measured_bytes, run_chunk, shares
from .observable import Observable
from .process import Process
from .tally import Sums, Tally

# A chunk should last about this long: enough to hide the call, and little enough to stop soon when asked.
_CHUNK_SECONDS = 0.1
# On a CPU a larger chunk only costs memory.
_CPU_CHUNK_BYTES = {"sequential": 2**21, "masked": 2**24}
_LARGEST_CHUNK = {"sequential": 2**11, "masked": 2**15}


Result = TypeVar("Result")


class Rows(NamedTuple):
    """What a process measured in `count` realisations from `first`, and in which of them a buffer filled."""

    process: Process
    first: int
    count: int  # type: ignore[assignment]
    measured: list[dict[str, np.ndarray]]
    overflowed: np.ndarray


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_memory(device: Any) -> int:
    """The bytes that are free on a device."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else host_memory()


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
        self.batch, self.growths = batch, growths
        self.observables, self.seed, self.executor = tuple(observables), seed, executor
        self.devices = jax.local_devices()
        self.mesh = Mesh(np.array(self.devices), ("realisation",)) if len(self.devices) > 1 else None
        self.on_cpu = self.devices[0].platform == "cpu"
        # One compiled call uses one core, and releases the GIL.
        self.threads = threads or (usable_cores() if self.on_cpu and self.mesh is None else 1)
        self.realisations, self.chunk = realisations, chunk
        self.per_second: float | None = None
        # Other work, for which a core is left free until it is done.
        self.beside: Future[object] | None = None
        self.lock = threading.Lock()
        self._adopt(process)

    def _adopt(self, process: Process) -> None:
        """Take a new or grown process, and size the chunks and the threads to the memory that it needs."""
        with jax.enable_x64(True):
            measured, running = measured_bytes(process, self.observables), process.memory()
            free = device_memory(self.devices[0]) // (len(self.devices) if self.on_cpu else 1)
            remedy = "Use a smaller model, fewer saved times or fewer observables."
            # The sums and the statistics of a measurement take several times its own size.
            require_memory(running + measured * (12 if self.on_cpu else 1), "One realisation", remedy, free)
            self.slots = threading.Semaphore(max(1, min(self.threads, free // (2 * (running + 12 * measured)))))
            each = max(1, measured + (running if self.executor == "masked" else 0))
            fitting = (_CPU_CHUNK_BYTES[self.executor] if self.on_cpu else free // 4) // each
            size = max(1, min(fitting, _LARGEST_CHUNK[self.executor]))
            if self.executor == "masked":
                # Every row is computed, wanted or not. Powers of two keep the compiled sizes few.
                wanted = -(-self.realisations // (self.threads * len(self.devices)))
                size = min(1 << (size.bit_length() - 1), 1 << (wanted - 1).bit_length())
            self.size = min(self.chunk, self.realisations) if self.chunk else size
            arrays, static = eqx.partition(process, eqx.is_array)
            self.process, self.on_device = process, eqx.combine(jax.device_put(arrays), static)
        self.compiled = False

    def tallies(self, first: int, last: int) -> Iterator[Tally]:
        """The tally of each chunk of the realisations from `first` up to `last`, in order."""
        return self.reduced(first, last, self._tally)

    def reduced(self, first: int, last: int, reduce: Callable[[Rows], Result]) -> Iterator[Result]:
        """`reduce` of each chunk of the realisations from `first` up to `last`, in order."""
        pending: deque[Future[list[Result]]] = deque()
        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="rwjax")
        try:
            while first < last or pending:
                while first < last and len(pending) < self._most_pending():
                    count = self._next_count(last - first)
                    pending.append(pool.submit(self._run, first, count, reduce))
                    first += count
                yield from pending.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _most_pending(self) -> int:
        return 2 * self.threads if self.beside is None or self.beside.done() else max(1, self.threads - 1)

    def _next_count(self, left: int) -> int:
        most = self.size * len(self.devices)
        if self.chunk or self.executor == "masked":
            return min(most, left)
        timed = int(self.per_second * _CHUNK_SECONDS) if self.per_second else 0
        # Chunks shrink towards the end, so that the threads finish together, but stay dearer than their calls.
        wanted = max(min(timed, left // (2 * self.threads - 1)), timed // 12)
        return min(max(len(self.devices), min(wanted, most)), left)

    def _run(self, first: int, count: int, reduce: Callable[[Rows], Result]) -> list[Result]:
        """Run realisations, again if need be after growing a buffer or halving the chunk."""
        results, last = [], first + count
        while first < last:
            with self.lock:
                process, on_device, size, growths = self.process, self.on_device, self.size, self.growths
            count = min(last - first, size * len(self.devices))
            try:
                measured, overflowed = self._measure(on_device, first, count, size)
            except (RuntimeError, MemoryError, ValueError) as error:
                if fault := process.fault_in(error):
                    raise InputError(fault) from None
                self._shrink(size, error)
                continue
            if growths and overflowed.any():
                with self.lock:
                    if self.process is process:
                        self._adopt(process.grown())
                        self.growths -= 1
                continue
            results.append(reduce(Rows(process, first, count, measured, overflowed)))
            first += count
        return results

    def _measure(self, process: Process, first: int, count: int, size: int) -> Any:
        firsts, counts = shares(first, count, len(self.devices))

        def run(counts: np.ndarray) -> Any:
            arguments = (process, self.observables, self.seed, firsts, counts)
            return run_chunk(*arguments, size, self.executor, self.mesh, self.batch)

        with self.slots, jax.enable_x64(True):
            if self.executor == "sequential":
                with self.lock:
                    if not self.compiled:  # Compile once, with nothing to run, while the other threads wait.
                        run(0 * counts)
                        self.compiled = True
            began = time.perf_counter()
            rows = jax.device_get(run(counts))
            self.per_second = count / (time.perf_counter() - began)
        wanted = slice(count) if self.mesh is None else (np.arange(size)[None] < counts[:, None]).ravel()
        return jax.tree.map(lambda leaf: leaf[wanted], rows)

    def _shrink(self, size: int, error: Exception) -> None:
        text = str(error)
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text or "out of memory" in text.lower()):
            raise error
        if size == 1:
            raise RunError(
                "One realisation does not fit in memory. Use a smaller model or fewer saved times."
            ) from error
        with self.lock:
            self.size = min(self.size, size // 2)

    def _tally(self, rows: Rows) -> Tally:
        process, first, count, measured, _ = rows
        tally = Tally(count)
        for observable, raw in zip(self.observables, measured, strict=True):
            keep = observable.realisations - first
            if observable.averaged or keep > 0:
                for name, values in observable.values(process, raw).items():
                    if observable.averaged:
                        tally.sums[name] = Sums.of(name, values)
                    if keep > 0:
                        tally.kept[name] = {first: values[:keep].copy()}
        return tally
