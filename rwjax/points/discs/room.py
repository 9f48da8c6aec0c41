"""The chance that a daughter has room, from the equilibrium of hard rods, discs and spheres."""

from collections.abc import Sequence
from typing import NamedTuple

from ...core.types import Values
from ...space.boxes.kernels import array_module

# The equations of state diverge at a volume fraction of 1, which a solver's trial step may reach.
_FULLEST = 0.999


class Fluid(NamedTuple):
    """The pair correlation at contact, and the excess free energy of one agent."""

    contact: Values
    energy: Values

    @classmethod
    def at(cls, fraction: Values, ndim: int) -> "Fluid":
        """For one size, by the equations of state of Tonks (exact), of Henderson, and of Carnahan and Starling."""
        free, log = 1 - fraction, array_module(fraction).log
        if ndim == 1:
            return cls(1 / free, -log(free))
        if ndim == 2:
            return cls((1 - 7 * fraction / 16) / free**2, (9 * fraction / free - 7 * log(free)) / 8)
        return cls((1 - fraction / 2) / free**3, fraction * (4 - 3 * fraction) / free**2)


def room(fraction: Values, ndim: int, ratios: Sequence[Values | float] = (1.0, 1.0, 1.0)) -> Values:
    """The chance that a daughter who touches her parent overlaps nobody, at equilibrium at a volume fraction φ.

    The density n g of her own kind at contact is their activity n exp(μ) times the chance that one more would fit
    there. So that chance is g exp(−μ), where μ is the excess chemical potential. For one size, μ = f + 2^(d−1) φ g.

    In a mixture, g is taken to be linear in the size of the two that touch, between its exact value 1/(1 − φ) for
    points and that of one size for agents of the mean size. The pressure follows, and from that the free energy and μ.

    Args:
        fraction: φ, of all species together.
        ndim: The number of dimensions d.
        ratios: The means of the powers 1 to d of her radius over another's, with others weighted by their volume.
    """
    fraction = array_module(fraction).minimum(fraction, _FULLEST)
    point, alike = Fluid.at(fraction, 1), Fluid.at(fraction, ndim)
    # The free energy of a unit volume is n (a f_point + b f_alike). Here are n a and n b, in units of φ over her
    # volume, and their derivatives by her density.
    m = ratios[0]
    a, da, b, db = m, m**0, 0 * m, 0 * m
    if ndim == 2:
        b, db = m**2, m * (2 - m)
        a, da = ratios[1] - b, 1 - db
    elif ndim == 3:
        p, dp, q, dq = m * ratios[1], m + ratios[1] * (1 - m), m**3, m**2 * (3 - 2 * m)
        a, da, b, db = ratios[2] + p - 2 * q, 1 + dp - 2 * dq, (p + q) / 2, (dp + dq) / 2
    pressure = a * point.contact + 2 ** (ndim - 1) * b * alike.contact
    potential = da * point.energy + db * alike.energy + fraction * pressure
    return (point.contact + m * (alike.contact - point.contact)) * array_module(potential).exp(-potential)
