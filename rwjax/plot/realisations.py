"""Picking out of a result the one realisation that is to be drawn, and saying what it holds.

On a lattice, `snapshot` is the number of agents of each species at each site. Off it, each agent has a `slot` in
`snapshot_position` and `snapshot_species`, and an empty slot has NaN for its position. `track` has the paths of tagged
agents in both cases.
"""

import xarray as xr

from ..core.domain import AXES
from ..core.errors import InputError, whole_number
from ..io.combined import swept
from . import style
from .colouring import FIELD, TRAIT, chosen_field
from .fields import aspect
from .slices import Slice, middle, sliced

_VARIABLES = ("snapshot", "snapshot_position", "snapshot_species", "snapshot_radius", "track")


def one_realisation(result: xr.Dataset, time: float | None, realisation: int) -> xr.Dataset:
    """The snapshots and tracks of one realisation at the saved times up to `time`. A result without any is refused.

    `time` is a saved time, or None for the last, and `realisation` counts from 0 among those that were kept. What is
    returned always has the dimension time.
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(f"Give a result of simulate, not a {type(result).__name__}.")
    if "node" in result.dims:
        raise InputError("The nodes of a network have no positions. Draw its snapshot_species with NetworkX.")
    names = variables(result)
    if not names and "snapshot_species" in result:
        raise InputError(
            "A well-mixed population has no positions. Observe a Histogram, and draw it with plot.compare."
        )
    if own := arrays_of_a_state(result):
        raise InputError(
            "A StepModel's snapshot is its state as it is, unless `agents=` says where that keeps the agents. Give "
            f"that, or draw it yourself, as with runs.{own[0]}.isel(realisation=0, time=-1).plot()."
        )
    if not names:
        raise InputError("The result has no snapshot. Run it with observe=[rw.observe.Snapshots()].")
    if sweeps := swept(result[names[0]]):
        raise InputError(f"The result is a sweep. Select one value first, as in runs.isel({{{sweeps[0]!r}: 0}}).")
    one = result[names].assign_coords(species_of(result))
    if "realisation" in one.dims:
        one = one.isel(realisation=whole_number("realisation", realisation, 0, one.sizes["realisation"] - 1))
    if "time" not in one.dims:
        return one.expand_dims("time")
    # `at_times` finds the saved time to within rounding, and refuses any other.
    return one if time is None else one.sel(time=slice(None, float(style.at_times(one, time)["time"])))


def in_view(one: xr.Dataset, field: str | bool = True, where: Slice | None = None) -> xr.Dataset:
    """A realisation whole, or a slice of it.

    A volume is sliced `where` the user says or, if a `field` is to be drawn beneath the agents, at the middle of z.
    """
    if where is not None and dimensions(one) != 3:
        raise InputError(f"A slice needs three dimensions, and the result has {dimensions(one)}. Leave slice out.")
    if where is None and dimensions(one) == 3 and chosen_field(one, field):
        where = middle(one)
    return one if where is None else sliced(one, where)


def dimensions(result: xr.Dataset) -> int:
    """The number of axes of space."""
    return sum(axis in result["snapshot"].dims for axis in AXES) if "snapshot" in result else result.sizes["axis"]


def variables(result: xr.Dataset) -> list[str]:
    """The names of a result's snapshots and tracks. There are none if its agents have no positions."""
    if not any(name in result for name in ("snapshot", "snapshot_position", "track")):
        return []
    traits_and_fields = [str(name) for name in result.data_vars if str(name).startswith((TRAIT, FIELD))]
    return [name for name in _VARIABLES if name in result] + traits_and_fields


def arrays_of_a_state(result: xr.Dataset) -> list[str]:
    """The names of a `StepModel`'s snapshots. Those of any other model are by `x`, or have a `slot` for each agent."""
    names = [name for name in map(str, result.data_vars) if name.partition("_")[0] == "snapshot"]
    return [] if any({"x", "slot"} & set(result[name].dims) for name in names) else names


def species_of(result: xr.Dataset) -> dict[str, list[str]]:
    """The coordinate of the species, if there are several. Snapshots off a lattice have their names as an attribute."""
    if "species" in result.dims:
        return {"species": result["species"].values.tolist()}
    names = result["snapshot_species"].attrs.get("species") if "snapshot_species" in result else None
    return {} if names is None else {"species": list(names)}


def snapshot_aspect(result: xr.Dataset) -> float:
    """The height of a plane domain over its width, and 1 for any other or if it is not known."""
    if dimensions(result) != 2:
        return 1.0
    if "snapshot" in result:
        return aspect(result)
    left, right, bottom, top = result.get("snapshot_position", result).attrs.get("extent", (0, 1, 0, 1))
    return (top - bottom) / (right - left)


def at_last_time(array: xr.DataArray) -> xr.DataArray:
    return array.isel(time=-1, missing_dims="ignore")
