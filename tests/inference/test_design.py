"""Designs against closed forms, and the choice of times against trying them all."""

import itertools

import numpy as np
import pytest

import rwjax as rw
from tests.inference import drifting
from tests.inference.cases import BOTH, TIMES, logistic

# Old Matplotlib is imported with a deprecation that is a UserWarning too.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
GROWTH = rw.equations.Logistic(growth_rate=0.4, capacity=200)
WALK = rw.with_parameters(drifting.DRIFT, drifting.TRUTH)
# The sampling error of a default design's se is half that of one fit's.
SE_ERROR = 0.042


def information(times, variances=25.0):
    nudges = [((0.4 + 1e-6, 200), 1e-6), ((0.4, 200 + 1e-4), 1e-4)]
    slopes = np.stack([(logistic(*at, times=times) - logistic(times=times)) / size for at, size in nudges])
    return slopes / variances @ slopes.T


def errors(*arguments):
    return np.sqrt(np.linalg.inv(information(*arguments)).diagonal())


def walk(free=drifting.FREE, **options):
    return rw.design(WALK, drifting.START, drifting.STEPS, free, observe=drifting.WATCH, **options)


def test_an_equation_gives_the_fisher_information():
    found = rw.design(GROWTH, 10, TIMES, BOTH, sd=5, replicates=4)
    np.testing.assert_allclose(found.se, errors(TIMES) / 2, rtol=1e-3)
    alone = [np.sqrt(4 * information(TIMES[k : k + 1]).diagonal()) * [0.4, 200] for k in range(len(TIMES))]
    np.testing.assert_allclose(found.signal[0], alone, rtol=1e-3)
    assert found.chosen.all() and found.sizes["combination"] == 0


@pytest.mark.slow
def test_correlated_errors_give_the_information_of_generalised_least_squares():
    nudges = [((0.4 + 1e-6, 200), 1e-6), ((0.4, 200 + 1e-4), 1e-4)]
    slopes = np.stack([(logistic(*at) - logistic()) / size for at, size in nudges], axis=1)
    exact = slopes.T @ np.linalg.solve(5**2 * np.exp(-abs(TIMES[:, None] - TIMES) / 4) / 3, slopes)
    found = rw.design(GROWTH, 10, TIMES, BOTH, sd=5, replicates=3, correlated={"time": 4})
    np.testing.assert_allclose(found.se, np.sqrt(np.linalg.inv(exact).diagonal()), rtol=1e-3)


@pytest.mark.slow
def test_correlated_errors_spread_the_best_times():
    plain, spread = (rw.design(GROWTH, 10, TIMES, BOTH, sd=5, choose=3, correlated=own) for own in (None, {"time": 4}))
    assert np.diff(TIMES[plain.chosen]).min() == 1 < np.diff(TIMES[spread.chosen]).min()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"correlated": "time"}, "must give the length along each axis"),
        ({"correlated": {"time": 0}}, "correlated\\['time'\\]"),
        ({"correlated": {"y": 1}}, "axis in correlated"),
    ],
)
def test_what_a_design_cannot_allow_for_is_refused(options, cause):
    with pytest.raises(rw.InputError, match=cause):
        rw.design(GROWTH, 10, TIMES, BOTH, sd=5, **options)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 4])
def test_the_chosen_times_are_the_best(count):
    """Four of twenty are too many to try, so those come from exchanges."""
    found = rw.design(GROWTH, 10, TIMES, BOTH, sd=5, choose=count)
    best = max(itertools.combinations(TIMES, count), key=lambda times: np.linalg.det(information(np.array(times))))
    assert found.time[found.chosen].values.tolist() == list(best)
    np.testing.assert_allclose(found.se, errors(np.array(best)), rtol=1e-3)


@pytest.mark.slow
def test_counts_and_positions():
    found = rw.design(GROWTH, 10, TIMES, BOTH, noise="poisson")
    np.testing.assert_allclose(found.se, errors(TIMES, logistic()), rtol=1e-3)
    spread = rw.equations.FisherKPP(rw.Domain((0, 100)), diffusivity=5, growth_rate=0.1, capacity=50)
    wound = rw.Block(x=(0, 30), density=40)
    x, free = np.arange(5.0, 100, 10), ["diffusivity", "growth_rate"]
    data = rw.solve(spread, wound, [10, 20], cells=100).profile.interp(x=x).to_dataframe("value").reset_index()
    fitted = rw.fit(spread, data, free, start=wound, sd=2, cells=100, profiles=False)
    np.testing.assert_allclose(rw.design(spread, wound, [10, 20], free, x=x, sd=2, cells=100).se, fitted.se, rtol=0.01)
    with pytest.raises(rw.InputError, match="Give the positions as x"):
        rw.design(spread, wound, [10, 20], free, sd=2)


