"""Jumps in a domain, and draws in formulas, against their laws."""

import numpy as np
import pytest
from scipy import linalg, special, stats

import rwjax as rw
from rwjax.agents import Birth, Change, Crowd, Death, Move, Substance
from rwjax.observe import MSD, Histogram, Mean, Population, Snapshots, Tracks
from rwjax.points import Exponential, Gaussian, Tabulated
from tests.agents.test_time import assert_near

COUNT = 20_000


def traits_after(model, start):
    runs = rw.simulate(model, start, [40], realisations=1, observe=Snapshots()).isel(realisation=0, time=0)
    return {name: (own := runs[f"snapshot_trait_{name}"].values)[~np.isnan(own)] for name, _ in model.traits}


def one_jump(ndim, **options):
    """The displacements of many agents that each jump once."""
    jumped = {f"by_{axis}": f"d{axis}" for axis in "xyz"[:ndim]}
    move = Move("fresh", traits={"fresh": 0, **jumped}, **options)
    model = rw.AgentModel(rw.Domain(*[(-50, 50)] * ndim), [move], traits={"fresh": 1} | dict.fromkeys(jumped, 0))
    found = traits_after(model, rw.Positions(np.zeros((COUNT, ndim))))
    return np.stack([found[name] for name in jumped], axis=1)


def test_a_bias_in_a_plane_gives_von_mises_directions_at_the_stated_length():
    steps = one_jump(2, step="1 + exponential()", bias=(0, "1.5"))
    assert stats.kstest(np.arctan2(steps[:, 0], steps[:, 1]), stats.vonmises(1.5).cdf).pvalue > 1e-4
    assert stats.kstest(np.hypot(*steps.T), stats.expon(1).cdf).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_an_overwhelming_bias_is_followed(ndim):
    direction = np.array([-1, 2, 2][:ndim]) / np.linalg.norm([1, 2, 2][:ndim])
    np.testing.assert_allclose(one_jump(ndim, step=1, bias=tuple(1e30 * direction)) - direction, 0, atol=1e-6)


@pytest.mark.slow
def test_a_bias_in_space_gives_fisher_directions():
    along = one_jump(3, step=1, bias=(2, 0, 0))[:, 0]
    assert stats.kstest(along, lambda c: (np.exp(2 * c) - np.exp(-2)) / (2 * np.sinh(2))).pvalue > 1e-4


