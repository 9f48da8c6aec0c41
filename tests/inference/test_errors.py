"""Overdispersed, multinomial and correlated errors, and a noisy start, against plain computations."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rwjax as rw
from rwjax.inference.correlation import correlation_for, correlations_between
from rwjax.inference.noise import Multinomial, NegativeBinomial, noise_for, noise_named
from tests.inference.cases import BOTH, LINE, LOGISTIC, TIMES, logistic, problem_for, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GRID = pd.MultiIndex.from_product([["A", "B"], [1.0, 2, 5], [0.0, 1, 1.5, 4]], names=["replicate", "time", "x"])
HEAT = rw.equations.Diffusion(rw.Domain((0, 4)), diffusivity=1)


def wells_with_runs(length, sd, wells=3, seed=0):
    """A straight line in some wells, and the correlations of one well's errors."""
    alike = np.exp(-np.abs(TIMES[:, None] - TIMES) / length)
    errors = np.random.default_rng(seed).multivariate_normal(0 * TIMES, sd**2 * alike, wells, method="cholesky")
    values = (10 + 1.5 * TIMES + errors).ravel()
    return table(values, np.tile(TIMES, wells), replicate=np.arange(wells).repeat(len(TIMES)))


def test_negative_binomial_noise_is_scipys():
    mean, law = np.linspace(0.5, 300, 400), lambda sd: stats.nbinom(1 / sd**2, 1 / (1 + sd**2 * mean))
    counts = law(0.3).rvs(random_state=0).astype(float)
    noise = noise_for(noise_named("Negative binomial"), table(counts, mean))
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            jax.jit(NegativeBinomial.log_density)(noise, mean, 0.3), law(0.3).logpmf(counts), 1e-6
        )
        best = jax.jit(NegativeBinomial.best_sd)(noise, mean)
    expected = optimize.minimize_scalar(lambda sd: -law(sd).logpmf(counts).sum(), bounds=(0.1, 1)).x
    assert best.item() == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(noise.spread(mean, 0.3), law(0.3).std())
    np.testing.assert_array_equal(noise.quantile(0.9, mean, 0.3), law(0.3).ppf(0.9))
    drawn = noise.sample(np.random.default_rng(0), np.full(20_000, 50.0), 0.3)
    assert abs(drawn.mean() - 50) < 4 * np.sqrt(275 / 20_000) and abs(drawn.var() / 275 - 1) < 4 * np.sqrt(2.6 / 20_000)


def test_multinomial_noise_is_scipys():
    random = np.random.default_rng(0)
    rows = GRID.to_frame(index=False).assign(value=random.poisson(6, 24).astype(float))
    noise, mean, change = noise_for(Multinomial, rows), random.uniform(1, 2, 24), random.normal(size=24)
    by_total = zip(rows["value"].to_numpy().reshape(6, 4), mean.reshape(6, 4), strict=True)
    expected = sum(stats.multinomial.logpmf(counts, counts.sum(), own / own.sum()) for counts, own in by_total)
    with jax.enable_x64(True):
        assert jax.jit(Multinomial.log_density)(noise, mean, 1.0).sum() == pytest.approx(expected)
    slopes = (noise.expected(mean + 1e-6 * change) - noise.expected(mean - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(noise.expected_changes(change[None], mean)[0], slopes, 1e-5)
    drawn = noise.sample(random, np.tile(mean, (4000, 1)), 1.0)
    assert (drawn @ noise.member == rows["value"].to_numpy() @ noise.member).all()
    assert (abs(drawn.mean(axis=0) - noise.expected(mean)) < 4 * noise.spread(mean, 1.0) / np.sqrt(4000)).all()


@pytest.mark.parametrize(("axes", "lacking"), [(("time",), 5), (("x",), 5), (("time", "x"), 0)])
def test_whitening_inverts_the_matrix_of_correlations(axes, lacking):
    rows = GRID.to_frame(index=False).sample(24 - lacking, random_state=0)
    correlation, persistence = correlation_for(rows, axes), np.array([0.6, 0.3])[: len(axes)]
    alike = correlations_between(rows, rows, correlation.lengths(persistence))
    white = correlation.whitened(np.eye(len(rows)), persistence)
    np.testing.assert_allclose(white @ white.T, np.linalg.inv(alike), atol=1e-7)
    assert correlation.log_determinant(persistence) == pytest.approx(np.linalg.slogdet(alike)[1], rel=1e-5)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (table(logistic()), {"correlated": "x"}, "differ only in x"),
        (table(logistic()), {"correlated": "space"}, "Unknown axis in correlated"),
        (table(logistic()), {"correlated": True}, "correlated must be"),
        (table(logistic().round()), {"correlated": "time", "noise": "poisson"}, "Gaussian or log-normal"),
        (pd.concat([table(logistic())] * 2), {"correlated": "time"}, "column 'replicate'"),
        (table(logistic().round()), {"noise": "multinomial"}, "several of those"),
        (table(logistic()), {"noise": "negative-binomial"}, "whole counts"),
        (table(logistic()), {"noisy_start": True}, "this one is given"),
        (table(logistic()), {"noisy_start": "yes"}, "True or False"),
    ],
)
def test_noise_that_cannot_be_is_refused(data, options, message):
    with pytest.raises(rw.InputError, match=message):
        rw.fit(LOGISTIC, data, BOTH, start=10, **options)


