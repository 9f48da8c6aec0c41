import numpy as np
import pytest

import rwjax as rw
from tests.lattice.test_known_results import agrees

slow = pytest.mark.slow


@slow
def test_in_a_uniform_crowd_drift_and_diffusion_are_slowed_by_its_density():
    lattice = rw.Lattice((6, 6), spacing=2.0, boundary="periodic", geometry="hexagonal")
    model = rw.LatticeModel(lattice, move=rw.Move(0.8, bias=(0.5, 0)), time_step=0.5)
    result = rw.solve(model.tagged(at=[[0, 2]]), rw.Uniform(density=0.7), [10]).isel(time=0)
    diffusivity, drift = 0.8 * 4 / (4 * 0.5) * 0.3, 0.8 * 0.5 * 2 / (2 * 0.5) * 0.3
    np.testing.assert_allclose(result.displacement, [10 * drift, 0], atol=1e-6)
    np.testing.assert_allclose(result.msd, 4 * diffusivity * 10 + (10 * drift) ** 2, rtol=1e-6)
    np.testing.assert_allclose(result.tagged_position, [[10 * drift, 2]], atol=1e-6)


@slow
def test_an_agent_drifts_down_the_crowds_gradient():
    model = rw.LatticeModel(rw.Lattice(41), move=rw.Move(1.0))
    result = rw.solve(model.tagged(at=[20]), rw.Density(lambda x: 0.1 + 0.02 * x), [4])
    assert result.tagged_position.item() - 20 == pytest.approx(-2 * 0.5 * 0.02 * 4, rel=1e-4)


@slow
def test_it_is_exact_for_independent_agents_that_change_die_and_leave():
    lattice = rw.Lattice(
        (8, 6), geometry="hexagonal", boundary=("absorbing", "periodic"), obstacles=rw.Disc((3.5, 3), 0.9)
    )
    model = rw.LatticeModel(
        lattice,
        species=("a", "b"),
        move={"a": rw.Move(rw.Field(lambda x, y: 0.5 + x / 6), bias=(0.2, 0.4)), "b": rw.Move((0.2, 1.0))},
        death={"b": rw.Death(0.1)},
        rules=[rw.Rule("a -> b", 0.2)],
        exclusion=False,
        clock="continuous",
    )
    at = [[2 * lattice.pitch[0], 1], [3 * lattice.pitch[0], 5.5]]
    start = {"a": rw.Positions(at[:1]), "b": rw.Positions(at[1:])}
    observe = [rw.observe.MSD(), rw.observe.Tracks(at), rw.observe.Density()]
    runs = rw.simulate(model, start, [4], realisations=40_000, observe=observe)
    result = rw.solve(model.tagged(at), start, [4])
    assert all(agrees(runs, name, result[name]) for name in ("msd", "displacement", "tagged_position"))
    assert agrees(runs, "density", result.density, 1e-4)


@slow
def test_swaps_move_both_agents():
    rules = [rw.Rule("a + b -> b + a", 0.6, bias=0.5)]
    model = rw.LatticeModel(rw.Lattice(5, boundary="periodic"), species=("a", "b"), rules=rules)
    result = rw.solve(model.tagged(), {"a": rw.Uniform(density=0.2), "b": rw.Uniform(density=0.5)}, [10])
    np.testing.assert_allclose(result.displacement.squeeze(), [10 * 0.3 * 0.5, -10 * 0.3 * 0.2], rtol=1e-6)


@slow
@pytest.mark.parametrize(("geometry", "factor"), [("square", 1 / (np.pi - 1)), ("hexagonal", 0.56006)])
def test_the_correlation_factor_on_a_nearly_full_lattice(geometry, factor):
    lattice = rw.Lattice((48, 48), boundary="periodic", geometry=geometry)
    model, start = rw.LatticeModel(lattice, move=rw.Move(1.0)), rw.Uniform(count=48 * 48 - 8)
    runs = rw.simulate(model, start, [1000, 4000], realisations=128, observe=rw.observe.MSD(realisations=128))
    mean_field = rw.solve(model.tagged(), start, [1000, 4000]).msd.diff("time").item()
    ratios = runs.msd_each.diff("time").values.ravel() / mean_field
    # The slack is for the vacancies' density, 0.0035, and the lattice's size.
    assert abs(ratios.mean() - factor) < 4.5 * ratios.std() / np.sqrt(128) + 0.003 < 0.015
