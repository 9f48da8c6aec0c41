"""Graphs that are no lists of edges, as rows under a header: Pajek, GML, GraphML and adjacency matrices.

NetworkX parses them. Where it would pass over a part of a file, that part is handed to it separately or is refused.

An `Export` has the name of the format, the rows as text with the header first, and notes for the user.
"""

import collections
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError
from ..core.memory import require_memory
from .account import listing
from .trackers import Export

if TYPE_CHECKING:
    import networkx

# A file's format is known by so many first characters.
_SEARCHED = 100_000
_COMMENTS = r"(?:\s*+(?:[%#][^\n]*+\n))*+\s*+"
_PAJEK = re.compile(rf"(?i){_COMMENTS}\*(network|vertices)\b")
_GML = re.compile(r"(?m)^\s*+graph\s*+\[")
_GRAPHML = re.compile(r"\s*+<(?s:.*?)(?<=<)graphml\b")
# Formats that are recognised only to be refused by name.
_UNREAD = {
    "GEXF": re.compile(r"\s*+<(?s:.*?)(?<=<)gexf\b"),
    "Graphviz's DOT": re.compile(rf'(?i){_COMMENTS}(strict\s++)?(di)?graph\b[\w" ]*+\s*+\{{'),
    "JSON": re.compile(r'\s*+(\{\s*+"|\[\s*+[\[{])'),
    "UCINET's DL": re.compile(r"(?i)\s*+dl[\s,]++n\s*+="),
}
_PAJEK_SECTION = re.compile(r"(?m)^[ \t]*+\*([A-Za-z]++)([^\n]*+)")
_COLUMNS = ("source", "target", "directed")
# About what NetworkX and the rows take for a node.
_BYTES_FOR_NODE = 1000


def from_graph_file(text: str, name: str) -> Export | None:
    """The edges in the `text` of a Pajek, GML or GraphML file, or None if it is none of these. `name` is for errors."""
    beginning = text[:_SEARCHED]
    for form, pattern in _UNREAD.items():
        if pattern.match(beginning):
            raise InputError(f"{name} is {form}, and no edge list. Save it as GraphML, GML, Pajek or a list of edges.")
    if _PAJEK.match(beginning):
        form, read = "Pajek", _pajek
    elif _GRAPHML.match(beginning):
        form, read = "GraphML", _graphml
    elif _GML.search(beginning):
        form, read = "GML", _gml
    else:
        return None
    import networkx

    try:
        with warnings.catch_warnings(action="ignore"):
            graphs, notes = read(text)
    # The parsers meet a damaged file with whichever error comes first.
    except (networkx.NetworkXError, ValueError, LookupError, TypeError, AttributeError, SyntaxError) as error:
        raise InputError(
            f"{name} cannot be read as {form}: {str(error)[:200]}. Correct it, or export it again."
        ) from None
    except RecursionError:
        raise InputError(f"{name} cannot be read as {form}: it is nested too deeply. Export it again.") from None
    return export_of(graphs, form, notes)


def export_of(graphs: Sequence["networkx.Graph"], form: str, notes: Sequence[str] = ()) -> Export:
    """A row for each edge of some graphs, with a column for each attribute, and a row for each node without an edge."""
    edges = [(a, b, graph.is_directed(), data) for graph in graphs for a, b, data in graph.edges(data=True)]
    attributes = [key for key in dict.fromkeys(key for *_, data in edges for key in data) if key not in _COLUMNS]
    # As in NetworkX, an edge without a weight has the weight 1.
    absent = {key: 1 if key.lower() in ("weight", "value") else "" for key in attributes}
    rows = [[*_COLUMNS, *attributes]]
    rows += [[*map(str, edge), *(str(data.get(key, absent[key])) for key in attributes)] for *edge, data in edges]
    joined = {node for a, b, *_ in edges for node in (a, b)}
    lone = dict.fromkeys(node for graph in graphs for node in graph if node not in joined)
    rows += [[str(node), *[""] * (len(rows[0]) - 1)] for node in lone]
    for key in (key for key in attributes if absent[key]):
        if lacking := sum(key not in data for *_, data in edges):
            notes = [*notes, f"Edges that have no {key} have the {key} 1: {lacking:,}."]
    if unused := list(dict.fromkeys(key for graph in graphs for _, data in graph.nodes(data=True) for key in data)):
        notes = [*notes, f"The attributes of the nodes were left out: {listing(list(map(repr, unused)))}."]
    return Export(form, rows, tuple(notes))


def _names_of(labels: dict[str, str]) -> tuple[dict[str, str], list[str]]:
    """The name of each node by its number: its label, unless two share one. A note says so then."""
    if repeated := [label for label, count in collections.Counter(labels.values()).items() if count > 1]:
        return {}, [f"The nodes have their numbers for names, as several have the label {repeated[0]!r}."]
    return labels, []


def _gml(text: str) -> tuple[list["networkx.Graph"], list[str]]:
    """The graph of a GML file, with its nodes named by their labels, and notes for the user."""
    import networkx

    # Other programs repeat an edge without saying so. NetworkX wants letters beyond ASCII as character references.
    text = _GML.sub("graph [ multigraph 1 ", re.sub(r"\bmultigraph\s++[01]\b", "", text), count=1)
    graph = networkx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label=None)
    graph = networkx.relabel_nodes(graph, str)
    names, notes = _names_of({node: str(data.pop("label", "")) or node for node, data in graph.nodes(data=True)})
    return [networkx.relabel_nodes(graph, names)], notes


