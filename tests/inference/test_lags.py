"""An equation's MSD by lag is the mean over the film's pairs of frames, and its intervals count the tracks."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import rwjax as rw
from rwjax.inference import lags
from tests.inference.cases import problem_for
from tests.inference.test_measuring import tracks_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FILLING = rw.LatticeModel(rw.Lattice((40, 40), boundary="periodic"), move=rw.Move(0.5), birth=rw.Birth(0.04))
SPARSE = rw.Uniform(count=160)


def film(frames, max_lag, tracks=2, seed=0):
    """The MSD of Brownian tracks in a plane, with D = 1 and a frame at each whole time."""
    x, y = np.random.default_rng(seed).normal(0, np.sqrt(2), (2, tracks, frames)).cumsum(axis=2)
    points = {"track": np.arange(tracks).repeat(frames), "time": np.tile(range(frames), tracks)}
    return rw.mean_squared_displacement(pd.DataFrame(points | {"x": x.ravel(), "y": y.ravel()}), max_lag=max_lag)


def between_walls(p, bias, lag, frames):
    """The MSD by lag of a walker that starts on the first of 8 sites, from its master equation."""
    moves = np.eye(8, k=1) * p * (1 + bias) / 2 + np.eye(8, k=-1) * p * (1 - bias) / 2
    moves -= np.diag(moves.sum(axis=1))
    from_each = (linalg.expm(moves * lag) * np.subtract.outer(range(8), range(8)) ** 2).sum(axis=1)
    return np.mean([linalg.expm(moves * begin)[0] @ from_each for begin in range(frames - lag)])


@pytest.mark.slow
def test_drift_walls_and_species_are_those_of_the_master_equation():
    """The walkers pile up against the far wall, where neither the MSD since the start nor its increase would do."""
    moves = {"a": rw.Move(0.8, bias=[0.5]), "b": rw.Move(0.3)}
    model = rw.LatticeModel(rw.Lattice(8), species=["a", "b"], move=moves, exclusion=False)
    start = dict.fromkeys("ab", rw.Block(x=(0, 0), density=1))
    msd = pd.concat([film(41, 3).assign(species="a"), film(21, 2).assign(species="b")], ignore_index=True)
    exact = [between_walls(0.8, 0.5, lag, 41) for lag in (1, 2, 3)] + [between_walls(0.3, 0, lag, 21) for lag in (1, 2)]
    guess = rw.with_parameters(model, {"move.a.p": 0.4}).tagged()
    found = rw.fit(guess, msd.assign(value=exact, se=0.01), "move.a.p", start=start, sd=0.01, profiles=False)
    assert found.estimate.item() == pytest.approx(0.8, rel=2e-3)
    np.testing.assert_allclose(found.fitted, exact, rtol=2e-3)
    np.testing.assert_allclose(
        rw.predict(found, times=[1, 2]).estimate.T.values.ravel(), found.fitted[[0, 1, 3, 4]], 1e-4
    )


@pytest.mark.slow
def test_a_schedule_gives_the_mean_over_its_stages():
    model = rw.LatticeModel(
        rw.Lattice(9, boundary="periodic"), move=rw.Move(rw.Schedule({0: 1, 4: 0.5})), exclusion=False
    )
    free = next(name for name in rw.parameters(model) if name.startswith("move.p"))
    found = rw.fit(
        model.tagged(),
        film(11, 1, tracks=20).assign(value=0.6, se=0.01),
        free,
        start=rw.Uniform(density=1),
        sd=0.01,
        profiles=False,
    )
    assert found.estimate.item() == pytest.approx(0.75, rel=1e-3)  # Four pairs have 0.75, and six have 0.5.


@pytest.mark.slow
def test_a_well_that_fills_gives_the_motility_of_a_lone_agent():
    cells = tracks_of(FILLING, SPARSE, range(0, 101, 2), np.random.default_rng(0).uniform(0, 39, (120, 2)))
    distinct = cells.query("time == 0").drop_duplicates(["x", "y"])["track"]
    msd = rw.mean_squared_displacement(cells[cells["track"].isin(distinct)], max_lag=6)
    with pytest.warns(UserWarning, match="undo its last step") as caught:
        found = rw.fit(FILLING.tagged(), msd, "move.p", start=SPARSE, profiles=False)
    assert len(caught) == 1 and abs(found.estimate.item() - 0.5) < 4 * found.se.item() < 0.08


@pytest.mark.slow
def test_intervals_hold_for_lags_that_share_their_tracks():
    walk = rw.LatticeModel(rw.Lattice((3, 3), boundary="periodic", spacing=4.0), move=rw.Move(0.25), exclusion=False)
    options = {"start": rw.Uniform(density=1), "profiles": False}
    fits = [rw.fit(walk.tagged(), film(21, 6, 5, seed), "move.p", **options) for seed in range(100)]
    estimate, se, lower, upper = np.transpose(
        [[own[n].item() for n in ("estimate", "se", "lower", "upper")] for own in fits]
    )
    assert ((lower < 0.25) & (upper > 0.25)).sum() >= stats.binom.ppf(1e-3, 100, 0.95)
    # The sd of 100 estimates is known to 7%.
    assert np.sqrt(np.mean(se**2)) / estimate.std() == pytest.approx(1, abs=0.28)


def test_what_cannot_be_measured_by_lag_is_said_with_a_remedy(monkeypatch):
    def notes(equation, table, free="move.p", start=SPARSE):
        return " ".join(problem_for(equation, table, free, start=start).notes)

    assert "Work them out again" in notes(FILLING.tagged(), film(9, 2).drop(columns="lag_frames"))
    swimmers = rw.VelocityJumpModel(rw.Domain(x=(-9, 9)), speed=rw.Schedule({0: 1, 4: 2}))
    assert "Fit each stage" in notes(swimmers.tagged(), film(9, 2), "rate", rw.Uniform(count=9))
    monkeypatch.setattr(lags, "_MOST_SAVED", 10)
    assert "Lower max_lag" in notes(FILLING.tagged(), film(9, 2))
