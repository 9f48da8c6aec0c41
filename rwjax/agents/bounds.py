"""Upper bounds on the agents' rates, at which they are given the trials of thinning.

Every agent has trials at one `base` rate, so that a trial finds its agent in one step. The base covers the bounds of
most. The rest have further trials by their *excess* over it, and each has a *leaf* in the tree of `excess.py`. The
column `hot` is 0 for an agent without one.

If a slightly higher base covers every agent at every place, it is taken. The agents are then `roaming`: no bound needs
to be found anew when one moves, or when a substance changes.

Bounds come from interval arithmetic: a `BoundReader` gives a formula's range until the bounds are next renewed. The
`memory` is a realisation's dict of arrays, in which an agent's index is its `slot`, and the `scene` is the model with
its space. A *channel* is one kind of event. Its rate is an agent's `own` part plus, for each of its `pairs`, a factor
times a *crowd*, which is a sum over neighbours.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.types import Numeric
from ..ensemble.attempts import Memory, where, with_entry
from ..ensemble.streams import U32
from ..formulas.intervals import Interval, Value, as_interval
from ..formulas.nodes import name
from . import excess, watching
from .channels import Channel
from .faults import Problem, is_finite, is_rate, require, with_trials_halted
from .loops import from_ordered_bits, rarely, real, when
from .mechanisms import Event, Meet
from .reading import BoundReader, RoamingReader
from .statement import key_of
from .world import Scene

# A bound from interval arithmetic is raised by this factor, since it need not be rounded as the rate is.
_ROUNDING = 1 + 2.0**-30
# The base lies this far above the bounds that it covers, so that small changes take no agent beyond it.
_HEADROOM = 1 + 1 / 64
# The base may be this much higher for the agents to be roaming. Beyond that, wasted trials cost more than new bounds.
_ROAMING = 1.5
# A roaming bound lets a substance's peak rise by this factor, so that it outlasts some time steps.
_RISE = 1 + 1 / 16
# A trial by excess costs about so many at the base. So the base leaves under one in so many agents above it.
_COST_OF_EXCESS = 4


def _most(rate: Value) -> Numeric:
    """A bound on a rate that is given as a number or as a range.

    A trial must come to report a rate that is invalid. So the bound is infinite if the rate is surely negative or NaN,
    and above 0 if it may be negative.
    """
    if not isinstance(rate, Interval):
        return jnp.where(rate >= 0, rate, math.inf)
    return jnp.where(rate.high > 0, rate.high * _ROUNDING, jnp.where(rate.high == 0, -rate.low, math.inf))


def _of_channel(reader: BoundReader, channel: Channel) -> Array:
    """The bound on one event's rate, for an agent that can have it. A `ceiling` is the most that a crowd can be."""
    bound = real(0) if channel.own is None else real(_most(reader.value(channel.own)))
    for crowd, factor in channel.pairs:
        bound += _most(reader.value(factor)) * reader.scene.reaches[crowd].ceiling(reader.largest)
    return bound


def bound_of(scene: Scene, memory: Memory, slot: Array, roaming: bool = False) -> Array:
    """The bound on the sum of an agent's rates: where it is or, if it is `roaming`, wherever it goes."""
    reader, total = (RoamingReader if roaming else BoundReader).of(scene, memory).of_agent(slot), real(0)
    for channel in scene.channels.each:
        acts = scene.acts(memory, slot, scene.model.mechanisms[channel.number].species)
        total += where(acts, _of_channel(reader, channel), real(0))
    return total


def total_rate(scene: Scene, memory: Memory) -> Array:
    """The rate of all trials: the base for each agent, and all the excesses."""
    even = memory["base"] * real(scene.habitat.population(memory))
    return even if scene.needs.has_one_bound else even + memory["excess"]


def with_common_bound(scene: Scene, memory: Memory) -> Memory:
    """The memory of a model whose agents all have the same bound, with that as its base."""
    base = jnp.where(scene.habitat.population(memory) > 0, bound_of(scene, memory, U32(0)), 0.0)
    return where(is_finite(base), memory, with_trials_halted(memory)) | {"base": base}


def is_uncovered(memory: Memory, slot: Array, bound: Array) -> Array:
    """Whether an agent with this bound needs a leaf, or has one that must be brought up to date."""
    return ~(bound <= memory["base"]) | (memory["hot"][slot] != 0)


def with_bound(memory: Memory, slot: Array, bound: Array) -> Memory:
    """The memory with the excess of an agent that `is_uncovered`. Once the leaves are used up, the trials halt."""
    has_room, beyond = memory["leaves"] < memory["leaves allowed"], jnp.maximum(bound - memory["base"], 0.0)
    memory = when(has_room, lambda: excess.with_excess(memory, slot, beyond), memory)
    is_sound = is_finite(bound) & (memory["leaves"] < memory["leaves allowed"])
    return where(is_sound, memory, with_trials_halted(memory))


class _Base(NamedTuple):
    """A candidate for the base, as the bits of a float, which are ordered as bounds are. NaN comes last."""

    bits: Array
    lower: Array  # the next candidate: the largest bound that is at most half of this one
    above_half: Array  # how many agents have a bound above half of this one


