"""From a scenario to the files of each analysis, with closed forms for their numbers."""

import numpy as np
import pandas as pd
import pytest

import rwjax as rw

slow = pytest.mark.slow

GROWTH = """
[model]
kind = "continuum"
equation = "logistic"
growth_rate = 0.5
capacity = 100

[start]
count = 10
"""
COLONY = """
[model]
kind = "lattice"
shape = [120, 6]
boundary = ["reflecting", "periodic"]
move = { p = 1.0 }
birth = { p = 0.1 }
death = { p = 0.01 }

[start]
x = [0, 9]
"""


def logistic(r, k, t):
    return k / (1 + (k / 10 - 1) * np.exp(-r * t))


@pytest.mark.parametrize(
    ("sweep", "text"),
    [
        ("[{ growth_rate = 0.1, capacity = 50 }, { capacity = 80, growth_rate = 0.25 }]", ""),
        pytest.param('"rows.csv"', ",growth_rate,capacity\n0,0.1,50\n1,0.25,80\n", marks=slow),
        pytest.param('"rows.csv"', "My design\n\nCapacity;Growth rate\n50;0,1\n80;0,25\n", marks=slow),
        pytest.param(
            '{ file = "rows.csv", ignore = "name" }', "name,growth_rate,capacity\na,0.1,50\nb,0.25,80\n", marks=slow
        ),
    ],
)
def test_a_sweep_of_rows_is_solved(command, tmp_path, sweep, text):
    (tmp_path / "rows.csv").write_text(text)
    outcome = command("run", "mine.toml", scenario=f"{GROWTH}[run]\ntimes = [0, 5]\nsweep = {sweep}")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    table = pd.read_csv("results/population.csv").query("time == 5")
    assert table[["row", "growth_rate", "capacity"]].values.tolist() == [[1, 0.1, 50], [2, 0.25, 80]]
    np.testing.assert_allclose(table["value"], logistic(table["growth_rate"], table["capacity"], 5), rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("growth_rate,capacty\n0.1,50\n", "Did you mean 'capacity'"),
        ("growth_rate,capacity\n0.1,50\n0.2,\n", "row 3, column 'capacity': it has no value"),
        ("growth_rate,capacity\n10%,50\n20%,60\n", "units, which are not converted"),
        ("growth_rate,capacity\n0.1,50\n0.2,-1\n", "Row 2 of the sweep"),
        ("0.1,50\n0.2,60\n", "has no name"),
    ],
)
def test_a_bad_file_of_rows_is_refused(command, tmp_path, text, message):
    (tmp_path / "rows.csv").write_text(text)
    outcome = command("run", "mine.toml", scenario=f'{GROWTH}[run]\ntimes = [5]\nsweep = "rows.csv"')
    assert outcome.exit_code == 2 and "run.sweep: " in outcome.stderr and message in outcome.stderr


@pytest.mark.parametrize(
    ("arguments", "scenario", "message"),
    [
        (["analyse"], GROWTH + "[run]\ntimes = [1]", "no [steady_states] or [dispersion] or [sensitivity] table"),
        (["run"], GROWTH + "[steady_states]", "use `rwjax analyse`"),
        (["analyse"], GROWTH + "[dispersion]", "dispersion: This equation has no space"),
        (["analyse", "--seed", 1], GROWTH + "[steady_states]", "Remove --seed"),
        (["analyse"], GROWTH + "[steady_states]\nequation = 'pair'", "Remove steady_states.equation"),
        (["analyse"], GROWTH + "[sensitivity]\ntimes = [1]\nrealisations = 8", "sensitivity.realisations is for an"),
        (["analyse"], COLONY + "[sensitivity]\ntimes = [1]\nsolver = { rtol = 0.1 }", "solver is for an equation"),
        (["design"], GROWTH + "[design]\ntimes = [1]", "design.free is missing"),
        (["run"], COLONY + "[run]\ntimes = [1, 2]\nfront = { level = 0.5, facing = 'up' }", "run.front.facing"),
        (["run"], GROWTH + "[run]\ntimes = [1]\nfront = { level = 0.5 }", "two saved times"),
        (["run", "--equation", "limit"], COLONY + "[run]\ntimes = [1]", "--equation: Unknown approximation"),
        (["run", "--equation", "pair", "--resume"], COLONY + "[run]\ntimes = [1]", "runs no ensemble"),
    ],
)
def test_refusals(command, tmp_path, arguments, scenario, message):
    outcome = command(arguments[0], "mine.toml", *arguments[1:], scenario=scenario)
    assert outcome.exit_code == 2 and message in outcome.stderr
    assert not list(tmp_path.glob("results/**/*.*"))


