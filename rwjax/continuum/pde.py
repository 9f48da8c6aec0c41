"""The base of all reaction-drift-diffusion equations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from ..core.domain import Domain
from ..core.errors import InputError
from ..core.types import Keywords
from ..starts import StartLike
from . import planning
from .balance import BalanceLaw
from .equation import System, Typeset
from .volumes import FiniteVolumes

if TYPE_CHECKING:
    from .symbolic import Terms


def checked_domain(domain: object) -> Domain:
    if not isinstance(domain, Domain):
        raise InputError(f"A PDE's first argument is a Domain, such as Domain(x=(0, 100)), not {domain!r}.")
    return domain


class PDE(BalanceLaw, Typeset):
    """A reaction-drift-diffusion equation on a box, for the density u_s of each species s:

        ∂u_s/∂t = ∇·(Σ_r D_sr ∇u_r − f_s) + R_s

    A model's `continuum()` returns one, and so do the classes of `rw.equations` that take a domain.
    """

    def discretise(
        self,
        start: StartLike,
        times: np.ndarray,
        *,
        cells: int | Sequence[int] | None = None,
        refine: int | None = None,
        axes: Sequence[str] | None = None,
    ) -> System:
        """The PDE as ODEs for its averages over the cells of a grid. An option that is None gets its default.

        `cells` is the result's number of cells along each axis, and the solver cuts each cell into `refine` parts along
        each of the named `axes`. Along any other axis the density is constant.
        """
        return self.extended(planning.discretise(self.plain(), start, cells, refine, axes))

    def plain(self) -> "PDE":
        """The same equation with its coefficients worked out, so that the solver need not do so at each step."""
        return self

    def extended(self, volumes: FiniteVolumes) -> System:
        """The ODEs to solve, given the finite volumes of the `plain` equation. A subclass may add terms or results."""
        return volumes

    def plan(self, start: StartLike, times: np.ndarray, variants: Sequence[Self], options: Keywords) -> Keywords:
        return planning.plan(self, start, variants, options)

    def terms(self, *, symbols: bool = False) -> "Terms":
        """The diffusivity D, the flux f and the reaction R as SymPy expressions, to analyse or to compare with a paper.

        Args:
            symbols: Whether each parameter is a symbol of its name, in place of an exact fraction.

        Returns:
            The `Terms`. A term that calls `jax.numpy` cannot take symbols, and is an undefined function such as R(u).

        Raises:
            InputError: If the terms change with a schedule. Take the terms of [`at_time`][rwjax.at_time].

        Examples:
            >>> porous = rw.equations.PorousFisher(rw.Domain(x=(0, 100)), diffusivity=0.25, growth_rate=0.1)
            >>> terms = porous.terms()
            >>> terms.diffusivity[0][0][0], terms.reaction[0].diff(terms.u[0]).subs(terms.u[0], 0)
            (u/4, 1/10)
        """
        from .symbolic import terms

        return terms(self, symbols)

    def latex(self, *, symbols: bool = False) -> str:
        r"""The equation in LaTeX, as a notebook shows it.

        Args:
            symbols: Whether to write the parameters' names in place of their values.

        Returns:
            The lines of `text` as one environment for math mode, without dollar signs.

        Examples:
            >>> print(rw.equations.Diffusion(rw.Domain(x=(0, 100)), diffusivity=0.25).latex())
            \begin{aligned} \frac{\partial u}{\partial t} &= ... \\ D &= 0.25 \end{aligned}
        """
        from .printing import pde_latex

        return pde_latex(self.terms(symbols=symbols))

    def text(self, *, symbols: bool = False) -> str:
        """The equation as `print` shows it.

        Args:
            symbols: Whether to write the parameters' names in place of their values.

        Returns:
            A line for each species, and then one for each of the `terms` that is not 0. With a schedule, each stage
                follows the time at which it begins.

        Examples:
            >>> print(rw.equations.FisherKPP(rw.Domain(x=(0, 100)), diffusivity=0.25, growth_rate=0.1).text())
            ∂u/∂t = ∂/∂x(D ∂u/∂x) + R(u)
              D = 0.25
              R(u) = 0.1 u (1 - u)
        """
        from .printing import pde_text

        return pde_text(self.terms(symbols=symbols))
