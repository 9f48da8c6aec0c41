"""Sobol indices and elasticities against closed forms, and the coverage of their intervals."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.legend import Legend

import rwjax as rw
from rwjax.agents import Death

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow

GROWTH = rw.equations.Logistic(growth_rate=0.5, capacity=100)
ISHIGAMI = rw.equations.CustomODE("sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)", parameters={"a": 1, "b": 1, "c": 1})
_PARTS = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)])
ISHIGAMI_INDICES = {
    "first_order": np.array([_PARTS[0], _PARTS[1], 0]) / _PARTS.sum(),
    "total_order": np.array([_PARTS[0] + _PARTS[2], _PARTS[1], _PARTS[2]]) / _PARTS.sum(),
}


def misses(found, exact):
    """For each index, its error over the half-width of its interval."""
    return np.array(
        [
            (found[name].values.ravel() - own) / (found[f"{name}_upper"] - found[name]).values.ravel()
            for name, own in exact.items()
        ]
    )


@slow
def test_the_elasticities_of_logistic_growth():
    found = rw.sensitivity(GROWTH, 1, [0, 2, 10, 60])
    rest = 99 * np.exp(-0.5 * found.time)
    exact = [0.5 * found.time * rest / (1 + rest), 1 - (rest + rest / 99) / (1 + rest)]
    np.testing.assert_allclose(found.elasticity, exact, atol=3e-4)
    np.testing.assert_array_equal(rw.plot.sensitivity(found).axes[0].lines[1].get_ydata(), found.elasticity[1])


def test_the_indices_of_a_sum_are_the_shares_of_its_variances(tmp_path):
    linear = rw.equations.CustomODE("a + 2 * b", parameters={"a": 1, "b": 1})
    found = rw.sensitivity(linear, 0, [0, 3], {"a": (0, 1), "b": ("normal", 0, 0.25)}, samples=64)
    shares = np.array([1 / 12, 1 / 4]) * 3
    assert np.abs(misses(found.sel(time=3), {"first_order": shares, "total_order": shares})).max() < 2
    assert found.first_order.sel(time=0).isnull().all()
    assert found.variance.sel(time=3).item() == pytest.approx(3, rel=0.1)
    rw.save(found, tmp_path / "indices.nc")
    xr.testing.assert_equal(rw.load(tmp_path / "indices.nc"), found)
    bars = rw.plot.sensitivity(found).axes[0].patches
    np.testing.assert_allclose([bar.get_width() for bar in bars[:2]], found.first_order.sel(time=3))


@slow
def test_indices_over_time_are_drawn_with_their_intervals():
    found = rw.sensitivity(GROWTH, 1, [2, 8, 14], {"growth_rate": (0.4, 0.6), "capacity": (80, 120)}, samples=64)
    figure = rw.plot.sensitivity(found)
    for axes, name in zip(figure.axes, ["first_order", "total_order"], strict=True):
        for k, band in enumerate(axes.collections):
            own = found.isel(parameter=k)
            np.testing.assert_array_equal(axes.lines[k].get_ydata(), own[name])
            assert set(band.get_paths()[0].vertices[:, 1]) == {
                *own[f"{name}_lower"].values,
                *own[f"{name}_upper"].values,
            }
        assert len(axes.collections) == 2
    (legend,) = figure.findobj(Legend)
    assert [text.get_text() for text in legend.texts] == ["growth_rate", "capacity", "95% interval"]


@slow
def test_the_intervals_cover_ishigamis_indices():
    ranges, count = dict.fromkeys("abc", (-np.pi, np.pi)), 24
    errors = np.array(
        [misses(rw.sensitivity(ISHIGAMI, 0, [1], ranges, seed=k), ISHIGAMI_INDICES) for k in range(count)]
    )
    assert (np.abs(errors) < 1).mean() > 0.95 - 4 * np.sqrt(0.95 * 0.05 / errors.size)
    assert np.sqrt((errors**2).mean()) > 0.15, "They are not several times too wide."


def survivors():
    """Each of 10 agents survives to time 1 with the chance exp(−a − b), whatever `idle` is."""
    return rw.AgentModel(None, [Death("a + b + 0 * idle")], parameters={"a": 0.5, "b": 0.5, "idle": 1.0})


@slow
def test_a_models_own_randomness_is_set_apart():
    def moments(high):
        return (1 - np.exp(-high)) / high, (1 - np.exp(-2 * high)) / (2 * high)

    (mean_a, square_a), (mean_b, square_b) = moments(0.6), moments(0.3)
    variance = square_a * square_b - (mean_a * mean_b) ** 2
    first = np.array([(square_a - mean_a**2) * mean_b**2, (square_b - mean_b**2) * mean_a**2, 0]) / variance
    exact = {"first_order": first, "total_order": np.array([1 - first[1], 1 - first[0], 0])}
    chance = 10 * (mean_a * mean_b - square_a * square_b)
    ranges = {"a": (0, 0.6), "b": (0, 0.3), "idle": (0, 1)}
    found = rw.sensitivity(survivors(), 10, [1], ranges, samples=1024, realisations=4)
    with np.errstate(invalid="ignore"):
        assert np.nanmax(np.abs(misses(found, exact))) < 2
    # Left in, the chance in a mean of 4 would add a third to the variance, and nearly as much to each total index.
    assert found.variance.item() == pytest.approx(100 * variance, rel=0.2)
    assert found.chance.item() == pytest.approx(chance / (chance + 100 * variance), abs=0.06)


@slow
def test_the_elasticities_of_a_model_have_honest_errors():
    model = rw.LatticeModel(rw.Lattice(200), move=rw.Move(1.0), death=rw.Death(0.05))
    observe = [rw.observe.Population(), rw.observe.MSD()]
    found = rw.sensitivity(model, rw.Uniform(count=50), [0, 10], observe=observe)
    assert found.parameter.values.tolist() == ["move.p", "death.p"] and not found.elasticity.sel(time=0).any()
    last = found.sel(time=10)
    assert (abs(last.elasticity - [0, -10 * 0.05 / 0.95]) <= 4 * last.elasticity_se).all()
    assert 0 < last.elasticity_se[1] < 0.02
    # A probability of 1 can only be lowered. The MSD of a lone walker is in proportion to it.
    lone = rw.sensitivity(model, rw.Positions([[100]]), [10], observe=observe, quantity="msd", free="move.p")
    assert abs(lone.elasticity.item() - 1) < 4 * lone.elasticity_se.item() < 2


@slow
def test_a_profile_has_an_elasticity_at_each_place():
    spreading = rw.equations.Diffusion(rw.Domain(x=(-30, 30)), diffusivity=2.0)
    found = rw.sensitivity(spreading, rw.Density("exp(-x^2 / 2)"), [1], quantity="profile").squeeze()
    near = found.sel(x=slice(-6, 6))
    # A Gaussian of the variance v = 1 + 2Dt has ∂ ln u / ∂v = (x²/v − 1)/(2v).
    np.testing.assert_allclose(near.elasticity, 4 * (near.x**2 / 5 - 1) / 10, atol=0.02)
    assert found.elasticity.sel(x=slice(20, None)).isnull().all()


@slow
def test_what_was_cut_or_does_not_vary_is_said():
    with pytest.warns(UserWarning, match="range of growth_rate was cut"):
        rw.sensitivity(GROWTH, 1, [2], {"growth_rate": (-1, 1)}, samples=64)
    with pytest.warns(UserWarning, match="do not change the population"):
        assert rw.sensitivity(GROWTH, 100, [2], {"growth_rate": (0, 1)}, samples=64).first_order.isnull().all()


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({"capacty": (1, 2)}, {}, "Did you mean 'capacity'"),
        ({"capacity": (2, 1)}, {}, "low below high"),
        ({"capacity": (1, 2)}, {"samples": 100}, "power of 2, such as 128"),
        ({"capacity": (1, 2)}, {"free": "capacity"}, "for elasticities"),
        ([1, 2], {}, "must be a dict"),
        (None, {"samples": 64}, "need ranges"),
        (None, {"realisations": 64}, "no realisations"),
        (None, {"quantity": "profile"}, "Unknown quantity"),
        (None, {"level": 95}, "probability"),
    ],
)
def test_refusals(ranges, options, message):
    with pytest.raises(rw.InputError, match=message):
        rw.sensitivity(GROWTH, 1, [2], ranges, **options)
