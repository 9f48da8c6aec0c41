"""Each guess is right or gives a warning, and the argument that the warning names ends it."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rwjax as rw
from rwjax.io.export import csv_bytes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COORDINATES, MEASUREMENTS = rw.read_coordinates, rw.read_measurements
TWO_PICTURES = "{},x,y\n3,5,6\n3,7,1\n4,5.5,6\n4,8,2\n"


@pytest.mark.parametrize("name", ["TimePoint", "frame_no", "Elapsed time (min)", "t_s", "Week", "Metadata_Frame"])
def test_a_time_under_another_name_is_read(saved, name):
    assert COORDINATES(saved(TWO_PICTURES.format(name)))["time"].tolist() == [3, 3, 4, 4]


@pytest.mark.parametrize(("form", "unit"), [("T{}", None), ("Day {}", "d"), ("{}h", "h")])
def test_times_with_a_word_are_read(saved, form, unit):
    cells = COORDINATES(saved(f"Timepoint,x\n{form.format(3)},5\n{form.format(12)},6\n"))
    assert (cells["time"].tolist(), cells.attrs["reading"]["units"].get("time")) == ([3, 12], unit)


def test_a_value_that_happens_to_count_is_not_passed_over(saved):
    with pytest.raises(rw.InputError, match="plainly the value"):
        MEASUREMENTS(saved("t,wolves,deer\n0,1,40\n1,2,35\n2,3,31\n"))


@pytest.mark.parametrize("names", ["x_um,y,Z_microns", "px,py,pz", "X (mm),Y (mm),Z (mm)", "x_pos,y_pos,z_pos"])
def test_axes_under_other_names_are_read(saved, names):
    options = {"x": "px"} if names.startswith("px") else {}
    assert COORDINATES(saved(f"{names}\n1,2,3\n4,5,6\n"), **options).values.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_axes_are_brought_to_one_unit(saved):
    assert COORDINATES(saved("x (µm),y (mm)\n1,0.002\n")).values.tolist() == [[1, 2]]


# The reader, the file, the warning, what settles it, and a column of the table that then results.
GUESSES = {
    "unknown time": (COORDINATES, TWO_PICTURES.format("Runde"), "Runde", {"time": "Runde"}, "time", [3, 3, 4, 4]),
    "shuffled times": (
        *(COORDINATES, "x,y,Runde\n1,1,6\n2,2,0\n3,1,0\n4,2,6\n5,5,0\n", "Runde"),
        *({"time": "Runde"}, "time", [0, 0, 0, 6, 6]),
    ),
    "ignored time": (COORDINATES, TWO_PICTURES.format("Runde"), "ignore", {"ignore": "Runde"}, "x", [5, 5.5, 7, 8]),
    "time of tracks": (COORDINATES, "track,k,x,y\n1,5,0,0\n1,7,1,1\n", 'time = "k"', {"time": "k"}, "time", [5, 7]),
    "axis with a unit": (COORDINATES, "t,x,n,Ypx\n0,0,1,2\n1,3,1,4\n", 'y = "Ypx"', {"y": "Ypx"}, "y", [2, 4]),
    "axis beside x": (COORDINATES, "t,x,row\n0,0,2\n1,3,4\n", 'y = "row"', {"y": "row"}, "y", [2, 4]),
    "depth": (COORDINATES, "track,t,x,y,depth\n1,0,0,0,2\n1,1,3,4,9\n", "z =", {"z": "depth"}, "z", [2, 9]),
    "tracks": (COORDINATES, "id,t,x,y\n7,0,0,0\n7,1,1,1\n8,0,5,5\n", "track =", {"track": "id"}, "track", [7, 7, 8]),
    "dead trees": (COORDINATES, "x,y,status\n1,1,A\n2,2,D\n", "where", {"where": {"status": "A"}}, "x", [1]),
    "missed fix": (COORDINATES, "t,x,y\n0,1,1\n1,NA,2\n", "1 of 2 rows", {"drop_missing": True}, "time", [0]),
    "never located": (COORDINATES, "tag,x,y\n1,3,3\n2,NA,NA\n", "1 of 2 rows", {"drop_missing": True}, "x", [3]),
    "case": (COORDINATES, "track,t,x\nabC,0,0\nAbc,1,1\n", "as two", {"match_case": False}, "track", ["Abc"] * 2),
    "period": (COORDINATES, "track,x\nAnn,0\nAnn.,1\n", "as one", {"match_case": True}, "track", ["Ann", "Ann."]),
    "degrees": (COORDINATES, "lon,lat\n10,50\n", "length_unit", {"length_unit": "degree"}, "x", [10]),
    "repeats": (MEASUREMENTS, "t,n\n0,1\n0,3\n", "replicates =", {"replicates": "mean"}, "value", [2]),
    "row number": (MEASUREMENTS, "number,t,area\n1,0,7\n2,5,9\n", "value =", {"value": "area"}, "value", [7, 9]),
    "two values": (MEASUREMENTS, "t,count,density\n0,7,0.1\n1,9,0.4\n", "value =", {"value": 3}, "value", [0.1, 0.4]),
    "spanning heading": (MEASUREMENTS, "t,WT,\n0,5,6\n1,7,9\n", "value =", {"value": [2, 3]}, "value", [5, 7, 6, 9]),
    "times as x": (MEASUREMENTS, "x,10,30\n0h,5,6\n2h,7,8\n", "transpose", {"transpose": True}, "x", [10, 30] * 2),
    "corner": (MEASUREMENTS, ",day 1,day 2\n10,1,2\n30,3,4\n", "x = 1", {"x": 1}, "x", [10, 30, 10, 30]),
    "two times": (
        *(MEASUREMENTS, "day,hour,count\n0,6,1\n1,3,2\n", r'time = \["day", "hour"\]'),
        *({"time": ["day", "hour"]}, "time", [6, 27]),
    ),
}


@pytest.mark.parametrize("guess", GUESSES)
def test_a_guess_is_told_and_can_be_settled(saved, guess):
    reader, text, warning, options, column, expected = GUESSES[guess]
    with pytest.warns(UserWarning, match=warning) as told:
        guessed = reader(saved(text))
    assert guessed.attrs["reading"]["warnings"] == [str(one.message) for one in told]
    assert reader(saved(text), **options)[column].tolist() == expected


def test_a_scale_for_frames_is_not_applied_to_seconds_in_silence(saved):
    path = saved("track,frame,time (s),x\n1,0,0,0\n1,1,30,5\n")
    with pytest.warns(UserWarning, match='already in s.*time = "frame"'):
        COORDINATES(path, time_scale=30)
    assert COORDINATES(path, time="frame", time_scale=30)["time"].tolist() == [0, 30]
    assert COORDINATES(path, time_unit="min")["time"].tolist() == [0, 0.5]


def test_a_factor_is_not_averaged_in_silence(saved):
    with pytest.warns(UserWarning, match="'Ort'.*taken for replicates"):
        MEASUREMENTS(saved("t,Ort,count\n0,25,9\n0,75,2\n1,25,8\n1,75,4\n"), replicates="mean")


def test_the_account_has_each_column_and_survives_a_result_file(saved, tmp_path):
    data = MEASUREMENTS(saved("Plate 2\nHours,Distance [mm],Cells,Who\n0,1,5,me\n6,1,NA,you\nTotal,,5,\n"))
    reading = data.attrs["reading"]
    assert reading["columns"] == {"time": "column 'Hours'", "x": "column 'Distance [mm]'", "value": "column 'Cells'"}
    assert (reading["units"], list(reading["left_out"]), len(data)) == ({"time": "h", "x": "mm"}, ["'Who'"], 2)
    assert all(note in str(reading) for note in ("skipped: 1.", "totals were left out: 5.", "missing: 1 of 2"))
    rw.save(xr.Dataset.from_dataframe(data).assign_attrs(data.attrs), tmp_path / "data.nc")
    assert rw.load(tmp_path / "data.nc").attrs["reading"] == json.loads(json.dumps(reading))


def test_tables_that_are_stacked_keep_their_number_of_realisations(saved):
    parts = [MEASUREMENTS(saved(f"t,n\n0,1\n0,{k}\n", f"{k}.csv"), replicates="mean") for k in (2, 3)]
    assert pd.concat(parts).attrs["realisations"] == 2


@pytest.mark.parametrize("names", [["+IL2", "-IL2"], ["=a", "@b;-c"], ["WT", "null"], ["007", "7"], ["A", "a"]])
def test_names_read_back_from_an_exported_table(saved, names):
    written = pd.DataFrame({"time": 0.0, "mean": [1.0, 2.0], "species": names})
    assert MEASUREMENTS(saved(csv_bytes(written))).sort_values("value")["species"].tolist() == names


def test_dates_are_refused_as_the_times_of_tracks():
    track = pd.DataFrame({"track": 1, "time": np.array([0, 60], "datetime64[s]"), "x": [0.0, 1]})
    with pytest.raises(rw.InputError, match="time_unit"):
        rw.mean_squared_displacement(track)
