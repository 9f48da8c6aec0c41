"""Trials that propose events at a rate which is easy to know, and keep each with just the right probability.

A trial picks an agent. It proposes either one of the agent's own events, which is kept, or an event caused by the
neighbour with a random rank in a random cell nearby. That is kept if the neighbour exists, with the probability
kernel(distance) / (the kernel's largest value in that cell). No rate is ever summed over neighbours. A term
with a response counts among the agent's own events, at its largest effect, and `Outcomes` thins those further.

*Cells* are those of a grid over the box, and an agent's *rank* is its position in its cell's list. An event's rate is
its `own_rate` plus its linear *terms*, each a strength times a kernel summed over the neighbours. A kernel is its
`height` times a *shape*, which is at most 1. A realisation's `memory` holds the number of `agents`, and the most in any
cell, `fullest`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import Domain
from ..core.types import Numeric, Values
from ..ensemble.aliases import alias_table
from ..ensemble.attempts import Memory
from ..ensemble.streams import U32, Stream, joined, pick
from ..ensemble.waits import exponential, ticks_to_wait
from ..space.boxes.cells import Store, power_of_two, stencil
from ..space.boxes.positions import dot
from .mechanisms import Event, Term

# The bits of a float64's fraction.
_FLOAT_BITS = 53
# A species without proposals by neighbours is given this rate of them, to keep a division finite.
_TINY_RATE = 1e-200


class Trial(NamedTuple):
    """All that is random about a trial."""

    number: Array  # uint64
    choice: Array  # uint64: the agent, and the proposal
    ticks: Array  # the wait
    keep: Array  # an exponential variate

    @classmethod
    def drawn(cls, stream: Stream, index: Array) -> "Trial":
        """The trial with this 64-bit number, which has two counters of the stream."""
        low, high = index.astype(U32), (index >> 32).astype(U32) * 2
        wait, keep = stream.words(low, high + 1)
        return cls(index, joined(*stream.words(low, high)), ticks_to_wait(wait), exponential(keep))


def raising(events: Sequence[Event]) -> list[tuple[int, int]]:
    """The (event, term) indices of the linear interactions that raise a rate."""
    terms = ((e, t, term) for e, event in enumerate(events) for t, term in enumerate(event.terms))
    return [(e, t) for e, t, term in terms if term.response is None and term.strength > 0]


class Proposals(NamedTuple):
    """For each cell that a term reaches: its offset, the log of the largest shape in it, and the largest rate."""

    offsets: np.ndarray
    ceilings: Values
    rates: Values


def proposals(term: Term, domain: Domain, shape: Sequence[int]) -> Proposals:
    """The proposals of a term by one neighbour in each cell around an agent, on a grid of this `shape`."""
    offsets, distance = stencil(domain, shape, float(term.kernel.reach))
    ceiling = term.kernel.log_ceiling(distance / term.kernel.scale)
    return Proposals(offsets, ceiling, term.strength * term.kernel.height(domain.ndim) * np.exp(ceiling))


def among(species: Array, term: Term, number: int) -> Array | bool:
    """Whether a neighbour's species takes part in a term, in a model with this number of species."""
    return True if len(term.partners) == number else species == term.partners[0]


