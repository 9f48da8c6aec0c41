"""The exact moments of free walkers: in closed form, and as ODEs for parameters that change."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import Equation, System
from ...core.errors import InputError
from ...core.layout import AGENT, Layout
from ...core.parameters import as_leaf
from ...core.types import StateT, Values
from ...space.boxes.starts import expected_count
from ...starts import StartLike, by_species
from .rules import VelocityJumpRules, WalkerRules


class FreeMoments(Equation[StartLike | None]):
    """The `msd` and the mean `displacement` of walkers that meet no wall, and the `population` of their start."""

    model: WalkerRules = eqx.field(metadata={"inline": True})

    def discretise(self, start: StartLike | None, times: np.ndarray) -> System:
        return _ClosedForms(self.model, self._population(start))

    def _population(self, start: StartLike | None) -> Values | None:
        """No side absorbs, so it stays that of the start. The moments hold for any start, even outside the domain."""
        if start is None:
            return None
        try:
            (parts,) = by_species(start, (AGENT,), self.model.domain)
        except InputError:
            return None
        return as_leaf([sum(expected_count(part, self.model.domain) for part in parts)])

    def __str__(self) -> str:
        return f"Moments without walls of the {self.model}"


class _Free(System[StateT]):
    """What both forms share."""

    model: WalkerRules
    population: Values | None

    def results(self, msd: Values, displacement: Values) -> dict[str, Values]:
        counted = {} if self.population is None else {"population": self.population}
        return counted | {"msd": msd, "displacement": displacement}

    def layouts(self) -> dict[str, Layout]:
        species = {"species": [AGENT]}
        counted = {} if self.population is None else {"population": Layout(species, "number of agents")}
        return counted | {
            "msd": Layout(species, "mean squared displacement"),
            "displacement": Layout(species | {"axis": list(self.model.domain.axes)}, "mean displacement"),
        }


class _ClosedForms(_Free[Values]):
    """The moments as formulas in the time, which is all the state. With a schedule, `staged` takes its place."""

    def initial(self) -> Values:
        return np.zeros(1)

    def rate(self, t: Array, y: Values) -> Values:
        return jnp.ones_like(y)

    def staged(self) -> System:
        return _MomentRates(self.model, self.population)

    def observe(self, y: Values) -> dict[str, Values]:
        msd, (velocity, _) = self.model.free_msd(y), self.model.transport()
        return self.results(msd, y[:, None] * velocity[None])


class _Spread(NamedTuple):
    """The mean displacement, its variance, and w: the means of displacement · heading, and of their cross product."""

    mean: Values
    variance: Values
    w: Values


class _MomentRates(_Free[_Spread]):
    """The ODEs of the moments, which hold also if a schedule changes the parameters.

    Jumps add their drift v to the mean in unit time, and 2 tr D to the variance. Runs, whose velocity has the
    autocorrelation exp(−a t) cos(b t), have w′ = speed − (a + ib) w, and add 2 speed Re w to the variance.
    """

    def initial(self) -> _Spread:
        return _Spread(np.zeros(self.model.domain.ndim), np.zeros(1), np.zeros(2))

    def rate(self, t: Array, y: _Spread) -> _Spread:
        (mean, variance, w), model = y, self.model
        if not isinstance(model, VelocityJumpRules):
            velocity, diffusivity = model.transport()
            return _Spread(0 * mean + velocity, 0 * variance + 2 * diffusivity.trace(), 0 * w)
        a, b = model.decay()
        still, spreading = 0 * mean, 2 * model.speed * w[:1]
        return _Spread(still, spreading, jnp.stack([model.speed - a * w[0] + b * w[1], -a * w[1] - b * w[0]]))

    def observe(self, y: _Spread) -> dict[str, Values]:
        return self.results(y.variance + y.mean @ y.mean, y.mean[None])
