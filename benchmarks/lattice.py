"""Lattice ensembles beside Numba and Mesa, each on every core."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import rwjax as rw
from rwjax.ensemble.runner import usable_cores

from .harness import Row, in_fresh_process, on_every_core, race, require_agreement
from .peers import lattice as peer
from .peers import lattice_mesa
from .peers.lattice import Strip

FIGURE_2D = Strip(201, 51, 90, 111, 200, 0.5)
INVASION = Strip(201, 51, 90, 111, 500, 0.0, 0.01, 0.002)


def ours(strip: Strip, realisations: int, **options: Any) -> Callable[[], Any]:
    lattice = rw.Lattice((strip.columns, strip.rows), boundary=("reflecting", "periodic"))
    growth = {"birth": rw.Birth(strip.birth), "death": rw.Death(strip.death)} if strip.birth else {}
    model = rw.LatticeModel(lattice, move=rw.Move(1.0, bias=(strip.bias, 0)), **growth)
    start = rw.Block(x=(strip.first, strip.last - 1))
    return partial(rw.simulate, model, start, [0, strip.steps], realisations=realisations, progress=False, **options)


def tuned(strip: Strip, realisations: int) -> Callable[[], np.ndarray]:
    return partial(on_every_core, partial(peer.tuned, strip, peer.neighbour_table(strip)), realisations)


def check(name: str, runs: Any, columns: np.ndarray) -> None:
    """The population, and the mean and variance of x, must agree."""
    last, x, agents = runs.isel(time=-1).sel(axis="x"), np.arange(columns.shape[1]), columns.sum(axis=1)
    mean = columns @ x / agents
    samples = {
        "population": agents,
        "position_mean": mean,
        "position_variance": columns @ x**2 / agents - mean.mean() ** 2,
    }
    samples["position_variance"] -= 2 * mean.mean() * (mean - mean.mean())
    for quantity, values in samples.items():
        # The peer's spread is known better from rwjax's many realisations than from its own few.
        se = last[f"{quantity}_sd"].item() * np.sqrt(1 / runs.realisations + 1 / len(values))
        require_agreement(f"{name}, {quantity}", last[quantity].item(), se, values)


def figure_2d(realisations: int, repeats: int) -> list[Row]:
    strip, few = FIGURE_2D, realisations // 16
    timed = race(
        {
            "rwjax": ours(strip, realisations),
            "tuned Numba": tuned(strip, realisations),
            "rwjax on one core": ours(strip, realisations, threads=1),
            "tuned Numba on one core": partial(peer.tuned, strip, peer.neighbour_table(strip), 0, realisations),
            "plain Numba": partial(on_every_core, partial(peer.plain, strip), few),
        },
        repeats,
    )
    seconds, runs = timed["rwjax"]
    for name in ("tuned Numba", "plain Numba"):
        check(name, runs, timed[name].result)
    cores = usable_cores()
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(partial(lattice_mesa.realisation, strip._replace(steps=20)), range(2 * cores)))
        began = time.perf_counter()
        columns = np.array(list(pool.map(partial(lattice_mesa.realisation, strip), range(4 * cores))))
        mesa = (time.perf_counter() - began) * realisations / len(columns)
    check("Mesa", runs, columns)
    theirs = {"tuned Numba": timed["tuned Numba"].seconds}
    theirs |= {
        f"plain Numba, scaled from {few}": 16 * timed["plain Numba"].seconds,
        f"Mesa, scaled from {len(columns)}": mesa,
    }
    rows = [Row(f"Figure 2d, {realisations:,} realisations", seconds, "s", *pair) for pair in theirs.items()]
    gains = [timed[f"{name} on one core"].seconds / timed[name].seconds for name in ("rwjax", "tuned Numba")]
    return [*rows, Row(f"Speed on {cores} cores over that on one", gains[0], "×", "tuned Numba", gains[1])]


def invasion(realisations: int, repeats: int) -> list[Row]:
    timed = race({"rwjax": ours(INVASION, realisations), "peer": tuned(INVASION, realisations)}, repeats)
    check("Invasion", timed["rwjax"].result, timed["peer"].result)
    return [
        Row(
            f"Invasion, {realisations:,} realisations",
            timed["rwjax"].seconds,
            "s",
            "tuned Numba",
            timed["peer"].seconds,
        )
    ]


def sizes(sides: list[int], attempts: int, repeats: int) -> list[Row]:
    rows = []
    for side in sides:
        agents, cores = side * side // 2, usable_cores()
        realisations = max(2 * cores, attempts // (agents * 50))
        strip = Strip(side, side, side // 4, 3 * side // 4, attempts // (agents * realisations), 0.5)
        timed = race({"rwjax": ours(strip, realisations), "peer": tuned(strip, realisations)}, repeats)
        check(f"Side {side}", timed["rwjax"].result, timed["peer"].result)
        each = [1e9 * cores * t.seconds / (agents * realisations * strip.steps) for t in timed.values()]
        rows.append(Row(f"An attempt on {side} × {side}, half full", each[0], "ns", "tuned Numba", each[1]))
    return rows


def command(name: str, realisations: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["-m", "rwjax", "run", name, "--out", f"{folder}/out", "--realisations", str(realisations)]
        seconds, megabytes = in_fresh_process(arguments, {"XDG_CACHE_HOME": f"{folder}/cache"})
    return [Row(f"`rwjax run {name}`, cold", seconds, "s"), Row("Its peak memory", megabytes, "MB")]


def run(quick: bool) -> list[Row]:
    if quick:
        return figure_2d(256, 1) + invasion(32, 1) + sizes([64, 2048], 2**24, 1)
    rows = figure_2d(1024, 3) + invasion(256, 3) + sizes([64, 512], 2**26, 2) + sizes([2048], 2**25, 1)
    return rows + command("exclusion", 4096) + command("invasion", 1024)
