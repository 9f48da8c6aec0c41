"""`rwjax run`: the ensemble beside its approximations, then the files and the summary.

A `Scenario` is the user's file, and `run` is its [run] table. An `Experiment` holds the model, start and observables
built from it, and a `Job` runs their ensemble. The *approximations* are the equations that `run.compare` names.
`meanwhile` begins some work on another thread, and returns its future.
"""

import functools
import importlib
import time
import warnings
from concurrent.futures import Future, wait
from pathlib import Path
from typing import TYPE_CHECKING

import click
import jax
import numpy as np

from ..core.errors import InputError
from ..core.schedule import at_time
from ..core.times import saved_times
from ..ensemble.hosts import Team
from ..ensemble.job import Job
from ..ensemble.process import Model, Observable
from ..ensemble.runner import awaited
from .approximating import Solved, check_approximation, solve_entries
from .background import meanwhile
from .experiment import Experiment, with_run_units
from .folder import CHECKPOINT, claimed, digest
from .fronts import check_front, front_of, kept_singly
from .scenario import Scenario
from .schema import Entry, located
from .sweeps import sweep_of

if TYPE_CHECKING:
    import xarray

    from .illustrating import Illustration

# The seconds for which a finished ensemble waits for its approximations, before it is written without them.
_PATIENCE = 10
# A run of more seconds than this is not repeated for the sake of its figure's curves.
_SHORT_RUN = 60


def run_scenario(scenario: Scenario, out: Path, *, resume: bool, overwrite: bool, equation: str | None = None) -> None:
    """Run a scenario or only one `equation` of its model, write its files into `out` and print the summary.

    `resume` continues from the checkpoint in that folder, and `overwrite` replaces results of other settings there.
    """
    if scenario.model.is_equation or equation is not None:
        from .solving import solve_scenario

        solve_scenario(scenario, out, equation, overwrite=overwrite)
        return
    began, experiment, run = time.perf_counter(), experiment_of(scenario), scenario.run
    experiment = experiment._replace(sweep=sweep_of("run.sweep", run.sweep, experiment.model, scenario.folder))
    for entry in run.compare:
        check_approximation(scenario.model.approximations, experiment.model, entry)
    # Following a front takes the profiles of single realisations.
    observe = experiment.observables if run.front is None else kept_singly(experiment.observables, run.front)
    # The keys that the file gives, other than these, are arguments of the job.
    options = run.given("compare", "observe", "sweep", "front")
    job = Job(experiment.model, experiment.start, observe=observe, sweep=experiment.sweep, **options)
    check_front(run.front, _names(job), run.times)
    # In a run on several hosts, all but the first only compute.
    if Team.exists() and jax.process_index() > 0:
        job.run(progress=False)
        return
    # The folder is locked for this command. The `identity` describes the settings, to tell this run from another.
    with claimed(out, job.identity, overwrite=overwrite, resume=resume):
        resumed = (out / CHECKPOINT).exists()
        try:
            # Only one thread can trace or import at a time. The ensemble goes first, since it can then be compiled
            # and run on another core while the rest is imported and traced.
            job.prepare(only_trace=True)
            solving, ready_to_draw = _begin_beside(experiment, job)
            job.beside = solving  # The ensemble leaves a core free until that is done.
            ensemble = with_run_units(job.run(out / CHECKPOINT), run)
        except KeyboardInterrupt:
            click.echo("\nStopped. What was finished is saved: add --resume to continue.", err=True)
            raise SystemExit(130) from None
        ensemble.attrs |= {"scenario": scenario.text, "scenario_name": scenario.name, "identity": digest(job.identity)}

        def is_short() -> bool:
            return not resumed and time.perf_counter() - began < _SHORT_RUN

        # The figure needs realisations to be run again: for its agents and, after a short run, for smoother curves.
        rerun = meanwhile(functools.partial(_rerun, experiment, ensemble, curves=is_short()), after=ready_to_draw)
        result = _joined(ensemble, solving, out)
        _report(experiment, result, solving.result(), rerun, out, began, short=is_short())


def _names(job: Job) -> list[str]:
    return [name for group in job.quantities[0] for name in group]


def _begin_beside(experiment: Experiment, job: Job) -> tuple["Future[Solved]", "Future[None]"]:
    """Begin to solve the approximations, and to compile what the figure will run. Returns a future for each."""

    def prepare_figure() -> None:
        from .illustrating import prepare_agents

        if not Team.exists():
            prepare_agents(experiment, job.times, _names(job))

    # Threads that import one package at once can each find it half made, so what both need comes first.
    writers = meanwhile(_import_writers)
    solving = meanwhile(lambda: _solve(experiment, job.times), after=writers)
    return solving, meanwhile(prepare_figure, after=writers)


