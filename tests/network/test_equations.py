import EoN
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import rwjax as rw

TIMES = np.linspace(0, 6, 13)
GRAPH = nx.gnm_random_graph(400, 900, seed=1)


def solved(equation, start):
    return rw.solve(equation, start, TIMES, method="explicit").population.values


@pytest.mark.slow
@pytest.mark.parametrize("epidemic", ["SIR", "SIS"])
@pytest.mark.parametrize(
    ("method", "by_degree", "name"),
    [
        ("pair", True, "compact_pairwise"),
        ("pair", False, "homogeneous_pairwise"),
        ("mean_field", True, "heterogeneous_meanfield"),
        ("mean_field", False, "homogeneous_meanfield"),
    ],
)
def test_the_equations_agree_with_eon(epidemic, method, by_degree, name):
    peer = getattr(EoN, f"{epidemic}_{name}_from_graph")
    equation = getattr(rw.NetworkModel(GRAPH, infection=0.6, recovery=0.9, epidemic=epidemic), method)
    starts = [(list(range(20)), {"initial_infecteds": list(range(20))})]
    # This one of EoN's functions fails when it is given a share.
    if (epidemic, name) != ("SIR", "homogeneous_meanfield"):
        starts.append((rw.Uniform(density=0.04), {"rho": 0.04}))
    for ours, theirs in starts:
        _, *expected = peer(GRAPH, 0.6, 0.9, tmax=6, tcount=13, **theirs)
        np.testing.assert_allclose(solved(equation(by_degree=by_degree), ours), np.transpose(expected), atol=2e-3)


def test_the_pair_approximation_is_exact_on_separate_edges():
    tau, gamma, share = 0.6, 0.9, 0.2
    model = rw.NetworkModel(np.arange(100).reshape(-1, 2), infection=tau, recovery=gamma)
    caught = share * tau / (tau + gamma) * (1 - np.exp(-(tau + gamma) * TIMES))
    found = solved(model.pair(), rw.Uniform(density=share))
    np.testing.assert_allclose(found[:, 0], 100 * (1 - share) * (1 - caught), rtol=1e-5)
    np.testing.assert_allclose(found.sum(axis=1), 100)


@pytest.mark.slow
def test_without_edges_or_susceptible_nodes_the_infected_only_recover():
    tau, gamma = 0.6, 0.9
    model = rw.NetworkModel(np.arange(100).reshape(-1, 2), infection=tau, recovery=gamma)
    for equation, density in [(rw.NetworkModel([], nodes=100, infection=tau, recovery=gamma), 0.3), (model, 1.0)]:
        found = solved(equation.pair(), rw.Uniform(density=density))
        np.testing.assert_allclose(found[:, 1], 100 * density * np.exp(-gamma * TIMES), rtol=1e-4)


@pytest.mark.slow
def test_mean_field_follows_the_direction_of_edges():
    # Node 0 can infect the others, and they can infect nobody.
    model = rw.NetworkModel([(0, k) for k in range(1, 11)], directed=True, infection=0.6, recovery=0.9)
    escaping = np.exp(-0.6 / 0.9 * (1 - np.exp(-0.9 * TIMES)))
    np.testing.assert_allclose(solved(model.mean_field(), [0])[:, 0], 10 * escaping, rtol=1e-5)
    np.testing.assert_allclose(solved(model.mean_field(), [1])[:, 0], 10)
    with pytest.raises(rw.InputError, match="undirected"):
        model.pair()


@pytest.mark.slow
def test_the_pair_approximation_follows_a_large_random_graph_and_mean_field_does_not():
    model = rw.NetworkModel(nx.gnm_random_graph(20_000, 60_000, seed=0), infection=0.4, recovery=1.0)
    start = rw.Uniform(density=0.02)
    runs = rw.simulate(model, start, TIMES, realisations=256).population.values
    pair, mean_field = (np.abs(solved(one, start) - runs).max() / 20_000 for one in (model.pair(), model.mean_field()))
    assert pair < 0.005 and mean_field > 0.1


@pytest.mark.slow
def test_a_fit_recovers_the_rates_and_the_start():
    model = rw.NetworkModel(GRAPH, infection=0.6, recovery=0.9)
    infected = solved(model.pair(), rw.Uniform(density=0.04))[:, 1]
    data = pd.DataFrame({"time": TIMES, "species": "I", "value": infected})
    guess = rw.with_parameters(model, {"infection": 0.4, "recovery": 0.6}).pair()
    fit = rw.fit(guess, data, start=rw.Uniform(density=0.02), free=["infection", "recovery", "start.density"], sd=1.0)
    np.testing.assert_allclose(fit.estimate, [0.6, 0.9, 0.04], rtol=1e-3)
