"""A sweep whose points are the rows of a table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rwjax as rw

GROWTH = rw.equations.Logistic(growth_rate=0.5, capacity=100)
ROWS = pd.DataFrame({"growth_rate": [0.1, 0.4, 0.4, 0.2], "capacity": [50, 80, 120, 50]})
MODEL = rw.LatticeModel(rw.Lattice(30), move=rw.Move(1.0), death=rw.Death(0.1))
TABLE = pd.DataFrame({"death.p": [0.05, 0.2, 0.1], "move.p": [1.0, 0.5, 0.5]}, index=["low", "high", "middle"])
START = rw.Block(x=(10, 19))


def test_each_row_is_solved():
    result = rw.solve(GROWTH, 10, [0, 5], sweep=ROWS)
    r, k = ROWS["growth_rate"].values, ROWS["capacity"].values
    assert result.population.dims == ("row", "time")
    np.testing.assert_allclose(result.population.sel(time=5), k / (1 + (k / 10 - 1) * np.exp(-5 * r)), rtol=1e-5)
    pd.testing.assert_frame_equal(result.row.to_dataframe()[list(ROWS)].rename_axis(None), ROWS.astype(float))


def test_rows_with_repeated_labels_are_numbered():
    assert rw.solve(GROWTH, 10, [0, 5], sweep=pd.concat([ROWS, ROWS])).row.values.tolist() == list(range(8))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (ROWS.iloc[:0], "is empty"),
        (pd.DataFrame(np.ones((2, 2))), "names of different parameters"),
        (pd.concat([ROWS, ROWS], axis=1), "names of different parameters"),
        (ROWS.assign(name=list("abcd")), "set_index"),
        (ROWS.assign(capacity=[1, None, 2, 3]), "Row 1 of the sweep has no value of 'capacity'"),
        (ROWS.assign(capacity=[1, 2, -1, 3]), "Row 2 of the sweep: .*above 0"),
        (ROWS.rename(columns={"capacity": "capacty"}), "Did you mean 'capacity'"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(rw.InputError, match=message):
        rw.solve(GROWTH, 10, [1], sweep=table)


@pytest.mark.slow
def test_a_row_that_cannot_be_solved_is_named():
    runaway = rw.equations.CustomODE("a * u^2", parameters={"a": 0.0})
    with pytest.raises(rw.RunError, match="At a = 2 of the sweep"):
        rw.solve(runaway, 1, [1], sweep=pd.DataFrame({"a": [0.1, 2]}))


@pytest.mark.slow
def test_each_row_is_the_ensemble_of_its_parameters_and_survives_files(tmp_path):
    def run(realisations, sweep=TABLE, **more):
        return rw.simulate(MODEL, START, [0, 6], realisations=realisations, sweep=sweep, **more)

    whole = run(40)
    for label, row in TABLE.iterrows():
        alone = rw.simulate(rw.with_parameters(MODEL, dict(row)), START, [0, 6], realisations=40)
        xr.testing.assert_equal(whole.sel(row=label, drop=True), alone)
    run(10, checkpoint=tmp_path / "run.npz")
    xr.testing.assert_identical(run(40, checkpoint=tmp_path / "run.npz"), whole)
    for other in (TABLE.iloc[::-1], TABLE.iloc[:2]):
        with pytest.raises(rw.InputError, match="sweep"):
            run(40, other, checkpoint=tmp_path / "run.npz")
    # A dict of the same columns has every combination, and so is another run.
    run(4, TABLE.iloc[:2], checkpoint=tmp_path / "two.npz")
    with pytest.raises(rw.InputError, match="sweep"):
        run(4, TABLE.iloc[:2].to_dict("list"), checkpoint=tmp_path / "two.npz")
    rw.save(whole, tmp_path / "run.nc")
    xr.testing.assert_equal(rw.load(tmp_path / "run.nc"), whole)

    limit = rw.solve(MODEL.mean_field(), START, [0, 6], sweep=TABLE)
    figure = rw.plot.sweep(rw.load(tmp_path / "run.nc"), {"mean_field": limit})
    assert [axes.get_xlabel() for axes in figure.axes] == list(TABLE)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata().T, [TABLE["death.p"], whole.population[:, -1]])
    legend = rw.plot.compare(whole, limit).axes[0].get_legend()
    assert legend.get_texts()[0].get_text() == "death.p = 0.05, move.p = 1"
    with pytest.raises(rw.InputError, match=r"differ from the ensemble's in death\.p"):
        rw.compare(whole, rw.solve(MODEL.mean_field(), START, [0, 6], sweep=TABLE / 2))


def test_a_solution_is_drawn_by_compare_and_by_sweep():
    result = rw.solve(GROWTH, 10, [0, 5], sweep=ROWS)
    curves = rw.plot.compare(result).axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in curves], result.population)
    marks = rw.plot.sweep(result, parameter="capacity").axes[0].lines[0]
    np.testing.assert_array_equal(marks.get_xydata().T, [ROWS["capacity"], result.population[:, -1]])


@pytest.mark.slow
def test_two_solutions_of_a_pde_are_compared():
    plane = rw.equations.FisherKPP(rw.Domain(x=(0, 20), y=(0, 10)), diffusivity=1.0, growth_rate=0.1)
    coarse, fine = (rw.solve(plane, rw.Disc((10, 5), 3), [0, 4], cells=20, refine=n) for n in (1, 2))
    residual = rw.plot.compare(coarse, {"fine": fine}).axes[1].lines[1]
    np.testing.assert_allclose(residual.get_ydata(), (coarse - fine).profile.sel(time=4))
    titles = [axes.get_title() for axes in rw.plot.compare(coarse, {"fine": fine}, quantity="density").axes[:3]]
    assert titles == ["solution, t = 4", "fine, t = 4", "solution − fine"]
