"""From the arguments of `fit` to the fit of a stochastic model."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...continuum.equation import Equation
from ...core.errors import InputError, RunError, choice, positive_number, whole_number
from ...core.functions import as_of_now
from ...core.parameters import as_dict, parameters
from ...core.progress import progress_bar
from ...ensemble.job import listed_observables
from ...ensemble.observable import Observable
from ...ensemble.process import Model
from ..abc.replicas import Machine, Replica
from ..abc.targets import realisations_in, tables
from ..data import with_constants
from ..experiments import for_each
from ..likelihood import names_in, require_enough
from ..noise import check_sizes, noise_named
from ..space import Space, space_of
from .approach import approach, gap_of, spot_at, weights_of
from .assay import Assay
from .guides import Guide, guide_for
from .report import report
from .settling import Aim, settle
from .stars import Star

# Each move takes new ensembles, so no more than this are made, whatever `iterations` allows.
_MOST_MOVES = 40
# The defaults of a fit, and of the design that forecasts it.
PRECISION, SIMULATIONS = 0.2, 20_000


def fit_ensembles(
    model: Model | Mapping[Any, Model],
    data: Any,
    free: str | Sequence[str],
    *,
    start: Any,
    noise: str | None,
    sd: float | None,
    trials: int | None,
    scale: float | None,
    quantity: str | Sequence[str] | None,
    separate: str | Sequence[str],
    bounds: Mapping[str, Sequence[float | None]] | None,
    transforms: Mapping[str, str] | None,
    searches: int,
    seed: int,
    iterations: int,
    level: float,
    observe: Observable | Sequence[Observable] | None = None,
    realisations: int | None = None,
    width: float | None = None,
    guide: Equation | bool = True,
    precision: float = PRECISION,
    simulations: int = SIMULATIONS,
    generator: str = "threefry",
    executor: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> tuple[xr.Dataset, list[str]]:
    """The result and the doubts about it. `fit` describes the arguments."""
    each = realisations_in(data) if realisations is None else realisations
    machine = Machine.of((seed,), each, width, executor, threads, generator)
    observables = [] if observe is None else listed_observables(observe)
    models = model.values() if isinstance(model, Mapping) else [model]
    frames = tables(data, quantity, observables, {name: None for own in models for name in parameters(own)})
    sizes = {"sd": sd, "trials": trials, "scale": scale}
    assay = assay_of(model, start, frames, free, observables, machine, noise, sizes, names_in("separate", separate))
    require_enough(len(assay.unknowns) + len(assay.errors.groups), len(assay.heads), "distinct values")
    aim = aim_of(assay, precision, simulations)._replace(moves=min(iterations, _MOST_MOVES))
    space = space_of(assay.unknowns, bounds, transforms)
    guess = np.clip([item.guess for item in assay.unknowns], space.lower, space.upper)
    points = [guess, *map(space.bounded, space.scattered(space.coordinates(guess), searches, seed)[1:])]
    leader = guide_for(assay, space, guess, guide)
    with progress_bar(" realisations", progress) as bar:
        assay.tick = bar.update
        settled = settle(assay, space, leader, _nearest(assay, space, leader, points, aim.moves), aim)
    result, notes = report(settled, level, aim.precision, np.random.default_rng(seed))
    return result.assign_attrs(guide=str(leader), seed=seed, generator=generator), [*notes, *assay.notes]


def check_options(names: Iterable[str]) -> None:
    """Refuse a name that is none of the further options of a fit by ensembles."""
    for name in names:
        choice("option for a stochastic model", name, fit_ensembles.__kwdefaults__ or ())


def assay_of(
    model: Model | Mapping[Any, Model],
    start: Any,
    frames: Mapping[str, pd.DataFrame],
    free: str | Sequence[str],
    observe: Sequence[Observable],
    machine: Machine,
    noise: str | None,
    sizes: Mapping[str, float | None],
    separate: Sequence[str] = (),
    planned: bool = False,
) -> Assay:
    """Bind a model, or one for each experiment, to the rows of each quantity. `sizes` has sd, trials and scale."""
    experiments: dict[Hashable, dict[str, pd.DataFrame]] = {}
    for name, rows in frames.items():
        rows = with_constants(rows, **sizes)
        noise = noise or ("gaussian" if "sd" in rows else None)
        for label, own in rows.groupby("experiment", observed=True) if "experiment" in rows else [(None, rows)]:
            experiments.setdefault(label, {})[name] = own
    if None in experiments and len(experiments) > 1:
        raise InputError("Only some of the tables have a column 'experiment'. Add it to the others.")
    labels, kind = list(experiments), None if noise is None else noise_named(noise)
    models, starts = for_each("equation", as_of_now(as_dict(model)), labels), for_each("start", start, labels)
    check_sizes(kind, sd=sizes["sd"], trials=sizes["trials"])
    if not (free := names_in("free", free)):
        raise InputError(f"free must name a parameter to fit. Choose from: {', '.join(parameters(models[0]))}.")
    replicas = {
        label: Replica(models[k], starts[k], own, free, observe, machine._replace(stream=(*machine.stream, k)))
        for k, (label, own) in enumerate(experiments.items())
    }
    return Assay(replicas, kind, separate, planned)


def aim_of(assay: Assay, precision: float, simulations: int) -> Aim:
    if positive_number("precision", precision) > 0.5:
        raise InputError(f"precision is the sampling error as a share of se. Give at most 0.5, not {precision!r}.")
    repeat = sum(replica.each for replica in assay.replicas)
    return Aim(precision, whole_number("simulations", simulations, 1) * repeat, 0)


def _nearest(assay: Assay, space: Space, guide: Guide, points: Sequence[np.ndarray], rounds: int) -> Star:
    """Approach the data from each point, and keep the search that comes nearest."""
    spots = (spot_at(assay, values) for values in points)
    stars = [star for spot in spots if spot and (star := approach(assay, space, guide, spot, rounds))]
    if not stars:
        raise RunError(f"The fit cannot begin from the model's values. Change them, or raise searches. {assay.failure}")
    weights = np.max([weights_of(assay, star.centre) for star in stars], axis=0)
    return min(stars, key=lambda star: float(np.linalg.norm(weights * gap_of(assay, star.centre.mean))))
