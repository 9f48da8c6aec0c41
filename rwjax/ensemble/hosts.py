"""Sharing realisations among the processes of a `jax.distributed` job.

Process 0 leads: it hands out ranges, adds up the tallies and keeps the checkpoint. Messages go through the
coordinator's key-value store, so no further port is opened, and a wait can be interrupted or given up.
"""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ..core.errors import InputError, RunError
from .checkpoint import pack, unpack
from .identity import Identity, difference
from .tally import Tally

# Yields the tallies of one variant of the model, for the realisations from a first up to a last.
Source = Callable[[int, int, int], Iterator[Tally]]

# Seconds without a sign of life after which a process counts as lost.
PATIENCE = 30.0
_ROUND_SECONDS = 2.0
_PIECE = 2**20
_calls = itertools.count()


class Team:
    """This process's part in one call of `simulate`, which every process of the job must make."""

    def __init__(self, identity: Identity, local: Source) -> None:
        from jax._src.distributed import global_state  # JAX has no public handle on its store.

        self.store: Any = global_state.client
        self.index, self.size = jax.process_index(), jax.process_count()
        self.identity, self.local = identity, local
        self.prefix, self.round = f"rwjax/{next(_calls)}", 0
        self.speeds = np.zeros(self.size)
        self.ended = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    @staticmethod
    def exists() -> bool:
        return jax.distributed.is_initialized() and jax.process_count() > 1

    def _beat(self) -> None:
        for beat in itertools.count():
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                self.store.key_value_set(f"rwjax/alive/{self.index}", f"{self.prefix}/{beat}", allow_overwrite=True)
            if self.ended.wait(PATIENCE / 30):
                return

    def _send(self, to: int, tallies: Sequence[Tally] = (), **header: Any) -> None:
        content, key = pack(tallies, **header), f"{self.prefix}/{self.round}/{self.index}/{to}"
        starts = range(0, len(content), _PIECE)
        for k, start in enumerate(starts):
            self.store.key_value_set_bytes(f"{key}/{k}", content[start : start + _PIECE])
        self.store.key_value_set(f"{key}/pieces", str(len(starts)))

    def _peek(self, key: str) -> str | None:
        try:
            return self.store.key_value_try_get(key)
        except jax.errors.JaxRuntimeError:
            return None

    def _receive(self, sender: int) -> tuple[list[Tally], dict[str, Any]]:
        key = f"{self.prefix}/{self.round}/{sender}/{self.index}"
        beat, heard, pause = None, time.monotonic(), 0.001
        while (pieces := self._peek(f"{key}/pieces")) is None:
            if (latest := self._peek(f"rwjax/alive/{sender}")) != beat:
                beat, heard = latest, time.monotonic()
            # A process that has yet to reach this call is left to JAX's own heartbeat.
            if beat and beat.startswith(f"{self.prefix}/") and time.monotonic() - heard > PATIENCE:
                raise RunError(
                    f"Process {sender} of {self.size} stopped answering. Start the job again; from a checkpoint it "
                    "continues, with any number of processes."
                )
            time.sleep(pause := min(2 * pause, 0.05))
        content = b"".join(self.store.key_value_try_get_bytes(f"{key}/{k}") for k in range(int(pieces)))
        self.store.key_value_delete(key)
        tallies, header = unpack(content)
        if "error" in header:
            raise (InputError if header["refused"] else RunError)(f"Process {sender}: {header['error']}")
        return tallies, header

    def _work(self, variant: int, first: int, last: int) -> tuple[Tally, float]:
        began = time.perf_counter()
        return sum(self.local(variant, first, last), Tally()), time.perf_counter() - began

    def tallies(self, variant: int, first: int, last: int) -> Iterator[Tally]:
        """For the leader: rounds of a few seconds, shared in proportion to each process's last speed."""
        while first < last:
            wanted = np.maximum(self.speeds * _ROUND_SECONDS, 1)
            count = int(min(wanted.sum(), last - first))
            edges = first + np.rint(np.append(0, wanted.cumsum()) / wanted.sum() * count).astype(int)
            self.round += 1
            for k in range(1, self.size):
                self._send(k, order=[variant, *edges[k : k + 2].tolist()], identity=self.identity)
            parts = [self._work(variant, *edges[:2].tolist())]
            parts += [(part, header["seconds"]) for (part,), header in map(self._receive, range(1, self.size))]
            for k, (part, seconds) in enumerate(parts):
                # The first rounds include compiling, and leave cores idle, so the speeds rise.
                self.speeds[k] = max(part.realisations / seconds, 1) if part.realisations else self.speeds[k]
            first += count
            yield sum((part for part, _ in parts), Tally())

    def run(self, lead: Callable[[Source], list[Tally]]) -> list[Tally]:
        """The totals, on every process. The leader gets them from `lead`, and the others do as it says."""
        others = range(1, self.size) if self.index == 0 else [0]
        try:
            if self.index > 0:
                return self._follow()
            totals = lead(self.tallies)
            self.round += 1
            for k in others:
                self._send(k, totals, identity=self.identity)
            for k in others:
                self._receive(k)
            return totals
        except BaseException as error:
            self.round += self.index == 0
            for k in others:
                with contextlib.suppress(jax.errors.JaxRuntimeError):
                    self._send(k, error=str(error) or "stopped.", refused=isinstance(error, InputError))
            raise
        finally:
            self.ended.set()

    def _follow(self) -> list[Tally]:
        while True:
            self.round += 1
            totals, header = self._receive(0)
            if changed := difference(self.identity, header["identity"]):
                raise InputError(f"Process 0 has another run: {changed}. Start every process with the same one.")
            if "order" not in header:
                self._send(0)
                return totals
            part, seconds = self._work(*header["order"])
            self._send(0, [part], seconds=seconds)
