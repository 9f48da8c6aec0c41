"""The warning that events run slowly, because they cannot be compiled or leave a GPU idle. A job gives it once."""

import os
import threading
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

from ..native.program import Unsupported

# Is told what could not be compiled.
Slowed = Callable[[Unsupported], None]

REMEDY = f"Upgrade rwjax, or install an earlier JAX than {metadata.version('jax')}."

# A warp of a GPU is several times slower than a core of a CPU, and a GPU runs hundreds of warps at once.
_FEW_FOR_A_GPU = 128
_NOTICEABLE_SECONDS = 3.0

_LIBRARY = f"{Path(__file__).parents[1]}{os.sep}"
_warned = threading.Event()


def warn_once(message: str) -> None:
    """A job has several loops, and traces each more than once."""
    if not _warned.is_set():
        warnings.warn(message, stacklevel=1)
        _warned.set()


def warn_afresh() -> None:
    """Begin a job."""
    _warned.clear()


def warn_if_idle(rows: int, seconds: float) -> None:
    """An accelerator took some seconds over a chunk of so many realisations."""
    if rows < _FEW_FOR_A_GPU and seconds > _NOTICEABLE_SECONDS:
        warn_once(
            f"The accelerator took {seconds:.0f} s with only {rows} of the realisations side by side, which leaves "
            'most of it idle. For so few, executor="sequential" is likely to be quicker. It runs them on the CPU.'
        )


def warn_of_plain_loop(error: Unsupported) -> None:
    """The operation may be in a user's rule, or in the library."""
    is_users = bool(error.place) and not error.place.startswith(_LIBRARY)
    place, remedy = (f" at {error.place}", "To avoid that, do without that operation.") if is_users else ("", REMEDY)
    warn_once(
        f"This model cannot be compiled, because of {error}{place}. It runs as a plain JAX loop, many times slower. "
        f"Floats may be rounded otherwise there, so a seed may give other realisations, which are as valid. {remedy}"
    )
