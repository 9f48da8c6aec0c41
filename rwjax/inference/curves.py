"""An equation's fitted quantity at any times, measured as the data were: on their clock, in their bins and unit.

A *row* is one measured value, whose expectation is its `scale` times the equation's result. A *place* is a species and
a position.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ..continuum.equation import Equation
from ..continuum.solve import checked_solution, solve, split_options
from ..continuum.stepping import observe
from ..core.domain import AXES
from ..core.layout import Layout, tidy
from ..core.types import Keywords
from .lags import by_lag, is_by_lag
from .reading import reading


class Curve(NamedTuple):
    """How the data follow from an equation: their quantity and `rows`, the start's time, and options of `solve`."""

    quantity: str
    rows: pd.DataFrame
    origin: float
    options: Keywords

    def at(self, times: np.ndarray, equation: Equation, start: object) -> xr.DataArray:
        """The quantity at these times or lags.

        It is on the equation's grid or, if the data have bins or a scale for each position, at their places.
        """
        found = self._solved(times, equation, start).assign_coords(time=times)
        axes = [axis for axis in AXES if axis in found.dims and axis in self.rows]
        species = ["species"] if "species" in found.dims else []
        rows = self.rows.astype(dict.fromkeys(species, str))
        by_species = xr.DataArray(scales_of(rows, found["species"].values if species else [""]), dims="species")
        by_species = by_species if species else by_species[0]
        by_place = rows.groupby([*species, *axes])["scale"].median() if axes else None
        if by_place is None or not ("bin_x" in rows or _varies(by_place.reset_index(), "scale", species)):
            # A species that was not measured has no scale, unless all share one.
            return (found * by_species).isel({name: np.isfinite(by_species.values) for name in species})
        # Each measured species at each measured position, with its usual scale where it has no row.
        scales = by_place.to_xarray()
        scales = scales.fillna(scales.median(axes)).expand_dims(time=times)
        places = scales.to_dataframe().reset_index()
        if "bin_x" in rows:
            places["bin_x"] = places["x"].map(rows.groupby("x")["bin_x"].median())
        layout = Layout({str(dim): found[dim].values for dim in found.dims[1:]})
        values = reading(places, times, layout)(found.values.ravel())
        return xr.DataArray(values.reshape(scales.shape), {dim: scales[dim].values for dim in scales.dims}, scales.dims)

    @property
    def notes(self) -> list[str]:
        """A warning for each way of measuring that differs between the rows of one place, and so is not known."""
        places = [name for name in ("species", *AXES) if name in self.rows]
        return [
            f"The data's {name} differs between times or replicates, so the prediction takes its median. For another, "
            "give a function."
            for name in ("scale", "bin_x")
            if name in self.rows and _varies(self.rows, name, places)
        ]

    def _solved(self, times: np.ndarray, equation: Equation, start: object) -> xr.DataArray:
        lags, ends = None, times - self.origin
        if is_by_lag(self.quantity, self.rows):
            lags, ends, _ = by_lag(equation, start, self.rows, ends)
        if lags is None:
            return solve(equation, start, ends, sweep=None, **self.options)[self.quantity]
        stepping, own = split_options(equation, self.options)
        with jax.enable_x64(True):
            system = lags.followed(equation.discretise(start, ends, **own))
            msd = np.asarray(lags.averaged(observe(system, checked_solution(system, ends, stepping).states)["msd"]))
        return tidy(xr.DataArray(msd, {"time": times, **system.layouts()["msd"].coords}))


def scales_of(rows: pd.DataFrame, species: Sequence[object] | np.ndarray) -> np.ndarray:
    """The median scale of each species. If the species differ in it, one without rows has NaN."""
    if len(species) > 1 and (own := rows["scale"].groupby(rows["species"].astype(str)).median()).nunique() > 1:
        return own.reindex([str(name) for name in species]).to_numpy()
    return np.full(len(species), float(rows["scale"].median()))


def _varies(rows: pd.DataFrame, name: str, keys: list[str]) -> bool:
    """Whether a column differs by more than round-off among rows that agree in the `keys`."""
    first = rows.groupby(keys, observed=True)[name].transform("first") if keys else rows[name].iloc[0]
    return not np.allclose(rows[name], first, rtol=1e-9, atol=0)
