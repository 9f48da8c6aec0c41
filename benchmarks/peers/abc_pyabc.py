"""pyABC on every core, driving a scratch assay by the tuned Numba loop."""

import logging
import tempfile
import time
from typing import NamedTuple

import numba
import numpy as np
import pyabc

from .draws import seeded, uniform
from .lattice import Strip, advance, neighbour_table

COLUMNS, ROWS, WOUND, DENSITY, TIMES = 60, 40, (20, 40), 0.5, (100, 200)
WIDTH = 10
PRIORS = {"move.p": (0.0, 1.0), "birth.p": (0.0, 0.02)}
# The times are evenly spaced, so one `Strip` leads from each to the next.
_STRIP = Strip(COLUMNS, ROWS, 0, 0, TIMES[0], 0.0)
_TABLE = neighbour_table(_STRIP)


@numba.njit
def _assay(strip: Strip, table: np.ndarray, seed: int) -> np.ndarray:
    state, n, profiles = seeded(seed), 0, np.zeros((len(TIMES), COLUMNS))
    full, at = np.zeros(COLUMNS * ROWS, np.uint8), np.empty(COLUMNS * ROWS, np.uint32)
    for site in range(len(full)):
        state, u = uniform(state)
        if u < DENSITY and not WOUND[0] <= site // ROWS < WOUND[1]:
            full[site], at[n], n = 1, site, n + 1
    for profile in profiles:
        state, n = advance(strip, table, full, at, n, state)
        profile[:] = full.reshape(COLUMNS, ROWS).sum(axis=1) / ROWS
    return profiles


def assay(move: float, birth: float, seed: int) -> np.ndarray:
    """The density of each column at each time."""
    return _assay(_STRIP._replace(move=move, birth=birth), _TABLE, seed)


def summaries(profiles: np.ndarray) -> np.ndarray:
    """The mean density in each band of `WIDTH` columns, at each time."""
    return profiles.reshape(-1, WIDTH).mean(axis=1)


def _model(values: dict[str, float]) -> dict[str, np.ndarray]:
    seed = np.random.randint(2**31)  # pyABC seeds NumPy in each worker, but not Numba.
    return {"densities": summaries(assay(values["move.p"], values["birth.p"], seed))}


class Posterior(NamedTuple):
    compiling: float
    seconds: float
    simulations: int
    draws: np.ndarray
    weights: np.ndarray


def infer(profiles: np.ndarray, simulations: int, particles: int, cores: int) -> Posterior:
    """Generations of ABC-SMC until the budget is spent. `seconds` leaves out Numba's `compiling`."""
    logging.getLogger("ABC").setLevel(logging.WARNING)
    prior = pyabc.Distribution(**{name: pyabc.RV("uniform", low, high - low) for name, (low, high) in PRIORS.items()})
    began = time.perf_counter()
    _model({"move.p": 0.5, "birth.p": 0.01})
    compiling = time.perf_counter() - began
    sampler, distance = pyabc.MulticoreEvalParallelSampler(cores), pyabc.AdaptivePNormDistance(p=2)
    abc = pyabc.ABCSMC(_model, prior, distance, population_size=particles, sampler=sampler)
    with tempfile.TemporaryDirectory() as folder:
        abc.new(f"sqlite:///{folder}/runs.db", {"densities": summaries(profiles)})
        began = time.perf_counter()
        history = abc.run(max_total_nr_simulations=simulations)
        seconds = time.perf_counter() - began
        draws, weights = history.get_distribution()
        return Posterior(compiling, seconds, int(history.total_nr_simulations), draws[list(PRIORS)].to_numpy(), weights)
