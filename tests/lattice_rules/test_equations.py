import dataclasses
import math

import numpy as np
import pytest
import sympy

import rwjax as rw
from tests.lattice_equations import test_mean_field, test_pair
from tests.lattice_rules.cases import CASES, CHANNEL, LEFT, PUSH, STICKY, together

slow = pytest.mark.slow
PLATE = rw.Lattice((20, 20), boundary="periodic")


def counting(radius, shape):
    def make(lattice):
        uneven = rw.Neighbours(lambda c: 1 + np.sin(7 * c), radius=radius, shape=shape)
        return rw.LatticeModel(
            lattice,
            move=rw.Move(0.4, adhesion=0.5, neighbours=uneven),
            birth=rw.Birth(0.2, radius=2, neighbours=uneven),
            clock="continuous",
        )

    return make


def stated(name):
    model = CASES[name][0]
    return (lambda _: model), model.lattice


@pytest.mark.parametrize(
    ("make", "lattice"),
    [
        stated("together"),
        pytest.param(counting(2, "moore"), rw.Lattice((3, 3), boundary=("absorbing", "periodic")), marks=slow),
        *(pytest.param(*stated(name), marks=slow) for name in ("adhesion", "long line", "reach", "hexagons", "uneven")),
        pytest.param(*stated("long steps on hexagons"), marks=slow),
    ],
)
def test_mean_field_is_exact_while_sites_are_independent(make, lattice):
    test_mean_field.test_rates_are_exact_while_sites_are_independent(make, lattice)


@pytest.mark.parametrize(
    ("make", "lattice"),
    [
        stated("closed channel"),
        *(pytest.param(*stated(name), marks=slow) for name in ("adhesion", "pushing", "long line", "reach", "uneven")),
        pytest.param(together, CHANNEL, marks=slow),
    ],
)
def test_the_pair_closure_is_the_generator_closed_by_brute_force(make, lattice):
    test_pair.test_rates_equal_the_generator_closed_by_brute_force(make, lattice)


@pytest.mark.parametrize("shape", [(9,), (9, 9), (9, 9, 9)])
def test_pushing_makes_the_diffusivity_linear(shape):
    model = rw.LatticeModel(rw.Lattice(shape), move=rw.Move(0.5), rules=rw.Rule(PUSH, 0.2, phase="move"))
    terms = model.continuum().terms(symbols=True)
    (u,), (p, push, sigma, delta) = (
        terms.u,
        (terms.parameters[k] for k in ("move.p", "rules.0.p", "move.adhesion", "spacing")),
    )
    expected = p * delta**2 / (2 * len(shape)) * (1 + 4 * push / p * u)
    assert all(sympy.expand(matrix[0][0].subs(sigma, 0) - expected) == 0 for matrix in terms.diffusivity)
    assert terms.reaction == [0]


@pytest.mark.parametrize(("radius", "shape", "sites"), [(1, "von-neumann", 4), (1, "moore", 8), (2, "von-neumann", 12)])
def test_births_have_the_binomial_mean_of_their_response(radius, shape, sites):
    model = rw.LatticeModel(
        PLATE, birth=rw.Birth(0.1, neighbours=rw.Neighbours([1] * (sites + 1), radius=radius, shape=shape))
    )
    terms = model.continuum().terms(symbols=True)
    (u,), n, f = terms.u, sites - 1, [terms.parameters[f"birth.neighbours.response.{k}"] for k in range(sites + 1)]
    mean = sum(math.comb(n, k) * u**k * (1 - u) ** (n - k) * f[k] for k in range(n + 1))
    assert sympy.expand(terms.reaction[0] - terms.parameters["birth.p"] * u * (1 - u) * mean) == 0


def test_only_a_daughter_within_the_neighbourhood_holds_one_of_its_sites_empty():
    model = rw.LatticeModel(PLATE, birth=rw.Birth(0.75, radius=2, neighbours=rw.Neighbours(lambda c: c)))
    terms = model.continuum().terms()
    (u,) = terms.u
    assert sympy.expand(terms.reaction[0] - u * (1 - u) * (4 * 3 * u / 4 + 8 * u) / 16) == 0


def test_adhesion_by_neighbours_and_long_jumps_have_the_diffusivities_worked_by_hand():
    sticky = rw.Neighbours(lambda c, q: (1 - q) ** round(4 * c), parameters={"q": 0.3})
    terms = rw.LatticeModel(PLATE, move=rw.Move(1.0, neighbours=sticky)).continuum().terms()
    (u,), q = terms.u, sympy.Rational(3, 10)
    assert sympy.expand(terms.diffusivity[0][0][0] - (1 - q * u) ** 2 * (1 - q * u - 5 * q * u * (1 - u)) / 4) == 0
    # The 24 steps of the square have a mean x² of 50/24.
    jumps = rw.LatticeModel(PLATE, move=rw.Move(1.0, radius=2, shape="moore")).continuum().terms()
    assert float(jumps.diffusivity[0][0][0]) == pytest.approx(25 / 24)