def test_an_exponential_weight_shifts_a_gaussian_step():
    steps = one_jump(2, step=Gaussian(2.0), weight="exp(0.2 * (x - here(x)) - 0.1 * dy)")
    assert stats.kstest(steps[:, 0], stats.norm(0.8, 2).cdf).pvalue > 1e-4
    assert stats.kstest(steps[:, 1], stats.norm(-0.4, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("kind", ["raster", "substance"])
@pytest.mark.slow
def test_step_selection_uses_space_by_the_weight_times_its_local_mean(kind):
    quality, edges = np.array([1.0, 4.0, 2.0, 0.5]), np.arange(5.0)
    fields = {"quality": rw.Field(quality) if kind == "raster" else Substance(quality)}
    move = Move(1.0, step=Gaussian(0.7), weight="quality")
    model = rw.AgentModel(rw.Domain(x=(0, 4), boundary="periodic"), [move], fields=fields, time_step=10)
    runs = rw.simulate(model, rw.Uniform(count=500), [40], realisations=40, observe=Histogram("use", "x", edges))
    x = (np.arange(4000) + 0.5) / 1000
    cells = np.diff(special.ndtr((np.arange(-8, 13)[None] - x[:, None]) / 0.7), axis=1)
    use = (quality[x.astype(int)] * (cells @ np.tile(quality, 5))).reshape(4, -1).sum(axis=1)
    assert_near(runs, "use", 500 * use / use.sum())


def test_a_daughter_knows_her_displacement_at_a_wall_and_founders_are_followed():
    birth = Birth("founder", dispersal=Gaussian(2.0), daughter={"home": "x + dx", "founder": 0})
    model = rw.AgentModel(
        rw.Domain(x=(0, 1), y=(0, 1), boundary=["reflecting", "periodic"]),
        [birth, Move("3 * founder", step=Gaussian(2.0))],
        traits={"home": "x", "founder": 1},
    )
    observe = [Mean("astray", "(1 - founder) * abs(x - home)"), MSD(), Tracks([[0.5, 0.5]])]
    runs = rw.simulate(model, rw.Positions([[0.5, 0.5]] * 20), [0, 5], realisations=300, observe=observe)
    assert runs.astray[-1] < 1e-8 and runs.track[0, 0, 0].values == pytest.approx(0.5)
    assert_near(runs, "msd", [0, 1 / 12 + 3 * 5 * 4])


def test_draws_have_their_laws_at_the_start_and_in_events():
    laws = {"u": ("uniform()", stats.uniform()), "n": ("normal() - normal()", stats.norm(0, 2**0.5))}
    laws |= {"e": ("exponential()", stats.expon()), "g": ("gamma(gamma)", stats.gamma(3.5))}
    laws |= {"small": ("gamma(0.3)", stats.gamma(0.3))}
    first = {f"{name}0": text for name, (text, _) in laws.items()} | {"fresh": 1} | dict.fromkeys(laws, 0)
    change = Change("fresh", {name: text for name, (text, _) in laws.items()} | {"fresh": 0})
    found = traits_after(rw.AgentModel(None, [change], traits=first, parameters={"gamma": 3.5}), COUNT)
    for name, (_, law) in laws.items():
        assert min(stats.kstest(found[own], law.cdf).pvalue for own in (name, f"{name}0")) > 1e-4
    correlations = np.corrcoef([found[own] for name in laws for own in (name, f"{name}0")])
    assert np.abs(correlations - np.eye(10)).max() < 4.5 / np.sqrt(COUNT)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [Gaussian(0.2), Exponential(0.2), Tabulated([1, 0.9, 0.1, 0], 0.4)])
def test_a_weight_may_read_the_gradient_of_a_crowd(kernel):
    """The posts stand together, so the gradient comes near to its bound, and a bound that was too low would show."""
    move = Move("fresh", step=Gaussian(0.3), weight="1 + max(0, -d_dx(near))", traits={"fresh": 0}, species="walker")
    parts = {"species": ["walker", "post"], "traits": {"fresh": 1}, "crowds": {"near": Crowd(kernel, species="post")}}
    model, edges = rw.AgentModel(rw.Domain(x=(-5, 5)), [move], **parts), [-5, 0, 0.1, 0.2, 0.3, 5]
    start = {"walker": rw.Positions([0.0]), "post": rw.Positions([0.0] * 9)}
    runs = rw.simulate(model, start, [40], realisations=COUNT, observe=Histogram("end", "x", edges, species="walker"))
    x = (np.arange(-20_000, 20_000) + 0.5) / 10_000
    slope = np.gradient(9 * np.asarray(kernel.density(np.abs(x), 1), float), x)
    chances = np.histogram(x, edges, weights=stats.norm(0, 0.3).pdf(x) * (1 + np.maximum(0, -slope)))[0]
    assert_near(runs, "end", chances / chances.sum())


@pytest.mark.slow
@pytest.mark.parametrize("ground", [rw.Field([0, -2, -0.5, -1.5], scale=-2), Substance([0, 4, 1, 3])])
def test_a_weight_may_read_the_gradient_of_a_field(ground):
    """The slope is 8 at the left end of the jump, which is the most that it could be, and −1 at the right end."""
    move = Move("fresh", step=0.5, weight="abs(d_dx(ground))", traits={"fresh": 0})
    model = rw.AgentModel(rw.Domain(x=(0, 2)), [move], traits={"fresh": 1}, fields={"ground": ground}, time_step=10)
    runs = rw.simulate(model, rw.Positions([0.75] * 100), [40], realisations=200, observe=Mean("left", "x < 0.5"))
    assert_near(runs, "left", 8 / 9)


@pytest.mark.slow
def test_a_quick_walker_dies_by_the_gradient_of_a_field_where_it_is():
    ground = np.array([0.0, 4, 1, 3])
    mechanisms = [Move(40), Death("0.1 * abs(d_dx(ground))")]
    model = rw.AgentModel(rw.Lattice(4, spacing=0.5), mechanisms, fields={"ground": rw.Field(ground)})
    runs = rw.simulate(model, rw.Positions([0.5]), [2], realisations=COUNT, observe=Population())
    hops = 20 * (np.eye(4, k=1) + np.eye(4, k=-1))
    rates = hops - np.diag(hops.sum(axis=1) + 0.1 * np.abs(np.gradient(ground, 0.5)))
    assert_near(runs, "population", linalg.expm(2 * rates)[1].sum())


@pytest.mark.slow
def test_a_birth_without_a_space_is_accepted_by_its_chance():
    model = rw.AgentModel(None, [Birth(2, accept="keen")], traits={"keen": 0.25})
    assert_near(rw.simulate(model, 10, [2], realisations=2000), "population", 10 * np.e)
