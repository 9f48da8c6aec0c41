"""Sharing realisations among the processes of a `jax.distributed` job.

Process 0 leads: it hands out ranges, adds up the tallies and keeps the checkpoint. Messages go through the
coordinator's key-value store, so no further port is opened, and a wait can be interrupted or given up.

A `Share` is the rows from `begin` up to `end` of a `group` of variants, which are points of a sweep. A row is one
realisation of one variant. A `Piece` is the `tally`, or sums, of a `variant`'s realisations from `first` on. In each
*round* the leader sends every other process one message, and gets one back.
"""

import contextlib
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, Unpack, cast

import jax

from ..core.errors import InputError, RunError
from ..native.jax_internals import store_of_hosts
from .checkpoint import Header, pack, unpack
from .groups import Piece, Share
from .identity import Identity, difference
from .tally import Tally

Source = Callable[[Share], Iterator[Piece]]

# Seconds without a sign of life after which a process counts as lost.
PATIENCE = 30.0
# A round is long beside its messages, and short enough for the shares to follow a change of speed.
_ROUND_SECONDS = 2.0
# The bytes in a piece of a message, well within the 4 MB that gRPC usually allows.
_PIECE = 2**20
_calls = itertools.count()


class Capacity(NamedTuple):
    """A process computes `width` rows at a time on each of its threads, and has spent some seconds on `compiling`."""

    width: int
    threads: int
    compiling: float


class Worker(Protocol):
    def joined(self, share: Share) -> list[Piece]:
        """The tallies of a share, in as few pieces as can be."""

    def capacity(self, number: int) -> Capacity:
        """The capacity for the group of variants that has this number."""


class _Store(Protocol):
    """The coordinator's store of keys and values."""

    def key_value_set(self, key: str, value: str, allow_overwrite: bool = False) -> None: ...
    def key_value_set_bytes(self, key: str, value: bytes) -> None: ...
    def key_value_try_get(self, key: str) -> str: ...
    def key_value_try_get_bytes(self, key: str) -> bytes: ...
    def key_value_delete(self, key: str) -> None: ...


class Report(NamedTuple):
    width: int
    threads: int
    speed: float  # rows a second, or 0 until it is known


def portions(reports: Sequence[Report], left: int) -> list[int]:
    """How many of the rows `left` each process runs in the next round: whole chunks, which end nearly together."""
    if not all(report.speed for report in reports):
        wanted = [float(width * threads) for width, threads, _ in reports]
    else:
        seconds = max(_ROUND_SECONDS, *(width * threads / speed for width, threads, speed in reports))
        wanted = [max(round(speed * seconds / (w * threads)), 1.0) * w * threads for w, threads, speed in reports]
    scale, counts = min(left / sum(wanted), 1), list[int]()
    for rows, report in zip(wanted, reports, strict=True):
        counts.append(min(math.ceil(rows * scale / report.width) * report.width, left - sum(counts)))
    return counts


class Team:
    """This process's part in one call of `simulate`, which every process of the job must make."""

    def __init__(self, identity: Identity, local: Worker) -> None:
        self.store = cast(_Store, store_of_hosts())
        self.index, self.size = jax.process_index(), jax.process_count()
        self.identity, self.local = identity, local
        self.prefix, self.round = f"rwjax/{next(_calls)}", 0
        self.reports: dict[int, list[Report]] = {}
        self.ended = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    @staticmethod
    def exists() -> bool:
        return jax.distributed.is_initialized() and jax.process_count() > 1

    def _beat(self) -> None:
        """Until the call ends, keep changing this process's entry in the store, as a sign of life."""
        for beat in itertools.count():
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                self.store.key_value_set(f"rwjax/alive/{self.index}", f"{self.prefix}/{beat}", allow_overwrite=True)
            if self.ended.wait(PATIENCE / 30):
                return

    def _send(self, to: int, tallies: Sequence[Tally] = (), **header: Unpack[Header]) -> None:
        """A message goes in pieces, and then their number, which tells the receiver that all are there."""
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

    def _receive(self, sender: int) -> tuple[list[Tally], Header]:
        """Wait for a process's message of this round. Its error is raised here, and so is its falling silent."""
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
            # "refused" says that the sender's error was about the user's input.
            raise (InputError if header["refused"] else RunError)(f"Process {sender}: {header['error']}")
        return tallies, header

    def _work(self, share: Share) -> tuple[list[Piece], Report]:
        """The pieces of a share. Its speed counts the rows that were computed, and leaves out compiling."""
        before, began = self.local.capacity(share.group), time.perf_counter()
        pieces = self.local.joined(share)
        after = self.local.capacity(share.group)
        rows = math.ceil((share.end - share.begin) / before.width) * before.width
        seconds = time.perf_counter() - began - max(after.compiling - before.compiling, 0)
        return pieces, Report(after.width, after.threads, rows / max(seconds, 1e-3))

    def pieces(self, share: Share) -> Iterator[Piece]:
        """For the leader: run a share in rounds, each divided by the processes' last speeds, and yield its pieces."""
        own = self.local.capacity(share.group)
        reports = self.reports.setdefault(share.group, [Report(own.width, own.threads, 0.0)] * self.size)
        while share.begin < share.end:
            edges = list(itertools.accumulate(portions(reports, share.end - share.begin), initial=share.begin))
            shares = [share._replace(begin=begin, end=end) for begin, end in itertools.pairwise(edges)]
            self.round += 1
            # The `identity` describes the run's settings, so that each process can check that it has the same run.
            for k in range(1, self.size):
                self._send(k, order=shares[k], identity=self.identity)
            parts = [self._work(shares[0])]
            for tallies, header in map(self._receive, range(1, self.size)):
                pieces = list(map(Piece, header["variants"], header["firsts"], tallies))
                parts.append((pieces, Report(*header["report"])))
            for k, (pieces, report) in enumerate(parts):
                reports[k] = report._replace(speed=report.speed or reports[k].speed)
                yield from pieces
            share = share._replace(begin=edges[-1])

    def run(self, lead: Callable[[Source], list[Tally]]) -> list[Tally]:
        """The totals, on every process. The leader gets them from `lead`, and the others do as it says."""
        others = range(1, self.size) if self.index == 0 else [0]
        try:
            if self.index > 0:
                return self._follow()
            totals = lead(self.pieces)
            self.round += 1
            for k in others:
                self._send(k, totals, identity=self.identity)
            for k in others:
                self._receive(k)  # It confirms that it has the totals.
            return totals
        except BaseException as error:
            # The others raise this error in place of their next message. The leader's next one begins a round.
            self.round += self.index == 0
            for k in others:
                with contextlib.suppress(jax.errors.JaxRuntimeError):
                    self._send(k, error=str(error) or "stopped.", refused=isinstance(error, InputError))
            raise
        finally:
            self.ended.set()

    def _follow(self) -> list[Tally]:
        """For all but the leader: work on each share that it orders, until it sends the totals."""
        while True:
            self.round += 1
            totals, header = self._receive(0)
            if changed := difference(self.identity, header["identity"]):
                raise InputError(f"Process 0 has another run: {changed}. Start every process with the same one.")
            if "order" not in header:
                self._send(0)
                return totals
            pieces, report = self._work(Share(*header["order"]))
            variants, firsts = [piece.variant for piece in pieces], [piece.first for piece in pieces]
            self._send(0, [piece.tally for piece in pieces], variants=variants, firsts=firsts, report=report)
