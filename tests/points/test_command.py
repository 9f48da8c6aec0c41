import pandas as pd
import pytest

import rwjax as rw
from rwjax.cli.scenario import read_scenario
from tests.points.cases import FIGURE_4, assert_within

OUTBREAK = """
[model]
kind = "points"
size = [2, 1]
origin = [-1, 0]
species = ["S", "I"]
move.S = { rate = 1, step = { kernel = "Tabulated", scale = 0.1, values = [0, 1, 0] } }
[[model.changes]]
source = "S"
target = "I"
neighbours.I = { strength = 0.004, kernel = "top-hat", scale = 0.08 }
[start]
S = { count = 30 }
[run]
times = [1]
"""


def test_the_keys_are_the_names_of_parameters(tmp_path):
    (path := tmp_path / "mine.toml").write_text(OUTBREAK)
    model, _ = read_scenario(str(path), "run").build()
    assert model.domain == rw.Domain(x=(-1, 1), y=(0, 1))
    assert isinstance(model.changes[0].neighbours["I"].kernel, rw.points.TopHat)
    assert rw.parameters(model)["changes.S_to_I.neighbours.I.scale"] == 0.08


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("top-hat", "gausian", "model.changes[1].neighbours.I: Unknown kernel 'gausian'. Did you mean 'gaussian'?"),
        ("0.08", "-1", "model.changes[1].neighbours.I.scale must be finite and above 0"),
        ("rate = 1", "rate = -1", "model.move.S.rate must be"),
        (", values = [0, 1, 0]", "", "model.move.S.step: values and"),
        ("[2, 1]", "[2, 0]", "model.size"),
        ("[-1, 0]", "[0]", "model.origin"),
        ("neighbours.I", "neighbours.R", "'R'"),
    ],
)
def test_a_mistake_names_its_key(command, tmp_path, old, new, message):
    (path := tmp_path / "mine.toml").write_text(OUTBREAK.replace(old, new))
    result = command("run", path, "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr


CLUSTERS = """
[model]
kind = "points"
size = [1, 1]
boundary = "periodic"
birth = { rate = 0.4, dispersal = { kernel = "gaussian", scale = 0.015 } }
death = { rate = 0.2, competition = { strength = 0.001, kernel = "gaussian", scale = 0.15 } }
[start]
count = 20
[run]
times = [20, 100]
realisations = 256
compare = ["pair"]
"""


@pytest.mark.slow
def test_the_reference_scenario(command, shared, tmp_path):
    assert command("run", shared / "scenarios/spatial-logistic.toml", "--out", tmp_path).exit_code == 0
    assert_has_the_clusters_of_figure_4(tmp_path)


@pytest.mark.slow
def test_a_scenario_of_short_dispersal(command, tmp_path):
    assert command("run", "mine.toml", "--out", tmp_path / "out", scenario=CLUSTERS).exit_code == 0
    assert_has_the_clusters_of_figure_4(tmp_path / "out")


def assert_has_the_clusters_of_figure_4(folder):
    mean, se, closure, contact, _ = FIGURE_4[0.015, 0.15]
    population = pd.read_csv(folder / "population.csv").set_index("time").loc[[20, 100]]
    assert_within(population["mean"], mean, (population["se"] ** 2 + se[0] ** 2) ** 0.5)
    assert population["pair"].tolist() == pytest.approx(closure, rel=5e-3)
    nearest = pd.read_csv(folder / "pair_correlation.csv").query("time == 100").iloc[0]
    assert nearest["pair"] == pytest.approx(contact, rel=0.02) and nearest["mean"] > 10


@pytest.mark.slow
def test_reproduce_fig4(command, tmp_path):
    assert command("reproduce", "fig4", "--realisations", 64, "--out", tmp_path).exit_code == 0
    for widths, rows in pd.read_csv(tmp_path / "fig4.csv").groupby(["dispersal", "competition"]):
        mean, se, closure, *_ = FIGURE_4[widths]
        assert_within(rows["mean"], mean, (rows["se"] ** 2 + se[0] ** 2) ** 0.5)
        assert rows["pair"].tolist() == pytest.approx(closure, rel=5e-3)
    assert (tmp_path / "fig4.png").stat().st_size > 50_000
