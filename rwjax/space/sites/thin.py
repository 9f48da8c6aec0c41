"""Axes of one or two sites. An equation may ignore the few sites that touch a wall, but here every site does."""

import math
from fractions import Fraction

from .geometry import Lattice

_MOST_SITES = 2


def thin_axes(lattice: Lattice) -> tuple[int, ...]:
    return tuple(axis for axis, sites in enumerate(lattice.shape) if sites <= _MOST_SITES)


def share_with_room(lattice: Lattice, axis: int, step: int) -> Fraction:
    """The share of the sites from which a step along an axis, in the units of `directions`, leads to another."""
    sites = lattice.shape[axis]
    if sites > 1 and lattice.domain.periodic[axis]:
        return Fraction(1)
    # On a hexagonal lattice a step along y is in half rows.
    span = Fraction(abs(step), 2 if lattice.hexagonal and axis else 1)
    return max(1 - span / sites, Fraction(0))


def share_of_steps(lattice: Lattice) -> float:
    """The share of the steps, from all sites and in all directions, that no thin axis stops."""
    shares = [
        math.prod(share_with_room(lattice, axis, step[axis]) for axis in thin_axes(lattice))
        for step in lattice.directions.tolist()
    ]
    return float(sum(shares) / len(shares))
