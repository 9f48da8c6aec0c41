from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rwjax as rw
from tests.cli.test_fit import SCENARIO, write_counts

DYING = """
model = { kind = "lattice", shape = [10, 10], clock = "continuous", death = { p = 0.2 } }
start = { count = 100 }
[fit]
method = "ABC"
free = "death.p"
simulations = 4000
"""


def survivors():
    Path("counts.csv").write_text("time,count\n1,71\n2,47\n3,30\n")


@pytest.mark.slow
def test_abc_writes_medians_credible_limits_and_plots(command):
    from scipy import stats

    survivors()
    outcome = command("fit", "mine.toml", "--data", "counts.csv", scenario=DYING)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    assert "credible interval" in outcome.stdout and "log-uniform(0.006667, 6)" in outcome.stdout
    rates, counts = np.geomspace(0.2 / 30, 6, 10**5), np.c_[[100, 71, 47, 30]]
    below = stats.binom.pmf(counts[1:], counts[:-1], np.exp(-rates)).prod(axis=0).cumsum()
    levels, size = np.array([0.5, 0.025, 0.975]), rw.load("results/result.nc").effective_size.item()
    found = np.interp(pd.read_csv("results/estimates.csv", index_col="parameter").iloc[0], rates, below / below[-1])
    np.testing.assert_array_less(abs(found - levels), 4 * np.sqrt(levels * (1 - levels) / size))
    assert {"figure.png", "posterior.png", "posterior.nc"} <= {path.name for path in Path("results").iterdir()}


@pytest.mark.slow
def test_mcmc_takes_bounds_as_uniform_priors_and_opens_in_arviz(command):
    arviz = pytest.importorskip("arviz")
    write_counts("counts.csv", 0.6, seed=0)
    scenario = SCENARIO + 'method = "mcmc"\nchains = 2\nbounds = { capacity = [50, 200] }'
    outcome = command("fit", "mine.toml", "--data", "counts.csv", scenario=scenario)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    result, draws = rw.load("results/result.nc"), arviz.from_netcdf("results/posterior.nc")
    assert (abs(result.estimate - [0.6, 100]) < 4 * result.se).all() and result.prior[1] == "uniform(50, 200)"
    assert pd.read_csv("results/estimates.csv").estimate[1] == pytest.approx(float(draws.posterior.capacity.median()))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"ABC"', '"smc"', "Choose from: likelihood, ensemble, abc, mcmc"),
        ('"ABC"', '"mcmc"', 'fit.simulations is for method = "ensemble" or "abc"'),
        ("4000", "4000\npriors = { death.p = [1, 0] }", "low below high"),
        ("4000", "4000\npriors = { death.p = [0, 1] }\nbounds = { death.p = [0, 1] }", "Keep one of them"),
    ],
)
def test_bad_input_exits_2(command, old, new, words):
    survivors()
    outcome = command("fit", "mine.toml", "--data", "counts.csv", scenario=DYING.replace(old, new))
    assert outcome.exit_code == 2 and words in outcome.stderr, outcome.stderr


def test_abc_takes_the_solvers_options_for_an_equation_alone(command):
    write_counts("counts.csv", 0.6, seed=0)
    scenario = SCENARIO + 'method = "abc"\nsolver = { rtl = 1e-4 }'
    assert "rtol" in command("fit", "mine.toml", "--data", "counts.csv", scenario=scenario).stderr
    survivors()
    scenario = DYING.replace("4000", "4000\nsolver = { rtol = 1e-4 }")
    assert "and a stochastic model" in command("fit", "mine.toml", "--data", "counts.csv", scenario=scenario).stderr
