import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread

import rwjax as rw
from rwjax.cli import catalogue

SCENARIO = """
[model]
kind = "lattice"
shape = [21, 5]
origin = [-10, 0]
boundary = ["reflecting", "periodic"]

[model.move]
p = 1.0
adhesion = 0.7

[start]
x = [-2, 2]

[run]
times = [0, 10]
realisations = 5
compare = ["continuum"]
"""


def test_a_run_writes_what_the_library_computes_and_says_where_the_limit_fails(command):
    outcome = command("run", "mine.toml", "--realisations", 2000, "--seed", 3, "--out", "a/b", scenario=SCENARIO)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    lattice = rw.Lattice((21, 5), origin=(-10, 0), boundary=("reflecting", "periodic"))
    model, start = rw.LatticeModel(lattice, move=rw.Move(1.0, adhesion=0.7)), rw.Block(x=(-2, 2))
    runs = rw.simulate(model, start, [0, 10], realisations=2000, seed=3)
    limit = rw.solve(model.continuum(), start, [0, 10])

    profile, population = pd.read_csv("a/b/profile.csv"), pd.read_csv("a/b/population.csv")
    assert list(profile) == ["time", "x", "mean", "sd", "se", "continuum"]
    expected = [runs["profile"], runs["profile_sd"], runs["profile_se"], limit["profile"]]
    np.testing.assert_allclose(profile.iloc[:, 2:].T, [array.values.ravel() for array in expected], atol=1e-11)
    assert list(population) == ["time", "mean", "sd", "se", "continuum"]
    np.testing.assert_allclose(population, [[0, 25, 0, 0, 25], [10, 25, 0, 0, 25]])
    assert rw.read_measurements("a/b/profile.csv")["value"].tolist() == pytest.approx(profile["mean"].tolist())
    with xr.open_dataset("a/b/result.nc") as stored:
        assert (stored.attrs["scenario"], stored.attrs["seed"], stored.attrs["format_version"]) == (SCENARIO, 3, 1)
        assert stored.attrs["equation_continuum"] == str(model.continuum())
        np.testing.assert_array_equal(stored["profile"], runs["profile"])
    assert imread("a/b/figure.png").std() > 0.05
    worst = abs(runs["profile"] - limit["profile"]).isel(time=-1)
    assert f"Largest gap {float(worst.max()):.3g} at time = 10, x = {float(worst.idxmax()):g}" in outcome.stdout
    assert "population, continuum: agrees" in outcome.stdout


def test_an_ill_posed_limit_costs_only_its_own_values(command):
    outcome = command("run", "mine.toml", scenario=SCENARIO + "sweep = { move.adhesion = [0.7, 0.95] }")
    assert outcome.exit_code == 0 and "continuum was not solved at move.adhesion = 0.95" in outcome.stderr
    profile = pd.read_csv("results/profile.csv")
    assert profile["mean"].notna().all()
    assert profile["continuum"].isna().equals(profile["move.adhesion"] == 0.95)
    assert Path("results/figure.png").exists()


def test_species_have_a_column_and_a_uniform_run_no_profile(command):
    scenario = """
    model = { kind = "lattice", shape = 8, boundary = "periodic", species = ["=a", "b"], rules = { rule = "=a -> b", p = 0.5 } }
    start = { "=a" = { count = 6 } }
    run = { times = [0, 1], realisations = 20 }
    """  # noqa: E501
    assert command("run", "mine.toml", scenario=scenario).exit_code == 0
    population = pd.read_csv("results/population.csv")
    assert population["species"].tolist() == ["'=a", "b"] * 2
    assert population.groupby("time")["mean"].sum().tolist() == pytest.approx([6, 6])
    assert [path.name for path in Path("results").glob("*.csv")] == ["population.csv"]
    Path("results/profile.csv").write_text("time,x,mean,sd,se")
    assert "still holds profile.csv" in command("run", "mine.toml").stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.examples())
def test_every_bundled_scenario_runs_without_a_warning(tmp_path, name):
    arguments = [sys.executable, "-m", "rwjax", "run", name, "--realisations", "16", "--out", tmp_path]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=Path(rw.__file__).parents[1], check=False)
    # The spheroid's equation says what it leaves out, as its scenario explains.
    expected = ["daughters of mechanisms.2 stay", "fronts move at the wrong speed"] if name == "spheroid" else []
    assert (done.returncode, len(done.stderr.splitlines())) == (0, len(expected)), done.stderr
    assert all(words in done.stderr for words in expected)
    population = pd.read_csv(tmp_path / "population.csv")
    assert population.notna().all(axis=None)
    assert (tmp_path / "figure.png").exists()


@pytest.mark.slow
def test_figure_1_follows_three_agents_step_by_step(command):
    assert command("reproduce", "fig1").exit_code == 0
    tracks = pd.read_csv("results/fig1_tracks.csv")
    assert tracks.groupby(["panel", "agent"]).size().tolist() == [201] * 12
    # Without exclusion and with p = 1, an agent takes exactly one step in each time step.
    steps = tracks[tracks["panel"] == "b"].groupby("agent")[["x", "y"]].diff().dropna()
    assert (steps.abs().sum(axis=1) == 1).all()


@pytest.mark.slow
def test_figure_2_agrees_with_independent_programs(command):
    assert command("reproduce", "fig2").exit_code == 0
    found = pd.read_csv("results/fig2.csv")
    densities = [[0.7063, 0.1699], [0, 0.0191], [0.706, 0.170], [0.400, 0.413], [0.983, 0.052], [0.563, 0.246]]
    limits = [[0.7061, 0.1700], [0, 0.0256], [0.7061, 0.1700], [0.420, 0.412], [0.991, 0.062], [0.563, 0.243]]
    # The independent ensembles have standard errors of up to 0.0008.
    allowed = 4 * np.hypot(found[["largest_se"]].values, 0.0008)
    assert (np.abs(found[["u0", "u20"]].values - densities) < allowed).all()
    np.testing.assert_allclose(found[["pde_u0", "pde_u20"]], limits, atol=0.002)
