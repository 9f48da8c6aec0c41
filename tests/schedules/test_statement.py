import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rwjax as rw
from rwjax.cli import catalogue
from rwjax.cli.scenario import read_scenario
from rwjax.core.schedule import counted_from, integral, is_scheduled, stages_of
from rwjax.ensemble.options import Options
from rwjax.ensemble.scheduled import plan
from tests.schedules.cases import BLOCK, BOX, lattice, steps

TIMES = st.sets(st.integers(1, 9), max_size=4).map(lambda later: [0, *sorted(later)])


@given(TIMES, TIMES, st.integers(0, 10), st.integers(0, 10))
def test_stages_have_the_values_in_force(first, second, time, origin):
    rates, capacities = (rw.Schedule({t: t + 1 for t in times}) for times in (first, second))
    equation = rw.equations.Logistic(growth_rate=rates, capacity=capacities)
    assert [stage.begins for stage in stages_of(equation)] == sorted({*first, *second})
    found = rw.parameters(rw.at_time(counted_from(equation, origin), time))
    assert list(found.values()) == [max(t for t in times if t <= origin + time) + 1 for times in (first, second)]
    summed = sum(max(t for t in first if t <= now) + 1 for now in range(origin, origin + time))
    assert integral(counted_from(rates, origin), np.array(time)) == summed


def test_each_value_is_a_parameter_with_the_range_of_its_key():
    model = lattice()
    assert {"move.p.2": 0.9, "move.bias.1.x": 0.6, "birth.p.1": 0, "death.p": 0.05}.items() <= rw.parameters(
        model
    ).items()
    changed = rw.with_parameters(model, {"birth.p.1": 0.2, "move.bias.1.y": -0.1})
    assert repr(changed.birth.p) == "Schedule({0: 0.3, 1: 0.2, 2.5: 0.1})"
    assert rw.at_time(changed, 7).move.bias.tolist() == [0.6, -0.1]
    for values, message in [
        ({"birth.p": 0.1}, "Name one of its parts: birth.p.0, birth.p.1, birth.p.2"),
        ({"birth.p.1": -1}, r"Birth.p must be finite and at least 0, not -1.0 from time 1\."),
        ({"move.p.1": 1.5}, r"cannot exceed 1. Lower move.p.*from time 1 of the schedule"),
    ]:
        with pytest.raises(rw.InputError, match=message):
            rw.with_parameters(model, values)


def test_a_model_without_a_schedule_has_its_own_process():
    plain = rw.at_time(lattice(), 0)
    assert type(plan(plain, BLOCK, np.ones(1), Options())) is type(plain.plan(BLOCK, np.ones(1), Options()))


def run(model, start=BLOCK):
    return rw.simulate(model, start, [3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rw.Schedule({0: 1, 24: 2, 12: 3}), "must increase, but 12 follows 24"),
        (lambda: rw.Schedule([(0, 1), (0, 2)]), "remove repeats"),
        (lambda: rw.Schedule({24: 0.0}), "begins at time 0, not 24"),
        (lambda: rw.Schedule({}), "maps times to values"),
        (lambda: rw.Schedule([0, 0.05]), "maps times to values"),
        (lambda: rw.Schedule({0: 1, np.nan: 2}), "finite number"),
        (lambda: rw.Schedule({0: 1, "24 h": 2}), "finite number"),
        (lambda: rw.Schedule({0: 1, 1: np.nan}), "finite number"),
        (lambda: rw.Schedule({0: "high"}), "finite number"),
        (lambda: rw.Schedule({0: steps(1, 2)}), "finite number"),
        (lambda: rw.Schedule({0: 1, 1: (1, 2)}), "one length"),
        (lambda: rw.Schedule((k, 1) for k in range(10**12)), "at most 1,000"),
        (lambda: rw.Schedule({0: rw.Field([1, 2])}), "as its scale"),
        (lambda: rw.Move(bias=(steps(0, 1), 0)), "one schedule, whose values are lists"),
        (lambda: rw.Birth(steps((1, 1), (0, 0))), "Birth.p must be a single number"),
        (lambda: rw.Uniform(density=steps(1, 0)), "Uniform.density cannot change"),
        (lambda: rw.Signal(1, start=steps(1, 0)), "Signal.start cannot change"),
        (lambda: rw.HardDiscModel(BOX, radius=steps(0.1, 0.2), step=1), "HardDiscModel.radius cannot change"),
        (
            lambda: rw.GrowingModel(lattice(), growth_rate=1, law="logistic", final_length=steps(20, 30)),
            "cannot change",
        ),
        (lambda: lattice(time_step=steps(1, 2)), "time_step must be a number"),
        (
            lambda: lattice(rules=rw.Rule("agent -> empty", steps(0, 0, 0.99), phase="death")),
            "death.p or the p of.*2.5",
        ),
        (lambda: run(lattice(time_step=1)), "move.p changes at 2.5, which is no multiple of the time step 1"),
        (lambda: run(rw.PositionJumpModel(BOX, step=1, rate=steps(2, 4), clock="discrete")), "length of a step"),
        (lambda: lattice().init(BLOCK, np.zeros(2, np.uint32)), "at_time"),
    ],
)
def test_what_cannot_be_scheduled_is_refused_by_name(make, message):
    with pytest.raises(rw.InputError, match=message):
        make()


