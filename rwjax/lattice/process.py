"""A lattice model bound to a start and to saved times, as `simulate` runs it."""

import dataclasses
from typing import NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.errors import InputError
from ..core.types import Values
from ..ensemble.chunks import shapes_of
from ..ensemble.clocks import steps_until
from ..ensemble.observables import Concentration
from ..ensemble.options import Options
from ..ensemble.process import Agents, Founders, Model, Observable
from ..space.sites.geometry import Lattice
from ..space.sites.observables import SitedProcess
from ..space.sites.placement import Placement, Placing
from ..space.sites.starts import sites_in
from ..starts import StartLike
from .dynamics import Dynamics
from .observables import SignalConcentration
from .patterns import EMPTY
from .secretion import SignalDynamics, dynamics_of
from .selection import largest_total
from .state import State, afresh
from .table import RuleTable, Statement

# Waits are whole numbers of 2⁻³⁰ steps, so a step must not hold more events than this.
_MOST_EVENTS = 2**29


def _most_events(table: RuleTable, slots: int) -> float:
    """A bound on the mean number of events in one step, of the sources and of the agents in so many `slots`."""
    acts = [entry for entry in table.entries if entry.pattern.agent != EMPTY]
    fed = [(entry, entry.pattern.region.mask) for entry in table.entries if entry.pattern.region]
    inflow = sum(float(largest_total(table, [entry])) * sites_in(mask, table.lattice) for entry, mask in fed)
    return inflow + (float(largest_total(table, acts)) * slots if acts else 0)


class Timed(Protocol):
    """A stop that says when it is, as a `Stop` does."""

    @property
    def step(self) -> Values: ...
    @property
    def within(self) -> Values: ...


class Stop(NamedTuple):
    """A time as whole steps, and the 2⁻³⁰ steps beyond them."""

    step: Values
    within: Values


StopT = TypeVar("StopT", bound=Timed)


class LatticeProcess(SitedProcess[State, StopT]):
    """The rules as `dynamics`, the start as a `placement`, and the saved times as `stops`."""

    dynamics: Dynamics
    placement: Placing
    stops: StopT
    species: tuple[str, ...] = eqx.field(static=True)
    time_step: float = eqx.field(static=True)

    @staticmethod
    def of(table: RuleTable, start: StartLike, times: np.ndarray, options: Options) -> "LatticeProcess[Stop]":
        remedy = ", or set clock to 'continuous'"
        stops = Stop(*steps_until(times, table.time_step, whole=table.discrete, remedy=remedy))
        dynamics = dynamics_of(table, options)
        placement = Placement.of(table, start, dynamics.grows)
        if dynamics.continuous and _most_events(table, placement.slots) > _MOST_EVENTS:
            raise InputError(
                f"A time step could hold more than {_MOST_EVENTS:,} events. Divide time_step and every p by the "
                "same factor, which leaves the rates as they are."
            )
        return LatticeProcess(
            dynamics=dynamics, placement=placement, stops=stops, species=table.species, time_step=table.time_step
        )

    @property
    def lattice(self) -> Lattice:
        return self.dynamics.storage.lattice

    @property
    def exclusion(self) -> bool:
        return self.placement.exclusion

    def init(self, key: Array) -> State:
        return self.dynamics.begin(self.placement, key)

    def advance(self, state: State, stop: StopT) -> State:
        return self.dynamics.advance(state, jnp.asarray(stop.step), jnp.asarray(stop.within))

    def resumed(self, state: State, stop: StopT) -> State:
        if not self.dynamics.continuous:
            return state
        return state._replace(clock=afresh(state.clock, jnp.asarray(stop.within)))

    def memory(self) -> int:
        held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes_of(self)[0]))
        # A loop may hold its state twice, and measuring it takes an integer for each site and species.
        # With a signal, each realisation has weights of its own: two for each species and step.
        weights = 0
        if isinstance(self.dynamics, SignalDynamics):
            weights = 2 * max((len(entry.weights) for entry in self.dynamics.table.entries), default=0)
        return 2 * held + 4 * (1 + weights) * len(self.species) * self.lattice.sites

    def overflowed(self, state: State) -> Array:
        return self.dynamics.is_full(state.memory)

    def grown(self) -> Self:
        return dataclasses.replace(self, placement=self.placement.grown())

    def retuned(self, model: Model[StartLike], options: Options) -> Self | None:
        if not (model.traceable and isinstance(model, Statement)):
            return None
        return dataclasses.replace(self, dynamics=dynamics_of(model.table(options.specialise), options))

    def adapt(self, observable: Observable) -> Observable:
        has_signal = isinstance(self.dynamics, SignalDynamics)
        if has_signal and type(observable) is Concentration and observable.field is None:
            return SignalConcentration(realisations=observable.realisations)
        return super().adapt(observable)

    def agents(self, state: State) -> Agents:
        return Agents(self.dynamics.storage.coordinates(state.memory["at"]), state.species, state.alive)

    def founders(self, state: State) -> Founders:
        assert state.origin is not None
        memory, number = state.memory, self.placement.founders
        # Empty slots and agents that were born later point past the last founder, and are dropped.
        living = jnp.where(state.alive, state.founder, number)
        alive = jnp.zeros(number, bool).at[living].set(True, mode="drop")
        moved = jnp.stack([memory[f"moved{k}"][:number] for k in range(self.lattice.ndim)], axis=1)
        present = jnp.arange(number, dtype=jnp.uint32) < state.origin.number
        return Founders(
            self.dynamics.storage.coordinates(state.origin.cell), moved, state.origin.species, present, alive
        )

    def sites(self, state: State) -> Array:
        return state.counts(self.dynamics.storage)

    def population(self, state: State) -> Array:
        return state.memory["count"][None].astype(jnp.int32) if len(self.species) == 1 else self.counts(state, (), None)
