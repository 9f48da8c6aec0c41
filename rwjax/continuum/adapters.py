"""The library's explicit Runge-Kutta methods and their choice of steps, in the form that diffrax asks for.

A `Stepper` takes one step and estimates its error. A `Controller` keeps or rejects the step and sizes the next one, and
`Progress` is what it remembers between steps. Diffrax's `args` is always the `System` of ODEs.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Generic, TypeAlias, TypeVar, cast

import diffrax
import jax.numpy as jnp
from jax import Array

from ..core.types import Numeric, StateT, Values
from .steppers import Controller, Progress, Stepper, end_of_step, one_step
from .system import System

Tree = TypeVar("Tree")
# The state of a solver that is wrapped.
Inner = TypeVar("Inner")
# What diffrax asks of a step: the next state, its error, what interpolation needs, the solver's state and the outcome.
Step: TypeAlias = tuple[StateT, StateT | None, dict[str, StateT], Tree, diffrax.RESULTS]
# And of a controller: whether to keep the step, the next one's two ends, whether it follows a jump, and so on.
Adapted: TypeAlias = tuple[bool | Values, Numeric, Numeric, bool | Values, Tree, diffrax.RESULTS]


class Wrapping(diffrax.AbstractAdaptiveSolver[Inner], Generic[StateT, Inner]):
    """A solver that leaves all but its `step` to another."""

    solver: diffrax.AbstractSolver[Inner]

    if not TYPE_CHECKING:
        # Diffrax declares these as class variables, and reads them from the instance.
        term_structure = property(lambda self: self.solver.term_structure)
        interpolation_cls = property(lambda self: self.solver.interpolation_cls)

    def error_order(self, terms: diffrax.AbstractTerm) -> Numeric | None:
        return self.solver.error_order(terms)

    def init(self, terms: diffrax.AbstractTerm, t0: Numeric, t1: Numeric, y0: StateT, args: System[StateT]) -> Inner:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: diffrax.AbstractTerm, t0: Numeric, y0: StateT, args: System[StateT]) -> StateT:
        return self.solver.func(terms, t0, y0, args)


class AsSolver(diffrax.AbstractAdaptiveSolver[None]):
    """Steps end on the saved times, so nothing is read from the interpolation between them."""

    stepper: Stepper
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = diffrax.LocalLinearInterpolation

    def error_order(self, terms: diffrax.AbstractTerm) -> int:
        return self.stepper.error_order

    def init(self, terms: diffrax.AbstractTerm, t0: Numeric, t1: Numeric, y0: StateT, args: System[StateT]) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Numeric, y0: StateT, args: System[StateT]) -> StateT:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Numeric,
        t1: Numeric,
        y0: StateT,
        args: System[StateT],
        solver_state: None,
        made_jump: bool | Values,
    ) -> "Step[StateT, None]":
        """One step from the state `y0` at `t0` to `t1`, as a `Step`. The solver keeps no state, and cannot fail."""
        y1, error = one_step(self.stepper, args, jnp.asarray(t0), jnp.asarray(t1 - t0), y0)
        return y1, error, {"y0": y0, "y1": y1}, None, cast(diffrax.RESULTS, diffrax.RESULTS.successful)


class AsController(diffrax.AbstractStepSizeController[Progress, None]):
    """A controller's steps, which end on each of `times`."""

    controller: Controller
    times: Values

    def wrap(self, direction: int | Values) -> "AsController":
        return self

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: Numeric,
        t1: Numeric,
        y0: StateT,
        dt0: None,
        args: System[StateT],
        func: object,
        error_order: Numeric | None,
    ) -> tuple[Array, Progress]:
        """The time at which the first step ends, and the controller's first state."""
        dt, progress = self.controller.first()
        return self._end(t0, dt), progress

    def adapt_step_size(
        self,
        t0: Numeric,
        t1: Numeric,
        y0: StateT,
        y1_candidate: StateT,
        args: System[StateT],
        y_error: StateT | None,
        error_order: Numeric,
        controller_state: Progress,
    ) -> "Adapted[Progress]":
        """The verdict on the step from `y0` at `t0` to `y1_candidate` at `t1`, and the two ends of the next step."""
        assert y_error is not None
        # The next step begins at t, and is at most dt long. `can_go_on` is false if the steps have become too short.
        keep, t, dt, progress, can_go_on = self.controller.judged(
            args, jnp.asarray(t0), jnp.asarray(t1), y0, y1_candidate, y_error, controller_state
        )
        result = diffrax.RESULTS.where(
            can_go_on | (t >= self.times[-1]), diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached
        )
        return keep, t, self._end(t, dt), False, progress, result

    def _end(self, t: Numeric, dt: Array) -> Array:
        """The end of a step from t that is at most dt long, and that does not pass the next saved time."""
        return end_of_step(t, dt, jnp.min(jnp.where(self.times > t, self.times, self.times[-1])))
