"""The contract between an equation and the solver.

An `Equation` holds parameters. Given a start, it makes a `System`: finitely many ODEs, with the quantities that can be
read from their state. `solve`, `integrate` and `fit` use nothing else. The *start* is the initial condition. A value is
*traced* while JAX compiles or differentiates, and Python cannot then test it.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Generic, Self

import numpy as np

from ..core.parameters import Parametrised
from ..core.schedule import by_stage
from ..core.types import Keywords, StartT
from . import stages
from .system import Stiffness, System, any_state

__all__ = ["Equation", "Stiffness", "System", "Typeset", "any_state"]

# A `Schedule` changes a parameter at given times, and a *stage* is the equation between two changes. These methods are
# written for constant parameters. With a schedule, the function beside each name calls the method for each stage.
_BY_STAGE: dict[str, Callable[..., object]] = {
    "discretise": stages.discretise,
    "plan": stages.plan,
    "terms": stages.terms,
    "latex": stages.latex,
    "text": stages.text,
    "__str__": stages.text,
}


class Equation(Parametrised, Generic[StartT]):
    """A deterministic model. `str(equation)` is stored with each solution, so subclasses should define it."""

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        for name, over_stages in _BY_STAGE.items():
            by_stage(cls, name, over_stages)

    @property
    def timed(self) -> bool:
        """Whether a term may change abruptly in time, as a user's function of t may."""
        return False

    @abc.abstractmethod
    def discretise(self, start: StartT, times: np.ndarray) -> System:
        """The ODEs from `start`, which will be solved to the (never traced) `times`.

        Parameters of the equation and the start may be traced, so shapes must not depend on their values.
        Subclasses add options as keyword-only arguments with defaults, and `solve` and `fit` pass them on.
        """

    def reaching(self, x: float, options: Keywords) -> Keywords:
        """Planned `options`, changed so that results reach this far along x, if the domain has no fixed end."""
        return options

    def plan(self, start: StartT, times: np.ndarray, variants: Sequence[Self], options: Keywords) -> Keywords:
        """`options` for `discretise`, completed by choices that do depend on the values of parameters.

        `variants` are untraced copies of this equation, such as those of a sweep, and the result must suit
        them all. It is not called where only traced values are known.
        """
        return options


class Typeset:
    """An equation that prints as its `text`, and shows its `latex` in a notebook."""

    @abc.abstractmethod
    def text(self, *, symbols: bool = False) -> str: ...

    @abc.abstractmethod
    def latex(self, *, symbols: bool = False) -> str: ...

    def __str__(self) -> str:
        return self.text()

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"
