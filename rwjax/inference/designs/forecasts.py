"""What some planned measurements would tell of the parameters of an equation or of a stochastic model.

A *row* is one planned measurement, and a `Problem` is an equation bound to its rows. A `Point` has the solution at some
values of the parameters, with its `sensitivity` to them and the Fisher information about z, their coordinates in a
search's `Space`. `likelihood.reading` turns a solution into rows. A *well* is one replicate of the experiment.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import linalg

from ...continuum.equation import Equation
from ...continuum.solve import split_options
from ...core.errors import InputError, RunError, choice, whole_number
from ...core.layout import Layout
from ...core.memory import require_memory
from ...core.progress import progress_bar
from ...core.types import Keywords
from ...ensemble import scheduled
from ...ensemble.observables import PairCorrelation
from ...ensemble.options import Options
from ...ensemble.process import Model, Observable, watched_among
from ..abc.replicas import Machine
from ..abc.targets import USUAL, is_tracked, observables_for, quantities_of
from ..correlation import correlations_between
from ..ensembles.approach import first_differences, visit_at
from ..ensembles.fit import EnsembleOptions, experiments_of
from ..ensembles.guides import guide_for
from ..ensembles.plateaus import plateaus
from ..ensembles.report import roughness, widening
from ..ensembles.settling import settle
from ..ensembles.stencils import Stencil, sizes
from ..experiments import is_start
from ..likelihood import Problem, problem_of
from ..maximum import search
from ..objective import Objective, Point
from ..reading import coordinates_of
from ..space import Space, space_of
from ..start_noise import is_start_noisy, start_noise
from ..statement import Statement
from ..uncertainty import covariance, unseen_directions

# The errors of this many fits are averaged. One larger ensemble would have better weights than a fit, and promise more.
_REPEATS = 4
# For each entry of a covariance, with the copies that making and factoring it take.
_COVARIANCE_BYTES = 40


class Plan(NamedTuple):
    """The arguments of `design` that do not change as times are chosen. The statement has no data yet.

    `lengths` are those of any correlation of the errors, by axis, and `spreads` each parameter's sd between wells.
    """

    statement: Statement
    quantities: tuple[str, ...]
    replicates: int
    x: np.ndarray | None
    lengths: dict[str, float]
    spreads: np.ndarray


class Forecast(NamedTuple):
    """The estimates to expect, and the values that would give them.

    Attributes:
        values, sizes: The parameters, and what counts as a large change of each.
        covariance: The covariance of the estimates, apart from the `unseen` changes, which are columns.
        rows: The time and the quantity of each value, or of each mean of values.
        slopes: By (row, parameter).
        noise: The covariance of the rows or, if they are independent, their variances.
        between_wells: The variance of the mean of the wells' own values of each parameter, which no rows can lessen.
    """

    values: np.ndarray
    sizes: np.ndarray
    covariance: np.ndarray
    unseen: np.ndarray
    undetermined: np.ndarray
    rows: pd.DataFrame
    slopes: np.ndarray
    noise: np.ndarray
    notes: list[str]
    between_wells: np.ndarray | float = 0.0

    def with_wells_of(self, plan: Plan) -> "Forecast":
        """The same for wells that differ as a plan says."""
        between = plan.spreads**2 / plan.replicates
        return self._replace(covariance=self.covariance + np.diag(between), between_wells=between)

    def information(self, chosen: np.ndarray) -> np.ndarray:
        """The Fisher information in the rows that a mask selects, about changes in units of `sizes`."""
        slopes = self.slopes[chosen] * self.sizes
        if not chosen.any():
            return slopes.T @ slopes
        if self.noise.ndim == 1:
            of_rows = slopes.T @ (slopes / self.noise[chosen, None])
        else:
            of_rows = slopes.T @ linalg.cho_solve(linalg.cho_factor(self.noise[np.ix_(chosen, chosen)]), slopes)
        # Variances add, so this is (I⁻¹ + T)⁻¹, written so that I need have no inverse.
        return np.linalg.solve(np.eye(len(of_rows)) + of_rows * self.between_wells / self.sizes**2, of_rows)


def of_equation(equation: Equation, times: np.ndarray, plan: Plan, options: Keywords) -> Forecast:
    """The forecast for an equation, from the Fisher information, as in `fit`. `options` are those of `solve`."""
    with jax.enable_x64(True):
        problem = _problem_of_one_well(equation, times, plan, options)
        # The space has the default bounds and transforms. Each `guess` is the parameter's value in the equation.
        space, values = space_of(problem.unknowns, None, None), np.array([item.guess for item in problem.unknowns])
        point = _point_at(problem, space, values)
        if plan.statement.noisy_start:
            problem = _starting_from_its_rows(problem, point)
            point = _point_at(problem, space, values)
        likelihood = problem.likelihood
        # The sd of each row, from its expected value and the size that was given for the noise, `known`.
        sds = np.asarray(likelihood.noise.spread(likelihood.reading(point.solution), likelihood.noise.known))
        slopes, noise = likelihood.reading(point.sensitivity).T, sds**2
        if likelihood.correlation is not None:
            # The lengths are the plan's, and not those that suit the rows' stand-in values. They also give the
            # `persistence`, which is the correlation of neighbouring errors.
            what = f"The covariance of {len(sds):,} correlated values"
            require_memory(_COVARIANCE_BYTES * len(sds) ** 2, what, "Plan fewer times or places.")
            noise = correlations_between(problem.rows, problem.rows, plan.lengths) * np.outer(sds, sds)
            by_z = slopes * space.slopes(point.z)
            point = point._replace(
                information=by_z.T @ linalg.cho_solve(linalg.cho_factor(noise), by_z),
                persistence=likelihood.correlation.persistence_over(plan.lengths),
            )
        # The 1 is a factor on the covariance, which is not inflated here. `undetermined` is a mask of the parameters.
        spread, undetermined = covariance(space, point, 1.0)
        if is_start_noisy(problem):
            spread = spread + start_noise(Objective(problem, space), point, 1.0).covariance
    return Forecast(
        values=values,
        sizes=sizes(space, values),
        covariance=spread / plan.replicates,
        unseen=unseen_directions(space, point),
        undetermined=undetermined,
        rows=problem.rows.assign(quantity=likelihood.quantity),
        slopes=slopes,
        noise=noise / plan.replicates,
        notes=problem.notes,
    )


def _problem_of_one_well(equation: Equation, times: np.ndarray, plan: Plan, options: Keywords) -> Problem:
    """The equation bound to the planned rows of one well, whose values are stand-ins."""
    if len(plan.quantities) > 1:
        raise InputError("An equation is fitted to one quantity. For several, give the stochastic model.")
    # The equation is discretised, but not solved, to learn its quantities and the places of each.
    # `equation.plan` completes the options of the grid so that they suit a list of variants, of which here is one.
    _, grid_options = split_options(equation, options)
    planned = equation.plan(plan.statement.start, times, [equation], grid_options)
    layouts = equation.discretise(plan.statement.start, times, **planned).layouts()
    usual = "profile" if "profile" in layouts else "population"
    name = choice("quantity for this equation", plan.quantities[0] if plan.quantities else usual, layouts)
    rows = _rows(times, layouts[name], plan.x)
    # An equation that has a `model` was derived from a stochastic one, whose own sites or bins serve as positions.
    if "x" in rows and plan.x is None and not hasattr(equation, "model"):
        raise InputError("The errors depend on where the density profile is measured. Give the positions as x.")
    # "forward" is the mode of automatic differentiation. The noise has `groups` only if its size is to be estimated.
    problem = problem_of(equation, plan.statement._replace(data=rows, quantity=name), options, "forward")
    _require_size(problem.likelihood.noise.groups)
    if problem.likelihood.noise.name == "multinomial":
        raise InputError('Without data, the totals of multinomial noise are not known. Use noise="poisson".')
    return problem


def _point_at(problem: Problem, space: Space, values: np.ndarray) -> Point:
    """The solution with its derivatives. A search of no steps gives it, and says why if it cannot be solved."""
    return search(Objective(problem, space), [space.coordinates(values)], 0)[0].point


def _starting_from_its_rows(problem: Problem, point: Point) -> Problem:
    """The same problem without a start, which the true values at the first time then give, as in `fit`."""
    if any(is_start(item.name, problem.equation) for item in problem.unknowns):
        raise InputError("noisy_start is for a start that is measured, but this one is free. Remove one of the two.")
    rows, true = problem.table, problem.likelihood.reading(point.solution)
    rows = rows.assign(value=np.where(rows["time"] == rows["time"].min(), true, rows["value"]))
    return problem_of(problem.equation, problem.statement._replace(data=rows, start=None), problem.options, "forward")


def of_model(
    model: Model, times: np.ndarray, plan: Plan, seed: int, choosing: bool, options: EnsembleOptions
) -> Forecast:
    """The forecast for a stochastic model, from the ensembles that `fit` would take at the model's own values.

    For `choosing` times, one larger set of ensembles is taken. A *stencil* is an ensemble at the values and a pair to
    either side for each finite difference. `settle` enlarges them to the precision of the `aim`, and gives the `local`
    linear model, with the `directions` in the parameters that are `seen` above Monte Carlo error. Its *folds* are
    shares of the realisations, each with the `expected` change of the rows' means along each difference, and the
    Cholesky factor of their covariance.
    """
    # `machine` says how to simulate, and `experiments` is the model bound to the planned rows.
    machine, given = options.machine(whole_number("seed", seed), plan.replicates), options.observables
    if "pair_correlation" in plan.quantities and not any(isinstance(each, PairCorrelation) for each in given):
        given.append(PairCorrelation())
    frames = _frames(model, times, plan, given, machine)
    experiments = experiments_of(model, plan.statement, frames, given, machine, planned=True)
    _require_size(experiments.errors.groups)
    aim, space = options.aim(experiments), space_of(experiments.unknowns, None, None)
    values = np.array([item.guess for item in experiments.unknowns])
    # One of the model's own equations. It has no Monte Carlo error, and so steadies the weights of the rows.
    guide = guide_for(experiments, space, values, options.guide)
    aim, found = aim._replace(precision=aim.precision / 2) if choosing else aim, []
    with progress_bar(" realisations", options.progress) as bar:
        experiments.report = bar.update
        for _ in range(1 if choosing else _REPEATS):
            # The stencil's ensembles at the values, and at the ends of its differences. Either is None if it fails.
            if not (visit := visit_at(experiments, values)) or not (
                differences := first_differences(experiments, space, values)
            ):
                raise RunError(f"The model cannot be run at its values and near them. {experiments.failure}")
            # With `stay`, the stencil is not moved towards a better fit, as there are no data.
            found.append(settle(experiments, space, guide, Stencil(*visit, differences), aim, stay=True).local)
            if experiments.realisations >= aim.realisations:
                break
        # The repeats may differ in how many directions they see. Those that agree with the median one are averaged.
        local = sorted(found, key=lambda own: own.seen.sum())[(len(found) - 1) // 2]
        # As columns, changes that go unnoticed because the model rounds a parameter. They widen the errors.
        flat = plateaus(local)
    covariance = np.mean([own.covariance for own in found if own.seen.sum() == local.seen.sum()], axis=0)
    return Forecast(
        values=values,
        sizes=local.sizes,
        covariance=covariance + flat @ flat.T,
        unseen=local.directions[:, ~local.seen],
        undetermined=local.undetermined,
        # `heads` has the first row of each mean of rows. `spans` has each difference's change of the parameters.
        rows=experiments.heads,
        slopes=np.mean([fold.expected for fold in local.folds], axis=0)
        @ np.linalg.inv(local.stencil.differences.spans),
        noise=np.mean([fold.metric.factor @ fold.metric.factor.T for fold in local.folds], axis=0),
        notes=[*widening(experiments, flat), *roughness(local, options.precision)],
    )


def _require_size(groups: Sequence[str]) -> None:
    if groups:
        raise InputError('Without data, the size of the noise must be given. Pass sd, or choose noise="poisson".')


def _frames(
    model: Model, times: np.ndarray, plan: Plan, given: Sequence[Observable], machine: Machine
) -> dict[str, pd.DataFrame]:
    """For each quantity that will be measured, a table with a row for each time and place, and dummy values.

    The quantities are those that the plan names, or else those of the `given` observables, or else the model's usual
    one. To learn their places, the model is bound to its start as for a run, though nothing is run.
    """
    # Tables without values, which tell only where each named quantity is measured.
    named = dict.fromkeys(plan.quantities, pd.DataFrame({} if plan.x is None else {"x": plan.x}))
    # The options say whether single agents are followed, and which observables are watched between saved times.
    options = Options(machine.executor, is_tracked(named, given), watched=watched_among(given))
    process = scheduled.plan(model, plan.statement.start, times, options)
    if named:
        found = quantities_of(process, observables_for(process, named, given))
    else:
        # Only `averaged` observables have a mean. `USUAL` are the population, profile, pair correlation and MSD.
        observables = [process.adapt(each) for each in given or model.default_observables() if each.averaged]
        found = quantities_of(process, observables)
        usual = [name for name in found if name in USUAL]
        # By default a profile is measured, which holds the population.
        default = ["profile"] if "profile" in usual else usual[:1]
        # The observable `MSD` also gives the mean displacement, which tables of tracks do not have.
        named = dict.fromkeys([name for name in found if name != "displacement"] if given else default)
    if not named:
        raise InputError("Say what will be measured, in quantity or observe.")
    return {name: _rows(times, found[name].layout, plan.x) for name in named}


def _rows(times: np.ndarray, layout: Layout, x: np.ndarray | None) -> pd.DataFrame:
    """A row for each time and place. Its value is one that any noise allows, and is never used."""
    coords = {"time": times} | {
        dim: x if dim == "x" and x is not None else at for dim, at in coordinates_of(layout).items()
    }
    return pd.DataFrame(itertools.product(*coords.values()), columns=list(coords)).assign(value=1.0)
