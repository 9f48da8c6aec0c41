"""Models that several tests share, and a plain Gillespie loop that sums every rate afresh."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import rwjax as rw
from rwjax.continuum.solve import integrate
from rwjax.points import (
    Birth,
    Change,
    Death,
    Exponential,
    Gaussian,
    Interaction,
    Move,
    Saturating,
    Tabulated,
    Threshold,
    TopHat,
    planning,
)

# By the widths of dispersal and competition, at t = 20 and 100: independent ensembles of 2,000 with their standard
# errors, the (4, 1, 1) closure and its g(0) at the end, and Kirkwood's closure.
FIGURE_4 = {
    (0.15, 0.15): ([161.2, 196.5], [0.6, 0.4], [156.7, 195.5], 1.036, [163.0, 197.3]),
    (0.15, 0.015): ([241.0, 326.3], [0.9, 0.5], [237.1, 319.4], 0.404, [241.2, 319.9]),
    (0.015, 0.15): ([105.2, 132.9], [0.6, 0.6], [99.3, 155.9], 14.56, [154.5, 190.7]),
}


def box(ndim=2, boundary="periodic", side=1.0):
    return rw.Domain(*[(0, side)] * ndim, boundary=boundary)


def logistic(dispersal, competition, domain=None, **more):
    death = Death(0.2, competition=Interaction(0.001, Gaussian(competition)))
    return rw.PointModel(domain or box(), birth=Birth(0.4, Gaussian(dispersal)), death=death, **more)


def everything(domain):
    """Two species with every mechanism and kernel. Strengths are given as the effect of a neighbour at distance 0."""

    def effect(peak, kernel):
        return Interaction(peak / kernel.height(domain.ndim), kernel)

    ring = Tabulated([0.2, 1.0, 0.0], 0.35)
    helped = {"a": effect(-0.8, Gaussian(0.15)), "b": effect(0.8, TopHat(0.3))}
    pull = Interaction(-0.8 / Gaussian(0.2).height(domain.ndim), Gaussian(0.2))
    return rw.PointModel(
        domain,
        species=["a", "b"],
        birth={"a": Birth(1.0, Exponential(0.05), neighbours=helped), "b": Birth(0.3, ring, daughter="a")},
        death={"b": Death(0.1, competition=effect(0.5, Exponential(0.15)))},
        move={"b": Move(2.0, TopHat(0.2), neighbours={"a": effect(1.0, ring)}, bias=pull)},
        changes=[Change("a", "b", 0.2, neighbours={"b": effect(0.7, Gaussian(0.12))})],
    )


def assert_gradients(equation, start, time, quantity="population", step=1e-6, **options):
    """The gradient of a weighted sum of a result, in every parameter, is that of central differences."""
    values = rw.parameters(equation)

    def total(vector):
        changed = rw.with_parameters(equation, dict(zip(values, vector, strict=True)))
        result = integrate(changed, start, [time], rtol=1e-8, method="explicit", **options)[quantity].ravel()
        return result @ np.linspace(1, 2, len(result))

    at = np.array(list(values.values())) * 1.013
    with jax.enable_x64(True):
        gradient, total = np.asarray(jax.jit(jax.grad(total))(at)), jax.jit(total)
        differences = [(float(total(at + h)) - float(total(at - h))) / (2 * step) for h in step * np.eye(len(at))]
    np.testing.assert_allclose(gradient, differences, rtol=1e-3, atol=1e-5)


def separations(points, domain):
    """The displacement from each point (first axis) to each other, at the nearest image."""
    gaps = points[None] - points[:, None]
    return gaps - domain.size * np.round(gaps / domain.size) * domain.periodic


@functools.cache
def _plain(kind, scale, values, ndim):
    """A kernel's density, and the distance at each share of it, written out afresh and normalised by quadrature."""
    shape, reach = {
        Gaussian: (lambda s: np.exp(-(s**2) / 2), 9),
        Exponential: (lambda s: np.exp(-s), 30),
        TopHat: (lambda s: 1.0 * (s <= 1), 1),
        Tabulated: (lambda s: np.interp(s, np.linspace(0, 1, len(values)), values, right=0), 1),
    }[kind]
    edges = np.linspace(0, reach * scale, 20_001)
    shells = np.diff(edges**ndim) * [2, np.pi, 4 * np.pi / 3][ndim - 1]
    within = np.append(0, np.cumsum(shape((edges[1:] + edges[:-1]) / 2 / scale) * shells))
    return (lambda r: shape(r / scale) / within[-1]), (lambda share: np.interp(share * within[-1], within, edges))


