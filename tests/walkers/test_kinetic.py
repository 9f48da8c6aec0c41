"""The transport equation of velocity-jump walkers in the plane."""

import numpy as np
import pytest
from scipy import integrate, special

import rwjax as rw
from tests.points.cases import assert_gradients, assert_within, box

slow = pytest.mark.slow


def surviving_wave(k, rate, time):
    """The share of a wave that is left when tumbles forget the direction and the speed is 1.

    A walker that has not turned lies on the circle of radius t. The others have a density within it in closed form.
    """

    def within(angle):
        r = time * np.sin(angle)
        return rate * r * np.exp(rate * time * (np.cos(angle) - 1)) * special.j0(k * r)

    return np.exp(-rate * time) * special.j0(k * time) + integrate.quad(within, 0, np.pi / 2)[0]


def wave_error(boundary, across, cells, directions):
    model = rw.VelocityJumpModel(box(2, boundary, 2 * np.pi), speed=1.0, rate=0.7)
    start = rw.Density(lambda x, y: 1 + 0.5 * np.cos(x) * np.cos(across * y))
    density = rw.solve(model.kinetic(), start, [0, 1.5], cells=cells, directions=directions).density.values - 1
    return np.abs(density[1] - surviving_wave(np.hypot(1, across), 0.7, 1.5) * density[0]).mean()


def test_a_wave_between_walls_fades_as_the_closed_form_says():
    assert wave_error("reflecting", 1, 32, 16) < 1e-3


@slow
@pytest.mark.parametrize(("boundary", "across"), [("periodic", 0), ("reflecting", 0), ("periodic", 1)])
def test_the_grids_error_is_of_the_second_order(boundary, across):
    coarse, fine = (wave_error(boundary, across, cells, 16) for cells in (32, 128))
    assert np.log2(coarse / fine) / 2 > 1.8


@slow
@pytest.mark.parametrize("turns", [{"persistence": 0.6}, {"persistence": -1}, {"angles": [0.3, 1.1, -0.2]}])
def test_the_profile_spreads_by_the_exact_msd(turns):
    model = rw.VelocityJumpModel(rw.Domain(x=(-8, 8), y=(0, 1), boundary="periodic"), speed=1.0, rate=2.0, **turns)
    start = rw.Density(lambda x, y: np.exp(-(x**2)) + 0 * y)
    profile = rw.solve(model.kinetic(), start, [0, 1, 3], cells=(400, 1), directions=32).profile
    variance = ((profile * profile.x**2).sum("x") / profile.sum("x")).values
    msd = rw.solve(model.tagged(), start, [1, 3]).msd.values
    np.testing.assert_allclose(variance[1:] - variance[0], msd / 2, rtol=2e-3)


@slow
@pytest.mark.parametrize("turns", [{"persistence": 0.4}, {"angles": [0.5, 1.2]}])
def test_it_matches_the_ensemble_between_walls_at_one_run_and_at_ten(turns):
    # Walkers that circle come to vary along y, although the start does not.
    model = rw.VelocityJumpModel(rw.Domain(x=(0, 6), y=(0, 4)), speed=1.0, rate=1.0, **turns)
    start, times = rw.Block(x=(0, 1.5), count=1000), [1, 10]
    runs = rw.simulate(model, start, times, realisations=200, observe=rw.observe.Density(bins=4))
    solved = rw.solve(model.kinetic(), start, times, cells=4, refine=16, directions=48)
    reached = runs.density.values > 0
    assert not reached[0, runs.x > 3].any() and np.abs(solved.density.values[~reached]).max() < 1e-3
    assert_within(runs.density.values[reached], solved.density.values[reached], runs.density_se.values[reached])
    np.testing.assert_allclose(solved.population, 1000, rtol=1e-9)
    lopsided = abs(runs.density.isel(y=0) - runs.density.isel(y=-1)) / runs.density_se.isel(y=0)
    assert (lopsided.max() > 20) == ("angles" in turns)


@slow
@pytest.mark.parametrize("persistence", [0.0, 0.3])
def test_gradients_match_differences(persistence):
    model = rw.VelocityJumpModel(box(2, "reflecting"), speed=0.5, rate=2.0, persistence=persistence)
    start = rw.Density(lambda x, y: 2 + np.sin(3 * x + 0.3) * np.cos(2 * y + 0.1))
    assert_gradients(model.kinetic(), start, 0.5, "density", cells=8, directions=8)


@slow
def test_a_fit_tells_the_speed_from_the_rate():
    model, start = rw.VelocityJumpModel(rw.Domain(x=(0, 5), y=(0, 1)), speed=1.0), rw.Block(x=(0, 1), count=500)
    runs = rw.simulate(model, start, [1, 3], realisations=20, observe=rw.observe.Profile(bins=20))
    guess = rw.with_parameters(model.kinetic(), {"speed": 0.8, "rate": 0.6})
    data = runs.profile.to_dataframe("value").reset_index()
    fitted = rw.fit(guess, data, ["speed", "rate"], start=start, profiles=False, directions=32)
    assert_within(fitted["estimate"], [1, 1], fitted["se"])
    assert np.all(fitted["se"] < 0.1)


def test_too_few_directions_or_cells_are_reported():
    model = rw.VelocityJumpModel(rw.Domain(x=(0, 10), y=(0, 1)), speed=1.0, rate=0.1)
    start, grid = rw.Block(x=(4.8, 5.2)), {"cells": (50, 1), "directions": 8}
    with pytest.warns(UserWarning, match="rays at time 3. Make `directions` 16"):
        rw.solve(model.kinetic(), start, [3], **grid)
    with pytest.warns(UserWarning, match="`refine` 3 times as large"):
        rw.solve(rw.with_parameters(model.kinetic(), {"rate": 12}), start, [3], **grid)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(rw.InputError, match="telegraph, which is exact"):
        rw.VelocityJumpModel(box(1), speed=1.0).kinetic()
    equation = rw.VelocityJumpModel(box(2), speed=1.0).kinetic()
    assert "cos θ" in str(equation) and r"\cos\theta" in equation.latex()
    for options, message in (({"directions": 30}, "Use 32"), ({"directions": 4096, "cells": 2000}, "Lower cells")):
        with pytest.raises(rw.InputError, match=message):
            rw.solve(equation, rw.Disc((0.5, 0.5), 0.2), [1], **options)
    with pytest.raises(rw.InputError, match=r"continuum\(\)\.terms\(\)"):
        equation.terms()
