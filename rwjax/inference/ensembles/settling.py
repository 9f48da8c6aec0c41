"""Moving a star to the estimate, and growing its ensembles until their sampling error is small."""

import math
from typing import NamedTuple

import numpy as np

from ..space import Space
from .assay import Assay
from .guides import Guide
from .local import Local
from .stars import Star, arms_at, ends_of, reached, spans_of

_CENTRE, _ARM = 64, 24
# At a precision of 1: the realisations for a covariance, and the relative error of a slope.
_COVARIANCE, _BLUR = 10.0, 0.35
# The arms together grow to at most this many times the centre, since a slope of 0 never becomes precise.
_ARMS_OF_CENTRE = 8


class Aim(NamedTuple):
    """The sampling error that is allowed as a share of se, and the most realisations and moves."""

    precision: float
    realisations: int
    moves: int


class Settled(NamedTuple):
    """`status` is "converged", "iterations" (too many moves), "budget" (spent on the way) or "stuck"."""

    local: Local
    estimate: np.ndarray
    status: str


def settle(assay: Assay, space: Space, guide: Guide, star: Star, aim: Aim, stay: bool = False) -> Settled:
    """With `stay`, the star only grows where it is."""
    radius, last, moves, aimed = 0.5, np.zeros(len(star.values)), 0, 0
    near = max(1.5, 0.85 * math.sqrt(len(star.values)))
    star = _grown(assay, star, _CENTRE, _ARM) or star
    while True:
        local = Local(assay, space, guide, star)
        best, room = (
            star.values if stay else local.best(),
            (aim.realisations - assay.realisations) // len(assay.replicas),
        )
        # If the model misfits, the estimate moves with the weights, by more than its standard error.
        distance, blur = local.distance(best) / local.misfit, local.blur[local.seen].max(initial=0)
        centre, arm = _wanted(local, aim.precision, room)
        grows = centre > star.centre.size or arm > star.arms.size
        if distance <= near or (grows and distance * (1 - blur) <= near + 0.5 + 2 * local.share):
            ends = ends_of(assay, space, star.values, local.steps)
            fresh = max(_ARM, star.arms.size // 4)
            if aimed < 4 and room > 2 * ends.shape[1] * fresh and not _alike(ends, star.arms.ends):
                star, aimed = star._replace(arms=arms_at(assay, ends, fresh) or star.arms), aimed + 1
            elif grows and (larger := _grown(assay, star, centre, arm)):
                star = larger
            else:
                return Settled(local, best if assay.accepts(best) else star.values, "stuck" if grows else "converged")
            continue
        if moves == aim.moves or room <= 0:
            return Settled(local, star.values, "budget" if room <= 0 else "iterations")
        way = (local.best(radius) - star.values) / local.sizes
        if way @ last < -0.5 * np.linalg.norm(way) * np.linalg.norm(last):
            radius = min(radius, np.abs(last).max() / 2)
        else:
            radius = min(1.5 * radius, 0.5)
        if (moved := _moved(local, radius)) is None:
            return Settled(local, star.values, "stuck")
        star, last, moves, aimed = moved, (moved.values - star.values) / local.sizes, moves + 1, 0


def covariance_size(precision: float) -> float:
    """The fewest realisations from which the covariance of the data is taken."""
    return _COVARIANCE / precision**2


def _wanted(local: Local, precision: float, room: int) -> tuple[int, int]:
    """The next sizes of the centre and of each end of an arm. They add at most `room` realisations."""
    star, ends = local.star, 2 * len(local.score)
    centre = max(covariance_size(precision), star.centre.size * _more(local.share / precision))
    arm = min(star.arms.size * _more(local.blur.max() / (_BLUR * precision)), _ARMS_OF_CENTRE * centre / min(ends, 4))
    now = np.array([star.centre.size, star.arms.size])
    extra = np.clip([centre, arm], now, 4 * now) - now
    # A small addition is not worth a round, unless the precision depends on it.
    extra[1] *= extra[1] > 0.1 * now[1]
    if (cost := extra @ [1, ends]) > room:
        extra = np.floor(extra * max(room, 0) / cost / _ARM) * _ARM
    centre, arm = now + np.ceil(extra)
    return int(centre), int(arm)


def _more(excess: float) -> float:
    """The factor on a size that brings an error to its target, with some to spare."""
    return 1.15 * excess**2 if excess > 1 else 1.0


def _alike(ends: np.ndarray, others: np.ndarray) -> bool:
    stretches = np.linalg.svd(np.linalg.solve(spans_of(others), spans_of(ends)), compute_uv=False)
    return bool(stretches.min() > 0.6 and stretches.max() < 1.6)


def _grown(assay: Assay, star: Star, centre: int, arm: int) -> Star | None:
    if centre > star.centre.size:
        if (more := assay.sample(star.values[None], centre - star.centre.size)) is None:
            return None
        star = star._replace(centre=star.centre.joined(more[0]))
    arms = arms_at(assay, star.arms.ends, arm, star.arms) if arm > star.arms.size else star.arms
    return None if arms is None else star._replace(arms=arms)


def _moved(local: Local, radius: float) -> Star | None:
    """A smaller star at the estimate, or as near it as the radius and the model allow."""
    assay, space, star = local.assay, local.space, local.star
    for share in (1.0, 0.3):
        values = reached(assay, space, star.values, share * (local.best(radius) - star.values))
        if (values == star.values).all():
            break
        centre = assay.sample(values[None], max(_CENTRE, star.centre.size // 4))
        ends = ends_of(assay, space, values, share * local.steps)
        if centre and (arms := arms_at(assay, ends, max(_ARM, star.arms.size // 4))):
            return Star(values, centre[0], arms)
    return None
