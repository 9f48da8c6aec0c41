"""The processes of a `StepModel` that has said where its agents are, which the general observables can measure.

An array is checked against the description only where an observable reads it. So agents may leave the domain in a run
that observes only their number or their displacements. `arrays` is that description, and `own` is always the user's
state. A *slot* is a row of its arrays, which holds one agent or is empty.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..core.domain import Domain
from ..core.errors import InputError
from ..ensemble import observables as general
from ..ensemble.process import DEFAULT_BINS, Agents, Founders, Observable, Process
from ..space.boxes.observables import adapted
from ..space.sites.geometry import Lattice
from ..space.sites.observables import SitedProcess, lattice_form, sited
from .arrays import AgentArrays
from .checks import failing
from .process import State, StepProcess

_MEASURABLE = (
    *(general.Population, general.Profile, general.Density, general.Moments, general.PairCorrelation),
    *(general.Snapshots, general.MSD, general.Tracks, general.Custom),
)
# A step beyond half of a periodic side looks like a shorter one the other way. Steps beyond this share of it are
# refused, as a sign that there may be such.
_LONGEST_STEP = 1 / 3
# A position in single precision may be rounded to beyond a side, by this share of the side's distance from 0.
_ROUNDING = 2.0**-22


class Trail(NamedTuple):
    """The agents of the start, followed step by step. Positions are as the state holds them."""

    first: Agents
    latest: Array
    laps: Array  # (slots, axes): how often each has gone round a periodic axis, less how often it went back
    alive: Array  # false from the first step after which a slot was empty
    leapt: Array  # whether a step was too long to tell which way round it went


def _checked(array: Array, holds: Array, message: str) -> Array:
    """The array. A run that reads it ends with the message, unless `holds` is true everywhere."""
    return failing(array, (~holds.all()).astype(jnp.int32), [message])


def _is_whole(values: Array, most: float) -> Array:
    return (values >= 0) & (values <= most) & (values == jnp.floor(values))


class _Placed(StepProcess):
    """What a domain and a lattice have in common."""

    arrays: AgentArrays = eqx.field(kw_only=True)

    @property
    def domain(self) -> Domain:
        return self.arrays.domain

    @property
    @abc.abstractmethod
    def periods(self) -> np.ndarray:
        """The length of each axis, in the units of the state's positions."""

    def located(self, position: Array) -> Array:
        """Rows of the state's positions in the process's `units`."""
        return position

    def slots(self, own: object) -> Agents:
        """The position (slots, axes), the species' index and whether it is alive, for each slot of the user's state."""
        arrays, ndim = self.arrays, self.domain.ndim
        slots = (arrays.read("positions", own).shape or (1,))[0]
        shapes = [(slots, ndim), (slots,)] if ndim == 1 else [(slots, ndim)]
        position = arrays.read("positions", own, shapes).reshape(slots, ndim)
        alive = jnp.ones(slots, bool) if arrays.alive is None else arrays.read("alive", own, [(slots,)]) != 0
        species = jnp.zeros(slots, jnp.int32)
        if arrays.species_index is not None:
            last = len(self.species) - 1
            index = jnp.where(alive, arrays.read("species_index", own, [(slots,)]).astype(jnp.float64), 0)
            message = f"an agent's species_index was no whole number from 0 to {last}. Mend it, or name more species."
            species = _checked(index, _is_whole(index, last), message).astype(jnp.int32)
        # An empty slot may hold anything.
        return Agents(jnp.where(alive[:, None], position.astype(jnp.float64), 0), species, alive)

    def first_trail(self, own: object) -> Trail | None:
        if not (self.options.tracked and self.arrays.tracked):
            return None
        first = self.slots(own)
        return Trail(first, first.position, jnp.zeros_like(first.position), first.alive, jnp.asarray(False))

    def followed(self, trail: object, own: object) -> Trail | None:
        if not isinstance(trail, Trail):
            return None
        now = self.slots(own)
        alive, wraps = trail.alive & now.alive, np.array(self.domain.periodic) & (not self.arrays.unwrapped)
        # The step in lengths of the side. One that is nearer to ±1 than to 0 has crossed the side the other way.
        sides = jnp.where(alive[:, None] & wraps[None], (now.position - trail.latest) / self.periods[None], 0)
        crossed = jnp.round(sides)
        leapt = trail.leapt | (jnp.abs(sides - crossed) > _LONGEST_STEP).any()
        return Trail(trail.first, now.position, trail.laps - crossed, alive, leapt)

    def founders(self, state: State) -> Founders:
        trail = state.trail
        assert isinstance(trail, Trail)
        first, unwrapped = trail.first, trail.latest + trail.laps * self.periods[None]
        moved = jnp.where(trail.alive[:, None], self.located(unwrapped) - self.located(first.position), 0)
        message = (
            "an agent moved by over a third of a periodic side in one step, so which way round it went is not known. "
            "Let the positions run on across the sides, and give AgentArrays unwrapped=True."
        )
        moved = _checked(moved, ~trail.leapt, message)
        moved = _checked(moved, jnp.isfinite(moved), "an agent's position was not finite. Mend the step.")
        return Founders(self.located(self.wrapped(first.position)), moved, first.species, first.alive, trail.alive)

    def wrapped(self, position: Array) -> Array:
        """Positions brought back into the space along its periodic axes."""
        corner = np.zeros(self.domain.ndim) if self.has_sites else self.domain.lower
        within = corner[None] + (position - corner[None]) % self.periods[None]
        return jnp.where(np.array(self.domain.periodic)[None], within, position)

    def check_measurable(self, observable: Observable) -> None:
        name = type(observable).__name__
        if not isinstance(observable, _MEASURABLE):
            raise InputError(f"{name} is not for a StepModel. Measure it with rw.observe.Custom.")
        if observable.tracked and not self.arrays.tracked:
            raise InputError(
                f"{name} follows single agents. If each keeps its slot for life, give AgentArrays their positions "
                "and tracked=True."
            )


