"""Synthetic experiments with single agents, awkward noise, wells that differ or a prediction, for `coverage.py`.

Each is fitted with the option that allows for its difficulty and, where that is possible, without it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import rwjax as rw

TIMES, RATE, CAPACITY, FIRST = np.arange(1.0, 21.0), 0.4, 200.0, 10.0
GROWTH = rw.equations.Logistic(growth_rate=0.3, capacity=150)
BOTH = {"growth_rate": RATE, "capacity": CAPACITY}
SCRATCH = rw.equations.FisherKPP(rw.Domain(x=(0, 1900)), diffusivity=1000, growth_rate=0.05, capacity=120)
WOUND = rw.Density("35 + 25 * tanh((abs(x - 950) - 250) / 100)")
SPREAD = {"diffusivity": 1000.0, "growth_rate": 0.05}
FRONT = rw.equations.CustomPDE(
    rw.Domain(x=(0, 40)), diffusivity="0.2 + 2 * u**2", reaction="0.4 * u * (1 - u) * (u + 0.2)"
)


class Trial(NamedTuple):
    """The true values, and the results of one experiment by method."""

    truth: dict[str, float]
    results: dict[str, xr.Dataset]


def _logistic(rate: float | np.ndarray = RATE, times: np.ndarray = TIMES) -> np.ndarray:
    return CAPACITY / (1 + (CAPACITY / FIRST - 1) * np.exp(-rate * times))


def _wells(values: np.ndarray) -> pd.DataFrame:
    """From values by (well, time)."""
    array = xr.DataArray(values, {"replicate": range(len(values)), "time": TIMES[: values.shape[1]]})
    return array.to_dataframe("value").reset_index()


def _with_and_without(
    equation: rw.equations.Logistic | rw.equations.FisherKPP,
    data: pd.DataFrame,
    truth: dict[str, float],
    usual: dict,
    remedy: dict,
) -> Trial:
    fits = {"allowed for": usual | remedy, "plain": usual}
    return Trial(truth, {name: rw.fit(equation, data, list(truth), **options) for name, options in fits.items()})


def _root(at: np.ndarray, length: float) -> np.ndarray:
    """That of the correlations exp(−distance / length)."""
    return np.linalg.cholesky(np.exp(-np.abs(at[:, None] - at) / length))


@functools.cache
def _scratch() -> xr.DataArray:
    """Means over 38 columns, every 12 hours, from a wound with sloping sides."""
    return rw.solve(SCRATCH, WOUND, [0, 12, 24, 36, 48], cells=38, refine=8).profile.astype(float)


def _three_scratches(means: xr.DataArray, errors: np.ndarray) -> pd.DataFrame:
    return (means.expand_dims(replicate=3) + errors).to_dataframe("value").reset_index().assign(bin_x=50.0)


def few_tracks(random: np.random.Generator) -> Trial:
    """Five of 160 agents, for 20 steps, through their MSD at three lags."""
    model, start = rw.LatticeModel(rw.Lattice((20, 20), boundary="periodic"), move=rw.Move(0.5)), rw.Uniform(count=160)
    film, seed = rw.observe.Tracks(at=[[2, 2], [5, 15], [10, 9], [15, 4], [17, 16]]), int(random.integers(2**31))
    points = rw.simulate(model, start, range(21), realisations=1, seed=seed, observe=film).track.squeeze(drop=True)
    cells = points.to_series().unstack("axis").reset_index().rename(columns={"agent": "track"})
    msd, guess = rw.mean_squared_displacement(cells, max_lag=3), rw.with_parameters(model, {"move.p": 0.35})
    options = {"start": start, "seed": seed + 1, "generator": "wyrand", "progress": False}
    return Trial({"move.p": 0.5}, {"allowed for": rw.fit(guess, msd, "move.p", **options)})


def _walks(random: np.random.Generator, tracks: int) -> pd.DataFrame:
    """Tracks along x with the scratch's diffusivity, of 25 points half an hour apart, each with an error of 5 µm."""
    paths = random.normal(0, np.sqrt(SPREAD["diffusivity"]), (tracks, 25)).cumsum(axis=1) + 950
    points = xr.DataArray(random.normal(paths, 5), {"track": range(1, tracks + 1), "time": np.arange(25) / 2})
    return points.to_dataframe("x").reset_index()


