"""An agent model's equations serve the command, the fits, the designs and the analyses."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rwjax as rw
from rwjax.agents import Birth, Crowd, Death, Flow, Move, Substance
from rwjax.points import Gaussian

pytestmark = pytest.mark.slow
FRAILTY = """
[model]
kind = "agents"
parameters = { k = 0.5 }
traits = { frailty = "2 * uniform()" }
mechanisms = [{ kind = "death", rate = "k * frailty" }]

[start]
count = 1000

[run]
times = [0, 1, 4]
realisations = 64
observe = [{ name = "mean", quantity = "mean_frailty", formula = "frailty" }]
compare = ["mean_field"]

[fit]
method = "likelihood"
free = ["k"]
"""


def survivors(k, time):
    return 1000 * (1 - np.exp(-2 * k * time)) / (2 * k * time)


def test_the_command_compares_solves_and_fits_the_equation(command):
    Path("frailty.toml").write_text(FRAILTY, encoding="utf-8")
    assert command("run", "frailty.toml").stdout.count("mean_field: agrees within sampling error") == 2
    assert rw.load("results/result.nc").population_mean_field[-1] == pytest.approx(survivors(0.5, 4), rel=1e-4)

    assert command("run", "frailty.toml", "--equation", "mean_field", "--out", "alone").exit_code == 0
    assert rw.load("alone/result.nc").mean_frailty[-1] == pytest.approx(0.5 - 2 / math.expm1(4), rel=1e-3)

    times = np.arange(1.0, 9)
    pd.DataFrame({"time": times, "population": survivors(0.2, times) + 0.1 * (-1) ** times}).to_csv(
        "n.csv", index=False
    )
    assert command("fit", "frailty.toml", "--data", "n.csv", "--out", "fit").exit_code == 0
    assert rw.load("fit/result.nc").estimate.item() == pytest.approx(0.2, rel=1e-3)


def test_a_substance_on_cells_of_its_own_is_compared():
    food = Substance("1 + cos(pi * x / 10)", 2.0, cells=40)
    model, start = rw.AgentModel(rw.Domain(x=(0, 10)), [], fields={"food": food}, time_step=0.01), rw.Uniform(count=5)
    runs = rw.simulate(model, start, [1], realisations=2)
    (gap,) = (gap for gap in rw.compare(runs, rw.solve(model.continuum(), start, [1])) if gap.quantity == "food")
    assert gap.points == 40
    assert abs(gap.size) < 1e-3


def test_few_realisations_tell_a_wrong_share_of_first_times_and_excuse_an_empty_bin():
    model = rw.AgentModel(None, [Death(1.0)], traits={"size": "exponential()"})
    observe = [rw.observe.FirstTime("end", "population == 0"), rw.observe.Histogram("sizes", "size", [0, 8])]
    runs = rw.simulate(model, 1, np.linspace(0.1, 3, 30), realisations=16, observe=observe)

    def differs(quantity, values):
        (gap,) = rw.compare(runs, runs[[quantity]].copy(data={quantity: np.asarray(values, float)}))
        return gap.significant

    assert not differs("end_reached", 1 - np.exp(-runs.time))
    assert differs("end_reached", np.ones(30))
    assert not differs("sizes_outside", np.exp(-8 - runs.time))
    assert differs("sizes_outside", np.full(30, 3))


def test_a_design_has_the_error_of_the_closed_form():
    equation = rw.AgentModel(None, [Birth("b")], parameters={"b": 0.5}).mean_field()
    plan = rw.design(equation, 10, [1, 2], ["b"], quantity="population", sd=1.0)
    assert plan.se.item() == pytest.approx(1 / math.hypot(10 * math.exp(0.5), 20 * math.e), rel=1e-3)


def test_the_chemostats_steady_states():
    food = Substance(1.0, reaction="0.3 * (10 - food)", source="-2 * food / (0.5 + food)")
    model = rw.AgentModel(None, [Birth("food / (0.5 + food)"), Death(0.3)], fields={"food": food}, time_step=0.01)
    states = rw.steady_states(model.mean_field(), 1)
    np.testing.assert_allclose(states.food[states.stable.astype(bool)], [0.15 / 0.7], rtol=1e-6)


def test_keller_and_segels_growth_rates_and_fishers_speed():
    ring, numbers = rw.Domain(x=(0, 40), boundary="periodic"), np.array([0.5, 1.0, 1.5])
    signal = Substance(1, 1.0, reaction="-signal", source=1)
    mechanisms = [Flow({"x": "4 * d_dx(signal)"}, {"x": "sqrt(2)"}), Birth(0.1), Death("0.1 * near")]
    crowds = {"near": Crowd(Gaussian(0.5))}
    model = rw.AgentModel(ring, mechanisms, fields={"signal": signal}, crowds=crowds, time_step=0.01)
    found = rw.dispersion(model.continuum(), rw.Uniform(density=1.0), wavenumbers=numbers)
    matrices = [[[-(k**2) - 0.1 * math.exp(-(k**2) / 8), 4 * k**2], [1, -1 - k**2]] for k in numbers]
    expected = np.linalg.eigvals(matrices).real.max(axis=1)
    np.testing.assert_allclose(found.growth.sel(state=1), expected, atol=5e-3)

    model = rw.AgentModel(ring, [Move(1.0, step=2), Birth(0.5), Death("near")], crowds=crowds)
    found = rw.dispersion(model.continuum())
    assert found.spreading_speed.sel(state=0) == pytest.approx(2 * math.sqrt(2 * 0.5), rel=5e-3)


def test_the_spreading_speed_of_plants_is_that_of_their_kernel():
    """It is the least of exp(λ²/2) / λ, where the diffusion limit would give √2."""
    mechanisms, crowds = [Birth(1.0, Gaussian(1.0)), Death("near")], {"near": Crowd(Gaussian(0.5))}
    model = rw.AgentModel(rw.Domain(x=(0, 40), boundary="periodic"), mechanisms, crowds=crowds)
    found = rw.dispersion(model.continuum())
    assert found.spreading_speed.sel(state=0) == pytest.approx(math.exp(0.5), rel=5e-3)
