"""Running a function as a GPU kernel, with a warp for each row of a `vmap`.

Its loops that use `ahead` run in rounds. On a CPU, loops take the place of the warps and of their lanes.

A *warp* is a GPU's group of 32 threads, its *lanes*. In a *round* each lane takes one turn of a loop.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from jax import Array

from .calls import Call, called
from .lanes import for_warps
from .program import Buffer, faults_as_unsupported
from .shared_memory import SHARED_BYTES, WarpPlan
from .subnormals import flush_everywhere
from .threads import Launch, in_threads
from .warp_code import LanesOfAWarp, LoopOverLanes

State = TypeVar("State")


class _NoGain(Exception):
    """A program has no rounds, or more scratch space than shared memory holds."""


def in_warps(function: Callable[[State], State], state: State) -> State:
    """`function(state)` as one kernel, with a warp for each row of a `vmap`. It changes the state's arrays in place.

    A function that a warp cannot help is left to `in_threads`, which gives each row one thread.
    """

    def run(call: Call, *operands: Array) -> Sequence[Array]:
        with faults_as_unsupported():
            flush_everywhere(call.program.block)
            plan = WarpPlan.of(call.program)
        if not plan.rounds or plan.shared_bytes > SHARED_BYTES:
            raise _NoGain
        return WarpLaunch(call, plan).run(operands)

    try:
        with for_warps(True):
            return called(function, state, run, guesses=False)
    except _NoGain:
        return in_threads(function, state)


@dataclass(frozen=True, eq=False, repr=False)
class WarpLaunch(Launch):
    plan: WarpPlan

    rows_in_block: ClassVar[int] = 1
    # The first whose lanes can wait for each other wherever they are.
    oldest_gpu: ClassVar[str] = "sm_70"
    written_pointer: ClassVar[str] = "ptr"

    @property
    def shared_bytes(self) -> int:
        return self.plan.shared_bytes

    def interleaved(self) -> set[Buffer]:
        return set()

    def function(self, on_gpu: bool) -> str:
        return (LanesOfAWarp if on_gpu else LoopOverLanes)(self.plan).module(self.call.signature)
