"""A neural posterior for the wells of a plate: its costs, its limits beside ABC's, and its test of unlike wells.

`python -m benchmarks.coverage neural neural-snapshots neural-tracks` shows how often its limits hold.
"""

import functools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import rwjax as rw
from rwjax.starts import StartLike

from .harness import Row

SIMULATIONS, QUICK_SIMULATIONS = 20_000, 1000
WELLS = 96
# Bins are this many sites wide, and so many cells are tracked.
BIN, TRACKS = 2, 20
_LIMITS = ["estimate", "lower", "upper"]

Plate = pd.DataFrame | dict[str, pd.DataFrame]


class Case(NamedTuple):
    """One well of `truth` is measured at some `times`. `measure` gives the table of several such wells."""

    truth: rw.LatticeModel
    start: StartLike
    times: list[float]
    priors: dict[str, tuple]
    measure: Callable[["Case", rw.LatticeModel, int, int], Plate]
    options: dict[str, float]
    # A model of another kind, whose wells should be called unlike the simulations.
    other: rw.LatticeModel

    def plate(self, wells: int, seed: int, model: rw.LatticeModel | None = None) -> Plate:
        return self.measure(self, model or self.truth, wells, 10**6 + seed)

    @property
    def arguments(self) -> dict:
        """Those that ABC and the training share."""
        return {"free": list(self.priors), "start": self.start, "priors": self.priors, "progress": False} | self.options


def _table(values: xr.DataArray) -> pd.DataFrame:
    return values.to_dataframe("value").reset_index().rename(columns={"realisation": "replicate"})


def profiles(case: Case, model: rw.LatticeModel, wells: int, seed: int) -> pd.DataFrame:
    observe = rw.observe.Profile(realisations=wells)
    runs = rw.simulate(model, case.start, case.times, realisations=wells, seed=seed, observe=observe)
    return _table(runs["profile_each"].coarsen(x=BIN).mean())


def snapshots(case: Case, model: rw.LatticeModel, wells: int, seed: int) -> pd.DataFrame:
    observe = rw.observe.Snapshots(wells)
    return _table(
        rw.simulate(model, case.start, case.times, realisations=wells, seed=seed, observe=observe)["snapshot"]
    )


def tracks(case: Case, model: rw.LatticeModel, wells: int, seed: int) -> dict[str, pd.DataFrame]:
    # Points that lie far apart, so that each tags another cell.
    at = np.stack(np.meshgrid(np.linspace(2, 22, 5), np.linspace(3, 21, 4)), axis=-1).reshape(TRACKS, 2)
    observe = rw.observe.Tracks(at, realisations=wells)
    runs = rw.simulate(model, case.start, case.times, realisations=wells, seed=seed, observe=observe)
    points = runs["track"].to_dataset("axis").to_dataframe().reset_index()
    return {"tracks": points.rename(columns={"realisation": "replicate", "agent": "track"})}


_STRIP, _FIELD = rw.Lattice((40, 20), boundary=("reflecting", "periodic")), rw.Lattice((25, 25), boundary="periodic")
CASES = {
    "neural": Case(
        rw.LatticeModel(_STRIP, move=rw.Move(0.4), birth=rw.Birth(0.01)),
        [rw.Block(x=(0, 9), density=0.4), rw.Block(x=(30, 39), density=0.4)],
        [30, 60, 90, 120],
        {"move.p": ("log-uniform", 0.05, 1), "birth.p": ("log-uniform", 0.001, 0.05)},
        profiles,
        {"width": BIN},
        rw.LatticeModel(_STRIP, move=rw.Move(0.4, bias=(0.3, 0)), birth=rw.Birth(0.01)),
    ),
    "neural-snapshots": Case(
        rw.LatticeModel(_FIELD, move=rw.Move(0.1), birth=rw.Birth(0.06)),
        rw.Uniform(count=20),
        [50],
        {"move.p": ("log-uniform", 0.01, 1), "birth.p": ("log-uniform", 0.02, 0.15)},
        snapshots,
        {},
        rw.LatticeModel(_FIELD, move=rw.Move(1.0, adhesion=-1.0), birth=rw.Birth(0.08)),
    ),
    "neural-tracks": Case(
        rw.LatticeModel(_FIELD, move=rw.Move(0.4, bias=(0.2, 0))),
        rw.Uniform(density=0.3),
        list(range(0, 61, 5)),
        {"move.p": ("log-uniform", 0.05, 1), "move.bias.x": (-0.6, 0.6)},
        tracks,
        {},
        rw.LatticeModel(_FIELD, move=rw.Move(0.4, bias=(0.2, 0.4))),
    ),
}


