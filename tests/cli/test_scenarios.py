import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import rwjax as rw
from rwjax.cli import catalogue
from rwjax.cli.scenario import read_scenario
from rwjax.ensemble.options import Options
from rwjax.ensemble.scheduled import plan

CLEAN = """# Größe in µm
[model]
kind = "lattice"
shape = [21, 5]
origin = [-10, 0]
boundary = ["reflecting", "periodic"]
exclusion = true

[model.move]
p = 0.5

[start]
x = [-2, 2]

[run]
times = [0, 10]
compare = ["continuum"]
"""

SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "upper case": CLEAN.upper().encode(),
    "curly quotes": CLEAN.replace('"lattice"', "“lattice”").replace("-10", "\u221210").encode(),
    "code fence": f"```toml\n{CLEAN}```\n".encode(),
    "numbers as text": CLEAN.replace("0.5", '"0.5"').encode(),
    "no list for one entry": CLEAN.replace('["continuum"]', '"continuum"').encode(),
    "range of times": CLEAN.replace("[0, 10]", "{ stop = 10, step = 10 }").encode(),
}


def read(tmp_path, content):
    (path := tmp_path / "mine.toml").write_bytes(content)
    return read_scenario(str(path), "run")


@pytest.mark.parametrize("form", SAVED)
def test_scenarios_as_people_save_them_read_like_the_clean_one(tmp_path, form):
    clean, found = read(tmp_path, CLEAN.encode()), read(tmp_path, SAVED[form])
    assert (found.model, found.start, found.run) == (clean.model, clean.start, clean.run)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("p = 0.5", "p = 0.5\nadhesoin = 0.1", ["model.move", "'adhesoin'", "Did you mean 'adhesion'"]),
        ("[run]", "[runn]", ["'runn'", "Did you mean 'run'"]),
        ('"lattice"', '"latice"', ["model.kind", "'lattice'"]),
        ('"continuum"', '"contnuum"', ["run.compare", "'continuum'"]),
        ('"continuum"', '{ name = "continuum", solver = { refin = 2 } }', ["run.compare.continuum", "'refine'"]),
        ('"periodic"', '"perodic"', ["boundary", "'periodic'"]),
        ("times", 'observe = "mds"\ntimes', ["run.observe", "msd"]),
        ("times", "sweep = { move.q = [1] }\ntimes", ["run.sweep", "'move.p'"]),
        ("times", "realisations = 0\ntimes", ["realisations", "from 1"]),
        ("p = 0.5", "p = 1.5", ["move.p", "cannot exceed 1"]),
        ("p = 0.5", "p = -1", ["model.move.p", "at least 0"]),
        ("p = 0.5", "p = nan", ["model.move.p", "finite"]),
        ("p = 0.5", "p = true", ["model.move.p", "number"]),
        ("p = 0.5", "p = 0,5", ["line 10", "decimal point"]),
        ("p = 0.5", "p = 0.5\np = 1", ["line 11", "twice"]),
        ("p = 0.5", "p = \"__import__('os')\"", ["model.move.p must be a number"]),
        ("shape = [21, 5]", "", ["model.shape is missing"]),
        ("[-2, 2]", "[-2, 200]", ["start", "outside", "enlarge"]),
        ("x = [-2, 2]", "density = 2", ["start", "density"]),
        ("x = [-2, 2]", 'file = "absent.csv"', ["start", "no file"]),
        ("[0, 10]", "[0, 10.5]", ["10.5", "time_step"]),
        ("[0, 10]", "[10, 0]", ["run.times", "increase"]),
        ("[21, 5]", "[3000000, 3000000]", ["memory"]),
        ("[start]", '[[model.rules]]\nrule = "agent -> wolf"\np = 0.1\n[start]', ["rule", "'wolf'"]),
    ],
)
def test_bad_input_exits_2_with_the_key_and_the_remedy(command, old, new, words):
    outcome = command("run", "mine.toml", scenario=CLEAN.replace(old, new))
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert all(word in outcome.stderr for word in words), outcome.stderr
    assert len(outcome.stderr.splitlines()) <= 4
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "exclusoin"], "Did you mean 'exclusion'"),
        (["run", "absent.toml"], "no scenario file"),
        (["run", "mine.toml", "--out", "mine.toml/inside"], "not a folder"),
        (["run", "mine.toml", "--realisations", "0"], "--realisations"),
        (["fit", "mine.toml", "--data", "a.csv"], "use `rwjax run`"),
        (["reproduce", "fig9"], "fig1, fig2"),
        (["examples", "sri"], "sir"),
    ],
)
def test_bad_arguments_exit_2(command, arguments, words):
    outcome = command(*arguments, scenario=CLEAN)
    assert outcome.exit_code == 2 and words in outcome.stderr


def test_a_misspelt_key_is_refused_before_jax_is_loaded(tmp_path):
    (path := tmp_path / "mine.toml").write_text(CLEAN.replace("shape", "shap"), encoding="utf-8")
    arguments = [sys.executable, "-X", "importtime", "-m", "rwjax", "run", path]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=Path(rw.__file__).parents[1], check=False)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 2 and "Did you mean 'shape'" in done.stderr
    assert "pydantic" in loaded and not loaded & {"jax", "pandas", "matplotlib"}


@pytest.mark.parametrize("name", catalogue.examples())
def test_a_bundled_scenario_is_listed_printed_and_valid(command, name):
    printed = command("examples", name).stdout
    assert f"{name}  " in command("examples").stdout
    assert catalogue.description(catalogue.examples()[name]).endswith(".")
    Path("mine.toml").write_text(printed, encoding="utf-8")
    scenario = read_scenario("mine.toml", "run")
    model, start = scenario.build()
    process = plan(model, start, np.array(scenario.run.times), Options())
    keys = tomllib.loads(printed)["model"]
    assert set(process.species) == set(keys.get("species", keys.get("epidemic", ["agent"])))


def test_a_start_is_read_from_a_file_beside_the_scenario(tmp_path):
    (tmp_path / "cells.csv").write_text("X;Y\n0,4;1\n-2;0,6\n")
    _, start = read(tmp_path, CLEAN.replace("x = [-2, 2]", 'file = { path = "cells.csv", scale = 2 }').encode()).build()
    assert start.points.tolist() == [[-4, 1], [1, 2]]


@pytest.mark.parametrize(
    ("model", "points"),
    [
        ('kind = "points", size = [9, 9], death = { rate = 1 }', [[0.8, 2.25], [4.25, 0.75]]),
        ('kind = "growing", shape = [9, 9], growth_rate = 0.1, move = { p = 1 }', [[1, 2], [4, 1]]),
    ],
)
def test_a_start_from_a_file_is_exact_in_a_box_and_on_the_first_sites_of_a_growing_lattice(tmp_path, model, points):
    (tmp_path / "cells.csv").write_text("x,y\n0.8,2.25\n4.25,0.75\n")
    text = f'model = {{ {model} }}\nstart = {{ file = "cells.csv" }}\nrun = {{ times = [1] }}'
    _, start = read(tmp_path, text.encode()).build()
    assert start.points.tolist() == points
