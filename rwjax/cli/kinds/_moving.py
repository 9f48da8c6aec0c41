"""What the kinds of walkers and of hard discs share."""

from typing import Annotated, Any, ClassVar

from pydantic import PlainValidator, TypeAdapter

from ..schema import Number, Numbers, build_each, located
from .points import BoxSection, KernelSection


def _step(value: Any) -> Any:
    return TypeAdapter(
        KernelSection if isinstance(value, dict) else Numbers if isinstance(value, list) else Number
    ).validate_python(value)


# A length, a list of lengths, or the table of a kernel.
Step = Annotated[Any, PlainValidator(_step)]


def _built(step: object) -> object:
    return step.build() if isinstance(step, KernelSection) else step


class MovingSection(BoxSection):
    """The keys are the arguments of the library's class of the name `builds`."""

    builds: ClassVar[str]

    rate: Number | None = None

    def build(self) -> Any:
        import rwjax as rw

        keys, domain = self.given("kind", "size", "origin", "boundary"), self._domain()
        if "step" in keys:
            keys["step"] = build_each("model.step", keys["step"], _built)
        with located("model"):
            return getattr(rw, self.builds)(domain, **keys)

    def always_observe(self, model: Any, start: Any) -> list[str]:
        from ..start import varies_in_x

        return ["population", *([] if model.domain.periodic[0] and not varies_in_x(start) else ["profile"])]