def five_walks(random: np.random.Generator) -> Trial:
    """Five tracks, by the equation's own likelihood."""
    guess = rw.equations.Diffusion(rw.Domain(x=(0, 1900)), diffusivity=500)
    found = rw.fit(guess, {"tracks": _walks(random, 5)}, "diffusivity")
    return Trial({"diffusivity": SPREAD["diffusivity"]}, {"allowed for": found})


def tracks_with_counts(random: np.random.Generator) -> Trial:
    """Twenty tracks, and the counts of three scratches from a known start."""
    means = _scratch().isel(time=slice(1, None))
    data = {"profile": _three_scratches(means, random.normal(0, 12, (3, *means.shape))), "tracks": _walks(random, 20)}
    return Trial(SPREAD, {"allowed for": rw.fit(SCRATCH, data, list(SPREAD), start=WOUND, cells=152)})


def _exits(random: np.random.Generator, agents: int) -> pd.DataFrame:
    """First passages over 10 units with a diffusivity of 1 and a drift of 0.5. Agents are lost from sight at random."""
    time, lost = random.wald(10 / 0.5, 10**2 / 2, agents), np.minimum(random.exponential(80, agents), 35)
    return pd.DataFrame({"time": np.minimum(time, lost), "censored": lost < time})


def exit_times(random: np.random.Generator) -> Trial:
    """Sixty exit times, of which a third are censored, by the equation's own likelihood."""
    line = rw.Domain(x=(-20, 10), boundary=("reflecting", "absorbing"))
    guess, truth = (
        rw.equations.AdvectionDiffusion(line, diffusivity=1.5, velocity=0.3),
        {"diffusivity": 1, "velocity": 0.5},
    )
    data, start = {"exit_times": _exits(random, 60)}, rw.Positions([[0]])
    return Trial(truth, {"allowed for": rw.fit(guess, data, list(truth), start=start, method="explicit")})


def lifetimes(random: np.random.Generator) -> Trial:
    """Sixty lifetimes, of which a third are censored, by a stochastic model whose start has twenty agents."""
    time, lost = random.exponential([[10], [20]], (2, 60))
    data = {"exit_times": pd.DataFrame({"time": np.minimum(time, lost), "censored": lost < time})}
    guess = rw.LatticeModel(rw.Lattice((5, 5)), death=rw.Death(0.06), clock="continuous")
    options = {
        "start": rw.Uniform(count=20),
        "seed": int(random.integers(2**31)),
        "generator": "wyrand",
        "progress": False,
    }
    return Trial({"death.p": 0.1}, {"allowed for": rw.fit(guess, data, "death.p", **options)})


def correlated(random: np.random.Generator) -> Trial:
    """Logistic growth in three wells, whose errors stay alike for four of the twenty times."""
    data = _wells(_logistic() + 8 * random.normal(size=(3, len(TIMES))) @ _root(TIMES, 4).T)
    return _with_and_without(GROWTH, data, BOTH, {"start": FIRST}, {"correlated": "time"})


def overdispersed(random: np.random.Generator) -> Trial:
    """Logistic growth in three wells, counted with a further scatter of 20%."""
    data = _wells(random.poisson(_logistic() * random.gamma(25, 1 / 25, (3, len(TIMES)))))
    usual = {"start": FIRST, "noise": "poisson"}
    return _with_and_without(GROWTH, data, BOTH, usual, {"noise": "negative-binomial"})


