"""Neural posteriors against exact ones, their test of unlike wells, their files and their refusals."""

import pickle
import subprocess
import sys
import warnings
from pathlib import Path
from types import MappingProxyType

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import rwjax as rw
from rwjax.inference.neural.design import Design
from rwjax.inference.neural.plates import Subject, plate_of
from rwjax.inference.neural.simulating import Running, Simulation
from rwjax.inference.neural.summaries import GridSummary, TrackSummary
from rwjax.inference.statement import Statement
from tests.inference.cases import LINE, line_data, line_posterior
from tests.inference.wells import DYING, FULL, PRIORS, STORED, exact_levels, survivors

pytest.importorskip("flowjax")
pytestmark = pytest.mark.filterwarnings("ignore:.*unlike the simulations", "ignore:.*presses against")

STRIP = rw.LatticeModel(rw.Lattice((12, 10)), move=rw.Move(0.5), birth=rw.Birth(0.05))
WALKERS = rw.LatticeModel(
    rw.Lattice((10, 10), boundary="periodic"), move=rw.Move(1.0), exclusion=False, clock="continuous"
)


@pytest.fixture(scope="module")
def stored():
    return rw.NeuralPosterior.load(STORED, DYING, start=FULL)


def profiles(start, wells, times, seed=0, model=STRIP):
    runs = rw.simulate(
        model, start, times, realisations=wells, seed=seed, observe=rw.observe.Profile(realisations=wells)
    )
    return runs.profile_each.to_dataframe("value").reset_index().rename(columns={"realisation": "replicate"})


def walks(rates, seed=0, tracks=10, frames=9):
    """Lone walkers on a square lattice, from Poisson numbers of jumps in each direction."""
    jumps = np.random.default_rng(seed).poisson(np.divide(rates, 4), (2, 2, frames, tracks, len(rates)))
    x, y = (jumps[0] - jumps[1]).cumsum(axis=1).transpose(0, 3, 2, 1)
    index = pd.MultiIndex.from_product(map(range, x.shape), names=["image", "track", "time"])
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel()}, index, dtype=float).reset_index()


def designed(data, model=STRIP, by=None, free="move.p", **stated):
    subject = Subject(model, Statement({}, free, **stated), [], by)
    design = Design.of(plate_of(subject, data))
    return subject, design, lambda other: design.measured(plate_of(subject, other))


def grid(**columns):
    rows = pd.MultiIndex.from_product([["a", "b"], [1.0, 2.0], [2.0, 5.0, 8.0]], names=["replicate", "time", "x"])
    return rows.to_frame(index=False).assign(value=np.arange(12) / 20, **columns)


def require_honest(result, truths):
    """Errors in units of their se have a mean of 0 and an sd of 1, within four standard errors."""
    errors = ((result.estimate - truths) / result.se).values
    np.testing.assert_array_less(np.abs(errors.mean(axis=0)), 4 / np.sqrt(len(errors)))
    np.testing.assert_array_less(np.abs(errors.std(axis=0) - 1), 4 / np.sqrt(2 * len(errors)))


def log_uniform(low, high, count):
    return stats.loguniform(low, high).rvs(count, random_state=0)


