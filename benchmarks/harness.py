"""What every benchmark shares: timing in turns, a thread for each core, agreement checks and table rows."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rwjax.ensemble.runner import usable_cores
from rwjax.ensemble.streams import GENERATORS

Result = TypeVar("Result")
# Two means agree if they are within so many standard errors.
ERRORS = 5.0

# A process inherits the peak memory of its parent, so the one to be measured gets a small parent.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Row(NamedTuple):
    """One line of the table: rwjax beside a peer, or beside itself in another setting. A `fault` fails the run."""

    case: str
    ours: float
    unit: str
    peer: str = ""
    theirs: float | None = None
    fault: str = ""


class Timed(NamedTuple, Generic[Result]):
    """The best time of a job once it is compiled, and that of its `first` call."""

    seconds: float
    result: Result
    first: float


def _once(job: Callable[[], Result]) -> Timed[Result]:
    began = time.perf_counter()
    result = job()
    return Timed(seconds := time.perf_counter() - began, result, seconds)


def race(jobs: Mapping[str, Callable[[], Result]], repeats: int = 3) -> dict[str, Timed[Result]]:
    """The best warm time of each job. They take turns, so that a change in the machine's load falls on all."""
    best = {name: _once(job)._replace(seconds=np.inf) for name, job in jobs.items()}
    for _ in range(repeats):
        for name, job in jobs.items():
            again = _once(job)
            best[name] = Timed(min(best[name].seconds, again.seconds), again.result, best[name].first)
    return best


def with_each_generator(job: Callable[..., Result]) -> dict[str, Callable[[], Result]]:
    return {name: functools.partial(job, generator=name) for name in GENERATORS}


def beside(case: str, timed: Mapping[str, Timed], peer: str, unit: str = "s", factor: float = 1.0) -> list[Row]:
    """A row for each generator of a race, beside the job named `peer`."""
    return [
        Row(f"{case}, {name}", factor * timed[name].seconds, unit, peer, factor * timed[peer].seconds)
        for name in GENERATORS
    ]


def first_call(case: str, timed: Mapping[str, Timed], peer: str) -> Row:
    """The first job beside a peer, for a race before which neither has been compiled."""
    return Row(f"{case}, first call with compiling", next(iter(timed.values())).first, "s", peer, timed[peer].first)


def on_every_core(job: Callable[[int, int], np.ndarray], realisations: int) -> np.ndarray:
    """Join the rows of `job(first, count)`, run in small shares on a thread for each core. It must free the GIL."""
    cores = usable_cores()
    edges = np.unique(np.linspace(0, realisations, 8 * cores + 1).astype(int))
    with ThreadPoolExecutor(cores) as pool:
        return np.concatenate(list(pool.map(job, edges[:-1].tolist(), np.diff(edges).tolist())))


def require_agreement(what: str, mean: ArrayLike, se: ArrayLike, samples: np.ndarray, errors: float = ERRORS) -> None:
    """Stop unless rwjax's mean is within some standard errors of the mean of a peer's rows."""
    gap = np.abs(np.asarray(mean) - samples.mean(axis=0))
    allowed = errors * np.sqrt(np.asarray(se) ** 2 + samples.var(axis=0, ddof=1) / len(samples))
    if not np.all(gap <= allowed):
        raise SystemExit(f"{what}: rwjax and the peer disagree, by up to {np.max(gap):.4g}.")


def in_fresh_process(arguments: Sequence[str], env: Mapping[str, str] | None = None) -> tuple[float, float]:
    """The seconds and the peak megabytes of `python ARGUMENTS`."""
    command, began = [sys.executable, "-c", _LAUNCHER, sys.executable, *arguments], time.perf_counter()
    child = subprocess.run(command, env={**os.environ, **(env or {})}, stdout=subprocess.PIPE, check=False)
    if child.returncode:
        raise SystemExit(f"python {' '.join(arguments)} failed.")
    return time.perf_counter() - began, int(child.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e6


def first_calls(script: str, names: Sequence[str], repeats: int, *arguments: str) -> dict[str, float]:
    """The best time of each name's job, in fresh processes with nothing cached.

    The script is given the name, a path and the `arguments`. It times itself, and writes the seconds to the path.
    """
    seconds = dict.fromkeys(names, np.inf)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "seconds")
        for name in [*names] * repeats:
            in_fresh_process(["-c", script, name, str(path), *arguments], {"JAX_ENABLE_COMPILATION_CACHE": "false"})
            seconds[name] = min(seconds[name], float(path.read_text()))
    return seconds
