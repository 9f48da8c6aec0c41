import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rwjax as rw
from rwjax.io.account import Reading

CLEAN = "Time (h),Position (µm),Species,Count\n0,25,Grün,1088.5\n0,1075,Grün,75.25\n12.5,25,Red,0.5\n12.5,1075,Red,\n"
EXPECTED = pd.DataFrame(
    {
        "time": [0, 0, 12.5, 12.5],
        "x": [25.0, 1075.0, 25.0, 1075.0],
        "value": [1088.5, 75.25, 0.5, np.nan],
        "species": ["Grün", "Grün", "Red", "Red"],
    }
)
HEADER, *ROWS = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return rw.read_measurements(path, **options)

    return read


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(buffer)
    return buffer.getvalue()


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "whitespace": CLEAN.replace("Red,\n", "Red,NA\n").replace(",", "   "),
    "semicolons": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1075", "1.075").replace("1088", "1.088"),
    "thousands commas": CLEAN.replace("1075", '"1,075"'),
    "title": "Scratch assay, plate 3\n\n" + CLEAN,
    "unit row": "\n".join(["Time,Position,Species,Count", "h,µm,,cells", *ROWS]),
    "units in cells": CLEAN.replace("\n0,", "\n0 h,").replace("12.5,", "12.5 h,"),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "upper case": "\n".join([HEADER.upper(), *ROWS]),
    "full-width brackets": CLEAN.replace(" (", "（").replace(")", "）"),
    "unsorted": "\n".join([HEADER, *reversed(ROWS)]),
    "header again": "\n".join([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "workbook": workbook(
        Notes=[["Plate 3"]], Counts=[HEADER.split(","), *EXPECTED.iloc[:, [0, 1, 3, 2]].values.tolist()]
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them_read_like_the_clean_one(read, form):
    pd.testing.assert_frame_equal(read(SAVED[form]), EXPECTED, check_exact=True)


def test_a_guessed_code_page_is_reported_if_names_depend_on_it(read):
    with pytest.warns(UserWarning, match="Species.*cp1252"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("t,species,n\n0,Волк,1".encode("cp1251"), encoding="cp1251")["species"][0] == "Волк"


def test_wide_tables_equal_long_ones(read):
    long = read("t,x,n\n0,1,5\n0,2,6\n12,1,7\n12,2,8")
    pd.testing.assert_frame_equal(read("Position,0 h,12 h\n1,5,7\n2,6,8"), long)
    pd.testing.assert_frame_equal(read("x,day-0,day-12\n1,5,7\n2,6,8"), long)
    pd.testing.assert_frame_equal(read("time,x=1,x=2\n0,5,6\n12,7,8", wide="x"), long)
    pd.testing.assert_frame_equal(read(workbook(A=[["x", 0, 12], [1, 5, 7], [2, 6, 8]])), long)
    pd.testing.assert_frame_equal(read("0 1 5\n0 2 6\n12 1 7\n12 2 8", time=1, x=2, value=3), long)


def test_replicates_and_species_in_columns(read):
    text = "t,a1,a2,b\n0,1,3,10\n5,,4,20"
    kept = read(text, value=["a1", "a2"])
    np.testing.assert_array_equal(kept[["replicate", "value"]], [[1, 1], [1, np.nan], [2, 3], [2, 4]])
    mean = read(text, value={"prey": ["a1", "a2"], "wolf": "b"}, replicates="mean")
    assert mean.values.tolist() == [[0, 2, "prey"], [5, 4, "prey"], [0, 10, "wolf"], [5, 20, "wolf"]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,n\n0,1\n\n1,abc", {}, "row 4, column 'n': 'abc' is not a number"),
        ("t,n\n0,1\n,2", {}, "row 3, column 't': the time is missing"),
        ("t,n\n0,1\n1,=1+1", {}, "row 3, column 'n'"),
        ("t,n\n0,1\n1,inf", {}, "row 3, column 'n'"),
        ("t,n\n12:30,1\n13:30,2", {}, "row 2, column 't'.*plain numbers"),
        ("t;n\n0;1.025\n1;7", {}, "row 2, column 'n': '1.025' may be 1.025 or 1025"),
        ("t;n;cv\n0;1.025;1.2E-03\n1;7;0.5", {"value": "n"}, "may be 1.025 or 1025"),
        ("t,n\n0,1\n1,2,5\n2,3", {}, "row 3: it has 3 cells.*decimal comma"),
        ('t,n\n0,1\n1,"2\n2,3\n', {}, "row 3.*quote"),
        ("t,n,well\n0,1,A\n0,2,B", {"value": "n"}, "rows 2 and 3 have the same time"),
        ("t,n\n0,1", {"value": "m"}, "Unknown value column 'm'.*t, n"),
        ("t,N,N\n0,1,2", {"value": "N"}, "columns 2 and 3 both match"),
        ("t,a,b\n0,1,2", {}, "no column that is plainly the value"),
        ("x,0 h,1 day\n0,1,2", {}, "worded unlike"),
        ("t,n\n", {}, "no rows of numbers"),
        ("", {}, "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", {}, "not a text file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, r"old \(.xls\)"),
        (workbook(A=[["t", "n"], [0, 1]])[:900], {}, "damaged"),
        (workbook(A=[["t", "n"], [0, 1]], B=[["t", "n"], [0, 2]]), {}, "several sheets.*'A', 'B'"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause_and_the_place(read, text, options, message):
    with pytest.raises(rw.InputError, match=message):
        read(text, **options)


def test_options_settle_what_the_file_leaves_open(read):
    assert read("t;n\n0;1.025", decimal=",")["value"][0] == 1025
    assert read("t;n\n0;1.025", decimal=".")["value"][0] == 1.025
    assert read(workbook(A=[["t", "n"], [0, 1]], B=[["t", "n"], [0, 1.025]]), sheet="b")["value"][0] == 1.025


@given(st.lists(st.floats(-1e12, 1e12), min_size=2, max_size=8), st.sampled_from([",.", ";,", "\t,", "\t.", " ."]))
def test_numbers_survive_exactly(tmp_path_factory, values, signs):
    path = tmp_path_factory.getbasetemp() / "numbers.txt"
    with path.open("w", newline="") as file:
        rows = ([f"{k + 0.5}".replace(".", signs[1]), repr(v).replace(".", signs[1])] for k, v in enumerate(values))
        csv.writer(file, delimiter=signs[0]).writerows([["time", "value"], *rows])
    assert rw.read_measurements(path)["value"].tolist() == values


def test_rows_keep_their_numbers_across_chunks(read):
    text = "t,n\n" + "".join(f"{k},{k % 7}\n" for k in range(30_000))
    np.testing.assert_array_equal(read(text)["value"], np.arange(30_000) % 7)
    with pytest.raises(rw.InputError, match="row 30002, column 'n'"):
        read(text + "30000,?")


def test_input_past_the_limit_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr("rwjax.io.sheets.SIZE_LIMIT", 20_000)
    with pytest.raises(rw.InputError, match="larger than the limit"):
        read("t,n\n" + "0,1\n" * 5000)
    with pytest.raises(rw.InputError, match="unpacks to more than the limit"):
        read(workbook(A=[["t", "n"], *[[0, 1]] * 500]))


@pytest.mark.parametrize("seeded", [10, 12, 14, 16, 18, 20])
def test_the_scratch_assays_equal_a_plain_reading(shared, seeded):
    path, columns = shared / f"data/jin2016/CellDensity_{seeded}.csv", ["Num_Cells1", "Num_Cells2", "Num_Cells3"]
    plain = pd.read_csv(path).dropna(subset="Time").sort_values(["Time", "Position"])
    found = rw.read_measurements(path, value=columns, replicates="mean")
    np.testing.assert_allclose(found, np.c_[plain["Time"], plain["Position"], plain[columns].mean(axis=1)])


def test_an_invented_scratch_assay_equals_a_plain_reading(saved):
    """As such files come: a byte-order mark, densities among the counts, the time last, and empty rows at the end."""
    columns, places = ["Num_Cells1", "Num_Cells2", "Num_Cells3"], np.arange(25, 400, 50)
    counts = np.random.default_rng(0).integers(0, 90, (3, len(places), 3))
    rows = ["\ufeffColumn,Position,Num_Cells1,Dens1,Num_Cells2,Dens2,Num_Cells3,Dens3,AvgCell,DensSD,Time"]
    for k, j in np.ndindex(counts.shape[:2]):
        cells = ",".join(f"{n},{n / 7e4:.2E}" for n in counts[k, j])
        rows.append(f"{j + 1},{places[j]},{cells},{counts[k, j].mean():.0f},{counts[k, j].std() / 7e4:.2E},{12 * k}")
    found = rw.read_measurements(saved("\n".join([*rows, "," * 10, "," * 10])), value=columns, replicates="mean")
    expected = np.c_[np.repeat([0, 12, 24], len(places)), np.tile(places, 3), counts.mean(axis=2).ravel()]
    np.testing.assert_allclose(found, expected)


def test_columns_of_parameters_are_kept_and_tell_rows_apart(saved):
    path = saved("dose (1/h);0 h;12 h\n0,5;10;30\n0,25;11;20\n")
    data = rw.read_measurements(path, parameters={"birth.rate": 1})
    assert data.to_dict("list") == {
        "time": [0, 12] * 2,
        "value": [11, 20, 10, 30],
        "birth.rate": [0.25, 0.25, 0.5, 0.5],
    }


@pytest.mark.parametrize(
    ("parameters", "message"),
    [("p", "row 3, column 'p': the p is missing"), ("q", "Unknown q column"), ({"x": "p"}, "own"), ([1], "list names")],
)
def test_unusable_columns_of_parameters_are_refused(saved, parameters, message):
    with pytest.raises(rw.InputError, match=message):
        rw.read_measurements(saved("p,time,count\n1,0,5\n,1,6\n"), parameters=parameters)


def test_a_line_pasted_from_windows_into_utf8_keeps_its_letters(read):
    content = "t,species,value\n0,Grün,1\n1,Grün,2\n2,Grün,3\n3,Grün,4\n".encode() + "4,Grün,5\n".encode("cp1252")
    with pytest.warns(UserWarning, match="UTF-8 mixed with cp1252"):
        assert read(content)["species"].tolist() == ["Grün"] * 5


def test_a_date_in_several_columns_follows_the_calendar(read):
    def days(*dates, header="Year,Month,Day"):
        content = "\n".join([f"{header},n", *(f"{date},1" for date in dates)])
        return read(content, time=header.split(","), time_unit="d")["time"].tolist()

    assert days("2023,12,31", "2024,2,28", "2024,3,1") == [0, 59, 61]
    assert days("2023,12", "2024,2", "2024,3", header="Year,Month") == [0, 62, 91]
    assert days("28,2,2023,6", "1,3,2023,18", header="Day,Month,Year,Hour") == [0, 1.5]
    with pytest.raises(rw.InputError, match="row 3: the year, month and day make no date"):
        days("2023,2,28", "2023,2,29")


def test_the_accounts_of_two_files_differ_only_if_their_units_do(read):
    hours, more, days = (
        next(own for own in read(text).attrs.values() if isinstance(own, Reading))
        for text in ("t (h),n\n0,1", "t (h),n\n1,2\n2,3", "t (d),n\n0,1")
    )
    assert (hours != more, hours != days) == (False, True)
