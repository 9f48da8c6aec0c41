"""How much memory there is, so that a job too large for it is refused before it starts."""

import contextlib
from pathlib import Path

import numpy as np
import psutil

from .errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_memory() -> int:
    """Bytes that this process can expect to get: free memory, within a container's limit."""
    limits = [int(psutil.virtual_memory().available)]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: float, what: str, remedy: str, available: int | None = None) -> None:
    """Refuse `what` if it needs more bytes than are available (on the host, unless given)."""
    available = host_memory() if available is None else available
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is free. {remedy}"
        )


def padded_length(length: int) -> int:
    """A power of two, unless it is large. Arrays of few different lengths need few compilations."""
    return 1 << (length - 1).bit_length() if length <= 2**18 else length


def padded(table: np.ndarray) -> np.ndarray:
    """A flat table, lengthened to `padded_length`."""
    return np.pad(table, (0, padded_length(table.size) - table.size))
