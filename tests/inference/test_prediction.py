"""`predict` gives the profile-likelihood or the credible interval of any function of the fitted model."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rwjax as rw
from rwjax.inference.extremes import extremes
from rwjax.inference.regions import of_normal
from tests.inference.cases import BOTH, LINE, LOGISTIC, TIMES, line_data, logistic, noisy, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

UNBOUNDED = np.full(3, -np.inf), np.full(3, np.inf)
COVARIANCE = np.array([[4, 1.8, 0], [1.8, 1, 0.1], [0, 0.1, 9]])


@pytest.fixture(scope="module")
def growth():
    return rw.fit(LOGISTIC, table(noisy(logistic(), 12)[:10], TIMES[:10]), BOTH, start=10)


def test_linear_functions_of_normal_estimates_have_their_exact_limits():
    weights = np.random.default_rng(0).normal(size=(30, 3))
    region = of_normal(np.ones(3), COVARIANCE, UNBOUNDED, 2.0)
    half = 2 * np.sqrt((weights @ COVARIANCE * weights).sum(axis=1))
    for rows, tolerance in (slice(2), 1e-3), (slice(None), 0.011):
        found = extremes(region, lambda z, rows=rows: weights[rows] @ z, np.arange(3))
        np.testing.assert_allclose(found.upper - found.estimate, half[rows], tolerance)
        np.testing.assert_allclose(found.estimate - found.lower, half[rows], tolerance)


def test_limits_follow_bounds_steps_infinities_and_extremes_within():
    region = of_normal(np.zeros(3), COVARIANCE, (np.array([-1, -np.inf, -np.inf]), UNBOUNDED[1]), 2.0)

    def function(z):
        return np.array([z[0], np.floor(z[2] + 0.5), np.inf if z[2] > 5 else 1.0, (z[2] - 3) ** 2])

    found = extremes(region, function, np.arange(3))
    np.testing.assert_allclose(found.lower, [-1, -6, 1, 0], atol=0.04)
    np.testing.assert_allclose(found.upper, [4, 6, np.inf, 81], rtol=2e-3)


def test_a_parameter_is_predicted_with_its_own_profile_limits(growth):
    found = rw.predict(growth, lambda equation: [equation.growth_rate, equation.capacity])
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(found[name], growth[name], rtol=3e-3)
    # The limits of the capacity are far from symmetric, so those of a linearisation would fail.
    assert (growth.upper - growth.estimate)[1] > 1.5 * (growth.estimate - growth.lower)[1]


@pytest.mark.slow
def test_a_curve_beyond_the_data_has_the_limits_of_a_search_of_the_whole_region(growth):
    rates, capacities = np.meshgrid(np.linspace(0.25, 0.6, 700), np.geomspace(100, 900, 700))
    squares = sum(
        (logistic(rates, capacities, times=t) - v) ** 2 for t, v in zip(TIMES, growth.observed.values, strict=False)
    )
    inside = -5 * np.log(squares / squares.min()) >= growth.attrs["profile_threshold"]
    found = rw.predict(growth, times=[5, 12, 20])
    for time in found.time.values:
        values = logistic(rates, capacities, times=time)[inside]
        np.testing.assert_allclose(
            found.sel(time=time)[["lower", "upper"]].to_dataarray(), [values.min(), values.max()], 4e-3
        )


def test_what_cannot_be_predicted_is_refused_or_mentioned(growth, tmp_path):
    rw.save(growth, tmp_path / "fit.nc")
    for stored in rw.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(growth)):
        with pytest.raises(rw.InputError, match="fit again"):
            rw.predict(stored, times=[1])
    for function, message in [
        (None, "one of the two"),
        (3, "needs a function"),
        (lambda equation: "long", "must return numbers"),
        (lambda equation: np.arange(equation.capacity), "same entries"),
        (lambda equation, start: rw.solve(equation, start, [-1]), "fails at growth_rate = "),
    ]:
        with pytest.raises(rw.InputError, match=message):
            rw.predict(copy.deepcopy(growth), function)
    with pytest.warns(UserWarning, match="gives NaN"):
        found = rw.predict(growth, lambda equation: np.nan if equation.capacity > 1.1 * growth.estimate[1] else 1)
    assert found.estimate == 1 and np.isnan(found.upper)


@pytest.mark.slow
def test_each_experiment_has_the_band_of_its_regression_on_its_own_clock():
    times = np.tile(TIMES[:8], 2) + 99
    values = noisy(10 + np.repeat([1.5, 3], 8) * (times - 100), 2)
    data = table(2 * values, times, experiment=np.repeat(["a", "b"], 8))
    fit = rw.fit(LINE, data, ["b", "start"], separate=["b", "start"], scale=2)
    found = rw.predict(fit, times=[120])
    design, new = np.c_[np.ones(8), TIMES[:8] - 1], np.array([1, 20])
    lines, squares, *_ = np.linalg.lstsq(design, data["value"].to_numpy().reshape(2, 8).T)
    half = stats.t.ppf(0.975, 12) * np.sqrt(squares.sum() / 12 * new @ np.linalg.inv(design.T @ design) @ new)
    assert found.experiment.values.tolist() == ["a", "b"]
    np.testing.assert_allclose(found.upper.sel(time=120), new @ lines + half, 2e-3)
    np.testing.assert_allclose(found.lower.sel(time=120), new @ lines - half, 2e-3)
    with pytest.raises(rw.InputError, match="start is at time 100"):
        rw.predict(fit, times=[50])


@pytest.mark.slow
def test_a_posterior_predicts_by_its_draws():
    pytest.importorskip("blackjax")
    posterior = rw.fit_mcmc(LINE, line_data(), "b", start=10, sd=2, chains=2, method="explicit")
    found = rw.predict(posterior, lambda equation, start: start + 20 * rw.parameters(equation)["b"])
    se = 2 / np.sqrt(TIMES[:8] @ TIMES[:8])
    for name in ("estimate", "lower", "upper"):
        assert found[name] == pytest.approx(10 + 20 * posterior[name].item(), abs=0.1 * 20 * se)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rw.fit, lambda *given, start: rw.fit_abc(*given, start=start, simulations=2000)])
def test_a_stochastic_model_predicts_its_half_life(method):
    data = pd.DataFrame({"time": [5, 10, 20], "value": [61, 35, 13]})
    model = rw.LatticeModel(rw.Lattice((10, 10)), death=rw.Death(0.05))
    result = method(model, data, "death.p", start=rw.Uniform(density=1.0))
    found = rw.predict(result, lambda model: np.log(2) / rw.parameters(model)["death.p"])
    np.testing.assert_allclose([found.upper, found.lower], np.log(2) / np.r_[result.lower, result.upper], 0.01)
    with pytest.raises(rw.InputError, match="give a function"):
        rw.predict(result, times=[30])


@pytest.mark.slow
def test_a_prediction_is_the_mean_over_the_data_s_bins_in_their_units(tmp_path):
    def exact(time):
        return 1000 * np.diff(stats.norm.cdf(np.arange(0, 1001, 100), 500, np.sqrt(2500 + 200 * time))) / 100

    rows = [(t, 50 + 100 * k, value) for t in (12, 24) for k, value in enumerate(exact(t))]
    pd.DataFrame(rows, columns=["Time (h)", "x (µm)", "Value (cells)"]).to_csv(tmp_path / "a.csv", index=False)
    guess = rw.equations.Diffusion(rw.Domain(x=(0, 1000)), diffusivity=50)
    start = rw.Density("1000 * exp(-(x - 500)**2 / 5000) / sqrt(5000 * pi)")
    data = rw.read_measurements(tmp_path / "a.csv")
    fit = rw.fit(guess, data, "diffusivity", start=start, width=100, sd=0.01, cells=400, profiles=False)
    found = rw.predict(fit, times=[24, 48])
    np.testing.assert_allclose(found.estimate.sel(time=24), fit.fitted[10:], atol=1e-4)
    np.testing.assert_allclose(found.estimate.sel(time=48), exact(48), atol=2e-3)
    assert found.x.values.tolist() == list(range(50, 1000, 100))
    assert [found[name].attrs["units"] for name in ("time", "x", "estimate", "upper")] == ["h", "µm", "cells", "cells"]


@pytest.mark.slow
def test_each_species_and_each_place_keeps_its_own_scale():
    model = rw.LatticeModel(rw.Lattice(4), species=["a", "b", "c"], death=rw.Death(0.1), exclusion=False)
    start = dict.fromkeys("abc", rw.Uniform(density=1))
    free = next(name for name in rw.parameters(model) if name.startswith("death"))
    rows = pd.MultiIndex.from_product([[1.0, 2.0], ["a", "b"], [0.0, 3.0]], names=["time", "species", "x"]).to_frame(
        False
    )

    def fitted(scale):
        data = rows.assign(scale=scale, value=scale * np.exp(-0.1 * rows["time"]))
        return rw.fit(model.mean_field(), data, free, start=start, sd=0.1, profiles=False)

    fit, left = fitted(np.tile([10, 10, 50, 50], 2)), np.exp(-0.5)
    np.testing.assert_allclose(rw.predict(fit, times=[5]).estimate[0], np.outer([10, 50], [left] * 4), 1e-4)
    np.testing.assert_allclose(fit.curve.sel(time=0, x=0), [10, 50, np.nan], 1e-6)
    found = rw.predict(fitted(np.tile([10, 20, 50, 70], 2)), times=[5])
    np.testing.assert_allclose(found.estimate[0], left * np.array([[10, 20], [50, 70]]), 1e-4)
    with pytest.warns(UserWarning, match="scale differs between times"):
        rw.predict(fitted(np.repeat([10, 30], 4)), times=[5])
