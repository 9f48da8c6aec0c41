"""The figures of fits for a paper: means with their sd, several models together, and the data's own names."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rwjax as rw
from rwjax.inference.headings import headings_of
from tests.inference.cases import BOTH, LINE, LOGISTIC, TIMES, logistic, noisy, table

WELLS = pd.concat(table(noisy(logistic(), 5, well), replicate=well) for well in range(3))


@pytest.mark.parametrize(
    ("header", "options", "names"),
    [
        ("Time (h),Num_Cells1,Num_Cells2", {"value": [2, 3]}, {"time": "Time", "value": "Num Cells"}),
        ("Hours,Well A,Well B", {"value": [2, 3], "time_unit": "min"}, {}),
        ("Age [d],Area (mm²),Other", {"time": 1, "value": 2, "ignore": 3}, {"time": "Age", "value": "Area"}),
        ("t,Red,Green", {"value": {"red": 2, "green": 3}}, {"time": "t"}),
        ("t,A1,A2", {"value": [2, 3]}, {"time": "t"}),
    ],
)
def test_an_axis_takes_only_a_heading_that_names_what_was_measured(tmp_path, header, options, names):
    (tmp_path / "table.csv").write_text(f"{header}\n0,1,2\n1,3,4\n", "utf-8")
    assert headings_of(rw.read_measurements(tmp_path / "table.csv", **options)) == names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residuals come in runs")
def test_two_models_are_drawn_over_the_means_and_sds_of_the_wells():
    fits = {"logistic": rw.fit(LOGISTIC, WELLS, BOTH, start=10), "line": rw.fit(LINE, WELLS[::-1], "b", start=10)}
    main, below = rw.plot.fit(fits, means=True, labels={"value": "Cells"}).axes
    by_time = WELLS.groupby("time")["value"]
    bars = np.array(main.containers[0].lines[2][0].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars, np.c_[by_time.mean() - by_time.std(), by_time.mean() + by_time.std()])
    for fit, curve, residuals in zip(fits.values(), main.lines, below.lines[1:], strict=False):
        np.testing.assert_allclose(curve.get_ydata(), fit["curve"])
        np.testing.assert_allclose(residuals.get_ydata(), fit["residual"].groupby("observation_time").mean())
    gap = float(fits["line"].aic - fits["logistic"].aic)
    assert f"line, ΔAIC = {gap:.1f}" in [text.get_text() for text in main.get_legend().texts]
    assert main.get_ylabel() == "Cells"
    with pytest.raises(rw.InputError, match="not fitted to the same values"):
        rw.plot.fit(fits | {"fewer": rw.fit(LOGISTIC, WELLS, BOTH)})
    with pytest.raises(rw.InputError, match="axis in labels"):
        rw.plot.fit(fits, labels={"y": "Cells"})


@pytest.mark.slow
def test_design_compares_starts_as_it_judges_each_alone():
    growth, starts = rw.equations.Logistic(growth_rate=0.4, capacity=200), {"few": 10, "many": 150, "full": 200}
    with pytest.warns(UserWarning, match="From the start 'full': growth_rate cannot be identified"):
        plans = rw.design(growth, None, TIMES, BOTH, sd=5, choose=3, starts=starts)
    areas = []
    for name in "few", "many":
        alone = rw.design(growth, starts[name], TIMES, BOTH, sd=5, choose=3)
        assert plans.sel(start=name, drop=True)[["se", "chosen"]].equals(alone[["se", "chosen"]])
        areas.append(float(alone.se.prod() * np.sqrt(1 - alone.correlation[0, 1] ** 2)))
    np.testing.assert_allclose(plans.region, [1, np.sqrt(areas[1] / areas[0]), np.inf])
    errors, signal = rw.plot.design(plans).axes
    assert plans.attrs["best_start"] == "few" and signal.get_title().endswith("few")
    assert errors.get_yticklabels()[4].get_text() == "capacity, many"
    assert errors.patches[4].get_width() == pytest.approx(100 * plans.relative_se[1, 1].item())
    with pytest.raises(rw.InputError, match="start must be None"):
        rw.design(growth, 10, TIMES, BOTH, sd=5, starts=starts)


@pytest.mark.slow
def test_the_command_fits_rivals_and_calibrates(command):
    WELLS.to_csv("wells.csv", index=False)
    rival = 'model = { kind = "ode", reaction = "b", parameters = { b = 1 } }\nfit = { free = "b" }\n'
    Path("line.toml").write_text(rival)
    scenario = """
        model = { kind = "continuum", equation = "logistic", growth_rate = 0.2, capacity = 100 }
        [fit]
        free = ["growth_rate", "capacity"]
        noisy_start = true
        rivals = "line.toml"
        calibrate = 10
        means = true
        labels = { value = "Cells" }
    """
    outcome = command("fit", "mine.toml", "--data", "wells.csv", scenario=scenario)
    assert outcome.exit_code == 0 and "In the rival line: The residuals" in outcome.stderr
    scores = pd.read_csv("results/rivals.csv").groupby("scenario")["aic"].first()
    with pytest.warns(UserWarning, match="runs"):
        assert scores["mine"] < scores["line"] == pytest.approx(rw.fit(LINE, WELLS, "b").aic.item())
    assert f"({scores['line'] - scores['mine']:+.2f})" in outcome.stdout and "In 10 repeats" in outcome.stdout
    assert rw.load("results/calibration.nc").sizes["repeat"] == 10
    assert Path("results/rivals.png").exists() and Path("results/calibration.png").exists()


@pytest.mark.slow
def test_densities_in_a_plane_are_drawn_against_their_fitted_values():
    plane, centres = rw.Domain(x=(0, np.pi), y=(0, np.pi)), (np.arange(8) + 0.5) * np.pi / 8
    rows = pd.MultiIndex.from_product([[0.5, 1], centres, centres], names=["time", "x", "y"]).to_frame(index=False)
    exact = 2 + np.exp(-2 * 0.4 * rows.time) * np.cos(rows.x) * np.cos(rows.y)
    rows["value"], start = noisy(exact, 0.02), rw.Density("2 + cos(x) * cos(y)")
    spreading = rw.equations.Diffusion(plane, diffusivity=1.0)
    found = rw.fit(spreading, rows, "diffusivity", start=start, quantity="density", cells=24)
    main, below, _ = rw.plot.fit(found).axes
    points, diagonal = main.lines
    np.testing.assert_allclose(points.get_ydata(), rows["value"])
    np.testing.assert_allclose(points.get_xdata(), exact, atol=0.02)
    np.testing.assert_allclose(below.lines[-1].get_xydata(), np.c_[found.fitted, found.residual])
    np.testing.assert_allclose(diagonal.get_xydata().T, [[found.fitted.min(), found.fitted.max()]] * 2)
    assert below.get_xlabel() == "fitted value"
