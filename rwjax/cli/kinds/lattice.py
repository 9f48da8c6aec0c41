"""`kind = "lattice"`: agents on a lattice, with mechanisms and rules."""

import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import AfterValidator, PlainValidator, TypeAdapter

from ...core.errors import InputError
from ..rasters import Raster, names_a_file, read_values
from ..schema import (
    Boundary,
    Built,
    Keyword,
    ListOf,
    Names,
    Number,
    Numbers,
    OneOrEach,
    Parameters,
    PerSpecies,
    Section,
    Table,
    Whole,
    build_each,
    build_numbered,
    hyphenated,
    keyword,
    listed,
    located,
)
from ..start import StartSection
from . import ModelSection

if TYPE_CHECKING:
    import pandas as pd

    from ... import Lattice, LatticeModel, Rule, Source
    from ...core.parameters import Parametrised
    from ...starts import StartLike


class FieldSection(Section):
    values: Raster
    scale: Number | None = None
    at: Keyword | None = None


def _number_or_field(value: object) -> float | FieldSection:
    return TypeAdapter(FieldSection if isinstance(value, dict) else Number).validate_python(value)


def _one_or_each(value: object) -> float | FieldSection | list[float | FieldSection]:
    return [_number_or_field(part) for part in value] if isinstance(value, list) else _number_or_field(value)


Varying = Annotated[float | FieldSection, PlainValidator(_number_or_field)]
ByAxis = Annotated[float | FieldSection | list[float | FieldSection], PlainValidator(_one_or_each)]
Vector = ListOf[Varying]
Shape = Annotated[str, AfterValidator(hyphenated)]


class NeighboursSection(Section):
    response: Table
    radius: Whole | None = None
    shape: Shape | None = None
    species: Names | None = None
    parameters: Parameters | None = None


def _with_fields(key: str, value: object) -> object:
    """A key's value, with the library's Field for each table of values, and its Neighbours."""
    import rwjax as rw

    if isinstance(value, list):
        return [_with_fields(key, part) for part in value]
    if not isinstance(value, FieldSection | NeighboursSection):
        return value
    try:
        return (rw.Field if isinstance(value, FieldSection) else rw.Neighbours)(**value.given())
    except InputError as error:
        # Otherwise `located` would take the key for one of the table that holds this one.
        raise InputError(re.sub(r"^(Field|Neighbours)\.", f"{key}.", str(error))) from None


def _built(make: Callable[..., Built], section: Section, *omit: str) -> Built:
    """Call the library's class `make` with the keys of a table."""
    return make(**{key: _with_fields(key, value) for key, value in section.given(*omit).items()})


class SignalSection(Section):
    diffusivity: Number
    decay: Number | None = None
    secretion: Number | None = None
    uptake: Number | None = None
    start: Varying | None = None
    species: Names | None = None


def _signal(table: object) -> FieldSection | SignalSection:
    fixed = isinstance(table, dict) and "values" in map(keyword, table)
    return FieldSection.model_validate(table) if fixed else SignalSection.model_validate(table)


class MoveSection(Section):
    p: ByAxis
    bias: Vector | None = None
    adhesion: Number | None = None
    chemotaxis: Number | None = None
    neighbours: NeighboursSection | None = None
    radius: Whole | None = None
    shape: Shape | None = None


class BirthSection(Section):
    p: Varying
    neighbours: NeighboursSection | None = None
    radius: Whole | None = None
    shape: Shape | None = None


class DeathSection(Section):
    p: Varying
    crowding: Number | None = None
    neighbours: NeighboursSection | None = None


class SourceSection(Section):
    p: Varying
    x: Numbers | None = None
    y: Numbers | None = None
    z: Numbers | None = None
    centre: Numbers | None = None
    radius: Number | None = None

    def build(self) -> "Source":
        import rwjax as rw

        keys = self.given("p")
        if keys.keys() & {"centre", "radius"} and keys.keys() != {"centre", "radius"}:
            raise InputError("A source is a block, with x, y or z, or a disc, with both centre and radius.")
        region = rw.Disc(**keys) if "centre" in keys else rw.Block(**keys)
        return _built(partial(rw.Source, where=region), self, *keys)


