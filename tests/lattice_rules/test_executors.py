import dataclasses

import jax
import numpy as np
import pytest
import xarray

import rwjax as rw
from rwjax.ensemble.options import Options
from tests.lattice_rules.cases import CASES, PUSH, STICKY
from tests.lowering import lowered_for_cuda, stays_on_the_device

slow = pytest.mark.slow


def enlarged(name):
    """A case on a lattice that has an inside, and on which windows meet conflicts."""
    model, lattice = CASES[name][0], CASES[name][0].lattice
    shape = {1: (96,), 2: (34, 33)}[lattice.ndim]
    model = dataclasses.replace(model, lattice=rw.Lattice(shape, boundary=lattice.boundary, geometry=lattice.geometry))
    return model, {species: rw.Uniform(density=0.6 / len(model.species)) for species in model.species}


@slow
@pytest.mark.parametrize(
    "name",
    ["unclipped repulsion", "crowding", "long steps on hexagons", "uneven", "together, continuous", "independent"],
)
def test_a_realisation_depends_on_neither_executor_nor_chunks_nor_what_is_saved(name):
    model, start = enlarged(name)
    observe = [rw.observe.Snapshots(4), rw.observe.MSD(realisations=4)]
    absorbs = any("absorbing" in pair for pair in model.lattice.boundary) and not model.lattice.hexagonal
    observe += [rw.observe.Exits(realisations=4)] * absorbs
    times = [0, 1, 4] if model.clock == "discrete" else [0.3, 0.5, 4.25]
    masked = rw.simulate(model, start, times, realisations=4, observe=observe, executor="masked", threads=1)
    xarray.testing.assert_identical(masked, rw.simulate(model, start, times, realisations=4, observe=observe, chunk=3))
    kernel = rw.simulate(model, start, times, realisations=4, observe=observe, executor="kernel", threads=1)
    xarray.testing.assert_identical(masked, kernel)
    assert (masked.snapshot[:, 0] != masked.snapshot[:, -1]).any()
    untracked = rw.simulate(model, start, times[-1:], realisations=4, observe=observe[0])
    np.testing.assert_array_equal(untracked.snapshot[:, 0], masked.snapshot[:, -1])


@slow
@pytest.mark.parametrize("name", ["adhesion", "unclipped repulsion", "pushing", "together", "channel, continuous"])
def test_a_process_that_suits_all_values_has_the_same_realisations(name):
    model, start = enlarged(name)
    key, found = np.array([1, 2], np.uint32), []
    other = rw.with_parameters(model, {key: value / 2 for key, value in rw.parameters(model).items() if value})
    general = other.plan(start, np.array([3.0]), Options(specialise=False)).retuned(model, Options(specialise=False))
    with jax.enable_x64(True):
        for process in (general, model.plan(start, np.array([3.0]), Options())):
            stop = jax.tree.map(lambda times: times[0], process.stops)
            found.append(jax.jit(lambda p=process, stop=stop: p.sites(p.advance(p.init(key), stop)))())
    np.testing.assert_array_equal(*found)


@slow
def test_every_parameter_may_be_traced():
    model, start = enlarged("together")

    def run(values):
        varied = rw.with_parameters(model, values)
        return varied.counts(varied.step(varied.init(start, jax.random.key(0)))), varied.admissible()

    values, compiled = rw.parameters(model), jax.jit(run)
    counts, admissible = compiled(values)
    np.testing.assert_array_equal(counts, run(values)[0])
    assert admissible and not compiled(values | {"move.a.neighbours.response.0": 2.0})[1]


@slow
@pytest.mark.parametrize("name", ["together", "channel, continuous"])
def test_the_masked_executor_lowers_for_cuda_without_callbacks(name):
    assert stays_on_the_device(lowered_for_cuda(*enlarged(name)))


