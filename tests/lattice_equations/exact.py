"""The generator of a tiny lattice under exclusion, by plain loops over its configurations."""

import itertools

import numpy as np

from rwjax.lattice.rules import Fate
from tests.lattice import oracle


def neighbour(lattice, site, step):
    """The site one step away, or the kind of side in the way."""
    found = oracle.neighbour(lattice, int(np.ravel_multi_index(site, lattice.shape)), tuple(step))
    sides = {oracle.WALL: "reflecting", oracle.SINK: "absorbing"}
    return sides.get(found) or tuple(map(int, np.unravel_index(found, lattice.shape)))


def generator(model):
    """The configurations (one row each, over the flattened sites) and the matrix of rates between them."""
    lattice, entries = model.lattice, model.entries(specialise=False)
    sites = list(np.ndindex(lattice.shape))
    states = list(itertools.product(range(len(model.species) + 1), repeat=len(sites)))
    number = {state: k for k, state in enumerate(states)}
    rates = np.zeros((len(states), len(states)))
    for state in states:
        now = dict(zip(sites, state, strict=True))
        for site, (pattern, weights, *_) in itertools.product(sites, entries):
            for step, weight in zip(lattice.directions, weights, strict=False):
                after = _outcome(lattice, now, site, step, pattern)
                rate = np.broadcast_to(weight, lattice.shape)[site] / model.time_step
                rates[number[state], number[tuple(after.values())]] += rate
    return np.array(states), rates - np.diag(rates.sum(axis=1))


def _outcome(lattice, now, site, step, pattern):
    if now[site] != pattern.agent:
        return now
    if pattern.ahead is None:
        return now | {site: pattern.becomes}
    ahead, behind = neighbour(lattice, site, step), neighbour(lattice, site, -step)
    if pattern.behind is not None and now.get(behind, 0) not in pattern.behind:
        return now
    if ahead == "absorbing" and pattern.fate == Fate.MOVES:
        return now | {site: 0}
    return now | {site: pattern.becomes, ahead: pattern.ahead_becomes} if now.get(ahead) == pattern.ahead else now


def independent(states, u):
    """The probability of each configuration when sites are independent, with the occupancies u (species, *sites)."""
    u = u.reshape(len(u), -1)
    return np.vstack([1 - u.sum(axis=0), u])[states, np.arange(u.shape[1])].prod(axis=1)


def multiplied_out(values, states):
    """A function of the configuration as a polynomial: the coefficient of each configuration's product."""
    table = values.reshape((states.max() + 1,) * states.shape[1]).copy()
    for axis in range(table.ndim):
        view = np.moveaxis(table, axis, 0)
        view[1:] -= view[0]
    return table.ravel()
