"""Exit times as data, against the closed forms of first passage and of decay."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rwjax as rw
from rwjax.inference.abc.survival import survival_of
from rwjax.inference.exit_times import censoring_times, kaplan_meier
from tests.inference.cases import LOGISTIC, table
from tests.inference.test_calibration import require_calibrated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FEW = pd.DataFrame({"time": [3.0, 5, 8], "censored": [False, False, True]})
HEAT = rw.equations.Diffusion(rw.Domain(x=(0, 10), boundary="absorbing"), diffusivity=3.0)
EVEN = rw.Uniform(density=1.0)
DYING = rw.LatticeModel(rw.Lattice((20, 20)), death=rw.Death(0.05), clock="continuous")


def still_inside(time, diffusivity):
    """The share of an even start that is left in `HEAT`'s interval, by its Fourier series."""
    k = np.arange(1, 2000, 2)[:, None] * np.pi
    return (8 / k**2 * np.exp(-diffusivity * (k / 10) ** 2 * np.ravel(time))).sum(axis=0)


def in_frames(count, seed=0):
    """Exits from that interval with D = 1, seen every 2 time units until 20."""
    frames = np.arange(0.0, 21, 2)
    frame = np.searchsorted(-still_inside(frames, 1.0), -np.random.default_rng(seed).random(count)).clip(1)
    return pd.DataFrame({"time": frames[frame.clip(max=10)], "last_seen": frames[frame - 1], "censored": frame > 10})


def cost_in_frames(exits, diffusivity):
    left = np.where(exits["censored"], 0, still_inside(exits["time"], diffusivity))
    return -np.log(still_inside(exits["last_seen"], diffusivity) - left).sum()


def lifetimes(count, seed=0):
    """At the rate 0.1, with agents lost from sight at the rate 0.05."""
    time, lost = np.random.default_rng(seed).exponential([[10], [20]], (2, count))
    return pd.DataFrame({"time": np.minimum(time, lost), "censored": lost < time})


def test_the_survival_is_kaplan_and_meiers_with_greenwoods_variance():
    rows = lifetimes(60).round()
    ours = kaplan_meier(rows["time"].to_numpy(), rows["censored"].to_numpy())
    theirs = stats.ecdf(stats.CensoredData.right_censored(rows["time"], rows["censored"])).sf
    np.testing.assert_allclose(ours.share, theirs.evaluate(ours.times))
    middle = ours.at(np.array([4.0, 8.0, 12.0]))
    half = theirs.confidence_interval().high.evaluate(middle.times) - middle.share
    np.testing.assert_allclose(1.96 * np.sqrt(middle.share * (1 - middle.share) / middle.agents), half, 1e-4)


def test_new_agents_are_lost_from_sight_as_the_measured_ones_were():
    lost = censoring_times(lifetimes(4000), np.random.default_rng(1))
    assert (lost < 10).mean() == pytest.approx(1 - np.exp(-0.5), abs=4 * np.sqrt(3 * 0.25 / 4000))
    assert set(censoring_times(FEW, np.random.default_rng(1))) == {8.0}


def test_a_models_summaries_lie_at_times_when_every_agents_fate_is_known():
    assert set(survival_of(in_frames(100), None, False)["time"]) <= set(range(2, 21, 2))
    rows = survival_of(lifetimes(100), 0.5, False)
    assert (rows["time"] % 0.5 == 0).all() and len(rows) == 8 and (np.diff(rows["agents"]) < 0).all()


@pytest.mark.parametrize(
    ("equation", "exits", "options", "message"),
    [
        (HEAT, FEW, {"start": None}, "where the agents began"),
        (HEAT, FEW.assign(time=[3, np.nan, 8]), {}, "would bias"),
        (HEAT, FEW.assign(time=[0, 1, 2]), {}, "above 0"),
        (HEAT, FEW.assign(censored=["no", "no", "yes"]), {}, "must hold True"),
        (HEAT, FEW.assign(censored=True), {}, "Every exit time is censored"),
        (HEAT, FEW.assign(last_seen=4), {}, "before the time"),
        (HEAT, FEW, {"sd": 1}, "only exit times"),
        (rw.equations.Diffusion(rw.Domain(x=(0, 10)), diffusivity=1), FEW, {}, "No agent can leave"),
        (rw.equations.PorousFisher(HEAT.domain, diffusivity=1, growth_rate=1), FEW, {}, "depends on the density"),
        (LOGISTIC, FEW, {"free": "capacity"}, "fitted by a PDE"),
    ],
)
def test_exit_times_that_cannot_be_fitted_are_refused(equation, exits, options, message):
    with pytest.raises(rw.InputError, match=message):
        rw.fit(equation, {"exit_times": exits}, **{"free": "diffusivity", "start": EVEN} | options)


