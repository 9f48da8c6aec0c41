"""Settings for the command's own process. The library changes none of them."""

import contextlib
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator

from . import cache

# The number by which glibc's `mallopt` knows the most heaps that it may make.
_M_ARENA_MAX = -8


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    """Set the process up for one command, and let it end without delay."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Windows would write a file or a pipe in a code page, which lacks the signs of equations.
            in_code_page = sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ
            stream.reconfigure(encoding="utf-8" if in_code_page else None, errors="replace")
    cache.enable()  # JAX then keeps its compiled programs on disk, for later commands.
    _share_heaps()
    # A scheduler's request to stop is met like Ctrl-C, which a shell has turned off for its background jobs.
    # On Windows so is Ctrl-Break.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)
    # Importing and tracing make millions of objects that stay, and the collector would visit them again and again.
    # So it first comes after a million new objects, which a short command never makes, and then after each 50,000.
    gc.set_threshold(1_000_000)
    gc.callbacks.append(lambda *_: gc.set_threshold(50_000, 20, 100))
    # Between its chunks an ensemble needs the interpreter briefly but often, while another thread imports or traces.
    # Each time it would wait 5 ms. Windows has no shorter wait than this one.
    sys.setswitchinterval(0.001)
    try:
        yield
    except SystemExit as stop:
        # After a failure or an interruption, a thread may still be in compiled code, which cannot be stopped.
        if stop.code and isinstance(stop.code, int) and threading.active_count() > 1:
            with contextlib.suppress(OSError):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(stop.code)
        raise
    finally:
        gc.freeze()  # Python's last collection at exit would visit every object.


def _share_heaps() -> None:
    """With glibc each of the compiler's threads gets a heap of its own, whose freed memory no other can reuse."""
    if sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ:
        import ctypes

        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, max(1, len(os.sched_getaffinity(0)) // 2))
