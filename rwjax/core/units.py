"""The units that a table was read with, for as long as its numbers are still in them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .domain import AXES
from .layout import Labelled

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def extent(values: "ArrayLike") -> list[float]:
    """The span of some numbers, and the least gap between two. Selecting rows cannot widen one or narrow the other."""
    ordered = np.sort(np.asarray(values, float))
    # The finite ones. NaN is sorted last.
    ordered = ordered[np.searchsorted(ordered, -np.inf, "right") : np.searchsorted(ordered, np.inf)]
    if not ordered.size or ordered[0] == ordered[-1]:
        return [0.0, 0.0]
    span, gaps = ordered[-1] - ordered[0], np.diff(ordered)
    np.putmask(gaps, gaps == 0, span)
    return [float(span), float(gaps.min())]


def units_of(table: object) -> dict[str, str]:
    """The unit of each column in `attrs["reading"]`, and "length" if all axes share one.

    pandas keeps attributes through arithmetic, so a column that has been rescaled since is left out. To tell,
    the reader also recorded the number of `rows`, and in `extents` the `extent` of each column that has a unit.
    """
    reading = getattr(table, "attrs", {}).get("reading")
    if not isinstance(reading, Mapping) or not (hasattr(table, "columns") and hasattr(table, "items")):
        return {}
    columns, units = dict(table.items()), {}
    for name, unit in reading.get("units", {}).items():
        if name in columns and columns[name].dtype.kind in "fiu":
            as_read = reading.get("extents", {}).get(name)
            if as_read is None or _same_scale(columns[name].to_numpy(float), as_read, reading["rows"]):
                units[name] = unit
    lengths = {units.get(axis) for axis in AXES if axis in columns}
    return units | ({"length": units["x"]} if "x" in units and len(lengths) == 1 else {})


def _same_scale(values: np.ndarray, as_read: list[float], rows: int) -> bool:
    """Whether a column may be unscaled since it was read, when it had so many `rows` and the `extent` `as_read`."""
    (span, gap), (old_span, old_gap) = extent(values), as_read
    slack = 1e-9 * old_span  # A shift of the origin rounds the span.
    if len(values) == rows:
        return abs(span - old_span) <= slack
    return span <= old_span + slack and (not span or gap >= old_gap - slack)


def power(unit: str | None, exponent: int) -> str | None:
    """A unit of length to the power 1, 2 or 3."""
    return unit and unit + ("", "²", "³")[exponent - 1]


def with_units(result: Labelled, units: Mapping[str, str | None]) -> Labelled:
    """A result with xarray's attribute `units` on each of these variables that it has, and whose unit is known."""
    result = result.copy(deep=False)
    for name, unit in units.items():
        if unit and (name in result.coords or name in getattr(result, "data_vars", ())):
            result[name].attrs["units"] = unit
    return result
