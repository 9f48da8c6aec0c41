"""How much memory there is, so that a job too large for it is refused before it starts."""

import math

import numpy as np
import psutil

from . import quotas
from .errors import InputError


def host_memory() -> int:
    """Bytes that this process can expect to get: free memory, within its control groups' limits and `ulimit -v`."""
    return int(min(psutil.virtual_memory().available, quotas.free_bytes(), _free_addresses()))


def _free_addresses() -> float:
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return math.inf if limit == psutil.RLIM_INFINITY else max(limit - process.memory_info().vms, 0)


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
