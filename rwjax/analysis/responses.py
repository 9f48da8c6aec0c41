"""One quantity of a model or an equation, at each row of a table of parameters."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from ..continuum.equation import Equation
from ..continuum.solve import solved
from ..core.errors import InputError, unknown
from ..core.sweep import ROW, columns_in
from ..core.types import Keywords
from ..ensemble.process import Model
from ..ensemble.simulate import simulate
from ..io.combined import quantities

# These arguments of `simulate` are the analysis's own to choose.
_CHOSEN = ("model", "start", "times", "realisations", "standard_error", "seed", "sweep", "checkpoint", "progress")
# A solution below this share of the largest that it has been is mostly the solver's error.
_FAINT = 1e-7


class Values(NamedTuple):
    """Arrays (row, entry): the `mean`, and the `variance` between realisations, which is 0 for an equation."""

    mean: np.ndarray
    variance: np.ndarray


@dataclasses.dataclass
class Response:
    """Runs a model or an equation. The entries of its quantity, over times, species and places, are flattened.

    Attributes:
        like: The quantity at one row, with its coordinates, once something has been run.
        notes: The warnings of the solves.
    """

    model: Model[object] | Equation[object]
    start: object
    times: np.ndarray
    quantity: str | None
    options: Keywords
    like: xr.DataArray | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model | Equation):
            raise InputError(f"sensitivity takes a model or an equation, not a {type(self.model).__name__}.")
        known = [name for name in inspect.signature(simulate).parameters if name not in _CHOSEN]
        for name in self.options if self.is_random else ():
            if name not in known:
                raise unknown("option", name, known)

    @property
    def is_random(self) -> bool:
        return isinstance(self.model, Model)

    def at(self, rows: pd.DataFrame, realisations: int, seed: int) -> Values:
        """The quantity for each row of a table with a column for each parameter that is changed.

        A model runs so many `realisations` for each. All rows share the seed, so chance mostly cancels between them.
        """
        if isinstance(self.model, Model):
            run = functools.partial(simulate, self.model, self.start, self.times, sweep=rows, progress=False)
            result = cast("Callable[..., xr.Dataset]", run)(realisations=realisations, seed=seed, **self.options)
            # The ensemble means, without the variables for their spread.
            names = quantities(result)
        else:
            result = solved(self.model, self.start, self.times, rows, self.options)
            names = [str(name) for name in result.data_vars]
            self.notes += result.attrs.get("warnings", "").splitlines()
        if self.quantity is None:
            self.quantity = "population" if "population" in names or not names else names[0]
        if self.quantity not in names:
            raise unknown("quantity", self.quantity, names)
        # The result has a dimension ROW. The parameters' values along it are dropped, so that `like` has none.
        result = result.drop_vars(columns_in(result))
        first = result[self.quantity].isel({ROW: 0}, drop=True)
        if self.like is not None and not first.coords.equals(self.like.coords):
            raise InputError(f"The parameters change the coordinates of the {self.quantity}. Choose another quantity.")
        self.like = first
        mean = result[self.quantity].values.reshape(len(rows), -1)
        sd = result[f"{self.quantity}_sd"].values.reshape(mean.shape) if self.is_random else np.zeros_like(mean)
        return Values(mean, sd**2)

    def is_faint(self, values: np.ndarray) -> np.ndarray:
        """For each entry, whether it is so small that it is mostly a solver's error. That of a model never is."""
        size = abs(self.labelled(values))
        largest = size.max([dim for dim in size.dims if dim not in ("time", "species")])
        so_far = largest.copy(data=np.fmax.accumulate(largest.values, axis=largest.get_axis_num("time")))
        return (size < _FAINT * so_far).values.ravel() & (not self.is_random)

    def labelled(self, values: np.ndarray, parameters: list[str] | None = None) -> xr.DataArray:
        """An array (entry), or with `parameters` an array (parameter, entry), with the quantity's coordinates."""
        assert self.like is not None, "Nothing has been run."
        like = self.like if parameters is None else self.like.expand_dims(parameter=parameters)
        return xr.DataArray(np.reshape(values, like.shape), like.coords, like.dims)
