"""Lattice ensembles beside Numba and Mesa, each on every core, and the special attempts beside the general ones."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import rwjax as rw
from rwjax.ensemble.runner import usable_cores
from rwjax.lattice import selection
from rwjax.steps.variates import Random

from .harness import (
    ERRORS,
    GENERATORS,
    Row,
    Timed,
    beside,
    first_call,
    on_every_core,
    race,
    require_agreement,
    with_each_generator,
)
from .peers import lattice as peer
from .peers.lattice import Strip

State = tuple[jax.Array, jax.Array]
FIGURE_2D = Strip(201, 51, 90, 111, 200, 0.5)
INVASION = Strip(201, 51, 90, 111, 500, 0.0, 0.01, 0.002)


def ours(strip: Strip, realisations: int, **options: int) -> Callable[..., xr.Dataset]:
    lattice = rw.Lattice((strip.columns, strip.rows), boundary=("reflecting", "periodic"))
    growth = {"birth": rw.Birth(strip.birth), "death": rw.Death(strip.death)} if strip.birth else {}
    model = rw.LatticeModel(lattice, move=rw.Move(1.0, bias=(strip.bias, 0)), **growth)
    start = rw.Block(x=(strip.first, strip.last - 1))
    return partial(rw.simulate, model, start, [0, strip.steps], realisations=realisations, progress=False, **options)


def tuned(strip: Strip, realisations: int) -> Callable[[], np.ndarray]:
    return partial(on_every_core, partial(peer.tuned, strip, peer.neighbour_table(strip)), realisations)


def check(name: str, runs: xr.Dataset, columns: np.ndarray) -> None:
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


def raced(name: str, strip: Strip, realisations: int, repeats: int, **more: Callable[[], object]) -> dict[str, Timed]:
    jobs = with_each_generator(ours(strip, realisations)) | {"tuned Numba": tuned(strip, realisations)}
    timed = race(jobs | more, repeats)
    for generator in GENERATORS:
        check(name, timed[generator].result, timed["tuned Numba"].result)
    return timed


def figure_2d(realisations: int, repeats: int) -> list[Row]:
    from .peers import lattice_mesa  # No other case needs Mesa.

    strip, few, cores = FIGURE_2D, realisations // 16, usable_cores()
    timed = raced(
        "Figure 2d",
        strip,
        realisations,
        repeats,
        ours_on_one=ours(strip, realisations, threads=1),
        theirs_on_one=partial(peer.tuned, strip, peer.neighbour_table(strip), 0, realisations),
        plain=partial(on_every_core, partial(peer.plain, strip), few),
    )
    seconds, runs = timed["threefry"].seconds, timed["threefry"].result
    check("Plain Numba", runs, timed["plain"].result)
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(partial(lattice_mesa.realisation, strip._replace(steps=20)), range(2 * cores)))
        began = time.perf_counter()
        columns = np.array(list(pool.map(partial(lattice_mesa.realisation, strip), range(4 * cores))))
        mesa = (time.perf_counter() - began) * realisations / len(columns)
    check("Mesa", runs, columns)
    case, gain = (
        f"Figure 2d, {realisations:,} realisations",
        timed["theirs_on_one"].seconds / timed["tuned Numba"].seconds,
    )
    return [
        *beside(case, timed, "tuned Numba"),
        first_call(case, timed, "tuned Numba"),
        Row(f"{case}, threefry", seconds, "s", f"plain Numba, scaled from {few}", 16 * timed["plain"].seconds),
        Row(f"{case}, threefry", seconds, "s", f"Mesa, scaled from {len(columns)}", mesa),
        Row(
            f"Speed on {cores} cores over that on one", timed["ours_on_one"].seconds / seconds, "×", "tuned Numba", gain
        ),
    ]


def invasion(realisations: int, repeats: int) -> list[Row]:
    timed = raced("Invasion", INVASION, realisations, repeats)
    return beside(f"Invasion, {realisations:,} realisations", timed, "tuned Numba")


def own_model(realisations: int, repeats: int) -> list[Row]:
    """Figure 2d as a user would state it."""
    strip = FIGURE_2D
    neighbours = jnp.asarray(peer.neighbour_table(strip).reshape(-1, 4), jnp.int32)

    def step(state: State, key: jax.Array, parameters: dict[str, jax.Array]) -> State:
        weights = jnp.array([1 - parameters["bias"], 1 + parameters["bias"], 1, 1])

        def hop(state: State, random: Random) -> State:
            cells, at = state
            agent = random.integer(len(at))
            here = at[agent]
            there = neighbours[here, random.choice(weights)]
            moved = cells.at[here].set(0).at[there].set(1), at.at[agent].set(there)
            return jax.lax.cond(cells[there] == 0, lambda: moved, lambda: state)

        return rw.sequentially(hop, state, attempts=len(state[1]), key=key)

    column = np.arange(strip.columns * strip.rows) // strip.rows
    full = (column >= strip.first) & (column < strip.last)
    start, model = (
        (full.astype(np.uint8), np.flatnonzero(full).astype(np.int32)),
        rw.StepModel(step, {"bias": strip.bias}),
    )
    observe = rw.observe.Custom("x", lambda state: (state[1] // strip.rows).mean())
    job = partial(
        rw.simulate, model, start, [0, strip.steps], realisations=realisations, observe=observe, progress=False
    )
    timed = race(with_each_generator(job) | {"tuned Numba": tuned(strip, realisations)}, repeats)
    means = timed["tuned Numba"].result @ np.arange(strip.columns) / full.sum()
    for runs in (timed[generator].result for generator in GENERATORS):
        require_agreement("A StepModel", runs.x[-1], runs.x_se[-1], means)
    return beside("Figure 2d as a `StepModel`", timed, "tuned Numba")


def size(side: int, attempts: int, repeats: int) -> list[Row]:
    agents, cores = side * side // 2, usable_cores()
    realisations = max(2 * cores, attempts // (agents * 50))
    strip = Strip(side, side, side // 4, 3 * side // 4, attempts // (agents * realisations), 0.5)
    timed, each = (
        raced(f"Side {side}", strip, realisations, repeats),
        1e9 * cores / (agents * realisations * strip.steps),
    )
    return beside(f"An attempt on {side} × {side}, half full", timed, "tuned Numba", "ns", each)


def special_models() -> dict[str, rw.LatticeModel]:
    """Models that `rwjax/lattice/selection.py` gives to a special attempt, under its name."""
    strip = rw.Lattice((201, 51), boundary=("reflecting", "periodic"))
    drift, uneven = rw.Move(1.0, bias=(0.5, 0)), rw.Field("0.6 + 0.4 * sin(x / 10) * cos(y / 10)")
    growth = {"move": rw.Move(1.0), "birth": rw.Birth(0.01), "death": rw.Death(0.002)}
    models = {
        "`TabulatedExclusion`, biased moves": {"move": drift},
        "`TabulatedExclusion`, adhesion": {"move": rw.Move(1.0, adhesion=0.5)},
        "`TabulatedExclusion`, invasion": growth,
        "`TabulatedExclusion`, invasion in continuous time": growth | {"clock": "continuous"},
        "`VaryingExclusion`, an uneven p": {"move": rw.Move(uneven)},
        "`VaryingExclusion`, an uneven p with adhesion": {"move": rw.Move(uneven, adhesion=0.5)},
        "`VaryingExclusion`, chemotaxis": {"move": rw.Move(0.5, chemotaxis=1.0), "signal": uneven},
        "`IndependentPhase`, biased moves": {"move": drift, "exclusion": False},
        "`IndependentPhase`, invasion": growth | {"death": rw.Death(0.002, crowding=0.008), "exclusion": False},
    }
    return {name: rw.LatticeModel(strip, **parts) for name, parts in models.items()}


def _in_general(job: Callable[[], xr.Dataset], exclusion: bool) -> xr.Dataset:
    """The result of a job when every phase is given to the general attempt."""
    with mock.patch.object(selection, "is_wide" if exclusion else "varies", return_value=True):
        return job()


def special_attempts(quick: bool) -> list[Row]:
    """The processor time of each special attempt, beside that of the general one on the same model."""
    rows, options = [], {"realisations": 32 if quick else 128, "threads": 1, "progress": False}
    for name, model in special_models().items():
        job = partial(rw.simulate, model, rw.Block(x=(90, 110)), [200], **options)
        jobs = {"special": job, "general": partial(_in_general, job, model.exclusion)}
        special, general = (job() for job in jobs.values())
        for quantity in ("population", "position_mean", "position_variance"):
            se = np.hypot(special[f"{quantity}_se"], general[f"{quantity}_se"])
            if (abs(special[quantity] - general[quantity]) > ERRORS * se).any():
                raise SystemExit(f"{name}: the special and the general attempt disagree in {quantity}.")
        seconds = dict.fromkeys(jobs, np.inf)
        for which in [*jobs] * (1 if quick else 5):
            began = time.process_time()
            jobs[which]()
            seconds[which] = min(seconds[which], time.process_time() - began)
        peer = f"the general attempt, with {'the same' if special.equals(general) else 'other'} results"
        rows.append(Row(name, seconds["special"], "s", peer, seconds["general"]))
    return rows


def against_peers(quick: bool) -> list[Row]:
    if quick:
        return figure_2d(256, 1) + invasion(32, 1) + own_model(256, 1) + size(64, 2**24, 1) + size(2048, 2**24, 1)
    rows = figure_2d(1024, 5) + invasion(256, 5) + own_model(1024, 5)
    return rows + size(64, 2**27, 3) + size(512, 2**26, 3) + size(2048, 2**25, 2)


PARTS = {"peers": against_peers, "attempts": special_attempts}


def run(quick: bool) -> list[Row]:
    return [row for part in PARTS.values() for row in part(quick)]