@pytest.mark.slow
def test_the_posterior_of_each_well_is_the_exact_one_and_false_alarms_are_as_rare_as_promised():
    plate = survivors(log_uniform(0.05, 1, 1500))
    posterior = rw.train_posterior(DYING, plate[:3], "death.p", start=FULL, priors=PRIORS)
    result, counts = posterior.fit(plate, draws=2000), plate["value"].to_numpy().reshape(-1, 3)
    ends = np.hstack([result.lower, result.estimate, result.upper])
    levels = np.array([exact_levels(own, at) for own, at in zip(counts[:200], ends, strict=False)])
    # An error of a tenth of a standard deviation moves the median's level by 0.04.
    np.testing.assert_array_less(np.abs(special.ndtri(levels) - special.ndtri([0.025, 0.5, 0.975])).mean(axis=0), 0.15)
    for level in (0.01, 0.2):
        # Both the wells and the 1,000 simulations that they are ranked among are a sample.
        assert (result.p_value <= level).mean() < level + 4 * np.sqrt(level * (1 / 1500 + 2 / 1000))
    assert (result.p_value <= 0.2).mean() > 0.1 - 4 * np.sqrt(0.1 * (1 / 1500 + 1 / 1000))

    well = result.sel(well=f"W{np.abs(counts[:, 0] - 70).argmin()}")
    chances = np.exp(-well["sample"].values.reshape(-1, 1) * np.array([1, 2, 3]))
    spread = np.sqrt((100 * chances).var(axis=0) + (100 * chances * (1 - chances)).mean(axis=0))
    np.testing.assert_array_less(np.abs(well.fitted - 100 * chances.mean(axis=0)), 4 * spread / 10)
    np.testing.assert_array_less(np.abs(well.prediction.std("repeat") / spread - 1), 4 / np.sqrt(200))


@pytest.mark.slow
def test_the_replicates_of_an_experiment_share_its_posterior_in_any_order():
    rates = log_uniform(0.07, 0.7, 100)
    plate = survivors(np.repeat(rates, 3)).assign(experiment=np.repeat(np.arange(100), 9))
    posterior = rw.train_posterior(
        DYING, plate, "death.p", start=FULL, priors=PRIORS, by="experiment", simulations=8000
    )
    result, counts = posterior.fit(plate), plate["value"].to_numpy().reshape(100, 3, 3)
    levels = [exact_levels(own, at) for own, at in zip(counts, np.hstack([result.lower, result.upper]), strict=True)]
    assert np.abs(special.ndtri(levels) - special.ndtri([0.025, 0.975])).mean() < 0.25
    renamed = plate.assign(replicate=plate["replicate"].map(lambda name: -int(name[1:])))
    np.testing.assert_allclose(posterior.fit(renamed).estimate, result.estimate, rtol=1e-4)


