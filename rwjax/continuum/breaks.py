"""Steps that end where an equation changes abruptly in time.

The breaks are found as the solve goes, so they may depend on traced parameters, and derivatives see them move.
"""

from collections.abc import Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.layout import Layout
from ..core.types import Values
from .equation import Stiffness, System
from .steppers import constant
from .switches import Switch, switches

# A step is searched at this many times, then the first gap with a change, and so on down to rounding.
_SAMPLES = 16
# What no switch shows, such as a pulse from a callback, is still met by steps no longer than this share of the run.
_LONGEST_STEP = 1 / 128


class Breaks(eqx.Module):
    """The times that the user has `given`, and those at which a switch of the system changes, in a run to `end`."""

    system: System
    given: tuple[float, ...] = eqx.field(static=True)
    end: Array

    def margin(self, t: Array) -> Array:
        """A little more than the rounding of a time."""
        return 4 * jnp.finfo(t.dtype).eps * (t + 1e-6 * self.end)

    def switches(self, t: Array) -> Switch:
        return switches(lambda t: (self.system.timed_terms(t), t > jnp.asarray(self.given, t.dtype)), t)

    def cut(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """The end of a step from `start`, which is `stop` unless a break comes first, and whether it is a break."""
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
        """The first time at which switches have changed, to rounding, and which have, if any."""
        shares = jnp.asarray(np.linspace(0, 1, _SAMPLES + 1), start.dtype)

        def narrow(gap: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            times = jnp.where(shares < 1, gap[0] + shares * (gap[1] - gap[0]), gap[1])
            positions = jax.vmap(self.switches)(times).position
            changes = positions[1:] != positions[:1]
            k = changes.any(axis=1).argmax()
            return times[k], times[k + 1], changes[k]

        def is_wide(gap: tuple[Array, Array, Array]) -> Array:
            return gap[2].any() & (gap[1] - gap[0] > self.margin(gap[1]) / 4)

        unknown = jnp.ones(jax.eval_shape(lambda t: self.switches(t), start).position.shape, bool)
        return jax.lax.while_loop(is_wide, narrow, (start, stop, unknown & is_wide((start, stop, unknown))))[1:]


class Breaking(diffrax.AbstractStepSizeController):
    """Another controller's steps, cut short at each break. Its state adds whether the present step ends at one."""

    inner: Any
    breaks: Breaks

    def wrap(self, direction: Any) -> "Breaking":
        return Breaking(self.inner.wrap(direction), self.breaks)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        t1, inner = self.inner.init(terms, t0, t1, y0, dt0, args, func, error_order)
        # A first step too short to hold a break, so that the search is traced only once.
        return jnp.minimum(t1, 1e-9 * self.breaks.end), (inner, jnp.ones((), bool))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        inner, at_break = controller_state
        keep, _, wanted, _, inner, result = self.inner.adapt_step_size(
            constant(t0), constant(t1), y0, y1_candidate, args, y_error, error_order, inner
        )
        start = jnp.where(keep, t1, t0)
        stop, found = self.breaks.cut(*constant((start, jnp.minimum(wanted, start + _LONGEST_STEP * self.breaks.end))))
        return keep, start, stop, keep & at_break, (inner, found), result


class Inside(diffrax.AbstractAdaptiveSolver):
    """A solver that reads the terms just inside each step, and so never on the far side of a break at either end."""

    solver: Any
    breaks: Breaks

    @property
    def term_structure(self) -> Any:  # type: ignore[override]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def error_order(self, terms: Any) -> int:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        breaks, start, stop = constant((self.breaks, t0, t1))
        margin = jnp.minimum(2 * breaks.margin(stop), (stop - start) / 2)
        first, last = start + margin, stop - margin
        if isinstance(self.solver, diffrax.AbstractImplicitSolver):
            # Kvaerno's method has a stage beyond the end of the step, which is held back only if a break lies there.
            beyond = stop + (stop - start) / 4
            here, there = jax.vmap(breaks.switches)(jnp.stack([last, beyond])).position
            last = jnp.where((here == there).all(), beyond, last)
        return self.solver.step(terms, t0, t1, y0, _Within(args, first, last), solver_state, made_jump)


class _Within(System):
    """A system whose terms are read no earlier than `first` and no later than `last`."""

    system: System
    first: Array
    last: Array

    def _inside(self, t: Array) -> Array:
        return t + constant(jnp.clip(t, self.first, self.last) - t)

    def initial(self) -> Any:
        return self.system.initial()

    def rate(self, t: Array, y: Any) -> Any:
        return self.system.rate(self._inside(t), y)

    def stiffness(self, t: Array, y: Any) -> Stiffness | None:
        return self.system.stiffness(self._inside(t), y)

    def observe(self, y: Any) -> Mapping[str, Values]:
        return self.system.observe(y)

    def layouts(self) -> dict[str, Layout]:
        return self.system.layouts()
