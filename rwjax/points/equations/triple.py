"""The first three spatial moments of one species that is the same everywhere in unbounded space.

Triples have the density T = n³ + n Σ (C − n²) + U, with the sum over a triangle's sides. Their cumulant U vanishes
when any side is long, so it fits on a grid. An event moves triples as it does pairs: it has a flux at each corner,
which the corner loses if the actor leaves, and gains again after the jump. A daughter also makes a triple with her
parent and each of the parent's partners. U changes by the cumulants of those fluxes.

Here n and C are the densities of agents and of pairs, and all are scaled by the start's density, the `unit`. A function
of a triangle is an array (angle, r₁, r₂), whose lengths r are the *nodes*. A *flux* is a density times the mean rate of
an event for one of its agents, the *actor*, which `leaves` unless the event is a birth. `flux_of` gives what one term
of the rate adds to a flux, and `floored` keeps an inhibited flux from falling below 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import Stiffness, System
from ...core.compiling import bounded_jit
from ...core.errors import InputError, choice, positive_number, whole_number
from ...core.layout import Layout
from ...core.memory import require_memory
from ...core.types import Keywords, Values
from ...space.boxes.kernels import Kernel
from ...starts import StartLike
from ..mechanisms import Event, Term, kernels_of
from .base import JUST_TOO_COARSE, LEAST_EXTENT, PointEquation, kernels_in, widest_of
from .closures import PowerOne, quotient
from .crowds import flux_of, mean_effect, response_note
from .moments import Densities, Distances, Flux, State, floored, refuse_failure
from .quadruples import CLOSURES, Corners, Crowds
from .stationary import Stationary, is_stationary, more_nodes, short_extent, wide_kernels
from .triangles import Convolver, Triangles

# Nodes, by the number of dimensions, and angles: as a rule, and at most unasked.
_USUAL_NODES, _MOST_NODES = {1: 128, 2: 64, 3: 64}, {1: 512, 2: 128, 3: 128}
_USUAL_ANGLES, _MOST_ANGLES = 16, 48
# Arrays the size of the state that a step holds.
_WORKING_COPIES = 40
# For an actor at the corners 0 and 1, the other two corners.
_OTHERS = ((1, 2), (0, 2))
# The default extent is at most this many times the width of the widest kernel.
_MOST_EXTENT = 24
# The steps in which a response is searched for its steepest slope.
_SLOPE_STEPS = 32
# A solve stops once pairs are negative by this share of their peak, and by this much. Both are beyond the limits of
# `refuse_failure`, so that the error then names the cause.
_FAILED_SHARE, _FAILED_DENSITY = 2e-3, 1e-6


class TripleClosure(PointEquation):
    """The first three spatial moments of a `PointModel`, closed at the fourth. Make one with `model.triple()`."""

    closure: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        choice("closure", self.closure, tuple(CLOSURES))
        if len(self.model.species) > 1 or any(event.bias for event in self.model.events()):
            raise InputError("Triples can be followed only for one species without a bias. Use pair.")

    def plan(self, start: StartLike, times: np.ndarray, variants: Sequence[Self], options: Keywords) -> Keywords:
        ndim = self.model.domain.ndim
        kernels = kernels_in(variants)
        if not kernels:
            return {"nodes": 8, "angles": 2, **options}
        widest, spacing = widest_of(kernels, ndim), min(k.coarsest for k in kernels)
        given = {name: value for name, value in options.items() if value is not None}
        usual = min(max(LEAST_EXTENT * widest, _USUAL_NODES[ndim] * spacing / 2), _MOST_EXTENT * widest)
        extent = positive_number("extent", given.get("extent", usual))
        nodes = min(max(math.ceil(extent / spacing) + 1, _USUAL_NODES[ndim]), _MOST_NODES[ndim])
        angles = min(max(_angles(kernels, ndim), _USUAL_ANGLES), _MOST_ANGLES)
        return {"extent": extent, "nodes": nodes, "angles": angles, **given}

    def discretise(
        self,
        start: StartLike,
        times: np.ndarray,
        *,
        extent: float | None = None,
        nodes: int | None = None,
        angles: int | None = None,
        distances: Distances = None,
    ) -> System:
        """The ODEs on triangles: two sides on so many `nodes` out to an `extent`, and the `angles` between them.

        `distances` are those at which the pair correlation is reported.
        """
        if not is_stationary(self.model, start):
            raise InputError("Triples can be followed only from a Uniform start on a periodic domain. Use pair.")
        domain = self.model.domain
        extent = positive_number("extent", domain.size.max() if extent is None else extent)
        nodes = whole_number("nodes", _USUAL_NODES[domain.ndim] if nodes is None else nodes, 8, 1024)
        angles = whole_number("angles", _USUAL_ANGLES if angles is None else angles, 2, 1024)
        # A number takes 8 bytes, and a line has only two angles.
        needed = 8.0 * _WORKING_COPIES * nodes**2 * (angles if domain.ndim > 1 else 2)
        require_memory(needed, f"The density of triples on {nodes:,} nodes", "Lower nodes or angles.")
        # The equations of agents and pairs. Their closure goes unused, since the triples give their fluxes.
        pairs = Stationary.of(self.model, PowerOne(), start, extent, nodes, distances)
        triangles = Triangles.of(domain.ndim, extent, nodes, angles)
        return ThirdMoment(pairs, self.closure, triangles, _convolvers(triangles, pairs.events))

    def __str__(self) -> str:
        model = f"{self.model}{response_note(self.model.events())}"
        return f"Spatial moments up to triples with the {self.closure} closure, for the {model}"


def _angles(kernels: Sequence[Kernel], ndim: int) -> int:
    """The number of angles that resolves the finest kernel's scale, at the distance of the widest."""
    return math.ceil(widest_of(kernels, ndim) / min(float(kernel.scale) for kernel in kernels))


