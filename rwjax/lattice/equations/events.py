"""The rule table in the form that equations need: what each rule reads and changes, and how fast, at each site."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.parameters import is_traced
from ...core.schedule import at_time
from ..fields import rises
from ..rules import EMPTY, Fate, Pattern
from ..signals import steered
from .frame import Frame, Offset

if TYPE_CHECKING:
    from ..model import LatticeModel


class Condition(NamedTuple):
    """What a rule asks of the site `place` steps ahead of its agent, and what it changes there.

    The site matches with the chance `constant` + Σ_s `slopes`[s] u_s, and gains `change`[s] agents of species s.
    """

    place: int
    constant: int
    slopes: tuple[int, ...]
    change: tuple[int, ...]

    def chance(self, u: Sequence[Any]) -> Any:
        return sum((slope * u[s] for s, slope in enumerate(self.slopes) if slope), self.constant)

    def together(self, other: "Condition") -> "Condition":
        """Both conditions on one site, as on a ring of two sites, where ahead is also behind."""
        slopes = tuple(
            a * b + a * other.constant + b * self.constant for a, b in zip(self.slopes, other.slopes, strict=True)
        )
        change = tuple(a + b for a, b in zip(self.change, other.change, strict=True))
        return Condition(self.place, self.constant * other.constant, slopes, change)


class Event(NamedTuple):
    """A rule in one direction. Where its `sites` match, it fires at `rate`, a field over the agent's site."""

    rate: Any
    crowding: Any
    sites: dict[Offset, Condition]
    pattern: Pattern
    step: Offset

    def rate_among(self, u: Any) -> Any:
        """The rate with crowding, where the species have the densities `u`."""
        return self.rate if self.crowding is None else self.rate + self.crowding * u.sum(axis=0)


def conditions(pattern: Pattern, species: int, exclusion: bool) -> list[Condition]:
    """The agent's site, and then the sites ahead and behind if the pattern reads them."""
    states = range(1, species + 1)
    here, ahead = zip(*(pattern.change(state) for state in states), strict=True)

    def condition(place: int, allowed: Any, change: tuple[int, ...]) -> Condition:
        free = int(EMPTY in allowed)
        # Without exclusion every site has room.
        return Condition(place, free, tuple(int(s in allowed) - free * exclusion for s in states), change)

    found = [condition(0, {pattern.agent}, here)]
    if pattern.ahead is not None:
        found.append(condition(1, {pattern.ahead}, ahead))
    if pattern.behind is not None:
        found.append(condition(-1, pattern.behind, (0,) * species))
    return found


def events(model: "LatticeModel", frame: Frame, signal: Any = None) -> list[Event]:
    """Every rule in every direction. Beyond a wall all occupancies are 0, so it reads as empty.

    `signal` is the field of a diffusing signal. Without it, chemotaxis is at its strongest.
    """
    found, steps = [], np.asarray(model.lattice.directions)
    for entry in steered(model.entries(specialise=True), None if signal is None else rises(signal, model.lattice)):
        pattern = entry.pattern
        crowding = None if entry.crowding is None else entry.crowding / model.time_step
        for step, weight in zip(steps[:1] * 0 if pattern.ahead is None else steps, entry.weights, strict=True):
            sites: dict[Offset, Condition] = {}
            for site in conditions(pattern, len(model.species), model.exclusion):
                offset = tuple((site.place * step).tolist())
                twin = next((known for known in sites if frame.same_site(known, offset)), None)
                sites[twin or offset] = site if twin is None else sites[twin].together(site)
            allowed = frame.reaches(tuple(step.tolist()), exits=pattern.fate == Fate.MOVES)
            found.append(Event(weight / model.time_step * allowed, crowding, sites, pattern, tuple(step.tolist())))
    return found


def fastest_exit(found: Sequence[Event]) -> Any:
    """A bound on the rate at which a site leaves any state, without crowding."""
    rates: dict[tuple[int, ...], Any] = {(): 0.0}
    for event in found:
        for site in event.sites.values():
            if any(site.change):
                rates[site.slopes] = rates.get(site.slopes, 0) + event.rate.max()
    return jnp.max(jnp.array(list(rates.values())))


def varying_axes(model: "LatticeModel", u: Any) -> set[int]:
    """The axes along which the start `u` or a rule's probability varies."""
    weights = [weight for entry in model.entries(specialise=False) for weight in entry.weights]
    shape = np.broadcast_shapes(u.shape[1:], *map(np.shape, weights))
    return {k for k, n in enumerate(shape) if n > 1}


def with_generic_values(model: "LatticeModel", everywhere: bool = False) -> "LatticeModel":
    """The model with unremarkable numbers for its traced parameters, or for all: what is 0 then is always 0."""
    draw = np.random.default_rng(0).uniform

    def replaced(leaf: Any) -> Any:
        generic = eqx.is_inexact_array(leaf) and (everywhere or is_traced(leaf))
        return draw(0.1, 0.3, leaf.shape)[()] if generic else leaf

    return jax.tree.map(replaced, at_time(model, 0))


def drifting_axes(model: "LatticeModel") -> tuple[int, ...]:
    """The axes along which a rule of an untraced model prefers one direction."""
    steps, found = np.asarray(model.lattice.directions), set()
    for entry in model.entries(specialise=False):
        if entry.pattern.ahead is not None:
            weights = np.stack(np.broadcast_arrays(*entry.weights)).reshape(len(steps), -1)
            found |= set(np.flatnonzero(np.abs(steps.T @ weights).max(axis=1) > 1e-12 * np.abs(weights).max()).tolist())
    return tuple(sorted(found))
