"""The pair closure for a population that varies along x."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import rwjax as rw
from rwjax.points import Birth, Change, Death, Gaussian, Interaction, Move, Saturating
from tests.points.cases import assert_gradients, assert_within, box, everything, logistic, plain_response

slow = pytest.mark.slow
CHANNEL = ["reflecting", "periodic"]


def plain_rates(events, closure, n, pairs, gaps, images, volume):
    """The equations as sums over every point, and over every triple of points, of a small grid."""
    one, two, three = n[:, None, None, :, None, None], n[None, :, None, None, :, None], n[None, None, :, None, None, :]
    c12, c13, c23 = pairs[:, :, None, :, :, None], pairs[:, None, :, :, None, :], pairs[None, :, :, None, :, :]
    triples = c12 * c13 * c23 / (one * two * three)
    if closure == "power-2":
        triples = (4 * c12 * c13 / one + c12 * c23 / two + c13 * c23 / three - one * two * three) / 5

    def gaussian(kernel, gaps):
        return np.exp(-(gaps**2).sum(-1) / 2 / kernel.scale**2) / (2 * np.pi * kernel.scale**2)

    change, half = np.zeros_like(n), np.zeros_like(pairs)
    for event in events:
        i, flux, paired = event.actor, event.rate * n[event.actor], event.rate * pairs[event.actor]
        for term in event.terms:
            weight, counted = gaussian(term.kernel, gaps), np.isin(np.arange(len(n)), term.partners)
            alone = volume * np.einsum("k,ac,kac->a", counted, weight, pairs[i]) / n[i]
            partnered = volume * np.einsum("k,ac,jkabc->jab", counted, weight, triples[i]) / pairs[i]
            partnered += counted[:, None, None] * weight
            flux = flux + n[i] * term.strength * plain_response(term.response, alone)
            paired = paired + pairs[i] * term.strength * plain_response(term.response, partnered)
        change[i] -= event.leaves * flux
        half[i] -= event.leaves * paired
        if event.product is not None:
            jump = np.eye(len(flux)) if event.jump is None else volume * gaussian(event.jump, images).sum(0)
            change[event.product] += jump @ flux
            half[event.product] += jump @ paired
            half[event.product, i] += (not event.leaves) * jump * flux[None] / volume
    return change, half + half.transpose(1, 0, 3, 2)


@pytest.mark.parametrize(("closure", "side"), [("power-2", "reflecting"), ("kirkwood", "periodic")])
def test_the_rates_are_those_of_plain_sums(closure, side):
    near, far = Gaussian(0.13), Gaussian(0.2)
    model = rw.PointModel(
        box(2, [side, "periodic"]),
        species=["a", "b"],
        birth={"a": Birth(1.0, near, neighbours={"b": Interaction(0.3, far)}, daughter="b")},
        death={"b": Death(0.1, competition=Interaction(0.5, near))},
        move={"a": Move(2.0, far, neighbours=Interaction(0.4, near, Saturating(3.0, 2)))},
        changes=[Change("b", "a", 0.2, neighbours={"a": Interaction(0.7, far)})],
    )
    rng = np.random.default_rng(0)
    n, pairs = 0.5 + rng.random((2, 9)), 0.5 + rng.random((2, 2, 5, 9, 9))
    pairs = pairs + pairs.transpose(1, 0, 2, 4, 3)
    with jax.enable_x64(True):
        start = {"a": rw.Block(x=(0, 1), density=1)}
        system = model.pair(closure).discretise(start, [1], cells=9, refine=1, nodes=4, distances=[0])
        dn, dc = jax.device_get(jax.jit(lambda y: system.rate(0, y))((n, pairs)))

    column, row = np.divmod(np.arange(72), 8)
    apart = np.abs((row[:, None] - row[None] + 4) % 8 - 4)
    points = np.stack([(column + 0.5) / 9, row / 8], axis=1)
    gaps = points[:, None] - points[None]
    gaps -= np.round(gaps) * model.domain.periodic
    copies = [(1, x) for x in (-2, -1, 0, 1, 2)] if side == "periodic" else itertools.product((1, -1), (-2, 0, 2))
    images = np.stack([points[:, None] - (points * [s, 1] + [x, y])[None] for s, x in copies for y in range(-2, 3)])
    everywhere = (slice(None), slice(None), apart, column[:, None], column[None])
    change, both = plain_rates(model.events(), closure, n[:, column], pairs[everywhere], gaps, images, 1 / 72)
    np.testing.assert_allclose(dn[:, column], change, atol=1e-6)
    np.testing.assert_allclose(dc[everywhere], both, atol=1e-6)


@pytest.mark.slow
def test_without_interactions_the_profile_is_the_mean_fields():
    model = rw.PointModel(box(1, "reflecting"), birth=Birth(0.5, Gaussian(0.2)), move=Move(2.0, Gaussian(0.1)))
    start, grid = rw.Block(x=(0.1, 0.3), count=5), {"cells": 10, "refine": 5}
    closure, mean_field = (rw.solve(e, start, [0, 2], **grid) for e in (model.pair(), model.mean_field()))
    np.testing.assert_allclose(closure["profile"], mean_field["profile"], rtol=1e-5, atol=1e-9)
    # Each of five agents has four others. Where there is nobody, g has no value.
    at_first = closure["local_pair_correlation"].sel(time=0, r=0).values
    np.testing.assert_allclose(at_first, [np.nan, 0.8, 0.8, *[np.nan] * 7])


@slow
@pytest.mark.parametrize(("ndim", "closure"), [(1, "power-2"), (1, "kirkwood"), (2, "power-2")])
def test_from_a_uniform_start_it_is_the_stationary_closure(ndim, closure):
    kernel = Gaussian(0.1)
    move = Move(
        1.0, kernel, neighbours=Interaction(-0.002, kernel), bias=Interaction(0.15 / kernel.height(ndim), kernel)
    )
    model = rw.with_parameters(logistic(0.08, 0.12, box(ndim, side=2), move=move), {"death.competition.strength": 0.02})
    r, options = [0, 0.07, 0.15, 0.4], {"cells": 20, "refine": 10 if ndim == 1 else 3}
    stationary = rw.solve(model.pair(closure), rw.Uniform(density=8), [3], distances=r)
    along = rw.solve(model.pair(closure), rw.Block(x=(0, 2), density=8), [3], distances=r, **options)
    np.testing.assert_allclose(along["population"], stationary["population"], rtol=1e-3)
    for name in ("pair_correlation", "local_pair_correlation"):
        np.testing.assert_allclose(along[name] / stationary["pair_correlation"], 1, rtol=5e-3)


@slow
@pytest.mark.parametrize("domain", [box(1, "reflecting"), box(2, CHANNEL)])
def test_a_lone_pair_that_steers_between_walls_is_exact(domain):
    # One b is drawn to one a. The equations for pairs are the same at a vanishing density, where triples do not count.
    kernel, runs = Gaussian(0.15), 20_000
    move = Move(2.0, Gaussian(0.1), bias={"a": Interaction(-0.4 / kernel.height(domain.ndim), kernel)})
    model = rw.PointModel(domain, species=["a", "b"], move={"b": move})
    start = {"a": rw.Block(x=(0, 0.3), count=1), "b": rw.Block(x=(0.2, 0.6), count=1)}
    observe = rw.observe.PairCorrelation(0.4, bins=4)
    ensemble = rw.simulate(model, start, [1.5], realisations=runs, observe=observe).sel(species="a", other_species="b")
    sparse = {"a": rw.Block(x=(0, 0.3), density=1e-6), "b": rw.Block(x=(0.2, 0.6), density=1e-6)}
    r = ensemble["r"].values[:, None] + 0.1 * (np.arange(16) - 7.5) / 16
    solved = rw.solve(model.pair(), sparse, [1.5], distances=r.ravel(), cells=10, refine=5 * (3 - domain.ndim))
    g, shells = (
        solved["pair_correlation"].sel(species="a", other_species="b").values.reshape(r.shape),
        r ** (domain.ndim - 1),
    )
    assert_within(
        ensemble["pair_correlation"][0], (g * shells).sum(1) / shells.sum(1), ensemble["pair_correlation_se"][0]
    )


@slow
@pytest.mark.filterwarnings("ignore:The solver's cells")
def test_in_a_crowd_with_weak_interactions_it_is_the_mean_field():
    model, crowd = everything(box(2, CHANNEL)), 1e6
    weak = {name: value / crowd for name, value in rw.parameters(model).items() if name.endswith("strength")}
    model = rw.with_parameters(model, weak)
    start = {"a": rw.Block(x=(0, 0.4), density=10 * crowd), "b": rw.Block(x=(0.2, 0.6), density=10 * crowd)}
    closure = rw.solve(model.pair(), start, [0.5], cells=10, refine=3, nodes=15)
    mean_field = rw.solve(model.mean_field(), start, [0.5], cells=10, refine=3)
    np.testing.assert_allclose(
        closure["profile"], mean_field["profile"], atol=1e-3 * mean_field["profile"].max().item()
    )


@slow
def test_the_local_correlation_of_a_family_counts_its_pairs():
    # A Yule process from one agent has the mean e^t and the second factorial moment 2 e^t (e^t − 1).
    model = rw.PointModel(box(1), birth=Birth(1.0, Gaussian(0.03)))
    # The founder never moves, and its spike cannot be read between cells, so the distances are whole cells.
    r = np.arange(51) / 100
    solved = rw.solve(model.pair(), rw.Positions([0.5]), [1], cells=100, refine=1, distances=r).isel(time=0)
    n, g = solved["profile"], solved["local_pair_correlation"].fillna(0)
    around = sum(np.interp(n["x"].values[:, None] + side * r, n["x"], n, period=1) for side in (1, -1))
    assert float((n * g * around).integrate("r").mean()) == pytest.approx(2 * np.e * (np.e - 1), rel=1e-4)
    assert 2 * float(solved["pair_correlation"].integrate("r")) == pytest.approx(2 * (1 - 1 / np.e), rel=1e-4)


@slow
def test_an_invasion_has_under_half_the_error_of_the_mean_field():
    model = rw.with_parameters(logistic(0.06, 0.02, box(1, "reflecting", 2)), {"death.competition.strength": 0.005})
    start, times = rw.Block(x=(0, 0.4), density=40), [10, 30]
    runs = rw.simulate(model, start, times, realisations=2000, observe=rw.observe.Profile())
    closure, mean_field = (
        float(abs(rw.solve(e, start, times, refine=4)["profile"] - runs["profile"]).max())
        for e in (model.pair(), model.mean_field())
    )
    assert closure + 4 * float(runs["profile_se"].max()) < mean_field / 2


@slow
def test_gradients_match_differences_with_empty_stretches():
    start = {"a": rw.Block(x=(0.2, 0.5), density=5), "b": rw.Block(x=(0.4, 0.7), count=2)}
    grid = {"cells": 10, "refine": 1, "nodes": 4, "distances": [0.1]}
    assert_gradients(everything(box(1, "reflecting")).pair(), start, 0.3, "profile", **grid)
    assert_gradients(logistic(0.2, 0.15, box(2, CHANNEL)).pair(), start["a"], 1, "profile", **grid)


@slow
def test_a_front_can_be_fitted():
    equation = rw.with_parameters(
        logistic(0.08, 0.05, box(1, "reflecting")), {"death.competition.strength": 0.005}
    ).pair()
    start, truth, grid = rw.Block(x=(0, 0.2), density=40), {"birth.rate": 0.4}, {"cells": 10, "refine": 3}
    rows = rw.solve(equation, start, [5, 10], **grid)["profile"].to_dataframe("value").reset_index()
    data = pd.DataFrame(rows).assign(value=rows["value"] + np.random.default_rng(0).normal(0, 0.2, len(rows)))
    guess = rw.with_parameters(equation, {"birth.rate": 0.3})
    fitted = rw.fit(guess, data, list(truth), start=start, sd=0.2, profiles=False, **grid)
    assert_within(fitted["estimate"], list(truth.values()), fitted["se"])
    assert np.all(fitted["se"] < 0.01)


def test_a_grid_that_is_too_coarse_or_too_narrow_says_so():
    model, start = logistic(0.04, 0.2, box(2, CHANNEL)), rw.Block(x=(0, 0.5))
    system = model.pair().discretise(start, [1], cells=10, refine=1, nodes=4, extent=0.3, distances=[0])
    notes = " ".join(system.warnings(np.ones((1, 10)), np.arange(5.0, 0, -1).reshape(1, 1, 5, 1, 1)))
    assert "`refine` 3" in notes and "`nodes` 8" in notes and "Raise `extent`" in notes


@pytest.mark.parametrize(
    ("closure", "start", "options", "message"),
    [
        ("power-2", rw.Disc((0.5, 0.5), 0.2), {}, "varies along y"),
        ("power-2", rw.Positions([[0.5, 0.5]]), {}, "varies along y"),
        ("kirkwood", rw.Block(x=(0, 0.5)), {}, 'Use the closure "power-2"'),
        ("power-2", rw.Uniform(), {"cells": 10}, "no cells to refine"),
        ("power-2", rw.Block(x=(0, 0.5)), {"refine": 10_000}, "Lower cells, refine or nodes"),
        ("power-2", rw.Block(x=(0, 0.5)), {"nodes": "many"}, "nodes must be a whole number"),
        ("power-2", rw.Block(x=(0, 0.5)), {"distances": [0.7]}, "half a periodic side"),
    ],
)
def test_what_it_cannot_do_is_refused(closure, start, options, message):
    with pytest.raises(rw.InputError, match=message):
        rw.solve(logistic(0.1, 0.1).pair(closure), start, [1], **options)


@slow
def test_a_density_starts_without_correlations():
    start = rw.Density(lambda x: 20 + 10 * np.cos(2 * np.pi * x))
    solved = rw.solve(logistic(0.1, 0.1, box(1)).pair(), start, [0], cells=20, refine=2, distances=[0, 0.1, 0.3])
    np.testing.assert_allclose(solved["local_pair_correlation"], 1, rtol=1e-6)
    # Taken over all places, the wave itself counts as a correlation.
    np.testing.assert_allclose(solved["pair_correlation"][0], 1 + np.cos(2 * np.pi * solved["r"]) / 8, atol=1e-3)