@pytest.mark.slow
def test_an_equation_with_a_free_start_has_the_posterior_of_least_squares():
    priors = {"start": ("normal", 12, 2), "b": ("normal", 1, 1)}
    posterior = rw.train_posterior(LINE, line_data(), list(priors), start=10.0, priors=priors, sd=2, simulations=10_000)
    result, (means, sds) = posterior.fit(line_data(), draws=10_000), line_posterior(2, [12, 1], [2, 1])
    np.testing.assert_array_less(np.abs(result.estimate - means), 0.2 * sds)
    np.testing.assert_allclose(result.se, sds, rtol=0.12)
    curve = rw.predict(result, times=[10])
    assert curve.estimate.item() == pytest.approx(means @ [1, 10], abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ranks of noise_sd")
def test_an_unknown_sd_is_a_parameter_and_the_posterior_is_saved_with_it(tmp_path):
    truths, priors = (
        np.c_[log_uniform(0.05, 1, 200), log_uniform(3, 20, 400)[200:]],
        PRIORS | {"noise_sd": ("log-uniform", 3, 20)},
    )
    plate = survivors(truths[:, 0])
    plate["value"] = np.random.default_rng(1).normal(plate["value"], truths[:, 1].repeat(3))
    posterior = rw.train_posterior(
        DYING, plate, "death.p", start=FULL, priors=priors, noise="gaussian", simulations=8000
    )
    result = posterior.fit(plate)
    held = ((result.lower < truths) & (truths < result.upper)).mean("well")
    assert result.parameter.values.tolist() == list(priors) and (abs(held - 0.95) < 4 * np.sqrt(0.0475 / 200)).all()
    posterior.save(tmp_path / "own.nc")
    loaded = rw.NeuralPosterior.load(tmp_path / "own.nc", rw.with_parameters(DYING, {"death.p": 0.7}), start=FULL)
    assert loaded.fit(plate).identical(result) and repr(loaded) == repr(posterior)
    assert rw.calibrate(loaded.fit(plate).isel(well=0), 10).truth.shape == (10, 2)


@pytest.mark.slow
def test_wells_that_were_seeded_differently_give_their_own_starts():
    def plate(seed):
        starts = [rw.Block(x=(0, 5), density=density) for density in np.linspace(0.2, 0.8, 8)]
        parts = [profiles(start, 1 + 11 * seed, [0, 10, 20], 10 * seed + k) for k, start in enumerate(starts)]
        return pd.concat([part.assign(experiment=k) for k, part in enumerate(parts)])

    priors = {"birth.p": ("log-uniform", 0.005, 0.3)}
    result = rw.train_posterior(STRIP, plate(0), "birth.p", priors=priors, simulations=8000).fit(plate(1))
    require_honest(result, 0.05)
    assert result.well.values[13] == "1: 1" and result.se.mean() < stats.loguniform(0.005, 0.3).std() / 3
    well = result.isel(well=0)
    first = rw.predict(well, lambda model, start: np.mean(start["agent"].values))
    assert first.estimate == pytest.approx(well.observed[well.observation_time == 0].mean())


@pytest.mark.slow
def test_tracks_with_gaps_give_their_motility_from_a_file_to_a_saved_posterior(tmp_path):
    rates = log_uniform(0.3, 6, 150)
    walks(rates).sample(frac=0.9, random_state=0).to_csv(tmp_path / "cells.csv", index=False)
    data, start = {"tracks": rw.read_coordinates(tmp_path / "cells.csv")}, rw.Uniform(count=30)
    priors = {"move.p": ("log-uniform", 0.3, 6)}
    posterior = rw.train_posterior(WALKERS, data, "move.p", start=start, priors=priors, simulations=6000, epochs=40)
    with pytest.warns(UserWarning, match="gaps"):
        result = posterior.fit(data).sortby("well")
    require_honest(result, rates[:, None])
    # The MSD of 65 steps alone would give about √((1 + 1/rate) / 65).
    assert ((result.se / result.estimate).values.ravel() / np.sqrt((1 + 1 / rates) / 65)).mean() < 1.1
    posterior.save(tmp_path / "own.nc")
    with pytest.warns(UserWarning, match="Well 0 has 24 steps"):
        few = rw.NeuralPosterior.load(tmp_path / "own.nc", WALKERS, start=start).fit({"tracks": walks([1.0], tracks=3)})
    assert rw.plot.fit(few.isel(well=0)).axes and rw.calibrate(result.isel(well=0), 10).sizes["repeat"] == 10


@pytest.mark.slow
def test_a_snapshot_gives_the_motility_that_its_count_cannot():
    model = rw.LatticeModel(rw.Lattice((16, 16), boundary="periodic"), move=rw.Move(0.1), birth=rw.Birth(0.1))
    start, priors = rw.Uniform(count=6), {"move.p": ("log-uniform", 0.01, 1)}
    plate = rw.simulate(model, start, [30], realisations=100, observe=rw.observe.Snapshots(100)).snapshot
    posterior = rw.train_posterior(model, plate, "move.p", start=start, priors=priors, simulations=4000, epochs=30)
    result = posterior.fit(plate)
    assert ((result.lower < 0.1) & (result.upper > 0.1)).mean() > 0.95 - 4 * np.sqrt(0.0475 / 100)
    assert np.log(result["sample"]).std("draw").mean() < 0.6 * np.log(100) / np.sqrt(12)
    stripes = (0 * plate[:1] + (plate.x % 4 == 0)).astype(float)
    assert posterior.fit(stripes).p_value <= 0.01


def test_a_well_of_a_plate_is_a_result_like_any_other(stored, compiled):
    stored.fit(survivors([0.2]))
    compiled.clear()
    plate = survivors([0.1, 0.3, 0.6])
    result = stored.fit(plate, level=0.5)
    assert not compiled and result.estimate.dims == ("well", "parameter") and result.physical_estimate.ndim == 2
    assert stored.fit(plate.iloc[[2, 0, 1, 4, 3, 5, 8, 7, 6]], level=0.5).identical(result)
    well = result.sel(well="W1")
    np.testing.assert_array_equal(well.observed, plate["value"][3:6])
    half_life = rw.predict(well, lambda model: np.log(2) / model.death.p)
    assert [half_life.lower, half_life.upper] == pytest.approx(np.log(2) / np.r_[well.upper, well.lower], rel=0.01)
    for takes_one in (lambda own: rw.predict(own, len), rw.calibrate, rw.plot.fit, rw.to_arviz):
        with pytest.raises(rw.InputError, match="one well of a plate"):
            takes_one(result)
    assert pickle.loads(pickle.dumps(result)).identical(result)


@pytest.mark.slow
def test_a_well_is_drawn_calibrated_and_given_to_arviz(stored):
    result = stored.fit(survivors([0.1, 0.3, 0.6]))
    well = result.sel(well="W1")
    assert [label.get_text() for label in rw.plot.posterior(result).axes[0].get_xticklabels()] == ["W0", "W1", "W2"]
    assert rw.plot.posterior(well).axes[0].get_xlabel() == "death.p" and rw.plot.fit(well).axes
    assert float(rw.to_arviz(well).posterior["death.p"].median()) == pytest.approx(well.estimate.item())
    with warnings.catch_warnings(action="ignore"):
        found, again = rw.calibrate(well, 100), rw.calibrate(well, 10)
    assert abs(found.coverage - 0.95) < 4 * np.sqrt(0.0475 / 100) and abs(found.truth.mean() - well.estimate) < well.se
    np.testing.assert_array_equal(again.repeat_estimate, found.repeat_estimate[:10])


def test_a_well_that_the_model_cannot_give_is_named(stored):
    plate = survivors([0.2, 0.2, 0.2])
    plate.loc[3:5, "value"] = [50, 80, 20]
    with pytest.warns(UserWarning, match=r"In 1 of 3 wells \(W1\): The data are unlike"):
        assert stored.fit(plate).p_value.values.argmin() == 1
    assert stored.fit(plate.assign(value=[0, 0, 0, 1e30, 1e30, 1e30, -1e9, 1e9, 0])).p_value.max() <= 0.01
    plate.attrs["realisations"] = 3
    with pytest.warns(UserWarning, match="means of 3 realisations, but the posterior is for means of 1"):
        stored.fit(plate[:3])


def test_single_wells_are_not_taken_for_means_in_silence(stored, monkeypatch):
    plate = survivors([0.2, 0.2, 0.2])
    monkeypatch.setattr(stored._trained.simulation, "running", Running(realisations=3))
    with pytest.warns(UserWarning, match="means of 3 realisations, and the data do not record"):
        stored.fit(plate)
    plate.attrs["realisations"] = 3
    assert "realisations" not in stored.fit(plate).attrs.get("warnings", "")


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (grid().replace({"time": {2.0: 3.0}}), "Well a has time = 3 where the posterior is for wells with time = 2"),
        (grid().assign(x=lambda rows: rows.x + (rows.replicate == "b")), "Well b has x = 3 where"),
        (grid()[:-1], r"Well b has 5 values \(profile; 2 of time from 1 to 2; 3 of x"),
        (grid().drop(columns="replicate"), "The well has 12 values"),
        (grid(bin_x=3.0), "Only the data have a column 'bin_x'"),
        (grid(scale=10.0), "scale = 10 where"),
        (grid(**{"birth.p": 0.2}), "column 'birth.p'"),
        ({"profile": grid(), "tracks": walks([1.0]).assign(image="a")}, "was trained on no tracks"),
        ({"profile": grid(), "tracks": walks([1.0]).drop(columns="image")}, "some rows or tables lack it"),
        ({"exit_times": grid()}, "does not take exit times"),
    ],
)
def test_wells_that_were_measured_otherwise_are_refused(other, words):
    with pytest.raises(rw.InputError, match=words):
        designed(grid())[2](other)


