"""Counting pairs of points by distance: the one estimator behind g(r) and K(r), for ensembles and for data."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...core.domain import Domain
from ...core.errors import InputError
from .kernels import BALL

# A distance that equals the edge of a bin but for rounding counts as within it.
_SLACK = 1e-12
# Pairs are listed in batches of about this many, which limits the memory. So many points show how many each has.
_PAIRS_AT_ONCE, _SAMPLE = 2**21, 256
# The translation weight is infinite across a whole walled side, so distances end this share short of it.
_SHORT_OF_A_SIDE = 1e-9


def farthest(domain: Domain) -> float:
    """The limit of the distances at which pairs can be counted: half a periodic side, or a whole walled one."""
    return float(np.where(domain.periodic, domain.size / 2, domain.size * (1 - _SHORT_OF_A_SIDE)).min())


def as_distances(given: object) -> np.ndarray:
    """One number or a list of them as a vector, which is empty for anything else."""
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        return np.empty(0)
    return values if values.ndim == 1 else np.empty(0)


def check_distance(name: str, distance: float, domain: Domain) -> None:
    if not 0 <= distance <= farthest(domain):
        raise InputError(
            f"{name} must be from 0 to {farthest(domain):.6g} in this domain (at most half a periodic side, and less "
            f"than any other side), not {distance:g}."
        )


class Batch(NamedTuple):
    """Some pairs (i < j), with their absolute separations along each axis."""

    i: np.ndarray
    j: np.ndarray
    gaps: list[np.ndarray]


def close_pairs(points: np.ndarray, domain: Domain, reach: float) -> Iterator[Batch]:
    """Each pair of some rows of coordinates that lies within `reach`, once, in batches."""
    from scipy.spatial import cKDTree

    size, periodic = domain.size, np.array(domain.periodic)
    points = points - domain.lower
    # The remainder of a tiny negative number rounds to the side itself, so it is taken twice.
    points = np.where(periodic, points % size % size, points)
    # SciPy's tree wraps round each axis at its `boxsize`, unless that is 0.
    box = np.where(periodic, size, 0.0)
    tree, columns, reach = cKDTree(points, boxsize=box), np.ascontiguousarray(points.T), reach * (1 + 2 * _SLACK)

    # Few points make one batch. Otherwise the most neighbours of a sampled point say how many points a batch takes.
    def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if len(points) ** 2 <= 4 * _PAIRS_AT_ONCE:
            yield tuple(tree.query_pairs(reach, output_type="ndarray").T)
            return
        sample = points[:: len(points) // _SAMPLE]
        rows = max(1, int(_PAIRS_AT_ONCE / tree.query_ball_point(sample, reach, return_length=True).max()))
        for first in range(0, len(points), rows):
            # The tree's own order keeps each batch compact.
            some = tree.indices[first : first + rows]
            found = cKDTree(points[some], boxsize=box).sparse_distance_matrix(tree, reach, output_type="ndarray")
            i, j = some[found["i"]], found["j"]
            yield i[i < j], j[i < j]

    for i, j in batches():
        gaps = [np.abs(column[i] - column[j]) for column in columns]
        yield Batch(i, j, [np.minimum(gap, size[k] - gap) if periodic[k] else gap for k, gap in enumerate(gaps)])


def cumulative(points: np.ndarray, species: np.ndarray, kinds: int, domain: Domain, radii: np.ndarray) -> np.ndarray:
    """Ripley's K at increasing radii, as (species, other species, radius). It is NaN without a pair to count.

    K(r) = volume × Σ weight / (number of ordered pairs), over ordered pairs at most r apart. Along a walled axis of
    length L, a separation s has the translation weight L / (L − s). `points` has a row of coordinates for each agent,
    and `species` has each agent's index among so many `kinds`.
    """
    size, bins = domain.size, len(radii) + 1
    sums = np.zeros(kinds * kinds * bins)
    batches = close_pairs(points, domain, radii[-1]) if len(points) > 1 else ()
    for i, j, gaps in batches:
        distance = np.sqrt(np.asarray(sum(gap**2 for gap in gaps)))
        # A flat index of the two species and the bin. The last bin takes what lies beyond all radii.
        index = _bin(distance * (1 - _SLACK), radii)
        if kinds > 1:
            index = index + (species[i] * kinds + species[j]) * bins
        weights = [size[k] / (size[k] - gap) for k, gap in enumerate(gaps) if not domain.periodic[k]]
        sums += np.bincount(index, math.prod(weights) if weights else None, len(sums))
    within = np.cumsum(sums.reshape(kinds, kinds, bins)[..., :-1], axis=-1)
    numbers = np.bincount(species, minlength=kinds).astype(float)
    pairs = np.outer(numbers, numbers) - np.diag(numbers)
    return domain.volume * (within + within.swapaxes(0, 1)) / np.where(pairs > 0, pairs, np.nan)[..., None]


def _bin(distance: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The index of the first radius that is at least the distance."""
    width = radii[0]
    are_even = width > 0 and np.abs(radii / width - np.arange(1, len(radii) + 1)).max() < _SLACK
    if are_even:  # A division is quicker than a search.
        return np.minimum(distance * (1 / width), len(radii)).astype(np.intp)
    return np.searchsorted(radii, distance)


def edges(max_distance: float, bins: int) -> np.ndarray:
    """The outer radius of each of some even bins."""
    return max_distance * np.arange(1, bins + 1) / bins


def labelled(radii: np.ndarray) -> np.ndarray:
    """Distances without the noise in their last digits, so that `result.sel(r=0.15)` finds its bin."""
    return np.array([float(f"{r:.12g}") for r in radii])


def centres(radii: np.ndarray) -> np.ndarray:
    """The middle of each of some even bins, given their outer radii."""
    return labelled(radii - radii[0] / 2)


def pair_coordinates(species: Sequence[str], r: np.ndarray, **between: np.ndarray) -> dict[str, list[str] | np.ndarray]:
    """The coordinates of a pair statistic, with any further ones `between` the species and r."""
    return {"species": list(species), "other_species": list(species), **between, "r": r}


def correlation(ripley: np.ndarray, radii: np.ndarray, ndim: int) -> np.ndarray:
    """g in each bin: the growth of K across it, over the volume of its shell."""
    return np.diff(ripley, prepend=0, axis=-1) / np.diff(BALL[ndim] * radii**ndim, prepend=0)
