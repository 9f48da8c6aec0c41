"""The statement of each kind of walker, from which its simulator and its equations are derived."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...core.errors import InputError, choice
from ...core.parameters import Scalar, is_traced, numpy_for, parameter
from ...core.types import Values
from ...ensemble.observables import MSD, Population, Profile
from ...ensemble.process import Observable
from ..box import BoxModel
from .steps import Jump, OptionalVector, Step, Turn, as_angles, as_step

# Below this |z|², four terms of the series of (z − 1 + exp(−z)) / z² are right to about ten digits.
_SMALL = 1e-4


class MovingModel(BoxModel):
    """Agents whose spreading is of most interest."""

    def default_observables(self) -> Sequence[Observable]:
        return [Population(), Profile(), MSD()]


class WalkerRules(MovingModel):
    """Agents that take no notice of each other."""

    @abc.abstractmethod
    def transport(self) -> tuple[Values, Values]:
        """The velocity and the matrix of diffusivities in the long run."""

    @abc.abstractmethod
    def free_msd(self, time: Values) -> Values:
        """The mean squared displacement at a time, without walls."""


class PositionJumpRules(WalkerRules):
    """The law of the jumps of a `PositionJumpModel`, and their clock."""

    step: Step = eqx.field(kw_only=True, converter=as_step)
    rate: Scalar = parameter(positive=True, default=1.0, kw_only=True)
    bias: OptionalVector = parameter(-1, 1, per_axis=True, default=None, kw_only=True)
    angles: Values | None = eqx.field(default=None, kw_only=True, converter=as_angles)
    clock: str = eqx.field(static=True, default="continuous", kw_only=True)

    def __check_init__(self) -> None:
        choice("clock", self.clock, ("continuous", "discrete"))
        if self.bias is None or eqx.is_array(self.bias):
            self.jump.check()

    @property
    def clock_step(self) -> float | None:
        return 1 / float(self.rate) if self.clock == "discrete" else None

    @property
    def jump(self) -> Jump:
        return Jump(self.domain.ndim, self.step, self.bias, self.angles)

    def transport(self) -> tuple[Values, Values]:
        """The drift v = rate ⟨Z⟩ and the diffusivities D = rate ⟨ZZᵀ⟩ / 2 that jumps Z bring.

        On the discrete clock the covariance of Z takes the place of ⟨ZZᵀ⟩.

        Returns:
            The vector v, in length per time, and the matrix D, in length² per time.

        Examples:
            >>> beetles = rw.PositionJumpModel(rw.Domain(x=(-50, 50)), step=0.5, rate=2.0, bias=0.2)
            >>> beetles.transport()
            (array([0.2]), array([[0.25]]))
        """
        mean, square = self.jump.moments()
        # A Poisson number of jumps adds to the variance.
        spread = square - numpy_for(mean).outer(mean, mean) if self.clock == "discrete" else square
        return self.rate * mean, self.rate * spread / 2

    def free_msd(self, time: Values) -> Values:
        velocity, diffusivity = self.transport()
        return 2 * diffusivity.trace() * time + (velocity @ velocity) * time**2


class VelocityJumpRules(WalkerRules):
    """The speed of a `VelocityJumpModel`, and the law of its turns."""

    speed: Scalar = parameter(positive=True, kw_only=True)
    rate: Scalar = parameter(positive=True, default=1.0, kw_only=True)
    persistence: Scalar = parameter(-1, 1, default=0.0, kw_only=True)
    angles: Values | None = eqx.field(default=None, kw_only=True, converter=as_angles)

    def __check_init__(self) -> None:
        if not isinstance(self.persistence, np.ndarray) or self.persistence.ndim or is_traced(self.angles):
            return
        if self.angles is not None and (self.domain.ndim == 1 or self.persistence):
            raise InputError("The angles of turns need two or three dimensions, and take the place of persistence.")
        if self.turn.means()[0] == 1:
            raise InputError("These walkers never change direction. Lower persistence, or give angles other than 0.")

    @property
    def turn(self) -> Turn:
        return Turn(self.domain.ndim, self.persistence, self.angles)

    def decay(self) -> tuple[Values, Values]:
        """The velocity's autocorrelation is exp(−a t) cos(b t). These are a and b."""
        cosine, sine = self.turn.means()
        return self.rate * (1 - cosine), self.rate * sine

    def correlation_time(self) -> Values:
        """The integral of the direction's autocorrelation over time."""
        a, b = self.decay()
        return a / (a**2 + b**2)

    def transport(self) -> tuple[Values, Values]:
        """The drift, which is 0, and the diffusivity D = speed² T / d in d dimensions, after many turns.

        Directions are forgotten over the time T = 1 / (rate (1 − ψ)), where ψ is the mean cosine of a turn. If turns
        θ in the plane favour one side, ψ is the mean of exp(iθ), and the real part is taken.

        Returns:
            A vector of zeros, and D times the identity matrix, in length² per time.

        Examples:
            >>> swimmers = rw.VelocityJumpModel(rw.Domain(x=(-250, 250)), speed=20.0, rate=2.0, persistence=0.5)
            >>> swimmers.transport()
            (array([0.]), array([[400.]]))
        """
        ndim = self.domain.ndim
        return np.zeros(ndim), self.speed**2 * self.correlation_time() / ndim * np.eye(ndim)

    def free_msd(self, time: Values) -> Values:
        """2 (speed × t)² Re (z − 1 + exp(−z)) / z², for z = (a + ib) t and the a and b of `decay`."""
        a, b = self.decay()
        z = (a + 1j * b) * time
        # The series takes over where the closed form would lose its digits, or divide by 0.
        small = (a**2 + b**2) * time**2 < _SMALL
        safe = jnp.where(small, 1, z)
        shape = jnp.where(small, 1 / 2 - z / 6 + z**2 / 24 - z**3 / 120, (safe + jnp.expm1(-safe)) / safe**2)
        return 2 * (self.speed * time) ** 2 * shape.real
