"""From a statement to its experiments, each with its model or equation, its start and its rows.

Equations and stochastic models are bound to data through these, so both read a table in the same way.
"""

from collections.abc import Hashable, Mapping
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError, positive_number
from ..core.functions import as_of_now
from ..core.parameters import Tree
from ..io.names import OF_BINS
from .data import by_experiment, under_conditions, with_constants
from .densities import with_density_scale
from .statement import ByExperiment, Statement, each_of, for_each, starts_for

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
    """The experiments of some checked tables. `what` is "model" or "equation", for messages."""
    experiments = by_experiment(frames)
    labels, free = list(experiments), statement.free_names(each_of(subject)[0])
    subjects, starts = as_of_now(for_each(what, subject, labels)), starts_for(statement.start, labels)
    unscaled = [name for name, rows in frames.items() if name in _UNSCALED or "first_exit" in rows]
    has_counts = len(unscaled) < len(frames)
    width = None if statement.width is None else positive_number("width", statement.width)
    cases = []
    for label, own, start in zip(labels, subjects, starts, strict=True):
        for rows in experiments[label].values():
            own = under_conditions(own, rows, free)
        case = Case(label, own, start, {}, [])
        for name, rows in experiments[label].items():
            scale = None if has_counts and name in unscaled else statement.scale
            if _has_stale_bins(rows):
                rows = rows.drop(columns=list(OF_BINS), errors="ignore")
                case.notes.append(
                    "The positions no longer lie bin_x apart, so the columns of the bins were not used. If x was "
                    "rescaled, rescale bin_x, bin_y and bin_z too, or drop them and pass width and scale."
                )
            if width is not None and "x" in rows:
                rows = rows.assign(bin_x=width)
            if scale is None and "scale" not in rows and name in ("profile", "density"):
                rows, notes = with_density_scale(rows, frames[name], own, free)
                case.notes.extend(notes)
            rows = rows.drop(columns="bin_count", errors="ignore")
            if statement.repeated is not None:
                rows = rows.assign(value=statement.repeated[name]).dropna(subset="value")
            sd = None if has_counts and "first_exit" in rows else statement.sd
            case.frames[name] = with_constants(rows, sd=sd, trials=statement.trials, scale=scale)
        cases.append(case)
    return cases


def _has_stale_bins(rows: pd.DataFrame) -> bool:
    """The bins of a `density_profile` touch, unless its positions were rescaled without them."""
    if not {"x", "bin_x", "bin_count"} <= set(rows) or rows["x"].nunique() < 2 or rows["bin_x"].nunique() > 1:
        return False
    return not np.isclose(np.diff(np.unique(rows["x"])), rows["bin_x"].iloc[0], rtol=1e-2, atol=0).any()


def wells_of(case: Case[Tree], quantity: str) -> list[Case[Tree]]:
    """Each replicate of an experiment as an experiment of its own."""
    rows = case.frames[quantity]
    if "replicate" not in rows or rows["replicate"].isna().any():
        raise InputError("varying needs to know the well of every value. Name it in a column 'replicate'.")
    wells = []
    for replicate, own in rows.groupby("replicate", observed=True):
        label = str(replicate) if case.label is None else f"{case.label}: {replicate}"
        own = own.assign(experiment=label, **{POOLED_IN: str(case.label)})
        wells.append(case._replace(label=label, frames={quantity: own}))
    return wells
