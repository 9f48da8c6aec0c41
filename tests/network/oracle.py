"""The master equation of any rules on a tiny graph, read from their text alone."""

import itertools

import numpy as np
from scipy import linalg

import rwjax as rw


def model_of(edges, species, rules, **options):
    return rw.NetworkModel(edges, species=list(species), rules=[rw.NetworkRule(*r) for r in rules.items()], **options)


def generator(edges, nodes, species, rules, directed=False):
    """The states, and the matrix of rates between them. An edge is (source, target, weight)."""
    arcs = [*edges, *([] if directed else [(b, a, w) for a, b, w in edges])]
    states = {state: k for k, state in enumerate(itertools.product(range(len(species)), repeat=nodes))}
    matrix = np.zeros((len(states),) * 2)
    for text, rate in rules.items():
        before, after = ([species.index(name) for name in side.split(" + ")] for side in text.split(" -> "))
        places = [((node,), 1.0) for node in range(nodes)]
        if len(before) == 2:
            places = [((b, a) if before[1] == after[1] else (a, b), weight) for a, b, weight in arcs]
        for (state, k), (place, weight) in itertools.product(states.items(), places):
            if [state[node] for node in place] == before:
                changes = dict(zip(place, after, strict=True))
                matrix[states[tuple(changes.get(node, own) for node, own in enumerate(state))], k] += rate * weight
                matrix[k, k] -= rate * weight
    return list(states), matrix


def evolved(states, first, *spans):
    """The probability of each state after some (matrix, duration), from those of `first`."""
    found = np.array([first.get(state, 0.0) for state in states])
    for matrix, duration in spans:
        found = linalg.expm(matrix * duration) @ found
    return {state: weight for state, weight in zip(states, found, strict=True) if weight > 1e-13}
