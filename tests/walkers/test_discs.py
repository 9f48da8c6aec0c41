import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

import rwjax as rw
from rwjax.points.discs.room import room
from tests.lowering import lowered_for_cuda, stays_on_the_device
from tests.points.cases import assert_within

slow = pytest.mark.slow
BOX = rw.Domain(x=(0, 7), y=(0, 4.5), boundary=("reflecting", "periodic"))
GROWING = rw.HardDiscModel(BOX, radius=0.5, step=0.7, bias=(0.4, 0.1), birth_rate=0.4)
FOUNDERS = [[0.2, 0.2], [1.2, 0.2], [0.6, 3.7], [4.0, 2.0]]
START = [rw.Positions(FOUNDERS), rw.Block(x=(0, 3), count=2)]
TIMES = [0.0, 1.5, 6.0]
OBSERVE = [rw.observe.Snapshots(16), rw.observe.Population(), rw.observe.MSD()]


def gaps(a, b, domain):
    difference = np.abs(a - b)
    return np.linalg.norm(
        np.where(domain.periodic, np.minimum(difference, domain.size - difference), difference), axis=-1
    )


def closest(runs, domain):
    at = runs.snapshot_position.values
    return np.nanmin(gaps(at[..., None, :], at[..., None, :, :], domain) + 9 * np.eye(at.shape[-2]))


@given(st.floats(0.01, 20), st.floats(-0.7, 0.7), st.floats(0.5, 8), st.integers(0, 2**32))
def test_no_two_discs_ever_overlap(step, bias, births, seed):
    model = rw.with_parameters(GROWING, {"step.scale": step, "bias.x": bias, "birth_rate": births})
    # Two of the given discs touch, to within the rounding of positions.
    start = [rw.Positions(np.array(FOUNDERS) * 1.001), START[1]]
    runs = rw.simulate(model, start, TIMES, realisations=16, observe=OBSERVE, seed=seed)
    assert 1 <= closest(runs, BOX) < 1.002
    assert runs.population[0] == 6 and runs.population[-1] > 10


def plain_loop(time, count, rng):
    """GROWING by Gillespie's method over all pairs, for `count` realisations side by side."""
    at, rows = np.full((count, 48, 2), np.nan), np.arange(count)
    at[:, :4], n = FOUNDERS, np.full(count, 4)
    while (n < 6).any():
        new = rng.random((count, 2)) * [3, 4.5]
        fits = (n < 6) & ~(gaps(at, new[:, None], BOX) < 1).any(axis=1)
        at[rows[fits], n[fits]], n = new[fits], n + fits
    moved, now, rho = np.zeros_like(at), rng.exponential(1 / (1.4 * n)), np.hypot(0.4, 0.1)
    while (now < time).any():
        i, birth = rng.integers(n), rng.random(count) < 0.4 / 1.4
        biased = np.arctan2(0.1, 0.4) - np.log(rho) * rng.standard_cauchy(count)
        angle = np.where(birth, rng.uniform(0, 2 * np.pi, count), biased)
        step = np.where(birth, 1 + 1e-9, 0.7)[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)
        x, y = (at[rows, i] + step).T
        new = np.stack([7 - np.abs(7 - np.abs(x)), y % 4.5], axis=1)
        close = gaps(at, new[:, None], BOX) < 1
        close[rows, i] &= birth
        done = (now < time) & ~close.any(axis=1)
        moved[rows, i] += np.stack([new[:, 0] - at[rows, i, 0], step[:, 1]], axis=1) * (done & ~birth)[:, None]
        at[rows[done], np.where(birth, n, i)[done]] = new[done]
        n = n + (done & birth)
        now += rng.exponential(1 / (1.4 * n))
    return {"population": n, "msd": (moved[:, :6] ** 2).sum(axis=2).mean(axis=1), "displacement": moved[:, :6].mean(1)}


