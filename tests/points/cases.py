"""Models that several tests share, and a plain Gillespie loop that sums every rate afresh."""

import numpy as np
from scipy import stats

import rwjax as rw
from rwjax.points import Birth, Change, Death, Exponential, Gaussian, Interaction, Move, Tabulated, TopHat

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


def separations(points, domain):
    """The displacement from each point (first axis) to each other, at the nearest image."""
    gaps = points[None] - points[:, None]
    return gaps - domain.size * np.round(gaps / domain.size) * domain.periodic


def _jump(kernel, bias, rng):
    ndim = len(bias)
    r = (np.arange(1000) + 0.5) / 1000 * kernel.reach
    within = np.cumsum(kernel.density(r, ndim) * r ** (ndim - 1))
    length = np.interp(rng.random() * within[-1], np.append(0, within), np.linspace(0, kernel.reach, 1001))
    while True:
        direction = rng.normal(size=ndim)
        direction /= np.linalg.norm(direction)
        if np.log(rng.random()) < bias @ direction - np.linalg.norm(bias):
            return length * direction


def gillespie(model, points, species, end, rng):
    domain, events, time = model.domain, model.events(), 0.0

    def field(terms, r):
        return sum((t.strength * t.kernel.density(r, domain.ndim) * np.isin(species, t.partners) for t in terms), 0 * r)

    while len(points):
        gaps = separations(points, domain)
        r, others = np.linalg.norm(gaps, axis=2), 1 - np.eye(len(points))
        rates = np.array([np.maximum(e.rate + (field(e.terms, r) * others).sum(1), 0) * (species == e.actor) for e in events])
        if not rates.any() or (time := time + rng.exponential(1 / rates.sum())) > end:
            break
        index, i = divmod(rng.choice(rates.size, p=rates.ravel() / rates.sum()), len(points))
        event = events[index]
        if event.product is not None:
            # The bias is minus the gradient of the neighbours' field, here by differences.
            potential = [
                (field(event.bias, np.linalg.norm(gaps[i] - shift, axis=1)) * others[i]).sum()
                for shift in 1e-6 * np.vstack([np.eye(domain.ndim), -np.eye(domain.ndim)])
            ]
            bias = np.diff(np.reshape(potential, (2, -1)), axis=0)[0] / 2e-6
            x = points[i] - domain.lower + (0 if event.jump is None else _jump(event.jump, bias, rng))
            x = np.where(domain.periodic, x % domain.size, domain.size - np.abs(x % (2 * domain.size) - domain.size))
            points, species = np.vstack([points, x + domain.lower]), np.append(species, event.product)
        if event.leaves:
            points, species = np.delete(points, i, 0), np.delete(species, i)
    return points, species


def assert_within(mean, expected, se, chance=1e-4):
    """No value is further from what is expected than sampling error allows, over all of them."""
    errors = np.abs(np.asarray(mean) - expected) / np.asarray(se)
    assert errors.max() < stats.norm.isf(chance / 2 / errors.size), errors
