"""Repeats of an experiment, against the distributions that they should have and fits whose limits are exact."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import rwjax as rw
from rwjax.inference.calibration import _faults, _summarised
from rwjax.inference.correlation import correlation_for, correlations_between
from rwjax.inference.fitted import Fitted, Recipe
from rwjax.inference.kept import kept_in
from tests.inference import drifting
from tests.inference.cases import BOTH, LINE, LOGISTIC, TIMES, line_data, logistic, noisy, table
from tests.inference.test_tracks import HEAT, SPRING, walks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def repeats_of(result, count):
    """The statements of new experiments at the estimate."""
    source, statement = kept_in(result, Fitted).source, kept_in(result, Recipe).statement
    random = np.random.default_rng(0)
    return [source.repeated(statement, result["estimate"].values, random) for _ in range(count)]


def require_calibrated(found):
    """Within four standard errors, the limits hold as often as they say, and the errors are as large."""
    count = found.sizes["repeat"]
    assert (found.coverage > 0.95 - 4 * np.sqrt(0.95 * 0.05 / count)).all()
    assert (abs(found.bias) < 4 * found.bias_se).all()
    assert (abs(np.log(found.spread / found.se)) < 4 / np.sqrt(2 * count)).all()


def test_new_errors_have_the_correlations_of_their_lengths():
    rows = pd.MultiIndex.from_product([[1, 2], [0.0, 1, 4], [0.0, 2, 3]], names=["replicate", "time", "x"]).to_frame()
    rows, lengths = rows.sample(frac=1, random_state=0).reset_index(drop=True), {"time": 3.0, "x": 1.5}
    correlation = correlation_for(rows, list(lengths))
    root = np.column_stack([correlation.correlated(unit, lengths) for unit in np.eye(len(rows))])
    np.testing.assert_allclose(root @ root.T, correlations_between(rows, rows, lengths), atol=1e-8)


@pytest.mark.parametrize(
    ("shift", "spread", "said"), [(0, 1, []), (0, 2, ["hold the truth in only"]), (0.5, 1, ["too high"])]
)
def test_limits_that_miss_and_a_bias_are_told_apart(shift, spread, said):
    estimate = shift + spread * stats.norm.ppf((np.arange(100) + 0.5) / 100)[:, None]
    columns = {"estimate": estimate, "se": 1 + 0 * estimate, "lower": estimate - 1.96, "upper": estimate + 1.96}
    entries = {f"repeat_{name}": values for name, values in columns.items()} | {"truth": 0 * estimate}
    repeats = xr.Dataset({name: (("repeat", "parameter"), own) for name, own in entries.items()}, {"parameter": ["a"]})
    found = _summarised(repeats).assign_attrs(level=0.95)
    assert found.coverage.item() == pytest.approx(np.diff(stats.norm.cdf([-1.96, 1.96], shift, spread))[0], abs=0.015)
    assert len(notes := _faults(found)) == len(said) and all(map(str.__contains__, notes, said))


def test_repeats_of_a_straight_line_have_its_exact_errors(tmp_path):
    result = rw.fit(LINE, line_data(), "b", start=10, sd=2, profiles=False)
    found = rw.calibrate(result, 30)
    require_calibrated(found)
    assert found.se.item() == pytest.approx(2 / np.linalg.norm(TIMES[:8]), rel=1e-4)
    panel = rw.plot.calibration(found).axes[0]
    assert "intervals hold in" in panel.get_title()
    assert panel.get_legend_handles_labels()[1] == ["intervals that hold", "intervals that miss", "estimate"]
    rw.save(found, tmp_path / "found.nc")
    assert rw.load(tmp_path / "found.nc").coverage == found.coverage
    rw.save(result, tmp_path / "fit.nc")
    with pytest.raises(rw.InputError, match="fit again"):
        rw.calibrate(rw.load(tmp_path / "fit.nc"))


@pytest.mark.slow
def test_a_start_that_is_wrongly_taken_as_exact_is_found_out():
    times = np.r_[0, TIMES]
    data = table(noisy(logistic(start=30, times=times), 4), times)
    with pytest.warns(UserWarning, match="intervals of growth_rate hold the truth in only"):
        rw.calibrate(rw.fit(LOGISTIC, data, BOTH, profiles=False), 60)
    require_calibrated(rw.calibrate(rw.fit(LOGISTIC, data, BOTH, profiles=False, noisy_start=True), 60))


@pytest.mark.slow
def test_repeats_keep_each_row_with_its_experiment_scale_and_noise():
    parts = [
        table(np.random.default_rng(0).poisson(scale * logistic(capacity=k)), scale=scale, capacity=k)
        for k, scale in ((100, 1), (300, 5))
    ]
    data = pd.concat(parts).sample(frac=1, random_state=0)
    data.iloc[3, 1] = np.nan
    result = rw.fit(LOGISTIC, data, "growth_rate", start=10, noise="poisson")
    drawn = pd.concat([own.repeated["population"] for own in repeats_of(result, 400)], axis=1).sort_index()
    rows = data.reset_index(drop=True).dropna()
    mean = rows["scale"] * logistic(result.estimate.item(), rows["capacity"], times=rows["time"])
    assert (abs(drawn.mean(axis=1) - mean) < 4.5 * np.sqrt(mean / 400)).all()
    assert (drawn.var(axis=1) / mean).mean() == pytest.approx(1, abs=4 * np.sqrt(2 / drawn.size))


@pytest.mark.slow
def test_repeats_draw_new_wells():
    rates = [0.3, 0.35, 0.4, 0.45, 0.5, 0.55]
    data = pd.concat(table(noisy(logistic(rate), 4, k), replicate=k) for k, rate in enumerate(rates))
    found = rw.calibrate(rw.fit(LOGISTIC, data, BOTH, start=10, varying="growth_rate"), 40)
    require_calibrated(found)
    assert found.spread[0] == pytest.approx(np.std(rates, ddof=1) / np.sqrt(6), rel=4 / np.sqrt(80))


@pytest.mark.slow
def test_repeats_of_tracks_have_their_pull_and_their_error_of_location():
    require_calibrated(
        rw.calibrate(rw.fit(SPRING, {"tracks": walks(pull=0.6, blur=0.7)}, ["D", "k", "m"], profiles=False), 40)
    )


@pytest.mark.slow
def test_the_bias_from_walls_that_a_likelihood_leaves_out_is_found():
    points, box = walks(), rw.equations.Diffusion(rw.Domain(x=(0, 10)), diffusivity=HEAT.diffusivity)
    with pytest.warns(UserWarning, match="wall"):
        result = rw.fit(box, {"tracks": points.assign(x=10 - abs(points["x"] % 20 - 10))}, "diffusivity", location_sd=0)
    with pytest.warns(UserWarning, match="diffusivity is too low"):
        rw.calibrate(result, 20)


@pytest.mark.slow
def test_repeats_of_a_stochastic_model_scatter_as_its_closed_form_says():
    data = drifting.wells(3)
    found = rw.calibrate(
        rw.fit(drifting.DRIFT, data, drifting.FREE, start=drifting.START, observe=drifting.WATCH, quantity="level"), 30
    )
    require_calibrated(found)
    np.testing.assert_allclose(found.spread, drifting.exact(data)[1], 4 / np.sqrt(60))


@pytest.mark.slow
def test_a_model_measures_its_start_anew_in_each_repeat():
    model, start = rw.LatticeModel(rw.Lattice((10, 40)), move=rw.Move(0.5)), rw.Block(x=(0, 4), density=0.5)
    data = rw.simulate(model, start, [0, 10, 20], realisations=1, observe=rw.observe.Profile()).profile
    data = data.to_dataframe("value").reset_index()
    drawn = np.array([own.repeated["profile"].sort_index() for own in repeats_of(rw.fit(model, data, "move.p"), 200)])
    first = data["value"].to_numpy()[:5]
    np.testing.assert_allclose(drawn[:, :5].std(axis=0), np.sqrt(first * (1 - first) / 40), 4 / np.sqrt(400))


@pytest.mark.slow
def test_an_exact_posterior_has_uniform_ranks_and_a_blunt_one_has_not():
    stated = {"start": 10, "sd": 2, "priors": {"b": (0, 3)}}
    found = rw.calibrate(rw.fit_mcmc(LINE, line_data(), "b", chains=1, method="explicit", **stated), 40)
    require_calibrated(found)
    assert found.truth.std() > 0 and stats.kstest(found["rank"][:, 0], "uniform").pvalue > 1e-3
    assert rw.plot.calibration(found).axes[1].get_ylabel() == "repeats"
    blunt = rw.fit_abc(LINE, line_data(), "b", simulations=300, generations=1, particles=150, adjust=False, **stated)
    with pytest.warns(UserWarning, match="ranks of b are not uniform"):
        rw.calibrate(blunt, 100)


@pytest.mark.slow
def test_a_checked_fit_is_calibrated_by_its_stochastic_model():
    model, start = rw.LatticeModel(rw.Lattice(400), death=rw.Death(0.5), clock="continuous"), rw.Uniform(density=1)
    data = table([243, 147], [1.0, 2.0])
    checked = rw.check_fit(rw.fit(model.continuum(), data, "death.p", start=start, noise="poisson", profiles=False))
    found = rw.calibrate(checked, 10)
    require_calibrated(found)
    # Each of the 400 + 243 agents that begin a unit of time dies within it with the chance 1 − exp(−p).
    assert found.se.item() == pytest.approx(np.sqrt(np.expm1(0.5) / 643), rel=0.2)
