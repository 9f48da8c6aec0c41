import dataclasses
import itertools
from collections import defaultdict

import numpy as np
import pytest
import xarray
from scipy import stats

import rwjax as rw
from rwjax.ensemble.options import Options
from tests.lattice import oracle
from tests.lattice.cases import start_of
from tests.lattice_rules.cases import PUSH, STICKY
from tests.lowering import lowered_for_cuda, stays_on_the_device

SAMPLES = 30_000
slow = pytest.mark.slow

STRIP = rw.Lattice((2, 2), boundary=("reflecting", "periodic"))
OPEN = rw.Lattice(3, boundary=[("reflecting", "absorbing")])
PREDATION = {"species": ("a", "b"), "move": rw.Move(0.6), "rules": [rw.Rule("a + b -> a + empty", 0.4)]}
CROWDED = {"move": rw.Move(0.6), "death": rw.Death(0.05, crowding=0.15), "exclusion": False}
CORNERS = rw.Lattice((2, 2), boundary=(("reflecting", "absorbing"), ("absorbing", "reflecting")))
WIDE = {"move": rw.Move(0.6, radius=2, neighbours=STICKY), "birth": rw.Birth(0.3), "rules": rw.Rule(PUSH, 0.5)}
# The rules, and the start as counts by species and site.
CASES = {
    "births": (rw.LatticeModel(STRIP, move=rw.Move(0.5, bias=(0.5, 0)), birth=rw.Birth(0.3)), [[0, 0, 1, 1]]),
    "crowding, continuous": (rw.LatticeModel(OPEN, **CROWDED, clock="continuous"), [[0, 3, 1]]),
    "independent": (rw.LatticeModel(rw.Lattice(2), move=rw.Move(0.4, bias=0.3), exclusion=False), [[1, 2]]),
    "predation, continuous": (rw.LatticeModel(OPEN, **PREDATION, clock="continuous"), [[0, 1, 0], [1, 0, 1]]),
    "wide rules": (rw.LatticeModel(CORNERS, **WIDE), [[0, 1, 1, 0]]),
}
BY_COST = [name if k == 0 else pytest.param(name, marks=slow) for k, name in enumerate(CASES)]


def divisions(model, state):
    """The states after one division, with their probabilities."""
    counts, after = np.reshape(state, (len(model.species), *model.lattice.shape)), defaultdict(float)
    for column in range(counts.shape[1]):
        agents = counts[:, column]
        for moved in itertools.product(*(range(n + 1) for n in agents.ravel())):
            upper = np.reshape(moved, agents.shape)
            longer = np.insert(counts, column + 1, upper, axis=1)
            longer[:, column] -= upper
            after[tuple(longer.ravel().tolist())] += stats.binom.pmf(upper, agents, 0.5).prod() / counts.shape[1]
    return after


def master_equation(model, counts, division_times, end):
    distribution, now = {tuple(np.ravel(counts).tolist()): 1.0}, 0
    for time in [*division_times, None]:
        span = (end if time is None else time) - now
        distribution = oracle.spread(distribution, lambda s, m=model, t=span: _followed(m, s, t))
        if time is not None:
            distribution, now = oracle.spread(distribution, lambda state, m=model: divisions(m, state)), time
            longer = (model.lattice.shape[0] + 1, *model.lattice.shape[1:])
            model = dataclasses.replace(model, lattice=rw.Lattice(longer, boundary=model.lattice.boundary))
    return distribution


def _followed(model, state, span):
    return oracle.distribution_at(model, state, span) if span and any(state) else {state: 1.0}


@slow
@pytest.mark.parametrize("name", CASES)
def test_the_distribution_of_states_is_the_master_equations(name):
    model, counts = CASES[name]
    # The length gains 0.8 sites in unit time, so it rounds up at 0.625 and 1.875.
    growing = rw.GrowingModel(model, growth_rate=0.8 / model.lattice.shape[0], law="linear")
    times, end = ([1, 2], 2) if model.clock == "discrete" else ([0.625], 1.5)
    runs = rw.simulate(
        growing, start_of(model, counts), [end], realisations=SAMPLES, observe=rw.observe.Snapshots(SAMPLES)
    )
    assert oracle.p_value(master_equation(model, counts, times, end), runs.snapshot.values) > 1e-4
    earlier = [0, 1] if model.clock == "discrete" else [0.3]
    assert oracle.p_value(master_equation(model, counts, earlier, end), runs.snapshot.values) < 1e-4


@slow
@pytest.mark.parametrize("exclusion", [True, False])
def test_the_mean_positions_of_unmoving_agents_scale_with_the_length(exclusion):
    lattice = rw.Lattice((20, 2), origin=(3.25, 0), spacing=0.5)
    model = rw.GrowingModel(rw.LatticeModel(lattice, exclusion=exclusion), growth_rate=np.log(2) / 10)
    points = np.array([[3.25, 0], [3.75, 0], [7.25, 0.5], [12.75, 0]])
    runs = rw.simulate(model, rw.Positions(points), [10, 20], realisations=8000, observe=rw.observe.Tracks(points))
    assert model.length([10, 20]) == pytest.approx([20, 40])
    x, se = runs.tagged_position.sel(axis="x"), runs.tagged_position_se.sel(axis="x")
    assert (np.abs(x - (3 + np.outer([2, 4], points[:, 0] - 3))) < 4 * se).all() and se.max() < 0.05
    assert (runs.tagged_position.sel(axis="y") == points[:, 1]).all()


