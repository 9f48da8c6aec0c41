"""A growing lattice as `simulate` runs it.

The rules run on a lattice that is long enough for the last saved time. Its cells beyond the present length hold the
high side, which each division pushes up by one column. A lattice that shrinks keeps the cells of time 0, and each
deletion pulls that side down. A *column* is all the sites at one x. A *stop* is a saved time, as whole steps and the
2⁻³⁰ steps `within` the next. `dynamics` runs the rules, and a `placement` puts the start's agents into a list with some
number of `slots`.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.errors import InputError
from ...core.memory import padded, padded_length
from ...core.types import Values
from ...ensemble.attempts import Memory, where
from ...ensemble.executors import executor_named
from ...ensemble.observables import PairCorrelation
from ...ensemble.odds import ONE
from ...ensemble.options import Options
from ...ensemble.process import Founders, Observable
from ...ensemble.streams import U32, Stream
from ...native.loops import counting
from ...space.sites.geometry import Lattice
from ...space.sites.placement import Placement
from ...space.sites.storage import Storage
from ...starts import StartLike
from ..exclusion import PickingPhase
from ..observables import Exits
from ..phases import LEAST_HEADROOM
from ..process import LatticeProcess, Stop
from ..state import State, afresh, keeps_crowds
from .division import Division, chosen_column, delete, divide, division_times
from .growth import Growth


class Embedded(eqx.Module):
    """A start that is placed on the lattice of time 0, and then moved to the low end of a longer one."""

    first: Placement
    storage: Storage = eqx.field(static=True)

    @property
    def founders(self) -> int:
        return self.first.founders

    @property
    def exclusion(self) -> bool:
        return self.first.exclusion

    def grown(self) -> "Embedded":
        return Embedded(self.first.grown(), self.storage)

    def place(self, key: Array, executor: str) -> Memory:
        memory, short, long = self.first.place(key, executor), self.first.storage, self.storage
        cells = long.embed(short.sites(memory["cells"]))
        at = long.cell(short.coordinates(memory["at"]).T).astype(U32)
        return memory | {"cells": cells, "at": jnp.where(jnp.arange(len(at), dtype=U32) < memory["count"], at, 0)}


class GrowingStop(NamedTuple):
    """A saved time as in a `Stop`, with the divisions that lead to it."""

    step: Values
    within: Values
    done: Values  # the number of divisions before the stop that precedes it
    due: Values  # and that before this one


class _Reached(NamedTuple):
    """A realisation at its next division or, unless that `happens` before the stop, at the stop."""

    state: State
    happens: Array
    within: Array  # the 2⁻³⁰ steps beyond the last whole one


class GrowingProcess(LatticeProcess[GrowingStop]):
    """A lattice process with divisions. The lattice has `first_columns` at time 0, and `last` is its longest form."""

    divisions: Stop  # the time of each
    first_columns: int = eqx.field(static=True)
    last: Lattice = eqx.field(static=True)

    @classmethod
    def planned(cls, growing: Growth, start: StartLike, times: np.ndarray, options: Options) -> "GrowingProcess":
        """The model's process on the lattice of time 0, moved to one that is long enough for the last saved time."""
        model = growing.model
        short, first = model.plan(start, times, options), model.lattice.shape[0]
        step, within = short.stops
        # Times are in 2⁻³⁰ steps. `due` is the number of divisions up to each saved one.
        instants = division_times(growing, times[-1])
        due = np.searchsorted(instants, step.astype(np.int64) * ONE + within, side="right").astype(np.uint32)
        # One division more is kept, which the last turn of `advance` reads. `padded` lengthens a table with zeros.
        divisions = Stop(*(padded(part.astype(np.uint32)) for part in np.divmod(instants[: int(due[-1]) + 1], ONE)))
        stops = GrowingStop(step, within, np.append(np.uint32(0), due[:-1]), due)
        process = functools.partial(
            ShrinkingProcess if growing.shrinks else cls,
            stops=stops,
            species=model.species,
            time_step=model.time_step,
            divisions=divisions,
            first_columns=first,
        )
        if growing.shrinks:
            return process(dynamics=short.dynamics, placement=short.placement, last=model.lattice)
        last, placement = growing.lattice_of(first + int(due[-1])), short.placement
        assert isinstance(placement, Placement)
        columns = last.shape[0]
        # `grows` says whether the rules can add agents, which may then fill every site.
        fills = model.exclusion and short.dynamics.grows
        if fills:
            # A phase with births picks among more slots than there are agents, but never more than there are sites.
            # With this many columns that limit is never met, so a realisation does not depend on the last saved time.
            born = max(phase.most_born for phase in short.dynamics.phases if isinstance(phase, PickingPhase))
            columns = (1 + born) * columns + LEAST_HEADROOM + 1
        # Only the rules are wanted of this plan, so its start is empty.
        dynamics = growing.model_of(columns).plan({}, times, options).dynamics
        if fills:
            # The list needs a slot for every site of the last lattice.
            placement = dataclasses.replace(placement, slots=padded_length(last.sites + 1))
        return process(dynamics=dynamics, placement=Embedded(placement, dynamics.storage), last=last)

    @property
    def lattice(self) -> Lattice:
        """The longest lattice of any time, on which results are given."""
        return self.last

    def _until(self, state: State, number: Array, stop: GrowingStop) -> _Reached:
        """The realisation at the time of the division with this `number`, or at the stop if that comes first.

        So one loop serves for both, and the rules are compiled once.
        """
        ends = zip(self.divisions, (stop.step, stop.within), strict=True)
        step, within = (jnp.where(number < stop.due, jnp.asarray(at)[number], end) for at, end in ends)
        return _Reached(self.dynamics.advance(state, step, within), number < stop.due, within)

    def advance(self, state: State, stop: GrowingStop) -> State:
        """The state at a stop. The rules run up to each division that is due, and then on to the stop."""
        done, due = jnp.asarray(stop.done), jnp.asarray(stop.due)
        storage, stream = self.dynamics.storage, Stream(state.key, self.dynamics.options.generator)

        # What is random about a division: its column, and which agents on that column move up.
        def drawn(number: Array) -> Division:
            return Division.drawn(stream, storage, number, self.first_columns)

        # Each turn draws for the next. If it drew for itself, the draws would be repeated at every site.
        def one_division(number: Array, carry: tuple[State, Division]) -> tuple[State, Division]:
            state, division = carry
            reached = self._until(state, number, stop)
            return divide(reached.state, storage, stream, division, reached.happens), drawn(number + 1)

        # `counting` is a loop over the divisions' numbers. Its last turn divides nothing, and goes on to the stop.
        def run(state: State) -> State:
            return counting(done, due + 1, one_division, (state, drawn(done)))[0]

        # Counting the agents in each cell afresh is a large scatter, which is XLA's work. Where no such counts are
        # kept, `whole` can compile the loop as one native function.
        if keeps_crowds(state.memory):
            return run(state)
        return executor_named(self.dynamics.options.executor).whole(run, state)

    def adapt(self, observable: Observable) -> Observable:
        if isinstance(observable, PairCorrelation | Exits):
            raise InputError(
                f"A lattice that changes its length has no {type(observable).__name__}. Remove it from `observe`."
            )
        return super().adapt(observable)

    def founders(self, state: State) -> Founders:
        """The founders, whose displacement along x is read from their position, since divisions move them too."""
        founders, held = super().founders(state), state.founder
        x = self.agents(state).position[:, 0]
        now = founders.origin[:, 0].at[jnp.where(state.alive, held, len(founders.alive))].set(x, mode="drop")
        return founders._replace(displacement=founders.displacement.at[:, 0].set(now - founders.origin[:, 0]))

    def sites(self, state: State) -> Array:
        return super().sites(state)[:, : self.last.shape[0]]


class ShrinkingProcess(GrowingProcess):
    """A lattice that shortens. Its `divisions` hold the times of the deletions."""

    def advance(self, state: State, stop: GrowingStop) -> State:
        done, due = jnp.asarray(stop.done), jnp.asarray(stop.due)
        stream = Stream(state.key, self.dynamics.options.generator)

        def one_deletion(number: Array, state: State) -> State:
            state, happens, within = self._until(state, number, stop)
            # A list that has filled must stay full, so that the realisation is run again.
            happens &= ~self.dynamics.is_full(state.memory)
            column = chosen_column(stream, number, self.first_columns - number)
            state = delete(state, self.dynamics.storage, column, happens)
            if not self.dynamics.continuous:
                return state
            return state._replace(clock=where(happens, afresh(state.clock, within), state.clock))

        return counting(done, due + 1, one_deletion, state)
