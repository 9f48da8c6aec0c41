"""Lattices with obstacles, hexagons and uneven ground beside a Numba loop over tables, each on every core."""

from functools import partial

import numpy as np

import rwjax as rw
from rwjax.ensemble.runner import usable_cores

from .harness import Row, on_every_core, race, require_agreement
from .peers import variants as peer

STEPS = 100


def case(name: str, side: int, attempts: int, repeats: int, *, hexagonal: bool, uneven: bool) -> Row:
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
    timed = race(
        {
            "rwjax": partial(rw.simulate, model, rw.Density(start), [STEPS], **options),
            "peer": partial(on_every_core, theirs, realisations),
        },
        repeats,
    )
    runs, profiles = timed["rwjax"].result.isel(time=0), timed["peer"].result.reshape(-1, side, side).mean(axis=2)
    # The columns at the two fronts, where enough agents arrive for a standard error to mean something.
    fronts = np.arange(-4, 4) + np.array([[0], [side // 2]])
    require_agreement(name, runs.profile.values[fronts], runs.profile_se.values[fronts], profiles[:, fronts])
    each = [1e9 * usable_cores() * t.seconds / (start.sum() * realisations * STEPS) for t in timed.values()]
    return Row(f"An attempt on {side} × {side}, {name}", each[0], "ns", "tuned Numba", each[1])


def run(quick: bool) -> list[Row]:
    size = (2**24, 1) if quick else (2**27, 2)
    rows = [
        case("hexagonal with obstacles", 100, *size, hexagonal=True, uneven=False),
        case("uneven p with obstacles", 100, *size, hexagonal=False, uneven=True),
    ]
    return rows if quick else [*rows, case("uneven p with obstacles", 500, *size, hexagonal=False, uneven=True)]
