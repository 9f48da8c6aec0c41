"""Whatever is filled in, dropped or pooled is said, and no result is lost."""

import errno
import os
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import rwjax as rw
from rwjax.core.atomic import write_files
from tests.cli.test_fit import SCENARIO, write_counts

LINE = rw.Domain(x=(0, 100))
SPREADING = rw.equations.Diffusion(LINE, diffusivity=1.0)
PROFILES = pd.DataFrame({"time": np.repeat([0.0, 5], 20), "x": np.tile(np.arange(2.5, 100, 5), 2), "value": 0.5})
FIRST = PROFILES.time == 0


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (PROFILES.mask(FIRST & (PROFILES.x > 20)), "none between x = 17.5 and"),
        (PROFILES[~FIRST | (PROFILES.x > 5)], "and 7.5, so it is filled in"),
        (PROFILES[~FIRST | (PROFILES.x != 42.5)], "none between x = 37.5 and 47.5"),
        (PROFILES[~FIRST | (PROFILES.index % 2 == 0)], "none between"),
        (PROFILES[PROFILES.x < 50], "none between x = 47.5 and"),
        (PROFILES.assign(value=np.where(PROFILES.x < 50, 1, -0.5)), "from 0.25 to 0.49"),
    ],
)
def test_a_start_that_is_filled_in_or_cut_is_mentioned(data, words):
    with pytest.warns(UserWarning, match=words):
        rw.log_likelihood(SPREADING, data, "diffusivity")


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_a_whole_start_gives_no_warning():
    for data in (PROFILES, PROFILES[~PROFILES.x.isin([42.5, 72.5, 77.5])], PROFILES[FIRST | (PROFILES.x < 30)]):
        assert callable(rw.log_likelihood(SPREADING, data, "diffusivity"))


def test_a_hole_in_a_first_image_is_mentioned():
    image = PROFILES.merge(pd.DataFrame({"y": [1.0, 3, 5]}), how="cross").drop(index=31)
    with pytest.warns(UserWarning, match="none at 1 places"):
        rw.log_likelihood(rw.equations.Diffusion(rw.Domain((0, 100), (0, 6)), diffusivity=1), image, "diffusivity")


def test_gaps_that_learning_fills_are_mentioned():
    data = pd.DataFrame({"time": np.arange(6.0)}).merge(pd.DataFrame({"x": np.arange(20.0)}), how="cross")
    with pytest.warns(UserWarning, match="2 of the 120 values"):
        rw.learn_equation(data.assign(value=np.exp(data.time / 9)).drop(index=[7, 50]))


@pytest.mark.parametrize("column", ["species", "image", "experiment"])
@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_agents_without_a_label_are_counted_and_mentioned(column, kind):
    cells = pd.DataFrame({"x": [10.0, 20, 60, 70], column: pd.Series(["red", None, "red", np.nan], dtype=kind)})
    with pytest.warns(UserWarning, match=f"2 of 4 rows have no {column}"):
        assert rw.density_profile(cells, LINE, 2, counts=True)["value"].tolist() == [1, 1, 1, 1]


def test_tracks_without_a_label_are_mentioned():
    tracks = pd.DataFrame({"track": [1, 1, 2, 2], "time": [0, 1, 0, 1], "x": [0, 2, 0, 3]})
    with pytest.warns(UserWarning, match="no species"):
        found = rw.mean_squared_displacement(tracks.assign(species=["a", "a", None, None]))
    assert found["value"].tolist() == [4, 9]
    with pytest.warns(UserWarning, match="no track, and are left out"):
        assert rw.mean_squared_displacement(tracks.assign(track=[1, 1, None, None]))["value"].tolist() == [4]
    with pytest.raises(rw.InputError, match="1 of the agents have no species"):
        rw.start_from(tracks.assign(species=["a", "a", None, None]))


def test_lags_are_those_of_the_tracks():
    uneven = pd.DataFrame({"track": [1, 1, 1, 2, 2, 2, 3, 3], "time": [0, 10, 20, 0, 12, 24, 5, 5.5]})
    found = rw.mean_squared_displacement(uneven.assign(x=3 * uneven.time), max_lag=21)
    np.testing.assert_allclose(found[["time", "pairs"]], [[0.5, 1], [10, 2], [12, 2], [20, 1]])
    np.testing.assert_allclose(found["value"], 9 * found["time"] ** 2)


def test_frames_that_jitter_are_pooled():
    times = 10 * np.arange(50) + np.random.default_rng(0).uniform(-0.2, 0.2, 50)
    found = rw.mean_squared_displacement(pd.DataFrame({"track": 1, "time": times, "x": times}), max_lag=35)
    assert found["pairs"].tolist() == [49, 48, 47]
    np.testing.assert_allclose(found["value"], found["time"] ** 2, rtol=1e-3)


def test_weights_and_parallel_edges_are_mentioned_and_change_nothing():
    def graph(given):
        return rw.NetworkModel(given, infection=1, recovery=1).graph

    with warnings.catch_warnings(action="error"):
        plain = graph(nx.Graph([(0, 1, {"weight": 1}), (1, 2)]))
    for given, words in (
        (nx.Graph([(0, 1, {"weight": 0}), (1, 2)]), "weights are not used"),
        (pd.DataFrame({"source": [0, 1], "target": [1, 2], "Weight": [1, 3]}), "weights are not used"),
        (nx.MultiGraph([(0, 1), (0, 1), (1, 2)]), "Parallel edges"),
    ):
        with pytest.warns(UserWarning, match=words):
            assert graph(given) == plain


@pytest.fixture
def hold(monkeypatch):
    """Refuse to replace the file of a name, as Windows does while Excel has it open."""

    def held(name):
        def replace(source, target, replace=os.replace):
            if Path(target).name == name:
                raise PermissionError(errno.EACCES, "Access is denied")
            replace(source, target)

        monkeypatch.setattr(os, "replace", replace)

    return held


def test_a_file_that_is_held_open_costs_nothing(tmp_path, hold):
    write_files({tmp_path / "a.csv": b"old", tmp_path / "a.new1.csv": b"mine"})
    hold("a.csv")
    with pytest.raises(rw.RunError, match=r"open in another program.*a\.new2\.csv"):
        write_files({tmp_path / "a.csv": b"new", tmp_path / "b.csv": b"other"})
    found = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert found == {"a.csv": "old", "a.new1.csv": "mine", "a.new2.csv": "new", "b.csv": "other"}


@pytest.mark.slow
def test_a_fit_takes_a_seed_and_writes_past_a_table_that_is_held(command, hold):
    write_counts("counts.csv", 0.6, seed=0)
    arguments = "fit", "mine.toml", "--data", "counts.csv", "--overwrite", "--seed"
    scenario = SCENARIO + 'method = "abc"\nsimulations = 300\nseed = 1\n'
    assert command(*arguments, 5, scenario=scenario).exit_code == 0
    before = pd.read_csv("results/estimates.csv")
    Path("results/figure.png").unlink()
    hold("estimates.csv")
    outcome = command(*arguments, 6)
    assert outcome.exit_code == 1 and "estimates.new1.csv" in outcome.stderr
    result, after = rw.load("results/result.nc"), pd.read_csv("results/estimates.new1.csv")
    assert result.attrs["seed"] == 6 and Path("results/figure.png").exists() and not after.equals(before)
    np.testing.assert_allclose(after["estimate"], result["estimate"])
