"""Placing the agents of a start: once on the host where it is certain, and for each realisation where not.

Agents are placed in three rounds: those that are certain, then each *quota* of an exact number at random among some
sites, and then one more at each site with its *chance*.

A site's *state* is 0 if it is empty, and otherwise 1 + the index of a species. A *cell* indexes the flattened lattice
with its margins. The list `at` has an agent's cell in each of its first `count` *slots*, and `kind` its species. `Odds`
are probabilities as thresholds for 30 random bits, and `threefry` gives two random words for each counter.
"""

import dataclasses
import math
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.errors import InputError, RunError, whole_number
from ...core.memory import padded_length, require_memory
from ...core.parameters import is_traced
from ...core.types import Values
from ...ensemble.attempts import Memory, where
from ...ensemble.executors import Sequential, executor_named
from ...ensemble.odds import Odds, passed
from ...ensemble.streams import U32, pick, threefry
from ...starts import StartLike
from .starts import Populated, filling, sites_in
from .storage import MOST_CELLS, Storage

# The list of a realisation with this many agents takes over half a gigabyte.
MOST_AGENTS = 2**27
# Without exclusion, a list that can grow has room for so many times the start, and at least for so many agents. If it
# fills, the realisation is run again with `_GROWTH` times as much.
_GROWTH, _SMALLEST_GROWING = 4, 1000
# Bytes for each site, on the host and in one realisation, at the least.
_SITE_BYTES = 12


class Placing(Protocol):
    """What puts the agents of a start into a realisation's memory."""

    @property
    def founders(self) -> int: ...
    @property
    def exclusion(self) -> bool: ...

    def grown(self) -> "Placing": ...

    def place(self, key: Array, executor: str) -> Memory: ...


