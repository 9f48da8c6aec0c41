"""The continuum equation of hard discs, for small steps, weak bias, and births that are rare beside moves."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...continuum.equations import Diffusion
from ...continuum.pde import PDE
from ...core.parameters import parameter
from ..walkers.limits import ModelPDE
from .model import HardDiscModel

# The volume fraction of the densest packing, by the number of dimensions.
DENSEST = {1: 1.0, 2: math.pi / math.sqrt(12), 3: math.pi / math.sqrt(18)}


def room(fraction: Any, ndim: int) -> Any:
    """The chance that a daughter who touches her parent overlaps nobody, at equilibrium at a volume fraction φ.

    The density n g of neighbours at contact is the activity n exp(μ) times the chance that one more would fit there.
    So that chance is g exp(−μ), where μ = f + 2^(d−1) φ g is the excess chemical potential, and f the excess free
    energy. g and f are from the equations of state of Tonks (exact), of Henderson, and of Carnahan and Starling.
    """
    xp = jnp if isinstance(fraction, jax.Array) else np
    fraction = xp.minimum(fraction, 0.999)
    free = 1 - fraction
    if ndim == 1:
        contact, energy = 1 / free, -xp.log(free)
    elif ndim == 2:
        contact, energy = (1 - 7 * fraction / 16) / free**2, (9 * fraction / free - 7 * xp.log(free)) / 8
    else:
        contact, energy = (1 - fraction / 2) / free**3, fraction * (4 - 3 * fraction) / free**2
    return contact * xp.exp(-energy - 2 ** (ndim - 1) * fraction * contact)


class _Crowded(Diffusion):
    """The terms of a `DiscLimit`, with its coefficients as parameters."""

    agent_volume: Any = parameter(positive=True, kw_only=True)
    velocity: Any = parameter(per_axis=True, default=None, kw_only=True)
    birth_rate: Any = parameter(0, default=None, kw_only=True)
    crowding: bool = eqx.field(static=True, kw_only=True)

    def diffusion(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Sequence[Any]]:
        # A disc keeps the centres of others out of 2^d times its volume. For d = 2 and 3 that is 4(d − 1).
        return [[self.diffusivity * (1 + 2**self.domain.ndim * self.agent_volume * u[0] if self.crowding else 1)]]

    def drift(self, u: Sequence[Any], x: Sequence[Any], t: Any, axis: int) -> Sequence[Any]:
        return [0 if self.velocity is None else self.velocity[axis] * u[0]]

    def reaction(self, u: Sequence[Any], x: Sequence[Any], t: Any) -> Sequence[Any]:
        if self.birth_rate is None:
            return [0]
        fraction, ndim = self.agent_volume * u[0], self.domain.ndim
        return [self.birth_rate * u[0] * (room(fraction, ndim) if self.crowding else 1 - fraction / DENSEST[ndim])]


class DiscLimit(ModelPDE):
    """∂u/∂t = ∇·(D₀ (1 + 2^d φ) ∇u − v u) + b u room(φ), for u agents in unit volume, at the volume fraction φ.

    Without `crowding` the diffusivity is D₀, and growth is logistic up to the densest packing.
    """

    model: HardDiscModel = eqx.field(metadata={"inline": True})
    crowding: bool = eqx.field(static=True, default=True)

    def plain(self) -> PDE:
        model, (mean, square) = self.model, self.model.jump.moments()
        return _Crowded(  # type: ignore[call-arg]
            self.domain,
            diffusivity=model.rate * square.trace() / (2 * self.domain.ndim),
            agent_volume=model.agent_volume,
            velocity=None if model.bias is None else model.rate * mean,
            birth_rate=model.birth_rate,
            crowding=self.crowding,
        )

    def text(self, *, symbols: bool = False) -> str:
        text, model = super().text(symbols=symbols), self.model
        if model.birth_rate is None or not self.crowding:
            return text
        rate, volume = (
            ("birth_rate", "agent_volume") if symbols else (f"{model.birth_rate:.6g}", f"{model.agent_volume:.6g}")
        )
        return f"{text}\n  R(u) = {rate} u P({volume} u), where P is the chance that a daughter has room"
