"""MCMC and the log-likelihood against closed forms, and posteriors as others read them."""

from types import MappingProxyType

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rwjax as rw
from rwjax.core.parameters import Range
from rwjax.inference.likelihood import Unknown
from rwjax.inference.posterior import groups_of
from rwjax.inference.priors import SCORES, priors_of
from tests.inference.cases import LINE, TIMES, line_data, line_posterior, require_match, table
from tests.inference.test_exit_times import DYING, lifetimes
from tests.inference.test_tracks import HEAT, cost_of_blurred_walks, walks

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FREE = ["start", "b"]


@pytest.fixture(scope="module")
def conjugate():
    priors = {"start": ("normal", 10, 1), "b": stats.norm(1, 0.5)}
    return rw.fit_mcmc(LINE, line_data(), FREE, start=10.0, priors=priors, sd=2)


@slow
def test_normal_priors_give_the_conjugate_posterior(conjugate):
    require_match(conjugate, *line_posterior(2, [10, 1], [1, 0.5]))
    assert conjugate.r_hat.max() < 1.01


@slow
def test_a_posterior_opens_in_arviz_after_saving_and_is_drawn(conjugate, tmp_path):
    arviz = pytest.importorskip("arviz")
    rw.save(conjugate, tmp_path / "posterior.nc")
    loaded = rw.load(tmp_path / "posterior.nc")
    theirs = arviz.summary(rw.to_arviz(loaded), round_to="none").loc[FREE]
    np.testing.assert_allclose(theirs["sd"], conjugate.se, rtol=1e-3)
    np.testing.assert_allclose(theirs["ess_bulk"], conjugate.effective_size, rtol=0.05)
    assert {axes.get_xlabel() for axes in rw.plot.posterior(loaded).axes} >= set(FREE)
    np.testing.assert_allclose(rw.plot.fit(loaded).axes[0].lines[0].get_ydata(), conjugate.fitted)


@slow
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_flat_priors_and_an_unknown_sd_give_students_t(backend, monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: backend)
    data = line_data()
    result = rw.fit_mcmc(LINE, data, FREE, start=10.0, priors={"start": (0, 40), "b": (-10, 10)}, draws=1000)
    line = stats.linregress(data.time, data.value)
    for name, centre, se in [("start", line.intercept, line.intercept_stderr), ("b", line.slope, line.stderr)]:
        own = result.sel(parameter=name)
        levels = np.array([0.025, 0.5, 0.975])
        found = stats.t(6, centre, se).cdf([own.lower, own.estimate, own.upper])
        np.testing.assert_array_less(
            abs(found - levels), 5 * np.sqrt(levels * (1 - levels) / float(own.effective_size))
        )


def moments(logs, *grids):
    """The mean and sd along each grid, of a density whose logarithm is given at their points."""
    weights, points = np.exp(logs - logs.max()), np.meshgrid(*grids, indexing="ij")
    means = [np.average(at, weights=weights) for at in points]
    return means, [np.average((at - mean) ** 2, weights=weights) ** 0.5 for at, mean in zip(points, means, strict=True)]


def require_mean(draws, mean, sd):
    """The draws of a number of the noise are worth at least 100, or the fit would warn."""
    assert abs(draws.mean() - mean) < 4 * sd / np.sqrt(100)


@slow
def test_correlated_errors_give_the_posterior_of_the_whole_normal_likelihood():
    def covariance(length):
        return 2**2 * np.exp(-abs(TIMES[:, None] - TIMES) / length)

    values = np.random.default_rng(0).multivariate_normal(10 + 1.5 * TIMES, covariance(3), method="cholesky")
    priors = {"b": (0, 3), "noise_length_time": (0.1, 20)}
    result = rw.fit_mcmc(
        LINE, table(values), "b", start=10.0, sd=2, correlated="time", priors=priors, method="explicit"
    )
    slopes, lengths = np.linspace(1, 2, 201), np.linspace(0.1, 20, 200)
    gaps = values - 10 - slopes[:, None] * TIMES
    logs = np.stack([stats.multivariate_normal(cov=covariance(length)).logpdf(gaps) for length in lengths], axis=1)
    means, sds = moments(logs, slopes, lengths)
    require_match(result, means[:1], sds[:1])
    require_mean(result.noise_length_time_sample, means[1], sds[1])
    # New values are correlated too: a step between neighbours has the variance 2 sd² (1 − ρ), and not 2 sd² = 8.
    expected = (8 * (1 - np.exp(-1 / result.noise_length_time_sample.values))).mean()
    assert np.diff(result.prediction).var() == pytest.approx(expected, rel=0.15)
    assert "pointwise_log_likelihood" not in result and "noise_length_time" in groups_of(result)["posterior"]


