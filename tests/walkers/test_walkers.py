import math

import jax
import numpy as np
import pytest
import xarray
from scipy import integrate, linalg

import rwjax as rw
from rwjax.points import Exponential, Gaussian, Tabulated, TopHat
from tests.points.cases import assert_within

slow = pytest.mark.slow
TIMES = np.array([0.5, 2.0, 8.0])
START = rw.Uniform(count=500)
CHANNEL = rw.VelocityJumpModel(rw.Domain(x=(-5, 5)), speed=1.5, rate=0.8, persistence=-0.25)


def torus(ndim):
    """So small that walkers go round it many times."""
    return rw.Domain(*[(0, 1.5)] * ndim, boundary="periodic")


def msd_of(model):
    runs = rw.simulate(model, START, TIMES, realisations=400, observe=rw.observe.MSD())
    assert (runs.msd_se < 0.01 * runs.msd).all()
    return runs, rw.solve(model.tagged(), START, TIMES)


# The arguments, the mean of a jump, and the mean of its squared length.
JUMPS = [
    pytest.param({"step": Gaussian(0.5), "bias": (0.3, -0.4)}, np.array([0.3, -0.4]) * (math.pi / 8) ** 0.5, 0.5),
    pytest.param({"step": 0.5, "bias": 0.6, "clock": "discrete"}, [0.3], 0.25, marks=slow),
    pytest.param({"step": [0, 1, 5], "angles": [0, math.pi / 2, math.pi]}, [0, 2 / 3], 26 / 3, marks=slow),
    pytest.param({"step": Exponential(0.5), "bias": (0.2, 0.4, -0.5)}, [0.3, 0.6, -0.75], 3.0, marks=slow),
    pytest.param({"step": Tabulated([1, 0], 2.0)}, [0, 0], 1.2, marks=slow),
    pytest.param({"step": TopHat(2.0), "clock": "discrete"}, [0, 0, 0], 2.4, marks=slow),
]


@pytest.mark.parametrize(("arguments", "mean", "square"), JUMPS)
def test_position_jumps_have_their_closed_form_msd(arguments, mean, square):
    runs, exact = msd_of(rw.PositionJumpModel(torus(len(mean)), rate=2.0, **arguments))
    n = 2 * TIMES
    pairs = n * (n - 1) if arguments.get("clock") == "discrete" else n**2
    msd = n * square + pairs * np.dot(mean, mean)
    # After one regular jump of a fixed length there is no spread at all.
    assert_within(runs.msd, msd, runs.msd_se + 1e-8)
    assert_within(runs.displacement, np.outer(n, mean), runs.displacement_se)
    np.testing.assert_allclose(exact.msd, msd, rtol=1e-6)
    np.testing.assert_allclose(exact.displacement, np.outer(n, mean), rtol=1e-6, atol=1e-12)


# The dimensions, the arguments, and the mean of exp(iθ) over a turn.
TURNS = [
    pytest.param(2, {"persistence": 0.6}, 0.6, marks=slow),
    pytest.param(1, {"persistence": -1.0}, -1.0, marks=slow),
    pytest.param(2, {"persistence": -1.0}, -1.0, marks=slow),
    pytest.param(2, {"angles": [0.0, math.pi / 2]}, 0.5 + 0.5j, marks=slow),
    pytest.param(3, {"persistence": 0.33}, 0.33, marks=slow),
    pytest.param(3, {"angles": [math.pi / 3, math.pi / 2]}, 0.25, marks=slow),
]


@pytest.mark.parametrize(("ndim", "arguments", "mean"), TURNS)
def test_velocity_jumps_have_their_closed_form_msd(ndim, arguments, mean):
    model = rw.VelocityJumpModel(torus(ndim), speed=3.0, rate=0.7, **arguments)
    runs, exact = msd_of(model)
    decay = 0.7 * (1 - mean)
    msd = np.real(2 * 9 * (TIMES / decay - (1 - np.exp(-decay * TIMES)) / decay**2))
    assert_within(runs.msd, msd, runs.msd_se)
    assert_within(runs.displacement, 0, runs.displacement_se)
    np.testing.assert_allclose(exact.msd, msd, rtol=1e-6)
    assert model.transport()[1].trace() == pytest.approx(np.real(9 / decay))


