"""`kind = "agents"`: agents whose rates are formulas, on a lattice, in a domain or well mixed."""

import re
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

from pydantic import PlainValidator, TypeAdapter, model_validator

from ...core.errors import InputError, choice
from ..rasters import Raster, names_a_file, read_values
from ..schema import (
    Entry,
    Keyword,
    ListOf,
    Names,
    Number,
    Numbers,
    Parameters,
    Section,
    Whole,
    keyword,
    located,
    or_formula,
    table_of,
)
from ..start import varies_in_x
from .lattice import FieldSection, LatticeSection
from .points import KernelSection, domain_of

if TYPE_CHECKING:
    import pandas as pd

    from ... import AgentModel, Domain, Lattice
    from ...core.parameters import Parametrised
    from ...starts import StartLike

# The library's name for a part of the model, such as mechanisms.0.rate or fields.food.source. Quoted text is matched
# too, only so that it can be passed over.
_LIBRARY_KEY = re.compile(
    r"""(?<!\w)'[^'\n]*'(?!\w)|"[^"\n]*"|"""
    r"(?<![\w./\\])(?P<group>mechanisms(?=\.\d)|crowds|fields|traits|variables|parameters)\.(?P<rest>\w+(?:\.\w+)*)"
)
# The scale of a kernel or of a Field is a parameter, and sweeps and fits know it by the library's name.
_PARAMETER = re.compile(r"\.scale(\.\d+)?$")


def _formula(value: object) -> float | str:
    return value if isinstance(value, str) else TypeAdapter(Number).validate_python(value)


def _step(value: object) -> float | str | KernelSection:
    return KernelSection.model_validate(value) if isinstance(value, dict) else _formula(value)


def _sides(value: object) -> float | str | dict[str, float | str]:
    if isinstance(value, dict):
        return table_of(_formula, {keyword(side): own for side, own in value.items()})
    return _formula(value)


def _is_fixed(table: object) -> bool:
    return names_a_file(table) or (isinstance(table, dict) and "values" in map(keyword, table))


def _fixed(table: object) -> FieldSection:
    """A table that names a file stands for the `values` that the file holds."""
    return FieldSection.model_validate({"values": table} if names_a_file(table) else table)


def _substance_start(value: object) -> float | Raster | FieldSection:
    if isinstance(value, dict):
        return _fixed(value)
    return read_values(value) if isinstance(value, list) else _formula(value)


Formula = Annotated[float | str, or_formula(Number)]
# A formula by each of the user's names, whose letter case is kept.
Formulas = dict[str, Formula]
Vector = ListOf[Formula]
# A formula for a length, or the table of a kernel.
Step = Annotated[float | str | KernelSection, PlainValidator(_step)]


def _built(key: str, value: object) -> object:
    """The library's object for a table, whose keys are its arguments. Any other value passes through."""
    import rwjax as rw

    if isinstance(value, PartOfModel):
        arguments = {name: _built(f"{key}.{name}", own) for name, own in value.given("kind").items()}
        with located(key):
            return getattr(rw.agents, value.class_name())(**arguments)
    with located(key):
        if isinstance(value, KernelSection):
            return value.build()
        return rw.Field(**value.given()) if isinstance(value, FieldSection) else value


class PartOfModel(Section):
    """A table whose keys are the arguments of a class: those of `MoveSection` are those of `rw.agents.Move`."""

    species: Names | None = None

    @classmethod
    def class_name(cls) -> str:
        return cls.__name__.removesuffix("Section")


class Reaching(PartOfModel):
    """A part that weighs neighbours by their distance."""

    kernel: KernelSection | None = None
    radius: Whole | None = None

    @model_validator(mode="before")
    @classmethod
    def _gather_kernel(cls, table: object) -> object:
        """A kernel's keys may stand among the table's own, as they do in an interaction of points."""
        if not isinstance(table, dict):
            return table
        kernel = {key: own for key, own in table.items() if keyword(key) in KernelSection.model_fields}
        if not kernel or any(isinstance(own, dict) for own in kernel.values()):
            return table
        return {key: own for key, own in table.items() if key not in kernel} | {"kernel": kernel}


class CrowdSection(Reaching):
    weight: Formula | None = None


class SubstanceSection(PartOfModel):
    start: Annotated[float | Raster | FieldSection | None, PlainValidator(_substance_start)] = None
    diffusivity: Formula | None = None
    reaction: Formula | None = None
    source: Formula | None = None
    cells: ListOf[Whole] | None = None
    sides: Annotated[float | str | Formulas | None, PlainValidator(_sides)] = None


class MechanismSection(PartOfModel):
    kind: Keyword


class JumpSection(MechanismSection):
    rate: Formula
    bias: Vector | None = None
    weight: Formula | None = None
    accept: Formula | None = None


class MoveSection(JumpSection):
    step: Step | None = None
    traits: Formulas | None = None


class BirthSection(JumpSection):
    dispersal: Step | None = None
    daughter: Formulas | None = None
    parent: Formulas | None = None
    to: str | None = None
    parent_to: str | None = None


class DeathSection(MechanismSection):
    rate: Formula


class ChangeSection(MechanismSection):
    rate: Formula
    traits: Formulas | None = None
    to: str | None = None


class MeetSection(MechanismSection, Reaching):
    rate: Formula
    partner: Names | None = None
    traits: Formulas | None = None
    partner_traits: Formulas | None = None
    to: str | None = None
    partner_to: str | None = None
    kills: bool | None = None


class FlowSection(MechanismSection):
    drifts: Formulas | None = None
    noise: Formulas | None = None


class ForceSection(MechanismSection):
    formula: Formula
    reach: Number
    partner: Names | None = None


