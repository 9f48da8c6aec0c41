"""Spatial moment dynamics: the density n_i of each species, and C_ij of pairs.

Each event has a flux f, its mean rate times n_i, and a flux F_j for agents with a partner of species j. F_j holds
the partner's own effect on the rate, and that of third agents through the closure. An event takes its fluxes from
the actor's species if it leaves, and gives them, spread by its jump, to the product's. The same happens to the other
end of a pair, which adds the transpose.

The `actor` is the species that an event happens to. It `leaves` unless the event is a birth, and the `product` is the
species that appears, which is None for a death. A *closure* builds the density of triples from n and C.
"""

import abc
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import System
from ...core.domain import Domain
from ...core.errors import InputError, RunError
from ...core.layout import Layout
from ...core.types import Numeric, Values
from ...space.boxes.pairs import as_distances, labelled, pair_coordinates
from ..mechanisms import Event
from .base import NEGLIGIBLE, UNDERSHOOT
from .closures import Closure, PowerTwo
from .crowds import flux_of, uneven_crowds

# The distances at which the pair correlation is reported unless others are given.
_DISTANCES = 401
# Pairs have diverged at this many times their density without correlations, which counts as at least the second.
_DIVERGED, _FEWEST_PAIRS = 1e12, 1e-3

Distances: TypeAlias = Numeric | Sequence[float] | None


def reported_distances(given: Distances, domain: Domain) -> tuple[float, ...]:
    """The option `distances`, checked."""
    if given is None:
        # Closer together near 0, so that they suit short kernels and long ones.
        return tuple(labelled(domain.size.min() / 2 * np.linspace(0, 1, _DISTANCES) ** 2).tolist())
    values = as_distances(given)
    if not values.size or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"distances must be a list of numbers of at least 0, not {given!r}.")
    return tuple(values.tolist())


def ratio(numerator: Values, denominator: Values, defined: Values) -> Array:
    """The quotient, or NaN where it is not `defined`, without a NaN in any gradient."""
    return jnp.where(defined, numerator / jnp.where(defined, denominator, 1), jnp.nan)


def floored(event: Event, flux: Values) -> Array:
    """An event's flux, held at 0 if it is inhibited. Otherwise a negative one is the closure's failure, and shows."""
    inhibited = jnp.any(jnp.array([term.inhibits for term in event.terms], bool))
    return jnp.where(inhibited & (flux < 0), 0, flux)


def refuse_failure(closure: object, times: np.ndarray, singles: np.ndarray, pairs: np.ndarray) -> None:
    """Raise RunError if the densities of agents or of pairs have diverged or turned negative.

    They are (time, species, ...) and (time, species, species, ...), scaled so that the start's are about 1. `closure`
    serves only to name the culprit.
    """
    singles, pairs = singles.reshape(*singles.shape[:2], -1), pairs.reshape(*pairs.shape[:3], -1)
    peak, most = np.abs(pairs).max(axis=-1, keepdims=True), singles.max(axis=-1)
    independent = (most[:, :, None] * most[:, None])[..., None]
    has_diverged = ~np.isfinite(peak) | (peak > _DIVERGED * np.maximum(independent, _FEWEST_PAIRS))
    # For each kind of failure, whether it holds at each time. The earliest is reported.
    # A density may lie below 0 by the solver's tolerance, and pairs also by the ringing of a transform.
    failures = {
        "diverges": has_diverged.any(axis=(1, 2, 3)),
        "makes a density negative": (singles < -NEGLIGIBLE).any(axis=(1, 2)),
        "makes the density of pairs negative": (pairs < -UNDERSHOOT * peak - NEGLIGIBLE).any(axis=(1, 2, 3)),
    }
    first_times = {what: failed.argmax() for what, failed in failures.items() if failed.any()}
    if first_times:
        what, first = min(first_times.items(), key=lambda item: int(item[1]))
        raise RunError(
            f"The {closure} {what} by time {times[first]:.4g}, so it does not describe this "
            "model. Try other weights or another closure, or rely on the ensemble."
        )


def correlation_layouts(species: tuple[str, ...], distances: tuple[float, ...]) -> dict[str, Layout]:
    return {
        "population": Layout({"species": list(species)}, "number of agents"),
        "pair_correlation": Layout(pair_coordinates(species, np.array(distances)), "pair correlation"),
    }


class State(NamedTuple):
    """The densities of agents and of pairs, or their rates of change."""

    singles: Values
    pairs: Values


class Flux(NamedTuple):
    """An event's flux of agents f, and its flux F_j of agents with a partner of each species."""

    single: Array
    paired: Array


class Densities(NamedTuple):
    """The state, with the transforms of the pairs."""

    singles: Values
    pairs: Values
    spectra: Values


