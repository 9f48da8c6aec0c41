"""One agent in a crowd, against the formulas of exclusion and the lattice's own equations of tagged agents."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rwjax as rw
from rwjax.continuum.stepping import Stepping, advance
from rwjax.inference.experiments import Setup
from rwjax.inference.motion import in_crowd
from rwjax.inference.tagged import Crowd, tagged
from tests.inference.test_calibration import require_calibrated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLATE = rw.Lattice((12, 12), spacing=2.0, boundary="periodic")


def crowd_of(model, start):
    return Crowd.of(tagged(model.continuum(), "tracks"), Setup(None, None, start, ["move.p"], np.arange(1)), {}, False)


def test_the_self_diffusivity_under_exclusion_and_adhesion():
    model = rw.LatticeModel(PLATE, move=rw.Move(0.6), death=rw.Death(0.1), time_step=0.5)
    limit, u = tagged(model.continuum(), "tracks"), np.array([0.1, 0.7])
    np.testing.assert_allclose(limit.self_diffusivity(u, [0.0, 0.0], 1), 0.6 * 4 / (4 * 0.5) * (1 - u))
    np.testing.assert_allclose(limit.death_rate(u, [0.0, 0.0]), 0.1 / 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        rw.LatticeModel(PLATE, move=rw.Move(0.6, adhesion=0.5)),
        rw.LatticeModel(PLATE, move=rw.Move(0.6, radius=2)),
        rw.LatticeModel(PLATE, move=rw.Move(0.6), exclusion=False),
    ],
)
def test_the_self_diffusivity_is_that_of_the_lattices_mean_field(model):
    msd = rw.solve(model.tagged(), rw.Uniform(density=0.4), [10]).msd.item()
    assert 4 * 10 * tagged(model.continuum(), "tracks").self_diffusivity(0.4, [0.0, 0.0], 0) == pytest.approx(msd, 1e-4)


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
def test_tracks_in_an_even_crowd_give_the_closed_form_and_a_warning():
    model, start = (
        rw.LatticeModel(rw.Lattice((40, 40), boundary="periodic"), move=rw.Move(0.5)),
        rw.Uniform(density=0.4),
    )
    cells = tracks_of(model, start, np.random.default_rng(0).uniform(0, 39, (20, 2)), range(0, 401, 40))
    with pytest.warns(UserWarning, match="fills 40% of the sites"):
        found = rw.fit(model.continuum(), {"tracks": cells}, "move.p", start=start, location_sd=0)
    squares = (cells.groupby("track")[["x", "y"]].diff() ** 2).sum(axis=1, min_count=1).mean()
    assert found.estimate.item() == pytest.approx(squares / 40 / (1 - 0.4), rel=1e-3)
    require_calibrated(rw.calibrate(found, 20))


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
