"""Solutions against closed forms, and the order of convergence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rwjax as rw
from rwjax import equations
from tests.continuum.boxes import Boxes

RING = rw.Domain((0, 1), boundary="periodic")
SQUARE = rw.Domain((0, 1), (0, 1))


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def two_species(domain, diffusivity=1.0, velocity=0.0):
    """Exclusion for two species that drift against each other."""
    return equations.CustomPDE(
        domain,
        species=("a", "b"),
        diffusivity=lambda a, b, D: ((D * (1 - b), D * a), (D * b / 3, D * (1 - a) / 3)),
        flux=lambda a, b, v: (v * a * (1 - a - b), -v * b * (1 - a - b) / 2),
        parameters={"D": diffusivity, "v": velocity},
        ceiling=1,
    )


def test_drift_and_diffusion_are_second_order():
    equation, errors = equations.AdvectionDiffusion(RING, diffusivity=0.02, velocity=1), []
    for cells in (64, 128):
        u = rw.solve(equation, rw.Density(lambda x: 1 + np.sin(2 * np.pi * x)), [0.7], cells=cells).density[0]
        exact = 1 + np.sinc(1 / cells) * np.exp(-0.02 * 4 * np.pi**2 * 0.7) * np.sin(2 * np.pi * (u.x - 0.7))
        errors.append(float(abs(u - exact).max()))
    assert orders(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_two_species_share_the_room_where_drift_dominates():
    start = {"a": rw.Block(x=(0, 0.4)), "b": [rw.Block(x=(0.4, 0.5)), rw.Block(x=(0.6, 0.9), density=0.7)]}
    equation = two_species(rw.Domain((0, 1)), velocity=1)
    result = rw.solve(equation, start, np.linspace(0, 2, 21), cells=100, max_steps=3000, sweep={"D": [0, 1e-4, 1e-2]})
    assert result.density.min() > -1e-14
    total = result.density.sum("species")
    assert total.isel(time=-1).max() > 0.999 and total.sel(D=[0, 1e-4]).max() < 1 + 1e-10
    # Where cross-diffusion empties a cell of one species, the ceiling holds to a few times rtol.
    closer = rw.solve(rw.with_parameters(equation, {"D": 1e-2}), start, result.time, cells=100, rtol=1e-9)
    assert total.max() < 1 + 1e-6 and closer.density.sum("species").max() < 1 + 1e-8
    np.testing.assert_allclose(result.population / [0.4, 0.31], 1, rtol=1e-13)


@pytest.mark.slow
def test_a_stiff_equation_is_solved_by_default():
    equation = equations.Diffusion(rw.Domain((0, 1), boundary="absorbing"), diffusivity=1)
    # The explicit method would need 70,000 steps.
    u = rw.solve(equation, rw.Uniform(), [0.2], max_steps=2000).density[0]
    exact = 4 / np.pi * np.exp(-(np.pi**2) * 0.2) * np.sin(np.pi * u.x)
    np.testing.assert_allclose(u, exact, atol=3e-5)


def test_logistic_growth_matches_its_closed_form():
    times = np.linspace(0, 30, 7)
    result = rw.solve(equations.Logistic(growth_rate=0.5, capacity=200), 2, times)
    np.testing.assert_allclose(result.population, 200 / (1 + 99 * np.exp(-0.5 * times)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["reflecting", "periodic", "absorbing"])
def test_cross_diffusion_with_drift_is_second_order(boundary):
    equation = two_species(rw.Domain((0, 1), boundary=boundary), 0.05, 0.3)
    start = {
        "a": rw.Density(lambda x: 0.5 * np.sin(np.pi * x) ** 2),
        "b": rw.Density(lambda x: 0.4 * np.sin(2 * np.pi * x) ** 2),
    }
    u = [rw.solve(equation, start, [0.5], cells=16, refine=k, rtol=1e-8).density.values for k in (4, 8, 16)]
    assert orders(np.abs(np.diff(u, axis=0)).max(axis=(1, 2, 3))) == pytest.approx(2, abs=0.25)


@pytest.mark.slow
def test_three_dimensions_with_every_kind_of_side_are_second_order():
    domain = rw.Domain((0, 1), (0, 2), (0, 1), boundary=("reflecting", "periodic", ("absorbing", "reflecting")))
    equation, errors = equations.Diffusion(domain, diffusivity=(1, 2, 3)), []

    def mode(x, y, z, t=0):
        def fall(k):
            return np.exp(-k * np.pi**2 * t)

        return (
            (1 + fall(1) * np.cos(np.pi * x)) * (1 + fall(2) * np.sin(np.pi * y)) * fall(3 / 4) * np.sin(np.pi * z / 2)
        )

    for cells in (12, 24):
        u = rw.solve(equation, rw.Density(mode), [0, 0.03], cells=cells).density
        exact = rw.solve(equation, rw.Density(lambda x, y, z: mode(x, y, z, 0.03)), [0, 1e-3], cells=cells).density
        errors.append(float(abs(u[1] - exact[0]).max()))
    assert orders(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_a_stiff_grid_of_256_by_256():
    start = rw.Density(lambda x, y: 1 + np.cos(np.pi * x) * np.cos(np.pi * y))
    result = rw.solve(equations.Diffusion(SQUARE, diffusivity=1), start, [0.1, 1], cells=256, max_steps=1000)
    exact = 1 + np.exp(-2 * np.pi**2 * result.time) * np.cos(np.pi * result.x) * np.cos(np.pi * result.y)
    np.testing.assert_allclose(result.density, exact, atol=5e-5)
    np.testing.assert_allclose(result.population, 1, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "speed"), [(equations.FisherKPP, 2), (equations.PorousFisher, 0.5**0.5)])
def test_fronts_reach_their_known_speed(kind, speed):
    equation = kind(rw.Domain((0, 400)), diffusivity=1, growth_rate=1)
    coarse, fine = (
        rw.solve(equation, rw.Block(x=(0, 10)), [140, 160], refine=refine).population.diff("time").item() / 20
        for refine in (8, 16)
    )
    # A pulled front approaches its speed from below, as 3 / (2t). The error of the grid is of second order.
    expected = speed - 0.01 * (speed == 2)
    assert fine == pytest.approx(expected, rel=4e-3) and (4 * fine - coarse) / 3 == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_an_absorbing_wall_may_lie_beyond_the_edge():
    domain = rw.Domain((0.5, 20.5), boundary="absorbing")
    total = rw.solve(Boxes(domain=domain), np.ones((1, 1)), [400, 500]).population
    assert float(np.log(total[0] / total[1])) / 100 == pytest.approx((np.pi / 21) ** 2 / 4, rel=1e-3)


@pytest.mark.slow
def test_terms_may_vary_in_space_and_time():
    equation = equations.CustomPDE(
        SQUARE, diffusivity=lambda y: 1 + y, flux=(None, lambda u, y: (1 + y) * u), reaction=lambda u, t: u * jnp.cos(t)
    )
    u = rw.solve(equation, rw.Uniform(), [3], cells=(8, 64)).density[0]
    np.testing.assert_allclose(u / (np.exp(np.sin(3) + u.y) / (np.e - 1)), 1, rtol=3e-4)


@pytest.mark.slow
def test_chemotaxis_by_cross_diffusion_keeps_densities_positive():
    equation = equations.CustomPDE(rw.Domain((0, 1)), species=("u", "c"), diffusivity=lambda u: ((1e-4, -u), (0, 1e-4)))
    start = {"u": rw.Block(x=(0.1, 0.3)), "c": rw.Density(lambda x: x)}
    result = rw.solve(equation, start, [0.01, 0.3], cells=200).sel(species="u")
    assert result.density.min() > -1e-9
    assert float(result.x.weighted(result.density[1]).mean()) == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_stiffness_that_sets_in_later_is_met():
    def robertson(a, b, c):
        return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2

    result = rw.solve(equations.CustomODE(robertson, species=("a", "b", "c")), {"a": 1}, [1, 1e4])
    exact = solve_ivp(lambda t, y: robertson(*y), (0, 1e4), [1, 0, 0], "Radau", [1, 1e4], rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(result.population, exact.y.T, rtol=1e-3)


@pytest.mark.slow
def test_a_failed_solve_names_the_cause_and_the_remedy():
    with pytest.raises(rw.RunError, match=r"time 1(\.0+\d)? of 2.*diverges"):
        rw.solve(equations.CustomODE(lambda u: u**2), 1, [2])
    with pytest.raises(rw.RunError, match="Raise max_steps"):
        rw.solve(equations.Logistic(growth_rate=1), 0.1, [20], max_steps=5, method="explicit")


@pytest.mark.slow
def test_a_solve_to_time_zero_returns_the_start():
    result = rw.solve(equations.Diffusion(SQUARE, diffusivity=1), rw.Block(x=(0, 0.25)), [0], cells=4)
    np.testing.assert_array_equal(result.profile, [[1, 0, 0, 0]])
    assert not jax.config.jax_enable_x64
