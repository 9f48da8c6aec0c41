"""The log-likelihood of an equation's parameters, as a plain JAX function.

A *row* is one measured value. An *unknown* is a free parameter or, if experiments have their own, one experiment's
value of it. A `Statement` holds the arguments of `fit`, a `Case` is one experiment of it, and a `Bound` is a case that
is ready to be solved. A `Reading` turns a flattened solution into a prediction, or `mean`, for each row. The noise has
one sd for each *group* of rows, and *persistence* is the correlation of neighbouring errors along an axis.
"""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..continuum.equation import Equation, System
from ..continuum.solve import split_options
from ..continuum.stepping import Stepping, advance
from ..core.alternatives import form
from ..core.compiling import bounded_jit
from ..core.errors import InputError, unknown
from ..core.parameters import Range
from ..core.types import Keywords, Values
from .cases import Case, cases_of
from .correlation import Correlation, axes_named, correlation_for
from .curves import Curve
from .data import observations
from .experiments import Bound, Experiment, Setup, bind
from .individuals import Individuals
from .noise import Gaussian, Noise, check_sizes, noise_for, noise_named
from .reading import Reading, coordinates_of
from .resolution import grid_options
from .statement import (
    ByExperiment,
    Item,
    Statement,
    each_of,
    parameter_names,
)
from .zooming import least

# Errors that are more alike than this at the usual distance would make a well's values count as one.
MOST_PERSISTENCE = 0.999


class Stack(NamedTuple):
    """Experiments that differ only in numbers, along a first axis, so that they share one compiled solver.

    `positions`, by (experiment, free parameter), says where each finds its own in the vector of values.
    """

    experiments: Experiment
    positions: Values


class Solution(NamedTuple):
    """All experiments' results as one vector, whether all were solved, and the most steps that a failure took."""

    flat: Array
    finished: Array
    steps: Array


