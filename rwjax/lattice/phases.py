"""What the phases of a step share, with or without exclusion: their streams and their two clocks."""

import abc
from typing import NamedTuple

import equinox as eqx
from jax import Array

from ..ensemble.attempts import Attempts, Memory
from ..ensemble.executors import Executor
from ..ensemble.streams import Stream
from ..ensemble.waits import exponential_waits
from .state import Bounds, Epoch

# What is random about an attempt, by name.
Draw = dict[str, Array]
# The births that even a small population may have before its bound is raised.
LEAST_HEADROOM = 8


class Streams(NamedTuple):
    """The independent random streams of one phase. A draw's counter is the index of the attempt, and the step."""

    pick: Stream  # which agent or site, and what it tries
    chance: Stream  # any second decision of an attempt
    wait: Stream  # the time or the gap between attempts
    number: Stream  # how many picks a step has
    shared: Stream  # the same in every phase

    @classmethod
    def of(cls, stream: Stream, phase: int) -> "Streams":
        """Stream 1 is shared, and each phase has four of its own from stream 2 on."""
        first = 2 + 4 * phase
        return cls._make([*(stream.beside(first + k) for k in range(4)), stream.beside(1)])

    def dither(self, step: Array) -> Array:
        """A random word for each step, by which all its thresholds are rounded to 30 bits without bias."""
        return self.shared.words(0, step)[0]

    def waits(self, index: Array, step: Array, rate: Array) -> Array:
        """Exponential waits at `rate` for each time step, in units of 2⁻³⁰ steps."""
        return exponential_waits(*self.wait.words(index, step), rate)


class Phase(eqx.Module):
    """Rules that are alternatives for each pick. The continuous clock has all rules in one phase."""

    @property
    @abc.abstractmethod
    def grows(self) -> bool:
        """Whether it can add agents."""

    @property
    @abc.abstractmethod
    def arrays(self) -> frozenset[str]:
        """The optional arrays of the memory that it needs; see `state.py`."""

    def specialised(self) -> "Phase":
        """The phase in a form that is quicker for its parameters' values, and may not suit others."""
        return self

    @abc.abstractmethod
    def step(self, memory: Memory, streams: Streams, step: Array, executor: Executor) -> Attempts[Memory, Draw]:
        """The attempts of one step of the discrete clock."""

    @abc.abstractmethod
    def bounds(self, memory: Memory) -> Bounds:
        """The bounds on the agents for an epoch of the continuous clock that begins now."""

    @abc.abstractmethod
    def rate(self, bounds: Bounds) -> Array:
        """The attempts of the continuous clock in a step, on average, within these bounds."""

    @abc.abstractmethod
    def until(self, memory: Memory, streams: Streams, epoch: Epoch, budget: Array) -> Attempts[Memory, Draw]:
        """The attempts of the continuous clock up to the time `budget` within the epoch's step."""


def headroom(count: Array) -> Array:
    """A bound on a growing number of agents: an eighth more, and `LEAST_HEADROOM` besides.

    That wastes few picks on empty slots, and is seldom reached within a step.
    """
    return count + (count >> 3) + LEAST_HEADROOM
