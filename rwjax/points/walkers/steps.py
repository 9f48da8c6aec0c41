"""The laws of a walker's steps and turns: how to draw them, and their moments.

A preferred direction is given by a mean cosine ρ. In one dimension the direction is kept with probability (1 + ρ)/2.
The angle to it has the wrapped Cauchy law in two dimensions, and the Henyey-Greenstein law in three.
A `Vector` has an array for each axis, and `draws` are uniform variates. A `Kernel` is a law of lengths with a `scale`.
"""

from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.domain import Domain
from ...core.errors import InputError
from ...core.parameters import Parametrised, Scalar, as_leaf, is_traced, may_be_finite, numpy_for, parameter
from ...core.schedule import Schedule
from ...core.types import Converted, Numeric, Values
from ...space.boxes.directions import any_direction, on_cone
from ...space.boxes.kernels import Kernel
from ...space.boxes.positions import Space, Vector, dot
from ...starts import SLACK

# A length must span this many of the smallest distances between positions, so that rounding cannot be seen.
_FINEST = 256
# An angle may exceed a whole turn by this share, as 6.284 does.
_ROUNDED_TURN = 1e-3

# The type of a `parameter` field with a value for each axis, or none.
OptionalVector: TypeAlias = Converted[Values | None, Numeric | Sequence[Numeric] | Schedule | None]


def one_of(values: Values, draw: Array) -> Array:
    """Any entry of a list, by a uniform variate."""
    return jnp.asarray(values).at[(draw * len(values)).astype(jnp.int32)].get(mode="promise_in_bounds")


class Lengths(Parametrised):
    """Steps of the length `scale` or, with `values` of mean 1, of `scale` times any one of them."""

    scale: Scalar = parameter(positive=True)
    values: Values | None = None

    def length(self, uniforms: Sequence[Array], ndim: int) -> Numeric:
        return 1.0 if self.values is None else one_of(self.values, uniforms[0])

    def moment(self, power: int, ndim: int) -> Numeric:
        return 1.0 if self.values is None else (self.values**power).mean()


# The law of a step's length, and the ways to give it.
Step: TypeAlias = Kernel | Lengths
StepLike: TypeAlias = Step | Numeric | Sequence[float] | Schedule


def as_step(step: StepLike) -> Step:
    """The law of a step's length, from a kernel, a number, a schedule or a list of equally likely lengths."""
    if isinstance(step, Kernel | Lengths):
        return step
    lengths = as_leaf(step)
    if isinstance(lengths, Schedule) or (is_traced(lengths) and not lengths.ndim):
        return Lengths(lengths)
    listed = isinstance(lengths, np.ndarray) and lengths.ndim <= 1 and lengths.size
    if not (listed and may_be_finite(lengths) and lengths.min() >= 0 and lengths.max() > 0):
        raise InputError(
            "step must be a length above 0, a list of finite lengths that are at least 0 and not all 0, or a kernel "
            f"such as rw.points.Gaussian(0.1), not {str(step)[:60]}."
        )
    return Lengths(lengths.mean(), lengths / lengths.mean() if lengths.ndim else None)


def as_angles(angles: Values | Sequence[float] | None) -> Values | None:
    """A list of angles as an array. None stays None."""
    if angles is None:
        return None
    values = as_leaf(angles)
    if not (isinstance(values, np.ndarray) and values.ndim == 1 and values.size):
        raise InputError(f"angles must be a list of numbers in radians, such as [-0.5, 0.5], not {str(angles)[:60]}.")
    if not np.all(np.abs(values) <= 2 * np.pi * (1 + _ROUNDED_TURN)):
        raise InputError("angles must be in radians, from −2π to 2π. Convert degrees, and remove missing values.")
    return values


def check_resolved(what: str, length: Values, domain: Domain) -> None:
    if length < _FINEST * max(Space(domain).unit):
        raise InputError(
            f"{what} is {float(length):g}, too short for a domain of side {domain.size.max():g}, in which positions "
            f"lie {max(Space(domain).unit):.2g} apart. Use a smaller domain."
        )


def rotated(heading: Vector, cosine: Array, sine: Array) -> Vector:
    return cosine * heading[0] - sine * heading[1], cosine * heading[1] + sine * heading[0]


