"""The continuum limit against the review's equations and hand derivations."""

import jax
import numpy as np
import pytest
import sympy

import rwjax as rw
from rwjax.continuum.solve import integrate
from tests.lattice_equations.models import COLUMNS, STRIP

u, delta, p, sigma, rho, birth, death = sympy.symbols("u spacing move.p move.adhesion move.bias.x birth.p death.p")
TAU = sympy.Rational(1, 4)


def same(derived, expected):
    return sympy.expand(sympy.Matrix([derived]) - sympy.Matrix([expected])).is_zero_matrix


def terms(lattice=STRIP, **mechanisms):
    return rw.LatticeModel(lattice, time_step=0.25, **mechanisms).continuum().terms(symbols=True)


def test_box_1_independent_walkers():
    found = terms(move=rw.Move(bias=(0.5, 0)), exclusion=False)
    assert same([found.diffusivity[0][0][0], found.diffusivity[1][0][0]], [p * delta**2 / (4 * TAU)] * 2)
    assert same(found.flux[0], [p * rho * delta / (2 * TAU) * u])
    assert found.reaction == [0]


def test_box_2_exclusion():
    found = terms(move=rw.Move(bias=(0.5, 0)))
    assert same([found.diffusivity[0][0][0].subs(sigma, 0)], [p * delta**2 / (4 * TAU)])
    assert same([found.flux[0][0].subs(sigma, 0)], [p * rho * delta / (2 * TAU) * u * (1 - u)])


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_box_3_adhesion(ndim):
    found = terms(rw.Lattice((9,) * ndim), move=rw.Move(adhesion=0.5))
    expected = p * delta**2 / (2 * ndim * TAU) * (1 - sigma * u * (4 - 3 * u))
    assert same([matrix[0][0] for matrix in found.diffusivity], [expected] * ndim)
    assert found.flux == [[0]] * ndim


def test_births_and_deaths_give_fisher_kpp():
    found = terms(move=rw.Move(), birth=rw.Birth(0.1), death=rw.Death(0.05))
    assert same(found.reaction, [(birth * u * (1 - u) - death * u) / TAU])
    assert same([found.diffusivity[0][0][0].subs(sigma, 0)], [p * delta**2 / (4 * TAU)])


def test_crowding_gives_logistic_growth_in_agents_per_area():
    lattice = rw.Lattice((9, 9), spacing=0.5)
    found = terms(lattice, exclusion=False, birth=rw.Birth(0.1), death=rw.Death(0.05, crowding=0.01))
    assert same(found.reaction, [((birth - death) * u - sympy.Symbol("death.crowding") * u**2 / delta**2) / TAU])


def test_two_species_with_swaps_match_a_hand_derivation():
    moves = {"A": rw.Move(0.6, bias=(0.5, 0)), "B": rw.Move(0.2)}
    rules = [rw.Rule("A + B -> B + A", 0.1), rw.Rule("B + A -> B + B", 0.03)]
    found = rw.LatticeModel(STRIP, species=["A", "B"], move=moves, rules=rules).continuum().terms()
    (a, b), exact = found.u, sympy.Rational
    d_a, d_b, swap = exact(6, 40), exact(2, 40), exact(1, 40)
    # J_A = −D_A ((1 − A − B) ∇A + A ∇(A + B)) − swap (B ∇A − A ∇B), and likewise for B.
    assert same(found.diffusivity[0][0], [d_a * (1 - b) + swap * b, (d_a - swap) * a])
    assert same(found.diffusivity[0][1], [(d_b - swap) * b, d_b * (1 - a) + swap * a])
    assert same(found.flux[0], [exact(3, 20) * a * (1 - a - b), 0])
    assert same(found.reaction, [-exact(3, 100) * a * b, exact(3, 100) * a * b])


def test_a_move_that_changes_type_still_spreads_the_agents():
    rules = [rw.Rule("A + empty -> empty + B", 0.4), rw.Rule("B + empty -> empty + A", 0.4)]
    found = rw.LatticeModel(STRIP, species=["A", "B"], rules=rules).continuum().terms()
    assert same(list(map(sum, zip(*found.diffusivity[0], strict=True))), [sympy.Rational(1, 10)] * 2)


