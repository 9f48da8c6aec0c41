import dataclasses

import pytest
import sympy

import rwjax as rw
from rwjax.cli.scenario import read_scenario
from tests.lattice import oracle
from tests.lattice.cases import RING, start_of

WALKERS = """
[model]
kind = "Position-Jump"
size = [10, 10]
step = [1, 3]
bias = [0.1, 0]
[start]
count = 30
[run]
times = [1]
"""


def test_the_keys_are_the_arguments(tmp_path):
    (path := tmp_path / "mine.toml").write_text(WALKERS)
    model, _ = read_scenario(str(path), "run").build()
    assert rw.parameters(model) == {"step.scale": 2, "rate": 1, "bias.x": 0.1, "bias.y": 0}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[1, 3]", "-1", "step must be a length above 0"),
        ("[1, 3]", '"far"', "model.step must be"),
        ("[1, 3]", "{ scale = -1 }", "model.step.scale must be"),
        ("[0.1, 0]", "[2, 0]", "its length cannot exceed 1"),
        ("bias", "biass", "Did you mean 'bias'?"),
        ("Position-Jump", "hard-discs", "model.radius"),
    ],
)
def test_a_mistake_names_its_key(command, tmp_path, old, new, message):
    (path := tmp_path / "mine.toml").write_text(WALKERS.replace(old, new))
    result = command("run", path, "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr


@pytest.fixture(scope="module")
def persistent():
    return read_scenario("persistent-exclusion", "run").build()


def test_persistent_walkers_are_carried_at_their_speed_into_free_sites(persistent):
    terms = persistent[0].continuum().terms()
    right, left = terms.u
    expected = [right * (1 - right - left), -left * (1 - right - left), (left - right) / 10, (right - left) / 10]
    assert [sympy.expand(a - b) for a, b in zip(terms.flux[0] + terms.reaction, expected, strict=True)] == [0] * 4


@pytest.mark.slow
def test_persistent_walkers_on_a_ring_follow_the_master_equation(persistent):
    model, counts, n = dataclasses.replace(persistent[0], lattice=RING), [[1, 1, 0, 0, 0], [0, 0, 0, 1, 0]], 40_000
    runs = rw.simulate(model, start_of(model, counts), [2], realisations=n, observe=rw.observe.Snapshots(n))
    assert oracle.p_value(oracle.distribution_at(model, counts, 2), runs.snapshot.values) > 1e-4
    stubborn = rw.with_parameters(model, {"rules.0.p": 0.08, "rules.1.p": 0.08})
    assert oracle.p_value(oracle.distribution_at(stubborn, counts, 2), runs.snapshot.values) < 1e-4
