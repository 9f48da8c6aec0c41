"""The units of a fit's data, carried to its coordinates, values and estimates."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..continuum.custom import CustomODE, CustomPDE
from ..core.domain import AXES
from ..core.errors import InputError
from ..core.parameters import parameters
from ..core.units import units_of, with_units
from ..io.units import LENGTHS, TIMES, size_of
from ..lattice.mechanisms import MECHANISMS, Move, Setting
from ..lattice.model import LatticeModel
from .densities import parts_of
from .headings import headings_of
from .individuals import KINDS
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

    If any estimate's unit is known, `unit` has that of each parameter, or "". `scale` is the user's factor from the
    model's result to the measured values, if any.
    """
    tables, shared = _tables_in(data), shared_units(data)
    result = _with_physical(result, each_of(model), shared)
    readings = [reading for table in tables if (reading := getattr(table, "attrs", {}).get("reading")) is not None]
    if not readings:
        return result
    # The values of several tables have no one unit or name.
    counted = [table for table in tables if "value" in getattr(table, "columns", ())]
    is_one = len(counted) == 1 and len(np.unique(result.coords.get("observation_quantity", 0))) == 1
    units = shared | ({"x": shared["length"]} if "length" in shared else {}) | (units_of(counted[0]) if is_one else {})
    # The unit of each entry that the result may have, by the entry's name.
    named = {prefix + name: units.get(name) for name in ("time", *AXES) for prefix in ("", "observation_")}
    named |= {name + end: units.get("value") for name in _VALUES for end in ("", "_lower", "_upper", "_se")}
    named |= {f"noise_length_{axis}": units.get(axis) for axis in ("time", "x")}
    named |= {"location_sd": units.get("length"), "agent_time": units.get("time")}
    result = with_units(result, named).assign_attrs(reading="\n".join(map(str, readings)))
    # The names that the file gave its columns, for the axes of figures.
    headings = headings_of(counted[0]) if is_one else {}
    for role, name in (("time", "observation_time"), ("x", "observation_x"), ("value", "observed")):
        if role in headings and name in result.variables:
            result.variables[name].attrs["heading"] = headings[role]
    # A name in the user's own equation may mean anything.
    if any(isinstance(own, CustomPDE | CustomODE) for own in each_of(model)):
        return result
    # With a scale, a parameter such as the capacity is not in the unit of the values.
    if scale is not None or any("scale" in getattr(table, "columns", ()) for table in counted):
        units.pop("value", None)
    found = [_unit(str(name), units) for name in result["parameter"].values]
    return result.assign(unit=("parameter", np.array(found))) if any(found) else result


def _tables_in(data: object) -> list[object]:
    return list(data.values()) if isinstance(data, dict) else [data]


def _stated_units(data: object) -> dict[str, dict[str, bool]]:
    """The units of "time" and of "length" in the tables, each with whether their numbers are surely still in it.

    A column that has one value throughout may have been converted unseen.
    """
    found: dict[str, dict[str, bool]] = {"time": {}, "length": {}}
    for table in _tables_in(data):
        units, columns = units_of(table), {"time": "time", "length": "x"}
        if not isinstance(table, pd.DataFrame):
            continue
        if "tracks" in table and units.get("value", "").endswith("²"):
            units["length"], columns["length"] = units["value"].removesuffix("²"), "value"
        for name in found.keys() & units.keys():
            found[name][units[name]] = found[name].get(units[name]) or table[columns[name]].nunique() > 1
    return found


def shared_units(data: object) -> dict[str, str]:
    """The units of time and of length, where all the tables that have one agree."""
    return {name: min(own) for name, own in _stated_units(data).items() if len(own) == 1}


def require_like_units(data: Mapping[str, object]) -> None:
    """Refuse tables that are surely in unlike units, and warn of any that may be, as a frame may last one hour.

    A tracker's frames and pixels seldom match the counts, so beside tracks or exit times any doubt is refused.
    """
    has_agents = any(kind in data and "value" not in getattr(data[kind], "columns", ()) for kind in KINDS)
    for name, own in _stated_units(data).items():
        said = f"The tables give the {name} in {' and in '.join(sorted(own))}."
        sizes = {size_of(unit, TIMES if name == "time" else LENGTHS) for unit, is_sure in own.items() if is_sure}
        if len(sizes - {None}) > 1 or (has_agents and len(own) > 1):
            raise InputError(f"{said} Read them all with one {name}_unit.")
        if len(own) > 1:
            warnings.warn(
                f"{said} Their numbers were taken as they stand. If they differ, read them all with one {name}_unit.",
                stacklevel=1,
            )


def _with_physical(result: xr.Dataset, subjects: Sequence[object], units: Mapping[str, str]) -> xr.Dataset:
    """A result with the diffusivity or the rate that each probability of a lattice model stands for."""
    labels = [str(label) for label in result["parameter"].values]
    names, factors = [], []
    for label in labels:
        found = {_physical(subject, label.partition("[")[0], labels) for subject in subjects}
        name, factor = found.pop() if len(found) == 1 else ("", np.nan)
        names.append(name)
        factors.append(factor)
    if not any(names):
        return result
    scaled = {f"physical_{entry}": result[entry].values * factors for entry in ("estimate", "se", "lower", "upper")}
    named = {"physical": np.array(names), "physical_unit": np.array([_unit(name, units) for name in names])}
    result = result.assign({entry: ("parameter", values) for entry, values in named.items()})
    return result.assign({entry: (result["estimate"].dims, values) for entry, values in scaled.items()})


def _physical(subject: object, name: str, free: Sequence[str]) -> tuple[str, float]:
    """What a lattice's probability p stands for, and the factor that turns p into that. The name is "" if nothing.

    For the time step τ and the spacing δ in d dimensions, a rate is p / τ and a diffusivity is p δ² / (2 d τ). That
    holds along each axis if each has its own p. For longer steps, their mean square takes the place of δ².
    """
    model = next((part for part in parts_of(subject) if isinstance(part, LatticeModel)), None)
    # Such as "birth.p", "rules.infect.p" or "move.prey.p.x".
    mechanism, *owner = name.split(".")
    axis = owner.pop() if mechanism == "move" and owner and owner[-1] in AXES else None
    if model is None or owner[-1:] != ["p"] or mechanism not in (*MECHANISMS, "rules"):
        return "", np.nan
    if mechanism != "move":
        return "rate", 1 / model.time_step
    move = model.move.get(owner[0]) if isinstance(model.move, Mapping) else model.move
    if not isinstance(move, Move) or any(label.startswith("spacing") for label in free):
        return "", np.nan
    # By (step, axis), in spacings.
    entry = move.entries(1, Setting(model.lattice, tuple(model.species), model.exclusion, specialise=True))[0]
    steps = np.array(model.lattice.vectors(entry.pattern.steps(model.lattice)))
    # A step that lies along no axis, as on hexagons, mixes the p of several.
    if axis and (np.count_nonzero(steps, axis=1) > 1).any():
        return "", np.nan
    spacing = float(parameters(subject).get("spacing", model.lattice.spacing))
    return "diffusivity", float((steps**2).sum(axis=1).mean()) * spacing**2 / (2 * model.lattice.ndim * model.time_step)


def _unit(parameter: str, units: Mapping[str, str]) -> str:
    parts = [part for part in parameter.partition("[")[0].split(".") if part not in AXES and not part.isdecimal()]
    try:
        return _DIMENSIONS[parts[-1]].format_map(units)
    except (KeyError, IndexError):
        return ""
