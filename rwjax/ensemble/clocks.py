"""The discrete and the continuous clock. On both, stopping on the way does not change a realisation.

An `Executor` runs loops, and lists of `Attempts` at events. A `Cursor` counts the attempts made and their total cost.
Realisations may share a loop, so each has a flag `going`, and must not change once that is false.
"""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.errors import InputError
from ..core.times import is_whole
from .attempts import Attempts, Cursor, Draw, State, where
from .executors import Executor
from .odds import ONE

Epoch = TypeVar("Epoch")

MOST_STEPS = 2**32 - 2


def steps_until(times: np.ndarray, time_step: float, *, whole: bool, remedy: str = "") -> tuple[np.ndarray, np.ndarray]:
    """The whole steps before each time, and the fraction of a step beyond them in units of 2⁻³⁰, both as uint32.

    If `whole`, a time between steps is refused, and `remedy` ends the error's last sentence.
    """
    steps = times / time_step
    if steps[-1] > MOST_STEPS:
        raise InputError(
            f"The last of the times is {steps[-1]:.3g} steps away, and the limit is {MOST_STEPS:,}. "
            "Use earlier times or a longer time_step."
        )
    # `is_whole` is the looser test: it forgives the rounding of times that were in single precision.
    on_grid = is_whole(steps) if whole else np.isclose(steps, np.rint(steps), rtol=1e-12, atol=1e-9)
    if whole and not on_grid.all():
        time = times[~on_grid][0]
        raise InputError(
            f"times has {time:.12g}, which is no multiple of the time_step {time_step:g}. Use a multiple, such "
            f"as {round(time / time_step) * time_step:g}{remedy}."
        )
    steps = np.where(on_grid, np.rint(steps), steps)
    return np.floor(steps).astype(np.uint32), np.floor(steps % 1 * ONE).astype(np.uint32)


def take_steps(
    executor: Executor,
    step: Callable[[State, Array, Array], tuple[State, Array]],
    state: State,
    first: Array,
    last: Array,
) -> State:
    """The discrete clock: `state, going = step(state, number, going)` for each number from `first` up to `last`."""

    def one_step(carry: tuple[State, Array], going: Array) -> tuple[tuple[State, Array], Array]:
        state, number = carry
        state, going = step(state, number, going)
        return (state, number + 1), going & (number + 1 < last)

    return executor.loop(one_step, (state, first), jnp.asarray(first < last))[0]


class Clock(NamedTuple, Generic[Epoch]):
    """A moment of the continuous clock: an epoch, and the progress through its attempts."""

    epoch: Epoch
    cursor: Cursor


class Epochs(abc.ABC, Generic[State, Epoch, Draw]):
    """Continuous time up to a stop, in epochs of 2³⁰ ticks.

    Each epoch has a list of attempts, whose costs are exponential waits. It ends when its ticks are used up, or when an
    attempt halts. Waits are memoryless, so the next epoch may begin a new list, at another rate.
    """

    @abc.abstractmethod
    def attempts(self, state: State, clock: Clock[Epoch]) -> tuple[Attempts[State, Draw], Array]:
        """An epoch's attempts up to its end or the stop, and whether the stop comes first."""

    @abc.abstractmethod
    def following(self, state: State, clock: Clock[Epoch]) -> Clock[Epoch]:
        """The beginning of the next epoch."""

    def renewed(self, state: State, clock: Clock[Epoch], ends: Array) -> State:
        """The state with which the next epoch begins, if this one `ends`."""
        return state

    @abc.abstractmethod
    def can_go_on(self, state: State) -> Array:
        """False once nothing more can happen."""


def flow(
    executor: Executor, epochs: Epochs[State, Epoch, Draw], state: State, clock: Clock[Epoch]
) -> tuple[State, Clock[Epoch]]:
    """The continuous clock: run one epoch after another, and return the state and the clock at the stop."""

    def one_epoch(carry: tuple[State, Clock[Epoch]], going: Array) -> tuple[tuple[State, Clock[Epoch]], Array]:
        state, clock = carry
        attempts, stops = epochs.attempts(state, clock)
        state, cursor = executor.run(attempts, state, clock.cursor, going)
        # An epoch that is cut short by the stop does not end, so the next call goes on with its attempts.
        clock, ends = Clock(clock.epoch, cursor), going & (cursor.halted | ~stops)
        state = epochs.renewed(state, clock, ends)
        return (state, where(ends, epochs.following(state, clock), clock)), ends & epochs.can_go_on(state)

    return executor.loop(one_epoch, (state, clock), epochs.can_go_on(state))
