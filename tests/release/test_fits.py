"""Tables that release 0.1.0 fitted rightly still give its numbers. Those that it got wrong are refused or corrected.

The pinned numbers are that release's. A fit by ensembles has a sampling error of a fifth of its standard error.
"""

import numpy as np
import pandas as pd
import pytest

import rwjax as rw

WALK = rw.LatticeModel(rw.Lattice((20, 20), boundary="periodic"), move=rw.Move(0.5))
SPARSE = rw.Uniform(density=0.1)
DYING, FULL = rw.LatticeModel(rw.Lattice((10, 10)), death=rw.Death(0.05)), rw.Uniform(density=1.0)
SURVIVORS = pd.DataFrame({"time": [5, 10, 20], "value": [61, 35, 13]})
COLUMNS = ["time", "value", "se", "pairs", "tracks"]


def tracks():
    random = np.random.default_rng(0)
    paths = (pd.DataFrame(random.normal(0, 0.47, (11, 2)).cumsum(axis=0), columns=["x", "y"]) for _ in range(20))
    return pd.concat(path.assign(time=np.arange(11), track=k) for k, path in enumerate(paths))


def msd_of(points):
    return rw.mean_squared_displacement(points, max_lag=3)


def mean_of_three_wells(points):
    return pd.concat(msd_of(own) for _, own in points.groupby(points["track"] % 3)).groupby("time").mean().reset_index()


def from_lag_0(points):
    return pd.concat([pd.DataFrame({"time": [0.0], "value": [0.0]}), msd_of(points)], ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table_of", "estimate", "said"),
    [
        (lambda points: msd_of(points)[COLUMNS], 0.5064, "lack the column"),
        (mean_of_three_wells, 0.5022, "were rounded"),
        (from_lag_0, 0.5063, ""),
        (lambda points: msd_of(points.assign(time=points["time"] - 5)), 0.5064, "before the start"),
    ],
)
def test_a_table_of_msds_gives_its_estimate(table_of, estimate, said, recwarn):
    """The standard error is not pinned, since it took every agent for a track."""
    found = rw.fit(WALK, {"msd": table_of(tracks())}, "move.p", start=SPARSE)
    assert abs(found.estimate - estimate) < 4 * np.hypot(found.sampling_se, 0.2 * 0.081)
    assert said in found.attrs.get("warnings", "") and bool(said) == ("warnings" in found.attrs)


@pytest.mark.slow
def test_an_equation_gives_its_estimate_from_an_msd():
    with pytest.warns(UserWarning, match="share their tracks"):
        found = rw.fit(WALK.tagged(), msd_of(tracks())[COLUMNS], "move.p", start=SPARSE, quantity="msd", profiles=False)
    np.testing.assert_allclose([*found.estimate, *found.se], [0.5001, 0.0026], atol=1e-4)


@pytest.mark.slow
def test_tables_in_unlike_units_serve_once_they_are_converted(tmp_path):
    """Unconverted, they gave 0.008 in place of 0.5."""
    (tmp_path / "hours.csv").write_text("Time (h),Count\n1,40\n2,41\n3,39\n")
    (tmp_path / "minutes.csv").write_text("Time (min),MSD\n60,0.45\n120,0.9\n180,1.3\n")
    counts, msd = rw.read_measurements(tmp_path / "hours.csv"), rw.read_measurements(tmp_path / "minutes.csv")
    with pytest.raises(rw.InputError, match="in h and in min"):
        rw.fit(WALK, {"population": counts, "msd": msd}, "move.p", start=SPARSE)
    msd["time"] /= 60
    found = rw.fit(WALK, {"population": counts, "msd": msd}, "move.p", start=SPARSE)
    assert abs(found.estimate - 0.4977) < found.se


def test_rows_that_were_picked_from_a_density_profile_give_a_start():
    profile = rw.density_profile(pd.DataFrame({"x": [1.0, 1, 3]}), rw.Domain(x=(-0.5, 4.5)), bins=5, counts=True)
    assert rw.start_from(profile.loc[profile.index.repeat(profile["value"])]).points.ravel().tolist() == [1, 1, 3]
    with pytest.warns(UserWarning, match="taken as one agent"):
        assert rw.start_from(profile[profile["value"] > 0]).points.ravel().tolist() == [1, 3]
    # The whole of it gave five agents for three, of which three were in empty bins.
    with pytest.raises(rw.InputError, match="no row for each agent"):
        rw.start_from(profile)


@pytest.mark.slow
def test_an_ensembles_aic_has_changed_only_where_it_left_out_the_replicates():
    """It was that of the means over wells, so three wells scored better than one, and no equation's compared."""
    one = rw.fit(DYING, SURVIVORS, "death.p", start=FULL)
    assert one.aic == pytest.approx(15.83, abs=0.5)
    wells = pd.concat(SURVIVORS.assign(value=SURVIVORS["value"] + k, replicate=k) for k in (-3, 0, 3))
    three = rw.fit(DYING, wells, "death.p", start=FULL)
    np.testing.assert_allclose(three.estimate, 0.0968, atol=0.0062)
    # Each further value adds about log(2π × variance) and its squared residual, for variances from 11 to 24.
    assert 6 * np.log(2 * np.pi * 11) < three.aic - one.aic < 6 * (np.log(2 * np.pi * 24) + 1)
