"""The cost of a point with its gradient and information, and many searches run in step on one compiled function.

The *cost* is minus the log-likelihood, and a *row* is one measured value. z has the parameters on the scales of the
search, such as logarithms, and `space.bounded(z)` gives their values. A search is a generator that yields the z it
wants and is sent the `Point` there. Its arithmetic is NumPy's, so fits, profiles and restarts all share one
compilation.
"""

import abc
import functools
import math
from collections.abc import Generator, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from ..continuum.equation import System
from ..continuum.methods import STEP_BUDGET, Flags, automatic, may_be_too_slow
from ..core.compiling import bounded_jit
from ..core.types import Values
from ..ensemble.runner import usable_cores
from .individuals import Individuals, summed
from .likelihood import Likelihood, Problem, Solution
from .reading import ArrayT
from .space import Space

Result = TypeVar("Result")


class Point(NamedTuple):
    """Minus the log-likelihood at z, with its gradient and Fisher information in z. A failed solve costs ∞.

    `solution` is that of `Likelihood.solution`, and `sensitivity` has its derivative by each parameter as a row.
    `sd` and `persistence` are those of the most likely noise: its size in each group of rows, and the correlation of
    neighbouring errors along each axis. `residual` has each row's error in units of that noise.
    """

    z: np.ndarray
    cost: float
    gradient: np.ndarray
    information: np.ndarray
    solution: np.ndarray
    sensitivity: np.ndarray
    sd: np.ndarray
    residual: np.ndarray
    persistence: np.ndarray


Search = Generator[np.ndarray, Point, Result]


class Expansion(NamedTuple, Generic[ArrayT]):
    """The entries of a `Point`, with derivatives by the parameters themselves, and the steps that a failure took."""

    steps: ArrayT
    cost: ArrayT
    gradient: ArrayT
    information: ArrayT
    solution: ArrayT
    sensitivity: ArrayT
    sd: ArrayT
    residual: ArrayT
    persistence: ArrayT


@dataclass(frozen=True)
class _Outline:
    """A likelihood without its arrays. Taking it apart once spares doing so at each of a fit's many calls."""

    of_arrays: PyTreeDef
    of_constants: PyTreeDef
    constants: tuple[Hashable, ...]

    def filled(self, arrays: list[Array]) -> Likelihood:
        return eqx.combine(self.of_arrays.unflatten(arrays), self.of_constants.unflatten(self.constants))


def _expand(likelihood: Likelihood, values: Array, step_budget: float) -> Expansion[Array]:
    """The cost at some values of the parameters, with its gradient and its Fisher information.

    Forward derivatives through the solver give the Jacobian of the prediction, from which both follow. An explicit
    solve gives up if it foresees over `step_budget` further steps, and then costs ∞.
    """

    def solve(values: Array) -> tuple[Array, Solution]:
        solution = likelihood.solution(values, step_budget)
        return solution.flat, solution

    # The Jacobian of the first result, by (entry, parameter). With `has_aux`, the second is passed out as it is.
    sensitivity, solution = jax.jacfwd(solve, has_aux=True)(values)
    # `reading` turns the solution into a prediction for each row, and `height` is the log-likelihood of that.
    noise, mean = likelihood.noise, likelihood.reading(solution.flat)
    sd, persistence = likelihood.best_noise(mean)
    log_likelihood, by_mean = jax.value_and_grad(likelihood.height)(mean, sd, persistence)
    # By (parameter, row), and then the same in units of the noise.
    jacobian = jax.vmap(likelihood.reading.__call__)(sensitivity.T)
    scaled = jnp.asarray(likelihood.whitened(jacobian, mean, sd, persistence))
    return Expansion(
        steps=solution.steps,
        cost=jnp.where(solution.finished, -log_likelihood, jnp.inf),
        gradient=-jacobian @ by_mean,
        information=scaled @ scaled.T,
        solution=solution.flat,
        sensitivity=sensitivity.T,
        sd=jnp.asarray(sd),
        residual=jnp.asarray(noise.residual(mean, noise.sizes(sd))),
        persistence=persistence,
    )


@bounded_jit
def _compiled(arrays: list[Array], values: Values, outline: _Outline, step_budget: float) -> Expansion[Array]:
    likelihood = outline.filled(arrays)
    if values.ndim == 1:
        return _expand(likelihood, jnp.asarray(values), step_budget)
    return jax.vmap(lambda row: _expand(likelihood, row, step_budget))(values)


