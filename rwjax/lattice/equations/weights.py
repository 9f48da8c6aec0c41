"""What the continuum limit takes from a rule table: sums of each rule's weights over directions, at any points."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...core.parameters import is_traced, numpy_for
from ..fields import between_sites, to_first_order
from ..rules import Entry, Fate

if TYPE_CHECKING:
    from ..model import LatticeModel

# How far from a face, in sites, to look for an obstacle.
_BESIDE = 2e-3

# Entries, without their weights, each with a sum of them.
Sums = list[tuple[Entry, Any]]


class Weights:
    """The sums at the points x, which are arrays that broadcast, or symbols."""

    def __init__(self, model: "LatticeModel", spacing: Any, x: Sequence[Any]) -> None:
        self.model, self.lattice, self.spacing, self.x = model, model.lattice, spacing, x

    def totals(self) -> Sums:
        """For each rule that changes a species' number, its weight in all directions together."""
        states = range(1, len(self.model.species) + 1)
        return [
            (entry._replace(weights=()), to_first_order(self._at(sum(entry.weights), [0] * len(self.x)), 0))
            for entry in self.model.entries(specialise=False)
            if any(sum(entry.pattern.change(state)) for state in states)
        ]

    def moments(self, axis: int, power: int) -> Sums:
        """For each move and swap, the sum of the weight times a power of the step along `axis`, in spacings."""
        found, passable = [], self.passable(axis)
        for entry in self.model.entries(specialise=False):
            if entry.pattern.fate in (Fate.MOVES, Fate.MOVES | Fate.SWAPS):
                steps = zip(self.lattice.vectors, entry.weights, strict=True)
                total = sum(step[axis] ** power * self._at(weight, step) for step, weight in steps if step[axis])
                moment = to_first_order(total, self.spacing if power == 1 else 0) * passable
                found.append((entry._replace(weights=()), moment))
        return found

    def passable(self, axis: int) -> Any:
        """Whether the cells on both sides of x along an axis are free of obstacles."""
        lattice, free = self.lattice, self.lattice.open
        if lattice.obstacles is None or hasattr(self.x[0], "free_symbols"):
            return 1
        layers = zip(self.x, lattice.domain.lower, lattice.pitch, strict=True)
        places = [(_known(v) - low) / pitch for v, low, pitch in layers]
        xp = numpy_for(places)

        def is_open(shift: float) -> Any:
            sites = [lattice.folded(xp.floor(place + shift * (k == axis)), k) for k, place in enumerate(places)]
            return xp.asarray(free)[tuple(site if n > 1 else 0 for site, n in zip(sites, free.shape, strict=True))]

        return is_open(-_BESIDE) & is_open(_BESIDE)

    def _at(self, weight: Any, step: Sequence[float]) -> Any:
        """The weight of a step whose midpoint is x."""
        if not getattr(weight, "ndim", 0):
            return weight
        departure = [_known(v) - e * self.lattice.spacing / 2 for v, e in zip(self.x, step, strict=True)]
        return between_sites(weight, self.lattice, departure)


class Tabulated(NamedTuple):
    """`Weights` worked out in advance. Interpolating within the solver's loop would take minutes to compile."""

    reacting: Sums
    moving: dict[tuple[int, int], Sums]
    free: dict[int, Any]

    @classmethod
    def of(cls, weights: Weights, axis: int | None) -> "Tabulated":
        """What moves agents along an axis or, without one, everything."""
        axes = range(weights.lattice.ndim) if axis is None else [axis]
        moving = {(k, power): weights.moments(k, power) for k in axes for power in (1, 2)}
        return cls(weights.totals() if axis is None else [], moving, {k: weights.passable(k) for k in axes})

    def totals(self) -> Sums:
        return self.reacting

    def moments(self, axis: int, power: int) -> Sums:
        return self.moving[axis, power]

    def passable(self, axis: int) -> Any:
        return self.free[axis]


def _known(value: Any) -> Any:
    """Coordinates in NumPy unless they are traced, so that what follows from them is worked out once."""
    return value if is_traced(value) else np.asarray(value)