@pytest.mark.parametrize("law", ["exponential", "linear", "logistic"])
@pytest.mark.parametrize("clock", ["discrete", "continuous"])
def test_the_lattice_has_the_laws_length_in_whole_sites(law, clock):
    fixed = rw.LatticeModel(rw.Lattice(10, spacing=2.0), clock=clock, time_step=0.5)
    model = rw.GrowingModel(fixed, growth_rate=0.173, law=law, final_length=61.0 if law == "logistic" else None)
    times = np.arange(0, 20, 0.5 if clock == "discrete" else 0.37)
    grown = 0.173 * times
    expected = {
        "exponential": 20 * np.exp(grown),
        "linear": 20 + 20 * grown,
        "logistic": 61 / (1 + 2.05 / np.exp(grown)),
    }
    np.testing.assert_allclose(model.length(times), expected[law])
    process = model.plan(rw.Uniform(count=1), times, Options())
    np.testing.assert_array_equal(10 + process.stops.due, np.rint(expected[law] / 2))


def enlarged(name):
    model = CASES[name][0]
    lattice = rw.Lattice({1: (60,), 2: (12, 7)}[model.lattice.ndim], boundary=model.lattice.boundary)
    start = {species: rw.Uniform(density=0.9 / len(model.species)) for species in model.species}
    return rw.GrowingModel(dataclasses.replace(model, lattice=lattice), growth_rate=0.1), start


def snapshots_among_others_and_alone(model, start, times, time):
    """At one of the times: those of a run on which both executors agree, and those of a run that saves no other."""
    observe = [rw.observe.Snapshots(8), rw.observe.MSD(realisations=8)]
    masked = rw.simulate(model, start, times, realisations=8, observe=observe, executor="masked", threads=1)
    xarray.testing.assert_identical(masked, rw.simulate(model, start, times, realisations=8, observe=observe, chunk=3))
    alone = rw.simulate(model, start, [time], realisations=8, observe=observe[0])
    return masked.snapshot.sel(time=time), alone.snapshot.sel(time=time)


@slow
@pytest.mark.parametrize("name", CASES)
def test_a_realisation_depends_on_neither_executor_nor_chunks_nor_what_is_saved(name):
    long, short = snapshots_among_others_and_alone(*enlarged(name), [0, 1, 9], 1)
    np.testing.assert_array_equal(short, long.sel(x=short.x))
    assert short.sum() == long.sum() > 0


@pytest.mark.parametrize("name", BY_COST[:2])
def test_the_masked_executor_lowers_for_cuda_without_callbacks(name):
    assert stays_on_the_device(lowered_for_cuda(*enlarged(name)))


LINE = rw.LatticeModel(rw.Lattice(10), move=rw.Move())
SLOPE = rw.Field([0.2, 0.4])


@pytest.mark.parametrize(
    ("model", "options", "observe", "message"),
    [
        (rw.Lattice(5), {}, None, "takes a LatticeModel"),
        (rw.LatticeModel(rw.Lattice(5, boundary="periodic")), {}, None, "not periodic"),
        (rw.LatticeModel(rw.Lattice((4, 4), geometry="hexagonal")), {}, None, "Remove the hexagonal geometry, or"),
        (rw.LatticeModel(rw.Lattice(4, obstacles=[0, 1, 0, 0])), {}, None, "Remove the obstacles, or"),
        (dataclasses.replace(LINE, move=rw.Move(SLOPE)), {}, None, "Remove every Field, or"),
        (dataclasses.replace(LINE, move=rw.Move(bias=(SLOPE,))), {}, None, "Remove every Field, or"),
        (dataclasses.replace(LINE, rules=rw.Rule("agent -> empty", SLOPE)), {}, None, "Remove every Field, or"),
        (dataclasses.replace(LINE, signal=SLOPE), {}, None, "Remove the signal, or"),
        (dataclasses.replace(LINE, signal=rw.Signal(1), death=rw.Death(SLOPE)), {}, None, "the signal and every Field"),
        (LINE, {}, rw.observe.Exits(), "no Exits"),
        (LINE, {"growth_rate": -5}, None, "no site at all"),
        (LINE, {"growth_rate": -1, "law": "logistic", "final_length": 14}, None, "at most the length"),
        (LINE, {"growth_rate": 1000}, None, "Lower growth_rate"),
        (LINE, {"law": "liner"}, None, "Did you mean 'linear'"),
        (LINE, {"law": "logistic"}, None, "go together"),
        (LINE, {"law": "logistic", "final_length": 4}, None, "which is 10"),
        (LINE, {}, rw.observe.PairCorrelation(), "no PairCorrelation"),
    ],
)
def test_bad_input_is_refused(model, options, observe, message):
    with pytest.raises(rw.InputError, match=message):
        rw.simulate(rw.GrowingModel(model, **{"growth_rate": 0.1} | options), rw.Uniform(count=1), [1], observe=observe)
