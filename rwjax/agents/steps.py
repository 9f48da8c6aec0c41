"""The times at which steps end. A time that a user means to be one of them must be that very number."""

from fractions import Fraction

import numpy as np

from ..core.types import Values
from ..ensemble.clocks import steps_until

# The largest denominator of a step that is taken for a fraction.
_FINEST = 10**9
# What happens within this share of a step's end happens after that step.
_ROUNDING = 1e-12


def end_of(steps: Values, time_step: float) -> Values:
    """The time at which so many steps end. Three of 0.1 end at 0.3, which 3 × 0.1 is not."""
    fraction = Fraction(time_step).limit_denominator(_FINEST)
    if float(fraction) != time_step:
        return steps * time_step
    return steps * float(fraction.numerator) / float(fraction.denominator)


def has_reached(time: Values, end: Values) -> Values:
    return time >= end * (1 - _ROUNDING)


def snapped(times: np.ndarray, time_step: float) -> tuple[np.ndarray, np.ndarray]:
    """The times, with each that ends a step but for rounding made that end, and whether each lies between two ends."""
    steps, beyond = steps_until(times, time_step, whole=False)
    return np.where(beyond > 0, times, end_of(steps, time_step)), beyond > 0
