"""An equation fitted to tracks or exit times: alone, or beside a table of counts."""

import math
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr

from ..continuum.equation import Equation
from ..core.errors import InputError, RunError
from ..core.functions import as_of_now
from ..core.parameters import parameters
from ..core.types import Keywords
from .data import by_experiment
from .exit_fit import bound_exits, with_survival
from .exit_likelihood import Exits
from .exit_times import checked_exits
from .experiments import Setup, is_start, range_of
from .fitted import Fitted
from .individuals import EXIT_TIMES, KINDS, TRACKS, Individuals, counts_of, summed
from .likelihood import Problem, Unknown, pooled, require_enough
from .maximum import best_of, profiled
from .objective import Point, Searcher
from .regions import of_likelihood
from .repeating import EquationSource
from .report import STOPPED, describe, estimates, scores
from .scoring import climb
from .space import Space, space_of
from .statement import ByExperiment, SearchOptions, Statement, each_of, for_each, names_in, starts_for
from .track_fit import bound_tracks, with_moves
from .track_likelihood import Tracks
from .track_steps import checked_tracks
from .uncertainty import covariance, with_known_noise
from .units import require_like_units

# The error of the solver's grid is reported if it moves an estimate by over these shares of its se and of its size.
_OF_ERROR, _OF_SIZE = 0.25, 2e-3


def split_individuals(statement: Statement) -> tuple[dict[str, pd.DataFrame], Statement | None]:
    """The checked tracks and exit times among the data of an equation, and the statement of any other table."""
    data = statement.data if isinstance(statement.data, dict) else {}
    if statement.location_sd is not None and TRACKS not in data:
        raise InputError('location_sd is for tracks. Remove it, or give the data as {"tracks": table}.')
    checks = {TRACKS: checked_tracks, EXIT_TIMES: checked_exits}
    if not (tables := {kind: check(data[kind]) for kind, check in checks.items() if kind in data}):
        return {}, statement
    require_like_units(data)
    what = _in_words(tables)
    if statement.varying:
        raise InputError(f"varying is not for {what}. Make each well an experiment, and use separate.")
    others = {name: table for name, table in data.items() if name not in KINDS}
    if len(others) > 1:
        raise InputError(f"Beside its {what}, an equation is fitted to one table. For more, fit the stochastic model.")
    for name, table in others.items():
        return tables, statement._replace(data=table, quantity=statement.quantity or name)
    for name in ("noise", "sd", "trials", "scale", "width", "quantity", "correlated", "noisy_start"):
        if getattr(statement, name) not in (None, False, ()):
            raise InputError(f"{name} describes a table of counts, but the data are only {what}. Remove it.")
    return tables, None


def _in_words(tables: Mapping[str, pd.DataFrame]) -> str:
    return " and ".join(kind.replace("_", " ") for kind in tables)


def _bound(
    setup: Setup, tables: Mapping[str, pd.DataFrame], statement: Statement, options: Keywords, measured: bool = False
) -> tuple[list[Individuals], list[str]]:
    """The tables of one experiment with its equation, and any warnings. The start may have been `measured`."""
    found: list[tuple[Individuals, list[str]]] = []
    if TRACKS in tables:
        found.append(bound_tracks(setup, tables[TRACKS], statement.location_sd, options, measured))
    if EXIT_TIMES in tables:
        found.append(bound_exits(setup, tables[EXIT_TIMES], options, measured))
    return [own for own, _ in found], [note for _, notes in found for note in notes]


def with_individuals(problem: Problem, tables: Mapping[str, pd.DataFrame]) -> tuple[Problem, list[str]]:
    """A problem of counts with the tracks and exit times of some of its experiments, and any warnings."""
    setups, parts, notes = {str(setup.label): setup for setup in problem.setups}, [], []
    measured = {str(bound.label) for bound in problem.experiments if bound.earliest}
    for label, own in by_experiment(tables).items():
        if str(label) not in setups:
            theirs = "no column 'experiment'" if label is None else f"the experiment {label!r}"
            raise InputError(
                f"The {_in_words(own)} have {theirs}, unlike the other table. Label the experiments of both alike."
            )
        bound, said = _bound(setups[str(label)], own, problem.statement, problem.options, str(label) in measured)
        parts += bound
        notes += said
    return problem._replace(individuals=tuple(parts)), notes


class _Objective(Searcher):
    def __init__(self, parts: Sequence[Individuals], space: Space) -> None:
        self.parts, self.space = parts, space

    def _points(self, zs: list[np.ndarray], width: int, pool: ThreadPoolExecutor) -> list[Point]:
        found = pool.map(lambda z: summed(self.parts, self.space.bounded(z)), zs)
        return [Point(z, *self._in_space(z, *terms), *[np.zeros(0)] * 5) for z, terms in zip(zs, found, strict=True)]


