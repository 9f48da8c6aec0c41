"""The review's limits on a lattice, written by hand, to test the solver without the lattice room."""

import equinox as eqx
import numpy as np

from rwjax.continuum.pde import PDE
from rwjax.core.domain import Domain
from rwjax.core.parameters import parameter

STRIP = Domain((-100.5, 100.5), (-0.5, 50.5), boundary=("reflecting", "periodic"))
COLUMNS = (np.abs(np.arange(-100, 101)) <= 10).astype(float).reshape(1, -1, 1)


class Boxes(PDE):
    """Boxes 1 to 3 with births and deaths, for p = δ = τ = 1 in two dimensions. A start is an array over sites."""

    bias: float = parameter(-1, 1, default=0.0)
    adhesion: float = parameter(-1, 1, default=0.0)
    birth: float = parameter(0, 1, default=0.0)
    death: float = parameter(0, 1, default=0.0)
    crowding: float = parameter(0, 1, default=1.0)
    spread: float = parameter(0, default=1.0)
    domain: Domain = eqx.field(static=True, default=STRIP)
    species: tuple = eqx.field(static=True, default=("agent",))

    def diffusion(self, u, x, t, axis):
        return [[self.spread * (1 - self.adhesion * u[0] * (4 - 3 * u[0])) / 4]]

    def drift(self, u, x, t, axis):
        return [self.bias / 2 * u[0] * (1 - self.crowding * u[0]) * (1 - self.adhesion * u[0]) if axis == 0 else 0]

    def reaction(self, u, x, t):
        return [self.birth * u[0] * (1 - u[0]) - self.death * u[0]]

    @property
    def sites(self):
        return tuple(round(size) for size in self.domain.size)

    def site_densities(self, start):
        return start

    @property
    def ceiling(self):
        return 1.0

    def wall_offset(self, axis):
        return 0.5

    @property
    def ill_posed_remedy(self):
        return "Use model.mean_field()."
