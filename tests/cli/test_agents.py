"""Scenarios of `kind = "agents"`."""

from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import rwjax as rw
from rwjax.agents import Birth, Change, Crowd, Death, Flow, Force, Meet, Move, Substance, When
from rwjax.cli.running import experiment_of
from rwjax.cli.scenario import read_scenario
from rwjax.points import Gaussian, TopHat

EVERYTHING = """
[model]
kind = "agents"
size = [20, 10]
origin = -5
boundary = ["reflecting", "periodic"]
time_step = 0.1
species = ["A", "b"]
parameters = { K = 2.0, k = { schedule = [[0, 1], [5, 0]] } }
traits = { Size = "1 + uniform()", mass = "Size^3" }
variables = { dose = 0 }
crowds.near = { kernel = "top-hat", scale = 2, species = "A", weight = "other(Size)" }
crowds.far = { kernel = { scale = 3 } }
fields.ground = { values = [[1, 2], [3, 4]], scale = 0.5 }
fields.food = { start = "K", diffusivity = 1, reaction = "-food", source = 1, cells = 4, sides = { x_low = 1 } }
fields.waste = { start = [[0, 1], [2, 3]], species = "b" }
mechanisms = [
    { kind = "move", rate = "k", step = { scale = 1 }, bias = ["-x", 0], weight = "ground", traits = { mass = "dx" } },
    { kind = "Birth", rate = 1, dispersal = 2, accept = 0.5, daughter.Size = 1, parent.Size = 2, to = "b" },
    { kind = "death", rate = "dose * near", species = ["A", "b"] },
    { kind = "change", rate = "far", to = "A", traits = { Size = 0 } },
    { kind = "meet", rate = 1, kernel = "gaussian", scale = 2, partner = "b", kills = true },
    { kind = "flow", drifts = { x = "K" }, noise = { Size = 0.1 } },
    { kind = "force", formula = "2 - r", reach = 2, partner = "A" },
    { kind = "when", condition = "count(A) > 9", variables = { dose = 1 } },
]

[start.A]
count = 5

[run]
times = [0, 1]
observe = [
    { name = "concentration", field = "food", realisations = 2 },
    { name = "histogram", quantity = "sizes", formula = "Size", bins = { stop = 1, step = 0.5 } },
]
"""

MIXED = """
[model]
kind = "agents"
species = ["ill", "well"]
parameters = { recovery = 0.5 }

[[model.mechanisms]]
kind = "death"
rate = 0

[[model.mechanisms]]
kind = "change"
rate = "recovery"
species = "ill"
to = "well"

[start]
ill = 100
well.count = 7

[run]
times = { stop = 2, step = 0.125 }
realisations = 200
observe = [{ name = "value", quantity = "Share", formula = "count(ill) / population" }]
"""

FROM_FILES = """
[model]
kind = "agents"
shape = [3, 2]
time_step = 1
obstacles = { file = "map.png", formula = "value > 200" }
traits = { size = 1 }
fields.ground = { file = "map.png" }
fields.food.start = { file = "map.png", formula = "value / 10" }

[start]
file = "cells.csv"

[run]
times = [0]
"""


