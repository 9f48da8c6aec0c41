"""The closure at the third moment."""

import itertools

import jax
import numpy as np
import pytest

import rwjax as rw
from rwjax.points import Birth, Death, Exponential, Gaussian, Interaction, Move, TopHat
from rwjax.points.equations.triangles import Triangles
from rwjax.points.equations.triple import ThreeMoments
from tests.points.cases import FIGURE_4, assert_gradients, box, everything, logistic

slow = pytest.mark.slow


def busy(domain):
    """One species whose births, deaths and moves all depend on its neighbours."""
    return rw.PointModel(
        domain,
        birth=Birth(0.6, Gaussian(0.1), neighbours=Interaction(0.05, Gaussian(0.15))),
        death=Death(0.2, competition=Interaction(0.3, Gaussian(0.12))),
        move=Move(0.4, Gaussian(0.13), neighbours=Interaction(0.1, Gaussian(0.11))),
    )


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_convolution_at_a_corner_of_a_triangle_widens_a_gaussian(ndim):
    grid = Triangles.of(ndim, 1.0, 32, 24)
    cosines = grid.synthesis[:, 1, None, None]
    first, second = grid.radial.r[None, :, None] ** 2, grid.radial.r[None, None] ** 2

    def density(a, b, c):
        """Of the separations among three agents that are scattered round one place with these variances."""
        spread, third = a * b + b * c + c * a, first + second - 2 * cosines * np.sqrt(first * second)
        return np.exp(-(c * first + b * second + a * third) / 2 / spread) / spread ** (ndim / 2)

    @jax.jit
    def both(grid, f):
        return [grid.convolved(grid.convolver(Gaussian(0.1)), f, corner) for corner in (0, 1)]

    with jax.enable_x64(True):
        results = jax.device_get(both(grid, density(0.003, 0.005, 0.008)))
    for result, expected in zip(results, [density(0.013, 0.005, 0.008), density(0.003, 0.015, 0.008)], strict=True):
        np.testing.assert_allclose(result, expected, atol=1e-3 * expected.max())


class Line:
    """A state on a line, and its rates of change by plain sums over places."""

    n, places, step = 1.3, np.linspace(-1.5, 1.5, 101), 0.03

    def __init__(self, events, closure):
        self.events, self.closure = events, closure

    def linked(self, a, b):
        return 0.9 * np.exp(-((a - b) ** 2) / 0.04)

    def cumulant(self, a, b, c):
        return 0.7 * np.exp(-((a - b) ** 2 + (b - c) ** 2 + (c - a) ** 2) / 0.09)

    def density(self, *x):
        """Of any number of agents, if four have no cumulant."""
        if not x:
            return 1.0
        first, rest, total = x[0], x[1:], 0.0
        for size, block in enumerate([lambda _: self.n, self.linked, self.cumulant]):
            for chosen in itertools.combinations(range(len(rest)), size):
                left = [at for k, at in enumerate(rest) if k not in chosen]
                total = total + block(first, *(rest[k] for k in chosen)) * self.density(*left)
        return total

    def flux(self, event, actor, *others):
        total = event.rate * self.density(actor, *others)
        for term in event.terms:

            def crowd(*given, term=term):
                weights = self.step * term.kernel.density(self.places, 1)
                fourth = np.expand_dims(actor, -1) + self.places
                return (weights * self.density(fourth, *(np.expand_dims(x, -1) for x in given))).sum(-1) / (
                    self.density(*given)
                )

            felt = crowd(actor, *others)
            if len(others) == 2 and self.closure != "cumulant":
                (b, c), weight = others, self.n**3 / self.density(actor, *others) if self.closure == "damped" else 1
                felt = crowd(actor, b) + crowd(actor, c) - crowd(actor)
                felt = felt + weight * (crowd(b, c) - crowd(b) - crowd(c) + crowd())
            direct = sum(term.kernel.density(abs(actor - x), 1) for x in others)
            total = total + term.strength * (direct + felt) * self.density(actor, *others)
        return total

    def change(self, *x):
        total = 0.0
        for event, k in itertools.product(self.events, range(len(x))):
            others = x[:k] + x[k + 1 :]
            total -= event.leaves * self.flux(event, x[k], *others)
            if event.jump is not None:
                chances = self.step * event.jump.density(self.places, 1)
                total += (chances * self.flux(event, x[k] + self.places, *others)).sum()
            for j, parent in enumerate(() if event.leaves else others):
                total += event.jump.density(abs(x[k] - parent), 1) * self.flux(
                    event, parent, *others[:j], *others[j + 1 :]
                )
        return total