def test_a_column_that_may_mark_censoring_is_not_passed_over(tmp_path):
    with pytest.raises(UserWarning, match="'event'"):
        rw.fit(HEAT, {"exit_times": FEW.rename(columns={"censored": "event"})}, "diffusivity", start=EVEN)
    (path := tmp_path / "exits.csv").write_text(
        "Cell;Last seen (min);Time (min);Status\n1;20;30;1\n2;80;90;1\n3;;90;0\n"
    )
    with pytest.warns(UserWarning, match="may mark the agents that had not left"):
        assert not rw.read_exit_times(path)["censored"].any()
    found = rw.read_exit_times(path, exited="Status", time_unit="h")
    np.testing.assert_allclose(found[["time", "last_seen"]], [[0.5, 1 / 3], [1.5, 4 / 3], [1.5, np.nan]])
    assert found["censored"].tolist() == [False, False, True] and found.attrs["reading"]["units"]["time"] == "h"
    with pytest.raises(rw.InputError, match="must be 1 or 0"):
        rw.read_exit_times(path, censored="Cell")


@pytest.mark.parametrize(
    ("heading", "cells", "advice"),
    [
        ("Area", [3.5, 4.2, 7.1, 2.2, 5.3, 6.4], None),
        ("Well", ["A1"] * 3 + ["B2"] * 3, 'as in replicate = "Well"'),
        ("Start x", [10, 10, 10, 50, 50, 50], 'where the agents began.*experiment = "Start x"'),
    ],
)
def test_a_further_column_of_exit_times_is_judged_by_the_readers_own_arguments(tmp_path, heading, cells, advice):
    columns = {"Exit time": [3.0, 5, 8, 2, 9, 4], "Censored": [0, 0, 1, 0, 1, 0], heading: cells}
    pd.DataFrame(columns).to_csv(path := tmp_path / "exits.csv", index=False)
    with pytest.warns(UserWarning, match=advice) if advice else contextlib.nullcontext():
        assert rw.read_exit_times(path)["time"].tolist() == columns["Exit time"]


@pytest.mark.slow
def test_first_passage_with_drift_gives_the_estimates_of_the_inverse_gaussian():
    time = np.random.default_rng(0).wald(20, 50, 200)
    exits = pd.DataFrame({"time": np.minimum(time, 30), "censored": time > 30})

    def cost(values):
        law = stats.invgauss(10 / values[1] / (50 / values[0]), scale=50 / values[0])
        return -np.where(exits["censored"], law.logsf(exits["time"]), law.logpdf(exits["time"])).sum()

    best = optimize.minimize(cost, [1, 0.5], method="Nelder-Mead", options={"xatol": 1e-6})
    line = rw.Domain(x=(-30, 10), boundary=("reflecting", "absorbing"))
    guess = rw.equations.AdvectionDiffusion(line, diffusivity=5, velocity=0.1)
    found = rw.fit(guess, {"exit_times": exits}, ["diffusivity", "velocity"], start=rw.Positions([[0.0]]))
    assert (abs(found.estimate - best.x) < 0.15 * found.se).all()
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.5)
    np.testing.assert_allclose(found.upper - found.lower, 2 * 1.96 * found.se, 0.05)
    assert rw.plot.fit(found).axes[0].get_ylabel() == "share still inside"
    with pytest.warns(UserWarning, match="do not follow the equation"):
        rw.fit(guess, {"exit_times": exits}, "velocity", start=rw.Positions([[0.0]]), profiles=False)


@pytest.mark.slow
def test_exits_between_frames_and_counts_add_their_information():
    exits, times = in_frames(80), np.array([2.0, 6, 12])
    best = optimize.minimize_scalar(lambda value: cost_in_frames(exits, value), bounds=(0.3, 3))
    alone = rw.fit(HEAT, {"exit_times": exits}, "diffusivity", start=EVEN)
    assert alone.estimate.item() == pytest.approx(best.x, rel=3e-3)
    assert cost_in_frames(exits, alone.upper.item()) - best.fun == pytest.approx(1.92, abs=0.1)
    require_calibrated(rw.calibrate(rw.fit(HEAT, {"exit_times": exits}, "diffusivity", start=EVEN, profiles=False), 20))

    counts = table(np.random.default_rng(0).normal(10 * still_inside(times, 1), 0.5), times)

    def cost(value):
        return (
            cost_in_frames(exits, value)
            - stats.norm.logpdf(counts["value"], 10 * still_inside(times, value), 0.5).sum()
        )

    best = optimize.minimize_scalar(cost, bounds=(0.3, 3))
    both = rw.fit(HEAT, {"exit_times": exits, "population": counts}, "diffusivity", start=EVEN, sd=0.5)
    assert both.estimate.item() == pytest.approx(best.x, rel=3e-3) and both.se < alone.se
    assert both.aic == pytest.approx(2 * best.fun + 2, abs=0.1)


