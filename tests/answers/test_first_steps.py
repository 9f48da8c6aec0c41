"""What a newcomer is likely to write is understood, or told apart from what was meant."""

import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import rwjax as rw


@pytest.mark.parametrize("name", ["r", "x"])
def test_a_swept_parameter_may_be_named_like_an_axis(name):
    model = rw.StepModel(lambda state, key, parameters: state + parameters[name], parameters={name: 1.0})
    runs = rw.simulate(model, jnp.zeros(1), [0, 1, 2], sweep={name: [1, 2, 3]}, realisations=2)
    (axes,) = rw.plot.sweep(runs).axes
    assert axes.get_xlabel() == name and axes.lines[0].get_ydata().tolist() == [2, 4, 6]
    main, below = rw.plot.compare(runs, {"exact": runs[["state"]].sel({name: [1, 3]})}).axes
    assert below.get_xlabel() == "time" and main.lines[2].get_ydata().tolist() == [0, 2, 4]
    assert np.isnan(main.lines[3].get_ydata()).all()  # No approximation is made up between two of its values.
    assert rw.plot.overview(runs).axes[0].get_xlabel() == "time"


def test_species_that_are_named_after_colours_are_drawn_in_them():
    model = rw.LatticeModel(rw.Lattice(8), species=["green", "red"], move=rw.Move(1.0))
    runs = rw.simulate(model, {"red": rw.Uniform(count=2)}, [0, 1], realisations=2)
    assert [line.get_color() for line in rw.plot.compare(runs, quantity="population").axes[0].lines] == [
        "#009E73",
        "#D55E00",
    ]


def test_a_bad_weight_is_placed_in_the_users_line():
    def step(state, key, parameters):
        weights = jnp.array([1.0, parameters["w"]])
        return rw.sequentially(lambda state, random: state + random.choice(weights), state, attempts=2, key=key)

    with pytest.raises(rw.InputError, match=r"random\.choice at \S*test_first_steps\.py"):
        rw.simulate(rw.StepModel(step, {"w": -0.5}, check=True), 0, [1], realisations=1)


@pytest.mark.parametrize("wells", [("Well 1", "Well 2"), ("Dish A", "Dish B")])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_mean_beside_its_replicates_is_reported(tmp_path, wells):
    (path := tmp_path / "wells.csv").write_text(f"Time,{','.join(wells)},Mean,SD\n0,4,6,5,1.4\n12,9,15,12,4.2\n")
    with pytest.warns(UserWarning, match=rf"one realisation.*value = \[.{wells[0]}., .{wells[1]}.\]"):
        assert rw.read_measurements(path)["value"].tolist() == [5, 12]
    assert rw.read_measurements(path, value="Mean")["value"].tolist() == [5, 12]


def test_cells_that_are_merged_down_a_column_count_in_each_row(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Time", "Species", "Position", "Count"], [None, None, "µm"], [0, "a", 25, 7], [None, None, 75, 3]]
    for row in [*rows, [12, "a", 25, 9], [None, "b", 25, 8], [None, None, 75, 5]]:
        book.active.append(row)
    for cells in ("A1:A2", "B1:B2", "A3:A4", "B3:B4", "A5:A7", "B6:B7"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "merged.xlsx")
    read = rw.read_measurements(tmp_path / "merged.xlsx").sort_values("value")
    expected = [[0, "a", 75, 3], [12, "b", 75, 5], [0, "a", 25, 7], [12, "b", 25, 8], [12, "a", 25, 9]]
    assert read[["time", "species", "x", "value"]].to_numpy().tolist() == expected


@pytest.mark.parametrize("stochastic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_counts_without_a_scale_are_reported_when_a_start_is_given(stochastic):
    model = rw.LatticeModel(rw.Lattice((10, 4)), move=rw.Move(0.5))
    counts = pd.DataFrame({"time": 5, "x": range(10), "value": [38, 35, 30, 20, 11, 5, 2, 1, 0, 0]})
    options = {"simulations": 200, "noise": "gaussian"} if stochastic else {}
    with pytest.warns(UserWarning) as caught:
        rw.fit(model if stochastic else model.mean_field(), counts, "move.p", start=rw.Block(x=(0, 3)), **options)
    assert any("If they are counts, pass scale" in str(warning.message) for warning in caught)


def test_a_fit_of_a_step_model_says_how_to_name_what_was_measured():
    model = rw.StepModel(lambda state, key, parameters: state + parameters["a"], parameters={"a": 1.0})
    size, table = rw.observe.Custom("size", lambda state: state), pd.DataFrame({"time": [1, 2], "value": [1, 2]})
    with pytest.raises(rw.InputError, match='quantity="name"'):
        rw.fit(model, table, "a", start=0.0, observe=size)
    with pytest.raises(rw.InputError, match="Pass the observable that measures them as observe"):
        rw.fit(model, xr.Dataset({"size": ("time", [1, 2])}, {"time": [1, 2]}), "a", start=0.0)


def test_a_scenarios_units_label_its_result(tmp_path, command):
    text = '[model]\nkind = "lattice"\nshape = [6]\n[start]\nx = [0, 2]\n[run]\ntimes = [0, 1]\nrealisations = 2\n'
    (tmp_path / "run.toml").write_text(text + 'time_unit = "h"\nlength_unit = "µm"\n', encoding="utf-8")
    assert command("run", str(tmp_path / "run.toml"), "--out", str(tmp_path / "out")).exit_code == 0
    result = rw.load(tmp_path / "out/result.nc")
    assert result["time"].attrs["units"] == "h" and rw.plot.compare(result).axes[0].get_xlabel() == "x (µm)"
