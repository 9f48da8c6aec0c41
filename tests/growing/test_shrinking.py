import dataclasses
from collections import defaultdict

import numpy as np
import pytest

import rwjax as rw
from rwjax.core.parameters import parameter_range
from rwjax.ensemble.options import Options
from tests.growing.test_ensembles import (
    CORNERS,
    CROWDED,
    PREDATION,
    SAMPLES,
    WIDE,
    _followed,
    snapshots_among_others_and_alone,
)
from tests.lattice import oracle
from tests.lattice.cases import start_of
from tests.lowering import lowered_for_cuda, stays_on_the_device

slow = pytest.mark.slow

LINE, OPEN = rw.Lattice(5), rw.Lattice(4, boundary=[("reflecting", "absorbing")])
STRIP = rw.Lattice((4, 2), boundary=CORNERS.boundary)
# The rules, and the start as counts by species and site.
CASES = {
    "moves, continuous": (rw.LatticeModel(LINE, move=rw.Move(2.0, bias=0.8), clock="continuous"), [[1, 1, 0, 0, 0]]),
    "wide rules": (rw.LatticeModel(STRIP, **WIDE), [[0, 0, 1, 0, 1, 1, 0, 0]]),
    "crowding, continuous": (rw.LatticeModel(OPEN, **CROWDED, clock="continuous"), [[0, 3, 1, 0]]),
    "predation": (rw.LatticeModel(OPEN, **PREDATION), [[0, 1, 0, 0], [1, 0, 1, 1]]),
}


def master_equation(model, counts, deletion_times, end):
    distribution, now, first = {tuple(np.ravel(counts).tolist()): 1.0}, 0, model.lattice.shape

    def deletions(state):
        after, layers = defaultdict(float), np.reshape(state, (-1, *model.lattice.shape))
        for column in range(layers.shape[1]):
            after[tuple(np.delete(layers, column, axis=1).ravel().tolist())] += 1 / layers.shape[1]
        return after

    for time in deletion_times:
        distribution = oracle.spread(distribution, lambda s, m=model, t=time - now: _followed(m, s, t))
        distribution, now = oracle.spread(distribution, deletions), time
        shorter = (model.lattice.shape[0] - 1, *first[1:])
        model = dataclasses.replace(model, lattice=rw.Lattice(shorter, boundary=model.lattice.boundary))
    distribution = oracle.spread(distribution, lambda state: _followed(model, state, end - now))
    margins = [(0, 0), (0, len(deletion_times))] + [(0, 0)] * len(first[1:])
    padded = (np.pad(np.reshape(state, (-1, *model.lattice.shape)), margins) for state in distribution)
    return {tuple(state.ravel().tolist()): p for state, p in zip(padded, distribution.values(), strict=True)}


@pytest.mark.parametrize("name", [n if k == 0 else pytest.param(n, marks=slow) for k, n in enumerate(CASES)])
def test_the_distribution_of_states_is_the_master_equations(name):
    model, counts = CASES[name]
    # The length loses 0.8 sites in unit time, so it rounds down at 0.625 and 1.875.
    shrinking = rw.GrowingModel(model, growth_rate=-0.8 / model.lattice.shape[0], law="linear")
    times, end = ([1, 2], 2) if model.clock == "discrete" else ([0.625], 1.1)
    observe = rw.observe.Snapshots(SAMPLES)
    runs = rw.simulate(shrinking, start_of(model, counts), [end], realisations=SAMPLES, observe=observe)
    assert oracle.p_value(master_equation(model, counts, times, end), runs.snapshot.values) > 1e-4
    earlier = [0, 1] if model.clock == "discrete" else [0.1]
    assert oracle.p_value(master_equation(model, counts, earlier, end), runs.snapshot.values) < 1e-4


@pytest.mark.parametrize("law", ["exponential", "linear", "logistic"])
@pytest.mark.parametrize("clock", ["discrete", "continuous"])
def test_the_lattice_has_the_laws_length_in_whole_sites(law, clock):
    fixed = rw.LatticeModel(rw.Lattice(30, spacing=2.0), clock=clock, time_step=0.5)
    model = rw.GrowingModel(fixed, growth_rate=-0.0473, law=law, final_length=21.0 if law == "logistic" else None)
    times = np.arange(0, 20, 0.5 if clock == "discrete" else 0.37)
    lost = 0.0473 * times
    lengths = {"exponential": 60 / np.exp(lost), "linear": 60 - 60 * lost, "logistic": 21 / (1 - 0.65 / np.exp(lost))}
    np.testing.assert_allclose(model.length(times), lengths[law])
    process = model.plan(rw.Uniform(count=1), times, Options())
    np.testing.assert_array_equal(30 - process.stops.due, np.rint(lengths[law] / 2))


