"""Named equations."""

from collections.abc import Sequence

import equinox as eqx

from ..core.domain import Domain
from ..core.errors import InputError
from ..core.layout import AGENT
from ..core.parameters import PerAxis, Scalar, parameter
from ..core.types import Term, Values
from .equation import Equation
from .ode import ODE
from .pde import PDE, checked_domain


def _logistic(u: Term, growth_rate: Term, capacity: Term) -> list[Term]:
    return [growth_rate * u * (1 - u / capacity)]


class Diffusion(PDE):
    """∂u/∂t = D ∇²u. `diffusivity` (length²/time) is one number, or one for each axis."""

    domain: Domain = eqx.field(static=True, converter=checked_domain)
    diffusivity: PerAxis = parameter(0, per_axis=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.diffusivity.shape not in ((), (self.domain.ndim,)):
            raise InputError(f"diffusivity must be one number, or one for each of the {self.domain.ndim} axes.")

    @property
    def species(self) -> tuple[str, ...]:
        return (AGENT,)

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        return [[_along(self.diffusivity, axis)]]


def _along(value: Values, axis: int) -> Term:
    return value[axis] if getattr(value, "ndim", 0) else value


class AdvectionDiffusion(Diffusion):
    """∂u/∂t = D ∇²u − ∇·(v u). `velocity` (length/time) has one number for each axis."""

    velocity: PerAxis = parameter(per_axis=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.velocity.size != self.domain.ndim:
            raise InputError(f"velocity needs one number for each of the {self.domain.ndim} axes.")

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        return [_along(self.velocity, axis) * u[0]]


class FisherKPP(Diffusion):
    """∂u/∂t = D ∇²u + r u (1 − u/K), with `growth_rate` r (1/time) and `capacity` K. Fronts tend to speed 2√(Dr)."""

    growth_rate: Scalar = parameter(0, kw_only=True)
    capacity: Scalar = parameter(positive=True, default=1.0, kw_only=True)

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        return _logistic(u[0], self.growth_rate, self.capacity)


class PorousFisher(FisherKPP):
    """∂u/∂t = ∇·(D (u/K) ∇u) + r u (1 − u/K). Fronts are sharp, and tend to speed √(Dr/2)."""

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        return [[_along(self.diffusivity, axis) * u[0] / self.capacity]]


class Logistic(ODE):
    """du/dt = r u (1 − u/K), with `growth_rate` r (1/time) and `capacity` K."""

    growth_rate: Scalar = parameter(0, kw_only=True)
    capacity: Scalar = parameter(positive=True, default=1.0, kw_only=True)

    @property
    def species(self) -> tuple[str, ...]:
        return (AGENT,)

    def reaction(self, u: Sequence[Term], t: Term) -> Sequence[Term]:
        return _logistic(u[0], self.growth_rate, self.capacity)


# The names that scenario files use. All but "logistic" take a Domain first.
BY_NAME: dict[str, type[Equation]] = {
    "diffusion": Diffusion,
    "advection-diffusion": AdvectionDiffusion,
    "fisher-kpp": FisherKPP,
    "porous-fisher": PorousFisher,
    "logistic": Logistic,
}
