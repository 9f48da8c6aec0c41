import dataclasses

import jax
import numpy as np
import pytest
import sympy

import rwjax as rw
from rwjax.continuum.solve import integrate
from tests.lattice_equations import exact
from tests.lattice_equations.models import scattered, started
from tests.lattice_variants.cases import CASES

slow = pytest.mark.slow
LINE, PLANE = rw.Lattice(40), rw.Lattice((8, 6))
HEXAGONS = rw.Lattice((8, 6), geometry="hexagonal")
RAMP = rw.Field(lambda x: 0.1 + x / 100)


@pytest.mark.parametrize("name", ["anisotropy and obstacles", "hexagonal", pytest.param("patchy", marks=slow)])
def test_mean_field_rates_are_exact_while_sites_are_independent(name):
    model = CASES[name][0]
    u, (states, rates) = scattered(model) * model.lattice.open, exact.generator(model)
    flow = exact.independent(states, u) @ rates
    with jax.enable_x64(True):
        system = model.mean_field().discretise(started(model, u), np.ones(1))
        found = jax.jit(lambda system, y: system.rate(0.0, y))(system, u)
    np.testing.assert_allclose(found.reshape(len(u), -1), [flow @ (states == s + 1) for s in range(len(u))], atol=1e-13)


def terms(lattice, **options):
    return rw.LatticeModel(lattice, **options).continuum().terms()


@pytest.mark.parametrize(("at", "sign"), [("departure", -1), ("midpoint", 0), ("arrival", 1)])
def test_the_form_of_variable_diffusion(at, sign):
    found = terms(LINE, move=rw.Move(rw.Field(RAMP.function, at=at)))
    (u,), p, slope = found.u, sympy.Symbol("move.p(x)"), sympy.Symbol("∂move.p/∂x")
    assert found.diffusion[0][0][0] == p / 2
    assert sympy.expand(found.drift[0][0] - sign * slope / 2 * u * (1 - u)) == 0


def test_anisotropic_hexagonal_and_chemotactic_terms():
    assert [m[0][0] for m in terms(PLANE, move=rw.Move((1.0, 0.5))).diffusion] == [sympy.Rational(1, n) for n in (4, 8)]
    square, hexagonal = (terms(on, move=rw.Move(0.8, bias=(0.5, -0.25), adhesion=0.5)) for on in (PLANE, HEXAGONS))
    assert square.diffusion == hexagonal.diffusion
    assert all(sympy.expand(a[0] - b[0]) == 0 for a, b in zip(square.drift, hexagonal.drift, strict=True))
    fixed = terms(LINE, move=rw.Move(0.5, chemotaxis=4.0), signal=RAMP)
    u, c = sympy.symbols("u signal")
    assert sympy.expand(fixed.drift[0][0] - sympy.Symbol("∂signal/∂x") * u * (1 - u)) == 0
    free = terms(LINE, move=rw.Move(0.5, chemotaxis=4.0), signal=rw.Signal(3.0, decay=2.0, secretion=5.0))
    u = free.u[0]
    assert free.diffusion[0] == [[sympy.Rational(1, 4), u**2 - u], [0, 3]]
    assert sympy.expand(free.reaction[1]) == 5 * u - 2 * c


def wave(x):
    return 0.3 + 0.2 * np.cos(2 * np.pi * x)


def refined(name, n):
    """A model on about the unit box with the spacing 1/n, and its start."""
    h = 1 / n
    lattice, start = rw.Lattice(n, origin=h / 2, spacing=h), rw.Density(lambda x: 0.7 * np.exp(-8 * (x - 0.4) ** 2))
    if name == "departure":
        options = {"move": rw.Move(rw.Field(wave)), "birth": rw.Birth(rw.Field(wave, scale=4 * h**2))}
    elif name == "arrival, bias and a given signal":
        bias, signal = rw.Field(lambda x: np.sin(2 * np.pi * x), scale=3 * h), rw.Field(lambda x: x**2)
        options = {"move": rw.Move(rw.Field(wave, at="arrival"), bias=bias, chemotaxis=2.0), "signal": signal}
    elif name == "midpoint and a diffusing signal":
        signal = rw.Signal(0.3, decay=10, secretion=20, uptake=5)
        options = {"move": rw.Move(rw.Field(wave, at="midpoint"), chemotaxis=3.0), "signal": signal}
    else:
        start = rw.Density(lambda x, y: 0.7 * np.exp(-12 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)))
        options = {"move": rw.Move((1.0, 0.3), bias=(h, -2 * h))}
        wall = {"obstacles": rw.Block(x=(0.5, 0.75), y=(0.25, 0.75))}
        lattice = rw.Lattice((n, n), origin=h / 2, spacing=h, **(wall if name == "obstacle" else {"geometry": name}))
    return rw.LatticeModel(lattice, time_step=h**2, clock="continuous", **options), start


