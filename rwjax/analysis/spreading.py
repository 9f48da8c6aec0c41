"""The linear spreading speed: how fast species that are absent from a state invade it, while they are still rare.

A leading edge exp(−λx) grows at the largest eigenvalue σ(λ) of A(iλ), so it moves at σ/λ. An invasion from a bounded
colony takes the least of these speeds. That holds if the invaders can only add to each other, as rare species do.

A small disturbance v exp(ikx) of the state obeys dv/dt = A(k) v. `linear.matrices` gives A for some wavenumbers k, as
an array (k, species, species), and `linear.steepnesses` are the values of λ to try, from a very small one up.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.sparse import csgraph

from .linear import Linearised


class Spreading(NamedTuple):
    """The speeds towards larger and smaller x, which are NaN if nothing invades, and a sentence for each warning."""

    forward: float = np.nan
    backward: float = np.nan
    notes: tuple[str, ...] = ()


def spreading(linear: Linearised, absent: np.ndarray) -> Spreading:
    """The speeds of the fastest invaders, where `absent` marks the entries of the state that are 0.

    Invaders are groups of absent species that give rise to each other, and whose number grows while they are rare.
    """
    # A(0) has only the reactions. A very shallow edge also shows the species that are coupled by movement alone.
    uniform, long_wave = linear.matrices(np.array([0, 1j * linear.steepnesses[0]])).real
    if not np.isfinite(uniform + long_wave).all():
        return Spreading()
    # Species that give rise to each other, as the stages of a life cycle do, invade as one group.
    feeds = (uniform != 0) | (long_wave != 0)
    count, group_of = csgraph.connected_components(feeds, connection="strong")
    groups = [np.flatnonzero(group_of == number) for number in range(count)]
    invaders = [own for own in groups if absent[own].all() and _growth(uniform[None], own)[0] > 0]
    if not invaders:
        return Spreading()
    # The least speed can be relied on only if no species of a group lowers the growth of another.
    if any((uniform[np.ix_(own, own)] < 0)[~np.eye(len(own), dtype=bool)].any() for own in invaders):
        return Spreading(notes=("One rare species lowers the growth of another, so no spreading speed is given.",))
    forward, backward = (max(_slowest(linear, own, sign) for own in invaders) for sign in (1, -1))
    notes = []
    if not forward.spreads or not backward.spreads:
        notes.append(
            "On one state the invaders do not spread while they are rare, as where D is 0 in empty space. A front is "
            "then pushed from behind, and may be faster than the linear spreading speed. Measure it with front."
        )
    leads_to = np.isfinite(csgraph.shortest_path(feeds))
    if any(leads_to[one[0], other[0]] for one in invaders for other in invaders if one is not other):
        notes.append(
            "One invader gives rise to another that also grows by itself. The spreading speed is that of the faster "
            "alone, and together they may be faster. Measure it with front."
        )
    return Spreading(forward.speed, backward.speed, tuple(notes))


class _Front(NamedTuple):
    """`spreads` is false if ever steeper edges are ever slower, so that the speed is only that of a drift."""

    speed: float
    spreads: bool


def _growth(matrices: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each matrix, the largest real part of the eigenvalues of its rows and columns in one group of species."""
    return np.linalg.eigvals(matrices[:, group[:, None], group].real).real.max(axis=1)


def _slowest(linear: Linearised, group: np.ndarray, sign: int) -> _Front:
    """The least speed σ(λ) / λ of a group's leading edges, towards larger x if `sign` is 1 and smaller x if it is −1.

    It is sought on a grid of λ, and refined between the neighbours of the best. If that is the steepest, the slope of σ
    there is the speed that ever steeper edges tend to.
    """

    def growth(steepness: np.ndarray) -> np.ndarray:
        return _growth(linear.matrices(1j * sign * steepness), group)

    tried = linear.steepnesses
    rates = growth(tried)
    best = int((rates / tried).argmin())
    if best == len(tried) - 1:
        return _Front(float((rates[-1] - rates[-2]) / (tried[-1] - tried[-2])), spreads=False)
    bounds = tried[max(best - 1, 0)], tried[best + 1]
    least = optimize.minimize_scalar(
        lambda steepness: growth(np.array([steepness]))[0] / steepness,
        bounds=bounds,
        options={"xatol": 1e-7 * bounds[0]},
    )
    return _Front(float(least.fun), spreads=True)
