"""Closures of the fourth moment: the crowd that an agent feels, given two others.

The crowd is the density of a fourth agent, weighted by a kernel round the agent that acts. The first three moments
give its mean when at most two agents of a triple are known to be there. A closure extends that to all three, and
returns it times the density of triples. Each is exact when any agent of the triple is far from the others.
"""

from collections.abc import Callable
from typing import NamedTuple

from ...core.types import Values


class Corners(NamedTuple):
    """Densities of one agent, of the pair opposite each corner, and of the triple. The actor's corner is first."""

    single: Values
    pairs: tuple[Values, ...]
    triple: Values


class Crowds(NamedTuple):
    """The mean crowd given no agent, the agent at each corner, and the pair opposite each corner."""

    none: Values
    one: tuple[Values, ...]
    two: tuple[Values, ...]


def _parts(crowd: Crowds) -> tuple[Values, Values]:
    """The actor's crowd with what each partner adds to it alone, and what the two partners add as a pair."""
    return crowd.two[1] + crowd.two[2] - crowd.one[0], crowd.two[0] - crowd.one[1] - crowd.one[2] + crowd.none


def additive(density: Corners, crowd: Crowds) -> Values:
    """Each agent and each pair adds to the crowd, and the triple adds nothing of its own."""
    return density.triple * sum(_parts(crowd))


def damped(density: Corners, crowd: Crowds) -> Values:
    """The same, but the partners' joint part has the weight n³ / T, which is 1 where correlations are weak.

    Within a cluster the second and third agents say little that the first did not, and adding their parts overshoots.
    """
    alone, joint = _parts(crowd)
    return density.triple * alone + density.single**3 * joint


def cumulant(density: Corners, crowd: Crowds) -> Values:
    """Four agents have no cumulant of their own."""
    n = density.single
    parts = zip(density.pairs, crowd.one, crowd.two, strict=True)
    return density.triple * crowd.none + n * sum(
        (pair - 2 * n**2) * (one - crowd.none) + pair * (two - crowd.none) for pair, one, two in parts
    )


CLOSURES: dict[str, Callable[[Corners, Crowds], Values]] = {
    closure.__name__: closure for closure in (damped, additive, cumulant)
}
