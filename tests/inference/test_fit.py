"""Fits of equations without space, against closed forms. Most share one compilation."""

import logging

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import rwjax as rw
from rwjax.inference.objective import Objective
from rwjax.inference.scoring import climb
from rwjax.inference.space import space_of
from tests.inference.cases import BOTH, LINE, LOGISTIC, TIMES, logistic, noisy, problem_for, table

DATA = table(noisy(logistic(), 5))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def fit(data=DATA, equation=LOGISTIC, **options):
    return rw.fit(equation, data, BOTH, start=10, **options)


def test_a_line_has_the_limits_and_bands_of_linear_regression():
    values = noisy(30 - 0.5 * TIMES, 2)
    result = rw.fit(LINE, table(values), ["start", "b"], start=1, level=0.9)
    line, t = stats.linregress(TIMES, values), stats.t.ppf(0.95, 18)
    estimate, se = np.array([[line.intercept, line.slope], [line.intercept_stderr, line.stderr]])
    np.testing.assert_allclose(result.se, se, rtol=1e-4)
    for name, errors in (("estimate", 0), ("lower", -t), ("upper", t)):
        np.testing.assert_allclose((result[name] - estimate) / se, errors, atol=3e-3)
    fitted = estimate[0] + estimate[1] * TIMES
    variance, leverage = np.sum((values - fitted) ** 2) / 18, 1 / 20 + (TIMES - 10.5) ** 2 / (20 * TIMES.var())
    at = result.sel(time=TIMES)
    np.testing.assert_allclose(at.curve_upper - at.curve, t * np.sqrt(variance * leverage), rtol=1e-4)
    np.testing.assert_allclose(at.curve - at.prediction_lower, t * np.sqrt(variance * (1 + leverage)), rtol=1e-4)
    height = stats.norm(fitted, np.sqrt(variance * 0.9)).logpdf(values).sum()
    np.testing.assert_allclose([result.aic, result.bic], -2 * height + np.array([6, 3 * np.log(20)]), rtol=1e-6)


def test_profiles_equal_those_of_the_closed_form():
    result = fit()

    def squares(growth_rate):
        return optimize.least_squares(lambda k: logistic(growth_rate, k[0]) - DATA.value, [200]).cost

    row = result.sel(parameter="growth_rate").dropna("point")
    lowest = optimize.minimize_scalar(squares, (0.3, 0.5)).fun
    falls = [-10 * np.log(squares(float(value)) / lowest) for value in (*row.profile_value, row.lower, row.upper)]
    np.testing.assert_allclose(falls, [*row.profile_log_likelihood, *[result.profile_threshold] * 2], atol=5e-3)
    assert result.converged
    assert result.identifiable.all()
    assert not jax.config.jax_enable_x64


def test_new_data_guesses_and_bounds_compile_nothing(caplog):
    fit()
    other = rw.with_parameters(LOGISTIC, {"capacity": 1e4, "growth_rate": 0.01})
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = fit(table(logistic(0.7, 50)), other, bounds={"growth_rate": (0, 5)}, searches=3)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(result.estimate, [0.7, 50], rtol=1e-5)


@pytest.mark.parametrize("transform", ["linear", "log", "logit"])
def test_neither_transforms_nor_order_nor_missing_values_change_the_answer(transform):
    gaps = pd.concat([DATA, table(np.nan, TIMES + 0.5)]).sample(frac=1, random_state=0)
    result = fit(gaps, bounds=dict.fromkeys(BOTH, (0, 500)), transforms=dict.fromkeys(BOTH, transform))
    names = ["estimate", "se", "lower", "upper"]
    xr.testing.assert_allclose(result[names], fit()[names], rtol=5e-4)


def test_an_estimate_on_a_bound_is_reported():
    with pytest.warns(UserWarning, match="capacity sits on a bound, 190"):
        row = fit(bounds={"capacity": (None, 190)}).sel(parameter="capacity")
    assert row.on_bound
    assert row.lower < row.estimate == row.upper == 190


def test_early_growth_leaves_the_capacity_open_above():
    with pytest.warns(UserWarning, match="capacity is not identifiable"):
        result = fit(table(noisy(10 * np.exp(0.05 * TIMES), 1)))
    assert result.identifiable.values.tolist() == [True, False]
    assert result.lower[1] > 20
    assert result.upper[1] == np.inf
    assert "not identifiable" in result.warnings


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(UserWarning, match="did not converge"):
        assert not fit(iterations=1).converged


def test_the_result_survives_a_file(tmp_path):
    result = fit()
    rw.save(result, tmp_path / "fit.nc")
    xr.testing.assert_equal(rw.load(tmp_path / "fit.nc"), result)


