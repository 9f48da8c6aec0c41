"""Smooth unknown terms of an equation: splines of the density, fitted through the solver under a penalty on bends.

The penalty is a normal prior on the second differences of each spline's coefficients. Near the best fit the
log-likelihood is a parabola, which gives the evidence for each strength of the penalty in closed form. The fit takes
the likeliest strength, and the bands allow for all of them. Each term has `SIZE` coefficients. A `Problem` is the
equation bound to its data, with a *row* for each measured value. A `Point` has the `cost`, minus the log-likelihood, at
some coefficients, with its gradient and Fisher information.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax
from scipy import linalg, special

from ..continuum.smooth import SIZE, SmoothODE, SmoothPDE, names_of
from ..core.compiling import bounded_jit
from ..core.errors import RunError
from ..core.frozen import Frozen
from ..core.parameters import as_leaf
from ..core.types import Keywords, Values
from .likelihood import Problem, predictions, problem_of, require_enough
from .objective import Objective, Point
from .residuals import faults_of
from .space import space_of
from .start_noise import start_noise
from .statement import Statement
from .uncertainty import shifts_from

# In a term's own unit: the prior sd of a spline's level and of its rise from end to end, which leave both to the data,
_OF_LEVEL, _OF_RISE = 5.0, 5.0
# and those of its second differences that are weighed, from a straight line to a free curve.
_EVEN_BENDS = [np.full(SIZE - 2, sd) for sd in np.geomspace(0.005, 2, 7)]
# Many laws bend most at low densities, as the logarithm in Gompertz growth or in log D for D ∝ u does.
_OF_BENDS = _EVEN_BENDS + [sd / np.arange(1, SIZE - 1) ** 2 for sd in np.geomspace(0.2, 5, 4)]
# The information and the penalty are renewed after so many steps, at most so many times.
_STEPS, _ROUNDS = 3, 40
# The training ends when a step to the top of the parabola would gain less log-likelihood than this.
_SETTLED = 0.005
# If it ends otherwise, and such a step would gain more than this, a warning says so.
_UNSETTLED = 0.5
# No step moves a coefficient by more than this in its term's unit, and one that fails is halved at most so often.
_LONGEST, _HALVINGS = 1.0, 6
# A coefficient stays within this many units of its guess.
_FURTHEST = 100.0
# The first grid has so many cells. It is made finer by these factors in turn, until the next would move the terms by
# under a standard error, or the solution by under the last share.
_FEWEST_CELLS, _MOST_CELLS, _FINENESSES, _SLIGHT = 64, 256, (1, 2, 4), 1e-3
# Noise of under this share of the values leaves a start smooth.
_QUIET_START = 0.005
_LBFGS = optax.scale_by_lbfgs(_STEPS, scale_init_precond=False)


class Guess(NamedTuple):
    """A term's first `coefficients`, and the `unit` in which a change of them is large."""

    coefficients: np.ndarray
    unit: float


class _Penalised(NamedTuple):
    """For one strength of each penalty: its prior's precision, the best coefficients, and minus the log-evidence."""

    precision: np.ndarray
    best: np.ndarray
    cost: float