class Likelihood(eqx.Module):
    """`likelihood(values)` is the log-likelihood, for use under `jit`, `vmap` and `grad` with 64-bit floats on.

    `values` is a vector of the free parameters in their own units. Where the equation cannot be solved the result
    is −∞. The data are traced, so new data of the same shape compile nothing.
    """

    stacks: tuple[Stack, ...]
    reading: Reading
    noise: Noise
    free: tuple[str, ...] = eqx.field(static=True)
    quantity: str = eqx.field(static=True)
    stepping: Stepping = eqx.field(static=True)
    correlation: Correlation | None = None

    def __call__(self, values: Values, sd: Values | None = None) -> Array:
        """`sd` has an entry for each of `noise.groups`. Without it, the most likely is used."""
        solution = self.solution(values)
        return jnp.where(solution.finished, self.given(self.reading(solution.flat), sd), -jnp.inf)

    def given(self, mean: Array, sd: Values | None = None) -> Array:
        """The log-likelihood of a prediction for each row, with the most likely noise."""
        return self.height(mean, *self.best_noise(mean, sd))

    def height(self, mean: Array, sd: Values, persistence: Values) -> Array:
        """The log-likelihood of a prediction, with this sd for each group and this correlation of neighbours."""
        size = self.noise.sizes(sd)
        independent = self.noise.log_density(mean, size).sum()
        if self.correlation is None:
            return independent
        # Correlation replaces the errors' sum of squares by that of their independent parts, and adds a determinant.
        errors = self.noise.residual(mean, size)
        squares = (self.correlation.whitened(errors, persistence) ** 2 - errors**2).sum()
        return independent - (squares + self.correlation.log_determinant(persistence)) / 2

    def best_noise(self, mean: Array, sd: Values | None = None) -> tuple[Values, Array]:
        """The most likely sd of each group, unless it is given, and the most likely persistence of any correlation."""
        noise, correlation = self.noise, self.correlation
        if correlation is None:
            return noise.best_sd(mean) if sd is None else sd, jnp.zeros(0)

        def sd_at(mean: Array, persistence: Array) -> Values:
            if sd is not None or not noise.groups:
                return jnp.zeros(0) if sd is None else sd
            return noise.sd_of(correlation.whitened(noise.residual(mean, 1.0), persistence))

        fixed = jax.lax.stop_gradient(mean)
        best = least(lambda at: -self.height(fixed, sd_at(fixed, at), at), 0.0, MOST_PERSISTENCE, len(correlation.axes))
        return sd_at(mean, best), best

    def decorrelated(self, errors: Values, persistence: Values) -> Values:
        """Errors in units of their spread, made independent."""
        return errors if self.correlation is None else self.correlation.whitened(errors, persistence)

    def whitened(self, changes: Values, mean: Values, sd: Values, persistence: Values) -> Values:
        """Small changes of a prediction, by (change, row), in units in which the errors are independent with sd 1."""
        spread = self.noise.spread(mean, self.noise.sizes(sd))
        return self.decorrelated(self.noise.expected_changes(changes, mean) / spread[None, :], persistence)

    def predict(self, values: Values, step_budget: float = math.inf) -> Array:
        """The prediction for each row, or NaN where the equation cannot be solved."""
        solution = self.solution(values, step_budget)
        return jnp.where(solution.finished, self.reading(solution.flat), jnp.nan)

    def solution(self, values: Values, step_budget: float = math.inf) -> Solution:
        """Solve every experiment at these values of the unknowns.

        An explicit method gives up as soon as it foresees more than `step_budget` further steps.
        """
        solved = []
        for stack in self.stacks:
            # JAX can loop only over arrays. So they are split from the rest, and `combine` rebuilds each experiment.
            arrays, rest = eqx.partition(stack.experiments, eqx.is_array)

            def one(inputs: tuple[Experiment, Array], rest: Experiment = rest) -> Solution:
                own_arrays, own_values = inputs
                experiment = eqx.combine(own_arrays, rest)
                system = experiment.system(dict(zip(self.free, own_values, strict=True)))
                path = advance(system, jnp.asarray(experiment.times), self.stepping, step_budget)
                # A failed solve gives zeros in place of whatever it reached, and `finished` tells the caller.
                states = jax.tree.map(lambda leaf: jnp.where(path.finished, leaf, 0), path.saved)
                steps = jnp.where(path.finished, 0, path.steps)
                measured = jnp.asarray(experiment.measured(system, states, self.quantity))
                return Solution(measured, jnp.asarray(path.finished), steps)

            # The arrays of a stack have a first axis of experiments, which are solved in turn.
            inputs = arrays, jnp.asarray(values)[stack.positions]
            single = len(stack.positions) == 1
            solved.append(one(jax.tree.map(lambda leaf: leaf[0], inputs)) if single else jax.lax.map(one, inputs))
        flat, finished, steps = (jnp.concatenate([jnp.ravel(v) for v in part]) for part in zip(*solved, strict=True))
        return Solution(flat, finished.all(), steps.max())

    def using(self, stepping: Stepping) -> "Likelihood":
        """The same likelihood, solved in another way."""
        return dataclasses.replace(self, stepping=stepping)


@bounded_jit
def predictions(likelihood: Likelihood, values: np.ndarray, step_budget: float = math.inf) -> Array:
    """`likelihood.predict`, compiled. `values` is one vector of the free parameters, or has one in each row."""
    if values.ndim == 1:
        return likelihood.predict(values, step_budget)
    return jax.vmap(lambda row: likelihood.predict(row, step_budget))(values)


class Unknown(NamedTuple):
    """An entry of the vector of values. `label` is its `name`, with the experiment if it has one of its own."""

    label: str
    name: str
    guess: float
    valid: Range

    def among(self, given: Mapping[str, Item] | None) -> Item | None:
        """What a user gave for it, by its label or else by its name."""
        return given.get(self.label, given.get(self.name)) if given else None


def require_known(what: str, names: Iterable[str], unknowns: Sequence[Unknown]) -> None:
    """Refuse a name in the argument `what` that is neither the name nor the label of an unknown."""
    known = list(dict.fromkeys(name for item in unknowns for name in (item.name, item.label)))
    for name in names:
        if name not in known:
            raise unknown(f"free parameter in {what}", name, known)


