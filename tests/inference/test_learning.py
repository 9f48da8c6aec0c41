"""Equations learned from closed forms and from an ensemble."""

import numpy as np
import pytest

import rwjax as rw
from tests.inference.cases import TIMES, logistic, table


def coefficients(equation):
    return {name: float(value) for name, value in rw.parameters(equation).items()}


def test_a_logistic_curve_gives_its_two_terms():
    found = coefficients(rw.learn_equation(table(logistic())))
    assert found == pytest.approx({"reaction_1": 0.4, "reaction_2": -0.4 / 200}, rel=1e-3)


def test_a_drifting_growing_gaussian_gives_its_three_terms():
    time, x = (v.ravel() for v in np.meshgrid(TIMES, np.linspace(-20, 30, 101)))
    spread = 4 + 2 * 0.7 * time
    data = table(np.exp(0.05 * time - (x - 0.4 * time) ** 2 / (2 * spread)) / np.sqrt(spread), time, x=x)
    found = coefficients(rw.learn_equation(data, terms=["diffusivity", "flux", "reaction"]))
    assert found == pytest.approx({"diffusivity_0": 0.7, "flux_1": 0.4, "reaction_1": 0.05}, rel=0.01)


@pytest.mark.slow
def test_a_slowly_proliferating_ensemble_gives_fisher_kpp_which_can_be_solved_and_fitted():
    lattice = rw.Lattice((161, 20), origin=(-80, 0), boundary=("reflecting", "periodic"))
    model, start = rw.LatticeModel(lattice, move=rw.Move(1.0), birth=rw.Birth(0.005)), rw.Block(x=(-10, 10))
    times = np.arange(0, 801, 40)
    runs = rw.simulate(model, start, times, realisations=200, observe=rw.observe.Profile())
    learned, truth = rw.learn_equation(runs), {"diffusivity_0": 0.25, "reaction_1": 0.005, "reaction_2": -0.005}
    assert coefficients(learned) == pytest.approx(truth, rel=0.1)
    solved = rw.solve(learned, rw.Block(x=(-10.5, 10.5)), times, cells=161).profile
    assert np.abs(solved.values[-1] - runs.profile.values[-1]).max() < 0.05
    fitted = rw.fit(learned, runs.sel(time=times[1::5]), list(truth), profiles=False, cells=161)
    assert fitted.estimate.to_series().to_dict() == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (table([1, 2, 3], [0, 1, 2]), {}, "4 or more times"),
        (table(0 * TIMES + 1), {}, "do not change"),
        (table(logistic()), {"terms": "difusion"}, "Did you mean 'diffusivity'"),
        (table(logistic()), {"terms": "diffusivity"}, 'can only be "reaction"'),
        (table(logistic(), species=["a", "b"] * 10), {}, "one species"),
    ],
)
def test_bad_input_is_refused(data, options, words):
    with pytest.raises(rw.InputError, match=words):
        rw.learn_equation(data, **options)
