"""One statement of a problem for every method: each allows for it as a closed form does, or refuses it with a remedy.

The data are straight lines in some wells, so that every estimate is linear in the values.
"""

import inspect
import itertools
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rwjax as rw
from rwjax.inference.fitted import Fitted, Recipe
from rwjax.inference.kept import kept_in
from rwjax.inference.statement import Statement
from tests.inference.cases import BOTH, LINE, LOGISTIC, TIMES, logistic, noisy, require_match, table
from tests.inference.test_errors import wells_with_runs
from tests.inference.test_varying import lines
from tests.inference.wells import DYING, FULL, survivors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLAT = {"b": (-3, 6)}
SLOPES = [1.2, 1.9, 1.5, 2.3, 1.7, 1.0]
QUICK = {"chains": 1, "draws": 600, "method": "explicit"}


@pytest.mark.parametrize("method", [rw.fit, rw.fit_mcmc, rw.fit_abc])
def test_every_fit_takes_the_whole_statement(method):
    assert set(Statement._fields) - {"repeated"} <= set(inspect.signature(method).parameters)


def fitting(method, subject, **options):
    free, start = ("death.p", FULL) if subject is DYING else ("b", 10)
    return lambda: method(subject, survivors([0.2, 0.3]), free, start=start, **options)


def planning(**options):
    return lambda: rw.design(LINE, 10, TIMES, "b", sd=1, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (fitting(rw.fit, DYING, varying="death.p"), "Use fit_abc"),
        (fitting(rw.fit_abc, DYING, correlated="time"), "its own dynamics.*fit an equation"),
        (fitting(rw.fit_abc, DYING, noisy_start=True), "cannot allow for noisy_start.*fit an equation"),
        (fitting(rw.fit_abc, DYING, location_sd=1.0), "use train_posterior"),
        (fitting(rw.fit_abc, LINE, location_sd=1.0), "use fit or fit_mcmc"),
        (fitting(rw.fit_abc, LINE, noisy_start=True), "this one is given"),
        (fitting(rw.fit_abc, DYING, rtol=1e-5), "Unknown option for a stochastic model 'rtol'"),
        (fitting(rw.fit_abc, DYING, generator="dice"), "Unknown generator"),
        (fitting(rw.fit_abc, LINE, generator="wyrand"), "applies to a stochastic model"),
        (fitting(rw.fit_abc, LINE, rtoll=1e-5), "Did you mean 'rtol'"),
        (fitting(rw.train_posterior, DYING, separate="death.p"), "each well by itself.*what a well is in by"),
        (fitting(rw.train_posterior, DYING, varying="death.p"), "each well by itself.*use fit_abc"),
        (fitting(rw.train_posterior, LINE, correlated="time"), "independent errors.*fit, fit_mcmc or fit_abc"),
        (fitting(rw.train_posterior, DYING, noisy_start=True), "earliest values.*fit, fit_mcmc or fit_abc"),
        (fitting(rw.train_posterior, LINE, rtol=1e-5), "Unknown argument.*solver's options.*use fit_abc"),
        (fitting(rw.log_likelihood, LINE, varying="b"), "Use fit_mcmc, or make each well an experiment"),
        (fitting(rw.log_likelihood, LINE, noisy_start=True), "Use fit or fit_mcmc"),
        (lambda: rw.fit_abc(LINE, lines(SLOPES), "b", varying="b", noisy_start=True), "Remove noisy_start"),
        (planning(separate="b"), "call design for each"),
        (planning(location_sd=1.0), "does not plan tracks"),
        (planning(varying="b"), "must give the sd between wells"),
        (planning(varying={"c": 1}), "free parameter in varying"),
        (planning(noisy_start=True, choose=3), "Choose without it"),
    ],
)
def test_what_a_method_cannot_allow_for_is_refused_with_a_remedy(call, message):
    with pytest.raises(rw.InputError, match=message):
        call()


def require_like(found, mean, sd, summaries):
    """The draws have this mean and sd. ABC's regression on its summaries adds to the error of the mean."""
    if found.attrs["method"] == "mcmc":
        require_match(found, [mean], [sd])
        return
    draws, size = found["sample"].values, found.effective_size.item()
    assert size > 100 and abs(draws.std() / sd - 1) < 4 / np.sqrt(size)
    assert abs(draws.mean() - mean) / sd < 4 * np.sqrt((1 + summaries) / size)


