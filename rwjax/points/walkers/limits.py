"""The diffusion limit of independent walkers."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...continuum.equation import System
from ...continuum.equations import AdvectionDiffusion, Diffusion
from ...continuum.pde import PDE
from ...continuum.volumes import FiniteVolumes
from ...core.domain import Domain
from ...core.layout import AGENT
from ...core.parameters import is_traced, numpy_for
from .rules import MovingModel, PositionJumpRules, WalkerRules

if TYPE_CHECKING:
    from ...continuum.symbolic import Terms


class ModelPDE(PDE):
    """A PDE for the number of a model's agents in unit volume. Its parameters are the model's."""

    model: eqx.AbstractVar[MovingModel]

    @property  # type: ignore[misc]
    def domain(self) -> Domain:  # type: ignore[override]
        return self.model.domain

    @property  # type: ignore[misc]
    def species(self) -> tuple[str, ...]:  # type: ignore[override]
        return (AGENT,)

    def plain(self) -> PDE:
        """The same equation with its coefficients worked out, so that the solver need not do so at each step."""
        raise NotImplementedError

    def diffusion(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Sequence[Any]]:
        return self.plain().diffusion(u, x, t, axis)

    def drift(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Any]:
        return self.plain().drift(u, x, t, axis)

    def reaction(self, u: Sequence[Any], x: Sequence[Any], t: Any) -> Sequence[Any]:
        return self.plain().reaction(u, x, t)

    def terms(self, *, symbols: bool = False) -> "Terms":
        return self.plain().terms(symbols=symbols)

    def discretise(
        self, start: Any, times: np.ndarray, *, cells: Any = None, refine: Any = None, axes: Any = None
    ) -> System:
        return self.extended(self.plain().discretise(start, times, cells=cells, refine=refine, axes=axes))  # type: ignore[arg-type]

    def extended(self, volumes: FiniteVolumes) -> System:
        """The system to solve, given that of the plain equation."""
        return volumes


class DiffusionLimit(ModelPDE):
    """∂u/∂t = ∇·(D ∇u − v u), with the velocity v and the matrix D of `model.transport()`."""

    model: WalkerRules = eqx.field(metadata={"inline": True})

    @property
    def _directed(self) -> bool:
        model = self.model
        return isinstance(model, PositionJumpRules) and (model.bias is not None or model.angles is not None)

    def _coefficients(self) -> tuple[Any, Any]:
        velocity, matrix = self.model.transport()
        if is_traced((velocity, matrix)):
            return velocity, matrix
        # The means of sines and cosines leave round-off where they should cancel.
        size = np.abs(matrix).max() + np.abs(velocity).max()
        return np.where(np.abs(velocity) < 1e-14 * size, 0, velocity), np.where(
            np.abs(matrix) < 1e-14 * size, 0, matrix
        )

    def plain(self) -> PDE:
        velocity, matrix = self._coefficients()
        diffusivity = numpy_for(matrix).abs(matrix.diagonal())
        if self._directed:
            return AdvectionDiffusion(self.domain, diffusivity=diffusivity, velocity=velocity)  # type: ignore[call-arg]
        return Diffusion(self.domain, diffusivity=diffusivity[0])  # type: ignore[call-arg]

    def extended(self, volumes: FiniteVolumes) -> System:
        if not self._directed or len(volumes.axes) < 2:
            return volumes
        return _Sheared(volumes.pde, volumes.start, volumes.grid, volumes.output, volumes.axes, self._coefficients()[1])

    def _mixed(self) -> list[tuple[str, str, Any]]:
        """The axes and the coefficient of each mixed derivative."""
        matrix, axes = self._coefficients()[1], self.domain.axes
        pairs = itertools.combinations(range(len(axes)), 2)
        return [(axes[j], axes[k], 2 * matrix[j, k]) for j, k in pairs if matrix[j, k]]

    def text(self, *, symbols: bool = False) -> str:
        first, _, rest = super().text(symbols=symbols).partition("\n")
        mixed = "".join(f" {'-+'[bool(c > 0)]} {abs(c):.6g} ∂²u/∂{a}∂{b}" for a, b, c in self._mixed())
        return f"{first}{mixed}\n{rest}"

    def latex(self, *, symbols: bool = False) -> str:
        first, mark, rest = super().latex(symbols=symbols).partition(r" \\ ")
        mixed = "".join(rf" {c:+.6g} \frac{{\partial^2 u}}{{\partial {a} \partial {b}}}" for a, b, c in self._mixed())
        return first + mixed + mark + rest


class _Sheared(FiniteVolumes):
    """Finite volumes with the terms 2 D_jk ∂²u/∂x_j∂x_k, which jumps along a diagonal bring.

    They are differences of u at the cells' corners. Those on a wall count as 0: a bounce moves no walker along it.
    """

    matrix: Any

    def rate(self, t: Any, y: Any) -> Any:
        (rate,) = super().rate(t, y)
        for j, k in itertools.combinations(self.axes, 2):
            rate += 2 * self.matrix[j, k].astype(rate.dtype) * self._slope(self._slope(y[0], j), k)
        return (rate,)

    def _slope(self, u: Any, axis: int) -> Any:
        upper = (u + jnp.roll(u, -1, axis)) / 2
        if not self.grid.domain.periodic[axis]:
            upper = jnp.where(self.grid.along(axis, np.arange(u.shape[axis]) == u.shape[axis] - 1), 0, upper)
        return (upper - jnp.roll(upper, 1, axis)) / self.grid.spacing[axis]
