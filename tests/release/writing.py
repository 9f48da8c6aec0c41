"""How rwjax 0.3.0 made the files in results1, under Python 3.12 and JAX 0.11.

`python -m tests.release.writing` writes those that are missing, and no other. contents.json describes each result as it
was before it was saved. A result is what `rw.save` wrote, in gzip, since netCDF pads each variable to some 3 kB.
"""

import functools
import gzip
import hashlib
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import rwjax as rw
from tests.inference import wells
from tests.release import runs

STORED = Path(__file__).parent / "results1"
CHECKPOINTS = ["colony", "steps"]
GROWTH = rw.equations.Logistic(growth_rate=0.3, capacity=200)
COUNTS = pd.DataFrame({"time": [2, 4, 6, 8, 10, 12], "value": [22, 39, 75, 111, 150, 172]})
FISHER = rw.equations.FisherKPP(rw.Domain(x=(0, 100)), diffusivity=0.25, growth_rate=0.04)


def snapshots():
    return rw.simulate(runs.COLONY, runs.FEW, [0, 4], realisations=2, seed=3, observe=rw.observe.Snapshots())


def front():
    """So few realisations bring a warning, which the result keeps."""
    model = rw.LatticeModel(rw.Lattice((60, 10)), move=rw.Move(1.0), birth=rw.Birth(0.2))
    observe = rw.observe.Profile(realisations=16)
    ensemble = rw.simulate(model, rw.Block(x=(0, 4)), range(0, 61, 10), realisations=16, observe=observe)
    return rw.front(ensemble, level=0.5)


def steady_states():
    allee = rw.equations.CustomODE("u * (1 - u) * (u - a)", parameters={"a": 0.2})
    return rw.steady_states(allee, sweep={"a": [0.2, 0.4]})


def dispersion():
    return rw.dispersion(FISHER, wavenumbers=[0, 0.2, 0.4, 0.6])


def sensitivity():
    return rw.sensitivity(GROWTH, 10, [2, 40], {"growth_rate": (0.4, 0.6), "capacity": (80, 120)}, samples=64)


@functools.cache
def fitted():
    return rw.fit(GROWTH, COUNTS, "growth_rate", start=10, sd=3, profiles=False)


def calibrate():
    return rw.calibrate(fitted(), 10)


def predict():
    return rw.predict(fitted(), times=[14, 20])


def design():
    return rw.design(GROWTH, 10, [4, 8, 12, 20], ["growth_rate", "capacity"], sd=5, choose=2)


def mcmc():
    """So short a chain brings a warning, which the result keeps."""
    return rw.fit_mcmc(GROWTH, COUNTS, "growth_rate", start=10, sd=3, chains=1, draws=40, warmup=40, method="explicit")


def tracks():
    paths = 50 + np.random.default_rng(0).normal(size=(4, 6)).cumsum(axis=1)
    table = pd.DataFrame({"track": np.arange(4).repeat(6), "time": np.tile(np.arange(6), 4), "x": paths.ravel()})
    guess = rw.equations.Diffusion(FISHER.domain, diffusivity=1.0)
    return rw.fit(guess, {"tracks": table}, "diffusivity", location_sd=0, profiles=False)


def exit_times():
    table = pd.DataFrame({"time": [3, 5, 8, 11, 14, 20, 20], "censored": [False] * 5 + [True] * 2})
    guess = rw.equations.Diffusion(rw.Domain(x=(-5, 5), boundary="absorbing"), diffusivity=1.0)
    return rw.fit(guess, {"exit_times": table}, "diffusivity", start=rw.Positions([[0]]), profiles=False)


def varying():
    values = {"A": [31, 72, 133], "B": [40, 114, 171], "C": [58, 147, 193]}
    table = pd.concat(pd.DataFrame({"time": [4, 8, 12], "value": v, "replicate": well}) for well, v in values.items())
    return rw.fit(GROWTH, table, "growth_rate", start=10, sd=3, varying="growth_rate")


def neural():
    posterior = rw.NeuralPosterior.load(wells.STORED, wells.DYING, start=wells.FULL)
    return posterior.fit(wells.survivors([0.2, 0.4]), draws=100)


ANALYSES = [front, steady_states, dispersion, sensitivity, calibrate, predict, design]
RESULTS = {make.__name__: make for make in [snapshots, *ANALYSES, mcmc, tracks, exit_times, varying, neural]}


def digest(*parts):
    """JSON writes each float exactly, and tells a boolean, an integer and a float apart."""
    text = json.dumps(parts, sort_keys=True, default=lambda array: array.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def contents(result):
    """A digest of each variable with its dimensions and attributes, and of each attribute that `save` does not add."""
    added = {"format_version", "rwjax_version", "versions"}
    return {
        "variables": {name: digest(v.dims, v.values, v.attrs) for name, v in result.data_vars.items()},
        "coordinates": {name: digest(v.dims, v.values, v.attrs) for name, v in result.coords.items()},
        "attributes": {name: digest(value) for name, value in result.attrs.items() if name not in added},
    }


def saved(result):
    with tempfile.TemporaryDirectory() as folder:
        rw.save(result, path := Path(folder) / "result.nc")
        return path.read_bytes()


def write_missing():
    for name in CHECKPOINTS:
        if not (path := STORED / f"{name}.npz").exists():
            runs.run(name, 4, path)
    listing = STORED / "contents.json"
    for name, make in RESULTS.items():
        if not (path := STORED / f"{name}.nc.gz").exists():
            result = make()
            listed = json.loads(listing.read_bytes()) | {name: contents(result)}
            path.write_bytes(gzip.compress(saved(result), mtime=0))
            lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in listed.items()]
            listing.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    write_missing()