@slow
def test_an_ensemble_of_rows_has_its_front_and_can_be_resumed(command):
    scenario = f"""{COLONY}[run]
times = {{ stop = 240, step = 20 }}
compare = "mean_field"
front = {{ level = 0.4 }}
sweep = [{{ birth.p = 0.1, move.p = 1 }}, {{ birth.p = 0.2, move.p = 0.5 }}]
"""
    assert command("run", "mine.toml", "--realisations", 30, scenario=scenario).exit_code == 0
    outcome = command("run", "mine.toml", "--realisations", 60, "--resume")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    assert "speed of the front from time 120, birth.p = 0.2, move.p = 0.5: " in outcome.stdout
    assert "figure.png, front.png" in outcome.stdout
    result, speeds = rw.load("results/result.nc"), pd.read_csv("results/speed.csv")
    assert list(speeds) == ["speed", "speed_se", "speed_mean_field", "row", "birth.p", "move.p"]
    np.testing.assert_allclose(speeds["speed_se"], rw.front(result, level=0.4).speed_se)
    assert (speeds["speed"] + 4 * speeds["speed_se"] < speeds["speed_mean_field"]).all()
    assert list(pd.read_csv("results/profile.csv"))[-4:] == ["mean_field", "row", "birth.p", "move.p"]

    alone = command("run", "mine.toml", "--equation", "mean_field", "--out", "alone")
    assert (alone.exit_code, alone.stderr) == (0, "")
    # Beside an ensemble the solver also stops at the figure's times, so the two agree only to its tolerance.
    np.testing.assert_allclose(rw.load("alone/result.nc").profile, result.profile_mean_field, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(pd.read_csv("alone/speed.csv")["speed"], speeds["speed_mean_field"], rtol=1e-5)


@slow
@pytest.mark.parametrize(
    ("name", "equation", "table"), [("tracer", "tagged", "msd"), ("clustering", "pair", "pair_correlation")]
)
def test_an_approximation_of_a_bundled_scenario_runs_alone(command, name, equation, table):
    outcome = command("run", name, "--equation", equation)
    assert outcome.exit_code == 0 and f"{table}.csv" in outcome.stdout and "figure.png" in outcome.stdout


@slow
def test_a_run_without_a_front_still_writes_its_files(command):
    outcome = command("run", "mine.toml", scenario=COLONY + "[run]\ntimes = [0, 10]\nfront = { level = 2 }")
    assert outcome.exit_code == 0 and "run.front: The profile never falls" in outcome.stderr
    assert "profile.csv" in outcome.stdout


@slow
def test_the_analyses_of_a_lattice(command):
    tables = """
[steady_states]
sweep = { death.p = [0.02, 0.05, 0.2] }

[dispersion]
wavenumbers = { stop = 1, step = 0.5 }

[sensitivity]
times = [0, 10]
ranges = { birth.p = [0, 0.2], death.p = ["log-uniform", 0.001, 0.002] }
samples = 64
observe = "population"
"""
    outcome = command("analyse", "mine.toml", scenario=COLONY + tables)
    assert (outcome.exit_code, outcome.stderr) == (0, "") and outcome.stdout.count("figure.png") == 3
    states = pd.read_csv("results/steady_states/states.csv").query("stable")
    np.testing.assert_allclose(states.sort_values("death.p")["density"], [0.8, 0.5, 0])
    waves = pd.read_csv("results/dispersion/growth.csv").query("state == 0")
    np.testing.assert_allclose(waves["growth"], 0.09 - 0.25 * np.array([0, 0.5, 1]) ** 2)
    assert "linear spreading speed 0.3" in outcome.stdout
    indices = pd.read_csv("results/sensitivity/sensitivity.csv").query("time == 10").set_index("parameter")
    assert indices["total_order_lower"]["birth.p"] > 0.5 > 0.1 > indices["total_order_upper"]["death.p"]
    assert command("analyse", "mine.toml", "--seed", 3).exit_code == 2, "Another seed's results are not replaced."


@slow
def test_a_design_has_the_errors_of_the_closed_form(command):
    table = '[design]\ntimes = [2, 4, 6, 20]\nfree = ["growth_rate", "capacity"]\nsd = 5\nreplicates = 4\nchoose = 2'
    outcome = command("design", "mine.toml", scenario=GROWTH + table)
    assert (outcome.exit_code, outcome.stderr) == (0, "") and "figure.png" in outcome.stdout
    times = pd.read_csv("results/times.csv").query("chosen")["time"].unique()
    assert f"best times: {times[0]:g}, 20" in outcome.stdout
    slopes = np.imag([logistic(0.5 + 1e-20j, 100, times), logistic(0.5, 100 + 1e-20j, times)]) * 1e20
    exact = 5 / 2 * np.sqrt(np.linalg.inv(slopes @ slopes.T).diagonal())
    np.testing.assert_allclose(pd.read_csv("results/errors.csv")["se"], exact, rtol=1e-3)


@slow
@pytest.mark.parametrize("model", [GROWTH, GROWTH.partition("[start]")[0]], ids=["beside a start", "alone"])
def test_a_design_compares_starts(command, model):
    table = '[design]\ntimes = [2, 4]\nfree = "growth_rate"\nsd = 5\nstarts.few.count = 1\nstarts.more.count = 20'
    outcome = command("design", "mine.toml", scenario=model + table)
    assert (outcome.exit_code, outcome.stderr) == (0, "") and "start more, the best" in outcome.stdout
    times, counts = np.array([2, 4]), np.array([[1], [20]])
    slopes = np.imag(100 / (1 + (100 / counts - 1) * np.exp(-(0.5 + 1e-20j) * times))) * 1e20
    errors, exact = pd.read_csv("results/errors.csv"), 5 / np.linalg.norm(slopes, axis=1)
    assert errors["start"].tolist() == ["few", "more"] and "figure.png" in outcome.stdout
    np.testing.assert_allclose(errors[["se", "region"]].T, [exact, exact / exact[1]], rtol=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("starts.wide = [{ x = [0, 9] }, { densty = 1 }]", "design.starts.wide[2]"),
        ("starts.wide = { density = -1 }", "design.starts.wide"),
        ("starts = {}", "design.starts"),
        ("", "no [start] table"),
    ],
)
def test_a_bad_start_of_a_design_is_named(command, keys, words):
    table = f'[design]\ntimes = [2]\nfree = "move.p"\n{keys}'
    outcome = command("design", "mine.toml", scenario=COLONY.partition("[start]")[0] + table)
    assert outcome.exit_code == 2 and words in outcome.stderr, outcome.stderr