class _Training:
    """The coefficients w count from their guesses, each in its term's unit.

    The most likely sd of the noise is too small, since the splines follow some of it. So the log-likelihood is divided
    by `inflation`, the number of values over those that the splines leave `spare`.
    """

    def __init__(self, problem: Problem, guesses: Mapping[str, Guess]) -> None:
        self.first = np.concatenate([guess.coefficients for guess in guesses.values()])
        self.units = np.repeat([guess.unit for guess in guesses.values()], SIZE)
        ends = np.stack([self.first - _FURTHEST * self.units, self.first + _FURTHEST * self.units], axis=1)
        names = names_of(list(guesses))
        space = space_of(problem.unknowns, dict(zip(names, ends.tolist(), strict=True)), dict.fromkeys(names, "linear"))
        self.problem, self.objective, self.terms = problem, Objective(problem, space), len(guesses)
        # The derivative of the objective's coordinates by w.
        self.slopes = self.units / space.slopes(space.coordinates(self.first))
        self.spare = len(problem.rows) - 2.0 * self.terms

    @property
    def inflation(self) -> float:
        return len(self.problem.rows) / self.spare if self.problem.likelihood.noise.groups else 1.0

    def at(self, w: np.ndarray) -> Point:
        return self.objective.at(self.objective.space.coordinates(self.first + self.units * w))

    def gradient(self, point: Point) -> np.ndarray:
        return point.gradient * self.slopes / self.inflation

    def information(self, point: Point) -> np.ndarray:
        return point.information * np.outer(self.slopes, self.slopes) / self.inflation

    def best(self, w: np.ndarray) -> tuple[np.ndarray, Point, list[str]]:
        """From w, the best coefficients under the likeliest penalty, their point, and any warning.

        Each round takes the penalty with the greatest evidence, and then a few steps towards its best coefficients.
        """
        if not np.isfinite((point := self.at(w)).cost):
            raise RunError("The first guess of the smooth terms cannot be solved. Check start, scale and domain.")
        for _ in range(_ROUNDS):
            precision, best, _ = min(self.penalised(w, point), key=lambda own: own.cost)
            information = self.information(point)
            gain = (best - w) @ (information + precision) @ (best - w) / 2
            # The effective number of coefficients, which is the trace of the hat matrix.
            used = np.linalg.solve(information + precision, information).trace()
            self.spare = max(len(self.problem.rows) - used, 1.0)
            if gain < _SETTLED:
                break
            before, (w, point) = w, self.descend(w, point, precision)
            if w is before:
                break
        stalled = "The training of the smooth terms did not settle, so they and their bands are rough. Learn fewer."
        return w, point, [stalled] if gain > _UNSETTLED else []

    def is_resolved(self, w: np.ndarray, point: Point, finer: Problem) -> bool:
        """Whether the same problem on a finer grid would give much the same terms."""
        likelihood = self.problem.likelihood
        mean = likelihood.reading(point.solution)
        change = np.asarray(predictions(finer.likelihood, self.first + self.units * w)) - mean
        held = self._held(w, point)
        shift = shifts_from(change[None], likelihood, self.objective.space, held)[0] / self.units * self.slopes
        is_slight = np.linalg.norm(change) < _SLIGHT * np.linalg.norm(mean)
        return bool(is_slight or shift @ held.information @ shift / self.inflation < 1)

    def rough_start(self, point: Point) -> list[str]:
        """A warning if the start has noise, which the training would rather smooth away than carry along."""
        likelihood = self.problem.likelihood
        mean = likelihood.reading(point.solution)
        noise = np.linalg.norm(likelihood.noise.value - mean) / np.linalg.norm(mean)
        if noise < _QUIET_START or not any(bound.earliest for bound in self.problem.experiments):
            return []
        return [
            "The earliest values give the start, with their noise. Smoothing that out can raise the diffusivity at the "
            "densities of the start beyond its band. Pass start, if it is known."
        ]

    def _held(self, w: np.ndarray, point: Point) -> Point:
        """A point whose information includes that of the likeliest penalty."""
        precision = min(self.penalised(w, point), key=lambda own: own.cost).precision
        added = self.inflation * precision / np.outer(self.slopes, self.slopes)
        return point._replace(information=point.information + added)

    def covariance(self, w: np.ndarray, point: Point) -> np.ndarray:
        """The mean square of the coefficients' errors, over the strengths of the penalty and the starts' noise."""
        each, information = self.penalised(w, point), self.information(point)
        weights = special.softmax([-own.cost for own in each])
        squares = [np.linalg.inv(information + own.precision) + np.outer(own.best - w, own.best - w) for own in each]
        covariance = np.tensordot(weights, squares, 1)
        if any(bound.earliest for bound in self.problem.experiments):
            added = start_noise(self.objective, self._held(w, point), self.inflation).covariance
            covariance += added / np.outer(self.units, self.units)
        if self.problem.likelihood.noise.groups:
            # An sd from few values is rough, which Student's t allows for.
            covariance *= (special.stdtrit(self.spare, 0.975) / special.ndtri(0.975)) ** 2
        return covariance

    def penalised(self, w: np.ndarray, point: Point) -> list[_Penalised]:
        """For every combination of strengths, from the parabola about a point."""
        information, gradient, found = self.information(point), self.gradient(point), []
        for blocks in itertools.product(map(_precision, _OF_BENDS), repeat=self.terms):
            precision = linalg.block_diag(*blocks)
            step = -np.linalg.solve(information + precision, gradient + precision @ w)
            cost = gradient @ step + step @ information @ step / 2 + (w + step) @ precision @ (w + step) / 2
            cost += (np.linalg.slogdet(information + precision)[1] - np.linalg.slogdet(precision)[1]) / 2
            found.append(_Penalised(precision, w + step, cost))
        return found

    def descend(self, w: np.ndarray, point: Point, precision: np.ndarray) -> tuple[np.ndarray, Point]:
        """A few steps of L-BFGS, along axes on which the penalised parabola is round. The first is Gauss-Newton's.

        `precision` is the matrix P of the penalty w P w / 2. The result is the new w with its point, or the same w if
        no step is an improvement.
        """
        axes = np.linalg.inv(np.linalg.cholesky(self.information(point) + precision)).T
        # The sum of the steps along those axes. L-BFGS learns the curvature from how the gradient changes with it.
        place = np.zeros(len(w))
        state = _LBFGS.init(place)
        for _ in range(_STEPS):
            gradient = axes.T @ (self.gradient(point) + precision @ w)
            uphill, state = _direction(gradient, state, place)
            step = -np.asarray(uphill)
            # Far from the best fit the cost is not convex, and only a new parabola helps.
            if not -step @ gradient > 2 * _SETTLED:
                break
            step *= _LONGEST / max(np.abs(axes @ step).max(), _LONGEST)
            for _ in range(_HALVINGS):
                new = self.at(tried := w + axes @ step)
                if (new.cost - point.cost) / self.inflation + (tried @ precision @ tried - w @ precision @ w) / 2 < 0:
                    break
                step /= 2
            else:
                break
            w, point, place = tried, new, place + step
        return w, point


