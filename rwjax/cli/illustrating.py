"""The figure of `rwjax run`, which shows more than the files hold.

Stopping at more times changes no realisation. So realisation 0 is run again for its agents, and the first
realisations again for curves that have too few saved times. Neither touches the result or the checkpoint.

An `Experiment` has the scenario's model, start, [run] table and any sweep of its parameters. Each entry of the table's
`compare` is an equation to set beside the ensemble, under the name `column`.
"""

import contextlib
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import rwjax as rw

from ..core.errors import InputError, RunError
from ..core.sweep import is_table, swept_values
from ..ensemble.job import Job
from ..io.combined import approximations_of, combine
from ..plot import style
from ..plot.overviews import MOST_FRAMES, draw_overview, frame_times, time_courses
from .approximating import Solved, solve_entries
from .experiment import Experiment, with_run_units

# So many realisations are run again for a curve. Their mean is within a sixteenth of an s.d., about a line's width.
_MOST_REALISATIONS = 256
# The rows of a picture of one dimension against time.
_HISTORY_TIMES = 151
_MORE_TIMES = "more than the saved times"


class Illustration(NamedTuple):
    """A result, what was run again for its figure, and a sentence for each thing that could not be.

    `agents` has the snapshots of realisation 0, and `courses` the curves against time at more than the saved times.
    """

    result: xr.Dataset
    agents: xr.Dataset | None = None
    courses: xr.Dataset | None = None
    notes: tuple[str, ...] = ()

    def figure(self) -> Figure:
        for note in self.notes:
            warnings.warn(note, stacklevel=1)
        return draw_overview(self.result, self.agents, self.courses)

    def lacking(self, what: str, error: Exception) -> "Illustration":
        return self._replace(notes=(*self.notes, f"figure.png does not show {what}. {error}"))


def illustrate(experiment: Experiment, ensemble: xr.Dataset, *, curves: bool) -> Illustration:
    """Add the agents and, with `curves`, more times. What cannot be had costs only its own panel."""
    made = Illustration(ensemble)
    try:
        made = made._replace(agents=_agents(experiment, ensemble))
    except (InputError, RunError) as error:
        made = made.lacking("its agents", error)
    times = experiment.curve_times(ensemble["time"].values)
    if curves and len(times) > ensemble.sizes["time"] and time_courses(ensemble):
        try:
            made = made._replace(courses=_courses(experiment, ensemble, times))
        except (InputError, RunError) as error:
            made = made.lacking(_MORE_TIMES, error)
    return made


def with_approximations(
    made: Illustration, experiment: Experiment, result: xr.Dataset, solved: Solved, *, may_solve: bool
) -> Illustration:
    """The illustration for a `result` that has its approximations, with those added to the curves too.

    An equation that was not `solved` at the curves' times is solved again if it `may_solve`. Otherwise the curves fall
    back to the saved times. `solved.courses` has the solutions at those times by name. An empty Dataset marks a
    failure.
    """
    runs = made.courses
    if runs is None:
        return made._replace(result=result)
    # `names` are the quantities that are drawn against time, and `drawn` the equations that give any of them.
    made, names = made._replace(result=result, courses=None), time_courses(result)
    drawn = [e for e in experiment.run.compare if any(e.column in approximations_of(result, name) for name in names)]
    courses = solved.courses
    if missing := [entry for entry in drawn if entry.column not in courses]:
        if not may_solve:
            return made
        # Each is solved at just the curves' times.
        courses = courses | solve_entries(experiment, missing, runs["time"].values, between=np.zeros(0)).results
    try:
        if failed := [entry.column for entry in drawn if not courses[entry.column]]:
            # In the warning this follows `_MORE_TIMES`, so "them" is the saved times.
            raise RunError(f"Between them, {' and '.join(failed)} could not be solved.")
        return made._replace(courses=combine(runs, {entry.column: courses[entry.column] for entry in drawn}))
    except (InputError, RunError) as error:
        return made.lacking(_MORE_TIMES, error)


def prepare_agents(experiment: Experiment, times: np.ndarray, names: Iterable[str]) -> None:
    """Compile ahead what `illustrate` will run for the agents, if the ensemble has these times and quantities."""
    with contextlib.suppress(Exception):  # It is tried again there.
        if job := _agents_job(experiment, xr.Dataset(dict.fromkeys(names, 0), {"time": times})):
            job.prepare()


def _agents(experiment: Experiment, result: xr.Dataset) -> xr.Dataset | None:
    job = _agents_job(experiment, result)
    return None if job is None else with_run_units(job.run(progress=False), experiment.run)


def _agents_job(experiment: Experiment, result: xr.Dataset) -> Job | None:
    """The job that runs realisation 0 again at the times and points of a sweep that the figure shows.

    It is None if the result's own snapshots serve, or the agents have no positions.
    """
    if (domain := getattr(experiment.model, "domain", None)) is None:
        return None
    # `even_steps` gives about so many even times from 0 to the last, rounded to whole steps of the model.
    times = saved = result["time"].values
    # Tracks are known only at the saved times.
    if "track" not in result and domain.ndim == 1:
        times = experiment.even_steps(saved[-1], _HISTORY_TIMES)
    elif "track" not in result and len(saved) < MOST_FRAMES:
        times = experiment.even_steps(saved[-1], 5)
    # A lattice has a `snapshot` and other spaces a `snapshot_position`, which serve if they have enough times.
    if len(times) <= len(saved) and ("snapshot" in result or "snapshot_position" in result):
        return None
    # The figure shows at most MOST_FRAMES points of a sweep, evenly spread. A sweep is a table or a dict of lists.
    sweep = experiment.sweep
    if is_table(sweep):
        sweep = sweep.iloc[style.spread(len(sweep), MOST_FRAMES)]
    else:
        sweep = {name: values[style.spread(len(values), MOST_FRAMES)] for name, values in swept_values(sweep).items()}
    # A line is drawn at all its times in one picture. Otherwise `frame_times` picks up to MOST_FRAMES.
    times = times if domain.ndim == 1 else frame_times(result, times)
    return experiment.job(times, 1, [rw.observe.Snapshots()], sweep)


def _courses(experiment: Experiment, result: xr.Dataset, times: np.ndarray) -> xr.Dataset:
    """The quantities that are drawn against time, at more times."""
    kinds = rw.observe.Population, rw.observe.MSD, rw.observe.Exits
    formulas = rw.observe.Total, rw.observe.Mean, rw.observe.Value, rw.observe.FirstTime
    # Only in a well-mixed population is a concentration a curve against time.
    mixed = () if hasattr(experiment.model, "domain") else (rw.observe.Concentration,)
    observe = [each for each in experiment.observables if isinstance(each, kinds + formulas + mixed)]
    return experiment.simulate(times, min(result.attrs["realisations"], _MOST_REALISATIONS), observe, experiment.sweep)
