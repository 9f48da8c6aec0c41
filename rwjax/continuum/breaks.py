"""Steps that end where an equation changes abruptly in time.

A *break* is a time at which a term jumps or has a kink. Breaks are found as the solve goes, so they may depend on
traced parameters, and derivatives see them move.

A *switch* is a comparison or the like that the equation's terms make of the time, as `switches.py` finds them. Its
`position` changes at a break, and its `level` is a smooth function that has a root there. `constant` stops derivatives.
"""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.layout import Layout
from ..core.types import Numeric, StateT, Values
from .adapters import Adapted, Step, Wrapping
from .equation import Stiffness, System
from .steppers import FIRST_STEP, constant
from .switches import Switch, switches

# A step is searched at this many times, then the first gap with a change, and so on down to rounding.
_SAMPLES = 16
# What no switch shows, such as a pulse from a callback, is still met by steps no longer than this share of the run.
_LONGEST_STEP = 1 / 128

# The state of the solver or the controller that is wrapped.
Inner = TypeVar("Inner")


class _Gap(NamedTuple):
    """A span of time, and the switches that change in it."""

    start: Array
    stop: Array
    changed: Array


class Breaks(eqx.Module, Generic[StateT]):
    """The times that the user has `given`, and those at which a switch of the system changes, in a run to `end`."""

    system: System[StateT]
    given: tuple[float, ...] = eqx.field(static=True)
    end: Array

    def margin(self, t: Array) -> Array:
        """A few roundings of a time. Near 0 it is that of a millionth of the run, so that it never vanishes."""
        return 4 * jnp.finfo(t.dtype).eps * (t + 1e-6 * self.end)

    def switches(self, t: Array) -> Switch:
        """The position and the level at time t of every switch, with one switch for each `given` time."""
        return switches(lambda t: (self.system.timed_terms(t), t > jnp.asarray(self.given, t.dtype)), t)

    def cut(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """The end of a step from `start`, which is `stop` unless a break comes first, and whether it is a break.

        Newton's step towards the root of the level, −level / slope, is added with its value taken off again. What
        remains is its derivative, which is that of the break's time.
        """
        fixed, margin = constant(self), self.margin(stop)
        after, changed = fixed._first_change(start + self.margin(start), stop + margin)
        # The root of a switch's level moves with the parameters. That changes no value, only derivatives.
        level = self.switches(after).level
        slope = jax.jvp(lambda t: fixed.switches(t).level, (after,), (jnp.ones_like(after),))[1]
        usable = changed & jnp.isfinite(slope) & (slope != 0) & jnp.isfinite(level)
        k = usable.argmax()
        shift = jnp.where(usable[k], constant(level[k]) - level[k], 0) / jnp.where(usable[k], slope[k], 1)
        return jnp.where(changed.any() & (after < stop - margin), after, stop) + shift, changed.any()

    def _first_change(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """The first time in a span by which a switch has changed, and for each switch whether it has changed.

        The span is sampled evenly, and narrowed to the first gap at whose end any switch differs from that at its
        start. A switch that only rounding moves may show a change once and not again. The step must then still end
        there, or a true break further on would be passed.
        """
        shares = jnp.asarray(np.linspace(0, 1, _SAMPLES + 1), start.dtype)

        def narrow(gap: _Gap) -> _Gap:
            times = jnp.where(shares < 1, gap.start + shares * (gap.stop - gap.start), gap.stop)
            positions = jax.vmap(self.switches)(times).position
            changes = positions[1:] != positions[:1]
            k = changes.any(axis=1).argmax()
            has_vanished = ~changes.any() & (gap.stop - gap.start < stop - start)
            ends = jnp.where(has_vanished, gap.stop, jnp.stack([times[k], times[k + 1]]))
            return _Gap(ends[0], ends[1], jnp.where(has_vanished, gap.changed, changes[k]))

        def is_wide(gap: _Gap) -> Array:
            return gap.changed.any() & (gap.stop - gap.start > self.margin(gap.stop) / 4)

        # All count as changed until the span is first sampled. `eval_shape` finds their number without computing.
        unknown = jnp.ones(jax.eval_shape(lambda t: self.switches(t), start).position.shape, bool)
        gap = jax.lax.while_loop(is_wide, narrow, _Gap(start, stop, unknown & is_wide(_Gap(start, stop, unknown))))
        return gap.stop, gap.changed


class _Cut(NamedTuple, Generic[Inner]):
    """The wrapped controller's state, whether the present step ends at a break, and its length if it did not."""

    inner: Inner
    at_break: Array
    uncut: Array


class Breaking(diffrax.AbstractStepSizeController[_Cut[Inner], None], Generic[StateT, Inner]):
    """Another controller's steps, cut short at each break.

    A controller that scales each step from the last would let close breaks shrink its steps to nothing. For such a
    controller give the `saved` times. A step after a break is then at least as long as the step that was cut, or
    reaches the next saved time.
    """

    inner: diffrax.AbstractStepSizeController[Inner, None]
    breaks: Breaks[StateT]
    saved: Values | None = None

    def wrap(self, direction: int | Values) -> "Breaking[StateT, Inner]":
        return Breaking(self.inner.wrap(direction), self.breaks, self.saved)

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: Numeric,
        t1: Numeric,
        y0: StateT,
        dt0: None,
        args: System[StateT],
        func: Callable[..., StateT],
        error_order: Numeric | None,
    ) -> tuple[Array, _Cut[Inner]]:
        """The time at which the first step ends, and the controller's first state."""
        t1, inner = self.inner.init(terms, t0, t1, y0, dt0, args, func, error_order)
        # A first step too short to hold a break, so that the search is traced only once.
        stop = jnp.minimum(t1, FIRST_STEP * self.breaks.end)
        return stop, _Cut(inner, jnp.ones((), bool), constant(stop))

    def adapt_step_size(
        self,
        t0: Numeric,
        t1: Numeric,
        y0: StateT,
        y1_candidate: StateT,
        args: System[StateT],
        y_error: StateT | None,
        error_order: Numeric,
        controller_state: _Cut[Inner],
    ) -> "Adapted[_Cut[Inner]]":
        """The inner controller's verdict on a step, with the next step cut short at the first break within it.

        The arguments are diffrax's, for a step from `t0` to `t1`. The result says whether to keep that step, where the
        next one starts and stops, whether it follows a break, the new state, and whether the solve can go on.
        """
        inner, at_break, uncut = controller_state
        keep, _, wanted, _, inner, result = self.inner.adapt_step_size(
            constant(t0), constant(t1), y0, y1_candidate, args, y_error, error_order, inner
        )
        start = jnp.where(keep, t1, t0)
        if self.saved is not None:
            goal = jnp.where(self.saved > start, self.saved, self.breaks.end).min()
            wanted = jnp.where(keep & at_break, jnp.maximum(wanted, jnp.minimum(start + uncut, goal)), wanted)
        begin, end = constant((start, jnp.minimum(wanted, start + _LONGEST_STEP * self.breaks.end)))
        stop, found = self.breaks.cut(begin, end)
        return keep, start, stop, keep & at_break, _Cut(inner, found, end - begin), result


class Inside(Wrapping[StateT, Inner]):
    """A solver that reads the terms just inside each step, and so never on the far side of a break at either end."""

    breaks: Breaks[StateT]

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Numeric,
        t1: Numeric,
        y0: StateT,
        args: System[StateT],
        solver_state: Inner,
        made_jump: bool | Values,
    ) -> "Step[StateT, Inner]":
        """The wrapped solver's step, with the times at which it reads the system kept a margin inside the step."""
        breaks, start, stop = constant((self.breaks, jnp.asarray(t0), jnp.asarray(t1)))
        margin = jnp.minimum(2 * breaks.margin(stop), (stop - start) / 2)
        first, last = start + margin, stop - margin
        if isinstance(self.solver, diffrax.AbstractImplicitSolver):
            # Kvaerno's method has a stage beyond the end of the step, which is held back only if a break lies there.
            # That stage lies at 1.23 times the step's length.
            beyond = stop + (stop - start) / 4
            here, there = jax.vmap(breaks.switches)(jnp.stack([last, beyond])).position
            last = jnp.where((here == there).all(), beyond, last)
        return self.solver.step(terms, t0, t1, y0, _Within(args, first, last), solver_state, made_jump)


class _Within(System[StateT]):
    """A system whose terms are read no earlier than `first` and no later than `last`."""

    system: System[StateT]
    first: Array
    last: Array

    def _inside(self, t: Array) -> Array:
        return t + constant(jnp.clip(t, self.first, self.last) - t)

    def initial(self) -> StateT:
        return self.system.initial()

    def rate(self, t: Array, y: StateT) -> StateT:
        return self.system.rate(self._inside(t), y)

    def stiffness(self, t: Array, y: StateT) -> Stiffness | None:
        return self.system.stiffness(self._inside(t), y)

    def observe(self, y: StateT) -> Mapping[str, Values]:
        return self.system.observe(y)

    def layouts(self) -> dict[str, Layout]:
        return self.system.layouts()
