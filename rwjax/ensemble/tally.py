"""Streaming statistics that do not depend on the order in which realisations arrive.

Sums are kept exactly, as digits in base 2³⁰, for floats as well as integers. Any split of an ensemble over
chunks, threads, devices, hosts or interrupted runs therefore gives the same bits.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ..core.errors import RunError

# A digit stays within int64 for 2³³ terms, twice the most realisations that a seed has.
_BITS = 30
Digits = dict[int, np.ndarray]
Key = TypeVar("Key")
Part = TypeVar("Part")


def _digit_sums(values: np.ndarray) -> Digits:
    """The exact sum over the first axis: entry k of the result counts units of 2^(30k)."""
    largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    if values.dtype.kind != "f":
        if largest < 2**_BITS:
            return {0: values.sum(axis=0, dtype=np.int64)}
        return {0: (values & (2**_BITS - 1)).sum(axis=0, dtype=np.int64)} | {
            k + 1: digit for k, digit in _digit_sums(values >> _BITS).items()
        }
    digits: Digits = {}
    # Floats give up their digits from the highest place down, until nothing is left. No step rounds.
    place = (int(np.frexp(largest)[1]) - 1) // _BITS
    while values.any() or not digits:
        digit = np.trunc(np.ldexp(values, -_BITS * place))
        digits[place] = digit.astype(np.int64).sum(axis=0)
        values, place = values - np.ldexp(digit, _BITS * place), place - 1
    return digits


def _squares(values: np.ndarray) -> np.ndarray:
    largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
    return np.square(values, dtype=np.int32 if largest < 2**15 else np.int64)


def _square_sums(values: np.ndarray) -> Digits:
    """The exact sum of the squares of floats. Rounded squares would lose a spread that is small beside the mean."""
    # Dekker's split into halves whose products are exact.
    spread = values * (2.0**27 + 1)
    high = spread - (spread - values)
    low, squares = values - high, np.square(values)
    return _joined(_digit_sums(squares), _digit_sums(high * high - squares + 2 * high * low + low * low))


def _joined(
    one: dict[Key, Part], other: dict[Key, Part], join: Callable[[Part, Part], Part] = operator.add
) -> dict[Key, Part]:
    return one | {key: join(one[key], value) if key in one else value for key, value in other.items()}


def _whole(digits: Digits, lowest: int) -> np.ndarray:
    """The sum as Python integers, in units of 2^(30·lowest)."""
    return np.asarray(
        sum(digit.astype(object) * 2 ** (_BITS * (place - lowest)) for place, digit in digits.items()), object
    )


@dataclass
class Sums:
    """The number, sum and sum of squares of the values of one quantity that were not NaN."""

    number: np.ndarray
    first: Digits
    second: Digits

    @classmethod
    def of(cls, name: str, values: np.ndarray) -> "Sums":
        """The exact sums of `values` over their first axis, the realisations. `name` is for an error's message."""
        if values.dtype.kind in "biu":
            if np.can_cast(values.dtype, np.int32):
                return cls(np.array(len(values)), _digit_sums(values), _digit_sums(_squares(values)))
            # Larger integers have squares beyond int64. Which path a value takes must not depend on its chunk.
            small = np.abs(values.astype(np.float64)) < 2**31
            second = _digit_sums(_squares(np.where(small, values, 0)))
            if not small.all():
                second = _joined(second, _square_sums(np.where(small, 0.0, values)))
            return cls(np.array(len(values)), _digit_sums(values), second)
        present = ~np.isnan(values)
        values = np.where(present, values, 0).astype(np.float64)
        if np.abs(values).max(initial=0) > 1e150:
            raise RunError(f"The observable {name!r} took an infinite or huge value. Return NaN where it is undefined.")
        return cls(present.sum(axis=0), _digit_sums(values), _square_sums(values))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.number + other.number, _joined(self.first, other.first), _joined(self.second, other.second))

    def statistics(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the unbiased variance, each rounded once from its exact value; NaN where undefined."""
        n = self.number
        # Whole numbers that stay below 2⁵³ are exact as floats. Anything else needs Python's long integers.
        if self.first.keys() == self.second.keys() == {0} and float(n.max()) ** 2 < 2**53:
            total, squares = self.first[0], self.second[0]
            if float(squares.max(initial=0)) * float(n.max()) < 2**53:
                with np.errstate(invalid="ignore", divide="ignore"):
                    return total / n, (n * squares - total**2) / (n * (n - 1))
        # The total counts units of 1/`unit`, and the squares count units of 1/`unit`².
        lowest = min(0, *self.first, min(self.second) // 2)
        total, squares = _whole(self.first, lowest), _whole(self.second, 2 * lowest)
        unit, count = 2 ** (-_BITS * lowest), np.atleast_1d(n).astype(object)
        mean = total / (np.maximum(count, 1) * unit)
        # Some checkpoints hold rounded squares, so a variance of zero can come out a little below it.
        variance = np.maximum(count * squares - total**2, 0) / (np.maximum(count * (count - 1), 1) * unit**2)
        return np.where(n > 0, mean.astype(float), np.nan), np.where(n > 1, variance.astype(float), np.nan)


@dataclass
class Tally:
    """All that is kept of some realisations: sums by quantity, and single values by their first realisation."""

    realisations: int = 0
    sums: dict[str, Sums] = field(default_factory=dict)
    kept: dict[str, dict[int, np.ndarray]] = field(default_factory=dict)

    def __add__(self, other: "Tally") -> "Tally":
        """Neither is changed, so an interruption cannot leave half a sum."""
        kept = _joined(self.kept, other.kept, operator.or_)
        return Tally(self.realisations + other.realisations, _joined(self.sums, other.sums), kept)

    def each(self, name: str) -> np.ndarray:
        """The kept values in order, padded with NaN where storage grew during the run."""
        parts = [part for _, part in sorted(self.kept[name].items())]
        shape = np.max([part.shape for part in parts], axis=0)
        for k, part in enumerate(parts):
            if part.shape[1:] != tuple(shape[1:]):
                padding = [(0, 0), *((0, n) for n in np.subtract(shape, part.shape)[1:].tolist())]
                parts[k] = np.pad(part.astype(float), padding, constant_values=np.nan)
        return np.concatenate(parts)
