"""One agent in a crowd, against the formulas of exclusion and the lattice's own equations of tagged agents."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rwjax as rw
from rwjax.continuum.stepping import Stepping, advance
from rwjax.inference.experiments import Setup
from rwjax.inference.motion import in_crowd
from rwjax.inference.tagged import Crowd, tagged
from rwjax.lattice.equations.backtracking import correlation_factor, early_excess, is_plain_exclusion
from tests.inference.test_calibration import require_calibrated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLATE = rw.Lattice((12, 12), spacing=2.0, boundary="periodic")


def crowd_of(model, start):
    return Crowd.of(tagged(model.continuum(), "tracks"), Setup(None, None, start, ["move.p"], np.arange(1)), {}, False)


def square_factor(u):
    """Nakazato and Kitahara's own form, in which 1 − 2/π is minus the mean cosine between steps on a full lattice."""
    cosine = 1 - 2 / np.pi
    return (2 - u) * (1 - cosine) / (2 * (1 - cosine) - u * (1 - 3 * cosine))


def test_the_self_diffusivity_and_the_death_rate_under_exclusion():
    model = rw.LatticeModel(PLATE, move=rw.Move(0.6), death=rw.Death(0.1), time_step=0.5)
    limit, u = model.continuum(), np.array([0.1, 0.7])
    expected = 0.6 * 4 / (4 * 0.5) * (1 - u) * square_factor(u)
    np.testing.assert_allclose(limit.self_diffusivity(u, [0.0, 0.0], 1), expected, rtol=1e-4)
    np.testing.assert_allclose(limit.death_rate(u, [0.0, 0.0]), 0.1 / 0.5)


@pytest.mark.parametrize(
    ("lattice", "move", "known", "plain"),
    [
        (PLATE, rw.Move(0.6, bias=(0.1, 0)), True, True),
        (PLATE, rw.Move(0.6, bias=(0.5, 0)), True, False),
        (PLATE, rw.Move((0.6, 0.3)), True, False),
        (PLATE, rw.Move(0.6, adhesion=0.5), True, False),
        (PLATE, rw.Move(0.6, radius=2), False, True),
        (rw.Lattice(50), rw.Move(0.6), False, True),
        (rw.Lattice((50, 3)), rw.Move(0.6), False, True),
    ],
)
def test_where_the_correlation_factor_is_known_and_where_it_is_close(lattice, move, known, plain):
    model = rw.LatticeModel(lattice, move=move)
    assert (correlation_factor(model, 0.5) is not None, is_plain_exclusion(model)) == (known, plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    "lattice",
    [
        rw.Lattice((40, 40), boundary="periodic"),
        rw.Lattice((100, 8), boundary="periodic"),
        rw.Lattice((40, 40), boundary="periodic", geometry="hexagonal"),
        rw.Lattice((12, 12, 12), boundary="periodic"),
    ],
    ids=["square", "strip", "hexagonal", "cubic"],
)
@pytest.mark.parametrize("density", [0.2, 0.5, 0.8])
def test_the_msd_of_ensembles_tends_to_that_of_the_self_diffusivity(lattice, density):
    model, tries = rw.LatticeModel(lattice, move=rw.Move(1.0)), np.array([1, 2, 5, 10, 20, 50, 200])
    start, limit = rw.Uniform(count=round(density * np.prod(lattice.shape))), model.continuum()
    runs = rw.simulate(model, start, tries, realisations=50, observe=rw.observe.MSD())
    at_length = 2 * lattice.ndim * tries * limit.self_diffusivity(density, [0.0] * lattice.ndim, 0)
    expected = at_length * (1 + early_excess(correlation_factor(model, density), tries))
    # Neither law is exact. The manual claims 4% for the approach, and 1% for the end.
    allowed = np.where(tries < 200, 0.04, 0.01) * expected + 4 * runs.msd_se
    assert (abs(runs.msd - expected) < allowed).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        rw.LatticeModel(PLATE, move=rw.Move(0.6, adhesion=0.5)),
        rw.LatticeModel(PLATE, move=rw.Move(0.6, radius=2)),
        rw.LatticeModel(PLATE, move=rw.Move(0.6), exclusion=False),
    ],
)
def test_the_self_diffusivity_is_that_of_the_lattices_mean_field_times_any_known_factor(model):
    msd = rw.solve(model.tagged(), rw.Uniform(density=0.4), [10]).msd.item()
    factor = square_factor(0.4) if model.move.adhesion else 1.0
    assert 4 * 10 * model.continuum().self_diffusivity(0.4, [0.0, 0.0], 0) == pytest.approx(msd * factor, 1e-4)


