"""Released seeds keep their realisations.

realisations.json has digests of four of each bundled scenario, and runs.json of four of each run in runs.py.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import rwjax as rw
from rwjax.cli import catalogue
from rwjax.cli.running import observables_of
from rwjax.cli.scenario import read_scenario
from tests.release.runs import RUNS, run

DIGESTS = json.loads((Path(__file__).parent / "realisations.json").read_bytes())
RUN_DIGESTS = json.loads((Path(__file__).parent / "runs.json").read_bytes())
QUICK = {"invasion", "network-sir", "clustering", "hard-discs"}


def digest_of(values):
    """Single precision leaves out the rounding of a mean, and keeps the change that one agent makes."""
    return hashlib.sha256(np.nan_to_num(values).astype("<f4").tobytes()).hexdigest()[:16]


def test_every_bundled_scenario_has_digests():
    assert DIGESTS.keys() == catalogue.examples().keys()


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in DIGESTS])
def test_a_bundled_scenario_has_its_released_realisations(name):
    scenario = read_scenario(name, "run")
    model, start = scenario.build()
    options = scenario.run.given("compare", "observe", "standard_error", "front") | {"realisations": 4}
    runs = rw.simulate(model, start, observe=observables_of(scenario, model, start), **options)
    for quantity, digest in DIGESTS[name].items():
        assert digest_of(runs[quantity].values) == digest


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_tiny_run_has_its_released_realisations(name):
    runs = run(name, 4)
    assert {quantity: digest_of(runs[quantity].values) for quantity in RUN_DIGESTS[name]} == RUN_DIGESTS[name]
