import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import rwjax as rw
from rwjax.steps import events

SITES = 6
NEIGHBOURS = jnp.asarray((np.arange(SITES)[:, None] + [-1, 1]) % SITES)
START = {"cells": np.array([1, 1, 1, 0, 0, 0], np.uint8), "at": np.arange(3, dtype=np.int32)}
CODE = rw.observe.Custom("code", lambda state: jnp.arange(SITES**3) == state["at"] @ SITES ** jnp.arange(3))
FIRST = rw.observe.Custom("first", lambda state: state["at"][0])
pytestmark = pytest.mark.filterwarnings("error:The event")


def step(state, key, parameters):
    def hop(state, random):
        agent = random.integer(3)
        here = state["at"][agent]
        there = NEIGHBOURS[here, random.choice([1 - parameters["right"], parameters["right"]])]
        moved = {"cells": state["cells"].at[here].set(0).at[there].set(1), "at": state["at"].at[agent].set(there)}
        return jax.lax.cond(state["cells"][there] == 0, lambda: moved, lambda: state)

    return rw.sequentially(hop, state, attempts=4, key=key)


RING = rw.StepModel(step, {"right": 0.7}, time_step=0.5)


def chance_of_agreement(model, **options):
    """Of the distribution of all three agents after two steps, with the master equation."""
    matrix, code = np.zeros((SITES**3, SITES**3)), SITES ** np.arange(3)
    for at, agent, (way, p) in itertools.product(
        itertools.permutations(range(SITES), 3), range(3), [(-1, 0.3), (1, 0.7)]
    ):
        moved = np.where(np.arange(3) == agent, (at[agent] + way) % SITES, at)
        matrix[at @ code, (moved if len(set(moved)) == 3 else at) @ code] += p / 3
    expected = 20_000 * np.linalg.matrix_power(matrix, 8)[START["at"] @ code]
    found = 20_000 * rw.simulate(model, START, [1], realisations=20_000, observe=CODE, **options).code.values[0]
    common = expected >= 5
    pooled = [np.append(counts[common], counts[~common].sum()) for counts in (found, expected)]
    return stats.chisquare(*pooled).pvalue * (not found[expected == 0].any())


@pytest.mark.parametrize("options", [{}, {"generator": "wyrand"}, {"executor": "masked"}])
def test_a_step_model_equals_its_master_equation(options):
    assert chance_of_agreement(RING, **options) > 1e-4


def test_an_executor_that_ignores_conflicts_fails_that_test(monkeypatch):
    monkeypatch.setattr(events.Repeats, "independent", True)
    another = rw.StepModel(lambda *given: step(*given), RING.parameters, RING.time_step)
    assert chance_of_agreement(another, executor="masked") < 1e-20


def test_a_new_parameter_value_compiles_nothing_and_a_sweep_equals_single_runs(caplog):
    swept = rw.simulate(RING, START, [0, 3], observe=FIRST, sweep={"right": [0.1, 0.9]})
    with jax.log_compiles():
        other = rw.simulate(rw.with_parameters(RING, {"right": 0.4}), START, [0, 3], observe=FIRST, threads=1)
        jax.jit(lambda x: x + 1)(0)
    assert sum("Compiling" in record.message for record in caplog.records) == 1
    single = rw.simulate(rw.with_parameters(RING, {"right": 0.9}), START, [0, 3], observe=FIRST)
    np.testing.assert_array_equal(swept.first.sel(right=0.9), single.first)
    assert other.first[1] != single.first[1]


def test_a_run_resumes_and_reaches_a_standard_error_with_its_own_generator_alone(tmp_path):
    def run(**options):
        return rw.simulate(RING, START, [1], observe=CODE, **{"generator": "wyrand"} | options)

    run(realisations=30, checkpoint=tmp_path / "saved")
    with pytest.raises(rw.InputError, match="generator is 'wyrand' there"):
        run(realisations=90, checkpoint=tmp_path / "saved", generator="threefry")
    resumed = run(realisations=90, checkpoint=tmp_path / "saved")
    xarray.testing.assert_identical(resumed, run(realisations=90, chunk=7))
    assert (
        resumed.attrs["generator"] == "wyrand"
        and (resumed.code != run(realisations=90, generator="threefry").code).any()
    )
    assert run(standard_error={"code": 0.01}).code_se.max() <= 0.01


def diffuse(x, key, parameters):
    return x + parameters["spread"] * jax.random.normal(key, x.shape)


def scattered(key, parameters):
    return parameters["width"] * jax.random.normal(key, (50,))


