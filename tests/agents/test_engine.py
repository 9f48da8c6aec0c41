"""An `AgentModel` on the engine: executors, storage, sweeps, checkpoints and fits. And beside the families."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import rwjax as rw
from rwjax.agents import Birth, Crowd, Death, Flow, Force, Move, Substance, habitats, planning
from rwjax.agents.habitats.box import Box
from rwjax.core.parameters import parameter_range
from rwjax.native.workspace import Workspace
from rwjax.observe import MSD, FirstTime, Mean, Moments, PairCorrelation, Population, Profile, Snapshots, Total
from rwjax.points import Gaussian
from tests.agents.cases import CASES, LONGER
from tests.agents.oracle import start_of

BOX = rw.Domain(x=(0, 10), y=(0, 10), boundary=["periodic", "reflecting"])
COLONY = rw.AgentModel(
    BOX,
    [
        Force("1 - r", reach=1),
        Flow({"size": "food - size"}, {"x": 0.2}),
        # Without a largest size, selection would make it infinite in a finite time.
        Birth("b * size * (1 + sin(t))", Gaussian(0.3), daughter={"size": "min(2, size * gamma(4) / 4)"}),
        Death("0.1 * near"),
    ],
    parameters={"b": 0.5},
    traits={"size": "uniform()"},
    crowds={"near": Crowd(Gaussian(0.5))},
    fields={"food": Substance(1.0, 2.0, source="-0.2 * food", cells=6, sides={"y_low": 1})},
    time_step=0.1,
)
GROWTH = rw.AgentModel(None, [Birth("b * vigour"), Death("d")], parameters={"b": 1.0, "d": 0.4}, traits={"vigour": 1})


def assert_same_on(executor, model, start, observe):
    runs = [rw.simulate(model, start, [0.5, 1], realisations=5, observe=observe, executor=e) for e in (None, executor)]
    xr.testing.assert_identical(*runs)
    assert (runs[0].population_sd[-1] > 0).any()


def test_the_masked_executor_gives_the_same_bits():
    assert_same_on("masked", rw.AgentModel(None, [Birth("exp(-t)")]), 3, [Population(), Mean("m", "age")])


@pytest.mark.slow("executors")
@pytest.mark.parametrize("executor", ["kernel", "masked", "warp"])
@pytest.mark.parametrize("name", ["colony", *CASES, "a few hot agents"])
def test_every_executor_gives_the_same_bits_for_every_mechanism(name, executor):
    if name == "colony":
        observe = [Population(), Snapshots(5), MSD(), FirstTime("full", "population > 22")]
        assert_same_on(executor, COLONY, rw.Uniform(count=20), observe)
    else:
        model, agents = (CASES | LONGER)[name]
        assert_same_on(executor, model, start_of(model, agents), [Population(), Snapshots(5)])


def test_saved_times_and_storage_change_no_realisation_and_no_event_copies_an_array(monkeypatch):
    copies, copy = [], Workspace.copy
    monkeypatch.setattr(Workspace, "copy", lambda self, array, *a: copies.append(array) or copy(self, array, *a))
    start, options = (
        rw.Uniform(count=50),
        {"realisations": 3, "observe": [Population(realisations=3), Total("mass", "size * food", realisations=3)]},
    )
    roomy = rw.simulate(COLONY, start, [0.3, 1.7, 4], **options)
    monkeypatch.setattr(planning, "_capacity", lambda model, slots: 64)
    cramped = rw.simulate(COLONY, start, [4], **options)
    assert roomy.population_each[:, -1].min() > 64 and not copies
    xr.testing.assert_identical(roomy.sel(time=[4]), cramped)


@pytest.mark.slow
def test_a_heap_deepens_the_cells_alone(monkeypatch):
    sizes, grown = [], Box.grown
    monkeypatch.setattr(Box, "grown", lambda self, slots: sizes.append(own := grown(self, slots)) or own)
    model = rw.AgentModel(
        BOX, [Flow({"x": "5 - x", "y": "5 - y"})], crowds={"c": Crowd(rw.points.TopHat(0.3))}, time_step=0.2
    )
    runs = rw.simulate(model, rw.Uniform(count=600), [10], realisations=2, observe=Mean("crowd", "c"))
    assert runs.crowd.item() == pytest.approx(599 / (np.pi * 0.3**2)) and {own.capacity for own in sizes} == {1024}


def test_a_population_that_explodes_says_so(monkeypatch):
    monkeypatch.setattr(habitats.mixed, "MOST_AGENTS", 2**13)
    with pytest.raises(rw.RunError, match="The population exploded: it passed 8,191 agents"):
        rw.simulate(GROWTH, 10, [100], realisations=2)


def test_sweeps_and_checkpoints_work_and_a_new_value_compiles_nothing(compiled, tmp_path):
    swept = rw.simulate(GROWTH, 10, [1], realisations=400, sweep={"b": [0, 0.5, 1.0]}, checkpoint=tmp_path / "a.npz")
    assert (abs(swept.population[:, 0] - 10 * np.exp(swept.b - 0.4)) < 4 * swept.population_se[:, 0]).all()
    compiled.clear()
    longer = rw.simulate(GROWTH, 10, [1], realisations=500, sweep={"b": [0, 0.5, 1.0]}, checkpoint=tmp_path / "a.npz")
    xr.testing.assert_equal(longer.sel(b=1, drop=True), rw.simulate(GROWTH, 10, [1], realisations=500))
    assert not compiled
    other = dataclasses.replace(GROWTH, mechanisms=[Birth("b * vigour^2"), Death("d")])
    with pytest.raises(rw.InputError, match="vigour"):
        rw.simulate(other, 10, [1], realisations=500, sweep={"b": [0, 0.5, 1.0]}, checkpoint=tmp_path / "a.npz")


def test_a_fit_keeps_only_those_parameters_positive_that_must_be():
    mechanisms = [Birth("b * exp(beta * v)"), Flow({"v": "drift"}, {"v": "sqrt(2 * D)"})]
    values = {"b": 1, "beta": 1, "drift": 1, "D": 1}
    model = rw.AgentModel(None, mechanisms, parameters=values, traits={"v": 0}, time_step=1)
    assert {name: parameter_range(model, name).lower for name in values} == {
        "b": 0,
        "beta": -np.inf,
        "drift": -np.inf,
        "D": 0,
    }


def counts(tmp_path):
    wells = rw.simulate(GROWTH, 200, [1, 2], realisations=4, seed=7, observe=Population(realisations=4))
    wells.population_each.to_dataframe("cells").to_csv(tmp_path / "wells.csv")
    return rw.read_measurements(tmp_path / "wells.csv", value="cells", replicate="realisation")


@pytest.mark.slow("fits")
def test_a_file_of_counts_gives_back_the_birth_rate(tmp_path):
    found = rw.fit(rw.with_parameters(GROWTH, {"b": 0.6}), counts(tmp_path), "b", start=200)
    assert abs(found.estimate - 1) < 4 * found.se and found.se < 0.05


@pytest.mark.slow("fits")
def test_abc_gives_back_the_birth_rate(tmp_path):
    found = rw.fit_abc(GROWTH, counts(tmp_path), "b", priors={"b": (0.3, 1.6)}, start=200, simulations=3000)
    assert found.lower < 1 < found.upper and found.upper - found.lower < 0.3


@pytest.mark.slow("fits")
def test_a_design_foresees_the_error_of_a_pure_death_rate():
    model = rw.AgentModel(None, [Death("d")], parameters={"d": 1.0})
    planned = rw.design(model, 400, [1], "d", quantity="population")
    assert planned.se.item() == pytest.approx(np.sqrt((np.e - 1) / 400), rel=0.15)


def assert_agree(family, restated, start, times, observe, realisations):
    one, other = (
        rw.simulate(m, start, times, observe=observe, realisations=realisations, seed=k)
        for k, m in enumerate((family, restated))
    )
    for name in (name for name in one if f"{name}_se" in one):
        xr.testing.assert_equal(one[name].coords.to_dataset(), other[name].coords.to_dataset())
        assert not (abs(one[name] - other[name]) > 4.5 * np.hypot(one[f"{name}_se"], other[f"{name}_se"]) + 1e-9).any()


@pytest.mark.parametrize("geometry", ["square", pytest.param("hexagonal", marks=pytest.mark.slow)])
def test_a_lattice_model_restated_agrees_with_its_family(geometry):
    lattice = rw.Lattice((20, 6), spacing=2, boundary=[("absorbing", "reflecting"), "periodic"], geometry=geometry)
    family = rw.LatticeModel(lattice, move=rw.Move(1.0), birth=rw.Birth(0.1), death=rw.Death(0.03), clock="continuous")
    restated = rw.AgentModel(lattice, [Move(1.0), Birth(0.1), Death(0.03)])
    observe = [Population(), Profile(), MSD(), *([PairCorrelation(4), Moments()] if geometry == "square" else [])]
    assert_agree(family, restated, rw.Block(x=(2, 8), density=0.7), [5, 20], observe, 3000)


@pytest.mark.parametrize("biased", [False, True])
@pytest.mark.slow("families")
def test_a_point_model_restated_agrees_with_its_family(biased):
    points, near, step = rw.points, Gaussian(0.4), Gaussian(0.5)
    move = points.Move(2.0, step, bias=points.Interaction(1.0, near)) if biased else None
    death = points.Death(0.2, competition=points.Interaction(0.3, near))
    family = rw.PointModel(BOX, birth=points.Birth(0.6, step), death=death, move=move)
    moves = [Move(2.0, step, bias=("-d_dx(crowd)", "-d_dy(crowd)"))] * biased
    restated = rw.AgentModel(BOX, [Birth(0.6, step), Death("0.2 + 0.3 * crowd"), *moves], crowds={"crowd": Crowd(near)})
    observe = [Population(), Profile("y", bins=8), PairCorrelation(2, bins=8)]
    assert_agree(family, restated, rw.Disc((5, 5), 3, density=1), [3, 10], observe, 1000)
