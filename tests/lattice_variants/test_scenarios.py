import equinox as eqx
import pytest

import rwjax as rw
from rwjax.cli.scenario import read_scenario

SCENARIO = """
[model]
kind = "lattice"
shape = [4, 6]
geometry = "Hexagonal"
obstacles = { x = [0, 0], y = [0, 1] }
signal = { diffusivity = 1, start = { values = [0, 1] } }
move = { p = [0.4, { values = [0.1, 0.2], at = "Midpoint" }], bias = [{ values = [1, -1], scale = 0.5 }, 0] }
death = { p = { values = [0.1, 0.2] } }

[start]
density = 0.5

[run]
times = [1]
"""


def built(tmp_path, text):
    (path := tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    return read_scenario(str(path), "run").build()[0]


def test_a_scenario_states_the_same_model(tmp_path):
    expected = rw.LatticeModel(
        rw.Lattice((4, 6), geometry="hexagonal", obstacles=rw.Block(x=(0, 0), y=(0, 1))),
        move=rw.Move((0.4, rw.Field([0.1, 0.2], at="midpoint")), bias=(rw.Field([1, -1], scale=0.5), 0)),
        death=rw.Death(rw.Field([0.1, 0.2])),
        signal=rw.Signal(1, start=rw.Field([0, 1])),
    )
    assert eqx.tree_equal(built(tmp_path, SCENARIO), expected)
    fixed = built(tmp_path, SCENARIO.replace("diffusivity = 1, start = { values = [0, 1] }", "values = [0, 1]"))
    assert eqx.tree_equal(fixed.signal, rw.Field([0, 1]))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("scale", "scael", "Did you mean 'scale'"),
        ("diffusivity", "difusivity", "Did you mean 'diffusivity'"),
        ("[0, 1] } }", '["x", 1] } }', "model.signal: Field takes"),
        ("{ values = [0.1, 0.2] } }", "{ valeus = [0.1, 0.2] } }", "Did you mean 'values'"),
        ("[1, -1]", "[1, -1, 1]", "shape"),
        ("x = [0, 0], y = [0, 1]", "values = [1]", "model.obstacles: An obstacle is a block"),
    ],
)
def test_bad_keys_are_refused(tmp_path, old, new, words):
    with pytest.raises(rw.InputError, match=words):
        built(tmp_path, SCENARIO.replace(old, new))
