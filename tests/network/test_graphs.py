import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import rwjax as rw
from rwjax.cli import main
from rwjax.cli.scenario import read_scenario
from rwjax.ensemble.identity import identify
from rwjax.ensemble.options import Options


def model_of(graph, **options):
    return rw.NetworkModel(graph, **{"infection": 1.0, "recovery": 1.0} | options)


def arcs_of(graph):
    sources = np.repeat(np.arange(graph.nodes), graph.degrees)
    return [(graph.labels[a], graph.labels[b]) for a, b in zip(sources, graph.neighbours, strict=True)]


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), max_size=25), st.booleans())
def test_every_form_gives_the_same_graph_without_loops_or_repeats(edges, directed):
    multi = nx.empty_graph(7, nx.MultiDiGraph if directed else nx.MultiGraph)
    multi.add_edges_from(edges)
    array = np.array(edges, int).reshape(-1, 2)
    matrix = sparse.coo_array((np.ones(len(edges)), array.T), shape=(7, 7))
    graphs = [model_of(multi).graph]
    graphs += [model_of(form, directed=directed).graph for form in (matrix, matrix.toarray() > 0)]
    graphs += [model_of(f, nodes=7, directed=directed).graph for f in (edges[::-1], array, pd.DataFrame(array))]
    expected = {(a, b) for a, b in edges if a != b}
    assert arcs_of(graphs[0]) == sorted(expected if directed else expected | {(b, a) for a, b in expected})
    assert all(graph == graphs[0] for graph in graphs)


def test_labels_name_the_nodes_of_a_start_and_tell_checkpoints_apart():
    model = model_of(nx.grid_2d_graph(2, 3))
    process = model.plan({"I": [(1, 2)], "R": [(0, 1)]}, np.ones(1), Options())
    assert (process.named["status"][:6] & 3).tolist() == [0, 2, 0, 0, 0, 1]
    graphs = [[(0, 1), (1, 2)], [(0, 1), (0, 2)], [(1, 2), (2, 3)], [(2, 1), (1, 0)]]
    first, *others = (identify(model=model_of(edges)) for edges in graphs)
    assert [first == other for other in others] == [False, False, True]


def test_weights_in_a_matrix_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="no weights"):
        assert model_of(nx.to_scipy_sparse_array(nx.karate_club_graph())).graph.degrees.sum() == 156


@pytest.mark.parametrize(
    ("graph", "options", "start", "message"),
    [
        ("edges.csv", {}, [], "read_edges"),
        ([], {}, [], "0 nodes"),
        ([(0, 1, 2.5, 1)], {}, [], "two nodes and perhaps a weight"),
        ([([0], 1)], {}, [], "label"),
        ([(0, 5)], {"nodes": 3}, [], "not among nodes"),
        (np.array([[0, 5]]), {"nodes": 3}, [], "not among nodes"),
        ([(0, 1)], {"nodes": [0, 1, 1]}, [], "twice"),
        (np.ones((3, 4)), {}, [], "shape"),
        (np.triu(np.ones((3, 3))), {}, [], "not symmetric"),
        (-np.ones((3, 3)), {}, [], "negative"),
        (nx.path_graph(3), {"nodes": 4}, [], "has its own"),
        ([(0, 1)], {"epidemic": "SEIR"}, [], "Did you mean 'sir'"),
        ([(0, 1)], {"recovery": -1}, [], "recovery must be finite and at least 0"),
        ([(0, 1)], {}, [2], "no node 2"),
        ([(0, 1)], {}, 1, "list of nodes"),
        ([(0, 1)], {}, [True, False], "true or false"),
        ([(0, 1)], {}, {"S": [0]}, "Remove S"),
        ([(0, 1)], {"epidemic": "SIS"}, {"R": [0]}, "Unknown state"),
        ([(0, 1)], {}, {"I": [0], "R": [0]}, "both"),
        ([(0, 1)], {}, [0, rw.Uniform(count=2)], "only 1 are free"),
        ([(0, 1)], {}, rw.Uniform(density=1.5), "the most is 1"),
        ([(0, 1)], {}, rw.Block(x=(0, 1)), "no positions"),
    ],
)
def test_bad_input_is_refused(graph, options, start, message):
    with pytest.raises(rw.InputError, match=message):
        rw.simulate(model_of(graph, **options), start, [1])


def test_observables_that_need_positions_are_refused():
    with pytest.raises(rw.InputError, match="no positions"):
        rw.simulate(model_of([(0, 1)]), [0], [1], observe=rw.observe.Profile())