@slow
def test_a_design_allows_for_correlated_errors(command):
    table = '[design]\ntimes = [2, 4, 6]\nfree = "growth_rate"\nsd = 5\ncorrelated = { time = 3 }'
    assert command("design", "mine.toml", scenario=GROWTH + table).exit_code == 0
    times = np.array([2.0, 4, 6])
    slopes, alike = np.imag(logistic(0.5 + 1e-20j, 100, times)) * 1e20, np.exp(-abs(times[:, None] - times) / 3)
    exact = 5 / np.sqrt(slopes @ np.linalg.solve(alike, slopes))
    np.testing.assert_allclose(pd.read_csv("results/errors.csv")["se"], exact, rtol=1e-3)


@slow
def test_a_stochastic_model_is_designed_for(command):
    table = '[design]\ntimes = [10, 20]\nfree = "birth.p"\nquantity = "population"\nreplicates = 3'
    outcome = command("design", "mine.toml", "--seed", 2, scenario=COLONY + table)
    assert outcome.exit_code == 0
    lattice = rw.Lattice((120, 6), boundary=("reflecting", "periodic"))
    model = rw.LatticeModel(lattice, move=rw.Move(1.0), birth=rw.Birth(0.1), death=rw.Death(0.01))
    plan = rw.design(model, rw.Block(x=(0, 9)), [10, 20], "birth.p", quantity="population", replicates=3, seed=2)
    np.testing.assert_allclose(pd.read_csv("results/errors.csv")["se"], plan.se)
