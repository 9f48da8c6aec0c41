"""A scenario's ensemble, built and checked, which `run`, its figure and `animate` each simulate in their own way."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.domain import AXES
from ..core.schedule import at_time
from ..core.sweep import Sweep, columns_in
from ..ensemble.job import Job
from ..ensemble.process import Model, Observable
from .sections import RunSection

if TYPE_CHECKING:
    import xarray

# A curve against time is smooth enough with the first of these numbers of times, and is otherwise given the second.
_ENOUGH_TIMES, _CURVE_TIMES = 15, 41


class Experiment(NamedTuple):
    """The library's objects for a scenario, and its [run] table."""

    model: Model[object]
    start: object
    run: RunSection
    observables: Sequence[Observable]
    sweep: Sweep | None = None

    def even_times(self, last: float, count: int) -> np.ndarray:
        """Up to `count` times from 0 to `last`. On a discrete clock they are whole steps."""
        times, step = np.linspace(0, last, count), at_time(self.model, 0).clock_step
        return np.unique(times if step is None else np.round(times / step) * step)

    def even_steps(self, last: float, count: int) -> np.ndarray:
        """As `even_times`. If substances or flows advance by a step, they are whole steps of that too."""
        times = self.even_times(last, count)
        if (step := at_time(self.model, 0).attributes.get("time_step")) is None:
            return times
        whole = np.round(times / step) * step
        return np.union1d(whole[whole < last - step / 2], last)

    def curve_times(self, saved: np.ndarray) -> np.ndarray:
        """The saved times, with more between them if they are too few for a smooth curve."""
        if len(saved) >= _ENOUGH_TIMES or saved[-1] == 0:
            return saved
        even = self.even_steps(saved[-1], _CURVE_TIMES)
        return np.union1d(even[~np.isclose(even[:, None], saved, atol=0).any(axis=1)], saved)

    def job(self, times: np.ndarray, realisations: int, observe: Sequence[Observable], sweep: Sweep | None) -> Job:
        """The first realisations of the scenario's own ensemble, seen in another way."""
        own = self.run.given("times", "realisations", "standard_error", "sweep", "front", "compare", "observe")
        return Job(self.model, self.start, times, realisations=realisations, observe=observe, sweep=sweep, **own)

    def simulate(
        self,
        times: np.ndarray,
        realisations: int,
        observe: Sequence[Observable],
        sweep: Sweep | None = None,
        progress: bool | None = None,
    ) -> "xarray.Dataset":
        """The result of that `job`."""
        return with_run_units(self.job(times, realisations, observe, sweep).run(progress=progress), self.run)


def with_run_units(result: "xarray.Dataset", run: RunSection) -> "xarray.Dataset":
    """A result whose coordinates have the scenario's units, which are only labels."""
    from ..io.combined import swept

    # A swept parameter may be called r, and is no length.
    parameters = {*columns_in(result), *(name for array in result.values() for name in swept(array))}
    units = {"time": run.time_unit} | dict.fromkeys((*AXES, "r", "axis"), run.length_unit)
    known = {dim: unit for dim, unit in units.items() if unit and dim in result.coords and dim not in parameters}
    return result.assign_coords({dim: result[dim].assign_attrs(units=unit) for dim, unit in known.items()})