class WhenSection(MechanismSection):
    condition: Formula
    variables: Formulas

    @model_validator(mode="after")
    def _no_species(self) -> Self:
        if self.species is not None:
            raise InputError(
                "A when is of the whole realisation. Remove species, and use count(NAME) in its condition."
            )
        return self


_TABLES = (MoveSection, BirthSection, DeathSection, ChangeSection, MeetSection, FlowSection, ForceSection, WhenSection)
# The table of each `kind` of mechanism.
MECHANISMS: dict[str, type[MechanismSection]] = {table.class_name().lower(): table for table in _TABLES}


def _mechanism(table: object) -> MechanismSection:
    kinds = [own for key, own in table.items() if keyword(key) == "kind"] if isinstance(table, dict) else []
    if not kinds:
        raise InputError(f"Give each its own [[model.mechanisms]], with a kind from: {', '.join(MECHANISMS)}.")
    return MECHANISMS[choice("kind", keyword(str(kinds[0])), MECHANISMS)].model_validate(table)


def _field(table: object) -> FieldSection | SubstanceSection:
    return _fixed(table) if _is_fixed(table) else SubstanceSection.model_validate(table)


def _scenario_key(found: re.Match[str]) -> str:
    """The scenario's key for a match of `_LIBRARY_KEY`. The library counts mechanisms from 0, and a scenario from 1."""
    if found["group"] is None or _PARAMETER.search(found[0]):
        return found[0]
    if found["group"] != "mechanisms":
        return f"model.{found[0]}"
    index, point, rest = found["rest"].partition(".")
    return f"model.mechanisms[{int(index) + 1}]{point}{rest}" if index.isdecimal() else found[0]


class Model(LatticeSection):
    """The space is a lattice if `shape` is given, a domain if `size` is, and otherwise none."""

    size: Numbers | None = None
    time_step: Number | None = None
    species: Names | None = None
    parameters: Parameters | None = None
    traits: Formulas | None = None
    variables: Formulas | None = None
    crowds: dict[str, CrowdSection] = {}
    fields: dict[str, Annotated[FieldSection | SubstanceSection, PlainValidator(_field)]] = {}
    mechanisms: ListOf[Annotated[MechanismSection, PlainValidator(_mechanism)]] = []

    approximations: ClassVar[tuple[str, ...]] = ("continuum", "mean_field")
    # The model itself is fitted, since an equation can be far from it, and some models have none.
    usual_fit: ClassVar[str] = "ensemble"

    @model_validator(mode="after")
    def _one_space(self) -> Self:
        given = [key for key in self.given("kind") if key in LatticeSection.model_fields]
        if self.shape is not None and self.size is not None:
            raise InputError("shape gives a lattice, and size a domain. Remove one.")
        if self.size is not None and (stray := [key for key in given if key not in ("origin", "boundary")]):
            raise InputError(f"{stray[0]} is for a lattice. Remove it, or give a shape in place of the size.")
        if self.is_well_mixed and given:
            raise InputError(f"{given[0]} needs a space. Add a shape for a lattice or a size for a domain.")
        return self

    @property
    def is_well_mixed(self) -> bool:
        return self.shape is None and self.size is None

    @property
    def usual_approximation(self) -> str:
        return "mean_field" if self.is_well_mixed else "continuum"

    def _corner(self, axes: int) -> list[float] | None:
        """The origin of a domain. One number serves every axis, as it does on a lattice."""
        if self.origin is None:
            return None
        return list(self.origin) if isinstance(self.origin, tuple) else [self.origin] * axes

    def _space(self) -> "Lattice | Domain | None":
        if self.size is not None:
            return domain_of(self.size, self._corner(len(self.size)), self.boundary)
        return None if self.shape is None else self._lattice()

    def build(self) -> "AgentModel":
        import rwjax as rw

        space, keys = self._space(), self.given_for(rw.AgentModel)
        keys["crowds"] = {name: _built(f"model.crowds.{name}", own) for name, own in self.crowds.items()}
        keys["fields"] = {name: _built(f"model.fields.{name}", own) for name, own in self.fields.items()}
        keys["mechanisms"] = [_built(f"model.mechanisms[{k}]", own) for k, own in enumerate(self.mechanisms, 1)]
        return rw.AgentModel(space, **keys)

    def start_table(self, table: object) -> object:
        """In a well-mixed population, `prey = 100` stands for `prey.count = 100`."""
        if not self.is_well_mixed or not isinstance(table, dict):
            return table
        return {
            key: {"count": own} if key in (self.species or ()) and not isinstance(own, dict | list) else own
            for key, own in table.items()
        }

    def place(self, coordinates: "pd.DataFrame", model: "Parametrised") -> "StartLike":
        import rwjax as rw

        assert isinstance(model, rw.AgentModel)
        return rw.start_from(coordinates, model=model)

    def always_observe(self, model: "Parametrised", start: object) -> list[str | Entry]:
        substances = [name for name, own in self.fields.items() if isinstance(own, SubstanceSection)]
        usual: list[str | Entry] = ["population"]
        if (domain := getattr(model, "domain", None)) is not None:
            is_even = domain.periodic[0] and not (varies_in_x(start) or self.fields or "obstacles" in self.given())
            # In three dimensions a profile is a projection, which hides what a slice shows.
            usual += [] if is_even or domain.ndim == 3 else ["profile"]
        return [*usual, *(Entry.model_validate({"name": "concentration", "field": name}) for name in substances)]

    def with_own_keys(self, message: str) -> str:
        return _LIBRARY_KEY.sub(_scenario_key, message).replace("model: model.", "model.", 1)
