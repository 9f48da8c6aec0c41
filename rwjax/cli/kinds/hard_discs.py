"""`kind = "hard-discs"`: rods, discs or spheres that jump and divide wherever there is room."""

from typing import Annotated, ClassVar

from pydantic import PlainValidator, TypeAdapter, ValidationInfo

from ..schema import Names, Number, Numbers, Scheduled
from ._moving import MovingSection, Step


def _once_or_by_species(one: object) -> PlainValidator:
    """For a key with one value, or a table of them by species. One step may be a table too, of a kernel."""

    def validate(value: object, info: ValidationInfo) -> object:
        named = isinstance(value, dict) and (one is not Step or value.keys() & set(info.data.get("species") or ()))
        if not named or not isinstance(value, dict):
            return TypeAdapter(one).validate_python(value)  # type: ignore[arg-type]
        firsts = {name: own.first if isinstance(own, Scheduled) else own for name, own in value.items()}
        found = TypeAdapter(dict[str, one]).validate_python(firsts)  # type: ignore[valid-type]
        return found | {name: own.schedule for name, own in value.items() if isinstance(own, Scheduled)}

    return PlainValidator(validate)


class Model(MovingSection):
    approximations: ClassVar[tuple[str, ...]] = ("continuum",)
    builds: ClassVar[str] = "HardDiscModel"

    species: Names | None = None
    radius: Annotated[float | dict[str, float], _once_or_by_species(Number)]
    step: Annotated[object, _once_or_by_species(Step)]
    rate: Annotated[float | dict[str, float] | None, _once_or_by_species(Number)] = None  # type: ignore[assignment]
    bias: Annotated[list[float] | dict[str, list[float]] | None, _once_or_by_species(Numbers)] = None
    birth_rate: Annotated[float | dict[str, float] | None, _once_or_by_species(Number)] = None
