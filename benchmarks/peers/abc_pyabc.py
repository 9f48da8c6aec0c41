"""pyABC on every core, driving a scratch assay that is written plainly in Numba."""

import logging
import tempfile
import time
from typing import NamedTuple

import numba
import numpy as np
import pyabc

COLUMNS, ROWS, WOUND, DENSITY, TIMES = 60, 40, (20, 40), 0.5, (100, 200)
WIDTH = 10
PRIORS = {"move.p": (0.0, 1.0), "birth.p": (0.0, 0.02)}


@numba.njit
def _neighbour(x: int, y: int) -> tuple[int, int]:
    way = np.random.randint(4)
    if way < 2:
        return x + 2 * way - 1, y
    return x, (y + 2 * way - 5) % ROWS


@numba.njit
def assay(move: float, birth: float) -> np.ndarray:
    """The density of each column at each time. A step is N picks to move, and then N to divide."""
    full = np.random.random((COLUMNS, ROWS)) < DENSITY
    full[WOUND[0] : WOUND[1]] = False
    xs, ys = np.zeros(full.size, np.int64), np.zeros(full.size, np.int64)
    n = full.sum()
    xs[:n], ys[:n] = np.nonzero(full)
    profiles, saved = np.zeros((len(TIMES), COLUMNS)), 0
    for step in range(1, TIMES[-1] + 1):
        agents = n
        for _ in range(agents):
            i = np.random.randint(agents)
            if np.random.random() < move:
                x, y = _neighbour(xs[i], ys[i])
                if 0 <= x < COLUMNS and not full[x, y]:
                    full[xs[i], ys[i]], full[x, y] = False, True
                    xs[i], ys[i] = x, y
        for _ in range(agents):
            i = np.random.randint(agents)
            if np.random.random() < birth:
                x, y = _neighbour(xs[i], ys[i])
                if 0 <= x < COLUMNS and not full[x, y]:
                    full[x, y], xs[n], ys[n] = True, x, y
                    n += 1
        if step == TIMES[saved]:
            profiles[saved] = full.sum(axis=1) / ROWS
            saved += 1
    return profiles


@numba.njit
def seed(value: int) -> None:
    np.random.seed(value)


def summaries(profiles: np.ndarray) -> np.ndarray:
    """The mean density in each band of `WIDTH` columns, at each time."""
    return profiles.reshape(-1, WIDTH).mean(axis=1)


def _model(values: dict[str, float]) -> dict[str, np.ndarray]:
    seed(np.random.randint(2**31))  # pyABC seeds NumPy in each worker, but not Numba.
    return {"densities": summaries(assay(values["move.p"], values["birth.p"]))}


class Posterior(NamedTuple):
    seconds: float
    simulations: int
    draws: np.ndarray
    weights: np.ndarray


def infer(profiles: np.ndarray, simulations: int, particles: int, cores: int) -> Posterior:
    """Generations of ABC-SMC until the budget is spent. The time leaves out Numba's compilation."""
    logging.getLogger("ABC").setLevel(logging.WARNING)
    prior = pyabc.Distribution(**{name: pyabc.RV("uniform", low, high - low) for name, (low, high) in PRIORS.items()})
    _model({"move.p": 0.5, "birth.p": 0.01})
    sampler, distance = pyabc.MulticoreEvalParallelSampler(cores), pyabc.AdaptivePNormDistance(p=2)
    abc = pyabc.ABCSMC(_model, prior, distance, population_size=particles, sampler=sampler)
    with tempfile.TemporaryDirectory() as folder:
        abc.new(f"sqlite:///{folder}/runs.db", {"densities": summaries(profiles)})
        began = time.perf_counter()
        history = abc.run(max_total_nr_simulations=simulations)
        seconds = time.perf_counter() - began
        draws, weights = history.get_distribution()
        return Posterior(seconds, int(history.total_nr_simulations), draws[list(PRIORS)].to_numpy(), weights)
