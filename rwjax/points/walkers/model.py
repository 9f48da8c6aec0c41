"""Independent walkers in continuous space, whose position or whose velocity jumps."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...core.domain import Domain
from ...core.errors import InputError, choice
from ...core.parameters import is_traced, numpy_for, parameter, parameters
from ...core.times import is_whole
from ...ensemble.observable import Observable
from ...ensemble.observables import MSD, Population, Profile
from ...ensemble.process import Model, Options, Process
from ..space import as_box
from .process import Hops, Runs, WalkerProcess
from .steps import Jump, Turn, as_angles, as_step, check_resolved

if TYPE_CHECKING:
    from .kinetic import Kinetic
    from .limits import DiffusionLimit
    from .moments import FreeMoments
    from .telegraph import Telegraph


class MovingModel(Model):
    """Agents that move in a periodic or reflecting box."""

    domain: Domain = eqx.field(static=True, converter=as_box)

    def default_observables(self) -> Sequence[Observable]:
        return [Population(), Profile(), MSD()]

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in parameters(self).items())
        return f"{type(self).__name__} in {self.domain.ndim}D: {values}"


class WalkerModel(MovingModel):
    """Agents that take no notice of each other."""

    @abc.abstractmethod
    def transport(self) -> tuple[Any, Any]:
        """The velocity and the matrix of diffusivities in the long run."""

    @abc.abstractmethod
    def free_msd(self, time: Any) -> Any:
        """The mean squared displacement at a time, without walls."""

    def continuum(self) -> "DiffusionLimit":
        """The advection-diffusion equation that the density approaches after many jumps or turns."""
        from .limits import DiffusionLimit

        return DiffusionLimit(self)  # type: ignore[call-arg, arg-type]

    def tagged(self) -> "FreeMoments":
        """The exact `msd` and mean `displacement` without walls, as an equation for `solve` and `fit`."""
        from .moments import FreeMoments

        return FreeMoments(self)


class PositionJumpModel(WalkerModel):
    """Walkers that jump, such as `PositionJumpModel(domain, step=0.5, bias=(0.2, 0))`.

    Args:
        step: One length for all jumps, a list of equally likely lengths, or a kernel from `rwjax.points`.
        rate: The jumps of a walker in unit time.
        bias: The mean of a jump's direction, a vector of length at most 1.
        angles: In two dimensions and in place of `bias`, equally likely directions, in radians from the x axis.
        clock: "continuous" has exponential waits. On the "discrete" one all walkers jump at each multiple of 1/rate.
    """

    step: Any = eqx.field(kw_only=True, converter=as_step)
    rate: Any = parameter(positive=True, default=1.0, kw_only=True)
    bias: Any = parameter(-1, 1, per_axis=True, default=None, kw_only=True)
    angles: Any = eqx.field(default=None, kw_only=True, converter=as_angles)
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

    def transport(self) -> tuple[Any, Any]:
        mean, square = self.jump.moments()
        # A Poisson number of jumps adds to the variance.
        spread = square - numpy_for(mean).outer(mean, mean) if self.clock == "discrete" else square
        return self.rate * mean, self.rate * spread / 2

    def free_msd(self, time: Any) -> Any:
        velocity, diffusivity = self.transport()
        return 2 * diffusivity.trace() * time + (velocity @ velocity) * time**2

    def plan(self, start: Any, times: np.ndarray, options: Options) -> Process:
        refuse_traced(self, start)
        check_resolved("The step", self.step.scale, self.domain)
        stops, regular = times * self.rate, self.clock == "discrete"
        if regular and (between := times[~is_whole(stops)]).size:
            raise InputError(
                f"On the discrete clock times must be multiples of 1/rate = {1 / self.rate:g}, and {between[0]:g} is "
                "not. Change it, or set clock to 'continuous'."
            )
        stops = stops.round() if regular else stops
        return WalkerProcess.of(self.domain, Hops(self.jump, regular), start, stops, options)


class VelocityJumpModel(WalkerModel):
    """Walkers that run straight and turn at random times, such as `VelocityJumpModel(domain, speed=20, rate=1)`.

    They start in random directions, and bounce off a reflecting side like a billiard ball.

    Args:
        rate: The turns of a walker in unit time.
        persistence: The mean cosine of a turn. At 0, the default, the old direction is forgotten; −1 reverses it.
        angles: In two or three dimensions and in place of `persistence`, equally likely turns in radians.
    """

    speed: Any = parameter(positive=True, kw_only=True)
    rate: Any = parameter(positive=True, default=1.0, kw_only=True)
    persistence: Any = parameter(-1, 1, default=0.0, kw_only=True)
    angles: Any = eqx.field(default=None, kw_only=True, converter=as_angles)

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

    def _decay(self) -> tuple[Any, Any]:
        """The velocity's autocorrelation is exp(−a t) cos(b t). These are a and b."""
        cosine, sine = self.turn.means()
        return self.rate * (1 - cosine), self.rate * sine

    def correlation_time(self) -> Any:
        """The integral of the direction's autocorrelation over time."""
        a, b = self._decay()
        return a / (a**2 + b**2)

    def transport(self) -> tuple[Any, Any]:
        ndim = self.domain.ndim
        return np.zeros(ndim), self.speed**2 * self.correlation_time() / ndim * np.eye(ndim)

    def free_msd(self, time: Any) -> Any:
        a, b = self._decay()
        z = (a + 1j * b) * time
        # The series takes over where the closed form would lose its digits, or divide by 0.
        small = (a**2 + b**2) * time**2 < 1e-4
        safe = jnp.where(small, 1, z)
        shape = jnp.where(small, 1 / 2 - z / 6 + z**2 / 24 - z**3 / 120, (safe + jnp.expm1(-safe)) / safe**2)
        return 2 * (self.speed * time) ** 2 * shape.real

    def telegraph(self) -> "Telegraph":
        """The telegraph equation, which is exact in one dimension and an approximation in more."""
        from .telegraph import Telegraph

        return Telegraph(self)  # type: ignore[call-arg, arg-type]

    def kinetic(self) -> "Kinetic":
        """The transport equation in position and direction, which is exact. It needs two dimensions.

        It is ∂p/∂t + speed (cos θ, sin θ)·∇p = rate (K ∗ p − p), where K is the law of a turn. The results are
        `population`, `profile` and `density`.

        Example:
            >>> swimmers = rw.VelocityJumpModel(rw.Domain(x=(0, 10), y=(0, 1)), speed=1.0)
            >>> fronts = rw.solve(swimmers.kinetic(), rw.Block(x=(0, 1)), [2], cells=50)
        """
        from .kinetic import Kinetic

        return Kinetic(self)  # type: ignore[call-arg, arg-type]

    def plan(self, start: Any, times: np.ndarray, options: Options) -> Process:
        refuse_traced(self, start)
        run = np.asarray(self.speed / self.rate)
        check_resolved("The mean run, speed / rate,", run, self.domain)
        if run > 1e6 * self.domain.size.min():
            raise InputError("The mean run, speed / rate, crosses the domain over a million times. Raise the rate.")
        return WalkerProcess.of(self.domain, Runs(self.turn, run), start, times * self.rate, options)


def refuse_traced(model: Model, start: Any) -> None:
    if is_traced((model, start)):
        name = type(model).__name__
        raise InputError(f"A {name} cannot be planned under jit, vmap or grad. Use sweep= to vary its parameters.")