def noisy_start(random: np.random.Generator) -> Trial:
    """Three scratches, whose first pictures give the start."""
    means = _scratch()
    data = _three_scratches(means, random.normal(0, 5, (3, *means.shape)))
    return _with_and_without(SCRATCH, data, SPREAD, {"cells": 152}, {"noisy_start": True})


def noisy_runs(random: np.random.Generator) -> Trial:
    """The same, with errors that stay alike for 24 hours and over 100 µm."""
    means = _scratch()
    errors = _root(means["time"].values, 24) @ random.normal(0, 5, (3, *means.shape)) @ _root(means["x"].values, 100).T
    remedy = {"noisy_start": True, "correlated": "both"}
    return _with_and_without(SCRATCH, _three_scratches(means, errors), SPREAD, {"cells": 152}, remedy)


def varying(random: np.random.Generator) -> Trial:
    """Logistic growth in four wells, whose rates differ by 20%."""
    rates = RATE * random.lognormal(0, 0.2, (4, 1))
    data = _wells(random.normal(_logistic(rates), 6))
    return _with_and_without(GROWTH, data, BOTH, {"start": FIRST}, {"varying": "growth_rate"})


def prediction(random: np.random.Generator) -> Trial:
    """The time at which logistic growth reaches 170 of its 200, which is after the last of ten measurements."""

    def time_to_170(rate: float, capacity: float) -> float:
        return np.log((capacity / FIRST - 1) / (capacity / 170 - 1)) / rate if capacity > 170 else np.inf

    fit = rw.fit(GROWTH, _wells(random.normal(_logistic()[:10], 4, (3, 10))), list(BOTH), start=FIRST, profiles=False)
    found = rw.predict(fit, lambda equation: time_to_170(equation.growth_rate, equation.capacity))
    # A prediction has no standard error, so a quarter of its interval stands for one.
    found = found.assign(se=(found["upper"] - found["lower"]) / 4).expand_dims(parameter=["time to 170"])
    return Trial({"time to 170": time_to_170(RATE, CAPACITY)}, {"allowed for": found})


def smooth_terms(random: np.random.Generator) -> Trial:
    """A front whose diffusivity and growth depend on the density, learned as smooth functions from a known start."""
    start, densities = rw.Density("0.05 + 0.85 * exp(-(x / 8)**4)"), np.array([0.2, 0.5, 0.8])
    truth = {"diffusivity": 0.2 + 2 * densities**2, "reaction": 0.4 * densities * (1 - densities) * (densities + 0.2)}
    front = rw.solve(FRONT, start, np.arange(0, 21, 4), cells=40, refine=8)["profile"]
    bands = rw.learn_equation(front + random.normal(0, 0.01, front.shape), smooth=True, start=start).bands(densities)
    ends = {"estimate": "", "lower": "_lower", "upper": "_upper"}
    found = xr.Dataset(
        {name: ("parameter", np.ravel([bands[term + end] for term in truth])) for name, end in ends.items()}
    )
    names = [f"{term} at {u}" for term in truth for u in densities]
    found = found.assign(se=(found["upper"] - found["lower"]) / 4).assign_coords(parameter=names)
    return Trial(dict(zip(names, np.ravel(list(truth.values())), strict=True)), {"allowed for": found})


TRIALS: dict[str, Callable[[np.random.Generator], Trial]] = {
    trial.__name__.replace("_", "-"): trial
    for trial in (
        few_tracks,
        five_walks,
        tracks_with_counts,
        exit_times,
        lifetimes,
        correlated,
        overdispersed,
        noisy_start,
        noisy_runs,
        varying,
        prediction,
        smooth_terms,
    )
}


def records(name: str, number: int) -> list[dict[str, str | float]]:
    """One for each parameter of each method."""
    truth, results = TRIALS[name](np.random.default_rng(number))
    found = []
    for method, result in results.items():
        table = result[["estimate", "se", "lower", "upper"]].to_dataframe().reset_index()
        found += table.assign(method=method, truth=table["parameter"].map(truth)).to_dict("records")
    return found
