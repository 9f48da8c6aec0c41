import numpy as np
import pytest

import rwjax as rw

slow = pytest.mark.slow


def test_a_cosine_decays_as_the_closed_form_says():
    sites, rate, diffusivity, times = 40, 0.01, 0.5, np.array([0, 30, 100.0])
    lattice = rw.Lattice(sites, origin=0.5)
    model = rw.GrowingModel(rw.LatticeModel(lattice, move=rw.Move(1.0), exclusion=False), growth_rate=rate)
    found = rw.solve(model.continuum(), rw.Density(lambda x: 1 + np.cos(np.pi * x / sites)), times)
    stretch = np.exp(rate * times)[:, None]
    amplitude = np.exp(-diffusivity * (np.pi / sites) ** 2 * (1 - stretch**-2) / (2 * rate))
    edges = np.minimum(np.arange(found.sizes["x"] + 1) / stretch, sites)
    expected = np.diff(edges + amplitude * sites / np.pi * np.sin(np.pi * edges / sites))
    np.testing.assert_allclose(found.profile, expected, atol=6e-4)
    np.testing.assert_allclose(found.population, sites, rtol=1e-12)
    assert found.x.values.tolist() == [k + 0.5 for k in range(109)]
    assert "L = L₀ exp(r t)" in found.attrs["equation"]


@slow
def test_a_uniform_population_is_logistic_with_dilution():
    birth, rate, times = 0.05, 0.02, np.array([10, 50.0])
    fixed = rw.LatticeModel(rw.Lattice((10, 4)), move=rw.Move(), birth=rw.Birth(birth))
    model = rw.GrowingModel(fixed, growth_rate=0.0)
    found = rw.solve(model.continuum(), rw.Uniform(density=0.1), times, sweep={"growth_rate": [0, rate]})
    for r, one in found.groupby("growth_rate"):
        u = (1 - r / birth) / (1 + ((1 - r / birth) / 0.1 - 1) * np.exp(-(birth - r) * times))
        np.testing.assert_allclose(one.population.squeeze(), 40 * np.exp(r * times) * u, rtol=1e-5)
        np.testing.assert_allclose(one.density.isel(x=3, y=2).squeeze(), u, rtol=1e-5)


def refined(sites, exclusion):
    """The same D, drift and growth on a unit length that doubles, with an absorbing far end."""
    spacing = 1 / sites
    step = 2.5 * spacing**2
    lattice = rw.Lattice(
        (sites, 4), origin=spacing / 2, spacing=spacing, boundary=(("reflecting", "absorbing"), "periodic")
    )
    move, birth = rw.Move(1.0, bias=(2.5 * spacing, 0)), rw.Birth(step)
    fixed = rw.LatticeModel(lattice, move=move, birth=birth, time_step=step, exclusion=exclusion)
    return rw.GrowingModel(fixed, growth_rate=1.0, law="linear")


@slow
@pytest.mark.parametrize("exclusion", [True, False])
def test_the_ensemble_approaches_the_pde_as_the_spacing_shrinks(exclusion):
    gaps = []
    for sites in (10, 40):
        model, start = refined(sites, exclusion), rw.Block(x=(0, 0.4))
        runs = rw.simulate(model, start, [1.0], realisations=4000, observe=rw.observe.Profile()).profile.values
        limit = rw.solve(model.continuum(), start, [1.0], method="explicit", refine=4).profile.values
        gaps.append(np.abs((runs - limit).reshape(10, -1).mean(axis=1)).max() / limit.max())
    print(f"The largest gaps are {gaps[0]:.1%} and {gaps[1]:.1%} of the peak.")
    assert gaps[1] < gaps[0] / 2 and gaps[1] < 0.03


@pytest.mark.parametrize("birth", [0.0, pytest.param(rw.Schedule({0: 0.0, 7: 0.0}), marks=slow)])
def test_another_schedule_compiles_nothing(birth, compiled):
    fixed = rw.LatticeModel(rw.Lattice(20), move=rw.Move(), birth=rw.Birth(birth))

    def solve(rates, length):
        model = rw.GrowingModel(fixed, growth_rate=rw.Schedule(rates), law="linear")
        found = rw.solve(model.continuum(), rw.Uniform(density=0.6), [0, 30]).sel(time=30)
        np.testing.assert_allclose(found.profile, np.full(length, 0.6 * 20 / length), rtol=1e-9)

    solve({0: 0.01, 10: 0.02}, length=30)
    before = len(compiled)
    solve({0: 0.01, 20: 0.08}, length=40)
    solve({0: 0.0, 5: 0.1, 10: 0.0, 15: 0.1, 25: 0.0}, length=50)
    assert before and len(compiled) == before


def test_a_growing_model_and_its_limit_have_the_species_of_the_lattice():
    model = rw.GrowingModel(rw.LatticeModel(rw.Lattice(5), species=["b", "a"], move=rw.Move(1.0)), growth_rate=0.1)
    assert model.species == model.continuum().species == ("b", "a")
