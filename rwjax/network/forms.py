"""The forms in which a graph may be given.

Each is read into `Edges`: the nodes' `labels`, the indices of each edge's ends as `sources` and `targets`, and any
`weights`.
"""

import collections
import math
import numbers
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np

from ..core.errors import InputError, whole_number
from ..core.memory import require_memory
from .graph import MOST_NODES, Edges, Graph

if TYPE_CHECKING:
    import networkx
    import pandas as pd
    from scipy import sparse

_Matrix: TypeAlias = "np.ndarray | sparse.sparray | sparse.spmatrix"
_EdgeList: TypeAlias = "Iterable[Sequence[Hashable] | np.ndarray] | pd.DataFrame"
GraphLike: TypeAlias = "networkx.Graph | _Matrix | _EdgeList | Graph"

# Bytes for each node, with its label.
_NODE_BYTES = 100
_FORMS = "a NetworkX graph, a square (sparse) matrix, or a list of edges such as [(0, 1), (1, 2)]"


# These libraries are slow to import, so their classes are known by their members.
def _is_networkx(given: object) -> TypeGuard["networkx.Graph"]:
    return hasattr(given, "is_directed")


def _is_table(given: object) -> TypeGuard["pd.DataFrame"]:
    return hasattr(given, "columns")


def _is_matrix(given: object) -> TypeGuard[_Matrix]:
    """A dense array of two columns is a list of edges."""
    return hasattr(given, "tocoo") or (isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] != 2)


def graph_of(
    given: GraphLike,
    nodes: int | Iterable[Hashable] | None,
    directed: bool | None,
    weight: bool | str | None,
    *,
    weighs: bool,
) -> Graph:
    """The graph that the arguments of `NetworkModel` describe.

    `nodes` has the labels or the number of the nodes of a list of edges. `weight` says whether to use the edges'
    weights, or names their attribute or column. Where it is None, `weighs` says whether the model uses weights.
    """
    if not isinstance(weight, bool | np.bool_ | str | None):
        raise InputError(f"weight must be true, false, or the name of an attribute or a column, not {weight!r}.")
    if directed is not None and not isinstance(directed, bool | np.bool_):
        raise InputError(f"directed must be true or false, not {directed!r}.")
    if nodes is not None and (isinstance(given, Graph) or _is_matrix(given) or _is_networkx(given)):
        raise InputError("nodes goes with a list of edges. A NetworkX graph or a matrix has its own; remove it.")
    if isinstance(given, Graph):
        return given
    name = weight if isinstance(weight, str) else None
    if _is_networkx(given):
        edges = _from_networkx(given, name)
        directed = given.is_directed() and (directed is None or directed)
    elif _is_matrix(given):
        edges = _from_matrix(given, directed)
    else:
        edges = _from_list(given, _labels(nodes), name)
        if weight is None and not _is_table(given):
            edges = _without_keys(edges)
        if _is_table(given) and "directed" in given.columns and directed is not False:
            edges, directed = _as_directed(edges, given["directed"], directed)
    if weight and edges.weights is None:
        raise InputError(
            f"The edges have no weights under the name {name or 'weight'!r}. Give weight the name of their attribute "
            "or column, or remove it."
        )
    if weight is None and not weighs and edges.weights is not None and np.any(edges.weights != 1):
        warnings.warn(
            "The edges' weights are not used: unless weight is true, SIR and SIS have no weights, and each edge is one "
            "contact. Set weight to true, or to false to agree.",
            stacklevel=1,
        )
    used = weighs if weight is None else weight
    graph = Graph(edges if used else edges._replace(weights=None), bool(directed))
    if not graph.neighbours.size and np.any(edges.sources != edges.targets):
        warnings.warn("Every edge has the weight 0, so the graph has no edges. Check the weights.", stacklevel=1)
    return graph