def test_units_and_the_meaning_of_a_bin_must_be_those_of_the_training(tmp_path):
    grid().to_csv(tmp_path / "wells.csv", index=False)
    hours, minutes = (rw.read_measurements(tmp_path / "wells.csv", time_unit=unit) for unit in ("h", "min"))
    with pytest.raises(rw.InputError, match="time is in min, but the posterior was trained on data in h"):
        designed(hours)[2](minutes)
    cells, view = pd.DataFrame({"x": [1.0, 7.0], "y": 1.0}), rw.Domain(x=(0, 10), y=(0, 9))
    with pytest.raises(rw.InputError, match="scale = 45 where"):
        designed(rw.density_profile(cells, view, 2))[2](rw.density_profile(cells, view, 2, counts=True))


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (walks([1.0], tracks=11), "has 11 tracks, but the posterior was trained on at most 10"),
        (walks([1.0], frames=10), "a point at time 9"),
        (walks([1.0], frames=3), "none as long"),
        (walks([1.0]).drop(columns="y"), "have tracks along x, but"),
        (walks([1.0]).replace({"track": {2: 1}}), "two points of track 1 at time 0"),
    ],
)
def test_tracks_that_were_filmed_otherwise_are_refused(other, words):
    with pytest.raises(rw.InputError, match=words):
        designed({"tracks": walks([1.0])})[2]({"tracks": other})


