"""Rates that are not linear in the neighbours."""

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import rwjax as rw
from rwjax.cli.scenario import read_scenario
from rwjax.ensemble.options import Options
from rwjax.points import (
    Birth,
    Change,
    Death,
    Exponential,
    Gaussian,
    Interaction,
    Move,
    Saturating,
    TabulatedResponse,
    Threshold,
    TopHat,
)
from tests.lowering import lowered_for_cuda, stays_on_the_device
from tests.points.cases import (
    assert_follows_a_plain_loop,
    assert_gradients,
    box,
    plain_response,
    use_cells,
)

slow = pytest.mark.slow
BOTH = dict.fromkeys("ab", rw.Uniform(density=5))


def responsive(domain):
    """Two species with each response, of either sign, beside linear terms. Crowds are in neighbours at distance 0."""
    near, flat, tailed = Gaussian(0.15), TopHat(0.3), Exponential(0.1)
    one, each, tail = (float(kernel.height(domain.ndim)) for kernel in (near, flat, tailed))
    wavy = TabulatedResponse([0.5, -1.0, 1.0, 0.2], 2 * one)
    helped = {"a": Interaction(-1.5, near, wavy), "b": Interaction(0.4 / each, flat)}
    rivals = {"a": Interaction(-0.3 / one, near), "b": Interaction(2.0, flat, Threshold(1.5 * each))}
    return rw.PointModel(
        domain,
        species=["a", "b"],
        birth={"a": Birth(0.5, Gaussian(0.1), neighbours=helped)},
        death={"b": Death(0.1, competition=rivals)},
        move=Move(3.0, TopHat(0.2), neighbours=Interaction(-4.0, tailed, Saturating(0.7 * tail, power=2.5))),
        changes=[Change("a", "b", neighbours={"b": Interaction(1.5, near, Saturating(one))})],
    )


def allee(domain, response, reach=0.1):
    birth = Birth(0.0, Gaussian(0.05), neighbours=Interaction(1.0, Gaussian(reach), response))
    return rw.PointModel(domain, birth=birth, death=Death(0.3, competition=Interaction(0.002, Gaussian(reach))))


def test_where_everyone_is_a_neighbour_the_population_follows_the_master_equation():
    # Each other agent adds 1/3 to the crowd, which no float holds, and six of them just reach the threshold.
    everywhere, n, number = TopHat(1.5), np.arange(120), 20_000
    model = rw.PointModel(
        box(1),
        birth=Birth(0.2, Gaussian(0.1), neighbours=Interaction(1.5, everywhere, Saturating(1.0, power=2))),
        death=Death(0.3, competition=Interaction(1.4, everywhere, Threshold(2.0))),
    )
    births, deaths = n * (0.2 + 1.5 * (n - 1) ** 2 / (9 + (n - 1) ** 2)) * (n < n[-1]), n * (0.3 + 1.4 * (n >= 7))
    exact = linalg.expm(2 * (np.diag(births[:-1], -1) + np.diag(deaths[1:], 1) - np.diag(births + deaths)))[:, 4]
    observe = rw.observe.Population(realisations=number)
    runs = rw.simulate(model, rw.Uniform(count=4), [2], realisations=number, observe=observe)
    found = np.bincount(np.minimum(runs["population_each"].values.ravel(), 20).astype(int))
    assert stats.chisquare(found, number * np.append(exact[:20], exact[20:].sum())).pvalue > 1e-4


@slow
@pytest.mark.parametrize(
    ("domain", "shape"),
    [(box(2, ["reflecting", "periodic"]), (5, 4)), (box(1, "reflecting"), (1,)), (box(3), (2, 3, 5))],
)
def test_every_response_against_a_plain_loop(monkeypatch, domain, shape):
    use_cells(monkeypatch, shape)
    assert_follows_a_plain_loop(responsive(domain), 1500)


@slow
def test_the_executors_agree(monkeypatch):
    use_cells(monkeypatch, (3, 4))
    sequential, masked = (
        rw.simulate(responsive(box()), BOTH, [0.5, 1], realisations=4, observe=rw.observe.Snapshots(4), executor=name)
        for name in ("sequential", "masked")
    )
    xr.testing.assert_identical(sequential.drop_attrs(), masked.drop_attrs())
    assert stays_on_the_device(lowered_for_cuda(responsive(box()), BOTH))


def test_a_retuned_process_is_the_planned_one(monkeypatch):
    use_cells(monkeypatch, (3, 4))
    values = {"birth.a.neighbours.a.strength": 2.0, "move.neighbours.response.half": 3.0}
    changed, arguments = rw.with_parameters(responsive(box()), values), (BOTH, np.array([1.0]), Options())
    retuned, planned = responsive(box()).plan(*arguments).retuned(changed, Options()), changed.plan(*arguments)
    jax.tree.map(np.testing.assert_array_equal, *((p.events, p.thinning, p.outcomes) for p in (retuned, planned)))


