"""A slice of a realisation in three dimensions, as a realisation in a plane.

`one` is one realisation. On a lattice its `snapshot` counts the agents at each site, and off a lattice it has their
`snapshot_position`. A *field*, such as a nutrient, may have cells of its own, along `snapshot_NAME_x` and so on. A
*trait* is a number that each agent carries. `held` lists the names of either.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from ..core.domain import AXES
from ..core.errors import InputError, choice
from . import style
from .colouring import FIELD, TRAIT, held
from .fields import extent

# An axis, with a place on it or the two ends of a slab.
Slice: TypeAlias = Mapping[str, float | Sequence[float]]
# Off the lattice, a slice at one place holds the agents in this share of the domain's depth.
_THICKNESS = 1 / 20


def middle(one: xr.Dataset) -> Slice:
    """The slice half way along z."""
    return {"z": float(np.mean(_ends(one)["z"]))}


def sliced(one: xr.Dataset, where: Slice) -> xr.Dataset:
    """The agents in a slab, the fields at its middle and the whole of any tracks, seen along one axis.

    The two other axes become x and y. The attribute `axes` has their true names, and `slice` the slab in words.
    """
    axis, low, high = _slab(one, where)
    across = [other for other in AXES if other != axis]
    flat = one
    for name in held(one, FIELD):
        if (own := f"snapshot_{name}_{axis}") in one.dims:
            flat = flat.sel({own: (low + high) / 2}, method="nearest", drop=True)
            flat = _renamed(flat, across, f"snapshot_{name}_")
    if "snapshot" in one:
        flat = _renamed(_of_sites(flat, axis, low, high), across)
    else:
        flat = _of_points(flat, axis, low, high)
    if "axis" in flat.dims:
        flat = flat.sel(axis=across).assign_coords(axis=("axis", list(AXES[:2]), one["axis"].attrs))
    words = style.place_label(one, {axis: high})
    return flat.assign_attrs(axes=across, slice=words if low == high else words.replace("= ", f"= {low:g} to "))


def _ends(one: xr.Dataset) -> dict[str, tuple[float, float]]:
    """The low and the high end of each axis."""
    if "snapshot" in one:
        ends = extent(one, AXES)
    elif "snapshot_position" in one and "extent" in one["snapshot_position"].attrs:
        ends = one["snapshot_position"].attrs["extent"]
    else:
        raise InputError("A slice needs snapshots. Run the model with observe=[rw.observe.Snapshots()].")
    return {axis: (float(ends[2 * k]), float(ends[2 * k + 1])) for k, axis in enumerate(AXES)}


def _slab(one: xr.Dataset, where: Slice) -> tuple[str, float, float]:
    """The axis of a slice, and its two ends. On a lattice they are its first and last layer of sites."""
    try:
        ((axis, place),) = where.items()
        low, high = np.broadcast_to(np.asarray(place, float), 2).tolist()
    except (AttributeError, TypeError, ValueError):
        raise InputError(f'slice takes one axis, as in {{"z": 0}} or {{"z": (-5, 5)}}, not {where!r}.') from None
    first, last = _ends(one)[choice("axis of the slice", axis, AXES)]
    if not (low <= high and first <= high and low <= last):
        raise InputError(f"The slice {where!r} holds nothing. Give a place, or (low, high), in {first:g} to {last:g}.")
    if "snapshot" not in one:
        half = _THICKNESS * (last - first) / 2 if low == high else 0.0
        return axis, max(low - half, first), min(high + half, last)
    layers = one[axis].values
    inside = layers[[np.abs(layers - low).argmin()]] if low == high else layers[(low <= layers) & (layers <= high)]
    if not inside.size:
        raise InputError(f"The slice {where!r} lies between two layers of sites. Widen it, or give one number.")
    return axis, float(inside[0]), float(inside[-1])


def _renamed(flat: xr.Dataset, across: Sequence[str], prefix: str = "") -> xr.Dataset:
    """A slice with the two axes `across` it, after any prefix, renamed as x and y."""
    for old, new in zip(across, AXES, strict=False):
        flat = flat if old == new else flat.rename({prefix + old: prefix + new})
    return flat


def _of_sites(one: xr.Dataset, axis: str, low: float, high: float) -> xr.Dataset:
    """The slab of a lattice from `low` to `high` as one layer. Agents are counted, and their traits are averaged."""
    slab = one.sel({axis: slice(low, high)})
    flat = slab.isel({axis: slab.sizes[axis] // 2}, drop=True).drop_vars("obstacle", errors="ignore")
    layers = slab.drop_vars("obstacle", errors="ignore")
    flat["snapshot"] = layers["snapshot"].sum(axis)
    for name in held(one, TRAIT):
        flat[TRAIT + name] = layers[TRAIT + name].mean(axis)
    if "obstacle" in one.coords:
        flat.coords["obstacle"] = slab["obstacle"].variable.all(axis)
    return flat


def _of_points(one: xr.Dataset, axis: str, low: float, high: float) -> xr.Dataset:
    """The agents in a slab, without their radius, since spheres at different depths would seem to overlap."""
    depth = one["snapshot_position"].sel(axis=axis, drop=True)
    flat = one.drop_vars("snapshot_radius", errors="ignore")
    for name in ("snapshot_position", "snapshot_species", *(TRAIT + trait for trait in held(one, TRAIT))):
        flat[name] = one[name].where((low <= depth) & (depth <= high))
    ends = [end for other, both in _ends(one).items() if other != axis for end in both]
    return flat.assign(snapshot_position=flat["snapshot_position"].assign_attrs(extent=ends))
