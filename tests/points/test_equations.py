import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import rwjax as rw
from benchmarks.peers import points_scipy
from rwjax.points import Birth, Change, Death, Exponential, Gaussian, Interaction, Move, Tabulated, TopHat
from rwjax.points.equations.radial import Radial
from tests.points.cases import FIGURE_4, assert_gradients, assert_within, box, everything, logistic

slow = pytest.mark.slow
TWENTY = rw.Uniform(count=20)


@slow
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("widths", FIGURE_4)
def test_the_closures_of_figure_4(widths):
    _, _, power, contact, kirkwood = FIGURE_4[widths]
    closure = rw.solve(logistic(*widths).pair(), TWENTY, [20, 100])
    np.testing.assert_allclose(closure["population"], power, rtol=1e-3)
    assert float(closure["pair_correlation"].sel(time=100, r=0)) == pytest.approx(contact, rel=2e-3)
    np.testing.assert_allclose(
        rw.solve(logistic(*widths).pair("kirkwood"), TWENTY, [20, 100])["population"], kirkwood, rtol=1e-3
    )


@slow
@pytest.mark.parametrize("weights", [(1, 1, 1), (1, 0, 0), (3, 2, 1)])
def test_other_weights_against_a_square_grid(weights):
    r = np.arange(20) / 48
    density, g = points_scipy.closure(20, [5, 20], (0.4, 0.2, 0.001), (0.06, 0.05), 96, rtol=1e-7, weights=weights)
    closure = rw.solve(logistic(0.06, 0.05).pair(weights=weights), TWENTY, [5, 20], distances=r)
    np.testing.assert_allclose(closure["population"], density, rtol=1e-4)
    np.testing.assert_allclose(closure["pair_correlation"], g[:, :20], rtol=1e-3)
    assert ("β ≠ γ" in closure.attrs.get("warnings", "")) == (weights[1] != weights[2])


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_radial_transform_convolves_gaussians(ndim):
    radial, wide = Radial.of(ndim, 2.0, 96, orders=2), Gaussian(0.25)

    def convolved(radial):
        spectrum = radial.forward(radial.sample(Gaussian(0.2)))
        narrow = radial.sample(Gaussian(0.15)), radial.sample_slope(Gaussian(0.15))
        return [radial.inverse(radial.forward(f, order) * spectrum, order) for order, f in enumerate(narrow)]

    with jax.enable_x64(True):
        value, slope = map(np.asarray, jax.jit(convolved)(radial))
    np.testing.assert_allclose(value[:-1], wide.density(radial.r, ndim), atol=1e-8)
    np.testing.assert_allclose(slope[:-1], -radial.r / 0.25**2 * wide.density(radial.r, ndim), atol=1e-7)


@slow
@pytest.mark.parametrize("closure", ["power-2", "kirkwood"])
def test_labelling_agents_at_random_changes_nothing(closure):
    move = Move(
        1.0, Gaussian(0.05), neighbours=Interaction(-0.002, TopHat(0.1)), bias=Interaction(0.003, Gaussian(0.06))
    )
    one, two = (logistic(0.05, 0.08, move=move, species=names).pair(closure) for names in (["a"], ["a", "b"]))
    share = np.array([0.3, 0.7])
    pair = np.outer(share, share)[..., None]
    with jax.enable_x64(True):
        whole = one.discretise(rw.Uniform(density=50), [1], nodes=64)
        parts = two.discretise({"a": rw.Uniform(density=15), "b": rw.Uniform(density=35)}, [1], nodes=64)
        n, c = np.array([1.3]), 1.3**2 * (1 + np.append(np.exp(-(whole.radial.r**2) / 0.01), 0))[None, None]
        rates = jax.jit(
            lambda: (whole.rate(0, (n, jax.numpy.array(c))), parts.rate(0, (share * n, jax.numpy.array(pair * c))))
        )
        (dn, dc), (split_n, split_c) = jax.device_get(rates())
    np.testing.assert_allclose(split_n, share * dn, rtol=1e-10)
    # A daughter has her parent's label, which is all that sets the labels apart from random ones.
    kin = 2 * 0.4 * 1.3 / 50 * np.append(Gaussian(0.05).density(whole.radial.r, 2), 0)
    np.testing.assert_allclose(split_c, pair * (dc - kin) + np.diag(share)[..., None] * kin, atol=1e-8)


