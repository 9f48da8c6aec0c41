"""Exclusion on a strip that doubles in length, beside a tuned Numba loop, and the cost of an agent as it widens."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

import rwjax as rw

from .harness import GENERATORS, Row, beside, on_every_core, race, require_agreement, with_each_generator
from .peers import growing

COLUMNS, FILLED, STEPS = 100, 40, 1000


def _ours(rows: int, realisations: int) -> Callable[..., xr.Dataset]:
    lattice = rw.Lattice((COLUMNS, rows), boundary=("reflecting", "periodic"))
    model = rw.GrowingModel(rw.LatticeModel(lattice, move=rw.Move(1.0)), growth_rate=np.log(2) / STEPS)
    start, observe = rw.Block(x=(0, FILLED - 1)), rw.observe.Profile()
    return functools.partial(rw.simulate, model, start, [STEPS], realisations=realisations, observe=observe)


def run(quick: bool) -> list[Row]:
    rows, wider, realisations, repeats = (25, 16, 64, 1) if quick else (25, 64, 512, 3)
    lengths = np.rint(COLUMNS * 2 ** (np.arange(STEPS + 1) / STEPS)).astype(np.int64)
    peer = functools.partial(growing.tuned, lengths, rows, FILLED)
    jobs = with_each_generator(_ours(rows, realisations)) | {"tuned Numba": lambda: on_every_core(peer, realisations)}
    timed = race(jobs | {"wide": _ours(wider * rows, realisations // wider)}, repeats)
    for runs in (timed[generator].result for generator in GENERATORS):
        require_agreement("A growing strip", runs.profile[0], runs.profile_se[0], timed["tuned Numba"].result / rows)
    agents = FILLED * rows
    many, few = (1e9 * timed[name].seconds / (agents * STEPS * realisations) for name in ("wide", "threefry"))
    return [
        *beside(f"{realisations} realisations of a growing strip", timed, "tuned Numba"),
        Row(f"A move among {wider * agents:,} agents", many, "ns", f"among {agents:,}", few),
    ]
