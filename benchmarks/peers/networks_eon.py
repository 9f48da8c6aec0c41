"""Epidemics in the EoN package. Each function gives the nodes in each state at each time, for every realisation."""

import functools
import random
from collections.abc import Iterable, Sequence

import EoN
import networkx as nx
import numpy as np

# The SEIR example of EoN's manual, without its weights on nodes.
SEIR = {"S + I -> E + I": 0.1, "E -> I": 0.6, "I -> R": 0.1}


def _at(times: np.ndarray, runs: Iterable[Sequence[np.ndarray]]) -> np.ndarray:
    return np.array([np.transpose(counts)[np.searchsorted(t, times, side="right") - 1] for t, *counts in runs])


def fast(
    graph: nx.Graph, epidemic: str, rates: tuple[float, float], share: float, times: np.ndarray, realisations: int
) -> np.ndarray:
    """The event-driven simulators, which EoN recommends for speed."""
    run, rng = getattr(EoN, f"fast_{epidemic}"), np.random.default_rng(0)
    return _at(times, (run(graph, *rates, rho=share, tmax=times[-1], rng=rng) for _ in range(realisations)))


class _Draws(random.Random):
    """For EoN's `rng`. Given NumPy's, EoN 2.0 copies a whole list at each choice, and fails on weighted edges."""

    def exponential(self, mean: float) -> float:
        return mean * self.expovariate(1.0)


def seir(simulator: str, graph: nx.Graph, first: int, times: np.ndarray, realisations: int) -> np.ndarray:
    """One of EoN's simulators of any compartments, from the `first` nodes infected."""
    infection, onset, recovery = SEIR.values()
    alone = nx.DiGraph([("E", "I", {"rate": onset}), ("I", "R", {"rate": recovery})])
    induced = nx.DiGraph([(("I", "S"), ("I", "E"), {"rate": infection, "weight_label": "weight"})])
    start, rng = {node: "I" if node < first else "S" for node in graph}, _Draws(0)
    run = functools.partial(getattr(EoN, simulator), graph, alone, induced, start, tuple("SEIR"))
    return _at(times, (run(tmax=times[-1], rng=rng) for _ in range(realisations)))
