"""Data that simulations are to match: the rows of each quantity, and the observable that predicts them.

A *row* is one measured value, and a *quantity* is the result that it measures, such as "profile". `frames` has the rows
by quantity. A *process* is a model bound to its start and times, and `observe` has the user's observables.
"""

import warnings
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, choice
from ...core.layout import Layout
from ...core.schedule import at_time
from ...ensemble.chunks import shapes_of
from ...ensemble.observables import MSD, Custom, Density, PairCorrelation, Population, Profile
from ...ensemble.process import Model, Observable, Process, Quantity
from ...ensemble.results import all_quantities
from ..data import numbers, observations
from ..individuals import EXIT_TIMES
from ..statement import ByExperiment, Data, Names, each_of, names_in, parameter_names
from ..tracking import msd_of_tracks
from ..units import require_like_units
from .survival import SURVIVAL, has_exits, survival_of

USUAL = ("population", "profile", "pair_correlation", "msd")
# The data's bins need not line up with a model's, so each is read from this many.
_CELLS_IN_A_BIN = 8


def tables(
    data: Data, quantity: Names | None, observe: Sequence[Observable], model: ByExperiment[Model]
) -> dict[str, pd.DataFrame]:
    """The checked rows of each quantity that is compared, from data in any of the forms that a user may give.

    Those are a table of one quantity, a table with a column quantity, a Dataset, or a dict of tables. Tracks become
    their MSD, and exit times the share of agents still inside. A user's `Custom` observable keeps its name. `quantity`
    selects among them, and a column that is named after a parameter of the `model` tells experiments apart.
    """
    asked = None if quantity is None else names_in("quantity", quantity)
    conditions = parameter_names(model)
    own = [each.name for each in observe if isinstance(each, Custom)]
    usual = [*USUAL, *own]
    if isinstance(data, xr.DataArray) and data.name in (*usual, "density"):
        data = data.to_dataset()
    if isinstance(data, xr.Dataset) and "value" not in data:
        names = asked or [name for name in usual if name in data] or ["density"]
        if not asked and names == ["density"] and "density" not in data:
            raise InputError(
                f"The data have none of {', '.join(usual)} or density. Pass the observable that measures them as "
                "observe, and name their variable as quantity."
            )
        data = dict.fromkeys(names, data)
    elif isinstance(data, pd.DataFrame) and "quantity" in data:
        data = {str(name): rows.dropna(axis=1, how="all") for name, rows in data.groupby("quantity", dropna=False)}
    elif not isinstance(data, Mapping):
        if asked is not None and len(asked) != 1:
            raise InputError("A table holds one quantity. For several, give a dict of tables, or a column 'quantity'.")
        radial = "pair_correlation" if "r" in getattr(data, "columns", ()) else None
        # `observations` gives the checked rows and the name of their quantity, which it infers if given None.
        frame, name = observations(data, asked[0] if asked else radial, conditions)
        return {name: frame}
    # It refuses tables that are surely in different units of time or length, and warns of any that may be.
    require_like_units({str(name): table for name, table in data.items() if not asked or name in asked})
    if isinstance(points := data.get("tracks"), pd.DataFrame) and "tracks" not in own:
        if "msd" in data:
            raise InputError("Tracks are fitted through their MSD, and the data have one already. Give one of the two.")
        data = {name: table for name, table in data.items() if name != "tracks"} | {"msd": msd_of_tracks(points)}
        asked = asked and tuple("msd" if name == "tracks" else name for name in asked)
    if EXIT_TIMES in data and EXIT_TIMES not in own:
        others = {name: table for name, table in data.items() if name != EXIT_TIMES}
        # Shares are compared at whole steps of the coarsest discrete clock. It is None if all clocks are continuous.
        step = max(at_time(own, 0).clock_step or 0 for own in each_of(model)) or None
        # The agents of a well that is also counted must be those of the same realisation.
        by_replicate = any("replicate" in getattr(table, "columns", ()) for table in others.values())
        data = others | {SURVIVAL: survival_of(data[EXIT_TIMES], step, by_replicate)}
        asked = asked and tuple(SURVIVAL if name == EXIT_TIMES else name for name in asked)
    known = [str(name) for name in data]
    if not (names := asked or known):
        raise InputError('The data are empty. Give a table for each quantity, as in {"population": counts}.')
    return {
        name: observations(data[choice("quantity in the data", name, known)], name, conditions)[0] for name in names
    }