class RuleSection(Section):
    rule: str
    p: Varying
    behind: Names | None = None
    bias: Vector | None = None
    phase: Keyword | None = None
    name: str | None = None
    neighbours: NeighboursSection | None = None

    def build(self) -> "Rule":
        import rwjax as rw

        return _built(partial(rw.Rule, self.rule), self, "rule")


def _obstacles(value: object) -> list[StartSection] | Raster:
    if isinstance(value, str) or names_a_file(value):
        return read_values(value)
    return TypeAdapter(list[StartSection]).validate_python(listed(value))


# Blocks and discs, a formula of position, or a file.
Obstacles = Annotated[list[StartSection] | Raster, PlainValidator(_obstacles)]


class LatticeSection(ModelSection):
    """A [model] table that has the arguments of `Lattice` among its keys."""

    shape: ListOf[Whole] | None = None
    origin: OneOrEach | None = None
    spacing: Number | None = None
    boundary: Boundary | None = None
    geometry: Keyword | None = None
    obstacles: Obstacles = []

    def _lattice(self) -> "Lattice":
        import rwjax as rw

        keys = self.given_for(rw.Lattice)
        if isinstance(parts := keys.get("obstacles"), list):
            with located("model.obstacles"):
                if any(part.model_fields_set & {"values", "positions", "file"} for part in parts):
                    raise InputError("An obstacle is a block, with x, y or z, or a disc, with centre and radius.")
                keys["obstacles"] = [part.region() for part in parts]
        return rw.Lattice(**keys)


class Model(LatticeSection):
    approximations: ClassVar[tuple[str, ...]] = ("continuum", "mean_field", "pair", "tagged")

    shape: ListOf[Whole]
    signal: Annotated[FieldSection | SignalSection | None, PlainValidator(_signal)] = None
    exclusion: bool | None = None
    clock: Keyword | None = None
    time_step: Number | None = None
    species: Names | None = None
    move: PerSpecies[MoveSection] = None
    birth: PerSpecies[BirthSection] = None
    death: PerSpecies[DeathSection] = None
    source: PerSpecies[SourceSection] = None
    rules: ListOf[RuleSection] = []

    def build(self) -> "Parametrised":
        return self._lattice_model()

    def _lattice_model(self) -> "LatticeModel":
        import rwjax as rw

        lattice, keys = self._lattice(), self.given_for(rw.LatticeModel)
        with located("model.signal"):
            if self.signal is not None:
                keys["signal"] = _built(rw.Signal if isinstance(self.signal, SignalSection) else rw.Field, self.signal)
        for key, mechanism in (("move", rw.Move), ("birth", rw.Birth), ("death", rw.Death)):
            if key in keys:
                keys[key] = build_each(f"model.{key}", keys[key], partial(_built, mechanism))
        keys["source"] = build_each("model.source", self.source, SourceSection.build)
        keys["rules"] = build_numbered("model.rules", self.rules, RuleSection.build)
        return rw.LatticeModel(lattice, **keys)

    def place(self, coordinates: "pd.DataFrame", model: "Parametrised") -> "StartLike":
        import rwjax as rw

        assert isinstance(model, rw.LatticeModel)
        return rw.start_from(coordinates, model=model)

    def always_observe(self, model: "Parametrised", start: object) -> list[str]:
        import rwjax as rw

        from ...lattice.equations.events import varying_axes
        from ..start import varies_in_x

        assert isinstance(model, rw.LatticeModel)
        # A density profile along x is flat unless the sides, the start, the rules, obstacles or a signal shape it.
        patchy = 0 in varying_axes(model.table(), model.lattice.open[None]) or self.signal is not None
        uniform = model.lattice.domain.periodic[0] and not varies_in_x(start) and not patchy
        names = ["population"] if uniform else ["population", "profile", "moments"]
        return [*names, "concentration"] if isinstance(self.signal, SignalSection) else names
