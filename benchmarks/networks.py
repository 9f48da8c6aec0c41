"""Epidemics on graphs beside the EoN package, and the cost of a node as the graph grows. Each has one core."""

import functools
from typing import Any

import EoN
import networkx as nx
import numpy as np

import rwjax as rw

from .harness import Row, race, require_agreement

RECOVERY, DEGREE, SHARE = 1.0, 6, 0.01
# The rate of infection, and the saved times.
EPIDEMICS = {"SIR": (0.4, np.linspace(2, 20, 10)), "SIS": (0.3, np.linspace(1, 10, 10))}
# rwjax runs this many realisations for each of EoN's, and times are for one.
MORE = 10


def _eon(graph: Any, epidemic: str, realisations: int) -> np.ndarray:
    """EoN's event-driven simulators, which it recommends for speed."""
    (infection, times), rng, rows = EPIDEMICS[epidemic], np.random.default_rng(0), []
    for _ in range(realisations):
        t, *counts = getattr(EoN, f"fast_{epidemic}")(graph, infection, RECOVERY, rho=SHARE, tmax=times[-1], rng=rng)
        rows.append(np.transpose(counts)[np.searchsorted(t, times, side="right") - 1])
    return np.array(rows)


def _ours(graph: Any, epidemic: str, realisations: int, **options: Any) -> Any:
    infection, times = EPIDEMICS[epidemic]
    model = rw.NetworkModel(graph, infection=infection, recovery=RECOVERY, epidemic=epidemic, **options)
    start = rw.Uniform(count=round(SHARE * model.graph.nodes))
    return functools.partial(rw.simulate, model, start, times, realisations=realisations, threads=1)


def _beside_eon(name: str, graph: Any, epidemic: str, realisations: int, repeats: int) -> Row:
    jobs = {"ours": _ours(graph, epidemic, MORE * realisations), "EoN": lambda: _eon(graph, epidemic, realisations)}
    ours, theirs = race(jobs, repeats).values()
    # EoN's few realisations give a poor standard error, so that of its mean is taken from rwjax's spread.
    spread = ours.result["population_sd"] * np.sqrt((1 + 1 / MORE) / realisations)
    require_agreement(name, ours.result["population"], spread, theirs.result)
    each = 1e3 * ours.seconds / (MORE * realisations), 1e3 * theirs.seconds / realisations
    return Row(f"{epidemic} on {name}, {len(graph):,} nodes, a realisation", each[0], "ms", "EoN", each[1])


def _by_size(sizes: tuple[int, ...], work: int, repeats: int) -> list[Row]:
    jobs, rng = {}, np.random.default_rng(0)
    for nodes in sizes:
        edges = rng.integers(nodes, size=(nodes * DEGREE // 2, 2))
        jobs[f"{nodes:,}"] = _ours(edges, "SIR", work // nodes, nodes=nodes)
    (least, base), *rest = ((name, 1e9 * timed.seconds / work) for name, timed in race(jobs, repeats).items())
    return [Row(f"SIR, for each of {name} nodes", cost, "ns", f"each of {least}", base) for name, cost in rest]


def run(quick: bool) -> list[Row]:
    nodes, repeats = (2_000, 1) if quick else (10_000, 2)
    random, hubs = nx.gnm_random_graph(nodes, nodes * DEGREE // 2, 0), nx.barabasi_albert_graph(nodes, DEGREE // 2, 0)
    return [
        _beside_eon("a random graph", random, "SIR", 16, repeats),
        _beside_eon("a graph with hubs", hubs, "SIR", 16, repeats),
        _beside_eon("a random graph", random, "SIS", 8, repeats),
        *(_by_size((1_000, 100_000), 10**6, 1) if quick else _by_size((1_000, 100_000, 1_000_000), 4 * 10**6, 2)),
    ]
