"""`kind = "growing"`: a lattice model whose x axis lengthens or shortens."""

from typing import Any, ClassVar

from ..schema import Keyword, Number
from . import lattice

_GROWTH = ("growth_rate", "law", "final_length")


class Model(lattice.Model):
    approximations: ClassVar[tuple[str, ...]] = ("continuum",)

    growth_rate: Number
    law: Keyword | None = None
    final_length: Number | None = None

    def given(self, *omit: str) -> dict[str, Any]:
        """The keys of the lattice model alone."""
        return super().given(*omit, *_GROWTH)

    def build(self) -> Any:
        import rwjax as rw

        growth = {key: getattr(self, key) for key in _GROWTH if key in self.model_fields_set}
        return rw.GrowingModel(super().build(), **growth)

    def place(self, coordinates: Any, model: Any) -> Any:
        return super().place(coordinates, model.model)

    def always_observe(self, model: Any, start: Any) -> list[str]:
        return super().always_observe(model.model, start)