@pytest.mark.parametrize("options", [{"correlated": "time"}, {"noisy_start": True}, {"noise": "multinomial"}])
def test_a_stochastic_model_refuses_what_only_equations_have(options):
    model = rw.LatticeModel(rw.Lattice(10), death=rw.Death(0.1))
    with pytest.raises(rw.InputError, match="an equation"):
        rw.fit(model, table([5, 3], [1, 2]), "death.p", start=rw.Uniform(density=1.0), **options)


@pytest.mark.slow
def test_correlated_errors_give_the_maximum_of_the_whole_normal_likelihood():
    data = wells_with_runs(4.0, 2.0)

    def cost(values):
        start, b, log_sd, log_length = values
        covariance = np.exp(2 * log_sd - np.abs(TIMES[:, None] - TIMES) / np.exp(log_length))
        return (
            -stats.multivariate_normal(start + b * TIMES, covariance)
            .logpdf(data["value"].to_numpy().reshape(3, -1))
            .sum()
        )

    best = optimize.minimize(cost, [10, 1.5, 0.7, 1.4])
    found = rw.fit(LINE, data, ["start", "b"], start=5, correlated="time")
    np.testing.assert_allclose(
        [*found.estimate, found.noise_sd, found.noise_length_time], [*best.x[:2], *np.exp(best.x[2:])], 2e-3
    )
    assert found.aic == pytest.approx(2 * best.fun + 8, abs=1e-3)
    for limit in found.lower[1].item(), found.upper[1].item():
        held = optimize.minimize(lambda rest, b=limit: cost(np.insert(rest, 1, b)), np.delete(best.x, 1))
        assert best.fun - held.fun == pytest.approx(found.attrs["profile_threshold"], abs=0.03)
    with pytest.warns(UserWarning, match='come in runs.*correlated="time"'):
        rw.fit(LINE, data, ["start", "b"], start=5)
    # Without their labels, the wells cannot be seen to disagree, so all the values count as independent.
    assert found.se[1] > 1.5 * rw.fit(LINE, data.drop(columns="replicate"), ["start", "b"], start=5).se[1]


@pytest.mark.slow
def test_overdispersed_counts_give_the_maximum_of_scipys_likelihood():
    def law(rate, capacity, sd):
        return stats.nbinom(1 / sd**2, 1 / (1 + sd**2 * np.tile(logistic(rate, capacity), 3)))

    data = table(law(0.4, 200, 0.2).rvs(random_state=0), np.tile(TIMES, 3))
    best = optimize.minimize(lambda z: -law(*np.exp(z)).logpmf(data["value"]).sum(), np.log([0.4, 200, 0.2]))
    found = rw.fit(LOGISTIC, data, BOTH, start=10, noise="negative-binomial")
    np.testing.assert_allclose([*found.estimate, found.noise_sd], np.exp(best.x), 2e-3)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    with pytest.warns(UserWarning, match='use noise="negative-binomial"'):
        rw.fit(LOGISTIC, data, BOTH, start=10, noise="poisson")


