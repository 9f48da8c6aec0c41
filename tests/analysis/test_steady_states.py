"""Steady states and eigenvalues against closed forms, for equations of every family."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rwjax as rw
from rwjax import points
from rwjax.equations import CustomODE, CustomPDE

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow

ALLEE = CustomODE("u * (1 - u / K) * (u / A - 1)", parameters={"K": 1.0, "A": 0.2})
SIR = CustomODE({"S": "-2 * S * I", "I": "2 * S * I - I", "R": "I"}, species=("S", "I", "R"))
CELLS = rw.LatticeModel(
    rw.Lattice((31, 20)), move=rw.Move(1.0, adhesion=0.3), birth=rw.Birth(0.1), death=rw.Death(0.03)
)
LINE = rw.Domain(x=(0, 10))


@pytest.mark.parametrize("capacity", [1e-9, 1, 3e11])
@pytest.mark.parametrize("share", [1e-4, 0.2, 0.995])
def test_all_three_states_of_an_allee_effect_are_found_in_any_units(capacity, share):
    found = rw.steady_states(rw.with_parameters(ALLEE, {"K": capacity, "A": share * capacity}))
    np.testing.assert_allclose(found.population, [0, share * capacity, capacity], rtol=1e-10)
    np.testing.assert_allclose(found.eigenvalue, [-1, 1 - share, 1 - 1 / share], rtol=1e-8)
    assert found.stable.values.tolist() == [True, False, True]


def test_a_bifurcation_diagram_has_the_roots_of_the_cubic_and_survives_a_file(tmp_path):
    budworm = CustomODE("r * u * (1 - u / 10) - u^2 / (1 + u^2)", parameters={"r": 0.5})
    found = rw.steady_states(budworm, sweep={"r": [0.2, 0.383, 0.385, 0.5, 0.559, 0.561]})
    assert found.states.values.tolist() == [2, 2, 4, 4, 4, 2]
    for r in found.r.values:
        roots = np.roots([-r / 10, r, -r / 10 - 1, r])
        own = found.sel(r=r).dropna("state")
        np.testing.assert_allclose(own.population, [0, *np.sort(roots[roots.imag == 0].real)], rtol=1e-9)
        assert own.stable.values.tolist() == [False, True] * (own.sizes["state"] // 2)
    rw.save(found, tmp_path / "states.nc")
    xr.testing.assert_equal(reopened := rw.load(tmp_path / "states.nc"), found)
    stable = rw.plot.steady_states(reopened).axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(stable, found.population.where(found.stable).values.ravel())


def test_a_conserved_total_comes_from_the_start():
    sirs = CustomODE({"S": "R / 10 - S * I / 500", "I": "S * I / 500 - I", "R": "I - R / 10"}, species=("S", "I", "R"))
    with pytest.raises(rw.InputError, match=r"conserves a total.*Give a start"):
        rw.steady_states(sirs)
    found = rw.steady_states(sirs, {"S": 990, "I": 10}).sortby("eigenvalue")
    np.testing.assert_allclose(found.population, [[500, 500 / 11, 5000 / 11], [1000, 0, 0]])
    # With R eliminated, the Jacobian at the endemic state is [[−1/11 − 1/10, −11/10], [1/11, 0]].
    leading = np.roots([1, 1 / 11 + 0.1, 0.1])[0]
    np.testing.assert_allclose([found.eigenvalue, found.frequency], [[leading.real, 1], [abs(leading.imag), 0]])


@slow
def test_a_hopf_bifurcation_and_rows_of_a_table():
    brusselator = CustomODE(
        {"u": "a - (b + 1) * u + u^2 * v", "v": "b * u - u^2 * v"}, species=("u", "v"), parameters={"a": 1, "b": 1}
    )
    rows = pd.DataFrame({"a": [1.0, 1.0, 2.0, 2.0], "b": [1.9, 2.1, 5.0, 4.0]})
    found = rw.steady_states(brusselator, sweep=rows).squeeze("state")
    np.testing.assert_allclose(found.population, np.transpose([rows.a, rows.b / rows.a]))
    np.testing.assert_allclose(found.eigenvalue, (rows.b - 1 - rows.a**2) / 2, atol=1e-12)
    assert found.stable.values.tolist() == [True, False, False, True]
    assert found.frequency[2].item() == pytest.approx(2)


@slow
@pytest.mark.parametrize(
    ("reaction", "within", "states", "eigenvalues"),
    [
        ("-(u - 1.3)^2", (0, np.inf), [1.3], [0]),
        ("-u^3", (0, np.inf), [0], [0]),
        ("u - u^3", (0, np.inf), [0, 1], [1, -2]),
        ("u - u^3", (-np.inf, np.inf), [-1, 0, 1], [-2, 1, -2]),
        ("sin(u)", (1, 10), np.pi * np.arange(1, 4), [-1, 1, -1]),
        ("u * (5 * exp(-u) - 1)", (0, np.inf), [0, np.log(5)], [4, -np.log(5)]),
        ("u * (1 - u) - max(0, u - 0.5)", (0, np.inf), [0, 0.5**0.5], [1, -(2**0.5)]),
    ],
)
def test_awkward_roots(reaction, within, states, eigenvalues):
    found = rw.steady_states(CustomODE(reaction), within=within)
    np.testing.assert_allclose([found.population, found.eigenvalue], [states, eigenvalues], rtol=1e-7)


@slow
def test_amounts_of_very_different_sizes_stand_side_by_side():
    chemostat = CustomODE(
        {"S": "0.1 * (1e-6 - S) - 1e-15 * X * S / (1e-8 + S)", "X": "X * S / (1e-8 + S) - 0.1 * X"}, species=("S", "X")
    )
    left = 1e-8 / 9
    np.testing.assert_allclose(rw.steady_states(chemostat).population, [[1e-6, 0], [left, 1e15 * (1e-6 - left)]])


@slow
@pytest.mark.parametrize("species", [3, 5])
def test_every_community_of_random_competitors_is_found(species):
    names = [f"u{k}" for k in range(species)]
    matrix = np.eye(species) + np.random.default_rng(species).uniform(0, 0.6, (species, species)).round(3)
    rates = {
        own: f"{own} * (1 - " + " - ".join(f"{a} * {other}" for a, other in zip(row, names, strict=True)) + ")"
        for own, row in zip(names, matrix, strict=True)
    }
    expected = []
    for present in np.ndindex((2,) * species):
        state, own = np.zeros(species), np.flatnonzero(present)
        state[own] = np.linalg.solve(matrix[np.ix_(own, own)], np.ones(len(own)))
        expected += [state] if state.min() >= 0 else []
    found = rw.steady_states(CustomODE(rates, species=names))
    np.testing.assert_allclose(found.population, sorted(expected, key=sum))


@slow
def test_lines_of_states_and_states_without_a_derivative_are_reported():
    with pytest.raises(rw.InputError, match="whole lines of steady states"):
        rw.steady_states(SIR, {"S": 0.99, "I": 0.01})
    with pytest.warns(UserWarning, match="whole lines"):
        assert rw.steady_states(SIR, {"S": 1.0}).eigenvalue.item() == pytest.approx(1)
    neutral = CustomODE({"u": "u * (1 - u - v)", "v": "2 * v * (1 - u - v)"}, species=("u", "v"))
    with pytest.warns(UserWarning, match="whole lines"):
        assert rw.steady_states(neutral).population.values.tolist() == [[0, 0]]
    with pytest.warns(UserWarning, match="no derivative"):
        np.testing.assert_allclose(rw.steady_states(CustomODE("sqrt(u) - u")).eigenvalue, [np.nan, -0.5])
    harvest = CustomODE("u * (1 - u) - h", parameters={"h": 0.1})
    with pytest.warns(UserWarning, match="At h = 0.3: No steady state"):
        assert rw.steady_states(harvest, sweep={"h": [0.2, 0.25, 0.3]}).states.values.tolist() == [2, 1, 0]


@pytest.mark.parametrize("name", ["continuum", pytest.param("mean_field", marks=slow)])
def test_a_lattice_with_walls(name):
    found = rw.steady_states(getattr(CELLS, name)())
    np.testing.assert_allclose([found.density, found.eigenvalue], [[0, 0.7], [0.07, -0.07]])
    np.testing.assert_allclose(found.population, [0, 0.7 * 31 * 20])


@slow
def test_a_lattice_is_never_overfilled_and_moves_conserve_agents():
    fed = rw.LatticeModel(rw.Lattice(20), birth=rw.Birth(0.1), source=rw.Source(0.01), move=rw.Move(1.0))
    np.testing.assert_allclose(rw.steady_states(fed.mean_field()).density, [1])
    with pytest.raises(rw.InputError, match="No steady state"):
        rw.steady_states(CustomPDE(LINE, diffusivity=1, reaction="2 - u", ceiling=1))
    hexagons = rw.LatticeModel(rw.Lattice((31, 20), geometry="hexagonal"), move=rw.Move(1.0, adhesion=0.3))
    np.testing.assert_allclose(rw.steady_states(hexagons.mean_field(), rw.Uniform(count=62)).density, [0.1])
    with pytest.raises(rw.InputError, match="conserves a total"):
        rw.steady_states(hexagons.mean_field())


@slow
@pytest.mark.parametrize("rate", [1e-3, 1e-6, 1e-8])
def test_slow_changes_are_not_lost_among_fast_moves(rate):
    model = rw.LatticeModel(
        rw.Lattice((20, 20), geometry="hexagonal"),
        species=("a", "b"),
        move=rw.Move(0.7, adhesion=0.3, bias=(0.1, 0.2)),
        rules=[rw.Rule("a -> b", rate), rw.Rule("b -> a", 3 * rate), rw.Rule("a + b -> b + a", 0.2)],
    )
    found = rw.steady_states(model.mean_field(), {"a": rw.Uniform(density=0.4)})
    np.testing.assert_allclose([*found.density[0], found.eigenvalue.item()], [0.3, 0.1, -4 * rate], rtol=1e-5)
    growing = rw.with_parameters(CELLS, {"birth.p": 2 * rate, "death.p": rate})
    np.testing.assert_allclose(rw.steady_states(growing.mean_field()).density, [0, 0.5], rtol=1e-5)


def plants(boundary="periodic"):
    return rw.PointModel(
        rw.Domain(x=(0, 1), y=(0, 1), boundary=boundary),
        birth=points.Birth(1.0, dispersal=points.Gaussian(0.05)),
        death=points.Death(0.2, competition=points.Interaction(0.004, points.Gaussian(0.05))),
    )


@slow
def test_the_mean_field_of_points():
    found = rw.steady_states(plants("reflecting").mean_field())
    np.testing.assert_allclose([found.density, found.eigenvalue], [[0, 200], [0.8, -0.8]])


@slow
@pytest.mark.parametrize("family", ["lattice", "points"])
def test_a_pair_closure_settles_at_its_state_at_the_rate_of_its_eigenvalue(family):
    lattice = rw.Lattice(60, boundary="periodic")
    cells = rw.LatticeModel(lattice, move=rw.Move(0.5), birth=rw.Birth(0.1), death=rw.Death(0.03))
    equation, start = (cells.pair(), 0.1) if family == "lattice" else (plants().pair(), 100)
    with pytest.raises(rw.InputError, match="follows more than the amounts"):
        rw.steady_states(equation)
    found = rw.steady_states(equation, rw.Uniform(density=start)).squeeze("state")
    times = np.array([16, 17, 60]) / -found.eigenvalue.item()
    solution = rw.solve(equation, rw.Uniform(density=start), times, rtol=1e-12, atol=1e-14)
    for name in ("population", "pair_correlation"):
        np.testing.assert_allclose(found[name], solution[name][-1], rtol=1e-7)
    gaps = (solution.population - solution.population[-1]).values
    assert np.log(gaps[0] / gaps[1]) == pytest.approx(1, rel=0.1)


@slow
def test_the_epidemic_thresholds_of_networks():
    regular = rw.NetworkModel(nx.random_regular_graph(4, 200, seed=1), infection=0.5, recovery=1.0, epidemic="SIS")
    start, sweep = rw.Uniform(density=0.05), {"infection": [0.2, 0.3, 0.5]}
    # Mean field has S = Nγ/(kτ). Pairs have the threshold (k − 1)τ = γ, and S = N(k − 1)γ/(k(k − 1)τ − γ).
    for equation, endemic in ((regular.mean_field(), [200, 200 / 1.2, 100]), (regular.pair(), [200, 200, 120])):
        found = rw.steady_states(equation, start, sweep=sweep)
        assert found.stable.sum("state").values.tolist() == [1, 1, 1]
        np.testing.assert_allclose(found.population.sel(species="S").where(found.stable).max("state"), endemic)
    graph = nx.barabasi_albert_graph(200, 2, seed=1)
    degrees = np.array([degree for _, degree in graph.degree])
    found = rw.steady_states(rw.NetworkModel(graph, infection=0.5, recovery=1.0, epidemic="SIS").mean_field(), start)
    assert found.eigenvalue.max().item() == pytest.approx(0.5 * (degrees**2).sum() / degrees.sum() - 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CELLS, r"Pass model\.continuum"),
        (lambda: CustomODE("sin(t) - u"), "depend on t"),
        (lambda: rw.equations.Logistic(growth_rate=rw.Schedule({0: 1, 2: 3})), "at_time"),
        (lambda: CustomPDE(LINE, diffusivity=1, reaction="u * (x - u)"), "not the same everywhere"),
        pytest.param(lambda: CELLS.pair(), "unknowns|follows more", marks=slow),
        pytest.param(lambda: rw.GrowingModel(CELLS, growth_rate=0.01).continuum(), "growing domain", marks=slow),
        pytest.param(
            lambda: rw.LatticeModel(rw.Lattice(20, obstacles=rw.Block(x=(3, 4))), birth=rw.Birth(0.1)).mean_field(),
            "obstacles",
            marks=slow,
        ),
        pytest.param(lambda: rw.VelocityJumpModel(LINE, speed=1.0, rate=1.0).tagged(), "single agents", marks=slow),
        pytest.param(lambda: CustomODE("1 + u"), "Widen within", marks=slow),
    ],
)
def test_what_has_no_steady_states_is_refused(make, message):
    with pytest.raises(rw.InputError, match=message):
        rw.steady_states(make())


@slow
def test_absorbing_sides_have_a_warning():
    with pytest.warns(UserWarning, match="absorbing sides"):
        rw.steady_states(
            rw.equations.FisherKPP(rw.Domain(x=(0, 1), boundary="absorbing"), diffusivity=1, growth_rate=1)
        )