def test_experiments_and_species_share_some_parameters():
    equation = rw.equations.CustomODE(
        lambda a, r, k: (-r * a, k * a), species=("a", "b"), parameters={"r": 1.0, "k": 1.0}
    )

    def exact(r, k):
        return np.concatenate([50 * np.exp(-r * TIMES), 50 * k / r * (1 - np.exp(-r * TIMES))])

    sd, species = np.repeat([0.1, 3], 20), np.repeat(["a", "b"], 20)
    parts = [
        table(noisy(exact(0.2, k), sd, seed), np.tile(TIMES, 2), species=species, experiment=name)
        for seed, (name, k) in enumerate([("low", 0.1), ("high", 0.5), ("low", 0.1)])
    ]
    result = rw.fit(equation, pd.concat(parts), ["r", "k"], start={"a": 50}, separate="k")
    assert result.parameter.values.tolist() == ["r", "k[high]", "k[low]"]
    assert np.all(abs(result.estimate - [0.2, 0.5, 0.1]) < 4 * result.se)
    np.testing.assert_allclose(result.noise_sd, [0.1, 3], rtol=4 / np.sqrt(2 * 60))
    curve = result.curve.sel(experiment="low", time=TIMES).T.values.ravel()
    np.testing.assert_allclose(curve, exact(*result.estimate.values[[0, 2]]), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"noise": "poisson"}, stats.poisson),
        pytest.param({"noise": "lognormal", "sd": 0.1}, lambda m: stats.lognorm(0.1, scale=m), marks=pytest.mark.slow),
        pytest.param({"noise": "binomial", "trials": 250}, lambda m: stats.binom(250, m / 250), marks=pytest.mark.slow),
    ],
)
def test_other_noise_reaches_the_maximum_of_the_closed_form(options, law):
    values = law(logistic()).rvs(random_state=0)

    def cost(x):
        fitted = law(logistic(*x))
        return -(fitted.logpdf if hasattr(fitted, "pdf") else fitted.logpmf)(values).sum()

    result, best = fit(table(values), **options), optimize.minimize(cost, [0.4, 200], method="Nelder-Mead")
    np.testing.assert_allclose((result.estimate - best.x) / result.se, 0, atol=0.01)
    assert float(result.log_likelihood) == pytest.approx(-best.fun, abs=1e-3)
    with pytest.warns(UserWarning, match="intervals are too narrow"):
        fit(table(np.ceil(values * np.tile([1, 0.4], 10))), **options)


@pytest.mark.slow
def test_several_starts_escape_a_local_maximum():
    wave = rw.equations.CustomODE(lambda u, v, w: (w * v, -w * u), species=("u", "v"), parameters={"w": 2.5})
    data = table(noisy(np.cos(0.9 * TIMES), 0.1), species="u")
    result = rw.fit(wave, data, "w", start={"u": 1}, bounds={"w": (0.1, 3)}, transforms={"w": "linear"}, searches=24)
    assert abs(result.estimate - 0.9) < 4 * result.se
    assert result.search_log_likelihood[0] < result.log_likelihood - 20
    assert np.isnan(result.noise_sd.sel(species="v"))


@pytest.mark.slow
def test_a_stiff_equation_is_fitted():
    equation = rw.equations.CustomODE(
        lambda u, v, r: (-r * u, 1e6 * (u - v)), species=("u", "v"), parameters={"r": 0.05}
    )
    result = rw.fit(equation, table(np.exp(-0.2 * TIMES), species="v"), "r", start={"u": 1}, sd=0.01)
    np.testing.assert_allclose(result.estimate, 0.2, rtol=1e-4)


@pytest.mark.slow
def test_a_guess_that_cannot_be_solved_is_explained():
    with pytest.raises(rw.RunError, match=r"cannot begin.*diverges"):
        rw.fit(rw.equations.CustomODE(lambda u, r: r * u**2, parameters={"r": 1}), DATA, "r", start=1)


@pytest.mark.slow
@pytest.mark.parametrize("optimiser", ["adam", "lbfgs", optax.adabelief(0.03)])
def test_optax_reaches_the_maximum_by_itself(optimiser):
    """Batches use `vmap`: gradients of adaptive solves are reported to fail under `pmap` and `shard_map`."""
    from rwjax.inference.descent import descend, optax_optimiser

    expected = fit()
    with jax.enable_x64(True):
        problem = problem_for(LOGISTIC, DATA, BOTH, start=10, method="explicit")
        space = space_of(problem.unknowns, None, None)
        starts = np.array([[0.0, 0.0], [1.0, 1.0]])
        reached = descend(problem.likelihood, space, starts, optax_optimiser(optimiser, 300), 300)
    assert np.all(abs(space.values(reached) - expected.estimate.values) < 0.2 * expected.se.values)
    result = fit(optimiser=optimiser, searches=2, iterations=300, method="explicit")
    np.testing.assert_allclose(result.estimate, expected.estimate, rtol=1e-4)


@pytest.mark.slow
def test_the_accelerator_path_agrees_and_lowers_for_cuda(no_error_callbacks):
    with jax.enable_x64(True):
        problem = problem_for(LOGISTIC, DATA, BOTH, start=10, differentiate="forward", method="explicit")
        space = space_of(problem.unknowns, None, None)
        starts = space.scattered(np.zeros(2), 4, seed=0)
        threaded, batched = (
            [found.point.cost for found in Objective(problem, space, mode).run([climb(space, z, 50) for z in starts])]
            for mode in (False, True)
        )
        slopes = jax.jit(jax.vmap(jax.jacfwd(lambda values: problem.likelihood(values))))
        assert "stablehlo.while" in slopes.trace(starts).lower(lowering_platforms=("cuda",)).as_text()
    np.testing.assert_allclose(batched, threaded, atol=1e-5)
