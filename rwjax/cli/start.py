"""The [start] table: one part or several, for one species or for each."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

from pydantic import model_validator

from ..core.errors import InputError
from .rasters import Raster
from .schema import Number, Numbers, Section, Whole, build_numbered, call, located

if TYPE_CHECKING:
    import pandas as pd

    from ..core.domain import Domain
    from ..starts import Region, StartLike


class Place(NamedTuple):
    """What makes a start of a table of coordinates, and the model's traits, which its columns may give."""

    start_of: Callable[["pd.DataFrame"], "StartLike"]
    traits: Sequence[str] = ()


_SHAPES = {
    "block": ("x", "y", "z"),
    "disc": ("centre", "radius"),
    "values": ("values",),
    "positions": ("positions",),
    "file": ("file",),
}


class PartSection(Section):
    """One part of a start."""

    def build(self, folder: Path, place: Place) -> object:
        """What the model takes as a start. A `file` is read from `folder`, and its coordinates go to `place`."""
        raise NotImplementedError


Parts: TypeAlias = Sequence[PartSection]


class StartSection(PartSection):
    """The keys say which start it is: a block, a disc, densities, positions, a file, or else uniform."""

    x: Numbers | None = None
    y: Numbers | None = None
    z: Numbers | None = None
    centre: Numbers | None = None
    radius: Number | None = None
    density: Number | None = None
    count: Whole | None = None
    values: Raster | None = None
    positions: list[Numbers] | None = None
    file: object = None

    @property
    def _shapes(self) -> list[str]:
        return [shape for shape, keys in _SHAPES.items() if self.model_fields_set.intersection(keys)]

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        shapes, given = self._shapes, self.model_fields_set
        if len(shapes) > 1 or (set(shapes) - {"block", "disc"} and given & {"density", "count"}):
            keys = ", ".join(self.given())
            raise InputError(f"The keys {keys} do not go together. Remove some, or give each part its own [[start]].")
        if shapes == ["disc"] and not given >= {"centre", "radius"}:
            raise InputError("A disc needs both centre and radius. Add the missing one.")
        if not given:
            raise InputError("The start is empty. Give a block such as x = [-10, 10], or a density or a count.")
        return self

    def build(self, folder: Path, place: Place) -> "StartLike":
        from ..starts import Density, Positions

        if self.file is not None:
            return place.start_of(self._coordinates(folder, place.traits))
        if self.positions is not None:
            return Positions(self.positions)
        if self.values is not None:
            return Density(**self.given())
        return self.region()

    def region(self) -> "Region":
        """The block, the disc or the whole domain."""
        from ..starts import Block, Disc, Uniform

        keys = self.given()
        return Uniform(**keys) if not self._shapes else Disc(**keys) if self.radius is not None else Block(**keys)

    def _coordinates(self, folder: Path, traits: Sequence[str]) -> "pd.DataFrame":
        """The coordinates in the start's file. Unless the scenario says which columns give traits, their names do.

        `traits` names the numbers that the model's agents carry, such as a size. The file lies in the scenario's
        `folder`. It is read twice if the columns of traits have to be found: the first time only for the headings that
        were left out.
        """
        from ..io.coordinates import read_coordinates
        from ..io.traits import unread_traits

        options = dict(self.file) if isinstance(self.file, dict) else {"path": self.file}
        if not isinstance(path := options.pop("path", None), str):
            raise InputError('file must be a path in quotes, or a table such as { path = "cells.csv", scale = 0.65 }.')
        if traits and "traits" not in options:
            with warnings.catch_warnings(action="ignore"):
                # `found` has, by trait, the heading of any unused column that is named like it.
                options["traits"] = found = unread_traits(call(read_coordinates, options, folder / path), traits)
            if found:
                pairs = ", ".join(f'{name} = "{heading}"' for name, heading in found.items())
                warnings.warn(
                    f"{path}: these traits were taken from the columns of their names: {', '.join(found)}. "
                    f'To agree, write file = {{ path = "{path}", traits = {{ {pairs} }} }}, or else `ignore` them.',
                    stacklevel=1,
                )
        return call(read_coordinates, options, folder / path)


def build_start(start: Parts | dict[str, Parts], folder: Path, place: Place, key: str = "start") -> object:
    """The library's form of a validated [start]: a list of parts, or a dict of such lists by species."""
    if isinstance(start, dict):
        return {species: build_start(parts, folder, place, f"{key}.{species}") for species, parts in start.items()}
    if len(start) != 1:
        return build_numbered(key, start, lambda part: part.build(folder, place))
    with located(key):
        return start[0].build(folder, place)


def check_formulas(start: object, domain: "Domain", key: str = "start") -> None:
    """Refuse a formula in a built start that reads an axis which the domain lacks."""
    from ..formulas.functions import check_axes

    if isinstance(start, dict):
        for species, own in start.items():
            check_formulas(own, domain, f"{key}.{species}")
    elif isinstance(start, list):
        for number, part in enumerate(start, 1):
            check_formulas(part, domain, f"{key}[{number}]")
    else:
        check_axes(f"{key}.values", getattr(start, "values", None), domain.ndim)


def varies_in_x(start: object) -> bool:
    """Whether a built start may have a density that depends on x."""
    from ..starts import Block, Uniform

    if isinstance(start, dict | list):
        return any(map(varies_in_x, start.values() if isinstance(start, dict) else start))
    return not (isinstance(start, Uniform) or (isinstance(start, Block) and start.x is None))
