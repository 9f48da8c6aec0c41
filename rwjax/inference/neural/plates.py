"""From a user's tables to the wells of a plate, each of which gets a posterior of its own.

A *row* is one measured value, and a `Statement` holds the arguments that say what is fitted, such as the start.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from ...continuum.equation import Equation
from ...core.errors import InputError, choice
from ...ensemble.observables import Custom
from ...ensemble.process import Model, Observable
from ...io.labels import named_apart
from ...io.measuring import axes_of, without_unassigned
from ..abc.targets import tables
from ..cases import cases_of
from ..data import conditions_in
from ..individuals import EXIT_TIMES, TRACKS
from ..statement import Data, Statement, names_in, parameter_names
from ..units import require_like_units, shared_units

# The column that has the number of each row's well.
WELL = "number of the well"
# The columns that tell wells apart, unless a user names others.
_USUAL_LABELS = ("experiment", "well", "replicate")


class Subject(NamedTuple):
    """What is fitted, and how tables are read for it. The `statement` has no data."""

    model: Model | Equation
    statement: Statement
    observe: Sequence[Observable]
    by: tuple[str, ...] | None


class Plate(NamedTuple):
    """The measured `rows` of all quantities and the `points` of any tracks, each with the column `WELL`.

    The columns `by` gave the labels of the `wells`. Without any, there is one well, whose label is None.
    The columns `conditions` set parameters of the model.
    """

    wells: list[object]
    by: list[str]
    rows: pd.DataFrame
    points: pd.DataFrame | None
    conditions: list[str]
    units: dict[str, str]
    notes: list[str]

    def name(self, well: int | np.integer) -> str:
        """A well, as a message begins with it."""
        return "The well" if self.wells[well] is None else f"Well {self.wells[well]}"


def plate_of(subject: Subject, data: Data) -> Plate:
    """A user's tables, checked and split into wells by those of the columns `subject.by` that they have."""
    frames, points = _tables(subject, data)
    every = [*frames.values(), *([] if points is None else [points])]
    asked = _USUAL_LABELS if subject.by is None else subject.by
    by = [name for name in asked if any(name in table for table in every)]
    _require_one_start(subject.statement.start, every, by)
    wells, numbered = _numbered(every, by)
    points = None if points is None else numbered.pop()
    parts, notes = [], []
    if frames:
        # This gives the rows their scale, width, sd and trials, as for any other fit. "model" is for messages.
        for case in cases_of("model", subject.model, subject.statement, dict(zip(frames, numbered, strict=True))):
            parts += [rows.assign(quantity=name) for name, rows in case.frames.items()]
            notes += case.notes
    rows = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({WELL: np.zeros(0, int), "value": 0.0})
    rows.attrs = {}  # pandas would copy them at every step.
    return Plate(
        wells, by, rows, points, conditions_in(rows, parameter_names(subject.model)), shared_units(data), notes
    )


def _tables(subject: Subject, data: Data) -> tuple[dict[str, pd.DataFrame], pd.DataFrame | None]:
    """The checked rows of each quantity, and the points of any tracks, which ABC would reduce to their MSD."""
    # An equation serves too: only exit times, which are refused, need more of a model than its parameters' names.
    # `tables` gives the checked rows of each quantity, from data in any form.
    read = functools.partial(tables, observe=subject.observe, model=cast(Model, subject.model))
    quantity = subject.statement.quantity
    if not isinstance(data, Mapping) or isinstance(data, xr.Dataset):
        return read(data, quantity), None
    given = {str(name): table for name, table in data.items()}
    asked = list(given) if quantity is None else list(names_in("quantity", quantity))
    # A user's own observable may be named like tracks or exit times, and is then an ordinary quantity.
    own = [each.name for each in subject.observe if isinstance(each, Custom)]
    if EXIT_TIMES in asked and EXIT_TIMES not in own:
        raise InputError("A neural posterior does not take exit times. Fit them with fit or fit_abc.")
    given = {name: given[choice("quantity in the data", name, given)] for name in asked}
    if TRACKS not in given or TRACKS in own:
        return read(given, None), None
    if "msd" in given:
        raise InputError("The data have both tracks and an MSD, which would count them twice. Give one of the two.")
    require_like_units(given)
    points = _points(given.pop(TRACKS))
    return read(given, None) if given else {}, points


def _points(table: pd.DataFrame) -> pd.DataFrame:
    """Tracks whose images are replicates, as those of a `density_profile` are."""
    axes_of(table, "time", "track")
    points = without_unassigned(table).dropna(subset="track")
    points.attrs = {}
    if "image" in points and "replicate" in points:
        points = points.assign(image=named_apart(pd.Categorical(points["replicate"]), points["image"]))
        points = points.drop(columns="replicate")
    return points.rename(columns={"image": "replicate"})


def _require_one_start(start: object, every: Sequence[pd.DataFrame], by: Sequence[str]) -> None:
    if "experiment" not in by or not isinstance(start, Mapping):
        return
    labels = {str(label) for table in every if "experiment" in table for label in table["experiment"].unique()}
    if labels & set(map(str, start)):
        raise InputError(
            "The wells of one neural posterior share their start, but there is one for each experiment. Train a "
            "posterior for each, or leave start out so that each well's earliest values give its own."
        )


def _numbered(every: Sequence[pd.DataFrame], by: list[str]) -> tuple[list[object], list[pd.DataFrame]]:
    """The wells' labels in the order in which they appear, and the tables with `WELL` in place of the labels."""
    if not by:
        return [None], [table.assign(**{WELL: 0}) for table in every]
    for name in by:
        if any(name not in table or table[name].isna().any() for table in every):
            raise InputError(
                f"The column {name!r} tells the wells apart, but some rows or tables lack it. Fill it in, or name "
                "other columns in by."
            )
    labels = [table[by[0]] if len(by) == 1 else _joined(table, by) for table in every]
    numbers, wells = pd.factorize(np.concatenate([own.to_numpy(object) for own in labels]))
    shares = np.split(numbers, np.cumsum([len(table) for table in every])[:-1])
    numbered = [table.drop(columns=by).assign(**{WELL: own}) for table, own in zip(every, shares, strict=True)]
    return wells.tolist(), numbered


def _joined(table: pd.DataFrame, by: Sequence[str]) -> pd.Series:
    """Labels such as "control: 2"."""
    return table[by[0]].astype(str).str.cat([table[name].astype(str) for name in by[1:]], sep=": ")
