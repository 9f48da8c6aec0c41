"""`simulate`: an ensemble of exact realisations of any model."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..core.sweep import Sweep
from ..core.types import StartT
from .job import Job
from .process import Model, Observable

if TYPE_CHECKING:
    import xarray


def simulate(
    model: Model[StartT],
    start: StartT,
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
        model: A stochastic model, such as a [`LatticeModel`][rwjax.LatticeModel] or a [`StepModel`][rwjax.StepModel].
        start: The agents at time 0: a start such as [`Block`][rwjax.Block], a list of starts, or a dict of those by
            species. A [`NetworkModel`][rwjax.NetworkModel] and a `StepModel` have starts of their own.
        times: When to observe, in the model's unit of time: increasing, and at least 0. On a discrete clock each is a
            whole number of steps.
        realisations: How many to run: 100 unless given. With `standard_error` it is a limit, by default 10⁶.
        standard_error: Run until these quantities are this precise everywhere, such as `{"profile": 0.002}`.
        seed: A whole number from 0 to 2⁶³ − 1.
        observe: One or several observables of `rw.observe`. By default, those that suit the model.
        sweep: Values for [parameters][rwjax.parameters] by name, such as `{"move.adhesion": [0, 0.5]}`. Every
            combination is run with the same seed, and each name becomes a dimension of the result. Or a DataFrame
            with a column for each parameter: each row is run, and the result has the dimension `row`.
        checkpoint: A file in which progress is saved. If it exists, the run continues from it.
        executor: "sequential", "warp", "kernel" or "masked", which give the same bits. By default the first on a CPU,
            and on an accelerator the first of the others that works there. `rwjax info --check` tells which is fastest.
            "sequential" always runs on the CPU, which suits a few large realisations.
        chunk: Realisations for each call to a device. By default it follows from the device's memory.
        threads: Chunks that run at once. By default one for each core.
        progress: Whether to show a progress bar. By default only in a terminal or a notebook.
        generator: What makes the random numbers of events: "threefry", or the cheaper "wyrand".

    Returns:
        The mean of each quantity over the realisations, with its standard deviation as `NAME_sd` and the standard
            error of the mean as `NAME_se`. Each has the dimension `time`, and `species` if there are several. The
            attributes are `realisations`, `seed` and `generator`.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((40, 10)), move=rw.Move(p=1.0), birth=rw.Birth(p=0.02))
        >>> runs = rw.simulate(model, rw.Block(x=(0, 4)), times=[0, 25, 50], realisations=200, seed=1)
        >>> runs.population.values.round(1), runs.population_se.values.round(1)
        (array([50. , 56.8, 68. ]), array([0. , 0.2, 0.3]))
    """
    job = Job(
        model, start, times, realisations=realisations, standard_error=standard_error, seed=seed, observe=observe,
        sweep=sweep, executor=executor, chunk=chunk, threads=threads, generator=generator,
    )  # fmt: skip
    return job.run(checkpoint, progress)
