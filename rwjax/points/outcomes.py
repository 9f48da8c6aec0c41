"""What follows from an event that a trial has proposed: inhibition, the jump, and the edit of the store."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import Domain
from ..ensemble.executors import Memory, Writes
from ..ensemble.native import LIMITED_LOOPS, get
from ..ensemble.streams import U32
from .cells import Census, Store, power_of_two, stencil
from .directions import More, any_direction, biased_direction, uniforms
from .mechanisms import Event
from .space import Vector, dot
from .thinning import among

# The label of an agent that is not one of the start.
NEWCOMER = np.uint32(2**32 - 1)


def is_inhibited(event: Event) -> bool:
    return any(term.strength < 0 for term in event.terms)


def surveyed_reach(event: Event) -> float:
    """How far around an agent all neighbours must be visited before this event, or 0 if they need not be."""
    terms = (*(event.terms if is_inhibited(event) else ()), *event.bias)
    return max((float(term.kernel.reach) for term in terms), default=0.0)


class Luck(NamedTuple):
    """What is random about the outcome of a proposal, worked out as far as it can be without the state."""

    keep: Array
    turns: Sequence[Array]
    direction: Vector  # from `turns`, for a jump without bias
    lengths: dict[int, Array]  # of the jump, by the index of the event


def draw_luck(events: Sequence[Event], ndim: int, key: Any, index: Array) -> Luck:
    """The luck of the proposal with this uint64 index."""
    plain = sum(event.jump is not None for event in events) <= 1 and not any(event.bias for event in events)
    *draws, keep = uniforms(key, *_counter(index), 3 if ndim == 3 else 2, inline=plain and not LIMITED_LOOPS)
    turns, sizes = draws[: max(1, ndim - 1)], draws[max(1, ndim - 1) :]
    lengths = {e: v.jump.scale * v.jump.length(sizes, ndim) for e, v in enumerate(events) if v.jump is not None}
    return Luck(keep, turns, any_direction(turns, ndim), lengths)


def more_luck(key: Any, index: Array) -> More:
    """The further draws of one proposal."""
    low, high = _counter(index)
    return lambda attempt: uniforms(key, low, high + 3 + attempt)


def _counter(index: Array) -> tuple[Array, Array]:
    return index.astype(U32), (index >> 32).astype(U32) << 16


class Outcomes(eqx.Module):
    """Trials propose an event at the rate that it would have without its negative terms. It is then kept with the
    probability (true rate) / (that rate), for which, as for a bias, the agent's neighbours are surveyed.

    Attributes:
        inhibited: The indices of the events with negative terms.
        offsets: A stencil, nearest cells first.
        rows: How much of it each event needs.
    """

    species: int = eqx.field(static=True)
    inhibited: tuple[int, ...] = eqx.field(static=True)
    offsets: Any
    rows: Any

    @classmethod
    def of(
        cls, events: Sequence[Event], species: int, domain: Domain, shape: Sequence[int], least: int = 1
    ) -> "Outcomes":
        """The survey of cells of this `shape`, with room for at `least` so many offsets."""
        reaches = [surveyed_reach(event) for event in events]
        offsets, distance = stencil(domain, shape, max(reaches, default=0.0))
        rows = np.array([(distance <= reach).sum() * (reach > 0) for reach in reaches], np.uint32)
        length = max(least, power_of_two(len(offsets)))
        offsets = np.resize(offsets[np.argsort(distance, kind="stable")], (length, domain.ndim))
        return cls(species, tuple(e for e, event in enumerate(events) if is_inhibited(event)), offsets, rows)

    def survey(
        self, events: Sequence[Event], store: Store, memory: Memory, census: Census, agent: Array, chosen: Array
    ) -> tuple[Array, Array, Vector]:
        """For the chosen event: what neighbours add to its rate, what they take from it, and the bias vector."""
        ndim = store.space.domain.ndim

        def add(total: Any, other: Array, gap: Vector) -> Any:
            (raised, lowered, bias), squared, species = total, dot(gap, gap), store.label(memory, "species", other)
            for e, event in enumerate(events):
                for term in event.terms if e in self.inhibited else ():
                    shape = jnp.exp(term.kernel.log_shape(squared * (1 / term.kernel.scale**2)))
                    counts = (chosen == e) & among(species, term, self.species)
                    effect = jnp.where(counts, term.strength * term.kernel.height(ndim) * shape, 0)
                    raised, lowered = raised + jnp.maximum(effect, 0), lowered - jnp.minimum(effect, 0)
                for term in event.bias:
                    kernel, r = term.kernel, jnp.sqrt(squared)
                    slope = term.strength * kernel.height(ndim) / kernel.scale * kernel.slope(r / kernel.scale)
                    push = jnp.where((chosen == e) & among(species, term, self.species) & (r > 0), slope / r, 0)
                    bias = tuple(part + push * along for part, along in zip(bias, gap, strict=True))
            return raised, lowered, bias

        zero = jnp.zeros((), jnp.float64)
        rows = _of_chosen(chosen, {e: self.rows[e] for e in range(len(events))}, U32(0))
        return store.fold_neighbours(memory, census, agent, self.offsets, rows, add, (zero, zero, (zero,) * ndim))

    def resolve(
        self,
        events: Sequence[Event],
        store: Store,
        memory: Memory,
        census: Census,
        agent: Array,
        chosen: Array,
        luck: Luck,
        more: More,
    ) -> tuple[Writes, Census]:
        """The writes of the event `chosen`, which may be none, and the census afterwards."""
        direction, biased = luck.direction, any(event.bias for event in events)
        if self.inhibited or biased:
            raised, lowered, bias = self.survey(events, store, memory, census, agent, chosen)
            rate = _of_chosen(chosen, {e: events[e].rate for e in self.inhibited}, 0.0)
            chosen = jnp.where(luck.keep * (rate + raised) >= lowered, chosen, len(events))
            if biased:
                direction = biased_direction(bias, luck.turns, more)
        step = [_of_chosen(chosen, luck.lengths, 0.0) * part for part in direction]
        remove = _of_chosen(chosen, {e: True for e, event in enumerate(events) if event.leaves}, False)
        products = {e: U32(event.product) for e, event in enumerate(events) if event.product is not None}
        add = _of_chosen(chosen, dict.fromkeys(products, True), False)
        here = store.position(memory, agent)
        there = store.space.moved(here, step)
        founder = jnp.where(remove, store.label(memory, "founder", agent), NEWCOMER)
        labels = {"species": _of_chosen(chosen, products, U32(0)), "founder": founder}
        writes, census = store.edit(memory, census, agent, remove, add, there, labels)
        if "founder" in store.labels:
            writes["travel"] = travelled(
                store, memory, jnp.where(add, founder, NEWCOMER), step, store.space.gap(here, there)
            )
        return writes, census


def idle(store: Store, memory: Memory, census: Census) -> Writes:
    """Writes of the same form as an event's, which change nothing."""
    no, here = jnp.asarray(False), store.position(memory, U32(0))
    writes, _ = store.edit(memory, census, U32(0), no, no, here, dict.fromkeys(store.labels, jnp.zeros((), U32)))
    if "founder" in store.labels:
        still = store.space.gap(here, here)
        writes["travel"] = travelled(store, memory, jnp.asarray(NEWCOMER), still, still)
    return writes


def travelled(store: Store, memory: Memory, founder: Array, step: Sequence[Array], gap: Vector) -> list[Any]:
    """The writes that add a step to a founder's displacement, unwrapped but with its reflections."""
    travel, periodic = memory["travel"], store.space.domain.periodic
    first = jnp.minimum(founder, len(travel) // len(gap) - 1) * len(gap)
    return [(first + k, get(travel, first + k) + (step[k] if wraps else gap[k])) for k, wraps in enumerate(periodic)]


def _of_chosen(chosen: Array, values: dict[int, Any], otherwise: Any) -> Array:
    result = jnp.asarray(otherwise)
    for index, value in values.items():
        result = jnp.where(chosen == index, value, result)
    return result
