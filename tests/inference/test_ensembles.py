"""Fits of stochastic models: against exact generalised least squares, and on models whose equations mislead."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rwjax as rw
from rwjax.inference.ensembles.reduction import summary_of_rows
from tests.inference.cases import BOTH, LOGISTIC, logistic, table
from tests.inference.drifting import DRIFT, FREE, START, STEPS, TRUTH, WATCH, exact, wells

# Old Matplotlib is imported with a deprecation that is a UserWarning too.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
# The sampling error of a default fit's se: 7% from its slopes and 4.5% from its covariance.
SE_ERROR = 0.085


def fit(data, model=DRIFT, free=FREE, **options):
    return rw.fit(model, data, free, start=START, observe=WATCH, quantity="level", **options)


def require_exact(result, data, **noise):
    """Other weights give another estimate. It differs from the best by the root of the excess of its variance."""
    estimate, se = exact(data, **noise)
    np.testing.assert_allclose(result.se, se, rtol=4 * SE_ERROR)
    np.testing.assert_array_less(np.abs(result.estimate - estimate) / se, 4 * 0.25)
    assert result.converged and (result.sampling_se < 0.21 * result.se).all()


def test_correlated_values_give_generalised_least_squares():
    data = wells(3)
    result = fit(data, precision=0.05)
    estimate, se = exact(data)
    np.testing.assert_allclose(result.se, se, rtol=SE_ERROR)
    np.testing.assert_array_less(np.abs(result.estimate - estimate) / se, 0.25)
    np.testing.assert_allclose((result.upper - result.lower) / se, 2 * 1.96, rtol=SE_ERROR)
    # Taken as independent, the same values would claim far too much.
    assert (exact(data, independent=True)[1] < 0.7 * se).any()
    np.testing.assert_allclose(result.noise_size, np.sqrt(data["time"]), rtol=4 / np.sqrt(2 * 2048))
    assert result.attrs["guide"] == "none" and result.curve.dims == ("time",)


def test_missing_values_and_wells_of_their_own_change_the_covariance():
    gaps = wells(6, seed=1).sample(frac=0.6, random_state=0)
    require_exact(fit(gaps), gaps)
    destroyed = wells(len(STEPS), seed=2).query("time == replicate + 1")
    require_exact(fit(destroyed), destroyed)


def test_a_mean_of_many_realisations_makes_the_ensemble_grow():
    data = wells(100, seed=3)
    result = fit(data.groupby("time", as_index=False)["value"].mean(), realisations=100)
    require_exact(result, data)
    assert result.attrs["realisations"] > 100 / 0.2**2


def test_a_small_budget_is_admitted_and_widens_the_limits():
    data = wells(100, seed=3)
    with pytest.warns(UserWarning, match="The ensemble has only"):
        near = rw.with_parameters(DRIFT, TRUTH)
        result = fit(data.groupby("time", as_index=False)["value"].mean(), near, realisations=100, simulations=5)
    assert (result.sampling_se > 0.4 * result.se).all() and result.attrs["realisations"] <= 600


def test_noise_of_measurement_is_known_or_estimated_or_noticed():
    data = wells(8, seed=4)
    data["value"] += np.random.default_rng(0).normal(0, 2, len(data))
    require_exact(fit(data, sd=2), data, sd=2)
    found = fit(data, noise="gaussian")
    assert float(found.noise_sd) == pytest.approx(2, abs=4 * 2 / np.sqrt(len(data)))
    require_exact(found, data, sd=float(found.noise_sd))
    with pytest.warns(UserWarning, match="unlikely to have produced these data .* replicates lie"):
        assert fit(data).p_value < 0.01


def test_wells_that_differ_in_a_parameter_are_noticed():
    """Their mean is a perfect fit, so only the replicates show that the intervals are too narrow."""
    data = pd.concat([wells(1, k, boost).assign(replicate=k) for k, boost in enumerate([-1.5, 0, 1.5])])
    with pytest.warns(UserWarning, match="the replicates disagree about the parameters"):
        fit(data)


@pytest.mark.slow
def test_lognormal_noise_has_the_model_as_its_median():
    data = wells(400, seed=5).query("time > 3")
    data = data.assign(value=(data["value"].clip(lower=0.1)) * np.random.default_rng(0).lognormal(0, 0.5, len(data)))
    result = fit(data, noise="lognormal", sd=0.5)
    # Ignoring the skew would put the values 13% too high.
    assert float(result.fitted_se.max()) < 0.03 * float(result.fitted.max())
    np.testing.assert_array_less(np.abs(result.estimate - list(TRUTH.values())), 4 * result.se)


@pytest.mark.slow
def test_a_model_without_randomness_is_rejected_or_gives_least_squares():
    line = rw.StepModel(lambda state, key, parameters: state + parameters["slope"], parameters={"slope": 1.0})
    data = pd.DataFrame({"time": [1, 2, 3], "value": [2, 4.5, 6]})
    with pytest.warns(UserWarning, match="^The model is unlikely"):
        exactly = fit(data, line, "slope")
    assert exactly.identifiable and "hardly any effect" not in exactly.attrs["warnings"]
    found = fit(data, line, "slope", sd=0.5)
    np.testing.assert_allclose([found.estimate[0], found.se[0]], [29 / 14, 0.5 / 14**0.5], rtol=1e-3)


@pytest.mark.slow
def test_a_seed_decides_the_result_and_threads_do_not():
    data = wells(3)
    first, again, other = fit(data, threads=1), fit(data, threads=2), fit(data, seed=1)
    np.testing.assert_allclose(first.estimate, again.estimate, rtol=1e-9)
    assert (first.estimate != other.estimate).all()


@pytest.mark.slow
def test_bounds_and_parameters_that_trade_against_each_other():
    data = wells(3)
    with pytest.warns(UserWarning, match="drift sits on a bound, 8,"):
        result = fit(data, bounds={"drift": (8, None)}, free="drift")
    assert result.estimate == result.lower == 8
    with pytest.warns(UserWarning, match="drift is not identifiable(.|\n)*boost is not identifiable"):
        result = fit(data, free=["drift", "boost", "bend"])
    assert result.identifiable.values.tolist() == [False, False, True]
    assert float(result.se[2]) == pytest.approx(exact(data)[1][1], rel=4 * SE_ERROR)


def _rounded(state, key, parameters):
    return DRIFT.step(state, key, parameters | {"drift": jnp.floor(parameters["drift"])})


ROUNDED = rw.StepModel(_rounded, parameters=TRUTH | {"drift": 5.5, "boost": 0.0})


@pytest.mark.parametrize("guess", [3.0, 4.6, 7.3])
def test_the_limits_of_a_rounded_parameter_span_its_step(guess):
    """Every drift from 5 to 6 gives the same model, though the data tell 5 from 6 by 14 standard errors."""
    with pytest.warns(UserWarning) as caught:
        result = fit(wells(20, seed=8), rw.with_parameters(ROUNDED, {"drift": guess}), ["drift"])
    assert any("in drift has hardly any effect" in str(note.message) for note in caught)
    # The limits are symmetric, and an estimate may lie at either end of the step.
    assert result.lower.item() < 5.05 and result.upper.item() > 5.95 and result.se.item() < 1.1


def test_a_design_expects_no_more_of_a_rounded_parameter_than_its_step():
    with pytest.warns(UserWarning, match="in drift has hardly any effect"):
        planned = rw.design(
            rw.with_parameters(ROUNDED, {"drift": 5.1}), START, STEPS, "drift", observe=WATCH, replicates=20
        )
    assert 0.9 / 2 < planned.se.item() < 1.1


@pytest.mark.slow
def test_a_guess_too_small_to_matter_is_left_behind():
    data = wells(3)
    require_exact(fit(data, rw.with_parameters(DRIFT, {"bend": 0.005})), data)


def test_too_few_iterations_are_admitted():
    with pytest.warns(UserWarning, match="did not converge"):
        assert not fit(wells(3), rw.with_parameters(DRIFT, {"drift": 0.01, "bend": 0.01}), iterations=1).converged


@pytest.mark.slow
def test_experiments_share_some_parameters_and_set_others():
    parts = [wells(4, seed=6).assign(boost=0.0), wells(4, seed=7, boost=3.0, bend=0.1).assign(boost=3.0)]
    result = fit(pd.concat(parts, ignore_index=True), separate="bend", searches=2)
    assert result.parameter.values.tolist() == ["drift", "bend[boost=0.0]", "bend[boost=3.0]"]
    np.testing.assert_array_less(np.abs(result.estimate - [TRUTH["drift"], TRUTH["bend"], 0.1]), 4 * result.se)
    assert result.curve.dims == ("experiment", "time")


@pytest.mark.slow
def test_the_result_is_stored_drawn_and_sampled(tmp_path):
    result = fit(wells(3))
    rw.save(result, tmp_path / "fit.nc")
    stored = rw.load(tmp_path / "fit.nc")
    main, _, first, _ = rw.plot.fit(stored).axes
    np.testing.assert_allclose(main.lines[0].get_ydata(), result.curve)
    assert first.get_xlabel() == "drift"
    with pytest.warns(UserWarning, match="normal approximation"):
        draws = rw.to_arviz(stored).posterior["drift"]
    assert float(draws.std()) == pytest.approx(float(result.se[0]), rel=4 / np.sqrt(2 * draws.size))
    assert "profile_value" not in fit(wells(3), profiles=False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cells": 10}, "Unknown option for a stochastic model 'cells'"),
        ({"optimiser": "adam"}, "optimiser applies to an equation"),
        ({"precision": 2}, "at most 0.5"),
        ({"simulations": 0}, "simulations must be"),
        ({"guide": "pair"}, "guide must be an equation"),
        ({"guide": LOGISTIC}, "The guide does not serve"),
        ({"generator": "xor"}, "Unknown generator"),
        ({"trials": 5}, "trials does not apply without noise"),
        ({"free": []}, "free must name"),
        ({"free": "drif"}, "Did you mean 'drift'"),
        ({"data": wells(3).query("time == 1")}, "only 1 distinct values"),
        ({"model": {"a": DRIFT, "b": LOGISTIC}}, "mix stochastic models with equations"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(rw.InputError, match=words):
        fit(**{"data": wells(3)} | options)


def test_an_equation_takes_one_quantity_and_has_no_model_to_check():
    with pytest.raises(rw.InputError, match="For several, fit the stochastic model"):
        rw.fit(LOGISTIC, {"population": table(logistic())}, BOTH, start=10)
    with pytest.raises(rw.InputError, match="a model's own equation"):
        rw.check_fit(fit(wells(3)))


@given(st.integers(1, 6), st.integers(1, 30), st.integers(1, 12), st.integers(2, 200), st.booleans())
def test_summaries_are_few_and_keep_apart_what_differs(times, columns, heights, most, across_times):
    levels = {"replicate": 2, "time": times, "x": columns, "y": heights}
    index = pd.MultiIndex.from_product([["a", "b"], *map(range, levels.values())], names=["species", *levels])
    rows = index.to_frame(index=False).assign(quantity="density")
    rows["summary"] = summary_of_rows(rows, {"density": ["species", "x", "y"]}, most, across_times=across_times)
    groups, distinct = rows.groupby("summary"), len(rows) // 2
    assert groups.ngroups == rows["summary"].max() + 1 <= max(most, 2 if across_times else 2 * times)
    assert groups.ngroups == distinct or distinct > most
    assert (groups["species"].nunique() == 1).all() and (across_times or (groups["time"].nunique() == 1).all())
    assert (rows.groupby(["species", "time", "x", "y"])["summary"].nunique() == 1).all()


@pytest.mark.slow
def test_limits_and_the_test_hold_with_more_values_than_realisations():
    """600 values of a random field whose neighbours are correlated, and an ensemble of 252."""
    places, repeats = np.linspace(0, 1, 600), 80

    def step(_, key, parameters):
        waves = jnp.convolve(jax.random.normal(key, (629,)), jnp.ones(30) / 30**0.5, "valid")
        return parameters["height"] * jnp.sin(7 * jnp.asarray(places, jnp.float32)) + parameters["level"] + waves

    model = rw.StepModel(step, parameters={"height": 2.0, "level": 3.0})
    field, start = rw.observe.Custom("field", lambda state: state, dims="site", realisations=repeats), jnp.zeros(600)
    runs = rw.simulate(model, start, [1], realisations=repeats, observe=field, seed=99).field_each.values[:, 0]
    scores, chances = [], []
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for seed, values in enumerate(runs):
            data = {"field": pd.DataFrame({"time": 1, "site": range(600), "value": values})}
            found = rw.fit(model, data, ["height", "level"], start=start, observe=field, seed=seed)
            scores.append((found.estimate.values - [2, 3]) / found.se.values)
            chances.append(float(found.p_value))
    assert found.attrs["summaries"] == 150
    np.testing.assert_array_less(np.abs(np.mean(scores, axis=0)), 4 / np.sqrt(repeats))
    np.testing.assert_array_less(np.abs(np.std(scores, axis=0) - 1), 4 / np.sqrt(2 * repeats))
    assert stats.binomtest(int((np.array(chances) < 0.1).sum()), repeats, 0.1).pvalue > 1e-3


PLATE = rw.Lattice((30, 30), boundary="periodic")
CLUSTERS = rw.LatticeModel(PLATE, move=rw.Move(0.1), birth=rw.Birth(0.1), death=rw.Death(0.02))
SPARSE, RATES = rw.Uniform(density=0.05), ["birth.p", "death.p"]


@pytest.mark.slow
def test_the_check_moves_the_mean_field_to_the_truth():
    data = rw.simulate(CLUSTERS, SPARSE, np.arange(15, 151, 15), realisations=3, observe=rw.observe.Population())
    plain = rw.fit(CLUSTERS.continuum(), data, RATES, start=SPARSE)
    assert plain.upper[0] < 0.08 and "check_fit" in plain.attrs["check"]
    with pytest.warns(UserWarning, match="The stochastic model moves birth.p from 0.0"):
        checked = rw.check_fit(plain.copy(deep=True), seed=1)
    np.testing.assert_array_less(np.abs(checked.estimate - [0.1, 0.02]), 4 * checked.se)
    np.testing.assert_allclose(checked["shift"], checked.estimate - plain.estimate)
    assert checked.attrs["guide"] == "mean_field"
    with pytest.raises(rw.InputError, match="A stored result"):
        rw.check_fit(pickle.loads(pickle.dumps(plain)))


@pytest.mark.slow
def test_a_poor_guess_and_a_repeated_fit_compile_nothing_more(compiled):
    data = rw.simulate(CLUSTERS, SPARSE, np.arange(15, 151, 15), realisations=3, observe=rw.observe.Population())
    guess = rw.with_parameters(CLUSTERS, {"birth.p": 0.9, "death.p": 0.002})
    found = rw.fit(guess, data, RATES, start=SPARSE)
    np.testing.assert_array_less(np.abs(found.estimate - [0.1, 0.02]), 4 * found.se)
    compiled.clear()
    rw.fit(guess, data, RATES, start=SPARSE, seed=1)
    assert not compiled
    jax.jit(lambda x: x + 1)(1.0)
    assert compiled


@pytest.mark.slow
def test_profiles_cannot_tell_exclusion_and_tracks_can():
    strip, block = rw.Lattice((41, 10), origin=(-20, 0), boundary=("reflecting", "periodic")), rw.Block(x=(-5, 5))
    crowded, free = (rw.LatticeModel(strip, move=rw.Move(0.6), exclusion=flag) for flag in (True, False))
    data = rw.simulate(crowded, block, [20, 40, 80], realisations=3, observe=[rw.observe.Profile(), rw.observe.MSD()])
    alone = [rw.fit(model, data, "move.p", start=block, quantity="profile") for model in (crowded, free)]
    both = rw.fit(crowded, data, "move.p", start=block)
    for found in (*alone, both):
        assert abs(found.estimate - 0.6) < 4 * found.se and found.p_value > 0.01
    assert both.se < alone[0].se and both.attrs["guide"] == "tagged, mean_field"
    assert both.msd_curve.dims == ("time",) and len(rw.plot.fit(both).axes) == 5
    with pytest.warns(UserWarning, match="unlikely to have produced these data"):
        rw.fit(free, data, "move.p", start=block)


@pytest.mark.slow
def test_pair_correlations_give_the_range_of_dispersal():
    from rwjax.cli.figures.fig4 import model

    start, observe = rw.Uniform(count=20), [rw.observe.Population(), rw.observe.PairCorrelation(0.1, bins=10)]
    data = rw.simulate(model(0.015, 0.15), start, [10, 20, 40], realisations=3, observe=observe)
    found = rw.fit(model(0.04, 0.15), data, ["birth.rate", "birth.dispersal.scale"], start=start)
    np.testing.assert_array_less(np.abs(found.estimate - [0.4, 0.015]), 4 * found.se)
    assert found.se[1] < 0.002 and found.attrs["guide"] == "pair"


@pytest.mark.slow
def test_a_synthetic_assay_agrees_with_its_equation_and_its_runs_are_flagged():
    """The twin of the test below. These cells move a hundred times for each division, so the mean field holds."""
    truth = rw.equations.FisherKPP(rw.Domain((0, 1900)), diffusivity=1000, growth_rate=0.06, capacity=121.55)
    wound = rw.Density("45 + 35 * tanh((abs(x - 950) - 250) / 100)")
    counts = rw.solve(truth, wound, [0, 12, 24, 36, 48], cells=38, refine=4).profile
    # The errors are sums over four neighbouring columns, with an sd of 8.
    errors = np.lib.stride_tricks.sliding_window_view(np.random.default_rng(0).normal(0, 4, (5, 41)), 4, 1).sum(axis=2)
    data = (counts + errors * (counts.time > 0).values[:, None]).to_dataframe("value").reset_index()
    well = rw.Lattice((76, 61), spacing=25.0, origin=12.5, boundary=("reflecting", "periodic"))
    model = rw.LatticeModel(well, move=rw.Move(0.2), birth=rw.Birth(0.002), time_step=0.05)
    with pytest.warns(UserWarning, match="the residuals come in runs"):
        found = rw.fit(model, data, ["move.p", "birth.p"], scale=121.55, noise="gaussian", realisations=3)
    with pytest.warns(UserWarning, match="residuals come in runs"):
        plain = rw.fit(truth, data, ["diffusivity", "growth_rate"], profiles=False)
    # Both fits have the same data, so they differ by far less than their errors.
    np.testing.assert_array_less(np.abs(found.physical_estimate.values - plain.estimate.values), 2 * plain.se.values)
    assert found.observation_time.min() == 12 and found.attrs["realisations"] < 30_000 / 20


@pytest.mark.slow
def test_the_jin_assay_agrees_with_abc_and_is_flagged(shared):
    path, counts = shared / "data/jin2016/CellDensity_20.csv", ["Num_Cells1", "Num_Cells2", "Num_Cells3"]
    data = rw.read_measurements(path, time="Time", x="Position", value=counts, replicates="mean")
    well = rw.Lattice((76, 61), spacing=25.0, origin=12.5, boundary=("reflecting", "periodic"))
    model = rw.LatticeModel(well, move=rw.Move(0.2), birth=rw.Birth(0.002), time_step=0.05)
    with pytest.warns(UserWarning, match="the residuals come in runs"):
        found = rw.fit(model, data, ["move.p", "birth.p"], scale=121.55, noise="gaussian")
    # ABC's limits, from docs/posteriors.md.
    assert 904 < found.estimate[0] * 25**2 / 0.2 < 1347 and 0.0599 < found.estimate[1] / 0.05 < 0.069
    assert found.observation_time.min() == 12 and found.attrs["realisations"] < 30_000 / 20
