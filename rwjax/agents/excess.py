"""The few agents whose bounds exceed the base rate of trials, in a binary tree of sums that picks one by its excess.

| In the memory | Holds |
|---|---|
| `tree` | Node n is the sum of the nodes 2n and 2n + 1. The second half holds the leaves, which are the excesses |
| `leaves`, `leaves allowed` | How many leaves are in use, and how many may be before the bounds must be renewed |
| `leaf agent` | The slot of each leaf's agent |
| `hot` | For each agent, one more than its leaf, or 0 if it has none |
| `excess` | The rate of all trials by excess |
| `tallest`, `alike` | A bound on the largest excess, and whether every leaf has trials at that rate |

Every agent has trials at the base rate, and its *excess* is how far the bound on its own rate lies above that. Its
*slot* is its index in the arrays. A leaf stays until the bounds are renewed, with the excess 0 once its agent has
fallen below the base or died. Each sum is found anew from its two parts, so no rounding builds up. Only as many levels
are used as the leaves need.

If the excesses are much `alike`, as those of a species often are, the tree is not searched. Every leaf then has trials
at the `tallest` excess, and those beyond its own come to nothing.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ..ensemble.attempts import Memory, with_entry
from ..ensemble.streams import U32
from ..space.boxes.cells import power_of_two
from .draws import fraction, index_and_fraction
from .loops import for_each, real

Count = TypeVar("Count", int, Array)
# Every second agent and so many more may take a leaf. By then the base is too low, and the bounds are renewed.
_SPARE_LEAVES = 16
# Leaves are taken as alike while that gives at most so many times the trials, which costs less than the tree.
_MOST_WASTE = 2.0


def no_excess(capacity: int) -> Memory:
    """The memory of an empty tree, for up to `capacity` agents."""
    leaves = power_of_two(most_leaves(capacity) + 2)
    counts = {"leaves": U32(0), "leaves allowed": U32(0), **_no_trials()}
    return {"tree": jnp.zeros(2 * leaves, jnp.float64), "leaf agent": jnp.zeros(leaves, U32), **counts}


def _no_trials() -> Memory:
    """The totals of a tree without leaves."""
    return {"excess": real(0), "tallest": real(0), "alike": jnp.asarray(True)}


def most_leaves(agents: Count) -> Count:
    return agents // 2 + _SPARE_LEAVES


def _levels(memory: Memory) -> Array:
    """The height of the least subtree that holds all leaves in use, ⌈log₂ leaves⌉. `clz` counts leading zero bits."""
    return 32 - lax.clz(jnp.maximum(memory["leaves"], 1) - 1)


def _first_leaf(memory: Memory) -> Array:
    return U32(len(memory["leaf agent"]))


def _sum_at(memory: Memory, node: Array, level: Array) -> Array:
    """The sum in a node so many levels above the leaves. It is 0 if none of its leaves is in use, whatever it holds."""
    leftmost_leaf = (node << level) - _first_leaf(memory)
    return jnp.where(leftmost_leaf < memory["leaves"], memory["tree"][node], 0.0)


def with_excess(memory: Memory, slot: Array, excess: Array) -> Memory:
    """The memory with an agent's excess, for which it is given a leaf if it has none."""
    is_new = memory["hot"][slot] == 0
    leaf = jnp.where(is_new, memory["leaves"], memory["hot"][slot] - 1)
    # `with_entry(memory, name, k, value)` is a copy of the memory in which `memory[name][k]` has that value.
    memory = with_entry(memory, "hot", slot, leaf + 1)
    memory = with_entry(memory, "leaf agent", leaf, slot)
    memory = with_entry(memory, "tree", _first_leaf(memory) + leaf, excess)
    memory |= {"leaves": memory["leaves"] + is_new, "excess": real(excess)}

    def upwards(level: Array, memory: Memory) -> Memory:
        """Add a node's sum, which "excess" carries, to that of its sibling `node ^ 1`, and store it in their parent."""
        node = (_first_leaf(memory) + leaf) >> level
        total = memory["excess"] + _sum_at(memory, node ^ 1, level)
        return with_entry(memory, "tree", node >> 1, total) | {"excess": total}

    # `upwards` runs for each level in turn, and leaves the sum of all excesses in "excess".
    memory = for_each(_levels(memory), upwards, memory)
    # The tallest is only a bound: it does not fall when its leaf does, unless that is the only one.
    tallest = jnp.where((memory["leaves"] > 1) & (memory["tallest"] > excess), memory["tallest"], excess)
    alike = tallest * real(memory["leaves"]) <= _MOST_WASTE * memory["excess"]
    total = jnp.where(alike, tallest * real(memory["leaves"]), memory["excess"])
    return memory | {"excess": total, "tallest": tallest, "alike": alike}


def relisted(memory: Memory, slot: Array) -> Memory:
    """The memory after another agent has come to a slot, whose leaf must know of it."""
    hot = memory["hot"][slot]
    leaf = jnp.maximum(hot, 1) - 1
    return with_entry(memory, "leaf agent", leaf, jnp.where(hot > 0, slot, memory["leaf agent"][leaf]))


def without_leaves(memory: Memory) -> Memory:
    """The memory with an empty tree, in which no agent has a leaf."""

    def cool(leaf: Array, memory: Memory) -> Memory:
        return with_entry(memory, "hot", memory["leaf agent"][leaf], 0)

    return for_each(memory["leaves"], cool, memory) | {"leaves": U32(0), **_no_trials()}


class Picked(NamedTuple):
    """An agent's slot, and a level that is uniform below its excess. It is infinite if the trial comes to nothing."""

    slot: Array
    level: Array


def picked_evenly(memory: Memory, choice: Array, agents: Array) -> Picked:
    """A leaf taken with equal chances by the 64 random bits of `choice`, for leaves that are alike."""
    leaf, within = index_and_fraction(choice, memory["leaves"])
    level = within * memory["tallest"]
    is_within = level < memory["tree"][_first_leaf(memory) + leaf]
    # The leaf of an agent that has died may name a slot that is no longer in use.
    return Picked(jnp.minimum(memory["leaf agent"][leaf], agents - 1), jnp.where(is_within, level, jnp.inf))


def picked(memory: Memory, choice: Array, spot: Array) -> Picked:
    """The agent in whose share of the whole excess a `spot` lies, found from the root down.

    `choice` has the random bits of the level.
    """
    levels = _levels(memory)

    def downwards(k: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        node, spot = at
        left = memory["tree"][2 * node]
        # Rounding must not lead to a part that has nothing.
        right = (spot >= left) & (_sum_at(memory, 2 * node + 1, levels - k - 1) > 0)
        return 2 * node + right, spot - left * real(right)

    node, _ = for_each(levels, downwards, (_first_leaf(memory) >> levels, spot))
    return Picked(memory["leaf agent"][node - _first_leaf(memory)], fraction(choice) * memory["tree"][node])
