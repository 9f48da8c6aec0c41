import io

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr

import rwjax as rw

TIME = {"time": [0.0, 5.0, 10.0]}
X = {"x": np.arange(6.0)}
SPECIES = {"species": ["prey", "$wolf^$"]}


def ensemble(name, **coords):
    mean = xr.DataArray(np.random.default_rng(0).random([len(v) for v in coords.values()]), coords)
    return xr.Dataset({name: mean, f"{name}_sd": 0 * mean + 0.1, f"{name}_se": 0 * mean + 0.01})


def drawn(axes, y):
    """Whether a line of the axes has these heights."""
    lines = (np.asarray(line.get_ydata(), float) for line in axes.lines)
    return any(line.shape == np.shape(y) and np.allclose(line, y) for line in lines)


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_profile_is_drawn_with_its_band_approximations_and_residuals():
    runs, settings = ensemble("profile", **TIME, **X), dict(mpl.rcParams)
    others = {"continuum": runs[["profile"]] * 0.9, "pair": runs[["profile"]] + 0.2}
    main, below = rw.plot.compare(runs, others, times=10).axes
    last = runs["profile"].values[-1]
    assert drawn(main, last) and drawn(main, 0.9 * last) and drawn(below, 0.1 * last) and drawn(below, [-0.2] * 6)
    assert below.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.02)
    assert (main.get_ylabel(), below.get_xlabel()) == ("density", "x")
    assert legend(main) == ["t = 10", "ensemble ± 2 s.e.", "continuum", "pair"]
    assert dict(mpl.rcParams) == settings


def test_species_differ_in_marker_and_their_names_stay_text():
    figure = rw.plot.compare(ensemble("population", **TIME, **SPECIES))
    assert len({line.get_marker() for line in figure.axes[0].lines}) == 2
    assert legend(figure.axes[0])[1] == r"\$wolf^\$"
    figure.savefig(io.BytesIO(), dpi=30)


def test_correlations_have_a_panel_for_each_unordered_pair():
    runs = ensemble("pair_correlation", **TIME, species=["a", "b"], other_species=["a", "b"], r=[1.0, 2.0])
    panels = rw.plot.compare(runs).axes
    assert [axes.get_title() for axes in panels] == ["a, a", "a, b", "b, b"]
    assert drawn(panels[1], runs["pair_correlation"].sel(time=10, species="a", other_species="b"))


def test_a_sweep_is_drawn_against_its_sorted_parameter():
    runs = ensemble("population", **{"move.p": [0.9, 0.1, 0.5]}, **TIME)
    (axes,) = rw.plot.sweep(runs, time=5).axes
    assert axes.get_xlabel() == "move.p" and drawn(axes, runs["population"].values[[1, 2, 0], 1])


def test_a_field_is_drawn_with_x_across():
    runs = ensemble("density", **TIME, **X, y=[0.0, 1.0])
    ours, _, residual = rw.plot.compare(runs, runs[["density"]] - 0.5).axes
    np.testing.assert_array_equal(ours.images[0].get_array(), runs["density"].values[-1].T)
    np.testing.assert_allclose(residual.images[0].get_array(), 0.5)


def test_a_path_is_broken_where_it_crosses_a_periodic_side():
    counts = xr.DataArray(np.zeros((1, 3, 6, 2)), {"realisation": [0], **TIME, **X, "y": [0.0, 1.0]})
    counts[0, -1, 3, 1] = 1
    track = (("realisation", "time", "agent", "axis"), np.reshape([[1, 1], [2, 2], [3, 3.0]], (1, 3, 1, 2)))
    axes = rw.plot.snapshot(xr.Dataset({"snapshot": counts, "track": track})).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), [[1, 1], [np.nan] * 2, [2, 0], [3, 1]])
    assert np.argwhere(axes.images[0].get_array()).tolist() == [[1, 3]]


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_an_overview_has_each_quantity_and_a_snapshot(ndim):
    axes = dict.fromkeys("xyz"[:ndim], X["x"])
    counts = (ensemble("n", realisation=[0], **TIME, **SPECIES, **axes)["n"] > 0.8).astype(int)
    runs = xr.merge([ensemble("population", **TIME, **SPECIES), ensemble("profile", **TIME, **SPECIES, **X)])
    figure = rw.plot.overview(runs.assign(snapshot=counts))
    assert [axes.get_xlabel() for axes in figure.axes] == ["x", "time", "x", "x"]
    first = "(a) realisation 0" + ", t = 10" * (ndim > 1)
    assert [axes.get_title("left") for axes in figure.axes] == [first, "(b) ", "(c) prey", r"(d) \$wolf^\$"]
    assert figure.axes[2].get_ylim() == figure.axes[3].get_ylim()


