"""Classical equations come out of stated agent models, and agree with their closed forms."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import rwjax as rw
from rwjax.agents import Birth, Change, Crowd, Death, Flow, Meet, Substance, When
from rwjax.agents.equations.cells import _sum_over_sites
from rwjax.observe import FirstTime, Histogram, Mean, Total, Value

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def by_scipy(rate, start, times):
    return integrate.solve_ivp(rate, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-12).y


def test_the_chemostat():
    food = Substance(1.0, reaction="flow * (10 - food)", source="-2 * growth * food / (0.5 + food)")
    mechanisms = [Birth("growth * food / (0.5 + food)"), Death("flow")]
    parameters = {"growth": 1.0, "flow": 0.3}
    model = rw.AgentModel(None, mechanisms, parameters=parameters, fields={"food": food}, time_step=0.01)

    def monod(t, y):
        eating = y[0] * y[1] / (0.5 + y[1])
        return eating - 0.3 * y[0], 0.3 * (10 - y[1]) - 2 * eating

    times = [0, 2, 5, 80]
    found = rw.solve(model.mean_field(), 1, times)
    np.testing.assert_allclose([found.population, found.food], by_scipy(monod, [1, 1], times), rtol=2e-5)
    assert found.food.values[-1] == pytest.approx(0.5 * 0.3 / 0.7, rel=1e-5)


@slow
def test_an_age_structure_grows_at_lotkas_rate_with_his_stable_ages():
    model = rw.AgentModel(None, [Birth("2 * age * exp(-age)"), Death("0.1 * age")])

    def offspring(age, rate, power=0):
        return np.exp(-rate * age - 0.05 * age**2) * (age**power if power else 2 * age * np.exp(-age))

    rate = optimize.brentq(lambda r: integrate.quad(offspring, 0, 50, (r,))[0] - 1, 0, 2)
    survivors = integrate.quad(lambda age: np.exp(-rate * age - 0.05 * age**2), 0, 50)[0]
    found = rw.solve(model.mean_field(Mean("mean_age", "age")), 100, [0, 25, 30], trait_cells=512)
    assert np.diff(np.log(found.population))[-1] / 5 == pytest.approx(rate, rel=2e-3)
    assert found.mean_age.values[-1] == pytest.approx(integrate.quad(offspring, 0, 50, (rate, 1))[0] / survivors, 3e-3)


@slow
def test_mutation_and_selection_balance_at_kimuras_variance():
    mechanisms = [Flow(noise={"z": "sigma"}), Death("s * z^2"), Birth("2 / (1 + population / 100)"), Death(0.5)]
    model = rw.AgentModel(None, mechanisms, parameters={"sigma": 0.2, "s": 0.5}, traits={"z": 0.5}, time_step=0.01)
    found = rw.solve(model.mean_field([Mean("mean", "z"), Mean("square", "z^2")]), 50, [0, 80])
    assert abs(found["mean"].values[-1]) < 1e-4
    assert found.square.values[-1] == pytest.approx(0.2 / math.sqrt(2 * 0.5), rel=2e-3)


@slow
def test_a_rare_mutation_has_its_exact_chance_and_haldanes_balance():
    birth = Birth("1 - cost * mutant", daughter={"mutant": "max(mutant, uniform() < mu)"})
    model = rw.AgentModel(
        None, [birth, Death("population / 1000")], parameters={"cost": 0.1, "mu": 1e-5}, traits={"mutant": 0}
    )
    found = rw.solve(model.mean_field(Mean("share", "mutant")), 1000, [0, 300])
    assert found.share.values[-1] == pytest.approx(1e-5 / 0.1, rel=1e-3)


@slow
@pytest.mark.parametrize(
    ("draw", "law"),
    [
        ("normal()", stats.norm()),
        ("uniform()", stats.uniform()),
        ("exponential()", stats.expon()),
        ("gamma(2.5)", stats.gamma(2.5)),
        ("normal() + 2 * (uniform() < 0.5) - 1", None),
    ],
)
def test_a_draw_is_a_mutation_kernel(draw, law):
    model = rw.AgentModel(None, [Change(1.0, {"z": f"z + {draw}"})], traits={"z": draw})
    found = rw.solve(model.mean_field([Mean("mean", "z"), Mean("square", "z^2")]), 10, [0, 2], trait_cells=1024)
    mean, square = (0, 2) if law is None else (law.mean(), law.moment(2))
    np.testing.assert_allclose(found["mean"], [mean, 3 * mean], atol=2e-3)
    variance = square - mean**2
    np.testing.assert_allclose(found.square - found["mean"] ** 2, [variance, variance + 2 * square], rtol=5e-3)


@slow
def test_growth_and_division_keep_the_biomass_of_their_closed_form():
    halved = {"size": "size / 2"}
    mechanisms = [Flow({"size": "0.5 * size"}), Birth("size^2", daughter=halved, parent=halved)]
    model = rw.AgentModel(None, mechanisms, traits={"size": "0.5 + uniform()"}, time_step=0.01)
    found = rw.solve(model.mean_field(Total("biomass", "size")), 100, [0, 3, 6])
    np.testing.assert_allclose(found.biomass, 100 * np.exp(0.5 * found.time), rtol=2e-3)


@slow
def test_a_count_of_events_is_poisson_at_each_whole_number():
    model = rw.AgentModel(None, [Change(2.0, {"hits": "hits + 1"})], traits={"hits": 0})
    found = rw.solve(model.mean_field([Histogram("hits", "hits", np.arange(9)), Mean("three", "hits == 3")]), 1, [1.5])
    chances = stats.poisson(3).pmf(np.arange(9))
    np.testing.assert_allclose(found.hits[0], [*chances[:7], chances[7:].sum()], rtol=1e-4)
    assert found.three.item() == pytest.approx(chances[3], rel=1e-5)


@slow
def test_two_traits_are_resolved_together():
    mechanisms = [Flow({"a": "1 - a"}, {"a": 0.5}), Flow({"b": "a - b"})]
    model = rw.AgentModel(None, mechanisms, traits={"a": "normal() / 2", "b": "uniform()"}, time_step=0.01)
    found = rw.solve(model.mean_field([Mean("mean", "b"), Mean("product", "a * b")]), 1, [12])
    assert found["mean"].item() == pytest.approx(1, rel=3e-3)
    assert found.product.item() - 1 == pytest.approx(0.5**2 / 4, rel=0.02)


def test_a_trait_that_nothing_reads_costs_nothing():
    traits = dict.fromkeys("abcd", "uniform()") | {"pace": "2 * k"}
    mechanisms = [Birth("pace", daughter={"a": "b + normal()"}), Flow({"b": "c"}), Change("d", {"c": "age"})]
    model = rw.AgentModel(None, mechanisms, traits=traits, parameters={"k": 0.25}, time_step=0.1)
    system = model.mean_field().discretise(10, np.array([1.0]))
    assert [leaf.size for leaf in jax.tree.leaves(system.initial())] == [1]


@slow
def test_meetings_give_the_sir_model_and_move_traits_between_partners():
    infection = Meet("beta", species="I", partner="S", partner_to="I")
    mechanisms = [infection, Change(0.5, species="I", to="R")]
    model = rw.AgentModel(None, mechanisms, species=["S", "I", "R"], parameters={"beta": 0.002})
    times = [0, 3, 8]
    expected = by_scipy(
        lambda t, y: np.array([[-1, 0], [1, -1], [0, 1]]) @ [0.002 * y[0] * y[1], 0.5 * y[1]], [990, 10, 0], times
    )
    np.testing.assert_allclose(rw.solve(model.mean_field(), {"S": 990, "I": 10}, times).population.T, expected, 1e-5)

    # Each meeting gives both their mean, so the variance decays at the rate of an agent's own meetings.
    shared = {"z": "(z + other(z)) / 2"}
    model = rw.AgentModel(None, [Meet(0.01, traits=shared, partner_traits=shared)], traits={"z": "normal()"})
    found = rw.solve(model.mean_field(Mean("variance", "z^2")), 100, [0, 1])
    np.testing.assert_allclose(found.variance, np.exp(-found.time), rtol=2e-3)


@slow
def test_a_crowd_weighs_its_neighbours_by_both_traits():
    crowds = {"rivals": Crowd(weight="exp(-(z - other(z))^2 / 2)")}
    model = rw.AgentModel(None, [], traits={"z": "normal()"}, crowds=crowds)
    found = rw.solve(model.mean_field(Mean("felt", "rivals")), 30, [0, 1])
    np.testing.assert_allclose(found.felt, 30 / math.sqrt(3), rtol=1e-3)


def dosing():
    switches = [When("population >= 200", {"dose": 1}), When("population <= 50", {"dose": 0})]
    mechanisms = [Birth("b"), Death("3 * dose"), *switches]
    return rw.AgentModel(None, mechanisms, parameters={"b": 1.0}, variables={"dose": 0})


def dosed(time, b):
    """The population of `dosing` from 100, in its second rise."""
    return 50 * np.exp(b * (time - math.log(2) / b - math.log(4) / (3 - b)))


@pytest.mark.parametrize(
    "method", ["explicit", pytest.param("implicit", marks=slow), pytest.param("stabilised", marks=slow)]
)
def test_a_when_is_an_event_of_the_solver(method):
    equation = dosing().mean_field([Value("given", "dose"), FirstTime("low", "population < 60")])
    found = rw.solve(equation, 100, [0, 1, 2, 2 + 10 * 1.5 * math.log(4)], method=method, rtol=1e-8)
    np.testing.assert_allclose(found.population[2:], dosed(2, 1), rtol=1e-4)
    assert found.given.values.tolist() == [0, 1, 0, 0]
    np.testing.assert_allclose(found.low, [np.nan, np.nan, *[math.log(2) + math.log(200 / 60) / 2] * 2], rtol=1e-5)


@slow
@pytest.mark.parametrize("way", ["forward", "reverse"])
def test_derivatives_see_an_event_move(way):
    def final(b):
        equation = rw.with_parameters(dosing().mean_field(), {"b": b})
        return rw.integrate(equation, 100, [2.0], differentiate=way, method="explicit")["population"][0, 0]

    with jax.enable_x64(True):
        slope = (jax.jacfwd if way == "forward" else jax.grad)(final)(1.0)
    assert slope == pytest.approx((dosed(2, 1 + 1e-6) - dosed(2, 1 - 1e-6)) / 2e-6, rel=1e-4)


@slow
def test_brief_pulses_and_schedules_are_met():
    pulse = [When("t > 300", {"dose": 1}), When("t > 300.5", {"dose": 0}), Death("dose + (abs(t - 700) < 0.25) + k")]
    model = rw.AgentModel(None, pulse, variables={"dose": 0}, parameters={"k": rw.Schedule({0: 0, 900: 1, 901: 0})})
    found = rw.solve(model.mean_field(Value("now", "k + t")), 1, [400, 800, 900.5, 1000])
    np.testing.assert_allclose(found.population, np.exp([-0.5, -1, -1.5, -2]), rtol=1e-5)
    np.testing.assert_allclose(found.now, [400, 800, 901.5, 1000])


@slow
def test_a_substance_is_not_taken_below_zero():
    model = rw.AgentModel(None, [], fields={"food": Substance(1.0, source=-0.1)}, time_step=0.01)
    np.testing.assert_allclose(rw.solve(model.mean_field(), 10, [0.5, 2]).food, [0.5, 0], atol=1e-6)


@slow
def test_a_short_range_and_coarse_cells_bring_warnings():
    model = rw.AgentModel(None, [Flow({"size": 1}), Death("size^4")], traits={"size": 0.1}, time_step=0.01)
    with pytest.warns(UserWarning, match="upper end of the range of size, which is 0 to 0.5"):
        rw.solve(model.mean_field(), 1, [1], ranges={"size": (0, 0.5)})
    with pytest.warns(UserWarning, match="Raise `trait_cells`"):
        rw.solve(model.mean_field(), 1, [1.5], trait_cells=8)


@slow
def test_a_rate_that_turns_negative_is_an_error():
    with pytest.raises(rw.RunError, match=r"At time 2, mechanisms.0.rate, which is '1 - t'"):
        rw.solve(rw.AgentModel(None, [Birth("1 - t")]).mean_field(), 1, [0.5, 2])


@slow
def test_a_fit_finds_the_parameter_of_a_structured_model():
    model = rw.AgentModel(None, [Death("k * frailty")], traits={"frailty": "exponential()"}, parameters={"k": 1.0})
    times = np.linspace(0.5, 5, 10)
    noise = np.random.default_rng(0).normal(0, 0.01, len(times))
    data = {"time": times, "value": 1000 / (1 + 0.3 * times) + noise}
    result = rw.fit(model.mean_field(), pd.DataFrame(data), ["k"], start=1000)
    assert result.estimate.sel(parameter="k").item() == pytest.approx(0.3, rel=2e-3)


@slow
def test_a_rate_need_have_no_value_at_traits_that_nobody_has():
    model = rw.AgentModel(None, [Meet("other(size) - 1", kills=True)], traits={"size": "3 + uniform()"})
    found = rw.solve(model.mean_field(), 10, [1e-4], ranges={"size": (0, 4)}, trait_cells=129)
    assert (10 - found.population.item()) / 1e-4 == pytest.approx(100 * 2.5, rel=5e-3)


@pytest.mark.parametrize(
    ("geometry", "radius", "sites"),
    [
        ("hexagonal", 1.7320508, 6),
        pytest.param("hexagonal", math.sqrt(3), 12, marks=slow),
        pytest.param("square", 2 - 1e-9, 8, marks=slow),
        pytest.param("square", 2 - 1e-13, 12, marks=slow),
    ],
)
def test_a_kernel_covers_the_sites_at_its_rim_as_in_the_simulator(geometry, radius, sites):
    lattice, seen = rw.Lattice((8, 8), geometry=geometry, boundary="periodic"), Mean("seen", "near")
    model = rw.AgentModel(lattice, [Death("near")], crowds={"near": Crowd(rw.points.TopHat(radius))})
    simulated = rw.simulate(model, rw.Block(), [0], observe=seen, realisations=1)
    solved = rw.solve(model.mean_field(observe=seen), rw.Block(), [0])
    np.testing.assert_allclose([simulated.seen.item(), solved.seen.item()], sites / (math.pi * radius**2))


@pytest.mark.parametrize("x64", [False, True])
def test_a_site_on_the_rim_is_covered_in_either_precision(x64):
    with jax.enable_x64(x64):
        for spacing in np.linspace(0.1, 3, 30):
            lattice = rw.Lattice((8, 8), spacing=spacing, geometry="hexagonal", boundary="periodic")
            kernel = jax.tree.map(jax.numpy.asarray, rw.points.TopHat(math.sqrt(3) * spacing))
            assert _sum_over_sites(kernel, lattice) * 3 * math.pi * spacing**2 == pytest.approx(12, rel=1e-5)
