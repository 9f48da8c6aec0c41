"""The distances between a lattice's sites, at which ensembles and equations give the pair correlation."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.layout import Layout
from ...core.memory import require_memory
from .geometry import Lattice

# The largest distance of a pair correlation, in spacings, unless one is given.
DEFAULT_REACH = 5
# The memory that it takes to list one offset, which is at first a tuple of Python's.
_OFFSET_BYTES = 200
# A distance that round-off leaves short by this share still reaches its sites.
_ROUND_OFF = 1e-9


class Distances(NamedTuple):
    offsets: np.ndarray  # (offset, axis), from one site to another
    distances: np.ndarray  # the distinct ones, increasing
    ring: np.ndarray  # for each offset, the index of its distance


def separations(lattice: Lattice, max_distance: float | None) -> Distances:
    """The offsets between sites, and their distances, up to `max_distance` or else `DEFAULT_REACH` spacings."""
    if lattice.hexagonal or lattice.obstacles is not None:
        raise InputError("The pair correlation is not available with obstacles or on a hexagonal lattice. Remove it.")
    reach = DEFAULT_REACH if max_distance is None else max_distance / lattice.spacing * (1 + _ROUND_OFF)
    spans = []
    for n, periodic in zip(lattice.shape, lattice.domain.periodic, strict=True):
        # Along a periodic axis each site is reached once, by the shorter way round.
        backwards, forwards = ((n - 1) // 2, n // 2) if periodic else (n - 1, n - 1)
        spans.append(range(-min(int(reach), backwards), min(int(reach), forwards) + 1))
    count = math.prod(map(len, spans))
    require_memory(_OFFSET_BYTES * count, f"A pair correlation over {count:,} offsets", "Lower max_distance.")
    offsets = np.array(list(itertools.product(*spans)))
    # Squared distances in spacings are whole numbers, so equal distances are found exactly.
    squares = (offsets**2).sum(axis=1)
    within = (squares > 0) & (squares <= reach**2)
    if not within.any():
        raise InputError("No two sites lie within max_distance of each other. Raise it to one spacing or more.")
    distinct, index = np.unique(squares[within], return_inverse=True)
    return Distances(offsets[within], lattice.spacing * np.sqrt(distinct), index)


def pair_layout(species: Sequence[str], distances: np.ndarray) -> Layout:
    return Layout({"species": list(species), "other_species": list(species), "r": distances}, "pair correlation")