class Searcher(abc.ABC):
    """Runs searches in step, so that their points can be evaluated together."""

    space: Space

    @abc.abstractmethod
    def _points(self, zs: list[np.ndarray], width: int, pool: ThreadPoolExecutor) -> list[Point]:
        """The points that are wanted by some of `width` searches."""

    def _in_space(
        self, z: np.ndarray, cost: float, gradient: np.ndarray, information: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """From derivatives by the parameters to those by z."""
        if not all(np.isfinite(part).all() for part in (cost, gradient, information)):
            return math.inf, np.zeros_like(gradient), np.zeros_like(information)
        slopes = self.space.slopes(z)
        return cost, gradient * slopes, information * np.outer(slopes, slopes)

    def run(self, searches: Sequence[Search[Result]]) -> list[Result]:
        """The result of each search. In each round, all that are unfinished ask for one z, and are sent its point."""
        results: dict[int, Result] = {}
        answers: dict[int, Point | None] = dict.fromkeys(range(len(searches)))
        with ThreadPoolExecutor(usable_cores()) as pool:
            while answers:
                wanted = {}
                for k, answer in answers.items():
                    try:
                        wanted[k] = next(searches[k]) if answer is None else searches[k].send(answer)
                    except StopIteration as stop:
                        results[k] = stop.value
                points = self._points(list(wanted.values()), len(searches), pool) if wanted else []
                answers = dict(zip(wanted, points, strict=True))
        return [results[k] for k in range(len(searches))]

    def at(self, z: np.ndarray) -> Point:
        """One point, outside any search."""

        def visit() -> Search[Point]:
            return (yield z)

        return self.run([visit()])[0]


class AgentsObjective(Searcher):
    """Evaluates points for tracks and exit times without a table. They have no solution, residuals or noise."""

    def __init__(self, parts: Sequence[Individuals], space: Space) -> None:
        self.parts, self.space = parts, space

    def _points(self, zs: list[np.ndarray], width: int, pool: ThreadPoolExecutor) -> list[Point]:
        found = pool.map(lambda z: summed(self.parts, self.space.bounded(z)), zs)
        return [Point(z, *self._in_space(z, *terms), *[np.zeros(0)] * 5) for z, terms in zip(zs, found, strict=True)]


class Objective(Searcher):
    """Evaluates points: together under `vmap` on an accelerator, and on a thread for each core on a CPU."""

    def __init__(self, problem: Problem, space: Space, vectorise: bool | None = None) -> None:
        self.problem, self.space = problem, space
        self.vectorise = jax.default_backend() != "cpu" if vectorise is None else vectorise
        self.method = problem.likelihood.stepping.method
        # The method that solved the latest point.
        self.last_method = self.method
        self._calls: dict[str, tuple[list[Array], _Outline]] = {}

    @functools.cached_property
    def _system(self) -> System[object]:
        return self.problem.experiments[0].experiment.system({})

    def _points(self, zs: list[np.ndarray], width: int, pool: ThreadPoolExecutor) -> list[Point]:
        """The point at each z, for some of `width` searches. The solver's method may be "auto"."""
        values = [self.space.bounded(z) for z in zs]
        if self.method != "auto":
            found = self._evaluate(self.method, math.inf, values, width, pool)
        else:
            # `automatic` tries the solver's methods in turn, each on the points that the last found too slow.
            latest: dict[int, Expansion[np.ndarray]] = {}

            def attempt(method: str, wanted: Flags) -> Flags:
                rows = np.flatnonzero(wanted).tolist()
                outcomes = self._evaluate(method, STEP_BUDGET, [values[k] for k in rows], width, pool)
                latest.update(zip(rows, outcomes, strict=True))
                return may_be_too_slow(np.array([row.steps for row in latest.values()]))

            # No point is known beforehand to be stiff, so all begin with the explicit method. The system's size
            # decides which method for stiff equations follows.
            automatic(self._system, np.zeros(len(zs), bool), attempt)
            found = list(latest.values())
        return [self._point(z, row) for z, row in zip(zs, found, strict=True)]

    def _point(self, z: np.ndarray, found: Expansion[np.ndarray]) -> Point:
        cost, gradient, information = summed(self.problem.individuals, self.space.bounded(z))
        terms = self._in_space(z, cost + float(found.cost), gradient + found.gradient, information + found.information)
        return Point(z, *terms, found.solution, found.sensitivity, found.sd, found.residual, found.persistence)

    def _evaluate(
        self, method: str, step_budget: float, values: list[np.ndarray], width: int, pool: ThreadPoolExecutor
    ) -> list[Expansion[np.ndarray]]:
        """The expansion at each of some values, by one of the solver's methods.

        Under `vmap` they are padded to the `width` of the searches, so that each round has the same shape.
        """
        self.last_method = method
        # Once for each method, the likelihood is split into arrays, which go to the device, and a fixed outline.
        if method not in self._calls:
            likelihood = self.problem.likelihood
            arrays, rest = eqx.partition(likelihood.using(likelihood.stepping.using(method)), eqx.is_array)
            (leaves, of_arrays), (constants, of_constants) = jax.tree.flatten(arrays), jax.tree.flatten(rest)
            self._calls[method] = jax.device_put(leaves), _Outline(of_arrays, of_constants, tuple(constants))
        leaves, outline = self._calls[method]

        def call(values: np.ndarray) -> Expansion[np.ndarray]:
            # The precision is a setting of each thread.
            with jax.enable_x64(True):
                return Expansion(*(np.asarray(part) for part in _compiled(leaves, values, outline, step_budget)))

        if self.vectorise and width > 1:
            padded = np.stack(values + values[:1] * (width - len(values)))
            return [Expansion(*row) for row in zip(*call(padded), strict=True)][: len(values)]
        return [call(values[0])] if len(values) == 1 else list(pool.map(call, values))
