"""The entries of `compare`, solved on a thread of their own while the ensemble runs."""

import importlib
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

import rwjax as rw

from ..core.errors import InputError, RunError, choice
from ..core.sweep import in_words, points_of, stack, variants
from ..ensemble.process import Model
from .experiment import Experiment
from .schema import call, located, observing
from .sections import Approximation

if TYPE_CHECKING:
    import xarray

Result = TypeVar("Result")


class Solved(NamedTuple):
    """Each approximation by its column's name, and a sentence for each failure or warning."""

    results: dict[str, "xarray.Dataset"]
    notes: list[str]


def check_approximation(known: Sequence[str], model: Model[object], entry: Approximation) -> None:
    """Refuse a misspelt name or option before the run. Whether it can be solved is found out later."""
    with located("run.compare"):
        method = getattr(model, choice("approximation", entry.name, known))
    with located(f"run.compare.{entry.name}"):
        if entry.options:
            call(method, entry.options)
        if entry.solver:
            from ..continuum.solve import split_options

            split_options(call(method, entry.options), entry.solver)


def _meanwhile(work: Callable[[], Result]) -> "Future[Result]":
    """On a thread that, unlike a pool's, does not hold up the end of an interrupted command."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="rwjax-solve", daemon=True).start()
    return future


def _prepare_writers() -> None:
    """A first file and a first figure take seconds to import, which are better spent while XLA compiles."""
    import xarray

    from ..io.results import netcdf_bytes

    netcdf_bytes(xarray.Dataset({"population": ("time", np.zeros(1))}))
    for module in ("matplotlib.backends.backend_agg", "rwjax.plot.overviews"):
        importlib.import_module(module)


def solve_meanwhile(
    experiment: Experiment, times: Sequence[float] | np.ndarray, entries: Sequence[Approximation]
) -> "Future[Solved]":
    """Begin to solve, and to import what writes the results."""
    # The warnings of `solve` are returned as notes, since warning filters are not safe across threads.
    warnings.filterwarnings("ignore", category=UserWarning, module=__name__)

    def work() -> Solved:
        # Threads that import one package at once can each find it half made, so what both need comes first.
        importlib.import_module("rwjax.cli.output")
        writers = _meanwhile(_prepare_writers)
        notes: list[str] = []
        results = {entry.column: _solved(entry, experiment, times, notes) for entry in entries}
        writers.result()
        importlib.import_module("rwjax.cli.summary")
        return Solved(results, list(dict.fromkeys(notes)))

    return _meanwhile(work)


def _solved(
    entry: Approximation, experiment: Experiment, times: Sequence[float] | np.ndarray, notes: list[str]
) -> "xarray.Dataset":
    """An approximation at each point of the sweep. Where it cannot be solved, a note and no values."""
    import xarray

    results: list[xarray.Dataset | None] = []
    sweep = experiment.sweep
    for point, model in zip(points_of(sweep), variants(experiment.model, sweep), strict=True):
        at = f" at {in_words(point)}" if point else ""
        try:
            equation = observing(getattr(model, entry.name), experiment.observables)(**entry.options)
            solution = rw.solve(equation, experiment.start, times, sweep=None, **entry.solver)
            notes += [f"{entry.column}{at}: {line}" for line in solution.attrs.get("warnings", "").splitlines()]
            results.append(solution)
        # Whatever went wrong in an approximation, the ensemble's files are still wanted.
        except Exception as error:
            cause = error if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
            notes.append(f"{entry.column} was not solved{at}, so its column is empty. {cause}")
            results.append(None)
    solved = next((result for result in results if result is not None), None)
    if solved is None:
        return xarray.Dataset()
    return stack([solved * float("nan") if result is None else result for result in results], sweep)
