"""Lattices with obstacles, hexagons and uneven ground beside a Numba loop over tables, each on every core."""

from functools import partial

import numpy as np

import rwjax as rw
from rwjax.ensemble.runner import usable_cores

from .harness import GENERATORS, Row, beside, on_every_core, race, require_agreement, with_each_generator
from .peers import variants as peer

STEPS = 100


def case(name: str, side: int, attempts: int, repeats: int, *, hexagonal: bool, uneven: bool) -> list[Row]:
    blocked = np.random.default_rng(0).random((side, side)) < 0.1
    x, y = np.indices(blocked.shape) * (2 * np.pi / side)
    p = 0.6 + 0.4 * np.sin(x) * np.cos(y) if uneven else np.ones(blocked.shape)
    start = (x < np.pi) & ~blocked
    geometry = "hexagonal" if hexagonal else "square"
    lattice = rw.Lattice(blocked.shape, boundary="periodic", geometry=geometry, obstacles=blocked)
    model = rw.LatticeModel(lattice, move=rw.Move(rw.Field(p) if uneven else 1.0))
    realisations = max(16, attempts // (STEPS * int(start.sum())))
    theirs = partial(peer.tuned, start.ravel().astype(np.uint8), *peer.tables(blocked, p, hexagonal), STEPS)
    options = {"realisations": realisations, "observe": rw.observe.Profile(), "progress": False}
    jobs = with_each_generator(partial(rw.simulate, model, rw.Density(start), [STEPS], **options))
    timed = race(jobs | {"tuned Numba": partial(on_every_core, theirs, realisations)}, repeats)
    profiles = timed["tuned Numba"].result.reshape(-1, side, side).mean(axis=2)
    # The columns at the two fronts, where enough agents arrive for a standard error to mean something.
    fronts = np.arange(-4, 4) + np.array([[0], [side // 2]])
    for runs in (timed[generator].result.isel(time=0) for generator in GENERATORS):
        require_agreement(name, runs.profile.values[fronts], runs.profile_se.values[fronts], profiles[:, fronts])
    each = 1e9 * usable_cores() / (start.sum() * realisations * STEPS)
    return beside(f"An attempt on {side} × {side}, {name}", timed, "tuned Numba", "ns", each)


def run(quick: bool) -> list[Row]:
    size = (2**24, 1) if quick else (2**27, 2)
    rows = [
        *case("hexagonal with obstacles", 100, *size, hexagonal=True, uneven=False),
        *case("uneven p with obstacles", 100, *size, hexagonal=False, uneven=True),
    ]
    return rows if quick else [*rows, *case("uneven p with obstacles", 500, *size, hexagonal=False, uneven=True)]
