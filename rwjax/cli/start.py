"""The [start] table: one part or several, for one species or for each."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from ..core.errors import InputError
from .schema import Number, Numbers, Section, Whole, call, located

_SHAPES = {
    "block": ("x", "y", "z"),
    "disc": ("centre", "radius"),
    "values": ("values",),
    "positions": ("positions",),
    "file": ("file",),
}


class StartSection(Section):
    """One part of a start. Its keys say which: a block, a disc, densities, positions, a file, or else uniform."""

    x: Numbers | None = None
    y: Numbers | None = None
    z: Numbers | None = None
    centre: Numbers | None = None
    radius: Number | None = None
    density: Number | None = None
    count: Whole | None = None
    values: list[Any] | None = None
    positions: list[Numbers] | None = None
    file: Any = None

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

    def build(self, folder: Path, place: Callable[[Any], Any]) -> Any:
        """The library's start. A `file` is read from `folder`, and `place` makes a start of its coordinates."""
        from ..core.starts import Block, Density, Disc, Positions, Uniform

        if self.file is not None:
            return place(self._coordinates(folder))
        if self.positions is not None:
            return Positions(self.positions)
        if self.values is not None:
            return Density(self.values)
        region: Any = Uniform if not self._shapes else Disc if self.radius is not None else Block
        return region(**self.given())

    def _coordinates(self, folder: Path) -> Any:
        from ..io.coordinates import read_coordinates

        options = dict(self.file) if isinstance(self.file, dict) else {"path": self.file}
        if not isinstance(path := options.pop("path", None), str):
            raise InputError('file must be a path in quotes, or a table such as { path = "cells.csv", scale = 0.65 }.')
        return call(read_coordinates, options, folder / path)


def build_start(start: Any, folder: Path, place: Callable[[Any], Any], key: str = "start") -> Any:
    """The library's form of a validated [start]: a list of parts, or a dict of such lists by species."""
    if isinstance(start, dict):
        return {species: build_start(parts, folder, place, f"{key}.{species}") for species, parts in start.items()}
    built = []
    for number, part in enumerate(start, 1):
        with located(key if len(start) == 1 else f"{key}[{number}]"):
            built.append(part.build(folder, place))
    return built[0] if len(built) == 1 else built


def varies_in_x(start: Any) -> bool:
    """Whether a built start may have a density that depends on x."""
    from ..core.starts import Block, Uniform

    if isinstance(start, dict | list):
        return any(map(varies_in_x, start.values() if isinstance(start, dict) else start))
    return not (isinstance(start, Uniform) or (isinstance(start, Block) and start.x is None))
