"""Equations learned from closed forms and from an ensemble."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rwjax as rw
from tests.inference.cases import TIMES, logistic, noisy, table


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


def errors_of(bands, name, truth):
    """In units of a quarter of the band, which is about a standard error."""
    return ((bands[name] - truth) / (bands[f"{name}_upper"] - bands[f"{name}_lower"]) * 3.92).values


@pytest.mark.slow
@pytest.mark.parametrize("start", [10.0, None])
@pytest.mark.filterwarnings("ignore:The residuals come in runs")
def test_the_bands_of_a_smooth_growth_law_hold_it_as_often_as_they_say(start):
    def gompertz(u):
        return 0.2 * u * np.log(200 / u)

    times, u = np.arange(0, 20.1, 0.5), np.array([50.0, 100.0, 150.0])
    curve = 200 * (10 / 200) ** np.exp(-0.2 * times)
    learned = [rw.learn_equation(table(noisy(curve, 2, seed), times), smooth=True, start=start) for seed in range(60)]
    errors = np.array([errors_of(own.bands(u), "reaction", gompertz(u)) for own in learned])
    assert (np.abs(errors) < 1.96).mean() > 0.95 - 4 * np.sqrt(0.0475 / 60) and np.sqrt(np.mean(errors**2)) > 0.5
    assert np.abs(rw.solve(learned[0], 10, times).population - curve).max() < 8
    with pytest.raises(rw.InputError, match="the greatest in the data"):
        learned[0].bands(300)


@pytest.mark.slow
def test_a_smooth_diffusivity_and_reaction_are_found_from_an_independent_solution():
    def rate(t, u):
        # D = 0.2 + 2u², by central differences of its integral.
        potential = np.pad(0.2 * u + 2 * u**3 / 3, 1, mode="edge")
        return np.diff(potential, 2) / 0.2**2 + 0.4 * u * (1 - u) * (u + 0.2)

    x, times, u = np.arange(0.1, 40, 0.2), np.arange(0.0, 21, 4), np.array([0.2, 0.4, 0.6, 0.8])
    solved = solve_ivp(rate, (0, 20), 0.05 + 0.85 * np.exp(-((x / 8) ** 4)), "LSODA", times, rtol=1e-8).y
    places, when = (own.ravel() for own in np.meshgrid(x[2::5], times, indexing="ij"))
    data, start = table(noisy(solved[2::5].ravel(), 0.01), when, x=places), rw.Density("0.05 + 0.85 * exp(-(x / 8)**4)")
    learned = rw.learn_equation(data, smooth=True, start=start)
    bands = learned.bands(u)
    np.testing.assert_array_less(np.abs(errors_of(bands, "diffusivity", 0.2 + 2 * u**2)), 4)
    np.testing.assert_array_less(np.abs(errors_of(bands, "reaction", 0.4 * u * (1 - u) * (u + 0.2))), 4)
    # The bands are narrow enough to show each rise of D.
    np.testing.assert_array_less(bands.diffusivity_upper[:-1].values, bands.diffusivity_lower[1:].values)
    assert str(learned) == "∂u/∂t = ∂/∂x(D(u) ∂u/∂x) + R(u)"


@pytest.mark.slow
def test_a_smooth_flux_is_found_and_a_noisy_start_is_reported():
    time, x = (v.ravel() for v in np.meshgrid(np.arange(0.0, 17, 4), np.linspace(-10, 18, 22)))
    spread = 4 + 2 * 0.7 * time
    data = table(noisy(np.exp(-((x - 0.4 * time) ** 2) / (2 * spread)) / np.sqrt(spread), 0.008), time, x=x)
    with pytest.warns(UserWarning, match="give the start, with their noise"):
        bands = rw.learn_equation(data, terms=["diffusivity", "flux"], smooth=True).bands([0.1, 0.2])
    np.testing.assert_array_less(np.abs(errors_of(bands, "flux", 0.4 * bands.u)), 4)
    np.testing.assert_array_less(np.abs(errors_of(bands, "diffusivity", 0.7)), 4)
    assert "reaction" not in bands and (bands.flux_lower > 0).all()


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (table([1, 2, 3], [0, 1, 2]), {}, "4 or more times"),
        (table(0 * TIMES + 1), {}, "do not change"),
        (table(logistic()), {"terms": "difusion"}, "Did you mean 'diffusivity'"),
        (table(logistic()), {"terms": "diffusivity"}, 'can only be "reaction"'),
        (table(logistic(), species=["a", "b"] * 10), {}, "one species"),
        (table(logistic()), {"start": 10}, "add smooth=True"),
        (table(logistic()), {"smooth": True, "degree": 2}, "for polynomial terms"),
        (table(logistic()), {"smooth": "yes"}, "True or False"),
        (table(-logistic()), {"smooth": True}, "no value is above 0"),
        (table([1, 2, 3, 4], [0, 1, 2, 3]), {"smooth": True}, "only 3 values"),
    ],
)
def test_bad_input_is_refused(data, options, words):
    with pytest.raises(rw.InputError, match=words):
        rw.learn_equation(data, **options)


@pytest.mark.slow
def test_a_learned_growth_law_solves_to_its_curve():
    solved = rw.solve(rw.learn_equation(table(logistic())), 10, TIMES)
    np.testing.assert_allclose(solved.population, logistic(), rtol=3e-3)
