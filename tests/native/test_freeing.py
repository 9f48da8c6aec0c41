"""Compiled code is freed, and what is freed can still be called."""

import subprocess
import sys
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

from rwjax.core import compiling, quotas
from rwjax.native import targets
from rwjax.native.calls import natively


def adding(step):
    return jax.jit(lambda x: natively(lambda x: x.at[3].add(step), x)).lower(jnp.zeros(40, jnp.int32)).compile()


def test_only_the_latest_native_functions_stay_loaded_and_the_others_come_back(monkeypatch):
    monkeypatch.setattr(targets, "KEPT", 2)
    steps, zeros = range(7001, 7013), jnp.zeros(40, jnp.int32)
    functions = [adding(step) for step in steps]
    for function in functions:
        function(zeros).block_until_ready()
    assert len(targets._loaded) <= 2 + 2
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda function: int(function(zeros)[3]), functions * 3)) == [*steps] * 3


def test_no_code_is_unloaded_under_a_call(monkeypatch):
    def call(step):
        adding(step)(jnp.zeros(40, jnp.int32)).block_until_ready()

    monkeypatch.setattr(targets, "KEPT", 1)
    call(7101)
    *_, busy = targets._loaded
    busy.gate.calls += 1
    for step in range(7102, 7106):
        call(step)
    assert busy in targets._loaded
    busy.gate.calls -= 1
    call(7106)
    assert busy not in targets._loaded


@pytest.fixture
def doubled(monkeypatch):
    """A bounded function, and the length of each array for which it has been traced."""
    monkeypatch.setattr(compiling, "_programs", OrderedDict())
    traced = []
    return compiling.bounded_jit(lambda x: traced.append(len(x)) or 2 * x), traced


def test_the_program_that_was_used_longest_ago_is_freed(monkeypatch, doubled):
    monkeypatch.setattr(compiling, "KEPT", 3)
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("A user's own programs were freed too."))
    function, traced = doubled
    before = len(get_backend().live_executables())
    for length in (1, 2, 3, 1, 4, 1, 3, 2, *range(5, 12)):
        assert function(np.ones(length)).tolist() == [2] * length
    assert traced == [1, 2, 3, 4, 2, *range(5, 12)]
    assert len(get_backend().live_executables()) <= before + 3


def test_fewer_programs_are_kept_when_memory_mappings_run_short(monkeypatch, doubled, tmp_path):
    (tmp_path / "most").write_text("1000\n")
    (tmp_path / "maps").write_text("a mapping\n" * 900)
    monkeypatch.setattr(quotas, "MOST_MAPPINGS", tmp_path / "most")
    monkeypatch.setattr(quotas, "MAPPINGS", tmp_path / "maps")
    assert quotas.spare_mappings() == 100
    for length in range(1, 15):
        doubled[0](np.ones(length))
    assert len(compiling._programs) == compiling._FEWEST_KEPT


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it counts Linux's memory mappings")
def test_ensembles_and_solves_of_many_shapes_take_no_more_mappings():
    script = """
import rwjax as rw
from rwjax.core import compiling, quotas
compiling.KEPT, spare = 12, []
for length in range(20, 36):
    model = rw.LatticeModel(rw.Lattice((length, 3)), move=rw.Move(0.5))
    rw.simulate(model, rw.Block(x=(3, 6)), [3], realisations=2)
    rw.solve(model.mean_field(), rw.Block(x=(3, 6)), [3])
    spare.append(quotas.spare_mappings())
# Unbounded, these ten models take over a thousand.
assert spare[5] - spare[15] < 150, spare
"""
    subprocess.run([sys.executable, "-c", script], check=True)