@pytest.mark.parametrize("ndim", [2, 3])
def test_biased_directions_have_the_stated_second_moments(ndim):
    jump = rw.PositionJumpModel(torus(ndim), step=1.0, bias=(0.5, -0.3, 0.6)[:ndim]).jump
    even = (np.arange(400) + 0.5) / 400
    with jax.enable_x64(True):
        steps = np.array(jax.jit(lambda draws: jump.draw(draws))([u.ravel() for u in np.meshgrid(even, even)]))
    mean, square = jump.moments()
    np.testing.assert_allclose(np.linalg.norm(steps, axis=0), 1, rtol=1e-12)
    np.testing.assert_allclose(steps.mean(axis=1), mean, atol=1e-3)
    np.testing.assert_allclose(steps @ steps.T / even.size**2, square, atol=1e-3)


@slow
def test_the_telegraph_equation_matches_the_ensemble_and_diffusion_does_not():
    # At these times the fronts, which the solver blurs over a few cells, lie in the middle of a bin.
    start, times = rw.Block(x=(1, 3), count=500), np.array([1.25, 3.25, 7.25]) / 1.5
    runs = rw.simulate(CHANNEL, start, times, realisations=400, observe=rw.observe.Profile(bins=20))
    waves = rw.solve(CHANNEL.telegraph(), start, times, cells=20, refine=50)
    diffusion = rw.solve(CHANNEL.continuum(), start, times, cells=20, refine=8)
    # No walker outruns its speed, so some bins are empty in every realisation.
    reached = runs.profile.values > 0
    assert not reached[0, runs.x < -0.5].any() and np.abs(waves.profile.values[~reached]).max() < 1e-3
    mean, se = runs.profile.values[reached], runs.profile_se.values[reached]
    assert_within(mean, waves.profile.values[reached], se)
    assert (np.abs(mean - diffusion.profile.values[reached]) / se).max() > 30
    np.testing.assert_allclose(waves.population, 500, rtol=1e-10)


@slow
@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
def test_a_wave_of_the_telegraph_equation_in_the_plane_is_a_damped_oscillator(boundary):
    model = rw.VelocityJumpModel(rw.Domain(x=(0, 2 * np.pi), y=(0, 2 * np.pi), boundary=boundary), speed=2.0, rate=0.5)
    start = rw.Density(lambda x, y: 1 + 0.5 * np.cos(x) * np.cos(2 * y))
    density = rw.solve(model.telegraph(), start, [0, 1], cells=32, refine=4).density.values - 1
    # u″ + rate u′ = −(speed² / 2) k² u
    factor = linalg.expm(np.array([[0, 1], [-2 * 5, -0.5]]))[0, 0]
    np.testing.assert_allclose(density[1], factor * density[0], atol=5e-3)


@slow
def test_oblique_jumps_shear_the_density_as_the_limit_says():
    domain = rw.Domain(x=(-4, 4), y=(-4, 4), boundary=("reflecting", "periodic"))
    model = rw.PositionJumpModel(domain, step=0.1, rate=100, angles=np.pi * np.array([0.25, 1.25] * 12 + [0, 0.5, 1.5]))
    start = rw.Block(x=(0, 2), y=(-1, 1), count=100)
    runs = rw.simulate(model, start, [2.0], realisations=400, observe=rw.observe.Density(bins=8))
    limit = rw.solve(model.continuum(), start, [2.0], cells=8, refine=16)
    seen = limit.density.values > 0.05
    assert_within(runs.density.values[seen], limit.density.values[seen], runs.density_se.values[seen])
    assert limit.density.sel(x=2.5, y=0.5) > 3 * limit.density.sel(x=2.5, y=-1.5)
    assert "∂²u/∂x∂y" in str(model.continuum()) and r"\partial x \partial y" in model.continuum().latex()