def plain_response(response, crowd):
    """Each response, written out afresh."""
    if response is None:
        return crowd
    if isinstance(response, Saturating):
        return crowd**response.power / (response.half**response.power + crowd**response.power)
    if isinstance(response, Threshold):
        return 1.0 * (crowd >= response.level)
    return np.interp(crowd, np.linspace(0, response.scale, len(response.values)), response.values)


def gillespie(events, domain, points, species, end, rng):
    ndim, size, periodic, time = domain.ndim, domain.size, np.array(domain.periodic), 0.0

    def plain(kernel):
        return _plain(type(kernel), float(kernel.scale), tuple(getattr(kernel, "values", ())), ndim)

    def field(terms, r, others):
        """At places whose distances to the agents are along the last axis."""
        weights = (plain(t.kernel)[0](r) * others * (species[:, None] == t.partners).any(axis=1) for t in terms)
        effects = (t.strength * plain_response(t.response, w.sum(-1)) for t, w in zip(terms, weights, strict=True))
        return sum(effects, 0 * r[..., 0])

    while len(points):
        gaps = separations(points, domain)
        r, others = np.linalg.norm(gaps, axis=2), 1 - np.eye(len(points))
        rates = [np.maximum(e.rate + field(e.terms, r, others), 0) * (species == e.actor) for e in events]
        levels = np.cumsum(rates)
        if not levels[-1] or (time := time + rng.exponential(1 / levels[-1])) > end:
            break
        index, i = divmod(np.searchsorted(levels, rng.random() * levels[-1]), len(points))
        event, x = events[index], points[i] - domain.lower
        if event.jump is not None:
            # The bias is minus the gradient of the neighbours' field, here by differences.
            shifts = 1e-6 * np.stack([np.eye(ndim), -np.eye(ndim)])[:, :, None]
            ahead, behind = field(event.bias, np.linalg.norm(gaps[i] - shifts, axis=-1), others[i])
            x = x + plain(event.jump)[1](rng.random()) * _direction((behind - ahead) / 2e-6, rng)
            x = np.where(periodic, x % size, size - np.abs(x % (2 * size) - size))
        if event.product is not None:
            points, species = np.vstack([points, x + domain.lower]), np.append(species, event.product)
        if event.leaves:
            points, species = np.delete(points, i, 0), np.delete(species, i)
    return points, species


def _direction(bias, rng):
    while True:
        direction = rng.normal(size=len(bias))
        direction /= np.linalg.norm(direction)
        if np.log(rng.random()) < bias @ direction - np.linalg.norm(bias):
            return direction


def summaries(position, species, alive, xp=jnp):
    """The numbers of each species, their spread, and how near agents are to those of the second species."""
    second = alive & (species == 1)
    near = xp.exp(-((position[:, None] - position[None]) ** 2).sum(axis=2) / 0.02)
    spread = ((position - 0.3) ** 2).sum(axis=1)
    sums = [alive, second, alive * spread, second * spread, (near @ (1.0 * second) - second) * alive]
    return xp.stack([1.0 * values.sum() for values in sums])


def use_cells(monkeypatch, shape):
    monkeypatch.setattr(planning, "_cells", lambda events, domain, *_: (shape[: domain.ndim], 20))


def assert_follows_a_plain_loop(model, number):
    """For the species a and b, from four of each in a corner."""
    domain, rng = model.domain, np.random.default_rng(0)
    points, species = 0.5 * rng.random((8, domain.ndim)), np.repeat([0, 1], 4)
    start = {"a": rw.Positions(points[:4]), "b": rw.Positions(points[4:])}
    observe = rw.observe.Custom("summary", lambda agents: summaries(*agents))
    runs = rw.simulate(model, start, [0.8], realisations=10 * number, observe=observe).isel(time=0)
    ends = (gillespie(model.events(), domain, points, species, 0.8, rng) for _ in range(number))
    plain = np.array([summaries(x, kinds, kinds >= 0, np) for x, kinds in ends])
    assert_within(runs["summary"], plain.mean(axis=0), runs["summary_sd"] / np.sqrt(number / 1.1))


def assert_within(mean, expected, se, chance=1e-4):
    """No value is further from what is expected than sampling error allows, over all of them."""
    errors = np.abs(np.asarray(mean) - np.asarray(expected)) / np.asarray(se)
    assert errors.max() < stats.norm.isf(chance / 2 / errors.size), errors