def realisations_in(data: object) -> int:
    """The realisations that each value is the mean of, as `simulate` and `read_measurements` record it."""
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        counts = {realisations_in(table) for name, table in data.items() if name != EXIT_TIMES} or {1}
        if len(counts) > 1:
            warnings.warn(
                f"The tables record from {min(counts):,} to {max(counts):,} realisations, and all are taken as means "
                f"of {max(counts):,}. If some are of fewer, the intervals are too narrow: pass realisations.",
                stacklevel=1,
            )
        return max(counts)
    return int(getattr(data, "attrs", {}).get("realisations", 1))


def is_tracked(frames: Mapping[str, pd.DataFrame], observe: Sequence[Observable]) -> bool:
    return (
        bool({"msd", "displacement"} & set(frames))
        or any(each.tracked for each in observe)
        or any(map(has_exits, frames, frames.values()))
    )


def observables_for(
    process: Process, frames: Mapping[str, pd.DataFrame], observe: Sequence[Observable]
) -> list[Observable]:
    """The observables among `observe` that the data measure, and one for each quantity that is left."""
    given = [process.adapt(each) for each in observe]
    groups = all_quantities(process, given)
    found = [each for each, group in zip(given, groups, strict=True) if set(group) & set(frames)]
    for name, rows in frames.items():
        if not any(name in group for group in all_quantities(process, found)):
            found.append(process.adapt(_observable(process, name, rows)))
    return found


def quantities_of(process: Process, observables: Sequence[Observable]) -> dict[str, Quantity]:
    """What the observables measure. The entries of a user's own are numbered along each axis."""
    quantities = {name: q for group in all_quantities(process, observables) for name, q in group.items()}
    with jax.enable_x64(True):
        shapes = {name: leaf.shape for raw in shapes_of(process, observables)[1] for name, leaf in raw.items()}
    for name, (layout, scale) in quantities.items():
        if layout.dims and all(at is None for at in layout.coords.values()):
            numbered = dict(zip(layout.dims, map(np.arange, shapes[name]), strict=True))
            quantities[name] = Quantity(Layout(numbered), scale)
    return quantities


def _observable(process: Process, name: str, rows: pd.DataFrame) -> Observable:
    """The usual observable of a quantity, with bins that suit its rows where the model has no sites."""
    # Any other name is refused.
    choice("quantity (pass the observable of any other in observe)", name, (*USUAL, "density", "displacement"))
    if name in ("profile", "density"):
        kind: type[Profile | Density] = Profile if name == "profile" else Density
        gap = None if process.has_sites else _gap(rows, "x")
        # `bin_x` is the width of the bin over which a row was measured.
        if gap and kind is Profile and "bin_x" in rows:
            gap = min(gap, rows["bin_x"].min()) / _CELLS_IN_A_BIN
        return kind(bins=max(2, round(process.domain.size[0] / gap)) if gap else None)
    if name != "pair_correlation":
        return Population() if name == "population" else MSD()
    if "r" not in rows:
        raise InputError("A pair correlation needs a column named 'r', for the distance. Rename one.")
    last = float(numbers(rows, "r").max())
    if process.has_sites:
        # A little further, in case the last distance between sites was rounded down in a file.
        return PairCorrelation(last * (1 + 1e-4))
    # Bins of one width from 0, whose centres are the rows' distances.
    gap = _gap(rows, "r") or 2 * last
    return PairCorrelation(float(f"{last + gap / 2:.12g}"), bins=round(last / gap + 0.5))


def _gap(rows: pd.DataFrame, column: str) -> float | None:
    """The usual distance between the values of a column, which are taken as the centres of bins."""
    places = np.unique(numbers(rows, column)) if column in rows else ()
    return float(np.median(np.diff(places))) if len(places) > 1 else None