def built(tmp_path, text):
    (path := tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    return experiment_of(read_scenario(str(path), "run"))


def test_a_scenario_states_the_model_that_python_does(tmp_path):
    expected = rw.AgentModel(
        rw.Domain(x=(-5, 15), y=(-5, 5), boundary=("reflecting", "periodic")),
        [
            Move("k", Gaussian(1), bias=["-x", 0], weight="ground", traits={"mass": "dx"}),
            Birth(1, 2, accept=0.5, daughter={"Size": 1}, parent={"Size": 2}, to="b"),
            Death("dose * near", species=["A", "b"]),
            Change("far", {"Size": 0}, to="A"),
            Meet(1, Gaussian(2), partner="b", kills=True),
            Flow({"x": "K"}, {"Size": 0.1}),
            Force("2 - r", 2, partner="A"),
            When("count(A) > 9", {"dose": 1}),
        ],
        species=["A", "b"],
        parameters={"K": 2.0, "k": rw.Schedule([(0, 1), (5, 0)])},
        traits={"Size": "1 + uniform()", "mass": "Size^3"},
        variables={"dose": 0},
        crowds={"near": Crowd(TopHat(2), species="A", weight="other(Size)"), "far": Crowd(Gaussian(3))},
        fields={
            "ground": rw.Field([[1, 2], [3, 4]], scale=0.5),
            "food": Substance("K", 1, reaction="-food", source=1, cells=4, sides={"x_low": 1}),
            "waste": Substance([[0, 1], [2, 3]], species="b"),
        },
        time_step=0.1,
    )
    experiment = built(tmp_path, EVERYTHING)
    assert eqx.tree_equal(experiment.model, expected)
    _, profile, waste, food, sizes = experiment.observables
    assert isinstance(profile, rw.observe.Profile)
    assert (waste.field, food.field, food.realisations, sizes.bins) == ("waste", "food", 2, (0, 0.5, 1))


def test_a_well_mixed_scenario_runs(command):
    outcome = command("run", "mine.toml", scenario=MIXED)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    last = rw.load("results/result.nc").isel(time=-1)
    assert abs(last.Share - 100 / np.e / 107) < 4 * last.Share_se
    assert Path("results/Share.csv").exists()


@pytest.mark.slow
def test_the_reference_scenario_runs_as_it_stands(command, shared):
    outcome = command("run", shared / "scenarios/nutrient.toml", "--realisations", 16)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    runs = rw.load("results/result.nc")
    assert runs.mean_vigour[-1] - 1 > 4 * runs.mean_vigour_se[-1]
    assert runs.food[-1, 0].mean() < runs.food[-1, -1].mean()


GRAZERS = """
start = { x = [0, 5] }
[model]
kind = "agents"
shape = [60, 12]
time_step = 0.1
traits = { appetite = "2 * uniform()" }
fields.grass = { start = 1.0, diffusivity = 0.5, source = "-0.05 * grass" }
mechanisms = [{ kind = "move", rate = 1 }, { kind = "birth", rate = "0.2 * appetite * grass" }]
[run]
times = [0, 40]
observe = [{ name = "mean", quantity = "mean_appetite", formula = "appetite" }]
"""


@pytest.mark.slow
def test_a_trait_is_selected_and_a_substance_is_eaten_where_the_agents_are(command):
    outcome = command("run", "mine.toml", "--realisations", 16, scenario=GRAZERS)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    runs = rw.load("results/result.nc")
    assert runs.mean_appetite[-1] - 1 > 4 * runs.mean_appetite_se[-1]
    assert runs.grass[-1, 0].mean() < runs.grass[-1, -1].mean()


@pytest.mark.slow
def test_a_fit_finds_a_parameter_from_a_formula_of_the_population(command):
    times = np.arange(1, 9) / 2
    lifetimes = np.random.default_rng(0).exponential(1 / 0.8, 100)
    pd.DataFrame({"time": times, "value": (lifetimes > times[:, None]).sum(axis=1) / 107}).to_csv(
        "ill.csv", index=False
    )
    scenario = MIXED.replace("[run]", '[fit]\nfree = "recovery"\nquantity = "Share"').replace("realisations = 200", "")
    outcome = command("fit", "mine.toml", "--data", "ill.csv", scenario=scenario.replace("times =", "# "))
    assert outcome.exit_code == 0, outcome.stderr
    result = rw.load("results/result.nc")
    assert abs(result.estimate.item() - 0.8) < 4 * result.se.item() < 0.5


def test_rasters_and_traits_come_from_files_beside_the_scenario(tmp_path):
    Image.fromarray(np.array([[10, 20, 255], [40, 50, 60]], np.uint8)).save(tmp_path / "map.png")
    (tmp_path / "cells.csv").write_text("x,y,Size,Area\n0.1,0.9,3,8\n1.2,0,4,9\n")
    with pytest.warns(UserWarning, match='columns of their names: size.*size = "Size"'):
        model, start, *_ = built(tmp_path, FROM_FILES)
    assert model.fields["ground"].values.tolist() == [[40, 10], [50, 20], [60, 255]]
    assert model.fields["food"].start.values.tolist() == [[4, 1], [5, 2], [6, 25.5]]
    assert np.argwhere(~model.lattice.open).tolist() == [[2, 1]]
    assert (start.points.tolist(), start.traits["size"].tolist()) == ([[0, 1], [1, 0]], [3, 4])
    named = FROM_FILES.replace('"cells.csv"', '{ path = "cells.csv", traits = { size = "Area" } }')
    assert built(tmp_path, named).start.traits["size"].tolist() == [8, 9]


def test_the_other_kinds_take_rasters_from_files_too(tmp_path):
    (tmp_path / "map.csv").write_text("0.1,0.2\n0.3,0.4\n")
    values = 'values = { file = "map.csv" }'
    text = f'[model]\nkind = "lattice"\nshape = [2, 2]\nmove.p.{values}\n[start]\n{values}\n[run]\ntimes = [0]'
    model, start, *_ = built(tmp_path, text)
    assert model.move.p.values.tolist() == start.values.tolist() == [[0.3, 0.1], [0.4, 0.2]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"dose * near"', '"dose * neer"', ["Error: model.mechanisms[3].rate is 'dose * neer'", "'near'"]),
        ('"dose * near"', '"dose *"', ["Error: model.mechanisms[3].rate is 'dose *'"]),
        ('"dose * near"', '"2 * parameters.K"', ["model.mechanisms[3].rate is '2 * parameters.K'"]),
        ('"dose * near"', '"uniform()"', ["model.mechanisms[3].rate is 'uniform()'", "draw"]),
        ('"dose * near"', "true", ["model.mechanisms[3].rate", "number"]),
        ('"dose * near"', "{ schedule = [[0, 1]] }", ["model.mechanisms[3].rate", "schedule to a parameter"]),
        ('mass = "dx"', 'mass = "dx +"', ["Error: model.mechanisms[1].traits.mass is 'dx +'"]),
        ('"-x", 0', '"-x", "q"', ["model.mechanisms[1].bias.y is 'q'"]),
        ('to = "A"', 'to = "a"', ["model.mechanisms[4].to", "'a'"]),
        ('"-food"', '"-fod"', ["Error: model.fields.food.reaction is '-fod'"]),
        ('"other(Size)"', '"far"', ["Error: model.crowds.near.weight is 'far'"]),
        ('"Size^3"', '"size^3"', ["Error: model.traits.mass is 'size^3'"]),
        ("dose = 0", "dose = 0, K = 1", ["model.variables.K uses a name twice"]),
        ('formula = "Size"', 'formula = "Sise"', ["run.observe[2].formula is 'Sise'"]),
        ('"death"', '"deth"', ["model.mechanisms[3]", "Did you mean 'death'"]),
        ('kind = "death", ', "", ["model.mechanisms[3]", "kind"]),
        ('rate = "far", ', "", ["model.mechanisms[4].rate is missing"]),
        ("reach = 2", "reach = 2, rate = 1", ["model.mechanisms[7]", "Unknown key 'rate'"]),
        ("step = { scale = 1 }", "step = { scale = -1 }", ["model.mechanisms[1].step.scale"]),
        ("origin = -5", "shape = [3, 3]", ["shape", "size", "Remove one"]),
        ("origin = -5", "spacing = 2", ["spacing is for a lattice"]),
        ("size = [20, 10]", "", ["origin needs a space"]),
        ("time_step = 0.1", "", ["needs a time_step"]),
        ("[[1, 2], [3, 4]]", '{ file = "absent.png" }', ["model.fields.ground", "no file"]),
        ("times", "sweep = { Q = [1] }\ntimes", ["run.sweep", " mechanisms.0.step.scale", " crowds.far.kernel.scale"]),
    ],
)
def test_an_error_names_the_key_and_quotes_the_formula(command, old, new, words):
    assert EVERYTHING.count(old) == 1
    outcome = command("run", "mine.toml", scenario=EVERYTHING.replace(old, new))
    assert outcome.exit_code == 2 and all(word in outcome.stderr for word in words), outcome.stderr


def test_a_fault_during_a_run_names_the_key_too(command):
    outcome = command("run", "mine.toml", scenario=MIXED.replace("recovery = 0.5", "recovery = -1"))
    assert outcome.exit_code == 1
    assert "model.mechanisms[2].rate (a Change), which is 'recovery', came to -1" in outcome.stderr
