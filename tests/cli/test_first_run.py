"""What keeps a first run short: each equation is solved once, and little is imported that is not needed."""

import numpy as np
import pytest

import rwjax as rw
from rwjax.cli import illustrating
from rwjax.continuum import solve

SCENARIO = """
[model]
kind = "lattice"
shape = 30
boundary = "periodic"
birth = { p = 0.1 }
[start]
density = 0.1
[run]
times = [0, 40]
realisations = 4
compare = [{ name = "mean_field"%s }]
"""


def logistic(times):
    return 30 / (1 + 9 * np.exp(-0.1 * np.asarray(times)))


@pytest.fixture
def watched(monkeypatch):
    """The number of times in each solve, and the curves of each figure."""
    solves, curves, checked, draw = [], [], solve.checked_solution, illustrating.draw_overview
    monkeypatch.setattr(solve, "checked_solution", lambda *given: solves.append(len(given[1])) or checked(*given))
    monkeypatch.setattr(illustrating, "draw_overview", lambda *given: curves.append(given[2]) or draw(*given))
    return solves, curves


@pytest.mark.parametrize(("spare", "expected"), [(2**28, [41]), pytest.param(0, [2, 41], marks=pytest.mark.slow)])
def test_one_solve_serves_the_files_and_the_figure_unless_it_is_large(command, watched, monkeypatch, spare, expected):
    monkeypatch.setattr(solve, "_SPARE_BYTES", spare)
    assert command("run", "mine.toml", scenario=SCENARIO % "").stderr == ""
    solves, (curves,) = watched
    assert solves == expected
    np.testing.assert_allclose(rw.load("results/result.nc").population_mean_field, logistic([0, 40]), rtol=1e-5)
    np.testing.assert_allclose(curves.population_mean_field, logistic(np.arange(41)), rtol=1e-5)


@pytest.mark.slow
def test_the_times_of_the_figure_cost_no_saved_value(command, watched):
    found = command("run", "mine.toml", scenario=SCENARIO % ", solver = { max_steps = 39 }")
    np.testing.assert_allclose(rw.load("results/result.nc").population_mean_field, logistic([0, 40]), rtol=1e-5)
    assert "figure.png does not show more than the saved times" in found.stderr and watched[1] == [None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "unneeded"),
    [
        (
            "import rwjax.cli.running, rwjax.lattice.model, rwjax.observe",
            "pandas sympy matplotlib scipy.special diffrax",
        ),
        (
            "import pandas, rwjax as rw; data = pandas.DataFrame({'time': [2, 4, 6, 8], 'value': [22, 39, 75, 111]}); "
            "rw.fit(rw.equations.Logistic(growth_rate=0.3, capacity=200), data, 'growth_rate', start=10)",
            "sympy matplotlib scipy.stats scipy.optimize diffrax",
        ),
    ],
    ids=["before an ensemble", "a fit"],
)
def test_what_is_not_needed_is_not_imported(spawn, program, unneeded):
    process = spawn("-c", f"{program}; import sys; sys.exit(' '.join(sys.modules.keys() & {unneeded.split()}) or 0)")
    assert (process.stderr.read(), process.wait()) == ("", 0)
