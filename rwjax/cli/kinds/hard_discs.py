"""`kind = "hard-discs"`: rods, discs or spheres that jump and divide wherever there is room."""

from collections.abc import Callable
from typing import Annotated, ClassVar

from pydantic import PlainValidator, TypeAdapter, ValidationInfo

from ..schema import Names, Number, Numbers, Scheduled, table_of
from ._moving import MovingSection, Step, read_step


def _number(value: object) -> float:
    return TypeAdapter(Number).validate_python(value)


def _numbers(value: object) -> list[float]:
    return TypeAdapter(Numbers).validate_python(value)


def _once_or_by_species(read: Callable[[object], object]) -> PlainValidator:
    """For a key with one value, or a table of them by species. One step may be a table too, of a kernel."""

    def validate(value: object, info: ValidationInfo) -> object:
        species = set(info.data.get("species") or ())
        if not isinstance(value, dict) or (read is read_step and not value.keys() & species):
            return read(value)
        firsts = {name: own.first if isinstance(own, Scheduled) else own for name, own in value.items()}
        found = table_of(read, firsts)
        return found | {name: own.schedule for name, own in value.items() if isinstance(own, Scheduled)}

    return PlainValidator(validate)


class Model(MovingSection):
    approximations: ClassVar[tuple[str, ...]] = ("continuum",)
    builds: ClassVar[str] = "HardDiscModel"

    species: Names | None = None
    radius: Annotated[float | dict[str, float], _once_or_by_species(_number)]
    step: Annotated[Step | dict[str, Step], _once_or_by_species(read_step)]
    rate: Annotated[float | dict[str, float] | None, _once_or_by_species(_number)] = None
    bias: Annotated[list[float] | dict[str, list[float]] | None, _once_or_by_species(_numbers)] = None
    birth_rate: Annotated[float | dict[str, float] | None, _once_or_by_species(_number)] = None
