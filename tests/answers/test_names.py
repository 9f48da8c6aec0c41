"""What a user calls a parameter changes no answer."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import rwjax as rw
from tests.inference.cases import problem_for

OURS = ["scale", "sd", "trials", "time", "value", "x", "species", "replicate", "experiment", "quantity", "start"]
TIMES = np.arange(1.0, 9)
DECAYED = pd.DataFrame({"time": TIMES, "value": 50 * np.exp(-0.3 * TIMES), "replicate": 2, "experiment": 3})


def decay(name, rate):
    """du/dt = −rate × u, with the rate under any name."""

    def reaction(**known):
        return -known[name] * known["u"]

    kind = inspect.Parameter.KEYWORD_ONLY
    reaction.__signature__ = inspect.Signature([inspect.Parameter(each, kind) for each in ("u", name)])
    return rw.equations.CustomODE(reaction, parameters={name: rate})


@pytest.mark.parametrize("name", OURS)
def test_no_option_or_column_of_ours_sets_a_parameter(name):
    problem = problem_for(decay(name, 0.7), DECAYED, name, start=50.0, sd=0.1, scale=2)
    assert problem.unknowns[0].guess == 0.7
    (system,) = problem.systems(np.array([0.25]))
    assert system.rate(0.0, system.initial().astype("float32")).item() == -12.5
    assert bool(problem.notes) == (name == "start")


def test_a_column_that_could_mean_either_is_mentioned():
    with pytest.warns(UserWarning, match="column 'sd' is taken as the fit's own"):
        problem = problem_for(decay("sd", 0.7), DECAYED.assign(sd=0.1), "start", start=50.0)
    assert rw.parameters(problem.experiments[0].experiment.equation) == {"sd": 0.7}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scale", "start", "chain"])
def test_a_fit_is_the_same_under_any_name(name):
    with warnings.catch_warnings(action="ignore"):
        found = rw.fit(decay(name, 0.7), DECAYED, name, start=50.0, sd=0.1, profiles=False)
        (drawn,) = rw.to_arviz(found).posterior.data_vars.values()
    assert found.estimate.item() == pytest.approx(0.3, rel=1e-4)
    assert drawn.mean().item() == pytest.approx(0.3, abs=4 * found.se.item() / np.sqrt(drawn.size))


def test_a_parameter_that_reaches_no_function_is_mentioned():
    with pytest.warns(UserWarning, match="'r' has no effect"):
        rw.equations.CustomODE(lambda u, **known: known.get("r", 0) * u, parameters={"r": 1})


@pytest.mark.slow
def test_a_series_of_values_is_read_by_its_labels():
    function = rw.log_likelihood(decay("r", 1), DECAYED, ["r", "start"], start=1.0, sd=1.0, method="explicit")
    assert function(pd.Series({"start": 50, "r": 0.3})) == pytest.approx(-4 * np.log(2 * np.pi), rel=1e-4)


def test_names_that_would_share_an_entry_are_refused():
    for name in ("time", "population"):
        with pytest.raises(rw.InputError, match=f"entry '{name}' already"):
            rw.solve(decay(name, 1), 1, [1], sweep={name: [1, 2]})
    walk = rw.PositionJumpModel(rw.Domain(x=(0, 1)), step=0.1)
    with pytest.raises(rw.InputError, match="entry 'rate' already"):
        observe = rw.observe.Custom("rate", lambda agents: agents.alive.sum())
        rw.simulate(walk, rw.Uniform(count=2), [1], observe=observe, sweep={"rate": [1, 2]})
    with pytest.raises(rw.InputError, match="not be 'time'"):
        observe = rw.observe.Custom("left", lambda agents: agents.alive, dims="time")
        rw.simulate(walk, rw.Uniform(count=2), [1], observe=observe)
    with pytest.raises(rw.InputError, match="named 'noise_sd'"):
        rw.fit_mcmc(decay("noise_sd", 1), DECAYED, "noise_sd", start=50.0)


@settings(max_examples=10)
@given(st.lists(st.text("a/|_µ. ", min_size=1, max_size=3).map("p{}".format), min_size=3, max_size=3, unique=True))
def test_any_names_are_saved_and_loaded(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.nc"
    result = xr.Dataset({names[0]: (names[1:], [[1.0], [2.0]])}, {names[1]: [0.1, 0.2]})
    rw.save(result, path)
    xr.testing.assert_equal(rw.load(path), result)