def test_tracks_are_shown_as_the_msd_that_abc_compares():
    points = walks([2.0]).sample(frac=0.9, random_state=0)
    _, design, measured = designed({"tracks": points})
    expected = rw.mean_squared_displacement(points)
    np.testing.assert_allclose(measured({"tracks": points})[0].values[0], expected["value"])
    np.testing.assert_allclose(design.shown["time"], expected["time"])


@pytest.mark.slow
def test_simulated_values_come_in_the_order_of_the_real_ones():
    """Nothing moves, so every simulation gives the start of its experiment, whatever the order of the rows."""
    still, starts = (
        rw.LatticeModel(rw.Lattice((12, 10)), move=rw.Move(0.0)),
        {2: rw.Block(x=(0, 2)), 10: rw.Block(x=(0, 7))},
    )
    parts = {name: profiles(start, 2, [1, 2], model=still).assign(experiment=name) for name, start in starts.items()}
    rows = pd.concat(parts.values()).sample(frac=1, random_state=0)
    counts = (10 * rows.groupby(["experiment", "replicate", "time"])["value"].sum()).reset_index()
    data = {"profile": rows, "population": counts, "tracks": walks([0.0]).drop(columns="image").assign(experiment=10)}
    subject, design, measured = designed(data, still, (), start=starts)
    real, random = measured(data)[0], np.random.default_rng(0)
    simulation = Simulation(subject, design, Running(2))
    simulator, seen = simulation.simulator(real.values[0], random), design.positions(plate_of(subject, data))
    predictions = simulator.run(np.zeros((1, 1)), lambda count: None).predictions
    np.testing.assert_allclose(
        simulation.measured(simulator, predictions, np.zeros((1, 0)), seen, random).values, real.values
    )
    assert sorted(own.shape for own in design.grids) == [(1, 8, 1), *[(2, 2, 1)] * 2, *[(2, 12, 2)] * 2]


