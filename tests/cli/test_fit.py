from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import rwjax as rw

SCENARIO = """
[model]
kind = "continuum"
equation = "logistic"
growth_rate = 0.2
capacity = 70

[data]
value = "Zellen"

[fit]
free = ["growth_rate", "capacity"]
"""
TIMES = np.arange(12.0)


def write_counts(name, rate, seed):
    noise = np.random.default_rng(seed).normal(size=len(TIMES)) * (TIMES > 0)
    counts = 100 / (1 + 19 * np.exp(-rate * TIMES)) + noise
    pd.DataFrame({"Time (d)": TIMES, "Zellen": counts}).to_csv(name, sep=";", decimal=",", index=False)
    return counts


def test_a_fit_equals_least_squares_on_the_closed_form(command):
    from scipy.optimize import curve_fit

    counts = write_counts("counts.csv", 0.6, seed=0)
    outcome = command("fit", "mine.toml", "--data", "counts.csv", scenario=SCENARIO)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    expected, _ = curve_fit(lambda t, r, k: k / (1 + (k / 5 - 1) * np.exp(-r * t)), TIMES, counts, [0.6, 100])
    estimates = pd.read_csv("results/estimates.csv")
    assert list(estimates) == ["parameter", "estimate", "lower", "upper"]
    assert estimates["parameter"].tolist() == ["growth_rate", "capacity"]
    np.testing.assert_allclose(estimates["estimate"], expected, rtol=1e-3)
    assert ((estimates["lower"] < expected) & (expected < estimates["upper"])).all()
    np.testing.assert_allclose(pd.read_csv("results/residuals.csv")["observed"], counts[1:])
    assert rw.load("results/result.nc").attrs["scenario"] == SCENARIO
    assert Path("results/figure.png").exists()


@pytest.mark.slow
def test_each_file_is_an_experiment(command):
    write_counts("control.csv", 0.6, seed=1)
    write_counts("drug.csv", 0.4, seed=2)
    scenario = SCENARIO + 'separate = "growth_rate"'
    outcome = command("fit", "mine.toml", "--data", "control.csv", "--data", "drug.csv", scenario=scenario)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    result = rw.load("results/result.nc")
    assert result["parameter"].values.tolist() == ["growth_rate[control]", "growth_rate[drug]", "capacity"]
    assert (abs(result["estimate"] - [0.6, 0.4, 100]) < 4 * result["se"]).all()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"capacity"]', '"capacty"]', "Did you mean 'capacity'"),
        ("capacity = 70", "capcity = 70", "Did you mean 'capacity'"),
        ("capacity = 70", "capacity = -1", "model.capacity must be"),
        ("capacity = 70", "diffusivity = 1", "Unknown key 'diffusivity'"),
        ('"logistic"', '"fisher-kpp"', "needs a domain"),
        ('"Zellen"', '"Cells"', "Choose from: Time (d), Zellen"),
        ("[fit]", '[fit]\nnoise = "gausian"', "Did you mean 'gaussian'"),
        ("[fit]", '[fit]\nnoise = "lognormal"', "A measurement has value = -1 at time 2"),
        ("[fit]", '[fit]\nequation = "pair"', "Remove fit.equation"),
    ],
)
def test_bad_input_exits_2(command, old, new, words):
    Path("counts.csv").write_text("Time (d),Zellen\n0,5\n1,8\n2,-1\n3,20\n4,30\n")
    outcome = command("fit", "mine.toml", "--data", "counts.csv", scenario=SCENARIO.replace(old, new))
    assert outcome.exit_code == 2 and words in outcome.stderr, outcome.stderr


@pytest.mark.slow
def test_a_lattice_model_is_fitted_to_the_profile_that_it_wrote(command):
    scenario = """
    model = { kind = "lattice", shape = [41, 20], origin = [-20, 0], move = { p = 0.6 } }
    start = { x = [-4, 4] }
    run = { times = [0, 20, 40], realisations = 400 }
    fit = { free = "move.p" }
    """
    assert command("run", "mine.toml", "--out", "made", scenario=scenario).exit_code == 0
    outcome = command("fit", "mine.toml", "--data", "made/profile.csv", scenario=scenario.replace("0.6", "0.3"))
    assert outcome.exit_code == 0, outcome.stderr
    # Neighbouring columns are correlated, so the fit's own intervals are too narrow to test against.
    assert pd.read_csv("results/estimates.csv")["estimate"][0] == pytest.approx(0.6, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seeded", "estimates", "limits"), [(12, [253.0, 0.04375], [200, 315]), (20, [1042.7, 0.06397], [906, 1194])]
)
def test_the_scratch_assays(command, shared, seeded, estimates, limits):
    data = shared / f"data/jin2016/CellDensity_{seeded}.csv"
    assert command("fit", shared / "scenarios/scratch-fit.toml", "--data", data).exit_code == 0
    found = pd.read_csv("results/estimates.csv")
    np.testing.assert_allclose(found["estimate"], estimates, rtol=0.015)
    np.testing.assert_allclose(found.loc[0, ["lower", "upper"]].astype(float), limits, rtol=0.03)


