"""The best fit that a posterior begins from, and what the noise of a measured start then adds to its draws.

The *start* is the state at time 0. A parameter's *score* is the standard normal number at the quantile that it has in
its prior. A `Problem` is an equation bound to a table of measured values, `individuals` are tracks and exit times, and
the *unknowns* are the free parameters of all experiments.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..continuum.equation import Equation
from ..core.errors import InputError
from ..core.types import Keywords
from .experiments import Setup
from .individual_fit import agents_of, split_individuals, with_individuals
from .individuals import Individuals
from .likelihood import Problem, Unknown, problem_of
from .maximum import best_of, maximise, search
from .objective import AgentsObjective, Objective, Point
from .priors import Prior, Priors, given_for, priors_of
from .space import Space, space_of
from .start_noise import Nudge, is_start_noisy, start_noise
from .statement import ByExperiment, Statement
from .uncertainty import confidence

# The search stays within this normal score of each prior's median, which leaves out under a millionth of it.
FURTHEST_SCORE = 5.0
# The fit need only come near, so it has half the iterations that `fit` has by default.
_ITERATIONS = 100


class Peak(NamedTuple):
    """An equation bound to its data, with the `best` point in the search's `space`, and any warnings.

    There is no `problem` without a table. If wells vary, the unknowns and the setups are those of the single wells.
    """

    problem: Problem | None
    individuals: Sequence[Individuals]
    unknowns: list[Unknown]
    setups: list[Setup]
    space: Space
    best: Point
    notes: list[str]

    @property
    def values(self) -> np.ndarray:
        """The unknowns at the best point."""
        return self.space.bounded(self.best.z)

    @property
    def information(self) -> np.ndarray:
        """The Fisher information about the unknowns themselves, and not about their coordinates in the search."""
        slopes = self.space.slopes(self.best.z)
        return self.best.information / np.outer(slopes, slopes)

    @property
    def inflation(self) -> float:
        """The factor by which the most likely variance of the noise is too small. It is the same at any level."""
        return 1.0 if self.problem is None else confidence(self.problem, 0.5, self.best).inflation


def peak_of(equation: ByExperiment[Equation], statement: Statement, priors: Priors | None, options: Keywords) -> Peak:
    """The maximum of the likelihood within the reach of the priors. `options` are those of `solve`."""
    # `tables` has any tracks and exit times. `counts` is the statement of the table of measured values, or None.
    tables, counts = split_individuals(statement)
    if counts is None:
        # The `parts` are the likelihoods of those tables, and `assumed` has the warnings about them.
        unknowns, setups, parts, assumed = agents_of(equation, tables, statement, options)
        space, guess = _space(unknowns, priors)
        best = best_of(search(AgentsObjective(parts, space), guess[None], _ITERATIONS)).point
        return Peak(None, parts, unknowns, setups, space, best, assumed)
    # "forward" is the mode of differentiation. `varying` names the parameters that differ between replicate wells.
    problem, assumed = with_individuals(problem_of(equation, counts, options, "forward"), tables)
    if is_start_noisy(problem) and statement.varying:
        raise InputError(
            "In a posterior with varying, each well has its own start, whose noise is part of the scatter between the "
            "wells already. Remove noisy_start or, to tell the two apart, use fit."
        )
    space, guess = _space(problem.unknowns, priors)
    # It searches again on a finer grid if that would move the estimates, judged by their variances times `inflation`.
    objective, outcomes, notes = maximise(problem, space, guess[None], _ITERATIONS, inflation=1.0)
    # A sampler cannot try one method of solving after another, so it keeps the one that served here.
    problem, likelihood = objective.problem, objective.problem.likelihood
    problem = problem._replace(likelihood=likelihood.using(likelihood.stepping.using(objective.last_method)))
    notes += problem.notes + assumed
    return Peak(problem, problem.individuals, problem.unknowns, problem.setups, space, best_of(outcomes).point, notes)


def _space(unknowns: list[Unknown], given: Priors | None) -> tuple[Space, np.ndarray]:
    """The space in which the best fit is sought, and the coordinates of the guess in it."""
    if isinstance(given, Mapping):
        given = given_for(unknowns, given)
    ends = np.array([-FURTHEST_SCORE, FURTHEST_SCORE])
    space = space_of(unknowns, {prior.label: prior.value(ends).tolist() for prior in priors_of(unknowns, given)}, None)
    return space, space.coordinates(np.array([item.guess for item in unknowns]))


def with_start_noise(peak: Peak, priors: Sequence[Prior], scores: np.ndarray) -> tuple[np.ndarray, list[Nudge]]:
    """Draws that took a measured start as exact, spread out to allow for its noise, and the nudges that stand for it.

    `scores` are the normal scores of the draws, by (..., parameter). Each error of the start would shift the whole
    posterior. Over all of them the centre stays, and the covariance gains that of the shifts, as it does in `fit`. A
    *nudge* has the shifts of the estimates that go with one independent error of the start, `by_start` and `by_later`.
    """
    assert peak.problem is not None
    flat = scores.reshape(-1, len(priors))
    centre = flat.mean(axis=0)
    # The derivative of each parameter by its score.
    slopes = np.array([prior.slope(score) for prior, score in zip(priors, centre, strict=True)])
    # A prior has the information 1 about its score, and holds the posterior back by its share of the whole.
    information = peak.information * np.outer(slopes, slopes)
    to_scores = np.linalg.solve(information + np.eye(len(priors)), information) / slopes
    of_start = start_noise(Objective(peak.problem, peak.space), peak.best, peak.inflation)

    before = np.atleast_2d(np.cov(flat.T))
    after = before + to_scores @ of_start.covariance @ to_scores.T
    # The linear map that turns draws with the covariance `before` into draws with the covariance `after`.
    stretch = _square_root(after) @ np.linalg.pinv(_square_root(before))
    # `by_start` is the shift from the moved start, and `by_later` that from later errors that are correlated with it.
    nudges = [
        own._replace(by_start=slopes * (to_scores @ own.by_start), by_later=slopes * (to_scores @ own.by_later))
        for own in of_start.nudges
    ]
    return centre + (scores - centre) @ stretch.T, nudges


def _square_root(covariance: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