@given(st.floats(-5, 5), st.floats(1e-3, 1e3), st.floats(1, 200), st.lists(st.floats(-9, 9), min_size=2, max_size=6))
def test_no_effect_exceeds_the_rate_at_which_it_is_proposed(strength, scale, power, values):
    crowds = scale * np.append(0, np.geomspace(1e-9, 1e9, 199))
    for response in (Saturating(scale, power), Threshold(scale), TabulatedResponse(values, scale)):
        (event,) = rw.PointModel(box(), death=Death(competition=Interaction(strength, TopHat(1), response))).events()
        effects = event.terms[0].effect(crowds)
        assert effects.max() <= event.own_rate + 1e-12 and (event.terms[0].inhibits or effects.min() >= -1e-12)
        if power < 10 and not isinstance(response, Threshold):
            np.testing.assert_allclose(effects, strength * plain_response(response, crowds), atol=1e-9)


@pytest.mark.parametrize(
    ("response", "law"),
    [
        (TabulatedResponse(np.tanh, 8.0), np.tanh),
        pytest.param(Threshold(2.5), lambda u: u**64 / (2.5**64 + u**64), marks=slow),
    ],
)
@pytest.mark.filterwarnings("ignore:A response is applied")
def test_the_mean_field_applies_it_to_the_density(response, law):
    equation = allee(box(side=4), response).mean_field()
    exact = integrate.solve_ivp(lambda t, u: u * (law(u) - 0.3 - 0.002 * u), (0, 3), [2.5], rtol=1e-10).y[0, -1]
    assert rw.solve(equation, rw.Uniform(density=2.5), [3]).population.item() / 16 == pytest.approx(exact, rel=1e-4)
    assert str(equation).endswith("Each response is applied to the mean crowd.")


def rates(equation, start, **options):
    """The equation's rates at a state with some correlations."""
    with jax.enable_x64(True):
        system = equation.discretise(start, [1], **options)
        rate = jax.jit(lambda y: system.rate(0, y))
        state = system.initial()
        for _ in range(3):
            state = jax.tree.map(lambda y, f: y + 0.1 * f, state, rate(state))
        return jax.device_get(rate(state))


@slow
@pytest.mark.parametrize(
    ("method", "start", "options"),
    [
        ("mean_field", [rw.Uniform(density=9), rw.Block(x=(0, 0.5), density=9)], {"cells": 10, "refine": 2}),
        ("pair", [rw.Uniform(density=9), rw.Block(x=(0, 0.5), density=9)], {"cells": 10, "refine": 2, "nodes": 8}),
        ("pair", rw.Uniform(density=20), {"nodes": 32}),
        ("triple", rw.Uniform(density=20), {"nodes": 24, "angles": 6}),
    ],
)
def test_a_straight_line_as_a_response_gives_the_linear_equations(method, start, options):
    # The line 0.2 + c / 1000 has an own rate in it.
    line, linear = allee(box(), TabulatedResponse([0.2, 1.2], 1000)), allee(box(), None)
    linear = rw.with_parameters(linear, {"birth.rate": 0.2, "birth.neighbours.strength": 1e-3})
    found, expected = (rates(getattr(model, method)(), start, **options) for model in (line, linear))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)


def test_the_mean_field_in_space_responds_to_each_weighted_sum():
    x, u = (np.arange(50) + 0.5) / 50, np.random.default_rng(0).random((2, 50)) * 9
    near = stats.norm(0, 0.06).pdf((x[:, None] - x[None] + 0.5) % 1 - 0.5) / 50
    felt = {"a": Interaction(2.0, Gaussian(0.06), Saturating(4, 3)), "b": Interaction(0.1, Gaussian(0.06))}
    model = rw.PointModel(box(1), species=["a", "b"], death={"b": Death(competition=felt)})
    with jax.enable_x64(True):
        system = model.mean_field().discretise({"a": rw.Density(u[0])}, [1], cells=50, refine=1)
        found = jax.jit(lambda u: system.rate(0, u))(u)[1]
    np.testing.assert_allclose(found, -u[1] * (2 / (1 + (4 / (near @ u[0])) ** 3) + 0.1 * near @ u[1]), rtol=1e-6)


@slow
def test_among_independent_agents_a_partner_adds_its_weight_to_the_crowd():
    model = rw.PointModel(box(), death=Death(competition=Interaction(2.0, Gaussian(0.1), Saturating(20, 2))))
    for equation in (model.pair(), model.triple()):
        with jax.enable_x64(True):
            system = equation.discretise(rw.Uniform(density=10), [1], nodes=32)
            singles, pairs, *_ = jax.jit(lambda y, system=system: system.rate(0, y))(system.initial())
        r = getattr(system, "pairs", system).radial.r
        crowd = 10 + np.exp(-(r**2) / 0.02) / (0.02 * np.pi)
        np.testing.assert_allclose(singles, -2 * 10**2 / (10**2 + 20**2))
        np.testing.assert_allclose(pairs[0, 0, :-1], -4 * crowd**2 / (crowd**2 + 20**2), rtol=1e-6)


