"""`rwjax run`: the ensemble, then each approximation, the files and the summary."""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import rwjax as rw

from ..core.errors import InputError, RunError, choice
from ..core.sweep import stack, variants
from ..core.times import saved_times
from .scenario import Scenario
from .schema import Entry, call, located
from .sections import Approximation

if TYPE_CHECKING:
    import xarray


def run_scenario(scenario: Scenario, out: Path) -> None:
    """Run a scenario, write its files into `out` and print the summary."""
    began, run = time.perf_counter(), scenario.run
    model, start = scenario.build()
    if not hasattr(model, "plan"):
        raise InputError(f'model.kind = "{scenario.model.kind}" has no ensemble to run. Use `rwjax fit`.')
    with located("run.times"):
        saved_times(run.times)
    with located("run.sweep"):
        models = variants(model, run.sweep)
    for entry in run.compare:
        _check_approximation(scenario, model, entry)
    observe = _observables(scenario, model, start)
    ensemble = rw.simulate(model, start, observe=observe, **run.given("compare", "observe"))
    ensemble.attrs |= {"scenario": scenario.text, "scenario_name": scenario.name}

    from ..io.combined import combine
    from .output import write_result, write_run
    from .summary import summary

    # The ensemble is safe on disk before any solve can fail, run out of memory or be interrupted.
    write_result(ensemble, out)
    result = combine(ensemble, {entry.column: _solved(entry, models, start, run) for entry in run.compare})
    written = write_run(result, scenario.model.figure, out)
    click.echo(summary(result, time.perf_counter() - began))
    click.echo(f"Wrote {', '.join(written)} to {out}")


def _observables(scenario: Scenario, model: Any, start: Any) -> list[Any]:
    known, asked = scenario.model.observables(), scenario.run.observe
    named = {entry.name for entry in asked if "axis" not in entry.options or entry.options["axis"] == "x"}
    usual = [Entry(name=name) for name in scenario.model.always_observe(model, start) if name not in named]
    observables = []
    for entry in (*usual, *asked):
        with located("run.observe"):
            make = known[choice("observable", entry.name, known)]
        with located(f"run.observe.{entry.name}"):
            observables.append(call(make, entry.options))
    return observables


def _check_approximation(scenario: Scenario, model: Any, entry: Approximation) -> None:
    """Refuse a misspelt name or option before the run. Whether it can be solved is found out afterwards."""
    with located("run.compare"):
        method = getattr(model, choice("approximation", entry.name, scenario.model.approximations))
    with located(f"run.compare.{entry.name}"):
        if entry.options:
            call(method, entry.options)
        if entry.solver:
            from ..continuum.solve import split_options

            split_options(call(method, entry.options), entry.solver)


def _solved(entry: Approximation, models: Sequence[Any], start: Any, run: Any) -> "xarray.Dataset":
    """An approximation at each point of the sweep. Where it cannot be solved, a warning and no values."""
    import xarray

    results: list[Any] = []
    for model in models:
        try:
            equation = getattr(model, entry.name)(**entry.options)
            results.append(rw.solve(equation, start, run.times, **entry.solver))
        # Whatever went wrong in an approximation, the ensemble's files are still wanted.
        except Exception as error:
            cause = error if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
            at = "".join(f" at {name} = {rw.parameters(model)[name]:g}" for name in run.sweep or ())
            warnings.warn(f"{entry.column} was not solved{at}, so its column is empty. {cause}", stacklevel=1)
            results.append(None)
    solved = next((result for result in results if result is not None), None)
    if solved is None:
        return xarray.Dataset()
    return stack([solved * float("nan") if result is None else result for result in results], run.sweep)