@pytest.mark.slow
def test_an_agent_drifts_down_the_crowd_and_with_the_bias():
    model, k = rw.LatticeModel(rw.Lattice(100, boundary="periodic"), move=rw.Move(1.0, bias=0.02)), 2 * np.pi / 100
    x = np.array([0.0, 13.3, 50, 77, 99.4])
    with jax.enable_x64(True):
        motion = in_crowd(crowd_of(model, rw.Density(f"0.5 + 0.3 * sin({k} * x)")), jnp.ones(1), np.ones(()))
        drift, spread = (np.ravel([field(at, 0.0) for at in x[:, None]]) for field in motion[:2])
    u, slope = 0.5 + 0.3 * np.sin(k * x), 0.3 * k * np.cos(k * x)
    np.testing.assert_allclose(spread, 0.5 * (1 - u), atol=5e-3)
    # The start is constant within each site, so its slope on a finer grid is right only on average.
    with jax.enable_x64(True):
        drift = np.ravel([motion.drift(at, 1.0) for at in x[:, None]])
    np.testing.assert_allclose(drift, -2 * 0.5 * slope + 0.02 * (1 - u), atol=3e-4)


@pytest.mark.slow
def test_founders_leave_a_growing_crowd_as_the_lattices_mean_field_has_it():
    strip, start = rw.Lattice(30, boundary="absorbing"), rw.Block(x=(10, 19), density=0.5)
    model = rw.LatticeModel(strip, move=rw.Move(1.0), birth=rw.Birth(0.01), death=rw.Death(0.002))
    times, system = np.array([50.0, 150, 400]), model.tagged().discretise(start, np.ones(1))
    with jax.enable_x64(True):
        ours = crowd_of(model, start).survival(jnp.ones(1), times)

        founders = advance(system, jnp.asarray(times), Stepping()).saved.moments[:, 0].reshape(3, -1).sum(axis=1)
    np.testing.assert_allclose(ours, np.asarray(founders) / 5, atol=0.01)


def tracks_of(model, start, points, times):
    track = rw.simulate(model, start, times, realisations=1, observe=rw.observe.Tracks(at=points)).track
    return track.squeeze(drop=True).to_series().unstack("axis").reset_index().rename(columns={"agent": "track"})


@pytest.mark.slow
def test_tracks_in_an_even_crowd_give_the_closed_form_and_the_true_motility():
    model = rw.LatticeModel(rw.Lattice((60, 60), boundary="periodic"), move=rw.Move(0.5))
    start, places = rw.Uniform(count=1800), np.random.default_rng(0).uniform(0, 59, (100, 2))
    cells = tracks_of(model, start, places, range(0, 2001, 100))
    found = rw.fit(model.continuum(), {"tracks": cells}, "move.p", start=start, location_sd=0)
    squares = (cells.groupby("track")[["x", "y"]].diff() ** 2).sum(axis=1, min_count=1).mean()
    assert found.estimate.item() == pytest.approx(squares / 100 / (1 - 0.5) / square_factor(0.5), rel=1e-3)
    # Mean field would give 0.36, which is twelve standard errors too low.
    assert abs(found.estimate - 0.5) < 4 * found.se < 0.05
    require_calibrated(rw.calibrate(found, 20))


@pytest.mark.slow
def test_frames_that_are_too_close_in_a_crowd_bring_a_warning_of_the_right_size():
    model = rw.LatticeModel(rw.Lattice((60, 60), spacing=20.0, boundary="periodic"), move=rw.Move(0.5))
    start, places = rw.Uniform(count=1800), np.random.default_rng(0).uniform(0, 1180, (100, 2))
    cells = tracks_of(model, start, places, range(0, 401, 10))
    with pytest.warns(UserWarning, match="fills 50% of the sites.* tries to move between frames") as caught:
        found = rw.fit(model.continuum(), {"tracks": cells}, "move.p", start=start, location_sd=0)
    excess = float(re.search(r"may be (\d+)% too high", str(caught[0].message))[1]) / 100
    assert abs(found.estimate - 0.5 * (1 + excess)) < 4 * found.se < found.estimate - 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "move", "warning"),
    [((30, 30), rw.Move(0.5, adhesion=0.5), "as under plain exclusion"), ((200, 2), rw.Move(0.5), "narrow strip")],
)
def test_a_crowd_whose_factor_is_not_known_brings_a_warning(shape, move, warning):
    model, start = rw.LatticeModel(rw.Lattice(shape, boundary="periodic"), move=move), rw.Uniform(density=0.4)
    cells = tracks_of(model, start, np.random.default_rng(0).uniform(0, 1, (10, 2)) * shape - 0.5, range(0, 801, 200))
    with pytest.warns(UserWarning, match=warning):
        rw.fit(model.continuum(), {"tracks": cells}, "move.p", start=start, location_sd=0, profiles=False)


