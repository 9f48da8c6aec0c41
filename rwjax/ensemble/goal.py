"""When an ensemble is large enough: at a number of realisations, or at a standard error."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError, positive_number, unknown, whole_number
from .process import Observable, Quantity
from .tally import Tally

MOST_REALISATIONS = 2**32 - 1
DEFAULT_REALISATIONS = 100
DEFAULT_LIMIT = 10**6
# Fewer realisations say too little about their own spread.
_FIRST_CHECK = 64


@dataclass(frozen=True)
class Goal:
    """At most `realisations`, and fewer once the sums of each quantity in `errors` have that standard error."""

    realisations: int
    errors: dict[str, float]

    @classmethod
    def of(
        cls,
        realisations: int | None,
        errors: Mapping[str, float] | None,
        observables: Sequence[Observable],
        quantities: Sequence[dict[str, Quantity]],
    ) -> "Goal":
        """The goal for the `realisations` and the `standard_error` (here `errors`) of `simulate`, which are checked.

        `quantities` has each observable's results by name. A result is its summed values' mean times its `scale`, so
        each error is divided by that scale.
        """
        if realisations is None:
            realisations = DEFAULT_REALISATIONS if errors is None else DEFAULT_LIMIT
        realisations = whole_number("realisations", realisations, 1, MOST_REALISATIONS)
        if errors is None:
            return cls(realisations, {})
        # Only an observable that is `averaged` over the realisations has a standard error. Snapshots have none.
        scales = {
            name: quantity.scale
            for observable, group in zip(observables, quantities, strict=True)
            for name, quantity in group.items()
            if observable.averaged
        }
        if not isinstance(errors, Mapping) or not errors:
            raise InputError(f"standard_error must name a quantity, such as {{'profile': 0.002}}, not {errors!r}.")
        for name, error in errors.items():
            if name not in scales:
                raise unknown("quantity in standard_error:", name, scales)
            positive_number(f"The standard_error of {name}", error)
        return cls(realisations, {name: error / scales[name] for name, error in errors.items()})

    def checks(self, done: int) -> Iterator[int]:
        """The ensemble's sizes at which to test the goal, from `done` on. They are fixed, so chunks decide nothing."""
        size = _FIRST_CHECK if self.errors else self.realisations
        while size < self.realisations:
            if size >= done:
                yield size
            size += size // 4
        yield self.realisations

    def unmet(self, tallies: Sequence[Tally]) -> list[str]:
        """The quantities whose standard error is still too large somewhere."""

        def too_large(tally: Tally, name: str) -> bool:
            sums = tally.sums[name]
            # The squared standard error is the variance over the number of values.
            return bool(np.any(sums.statistics()[1] > self.errors[name] ** 2 * sums.number))

        return [name for name in self.errors if any(too_large(tally, name) for tally in tallies)]
