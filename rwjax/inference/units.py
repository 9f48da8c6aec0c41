"""The units of a fit's data, carried to its coordinates, values and estimates."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..continuum.custom import CustomODE, CustomPDE
from ..core.domain import AXES
from ..core.units import units_of, with_units
from .statement import each_of

# By the last part of a parameter's name. Others are pure numbers, or have units that depend on the model.
_DIMENSIONS = {
    "diffusivity": "{length}²/{time}",
    **dict.fromkeys(("velocity", "speed"), "{length}/{time}"),
    **dict.fromkeys(("rate", "growth_rate", "birth_rate", "decay", "infection", "recovery"), "1/{time}"),
    **dict.fromkeys(("spacing", "radius", "final_length"), "{length}"),
    "capacity": "{value}",
}
_VALUES = ("observed", "fitted", "curve", "prediction")


def in_units(result: xr.Dataset, model: object, data: object, scale: float | None = None) -> xr.Dataset:
    """A result with the units that its data were read with, and the account of that reading as text.

    If any estimate's unit is known, `unit` has that of each parameter, or "".
    """
    if (reading := getattr(data, "attrs", {}).get("reading")) is None:
        return result
    units = units_of(data)
    named = {prefix + name: units.get(name) for name in ("time", *AXES) for prefix in ("", "observation_")}
    named |= {name + end: units.get("value") for name in _VALUES for end in ("", "_lower", "_upper", "_se")}
    result = with_units(result, named).assign_attrs(reading=str(reading))
    # A name in the user's own equation may mean anything.
    if any(isinstance(own, CustomPDE | CustomODE) for own in each_of(model)):
        return result
    if scale is not None or "scale" in getattr(data, "columns", ()):
        units.pop("value", None)
    found = [_unit(str(name), units) for name in result["parameter"].values]
    return result.assign(unit=("parameter", np.array(found))) if any(found) else result


def _unit(parameter: str, units: Mapping[str, str]) -> str:
    parts = [part for part in parameter.partition("[")[0].split(".") if part not in AXES and not part.isdecimal()]
    try:
        return _DIMENSIONS[parts[-1]].format_map(units)
    except (KeyError, IndexError):
        return ""
