"""Tracks as data, against closed forms and the whole normal likelihood of their points."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rwjax as rw
from rwjax.inference.track_fit import _faults
from rwjax.inference.track_likelihood import TrackLikelihood, Tracks
from rwjax.inference.track_steps import steps_of
from tests.inference.cases import LOGISTIC, require_match, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINE = rw.Domain(x=(-100, 100))
HEAT = rw.equations.Diffusion(LINE, diffusivity=1.0)
SPRING = rw.equations.CustomPDE(LINE, diffusivity="D", flux="-k * (x - m) * u", parameters={"D": 1, "k": 0.2, "m": 1})
FEW = pd.DataFrame({"track": [1, 1, 1, 2, 2], "time": [0.0, 1, 3, 0, 2], "x": [0.0, 1, -1, 5, 4]})


def walks(tracks=20, points=30, pull=0.0, blur=0.0, seed=0):
    """Exact Ornstein-Uhlenbeck walks with D = 2 about x = 3, at uneven times."""
    random = np.random.default_rng(seed)
    gaps, x = random.uniform(0.2, 2, (points, tracks)), [random.normal(3, 4, tracks)]
    for gap in gaps[1:]:
        variance = 2 / pull * -np.expm1(-2 * pull * gap) if pull else 4 * gap
        x.append(random.normal(3 + (x[-1] - 3) * np.exp(-pull * gap), np.sqrt(variance)))
    columns = {"time": gaps.cumsum(axis=0).ravel(), "x": random.normal(x, blur).ravel()}
    return pd.DataFrame({"track": np.tile(np.arange(1, tracks + 1), points), **columns})


def cost_of_blurred_walks(points, diffusivity, sd):
    """From the whole covariance of each track's moves."""
    cost = 0.0
    for _, track in points.groupby("track"):
        gaps = np.diff(track["time"])
        covariance = np.diag(2 * diffusivity * gaps + 2 * sd**2) - sd**2 * (
            np.eye(len(gaps), k=1) + np.eye(len(gaps), k=-1)
        )
        cost -= stats.multivariate_normal(cov=covariance).logpdf(np.diff(track["x"]))
    return cost


def test_the_filter_gives_the_whole_normal_likelihood():
    points = walks(3, 8, blur=1.0)
    with jax.enable_x64(True):
        likelihood = TrackLikelihood(
            HEAT, steps_of(points.sample(frac=1, random_state=0), LINE, 0)[0], np.ones(()), ("diffusivity",)
        )
        terms = Tracks(None, likelihood, np.arange(1)).terms(np.array([1.5]))
    assert terms.cost == pytest.approx(cost_of_blurred_walks(points, 1.5, 1.0))
    slope = (cost_of_blurred_walks(points, 1.5001, 1.0) - cost_of_blurred_walks(points, 1.4999, 1.0)) / 2e-4
    assert terms.gradient.item() == pytest.approx(slope, rel=1e-5)


def test_steps_stay_within_tracks_and_cross_periodic_sides():
    ring = rw.Domain(x=(0, 10), boundary="periodic")
    steps, notes = steps_of(FEW.assign(x=[9.5, 0.5, 1, 12, 14], y=0.0), ring, origin=1.0)
    assert steps.moved.ravel().tolist() == [1, 0.5, 2] and steps.position.ravel().tolist() == [9.5, 0.5, 2]
    assert steps.time.tolist() == [-1, 0, -1] and steps.fresh.tolist() == [True, False, True]
    assert "has no y" in notes[0]


def test_residuals_that_persist_or_differ_or_leap_are_told_apart():
    random, fresh = np.random.default_rng(0), np.arange(2000) % 50 == 0
    errors = random.normal(size=(2000, 2))
    assert _faults(errors, fresh) == []
    assert "correlation of 0.5" in _faults(errors + np.roll(errors, 1, axis=0), fresh)[0]
    assert "differ in motility" in _faults(errors * np.repeat([1, 2], 1000)[:, None], fresh)[0]
    assert "far longer" in _faults(errors * np.where(np.arange(2000) % 10, 1, 3)[:, None], fresh)[0]


