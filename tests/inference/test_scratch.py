"""Fits of PDEs: the scratch assays of Jin et al., gradients, the grid, and the coverage of limits."""

import jax
import numpy as np
import pytest

import rwjax as rw
from benchmarks.peers import scipy_fit
from tests.inference.cases import BOTH, LOGISTIC, logistic, noisy, problem_for, table

FREE = ["diffusivity", "growth_rate"]
GUESS = rw.equations.FisherKPP(rw.Domain((0, 1900)), diffusivity=500, growth_rate=0.03, capacity=121.55)
TRUTH = {"diffusivity": 1000, "growth_rate": 0.06}
WOUND = [rw.Block(x=(0, 700), density=85), rw.Block(x=(1200, 1900), density=85)]
SLOPING = rw.Density("45 + 35 * tanh((abs(x - 950) - 250) / 100)")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("seeded", "estimate", "limits", "sd"),
    [(12, [253.0, 0.04375], [200, 315], 6.63), (20, [1042.7, 0.06397], [906, 1194], 9.20)],
)
def test_jin_data_give_the_independent_estimates(shared, seeded, estimate, limits, sd):
    path, counts = shared / f"data/jin2016/CellDensity_{seeded}.csv", ["Num_Cells1", "Num_Cells2", "Num_Cells3"]
    data = rw.read_measurements(path, time="Time", x="Position", value=counts, replicates="mean")
    with pytest.warns(UserWarning, match="residuals come in runs"):
        result = rw.fit(GUESS, data, FREE)
    np.testing.assert_allclose(result.estimate, estimate, rtol=0.005)
    np.testing.assert_allclose([result.lower[0], result.upper[0]], limits, rtol=0.01)
    assert float(result.noise_sd) == pytest.approx(sd, abs=0.01)


def test_a_synthetic_scratch_gives_scipys_estimates():
    """The twin of the test above, against a fit that shares no code with ours."""
    counts = rw.solve(rw.with_parameters(GUESS, TRUTH), SLOPING, [0, 12, 24, 36, 48], cells=38, refine=4).profile
    data = (counts + noisy(0 * counts, 5) * (counts.time > 0)).to_dataframe("value").reset_index()
    result, peer = rw.fit(GUESS, data, FREE), scipy_fit.fit(data, 1900.0, 121.55, np.array([500, 0.03]), 304)
    np.testing.assert_allclose(result[["estimate", "lower", "upper"]].to_dataframe(), peer.table, rtol=0.01)
    assert abs(result.noise_sd - 5) < 4 * 5 / np.sqrt(2 * 152)


def cosine(diffusivity, growth_rate=0.0):
    time, x = (v.ravel() for v in np.meshgrid([0, 12, 24, 36, 48], 25 + 50 * np.arange(38)))
    k = 2 * np.pi / 1900
    return table(np.exp(growth_rate * time) * (50 + 40 * np.exp(-diffusivity * k**2 * time) * np.cos(k * x)), time, x=x)


def test_a_rate_that_the_data_would_make_negative_stops_at_zero():
    data = cosine(1000, -0.001)
    with pytest.warns(UserWarning, match="growth_rate sits on a bound, 0,"):
        result = rw.fit(GUESS, data.assign(value=noisy(data.value, 1)), FREE)
    assert result.estimate[1] == result.lower[1] == 0 < result.upper[1] < 1e-3
    assert result.identifiable.all()


@pytest.mark.slow
def test_uniform_data_say_nothing_of_the_diffusivity():
    data = cosine(0)
    values = logistic(0.06, 121.55, 10, data.time) + (data.time > 0) * noisy(0 * data.time, 1)
    with pytest.warns(UserWarning, match="diffusivity is not identifiable"):
        result = rw.fit(GUESS, data.assign(value=values), FREE)
    assert (result.lower[0], result.upper[0], result.se[0]) == (0, np.inf, np.inf)
    assert abs(result.estimate[1] - 0.06) < 4 * result.se[1]


@pytest.mark.slow
def test_a_grid_too_coarse_for_a_front_is_refined():
    truth = rw.equations.FisherKPP(rw.Domain((0, 100)), diffusivity=0.3, growth_rate=1)
    data = rw.solve(truth, rw.Block(x=(0, 25)), [10, 20, 40], cells=2000).profile[:, 20::40]
    guess = rw.with_parameters(truth, {"diffusivity": 0.4})
    coarse, chosen = (
        rw.fit(guess, data, "diffusivity", start=rw.Block(x=(0, 25)), sd=0.02, **options)
        for options in ({"cells": 200}, {})
    )
    assert abs(coarse.estimate / 0.3 - 1) > 0.03
    assert abs(chosen.estimate / 0.3 - 1) < 0.006


@pytest.mark.slow
@pytest.mark.parametrize("way", ["forward", "reverse"])
def test_the_gradient_matches_finite_differences_at_200_times_from_densities_of_0_and_1(way):
    equation, start = rw.equations.PorousFisher(rw.Domain((0, 20)), diffusivity=1, growth_rate=0.2), rw.Block(x=(0, 5))
    time, x = (v.ravel() for v in np.meshgrid(np.linspace(0.05, 10, 200), [2, 6, 9, 18]))
    data = table(np.random.default_rng(0).binomial(20, 1 / (1 + np.exp(x - 5 - time / 3))), time, x=x)
    options = {"noise": "binomial", "trials": 20, "scale": 20, "cells": 20, "method": "explicit"}
    with jax.enable_x64(True):
        likelihood = problem_for(equation, data, FREE, start=start, differentiate=way, **options).likelihood
        height, values = jax.jit(lambda values: likelihood(values)), np.array([1, 0.2])
        slopes = jax.jit((jax.grad if way == "reverse" else jax.jacfwd)(height))(values)
        differences = [(height(values + h) - height(values - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(slopes, differences, rtol=1e-4)


def covered(results, truth):
    return np.mean([(result.lower <= truth) & (truth <= result.upper) for result in results], axis=0)


@pytest.mark.slow
def test_limits_cover_the_truth_in_a_scratch_assay():
    fine = rw.solve(rw.with_parameters(GUESS, TRUTH), WOUND, [12, 24, 36, 48], cells=38 * 15).profile[:, 7::15]
    results = [rw.fit(GUESS, noisy(fine, 9, seed), FREE, start=WOUND) for seed in range(200)]
    share = covered(results, list(TRUTH.values()))
    assert np.all((share >= 0.92) & (share <= 0.98))


@pytest.mark.slow
def test_limits_and_bands_cover_the_truth_in_poisson_counts():
    random = np.random.default_rng(0)
    data = [table(random.poisson(logistic())) for _ in range(200)]
    results = [
        rw.fit(LOGISTIC, counts, BOTH, start=10, noise="poisson").sel(time=data[0].time.values) for counts in data
    ]
    share = covered(results, [0.4, 200])
    assert np.all((share >= 0.92) & (share <= 0.98))
    fresh = random.poisson(logistic(), (200, 20))
    inside = [(r.prediction_lower <= new) & (new <= r.prediction_upper) for r, new in zip(results, fresh, strict=True)]
    # Limits on whole counts err on the wide side.
    assert 0.94 < np.mean(inside) < 0.975
