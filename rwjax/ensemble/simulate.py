"""`simulate`: an ensemble of exact realisations of any model."""

import dataclasses
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from tqdm.auto import tqdm

from ..core.errors import InputError, whole_number
from ..core.layout import tidy
from ..core.sweep import Sweep, stack, variants
from ..core.times import saved_times
from .observable import Observable
from .process import Model, Options, Process, choose_executor
from .results import all_quantities, to_dataset
from .runner import Runner
from .streams import seed_key
from .tally import Tally

if TYPE_CHECKING:
    import xarray

MOST_REALISATIONS = 2**32 - 1


def simulate(
    model: Model,
    start: Any,
    times: Sequence[float] | np.ndarray,
    *,
    realisations: int = 100,
    seed: int = 0,
    observe: Observable | Sequence[Observable] | None = None,
    sweep: Sweep | None = None,
    executor: str | None = None,
    chunk: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Run exact realisations of a model from time 0, and return their statistics at the given times.

    Realisation i depends only on the model, the start, the seed and i.

    Args:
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
    realisations = whole_number("realisations", realisations, 1, MOST_REALISATIONS)
    chunk, threads = (v if v is None else whole_number(n, v, 1) for n, v in (("chunk", chunk), ("threads", threads)))
    requested = _observables(model, observe)
    options = Options(executor, tracked=any(observable.tracked for observable in requested))
    processes = _plans(variants(model, sweep), start, saved, options)

    results = []
    with _progress_bar(realisations * len(processes), progress) as bar:
        for process in processes:
            observables = [process.adapt(observable) for observable in requested]
            quantities = all_quantities(process, observables)
            total = Tally()
            for tally in Runner(process, observables, key, executor, realisations, chunk, threads).tallies(
                0, realisations
            ):
                bar.update(tally.realisations)
                total.merge(tally)
            results.append(tidy(to_dataset(total, observables, quantities, saved)))
    return stack(results, sweep).assign_attrs(realisations=realisations, seed=int(seed))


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


def _progress_bar(total: int, progress: bool | None) -> Any:
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit=" realisations", disable=not progress, leave=False)
