"""Confidence intervals for one curve that was fitted to wells which disagree.

The Fisher information counts every value as fresh evidence. If each well has parameters of its own, only the wells are
independent. The covariance of the estimates is then the cluster-robust one, or *sandwich*,

    H⁻¹ (Σ g gᵀ) H⁻¹,

where H is the information, and each well gives one gradient g of its own log-likelihood. The fit has already moved
towards each well, so g is enlarged for the well's leverage (the estimator CR2, of Bell and McCaffrey). For wells that
were measured alike, the standard error is then the sd of their own estimates over the root of their number.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.errors import InputError
from .lags import covariance_of_lags
from .objective import Objective, Point
from .residuals import linearised, well_numbers
from .start_noise import change_of_solution
from .uncertainty import Confidence, covariance_root, shifts_from

# A well that has all but this share of the information in some direction settles it alone, and shows no scatter in it.
_LEAST_OF_OTHERS = 1e-6
# With fewer degrees of freedom than this, a parameter belongs to one well, and keeps the quantile that it had.
_LEAST_FREEDOM = 0.05


class BetweenWells(NamedTuple):
    """What the scatter between wells `adds` to the covariance of the estimates, and each one's Student `quantiles`."""

    adds: np.ndarray
    quantiles: np.ndarray


def between_wells(objective: Objective, best: Point, sure: Confidence, so_far: np.ndarray) -> BetweenWells:
    """Raise the covariance `so_far` to the sandwich, in each direction in which that is the larger.

    A few wells give the sandwich only roughly, so it never lowers a variance. `best` is the fit at its maximum, and
    `sure` has the confidence level and the quantile that would otherwise serve.
    """
    problem = objective.problem
    # By row of the data, and by (row, parameter), in units in which the noise is independent with an sd of 1.
    errors, jacobian = linearised(problem, best)
    errors = errors - _due_to_own_starts(objective, best)
    # From here on the parameters are counted along the columns of this root of H⁻¹, which makes H the identity.
    root = covariance_root(objective.space, best)
    well = well_numbers(problem.rows)
    gradients, shares = [], []
    for number in range(well.max() + 1):
        own = jacobian[well == number] @ root
        information = own.T @ own
        leverages, axes = np.linalg.eigh(information)
        # CR2 divides each component of the gradient by √(1 − leverage).
        of_others = np.where(1 - leverages > _LEAST_OF_OTHERS, 1 - leverages, np.inf)
        gradients.append(axes @ (axes.T @ own.T @ errors[well == number] / np.sqrt(of_others)))
        # What this well contributes to the variance of each estimate.
        shares.append((root @ information @ root.T).diagonal())
    sandwich = np.transpose(gradients) @ np.array(gradients)
    return BetweenWells(_excess(sandwich, root, so_far), _quantiles(np.array(shares), sure))


def between_tracks(objective: Objective, best: Point, sure: Confidence, so_far: np.ndarray) -> BetweenWells:
    """The same for MSDs by lag, whose independent units are the tracks. The table's own errors give the sandwich."""
    likelihood, rows = objective.problem.likelihood, objective.problem.rows
    # By (row, parameter), how far a unit change of each value moves the estimates.
    shifts = shifts_from(np.eye(len(rows)), likelihood, objective.space, best)
    root = covariance_root(objective.space, best)
    along_root = _left_inverse(root) @ shifts.T
    errors = covariance_of_lags(rows, likelihood.reading(best.solution))
    added = _excess(along_root @ errors @ along_root.T, root, so_far)
    # Student's t for the tracks behind a row, with each row counted by what it adds to that parameter's error.
    shares = np.abs(shifts) * np.sqrt(errors.diagonal())[:, None] + 1e-300
    tracks = shares.sum(axis=0) / (shares / rows["tracks"].to_numpy(float)[:, None]).sum(axis=0)
    student = special.stdtrit(np.maximum(tracks - 1, 1), (1 + sure.level) / 2)
    # Where the misfit of the curve gives a wider interval, that stays.
    of_misfit = sure.quantile * np.sqrt(so_far.diagonal() / np.maximum((so_far + added).diagonal(), 1e-300))
    return BetweenWells(added, np.maximum(student, of_misfit))


def _excess(sandwich: np.ndarray, root: np.ndarray, so_far: np.ndarray) -> np.ndarray:
    """What raises the covariance `so_far` to a sandwich, which counts the parameters along the columns of `root`."""
    inverse = _left_inverse(root)
    excess, directions = np.linalg.eigh(sandwich - inverse @ so_far @ inverse.T)
    added = root @ directions * np.sqrt(np.maximum(excess, 0))
    return added @ added.T


def _left_inverse(root: np.ndarray) -> np.ndarray:
    """The pseudo-inverse of a matrix whose rows, one for each parameter, may differ in size by any factor."""
    sizes = np.maximum(np.linalg.norm(root, axis=1), 1e-150)
    return np.linalg.pinv(root / sizes[:, None]) / sizes


def _quantiles(shares: np.ndarray, sure: Confidence) -> np.ndarray:
    """Student's t for the wells that bear on each parameter, from their `shares` (well, parameter) of its variance."""
    # So many wells with equal shares would be worth as much. Their mean uses up one of them.
    wells = shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-300)
    student = special.stdtrit(np.maximum(wells - 1, 1), (1 + sure.level) / 2)
    return np.where(wells - 1 > _LEAST_FREEDOM, np.maximum(student, sure.quantile), sure.quantile)


def _due_to_own_starts(objective: Objective, best: Point) -> np.ndarray:
    """The part of each row's error, in units of the noise, that its well owes to beginning above or below the rest.

    A start that the data give is the mean of the wells'. Their differences from it cancel in the estimates, so they
    must not count as scatter.
    """
    problem, likelihood = objective.problem, objective.problem.likelihood
    replicate, shifts = problem.rows["replicate"], np.zeros(len(problem.rows))
    for label in replicate.dropna().unique():
        starts = {}
        for position, bound in enumerate(problem.experiments):
            # `earliest` has the rows that gave this experiment's start, or is None if the data did not give it.
            if bound.earliest is None:
                continue
            if len(own := bound.earliest.rows[bound.earliest.rows["replicate"] == label]):
                # A well whose earliest values make no start of their own keeps that of all.
                with contextlib.suppress(InputError):
                    starts[position] = bound.earliest.start_from(own)
        if starts:
            is_own = replicate.isin([label]).to_numpy()
            # The equation is solved again from the well's own starts, and `reading` gives the change at each row.
            shifts[is_own] = likelihood.reading(change_of_solution(objective, best, starts))[is_own]
    mean = likelihood.reading(best.solution)
    # `whitened` divides by the noise's sd, and undoes any correlation between the rows.
    return np.asarray(likelihood.whitened(shifts[None], mean, best.sd, best.persistence))[0]
