"""Whether the residuals of an equation's fit are as its noise promises and, if not, what would allow for them.

There are three tests: of the residuals' size, of runs among them, and of whether the wells agree about the parameters.
A `Problem` is an equation bound to its data, with a *row* for each measured value. `best` is the point of its maximum
likelihood, whose `residual` has each row's error in units of the noise. A *well* is one replicate.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .correlation import ALONG, Neighbours, neighbours_along
from .lags import has_errors_of_tracks
from .likelihood import Problem
from .objective import Point

# A fault is reported if chance would give it this seldom, so that a sound fit hardly ever warns.
_UNLIKELY = 1e-4
# Below this correlation of neighbours, runs narrow a confidence interval by under a quarter.
SLIGHT_CORRELATION = 0.25
# The same holds of a variance that is under this many times that of the noise.
_SLIGHT_SCATTER = 1.5
# Residuals under this share of the values, or of the noise, may be the solver's own error, and are not judged.
_OF_VALUES, _OF_NOISE = 5e-3, 0.5
# Within one well, a combination of parameters whose effect is under this share of the largest has none.
_NO_EFFECT = 1e-8


class Linearised(NamedTuple):
    """A fit as a regression of `errors` on a `jacobian` (row, parameter), both scaled so that the noise has sd 1."""

    errors: np.ndarray
    jacobian: np.ndarray


def linearised(problem: Problem, best: Point) -> Linearised:
    """The regression that the fit is near its best point, with any correlation of the errors taken out."""
    likelihood = problem.likelihood
    mean, derivatives = likelihood.reading(best.solution), likelihood.reading(best.sensitivity)
    jacobian = likelihood.whitened(derivatives, mean, best.sd, best.persistence)
    return Linearised(np.asarray(likelihood.decorrelated(best.residual, best.persistence)), np.asarray(jacobian).T)


def faults_of(problem: Problem, best: Point, widened: bool = False) -> list[str]:
    """A warning for each thing about the residuals that makes the intervals too narrow, unless they were `widened`.

    Widened intervals already allow for the scatter between wells. The warnings then do not call them too narrow.
    """
    consequence = "" if widened else " So the intervals are too narrow."
    errors = linearised(problem, best).errors
    notes = _scatter(problem, errors, consequence)
    # Wells that differ make runs, and long runs make wells differ, so either remedy may be the right one.
    if (ratio := disagreement(problem, best)) is not None:
        if widened:
            consequence_of_wells = " So the confidence intervals come from the scatter between the wells."
        else:
            consequence_of_wells = consequence
        notes.append(
            f"The replicates disagree about the parameters {ratio:.2g} times as much as the noise allows."
            f"{consequence_of_wells} Name the parameters that differ between wells in varying. If they differ only by "
            "the chance movements of their agents, fit the stochastic model instead."
        )
    # The lags of an MSD share their tracks, so they always come in runs, which their own errors allow for.
    if _are_above_solver_error(problem, best) and not has_errors_of_tracks(problem.likelihood.quantity, problem.rows):
        notes += _runs(problem, errors, consequence)
    return notes


def _are_above_solver_error(problem: Problem, best: Point) -> bool:
    """Whether the residuals are large enough for their pattern to be that of the data."""
    noise, mean = problem.likelihood.noise, problem.likelihood.reading(best.solution)
    misses = np.linalg.norm(noise.value - noise.expected(mean)) > _OF_VALUES * np.linalg.norm(noise.value)
    return bool(misses and np.mean(best.residual**2) > _OF_NOISE**2)


def _scatter(problem: Problem, errors: np.ndarray, consequence: str) -> list[str]:
    """A chi-squared test of the errors, which should be about 1 if the size of the noise is known."""
    noise, freedom = problem.likelihood.noise, len(problem.rows) - len(problem.unknowns)
    squares = float(errors @ errors)
    if noise.groups or freedom < 1:
        return []
    if squares < _SLIGHT_SCATTER * freedom or special.chdtrc(freedom, squares) > _UNLIKELY:
        return []
    remedy = 'use noise="negative-binomial"' if noise.name == "poisson" else "let Gaussian noise find its sd"
    return [
        f"The data scatter {math.sqrt(squares / freedom):.3g} times as widely as this {noise.name} noise allows."
        f"{consequence} Check the equation and the data's scale, or {remedy}."
    ]


def _runs(problem: Problem, errors: np.ndarray, consequence: str) -> list[str]:
    """A test of the correlation of neighbouring errors, along each axis for which the fit has allowed none."""
    correlation, found = problem.likelihood.correlation, {}
    allowed = correlation.axes if correlation else ()
    for axis in ALONG:
        if axis in allowed or (along := neighbours_along(problem.rows, axis)) is None:
            continue
        alike, pairs = float(alikeness(errors, along)), np.count_nonzero(along.gap)
        # Among n independent errors, the correlation is normal with the variance 1 / n.
        if alike > SLIGHT_CORRELATION and special.ndtr(-alike * math.sqrt(pairs)) < _UNLIKELY:
            found[axis] = alike
    if not found:
        return []
    sizes = " and ".join(f"{alike:.2f} along {axis}" for axis, alike in found.items())
    axes = [*allowed, *found]
    remedy = 'correlated="both"' if len(axes) > 1 else f'correlated="{axes[0]}"'
    if problem.likelihood.noise.name not in ("gaussian", "lognormal"):
        remedy = f'noise="gaussian" with {remedy}'
    return [
        f"The residuals come in runs: neighbours have a correlation of {sizes}.{consequence} Check the equation, or "
        f"allow for them with {remedy}."
    ]


def alikeness(errors: np.ndarray, along: Neighbours) -> np.ndarray:
    """The correlation of errors with their neighbours. The first axis is that of the rows."""
    # `along.previous` has the row before each along the axis, within the same well. Without one, its `gap` is 0.
    has_neighbour = np.asarray(along.gap) > 0
    later, earlier = errors[has_neighbour], errors[np.asarray(along.previous)[has_neighbour]]
    sizes = np.linalg.norm(later, axis=0) * np.linalg.norm(earlier, axis=0)
    return (later * earlier).sum(axis=0) / np.maximum(sizes, 1e-300)


def disagreement(problem: Problem, best: Point) -> float | None:
    """How many times as much as the noise allows the wells disagree about the parameters, or None if they agree.

    This is an F test of whether parameters for each well explain more of the errors than those for each experiment.
    """
    rows = problem.rows
    if "replicate" not in rows or not _are_above_solver_error(problem, best):
        return None
    errors, jacobian = linearised(problem, best)
    jacobian = jacobian / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    by_experiments, of_experiments = explained(errors, jacobian, experiment_numbers(rows))
    by_wells, of_wells = explained(errors, jacobian, well_numbers(rows))
    between, within = of_wells - of_experiments, len(errors) - of_wells
    if between < 1 or within < 1:
        return None
    gained, left = by_wells - by_experiments, errors - by_wells
    ratio = float(gained @ gained / between / max(left @ left / within, 1e-300))
    return math.sqrt(ratio) if special.fdtrc(between, within, ratio) < _UNLIKELY else None


def experiment_numbers(rows: pd.DataFrame) -> np.ndarray:
    """For each row, a number from 0 that stands for its experiment."""
    return pd.factorize(rows["experiment"])[0] if "experiment" in rows else np.zeros(len(rows), int)


def well_numbers(rows: pd.DataFrame) -> np.ndarray:
    """For each row, a number from 0 that stands for its replicate within its experiment."""
    keys = [name for name in ("experiment", "replicate") if name in rows]
    return rows.groupby(keys, dropna=False, observed=True).ngroup().to_numpy()


def explained(errors: np.ndarray, jacobian: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, int]:
    """The part of the errors, by (row, ...), that a regression in each group explains, and its degrees of freedom."""
    part, freedom = np.zeros(errors.shape), 0
    for label in np.unique(group):
        own = group == label
        coefficients, _, rank, _ = np.linalg.lstsq(jacobian[own], errors[own], rcond=_NO_EFFECT)
        part[own] = jacobian[own] @ coefficients
        freedom += int(rank)
    return part, freedom