@slow
@pytest.mark.parametrize("geometry", ["square", "hexagonal"])
def test_the_inside_of_a_lattice_is_read_as_its_edge_is(geometry):
    """A periodic lattice has no edge, but the simulator takes a short cut away from where it is cut open."""
    lattice = rw.Lattice((40, 40), boundary="periodic", geometry=geometry)
    crowded = rw.Neighbours(lambda c: 1 - c**2, radius=2)
    model = rw.LatticeModel(lattice, move=rw.Move(0.5, radius=2, neighbours=crowded), rules=rw.Rule(PUSH, 0.8))
    colony = np.zeros((40, 40))
    colony[18:22, 18:22] = 1
    inside, edge = (
        rw.simulate(
            model, rw.Density(np.roll(colony, shift, (0, 1))), [3], realisations=4000, observe=rw.observe.Density()
        )
        for shift in (0, 20)
    )
    gap, se = (inside.density.values[0], inside.density_se.values[0])
    gap, se = (
        gap - np.roll(edge.density.values[0], 20, (0, 1)),
        np.hypot(se, np.roll(edge.density_se.values[0], 20, (0, 1))),
    )
    reached = inside.density.values[0] > 0.01
    assert reached.sum() > 60 and np.abs(gap[reached] / se[reached]).max() < 4.5


@pytest.mark.parametrize(
    ("rule", "steps"),
    [
        ("a + a + empty -> empty + a + a", [1, 1]),
        pytest.param("a + b + empty -> empty + b + a", [2, 0], marks=slow),
        pytest.param("a + b + empty -> empty + a + a", [1, 1], marks=slow),
    ],
)
def test_agents_keep_their_identity_along_a_line(rule, steps):
    second = rule.split(" + ")[1]
    model = rw.LatticeModel(rw.Lattice(3), species=("a", "b"), rules=rw.Rule(rule, 1.0, bias=1.0))
    start = {"a": [rw.Positions([0])], "b": []}
    start[second].append(rw.Positions([1]))
    runs = rw.simulate(model, start, [40], realisations=8, observe=rw.observe.Tracks([[0], [1]]))
    np.testing.assert_array_equal(runs.tagged_position.values.ravel(), np.add([0, 1], steps))


@slow
@pytest.mark.parametrize("exclusion", [True, False])
def test_a_jump_out_is_recorded_by_its_side_and_its_last_site(exclusion):
    lattice = rw.Lattice((3, 5), boundary=("absorbing", ("reflecting", "absorbing")))
    model = rw.LatticeModel(lattice, move=rw.Move(1.0, radius=2), exclusion=exclusion)
    runs = rw.simulate(model, rw.Positions([[1, 3]]), [1], realisations=6000, observe=rw.observe.Exits()).isel(time=0)
    # Of twelve jumps, one crosses each of the three sides.
    assert (abs(runs.absorbed - 1 / 12) < 4 * runs.absorbed_se).all() and runs.sizes["side"] == 3
    assert (
        runs.absorbed_from.sel(x=1, y=3) == pytest.approx(runs.absorbed.sum().item()) == runs.absorbed_from.sum().item()
    )


@slow
def test_a_source_outgrows_the_storage_of_independent_agents():
    model = rw.LatticeModel(rw.Lattice(10), source=rw.Source(30.0), exclusion=False, clock="continuous")
    runs = rw.simulate(model, [], [10], realisations=64)
    assert abs(runs.population - 3000) < 4 * np.sqrt(3000 / 64)


@slow
def test_a_diffusing_signal_steers_sticky_agents_from_a_source():
    def model(chemotaxis):
        move = rw.Move(0.5, chemotaxis=chemotaxis, neighbours=STICKY)
        signal = rw.Signal(0.0, start=rw.Field(lambda x, y: x / 2))
        source = rw.Source(0.05, where=rw.Block(x=(0, 0)))
        return rw.LatticeModel(rw.Lattice((12, 4)), move=move, source=source, signal=signal, clock="continuous")

    fixed = dataclasses.replace(model(2.0), signal=rw.Field(lambda x, y: x / 2))
    runs = [
        rw.simulate(m, [], [20], realisations=2000, observe=rw.observe.Profile())
        for m in (model(2.0), fixed, model(0.0))
    ]
    gaps = [abs(runs[0].profile - other.profile) / np.hypot(runs[0].profile_se, other.profile_se) for other in runs[1:]]
    assert gaps[0].max() < 4 < gaps[1].max()