DRUG, SCHEDULE = catalogue.examples()["drug"].read_text(encoding="utf-8"), "[[0, 0.0125], [24, 0.0]]"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (SCHEDULE, "[[0, 0.1], [24, 0], [12, 0.1]]", "model.birth.p: The times of a schedule must increase"),
        (SCHEDULE, "[[0, 0.1], [24, 1.5]]", "Lower birth.p"),
        (SCHEDULE, "[[0, 0.1], [24, -1]]", "model.birth.p must be finite and at least 0, not -1.0 from time 24"),
        (SCHEDULE, "[[0, 0.1], [24.1, 0]]", "birth.p changes at 24.1"),
        (SCHEDULE, "[0, 0.1]", "model.birth.p: A schedule lists pairs"),
        (SCHEDULE, "[[0, true]]", "model.birth.p: A schedule lists pairs"),
        (SCHEDULE, "[[0, 1]], scale = 2", "model.birth.p: A schedule stands alone"),
        ("[80, 60]", "{ schedule = [[0, [80, 60]]] }", "shape cannot follow a schedule"),
        ("density = 0.3", "density = { schedule = [[0, 0.3]] }", "start[1].density must be a number"),
    ],
)
def test_a_mistake_in_a_scenarios_schedule_names_its_key(command, old, new, message):
    result = command("run", "mine.toml", scenario=DRUG.replace(old, new))
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.examples())
def test_any_number_of_a_bundled_model_is_scheduled_or_refused_in_words(name, tmp_path):
    text = catalogue.examples()[name].read_text(encoding="utf-8")
    end, scheduled = re.search(r"(?m)^\[+start", text).start(), 0
    for found in re.finditer(r"\b(\w+) = (-?[\d.]+|\[[-\d., ]+\])(?=\s*(?:[#,}]|$))", text[:end], re.MULTILINE):
        if "#" in text[: found.start()].rpartition("\n")[2]:
            continue
        table = f"{{ schedule = {json.dumps([[0, json.loads(found[2])], [1, json.loads(found[2])]])} }}"
        (path := tmp_path / "mine.toml").write_text(text[: found.start(2)] + table + text[found.end(2) :], "utf-8")
        try:
            model, _ = read_scenario(str(path), "run").build()
        except rw.InputError as error:
            is_formula = 'kind = "agents"' in text and "Give the schedule to a parameter" in str(error)
            assert is_formula or found[1] not in ("p", "rate", "infection", "speed", "strength", "growth_rate"), error
        else:
            assert is_scheduled(model) or found[1] == "growth_rate"
            scheduled += 1
    assert scheduled or "values" in text


@pytest.mark.slow
def test_the_drug_stops_growth_at_24_hours(command):
    assert command("run", "drug", "--realisations", 16, "--out", "out").exit_code == 0
    result = rw.load("out/result.nc")
    for name in ("population", "population_continuum", "population_mean_field"):
        assert result[name][2] > 1.5 * result[name][0]
        np.testing.assert_allclose(result[name][2:], result[name][2].item(), rtol=1e-6)


@pytest.mark.slow
def test_a_scenario_fits_a_named_equation_with_a_dose_for_each_experiment(command, tmp_path):
    def grown(dose, time):
        return 1 / (1 + 9 * np.exp(-0.1 * min(time, 24) - dose * max(time - 24, 0)))

    rows = [f"{dose},{time},{grown(dose, time)}" for dose in (0.01, 0.05) for time in range(6, 49, 6)]
    (tmp_path / "data.csv").write_text("\n".join(["experiment,time,value", *rows]))
    scenario = """
        [model]
        kind = "continuum"
        equation = "logistic"
        growth_rate = { schedule = [[0, 0.2], [24, 0.2]] }
        [fit]
        free = ["growth_rate.0", "growth_rate.1"]
        separate = ["growth_rate.1"]
        sd = 0.01
    """
    result = command("fit", "mine.toml", "--data", "data.csv", "--out", "out", scenario=scenario)
    assert result.exit_code == 0, result.stderr
    np.testing.assert_allclose(rw.load("out/result.nc").estimate, [0.1, 0.01, 0.05], rtol=1e-3)
