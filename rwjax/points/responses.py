"""Responses: bounded functions of an agent's crowd, which is the sum of a kernel over its neighbours."""

import abc
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.parameters import Parametrised, as_leaf, parameter
from .kernels import array_module, read_table

Values = Array | np.ndarray

# The power of the Hill function that stands for a threshold in equations. It rises from 0.1 to 0.9 within ±3.5%.
_SHARPEST = 64.0


class Response(Parametrised):
    """A function f(c) of the crowd c ≥ 0, in agents per unit volume, that stays within known `bounds`."""

    @abc.abstractmethod
    def __call__(self, crowd: Values) -> Values:
        """f at each crowd."""

    @property
    def bounds(self) -> tuple[float, float] | Values:
        """The lowest and the highest value of f."""
        return 0.0, 1.0

    def continuous(self, crowd: Values) -> Values:
        """f without any jump, for equations."""
        return self(crowd)


def _hill(crowd: Values, half: Values, power: float | Values) -> Values:
    # Neither power can overflow, and the slope at a crowd of 0 is right.
    larger = array_module(crowd, half).maximum(crowd, half)
    rising, falling = (crowd / larger) ** power, (half / larger) ** power
    return rising / (rising + falling)


class Saturating(Response):
    """f(c) = cⁿ / (halfⁿ + cⁿ), which rises from 0 towards 1 with the crowd c.

    Args:
        half: The crowd at which f is 1/2, in agents per unit volume.
        power: Hill's exponent n. At 1 the response is Holling's type II, and at 2 his type III.

    Example:
        >>> mates = rw.points.Interaction(0.8, rw.points.Gaussian(0.1), rw.points.Saturating(half=60))
    """

    half: Values = parameter(positive=True)
    power: Values = parameter(1, default=1.0)

    def __call__(self, crowd: Values) -> Values:
        return _hill(crowd, self.half, self.power)


class Threshold(Response):
    """f(c) = 1 if the crowd c is at least `level`, and otherwise 0.

    Equations take `Saturating(level, power=64)` in its place, since a jump would stall them and hide their gradients.

    Args:
        level: In agents per unit volume. With a `TopHat`, k neighbours make a crowd of k over its volume.

    Example:
        >>> three = rw.points.Threshold(3 / (np.pi * 0.1**2))
        >>> quorum = rw.points.Interaction(2.0, rw.points.TopHat(0.1), three)
    """

    level: Values = parameter(positive=True)

    def __call__(self, crowd: Values) -> Values:
        # Rounding must not decide whether a whole number of neighbours reaches a level that is meant to equal it.
        return array_module(self, crowd).where(crowd >= self.level * (1 - 1e-9), 1.0, 0.0)

    def continuous(self, crowd: Values) -> Values:
        return _hill(crowd, self.level, _SHARPEST)


class TabulatedResponse(Response):
    """The user's own f(c): `values` at even crowds from 0 to `scale`, joined by straight lines, and constant beyond.

    Args:
        values: Two or more numbers of either sign, or a function of an array of crowds, which is read at 1,025.
        scale: The crowd of the last value, in agents per unit volume.

    Example:
        >>> hump = rw.points.TabulatedResponse([0, 1, 0.5, -1], scale=300)
        >>> shelter = rw.points.Interaction(0.2, rw.points.Gaussian(0.1), hump)
    """

    values: Values
    extremes: Values = eqx.field(repr=False)
    scale: Values = parameter(positive=True)

    def __init__(self, values: ArrayLike | Callable[[np.ndarray], ArrayLike], scale: float) -> None:
        self.scale = as_leaf(scale)
        table = read_table("TabulatedResponse", values, self.scale, "crowd")
        if not np.isfinite(table).all():
            raise InputError("TabulatedResponse.values must be finite. Mend those that are not.")
        self.values, self.extremes = table, np.array([table.min(), table.max()])

    @property
    def bounds(self) -> Values:
        return self.extremes

    def __call__(self, crowd: Values) -> Values:
        xp, pieces = array_module(self, crowd), len(self.values) - 1
        place = xp.minimum(crowd / self.scale, 1) * pieces
        k, values = xp.minimum(place, pieces - 1).astype(np.int32), xp.asarray(self.values)
        return values[k] + (place - k) * (values[k + 1] - values[k])
