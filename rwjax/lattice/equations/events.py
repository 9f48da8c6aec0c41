"""The rule table in the form that equations need: what each rule reads and changes, and how fast, at each site.

A *field* is an array over the sites, with length 1 along any axis on which it is constant. `u` has a field of mean
occupancies for each species. A site's *state* is 0 if it is empty, and otherwise 1 + the index of its species. A
`Frame` has the sites that fields keep apart, and shifts fields by an offset. An entry of the table has a `pattern`,
with the states `before` and `after` along a line, and its `weights` are its probabilities in one time step by
direction. Its `response` is a factor for each count of neighbours.
"""

import dataclasses
import functools
import operator
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.parameters import is_traced, largest
from ...core.schedule import at_time
from ...core.types import Numeric, Term, Values, is_array
from ...space.sites.fields import rises
from ...space.sites.frame import Frame, Offset
from ..patterns import EMPTY, Entry, Pattern, Response
from ..signals import at_strongest, steered
from ..table import RuleTable, Statement
from .censuses import Around, decided

# A drift below this share of a rule's largest weight is only the round-off of weights that cancel.
_ROUND_OFF = 1e-12


class Condition(NamedTuple):
    """What a rule asks of the site `place` steps ahead of its agent, and what it changes there.

    The site matches with the chance `constant` + Σ_s `slopes`[s] u_s, and gains `change`[s] agents of species s.
    """

    place: int
    constant: int
    slopes: tuple[int, ...]
    change: tuple[int, ...]

    def chance(self, u: Sequence[Term] | Values) -> Term:
        """The chance that the site matches, where the species have the densities `u`."""
        return sum((slope * u[s] for s, slope in enumerate(self.slopes) if slope), self.constant)

    def slope(self, u: Sequence[Term], species: int) -> int:
        """The derivative of `chance` by the density of a species."""
        return self.slopes[species]

    @property
    def number(self) -> int:
        """How many sites it reads. `Smooth` has the same members, for a response that reads several."""
        return 1

    @property
    def places(self) -> int:
        """The sum of the places of the sites that it reads."""
        return self.place

    def allows(self, states: frozenset[int]) -> bool:
        """Whether the site may hold an agent in one of these states."""
        return any(self.constant + self.slopes[state - 1] for state in states)

    def together(self, other: "Condition") -> "Condition":
        """Both conditions on one site, as on a ring of two sites, where ahead is also behind."""
        # The product of the two is linear again, since the site holds one agent at most.
        slopes = tuple(
            a * b + a * other.constant + b * self.constant for a, b in zip(self.slopes, other.slopes, strict=True)
        )
        change = tuple(a + b for a, b in zip(self.change, other.change, strict=True))
        return Condition(self.place, self.constant * other.constant, slopes, change)


class Event(NamedTuple):
    """A rule in the direction `step`. Where its `sites` match, it fires at `rate`, a field over the agent's site.

    `crowding` adds to that rate for each agent on the site, and the response of `around` multiplies it.
    """

    rate: Values
    crowding: Numeric | None
    sites: dict[Offset, Condition]
    pattern: Pattern
    step: Offset
    around: Around | None = None

    def multiplied_out(self) -> Iterator["Event"]:
        """Events without a response whose rates add up to this one's. Some may be negative."""
        if self.around is None:
            yield self
            return
        species = len(next(iter(self.sites.values())).slopes)
        counted = tuple(int(state in self.around.states) for state in range(1, species + 1))
        is_counted = Condition(place=0, constant=0, slopes=counted, change=(0,) * species)
        for offsets, coefficient in self.around.products():
            sites = self.sites | dict.fromkeys(offsets, is_counted)
            yield self._replace(rate=self.rate * coefficient, sites=sites, around=None)


def rates_among(found: Sequence[Event], u: Values, frame: Frame) -> Iterator[tuple[Event, Values]]:
    """Each event's rate with crowding and its mean response, where the species have the densities `u`."""

    @functools.cache
    def chance_of(states: frozenset[int], offset: Offset) -> Values:
        """The chance that the site at an offset is in one of some states."""
        return frame.shifted(functools.reduce(operator.add, (u[state - 1] for state in sorted(states))), offset)

    for event in found:
        rate = event.rate if event.crowding is None else event.rate + event.crowding * u.sum(axis=0)
        if event.around:
            rate = rate * event.around.mean(functools.partial(chance_of, event.around.states))
        yield event, rate


def conditions(pattern: Pattern, species: int, exclusion: bool) -> list[Condition]:
    """The agent's site, and then the sites ahead and the one behind if the pattern reads them."""
    states = range(1, species + 1)
    changes = zip(*(pattern.change(state) for state in states), strict=True)

    def condition(place: int, allowed: Collection[int], change: tuple[int, ...]) -> Condition:
        # A site is empty with the chance 1 − Σ u_s. Without exclusion every site has room, so that chance is 1.
        may_be_empty = int(EMPTY in allowed)
        slopes = tuple(int(state in allowed) - may_be_empty * exclusion for state in states)
        return Condition(place, may_be_empty, slopes, change)

    found = [condition(place, {pattern.before[place]}, change) for place, change in enumerate(changes)]
    if pattern.behind is not None:
        found.append(condition(-1, pattern.behind, (0,) * species))
    return found