def assert_agrees_with(loop, model, start, times):
    runs = rw.simulate(model, start, times, realisations=8000, observe=OBSERVE).isel(time=-1)
    for name, values in loop(times[-1], 4000, np.random.default_rng(0)).items():
        se = np.hypot(runs[f"{name}_se"], values.std(axis=0) / len(values) ** 0.5)
        assert_within(runs[name], values.mean(axis=0), se)


def test_the_ensemble_is_that_of_a_plain_loop():
    assert_agrees_with(plain_loop, GROWING, START, TIMES)


@slow
@pytest.mark.parametrize(("ndim", "side"), [(1, 60), (3, 5)])
def test_rods_and_spheres_never_overlap_and_divide_as_often_as_they_have_room(ndim, side):
    domain = rw.Domain(*[(0, side)] * ndim, boundary="periodic")
    model = rw.HardDiscModel(domain, radius=0.5, step=1.5, birth_rate=0.002)
    start, times = rw.Uniform(count=15), [0, 100]
    runs = rw.simulate(model, start, times, realisations=4000, observe=OBSERVE)
    law = rw.solve(model.continuum(), start, times).population[-1]
    assert 1 <= closest(runs, domain) < 1.1
    # The law is for many discs. Among 15, a daughter has one fewer to avoid: an error of order 1/15 in the growth.
    assert abs(runs.population[-1] - law) < 4 * runs.population_se[-1] + (law - 15) / 15


@slow
def test_a_start_that_jams_is_an_error():
    # Each part alone could be placed.
    model = rw.HardDiscModel(rw.Domain(x=(0, 10), boundary="periodic"), radius=0.5, step=0.1)
    with pytest.raises(rw.RunError, match="no room"):
        rw.simulate(model, [rw.Uniform(count=6)] * 2, [1], realisations=1)


@slow
def test_the_executors_agree_whatever_is_saved():
    domain = rw.Domain(x=(0, 15), y=(0, 11), boundary=("periodic", "reflecting"))
    model, start = rw.HardDiscModel(domain, radius=0.5, step=0.6, birth_rate=0.05), rw.Uniform(count=40)
    masked = rw.simulate(model, start, [0, 7, 60], realisations=8, observe=OBSERVE, executor="masked", threads=1)
    sequential = rw.simulate(model, start, [60], realisations=8, observe=OBSERVE, chunk=3)
    xarray.testing.assert_allclose(masked.sel(time=[60]), sequential, rtol=1e-12)
    assert closest(masked, domain) >= 1 and masked.population[-1] > 1.5 * masked.population[0]


@slow
def test_reading_ahead_among_many_discs_changes_nothing():
    model, start = rw.HardDiscModel(rw.Domain(x=(0, 400), y=(0, 400)), radius=0.5, step=0.5), rw.Uniform(count=20_000)
    sequential, masked = (
        rw.simulate(model, start, [0, 0.5], realisations=1, observe=rw.observe.Snapshots(), executor=name)
        for name in ("sequential", "masked")
    )
    xarray.testing.assert_allclose(sequential, masked, rtol=1e-12)
    assert (sequential.snapshot_position.diff("time").fillna(0) != 0).any("axis").sum() > 5000


@slow
def test_nonlinear_diffusion_fits_better_than_linear_by_more_than_sampling_error():
    domain = rw.Domain(x=(-12, 12), y=(0, 24), boundary="periodic")
    model = rw.HardDiscModel(domain, radius=0.5, step=0.15)
    start, times, n = rw.Block(x=(-6, 6), count=round(0.1 * domain.volume / model.agent_volume)), [1200.0], 600
    runs = rw.simulate(model, start, times, realisations=n, observe=rw.observe.Profile(bins=12, realisations=n))
    laws = [model.continuum(crowding=crowding) for crowding in (True, False)]
    crowded, linear = (rw.solve(law, start, times, cells=12, refine=16).profile[0] for law in laws)
    # Where each realisation lies on the line from the linear solution, at 0, to the nonlinear one, at 1.
    share = ((runs.profile_each - linear) * (crowded - linear)).sum("x") / ((crowded - linear) ** 2).sum()
    assert share.mean() - 0.5 > 4 * share.std() / n**0.5


