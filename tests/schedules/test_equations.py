import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import rwjax as rw
from tests.schedules.cases import BLOCK, CASES, lattice, steps
from tests.schedules.test_ensembles import spans

slow = pytest.mark.slow
TIMES = np.array([0.5, 1.0, 2.0, 4.0])


def logistic(grown, first=0.1):
    return 1 / (1 + (1 / first - 1) * np.exp(-grown))


@pytest.mark.parametrize("method", ["explicit", *(pytest.param(m, marks=slow) for m in ("implicit", "stabilised"))])
def test_a_solver_cannot_step_over_a_pulse(method):
    equation = rw.equations.Logistic(growth_rate=rw.Schedule({0: 0, 300: 2000, 300.001: 0, 700: 0.001}))
    found = rw.solve(equation, 0.1, [300, 600, 1000], method=method).population
    np.testing.assert_allclose(found, logistic(np.array([0, 2, 2.3])), rtol=2e-4 if method == "stabilised" else 1e-5)


@slow
def test_a_schedule_goes_with_a_function_of_time():
    equation = rw.equations.CustomODE(lambda t, r: r * (abs(t - 2) < 1e-3) + r * t, parameters={"r": steps(1, 100, 3)})
    assert rw.solve(equation, 0.0, [4]).population.item() == pytest.approx(0.2 + 0.5 + 262.5 + 14.625, rel=1e-6)


@slow
def test_a_pulse_spreads_by_the_integral_of_its_diffusivity():
    equation = rw.equations.Diffusion(rw.Domain((-20, 20)), diffusivity=steps(1, 0, 2))
    start = rw.Density(lambda x: np.exp(-(x**2) / 2))
    found = rw.solve(equation, start, TIMES, sweep={"diffusivity.1": [0, 0.5]}).profile
    variance = (found * found.x**2).sum("x") / found.sum("x")
    np.testing.assert_allclose(variance, [[1 + 2 * spans(t) @ [1, d, 2] for t in TIMES] for d in (0, 0.5)], atol=0.01)


def stage_by_stage(equation, start, **options):
    """The results at the last time, from SciPy's solver and the system of each plain stage."""
    with jax.enable_x64(True):
        plain = [rw.at_time(equation, time) for time in (0, 1, 2.5)]
        options = plain[0].plan(start, TIMES, plain, options)
        systems = [own.discretise(start, TIMES, **options) for own in plain]
        y, restore = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), systems[0].initial()))
        for system, span in zip(systems, itertools.pairwise([0, 1, 2.5, 4]), strict=True):
            rate = jax.jit(lambda t, y, system=system: ravel_pytree(system.rate(t, restore(y)))[0])
            y = solve_ivp(rate, span, y, rtol=1e-8, atol=1e-10).y[:, -1]
        return jax.device_get(systems[-1].observe(restore(y))), options


DERIVED = [
    *(("lattice", name, {}) for name in ("continuum", "mean_field", "pair", "tagged")),
    *(("signal", name, {}) for name in ("continuum", "mean_field")),
    *((case, "continuum", {}) for case in ("field", "growing")),
    *(("points", name, {"nodes": 64}) for name in ("pair", "perturbation")),
    ("points", "mean_field", {}),
    ("points", "triple", {"nodes": 16, "angles": 4}),
    *((case, "continuum", {"cells": 24}) for case in ("jumps", "runs", "discs")),
    ("runs", "telegraph", {"cells": 24}),
    ("runs", "kinetic", {"cells": 24, "directions": 16}),
    *(("network", name, {}) for name in ("mean_field", "pair")),
]


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("case", "name", "options"), DERIVED)
def test_every_derived_equation_is_its_stages_in_turn(case, name, options):
    model, start = CASES[case]
    equation = getattr(model, name)()
    expected, options = stage_by_stage(equation, start, **options)
    found = rw.solve(equation, start, TIMES, **options).sel(time=4)
    for quantity, values in expected.items():
        np.testing.assert_allclose(found[quantity].squeeze(), values.squeeze(), atol=1e-4 * np.nanmax(abs(values)))


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_axis_that_only_a_later_stage_needs_is_solved_along():
    sides = rw.Lattice((60, 60))
    model, start = rw.LatticeModel(sides, move=rw.Move(1, bias=steps((0, 0), (0.9, 0)))), rw.Uniform(density=0.3)
    pair, mean_field = (rw.solve(own, start, [1, 4]).profile for own in (model.pair(), model.mean_field()))
    np.testing.assert_allclose(pair[0], 0.3, rtol=1e-6)
    np.testing.assert_allclose(pair[1], mean_field[1], atol=0.01)
    assert pair[1, -1] > 0.5


@slow
def test_a_stage_that_is_ill_posed_is_named_as_such():
    with pytest.raises(rw.RunError, match="ill-posed"):
        rw.solve(lattice(move=rw.Move(1.0, adhesion=steps(0, 0.99))).continuum(), rw.Block(x=(3, 6)), TIMES)


@slow
def test_gradients_reach_each_value():
    def last(rates):
        equation = rw.equations.Logistic(growth_rate=steps(rates[0], rates[1], 0.3))
        return rw.integrate(equation, 0.1, [4])["population"][0, 0]

    with jax.enable_x64(True):
        slopes = jax.grad(last)(jnp.array([0.8, 0.0]))
    u = logistic(spans(4) @ [0.8, 0, 0.3])
    np.testing.assert_allclose(slopes, u * (1 - u) * spans(4)[:2], rtol=1e-5)


@slow
def test_a_fit_reads_a_schedule_in_the_time_of_its_data():
    times = np.arange(0.5, 4.1, 0.25)
    data = pd.DataFrame({"time": times, "value": [logistic(spans(t) @ [1.0, 0.1, 0.7]) for t in times]})
    equation = rw.equations.Logistic(growth_rate=steps(0.5, 0.5, 0.5))
    fit = rw.fit(equation, data.assign(**{"growth_rate.1": 0.1}), ["growth_rate.0", "growth_rate.2"], sd=0.01)
    np.testing.assert_allclose(fit.estimate, [1.0, 0.7], rtol=1e-3)


@slow
def test_a_fit_of_a_derived_equation_finds_the_dose_of_each_experiment():
    def limit(dose):
        return lattice(move=rw.Move(0.5), birth=rw.Birth(steps(0.3, dose))).continuum()

    solved = {
        k: rw.solve(limit(dose), BLOCK, TIMES).profile.to_dataframe("value") for k, dose in enumerate([0.02, 0.2])
    }
    data = pd.concat(solved, names=["experiment"]).reset_index()
    fit = rw.fit(limit(0.1), data, ["birth.p.0", "birth.p.1"], separate="birth.p.1", start=BLOCK, sd=0.01)
    np.testing.assert_allclose(fit.estimate, [0.3, 0.02, 0.2], atol=2e-3)


def test_an_equation_prints_each_stage():
    equation = rw.equations.FisherKPP(rw.Domain((0, 1)), diffusivity=1, growth_rate=steps(2, 0))
    first, second = (rw.at_time(equation, time) for time in (0, 1))
    assert str(equation) == f"From time 0:\n{first}\nFrom time 1:\n{second}" and str(first) != str(second)
    slower = rw.with_parameters(equation, {"growth_rate.1": 0.5})
    assert str(slower).endswith(f"{first}\nFrom time 1, as before but for:\n  R(u) = 0.5 u (1 - u)")
    assert first.latex() in equation.latex() and second.latex() in equation.latex()
    assert equation.text(symbols=True) == first.text(symbols=True)
    with pytest.raises(rw.InputError, match="at_time"):
        equation.terms()