def test_a_source_and_a_sloping_push_are_printed():
    push = rw.Rule("agent + empty + empty -> empty + empty + agent", rw.Field(lambda x: 0.1 + x / 20))
    terms = rw.LatticeModel(rw.Lattice(9), rules=push, source=rw.Source(0.25, where=LEFT)).continuum().terms()
    (u,), slope, where = terms.u, sympy.Symbol("∂rules.0.p/∂x"), sympy.Symbol("source.where(x)")
    assert sympy.expand(terms.reaction[0] - where * (1 - u) / 4) == 0
    assert sympy.expand(terms.flux[0][0] + 2 * slope * u * (1 - u) ** 2) == 0


@slow
def test_mean_field_tends_to_the_continuum_limit():
    def gap(n):
        h, counted = 1 / n, rw.Neighbours(lambda c: 1 - 0.6 * c + 0.5 * c**2, radius=2, species="B")
        ground = rw.Field(lambda x: 0.3 + 0.2 * np.cos(2 * np.pi * x))
        model = rw.LatticeModel(
            rw.Lattice(n, origin=h / 2, spacing=h, boundary="periodic"),
            species=["A", "B"],
            move={
                "A": rw.Move(0.8, bias=2 * h, adhesion=0.3, neighbours=counted),
                "B": rw.Move(ground, bias=-3 * h, radius=3, neighbours=counted),
            },
            birth={"B": rw.Birth(9 * h**2, radius=3, neighbours=counted)},
            source={"A": rw.Source(4 * h**2, where=rw.Block(x=(0.25, 0.5)))},
            rules=[
                rw.Rule("A + B + empty -> empty + A + B", ground, bias=4 * h, neighbours=counted),
                rw.Rule("A + empty + empty + A -> empty + A + A + empty", ground),
            ],
            time_step=h**2,
            clock="continuous",
        )
        start = {
            "A": rw.Density(lambda x: 0.1 + 0.4 * np.sin(np.pi * x) ** 2),
            "B": rw.Density(lambda x: 0.25 + 0.2 * np.sin(2 * np.pi * x)),
        }
        sites, limit = (rw.solve(equation, start, [0.01]) for equation in (model.mean_field(), model.continuum()))
        return float(abs(sites.density - limit.density).max())

    coarse, fine = gap(40), gap(160)
    assert fine < coarse / 10 and fine < 2e-4


@pytest.mark.parametrize("sites", [3, *(pytest.param(n, marks=slow) for n in (1, 10))])
def test_the_open_channel_has_the_exact_current(sites):
    lattice = rw.Lattice(sites, boundary=CHANNEL.boundary)
    model = rw.LatticeModel(lattice, move=rw.Move(1.0, bias=1.0), source=rw.Source(1.0, where=LEFT), clock="continuous")
    exits = rw.observe.Exits(realisations=2000)
    runs = rw.simulate(model, [], [150, 400], realisations=2000, observe=exits)
    currents = runs.absorbed_each.diff("time").values.ravel() / 250
    se = currents.std(ddof=1) / np.sqrt(len(currents))
    assert abs(currents.mean() - (sites + 2) / (2 * (2 * sites + 1))) < 4 * se < 0.004


@slow
def test_mean_field_is_the_exact_mean_of_independent_agents():
    model = dataclasses.replace(CASES["independent, continuous"][0], death=rw.Death(0.2))
    runs = rw.simulate(model, rw.Positions([1]), [3], realisations=20_000, observe=rw.observe.Profile())
    assert (
        abs(rw.solve(model.mean_field(), rw.Positions([1]), [3]).profile - runs.profile) < 4 * runs.profile_se
    ).all()


@slow
def test_tagged_agents_are_pushed_and_held_as_mean_field_says():
    u, time = 0.4, 10
    model = rw.LatticeModel(PLATE, move=rw.Move(1.0, neighbours=STICKY), rules=rw.Rule(PUSH, 0.5))
    steps = (1 - u) * (1 - u / 2) ** 3 + 2 * 0.5 * u * (1 - u)
    assert rw.solve(model.tagged(), rw.Uniform(density=u), [time]).msd.item() == pytest.approx(steps * time, rel=1e-5)


@slow
def test_a_fit_recovers_a_response_and_a_source():
    def model(q, fed, last):
        sticky = rw.Neighbours(lambda c, q: (1 - q) ** (4 * c), parameters={"q": q})
        birth = rw.Birth(0.01, neighbours=rw.Neighbours([1, 1, last, 0, 0]))
        return rw.LatticeModel(
            rw.Lattice((30, 10)), move=rw.Move(1.0, neighbours=sticky), birth=birth, source=rw.Source(fed, where=LEFT)
        )

    free = ["move.neighbours.q", "source.p", "birth.neighbours.response.2"]
    for method in ("continuum", "mean_field"):
        data = rw.solve(getattr(model(0.3, 0.05, 0.6), method)(), [], [50, 150])
        found = rw.fit(getattr(model(0.15, 0.1, 0.3), method)(), data, free, start=[], profiles=False)
        assert found.estimate.values == pytest.approx([0.3, 0.05, 0.6], rel=0.01)
