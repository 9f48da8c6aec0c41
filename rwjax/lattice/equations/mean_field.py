"""The site-by-site equations in which all sites are independent.

An *event* is a rule in one direction. At each offset from its agent it asks for a state, and makes a `change` to each
species. A *field* is an array over the sites of a `Frame`, which keeps one site along an axis where nothing varies.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import Equation, Stiffness, System
from ...continuum.system import BYTES_FOR_AN_UNKNOWN
from ...core.layout import Layout
from ...core.memory import require_memory
from ...core.types import Values
from ...space.sites.arrays import compact
from ...space.sites.frame import Frame, opposite
from ...space.sites.starts import mean_occupancy
from ...starts import StartLike
from ..signals import Signal
from ..table import Statement
from .events import Event, events, fastest_exit, rates_among, varying_axes


class MeanField(Equation[StartLike]):
    """An ODE for each site's mean occupancy: a rule fires at p/τ times the chances that its sites match.

    It keeps the lattice and its walls, and is well-posed for all parameters. Time is continuous on either clock.
    """

    model: Statement = eqx.field(metadata={"inline": True})

    def discretise(self, start: StartLike, times: np.ndarray) -> "Occupancies":
        lattice, u = self.model.lattice, compact(mean_occupancy(self.model, start))
        walled = {k for k, sides in enumerate(lattice.boundary) if "periodic" not in sides}
        c = self.model.signal.initial(lattice) if isinstance(self.model.signal, Signal) else None
        # Along a periodic axis on which nothing varies, one site stands for all.
        frame = Frame.along(lattice, walled | varying_axes(self.model.table(), u if c is None else u + c[None]))
        needed = BYTES_FOR_AN_UNKNOWN * len(u) * math.prod(frame.shape)
        require_memory(needed, "Mean field on this lattice", "Use a smaller lattice, or continuum().")
        return Occupancies(self.model, Means(u, c), frame)

    def __str__(self) -> str:
        return f"Mean field: an equation for the mean occupancy of each site by {', '.join(self.model.species)}"


class Means(NamedTuple):
    """The state of mean field."""

    u: Values  # a field for each species
    c: Values | None = None  # the concentration of a diffusing signal


class Occupancies(System[Means]):
    """The ODEs of mean field, on the sites of a `frame`."""

    model: Statement
    start: Means
    frame: Frame = eqx.field(static=True)

    @property
    def _signal(self) -> Signal:
        assert isinstance(self.model.signal, Signal)
        return self.model.signal

    def initial(self) -> Means:
        everywhere = np.ones(self.frame.shape)
        return Means(self.start.u * everywhere[None], None if self.start.c is None else self.start.c * everywhere)

    def events(self, c: Values | None) -> list[Event]:
        return events(self.model.table(specialise=True), self.frame, c)

    def rate(self, t: Array, y: Means) -> Means:
        """An event's flow is its rate times the chances that its sites match. It changes each of them by its rule."""
        rates = list(jnp.zeros_like(y.u))
        for event, flow in rates_among(self.events(y.c), y.u, self.frame):
            for offset, site in event.sites.items():
                flow = flow * site.chance(self.frame.shifted(y.u, offset))
            for offset, site in event.sites.items():
                for s in np.flatnonzero(site.change):
                    rates[s] += site.change[s] * self.frame.shifted(flow, opposite(offset))
        if y.c is None:
            return Means(jnp.stack(rates))
        gain, loss = self._signal.exchange(list(y.u), self.model.species)
        return Means(jnp.stack(rates), self._signal.spread(y.c, self.frame) + gain - loss * y.c)

    def stiffness(self, t: Array, y: Means) -> Stiffness:
        """By Gershgorin's theorem, no mode decays faster than twice the rate at which a site can leave its state."""
        found = self.events(None)
        crowding = sum(event.crowding for event in found if event.crowding is not None)
        decay = 2 * (fastest_exit(found) + crowding * y.u.sum(axis=0).max())
        if y.c is None:
            return Stiffness(decay)
        _, loss = self._signal.exchange(list(y.u), self.model.species)
        return Stiffness(decay + 2 * (self._signal.leaving(self.frame.lattice) + jnp.max(loss)))

    def observe(self, y: Means) -> dict[str, Values]:
        found = self.frame.densities(y.u)
        return found if y.c is None else found | {"concentration": jnp.broadcast_to(y.c, self.frame.lattice.shape)}

    def layouts(self) -> dict[str, Layout]:
        layouts = self.frame.layouts(self.model.species)
        return layouts if self.start.c is None else with_concentration(layouts)


def with_concentration(layouts: dict[str, Layout]) -> dict[str, Layout]:
    """The layouts of the agents' results, and that of a signal on the same sites."""
    space = {dim: values for dim, values in layouts["density"].coords.items() if dim != "species"}
    return layouts | {"concentration": Layout(space, "concentration of the signal")}
