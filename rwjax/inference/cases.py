"""From a statement to its experiments, each with its model or equation, its start and its rows.

Equations and stochastic models are bound to data through these, so both read a table in the same way. A *statement*
holds the arguments of `fit`, and a *subject* is a model or an equation. A *quantity*, such as "profile", is the result
that some rows measure, and a row's expected value is its `scale` times that result.
"""

from collections.abc import Hashable, Mapping
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError, choice, positive_number
from ..core.functions import as_of_now
from ..core.parameters import Tree
from ..io.names import OF_BINS
from .data import by_experiment, under_conditions, with_constants
from .densities import with_density_scale
from .statement import ByExperiment, Statement, each_of, for_each, names_in, starts_for

# These count no agents, so a `scale` that is given for the counts beside them does not apply.
_UNSCALED = ("msd", "displacement", "pair_correlation")
# Where each well is an experiment, this column has the label of the one that it is a replicate of.
POOLED_IN = "pooled in"


class Case(NamedTuple, Generic[Tree]):
    """One experiment. `subject` has the parameters that its rows set, and `frames` has the rows of each quantity.

    Each row has a `scale`, and a `bin_x` if it is a mean over a bin. `notes` say what was assumed of them.
    """

    label: Hashable
    subject: Tree
    start: object
    frames: dict[str, pd.DataFrame]
    notes: list[str]


def cases_of(
    what: str, subject: ByExperiment[Tree], statement: Statement, frames: Mapping[str, pd.DataFrame]
) -> list[Case[Tree]]:
    """The experiments of some checked tables, by quantity. If wells vary, each well is an experiment.

    `what` is "model" or "equation", for messages.
    """
    experiments = by_experiment(frames)
    labels, free = list(experiments), statement.free_names(each_of(subject)[0])
    # A subject and a start for each experiment. Users' functions are taken with the values that they capture now.
    subjects, starts = as_of_now(for_each(what, subject, labels)), starts_for(statement.start, labels)
    cases = []
    for label, own, start in zip(labels, subjects, starts, strict=True):
        for rows in experiments[label].values():
            # A column that is named like a parameter sets it for this experiment.
            own = under_conditions(own, rows, free)
        case = Case(label, own, start, {}, [])
        for quantity, rows in experiments[label].items():
            case.frames[quantity], notes = _as_measured(rows, quantity, frames, own, statement)
            case.notes.extend(notes)
        cases.append(case)
    # A *well* is one replicate, and `varying` names the free parameters that have a value of their own in each.
    for name in (varying := names_in("varying", statement.varying)):
        choice("free parameter in varying", name, free)
    return [well for case in cases for well in _wells_of(case)] if varying else cases


def _as_measured(
    rows: pd.DataFrame, quantity: str, frames: Mapping[str, pd.DataFrame], subject: object, statement: Statement
) -> tuple[pd.DataFrame, list[str]]:
    """One experiment's rows of a quantity with the columns bin_x, scale, sd and trials as they apply, and any warnings.

    `frames` are the whole tables of all the quantities. Beside counts, the statement's `scale` is for those alone, and
    its `sd` is not for exit times.
    """
    has_counts, notes = any(_counts_agents(name, table) for name, table in frames.items()), []
    scale = statement.scale if _counts_agents(quantity, rows) or not has_counts else None
    sd = None if has_counts and "first_exit" in rows else statement.sd
    if _has_stale_bins(rows):
        rows = rows.drop(columns=list(OF_BINS), errors="ignore")
        notes.append(
            "The positions no longer lie bin_x apart, so the columns of the bins were not used. If x was "
            "rescaled, rescale bin_x, bin_y and bin_z too, or drop them and pass width and scale."
        )
    width = None if statement.width is None else positive_number("width", statement.width)
    if width is not None and "x" in rows:
        rows = rows.assign(bin_x=width)
    # Without a scale, a density is converted to whatever unit the table states, such as cells/mm².
    if scale is None and "scale" not in rows and quantity in ("profile", "density"):
        rows, of_unit = with_density_scale(rows, frames[quantity], subject, statement.free_names(subject))
        notes += of_unit
    rows = rows.drop(columns="bin_count", errors="ignore")
    # `calibrate` puts simulated values in place of the data's, once the data have settled the scale.
    if statement.repeated is not None:
        rows = rows.assign(value=statement.repeated[quantity]).dropna(subset="value")
    # Each number that is given becomes a column. Rows without a scale get 1.
    return with_constants(rows, sd=sd, trials=statement.trials, scale=scale), notes


def _counts_agents(quantity: str, rows: pd.DataFrame) -> bool:
    """The column first_exit marks the survival that is worked out from exit times, which is a share."""
    return quantity not in _UNSCALED and "first_exit" not in rows


def _has_stale_bins(rows: pd.DataFrame) -> bool:
    """The bins of a `density_profile` touch, unless its positions were rescaled without them."""
    if not {"x", "bin_x", "bin_count"} <= set(rows) or rows["x"].nunique() < 2 or rows["bin_x"].nunique() > 1:
        return False
    return not np.isclose(np.diff(np.unique(rows["x"])), rows["bin_x"].iloc[0], rtol=1e-2, atol=0).any()


def _wells_of(case: Case[Tree]) -> list[Case[Tree]]:
    """Each replicate of an experiment as an experiment of its own."""
    wells: dict[str, dict[str, pd.DataFrame]] = {}
    for quantity, rows in case.frames.items():
        if "replicate" not in rows or rows["replicate"].isna().any():
            raise InputError("varying needs to know the well of every value. Name it in a column 'replicate'.")
        for replicate, own in rows.groupby("replicate", observed=True):
            label = str(replicate) if case.label is None else f"{case.label}: {replicate}"
            wells.setdefault(label, {})[quantity] = own.assign(experiment=label, **{POOLED_IN: str(case.label)})
    return [case._replace(label=label, frames=frames) for label, frames in wells.items()]
