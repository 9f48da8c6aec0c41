"""One module for each `kind` of model: `kind = "lattice"` is the class `Model` of `lattice.py`.

A new family adds a module here, and its bundled scenarios to `../examples`. The module imports the library
only inside methods, so that a misspelt key is refused before JAX is loaded.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from ..schema import Keyword, Section
from ..start import StartSection

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class ModelSection(Section):
    """The [model] table. A kind declares its keys as fields and implements `build`; the rest is optional."""

    kind: Keyword

    # The methods of the built model that `compare` may name. Each returns an equation for `solve`.
    approximations: ClassVar[tuple[str, ...]] = ()
    # The schema of one part of [start]. Subclass it for a family with starts of its own.
    start_section: ClassVar[type[Section]] = StartSection

    def build(self) -> Any:
        """The library's model. Wrap the building of a sub-table in `located("model.table")` or `build_each`."""
        raise NotImplementedError

    def build_in(self, folder: Path) -> Any:
        """`build`, for a kind that reads files from the scenario's folder."""
        return self.build()

    def place(self, coordinates: Any, model: Any) -> Any:
        """The start for a table of coordinates that [start] names as its `file`."""
        from ...io.placing import start_from

        return start_from(coordinates)

    def always_observe(self, model: Any, start: Any) -> list[str]:
        """The names of the observables that every run has; `observe` adds to them."""
        return ["population"]

    def observables(self) -> dict[str, Any]:
        """What `observe` may name: the classes of `rwjax.observe`, in lower case with underscores."""
        from ... import observe

        names = (name for name in observe.__all__ if name != "Custom")
        return {re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower(): getattr(observe, name) for name in names}

    def figure(self, result: "xarray.Dataset") -> "Figure":
        """The run's figure.png. `result` holds the ensemble and its approximations."""
        from ... import plot

        return plot.overview(result)
