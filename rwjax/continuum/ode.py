"""The base of equations for well-mixed populations."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.errors import finite_number
from ..core.layout import Layout
from ..core.parameters import as_leaf, numpy_for
from ..core.types import Numeric, Term, Values
from ..starts import Uniform, named_starts
from .equation import Equation, System, Typeset, any_state

# The amount at time 0: of the only species, or of each by name.
Amounts: TypeAlias = Numeric | Uniform | Mapping[str, Numeric | Uniform]


class ODE(Equation[Amounts], Typeset):
    """du_s/dt = R_s(u, t), for the amount u_s of each species s in a population without space.

    A subclass names its `species`. Its `reaction` gets arrays in a solve and SymPy symbols for printing, so write it in
    plain arithmetic. The start is a number, or a number for each species by name. The result is `population`.
    """

    if TYPE_CHECKING:
        # Type checkers would take an `AbstractVar` for an argument of every subclass's constructor.
        @property
        def species(self) -> tuple[str, ...]: ...
    else:
        species: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def reaction(self, u: Sequence[Term], t: Term) -> Sequence[Term]:
        """The growth R_s of each species."""

    def discretise(self, start: Amounts, times: np.ndarray) -> System:
        # The "10" is the example of a start that an error shows.
        named: Mapping[str, Numeric | Uniform] = named_starts(start, self.species, "10")
        return WellMixed(self, tuple(amount_of(named.get(name, 0.0)) for name in self.species))

    def text(self, *, symbols: bool = False) -> str:
        """The equation as `print` shows it.

        Args:
            symbols: Whether to write the parameters' names in place of their values.

        Returns:
            A line for each species. A rate that calls `jax.numpy` is shown only by its name, R. With a schedule, each
                stage follows the time at which it begins.

        Examples:
            >>> print(rw.equations.CustomODE(lambda u, k: -k * u, parameters={"k": 0.5}).text(symbols=True))
            du/dt = -k u
        """
        from .printing import ode_lines

        return ode_lines(self, symbols, latex=False)

    def latex(self, *, symbols: bool = False) -> str:
        r"""The equation in LaTeX, as a notebook shows it.

        Args:
            symbols: Whether to write the parameters' names in place of their values.

        Returns:
            The lines of `text` as one environment for math mode, without dollar signs.

        Examples:
            >>> print(rw.equations.Logistic(growth_rate=0.5).latex())
            \begin{aligned} \frac{du}{dt} &= 0.5 u \left(1 - u\right) \end{aligned}
        """
        from .printing import ode_lines

        return ode_lines(self, symbols, latex=True)


def amount_of(start: object) -> Values:
    """The amount of one species at time 0, from a number or from a `Uniform` start."""
    if isinstance(start, Uniform):
        start = start.level if start.count is None else start.count
    return finite_number("The start of an equation without space", as_leaf(start))


class WellMixed(System[Values]):
    """An `ODE` with its start, as the solver takes it. The state is a vector with the amount of each species."""

    ode: ODE
    start: tuple[Values, ...]

    def initial(self) -> Values:
        return numpy_for(self.start).stack(self.start)

    def rate(self, t: Array, y: Values) -> Array:
        return jnp.stack([jnp.asarray(r, y.dtype) for r in self.ode.reaction(list(y), t)])

    def sizes(self, y: Values) -> list[Array]:
        return list(jnp.abs(y))

    @property
    def timed(self) -> bool:
        return self.ode.timed

    def timed_terms(self, t: Array) -> object:
        return self.ode.reaction(list(jnp.asarray(any_state(len(self.start)), t.dtype)), t) if self.timed else ()

    def observe(self, y: Values) -> dict[str, Values]:
        return {"population": y}

    def layouts(self) -> dict[str, Layout]:
        return {"population": Layout({"species": list(self.ode.species)}, "number of agents")}
