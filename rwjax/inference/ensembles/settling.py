"""Moving a stencil to the estimate, and enlarging its ensembles until their Monte Carlo error is small.

Each round makes a linear model of the stencil. While its estimate is far from the centre, the stencil moves there,
within a trust region. Once it is close, the differences are aligned with the confidence region, and then the ensembles
grow. A *stencil* has an ensemble at its `centre`, and one at both *ends* of each finite *difference*, whose `spans` are
its changes of the parameters. `local` is the linear model. Its `centre_error` is the Monte Carlo error of the centre as
a share of the standard errors, its `slope_error` is the relative error of each slope, and its `sizes` are what counts
as a large change of each parameter. The *guide* is an equation that approximates the model.
"""

import math
from typing import NamedTuple

import numpy as np

from ..space import Space
from .guides import Guide
from .local import LocalModel
from .sampling import Experiments
from .stencils import Stencil, differences_at, ends_of, reached, spans_of

# The fewest realisations at the centre, which must give a covariance in each of four folds, and at each end.
_CENTRE, _END = 64, 24
# A new ensemble has the size of the old over this, and an ensemble grows at most so many times in one round.
_RESIZING = 4
# At a precision of 1: the realisations for a covariance, and the relative error of a slope. With the default of 0.2, a
# standard error is then itself known to about 8%.
_FOR_COVARIANCE, _SLOPE_ERROR = 10.0, 0.35
# The ends together grow to at most this many times the centre, since a slope of 0 never becomes precise. With over two
# parameters, each end may still grow as far as it could with two.
_ENDS_PER_CENTRE, _MOST_ENDS_COUNTED = 8, 4
# An ensemble grows this many times as far as its error asks, since that is only an estimate.
_TO_SPARE = 1.15
# Growth of the ends by under this share is not worth a round.
_SLIGHT_GROWTH = 0.1
# The estimate is close within this many standard errors of the centre, or this share of √(parameters) if that is more.
# It then lies well between the ends of the differences.
_CLOSE, _CLOSE_PER_PARAMETER = 1.5, 0.85
# Ensembles that are still to grow may find it this many standard errors further off, beyond their Monte Carlo error.
_CLOSE_WHILE_GROWING = 0.5
# The differences are aligned anew at most so often at one centre, and only if that changes one by more than these.
_MOST_ALIGNMENTS, _SHORTER, _LONGER = 4, 0.6, 1.6
# The greatest radius of the trust region, in units of the parameters' sizes, and the factor by which it grows back.
_RADIUS, _WIDENING = 0.5, 1.5
# A move turns back on the last if their cosine is under this.
_TURNING_BACK = -0.5
# A move to where the model fails is tried again at this share of its length.
_SHORT_MOVE = 0.3


class Aim(NamedTuple):
    """The Monte Carlo error that is allowed as a share of se, and the most realisations and moves."""

    precision: float
    realisations: int
    moves: int


class Settled(NamedTuple):
    """`status` is "converged", "iterations" (too many moves), "budget" (spent on the way) or "stuck"."""

    local: LocalModel
    estimate: np.ndarray
    status: str


def settle(
    experiments: Experiments, space: Space, guide: Guide, stencil: Stencil, aim: Aim, stay: bool = False
) -> Settled:
    """The estimate, and the linear model about it. With `stay`, as for a design, the stencil only grows where it is."""
    radius, last_move, moves, alignments = _RADIUS, np.zeros(len(stencil.values)), 0, 0
    stencil = _grown(experiments, stencil, _CENTRE, _END) or stencil
    while True:
        # `experiments` runs the ensembles, with one of its `replicas` for each experiment, and counts the realisations.
        # `space` has the parameters' bounds, and `local.best()` is the linear model's estimate within them.
        local = LocalModel(experiments, space, guide, stencil)
        best = stencil.values if stay else local.best()
        # The realisations of each experiment that are left to spend.
        budget = (aim.realisations - experiments.realisations) // len(experiments.replicas)
        centre, end = _wanted_sizes(local, aim.precision, budget)
        must_grow = centre > stencil.centre.size or end > stencil.differences.size

        if is_close_enough(local, best, must_grow):
            if alignments < _MOST_ALIGNMENTS and (aligned := _aligned(local, budget)):
                stencil, alignments = aligned, alignments + 1
            elif must_grow and (larger := _grown(experiments, stencil, centre, end)):
                stencil = larger
            else:
                # The model may refuse values that are each in range, such as probabilities that add up to over 1.
                estimate = best if experiments.accepts(best) else stencil.values
                return Settled(local, estimate, "stuck" if must_grow else "converged")
            continue

        if moves == aim.moves or budget <= 0:
            return Settled(local, stencil.values, "budget" if budget <= 0 else "iterations")
        radius = _next_radius(local, radius, last_move)
        if (moved := _moved(local, radius)) is None:
            return Settled(local, stencil.values, "stuck")
        last_move = (moved.values - stencil.values) / local.sizes
        stencil, moves, alignments = moved, moves + 1, 0


