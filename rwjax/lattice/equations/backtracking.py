"""How much slower than mean field one agent spreads in a crowd, since its next step tends to undo the last.

At long times and the density u, the ratio is the correlation factor of Nakazato and Kitahara (1980), *Progress of
Theoretical Physics* 64:2261,

    f(u) = 1 / (1 + (1/f₁ − 1) u / (2 − u)),

where f₁ is that of a nearly full lattice. It is derived for plain exclusion, with steps to the nearest sites.
"""

import numpy as np

from ...core.types import Term
from ..patterns import EMPTY, Pattern
from ..table import Statement

# f₁ by the number of a site's neighbours and of the axes: the square, the hexagonal and the cubic lattice.
_WHEN_FULL = {(4, 2): 0.46694, (6, 2): 0.56006, (6, 3): 0.65311}
# In a narrower lattice an agent meets the same vacancies again and again, so the factor is another.
_FEWEST_SITES = 8
# Directions count as alike if the chance of a step along each is within this share of their mean.
_EVEN = 0.15
# Half of the slowing has come about after this many tries to move. The law is empirical, and is tested on ensembles.
_HALF_SLOWED = 2.0


def correlation_factor(model: Statement, u: Term) -> "Term | None":
    """f(u), or None where it is not known: in a line or a narrow strip, and with jumps, swaps or pushes."""
    if not model.exclusion:
        return 1.0
    sides = [sites for sites in model.lattice.shape if sites > 1]
    neighbours = 6 if model.lattice.hexagonal else 2 * len(sides)
    when_full = _WHEN_FULL.get((neighbours, len(sides)))
    moves = [entry.pattern for entry in model.table().entries if moves_an_agent(entry.pattern)]
    if when_full is None or min(sides) < _FEWEST_SITES or not all(map(_is_a_step, moves)):
        return None
    return 1 / (1 + (1 / when_full - 1) * u / (2 - u))


def early_excess(factor: float, tries: float) -> float:
    """The share by which an agent's MSD after so many tries to move exceeds that of its long-time diffusivity."""
    return (1 / factor - 1) * _HALF_SLOWED / (_HALF_SLOWED + tries)


def is_plain_exclusion(model: Statement) -> bool:
    """Whether steps are about as likely in each direction, and nothing but an agent on the target hinders them."""
    for entry in model.table(specialise=True).entries:
        if moves_an_agent(entry.pattern):
            chances = np.array([np.mean(weight) for weight in entry.weights])
            even = np.allclose(chances, chances.mean(), rtol=_EVEN, atol=0)
            if entry.pattern.behind is not None or entry.response is not None or not even:
                return False
    return model.lattice.obstacles is None


def moves_an_agent(pattern: Pattern) -> bool:
    return any(end not in (None, place) for place, end in pattern.journeys.items())


def _is_a_step(pattern: Pattern) -> bool:
    """Whether one agent goes to an empty site beside it."""
    return pattern.is_near and pattern.ahead == EMPTY and not pattern.further
