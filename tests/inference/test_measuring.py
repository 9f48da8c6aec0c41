"""A model is measured as the data were: in their bins and their unit, and from as many tracks over the same frames."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import rwjax as rw
from rwjax.inference.abc.replicas import Machine, replicas_of
from rwjax.inference.abc.targets import tables
from rwjax.inference.statement import Statement
from rwjax.inference.tracking import Film, msd_of_tracks
from rwjax.inference.units import in_units
from tests.inference.cases import problem_for, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SITES = rw.Lattice((40, 20), spacing=25.0, origin=12.5)
CELLS = rw.LatticeModel(SITES, move=rw.Move(0.5), birth=rw.Birth(0.005), time_step=0.1)
HALF = rw.Uniform(density=0.5)
# Every other site of a chequerboard, at two times.
BOARD = pd.DataFrame(
    [(t, 12.5 + 25 * i, 12.5 + 25 * j) for t in (0, 1) for i in range(40) for j in range(i % 2, 20, 2)],
    columns=["time", "x", "y"],
)


def first_prediction(equation, data, **keywords):
    """What the equation gives for the first row, while its density is still that of the start."""
    (bound,) = problem_for(equation, data, "move.p", **keywords).experiments
    system = bound.experiment.system({})
    profile = np.ravel(system.observe(system.initial())["profile"])
    return bound.reading(np.tile(profile, len(bound.times)))[0]


def tracks_of(model, start, times, at, seed=0):
    runs = rw.simulate(model, start, times, realisations=1, seed=seed, observe=rw.observe.Tracks(at=at))
    points = runs.track.isel(realisation=0, drop=True).to_series().unstack("axis").reset_index()
    return points.rename(columns={"agent": "track"})[["track", "time", "x", "y"]]


def saved(data, folder):
    data.to_csv(folder / "saved.csv", index=False)
    return rw.read_measurements(folder / "saved.csv")


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("equation", [CELLS.continuum(), CELLS.mean_field()], ids=["continuum", "mean field"])
def test_a_lattice_is_read_in_the_unit_of_a_profile(equation, counts, tmp_path):
    profile = rw.density_profile(BOARD, SITES.domain, 10, counts=counts)
    for data in profile, saved(profile, tmp_path):
        assert first_prediction(equation, data, start=HALF) == pytest.approx(40 if counts else 0.5 / 625)
    assert first_prediction(equation, profile, start=HALF, scale=7) == pytest.approx(3.5)


@pytest.mark.parametrize(("unit", "value"), [("cells/mm²", 800), ("cells per mm^2", 800), ("1/µm²", 8e-4), ("%", 0.5)])
def test_a_lattice_is_read_in_the_unit_of_a_file(unit, value, tmp_path):
    (tmp_path / "a.csv").write_text(f"Time (h),x (µm),Density ({unit})\n1,100,{value}\n1,300,{value}\n", "utf-8")
    data = rw.read_measurements(tmp_path / "a.csv")
    assert first_prediction(CELLS.continuum(), data, start=HALF) == pytest.approx(value)


def test_values_that_were_rescaled_by_hand_are_not_converted_again():
    profile = rw.density_profile(BOARD, SITES.domain, 10)
    by_hand = profile.assign(value=625 * profile["value"])
    assert first_prediction(CELLS.continuum(), by_hand, start=HALF) == pytest.approx(0.5)
    assert "no longer agree" in problem_for(CELLS.continuum(), by_hand, "move.p").notes[0]
    moved = problem_for(CELLS.continuum(), by_hand.assign(x=by_hand["x"] / 2), "move.p", start=HALF)
    assert "bin_x" not in moved.rows and "no longer lie bin_x apart" in moved.notes[0]


def test_what_a_unit_cannot_settle_is_refused_or_mentioned():
    profile = rw.density_profile(BOARD, SITES.domain, 10)
    with pytest.raises(rw.InputError, match="spacing is free"):
        problem_for(CELLS.continuum(), profile, "spacing")
    row = rw.LatticeModel(rw.Lattice(40, spacing=25.0, origin=12.5), move=rw.Move(0.5)).continuum()
    assert first_prediction(row, profile, start=HALF) == pytest.approx(0.5 / 625)
    assert "2 dimensions, but the model has 1" in problem_for(row, profile, "move.p").notes[0]
    with pytest.raises(rw.InputError, match="side of a bin"):
        problem_for(row, profile.assign(bin_x=0), "move.p")


def test_a_start_from_bins_keeps_the_agents_of_each():
    means = [8, 8, 0, 0, 1, 3, 7, 8]
    data = table(means * 2, np.repeat([0, 1], 8), x=np.tile(np.arange(8) + 0.5, 2))
    heat = rw.equations.Diffusion(rw.Domain((0, 8)), diffusivity=1)
    (start,) = problem_for(heat, data, "diffusivity", width=1, cells=32).systems(np.ones(1))[0].initial()
    np.testing.assert_allclose(np.reshape(start, (8, 4)).mean(axis=1), means, atol=1e-12)
    assert start.min() == 0 and start.max() == 8 and (np.diff(start[16:28]) > 0).all()


def test_counts_are_no_coordinates():
    with pytest.warns(UserWarning, match="one agent"):
        rw.start_from(table([80, 5], [0, 0], x=[25.0, 75.0]))
    with pytest.raises(rw.InputError, match="profile"):
        rw.start_from(rw.density_profile(BOARD[BOARD["x"] < 500], SITES.domain))
    counts = rw.density_profile(pd.DataFrame({"x": [1, 1, 3]}), rw.Domain(x=(-0.5, 4.5)), bins=5, counts=True)
    assert rw.start_from(counts.loc[counts.index.repeat(counts["bin_count"])]).points.ravel().tolist() == [1, 1, 3]


def test_units_that_may_agree_are_mentioned_and_not_refused(tmp_path):
    def read(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return rw.read_measurements(tmp_path / "table.csv")

    hours, minutes = read("Time (h),Count\n5,61\n10,35\n"), read("Time (min),Count\n300,61\n600,35\n")
    once = read("Time (min),Count\n600,35\n").assign(time=10.0)
    for other in once, read("Frame,Count\n5,61\n10,35\n"):
        with pytest.warns(UserWarning, match="taken as they stand"):
            tables({"population": hours, "msd": other}, None, [], CELLS)
    assert list(tables({"population": hours, "msd": minutes}, "population", [], CELLS)) == ["population"]
    with pytest.raises(rw.InputError, match="in h and in min"):
        tables({"population": hours, "msd": minutes}, None, [], CELLS)
    dense = read("Time,x,Density (cells/µm²)\n1,100,0.001\n1,200,0.001\n")
    assert first_prediction(CELLS.continuum(), dense, start=HALF) == pytest.approx(0.5 / 625)
    assert "taken to be µm" in problem_for(CELLS.continuum(), dense, "move.p", start=HALF).notes[0]


def test_the_scale_of_counts_leaves_an_msd_alone():
    frames = {"profile": table([1.0], [1], x=[100.0]), "msd": table([1.0], [1])}
    statement = Statement(frames, "move.p", HALF, scale=20)
    (replica,) = replicas_of(CELLS, statement, frames, [], Machine.of((0,), 1, None, None)).values()
    assert replica.rows["scale"].tolist() == [20, 1]


def test_a_film_gives_the_msd_that_the_same_tracks_gave(tmp_path):
    path = np.random.default_rng(0).normal(size=(9, 4, 2)).cumsum(axis=0)
    times = 3 + 0.5 * np.arange(9)
    cells = pd.DataFrame(path.reshape(-1, 2), columns=["x", "y"]).assign(time=times.repeat(4), track=[0, 1, 2, 3] * 9)
    msd = rw.mean_squared_displacement(cells)
    for rows in msd, saved(msd, tmp_path):
        film = Film(rows, 0.0)
        np.testing.assert_array_equal(film.times, times)
        np.testing.assert_allclose(film.read(path[None, :, None], times, ("agent",))[0], msd["value"])
    # The table of an earlier release has no frames, and gives the MSD since the start.
    film = Film(msd[["time", "value", "pairs", "tracks"]], 3.0)
    since = ((path[1:] - path[0]) ** 2).sum(axis=2).mean(axis=1)
    np.testing.assert_allclose(film.read(path[None, :, None], times, ("agent",))[0], since)
    assert "lack the column 'lag_frames'" in film.notes[0]
    late = Film(msd, 4.0)
    assert late.times.tolist() == (times + 1).tolist() and "before the start" in late.notes[0]


def test_a_film_of_short_tracks_has_as_many_pairs_as_late_in_it():
    begins = np.rint(90 * np.random.default_rng(0).random(300) ** 0.5)
    cells = pd.DataFrame(
        [(k, b + t, t) for k, b in enumerate(begins) for t in range(10)], columns=["track", "time", "x"]
    )
    msd = rw.mean_squared_displacement(cells, max_lag=3)
    for pairs, row in zip(Film(msd, 0.0).pairs, msd.itertuples(), strict=True):
        assert len(pairs.begin) == row.pairs and pairs.begin.mean() == pytest.approx(row.mean_frame, abs=0.5)


def test_an_equation_takes_a_table_of_msds_as_such_and_says_what_it_assumes():
    cells = pd.DataFrame({"track": 1, "time": range(5), "x": [0, 1, 3, 2, 4]})
    problem = problem_for(CELLS.tagged(), rw.mean_squared_displacement(cells), "move.p", start=HALF)
    assert problem.likelihood.quantity == "msd" and "share their tracks" in problem.notes[0]


@pytest.mark.slow
def test_means_over_wide_bins_give_the_diffusivity():
    edges = np.arange(0, 1001, 100)

    def cumulative(x, spread):
        return x * stats.norm.cdf(x / spread) + spread * stats.norm.pdf(x / spread)

    spreads = np.sqrt(200 * np.array([6, 12, 24]))[:, None]
    means = 4 * np.diff(cumulative(edges - 450, spreads) - cumulative(edges - 550, spreads)) / 100
    data = table(means.ravel(), np.repeat([6, 12, 24], 10), x=np.tile(edges[1:] - 50, 3))
    guess, start = rw.equations.Diffusion(rw.Domain(x=(0, 1000)), diffusivity=50), rw.Block(x=(450, 550), density=4)
    found = rw.fit(guess, data, "diffusivity", start=start, width=100, sd=0.001, profiles=False)
    assert found.estimate.item() == pytest.approx(100, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("subject", [CELLS, CELLS.continuum()], ids=["model", "equation"])
def test_from_a_file_of_cells_to_rates_in_its_units(subject, tmp_path, recwarn):
    start = rw.Block(x=(0, 300), density=0.5)
    well = rw.simulate(CELLS, start, [0, 12, 24, 36], realisations=1, observe=rw.observe.Density())
    sites = well.density.to_dataframe("agents").reset_index().query("agents > 0")
    sites[["time", "x", "y"]].to_csv(tmp_path / "a.csv", header=["Time (h)", "X (µm)", "Y (µm)"], index=False)
    profile = rw.density_profile(rw.read_coordinates(tmp_path / "a.csv"), SITES.domain, bins=20)
    found = rw.fit(subject, profile, ["move.p", "birth.p"], profiles=False)
    assert found.physical.values.tolist() == ["diffusivity", "rate"]
    assert found.physical_unit.values.tolist() == ["µm²/h", "1/h"]
    truth = [0.5 * 25**2 / (4 * 0.1), 0.05]
    assert (abs(found.physical_estimate - truth) < 4 * found.physical_se).all()
    assert 4 * found.physical_se[1] < 0.05 / 2  # So half the rate would fail.


@pytest.mark.slow
def test_five_tracks_count_as_five():
    model, start = (
        rw.LatticeModel(rw.Lattice((60, 60), boundary="periodic"), move=rw.Move(0.5)),
        rw.Uniform(density=0.4),
    )
    at = [[5, 5], [15, 45], [30, 30], [45, 15], [55, 55]]
    msd = rw.mean_squared_displacement(tracks_of(model, start, range(11), at), max_lag=3)
    found = rw.fit(model, msd, "move.p", start=start)
    # About 15 of the 50 steps are moves, which gives p to about 1/√15.
    assert 0.15 < found.se.item() / found.estimate.item() < 0.5
    assert abs(found.estimate.item() - 0.5) < 4 * found.se.item()


@pytest.mark.slow
def test_an_msd_by_lag_in_a_well_that_fills():
    model = rw.LatticeModel(rw.Lattice((40, 40), boundary="periodic"), move=rw.Move(0.5), birth=rw.Birth(0.04))
    start, at = rw.Uniform(count=160), np.random.default_rng(0).uniform(0, 39, (40, 2))
    cells = tracks_of(model, start, range(0, 101, 2), at)
    # Two points may have tagged one agent.
    distinct = cells.query("time == 0").drop_duplicates(["x", "y"])["track"]
    msd = rw.mean_squared_displacement(cells[cells["track"].isin(distinct)], max_lag=6)
    found = rw.fit(model, msd, "move.p", start=start)
    assert abs(found.estimate.item() - 0.5) < 4 * found.se.item() < 0.15


@pytest.mark.slow
def test_a_model_and_its_equation_have_like_aics(recwarn):
    """The errors of measurement outweigh the model's randomness, so the two likelihoods are nearly one."""
    model = rw.LatticeModel(rw.Lattice((20, 20), boundary="periodic"), move=rw.Move(1.0), birth=rw.Birth(0.02))
    start, times = rw.Uniform(count=40), np.tile(np.arange(20, 201, 20), 6)
    mean = rw.solve(model.continuum(), start, times[:10]).population.values
    data = table(np.random.default_rng(0).normal(np.tile(mean, 6), 60), times, replicate=np.arange(6).repeat(10))
    equation, ensemble = (rw.fit(own, data, "birth.p", start=start, sd=60) for own in (model.continuum(), model))
    assert abs(ensemble.aic - equation.aic) < 10 and abs(ensemble.bic - equation.bic) < 10


