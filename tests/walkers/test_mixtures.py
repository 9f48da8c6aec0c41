"""Hard discs of several species."""

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import rwjax as rw
from rwjax.cli.scenario import read_scenario
from rwjax.points.discs.room import room
from tests.lowering import lowered_for_cuda, stays_on_the_device
from tests.points.cases import assert_gradients, box
from tests.walkers.test_discs import assert_agrees_with, gaps

slow = pytest.mark.slow
BOX = rw.Domain(x=(0, 5), y=(0, 3.5), boundary=("reflecting", "periodic"))
RADII, STEPS, RATES, BIRTHS = np.array([[0.6, 0.25], [0.4, 0.9], [1.5, 0.6], [0.3, 0.5]])


def each(values):
    return dict(zip("ba", values, strict=True))


def mixture(domain=BOX, **given):
    """The species are out of alphabetical order, which is that in which JAX holds a dict."""
    return rw.HardDiscModel(domain, species=["b", "a"], **{"radius": each(RADII), "step": each(STEPS)} | given)


GROWING = mixture(rate=each(RATES), birth_rate=each(BIRTHS), bias={"b": (0.5, 0)})
FOUNDERS = np.array([[0.2, 0.2], [2.0, 2.0], [1.1, 0.2]])
START = {"b": rw.Positions(FOUNDERS[:2]), "a": [rw.Positions(FOUNDERS[2:]), rw.Block(x=(0, 2), count=2)]}
OBSERVE = [rw.observe.Snapshots(16), rw.observe.Population(), rw.observe.MSD()]
TIMES = [0.0, 3.0]


@slow
@given(st.floats(0.01, 9), st.floats(1.2, 5), st.integers(0, 2**32))
def test_centres_stay_the_sum_of_their_radii_apart(step, births, seed):
    model = rw.with_parameters(GROWING, {"step.b.scale": step, "birth_rate.b": births})
    runs = rw.simulate(model, START, TIMES, realisations=16, observe=OBSERVE, seed=seed)
    at, kind = runs.snapshot_position.values, runs.snapshot_species.fillna(0).values.astype(int)
    radii = RADII[kind]
    apart = gaps(at[..., None, :], at[..., None, :, :], BOX) / (radii[..., None] + radii[..., None, :])
    assert runs.snapshot_radius.values[0, 0].tolist() == RADII.tolist()
    assert 1 <= np.nanmin(apart + 9 * np.eye(at.shape[-2])) < 1.01


def plain_loop(time, count, rng):
    """GROWING by Gillespie's method over all pairs, for `count` realisations side by side."""
    at, rows, n = np.full((count, 48, 2), np.nan), np.arange(count), np.full(count, 3)
    at[:, :3], kind = FOUNDERS, np.tile(np.arange(48) >= 2, (count, 1)).astype(int)
    while (n < 5).any():
        new = rng.random((count, 2)) * [2, 3.5]
        fits = (n < 5) & ~(gaps(at, new[:, None], BOX) < RADII[kind] + RADII[1]).any(axis=1)
        at[rows[fits], n[fits]], n = new[fits], n + fits
    moved, now = np.zeros_like(at), np.zeros(count)
    while (now < time).any():
        levels = np.cumsum((RATES + BIRTHS)[kind] * (np.arange(48) < n[:, None]), axis=1)
        now += rng.exponential(1 / levels[:, -1])
        i = (levels < rng.random((count, 1)) * levels[:, -1:]).sum(axis=1)
        own = kind[rows, i]
        birth = rng.random(count) < (BIRTHS / (RATES + BIRTHS))[own]
        angle = np.where(birth | (own == 1), rng.uniform(0, 2 * np.pi, count), np.log(2) * rng.standard_cauchy(count))
        step = np.where(birth, 2 * RADII[own] + 1e-9, STEPS[own])[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)
        x, y = (at[rows, i] + step).T
        new = np.stack([5 - np.abs(5 - np.abs(x)), y % 3.5], axis=1)
        close = gaps(at, new[:, None], BOX) < RADII[kind] + RADII[own, None]
        close[rows, i] &= birth
        done = (now < time) & ~close.any(axis=1)
        moved[rows, i] += np.stack([new[:, 0] - at[rows, i, 0], step[:, 1]], axis=1) * (done & ~birth)[:, None]
        slots = rows[done], np.where(birth, n, i)[done]
        at[slots], kind[slots], n = new[done], own[done], n + (done & birth)
    founders, large = (moved[:, :2], moved[:, 2:5]), (kind == 0).sum(axis=1)
    return {
        "population": np.stack([large, n - large], axis=1),
        "msd": np.stack([(own**2).sum(axis=2).mean(axis=1) for own in founders], axis=1),
        "displacement": np.stack([own.mean(axis=1) for own in founders], axis=1),
    }


