"""The telegraph equation of velocity-jump walkers, by upwind finite volumes."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import Stiffness, System
from ...continuum.equations import Diffusion
from ...continuum.pde import PDE
from ...continuum.volumes import FiniteVolumes
from ...core.layout import Layout
from ...core.types import Values
from .limits import ModelPDE
from .rules import VelocityJumpRules
from .streaming import FASTEST_MODE, LEVEL, UNDERSHOOT, streamed


class Telegraph(ModelPDE):
    """T ∂²u/∂t² + ∂u/∂t = D ∇²u from ∂u/∂t = 0, where T is the model's `correlation_time` and D = speed² T / d.

    `terms` gives only the right side.
    """

    model: VelocityJumpRules = eqx.field(metadata={"inline": True})

    def plain(self) -> PDE:
        _, matrix = self.model.transport()
        return Diffusion(self.domain, diffusivity=matrix[0, 0])

    def extended(self, volumes: FiniteVolumes) -> System:
        speed = self.model.speed / self.domain.ndim**0.5
        return _Waves(volumes, speed, 1 / self.model.correlation_time(), LEVEL * volumes.start.max())

    def text(self, *, symbols: bool = False) -> str:
        values = "" if symbols else f"\n  T = {self.model.correlation_time():.6g}"
        return f"T ∂²u/∂t² + {super().text(symbols=symbols)}{values}"

    def latex(self, *, symbols: bool = False) -> str:
        time = "T" if symbols else f"{self.model.correlation_time():.6g}"
        opening, _, rest = super().latex(symbols=symbols).partition(" ")
        return rf"{opening} {time} \frac{{\partial^2 u}}{{\partial t^2}} + {rest}"


class _Waves(System[Sequence[Values]]):
    """The state is u and, for each solved axis, its flux over the waves' `speed`, which fades at the rate `decay`.

    With that flux J, ∂u/∂t = −speed ∇·J and ∂J/∂t = −speed ∇u − decay J, on the grid and the `axes` of `volumes`.
    Along an axis, (u + J)/2 travels up and (u − J)/2 down. A wall turns the one into the other.
    All are stored plus a `level`, so that errors are judged against the peak, not against the foot of a sharp front.
    """

    volumes: FiniteVolumes
    speed: Values
    decay: Values
    level: Values

    def initial(self) -> Sequence[Values]:
        (u,) = self.volumes.initial()
        return (u + self.level, *(0 * u + self.level for _ in self.volumes.axes))

    def _fields(self, y: Sequence[Values]) -> list[Array]:
        return [jnp.asarray(field) - jnp.asarray(self.level, field.dtype) for field in y]

    def rate(self, t: Array, y: Sequence[Values]) -> Sequence[Values]:
        u, *fluxes = self._fields(y)
        change, changes = jnp.zeros_like(u), []
        for axis, flux in zip(self.volumes.axes, fluxes, strict=True):
            waves = jnp.stack([u + flux, u - flux]) * jnp.asarray(self.speed / 2, u.dtype)
            up, down = streamed(waves, np.array([1, -1]), np.array([1, 0]), self.volumes.grid, axis)
            change += up + down
            changes.append(up - down - jnp.asarray(self.decay, u.dtype) * flux)
        return (change, *changes)

    def stiffness(self, t: Array, y: Sequence[Values]) -> Stiffness:
        crossings = sum(1 / self.volumes.grid.spacing[axis] for axis in self.volumes.axes)
        return Stiffness(self.decay, FASTEST_MODE * self.speed * crossings)

    def observe(self, y: Sequence[Values]) -> Mapping[str, Values]:
        return self.volumes.observe(self._fields(y[:1]))

    def layouts(self) -> dict[str, Layout]:
        return self.volumes.layouts()

    def check(self, times: np.ndarray, states: Sequence[Values]) -> list[str]:
        u, *_ = states
        if (lowest := u.min() - self.level) < -UNDERSHOOT * (u.max() - self.level):
            return [
                f"A density fell to {lowest:.3g}. In more than one dimension the telegraph equation is an "
                "approximation that can turn negative. Use a wider start, later times, or continuum()."
            ]
        return []