@pytest.mark.parametrize(
    ("equation", "data", "options", "message"),
    [
        (rw.equations.PorousFisher(LINE, diffusivity=1, growth_rate=1), {"tracks": FEW}, {}, "depends on the density"),
        (
            rw.LatticeModel(rw.Lattice(9, origin=-2), move=rw.Move(1)).continuum(),
            {"tracks": FEW},
            {"free": "move.p"},
            "crowd about it",
        ),
        (LOGISTIC, {"tracks": FEW}, {"free": "capacity"}, "fitted by a PDE"),
        (HEAT, {"tracks": FEW.assign(x=200.0)}, {}, "A track is at x = 200"),
        (HEAT, {"tracks": FEW.drop(columns="track")}, {}, "no track"),
        (HEAT, {"tracks": FEW.assign(track=[1, 2, 3, 4, 5])}, {}, "No track has two points"),
        (HEAT, {"tracks": FEW.assign(species=list("aaabb"))}, {}, "one species"),
        (HEAT, {"tracks": FEW}, {"sd": 1}, "only tracks"),
        (HEAT, {"tracks": FEW}, {"cells": 50}, "no use"),
        (HEAT, {"tracks": FEW}, {"location_sd": -1}, "location_sd must be"),
        (HEAT, table([1, 2], [1, 2], x=0), {"location_sd": 1}, "is for tracks"),
    ],
)
def test_tracks_that_an_equation_cannot_describe_are_refused(equation, data, options, message):
    with pytest.raises(rw.InputError, match=message):
        rw.fit(equation, data, **{"free": "diffusivity"} | options)


def test_tracks_and_counts_in_unlike_units_are_refused(tmp_path):
    (tmp_path / "tracks.csv").write_text("Track,Time (min),X (µm)\n1,0,1\n1,10,2\n", "utf-8")
    (tmp_path / "counts.csv").write_text("Time (h),X (µm),Count\n1,0,1\n1,10,2\n", "utf-8")
    tracks, counts = rw.read_coordinates(tmp_path / "tracks.csv"), rw.read_measurements(tmp_path / "counts.csv")
    with pytest.raises(rw.InputError, match="time in h and in min"):
        rw.fit(HEAT, {"tracks": tracks, "profile": counts}, "diffusivity")


@pytest.mark.slow
def test_an_ornstein_uhlenbeck_walk_gives_the_estimates_of_its_closed_form():
    points = walks(pull=0.6)
    x, gaps = points["x"].to_numpy().reshape(30, -1), np.diff(points["time"].to_numpy().reshape(30, -1), axis=0)

    def cost(values):
        diffusivity, pull, middle = values
        sd = np.sqrt(diffusivity / pull * -np.expm1(-2 * pull * gaps))
        return -stats.norm.logpdf(x[1:], middle + (x[:-1] - middle) * np.exp(-pull * gaps), sd).sum()

    best = optimize.minimize(cost, [2, 0.6, 3])
    found = rw.fit(SPRING, {"tracks": points}, ["D", "k", "m"], location_sd=0)
    np.testing.assert_allclose(found.estimate, best.x, 1e-3)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert rw.predict(found, lambda equation: rw.parameters(equation)["D"]).upper == pytest.approx(
        found.upper[0].item(), 3e-3
    )
    held = optimize.minimize(lambda rest: cost([found.upper[0].item(), *rest]), best.x[1:])
    assert held.fun - best.fun == pytest.approx(1.92, abs=0.03)


@pytest.mark.slow
def test_an_error_of_location_is_found_with_the_diffusivity():
    points = walks(blur=1.5)
    best = optimize.minimize(lambda values: cost_of_blurred_walks(points, *values), [2, 1.5])
    found = rw.fit(HEAT, {"tracks": points}, "diffusivity")
    np.testing.assert_allclose([*found.estimate, found.location_sd], best.x, 2e-3)
    assert (found.upper - found.lower).item() == pytest.approx(2 * 1.96 * found.se.item(), rel=0.1)
    with pytest.warns(UserWarning, match="Check location_sd"):
        assert rw.fit(HEAT, {"tracks": points}, "diffusivity", location_sd=0).estimate > 1.5 * found.estimate


