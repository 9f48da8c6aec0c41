"""How a process is to run."""

import dataclasses
from collections.abc import Hashable

from ..core.errors import choice
from ..native.platforms import platform
from .executors import default_executor
from .slowing import warn_once

EXECUTORS = ("sequential", "masked", "kernel", "warp")


def choose_executor(executor: str | None) -> str:
    """The executor that was asked for or, by default, the one that suits the device."""
    return default_executor() if executor is None else choice("executor", executor, EXECUTORS)


def executor_in_place(executor: str | None) -> str:
    """As `choose_executor`, for a call within a user's own JAX code. That stays on its device."""
    chosen = choose_executor(executor)
    if chosen != "sequential" or platform() == "cpu":
        return chosen
    usual = default_executor()
    warn_once(
        f'executor="sequential" is a loop for a CPU, and this call is on an accelerator. "{usual}" runs in its place, '
        'with the same bits. To use the CPU, give executor="sequential" to simulate, or set JAX_PLATFORMS=cpu.'
    )
    return usual


@dataclasses.dataclass(frozen=True)
class Options:
    """How a process is to run. Only the generator changes a realisation.

    Attributes:
        executor: "sequential" runs one realisation after another on each core. The others run a chunk of them
            under `vmap`.
        tracked: Whether an observable needs `Process.founders`.
        specialise: Whether the code may be specialised on parameter values, such as an adhesion of zero.
            If not, the structure of the process must be the same for all values.
        generator: What makes the random numbers of the dynamics. Those of the start are always Threefry's.
        watched: The observables that the process must look for between the saved times.
    """

    executor: str = "sequential"
    tracked: bool = False
    specialise: bool = True
    generator: str = "threefry"
    watched: tuple[Hashable, ...] = ()

    def planned(self) -> "Options":
        """As a process keeps them. How it was planned must not keep it from sharing a compilation."""
        return dataclasses.replace(self, specialise=True)
