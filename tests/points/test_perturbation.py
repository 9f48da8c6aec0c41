"""The mean field and its first correction."""

import numpy as np
import pytest
from scipy import integrate, sparse, stats

import rwjax as rw
from rwjax.points import Birth, Death, Gaussian, Interaction, Move, TopHat
from tests.points.cases import assert_gradients, assert_within, box, everything, logistic

slow = pytest.mark.slow


def chain_mean(first, each, time):
    """The mean of the logistic chain from a Poisson start, if each pair adds `each` to both death rates."""
    n = np.arange(int(1 / each))
    births, deaths = 0.4 * n * (n < n[-1]), n * (0.2 + each * (n - 1))
    generator = sparse.diags([births[:-1], -births - deaths, deaths[1:]], [-1, 0, 1], format="csc")
    return n @ sparse.linalg.expm_multiply(generator * time, stats.poisson(first).pmf(n))


@slow
@pytest.mark.parametrize("ndim", [1, 2])
def test_as_ranges_double_the_error_against_a_master_equation_falls_at_twice_the_mean_fields_order(ndim):
    # Competition covers the torus, so the number of agents is a chain whatever their places.
    errors = []
    for side in (4 / ndim, 8 / ndim):
        kernel, domain = TopHat(10 * side), box(ndim, side=side)
        death = Death(0.2, competition=Interaction(0.005 / side**ndim / kernel.height(ndim), kernel))
        model = rw.PointModel(domain, birth=Birth(0.4, Gaussian(side / 2)), death=death)
        start, exact = rw.Block(x=(0, side), density=30), chain_mean(30 * side**ndim, 0.005 / side**ndim, 10)
        grid = {"cells": 8, "refine": 1, "rtol": 1e-9}
        corrected = rw.solve(model.perturbation(), start, [10], nodes=4, **grid).population.item()
        mean_field = 40 * side**ndim / (1 + np.exp(-2) / 3)
        errors.append(np.array([mean_field, corrected]) / exact - 1)
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), [ndim, 2 * ndim], rtol=0.03)


def test_the_steady_state_is_the_closed_form():
    # With transforms D and W of the kernels, pairs have the cumulant n (b D − (b − d) W) / (b − b D + (b − d) W).
    def integrand(k):
        dispersal, competition = np.exp(-((0.1 * k) ** 2) / 2), np.exp(-((0.06 * k) ** 2) / 2)
        cumulant = (0.4 * dispersal - 0.2 * competition) / (0.4 - 0.4 * dispersal + 0.2 * competition)
        return competition * cumulant * k / (2 * np.pi)

    solved = rw.solve(logistic(0.1, 0.06, box(side=3)).perturbation(), rw.Uniform(density=100), [150])
    assert solved.population.item() / 9 - 200 == pytest.approx(-integrate.quad(integrand, 0, 200)[0], rel=1e-4)


@slow
def test_a_front_of_two_species_matches_the_ensemble_and_the_mean_field_does_not():
    rivals = {"a": Interaction(0.004, Gaussian(0.04)), "b": Interaction(0.002, Gaussian(0.1))}
    model = rw.PointModel(
        box(1, "reflecting"),
        species=["a", "b"],
        birth=Birth(0.6, Gaussian(0.15)),
        death=Death(0.1, competition=rivals),
        move={"b": Move(0.5, Gaussian(0.1), neighbours={"a": Interaction(0.005, Gaussian(0.05))})},
    )
    start = {"a": rw.Block(x=(0, 0.6), count=60), "b": rw.Block(x=(0.4, 1), density=100)}
    runs = rw.simulate(model, start, [8], realisations=20_000, observe=rw.observe.Profile(bins=5))
    corrected, plain = (rw.solve(e, start, [8], cells=5, refine=10) for e in (model.perturbation(), model.mean_field()))
    assert_within(runs.profile, corrected.profile, runs.profile_se)
    assert (abs(runs.profile - plain.profile) / runs.profile_se).max() > 8


@slow
@pytest.mark.filterwarnings("ignore:The nodes")
def test_with_a_bias_it_differs_from_kirkwoods_closure_at_the_second_order():
    gaps = []
    for crowd in (1600, 6400):
        model = everything(box(1, side=3))
        weak = {name: value / crowd for name, value in rw.parameters(model).items() if name.endswith("strength")}
        model, start = rw.with_parameters(model, weak), {name: rw.Uniform(density=crowd) for name in "ab"}
        equations = model.perturbation(), model.pair("kirkwood")
        corrected, closed = (
            rw.solve(e, start, [1], rtol=1e-9, extent=2, nodes=96, distances=[0, 0.2]) for e in equations
        )
        gaps.append([float(abs(corrected[key] / closed[key] - 1).max()) for key in ("population", "pair_correlation")])
    np.testing.assert_allclose(np.divide(*gaps), 16, rtol=0.1)


@slow
def test_gradients_match_differences():
    move = Move(1.0, Gaussian(0.1), bias=Interaction(0.05, Gaussian(0.1)))
    assert_gradients(logistic(0.1, 0.2, box(1), move=move).perturbation(), rw.Uniform(density=30), 1, nodes=32)
    front = rw.Block(x=(0.2, 0.5), count=30)
    assert_gradients(logistic(0.1, 0.2, box(1)).perturbation(), front, 1, "profile", cells=10, refine=1)


@slow
def test_a_large_correction_is_reported():
    with pytest.warns(UserWarning, match="exceeds 25% of the mean field by time 150"):
        rw.solve(logistic(0.03, 0.03, box(side=3)).perturbation(), rw.Uniform(density=100), [150])


def test_a_negative_pair_correlation_is_reported():
    system = logistic(0.1, 0.1).perturbation().discretise(rw.Uniform(), [1], nodes=32)
    pairs = np.zeros((2, 1, 1, 33))
    pairs[1, ..., 0] = -1.1
    notes = system.check(np.array([0, 3]), (np.ones((2, 1)), (np.zeros((2, 1)), pairs)))
    assert notes == ["The correction makes a density of agents or pairs negative by time 3."]


def test_a_bias_along_x_is_refused():
    with pytest.raises(rw.InputError, match="takes a bias only from a Uniform start"):
        rw.solve(everything(box(1)).perturbation(), {"a": rw.Block(x=(0, 0.5))}, [1], cells=10, refine=1)