class Moments(System[State]):
    """The state is n / unit and C / unit², where `unit` is the start's density, so that tolerances suit both.

    A subclass says where in space these are held, and does the integrals. It is given an event by its index e,
    and a term of that event's rate by its index t. A term's *crowd* is its kernel summed over an agent's neighbours.

    Attributes:
        discreteness: The weight of the terms that one agent makes: a partner's own effect, and a parent with her
            daughter. It is 1 in the model, and 0 in its mean field.
    """

    domain: Domain = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    closure: Closure = eqx.field(static=True)
    distances: tuple[float, ...] = eqx.field(static=True)
    events: tuple[Event, ...]
    unit: Values
    discreteness: Numeric = eqx.field(default=1.0, kw_only=True)

    @abc.abstractmethod
    def independent(self, singles: Values) -> Values:
        """The density of pairs without correlations."""

    @abc.abstractmethod
    def transformed(self, pairs: Values) -> Values:
        """The pairs in the form that convolutions take."""

    @abc.abstractmethod
    def swapped(self, pairs: Values) -> Values:
        """The same pairs, seen from their other end."""

    @abc.abstractmethod
    def crowded(self, e: int, t: int, pairs: Values) -> Values:
        """The density of the actor, times its mean crowd for a term."""

    @abc.abstractmethod
    def crowded_pairs(self, e: int, t: int, state: Densities) -> Array:
        """The density of the actor's pairs with each species, times the actor's mean crowd in such a pair."""

    @abc.abstractmethod
    def jumped(self, e: int, flux: Flux, state: Densities) -> Flux:
        """Both fluxes after the actor's jump."""

    @abc.abstractmethod
    def parent_pairs(self, e: int, flux: Values) -> Values:
        """The flux of pairs of a daughter and her parent."""

    @abc.abstractmethod
    def warnings(self, singles: Values, pairs: Values) -> list[str]:
        """A sentence for each way in which the grid does not suit the last state."""

    def rate(self, t: Array, y: State) -> State:
        singles, pairs = y
        state = Densities(singles, pairs, self.transformed(pairs))
        return self.changes(state, [self._fluxes(e, state) for e in range(len(self.events))])

    def changes(self, state: Densities, fluxes: Sequence[Flux]) -> State:
        """The rates of change of agents and of pairs, given f and F for each event."""
        # `half` is what the events of a pair's first agent do. Those of the second are its transpose.
        change, half = [jnp.zeros_like(n) for n in state.singles], [jnp.zeros_like(row) for row in state.pairs]
        for e, (event, (flux, paired)) in enumerate(zip(self.events, fluxes, strict=True)):
            i, k = event.actor, event.product
            if event.leaves:
                change[i], half[i] = change[i] - flux, half[i] - paired
            if k is None:
                continue
            if event.jump is not None:
                before = flux
                flux, paired = self.jumped(e, Flux(flux, paired), state)
                if not event.leaves:  # A birth also makes a pair of the daughter and her parent.
                    # It is divided by `unit` because the flux is in units of n, and the pairs in those of C.
                    paired = paired.at[i].add(self.parent_pairs(e, before * (self.discreteness / self.unit)))
            change[k], half[k] = change[k] + flux, half[k] + paired
        return State(jnp.stack(change), jnp.stack(half) + self.swapped(jnp.stack(half)))

    def _fluxes(self, e: int, state: Densities) -> Flux:
        """An event's f and F, before any jump."""
        event = self.events[e]
        singles, pairs = state.singles[event.actor], state.pairs[event.actor]
        flux, paired = event.rate * singles, event.rate * pairs
        for t, term in enumerate(event.terms):
            alone, partnered = self.crowded(e, t, state.pairs), self.crowded_pairs(e, t, state)
            flux, paired = flux + flux_of(term, singles, alone), paired + flux_of(term, pairs, partnered)
        return Flux(floored(event, flux), floored(event, paired))

    def layouts(self) -> dict[str, Layout]:
        return correlation_layouts(self.species, self.distances)

    def response_warnings(self, times: np.ndarray, singles: np.ndarray, pairs: np.ndarray) -> list[str]:
        def weighted(k: int, e: int, t: int) -> Values:
            return self.unit * self.crowded(e, t, pairs[k])

        return uneven_crowds(self.events, self.domain.ndim, times, singles * float(self.unit), weighted)

    def check(self, times: np.ndarray, states: State) -> list[str]:
        singles, pairs = (np.asarray(part) for part in states)
        refuse_failure(self.closure, times, singles, pairs)
        notes = self.warnings(singles[-1], pairs[-1]) + self.response_warnings(times, singles, pairs)
        if isinstance(self.closure, PowerTwo) and self.closure.weights[1] != self.closure.weights[2]:
            notes.append("With β ≠ γ the power-2 closure is wrong even for agents far apart, so g does not tend to 1.")
        return notes
