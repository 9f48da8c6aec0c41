"""How much memory there is, so that a job too large for it is refused before it starts."""

import math
from decimal import Decimal

import numpy as np
import psutil

from . import quotas
from .errors import InputError

# The limits of `ulimit -v` and `ulimit -d`, each with the entry of psutil's `memory_info` that it bounds.
_LIMITS = {"RLIMIT_AS": "vms", "RLIMIT_DATA": "data"}
# NumPy makes a Python object of each number in a range.
_LISTED_BYTES = 48
# A bin of a histogram has an edge, a count and their statistics, each of 8 bytes.
_BIN_BYTES = 64
# It takes a millisecond or two to find the free memory, and Python could not run with less than this.
_TRIFLE = 2**21
# Padding a longer array would waste more memory than a compilation is worth.
_LONGEST_PADDED = 2**18


def host_memory() -> int:
    """Bytes that this process can expect to get: free memory, within its control groups' limits and its own."""
    return int(min(psutil.virtual_memory().available, quotas.free_bytes(), _free_within_limits()))


def _free_within_limits() -> float:
    """The bytes that `ulimit` still allows this process."""
    process, least = psutil.Process(), math.inf
    for name, entry in _LIMITS.items():
        if not hasattr(psutil, name):  # Windows and macOS have no such limits.
            continue
        limit, _ = process.rlimit(getattr(psutil, name))
        if limit != psutil.RLIM_INFINITY:
            least = min(least, max(limit - getattr(process.memory_info(), entry), 0))
    return least


def require_memory(needed: float, what: str, remedy: str, available: int | None = None) -> None:
    """Refuse `what` if it needs more bytes than are available (on the host, unless given)."""
    if available is None and needed < _TRIFLE:
        return
    available = host_memory() if available is None else available
    if needed > available:
        # A whole number may be too large for a float.
        wanted = Decimal(needed if isinstance(needed, int) else float(needed)) / 10**9
        raise InputError(
            f"{what} needs about {wanted:,.1f} GB of memory, and {available / 1e9:,.1f} GB is free. {remedy}"
        )


def require_room_to_list(values: object, name: str) -> None:
    """Refuse a `range` that is too long to be made an array."""
    if isinstance(values, range):
        count = (values.stop - values.start) // values.step
        require_memory(_LISTED_BYTES * count, f"{name}, with {count:,} values,", "Give fewer.")


def require_room_for_bins(bins: int) -> None:
    """Refuse more bins than the edges, the counts and the statistics of one histogram have room for."""
    require_memory(_BIN_BYTES * bins, f"A histogram of {bins:,} bins", "Lower bins.")


def padded_length(length: int) -> int:
    """A length rounded up to a power of two, unless it is large. Arrays of few lengths need few compilations."""
    return 2 ** (length - 1).bit_length() if length <= _LONGEST_PADDED else length


def padded(table: np.ndarray) -> np.ndarray:
    """A flat table, lengthened to `padded_length`."""
    return np.pad(table, (0, padded_length(table.size) - table.size))