def test_a_fit_shows_its_data_residuals_and_profiles():
    curve = ensemble("curve", **TIME, **X)["curve"]
    rows = {"observed": [1.0, 2, 3], "fitted": [1.0, 1, 1], "residual": [0.5, -1, 2]}
    limits = {"estimate": [2.0], "lower": [1.0], "upper": [np.inf], "identifiable": [False]}
    profile = {"profile_value": [[1, 2, 300, np.nan]], "profile_log_likelihood": [[-2, 0, -0.1, np.nan]]}
    result = xr.Dataset(
        {"curve": curve, "curve_lower": curve - 0.1, "curve_upper": curve + 0.1, "converged": False}
        | {name: ("observation", values) for name, values in rows.items()}
        | {name: ("parameter", values) for name, values in limits.items()}
        | {name: (("parameter", "point"), values) for name, values in profile.items()},
        {
            "parameter": ["D"],
            "observation_time": ("observation", [5.0, 5, 10]),
            "observation_x": ("observation", [0, 1, 2]),
        },
        {"level": 0.95, "profile_threshold": -1.92, "quantity": "profile"},
    )
    figure = rw.plot.fit(result)
    main, below, likelihood = figure.axes
    assert drawn(main, [1, 2]) and drawn(main, curve[1]) and drawn(below, [0.5, -1]) and drawn(below, [2])
    assert drawn(likelihood, [-2, 0, -0.1]) and drawn(likelihood, [-1.92] * 2)
    assert likelihood.get_legend_handles_labels()[1] == ["profile likelihood", "estimate", "95%"]
    assert likelihood.get_title() == "2 (not identifiable)" and figure.get_suptitle() == "The fit did not converge"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda runs: rw.plot.compare(runs, times=7), "no time"),
        (lambda runs: rw.plot.compare(runs, quantity="profil"), "Did you mean 'profile'"),
        (lambda runs: rw.plot.snapshot(runs), "Snapshots"),
        (lambda runs: rw.plot.sweep(runs, quantity="profile"), "no sweep"),
        (lambda runs: rw.plot.fit(runs), "result of fit"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(rw.InputError, match=message):
        draw(ensemble("profile", **TIME, **X))


def test_labels_show_the_units_of_the_coordinates():
    runs = ensemble("profile", **TIME, **X)
    limit = runs[["profile"]].copy(deep=True)
    runs.x.attrs["units"], runs.time.attrs["units"] = "µm", "h"
    main, below = rw.plot.compare(runs, limit).axes
    assert below.get_xlabel() == "x (µm)" and legend(main)[:2] == ["t = 0 h", "t = 5 h"]


def test_a_sweep_that_keeps_the_population_shows_the_spread_beside_that_of_the_density():
    swept = {"move.p": [0.1, 0.2], **TIME}
    runs = xr.merge([0 * ensemble("population", **swept) + 6, ensemble("position_variance", **swept, axis=["x"])])
    density = xr.DataArray([[1.0, 1, 0, 0, 0, 0], [1, 0, 0, 0, 1, 0]], {"move.p": [0.1, 0.2], **X}).expand_dims(TIME)
    main, _ = rw.plot.sweep(runs, density.to_dataset(name="density")).axes
    assert main.get_ylabel() == "position variance" and drawn(main, [0.25, 4])
    with pytest.warns(UserWarning, match="'pde' has no population"):
        rw.plot.sweep(runs, {"pde": density.to_dataset(name="density")}, quantity="population")


def test_a_measured_pair_correlation_is_drawn_without_a_band():
    g = rw.pair_correlation(np.random.default_rng(0).random((40, 2)), rw.Domain((0, 1), (0, 1)))
    (main,) = rw.plot.compare(g).axes
    assert drawn(main, g) and legend(main) == ["measured", "at random"]


def test_an_approximation_keeps_its_dashes_where_another_is_absent():
    runs = ensemble("population", **TIME).merge(ensemble("pair_correlation", **TIME, r=[1.0, 2.0]))
    figure = rw.plot.overview(
        runs, {"mean_field": runs[["population"]], "pair": runs[["population", "pair_correlation"]]}
    )
    assert [line.get_linestyle() for line in figure.legends[0].get_lines() if line.get_label() == "pair"] == [":"]
    assert {line.get_linestyle() for line in figure.axes[2].lines} == {"-", ":"}


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_snapshot_off_the_lattice_shows_the_whole_domain(ndim, tmp_path):
    extent = [(-5, 5), (0, 20), (0, 7)][:ndim]
    model, start = rw.PositionJumpModel(rw.Domain(*extent), step=0.01), rw.Positions([[1.0] * ndim])
    rw.save(rw.simulate(model, start, [0, 1], realisations=1, observe=rw.observe.Snapshots()), tmp_path / "runs.nc")
    (axes,) = rw.plot.snapshot(rw.load(tmp_path / "runs.nc")).axes
    for axis, (low, high) in zip("xyz", extent, strict=False):
        assert getattr(axes, f"get_{axis}lim")() == pytest.approx((low, high), abs=0.1 * (high - low))


def test_the_sweep_of_an_equation_is_drawn():
    rates = [0.03, 0.05, 0.07]
    solved = rw.solve(rw.equations.Logistic(growth_rate=0.05, capacity=100), 10, [24], sweep={"growth_rate": rates})
    axes = rw.plot.sweep(solved).axes[0]
    assert axes.get_xlabel() == "growth_rate"
    np.testing.assert_allclose(axes.lines[0].get_ydata(), 100 / (1 + 9 * np.exp(-24 * np.array(rates))), rtol=1e-3)
