"""A graph in one form, whichever form it was given in."""

import hashlib
import numbers
import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError

# Nodes and contacts are indexed by 32-bit integers, and each node may have a slot in a list for each of 16 states.
MOST_NODES, MOST_CONTACTS = 2**27, 2**31 - 1
# Beyond these, a weight times a rate could leave the range of a float.
_LIGHTEST, _HEAVIEST = 1e-100, 1e100
# Two weights of one edge agree if they differ by no more than this share.
_ROUND_OFF = 1e-9
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")


class Edges(NamedTuple):
    """The labels of the nodes, the indices of the two ends of each edge, and the weights as they were given."""

    labels: Sequence[Hashable]
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None = None


class _Adjacency(NamedTuple):
    labels: Sequence[Hashable]
    first: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray | None


@dataclass(frozen=True, init=False)
class Graph:
    """Node i acts on `neighbours[first[i]:first[i + 1]]`, with those `weights`, and has the label `labels[i]`.

    The arrays are no fields: `digest` stands for them in comparisons and in checkpoints.
    """

    nodes: int
    directed: bool
    digest: str

    def __init__(self, edges: Edges, directed: bool) -> None:
        """The graph of some edges, without loops and repeats. An undirected edge is two *contacts*, one each way."""
        labels, nodes, is_no_loop = edges.labels, len(edges.labels), edges.sources != edges.targets
        if not 0 < nodes <= MOST_NODES:
            raise InputError(f"The graph has {nodes:,} nodes. Give one with 1 to {MOST_NODES:,}.")
        sources, targets = (ends[is_no_loop].astype(np.int64) for ends in (edges.sources, edges.targets))
        # Each contact is coded as one number. In their order, the neighbours of each node stand together.
        codes, weights = sources * nodes + targets, _weights(edges, is_no_loop)
        codes = codes if directed else np.concatenate([codes, targets * nodes + sources])
        if weights is None:
            codes = np.sort(codes)
            codes = codes[np.diff(codes, prepend=-1) > 0]
        else:
            codes, weights = _merged(labels, codes, weights if directed else np.tile(weights, 2), len(sources))
        if len(codes) > MOST_CONTACTS:
            raise InputError(f"The graph has too many edges: the limit is about {MOST_CONTACTS // 2:,}.")
        first = np.append(0, np.bincount(codes // nodes, minlength=nodes).cumsum()).astype("<u4")
        neighbours = (codes % nodes).astype("<u4")
        content = first.tobytes() + neighbours.tobytes() + repr(list(labels)).encode()
        digest = hashlib.sha256(content + (b"" if weights is None else weights.tobytes())).hexdigest()[:16]
        # The class is frozen, so its attributes cannot be assigned in the usual way.
        vars(self).update(nodes=nodes, directed=directed, digest=digest, _parts=(labels, first, neighbours, weights))

    @property
    def _adjacency(self) -> _Adjacency:
        # It is held as a plain tuple, because a checkpoint knows a function by the form of all that it captures.
        return _Adjacency(*vars(self)["_parts"])

    @property
    def labels(self) -> Sequence[Hashable]:
        return self._adjacency.labels

    @property
    def first(self) -> np.ndarray:
        return self._adjacency.first

    @property
    def neighbours(self) -> np.ndarray:
        return self._adjacency.neighbours

    @property
    def weights(self) -> np.ndarray | None:
        """The weight of each contact, or None if all are 1."""
        return self._adjacency.weights

    @cached_property
    def degrees(self) -> np.ndarray:
        """How many others each node acts on."""
        return np.diff(self.first).astype(np.int64)

    @cached_property
    def strengths(self) -> np.ndarray:
        """The sum of the weights by which each node acts."""
        if self.weights is None:
            return self.degrees.astype(float)
        return np.bincount(np.repeat(np.arange(self.nodes), self.degrees), self.weights, self.nodes)

    @cached_property
    def _index(self) -> dict[Hashable, int]:
        # A file's labels are all text if one of them is, so 7 and "7" find each other.
        as_text: dict[Hashable, int] = {str(label): k for k, label in enumerate(self.labels)}
        return as_text | {label: k for k, label in enumerate(self.labels)}

    def index(self, label: Hashable) -> int:
        """The place of the node with this label."""
        try:
            return self._index[label if label in self._index else str(label)]
        except (KeyError, TypeError):
            some = ", ".join(map(repr, self.labels[:3]))
            raise InputError(f"The graph has no node {label!r}. Name one of its own, such as {some}.") from None


def _fits_a_float(weight: object) -> bool:
    return isinstance(weight, numbers.Real) and not (isinstance(weight, int) and abs(weight) > _HEAVIEST)


def _weights(edges: Edges, is_no_loop: np.ndarray) -> np.ndarray | None:
    """The weights of the edges that are no loops, or None if all are 1. One that is no number in range is refused."""
    if edges.weights is None:
        return None
    given = edges.weights[is_no_loop]
    if given.dtype.kind in "biuf":
        weights = given.astype("<f8")
    else:
        # −1 is out of range, so whatever is no number is refused below.
        weights = np.array([w if _fits_a_float(w) else -1 for w in given], "<f8")
    is_in_range = (weights == 0) | ((weights >= _LIGHTEST) & (weights <= _HEAVIEST))
    bad = np.flatnonzero(~is_in_range)
    if bad.size:
        # One word makes pandas read a whole column as text, so the one to name is that which is no number.
        k = next((k for k in bad if isinstance(given[k], str) and not _NUMBER.fullmatch(given[k].strip())), bad[0])
        a, b = (edges.labels[ends[is_no_loop][k]] for ends in (edges.sources, edges.targets))
        # A number that is cut short would be another number. The error itself shortens a long one.
        shown = str(given[k]) if isinstance(given[k], numbers.Real) else str(given[k])[:60]
        shown += ", which is text" if isinstance(given[k], str) else ""
        raise InputError(
            f"The edge from {a!r} to {b!r} has the weight {shown}. Give 0, or a number from "
            f"{_LIGHTEST:g} to {_HEAVIEST:g}, or set weight to false."
        )
    return None if (weights == 1).all() else weights


def _merged(
    labels: Sequence[Hashable], codes: np.ndarray, weights: np.ndarray, given: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each contact once and in order, without those of weight 0. A code is its source × the nodes + its target.

    The first `given` codes are as the user listed them, and any others are their reverses. The result is the codes and
    their weights, with None for weights that are all 1.
    """
    order = np.argsort(codes, kind="stable")
    codes, weights = codes[order], weights[order]
    again = np.diff(codes, prepend=-1) == 0
    clashes = np.flatnonzero(again & ~np.isclose(weights, np.roll(weights, 1), rtol=_ROUND_OFF, atol=0))
    if clashes.size:
        a, b = (labels[k] for k in divmod(int(codes[clashes[0]]), len(labels)))
        raise InputError(
            f"The edge between {a!r} and {b!r} has two weights, {weights[clashes[0] - 1]:g} and "
            f"{weights[clashes[0]]:g}. Give it once, with their sum if they add up, or set directed to true if they "
            "are those of its two directions."
        )
    if (again & (order < given)).any():
        warnings.warn("An edge that is given twice is one contact, and its weights are not added up.", stacklevel=1)
    kept = ~again & (weights > 0)
    return codes[kept], None if (weights[kept] == 1).all() else weights[kept]
