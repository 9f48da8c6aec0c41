"""A scenario's ensemble, built and checked, which `run`, its figure and `animate` each simulate in their own way."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import rwjax as rw

from ..core.domain import AXES
from ..core.schedule import at_time
from ..core.sweep import Sweep, columns_in
from ..ensemble.process import Model, Observable
from .sections import RunSection

if TYPE_CHECKING:
    import xarray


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

    def simulate(
        self,
        times: np.ndarray,
        realisations: int,
        observe: Sequence[Observable],
        sweep: Sweep | None = None,
        progress: bool | None = None,
    ) -> "xarray.Dataset":
        """The first realisations of the scenario's own ensemble, seen in another way."""
        own = self.run.given("times", "realisations", "standard_error", "sweep", "front", "compare", "observe")
        runs = rw.simulate(
            self.model,
            self.start,
            times,
            realisations=realisations,
            observe=observe,
            sweep=sweep,
            progress=progress,
            **own,
        )
        return with_run_units(runs, self.run)


def with_run_units(result: "xarray.Dataset", run: RunSection) -> "xarray.Dataset":
    """A result whose coordinates have the scenario's units, which are only labels."""
    from ..io.combined import swept

    # A swept parameter may be called r, and is no length.
    parameters = {*columns_in(result), *(name for array in result.values() for name in swept(array))}
    units = {"time": run.time_unit} | dict.fromkeys((*AXES, "r", "axis"), run.length_unit)
    known = {dim: unit for dim, unit in units.items() if unit and dim in result.coords and dim not in parameters}
    return result.assign_coords({dim: result[dim].assign_attrs(units=unit) for dim, unit in known.items()})
