"""The error that a start brings with it when it is taken from noisy data.

The estimates are a function of the earliest values too. So those are moved by one standard deviation in each
independent way, and the variance of anything that follows from the fit gains the squares of its changes. Where errors
are correlated in time, the later values move with the earliest, which takes back a part of each change. The start is
the state at time 0, and a *row* is one measured value. A `Bound` is one experiment, whose `earliest` rows gave its
start. `best` is the fit at its maximum: its `solution` has the results of all experiments in one vector, `sensitivity`
has the derivatives of that by (parameter, entry), and `likelihood.reading` turns either into rows.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError, RunError
from .correlation import correlations_between
from .experiments import Bound
from .likelihood import Problem, shape_of
from .objective import Objective, Point
from .uncertainty import shifts_from

# This share of each variance is added to it, so that errors which are almost wholly correlated have a Cholesky factor.
_JITTER = 1e-10


class Nudge(NamedTuple):
    """The `start` of one experiment, after its earliest values were moved by one of their independent errors.

    `by_start` is the change of the estimates that it causes, and `by_later` that from the later errors that go with it.
    """

    experiment: int
    start: object
    by_start: np.ndarray
    by_later: np.ndarray


class StartNoise(NamedTuple):
    """What the starts add to the covariance of the estimates, and to the variance of each entry of the solution."""

    nudges: list[Nudge]
    covariance: np.ndarray
    variance: np.ndarray


class _Move(NamedTuple):
    """The start from earliest values with one independent error, and the mean error that each later row then has."""

    start: object
    later_errors: np.ndarray


def added_variance(by_start: np.ndarray, by_later: np.ndarray) -> np.ndarray:
    """What the starts add to the variance of something, from its two kinds of change, each by (nudge, entry).

    The whole is the square of their sum, but that of `by_later` is part of the fit's own variance already.
    """
    return (by_start * (by_start + 2 * by_later)).sum(axis=0)


def is_start_noisy(problem: Problem) -> bool:
    """The user's `noisy_start`, which is refused where it cannot apply."""
    noisy = problem.statement.noisy_start
    if not isinstance(noisy, bool):
        raise InputError(f"noisy_start must be True or False, not {noisy!r}.")
    if noisy and all(bound.earliest is None for bound in problem.experiments):
        raise InputError(
            "noisy_start is for a start that the earliest data give, but this one is given or is fitted. Remove "
            "noisy_start, or the start."
        )
    if noisy and problem.likelihood.noise.name == "multinomial":
        raise InputError('noisy_start is not for multinomial noise. Use noise="poisson", or pass start.')
    return noisy


def change_of_solution(objective: Objective, best: Point, starts: Mapping[int, object]) -> np.ndarray:
    """What other starts, by the position of their experiment, do to the solution at the best parameters."""
    moved = Objective(objective.problem.with_starts(starts), objective.space).at(best.z)
    if not math.isfinite(moved.cost):
        raise RunError("The equation cannot be solved from a start within the noise of the earliest data. Pass start.")
    return moved.solution - best.solution


def start_noise(objective: Objective, best: Point, inflation: float) -> StartNoise:
    """The effects of the noise of every measured start, to first order about the `best` point.

    `inflation` is the factor by which an estimated variance of the noise is too small.
    """
    problem, likelihood = objective.problem, objective.problem.likelihood
    moves = [_moves(problem, bound, best, inflation) for bound in problem.experiments]
    sizes = [math.prod(shape_of(bound)) for bound in problem.experiments]
    experiment_of_entry = np.repeat(np.arange(len(sizes)), sizes)
    nudges, variance = [], np.zeros(sum(sizes))
    # Experiments are solved apart, so one solve of them all serves a move of each.
    for turn in range(max(map(len, moves))):
        now = {position: own[turn] for position, own in enumerate(moves) if turn < len(own)}
        change = change_of_solution(objective, best, {position: move.start for position, move in now.items()})
        for position, move in now.items():
            direct = change * (experiment_of_entry == position)
            later = np.zeros(len(problem.rows))
            later[problem.rows_of(problem.experiments[position])] = move.later_errors
            # A higher prediction moves the estimates as lower data would.
            of_data = np.stack([-likelihood.reading(direct), later])
            # How far each of those two changes of the data moves the estimates.
            by_start, by_later = shifts_from(of_data, likelihood, objective.space, best)
            nudges.append(Nudge(position, move.start, by_start, by_later))
            # The solution changes with the start itself, and with the estimates that the start has moved.
            refitted = direct + by_start @ best.sensitivity
            variance += added_variance(refitted[None], (by_later @ best.sensitivity)[None])
    by_start, by_later = np.array([own.by_start for own in nudges]), np.array([own.by_later for own in nudges])
    # As in `added_variance`, the product of `by_later` with itself is left out.
    return StartNoise(nudges, by_start.T @ (by_start + by_later) + by_later.T @ by_start, variance)


def _moves(problem: Problem, bound: Bound, best: Point, inflation: float) -> list[_Move]:
    """A move for each place at which the earliest values of one experiment were measured.

    Move k adds column k of the Cholesky factor of their covariance to those values. `inflation` multiplies any
    estimated variance of the noise.
    """
    if bound.earliest is None:
        return []
    first, correlation = bound.earliest.rows, problem.likelihood.correlation
    keys = [name for name in ("time", "species", "x", "y", "z") if name in first]
    place, scale = first.groupby(keys, observed=True).ngroup().to_numpy(), first["scale"].to_numpy()

    # The start is made from the mean of the replicates at each place, in the equation's own unit.
    is_at_place = place[None, :] == np.arange(place.max() + 1)[:, None]
    averaging = is_at_place / is_at_place.sum(axis=1, keepdims=True) / scale
    means = (averaging @ first["value"].to_numpy())[place] * scale

    # Each column of the root of those means' covariance is one independent error of them.
    weights = averaging * _spreads(problem, first, means, best, inflation)
    # By axis, such as time, the fitted length over which errors stay alike. Independent errors have none.
    lengths = problem.lengths_at(best.persistence)
    alike = correlations_between(first, first, lengths) if correlation else np.eye(len(first))
    covariance = weights @ alike @ weights.T
    root = np.linalg.cholesky(covariance + _JITTER * np.diag(covariance.diagonal()))

    # The later errors that go with each, by regression on it.
    later = np.zeros((len(root), len(bound.rows)))
    if lengths.get("time"):
        predicted = problem.likelihood.reading(best.solution)[problem.rows_of(bound)]
        spreads = _spreads(problem, bound.rows, predicted, best, inflation)
        later = np.linalg.solve(root, weights @ correlations_between(first, bound.rows, lengths)) * spreads
    moved = (first.assign(value=first["value"] + error[place] * scale) for error in root.T)
    return [_Move(bound.earliest.start_from(rows), errors) for rows, errors in zip(moved, later, strict=True)]


def _spreads(problem: Problem, rows: pd.DataFrame, mean: np.ndarray, best: Point, inflation: float) -> np.ndarray:
    """The standard deviation of the noise in each of some rows, whose true values are `mean`."""
    noise = problem.likelihood.noise
    size = rows[noise.column].to_numpy() if noise.column in rows else np.ones(len(rows))
    if noise.groups:
        species = rows["species"].astype(str) if "species" in rows else pd.Series("", rows.index)
        if (group := pd.Index(noise.groups).get_indexer(species)).min() < 0:
            raise InputError(
                f"{species.iloc[group.argmin()]!r} is measured only at the start, so its noise is not known. Give sd."
            )
        size = best.sd[group] * math.sqrt(inflation)
    return np.asarray(noise.spread(mean, size))
