"""The times at which results are saved."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .memory import require_room_to_list

# A time, a step and their ratio may each have been rounded, and this allows for a few such roundings.
_ROUNDINGS = 4
# In steps. The first serves near time 0, and the second keeps a real part of a step from passing in a very long run.
_LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-9, 0.05


def is_whole(steps: np.ndarray) -> np.ndarray:
    """Whether each number of steps is whole, to the rounding of times and steps that were in single precision."""
    tolerance = np.clip(_ROUNDINGS * np.finfo(np.float32).eps * steps, _LEAST_TOLERANCE, _MOST_TOLERANCE)
    return np.abs(steps - np.rint(steps)) <= tolerance


def saved_times(times: ArrayLike) -> np.ndarray:
    """Return `times` as a float64 vector, if they are finite, at least 0 and increasing."""
    # A `range` may be too long to fit in memory as an array.
    require_room_to_list(times, "times")
    try:
        values = np.atleast_1d(np.asarray(times, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"times must be a list of numbers, such as [0, 100, 200], not {times!r}.") from None
    if (kind := np.asarray(times).dtype).kind in "mM":
        warnings.warn(
            f"times holds dates or durations, which are read as counts of '{np.datetime_data(kind)[0]}'. Divide them "
            "by the model's unit of time, such as np.timedelta64(1, 'h').",
            stacklevel=1,
        )
    if values.ndim != 1 or values.size == 0:
        raise InputError("times must be a list of at least one number, such as [0, 100, 200].")
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError("times must be finite and at least 0, the time of the start.")
    if (falls := np.flatnonzero(np.diff(values) <= 0)).size:
        first, second = values[falls[0] : falls[0] + 2]
        raise InputError(f"times must increase, but {second:g} follows {first:g}. Sort them and remove repeats.")
    return values
