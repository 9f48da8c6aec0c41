"""Users' data as one checked table, with a row for each measured value."""

import warnings
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..core.domain import AXES
from ..core.errors import InputError, choice, positive_number
from ..core.parameters import Tree, parameters, with_parameters
from ..io.account import unread_columns
from ..io.names import OF_BINS, PER_VALUE, RESERVED, stem


def by_experiment(frames: Mapping[str, pd.DataFrame]) -> dict[Hashable, dict[str, pd.DataFrame]]:
    """The rows of each quantity, by the label of their experiment. Without such a column the label is None."""
    experiments: dict[Hashable, dict[str, pd.DataFrame]] = {}
    for name, rows in frames.items():
        for label, own in rows.groupby("experiment", observed=True) if "experiment" in rows else [(None, rows)]:
            experiments.setdefault(label, {})[name] = own
    return experiments


def conditions_in(frame: pd.DataFrame, names: Collection[str]) -> list[str]:
    """The `names` of parameters that are also columns of the table, which then gives their values."""
    return [name for name in names if name in frame and name not in RESERVED]


def under_conditions(model: Tree, rows: pd.DataFrame, free: Collection[str]) -> Tree:
    """A model or an equation with the parameters that the rows of one experiment set."""
    values = {name: rows[name].dropna().iloc[0] for name in conditions_in(rows, parameters(model))}
    for name in values.keys() & set(free):
        raise InputError(f"{name!r} is free, but a column of the data sets it. Select one value and drop it.")
    return with_parameters(model, values)


def observations(
    data: object, quantity: str | None = None, conditions: Collection[str] = ()
) -> tuple[pd.DataFrame, str]:
    """The rows of a DataFrame or Dataset that have a value, and the name of the result that they measure.

    Columns named in `conditions` hold the values of parameters, as in a sweep, and tell experiments apart.
    """
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value")
    if isinstance(data, xr.Dataset):
        data, quantity = _from_dataset(data, quantity)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"data must be a DataFrame or a Dataset, not a {type(data).__name__}. Read a file with read_measurements."
        )
    # A named index becomes columns, unless a column has one of its names already.
    frame = data.reset_index(drop=not any(data.index.names) or bool(set(data.index.names) & set(data.columns)))
    if frame.columns.has_duplicates:
        raise InputError(f"The data have two columns named {frame.columns[frame.columns.duplicated()][0]!r}. Drop one.")
    for name in ("time", "value"):
        if name not in frame:
            raise InputError(
                f"The data need a column named {name!r}, but have {', '.join(map(str, frame.columns))}. Rename one."
            )
    frame = frame[frame["value"].notna()]
    if frame.empty:
        raise InputError("Every value in the data is missing.")
    # PER_VALUE are the columns sd, trials and scale. OF_BINS are the sides of a value's bin, and the count in it.
    frame = frame.assign(
        **{name: numbers(frame, name) for name in ("time", "value", *AXES, *PER_VALUE, *OF_BINS) if name in frame}
    )
    for side in (f"bin_{axis}" for axis in AXES if f"bin_{axis}" in frame):
        require(frame, frame[side] > 0, side, "The side of a bin must be above 0.")
    for name in ("species", "experiment"):
        if name in frame and frame[name].isna().any():
            raise InputError(f"Row {frame[name].isna().idxmax()} of the data has a value but no {name}. Fill it in.")
    for name in PER_VALUE:
        if name in frame and name in conditions:
            warnings.warn(
                f"The data's column {name!r} is taken as the fit's own {name}, and leaves the parameter {name!r} as it "
                "is. To set that from a column, rename both.",
                stacklevel=1,
            )
    # A column with a RESERVED name, such as time or sd, never sets a parameter.
    _mention_unread(data, [name for name in conditions if name not in frame and name not in RESERVED])
    # Each combination of the parameters' values is an experiment, with a label such as "control, move.p=0.5".
    if swept := conditions_in(frame, conditions):
        labels = [frame["experiment"].astype(str)] if "experiment" in frame else []
        labels += [f"{name}=" + numbers(frame, name).astype(str) for name in swept]
        frame = frame.assign(experiment=labels[0].str.cat(labels[1:], sep=", ") if labels[1:] else labels[0])
    return frame, quantity or _measured(frame)


def _mention_unread(data: pd.DataFrame, names: Collection[str]) -> None:
    """A reader does not know the model, so it may have left out a column that was meant to set a parameter."""
    known = {stem(name): name for name in names}
    for heading in unread_columns(data):
        if name := known.get(stem(heading)):
            warnings.warn(
                f"The file's column {heading!r} was not read, so it does not set the parameter {name!r}. Read it with "
                f'parameters = ["{name}"], or leave it out with ignore = ["{heading}"].',
                stacklevel=1,
            )


def _measured(frame: pd.DataFrame) -> str:
    if "tracks" in frame and "pairs" in frame:
        return "msd"
    return "density" if "y" in frame else "profile" if "x" in frame else "population"


def _from_dataset(data: xr.Dataset, quantity: str | None) -> tuple[pd.DataFrame, str | None]:
    if "value" in data and (quantity is None or quantity not in data):
        name = "value"
    else:
        usual = next((name for name in ("profile", "density", "population") if name in data), "profile")
        name = choice("quantity in the data", quantity or usual, map(str, data.data_vars))
        quantity = name if quantity or name != "density" else None
    kept = data[[name, *(extra for extra in PER_VALUE if extra in data)]].rename({name: "value"})
    if not kept.dims:
        kept = kept.expand_dims("row")
    return kept.to_dataframe().reset_index().rename(columns={"realisation": "replicate"}), quantity


def numbers(frame: pd.DataFrame, name: str, what: str = "data") -> pd.Series:
    """A column as finite floats."""
    if frame[name].dtype.kind in "mM":
        raise InputError(f"The data's {name} holds dates or durations. Convert it to numbers, such as hours.")
    column = frame[name]
    values = column if column.dtype == np.float64 else pd.to_numeric(column, errors="coerce").astype(float)
    if not (finite := np.isfinite(values.to_numpy())).all():
        k = int(finite.argmin())
        raise InputError(
            f"Row {frame.index[k]} of the {what} has {name} = {column.iloc[k]}. It must be a finite number."
        )
    return values


def with_constants(frame: pd.DataFrame, **constants: float | None) -> pd.DataFrame:
    """The table with a column for each of `sd`, `trials` and `scale` that is given, all above 0."""
    for name, value in constants.items():
        if value is not None:
            frame = frame.assign(**{name: positive_number(name, value)})
        elif name in frame:
            require(frame, frame[name] > 0, name, "It must be above 0.")
    return frame if "scale" in frame else frame.assign(scale=1.0)


def require(frame: pd.DataFrame, good: pd.Series | np.ndarray, name: str, remedy: str, what: str = "data") -> None:
    """Refuse the first row that is not good, showing its column `name`."""
    if not np.all(good):
        k = int(np.argmin(np.asarray(good)))
        when = "" if name == "time" else f" at time {frame['time'].iloc[k]:g}"
        raise InputError(f"Row {frame.index[k]} of the {what} has {name} = {frame[name].iloc[k]:g}{when}. {remedy}")