@slow
def test_swimmers_that_circle_stay_even_between_walls_and_never_outrun_their_speed():
    model = rw.VelocityJumpModel(rw.Domain(x=(0, 2), y=(0, 1)), speed=1.0, angles=[0.5, 1.5])
    observe = [rw.observe.Density(bins=4), rw.observe.Snapshots(1)]
    runs = rw.simulate(model, START, [3.0, 3.01], realisations=200, observe=observe)
    assert_within(runs.density, 250, runs.density_se)
    moved = np.linalg.norm(runs.snapshot_position.diff("time").squeeze()[:500], axis=1)
    assert moved.max() < 0.01 + 1e-8 and np.median(moved) == pytest.approx(0.01)


@slow
def test_a_realisation_depends_on_neither_executor_nor_what_is_saved():
    model = rw.VelocityJumpModel(rw.Domain(x=(0, 2), y=(0, 1), boundary=("periodic", "reflecting")), speed=1.0)
    start, observe = rw.Uniform(density=20), [rw.observe.Snapshots(8), rw.observe.Population()]
    masked = rw.simulate(model, start, [0, 1, 5], realisations=8, observe=observe, executor="masked", threads=1)
    sequential = rw.simulate(model, start, [5], realisations=8, observe=observe, chunk=3)
    xarray.testing.assert_allclose(masked.sel(time=[5]), sequential, rtol=0, atol=1e-8)
    assert (masked.population == masked.population[0]).all() and masked.population_sd[0] > 0


@slow
def test_a_fit_to_the_msd_finds_speed_and_rate():
    truth = rw.VelocityJumpModel(rw.Domain(x=(-12, 12)), speed=1.5, rate=0.8)
    start, observe = rw.Block(x=(-3, 3), count=500), [rw.observe.MSD(), rw.observe.Profile(bins=24)]
    runs = rw.simulate(truth, start, [0.5, 1, 2, 3, 4, 5], realisations=1000, observe=observe)
    guess = rw.with_parameters(truth, {"speed": 1.0, "rate": 0.5}).tagged()
    fit = rw.fit(guess, runs, start=start, quantity="msd", free=["speed", "rate"])
    np.testing.assert_allclose(fit.estimate, [1.5, 0.8], rtol=0.05)


PLOT = rw.Domain(x=(0, 4), y=(0, 2), boundary=["reflecting", "periodic"])


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        (rw.Block(x=(1, 1), count=7), 7),
        ([rw.Uniform(density=2.5), rw.Block(x=(1, 2), density=3), rw.Positions([[0, 0], [1, 1]])], 20 + 6 + 2),
        (rw.Disc((2, 1), 0.5, density=8), 2 * math.pi),
        (rw.Density(lambda x, y: x * y), 16),
        (rw.Density([1, 2]), 12),
        ([], 0),
    ],
)
def test_tagged_walkers_keep_the_population_of_their_start(start, expected):
    result = rw.solve(rw.VelocityJumpModel(PLOT, speed=3.0).tagged(), start, [0, 9])
    np.testing.assert_allclose(result.population, [expected] * 2, rtol=1e-12)


@slow
def test_the_population_of_tagged_walkers_is_the_ensembles():
    model = rw.PositionJumpModel(PLOT, step=rw.Schedule({0: 1.0, 2: 3.0}), bias=(0.5, 0))
    start = [rw.Disc((2, 1), 0.5, density=30), rw.Block(x=(3, 4), count=5)]
    runs = rw.simulate(model, start, [1, 9], realisations=2000, observe=rw.observe.Population())
    assert_within(runs.population, rw.solve(model.tagged(), start, [1, 9]).population, runs.population_se)