@pytest.mark.slow
def test_tracks_in_a_dense_block_that_spreads_give_the_true_motility():
    strip = rw.Lattice((120, 100), boundary=("reflecting", "periodic"))
    model, start = rw.LatticeModel(strip, move=rw.Move(0.8)), rw.Block(x=(40, 79), density=0.8)
    places = np.random.default_rng(0).uniform((40, 0), (79, 99), (300, 2))
    cells = tracks_of(model, start, places, range(0, 601, 60))
    found = rw.fit(model.continuum(), {"tracks": cells}, "move.p", start=start, location_sd=0, profiles=False)
    # An excess of 3% from frames that are too close brings no warning.
    assert abs(found.estimate - 0.8) < 0.03 * 0.8 + 4 * found.se < 0.08


@pytest.mark.slow
def test_founders_leave_a_growing_crowd_on_a_wide_lattice_as_they_do_in_ensembles():
    strip, start = rw.Lattice((20, 30), boundary=("absorbing", "periodic")), rw.Block(x=(5, 14), density=0.6)
    model, times = rw.LatticeModel(strip, move=rw.Move(1.0), birth=rw.Birth(0.02)), np.array([0, 200.0, 500, 1000])
    # A track ends when its agent leaves. The places are those of a tenth of the start's sites.
    film = rw.observe.Tracks(at=np.c_[np.tile(np.arange(5, 15), 3), np.arange(30)], realisations=200)
    there = rw.simulate(model, start, times, realisations=200, observe=film).track.isel(axis=0).notnull()
    shares = there.mean("agent").isel(time=slice(1, None))
    with jax.enable_x64(True):
        ours = np.asarray(crowd_of(model, start).survival(jnp.ones(1), times[1:]))
    assert (abs(shares.mean("realisation") - ours) < 4 * shares.std("realisation") / np.sqrt(200)).all()


@pytest.mark.slow
def test_tracks_in_a_spreading_crowd_are_fitted_with_the_counts_that_give_its_start():
    strip = rw.Lattice((80, 100), boundary=("reflecting", "periodic"))
    model, start = rw.LatticeModel(strip, move=rw.Move(0.6)), rw.Block(x=(30, 49), density=0.06)
    cells = tracks_of(model, start, np.c_[np.linspace(30, 49, 30), np.arange(30) * 3], range(0, 201, 20))
    counts = rw.solve(model.continuum(), start, [0, 100, 200]).profile.to_dataframe("value").reset_index()
    data = {"tracks": cells.assign(time=cells["time"] + 7), "profile": counts.assign(time=counts["time"] + 7)}
    guess = rw.with_parameters(model, {"move.p": 0.3}).continuum()
    found = rw.fit(guess, data, "move.p", sd=0.01, location_sd=0)
    assert abs(found.estimate - 0.6) < 4 * found.se and found.se < 0.6 * np.sqrt(2 / 600) * 1.1
    with pytest.raises(rw.InputError, match="before the start at 7"):
        rw.fit(guess, data | {"tracks": cells}, "move.p", sd=0.01)


@pytest.mark.slow
def test_founders_leave_during_a_short_pulse_of_motility():
    pulse = rw.equations.CustomPDE(
        rw.Domain((0, 1), boundary="absorbing"),
        diffusivity=lambda t, d: jnp.where((t > 50) & (t < 50.1), d, 0.0),
        parameters={"d": 1.0},
    )
    setup = Setup(None, None, rw.Density(lambda x: np.sin(np.pi * x)), ["d"], np.arange(1))
    with jax.enable_x64(True):
        found = Crowd.of(tagged(pulse, "exit times"), setup, {}, False).survival(jnp.ones(1), np.array([40.0, 100]))
    np.testing.assert_allclose(found, [1, np.exp(-0.1 * np.pi**2)], rtol=1e-3)
