"""What the continuum limit takes from a rule table: sums of each rule's weights over directions, at any points.

A rule's *places* count the steps from its agent. Its *census* is the count of neighbours to which it responds, if it
has one. The weight of a step is read half a step before the point x, so that x is the step's midpoint. An *entry* is a
rule, and its *weights* are its probabilities in one time step for each of its steps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...core.domain import AXES
from ...core.parameters import is_traced, numpy_for
from ...core.types import Numeric, Term, Values, is_array
from ...space.sites.fields import between_sites, is_symbolic, slope_along, to_first_order
from ..patterns import Entry, Pattern
from ..table import RuleTable, Statement
from .censuses import decided
from .thin import ThinAxes

# How far from a face, in sites, to look for an obstacle.
_BESIDE = 2e-3


class Piece(NamedTuple):
    """An entry without its weights, for the steps on which its census covers the rule's places `inside`."""

    entry: Entry
    inside: frozenset[int]


# Pieces, each with a sum of its weights.
Sums = list[tuple[Piece, Term]]
# Steps, each as its vector and its weight.
_Steps = list[tuple[list[float], Term]]


def _pieces(table: RuleTable, thin: ThinAxes, flux_along: int | None = None) -> Iterator[tuple[Piece, _Steps]]:
    """Each piece, with the vector and the weight of each of its steps that the lattice has room for.

    `flux_along` is the axis of the flux that the weights are for, if any. Vectors are in spacings.
    """
    lattice = table.lattice
    for entry in decided(table.entries):
        pattern, steps_by_inside = entry.pattern, dict[frozenset[int], _Steps]()
        counted = thin.counted(entry.response.census.neighbourhood) if entry.response else ()
        places, steps = pattern.other_places, pattern.steps(lattice)
        for step, vector, weight in zip(steps, lattice.vectors(steps), entry.weights, strict=True):
            # Along an axis of one or two sites, only a share of the sites can take a step.
            share = thin.share(pattern, step.tolist(), flux_along)
            if share:
                inside = frozenset(place for place in places if tuple((place * step).tolist()) in counted)
                shared = weight if share == 1 else weight * share.numerator / share.denominator
                steps_by_inside.setdefault(inside, []).append((vector, shared))
        for inside, own_steps in steps_by_inside.items():
            yield Piece(entry._replace(weights=()), inside), own_steps


def spread_of(pattern: Pattern, state: int) -> int:
    """Σ c i(i − 1) over a rule's changes c at its places i. It is 0 for a rule that acts across one bond."""
    return sum(change * place * (place - 1) for place, change in enumerate(pattern.change(state)))


