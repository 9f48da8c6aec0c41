"""Refusing an ensemble whose result could not be held in memory, before any of it is run."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax

from ..core.memory import require_memory
from .chunks import shapes_of
from .process import Observable, Process

# For each value that is averaged: its two exact sums, and its mean, deviation and error, as made and as stacked.
_AVERAGED_BYTES = 8 * (2 + 2 * 3)
# A kept value is held in its chunk, in the joined array and in the Dataset.
_KEPT_COPIES = 3


def require_room_for_result(
    process: Process, observables: Sequence[Observable], realisations: int, points: int
) -> None:
    """Raise an `InputError` if the statistics, or the realisations kept singly, would not fit in the host's memory.

    The sweep has so many `points`, each with arrays like this process's and with so many `realisations`. An
    observable's own `realisations` is how many of them it keeps singly.
    """
    # For each observable, the shape and type of each array that it measures in one realisation at one time.
    with jax.enable_x64(True):
        measured = shapes_of(process, observables).measured
    # The `stops` are the saved times. The `leaves` of an object are the arrays within it.
    times = len(jax.tree.leaves(process.stops)[0])
    sweep = f" at each of the {points:,} points of a sweep" if points > 1 else ""
    kept = averaged = 0  # bytes for each point
    for observable, shapes in zip(observables, measured, strict=True):
        number = min(observable.realisations, realisations)
        for shape in shapes.values():
            values = times * math.prod(shape.shape)
            averaged += _AVERAGED_BYTES * values * observable.averaged
            kept += _KEPT_COPIES * shape.dtype.itemsize * values * number
    if points > 1:
        planned = sum(leaf.nbytes for leaf in jax.tree.leaves(process) if eqx.is_array(leaf))
        remedy = "Sweep fewer values, save fewer times, or observe less."
        require_memory(points * (planned + averaged), f"A sweep of {points:,} points", remedy)
    if kept:
        most = min(max(observable.realisations for observable in observables), realisations)
        remedy = "Lower the realisations of the observables, save fewer times, or use a smaller model."
        require_memory(points * (kept + averaged), f"Keeping {most:,} realisations{sweep}", remedy)
