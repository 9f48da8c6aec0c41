"""MCMC and the log-likelihood against closed forms, and posteriors as others read them."""

import jax
import numpy as np
import pytest
from scipy import stats

import rwjax as rw
from rwjax.core.parameters import Range
from rwjax.inference.likelihood import Unknown
from rwjax.inference.priors import SCORES, priors_of
from tests.inference.cases import LINE, TIMES, line_data, line_posterior, require_match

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
