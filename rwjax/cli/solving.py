"""`rwjax run` for an equation alone, which is a scenario's model or one of its approximations."""

import time
from collections.abc import Sequence
from pathlib import Path

import click
import jax

import rwjax as rw

from ..continuum.equation import Equation
from ..continuum.solve import split_options
from ..core.errors import InputError
from ..core.sweep import is_table, settings
from ..core.times import saved_times
from ..ensemble.hosts import Team
from ..ensemble.identity import identify
from ..io.export import csv_bytes, solution_table
from ..io.results import netcdf_bytes
from ..plot.solutions import draw_solution
from .experiment import with_run_units
from .folder import claimed, digest
from .fronts import check_front, front_of
from .output import NO_TABLE, write_with_figures
from .scenario import Scenario
from .schema import located, snake
from .sections import Approximation
from .summary import solution_summary
from .sweeps import sweep_of

# The keys of [run] that mean something without an ensemble.
_KEYS = ("times", "sweep", "solver", "front")


def solve_scenario(scenario: Scenario, out: Path, name: str | None, *, overwrite: bool) -> None:
    """Solve a scenario's equation or the approximation of this `name`, write the files and print the summary.

    `name` is the value of --equation, or None if the model is itself an equation. `run` is the [run] table, and within
    `located(key)` an error names that key. The `identity` describes all the settings, so that `claimed` can lock the
    folder `out`, and refuse to replace other results unless told to `overwrite`.
    """
    began, run = time.perf_counter(), scenario.run
    model, start = scenario.build()
    entry = None if name is None else _approximation(name, run.compare)
    observe = [] if name is None else scenario.observables("run.observe", run.observe)
    equation = scenario.equation("--equation", entry, model, observe)
    assert isinstance(equation, Equation)
    solver = run.solver | (entry.solver if entry else {})
    # `given` lists the keys that the file sets, apart from these.
    if name is None and (others := list(run.given(*_KEYS))):
        kind = scenario.model.kind
        raise InputError(f'run.{others[0]} is for an ensemble, and model.kind = "{kind}" has none. Remove it.')
    with located("run.times"):
        saved_times(run.times)
    sweep = sweep_of("run.sweep", run.sweep, equation, scenario.folder)
    # `run.front` asks to follow the place where a profile crosses a level. With None, its quantity is not checked.
    check_front(run.front, None, run.times)
    with located("run.solver"):
        split_options(equation, solver)  # Called only to refuse bad options.
    if Team.exists() and jax.process_index() > 0:
        return  # The first host of a shared run does all of it.
    # A table is described by its columns and rows, so that it differs from a dict of the same columns.
    points = settings(sweep) if is_table(sweep) else sweep
    identity = identify(equation=equation, start=start, times=run.times, sweep=points, solver=solver)
    with claimed(out, identity, overwrite=overwrite):
        result = with_run_units(rw.solve(equation, start, run.times, sweep=sweep, **solver), run)
        result.attrs |= {"scenario": scenario.text, "scenario_name": scenario.name, "identity": digest(identity)}
        tables = {f"{key}.csv": csv_bytes(solution_table(own)) for key, own in result.items() if key not in NO_TABLE}
        front = front_of(result, run.front)
        files: dict[str, bytes | memoryview] = {"result.nc": netcdf_bytes(result), **tables, **front.files}
        written = write_with_figures(files, {"figure.png": lambda: draw_solution(result), **front.figures}, out)
        click.echo("\n".join([solution_summary(result, time.perf_counter() - began), *front.lines]))
        click.echo(f"Wrote {', '.join(written)} to {out}")


def _approximation(name: str, compare: Sequence[Approximation]) -> Approximation:
    """The entry of `compare` that has this label or name, with its options, or else the approximation as it comes."""
    known = {entry.name: entry for entry in reversed(compare)} | {entry.column: entry for entry in compare}
    return known.get(name) or known.get(snake(name)) or Approximation(name=name)
