"""What the kinds of walkers and of hard discs share."""

from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import PlainValidator, TypeAdapter

from ..schema import Number, Numbers, build_each, located
from .points import BoxSection, KernelSection

if TYPE_CHECKING:
    from ...core.parameters import Parametrised


def read_step(value: object) -> float | list[float] | KernelSection:
    if isinstance(value, dict):
        return KernelSection.model_validate(value)
    return TypeAdapter(Numbers if isinstance(value, list) else Number).validate_python(value)


# A length, a list of lengths, or the table of a kernel.
Step = Annotated[float | list[float] | KernelSection, PlainValidator(read_step)]


def _built(step: object) -> object:
    return step.build() if isinstance(step, KernelSection) else step


class MovingSection(BoxSection):
    """The keys are the arguments of the library's class of the name `builds`."""

    builds: ClassVar[str]

    def build(self) -> "Parametrised":
        import rwjax as rw

        make = getattr(rw, self.builds)
        keys, domain = self.given_for(make), self._domain()
        if "step" in keys:
            keys["step"] = build_each("model.step", keys["step"], _built)
        with located("model"):
            return make(domain, **keys)
