"""How far rounding may have moved a user's numbers, so that what was meant as a tie can be counted as one."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# Whole numbers, halves and the like are exact in single precision, and leave these last bits of it empty.
_LAST_BITS = 0xF


def rounding(values: "ArrayLike") -> float:
    """The most by which the difference of two of these numbers may be off: the step between floats at the largest.

    Doubles that were widened from single precision are known by their digits, and have its step.
    """
    array = np.asarray(values)
    if array.dtype.kind != "f" or not array.size:
        return 0.0
    largest = np.abs(array).max()
    if array.dtype == np.float64 and largest < np.finfo(np.float32).max:
        single = array.astype(np.float32)
        uses_last_bits = (single.view(np.uint32) & _LAST_BITS) != 0
        # Large whole numbers use those bits too, but are exact all the same. So are multiples of a sixteenth.
        is_round = (array * 16) % 1 == 0
        if (uses_last_bits & ~is_round).any() and (single == array).all():
            largest = np.float32(largest)
    return float(np.spacing(largest))
