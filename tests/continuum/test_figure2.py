"""The solver on the review's equations. All share one compilation."""

import logging

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest

import rwjax as rw
from tests.continuum.boxes import COLUMNS, Boxes

TIMES = [0, 200]


@pytest.mark.parametrize(
    ("values", "mean", "variance", "at_0", "at_20"),
    [
        ({"crowding": 0}, 0, 136.83, 0.7061, 0.1700),
        ({"crowding": 0, "bias": 0.5}, 50, 136.83, 0, 0.0256),
        ({"bias": 0.5}, 22.15, 310.8, 0.420, 0.412),
        ({"adhesion": 0.75}, 0, 69.4, 0.991, 0.062),
        ({"adhesion": -0.75}, 0, 193.8, 0.563, 0.243),
    ],
)
@pytest.mark.slow
def test_panels_match_independent_solutions(values, mean, variance, at_0, at_20):
    result = rw.solve(Boxes(**values), COLUMNS, TIMES)
    u = result.profile.sel(time=200)
    assert float(u.x.weighted(u).mean()) == pytest.approx(mean, abs=0.01)
    assert float(u.x.weighted(u).var()) == pytest.approx(variance, rel=3e-4)
    np.testing.assert_allclose(u.sel(x=[0, 20]), [at_0, at_20], atol=7e-4)
    np.testing.assert_allclose(result.population, 21 * 51, rtol=1e-13)


def test_invasion_matches_an_independent_solution():
    result = rw.solve(Boxes(birth=0.01, death=0.002), COLUMNS, [0, 500]).sel(time=500)
    assert float(result.population) == pytest.approx(2790, abs=0.5)
    np.testing.assert_allclose(result.profile.sel(x=[0, 20]), [0.772, 0.673], atol=5e-4)


def test_result_is_labelled_and_leaves_the_precision_alone():
    result = rw.solve(Boxes(bias=0.5), COLUMNS, TIMES)
    assert result.density.dims == ("time", "x", "y")
    assert result.density.dtype == np.float64
    np.testing.assert_array_equal(result.x, np.arange(-100, 101))
    np.testing.assert_array_equal(result.density.sel(time=0, y=7), COLUMNS.ravel())
    assert result.attrs["equation"] == str(Boxes(bias=0.5))
    assert not jax.config.jax_enable_x64


def test_sweep_equals_single_solves_and_does_not_compile(caplog):
    single = rw.solve(Boxes(bias=0.5, adhesion=0.2), COLUMNS, TIMES)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        swept = rw.solve(Boxes(), COLUMNS, TIMES, sweep={"bias": [0, 0.5], "adhesion": [0.1, 0.2, 0.3]})
    assert "Compiling" not in caplog.text
    assert swept.profile.dims == ("bias", "adhesion", "time", "x")
    np.testing.assert_array_equal(swept.profile.sel(bias=0.5, adhesion=0.2), single.profile)


@hypothesis.given(
    bias=st.sampled_from([-1, 0.3, 1]),
    adhesion=st.sampled_from([-1, 0, 0.75]),
    spread=st.sampled_from([0, 1e-3, 1]),
    seed=st.integers(0, 1000),
)
@hypothesis.settings(max_examples=8)
def test_densities_keep_their_bounds_and_mass_where_drift_dominates(bias, adhesion, spread, seed):
    start = np.random.default_rng(seed).choice([0, 0.4, 1], COLUMNS.shape)
    result = rw.solve(Boxes(bias=bias, adhesion=adhesion, spread=spread), start, [1, 5])
    assert result.density.min() > -1e-14
    assert result.density.max() < 1 + 1e-14
    np.testing.assert_allclose(result.population, 51 * start.sum(), rtol=1e-13)


def test_a_shock_moves_at_its_speed_without_ringing():
    start = np.where(np.arange(-100, 101) <= 0, 0.1, 0.5).reshape(COLUMNS.shape)
    u = rw.solve(Boxes(bias=1, spread=0), start, [0, 100]).profile.sel(time=100, x=slice(-40, 60))
    # Rankine-Hugoniot: (1 − 0.1 − 0.5) / 2 = 0.2 sites a step.
    np.testing.assert_allclose(u.sel(x=slice(None, 19)), 0.1, atol=1e-4)
    np.testing.assert_allclose(u.sel(x=slice(22, None)), 0.5, atol=1e-4)


@pytest.mark.parametrize("adhesion", [0.751, 0.9])
def test_negative_diffusivity_is_refused_with_the_remedy(adhesion):
    with pytest.raises(rw.RunError, match=r"ill-posed.*mean_field"):
        rw.solve(Boxes(adhesion=adhesion), COLUMNS, TIMES)


def test_negative_diffusivity_matters_only_once_it_is_reached():
    assert rw.solve(Boxes(adhesion=0.9), 0.3 * COLUMNS, TIMES).density.max() <= 0.3
    with pytest.raises(rw.RunError, match="ill-posed"):
        rw.solve(Boxes(adhesion=0.9, birth=0.05), 0.3 * COLUMNS, TIMES)


def test_a_front_thinner_than_the_cells_is_refined_or_reported():
    thin = Boxes(birth=1, spread=0.1)
    assert thin.plan(COLUMNS, np.array(TIMES), [thin], {})["refine"] > 20
    with pytest.warns(UserWarning, match="refine"):
        assert "wrong speed" in rw.solve(thin, COLUMNS, TIMES, refine=4).attrs["warnings"]


@pytest.mark.slow
def test_a_users_negative_diffusivity_is_refused_with_a_remedy():
    equation = rw.equations.CustomPDE(rw.Domain((0, 1)), diffusivity=lambda u: 0.5 - u)
    with pytest.raises(rw.RunError, match=r"negative \(-0\.5\) at u = 1,.*diffusivity is at least 0"):
        rw.solve(equation, rw.Block(x=(0, 0.5), density=1), [1])
