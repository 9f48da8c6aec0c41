"""The pair closure against the generator of the process, exact solutions and its special cases."""

import itertools
import math

import jax
import numpy as np
import pytest
import scipy.linalg

import rwjax as rw
from rwjax.continuum.solve import integrate
from rwjax.lattice.equations.kirkwood import UNIT, Correlated
from rwjax.lattice.equations.mean_field import Means
from tests.lattice_equations import exact
from tests.lattice_equations.models import COLUMNS, STRIP, TINY, everything, scattered, started, two_species


def closed_rates(model, u, correlation):
    """du/dt and dC/dt for flattened sites: the generator multiplied out, with every product closed by Kirkwood."""
    states, rates = exact.generator(model)
    means = np.empty(len(states))
    for k, state in enumerate(states):
        agents = [(species - 1, site) for site, species in enumerate(state) if species]
        pairs = (correlation[a, b, i, j] for (a, i), (b, j) in itertools.combinations(agents, 2))
        means[k] = math.prod(u[agent] for agent in agents) * math.prod(pairs)

    def rate(*agents):
        holds = np.all([states[:, site] == species + 1 for species, site in agents], axis=0)
        return exact.multiplied_out(rates @ holds, states) @ means

    du, covariance = np.reshape([rate(agent) for agent in np.ndindex(u.shape)], u.shape), np.zeros_like(correlation)
    for a, b, i, j in np.ndindex(covariance.shape):
        if i != j:
            covariance[a, b, i, j] = rate((a, i), (b, j)) - du[a, i] * u[b, j] - u[a, i] * du[b, j]
    return du, covariance


def rate_of(model, start, state, **options):
    with jax.enable_x64(True):
        system = model.pair(**options).discretise(start, np.ones(1))
        system = getattr(system, "wide", system)
        u, covariance = state(system)
        du, change = jax.device_get(jax.jit(lambda y: system.rate(0.0, y))(Correlated(u, covariance / UNIT)))
    return system, (du, change * UNIT)


@pytest.mark.parametrize(("make", "lattice"), TINY)
def test_rates_equal_the_generator_closed_by_brute_force(make, lattice):
    model = make(lattice)
    u = scattered(model)
    flat, sites = u.reshape(len(u), -1), np.arange(lattice.sites)
    noise = np.random.default_rng(1).uniform(-0.04, 0.04, (len(u), len(u), lattice.sites, lattice.sites))
    correlation = 1 + noise + noise.transpose(1, 0, 3, 2)

    def by_offset(pairs, system):
        """An array over two sites, over an offset and a site."""
        offsets = np.array(list(itertools.product(*system.separations.ranges))).T[..., None]
        there = np.indices(lattice.shape).reshape(lattice.ndim, 1, -1) + offsets
        values = pairs[:, :, sites, np.ravel_multi_index(tuple(there), lattice.shape, "wrap")]
        return values.reshape(len(u), len(u), *system.separations.shape) * system.partners.followed

    covariance = np.einsum("ai,bj->abij", flat, flat) * (correlation - 1)
    system, found = rate_of(model, started(model, u), lambda system: (u, by_offset(covariance, system)))
    assert np.broadcast_to(system.partners.followed, system.separations.shape).sum() == lattice.sites * (
        lattice.sites - 1
    )
    du, change = closed_rates(model, flat, correlation)
    np.testing.assert_allclose(found[0].reshape(du.shape), du, atol=1e-12)
    np.testing.assert_allclose(found[1], by_offset(change, system), atol=1e-12)


def test_box_4_by_hand_for_a_uniform_start():
    move, birth, death, u = 1.0, 0.1, 0.05, 0.3
    lattice = rw.Lattice((50, 50), boundary="periodic")
    model = rw.LatticeModel(lattice, move=rw.Move(move), birth=rw.Birth(birth), death=rw.Death(death))
    distance = np.hypot(*np.indices((11, 11)) - 5)
    f = np.where(distance > 0, 1 + 0.3 * np.exp(-distance / 2), 1)
    state = np.full((1, 1, 1), u), (u**2 * (f - 1)).reshape(1, 1, 11, 11, 1, 1)
    _, (du, change) = rate_of(model, rw.Uniform(density=u), lambda _: state, cutoff=5)

    def around(values):
        padded = np.pad(values, 1, constant_values=1)
        return (padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]) / 4

    adjacent, near = (distance == 1) / 4, f[5, 6]
    others = around(f) - adjacent
    growth = birth * u * (1 - u * near) - death * u
    moves = move * u**2 * (others - (1 - adjacent) * f)
    births = birth * (u**2 * others * (1 - u * near * f) + adjacent * u * (1 - u * near))
    expected = 2 * (moves + births - death * u**2 * f - u * growth)
    assert du.item() == pytest.approx(growth)
    np.testing.assert_allclose(change.squeeze(), expected * (distance > 0), atol=1e-14)


