"""Named equations."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx

from ..core.domain import Domain
from ..core.errors import InputError
from ..core.layout import AGENT
from ..core.parameters import parameter
from .equation import Equation
from .ode import ODE
from .pde import PDE, checked_domain


def _logistic(u: Any, growth_rate: Any, capacity: Any) -> list[Any]:
    return [growth_rate * u * (1 - u / capacity)]


class Diffusion(PDE):
    """∂u/∂t = D ∇²u. `diffusivity` (length²/time) is one number, or one for each axis."""

    domain: Domain = eqx.field(static=True, converter=checked_domain)
    diffusivity: Any = parameter(0, per_axis=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.diffusivity.shape not in ((), (self.domain.ndim,)):
            raise InputError(f"diffusivity must be one number, or one for each of the {self.domain.ndim} axes.")

    @property  # type: ignore[misc]
    def species(self) -> tuple[str, ...]:  # type: ignore[override]
        return (AGENT,)

    def diffusion(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Sequence[Any]]:
        return [[_along(self.diffusivity, axis)]]


def _along(value: Any, axis: int) -> Any:
    return value[axis] if getattr(value, "ndim", 0) else value


class AdvectionDiffusion(Diffusion):
    """∂u/∂t = D ∇²u − ∇·(v u). `velocity` (length/time) has one number for each axis."""

    velocity: Any = parameter(per_axis=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.velocity.size != self.domain.ndim:
            raise InputError(f"velocity needs one number for each of the {self.domain.ndim} axes.")

    def drift(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Any]:
        return [_along(self.velocity, axis) * u[0]]


class FisherKPP(Diffusion):
    """∂u/∂t = D ∇²u + r u (1 − u/K), with `growth_rate` r (1/time) and `capacity` K. Fronts tend to speed 2√(Dr)."""

    growth_rate: Any = parameter(0, kw_only=True)
    capacity: Any = parameter(positive=True, default=1.0, kw_only=True)

    def reaction(self, u: Sequence[Any], x: Sequence[Any], t: Any) -> Sequence[Any]:
        return _logistic(u[0], self.growth_rate, self.capacity)


class PorousFisher(FisherKPP):
    """∂u/∂t = ∇·(D (u/K) ∇u) + r u (1 − u/K). Fronts are sharp, and tend to speed √(Dr/2)."""

    def diffusion(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Sequence[Any]]:
        return [[_along(self.diffusivity, axis) * u[0] / self.capacity]]


class Logistic(ODE):
    """du/dt = r u (1 − u/K), with `growth_rate` r (1/time) and `capacity` K."""

    growth_rate: Any = parameter(0, kw_only=True)
    capacity: Any = parameter(positive=True, default=1.0, kw_only=True)

    @property  # type: ignore[misc]
    def species(self) -> tuple[str, ...]:  # type: ignore[override]
        return (AGENT,)

    def reaction(self, u: Sequence[Any], t: Any) -> Sequence[Any]:
        return _logistic(u[0], self.growth_rate, self.capacity)


# The names that scenario files use. All but "logistic" take a Domain first.
BY_NAME: dict[str, type[Equation]] = {
    "diffusion": Diffusion,
    "advection-diffusion": AdvectionDiffusion,
    "fisher-kpp": FisherKPP,
    "porous-fisher": PorousFisher,
    "logistic": Logistic,
}