@pytest.mark.slow
def test_tracks_and_counts_add_their_information():
    points, x = walks(4), np.arange(-10.0, 11, 2)
    start = rw.Density("100 * exp(-x**2 / 18)")

    def profile(diffusivity):
        return 300 / np.sqrt(9 + 6 * diffusivity) * np.exp(-(x**2) / (18 + 12 * diffusivity))

    counts = table(np.random.default_rng(0).normal(profile(2), 4), 3, x=x)

    def cost(diffusivity):
        return (
            cost_of_blurred_walks(points, diffusivity, 0)
            - stats.norm.logpdf(counts["value"], profile(diffusivity), 4).sum()
        )

    best = optimize.minimize_scalar(cost, (1, 3))
    found = rw.fit(
        HEAT, {"tracks": points, "profile": counts}, "diffusivity", start=start, sd=4, location_sd=0, cells=800
    )
    assert found.estimate.item() == pytest.approx(best.x, rel=3e-3)
    assert found.aic == pytest.approx(2 * best.fun + 2, abs=0.1)
    assert cost(found.lower.item()) - best.fun == pytest.approx(1.92, abs=0.1)
    assert "residual / spread" in [axes.get_xlabel() for axes in rw.plot.fit(found).axes]


@pytest.mark.slow
def test_a_stochastic_model_is_fitted_through_as_many_tracks():
    model, start = rw.LatticeModel(rw.Lattice((20, 20), boundary="periodic"), move=rw.Move(0.5)), rw.Uniform(count=160)
    film = rw.observe.Tracks(at=[[2, 2], [5, 15], [10, 9], [15, 4], [17, 16]])
    track = rw.simulate(model, start, range(41), realisations=1, seed=1, observe=film).track.squeeze(drop=True)
    points = track.to_series().unstack("axis").reset_index().rename(columns={"agent": "track"})
    found = rw.fit(model, {"tracks": points}, "move.p", start=start)
    # About 60 of the 200 steps are moves, which gives p to about 1/√60.
    assert abs(found.estimate - 0.5) < 4 * found.se and 0.08 < found.se / found.estimate < 0.2


@pytest.mark.slow
def test_from_a_file_of_tracks_to_a_diffusivity_in_its_units(command):
    points = pd.concat([walks(seed=1).assign(Condition="control"), walks(seed=2).assign(Condition="drug")])
    points.loc[points["Condition"] == "drug", "x"] /= 2
    points.assign(time=60 * points["time"]).to_csv(
        "cells.csv", header=["Track", "Time (min)", "X (µm)", "Condition"], index=False
    )
    scenario = """
        model = { kind = "continuum", equation = "diffusion", x = [-100, 100], diffusivity = 1 }
        [fit]
        free = "diffusivity"
        separate = "diffusivity"
        location_sd = 0
        tracks = { path = "cells.csv", time_unit = "h" }
    """
    outcome = command("fit", "mine.toml", scenario=scenario)
    assert (outcome.exit_code, outcome.stderr) == (0, "") and "µm²/h" in outcome.stdout
    steps = points.groupby(["Condition", "track"])[["time", "x"]].diff()
    expected = (steps["x"] ** 2 / (2 * steps["time"])).groupby(points["Condition"].to_numpy()).mean()
    np.testing.assert_allclose(pd.read_csv("results/estimates.csv")["estimate"], expected, 1e-3)
    assert Path("results/figure.png").exists()


@pytest.mark.slow
def test_from_a_file_of_tracks_to_the_inverse_gamma_posterior(command):
    points = walks(4, 10)
    points.to_csv("cells.csv", header=["Track", "Time (h)", "X (µm)"], index=False)
    scenario = """
        model = { kind = "continuum", equation = "diffusion", x = [-100, 100], diffusivity = 1 }
        fit = { free = "diffusivity", method = "mcmc", location_sd = 0, tracks = "cells.csv", calibrate = 10 }
    """
    outcome = command("fit", "mine.toml", scenario=scenario)
    assert (outcome.exit_code, outcome.stderr) == (0, "") and "µm²/h" in outcome.stdout
    steps = points.groupby("track")[["time", "x"]].diff().dropna()
    # The default prior is log-uniform.
    exact = stats.invgamma(len(steps) / 2, scale=(steps["x"] ** 2 / (4 * steps["time"])).sum())
    require_match(rw.load("results/result.nc"), [exact.mean()], [exact.std()])
    assert all(Path("results", name).exists() for name in ("figure.png", "posterior.nc", "calibration.csv"))