def _fastest(term: Term, crowd: Values) -> Values:
    """About the fastest rate that a term brings among crowds up to this one. A response adds that of its slope."""
    if term.response is None:
        return jnp.abs(term.strength) * crowd
    effects = mean_effect(term, crowd * jnp.linspace(0, 1, _SLOPE_STEPS + 1, dtype=crowd.dtype))
    return jnp.abs(effects).max() + _SLOPE_STEPS * jnp.abs(jnp.diff(effects)).max()


class Convolvers(NamedTuple):
    """The convolutions with one event's kernels."""

    terms: tuple[Convolver, ...]
    jump: Convolver | None


@bounded_jit
def _convolvers(triangles: Triangles, events: Sequence[Event]) -> tuple[Convolvers, ...]:
    return tuple(
        Convolvers(
            tuple(triangles.convolver(term.kernel) for term in event.terms),
            None if event.jump is None else triangles.convolver(event.jump),
        )
        for event in events
    )


class Fluxes(NamedTuple):
    """An event's flux of agents, and of pairs by distance.

    Attributes:
        sides: The cumulant of the flux of pairs, on the side opposite each corner.
        corners: The cumulant of the flux of triples, for an actor at the corners 0 and 1.
    """

    single: Array
    paired: Array
    sides: tuple[Array, ...]
    corners: tuple[Array, ...]


class ThreeMoments(NamedTuple):
    """The state of the pair equations, with U / unit³ stored plus a level.

    The level follows n³, so that errors are judged against the density of triples, and not against the tail of U.
    """

    singles: Values
    pairs: Values
    raised: Values
    level: Values


