"""Users' functions of many kinds. The checkpoints in functions1 were written with them, so none may change."""

import collections
import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from numpy import tanh

import rwjax as rw

LEVEL, TABLE = 0.4, {"low": 0.1, "high": np.linspace(0, 1, 20)}
Pair = collections.namedtuple("Pair", "low high", defaults=[0.9])


@dataclasses.dataclass(frozen=True)
class Bump:
    height: float
    widths: list = dataclasses.field(default_factory=lambda: [3.0])

    def __call__(self, x):
        return self.height * np.exp(-((x / self.widths[0]) ** 2))


class Ramp(NamedTuple):
    slope: float = 0.01

    def at(self, x):
        return self.slope * x


class Flat:
    def __init__(self, level):
        self.level = level

    @property
    def half(self):
        return self.level / 2

    def at(self, x):
        return self.half + 0 * x


def branching(x, steps=3, *, floor=0.05):
    """Comprehensions, f-strings and exceptions are each compiled otherwise by Python 3.11, 3.12 and 3.13."""
    terms = [LEVEL / (k + 1) for k in range(steps) if k in {0, 2}]
    try:
        total = sum(term**2 for term in terms) + float(f"{floor:.{steps}f}")
    except ValueError:
        total = math.pi
    return total + 0 * x


def scaled(factor):
    return lambda x: factor * TABLE["high"][5] + 0 * x


@functools.cache
def cached():
    return LEVEL


PAIR = Pair(0.2)
PLAIN = {
    "lambda": lambda x: LEVEL * np.cos(x) ** 2,
    "branching": branching,
    "closure": scaled(0.5),
    "partial": functools.partial(branching, floor=0.2),
    "dataclass": Bump(0.5),
    "named tuple": Ramp().at,
    "old named tuple": lambda x: PAIR.low * PAIR.high + 0 * x,
    "method": Flat(0.6).at,
    "imported": lambda x: tanh(x) / 2,
    "cached": lambda x: cached() + 0 * x,
}
# The releases before 0.3.0 knew these only under the same JAX and NumPy.
WRAPPED = {
    "vectorised": np.vectorize(lambda x: min(x, LEVEL), otypes=[float]),
    "jax": lambda x: jnp.where(x > 3, sigmoid(x), jnp.exp(-x)),
    "drawn": lambda x: np.asarray(jax.random.uniform(jax.random.key(1), np.shape(x))),
    "jitted": jax.jit(lambda x: LEVEL * jnp.sin(x) ** 2),
}


def run(functions, realisations, checkpoint=None):
    """Each function gives the start of one species."""
    model = rw.LatticeModel(rw.Lattice(20), move=rw.Move(1.0), species=list(functions), exclusion=False)
    start = {name: rw.Density(function) for name, function in functions.items()}
    return rw.simulate(model, start, [0], realisations=realisations, seed=5, checkpoint=checkpoint)
