"""The site-by-site equations against the generator of the process, and closed forms."""

import jax
import numpy as np
import pytest

import rwjax as rw
from rwjax.lattice.equations.mean_field import Means
from tests.lattice_equations import exact
from tests.lattice_equations.models import TINY, everything, scattered, started


@pytest.mark.parametrize(("make", "lattice"), TINY)
def test_rates_are_exact_while_sites_are_independent(make, lattice):
    model = make(lattice)
    u, (states, rates) = scattered(model), exact.generator(model)
    flow = exact.independent(states, u) @ rates
    with jax.enable_x64(True):
        system = model.mean_field().discretise(started(model, u), np.ones(1))
        found = jax.jit(lambda y: system.rate(0.0, y))(Means(u)).u
    np.testing.assert_allclose(found.reshape(len(u), -1), [flow @ (states == s + 1) for s in range(len(u))], atol=1e-13)


@pytest.mark.slow
def test_independent_walkers_have_their_exact_moments():
    lattice = rw.Lattice((121, 4), origin=(-30, 0), spacing=0.5, boundary=("reflecting", "periodic"))
    model = rw.LatticeModel(
        lattice, exclusion=False, time_step=0.25, move=rw.Move(0.8, bias=(0.5, 0.3)), birth=rw.Birth(0.05)
    )
    result = rw.solve(model.mean_field(), rw.Block(x=(0, 0), density=3), [5]).sel(time=5)
    x, steps = result.x.weighted(result.profile), 20 * 0.8 / 2
    np.testing.assert_allclose([x.mean(), x.var()], [steps * 0.5 * 0.5, steps * 0.5**2], rtol=1e-6)
    assert float(result.population) == pytest.approx(12 * np.e, rel=1e-6)


def test_crowding_gives_the_logistic_curve():
    lattice = rw.Lattice((5, 5), spacing=0.5, boundary="periodic")
    model = rw.LatticeModel(lattice, exclusion=False, birth=rw.Birth(0.3), death=rw.Death(0.1, crowding=0.01))
    result = rw.solve(model.mean_field(), rw.Uniform(density=0.5), [0, 10, 100])
    np.testing.assert_allclose(result.population / 25, 5 / (1 + 9 * np.exp(-0.2 * result.time)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["reflecting", "absorbing"])
def test_mean_field_tends_to_the_continuum_limit(boundary):
    def gap(n):
        h = 1 / n
        model = rw.LatticeModel(
            rw.Lattice(n, origin=h / 2, spacing=h, boundary=boundary),
            species=["A", "B"],
            move={"A": rw.Move(0.8, bias=2 * h, adhesion=0.5), "B": rw.Move(0.4, adhesion=-0.5)},
            birth={"B": rw.Birth(3 * h**2)},
            rules=[rw.Rule("A + B -> B + A", 0.2, bias=-h)],
            time_step=h**2,
        )
        start = {
            "A": rw.Density(lambda x: 0.5 * np.sin(np.pi * x) ** 2),
            "B": rw.Density(lambda x: 0.4 * np.sin(2 * np.pi * x) ** 2),
        }
        sites, limit = (rw.solve(equation, start, [0.05]) for equation in (model.mean_field(), model.continuum()))
        return float(abs(sites.density - limit.density).mean())

    assert gap(80) < 0.55 * gap(40) < 2e-3


def test_a_lattice_too_large_for_memory_is_refused():
    with pytest.raises(rw.InputError, match="memory"):
        rw.solve(everything(rw.Lattice((40_000, 40_000))).mean_field(), rw.Uniform(density=0.1), [1])
