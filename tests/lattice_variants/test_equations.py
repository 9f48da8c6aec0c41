import dataclasses

import jax
import numpy as np
import pytest
import sympy

import rwjax as rw
from rwjax.lattice.equations.mean_field import Means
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
        found = jax.jit(lambda system, y: system.rate(0.0, y))(system, Means(u)).u
    np.testing.assert_allclose(found.reshape(len(u), -1), [flow @ (states == s + 1) for s in range(len(u))], atol=1e-13)


def terms(lattice, **options):
    return rw.LatticeModel(lattice, **options).continuum().terms()


@pytest.mark.parametrize(("at", "sign"), [("departure", -1), ("midpoint", 0), ("arrival", 1)])
def test_the_form_of_variable_diffusion(at, sign):
    found = terms(LINE, move=rw.Move(rw.Field(RAMP.function, at=at)))
    (u,), p, slope = found.u, sympy.Symbol("move.p(x)"), sympy.Symbol("∂move.p/∂x")
    assert found.diffusivity[0][0][0] == p / 2
    assert sympy.expand(found.flux[0][0] - sign * slope / 2 * u * (1 - u)) == 0


def test_anisotropic_hexagonal_and_chemotactic_terms():
    assert [m[0][0] for m in terms(PLANE, move=rw.Move((1.0, 0.5))).diffusivity] == [
        sympy.Rational(1, n) for n in (4, 8)
    ]
    square, hexagonal = (terms(on, move=rw.Move(0.8, bias=(0.5, -0.25), adhesion=0.5)) for on in (PLANE, HEXAGONS))
    assert square.diffusivity == hexagonal.diffusivity
    assert all(sympy.expand(a[0] - b[0]) == 0 for a, b in zip(square.flux, hexagonal.flux, strict=True))
    fixed = terms(LINE, move=rw.Move(0.5, chemotaxis=4.0), signal=RAMP)
    u, c = sympy.symbols("u signal")
    assert sympy.expand(fixed.flux[0][0] - sympy.Symbol("∂signal/∂x") * u * (1 - u)) == 0
    free = terms(LINE, move=rw.Move(0.5, chemotaxis=4.0), signal=rw.Signal(3.0, decay=2.0, secretion=5.0))
    u = free.u[0]
    assert free.diffusivity[0] == [[sympy.Rational(1, 4), u**2 - u], [0, 3]]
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


def densities(equation, start, steps, **options):
    """At the times 0 and 0.1, by Euler's method, which compiles much sooner than the solver."""
    with jax.enable_x64(True):
        system = equation.discretise(start, np.ones(1), **options)

        def step(_, y):
            return jax.tree.map(lambda value, rate: value + 0.1 / steps * rate, y, system.rate(0.0, y))

        ends = jax.jit(lambda y: [system.observe(z)["density"][0] for z in (y, jax.lax.fori_loop(0, steps, step, y))])
        return np.array(ends(system.initial()))


@slow
@pytest.mark.parametrize(
    "name",
    ["midpoint and a diffusing signal", "hexagonal", "obstacle", "arrival, bias and a given signal", "departure"],
)
def test_the_equations_of_the_sites_approach_the_pde(name):
    n = 8 if name in ("hexagonal", "obstacle") else 16
    (coarse, _), (fine, start) = refined(name, n), refined(name, 4 * n)
    first, limit = densities(fine.continuum(), start, 16 * n**2, refine=2)
    blocks = limit.reshape((n, 4) * limit.ndim).mean(axis=(1, 3)[: limit.ndim])
    gaps = [
        np.abs(densities(model.mean_field(), start, 16 * n**2)[1] - expected).mean()
        for model, expected in ((coarse, blocks), (fine, limit))
    ]
    assert gaps[1] < 0.4 * gaps[0] and gaps[1] < 0.05 * np.abs(first - limit).mean()


@slow
def test_births_without_moves_are_warned_of():
    still = rw.LatticeModel(LINE, move=rw.Move(0.0), birth=rw.Birth(0.1))
    with pytest.warns(UserWarning, match="'agent' does not spread"):
        rw.solve(still.continuum(), rw.Block(x=(0, 9), density=0.5), [1])
    block = (np.arange(40) < 10)[None, None] / 2
    assert not dataclasses.replace(still, move=rw.Move(0.1)).continuum().warnings(block)
    assert not still.continuum().warnings(0 * block + 0.5)
