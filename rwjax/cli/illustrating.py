"""The figure of `rwjax run`, which shows more than the files hold.

Stopping at more times changes no realisation. So realisation 0 is run again for its agents, and the first
realisations again for curves that have too few saved times. Neither touches the result or the checkpoint.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import rwjax as rw

from ..core.errors import InputError, RunError
from ..core.schedule import at_time
from ..core.sweep import is_table, swept_values
from ..io.combined import approximations_of, combine
from ..plot import style
from ..plot.overviews import MOST_FRAMES, draw_overview, frame_times, time_courses
from .approximating import solve_meanwhile
from .experiment import Experiment

# A curve against time is smooth enough with the first of these numbers of times, and is otherwise given the second.
_ENOUGH_TIMES, _CURVE_TIMES = 15, 41
_MOST_REALISATIONS = 256
# The rows of a picture of one dimension against time.
_HISTORY_TIMES = 151


class Illustration(NamedTuple):
    """A combined result, and what was run again for its figure."""

    result: xr.Dataset
    agents: xr.Dataset | None = None
    courses: xr.Dataset | None = None

    def figure(self) -> Figure:
        return draw_overview(*self)


def illustrate(experiment: Experiment, result: xr.Dataset, *, curves: bool) -> Illustration:
    """Add the agents and, with `curves`, more times. What cannot be had costs only its own panel."""
    made = Illustration(result)
    with _optional("its agents"):
        made = made._replace(agents=_agents(experiment, result))
    if curves and result["time"][-1] > 0 and result.sizes["time"] < _ENOUGH_TIMES and time_courses(result):
        with _optional("more than the saved times"):
            made = made._replace(courses=_courses(experiment, result))
    return made


def even_steps(experiment: Experiment, last: float, count: int) -> np.ndarray:
    """Up to `count` even times from 0 to `last`. If substances or flows advance by a step, they are whole steps."""
    times = experiment.even_times(last, count)
    if (step := at_time(experiment.model, 0).attributes.get("time_step")) is None:
        return times
    whole = np.round(times / step) * step
    return np.union1d(whole[whole < last - step / 2], last)


@contextlib.contextmanager
def _optional(what: str) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        warnings.warn(f"figure.png does not show {what}. {error}", stacklevel=1)


def _agents(experiment: Experiment, result: xr.Dataset) -> xr.Dataset | None:
    """Realisation 0 at the times that the figure shows, or None if the result serves or there are no positions."""
    if (domain := getattr(experiment.model, "domain", None)) is None:
        return None
    times = saved = result["time"].values
    # Tracks are known only at the saved times.
    if "track" not in result and domain.ndim == 1:
        times = even_steps(experiment, saved[-1], _HISTORY_TIMES)
    elif "track" not in result and len(saved) < MOST_FRAMES:
        times = even_steps(experiment, saved[-1], 5)
    if len(times) <= len(saved) and ("snapshot" in result or "snapshot_position" in result):
        return None
    sweep = experiment.sweep
    if is_table(sweep):
        sweep = sweep.iloc[style.spread(len(sweep), MOST_FRAMES)]
    else:
        sweep = {name: values[style.spread(len(values), MOST_FRAMES)] for name, values in swept_values(sweep).items()}
    times = times if domain.ndim == 1 else frame_times(result, times)
    return experiment.simulate(times, 1, [rw.observe.Snapshots()], sweep, progress=False)


def _courses(experiment: Experiment, result: xr.Dataset) -> xr.Dataset:
    """The quantities that are drawn against time, and their approximations, at more times."""
    saved, run = result["time"].values, experiment.run
    even = even_steps(experiment, saved[-1], _CURVE_TIMES)
    times = np.union1d(even[~np.isclose(even[:, None], saved, atol=0).any(axis=1)], saved)
    names = time_courses(result)
    useful = [entry for entry in run.compare if any(entry.column in approximations_of(result, name) for name in names)]
    solving = solve_meanwhile(experiment, times, useful)
    kinds = rw.observe.Population, rw.observe.MSD, rw.observe.Exits
    formulas = rw.observe.Total, rw.observe.Mean, rw.observe.Value, rw.observe.FirstTime
    # Only in a well-mixed population is a concentration a curve against time.
    mixed = () if hasattr(experiment.model, "domain") else (rw.observe.Concentration,)
    observe = [each for each in experiment.observables if isinstance(each, kinds + formulas + mixed)]
    runs = experiment.simulate(times, min(result.attrs["realisations"], _MOST_REALISATIONS), observe, experiment.sweep)
    solved = solving.result()
    if failed := [label for label, solution in solved.results.items() if not solution]:
        raise RunError(f"Between them, {' and '.join(failed)} could not be solved.")
    return combine(runs, solved.results)