def events(table: RuleTable, frame: Frame, signal: Values | None = None) -> list[Event]:
    """Every rule in every direction. Beyond a wall all occupancies are 0, so it reads as empty.

    `signal` is the field of a diffusing signal. Without it, chemotaxis is at its strongest, which serves to bound the
    rates. `decided` splits a rule so that its response knows whether the site behind is counted.
    """
    found, lattice = [], table.lattice
    if signal is None:
        entries = at_strongest(table.entries)
    else:
        # Chemotaxis multiplies each weight by 1 + tanh(χ rise / 2), for the signal's rise over that step.
        entries = steered(table.entries, lattice, functools.partial(rises, signal, lattice))
    for entry in decided(entries):
        pattern = entry.pattern
        crowding = None if entry.crowding is None else entry.crowding / table.time_step
        for step, weight in zip(pattern.steps(lattice), entry.weights, strict=True):
            sites: dict[Offset, Condition] = {}
            allowed = np.array(True) if pattern.region is None else pattern.region.mask
            for site in conditions(pattern, len(table.species), table.exclusion):
                offset = tuple((site.place * step).tolist())
                # On a short periodic axis, two places of a rule may be one site.
                same = next((known for known in sites if frame.site_at(known) == frame.site_at(offset)), None)
                if same is None:
                    sites[offset] = site
                else:
                    sites[same] = sites[same].together(site)
                # `reaches` is true where an open site is at the offset or, for a mere move, an absorbing side.
                if site.place >= 0:  # A wall stops a rule if it lies ahead, but not if it lies behind.
                    allowed = allowed & frame.reaches(offset, exits=pattern.only_moves)
            around = _around(entry.response, sites, frame) if entry.response else None
            rate = weight / table.time_step * allowed
            found.append(Event(rate, crowding, sites, pattern, tuple(step.tolist()), around))
    return found


def _around(response: Response, sites: dict[Offset, Condition], frame: Frame) -> Around:
    """A response, given that the rule's own `sites` match. Those are then counted, or not, for certain."""
    census, fixed = response.census, {frame.site_at(offset): site for offset, site in sites.items()}
    surely_counted, offsets_by_free_site = 0, dict[Offset, list[Offset]]()
    for offset in map(tuple, census.neighbourhood.steps(frame.lattice).tolist()):
        site = frame.site_at(offset)
        if site in fixed:
            surely_counted += fixed[site].allows(census.states)
        else:
            offsets_by_free_site.setdefault(site, []).append(offset)
    times_counted = {offsets[0]: len(offsets) for offsets in offsets_by_free_site.values()}
    return Around(census.states, times_counted, response.factors[surely_counted:])


def fastest_exit(found: Sequence[Event]) -> Array:
    """A bound on the rate at which a site leaves any state, without crowding."""
    # The slopes of a condition stand for the state that it asks for. The 0 serves a model without events.
    rates: dict[tuple[int, ...], Numeric] = {(): 0.0}
    for event in found:
        fastest = event.rate.max() * (largest(event.around.factors) if event.around else 1)
        for site in event.sites.values():
            if any(site.change):
                rates[site.slopes] = rates.get(site.slopes, 0) + fastest
    return jnp.max(jnp.array(list(rates.values())))


def varying_axes(table: RuleTable, u: Values, *, sources: bool = True) -> set[int]:
    """The axes along which the start `u` or a rule's probability varies, or the region of one of the `sources`."""
    fields = [weight for entry in table.entries for weight in entry.weights]
    fields += [entry.pattern.region.mask for entry in table.entries if sources and entry.pattern.region]
    shape = np.broadcast_shapes(u.shape[1:], *set(map(np.shape, fields)))
    return {axis for axis, length in enumerate(shape) if length > 1}


def generic_table(model: Statement, everywhere: bool = False) -> RuleTable:
    """The rule table with arbitrary numbers in place of the traced parameters or, with `everywhere`, of all.

    It shows a model's structure: a term that is 0 at such numbers is 0 for all values of those parameters.
    """
    draw = np.random.default_rng(0).uniform

    # A leaf is an array of the model, such as a parameter. It is traced if it has no value yet, as under `jit`.
    def replaced(leaf: object) -> object:
        if is_array(leaf) and eqx.is_inexact_array(leaf) and (everywhere or is_traced(leaf)):
            return draw(0.1, 0.3, leaf.shape)[()]  # These are in the range of every parameter.
        return leaf

    def with_any_factors(entry: Entry) -> Entry:
        """A user's function may have no value at arbitrary numbers, so a response's factors are replaced too."""
        if entry.response is None:
            return entry
        factors = tuple(draw(0.1, 1, len(entry.response.factors)))
        return entry._replace(response=entry.response._replace(factors=factors))

    table = jax.tree.map(replaced, at_time(model, 0)).table()
    return dataclasses.replace(table, entries=tuple(map(with_any_factors, table.entries)))


def drifting_axes(table: RuleTable) -> tuple[int, ...]:
    """The axes along which a rule of an untraced table prefers one direction."""
    found = set()
    for entry in table.entries:
        if entry.pattern.ahead is not None:
            steps = entry.pattern.steps(table.lattice)
            weights = np.stack(np.broadcast_arrays(*entry.weights)).reshape(len(steps), -1)
            largest_drift = np.abs(steps.T @ weights).max(axis=1)  # For each axis, over all sites.
            found |= set(np.flatnonzero(largest_drift > _ROUND_OFF * np.abs(weights).max()).tolist())
    return tuple(sorted(found))
