"""The solver meets what the user wrote, however short in time, narrow in space or high in density."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import rwjax as rw
from rwjax.continuum.grid import Grid, cell_averages

LINE = rw.Domain(x=(0, 100))
STARTS = tuple(range(10, 700, 7))
# Each rate of killing, with its integral from 0 to 720.
DOSES = {
    "compared": (lambda t: 100 * ((t >= 300) & (t <= 300.01)), 1),
    "first": (lambda t: 100 * ((t > 0) & (t < 0.01)), 1),
    "absolute": (lambda t: 10 * (jnp.abs(t - 411) < 0.05), 1),
    "daily": (lambda t: 0.5 * (t % 24 > 23.9), 1.5),
    "smooth": (lambda t: 100 * jnp.exp(-(((t - 151.3) / 0.01) ** 2)), np.sqrt(np.pi)),
    "crests": (lambda t: jnp.sin(np.pi * t / 12) > 0.9999, 720 / np.pi * np.arccos(0.9999)),
    "listed": (lambda t: ((t > np.array(STARTS)) & (t < np.array(STARTS) + 0.01)).any(), 0.01 * len(STARTS)),
    "interpolated": (lambda t: jnp.interp(t, jnp.array([0, 500, 500.1, 500.2]), jnp.array([0, 0, 10.0, 0])), 1),
    "indexed": (lambda t: jnp.zeros(721).at[333].set(1)[t.astype(int)], 1),
    "branched": (lambda t: jax.lax.cond(t > 610, lambda: jnp.where(t < 610.1, 10.0, 0.0), lambda: 0.0), 1),
    "cancelled": (lambda t: jnp.sin(t / 9) ** 2 + jnp.cos(t / 9) ** 2 - 1, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "stabilised", "implicit"])
def test_every_way_to_write_a_dose_is_met(method):
    equation = rw.equations.CustomODE(lambda u, t: -sum(1.0 * dose(t) for dose, _ in DOSES.values()) * u)
    left = rw.solve(equation, 100.0, [0, 300, 720], method=method, atol=1e-14).population.values[-1]
    assert np.log(100 / left) == pytest.approx(sum(total for _, total in DOSES.values()), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", DOSES)
def test_each_dose_is_met_alone_in_single_precision(name):
    dose, total = DOSES[name]
    equation = rw.equations.CustomODE(lambda u, t: -1.0 * dose(t) * u)
    left = rw.integrate(equation, 100.0, [720], method="explicit")["population"].item()
    assert np.log(100 / left) == pytest.approx(total, abs=0.01)


def test_a_pulse_in_a_pde_is_met_where_it_travels():
    pulsed = rw.equations.CustomPDE(LINE, reaction=lambda u, x, t: -jnp.where(abs(t - 300 - x / 200) < 0.25, 2 * u, 0))
    profile = rw.solve(pulsed, rw.Uniform(density=1), [720], cells=5).profile
    np.testing.assert_allclose(profile, np.exp(-1), rtol=1e-3)


def test_breaks_show_a_pulse_that_is_hidden():
    def hidden(t):
        return 8.0 * jax.pure_callback(lambda t: (t >= 301) & (t <= 301.125), jax.ShapeDtypeStruct((), bool), t)

    equation = rw.equations.CustomODE(lambda u, t: -hidden(t) * u)
    found = rw.solve(equation, 1.0, [720], breaks=np.array([301.125, 301, 900])).population.item()
    # A callback may be given t in single precision, which lengthens the pulse by 3 × 10⁻⁵.
    assert found == pytest.approx(np.exp(-1), rel=5e-4)
    with pytest.raises(rw.InputError, match="breaks must be a list of finite times"):
        rw.solve(equation, 1.0, [720], breaks=[np.nan])


TIMED = rw.equations.CustomODE(
    lambda u, t, kill, until: -kill * jnp.where((t > 300) & (t < until), u, 0), parameters={"kill": 0.5, "until": 302}
)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["explicit", "stabilised", "implicit"])
@pytest.mark.parametrize(("way", "slope"), [("reverse", jax.grad), ("forward", jax.jacfwd)])
def test_derivatives_see_the_end_of_a_dose_move(method, way, slope):
    def logarithm(values):
        equation = rw.with_parameters(TIMED, {"kill": values[0], "until": values[1]})
        return jnp.log(rw.integrate(equation, 1.0, [302, 720], method=method, differentiate=way)["population"][1, 0])

    with jax.enable_x64(True):
        found = jax.vmap(slope(logarithm))(jnp.array([[0.5, 302], [0.2, 303.3]]))
    np.testing.assert_allclose(found, [[-2, -0.5], [-3.3, -0.2]], rtol=2e-3)


@pytest.mark.slow
def test_a_fit_finds_the_length_of_a_dose_and_says_where_its_clock_starts():
    data = pd.DataFrame({"time": [100.0, 400, 720], "value": 100 * np.exp([0, -1.5, -1.5])})
    found = rw.fit(TIMED, data, "until", start=100.0, sd=0.1, breaks=[300], profiles=False)
    assert found.estimate.item() == pytest.approx(303, abs=1e-3)
    with pytest.warns(UserWarning, match="t is 0 there, and 100 less"):
        rw.log_likelihood(TIMED, data, "kill", sd=1.0)


def test_abc_hands_breaks_to_the_solver_of_an_equation():
    data = pd.DataFrame({"time": [720.0], "value": 1.0})
    with pytest.raises(rw.InputError, match="breaks must be a list of finite times"):
        rw.fit_abc(TIMED, data, "kill", start=1.0, sd=0.1, breaks=[np.inf])
    with pytest.raises(rw.InputError, match="breaks applies to an equation"):
        rw.fit_abc(rw.PositionJumpModel(LINE, step=1), data, "rate", breaks=[300])


def peak(centre, width):
    return lambda *x: (
        np.exp(-sum((a - centre) ** 2 for a in x) / (2 * width**2)) / (width * np.sqrt(2 * np.pi)) ** len(x)
    )


@given(st.sampled_from([(1, 3e-5), (2, 0.01), (3, 0.1)]), st.floats(20, 80), st.floats(1, 30), st.integers(8, 40))
@example((3, 0.1), 20.0, 1.0, 11)
@settings(max_examples=10)
def test_a_narrow_start_keeps_its_mass_on_any_grid(narrowest, centre, factor, cells):
    ndim, width = narrowest[0], narrowest[1] * factor
    grid = Grid(rw.Domain(*[(0, 100)] * ndim), (cells,) * ndim)
    assert cell_averages(rw.Density(peak(centre, width)), grid).mean() * 100**ndim == pytest.approx(1, rel=3e-3)
    share = cell_averages(rw.Disc((centre,) * ndim, width), grid)
    assert share.mean() * 100**ndim == pytest.approx([2, np.pi, 4 * np.pi / 3][ndim - 1] * width**ndim, rel=1e-6)
    assert 0 <= share.min() <= share.max() <= 1 + 1e-12


@pytest.mark.slow
def test_a_narrow_start_is_solved_from_and_one_that_is_not_found_is_mentioned():
    spreading = rw.equations.Diffusion(LINE, diffusivity=1.0)
    strip = rw.Density(lambda x: 0.01 + 100 * (abs(x - 33.3) < 0.005))
    assert rw.solve(spreading, strip, [10]).population.item() == pytest.approx(2, rel=1e-3)
    with pytest.warns(UserWarning, match="start's function is 0 wherever"):
        rw.solve(spreading, rw.Density(lambda x: 1e9 * (abs(x - np.pi) < 1e-9)), [10])


def test_a_narrow_start_in_jax_keeps_its_mass_under_jit():
    spike = rw.Density(lambda x: 100 * jnp.exp(-np.pi * (100 * (x - 33.3)) ** 2))
    assert 100 * jax.jit(lambda: cell_averages(spike, Grid(LINE, (50,))).mean())() == pytest.approx(1, rel=3e-3)


def test_a_smooth_start_and_one_that_is_not_pointwise_are_read_at_two_points_of_each_cell():
    grid = Grid(LINE, (50,))
    for function in (peak(50, 8), lambda x: peak(50, 0.3)(x) / peak(50, 0.3)(x).sum()):
        plain = sum(function(grid.centres(0) + 2 * shift) for shift in (-(12**-0.5), 12**-0.5)) / 2
        np.testing.assert_array_equal(cell_averages(rw.Density(function), grid), plain)


def test_a_flux_that_acts_only_in_a_band_of_densities_piles_agents_up():
    banded = rw.equations.CustomPDE(LINE, diffusivity=lambda u: 10, flux=lambda u: jnp.where(u > 2000, 100.0, 0))
    profile = rw.solve(banded, rw.Uniform(density=5000), [2000], cells=20).profile.values[0]
    np.testing.assert_allclose(np.diff(profile), 100 / 10 * 5, rtol=1e-3)


def test_a_scarce_species_is_solved_as_well_as_an_abundant_one():
    pair = rw.equations.CustomODE(
        lambda host, germ, rate: (0, rate * germ), species=["host", "germ"], parameters={"rate": 1}
    )
    left = rw.solve(pair, {"host": 1e9, "germ": 1e-3}, [20], sweep={"rate": [1, -8]}).population.sel(species="germ")
    np.testing.assert_allclose(left.values.ravel(), [1e-3 * np.exp(20), 0], rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_a_solution_from_nothing_is_right_in_small_units():
    fed = rw.equations.CustomODE(lambda u: 1e-15 - 3 * u)
    assert rw.solve(fed, 0, [60]).population.item() * 3e15 == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("term", ["reaction", "diffusivity", "flux"])
@pytest.mark.parametrize(("width", "missed"), [(0.01, True), (7, False)])
def test_a_term_that_is_narrower_than_a_cell_is_mentioned(term, width, missed):
    equation = rw.equations.CustomPDE(LINE, **{term: lambda x: 1 - np.exp(-(((x - 33.3) / width) ** 2))})
    system = equation.discretise(rw.Uniform(density=1), np.ones(1), cells=50)
    notes = system.check(np.ones(1), [np.ones((1, 50))])
    assert [note.split()[1] for note in notes] == [term] * missed


def test_a_dose_that_is_looked_up_in_a_table_is_met():
    ends, levels = np.array([300.0, 300.5]), np.array([0.0, 1.0, 0.0])
    dosed = rw.equations.CustomODE(lambda u, t: jnp.asarray(levels)[jnp.searchsorted(ends, t)])
    assert rw.solve(dosed, 1.0, [0, 1000]).population[-1] == pytest.approx(1.5, rel=1e-5)
