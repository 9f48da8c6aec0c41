"""ABC against posteriors that are known, for every family, and what it refuses."""

import dataclasses

import equinox as eqx
import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rwjax as rw
from rwjax.ensemble import chunks, runner
from tests.inference.cases import LINE, line_data, line_posterior, require_match, table
from tests.lowering import stays_on_the_device

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TORUS = rw.Domain((0, 1), (0, 1), boundary="periodic")
DYING = rw.LatticeModel(rw.Lattice((10, 10)), death=rw.Death(0.3), clock="continuous")
FULL = rw.Uniform(count=100)
# Each of 100 agents dies at the free rate, alone.
DEATHS = {
    "lattice": (DYING, "death.p", FULL),
    "points": (rw.PointModel(TORUS, death=rw.points.Death(0.3)), "death.rate", FULL),
    "network": (rw.NetworkModel(nx.cycle_graph(100), infection=0.0, recovery=0.3), "recovery", {"I": FULL}),
}
SURVIVORS = table([71, 47, 30], [1.0, 2.0, 3.0])


def require_death_posterior(result, survivors=SURVIVORS):
    rates, counts = np.linspace(0.01, 2, 20_000), np.c_[[100, *survivors.value]]
    weights = stats.binom.pmf(counts[1:], counts[:-1], np.exp(-rates)).prod(axis=0) * stats.gamma.pdf(rates, 2, 0, 0.1)
    mean = np.average(rates, weights=weights)
    require_match(result, [mean], [np.sqrt(np.average((rates - mean) ** 2, weights=weights))])


@slow
@pytest.mark.parametrize("family", DEATHS)
def test_the_posterior_of_a_death_rate_is_the_exact_one(family):
    model, name, start = DEATHS[family]
    data = SURVIVORS.assign(species="I") if family == "network" else SURVIVORS
    result = rw.fit_abc(model, data, name, start=start, priors={name: ("gamma", 2, 0.1)}, simulations=6000)
    require_death_posterior(result)
    assert ((result.prediction_lower < result.observed) & (result.observed < result.prediction_upper)).all()


@slow
def test_a_separate_parameter_has_the_exact_posterior_of_each_experiment():
    quicker = SURVIVORS.assign(value=[63, 40, 24])
    data = pd.concat([SURVIVORS.assign(experiment="A"), quicker.assign(experiment="B")])
    models, priors = {"A": DYING, "B": DYING}, {"death.p": ("gamma", 2, 0.1)}
    result = rw.fit_abc(models, data, "death.p", start=FULL, priors=priors, separate="death.p")
    require_death_posterior(result.sel(parameter=["death.p[A]"]))
    require_death_posterior(result.sel(parameter=["death.p[B]"]), quicker)
    rates = rw.predict(result, lambda model: model.death.p)
    np.testing.assert_allclose(rates.estimate.sel(experiment=["A", "B"]), result.estimate, rtol=0.03)


@slow
def test_plain_rejection_is_exact_where_it_can_match_the_data():
    options = {"start": FULL, "priors": {"death.p": ("gamma", 2, 0.1)}, "generations": 1, "adjust": False}
    result = rw.fit_abc(DYING, SURVIVORS[-1:], "death.p", simulations=60_000, particles=100, **options)
    rates = np.linspace(0.01, 2, 20_000)
    weights = (stats.binom.pmf(30, 100, np.exp(-3 * rates)) * stats.gamma.pdf(rates, 2, scale=0.1)).cumsum()
    assert result.attrs["tolerance"] == 0
    distinct = np.unique(result["sample"])
    assert stats.kstest(distinct, lambda at: np.interp(at, rates, weights / weights[-1])).pvalue > 1e-3


@slow
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_an_equation_with_gaussian_noise_gives_the_conjugate_posterior(backend, monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: backend)
    priors = {"start": ("normal", 10, 1), "b": ("normal", 1, 0.5)}
    result = rw.fit_abc(LINE, line_data(), ["start", "b"], start=10.0, priors=priors, sd=2, simulations=8000)
    require_match(result, *line_posterior(2, [10, 1], [1, 0.5]))


