"""Starts, grids, printing and refusals, none of which compiles a solver."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import rwjax as rw
from rwjax import equations
from rwjax.continuum.grid import Grid, cell_averages
from tests.continuum.boxes import COLUMNS, Boxes

LINE, PLANE = rw.Domain((0, 10)), rw.Domain((0, 10), (0, 4))
HEAT = equations.Diffusion(LINE, diffusivity=1)
TIMES = np.array([1.0])


def mass(start, grid):
    return np.mean(cell_averages(start, grid)) * grid.domain.volume


@hypothesis.given(low=st.floats(0, 4.9), high=st.floats(5, 10), cells=st.integers(1, 50))
def test_a_block_keeps_its_mass_on_any_grid(low, high, cells):
    assert mass(rw.Block(x=(low, high), density=0.5), Grid(PLANE, (cells, 3))) == pytest.approx(2 * (high - low))


def test_other_starts_keep_their_mass():
    grid = Grid(PLANE, (37, 23))
    assert mass(rw.Disc(centre=(5, 2), radius=1.5), grid) == pytest.approx(np.pi * 1.5**2, rel=1e-3)
    assert mass(rw.Disc(centre=(5, 2), radius=1.5, count=30), grid) == pytest.approx(30)
    assert mass(rw.Density([1, 2, 6]), grid) == pytest.approx(120)
    assert mass(rw.Density(lambda x, y: x**3 * y), grid) == pytest.approx(2500 * 8)
    assert mass(rw.Positions([[0, 0], [3.3, 1.7], [10, 4]]), grid) == pytest.approx(3)


@pytest.mark.parametrize(
    ("boundary", "velocity", "axes"),
    [("periodic", 1, (0,)), ("reflecting", 0, (0,)), ("reflecting", 1, (0, 1)), ("absorbing", 0, (0, 1))],
)
def test_an_axis_is_dropped_only_if_nothing_can_vary_along_it(boundary, velocity, axes):
    domain = rw.Domain((0, 10), (0, 4), boundary=("reflecting", boundary))
    equation = equations.AdvectionDiffusion(domain, diffusivity=1, velocity=(1, velocity))
    assert equation.discretise(rw.Block(x=(1, 2)), TIMES).axes == axes


def test_a_plan_suits_every_variant():
    still, moving = (equations.AdvectionDiffusion(PLANE, diffusivity=1, velocity=(0, v)) for v in (0, 1))
    assert still.plan(rw.Uniform(), TIMES, [still], {})["axes"] == ()
    assert still.plan(rw.Uniform(), TIMES, [still, moving], {})["axes"] == ("y",)


def test_terms_are_written_out_and_factored():
    assert str(Boxes(adhesion=0.75, birth=0.01, death=0.002)).splitlines() == [
        "∂u/∂t = ∇·(D(u) ∇u) + R(u)",
        "  D(u) = 0.25 (1 - 1.5 u)^2",
        "  R(u) = 0.008 u (1 - 1.25 u)",
    ]
    assert "v_x u (1 - u)" in str(Boxes(bias=0.5))
    assert r"\frac{\partial u}{\partial t}" in HEAT._repr_latex_()
    assert str(equations.Logistic(growth_rate=2, capacity=10)) == "du/dt = 2 u (1 - 0.1 u)"


def test_terms_take_parameters_as_symbols():
    terms = equations.AdvectionDiffusion(PLANE, diffusivity=(1, 2), velocity=(3, 4)).terms(symbols=True)
    assert terms.diffusivity[1] == [[sympy.Symbol("diffusivity.y")]]
    assert terms.flux[0] == [terms.parameters["velocity.x"] * terms.u[0]]


def test_a_function_that_needs_arrays_prints_by_name():
    equation = equations.CustomPDE(LINE, diffusivity=lambda D: D, reaction=lambda u: jnp.sin(u), parameters={"D": 2})
    assert str(equation) == "∂u/∂t = ∂/∂x(D ∂u/∂x) + R(u)\n  D = 2"
    assert rw.parameters(rw.with_parameters(equation, {"D": 3})) == {"D": 3}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rw.solve(HEAT, rw.Uniform(), [1], cell=3), "Did you mean 'cells'"),
        (lambda: rw.solve(HEAT, rw.Uniform(), [1], method="rk4"), "stabilised"),
        (lambda: rw.solve(HEAT, rw.Uniform(), [1], rtol=0), "rtol"),
        (lambda: rw.solve(HEAT, rw.Uniform(), [1], cells=10**12), "memory"),
        (lambda: rw.solve(HEAT, rw.Uniform(), [1], sweep={"diffusivity": [1, -1]}), "at least 0"),
        (lambda: rw.solve(HEAT, rw.Uniform(), [1], sweep={"diffusivity": 1}), "list"),
        (lambda: rw.solve(HEAT, rw.Block(x=(5, 11)), [1]), "outside"),
        (lambda: rw.solve(HEAT, rw.Block(x=(5, 5)), [1]), "no volume"),
        (lambda: rw.solve(HEAT, rw.Block(x=(1, 5)), [1], axes=[]), "varies along x"),
        (lambda: rw.solve(HEAT, rw.Block(x=(1, 5)), [1], cells=5000, method="implicit"), "stabilised"),
        (lambda: rw.solve(Boxes(), 2 * COLUMNS, [1]), "most is 1"),
        (lambda: rw.solve(Boxes(), COLUMNS, [1], cells=10), "refine"),
        (lambda: rw.solve(LINE, rw.Uniform(), [1]), "Expected an equation"),
        (lambda: jax.jit(lambda u: rw.solve(HEAT, rw.Uniform(density=u), [1]))(1.0), "integrate"),
        (lambda: rw.solve(equations.Logistic(growth_rate=1), rw.Block(x=(0, 1)), [1]), "number"),
        (lambda: equations.AdvectionDiffusion(PLANE, diffusivity=1, velocity=1), "each of the 2 axes"),
        (lambda: equations.Diffusion((0, 1), diffusivity=1), "Domain"),
        (lambda: equations.CustomODE(lambda u, rat: rat * u, parameters={"rate": 1}), "Did you mean 'rate'"),
        (lambda: equations.CustomODE(lambda u: u, parameters={"u": 1}), "Rename"),
        (lambda: equations.CustomPDE(PLANE, flux=lambda u: u), "each of the 2 axes"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(rw.InputError, match=message):
        call()
