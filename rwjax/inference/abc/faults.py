"""Whether wells disagree, or residuals come in runs, by more than ABC's simulations allow for.

ABC compares means over replicates, which hide both. So these checks go back to the *rows*, the single measured values.
An equation has a likelihood, and gets the tests of `fit`. A stochastic model's errors are correlated by its own
dynamics, so the same statistics are set beside those of new simulations from the posterior. A *well* is one replicate.
"""

import numpy as np
import pandas as pd

from ..correlation import ALONG, neighbours_along
from ..likelihood import Problem, problem_of
from ..maximum import best_of, search
from ..objective import Objective
from ..posterior import Predicted
from ..residuals import SLIGHT_CORRELATION, alikeness, experiment_numbers, explained, faults_of, well_numbers
from ..space import space_of
from .summaries import FEWEST_TO_JUDGE, Summaries, floored, times_as_wide

# The search for the best fit begins at the posterior's median, so it needs few steps.
_ITERATIONS = 30
# Runs are reported if their correlation lies this many of the simulations' sds above those, as well as above them all.
_SDS_OF_RUNS = 3


def faults_of_equation(problem: Problem, estimate: np.ndarray) -> list[str]:
    """The warnings of `fit` about the residuals of the best fit, which is sought from the `estimate`."""
    problem = problem_of(problem.equation, problem.statement, problem.options, "forward")
    space = space_of(problem.unknowns, None, None)
    outcomes = search(Objective(problem, space), space.coordinates(estimate)[None], _ITERATIONS)
    return faults_of(problem, best_of(outcomes).point)


def faults_of_model(predicted: Predicted, scores: np.ndarray, summaries: Summaries) -> list[str]:
    """The warnings, given what was `predicted` at some of the posterior's `scores`, by (simulation, parameter)."""
    rows, is_whole = predicted.rows, np.isfinite(predicted.measured).all(axis=1)
    if is_whole.sum() < FEWEST_TO_JUDGE + scores.shape[1]:
        return []
    # A regression on the scores gives each row's mean and slopes, and leaves each simulation's own randomness.
    design = np.column_stack([np.ones(is_whole.sum()), scores[is_whole] - scores[is_whole].mean(axis=0)])
    coefficients = np.linalg.lstsq(design, predicted.measured[is_whole])[0]
    of_model = predicted.measured[is_whole] - design @ coefficients
    of_model *= np.sqrt(len(design) / (len(design) - design.shape[1]))
    # The replicates of a measurement share their sd and their slopes, which are then known better.
    variances = summaries.averaged(of_model.var(axis=0)[None])[0, summaries.places]
    sds = floored(np.sqrt(variances), pd.factorize(rows["quantity"])[0])
    jacobian = (summaries.averaged(coefficients[1:])[:, summaries.places] / sds).T
    # By (row, repeat). The first repeat is the data, and the rest are simulations. All are refitted alike.
    errors = (np.vstack([rows["value"].to_numpy() - coefficients[0], of_model]) / sds).T
    errors = errors - explained(errors, jacobian, experiment_numbers(rows))[0]
    return _disagreement(rows, errors, jacobian, summaries.is_estimating) + _runs(rows, errors)


def _disagreement(rows: pd.DataFrame, errors: np.ndarray, jacobian: np.ndarray, is_estimating: bool) -> list[str]:
    """A warning if parameters for each well explain more of the data's errors than of any simulation's."""
    if "replicate" not in rows or well_numbers(rows).max() == experiment_numbers(rows).max():
        return []
    by_wells = explained(errors, jacobian, well_numbers(rows))[0]
    between, within = (by_wells**2).sum(axis=0), ((errors - by_wells) ** 2).sum(axis=0)
    if is_estimating:
        # The sd of the noise came from the means alone, and may be too small. That must not pass for unlike wells.
        between[0] /= max(within[0] / max(within[1:].mean(), 1e-300), 1)
    # An sd of 1 is the usual size of an error, so less than that is rounding, as when a model has no randomness.
    if between[0] < 1 or (ratio := times_as_wide(between[0], between[1:])) is None:
        return []
    return [
        f"The replicates disagree about the parameters {ratio:.2g} times as much as in the model's simulations. So the "
        "intervals are too narrow. Name the parameters that differ between wells in varying."
    ]


def _runs(rows: pd.DataFrame, errors: np.ndarray) -> list[str]:
    """A warning if neighbouring errors of some quantity are far more alike in the data than in the simulations."""
    for quantity, positions in rows.groupby("quantity", sort=False).indices.items():
        own = rows.iloc[positions].dropna(axis=1, how="all")
        for axis in ALONG:
            if (along := neighbours_along(own, axis)) is None:
                continue
            alike = alikeness(errors[positions], along)
            usual, margin = alike[1:].mean(), max(_SDS_OF_RUNS * alike[1:].std(), SLIGHT_CORRELATION)
            if alike[0] > max(alike[1:].max(), usual + margin):
                return [
                    f"The residuals come in runs: neighbours in the {quantity} have a correlation of {alike[0]:.2f} "
                    f"along {axis}, and {usual:.2f} in the model's simulations. So the intervals are too narrow. Check "
                    "the model and the start. If the errors of measurement come in runs, fit an equation, such as "
                    f'model.continuum(), with correlated="{axis}".'
                ]
    return []
