"""Inference is no surer than the data allow, and its likelihood serves other tools."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rwjax as rw

DYING = rw.LatticeModel(rw.Lattice((5, 4)), death=rw.Death(0.5), clock="continuous")
SURVIVORS = np.array([9, 12, 7, 10, 11, 13, 8, 10, 9, 12, 10, 6, 11, 10, 14, 9])
TIMES = np.arange(1.0, 13)
INFLOW = rw.equations.CustomODE(lambda u, rate: rate + 0 * u, parameters={"rate": 1.0})
LINEAR = pd.DataFrame({"time": TIMES, "value": 2 * TIMES + np.random.default_rng(0).normal(size=12)})


def dying(data, **options):
    return rw.fit_abc(DYING, data, "death.p", start=rw.Uniform(density=1), priors={"death.p": (0.05, 2)}, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("labels", [{}, {"replicate": np.arange(16) % 2}, {"well": np.arange(16)}])
def test_abc_counts_each_repeated_row(labels):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some rows measure the same thing")
        found = dying(pd.DataFrame({"time": 1.0, "value": SURVIVORS, **labels}), simulations=4000)
    # Under a flat prior on the rate, the chance of surviving has a beta distribution.
    exact = -np.log(stats.beta(SURVIVORS.sum(), 20 * 16 - SURVIVORS.sum() + 1).rvs(10**5, random_state=0))
    error = exact.std() / np.sqrt(found.effective_size.item())
    assert found.sample.mean().item() == pytest.approx(exact.mean(), abs=4 * error)
    assert found.se.item() == pytest.approx(exact.std(), abs=4 * error)


@pytest.mark.slow
@pytest.mark.parametrize("values", [[21], [-1], [19, 45], [3, 17]])
def test_abc_says_when_nothing_comes_near(values):
    with pytest.warns(UserWarning, match="No simulation comes near"):
        dying(pd.DataFrame({"time": [1.0, 2][: len(values)], "value": values}), simulations=2000)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["reverse", "forward"])
def test_the_log_likelihood_has_every_derivative_up_to_the_second(way):
    function = rw.log_likelihood(INFLOW, LINEAR, "rate", start=0.0, differentiate=way)

    def exact(rate, sd):
        return jax.scipy.stats.norm.logpdf(LINEAR.value.to_numpy(), rate * TIMES, sd).sum()

    for derivative in (jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.grad(jax.jit(f)))):
        found, wanted = (derivative(lambda v, f=f: f(v[:1], v[1]))(jnp.array([1.7, 1.2])) for f in (function, exact))
        np.testing.assert_allclose(found, wanted, rtol=1e-3)


@pytest.mark.slow
def test_the_log_likelihood_has_a_gradient_by_a_value_that_the_equation_captures():
    def height(extra):
        equation = rw.equations.CustomODE(lambda u, rate: rate + extra + 0 * u, parameters={"rate": 1.0})
        return rw.log_likelihood(equation, LINEAR, "rate", start=0.0, sd=1.0, method="explicit")([1.0])

    assert jax.grad(height)(0.5) == pytest.approx(TIMES @ (LINEAR.value - 1.5 * TIMES), rel=1e-3)


@pytest.mark.slow
def test_integrate_says_how_to_take_a_second_derivative():
    def end(rate, **options):
        return rw.integrate(rw.equations.Logistic(growth_rate=rate, capacity=1e9), 1, [1], **options)[
            "population"
        ].sum()

    with pytest.raises(rw.InputError, match='differentiate="forward"'):
        jax.hessian(end)(1.0)
    assert jax.jacfwd(jax.jacfwd(lambda r: end(r, differentiate="forward")))(1.0) == pytest.approx(np.e, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A result of fit has no posterior")
@pytest.mark.parametrize("sd", [1.0, None])
@pytest.mark.parametrize("method", [rw.fit, rw.fit_mcmc])
def test_arviz_cross_validates_a_fit(method, sd):
    arviz, exact = pytest.importorskip("arviz"), 0.0
    for k in range(12):
        t, y = np.delete(TIMES, k), np.delete(LINEAR.value.to_numpy(), k)
        rate, widening = t @ y / (t @ t), np.sqrt(1 + TIMES[k] ** 2 / (t @ t))
        law = stats.norm(0, widening) if sd else stats.t(10, 0, widening * np.linalg.norm(y - rate * t) / np.sqrt(10))
        exact += law.logpdf(LINEAR.value[k] - rate * TIMES[k])
    found = arviz.loo(rw.to_arviz(method(INFLOW, LINEAR, "rate", start=0.0, sd=sd)))
    # The sum has an sd of about 1 among draws, of which 500 or more are effective.
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(exact, abs=0.3)
