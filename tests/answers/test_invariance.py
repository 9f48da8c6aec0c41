"""Shifts, units, orders and types of numbers change an answer only as the mathematics says."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import rwjax as rw
from rwjax.core.times import is_whole, saved_times
from rwjax.ensemble.tally import Sums
from rwjax.io.combined import combine

# Powers of two change no digit, so that a point on the edge of a bin stays there.
units = st.integers(-40, 40).map(lambda power: 2.0**power)
origins = st.sampled_from([0, -700, 6_500_000, 1_700_000_000])
seeds = st.integers(0, 2**32 - 1)
few = settings(max_examples=10)


def cells(seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"track": np.repeat(range(6), 4), "time": np.tile([0, 30, 60, 120], 6)})
    return frame.assign(x=random.integers(0, 127, 24), y=random.integers(0, 127, 24), species=np.repeat(list("ab"), 12))


def measures(frame, origin=0, unit=1):
    """Each summary of a table of coordinates, in the units of the original."""
    field = rw.Domain(*[(unit * origin, unit * (origin + 128))] * 2)
    profile, msd = rw.density_profile(frame, field, 8), rw.mean_squared_displacement(frame)
    both = {"species": ["a", "b"], "other_species": ["a", "b"]}
    return [
        profile["value"] * unit**2,
        profile["x"] / unit - origin,
        msd[["value", "se"]] / unit**2,
        msd["time"] / unit,
        rw.ripley_k(frame, field, [20.5 * unit, 50.5 * unit]).sel(both) / unit**2,
        rw.pair_correlation(frame, field, 49.1 * unit, bins=3).sel(both),
        np.sort(rw.start_from(frame)["a"].points, axis=0) / unit - origin,
    ]


def assert_same(found, wanted):
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9)


@few
@given(seeds, origins, units)
def test_coordinates_may_be_shifted_rescaled_and_shuffled(seed, origin, unit):
    frame = cells(seed)
    moved = frame.assign(**{name: unit * (frame[name] + origin) for name in ("x", "y", "time")})
    assert_same(measures(moved.sample(frac=1, random_state=seed), origin, unit), measures(frame))


@pytest.mark.parametrize("kind", ["int8", "uint8", "int16", "float32", "Int64", "Float32", object])
def test_coordinates_may_have_any_type(kind):
    frame = cells(0)
    other = frame.astype(dict.fromkeys(["x", "y", "time", "track"], kind) | {"species": "category"})
    assert_same(measures(other.set_axis([0] * 24)), measures(frame))


def test_labelled_axes_may_come_in_any_order():
    assert rw.Positions(pd.DataFrame({"y": [1.0], "x": [5.0]})).points.tolist() == [[5, 1]]
    field = xr.DataArray(np.arange(6.0).reshape(2, 3), {"x": [0, 1], "y": [0, 1, 2]})
    for kind in (rw.Density, rw.Field):
        for other in (field.T[::-1], field.T.drop_vars(["x", "y"])):
            np.testing.assert_array_equal(kind(other).values, field)


def test_masks_and_durations_are_mentioned():
    with pytest.warns(UserWarning, match="mask is ignored"):
        rw.Density(np.ma.masked_equal([1, 999], 999))
    with pytest.warns(UserWarning, match="read as counts of 'ms'"):
        assert saved_times(np.array([1, 2], "m8[s]").astype("m8[ms]")).tolist() == [1000, 2000]


def test_a_start_is_one_frame_whatever_the_clock():
    frame = pd.DataFrame({"x": [1.0, 2, 3], "time": [0, 0.3, 0.6]})
    assert rw.start_from(frame.assign(time=frame.time + 1.7e9)).points.tolist() == [[1]]
    assert rw.start_from(frame.astype("float32"), time=0.3).points.tolist() == [[2]]


@given(seeds, origins, units, st.sampled_from([float, int]))
@example(None, 2**30, 1, int)
def test_a_spread_is_exact_beside_any_mean(seed, origin, unit, kind):
    noise = np.arange(9)[:, None] * 2**20 if seed is None else np.random.default_rng(seed).normal(size=(9, 1))
    values = unit * (origin + 1e-3 * noise) if kind is float else 1000 * origin + (9 * noise).astype(int)
    exact = [Fraction(value) for value in values.ravel().tolist()]
    variance = sum((value - sum(exact) / 9) ** 2 for value in exact) / 8
    assert (Sums.of("v", values[:4]) + Sums.of("v", values[4:])).statistics()[1].item() == float(variance)


@given(origins, st.sampled_from([1e-3, 0.1, 7.0]))
def test_a_region_covers_the_same_sites_anywhere(origin, spacing):
    origin = origin if spacing > 1 else min(origin, 6_500_000)
    x = origin + spacing * np.arange(12)
    for region in (rw.Block(x=(x[3], x[9])), rw.Disc(origin + 6 * spacing, 3 * spacing)):
        assert np.flatnonzero(region.covers([x])).tolist() == list(range(3, 10))


def test_the_ends_of_a_block_may_be_in_single_precision():
    assert rw.Block(x=np.float32([0.1, 0.7])).covers([0.1 * np.arange(9)]).sum() == 7


@given(st.sampled_from([0.1, 0.01, 1 / 3, 7e-9, 60.1]), st.integers(0, 10**5), st.floats(0.06, 0.94))
def test_steps_are_whole_in_single_precision_and_halves_are_not(step, count, part):
    assert is_whole(np.float64(np.float32(count) * np.float32(step)) / step)
    assert not is_whole(np.float64(1000 * count + part))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        rw.LatticeModel(rw.Lattice(10), move=rw.Move(1.0), time_step=0.1),
        rw.PositionJumpModel(rw.Domain(x=(0, 9)), step=0.5, rate=10, clock="discrete"),
    ],
)
def test_times_in_single_precision_give_the_same_run(model):
    times = np.array([0, 0.3, 70.7])
    found = [rw.simulate(model, rw.Uniform(count=3), t, realisations=4) for t in (times, times.astype("float32"))]
    np.testing.assert_array_equal(found[0].profile, found[1].profile)


def walkers(origin, unit):
    return rw.PositionJumpModel(rw.Domain(*[(origin, origin + unit)] * 2), step=0.001 * unit)


def discs(origin, unit):
    return rw.HardDiscModel(rw.Domain(*[(origin, origin + unit)] * 2), radius=0.005 * unit, step=0.003 * unit)


def runners(origin, unit):
    return rw.VelocityJumpModel(rw.Domain(*[(origin, origin + unit)] * 2), speed=0.01 * unit, rate=1)


def sites(origin, unit):
    return rw.LatticeModel(rw.Lattice((33, 33), spacing=unit / 32, origin=(origin, origin)), move=rw.Move(1.0))


@pytest.mark.slow
@pytest.mark.parametrize("family", [walkers, discs, runners, sites])
def test_an_ensemble_may_be_shifted_and_rescaled(family):
    def run(origin, unit):
        start = rw.Positions(origin + unit * np.array([[0.5, 0.5], [0.53125, 0.5], [0.5, 0.46875]]))
        observe = [rw.observe.Moments(), rw.observe.MSD(), rw.observe.PairCorrelation(0.1 * unit)]
        found = rw.simulate(family(origin, unit), start, [10], realisations=8, observe=observe)
        lengths = [found.position_mean - origin, found.position_mean_sd, found.position_variance**0.5, found.msd**0.5]
        return [*(length.values / unit for length in lengths), found.pair_correlation.values]

    wanted = run(0.0, 1.0)
    for origin, unit in ((6.5e6, 1.0), (0.0, 2.0**-30)):
        for one, other in zip(run(origin, unit), wanted, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-4)


@pytest.mark.slow
def test_a_solution_may_be_shifted_and_rescaled():
    def run(origin, length, time, amount):
        line = rw.Domain(x=(origin, origin + 10 * length))
        equation = rw.equations.FisherKPP(line, diffusivity=length**2 / time, growth_rate=1 / time, capacity=amount)
        found = rw.solve(equation, rw.Block(x=(origin, origin + 2 * length), density=amount / 2), [time], cells=20)
        ensemble = found.assign(position_variance=(("time", "axis"), [[0.0]])).assign_coords(axis=["x"])
        both = combine(ensemble.assign(position_variance_se=ensemble.position_variance), found, moments=True)
        return [*found.profile.values[0] / amount, both.position_variance_approximation.item() / length**2]

    wanted = run(0, 1, 1, 1)
    for units in ((6.5e6, 0.01, 1, 1), (0, 1e-9, 1e7, 1e-15), (0, 1e9, 1e-9, 1e15)):
        np.testing.assert_allclose(run(*units), wanted, rtol=1e-4, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["gaussian", "lognormal"])
def test_a_fit_may_be_shifted_rescaled_and_shuffled(noise):
    times, random = np.tile(np.arange(10.0), 2), np.random.default_rng(0)
    values = np.repeat([100, 40], 10) / (1 + 19 * np.exp(-0.6 * times)) * np.exp(0.05 * random.normal(size=20))

    def run(origin, time, amount, species):
        equation = rw.equations.CustomODE(
            lambda a, b, r, k: [{"a": r * a * (1 - a / k), "b": r * b * (1 - 2.5 * b / k)}[name] for name in species],
            species=species,
            parameters={"r": 0.3 / time, "k": 70 * amount},
        )
        data = pd.DataFrame(
            {"time": origin + time * times, "value": amount * values, "species": np.repeat([*"ab"], 10)}
        )
        found = rw.fit(equation, data.iloc[random.permutation(20)], ["r", "k"], noise=noise)
        return found[["estimate", "se", "lower", "upper"]].to_array().values * [time, 1 / amount]

    wanted = run(0, 1, 1, ("a", "b"))
    for units in ((1.7e9, 3600, 1e-12), (0, 1e-9, 1e12)):
        np.testing.assert_allclose(run(*units, ("b", "a")), wanted, rtol=1e-3)