@functools.cache
def trained(name: str, simulations: int) -> tuple[rw.NeuralPosterior, float]:
    """The posterior of a case, and the processor seconds of its training."""
    case = CASES[name]
    well, began = case.plate(1, 0), time.process_time()
    return rw.train_posterior(case.truth, well, simulations=simulations, **case.arguments), time.process_time() - began


def records(name: str, number: int) -> list[dict[str, str | float]]:
    """For `coverage.py`: one for each parameter of a new well."""
    case = CASES[name]
    result = trained(name, SIMULATIONS)[0].fit(case.plate(1, 1000 + number), seed=number).isel(well=0)
    table = result[["estimate", "se", "lower", "upper"]].to_dataframe().reset_index().drop(columns="well")
    return table.assign(method="neural", truth=table["parameter"].map(rw.parameters(case.truth))).to_dict("records")


def _well(plate: Plate, number: int) -> Plate:
    if isinstance(plate, dict):
        return {name: _well(table, number) for name, table in plate.items()}
    return plate[plate["replicate"] == number]


def rows_of(name: str, quick: bool, compared: int) -> list[Row]:
    """ABC fits the first few wells, each from as many simulations as the whole training had."""
    case, simulations = CASES[name], QUICK_SIMULATIONS if quick else SIMULATIONS
    (posterior, training), plate = trained(name, simulations), case.plate(WELLS, 1)
    began, began_on_clock = time.process_time(), time.perf_counter()
    fits = posterior.fit(plate)
    fitting, on_clock = time.process_time() - began, time.perf_counter() - began_on_clock
    wells, began = list(range(1 if quick else compared)), time.process_time()
    by_abc = [rw.fit_abc(case.truth, _well(plate, k), simulations=simulations, **case.arguments) for k in wells]
    each = (time.process_time() - began) / len(wells)
    rows = [
        Row(f"{name}: training, processor time", training, "s", "ABC for one well", each),
        Row(f"Fitting {WELLS} wells, processor time", fitting, "s", "ABC for all", WELLS * each),
        Row(f"Fitting {WELLS} wells, on the clock", on_clock, "s"),
    ]
    # More draws take the noise out of the limits.
    both = posterior.fit(plate, draws=10_000).sel(well=wells), xr.concat([own[_LIMITS] for own in by_abc], "well")
    for parameter, prior in case.priors.items():
        limits = [own.sel(parameter=parameter) for own in both]
        measures = {"mean width of the 95% intervals": [own["upper"] - own["lower"] for own in limits]}
        if prior[0] == "log-uniform":
            measures["the same of its logarithm"] = [np.log(own["upper"] / own["lower"]) for own in limits]
        measures["mean estimate"] = [own["estimate"] for own in limits]
        for label, (ours, theirs) in measures.items():
            rows.append(Row(f"{parameter}: {label}", float(ours.mean()), "", "ABC", float(theirs.mean())))
    for label, model in (("the same model", case.truth), ("another model", case.other)):
        fits = posterior.fit(case.plate(WELLS if quick else 500, 2, model), draws=100)
        rows.append(Row(f"Wells of {label} that are called unlike", 100 * float((fits["p_value"] <= 0.01).mean()), "%"))
    return rows


def _part(name: str, compared: int, quick: bool) -> list[Row]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return rows_of(name, quick, compared)


PARTS = {
    "profiles": functools.partial(_part, "neural", 10),
    "snapshots": functools.partial(_part, "neural-snapshots", 2),
    "tracks": functools.partial(_part, "neural-tracks", 2),
}


def run(quick: bool) -> list[Row]:
    return [row for part in PARTS.values() for row in part(quick)]
