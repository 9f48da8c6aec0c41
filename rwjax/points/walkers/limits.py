"""The diffusion limit of independent walkers."""

import abc
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import System
from ...continuum.equations import AdvectionDiffusion, Diffusion
from ...continuum.pde import PDE
from ...continuum.volumes import Densities, FiniteVolumes
from ...core.domain import Domain
from ...core.layout import AGENT
from ...core.parameters import is_traced, numpy_for
from ...core.types import Term, Values
from .rules import MovingModel, PositionJumpRules, WalkerRules

if TYPE_CHECKING:
    from ...continuum.symbolic import Terms

# A coefficient below this share of the largest is the round-off of sines and cosines that should cancel.
_ROUND_OFF = 1e-14


class ModelPDE(PDE):
    """A PDE for the number of a model's agents in unit volume. Its parameters are the model's."""

    model: eqx.AbstractVar[MovingModel]

    @property
    def domain(self) -> Domain:
        return self.model.domain

    @property
    def species(self) -> tuple[str, ...]:
        return (AGENT,)

    @abc.abstractmethod
    def plain(self) -> PDE:
        """The equation with the model's coefficients, which gives all the terms."""

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        return self.plain().diffusion(u, x, t, axis)

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        return self.plain().drift(u, x, t, axis)

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        return self.plain().reaction(u, x, t)

    def terms(self, *, symbols: bool = False) -> "Terms":
        return self.plain().terms(symbols=symbols)


class DiffusionLimit(ModelPDE):
    """∂u/∂t = ∇·(D ∇u − v u), with the velocity v and the matrix D of `model.transport()`."""

    model: WalkerRules = eqx.field(metadata={"inline": True})

    @property
    def _directed(self) -> bool:
        model = self.model
        return isinstance(model, PositionJumpRules) and (model.bias is not None or model.angles is not None)

    def _coefficients(self) -> tuple[Values, Values]:
        """The velocity and the matrix of diffusivities, with round-off set to 0."""
        velocity, matrix = self.model.transport()
        if is_traced((velocity, matrix)):
            return velocity, matrix
        size = np.abs(matrix).max() + np.abs(velocity).max()
        velocity, matrix = (np.where(np.abs(part) < _ROUND_OFF * size, 0, part) for part in (velocity, matrix))
        return velocity, matrix

    def plain(self) -> PDE:
        velocity, matrix = self._coefficients()
        diffusivity = numpy_for(matrix).abs(matrix.diagonal())
        if self._directed:
            return AdvectionDiffusion(self.domain, diffusivity=diffusivity, velocity=velocity)
        return Diffusion(self.domain, diffusivity=diffusivity[0])

    def extended(self, volumes: FiniteVolumes) -> System:
        if not self._directed or len(volumes.axes) < 2:
            return volumes
        _, matrix = self._coefficients()
        return _Sheared(volumes.pde, volumes.start, volumes.grid, volumes.output, volumes.axes, matrix)

    def _mixed(self) -> dict[tuple[str, str], float]:
        """The coefficient of each mixed derivative, by its axes."""
        (_, matrix), axes = self._coefficients(), self.domain.axes
        pairs = itertools.combinations(range(len(axes)), 2)
        return {(axes[j], axes[k]): 2 * float(matrix[j, k]) for j, k in pairs if matrix[j, k]}

    def text(self, *, symbols: bool = False) -> str:
        first, _, rest = super().text(symbols=symbols).partition("\n")
        terms = self._mixed().items()
        mixed = "".join(f" {'+' if c > 0 else '-'} {abs(c):.6g} ∂²u/∂{a}∂{b}" for (a, b), c in terms)
        return f"{first}{mixed}\n{rest}"

    def latex(self, *, symbols: bool = False) -> str:
        first, mark, rest = super().latex(symbols=symbols).partition(r" \\ ")
        terms = self._mixed().items()
        mixed = "".join(rf" {c:+.6g} \frac{{\partial^2 u}}{{\partial {a} \partial {b}}}" for (a, b), c in terms)
        return first + mixed + mark + rest


class _Sheared(FiniteVolumes):
    """Finite volumes with the terms 2 D_jk ∂²u/∂x_j∂x_k, which jumps along a diagonal bring.

    They are differences of u at the cells' corners. Those on a wall count as 0: a bounce moves no walker along it.
    """

    matrix: Values

    def rate(self, t: Array, y: Densities) -> Densities:
        (rate,) = super().rate(t, y)
        for j, k in itertools.combinations(self.axes, 2):
            rate += 2 * self.matrix[j, k].astype(rate.dtype) * self._slope(self._slope(y[0], j), k)
        return (rate,)

    def _slope(self, u: Array, axis: int) -> Array:
        """The derivative along an axis, from the means of u on each cell's two faces."""
        upper = (u + jnp.roll(u, -1, axis)) / 2
        if not self.grid.domain.periodic[axis]:
            upper = jnp.where(self.grid.along(axis, np.arange(u.shape[axis]) == u.shape[axis] - 1), 0, upper)
        return (upper - jnp.roll(upper, 1, axis)) / self.grid.spacing[axis]
