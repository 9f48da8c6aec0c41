"""The base of all reaction-drift-diffusion equations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from ..core.domain import Domain
from ..core.errors import InputError
from ..core.starts import StartLike
from ..core.types import Keywords
from . import planning
from .balance import BalanceLaw
from .equation import System

if TYPE_CHECKING:
    from .symbolic import Terms


def checked_domain(domain: object) -> Domain:
    if not isinstance(domain, Domain):
        raise InputError(f"A PDE's first argument is a Domain, such as Domain(x=(0, 100)), not {domain!r}.")
    return domain


class PDE(BalanceLaw):
    """A balance law that can be solved and printed. `BalanceLaw` says what a subclass gives."""

    def discretise(
        self,
        start: StartLike,
        times: np.ndarray,
        *,
        cells: int | Sequence[int] | None = None,
        refine: int | None = None,
        axes: Sequence[str] | None = None,
    ) -> System:
        """Finite volumes, `refine` to a side of each of the result's `cells`, solved along `axes` only."""
        return planning.discretise(self, start, cells, refine, axes)

    def plan(self, start: StartLike, times: np.ndarray, variants: Sequence[Self], options: Keywords) -> Keywords:
        return planning.plan(self, start, variants, options)

    def terms(self, *, symbols: bool = False) -> "Terms":
        """D, f and R as SymPy expressions, with exact fractions for parameters or, with `symbols`, their names."""
        from .symbolic import terms

        return terms(self, symbols)

    def latex(self, *, symbols: bool = False) -> str:
        """The equation in LaTeX."""
        from .printing import pde_latex

        return pde_latex(self.terms(symbols=symbols))

    def text(self, *, symbols: bool = False) -> str:
        """The equation as `print` shows it."""
        from .printing import pde_text

        return pde_text(self.terms(symbols=symbols))

    def __str__(self) -> str:
        return self.text()

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"
