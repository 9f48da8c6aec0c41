"""What the solver integrates: finitely many ODEs, with the quantities that can be read from their state."""

import abc
from collections.abc import Mapping
from typing import Generic, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.compiling import bounded_jit
from ..core.layout import Layout
from ..core.types import Numeric, StateT, Values

# The memory for each unknown: a step of the solver holds about 24 copies of the state, in float64.
BYTES_FOR_AN_UNKNOWN = 24 * 8.0


class Stiffness(NamedTuple):
    """Bounds on a system's fastest rates, in units of 1/time. Their sum bounds the Jacobian's eigenvalues.

    `decay` covers diffusion and reactions: 4D/h² on each axis of cells of width h, or twice the fastest rate of leaving
    a state. `transport` covers waves and drift: 4|v|/h on each axis. If an Euler step of 2 / (decay + transport) keeps
    the state within its bounds, the explicit method does too. NaN stops the solve, for `System.check` to explain.
    """

    decay: Numeric
    transport: Numeric = 0.0


class LocalTerms(NamedTuple):
    """∂v/∂t = reaction v − drift ∂v/∂x + diffusion ∂²v/∂x², for a small disturbance v of a uniform state.

    Each field is a square matrix, with a row and a column for each unknown of one cell, such as each species.
    """

    reaction: Values
    drift: Values
    diffusion: Values


def any_state(species: int) -> np.ndarray:
    """An arbitrary density for each species, at which no terms of an equation are likely to cancel."""
    return np.sqrt(np.arange(2, species + 2) / 7.3) / species


class System(eqx.Module, Generic[StateT]):
    """The ODEs dy/dt = rate(t, y). Array fields are traced, so changing their values never recompiles.

    A state is any pytree of real arrays: an array, or nested tuples and dicts of them. All methods but `layouts` and
    `check` run under `jit`, where arrays are *traced*: they have shapes, but no values that Python can test.
    """

    @abc.abstractmethod
    def initial(self) -> StateT:
        """The state at time 0. The solver converts it to JAX's default precision."""

    @abc.abstractmethod
    def rate(self, t: jax.Array, y: StateT) -> StateT:
        """dy/dt, with the structure and shapes of `y`."""

    @abc.abstractmethod
    def observe(self, y: StateT) -> Mapping[str, Values]:
        """The results for one state, such as `population`, `profile` and `density`, shaped as in `layouts`."""

    def observe_each(self, states: StateT) -> Mapping[str, Values]:
        """The results for states with a leading axis of time."""
        return _observe(self, states)

    @abc.abstractmethod
    def layouts(self) -> dict[str, Layout]:
        """The dimensions and coordinates of each result. Keep `species` even if there is only one."""

    def stiffness(self, t: jax.Array, y: StateT) -> Stiffness | None:
        """Bounds on the fastest rates. With None, the solver estimates them and relies on error control."""
        return None

    def sizes(self, y: StateT) -> list[jax.Array]:
        """The largest magnitude in each part of the state with units of its own. These set the default `atol`."""
        return [jnp.stack([jnp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(y)]).max()]

    @property
    def timed(self) -> bool:
        """Whether a term may jump in time, so that the solver must find the jumps and stop at them. Never traced."""
        return False

    @property
    def has_events(self) -> bool:
        """Whether it is `Eventful`, and has conditions at which its state jumps. Never traced."""
        return False

    def timed_terms(self, t: jax.Array) -> object:
        """If `timed`, the terms at time t for any fixed state and a few places. Their use of t shows the jumps."""
        return ()

    def local_terms(self, y: StateT, axis: int) -> LocalTerms | None:
        """The exact linearisation about a state of one cell, for waves along an axis, if the equation is a local PDE.

        With None, `rwjax.dispersion` reads the linearisation from the response of `rate` to a disturbance of one cell.
        """
        return None

    def for_stepping(self) -> Self:
        """The same ODEs without the fields that only the results need, so that changing those compiles no solver."""
        return self

    def staged(self) -> "System":
        """The same ODEs with a state that means the same at all parameters, as a schedule of parameters needs."""
        return self

    def check(self, times: np.ndarray, states: StateT) -> list[str]:
        """Raise RunError if the solution cannot be used, and return a sentence for each warning about it.

        `states` is the state as NumPy arrays, with a leading axis for `times`. After a failed solve it holds
        what was reached, ending with the last good state, so that the error can name the cause.
        """
        return []


@bounded_jit
def _observe(system: System[StateT], states: StateT) -> Mapping[str, Values]:
    return jax.vmap(system.observe)(states)
