"""How arrays are labelled in the Datasets that `simulate` and `solve` return."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    import xarray

# The labels along one dimension, or None if it has none.
Coordinate: TypeAlias = Sequence[str | float] | np.ndarray | None
Labelled = TypeVar("Labelled", "xarray.Dataset", "xarray.DataArray")

# The name of the only species of a model that names none.
AGENT = "agent"
# A quantity's attribute TAKES may say which values one realisation can give it. `compare` chooses its test by that.
TAKES, ZERO_OR_ONE, WHOLE_NUMBERS = "takes", "0 or 1", "whole numbers"


@dataclass(frozen=True)
class Layout:
    """The dimensions of one quantity at one time, in order, with the coordinates along each."""

    coords: Mapping[str, Coordinate] = field(default_factory=dict)
    description: str = ""
    attrs: Mapping[str, object] = field(default_factory=dict)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.coords)


def netcdf_names(names: Collection[str], taken: Collection[str] = ()) -> dict[str, str]:
    """A new name for each that is `taken` or has a slash, which in a netCDF file would begin a group."""
    changed: dict[str, str] = {}
    for name in dict.fromkeys(names):
        if "/" in name or name in taken:
            new = name.replace("/", "|")
            while new in names or new in taken or new in changed.values():
                new += "_"
            changed[name] = new
    return changed


def tidy(dataset: Labelled) -> Labelled:
    """Drop the `species` dimension of a Dataset that has only one species."""
    single = [dim for dim in ("species", "other_species") if dataset.sizes.get(dim) == 1]
    return dataset.squeeze(single, drop=True)