class ThirdMoment(System[ThreeMoments]):
    """The equations of `pairs`, with fluxes that follow from the triples."""

    pairs: Stationary
    closure: str = eqx.field(static=True)
    triangles: Triangles
    convolvers: tuple[Convolvers, ...]

    def initial(self) -> ThreeMoments:
        singles, pairs = self.pairs.initial()
        return ThreeMoments(singles, pairs, singles[0] ** 3 * np.ones(self.triangles.shape), singles[0] ** 3)

    def rate(self, t: Array, y: ThreeMoments) -> ThreeMoments:
        singles, pairs = self._lower(y)
        state, cumulant = Densities(singles, pairs, self.pairs.transformed(pairs)), y.raised - y.level
        density = self._densities(state, cumulant)
        fluxes = [self._fluxes(e, state, cumulant, density) for e in range(len(self.convolvers))]
        change = self.pairs.changes(state, [Flux(flux.single, flux.paired[None]) for flux in fluxes])
        gains = [jnp.zeros_like(cumulant)] * 2  # What the events at the corners 0 and 1 add to U.
        for e, flux in enumerate(fluxes):
            gains = [gain + self._gain(e, flux, corner) for corner, gain in enumerate(gains)]
        rise = 3 * singles[0] ** 2 * change.singles[0]  # That of the level n³.
        # Corner 2 is the mirror image of corner 1.
        return ThreeMoments(*change, rise + gains[0] + gains[1] + gains[1].swapaxes(1, 2), rise)

    def _lower(self, y: ThreeMoments) -> State:
        """Agents, and pairs with the far value n². A step's error in that would feed U over all of space."""
        return State(y.singles, y.pairs - y.pairs[..., -1:] + y.singles[0] ** 2)

    def _densities(self, state: Densities, cumulant: Values) -> Corners:
        """The density of agents, that of pairs on the side opposite each corner, and that of triples, given U."""
        n, sides = state.singles[0], self.triangles.on_sides(state.pairs[0, 0])
        return Corners(n, sides, cumulant + n * sum(sides) - 2 * n**3)

    def _fluxes(self, e: int, state: Densities, cumulant: Values, density: Corners) -> Fluxes:
        """The fluxes of event e: each is a density times the actor's mean rate, given the other agents of its group.

        That rate needs the actor's mean *crowd*, which is a term's kernel summed over one more agent. For agents and
        pairs the triples give it exactly. For a triple it takes a closure of `quadruples.py`.
        """
        # `radial` samples, integrates and Fourier-transforms functions of distance, and `spectra` are the pairs'
        # transforms. `on_sides` gives such a function on the side opposite each corner. Index 0 is the one species.
        grid, radial, unit, event = self.triangles, self.pairs.radial, self.pairs.unit, self.pairs.events[e]
        (n, sides, triple), pair = density, state.pairs[0, 0]
        single, paired = event.rate * n, event.rate * pair
        on_sides, at_corners = [event.rate * side for side in sides], [event.rate * triple] * 2
        for term, convolver in zip(event.terms, self.convolvers[e].terms, strict=True):
            weight = radial.sample(term.kernel)
            # The kernel around the actor, integrated over the density of one more agent: together with the actor,
            # together with another agent at some distance from it, and together with both.
            own = radial.integral(weight * pair)
            other = n**2 + radial.inverse(radial.forward(weight) * state.spectra[0, 0])
            both = n * (own + other + pair - 2 * n**2) + grid.integral(weight, cumulant)
            # `flux_of` takes a group's density, and that times the actor's mean crowd. The crowd has the group's other
            # members, as in `weight * pair`, and all further agents.
            single = single + flux_of(term, n, unit * own)
            paired = paired + flux_of(term, pair, weight * pair + unit * both)
            # Products are formed on the triangles, so that their cumulants vanish exactly where they should.
            weights, others, joint = (grid.on_sides(f) for f in (weight, other, both))
            on_sides = [
                f + flux_of(term, sides[k], weights[k] * sides[k] + unit * joint[k]) for k, f in enumerate(on_sides)
            ]
            for a, (b, c) in enumerate(_OTHERS):
                # The actor is at the corner a. This is the same integral, together with the other two corners.
                opposite = n * (others[b] + others[c] + sides[a] - 2 * n**2) + grid.convolved(convolver, cumulant, a)
                # The actor's mean crowd given no agent, given each corner, and given the pair opposite each corner.
                crowds = Crowds(
                    n,
                    tuple(quotient(f, n) for f in (own, others[c], others[b])),
                    (quotient(opposite, sides[a]), quotient(joint[b], sides[b]), quotient(joint[c], sides[c])),
                )
                closed = CLOSURES[self.closure](Corners(n, (sides[a], sides[b], sides[c]), triple), crowds)
                crowded = (weights[b] + weights[c]) * triple + unit * closed
                at_corners[a] = at_corners[a] + flux_of(term, triple, crowded)
        single, paired = floored(event, single), floored(event, paired)
        # From fluxes to their cumulants: take away all that products of smaller groups account for.
        linked = tuple(floored(event, flux) - single * n for flux in on_sides)
        corners = tuple(
            floored(event, at_corners[a]) - n * (linked[b] + linked[c]) - single * sides[a]
            for a, (b, c) in enumerate(_OTHERS)
        )
        return Fluxes(single, paired, linked, corners)

    def _gain(self, e: int, flux: Fluxes, corner: int) -> Array:
        """What an event adds to U by its product at a corner, less what it takes by its actor there."""
        event, jump, own = self.pairs.events[e], self.convolvers[e].jump, flux.corners[corner]
        gain = -own if event.leaves else jnp.zeros_like(own)
        if event.jump is None or jump is None:
            return gain
        gain = gain + self.triangles.convolved(jump, own, corner)
        if event.leaves:
            return gain
        # A daughter at this corner makes a triple with her parent at either other, and the parent's partner.
        steps, (b, c) = self.triangles.on_sides(self.pairs.radial.sample(event.jump)), _OTHERS[corner]
        return gain + (steps[b] + steps[c]) * flux.sides[corner] / self.pairs.unit

    def stiffness(self, t: Array, y: ThreeMoments) -> Stiffness:
        """The rates of three agents at one place. Negative pairs stop the solve: the closure has failed."""
        (singles, pairs), ndim, rates = self._lower(y), self.pairs.domain.ndim, jnp.zeros(())
        for event in self.pairs.events:
            effects = (_fastest(term, term.kernel.height(ndim) + self.pairs.unit * singles[0]) for term in event.terms)
            rates = rates + (event.rate + 2 * sum(effects)) * (event.leaves + (event.product is not None))
        has_failed = pairs.min() < -_FAILED_SHARE * pairs.max() - _FAILED_DENSITY
        return Stiffness(jnp.where(has_failed, jnp.nan, 3 * rates))

    def observe(self, y: ThreeMoments) -> dict[str, Values]:
        return self.pairs.observe(self._lower(y))

    def layouts(self) -> dict[str, Layout]:
        return self.pairs.layouts()

    def check(self, times: np.ndarray, states: ThreeMoments) -> list[str]:
        singles, pairs = np.asarray(states.singles), np.asarray(states.pairs)
        refuse_failure(f"{self.closure} closure of quadruples", times, singles, pairs)
        events, domain, radial = self.pairs.events, self.pairs.domain, self.pairs.radial
        notes, kernels = wide_kernels(events, domain) + short_extent(pairs[-1], radial), kernels_of(events)
        notes += self.pairs.response_warnings(times, singles, pairs)
        coarse = max((float(radial.spacing[-1]) / kernel.coarsest for kernel in kernels), default=0)
        if coarse > JUST_TOO_COARSE:
            notes.append(more_nodes(radial, coarse))
        if kernels and domain.ndim > 1 and self.triangles.shape[0] < (needed := _angles(kernels, domain.ndim)):
            notes.append(f"The angles are too far apart for a kernel. Make `angles` {needed}.")
        return notes
