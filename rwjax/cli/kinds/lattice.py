"""`kind = "lattice"`: agents on a square lattice, with mechanisms and rules."""

from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, PlainValidator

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
    listed,
    located,
    per_species,
)
from . import ModelSection


class MoveSection(Section):
    p: Number
    bias: Numbers | None = None
    adhesion: Number | None = None


class BirthSection(Section):
    p: Number


class DeathSection(Section):
    p: Number
    crowding: Number | None = None


class RuleSection(Section):
    rule: str
    p: Number
    behind: Names | None = None
    bias: Numbers | None = None
    phase: Keyword | None = None
    name: str | None = None


class Model(ModelSection):
    approximations: ClassVar[tuple[str, ...]] = ("continuum", "mean_field", "pair")

    shape: Annotated[list[Whole], BeforeValidator(listed)]
    origin: OneOrEach | None = None
    spacing: Number | None = None
    boundary: Keywords = None
    exclusion: bool | None = None
    clock: Keyword | None = None
    time_step: Number | None = None
    species: Names | None = None
    move: Annotated[Any, PlainValidator(per_species(MoveSection))] = None
    birth: Annotated[Any, PlainValidator(per_species(BirthSection))] = None
    death: Annotated[Any, PlainValidator(per_species(DeathSection))] = None
    rules: Annotated[list[RuleSection], BeforeValidator(listed)] = []  # noqa: RUF012

    def build(self) -> Any:
        import rwjax as rw

        keys = self.given("kind", "rules")
        geometry = {key: keys.pop(key) for key in ("shape", "origin", "spacing", "boundary") if key in keys}
        lattice = rw.Lattice(**geometry)
        for key, mechanism in (("move", rw.Move), ("birth", rw.Birth), ("death", rw.Death)):
            if key in keys:
                keys[key] = build_each(f"model.{key}", keys[key], lambda s, make=mechanism: make(**s.given()))  # type: ignore[misc]
        rules = []
        for number, section in enumerate(self.rules, 1):
            with located(f"model.rules[{number}]"):
                rules.append(rw.Rule(section.rule, **section.given("rule")))
        return rw.LatticeModel(lattice, rules=rules, **keys)

    def place(self, coordinates: Any, model: Any) -> Any:
        from ...io.measuring import start_from

        return start_from(coordinates, model=model)

    def always_observe(self, model: Any, start: Any) -> list[str]:
        from ..start import varies_in_x

        uniform = model.lattice.domain.periodic[0] and not varies_in_x(start)
        return ["population"] if uniform else ["population", "profile", "moments"]
