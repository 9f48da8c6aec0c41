"""The plain loop of an explicit method, from one saved time to the next.

Most solves need no more. Diffrax's loop, which can also go backwards for derivatives and stop at breaks and events,
takes longer to import, to trace and to compile than such a solve takes to run.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.types import StateT, Values
from .steppers import Controller, Progress, end_of_step
from .system import System


class _Place(NamedTuple, Generic[StateT]):
    """How far a solve has come, and the longest length of its next step."""

    t: Array
    y: StateT
    dt: Array
    progress: Progress
    can_go_on: Array


class _Stop(NamedTuple, Generic[StateT]):
    """The place at a saved time, unless the solve failed before it `arrived` there."""

    place: _Place[StateT]
    arrived: Array


def march(
    system: System[StateT], y0: StateT, times: Values, controller: Controller, max_steps: int
) -> tuple[Array, StateT, Array, Array]:
    """Solve from the state `y0` at time 0, with steps that end on each of the `times`.

    The `controller` keeps or rejects each step by its error, sizes the next, and gives up if the steps become too
    short. Its `progress` counts the steps that were tried.

    Returns:
        The times reached, their states, whether the solve finished, and the number of its steps. The first two have
        one row more than `times`. If the solve fails, the time of stopping takes the place of the next saved time,
        and the later times are infinite.
    """

    def to_goal(before: _Stop[StateT], goal: Array) -> tuple[_Stop[StateT], tuple[Array, StateT]]:
        """Step on to the next saved time, and give the time that was reached with its state."""

        def is_going(place: _Place[StateT]) -> Array:
            return (place.t < goal) & place.can_go_on & (place.progress.steps < max_steps)

        def step(place: _Place[StateT]) -> _Place[StateT]:
            t1 = end_of_step(place.t, place.dt, goal)
            y1, error = controller.stepper.advance(system, place.t, t1 - place.t, place.y)
            keep, t, dt, progress, can_go_on = controller.judged(
                system, place.t, t1, place.y, y1, error, place.progress
            )
            return _Place(
                t, jax.tree.map(lambda old, new: jnp.where(keep, new, old), place.y, y1), dt, progress, can_go_on
            )

        place = lax.while_loop(is_going, step, before.place)
        return _Stop(place, place.t >= goal), (jnp.where(before.arrived, place.t, jnp.inf), place.y)

    # The last row is for the time of stopping, whichever that is.
    goals = jnp.append(times, times[-1]).astype(float)
    dt, progress = controller.first()
    start = _Place(jnp.zeros_like(goals[0]), y0, dt, progress, jnp.asarray(True))
    # `scan` calls `to_goal` for each goal in turn. It hands on the stop, and stacks the times and states.
    (last, finished), (reached, states) = lax.scan(to_goal, _Stop(start, jnp.asarray(True)), goals)
    return reached, states, finished, last.progress.steps