@slow
def test_the_growth_laws_error_is_at_most_half_the_logistics():
    domain = rw.Domain(x=(0, 20), y=(0, 20), boundary="periodic")
    model = rw.HardDiscModel(domain, radius=0.5, step=0.5, birth_rate=0.01)
    start, times = rw.Uniform(count=25), np.linspace(0, 1200, 25)
    runs = rw.simulate(model, start, times, realisations=32, observe=rw.observe.Population())

    def error(population):
        return float(((runs.population - population) ** 2).mean() ** 0.5)

    law, logistic = (error(rw.solve(model.continuum(crowding=c), start, times).population) for c in (True, False))
    best = optimize.minimize_scalar(lambda k: error(k / (1 + (k / 25 - 1) * np.exp(-0.01 * times))), (100, 300)).fun
    assert law < min(logistic, best) / 2


def test_the_room_for_a_daughter_is_exact_at_low_density():
    # Others block her from within a diameter of her centre, unless that is also within one of her parent's.
    for ndim, shell in {2: lambda x: 2 * (1 - x * x) ** 0.5, 3: lambda x: np.pi * (1 - x * x)}.items():
        blocking, own = integrate.quad(shell, -0.5, 0.5)[0], integrate.quad(shell, -1, 1)[0] / 2**ndim
        assert (1 - room(1e-7, ndim)) / 1e-7 == pytest.approx(blocking / own, rel=1e-3)
    assert room(0.4, 1) == pytest.approx(np.exp(-0.4 / 0.6))


def test_the_equation_prints_its_law():
    model = rw.HardDiscModel(BOX, radius=1 / np.pi**0.5, step=2.0, birth_rate=0.01)
    assert "D(u) = 1 + 4 u" in str(model.continuum()) and "R(u) = 0.01 u P(1 u)" in str(model.continuum())
    assert "D = 1" in str(model.continuum(crowding=False))


@slow
@pytest.mark.parametrize(
    "model",
    [GROWING, rw.PositionJumpModel(BOX, step=[1, 2], bias=(0.1, 0)), rw.VelocityJumpModel(BOX, speed=1, angles=[1, 2])],
    ids=lambda model: type(model).__name__,
)
def test_the_masked_executor_lowers_for_cuda_without_callbacks(model):
    assert stays_on_the_device(lowered_for_cuda(model, START, tracked=True))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rw.HardDiscModel(BOX, radius=0, step=1), "radius must be"),
        (lambda: rw.HardDiscModel(BOX, radius=1.2, step=1), "two diameters"),
        (lambda: GROWING.continuum(crowding="no"), "true or false"),
        (lambda: rw.simulate(GROWING, rw.Positions([[1, 0.1], [1, 4.4]]), [1]), r"\[1.0, 0.1\] and .* overlap"),
        (lambda: rw.simulate(GROWING, rw.Block(x=(0, 4)), [1]), "is 1 unless given"),
        (lambda: rw.simulate(GROWING, rw.Disc((3, 2), 1.0, count=6), [1]), "would fill 67%"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(rw.InputError, match=message):
        make()


def test_discs_start_from_a_density_and_step_by_a_table_in_silence(capfd):
    model = rw.HardDiscModel(BOX, radius=0.05, step=rw.points.Tabulated([1, 1], 0.02))
    runs = rw.simulate(
        model, rw.Density([0.0, 2.0]), [0, 5], realisations=200, observe=[*OBSERVE[1:], rw.observe.Moments()]
    )
    assert_within(runs.population[0], 2 * BOX.volume / 2, runs.population_se[0])
    assert_within(runs.position_mean[0, 0], 5.25, runs.position_mean_se[0, 0])
    # A step that is uniform in a disc has the mean square radius² / 2, and few are blocked.
    assert runs.msd[1] == pytest.approx(5 * 0.02**2 / 2, rel=0.05)
    assert capfd.readouterr().err == ""
