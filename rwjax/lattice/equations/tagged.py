"""The mean displacement and MSD of tagged agents, which move through the mean field of the crowd.

A tagged agent is a lone walker whose rules match its neighbours with their mean-field chances. For each group of such
agents, the equations follow where they are, and the first two moments of their displacement there.

The `crowd` is the system of mean field, with the occupancies `u` by species and site. A *field* is an array over the
sites of its `frame`, which keeps one site along an axis where nothing varies. An *event* is a rule in one direction,
whose *places* count steps from its agent. A state is EMPTY, or 1 + the index of a species.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import Equation, Stiffness, System
from ...continuum.system import BYTES_FOR_AN_UNKNOWN
from ...core.errors import InputError
from ...core.layout import Layout
from ...core.memory import require_memory
from ...core.parameters import is_traced, numpy_for
from ...core.types import Converted, Values
from ...space.sites.frame import opposite
from ...starts import Positions, StartLike
from ..patterns import EMPTY, Pattern
from ..table import Statement
from .events import rates_among
from .mean_field import MeanField, Means, Occupancies

Points: TypeAlias = Values | Sequence[float] | Sequence[Sequence[float]]


def _points(at: Points | None) -> tuple[tuple[float, ...], ...]:
    return () if at is None else tuple(map(tuple, Positions(at).points.tolist()))


class TaggedAgents(Equation[StartLike]):
    """Mean field, with the `displacement` and `msd` of the start's agents as `observe.MSD` measures them.

    Args:
        at: Also give the `tagged_position` of the agents that start nearest to these points, as `observe.Tracks`.
    """

    model: Statement = eqx.field(metadata={"inline": True})
    at: Converted[tuple[tuple[float, ...], ...], Points | None] = eqx.field(
        static=True, default=None, converter=_points
    )

    def __check_init__(self) -> None:
        if self.at:
            Positions(self.at).check_inside(self.model.lattice.domain)

    def discretise(self, start: StartLike, times: np.ndarray) -> "TaggedSystem":
        """The ODEs of mean field, with a marked agent at the site that is nearest to each point of `at`."""
        crowd = MeanField(self.model).discretise(start, times)
        lattice, species, shape = self.model.lattice, len(self.model.species), crowd.frame.shape
        # The moments and the groups are those of `_Tagged`.
        moments, groups = lattice.ndim + 2, species + len(self.at)
        needed = BYTES_FOR_AN_UNKNOWN * moments * groups * species * math.prod(shape)
        require_memory(needed, "Following these agents", "Tag fewer, or use a smaller lattice.")
        marked, origins = np.zeros((len(self.at), species, *shape)), np.zeros((len(self.at), lattice.ndim))
        for k, point in enumerate(self.at):
            # NumPy chooses the site, and a start that JAX traces, as for a derivative, has no values to choose by.
            if is_traced(crowd.start.u) or not np.any(crowd.start.u):
                raise InputError("Tagging agents with `at` needs a start that has agents and is not traced. Remove it.")
            # The nearest site that may hold an agent. That is of each species in proportion to its density there.
            u = np.broadcast_to(crowd.start.u, (species, *lattice.shape))
            squared_distances = sum((x - at) ** 2 for x, at in zip(lattice.positions, point, strict=True))
            site = np.unravel_index(np.where(u.any(axis=0), squared_distances, np.inf).argmin(), lattice.shape)
            site_in_frame = tuple(index % n for index, n in zip(site, shape, strict=True))
            densities = np.moveaxis(u, 0, -1)[site]
            np.moveaxis(marked[k], 0, -1)[site_in_frame] = densities / densities.sum()
            origins[k] = [np.broadcast_to(x, lattice.shape)[site] for x in lattice.positions]
        return TaggedSystem(crowd, marked, origins)

    def __str__(self) -> str:
        return "Tagged agents: the moments of their displacement in the mean field of the crowd"


class _Journey(NamedTuple):
    """A rule takes the agent in a `state` at one of its places to the place `end`, where it `becomes` a state."""

    place: int
    state: int
    end: int
    becomes: int


def _journeys(pattern: Pattern) -> Iterator[_Journey]:
    """The journey of each agent that a rule moves, changes or removes. One that is removed becomes EMPTY."""
    for place, end in pattern.journeys.items():
        if end is None:
            yield _Journey(place, pattern.before[place], place, EMPTY)
        elif (end, pattern.after[end]) != (place, pattern.before[place]):
            yield _Journey(place, pattern.before[place], end, pattern.after[end])


class _Tagged(NamedTuple):
    """The state of the crowd, and `moments`: fields (moment, group, species now).

    The moments are the mean number of agents, and their sums of displacement along each axis and of its square,
    in spacings. The groups are the start's agents of each species, and then each marked agent.
    """

    crowd: Means
    moments: Values


class TaggedSystem(System[_Tagged]):
    """The crowd's ODEs, and those of the moments. Each agent of `at` starts as `marked`, at a row of `origins`."""

    crowd: Occupancies
    marked: Values
    origins: Values

    def initial(self) -> _Tagged:
        y = self.crowd.initial()
        u, ndim = y.u, self.crowd.frame.lattice.ndim
        xp = numpy_for((u, self.marked))
        number = xp.concatenate([np.eye(len(u)).reshape(len(u), len(u), *[1] * ndim) * u[None], self.marked])
        return _Tagged(y, xp.stack([number, *[0 * number] * (ndim + 1)]))

    def rate(self, t: Array, y: _Tagged) -> _Tagged:
        """The crowd's rates, and those of the moments, which each rule carries with the agents that it changes."""
        # `frame.shifted(field, offset)` has, at each site, the field's value at that offset from the site.
        frame, u = self.crowd.frame, y.crowd.u
        moments = list(jnp.moveaxis(y.moments, 2, 0))
        rates = [jnp.zeros_like(m) for m in moments]
        # `c` is any diffusing signal. An event fires at its `rate` where all its `sites` match, each with its `chance`.
        # `rates_among` includes the effect of crowding and of counts of neighbours at the occupancies u.
        for event, rate in rates_among(self.crowd.events(y.crowd.c), u, frame):
            places = [tuple(place * part for part in event.step) for place in range(len(event.pattern.before))]
            for place, state, end, becomes in _journeys(event.pattern):
                # The tagged agent is at this place for certain, and the other sites match by chance.
                here = places[place]
                only_its_species = np.eye(len(u))[state - 1].tolist()
                chance = rate * event.sites[here].chance(only_its_species)
                for offset, site in event.sites.items():
                    if offset != here:
                        chance = chance * site.chance(frame.shifted(u, offset))
                # The moments leave the agent's site, and arrive at its end with the jump added.
                flow = chance[None, None] * frame.shifted(moments[state - 1], here)
                rates[state - 1] -= frame.shifted(flow, opposite(here))
                if becomes != EMPTY:
                    # `unit` turns steps into spacings, which differ on hexagons.
                    jump = (end - place) * np.multiply(event.step, frame.lattice.unit)
                    arriving = self._counted(t, flow, _after(jump.tolist(), flow))
                    rates[becomes - 1] += frame.shifted(arriving, opposite(places[end]))
        return _Tagged(self.crowd.rate(t, y.crowd), jnp.stack(rates, 2))

    def _counted(self, t: Array, before: Values, after: Array) -> Array:
        """The moments that arrive, given those before and after a jump at the time t. Here every jump counts."""
        return after

    def stiffness(self, t: Array, y: _Tagged) -> Stiffness:
        return self.crowd.stiffness(t, y.crowd)

    def observe(self, y: _Tagged) -> dict[str, Values]:
        spacing, species = self.crowd.frame.lattice.spacing, len(self.crowd.model.species)
        means = _means(y.moments)
        moved = means[:-1].T * spacing
        results = {"displacement": moved[:species], "msd": means[-1, :species] * spacing**2}
        marked = {"tagged_position": self.origins + moved[species:]} if len(self.origins) else {}
        return self.crowd.observe(y.crowd) | results | marked

    def layouts(self) -> dict[str, Layout]:
        species, axes = {"species": list(self.crowd.model.species)}, {"axis": self.crowd.frame.lattice.domain.axes}
        marked = Layout({"agent": np.arange(len(self.origins))} | axes, "position of a tagged agent")
        return (
            self.crowd.layouts()
            | {"displacement": Layout(species | axes, "mean displacement")}
            | {"msd": Layout(species, "mean squared displacement")}
            | ({"tagged_position": marked} if len(self.origins) else {})
        )