@slow
def test_tracks_give_the_posterior_of_the_whole_normal_likelihood(tmp_path):
    points, priors = walks(6, 20, blur=1.0), {"diffusivity": (0.2, 6), "location_sd": (0, 2.5)}
    result = rw.fit_mcmc(HEAT, {"tracks": points}, "diffusivity", priors=priors)
    rates, blurs = np.linspace(0.2, 6, 30), np.linspace(0, 2.5, 26)
    logs = -np.array([[cost_of_blurred_walks(points, rate, blur) for blur in blurs] for rate in rates])
    means, sds = moments(logs, rates, blurs)
    require_match(result, means[:1], sds[:1])
    require_mean(result.location_sd_sample, means[1], sds[1])
    rw.save(result, tmp_path / "posterior.nc")
    loaded = rw.load(tmp_path / "posterior.nc")
    np.testing.assert_array_equal(groups_of(loaded)["posterior"]["diffusivity"], result["sample"][..., 0])
    assert len(rw.plot.fit(loaded).axes) == 1
    doubled = rw.predict(result, lambda equation: 2 * equation.diffusivity)
    assert doubled.estimate.item() == pytest.approx(2 * result.estimate.item(), rel=0.1)


@slow
def test_each_experiments_tracks_have_their_own_error_of_location():
    sharp, blurred = walks(10, 30, blur=0.1), walks(10, 30, blur=3.0, seed=1)
    points = pd.concat([sharp.assign(experiment="sharp"), blurred.assign(experiment="blurred")])
    result = rw.fit_mcmc(HEAT, {"tracks": points}, "diffusivity", chains=2)
    sds = result.location_sd_sample.sel(tracked_experiment=["sharp", "blurred"])
    assert (abs(sds.mean(["chain", "draw"]) - [0.1, 3.0]) < 4 * sds.std(["chain", "draw"])).all()
    assert abs(result.estimate - 2) < 4 * result.se


@slow
def test_exit_times_and_counts_add_their_log_likelihoods():
    exits, counts, start = lifetimes(40), table([65.0, 35, 21], [5.0, 10, 15]), rw.Uniform(count=100)
    data, options = {"exit_times": exits, "population": counts}, {"sd": 8, "chains": 1, "method": "explicit"}
    result = rw.fit_mcmc(DYING.continuum(), data, "death.p", start=start, priors={"death.p": (0.01, 0.3)}, **options)
    rates = np.linspace(0.01, 0.3, 1000)
    logs = (~exits["censored"]).sum() * np.log(rates) - rates * exits["time"].sum()
    logs += stats.norm(100 * np.exp(-np.outer(rates, counts.time)), 8).logpdf(counts.value).sum(axis=1)
    require_match(result, *moments(logs, rates))
    assert result.sizes["agent"] == 40 and result.sizes["observation"] == 3


@slow
@pytest.mark.parametrize("double", [False, True])
def test_the_log_likelihood_is_a_plain_jax_function(double):
    data, function = line_data(), rw.log_likelihood(LINE, line_data(), FREE, start=10.0)
    gaps = data.value - 9 - 1.4 * TIMES[:8]
    with jax.enable_x64(double):
        height, slopes = jax.jit(jax.value_and_grad(function))({"start": 9.0, "b": 1.4}, 2.0)
        assert height == pytest.approx(stats.norm(0, 2).logpdf(gaps).sum(), rel=1e-4)
        assert [slopes["start"], slopes["b"]] == pytest.approx([gaps.sum() / 4, gaps @ TIMES[:8] / 4], rel=1e-3)
        best = stats.norm(0, np.sqrt((gaps**2).mean())).logpdf(gaps).sum()
        assert jax.vmap(function)(np.array([[9.0, 1.4]] * 2)).tolist() == pytest.approx([best] * 2, rel=1e-4)
    with pytest.raises(rw.InputError, match="one number for each of: start, b"):
        function({"b": 1.0})


@pytest.mark.parametrize(
    ("given", "law"),
    [
        (None, stats.loguniform(0.01, 1)),
        ((0.2, 0.6), stats.uniform(0.2, 0.4)),
        (("Log normal", 0.01, 0.3), stats.lognorm(0.3, scale=0.01)),
        (("normal", 0.1, 0.5), stats.truncnorm(-0.2, 1.8, 0.1, 0.5)),
        (stats.beta(2, 5), stats.beta(2, 5)),
    ],
)
def test_a_prior_is_its_distribution_within_the_parameters_range(given, law):
    (prior,) = priors_of([Unknown("p", "p", 0.3, Range(0.0, 1.0))], {} if given is None else {"p": given})
    scores = np.linspace(-4, 4, 33) + 0.001
    np.testing.assert_allclose(law.cdf(prior.value(scores)), stats.norm.cdf(scores), atol=1e-5)  # It is interpolated.
    assert (np.diff(prior.value(SCORES)) >= 0).all()


@pytest.mark.parametrize("mapping", [dict, MappingProxyType])
@pytest.mark.parametrize(
    ("given", "medians"),
    [({}, [1, 2]), ({"sd": (0, 6)}, [3, 3]), ({"sd[b]": (0, 8)}, [1, 4]), ({"sd": (0, 6), "sd[b]": (0, 8)}, [3, 4])],
)
def test_a_prior_by_label_comes_before_one_by_name_and_both_before_a_default(mapping, given, medians):
    unknowns = [Unknown(label, "sd", 1.0, Range(0.0)) for label in ("sd[a]", "sd[b]")]
    priors = priors_of(unknowns, mapping(given), {"sd[a]": (0, 2), "sd[b]": (0, 4)})
    np.testing.assert_allclose([prior.value(0.0) for prior in priors], medians)
