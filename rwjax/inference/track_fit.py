"""An equation fitted to tracks: alone, or beside a table of counts."""

import math
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..continuum.equation import Equation
from ..continuum.pde import PDE
from ..core.errors import InputError, RunError, positive_number
from ..core.functions import as_of_now
from ..core.parameters import parameters
from ..core.types import Values
from .data import by_experiment
from .experiments import Setup, is_start, range_of
from .fitted import Fitted
from .likelihood import Problem, Unknown, pooled, require_enough
from .maximum import best_of, profiled
from .objective import Point, Searcher
from .regions import of_likelihood
from .repeating import EquationSource
from .report import STOPPED, describe, estimates
from .scoring import climb
from .space import Space, space_of
from .statement import ByExperiment, SearchOptions, Statement, each_of, for_each, names_in, starts_for
from .track_likelihood import TrackLikelihood, Tracks, summed, track_counts
from .track_steps import checked_tracks, require_lone_agents, steps_of
from .uncertainty import covariance, with_known_noise
from .units import shared_units

# A fault of the residuals is reported if chance would give it this seldom, and if it is large enough to matter: a
# correlation of successive steps, or a factor on the variance of the estimates.
_UNLIKELY, _CORRELATION, _FACTOR = 1e-4, 0.1, 1.5
# Walls are mentioned if over this share of the steps begin within one standard deviation of one.
_NEAR_WALLS = 0.05


def split_tracks(statement: Statement) -> tuple[pd.DataFrame | None, Statement | None]:
    """The checked tracks among the data of an equation, and the statement of the other table. Either may be absent."""
    if not isinstance(data := statement.data, dict) or "tracks" not in data:
        if statement.location_sd is not None:
            raise InputError('location_sd is for tracks. Remove it, or give the data as {"tracks": table}.')
        return None, statement
    shared_units(data)  # This refuses tables in unlike units.
    if statement.varying:
        raise InputError("varying is not for tracks. Make each well an experiment, and use separate.")
    others = {name: table for name, table in data.items() if name != "tracks"}
    if len(others) > 1:
        raise InputError("Beside its tracks, an equation is fitted to one table. For more, fit the stochastic model.")
    for name, table in others.items():
        return checked_tracks(data["tracks"]), statement._replace(data=table, quantity=statement.quantity or name)
    for name in ("noise", "sd", "trials", "scale", "width", "quantity", "correlated", "noisy_start"):
        if getattr(statement, name) not in (None, False, ()):
            raise InputError(f"{name} describes a table of counts, but the data are only tracks. Remove it.")
    return checked_tracks(data["tracks"]), None


def _by_experiment(points: pd.DataFrame) -> dict[Hashable, pd.DataFrame]:
    return {label: frames["tracks"] for label, frames in by_experiment({"tracks": points}).items()}


def _bound(setup: Setup, points: pd.DataFrame, location_sd: float | None) -> tuple[Tracks, list[str]]:
    """The tracks of one experiment with its equation, and any warnings."""
    equation = require_lone_agents(setup.subject)
    origin = setup.curve.origin if setup.curve else 0.0
    steps, notes = steps_of(points, equation.domain, origin)
    own = [k for k, name in enumerate(setup.free) if not is_start(name, equation)]
    sd = None if location_sd is None else np.asarray(location_sd and positive_number("location_sd", location_sd), float)
    likelihood = TrackLikelihood(equation, steps, sd, tuple(setup.free[k] for k in own))
    return Tracks(setup.label, likelihood, setup.positions[own], origin), notes


def with_tracks(problem: Problem, points: pd.DataFrame, location_sd: float | None) -> tuple[Problem, list[str]]:
    """A problem of counts with the tracks of some of its experiments, and any warnings."""
    setups, tracks, notes = {str(setup.label): setup for setup in problem.setups}, [], []
    for label, own in _by_experiment(points).items():
        if str(label) not in setups:
            theirs = "no column 'experiment'" if label is None else f"the experiment {label!r}"
            raise InputError(f"The tracks have {theirs}, unlike the other table. Label the experiments of both alike.")
        bound, said = _bound(setups[str(label)], own, location_sd)
        tracks.append(bound)
        notes.extend(said)
    return problem._replace(tracks=tuple(tracks)), notes


class _TrackObjective(Searcher):
    def __init__(self, tracks: Sequence[Tracks], space: Space) -> None:
        self.tracks, self.space = tracks, space

    def _points(self, zs: list[np.ndarray], width: int, pool: ThreadPoolExecutor) -> list[Point]:
        found = [summed(self.tracks, self.space.bounded(z)) for z in zs]
        return [Point(z, *self._in_space(z, *terms), *[np.zeros(0)] * 5) for z, terms in zip(zs, found, strict=True)]


