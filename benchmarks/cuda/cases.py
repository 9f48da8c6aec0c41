"""The models that are compiled for a GPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import rwjax as rw
from rwjax.cli.scenario import read_scenario
from rwjax.ensemble.process import Model
from rwjax.steps.variates import Random

Case = tuple[Model, object]
Walkers = tuple[jax.Array, jax.Array]


def figure_2d(columns: int = 201) -> Case:
    lattice = rw.Lattice((columns, 51), boundary=("reflecting", "periodic"))
    return rw.LatticeModel(lattice, move=rw.Move(1.0, bias=(0.5, 0))), rw.Block(x=(90, 110))


def own_model(side: int = 100) -> Case:
    """Walkers with exclusion on a torus, as a user would write them."""
    site = np.arange(side * side, dtype=np.int32).reshape(side, side)
    neighbours = jnp.stack([np.roll(site, by, axis).ravel() for axis in (0, 1) for by in (-1, 1)], axis=1)

    def hop(state: Walkers, random: Random) -> Walkers:
        cells, at = state
        agent = random.integer(len(at))
        here = at[agent]
        there = neighbours[here, random.integer(4)]
        moved = cells.at[here].set(0).at[there].set(1), at.at[agent].set(there)
        return jax.lax.cond(cells[there] == 0, lambda: moved, lambda: state)

    def step(state: Walkers, key: jax.Array, parameters: object) -> Walkers:
        return rw.sequentially(hop, state, attempts=len(state[1]), key=key)

    return rw.StepModel(step), ((site.ravel() < 1000).astype(np.int8), site.ravel()[:1000])


def _bundled(name: str) -> Callable[[], Case]:
    return lambda: read_scenario(name, needs="run").build()


CASES: dict[str, Callable[[], Case]] = {
    "Figure 2d": figure_2d,
    "Invasion": _bundled("invasion"),
    "Figure 4": _bundled("spatial-logistic"),
    "SIR": _bundled("network-sir"),
    "StepModel": own_model,
}
