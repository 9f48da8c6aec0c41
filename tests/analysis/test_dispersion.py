"""Growth rates, thresholds and spreading speeds against closed forms, and against solutions."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import rwjax as rw
from rwjax import points
from rwjax.equations import CustomPDE

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow

LINE = rw.Domain(x=(0, 100))


def test_turings_threshold_and_scale():
    schnakenberg = CustomPDE(
        LINE,
        diffusivity={"u": 1, "v": "d"},
        reaction={"u": "0.1 - u + u^2 * v", "v": "0.9 - u^2 * v"},
        species=("u", "v"),
        parameters={"d": 40},
    )
    # The Jacobian is [[0.8, 1], [−1.8, −1]], so the threshold is at (0.8 d − 1)² = 4 d, where k² = 1/√d.
    threshold = np.roots([0.64, -5.6, 1]).max()
    found = rw.dispersion(schnakenberg, sweep={"d": [threshold * (1 - 1e-5), threshold * (1 + 1e-5), 40]})
    found = found.squeeze("state")
    assert found.pattern.values.tolist() == [False, True, True] and found.stable.all()
    np.testing.assert_allclose(found.peak_wavenumber[:2], threshold**-0.25, rtol=1e-4)
    k2 = found.wavenumber.values**2
    trace, determinant = -0.2 - 41 * k2, 40 * k2**2 - 31 * k2 + 1
    exact = (trace + np.sqrt(trace**2 - 4 * determinant + 0j)) / 2
    np.testing.assert_allclose(found.growth[2] + 1j * found.wave_frequency[2], exact, atol=1e-10)
    low, high = np.sqrt(np.sort(np.roots([40, -31, 1]))) * 100 / np.pi
    assert found.growing_modes.values.tolist() == [0, 0, int(high) - int(low)]
    assert found.growth[2, -1] < 0, "The default wavenumbers reach beyond those that grow."
    np.testing.assert_array_equal(rw.plot.dispersion(found).axes[0].lines[0].get_ydata(), found.growth[0])


def test_a_lattices_mean_field_has_its_own_waves_and_speed():
    model = rw.LatticeModel(rw.Lattice((40, 6), spacing=2.0), move=rw.Move(0.8), birth=rw.Birth(0.1), time_step=0.5)
    empty = rw.dispersion(model.mean_field(), wavenumbers=np.linspace(0, np.pi / 2, 7)).sel(state=0)

    def growth(cosine):
        return (0.8 * (cosine - 1) / 2 + 0.1 * (cosine + 1) / 2) / 0.5

    np.testing.assert_allclose(empty.growth, growth(np.cos(2 * empty.wavenumber)), atol=1e-12)
    slowest = optimize.minimize_scalar(lambda steep: growth(np.cosh(2 * steep)) / steep, bounds=(0.01, 3)).fun
    np.testing.assert_allclose([empty.spreading_speed, empty.reverse_spreading_speed], slowest, rtol=1e-8)
    with pytest.raises(rw.InputError, match=r"shortest wave .* 1\.571"):
        rw.dispersion(model.mean_field(), wavenumbers=[2])


@slow
def test_keller_and_segels_threshold_by_hand_and_from_a_lattice(tmp_path):
    by_hand = CustomPDE(
        LINE,
        diffusivity={"u": {"u": 0.5, "c": "-chi * u"}, "c": 2},
        reaction={"c": "3 * u - 0.6 * c"},
        species=("u", "c"),
        parameters={"chi": 1},
    )
    # The threshold is χ u s = D μ. Only the mean of the start counts.
    found = rw.dispersion(by_hand, {"u": rw.Block(x=(0, 25))}, sweep={"chi": [0.399, 0.401]})
    np.testing.assert_allclose(found.density, [[[0.25, 1.25]]] * 2)
    assert found.pattern.values.ravel().tolist() == [False, True]
    rw.save(found, tmp_path / "waves.nc")
    xr.testing.assert_equal(rw.load(tmp_path / "waves.nc"), found)
    # On a lattice, the terms of the continuum limit give the threshold. That of long waves holds for mean field too.
    model = rw.LatticeModel(
        rw.Lattice(100), move=rw.Move(0.5, chemotaxis=1.0), signal=rw.Signal(1.0, decay=0.1, secretion=1.0)
    )
    terms = model.continuum().terms()
    (own, uphill), _ = terms.diffusivity[0]
    threshold = float(0.1 * own / -uphill.subs(terms.u[0], 0.3))
    for equation in (model.continuum(), model.mean_field()):
        sweep = {"move.chemotaxis": [0.99 * threshold, 1.01 * threshold]}
        found = rw.dispersion(equation, rw.Uniform(density=0.3), sweep=sweep)
        assert found.pattern.values.ravel().tolist() == [False, True]
        np.testing.assert_allclose(found.concentration, 3)


@slow
def test_competition_through_a_top_hat_makes_a_pattern_and_a_gaussian_does_not():
    def plants(dispersal, competition):
        return rw.PointModel(
            rw.Domain(x=(0, 40)),
            birth=points.Birth(1.2, dispersal=dispersal),
            death=points.Death(0.2, competition=points.Interaction(0.01, competition)),
        ).mean_field()

    found = rw.dispersion(plants(points.Gaussian(0.1), points.TopHat(1.0)), refine=64)
    k = found.wavenumber.values
    np.testing.assert_allclose(found.density, [0, 100])
    # Sampling a top hat on cells of 1/80 of its radius blurs it by about (kh)²/12.
    np.testing.assert_allclose(found.growth[1], 1.2 * (np.exp(-0.005 * k**2) - 1) - np.sinc(k / np.pi), atol=5e-4)
    assert found.pattern.values.tolist() == [False, True]
    slowest = optimize.minimize_scalar(lambda s: (1.2 * np.exp(0.005 * s**2) - 0.2) / s, bounds=(1, 30)).fun
    np.testing.assert_allclose(found.spreading_speed, [slowest, np.nan], rtol=1e-5)

    found = rw.dispersion(plants(points.Exponential(0.3), points.Gaussian(1.0)))
    slowest = optimize.minimize_scalar(lambda s: (1.2 / (1 - 0.09 * s**2) - 0.2) / s, bounds=(0.1, 3.3)).fun
    assert not found.pattern.any() and found.spreading_speed[0].item() == pytest.approx(slowest, rel=2e-3)
    with pytest.warns(UserWarning, match="reaches too far"):
        rw.dispersion(plants(points.Exponential(5.0), points.Gaussian(1.0)))


@slow
def test_a_small_wave_in_a_solution_grows_at_its_rate():
    model = rw.LatticeModel(rw.Lattice(60, boundary="periodic"), move=rw.Move(1.0, adhesion=0.9))
    k = 2 * np.pi * 7 / 60
    start = rw.Density(0.67 + 1e-5 * np.cos(k * np.arange(60)))
    amplitudes = rw.solve(model.mean_field(), start, [0, 100], rtol=1e-11).density.std("x").values
    found = rw.dispersion(model.mean_field(), start, wavenumbers=k)
    assert found.growth.item() == pytest.approx(np.log(amplitudes[1] / amplitudes[0]) / 100, rel=1e-4)
    assert found.pattern.item()
    with pytest.warns(UserWarning, match="shortest waves grow fastest"):
        assert rw.dispersion(model.continuum(), start).peak_wavenumber.item() == np.inf


@slow
def test_a_small_wave_of_walkers_that_attract_each_other_grows_at_its_rate():
    move = points.Move(1.0, step=points.Gaussian(0.2), bias=points.Interaction(-0.05, points.Gaussian(0.5)))
    equation, k = rw.PointModel(rw.Domain(x=(0, 20), boundary="periodic"), move=move).mean_field(), 0.4 * np.pi
    start = rw.Density(lambda x: 50 + 1e-3 * np.cos(k * x))
    amplitudes = rw.solve(equation, start, [0, 5], rtol=1e-10).density.std("x").values
    growth = rw.dispersion(equation, start, wavenumbers=k).growth.item()
    assert growth == pytest.approx(np.log(amplitudes[1] / amplitudes[0]) / 5, rel=1e-5) and growth > 0


@slow
def test_spreading_speeds():
    def speeds(start=None, domain=LINE, **terms):
        found = rw.dispersion(CustomPDE(domain, **terms), start, axis=domain.axes[-1])
        return np.array([found.spreading_speed, found.reverse_spreading_speed]).T

    np.testing.assert_allclose(speeds(diffusivity=1, flux="3 * u", reaction="u * (1 - u)"), [[5, -1], [np.nan] * 2])
    plane = rw.Domain(x=(0, 10), y=(0, 10))
    np.testing.assert_allclose(speeds(None, plane, diffusivity=[1, 9], reaction="u * (1 - u)")[0], 6)
    # A competitor invades the other's territory at 2√(D (1 − a)), and the empty state at the faster one's speed.
    rivals = {"u": "u * (1 - u - 0.36 * v)", "v": "v * (0.5 - v - 2 * u)"}
    found = speeds(diffusivity={"u": 1, "v": 8}, reaction=rivals, species=("u", "v"))
    np.testing.assert_allclose(found[:, 0], [4, 2 * np.sqrt(1 - 0.18), np.nan])
    # Only the young move. With the matrix [[Dλ² − m, b], [m, 0]], σ(σ + m − Dλ²) = b m.
    stages = {"young": "2 * old - young", "old": "young - old^2"}
    steep = np.geomspace(0.1, 10, 200_001)
    exact = (((steep**2 - 1) + np.sqrt((steep**2 - 1) ** 2 + 8)) / 2 / steep).min()
    np.testing.assert_allclose(speeds(diffusivity={"young": 1}, reaction=stages, species=("young", "old"))[0], exact)
    with pytest.warns(UserWarning, match="whole lines"):
        epidemic = {"S": "-2 * S * I", "I": "2 * S * I - I"}
        found = speeds({"S": rw.Uniform(density=1)}, diffusivity={"I": 1}, reaction=epidemic, species=("S", "I"))
    np.testing.assert_allclose(found, [[2, 2]])
    with pytest.warns(UserWarning, match="do not spread while they are rare"):
        assert speeds(diffusivity="u", reaction="u * (1 - u)")[0].tolist() == [0, 0]
    with pytest.warns(UserWarning, match="gives rise to another"):
        mutants = {"u": "u * (1 - u)", "v": "v * (0.1 - v) + 0.01 * u"}
        speeds(diffusivity={"u": 0.1, "v": 1}, reaction=mutants, species=("u", "v"))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: rw.equations.Logistic(growth_rate=1), {}, "no space"),
        (lambda: rw.equations.Diffusion(LINE, diffusivity=1), {"axis": "y"}, "Unknown axis"),
        (lambda: rw.equations.Diffusion(LINE, diffusivity=1), {"wavenumbers": [1, 0]}, "increasing"),
        (lambda: rw.equations.Diffusion(LINE, diffusivity=1), {"rtol": 1e-3}, "steps in time"),
        pytest.param(lambda: rw.VelocityJumpModel(LINE, speed=1, rate=1).telegraph(), {}, "continuum", marks=slow),
        pytest.param(lambda: rw.LatticeModel(rw.Lattice(20), birth=rw.Birth(0.1)).pair(), {}, "mean_field", marks=slow),
    ],
)
def test_refusals(make, options, message):
    with pytest.raises(rw.InputError, match=message):
        rw.dispersion(make(), rw.Uniform(density=0.1), **options)
