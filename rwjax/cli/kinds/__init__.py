"""One module for each `kind` of model: `kind = "lattice"` is the class `Model` of `lattice.py`.

A new family adds a module here, and its bundled scenarios to `../examples`. The module imports the library
only inside methods, so that a misspelt key is refused before JAX is loaded.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from ..schema import Entry, Keyword, Section
from ..start import PartSection, StartSection

if TYPE_CHECKING:
    import pandas as pd

    from ...core.parameters import Parametrised
    from ...ensemble.process import Observable
    from ...starts import StartLike


class ModelSection(Section):
    """The [model] table. A kind declares its keys as fields and implements `build`; the rest is optional."""

    kind: Keyword

    # The methods of the built model that `compare` may name. Each returns an equation for `solve`.
    approximations: ClassVar[tuple[str, ...]] = ()
    # Whether the built model is itself an equation, which `rwjax run` solves.
    is_equation: ClassVar[bool] = False
    # The `method` of a fit that names none.
    usual_fit: ClassVar[str] = "likelihood"
    # The schema of one part of [start]. Subclass it for a family with starts of its own.
    start_section: ClassVar[type[PartSection]] = StartSection

    @property
    def usual_approximation(self) -> str:
        """The one that is used where a scenario names none."""
        return self.approximations[0]

    def build(self) -> "Parametrised":
        """The library's model or equation. Build a sub-table inside `located("model.table")` or `build_each`."""
        raise NotImplementedError

    def build_in(self, folder: Path) -> "Parametrised":
        """`build`, for a kind that reads files from the scenario's folder."""
        return self.build()

    def place(self, coordinates: "pd.DataFrame", model: "Parametrised") -> "StartLike":
        """The start for a table of coordinates that [start] names as its `file`."""
        from ...io.placing import start_from

        return start_from(coordinates)

    def always_observe(self, model: "Parametrised", start: object) -> Sequence[str | Entry]:
        """The observables that every run has, as `observe` would list them. That adds to them."""
        return ["population"]

    def start_table(self, table: object) -> object:
        """The [start] table as the file has it, with any short form that this model allows written out."""
        return table

    def with_own_keys(self, message: str) -> str:
        """A message of the library, with the scenario's keys for the parts of the model that it names."""
        return message

    def observables(self) -> dict[str, Callable[..., "Observable"]]:
        """What `observe` may name: the classes of `rwjax.observe`, in lower case with underscores."""
        from ... import observe

        names = (name for name in observe.__all__ if name != "Custom")
        return {re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower(): getattr(observe, name) for name in names}