def fit_tracks(
    equation: ByExperiment[Equation],
    points: pd.DataFrame,
    statement: Statement,
    options: SearchOptions,
    profiles: bool,
) -> tuple[xr.Dataset, list[str]]:
    """The fit to tracks alone, and the warnings about it."""
    tables, free = _by_experiment(points), statement.free_names(each_of(equation)[0])
    equations = dict(zip(tables, as_of_now(for_each("equation", equation, list(tables))), strict=True))
    each = {label: [_unknown(own, name) for name in free] for label, own in equations.items()}
    unknowns, positions = pooled(each, names_in("separate", statement.separate))
    given = zip(equations.items(), starts_for(statement.start, list(tables)), positions, strict=True)
    setups = [Setup(label, own, start, free, at) for (label, own), start, at in given]
    bound = [_bound(setup, tables[setup.label], statement.location_sd) for setup in setups]
    tracks = [own for own, _ in bound]
    moves, of_noise = track_counts(tracks)
    require_enough(len(unknowns) + of_noise, moves, "moves")

    space, sure = space_of(unknowns, options.bounds, options.transforms), with_known_noise(options.level)
    objective, guess = _TrackObjective(tracks, space), space.coordinates(np.array([item.guess for item in unknowns]))
    firsts = space.scattered(guess, options.searches, options.seed)
    outcomes = objective.run([climb(space, z, options.iterations) for z in firsts])
    if not math.isfinite(best_of(outcomes).point.cost):
        raise RunError("The tracks have no likelihood at the equation's values. Begin with a diffusivity above 0.")
    sides = profiled(objective, outcomes, sure.threshold, np.ones(len(guess)), options.iterations) if profiles else []
    outcome = best_of(outcomes)
    best, labels = outcome.point, [item.label for item in unknowns]
    by_parameter, notes = estimates(unknowns, space, best.z, sides, sure, *covariance(space, best, 1.0))
    scores = {
        "log_likelihood": -best.cost,
        "aic": 2 * (len(unknowns) + of_noise) + 2 * best.cost,
        "bic": (len(unknowns) + of_noise) * math.log(moves) + 2 * best.cost,
        "converged": outcome.status == "converged",
        "search_log_likelihood": ("search", [-own.point.cost for own in outcomes]),
    }
    attrs = {"noise": "gaussian", "quantity": "tracks", "level": sure.level, "profile_threshold": -sure.threshold}
    result = xr.Dataset({**by_parameter, **scores}, {"parameter": labels, "other_parameter": labels}, attrs)
    describe(result)
    result, faults = with_moves(result, tracks)
    stopped = [STOPPED[outcome.status]] if outcome.status in STOPPED else []
    Fitted(setups, EquationSource(None, tracks=tracks), of_likelihood(objective, best, sure)).keep_in(result)
    return result, [*stopped, *notes, *faults, *(note for _, said in bound for note in said)]


def _unknown(equation: Equation, name: str) -> Unknown:
    if is_start(name, equation):
        raise InputError(
            f"Tracks begin where they are first seen, so they say nothing of {name!r}. Remove it from free."
        )
    valid = range_of(equation, None, name)
    return Unknown(name, name, float(parameters(equation)[name]), valid)


def with_moves(result: xr.Dataset, tracks: Sequence[Tracks]) -> tuple[xr.Dataset, list[str]]:
    """A result with the error of location and each move's residual, and any warnings about those."""
    residuals, sds, notes = [], [], []
    for own in tracks:
        terms, steps = own.terms(result["estimate"].values), own.likelihood.steps
        errors = np.asarray((steps.moved - terms.expected) / terms.spread)
        notes += _faults(errors, np.asarray(steps.fresh)) + _walls(
            own.likelihood.equation, steps.position, terms.spread
        )
        residuals.append(errors.ravel())
        sds.append(float(terms.location_sd))
    labels = [own.label for own in tracks]
    sd = xr.DataArray(sds[0]) if labels == [None] else xr.DataArray(sds, {"tracked_experiment": labels})
    residual = xr.DataArray(np.concatenate(residuals), dims="move")
    return result.assign(
        location_sd=sd.assign_attrs(long_name="standard deviation of the error of a location, along one axis"),
        move_residual=residual.assign_attrs(long_name="residual of a move along one axis, in units of its spread"),
    ), notes


def _faults(errors: np.ndarray, fresh: np.ndarray) -> list[str]:
    """Residuals by (step, axis) should be independent and standard normal."""
    notes, follows = [], ~fresh[1:]
    if (products := (errors[1:] * errors[:-1])[follows]).size:
        alike = products.mean() / np.mean(errors**2)
        if abs(alike) > _CORRELATION and 2 * special.ndtr(-abs(alike) * math.sqrt(products.size)) < _UNLIKELY:
            remedy = (
                "Fit a VelocityJumpModel, or keep only every few frames."
                if alike > 0
                else "Check location_sd and the drift."
            )
            notes.append(
                f"Successive steps of a track have a correlation of {alike:.2f}, where the equation gives none. So the "
                f"diffusivity depends on the time between frames, and its limits are too narrow. {remedy}"
            )
    excess, track = errors**2 / np.mean(errors**2) - 1, np.cumsum(fresh) - 1
    by_track = np.bincount(track, excess.sum(axis=1)) ** 2 / (2 * errors.shape[1] * np.bincount(track))
    freedom = max(len(by_track) - 1, 1)
    between = by_track.sum() / freedom
    # The variance of a normal variate's square is 2. In that unit, its estimate from n has the variance 6 / n.
    tails = np.mean(excess**2) / 2
    if between > _FACTOR * tails and special.chdtrc(freedom, by_track.sum() / tails) < _UNLIKELY:
        notes.append(
            f"The tracks differ in motility, so the limits should be about {math.sqrt(between):.2g} times as wide. Fit "
            "groups of like tracks as experiments, with separate."
        )
    elif tails > _FACTOR and special.ndtr((1 - tails) * math.sqrt(errors.size / 6)) < _UNLIKELY:
        notes.append(
            f"Some steps are far longer than the equation allows, so the limits should be about {math.sqrt(tails):.2g} "
            "times as wide. Check the tracks for wrong links."
        )
    return notes


def _walls(equation: PDE, position: Values, spread: Values) -> list[str]:
    low, high = np.array(equation.domain.extent).T
    near = ~np.array(equation.domain.periodic) & (np.minimum(position - low, high - position) < spread)
    if (share := near.any(axis=1).mean()) <= _NEAR_WALLS:
        return []
    return [
        f"{share:.0%} of the steps begin within one step's length of a wall, which their likelihood leaves out, so the "
        "diffusivity may be too low. If that is only the edge of the picture, enlarge the domain."
    ]
