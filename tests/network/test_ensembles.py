import itertools

import networkx as nx
import numpy as np
import pytest
import xarray
from scipy import linalg, stats

import rwjax as rw
from tests.lattice.oracle import p_value
from tests.lowering import lowered_for_cuda, native_calls_in_place, stays_on_the_device

SAMPLES = 30_000
# Degrees 4, 3, 2, 2, 1 and 0, with a self-loop and an edge that is given twice.
EDGES = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (1, 3), (2, 2), (1, 0)]
ARCS = [(0, 1), (1, 0), (0, 2), (0, 3), (0, 4), (1, 2), (1, 3), (2, 3), (2, 0), (4, 1), (3, 3)]


def slowly(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def master_equation(edges, model, first, time):
    """The probability of each state of six nodes, from those of `first`."""
    arcs = {(a, b) for a, b in edges if a != b}
    arcs |= set() if model.graph.directed else {(b, a) for a, b in arcs}
    states = {state: k for k, state in enumerate(itertools.product(range(len(model.species)), repeat=6))}
    generator = np.zeros((len(states),) * 2)
    for state, k in states.items():
        events = [(b, 1, model.infection) for a, b in arcs if (state[a], state[b]) == (1, 0)]
        events += [(a, 2 * (model.epidemic == "SIR"), model.recovery) for a in range(6) if state[a] == 1]
        for node, becomes, rate in events:
            generator[states[*state[:node], becomes, *state[node + 1 :]], k] += rate
            generator[k, k] -= rate
    found = linalg.expm(generator * time) @ [first.get(state, 0) for state in states]
    return {state: weight for state, weight in zip(states, found, strict=True) if weight > 1e-13}


def sampled(model, start, times):
    observe = [rw.observe.Snapshots(SAMPLES), rw.observe.Population(realisations=SAMPLES)]
    runs = rw.simulate(model, start, times, realisations=SAMPLES, observe=observe)
    states = runs.snapshot_species.values
    np.testing.assert_array_equal(runs.population_each, (states[..., None] == range(len(model.species))).sum(axis=2))
    return states


@pytest.mark.parametrize(("epidemic", "edges"), [("SIR", EDGES), slowly("SIS", EDGES), slowly("SIS", ARCS)])
def test_the_distribution_of_states_is_the_master_equations(epidemic, edges):
    model = rw.NetworkModel(edges, nodes=6, directed=edges is ARCS, infection=1.3, recovery=0.6, epidemic=epidemic)
    times, first = [0.7, 2.0], {(0, 0, 0, 0, 1, 1): 1.0}
    samples = sampled(model, [4, 5], times)
    for k, time in enumerate(times):
        assert p_value(master_equation(edges, model, first, time), samples[:, k]) > 1e-4
    slower = rw.with_parameters(model, {"infection": 1.2})
    assert p_value(master_equation(edges, slower, first, times[0]), samples[:, 0]) < 1e-4


@pytest.mark.slow
def test_epochs_that_run_their_full_length_keep_time():
    # Hundreds of attempts pass before the epidemic dies out, at a rate that the master equation gives.
    model = rw.NetworkModel(EDGES, nodes=6, infection=4.0, recovery=1.0, epidemic="SIS")
    samples = sampled(model, list(range(6)), [0, 25.0])
    assert p_value(master_equation(EDGES, model, {(1,) * 6: 1.0}, 25.0), samples[:, 1]) > 1e-4


@pytest.mark.slow
def test_a_random_start_takes_names_then_counts_then_densities():
    model = rw.NetworkModel(EDGES, nodes=6, infection=1.3, recovery=0.6)
    start = {"I": [rw.Uniform(count=1), rw.Uniform(density=0.2)], "R": [3, rw.Uniform(density=0.3)]}
    first = {
        state: state.count(1) / 5 * 0.2 ** (state.count(1) - 1) * 0.3 ** (state.count(2) - 1) * 0.5 ** state.count(0)
        for state in itertools.product(range(3), repeat=6)
        if state[3] == 2 and 1 in state
    }
    samples = sampled(model, start, [0, 1.0])
    assert p_value(first, samples[:, 0]) > 1e-4
    assert p_value(master_equation(EDGES, model, first, 1.0), samples[:, 1]) > 1e-4


def test_rates_of_zero_and_an_empty_start():
    model = rw.NetworkModel(EDGES, nodes=6, infection=1.0, recovery=1.0)
    for infection, recovery, start, last in [
        (0, 0, [4], [0, 0, 0, 0, 1, 0]),
        (0, 1, [4], [0, 0, 0, 0, 2, 0]),
        (1, 0, [4], [1, 1, 1, 1, 1, 0]),
        (1e9, 1e-9, [5], [0, 0, 0, 0, 0, 1]),
        (1, 1, [], [0] * 6),
    ]:
        varied = rw.with_parameters(model, {"infection": infection, "recovery": recovery})
        states = sampled(varied, start, [0, 40.0])[:, 1]
        assert (states == last).all()


def hubs(epidemic="SIR", nodes=300):
    return rw.NetworkModel(nx.barabasi_albert_graph(nodes, 2, seed=0), infection=0.7, recovery=1.0, epidemic=epidemic)


@pytest.mark.slow
@pytest.mark.parametrize("epidemic", ["SIR", "SIS"])
def test_a_realisation_depends_on_neither_executor_nor_chunks_nor_what_is_saved(epidemic):
    model, start, observe = hubs(epidemic), rw.Uniform(density=0.03), [rw.observe.Snapshots(16), rw.observe.Density()]
    masked = rw.simulate(model, start, [0, 0.4, 3], realisations=16, observe=observe, executor="masked", threads=1)
    sequential = rw.simulate(model, start, [0, 0.4, 3], realisations=16, observe=observe, chunk=3)
    xarray.testing.assert_identical(masked, sequential)
    other = rw.simulate(model, start, [1.1, 2.5, 3], realisations=16, observe=observe, chunk=3)
    np.testing.assert_array_equal(other.snapshot_species[:, -1], masked.snapshot_species[:, -1])
    assert (masked.snapshot_species[:, 0] != masked.snapshot_species[:, -1]).mean() > 0.2
    np.testing.assert_array_equal(masked.density.sel(species="I"), (masked.snapshot_species == 1).mean("realisation"))


@pytest.mark.slow
def test_reading_ahead_on_a_large_graph_changes_nothing():
    model = rw.NetworkModel(np.random.default_rng(0).integers(10**5, size=(3 * 10**5, 2)), infection=1, recovery=1)
    sequential, masked = (
        rw.simulate(model, rw.Uniform(count=100), [0.7], realisations=2, observe=rw.observe.Density(), executor=name)
        for name in ("sequential", "masked")
    )
    xarray.testing.assert_identical(sequential, masked)
    assert sequential.density.sel(species="I").sum() > 500


def test_the_masked_executor_lowers_for_cuda_without_callbacks():
    assert stays_on_the_device(lowered_for_cuda(hubs(), rw.Uniform(density=0.01)))


def test_the_sequential_loop_is_native_and_in_place():
    model = rw.NetworkModel(np.random.default_rng(0).integers(10**6, size=(10**6, 2)), infection=1, recovery=1)
    assert native_calls_in_place(model, rw.Uniform(density=0.01)) == 2  # The start, and the epidemic.


@pytest.mark.slow("EoN")
@pytest.mark.parametrize("epidemic", ["SIR", "SIS"])
def test_ensembles_agree_with_eon(epidemic):
    import EoN

    graph, times, seeds = nx.barabasi_albert_graph(300, 2, seed=0), [0.5, 1, 2, 4], list(range(290, 300))
    rng, theirs = np.random.default_rng(0), []
    for _ in range(800):
        t, *counts = getattr(EoN, f"fast_{epidemic}")(graph, 0.7, 1.0, initial_infecteds=seeds, tmax=4, rng=rng)
        theirs.append(np.transpose(counts)[np.searchsorted(t, times, side="right") - 1])
    observe = rw.observe.Population(realisations=8000)
    ours = rw.simulate(hubs(epidemic), seeds, times, realisations=8000, observe=observe)
    errors = np.abs(ours.population - np.mean(theirs, axis=0)) / np.hypot(ours.population_se, stats.sem(theirs))
    assert errors.max() < 4
    assert stats.ks_2samp(ours.population_each.values[:, 2, 0], np.array(theirs)[:, 2, 0]).pvalue > 1e-4