class Problem(NamedTuple):
    """A likelihood, with what labels its inputs and outputs, and what it was made from.

    `rows` are the fitted rows, in its order, and `table` is the whole of the data. `options` are the user's, for the
    solver. The log-likelihood of any `individuals` adds to that of the rows.
    """

    likelihood: Likelihood
    unknowns: list[Unknown]
    experiments: list[Bound]
    positions: np.ndarray
    rows: pd.DataFrame
    equation: ByExperiment[Equation]
    statement: Statement
    options: Keywords
    table: pd.DataFrame
    cases: list[Case[Equation]]
    individuals: tuple[Individuals, ...] = ()

    def refined(self, fineness: int) -> "Problem":
        """The same problem, with a PDE's default grid this many times as fine."""
        own = self.likelihood
        bounds = _bound(self.cases, self.table, own.quantity, own.free, self.options, fineness)
        likelihood = dataclasses.replace(own, stacks=_stacks(bounds, self.positions), reading=_joined(bounds))
        return self._replace(likelihood=likelihood, experiments=bounds)

    @property
    def of_noise(self) -> int:
        """How many numbers of the rows' noise are estimated: its sds, and the lengths of any correlation."""
        correlation = self.likelihood.correlation
        return len(self.likelihood.noise.groups) + (len(correlation.axes) if correlation else 0)

    def lengths_at(self, persistence: np.ndarray) -> dict[str, float]:
        """By axis, the length over which the errors stay alike. It is empty if they are independent."""
        correlation = self.likelihood.correlation
        return correlation.lengths(persistence) if correlation else {}

    def with_starts(self, starts: Mapping[int, object]) -> "Problem":
        """The same problem, with other starts for the experiments at these positions."""
        bounds = list(self.experiments)
        for k, start in starts.items():
            bounds[k] = bounds[k]._replace(experiment=dataclasses.replace(bounds[k].experiment, start=start))
        likelihood = dataclasses.replace(self.likelihood, stacks=_stacks(bounds, self.positions))
        return self._replace(likelihood=likelihood, experiments=bounds)

    def rows_of(self, bound: Bound) -> slice:
        """Where an experiment's rows lie among all."""
        before = itertools.takewhile(lambda other: other is not bound, self.experiments)
        first = sum(len(other.rows) for other in before)
        return slice(first, first + len(bound.rows))

    @property
    def notes(self) -> list[str]:
        """A sentence for each thing that was assumed in binding the equation to the data."""
        return list(dict.fromkeys(note for bound in self.experiments for note in bound.notes))

    @property
    def setups(self) -> list[Setup]:
        """The experiments for `predict`, which solves them on the same grid."""
        found = []
        for (label, experiment, rows, _, times, *_), own in zip(self.experiments, self.positions, strict=True):
            options = {**self.options, **experiment.options.tree}
            curve = Curve(self.likelihood.quantity, rows, float(times[0]), options)
            found.append(Setup(label, experiment.equation, experiment.plain_start, self.likelihood.free, own, curve))
        return found

    def systems(self, values: np.ndarray) -> list[System]:
        """The ODEs of each experiment at untraced values."""
        return [
            bound.experiment.system(dict(zip(self.likelihood.free, values[own], strict=True)))
            for bound, own in zip(self.experiments, self.positions, strict=True)
        ]


def problem_of(
    equation: ByExperiment[Equation], statement: Statement, options: Keywords, differentiate: str = "reverse"
) -> Problem:
    """Bind an equation, or one for each experiment, to a table. `options` are those of `solve`.

    `differentiate` says whether the likelihood will be differentiated in "forward" or in "reverse" mode.
    """
    first = each_of(equation)[0]
    # The options of the time stepping. Those of the grid are taken up in `_bound`.
    stepping, _ = split_options(first, options, differentiate)
    if not isinstance(statement.quantity, str | None) or isinstance(statement.data, dict):
        raise InputError(
            "An equation is fitted to one table of one quantity, to which only fit and fit_mcmc can add tracks and "
            "exit times. For several, fit the stochastic model."
        )
    free = statement.free_names(first)
    kind = noise_named("gaussian" if statement.noise is None else statement.noise)
    check_sizes(kind, sd=statement.sd, trials=statement.trials)
    if (axes := axes_named(statement.correlated)) and not issubclass(kind, Gaussian):
        raise InputError(f"correlated is for Gaussian or log-normal noise, not {kind.name}. Change one of the two.")
    # The rows that have a value, and the name of the result of `solve` that they measure.
    frame, quantity = observations(statement.data, statement.quantity, parameter_names(equation))
    cases = cases_of("equation", equation, statement, {quantity: frame})
    experiments = _bound(cases, frame, quantity, free, options, fineness=1)
    labels = [bound.label for bound in experiments]
    each = [bound.experiment for bound in experiments]
    unknowns, positions = pooled(
        {
            label: [Unknown(name, name, valid=own.valid(name), guess=float(own.parameters()[name])) for name in free]
            for label, own in zip(labels, each, strict=True)
        },
        statement.separate_names(),
    )
    rows = pd.concat([bound.rows for bound in experiments])
    stacks, noise = _stacks(experiments, positions), noise_for(kind, rows)
    likelihood = Likelihood(stacks, _joined(experiments), noise, free, quantity, stepping, correlation_for(rows, axes))
    return Problem(likelihood, unknowns, experiments, positions, rows, equation, statement, options, frame, cases)


