"""Events of a system: its state jumps at the moment when a condition on that state becomes true.

The moment is found within a step, and derivatives see it move with the parameters. `constant` stops derivatives.
"""

import abc
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.types import Numeric, StateT, Values
from .adapters import Inner, Step, Wrapping
from .steppers import constant
from .system import System

# The shares of a step at which its conditions are asked, since one may hold only for a while.
_ASKED = np.linspace(0, 1, 9)[1:]
# The share of a step that lies just inside either end, whatever breaks there.
_INSIDE = 1e-6
# After an event, at least this share of the step is left to take.
_LEAST_LEFT = 1e-9


class Eventful(System[StateT]):
    """A system with conditions. Its state remembers which of them held, so that each acts only as it becomes true."""

    @abc.abstractmethod
    def is_due(self, t: Array, y: StateT) -> Array:
        """Whether a condition holds that did not before."""

    @abc.abstractmethod
    def levels(self, t: Array, y: StateT) -> Array:
        """Smooth functions, of which one changes its sign whenever a condition turns."""

    @abc.abstractmethod
    def fired(self, t: Array, y: StateT) -> StateT:
        """The state after the events that are due."""

    @abc.abstractmethod
    def released(self, t: Array, y: StateT) -> StateT:
        """The state that has forgotten the conditions which no longer hold."""


class WithEvents(Wrapping[StateT, Inner]):
    """A solver that goes on from an event within its step. An infinite error rejects a step with two events."""

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Numeric,
        t1: Numeric,
        y0: StateT,
        args: Eventful[StateT],
        solver_state: Inner,
        made_jump: bool | Values,
    ) -> "Step[StateT, Inner]":
        """One step of the wrapped solver, with any event that becomes due within it. `args` is the system.

        The step from `t0` to `t1` is first taken as if there were no event, and the conditions are asked along the way.
        If one is due, its moment is found, the event is fired, and the rest of the step is taken again from there.
        Diffrax gets the new state, its error, the data for interpolation, the solver's state and the outcome.
        """
        start, stop = jnp.asarray(t0), jnp.asarray(t1)
        y0 = args.released(start + _INSIDE * (stop - start), y0)
        plain = self.solver.step(terms, t0, t1, y0, args, solver_state, made_jump)
        plain_end, plain_error, _, plain_state, _ = plain
        path = _between(args, start, stop, y0, plain_end)
        asked = constant(stop - (1 - jnp.asarray(_ASKED, start.dtype)) * (stop - start))
        is_due = jax.vmap(lambda t: args.is_due(t, path(t)))(asked)

        def with_event() -> "Step[StateT, Inner]":
            moment = _moment(args, path, constant(start), asked[is_due.argmax()])
            after = args.fired(moment, path(moment))
            # A step of no length has no meaning for an implicit method.
            resumed = moment + constant(jnp.minimum(moment, stop - _LEAST_LEFT * (stop - start)) - moment)
            # True is `made_jump`: the solver must not reuse the rate from before the event.
            y1, error, dense, state, result = self.solver.step(terms, resumed, t1, after, args, plain_state, True)
            again = jnp.where(args.is_due(stop, y1), jnp.inf, 0)
            error = jax.tree.map(lambda first, second: abs(first) + abs(second) + again, plain_error, error)
            return y1, error, dense | {"y0": y0}, state, result

        y1, error, dense, state, result = lax.cond(is_due.any(), with_event, lambda: plain)
        return args.released(stop, y1), error, dense, state, result


def _between(system: System[StateT], start: Array, stop: Array, y0: StateT, y1: StateT) -> Callable[[Array], StateT]:
    """The state as a function of time within a step: Hermite's cubic through the states and the rates at both ends."""
    length = stop - start
    slopes = system.rate(start + _INSIDE * length, y0), system.rate(stop - _INSIDE * length, y1)

    def at(t: Array) -> StateT:
        share = (t - start) / jnp.where(length > 0, length, 1)

        def cubic(first: Array, last: Array, leaving: Array, arriving: Array) -> Array:
            rise = last - first
            bend = (1 - share) * (leaving * length - rise) - share * (arriving * length - rise)
            return first + share * (rise + (1 - share) * bend)

        return jax.tree.map(cubic, y0, y1, *slopes)

    return at


def _moment(system: Eventful[StateT], path: Callable[[Array], StateT], before: Array, due: Array) -> Array:
    """The time at which an event becomes due, between the times `before` and `due`. `path` gives the state at a time.

    It is found by bisection. Newton's step towards the root of the level that has turned is then added with its value
    taken off again, which leaves the derivative of the moment with respect to the parameters.
    """

    def halved(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (span[0] + span[1]) / 2
        is_due = system.is_due(middle, path(middle))
        return jnp.where(is_due, span[0], middle), jnp.where(is_due, middle, span[1])

    def levels(t: Array) -> Array:
        return system.levels(t, path(t))

    # The search stops well short of the rounding, and one more span puts the moment safely on the far side.
    low, high = lax.fori_loop(0, jnp.finfo(due.dtype).nmant * 3 // 5, halved, (before, due))
    moment = constant(jnp.minimum(2 * high - low, due))
    # Each level at the moment, and its derivative by time.
    level, slope = jax.jvp(levels, (moment,), (jnp.ones_like(moment),))
    # The root of the level that has turned moves with the parameters. That changes no value, only derivatives.
    turned = (jnp.sign(levels(constant(low))) != jnp.sign(level)) & jnp.isfinite(slope) & (slope != 0)
    k = turned.argmax()
    return moment + jnp.where(turned[k], constant(level[k]) - level[k], 0) / constant(jnp.where(turned[k], slope[k], 1))