class InDomain(_Placed):
    """Agents with coordinates."""

    @property
    def periods(self) -> np.ndarray:
        return self.domain.size

    def agents(self, state: State) -> Agents:
        position, species, alive = self.slots(state.own)
        low, high = np.array(self.domain.extent).T[:, None]
        position, slack = self.wrapped(position), _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        inside = ~alive[:, None] | ((position >= low - slack) & (position <= high + slack))
        message = "an agent was outside the domain of AgentArrays. Enlarge that, or say that the agent is not alive."
        return Agents(jnp.clip(_checked(position, inside, message), low, high), species, alive)

    def population(self, state: State) -> Array:
        return self.members(self.slots(state.own)).sum(axis=1)

    def adapt(self, observable: Observable) -> Observable:
        self.check_measurable(observable)
        return adapted(observable, self.domain, float(self.domain.size.min()) / 4, DEFAULT_BINS)


class OnLattice(_Placed, SitedProcess[State, np.ndarray | Array]):
    """Agents on sites, given by the indices of each agent or by the occupancy of each site."""

    @property
    def lattice(self) -> Lattice:
        assert isinstance(self.arrays.space, Lattice)
        return self.arrays.space

    @property
    def exclusion(self) -> bool:
        return self.arrays.exclusion

    @property
    def periods(self) -> np.ndarray:
        return np.array(self.lattice.shape, float)

    def located(self, position: Array) -> Array:
        return _coordinates(position, self.lattice)

    def view(self, state: State) -> PyTree:
        return state.own

    def sites(self, state: State) -> Array:
        counts = self._occupancy(state.own) if self.arrays.positions is None else self._counted(state.own)
        total = counts.sum(axis=0)
        if self.exclusion:
            message = "a site held more than one agent. If that is meant, give AgentArrays exclusion=False."
            counts = _checked(counts, total <= 1, message)
        if self.lattice.obstacles is not None:
            message = "an agent was on an obstacle of the lattice of AgentArrays. Mend the step or the start."
            counts = _checked(counts, (total == 0) | self.lattice.open, message)
        return counts

    def _counted(self, own: object) -> Array:
        """The agents of each species at each site, from their positions."""
        position, species, alive = self.slots(own)
        index = self.wrapped(position)
        message = (
            "an agent's position was not the index of a site of the lattice. Mend it, or say that it is not alive."
        )
        index = _checked(index, _is_whole(index, np.inf) & (index < self.periods[None]), message).astype(jnp.int32)
        empty = jnp.zeros((len(self.species), *self.lattice.shape), jnp.int32)
        return empty.at[(species, *index.T)].add(alive.astype(jnp.int32))

    def _occupancy(self, own: object) -> Array:
        """The agents of each species at each site, from an array of counts, or of labels that are 0 where empty."""
        shape, kinds = self.lattice.shape, len(self.species)
        given = self.arrays.read("occupancy", own, [shape, (kinds, *shape)]).astype(jnp.float64)
        are_labels = kinds > 1 and given.shape == shape
        most = kinds if are_labels else np.iinfo(np.int32).max
        message = (
            f"the occupancy of a site was no whole number from 0 to {most:,}. Mend it, or select it by a function."
        )
        given = _checked(given, _is_whole(given, most), message).astype(jnp.int32)
        if are_labels:
            return jnp.stack([given == k + 1 for k in range(kinds)]).astype(jnp.int32)
        return given.reshape(kinds, *shape)

    def population(self, state: State) -> Array:
        return self.counts(state, (), None)

    def adapt(self, observable: Observable) -> Observable:
        self.check_measurable(observable)
        if type(observable) is general.Moments and self.lattice.hexagonal:
            return _HexagonalMoments(realisations=observable.realisations)
        return lattice_form(observable, self.lattice)


def _coordinates(index: Array, lattice: Lattice) -> Array:
    """Rows of indices of sites in the lattice's `unit`, which along y on hexagons is half a row."""
    return jnp.stack([index[:, 0], 2 * index[:, 1] + index[:, 0] % 2], axis=1) if lattice.hexagonal else index


class _HexagonalMoments(general.Moments):
    """From the count at each site, since the rows zigzag and there may be no list of agents."""

    def measure(self, process: Process, state: State) -> dict[str, Array]:
        lattice = sited(process).lattice
        places = _coordinates(jnp.indices(lattice.shape, jnp.int64).reshape(2, -1).T, lattice)
        counts = sited(process).sites(state).reshape(len(process.species), -1).astype(jnp.int64)
        return {name: counts @ places**power for power, name in enumerate(("number", "first", "second"))}