def shell_means(equation, start, time, runs, ndim, **options):
    """The closure's population, and its g averaged over the ensemble's bins."""
    width = 2 * float(runs["r"][0])
    r = runs["r"].values[:, None] + width * (np.arange(16) - 7.5) / 16
    closure = rw.solve(equation, start, [time], distances=r.ravel(), **options)
    g = closure["pair_correlation"].values.reshape(*closure["pair_correlation"].shape[:-1], *r.shape)
    return closure["population"], (g * r ** (ndim - 1)).sum(axis=-1) / (r ** (ndim - 1)).sum(axis=-1)


@slow
@pytest.mark.parametrize(("ndim", "side"), [(1, 400), (2, 20), (3, 7)])
def test_without_interactions_the_moments_are_exact(ndim, side):
    model = rw.PointModel(
        box(ndim, side=side),
        species=["a", "b"],
        birth={"a": Birth(0.8, TopHat(0.4)), "b": Birth(0.5, Exponential(0.1), daughter="a")},
        death=Death(0.3),
        move={"b": Move(1.0, Tabulated([0, 1, 0], 0.4))},
        changes=[Change("a", "b", 0.7)],
    )
    start = {"a": rw.Uniform(count=1000)}
    observe = [rw.observe.Population(), rw.observe.PairCorrelation(0.8, bins=4)]
    runs = rw.simulate(model, start, [1.5], realisations=40, observe=observe)
    population, g = shell_means(model.pair(), start, 1.5, runs, ndim)
    assert_within(runs["population"], population, runs["population_se"])
    assert_within(runs["pair_correlation"], g, runs["pair_correlation_se"])


@slow
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_for_a_lone_pair_the_bias_is_exact(ndim):
    kernel = Gaussian(0.1)
    move = Move(1.0, Gaussian(0.06), bias=Interaction(0.5 / kernel.height(ndim), kernel))
    model, observe = rw.PointModel(box(ndim), move=move), rw.observe.PairCorrelation(0.35, bins=7)
    runs = rw.simulate(model, rw.Uniform(count=2), [1.5], realisations=15_000, observe=observe)
    _, g = shell_means(model.pair(), rw.Uniform(density=1e-6), 1.5, runs, ndim)
    assert g[0, 0] < 0.6
    # The pair is in one shell or none, so the counts are binomial. The innermost may be empty, with no standard error.
    shells = np.diff(np.linspace(0, 0.35, 8) ** ndim) * np.pi ** (ndim / 2) / special.gamma(ndim / 2 + 1)
    counts = runs["pair_correlation"].values[0] * shells * 15_000
    np.testing.assert_allclose(counts, counts.round(), atol=0.01)
    chances = [stats.binomtest(round(k), 15_000, p).pvalue for k, p in zip(counts, g[0] * shells, strict=True)]
    assert min(chances) > 1e-4 / len(chances), chances


def test_a_closure_that_fails_says_so():
    system = logistic(0.1, 0.1).pair().discretise(TWENTY, [1], nodes=32)
    for value, message in ((-0.2, "density of pairs negative by time 2"), (np.inf, "diverges by time 2")):
        pairs = np.ones((3, 1, 1, 33))
        pairs[2, ..., 4] = value
        with pytest.raises(rw.RunError, match=message):
            system.check(np.arange(3.0), (np.ones((3, 1)), pairs))


@slow
def test_births_that_feed_on_neighbours_diverge():
    model = rw.PointModel(box(), birth=Birth(0.1, Gaussian(0.15), neighbours=Interaction(0.05, Gaussian(0.15))))
    with pytest.raises(rw.RunError, match="diverges"):
        rw.solve(model.pair(), TWENTY, [5], method="explicit")


@slow
@pytest.mark.parametrize("name", ["pair", "mean_field"])
def test_gradients_match_differences(name):
    equation = getattr(everything(box(1)), name)()
    shape = rw.Uniform(density=3) if name == "pair" else rw.Block(x=(0.2, 0.5), density=5)
    assert_gradients(equation, {"a": shape, "b": shape}, 0.3, **({"nodes": 64} if name == "pair" else {"refine": 2}))


