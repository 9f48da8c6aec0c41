"""Walker's alias tables, by which one of many weighted alternatives is taken in O(1).

Many tables fit the same weights, and the choice among them decides which draw takes which alternative. The released
realisations of networks come from `aliases`, and those of points from `alias_table`, so both stay.
"""

from typing import NamedTuple

import numpy as np


class Aliases(NamedTuple):
    """Take an entry evenly. Stay with it with the chance `keep`, or else go to the entry `alias`."""

    keep: np.ndarray
    alias: np.ndarray


def alias_table(weights: np.ndarray) -> Aliases:
    """The table of one short list of weights. If all are 0, entries are taken evenly."""
    n = len(weights)
    keep, alias = weights * n / weights.sum() if weights.any() else np.ones(n), np.arange(n)
    small, large = np.flatnonzero(keep < 1).tolist(), np.flatnonzero(keep >= 1).tolist()
    while small and large:
        k = small.pop()
        alias[k] = large[-1]
        keep[large[-1]] -= 1 - keep[k]
        if keep[large[-1]] < 1:
            small.append(large.pop())
    return Aliases(keep, alias)


def aliases(first: np.ndarray, weights: np.ndarray) -> Aliases:
    """The tables by which node i takes each of the edges `first[i]:first[i + 1]` in proportion to its weight.

    An edge is *heavy* if it has at least its node's mean weight. The light ones are topped up in turn from the first
    heavy one that has a surplus left. A heavy one that is overdrawn is topped up from the next. So who gives to whom
    follows from the running totals of deficits and surpluses, and all nodes are done at once.

    `weights` and both results have an entry for each edge. An alias is an index among all the edges.
    """
    degrees = np.diff(first).astype(np.int64)
    node, starts = np.repeat(np.arange(len(degrees)), degrees), first[:-1][degrees > 0].astype(np.int64)
    # Weights over their node's mean. Its largest counts as heavy even if round-off leaves that below 1.
    keep = weights / np.bincount(node, weights, len(degrees))[node] * degrees[node]
    is_heavy = keep >= np.minimum(np.repeat(np.maximum.reduceat(keep, starts), degrees[degrees > 0]), 1)
    light, heavy, alias = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy), np.arange(len(weights))
    # The total deficit before each light edge, and the total surplus up to and including each heavy edge.
    drawn, surplus = np.append(0, np.cumsum(1 - keep[light])), np.cumsum(np.maximum(keep[heavy] - 1, 0))
    lights, heavies = (np.searchsorted(edges, first) for edges in (light, heavy))  # where each node's edges begin

    # Round-off must not let one node's edges give to another's.
    giver = np.searchsorted(surplus, drawn[:-1], side="right")
    alias[light] = heavy[giver.clip(heavies[node[light]], heavies[node[light] + 1] - 1)]
    # When a heavy edge's surplus runs out, `served` light edges have drawn. The next heavy edge covers the excess.
    served = np.searchsorted(drawn[:-1], surplus).clip(lights[node[heavy]], lights[node[heavy] + 1])
    has_next = np.append(node[heavy][1:] == node[heavy][:-1], False)
    keep[heavy] = 1 - np.where(has_next, drawn[served] - surplus, 0).clip(0, 1)
    alias[heavy[has_next]] = heavy[1:][has_next[:-1]]
    return Aliases(keep, alias)
