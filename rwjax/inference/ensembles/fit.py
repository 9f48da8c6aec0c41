"""From the arguments of `fit` to the fit of a stochastic model.

A `Statement` holds the arguments that say what is fitted. `Experiments` runs the model's ensembles, and compares them
with *summaries* of the data, which are means of measured values. The *guide* is one of the model's own equations, which
leads the search. A *stencil* is an ensemble at some values of the parameters, with finite differences about them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...continuum.equation import Equation
from ...core.errors import InputError, RunError, choice, positive_number, whole_number
from ...core.progress import progress_bar
from ...core.types import Keywords
from ...ensemble.job import listed_observables
from ...ensemble.process import Model, Observable
from ..abc.replicas import Machine, replicas_of
from ..abc.targets import realisations_in, tables
from ..likelihood import require_enough
from ..maximum import first_points
from ..noise import check_sizes, noise_named
from ..space import Space
from ..statement import ByExperiment, SearchOptions, Statement, refuse_unsuited, updated
from .approach import approach, gap_of, visit_at, weights_of
from .guides import Guide, guide_for
from .plateaus import plateaus
from .report import report
from .sampling import Experiments
from .settling import Aim, settle
from .stencils import Stencil

# Beyond this, the ensembles' Monte Carlo error would be a large part of the standard errors themselves.
_ROUGHEST_PRECISION = 0.5
# Each move takes new ensembles, so no more than this are made, whatever `iterations` allows.
_MOST_MOVES = 40


class EnsembleOptions(NamedTuple):
    """The further options of `fit` and of `design` for a stochastic model. `fit` describes them."""

    observe: Observable | Sequence[Observable] | None = None
    realisations: int | None = None
    guide: Equation | bool = True
    precision: float = 0.2
    simulations: int = 20_000
    generator: str = "threefry"
    executor: str | None = None
    threads: int | None = None
    progress: bool | None = None

    @classmethod
    def of(cls, given: Keywords, without: str = "") -> "EnsembleOptions":
        """From a user's keywords. Any other name is refused, and so is `without`."""
        for name in given:
            choice("option for a stochastic model", name, (known for known in cls._fields if known != without))
        return updated(cls(), given)

    @property
    def observables(self) -> list[Observable]:
        return [] if self.observe is None else list(listed_observables(self.observe))

    def machine(self, seed: int, realisations: int) -> Machine:
        return Machine.of((seed,), realisations, self.executor, self.threads, self.generator)

    def aim(self, experiments: Experiments, moves: int = 0) -> Aim:
        """How precise the ensembles must be, and the most that may be spent on them."""
        if positive_number("precision", self.precision) > _ROUGHEST_PRECISION:
            raise InputError(
                f"precision is the sampling error as a share of se. Give at most 0.5, not {self.precision!r}."
            )
        repeat = sum(replica.each for replica in experiments.replicas)
        return Aim(self.precision, whole_number("simulations", self.simulations, 1) * repeat, moves)


def fit_ensembles(
    model: ByExperiment[Model], statement: Statement, search: SearchOptions, options: EnsembleOptions
) -> tuple[xr.Dataset, list[str]]:
    """The fit of a stochastic model by its ensembles, and the warnings about it."""
    each = realisations_in(statement.data) if options.realisations is None else options.realisations
    machine = options.machine(search.seed, each)
    frames = tables(statement.data, statement.quantity, options.observables, model)
    experiments = experiments_of(model, statement, frames, options.observables, machine)
    # `heads` has a row for each summary, and each group of the errors has an sd to estimate.
    require_enough(
        len(experiments.unknowns) + len(experiments.errors.groups), len(experiments.heads), "distinct values"
    )
    aim = options.aim(experiments, min(search.iterations, _MOST_MOVES))
    # The `space` has the parameters' bounds and the scales of the search. Each row of `coordinates` begins one search,
    # and `space.bounded` turns it into values of the parameters.
    space, coordinates = first_points(experiments.unknowns, search)
    # The guess itself is kept free of the rounding in its coordinates.
    guess = np.clip([item.guess for item in experiments.unknowns], space.lower, space.upper)
    points = [guess, *map(space.bounded, coordinates[1:])]
    guide = guide_for(experiments, space, guess, options.guide)
    with progress_bar(" realisations", options.progress) as bar:
        experiments.report = bar.update
        # Come near the data with small ensembles, and then move the stencil to the estimate and enlarge it.
        settled = settle(experiments, space, guide, _nearest(experiments, space, guide, points, aim.moves), aim)
        # Changes that go unnoticed because the model rounds a parameter. They widen the errors.
        flat = plateaus(settled.local)
    result, notes = report(settled, flat, search.level, aim.precision, np.random.default_rng(search.seed))
    return result.assign_attrs(guide=str(guide), seed=search.seed, generator=options.generator), [
        *notes,
        *experiments.notes,
    ]


def experiments_of(
    model: ByExperiment[Model],
    statement: Statement,
    frames: Mapping[str, pd.DataFrame],
    observe: Sequence[Observable],
    machine: Machine,
    planned: bool = False,
) -> Experiments:
    """Bind a model, or one for each experiment, and the noise of measurement to the rows of each quantity.

    `frames` has those rows, and `machine` says how to simulate. Rows are `planned` if they come from `design`, and
    have not been measured yet. No summary of those mixes times.
    """
    if len({"experiment" in rows for rows in frames.values()}) > 1:
        raise InputError("Only some of the tables have a column 'experiment'. Add it to the others.")
    # Each text names a list of refused arguments: `correlated`, `noisy_start` and `location_sd`, and then `varying`.
    refuse_unsuited("A stochastic model", statement._asdict())
    refuse_unsuited("fit of a stochastic model", statement._asdict())
    has_sd = statement.sd is not None or any("sd" in rows for rows in frames.values())
    kind = noise_named(statement.noise or "gaussian") if statement.noise or has_sd else None
    # It refuses an sd or trials that this kind of noise does not use.
    check_sizes(kind, sd=statement.sd, trials=statement.trials)
    # A *replica* is the simulator of one experiment's rows.
    return Experiments(
        replicas_of(model, statement, frames, observe, machine), kind, statement.separate_names(), planned
    )


def _nearest(
    experiments: Experiments, space: Space, guide: Guide, points: Sequence[np.ndarray], rounds: int
) -> Stencil:
    """Approach the data from each point, and keep the search that comes nearest."""
    visits = (visit_at(experiments, values) for values in points)
    stencils = [
        stencil for visit in visits if visit and (stencil := approach(experiments, space, guide, visit, rounds))
    ]
    if not stencils:
        raise RunError(
            f"The fit cannot begin from the model's values. Change them, or raise searches. {experiments.failure}"
        )
    weights = np.max([weights_of(experiments, stencil.centre) for stencil in stencils], axis=0)
    return min(stencils, key=lambda stencil: float(np.linalg.norm(weights * gap_of(experiments, stencil.centre.mean))))
