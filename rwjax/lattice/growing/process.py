"""A growing lattice as `simulate` runs it.

The rules run on a lattice that is long enough for the last saved time. Its cells beyond the present length hold
the high side, which each division pushes up by one column. A lattice that shrinks keeps the cells of time 0, and each
deletion pulls that side down.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.errors import InputError
from ...core.memory import padded, padded_length
from ...core.starts import StartLike
from ...ensemble.attempts import Memory, where
from ...ensemble.executors import executor_named
from ...ensemble.observable import Observable
from ...ensemble.observables import PairCorrelation
from ...ensemble.odds import ONE
from ...ensemble.process import Founders, Options
from ...ensemble.streams import U32, Stream
from ...native.loops import counting
from ..exclusion import PickingPhase
from ..geometry import Lattice
from ..observables import Exits
from ..placement import Placement
from ..process import LatticeProcess
from ..state import State, afresh
from ..storage import Storage
from .division import Division, chosen_column, delete, divide, schedule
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


class GrowingProcess(LatticeProcess):
    """Each stop has, after its time, the number of divisions before the stop that precedes it and before itself."""

    divisions: tuple[Any, Any]  # the time of each, as in the stops
    first_columns: int = eqx.field(static=True)
    last: Lattice = eqx.field(static=True)

    @classmethod
    def planned(cls, growing: Growth, start: StartLike, times: np.ndarray, options: Options) -> "GrowingProcess":
        model = growing.model
        short, first = model.plan(start, times, options), model.lattice.shape[0]
        step, within = short.stops
        ticks = schedule(growing, times[-1])
        due = np.searchsorted(ticks, step.astype(np.int64) * ONE + within, side="right").astype(np.uint32)
        divisions = tuple(padded(part.astype(np.uint32)) for part in np.divmod(ticks[: int(due[-1]) + 1], ONE))
        stops = (step, within, np.append(np.uint32(0), due[:-1]), due)
        if growing.shrinks:
            fixed = (short.species, short.time_step, divisions, first, model.lattice)
            return ShrinkingProcess(short.dynamics, short.placement, stops, *fixed)  # type: ignore[arg-type]
        last, placement = growing.lattice_of(first + int(due[-1])), short.placement
        columns = last.shape[0]
        if fills := model.exclusion and short.dynamics.grows:
            # Picks are among at most as many slots as there are sites. With this many that limit is never met,
            # so a realisation does not depend on the last saved time.
            born = max(phase.most_born for phase in short.dynamics.phases if isinstance(phase, PickingPhase))
            columns = (1 + born) * columns + 9
        dynamics = growing.model_of(columns).plan({}, times, options).dynamics
        if fills:
            placement = dataclasses.replace(placement, slots=padded_length(last.sites + 1))
        embedded = Embedded(placement, dynamics.storage)
        return cls(dynamics, embedded, stops, model.species, model.time_step, divisions, first, last)  # type: ignore[arg-type]

    @property
    def lattice(self) -> Lattice:
        """The longest lattice of any time, on which results are given."""
        return self.last

    def _until(self, state: State, number: Array, stop: tuple[Array, ...]) -> tuple[State, Array, Array]:
        """The state at a division, whether there is one before the stop, and the ticks within its step.

        The last turn of a loop only runs on to the stop, which spares compiling the rules twice.
        """
        *time, _, due = stop
        ends = zip(self.divisions, time, strict=True)
        step, within = (jnp.where(number < due, jnp.asarray(at)[number], end) for at, end in ends)
        return self.dynamics.advance(state, step, within), number < due, within

    def advance(self, state: State, stop: tuple[Array, ...]) -> State:
        *_, done, due = stop
        storage, stream = self.dynamics.storage, Stream(state.key, self.dynamics.options.generator)

        def drawn(number: Array) -> Division:
            return Division.drawn(stream, storage, number, self.first_columns)

        # Each turn draws for the next. If it drew for itself, the draws would be repeated at every site.
        def one_division(number: Array, carry: tuple[State, Division]) -> tuple[State, Division]:
            state, happens, _ = self._until(carry[0], number, stop)
            return divide(state, storage, stream, carry[1], happens), drawn(number + 1)

        def run(state: State) -> State:
            return counting(done, due + 1, one_division, (state, drawn(done)))[0]

        # Counting a crowd afresh is a large scatter, which is XLA's work.
        return (
            run(state) if "crowd" in state.memory else executor_named(self.dynamics.options.executor).whole(run, state)
        )

    def adapt(self, observable: Observable) -> Observable:
        if isinstance(observable, PairCorrelation | Exits):
            raise InputError(
                f"A lattice that changes its length has no {type(observable).__name__}. Remove it from `observe`."
            )
        return super().adapt(observable)

    def founders(self, state: State) -> Founders:
        """Divisions move agents too, so along x a displacement is read from the position."""
        founders, memory = super().founders(state), state.memory
        held = memory["founder"] if "kind" in memory else memory["founder"][memory["at"]]
        x = self.agents(state).position[:, 0]
        now = founders.origin[:, 0].at[jnp.where(state.alive, held, len(founders.alive))].set(x, mode="drop")
        return founders._replace(displacement=founders.displacement.at[:, 0].set(now - founders.origin[:, 0]))

    def sites(self, state: State) -> Array:
        return super().sites(state)[:, : self.last.shape[0]]


class ShrinkingProcess(GrowingProcess):
    """Its `divisions` are deletions."""

    def advance(self, state: State, stop: tuple[Array, ...]) -> State:
        *_, done, due = stop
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