@pytest.mark.slow
def test_an_equation_names_what_cannot_be_told_apart():
    decay = rw.equations.CustomODE(lambda u, a, b, c: -a * b**2 * u + 0 * c, parameters={"a": 0.1, "b": 2.0, "c": 1.0})
    with pytest.warns(
        UserWarning, match=r"a and b cannot be told apart: changing a by \+10.0% and b by -5.0%"
    ) as caught:
        found = rw.design(decay, 10.0, [1, 2, 3, 4], ["a", "b", "c", "start"], sd=0.1)
    assert "c cannot be identified" in str(caught[0].message)
    assert found.identifiable.values.tolist() == [False, False, False, True]


def test_a_model_gives_generalised_least_squares():
    data = drifting.wells(3)
    np.testing.assert_allclose(walk(replicates=3).se, drifting.exact(data)[1], rtol=4 * SE_ERROR)
    np.testing.assert_allclose(walk(replicates=3, sd=3).se, drifting.exact(data, sd=3)[1], rtol=4 * SE_ERROR)


@pytest.mark.slow
def test_a_models_times_are_chosen_with_their_correlations():
    """The determinant of the information at the times t and 10 is 25 t (10 − t), which is flat about its maximum."""
    found = walk(choose=2)
    first, last = found.time[found.chosen].values
    assert first * (10 - first) >= 24 and last == 10
    np.testing.assert_allclose(
        found.se, drifting.exact(drifting.wells(1).query("time in (@first, 10)"))[1], 4 * SE_ERROR
    )
    bars, times = rw.plot.design(found).axes
    np.testing.assert_allclose([bar.get_width() for bar in bars.patches], 100 * found.relative_se)
    assert [line.get_xdata()[0] for line in times.lines[2:]] == [first, 10]


@pytest.mark.slow
def test_a_model_names_what_cannot_be_told_apart():
    with pytest.warns(UserWarning, match="drift and boost cannot be told apart"):
        found = walk(["drift", "boost", "bend"])
    drift, boost, bend = found.undetected.values[0]
    assert drift == pytest.approx(-boost, rel=0.2) and bend == 0 and np.isfinite(found.se[2])


@pytest.mark.slow
def test_tracks_add_to_profiles():
    strip = rw.Lattice((41, 10), origin=(-20, 0), boundary=("reflecting", "periodic"))
    arguments = rw.LatticeModel(strip, move=rw.Move(0.6)), rw.Block(x=(-5, 5)), [20, 40, 80], "move.p"
    alone, both = rw.design(*arguments), rw.design(*arguments, quantity=["profile", "msd"])
    assert alone.quantity.values.tolist() == ["profile"] and both.se < (1 - 4 * SE_ERROR) * alone.se


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rw.design(GROWTH, 10, TIMES, BOTH), "Pass sd"),
        (lambda: rw.design(GROWTH, None, TIMES, BOTH, sd=1), "needs the start"),
        (lambda: rw.design(GROWTH, 10, TIMES, BOTH, sd=1, choose=21), "choose must be"),
        (lambda: rw.design(GROWTH, 10, TIMES, BOTH, sd=1, replicates=0), "replicates must be"),
        (lambda: rw.design(GROWTH, 10, TIMES, BOTH, sd=1, x="left"), "x must be a list"),
        (lambda: rw.design(GROWTH, 10, TIMES, BOTH, sd=1, x=[1, 2]), "none is measured"),
        (lambda: rw.design("growth", 10, TIMES, BOTH), "takes a model or an equation"),
        (lambda: rw.design(WALK, drifting.START, [1, 2], "drift"), "Say what will be measured"),
        (lambda: walk(noise="gaussian"), "Pass sd"),
        (lambda: walk(realisations=3), "Unknown option"),
        (lambda: rw.plot.design(None), "takes a result of design"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(rw.InputError, match=words):
        call()
