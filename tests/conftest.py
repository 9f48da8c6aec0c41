import os
import socket
import subprocess
import sys
from pathlib import Path

import hypothesis
import jax
import pytest
from click.testing import CliRunner

from rwjax.cli import main

pytest_plugins = ["pytester", "tests.rotation"]

os.environ.setdefault("MPLBACKEND", "Agg")
# Some tests read a CPU's native code, and small jobs are slow on a GPU. JAX_PLATFORMS=cuda,cpu runs them there even so.
jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference scenarios and third-party data beside the checkout, which users do not have."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference scenarios and third-party data are not beside this checkout")
    return folder


@pytest.fixture
def no_error_callbacks(monkeypatch):
    """Diffrax checks its arguments through host callbacks, which JAX 0.10 lowers only for a device that is present."""
    monkeypatch.setattr("equinox._errors.EQX_ON_ERROR", "nan")
    jax.clear_caches()  # Traces from earlier tests hold the callbacks, and later tests need them back.
    yield
    jax.clear_caches()


@pytest.fixture
def compiled():
    """An entry for each compilation, in any thread."""
    seconds = []

    def note(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seconds
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run `rwjax ARGUMENTS` in an empty folder, with `scenario` saved as mine.toml."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, scenario=None):
        if scenario is not None:
            (tmp_path / "mine.toml").write_bytes(scenario if isinstance(scenario, bytes) else scenario.encode())
        return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)

    return run


@pytest.fixture
def spawn():
    """Start `python ARGUMENTS` in a process of its own, which ends with the test."""
    started = []

    def start(*arguments, **env):
        plain = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        command = [sys.executable, *map(str, arguments)]
        started.append(subprocess.Popen(command, env=plain | env, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(autouse=True)
def closed_figures():
    """Once some test has imported pyplot, it keeps every figure."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