def _bound(
    cases: Sequence[Case[Equation]],
    table: pd.DataFrame,
    quantity: str,
    free: Sequence[str],
    options: Keywords,
    fineness: int,
) -> list[Bound]:
    """Each case on a grid that suits the whole table. `fineness` multiplies a PDE's default grid."""
    grids = (grid_options(case.subject, table, split_options(case.subject, options)[1], fineness) for case in cases)
    return [bind(case, quantity, free, grid) for case, grid in zip(cases, grids, strict=True)]


def require_enough(unknowns: int, values: int, what: str = "values") -> None:
    if values < unknowns:
        raise InputError(
            f"The fit has {unknowns} unknowns, counting any sd of the noise, but only {values} {what} to fit. "
            "Free fewer parameters, or add data."
        )


def pooled(each: Mapping[Hashable, list[Unknown]], separate: Sequence[str]) -> tuple[list[Unknown], np.ndarray]:
    """The unknowns of all experiments, and the position among them of each (experiment, free parameter).

    `each` has the free parameters of each experiment, by its label. A parameter that is named in `separate` is an
    unknown for each experiment. Any other is one shared unknown, with the first experiment's guess and range.
    """
    free = [item.name for item in next(iter(each.values()))]
    for name in separate:
        if name not in free:
            raise unknown("free parameter in separate", name, free)
        if None in each:
            raise InputError("separate fits a parameter for each experiment, but the data have no column 'experiment'.")
    unknowns: list[Unknown] = []
    positions = np.zeros((len(each), len(free)), int)
    for k, name in enumerate(free):
        for e, (label, own) in enumerate(each.items()):
            if e == 0 or name in separate:
                unknowns.append(own[k]._replace(label=f"{name}[{label}]") if name in separate else own[k])
            positions[e, k] = len(unknowns) - 1
    return unknowns, positions


def _stacks(experiments: list[Bound], positions: np.ndarray) -> tuple[Stack, ...]:
    """The experiments in order, with each run of neighbours that have the same form as one stack."""

    def stacked(*leaves: Values) -> Values:
        return np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    forms = [form(bound.experiment) for bound in experiments]
    changes = [k for k in range(1, len(forms)) if forms[k] != forms[k - 1]]
    return tuple(
        Stack(jax.tree.map(stacked, *(experiments[k].experiment for k in run)), positions[run])
        for run in np.split(np.arange(len(experiments)), changes)
    )


def shape_of(bound: Bound) -> tuple[int, ...]:
    """The shape of an experiment's part of the solution."""
    return len(bound.times), *map(len, coordinates_of(bound.layout).values())


def _joined(experiments: list[Bound]) -> Reading:
    """How the rows of all the experiments are read from their solutions, which lie one after another in a vector."""
    if len({bound.layout.dims for bound in experiments}) > 1:
        raise InputError("The experiments' equations must have the same axes.")
    offsets = np.cumsum([0, *(math.prod(shape_of(bound)) for bound in experiments)])
    most = max(bound.reading.entries.shape[1] for bound in experiments)
    entries, weights = [], []
    for bound, offset in zip(experiments, offsets, strict=False):
        # Narrower bins read fewer entries, and repeat the last with no weight.
        padding = (0, 0), (0, most - bound.reading.entries.shape[1])
        entries.append(np.pad(bound.reading.entries, padding, mode="edge") + offset)
        weights.append(np.pad(bound.reading.weight, padding))
    return Reading(np.concatenate(entries), np.concatenate(weights))
