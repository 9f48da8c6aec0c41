import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rwjax as rw
from tests.points.cases import assert_within, box


def test_the_swedish_pines(shared):
    pines = rw.read_coordinates(shared / "data/points/pines.dat")
    window = rw.Domain(x=(0, 96), y=(0, 100))
    assert float(rw.ripley_k(pines, window, 9)) == pytest.approx(130.4998, abs=5e-5)
    # Whole coordinates put many distances on the edges of bins.
    g = rw.pair_correlation(pines, window, 9, bins=9)
    assert float((g * 2 * np.pi * g["r"]).sum()) == pytest.approx(130.4998, abs=5e-5)


def test_a_file_of_whole_coordinates_equals_a_sum_over_pairs(tmp_path):
    """An invented stand in the format of the pines, with many distances on the edges of bins."""
    width, height, count = 40, 50, 120
    places = np.random.default_rng(0).choice(width * height, count, replace=False)
    points = np.stack(np.divmod(places, height), axis=1)
    rows = "".join(f"{x} {y}\n" for x, y in points)
    (tmp_path / "stand.dat").write_text(f"{count}\nSTAND\n0 {width} 0 {height} 1\n{rows}")
    stand, window = rw.read_coordinates(tmp_path / "stand.dat"), rw.Domain(x=(0, width), y=(0, height))

    dx, dy = np.abs(points[:, None] - points[None])[~np.eye(count, dtype=bool)].T
    translation_weights = width * height / ((width - dx) * (height - dy))
    expected = width * height / (count * (count - 1)) * translation_weights[dx**2 + dy**2 <= 5**2].sum()
    assert (dx**2 + dy**2 == 5**2).any()
    assert float(rw.ripley_k(stand, window, 5)) == pytest.approx(expected, rel=1e-9)
    g = rw.pair_correlation(stand, window, 5, bins=5)
    assert float((g * 2 * np.pi * g["r"]).sum()) == pytest.approx(expected, rel=1e-9)


def test_two_points_by_hand():
    points = [[0.1, 0.5], [0.9, 0.5]]
    np.testing.assert_allclose(rw.ripley_k(points, box(), [0.19, 0.2]), [0, 1])
    np.testing.assert_allclose(rw.ripley_k(points, box(boundary="reflecting"), [0.79, 0.8]), [0, 5])


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
def test_random_points_are_uncorrelated(ndim, boundary):
    rng = np.random.default_rng(ndim)
    table = pd.DataFrame(2 * rng.random((200 * 60, ndim)), columns=list("xyz"[:ndim]))
    table = table.assign(image=np.arange(len(table)) // 60, species=rng.choice(["oak", "ash"], len(table)))
    g = rw.pair_correlation(table, box(ndim, boundary, 2), 1.0, bins=4)
    assert g.dims == ("image", "species", "other_species", "r")
    assert_within(g.mean("image"), 1, stats.sem(g.values))


def test_species_and_times_are_kept_apart():
    table = pd.DataFrame({"x": [0.1, 0.15, 0.6, 0.1, 0.2], "species": list("abbaa"), "time": [2, 2, 2, 0, 0]})
    k = rw.ripley_k(table, box(1), 0.12)
    np.testing.assert_allclose(k.sel(time=2), [[np.nan, 0.5], [0.5, 0]])
    np.testing.assert_allclose(k.sel(time=0), [[1, np.nan], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("points", "r", "message"),
    [
        ([[0.1, 0.1], [1.2, 0.3]], 0.1, "1 points lie outside x"),
        ([[0.1, 0.1], [np.nan, 0.3]], 0.1, "missing"),
        ([[0.1, 0.1]], 0.1, "at least two"),
        ([0.1, 0.2], 0.1, "axes x, y"),
        ("pines.csv", 0.1, "read_coordinates"),
        ([[0.1, 0.1], [0.2, 0.3]], 0.6, "half a periodic side"),
        ([[0.1, 0.1], [0.2, 0.3]], [0.2, 0.1], "increasing"),
    ],
)
def test_bad_patterns_are_refused(points, r, message):
    with pytest.raises(rw.InputError, match=message):
        rw.ripley_k(points, box(), r)
