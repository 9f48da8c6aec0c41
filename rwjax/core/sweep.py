"""Sweeps: a model for each *point*, which is one value of each of some parameters.

A dict of lists has a point for each combination, and gives the result a dimension for each parameter. A table has a
point for each row, and gives it the one dimension `row`, along which each parameter is a coordinate.
"""

import itertools
import math
import reprlib
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard, TypeVar, Union

import numpy as np

from .errors import InputError
from .functions import as_of_now
from .layout import Layout
from .memory import require_memory, require_room_to_list
from .parameters import with_parameters

if TYPE_CHECKING:
    import pandas
    import xarray

Tree = TypeVar("Tree")
Sweep: TypeAlias = Union[Mapping[str, Sequence[float] | np.ndarray], "pandas.DataFrame"]

# The dimension of a result along which lie the rows of a table.
ROW = "row"
# About the least that a point takes, in the Python objects of its model and of its result.
_POINT_BYTES = 10_000
# A sweep of more points has the size of its result checked on its first point, before the rest are planned.
QUICKLY_PLANNED = 32


def is_table(sweep: object) -> "TypeGuard[pandas.DataFrame]":
    """Whether a sweep is a DataFrame. A program that has not imported pandas has none, and is spared the import."""
    return "pandas" in sys.modules and isinstance(sweep, sys.modules["pandas"].DataFrame)


def swept_values(sweep: Sweep | None) -> dict[str, np.ndarray]:
    """The checked values of each parameter: its list, or its column of the table."""
    if is_table(sweep):
        return _columns(sweep)
    if sweep is not None and not isinstance(sweep, Mapping):
        raise InputError(
            'sweep must map parameter names to lists of values, such as {"move.p": [0.1, 0.5]}, or be a DataFrame '
            "with a column for each parameter and a row for each run."
        )
    axes = {}
    for name, values in (sweep or {}).items():
        # It refuses a `range` that is too long to become an array.
        require_room_to_list(values, f"The sweep of {name!r}")
        try:
            axes[name] = np.asarray(values, dtype=np.float64)
        except (TypeError, ValueError):
            axes[name] = np.empty(0)
        if axes[name].ndim != 1 or not 0 < len(axes[name]) == len(np.unique(axes[name])):
            raise InputError(f"The sweep of {name!r} must be a list of different numbers, not {reprlib.repr(values)}.")
    return axes


def _columns(table: "pandas.DataFrame") -> dict[str, np.ndarray]:
    """The values of each parameter in a table of a sweep, which must all be numbers."""
    if table.empty:
        raise InputError("The table of the sweep is empty. Give a column for each parameter, and a row for each run.")
    if not all(isinstance(name, str) for name in table.columns) or not table.columns.is_unique:
        raise InputError(
            f"The columns of a sweep must be the names of different parameters, not {reprlib.repr(list(table))}. "
            'Name them, as in DataFrame(values, columns=["move.p", "birth.p"]).'
        )
    columns = {}
    for name, column in table.items():
        if column.dtype.kind not in "iuf":
            raise InputError(
                f"The column {name!r} of the sweep must hold numbers, not {reprlib.repr(column.tolist())}. If it "
                f"labels the rows, make it the index: table.set_index({name!r})."
            )
        columns[str(name)] = values = column.to_numpy(np.float64, na_value=np.nan)
        if np.isnan(values).any():
            row = _row_labels(table)[np.isnan(values).argmax()]
            raise InputError(f"Row {row} of the sweep has no value of {name!r}. Give it one, or remove the row.")
    return columns


def _row_labels(table: "pandas.DataFrame") -> np.ndarray:
    """The table's index if that is of different whole numbers or texts, and otherwise the rows' numbers from 0."""
    if table.index.is_unique and table.index.inferred_type in ("integer", "string"):
        return np.array(table.index.tolist())
    return np.arange(len(table))


def count_points(sweep: Sweep | None) -> int:
    """How many points a sweep has. Without one there is 1."""
    lengths = [len(values) for values in swept_values(sweep).values()]
    points = lengths[0] if is_table(sweep) else math.prod(lengths)
    require_memory(_POINT_BYTES * points, f"A sweep of {points:,} points", "Sweep fewer values.")
    return points


