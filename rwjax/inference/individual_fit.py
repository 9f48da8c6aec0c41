"""An equation fitted to tracks or exit times: alone, or beside a table of counts.

A `Statement` holds the arguments of `fit`. A `Setup` is one experiment's equation and start, whose free parameters lie
at its `positions` among the *unknowns* of all experiments. Each of the `Individuals`, or *parts*, is the tracks or the
exit times of one experiment with their likelihood.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..continuum.equation import Equation
from ..core.errors import InputError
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
from .maximum import RICHARDSON, best_of, first_points, profiled, search
from .objective import AgentsObjective
from .regions import of_likelihood
from .repeating import EquationSource
from .report import describe, estimates, searched, stopped
from .statement import ByExperiment, SearchOptions, Statement, each_of, for_each, names_in, starts_for
from .track_fit import bound_tracks, with_moves
from .track_likelihood import Tracks
from .track_steps import checked_tracks
from .uncertainty import covariance, with_known_noise
from .units import require_like_units

# The error of the solver's grid is reported if it moves an estimate by over these shares of its se and of its size.
_OF_ERROR, _OF_SIZE = 0.25, 2e-3


def split_individuals(statement: Statement) -> tuple[dict[str, pd.DataFrame], Statement | None]:
    """The checked tracks and exit times among the data of an equation, and the statement of any other table.

    The first is a dict by kind. The second is None if there is no other table.
    """
    data = statement.data if isinstance(statement.data, dict) else {}
    if statement.location_sd is not None and TRACKS not in data:
        raise InputError('location_sd is for tracks. Remove it, or give the data as {"tracks": table}.')
    checks = {TRACKS: checked_tracks, EXIT_TIMES: checked_exits}
    if not (tables := {kind: check(data[kind]) for kind, check in checks.items() if kind in data}):
        return {}, statement
    require_like_units(data)
    what = _in_words(tables)
    # `varying` names parameters that differ between the replicates, or wells, of an experiment.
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


class Agents(NamedTuple):
    """An equation bound to tracks or exit times without counts. `notes` say what was assumed."""

    unknowns: list[Unknown]
    setups: list[Setup]
    individuals: list[Individuals]
    notes: list[str]


def agents_of(
    equation: ByExperiment[Equation], tables: Mapping[str, pd.DataFrame], statement: Statement, options: Keywords
) -> Agents:
    """Bind an equation to the checked `tables` of tracks and exit times, by kind. `options` are those of `solve`."""
    if len({"experiment" in rows for rows in tables.values()}) > 1:
        raise InputError("Only some of the tables have a column 'experiment'. Add it to the others.")
    experiments = by_experiment(tables)
    unknowns, setups = _setups(equation, list(experiments), statement)
    bound = [_bound(setup, experiments[setup.label], statement, options) for setup in setups]
    parts = [part for own, _ in bound for part in own]
    # Only data for which an equation is solved have a grid to refine.
    if not any(part.refined() for part in parts):
        for name in options:
            raise InputError(f"{name} has no use in a fit to these tracks, which solves no equation. Remove it.")
    # A part's `positions` are those of only the unknowns that its data depend on, which may leave out the start's.
    for k, item in enumerate(unknowns):
        if not any(k in part.positions for part in parts):
            raise InputError(
                f"Tracks begin where they are first seen, so they say nothing of {item.label!r}. Remove it from free."
            )
    return Agents(unknowns, setups, parts, [note for _, said in bound for note in said])


def fit_individuals(agents: Agents, options: SearchOptions, profiles: bool) -> tuple[xr.Dataset, list[str]]:
    """The fit to tracks or exit times without counts, and the warnings about it."""
    unknowns, setups, parts, assumed = agents
    # The number of measured values, and of the sizes of noise that are estimated from them.
    values, of_noise = counts_of(parts)
    require_enough(len(unknowns) + of_noise, values)
    # The scales of the search, the points at which it begins, and the quantile and threshold of the intervals.
    (space, points), sure = first_points(unknowns, options), with_known_noise(options.level)
    objective = AgentsObjective(parts, space)
    outcomes, as_they_are = search(objective, points, options.iterations), np.ones(len(unknowns))
    # The two halves of each parameter's profile likelihood, none of which is widened.
    sides = profiled(objective, outcomes, sure.threshold, as_they_are, options.iterations) if profiles else []
    best, labels = best_of(outcomes).point, [item.label for item in unknowns]
    spread, undetermined = covariance(space, best, inflation=1.0)
    by_parameter, notes = estimates(unknowns, space, best.z, sides, sure, spread, undetermined)
    # `searched` adds the information criteria and how the searches ended. `stopped` warns if the best did not converge.
    variables = {**by_parameter, **searched(outcomes, len(unknowns) + of_noise, values)}
    result = xr.Dataset(variables, {"parameter": labels, "other_parameter": labels}, attributes_of(parts))
    describe(result)
    result, faults = with_checks(result.assign_attrs(level=sure.level, profile_threshold=-sure.threshold), parts)
    # The result keeps the fitted equation and its confidence region, for `predict` and `calibrate`.
    Fitted(setups, EquationSource(None, individuals=parts), of_likelihood(objective, best, sure)).keep_in(result)
    return result, [*stopped(outcomes), *notes, *faults, *assumed]


def attributes_of(parts: Sequence[Individuals]) -> dict[str, str]:
    """The noise and the quantity of a result without a table."""
    kinds = [kind for kind in KINDS if any(part.kind == kind for part in parts)]
    return {"noise": "gaussian" if TRACKS in kinds else "none", "quantity": ", ".join(kinds)}


def _setups(
    equation: ByExperiment[Equation], labels: Sequence[Hashable], statement: Statement
) -> tuple[list[Unknown], list[Setup]]:
    """The unknowns of all the experiments that have these labels, and the equation and start of each."""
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
    # `refined` is None for a part that solves no equation. `summed` gives (cost, gradient, information).
    pairs = [(part, finer) for part in parts if (finer := part.refined())]
    if not pairs or not np.isfinite(se).all():
        return []
    # The gradient of minus the log-likelihood at the estimates, on the grid and on one twice as fine.
    coarse, fine = (summed(own, estimate)[1] for own in zip(*pairs, strict=True))
    # The covariance turns its change into one of the estimates, and Richardson's factor gives the grid's whole error.
    shift = RICHARDSON * (result["correlation"].values * np.outer(se, se)) @ (coarse - fine)
    excess = np.abs(shift) / np.maximum(_OF_ERROR * se, _OF_SIZE * np.abs(estimate))
    if not excess.max() > 1:
        return []
    k = excess.argmax()
    return [
        f"The solver's grid is too coarse: a finer one would move {result['parameter'].values[k]} by about "
        f"{shift[k]:+.2g}. Pass more cells, or a larger refine."
    ]