def read(tmp_path, content, **options):
    (path := tmp_path / "edges.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return model_of(rw.read_edges(path, **options)).graph


def test_a_row_of_dashes_is_no_node_and_spaces_may_group_digits(tmp_path):
    assert list(read(tmp_path, "from;to\n-;-\n1;2\n1 000;2\n1000;1\n").labels) == [1, 2, 1000]


@pytest.mark.parametrize(
    "content",
    [
        "source,target\n1,2\n2,10\n7,\n",
        "1 2\n2 10\n7\n",
        "# Nodes: 4\n# FromNodeId\tToNodeId\n1\t2\n2\t10\n7\t7\n",
        "% a comment\n1 2 {}\n2 10 {}\n7\n",
        "Contacts in May\n\nTo;From\r\n2;1\r\n10;2\r\n;7\r\n".encode("utf-16"),
        "left,right\n1.0,2.0\n2.0,10.0\n7.0,\n",
    ],
)
def test_files_as_people_save_them_read_like_the_clean_one(tmp_path, content):
    assert read(tmp_path, content) == model_of([(1, 2), (2, 10)], nodes=[1, 2, 7, 10]).graph


def test_names_stay_text_and_a_doubtful_header_is_not_guessed(tmp_path):
    assert read(tmp_path, "NA,na\nna,007\n7,NA\n").labels == ["007", "7", "NA", "na"]
    with pytest.raises(rw.InputError, match="row 1: 'ann' and 'bo' may be nodes"):
        read(tmp_path, "ann,bo\ncy,di\n")
    assert read(tmp_path, "ann,bo\ncy,di\n", header=False).nodes == 4
    assert read(tmp_path, "ann,bo\ncy,di\n", header=True).nodes == 2
    with pytest.warns(UserWarning, match="no weights"):
        read(tmp_path, "source,target,weight\n1,2,0.5\n")
    assert read(tmp_path, "day,who,whom\n5,1,2\n", source="who", target=3).labels == [1, 2]
    with pytest.raises(rw.InputError, match="no row with two nodes"):
        read(tmp_path, "source,target\n")


SCENARIO = """
[model]
kind = "network"
infection = 0.5
recovery = 1
graph = { generator = "regular", nodes = 30, degree = 4 }
[start]
nodes = [1]
[run]
times = [0, 1]
"""
GRAPH = '{ generator = "regular", nodes = 30, degree = 4 }'


@pytest.mark.parametrize(
    ("graph", "nodes", "edges"),
    [
        ('"edges.csv"', 3, 2),
        ('{ file = "edges.csv", nodes = 5, directed = true }', 5, 1),
        ("{ edges = [[1, 2], [2, 3], [3, 1]] }", 3, 3),
        (GRAPH, 30, 60),
        ('{ generator = "Watts Strogatz", nodes = 30, degree = 4, rewiring = 0.1 }', 30, 60),
        ('{ generator = "barabasi-albert", nodes = 30, degree = 4 }', 30, 56),
        ('{ generator = "erdos-renyi", nodes = 10, degree = 9 }', 10, 45),
    ],
)
def test_a_scenario_reads_or_generates_its_graph(tmp_path, graph, nodes, edges):
    (tmp_path / "edges.csv").write_text("from,to\n1,2\n2,3\n")
    (path := tmp_path / "mine.toml").write_text(SCENARIO.replace(GRAPH, graph))
    model, start = read_scenario(str(path), "run").build()
    assert (model.graph.nodes, model.graph.degrees.sum(), start) == (nodes, 2 * edges, [1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("regular", "reglar", "model.graph: Unknown generator 'reglar'. Did you mean 'regular'?"),
        ("30, degree = 4", "31, degree = 3", "even degree"),
        ("degree = 4", "degree = 40", "below nodes"),
        ("degree = 4", "degree = 4, header = true", "header does not go with generator"),
        (GRAPH, '"absent.csv"', "model.graph: There is no file"),
        ("0.5", "-1", "model.infection must be"),
        ("[1]", "[99]", "no node 99"),
        ("nodes = [1]", "nodes = [1]\ncount = 2", "exactly one of"),
    ],
)
def test_a_mistake_in_a_scenario_names_its_key(tmp_path, old, new, message):
    (path := tmp_path / "mine.toml").write_text(SCENARIO.replace(old, new))
    result = CliRunner().invoke(main, ["run", str(path), "--out", str(tmp_path / "out")], catch_exceptions=False)
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.slow
def test_a_run_writes_its_files(tmp_path):
    (path := tmp_path / "mine.toml").write_text(SCENARIO + 'compare = ["pair"]\nobserve = ["density", "snapshots"]')
    assert CliRunner().invoke(main, ["run", str(path), "--out", str(tmp_path / "out")]).exit_code == 0
    first = pd.read_csv(tmp_path / "out/population.csv").query("time == 0")
    assert first["mean"].tolist() == first["pair"].tolist() == [29, 1, 0]
    assert rw.load(tmp_path / "out/result.nc").density.sel(time=0, species="I", node=1) == 1
    assert (tmp_path / "out/figure.png").exists()


def test_nodes_have_labels_and_no_positions():
    model = model_of(nx.path_graph("cab"))
    assert list(model.labels) == list("cab")
    for start in (rw.Density(lambda x: x), rw.Positions([[0]])):
        with pytest.raises(rw.InputError, match=f"Nodes have no positions.*not a {type(start).__name__}"):
            rw.simulate(model, start, [1])