@slow
def test_the_population_of_tagged_walkers_has_a_gradient_in_the_start():
    def population(radius):
        return rw.integrate(CHANNEL.tagged(), rw.Disc(0, radius, density=3), [1])["population"].sum()

    assert jax.grad(population)(1.0) == pytest.approx(6)


@pytest.mark.parametrize("start", [None, rw.Block(x=(90, 99))])
def test_tagged_walkers_without_a_start_in_the_domain_have_only_moments(start):
    assert set(rw.solve(CHANNEL.tagged(), start, [1])) == {"msd", "displacement"}


def test_no_side_absorbs_walkers():
    with pytest.raises(rw.InputError, match="no absorbing sides"):
        rw.VelocityJumpModel(rw.Domain(x=(0, 1), boundary="absorbing"), speed=1.0)


def test_the_limits_print_their_coefficients():
    assert "T = 1" in str(CHANNEL.telegraph()) and "D = 2.25" in str(CHANNEL.telegraph())
    text = str(rw.PositionJumpModel(torus(1), step=0.5, rate=2.0, bias=0.2).continuum())
    assert "D = 0.25" in text and "v = 0.2" in text


def test_a_kernels_moments_are_its_integrals():
    kernel = Tabulated([0, 3, 1, 2], 1.0)
    second, _ = integrate.quad(lambda r: 4 * np.pi * r**4 * kernel.density(r, 3), 0, 1, points=[1 / 3, 2 / 3])
    assert kernel.moment(2, 3) == pytest.approx(second, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rw.PositionJumpModel((0, 1), step=1), "is a Domain"),
        (lambda: rw.PositionJumpModel(rw.Domain(x=(0, 1), boundary="absorbing"), step=1), "no absorbing"),
        (lambda: rw.PositionJumpModel(torus(2), step=[1, np.nan]), "step must be"),
        (lambda: rw.PositionJumpModel(torus(2), step="far"), "step must be"),
        (lambda: rw.PositionJumpModel(torus(2), step=0), "step must be"),
        (lambda: rw.PositionJumpModel(torus(2), step=1, bias=0.5), "1 numbers for 2 axes"),
        (lambda: rw.PositionJumpModel(torus(2), step=1, bias="up"), "bias must be"),
        (lambda: rw.PositionJumpModel(torus(2), step=1, bias=(0.8, 0.8)), "cannot exceed 1"),
        (lambda: rw.PositionJumpModel(torus(2), step=1, angles=[0, 90]), "radians"),
        (lambda: rw.PositionJumpModel(torus(3), step=1, angles=[0]), "two dimensions"),
        (lambda: rw.VelocityJumpModel(torus(1), speed=1, angles=[1]), "two or three dimensions"),
        (lambda: rw.VelocityJumpModel(torus(2), speed=1, persistence=1), "never change direction"),
        (lambda: rw.VelocityJumpModel(torus(2), speed=-1), "speed must be"),
        (lambda: rw.simulate(rw.PositionJumpModel(torus(1), step=1e-9), START, [1]), "smaller domain"),
        (lambda: rw.simulate(rw.PositionJumpModel(torus(1), step=1, clock="discrete"), START, [1.5]), "multiples"),
        (lambda: rw.simulate(rw.PositionJumpModel(torus(1), step=1), START, [1e12]), "Lower the rate"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(rw.InputError, match=message):
        make()


@pytest.mark.slow
def test_the_telegraph_equation_in_latex_is_its_limit_with_a_second_derivative():
    model = rw.VelocityJumpModel(rw.Domain(x=(0, 4)), speed=3.0, rate=4.0)
    second = r"0.25 \frac{\partial^2 u}{\partial t^2} + "
    found = model.telegraph().latex()
    assert second + r"\frac{\partial u}{\partial t}" in found
    assert found.replace(second, "") == model.continuum().latex()
    assert second.replace("0.25", "T") in model.telegraph().latex(symbols=True)
