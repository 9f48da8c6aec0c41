"""Parameters that differ between wells, against the analysis of variance of a balanced design."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rwjax as rw
from rwjax.inference.varying import best_spreads, pooling
from tests.inference.cases import BOTH, LINE, LOGISTIC, TIMES, logistic, noisy, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def lines(slopes, sd=1.0, seed=0, **columns):
    values = 10 + np.outer(slopes, TIMES) + np.random.default_rng(seed).normal(0, sd, (len(slopes), len(TIMES)))
    wells = np.arange(len(slopes)).repeat(len(TIMES))
    return table(values.ravel(), np.tile(TIMES, len(slopes)), replicate=wells, **columns)


@pytest.mark.parametrize("error", [0.3, 5.0])
def test_equal_errors_leave_the_variance_beyond_them(error):
    z, ones = np.array([1.0, 2.5, 0.2, 1.9, 3.1]), np.ones((5, 1))
    (spread,) = best_spreads(z, error**2 * np.eye(5), ones, ones)
    assert spread**2 == pytest.approx(max(z.var(ddof=1) - error**2, 0), abs=1e-3)
    found = pooling(z, (error**2 + spread**2) * np.eye(5), ones)
    np.testing.assert_allclose([*found.means, *found.covariance[0]], [z.mean(), max(z.var(ddof=1), error**2) / 5], 1e-3)


@pytest.mark.parametrize(
    ("data", "varying", "message"),
    [
        (lines([1, 2]), "start", "free parameter in varying"),
        (lines([1, 2]).drop(columns="replicate"), "b", "column 'replicate'"),
        (lines([1]), "b", "two or more replicates"),
    ],
)
def test_what_has_no_spread_is_refused(data, varying, message):
    with pytest.raises(rw.InputError, match=message):
        rw.fit(LINE, data, "b", start=10, varying=varying)


@pytest.mark.slow
def test_lines_give_students_interval_of_their_slopes(tmp_path):
    data = lines([1.2, 1.9, 1.5, 2.3])
    slopes = (data["value"].to_numpy().reshape(4, -1) - 10) @ TIMES / (TIMES @ TIMES)
    found = rw.fit(LINE, data, "b", start=10, sd=1, varying="b")
    limits = stats.t.interval(0.95, 3, slopes.mean(), stats.sem(slopes))
    np.testing.assert_allclose([*found.lower, *found.upper, *found.se], [*limits, stats.sem(slopes)], 1e-3)
    np.testing.assert_allclose(found.well_estimate.sel(varying="b"), slopes, 1e-4)
    assert found.spread.item() ** 2 == pytest.approx(slopes.var(ddof=1) - 1 / (TIMES @ TIMES), rel=2e-3)

    covariance = np.eye(len(TIMES)) + found.spread.item() ** 2 * np.outer(TIMES, TIMES)
    height = stats.multivariate_normal(10 + slopes.mean() * TIMES, covariance).logpdf(
        data["value"].values.reshape(4, -1)
    )
    assert found.aic == pytest.approx(2 * 2 - 2 * height.sum(), abs=0.01)
    later = rw.predict(found, times=[30])
    np.testing.assert_allclose([*later.lower, *later.upper], 10 + 30 * np.array(limits), 2e-3)
    rw.save(found, tmp_path / "fit.nc")
    assert len(rw.plot.fit(rw.load(tmp_path / "fit.nc")).axes) == 2 * 4


@pytest.mark.slow
def test_the_mean_of_log_normal_wells_lies_above_their_median():
    rates = np.array([0.2, 0.3, 0.45, 0.7])
    values = noisy(logistic(rates[:, None]), 0.1).ravel()
    data = table(values, np.tile(TIMES, 4), replicate=np.arange(4).repeat(len(TIMES)))
    found, logs = rw.fit(LOGISTIC, data, BOTH, start=10, varying="growth_rate"), np.log(rates)
    np.testing.assert_allclose(found.well_mean, [np.exp(logs.mean() + logs.var(ddof=1) / 2), found.estimate[1]], 2e-3)


@pytest.mark.slow
def test_each_experiment_has_its_own_mean_and_all_share_a_spread():
    data = pd.concat([lines([1.0, 1.4, 1.2], experiment="control"), lines([2.0, 2.6], seed=1, experiment="drug")])
    found = rw.fit(LINE, data, "b", start=10, sd=1, varying="b", separate="b")
    slopes = (data["value"].to_numpy().reshape(5, -1) - 10) @ TIMES / (TIMES @ TIMES)
    pooled = (3 * slopes[:3].var() + 2 * slopes[3:].var()) / 3
    assert found.parameter.values.tolist() == ["b[control]", "b[drug]"] and found.well[-1] == "drug: 1"
    np.testing.assert_allclose(found.estimate, [slopes[:3].mean(), slopes[3:].mean()], 1e-4)
    np.testing.assert_allclose(found.well_mean, found.estimate)
    np.testing.assert_allclose(
        found.upper - found.estimate, stats.t.ppf(0.975, 3) * np.sqrt(pooled / np.r_[3, 2]), 2e-3
    )


@pytest.mark.slow
def test_from_a_file_of_three_unlike_scratches_to_their_mean(command):
    warnings.simplefilter("always", UserWarning)  # The command prints them.
    wound = [rw.Block(x=(0, 700), density=80), rw.Block(x=(1200, 1900), density=80)]
    equation = rw.equations.FisherKPP(rw.Domain(x=(0, 1900)), diffusivity=1000, growth_rate=0.05, capacity=120)
    solved = rw.solve(equation, wound, [0, 12, 24, 36], cells=38, refine=5, sweep={"diffusivity": [500, 1000, 2000]})
    data = solved.profile.to_dataframe("value").reset_index()
    data["replicate"] = data.pop("diffusivity").map({500: "A", 1000: "B", 2000: "C"})
    data["value"] += np.random.default_rng(0).normal(0, 2, len(data)) * (data["time"] > 0)
    data.to_csv("wells.csv", index=False)
    scenario = """
        [model]
        kind = "continuum"
        equation = "fisher-kpp"
        x = [0, 1900]
        diffusivity = 700
        growth_rate = 0.05
        capacity = 120
        [fit]
        free = "diffusivity"
        width = 50
    """
    pooled = command("fit", "mine.toml", "--data", "wells.csv", "--out", "pooled", scenario=scenario)
    assert "replicates disagree" in pooled.stderr and "varying" in pooled.stderr
    outcome = command("fit", "mine.toml", "--data", "wells.csv", scenario=scenario + 'varying = "diffusivity"')
    assert (outcome.exit_code, outcome.stderr) == (0, "") and "sd between wells" in outcome.stdout
    assert "mean of the wells" in outcome.stdout
    wells, found = pd.read_csv("results/wells.csv"), rw.load("results/result.nc")
    assert (abs(wells["estimate"] - [500, 1000, 2000]) < 4 * wells["se"]).all()
    # The logarithms have the sd ln 2, which their own errors of 2% hardly change.
    assert (found.se / found.estimate).item() == pytest.approx(np.log(2) / np.sqrt(3), rel=0.06)
