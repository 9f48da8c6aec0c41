"""Fronts against profiles that move at a known speed, and their errors against the spread of many ensembles."""

import warnings

import numpy as np
import pytest
import xarray as xr

import rwjax as rw

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = xr.DataArray(np.arange(0.0, 101), dims="x")
TIME = xr.DataArray(np.arange(0.0, 21, 2), dims="time")


def ramp(middle):
    """A result whose profile falls from 1 to 0 along a straight line, 10 long, about `middle`."""
    return xr.Dataset(
        {"profile": (0.5 - (X - middle) / 10).clip(0, 1).transpose(..., "time", "x")}, {"x": X, "time": TIME}
    )


def ensemble(random, realisations, kept):
    """Fronts that wander as Brownian motions about the speed 2, and so are correlated in time and in space."""
    steps = xr.DataArray(random.normal(0, 1, (realisations, len(TIME))), dims=("realisation", "time"))
    each = ramp(30 + 2 * TIME + steps.cumsum("time")).profile
    sd = each.std("realisation", ddof=1)
    result = xr.Dataset({"profile": each.mean("realisation"), "profile_sd": sd, "profile_se": sd / realisations**0.5})
    return result.assign({"profile_each": each[:kept]} if kept else {}).assign_attrs(realisations=realisations)


def test_a_straight_ramp_is_read_exactly_on_either_side():
    result = ramp(10.3 + 1.7 * TIME)
    found = rw.front(result, level=0.2)
    np.testing.assert_allclose(found.position, 13.3 + 1.7 * TIME)
    assert (found.speed.item(), found.after) == (pytest.approx(1.7), 10)
    np.testing.assert_allclose(found.fitted, found.position.where(TIME >= 10))
    mirrored = rw.front(result.assign_coords(x=-X), level=0.2, facing="left")
    np.testing.assert_allclose(mirrored.position, -found.position)
    assert mirrored.speed.item() == pytest.approx(1.7)
    line = rw.plot.front(found).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), found.position)


def test_a_swept_parameter_may_be_called_speed():
    speeds = xr.DataArray([1.0, 3.0], {"speed": [1.0, 3.0]})
    found = rw.front(ramp(10 + speeds * TIME), level=0.5)
    assert found.speed.dims == ("swept_speed",)
    np.testing.assert_allclose(found.speed, [1, 3])


@pytest.mark.parametrize(
    ("middle", "message"),
    [
        (10 + 10 * np.sqrt(TIME), "still changing: by 21%"),
        (10 + 4.45 * TIME, "risen"),
        (10 + 6 * TIME, "some late"),
    ],
)
def test_a_speed_that_is_not_to_be_trusted_has_a_warning(middle, message):
    with pytest.warns(UserWarning, match=message):
        rw.front(ramp(middle), level=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 2}, "never falls through 2 .* between 0 and 1"),
        ({"level": 0.5, "facing": "left"}, "never falls"),
        ({"level": "half"}, "level must be a number"),
        ({"level": 0.5, "after": 19}, "at most 18"),
        ({"level": 0.5, "quantity": "density"}, "Unknown quantity"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(rw.InputError, match=message):
        rw.front(ramp(10 + TIME), **options)


def test_the_error_of_the_speed_allows_for_correlations():
    # A ramp is straight about its middle, so the mean profile's front is nearly the mean of the fronts.
    found = rw.front(ensemble(np.random.default_rng(1), 400, 400), level=0.5)
    late = np.arange(5, 11)
    weights = (late - late.mean()) / ((late - late.mean()) ** 2).sum() / 2
    exact = np.sqrt(weights @ np.minimum.outer(late + 1, late + 1) @ weights / 400)
    # 400 realisations give an error to 3.5%, and the widest fronts pass beyond the straight part.
    assert found.speed_se.item() == pytest.approx(exact, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("kept", [200, 40, 0])
def test_the_errors_are_the_spread_of_many_ensembles(kept):
    random, count = np.random.default_rng(0), 200
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = xr.concat([rw.front(ensemble(random, 200, kept), level=0.3) for _ in range(count)], "ensemble")
    assert any("upper bounds" in str(own.message) for own in caught) == (not kept)
    for name, last in (("speed", found), ("position", found.isel(time=-1))):
        ratio = float(np.sqrt((last[f"{name}_se"] ** 2).mean()) / last[name].std())
        assert ratio > 1 - 4 / np.sqrt(2 * count) and (not kept or ratio < 1 + 4 / np.sqrt(2 * count))


@pytest.mark.slow
def test_the_errors_of_a_lattice_are_the_spread_of_its_ensembles():
    lattice = rw.Lattice((150, 4), boundary=("reflecting", "periodic"))
    model, count = rw.LatticeModel(lattice, move=rw.Move(1.0), birth=rw.Birth(0.1)), 120
    observe, found = rw.observe.Profile(realisations=50), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in range(count):
            runs = rw.simulate(model, rw.Block(x=(0, 9)), range(0, 301, 20), observe=observe, seed=seed)
            found.append(rw.front(runs, level=0.5).isel(time=-1))
    found = xr.concat(found, "ensemble")
    for name in ("speed", "position"):
        ratio = float(np.sqrt((found[f"{name}_se"] ** 2).mean()) / found[name].std())
        assert ratio == pytest.approx(1, abs=4 / np.sqrt(2 * count))


@pytest.mark.slow
def test_fishers_front_nears_its_speed_as_bramson_and_ebert_and_van_saarloos_found():
    """With D = r = 1 the position is 2t − (3/2) ln t − 3√(π/t) + a constant + about c/t for some c."""
    fisher = rw.equations.FisherKPP(rw.Domain(x=(0, 500)), diffusivity=1.0, growth_rate=1.0)
    times, cell = np.arange(0.0, 201, 5), 0.1
    result = rw.solve(fisher, rw.Block(x=(0, 5)), times, cells=round(500 / cell), method="explicit", max_steps=10**6)
    remainders = []
    for last in (100, 200):
        late = times[(times >= last / 2) & (times <= last)]
        # On cells of the width h, the limit of the speed is 2 + h²/12.
        lag = 2 + cell**2 / 12 - rw.front(result.sel(time=slice(0, last)), level=0.5).speed.item()
        assert lag == pytest.approx(np.polyfit(late, 1.5 * np.log(late), 1)[0], rel=0.06)
        remainders.append(lag - np.polyfit(late, 1.5 * np.log(late) + 3 * np.sqrt(np.pi / late), 1)[0])
    assert remainders[0] / remainders[1] == pytest.approx(4, rel=0.15)


@pytest.mark.slow
def test_a_pushed_front_has_its_exact_speed_for_each_threshold():
    allee = rw.equations.CustomPDE(
        rw.Domain(x=(0, 100)), diffusivity=1.0, reaction="u * (1 - u) * (u - a)", parameters={"a": 0.2}
    )
    result = rw.solve(allee, rw.Block(x=(0, 50)), range(0, 61, 5), sweep={"a": [0.2, 0.4, 0.7]})
    np.testing.assert_allclose(rw.front(result, level=0.5).speed, (1 - 2 * result.a) / np.sqrt(2), rtol=2e-3)
