"""SIR on a graph in Numba, with a list of the edges that may infect. Those that no longer can go when next picked."""

import numba
import numpy as np

from .draws import exponential, seeded, uniform


@numba.njit(nogil=True, fastmath=True)
def sir(
    count: int, ends: np.ndarray, neighbours: np.ndarray, seeds: int, rates: tuple[float, float], times: np.ndarray
) -> np.ndarray:
    """S, I and R at each time, for `count` realisations. The graph is in compressed rows."""
    (infection, recovery), nodes = rates, len(ends) - 1
    result = np.zeros((count, len(times), 3))
    sick, risky = np.empty(nodes, np.int32), np.empty((len(neighbours), 2), np.int32)
    for row in range(count):
        state, status = seeded(row), np.zeros(nodes, np.uint8)
        ill = edges = ever = saved = 0
        t = 0.0
        while saved < len(times):
            state, u = uniform(state)
            node = int(u * nodes)
            if ever >= seeds:
                rate = recovery * ill + infection * edges
                state, wait = exponential(state)
                t = t + wait / rate if ill else 1e300
                while saved < len(times) and times[saved] < t:
                    result[row, saved] = nodes - ever, ill, ever - ill
                    saved += 1
                if saved == len(times):
                    break
                if u * rate < recovery * ill:
                    k, ill = min(int(u * rate / recovery), ill - 1), ill - 1
                    status[sick[k]], sick[k] = 2, sick[ill]
                    continue
                k, edges = min(int((u * rate - recovery * ill) / infection), edges - 1), edges - 1
                source, node = risky[k, 0], risky[k, 1]
                risky[k, 0], risky[k, 1] = risky[edges, 0], risky[edges, 1]
                if status[source] != 1:
                    continue
            if status[node] == 0:
                status[node], sick[ill], ill, ever = 1, node, ill + 1, ever + 1
                for other in neighbours[ends[node] : ends[node + 1]]:
                    risky[edges, 0], risky[edges, 1] = node, other
                    edges += status[other] == 0
    return result