def test_unbiased_exclusion_is_exact_and_so_is_its_pair_correlation():
    lattice = rw.Lattice((4, 2), spacing=0.5, boundary=("reflecting", "periodic"))
    model = rw.LatticeModel(lattice, move=rw.Move(), death=rw.Death(0.1), clock="continuous")
    u = np.repeat([[[1], [0.8], [0], [0.1]]], 2, axis=2)
    states, rates = exact.generator(model)
    chances = exact.independent(states, u) @ scipy.linalg.expm(2 * rates)
    result = rw.solve(model.pair(), rw.Density(u[0]), [2]).sel(time=2)
    np.testing.assert_allclose(result.density.values.ravel(), chances @ states, rtol=1e-5)

    pairs, points = np.einsum("k,ki,kj->ij", chances, states, states), 0.5 * np.array(list(np.ndindex(4, 2)))
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    np.testing.assert_allclose(result.r, np.unique(distance)[1:])
    expected = [pairs[np.isclose(distance, r)].mean() / pairs[distance > 0].mean() for r in result.r.values]
    np.testing.assert_allclose(result.pair_correlation, expected, rtol=1e-5)


def test_without_correlations_the_rates_are_those_of_mean_field():
    model = everything(rw.Lattice(9, boundary="absorbing"))
    u = scattered(model)
    start = started(model, u)
    _, (du, change) = rate_of(model, start, lambda system: system.initial(), cutoff=0)
    with jax.enable_x64(True):
        expected = model.mean_field().discretise(start, np.ones(1)).rate(0.0, Means(u)).u
    np.testing.assert_allclose(du, expected, atol=1e-13)
    assert not change.any()


@pytest.mark.slow
def test_without_correlations_it_is_mean_field():
    model = two_species(rw.Lattice(30, boundary=[("reflecting", "absorbing")]))
    start = {"A": rw.Block(x=(5, 12)), "B": rw.Block(x=(13, 25), density=0.6)}
    closed, independent = (rw.solve(e, start, [0, 3, 10]) for e in (model.pair(cutoff=0), model.mean_field()))
    np.testing.assert_allclose(closed.density, independent.density, atol=1e-5)
    assert closed.pair_correlation.dims == ("time", "species", "other_species", "r")


@pytest.mark.slow
def test_one_site_stands_for_all_along_an_axis_where_nothing_varies():
    model = everything(rw.Lattice((6, 16), boundary=("absorbing", "periodic")))
    column = np.linspace(0.2, 0.6, 6)[:, None]
    uneven = column + 1e-14 * np.arange(16)

    def state(system):
        u, covariance = system.initial()
        return u, covariance + 0.01 * system.partners.followed / (1 + system.separations.steps)

    one, every = (rate_of(model, rw.Density(u), state, cutoff=3, max_distance=3)[1] for u in (column, uneven))
    assert (one[0].shape, every[0].shape) == ((1, 6, 1), (1, 6, 16))
    for reduced, full in zip(one, every, strict=True):
        np.testing.assert_allclose(np.broadcast_to(reduced, full.shape), full, atol=1e-12)


@pytest.mark.slow
def test_the_cutoff_is_reported_only_once_it_matters():
    model = rw.LatticeModel(rw.Lattice(500, boundary="periodic"), move=rw.Move(), birth=rw.Birth(0.1))
    early = rw.solve(model.pair(cutoff=4), rw.Uniform(density=0.05), [0, 1])
    assert "warnings" not in early.attrs
    np.testing.assert_allclose(early.pair_correlation.sel(time=0), 1)
    with pytest.warns(UserWarning, match=r"pair\(cutoff=8\)"):
        rw.solve(model.pair(cutoff=4), rw.Uniform(density=0.05), [0, 40])


def test_walls_that_are_left_out_are_reported_if_they_are_close():
    for shape, expected in (((9, 9), 0), ((201, 20), 1), ((201, 51), 0)):
        model = rw.LatticeModel(rw.Lattice(shape), birth=rw.Birth(0.1))
        system = model.pair(cutoff=0).discretise(rw.Block(x=(2, 4)), np.ones(1))
        assert len(system.check(np.zeros(1), jax.tree.map(lambda leaf: leaf[None], system.initial()))) == expected


