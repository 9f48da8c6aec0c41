"""The room that the bounds leave for traits that flow, so that they outlast some time steps.

The bounds hold while each such trait stays within its `leeway` of where it was. No agent has gone further than the sum
of the steps' longest `stride`s, which is how far the trait has `drifted`. The leeway allows for `lead` strides like the
last. More would loosen the bounds and waste trials, and fewer would waste renewals. The *bounds* are upper bounds on
the agents' rates, at which they are given the trials of thinning, and `needs.drifting` names the flowing traits that
they read.
"""

import jax.numpy as jnp
from jax import Array

from ..ensemble.attempts import Memory
from .loops import real
from .world import Needs, Scene

# The lead grows until it lasts for so many trials of each agent, which then share the cost of a renewal.
_TRIALS = 2.0
# Its limits, in strides. Below 1 it gives no leeway, and from the shortest it takes four renewals to double to 1.
_SHORTEST, _LONGEST = 1 / 16, 32.0
# The sum of the strides is raised by this factor, to allow for its rounding.
_ROUNDING = 1 + 2.0**-30


def at_first(needs: Needs) -> Memory:
    """The memory of the leeway at time 0, which is none. It is empty if no rate reads a trait that flows."""
    memory = {f"{word} {name}": real(0) for name in needs.drifting for word in ("leeway", "stride", "drifted")}
    return memory | {"lead": real(1)} if memory else {}


def after_a_step(memory: Memory, strides: dict[str, Array]) -> Memory:
    """The memory with the most that a step changes each trait in any agent."""
    for name, stride in strides.items():
        memory = memory | {f"stride {name}": stride, f"drifted {name}": memory[f"drifted {name}"] + stride}
    return memory


def is_within(needs: Needs, memory: Memory) -> Array:
    """Whether every trait that flows is still within the leeway that the bounds allow for."""
    holds = jnp.asarray(True)
    for name in needs.drifting:
        holds &= memory[f"drifted {name}"] * _ROUNDING <= memory[f"leeway {name}"]
    return holds


def renewed(scene: Scene, memory: Memory) -> Memory:
    """The memory with the leeway of new bounds. The lead doubles each time, up to what the rate of trials calls for.

    If the last bounds were too loose for any time to pass, which `stalls` counts, there is no leeway.
    """
    if not scene.needs.drifting:
        return memory
    trials_in_a_step = memory["total"] * (scene.model.time_step or 0.0) / real(scene.habitat.population(memory) + 1)
    lead = jnp.minimum(2 * memory["lead"], _TRIALS / trials_in_a_step)
    memory = memory | {"lead": jnp.where(memory["stalls"] > 0, _SHORTEST, jnp.clip(lead, _SHORTEST, _LONGEST))}
    for name in scene.needs.drifting:
        leeway = jnp.where(memory["lead"] >= 1, memory["lead"] * memory[f"stride {name}"], 0.0)
        memory = memory | {f"leeway {name}": leeway, f"drifted {name}": real(0)}
    return memory
