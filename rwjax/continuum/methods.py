"""The choice between the explicit method and one for stiff equations, which `method="auto"` leaves to the solver.

`solve`, `integrate` and the fits all follow `automatic`. They differ only in how an attempt is run: on the host,
under `jit`, or for a batch of parameters.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import bounded_jit
from ..core.parameters import is_traced
from ..core.types import StateT, Values
from .steppers import SETTLING_STEPS, stiffness
from .system import System

METHODS = ("auto", "explicit", "stabilised", "implicit")
# The implicit method factorises a dense Jacobian, so it is the default only for a few unknowns.
FEW_UNKNOWNS, MOST_IMPLICIT_UNKNOWNS = 32, 4096
# The number of explicit steps beyond which a method for stiff equations is faster.
STEP_BUDGET = 4000.0
# An explicit step is about this long, in units of the fastest decay time.
_DECAY_PER_STEP = 8
# Transport limits the stabilised method too. So that pays only if decay is so many times as fast.
_DOMINANT = 30

# True or false for each of some solves.
Flags: TypeAlias = Values


def unknowns(system: System[StateT]) -> int:
    return sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(system.initial()))


def stiff_method(system: System[StateT]) -> str:
    return "implicit" if unknowns(system) <= FEW_UNKNOWNS else "stabilised"


@bounded_jit
def is_stiff(system: System[StateT], t: Values, y: StateT, end: Values) -> Array:
    """Whether fast decay, not transport or accuracy, holds the explicit method to many short steps."""
    rates = stiffness(system, t, y)
    return jnp.logical_and(
        rates.decay * (end - t) > _DECAY_PER_STEP * STEP_BUDGET, rates.decay > _DOMINANT * rates.transport
    )


def may_be_too_slow(steps: Values) -> Flags:
    """Whether a solve that failed after so many steps may have been only too slow. A faulty one fails sooner."""
    return steps > SETTLING_STEPS


def automatic(system: System[StateT], stiff: Flags, attempt: Callable[[str, Flags], Flags]) -> None:
    """Run some solves, each by the method that suits it. `stiff` says which are known to be stiff.

    The others are tried by the explicit method. A method for stiff equations then runs the stiff solves, and any that
    were too slow. `attempt(method, wanted)` runs the wanted solves, keeps their outcomes, and returns which of them
    were too slow. Unless the flags are traced, a method that nothing needs is not compiled.
    """

    def if_needed(method: str, wanted: Flags) -> Flags:
        return attempt(method, wanted) if is_traced(wanted) or np.any(wanted) else wanted

    too_slow = if_needed("explicit", ~stiff)
    if_needed(stiff_method(system), stiff | too_slow)