def _without_keys(edges: Edges) -> Edges:
    """The edges without their third items, if those are the keys of a multigraph, which count from 0 for each pair."""
    if edges.weights is None or not isinstance(edges.weights[0], numbers.Integral) or edges.weights[0] != 0:
        return edges
    seen: collections.Counter[tuple[int, int]] = collections.Counter()
    for pair, key in zip(zip(edges.sources.tolist(), edges.targets.tolist(), strict=True), edges.weights, strict=True):
        if not isinstance(key, numbers.Integral) or key != seen[pair]:
            return edges
        seen[pair] += 1
    warnings.warn(
        "The last item of each edge was taken for a multigraph's key, and not for a weight. Parallel edges are one "
        "contact. Pass the graph itself, or pairs, to agree.",
        stacklevel=1,
    )
    return edges._replace(weights=None)


def _as_directed(edges: Edges, column: "pd.Series", directed: bool | None) -> tuple[Edges, bool | None]:
    """The edges of a table that says which are directed. If any is, each of the others is listed both ways."""
    if column.dtype.kind != "b" or column.hasnans:
        raise InputError("The table's column 'directed' must be true or false in each row. Correct it, or drop it.")
    both = ~column.to_numpy(bool)
    if both.all():
        return edges, directed
    sources, targets = np.append(edges.sources, edges.targets[both]), np.append(edges.targets, edges.sources[both])
    weights = None if edges.weights is None else np.append(edges.weights, edges.weights[both])
    return Edges(edges.labels, sources, targets, weights), True


def _weight_name(names: Iterable[Hashable], name: str | None, what: str) -> Hashable | None:
    """Of the names of some columns or attributes, the one asked for, or else the one with "weight" in it."""
    found = [own for own in names if (own == name if name else "weight" in str(own).lower())]
    if len(found) > 1 and "weight" not in found:
        warnings.warn(f"Any weights are those of the {what} {found[0]!r}. Set weight to choose another.", stacklevel=1)
    return "weight" if "weight" in found else next(iter(found), None)


def _from_networkx(given: "networkx.Graph", name: str | None) -> Edges:
    if given.is_multigraph() and any(len(keys) > 1 for _, near in given.adjacency() for keys in near.values()):
        warnings.warn("Parallel edges are one contact. Pass a graph without them to agree.", stacklevel=1)
    edges = _from_pairs(given.edges(), list(given))
    attributes = [data for *_, data in given.edges(data=True)]
    examples = {key: value for data in attributes for key, value in data.items()}
    names = [key for key, value in examples.items() if key in (name, "weight") or isinstance(value, numbers.Real)]
    found = _weight_name(names, name, "attribute")
    weights = [data.get(found) for data in attributes]
    if all(weight is None for weight in weights):
        return edges
    # As in NetworkX, an edge without the attribute has the weight 1.
    return edges._replace(weights=np.fromiter((1 if weight is None else weight for weight in weights), object))


def _from_matrix(given: _Matrix, directed: bool | None) -> Edges:
    """An edge for each positive entry off the diagonal, with that weight. Asymmetry needs `directed` to be given."""
    from scipy import sparse

    if len(given.shape) != 2 or given.shape[0] != given.shape[1] or given.dtype.kind not in "biuf":
        raise InputError(f"The graph is an array of shape {given.shape} and type {given.dtype}. Give {_FORMS}.")
    matrix = sparse.coo_array(given, dtype=float)
    if not np.all(np.isfinite(matrix.data) & (matrix.data >= 0)):
        raise InputError("The graph's matrix has negative or missing entries. Write 1 for an edge and 0 for none.")
    matrix.sum_duplicates()
    kept = (matrix.data > 0) & (matrix.row != matrix.col)
    pattern = matrix.tocsr() > 0
    if directed is None and (pattern != pattern.T).nnz:
        raise InputError(
            "The graph's matrix is not symmetric. Set directed to true if the entry (i, j) lets only i act on j, "
            "or to false if it joins them both ways."
        )
    return Edges(range(matrix.shape[0]), matrix.row[kept], matrix.col[kept], matrix.data[kept])


def _labels(nodes: int | Iterable[Hashable] | None) -> Sequence[Hashable] | None:
    if nodes is None:
        return None
    if isinstance(nodes, str) or not isinstance(nodes, Iterable):
        count = whole_number("nodes", nodes, 1, MOST_NODES)
        require_memory(_NODE_BYTES * count, f"A graph of {count:,} nodes", "Lower nodes.")
        return range(count)
    return [_plain(label) for label in nodes]


