"""Responses: bounded functions of an agent's crowd, which is the sum of a kernel over its neighbours."""

import abc

import equinox as eqx
import numpy as np

from ..core.errors import InputError
from ..core.parameters import Parametrised, Scalar, as_leaf, parameter
from ..core.schedule import Schedule
from ..core.types import Numeric, Values
from ..space.boxes.kernels import Table, array_module, read_table
from ..starts import SLACK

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


def _hill(crowd: Values, half: Values, power: Numeric) -> Values:
    """Hill's function, cⁿ / (halfⁿ + cⁿ)."""
    # Neither power can overflow, and the slope at a crowd of 0 is right.
    larger = array_module(crowd, half).maximum(crowd, half)
    rising, falling = (crowd / larger) ** power, (half / larger) ** power
    return rising / (rising + falling)


class Saturating(Response):
    """The response f(c) = cⁿ / (halfⁿ + cⁿ), which rises from 0 towards 1 with the crowd c.

    An [`Interaction`][rwjax.points.Interaction] with a response adds strength × f(c) to a rate. An ensemble does so
    exactly. Equations apply f to the mean crowd, and `solve` warns if the differences between agents' crowds would
    shift the mean of f by over 1% of its range.

    Args:
        half: The crowd at which f is 1/2, in agents per unit volume and above 0.
        power: Hill's exponent n, at least 1. At 1 the response is Holling's type II, and at 2 his type III.

    Examples:
        >>> rw.points.Saturating(half=60)(np.array([0, 60, 180]))
        array([0.  , 0.5 , 0.75])
    """

    half: Scalar = parameter(positive=True)
    power: Scalar = parameter(1, default=1.0)

    def __call__(self, crowd: Values) -> Values:
        return _hill(crowd, self.half, self.power)


class Threshold(Response):
    """The response f(c) = 1 if the crowd c is at least `level`, and otherwise 0.

    Equations take a [`Saturating`][rwjax.points.Saturating] response with the power 64 in its place, since a jump
    would stall them and hide their gradients.

    Args:
        level: In agents per unit volume, above 0. With a `TopHat`, k neighbours make a crowd of k over its volume.

    Examples:
        A quorum of three neighbours within 0.1, in the plane:

        >>> area = np.pi * 0.1**2
        >>> three = rw.points.Threshold(3 / area)
        >>> quorum = rw.points.Interaction(2.0, rw.points.TopHat(0.1), three)
        >>> three(np.array([2, 3, 4]) / area)
        array([0., 1., 1.])
    """

    level: Scalar = parameter(positive=True)

    def __call__(self, crowd: Values) -> Values:
        # Rounding must not decide whether a whole number of neighbours reaches a level that is meant to equal it.
        return array_module(self, crowd).where(crowd >= self.level * (1 - SLACK), 1.0, 0.0)

    def continuous(self, crowd: Values) -> Values:
        return _hill(crowd, self.level, _SHARPEST)


class TabulatedResponse(Response):
    """A response of your own: `values` at even crowds from 0 to `scale`, joined by straight lines.

    The last value holds beyond. It is used as a [`Saturating`][rwjax.points.Saturating] response is.

    Args:
        values: Two or more finite numbers of either sign. Or a formula of the crowd `c`, or a function of an array of
            crowds, which is read at 1,025 of them.
        scale: The crowd of the last value, in agents per unit volume and above 0.

    Examples:
        >>> hump = rw.points.TabulatedResponse([0, 1, 0.5, -1], scale=300)
        >>> hump(np.array([50, 150, 900])).round(2)
        array([ 0.5 ,  0.75, -1.  ])
    """

    values: Values
    extremes: Values = eqx.field(repr=False)
    scale: Scalar = parameter(positive=True)

    def __init__(self, values: Table, scale: Numeric | Schedule) -> None:
        self.scale = as_leaf(scale)
        table = read_table("TabulatedResponse", values, self.scale, "crowd", "c")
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
