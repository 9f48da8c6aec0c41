"""`rwjax fit` with a neural posterior, from a file of wells to their estimates."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests.inference.wells import STORED, exact_levels, survivors

pytest.importorskip("flowjax")

DYING = """
model = { kind = "lattice", shape = [10, 10], clock = "continuous", death = { p = 0.2 } }
start = { count = 100 }
data = { replicate = "well" }
[fit]
method = "neural"
free = "death.p"
"""
TRAINING = 'simulations = 6000\npriors = { death.p = ["log-uniform", 0.05, 1] }\n'


def write_plate(rates):
    plate = survivors(rates)
    plate.rename(columns={"replicate": "well", "value": "count"}).to_csv("plate.csv", index=False)
    return plate


@pytest.mark.slow
def test_a_plate_is_fitted_and_its_posterior_serves_again(command):
    counts = write_plate(np.linspace(0.1, 0.6, 12))["value"].to_numpy().reshape(-1, 3)
    outcome = command("fit", "mine.toml", "--data", "plate.csv", scenario=DYING + TRAINING + "calibrate = 10")
    assert outcome.exit_code == 0 and "12 wells of 3 measurements, 6,000 simulations" in outcome.stdout, outcome.stderr
    assert {"figure.png", "residuals.csv", "calibration.csv"} <= {path.name for path in Path("results").iterdir()}
    table = pd.read_csv("results/estimates.csv")
    assert table.columns.tolist() == ["well", "parameter", "estimate", "lower", "upper", "p_value"]
    levels = [exact_levels(counts[int(row.well[1:])], row.estimate) for row in table.itertuples()]
    assert np.abs(special.ndtri(levels)).mean() < 0.25
    again = DYING + 'trained = "results/trained.nc"'
    assert command("fit", "mine.toml", "--data", "plate.csv", "--out", "again", scenario=again).exit_code == 0
    assert pd.read_csv("again/estimates.csv").equals(table)


@pytest.mark.slow
def test_one_well_has_the_files_of_abc(command):
    write_plate([0.3])
    shutil.copy(STORED, "own.nc")
    outcome = command("fit", "mine.toml", "--data", "plate.csv", scenario=DYING + 'trained = "own.nc"\nlevel = 0.9')
    assert (outcome.exit_code, outcome.stderr) == (0, "") and "90% credible interval" in outcome.stdout
    assert {"figure.png", "posterior.png", "posterior.nc"} <= {path.name for path in Path("results").iterdir()}


@pytest.mark.slow
def test_a_plate_says_that_its_figure_has_no_use_for_means_and_labels(command):
    write_plate([0.2, 0.3])
    shutil.copy(STORED, "own.nc")
    keys = 'trained = "own.nc"\nmeans = true\nlabels = { value = "Cells" }'
    outcome = command("fit", "mine.toml", "--data", "plate.csv", scenario=DYING + keys)
    assert outcome.exit_code == 0 and all(f"fit.{key} was not used" in outcome.stderr for key in ("means", "labels"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("particles = 50", 'fit.particles is for method = "abc"'),
        ('rivals = ["mine.toml"]', 'fit.rivals is not for method = "neural"'),
        ("level = 95", "level must be a probability between"),
        ('trained = "own.nc"', "There is no file"),
        ('trained = "own.nc"\nsimulations = 2000', "fit.simulations was settled when own.nc was trained"),
    ],
)
def test_bad_input_exits_2(command, keys, words):
    write_plate([0.3])
    outcome = command("fit", "mine.toml", "--data", "plate.csv", scenario=DYING + keys)
    assert outcome.exit_code == 2 and words in outcome.stderr, outcome.stderr
