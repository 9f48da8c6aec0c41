"""The moments of free walkers as ODEs, which hold where the closed forms do not: when parameters change."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import System
from ...core.layout import Layout
from .model import VelocityJumpModel, WalkerModel


class MomentRates(System):
    """The state is the mean displacement, its variance, and w: the mean of displacement · heading, and of their cross
    product. Jumps add v and 2 tr D to the first two. Runs have w′ = speed − (a + ib) w, and add 2 speed Re w.
    """

    model: WalkerModel
    closed: System  # the closed forms, which have the same results

    def initial(self) -> tuple[np.ndarray, ...]:
        return np.zeros(self.model.domain.ndim), np.zeros(1), np.zeros(2)

    def rate(self, t: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        (mean, variance, w), model = y, self.model
        if not isinstance(model, VelocityJumpModel):
            velocity, diffusivity = model.transport()
            return 0 * mean + velocity, 0 * variance + 2 * diffusivity.trace(), 0 * w
        a, b = model._decay()
        return 0 * mean, 2 * model.speed * w[:1], jnp.stack([model.speed - a * w[0] + b * w[1], -a * w[1] - b * w[0]])

    def observe(self, y: tuple[Array, ...]) -> dict[str, Array]:
        return {"msd": y[1] + y[0] @ y[0], "displacement": y[0][None]}

    def layouts(self) -> dict[str, Layout]:
        return self.closed.layouts()