def fit_individuals(
    equation: ByExperiment[Equation],
    tables: Mapping[str, pd.DataFrame],
    statement: Statement,
    search: SearchOptions,
    profiles: bool,
    options: Keywords,
) -> tuple[xr.Dataset, list[str]]:
    """The fit to tracks or exit times without counts, and the warnings about it. `options` are those of `solve`."""
    if len({"experiment" in rows for rows in tables.values()}) > 1:
        raise InputError("Only some of the tables have a column 'experiment'. Add it to the others.")
    experiments = by_experiment(tables)
    unknowns, setups = _setups(equation, list(experiments), statement)
    bound = [_bound(setup, experiments[setup.label], statement, options) for setup in setups]
    parts = [part for own, _ in bound for part in own]
    if not any(part.refined() for part in parts):
        for name in options:
            raise InputError(f"{name} has no use in a fit to these tracks, which solves no equation. Remove it.")
    for k, item in enumerate(unknowns):
        if not any(k in part.positions for part in parts):
            raise InputError(
                f"Tracks begin where they are first seen, so they say nothing of {item.label!r}. Remove it from free."
            )
    values, of_noise = counts_of(parts)
    require_enough(len(unknowns) + of_noise, values)

    space, sure = space_of(unknowns, search.bounds, search.transforms), with_known_noise(search.level)
    objective, guess = _Objective(parts, space), space.coordinates(np.array([item.guess for item in unknowns]))
    firsts = space.scattered(guess, search.searches, search.seed)
    outcomes = objective.run([climb(space, z, search.iterations) for z in firsts])
    if not math.isfinite(best_of(outcomes).point.cost):
        raise RunError(
            f"The {_in_words(tables)} have no likelihood at the equation's values. Begin with a diffusivity above 0, "
            "at which solve succeeds."
        )
    sides = profiled(objective, outcomes, sure.threshold, np.ones(len(guess)), search.iterations) if profiles else []
    outcome = best_of(outcomes)
    best, labels = outcome.point, [item.label for item in unknowns]
    by_parameter, notes = estimates(unknowns, space, best.z, sides, sure, *covariance(space, best, 1.0))
    variables = {
        **by_parameter,
        **scores(-best.cost, len(unknowns) + of_noise, values),
        "converged": outcome.status == "converged",
        "search_log_likelihood": ("search", [-own.point.cost for own in outcomes]),
    }
    attrs = {"noise": "gaussian" if TRACKS in tables else "none", "quantity": ", ".join(tables)}
    result = xr.Dataset(variables, {"parameter": labels, "other_parameter": labels}, attrs)
    describe(result)
    result, faults = with_checks(result.assign_attrs(level=sure.level, profile_threshold=-sure.threshold), parts)
    stopped = [STOPPED[outcome.status]] if outcome.status in STOPPED else []
    Fitted(setups, EquationSource(None, individuals=parts), of_likelihood(objective, best, sure)).keep_in(result)
    return result, [*stopped, *notes, *faults, *(note for _, said in bound for note in said)]


def _setups(
    equation: ByExperiment[Equation], labels: Sequence[Hashable], statement: Statement
) -> tuple[list[Unknown], list[Setup]]:
    free = statement.free_names(each_of(equation)[0])
    equations, starts = as_of_now(for_each("equation", equation, labels)), starts_for(statement.start, labels)
    experiments = list(zip(labels, equations, starts, strict=True))
    each = {label: [_unknown(own, start, name) for name in free] for label, own, start in experiments}
    unknowns, positions = pooled(each, names_in("separate", statement.separate))
    return unknowns, [Setup(*own, free, at) for own, at in zip(experiments, positions, strict=True)]


def _unknown(equation: Equation, start: object, name: str) -> Unknown:
    if start is None and is_start(name, equation):
        raise InputError(f"{name!r} is free, but there is no start. Pass one, or remove it from free.")
    valid = range_of(equation, start, name)
    return Unknown(name, name, float((parameters({"start": start}) | parameters(equation))[name]), valid)


def with_checks(result: xr.Dataset, parts: Sequence[Individuals]) -> tuple[xr.Dataset, list[str]]:
    """A result with what it has to say of its tracks and exit times, and any warnings about them."""
    notes = _grid_errors(result, parts)
    if tracks := [part for part in parts if isinstance(part, Tracks)]:
        result, faults = with_moves(result, tracks)
        notes += faults
    if exits := [part for part in parts if isinstance(part, Exits)]:
        result, faults = with_survival(result, exits)
        notes += faults
    return result, notes


def _grid_errors(result: xr.Dataset, parts: Sequence[Individuals]) -> list[str]:
    """A sentence for the estimate that the solver's grid moves most, if that matters."""
    estimate, se = result["estimate"].values, result["se"].values
    pairs = [(part, finer) for part in parts if (finer := part.refined())]
    if not pairs or not np.isfinite(se).all():
        return []
    coarse, fine = (summed(own, estimate)[1] for own in zip(*pairs, strict=True))
    # The scheme is second order, so the whole error is 4/3 of the change on halving the cells.
    shift = 4 / 3 * (result["correlation"].values * np.outer(se, se)) @ (coarse - fine)
    excess = np.abs(shift) / np.maximum(_OF_ERROR * se, _OF_SIZE * np.abs(estimate))
    if not excess.max() > 1:
        return []
    k = excess.argmax()
    return [
        f"The solver's grid is too coarse: a finer one would move {result['parameter'].values[k]} by about "
        f"{shift[k]:+.2g}. Pass more cells, or a larger refine."
    ]