def _plain(label: Hashable) -> Hashable:
    """A NumPy scalar as Python's, a whole float as an int, and NaN as None."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float):
        if math.isnan(label):
            return None
        return int(label) if label.is_integer() else label
    return label


def _from_list(given: _EdgeList, labels: Sequence[Hashable] | None, name: str | None) -> Edges:
    """The edges of a table, an array or a list, among the nodes with these `labels`. `name` is that of the weights."""
    if _is_table(given):
        return _from_list(_ends_of_table(given), labels, None)._replace(weights=_weights_of_table(given, name))
    if isinstance(given, np.ndarray) and given.dtype.kind in "iu" and given.ndim == 2:  # This needs no loop.
        if labels is None:
            found, ends = np.unique(given.ravel(), return_inverse=True)
            return Edges(found.tolist(), *ends.reshape(-1, 2).T)
        if labels == range(len(labels)) and given.min(initial=0) >= 0 and given.max(initial=0) < len(labels):
            return Edges(labels, given[:, 0], given[:, 1])
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"The graph must be {_FORMS}, not a {type(given).__name__}. read_edges reads a file.")
    pairs, weights = [], []
    for edge in given:
        if not isinstance(edge, tuple | list | np.ndarray) or len(edge) not in (2, 3):
            raise InputError(f"An edge is two nodes and perhaps a weight, such as (0, 1, 2.5), not {repr(edge)[:60]}.")
        pairs.append((_plain(edge[0]), _plain(edge[1])))
        weights += list(edge[2:])
    if 0 < len(weights) < len(pairs):
        raise InputError("Some edges have a weight and some have none. Give one to each.")
    if any(source is None for source, _ in pairs):
        raise InputError("An edge lacks its first node. Fill it in; only the second may be missing, for a lone node.")
    # A lone node is listed as an edge to itself, which the graph drops.
    edges = _from_pairs([(a, a if b is None else b) for a, b in pairs], labels)
    return edges._replace(weights=np.fromiter(weights, object)) if weights else edges


def _ends_of_table(frame: "pd.DataFrame") -> np.ndarray:
    named = "source" in frame.columns and "target" in frame.columns
    if not named and len(frame.columns) != 2:
        raise InputError("A table of edges needs the columns 'source' and 'target', or only two. Select or rename.")
    ends = frame[["source", "target"]] if named else frame
    if all(dtype.kind in "iu" for dtype in ends.dtypes) and ends.notna().all(axis=None):
        return ends.to_numpy(np.int64)
    return ends.astype(object).where(ends.notna(), None).to_numpy()


def _weights_of_table(frame: "pd.DataFrame", name: str | None) -> np.ndarray | None:
    """The column of this name, or else the one with "weight" in its name, if there are others for the nodes."""
    found = _weight_name(frame.columns, name, "column") if len(frame.columns) > 2 else None
    if found is None:
        return None
    column = frame[found]
    # A lone node has no edge to weigh.
    column = column.where(frame["target"].notna(), 1)
    return column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "biuf" else column.to_numpy(object)


def _numbers_first(label: Hashable) -> tuple[int, numbers.Real | int, str]:
    """A key that sorts labels of any types: numbers by their value, and then the others by their text."""
    return (0, label, "") if isinstance(label, numbers.Real) else (1, 0, repr(label))


def _from_pairs(pairs: Iterable[tuple[Hashable, Hashable]], labels: Sequence[Hashable] | None) -> Edges:
    ends = [end for pair in pairs for end in pair]
    try:
        if labels is None:
            # Sorted, so that the order of the edges does not change a realisation.
            labels = sorted(set(ends), key=_numbers_first)
        index = {label: k for k, label in enumerate(labels)}
        found = np.array([index[end] for end in ends], np.int64)
    except KeyError as error:
        raise InputError(f"An edge has the node {error}, which is not among nodes. Add it, or omit nodes.") from None
    except TypeError:
        raise InputError("The label of a node must be a number, text or a tuple, and not a list.") from None
    if len(index) < len(labels):
        raise InputError("nodes names a node twice. Remove the repeat.")
    return Edges(labels, *found.reshape(-1, 2).T)
