"""The diffusion limit of agent models, against the families' equations and closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import rwjax as rw
from rwjax.agents import Birth, Change, Crowd, Death, Flow, Force, Meet, Move, Substance
from rwjax.observe import Histogram, Mean
from rwjax.points import Gaussian

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STRIP = rw.Lattice((60, 6), boundary=("reflecting", "periodic"))
BLOCK = rw.Block(x=(20, 35), density=0.9)
TOUCHING = {"touching": Crowd()}


def assert_same(ours, theirs, start, times, atol, **options):
    found, expected = (rw.solve(equation, start, times, **options) for equation in (ours, theirs))
    np.testing.assert_allclose(found.profile, expected.profile, atol=atol * float(expected.profile.max()))
    np.testing.assert_allclose(found.population, expected.population, rtol=atol)


def test_a_lattice_models_limit_with_moves_births_and_deaths():
    ours = rw.AgentModel(STRIP, [Move(0.8), Birth(0.02), Death(0.005)])
    theirs = rw.LatticeModel(STRIP, move=rw.Move(0.8), birth=rw.Birth(0.02), death=rw.Death(0.005))
    assert_same(ours.continuum(), theirs.continuum(), BLOCK, [0, 20, 100], 1e-5, refine=2)


@slow
@pytest.mark.parametrize(
    "lattice",
    [
        STRIP,
        rw.Lattice(60, boundary="absorbing", spacing=0.7),
        rw.Lattice((60, 6), geometry="hexagonal", boundary="periodic"),
    ],
)
def test_that_with_a_bias_and_with_adhesion(lattice):
    along = [0.2, 0][: lattice.ndim]
    # The two state a bias in different ways, so the strengths are matched by their velocities.
    units = np.array(lattice.vectors(lattice.directions))[:, 0]
    same_drift = lattice.ndim * (units * np.exp(0.2 * units)).sum() / np.exp(0.2 * units).sum()
    ours = rw.AgentModel(lattice, [Move(1.0, bias=along)])
    theirs = rw.LatticeModel(lattice, move=rw.Move(1.0, bias=[same_drift, 0][: lattice.ndim]))
    assert_same(ours.continuum(), theirs.continuum(), BLOCK, [0, 100], 1e-5, refine=2)

    ours = rw.AgentModel(lattice, [Move("0.8^touching")], crowds=TOUCHING)
    response = rw.Neighbours(0.8 ** np.arange(len(units) + 1))
    theirs = rw.LatticeModel(lattice, move=rw.Move(1.0, neighbours=response))
    assert_same(ours.continuum(), theirs.continuum(), BLOCK, [0, 100], 1e-5, refine=2)


@slow
def test_that_of_two_species():
    species, start = ["a", "b"], {"a": rw.Block(x=(10, 25), density=0.8), "b": rw.Block(x=(26, 45), density=0.6)}
    ours = rw.AgentModel(STRIP, [Move(1.0, species="a"), Move(0.3, species="b")], species=species)
    theirs = rw.LatticeModel(STRIP, species=species, move={"a": rw.Move(1.0), "b": rw.Move(0.3)})
    assert_same(ours.continuum(), theirs.continuum(), start, [0, 100], 1e-4, refine=2)


@jax.enable_x64(True)
def test_a_nonlinear_rate_is_averaged_over_the_numbers_of_neighbours():
    mechanisms = [Birth("4 / max(1, 4 - touching)"), Death("0.5 * (touching == 0)")]
    model = rw.AgentModel(rw.Lattice((10, 10), boundary="periodic"), mechanisms, crowds=TOUCHING)
    system = model.mean_field().discretise(rw.Uniform(density=0.3), np.ones(1))
    found = system.rate(jnp.zeros(()), system.initial()).agents[0].item()
    assert found == pytest.approx(0.3 * (1 - 0.3**4 - 0.5 * 0.7**4), rel=1e-5)


@slow
@pytest.mark.parametrize(
    "lattice",
    [
        rw.Lattice((60, 1)),
        rw.Lattice((60, 1), boundary="periodic"),
        rw.Lattice((60, 2)),
        rw.Lattice((60, 2), boundary="periodic"),
        rw.Lattice((60, 8), obstacles=[rw.Block(x=(38, 41), y=(0, 5)), rw.Block(x=(15, 16))]),
    ],
)
def test_that_on_thin_axes_and_among_obstacles(lattice):
    ours = rw.AgentModel(lattice, [Move(1.0, bias=[0.2, 0]), Birth(0.02)])
    same_drift = 2 * math.sinh(0.2) / (math.cosh(0.2) + 1)
    theirs = rw.LatticeModel(lattice, move=rw.Move(1.0, bias=[same_drift, 0]), birth=rw.Birth(0.02))
    assert_same(ours.continuum(), theirs.continuum(), BLOCK, [0, 100], 1e-5, refine=2)


@slow
def test_a_substance_goes_round_obstacles_as_in_a_realisation():
    lattice = rw.Lattice((12, 8), obstacles=rw.Block(x=(4, 6), y=(0, 5)))
    food = Substance("x / 10", 2.0, reaction=0.01, sides={"x_low": 1})
    model, start = rw.AgentModel(lattice, [], fields={"food": food}, time_step=0.002), rw.Block(x=(7, 8), density=1.0)
    observe = [Mean("slope", "d_dx(food)"), rw.observe.Concentration("food")]
    runs = rw.simulate(model, start, [0, 3], observe=observe, realisations=2)
    found = rw.solve(model.continuum(observe), start, [0, 3], refine=1)
    np.testing.assert_allclose(found.food, runs.food, atol=1e-3)
    np.testing.assert_allclose(found.slope, runs.slope, atol=1e-3)


@slow
@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
def test_a_point_models_mean_field_with_moves_and_competition(boundary):
    domain, start = rw.Domain(x=(0, 8), y=(0, 8), boundary=boundary), rw.Block(x=(0, 3), density=2.0)
    crowds = {"near": Crowd(Gaussian(0.8))}
    mechanisms = [Birth(1.0, Gaussian(0.7)), Death("0.2 + 0.1 * near"), Move(0.6, Gaussian(1.5))]
    ours = rw.AgentModel(domain, mechanisms, crowds=crowds)
    birth = rw.points.Birth(1.0, dispersal=Gaussian(0.7))
    death = rw.points.Death(0.2, competition=rw.points.Interaction(0.1, Gaussian(0.8)))
    theirs = rw.PointModel(domain, birth=birth, death=death, move=rw.points.Move(0.6, step=Gaussian(1.5)))
    assert_same(ours.continuum(), theirs.mean_field(), start, [0, 3], 1e-5, cells=32, refine=1)
    if boundary == "periodic":
        found, expected = (rw.solve(own.mean_field(), rw.Uniform(density=2.0), [3]) for own in (ours, theirs))
        np.testing.assert_allclose(found.population, expected.population, rtol=1e-5)


@slow
@pytest.mark.parametrize("scale", [0.05, 2.0, rw.Schedule({0: 2.0, 0.25: 0.5})])
def test_seeds_of_another_species_land_by_their_kernel_however_wide(scale):
    sowing = Birth(1.0, Gaussian(scale), species="tree", to="seed")
    model = rw.AgentModel(rw.Domain(x=(-20, 20)), [sowing], species=["tree", "seed"])
    observe = [Mean(name, "x^2", species=name) for name in model.species]
    found = rw.solve(model.continuum(observe), {"tree": rw.Block(x=(-1, 1), count=3)}, [1], cells=80)
    variance = 0.25 * 4 + 0.75 * 0.25 if isinstance(scale, rw.Schedule) else scale**2
    assert found.seed.item() - found.tree.item() == pytest.approx(variance, rel=1e-4)
    np.testing.assert_allclose(found.population, 3, rtol=1e-6)


@slow
def test_a_move_by_a_kernel_carries_its_new_traits_and_leaves_those_who_wait():
    """The number of hops is Poisson with the mean 2, and each adds 1 to the variance."""
    move = Move(1.0, Gaussian(1.0), traits={"hops": "hops + 1"})
    model = rw.AgentModel(rw.Domain(x=(-20, 20)), [move], traits={"hops": 0})
    observe = [Mean("second", "x^2"), Mean("product", "hops * x^2"), Mean("waiting", "(hops == 0) * (abs(x) < 1)")]
    found = rw.solve(model.continuum(observe), rw.Block(x=(-1, 1), count=3), [0, 2], cells=80)
    first = found.second.values[0]
    assert found.second.values[1] == pytest.approx(first + 2, rel=1e-4)
    assert found["product"].values[1] == pytest.approx(2 * first + 6, rel=1e-4)
    assert found.waiting.values[1] == pytest.approx(math.exp(-2), rel=1e-4)


@slow
def test_short_moves_by_a_kernel_still_warn_of_fronts_that_the_cells_miss():
    model = rw.AgentModel(rw.Domain(x=(0, 60)), [Move(1.0, Gaussian(0.1)), Birth(1.0)])
    with pytest.warns(UserWarning, match="Fronts are about 0.07.* wide"):
        rw.solve(model.continuum(), BLOCK, [1], cells=60, refine=1)


@slow
@pytest.mark.parametrize(
    ("mechanism", "settled"),
    [
        (Move(1.0, step=1, weight="w"), lambda w: w**2),
        (Move(1.0, step=1, accept="w / 3"), lambda w: w),
        (Move(1.0, step=1, accept="min(1, w / here(w))"), lambda w: w),
        (Move("w", step=Gaussian(1.0)), lambda w: 1 / w),
        (Move(1.0, step="w * exponential()"), lambda w: 1 / w**2),
        (Move(25.0, step=0.1, bias="d_dx(w) / 20"), lambda w: np.exp(w)),
        (Flow({"x": "d_dx(w)"}, {"x": "sqrt(2)"}), lambda w: np.exp(w)),
        (Flow(noise={"x": "w"}), lambda w: 1 / w**2),
    ],
)
def test_each_drift_settles_at_its_closed_form(mechanism, settled):
    fields = {"w": rw.Field("2 + cos(2 * pi * x / 10)")}
    model = rw.AgentModel(rw.Domain(x=(0, 10), boundary="periodic"), [mechanism], fields=fields, time_step=0.1)
    found = rw.solve(model.continuum(), rw.Uniform(count=10), [400], cells=100)
    expected = settled(2 + np.cos(2 * np.pi * found.x.values / 10))
    np.testing.assert_allclose(found.profile[0], expected / expected.mean(), rtol=6e-3)


@slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_bias_drifts_at_the_mean_of_its_steps(ndim):
    domain = rw.Domain(*[(-30, 30)] * ndim, boundary="periodic")
    model = rw.AgentModel(domain, [Move(2.0, step=0.5, bias=[1.5, 0, 0][:ndim])])
    found = rw.solve(model.continuum(Mean("place", "x")), rw.Block(x=(-9, -3), count=5), [10], cells=[200, 3, 3][:ndim])
    cosine = special.i1(1.5) / special.i0(1.5) if ndim == 2 else 1 / math.tanh(1.5) - 1 / 1.5
    assert found.place.item() == pytest.approx(-6 + 10 * cosine, abs=0.01)


@slow
def test_a_barrier_lets_nobody_through():
    model = rw.AgentModel(rw.Domain(x=(0, 30)), [Move(1.0, step=1, accept="x < 15")])
    found = rw.solve(model.continuum(), rw.Block(x=(0, 6), count=6), [3000], cells=30)
    np.testing.assert_allclose(found.profile[0], 0.4 * (np.arange(30) < 15), atol=1e-4)


@slow
def test_a_front_advances_at_fishers_speed():
    mechanisms = [Move(1.0, step=2**0.5), Birth(0.25), Death("0.25 * near")]
    model = rw.AgentModel(rw.Domain(x=(0, 300)), mechanisms, crowds={"near": Crowd(Gaussian(0.5))})
    found = rw.solve(model.continuum(), rw.Block(x=(0, 6), density=1.0), [160, 220], atol=1e-16)
    # Bramson's correction: the front lags by 3/(2λ) ln t, where λ = √(r/D).
    lag = 3 / (2 * 0.5) * math.log(220 / 160) / 60
    assert float(np.diff(found.population)[0]) / 60 == pytest.approx(2 * math.sqrt(0.25) - lag, rel=5e-3)


@slow
@pytest.mark.parametrize("density", [0.9, 1.1])
def test_cells_aggregate_beyond_keller_and_segels_threshold(density):
    """A wave of the number k grows if χ a u > D (k² Dc + b), which here is at u = 1."""
    signal = Substance(density, 1.0, reaction="-signal", source=1)
    motion = Flow({"x": "2 * d_dx(signal)"}, {"x": "sqrt(2)"})
    model = rw.AgentModel(rw.Domain(x=(0, math.pi)), [motion], fields={"signal": signal}, time_step=0.01)
    start = rw.Density(lambda x: density * (1 + 1e-4 * np.cos(x)))
    found = rw.solve(model.continuum(), start, [5, 10], cells=64, rtol=1e-9)
    rate = np.linalg.eigvals([[-1, 2 * density], [1, -2]]).max()
    assert np.diff(np.log(np.ptp(found.profile.values, axis=1))).item() / 5 == pytest.approx(rate, rel=0.02)


@slow
@pytest.mark.parametrize("reach", [0.02, 1.0])
def test_a_force_damps_a_wave_by_its_fourier_transform(reach):
    domain = rw.Domain(x=(0, 2 * math.pi), boundary="periodic")
    model = rw.AgentModel(domain, [Force(f"1 / {reach}^2", reach)], time_step=0.01)
    found = rw.solve(model.continuum(), rw.Density(lambda x: 2 + 1e-3 * np.cos(x)), [0, 0.5], cells=100, rtol=1e-9)
    rate = -2 * 2 * (1 - math.cos(reach)) / reach**2
    assert np.diff(np.log(np.ptp(found.profile.values, axis=1))).item() / 0.5 == pytest.approx(rate, rel=3e-3)


@slow
@pytest.mark.parametrize("space", [rw.Domain(x=(0, 10)), rw.Lattice(9, origin=1)])
def test_a_substance_is_held_at_a_side_and_taken_up(space):
    food = Substance(0, 2.0, source="-food", sides={"x_low": 3, "x_high": 0})
    model = rw.AgentModel(space, [], fields={"food": food}, time_step=0.01)
    found = rw.solve(model.continuum(), rw.Uniform(density=0.02), [300])
    expected = 3 * np.sinh(0.1 * (10 - found.x)) / np.sinh(1)
    np.testing.assert_allclose(found.food[0], expected, rtol=0.02 if model.exclusion else 1e-4)


@slow
def test_a_trait_beside_space_sorts_the_agents():
    """Each agent diffuses by its own trait, which is drawn afresh at the rate 1."""
    mechanisms = [Move("pace", step=1), Change(1.0, {"pace": "2 * uniform()"})]
    model = rw.AgentModel(rw.Domain(x=(-15, 15)), mechanisms, traits={"pace": "2 * uniform()"})
    start, observe = rw.Density(lambda x: np.exp(-(x**2) / 2)), [Mean("second", "x^2"), Mean("fourth", "x^4")]
    found = rw.solve(model.continuum(observe), start, [2])
    # Given its pace at all times, an agent's place is normal with the variance 1 + ∫ pace dt.
    variance_of_integral = 2 / 3 * (2 - 1 + math.exp(-2))
    assert found.second.item() == pytest.approx(3, rel=2e-3)
    assert found.fourth.item() == pytest.approx(3 * (9 + variance_of_integral), rel=5e-3)


@slow
def test_an_infection_by_a_kernel_leaves_distant_hosts_alone():
    infection = Meet(1.0, Gaussian(1.0), species="ill", partner="well", partner_to="ill")
    model = rw.AgentModel(rw.Domain(x=(0, 400)), [infection], species=["well", "ill"])
    start = {"well": rw.Uniform(density=1.0), "ill": rw.Block(x=(0, 4), density=0.01)}
    found = rw.solve(model.continuum(), start, [60, 100], atol=1e-16)
    # The least of exp(λ²/2) / λ.
    assert np.diff(found.population.sel(species="ill")).item() / 40 == pytest.approx(math.exp(0.5), rel=0.02)


@slow
def test_strong_adhesion_is_refused_as_ill_posed():
    model = rw.AgentModel(STRIP, [Move("0.1^touching")], crowds=TOUCHING)
    with pytest.raises(rw.RunError, match="ill-posed"):
        rw.solve(model.continuum(), BLOCK, [10], refine=1)


@slow
def test_what_the_limit_leaves_out_or_cannot_resolve_is_said():
    with pytest.warns(UserWarning, match="daughters of mechanisms.0 stay where their mothers are"):
        rw.solve(rw.AgentModel(STRIP, [Birth(0.1)]).continuum(), BLOCK, [1], refine=1)
    with pytest.warns(UserWarning, match="varies along y, which has under 3 sites"):
        rw.solve(rw.AgentModel(rw.Lattice((60, 2)), [Move(1, bias=[0, 1])]).continuum(), BLOCK, [1], refine=1)
    with pytest.warns(UserWarning, match="fronts move at the wrong speed"):
        rw.solve(rw.AgentModel(STRIP, [Move(0.1), Birth(1.0)]).continuum(), BLOCK, [1], refine=1)


@slow
@pytest.mark.parametrize("hazard", [rw.Field([[0.5, 2.0]], scale=2), rw.Field(lambda x, y: 1 + 3 * (y > 1))])
def test_a_field_that_varies_along_y_alone_is_not_averaged_away(hazard):
    plane = rw.Domain(x=(0, 3), y=(0, 2), boundary="periodic")
    equation = rw.AgentModel(plane, [Death("hazard")], fields={"hazard": hazard}).continuum()
    found = rw.solve(equation, rw.Uniform(count=10), [1], cells=(3, 4))
    assert equation.species == ("agent",)
    assert found.population.item() == pytest.approx(5 * (math.exp(-1) + math.exp(-4)), rel=1e-4)


@slow
def test_histograms_share_a_cell_among_the_bins_that_cut_it():
    """Both the places and the sizes are even. The ends of the bins lie within cells."""
    model = rw.AgentModel(rw.Domain(x=(0, 4)), [], traits={"size": "uniform()"})
    observe = [Histogram("places", "x", [0.25, 1.5, 3.75]), Histogram("by_size", "size", [0.2, 0.33, 0.71])]
    found = rw.solve(model.continuum(observe), rw.Uniform(count=100), [1], cells=4, trait_cells=17)
    np.testing.assert_allclose([*found.places[0], found.places_outside.item()], [31.25, 56.25, 12.5], rtol=1e-6)
    np.testing.assert_allclose([*found.by_size[0], found.by_size_outside.item()], [13, 38, 49], atol=0.3)