@pytest.mark.parametrize(
    "closure", ["damped", pytest.param("additive", marks=slow), pytest.param("cumulant", marks=slow)]
)
def test_the_rates_are_those_of_plain_sums(closure):
    model = busy(box(1))
    line = Line(model.events(), closure)
    with jax.enable_x64(True):
        # The solver's densities are in units of the start's.
        system = model.triple(closure).discretise(rw.Uniform(density=2), [1], extent=1.5, nodes=96)
        r = system.pairs.radial.r
        cumulant = np.stack([line.cumulant(0, r[:, None], side * r[None]) for side in (1, -1)])
        pairs = np.append(line.density(0, r), line.n**2)[None, None]
        state = ThreeMoments(np.array([line.n / 2]), pairs / 4, cumulant / 8 + 5, np.array(5.0))
        dn, dc, du, rise = jax.device_get(jax.jit(lambda y: system.rate(0, y))(state))
    n, growth = line.n, line.change(0.0)
    assert 2 * dn.item() == pytest.approx(growth, rel=1e-6)
    for side, i, j in [(0, 2, 9), (1, 5, 1), (0, 14, 12), (1, 8, 11), (0, 60, 61)]:
        x = (0.0, r[i], r[j] * (1 - 2 * side))
        assert 4 * dc[0, 0, i] == pytest.approx(line.change(*x[:2]), rel=1e-5)
        lower = sum(n * line.change(*ab) + growth * line.density(*ab) for ab in itertools.combinations(x, 2))
        expected = line.change(*x) - lower + 6 * n**2 * growth
        assert 8 * (du[side, i, j] - rise) == pytest.approx(expected, rel=1e-3, abs=1e-3)


@slow
@pytest.mark.parametrize(("ndim", "kernel"), [(1, Exponential(0.03)), (2, TopHat(0.15)), (3, Gaussian(0.06))])
def test_it_has_under_half_the_error_of_the_pair_closure_in_any_dimension(ndim, kernel):
    strength, side = 0.03 / Gaussian(0.08).height(ndim), {1: 20, 2: 4, 3: 1.5}[ndim]
    death = Death(0.2, competition=Interaction(strength, Gaussian(0.08)))
    model = rw.PointModel(box(ndim, side=side), birth=Birth(0.4, kernel), death=death)
    start = rw.Uniform(density=0.02 / strength)
    runs = rw.simulate(model, start, [12], realisations=round(2e5 / start.level / side**ndim))
    triple, pair = (rw.solve(e, start, [12], rtol=1e-5).population for e in (model.triple(), model.pair()))
    assert abs(runs.population - pair) > 5 * runs.population_se
    assert abs(runs.population - triple) < abs(runs.population - pair) / 2


@slow
def test_in_figure_4s_clusters_it_has_under_half_the_error_of_the_pair_closure():
    (_, ensemble), _, (_, pair), *_ = FIGURE_4[0.015, 0.15]
    solved = rw.solve(logistic(0.015, 0.15).triple(), rw.Uniform(count=20), [100], rtol=1e-4)
    assert abs(solved.population.item() - ensemble) < abs(pair - ensemble) / 2


@slow
def test_gradients_match_differences():
    assert_gradients(busy(box(2)).triple(), rw.Uniform(density=3), 1, nodes=12, angles=4)


@slow
def test_a_closure_that_fails_stops_at_once():
    with pytest.raises(rw.RunError, match=r"makes the density of pairs negative by time 1\d\b"):
        rw.solve(logistic(0.015, 0.15).triple("cumulant"), rw.Uniform(count=20), [100], extent=0.6, nodes=40, angles=8)


def test_a_grid_that_is_too_coarse_says_so():
    system = logistic(0.02, 0.1).triple().discretise(rw.Uniform(), [1], extent=0.8, nodes=16, angles=4)
    notes = " ".join(system.check(np.zeros(1), jax.tree.map(lambda part: part[None], system.initial())))
    assert "`nodes` 39" in notes and "`angles` 11" in notes


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: everything(box(1)).triple(), "one species without a bias"),
        (lambda: logistic(0.1, 0.1).triple("dampd"), "Did you mean 'damped'"),
        (lambda: rw.solve(logistic(0.1, 0.1).triple(), rw.Block(x=(0, 0.5)), [1]), "Uniform start"),
        (lambda: rw.solve(logistic(0.1, 0.1, box(1, "reflecting")).triple(), rw.Uniform(), [1]), "periodic domain"),
        (lambda: rw.solve(logistic(0.1, 0.1).triple(), rw.Uniform(), [1], nodes=1024, angles=1024), "Lower nodes"),
    ],
)
def test_what_it_cannot_do_is_refused(attempt, message):
    with pytest.raises(rw.InputError, match=message):
        attempt()


def test_each_closure_prints_its_name():
    model = logistic(0.1, 0.1)
    assert str(model.triple("additive")) == f"Spatial moments up to triples with the additive closure, for the {model}"
    assert str(model.pair("kirkwood")) == f"Spatial moments with the Kirkwood closure, for the {model}"
