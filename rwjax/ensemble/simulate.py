"""`simulate`: an ensemble of exact realisations of any model."""

import dataclasses
import functools
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from tqdm.auto import tqdm

from ..core.errors import InputError, whole_number
from ..core.layout import tidy
from ..core.sweep import Sweep, stack, variants
from ..core.times import saved_times
from .checkpoint import Checkpoint
from .goal import Goal
from .hosts import Source, Team
from .identity import Identity, identify
from .observable import Observable
from .process import Model, Options, Process, choose_executor
from .results import all_quantities, to_dataset
from .runner import Runner
from .streams import seed_key
from .tally import Tally

if TYPE_CHECKING:
    import xarray


def simulate(
    model: Model,
    start: Any,
    times: Sequence[float] | np.ndarray,
    *,
    realisations: int | None = None,
    standard_error: Mapping[str, float] | None = None,
    seed: int = 0,
    observe: Observable | Sequence[Observable] | None = None,
    sweep: Sweep | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: str | None = None,
    chunk: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Run exact realisations of a model from time 0, and return their statistics at the given times.

    Realisation i depends only on the model, the start, the seed and i. In a `jax.distributed` job every process
    must make the same call; they share the work, and each returns the whole result.

    Args:
        realisations: How many to run: 100 unless given. With `standard_error` it is a limit, by default 10⁶.
        standard_error: Run until these quantities are this precise everywhere, such as `{"profile": 0.002}`.
        checkpoint: A file in which progress is saved. If it exists, the run continues from it.
        observe: Observables from `rwjax.observe`. By default, those that suit the model.
        sweep: Values for parameters by name, such as `{"move.adhesion": [0, 0.5]}`. Every combination is run
            with the same seed, and each name becomes a dimension of the result.
        executor: "sequential" or "masked". By default the first on a CPU, and the second on an accelerator.
        chunk: Realisations for each call to a device. By default it follows from the device's memory.
        threads: Chunks that run at once. By default one for each core.
        progress: Whether to show a progress bar. By default only in a terminal or a notebook.
    """
    if not isinstance(model, Model):
        raise InputError(f"simulate takes a stochastic model, not {type(model).__name__}. Use solve for an equation.")
    saved, key, executor = saved_times(times), seed_key(seed), choose_executor(executor)
    chunk, threads = (v if v is None else whole_number(n, v, 1) for n, v in (("chunk", chunk), ("threads", threads)))
    requested = _observables(model, observe)
    options = Options(executor, tracked=any(observable.tracked for observable in requested))
    processes = _plans(variants(model, sweep), start, saved, options)
    observables = [[process.adapt(observable) for observable in requested] for process in processes]
    quantities = list(map(all_quantities, processes, observables))
    goal = Goal.of(realisations, standard_error, observables[0], quantities[0])

    @functools.lru_cache(maxsize=4)
    def runner(k: int) -> Runner:
        return Runner(processes[k], observables[k], key, executor, goal.realisations, chunk, threads)

    def local(k: int, first: int, last: int) -> Iterator[Tally]:
        return runner(k).tallies(first, last)

    shared = checkpoint is not None or Team.exists()
    identity = run_identity(model, start, saved, seed, requested, sweep) if shared else {}

    def lead(source: Source) -> list[Tally]:
        file = None if checkpoint is None else Checkpoint(checkpoint, identity)
        return _complete(source, len(processes), goal, file, progress)

    totals = Team(identity, local).run(lead) if Team.exists() else lead(local)
    if unmet := goal.unmet(totals):
        warnings.warn(
            f"After {goal.realisations:,} realisations the standard error of {' and '.join(unmet)} is still above "
            "what was asked. Raise realisations.",
            stacklevel=2,
        )
    results = [tidy(to_dataset(*parts, saved)) for parts in zip(totals, observables, quantities, strict=True)]
    return stack(results, sweep).assign_attrs(realisations=totals[0].realisations, seed=int(seed))


def run_identity(
    model: Model, start: Any, times: Any, seed: int, observe: Sequence[Observable], sweep: Sweep | None
) -> Identity:
    """Everything that decides the statistics of the first n realisations."""
    swept = [(name, np.asarray(values, float)) for name, values in (sweep or {}).items()]
    return identify(model=model, start=start, times=saved_times(times), seed=int(seed), observe=observe, sweep=swept)


def _complete(source: Source, models: int, goal: Goal, file: Checkpoint | None, progress: bool | None) -> list[Tally]:
    """The tally of each model at the goal. Whatever stops the run, what was finished is saved."""
    totals = (file and file.load()) or [Tally()] * models
    if (done := max(total.realisations for total in totals)) > goal.realisations:
        raise InputError(
            f"The checkpoint holds {done:,} realisations, more than the {goal.realisations:,} asked for. "
            f"Ask for {done:,} or more, or save this run elsewhere."
        )
    try:
        with _progress_bar(sum(total.realisations for total in totals), progress) as bar:
            for size in goal.checks(done):
                bar.total = size * models
                for k in range(models):
                    for tally in source(k, totals[k].realisations, size):
                        totals[k] += tally
                        bar.update(tally.realisations)
                        if file:
                            file.save(totals, if_due=True)
                if not goal.unmet(totals):
                    break
    finally:
        if file:
            file.save(totals)
    return totals


def _observables(model: Model, observe: Any) -> list[Observable]:
    if observe is None:
        return list(model.default_observables())
    listed = list(observe) if isinstance(observe, tuple | list) else [observe]
    if not listed or not all(isinstance(observable, Observable) for observable in listed):
        raise InputError(f"observe takes observables, such as [rwjax.observe.Population()], not {observe!r}.")
    return listed


def _plans(models: Sequence[Model], start: Any, times: np.ndarray, options: Options) -> list[Process]:
    """A process for each model, all of one structure so that one compilation serves them."""
    processes = [model.plan(start, times, options) for model in models]
    structures = [jax.tree.structure(eqx.filter(process, eqx.is_array)) for process in processes]
    if all(structure == structures[0] for structure in structures):
        return processes
    return [model.plan(start, times, dataclasses.replace(options, specialise=False)) for model in models]


def _progress_bar(done: int, progress: bool | None) -> Any:
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(initial=done, unit=" realisations", disable=not progress, leave=False)
