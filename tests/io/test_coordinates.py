import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rwjax as rw

TRACKMATE = """LABEL,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME
Label,Track ID,X,Y,Z,T,Frame
Label,Track ID,X,Y,Z,T,Frame
,,(micron),(micron),(micron),(sec),
ID3,1,5.5,6.0,0.0,30.0,1
ID1,0,1.0,2.0,0.0,0.0,0
ID4,,9.0,9.0,0.0,0.0,0
ID2,1,3.0,4.0,0.0,0.0,0
"""


def test_tracks_are_sorted_and_scaled_and_a_flat_z_is_dropped(tmp_path):
    (path := tmp_path / "spots.csv").write_text(TRACKMATE)
    with pytest.warns(UserWarning, match="is already in"):
        found = rw.read_coordinates(path, scale=2, time_scale=1 / 60)
    assert list(found) == ["x", "y", "time", "track"]
    np.testing.assert_array_equal(
        found.astype(float), [[2, 4, 0, 0], [6, 8, 0, 1], [11, 12, 0.5, 1], [18, 18, 0, np.nan]]
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y\n1,2\n3,", {"drop_missing": False}, "row 3, column 'y': the y is missing"),
        ("east,north\n1,2", {}, "no column that is plainly the x.*east, north"),
        ("x,y\n1,2", {"x": "y", "y": "y"}, "two purposes"),
        ("x,y\n1,2", {"scale": 0}, "scale must be a number above 0"),
        ("3\nTREES\n0 1 0 1 1\n.1 .2\n.3 .4", {}, "announces 3 points and has 2"),
    ],
)
def test_refusals(tmp_path, text, options, message):
    (path := tmp_path / "points.txt").write_text(text)
    with pytest.raises(rw.InputError, match=message):
        rw.read_coordinates(path, **options)


@pytest.mark.parametrize(
    ("name", "plain", "columns"),
    [
        ("trackmate_spots", {"skiprows": [1, 2, 3]}, ["POSITION_X", "POSITION_Y", "POSITION_T", "TRACK_ID"]),
        ("mosaic_tracks", {"sep": "\t"}, ["x", "y", "Frame", "Trajectory"]),
        ("cellprofiler_nuclei", {}, ["Location_Center_X", "Location_Center_Y", "ImageNumber"]),
    ],
)
def test_exports_read_as_they_are(shared, name, plain, columns):
    path = shared / f"data/exports/{name}.csv"
    expected = pd.read_csv(path, **plain)[columns]
    np.testing.assert_allclose(sorted(rw.read_coordinates(path).values.tolist()), sorted(expected.values.tolist()))


def test_invented_exports_read_as_they_are(export):
    path, expected = export
    np.testing.assert_allclose(sorted(rw.read_coordinates(path).values.tolist()), sorted(expected.values.tolist()))


def test_an_invented_point_pattern_keeps_its_window(saved):
    trees = rw.read_coordinates(saved("3\nOAKS\n0 40 0 50 10\n1 49\n20 7\n39 30\n", "oaks.dat"))
    assert (trees.values.tolist(), trees.attrs["window"]) == ([[1, 49], [20, 7], [39, 30]], ((0, 40), (0, 50)))


def test_a_point_pattern_keeps_its_window(shared):
    pines = rw.read_coordinates(shared / "data/points/pines.dat")
    assert (len(pines), pines.attrs["window"]) == (71, ((0, 96), (0, 100)))


def test_a_profile_counts_every_agent_and_keeps_empty_bins():
    frame = pd.DataFrame({"x": [0, 1, 10, 9.0], "y": 1.0, "time": [0, 0, 0, 2.0], "species": list("aaba")})
    domain = rw.Domain(x=(0, 10), y=(0, 4))
    counts = rw.density_profile(frame, domain, 2, counts=True).set_index(["species", "time", "x"])["value"]
    assert counts[counts > 0].to_dict() == {("a", 0, 2.5): 2, ("a", 2, 7.5): 1, ("b", 0, 7.5): 1}
    assert len(counts) == 8
    np.testing.assert_allclose(rw.density_profile(frame, domain, 2)["value"], counts / 20)
    with pytest.raises(rw.InputError, match="2 agents lie outside x"):
        rw.density_profile(frame, rw.Domain(x=(0, 5), y=(0, 4)))


@given(st.integers(0, 1000))
def test_msd_equals_a_loop_over_pairs_with_gaps(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(itertools.product(range(3), 0.5 * np.arange(7)), columns=["track", "time"])
    frame = frame.assign(x=rng.normal(size=21), y=rng.normal(size=21)).sample(17, random_state=seed)
    squares = {}
    for a, b in itertools.permutations(frame.itertuples(), 2):
        if a.track == b.track and 0 < b.time - a.time <= 2:
            squares.setdefault(b.time - a.time, []).append((a.x - b.x) ** 2 + (a.y - b.y) ** 2)
    found = rw.mean_squared_displacement(frame, max_lag=2)
    expected = [(lag, np.mean(values), len(values)) for lag, values in sorted(squares.items())]
    np.testing.assert_allclose(found[["time", "value", "pairs"]], expected)


def test_the_error_of_an_msd_is_that_of_a_mean_over_tracks():
    steps = np.array([1.0, 2.0, 4.0])
    frame = pd.DataFrame({"track": [0, 1, 2] * 2, "time": np.repeat([0.0, 1.0], 3), "x": np.r_[0, 0, 0, steps]})
    assert rw.mean_squared_displacement(frame)["se"][0] == pytest.approx(np.std(steps**2, ddof=1) / np.sqrt(3))


def test_a_track_that_splits_is_reported():
    frame = pd.DataFrame({"track": 0, "time": [0.0, 1, 2, 2], "x": [0.0, 1, 5, -5]})
    with pytest.warns(UserWarning, match="1 tracks split or merge"):
        assert rw.mean_squared_displacement(frame)["value"].tolist() == [1]


def test_a_start_takes_one_time_and_parts_the_species():
    frame = pd.DataFrame({"x": [1.0, 2, 3], "time": [0.0, 0, 4], "species": list("aba")})
    assert {name: start.points.tolist() for name, start in rw.start_from(frame).items()} == {"a": [[1]], "b": [[2]]}
    assert rw.start_from(frame, time=4)["a"].points.tolist() == [[3]]
    with pytest.raises(rw.InputError, match="Unknown time"):
        rw.start_from(frame, time=1)


@given(st.lists(st.tuples(st.floats(-1, 7), st.floats(-1, 5)), min_size=1, max_size=12))
def test_with_exclusion_every_agent_gets_a_site_of_its_own(points):
    model = rw.LatticeModel(rw.Lattice((4, 3), spacing=2), move=rw.Move())
    sites = rw.start_from(pd.DataFrame(points, columns=["x", "y"]), model=model).points
    assert len({tuple(site) for site in sites} & set(itertools.product([0, 2, 4, 6], [0, 2, 4]))) == len(points)
    assert np.abs(sites - points).max(axis=1).min() <= 1
