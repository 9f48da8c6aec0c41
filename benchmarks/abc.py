"""ABC for the movement and birth of a scratch assay, beside pyABC with the same summaries, priors and budget.

Then the fit by ensembles beside ABC, for the assay that `benchmarks.fit` reads or makes.
"""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import xarray as xr

import rwjax as rw
from rwjax.ensemble.runner import usable_cores

from .fit import CAPACITY, scratch_assay
from .harness import Row, race
from .peers import abc_pyabc as peer

LATTICE = rw.Lattice((peer.COLUMNS, peer.ROWS), boundary=("reflecting", "periodic"))
MODEL = rw.LatticeModel(LATTICE, move=rw.Move(0.5), birth=rw.Birth(0.005))
START = rw.Density(np.where(np.isin(np.arange(peer.COLUMNS), range(*peer.WOUND)), 0, peer.DENSITY))


def beside_abc(quick: bool) -> list[Row]:
    """The scenario of docs/scripts/jin_abc.toml by both methods. The fit by ensembles comes first, and compiles."""
    name, data = scratch_assay()
    well = rw.Lattice((76, 61), spacing=25.0, origin=12.5, boundary=("reflecting", "periodic"))
    model = rw.LatticeModel(well, move=rw.Move(0.3), birth=rw.Birth(0.003), time_step=0.05)
    priors, results, seconds = {"move.p": (0, 1), "birth.p": (0, 0.01)}, [], []
    for method, options in ((rw.fit, {}), (rw.fit_abc, {"priors": priors, "simulations": 500 if quick else 10_000})):
        began = time.process_time()
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            results.append(
                method(model, data, list(priors), scale=CAPACITY, noise="gaussian", progress=False, **options)
            )
        seconds.append(time.process_time() - began)
    ours, theirs = (result[["estimate", "lower", "upper"]].to_dataframe() for result in results)
    if not quick and not all(
        a["estimate"].between(b["lower"], b["upper"]).all() for a, b in ((ours, theirs), (theirs, ours))
    ):
        raise SystemExit(f"The fit by ensembles and ABC disagree:\n{ours}\n{theirs}")
    rows = [Row(f"{name} fit by ensembles, processor time", seconds[0], "s", "fit_abc", seconds[1])]
    return rows + [
        Row(f"Its {label}", ours["estimate"][label], "", "fit_abc", theirs["estimate"][label]) for label in priors
    ]


def run(quick: bool) -> list[Row]:
    budget, particles = (1000, 100) if quick else (10_000, 300)
    profiles = peer.assay(0.5, 0.005, seed=0)
    centres = np.arange(peer.COLUMNS).reshape(-1, peer.WIDTH).mean(axis=1)
    densities = peer.summaries(profiles).reshape(len(peer.TIMES), -1)
    data = xr.Dataset({"profile": (("time", "x"), densities)}, {"time": list(peer.TIMES), "x": centres})
    # pyABC forks, which a process that runs JAX must not do.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        theirs = pool.submit(peer.infer, profiles, budget, particles, usable_cores()).result()

    def infer() -> xr.Dataset:
        options = {"priors": peer.PRIORS, "width": peer.WIDTH, "particles": particles, "progress": False}
        return rw.fit_abc(MODEL, data, list(peer.PRIORS), start=START, simulations=budget, **options)

    timed = race({"rwjax": infer}, repeats=1)["rwjax"]
    seconds, ours = timed.seconds, timed.result
    each, name = 1e3 * theirs.seconds / theirs.simulations, "pyABC with tuned Numba"
    rows = [Row("A simulation, with all overheads", 1e3 * seconds / ours.attrs["simulations"], "ms", name, each)]
    rows.append(
        Row(
            "The first fit, with compiling",
            timed.first,
            "s",
            name,
            theirs.compiling + each * ours.attrs["simulations"] / 1e3,
        )
    )
    means = theirs.weights @ theirs.draws
    sds = np.sqrt(theirs.weights @ (theirs.draws - means) ** 2)
    for k, label in enumerate(peer.PRIORS):
        mean, sd = float(ours["sample"][..., k].mean()), float(ours.se[k])
        se = np.sqrt(sd**2 / float(ours.effective_size[k]) + sds[k] ** 2 * theirs.weights @ theirs.weights)
        # pyABC's posterior is still a little wide at its last tolerance, which can also move its mean.
        if abs(mean - means[k]) > 4 * se + max(sds[k] - sd, 0):
            raise SystemExit(f"The posterior means of {label} disagree: {mean:.4g} and pyABC's {means[k]:.4g}.")
        rows.append(Row(f"Posterior mean of {label}", mean, "", name, means[k]))
        rows.append(Row("Its standard deviation", sd, "", name, sds[k]))
    return rows + beside_abc(quick)
