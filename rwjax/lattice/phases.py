"""What the phases of a step share, with or without exclusion: their streams and their two clocks."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from ..ensemble.executors import Attempts, Executor, Memory
from ..ensemble.odds import exponential_waits
from ..ensemble.streams import beside, threefry
from .state import State


class Keys(NamedTuple):
    """The streams of one phase. A draw's counter is the index of the attempt, and the step."""

    pick: Any
    chance: Any
    wait: Any
    count: Any
    shared: Any  # the same in every phase

    @classmethod
    def of(cls, key: Array, phase: int) -> "Keys":
        return cls._make([*(beside(key, 2 + 4 * phase + k) for k in range(4)), beside(key, 1)])

    def dither(self, step: Array) -> Array:
        """The word that rounds a step's thresholds; see `Odds`."""
        return threefry(self.shared, 0, step)[0]


class Phase(eqx.Module):
    """Rules that are alternatives for each pick. The continuous clock has all rules in one phase."""

    @property
    @abc.abstractmethod
    def grows(self) -> bool:
        """Whether it can add agents."""

    @abc.abstractmethod
    def step(self, state: State, keys: Keys, executor: Executor) -> tuple[Attempts, Executor]:
        """The attempts of one step of the discrete clock, and the executor that suits them."""

    @abc.abstractmethod
    def bounds(self, memory: Memory, count: Array) -> Array:
        """For the continuous clock: limits on the agents in all and in a cell. Attempts halt on reaching one."""

    @abc.abstractmethod
    def until(self, state: State, keys: Keys, budget: Array) -> Attempts:
        """The attempts of the continuous clock up to the time `budget` within the current step."""


def headroom(count: Array) -> Array:
    """A bound that wastes few picks on empty slots, and is seldom reached within a step."""
    return count + (count >> 3) + 8


def waits(keys: Keys, index: Array, step: Array, rate: Any) -> Array:
    """Exponential waits at `rate` for each time step, in units of 2⁻³⁰ steps, rounded without bias."""
    return exponential_waits(*threefry(keys.wait, index, step), rate)