DIFFUSION = rw.StepModel(diffuse, {"spread": 0.5, "width": 2})
SQUARE = rw.observe.Custom("square", lambda x: (x**2).mean())


def test_a_step_and_a_start_may_be_any_jax_code_and_stopping_changes_nothing():
    runs = rw.simulate(DIFFUSION, scattered, [0, 3, 8], realisations=400, observe=[SQUARE, rw.observe.Snapshots(2)])
    assert np.all(np.abs(runs.square - (4 + runs.time / 4)) < 4 * runs.square_se)
    direct = rw.simulate(DIFFUSION, scattered, [8], realisations=2, observe=rw.observe.Snapshots(2))
    np.testing.assert_array_equal(direct.snapshot[:, 0], runs.snapshot[:, -1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_step_has_the_precision_of_its_start(dtype):
    model = rw.StepModel(lambda x, key, parameters: x + parameters["a"] + 0 * jax.random.uniform(key), {"a": 1e-9})
    assert rw.simulate(model, np.ones(2, dtype), [1], realisations=1).state[0, 0] == dtype(1 + 1e-9)


@pytest.mark.slow
def test_abc_fits_a_step_model():
    data = pd.DataFrame({"quantity": "square", "time": [4, 8], "value": [4 * 0.09, 8 * 0.09]})
    fit = rw.fit_abc(DIFFUSION, data, "spread", start=jnp.zeros(500), observe=SQUARE, priors={"spread": (0, 1)})
    assert fit.lower.item() < 0.3 < fit.upper.item() < fit.lower.item() + 0.06


def stray(state, key, parameters):
    def event(state, random):
        k = random.integer(parameters["n"])
        return jax.lax.cond(k > 2, lambda: state | {"cells": state["cells"].at[k].set(1)}, lambda: state)

    return rw.sequentially(event, state, attempts=parameters["attempts"], key=key)


@pytest.mark.parametrize("executor", ["sequential", "masked"])
def test_checks_name_the_array_and_change_no_sound_run(executor):
    def run(check=True, **values):
        model = rw.StepModel(stray, {"n": 6, "attempts": 9} | values, check=check)
        return rw.simulate(model, START, [2], realisations=8, executor=executor)

    with pytest.raises(rw.InputError, match=r"^An index into state\['cells'\], of shape \(6,\), .*test_models.py:\d+"):
        run(n=7)
    with pytest.raises(rw.InputError, match=r"The n of random.integer at .* was no whole number"):
        run(n=5.5)
    with pytest.raises(rw.InputError, match="Attempts was no whole number"):
        run(attempts=0.5)
    if executor == "sequential":
        xarray.testing.assert_identical(run(), run(check=False))


def test_checks_reach_the_step_itself_and_name_what_it_captures():
    model = rw.StepModel(lambda x, key, parameters: x + NEIGHBOURS[x + jnp.arange(2), 0].sum(), check=True)
    with pytest.raises(rw.InputError, match="An index into NEIGHBOURS"):
        rw.simulate(model, 0, [3], realisations=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"step": lambda s, k, p: s | {"at": jnp.append(s["at"], 0)}}, r"shape of state\['at'\]"),
        ({"step": lambda s, k, p: s | {"cells": s["cells"] * 0.5}}, r"type of state\['cells'\]"),
        ({"step": lambda s, k, p: tuple(s.values())}, "Return the whole state"),
        ({"parameters": {"rihgt": 0.5}}, r"step looked up 'right'.* state\['cells'\].* parameters\['rihgt'\]"),
        ({"start": lambda key, p: p["n"], "parameters": None}, "start looked up 'n'.* given no parameters"),
        ({"step": 3}, "takes a function"),
        ({"start": rw.Uniform(density=0.5)}, "start is its state"),
        ({"start": {"at": "here"}}, r"state\['at'\] is a str"),
        ({"times": [0.3]}, "no multiple of the time_step"),
        ({"parameters": {"right": "far"}}, "Give numbers"),
        ({"parameters": {"right": np.nan}}, "NaN"),
        ({"observe": rw.observe.Population()}, "Custom"),
    ],
)
def test_a_faulty_model_is_refused(arguments, message):
    given = {"step": step, "parameters": RING.parameters, "start": START, "times": [1], "observe": None} | arguments
    with pytest.raises(rw.InputError, match=message):
        rw.simulate(
            rw.StepModel(given["step"], given["parameters"]), given["start"], given["times"], observe=given["observe"]
        )
