import numpy as np
import pint
import pytest

import rwjax as rw
from rwjax.core.units import units_of
from rwjax.io import units

TRACKS = "track,Time (min),X (µm),Y (µm)\n1,0,10,10\n1,30,13,14\n2,0,30,20\n2,30,30,25\n"
VIEW = rw.Domain(x=(0, 50), y=(0, 40))


def test_what_is_measured_from_coordinates_has_their_units(saved):
    cells = rw.read_coordinates(saved(TRACKS), time_unit="h")
    assert units_of(rw.mean_squared_displacement(cells)) == {"time": "h", "value": "µm²", "se": "µm²"}
    assert units_of(rw.density_profile(cells, VIEW, 5)).items() >= {"time": "h", "x": "µm", "value": "1/µm²"}.items()
    assert rw.pair_correlation(cells, VIEW, max_distance=20, bins=4)["r"].attrs == {"units": "µm"}
    assert rw.ripley_k(cells, VIEW, [10, 20]).attrs == {"units": "µm²"}


def test_a_column_that_was_rescaled_loses_its_unit_and_a_selection_keeps_it(saved):
    cells = rw.read_coordinates(saved(TRACKS))
    assert "time" not in units_of(cells.assign(time=cells["time"] / 60))
    assert units_of(cells[cells["track"] == 1]) == units_of(cells)


def test_frames_cannot_be_converted_without_their_length(saved):
    with pytest.raises(rw.InputError, match="Give time_scale"):
        rw.read_coordinates(saved("frame,x\n0,1\n1,2\n"), time_unit="h")


def test_a_fit_has_the_units_of_its_data_in_its_summary_its_file_and_its_figure(command, saved):
    times = np.arange(8.0)
    areas = 90 / (1 + 17 * np.exp(-times)) + 0.3 * np.sin(5 * times)
    saved("Days,Confluence (%)\n" + "".join(f"{t},{area}\n" for t, area in zip(times, areas, strict=True)))
    scenario = '[model]\nkind = "continuum"\nequation = "logistic"\ngrowth_rate = 0.03\ncapacity = 80\n'
    scenario += '[data]\ntime_unit = "h"\n[fit]\nfree = ["growth_rate", "capacity"]\n'
    outcome = command("fit", "mine.toml", "--data", "table.csv", scenario=scenario)
    result = rw.load("results/result.nc")
    assert result["estimate"][0] == pytest.approx(1 / 24, rel=0.02) and " 1/h (" in outcome.stdout
    assert result["unit"].values.tolist() == ["1/h", "%"] and "'Confluence (%)'" in result.attrs["reading"]
    labels = {label for axes in rw.plot.fit(result).axes for label in (axes.get_xlabel(), axes.get_ylabel())}
    assert labels >= {"time (h)", "Confluence (%)", "growth_rate (1/h)", "capacity (%)"}


@pytest.mark.parametrize(
    ("text", "options", "metres"),
    [
        ("x (Feet)\n100\n", {}, 30.48),
        ("x\nyd\n100\n", {}, 91.44),
        ("t,x\n0,100 in\n", {}, 2.54),
        ("x,Unit\n100,Å\n", {}, 1e-8),
        ("east_mi\n100\n", {"x": "east_mi"}, 160_934.4),
    ],
)
def test_less_usual_lengths_are_converted(saved, text, options, metres):
    assert rw.read_coordinates(saved(text), length_unit="m", **options)["x"].tolist() == [pytest.approx(metres)]


def test_less_usual_units_in_other_places(saved):
    data = rw.read_measurements(
        saved("Time (fortnights),0 ft,3 ft\n1,5,6\n"), wide="x", time_unit="d", length_unit="yd"
    )
    assert data[["time", "x"]].values.tolist() == [[14, 0], [14, 1]]
    assert rw.read_measurements(saved("Time (hours after seeding),n\n2,5\n"), time_unit="min")["time"][0] == 120
    assert rw.read_coordinates(saved("x (mm),y\n1,2\n"), length_unit="um").values.tolist() == [[1000, 2000]]


@pytest.mark.parametrize("unit", ["au", "points", "usft", "100 m", "s"])
def test_a_unit_that_is_no_sure_length_is_reported_and_not_converted(saved, unit):
    path = saved(f"t,x ({unit})\n0,7\n")
    for options in ({}, {"length_unit": "m"}):
        with pytest.warns(UserWarning, match=f"has the unit '{unit}'"):
            assert rw.read_coordinates(path, **options)["x"][0] == 7
    assert not rw.read_coordinates(path, length_unit="m", scale=2).attrs["reading"]["warnings"]


def test_the_usual_units_have_the_sizes_that_pint_gives_them():
    registry = pint.UnitRegistry()
    for sizes, base in ((units.TIMES, "s"), (units.LENGTHS, "m")):
        for unit in filter(sizes.get, sizes):
            assert registry.Quantity(1, unit).m_as(base) == pytest.approx(float(sizes[unit]), rel=1e-12)


def test_usual_headers_do_not_start_pint(saved, monkeypatch):
    monkeypatch.setattr(units, "_from_pint", lambda *asked: pytest.fail(f"Pint was asked for {asked}."))
    assert rw.read_coordinates(saved(TRACKS), time_unit="h", length_unit="mm")["x"][0] == 0.01
    assert rw.read_measurements(saved("Date,Position,Count (cells)\n2024-03-01,1,5\n"), time_unit="h")["time"][0] == 0
