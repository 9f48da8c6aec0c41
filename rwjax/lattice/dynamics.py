"""The clocks: taking one realisation from its start to a later time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..ensemble.executors import Attempts, Cursor, Executor, executor_named
from ..ensemble.native import padded_length
from ..ensemble.odds import ONE
from ..ensemble.process import Options
from ..ensemble.streams import U32
from .choices import DROPS_THERE, Chances, Choices
from .exclusion import ExclusionPhase
from .independent import IndependentPhase
from .phases import Keys, Phase
from .placement import Placement
from .rules import Entry, by_phase
from .signals import steered
from .state import Origin, State, Tick
from .storage import Storage
from .varying import VaryingExclusion, VaryingIndependent, varies

if TYPE_CHECKING:
    from .model import LatticeModel


def largest_total(model: "LatticeModel", entries: Sequence[Entry]) -> Any:
    """The largest sum of some entries' probabilities for an agent, in any configuration and without crowding."""
    storage, entries = Dynamics.storage_of(model), steered(entries, None)
    if varies(entries):
        phase: Any = phase_of(entries, storage, model.exclusion, False, False)
        return phase.chances.total if model.exclusion else phase.totals.max()
    if model.exclusion:
        return Choices.of(entries, storage, model.clock == "discrete").probabilities(entries)[0].max()
    return IndependentPhase.of(entries, storage, False).totals.max()


def groups_of(model: "LatticeModel", options: Options) -> list[list[Entry]]:
    """The entries of each phase."""
    entries = model.entries(options.specialise)
    return list(by_phase(entries).values()) if model.clock == "discrete" or not entries else [entries]


def phase_of(group: Sequence[Entry], storage: Storage, exclusion: bool, discrete: bool, uncrowded: bool) -> Phase:
    if not exclusion:
        return (VaryingIndependent if varies(group) else IndependentPhase).of(group, storage, discrete and uncrowded)
    if varies(group):
        return VaryingExclusion.of(group, storage)
    choices = Choices.of(group, storage, discrete)
    return ExclusionPhase(choices, Chances.of(choices, group))


