"""The fitted model itself and the way it was fitted, which a result keeps for `predict` and `calibrate`."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import xarray as xr

from .experiments import Setup
from .kept import Kept
from .regions import Region
from .start_noise import Nudge
from .statement import Statement
from .uncertainty import Confidence


class Source(Protocol):
    """Where new data come from."""

    def repeated(self, statement: Statement, values: np.ndarray, random: np.random.Generator) -> Statement:
        """The statement with the data of a new experiment, at these values of the unknowns."""


@dataclass(frozen=True)
class WellsSource:
    """New data from wells that differ. `draw` gives the unknowns of new wells, which the source `of_wells` takes."""

    of_wells: Source
    draw: Callable[[np.ndarray, np.random.Generator], np.ndarray]

    def repeated(self, statement: Statement, values: np.ndarray, random: np.random.Generator) -> Statement:
        return self.of_wells.repeated(statement, self.draw(values, random), random)


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(Kept):
    """Each experiment's setup, with the confidence `region` of a fit or the `draws` (draw, unknown) of a posterior.

    Both take a measured start as exact, and the `nudges` stand for its noise. `sure` says how an equation's standard
    errors became intervals, and `notes` are warnings that hold for any prediction.
    """

    setups: list[Setup]
    source: Source
    region: Region | None = None
    sure: Confidence | None = None
    draws: np.ndarray | None = None
    nudges: list[Nudge] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Recipe(Kept):
    """The statement of a result, and a function that fits another like it, given a seed."""

    def __init__(self, result: xr.Dataset, statement: Statement, fit: Callable[[Statement, int], xr.Dataset]) -> None:
        self.unknowns, self.statement, self.fit = result.sizes["parameter"], with_own_data(statement), fit


def with_own_data(statement: Statement) -> Statement:
    """A statement that later changes to the user's tables do not reach."""
    if isinstance(data := statement.data, dict):
        return statement._replace(data={name: copy.copy(table) for name, table in data.items()})
    return statement._replace(data=copy.copy(data))