@slow
def test_clusters_make_crowds_uneven_and_are_reported():
    # Without clusters, a crowd here has many neighbours in it, and the mean field has no doubt.
    model = rw.with_parameters(allee(box(side=3), Saturating(60), 0.15), {"birth.dispersal.scale": 0.02})
    assert "warnings" not in rw.solve(model.mean_field(), rw.Uniform(density=40), [8]).attrs
    with pytest.warns(UserWarning, match="crowds differ by chance. At time 8 "):
        rw.solve(model.pair(), rw.Uniform(density=40), [0, 8])


@slow
def test_gradients_match_differences():
    start = {"a": rw.Block(x=(0.2, 0.5), density=5), "b": rw.Block(x=(0.4, 0.7), density=9)}
    # At a table's corners the solver's steps change, and differences must be wide enough not to show that.
    grid = {"cells": 10, "refine": 1}
    assert_gradients(responsive(box(1, "reflecting")).mean_field(), start, 0.3, "profile", step=2e-4, **grid)


@slow
def test_the_closures_gradients_match_differences():
    front, grid = allee(box(1, "reflecting"), Saturating(30, 2)), {"cells": 10, "refine": 1, "distances": [0.1]}
    assert_gradients(front.pair(), rw.Block(x=(0.2, 0.5), density=30), 1, "profile", step=1e-5, **grid)
    assert_gradients(allee(box(1), Threshold(30)).triple(), rw.Uniform(density=30), 1, step=1e-5, nodes=24)


@pytest.mark.parametrize(("reach", "reported"), [(0.05, True), (1.0, False)])
def test_few_neighbours_near_a_steep_response_are_reported(reach, reported):
    system = allee(box(side=20), Saturating(50, 4), reach).mean_field().discretise(rw.Uniform(), [1])
    notes = system.check(np.array([0, 7]), np.array([1e4, 35]).reshape(2, 1, 1, 1))
    assert ["crowds differ by chance. At time 7 " in note for note in notes] == [True] * reported


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Saturating(0), "Saturating.half must be finite and above 0"),
        (lambda: Saturating(1, power=0.5), "Saturating.power must be finite and at least 1"),
        (lambda: TabulatedResponse([1], 1), "two or more numbers"),
        (lambda: TabulatedResponse([1, np.inf], 1), "must be finite"),
        (lambda: TabulatedResponse([1, 2], -1), "TabulatedResponse.scale must be"),
        (lambda: Interaction(1, TopHat(1), np.tanh), "needs a known bound"),
        (lambda: Interaction(1, TopHat(1), rw.points.Tabulated([0, 1], 1)), "or a TabulatedResponse"),
        (lambda: allee(box(), Saturating(1)).perturbation(), "linear in the neighbours"),
        (lambda: rw.PointModel(box(), move=Move(1, TopHat(1), bias=Interaction(1, Gaussian(1), Threshold(1)))), "bias"),
    ],
)
def test_what_it_cannot_do_is_refused(make, message):
    with pytest.raises(rw.InputError, match=message):
        make()


QUORUM = """
[model]
kind = "points"
size = [1, 1]
species = ["a", "b"]
death.competition = { strength = 1, scale = 0.1, response = { kind = "Threshold", level = 40 } }
[model.birth.a]
rate = 0
dispersal.scale = 0.1
neighbours.b = { strength = 2, scale = 0.2, response = { kind = "tabulated", values = [0, 1, -1], scale = 90 } }
[start]
a = { count = 30 }
[run]
times = [1]
"""


def test_the_keys_are_the_names_of_parameters(tmp_path):
    (path := tmp_path / "mine.toml").write_text(QUORUM)
    values = rw.parameters(read_scenario(str(path), "run").build()[0])
    assert values["death.competition.response.level"] == 40 and values["death.competition.scale"] == 0.1
    assert values["birth.a.neighbours.b.response.scale"] == 90 and values["birth.a.neighbours.b.scale"] == 0.2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Threshold", "treshold", "model.death.competition: response: Unknown kind 'treshold'. Did you mean"),
        ("level = 40", "half = 40", "model.death.competition: response: Unknown key 'half'"),
        (", level = 40", "", "'level'"),
        ("scale = 90", "scale = 0", "model.birth.a.neighbours.b: response.scale must be"),
    ],
)
def test_a_mistake_names_its_key(command, old, new, message):
    result = command("run", "mine.toml", scenario=QUORUM.replace(old, new))
    assert result.exit_code == 2 and message in result.stderr