class Weights:
    """The sums at the points x, which are arrays that broadcast, or symbols."""

    def __init__(self, model: Statement, spacing: Term, x: Sequence[Term], thin: ThinAxes) -> None:
        self.model, self.lattice, self.spacing, self.x, self.thin = model, model.lattice, spacing, x, thin

    def totals(self) -> Sums:
        """For each rule that changes a species' number, its weight in all directions together."""
        found, states = [], range(1, len(self.model.species) + 1)
        for piece, steps in _pieces(self.model.table(), self.thin):
            if any(sum(piece.entry.pattern.change(state)) for state in states):
                total = self._at(sum(weight for _, weight in steps), [0] * len(self.x))
                found.append((piece, to_first_order(total, 0) * self._fed(piece.entry)))
        return found

    def moments(self, axis: int, power: int) -> Sums:
        """For each rule that only moves agents, the sum of the weight times a power of the step along `axis`."""
        found, passable = [], self.passable(axis)
        for piece, steps in _pieces(self.model.table(), self.thin, axis):
            if piece.entry.pattern.only_moves:
                total = sum(step[axis] ** power * self._at(weight, step) for step, weight in steps if step[axis])
                # How a symbolic field changes over a step adds to the drift, but is too small to matter in diffusion.
                found.append((piece, to_first_order(total, self.spacing if power == 1 else 0) * passable))
        return found

    def gradients(self, axis: int) -> Sums:
        """For each rule that moves agents across several bonds, what its first moment gains half a step backwards."""
        found, passable, states = [], self.passable(axis), range(1, len(self.model.species) + 1)
        for piece, steps in _pieces(self.model.table(), self.thin, axis):
            pattern = piece.entry.pattern
            if pattern.only_moves and any(spread_of(pattern, state) for state in states):
                gain = sum(step[axis] * self._gain_behind(weight, step) for step, weight in steps if step[axis])
                found.append((piece, gain * passable))
        return found

    def _gain_behind(self, weight: Term, step: Sequence[float]) -> Term:
        """The weight half a step before x, less that at x."""
        if is_symbolic(weight):
            return -self.spacing * slope_along(to_first_order(weight, 0), step) / 2
        return self._at(weight, step) - self._at(weight, [0] * len(step))

    def _fed(self, entry: Entry) -> Term:
        """For a source, whether x lies in the cell of one of its sites. For any other rule it is 1."""
        if entry.pattern.region is None:
            return 1
        if not is_symbolic(self.x[0]):
            return self._on(entry.pattern.region.mask & self.lattice.open, 0, 0)
        import sympy

        axes = [AXES[k] for k, n in enumerate(entry.pattern.region.mask.shape) if n > 1]
        owner = "" if len(self.model.species) == 1 else f".{self.model.species[entry.pattern.becomes - 1]}"
        return sympy.Symbol(f"source{owner}.where({','.join(axes)})") if axes else 1

    def passable(self, axis: int) -> int | Values:
        """Whether the cells on both sides of x along an axis are free of obstacles."""
        if self.lattice.obstacles is None or is_symbolic(self.x[0]):
            return 1
        return self._on(self.lattice.open, axis, -_BESIDE) & self._on(self.lattice.open, axis, _BESIDE)

    def _on(self, mask: np.ndarray, axis: int, shift: float) -> Values:
        """A mask of the sites, at the cells that lie `shift` sites from x along an axis."""
        lattice = self.lattice
        layers = zip(self.x, lattice.domain.lower, lattice.pitch, strict=True)
        places = [(_known(v) - low) / pitch for v, low, pitch in layers]
        xp = numpy_for(places)
        sites = [lattice.folded(xp.floor(place + shift * (k == axis)), k) for k, place in enumerate(places)]
        return xp.asarray(mask)[tuple(site if n > 1 else 0 for site, n in zip(sites, mask.shape, strict=True))]

    def _at(self, weight: Term, step: Sequence[float]) -> Term:
        """The weight of a step whose midpoint is x."""
        if not (is_array(weight) and weight.ndim):
            return weight
        departure = [_known(v) - e * self.lattice.spacing / 2 for v, e in zip(self.x, step, strict=True)]
        return between_sites(weight, self.lattice, departure)


class Tabulated(NamedTuple):
    """`Weights` worked out in advance. Interpolating within the solver's loop would take minutes to compile."""

    reacting: Sums
    moving: dict[tuple[int, int], Sums]
    sloping: dict[int, Sums]
    free: dict[int, int | Values]  # of obstacles

    @classmethod
    def of(cls, weights: Weights, axis: int | None) -> "Tabulated":
        """The sums that move agents along an axis or, without one, all sums."""
        axes = range(weights.lattice.ndim) if axis is None else [axis]
        moving = {(k, power): weights.moments(k, power) for k in axes for power in (1, 2)}
        sloping, free = {k: weights.gradients(k) for k in axes}, {k: weights.passable(k) for k in axes}
        return cls(weights.totals() if axis is None else [], moving, sloping, free)

    def totals(self) -> Sums:
        return self.reacting

    def moments(self, axis: int, power: int) -> Sums:
        return self.moving[axis, power]

    def gradients(self, axis: int) -> Sums:
        return self.sloping[axis]

    def passable(self, axis: int) -> int | Values:
        return self.free[axis]


def _known(value: Numeric) -> Numeric:
    """Coordinates in NumPy unless they are traced, so that what follows from them is worked out once."""
    return value if is_traced(value) else np.asarray(value)
