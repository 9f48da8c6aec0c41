"""The quick parse must give what reading each cell gives, and input beyond the limits is refused."""

import gzip
import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rwjax as rw
from rwjax.io import bulk, labels

ROWS = [[f"{k // 10}", f"{k % 10}", f"{k * 0.37:.2f}", f"{k % 7}.5", "ab"[k % 2]] for k in range(230)]
ODD_CELLS = ["", "NA", " 3 ", "1e3", "007", "+4", "1_0", "inf", "True", "0x1", '"5"', '"1,5"', '"', "1,2", "#", "é"]
ODD_CELLS += ["a long name of a kind", "Total", "'-x", "5 h", "0.30000000000000004", "1.234", "\u22121"]


def outcome(reader, path):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            table = reader(path)
        except rw.InputError as error:
            return str(error)
    return table.to_dict("list").__repr__(), str(table.dtypes), [str(one.message) for one in told]


def both_ways(reader, path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rwjax.io.cells.rest_of", lambda table: None)
        patch.setattr("rwjax.io.edges.rest_of", lambda table: None)
        slowly = outcome(reader, path)
    return outcome(reader, path), slowly


@pytest.mark.parametrize("cell", ODD_CELLS)
def test_an_odd_cell_far_down_is_read_as_it_would_be_cell_by_cell(saved, cell):
    for column in (0, 2, 4):
        rows = [["track", "time", "x", "y", "species"], *map(list, ROWS)]
        rows[-3][column] = cell
        quickly, slowly = both_ways(rw.read_coordinates, saved("\n".join(map(",".join, rows))))
        assert quickly == slowly
    edges = "".join(f"{k},{k + 1}\n" for k in range(220)) + f"{cell},3\n4,5\n"
    quickly, slowly = both_ways(rw.read_edges, saved(edges))
    assert quickly == slowly


@pytest.mark.parametrize(("separator", "decimal"), [",.", ";,", "\t.", " ."])
def test_a_clean_table_takes_the_quick_way_and_keeps_every_digit(saved, monkeypatch, separator, decimal):
    frames, read = [], bulk.Rest.read
    monkeypatch.setattr(bulk.Rest, "read", lambda *given: frames.append(read(*given)) or frames[-1])
    values = np.random.default_rng(0).normal(size=1000) * np.logspace(-20, 20, 1000)
    table = pd.DataFrame({"time": np.arange(1000) / 8, "value": values, "species": "a"})
    found = rw.read_measurements(saved(table.to_csv(sep=separator, decimal=decimal, index=False)))
    assert found.values.tolist() == table.values.tolist() and len(frames[0]) > 800


@given(st.lists(st.tuples(*[st.sampled_from([0.0, 1.0, 2.5])] * 3), min_size=1), st.booleans())
def test_rows_are_ordered_as_python_sorts_them(rows, beforehand):
    frame = pd.DataFrame(sorted(rows) if beforehand else rows, columns=list("abc"))
    assert list(labels.in_order(frame, ["a", "b"], ["c"]).itertuples(index=False)) == sorted(rows)


def test_too_many_columns_or_cells(saved, monkeypatch):
    with pytest.raises(rw.InputError, match="limit of 20,000 columns"):
        rw.read_measurements(saved(",".join(f"c{k}" for k in range(100_000)) + "\n" + "1," * 99_999 + "1\n"))
    monkeypatch.setattr("rwjax.io.tables.CELL_LIMIT", 1000)
    with pytest.raises(rw.InputError, match="limit of 1,000 cells"):
        rw.read_measurements(saved("t,n\n" + "0,1\n" * 600))


def test_a_gzip_file_is_measured_as_it_unpacks(saved, monkeypatch):
    packed = gzip.compress(b"t,n\n" + b"0,1\n" * 10_000)
    with pytest.raises(rw.InputError, match="damaged gzip"):
        rw.read_measurements(saved(packed[:-20]))
    monkeypatch.setattr("rwjax.io.sheets.SIZE_LIMIT", 20_000)
    with pytest.raises(rw.InputError, match="unpacks to more than the limit"):
        rw.read_measurements(saved(packed))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE Tracks [<!ENTITY a "1">]><Tracks><detection t="0" x="&a;" y="1"/></Tracks>', "entities"),
        ("<Tracks>" + "<a>" * 10_000, "nests more than 100"),
        ("<Tracks><particle>", "damaged XML"),
        ('<?xml version="1.0"?><svg/>', "not of TrackMate"),
    ],
    ids=["entity", "deep", "cut off", "foreign"],
)
def test_xml_that_is_refused(saved, text, message):
    with pytest.raises(rw.InputError, match=message):
        rw.read_coordinates(saved(text))


def test_a_workbook_expands_no_entity(saved):
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in (["t", "n"], [0, 77]):
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            if name.endswith("sheet1.xml"):
                content = content.replace(b"<worksheet", b'<!DOCTYPE worksheet [<!ENTITY a "77">]><worksheet')
            target.writestr(name, content.replace(b">77<", b">&a;<"))
    with pytest.raises(rw.InputError, match="damaged"):
        rw.read_measurements(saved(changed.getvalue()))
