"""`kind = "points"`: agents in continuous space that are born, die, move and change species."""

from collections.abc import Callable
from operator import methodcaller
from typing import TYPE_CHECKING, ClassVar

from ...core.errors import InputError, choice
from ..schema import (
    Boundary,
    Keyword,
    ListOf,
    Names,
    Number,
    Numbers,
    PerSpecies,
    Section,
    Table,
    build_each,
    call,
    located,
    snake,
)
from ..start import varies_in_x
from . import ModelSection

if TYPE_CHECKING:
    from ...core.domain import Domain
    from ...core.parameters import Parametrised
    from ...points import Interaction
    from ...points.responses import Response
    from ...space.boxes.kernels import Kernel

_KERNELS = {"gaussian": "Gaussian", "top_hat": "TopHat", "exponential": "Exponential", "tabulated": "Tabulated"}
_RESPONSES = {"saturating": "Saturating", "threshold": "Threshold", "tabulated": "TabulatedResponse"}


class KernelSection(Section):
    kernel: Keyword = "gaussian"
    scale: Number
    values: Table | None = None

    def build(self) -> "Kernel | Interaction":
        return self._kernel()

    def _kernel(self) -> "Kernel":
        import rwjax as rw

        name = choice("kernel", snake(self.kernel).replace("tophat", "top_hat"), _KERNELS)
        if (name == "tabulated") != (self.values is not None):
            raise InputError('values and kernel = "tabulated" go together. Give both, or neither.')
        make = getattr(rw.points, _KERNELS[name])
        return make(**self.given_for(make))


class ResponseSection(Section):
    kind: Keyword
    half: Number | None = None
    power: Number | None = None
    level: Number | None = None
    values: Table | None = None
    scale: Number | None = None

    def build(self) -> "Response":
        import rwjax as rw

        try:
            with located("response"):
                return call(getattr(rw.points, _RESPONSES[choice("kind", self.kind, _RESPONSES)]), self.given("kind"))
        except InputError as error:
            # As a plain error, it gains the interaction's key too.
            raise InputError(str(error)) from None


class InteractionSection(KernelSection):
    strength: Number
    response: ResponseSection | None = None

    def build(self) -> "Interaction":
        import rwjax as rw

        response = None if self.response is None else self.response.build()
        return rw.points.Interaction(self.strength, self._kernel(), response)


# One table for all neighbours, or one for each of their species.
Interactions = PerSpecies[InteractionSection]


class BirthSection(Section):
    rate: Number
    dispersal: KernelSection
    neighbours: Interactions = None
    daughter: str | None = None


class DeathSection(Section):
    rate: Number | None = None
    competition: Interactions = None


class MoveSection(Section):
    rate: Number
    step: KernelSection
    neighbours: Interactions = None
    bias: Interactions = None


class ChangeSection(Section):
    source: str
    target: str
    rate: Number | None = None
    neighbours: Interactions = None


def _mechanism(key: str, section: Section | dict[str, Section], make: Callable[..., object]) -> object:
    """Build a mechanism, or one for each species, with the kernels and interactions inside it."""
    if isinstance(section, dict):
        return {species: _mechanism(f"{key}.{species}", own, make) for species, own in section.items()}
    arguments = section.given()
    for name, value in arguments.items():
        if isinstance(value, KernelSection | dict):
            arguments[name] = build_each(f"{key}.{name}", value, methodcaller("build"))
    with located(key):
        return make(**arguments)


def domain_of(size: list[float], origin: list[float] | None, boundary: Boundary | None) -> "Domain":
    """The box that these keys of [model] describe."""
    from ...core.domain import Domain

    with located("model.size"):
        if not 1 <= len(size) <= 3 or not all(0 < side < float("inf") for side in size):
            raise InputError(f"Give a length above 0 for each of one to three axes, not {size}.")
    origin = origin or [0.0] * len(size)
    with located("model.origin"):
        if len(origin) != len(size):
            raise InputError(f"Give one number for each of the {len(size)} axes, not {origin}.")
    extent = [(low, low + side) for low, side in zip(origin, size, strict=True)]
    return Domain(*extent) if boundary is None else Domain(*extent, boundary=boundary)


class BoxSection(ModelSection):
    """A model in continuous space."""

    size: Numbers
    origin: Numbers | None = None
    boundary: Boundary | None = None

    def _domain(self) -> "Domain":
        return domain_of(self.size, self.origin, self.boundary)

    def always_observe(self, model: "Parametrised", start: object) -> list[str]:
        uniform = self._domain().periodic[0] and not varies_in_x(start)
        return ["population"] if uniform else ["population", "profile"]


class Model(BoxSection):
    approximations: ClassVar[tuple[str, ...]] = ("mean_field", "pair", "perturbation", "triple")

    species: Names | None = None
    birth: PerSpecies[BirthSection] = None
    death: PerSpecies[DeathSection] = None
    move: PerSpecies[MoveSection] = None
    changes: ListOf[ChangeSection] = []

    def build(self) -> "Parametrised":
        import rwjax as rw

        keys = self.given_for(rw.PointModel)
        for key, make in (("birth", rw.points.Birth), ("death", rw.points.Death), ("move", rw.points.Move)):
            if key in keys:
                keys[key] = _mechanism(f"model.{key}", keys[key], make)
        numbered = enumerate(self.changes, 1)
        keys["changes"] = [_mechanism(f"model.changes[{k}]", section, rw.points.Change) for k, section in numbered]
        return rw.PointModel(self._domain(), **keys)

    def always_observe(self, model: "Parametrised", start: object) -> list[str]:
        return [*super().always_observe(model, start), "pair_correlation", "snapshots"]
