"""Results as CSV tables."""

import re

import pandas as pd
import xarray as xr

from ..core.sweep import columns_in
from .combined import labels, statistics, swept

# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def table(result: xr.Dataset, name: str) -> pd.DataFrame:
    """One quantity of a combined result: its coordinates, then mean, sd, se and each approximation."""
    columns = statistics(result, name)
    # An approximation that could not be solved keeps its column, empty.
    columns |= {label: result.get(f"{name}_{label}", result[name] * float("nan")) for label in labels(result)}
    frame = xr.Dataset(columns).to_dataframe(dim_order=result[name].dims).reset_index()
    return frame[_column_order(result[name], list(columns))]


def solution_table(quantity: xr.DataArray) -> pd.DataFrame:
    """One quantity of an equation's solution: its coordinates, and then its value."""
    return quantity.to_dataframe("value").reset_index()[_column_order(quantity, ["value"])]


def _column_order(quantity: xr.DataArray, values: list[str]) -> list[str]:
    """Species and swept parameters come after the `values`, so that the other columns are always in the same place."""
    dims = [str(dim) for dim in quantity.dims]
    last = [dim for dim in dims if dim in ("species", "other_species", *swept(quantity))]
    return [*(dim for dim in dims if dim not in last), *values, *last, *columns_in(quantity)]


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """A table as UTF-8 CSV in which no cell is a formula. Missing values are empty."""
    safe = frame.rename(columns=_as_text)
    for column in safe.select_dtypes(exclude="number"):
        safe[column] = safe[column].map(_as_text)
    return safe.to_csv(index=False, float_format="%.12g", lineterminator="\n").encode()


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    # Where the list separator is a semicolon, what follows one (or a tab or a line end) starts a cell too.
    pieces = re.split(r"(?<=[;\t\r\n])", cell)
    return "".join(f"'{piece}" if piece.lstrip(' "').startswith(_FORMULA_SIGNS) else piece for piece in pieces)