class Placement(eqx.Module):
    """A start, ready for the device. With exclusion `certain` holds states, and otherwise counts by species."""

    certain: Values
    quotas: tuple[Values, ...]  # with exclusion the mask of each, and otherwise its sites' flat indices
    chances: Odds | None
    listed: tuple[Values, Values] | None  # the cells and species of the agents, if nothing is random
    amounts: tuple[tuple[int, int], ...] = eqx.field(static=True)  # the species and count of each quota
    storage: Storage = eqx.field(static=True)
    exclusion: bool = eqx.field(static=True)
    founders: int = eqx.field(static=True)  # the most agents that the start can have
    slots: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Populated, start: StartLike, grows: bool, max_agents: int | None = None, tight: bool = False
    ) -> "Placement":
        """The placement of a start on the model's lattice. With `tight`, the margins of the lattice are one cell wide.

        If the model `grows`, the list has room for an agent on each site with exclusion, and else for `max_agents`.
        """
        lattice = model.lattice
        storage = Storage(lattice, len(model.species), tight=tight)
        size = f"A lattice of {' × '.join(f'{n:,}' for n in lattice.shape)} sites"
        require_memory(_SITE_BYTES * lattice.sites, size, "Make its shape smaller.")
        if storage.size * storage.species > MOST_CELLS:
            raise InputError(f"{size} is too large to index: the limit is about 2 × 10⁹. Make its shape smaller.")
        if is_traced(start):
            raise InputError("A lattice model's start cannot be traced. Close over it instead of passing it to jit.")
        # The two arrays are (species, *shape), with length 1 where nothing varies. `sites_in` sums one over all sites.
        certain, quotas, chances = filling(model, start)
        # With exclusion a site gains one agent at most, whatever the number of species that have a chance there.
        possible = (chances > 0).any(axis=0) if model.exclusion else chances > 0
        founders = int(sites_in(certain, lattice) + sites_in(possible, lattice)) + sum(quota.agents for quota in quotas)
        if model.exclusion:
            founders = min(founders, lattice.sites)
            room = lattice.sites if grows else founders
            certain = np.sum([state * layer.astype(np.uint8) for state, layer in enumerate(certain, 1)], 0, np.uint8)
            masks = [quota.mask for quota in quotas]
            odds = Odds.cumulative(np.moveaxis(np.asarray(chances), 0, -1)) if possible.any() else None
        else:
            usual = max(_GROWTH * founders, _SMALLEST_GROWING)
            wanted = usual if max_agents is None else whole_number("max_agents", max_agents)
            # The list has one slot beyond its `room`, and counts as overflowed once all the others are filled.
            # So `room` is one more than the agents that must fit.
            room = max(founders, min(wanted, MOST_AGENTS)) + 1 if grows else founders
            masks = [np.flatnonzero(np.broadcast_to(quota.mask, lattice.shape)).astype(np.uint32) for quota in quotas]
            odds = Odds.of(chances) if possible.any() else None
        if max(founders, room - 1) > MOST_AGENTS:
            raise InputError(
                f"A realisation could hold {room:,} agents, and the limit is {MOST_AGENTS:,}. "
                "Make the lattice or the start smaller."
            )
        amounts = tuple((quota.species, quota.agents) for quota in quotas)
        placement = cls(
            certain, tuple(masks), odds, None, amounts, storage, model.exclusion, founders, padded_length(room + 1)
        )
        if odds is None and not quotas:
            return dataclasses.replace(placement, listed=placement._list_on_host())
        return placement

    def grown(self) -> "Placement":
        """The same start, with a longer list for its agents."""
        if self.slots > MOST_AGENTS:
            raise RunError(
                f"The population exploded, and outgrew the limit of {MOST_AGENTS:,} agents. Without exclusion births "
                "are unbounded: use an earlier last time, a lower birth.p, or death with crowding."
            )
        return dataclasses.replace(self, slots=padded_length(min(_GROWTH * self.slots, MOST_AGENTS + 2)))

    def _list_on_host(self) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each certain agent and, without exclusion, its species."""
        shape = self.storage.lattice.shape
        if self.exclusion:
            cells = np.flatnonzero(self.storage.occupied(self.storage.embed(np.broadcast_to(self.certain, shape), np)))
            return cells.astype(np.uint32), np.zeros(0, np.uint8)
        counts = np.broadcast_to(self.certain, (self.storage.species, *shape))
        kind, *site = np.nonzero(counts)
        each = counts[(kind, *site)]
        return np.repeat(self.storage.cell(site), each).astype(np.uint32), np.repeat(kind, each).astype(np.uint8)

    def place(self, key: Array, executor: str) -> Memory:
        """The `count` of agents, `cells`, `at` and, without exclusion, `kind`."""
        shape = self.storage.lattice.shape
        cells = self.storage.embed(self._states(key) if self.exclusion else jnp.zeros(shape, jnp.uint8))
        if self.listed is not None:
            at, kind = (jnp.pad(values, (0, self.slots - len(values))) for values in self.listed)
            count = U32(self.founders)
        elif self.exclusion:
            at, count = _list_occupied(jnp.asarray(self.storage.occupied(cells)), self.slots, executor)
        else:
            at, kind, count = self._scatter(key)
        return {"cells": cells, "at": at, "count": count} | ({} if self.exclusion else {"kind": kind})

    def _states(self, key: Array) -> Array:
        """With exclusion, the state of each site. A quota takes the free sites that draw the smallest random words."""
        shape = self.storage.lattice.shape
        states, site = jnp.broadcast_to(self.certain, shape), jnp.arange(math.prod(shape), dtype=U32).reshape(shape)
        for k, (mask, (species, count)) in enumerate(zip(self.quotas, self.amounts, strict=True)):
            chosen = _smallest(*threefry(key, site, k + 1), mask & (states == 0), count)
            states = jnp.where(chosen, np.uint8(species + 1), states)
        if self.chances is None:
            return states
        word, dither = threefry(key, site, 0)
        layers = (Odds(*(part[..., k] for part in self.chances)) for k in range(self.storage.species))
        # The index of the species that a site draws, or the number of species if it draws none.
        drawn = passed(word, [odds.rounded(dither) for odds in layers]).astype(jnp.uint8)
        return jnp.where((states == 0) & (drawn < self.storage.species), drawn + 1, states)

    def _scatter(self, key: Array) -> tuple[Array, Array, Array]:
        """Without exclusion: the cell and the species of each agent, and their number."""
        shape = (self.storage.species, *self.storage.lattice.shape)
        counts, entry = jnp.broadcast_to(self.certain, shape).astype(jnp.int32), jnp.arange(math.prod(shape), dtype=U32)
        if self.chances is not None:
            # The `dither` rounds each threshold up or down at random, so that a chance can be finer than 2⁻³⁰.
            word, dither = threefry(key, entry.reshape(shape), 0)
            # The highest 30 bits of a word decide whether a site gains one more agent.
            counts += (word >> 2) < self.chances.rounded(dither)
        counts = counts.reshape(shape[0], -1)
        for k, (sites, (species, count)) in enumerate(zip(self.quotas, self.amounts, strict=True)):
            # Each agent of the quota picks one of its sites, all with equal chances.
            chosen, _ = pick(*threefry(key, jnp.arange(count, dtype=U32), k + 1), len(sites))
            counts = counts.at[species, jnp.asarray(sites)[chosen]].add(1)
        # An entry stands for a species and a site, and is listed once for each of its agents.
        listed = jnp.repeat(entry, counts.ravel(), total_repeat_length=max(self.founders, 1))
        kind, *site = jnp.unravel_index(listed.astype(jnp.int32), shape)
        at, kind = (jnp.pad(values, (0, self.slots - len(listed))) for values in (self.storage.cell(site), kind))
        return at.astype(U32), kind.astype(jnp.uint8), counts.sum(dtype=jnp.int32).astype(U32)


class _Limit(NamedTuple):
    """The two halves of a 64-bit word, how many words lie `below` it, and how many of its `bits` are decided."""

    high: Array
    low: Array
    below: Array
    bits: Array


def _smallest(high: Array, low: Array, among: Values, count: int) -> Values:
    """A mask of the `count` smallest 64-bit words, with the halves `high` and `low`, where the mask `among` is true.

    Threefry is a bijection, so no two words are equal.
    """

    def below(limit_high: Array, limit_low: Array) -> Values:
        return among & ((high < limit_high) | ((high == limit_high) & (low < limit_low)))

    def refine(last: _Limit) -> _Limit:
        """Set the next bit of the limit, unless too many words would then lie below it."""
        bit = U32(2**31) >> (last.bits % 32)
        trial = last.high | jnp.where(last.bits < 32, bit, 0), last.low | jnp.where(last.bits < 32, 0, bit)
        found = jnp.sum(below(*trial), dtype=jnp.int32)
        return where(found <= count, _Limit(*trial, found, last.bits), last)._replace(bits=last.bits + 1)

    # The limit is found bit by bit. About log₂(sites) bits set it between the last word wanted and the next.
    first = _Limit(U32(0), U32(0), jnp.int32(0), U32(0))
    limit = lax.while_loop(lambda now: (now.below < count) & (now.bits < 64), refine, first)
    return below(limit.high, limit.low)


def _list_occupied(occupied: Array, slots: int, name: str) -> tuple[Array, Array]:
    """A list of the occupied cells, and their number. The executor of this `name` makes it in a loop if it can."""
    if not isinstance(executor := executor_named(name), Sequential):
        return jnp.nonzero(occupied, size=slots)[0].astype(U32), occupied.sum(dtype=jnp.int32).astype(U32)

    def note(cell: Array, listed: tuple[Array, Array]) -> tuple[Array, Array]:
        # Every cell is written to the next slot, and stays there only if it is occupied. That needs no branch.
        at, count = listed
        return at.at[count].set(cell), count + occupied[cell]

    return executor.whole(
        lambda empty: lax.fori_loop(U32(0), U32(len(occupied)), note, empty), (jnp.zeros(slots, U32), U32(0))
    )
