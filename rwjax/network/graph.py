"""A graph in one form, whichever form it was given in."""

import hashlib
import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.errors import InputError, whole_number
from ..core.memory import require_memory

MOST_NODES, MOST_CONTACTS = 2**27, 2**31 - 1
# Bytes for each node, with its label.
_NODE_BYTES = 100
_FORMS = "a NetworkX graph, a square (sparse) matrix, or a list of edges such as [(0, 1), (1, 2)]"
_UNWEIGHTED = "The edges' weights are not used: each edge is one contact, even at a weight of 0. {} to agree."

# The labels of the nodes, and the indices of the two ends of each edge.
Edges = tuple[Sequence[Any], np.ndarray, np.ndarray]


@dataclass(frozen=True, init=False)
class Graph:
    """Node i can infect `neighbours[first[i]:first[i + 1]]`, and has the label `labels[i]`.

    The arrays are no fields: `digest` stands for them in comparisons and in checkpoints.
    """

    nodes: int
    directed: bool
    digest: str

    def __init__(self, labels: Sequence[Any], sources: np.ndarray, targets: np.ndarray, directed: bool) -> None:
        nodes = len(labels)
        if not 0 < nodes <= MOST_NODES:
            raise InputError(f"The graph has {nodes:,} nodes. Give one with 1 to {MOST_NODES:,}.")
        sources, targets = (ends[sources != targets].astype(np.int64) for ends in (sources, targets))
        codes = sources * nodes + targets
        codes = np.sort(codes if directed else np.concatenate([codes, targets * nodes + sources]))
        codes = codes[np.diff(codes, prepend=-1) > 0]
        if len(codes) > MOST_CONTACTS:
            raise InputError(f"The graph has too many edges: the limit is about {MOST_CONTACTS // 2:,}.")
        first = np.append(0, np.bincount(codes // nodes, minlength=nodes).cumsum()).astype("<u4")
        neighbours = (codes % nodes).astype("<u4")
        digest = hashlib.sha256(first.tobytes() + neighbours.tobytes() + repr(list(labels)).encode()).hexdigest()[:16]
        vars(self).update(nodes=nodes, directed=directed, digest=digest, _parts=(labels, first, neighbours))

    @property
    def labels(self) -> Sequence[Any]:
        return vars(self)["_parts"][0]

    @property
    def first(self) -> np.ndarray:
        return vars(self)["_parts"][1]

    @property
    def neighbours(self) -> np.ndarray:
        return vars(self)["_parts"][2]

    @cached_property
    def degrees(self) -> np.ndarray:
        """How many others each node can infect."""
        return np.diff(self.first).astype(np.int64)

    @cached_property
    def _index(self) -> dict[Any, int]:
        # A file's labels are all text if one of them is, so 7 and "7" find each other.
        return {str(label): k for k, label in enumerate(self.labels)} | {x: k for k, x in enumerate(self.labels)}

    def index(self, label: Any) -> int:
        """The place of the node with this label."""
        try:
            return self._index[label if label in self._index else str(label)]
        except (KeyError, TypeError):
            some = ", ".join(map(repr, self.labels[:3]))
            raise InputError(f"The graph has no node {label!r}. Name one of its own, such as {some}.") from None


def graph_of(given: Any, nodes: Any, directed: Any) -> Graph:
    """The graph of the arguments of `NetworkModel`."""
    if directed is not None and not isinstance(directed, bool | np.bool_):
        raise InputError(f"directed must be true or false, not {directed!r}.")
    square = isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] != 2
    whole = square or isinstance(given, Graph) or hasattr(given, "tocoo") or hasattr(given, "is_directed")
    if whole and nodes is not None:
        raise InputError("nodes goes with a list of edges. A NetworkX graph or a matrix has its own; remove it.")
    if isinstance(given, Graph):
        return given
    if hasattr(given, "is_directed"):
        edges = _from_pairs(given.edges(), list(given))
        if any(weight != 1 for *_, weight in given.edges(data="weight", default=1)):
            warnings.warn(_UNWEIGHTED.format("Delete their attribute 'weight'"), stacklevel=1)
        if given.is_multigraph() and any(len(keys) > 1 for _, near in given.adjacency() for keys in near.values()):
            warnings.warn("Parallel edges are one contact. Pass a graph without them to agree.", stacklevel=1)
        return Graph(*edges, bool(given.is_directed() and (directed is None or directed)))
    return Graph(*(_from_matrix(given, directed) if whole else _from_list(given, _labels(nodes))), bool(directed))


def _from_matrix(given: Any, directed: Any) -> Edges:
    from scipy import sparse

    if len(given.shape) != 2 or given.shape[0] != given.shape[1] or given.dtype.kind not in "biuf":
        raise InputError(f"The graph is an array of shape {given.shape} and type {given.dtype}. Give {_FORMS}.")
    matrix = sparse.coo_array(given, dtype=float)
    if not np.all(np.isfinite(matrix.data) & (matrix.data >= 0)):
        raise InputError("The graph's matrix has negative or missing entries. Write 1 for an edge and 0 for none.")
    kept = (matrix.data > 0) & (matrix.row != matrix.col)
    if (matrix.data[kept] != 1).any():
        message = "Edges have no weights: each entry above 0 of the matrix is one contact. Pass matrix > 0 to agree."
        warnings.warn(message, stacklevel=2)
    pattern = matrix.tocsr() > 0
    if directed is None and (pattern != pattern.T).nnz:
        raise InputError(
            "The graph's matrix is not symmetric. Set directed to true if the entry (i, j) lets only i infect j, "
            "or to false if it joins them both ways."
        )
    return range(matrix.shape[0]), matrix.row[kept], matrix.col[kept]


def _labels(nodes: Any) -> Sequence[Any] | None:
    if nodes is None:
        return None
    if isinstance(nodes, str) or not isinstance(nodes, Iterable):
        count = whole_number("nodes", nodes, 1, MOST_NODES)
        require_memory(_NODE_BYTES * count, f"A graph of {count:,} nodes", "Lower nodes.")
        return range(count)
    return [_plain(label) for label in nodes]


def _plain(label: Any) -> Any:
    """A NumPy scalar as Python's, a whole float as an int, and NaN as None."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float):
        return int(label) if label.is_integer() else label if label == label else None
    return label


def _from_list(given: Any, labels: Sequence[Any] | None) -> Edges:
    if hasattr(given, "columns"):
        given = _ends_of_table(given)
    if isinstance(given, np.ndarray) and given.dtype.kind in "iu" and given.ndim == 2:
        if labels is None:
            found, ends = np.unique(given.ravel(), return_inverse=True)
            return found.tolist(), ends[::2], ends[1::2]
        if labels == range(len(labels)) and given.min(initial=0) >= 0 and given.max(initial=0) < len(labels):
            return labels, given[:, 0], given[:, 1]
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"The graph must be {_FORMS}, not a {type(given).__name__}. read_edges reads a file.")
    pairs = []
    for edge in given:
        if not isinstance(edge, tuple | list | np.ndarray) or len(edge) != 2:
            raise InputError(f"An edge is two nodes, such as (0, 1), not {edge!r}. Edges have no weights.")
        pairs.append((_plain(edge[0]), _plain(edge[1])))
    if any(source is None for source, _ in pairs):
        raise InputError("An edge lacks its first node. Fill it in; only the second may be missing, for a lone node.")
    return _from_pairs([(a, a if b is None else b) for a, b in pairs], labels)


def _ends_of_table(frame: Any) -> np.ndarray:
    named = "source" in frame.columns and "target" in frame.columns
    if not named and len(frame.columns) != 2:
        raise InputError("A table of edges needs the columns 'source' and 'target', or only two. Select or rename.")
    if named and any("weight" in str(name).lower() and (frame[name].dropna() != 1).any() for name in frame.columns):
        warnings.warn(_UNWEIGHTED.format("Drop that column"), stacklevel=1)
    ends = frame[["source", "target"]] if named else frame
    if all(dtype.kind in "iu" for dtype in ends.dtypes) and ends.notna().all(axis=None):
        return ends.to_numpy(np.int64)
    return ends.astype(object).where(ends.notna(), None).to_numpy()


def _from_pairs(pairs: Iterable[Any], labels: Sequence[Any] | None) -> Edges:
    ends = [end for pair in pairs for end in pair]
    try:
        if labels is None:
            # Sorted, so that the order of the edges does not change a realisation.
            labels = sorted(set(ends), key=lambda x: (0, x, "") if isinstance(x, numbers.Real) else (1, 0, repr(x)))
        index = {label: k for k, label in enumerate(labels)}
        found = np.array([index[end] for end in ends], np.int64)
    except KeyError as error:
        raise InputError(f"An edge has the node {error}, which is not among nodes. Add it, or omit nodes.") from None
    except TypeError:
        raise InputError("The label of a node must be a number, text or a tuple, and not a list.") from None
    if len(index) < len(labels):
        raise InputError("nodes names a node twice. Remove the repeat.")
    return labels, found[::2], found[1::2]
