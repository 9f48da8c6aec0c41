"""The result of an analysis as a CSV table, and as lines of a summary."""

from collections.abc import Callable, Mapping, Sequence

import pandas as pd
import xarray as xr

from ..core.sweep import ROW, columns_in
from ..io.export import csv_bytes

# A summary has at most this many lines of one kind. Beyond that, it leaves the numbers to the files.
_MOST_LINES = 12


def frame_of(result: xr.Dataset, names: Sequence[str], first: Sequence[str] = ()) -> pd.DataFrame:
    """Some variables after the coordinates `first`. As in a run's tables, species and swept parameters come last."""
    part = result[list(names)]
    frame = part.expand_dims("_line").to_dataframe().reset_index().drop(columns="_line")
    return frame[[*first, *names, *(name for name in frame if name not in (*first, *names))]]


def table_bytes(result: xr.Dataset, names: Sequence[str], first: Sequence[str] = ()) -> bytes:
    return csv_bytes(frame_of(result, names, first))


def lines_of(
    result: xr.Dataset, names: Sequence[str], subject: str, sentence: Callable[[Mapping[str, float]], str]
) -> list[str]:
    """A line for each entry of some variables that is not NaN, if they are few."""
    frame = frame_of(result, names).dropna(subset=names[0])
    dims = [*columns_in(result), *(dim for dim in result[names[0]].dims if dim != ROW)]
    lines = []
    for row in frame.to_dict("records") if len(frame) <= _MOST_LINES else ():
        whose = "".join(f", {row[dim]}" if isinstance(row[dim], str) else f", {dim} = {row[dim]:g}" for dim in dims)
        lines.append(f"  {subject}{whose}: {sentence(row)}")
    return lines
