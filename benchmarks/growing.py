"""Exclusion on a strip that doubles in length, beside a tuned Numba loop, and the cost of an agent as it widens."""

import functools
from typing import Any

import numpy as np

import rwjax as rw

from .harness import Row, on_every_core, race, require_agreement
from .peers import growing

COLUMNS, FILLED, STEPS = 100, 40, 1000


def _ours(rows: int, realisations: int) -> Any:
    lattice = rw.Lattice((COLUMNS, rows), boundary=("reflecting", "periodic"))
    model = rw.GrowingModel(rw.LatticeModel(lattice, move=rw.Move(1.0)), growth_rate=np.log(2) / STEPS)
    start, observe = rw.Block(x=(0, FILLED - 1)), rw.observe.Profile()
    return functools.partial(rw.simulate, model, start, [STEPS], realisations=realisations, observe=observe)


def run(quick: bool) -> list[Row]:
    rows, wider, realisations, repeats = (25, 16, 64, 1) if quick else (25, 64, 512, 3)
    lengths = np.rint(COLUMNS * 2 ** (np.arange(STEPS + 1) / STEPS)).astype(np.int64)
    peer = functools.partial(growing.tuned, lengths, rows, FILLED)
    jobs = {
        "ours": _ours(rows, realisations),
        "theirs": lambda: on_every_core(peer, realisations),
        "wide": _ours(wider * rows, realisations // wider),
    }
    ours, theirs, wide = race(jobs, repeats).values()
    require_agreement("A growing strip", ours.result["profile"][0], ours.result["profile_se"][0], theirs.result / rows)
    agents, each = FILLED * rows, 1e9 / (FILLED * rows * STEPS * realisations)
    return [
        Row(f"{realisations} realisations of a growing strip", ours.seconds, "s", "Numba, tuned", theirs.seconds),
        Row(
            f"A move among {wider * agents:,} agents",
            each * wide.seconds,
            "ns",
            f"among {agents:,}",
            each * ours.seconds,
        ),
    ]
