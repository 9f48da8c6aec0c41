"""From a model's density to the data's: agents on a site, in unit volume, or in a bin.

The `scale` of a row is the value that would be measured at a model's density of 1. The `subject` is a stochastic model
or an equation, and `free` names its parameters that are fitted.
"""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from ..core.domain import AXES, Domain
from ..core.errors import InputError
from ..core.parameters import parameters
from ..core.units import units_of
from ..ensemble.process import Model
from ..io.units import LENGTHS, known_unit, ratio
from ..space.sites.geometry import Lattice

# The unit of a density, as in "cells/mm²", "cells per mm^2" or "cells mm-2".
_PER_VOLUME = (
    re.compile(r"(?:/|\bper\s)\s*(?P<length>[^\W\d_²³]+)\^?(?P<power>[23²³]?)$"),
    re.compile(r"(?P<length>[^\W\d_²³]+)\^?[-−⁻](?P<power>[123¹²³])$"),
)
_POWERS = {"": 1, "1": 1, "¹": 1, "2": 2, "²": 2, "3": 3, "³": 3}
# Values that agree with their counts within this share were only rounded, as in a file.
_ROUNDED = 1e-3


def parts_of(subject: object) -> Iterator[object]:
    """A model or an equation, and in turn whatever it was made from."""
    while subject is not None:
        yield subject
        subject = getattr(subject, "model", None)


def space_of_agents(subject: object) -> Lattice | Domain | None:
    """Where the agents of a stochastic model live, also for one of its equations. Other equations have no agents."""
    models = [part for part in parts_of(subject) if isinstance(part, Model)]
    for name in ("lattice", "space", "domain"):
        for model in models:
            for holder in (model, getattr(model, "agents", None)):
                if isinstance(space := getattr(holder, name, None), Lattice | Domain):
                    return space
    return None


def with_density_scale(
    rows: pd.DataFrame, table: pd.DataFrame, subject: object, free: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Some `rows` of a `table` with the `scale` that it implies, if it says what its values are, and any warnings.

    It says so by the sides of each bin (bin_x, bin_y, bin_z) with the agents in it (bin_count), or by the unit that it
    was read with. The density of an equation without agents is in whatever unit the data have, and needs no scale.
    """
    if (space := space_of_agents(subject)) is None:
        return rows, []
    assumed: list[str] = []
    axes = [axis for axis in AXES if f"bin_{axis}" in rows]
    if "bin_count" in rows and axes:
        volume, dimensions = rows[[f"bin_{axis}" for axis in axes]].prod(axis=1), len(axes)
        if np.allclose(rows["value"] * volume, rows["bin_count"], _ROUNDED):
            # The volume, in the data's lengths, that a value counts the agents in.
            counted_in: float | pd.Series = 1.0
        elif np.allclose(rows["value"], rows["bin_count"], _ROUNDED):
            counted_in = volume
        else:
            return rows, [
                "The values no longer agree with the column bin_count, so they are taken to be in the model's own "
                "unit of density. Pass scale, the value at a density of 1, or drop that column to agree."
            ]
    elif (stated := _stated_unit(table)) is not None:
        counted_in, dimensions, assumed = stated
    else:
        return rows, []
    agents, notes = _agents_per_volume(subject, space, dimensions, free)
    return rows.assign(scale=counted_in * agents), [*assumed, *notes]


def _stated_unit(table: pd.DataFrame) -> tuple[float, int, list[str]] | None:
    """From a file's unit such as "cells/mm²": that volume in the unit of x, its dimensions, and any warning."""
    units = units_of(table)
    for pattern in _PER_VOLUME:
        if (found := pattern.search(units.get("value", ""))) and (length := known_unit(found["length"], LENGTHS)):
            power = _POWERS[found["power"]]
            if (size := ratio(length, units.get("x", ""))) is not None:
                return float(size) ** power, power, []
            note = (
                f"The values are in {units['value']}, but the unit of x is not known, so it is taken to be {length}. "
                "Give length_unit when you read the file, or pass scale, the value at a density of 1."
            )
            return 1.0, power, [note]
    return None


def _agents_per_volume(
    subject: object, space: Lattice | Domain, dimensions: int, free: Collection[str]
) -> tuple[float, list[str]]:
    """At a density of 1, the agents in a unit volume of so many dimensions, and any warning."""
    remedy = "Pass scale, the value at a density of 1."
    differing = f"The data are densities in {dimensions} dimensions, but the model has {space.ndim}"
    if isinstance(space, Domain):
        if dimensions == space.ndim:
            return 1.0, []
        return 1.0, [f"{differing}. They are taken as the model's densities all the same. {remedy}"]
    # In a domain a density is agents in unit volume already. On a lattice it is agents on a site.
    if "spacing" in free and "spacing" in parameters(subject):
        raise InputError(f"The size of a site turns the data into agents on a site, but spacing is free. {remedy}")
    spacing = float(parameters(subject).get("spacing", space.spacing))
    # An equation has `spacing` as a parameter, which may differ from that of its lattice.
    site = space.site_volume * (spacing / space.spacing) ** space.ndim
    if dimensions == space.ndim:
        return 1 / site, []
    # A site counts as one spacing long on each axis that only the data, or only the model, have.
    site *= spacing ** (dimensions - space.ndim)
    return 1 / site, [f"{differing}. A site is taken to measure {spacing:g} along every axis. {remedy}"]
