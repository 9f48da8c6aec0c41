import dataclasses

import numpy as np
import pytest
import xarray

import rwjax as rw
from tests.lattice import oracle
from tests.lattice.cases import start_of
from tests.lattice.test_master_equation import snapshots
from tests.lattice_variants.cases import CASES, secreting
from tests.lowering import lowered_for_cuda, stays_on_the_device

slow = pytest.mark.slow


@pytest.mark.parametrize("name", [n if n == "varying bias" else pytest.param(n, marks=slow) for n in CASES])
def test_the_distribution_of_states_is_the_master_equations(name):
    model, counts, time = CASES[name]
    samples = snapshots(model, counts, time)
    assert oracle.p_value(oracle.distribution_at(model, counts, time), samples) > 1e-4
    # The same samples tell the model from one whose agents move less.
    key = next(key for key in rw.parameters(model) if key.startswith("move"))
    slower = rw.with_parameters(model, {key: 0.7 * rw.parameters(model)[key]})
    assert oracle.p_value(oracle.distribution_at(slower, counts, time), samples) < 1e-4


def with_signal(model, counts, steps, rest=0.0, secretion=1.5):
    """The distribution of states of `secreting`, by following each history of states with its own signal."""
    histories = [(tuple(counts), np.array([0.0, 0.0, 1.0, 0.5]), 1.0)]
    for duration in [1.0] * steps + [rest] * bool(rest):
        longer = []
        for state, c, weight in histories:
            fixed = dataclasses.replace(model, signal=rw.Field(c))
            for after, chance in oracle.distribution_at(fixed, state, duration).items():
                agents, later = np.array(after), c
                for _ in range(2):
                    spread = np.diff(np.pad(later, 1, "edge"), 2)
                    later = (later + (0.3 * spread + secretion * agents) / 2) / (1 + (0.2 + 0.4 * agents) / 2)
                longer.append((after, later, weight * chance))
        histories = longer
    distribution = dict.fromkeys((state for state, *_ in histories), 0.0)
    for state, _, weight in histories:
        distribution[state] += weight
    return distribution, sum(weight * c for _, c, weight in histories)


@slow
@pytest.mark.parametrize("options", [{}, {"clock": "continuous"}, {"exclusion": False}])
def test_agents_follow_the_signal_that_they_make(options):
    model, counts, rest = secreting(**options), [1, 1, 0, 0], 0.6 * ("clock" in options)
    observe = [rw.observe.Snapshots(40_000), rw.observe.Concentration()]
    runs = rw.simulate(model, start_of(model, counts), [1, 3 + rest], realisations=40_000, observe=observe).isel(time=1)
    assert oracle.p_value(with_signal(model, counts, 3, rest)[0], runs.snapshot.values) > 1e-4
    assert oracle.p_value(with_signal(model, counts, 3, rest, secretion=0.7)[0], runs.snapshot.values) < 1e-4
    assert np.all(abs(runs.concentration - with_signal(model, counts, 3)[1]) < 4.5 * runs.concentration_se)


def enlarged(name):
    """Lattices large enough for windows to commit many attempts and to meet conflicts."""
    lattice = rw.Lattice((14, 11), geometry="hexagonal", boundary="periodic", obstacles=rw.Disc((5, 5), 2))
    p = rw.Field(lambda x, y: 0.3 + 0.1 * np.sin(x + y), at="midpoint")
    signal = rw.Signal(0.4, decay=0.1, secretion=1.0)
    options = {
        "adhesion": {"move": rw.Move(p, adhesion=0.5), "birth": rw.Birth(p), "death": rw.Death(p)},
        "signal": {"move": rw.Move(0.5, chemotaxis=2.0), "signal": signal, "clock": "continuous"},
        "independent": {"move": rw.Move(p, bias=(p, 0)), "birth": rw.Birth(p), "exclusion": False},
        "crowded": {"move": rw.Move(p), "death": rw.Death(p, crowding=0.1), "exclusion": False, "clock": "continuous"},
    }
    return rw.LatticeModel(lattice, **options[name]), rw.Uniform(density=0.6)


@slow
@pytest.mark.parametrize("name", ["adhesion", "signal", "independent", "crowded"])
def test_a_realisation_depends_on_neither_the_executor_nor_what_is_saved(name):
    model, start = enlarged(name)
    observe = [rw.observe.Snapshots(8), rw.observe.MSD(realisations=8)]
    times = [0, 1.5 if model.clock == "continuous" else 1, 3]
    masked = rw.simulate(model, start, times, realisations=8, observe=observe, executor="masked", threads=1)
    sequential = rw.simulate(model, start, times[::2], realisations=8, observe=observe, chunk=3)
    xarray.testing.assert_identical(masked.isel(time=[0, 2]), sequential)
    assert (masked.snapshot[:, 0] != masked.snapshot[:, -1]).any()
    assert not masked.snapshot.values[..., ~model.lattice.open].any()


def test_the_masked_executor_lowers_for_cuda_without_callbacks():
    assert stays_on_the_device(lowered_for_cuda(*enlarged("signal")))
