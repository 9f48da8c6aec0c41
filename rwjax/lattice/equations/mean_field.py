"""The site-by-site equations in which all sites are independent."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...continuum.equation import Equation, Stiffness, System
from ...core.layout import Layout
from ...core.memory import require_memory
from ..arrays import compact
from ..frame import Frame, opposite
from ..signals import Signal
from ..starts import mean_occupancy
from ..table import Statement
from .events import Event, events, fastest_exit, rates_among, varying_axes

# Copies of the state that a step holds.
WORKING_COPIES = 24


class MeanField(Equation):
    """An ODE for each site's mean occupancy: a rule fires at p/τ times the chances that its sites match.

    It keeps the lattice and its walls, and is well-posed for all parameters. Time is continuous on either clock.
    """

    model: Statement = eqx.field(metadata={"inline": True})

    def discretise(self, start: Any, times: np.ndarray) -> "Occupancies":
        lattice, u = self.model.lattice, compact(mean_occupancy(self.model, start))
        walled = {k for k, sides in enumerate(lattice.boundary) if "periodic" not in sides}
        c = self.model.signal.initial(lattice) if isinstance(self.model.signal, Signal) else None
        frame = Frame.along(lattice, walled | varying_axes(self.model.table(), u if c is None else u + c[None]))
        needed = 8.0 * WORKING_COPIES * len(u) * math.prod(frame.shape)
        require_memory(needed, "Mean field on this lattice", "Use a smaller lattice, or continuum().")
        return Occupancies(self.model, u, frame) if c is None else _WithSignal(self.model, u, frame, c)

    def __str__(self) -> str:
        return f"Mean field: an equation for the mean occupancy of each site by {', '.join(self.model.species)}"


class Occupancies(System):
    """The state is a field for each species."""

    model: Statement
    start: Any
    frame: Frame = eqx.field(static=True)

    def initial(self) -> Any:
        return self.start * np.ones(self.frame.shape)[None]

    def occupancy(self, y: Any) -> Any:
        return y

    def events(self, y: Any) -> list[Event]:
        return events(self.model.table(specialise=True), self.frame)

    def rate(self, t: Any, y: Any) -> Any:
        u = self.occupancy(y)
        rates = list(jnp.zeros_like(u))
        for event, flow in rates_among(self.events(y), u, self.frame):
            for offset, site in event.sites.items():
                flow = flow * site.chance(self.frame.shifted(u, offset))
            for offset, site in event.sites.items():
                for s in np.flatnonzero(site.change):
                    rates[s] += site.change[s] * self.frame.shifted(flow, opposite(offset))
        return jnp.stack(rates)

    def stiffness(self, t: Any, y: Any) -> Stiffness:
        found = events(self.model.table(specialise=True), self.frame)
        crowding = sum(event.crowding for event in found if event.crowding is not None)
        return Stiffness(2 * (fastest_exit(found) + crowding * self.occupancy(y).sum(axis=0).max()))

    def observe(self, y: Any) -> dict[str, Any]:
        return self.frame.densities(self.occupancy(y))

    def layouts(self) -> dict[str, Layout]:
        return self.frame.layouts(self.model.species)


class _WithSignal(Occupancies):
    """The state is the occupancies, and a field for a diffusing signal."""

    concentration: Any

    @property
    def _signal(self) -> Any:
        return self.model.signal

    def initial(self) -> Any:
        return super().initial(), self.concentration * np.ones(self.frame.shape)

    def occupancy(self, y: Any) -> Any:
        return y[0]

    def events(self, y: Any) -> list[Event]:
        return events(self.model.table(specialise=True), self.frame, y[1])

    def rate(self, t: Any, y: Any) -> Any:
        gain, loss = self._signal.exchange(y[0], self.model.species)
        return super().rate(t, y), self._signal.spread(y[1], self.frame) + gain - loss * y[1]

    def stiffness(self, t: Any, y: Any) -> Stiffness:
        _, loss = self._signal.exchange(y[0], self.model.species)
        return Stiffness(super().stiffness(t, y).decay + 2 * (self._signal.leaving(self.frame.lattice) + loss.max()))

    def observe(self, y: Any) -> dict[str, Any]:
        return super().observe(y) | {"concentration": jnp.broadcast_to(y[1], self.frame.lattice.shape)}

    def layouts(self) -> dict[str, Layout]:
        return with_concentration(super().layouts())


def with_concentration(layouts: dict[str, Layout]) -> dict[str, Layout]:
    """The layouts of the agents' results, and that of a signal on the same sites."""
    space = {dim: values for dim, values in layouts["density"].coords.items() if dim != "species"}
    return layouts | {"concentration": Layout(space, "concentration of the signal")}