@slow
def test_the_closure_can_be_fitted_by_name():
    truth, times = {"birth.rate": 0.4, "death.competition.scale": 0.05}, np.arange(4, 41, 4.0)
    equation = logistic(0.1, 0.05).pair()
    noise = np.random.default_rng(0).normal(0, 0.2, len(times))
    data = pd.DataFrame({"time": times, "value": rw.solve(equation, TWENTY, times)["population"] + noise})
    guess = rw.with_parameters(equation, {"birth.rate": 0.35, "death.competition.scale": 0.04})
    fitted = rw.fit(guess, data, list(truth), start=TWENTY, sd=0.2, profiles=False)
    assert_within(fitted["estimate"], list(truth.values()), fitted["se"])
    assert np.all(fitted["se"] < 0.05 * fitted["estimate"])


def test_a_uniform_mean_field_is_logistic():
    t = np.array([20.0, 100.0])
    solved = rw.solve(logistic(0.15, 0.15).mean_field(), TWENTY, t)
    np.testing.assert_allclose(solved["population"], 200 / (1 + 9 * np.exp(-0.2 * t)), rtol=1e-5)


@slow
def test_the_mean_field_of_free_jumps_between_walls_is_a_cosine_series():
    model = rw.PointModel(box(2, ["reflecting", "periodic"]), move=Move(2.0, Gaussian(0.2)), death=Death(0.1))
    solved = rw.solve(model.mean_field(), rw.Density(lambda x, y: 3 + np.cos(np.pi * x)), [1.5])
    decay = np.exp(2.0 * 1.5 * np.expm1(-((0.2 * np.pi) ** 2) / 2)) * special.sinc(1 / 100)
    expected = np.exp(-0.15) * (3 + decay * np.cos(np.pi * solved["x"].values))
    np.testing.assert_allclose(solved["profile"][0], expected, rtol=2e-5)


@slow
@pytest.mark.parametrize("domain", [box(1, "reflecting"), box(2, ["reflecting", "periodic"])])
def test_many_agents_with_weak_interactions_follow_the_mean_field(domain):
    model, crowd = everything(domain), 60
    weak = {name: value / crowd for name, value in rw.parameters(model).items() if name.endswith("strength")}
    model = rw.with_parameters(model, weak)
    start = {"a": rw.Block(x=(0, 0.4), count=4 * crowd), "b": rw.Block(x=(0.2, 0.6), count=4 * crowd)}
    runs = rw.simulate(model, start, [0.8], realisations=30, observe=rw.observe.Profile(bins=5))
    solved = rw.solve(model.mean_field(), start, [0.8], cells=5)
    assert_within(runs["profile"], solved["profile"], np.maximum(runs["profile_se"], 0.5))


@slow
def test_far_ahead_of_a_front_round_off_founds_no_population():
    # In this time, births multiply a small density by 10²⁶. A pulled front lags by (3 / 2λ) ln t.
    model = rw.with_parameters(logistic(0.06, 0.02, box(1, "reflecting", 16)), {"death.competition.strength": 0.005})
    solved = rw.solve(model.mean_field(), rw.Block(x=(0, 0.5), density=40), [150, 300], cells=16, refine=50)
    decays = np.linspace(1, 40, 400)
    speeds = (0.4 * np.exp((0.06 * decays) ** 2 / 2) - 0.2) / decays
    advance = 150 * speeds.min() - 1.5 / decays[speeds.argmin()] * np.log(2)
    assert solved.population.diff("time").item() / 40 == pytest.approx(advance, rel=5e-3)
    assert not solved.profile.sel(x=slice(12, None)).any()


@pytest.mark.parametrize(
    ("equation", "start", "option"),
    [
        ("mean_field", rw.Uniform(count=20), "refine"),
        *(
            (equation, rw.Uniform(count=20), option)
            for equation in ("pair", "triple")
            for option in ("extent", "nodes")
        ),
        *(("pair", rw.Block(x=(0, 0.5), count=20), option) for option in ("extent", "nodes", "refine")),
    ],
)
def test_an_option_of_0_is_refused_and_is_not_taken_for_the_default(equation, start, option):
    model = rw.PointModel(rw.Domain(x=(0, 1), y=(0, 1), boundary="periodic"), birth=Birth(0.4, Gaussian(0.1)))
    with pytest.raises(rw.InputError, match=f"{option} must be"):
        rw.solve(getattr(model, equation)(), start, [1], **{option: 0})
