"""The weights of edges: Walker's alias tables for the simulator, and classes of like weight for the equations."""

from typing import NamedTuple

import numpy as np

# Weights that differ by less than a factor of 2^(1/8), which is 9%, may share a class.
_CLASSES_IN_AN_OCTAVE = 8


class Aliases(NamedTuple):
    """Take one of a node's edges evenly. Stay with it with the chance `keep`, or else go to the edge `alias`."""

    keep: np.ndarray
    alias: np.ndarray


def aliases(first: np.ndarray, weights: np.ndarray) -> Aliases:
    """The tables by which node i takes each of the edges `first[i]:first[i + 1]` in proportion to its weight.

    An edge is *heavy* if it has at least its node's mean weight. The light ones are topped up in turn from the first
    heavy one that has a surplus left. A heavy one that is overdrawn is topped up from the next. So who gives to whom
    follows from the running totals of deficits and surpluses, and all nodes are done at once.
    """
    degrees = np.diff(first).astype(np.int64)
    node, starts = np.repeat(np.arange(len(degrees)), degrees), first[:-1][degrees > 0].astype(np.int64)
    keep = weights / np.bincount(node, weights, len(degrees))[node] * degrees[node]
    is_heavy = keep >= np.minimum(np.repeat(np.maximum.reduceat(keep, starts), degrees[degrees > 0]), 1)
    light, heavy, alias = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy), np.arange(len(weights))
    drawn, surplus = np.append(0, np.cumsum(1 - keep[light])), np.cumsum(np.maximum(keep[heavy] - 1, 0))
    lights, heavies = (np.searchsorted(edges, first) for edges in (light, heavy))

    # Round-off must not let one node's edges give to another's.
    giver = np.searchsorted(surplus, drawn[:-1], side="right")
    alias[light] = heavy[giver.clip(heavies[node[light]], heavies[node[light] + 1] - 1)]
    served = np.searchsorted(drawn[:-1], surplus).clip(lights[node[heavy]], lights[node[heavy] + 1])
    has_next = np.append(node[heavy][1:] == node[heavy][:-1], False)
    keep[heavy] = 1 - np.where(has_next, drawn[served] - surplus, 0).clip(0, 1)
    alias[heavy[has_next]] = heavy[1:][has_next[:-1]]
    return Aliases(keep, alias)


def classes(weights: np.ndarray) -> np.ndarray:
    """The number of each weight's class, from 0 upwards."""
    levels = np.log2(weights, out=np.full(len(weights), -np.inf), where=weights > 0)
    return np.unique(np.rint(_CLASSES_IN_AN_OCTAVE * levels), return_inverse=True)[1]
