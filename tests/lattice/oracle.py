"""The exact distribution of states on a tiny lattice, from the rule table and nothing else of the engine.

A state is a tuple with the number of agents of each species at each site, species first.
"""

import functools
import itertools
from collections import defaultdict

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

from rwjax.lattice.patterns import by_phase

WALL, SINK = "wall", "sink"


@functools.cache
def neighbour(lattice, site, step):
    here, target, crossed = np.unravel_index(site, lattice.shape), [], set()
    if lattice.hexagonal:
        # Steps along y are in half rows, and odd columns are half a row higher.
        step = step[0], (here[0] % 2 + step[1] - (here[0] + step[0]) % 2) // 2
    for index, move, n, (low, high) in zip(here, step, lattice.shape, lattice.boundary, strict=True):
        if not 0 <= index + move < n:
            kind = low if move < 0 else high
            if kind != "periodic" or n == 1:
                crossed.add(kind)
        target.append((index + move) % n)
    if crossed:
        return SINK if crossed == {"absorbing"} else WALL
    if not np.broadcast_to(lattice.open, lattice.shape)[tuple(target)]:
        return WALL
    return int(np.ravel_multi_index(target, lattice.shape))


@functools.cache
def within(lattice, radius, shape):
    """The offsets of a neighbourhood, by taking one step after another."""
    moves = itertools.product((-1, 0, 1), repeat=lattice.ndim) if shape == "moore" else lattice.directions.tolist()
    moves, found = list(moves), {(0,) * lattice.ndim}
    for _ in range(radius):
        found |= {tuple(np.add(offset, move).tolist()) for offset in found for move in moves}
    return found - {(0,) * lattice.ndim}


def acts(model, entries, state, agent, site):
    """What an agent can do, or with agent 0 a free site: the probability, and the changes as (state, site, amount)."""
    counts = np.reshape(state, (len(model.species), -1))

    def held(place):
        if place in (WALL, SINK) or not model.exclusion or not counts[:, place].any():
            return 0
        return 1 + int(counts[:, place].argmax())

    for entry in entries:
        pattern = entry.pattern
        if pattern.agent != agent:
            continue
        weights = [w if not np.ndim(w) else np.broadcast_to(w, model.lattice.shape).flat[site] for w in entry.weights]
        if pattern.region is not None and not np.broadcast_to(pattern.region.mask, model.lattice.shape).flat[site]:
            continue
        if entry.response is not None:
            census, factors = entry.response
            offsets = within(model.lattice, census.neighbourhood.radius, census.neighbourhood.shape)
            count = sum(held(neighbour(model.lattice, site, offset)) in census.states for offset in offsets)
            weights = [weight * factors[count] for weight in weights]
        own = [(agent, site, -1), (pattern.becomes, site, 1 + pattern.splits)]
        if pattern.ahead is None:
            weight = float(weights[0] + (entry.crowding or 0) * counts[:, site].sum())
            yield (min(weight, 1) if model.clock == "discrete" else weight), own
            continue
        before, after = pattern.before, pattern.after
        leaves = np.count_nonzero(before) == np.count_nonzero(after) and pattern.only_moves
        for step, weight in zip(pattern.steps(model.lattice), weights, strict=True):
            line = [neighbour(model.lattice, site, tuple(place * step)) for place in range(len(before))]
            if pattern.behind is not None and held(neighbour(model.lattice, site, tuple(-step))) not in pattern.behind:
                continue
            if WALL in line or (SINK in line and not leaves) or tuple(map(held, line[1:])) != before[1:]:
                continue
            inside = [(place, old, new) for place, old, new in zip(line, before, after, strict=True) if place != SINK]
            yield (
                float(weight),
                [change for place, old, new in inside for change in ((old, place, -1), (new, place, 1))],
            )


def changed(model, state, changes):
    counts = list(state)
    for agent, site, amount in changes:
        if agent:
            counts[(agent - 1) * model.lattice.sites + site] += amount
    return tuple(counts)