def is_close_enough(local: LocalModel, estimate: np.ndarray, must_grow: bool) -> bool:
    """Whether the estimate is so near the centre that the stencil need not move.

    Small ensembles misjudge the distance, so those that `must_grow` anyway are given the benefit of the doubt.
    """
    close = max(_CLOSE, _CLOSE_PER_PARAMETER * math.sqrt(len(estimate)))
    # If the model misfits, the estimate moves with the weights, by that many times its standard error.
    distance = local.distance(estimate) / local.misfit
    if distance <= close:
        return True
    least_distance = distance * (1 - local.slope_error[local.seen].max(initial=0))
    return must_grow and bool(least_distance <= close + _CLOSE_WHILE_GROWING + 2 * local.centre_error)


def _next_radius(local: LocalModel, radius: float, last_move: np.ndarray) -> float:
    """The trust region halves the last move if the next would turn back on it, and otherwise grows."""
    move = (local.best(radius) - local.stencil.values) / local.sizes
    if move @ last_move < _TURNING_BACK * np.linalg.norm(move) * np.linalg.norm(last_move):
        return min(radius, np.abs(last_move).max() / 2)
    return min(_WIDENING * radius, _RADIUS)


def covariance_size(precision: float) -> float:
    """The fewest realisations from which the covariance of the data is taken."""
    return _FOR_COVARIANCE / precision**2


def _wanted_sizes(local: LocalModel, precision: float, budget: int) -> tuple[int, int]:
    """The next sizes of the ensembles at the centre and at each end, which add at most `budget` realisations."""
    stencil, ends = local.stencil, 2 * len(local.score)
    centre = max(covariance_size(precision), stencil.centre.size * _growth(local.centre_error / precision))
    end = stencil.differences.size * _growth(local.slope_error.max() / (_SLOPE_ERROR * precision))
    end = min(end, _ENDS_PER_CENTRE * centre / min(ends, _MOST_ENDS_COUNTED))

    now = np.array([stencil.centre.size, stencil.differences.size])
    extra = np.clip([centre, end], now, _RESIZING * now) - now
    if extra[1] <= _SLIGHT_GROWTH * now[1]:
        extra[1] = 0
    if (cost := extra[0] + ends * extra[1]) > budget:
        # What is left is shared out in whole small ensembles, so that the last rounds are not tiny.
        extra = np.floor(extra * max(budget, 0) / cost / _END) * _END
    centre, end = now + np.ceil(extra)
    return int(centre), int(end)


def _growth(excess: float) -> float:
    """The factor on an ensemble's size that removes this excess of its Monte Carlo error over the target."""
    return _TO_SPARE * excess**2 if excess > 1 else 1.0


def _aligned(local: LocalModel, budget: int) -> Stencil | None:
    """The stencil with new differences along its confidence region, unless those are much the same or cost too much."""
    stencil = local.stencil
    ends = ends_of(local.experiments, local.space, stencil.values, local.steps)
    size = max(_END, stencil.differences.size // _RESIZING)
    if budget <= 2 * ends.shape[1] * size:
        return None
    stretches = np.linalg.svd(np.linalg.solve(stencil.differences.spans, spans_of(ends)), compute_uv=False)
    if stretches.min() > _SHORTER and stretches.max() < _LONGER:
        return None
    return stencil._replace(differences=differences_at(local.experiments, ends, size) or stencil.differences)


def _grown(experiments: Experiments, stencil: Stencil, centre: int, end: int) -> Stencil | None:
    """The stencil with at least so many realisations at its centre and at each end. None if the model fails."""
    if centre > stencil.centre.size:
        if (more := experiments.sample(stencil.values[None], centre - stencil.centre.size)) is None:
            return None
        stencil = stencil._replace(centre=stencil.centre.joined(more[0]))
    if end <= stencil.differences.size:
        return stencil
    larger = differences_at(experiments, stencil.differences.ends, end, stencil.differences)
    return None if larger is None else stencil._replace(differences=larger)


def _moved(local: LocalModel, radius: float) -> Stencil | None:
    """A stencil of smaller ensembles at the estimate, or as near it as the radius and the model allow."""
    experiments, space, stencil = local.experiments, local.space, local.stencil
    for share in (1.0, _SHORT_MOVE):
        values = reached(experiments, space, stencil.values, share * (local.best(radius) - stencil.values))
        if (values == stencil.values).all():
            break
        centre = experiments.sample(values[None], max(_CENTRE, stencil.centre.size // _RESIZING))
        ends, size = ends_of(experiments, space, values, share * local.steps), stencil.differences.size // _RESIZING
        if centre and (differences := differences_at(experiments, ends, max(_END, size))):
            return Stencil(values, centre[0], differences)
    return None
