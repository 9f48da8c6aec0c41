import functools
import os
import signal
import socket
import time
from pathlib import Path

import filelock
import numpy as np
import pytest
import xarray as xr

import rwjax as rw
from rwjax.ensemble.checkpoint import unpack

SCENARIO = """
model = { kind = "lattice", shape = [21, 5], origin = [-10, 0], move = { p = 1.0 } }
start = { x = [-2, 2] }
run = { times = [0, 10], realisations = 20 }
"""
LONG = SCENARIO.replace("[0, 10]", "[0, 2000]")


def result(folder="results"):
    return rw.load(Path(folder, "result.nc"))


def held(folder):
    return unpack(Path(folder, "checkpoint.npz").read_bytes())[0][0].realisations


def test_resume_starts_afresh_extends_and_refuses_another_scenario(command):
    assert command("run", "mine.toml", "--resume", scenario=SCENARIO).exit_code == 0
    assert command("run", "mine.toml", "--resume", "--realisations", 45).exit_code == 0
    assert command("run", "mine.toml", "--out", "whole", "--realisations", 45).exit_code == 0
    xr.testing.assert_identical(result(), result("whole"))

    other = SCENARIO.replace("p = 1.0", "p = 0.5")
    for flags, message in {("--resume",): "model.move.p is", (): "--overwrite"}.items():
        outcome = command("run", "mine.toml", *flags, scenario=other)
        assert outcome.exit_code == 2 and message in outcome.stderr
    xr.testing.assert_identical(result(), result("whole"))
    assert held("results") == 45
    assert command("run", "mine.toml", "--overwrite").exit_code == 0
    assert result().scenario == other and held("results") == 20


def test_a_damaged_checkpoint_a_busy_folder_and_a_forgotten_resume_lose_nothing(command):
    command("run", "mine.toml", "--realisations", 30, scenario=SCENARIO)
    checkpoint = Path("results/checkpoint.npz")
    content = checkpoint.read_bytes()
    with filelock.FileLock("results/.lock"):
        assert "Another rwjax command" in command("run", "mine.toml").stderr
    checkpoint.write_bytes(content[:-40])
    outcome = command("run", "mine.toml", "--resume")
    assert outcome.exit_code == 2 and "damaged" in outcome.stderr

    checkpoint.write_bytes(content)
    Path("results/result.nc").unlink()
    assert "checkpoint.old.npz" in command("run", "mine.toml").stderr
    assert Path("results/checkpoint.old.npz").read_bytes() == content


def test_a_standard_error_replaces_the_scenarios_realisations(command):
    assert command("run", "mine.toml", "--standard-error", "profile=0.015", scenario=SCENARIO).exit_code == 0
    assert result().realisations > 64 and result().profile_se.max() <= 0.015


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--standard-error", "0.1"], "profile=0.002"),
        (["--standard-error", "profil=0.1"], "Did you mean 'profile'"),
        (["--processes", 2], "need --distributed"),
        (["--distributed"], "no Slurm or MPI job"),
        (["--distributed", "--coordinator", "127.0.0.1", "--processes", 2, "--process-id", 0], "host and a port"),
        (["--distributed", "--coordinator", "127.0.0.1:1", "--processes", 2, "--process-id", 2], "from 0 to 1"),
    ],
)
def test_bad_flags_are_refused(command, monkeypatch, flags, message):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "OMPI_", "PMI", "JAX_COORD"))]:
        monkeypatch.delenv(name)
    outcome = command("run", "mine.toml", *flags, scenario=SCENARIO)
    assert outcome.exit_code == 2 and message in outcome.stderr


def test_info(command):
    lines = dict(line.split(":", 1) for line in command("info").stdout.splitlines())
    assert (lines["Executor"].strip(), lines["Fast CPU loop"].strip()) == ("sequential", "in effect")


@pytest.fixture
def launch(spawn, tmp_path, monkeypatch):
    """Start `rwjax run` on the long scenario in a process of its own."""
    monkeypatch.chdir(tmp_path)
    Path("long.toml").write_text(LONG)
    return functools.partial(spawn, "-m", "rwjax", "run", "long.toml", XDG_CACHE_HOME=str(tmp_path / "cache"))


def wait_for_progress(process, beyond):
    deadline = time.monotonic() + 120
    while not Path("results/checkpoint.npz").exists() or held("results") <= beyond:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_a_run_that_is_stopped_and_killed_again_and_again_ends_equal(launch):
    moments, done = np.random.default_rng(0), 0
    for stop in [signal.SIGINT, signal.SIGTERM, *[signal.SIGKILL] * 20]:
        process = launch("--resume", "--realisations", 10**8)
        if stop != signal.SIGKILL or moments.random() < 0.7:
            wait_for_progress(process, done)
        time.sleep(moments.uniform(0, 1.2))
        process.send_signal(stop)
        _, errors = process.communicate(timeout=10)
        assert stop == signal.SIGKILL or (process.returncode == 130 and "--resume" in errors)
        assert held("results") >= done
        done = held("results")
    for flags in (["--resume"], ["--out", "whole"]):
        assert launch(*flags, "--realisations", done + 7).wait(600) == 0
    xr.testing.assert_identical(result(), result("whole"))
    assert not list(Path("results").glob("*.part"))


@pytest.mark.slow("Slurm")
def test_two_processes_of_a_slurm_job_write_one_result(launch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "2"}
    flags = ["--distributed", "--coordinator", address, "--realisations", 33]
    processes = [launch(*flags, **job, SLURM_PROCID=str(k), SLURM_LOCALID=str(k)) for k in range(2)]
    for process in [*processes, launch("--out", "whole", "--realisations", 33)]:
        _, errors = process.communicate(timeout=240)
        assert process.returncode == 0, errors
    xr.testing.assert_identical(result(), result("whole"))
