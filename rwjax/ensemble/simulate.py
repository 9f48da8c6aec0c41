"""`simulate`: an ensemble of exact realisations of any model."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.sweep import Sweep
from .job import Job
from .observable import Observable
from .process import Model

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
    generator: str = "threefry",
) -> "xarray.Dataset":
    """Run exact realisations of a model from time 0, and return their statistics at the given times.

    Realisation i depends only on the model, the start, the seed, the generator and i. In a `jax.distributed` job
    every process must make the same call; they share the work, and each returns the whole result.

    Args:
        realisations: How many to run: 100 unless given. With `standard_error` it is a limit, by default 10⁶.
        standard_error: Run until these quantities are this precise everywhere, such as `{"profile": 0.002}`.
        checkpoint: A file in which progress is saved. If it exists, the run continues from it.
        observe: Observables from `rwjax.observe`. By default, those that suit the model.
        sweep: Values for parameters by name, such as `{"move.adhesion": [0, 0.5]}`. Every combination is run
            with the same seed, and each name becomes a dimension of the result.
        executor: "sequential", "masked" or "kernel", which give the same bits. By default the first on a CPU, and the
            second on an accelerator. `rwjax info --check` tells which is fastest.
        chunk: Realisations for each call to a device. By default it follows from the device's memory.
        threads: Chunks that run at once. By default one for each core.
        progress: Whether to show a progress bar. By default only in a terminal or a notebook.
        generator: What makes the random numbers of events: "threefry", or the cheaper "wyrand".
    """
    size: dict[str, Any] = {"realisations": realisations, "standard_error": standard_error}
    machine: dict[str, Any] = {"executor": executor, "chunk": chunk, "threads": threads}
    return Job(
        model, start, times, seed=seed, generator=generator, observe=observe, sweep=sweep, **size, **machine
    ).run(checkpoint, progress)