@slow
@pytest.mark.parametrize(
    "name",
    ["departure", "arrival, bias and a given signal", "midpoint and a diffusing signal", "hexagonal", "obstacle"],
)
def test_the_lattice_approaches_its_pde(name):
    """The sites' equations close in on the PDE, and the ensemble on the finer lattice lies near it."""
    n = 8 if name in ("hexagonal", "obstacle") else 16
    (coarse, _), (fine, start) = refined(name, n), refined(name, 4 * n)
    first, limit = rw.solve(fine.continuum(), start, [0, 0.1], refine=2).density
    blocks = limit.coarsen(dict.fromkeys(limit.dims, 4)).mean()
    gaps = [
        np.abs(rw.solve(model.mean_field(), start, [0, 0.1]).density.values[1] - expected.values).mean()
        for model, expected in ((coarse, blocks), (fine, limit))
    ]
    runs = rw.simulate(fine, start, [0.1], realisations=2000, observe=rw.observe.Density()).isel(time=0)
    change, error = (float(abs(other - limit).mean()) for other in (first, runs.density))
    print(name, gaps, change, error, float(runs.density_se.mean()))
    assert gaps[1] < 0.4 * gaps[0] and gaps[1] < 0.05 * change
    assert error < runs.density_se.mean() + 0.1 * change


@slow
def test_the_pair_closure_is_exact_for_unbiased_moves_among_obstacles():
    lattice = rw.Lattice((3, 3), obstacles=[[0, 0, 0], [0, 1, 0], [0, 0, 1]])
    p = rw.Field(lambda x, y: 0.2 + 0.3 * x + 0.1 * y, at="midpoint")
    model, start = rw.LatticeModel(lattice, move=rw.Move(p), clock="continuous"), rw.Block(x=(0, 0))
    observe = [rw.observe.Density(), rw.observe.PairCorrelation(2)]
    runs = rw.simulate(model, start, [4], realisations=40_000, observe=observe)
    closure = rw.solve(model.pair(max_distance=2), start, [4])
    for name in ("density", "pair_correlation"):
        assert np.all(abs(runs[name] - closure[name]) <= 4.5 * runs[f"{name}_se"] + 1e-9)
    mixed = rw.solve(model.pair(max_distance=2), start, [500])
    np.testing.assert_allclose(mixed.pair_correlation, 1, atol=1e-3)


@slow
def test_gradients_reach_a_fields_scale_and_the_sensitivity():
    model = rw.LatticeModel(LINE, move=rw.Move(RAMP, chemotaxis=4.0), signal=RAMP)

    @jax.jit
    def mean(values):
        equation = rw.with_parameters(
            model.continuum(), dict(zip(("move.p.scale", "move.chemotaxis"), values, strict=True))
        )
        return integrate(equation, rw.Block(x=(10, 19), density=0.5), [50.0], refine=1)["profile"][0, 0] @ np.arange(40)

    with jax.enable_x64(True):
        at = np.array([1.0, 4.0])
        differences = [(mean(at + step) - mean(at - step)) / 0.02 for step in 0.01 * np.eye(2)]
        np.testing.assert_allclose(jax.grad(mean)(at), differences, rtol=2e-3)


@slow
def test_births_without_moves_are_warned_of():
    still = rw.LatticeModel(LINE, move=rw.Move(0.0), birth=rw.Birth(0.1))
    with pytest.warns(UserWarning, match="'agent' does not spread"):
        rw.solve(still.continuum(), rw.Block(x=(0, 9), density=0.5), [1])
    block = (np.arange(40) < 10)[None, None] / 2
    assert not dataclasses.replace(still, move=rw.Move(0.1)).continuum().doubts(block)
    assert not still.continuum().doubts(0 * block + 0.5)
