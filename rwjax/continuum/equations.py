"""The named equations. `u` has a density for each species, and `x` a coordinate for each axis."""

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
    """Linear diffusion: the limit of unbiased walkers that are neither born nor die.

        ∂u/∂t = D ∇²u

    Args:
        domain: The box and its sides, as a [`Domain`][rwjax.Domain].
        diffusivity: D ≥ 0, in length²/time. One number, or one for each axis.

    Examples:
        The peak of a unit mass falls as 1/√(4πDt).

        >>> equation = rw.equations.Diffusion(rw.Domain(x=(-50, 50)), diffusivity=2.0)
        >>> result = rw.solve(equation, rw.Positions([0.0]), times=[10, 40])
        >>> result.density.max("x").values.round(3)
        array([0.063, 0.032])
    """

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
    """A parameter's value along one axis, whether it is one number or has an entry for each axis."""
    return value[axis] if getattr(value, "ndim", 0) else value


class AdvectionDiffusion(Diffusion):
    """Diffusion with a constant drift: the limit of biased walkers that do not interact.

        ∂u/∂t = D ∇²u − ∇·(v u)

    Args:
        domain: The box and its sides, as a [`Domain`][rwjax.Domain].
        diffusivity: D ≥ 0, in length²/time. One number, or one for each axis.
        velocity: v, in length/time, with a number for each axis. On a line it may be one number.

    Examples:
        >>> equation = rw.equations.AdvectionDiffusion(rw.Domain(x=(0, 100)), diffusivity=0.5, velocity=2.0)
        >>> u = rw.solve(equation, rw.Block(x=(15, 25)), times=[0, 10]).density
        >>> ((u * u.x).sum("x") / u.sum("x")).values.round(1)  # The mean position
        array([20., 40.])
    """

    velocity: PerAxis = parameter(per_axis=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.velocity.size != self.domain.ndim:
            raise InputError(f"velocity needs one number for each of the {self.domain.ndim} axes.")

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        return [_along(self.velocity, axis) * u[0]]


class FisherKPP(Diffusion):
    """Linear diffusion with logistic growth. Fronts from a bounded colony tend to the speed 2√(Dr).

        ∂u/∂t = D ∇²u + r u (1 − u/K)

    Args:
        domain: The box and its sides, as a [`Domain`][rwjax.Domain].
        diffusivity: D ≥ 0, in length²/time. One number, or one for each axis.
        growth_rate: r ≥ 0, the growth per head at low density, in 1/time.
        capacity: K > 0, the density at which growth stops, in the unit of u.

    Examples:
        The population gives the place of the front, whose speed nears 2 from below.

        >>> equation = rw.equations.FisherKPP(rw.Domain(x=(0, 150)), diffusivity=1.0, growth_rate=1.0)
        >>> reached = rw.solve(equation, rw.Block(x=(0, 10)), times=[40, 50]).population
        >>> round(reached.diff("time").item() / 10, 2)
        1.97
    """

    growth_rate: Scalar = parameter(0, kw_only=True)
    capacity: Scalar = parameter(positive=True, default=1.0, kw_only=True)

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        return _logistic(u[0], self.growth_rate, self.capacity)


class PorousFisher(FisherKPP):
    """Logistic growth, with diffusion that vanishes at low density. Fronts are sharp, and tend to speed √(Dr/2).

        ∂u/∂t = ∇·(D (u/K) ∇u) + r u (1 − u/K)

    Args:
        domain: The box and its sides, as a [`Domain`][rwjax.Domain].
        diffusivity: D ≥ 0, the diffusivity at u = K, in length²/time. One number, or one for each axis.
        growth_rate: r ≥ 0, the growth per head at low density, in 1/time.
        capacity: K > 0, the density at which growth stops, in the unit of u.

    Examples:
        >>> equation = rw.equations.PorousFisher(rw.Domain(x=(0, 40)), diffusivity=2.0, growth_rate=1.0)
        >>> reached = rw.solve(equation, rw.Block(x=(0, 5)), times=[10, 20], cells=400).population
        >>> round(reached.diff("time").item() / 10, 2)  # The speed of the front
        1.0
    """

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        return [[_along(self.diffusivity, axis) * u[0] / self.capacity]]


class Logistic(ODE):
    """Logistic growth of a well-mixed population. It has no space, so it starts from a number.

        du/dt = r u (1 − u/K)

    Args:
        growth_rate: r ≥ 0, the growth per head at low density, in 1/time.
        capacity: K > 0, the population at which growth stops, in the unit of u.

    Examples:
        >>> equation = rw.equations.Logistic(growth_rate=0.5, capacity=100)
        >>> rw.solve(equation, 10, times=[0, 5, 10]).population.values.round(1)
        array([10. , 57.5, 94.3])
    """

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
