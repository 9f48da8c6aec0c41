"""Noise models against SciPy's distributions."""

import jax
import numpy as np
import pytest
from scipy import stats

from rwjax.inference.noise import NOISES, noise_for
from tests.inference.cases import table

MEAN, VALUES = np.array([2.0, 7.5, 19.0]), np.array([1.0, 9.0, 20.0])
LAWS = {
    "gaussian": (0.7, stats.norm(MEAN, 0.7)),
    "lognormal": (0.3, stats.lognorm(0.3, scale=MEAN)),
    "poisson": (1.0, stats.poisson(MEAN)),
    "binomial": (20.0, stats.binom(20, MEAN / 20)),
}


def noise(name):
    return noise_for(NOISES[name], table(VALUES, np.arange(3), sd=LAWS[name][0], trials=20.0))


@pytest.mark.parametrize("name", LAWS)
def test_densities_and_quantiles(name):
    size, law = LAWS[name]
    with jax.enable_x64(True):
        found = jax.jit(noise(name).__class__.log_density)(noise(name), MEAN, size)
    np.testing.assert_allclose(found, (law.logpdf if hasattr(law, "pdf") else law.logpmf)(VALUES), rtol=1e-7)
    np.testing.assert_allclose(noise(name).quantile(0.9, MEAN, size), law.ppf(0.9))


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_samples_have_the_right_mean_and_information(name):
    (size, law), count = LAWS[name], 20_000
    with jax.enable_x64(True):
        means = np.tile(MEAN, (count, 1))
        drawn = np.asarray(noise(name).sample(np.random.default_rng(0), means, size), float)
        many = NOISES[name](drawn, None, None, ())
        squares = np.asarray(jax.grad(lambda mean: many.log_density(mean, size).sum())(means)) ** 2
    assert np.all(abs(drawn.mean(0) - law.mean()) < 4 * law.std() / count**0.5)
    assert np.all(abs(squares.mean(0) - many.spread(MEAN, size) ** -2) < 4 * squares.std(0) / count**0.5)


@pytest.mark.parametrize("name", ["lognormal", "poisson", "binomial"])
def test_an_impossible_prediction_has_a_finite_cost_and_gradient(name):
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(lambda mean: noise(name).log_density(mean, LAWS[name][0]).sum()))
        height, slope = jax.device_get(both(np.array([0.0, 20.0, -1e-9])))
    assert np.isfinite([height, *slope]).all()
    assert slope[0] > 0