@slow
def test_the_choice_between_models_follows_their_evidence():
    models = {"wide": DYING, "low": rw.with_parameters(DYING, {"death.p": 0.0135})}
    data = SURVIVORS[-1:]
    chosen = rw.choose_model(models, data, "death.p", start=FULL, simulations=40_000, particles=200)
    rates = {name: float(model.death.p) * np.geomspace(1 / 30, 30, 10**5) for name, model in models.items()}
    evidence = np.array([stats.binom.pmf(30, 100, np.exp(-3 * own)).mean() for own in rates.values()])
    assert (abs(chosen.probability - evidence / evidence.sum()) < 4 * chosen.probability_se).all()
    assert chosen.probability_se.max() < 0.02


@slow
def test_the_posterior_covers_clustering_growth_where_the_mean_field_fit_misses():
    rates = {"move.p": 0.1, "birth.p": 0.1, "death.p": 0.05}
    lattice, start = rw.Lattice((64, 64), boundary="periodic"), rw.Uniform(density=0.05)
    model = rw.LatticeModel(lattice, move=rw.Move(0.1), birth=rw.Birth(0.1), death=rw.Death(0.05))
    data = rw.simulate(model, start, np.arange(20, 301, 20), realisations=1, seed=1, observe=rw.observe.Population())
    guess, free = rw.with_parameters(model, {"birth.p": 0.05, "death.p": 0.02}), ["birth.p", "death.p"]
    truth = np.array([rates[name] for name in free])
    exact = rw.fit_abc(guess, data, free, start=start, simulations=3000)
    rough = rw.fit(guess.mean_field(), data, free, start=start, quantity="population")
    assert ((exact.lower < truth) & (truth < exact.upper)).all()
    assert (exact.upper < 4 * exact.lower).all()  # The priors span a factor of 600 or more.
    assert (rough.upper < truth).all()


@slow
def test_the_result_depends_on_neither_the_executor_nor_the_cores_and_compiles_once(monkeypatch):
    model = rw.LatticeModel(rw.Lattice((12, 6)), move=rw.Move(0.5), birth=rw.Birth(0.05))
    data = rw.simulate(model, rw.Block(x=(0, 2)), [0, 10, 20], realisations=2, observe=rw.observe.Profile())
    traces, realise = [], chunks.realise
    monkeypatch.setattr(chunks, "realise", lambda *given: traces.append(1) or realise(*given))

    def sample(**options):
        return rw.fit_abc(model, data, ["move.p", "birth.p"], simulations=1500, particles=200, **options)["sample"]

    first, count = sample(threads=1), len(traces)
    assert first.equals(sample(threads=2)) and not first.equals(sample(seed=1))
    assert len(traces) == count <= 2  # Once for the shapes, and once to compile.
    assert first.equals(sample(executor="masked"))


@slow
@pytest.mark.parametrize("family", ["lattice", "network"])
def test_a_batch_of_parameter_values_lowers_for_cuda(family, monkeypatch):
    class Caught(Exception):
        pass

    def catch(*arguments):
        arrays, static = eqx.partition(arguments, eqx.is_array)
        traced = jax.jit(lambda arrays: chunks.run_chunk(*eqx.combine(arrays, static))).trace(arrays)
        raise Caught(traced.lower(lowering_platforms=("cuda",)).as_text())

    catch.lower = catch
    monkeypatch.setattr(runner, "run_chunk", catch)
    model, name, start = DEATHS[family]
    data = SURVIVORS.assign(species="I") if family == "network" else SURVIVORS
    with pytest.raises(Caught) as caught:
        rw.fit_abc(model, data, name, start=start, executor="masked", simulations=200, threads=1)
    assert stays_on_the_device(str(caught.value))