@pytest.mark.slow
def test_a_stochastic_model_finds_the_dispersion_of_its_counts():
    model, full = rw.LatticeModel(rw.Lattice((30, 30)), death=rw.Death(0.05)), rw.Uniform(density=1.0)
    runs = rw.simulate(model, full, TIMES, realisations=6, seed=1, observe=rw.observe.Population(realisations=6))
    data = runs.population_each.to_dataframe("value").reset_index().rename(columns={"realisation": "replicate"})
    data["value"] = stats.nbinom.rvs(25, 25 / (25 + data["value"]), random_state=0)
    found = rw.fit(model, data, "death.p", start=full, noise="negative-binomial")
    assert abs(found.estimate - 0.05) < 4 * found.se and abs(found.noise_sd / 0.2 - 1) < 4 / np.sqrt(2 * 100)


@pytest.mark.slow
def test_multinomial_counts_need_no_scale():
    """Each well has its own number of cells, spread as 1 + exp(−D k² t) cos(k x)."""
    x, times, random = np.arange(8) / 2 + 0.25, np.array([0.5, 1, 2]), np.random.default_rng(0)

    def chances(diffusivity):
        return (1 + np.exp(-diffusivity * (np.pi / 4) ** 2 * times[:, None]) * np.cos(np.pi * x / 4)) / 8

    totals = np.array([900, 300, 2000])
    counts = random.multinomial(totals, chances(0.6))
    best = optimize.minimize_scalar(lambda d: -stats.multinomial.logpmf(counts, totals, chances(d)).sum(), (0.3, 1))
    data, start = table(counts.ravel(), times.repeat(8), x=np.tile(x, 3)), rw.Density("1 + cos(pi * x / 4)")
    found = rw.fit(HEAT, data, "diffusivity", start=start, noise="multinomial")
    information = totals @ (((chances(best.x + 1e-6) - chances(best.x)) / 1e-6) ** 2 / chances(best.x)).sum(axis=1)
    np.testing.assert_allclose([*found.estimate, *found.se], [best.x, information**-0.5], 5e-3)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.02)
    np.testing.assert_allclose(found.fitted, (totals[:, None] * chances(best.x)).ravel(), 5e-3)
    np.testing.assert_allclose(found.curve.sel(time=times).interp(x=x).values.ravel(), found.fitted, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("correlated", [None, "time"])
def test_a_noisy_start_gives_the_exact_error_of_a_line(correlated):
    """The slope and any prediction are linear in all the values, so their variances follow from those of the values."""
    data = wells_with_runs(4.0 if correlated else 1e-3, 2.0)
    found = rw.fit(LINE, data, "b", sd=2, correlated=correlated, noisy_start=True)
    alike = np.exp(-np.abs(TIMES[:, None] - TIMES) / (found.noise_length_time.item() if correlated else 1e-3))
    elapsed = TIMES[1:] - 1
    weights = np.linalg.solve(alike[1:, 1:], elapsed)
    slope = np.r_[-weights.sum(), weights] / (weights @ elapsed)
    se = np.sqrt(4 / 3 * slope @ alike @ slope)
    np.testing.assert_allclose([*found.se, *(found.upper - found.lower) / 2], [se, 1.96 * se], 5e-3)
    for time in 1, 5:
        line = np.eye(20)[0] + (time - 1) * slope
        half = 1.96 * np.sqrt(4 / 3 * line @ alike @ line)
        assert (found.curve_upper - found.curve).sel(time=time) == pytest.approx(half, rel=5e-3)
        predicted = rw.predict(found, times=[time])
        assert (predicted.upper - predicted.estimate).item() == pytest.approx(half, rel=5e-3)
    assert "allow for their noise" in found.attrs["start"]


def test_a_start_that_the_data_give_is_kept_for_its_noise():
    rows = GRID.to_frame(index=False).assign(value=np.arange(24.0))
    (bound,) = problem_for(HEAT, rows, "diffusivity", cells=8).experiments
    doubled = bound.earliest.start_from(bound.earliest.rows.assign(value=2 * bound.earliest.rows["value"]))
    np.testing.assert_allclose(doubled["agent"].values, 2 * bound.experiment.start["agent"].values)
