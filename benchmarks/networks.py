"""Epidemics on graphs beside EoN and Numba, and the cost of a node as the graph grows. Each has one core."""

import functools
from collections.abc import Callable

import networkx as nx
import numpy as np
import xarray as xr

import rwjax as rw

from .harness import Row, race, require_agreement
from .peers import networks_eon, networks_numba

RECOVERY, DEGREE, SHARE = 1.0, 6, 0.01
# The rate of infection, and the saved times.
EPIDEMICS = {"SIR": (0.4, np.linspace(2, 20, 10)), "SIS": (0.3, np.linspace(1, 10, 10))}
# rwjax runs this many realisations for each of EoN's, and times are for one.
MORE = 10
SEIR_TIMES = np.linspace(10, 100, 10)


def _ours(graph: nx.Graph | np.ndarray, epidemic: str, realisations: int, **options: int) -> Callable[[], xr.Dataset]:
    infection, times = EPIDEMICS[epidemic]
    model = rw.NetworkModel(graph, infection=infection, recovery=RECOVERY, epidemic=epidemic, **options)
    start = rw.Uniform(count=round(SHARE * model.graph.nodes))
    return functools.partial(rw.simulate, model, start, times, realisations=realisations, threads=1)


def _beside_eon(name: str, graph: nx.Graph, epidemic: str, realisations: int, repeats: int) -> list[Row]:
    infection, times = EPIDEMICS[epidemic]
    jobs = {
        "ours": _ours(graph, epidemic, MORE * realisations),
        "EoN": lambda: networks_eon.fast(graph, epidemic, (infection, RECOVERY), SHARE, times, realisations),
    }
    if epidemic == "SIR":
        table = nx.to_scipy_sparse_array(graph)
        settings = table.indptr, table.indices, round(SHARE * len(graph)), (infection, RECOVERY), times
        jobs["tuned Numba"] = functools.partial(networks_numba.sir, MORE * realisations, *settings)
    ours, theirs, *tuned = race(jobs, repeats).values()
    # EoN's few realisations give a poor standard error, so that of its mean is taken from rwjax's spread.
    spread = ours.result["population_sd"] * np.sqrt((1 + 1 / MORE) / realisations)
    require_agreement(name, ours.result["population"], spread, theirs.result)
    each = 1e3 * ours.seconds / (MORE * realisations), 1e3 * theirs.seconds / realisations
    case = f"{epidemic} on {name}, {len(graph):,} nodes"
    rows = [Row(f"{case}, a realisation", each[0], "ms", "EoN", each[1])]
    rows.append(Row(f"{case}, first call for {MORE * realisations}", ours.first, "s", "EoN", MORE * theirs.seconds))
    for peer in tuned:
        require_agreement(name, ours.result["population"], ours.result["population_se"], peer.result)
        rows.append(Row(f"{case}, a realisation", each[0], "ms", "tuned Numba", 1e3 * peer.seconds / len(peer.result)))
    return rows


def _seir(nodes: int, realisations: int, repeats: int) -> list[Row]:
    graph, first = nx.gnm_random_graph(nodes, nodes * 5 // 2, 0), round(SHARE * nodes)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(graph.edges))
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights.tolist(), strict=True)), "weight")
    model = rw.NetworkModel(
        graph, species=list("SEIR"), rules=[rw.NetworkRule(*rule) for rule in networks_eon.SEIR.items()]
    )
    size = {"realisations": MORE * realisations, "threads": 1}
    jobs = {"ours": functools.partial(rw.simulate, model, range(first), SEIR_TIMES, **size)}
    for simulator in ("Gillespie_simple_contagion", "fast_simple_contagion"):
        jobs[simulator] = functools.partial(networks_eon.seir, simulator, graph, first, SEIR_TIMES, realisations)
    (_, ours), *peers = race(jobs, repeats).items()
    spread, each = ours.result["population_sd"] * np.sqrt((1 + 1 / MORE) / realisations), 1e3 / realisations
    for name, theirs in peers:
        require_agreement(name, ours.result["population"], spread, theirs.result)
    case = f"SEIR on a weighted graph, {nodes:,} nodes, a realisation"
    return [Row(case, each * ours.seconds / MORE, "ms", f"EoN's {name}", each * peer.seconds) for name, peer in peers]


def _by_size(sizes: tuple[int, ...], work: int, repeats: int) -> list[Row]:
    jobs, rng = {}, np.random.default_rng(0)
    for nodes in sizes:
        edges = rng.integers(nodes, size=(nodes * DEGREE // 2, 2))
        jobs[f"{nodes:,}"] = _ours(edges, "SIR", work // nodes, nodes=nodes)
    (least, base), *rest = ((name, 1e9 * timed.seconds / work) for name, timed in race(jobs, repeats).items())
    return [Row(f"SIR, for each of {name} nodes", cost, "ns", f"each of {least}", base) for name, cost in rest]


def run(quick: bool) -> list[Row]:
    nodes, repeats = (2_000, 1) if quick else (10_000, 2)
    even, hubs = nx.gnm_random_graph(nodes, nodes * DEGREE // 2, 0), nx.barabasi_albert_graph(nodes, DEGREE // 2, 0)
    return [
        *_beside_eon("a random graph", even, "SIR", 16, repeats),
        *_beside_eon("a graph with hubs", hubs, "SIR", 16, repeats),
        *_beside_eon("a random graph", even, "SIS", 8, repeats),
        *_seir(nodes, 8, repeats),
        *(_by_size((1_000, 100_000), 10**6, 1) if quick else _by_size((1_000, 100_000, 1_000_000), 4 * 10**6, 2)),
    ]