@pytest.mark.parametrize(
    ("lattice", "move", "name", "expected"),
    [
        ({}, rw.Move((0.5, 0.2)), "move.p.y", ("diffusivity", 0.2 * 20**2 / (4 * 0.1))),
        ({}, rw.Move(0.5, shape="moore"), "move.p", ("diffusivity", 0.5 * 1.5 * 20**2 / (4 * 0.1))),
        ({}, rw.Move(0.5, radius=2), "move.p", ("diffusivity", 0.5 * 28 / 12 * 20**2 / (4 * 0.1))),
        ({}, rw.Move((0.5, 0.2), shape="moore"), "move.p.x", ("", np.nan)),
        ({"geometry": "hexagonal"}, rw.Move(0.5), "move.p", ("diffusivity", 0.5 * 20**2 / (4 * 0.1))),
        ({"geometry": "hexagonal"}, rw.Move((0.5, 0.2)), "move.p.x", ("", np.nan)),
        ({}, rw.Move(), "rules.loss.p", ("rate", 0.01 / 0.1)),
    ],
)
def test_a_probability_is_given_as_a_diffusivity_or_a_rate(lattice, move, name, expected):
    rules = [rw.Rule("agent -> empty", 0.01, name="loss")]
    model = rw.LatticeModel(rw.Lattice((10, 10), spacing=20, **lattice), move=move, rules=rules, time_step=0.1)
    entries = dict.fromkeys(("estimate", "se", "lower", "upper"), ("parameter", [rw.parameters(model)[name]]))
    found = in_units(xr.Dataset(entries, {"parameter": [name]}), model, None)
    if expected[0]:
        assert (found.physical.item(), found.physical_estimate.item()) == (expected[0], pytest.approx(expected[1]))
    else:
        assert "physical" not in found


def test_tracks_are_summarised_by_their_msd_over_eight_frames():
    # Two tracks at the speeds 1 and 3, whose frames interleave, in any order of rows.
    time, speed = np.append(np.arange(0, 10, 0.5), np.arange(0.25, 10, 0.5)), np.repeat([1, 3], 20)
    msd = msd_of_tracks(pd.DataFrame({"track": speed, "time": time, "x": speed * time}).sample(frac=1, random_state=0))
    lags = 0.5 * np.arange(1, 9)
    np.testing.assert_allclose(msd[["time", "value"]].T, [lags, 5 * lags**2])