@bounded_jit
def _direction(gradient: np.ndarray, state: optax.OptState, place: np.ndarray) -> tuple[optax.Updates, optax.OptState]:
    return _LBFGS.update(gradient, state, place)


def _solver(terms: Sequence[str], places: int, fineness: int) -> Keywords:
    """Options of `solve`. Every coefficient has its own derivative, so the grid begins coarser than a fit's."""
    if not places:
        return {}
    cells = min(places * max(2, math.ceil(_FEWEST_CELLS / places)), _MOST_CELLS)
    method = "stabilised" if "diffusivity" in terms else "auto"
    return {"cells": fineness * cells, "method": method, "rtol": 1e-4 / fineness**3}


def _precision(of_bends: np.ndarray) -> np.ndarray:
    """The precision matrix of one spline's prior, given the sd of each of its second differences."""
    bends, line = np.diff(np.eye(SIZE), 2, axis=0) / of_bends[:, None], np.linspace(-0.5, 0.5, SIZE)
    rows = np.vstack([bends, np.full(SIZE, 1 / SIZE / _OF_LEVEL), line / (line @ line) / _OF_RISE])
    return rows.T @ rows


def coefficients_of(terms: Sequence[str], values: np.ndarray) -> dict[str, Values]:
    return {name: as_leaf(value) for name, value in zip(names_of(terms), values.tolist(), strict=True)}


def trained(
    guess: SmoothPDE | SmoothODE, guesses: Mapping[str, Guess], statement: Statement, places: int
) -> SmoothPDE | SmoothODE:
    """The equation that fits a statement's data, with its bands.

    `guess` has the coefficients of the `guesses`, and `places` is the number of positions x in the data, or 0 for an
    ODE. The result's `learned` has the coefficients' mean and covariance, which give the bands.
    """
    terms = list(guesses)
    with jax.enable_x64(True):
        statement, w = statement._replace(free=names_of(terms)), np.zeros(SIZE * len(terms))
        problem = problem_of(guess, statement, _solver(terms, places, 1), differentiate="forward")
        # Each term has at least a level and a rise, and the noise needs two values more.
        require_enough(2 * len(terms) + 2, len(problem.rows))
        for fineness in _FINENESSES:
            training = _Training(problem, guesses)
            w, point, notes = training.best(w)
            problem = problem_of(guess, statement, _solver(terms, places, 2 * fineness), differentiate="forward")
            if not places or training.is_resolved(w, point, problem):
                break
        else:
            notes.append(
                "A finer grid would move the smooth terms, as when a front is sharp. The bands leave that out."
            )
        covariance = training.covariance(w, point) * np.outer(training.units, training.units)
        notes += training.rough_start(point) if "diffusivity" in terms else []
        # `faults_of` warns of patterns in the residuals that make the bands too narrow.
        notes += training.problem.notes + faults_of(training.problem, point)
    if notes:
        warnings.warn("\n".join(notes), stacklevel=3)
    mean = training.first + training.units * w
    learned = Frozen({"terms": terms, "mean": mean, "covariance": covariance})
    return dataclasses.replace(guess, coefficients=coefficients_of(terms, mean), learned=learned)
