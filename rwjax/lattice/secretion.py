"""The clock of a model with a diffusing signal: agents take a step in the signal as it is, and then it follows."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import numpy_for
from ..core.types import Values
from ..ensemble.executors import Executor
from ..ensemble.options import Options
from ..ensemble.streams import U32
from ..native.loops import while_any
from ..space.sites.fields import rises
from ..space.sites.placement import Placing
from .dynamics import Dynamics
from .selection import phase_of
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
    return SignalDynamics(plain.phases, plain.storage, plain.continuous, plain.options, table, table.signal, start)


class _Progress(NamedTuple):
    state: State
    concentration: Array
    going: Array


class SignalDynamics(Dynamics):
    """Between steps, `memory["signal"]` holds the concentration at each site."""

    table: RuleTable
    signal: Signal
    start: Values

    def begin(self, placement: Placing, key: Array) -> State:
        state = super().begin(placement, key)
        return state._replace(
            memory=state.memory | {"signal": jnp.broadcast_to(self.start, self.storage.lattice.shape)}
        )

    def _in_signal(self, c: Array) -> Dynamics:
        """The agents' rules for one step, with the pull of the concentration c in their weights."""
        lattice = self.storage.lattice
        phases = tuple(
            phase_of(steered(group, lattice, partial(rises, c, lattice)), self.table)
            if any(entry.taxis is not None for entry in group)
            else phase
            for group, phase in zip(self.table.groups, self.phases, strict=True)
        )
        return Dynamics(phases, self.storage, self.continuous, self.options)

    def advance(self, state: State, step: Array, within: Array, executor: Executor | None = None) -> State:
        """The state at the time of `step` whole steps and `within` × 2⁻³⁰ of another.

        In each turn the agents take one step in the fixed concentration c. Then c diffuses and reacts for one time step
        among the agents where they now are. The signal follows whole steps only.
        """
        last, memory = jnp.asarray(step, U32), dict(state.memory)
        c = memory.pop("signal")

        def one_step(now: _Progress) -> _Progress:
            state, c = now.state, now.concentration
            # On the continuous clock a last turn takes the part of a step that is left.
            whole = state.step < last
            state = self._in_signal(c).advance(state, state.step + whole, jnp.where(whole, U32(0), within), executor)
            counts = state.counts(self.storage).astype(jnp.float32)
            later = self.signal.after(self.table.time_step, c, counts, self.table.species, self.storage.lattice)
            return _Progress(state, jnp.where(whole, later, c), whole if self.continuous else state.step < last)

        begun = _Progress(state._replace(memory=memory), c, jnp.asarray(True))
        # It repeats until no realisation of a batch is `going`, so a turn must change nothing in one that has arrived.
        state, c, _ = while_any(one_step, lambda now: now.going, begun)
        return state._replace(memory=state.memory | {"signal": c})
