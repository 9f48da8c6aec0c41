"""The entries of `compare`, each solved once for both the files and the figure.

`compare` is a key of a scenario's [run]. Each *entry* names a method of the model that gives an equation, such as
"continuum", with that method's `options`, the `solver`'s options, and the name of its `column` in the CSV files. An
`Experiment` has the scenario's model, start and observables, and any *sweep* of values for its parameters.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.domain import AXES
from ..core.errors import InputError, RunError, choice
from ..core.sweep import in_words, points_of, stack, variants
from ..ensemble.process import Model
from .experiment import Experiment
from .schema import call, located, observing
from .sections import Approximation

if TYPE_CHECKING:
    import xarray

    from ..continuum.equation import Equation


class Solved(NamedTuple):
    """Each approximation by its column's name, and a sentence for each failure or warning.

    `courses` has those that were also solved between the saved times, without their fields in space.
    """

    results: dict[str, "xarray.Dataset"]
    courses: dict[str, "xarray.Dataset"]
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


def solve_entries(
    experiment: Experiment, entries: Sequence[Approximation], times: np.ndarray, between: np.ndarray
) -> Solved:
    """Solve each entry of `compare` at the saved `times`, and on the way at those `between` them, for the figure.

    A failure or a warning becomes one of the result's notes, and is not raised.
    """
    import xarray

    solved = Solved({}, {}, [])

    def stacked(parts: Sequence[xarray.Dataset | None]) -> xarray.Dataset:
        """The points of the sweep as one Dataset, with NaN where the equation could not be solved."""
        some = next((part for part in parts if part is not None), None)
        if some is None:
            return xarray.Dataset()
        return stack([some * float("nan") if part is None else part for part in parts], experiment.sweep)

    for entry in entries:
        results, courses = [], []
        for solution in _solutions(entry, experiment, times, between, solved.notes):
            results.append(None if solution is None else solution.sel(time=times))
            # All that lies over space, or over a network's nodes, is dropped.
            courses.append(None if solution is None else solution.drop_dims([*AXES, "node"], errors="ignore"))
        solved.results[entry.column] = stacked(results)
        # A solution lacks the times between if they failed, or would have taken much memory.
        if all(course is None or np.isin(between, course["time"]).all() for course in courses):
            solved.courses[entry.column] = stacked(courses)
    return solved._replace(notes=list(dict.fromkeys(solved.notes)))


def _solutions(
    entry: Approximation, experiment: Experiment, times: np.ndarray, between: np.ndarray, notes: list[str]
) -> Iterator["xarray.Dataset | None"]:
    """Yield the entry's solution at each point of the sweep, or None where it fails. Warnings go into `notes`."""
    from ..continuum.solve import solved

    def solve(equation: "Equation") -> "xarray.Dataset":
        # The None is for a sweep: each point is solved alone.
        if len(between):
            # More times take more steps. That must not cost the saved ones, nor change what is said of a failure.
            with contextlib.suppress(RunError):
                return solved(equation, experiment.start, times, None, entry.solver, between)
        return solved(equation, experiment.start, times, None, entry.solver)

    sweep = experiment.sweep
    for point, model in zip(points_of(sweep), variants(experiment.model, sweep), strict=True):
        at = f" at {in_words(point)}" if point else ""
        try:
            # `observing` passes the observables on, if the method takes any.
            equation = observing(getattr(model, entry.name), experiment.observables)(**entry.options)
            solution = solve(equation).assign_attrs(equation=str(equation))
        # Whatever went wrong in an approximation, the ensemble's files are still wanted.
        except Exception as error:
            cause = error if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
            notes.append(f"{entry.column} was not solved{at}, so its column is empty. {cause}")
            yield None
        else:
            notes += [f"{entry.column}{at}: {line}" for line in solution.attrs.get("warnings", "").splitlines()]
            yield solution