def _import_writers() -> None:
    """A first file and a first figure take seconds to import, which are better spent while the ensemble runs."""
    import xarray

    from ..io.results import netcdf_bytes

    netcdf_bytes(xarray.Dataset({"population": ("time", np.zeros(1))}))
    for module in ("rwjax.cli.output", "matplotlib.backends.backend_agg", "rwjax.cli.illustrating"):
        importlib.import_module(module)


def _solve(experiment: Experiment, times: np.ndarray) -> Solved:
    """The approximations, also at the times of the figure's curves. Then all that the report needs is imported."""
    between = np.setdiff1d(experiment.curve_times(times), times)
    solved = solve_entries(experiment, experiment.run.compare, times, between)
    importlib.import_module("rwjax.cli.summary")
    return solved


def _rerun(experiment: Experiment, ensemble: "xarray.Dataset", curves: bool) -> "Illustration":
    from .illustrating import Illustration, illustrate

    # The other hosts of a shared run have left, and a further run would wait for them.
    return Illustration(ensemble) if Team.exists() else illustrate(experiment, ensemble, curves=curves)


def _joined(ensemble: "xarray.Dataset", solving: "Future[Solved]", out: Path) -> "xarray.Dataset":
    """The ensemble with its approximations, once they are solved. Their `notes` of failures become warnings."""
    from ..io.combined import combine
    from .output import write_result

    if not wait([solving], _PATIENCE).done:
        # The ensemble is safe on disk if a long solve is interrupted or runs out of memory.
        write_result(ensemble, out)
    solved, _, notes = awaited(solving)
    result = combine(ensemble, solved)
    result.attrs |= {f"equation_{k}": one.attrs["equation"] for k, one in solved.items() if "equation" in one.attrs}
    result.attrs |= {"warnings": "\n".join(notes)} if notes else {}
    for note in notes:
        warnings.warn(note, stacklevel=1)
    return result


def _report(
    experiment: Experiment,
    result: "xarray.Dataset",
    solved: Solved,
    rerun: "Future[Illustration]",
    out: Path,
    began: float,
    *,
    short: bool,
) -> None:
    """Write the result's files and figures into `out`, with those of any front, and print the summary.

    `rerun` gives the further runs for the figure, and `began` is the `perf_counter` at the command's start. Only after
    a `short` run may an equation be solved again for the figure's curves.
    """
    from .illustrating import with_approximations
    from .output import run_files, write_with_figures
    from .summary import summary

    def illustration() -> "Illustration":
        return with_approximations(awaited(rerun), experiment, result, solved, may_solve=short)

    # A front is where a profile crosses a level. Unless the scenario asks for one, it has no files, figures or lines.
    front = front_of(result, experiment.run.front)
    files, figures = (
        {**run_files(result), **front.files},
        {"figure.png": lambda: illustration().figure(), **front.figures},
    )
    written = write_with_figures(files, figures, out)
    click.echo("\n".join([summary(result, time.perf_counter() - began), *front.lines]))
    click.echo(f"Wrote {', '.join(written)} to {out}")


def experiment_of(scenario: Scenario) -> Experiment:
    """Build a scenario's ensemble. Refusals here can name the scenario's key."""
    model, start = scenario.build()
    if not isinstance(model, Model):
        raise InputError(f'model.kind = "{scenario.model.kind}" has no agents. Use `rwjax run` or `rwjax fit`.')
    if "solver" in scenario.run.model_fields_set:
        raise InputError("run.solver is for a model that is an equation. Move it into an entry of run.compare.")
    with located("run.times"):
        saved_times(scenario.run.times)
    return Experiment(model, start, scenario.run, observables_of(scenario, model, start))


def observables_of(scenario: Scenario, model: Model[object], start: object) -> list[Observable]:
    """The observables that the kind of model always has, unless `observe` replaces them, and then those it names."""
    asked = scenario.run.observe
    always = map(Entry.model_validate, scenario.model.always_observe(at_time(model, 0), start))
    usual = [entry for entry in always if not any(_replaces(own, entry) for own in asked)]
    return scenario.observables("run.observe", [*usual, *asked])


def _replaces(asked: Entry, usual: Entry) -> bool:
    """Whether two entries are of one observable, along x, and of the same field if both name one."""
    same_options = all(asked.options.get(key, value) == value for key, value in usual.options.items())
    return asked.name == usual.name and asked.options.get("axis", "x") == "x" and same_options
