"""`kind = "lattice"`: agents on a lattice, with mechanisms and rules."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, BeforeValidator, PlainValidator, TypeAdapter

from ...core.errors import InputError
from ..schema import (
    Keyword,
    Keywords,
    Names,
    Number,
    Numbers,
    OneOrEach,
    Section,
    Whole,
    build_each,
    keyword,
    listed,
    located,
    per_species,
    snake,
)
from ..start import StartSection
from . import ModelSection


class FieldSection(Section):
    values: list[Any]
    scale: Number | None = None
    at: Keyword | None = None


def _number_or_field(value: Any) -> Any:
    return TypeAdapter(FieldSection if isinstance(value, dict) else Number).validate_python(value)


def _one_or_each(value: Any) -> Any:
    return [_number_or_field(part) for part in value] if isinstance(value, list) else _number_or_field(value)


Varying = Annotated[Any, PlainValidator(_number_or_field)]
ByAxis = Annotated[Any, PlainValidator(_one_or_each)]
Vector = Annotated[list[Varying], BeforeValidator(listed)]


Shape = Annotated[str, AfterValidator(lambda text: snake(text).replace("_", "-"))]


class NeighboursSection(Section):
    response: Numbers
    radius: Whole | None = None
    shape: Shape | None = None
    species: Names | None = None


def _with_fields(value: Any) -> Any:
    """Validated keys, with the library's Field for each table of values, and its Neighbours."""
    import rwjax as rw

    if isinstance(value, dict):
        return {key: _with_fields(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_with_fields(part) for part in value]
    if isinstance(value, NeighboursSection):
        try:
            return rw.Neighbours(**value.given())
        except InputError as error:
            # Otherwise `located` would take the key for one of the table that holds this one.
            raise InputError(str(error).replace("Neighbours.", "neighbours.", 1)) from None
    return rw.Field(**value.given()) if isinstance(value, FieldSection) else value


def _built(make: Any, section: Section) -> Any:
    return make(**_with_fields(section.given()))


class SignalSection(Section):
    diffusivity: Number
    decay: Number | None = None
    secretion: Number | None = None
    uptake: Number | None = None
    start: Varying = None
    species: Names | None = None


def _signal(table: Any) -> Any:
    fixed = isinstance(table, dict) and "values" in map(keyword, table)
    return (FieldSection if fixed else SignalSection).model_validate(table)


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

    def build(self) -> Any:
        import rwjax as rw

        keys = self.given("p")
        if keys.keys() & {"centre", "radius"} and keys.keys() != {"centre", "radius"}:
            raise InputError("A source is a block, with x, y or z, or a disc, with both centre and radius.")
        region: Any = rw.Disc if "centre" in keys else rw.Block
        return rw.Source(_with_fields(self.p), where=region(**keys))


class RuleSection(Section):
    rule: str
    p: Varying
    behind: Names | None = None
    bias: Vector | None = None
    phase: Keyword | None = None
    name: str | None = None
    neighbours: NeighboursSection | None = None


class Model(ModelSection):
    approximations: ClassVar[tuple[str, ...]] = ("continuum", "mean_field", "pair", "tagged")

    shape: Annotated[list[Whole], BeforeValidator(listed)]
    origin: OneOrEach | None = None
    spacing: Number | None = None
    boundary: Keywords = None
    geometry: Keyword | None = None
    obstacles: Annotated[list[StartSection], BeforeValidator(listed)] = []  # noqa: RUF012
    signal: Annotated[Any, PlainValidator(_signal)] = None
    exclusion: bool | None = None
    clock: Keyword | None = None
    time_step: Number | None = None
    species: Names | None = None
    move: Annotated[Any, PlainValidator(per_species(MoveSection))] = None
    birth: Annotated[Any, PlainValidator(per_species(BirthSection))] = None
    death: Annotated[Any, PlainValidator(per_species(DeathSection))] = None
    source: Annotated[Any, PlainValidator(per_species(SourceSection))] = None
    rules: Annotated[list[RuleSection], BeforeValidator(listed)] = []  # noqa: RUF012

    def build(self) -> Any:
        import rwjax as rw

        keys = self.given("kind", "rules", "obstacles")
        geometry = {key: keys.pop(key) for key in ("shape", "origin", "spacing", "boundary", "geometry") if key in keys}
        with located("model.obstacles"):
            if any(part.model_fields_set & {"values", "positions", "file"} for part in self.obstacles):
                raise InputError("An obstacle is a block, with x, y or z, or a disc, with centre and radius.")
            obstacles = [part.build(Path(), rw.start_from) for part in self.obstacles]
        lattice = rw.Lattice(**geometry, obstacles=obstacles)
        with located("model.signal"):
            diffuses = isinstance(self.signal, SignalSection)
            keys["signal"] = _built(rw.Signal, self.signal) if diffuses else _with_fields(self.signal)
        for key, mechanism in (("move", rw.Move), ("birth", rw.Birth), ("death", rw.Death)):
            if key in keys:
                keys[key] = build_each(f"model.{key}", keys[key], partial(_built, mechanism))
        keys["source"] = build_each("model.source", self.source, SourceSection.build)
        rules = []
        for number, section in enumerate(self.rules, 1):
            with located(f"model.rules[{number}]"):
                rules.append(rw.Rule(section.rule, **_with_fields(section.given("rule"))))
        return rw.LatticeModel(lattice, rules=rules, **keys)

    def place(self, coordinates: Any, model: Any) -> Any:
        from ...io.placing import start_from

        return start_from(coordinates, model=model)

    def always_observe(self, model: Any, start: Any) -> list[str]:
        from ...lattice.equations.events import varying_axes
        from ..start import varies_in_x

        patchy = 0 in varying_axes(model.table(), model.lattice.open[None]) or self.signal is not None
        uniform = model.lattice.domain.periodic[0] and not varies_in_x(start) and not patchy
        names = ["population"] if uniform else ["population", "profile", "moments"]
        return names + ["concentration"] * isinstance(self.signal, SignalSection)
