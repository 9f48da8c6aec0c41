"""Wells of agents that only die, whose posterior is known, and the posterior of them that release keeps in a file."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import rwjax as rw

DYING, FULL = rw.LatticeModel(rw.Lattice((10, 10)), death=rw.Death(0.2), clock="continuous"), rw.Uniform(count=100)
PRIORS = {"death.p": ("log-uniform", 0.05, 1)}
# It was trained on `survivors`, with 1,000 simulations.
STORED = Path(__file__).parents[1] / "release" / "neural1" / "dying.nc"


def survivors(rates, seed=0, first=100):
    """A well for each rate, counted at times 1, 2 and 3."""
    random, counts = np.random.default_rng(seed), [np.broadcast_to(first, len(rates))]
    for _ in range(3):
        counts.append(random.binomial(counts[-1], np.exp(-np.asarray(rates))))
    wells = np.repeat([f"W{k}" for k in range(len(rates))], 3)
    return pd.DataFrame({"replicate": wells, "time": [1, 2, 3] * len(rates), "value": np.ravel(counts[1:], "F")})


def exact_levels(counts, values):
    """The posterior probability below each of some rates, given counts by (replicate, time)."""
    rates, counts = np.geomspace(0.05, 1, 4000), np.pad(np.atleast_2d(counts), [(0, 0), (1, 0)], constant_values=100)
    heights = stats.binom.logpmf(counts[:, 1:, None], counts[:, :-1, None], np.exp(-rates)).sum(axis=(0, 1))
    below = np.exp(heights - heights.max()).cumsum()
    return np.interp(values, rates, below / below[-1])