def first_point(sweep: Sweep | None) -> Sweep:
    """The sweep cut down to its first point."""
    return sweep.iloc[:1] if is_table(sweep) else {name: values[:1] for name, values in swept_values(sweep).items()}


def points_of(sweep: Sweep | None) -> list[dict[str, float]]:
    """The values at each point. In a dict of lists the last parameter varies fastest."""
    count_points(sweep)
    values = {name: own.tolist() for name, own in swept_values(sweep).items()}
    points = zip(*values.values(), strict=True) if is_table(sweep) else itertools.product(*values.values())
    return [dict(zip(values, point, strict=True)) for point in points]


def in_words(point: Mapping[str, float]) -> str:
    """A point for a message, such as "move.p = 0.5, birth.p = 0.01"."""
    return ", ".join(f"{name} = {value:g}" for name, value in point.items())


def variants(model: Tree, sweep: Sweep | None) -> list[Tree]:
    """The model at each of `points_of`. Its functions are taken with the values that they capture now."""
    model, found = as_of_now(model), []
    for number, point in enumerate(points_of(sweep)):
        try:
            found.append(with_parameters(model, point) if point else model)
        except InputError as error:
            if not is_table(sweep):
                raise
            raise InputError(f"Row {_row_labels(sweep)[number]} of the sweep: {error}") from None
    return found


def settings(sweep: Sweep | None) -> list[tuple[str, np.ndarray]]:
    """What a checkpoint knows a sweep by. A table differs from a dict of its columns, which has more points."""
    rows = [(ROW, np.arange(len(sweep), dtype=float))] if is_table(sweep) else []
    return [*rows, *swept_values(sweep).items()]


def check_names(sweep: Sweep | None, layouts: Mapping[str, Layout]) -> None:
    """Refuse a swept parameter whose dimension would have the name of something else in the result."""
    taken = {"time", *layouts, *(dim for layout in layouts.values() for dim in layout.dims)}
    for name in [*([ROW] if is_table(sweep) else []), *swept_values(sweep)]:
        if name in taken:
            raise InputError(f"The result has an entry {name!r} already, so a sweep cannot add one. Rename either.")
        taken.add(name)


def dimensions(sweep: Sweep | None) -> dict[str, np.ndarray]:
    """The leading dimensions that a sweep gives a result, with the labels along each."""
    return {ROW: _row_labels(sweep)} if is_table(sweep) else swept_values(sweep)


def with_columns(result: "xarray.Dataset", sweep: Sweep | None) -> "xarray.Dataset":
    """A result that has the `dimensions`, with the columns of a table as its coordinates along `row`."""
    if not is_table(sweep):
        return result
    return result.assign_coords({name: (ROW, values) for name, values in _columns(sweep).items()})


def columns_in(result: "xarray.Dataset | xarray.DataArray") -> list[str]:
    """The parameters of a result whose sweep was a table."""
    return [str(name) for name, values in result.coords.items() if values.dims == (ROW,) and name != ROW]


def stack(results: Sequence["xarray.Dataset"], sweep: Sweep | None) -> "xarray.Dataset":
    """Join the results of `variants` along the `dimensions` of the sweep."""
    import xarray

    # The last parameter varies fastest, so each round joins runs of neighbours along one more dimension.
    for name, values in reversed(dimensions(sweep).items()):
        along = xarray.DataArray(values, dims=name, name=name)
        groups = (results[k : k + len(values)] for k in range(0, len(results), len(values)))
        results = [
            xarray.concat(_padded(group), along, join="outer", combine_attrs="drop_conflicts") for group in groups
        ]
    return with_columns(results[0], sweep)


def _padded(results: Sequence["xarray.Dataset"]) -> list["xarray.Dataset"]:
    """Lengthen unlabelled dimensions, such as storage slots, to the longest among the results."""
    loose = [dim for dim in results[0].dims if dim not in results[0].coords]
    longest = {dim: max(result.sizes[dim] for result in results) for dim in loose}
    padded = []
    for result in results:
        gaps = {dim: (0, size - result.sizes[dim]) for dim, size in longest.items() if size > result.sizes[dim]}
        padded.append(result.pad(gaps) if gaps else result)
    return padded
