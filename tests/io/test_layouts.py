"""Other ways to lay out or store the same table, and the exports of particular tools."""

import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import rwjax as rw

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LONG = "time,x,count\n0,10,1\n0,30,2\n6,10,3\n6,30,4\n"
EXPECTED = [[0, 10, 1], [0, 30, 2], [6, 10, 3], [6, 30, 4]]
BY_TIME = {0: [["x", "count"], [10, 1], [30, 2]], 6: [["x", "count"], [10, 3], [30, 4]]}


def as_text(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def old_workbook(sheets):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.add_sheet(title)
        for k, row in enumerate(rows):
            for column, cell in enumerate(row):
                is_date = isinstance(cell, datetime.datetime)
                page.write(k, column, cell, xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm" if is_date else "general"))
    book.save(buffer)
    return buffer.getvalue()


LAYOUTS = {
    "given separator": (LONG.replace(",", "~"), {"separator": "~"}),
    "semicolons in text": (LONG.replace("\n", ",a;b;c;d;e;f\n"), {}),
    "positions as the header": (",10,30\n0,1,2\n6,3,4\n", {"wide": "x", "time": 1}),
    "times as the header": (",0,6\n10,1,3\n30,2,4\n", {"wide": "time", "x": 1}),
    "transposed": ("time,0,0,6,6\nx,10,30,10,30\ncount,1,2,3,4\n", {}),
    "a row of totals": (LONG + "Total,,10\n", {}),
    "gzip": (gzip.compress(LONG.encode()), {}),
    "xls": (old_workbook({"Data": [["time", "x", "count"], *EXPECTED]}), {}),
    "sheets named by time": (old_workbook({"6 h": BY_TIME[6], "0 h": BY_TIME[0]}), {}),
    "sheets given by time": (old_workbook({"a": BY_TIME[6], "b": BY_TIME[0]}), {"sheet": {0: "b", 6: "a"}}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_long_table(saved, layout):
    content, options = LAYOUTS[layout]
    assert rw.read_measurements(saved(content), **options).values.tolist() == EXPECTED


def test_a_file_for_each_time(saved, tmp_path):
    files = {time: saved(as_text(rows), f"scan_{time}h.csv") for time, rows in BY_TIME.items()}
    for path in (files, list(files.values())[::-1], tmp_path / "scan_*.csv"):
        assert rw.read_measurements(path).values.tolist() == EXPECTED
    assert rw.read_measurements(tmp_path / "scan_*.csv", time_unit="min")["time"].max() == 360


def test_a_bare_number_in_a_name_is_a_guess(saved):
    files = [saved(as_text(rows), f"scan{time}.csv") for time, rows in BY_TIME.items()]
    with pytest.warns(UserWarning, match="taken from the names.*dict"):
        assert rw.read_measurements(files).values.tolist() == EXPECTED


def test_files_that_overlap_in_time_stay_apart_and_share_a_unit(saved):
    files = [saved("track,t (h),x\n1,0,0\n1,1,1\n", "left.csv"), saved("track,t (min),x\n1,0,9\n", "right.csv")]
    found = rw.read_coordinates(files)
    assert found[["time", "image"]].values.tolist() == [[0, "left"], [60, "left"], [0, "right"]]


@pytest.mark.parametrize(
    ("first", "later", "options"),
    [
        ("2024-02-28 18:00", "2024-03-01 00:00", {}),
        ("2024-03-30T20:00:00+01:00", "2024-04-01T03:00:00+02:00", {}),
        ("28.02.2024 18:00", "01.03.2024 00:00", {}),
        ("2/28/2024 6:00 PM", "3/1/2024 12:00 AM", {}),
        ("28 Feb 2024 18:00", "1 Mar 2024 00:00", {}),
        ("01/02/2024 00:00", "02/02/2024 06:00", {"time_format": "%d/%m/%Y %H:%M"}),
        ("00:15:00", "30:15:00", {}),
        ("0:15:00", "30:15:00", {"time_format": "%H:%M:%S"}),
        ("0h15m", "30h15m", {"time_format": "%Hh%Mm"}),
        ("15:00.5", "1815:00.5", {"time_format": "%M:%S.%f"}),
        ("00:15:00", "1.06:15:00", {}),
        ("45350.75", "45352", {"time_format": "excel"}),
        ("1709143200", "1709251200", {"time_format": "unix"}),
        ("1709143200000", "1709251200000", {"time_format": "unix_ms"}),
    ],
)
def test_dates_count_from_the_earliest(saved, first, later, options):
    data = rw.read_measurements(saved(f"time,count\n{later},2\n{first},1\n"), time_unit="h", **options)
    assert data.values.tolist() == [[0, 1], [30, 2]]


def test_dates_in_other_places(saved):
    cells = [["date", "count"], [datetime.datetime(2024, 2, 28, 18), 1], [datetime.datetime(2024, 3, 1), 2]]
    for content in (
        old_workbook({"Data": cells}),
        "Date,Time,count\n2024-02-28,18:00:00,1\n2024-03-01,00:00:00,2\n",
        "species,2024-02-28 18:00,2024-03-01 00:00\nfox,1,2\n",
    ):
        assert rw.read_measurements(saved(content), time_unit="d")["time"].tolist() == [0, 1.25]


@pytest.mark.parametrize("shown", ["h:mm:ss", "[h]:mm"])
def test_elapsed_times_in_a_workbook_may_pass_a_day(saved, shown):
    # Spreadsheets count a 29 February 1900, which is day 60.
    days, new, old = [0, 0.5, 1.25, 59.5, 60.5, 400], openpyxl.Workbook(), xlwt.Workbook()
    new.active.append(["time", "count"])
    (page := old.add_sheet("Data")).write(0, 0, "time")
    page.write(0, 1, "count")
    for k, day in enumerate(days, 1):
        new.active.append([day, k])
        new.active.cell(k + 1, 1).number_format = shown
        page.write(k, 0, day, xlwt.easyxf(num_format_str=shown))
        page.write(k, 1, k)
    for book in (new, old):
        book.save(buffer := io.BytesIO())
        assert rw.read_measurements(saved(buffer.getvalue()), time_unit="d")["time"].tolist() == days


def test_dates_in_a_workbook_keep_their_calendar(saved):
    book = openpyxl.Workbook()
    for row in (["date", "count"], [datetime.datetime(2024, 2, 28, 18), 1]):
        book.active.append(row)
    book.create_sheet("Old").sheet_state = "hidden"
    book.save(buffer := io.BytesIO())
    said = str(rw.read_measurements(saved(buffer.getvalue()), time_unit="d").attrs["reading"])
    assert "Time 0 is 2024-02-28 18:00:00" in said and "hidden were passed over: 'Old'" in said


def test_clock_times_that_wrap_are_reported(saved):
    with pytest.warns(UserWarning, match="falls back"):
        rw.read_measurements(saved("time,count\n0:00:00,1\n18:00:00,2\n12:00:00,3\n"), time_unit="h")


@pytest.mark.filterwarnings("error")
def test_a_missing_timestamp_brings_no_warning_for_programmers(saved):
    path = saved("id,date time,x\n1,2024-05-02 08:00,1\n1,,\n1,2024-05-02 11:00,3\n")
    assert rw.read_coordinates(path, track="id", time_unit="h", drop_missing=True)["time"].tolist() == [0, 3]


def test_quoted_cells_are_not_parted_at_the_spaces_of_a_title(saved):
    assert rw.read_coordinates(saved('"Dish 1",""\n"",""\n"x","y"\n"1","2"\n')).values.tolist() == [[1, 2]]


def test_the_number_of_a_track_may_have_a_thousands_separator(saved):
    assert rw.read_coordinates(saved('track,x\n7,1\n"1,250",2\n'))["track"].tolist() == [7, 1250]


def test_times_that_could_be_read_in_two_ways(saved):
    with pytest.raises(rw.InputError, match=r"row 2.*the day or the month first.*time_format"):
        rw.read_measurements(saved("time,n\n01/02/2024,1\n02/02/2024,2\n"), time_unit="d")
    with pytest.warns(UserWarning, match="hours and minutes"):
        assert rw.read_measurements(saved("time,n\n00:00,1\n01:30,2\n"), time_unit="min")["time"][1] == 90
    with pytest.warns(UserWarning, match="seconds since 1970"):
        assert rw.read_measurements(saved("time,n\n1709143200,1\n1709146800,2\n"), time_unit="h")["time"][1] == 1
    path = saved("date,n\n45350,1\n45351,2\n")
    with pytest.warns(UserWarning, match="spreadsheet's dates"):
        assert rw.read_measurements(path, time_unit="h")["time"][1] == 24
    assert rw.read_measurements(path, time_unit="h", time_format="number")["time"][1] == 45351


SPOT = '<Spot ID="{}" POSITION_X="{}" POSITION_Y="{}" POSITION_Z="0" POSITION_T="{}" FRAME="{}" VISIBILITY="{}"/>'
# Each has one track, which goes from (1, 2) to (4, 6) in 2 units of time.
TRACKS = {
    "TrackMate tracks": (
        '<Tracks spaceUnits="um" frameInterval="0.5" timeUnits="s"><particle>'
        '<detection t="0" x="1" y="2" z="0"/><detection t="4" x="4" y="6" z="0"/></particle></Tracks>',
        {},
    ),
    "TrackMate session": (
        '<TrackMate><Model spatialunits="micron" timeunits="sec"><AllSpots><SpotsInFrame>'
        + "".join(SPOT.format(*spot) for spot in [(8, 4, 6, 2, 1, 1), (7, 1, 2, 0, 0, 1), (9, 50, 50, 0, 0, 0)])
        + '</SpotsInFrame></AllSpots><AllTracks><Track TRACK_ID="3"><Edge SPOT_SOURCE_ID="7" SPOT_TARGET_ID="8"/>'
        '</Track></AllTracks><FilteredTracks><TrackID TRACK_ID="3"/></FilteredTracks></Model></TrackMate>',
        {},
    ),
    "Icy XML": (
        '<root><trackgroup><track id="5"><detection t="0" x="1" y="2" z="0" type="1"/>'
        '<detection t="2" x="4" y="6" z="0" type="1"/></track></trackgroup></root>',
        {},
    ),
    "Icy workbook": (
        old_workbook({"Tracks": [["track #", 0], ["", "", "t", "x", "y"], ["", "", 0, 1, 2], ["", "", 2, 4, 6]]}),
        {},
    ),
    "Imaris": (
        " \nPosition\n ==== \nPosition X,Position Y,Position Z,Unit,Category,Time,TrackID,ID,\n"
        "1,2,5,µm,Spot,0,1000000000,0,\n4,6,5,µm,Spot,2,1000000000,1,\n",
        {},
    ),
    "MTrackJ": ("Nr\tTID\tPID\tx [µm]\ty [µm]\tt [sec]\n1\t1\t1\t1\t2\t0\n2\t1\t2\t4\t6\t2\n", {}),
    "Manual Tracking": (" \tTrack n°\tSlice n°\tX\tY\tVelocity\n1\t1\t0\t1\t2\t-1\n2\t1\t2\t4\t6\t2.5\n", {}),
    "trackpy": ("y,x,mass,frame,particle\n2,1,70,0,0\n6,4,75,2,0\n", {}),
    "celltrackR": ('"","id","t","x","y"\n"1","a",0,1,2\n"2","a",2,4,6\n', {"track": "id"}),
}


@pytest.mark.parametrize("tool", TRACKS)
def test_exports_of_tracks(saved, tool):
    content, options = TRACKS[tool]
    found = rw.read_coordinates(saved(content), **options)
    assert list(found) == ["x", "y", "time", "track"] and found["track"].nunique(dropna=False) == 1
    assert found[["x", "y", "time"]].values.tolist() == [[1, 2, 0], [4, 6, 2]]


def test_cell_counter(saved):
    kind = "<Marker_Type><Type>{}</Type><Marker><MarkerX>{}</MarkerX><MarkerY>5</MarkerY></Marker></Marker_Type>"
    text = f"<CellCounter_Marker_File>{kind.format(1, 30)}{kind.format(2, 10)}</CellCounter_Marker_File>"
    assert rw.read_coordinates(saved(text)).values.tolist() == [[30, 5, "1"], [10, 5, "2"]]


def test_incucyte(saved):
    text = "Vessel Name: P1\nCell Type: PC-3\n\nDate Time\tElapsed\tA1\tA2\n"
    text += "13/01/2024 09:00:00\t0\t5\t6\n13/01/2024 11:00:00\t2\t7\t8\n"
    data = rw.read_measurements(saved(text), wide="replicate")
    assert data.values.tolist() == [[0, 5, "A1"], [2, 7, "A1"], [0, 6, "A2"], [2, 8, "A2"]]
    assert data.attrs["reading"]["units"] == {"time": "h"}


def test_a_forest_census(saved):
    text = "tag,sp,gx,gy,dbh,status\n1,oak,1,2,30,A\n2,ash,3,4,12,A\n3,oak,5,6,NA,D\n"
    found = rw.read_coordinates(saved(text), species="sp", where={"status": "A"})
    assert found.values.tolist() == [[3, 4, "ash"], [1, 2, "oak"]]


def test_animal_tags_are_projected_to_great_circle_distances(saved):
    text = "timestamp,location-long,location-lat,individual-local-identifier\n"
    text += "2024-05-01 06:00:00.000,179.9,60.0,Ida\n2024-05-01 09:00:00.000,-179.7,60.1,Ida\n"
    msd = rw.mean_squared_displacement(rw.read_coordinates(saved(text), time_unit="h", length_unit="km"))
    one, other, apart = np.radians([60.0, 60.1, 0.4])
    angle = np.arccos(np.sin(one) * np.sin(other) + np.cos(one) * np.cos(other) * np.cos(apart))
    np.testing.assert_allclose(msd[["time", "value"]], [[3, (6371.0088 * angle) ** 2]], rtol=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_degrees_are_not_joined_to_other_coordinates_in_silence(saved, order):
    degrees = saved("longitude,latitude\n10,50\n10.2,50.2\n", "north.csv")
    other = saved("x,y\n10,50\n10.1,50.1\n", "south.csv")
    with pytest.warns(UserWarning, match="north.csv has longitudes and latitudes and .*south.csv has other"):
        rw.read_coordinates([degrees, other][::order], length_unit="km")
    alike = saved("lon,lat\n10,50\n10.1,50.1\n", "east.csv")
    assert rw.read_coordinates([degrees, alike][::order], length_unit="km")["x"].abs().max() < 10


@pytest.mark.parametrize(
    ("header", "said"), [("x (km),y (km)", "x in km"), ("x,y (m)", "y in m"), ("x (px),y (px)", "x in pixel")]
)
@pytest.mark.parametrize("order", [1, -1])
def test_degrees_are_refused_beside_a_unit_of_length(saved, header, said, order):
    headers = {"north.csv": "longitude,latitude", "east.csv": "x,y", "south.csv": header}
    files = [saved(f"{own}\n10,50\n10.2,50.2\n", name) for name, own in headers.items()]
    with pytest.raises(rw.InputError, match=f"north.csv has longitudes .*south.csv has {said},.*Read the files apart"):
        rw.read_coordinates(files[::order])


def test_contacts(saved):
    expected = [[1101, 7], [7, 9], [9, 1101], [7, 1101], [9, 7]]
    rows = [[20 * k * k, *pair] for k, pair in enumerate(expected, 1)]
    for table in ([["t", "i", "j"], *rows], [["j", "i", "t"], *(row[::-1] for row in rows)]):
        assert rw.read_edges(saved(as_text(table))).values.tolist() == expected
    with pytest.warns(UserWarning, match="only columns 1 and 2"):
        assert rw.read_edges(saved("s,t,w\n1,2,9\n2,3,9\n")).values.tolist() == [[1, 2], [2, 3]]
    with pytest.warns(UserWarning, match="column 1 was taken for a time"):
        assert rw.read_edges(saved(as_text(rows))).values.tolist() == expected
    assert rw.read_edges(saved(as_text(rows)), source=2, target=3).values.tolist() == expected


def test_nodes_that_a_spreadsheet_has_rewritten(saved):
    edges = rw.read_edges(saved('from,to\n1,"1,200"\n1.200E+03,2\n'))
    pd.testing.assert_frame_equal(edges, rw.read_edges(saved("from,to\n1,1200\n1200,2\n")))
    for damaged in ("1.23E+11", "NaN"):
        with pytest.warns(UserWarning, match="missing or damaged"):
            rw.read_edges(saved(f"from,to\n1,2\n2,3\n{damaged},4\n"))
    with pytest.raises(rw.InputError, match="row 3: #REF! is no node"):
        rw.read_edges(saved("from,to\n1,2\n#REF!,3\n"))