def renewed(scene: Scene, memory: Memory) -> tuple[Memory, Array]:
    """The memory with every bound found anew, and the largest of them. If that is not finite, they cannot be used.

    The tree of excesses must be empty. Each agent above the new base gets a leaf in it. If a crowd is `watched`, each
    agent keeps its own sum of that crowd for its bound to read, so those sums are found anew first.
    """
    if scene.needs.has_one_bound:
        memory = with_common_bound(scene, memory)
        return memory, memory["base"]
    habitat, agents = scene.habitat, scene.habitat.population(memory)
    # `for_agents(memory, body, carry)` is the loop `carry = body(slot, carry)` over all agents.
    if scene.channels.watched:
        memory = habitat.for_agents(memory, lambda slot, memory: watching.with_own_sums(scene, memory, slot), memory)

    def note(slot: Array, noted: tuple[Memory, Array]) -> tuple[Memory, Array]:
        memory, largest = noted
        bits = _as_bits(bound_of(scene, memory, slot))
        return with_entry(memory, "bound", slot, bits), jnp.maximum(largest, bits)

    memory, top = habitat.for_agents(memory, note, (memory, jnp.uint64(0)))
    base = _cheapest_base(scene, memory, agents, top) * _HEADROOM
    memory = memory | {"base": base, "leaves allowed": U32(excess.most_leaves(agents))}

    def cover(slot: Array, memory: Memory) -> Memory:
        bound = from_ordered_bits(memory["bound"][slot])
        # `rarely` and `when` take a traced condition, a function to call if it holds, and the result otherwise.
        return rarely(bound > memory["base"], lambda: with_bound(memory, slot, bound), memory)

    # Roaming is tried only if the bounds depend on the place, and a bound for all places could last a while.
    if scene.needs.may_roam:
        memory = _roaming_if_cheap(scene, memory)
    is_covered = from_ordered_bits(top) <= memory["base"]
    return when(~is_covered, lambda: habitat.for_agents(memory, cover, memory), memory), from_ordered_bits(top)


def _as_bits(bound: Array) -> Array:
    """A bound as a whole number. These are in the order of the bounds, with NaN last, and their maximum vectorises."""
    return lax.bitcast_convert_type(bound, jnp.uint64)


def _cheapest_base(scene: Scene, memory: Memory, agents: Array, top: Array) -> Array:
    """A base for the bounds in the column "bound", of which the largest has the bits `top`.

    The base begins at the largest bound. While few of the `agents` lie above half of the base, it falls to the largest
    bound that is at most that half.
    """

    def lowered(last: _Base) -> _Base:
        half = _as_bits(from_ordered_bits(last.lower) * 0.5)

        def count(slot: Array, base: _Base) -> _Base:
            bits = memory["bound"][slot]
            lower = jnp.maximum(base.lower, jnp.where(bits <= half, bits, 0))
            return _Base(base.bits, lower, base.above_half + (bits > half))

        return scene.habitat.for_agents(memory, count, _Base(last.lower, jnp.uint64(0), jnp.uint64(0)))

    def is_too_high(base: _Base) -> Array:
        few_are_above = _COST_OF_EXCESS * base.above_half < agents
        return few_are_above & (base.bits > 0) & is_finite(from_ordered_bits(top))

    return from_ordered_bits(lax.while_loop(is_too_high, lowered, _Base(top, top, jnp.uint64(0))).bits)


def _roaming_if_cheap(scene: Scene, memory: Memory) -> Memory:
    """The memory with a base that covers every agent at every place, if that is not much higher than the present one.

    It holds while each substance's `peak` stays below the `most` that is set here.
    """
    memory = memory | {f"most {name}": memory[f"peak {name}"] * _RISE for name in scene.needs.substances}

    def higher(slot: Array, bits: Array) -> Array:
        return jnp.maximum(bits, _as_bits(bound_of(scene, memory, slot, roaming=True)))

    base = from_ordered_bits(scene.habitat.for_agents(memory, higher, jnp.uint64(0))) * _HEADROOM
    roaming = base <= _ROAMING * memory["base"]
    return memory | {"roaming": roaming, "base": jnp.where(roaming, base, memory["base"])}


def with_culprit_noted(scene: Scene, memory: Memory, top: Array) -> Memory:
    """The memory of a realisation that cannot go on, with a note of the rate that has the largest bound, `top`."""
    # The largest bound is a sum over the channels, so one of them has more than this part of it.
    least = jnp.where(is_finite(top), top / (2 * max(len(scene.channels.each), 1)), math.inf)

    def examine(slot: Array, memory: Memory) -> Memory:
        for channel in scene.channels.each:
            memory = _with_fault_noted(scene, memory, slot, channel, least)
        return memory

    return scene.habitat.for_agents(memory, examine, memory)


def _with_fault_noted(scene: Scene, memory: Memory, slot: Array, channel: Channel, least: Array) -> Memory:
    """The memory with a fault if one agent's bound for one channel is `least` or more, or is NaN.

    The fault says that the rate is invalid or, if it is finite and not negative, that it is too large for the clock.
    """
    event, key = scene.model.mechanisms[channel.number], key_of(channel.number)
    assert isinstance(event, Event)
    reader = BoundReader.of(scene, memory).of_agent(slot)
    is_innocent = (_of_channel(reader, channel) < least) | ~jnp.asarray(scene.acts(memory, slot, event.species))
    # A Meet whose rate reads the partner has no one value, so the sum over its partners is shown.
    rate = name(key) if isinstance(event, Meet) and channel.own else event.rate.tree
    value = as_interval(reader.value(rate))
    is_valid = is_rate(real(value.high)) & is_finite(least)
    memory = require(is_innocent | is_valid, memory, reader, f"{key}.rate", Problem.RATE, value)
    return require(is_innocent, memory, reader, f"{key}.rate", Problem.SUDDEN, value)