SCRATCH = """
data = { time = "Time", x = "Position", value = ["Well1", "Well2", "Well3"], replicates = "mean" }
fit = { free = ["diffusivity", "growth_rate"], noise = "gaussian" }
[model]
kind = "continuum"
equation = "fisher-kpp"
x = [0, 1000]
diffusivity = 200.0
growth_rate = 0.02
capacity = 100
"""


@pytest.mark.slow
def test_an_invented_scratch_assay(command):
    """The counts are those of Fisher-KPP by plain finite differences, from the line through the first counts."""
    places, grid, times = np.arange(25, 1000, 50), np.arange(2.5, 1000, 5), [0, 12, 24, 36, 48]
    first = 40 - 40 * np.exp(-(((places - 500) / 150) ** 4))

    def rate(_, u):
        return 600 * np.diff(np.pad(u, 1, "edge"), 2) / 5**2 + 0.05 * u * (1 - u / 100)

    solution = solve_ivp(rate, (0, 48), np.interp(grid, places, first), "LSODA", times, rtol=1e-8).y.T
    counts = np.concatenate([first, *(np.interp(places, grid, u) for u in solution[1:])])
    table = pd.DataFrame({"Position": np.tile(places, 5), "Time": np.repeat(times, len(places))})
    noise = np.random.default_rng(0).normal(0, 2, (3, len(table))) * (table["Time"].to_numpy() > 0)
    table.assign(**{f"Well{k + 1}": counts + noise[k] for k in range(3)}).to_csv("counts.csv", index=False)
    assert command("fit", "mine.toml", "--data", "counts.csv", scenario=SCRATCH).exit_code == 0
    found = pd.read_csv("results/estimates.csv")
    # A 95% confidence interval is about four standard errors wide.
    width = found["upper"] - found["lower"]
    assert (abs(found["estimate"] - [600, 0.05]) < width).all() and (width < [300, 0.005]).all()


ENSEMBLE = """
model = { kind = "lattice", shape = [30, 30], move = { p = 0.1 }, birth = { p = 0.1 } }
start = { density = 0.05 }
run = { times = [10, 20, 30, 40, 60], realisations = 3 }
[fit]
method = "ensemble"
free = "birth.p"
realisations = 3
"""


@pytest.mark.slow
def test_the_stochastic_model_is_fitted_where_its_equation_fails(command):
    assert command("run", "mine.toml", "--out", "made", scenario=ENSEMBLE).exit_code == 0
    of_means = ENSEMBLE.replace("[fit]", 'data = { ignore = ["sd", "se"] }\n[fit]')
    guess = of_means.replace("birth = { p = 0.1 }", "birth = { p = 0.03 }") + 'equation = "continuum"\nprecision = 0.3'
    outcome = command("fit", "mine.toml", "--data", "made/population.csv", "--seed", 4, scenario=guess)
    assert (outcome.exit_code, outcome.stderr) == (0, "") and "simulated experiments: p = " in outcome.stdout
    result = rw.load("results/result.nc")
    assert abs(result["estimate"] - 0.1) < 4 * result["se"] < 0.02
    assert (result.attrs["guide"], result.attrs["seed"]) == ("ContinuumLimit", 4) and Path(
        "results/figure.png"
    ).exists()
    plain = of_means.replace('method = "ensemble"', "").removesuffix("realisations = 3\n")
    outcome = command("fit", "mine.toml", "--data", "made/population.csv", "--out", "plain", scenario=plain)
    assert 'method = "ensemble"' in outcome.stdout and pd.read_csv("plain/estimates.csv")["upper"][0] < 0.08


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (
            ENSEMBLE + "priors = { birth.p = [0, 1] }",
            'fit.priors is for method = "abc" or "mcmc" or "neural", not "ensemble"',
        ),
        (ENSEMBLE + "solver = { cells = 9 }", 'fit.solver is not for method = "ensemble"'),
        (SCENARIO + "precision = 0.1", 'fit.precision is for method = "ensemble", not "likelihood"'),
        (SCENARIO + 'method = "ensemble"', "has no ensembles to fit"),
    ],
    ids=["priors", "solver", "precision", "equation"],
)
def test_keys_of_another_method_exit_2(command, scenario, words):
    Path("counts.csv").write_text("Time (d),Zellen\n0,5\n1,8\n2,11\n3,20\n4,30\n")
    outcome = command("fit", "mine.toml", "--data", "counts.csv", scenario=scenario)
    assert outcome.exit_code == 2 and words in outcome.stderr, outcome.stderr


@pytest.mark.slow
def test_a_scenario_predicts_beyond_its_data(command):
    write_counts("counts.csv", 0.6, seed=0)
    outcome = command("fit", "mine.toml", "--data", "counts.csv", scenario=SCENARIO + "predict = [14, 30]")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    found, (rate, capacity) = pd.read_csv("results/prediction.csv"), pd.read_csv("results/estimates.csv").itertuples()
    assert list(found) == ["time", "estimate", "lower", "upper"]
    expected = capacity.estimate / (1 + (capacity.estimate / 5 - 1) * np.exp(-rate.estimate * found["time"]))
    np.testing.assert_allclose(found["estimate"], expected, rtol=1e-3)
    np.testing.assert_allclose(found.loc[1, ["lower", "upper"]], [capacity.lower, capacity.upper], rtol=1e-3)