def test_the_ensemble_is_that_of_a_plain_loop():
    assert_agrees_with(plain_loop, GROWING, START, TIMES)


@slow
def test_the_executors_agree_whatever_is_saved():
    masked = rw.simulate(GROWING, START, [0, 1, 6], realisations=16, observe=OBSERVE, executor="masked", threads=1)
    sequential = rw.simulate(GROWING, START, [6], realisations=16, observe=OBSERVE, chunk=3)
    xarray.testing.assert_allclose(masked.sel(time=[6]), sequential, rtol=1e-12)
    assert stays_on_the_device(lowered_for_cuda(GROWING, START, tracked=True))


@slow
def test_tiny_discs_outgrow_their_cells_and_never_overlap():
    model = mixture(radius=each([0.8, 0.01]), rate=0.1, birth_rate={"a": 1.0}, step=0.05)
    start = {"b": rw.Positions([[4, 2]]), "a": rw.Positions([[1, 1]])}
    runs = rw.simulate(model, start, [25], realisations=2, observe=[rw.observe.Snapshots(), rw.observe.Population()])
    at = runs.snapshot_position.dropna("slot", how="all").values[0, 0]
    assert runs.population[0, 0] == 1 and len(at) > 150
    assert (gaps(at[:, None], at[None], BOX) + np.eye(len(at))).min() >= 0.02


ALIKE = {"radius": 0.3, "step": 0.2, "bias": (0.1, 0), "birth_rate": 0.01}


@slow
def test_two_identical_species_make_the_very_moves_of_one():
    two = mixture(**{name: each([value] * 2) for name, value in ALIKE.items()})
    at, observe = [[x, y] for x in (0.5, 1.5) for y in (0.5, 1.5, 2.5)], rw.observe.Snapshots(4)
    pair = rw.simulate(two, each(map(rw.Positions, (at[:2], at[2:]))), [90], realisations=4, observe=observe)
    one = rw.simulate(rw.HardDiscModel(BOX, **ALIKE), rw.Positions(at), [90], realisations=4, observe=observe)
    np.testing.assert_array_equal(pair.snapshot_position, one.snapshot_position)
    assert (pair.snapshot_species == 1).sum() > 16


@slow
def test_the_equations_of_two_identical_species_add_up_to_that_of_one():
    start = each([rw.Density(lambda x, y: 0.3 + 0.05 * x), rw.Density(lambda x, y: 0.5 * np.exp(-x))])
    two = rw.solve(mixture(**ALIKE).continuum(), start, [40], cells=40)
    one = rw.solve(rw.HardDiscModel(BOX, **ALIKE).continuum(), list(start.values()), [40], cells=40)
    # The limiter of the drift's slopes acts on each species, so the sum agrees only to the grid's error.
    np.testing.assert_allclose(two.profile.sum("species"), one.profile, rtol=2e-3)


@given(st.sampled_from([2, 3]), st.floats(1e-3, 1), st.floats(1e-3, 1))
def test_the_terms_of_two_identical_species_add_up_to_those_of_one(ndim, first, second):
    alike, u, x = ALIKE | {"bias": [0.1] * ndim}, np.array([first, second]), [0] * ndim
    two, one = mixture(box(ndim, side=9), **alike).continuum(), rw.HardDiscModel(box(ndim, side=9), **alike).continuum()
    for term, axis in (("diffusion", [0]), ("drift", [0]), ("reaction", [])):
        found, expected = getattr(two, term)(u, x, 0, *axis), getattr(one, term)([u.sum()], x, 0, *axis)
        np.testing.assert_allclose(np.sum(found, axis=0), np.ravel(expected)[0], rtol=1e-12)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_tracer_among_its_like_has_the_known_self_diffusivity(ndim):
    model = mixture(box(ndim, side=9), radius=0.5, step=0.1)
    matrix = model.continuum().diffusion([0.0, 0.1 / model.agent_volume], [0] * ndim, 0, 0)
    assert matrix[0][0] == pytest.approx(0.1**2 / (2 * ndim) * (1 - 2 * 0.1))