class Dynamics(eqx.Module):
    """A model's rules, compiled into phases."""

    phases: tuple[Phase, ...]
    storage: Storage = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)
    executor: str = eqx.field(static=True)
    tracked: bool = eqx.field(static=True)

    @staticmethod
    def storage_of(model: "LatticeModel") -> Storage:
        return Storage(model.lattice, len(model.species))

    @classmethod
    def of(cls, model: "LatticeModel", options: Options) -> "Dynamics":
        storage, groups, discrete = cls.storage_of(model), groups_of(model, options), model.clock == "discrete"
        uncrowded = all(entry.crowding is None for group in groups for entry in group)
        phases = tuple(phase_of(group, storage, model.exclusion, discrete, uncrowded) for group in groups)
        return cls(phases, storage, not discrete, options.executor, options.tracked)

    @property
    def grows(self) -> bool:
        return any(phase.grows for phase in self.phases)

    def begin(self, placement: Placement, key: Array) -> State:
        """The state at time 0, with the arrays that the rules and the tracking need."""
        memory, count = placement.place(key, self.executor)
        tick = Tick(U32(0), U32(0), jnp.zeros(2, U32))
        state = State(memory, count, U32(0), key, tick, None, jnp.asarray(False), jnp.zeros(2, U32))
        size, slots = self.storage.size, jnp.arange(len(memory["at"]), dtype=U32)
        cell = jnp.where(state.alive, memory["at"], size)

        def by_cell(values: Array, otherwise: Any) -> Array:
            return jnp.full(size, otherwise, U32).at[cell].set(values, mode="drop")

        if any(isinstance(p, ExclusionPhase) and p.choices.flags & DROPS_THERE for p in self.phases):
            memory["owner"] = by_cell(slots, 0)
        if any(isinstance(p, IndependentPhase) and p.crowding is not None for p in self.phases):
            memory["crowd"] = jnp.zeros(size, U32).at[cell].add(U32(1), mode="drop")
        if not self.tracked:
            return state
        founders, length = placement.founders, padded_length(placement.founders + 1)
        own = jnp.where(state.alive, slots, length - 1)
        memory["founder"] = own if "kind" in memory else by_cell(own, length - 1)
        memory |= {f"moved{k}": jnp.zeros(length, jnp.int32) for k in range(self.storage.lattice.ndim)}
        if self.storage.absorbs:
            memory["exits"] = jnp.zeros(self.storage.species * size + 1, jnp.int32)
            memory |= {name: jnp.zeros(length, U32) for name in ("left_step", "left_at")}
        return state._replace(origin=Origin(memory["at"][:founders], state.species[:founders], count))

    def advance(self, state: State, step: Any, within: Any, executor: Executor | None = None) -> State:
        """The state after `step` whole steps and, on the continuous clock, `within` × 2⁻³⁰ of another."""
        if not self.phases:
            return state._replace(step=jnp.asarray(step, U32))
        executor = executor or executor_named(self.executor, len(state.memory["at"]) // 2)
        keys = [Keys.of(state.key, k) for k in range(len(self.phases))]
        run = self._flow if self.continuous else self._take_steps
        ended = executor.whole(
            lambda *arguments: run(executor, *arguments), state._replace(origin=None), keys, step, within
        )
        return ended._replace(origin=state.origin)

    def _run(self, attempts: Attempts, executor: Executor, state: State, cursor: Cursor) -> tuple[State, Cursor]:
        memory, ended = executor.run(attempts, state.memory, cursor)
        work = state.work + jnp.stack([ended.done - cursor.done, ended.rounds])
        state = state._replace(memory=memory, count=ended.count, work=work)
        if "kind" in memory and self.grows:
            # A realisation that filled its storage will be run again, so it ends at once.
            full = state.count >= len(memory["at"]) - 1
            state = state._replace(count=jnp.where(full, 0, state.count), overflowed=state.overflowed | full)
        return state, ended

    def _take_steps(self, executor: Executor, state: State, keys: Sequence[Keys], last: Array, _: Array) -> State:
        def one_step(state: State) -> State:
            for phase, own in zip(self.phases, keys, strict=True):
                state, _ = self._run(*phase.step(state, own, executor), state, Cursor.at(state.count))
            return state._replace(step=jnp.where(state.count > 0, state.step + 1, last))

        return lax.while_loop(lambda state: state.step < last, one_step, state)

    def _flow(self, executor: Executor, state: State, keys: Sequence[Keys], last: Array, within: Array) -> State:
        """Waits are memoryless, so each step, and each raising of a bound, may begin a new list of them."""
        (phase,) = self.phases

        def some_events(carry: tuple[State, Array]) -> tuple[State, Array]:
            state, _ = carry
            done, spent, bounds = state.tick
            bounds = jnp.where(bounds[0] == 0, phase.bounds(state.memory, state.count), bounds)
            whole = state.step < last
            attempts = phase.until(
                state._replace(tick=Tick(done, spent, bounds)), keys[0], jnp.where(whole, U32(ONE), within)
            )
            state, cursor = self._run(attempts, executor, state, Cursor.at(state.count, done, spent))
            reached = cursor.exhausted | (state.count == 0) | (attempts.budget == 0)
            passes = reached & whole
            done, spent = (jnp.where(passes, 0, value) for value in (cursor.done, cursor.spent))
            tick = Tick(done, spent, jnp.where(reached & ~whole, bounds, 0))
            step = jnp.where(state.count > 0, state.step + passes, last)
            return state._replace(step=step, tick=tick), ~reached | whole

        return lax.while_loop(lambda carry: carry[1], some_events, (state, jnp.asarray(True)))[0]