class Restarted(TaggedSystem):
    """Displacements that count from later times. The groups are the start's agents by (since, species).

    A group's jumps add nothing to its moments before its time. So its MSD is that between then and now, whatever
    drift, walls and deaths do. The `msd` is by (since, species).
    """

    since: Values

    @property
    def timed(self) -> bool:
        return True

    def timed_terms(self, t: Array) -> Array:
        return t >= self.since

    def initial(self) -> _Tagged:
        y, species = super().initial(), len(self.crowd.model.species)
        return y._replace(moments=y.moments[:, np.tile(np.arange(species), len(self.since))])

    def _counted(self, t: Array, before: Values, after: Array) -> Array:
        has_begun = jnp.repeat(self.timed_terms(t), len(self.crowd.model.species))
        return jnp.where(has_begun.reshape(1, -1, *[1] * (after.ndim - 2)), after, before)

    def observe(self, y: _Tagged) -> dict[str, Values]:
        squares = _means(y.moments)[-1] * self.crowd.frame.lattice.spacing**2
        return {"msd": squares.reshape(len(self.since), -1)}


def _means(moments: Values) -> Array:
    """By (moment, group), the mean displacement along each axis and its mean square, or NaN without survivors."""
    sums = moments.sum(tuple(range(2, moments.ndim)))
    number = sums[:1]
    has_survivors = number > 0
    return jnp.where(has_survivors, sums[1:] / jnp.where(has_survivors, number, 1), jnp.nan)


def _after(jump: list[float], moments: Values) -> Array:
    """The moments of some agents once each has made a jump."""
    number, *first, second = moments
    # For a displacement x and a jump j, |x + j|² = |x|² + 2 j·x + |j|².
    gain = sum(2 * step * moved + step**2 * number for step, moved in zip(jump, first, strict=True))
    first_after = [moved + step * number for step, moved in zip(jump, first, strict=True)]
    return jnp.stack([number, *first_after, second + gain])
