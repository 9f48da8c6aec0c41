"""What follows from an event that a trial has proposed: inhibition, the jump, and the edit of the store.

An event's rate is its own, plus a *term* for each kind of neighbour. A term is linear in a kernel's sum over the
neighbours, which is their *crowd*, or is a response to that. An agent that `leaves` dies, moves or changes its species,
and the event's `product` is the species of the agent that appears, if one does.

A *trial* proposes an event at a rate that is at least the true one. The `store` lays out a realisation's arrays, its
`memory`: a list of agents with their positions and labels, filed by the cells of a grid. A kernel is its `height` times
a shape of r / `scale`. A *founder* is an agent of the start, and its label is its number there.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.domain import Domain
from ..core.types import Numeric, Values
from ..ensemble.attempts import Memory, where
from ..ensemble.streams import U32, Stream
from ..space.boxes.cells import Store, power_of_two, stencil
from ..space.boxes.directions import any_direction, biased_direction
from ..space.boxes.positions import Vector, dot
from .mechanisms import Event, Term
from .thinning import among

# The label of an agent that is not one of the start.
NEWCOMER = np.uint32(2**32 - 1)
# A proposal has 2¹⁶ counters of its stream. The first three are for the draws that any may need.
_COUNTER_BITS, _FIRST_SPARE_COUNTER = 16, 3


def is_inhibited(event: Event) -> bool:
    """Whether its rate can be less than that at which trials propose it."""
    return any(term.response is not None or term.strength < 0 for term in event.terms)


def summed_reach(event: Event) -> float:
    """How far around an agent all neighbours must be visited before this event, or 0 if they need not be."""
    terms = (*(event.terms if is_inhibited(event) else ()), *event.bias)
    return max((float(term.kernel.reach) for term in terms), default=0.0)


class _Sums(NamedTuple):
    """Over the neighbours so far: the linear effects of either sign, the bias, and the crowd of each response."""

    raised: Array
    lowered: Array
    bias: Vector
    crowds: tuple[Array, ...]


class Outcomes(eqx.Module):
    """The second thinning of a proposed event, and its effect.

    Trials propose an event at the rate that it would have without its negative terms, and with each response at its
    bound. It is then kept with the probability (true rate) / (that rate). For that, as for a bias, the agent's
    neighbours are summed over.

    Attributes:
        inhibited: The indices of the events with negative terms or responses.
        offsets: The offsets of the cells around an agent, nearest first.
        rows: How many of those each event needs.
    """

    species: int = eqx.field(static=True)
    inhibited: tuple[int, ...] = eqx.field(static=True)
    offsets: Values
    rows: Values

    @classmethod
    def of(
        cls, events: Sequence[Event], species: int, domain: Domain, shape: Sequence[int], least: int = 1
    ) -> "Outcomes":
        """The tables for a grid with `shape` cells along its axes, with room for at `least` so many offsets."""
        reaches = [summed_reach(event) for event in events]
        offsets, distance = stencil(domain, shape, max(reaches, default=0.0))
        rows = np.array([(distance <= reach).sum() * (reach > 0) for reach in reaches], np.uint32)
        length = max(least, power_of_two(len(offsets)))
        offsets = np.resize(offsets[np.argsort(distance, kind="stable")], (length, domain.ndim))
        return cls(species, tuple(e for e, event in enumerate(events) if is_inhibited(event)), offsets, rows)

    def sums(self, events: Sequence[Event], store: Store, memory: Memory, agent: Array, chosen: Array) -> _Sums:
        """For the event with the index `chosen`, the sums over the neighbours of the agent with the index `agent`.

        `raised` and `lowered` are the rates that they add and take away, both at least 0. `bias` is the vector −∇ Σ
        strength × kernel, which steers a jump. `chosen` is traced, so every event's terms are worked out and masked.
        """
        ndim = store.space.domain.ndim
        responsive = [(e, term) for e, event in enumerate(events) for term in event.responsive]

        def add(total: _Sums, other: Array, gap: Vector) -> _Sums:
            # `gap` is the displacement from the agent to its neighbour `other`.
            (raised, lowered, bias, crowds), squared = total, dot(gap, gap)
            species = store.label(memory, "species", other)

            # `among` says whether the neighbour's species takes part in the term.
            def contribution(e: int, term: Term, peak: Values) -> Array:
                shape = jnp.exp(term.kernel.log_shape(squared * (1 / term.kernel.scale**2)))
                return jnp.where((chosen == e) & among(species, term, self.species), peak * shape, 0)

            for e, event in enumerate(events):
                for term in event.linear if e in self.inhibited else ():
                    effect = contribution(e, term, term.strength * term.kernel.height(ndim))
                    raised, lowered = raised + jnp.maximum(effect, 0), lowered - jnp.minimum(effect, 0)
                for term in event.bias:
                    kernel, r = term.kernel, jnp.sqrt(squared)
                    slope = term.strength * kernel.height(ndim) / kernel.scale * kernel.slope(r / kernel.scale)
                    counts = (chosen == e) & among(species, term, self.species) & (r > 0)
                    push = jnp.where(counts, slope / r, 0)
                    bias = tuple(part + push * along for part, along in zip(bias, gap, strict=True))
            weights = (contribution(e, term, term.kernel.height(ndim)) for e, term in responsive)
            return _Sums(raised, lowered, bias, tuple(map(jnp.add, crowds, weights)))

        zero = jnp.zeros((), jnp.float64)
        rows = _of_chosen(chosen, {e: self.rows[e] for e in range(len(events))}, U32(0))
        nothing = _Sums(zero, zero, (zero,) * ndim, (zero,) * len(responsive))
        raised, lowered, bias, crowds = store.fold_neighbours(memory, agent, self.offsets, rows, add, nothing)
        # A response was proposed at its ceiling, so it takes away what it falls short of that.
        for (e, term), crowd in zip(responsive, crowds, strict=True):
            lowered = lowered + jnp.where(chosen == e, term.ceiling - term.effect(crowd), 0)
        return _Sums(raised, lowered, bias, crowds)

    def resolve(
        self,
        events: Sequence[Event],
        store: Store,
        memory: Memory,
        agent: Array,
        chosen: Array,
        stream: Stream,
        index: Array,
    ) -> Memory:
        """The memory after the event `chosen`. Its draws are those of the proposal with this uint64 index."""
        ndim, biased = store.space.domain.ndim, any(event.bias for event in events)
        # The two 32-bit halves of the proposal's first counter. The lowest bits of `high` number its further counters.
        low, high = index.astype(U32), (index >> 32).astype(U32) << _COUNTER_BITS
        # Each counter gives two uniform variates. They decide a jump's direction, its length, and the thinning.
        counters = 3 if ndim == 3 else 2
        *draws, keep = stream.uniforms(low, high, counters)
        turns, sizes = draws[: max(1, ndim - 1)], draws[max(1, ndim - 1) :]
        direction = any_direction(turns, ndim)

        def more(attempt: Array) -> list[Array]:
            """Two further uniform variates, for each try at a biased direction."""
            return stream.uniforms(low, high + _FIRST_SPARE_COUNTER + attempt)

        # The event was proposed at rate + raised, and its true rate is less by `lowered`.
        if self.inhibited or biased:
            sums = self.sums(events, store, memory, agent, chosen)
            rate = _of_chosen(chosen, {e: events[e].own_rate for e in self.inhibited}, 0.0)
            # An event that is not kept gets the index after the last, and does nothing.
            chosen = jnp.where(keep * (rate + sums.raised) >= sums.lowered, chosen, len(events))
            if biased:
                direction = biased_direction(sums.bias, turns, more)

        def happen(event: Event) -> Memory:
            """The memory after a death, a birth, or else a move or a change, which put the agent back anew."""
            here = store.position(memory, agent)
            # `vacated` frees the agent's index in the list. After a death, `closed` moves the last agent into that gap.
            after = store.vacated(memory, agent) if event.leaves else memory
            if event.product is None:
                return store.closed(after, agent)
            length = 0.0 if event.jump is None else event.jump.scale * event.jump.length(sizes, ndim)
            step = [length * part for part in direction]
            there = here if event.jump is None else store.space.moved(here, step)
            founder = store.label(memory, "founder", agent) if event.leaves else jnp.asarray(NEWCOMER)
            labels = {"species": U32(event.product), "founder": founder}
            if not event.leaves:
                return store.added(after, there, labels)
            moved = store.space.displacement(here, there, step)
            return travelled(store.inserted(after, agent, there, labels), founder, moved)

        arms = [functools.partial(happen, event) for event in events]
        return lax.switch(chosen, [*arms, lambda: memory] if self.inhibited else arms)


def travelled(memory: Memory, founder: Array, displacement: Vector) -> Memory:
    """Add to an agent's displacement, if it is one that is followed."""
    if "travel" not in memory:
        return memory
    travel, moved = memory["travel"], jnp.stack(displacement)
    further = travel.at[jnp.minimum(founder, len(travel) - 1)].add(moved)
    return where(founder < len(travel), memory | {"travel": further}, memory)


def _of_chosen(chosen: Array, values: dict[int, Values], otherwise: Numeric) -> Array:
    """`values[chosen]` for a traced index, or `otherwise` if there is no such entry."""
    result = jnp.asarray(otherwise)
    for index, value in values.items():
        result = jnp.where(chosen == index, value, result)
    return result
