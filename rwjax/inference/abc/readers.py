"""What each realisation of a stochastic model gives for the rows of an experiment.

A *row* is one measured value, and a `Reading` gives rows as weighted sums of the entries of an observable's flattened
result. A *process* is a model bound to its start and times. A `Film` has the frames of some tracks, and a `Cohort` the
agents whose exits were timed.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.layout import Layout
from ...ensemble.process import Observable
from ...ensemble.runner import Rows
from ..reading import Reading
from ..tracking import Film
from .survival import SURVIVAL, Cohort

# Positions further than this many lengths beyond a growing domain are taken for a mistake of units.
_FURTHEST = 100


class Beyond(NamedTuple):
    """How many empty sites to add to a layout, and along which of its axes."""

    axis: int
    sites: int


class Reader(NamedTuple):
    """The observables of a process, and how the rows of each quantity are read from them.

    A quantity that is in `beyond` is read as if it went on along x, with no agents. With a `film`, the MSD is read from
    its value for each row, which that works out from the displacements at these `times`. A `cohort` does the same for
    the survival.
    """

    observables: list[Observable]
    readings: dict[str, Reading]
    beyond: dict[str, Beyond]
    film: Film | None
    times: np.ndarray
    cohort: Cohort | None


def reaching(layout: Layout, x: float) -> tuple[Layout, Beyond]:
    """The layout with sites added as far as x, which a domain may reach at other values of its parameters."""
    centres = np.asarray(layout.coords["x"])
    gap = centres[-1] - centres[-2] if len(centres) > 1 else np.inf
    sites = int(np.clip(np.ceil((x - centres[-1]) / gap - 1e-9), 0, _FURTHEST * len(centres)))
    longer = np.append(centres, centres[-1] + gap * np.arange(1, sites + 1))
    return dataclasses.replace(layout, coords={**layout.coords, "x": longer}), Beyond(layout.dims.index("x"), sites)


def places_of(readings: Mapping[str, Reading]) -> np.ndarray:
    """A number for each row, in the order of first appearance, which is the same for rows that are read alike."""
    shares = [np.c_[own.entries, (own.weight / own.weight.sum(1)[:, None]).round(9)] for own in readings.values()]
    within = [np.unique(own, axis=0, return_inverse=True)[1].ravel() for own in shares]
    return pd.factorize(np.concatenate([own * len(within) + k for k, own in enumerate(within)]))[0]


def at_rows(readings: Mapping[str, Reading], rows: np.ndarray) -> dict[str, Reading]:
    """The readings of some rows only, which are counted through all the quantities."""
    kept, first = {}, 0
    for name, (index, weight) in readings.items():
        own = rows[(rows >= first) & (rows < first + len(index))] - first
        kept[name], first = Reading(index[own], weight[own]), first + len(index)
    return kept


def read_chunk(reader: Reader, rows: Rows) -> tuple[Rows, np.ndarray]:
    """The chunk of realisations `rows` without its raw measurements, and its values by (realisation, row of data)."""
    values: dict[str, np.ndarray] = {}
    for observable, raw in zip(reader.observables, rows.measured, strict=True):
        values |= observable.values(rows.process, raw)
    if reader.film is not None:
        values["msd"] = reader.film.read(values["followed"], reader.times, rows.process.species)
    if reader.cohort is not None:
        values[SURVIVAL] = reader.cohort.read(values["staying"], reader.times)
    for name, (axis, sites) in reader.beyond.items():
        # The first two axes are realisation and time.
        values[name] = np.pad(values[name], [(0, sites if k == 2 + axis else 0) for k in range(values[name].ndim)])
    found = [own(values[name].reshape(rows.size, -1)) for name, own in reader.readings.items()]
    return rows._replace(measured=[]), np.hstack(found)
