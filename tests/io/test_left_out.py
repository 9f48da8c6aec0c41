"""Every column and block of rows is used or reported, with a warning if it could change the answer."""

import numpy as np
import pandas as pd
import pytest

import rwjax as rw

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COORDINATES, MEASUREMENTS = rw.read_coordinates, rw.read_measurements


def lines(header, rows):
    return "".join(f"{line}\n" for line in (header, *(",".join(map(str, row)) for row in rows)))


WELLS = [(time, well) for well in range(4) for time in range(3)]
# The reader, a file whose column Q could change the answer, that column's heading, and what the warning says of it.
DOUBTS = {
    "standard error": (MEASUREMENTS, "t,count,Q\n0,5,1\n1,7,2\n", "SEM", "error of the values"),
    "sd beside a number of wells": (MEASUREMENTS, "t,mean,Q,n\n0,5,1,3\n1,7,2,3\n", "sd", "error of the values"),
    "sd in another unit": (MEASUREMENTS, "t,count,Q\n0,5,1\n1,7,2\n", "SD (%)", "error of the values"),
    "sd of zero": (MEASUREMENTS, "t,count,Q\n0,5,0\n1,7,2\n", "sd", "above 0 in row 2"),
    "bound": (MEASUREMENTS, "t,count,Q\n0,5,6\n1,7,9\n", "Upper", "error of the values"),
    "one more time": (MEASUREMENTS, "x,0 h,6 h,Q\n0,5,6,8\n1,7,9,9\n", "final", "under no time"),
    "height": (COORDINATES, "x (mm),y (mm),Q\n1,2,0.5\n3,4,2.5\n", "h (mm)", "may be an axis"),
    "dilution": (MEASUREMENTS, "t,count,Q\n0,50,1\n1,7,10\n", "Dilution", "weigh or scale"),
    "second position": (MEASUREMENTS, "t,x,Q,count\n0,1,1,5\n0,2,3,7\n", "y", "may be a position"),
    "doses of wells": (
        *(MEASUREMENTS, lines("t,rep,count,Q", [(t, k, t + k, k // 2 / 4) for t, k in WELLS])),
        *("EGF", "groups"),
    ),
    "media of wells": (MEASUREMENTS, "t,rep,count,Q\n0,1,5,LB\n1,1,6,LB\n0,2,5,M9\n1,2,9,M9\n", "Medium", "groups"),
    "flasks at other times": (MEASUREMENTS, "t,count,Q\n0,5,p\n2,6,p\n1,5,q\n3,9,q\n", "Kolben", "groups"),
    "kinds of tracks": (
        *(COORDINATES, lines("track,t,x,y,Q", [(k, t, t * k, t, k % 2) for t, k in WELLS])),
        *("Zustand", "groups"),
    ),
    "kinds of images": (COORDINATES, lines("image,x,Q", [(k, t, "pq"[k % 2]) for t, k in WELLS]), "Coat", "groups"),
    "kinds of points": (COORDINATES, lines("x,Q", enumerate("pqqpppqp")), "Marker", "groups"),
    "herd sizes": (COORDINATES, "x,y,Q\n1,2,30\n3,4,1\n", "Count", "how many agents"),
    "location errors": (COORDINATES, "x,y,Q\n1,2,0.3\n3,4,9\n", "gps:hdop", "error of the positions"),
    "a rare mark": (COORDINATES, lines("x,Q", [(k, k == 2001) for k in range(5000)]), "Doublet", "should not count"),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_a_column_that_could_change_the_answer_brings_a_warning_until_it_is_ignored(saved, case):
    reader, text, heading, doubt = DOUBTS[case]
    path = saved(text.replace("Q", heading))
    with pytest.warns(UserWarning, match=doubt):
        doubted = reader(path)
    ignored = reader(path, ignore=heading)
    assert doubted.attrs["reading"]["left_out"][repr(heading)] == "in doubt"
    assert ignored.attrs["reading"]["left_out"][repr(heading)] == "by `ignore`"
    pd.testing.assert_frame_equal(doubted, ignored)


def test_columns_that_change_nothing_are_only_named(saved):
    sizes = np.random.default_rng(0).integers(20, 60, len(WELLS))
    rows = [(k, t, t + k / 3, f"ID{k}{t}", size, "me") for (t, k), size in zip(WELLS, sizes, strict=True)]
    cells = COORDINATES(saved(lines("track,t,x,Label,Area,Who", rows)))
    assert list(cells.attrs["reading"]["left_out"]) == ["'Label'", "'Area'", "'Who'"]
    data = MEASUREMENTS(saved(lines("t,rep,Well,Lamp,count", [(t, k, f"A{k}", t % 2, t + k) for t, k in WELLS])))
    assert list(data.attrs["reading"]["left_out"]) == ["'Well'", "'Lamp'"]


@pytest.mark.parametrize("name", ["trackmate_spots", "mosaic_tracks", "cellprofiler_nuclei"])
def test_real_exports_account_for_every_column_without_a_warning(shared, name):
    path = shared / f"data/exports/{name}.csv"
    reading, headings = COORDINATES(path).attrs["reading"], pd.read_csv(path, sep=None, engine="python", nrows=1)
    assert len(reading["columns"]) + len(reading["left_out"]) == headings.shape[1]


def test_invented_exports_account_for_every_column_without_a_warning(export):
    path, _ = export
    reading, headings = COORDINATES(path).attrs["reading"], pd.read_csv(path, sep=None, engine="python", nrows=1)
    assert len(reading["columns"]) + len(reading["left_out"]) == headings.shape[1]


def test_the_sd_scale_and_trials_of_values_are_read(saved):
    data = MEASUREMENTS(saved("t,N,SD,Scale,trials\n1,7,2,40,9\n0,5,0.5,50,8\n2,,,,\n"))
    expected = {"time": [0, 1], "value": [5, 7], "sd": [0.5, 2], "scale": [50, 40], "trials": [8, 9]}
    assert data[:2].to_dict("list") == expected
    assert MEASUREMENTS(saved("t,N,SEM\n0,5,1\n1,7,2\n"), parameters={"sd": "SEM"})["sd"].tolist() == [1, 2]
    with pytest.raises(rw.InputError, match="row 3, column 'SEM': the sd of a value must be above 0"):
        MEASUREMENTS(saved("t,N,SEM\n0,5,1\n1,7,\n"), parameters={"sd": "SEM"})


def test_a_mean_has_the_mean_scale_of_its_values_and_none_of_their_sds(saved):
    path = saved("t,count,scale,sd\n0,10,1,1\n0,30,3,2\n0,,8,2\n")
    with pytest.warns(UserWarning, match="'sd' was left out"):
        assert MEASUREMENTS(path, replicates="mean").to_dict("list") == {"time": [0], "value": [20], "scale": [2]}
    with pytest.raises(rw.InputError, match="not that of their mean"):
        MEASUREMENTS(path, replicates="mean", parameters="sd")


def test_an_sd_that_only_some_files_have_is_left_out(saved):
    files = [saved("t,count,sd\n0,5,1\n", "left.csv"), saved("t,count\n0,6\n", "right.csv")]
    with pytest.warns(UserWarning, match="right.csv has no sd"):
        assert list(MEASUREMENTS(files)) == ["time", "value", "experiment"]


@pytest.mark.parametrize(
    "text",
    [
        "Cycle Nr.,Time [s],Temp. [°C],B2,B3\n1,0,30.1,5,6\n2,90,29.9,7,8\n",
        "Cycle Nr.,1,2\nTime [s],0,90\nTemp. [°C],30.1,29.9\nB2,5,7\nB3,6,8\n",
        "Time,T° 600,B2,B3\n0:00:00,30,5,6\n0:01:30,30,7,8\n",
    ],
)
def test_a_plate_reader_has_only_its_wells_for_replicates(saved, text):
    data = MEASUREMENTS(saved(text), wide="replicate", time_unit="s")
    assert data.values.tolist() == [[0, 5, "B2"], [90, 7, "B2"], [0, 6, "B3"], [90, 8, "B3"]]
    assert "as a record of the instrument" in data.attrs["reading"]["left_out"].values()


def test_conditions_that_are_named_after_temperatures_are_no_records(saved):
    data = MEASUREMENTS(saved("t,25°C,37°C,Temp shock\n0,5,6,7\n"), wide="experiment")
    assert data["value"].tolist() == [5, 6, 7]
    with pytest.warns(UserWarning, match="'CO2' was left out, but may be one more experiment"):
        MEASUREMENTS(saved("t,Air,CO2\n0,5,6\n"), wide="experiment")


def test_the_row_numbers_of_a_long_table_are_no_axis(saved):
    points = pd.DataFrame(np.random.default_rng(0).random((2000, 2)), columns=["x", "y"])
    assert COORDINATES(saved(points.to_csv())).attrs["reading"]["left_out"] == {"1": "as not needed"}


def test_means_blanks_and_temperatures_among_wells_are_reported(saved):
    with pytest.warns(UserWarning, match="'Average' was left out"):
        assert MEASUREMENTS(saved("t,B2,B3,Average\n0,5,7,6\n"), wide="replicate")["value"].tolist() == [5, 7]
    with pytest.warns(UserWarning, match="'Blank' was read as a replicate"):
        MEASUREMENTS(saved("t,B2,B3,Blank\n0,5,7,0\n"), wide="replicate")
    with pytest.warns(UserWarning, match="rows of 'Temperature' were left out"):
        data = MEASUREMENTS(saved("Time [h],0,2\nTemperature,30,31\nB2,5,7\n"), wide="time", replicate=1)
    assert (data["value"].tolist(), data.attrs["reading"]["units"]) == ([5, 7], {"time": "h"})


# The reader, the file, and the column and the labels that its tables get.
STACKED = {
    "comments": (COORDINATES, "# Left\nx,y\n1,2\n3,4\n# Right\nx,y\n5,6\n", "image", ["Left", "Left", "Right"]),
    "one header": (COORDINATES, "x,y\n# Field 1\n1,2\n# Field 2\n5,6\n", "image", ["Field 1", "Field 2"]),
    "file's title": (COORDINATES, "Assay\nWT\nx y\n1 2\n\nKO line\nX Y\n5 6\n", "image", ["KO line", "WT"]),
    "tracks": (COORDINATES, "Track 1\nt,x\n0,1\n1,2\nTrack 2\nt,x\n0,5\n", "track", ["Track 1"] * 2 + ["Track 2"]),
    "own images": (COORDINATES, "WT\nimage,x\n1,1\nKO\nimage,x\n1,5\n", "image", ["KO: 1", "WT: 1"]),
    "conditions": (MEASUREMENTS, "WT,\nt,n\nh,\n0,1\n,\nKO,\nt,n\nh,\n0,5\n", "experiment", ["KO", "WT"]),
    "replicates": (MEASUREMENTS, "Rep 1\nt,n\n0,1\nRep 2\nt,n\n0,5\n", "replicate", ["Rep 1", "Rep 2"]),
    "times": (MEASUREMENTS, "t = 0 h\nx,n\n1,1\n2,2\n\nt = 6 h\nx,n\n1,5\n", "time", [0, 0, 6]),
    "long": (
        *(COORDINATES, lines("A\nx", zip(range(400))) + lines("B\nx", zip(range(300)))),
        *("image", ["A"] * 400 + ["B"] * 300),
    ),
}


@pytest.mark.parametrize("case", STACKED)
def test_stacked_tables_are_named_by_their_titles(saved, case):
    reader, text, column, expected = STACKED[case]
    assert reader(saved(text))[column].tolist() == expected


@pytest.mark.parametrize("between", ["x,y\n", "\n", "# the other half\n"])
def test_blocks_of_points_without_titles_are_in_doubt(saved, between):
    path = saved(f"x,y\n1,2\n3,4\n{between}5,6\n7,8\n")
    with pytest.warns(UserWarning, match="2 blocks.*before row 5.*one table.*stacked"):
        assert "image" not in COORDINATES(path)
    assert COORDINATES(path, stacked=True)["image"].tolist() == [1, 1, 2, 2]
    assert "image" not in COORDINATES(path, stacked=False)


def test_a_repeated_header_parts_experiments_only_if_their_times_repeat(saved):
    with pytest.warns(UserWarning, match="Each was read as one experiment"):
        assert MEASUREMENTS(saved("t,n\n0,1\n1,2\nt,n\n0,3\n"))["experiment"].tolist() == [1, 1, 2]
    with pytest.warns(UserWarning, match="repeated header.*one table"):
        assert MEASUREMENTS(saved("t,n\n0,1\n1,2\nt,n\n2,3\n")).values.tolist() == [[0, 1], [1, 2], [2, 3]]


def test_a_table_with_another_header_is_not_lost_or_mixed_in(saved):
    with pytest.raises(rw.InputError, match=r"row 3.*another table"):
        COORDINATES(saved("x,y\n1,2\ny,x\n3,4\n"))
    with pytest.warns(UserWarning, match="rows 2, 3 hold numbers, but were skipped"):
        COORDINATES(saved("x,y\n1,2\n3,4\nx,y,frame\n5,6,0\n"))


def test_comments_among_the_rows_are_named(saved):
    data = MEASUREMENTS(saved("t,n\n0,1\n# 1,90\n2,3\n"))
    assert "Comments and titles among the rows were skipped: 3." in data.attrs["reading"]["notes"]
