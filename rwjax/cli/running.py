"""`rwjax run`: the ensemble beside its approximations, then the files and the summary."""

import time
import warnings
from concurrent.futures import wait
from pathlib import Path
from typing import Any

import click
import jax

from ..core.errors import InputError, choice
from ..core.schedule import at_time
from ..core.sweep import variants
from ..core.times import saved_times
from ..ensemble.hosts import Team
from ..ensemble.job import Job
from ..ensemble.process import Model
from .approximating import check_approximation, solve_meanwhile
from .folder import CHECKPOINT, claimed, digest
from .scenario import Scenario
from .schema import Entry, call, located

# The seconds for which a finished ensemble waits for its approximations, before it is written without them.
_PATIENCE = 10


def run_scenario(scenario: Scenario, out: Path, *, resume: bool, overwrite: bool) -> None:
    """Run a scenario, write its files into `out` and print the summary."""
    began, run = time.perf_counter(), scenario.run
    model, start = scenario.build()
    models, observe = _checked(scenario, model), observables_of(scenario, model, start)
    job = Job(model, start, observe=observe, **run.given("compare", "observe"))
    if Team.exists() and jax.process_index() > 0:
        job.run(progress=False)
        return
    with claimed(out, job.identity, overwrite=overwrite, resume=resume):
        solving = job.beside = solve_meanwhile(models, start, run)
        try:
            ensemble = job.run(out / CHECKPOINT)
        except KeyboardInterrupt:
            click.echo("\nStopped. What was finished is saved: add --resume to continue.", err=True)
            raise SystemExit(130) from None
        ensemble.attrs |= {"scenario": scenario.text, "scenario_name": scenario.name, "identity": digest(job.identity)}
        _report(scenario, ensemble, solving, out, began)


def _report(scenario: Scenario, ensemble: Any, solving: Any, out: Path, began: float) -> None:
    from ..io.combined import combine
    from .output import write_result, write_run

    if not wait([solving], _PATIENCE).done:
        # The ensemble is safe on disk if a long solve is interrupted or runs out of memory.
        write_result(ensemble, out)
    solved, notes = solving.result()
    result = combine(ensemble, solved)
    result.attrs |= {f"equation_{k}": one.attrs["equation"] for k, one in solved.items() if "equation" in one.attrs}
    result.attrs |= {"warnings": "\n".join(notes)} if notes else {}
    written = write_run(result, scenario.model.figure, out)

    from .summary import summary

    for note in notes:
        warnings.warn(note, stacklevel=1)
    click.echo(summary(result, time.perf_counter() - began))
    click.echo(f"Wrote {', '.join(written)} to {out}")


def require_ensemble(scenario: Scenario, model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f'model.kind = "{scenario.model.kind}" has no ensemble to run. Use `rwjax fit`.')


def _checked(scenario: Scenario, model: Any) -> list[Any]:
    """The model at each point of the sweep. Refusals here can name the scenario's key."""
    require_ensemble(scenario, model)
    with located("run.times"):
        saved_times(scenario.run.times)
    with located("run.sweep"):
        models = variants(model, scenario.run.sweep)
    for entry in scenario.run.compare:
        check_approximation(scenario.model.approximations, model, entry)
    return models


def observables_of(scenario: Scenario, model: Any, start: Any) -> list[Any]:
    known, asked, first = scenario.model.observables(), scenario.run.observe, at_time(model, 0)
    named = {entry.name for entry in asked if "axis" not in entry.options or entry.options["axis"] == "x"}
    usual = [Entry(name=name) for name in scenario.model.always_observe(first, start) if name not in named]
    observables = []
    for entry in (*usual, *asked):
        with located("run.observe"):
            make = known[choice("observable", entry.name, known)]
        with located(f"run.observe.{entry.name}"):
            observables.append(call(make, entry.options))
    return observables