def agents(model, state):
    return [(1 + k // model.lattice.sites, k % model.lattice.sites) for k, n in enumerate(state) for _ in range(n)]


def free_sites(model, state):
    """As actors in the state 0. Without exclusion every site has room."""
    full = np.reshape(state, (len(model.species), -1)).any(axis=0) & model.exclusion
    return [
        (0, site) for site in np.flatnonzero(np.broadcast_to(model.lattice.open, model.lattice.shape).ravel() & ~full)
    ]


def spread(distribution, transitions):
    after = defaultdict(float)
    for state, weight in distribution.items():
        for target, probability in transitions(state).items():
            after[target] += weight * probability
    return {state: weight for state, weight in after.items() if weight > 1e-13}


def one_phase(model, entries):
    known, sources = {}, entries[0].pattern.agent == 0

    def one_pick(state):
        if state not in known:
            after, present = defaultdict(float, {state: 1.0}), agents(model, state)
            for agent in present:
                options = list(acts(model, entries, state, *agent))
                assert sum(weight for weight, _ in options) < 1 + 1e-9
                for weight, changes in options:
                    after[changed(model, state, changes)] += weight / len(present)
                    after[state] -= weight / len(present)
            known[state] = after
        return known[state]

    def picks(state):
        distribution = {state: 1.0}
        for _ in range(sum(state)):
            distribution = spread(distribution, one_pick)
        return distribution

    def at_once(state):
        distribution = {state: 1.0}
        for agent in (free_sites if sources else agents)(model, state):
            options = list(acts(model, entries, state, *agent))
            options.append((1 - sum(weight for weight, _ in options), []))

            def act(current, options=options):
                after = defaultdict(float)
                for weight, changes in options:
                    after[changed(model, current, changes)] += weight
                return after

            distribution = spread(distribution, act)
        return distribution

    return picks if model.exclusion and not sources else at_once


def flow(model, start, steps, most):
    index, rates, queue, entries = {start: 0}, [(0.0, 0, 0)], [start], model.entries()
    for state in queue:
        for agent in agents(model, state) + free_sites(model, state) if sum(state) < most else []:
            for weight, changes in acts(model, entries, state, *agent):
                target = changed(model, state, changes)
                if target not in index:
                    index[target] = len(index)
                    queue.append(target)
                rates += [(weight, index[target], index[state]), (-weight, index[state], index[state])]
    values, rows, columns = zip(*rates, strict=True)
    generator = sparse.csc_array((values, (rows, columns)), shape=(len(index),) * 2)
    distribution = dict(zip(index, expm_multiply(generator * steps, np.eye(1, len(index))[0]), strict=True))
    assert sum(weight for state, weight in distribution.items() if sum(state) >= most) < 1e-5
    return distribution


def distribution_at(model, start, time):
    """The probability of each state at a time, from the state `start`."""
    most = 15 if len(model.species) == 1 else 9  # Where an unbounded population is cut off.
    start, steps = tuple(np.ravel(start).tolist()), time / model.time_step
    if model.clock == "continuous":
        return flow(model, start, steps, most)
    distribution, phases = {start: 1.0}, [one_phase(model, group) for group in by_phase(model.entries()).values()]
    for _, phase in itertools.product(range(round(steps)), phases):
        distribution = spread(distribution, phase)
    return distribution


def p_value(distribution, samples):
    """Pearson's test of sampled states, pooling those expected under ten times; 0 if one is impossible."""
    states, counts = np.unique(np.reshape(samples, (len(samples), -1)), axis=0, return_counts=True)
    seen = dict(zip(map(tuple, states.astype(int).tolist()), counts, strict=True))
    if not seen.keys() <= distribution.keys():
        return 0.0
    expected = np.array(list(distribution.values())) * len(samples)
    observed = np.array([seen.get(state, 0) for state in distribution])
    rare = expected < 10
    if expected[rare].sum() < 10:
        rare[np.where(rare, np.inf, expected).argmin()] = True
    expected, observed = (np.append(values[~rare], values[rare].sum()) for values in (expected, observed))
    assert len(expected) > 2
    return stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(expected) - 1)
