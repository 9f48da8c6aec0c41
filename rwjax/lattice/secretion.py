"""The clock of a model with a diffusing signal: agents take a step in the signal as it is, and then it follows."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import numpy_for
from ..ensemble.executors import Executor
from ..ensemble.process import Options
from ..ensemble.streams import U32
from ..native.loops import while_any
from .dynamics import Dynamics, phase_of
from .fields import rises
from .placement import Placement
from .signals import Signal, steered
from .state import State
from .table import RuleTable


def dynamics_of(table: RuleTable, options: Options) -> Dynamics:
    """The dynamics of a table, with those of its signal if that diffuses."""
    plain = Dynamics.of(table, options)
    if not isinstance(table.signal, Signal):
        return plain
    start = table.signal.initial(table.lattice)
    # One precision, so that a realisation does not depend on JAX's setting.
    table, start = jax.tree.map(
        lambda leaf: numpy_for(leaf).asarray(leaf, np.float32) if eqx.is_inexact_array(leaf) else leaf,
        (table, start),
    )
    fixed = (plain.phases, plain.storage, plain.continuous, plain.options)
    return SignalDynamics(*fixed, table, table.signal, start)


class SignalDynamics(Dynamics):
    """Between steps, `memory["signal"]` holds the concentration at each site."""

    table: RuleTable
    signal: Signal
    start: Any

    def begin(self, placement: Placement, key: Array) -> State:
        state = super().begin(placement, key)
        return state._replace(
            memory=state.memory | {"signal": jnp.broadcast_to(self.start, self.storage.lattice.shape)}
        )

    def _in_signal(self, c: Array) -> Dynamics:
        lattice = self.storage.lattice
        phases = tuple(
            phase_of(steered(group, lattice, partial(rises, c, lattice)), self.table)
            if any(entry.taxis is not None for entry in group)
            else phase
            for group, phase in zip(self.table.groups, self.phases, strict=True)
        )
        return Dynamics(phases, self.storage, self.continuous, self.options)

    def advance(self, state: State, step: Array, within: Array, executor: Executor | None = None) -> State:
        last, memory = jnp.asarray(step, U32), dict(state.memory)
        c = memory.pop("signal")

        def one_step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, c, _ = carry
            whole = state.step < last
            state = self._in_signal(c).advance(state, state.step + whole, jnp.where(whole, U32(0), within), executor)
            counts = state.counts(self.storage).astype(jnp.float32)
            later = self.signal.after(self.table.time_step, c, counts, self.table.species, self.storage.lattice)
            return state, jnp.where(whole, later, c), whole if self.continuous else state.step < last

        begun = (state._replace(memory=memory), c, jnp.asarray(True))
        state, c, _ = while_any(one_step, lambda carry: carry[2], begun)
        return state._replace(memory=state.memory | {"signal": c})
