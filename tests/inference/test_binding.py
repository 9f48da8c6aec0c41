"""From tables and Datasets to rows, starts and readings, and what is refused. Nothing here is solved."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rwjax as rw
from rwjax.inference.data import observations
from tests.inference.cases import BOTH, LOGISTIC, TIMES, logistic, problem_for, table

HEAT = rw.equations.Diffusion(rw.Domain((0, 10)), diffusivity=1)
PAIR = rw.equations.CustomODE(lambda a, b, r: (r * a, -b), species=("a", "b"), parameters={"r": 1})
GROWTH = table(logistic())
SPREAD = table([1, 5, np.nan, 3, 2, 2, 2, 2], np.repeat([7, 9], 4), x=[0, 2, 4, 6, 0, 0.3, 7.77, 10])


def test_the_earliest_values_give_the_start_and_time_counts_from_them():
    again = table([3, 7], [7, 7], x=[0, 2])
    problem = problem_for(HEAT, pd.concat([SPREAD, again]), "diffusivity", cells=10, scale=2)
    (system,) = problem.systems(np.ones(1))
    np.testing.assert_allclose(2 * system.initial()[0], np.interp(np.arange(10) + 0.5, [0, 2, 6], [2, 6, 3]))
    assert problem.experiments[0].experiment.times == (0, 2)
    assert problem.rows.time.tolist() == [9] * 4


def test_a_linear_field_is_read_exactly_up_to_the_walls():
    plane = rw.equations.Diffusion(rw.Domain((0, 10), (0, 4)), diffusivity=1)
    data = table([1, 2, 3], [1, 2, 2], x=[0, 3.3, 10], y=[4, 1.1, 0])
    (bound,) = problem_for(plane, data, "diffusivity", start=rw.Uniform(), cells=(7, 5)).experiments
    t, x, y = np.meshgrid(bound.times, bound.layout.coords["x"], bound.layout.coords["y"], indexing="ij")
    np.testing.assert_allclose(bound.reading((100 * t + 3 * x - y).ravel()), 100 * data.time + 3 * data.x - data.y)


def test_a_dataset_gives_its_profile_and_a_sweep_gives_experiments():
    values = np.arange(12.0).reshape(2, 2, 3)
    data = xr.Dataset(
        {"profile": (("capacity", "time", "x"), values), "population": (("capacity", "time"), values.sum(2))},
        {"capacity": [20, 30], "time": [0, 1], "x": [1, 2, 3]},
    )
    assert (len(observations(data)[0]), observations(data)[1]) == (12, "profile")
    problem = problem_for(LOGISTIC, data, "growth_rate", quantity="population")
    assert [float(bound.experiment.equation.capacity) for bound in problem.experiments] == [20, 30]
    assert [float(bound.experiment.start) for bound in problem.experiments] == [3, 21]
    assert len(problem.likelihood.stacks) == 1


def fit(data=GROWTH, free=BOTH, equation=LOGISTIC, **options):
    return lambda: rw.fit(equation, data, free, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (fit(free=["growthrate"]), "Did you mean 'growth_rate'"),
        (fit(free=[]), "Choose from: growth_rate"),
        (fit("counts.csv"), "read_measurements"),
        (fit(GROWTH.rename(columns={"time": "Time"})), "column named 'time'"),
        (fit(GROWTH.assign(value=np.nan)), "missing"),
        (fit(GROWTH.assign(value=["1"] * 19 + ["many"])), "Row 19 .* many"),
        (fit(GROWTH.assign(time=pd.to_timedelta(TIMES, "h"))), "Convert it to numbers"),
        (fit(GROWTH[:1]), "only time"),
        (fit(GROWTH[:3]), "3 unknowns.* only 2"),
        (fit(GROWTH.assign(time=TIMES - 3), start=10), "negative"),
        (fit(GROWTH.assign(capacity=5)), "a column of the data sets it"),
        (fit(noise="gausian"), "Did you mean 'gaussian'"),
        (fit(noise="poisson"), "Row 1 .*whole counts"),
        (fit(GROWTH.assign(value=0), noise="log-normal"), "above 0"),
        (fit(GROWTH.round(), noise="binomial"), "needs trials"),
        (fit(GROWTH.round(), noise="binomial", trials=50), "cannot exceed"),
        (fit(trials=50), "does not apply"),
        (fit(sd=0), "above 0"),
        (fit(level=95), "between 0 and 1"),
        (fit(searches=0), "searches"),
        (fit(optimiser="newton"), "scoring"),
        (fit(cell=3), "Unknown option"),
        (fit(bounds={"capacity": (3, 1)}), "low ≤ high"),
        (fit(bounds={"capacity": (-3, -1)}), "no room"),
        (fit(bounds={"capacty": (1, 3)}), "Did you mean 'capacity'"),
        (fit(transforms={"capacity": "logit"}), "two finite bounds"),
        (fit(separate="capacity"), "no column 'experiment'"),
        (fit(GROWTH.assign(experiment=["a", "b"] * 10), start={"a": 1}), "none for 'b'"),
        (fit(GROWTH.assign(species=["a", "b"] * 10)), "species in the data"),
        (fit(GROWTH, "r", PAIR), "need a column 'species'"),
        (fit(GROWTH.assign(species="a"), "r", PAIR), "no value for 'b'"),
        (fit(SPREAD), "without space"),
        (fit(GROWTH, "diffusivity", HEAT), "Pass start"),
        (fit(SPREAD.assign(x=SPREAD.x * 2), "diffusivity", HEAT), r"x = 15.54.*\[0, 10\]"),
        (fit(equation=rw.Domain((0, 1))), "Expected an equation"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(rw.InputError, match=message):
        call()


CAPACITIES = "well,Capacity (cells),time,A,B\nhigh,30,0,1,3\nhigh,30,1,5,7\nlow,20,0,2,2\nlow,20,1,3,5\n"


def test_a_column_of_a_file_sets_a_parameter(tmp_path):
    (path := tmp_path / "wells.csv").write_text(CAPACITIES)
    data = rw.read_measurements(path, value=["A", "B"], parameters="capacity", replicates="mean")
    problem = problem_for(LOGISTIC, data, "growth_rate")
    assert [float(bound.experiment.equation.capacity) for bound in problem.experiments] == [20, 30]
    assert problem.rows["value"].tolist() == [4, 6]


def test_a_parameter_that_the_reader_left_out_is_mentioned(tmp_path, recwarn):
    (path := tmp_path / "wells.csv").write_text(CAPACITIES)
    options = {"value": ["A", "B"], "experiment": "well"}
    observations(rw.read_measurements(path, ignore="capacity", **options), None, BOTH)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"'Capacity \(cells\)' was not read.*parameters = \[\"capacity\"\]"):
        problem_for(LOGISTIC, rw.read_measurements(path, **options), "growth_rate")
