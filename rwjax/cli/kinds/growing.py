"""`kind = "growing"`: a lattice model whose x axis lengthens or shortens."""

from typing import TYPE_CHECKING, ClassVar

from ..schema import Keyword, Number
from . import lattice

if TYPE_CHECKING:
    import pandas as pd

    from ...core.parameters import Parametrised
    from ...starts import StartLike


def _at_first(model: "Parametrised") -> "Parametrised":
    """The lattice model of time 0."""
    import rwjax as rw

    assert isinstance(model, rw.GrowingModel)
    return model.model


class Model(lattice.Model):
    approximations: ClassVar[tuple[str, ...]] = ("continuum",)

    growth_rate: Number
    law: Keyword | None = None
    final_length: Number | None = None

    def build(self) -> "Parametrised":
        import rwjax as rw

        return rw.GrowingModel(self._lattice_model(), **self.given_for(rw.GrowingModel))

    def place(self, coordinates: "pd.DataFrame", model: "Parametrised") -> "StartLike":
        return super().place(coordinates, _at_first(model))

    def always_observe(self, model: "Parametrised", start: object) -> list[str]:
        return super().always_observe(_at_first(model), start)