def test_a_fit_that_starts_from_growth_stays_with_it():
    growing = rw.GrowingModel(rw.LatticeModel(LINE), growth_rate=0.1)
    shrinking = rw.with_parameters(growing, {"growth_rate": -0.1})
    assert [parameter_range(model, "growth_rate").lower for model in (growing, shrinking)] == [0, -np.inf]


def enlarged(name):
    model = CASES[name][0]
    lattice = rw.Lattice({1: (60,), 2: (34, 7)}[model.lattice.ndim], boundary=model.lattice.boundary)
    start = {species: rw.Uniform(density=0.9 / len(model.species)) for species in model.species}
    return rw.GrowingModel(dataclasses.replace(model, lattice=lattice), growth_rate=-0.1), start


@slow
@pytest.mark.parametrize("name", CASES)
def test_a_realisation_depends_on_neither_executor_nor_chunks_nor_what_is_saved(name):
    model, start = enlarged(name)
    among_others, last = snapshots_among_others_and_alone(model, start, [0, 1, 6], 6)
    np.testing.assert_array_equal(last, among_others)
    assert last.sum() > 0 and stays_on_the_device(lowered_for_cuda(model, start))


@slow
@pytest.mark.parametrize("exclusion", [True, False])
def test_an_unmoving_agent_survives_with_its_site_and_is_carried_with_it(exclusion):
    model = rw.GrowingModel(rw.LatticeModel(rw.Lattice(21), exclusion=exclusion), growth_rate=-1 / 21, law="linear")
    observe = [rw.observe.Population(), rw.observe.Tracks([[0], [8], [20]])]
    runs = rw.simulate(model, rw.Positions([0, 8, 20]), [10], realisations=4000, observe=observe).isel(time=0)
    assert abs(runs.population - 3 * 11 / 21) < 4 * runs.population_se
    # Half of the other sites are left.
    assert (abs(runs.tagged_position.squeeze() - [0, 4, 10]) <= 4 * runs.tagged_position_se.squeeze()).all()


@slow
def test_a_cosine_decays_as_the_closed_form_says():
    sites, rate, diffusivity, times = 40, -0.01, 0.5, np.array([0, 30, 100.0])
    fixed = rw.LatticeModel(rw.Lattice(sites, origin=0.5), move=rw.Move(1.0), exclusion=False)
    start = rw.Density(lambda x: 1 + np.cos(np.pi * x / sites))
    found = rw.solve(rw.GrowingModel(fixed, growth_rate=rate).continuum(), start, times)
    stretch = np.exp(rate * times)[:, None]
    amplitude = np.exp(-diffusivity * (np.pi / sites) ** 2 * (1 - stretch**-2) / (2 * rate))
    edges = np.minimum(np.arange(sites + 1) / stretch, sites)
    expected = stretch * np.diff(edges + amplitude * sites / np.pi * np.sin(np.pi * edges / sites))
    np.testing.assert_allclose(found.profile, expected, atol=1e-3)
    np.testing.assert_allclose(found.population, sites * stretch[:, 0], rtol=1e-5)
    assert "Shrinking adds -w ∂u/∂x" in found.attrs["equation"]


@slow
def test_a_fit_to_an_ensemble_recovers_the_rate_of_shrinking():
    def tissue(p, rate):
        return rw.GrowingModel(rw.LatticeModel(rw.Lattice((100, 10)), move=rw.Move(p)), growth_rate=rate, law="linear")

    start = rw.Block(x=(0, 39))
    runs = rw.simulate(tissue(0.8, -0.002), start, [100, 200], realisations=500, observe=rw.observe.Profile())
    found = rw.fit(tissue(0.5, -0.001).continuum(), runs, ["move.p", "growth_rate"], start=start, profiles=False)
    # Random deletions spread agents a little, which the fit takes for movement.
    assert found.estimate.values == pytest.approx([0.8, -0.002], rel=0.15)
    assert found.estimate.values[1] == pytest.approx(-0.002, rel=0.02)