@pytest.mark.slow
def test_agents_that_are_born_later_are_not_timed():
    growing = rw.equations.FisherKPP(HEAT.domain, diffusivity=1.0, growth_rate=0.3, capacity=5)
    found = rw.fit(growing, {"exit_times": in_frames(80)}, "diffusivity", start=EVEN, profiles=False)
    np.testing.assert_allclose(found.survival_fitted, still_inside(found.agent_time, found.estimate.item()), atol=1e-3)


@pytest.mark.slow
def test_births_in_single_file_bring_a_warning():
    model = rw.LatticeModel(rw.Lattice(10, boundary="absorbing"), move=rw.Move(1.0), birth=rw.Birth(0.01))
    exits = pd.DataFrame({"time": np.random.default_rng(0).exponential(30, 20)})
    with pytest.warns(UserWarning, match="born later"):
        rw.fit(model.continuum(), {"exit_times": exits}, "move.p", start=rw.Uniform(density=0.5), profiles=False)


@pytest.mark.slow
@pytest.mark.parametrize("agents", [400, 1])
def test_a_model_and_its_equation_find_a_rate_of_death_with_its_exact_error(agents):
    exits, start = lifetimes(150), rw.Uniform(count=agents)
    rate = (~exits["censored"]).sum() / exits["time"].sum()
    se = rate / np.sqrt((~exits["censored"]).sum())
    quick = rw.fit(DYING.continuum(), {"exit_times": exits}, "death.p", start=start, profiles=False)
    assert quick.estimate.item() == pytest.approx(rate, rel=5e-3) and quick.se.item() == pytest.approx(se, rel=0.05)
    found = rw.check_fit(quick)
    # The ensembles leave the standard error uncertain by 8%, and eight summaries lose a little.
    assert abs(found.estimate.item() - rate) < se and 0.75 < found.se.item() / se < 1.4
    assert 0.01 < found.p_value < 1


@pytest.mark.slow
def test_a_well_that_is_both_counted_and_timed_is_not_counted_twice():
    time, times = np.random.default_rng(0).exponential(10, (2, 100)), np.arange(2.0, 31, 4)
    exits = pd.DataFrame({"time": time.ravel(), "replicate": np.repeat(["A", "B"], 100)})
    counts = pd.concat(
        table((own[:, None] > times).sum(axis=0), times, replicate=well) for well, own in zip("AB", time, strict=True)
    )
    found = rw.fit(DYING, {"exit_times": exits, "population": counts}, "death.p", start=rw.Uniform(count=100))
    assert 0.75 < found.se.item() / (0.1 / np.sqrt(200)) < 1.4
    assert abs(found.estimate.item() - 1 / time.mean()) < found.se


@pytest.mark.slow
def test_abc_takes_the_exit_times_of_a_crowd():
    model = rw.LatticeModel(rw.Lattice((15, 15), boundary="absorbing"), move=rw.Move(0.25))
    start = rw.Uniform(count=100)
    inside = rw.simulate(model, start, np.arange(0.0, 401, 20), realisations=1, seed=5).population.values.ravel()
    time = np.repeat(np.r_[20.0:401:20, 400], np.r_[-np.diff(inside), inside[-1]].astype(int))
    exits = pd.DataFrame({"time": time, "last_seen": time - 20, "censored": np.arange(100) >= 100 - inside[-1]})
    found = rw.fit_abc(
        model, {"exit_times": exits}, "move.p", start=start, priors={"move.p": (0.05, 1)}, simulations=2000
    )
    assert abs(found.estimate - 0.25) < 4 * found.se and found.se < 0.04


@pytest.mark.slow
def test_from_a_file_of_exit_times_to_a_calibrated_diffusivity(command):
    exits = in_frames(80)
    Path("exits.csv").write_text(exits.to_csv(header=["Time (h)", "Last seen (h)", "Censored"], index=False))
    scenario = """
        model = { kind = "continuum", equation = "diffusion", x = [0, 10], boundary = "absorbing", diffusivity = 3 }
        start = { density = 1 }
        fit = { free = "diffusivity", exit_times = "exits.csv", calibrate = 10, profiles = false }
    """
    outcome = command("fit", "mine.toml", scenario=scenario)
    assert (outcome.exit_code, outcome.stderr) == (0, "") and "80 exit times" in outcome.stdout
    best = optimize.minimize_scalar(lambda value: cost_in_frames(exits, value), bounds=(0.3, 3))
    assert pd.read_csv("results/estimates.csv")["estimate"].item() == pytest.approx(best.x, rel=3e-3)
    assert pd.read_csv("results/calibration.csv")["coverage"].item() >= 0.7
    assert Path("results/calibration.png").exists() and len(pd.read_csv("results/survival.csv")) == 80
