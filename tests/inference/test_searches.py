"""The optimiser and the profiles on likelihoods in NumPy, which compile nothing."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from scipy import optimize

from rwjax.core.parameters import Range
from rwjax.inference.likelihood import Unknown
from rwjax.inference.objective import Point
from rwjax.inference.profiles import follow
from rwjax.inference.scoring import box_step, climb
from rwjax.inference.space import TRANSFORMS, space_of


def point(z, residual, slopes):
    return Point(z, residual @ residual / 2, slopes.T @ residual, slopes.T @ slopes, *[None] * 5)


def drive(search, residuals):
    answer = None
    try:
        while True:
            z = search.send(answer)
            answer = point(z, residuals(z), optimize.approx_fprime(z, residuals).reshape(-1, len(z)))
    except StopIteration as stop:
        return stop.value


def space(*guesses, valid=None):
    return space_of([Unknown(str(k), str(k), g, valid or Range()) for k, g in enumerate(guesses)], None, None)


@hypothesis.given(seed=st.integers(0, 1000), size=st.integers(1, 6))
def test_a_step_solves_bounded_least_squares(seed, size):
    random = np.random.default_rng(seed)
    slopes, residual = random.normal(size=(size + 1, size)), 3 * random.normal(size=size + 1)
    low, high = -random.choice([0, 0.3, 5], size), random.choice([0.3, 5], size)
    step, gain = box_step(point(np.zeros(size), residual, slopes), low, high)
    expected = optimize.lsq_linear(slopes, -residual, (low, high), method="trf", tol=1e-14)
    np.testing.assert_allclose(step, expected.x, atol=1e-6)
    assert gain == pytest.approx(residual @ residual / 2 - expected.cost, abs=1e-7)


@hypothesis.given(transform=st.sampled_from(TRANSFORMS), low=st.sampled_from([0, 1e-3]), share=st.floats(0, 1))
def test_transforms_invert_and_reach_their_bounds(transform, low, share):
    box = space_of([Unknown("a", "a", 0.5, Range(0))], {"a": (low, 7)}, {"a": transform})
    value = np.array([low + share * (7 - low)])
    z = box.coordinates(value)
    np.testing.assert_allclose(box.bounded(z), value, atol=1e-9)
    np.testing.assert_allclose(box.slopes(z), (box.values(z + 1e-4) - box.values(z - 1e-4)) / 2e-4, rtol=1e-5)
    assert (box.bounded(box.low), box.bounded(box.high)) == (low, 7)
    starts = box.values(box.scattered(z, 9, seed=1))
    assert starts.shape == (9, 1)
    assert np.all((starts > low - 1e-9) & (starts < 7 + 1e-9))


def test_a_curved_valley_is_descended_and_profiled():
    def rosenbrock(z):
        return np.array([10 * (z[1] - z[0] ** 2), 1 - z[0]])

    box = space(1.0, 1.0)
    outcome = drive(climb(box, np.array([-1.2, 1.0]), 100), rosenbrock)
    np.testing.assert_allclose(outcome.point.z, 1, atol=3e-3)
    # With the second free, the first's profile is (1 − z)² / 2.
    limits = [drive(follow(box, outcome.point, 0, way, 2.0), rosenbrock).limit for way in (-1, 1)]
    np.testing.assert_allclose(limits, [-1, 3], atol=5e-3)
    assert drive(climb(box, np.array([-1.2, 1.0]), 2), rosenbrock).status == "iterations"


def test_a_profile_that_levels_off_is_open_on_that_side():
    box = space(1.0, valid=Range(0))

    def saturating(z):
        return 1 - 1 / box.values(z)

    best = drive(climb(box, np.array([0.3]), 50), saturating).point
    down, up = (drive(follow(box, best, 0, way, 2.0), saturating) for way in (-1, 1))
    assert (down.status, up.status) == ("closed", "open")
    assert box.values(down.limit) == pytest.approx(1 / 3, rel=2e-3)


def test_a_profile_stops_at_a_better_fit_or_where_nothing_can_be_solved():
    def residuals(z):
        return np.array([z[0] ** 2 - 1, 0.4 * (z[0] - 1) if z[0] > -1.2 else np.inf])

    box = space(1.0)
    best = drive(climb(box, np.array([-1.0]), 50), residuals).point
    with np.errstate(invalid="ignore"):
        assert [drive(follow(box, best, 0, way, 2.0), residuals).status for way in (-1, 1)] == ["unsolved", "better"]