@pytest.mark.slow
def test_summaries_are_blind_to_the_order_of_replicates_and_tracks_and_to_missing_tracks():
    random, key, apply = np.random.default_rng(0), jax.random.key(0), eqx.filter_jit(lambda summary, own: summary(own))
    for shape in ((3, 4), (3, 5, 2), (3, 5, 4, 2), (3, 3, 2, 5, 1)):
        summary, values = GridSummary(shape, key), random.normal(size=shape)
        np.testing.assert_allclose(apply(summary, values[::-1]), apply(summary, values), atol=1e-5)
        assert not np.allclose(apply(summary, values[:, ::-1]), apply(summary, values), atol=1e-5)
    summary, steps = TrackSummary(2, key), random.normal(size=(5, 6, 2))
    padded = np.concatenate([steps[::-1], np.full((2, 6, 2), np.nan)])
    np.testing.assert_allclose(apply(summary, padded), apply(summary, steps), atol=1e-5)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (grid(), {"simulations": 500}, "at least 1000"),
        (grid(), {"epochs": 0}, "epochs must be"),
        (grid(), {"by": "dish"}, "by names the column 'dish'"),
        (grid(), {"by": 3}, "by must name columns"),
        (grid().drop(columns="replicate"), {}, "two values of the profile at time = 1, x = 2"),
        (grid(), {"location_sd": 1}, "applies to tracks"),
        (grid(), {"breaks": [1]}, "applies to an equation"),
        (grid(), {"noise": "poisson"}, "whole counts"),
        (grid(experiment="c"), {"start": {"c": FULL}}, "share their start"),
        ({"tracks": walks([1.0])}, {"sd": 1}, "give location_sd"),
        ({"tracks": walks([1.0]).assign(time=lambda rows: rows.time + rows.track / 100)}, {}, "Round the times"),
        (grid(), {"simulations": 10**12}, "GB of memory"),
    ],
)
def test_bad_input_is_refused_before_any_training(data, options, words):
    with pytest.raises(rw.InputError, match=words):
        rw.train_posterior(STRIP, data, "move.p", **options)


def test_a_file_is_refused_for_another_model_or_start():
    with pytest.raises(rw.InputError, match=r"start\.count is 100\.0 there, and 90\.0 here"):
        rw.NeuralPosterior.load(STORED, DYING, start=rw.Uniform(count=90))
    with pytest.raises(rw.InputError, match="trained for another model"):
        rw.NeuralPosterior.load(STORED, STRIP, start=FULL)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda file: file.assign_attrs(neural_format=2), "Upgrade rwjax"),
        (lambda file: file.drop_attrs(), "not a trained posterior"),
        (lambda file: file.drop_vars("network_3"), "is damaged"),
        (lambda file: file.assign(network_0=-file.network_0).assign_attrs(flowjax_version="9"), "with FlowJAX 9"),
    ],
)
def test_a_file_that_was_changed_is_refused(change, words, tmp_path):
    rw.save(change(rw.load(STORED)), tmp_path / "own.nc")
    with pytest.raises(rw.InputError, match=words):
        rw.NeuralPosterior.load(tmp_path / "own.nc", DYING, start=FULL)


def test_a_damaged_file_is_refused(tmp_path):
    content = STORED.read_bytes()
    for damaged in (b"", content[:100_000], content[:100_000] + b"?" + content[100_001:], pickle.dumps({})):
        (tmp_path / "own.nc").write_bytes(damaged)
        with pytest.raises(rw.InputError, match="is damaged"):
            rw.NeuralPosterior.load(tmp_path / "own.nc", DYING, start=FULL)


@pytest.mark.slow
def test_without_flowjax_the_names_load_and_the_extra_is_named():
    code = (
        "import sys; sys.modules['flowjax'] = None; import rwjax as rw, rwjax.cli.fitting; rw.train_posterior(0, 0, 0)"
    )
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert (
        'InputError: A neural posterior needs FlowJAX. Install the extra that has it: pip install "rwjax[neural]"'
        in ran.stderr
    )


def test_a_prior_of_the_noise_in_any_mapping_serves_every_quantity():
    counts = pd.DataFrame({"time": [5, 10], "value": [61, 35]})
    data = {"population": counts, "profile": counts.assign(x=0.0, value=0.5)}
    subject = Subject(STRIP, Statement({}, ["birth.p"], rw.Uniform(density=0.2), "gaussian"), [], None)
    plate = plate_of(subject, data)
    design = Design.of(plate)
    simulation, (real, _) = Simulation(subject, design, Running(1)), design.measured(plate)
    simulator = simulation.simulator(real.values[0], np.random.default_rng(0))
    priors = simulation.priors(simulator, MappingProxyType({"noise_sd": (1, 2)}), real)
    assert [prior.text for prior in priors[1:]] == ["uniform(1, 2)"] * 2
