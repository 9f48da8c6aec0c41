"""An ensemble and its approximations in one Dataset, where `profile_pair` is the profile by "pair"."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..core.domain import AXES
from ..core.errors import InputError, unknown
from ..core.sweep import columns_in

Approximations = xr.Dataset | Mapping[str, xr.Dataset] | None

# Along these an approximation is a smooth curve, so it may be read between its points.
_INTERPOLATED = ("x", "y", "z", "r")
_STATISTICS = ("sd", "se", "each")


def combine(ensemble: xr.Dataset, approximations: Approximations = None, *, moments: bool = False) -> xr.Dataset:
    """Add each approximation's quantities to the ensemble's, at the ensemble's coordinates.

    A quantity is a variable with a standard error, as `profile` has `profile_se`. An approximation's *label* is its key
    in the dict, and the attribute `approximations` lists the labels. With `moments`, the mean and the variance of
    position are worked out from an approximation's density.
    """
    given = {} if approximations is None else approximations
    named = {"approximation": given} if isinstance(given, xr.Dataset) else given
    if not isinstance(named, Mapping) or not all(isinstance(d, xr.Dataset) for d in (ensemble, *named.values())):
        raise InputError('Give the result of simulate, then one of solve or several by name: {"pair": closure}.')
    result = ensemble.copy()
    for label, other in named.items():
        if label in _STATISTICS or label == "mean" or label in ensemble.dims:
            raise InputError(f"An approximation cannot be named {label!r}. Choose another name.")
        _require_same_rows(ensemble, other, label)
        other = _with_moments(other) if moments else other
        for name in (name for name in quantities(ensemble) if name in other):
            result[f"{name}_{label}"] = _like(other[name], ensemble[name], label)
    result = result.assign_coords(ensemble.coords)  # An approximation's would lack any units.
    return result.assign_attrs(approximations=json.dumps(list(dict.fromkeys([*labels(ensemble), *named]))))


def _require_same_rows(ensemble: xr.Dataset, other: xr.Dataset, label: str) -> None:
    """The rows of two tables of parameters are matched by their labels, so those must stand for the same values."""
    if not (columns_in(ensemble) and columns_in(other)):
        return
    for name in columns_in(ensemble):
        if name not in other.coords or (abs(ensemble[name] - other[name]) > 1e-9 * abs(ensemble[name])).any():
            raise InputError(f"The rows of {label!r} differ from the ensemble's in {name}. Sweep both with one table.")


def _with_moments(solution: xr.Dataset) -> xr.Dataset:
    """A solution with the mean and the variance of an agent's position, from its density."""
    if "density" not in solution or not (axes := [axis for axis in AXES if axis in solution["density"].dims]):
        return solution
    share = solution["density"] / solution["density"].sum(axes)
    means = {axis: (share * share[axis]).sum(axes, skipna=False) for axis in axes}
    variances = [(share * (share[axis] - mean) ** 2).sum(axes, skipna=False) for axis, mean in means.items()]
    mean, variance = xr.concat(list(means.values()), "axis"), xr.concat(variances, "axis")
    return solution.assign(position_mean=mean, position_variance=variance).assign_coords(axis=axes)


def labels(result: xr.Dataset) -> list[str]:
    """The names of the approximations in a result."""
    return list(json.loads(result.attrs.get("approximations", "[]")))


def quantities(result: xr.Dataset) -> list[str]:
    """The names of the quantities that are ensemble means."""
    return [str(name) for name in result.data_vars if f"{name}_se" in result]


def statistics(result: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """The mean, sd and se of a quantity."""
    if name not in quantities(result):
        raise unknown("quantity of the ensemble", name, quantities(result))
    return {"mean": result[name], "sd": result[f"{name}_sd"], "se": result[f"{name}_se"]}


def approximations_of(result: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """The approximations of a quantity by name, without those that have no value for it."""
    found = {label: result[f"{name}_{label}"] for label in labels(result) if f"{name}_{label}" in result}
    return {label: array for label, array in found.items() if array.notnull().any()}


def swept(array: xr.DataArray) -> list[str]:
    """The dimensions of swept parameters, which come before time. One may be named like an axis."""
    dims = [str(dim) for dim in array.dims if dim != "realisation"]
    return dims[: dims.index("time")] if "time" in dims else []


def _like(array: xr.DataArray, target: xr.DataArray, label: str) -> xr.DataArray:
    """An approximation's `array` at the coordinates of the ensemble's `target`, and NaN where it has none.

    It is interpolated along space, and matched to within rounding along anything else. `label` names it in errors.
    """
    # A field whose cells are not those of the ensemble's other results has axes of its own, such as `food_x`.
    own_axes = {axis: f"{target.name}_{axis}" for axis in AXES if f"{target.name}_{axis}" in target.dims}
    array = array.rename({axis: own for axis, own in own_axes.items() if axis in array.dims})
    for dim in array.dims:
        # An axis along which the ensemble has no coordinates can be matched only by position.
        if dim not in target.coords and array.sizes[dim] == target.sizes.get(dim):
            continue
        if dim not in target.coords:
            raise InputError(f"The {target.name} of {label!r} varies with {dim}, and the ensemble's does not.")
        have, want = array[dim].values, np.atleast_1d(target[dim].values)
        if have.dtype.kind not in "iuf":
            array = array.reindex({dim: want})
            continue
        # Single precision is allowed for, but never so much that a neighbour could be taken for the same place.
        slack = 1e-6 * float(max(np.ptp(have), np.abs(have).max()))
        slack = min(slack, 0.01 * np.diff(np.unique(have).astype(float)).min(initial=np.inf))
        if have.shape == want.shape and np.allclose(have, want, rtol=0, atol=slack):
            array = array.assign_coords({dim: want})
        elif dim in (*_INTERPOLATED, *own_axes.values()) and dim not in swept(target) and len(have) > 1:
            array = array.interp({dim: want})
        else:
            array = array.sortby(dim).reindex({dim: want}, method="nearest", tolerance=slack)
    array = array.squeeze([dim for dim in array.dims if dim not in target.dims]).reset_coords(drop=True)
    return array.astype(float).broadcast_like(target).transpose(*target.dims)
