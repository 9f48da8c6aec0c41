"""Rates and conditions that depend on the time or on age are exact, without a bound from the user."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import rwjax as rw
from rwjax.agents import Birth, Change, Crowd, Death, Flow, Move, When
from rwjax.agents.channels import Channels
from rwjax.observe import FirstTime, Mean, Population, Total, Value


def assert_near(runs, quantity, expected):
    assert (abs(runs[quantity] - np.asarray(expected)) <= 4 * runs[f"{quantity}_se"] + 1e-12).all()


def test_hazards_of_the_time_and_of_age_give_their_survival():
    hazards = {
        "seasonal": ("1 + sin(5 * t)", lambda t: t + (1 - np.cos(5 * t)) / 5),
        "weibull": ("3 * age^2", lambda t: t**3),
        "pulse": ("1e8 * (0.7 < t < 0.7 + 1e-8)", lambda t: 1.0 * (t > 0.7)),
        "spike": ("1e5 * exp(-((t - 0.3) / 1e-5)^2)", lambda t: np.sqrt(np.pi) * (t > 0.3)),
        "doses": ("4 * (mod(t, 0.5) < 0.1)", lambda t: 0.4 * np.ceil(t / 0.5)),
    }
    model = rw.AgentModel(None, [Death(rate, species=name) for name, (rate, _) in hazards.items()], species=[*hazards])
    times = np.array([0.25, 0.65, 0.9, 1.3])
    runs = rw.simulate(model, dict.fromkeys(hazards, 50), times, realisations=1000)
    assert_near(runs, "population", np.transpose([50 * np.exp(-total(times)) for _, total in hazards.values()]))


def test_a_brief_pulse_is_met_where_all_agents_have_one_bound():
    model = rw.AgentModel(None, [Birth("0.5e9 * (abs(t - 400) < 1e-9)"), Death("0.001")])
    runs = rw.simulate(model, 20, [399, 1000], realisations=2000)
    assert_near(runs, "population", 20 * np.exp([-0.399, 0]))


def test_a_daughter_has_an_age_of_her_own():
    # Each agent has one daughter, at an age that is 1 and a brief wait. So generation n is born at a gamma time.
    birth = Birth("20 * (age > 1) * fertile", parent={"fertile": 0}, daughter={"generation": "generation + 1"})
    model = rw.AgentModel(None, [birth], traits={"fertile": 1, "generation": 0})
    times = np.array([1.0, 1.05, 3.15, 3.3])
    runs = rw.simulate(model, 10, times, realisations=1000)
    assert_near(runs, "population", 10 + 10 * sum(stats.gamma(n, loc=n, scale=0.05).cdf(times) for n in (1, 2, 3)))


@pytest.mark.slow
def test_a_watched_crowd_may_weigh_its_neighbours_by_their_age():
    mechanisms = [Death("old^2", species="shaded"), Move(3.0, species="tree")]
    crowds = {"old": Crowd(species="tree", weight="other(age)", radius=3)}
    model = rw.AgentModel(rw.Lattice(4), mechanisms, species=["shaded", "tree"], crowds=crowds)
    start = {"shaded": rw.Positions([0]), "tree": rw.Positions([1, 2])}
    runs = rw.simulate(model, start, [0.5, 1], realisations=20_000, observe=Total("left", 1, species="shaded"))
    assert_near(runs, "left", np.exp(-4 * np.array([0.5, 1]) ** 3 / 3))


def test_whens_act_at_the_very_moment_and_in_turn():
    mechanisms = [
        Death("dose"),
        When("t >= 0.75", {"dose": 2, "moment": "t"}),
        When("dose > 1", {"follows": "follows + 1"}),
        When("sin(2 * pi * t) > 0.5", {"waves": "waves + 1"}),
        When("t > 1.25 or population < 5", {"dose": 0}),
        When("population > 0", {"drawn": "normal()"}),
    ]
    model = rw.AgentModel(None, mechanisms, variables=dict.fromkeys(["dose", "moment", "follows", "waves", "drawn"], 0))
    observe = [Value(f"v_{name}", name) for name, _ in model.variables]
    observe += [Population(), FirstTime("late", "t^2 > 2"), FirstTime("dosed", "dose"), FirstTime("never", "t < 0")]
    runs = rw.simulate(model, 1000, [0, 0.75, 3.05], realisations=400, observe=observe)
    assert runs.v_moment.values.tolist() == [0, 0.75, 0.75] and runs.v_dose.values.tolist() == [0, 2, 0]
    assert runs.v_follows.values.tolist() == [0, 1, 1] and runs.v_waves.values.tolist() == [0, 1, 3]
    assert_near(runs, "population", [1000, 1000, 1000 / np.e])
    assert runs.v_drawn_sd.values == pytest.approx(1, abs=4 / np.sqrt(800))
    assert runs.late[-1] == pytest.approx(np.sqrt(2), rel=1e-15) and runs.dosed[-1] == 0.75
    assert runs.late_reached.values.tolist() == [0, 0, 1] and runs.never.isnull().all()


def test_a_when_acts_once_at_a_crossing_that_rounding_blurs():
    whens = [When("t * exp(-t / k) > 0.3 * k", {"n": "n + 1"}), When("t * exp(-t / k) < 0.3 * k", {"m": "m + 1"})]
    model = rw.AgentModel(None, whens, parameters={"k": 1}, variables={"n": 0, "m": 0})
    observe, sweep = [Value("rises", "n"), Value("falls", "m")], {"k": np.arange(1.0, 41)}
    runs = rw.simulate(model, 1, [200], realisations=1, observe=observe, sweep=sweep)
    # The second holds at time 0 too.
    assert (runs.rises == 1).all() and (runs.falls == 2).all()


@pytest.mark.parametrize(
    ("rate", "is_watched"),
    [("exp(-a * c)", False), ("1 / (1 + c)", False), ("exp((a - b) * c)", True), ("exp(-s * c)", True), ("a^c", True)],
)
def test_a_crowd_that_may_raise_a_rate_exponentially_is_watched(rate, is_watched):
    parts = {"parameters": {"a": 1.5, "b": 0.5}, "traits": {"s": -1}, "crowds": {"c": Crowd()}}
    assert bool(Channels.of(rw.AgentModel(rw.Lattice(9), [Move(rate)], **parts)).watched) == is_watched


@pytest.mark.slow
def test_a_rate_may_have_a_pole_at_a_crowd_that_no_agent_has():
    ring = rw.Lattice(10, boundary="periodic")
    model = rw.AgentModel(ring, [Change("1 / c", {"n": "n + 1"})], traits={"n": 0}, crowds={"c": Crowd()})
    assert_near(rw.simulate(model, rw.Block(), [10], observe=Mean("changes", "n")), "changes", 5)


@pytest.mark.slow
def test_first_times_have_their_laws_and_change_no_realisation():
    mechanisms = [Move(2.0, species="walker"), Death(1.0, species="mortal"), Change(1.0, {"mark": "mark + 1"})]
    model = rw.AgentModel(rw.Lattice((4, 1)), mechanisms, species=["walker", "mortal"], traits={"mark": 0})
    start, count = {"walker": rw.Positions([[0, 0]])}, 20_000
    place = Mean("place", "x", realisations=count)
    watches = [FirstTime("arrival", "x >= 2", species="walker"), FirstTime("marked", "mark >= 3", realisations=count)]
    watches.append(FirstTime("alone", "population == 0", species="mortal"))
    runs = rw.simulate(model, start, [1, 300], realisations=count, observe=[place, *watches]).isel(time=-1)
    # Each way is tried at the rate 1/2, so the mean passage over n sites from a wall takes n (n + 1).
    assert_near(runs, "arrival", 6)
    assert stats.kstest(runs.marked_each, stats.gamma(3).cdf).pvalue > 1e-4 and runs.alone == 0
    unwatched = rw.simulate(model, start, [300], realisations=count, observe=place)
    np.testing.assert_array_equal(unwatched.place_each[:, 0], runs.place_each)


def test_a_change_at_the_end_of_a_step_follows_that_step_however_it_is_rounded():
    pulses = {"a": (0.3, 0.4), "b": (0.5, 0.6), "c": (3 * 0.1, 0.7 + 0.1)}
    doses = {name: rw.Schedule({0: 0.0, on: 10.0, off: 0.0}) for name, (on, off) in pulses.items()}
    whens = [
        When(f"t >= {t}", {f"v{name}": dose}) for name in pulses for t, dose in zip(pulses[name], (10, 0), strict=True)
    ]
    names = [*pulses, *(f"v{name}" for name in pulses)]
    parts = {"traits": {f"s{name}": 0 for name in names}, "variables": dict.fromkeys(names[3:], 0), "time_step": 0.1}
    model = rw.AgentModel(None, [Flow({f"s{name}": name for name in names}), *whens], parameters=doses, **parts)
    observe = [*(Total(f"had_{name}", f"s{name}") for name in names), Value("on", "a + va + (t == 0.3)")]
    runs = rw.simulate(model, 1, [0.3, 1], realisations=1, observe=observe)
    assert [runs[f"had_{name}"][-1].item() for name in names] == pytest.approx([1, 1, 5, 1, 1, 5]) and runs.on[0] == 21


def test_a_schedule_changes_rates_flows_and_what_is_observed():
    dose = rw.Schedule({0: 0.0, 1: 2.0, 1.5: 0.5})
    model = rw.AgentModel(
        None, [Death("dose * t"), Flow({"load": "dose"})], parameters={"dose": dose}, traits={"load": 0}, time_step=0.25
    )
    observe = [Population(), Mean("loaded", "load"), Value("given", "dose")]
    runs = rw.simulate(model, 200, [1, 1.25, 2], realisations=500, observe=observe)
    hazard = [integrate.quad(lambda t: float(dose._at(t)) * t, 0, end, points=[1, 1.5])[0] for end in runs.time.values]
    assert_near(runs, "population", 200 * np.exp(-np.array(hazard)))
    assert runs.loaded.values == pytest.approx([0, 0.5, 1.25]) and runs.given.values.tolist() == [2, 2, 0.5]


def test_whens_read_a_schedule_as_it_is_from_the_moment_of_its_change():
    whens = [When("mod(t, 7) < 1", {"dose": "level"}), When("mod(t, 7) >= 1", {"dose": 0})]
    whens.append(When("t >= 14 and level > 0.7", {"wrong": 1}))
    level = rw.Schedule({0: 1.0, 14: 0.5, 16.5: 0.25, 17: 0.125})
    model = rw.AgentModel(None, whens, parameters={"level": level}, variables={"dose": 0, "wrong": 0})
    observe = [Value("given", "dose"), Value("mistaken", "wrong"), FirstTime("rested", "t >= 14 and dose == 0")]
    runs = rw.simulate(model, 1, [7.5, 14, 14.5, 21.5], realisations=1, observe=observe)
    assert runs.given.values.tolist() == [1, 0.5, 0.5, 0.125] and not runs.mistaken.any() and runs.rested[-1] == 15


@pytest.mark.slow
def test_a_schedule_may_change_the_sign_of_a_crowd_in_a_rate():
    crowds = {"near": Crowd(rw.points.TopHat(0.5), species="fixed")}
    parts = {"species": ["mortal", "fixed"], "crowds": crowds, "parameters": {"g": rw.Schedule({0: 1.0, 1: -0.25})}}
    model = rw.AgentModel(rw.Domain(x=(0, 9)), [Death("0.5 + g * near", species="mortal")], **parts)
    start = {"mortal": rw.Positions([1, 1.2]), "fixed": rw.Positions([1.1])}
    runs = rw.simulate(model, start, [1, 3], realisations=20_000).sel(species="mortal")
    assert_near(runs, "population", 2 * np.exp([-1.5, -2.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "kernel"), [(rw.Lattice(9), None), (rw.Domain(x=(0, 9)), rw.points.TopHat(1.5))], ids=["lattice", "box"]
)
@pytest.mark.parametrize("swept", [False, True], ids=["schedule", "sweep"])
def test_a_crowd_that_only_lowered_a_rate_may_come_to_raise_it(space, kernel, swept):
    """The mortal's one neighbour dies at the rate 1, and until then multiplies its hazard by exp(g)."""
    crowd = "near" if kernel is None else "3 * near"
    mechanisms = [Death(f"0.3 * exp(g * {crowd})", species="mortal"), Death(1, species="other")]
    parts = {"species": ["other", "mortal"], "crowds": {"near": Crowd(kernel, species="other")}}
    model = rw.AgentModel(space, mechanisms, parameters={"g": -1 if swept else rw.Schedule({0: -1, 1: 2})}, **parts)
    start, sweep = {"mortal": rw.Positions([4]), "other": rw.Positions([5])}, {"g": [-1, 2]} if swept else None

    def survival(first, second):
        """From the chances that the mortal lives with its neighbour, and alone."""
        before, after = (linalg.expm([[-1 - 0.3 * np.exp(g), 0], [1, -0.3]]) for g in (first, second))
        return (after @ before)[:, 0].sum()

    runs = rw.simulate(model, start, [2], realisations=20_000, observe=Population(), sweep=sweep)
    expected = [survival(-1, -1), survival(2, 2)] if swept else survival(-1, 2)
    assert_near(runs.sel(species="mortal", time=2), "population", expected)


@pytest.mark.slow
def test_storage_grows_after_a_schedule_has_changed_the_sign_of_a_crowd():
    crowds = {"near": Crowd(rw.points.TopHat(0.5), species="fixed")}
    parts = {"species": ["mortal", "fixed"], "crowds": crowds, "parameters": {"g": rw.Schedule({0: 1.0, 1: -0.25})}}
    mechanisms = [Birth(2.25, species="mortal"), Death("0.5 + g * near", species="mortal")]
    model = rw.AgentModel(rw.Domain(x=(0, 9)), mechanisms, **parts)
    start = {"mortal": rw.Positions([1.0] * 8), "fixed": rw.Positions([1.1])}
    runs = rw.simulate(model, start, [1, 2.5], realisations=200, observe=Population()).sel(species="mortal")
    assert_near(runs, "population", 8 * np.exp([0.75, 0.75 + 2 * 1.5]))
