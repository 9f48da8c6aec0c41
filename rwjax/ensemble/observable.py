"""The interface of an observable: what is measured in each realisation, and how it is labelled."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..core.errors import whole_number
from ..core.layout import Layout
from ..core.types import StateT
from .process import Process

if TYPE_CHECKING:
    import xarray as xr


class Quantity(NamedTuple):
    """One variable of the result. Its values are multiplied by `scale` last, so that counts stay integers."""

    layout: Layout
    scale: float = 1.0


class Observable(eqx.Module, Generic[StateT]):
    """Something measured at every saved time of every realisation.

    The result holds its mean under its name, with `_sd` and `_se` beside it; NaN values are left out of
    them. With `realisations=n` it also holds the values of the first n realisations, under `_each`.
    """

    realisations: int = eqx.field(static=True, default=0, kw_only=True)

    # Whether it needs `Process.founders`.
    tracked: ClassVar[bool] = False
    # If not, the result holds only the values of the first realisations, under the plain name.
    averaged: ClassVar[bool] = True

    def __check_init__(self) -> None:
        whole_number(f"{type(self).__name__}.realisations", self.realisations, 0 if self.averaged else 1)

    @abc.abstractmethod
    def measure(self, process: Process, state: StateT) -> Mapping[str, Array]:
        """Arrays from one state, on the device. Integers keep results equal bit for bit everywhere."""

    @abc.abstractmethod
    def quantities(self, process: Process) -> dict[str, Quantity]:
        """The variables of the result, by name."""

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Turn measurements into quantities, on the host. The first two axes are realisation and time."""
        return measured

    def summarise(self, dataset: "xr.Dataset") -> "xr.Dataset":
        """Derive anything that needs the whole ensemble's statistics."""
        return dataset


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, or NaN where there was nothing to average over."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(denominator > 0, numerator / denominator, np.nan)