@pytest.mark.parametrize("ndim", [2, 3])
def test_at_rest_the_densities_are_those_of_the_second_virial_coefficients(ndim):
    # Each chemical potential, ln u_i + Σ V_ij u_j, must balance the force v_i / D_i. A flux is left at second order.
    model = mixture(box(ndim, side=9), rate=each(RATES), bias={"b": [0.1] + [0] * (ndim - 1)})
    equation, u, x = model.continuum(), np.array([1e-5, 3e-5]), [0] * ndim
    excluded = [np.pi, 4 * np.pi / 3][ndim - 2] * (RADII[:, None] + RADII[None]) ** ndim
    slopes = np.linalg.solve(np.diag(1 / u) + excluded, [0.1 * 2 * ndim / STEPS[0], 0])
    drift = np.array(equation.drift(u, x, 0, 0))
    assert np.abs(drift - np.array(equation.diffusion(u, x, 0, 0)) @ slopes).max() < 1e-8 * drift[0]


@slow
@pytest.mark.parametrize(("ndim", "side", "count"), [(2, 20, 24), (3, 6, 24)])
def test_a_biased_species_drags_the_other_as_the_equation_says(ndim, side, count):
    domain, bias = box(ndim, side=side), {"b": [0.04] + [0] * (ndim - 1)}
    model = mixture(domain, radius=each([0.4, 0.3]), step=each([0.08, 0.12]), bias=bias)
    start = each([rw.Uniform(count=count)] * 2)
    runs = rw.simulate(model, start, [2500], realisations=1500, observe=rw.observe.MSD()).isel(time=0, axis=0)
    u = count / domain.volume
    law = 2500 * np.array(model.continuum().drift([u, u], [0] * ndim, 0, 0)) / u
    change, se = law - [2500 * 0.04 * 0.08, 0], runs.displacement_se.values
    # The law is for vanishing steps. A finite one is also lost if another disc lies in the volume that it sweeps.
    contact, others = np.array([[0.8, 0.7], [0.7, 0.6]]), u * (1 - np.eye(2) / count)
    lost = [2, np.pi][ndim - 2] * np.array([0.08, 0.12]) * (contact ** (ndim - 1) * others).sum(axis=1)
    # What is left is of the second order in volume.
    assert np.all(np.abs(runs.displacement - law * (1 - lost)) < 4 * se + np.abs(change) / 8)
    assert change[1] > 12 * se[1]


@slow
def test_at_a_volume_fraction_of_a_tenth_each_profile_has_under_half_the_error_of_independent_diffusion():
    model, start = read_scenario("disc-mixture", "run").build()
    runs = rw.simulate(model, start, [1800], realisations=1500, observe=rw.observe.Profile(bins=6))
    laws = (rw.solve(model.continuum(crowding=c), start, [1800], cells=6, refine=32) for c in (True, False))
    crossed, independent = (abs(law.profile - runs.profile).max(["time", "x"]) for law in laws)
    assert (crossed < independent / 2).all()


def test_the_room_for_a_daughter_among_other_spheres_is_exact_at_low_density():
    # She has the radius 1. Others block her from within 1 + r of her centre, unless that holds of her parent too.
    for r in (0.3, 2.5):
        blocking = integrate.quad(lambda x, r=r: np.pi * ((1 + r) ** 2 - x * x), -1, 1)[0]
        chance = room(np.array(1e-8), 3, [r**-k for k in (1, 2, 3)])
        assert (1 - chance) / 1e-8 == pytest.approx(blocking / (4 * np.pi / 3 * r**3), rel=1e-4)