@pytest.mark.slow
def test_with_births_and_deaths_the_error_is_under_a_third_of_mean_fields():
    lattice, start, times = rw.Lattice((100, 100), boundary="periodic"), rw.Uniform(density=0.05), np.arange(0, 201, 10)
    model = rw.LatticeModel(lattice, move=rw.Move(), birth=rw.Birth(0.1), death=rw.Death(0.05), clock="continuous")
    observe = [rw.observe.Population(), rw.observe.PairCorrelation()]
    runs = rw.simulate(model, start, times, realisations=128, seed=0, observe=observe)
    closed, independent = (rw.solve(equation, start, times) for equation in (model.pair(), model.mean_field()))
    errors = [abs(result.population - runs.population).max() for result in (closed, independent)]
    assert errors[0] + 3 * runs.population_se.max() < errors[1] / 3
    np.testing.assert_array_equal(closed.r, runs.r)
    np.testing.assert_allclose(closed.pair_correlation, runs.pair_correlation, rtol=0.1)


def test_a_cutoff_is_reported_if_half_of_it_gives_other_densities():
    system = everything(rw.Lattice(500, boundary="periodic")).pair(cutoff=4).discretise(rw.Uniform(), np.ones(1))
    both = jax.tree.map(lambda leaf: leaf[None], system.initial())

    def notes(factor):
        return system.check(np.zeros(1), both._replace(narrow=both.narrow._replace(u=factor * both.narrow.u)))

    assert notes(0.999) == []
    assert "pair(cutoff=8)" in notes(0.99)[0]


def test_what_cannot_be_closed_or_held_is_refused():
    with pytest.raises(rw.InputError, match=r"without exclusion.*mean_field"):
        rw.LatticeModel(STRIP, exclusion=False, death=rw.Death(crowding=0.1)).pair()
    model = everything(STRIP)
    for options in ({"cutoff": -1}, {"cutoff": 0.5}, {"cutoff": "far"}, {"max_distance": 0}, {"cutoff": math.nan}):
        with pytest.raises(rw.InputError, match=next(iter(options))):
            model.pair(**options)
    with pytest.raises(rw.InputError, match="memory"):
        rw.solve(everything(rw.Lattice((2000, 2000))).pair(cutoff=50), rw.Disc((50, 50), 9), [1])


@pytest.mark.slow
@pytest.mark.parametrize("derive", ["mean_field", "pair"])
@pytest.mark.parametrize("name", ["move.adhesion", "birth.p"])
def test_gradients_match_differences_from_full_and_empty_sites(derive, name):
    model = rw.LatticeModel(rw.Lattice(15), move=rw.Move(bias=0.3), birth=rw.Birth(0.1), clock="continuous")

    def loss(value):
        equation = rw.with_parameters(getattr(model, derive)(), {name: value})
        return (integrate(equation, rw.Block(x=(5, 9)), [4.0], method="explicit", rtol=1e-9)["profile"] ** 2).sum()

    with jax.enable_x64(True):
        at, loss = rw.parameters(model)[name], jax.jit(loss)
        np.testing.assert_allclose(jax.grad(loss)(at), (loss(at + 1e-5) - loss(at - 1e-5)) / 2e-5, rtol=1e-3)


@pytest.mark.slow
def test_invasion_is_closer_to_an_independent_ensemble_than_the_pde_is():
    model = rw.LatticeModel(STRIP, move=rw.Move(), birth=rw.Birth(0.01), death=rw.Death(0.002))
    result = rw.solve(model.pair(), COLUMNS, [0, 250, 500])
    assert "warnings" not in result.attrs
    assert abs(result.population.sel(time=500) - 2765) < 0.7 * (2790 - 2765)
    np.testing.assert_allclose(result.profile.sel(time=500, x=[0, 20]), [0.769, 0.669], atol=3e-3)


def test_more_terms_of_one_degree_make_no_longer_program():
    def size(radius):
        model = rw.LatticeModel(rw.Lattice((40, 40), boundary="periodic"), move=rw.Move(bias=(0.5, 0.5), radius=radius))
        system = model.pair(cutoff=0).discretise(rw.Uniform(density=0.1), np.ones(1))
        program = jax.make_jaxpr(lambda y: system.rate(0.0, y))(system.initial())
        return len(system.terms.joint_offsets), len(program.eqns)

    (few, short), (many, long) = size(2), size(4)
    # Each offset between two sites that change at once costs one selection, and no term costs anything.
    assert many > 3 * few and long - short <= 8 * (many - few)