def own_slopes(data):
    return (data["value"].to_numpy().reshape(-1, len(TIMES)) - 10) @ TIMES / (TIMES @ TIMES)


def moments_of_wells(estimates, error, medians, sds, log_prior):
    """The posterior means and sds of the median and of the sd between wells, by summing over a grid of both."""
    medians, sds = np.meshgrid(medians, sds)
    logs = stats.norm(medians[..., None], np.hypot(sds, error)[..., None]).logpdf(estimates).sum(axis=-1)
    weights = np.exp(logs + log_prior(sds) - logs.max())
    means = [np.average(own, weights=weights) for own in (medians, sds)]
    return means, [
        np.average((own - m) ** 2, weights=weights) ** 0.5 for own, m in zip((medians, sds), means, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("slopes", "sd"), [(SLOPES, 1), ([1.5] * 6, 10)], ids=["unlike", "alike"])
def test_mcmc_gives_the_posterior_of_wells_that_differ(slopes, sd, tmp_path):
    """The second case is the funnel, in which the sd between wells may be 0."""
    data, priors = lines(slopes, sd), FLAT | {"well_sd": (0, 1)}
    found = rw.fit_mcmc(LINE, data, "b", start=10, sd=sd, varying="b", priors=priors, **QUICK)
    grids = np.linspace(-3, 6, 900), np.linspace(0.001, 0.999, 500)
    means, sds = moments_of_wells(own_slopes(data), sd / np.linalg.norm(TIMES), *grids, lambda sd: 0)
    require_match(found, means[:1], sds[:1])
    assert abs(found.well_sd_sample.mean() - means[1]) < 4 * sds[1] / np.sqrt(100)
    assert found.spread.item() == found.well_sd.item()
    assert found.well_mean.item() == pytest.approx(found.estimate.item())
    if sd == 1:
        assert (abs(found.well_estimate.sel(varying="b") - own_slopes(data)) < found.well_se.sel(varying="b")).all()
    later = rw.predict(found, times=[30])
    np.testing.assert_allclose([*later.lower, *later.upper], 10 + 30 * np.r_[found.lower, found.upper], 0.01)
    rw.save(found, tmp_path / "fit.nc")
    assert "well_sd" in rw.to_arviz(rw.load(tmp_path / "fit.nc")).posterior
    assert rw.plot.posterior(found).axes and len(rw.plot.fit(found).axes) == 2 * 6


@pytest.mark.slow
def test_mcmc_takes_a_positive_rate_as_log_normal_beside_a_shared_parameter():
    """The noise is so slight that each well's rate is as good as known."""
    rates = np.array(SLOPES) / 4
    values = noisy(logistic(rates[:, None]), 0.5).ravel()
    data = table(values, np.tile(TIMES, 6), replicate=np.arange(6).repeat(len(TIMES)))
    found = rw.fit_mcmc(LOGISTIC, data, BOTH, start=10, varying="growth_rate", **QUICK)
    grids = np.linspace(np.log(0.2 / 30), np.log(0.2 * 30), 900), np.linspace(0.01, 4, 500)
    means, sds = moments_of_wells(np.log(rates), 0, *grids, lambda sd: -sd)
    require_match(found.assign(sample=np.log(found["sample"])).isel(parameter=[0]), means[:1], sds[:1])
    assert abs(found.estimate[1] - 200) < 4 * found.se[1] and found.spread[1] == 0
    np.testing.assert_allclose(found.well_mean, found.estimate * np.exp([found.well_sd.item() ** 2 / 2, 0]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [(rw.fit_mcmc, QUICK), (rw.fit_abc, {"simulations": 2000})])
def test_a_posterior_warns_of_pooled_wells_that_disagree_and_of_runs(method, options):
    with pytest.warns(UserWarning, match="replicates disagree.*too narrow.*varying"):
        method(LINE, lines(SLOPES[:3]), "b", start=10, priors=FLAT, **options)
    with pytest.warns(UserWarning, match='come in runs.*too narrow.*correlated="time"'):
        method(LINE, wells_with_runs(8.0, 2.0), "b", start=10, priors=FLAT, **options)


def warnings_of_abc(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return rw.fit_abc(DYING, data, "death.p", start=FULL, simulations=1000, **options).attrs.get("warnings", "")


@pytest.mark.slow
def test_abc_warns_of_a_stochastic_models_wells_only_if_they_disagree():
    assert re.search("replicates disagree.*too narrow.*varying", warnings_of_abc(survivors([0.1, 0.3, 0.9])))
    # At a rate of 1 in 100, three or more of 20 would warn once in 1,000 times.
    sound = [warnings_of_abc(survivors([0.3] * 3, seed), seed=seed) for seed in range(20)]
    assert sum("disagree" in said or "in runs" in said for said in sound) < 3


@pytest.mark.slow
def test_abc_warns_of_runs_beyond_a_stochastic_models_own():
    random, times = np.random.default_rng(0), TIMES * 0.15
    counts = (random.exponential(1 / 0.3, (3, 100, 1)) > times).sum(axis=1).ravel()
    runs = wells_with_runs(4.0, 15.0)
    errors = runs["value"] - 10 - 1.5 * runs["time"]
    data = runs.assign(time=np.tile(times, 3))
    assert "come in runs" in warnings_of_abc(data.assign(value=counts + errors), noise="gaussian")
    assert "come in runs" not in warnings_of_abc(data.assign(value=noisy(counts, 3)), noise="gaussian")


@pytest.mark.slow
def test_abc_checks_an_equation_that_has_no_forward_derivatives():
    same = jax.custom_vjp(lambda b: b)
    same.defvjp(lambda b: (b, None), lambda _, slope: (slope,))
    line = rw.equations.CustomODE(lambda b: same(b), parameters={"b": 1.0})
    with pytest.warns(UserWarning, match="replicates disagree"):
        rw.fit_abc(line, lines(SLOPES[:3]), "b", start=10, priors=FLAT, simulations=1000, method="explicit")


@pytest.mark.slow
def test_abc_honours_the_generator_and_the_solvers_options():
    warnings.simplefilter("ignore", UserWarning)  # So few simulations are rough.
    usual, named, other = (
        fitting(rw.fit_abc, DYING, simulations=500, generator=name)()["sample"] for name in (None, "threefry", "wyrand")
    )
    assert usual.equals(named) and not usual.equals(other)
    # Four cells are so few that their solution is far from the true one. The prior all but fixes the diffusivity.
    equation, block = rw.equations.Diffusion(rw.Domain(x=(0, 8)), diffusivity=1.0), rw.Block(x=(0, 2))
    data = rw.solve(equation, block, [0.5, 1], cells=4).profile.to_dataframe("value").reset_index()
    priors = {"diffusivity": (0.9999, 1.0001)}
    found = rw.fit_abc(equation, data, "diffusivity", start=block, sd=0.01, priors=priors, simulations=100, cells=4)
    np.testing.assert_allclose(found.fitted, data["value"], atol=1e-3)


@pytest.mark.slow
def test_abc_gives_the_posterior_of_wells_that_differ():
    data, priors = lines(SLOPES), FLAT | {"well_sd": (0, 1)}
    found = rw.fit_abc(LINE, data, "b", start=10, varying="b", priors=priors, simulations=8000)
    grids = np.linspace(-3, 6, 900), np.linspace(0.001, 0.999, 500)
    means, sds = moments_of_wells(own_slopes(data), 1 / np.linalg.norm(TIMES), *grids, lambda sd: 0)
    require_like(found, means[0], sds[0], summaries=40)
    assert abs(found.well_sd_sample.mean() - means[1]) < 4 * sds[1] / np.sqrt(found.effective_size.item())
    assert abs(found.noise_sd - 1) < 4 / np.sqrt(2 * len(data))


@pytest.mark.slow
def test_abc_draws_new_wells_of_a_stochastic_model():
    """A hundred agents give the logarithm of a well's death rate to about 0.15."""
    rates = 0.3 * np.exp(0.5 * stats.norm.ppf((np.arange(8) + 0.5) / 8))
    data, priors = survivors(rates), {"death.p": ("log-uniform", 0.03, 3), "well_sd": (0, 1.5)}
    found = rw.fit_abc(DYING, data, "death.p", start=FULL, varying="death.p", priors=priors, simulations=4000)

    counts = np.pad(data["value"].to_numpy().reshape(8, 3), [(0, 0), (1, 0)], constant_values=100)
    logs, sds = np.linspace(np.log(0.003), np.log(30), 400), np.linspace(0.03, 1.5, 50)
    of_wells = stats.binom.pmf(counts[:, 1:, None], counts[:, :-1, None], np.exp(-np.exp(logs))).prod(axis=1)
    medians = logs[(logs > np.log(0.03)) & (logs < np.log(3))]
    weights = (stats.norm(medians[:, None, None], sds[:, None]).pdf(logs) @ of_wells.T).prod(axis=-1).sum(axis=1)
    mean = np.average(medians, weights=weights)
    sd = np.average((medians - mean) ** 2, weights=weights) ** 0.5
    require_like(found.assign(sample=np.log(found["sample"])), mean, sd, summaries=6)
    assert found.well_mean.item() == pytest.approx(found.estimate.item() * np.exp(found.well_sd.item() ** 2 / 2), 1e-3)

    statement, fitted = kept_in(found, Recipe).statement, kept_in(found, Fitted)
    new = fitted.source.repeated(statement, np.array([0.3]), np.random.default_rng(0)).repeated["population"]
    assert sorted(new.index) == list(data.index)
    with pytest.raises(rw.InputError, match="Give sd"):
        rw.fit_abc(DYING, data, "death.p", start=FULL, varying="death.p", noise="gaussian")


def slope_and_covariance(length, from_first):
    """The weights that give a line's slope from a well's values, and the covariance of the mean of three wells."""
    alike = np.exp(-np.abs(TIMES[:, None] - TIMES) / length)
    elapsed = TIMES[1:] - 1 if from_first else TIMES
    weights = np.linalg.solve(alike[-len(elapsed) :, -len(elapsed) :], elapsed)
    weights /= weights @ elapsed
    return np.r_[-weights.sum(), weights] if from_first else weights, 2**2 / 3 * alike


@pytest.mark.slow
def test_abc_allows_for_correlated_errors():
    data = wells_with_runs(4.0, 2.0)
    found = rw.fit_abc(LINE, data, "b", start=10, sd=2, correlated="time", priors=FLAT, simulations=6000)
    weights, covariance = slope_and_covariance(found.noise_length_time.item(), from_first=False)
    mean = data.groupby("time")["value"].mean().to_numpy()
    require_like(found, weights @ (mean - 10), np.sqrt(weights @ covariance @ weights), summaries=20)
    best = rw.fit(LINE, data, "b", start=10, sd=2, correlated="time", profiles=False)
    assert found.noise_length_time == pytest.approx(best.noise_length_time.item(), rel=0.01)
    function = rw.log_likelihood(LINE, data, "b", start=10, sd=2, correlated="time")
    assert function(best.estimate.values) == pytest.approx(best.log_likelihood.item(), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [(rw.fit_mcmc, QUICK), (rw.fit_abc, {"simulations": 6000})])
def test_a_posterior_allows_for_a_noisy_start(method, options):
    data = wells_with_runs(1e-3, 2.0)
    found = method(LINE, data, "b", sd=2, noisy_start=True, priors=FLAT, **options)
    weights, covariance = slope_and_covariance(1e-3, from_first=True)
    mean = data.groupby("time")["value"].mean().to_numpy()
    require_like(found, weights @ mean, np.sqrt(weights @ covariance @ weights), summaries=19)
    for time in 1, 20:
        line, predicted = np.eye(20)[0] + (time - 1) * weights, rw.predict(found, times=[time])
        width = 2 * 1.96 * np.sqrt(line @ covariance @ line)
        assert (predicted.upper - predicted.lower).item() == pytest.approx(
            width, rel=4 / np.sqrt(found.effective_size.item())
        )
    assert "allow for their noise" in found.attrs["start"]


@pytest.mark.slow
@pytest.mark.parametrize("length", [None, 4.0])
def test_a_design_allows_for_a_noisy_start(length):
    correlated = length and {"time": length}
    plan = rw.design(LINE, 10, TIMES, "b", sd=2, replicates=3, correlated=correlated, noisy_start=True)
    weights, covariance = slope_and_covariance(length or 1e-3, from_first=True)
    assert plan.se.item() == pytest.approx(np.sqrt(weights @ covariance @ weights), rel=1e-3)


@pytest.mark.slow
def test_a_design_allows_for_wells_that_differ():
    plan = rw.design(LINE, 10, TIMES, ["start", "b"], sd=2, replicates=3, varying={"b": 0.3}, choose=3)

    def covariance(times):
        slopes, alike = np.c_[np.ones(3), times], 2**2 * np.eye(3) + 0.3**2 * np.outer(times, times)
        return np.linalg.inv(3 * slopes.T @ np.linalg.solve(alike, slopes))

    chosen = plan.time[plan.chosen].values
    np.testing.assert_allclose(plan.se, np.sqrt(covariance(chosen).diagonal()), 1e-3)
    # The wells' spread limits the slope anyway, so the times serve the start.
    assert chosen.tolist() == list(min(itertools.combinations(TIMES, 3), key=lambda t: np.linalg.det(covariance(t))))


@pytest.mark.slow
@pytest.mark.parametrize("profiles", [False, True])
def test_pooled_wells_that_disagree_give_students_interval_of_their_slopes(profiles):
    data = lines(SLOPES[:3])
    with pytest.warns(UserWarning, match="replicates disagree.*scatter between the wells"):
        found = rw.fit(LINE, data, "b", start=10, profiles=profiles)
    slopes = own_slopes(data)
    ends = stats.t.interval(0.95, 2, slopes.mean(), stats.sem(slopes))
    np.testing.assert_allclose([*found.lower, *found.upper, *found.se], [*ends, stats.sem(slopes)], 3e-3)
    later = rw.predict(found, times=[30])
    np.testing.assert_allclose([*later.lower, *later.upper], 10 + 30 * np.array(ends), 3e-3)
    assert (found.curve_upper.sel(time=20) - 10) / 20 == pytest.approx(ends[1], rel=3e-3)
    if profiles:
        upwards = found.isel(parameter=0).where(found.profile_value[0] >= found.estimate[0]).dropna("point")
        height = np.interp(ends[1], upwards.profile_value, upwards.profile_log_likelihood)
        assert height == pytest.approx(found.attrs["profile_threshold"], abs=0.1)


@pytest.mark.slow
def test_pooled_wells_are_judged_from_their_own_starts():
    """They begin far apart, which cancels in the slope of their mean."""
    data = lines(SLOPES[:3], sd=0.01)
    data["value"] += 8 * data["replicate"]
    with pytest.warns(UserWarning, match="replicates disagree"):
        found = rw.fit(LINE, data, "b", profiles=False)
    assert found.se.item() == pytest.approx(stats.sem(SLOPES[:3]), rel=0.01)


@pytest.mark.slow
def test_each_experiment_of_pooled_wells_counts_its_own_wells():
    data = pd.concat([lines(SLOPES[:2], experiment="few"), lines(SLOPES, seed=1, experiment="many")])
    with pytest.warns(UserWarning, match="replicates disagree"):
        found = rw.fit(LINE, data, "b", start=10, sd=1, separate="b", profiles=False)
    slopes = own_slopes(data)
    halves = [stats.t.ppf(0.975, len(own) - 1) * stats.sem(own) for own in (slopes[:2], slopes[2:])]
    np.testing.assert_allclose(found.upper - found.estimate, halves, 3e-3)


@pytest.mark.slow
def test_three_pooled_scratches_give_the_diffusivity_to_40_per_cent():
    wound = [rw.Block(x=(0, 700), density=80), rw.Block(x=(1200, 1900), density=80)]
    equation = rw.equations.FisherKPP(rw.Domain(x=(0, 1900)), diffusivity=1000, growth_rate=0.05, capacity=120)
    solved = rw.solve(equation, wound, [12, 24, 36, 48], cells=190, sweep={"diffusivity": [500, 1000, 2000]})
    data = solved.profile.isel(x=slice(2, None, 5)).to_dataframe("value").reset_index()
    data["replicate"] = data.pop("diffusivity")
    data["value"] += np.random.default_rng(0).normal(0, 2, len(data))
    with pytest.warns(UserWarning, match="replicates disagree"):
        found = rw.fit(equation, data, "diffusivity", start=wound, cells=190)
    # The logarithms have the sd ln 2. The fit is linearised about the mean, and the wells lie far from that.
    assert (found.se / found.estimate).item() == pytest.approx(np.log(2) / np.sqrt(3), rel=0.15)
    assert 0 < found.lower < 500 and 2000 < found.upper < np.inf and found.identifiable
