"""`kind = "continuum"`: a named equation, whose parameters are the other keys of [model]."""

from typing import TYPE_CHECKING, ClassVar

from ...core.errors import InputError, choice
from ..schema import Boundary, Number, Numbers, OneOrEach, call, hyphenated, located
from . import ModelSection

if TYPE_CHECKING:
    from ...core.parameters import Parametrised


class Model(ModelSection):
    is_equation: ClassVar[bool] = True

    equation: str
    x: Numbers | None = None
    y: Numbers | None = None
    z: Numbers | None = None
    boundary: Boundary | None = None
    diffusivity: OneOrEach | None = None
    velocity: OneOrEach | None = None
    growth_rate: Number | None = None
    capacity: Number | None = None

    def build(self) -> "Parametrised":
        from ...continuum.equations import BY_NAME
        from ...continuum.pde import PDE
        from ...core.domain import Domain

        with located("model.equation"):
            make = BY_NAME[choice("equation", hyphenated(self.equation), BY_NAME)]
        box = self.given_for(Domain)
        values = self.given("kind", "equation", *box)
        if not issubclass(make, PDE):
            return call(make, box | values)
        if self.x is None:
            raise InputError("The equation needs a domain. Add its ends, such as x = [0, 1900].")
        return call(make, values, Domain(**box))