def _graphml(text: str) -> tuple[list["networkx.Graph"], list[str]]:
    """The one graph of a GraphML file, with its repeated edges and the defaults of their attributes, and no notes."""
    import networkx
    from defusedxml import DefusedXmlException, ElementTree

    try:
        root = ElementTree.fromstring(text.lstrip())
    except DefusedXmlException:
        raise ValueError("it declares XML entities, which are never expanded") from None
    if len(root.findall("{*}graph")) != 1:
        raise ValueError("it must hold just one graph")
    # NetworkX takes two edges of one id for one edge, and knows the elements only under GraphML's namespace.
    for element in root.iter():
        element.tag = element.tag if "}" in element.tag else f"{{{networkx.GraphMLReader.NS_GRAPHML}}}{element.tag}"
    for edge in (edges := root.findall(".//{*}edge")):
        edge.attrib.pop("id", None)
    graph = networkx.parse_graphml(ElementTree.tostring(root), force_multigraph=True)
    if graph.number_of_edges() != len(edges):
        raise ValueError("it has graphs within its nodes")
    for *_, data in graph.edges(data=True):
        data.update(graph.graph.get("edge_default", {}) | data)
    return [graph], []


def _pajek_sections(text: str) -> Iterator[tuple[str, str, list[str]]]:
    """The name of each section, the rest of its first line, and its other lines."""
    _, *parts = _PAJEK_SECTION.split(text)
    for name, rest, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        lines = [line.strip() for line in body.splitlines()]
        yield name.lower(), rest.strip(), [line for line in lines if line and line[0] not in "%#"]


def _pajek(text: str) -> tuple[list["networkx.Graph"], list[str]]:
    """A graph for each section of edges in a Pajek file, one more with all the vertices, and notes for the user.

    NetworkX reads the first section of edges to the end of the file, so it is given one section at a time.
    """
    import networkx

    labels: dict[str, str] = {}
    relations: set[str] = set()
    graphs, unread = [], []
    for section, rest, lines in _pajek_sections(text):
        if section == "vertices" and not labels:
            labels = _pajek_vertices(int(rest.split()[0]), lines)
        elif section == "network" and labels:
            raise ValueError("it holds several networks")
        elif section == "matrix":
            matrix = np.array([line.split() for line in lines], float)
            if matrix.shape != (len(labels), len(labels)):
                raise ValueError(f"its matrix must have {len(labels):,} rows and columns")
            graphs.append(from_matrix(matrix, list(labels), directed=not np.array_equal(matrix, matrix.T)))
        # Arcs are directed, and edges are not. A line of a "list" has one vertex and all its neighbours.
        elif section.removesuffix("list") in ("arcs", "edges"):
            graphs.append(_pajek_edges(section, lines))
        elif section not in ("network", "vertices"):
            unread.append(f"*{section.capitalize()}")
        # A heading such as "*Arcs :2" numbers the relation, or kind of tie, that its section holds.
        relations.update(re.findall(r"^:\d+", rest) if lines else ())
    if len(relations) > 1:
        raise ValueError("it holds several relations, which would be pooled")
    if strays := [node for graph in graphs for node in graph if node not in labels]:
        raise ValueError(f"an edge has the node {strays[0]!r}, and the vertices are numbered 1 to {len(labels):,}")
    names, notes = _names_of(labels)
    if unread:
        notes.append(f"These sections were left out: {listing(unread)}.")
    return [networkx.relabel_nodes(graph, names) for graph in (*graphs, networkx.empty_graph(labels))], notes


def _pajek_vertices(count: int, lines: Sequence[str]) -> dict[str, str]:
    """The label of each vertex by its number. One that is not listed has its number for a label."""
    import networkx

    require_memory(_BYTES_FOR_NODE * count, f"A graph of {count:,} nodes", "Check the number after *Vertices.")
    labels = {str(k): str(k) for k in range(1, count + 1)}
    # One at a time, since NetworkX merges two vertices of one label.
    for line in (line for line in lines if len(line.split()) > 1):
        ((label, number),) = networkx.parse_pajek(["*vertices 1", line.replace("\\", "\\\\")]).nodes(data="id")
        if number not in labels:
            raise ValueError(f"it announces {count:,} vertices, and lists one with the number {number}")
        labels[number] = label or number
    return labels


def _pajek_edges(section: str, lines: Sequence[str]) -> "networkx.Graph":
    import networkx

    rows = [line.split() for line in lines]
    if section.endswith("list"):
        rows = [[first, other] for first, *others in rows for other in others]
    for row in rows:
        if len(row) < 2 or (len(row) > 2 and not row[2].isalpha() and not np.isfinite(float(row[2]))):
            raise ValueError(f"{' '.join(row)[:40]!r} is no edge")
    # What follows the weight says how the edge is drawn.
    edges = (" ".join(row[:3]) for row in rows)
    return networkx.parse_pajek(itertools.chain(["*vertices 0", f"*{section.removesuffix('list')}"], edges))


def from_matrix(matrix: np.ndarray, names: Sequence[str], directed: bool) -> "networkx.Graph":
    """The graph in which the entry (i, j) leads from i to j. Entries are weights unless all are 0 or 1."""
    import networkx

    kind = networkx.DiGraph if directed else networkx.Graph
    weight = None if np.isin(matrix, (0, 1)).all() else "weight"
    graph = networkx.from_numpy_array(matrix, create_using=kind, edge_attr=weight)
    return networkx.relabel_nodes(graph, dict(enumerate(names)))
