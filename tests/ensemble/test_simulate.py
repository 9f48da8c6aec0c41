import logging
import subprocess
import sys

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import xarray

import rwjax as rw

MODEL = rw.LatticeModel(rw.Lattice((15, 4)), move=rw.Move(0.5, adhesion=0.2))
START = rw.Block(x=(5, 9))


def run(model=MODEL, **keys):
    return rw.simulate(model, START, [0, 10], **{"realisations": 50} | keys)


def compilations(caplog):
    return sum("Compiling" in record.message and "run_chunk" in record.message for record in caplog.records)


def test_a_sweep_compiles_once_and_new_values_never(caplog):
    model = rw.LatticeModel(rw.Lattice((16, 4)), move=rw.Move(0.5))
    with caplog.at_level(logging.WARNING):
        jax.config.update("jax_log_compiles", True)  # Other threads would not see a context.
        try:
            swept = run(model, sweep={"move.adhesion": [0, 0.3, -0.3], "move.p": [0.2, 0.9]}, threads=2)
            other = run(rw.with_parameters(model, {"move.adhesion": 0.3, "move.p": 0.9}), realisations=50)
            run(rw.with_parameters(model, {"move.adhesion": 0.7}), realisations=77, seed=3)
        finally:
            jax.config.update("jax_log_compiles", False)
    assert compilations(caplog) == 1
    assert swept.profile.dims == ("move.adhesion", "move.p", "time", "x")
    np.testing.assert_array_equal(swept.profile.sel({"move.adhesion": 0.3, "move.p": 0.9}), other.profile)
    plain = run(rw.with_parameters(model, {"move.p": 0.2}))
    np.testing.assert_array_equal(swept.profile.sel({"move.adhesion": 0, "move.p": 0.2}), plain.profile)


def test_statistics_are_those_of_the_realisations():
    watched = [
        rw.observe.Profile(realisations=50),
        rw.observe.Custom("left", lambda c: jnp.sum(c[:7]), realisations=50),
    ]
    runs = run(observe=watched)
    for name in ("profile", "left"):
        each = runs[f"{name}_each"]
        np.testing.assert_allclose(runs[name], each.mean("realisation"))
        np.testing.assert_allclose(runs[f"{name}_sd"], each.std("realisation", ddof=1), atol=1e-12)
        np.testing.assert_allclose(runs[f"{name}_se"], runs[f"{name}_sd"] / np.sqrt(50))
    np.testing.assert_array_equal(run(observe=watched, realisations=7).left_each, runs.left_each[:7])
    xarray.testing.assert_identical(run(observe=watched, threads=1), runs)
    assert not run(observe=watched, seed=1).left_each.equals(runs.left_each)


@pytest.mark.parametrize("progress", [None, True])
def test_progress_is_shown_only_in_a_terminal_or_when_asked(progress, capsys):
    run(progress=progress)
    out, err = capsys.readouterr()
    assert out == "" and ("realisations" in err) == bool(progress)


def test_importing_changes_no_global_setting():
    script = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import rwjax
rwjax.simulate, rwjax.solve, rwjax.LatticeModel, rwjax.fit
changed = [k for k, v in before[1].items() if jax.config.values[k] != v]
assert dict(os.environ) == before[0] and not changed, changed
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (rw.observe.PairCorrelation(), "no pair correlation"),
        (rw.observe.Concentration(), "needs a lattice model with a Signal"),
        (rw.observe.MSD(), "no positions"),
        (rw.observe.Moments(), "no positions"),
    ],
)
def test_what_a_model_lacks_cannot_be_observed(observe, message):
    model = rw.NetworkModel(nx.path_graph(3), infection=1.0, recovery=1.0)
    with pytest.raises(rw.InputError, match=message):
        rw.simulate(model, [0], [1], realisations=1, observe=observe)