def test_printing():
    limit = rw.LatticeModel(STRIP, move=rw.Move(bias=(0.5, 0)), birth=rw.Birth(0.01), death=rw.Death(0.002)).continuum()
    for part in ("D = 0.25", "v_x = 0.25", "R(u) = 0.008 u (1 - 1.25 u)"):
        assert part in str(limit)
    assert r"\frac{\partial u}{\partial t}" in limit.latex()
    assert "move.adhesion" in limit.text(symbols=True)
    switching = rw.LatticeModel(STRIP, species=["a", "b"], rules=[rw.Rule("a -> b", p=0.1, name="go")])
    assert "R_a = -a rules.go.p" in switching.continuum().text(symbols=True)


@pytest.mark.parametrize(
    ("exclusion", "bias", "adhesion", "expected"),
    [
        pytest.param(False, 0, 0, (0, 136.83, 0.7061, 0.1700), marks=pytest.mark.slow),
        pytest.param(False, 0.5, 0, (50, 136.83, 0, 0.0256), marks=pytest.mark.slow),
        (True, 0, 0, (0, 136.83, 0.7061, 0.1700)),
        (True, 0.5, 0, (22.15, 310.8, 0.420, 0.412)),
        (True, 0, 0.75, (0, 69.4, 0.991, 0.062)),
        (True, 0, -0.75, (0, 193.8, 0.563, 0.243)),
    ],
)
def test_figure_2_matches_independent_solutions(exclusion, bias, adhesion, expected):
    model = rw.LatticeModel(STRIP, exclusion=exclusion, move=rw.Move(bias=(bias, 0), adhesion=adhesion))
    result = rw.solve(model.continuum(), COLUMNS, [0, 200])
    profile = result.profile.sel(time=200)
    assert float(profile.x.weighted(profile).mean()) == pytest.approx(expected[0], abs=0.01)
    assert float(profile.x.weighted(profile).var()) == pytest.approx(expected[1], rel=3e-4)
    np.testing.assert_allclose(profile.sel(x=[0, 20]), expected[2:], atol=7e-4)
    np.testing.assert_allclose(result.population, 21 * 51, rtol=1e-12)


def test_strong_adhesion_is_refused_with_the_remedy():
    model = rw.LatticeModel(STRIP, move=rw.Move(bias=(0, 0), adhesion=0.9))
    with pytest.raises(rw.RunError, match=r"ill-posed.*mean_field"):
        rw.solve(model.continuum(), COLUMNS, [0, 200])


@pytest.mark.slow
@pytest.mark.parametrize("derive", ["mean_field", "pair"])
def test_strong_adhesion_is_well_posed_site_by_site(derive):
    lattice = rw.Lattice((31, 6), origin=(-15, 0), boundary=("reflecting", "periodic"))
    result = rw.solve(getattr(rw.LatticeModel(lattice, move=rw.Move(adhesion=0.9)), derive)(), COLUMNS, [0, 200])
    assert -1e-12 < result.density.min() < result.density.max() < 1 + 1e-12
    np.testing.assert_allclose(result.population, 21 * 6, rtol=1e-12)


@pytest.mark.slow
def test_invasion_matches_an_independent_solution():
    model = rw.LatticeModel(STRIP, move=rw.Move(), birth=rw.Birth(0.01), death=rw.Death(0.002))
    result = rw.solve(model.continuum(), COLUMNS, [500]).sel(time=500)
    assert float(result.population) == pytest.approx(2790, abs=0.5)
    np.testing.assert_allclose(result.profile.sel(x=[0, 20]), [0.772, 0.673], atol=5e-4)


def test_parameters_keep_their_names():
    model = rw.LatticeModel(STRIP, move=rw.Move(bias=(0.5, 0)), birth=rw.Birth(0.01))
    assert rw.parameters(model.continuum()) == rw.parameters(model) | {"spacing": 1.0}
    assert rw.parameters(model.mean_field()) == rw.parameters(model.pair()) == rw.parameters(model)


@pytest.mark.slow
def test_spacing_trades_against_p():
    model = rw.LatticeModel(rw.Lattice(21, origin=-10), move=rw.Move(0.5), birth=rw.Birth(0.01))
    limit = model.continuum()

    def profile(values):
        changed = rw.with_parameters(limit, {"move.p": values[0], "spacing": values[1]})
        return integrate(changed, rw.Block(x=(-2, 2)), [5.0], differentiate="forward", method="explicit")["profile"]

    slopes = jax.jacfwd(profile)(np.array([0.5, 1.0]))
    assert np.abs(slopes).max() > 0.1
    # Only p δ² matters, and at p = 1/2 and δ = 1 its slopes are equal.
    np.testing.assert_allclose(slopes[..., 0], slopes[..., 1], atol=1e-4)
