"""The site-by-site equations in which all sites are independent."""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...continuum.equation import Equation, Stiffness, System
from ...core.layout import Layout
from ...core.memory import require_memory
from ..starts import mean_occupancy
from .events import events, fastest_exit, varying_axes
from .frame import Frame, compact, opposite

if TYPE_CHECKING:
    from ..model import LatticeModel

# Copies of the state that a step holds.
WORKING_COPIES = 24


class MeanField(Equation):
    """An ODE for each site's mean occupancy: a rule fires at p/τ times the chances that its sites match.

    It keeps the lattice and its walls, and is well-posed for all parameters. Time is continuous on either clock.
    """

    model: "LatticeModel" = eqx.field(metadata={"inline": True})

    def discretise(self, start: Any, times: np.ndarray) -> System:
        lattice, u = self.model.lattice, compact(mean_occupancy(self.model, start))
        walled = {k for k, sides in enumerate(lattice.boundary) if "periodic" not in sides}
        frame = Frame.along(lattice, walled | varying_axes(self.model, u))
        needed = 8.0 * WORKING_COPIES * len(u) * math.prod(frame.shape)
        require_memory(needed, "Mean field on this lattice", "Use a smaller lattice, or continuum().")
        return Occupancies(self.model, u, frame)

    def __str__(self) -> str:
        return f"Mean field: an equation for the mean occupancy of each site by {', '.join(self.model.species)}"


class Occupancies(System):
    """The state is a field for each species."""

    model: "LatticeModel"
    start: Any
    frame: Frame = eqx.field(static=True)

    def initial(self) -> Any:
        return self.start * np.ones(self.frame.shape)[None]

    def rate(self, t: Any, y: Any) -> Any:
        rates = list(jnp.zeros_like(y))
        for event in events(self.model, self.frame):
            flow = event.rate if event.crowding is None else event.rate + event.crowding * y.sum(axis=0)
            for offset, site in event.sites.items():
                flow = flow * site.chance(self.frame.shifted(y, offset))
            for offset, site in event.sites.items():
                for s in np.flatnonzero(site.change):
                    rates[s] += site.change[s] * self.frame.shifted(flow, opposite(offset))
        return jnp.stack(rates)

    def stiffness(self, t: Any, y: Any) -> Stiffness:
        found = events(self.model, self.frame)
        crowding = sum(event.crowding for event in found if event.crowding is not None)
        return Stiffness(2 * (fastest_exit(found) + crowding * y.sum(axis=0).max()))

    def observe(self, y: Any) -> dict[str, Any]:
        return self.frame.densities(y)

    def layouts(self) -> dict[str, Layout]:
        return self.frame.layouts(self.model.species)