@slow
def test_summaries_of_the_users_own_and_several_experiments():
    model = rw.LatticeModel(rw.Lattice((30, 10)), move=rw.Move(0.4))
    starts = {"left": rw.Block(x=(0, 4)), "right": rw.Block(x=(20, 29))}
    half = rw.observe.Custom("half", lambda counts: counts[:15].sum())
    frames = [
        rw.simulate(model, start, [100, 200], realisations=1, seed=5, observe=half)["half"].to_dataframe("value")
        for start in starts.values()
    ]
    data = {"half": pd.concat(frames, keys=starts, names=["experiment"]).reset_index()}
    options = {"start": starts, "observe": half, "priors": {"move.p": (0, 1)}, "simulations": 1500}
    result = rw.fit_abc(model, data, "move.p", summaries=lambda rows: rows.groupby("experiment").value.sum(), **options)
    assert result.lower < 0.4 < result.upper and result.se < 0.23  # The prior's is 0.29.


@slow
@pytest.mark.parametrize("family", ["pairs", "walkers", "discs"])
def test_lattice_free_summaries_find_a_length(family):
    gaussian, start = rw.points.Gaussian(0.02), rw.Uniform(count=100)
    model, name, observe = {
        "pairs": lambda: (
            rw.PointModel(TORUS, birth=rw.points.Birth(1.0, gaussian)),
            "birth.dispersal.scale",
            rw.observe.PairCorrelation(0.1, bins=10),
        ),
        "walkers": lambda: (rw.PositionJumpModel(TORUS, step=0.02), "step.scale", rw.observe.MSD()),
        "discs": lambda: (rw.HardDiscModel(TORUS, radius=0.015, step=0.02), "step.scale", rw.observe.MSD()),
    }[family]()
    data = rw.simulate(model, start, [1, 2], realisations=1, observe=observe)
    result = rw.fit_abc(model, data, name, start=start, priors={name: (0.005, 0.06)}, simulations=1200, particles=120)
    assert abs(result.estimate - 0.02) < 4 * result.se < 0.012


@slow
def test_noise_beyond_the_models_own_is_noticed_and_can_be_estimated():
    times = np.linspace(0.05, 3, 60)
    clean = rw.simulate(DYING, FULL, times, realisations=1, seed=3, observe=rw.observe.Population()).population
    data = table(clean.values + np.random.default_rng(0).normal(0, 12, 60), times)
    with pytest.warns(UserWarning, match="The data scatter"):
        rw.fit_abc(DYING, data, "death.p", start=FULL, simulations=3000)
    result = rw.fit_abc(DYING, data, "death.p", start=FULL, simulations=3000, noise="gaussian")
    assert abs(result.noise_sd - 12) < 4 * 12 / np.sqrt(2 * 60) and abs(result.estimate - 0.3) < 4 * result.se


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"free": "death.q"}, "Did you mean 'death.p'"),
        ({"free": []}, "must name a parameter"),
        ({"priors": {"birth.p": (0, 1)}}, "free parameter in priors"),
        ({"priors": {"death.p": (1, 0)}}, "low below high"),
        ({"priors": {"death.p": ("lognormal", 1)}}, "median, sd of the logarithm"),
        ({"priors": {"death.p": ("gama", 1, 1)}}, "Did you mean 'gamma'"),
        ({"priors": {"death.p": (-2, -1)}}, "misses its range"),
        ({"simulations": 10}, "simulations"),
        ({"start": None}, "Pass start"),
        ({"width": -1}, "width must be"),
        ({"summaries": "mean"}, "summaries must be a function"),
        ({"model": dataclasses.replace(DYING, death=rw.Death(0.0))}, "no scale for a default prior"),
        ({"model": "lattice"}, "takes a model or an equation"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(options, words):
    with pytest.raises(rw.InputError, match=words):
        rw.fit_abc(**{"model": DYING, "data": SURVIVORS, "free": "death.p", "start": FULL} | options)