@slow
@pytest.mark.parametrize(("ndim", "side", "counts"), [(2, 24, (60, 300)), (3, 9, (50, 300))])
def test_each_species_divides_as_often_as_it_has_room(ndim, side, counts):
    model = mixture(box(ndim, side=side), step=2.0, birth_rate=0.002)
    start = each(rw.Uniform(count=count) for count in counts)
    runs = rw.simulate(model, start, [150], realisations=400, observe=rw.observe.Population()).isel(time=0)
    law = rw.solve(model.continuum(), start, [150]).population[0]
    # The equation of state of a mixture is good to a few percent.
    assert np.all(abs(runs.population - law) < 4 * runs.population_se + 0.03 * (law - list(counts)))


@slow
def test_gradients_match_differences():
    model = rw.with_parameters(GROWING, {"bias.b.x": 0.1, "bias.b.y": 0.05})
    start = each([rw.Density(lambda x, y: 0.02 * x + 0.01), rw.Block(x=(0, 2), density=0.3)])
    assert_gradients(model.continuum(), start, 1, "profile", step=1e-5, cells=8, axes=["x"])


def test_parameters_have_their_species_name_and_their_range():
    assert rw.parameters(mixture(bias={"a": (0.1, 0.2)})) == {
        "radius.b": 0.6,
        "radius.a": 0.25,
        "step.b.scale": 0.4,
        "step.a.scale": 0.9,
        "rate": 1,
        "bias.a.x": 0.1,
        "bias.a.y": 0.2,
    }
    assert GROWING.agent_volume == pytest.approx(each(np.pi * RADII**2))


def test_the_equation_prints_its_law():
    text = str(mixture(radius=1 / np.pi**0.5, step=2.0, birth_rate={"a": 0.01}).continuum())
    assert "D[b,a] = 6 b" in text and "R_a = 0.01 a P_a" in text and "R_b = 0" in text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rw.with_parameters(GROWING, {"radius.a": -1}), "radius for 'a' must be finite and above 0"),
        (lambda: mixture(radius={"a": 1}), "radius has no value for the species 'b'"),
        (lambda: mixture(birth_rate={"c": 1}), "Unknown species in birth_rate 'c'"),
        (lambda: mixture(radius=each([0.1, 1])), "two diameters"),
        (lambda: mixture(bias={"a": 0.1}), "bias has 1 numbers for 2 axes"),
        (lambda: rw.HardDiscModel(BOX, radius=each(RADII), step=1), "List their names under species"),
        (lambda: mixture(box(1, side=9)).continuum(), "cannot pass each other"),
        (lambda: rw.simulate(GROWING, each(map(rw.Positions, ([[1, 1]], [[1.8, 1]]))), [1]), "their radii, 0.85,"),
        (lambda: rw.simulate(GROWING, {"b": rw.Uniform(count=12)}, [1]), "would fill 63%"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(rw.InputError, match=message):
        make()


@slow
def test_densities_beyond_the_law_are_refused():
    start = each([rw.Block(x=(0, 2), density=0.05), rw.Uniform(density=2)])
    with pytest.raises(rw.RunError, match="leaves most of space free"):
        rw.solve(mixture(step=each([1, 0.1])).continuum(), start, [1], cells=20)


MIXED = """
[model]
kind = "hard-discs"
size = [10, 10]
species = ["scale", "b"]
radius = { scale = 0.5, b = 0.2 }
step = { scale = [1, 3], b = { kernel = "gaussian", scale = 0.1 } }
rate = 2
bias.b = [0.1, 0]
[start]
b = { count = 30 }
[run]
times = [1]
"""


def test_the_keys_are_the_names_of_parameters(tmp_path):
    (path := tmp_path / "mine.toml").write_text(MIXED)
    assert rw.parameters(read_scenario(str(path), "run").build()[0]) == {
        "radius.scale": 0.5,
        "radius.b": 0.2,
        "step.scale.scale": 2,
        "step.b.scale": 0.1,
        "rate": 2,
        "bias.b.x": 0.1,
        "bias.b.y": 0,
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("b = 0.2", "b = -1", "model.radius for 'b' must be"),
        ("b = 0.2", 'b = "wide"', "model.radius.b must be"),
        ("scale = 0.1", "scale = 0", "model.step.b.scale must be"),
        ("bias.b", "bias.c", "Unknown species in bias 'c'"),
    ],
)
def test_a_mistake_names_its_key(command, old, new, message):
    result = command("run", "mine.toml", scenario=MIXED.replace(old, new))
    assert result.exit_code == 2 and message in result.stderr
