"""The mean displacement and MSD of tagged agents, which move through the mean field of the crowd.

A tagged agent is a lone walker whose rules match its neighbours with their mean-field chances. For each group of
such agents, the equations follow where they are, and the first two moments of their displacement there.
"""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...continuum.equation import Equation, Stiffness, System
from ...core.errors import InputError
from ...core.layout import Layout
from ...core.memory import require_memory
from ...core.parameters import is_traced, numpy_for
from ...core.starts import Positions
from ..frame import opposite
from ..patterns import EMPTY, Pattern
from ..table import Statement
from .events import rates_among
from .mean_field import WORKING_COPIES, MeanField, Occupancies


def _points(at: Any) -> tuple[tuple[float, ...], ...]:
    return () if at is None else tuple(map(tuple, Positions(at).points.tolist()))


class TaggedAgents(Equation):
    """Mean field, with the `displacement` and `msd` of the start's agents as `observe.MSD` measures them.

    Args:
        at: Also give the `tagged_position` of the agents that start nearest to these points, as `observe.Tracks`.
    """

    model: Statement = eqx.field(metadata={"inline": True})
    at: tuple[tuple[float, ...], ...] = eqx.field(static=True, default=None, converter=_points)

    def __check_init__(self) -> None:
        if self.at:
            Positions(self.at).check_inside(self.model.lattice.domain)

    def discretise(self, start: Any, times: np.ndarray) -> System:
        crowd = MeanField(self.model).discretise(start, times)
        lattice, count, shape = self.model.lattice, len(self.model.species), crowd.frame.shape
        unknowns = (lattice.ndim + 2) * (count + len(self.at)) * count * math.prod(shape)
        require_memory(
            8.0 * WORKING_COPIES * unknowns, "Following these agents", "Tag fewer, or use a smaller lattice."
        )
        marked, origins = np.zeros((len(self.at), count, *shape)), np.zeros((len(self.at), lattice.ndim))
        for k, point in enumerate(self.at):
            if is_traced(crowd.start) or not np.any(crowd.start):
                raise InputError("Tagging agents with `at` needs a start that has agents and is not traced. Remove it.")
            u = np.broadcast_to(crowd.start, (count, *lattice.shape))
            gaps = sum((x - at) ** 2 for x, at in zip(lattice.positions, point, strict=True))
            site: Any = np.unravel_index(np.where(u.any(axis=0), gaps, np.inf).argmin(), lattice.shape)
            kept: Any = np.mod(site, shape)
            marked[k][:, *kept] = u[:, *site] / u[:, *site].sum()
            origins[k] = [np.broadcast_to(x, lattice.shape)[site] for x in lattice.positions]
        return _Walkers(crowd, marked, origins)

    def __str__(self) -> str:
        return "Tagged agents: the moments of their displacement in the mean field of the crowd"


def _journeys(pattern: Pattern) -> Iterator[tuple[int, int, int, int]]:
    """For each agent that a rule changes: its place and state before, and then after."""
    for place, end in pattern.journeys.items():
        if end is None:
            yield place, pattern.before[place], place, EMPTY
        elif (end, pattern.after[end]) != (place, pattern.before[place]):
            yield place, pattern.before[place], end, pattern.after[end]


class _Walkers(System):
    """The state is the crowd's, and fields (moment, group, species now).

    The moments are the mean number of agents, and their sums of displacement along each axis and of its square,
    in spacings. The groups are the start's agents of each species, and then each marked agent.
    """

    crowd: Occupancies
    marked: Any
    origins: Any

    def initial(self) -> Any:
        y = self.crowd.initial()
        u, ndim = self.crowd.occupancy(y), self.crowd.frame.lattice.ndim
        xp = numpy_for((u, self.marked))
        number = xp.concatenate([np.eye(len(u)).reshape(len(u), len(u), *[1] * ndim) * u[None], self.marked])
        return y, xp.stack([number, *[0 * number] * (ndim + 1)])

    def rate(self, t: Any, y: Any) -> Any:
        frame, u = self.crowd.frame, self.crowd.occupancy(y[0])
        moments = list(jnp.moveaxis(y[1], 2, 0))
        rates = [jnp.zeros_like(m) for m in moments]
        for event, rate in rates_among(self.crowd.events(y[0]), u, frame):
            places = [tuple(place * part for part in event.step) for place in range(len(event.pattern.before))]
            for place, state, end, becomes in _journeys(event.pattern):
                here = places[place]
                chance = rate * event.sites[here].chance(np.eye(len(u))[state - 1].tolist())
                for offset, site in event.sites.items():
                    chance = chance if offset == here else chance * site.chance(frame.shifted(u, offset))
                flow = chance[None, None] * frame.shifted(moments[state - 1], here)
                rates[state - 1] -= frame.shifted(flow, opposite(here))
                if becomes != EMPTY:
                    jump = (end - place) * np.multiply(event.step, frame.lattice.unit)
                    rates[becomes - 1] += frame.shifted(_after(jump.tolist(), flow), opposite(places[end]))
        return self.crowd.rate(t, y[0]), jnp.stack(rates, 2)

    def stiffness(self, t: Any, y: Any) -> Stiffness:
        return self.crowd.stiffness(t, y[0])

    def observe(self, y: Any) -> dict[str, Any]:
        sums, spacing = y[1].sum(range(2, y[1].ndim)), self.crowd.frame.lattice.spacing
        alive, count = sums[:1] > 0, len(self.crowd.model.species)
        means = jnp.where(alive, sums[1:] / jnp.where(alive, sums[:1], 1), jnp.nan)
        moved = means[:-1].T * spacing
        results = {"displacement": moved[:count], "msd": means[-1, :count] * spacing**2}
        marked = {"tagged_position": self.origins + moved[count:]} if len(self.origins) else {}
        return self.crowd.observe(y[0]) | results | marked

    def layouts(self) -> dict[str, Layout]:
        species, axes = {"species": list(self.crowd.model.species)}, {"axis": self.crowd.frame.lattice.domain.axes}
        marked = Layout({"agent": np.arange(len(self.origins))} | axes, "position of a tagged agent")
        return (
            self.crowd.layouts()
            | {"displacement": Layout(species | axes, "mean displacement")}
            | {"msd": Layout(species, "mean squared displacement")}
            | ({"tagged_position": marked} if len(self.origins) else {})
        )


def _after(jump: list[float], moments: Any) -> Any:
    """The moments of some agents once each has made a jump."""
    number, *first, second = moments
    across = sum(2 * step * moved + step**2 * number for step, moved in zip(jump, first, strict=True))
    return jnp.stack(
        [number, *(moved + step * number for step, moved in zip(jump, first, strict=True)), second + across]
    )
