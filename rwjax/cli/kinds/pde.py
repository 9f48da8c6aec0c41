"""`kind = "pde"`: a reaction-drift-diffusion equation whose terms are formulas."""

from typing import TYPE_CHECKING, Annotated

from pydantic import PlainValidator

from ..schema import Boundary, Number, Numbers, list_of, listed
from ._custom import CustomSection, Term, term

if TYPE_CHECKING:
    from ...core.parameters import Parametrised


def _once_or_by_axis(value: object) -> object:
    return list_of(term, value) if isinstance(value, list) else term(value)


class Model(CustomSection):
    x: Numbers
    y: Numbers | None = None
    z: Numbers | None = None
    boundary: Boundary | None = None
    diffusivity: Annotated[object, PlainValidator(_once_or_by_axis)] = None
    flux: Annotated[object, PlainValidator(_once_or_by_axis)] = None
    reaction: Term = None
    ceiling: Number | None = None

    def build(self) -> "Parametrised":
        import rwjax as rw

        domain, keys = rw.Domain(**self.given_for(rw.Domain)), self.given_for(rw.equations.CustomPDE)
        keys["species"] = self._species(self.reaction, *listed(self.diffusivity), *listed(self.flux))
        return rw.equations.CustomPDE(domain, **keys)
