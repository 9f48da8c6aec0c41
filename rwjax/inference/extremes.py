"""The least and the greatest value of a function over a confidence region: its profile-likelihood interval.

The function is a user's, so it has no derivatives and may come in steps. Its slopes over a whole standard error give a
direction, the region gives its furthest point that way, and the slopes there give the next direction (the method of
Frank and Wolfe). All entries of the function share the points, so a curve costs little more than a few numbers. A point
z of the region has the parameters on the scales of the fit's search. The columns of `region.root` are independent
*steps* in z, each about one standard error long, and a *direction* is a unit vector of such steps. `region.fall(z)`
begins with how far the log-likelihood at z is below its maximum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .regions import Region

# A direction has been tried if its cosine with an earlier one is above this: for a few numbers, and for many. A limit
# then falls short by about one less that, as a share of its distance from the estimate.
_ALIGNED, _ROUGHLY_ALIGNED, _FEW = 0.9995, 0.99, 8
# Each probe costs some solves and calls of the function, so the search is cut short after so many.
_MOST_PROBES = 300
# An entry is constant if a standard error changes it by under this share of its size, or of the largest entry's.
_OF_ITSELF, _OF_LARGEST = 1e-5, 1e-9
# Below this cosine an entry improves inwards from the edge. These shares of the way across are then tried.
_INWARDS, _BETWEEN = 0.9, np.arange(1, 16) / 16


class Extremes(NamedTuple):
    """By entry of the function. `settled` is False if the search was cut short.

    `slopes` are those at the estimate, by (entry, own coordinate).
    """

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    settled: bool
    slopes: np.ndarray


class _Probe(NamedTuple):
    """A point z of the region, the `direction` of steps that led to it, and the function's `value` there.

    For each entry, `slopes` are by coordinate, and `rising` is the unit vector of steps in which it rises, or 0.
    """

    z: np.ndarray
    direction: np.ndarray
    value: np.ndarray
    slopes: np.ndarray
    rising: np.ndarray


def extremes(region: Region, function: Callable[[np.ndarray], np.ndarray], own: np.ndarray) -> Extremes:
    """The least and the greatest of each entry of a function over a region.

    `function` takes a point and gives a vector, and depends only on the coordinates at the positions `own`.
    """
    # The principal axes of the region in those coordinates, and the directions of steps that go along them.
    axes, lengths, across = np.linalg.svd(region.root[own], full_matrices=False)

    def probe(z: np.ndarray, direction: np.ndarray) -> _Probe:
        """The function at z, with central differences over one standard error along each principal axis."""
        value, spans, rises = function(z), [], []
        for step in (axes * lengths).T:
            ends = np.stack([z, z])
            ends[:, own] += [step, -step]
            ends = np.clip(ends, region.low, region.high)
            spans.append((ends[0] - ends[1])[own])
            with np.errstate(invalid="ignore"):
                rises.append(np.nan_to_num(function(ends[0]) - function(ends[1]), posinf=0, neginf=0))
        slopes = np.linalg.lstsq(np.array(spans), np.array(rises))[0].T
        rising = slopes @ region.root[own]
        size, length = np.nan_to_num(np.abs(value), posinf=0), np.linalg.norm(rising, axis=1)
        varies = length > np.maximum(_OF_ITSELF * size, _OF_LARGEST * size.max())
        return _Probe(z, direction, value, slopes, rising / np.where(varies, length, np.inf)[:, None])

    # The first probes are at the estimate, and at the region's edge both ways along each principal axis.
    probes = [probe(region.centre, np.zeros(len(region.centre)))]
    probes += [probe(region.furthest(direction), direction) for direction in (*across, *-across)]
    aligned = _ALIGNED if len(probes[0].value) <= _FEW else _ROUGHLY_ALIGNED
    while True:
        # The next probe goes in the wanted direction that is least like any that has been tried.
        best, wanted = _wanted(probes)
        cosines = wanted @ np.array([each.direction for each in probes]).T
        settled = not len(wanted) or bool(cosines.max(axis=1).min() > aligned)
        if settled or len(probes) == _MOST_PROBES:
            break
        direction = wanted[cosines.max(axis=1).argmin()]
        probes.append(probe(region.furthest(direction), direction))
    # An entry that improves away from its best point, but is worse at the edge that way, has its extreme between.
    inwards = np.array([probes[k].direction @ way < _INWARDS for k, way in zip(best, wanted, strict=True)], bool)
    chords = set(zip(best[inwards], cosines.argmax(axis=1)[inwards], strict=True))
    inner = [probes[a].z + share * (probes[b].z - probes[a].z) for a, b in chords for share in _BETWEEN]
    values = [each.value for each in probes] + [function(z) for z in inner if region.fall(z)[0] <= region.threshold]
    return Extremes(probes[0].value, np.min(values, axis=0), np.max(values, axis=0), settled, probes[0].slopes)


def _wanted(probes: list[_Probe]) -> tuple[np.ndarray, np.ndarray]:
    """For each limit of each entry that varies: its best probe so far, and the direction in which it improves there."""
    values, rising = np.array([each.value for each in probes]), np.array([each.rising for each in probes])
    entries = np.arange(values.shape[1])
    lowest, highest = values.argmin(axis=0), values.argmax(axis=0)
    wanted = np.concatenate([-rising[lowest, entries], rising[highest, entries]])
    return np.concatenate([lowest, highest])[wanted.any(axis=1)], wanted[wanted.any(axis=1)]