def scattered(heading: Vector, rho: Values, draws: Sequence[Array]) -> Vector:
    """A unit vector whose mean is `rho` × `heading`, from a uniform variate, or two in three dimensions."""
    if len(heading) == 1:
        return (jnp.where(2 * draws[0] - 1 < rho, heading[0], -heading[0]),)
    if len(heading) == 2:
        # Half the angle has the tangent of a uniform one, shrunk by (1 − ρ)/(1 + ρ).
        a, b = (factor * part for factor, part in zip((1 + rho, 1 - rho), any_direction(draws, 2), strict=True))
        return rotated(heading, (a * a - b * b) / (a * a + b * b), 2 * a * b / (a * a + b * b))
    # The inverse of the Henyey-Greenstein law of the cosine, in a form that does not divide by ρ.
    x = 2 * draws[1] - 1
    along = (x + rho) / (1 + rho * x) + rho * (1 - rho**2) * (1 - x**2) / (2 * (1 + rho * x) ** 2)
    return on_cone(heading, jnp.clip(along, -1, 1), draws[0])


class Jump(eqx.Module):
    """A length by the law `step`, in a direction that is even, has the mean `bias`, or is one of some `angles`."""

    ndim: int = eqx.field(static=True)
    step: Step
    bias: Values | None = None
    angles: Values | None = None

    def check(self) -> None:
        if self.angles is not None and (self.ndim != 2 or self.bias is not None):
            raise InputError("The angles of jumps need two dimensions, and take the place of bias. Remove one.")
        if self.bias is not None and self.bias.size != self.ndim:
            raise InputError(f"bias has {self.bias.size} numbers for {self.ndim} axes. Give one for each.")
        if self.bias is not None and not is_traced(self.bias) and np.linalg.norm(self.bias) > 1 + SLACK:
            raise InputError("bias is the mean of a jump's direction, so its length cannot exceed 1. Shorten it.")

    @property
    def variates(self) -> int:
        """How many uniform variates a draw takes."""
        for_direction = max(1, self.ndim - 1)
        if isinstance(self.step, Kernel):
            return for_direction + max(2, self.ndim)
        return for_direction if self.step.values is None else for_direction + 1

    def draw(self, draws: Sequence[Array]) -> Vector:
        length = self.step.scale * self.step.length(draws[max(1, self.ndim - 1) :], self.ndim)
        return tuple(jnp.asarray(length * part) for part in self._direction(draws))

    def _direction(self, draws: Sequence[Array]) -> Vector:
        if self.angles is not None:
            return one_of(jnp.cos(self.angles), draws[0]), one_of(jnp.sin(self.angles), draws[0])
        if self.bias is None:
            return any_direction(draws, self.ndim)
        bias = list(self.bias.reshape(-1))
        rho = jnp.sqrt(dot(bias, bias))
        heading = tuple(jnp.where(rho > 0, part / rho, float(k == 0)) for k, part in enumerate(bias))
        return scattered(heading, jnp.minimum(rho, 1), draws)

    def moments(self) -> tuple[Values, Values]:
        """The mean of a jump Z, and of the matrix Z Zᵀ."""
        xp = numpy_for(self)
        if self.angles is not None:
            directions = xp.stack([xp.cos(self.angles), xp.sin(self.angles)])
            mean, square = directions.mean(axis=1), directions @ directions.T / len(self.angles)
        else:
            mean = xp.zeros(self.ndim) if self.bias is None else self.bias.reshape(-1)
            # In each of the three laws, a direction e of mean ρ has ⟨e eᵀ⟩ = (1 − |ρ|²) I / ndim + ρ ρᵀ.
            square = (1 - mean @ mean) / self.ndim * xp.eye(self.ndim) + xp.outer(mean, mean)
        first, second = (self.step.scale**power * self.step.moment(power, self.ndim) for power in (1, 2))
        return first * mean, second * square


class Turn(eqx.Module):
    """A new heading, at an angle to the old that has the mean cosine `persistence`, or is one of some `angles`."""

    ndim: int = eqx.field(static=True)
    persistence: Values
    angles: Values | None = None

    @property
    def variates(self) -> int:
        return max(1, self.ndim - 1)

    def draw(self, heading: Vector, draws: Sequence[Array]) -> Vector:
        if self.angles is None:
            return scattered(heading, self.persistence, draws)
        # In the plane one variate chooses the angle. In space the second does, and the first a place on its cone.
        cosine = one_of(jnp.cos(self.angles), draws[self.ndim - 2])
        if self.ndim == 3:
            return on_cone(heading, cosine, draws[0])
        return rotated(heading, cosine, one_of(jnp.sin(self.angles), draws[0]))

    def means(self) -> tuple[Values, Numeric]:
        """The mean cosine and sine of a turn. Only in the plane can turns favour one side."""
        if self.angles is None:
            return self.persistence, 0.0
        xp = numpy_for(self.angles)
        return xp.cos(self.angles).mean(), xp.sin(self.angles).mean() if self.ndim == 2 else 0.0