class Thinning(eqx.Module):
    """The tables of proposals. Those by neighbours form an alias table, with the same length for each species.

    Attributes:
        sources: The (event, term) indices of each interaction that raises a rate.
        own: The sum of the own rates of each species.
        paired: For each species, the rate of proposals by neighbours of one rank.
        per_rate: The length of the table over that rate.
        keep: The probability of staying with an entry of the alias table, rather than going to its `alias`.
        source: An entry's index into `sources`. It also has an `offset` along each axis and a `ceiling`.
    """

    sources: tuple[tuple[int, int], ...] = eqx.field(static=True)
    own: Values
    paired: Values
    per_rate: Values
    keep: Values
    alias: Values
    source: Values
    offset: tuple[Values, ...]
    ceiling: Values

    @classmethod
    def of(
        cls, events: Sequence[Event], species: int, domain: Domain, shape: Sequence[int], least: int = 1
    ) -> "Thinning":
        """The tables for so many `species`, on a grid with `shape` cells along its axes.

        Each species gets at `least` so many entries. Walker's alias method draws an entry in proportion to its weight.
        """
        sources = raising(events)
        found = [proposals(events[e].terms[t], domain, shape) for e, t in sources]
        by_species = [[k for k, (e, _) in enumerate(sources) if events[e].actor == s] for s in range(species)]
        length = max(least, power_of_two(max(sum(len(found[k].offsets) for k in own) for own in by_species)))

        # A row for each species, with an entry for each cell that each of its sources reaches.
        size = (species, length)
        weight, ceiling, source = np.zeros(size), np.zeros(size), np.zeros(size, np.uint32)
        offset = np.zeros((*size, domain.ndim), np.int32)
        for s, own in enumerate(by_species):
            first = 0
            for k in own:
                entries = slice(first, first + len(found[k].offsets))
                offset[s, entries], ceiling[s, entries], weight[s, entries] = found[k]
                source[s, entries], first = k, entries.stop
        keep, alias = (np.array(part) for part in zip(*map(alias_table, weight), strict=True))
        alias = (alias + length * np.arange(species)[:, None]).astype(np.uint32)  # The rows are flattened.

        own_rates = [sum(float(event.own_rate) for event in events if event.actor == s) for s in range(species)]
        paired = weight.sum(axis=1)
        return cls(
            sources=tuple(sources),
            own=np.array(own_rates, float),
            paired=paired,
            per_rate=length / np.maximum(paired, _TINY_RATE),
            keep=keep.ravel(),
            alias=alias.ravel(),
            source=source.ravel(),
            offset=tuple(offset[..., k].ravel() for k in range(domain.ndim)),
            ceiling=ceiling.ravel(),
        )

    def rate(self, memory: Memory) -> Array:
        """The rate of trials for each agent. It allows for neighbours of every rank up to that of the fullest cell."""
        return (self.own + self.paired * memory["fullest"].astype(jnp.float64)).max()

    def proposal(
        self, events: Sequence[Event], store: Store, memory: Memory, rate: Array, trial: Trial
    ) -> tuple[Array, Array]:
        """The agent of a trial, and the index of its event, which is len(events) if there is none.

        `rate` is the rate of trials for each agent, as `Thinning.rate` gives it.
        """
        count = memory["agents"]
        # The agent is the whole part of count × choice / 2⁶⁴.
        agent, _ = pick((trial.choice >> 32).astype(U32), trial.choice.astype(U32), count)
        # What the pick left of the 64 bits is uniform too, and gives a level from 0 to the rate of trials.
        left_over = (trial.choice * count.astype(jnp.uint64)) >> (64 - _FLOAT_BITS)
        level = left_over.astype(jnp.int64) * (rate * 2.0**-_FLOAT_BITS)
        # The agent's own events take up the lowest levels, one after another. Proposals by neighbours lie beyond them.
        species, event = store.label(memory, "species", agent), U32(len(events))
        if self.sources:
            event = self._by_neighbour(events, store, memory, agent, species, level - self.own[species], trial)
        taken: list[Numeric] = [0.0] * len(self.own)
        for e, candidate in enumerate(events):
            low = taken[candidate.actor]
            high = taken[candidate.actor] = low + candidate.own_rate
            event = jnp.where((species == candidate.actor) & (level >= low) & (level < high), e, event)
        return agent, event

    def _by_neighbour(
        self,
        events: Sequence[Event],
        store: Store,
        memory: Memory,
        agent: Array,
        species: Array,
        beyond: Array,
        trial: Trial,
    ) -> Array:
        """The event that a neighbour causes, or else len(events). The level lies so far `beyond` the own events."""
        length = len(self.keep) // len(self.own)  # That of a species' table, a power of two.
        # `spot` runs through the table once for each rank. Its fraction chooses between an entry and its alias.
        spot = beyond * self.per_rate[species]
        possible = (beyond >= 0) & (spot < length * memory["fullest"].astype(jnp.float64))
        whole = spot.astype(jnp.int64)
        rank = (whole >> (length.bit_length() - 1)).astype(U32)
        entry = whole.astype(U32) % length + species * length
        if length > 1:
            entry = jnp.where(spot - whole < self.keep[entry], entry, self.alias[entry])

        here = store.position(memory, agent)
        # The agent of that rank in the cell at the entry's offset. It `exists` if that cell holds so many.
        other, exists = store.ranked(memory, here, [along[entry] for along in self.offset], rank, possible)
        gap = store.space.gap(here, store.position(memory, other))
        # The log of a uniform variate is minus an exponential one. So the chance to exceed this is shape / ceiling.
        needed = self.ceiling[entry] - trial.keep.astype(jnp.float64)
        event, partner = U32(len(events)), store.label(memory, "species", other)
        for k, (e, t) in enumerate(self.sources):
            term = events[e].terms[t]
            kept = exists & (other != agent) & among(partner, term, len(self.own))
            kept &= term.kernel.log_shape(dot(gap, gap) * (1 / term.kernel.scale**2)) > needed
            is_its_entry = self.source[entry] == k if len(self.sources) > 1 else True
            event = jnp.where(kept & is_its_entry, e, event)
        return event
